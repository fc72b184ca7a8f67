"""Plans as JSON files. docs/api.md describes the format."""

import hashlib
import json
import math
import os
import uuid
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..paulis.operators import sorted_wires
from ..paulis.table import LETTERS, PauliTable, pack_codes, to_codes
from ..readout import clifford
from ..readout.settings import Setting
from ..statistics.linear import LinearEstimator
from ..support.bits import Array
from ..support.checks import check_count, is_integer
from .options import Options

FORMAT = "pl_shadowgrouping.plan"
VERSION = 1
_SAVED_OPTIONS = ("max_circuits", "weight", "truncate", "confidence", "shot_unit", "commutation")


def save(estimator: LinearEstimator, options: Options, path: str | os.PathLike[str]) -> None:
    content = _content(estimator, options)
    text = json.dumps(content | {"checksum": _checksum(content)}, indent=1) + "\n"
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


def load(path: str | os.PathLike[str]) -> tuple[LinearEstimator, Options]:
    name, remedy = f"path={str(path)!r}", "Restore the file, or save the plan again."
    try:
        # From bytes, json detects UTF-8, 16 and 32, with or without a byte order mark.
        content = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is truncated or is not JSON: {error}. {remedy}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{name} is not a saved plan. Pass a file that Plan.save wrote.")
    version: Any = content.get("version")
    if is_integer(version) and version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than this release's {VERSION}. "
            "Upgrade pl_shadowgrouping."
        )
    try:
        _require(version == VERSION, f"version {version!r} is unknown")
        return _parse(content)
    except KeyError as error:
        raise ValueError(f"{name} is inconsistent: {error} is missing. {remedy}") from None
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"{name} is inconsistent: {error}. {remedy}") from None


def _content(estimator: LinearEstimator, options: Options) -> dict[str, Any]:
    table, incidence = estimator.table, estimator.incidence
    saved = {name: getattr(options, name) for name in _SAVED_OPTIONS}
    settings: list[dict[str, Any]] = []
    for index, setting in enumerate(estimator.settings):
        settings.append({"label": setting.label, "shots": int(estimator.shots[index])})
        if setting.gates:
            settings[-1]["gates"] = [_gate_text(*gate) for gate in setting.gates]
        if estimator.tuned_shares is not None:
            entries = incidence.entries(index)
            words = [table.words[term] for term in incidence.terms[entries]]
            settings[-1]["shares"] = dict(
                zip(words, estimator.shares[entries].tolist(), strict=True)
            )
    return {
        "format": FORMAT,
        "version": VERSION,
        "wires": [_saved_wire(wire) for wire in table.wires],
        "offset": table.offset,
        "terms": dict(zip(table.words, table.coeffs.tolist(), strict=True)),
        "options": saved | ({"weight": "function"} if callable(options.weight) else {}),
        "total_shots": int(estimator.shots.sum()),
        "settings": settings,
    }


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _gate_text(kind: int, qubit: int, target: int) -> str:
    return f"{clifford.GATE_NAMES[kind]} {qubit}" + f" {target}" * (kind == clifford.CNOT)


def _saved_wire(wire: Any) -> Any:
    if type(wire) is tuple:
        return [_saved_wire(part) for part in wire]
    if type(wire) in (int, str) or (type(wire) is float and math.isfinite(wire)):
        return wire
    raise TypeError(
        f"The wire {wire!r} cannot be saved. Label wires with numbers, strings or tuples of them."
    )


def _loaded_wire(wire: Any) -> Hashable:
    return tuple(map(_loaded_wire, wire)) if isinstance(wire, list) else wire


def _unsaved_weight(sizes: Array, hits: Array) -> Array:
    raise ValueError("The plan was made with a weight function, which no file holds. Pass weight=.")


def _require(condition: Any, cause: str) -> None:
    if not condition:
        raise ValueError(cause)


def _parse(content: dict[str, Any]) -> tuple[LinearEstimator, Options]:
    table, entries = _parse_table(content), content["settings"]
    shots = {
        _parse_setting(entry, table.qubits, f"settings[{index}]"): check_count(
            f"settings[{index}].shots", entry["shots"]
        )
        for index, entry in enumerate(entries)
    }
    _require(len(shots) == len(entries), "a setting occurs twice")
    total = content["total_shots"]
    _require(sum(shots.values()) == total, f"the shots do not add up to total_shots={total!r}")
    estimator = LinearEstimator.build(table, shots)
    if any("shares" in entry for entry in entries):
        pairs = zip(estimator.incidence.owners, estimator.incidence.terms, strict=True)
        shares = np.array([entries[s]["shares"][table.words[term]] for s, term in pairs], float)
        excess = np.abs(estimator.sum_by_term(shares) - (estimator.hits > 0))
        sound = excess <= 1e-9 * estimator.sum_by_term(np.abs(shares))
        _require(sound.all(), "the shares of a term do not add up to 1")
        estimator = replace(estimator, tuned_shares=shares)
    saved = {name: content["options"][name] for name in _SAVED_OPTIONS}
    if saved["weight"] == "function":
        saved["weight"] = _unsaved_weight
    options = Options(**saved)
    unchanged = content["checksum"] == _checksum(_content(estimator, options))
    _require(unchanged, "its content does not match its checksum, so it was edited")
    return estimator, options


def _parse_table(content: dict[str, Any]) -> PauliTable:
    wires, terms = tuple(map(_loaded_wire, content["wires"])), content["terms"]
    _require(wires == sorted_wires(wires), "the wires are repeated or out of order")
    for word in terms:
        sound = len(word) == len(wires) and not word.strip(LETTERS) and word.strip("I")
        _require(sound, f"the term {word!r} is not a Pauli word on {len(wires)} wires")
    words = sorted(terms, key=lambda word: [LETTERS.index(letter) for letter in word])
    coeffs, offset = np.array([terms[word] for word in words], float), float(content["offset"])
    _require(np.isfinite([offset, *coeffs]).all(), "a coefficient is not a finite number")
    return PauliTable(wires, *pack_codes(to_codes(words, len(wires))), coeffs, offset)


def _parse_setting(entry: dict[str, Any], qubits: int, name: str) -> Setting:
    if "gates" not in entry:
        _require("," not in entry["label"], f"{name} has no gates")
        return Setting.parse(entry["label"], qubits, f"{name}.label")
    gates = np.zeros((len(entry["gates"]), 3), np.int32)
    for row, text in zip(gates, entry["gates"], strict=True):
        kind, *places = text.split()
        wires = [int(place) for place in places if 0 <= int(place) < qubits]
        sound = len(set(wires)) == len(places) == 1 + (kind == "CNOT")
        _require(sound and kind in clifford.GATE_NAMES, f"{name} has the unknown gate {text!r}")
        row[: 1 + len(wires)] = clifford.GATE_NAMES.index(kind), *wires
    setting = Setting.for_gates(gates, qubits)
    _require(setting.label == entry["label"], f"the gates of {name} do not measure its label")
    return setting
