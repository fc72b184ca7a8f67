"""What plain PennyLane does with shots, a decorated QNode does too, or refuses by name."""

import copy
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks.coverage import hydrogen
from pl_shadowgrouping.support.versions import gate_counts

from ..helpers import (
    PARAMS,
    SHOTS,
    SIGMA,
    X,
    Y,
    Z,
    ansatz,
    assert_close,
    exact,
    hamiltonian,
    qnode,
    trainable,
)
from ..random_circuits import random_hermitian

needs_noise = pytest.mark.skipif(not hasattr(qml, "noise"), reason="PennyLane has no qml.noise")


def over_rotation(op, **_):
    qml.RY(1.5 * op.parameters[0], op.wires)


def noise_by_observable(measurement, **_):
    qml.BitFlip(0.1 * len(measurement.wires), measurement.wires[0])


DEVICE_TRANSFORMS = {
    "readout": lambda d: qml.add_noise(
        d,
        qml.NoiseModel(
            {}, {qml.noise.meas_eq(qml.expval): qml.noise.partial_wires(qml.BitFlip, 0.2)}
        ),
    ),
    "readout of some wires": lambda d: qml.add_noise(
        d,
        qml.NoiseModel(
            {},
            {
                qml.noise.meas_eq(qml.expval) & qml.noise.wires_in([0, 1]): qml.noise.partial_wires(
                    qml.BitFlip, 0.3
                )
            },
        ),
    ),
    "by observable": lambda d: qml.add_noise(
        d, qml.NoiseModel({}, {qml.noise.meas_eq(qml.expval): noise_by_observable})
    ),
    "of counts only": lambda d: qml.add_noise(
        d,
        qml.NoiseModel(
            {qml.noise.op_eq(qml.RY): over_rotation},
            {qml.noise.meas_eq(qml.counts): qml.noise.partial_wires(qml.BitFlip, 0.2)},
        ),
    ),
    "readout gates": lambda d: qml.add_noise(
        d,
        qml.NoiseModel(
            {
                qml.noise.op_eq(qml.H) | qml.noise.op_eq(qml.CNOT): qml.noise.partial_wires(
                    qml.BitFlip, 0.2
                )
            }
        ),
    ),
    "at the end": lambda d: qml.noise.insert(d, qml.AmplitudeDamping, 0.7, position="end"),
    "renamed wires": lambda d: qml.map_wires(DEVICE_TRANSFORMS["at the end"](d), {0: 2, 2: 0}),
    "extrapolated": lambda d: DEVICE_TRANSFORMS["readout gates"](
        qml.noise.mitigate_with_zne(
            d, [1, 3], qml.noise.fold_global, qml.noise.richardson_extrapolate
        )
    ),
    "twice": lambda d: qml.noise.insert(
        qml.noise.insert(d, qml.PhaseFlip, 0.1), qml.BitFlip, 0.1, position="end"
    ),
}


@needs_noise
@pytest.mark.parametrize("name", DEVICE_TRANSFORMS)
def test_device_transforms_act_where_they_would(name):
    def measure():
        return qml.expval(hamiltonian()), qml.expval(Z(0) + Z(0) @ X(1))

    device = DEVICE_TRANSFORMS[name](qml.device("default.mixed", wires=3, seed=1))
    node, reference = qnode(measure, device, 10 * SHOTS), exact(measure, device=device)
    assert np.abs(np.subtract(reference(PARAMS), exact(measure)(PARAMS))).max() > 0.03
    with qml.Tracker(device) as tracker:
        assert_close(sg.shadow_grouping(node)(PARAMS), reference(PARAMS), SIGMA * 0.75)
    assert tracker.totals["shots"] == 10 * SHOTS * (1 + (name == "extrapolated"))
    assert_close(sg.estimate(node)(PARAMS).value, reference(PARAMS), SIGMA * 0.75)
    slopes = qml.grad(lambda p: reference.update(diff_method="parameter-shift")(p)[0])(trainable())
    assert_close(
        qml.grad(lambda p: sg.shadow_grouping(node)(p)[0])(trainable()), slopes, SIGMA * 0.75
    )


