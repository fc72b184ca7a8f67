"""What differs between versions of PennyLane, and a JAX that is too new."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.backends.fingerprints import fingerprint
from pl_shadowgrouping.support import versions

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


def test_a_change_of_basis_keeps_its_ends():
    def circuit(angle):
        qml.RY(0.3, 0)
        qml.change_op_basis(qml.SX(0), qml.RY(angle, 0))
        return qml.expval(qml.Y(0))

    # Between √X and its inverse, a turn about Y is one about −Z.
    value, slope = -np.sin(0.3) * np.sin(1.2), -np.sin(0.3) * np.cos(1.2)
    node = qml.QNode(circuit, qml.device("default.qubit", seed=1), shots=10**8)
    energy, angle = sg.shadow_grouping(node), qml.numpy.array(1.2)
    found = [energy(qml.numpy.array(1.2, requires_grad=False)), sg.estimate(node)(angle).value]
    assert [*found, qml.grad(energy)(angle)] == pytest.approx([value, value, slope], abs=5e-4)
