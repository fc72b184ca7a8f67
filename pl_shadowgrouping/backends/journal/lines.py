"""Entries as lines of JSON, each with a checksum. docs/formats.md describes them."""

import json
from collections.abc import Collection, Mapping

import numpy as np

from ...support import files
from ..provider import Receipt
from .entries import Content, JournalEntry, RunningResult, by_receipt


def parsed(line: str) -> Content:
    """Return a line's object, or an empty one if it holds none."""
    try:
        content = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def line_of(content: Content) -> str:
    return json.dumps(content | {"checksum": files.checksum(content)}) + "\n"


def version_of(content: Content) -> int:
    """Return the format in which a line about circuits was first written."""
    return content.get("version", 2 if "job" in content else 1)


def entries_of(content: Content, line: str) -> list[JournalEntry]:
    """Return the result, the running circuits or the note that a line holds."""
    if "note" in content:
        name, key = content["name"], content["key"]
        return [JournalEntry(name, key, None, content["note"], size=0, line=line + "\n")]
    job, version = content.get("job"), version_of(content)
    if "result" in content:
        name, key, size = content["name"], content["key"], content.get("size", 1)
        result = _decoded(content["result"])
        return [JournalEntry(name, key, job, result, size, version, line + "\n")]
    if "circuits" in content:
        receipt = Receipt(content["id"], content["details"])
        return [
            JournalEntry(name, key, job, RunningResult(receipt, place), version=version)
            for name, key, place in content["circuits"]
        ]
    return []


def text_of(entries: Collection[JournalEntry]) -> str:
    """Keep the order, in which equal circuits are replayed."""
    jobs = {group[0]: group for group in by_receipt(entries)}
    lines = []
    for entry in entries:
        if entry in jobs:
            lines.append(line_of(_running_job(jobs[entry])))
        elif not entry.is_running:
            entry.line = entry.line or line_of(_note(entry) if entry.is_note else _result(entry))
            lines.append(entry.line)
    return "".join(lines)


def _running_job(entries: list[JournalEntry]) -> Content:
    receipt = entries[0].result.receipt
    return {
        **_stated_version(entries[0]),
        "job": entries[0].job,
        "id": receipt.id,
        "details": receipt.details,
        "circuits": [[entry.name, entry.key, entry.result.place] for entry in entries],
    }


def _result(entry: JournalEntry) -> Content:
    return {
        **_stated_version(entry),
        "name": entry.name,
        "key": entry.key,
        "job": entry.job,
        "size": entry.size,
        "result": _encoded(entry.result),
    }


def _note(entry: JournalEntry) -> Content:
    return {"version": entry.version, "name": entry.name, "key": entry.key, "note": entry.result}


def _stated_version(entry: JournalEntry) -> Content:
    """A job of version 2 and its result keep the form that their own release can read."""
    return {} if entry.version == 2 else {"version": entry.version}


def _encoded(value: object) -> object:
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


def _decoded(content: Content | list[Content]) -> object:
    if isinstance(content, list):
        return tuple(map(_decoded, content))
    if "counts" in content:
        return dict(content["counts"])
    dtype = np.dtype(content["dtype"])
    numbers = np.array(content["numbers"], np.zeros(0, dtype).real.dtype)
    return numbers.view(dtype).reshape(content["shape"])[()]
