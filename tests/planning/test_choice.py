"""Which plan a sector gets: for few circuits, from the starting bits, and under noise."""

from functools import cache

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks import noisy_symmetry
from benchmarks.hamiltonians import Problem, built_molecule
from benchmarks.symmetry import options_for, other, state_of
from pl_shadowgrouping.planning.options import Options
from pl_shadowgrouping.workflow.qnode import request_of

pytestmark = pytest.mark.filterwarnings("error::pl_shadowgrouping.ShadowGroupingWarning")


@cache
def hydrogen(length):
    return built_molecule("H2", ["H", "H"], [[0, 0, 0], [0, 0, length]])


def hubbard(sites, coulomb):
    model = qml.spin.fermi_hubbard("chain", [sites], hopping=1.0, coulomb=coulomb)
    return Problem.from_operator("Hubbard", model, [1, 0, 0, 1, 1, 0][: 2 * sites])


def plan_of(problem, shots, **options):
    """Return the plan of a QNode that starts from the problem's bits and excites them."""

    def circuit():
        qml.BasisState(np.array(problem.bits), range(problem.qubits))
        for wire in range(problem.qubits - 2):
            qml.SingleExcitation(0.1, [wire, wire + 2])
        return qml.expval(problem.operator())

    node = sg.shadow_grouping(qml.QNode(circuit, qml.device("null.qubit"), shots=shots), **options)
    [part] = request_of(node).read(node.construct((), {}))[1].parts
    return sg.Plan(part.planner.estimator(shots), Options())


@pytest.mark.parametrize("length", [1.4, 2.8])
def test_two_circuits_measure_hydrogen_as_well_as_five(length):
    problem = hydrogen(length)
    ours, default = plan_of(problem, 2000, symmetry="auto"), plan_of(problem, 2000)
    assert (len(ours.shots), len(default.shots)) == (2, 5)
    assert ours.rmse(state_of(problem)) <= 1.05 * default.rmse(state_of(problem))


@pytest.mark.parametrize(
    "build",
    [
        lambda: hydrogen(5.0),
        lambda: hubbard(2, 2.0),
        lambda: hubbard(3, 4.0),
        lambda: hubbard(3, 20.0),
    ],
    ids=["stretched", "dimer", "Hubbard", "large U"],
)
def test_starting_bits_that_are_a_poor_guess_do_no_harm(build):
    problem = build()
    ours, state = plan_of(problem, 1000, symmetry="auto"), state_of(problem)
    assert ours == plan_of(problem, 1000, symmetry="auto", reference=problem.bits)
    assert ours.rmse(state) <= 1.05 * plan_of(problem, 1000).rmse(state)


@pytest.mark.slow
@pytest.mark.parametrize("shots", [200, 1000])
def test_naming_the_starting_bits_changes_nothing(shots):
    geometry = (["Li", "H"], [[0, 0, 0], [0, 0, 3.0]])
    problem = built_molecule("LiH", *geometry, active_electrons=2, active_orbitals=5)
    ours, default = plan_of(problem, shots, symmetry="auto"), plan_of(problem, shots)
    assert ours == plan_of(problem, shots, symmetry="auto", reference=problem.bits)
    assert ours.rmse(state_of(problem)) < 0.85 * default.rmse(state_of(problem))
    assert len(ours.shots) < len(default.shots) / 2


def test_an_estimate_that_mostly_leaks_is_noise_and_no_contradiction():
    problem = hydrogen(1.4)
    plan = sg.Plan.from_settings(problem.sentence, ["ZZZZ"], 100)
    counts = {f"{k:04b}": 5 for k in range(16)} | {"1100": 25}
    noisy, clean = (
        sg.make_plan(problem.sentence, 1000, **options_for(problem, reference=plan.estimate([c])))
        for c in (counts, {"1100": 100})
    )
    state = 0.8 * np.eye(16) / 16 + 0.2 * np.diag(np.arange(16) == 0b1100)
    assert noisy.rmse(state) < 0.9 * clean.rmse(state)
    with pytest.raises(ValueError, match="contradicts"):
        sg.make_plan(
            problem.sentence, 99, **options_for(problem, reference=plan.estimate([{"1000": 100}]))
        )


@pytest.mark.slow
def test_planning_for_gate_noise_wins_shots_back():
    state = noisy_symmetry.noisy_state(other("H4"), 0.003, 0.001)
    _, blind, *aware = noisy_symmetry.savings(other("H4"), state, 10**5)
    assert min(aware) > 1.3 * blind > 1.3
