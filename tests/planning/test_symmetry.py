"""Conserved numbers: declared, proved from circuits, and checked by the shots."""

import itertools
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pl_shadowgrouping as sg
from benchmarks import hamiltonians
from benchmarks.measuring import draw_counts, haar_state, outcome_probabilities, state_qnode
from benchmarks.symmetry import options_for, state_of
from pl_shadowgrouping.circuits.conservation import prove
from pl_shadowgrouping.support.bits import pack

from ..helpers import (
    PARAMS,
    SHOTS,
    X,
    Y,
    Z,
    assert_close,
    exact_moments,
    operator,
    random_terms,
    trainable,
)
from ..random_circuits import CONSERVING, EVERY, FINE, MANY, random_circuit

# Many of these measure, in a state of the sector, an observable that leads out of it.
pytestmark = pytest.mark.filterwarnings(
    "error::pl_shadowgrouping.ShadowGroupingWarning", "ignore:.*does not commute"
)
NUMBER, SPIN = qml.qchem.particle_number, qml.qchem.spinz
BITS = [1, 1, 0, 0, 0, 0]
BOTH = {NUMBER(6): 2, SPIN(6): 0}
DECLARATIONS = {
    "number": {NUMBER(4): 2},
    "number and spin": {NUMBER(4): 2, SPIN(4): 0},
    "spin alone": {SPIN(4): 0.5},
    "one group": {Z(1) + Z(2) + Z(3): 1},
    "weights": {Z(0) + Z(1) + 3 * Z(2) + 3 * Z(3): 0},
    "words": {Z(0) @ Z(1): -1, 2 * Z(1) @ Z(2) @ Z(3): 2},
    "word and number": {Z(0) @ Z(2): -1, NUMBER(4): 2},
    "one wire": {Z(2): -1, NUMBER(4): 3},
}


def in_sector(declared, qubits, seed=0):
    """Project a random complex state, by the operators' own matrices."""
    state = haar_state(qubits, seed)
    for conserved, value in declared.items():
        state = state * np.isclose(
            qml.matrix(conserved, wire_order=range(qubits)).diagonal(), value
        )
    return state / np.linalg.norm(state)


def energy_in(built, state):
    return np.vdot(
        state, qml.matrix(built, wire_order=range(len(state).bit_length() - 1)) @ state
    ).real


@cache
def cation():
    coordinates = np.array([[0, 0, 0], [0, 0, 1.86], [0, 2.0, 0.4]])
    return qml.qchem.molecular_hamiltonian(qml.qchem.Molecule(["H"] * 3, coordinates, charge=1))[0]


def excitations(params):
    qml.BasisState(np.array(BITS), range(6))
    qml.DoubleExcitation(params[0] / 4, [0, 1, 2, 3])
    qml.DoubleExcitation(params[1] / 4, [0, 1, 4, 5])
    qml.SingleExcitation(params[2] / 4, [0, 2])
    qml.SingleExcitation(params[2] / 4, [1, 5])


def node(prepare=excitations, device="default.qubit", shots=SHOTS, **options):
    def circuit(params):
        prepare(params)
        return qml.expval(cation())

    return qml.QNode(circuit, qml.device(device, wires=6, seed=3), shots=shots, **options)


@pytest.mark.parametrize("options", [{}, {"max_circuits": None}, {"commutation": "full"}])
@pytest.mark.parametrize("name", DECLARATIONS)
def test_unbiased_on_random_complex_states_of_the_sector(name, options):
    built, state = operator(random_terms(120, 4)), in_sector(DECLARATIONS[name], 4)
    plan = sg.make_plan(built, 300, symmetry=DECLARATIONS[name], **options)
    # Counts in proportion to the probabilities give the mean.
    keys = ["".join(bits) for bits in itertools.product("01", repeat=4)]
    tables = [
        dict(zip(keys, (1e12 * p).round(), strict=True)) for p in outcome_probabilities(plan, state)
    ]
    assert plan.estimate(tables).value == pytest.approx(energy_in(built, state), abs=1e-9)


@pytest.mark.parametrize("inside", [True, False])
def test_rmse_is_that_of_the_estimates(inside):
    declared = DECLARATIONS["number and spin"]
    built, state = operator(random_terms(60, 4)), in_sector(declared if inside else {}, 4)
    plan = sg.make_plan(built, 500, symmetry=declared, reference=[1, 1, 0, 0])
    with warnings.catch_warnings(action="ignore"):  # it tries every outcome
        mean, variance = exact_moments(plan, state)
    assert plan.rmse(state) == pytest.approx(
        np.sqrt(variance + (mean - energy_in(built, state)) ** 2)
    )
    assert plan.rmse(np.outer(state, state.conj())) == pytest.approx(plan.rmse(state))


