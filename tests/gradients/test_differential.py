"""Random gates, observables, measurements, transforms, devices and interfaces, against no shots."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg

from ..random_circuits import EVERY, Z, random_circuit, random_hermitian, random_words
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
TRANSFORMS = [
    qml.transforms.cancel_inverses,
    qml.transforms.merge_rotations,
    qml.transforms.split_non_commuting,
    qml.transforms.split_to_single_terms,
    qml.transforms.undo_swaps,
    qml.transforms.combine_global_phases,
    lambda node: qml.map_wires(node, {0: 1, 1: 0}),
    lambda node: qml.noise.insert(node, qml.RX, 0.1, position="end"),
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
    slopes = [
        (expected(params + step) - expected(params - step)) / 2e-5 for step in 1e-5 * np.eye(3)
    ]
    # The weighted coefficients add up to about 3, and the squared slopes of the angles to about 16.
    assert value == pytest.approx(expected(params), abs=4 * 3 / np.sqrt(SHOTS))
    assert np.asarray(gradient) == pytest.approx(slopes, abs=4 * 3 * 4 / np.sqrt(2 * SHOTS))