def test_a_device_transform_that_needs_plain_numbers():
    @qml.transform
    def to_grid(tape):
        angles = [
            round(float(angle) * 4 / np.pi) * np.pi / 4
            for angle in tape.get_parameters(False, operations_only=True)
        ]
        return [tape.bind_new_parameters(angles, range(len(angles)))], lambda results: results[0]

    node, params = (
        qnode(device=to_grid(qml.device("default.qubit", seed=1))),
        np.pi / 4 * np.array([1.0, 0, 3]),
    )
    expected = qml.grad(exact())(trainable(params))
    assert_close(qml.grad(sg.shadow_grouping(node))(trainable(params + 0.1)), expected)
    assert_close(sg.estimate_gradient(node)(params + 0.1).value, expected)


@needs_noise
def test_crosstalk_on_the_device_widens_the_cones():
    def crosstalk(op, **_):
        qml.RY(op.parameters[0], 1)

    device = qml.add_noise(
        qml.device("default.qubit", seed=1), qml.NoiseModel({qml.noise.op_eq(qml.RY): crosstalk})
    )
    node = qnode(lambda: qml.expval(X(1) + 0.1 * Z(0)), device, prepare=lambda p: qml.RY(p[0], 0))
    assert_close(qml.grad(sg.shadow_grouping(node))(trainable([0.0])), [1.0] * np.ones(1))


@needs_noise
def test_readout_noise_in_a_subclass():
    class Noisy(qml.devices.DefaultQubit):
        def preprocess_transforms(self, config=None):
            model = qml.NoiseModel(
                {}, {qml.noise.meas_eq(qml.expval): qml.noise.partial_wires(qml.RX, 1.0)}
            )
            return super().preprocess_transforms(config) + qml.add_noise(noise_model=model)

    node = qml.QNode(lambda: qml.expval(Z(0) + Z(1)), Noisy(seed=1), shots=SHOTS)
    assert_close(sg.shadow_grouping(node)(), 2 * np.cos(1.0))


@qml.transform
def term_by_term(tape):
    coeffs, words = tape.measurements[0].obs.terms()
    tapes = [
        tape.copy(
            operations=tape.operations + word.diagonalizing_gates(),
            measurements=[
                qml.expval(
                    qml.prod(*map(Z, word.wires))
                    if len(word.wires) and word != qml.I(word.wires)
                    else qml.I(0)
                )
            ],
        )
        for word in words
    ]
    return tapes, lambda results: sum(c * r for c, r in zip(coeffs, results, strict=True))


SPLITTING = {
    "split_non_commuting": qml.transforms.split_non_commuting,
    "by wires": lambda node: qml.transforms.split_non_commuting(node, grouping_strategy="wires"),
    "single terms": qml.transforms.split_to_single_terms,
    "diagonalized": lambda node: qml.transforms.diagonalize_measurements(
        qml.transforms.split_non_commuting(node)
    ),
    "weighted shots": lambda node: qml.transforms.split_non_commuting(node, shot_dist="uniform"),
    "a user's own": term_by_term,
}


@pytest.mark.parametrize("ours_first", [False, True])
@pytest.mark.parametrize("name", SPLITTING)
def test_splitting_transforms_keep_to_the_budget(name, ours_first):
    built = hydrogen().operator()
    built.compute_grouping()
    node, order = qnode(lambda: qml.expval(built)), [SPLITTING[name], sg.shadow_grouping]
    device, reference = node.device, exact(lambda: qml.expval(built))
    for transform in order[:: -1 if ours_first else 1]:
        node = transform(node)
    with qml.Tracker(device) as tracker:
        assert_close(node(PARAMS), reference(PARAMS))
    assert 0.9 * SHOTS < tracker.totals["shots"] <= SHOTS
    with qml.Tracker(device) as tracker:
        assert_close(qml.grad(node)(trainable()), qml.grad(reference)(trainable()))
    assert tracker.totals["shots"] <= 7 * SHOTS
    result = sg.estimate(node)(PARAMS)
    assert_close(result.value, reference(PARAMS), result.std_error)


def test_batching_transforms_give_each_entry_the_budget():
    node, batch = qnode(prepare=lambda p: qml.AngleEmbedding(p, range(3))), np.tile(PARAMS, (3, 1))
    with qml.Tracker(node.device) as tracker:
        values = qml.batch_params(sg.shadow_grouping(node))(trainable(batch))
    assert (tracker.totals["shots"], len(set(values.tolist()))) == (3 * SHOTS, 3)