def test_a_term_that_cannot_act_has_no_noise():
    hopping, state = X(0) @ X(1) + Y(0) @ Y(1), np.eye(16)[0b1100]
    plan = sg.make_plan(hopping + Z(2) + Z(3), 100, symmetry={NUMBER(4): 2}, reference="1100")
    assert plan.rmse(state) == pytest.approx(0, abs=1e-7)
    assert sg.make_plan(X(0) + Z(1), 10, symmetry={NUMBER(2): 1}).settings == ("ZZ",)


@pytest.mark.parametrize("gates", [CONSERVING, EVERY], ids=["conserving", "every"])
@given(seed=st.integers(0, 10**6))
def test_a_proof_holds_in_the_exact_state(gates, seed):
    rng, wires = np.random.default_rng(seed), [3, "a", 0, "b", 5, 1]
    prepare, bits = (
        random_circuit(rng, gates, wires, rng.integers(1, 9), 4),
        rng.integers(2, size=6),
    )

    def circuit():
        qml.BasisState(bits[:3], wires[:3])
        for wire in np.flatnonzero(bits[3:]):
            X(wires[3 + wire])
        prepare(np.random.default_rng(seed).normal(size=4))

    operations = qml.tape.make_qscript(circuit)().operations
    sector, culprit = prove(operations, wires)
    assert (sector is None) == (culprit is not None)
    if gates is CONSERVING:
        assert sector.groups.sum() == 6
    if sector is not None:
        [probabilities] = qml.execute(
            [qml.tape.QuantumScript(operations, [qml.probs(wires)])],
            qml.device("default.qubit", wires=wires),
        )
        every = np.array(list(itertools.product((0, 1), repeat=6)))
        assert probabilities[~sector.holds(pack(every))].sum() < 1e-20


def _uccsd(w, order):
    s, d = qml.qchem.excitations_to_wires(*qml.qchem.excitations(2, 6), wires=order)
    qml.UCCSD(w(8), order, s, d, init_state=np.array(BITS))


TEMPLATES = {
    "UCCSD": (_uccsd, 2),
    "AllSinglesDoubles": (
        lambda w, o: qml.AllSinglesDoubles(
            w(8),
            o,
            np.array(BITS),
            *([[o[q] for q in e] for e in part] for part in qml.qchem.excitations(2, 6)),
        ),
        2,
    ),
    "kUpCCGSD": (
        lambda w, o: qml.kUpCCGSD(w(*qml.kUpCCGSD.shape(1, 6, 0)), o, init_state=np.array(BITS)),
        2,
    ),
    "GateFabric": (
        lambda w, o: qml.GateFabric(
            w(*qml.GateFabric.shape(2, 6)), o, np.array(BITS), include_pi=True
        ),
        2,
    ),
    "U1": (lambda w, o: qml.ParticleConservingU1(w(1, 5, 2), o, init_state=np.array(BITS)), 1),
    "U2": (lambda w, o: qml.ParticleConservingU2(w(1, 11), o, init_state=np.array(BITS)), 1),
}


@pytest.mark.parametrize("name", TEMPLATES)
@pytest.mark.slow
def test_chemistry_templates_with_any_labels(name):
    apply, groups = TEMPLATES[name]
    order = ["d", 4, "a", 0, 9, "c"]
    built = qml.map_wires(cation(), dict(enumerate(order)))

    def circuit(scale):
        apply(lambda *shape: scale * np.random.default_rng(0).normal(size=shape), order)
        return qml.expval(built)

    plain = qml.QNode(circuit, qml.device("default.qubit", seed=1))
    assert len(prove(plain.construct((0.3,), {}).operations, order)[0].groups) == groups
    energy = sg.shadow_grouping(qml.set_shots(plain, MANY), symmetry="auto")
    result = sg.estimate(energy)(0.3)
    assert result.leakage == 0
    assert_close(result.value, plain(0.3), result.std_error)
    assert_close(qml.grad(energy)(trainable(0.3)), qml.grad(plain)(trainable(0.3)), 100 * FINE)


def test_a_gate_that_mixes_spins_keeps_the_total():
    def prepare(params):
        excitations(params), qml.SingleExcitation(0.4, [2, 3]), qml.SingleExcitation(0.4, [2, 4])

    sector, _ = prove(node(prepare).construct((PARAMS,), {}).operations, range(6))
    assert (sector.groups.tolist(), sector.counts.tolist()) == ([[1] * 6], [2])


