"""The file behind ``checkpoint=``: a header, then one line of JSON for each finished circuit.

Lines are only appended, and each has a checksum, so a kill can spoil no more than the last one.
"""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ..support import files
from ..support.checks import warn

FORMAT = "pl_shadowgrouping.checkpoint"
VERSION = 1
_HEADER = json.dumps({"format": FORMAT, "version": VERSION}) + "\n"

Entries = dict[str, tuple[str, Any]]  # by a name of its own: a circuit's key and its result


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._name = f"checkpoint={str(path)!r}"

    @contextmanager
    def opened(self) -> Iterator[Entries]:
        """Yield the entries, and keep other processes from using them too."""
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"{self._name} is not a file in a folder that exists. Pass one.")
        self.read()  # leaves no lock beside a file that is not ours
        with FileLock(self.path.with_name(f".{self.path.name}.lock")):
            entries = self.read()
            self.rewrite(entries)  # drops a torn line, and shows now that the file can be written
            yield entries

    def read(self) -> Entries:
        data = self.path.read_bytes() if self.path.exists() else b""
        if _HEADER.encode().startswith(data):
            return {}
        first, *lines = data.decode(json.detect_encoding(data), "replace").splitlines() or [""]
        header = _parsed(first)
        if header.get("format") != FORMAT:
            raise ValueError(
                f"{self._name} is some other file, and was left as it is. Pass a new path."
            )
        files.check_version(self._name, header.get("version"), VERSION)
        entries = {}
        for number, line in enumerate(lines, 2):
            content = _parsed(line)
            if content.pop("checksum", None) == files.checksum(content):
                entries[content["name"]] = (content["key"], _decoded(content["result"]))
            elif line.strip() and number <= len(lines):
                warn(f"Line {number} of {self._name} is damaged, so its circuit runs again.")
        return entries

    def append(self, entries: Entries) -> None:
        text = _lines(entries)
        with self.path.open("a", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())

    def rewrite(self, entries: Entries) -> None:
        files.replace_file(self.path, _HEADER + _lines(entries))


def _parsed(line: str) -> dict[str, Any]:
    try:
        content = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def _lines(entries: Entries) -> str:
    contents = [{"name": n, "key": key, "result": _encoded(r)} for n, (key, r) in entries.items()]
    return "".join(json.dumps(c | {"checksum": files.checksum(c)}) + "\n" for c in contents)


def _encoded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {"counts": [[np.asarray(key).item(), int(count)] for key, count in value.items()]}
    if isinstance(value, tuple | list):
        return [_encoded(part) for part in value]
    array = np.asarray(value)
    numbers = np.ascontiguousarray(array).view(array.real.dtype).ravel().tolist()
    return {"dtype": array.dtype.name, "shape": array.shape, "numbers": numbers}


def _decoded(content: Any) -> Any:
    if isinstance(content, list):
        return tuple(map(_decoded, content))
    if "counts" in content:
        return dict(content["counts"])
    dtype = np.dtype(content["dtype"])
    numbers = np.array(content["numbers"], np.zeros(0, dtype).real.dtype)
    return numbers.view(dtype).reshape(content["shape"])[()]