@pytest.mark.parametrize("ours_first", [False, True])
def test_cutting_is_refused_by_name(ours_first):
    node = qnode(prepare=lambda p: (ansatz(p), qml.WireCut(1), qml.CNOT([1, 3])))
    device = node.device
    with (
        qml.Tracker(device) as tracker,
        pytest.raises(qml.exceptions.TransformError, match="cut_circuit"),
    ):
        (
            qml.cut_circuit(sg.shadow_grouping(node))
            if ours_first
            else sg.shadow_grouping(qml.cut_circuit(node))
        )(PARAMS)
    assert not tracker.totals


def test_shot_adaptive_training_is_refused_by_name():
    energy = sg.shadow_grouping(qnode(lambda: qml.expval(Z(0) + 0.8 * X(0))))
    with pytest.raises(ValueError, match="ShotAdaptiveOptimizer"):
        qml.ShotAdaptiveOptimizer(min_shots=10).step(energy, trainable())


def module_level(params):
    ansatz(params)
    return qml.expval(hamiltonian())


def picklable(**options):
    return sg.shadow_grouping(
        qml.QNode(module_level, qml.device("default.qubit", seed=1), shots=SHOTS), **options
    )


@pytest.mark.parametrize("wrap", [lambda node: node, sg.estimate, sg.estimate_gradient])
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]
)
def test_copies_give_the_same_results(wrap, duplicate):
    original = wrap(picklable(reference=[0, 0, 1], shot_range=(10, 5000)))
    original(PARAMS)
    assert repr(duplicate(original)(PARAMS)) == repr(original(PARAMS))


@pytest.mark.slow
def test_a_process_pool():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert pool.submit(picklable(), PARAMS).result() == picklable()(PARAMS)


def layer(inputs, weights):
    ansatz(inputs + weights)
    return qml.expval(hamiltonian())


def test_a_torch_model_is_saved_whole(tmp_path):
    torch = pytest.importorskip("torch")
    node = qml.QNode(layer, qml.device("default.qubit", seed=1), shots=SHOTS)
    model = qml.qnn.TorchLayer(sg.shadow_grouping(node), {"weights": (3,)})
    model(torch.zeros(3)).backward()
    torch.save(model, tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt", weights_only=False)(torch.ones(3)) == model(
        torch.ones(3)
    )


def spread(params, qubits):
    for wire in range(qubits):
        qml.RY(0.3 * params[wire % 3], wire)
    for wire in range(qubits - 1):
        qml.CRX(0.5, [wire, wire + 1])


RNG = np.random.default_rng(0)
DENSE, STATE = random_hermitian(RNG, 5), np.linalg.eigh(random_hermitian(RNG, 3))[1][0]
LARGE = {
    "overlap": lambda: qml.Projector([0] * 10, range(10)),
    "one-wire projectors": lambda: qml.prod(*(qml.Projector([0], w) for w in range(10))),
    "dense": lambda: qml.Hermitian(DENSE, [4, 0, 2, 1, 3]),
    "dense among words": lambda: (
        2 * qml.Hermitian(DENSE, range(5)) + X(0) @ X(7) - 0.5 * Z(1) + qml.I(0)
    ),
    "dense times words": lambda: qml.Hermitian(DENSE, range(5)) @ Y(6) @ (X(5) + Z(7)),
    "projector times a long sum": lambda: (
        qml.Projector([0] * 9, range(9)) @ qml.sum(*(Z(w) for w in range(4, 10)))
    ),
    "two bases": lambda: (
        qml.Hermitian(DENSE, range(5))
        - qml.Hermitian(DENSE.T, range(3, 8))
        + qml.Projector([0] * 9, range(9))
    ),
    "state projectors": lambda: qml.Projector(STATE, [0, 1, 2]) @ qml.Projector(STATE, [5, 4, 3]),
    "sparse": lambda: qml.SparseHamiltonian(
        (X(0) @ X(8) + qml.sum(*map(Z, range(9))) / 9).sparse_matrix(), range(9)
    ),
}


