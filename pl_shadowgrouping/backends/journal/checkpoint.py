"""The file behind ``checkpoint=``: a header, then lines of JSON for running jobs and for results.

Lines are only appended, and each has a checksum, so a kill can spoil no more than the last one.
"""

import json
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from ...support import files
from ...support.checks import warn
from .entries import VERSION, Content, Entries, JournalEntry, new_name
from .lines import entries_of, line_of, parsed, text_of, version_of

FORMAT = "pl_shadowgrouping.checkpoint"
_HEADERS = {
    version: json.dumps({"format": FORMAT, "version": version}) + "\n"
    for version in range(1, VERSION + 1)
}
_PATIENCE = 60  # seconds of waiting before that is mentioned


class Checkpoint:
    """Reads and writes the file, and keeps other processes out of it."""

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
            if "failed" in content:
                for name in content["failed"]:
                    entries.pop(name, None)
            elif "reserved" in content:
                if self._is_another_process(content["by"]):
                    self._foreign[content["by"]] = content["reserved"]
            else:
                entries |= {entry.name: entry for entry in entries_of(content, line)}
        return entries

    def earlier_versions(self) -> set[int]:
        """Tell at a glance which earlier formats the circuits have, and check nothing."""
        lines = self._text().splitlines()
        older = (parsed(line) for line in lines if not line.startswith('{"version": '))
        return {version_of(c) for c in older if "result" in c or "circuits" in c}

    def _text(self) -> str:
        data = self.path.read_bytes() if self.path.is_file() else b""
        return data.decode(json.detect_encoding(data), "replace")

    def _contents(self) -> Iterator[tuple[Content, str]]:
        text = self._text()
        if any(header.startswith(text) for header in _HEADERS.values()):
            return
        first, *lines = text.splitlines()
        header = parsed(first)
        if header.get("format") != FORMAT:
            raise ValueError(
                f"{self._name} is some other file, and was left as it is. Pass a new path."
            )
        files.check_version(self._name, header.get("version"), VERSION)
        for number, line in enumerate(lines, 2):
            content = parsed(line)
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
        text = text_of(entries)
        if failed:
            text += line_of({"failed": list(failed)})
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

    def rewrite(self, entries: Entries, reserve: Collection[str], version: int) -> None:
        """Replace the file. No other process takes what we `reserve`, until the next rewrite."""
        self.end_reservation()
        owners = dict(self._foreign)
        if reserve:
            owner = new_name()
            lock = FileLock(self._lock_path(f"{owner}.lock"), thread_local=False)
            self._reservation = (owner, lock)
            lock.acquire()
            owners[owner] = list(reserve)
        claims = "".join(line_of({"reserved": names, "by": by}) for by, names in owners.items())
        files.replace_file(self.path, _HEADERS[version] + text_of(entries.values()) + claims)

    def end_reservation(self) -> None:
        if self._reservation:
            lock, self._reservation = self._reservation[1], None
            lock.release()
            with suppress(OSError):
                os.unlink(lock.lock_file)
