"""Large Hamiltonians: the index of letters, the release's plans, and the limit on terms."""

import json
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from pennylane.pauli import PauliSentence, PauliWord

import pl_shadowgrouping as sg
from benchmarks.hamiltonians import Problem
from benchmarks.large_molecules import integrals, jordan_wigner, large_molecule
from pl_shadowgrouping.paulis import index, operators
from pl_shadowgrouping.paulis.sums import hamiltonian_table
from pl_shadowgrouping.paulis.table import PauliTable, pack_codes
from pl_shadowgrouping.planning import algorithm1, cover
from pl_shadowgrouping.planning.families import TermsToGroup
from pl_shadowgrouping.planning.reference import covariance
from pl_shadowgrouping.planning.reference.moments import parse_reference
from pl_shadowgrouping.support.bits import distinct_rows

from .released_plans import QUICK, SLOW, fingerprint, hamiltonian, plan_of

RELEASED = json.loads((Path(__file__).parents[1] / "data/released_plans.json").read_text())


@pytest.mark.parametrize(
    "case", QUICK + [pytest.param(case, marks=pytest.mark.slow) for case in SLOW], ids=str
)
def test_plans_are_those_of_the_release(case):
    digest, bound = RELEASED[str(case)]
    assert fingerprint(plan_of(*case)) == [digest, pytest.approx(bound, rel=1e-6)]


def random_codes(terms, qubits, letters):
    """Distinct words in sorted order, with about so many letters each."""
    rng = np.random.default_rng([terms, qubits])
    codes = rng.integers(1, 4, (2 * terms, qubits), np.uint8)
    codes[rng.random(codes.shape) > letters / qubits] = 0
    return np.unique(codes[codes.any(axis=1)], axis=0)[:terms]


def clashing_letters(codes, word):
    return ((codes != word) & (codes > 0) & (word > 0)).sum(axis=1)


@pytest.mark.parametrize(("terms", "qubits"), [(1, 3), (64, 9), (300, 64), (333, 130)])
def test_the_index_agrees_with_comparing_letters(terms, qubits, monkeypatch):
    monkeypatch.setattr(index, "_TILE", 2)
    codes = random_codes(terms, qubits, qubits**0.6)
    x, z = pack_codes(codes)
    built = index.LetterIndex.of(x, z, qubits)
    clashes = np.array([clashing_letters(codes, word) for word in codes])
    for term in range(len(codes)):
        assert (
            built.fitting(x[term], z[term]).tolist() == np.flatnonzero(clashes[term] == 0).tolist()
        )
    assert built.count_clashes(x, z, False).tolist() == (clashes > 0).sum(axis=1).tolist()
    assert built.count_clashes(x, z, True).tolist() == (clashes % 2).sum(axis=1).tolist()


@pytest.mark.parametrize("qubits", [12, 70])
def test_first_fit_is_the_same_term_by_term(qubits, monkeypatch):
    monkeypatch.setattr(cover, "_TILE", 1)  # so that the families fill several
    monkeypatch.setattr(cover, "_TERMS_PER_CALL", 100)
    codes = random_codes(500, qubits, 2 * qubits**0.5)
    table = PauliTable(tuple(range(qubits)), *pack_codes(codes), np.ones(len(codes)))
    terms, order = TermsToGroup(table, False), np.random.default_rng(0).permutation(len(codes))
    for some in (order, order[:0]):
        expected = [family.tolist() for family in cover.first_fit(terms, some)]
        assert [f.tolist() for f in cover._first_fit_by_term(terms, some)] == expected


def test_distinct_rows_are_numpys():
    rows = np.random.default_rng(0).choice(np.array([0, 1, 2**63], np.uint64), (100, 3))
    _, firsts, labels = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    assert [part.tolist() for part in distinct_rows(rows)] == [
        firsts.tolist(),
        labels.ravel().tolist(),
    ]


