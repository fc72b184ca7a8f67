"""The Hamiltonians of the benchmarks, and their exact ground states."""

import csv
import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence, PauliWord
from scipy import sparse
from scipy.sparse.linalg import eigsh

from pl_shadowgrouping.paulis.declarations import commutes
from pl_shadowgrouping.paulis.sums import hamiltonian_table

from .circuits import cut_hamiltonian

FOLDERS = {
    "H2": "H2_6-31G_8qubits",
    "LiH": "LiH_STO3g_12qubits",
    "BeH2": "BeH2_STO3g_14qubits",
    "H2O": "H2O_STO3g_14qubits",
    "NH3": "NH3_STO3g_16qubits",
}
MAPPINGS = ("jw", "bk", "parity")

# Symbols, coordinates in bohr and basis of the molecules built without the published files.
_GEOMETRIES = {
    "H2": (["H", "H"], [[0, 0, 0], [0, 0, 1.417]], "6-31g"),
    "LiH": (["Li", "H"], [[0, 0, 0], [0, 0, 2.92]], "sto-3g"),
    "BeH2": (["Be", "H", "H"], [[0, 0, 0], [0, 0, 2.46], [0, 0, -2.46]], "sto-3g"),
    "H2O": (["O", "H", "H"], [[0, 0, 0], [0, 1.43, 1.11], [0, -1.43, 1.11]], "sto-3g"),
    "NH3": (
        ["N", "H", "H", "H"],
        [[0, 0, 0], [0, 1.772, -0.721], [1.535, -0.886, -0.721], [-1.535, -0.886, -0.721]],
        "sto-3g",
    ),
}
_QCHEM_MAPPINGS = {"jw": "jordan_wigner", "bk": "bravyi_kitaev", "parity": "parity"}
_HF_BASES = {"jw": "occupation_number", "bk": "bravyi_kitaev", "parity": "parity"}


