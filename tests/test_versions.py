"""What differs between versions of PennyLane, and a JAX that is too new."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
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