def test_one_warning_names_the_gate_in_the_way():
    def prepare(params):
        excitations(params), qml.BasicEntanglerLayers(np.ones((1, 6)), range(6))

    energy = sg.shadow_grouping(node(prepare), symmetry="auto")
    with warnings.catch_warnings(record=True, action="always") as caught:
        value = energy(PARAMS)
        qml.grad(energy)(trainable())
        assert sg.estimate(energy)(PARAMS).leakage is None
    [warning] = caught
    assert "BasicEntanglerLayers" in str(warning.message)
    assert value == sg.shadow_grouping(node(prepare))(PARAMS)


@pytest.mark.parametrize("symmetry", ["auto", BOTH], ids=["auto", "declared"])
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", "default.mixed"])
def test_values_and_gradients_on_each_device(device, symmetry):
    energy = sg.shadow_grouping(node(device=device), symmetry=symmetry)
    result, plain = sg.estimate(energy)(PARAMS), sg.estimate(node())(PARAMS)
    assert (result.leakage, plain.leakage, result.shots) == (0, None, SHOTS)
    assert result.std_error < 0.7 * plain.std_error
    assert_close((result.value, energy(PARAMS)), (node(shots=None)(PARAMS),) * 2, result.std_error)
    assert_close(
        qml.grad(energy)(trainable()), qml.grad(node(shots=None))(trainable()), plain.std_error
    )


@pytest.mark.parametrize("traced_bits", [False, True])
def test_under_jit(traced_bits):
    import jax

    def circuit(params, bits):
        qml.BasisState(bits if traced_bits else BITS, range(6))
        qml.DoubleExcitation(params[0], [0, 1, 2, 3]), qml.SingleExcitation(params[1], [0, 4])
        return qml.expval(built)

    built, plain = cation(), qml.QNode(circuit, qml.device("default.qubit", seed=1))
    energy = sg.shadow_grouping(qml.set_shots(plain, SHOTS), symmetry="auto")
    with qml.Tracker(plain.device) as tracker:
        found = jax.block_until_ready(
            jax.jit(jax.value_and_grad(energy))(PARAMS.copy(), np.array(BITS))
        )
    assert tracker.totals["executions"] < 9 * len(sg.make_plan(built, SHOTS).shots) / 2
    assert_close(
        found, (plain(PARAMS, BITS), qml.grad(plain)(trainable(), BITS)), 1 / np.sqrt(SHOTS)
    )


def by_pieces(params):
    """It conserves the numbers, but not once one of its rotations is shifted."""
    qml.BasisState(np.array(BITS), range(6))
    qml.DoubleExcitation(params[1], [0, 1, 4, 5])
    qml.PauliRot(params[0], "XY", [0, 2]), qml.PauliRot(-params[0], "YX", [0, 2])
    qml.RY(params[2] - PARAMS[2], 1)


@pytest.mark.parametrize(
    "differentiate",
    [
        qml.grad,
        qml.gradients.param_shift,
        lambda energy: qml.grad(energy.update(max_diff=2)),
        lambda energy: lambda params: sg.estimate_gradient(energy)(params).value,
    ],
)
@pytest.mark.filterwarnings("ignore:Cached execution")
def test_shifts_that_leave_a_declared_sector_go_without_it(differentiate):
    energy = sg.shadow_grouping(node(by_pieces, shots=MANY), symmetry=BOTH)
    assert_close(
        differentiate(energy)(trainable()),
        qml.grad(node(by_pieces, shots=None))(trainable()),
        10 * FINE,
    )


def test_a_plan_that_needs_the_sector_refuses_such_shifts():
    plan = sg.make_plan(cation(), SHOTS, symmetry=BOTH, reference=BITS)
    with pytest.raises(ValueError, match="plan relies on a symmetry, which RY"):
        qml.grad(sg.shadow_grouping(node(by_pieces), plan=plan))(trainable())
    found = qml.grad(sg.shadow_grouping(node(), plan=plan))(trainable())
    assert_close(found, qml.grad(node(shots=None))(trainable()), 1 / np.sqrt(SHOTS))


def test_several_expvals_and_trained_coefficients():
    def measure(params, scale):
        excitations(params)
        return qml.expval(cation() + qml.s_prod(scale, X(0) @ Z(1) @ X(2) + Y(1))), qml.expval(Z(0))

    plain = qml.QNode(measure, qml.device("default.qubit", seed=1))
    energy = sg.shadow_grouping(qml.set_shots(plain, MANY), symmetry="auto")
    found, expected = (
        qml.jacobian(lambda *a, f=f: qml.math.stack(f(*a)))(trainable(), trainable(0.3))
        for f in (energy, plain)
    )
    assert_close(found, expected, 10 * FINE)


