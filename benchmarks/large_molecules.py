"""Large molecules, from PySCF's integrals and a Jordan-Wigner map on arrays.

qml.qchem multiplies out one term at a time, which takes many minutes at these sizes.
"""

import itertools
from pathlib import Path

import numpy as np

from .hamiltonians import Problem

_WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
# Atoms with coordinates in ångström, and the basis.
MOLECULES = {
    "H2O, STO-3G": (_WATER, "sto-3g"),
    "H2O, 6-31G": (_WATER, "6-31g"),
    "N2, 6-31G": ("N 0 0 0; N 0 0 1.098", "6-31g"),
    "H2O, cc-pVDZ": (_WATER, "cc-pvdz"),
    "distorted BeH2, cc-pVDZ": ("Be 0 0 0; H 0 0.3 1.3; H 0 0.2 -1.45", "cc-pvdz"),
    "NH3, cc-pVDZ": (
        "N 0 0 0; H 0 0.938 -0.382; H 0.8123 -0.469 -0.382; H -0.8123 -0.469 -0.382",
        "cc-pvdz",
    ),
}
NEGLIGIBLE = 1e-10  # in hartree; what symmetry forbids comes out below this


def integrals(atoms: str, basis: str):
    """Return the constant, h_pq and (pq|rs) in the Hartree-Fock orbitals, and the electrons."""
    from pyscf import ao2mo, gto, scf

    # Without the symmetry, degenerate orbitals mix at random, and the terms differ between runs.
    built = gto.M(atom=atoms, basis=basis, symmetry=True, verbose=0)
    field = scf.RHF(built).run()
    orbitals = field.mo_coeff
    one = orbitals.T @ field.get_hcore() @ orbitals
    two = ao2mo.restore(1, ao2mo.kernel(built, orbitals), len(one))
    return built.energy_nuc(), one, two, built.nelectron


def jordan_wigner(constant: float, one, two) -> dict[str, float]:
    """Return the Pauli words of an electronic Hamiltonian on up to 64 qubits. Spins alternate."""
    qubits = 2 * len(one)
    if qubits > 64:
        raise ValueError(f"{qubits} qubits do not fit the 64 bits of this map.")

    def coulomb(p, q, r, s):
        return two[p // 2, q // 2, r // 2, s // 2] * ((p % 2 == q % 2) & (r % 2 == s % 2))

    p, q = np.indices((qubits, qubits)).reshape(2, -1)
    hops = _expand(one[p // 2, q // 2] * (p % 2 == q % 2), [p], [q])
    pairs = np.array(np.triu_indices(qubits, 1))
    created, removed = np.triu_indices(pairs.shape[1])
    (p, r), (q, s) = pairs[:, created], pairs[:, removed]
    # Each product stands for its adjoint too, which has the same real part.
    copies = np.where(created == removed, 1, 2)
    collisions = _expand(copies * (coulomb(p, q, r, s) - coulomb(p, s, r, q)), [p, r], [s, q])
    identity = np.zeros(1, np.uint64), np.zeros(1, np.uint64), [constant]
    x, z, coeffs = map(np.concatenate, zip(identity, *hops, *collisions, strict=True))

    order = np.lexsort((z, x))
    x, z = x[order], z[order]
    firsts = np.flatnonzero(np.append(True, (x[1:] != x[:-1]) | (z[1:] != z[:-1])))
    sums = np.add.reduceat(coeffs[order], firsts)
    kept = np.abs(sums) > NEGLIGIBLE
    x_bits, z_bits = (
        np.unpackbits(part[firsts[kept], None].view(np.uint8), 1, qubits, "little")
        for part in (x, z)
    )
    letters = np.frombuffer(b"IXZY", np.uint8)[x_bits + 2 * z_bits]
    return dict(zip((row.tobytes().decode() for row in letters), sums[kept].tolist(), strict=True))


def _expand(coeffs, created, removed):
    """Yield x, z and the real coefficients of the words in products of ladder operators.

    With Z on the qubits before it, a† is X(1 + Z)/2 and a is X(1 − Z)/2.
    """
    kept = np.abs(coeffs) > NEGLIGIBLE
    bits = [np.uint64(1) << modes[kept].astype(np.uint64) for modes in (*created, *removed)]
    for with_z in itertools.product((False, True), repeat=len(bits)):
        x = z = np.zeros(kept.sum(), np.uint64)
        values = coeffs[kept] * (-1) ** sum(with_z[len(created) :]) / 2 ** len(bits)
        for bit, has_z in zip(bits, with_z, strict=True):
            values = np.where(z & bit, -values, values)  # X moves to the left of Z
            x, z = x ^ bit, z ^ (bit - 1) ^ (bit if has_z else 0)
        ys = np.bitwise_count(x & z)  # XZ is −iY
        real = ys % 2 == 0
        yield x[real], z[real], np.where(ys % 4 == 2, -values, values)[real]


def large_molecule(name: str, cache: Path | None = None) -> Problem:
    """Build one of MOLECULES, or read it from a folder in which an earlier call left it."""
    path = cache and cache / f"{name}.npz"
    if path and path.exists():
        with np.load(path) as stored:
            words = [word.decode() for word in stored["words"].tolist()]
            terms = dict(zip(words, stored["coeffs"].tolist(), strict=True))
            return Problem(name, terms, tuple(stored["bits"].tolist()))
    constant, one, two, electrons = integrals(*MOLECULES[name])
    terms = jordan_wigner(constant, one, two)
    bits = (1,) * electrons + (0,) * (2 * len(one) - electrons)
    if path:
        np.savez(path, words=np.array(list(terms), "S"), coeffs=list(terms.values()), bits=bits)
    return Problem(name, terms, bits)
