"""The paper's molecules, against an independent implementation and the published figures."""

import pytest

import pl_shadowgrouping as sg
from benchmarks.hamiltonians import FOLDERS, MAPPINGS, expected, molecule
from benchmarks.measuring import geometric_mean, state_qnode
from benchmarks.published import released_weight
from benchmarks.rivals import pennylane_grouping

SHOTS = 100_000
PENNYLANE_GROUPS = dict(zip(FOLDERS, [46, 136, 140, 224, 618], strict=True))
GUARANTEES = dict(zip(FOLDERS, [6.909, 7.046, 13.172, 38.644, 41.285], strict=True))
pytestmark = pytest.mark.filterwarnings("ignore::pl_shadowgrouping.ShadowGroupingWarning")


def relative_rmse(folder, name, mapping="jw", shots=SHOTS, **options):
    problem = molecule(name, mapping, folder)
    rmse = sg.make_plan(problem.sentence, shots, **options).rmse(problem.ground[1])
    return 1e3 * rmse / float(expected(folder, name, mapping)[f"rmse_1e{len(str(shots)) - 1}_mHa"])


@pytest.mark.parametrize("mapping", MAPPINGS)
@pytest.mark.parametrize("name", FOLDERS)
def test_algorithm_1(published, name, mapping):
    for shots in (1000, SHOTS):
        assert relative_rmse(published, name, mapping, shots, max_circuits=None) == pytest.approx(
            1, abs=0.05
        )
    plan = sg.make_plan(molecule(name, mapping, published).sentence, SHOTS, max_circuits=None)
    bound = float(expected(published, name, mapping)["paper_bound_1e5_mHa"]) / 1e3
    assert plan.error_bound(0.98, "paper") == pytest.approx(bound, rel=0.01)


@pytest.mark.parametrize("name", FOLDERS)
def test_the_default_plan(published, name):
    plan = sg.make_plan(molecule(name, "jw", published).sentence, SHOTS)
    assert len(plan.settings) <= 1.5 * PENNYLANE_GROUPS[name]
    assert relative_rmse(published, name) <= 1.03
    assert relative_rmse(published, name, shots=1000) <= 1.05 * relative_rmse(
        published, name, shots=1000, max_circuits=None
    )


@pytest.mark.parametrize("name", FOLDERS)
def test_the_authors_released_weight_gives_their_guarantee(published, name):
    plan = sg.make_plan(
        molecule(name, "jw", published).sentence, 1000, weight=released_weight, max_circuits=None
    )
    assert plan.error_bound(0.98, "paper") == pytest.approx(GUARANTEES[name], rel=0.01)


@pytest.mark.parametrize("name", FOLDERS)
def test_bounds_and_errors_through_a_qnode(published, name):
    problem = molecule(name, "jw", published)
    (energy, state), plan = problem.ground, sg.make_plan(problem.sentence, SHOTS, max_circuits=None)
    node, rmse = state_qnode(problem.operator(), state, SHOTS), plan.rmse(state)
    result = sg.estimate(node, plan=plan, confidence=0.98)()
    assert energy == pytest.approx(float(expected(published, name)["ground_energy"]), abs=1e-6)
    assert abs(sg.shadow_grouping(node, plan=plan)() - energy) < 4 * rmse
    assert result.std_error == pytest.approx(rmse, rel=0.15)
    assert abs(result.value - energy) < result.error_bound <= 6 * rmse
    assert 10 * plan.error_bound(0.98) <= plan.error_bound(0.98, "paper")


@pytest.mark.slow
def test_lithium_hydride_is_certified(published):
    problem = molecule("LiH", "jw", published)
    node = state_qnode(problem.operator(), problem.ground[1], None)
    result = sg.estimate(node, precision=1.6e-3, confidence=0.98)()
    assert abs(result.value - problem.ground[0]) < result.error_bound <= 1.6e-3
    assert result.shots <= 40e6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("commutation", "bits", "mean", "least"),
    [("qubitwise", True, 1.5, 1.1), ("full", False, 1.9, 1), ("full", True, 5, 1)],
)
def test_shots_saved(published, commutation, bits, mean, least):
    references = {name: molecule(name, "jw", published).bits if bits else None for name in FOLDERS}
    savings = [
        relative_rmse(published, name, commutation=commutation, reference=r) ** -2
        for name, r in references.items()
    ]
    assert geometric_mean(savings) >= mean
    assert min(savings) >= least


@pytest.mark.parametrize("commutation", ["qubitwise", "full"])
@pytest.mark.parametrize("bit", [0, 1])
@pytest.mark.slow
def test_wrong_bits_cost_little(published, bit, commutation):
    for name in ("H2", "H2O"):
        wrong = [bit] * molecule(name, "jw", published).qubits
        rmses = [
            relative_rmse(published, name, commutation=commutation, reference=r)
            for r in (wrong, None)
        ]
        assert rmses[0] <= 2 * rmses[1]


@pytest.mark.parametrize(("weighted", "millihartree"), [(False, 9.5), (True, 12.8)])
def test_the_pennylane_baseline(published, weighted, millihartree):
    problem = molecule("LiH", "jw", published)
    rmse = pennylane_grouping.rmse(problem, SHOTS, problem.ground[1], weighted)
    assert 1e3 * rmse == pytest.approx(millihartree, rel=0.01)