@dataclass(frozen=True, eq=False)
class Problem:
    """A Hamiltonian on wires 0..n-1. A word's first letter is wire 0."""

    name: str
    terms: dict[str, float]
    bits: tuple[int, ...] | None = None  # a basis state that overlaps the ground state

    @classmethod
    def from_operator(cls, name, operator, bits=None) -> "Problem":
        wires = range(max(operator.wires) + 1)
        terms = {
            "".join(word[wire] for wire in wires): float(np.real(coeff))
            for word, coeff in operator.pauli_rep.items()
            if abs(coeff) > 1e-10
        }
        return cls(name, terms, None if bits is None else tuple(map(int, bits)))

    @property
    def qubits(self) -> int:
        return len(next(iter(self.terms)))

    @cached_property
    def sentence(self) -> PauliSentence:
        """The Hamiltonian in a form that is quick to build and that plans accept."""
        return PauliSentence({PauliWord(dict(enumerate(w))): c for w, c in self.terms.items()})

    @cached_property
    def table(self):
        return hamiltonian_table(self.sentence)

    @property
    def likeliest_bits(self):
        """The ground state's largest basis state."""
        if self.bits:
            return self.bits
        largest = int(np.argmax(np.abs(self.ground[1]).round(9)))
        return tuple(map(int, f"{largest:0{self.qubits}b}"))

    @property
    def sector(self):
        """The numbers of electrons of each spin, whether spins alternate or come in halves."""
        bits, wires = self.likeliest_bits, np.arange(self.qubits)
        for first in (wires % 2 == 0, wires < self.qubits // 2, wires >= 0):
            if all(commutes(self.table, side.astype(float)) for side in (first, ~first)):
                groups = [np.flatnonzero(side).tolist() for side in (first, ~first) if side.any()]
                return {qml.sum(*map(qml.Z, g)): sum(1 - 2 * bits[q] for q in g) for g in groups}
        raise ValueError(f"{self.name} conserves no number of ones.")

    def operator(self):
        """A fresh PennyLane operator, with no grouping computed."""
        return self.sentence.operation(wire_order=range(self.qubits))

    @cached_property
    def ground(self) -> tuple[float, np.ndarray]:
        """The lowest energy and its state, among the basis states that H connects to `bits`."""
        if self.bits is None:
            basis = np.arange(2**self.qubits)
        else:
            basis, size = np.array([int("".join(map(str, self.bits)), 2)]), 0
            while len(basis) > size:
                size, basis = len(basis), np.union1d(basis, self._apply(basis)[0])
        targets, columns, values = self._apply(basis)
        matrix = sparse.csr_array(
            (values, (np.searchsorted(basis, targets), columns)), shape=(len(basis),) * 2
        )
        if len(basis) <= 256:
            energies, vectors = np.linalg.eigh(matrix.toarray())
        else:
            start = np.random.default_rng(0).normal(size=len(basis))
            energies, vectors = eigsh(matrix, k=1, which="SA", v0=start)
        state = np.zeros(2**self.qubits, complex)
        state[basis] = vectors[:, 0]
        return float(energies[0]), state

    def _apply(self, basis):
        """Return the nonzero entries of H in the columns of these basis states."""
        by_flip = {}
        for word, coeff in self.terms.items():
            flip = int(word.translate(str.maketrans("IXYZ", "0110")), 2)
            phase = int(word.translate(str.maketrans("IXYZ", "0011")), 2)
            signs = 1.0 - 2 * (np.bitwise_count(basis & phase) & 1)
            by_flip[flip] = by_flip.get(flip, 0) + coeff * 1j ** word.count("Y") * signs
        entries = []
        for flip, values in by_flip.items():
            columns = np.flatnonzero(np.abs(values) > 1e-7)
            entries.append((basis[columns] ^ flip, columns, values[columns]))
        return tuple(np.concatenate(part) for part in zip(*entries, strict=True))


def read_table(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def expected(folder: Path, name: str, mapping: str = "jw") -> dict[str, str]:
    """Return the molecule's row of exact.tsv."""
    rows = read_table(folder / "exact.tsv")
    return next(r for r in rows if (r["molecule"], r["mapping"]) == (FOLDERS[name], mapping))


def built_molecule(name, symbols, coordinates, basis="sto-3g", mapping="jw", **active) -> Problem:
    """Build a molecule with qml.qchem, from coordinates in bohr."""
    built = qml.qchem.Molecule(symbols, np.array(coordinates, float), basis_name=basis)
    operator, qubits = qml.qchem.molecular_hamiltonian(
        built, mapping=_QCHEM_MAPPINGS[mapping], **active
    )
    electrons = active.get("active_electrons", built.n_electrons)
    return Problem.from_operator(
        name, operator, qml.qchem.hf_state(electrons, qubits, basis=_HF_BASES[mapping])
    )


@cache
def molecule(name: str, mapping: str = "jw", folder: Path | None = None) -> Problem:
    """Read a published molecule from the folder, or without one build it with qml.qchem."""
    if folder is None:
        return built_molecule(name, *_GEOMETRIES[name], mapping=mapping)
    text = (folder / FOLDERS[name] / f"{mapping}.txt").read_text(encoding="utf-8")
    if text.lstrip().startswith("{"):
        terms = {term["label"]: term["coeff"]["real"] for term in json.loads(text)["paulis"]}
    else:
        lines = text.split()
        terms = {w: complex(c).real for w, c in zip(lines[::2], lines[1::2], strict=True)}
    # Without exact.tsv there are no bits, and the whole space is diagonalised.
    known = (folder / "exact.tsv").exists()
    bits = tuple(map(int, expected(folder, name, mapping)["reference_bits"])) if known else None
    return Problem(name, terms, bits)


@cache
def model(name: str) -> Problem:
    """Build one of MODELS."""
    return Problem.from_operator(name, MODELS[name]())


def _xxz():
    chain = qml.spin.heisenberg("chain", [10], coupling=[0.5, 0.5, 1.0])
    return chain + qml.dot([0.6 * (-1) ** q for q in range(10)], [qml.Z(q) for q in range(10)])


def _magnetised():
    return qml.spin.heisenberg("chain", [10]) + qml.dot([3.0] * 10, [qml.Z(q) for q in range(10)])


MODELS = {
    "Heisenberg": lambda: qml.spin.heisenberg("rectangle", [3, 4]),
    "Heisenberg in a field": _magnetised,
    "XXZ in a field": _xxz,
    "Ising": lambda: qml.spin.transverse_ising("chain", [10], coupling=1.0, h=0.7),
    "Hubbard": lambda: qml.spin.fermi_hubbard("rectangle", [2, 3], hopping=1.0, coulomb=4.0),
    "MaxCut": lambda: cut_hamiltonian(nx.random_regular_graph(3, 12, seed=1)),
}
