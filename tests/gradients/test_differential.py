"""Random gates, observables, measurements, transforms, devices and interfaces, against no shots."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg

from ..random_circuits import (
    CONSERVING,
    EVERY,
    Z,
    differences,
    random_circuit,
    random_hermitian,
    random_words,
)
from .test_shifts import seeds

SHOTS = 40_000
WIRES = [0, "a", 2, 1]
GATES = {name: gate for name, gate in EVERY.items() if name != "hopping"}
OBSERVABLES = [
    lambda rng: qml.dot(rng.normal(size=5) / 3, random_words(rng, WIRES, 5)),
    lambda rng: qml.Hamiltonian(rng.normal(size=3) / 2, random_words(rng, WIRES, 3)),
    lambda rng: random_words(rng, WIRES, 1)[0],
    lambda rng: qml.Hermitian(random_hermitian(rng, 3), WIRES[1:]) + Z(0) / 2,
    lambda rng: qml.Projector(rng.integers(2, size=2), WIRES[:2]) @ qml.Hadamard(2),
]
OTHERS = [lambda: qml.probs(wires=[2, 0]), lambda: qml.var(qml.Y("a"))]


@qml.transform
def turn_at_the_end(tape):
    turns = [qml.RX(0.1, wire) for wire in WIRES]
    return [tape.copy(operations=[*tape.operations, *turns])], lambda results: results[0]


TRANSFORMS = [
    qml.transforms.cancel_inverses,
    qml.transforms.merge_rotations,
    qml.transforms.split_non_commuting,
    qml.transforms.split_to_single_terms,
    qml.transforms.undo_swaps,
    qml.transforms.combine_global_phases,
    lambda node: qml.map_wires(node, {0: 1, 1: 0}),
    turn_at_the_end,
]
DEVICES = ["default.qubit", "default.qubit", "lightning.qubit", "default.mixed"]
OPTIONS = [
    {},
    {},
    {"commutation": "full"},
    {"max_circuits": None, "shot_unit": 100},
    {"symmetry": "auto"},
    {"shifts": "separate"},
    {"shot_range": (500, 9000)},
    {"simulate": False},
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def value_and_gradient(function, params, interface):
    if interface == "autograd":
        return function(params), qml.grad(function, argnums=0)(params)
    if interface == "torch":
        tensor = pytest.importorskip("torch").tensor(params, requires_grad=True)
        value = function(tensor)
        value.backward()
        return value.item(), tensor.grad.numpy()
    import jax

    both = jax.value_and_grad(function)
    return (jax.jit(both) if interface == "jit" else both)(jax.numpy.array(params))


@pytest.mark.filterwarnings("ignore:symmetry='auto' found no")
@pytest.mark.parametrize("seed", seeds(12, 120))
def test_the_decorated_qnode_agrees_with_the_analytic_one(seed):
    rng = np.random.default_rng(seed)
    prepare, params = random_circuit(rng, GATES, WIRES, 4, 3), rng.normal(size=3)
    observables = [pick(rng, OBSERVABLES)(rng) for _ in range(rng.integers(1, 3))]
    others = [pick(rng, OTHERS) for _ in range(rng.integers(2))]

    def circuit(values):
        for index, wire in enumerate(WIRES):
            qml.RY(values[index % 3] + index, wire)
        prepare(values)
        return *map(qml.expval, observables), *(measure() for measure in others)

    transform, device, options = pick(rng, TRANSFORMS), pick(rng, DEVICES), pick(rng, OPTIONS)
    interface = pick(rng, ["autograd", "autograd", "jax", "jit", "torch"])
    if "shot_range" in options:
        others = []
    sampled = qml.QNode(circuit, qml.device(device, wires=WIRES, seed=seed), shots=SHOTS)
    analytic = transform(qml.QNode(circuit, qml.device("default.qubit", wires=WIRES)))
    if rng.integers(2):
        sampled = transform(sg.shadow_grouping(sampled, **options))
    else:
        sampled = sg.shadow_grouping(transform(sampled), **options)

    def total(node):
        return lambda values: sum(
            qml.math.ravel(part)[0] * (k + 1) / 2 for k, part in enumerate(node(values))
        )

    value, gradient = value_and_gradient(total(sampled), params, interface)
    expected = total(analytic)
    slopes = differences(expected, params)
    # The weighted coefficients add up to about 3, and the squared slopes of the angles to about 16.
    assert value == pytest.approx(expected(params), abs=4 * 3 / np.sqrt(SHOTS))
    assert np.asarray(gradient) == pytest.approx(slopes, abs=4 * 3 * 4 / np.sqrt(2 * SHOTS))


def some(*names):
    return {name: EVERY[name] for name in names}


def wrapped(gates):
    """Return each gate with one or two controls, and as the inverse or the square of that."""

    def wrap(apply, controls, outer):
        def controlled(angles, wires):
            with qml.QueuingManager.stop_recording():
                [gate] = qml.tape.make_qscript(apply)(angles, wires[controls:]).operations
            outer(qml.ctrl(gate, wires[:controls]))

        return controlled

    outers = (lambda gate: gate, qml.adjoint, lambda gate: qml.pow(gate, 2))
    return {
        f"{name} {controls} {k}": (width + controls, wrap(apply, controls, outer))
        for name, (width, apply) in gates.items()
        for controls in (1, 2)
        for k, outer in enumerate(outers)
    }


def scattered(rng, gates, width, depth):
    chosen = [pick(rng, list(gates.values())) for _ in range(depth)]
    return [(apply, rng.permutation(width)[:size].tolist()) for size, apply in chosen]


def general(gates, width, depth):
    def draw(rng):
        start = rng.normal(size=(width, 3))
        steps = [(lambda _, w: qml.Rot(*start[w], w), wire) for wire in range(width)]
        return steps + scattered(rng, gates, width, depth), random_words(rng, range(width), 12), {}

    return draw


def in_a_sector(gates, **options):
    def draw(rng):
        bits, words = rng.permutation(6) % 2, random_words(rng, range(6), 20, 4)
        real = [word for word in words if str(word).count("Y") % 2 == 0]
        steps = [(lambda _, w: qml.BasisState(bits, w), range(6)), *scattered(rng, gates, 6, 6)]
        return steps, [*real, *map(Z, range(6))], {"symmetry": "auto", **options}

    return draw


def real_and_sparse(rng):
    """Two-term rules whose cones only just miss each other, so that they may share circuits."""
    start, order = rng.normal(size=6), rng.permutation(4).tolist()

    def entangle(_, wires):
        for wire in wires:
            qml.RY(start[wire], wire)
        qml.SingleExcitation(start[4], wires[1:3]), qml.SingleExcitation(start[5], wires[::3])

    excite, link = EVERY["SingleExcitation"][1], rng.permutation(order[1:3]).tolist()
    steps = [(entangle, order), (excite, order[:2]), (EVERY["Hadamard"][1], link[:1])]
    steps += [(EVERY[pick(rng, ["CNOT", "CNOT", "CZ"])][1], link), (excite, order[2:])]
    return steps, [pick(rng, [qml.X, qml.X, Z])(wire) for wire in order[::3]], {}


TURNS = {"turns": (1, lambda t, w: qml.RY(t[0], w) @ qml.RZ(t[1], w))}
EXCITATIONS = some("SingleExcitation", "DoubleExcitation", "fermionic single", "fermionic double")
FAMILIES = {
    "real": real_and_sparse,
    "wrapped": general(wrapped(some("Rot", "U2", "U3", "exp") | TURNS), 4, 2),
    "any": general(GATES | wrapped(some("PauliRot", "Trotter", "commuting", "IsingXY")), 5, 3),
    "conserving": in_a_sector(CONSERVING),
    "all savings": in_a_sector(EXCITATIONS | some("CZ"), commutation="full"),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", seeds(0, 16))
def test_gradients_at_special_angles_agree_with_finite_differences(seed, family):
    rng, shots = np.random.default_rng(seed), 10**10
    steps, words, options = FAMILIES[family](rng)
    params = rng.choice([0, np.pi / 2, -np.pi / 2, np.pi, *rng.normal(size=4)], (len(steps), 3))
    params[rng.random(len(steps)) < 1 / 3] = 0

    def circuit(values):
        for index, (apply, wires) in enumerate(steps):
            apply(values[index], wires)
        return qml.expval(qml.sum(*words))

    node = qml.QNode(circuit, qml.device("default.qubit", seed=seed))
    result = sg.estimate_gradient(qml.set_shots(node, shots), **options)(params)
    # One random direction shows an error in any component, at a fraction of the cost.
    direction = rng.choice([-1, 1], params.shape) * rng.uniform(1, 2, params.shape)
    [slope] = differences(lambda step: node(params + step * direction), np.zeros(1))
    sigma = np.vdot(result.std_error, abs(direction))
    assert abs(np.vdot(result.value, direction) - slope) <= 5 * sigma + 1e-6
    assert result.std_error.max() < 100 / np.sqrt(shots)
