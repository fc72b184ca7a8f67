"""Clifford circuits that turn a commuting family into Z words.

A Pauli word P that commutes with the whole family is mapped to Z on one qubit, which takes
weight(P) − 1 CNOTs. That qubit is then diagonal for every member and is set aside. Always taking a
light P keeps the circuit short, and a family that commutes qubit-wise needs no CNOT at all.

A gate is a row (kind, qubit, target), where the target matters for CNOT only.
"""

import numpy as np

from ..paulis.table import X, Y, Z
from ..support.bits import Array, inlined, kernel

GATE_NAMES = ("H", "S", "CNOT")
H, S, CNOT = 0, 1, 2


@kernel
def conjugate(codes: Array, gates: Array) -> Array:
    """Replace each word P by the word of U P U†, in place, and return the signs."""
    signs = np.ones(len(codes), np.int8)
    for gate in range(len(gates)):
        kind, qubit, target = gates[gate, 0], gates[gate, 1], gates[gate, 2]
        for row in range(len(codes)):
            x, z = codes[row, qubit] & 1, codes[row, qubit] >> 1
            if kind == H:
                flip, codes[row, qubit] = x & z, z | (x << 1)
            elif kind == S:
                flip, codes[row, qubit] = x & z, x | ((z ^ x) << 1)
            else:
                target_x, target_z = codes[row, target] & 1, codes[row, target] >> 1
                flip = x & target_z & (target_x ^ z ^ 1)
                codes[row, qubit] = x | ((z ^ target_z) << 1)
                codes[row, target] = (target_x ^ x) | (target_z << 1)
            if flip:
                signs[row] = -signs[row]
    return signs


@inlined
def _anticommute(left: Array, right: Array) -> int:
    parity = 0
    for q in range(len(left)):
        parity ^= (left[q] & (right[q] >> 1)) ^ ((left[q] >> 1) & right[q])
    return parity & 1


@kernel
def _restrict(basis: Array, word: Array) -> None:
    """Shrink the span of `basis` to the part that commutes with `word`."""
    pivot = -1
    for row in range(len(basis)):
        if _anticommute(basis[row], word):
            if pivot < 0:
                pivot = row
            else:
                for q in range(len(word)):
                    basis[row, q] ^= basis[pivot, q]
    if pivot >= 0:
        basis[pivot, :] = 0


@kernel
def _lightest(basis: Array) -> Array:
    """Lighten the basis by multiplying pairs of its words, and return the lightest."""
    rows, qubits = basis.shape
    weights = np.zeros(rows, np.int64)
    for row in range(rows):
        for q in range(qubits):
            if basis[row, q] != 0:
                weights[row] += 1
    improved = True
    while improved:
        improved = False
        for row in range(rows):
            for other in range(rows):
                if other == row or weights[row] == 0 or weights[other] == 0:
                    continue
                weight = 0
                for q in range(qubits):
                    if basis[row, q] != basis[other, q]:
                        weight += 1
                if weight < weights[row]:
                    for q in range(qubits):
                        basis[row, q] ^= basis[other, q]
                    weights[row], improved = weight, True
    best = -1
    for row in range(rows):
        if weights[row] and (best < 0 or weights[row] < weights[best]):
            best = row
    return basis[best].copy()


@kernel
def _next_word(family: Array, commutant: Array, active: Array) -> Array:
    """Return a light word that commutes with the family: a single letter wherever one does."""
    for q in range(len(active)):
        letter, agree = 0, active[q]
        for row in range(len(family)):
            if family[row, q]:
                agree = agree and (letter == 0 or letter == family[row, q])
                letter = family[row, q]
        if agree:
            word = np.zeros(len(active), np.uint8)
            word[q] = letter if letter else Z
            return word
    return _lightest(commutant)


@kernel
def _fold(word: Array, gates: Array) -> tuple[int, int]:
    """Write gates that map `word` to Z on one qubit; return their number and that qubit."""
    queue, tail, used = np.empty(2 * len(word), np.int64), 0, 0
    for q in range(len(word)):
        if word[q] == Y:
            gates[used, 0], gates[used, 1], used = S, q, used + 1
        if word[q] & X:
            gates[used, 0], gates[used, 1], used = H, q, used + 1
        if word[q]:
            queue[tail], tail = q, tail + 1
    head = 0
    while tail - head > 1:  # a tree of CNOTs, for logarithmic depth
        gates[used, 0], gates[used, 1], gates[used, 2] = CNOT, queue[head], queue[head + 1]
        queue[tail] = queue[head + 1]
        used, head, tail = used + 1, head + 2, tail + 1
    return used, queue[head]


@kernel
def diagonalize(members: Array) -> Array:
    """Return gates after which every one of the commuting words is a Z word."""
    family = members.copy()
    qubits = family.shape[1]
    commutant = np.zeros((2 * qubits, qubits), np.uint8)
    for q in range(qubits):
        commutant[2 * q, q], commutant[2 * q + 1, q] = X, Z
    for row in range(len(family)):
        _restrict(commutant, family[row])
    gates, used = np.zeros((3 * qubits * (qubits + 1) // 2, 3), np.int32), 0
    active = np.ones(qubits, np.bool_)
    for _ in range(qubits):
        count, done = _fold(_next_word(family, commutant, active), gates[used:])
        conjugate(family, gates[used : used + count])
        conjugate(commutant, gates[used : used + count])
        used += count
        measured = np.zeros(qubits, np.uint8)
        measured[done] = Z
        _restrict(commutant, measured)
        family[:, done], commutant[:, done], active[done] = 0, 0, False
    return gates[:used].copy()


@kernel
def _row_reduce(codes: Array) -> None:
    rank = 0
    for letter in (X, Z):
        for q in range(codes.shape[1]):
            pivot = rank
            while pivot < len(codes) and not codes[pivot, q] & letter:
                pivot += 1
            if pivot == len(codes):
                continue
            for k in range(codes.shape[1]):
                codes[rank, k], codes[pivot, k] = codes[pivot, k], codes[rank, k]
            for row in range(len(codes)):
                if row != rank and codes[row, q] & letter:
                    for k in range(codes.shape[1]):
                        codes[row, k] ^= codes[rank, k]
            rank += 1


def measured_group(gates: Array, qubits: int) -> Array:
    """Return canonical generators, up to sign, of the words that the circuit makes diagonal."""
    generators = Z * np.eye(qubits, dtype=np.uint8)
    # Up to signs, each of the three gates is its own inverse.
    conjugate(generators, np.ascontiguousarray(gates[::-1]))
    _row_reduce(generators)
    return generators
