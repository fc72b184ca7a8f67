"""The ways to call `minimize`, and what its result tells."""

import functools
import itertools
import warnings

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.backends.provider import Provider

from ..helpers import X, Y, Z
from ..stand_ins import Paid
from .problems import hydrogen_chain
from .test_minimize import LOWEST, exact, node, two_spins


def apart(first, second, weight=1.0):
    qml.RY(first[0], 0)
    qml.RX(second, 1)
    return qml.expval(X(0) + Z(0) + weight * (Y(1) + 0.5 * Z(1)))


def test_every_positional_argument_is_trained():
    result = sg.minimize(node(apart), np.array([2.0]), 1.0, tolerance=0.05)
    first, second = result.params
    assert (type(result.params), first.shape, type(second)) == (tuple, (1,), float)
    assert node(apart)(*result.params) < LOWEST + 0.05
    assert len(result.history[0].params) == 2
    again = sg.minimize(node(apart), result.params, max_shots=500, kwargs={"weight": 1.0})
    assert np.allclose(again.history[0].params[1], second, atol=0.1)


def test_the_released_keywords_still_work():
    result = sg.minimize(qnode=node(), params=np.ones(2), max_shots=500)
    assert result.params.shape == (2,)


@pytest.mark.parametrize("trained", [[np.ones(1)], [np.ones(1), 1.0, 1.0, 1.0]])
def test_a_wrong_number_of_arguments_is_explained(trained):
    with pytest.raises(TypeError, match=f"apart cannot take {len(trained)} trained.*args="):
        sg.minimize(node(apart), *trained)


def test_a_fixed_argument_that_asks_for_a_gradient_warns():
    marked, plain = qml.numpy.array(1.0), qml.numpy.array(1.0, requires_grad=False)
    with pytest.warns(sg.ShadowGroupingWarning, match=r"args\[0\] has requires_grad=True"):
        sg.minimize(node(apart), np.ones(1), args=(marked,), max_shots=200)
    with pytest.warns(sg.ShadowGroupingWarning, match=r"kwargs\['second'\] has"):
        sg.minimize(node(apart), np.ones(1), kwargs={"second": marked}, max_shots=200)
    with warnings.catch_warnings(action="error"):
        sg.minimize(node(apart), np.ones(1), args=(plain,), max_shots=200)


def test_a_trained_argument_that_is_marked_as_fixed_warns():
    fixed = qml.numpy.array(1.0, requires_grad=False)
    with pytest.warns(sg.ShadowGroupingWarning, match="requires_grad=False, but it is trained"):
        sg.minimize(node(apart), np.ones(1), fixed, max_shots=200, max_rounds=1)
    result = sg.minimize(node(apart), qml.numpy.ones(1), fixed, max_shots=200, max_rounds=1)
    assert result.params[1] == 1 != result.params[0]


def state(angles, bit):
    qml.BasisState(np.array([bit]), [0])
    qml.RY(angles[0], 0)
    return qml.expval(X(0) + Z(0) + 2 * qml.I(0))


def subspace(energy):
    """Two orthogonal states, weighted as in SSVQE, with a trained weight and a classical term."""

    def cost(x):
        total = energy(x, 0)
        total += 0.5 * energy(x, bit=1)
        return total + (x[1] - 0.5) ** 2 + 0.1 * x[1] * energy(x, 0)

    return cost


@pytest.mark.parametrize(
    "framework",
    ["numpy", *(pytest.param(name, marks=pytest.mark.slow) for name in ("jax", "torch"))],
)
def test_a_function_of_energies_and_classical_terms(framework):
    pytest.importorskip(framework)
    start = qml.math.asarray(np.array([-1.5, 0.0], np.float32), like=framework)
    cost = subspace(sg.shadow_grouping(node(state)))
    result = sg.minimize(cost, start, tolerance=0.05)
    low, high = 2 - np.sqrt(2), 2 + np.sqrt(2)
    lowest = low + 0.5 * high + 0.05 * low - (0.05 * low) ** 2
    found = float(subspace(node(state))(np.asarray(result.params, float)))
    assert result.converged
    assert lowest - 1e-6 < found < lowest + 0.05
    assert abs(result.energy.value - found) < 4 * result.energy.std_error < 0.3
    assert result.best_bits is None