def test_rounds_reach_a_precision_with_fewer_shots():
    with_it, without = (
        sg.estimate(node(), precision=4e-3, symmetry=s)(PARAMS) for s in ("auto", None)
    )
    assert abs(with_it.value - node(shots=None)(PARAMS)) < with_it.error_bound <= 4e-3
    assert with_it.shots < 0.7 * without.shots


def test_bare_tapes():
    tape = node().construct((PARAMS,), {})
    tapes, combine = sg.shadow_grouping(tape, symmetry="auto")
    assert sum(t.shots.total_shots for t in tapes) == SHOTS
    value = combine(qml.execute(tapes, qml.device("default.qubit", seed=1)))
    assert_close(
        value, node(shots=None)(PARAMS), sg.estimate(node(), symmetry="auto")(PARAMS).std_error
    )
    with pytest.raises(ValueError, match="bare tape"):
        qml.grad(lambda p: sg.shadow_grouping(node().construct((p,), {}), symmetry="auto"))(
            trainable()
        )


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed"])
def test_a_wrong_claim_shows_as_leakage(device):
    def prepare(params):
        excitations(params), qml.RY(2.0, 5)

    energy = sg.shadow_grouping(node(prepare, device), symmetry=BOTH)
    with pytest.warns(sg.ShadowGroupingWarning, match="leakage"):
        energy(PARAMS)
    with pytest.warns(sg.ShadowGroupingWarning, match="leakage"):
        leakage = sg.estimate(energy)(PARAMS).leakage
    plan = sg.make_plan(cation(), SHOTS, symmetry=BOTH)
    assert_close(leakage, np.sin(1.0) ** 2, 0.5 / np.sqrt(plan.shots[plan.settings.index("Z" * 6)]))


def test_a_little_noise_is_reported_without_a_warning():
    def prepare(params):
        excitations(params)
        for wire in range(6):
            qml.BitFlip(0.01, wire)

    assert 0.02 < sg.estimate(node(prepare, "default.mixed"), symmetry=BOTH)(PARAMS).leakage < 0.1