@pytest.mark.parametrize("name", LARGE)
def test_observables_that_are_not_short_pauli_sums(name):
    built, device = LARGE[name](), qml.device("default.qubit", wires=10, seed=1)
    matrix = (
        built.sparse_matrix(range(10)).toarray()
        if name == "sparse"
        else qml.matrix(built, range(10))
    )
    node = qnode(lambda: qml.expval(built), device, prepare=lambda p: spread(p, 10))
    state = exact(qml.state, device=device, prepare=lambda p: spread(p, 10))

    def truth(params):
        return np.vdot(state(params), matrix @ state(params)).real

    with qml.Tracker(device) as tracker:
        result = sg.estimate(node)(PARAMS)
    assert tracker.totals["shots"] == result.shots == SHOTS
    assert abs(result.value - truth(PARAMS)) < min(4 * result.std_error, result.error_bound)
    assert result.error_bound < 8 * result.std_error
    assert_close(sg.shadow_grouping(node)(PARAMS), truth(PARAMS), result.std_error)
    tapes, combine = sg.shadow_grouping(node.construct((PARAMS,), {}))
    assert sum(tape.shots.total_shots for tape in tapes) == SHOTS
    assert_close(combine(qml.execute(tapes, device)), truth(PARAMS), 3 * result.std_error)
    slope = (truth(PARAMS + 1e-5 * np.eye(3)[0]) - truth(PARAMS - 1e-5 * np.eye(3)[0])) / 2e-5
    gradient = sg.estimate_gradient(node)(PARAMS)
    assert_close(gradient.value[0], slope, gradient.std_error[0])


def test_a_dense_matrix_has_the_error_of_its_eigenbasis():
    prepare = {"prepare": lambda p: spread(p, 5), "device": qml.device("default.qubit", seed=1)}
    result = sg.estimate(qnode(lambda: qml.expval(qml.Hermitian(DENSE, range(5))), **prepare))(
        PARAMS
    )
    variance = exact(lambda: qml.var(qml.Hermitian(DENSE, range(5))), **prepare)(PARAMS)
    assert result.std_error == pytest.approx(np.sqrt(variance / SHOTS), rel=0.03)


def test_a_trained_factor_of_an_overlap(jax):
    def measure(scale):
        return qml.expval(qml.s_prod(scale, qml.Projector([0] * 9, range(9))) + X(0))

    options = {"prepare": lambda p: spread(p, 9), "device": qml.device("default.qubit", seed=1)}
    slope = jax.jit(jax.grad(sg.shadow_grouping(qnode(measure, **options)), argnums=1))(
        PARAMS.copy(), 0.5
    )
    assert_close(
        slope, exact(measure, **options)(PARAMS, 1.0) - exact(measure, **options)(PARAMS, 0.0)
    )


def test_a_product_of_26_projectors_is_not_multiplied_out():
    built = qml.prod(*(qml.Projector([0], wire) for wire in range(26)))
    node = qml.QNode(
        lambda: (qml.Hadamard(3), qml.expval(built))[1],
        qml.device("default.clifford", seed=1),
        shots=1000,
    )
    assert_close(sg.shadow_grouping(node)(), 0.5, 0.5 / np.sqrt(1000))
    with pytest.raises(ValueError, match="67,108,864 Pauli words"):
        sg.make_plan(built, 1000)


@pytest.mark.parametrize(
    ("build", "shots", "message"),
    [
        (LARGE["two bases"], 2, "shots=2.*3 parts.*least budget that can is 3"),
        (
            lambda: qml.SparseHamiltonian(qml.prod(*map(X, range(13))).sparse_matrix(), range(13)),
            9,
            "at most 12 wires",
        ),
        (lambda: qml.QubitUnitary(np.roll(np.eye(512), 1, 0), range(9)), 9, "not Hermitian"),
    ],
)
def test_observables_that_cannot_be_measured_say_why(build, shots, message):
    with pytest.raises(ValueError, match=message):
        sg.shadow_grouping(qnode(lambda: qml.expval(build()), qml.device("default.qubit"), shots))(
            PARAMS
        )


