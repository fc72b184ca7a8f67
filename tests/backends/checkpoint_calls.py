"""The calls whose checkpoints the releases left in tests/data. Never change one: add another.

Each takes a device with four wires and the checkpoint's path, and uses only released names.
"""

import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg

X, Y, Z = qml.X, qml.Y, qml.Z
BITS = np.array([1, 1, 0, 0])
ANGLES = np.array([0.1, -0.2, 0.3])


class Numbered(qml.devices.Device):
    """Seeds each circuit by its number, so that a resumed call gets an unbroken one's outcomes."""

    def __init__(self, first=0, fail_at=None):
        super().__init__(wires=4)
        self.first, self.fail_at, self.paid, self.shots_paid = first, fail_at, 0, 0

    def preprocess_transforms(self, execution_config=None):
        return qml.device("default.qubit").preprocess_transforms(execution_config)

    def execute(self, circuits, execution_config=None):
        return tuple(map(self._counts, circuits))

    def _counts(self, tape):
        if (number := self.first + self.paid) == self.fail_at:
            raise ConnectionError("the provider is down")
        wires, shots = tape.measurements[0].wires, tape.shots.total_shots
        exact = qml.tape.QuantumScript(tape.operations, [qml.probs(wires=wires)])
        chances = qml.device("default.qubit", wires=4).execute(exact).round(9)
        # This generator's stream is frozen, except that NumPy 2.5 also draws for a chance of 0.
        counts, possible = np.zeros(len(chances), int), chances > 0
        rng = np.random.RandomState(number)
        counts[possible] = rng.multinomial(shots, (chances / chances.sum())[possible])
        self.paid, self.shots_paid = self.paid + 1, self.shots_paid + shots
        return {f"{k:0{len(wires)}b}": int(count) for k, count in enumerate(counts) if count}


def hydrogen():
    """H2 in STO-3G, to three digits."""
    ones = {0: 0.171, 1: 0.171, 2: -0.223, 3: -0.223}
    twos = {(0, 1): 0.169, (0, 2): 0.121, (0, 3): 0.166, (1, 2): 0.166, (1, 3): 0.121}
    twos[2, 3] = 0.174
    fours = {"YXXY": 0.045, "YYXX": -0.045, "XXYY": -0.045, "XYYX": 0.045}
    words = [Z(wire) for wire in ones] + [Z(a) @ Z(b) for a, b in twos]
    words += [qml.pauli.string_to_pauli_word(word) for word in fours]
    return qml.dot([*ones.values(), *twos.values(), *fours.values()], words)


def hopping():
    pairs = [(0, 1), (1, 2), (2, 3), (0, 3)]
    terms = [0.5 * p(a) @ p(b) for a, b in pairs for p in (X, Y)]
    return qml.sum(*terms, *(0.8 * Z(a) @ Z(b) for a, b in pairs), 0.3 * Z(0))


def uccsd(angles):
    singles, doubles = qml.qchem.excitations_to_wires(*qml.qchem.excitations(2, 4))
    qml.UCCSD(angles, range(4), singles, doubles, BITS)


def excitations(angles):
    qml.BasisState(BITS, range(4))
    qml.DoubleExcitation(angles[2], range(4))
    qml.SingleExcitation(angles[0], [0, 2])
    qml.SingleExcitation(angles[1], [1, 3])


def givens(angles):
    qml.BasisState(BITS, range(4))
    for angle, wires in zip([*angles, 0.4], [[1, 2], [0, 1], [2, 3], [1, 2]], strict=True):
        qml.SingleExcitation(angle, wires)


def trotter(angles):
    qml.TrotterProduct(qml.sum(X(0) @ Y(1), 0.5 * Y(0)), angles[2], n=1, order=1)


def layers(angles):
    for layer in angles.reshape(-1, 2) if len(angles) % 2 == 0 else [angles]:
        for wire, angle in enumerate(layer):
            qml.RY(angle, wire)
        qml.CNOT([0, 1])


def ising():
    return Z(0) @ Z(1) + 0.7 * X(0) + 0.4 * X(1)


def qnode(device, ansatz, hamiltonian, shots=600):
    def circuit(angles):
        ansatz(angles)
        return qml.expval(hamiltonian())

    return qml.QNode(circuit, device, shots=shots)


def energy(ansatz, hamiltonian, **options):
    def call(device, path):
        node = qnode(device, ansatz, hamiltonian)
        return sg.shadow_grouping(node, checkpoint=path, **options)(ANGLES)

    return call


def gradient(ansatz, hamiltonian, **options):
    def call(device, path):
        node = sg.shadow_grouping(qnode(device, ansatz, hamiltonian), checkpoint=path, **options)
        return qml.grad(node)(qml.numpy.array(ANGLES))

    return call


def estimated(estimator, ansatz, hamiltonian, **options):
    def call(device, path):
        node = qnode(device, ansatz, hamiltonian)
        return getattr(sg, estimator)(node, checkpoint=path, **options)(ANGLES)

    return call


def minimum(ansatz, hamiltonian, start, **options):
    def call(device, path, **more):
        node = qnode(device, ansatz, hamiltonian)
        return sg.minimize(node, np.array(start), checkpoint=path, **options | more)

    return call


def two_electrons():
    return {qml.qchem.particle_number(4): 2}


ESTIMATES = {
    "proved": energy(excitations, hydrogen, symmetry="auto"),
    "declared": energy(excitations, hydrogen, symmetry=two_electrons(), reference=BITS),
    "lattice": energy(givens, hopping, symmetry="auto"),
    "uccsd": gradient(uccsd, hydrogen),
    "uccsd_proved": gradient(uccsd, hydrogen, symmetry="auto"),
    "trotter": gradient(trotter, ising),
    "givens": gradient(givens, hopping, symmetry="auto"),
    "precision": estimated("estimate", excitations, hydrogen, symmetry="auto", precision=0.02),
    "std_error": estimated("estimate_gradient", layers, ising, std_error=0.01),
    "twin": energy(layers, ising, mitigation="auto"),
    "twin_gradient": gradient(layers, ising, mitigation="auto"),
    "twin_rounds": estimated("estimate", excitations, hydrogen, mitigation="auto", std_error=0.004),
}
MINIMA = {
    "newton": minimum(excitations, hydrogen, [0.0] * 3, tolerance=0.001),
    "surface": minimum(layers, ising, [1.0, 1.0], tolerance=0.05),
    "momentum": minimum(layers, ising, np.linspace(1, 2, 8), tolerance=0.5),
    "mitigated": minimum(excitations, hydrogen, [0.0] * 3, tolerance=0.01, mitigation="auto"),
    "budget": minimum(excitations, hydrogen, [0.0] * 3, max_shots=20_000),
}
