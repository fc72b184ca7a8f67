"""The file behind ``checkpoint=``: a header, then lines of JSON for running jobs and for results.

Lines are only appended, and each has a checksum, so a kill can spoil no more than the last one.
"""

import json
import os
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import BaseFileLock, FileLock, Timeout

from ..support import files
from ..support.checks import warn
from .general import Receipt

FORMAT = "pl_shadowgrouping.checkpoint"
VERSION = 2
_HEADERS = [json.dumps({"format": FORMAT, "version": v + 1}) + "\n" for v in range(VERSION)]
_PATIENCE = 60  # seconds of waiting before that is mentioned


class RunningResult(NamedTuple):
    """Where a result that is paid for will be found."""

    receipt: Receipt
    place: int


@dataclass(eq=False)
class JournalEntry:
    name: str  # random, since the same circuit may occur twice
    key: str
    job: str | None  # our own name for it; None in version 1
    result: Any  # or `RunningResult`
    size: int = 1  # circuits
    line: str = ""  # as it is stored, once that is known

    @property
    def is_running(self) -> bool:
        return isinstance(self.result, RunningResult)


Entries = dict[str, JournalEntry]  # by name


def new_name() -> str:
    return uuid.uuid4().hex


def by_receipt(entries: Iterable[JournalEntry]) -> list[list[JournalEntry]]:
    """Group the entries that are running."""
    groups = defaultdict(list)
    for entry in entries:
        if entry.is_running:
            groups[entry.job, entry.result.receipt.id].append(entry)
    return list(groups.values())


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._name = f"checkpoint={str(path)!r}"
        self._foreign: dict[str, list[str]] = {}  # the entries that other processes have reserved
        self._reservation: tuple[str, BaseFileLock] | None = None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes waiting."""
        if not self._lock_path("lock").exists():
            self.read()  # leaves no lock beside a file that is not ours
        lock = FileLock(self._lock_path("lock"))
        try:
            acquired = lock.acquire(timeout=_PATIENCE)
        except Timeout:
            warn(f"Another process is using {self._name}, so this one waits. Give each its own.")
            acquired = lock.acquire()
        with acquired:
            yield

    def _lock_path(self, ending: str) -> Path:
        return self.path.with_name(f".{self.path.name}.{ending}")

    @property
    def reserved(self) -> set[str]:
        return {name for names in self._foreign.values() for name in names}

    def read(self) -> Entries:
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"{self._name} is not a file in a folder that exists. Pass one.")
        entries: Entries = {}
        self._foreign = {}
        for content, line in self._contents():
            if "result" in content:
                name, result = content["name"], _decoded(content["result"])
                job, size = content.get("job"), content.get("size", 1)
                entries[name] = JournalEntry(name, content["key"], job, result, size, line + "\n")
            elif "circuits" in content:
                receipt = Receipt(content["id"], content["details"])
                for name, key, place in content["circuits"]:
                    entries[name] = JournalEntry(
                        name, key, content["job"], RunningResult(receipt, place)
                    )
            elif "failed" in content:
                for name in content["failed"]:
                    entries.pop(name, None)
            elif self._is_another_process(content["by"]):
                self._foreign[content["by"]] = content["reserved"]
        return entries

    @property
    def has_version_1(self) -> bool:
        """Tell at a glance whether a result is of version 1, which names no job."""
        lines = self._text().splitlines()
        return any('"result":' in line and '"job":' not in line for line in lines)

    def _text(self) -> str:
        data = self.path.read_bytes() if self.path.is_file() else b""
        return data.decode(json.detect_encoding(data), "replace")

    def _contents(self) -> Iterator[tuple[dict[str, Any], str]]:
        text = self._text()
        if any(header.startswith(text) for header in _HEADERS):
            return
        first, *lines = text.splitlines()
        header = _parsed(first)
        if header.get("format") != FORMAT:
            raise ValueError(
                f"{self._name} is some other file, and was left as it is. Pass a new path."
            )
        files.check_version(self._name, header.get("version"), VERSION)
        for number, line in enumerate(lines, 2):
            content = _parsed(line)
            if content.pop("checksum", None) == files.checksum(content):
                yield content, line
            elif line.strip() and number <= len(lines):
                warn(f"Line {number} of {self._name} is damaged, so its circuits may run again.")

    def _is_another_process(self, owner: str) -> bool:
        """Tell whether a reservation's owner lives: the system frees a dead one's lock."""
        if not owner.isalnum() or (self._reservation and self._reservation[0] == owner):
            return False
        path = self._lock_path(f"{owner}.lock")
        try:
            with FileLock(path, timeout=0):
                pass
        except Timeout:
            return True
        with suppress(OSError):
            path.unlink()
        return False

    def append(
        self, entries: Collection[JournalEntry], failed: Collection[str], sync: bool
    ) -> None:
        """Write all of it or nothing. Without `sync`, it survives a kill but not a power cut."""
        text = _lines(entries) + (_line({"failed": list(failed)}) if failed else "")
        size = self.path.stat().st_size
        try:
            with self.path.open("a", encoding="utf-8", newline="\n") as file:
                file.write(text)
                file.flush()
                if sync:
                    os.fsync(file.fileno())
        except BaseException as error:
            with suppress(OSError):
                os.truncate(self.path, size)
            if isinstance(error, OSError):
                error.filename = str(self.path)
            raise

    def rewrite(self, entries: Entries, reserve: Collection[str] = ()) -> None:
        """Replace the file. No other process takes what we `reserve`, until the next rewrite."""
        self.end_reservation()
        owners = dict(self._foreign)
        if reserve:
            owner = new_name()
            self._reservation = (
                owner,
                FileLock(self._lock_path(f"{owner}.lock"), thread_local=False),
            )
            self._reservation[1].acquire()
            owners[owner] = list(reserve)
        claims = "".join(_line({"reserved": names, "by": by}) for by, names in owners.items())
        files.replace_file(self.path, _HEADERS[-1] + _lines(entries.values()) + claims)

    def end_reservation(self) -> None:
        if self._reservation:
            lock, self._reservation = self._reservation[1], None
            lock.release()
            with suppress(OSError):
                os.unlink(lock.lock_file)


def _parsed(line: str) -> dict[str, Any]:
    try:
        content = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def _line(content: dict[str, Any]) -> str:
    return json.dumps(content | {"checksum": files.checksum(content)}) + "\n"


def _lines(entries: Collection[JournalEntry]) -> str:
    """Keep the order, in which equal circuits are replayed."""
    jobs, lines = {group[0]: group for group in by_receipt(entries)}, []
    for entry in entries:
        if entry in jobs:
            receipt = entry.result.receipt
            circuits = [[e.name, e.key, e.result.place] for e in jobs[entry]]
            found = {"id": receipt.id, "details": receipt.details, "circuits": circuits}
            lines.append(_line({"job": entry.job} | found))
        elif not entry.is_running:
            names = {"name": entry.name, "key": entry.key, "job": entry.job, "size": entry.size}
            entry.line = entry.line or _line(names | {"result": _encoded(entry.result)})
            lines.append(entry.line)
    return "".join(lines)


def _encoded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {
            "counts": [
                [key if isinstance(key, str) else np.asarray(key).item(), int(count)]
                for key, count in value.items()
            ]
        }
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
