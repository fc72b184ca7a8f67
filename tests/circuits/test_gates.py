"""A gate's description and its pieces, against the matrix that PennyLane gives it."""

import numpy as np
import pennylane as qml
import pytest
from scipy.linalg import expm

from pl_shadowgrouping.circuits.gates import bits_of, describe
from pl_shadowgrouping.circuits.opening import opened, pieces

from ..random_circuits import EVERY, X, Y, Z

WRAPPERS = {
    "plain": lambda gate: gate,
    "adjoint": qml.adjoint,
    "controlled": lambda gate: qml.ctrl(gate, "c", control_values=0),
    "power": lambda gate: qml.pow(gate, -2),
}


def unitary(operations, wires):
    return qml.matrix(qml.tape.QuantumScript([qml.Identity(wires), *operations]), wire_order=wires)


def assert_described(gate):
    known, wires = describe(gate), list(gate.wires)
    if not wires:
        return
    matrix = unitary([gate], wires)
    if (table := known.generator) is not None:
        words = [qml.pauli.string_to_pauli_word(word) for word in table.words]
        generator = qml.matrix(qml.dot(table.coeffs, words), wire_order=table.wires)
        generator = generator + table.offset * np.eye(len(matrix))
        np.testing.assert_allclose(expm(1j * gate.data[0] * generator), matrix, atol=1e-9)
        if known.exchanged:
            assert set(np.linalg.eigvalsh(generator).round(9)) == {-0.5, 0, 0.5}
    if known.moves is not None:
        rows, columns = np.nonzero(np.abs(matrix) > 1e-9)
        changes = bits_of(rows, len(wires)) - bits_of(columns, len(wires))
        moves = np.reshape(known.moves, (-1, len(wires)))
        assert np.linalg.matrix_rank(np.vstack([changes, moves, 0 * changes[:1]])) == (
            np.linalg.matrix_rank(np.vstack([moves, 0 * changes[:1]]))
        )
    if known.is_real:
        assert np.abs((matrix / matrix.flat[np.abs(matrix).argmax()]).imag).max() < 1e-9


QUICK = ("fermionic single", "Rot", "hopping", "global phase", "exp", "CNOT")


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in EVERY],
)
def test_descriptions_and_pieces_match_the_matrix(name):
    width, apply = EVERY[name]
    [gate] = qml.tape.make_qscript(apply)(np.array([0.7, -1.3, 0.4]), [3, "a", 0, 2, 1][:width])
    plain = unitary([gate], gate.wires)
    for label, wrap in WRAPPERS.items():
        wrapped = wrap(gate)
        wires = list(wrapped.wires)
        expected = {
            "plain": plain,
            "adjoint": plain.conj().T,
            "controlled": qml.math.block_diag([plain, np.eye(len(plain))]),
            "power": np.linalg.matrix_power(plain, -2),
        }[label]
        if label != "power" or gate.has_matrix:
            for piece in list(opened(wrapped))[:3]:
                assert_described(piece)
        if gate.data and (inner := pieces(wrapped)) is not None:
            np.testing.assert_allclose(unitary(inner, wires), expected, atol=1e-9, err_msg=label)


def test_long_strings_keep_their_generator():
    known = describe(qml.FermionicDoubleExcitation(0.3, range(25), range(30, 65)))
    assert known.exchanged == ((0, 24), (25, 59))
    assert {word[1:24] + word[26:59] for word in known.generator.words} == {"Z" * 56}


def test_a_claimed_generator_is_not_trusted_under_a_wrapper():
    class Boastful(qml.RX):
        def generator(self):
            return -0.5 * Z(self.wires)

    for wrap in WRAPPERS.values():
        assert describe(wrap(Boastful(0.3, 0))).generator is None


def test_the_frequencies_of_commuting_rotations():
    generator = 0.5 * X(0) @ X(1) + 0.5 * Y(0) @ Y(1) + 0.3 * Z(0) @ Z(1) + 0.2 * qml.I(0)
    [gate] = pieces(qml.ctrl(qml.evolve(generator, 0.4), 2))
    levels = np.linalg.eigvalsh(qml.matrix(gate.generator()))
    gaps = np.unique(np.abs(levels[:, None] - levels).round(9))
    np.testing.assert_allclose(gate.parameter_frequencies[0], gaps[1:], atol=1e-8)
