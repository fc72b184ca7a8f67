"""Small circuits, and plain transcriptions to test against."""

import itertools

import numpy as np
import pennylane as qml
from hypothesis import strategies as st

from benchmarks.hamiltonians import Problem
from benchmarks.measuring import outcome_probabilities

X, Y, Z = qml.X, qml.Y, qml.Z
PARAMS = np.array([0.4, -0.9, 1.3])
SHOTS = 20_000
# For hamiltonian(), Σ|h| = 2.9, and no plan's variance exceeds (Σ|h|)² for each shot.
SIGMA = 2.9 / np.sqrt(SHOTS)


def hamiltonian():
    words = [X(0) @ X(1), Z(0) @ Z(1), Y(1) @ Z(2), Y(0) @ Y(1), Z(0), X(2), qml.I(0)]
    return qml.dot([0.5, -0.8, 0.4, 0.3, 0.6, -0.3, 1.5], words)


def ansatz(params):
    qml.RY(params[0], 0)
    qml.RX(params[1], 1)
    qml.CNOT([0, 1])
    qml.RY(params[2], 2)
    qml.CNOT([1, 2])


def qnode(measure=None, device="default.qubit", shots=SHOTS, prepare=ansatz, **options):
    """Return an untransformed QNode. `measure` takes the arguments after the parameters."""
    if isinstance(device, str):
        device = qml.device(device, wires=4, seed=7)

    def circuit(params, *rest):
        prepare(params)
        return measure(*rest) if measure else qml.expval(hamiltonian())

    return qml.QNode(circuit, device, shots=shots, **options)


def exact(measure=None, **options):
    return qnode(measure, shots=None, **options)


def trainable(values=PARAMS):
    return qml.numpy.array(values, requires_grad=True)


def assert_close(actual, expected, sigma=SIGMA):
    """Agree in structure, and in value within four standard errors."""
    if isinstance(expected, tuple | list):
        assert type(actual) is type(expected)
        for left, right in zip(actual, expected, strict=True):
            assert_close(left, right, sigma)
        return
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=4 * sigma)


def operator(terms):
    return Problem("", terms).operator()


def random_terms(count, qubits, seed=0):
    rng = np.random.default_rng(seed)
    words = sorted({"".join(rng.choice(list("IXYZ"), qubits)) for _ in range(count)})
    return {word: float(rng.normal()) for word in words if word.strip("I")}


@st.composite
def pauli_sums(draw, max_qubits=4):
    """Words with coefficients of distinct sizes, so that no tie-break matters."""
    qubits = draw(st.integers(1, max_qubits))
    word = st.text("IXYZ", min_size=qubits, max_size=qubits).filter(lambda w: w.strip("I"))
    words = draw(st.lists(word, min_size=1, max_size=12, unique=True))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    return {word: float(rng.normal()) for word in words}


def fits(word, setting):
    return all(a == b or "I" in (a, b) for a, b in zip(word, setting, strict=True))


def commute(left, right):
    return sum(a != b and "I" not in (a, b) for a, b in zip(left, right, strict=True)) % 2 == 0


def hits(plan, terms):
    """N_i for each word."""
    counts = dict.fromkeys(terms, 0)
    for setting, shots in zip(plan.settings, plan.shots, strict=True):
        for word in terms:
            generators = setting.split(",")
            entangled = len(generators) > 1
            if all(commute(word, g) for g in generators) if entangled else fits(word, setting):
                counts[word] += shots
    return counts


def exact_moments(plan, state, rates=None):
    """The mean and variance of `plan.estimate`, from its response to each single outcome."""
    keys = ["".join(bits) for bits in itertools.product("01", repeat=len(plan.wires))]
    base = [{keys[0]: shots} for shots in plan.shots]
    start = plan.estimate(base).value
    mean, variance = start, 0.0
    for index, p in enumerate(outcome_probabilities(plan, state, rates)):
        shots = plan.shots[index]
        tables = [[*base[:index], {key: shots}, *base[index + 1 :]] for key in keys]
        effects = np.array([plan.estimate(table).value - start for table in tables])
        mean += p @ effects
        variance += p @ (effects - p @ effects) ** 2 / shots
    return mean, variance