def test_a_function_may_weigh_several_qnodes_and_a_batch():
    device = qml.device("default.qubit", seed=1)

    def several(x, turns):
        qml.RY(x[0] + turns, 0)
        return qml.expval(Z(0)), qml.expval(X(0))

    def cost_of(wrap):
        one, other = wrap(node(two_spins, device)), wrap(node(several, device))

        def cost(x):
            zs, xs = other(x, np.array([0.0, 0.5, 1.0]))
            return qml.math.mean(zs) - xs[2] - 2 * one(x)

        return cost

    result = sg.minimize(cost_of(sg.shadow_grouping), np.ones(2), max_shots=50_000, max_rounds=2)
    plain = cost_of(lambda qnode: qnode)
    assert abs(result.energy.value - plain(result.params)) < 4 * result.energy.std_error
    for latest in result.history:
        assert abs(latest.energy - plain(latest.params)) < 4 * latest.std_error
    assert result.shots <= 50_000


@pytest.mark.parametrize(
    "framework",
    ["numpy", *(pytest.param(name, marks=pytest.mark.slow) for name in ("autograd", "torch"))],
)
def test_a_function_may_change_its_arrays_between_two_calls(framework):
    pytest.importorskip(framework)

    def embedded(angles, time, features):
        qml.AngleEmbedding(features, [0, 1], "Y")
        qml.AngleEmbedding(angles, [0, 1], "Y")
        qml.evolve(0.7 * Y(0) @ Z(1), time)
        return qml.expval(2 * X(0) + Z(0) + Z(1))

    def cost(x, energy):
        angles, time, features, total = 1 * x, 1 * x[0], np.zeros(2), 0
        for k in range(2):
            features[k] = 1
            total = total + energy(angles, time, features)
            angles += 0.5
            time += 0.5
        return total

    start = qml.math.asarray(np.array([0.4, 0.3]), like=framework)
    options = {"args": (sg.shadow_grouping(node(embedded)),), "max_rounds": 2}
    result = sg.minimize(cost, start, max_shots=10**6, **options)
    found = [(r.params, r.energy, r.std_error) for r in result.history]
    for params, value, error in [
        *found,
        (result.params, result.energy.value, result.energy.std_error),
    ]:
        assert abs(value - cost(np.asarray(params), node(embedded))) < 4 * error < 0.5


NOT_LINEAR = "not linear in the energies"
RNG = np.random.default_rng(0)


def measuring(device, x, observable, wire=0):
    def circuit():
        qml.RY(x[0], wire)
        return qml.expval(observable + Z(1))

    return sg.shadow_grouping(node(circuit, device))()


@functools.cache
def reference_energy(energy):
    return energy(np.zeros(2))


def probabilities(x):
    qml.RY(x[0], 0)
    return qml.probs(0)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x, e, device: e(x) ** 2, NOT_LINEAR),
        (lambda x, e, device: abs(e(x)), NOT_LINEAR),
        (lambda x, e, device: e(x) * e(2 * x), NOT_LINEAR),
        (lambda x, e, device: e(x) / e(2 * x), NOT_LINEAR),
        (lambda x, e, device: max(e(x), e(2 * x)), NOT_LINEAR),
        (lambda x, e, device: e(x) + max(0, -75 - e(x)), NOT_LINEAR),
        (lambda x, e, device: e(x) + (x[0] - 1) * e(x) ** 2, NOT_LINEAR),
        (lambda x, e, device: e(x) + 1e-3 * np.tanh(e(x)), NOT_LINEAR),
        (lambda x, e, device: e(x) + RNG.normal(), NOT_LINEAR),
        (lambda x, e, device: e(x * e(x)), "depend on an energy"),
        (lambda x, e, device: e(x + (x - 1) * e(x)), "depend on an energy"),
        (lambda x, e, device: e(x) if e(x) > 0 else 0.0, "depend on an energy"),
        (lambda x, e, device: e(x if e(x) < 1.5 else -x), "depend on an energy"),
        (lambda x, e, device: e(x if e(x) <= e(2 * x) else -x), "depend on an energy"),
        (lambda x, e, device: measuring(device, x, X(0) if e(x) > 0 else Y(0)), "depend on an"),
        (lambda x, e, device: measuring(device, x, Z(0), int(e(x) > 0)), "depend on an energy"),
        (lambda x, e, device: e(x) - reference_energy(e), "are cached"),
        (lambda x, e, device: (e(x), e(x)), "not one real number"),
        (lambda x, e, device: 1j * e(x), "not one real number"),
        (lambda x, e, device: x @ x, "calls no QNode"),
        (lambda x, e, device: qml.set_shots(node(device=device), 9)(x), "plain QNode.*Decorate"),
        (lambda x, e, device: sg.estimate(qml.set_shots(e, 9))(x).value, "shots of its own"),
        (lambda x, e, device: e(x) + qml.grad(e, argnums=0)(x)[0], "differentiates"),
        (lambda x, e, device: e(x) + sg.shadow_grouping(node())(x), "two devices"),
        (lambda x, e, device: e(x) + sg.shadow_grouping(e, shot_unit=2)(x), "differ in shot_unit="),
        (lambda x, e, device: sg.shadow_grouping(node(probabilities, device))(x)[0], "Projector"),
        (lambda x, e, device: e(x) + float(x[0]), "cannot be differentiated"),
        (lambda x, e, device: e(x) + qml.math.unwrap([x[0]])[0], "finds no derivative"),
    ],
)
def test_any_other_function_is_refused_before_any_shot(cost, message):
    device = Paid(2)
    energy = sg.shadow_grouping(node(device=device))
    with pytest.raises((TypeError, ValueError), match=message):
        sg.minimize(cost, np.ones(2), args=(energy, device))
    assert device.calls == 0
    assert np.isfinite(qml.set_shots(energy, 10)(np.ones(2)))
    assert device.calls > 0


