"""Plans as JSON files. docs/formats.md describes the format."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..paulis.classes import merge_terms
from ..paulis.operators import sorted_wires
from ..paulis.sector import Sector
from ..paulis.table import LETTERS, PauliTable, pack_codes, to_codes, to_words
from ..readout import clifford, rates
from ..readout.incidence import Incidence
from ..readout.settings import Setting
from ..statistics.linear import LinearEstimator
from ..support import files
from ..support.bits import Array, pack
from ..support.checks import check_count
from ..support.files import FilePath, require
from .limits import ShotRange
from .options import Options

VERSION = 2
_SAVED_OPTIONS = ("max_circuits", "weight", "truncate", "confidence", "shot_unit", "commutation")
# Rounding leaves this much of the sum of a term's absolute shares.
_SHARE_TOLERANCE = 1e-9
_JsonObject = dict[str, Any]  # as `json` reads it; the parsers below check each field


def save(estimator: LinearEstimator, options: Options, path: FilePath) -> None:
    files.save(path, _content(estimator, options))


def load(path: FilePath) -> tuple[LinearEstimator, Options]:
    return files.load(path, "plan", VERSION, _parse)


def _content(estimator: LinearEstimator, options: Options) -> _JsonObject:
    table, incidence = estimator.table, estimator.incidence
    saved = {name: getattr(options, name) for name in _SAVED_OPTIONS}
    names = _entry_names(estimator) if estimator.tuned_shares is not None else None
    settings: list[_JsonObject] = []
    for index, setting in enumerate(estimator.settings):
        settings.append({"label": setting.label, "shots": int(estimator.shots[index])})
        if setting.gates:
            settings[-1]["gates"] = [_gate_text(*gate) for gate in setting.gates]
        if names is not None:
            entries = incidence.entries(index)
            shares = estimator.shares[entries].tolist()
            settings[-1]["shares"] = dict(zip(names[entries], shares, strict=True))
    newer: _JsonObject = {}
    if estimator.sector:
        newer["symmetry"] = _sector_content(estimator.sector, incidence.windows is not None)
    if options.limits != ShotRange():
        newer["shot_range"] = list(options.limits)
    if options.calibration is not None:
        newer["calibration"] = rates.to_content(options.calibration)
    return {
        "format": "pl_shadowgrouping.plan",
        # A plan that needs nothing newer stays readable by every release.
        "version": VERSION if newer else 1,
        "wires": [files.saved_wire(wire) for wire in table.wires],
        "offset": table.offset,
        "terms": dict(zip(table.words, table.coeffs.tolist(), strict=True)),
        "options": saved | ({"weight": "function"} if callable(options.weight) else {}),
        "total_shots": int(estimator.shots.sum()),
        "settings": settings,
    } | newer


def _entry_names(estimator: LinearEstimator) -> list[str]:
    """Name an entry by its term, and a control by the term whose coefficient it borrows."""
    incidence, words = estimator.incidence, estimator.table.words
    pairs = zip(incidence.terms.tolist(), incidence.words.tolist(), strict=True)
    return [words[term] if term == word else f"control of {words[term]}" for term, word in pairs]


def _gate_text(kind: int, qubit: int, target: int) -> str:
    text = f"{clifford.GATE_NAMES[kind]} {qubit}"
    return f"{text} {target}" if kind == clifford.CNOT else text


def _sector_content(sector: Sector, masked: bool) -> _JsonObject:
    def text(bits: Array) -> str:
        return "".join(map(str, bits.tolist()))

    return {
        "groups": dict(zip(map(text, sector.groups), sector.counts.tolist(), strict=True)),
        "inverted": text(sector.inverted),
        "words": [
            list(pair)
            for pair in zip(to_words(2 * sector.parities), sector.signs.tolist(), strict=True)
        ],
        "member": text(sector.member),
        "masked": masked,
    }


def _unsaved_weight(sizes: Array, hits: Array) -> Array:
    raise ValueError("The plan was made with a weight function, which no file holds. Pass weight=.")


def _parse(content: _JsonObject) -> tuple[LinearEstimator, Options]:
    table, entries = _parse_table(content), content["settings"]
    names = [f"settings[{index}]" for index in range(len(entries))]
    pairs = list(zip(entries, names, strict=True))
    settings = tuple(_parse_setting(entry, table.qubits, name) for entry, name in pairs)
    shots = np.array([check_count(f"{name}.shots", entry["shots"]) for entry, name in pairs], int)
    require("shot_range" in content or len(set(settings)) == len(entries), "a setting occurs twice")
    total = content["total_shots"]
    require(shots.sum() == total, f"the shots do not add up to total_shots={total!r}")
    sector = _parse_sector(content["symmetry"], table) if "symmetry" in content else None
    if sector and content["symmetry"]["masked"]:
        incidence = Incidence.in_sector(settings, merge_terms(table, sector))
    else:
        incidence = Incidence.build(settings, table.x, table.z)
    estimator = LinearEstimator(table, settings, shots, incidence, sector=sector)
    if any("shares" in entry for entry in entries):
        estimator = replace(estimator, tuned_shares=_parse_shares(entries, estimator))
    saved = {name: content["options"][name] for name in _SAVED_OPTIONS}
    if saved["weight"] == "function":
        saved["weight"] = _unsaved_weight
    if "calibration" in content:
        saved["calibration"] = rates.from_content(content["calibration"])
    options = Options(**saved, symmetry=sector, shot_range=content.get("shot_range", "auto"))
    files.require_unchanged(content, _content(estimator, options))
    return estimator.corrected(options.calibration), options


def _parse_shares(entries: list[_JsonObject], estimator: LinearEstimator) -> Array:
    incidence = estimator.incidence
    pairs = zip(incidence.owners, _entry_names(estimator), strict=True)
    shares = np.array([entries[setting]["shares"][name] for setting, name in pairs], float)
    excess = np.abs(incidence.sum_by_word(shares) - (incidence.words == incidence.terms))
    # A control that one setting alone measures has a share of next to 0.
    sound = excess <= _SHARE_TOLERANCE * np.maximum(incidence.sum_by_word(np.abs(shares)), 1)
    require(sound.all(), "the shares of a term do not add up to 1")
    return shares


def _parse_table(content: _JsonObject) -> PauliTable:
    wires, terms = tuple(map(files.loaded_wire, content["wires"])), content["terms"]
    require(wires == sorted_wires(wires), "the wires are repeated or out of order")
    for word in terms:
        sound = len(word) == len(wires) and not word.strip(LETTERS) and word.strip("I")
        require(sound, f"the term {word!r} is not a Pauli word on {len(wires)} wires")
    words = sorted(terms, key=lambda word: [LETTERS.index(letter) for letter in word])
    coeffs, offset = np.array([terms[word] for word in words], float), float(content["offset"])
    require(np.isfinite([offset, *coeffs]).all(), "a coefficient is not a finite number")
    return PauliTable(wires, *pack_codes(to_codes(words, len(wires))), coeffs, offset)


def _parse_sector(content: _JsonObject, table: PauliTable) -> Sector:
    def rows(texts: list[str], letters: str = "01") -> Array:
        sound = all(len(text) == table.qubits and not text.strip(letters) for text in texts)
        require(sound, f"the symmetry is not over {table.qubits} wires")
        return np.array([[*map(letters.index, text)] for text in texts], np.uint8).reshape(
            -1, table.qubits
        )

    inverted, member = rows([content["inverted"], content["member"]])
    sector = Sector(
        table.wires,
        rows(list(content["groups"])),
        np.array(list(content["groups"].values()), np.int64),
        inverted,
        rows([word for word, _ in content["words"]], "IZ"),
        np.array([sign for _, sign in content["words"]], np.int64),
        member,
    )
    sound = sector.groups.sum(axis=0).max() <= 1 and sector.holds(pack(member[None])).all()
    require(sound, "the symmetry contradicts itself")
    return sector


def _parse_setting(entry: _JsonObject, qubits: int, name: str) -> Setting:
    if "gates" not in entry:
        require("," not in entry["label"], f"{name} has no gates")
        return Setting.parse(entry["label"], qubits, f"{name}.label")
    gates = np.zeros((len(entry["gates"]), 3), np.int32)
    for row, text in zip(gates, entry["gates"], strict=True):
        kind, *places = text.split()
        wires = [int(place) for place in places if 0 <= int(place) < qubits]
        sound = len(set(wires)) == len(places) == (2 if kind == "CNOT" else 1)
        require(sound and kind in clifford.GATE_NAMES, f"{name} has the unknown gate {text!r}")
        row[: 1 + len(wires)] = clifford.GATE_NAMES.index(kind), *wires
    setting = Setting.for_gates(gates, qubits)
    require(setting.label == entry["label"], f"the gates of {name} do not measure its label")
    return setting
