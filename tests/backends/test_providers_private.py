"""The plugins' private names and our patches of them: still there, and in the fences alone."""

import ast
from pathlib import Path

import pennylane as qml
import pytest

import pl_shadowgrouping as sg

from ..stand_ins import braket_device

PACKAGE = Path(sg.__file__).parent
FENCES = sorted((PACKAGE / "backends" / "providers").rglob("private.py"))


def listed(fence):
    """Read a fence's table without importing its plugin."""
    for node in ast.parse(fence.read_text("utf-8")).body:
        if isinstance(node, ast.Assign) and node.targets[0].id in ("NAMES", "PATCHED"):
            table = ast.literal_eval(node.value)
    return [(owner, name) for owner, names in table.items() for name in names]


def foreign_private_names(path):
    """Return the private attributes that a file takes from anything but `self`."""
    return {
        node.attr
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and ast.unparse(node.value) not in ("self", "super()")
    }


@pytest.mark.plugins
@pytest.mark.filterwarnings("ignore:Setting shots on device")
@pytest.mark.parametrize(("owner", "name"), [pair for fence in FENCES for pair in listed(fence)])
def test_the_plugin_still_has_this_name(owner, name):
    from braket.aws import AwsQuantumTask
    from braket.devices import LocalSimulator
    from qiskit_aer import AerSimulator

    found = {
        "qiskit.remote": lambda: qml.device(owner, wires=1, backend=AerSimulator()),
        "qiskit.aer": lambda: qml.device(owner, wires=1).target_device,
        "ionq.qpu": lambda: qml.device(owner, wires=1, api_key="none").target_device,
        "braket.aws.qubit": lambda: braket_device(1)[0],
        "Braket's local simulator": LocalSimulator,
        "AwsQuantumTask": lambda: AwsQuantumTask,
    }[owner]()
    assert hasattr(found, name), f"{name} of {owner} has moved: mend its provider's private.py"


def test_each_fence_lists_the_names_that_it_uses():
    assert len(FENCES) == 3
    for fence in FENCES:
        assert foreign_private_names(fence) <= {name for _, name in listed(fence)}, fence


def test_no_other_file_uses_them():
    names = {name for fence in FENCES for _, name in listed(fence) if name.startswith("_")}
    # Those of NamedTuple, and our own between a provider's classes.
    allowed = {"_replace", "_check_qubits", "_name", "_matrix"}
    for path in (PACKAGE / "backends" / "providers").rglob("*.py"):
        assert path in FENCES or foreign_private_names(path) <= allowed, path
    for path in (PACKAGE / "backends").rglob("*.py"):
        assert path in FENCES or not foreign_private_names(path) & names, path