WIRES = ["c", "a", "b"]
ISING = 0.7 * Z("a") @ Z("b") - 0.4 * Z("b") @ Z("c") + 0.3 * Z("c") + 1.5 * qml.I("a")


@pytest.mark.parametrize(
    "hamiltonian",
    [
        ISING,
        qml.Hermitian(np.diag([3.0, 1, 4, 1.5, -5, 9, 2, 6]), WIRES),
        ISING - 3 * qml.Projector([0, 1], ["c", "b"]),
    ],
    ids=["words", "matrix", "both"],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_bits_are_the_lowest_outcome(hamiltonian, sign):
    def circuit(gamma, beta):
        for wire in WIRES:
            qml.H(wire)
        qml.IsingZZ(gamma, ["a", "b"])
        for wire in WIRES:
            qml.RX(beta, wire)
        return qml.expval(hamiltonian)

    energy = sg.shadow_grouping(node(circuit))
    cost = energy if sign == 1 else lambda gamma, beta: -energy(gamma, beta)
    result = sg.minimize(cost, 0.3, 0.2, max_shots=2000, max_rounds=2)
    values = sign * np.diag(qml.matrix(hamiltonian, wire_order=sorted(WIRES))).real
    assert result.best_value == pytest.approx(values.min())
    assert result.best_bits == list(itertools.product((0, 1), repeat=3))[values.argmin()]


def test_the_best_bits_keep_a_constraint_of_the_mixer():
    """Shifting one half of the mixer would offer 11, which is lower but forbidden."""

    def circuit(x):
        qml.X(0)
        for _ in range(2):
            qml.IsingXX(x[0], [0, 1])
            qml.IsingYY(x[0], [0, 1])
        qml.RX(x[1], 2)  # the same with an independent set: 11 on wires 2 and 3 is forbidden
        qml.RX(x[2], 3)
        qml.PauliRot(x[2], "ZX", [2, 3])
        return qml.expval(Z(0) + 2 * Z(1) + Z(2) + 2 * Z(3))

    result = sg.minimize(node(circuit), np.array([0.3, 1.5, 0.5]), max_shots=5000, max_rounds=3)
    assert (result.best_bits, result.best_value) == ((0, 1, 0, 1), -2)


def test_there_are_no_best_bits_unless_the_hamiltonian_is_diagonal():
    result = sg.minimize(node(), np.ones(2), max_shots=300)
    assert (result.best_bits, result.best_value, result.omitted_gates) == (None, None, 0)


@pytest.mark.parametrize("rounds", [1, 3])
def test_max_rounds_bounds_the_waits(rounds):
    energy = node()
    with (
        qml.Tracker(energy.device) as tracker,
        pytest.warns(sg.ShadowGroupingWarning, match=f"max_rounds={rounds} ended the training"),
    ):
        result = sg.minimize(energy, np.array([1.0, 0.5]), tolerance=1e-3, max_rounds=rounds)
    assert (len(result.history), tracker.totals["batches"]) == (rounds, rounds + 1)
    assert not result.converged
    assert result.energy.std_error < 2e-3


@pytest.mark.filterwarnings("ignore:max_rounds=6 ended")
def test_max_rounds_counts_the_pilots_of_a_mitigation():
    def circuit(angle):
        qml.RY(angle, 0)
        qml.DepolarizingChannel(0.03, 0)
        return qml.expval(X(0) + Z(0))

    energy = node(circuit, qml.device("default.mixed", seed=1))
    result = sg.minimize(energy, -1.0, tolerance=0.02, mitigation="auto", max_rounds=6)
    assert sum(latest.jobs for latest in result.history) <= 6
    assert result.history[-1].mitigated


def test_a_budget_is_planned_for_max_rounds():
    result = sg.minimize(node(), np.array([2.0, 1.0]), max_shots=20_000, max_rounds=8)
    assert len(result.history) <= 8
    assert result.shots == 20_000
    assert result.energy.shots < 4000
    assert exact(result.params) < LOWEST + 0.05


@pytest.mark.parametrize("rounds", [0, 2.5, "3"])
def test_max_rounds_is_checked(rounds):
    with pytest.raises(ValueError, match="max_rounds="):
        sg.minimize(node(), np.ones(2), max_rounds=rounds)


def test_a_round_takes_more_jobs_only_where_they_pay(monkeypatch):
    def uneven(x):
        for wire in range(4):
            qml.RY(x[wire], wire)
            qml.CNOT([wire, (wire + 1) % 4])
        return qml.expval(8 * Z(0) @ Z(1) + X(0) + 0.1 * Y(0) @ Y(2))

    def values_of_shots(shots_per_job):
        monkeypatch.setattr(Provider, "shares_jobs", True)
        monkeypatch.setattr(Provider, "shots_per_job", shots_per_job)
        device = Paid(4)
        result = sg.minimize(node(uneven, device), np.ones(4), max_shots=20_000, max_rounds=1)
        assert result.shots == sum(device.shots_run) <= 20_000
        [only] = result.history
        assert abs(only.energy - exact(only.params, uneven)) < 4 * only.std_error
        return len(set(device.shots_run[: only.circuits]))

    assert 1 == values_of_shots(10**6) < values_of_shots(10)


@pytest.mark.plugins
@pytest.mark.filterwarnings("ignore:On qiskit.remote", "ignore:Setting shots on device")
def test_a_small_round_is_one_job_on_ibms_service():
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    device = qml.device("qiskit.remote", wires=2, backend=FakeManilaV2())
    result = sg.minimize(node(device=device), np.ones(2), max_shots=6000, max_rounds=3)
    assert [latest.jobs for latest in result.history] == [1, 1, 1]
    assert result.shots <= 6000


def test_a_default_tolerance_that_does_not_suit_is_named_after_the_first_round():
    def heavy(x):
        qml.RY(x, 0)
        qml.RY(1.0, 1)
        return qml.expval(20 * Z(0) + 20 * Z(1))

    def stop(latest):
        raise StopIteration

    with pytest.warns(sg.ShadowGroupingWarning, match="default tolerance=0.0016") as caught:
        result = sg.minimize(node(heavy), 1.0, callback=stop)
    assert len(result.history) == 1
    named = float(str(caught[0].message).split("pass tolerance=")[1].split(",")[0])
    with warnings.catch_warnings(action="error"):
        assert 10**5 < sg.minimize(node(heavy), 1.0, tolerance=named).shots < 2 * 10**7


@pytest.mark.parametrize("kind", ["sparse", "dense"])
def test_a_matrix_may_be_measured_on_a_circuit_with_a_symmetry(kind):
    matrix = hydrogen_chain(2, 1.4).hamiltonian.sparse_matrix(wire_order=range(4))
    observable = qml.SparseHamiltonian(matrix, range(4))
    if kind == "dense":
        observable = qml.Hermitian(matrix.toarray(), range(4))

    def circuit(angle):
        qml.BasisState(np.array([1, 1, 0, 0]), range(4))
        qml.DoubleExcitation(angle, range(4))
        return qml.expval(observable)

    result = sg.minimize(node(circuit), 0.0, tolerance=0.005)
    assert exact(result.params, circuit) < np.linalg.eigvalsh(matrix.toarray())[0] + 0.005
    sampled = qml.set_shots(node(circuit), 10_000)
    found = sg.estimate(sampled, symmetry="auto")(1.0)
    assert abs(found.value - exact(1.0, circuit)) < 4 * found.std_error
    slope = sg.estimate_gradient(sampled, symmetry="auto")(1.0)
    assert abs(slope.value - qml.grad(node(circuit), argnums=0)(1.0)) < 4 * slope.std_error


def test_the_result_says_that_frozen_gates_were_left_out():
    result = sg.minimize(hydrogen_chain(2, 1.4).qnode(seed=1), np.zeros(3), tolerance=0.01)
    assert result.omitted_gates == 2
    assert "2 frozen gates at 0 left out" in result.message
    assert "omitted_gates=2" in repr(result)


def dephased(angle, noise):
    qml.RY(angle, 0)
    qml.PhaseFlip(noise, 0)
    return qml.expval(X(0) + Z(0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("max_shots", "max_rounds", "mitigated_rounds"),
    [(700_000, None, 3), (700_000, 8, 1), (700_000, 4, 0), (300_000, None, 0)],
)
def test_a_large_budget_alone_ends_on_mitigated_slopes(max_shots, max_rounds, mitigated_rounds):
    """The noisy device's minimum lies 0.014 above the ideal one."""
    energy = node(dephased, qml.device("default.mixed", seed=1))
    limits = {"max_shots": max_shots, "max_rounds": max_rounds}
    result = sg.minimize(energy, -2.0, args=(0.125,), mitigation="extrapolation", **limits)
    excess = np.sin(result.params) + np.cos(result.params) + np.sqrt(2)
    assert sum(latest.mitigated for latest in result.history) == mitigated_rounds
    assert excess < 0.004 if mitigated_rounds else excess > 0.01
    assert 0.99 * max_shots < result.shots <= max_shots
    assert max_rounds is None or result.jobs <= max_rounds + 2


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{"tolerance": 0.05}, {"max_shots": 1_500_000}])
def test_slopes_that_cannot_be_mitigated_warn_and_the_final_energy_still_is(limit):
    def circuit(angle):
        return dephased(angle, 0.125 + 0.01 * qml.math.sin(angle))

    energy = node(circuit, qml.device("default.mixed", seed=1))
    with pytest.warns(sg.ShadowGroupingWarning, match="slopes cannot be mitigated.*PhaseFlip"):
        result = sg.minimize(energy, -2.0, mitigation="extrapolation", **limit)
    assert not any(latest.mitigated for latest in result.history)
    assert result.energy.mitigation == "extrapolation"
    error = result.energy.value - np.sin(result.params) - np.cos(result.params)
    assert abs(error) < 4 * result.energy.std_error + result.energy.systematic_error


