"""Versioned JSON files that are replaced whole or not at all."""

import hashlib
import json
import math
import os
import uuid
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from .checks import is_integer

FilePath = str | os.PathLike[str]
JsonObject = dict[str, Any]  # as `json` reads it, with fields that are yet to be checked
_Parsed = TypeVar("_Parsed")


def checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def replace_file(path: FilePath, text: str) -> None:
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def save(path: FilePath, content: Mapping[str, object]) -> None:
    replace_file(path, json.dumps({**content, "checksum": checksum(content)}, indent=1) + "\n")


def load(path: FilePath, kind: str, newest: int, parse: Callable[[JsonObject], _Parsed]) -> _Parsed:
    """Read a saved plan or calibration, and name whatever is wrong with it."""
    name, remedy = f"path={str(path)!r}", f"Restore the file, or save the {kind} again."
    try:
        # From bytes, json detects UTF-8, 16 and 32, with or without a byte order mark.
        content = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is truncated or is not JSON: {error}. {remedy}") from None
    if not isinstance(content, dict) or content.get("format") != f"pl_shadowgrouping.{kind}":
        raise ValueError(
            f"{name} is not a saved {kind}. Pass a file that {kind.title()}.save wrote."
        )
    check_version(name, content.get("version"), newest)
    try:
        return parse(content)
    except KeyError as error:
        raise ValueError(f"{name} is inconsistent: {error} is missing. {remedy}") from None
    except (ValueError, TypeError, AttributeError, OverflowError, IndexError) as error:
        raise ValueError(f"{name} is inconsistent: {error}. {remedy}") from None


def check_version(name: str, version: object, newest: int) -> None:
    if not is_integer(version) or version < 1:
        raise ValueError(f"{name} is inconsistent: version {version!r} is unknown. Restore it.")
    if version > newest:
        raise ValueError(
            f"{name} has format version {version}, which is newer than this release's {newest}. "
            "Upgrade pl_shadowgrouping."
        )


def require(condition: object, cause: str) -> None:
    if not condition:
        raise ValueError(cause)


def require_unchanged(loaded: Mapping[str, object], rebuilt: Mapping[str, object]) -> None:
    """Compare the stored checksum with that of what the parsed object would save."""
    unchanged = loaded["checksum"] == checksum(rebuilt)
    require(unchanged, "its content does not match its checksum, so it was edited")


def saved_wire(wire: Hashable) -> object:
    if type(wire) is tuple:
        return [saved_wire(part) for part in wire]
    if type(wire) in (int, str) or (type(wire) is float and math.isfinite(wire)):
        return wire
    raise TypeError(
        f"The wire {wire!r} cannot be saved. Label wires with numbers, strings or tuples of them."
    )


def loaded_wire(wire: Hashable | list[Hashable]) -> Hashable:
    return tuple(map(loaded_wire, wire)) if isinstance(wire, list) else wire
