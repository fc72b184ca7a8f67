"""What `reference` and `commutation="full"` save, what a wrong reference costs, and noise."""

import itertools

import numpy as np
import pennylane as qml
from scipy.optimize import brentq

import pl_shadowgrouping as sg
from pl_shadowgrouping.readout.outcomes import Outcomes
from pl_shadowgrouping.support.bits import pack

from . import schemes
from .bench import table
from .hamiltonians import MODELS, expected
from .measuring import geometric_mean, haar_state, sampled_energies, state_qnode

OPTIONS = [(c, r) for c in ("qubitwise", "full") for r in ("none", "bits", "estimate", "state")]
WRONG = {
    "zeros": lambda bits: 0 * bits,
    "ones": lambda bits: 0 * bits + 1,
    "inverted": lambda bits: 1 - bits,
    "shuffled": lambda bits: np.random.default_rng(0).permutation(bits),
    "Haar-random": lambda bits: haar_state(len(bits)),
}


def baseline_rmse(bench, name):
    """Return Algorithm 1's RMSE, from exact.tsv where that has it."""
    listed = bench.folder and (bench.folder / "exact.tsv").exists()
    if listed and name not in MODELS and not bench.quick:
        return float(expected(bench.folder, name)["rmse_1e5_mHa"]) / 1e3
    problem = bench.problem(name)
    return schemes.plan_for("Algorithm 1", problem, bench.shots).rmse(problem.ground[1])


def saving(bench, name, commutation, kind):
    """Return the shots saved against Algorithm 1, exactly and from sampled runs."""
    problem, shots, options = bench.problem(name), bench.shots, {"commutation": commutation}
    energy, state = problem.ground
    baseline = baseline_rmse(bench, name)
    if kind == "estimate":
        options["reference"] = sg.estimate(
            state_qnode(problem.operator(), state, shots, seed=1), **options
        )()
    else:
        options["reference"] = {"none": None, "bits": problem.likeliest_bits, "state": state}[kind]
    plan = sg.make_plan(problem.sentence, shots, **options)
    energies = sampled_energies(problem, shots, bench.size(200, 20), **options)
    return {
        "exact": (baseline / plan.rmse(state)) ** 2,
        "sampled": baseline**2 / np.mean((energies - energy) ** 2),
        "gates": [np.average(plan.two_qubit_gates, weights=plan.shots), max(plan.two_qubit_gates)],
    }


def wrong_reference(bench, name, commutation):
    problem = bench.problem(name)

    def rmse(reference):
        plan = sg.make_plan(
            problem.sentence, bench.shots, commutation=commutation, reference=reference
        )
        return plan.rmse(problem.ground[1])

    plain = rmse(None)
    return [rmse(make(np.array(problem.likeliest_bits))) / plain for make in WRONG.values()]


def noisy_moments(problem, plan, rate):
    """Return the bias and the variance if each readout CNOT depolarises its pair."""
    paulis = [qml.matrix(word, wire_order=[0, 1]) for word in qml.pauli.pauli_group(2)]
    kraus = [np.sqrt(rate / 15 if k else 1 - rate) * pauli for k, pauli in enumerate(paulis)]
    (energy, state), scheme = problem.ground, plan._estimator
    bits = pack(np.array(list(itertools.product((0, 1), repeat=problem.qubits))))
    mean, variance = problem.table.offset, 0.0
    for index, tape in enumerate(plan.tapes([])):
        operations = [qml.StatePrep(state, plan.wires)]
        for gate in tape.operations:
            noise = [qml.QubitChannel(kraus, gate.wires)] if isinstance(gate, qml.CNOT) else []
            operations += [gate, *noise]
        exact = qml.tape.QuantumScript(operations, [qml.probs(plan.wires)])
        [probabilities] = qml.execute([exact], qml.device("default.mixed", wires=plan.wires))
        every = Outcomes(np.full(len(bits), index), bits, np.ones(len(bits), int))
        values = scheme.incidence.values(every, scheme.shot_weights)
        mean += plan.shots[index] * probabilities @ values
        variance += plan.shots[index] * probabilities @ (values - probabilities @ values) ** 2
    return mean - energy, variance


def break_even_rate(bench, shots):
    problem = bench.problem("H2")
    target = sg.make_plan(problem.sentence, shots).rmse(problem.ground[1])
    plan = sg.make_plan(problem.sentence, shots, commutation="full")

    def excess(rate):
        bias, variance = noisy_moments(problem, plan, rate)
        return np.sqrt(bias**2 + variance) - target

    return float(
        np.exp(
            brentq(
                lambda x: excess(np.exp(x)), np.log(1e-6), np.log(0.3), xtol=bench.size(0.01, 0.3)
            )
        )
    )


def report(bench):
    models = [name for name in bench.models if name != "MaxCut"]
    results = bench.map(saving, [(name, *o) for name in bench.molecules + models for o in OPTIONS])
    for names, mean in ((bench.molecules, ["geometric mean"]), (models, [])):
        rows = []
        for option in OPTIONS:
            pairs = [
                (results[name, *option]["exact"], results[name, *option]["sampled"])
                for name in names
            ]
            pairs += [tuple(map(geometric_mean, zip(*pairs, strict=True)))] * len(mean)
            rows.append([*option, *(f"{exact:.2f} ({sampled:.1f})" for exact, sampled in pairs)])
        title = f"Shots saved against Algorithm 1 at {bench.shots:,} shots: exact (sampled)"
        yield table(title, ["commutation", "reference", *names, *mean], rows)
    gates = [
        "{:.1f}, {}".format(*results[name, "full", "none"]["gates"]) for name in bench.molecules
    ]
    yield table("CNOTs under full commutation: mean for a shot, most", bench.molecules, [gates])
    wrong = bench.map(wrong_reference, itertools.product(bench.molecules, ["qubitwise", "full"]))
    rows = [[*case, *ratios] for case, ratios in wrong.items()]
    yield table(
        "RMSE with a useless reference, over that with none",
        ["molecule", "commutation", *WRONG],
        rows,
    )
    rates = bench.map(
        break_even_rate, [(shots,) for shots in bench.size([10**3, 10**5, 10**7], [10**3])]
    )
    rows = [[shots, f"{rate:.2g}"] for (shots,), rate in rates.items()]
    yield table(
        "H2: the CNOT error rate at which full commutation stops paying", ["shots", "rate"], rows
    )
