"""Other libraries' private names stand in a few files, and still exist."""

import ast
import importlib
import inspect
import re
from pathlib import Path

import jax
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.support import private, stack
from pl_shadowgrouping.workflow.qjit import private as catalyst_private

from .helpers import qnode, trainable

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "pl_shadowgrouping").rglob("*.py"))


@pytest.mark.parametrize(
    ("owner", "name"), [(owner, name) for owner, names in private.NAMES.items() for name in names]
)
def test_pennylane_still_has_this_private_name(owner, name):
    def called():
        node = qml.QNode(lambda: qml.expval(qml.Z(0)), qml.device("default.qubit"))
        node()
        return node

    owners = {
        "workflow.qnode": lambda: importlib.import_module("pennylane.workflow.qnode"),
        "a QNode that was called": called,
        "a transformed device": lambda: qml.transforms.undo_swaps(qml.device("default.qubit")),
        "an operator": lambda: qml.X(0),
        "a measurement": lambda: qml.expval(qml.X(0)),
        "a transform": lambda: qml.gradients.param_shift,
        "a bound transform": lambda: qml.CompilePipeline(qml.transforms.undo_swaps)[0],
    }
    found = owners[owner]() if owner in owners else qml.device(owner, wires=1)
    assert hasattr(found, name), f"{name} of {owner} has moved: mend support/private.py"


def test_those_names_are_used_in_one_file():
    names = {name for names in private.NAMES.values() for name in names} - {"_rng"}
    for path in (ROOT / "pl_shadowgrouping").rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        assert path.name == "private.py" or not used & names, path


@pytest.mark.catalyst
@pytest.mark.parametrize(
    ("module", "name"),
    [(module, name) for module, names in catalyst_private.NAMES.items() for name in names],
)
def test_catalyst_and_jax_still_have_this_private_name(module, name):
    found = importlib.import_module(module)
    assert hasattr(found, name), f"{module}.{name} has moved: mend workflow/qjit/private.py"


@pytest.mark.catalyst
def test_catalyst_still_has_the_variables_that_are_read():
    module = importlib.import_module("catalyst.api_extensions.differentiation")
    variables = module._make_jaxpr_check_differentiable.__code__.co_varnames
    assert {"f", "grad_params", "jaxpr"} <= set(variables)


def test_inner_modules_of_jax_and_catalyst_are_named_in_the_fences_only():
    inner = re.compile(r"jax\._src|\"catalyst\.\w+(\.\w+)*\"")
    named = {path.name for path in SOURCES if inner.search(path.read_text("utf-8"))}
    assert named == {"private.py", "stack.py"}


def test_the_stack_is_read_in_the_fences_only():
    look = re.compile(r"_getframe|currentframe|walk_stack|walk_tb|f_locals|f_globals|f_back")
    looking = {path.name for path in SOURCES if look.search(path.read_text("utf-8"))}
    assert looking == {"private.py", "stack.py"}


def test_differentiation_is_told_from_compilation():
    seen = []

    def function(x):
        seen.append(private.is_differentiated(x))
        return x

    marked = qml.numpy.array(1.0)
    function(marked), jax.jit(function)(1.0)
    qml.grad(function)(marked), jax.grad(function)(1.0), jax.jacfwd(function)(1.0)
    assert seen == [False, False, True, True, True]


def test_map_wires_still_has_its_name_on_a_pipeline():
    [transform] = qml.map_wires(qnode(), {0: "a"}).compile_pipeline
    assert transform.tape_transform.__name__ in (private.MAP_WIRES, "map_wires")


@pytest.mark.parametrize(
    "drive",
    [
        lambda f: qml.grad(f)(qml.numpy.array(1.0)),
        lambda f: qml.GradientDescentOptimizer().step(f, qml.numpy.array(1.0)),
        lambda f: jax.grad(f)(1.0),
    ],
    ids=["grad", "optimizer", "jax"],
)
def test_each_call_of_a_driver_has_one_token_of_its_own(drive):
    tokens = []

    def function(x):
        tokens.append((stack.driver_token(), stack.driver_token()))
        return x

    drive(function), drive(function)
    (first, again), (second, _) = tokens
    assert first is again
    assert None not in (first, second)
    assert first is not second
    assert stack.driver_token() is None


def test_a_paid_gradient_leaves_nothing_in_the_frames_around_it(tmp_path):
    energy, foreign = sg.shadow_grouping(qnode(shots=100), checkpoint=tmp_path / "run"), []

    def function(params):
        value = energy(params)
        for frame in (info.frame for info in inspect.stack(0)):
            code = frame.f_code
            if code.co_flags & inspect.CO_NEWLOCALS and "pennylane" in code.co_filename:
                own = {*code.co_varnames, *code.co_cellvars, *code.co_freevars}
                foreign.append(set(frame.f_locals) - own)
        return value

    qml.grad(function)(trainable())
    assert foreign
    assert not any(foreign)


def test_a_warning_names_the_users_line():
    with pytest.warns(sg.ShadowGroupingWarning, match="no shots") as caught:
        sg.shadow_grouping(qml.set_shots(qnode(), None))(trainable())
    assert caught[0].filename == __file__
