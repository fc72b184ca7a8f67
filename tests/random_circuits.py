"""Seeded random circuits and observables, from PennyLane's common gates and templates."""

import numpy as np
import pennylane as qml
from scipy.stats import unitary_group

X, Y, Z = qml.X, qml.Y, qml.Z
MANY = 10**11  # shots, at which the simulators' short cut is as good as exact
FINE = 1 / np.sqrt(MANY)


def _plain(gate):
    return gate.num_wires, lambda t, w: gate(*(t[k] for k in range(gate.num_params)), wires=w)


def _hopping(w):
    return X(w[0]) @ Z(w[1]) @ X(w[2]) + Y(w[0]) @ Z(w[1]) @ Y(w[2])


def _mixed(w):
    return 0.7 * X(w[0]) @ X(w[1]) + 0.4 * Z(w[0]) + 0.3 * Y(w[1])


# For each name: the wires that it takes, and how to apply it with three angles.
CONSERVING = {
    **{
        name: _plain(getattr(qml, name))
        for name in [
            "SingleExcitation",
            "SingleExcitationPlus",
            "SingleExcitationMinus",
            "DoubleExcitation",
            "DoubleExcitationPlus",
            "DoubleExcitationMinus",
            "OrbitalRotation",
            "FermionicSWAP",
            "IsingXY",
            "IsingZZ",
            "PSWAP",
            "SWAP",
            "ISWAP",
            "SISWAP",
            "CSWAP",
            "CZ",
            "CCZ",
            "RZ",
            "CRZ",
            "PhaseShift",
            "ControlledPhaseShift",
            "S",
            "T",
            "PauliZ",
        ]
    },
    "MultiRZ": (3, lambda t, w: qml.MultiRZ(t[0], w)),
    "fermionic single": (3, lambda t, w: qml.FermionicSingleExcitation(t[0], w)),
    "fermionic double": (5, lambda t, w: qml.FermionicDoubleExcitation(t[0], w[:3], w[3:])),
    "adjoint": (2, lambda t, w: qml.adjoint(qml.SingleExcitation(t[0], w))),
    "controlled": (3, lambda t, w: qml.ctrl(qml.SingleExcitation(t[0], w[1:]), w[0])),
    "hopping": (3, lambda t, w: qml.evolve(_hopping(w), t[0])),
}
OTHERS = {
    **{
        name: _plain(getattr(qml, name))
        for name in [
            "RX",
            "RY",
            "Rot",
            "U2",
            "U3",
            "CRX",
            "CRY",
            "CRot",
            "IsingXX",
            "IsingYY",
            "Hadamard",
            "PauliX",
            "PauliY",
            "SX",
            "CNOT",
            "CY",
            "CH",
            "ECR",
            "Toffoli",
        ]
    },
    "PauliRot": (3, lambda t, w: qml.PauliRot(t[0], "XZY", w)),
    "power": (1, lambda t, w: qml.pow(qml.RX(t[0], w), 3)),
    "product": (2, lambda t, w: qml.prod(qml.RY(t[0], w[0]), qml.CRX(t[1], w))),
    "controlled Rot": (3, lambda t, w: qml.ctrl(qml.RY(t[0], w[0]), w[1:], control_values=[0, 1])),
    "global phase": (2, lambda t, w: qml.ctrl(qml.GlobalPhase(t[0]), w[0])),
    "unitary": (2, lambda t, w: qml.QubitUnitary(unitary_group.rvs(4, random_state=1), w)),
    "QFT": (3, lambda t, w: qml.QFT(w)),
    "Permute": (3, lambda t, w: qml.Permute(w[1:] + w[:1], w)),
    "embedding": (3, lambda t, w: qml.AngleEmbedding(t, w, rotation="Y")),
    "IQP": (3, lambda t, w: qml.IQPEmbedding(t, w)),
    "entangler": (3, lambda t, w: qml.BasicEntanglerLayers(t[None], w)),
    "strongly": (1, lambda t, w: qml.StronglyEntanglingLayers(t[None, None], w)),
    "Trotter": (2, lambda t, w: qml.TrotterProduct(_mixed(w), t[0], n=1, order=2)),
    "approximate": (2, lambda t, w: qml.ApproxTimeEvolution(_mixed(w), t[0], 1)),
    "commuting": (3, lambda t, w: qml.CommutingEvolution(_hopping(w), t[0])),
    "exp": (2, lambda t, w: qml.exp(X(w[0]) @ Y(w[1]), -0.5j * t[0])),
}
EVERY = CONSERVING | OTHERS
SPARSE = {
    name: EVERY[name]
    for name in ["RX", "RY", "RZ", "Hadamard", "S", "CNOT", "CZ", "IsingZZ", "IsingXX", "CRY"]
}


def random_circuit(rng, gates, wires, depth, parameters):
    """Return a function of the parameters, most of which serve several gates."""
    names = [name for name in rng.choice(list(gates), depth) if gates[name][0] <= len(wires)]
    steps = [
        (
            gates[name][1],
            [wires[k] for k in rng.permutation(len(wires))[: gates[name][0]]],
            rng.integers(parameters, size=3),
            rng.normal(size=3),
        )
        for name in names
    ]

    def prepare(params):
        for apply, own, indices, factors in steps:
            apply(params[indices] * qml.math.convert_like(factors, params), own)

    prepare.names = [str(name) for name in names]
    return prepare


def random_words(rng, wires, count, longest=3):
    words = []
    for _ in range(count):
        own = rng.permutation(len(wires))[: rng.integers(1, longest + 1)]
        words.append(qml.prod(*((X, Y, Z)[rng.integers(3)](wires[q]) for q in own)))
    return words


def random_hermitian(rng, qubits):
    matrix = rng.normal(size=(2**qubits, 2**qubits, 2)) @ [1, 1j]
    matrix += matrix.conj().T
    return matrix / np.linalg.norm(matrix, 2)


def excitation(low, high=None, phase=1j):
    """Return a Jordan-Wigner generator: along one run of wires, or from one pair to another."""
    up, down = qml.FermiC, qml.FermiA
    word = up(low[-1]) * down(low[0])
    if high is not None:
        word = up(high[1]) * up(high[0]) * down(low[1]) * down(low[0])
    terms = qml.jordan_wigner(word * phase + word.adjoint() * np.conj(phase), ps=True)
    terms.simplify()
    return qml.dot([coeff.real for coeff in terms.values()], [word.operation() for word in terms])


def differences(function, params, step=1e-5):
    steps = step * np.eye(len(params))
    return np.array([function(params + h) - function(params - h) for h in steps]) / (2 * step)
