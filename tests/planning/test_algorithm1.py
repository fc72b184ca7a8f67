"""Algorithm 1 against a plain transcription of the paper."""

import io
import sys
import time
from collections import Counter
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pl_shadowgrouping as sg

from ..helpers import commute, fits, hits, operator, pauli_sums, random_terms

pytestmark = pytest.mark.filterwarnings("ignore::pl_shadowgrouping.ShadowGroupingWarning")


def bernstein(size, count, sizes):
    if count == 0:
        return (max(sizes) / min(sizes) + min(sizes)) * size
    return size * (np.sqrt(count + 1) - np.sqrt(count)) / np.sqrt(count * (count + 1))


def derandomization(size, count, sizes):
    with localcontext(Emin=-(10**17)):
        base = Decimal(-0.9 * max(sizes) ** 2 / (2 * size**2)).exp()
        # The second entry orders the weights 1 − c that round to 1.
        return base**count - base ** (count + 1), -base


def transcription(terms, shots, weight):
    sizes, counts, settings = [abs(c) for c in terms.values()], dict.fromkeys(terms, 0), Counter()
    for _ in range(shots):
        setting = "I" * len(next(iter(terms)))
        ranks = {w: (weight(abs(terms[w]), counts[w], sizes), abs(terms[w])) for w in terms}
        for word in sorted(terms, key=ranks.get, reverse=True):
            if fits(word, setting):
                setting = "".join(b if a == "I" else a for a, b in zip(setting, word, strict=True))
        setting = setting.replace("I", "Z")
        settings[setting] += 1
        for word in terms:
            counts[word] += fits(word, setting)
    return settings


def planned(terms, shots, **options):
    """Return the settings and shots, with idle wires measured in Z."""
    plan, qubits = (
        sg.make_plan(operator(terms), shots, max_circuits=None, **options),
        len(next(iter(terms))),
    )
    letters = [dict(zip(plan.wires, setting, strict=True)) for setting in plan.settings]
    words = ["".join(by_wire.get(q, "Z") for q in range(qubits)) for by_wire in letters]
    return dict(zip(words, plan.shots, strict=True))


@given(pauli_sums(), st.integers(1, 60))
def test_the_printed_weight(terms, shots):
    assert planned(terms, shots) == transcription(terms, shots, bernstein)


@given(pauli_sums(), st.integers(1, 60))
def test_the_derandomization_weight(terms, shots):
    assert planned(terms, shots, weight="derandomization") == transcription(
        terms, shots, derandomization
    )


@given(pauli_sums())
def test_a_users_weight(terms):
    expected = transcription(terms, 30, lambda size, count, _: size**2 / (count + 1))
    assert planned(terms, 30, weight=lambda sizes, counts: sizes**2 / (counts + 1)) == expected


def test_more_qubits_than_a_machine_word():
    rng = np.random.default_rng(0)
    words = ["".join(rng.choice(list("IXYZ"), 150, p=[0.91, 0.03, 0.03, 0.03])) for _ in range(60)]
    terms = dict(zip(words, rng.normal(size=60), strict=True))
    assert planned(terms, 40) == transcription(terms, 40, bernstein)


def test_full_commutation_grows_families_that_commute_pairwise():
    terms = random_terms(40, 5)
    sizes, counts = [abs(c) for c in terms.values()], dict.fromkeys(terms, 0)
    for _ in range(50):
        family = []
        for word in sorted(terms, key=lambda w: -bernstein(abs(terms[w]), counts[w], sizes)):
            if all(commute(word, member) for member in family):
                family.append(word)
                counts[word] += 1
    plan = sg.make_plan(operator(terms), 50, max_circuits=None, commutation="full")
    assert hits(plan, terms) == counts


@pytest.mark.parametrize(
    "options", [{}, {"weight": "derandomization"}, {"shot_unit": 10}, {"commutation": "full"}]
)
def test_extending_equals_planning_at_once(options):
    built, options = operator(random_terms(40, 4)), {"max_circuits": None, **options}
    assert sg.make_plan(built, 70, **options).extend(230) == sg.make_plan(built, 300, **options)


def test_a_weight_that_changed_is_not_served_from_the_cache():
    power = [1.0]

    def weight(sizes, counts):
        return sizes ** power[0] / (counts + 1)

    terms = {"X": 1.0, "Z": 0.5}
    first = planned(terms, 30, weight=weight)
    power[0] = 2.0
    assert (first, planned(terms, 30, weight=weight)) == ({"X": 20, "Z": 10}, {"X": 24, "Z": 6})


@pytest.mark.parametrize(
    ("weight", "message"),
    [(lambda h, n: 1.0, "shape"), (lambda h, n: h * np.nan, "nan"), (lambda h, n: -h, "0 or more")],
)
def test_bad_weights(weight, message):
    with pytest.raises(ValueError, match=message):
        planned({"X": 1.0, "Z": 0.5}, 5, weight=weight)


def test_huge_budgets_are_refused_at_once():
    with pytest.raises(ValueError, match=r"at most 10,000,000 shots.*max_circuits='auto'"):
        planned({"X": 1.0, "Z": 0.5}, 10**9)


@pytest.mark.parametrize("max_circuits", [None, "auto"])
def test_the_warning_names_the_budget_that_covers(max_circuits):
    terms = random_terms(60, 5)
    with pytest.warns(sg.ShadowGroupingWarning) as caught:
        plan = sg.make_plan(operator(terms), 5, max_circuits=max_circuits)
    missing = [abs(terms[word]) for word, count in hits(plan, terms).items() if not count]
    message = str(caught[0].message)
    assert f"{len(missing)} of {len(terms)} terms" in message
    assert f"at most {sum(missing):.3g}." in message
    covering = int(message.split(" shots cover")[0].split()[-1])
    assert sg.make_plan(operator(terms), covering, max_circuits=max_circuits).max_bias == 0
    assert sg.make_plan(operator(terms), covering - 1, max_circuits=max_circuits).max_bias > 0


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_progress_on_a_terminal_only(terminal, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    def slow(sizes, counts):
        time.sleep(0.1)
        return sizes / (counts + 1)

    monkeypatch.setattr(sys, "stderr", Stream())
    planned({"X": 1.0, "Z": 0.5}, 14, weight=slow)
    assert ("ShadowGrouping:" in sys.stderr.getvalue()) == terminal
