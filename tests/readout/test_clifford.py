"""Entangling readout circuits, checked by Stim."""

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st

import pl_shadowgrouping as sg
from pl_shadowgrouping.paulis.table import pack_codes, to_codes
from pl_shadowgrouping.readout.circuits import readout_gates
from pl_shadowgrouping.readout.settings import Setting
from pl_shadowgrouping.support.bits import unpack

from ..helpers import X, Y, Z

STIM_NAMES = {"Hadamard": "H", "S": "S", "PauliZ": "Z", "CNOT": "CX"}


def commuting_words(qubits, count, seed):
    """Scramble random Z words by a random Clifford circuit."""
    rng, circuit = np.random.default_rng(seed), stim.Circuit()
    for _ in range(rng.integers(8 * qubits)):
        gate = rng.choice(["H", "S", "CX"][: 2 + (qubits > 1)])
        circuit.append(gate, rng.choice(qubits, 1 + (gate == "CX"), replace=False))
    words = [stim.PauliString("".join(rng.choice(["I", "Z"], qubits))) for _ in range(count)]
    return [str(word.after(circuit))[1:].replace("_", "I") for word in words]


@given(st.sampled_from([1, 2, 3, 5, 9, 70]), st.integers(1, 12), st.integers(0, 10**6))
def test_each_member_becomes_the_claimed_z_word(qubits, count, seed):
    words = commuting_words(qubits, count, seed)
    codes = to_codes(words, qubits)
    setting, circuit = Setting.for_family(codes), stim.Circuit()
    for gate in readout_gates(setting, range(qubits)):
        circuit.append(STIM_NAMES[gate.name], list(gate.wires))
    found, masks, signs = setting.read(*pack_codes(codes))
    assert list(found) == list(range(count))
    for word, mask, sign in zip(words, unpack(masks, qubits), signs, strict=True):
        claimed = int(sign) * stim.PauliString("".join("IZ"[bit] for bit in mask))
        assert stim.PauliString(word).after(circuit) == claimed


@pytest.mark.parametrize(
    ("built", "gates"),
    [
        (X(0) @ Y(1) + X(0) @ Z(2), (0,)),
        (X(0) @ X(1) + Y(0) @ Y(1) + Z(0) @ Z(1) + X(2), (1,)),
        (X(0) @ X(1) @ Z(2) @ Z(3) + Y(0) @ Y(1) @ Z(2), (1,)),
    ],
)
def test_two_qubit_gates_go_only_where_they_are_needed(built, gates):
    plan = sg.make_plan(built, 100, commutation="full")
    assert plan.two_qubit_gates == gates
    sizes = [[len(gate.wires) for gate in tape.operations] for tape in plan.tapes([])]
    assert tuple(own.count(2) for own in sizes) == gates
    assert not any(sg.make_plan(built, 100).two_qubit_gates)


def test_terms_that_commute_with_a_third_are_kept_apart():
    plan = sg.make_plan(3 * Z(0) @ Z(1) + X(0) @ X(1) + Z(0), 100, commutation="full")
    assert sorted(plan.settings) == ["XX,ZZ", "ZZ"]
    assert (
        sg.Plan.from_settings(
            3 * Z(0) @ Z(1) + X(0) @ X(1) + Z(0), plan.settings, plan.shots
        ).settings
        == plan.settings
    )