def test_a_large_plans_precision_is_that_of_single_terms(monkeypatch):
    table = hamiltonian_table(hamiltonian("electrons", 300, 10, False))
    reference = parse_reference([1] * 4 + [0] * 6, table.wires)
    model = covariance.CovarianceModel(table, reference, correlated=True, reach=10, noise=1.1)
    families = cover.smallest_cover(TermsToGroup(table, False)) * 2
    monkeypatch.setattr(covariance, "largest_block", lambda sizes: 1)
    expected = model.precision(families).toarray()
    monkeypatch.setattr(covariance, "_MAX_PAIRS", 0)
    assert np.array_equal(model.precision(families).toarray(), expected)


def test_shots_too_few_to_cover_and_too_many_for_algorithm_1_are_planned(monkeypatch):
    monkeypatch.setattr(algorithm1, "MAX_WORK", 1000)
    sentence = hamiltonian("electrons", 300, 10, False)
    with pytest.warns(sg.ShadowGroupingWarning, match="unmeasured"):
        plan = sg.make_plan(sentence, 41)
    missed = [
        abs(coeff)
        for word, coeff in sentence.items()
        if not any(all(bases[q] == letter for q, letter in word.items()) for bases in plan.settings)
    ]
    assert (plan.total_shots, plan.max_bias) == (41, pytest.approx(sum(missed)))


def dense(wires):
    matrix = np.random.default_rng(0).normal(size=(2 ** len(wires),) * 2 + (2,)) @ [1, 1j]
    return qml.Hermitian(matrix + matrix.conj().T, wires)


@pytest.mark.parametrize(
    "make",
    [
        lambda: qml.prod(*(dense([q, q + 1]) for q in range(0, 10, 2))),
        lambda: qml.sum(*(dense(range(q, q + 4)) @ dense(range(q + 4, q + 9)) for q in range(5))),
    ],
)
def test_too_many_words_are_refused_before_any_is_written(make, monkeypatch):
    monkeypatch.setattr(operators, "_parts", lambda *_: pytest.fail("It was multiplied out."))
    with pytest.raises(ValueError, match="past the limit of 1,000,000"):
        sg.make_plan(make(), 1000)


def test_the_limit_counts_neither_zeros_nor_the_identity(monkeypatch):
    monkeypatch.setattr(operators, "MAX_WORDS", 3)
    sentence = PauliSentence({PauliWord({q: "Z"}): float(q) for q in range(4)})
    sentence[PauliWord({})] = 1.0
    assert sg.make_plan(sentence, 10).settings == ("ZZZZ",)
    sentence[PauliWord({0: "X"})] = 1.0
    for operator in (sentence, sentence.operation()):
        with pytest.raises(ValueError, match="4 terms, past the limit of 3"):
            sg.make_plan(operator, 10)


def test_summands_that_share_their_words_count_once(monkeypatch):
    monkeypatch.setattr(operators, "MAX_WORDS", 20)
    pairs = [(bits, wires) for bits in ([0, 0, 1], [0, 1, 1]) for wires in ([0, 1, 2], [3, 4, 5])]
    total = qml.sum(*(qml.Projector(*pair) for pair in pairs))
    assert sg.make_plan(total, 10).settings == ("ZZZZZZ",)


@pytest.mark.slow
def test_the_benchmarks_map_molecules_as_qchem_does():
    pytest.importorskip("pyscf")

    constant, one, two, _ = integrals("Li 0 0 0; H 0.3 0.2 1.5", "sto-3g")
    one, two = one[:4, :4], two[:4, :4, :4, :4]
    fermionic = qml.qchem.fermionic_observable(np.array([constant]), one, two.swapaxes(1, 3))
    theirs = Problem.from_operator("LiH", qml.jordan_wigner(fermionic)).terms
    ours = jordan_wigner(constant, one, two)
    for word in ours.keys() | theirs.keys():
        assert ours.get(word, 0) == pytest.approx(theirs.get(word, 0), abs=1e-9)
    water = large_molecule("H2O, STO-3G")
    assert (water.qubits, len(water.terms), sum(water.bits)) == (14, 1086, 10)