@pytest.mark.parametrize(
    ("symmetry", "options", "message"),
    [
        ({NUMBER(6): 7}, {}, "inconsistent"),
        ({NUMBER(6): 2.5}, {}, "inconsistent"),
        ({NUMBER(6): 2, SPIN(6): 0.5}, {}, "inconsistent"),
        ({NUMBER(6): 2, qml.prod(*map(Z, range(6))): -1}, {}, "inconsistent"),
        ({Z(0) @ Z(1): 0}, {}, "inconsistent.*1 or -1"),
        ({X(0) + X(1): 0}, {}, "sums of single Z"),
        ({Z(0) @ Z(1) + Z(2): 0}, {}, "sums of single Z"),
        ({NUMBER(6): "two"}, {}, "not a real number"),
        ({"N": 2}, {}, "not an operator"),
        ({}, {}, "declares nothing"),
        ("spin", {}, "symmetry='spin' is unknown"),
        ("auto", {}, "needs a circuit"),
        (BOTH, {"reference": [1, 0, 1, 0, 0, 0]}, "contradicts"),
        (BOTH, {"reference": np.eye(64)[0]}, "contradicts"),
        (BOTH, {"max_circuits": 2}, "max_circuits=2.*with the symmetry"),
    ],
)
def test_bad_declarations(symmetry, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sg.make_plan(cation(), 1000, symmetry=symmetry, **options)


def test_a_symmetry_on_wires_that_are_not_measured():
    with pytest.warns(sg.ShadowGroupingWarning, match=r"unused.*\[2\].*qml.I"):
        sg.make_plan(X(0) @ X(1), 10, symmetry={NUMBER(3): 1})
    assert sg.make_plan(X(0) @ X(1) + 0 * qml.I(2), 10, symmetry={NUMBER(3): 1}).wires == (0, 1, 2)


@pytest.mark.parametrize("options", [{}, {"commutation": "full"}, {"shot_range": (20, 300)}])
def test_saving_and_extending(options, tmp_path):
    plan, state = (
        sg.make_plan(cation(), 4000, symmetry=BOTH, reference=BITS, **options),
        in_sector(BOTH, 6),
    )
    plan.save(tmp_path / "plan.json")
    loaded = sg.Plan.load(tmp_path / "plan.json")
    assert (loaded, loaded.rmse(state)) == (plan, plan.rmse(state))
    longer = loaded.extend(12_000)
    assert longer.settings[: len(plan.shots)] == plan.settings
    assert longer.rmse(state) == pytest.approx(plan.rmse(state) / 2, rel=0.1)
    counts = draw_counts(longer, outcome_probabilities(longer, state), np.random.default_rng(0))
    assert longer.estimate(counts).leakage == 0


def test_the_fixture_of_version_2():
    plan = sg.Plan.load(Path(__file__).parents[1] / "data" / "plan_v2.json")
    # It holds XZXI + YZYI + XXII + YYII + IXZX + 0.5 ZIII − 0.25 IZIZ, for two ones.
    prepare = [qml.BasisState([1, 1, 0, 0], range(4)), qml.SingleExcitation(0.7, [0, 2])]
    result = plan.estimate(qml.device("default.qubit", seed=1).execute(plan.tapes(prepare)))
    assert (result.leakage, plan.total_shots, max(plan.shots)) == (0, 4000, 944)
    assert_close(result.value, 2 * np.sin(0.7) - 0.5 * np.cos(0.7) + 0.25, result.std_error)


@pytest.mark.slow
@pytest.mark.parametrize("commutation", ["qubitwise", "full"])
@pytest.mark.parametrize(
    "name", ["Hubbard", "Heisenberg", "Heisenberg in a field", "XXZ in a field"]
)
def test_never_much_worse_where_the_reference_is_poor(name, commutation):
    problem = hamiltonians.model(name)
    state, options = state_of(problem), options_for(problem, commutation=commutation)
    plans = [
        sg.make_plan(problem.sentence, 10**5, **o) for o in (options, options | {"symmetry": None})
    ]
    assert plans[0].rmse(state) <= 1.05 * plans[1].rmse(state)


@pytest.mark.slow
def test_the_figures_on_the_published_molecules(published):
    savings = []
    for name, groups in zip(hamiltonians.FOLDERS, (46, 136, 140, 224, 618), strict=True):
        problem = hamiltonians.molecule(name, "jw", published)
        plan = sg.make_plan(
            problem.sentence, 10**5, reference=problem.bits, symmetry=problem.sector
        )
        baseline = float(hamiltonians.expected(published, name)["rmse_1e5_mHa"]) / 1e3
        savings.append((baseline / plan.rmse(problem.ground[1])) ** 2)
        assert len(plan.settings) <= 0.45 * groups
        plain = state_qnode(problem.operator(), problem.ground[1], 10**5)
        ours, default = (sg.estimate(plain, confidence=0.98, **o)() for o in ({"plan": plan}, {}))
        assert abs(ours.value - problem.ground[0]) < ours.error_bound <= 0.55 * default.error_bound
    assert min(savings) >= 5
    assert np.exp(np.log(savings).mean()) >= 6.5


@pytest.mark.parametrize(
    "options", [{}, {"max_circuits": None}, {"shot_range": (10, 300)}], ids=str
)
def test_an_observable_that_vanishes_in_the_sector(options, tmp_path):
    built, declared = X(0) + 2 * Y(1) + 0.5, {qml.qchem.particle_number(2): 1}

    def circuit(angle):
        X(0), qml.SingleExcitation(angle, [0, 1])
        return qml.expval(built)

    node = qml.QNode(circuit, qml.device("default.qubit", seed=1), shots=1000)
    energy = sg.shadow_grouping(node, symmetry="auto", **options)
    result = sg.estimate(energy)(0.4)
    assert (result.value, result.error_bound, result.leakage) == (0.5, 0, 0)
    assert sg.estimate(energy, precision=0.1)(0.4).value == energy(0.4) == 0.5
    assert sg.estimate_gradient(energy)(0.4).value == qml.grad(energy, argnums=0)(0.4) == 0
    plan = sg.make_plan(built, 1000, symmetry=declared, **options)
    plan.extend(100).save(tmp_path / "plan.json")
    assert sg.Plan.load(tmp_path / "plan.json").rmse([0, 0.6, 0.8, 0]) == 0


def test_a_plan_with_a_lone_control_opens_again(tmp_path):
    built = Z(0) + Z(1) + X(1) + Y(1) + Y(0) @ Y(2) @ Z(3)
    plan = sg.make_plan(built, 1000, symmetry={qml.qchem.particle_number(4): 3}, max_circuits=2)
    estimator, incidence = plan._estimator, plan._estimator.incidence
    [control] = np.flatnonzero(incidence.words != incidence.terms)
    shares = estimator.shares.copy()
    shares[control] = -7e-272  # what rounding can leave of its 0
    plan = replace(plan, _estimator=replace(estimator, tuned_shares=shares))
    plan.save(tmp_path / "plan.json")
    assert sg.Plan.load(tmp_path / "plan.json") == plan