@pytest.mark.parametrize("level", ["user", "gradient", "device"])
@pytest.mark.parametrize(
    "name",
    ["default.qubit", "lightning.qubit", "default.mixed", "reference.qubit", "null.qubit", "noisy"],
)
def test_specs_and_drawings_show_the_same_gates(name, level):
    if name == "noisy":
        pytest.importorskip("pennylane.noise")
    device = (
        DEVICE_TRANSFORMS["readout"](qml.device("default.mixed", wires=4))
        if name == "noisy"
        else qml.device(name, wires=4)
    )
    node = qnode(
        lambda: qml.expval(Z(0) + Z(1) @ Z(2)),
        device,
        prepare=lambda p: qml.BasicEntanglerLayers(p[None], range(3)),
    )
    ours, theirs = (
        qml.specs(n, level=level)(PARAMS).resources for n in (sg.shadow_grouping(node), node)
    )
    assert gate_counts(ours) == gate_counts(theirs)
    assert ("BasicEntangler" in qml.draw(sg.shadow_grouping(node), level=level)(PARAMS)) == (
        level != "device"
    )


@pytest.mark.parametrize("simulate", ["auto", False])
def test_the_tracker_hears_of_the_same_things(simulate):
    node, seen = qnode(), []
    with qml.Tracker(node.device) as theirs:
        node(PARAMS)
    with qml.Tracker(
        node.device, callback=lambda totals, history, latest: seen.append(latest)
    ) as ours:
        sg.shadow_grouping(node, simulate=simulate)(PARAMS)
    assert ours.history.keys() == theirs.history.keys()
    assert ours.totals["batches"] == 1
    assert sum(latest.get("shots", 0) for latest in seen) == SHOTS


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed", "lightning.qubit"])
def test_snapshots_are_taken_once(name):
    def prepare(params):
        qml.RY(params[0], 0)
        qml.Snapshot("sampled", qml.sample(wires=0))
        qml.Snapshot(measurement=qml.expval(Z(0)))
        qml.Snapshot("exact", qml.probs(0), shots=None)
        ansatz(params)

    node = qnode(prepare=prepare, device=name)
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = (qml.snapshots(n)(PARAMS) for n in (sg.shadow_grouping(node), node))
    assert list(ours) == list(theirs)
    assert np.shape(ours.pop("sampled")) == np.shape(theirs.pop("sampled"))
    assert_close(list(ours.values()), list(theirs.values()))
    assert_close(
        qml.grad(sg.shadow_grouping(node))(trainable()),
        qml.grad(exact(prepare=lambda p: (qml.RY(p[0], 0), ansatz(p))))(trainable()),
    )


def test_null_qubit_gives_zeros_and_counts_resources():
    node = qnode(device=qml.device("null.qubit"))
    energy = sg.shadow_grouping(node)
    with qml.Tracker(node.device) as tracker:
        assert energy(PARAMS) == node(PARAMS) == 0
    assert sum(tracker.history["shots"][:-1]) == SHOTS
    assert not qml.grad(energy)(trainable()).any()


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed"])
def test_a_traced_key_gives_fresh_shots(name):
    import jax

    def energy(key, params=PARAMS):
        return sg.shadow_grouping(qnode(device=qml.device(name, wires=3, seed=key)))(params)

    keys = jax.random.split(jax.random.key(0), 3)
    values = [float(jax.jit(energy)(key)) for key in keys]
    assert len(set(values)) == 3
    assert_close(values, [exact()(PARAMS)] * 3)
    np.testing.assert_allclose(
        [energy(keys[0]), *jax.vmap(energy)(keys)], [values[0], *values], rtol=1e-6
    )


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit", "default.mixed"])
@pytest.mark.parametrize("options", [{}, {"commutation": "full"}, {"symmetry": {Z(3): 1}}])
def test_a_batch_and_its_gradient(name, options):
    inputs = np.random.default_rng(0).normal(size=(5, 3))

    def prepare(params):
        qml.AngleEmbedding(inputs, range(3)), ansatz(params)

    def measure():
        return qml.expval(hamiltonian() + Z(3))

    energy, reference = (
        sg.shadow_grouping(qnode(measure, name, prepare=prepare), **options),
        exact(measure, prepare=prepare),
    )
    assert_close(energy(PARAMS), reference(PARAMS))
    assert_close(qml.jacobian(energy)(trainable()), qml.jacobian(reference)(trainable()))
