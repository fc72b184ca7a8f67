"""Options that are merged or filled in after the user has passed them."""

import contextlib

import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg
from pl_shadowgrouping.workflow.qnode import merged_request, with_request

HOPPING = qml.X(0) @ qml.X(1) + qml.Y(0) @ qml.Y(1) + 0.5 * qml.Z(0)


def node_with(gate):
    def circuit():
        qml.X(0)
        gate()
        return qml.expval(HOPPING)

    return qml.QNode(circuit, qml.device("default.qubit", seed=1), shots=1000)


def by_default(node, **options):
    return with_request(node, merged_request(node, options).with_default_symmetry())


def test_the_default_symmetry_is_used_where_proved_and_silent_elsewhere(recwarn):
    conserving = node_with(lambda: qml.SingleExcitation(0.3, [0, 1]))
    assert sg.estimate(by_default(conserving), confidence=0.9)().leakage is not None
    for chosen in ({"symmetry": None}, {"plan": sg.make_plan(HOPPING, 1000)}):
        assert sg.estimate(by_default(conserving, **chosen))().leakage is None
    result = sg.estimate(by_default(node_with(lambda: qml.RY(0.3, 0))), confidence=0.9)()
    assert result.leakage is None
    assert abs(result.value + 0.5 * np.cos(0.3)) < result.error_bound
    assert not [w for w in recwarn if w.category is sg.ShadowGroupingWarning]


def test_a_relative_checkpoint_stays_where_it_was_named(tmp_path):
    (tmp_path / "later").mkdir()
    with contextlib.chdir(tmp_path):
        node = sg.shadow_grouping(node_with(lambda: None), checkpoint="run.ckpt")
    with contextlib.chdir(tmp_path / "later"):
        merged = merged_request(node, {"confidence": 0.9})
    assert merged.execution.checkpoint == tmp_path.resolve() / "run.ckpt"
