"""What is checked just before the shots: unmeasured terms, claimed sectors and the wires read."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg

from ..helpers import X, Y, Z, operator, random_terms, trainable
from ..stand_ins import Paid

pytestmark = pytest.mark.filterwarnings("error::pl_shadowgrouping.ShadowGroupingWarning")
NUMBER = qml.qchem.particle_number
# Two circuits cover it in a sector, and three without.
HOPPING = X(0) @ X(1) + Y(0) @ Y(1) + 0.5 * Z(0)


def rotated(angle, bits=(0, 1)):
    """One 1 at every angle, but the RY is not proved to keep it."""
    qml.BasisState(np.array(bits), [0, 1]), qml.RY(angle, 0), qml.CNOT([0, 1])
    return qml.expval(HOPPING)


def exchanged(angle, bits=(0, 1)):
    qml.BasisState(bits, [0, 1]), qml.SingleExcitation(angle, [0, 1])
    return qml.expval(HOPPING)


def node(circuit, shots, device=None):
    return qml.QNode(circuit, device or qml.device("default.qubit", seed=1), shots=shots)


def jitted(function, *args):
    import jax

    return jax.block_until_ready(jax.jit(function)(*args))


def jitted_gradient(energy):
    import jax

    return jitted(jax.grad(energy), 0.3)


@pytest.mark.parametrize(
    "differentiate",
    [
        lambda energy: qml.grad(energy)(trainable(0.3)),
        lambda energy: qml.gradients.param_shift(energy)(trainable(0.3)),
        lambda energy: qml.grad(energy.update(diff_method="spsa"))(trainable(0.3)),
        lambda energy: sg.estimate_gradient(energy)(0.3),
        lambda energy: sg.dry_run(energy, gradient=True)(0.3),
        jitted_gradient,
    ],
)
def test_shifts_that_fall_back_on_a_plan_with_gaps_warn(differentiate):
    energy = sg.shadow_grouping(node(rotated, 2), symmetry={NUMBER(2): 1})
    energy(0.3)
    with pytest.warns(sg.ShadowGroupingWarning, match="1 of 3 terms.*at most 0.5. 3 shots cover"):
        differentiate(energy)


@pytest.mark.parametrize(
    "run",
    [
        lambda: sg.shadow_grouping(node(rotated, 2).construct((0.3,), {})),
        lambda: sg.estimate(node(rotated, 2), precision=1e3, max_shots=2)(0.3),
        lambda: jitted(
            sg.shadow_grouping(node(exchanged, 1), symmetry="auto"), 0.3, np.array([0, 1])
        ),
    ],
    ids=["bare tape", "rounds", "traced bits"],
)
def test_every_path_warns_of_unmeasured_terms(run):
    with pytest.warns(sg.ShadowGroupingWarning, match="unmeasured"):
        run()


def test_shifts_of_a_proof_that_waited_for_its_angles_are_silent():
    import jax

    def circuit(angle):
        X(0), qml.PauliRot(angle, "XY", [0, 1]), qml.PauliRot(-angle, "YX", [0, 1])
        return qml.expval(HOPPING)

    plain = node(circuit, None)
    energy = sg.shadow_grouping(node(circuit, 10**6).update(max_diff=2), symmetry="auto")
    # No shot is wider than Σ|h|, and the four shifts have weights of 1/2.
    assert abs(jitted(jax.grad(energy), 0.3) - qml.grad(plain)(trainable(0.3))) < 4 * 2.5e-3


def test_the_warning_comes_before_any_shot():
    device = Paid(2)
    with pytest.raises(sg.ShadowGroupingWarning, match=r"shifted circuits.*unmeasured"):
        sg.estimate_gradient(node(rotated, 2, device), symmetry={NUMBER(2): 1})(0.3)
    assert not device.log


@pytest.mark.parametrize(
    ("hamiltonian", "advised"),
    [(HOPPING, True), (X(0) @ X(1) + Z(0), False), (Z(0) @ Z(1), False)],
)
def test_the_number_is_advised_only_where_it_could_help(hamiltonian, advised):
    def circuit():
        qml.RY(0.3, 0), qml.CNOT([0, 1])
        return qml.expval(hamiltonian)

    with pytest.warns(sg.ShadowGroupingWarning, match="no conserved number") as caught:
        sg.shadow_grouping(node(circuit, 100), symmetry="auto")()
    with pytest.raises(ValueError, match="needs a circuit") as refusal:
        sg.make_plan(hamiltonian, 100, symmetry="auto")
    for message in (caught[0].message, refusal.value):
        assert ("particle_number(2)" in str(message)) == advised


@pytest.mark.parametrize(
    ("declared", "value"),
    [(NUMBER(3), 1), (Z(0) - Z(1) + 2 * Z(2), 2), (Z(0) @ Z(2), -1)],
    ids=["number", "weights", "word"],
)
def test_a_declaration_warns_just_if_it_does_not_commute(declared, value):
    diagonal = qml.matrix(declared, wire_order=range(3)).diagonal()
    dense = qml.matrix(operator(random_terms(60, 3)), wire_order=range(3))
    blocks = qml.pauli_decompose(dense * np.equal.outer(diagonal, diagonal)).simplify()
    sg.make_plan(blocks, 100, symmetry={declared: value})
    for extra in (X(0), X(0) @ X(1), Y(1) @ X(2)):
        added = qml.matrix(extra, wire_order=range(3))
        assert abs(added * np.subtract.outer(diagonal, diagonal)).max() > 0
        with pytest.warns(sg.ShadowGroupingWarning, match="does not commute"):
            sg.make_plan(blocks + 0.05 * extra, 100, symmetry={declared: value})


@pytest.mark.parametrize("trained", [False, True])
def test_a_qnode_warns_of_such_a_declaration(trained):
    def circuit(scale):
        X(0)
        return qml.expval(HOPPING + qml.s_prod(scale, X(1)))

    energy = sg.shadow_grouping(node(circuit, 100), symmetry={NUMBER(2): 1})
    with pytest.warns(sg.ShadowGroupingWarning, match="does not commute"):
        (qml.grad(energy) if trained else energy)(trainable(0.2) if trained else 0.2)


def test_a_claimed_sector_is_compared_with_the_proof():
    plan, device = sg.make_plan(HOPPING, 2, symmetry={NUMBER(2): 1}), Paid(2)
    for options in ({}, {"symmetry": "auto"}):
        with pytest.raises(ValueError, match=r"another sector.*bits 11"):
            sg.shadow_grouping(node(exchanged, 2, device), plan=plan, **options)(0.3, (1, 1))
    with pytest.raises(sg.ShadowGroupingWarning, match=r"leakage.*bits 00"):
        sg.shadow_grouping(node(exchanged, 9, device), symmetry={NUMBER(2): 1})(0.3, (0, 0))
    assert not device.log
    sg.shadow_grouping(node(exchanged, 2, device), plan=plan)(0.3, (1, 0))
    assert sum(device.shots_run) == 2


def test_a_sector_that_the_gates_can_reach_is_accepted():
    def circuit():
        X(0), qml.SWAP([0, 1])
        return qml.expval(Z(0) + 2 * Z(1))

    assert sg.shadow_grouping(node(circuit, 9), symmetry={Z(0): 1, Z(1): -1})() == -1


def distant(angle):
    qml.RY(angle, 0), qml.CNOT([0, 2])
    return qml.expval(Z(0) + 0.1 * Z(1) + 0.5 * Z(2))


SWAPPED = partial(qml.map_wires, wire_map={0: 1, 1: 0})
ROUTED = partial(qml.transforms.transpile, coupling_map=[(0, 1), (1, 2)])
RATES = [[0, 0], [0.1, 0.15], [0, 0]]


def assert_corrected(energy):
    value, slope = sg.estimate(energy)(0.3), sg.estimate_gradient(energy)(0.3)
    assert abs(value.value - 1.5 * np.cos(0.3) - 0.1) < 4 * value.std_error < 0.04
    assert abs(energy(0.3) - 1.5 * np.cos(0.3) - 0.1) < 4 * value.std_error
    assert abs(slope.value + 1.5 * np.sin(0.3)) < 4 * slope.std_error < 0.04


@pytest.mark.parametrize("rename", [SWAPPED, ROUTED], ids=["map_wires", "transpile"])
@pytest.mark.parametrize("target", ["qnode", "qnode with a plan", "device"])
def test_a_calibration_follows_the_wire_that_is_read(rename, target):
    device = Paid(3, rates=RATES)
    options = {"calibration": sg.calibrate(device, 10**5)}
    if target == "qnode with a plan":
        options = {"plan": sg.make_plan(distant(0).obs, 50_000, **options)}
    if target == "device":
        assert_corrected(sg.shadow_grouping(node(distant, 50_000, rename(device)), **options))
    else:
        assert_corrected(rename(sg.shadow_grouping(node(distant, 50_000, device), **options)))


def test_a_calibration_made_through_a_map_serves_that_device():
    device = SWAPPED(Paid(3, rates=RATES))
    calibration = sg.calibrate(device, 10**5)
    assert_corrected(sg.shadow_grouping(node(distant, 50_000, device), calibration=calibration))


def test_a_renamed_wire_must_be_calibrated():
    device = Paid(4)
    energy = sg.shadow_grouping(
        node(distant, 99, device), calibration=sg.calibrate(device, 99, [0, 1, 2])
    )
    with pytest.raises(ValueError, match=r"calibration.*\[3\]"):
        qml.map_wires(energy, {1: 3})(0.3)
    assert len(device.log) == 2


def test_modelled_noise_is_followed_through_a_later_map_but_not_through_routing():
    pytest.importorskip("pennylane.noise")
    flips = {qml.noise.meas_eq(qml.expval): lambda *_, **__: qml.BitFlip(0.1, 1)}
    noisy = qml.add_noise(qml.device("default.mixed", wires=3, seed=1), qml.NoiseModel({}, flips))
    for device in (SWAPPED(noisy), ROUTED(noisy)):
        calibration = sg.calibrate(device, 10**5)
        energy = sg.shadow_grouping(node(distant, 50_000, device), calibration=calibration)
        if "transpile" in repr(device):
            with pytest.raises(ValueError, match="cannot tell which wires"):
                energy(0.3)
        else:
            assert_corrected(energy)
