"""What differs between versions of PennyLane, and a JAX that is too new."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.backends.fingerprints import fingerprint
from pl_shadowgrouping.support import versions
from pl_shadowgrouping.support.change_of_basis import with_ordered_ends

from .helpers import PARAMS, qnode, trainable


def test_frequencies_are_those_of_the_generator():
    assert versions.parameter_frequencies(qml.RX(0.1, 0)) == [(1,)]
    assert versions.parameter_frequencies(qml.CRY(0.1, [0, 1])) == [(0.5, 1)]


def test_hyperparameters_tell_controls_apart():
    for values in ([False, True], [True, True]):
        gate = qml.ctrl(qml.RY(0.1, 0), [1, 2], values)
        assert list(versions.hyperparameters(gate)["control_values"]) == values


def test_a_jax_that_is_too_new_is_named_where_it_is_used(monkeypatch):
    import jax

    class Core:
        """`jax.core` without the functions that 0.11 removed."""

        def __getattr__(self, name):
            if name in ("is_concrete", "concrete_or_error"):
                raise AttributeError(f"module 'jax.core' has no attribute '{name}'")
            return getattr(core, name)

    core, energy = jax.core, sg.shadow_grouping(qnode())
    monkeypatch.setattr(jax, "core", Core())
    monkeypatch.setattr(jax, "__version__", "0.12.1")
    monkeypatch.setattr(jax, "__version_info__", (0, 12, 1))
    with qml.Tracker(energy.device) as tracker:
        for call in (
            jax.grad(energy),
            jax.jit(energy),
            sg.estimate_gradient(energy),
            jax.jit(lambda x: sg.make_plan(x[0] * qml.X(0), 10)),
        ):
            with pytest.raises(ImportError, match=r"JAX 0\.12\.1 is too new.*'jax<0\.11'"):
                call(jax.numpy.array(PARAMS))
    assert not tracker.totals
    assert np.isfinite(qml.grad(energy)(trainable())).all()


def test_a_checkpoint_knows_its_gates_under_every_pennylane():
    gates = [
        qml.BasisState(np.array([1, 0]), [0, 1]),
        qml.H(0),
        qml.RY(0.1, 0),
        qml.CRX(0.1, [0, 1]),
        qml.Toffoli([0, 1, 2]),
        qml.MultiControlledX([0, 1, 2, 3], [1, 0, 1]),
        qml.adjoint(qml.S(0)),
        qml.pow(qml.RY(0.1, 0), 2),
        qml.ctrl(qml.RY(0.1, 0), [1, 2], [0, 1]),
        qml.PauliRot(0.1, "XY", [0, 1]),
        qml.MultiRZ(0.1, [0, 1]),
        qml.QubitUnitary(np.eye(2), 0),
        qml.DoubleExcitation(0.1, range(4)),
    ]
    found = " ".join(fingerprint(gate).hex()[:4] for gate in gates)
    assert (
        found == "7f2a bf57 2d7c 873d c76c 187d cd91 5b5d e44b a765 c7ef bca6 0f11"
    )  # of version 1.1


def turn(angle):
    return qml.change_op_basis(qml.SX(0), qml.RY(angle, 0))


CHANGES_OF_BASIS = {
    "alone": turn,
    "inverted": lambda angle: qml.adjoint(turn(-angle)),
    "controlled": lambda angle: qml.ctrl(turn(angle), 1, control_values=[0]),
    "in a product": lambda angle: qml.prod(qml.X(1), turn(angle)),
}


def turned(gate):
    def circuit(angle):
        qml.RY(0.3, 0)
        gate(angle)
        return qml.expval(qml.Y(0))

    return qml.QNode(circuit, qml.device("default.qubit", seed=1), shots=10**8)


# Between √X and its inverse, a turn about Y is one about −Z.
VALUE, SLOPE = -np.sin(0.3) * np.sin(1.2), -np.sin(0.3) * np.cos(1.2)


@pytest.mark.parametrize("name", CHANGES_OF_BASIS)
def test_a_change_of_basis_keeps_its_ends(name):
    node = turned(CHANGES_OF_BASIS[name])
    energy, angle = sg.shadow_grouping(node), qml.numpy.array(1.2)
    found = [energy(qml.numpy.array(1.2, requires_grad=False)), sg.estimate(node)(angle).value]
    assert [*found, qml.grad(energy)(angle)] == pytest.approx([VALUE, VALUE, SLOPE], abs=5e-4)


def test_a_change_of_basis_keeps_its_ends_under_a_transform_and_on_a_bare_tape():
    node = turned(turn)
    unwrapped = sg.shadow_grouping(qml.transforms.convert_to_numpy_parameters(node))
    assert unwrapped(qml.numpy.array(1.2)) == pytest.approx(VALUE, abs=5e-4)
    tape = qml.workflow.construct_tape(node)(qml.numpy.array(1.2, requires_grad=False))
    tapes, combine = sg.shadow_grouping(tape.copy(shots=10**5))
    assert combine(qml.execute(tapes, node.device)) == pytest.approx(VALUE, abs=4 / 10**2.5)


def test_a_checkpoint_knows_our_change_of_basis_as_pennylanes():
    gate = qml.adjoint(turn(0.5))
    assert type(with_ordered_ends(gate).base) is not type(gate.base)
    assert fingerprint(with_ordered_ends(gate)) == fingerprint(gate)


def test_plain_qnodes_keep_pennylanes_own_dispatch():
    registry = qml.ops.functions.bind_new_parameters.registry
    ours = [kind for kind, rule in registry.items() if rule.__module__.startswith(sg.__name__)]
    assert [kind for kind in ours if not kind.__module__.startswith(sg.__name__)] == []