@pytest.mark.slow
@pytest.mark.parametrize("mitigation", ["auto", "extrapolation"])
def test_training_ends_on_mitigated_slopes_where_noise_moves_the_minimum(mitigation):
    # The noise shrinks X by a quarter and spares Z, which moves the minimum by 0.14 radians.
    device, lowest = qml.device("default.mixed", seed=1), -np.sqrt(2)
    options = {"args": (0.125,), "tolerance": 0.004}
    plain = sg.minimize(node(dephased, device), -2.0, **options)
    result = sg.minimize(node(dephased, device), -2.0, mitigation=mitigation, **options)
    assert np.sin(plain.params) + np.cos(plain.params) > lowest + 0.004
    assert np.sin(result.params) + np.cos(result.params) < lowest + 0.004
    assert result.converged
    assert (result.history[0].mitigated, result.history[-1].mitigated) == (False, True)


@pytest.mark.slow
def test_a_stretched_molecule_ends_at_its_ideal_angle_under_strong_noise():
    """Noise moves the minimum by over a tolerance, and a small round misses its decay."""
    hamiltonian = hydrogen_chain(2, 2.8).hamiltonian

    def circuit(angle, noise=0.0):
        qml.BasisState(np.array([1, 1, 0, 0]), range(4))
        qml.DoubleExcitation(angle, range(4))
        for wire in range(4):
            qml.DepolarizingChannel(noise, wire)
        return qml.expval(hamiltonian)

    ground = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]
    for seed in range(3):
        energy = node(circuit, qml.device("default.mixed", seed=seed))
        result = sg.minimize(energy, 0.0, args=(0.1,), tolerance=1.6e-3, mitigation="auto")
        assert result.converged
        assert energy(result.params) < ground + 1.6e-3


def test_a_complex_value_is_refused():
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(X(0) + 1j * Z(0))

    with pytest.raises(ValueError, match="Hermitian"):
        sg.minimize(node(circuit), 1.0)
