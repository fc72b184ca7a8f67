"""Hashes of circuits that are the same in every process."""

import functools
import hashlib
import types
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pennylane as qml
from scipy import sparse

from ..support import versions

_ADDRESS = " at 0x"


def fingerprint(*parts: object) -> bytes:
    return _hashed(_spelt(parts, {}))


def state_fingerprints(device: bytes, states: Iterable[Sequence[object]]) -> list[bytes]:
    """Return each ``fingerprint(device, state)``. Shifted circuits share most of their gates."""
    known, found = dict[int, bytes](), []
    for state in states:
        numbers, pieces = (
            dict[Hashable, int](),
            [f"{type(state).__qualname__}[{len(state)}|".encode()],
        )
        for gate in state:
            pieces.append(known.get(id(gate)) or _spelt(gate, numbers))
            if not numbers:
                known[id(gate)] = pieces[-1]
        found.append(_hashed(b"tuple[2|%b|%b" % (device, b"".join(pieces) if state else b"")))
    return found


def joint_fingerprint(state: bytes, rest: object) -> bytes:
    """Return ``fingerprint(state, rest)``, quickly where the rest is text."""
    if isinstance(rest, str):
        return _hashed(b"tuple[2|%b|%b|" % (state, repr(rest).encode()))
    return fingerprint(state, rest)


def stable_repr(value: object) -> object:
    """Return what is quicker to hash than nested tuples, unless it holds a set or an address."""
    text = repr(value)
    return value if _ADDRESS in text or "frozenset(" in text or "DynamicWire" in text else text


def _hashed(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=16).digest()


def _spelt(value: object, numbers: dict[Hashable, int]) -> bytes:
    pieces = _described(value, numbers)
    return b"".join((p if isinstance(p, bytes) else p.encode()) + b"|" for p in pieces)


def _described(value: Any, numbers: dict[Hashable, int]) -> Iterator[str | bytes]:
    """Spell out everything that defines a value. What is unknown counts by its repr.

    Mid-circuit measurements and allocated wires have random names, so they get `numbers`.
    """
    parts: Collection[object] = ()
    kind = type(value).__qualname__
    if isinstance(value, qml.ops.MidMeasure | qml.ops.PauliMeasure):
        number = numbers.setdefault(value, len(numbers))
        named = {
            k: v for k, v in versions.hyperparameters(value).items() if k not in ("id", "meas_uid")
        }
        parts = (number, value.wires, named)
    elif isinstance(value, qml.ops.MeasurementValue):
        # PennyLane sorts the measurements by their names.
        order = np.argsort(
            [numbers.get(m, len(numbers)) for m in value.measurements], kind="stable"
        )
        branches = [(tuple(bits[k] for k in order), result) for bits, result in value.items()]
        parts = ([value.measurements[k] for k in order], sorted(branches, key=lambda b: b[0]))
    elif type(value).__name__ == "DynamicWire":
        parts = (numbers.setdefault(value, len(numbers)),)
    elif isinstance(value, qml.ops.Conditional):
        parts = (value.meas_val, value.base)
    elif isinstance(value, qml.operation.Operator | qml.measurements.MeasurementProcess):
        kind, contents = versions.stored_form(value)
        parts = (value.wires, contents)
    elif isinstance(value, qml.tape.QuantumScript):
        parts = (value.operations, value.measurements, list(value.shots))
    elif isinstance(value, Mapping):
        parts = list(value.items())
    elif isinstance(value, list | tuple | qml.wires.Wires):
        parts = value
    elif isinstance(value, Set):
        parts = sorted(_spelt(member, numbers) for member in value) or ("empty",)
    elif sparse.issparse(value):
        parts = (value.shape, *sparse.find(value))
    elif hasattr(value, "__array__") or isinstance(value, float):
        array = np.asarray(value)
        parts = array.ravel().tolist() if array.dtype == object else ()
        yield from (f"{array.dtype}{array.shape}", b"" if parts else array.tobytes())
    elif isinstance(value, bytes):
        yield value
    elif _ADDRESS not in (text := repr(value)) or isinstance(value, str):
        yield text
    elif ("object", id(value)) in numbers:  # it refers to itself
        parts = (numbers["object", id(value)],)
    else:
        numbers["object", id(value)] = len(numbers)
        yield type(value).__qualname__
        yield from _described(_insides(value) or text, numbers)
        del numbers["object", id(value)]
    if len(parts):
        yield f"{kind}[{len(parts)}"
        for part in parts:
            yield from _described(part, numbers)


def _insides(value: object) -> tuple[object, ...]:
    """Return what defines a function or a plain object, or nothing if that cannot be seen."""
    if isinstance(value, types.FunctionType):
        used = [value.__globals__[n] for n in _names(value.__code__) if n in value.__globals__]
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        # A library's functions count by name, or the whole library would be spelt out.
        if "site-packages" in value.__code__.co_filename:
            used = []
        used = [part.__name__ if isinstance(part, types.ModuleType) else part for part in used]
        return value.__code__, value.__defaults__, value.__kwdefaults__, cells, used
    if isinstance(value, types.CodeType):
        return value.co_qualname, value.co_code, value.co_consts, value.co_names
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, np.random.Generator):
        return (value.bit_generator.state,)
    # Without any attribute, only its address tells one object from another.
    return (vars(value),) if getattr(value, "__dict__", None) else ()


def _names(code: types.CodeType) -> list[str]:
    inner = [part for part in code.co_consts if isinstance(part, types.CodeType)]
    return [*code.co_names, *(name for part in inner for name in _names(part))]
