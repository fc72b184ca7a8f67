"""Generated Hamiltonians and options, whose plans must stay those that release 2dff337 made.

A checkpoint resumes only if the plan is the same. This file uses public names alone, so that the
release can run it: `python released_plans.py` printed tests/data/released_plans.json.
"""

import hashlib
import itertools
import json
import warnings
from functools import cache

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence, PauliWord

import pl_shadowgrouping as sg


def electrons(terms, qubits, rng, size):
    """Two-body terms that conserve both spins, which alternate."""
    total = PauliSentence()
    for p, q in itertools.combinations_with_replacement(range(qubits), 2):
        if q - p < 12:
            total[PauliWord({p: "Z", q: "Z"})] = 1 + size() if p == q < qubits // 2 else size()
    while len(total) < terms:
        p, q, r, s = 2 * rng.integers(qubits // 2, size=4) + np.tile(rng.integers(2, size=2), 2)
        word, scale = qml.fermi.from_string(f"{p}+ {q}+ {s}- {r}-"), size()
        for pauli, coeff in qml.jordan_wigner(word, ps=True).items():
            if coeff.real:
                total[pauli] += scale * coeff.real
    return total


def spins(terms, qubits, rng, size):
    """Words of up to nine random letters."""
    total = PauliSentence({PauliWord({q: "Z"}): size() for q in range(qubits)})
    while len(total) < terms:
        wires = rng.choice(qubits, rng.integers(2, 10), replace=False).tolist()
        total[PauliWord({wire: "XYZ"[rng.integers(3)] for wire in wires})] = size()
    return total


@cache
def hamiltonian(kind, terms, qubits, tied):
    rng = np.random.default_rng([terms, qubits])

    def size():
        return float(rng.choice([-1, 1]) * (0.125 if tied else 10 ** rng.uniform(-4, -0.5)))

    return {"electrons": electrons, "spins": spins}[kind](terms, qubits, rng, size)


def options(name, qubits):
    bits = [1] * (qubits // 4 * 2) + [0] * (qubits - qubits // 4 * 2)
    sector = {
        qml.sum(*map(qml.Z, range(spin, qubits, 2))): sum(1 - 2 * bit for bit in bits[spin::2])
        for spin in (0, 1)
    }
    known = {
        "default": {},
        "extended": {},
        "bits": {"reference": bits},
        "symmetry": {"symmetry": sector},
        "full": {"commutation": "full"},
        "derandomization": {"weight": "derandomization"},
        "truncated": {"truncate": True},
        "capped": {"max_circuits": 300, "truncate": True},
        "units": {"shot_unit": 10, "shot_range": (20, 5000)},
        "printed": {"max_circuits": None, "shots": 3000},
        "scarce": {"shots": 4000},
        "precision": {"shots": None, "precision": 0.1},
    }
    return {"shots": 10**6} | {k: v for part in name.split("+") for k, v in known[part].items()}


def plan_of(kind, terms, qubits, tied, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # some of these budgets leave terms unmeasured
        plan = sg.make_plan(hamiltonian(kind, terms, qubits, tied), **options(name, qubits))
        return plan.extend(10**5) if "extended" in name else plan


def fingerprint(plan):
    """The settings and shots exactly, and the shares through the bound that they give."""
    digest = hashlib.sha256(repr((plan.settings, plan.shots)).encode()).hexdigest()[:16]
    return [digest, plan.error_bound()]


QUICK = [
    ("spins", 6000, 12, True, "default"),
    ("spins", 2500, 70, False, "default"),
    ("electrons", 300, 10, False, "symmetry+bits"),
]
SLOW = [
    ("electrons", 6000, 24, False, name)
    for name in (
        "default", "extended", "bits", "symmetry", "symmetry+bits", "full", "derandomization",
        "truncated", "capped", "units", "printed", "scarce", "precision",
    )
] + [
    ("electrons", 6000, 24, True, "default"),
    ("electrons", 6000, 70, False, "default"),
    ("electrons", 2500, 70, False, "symmetry+bits"),
    ("electrons", 2500, 70, True, "full"),
]  # fmt: skip

if __name__ == "__main__":
    lines = [f'"{case}": {json.dumps(fingerprint(plan_of(*case)))}' for case in QUICK + SLOW]
    print("{\n" + ",\n".join(lines) + "\n}")
