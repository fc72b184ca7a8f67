"""How often the bounds miss, on easy states and on hard ones."""

import warnings
from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pennylane as qml
from scipy import stats

import pl_shadowgrouping as sg
from pl_shadowgrouping.circuits.amplification import split_scale
from pl_shadowgrouping.mitigation.extrapolation.method import Extrapolation

from .bench import table
from .circuits import Ansatz, maxcut
from .hamiltonians import Problem
from .measuring import (
    draw_counts,
    haar_state,
    known_calibration,
    outcome_probabilities,
    state_qnode,
)
from .noisy import Noisy, depolarising

LEVELS = (0.68, 0.95, 0.98)
SHRINK = 0.25  # a factor that makes a bound wrong
GHZ = (np.eye(16)[0] + np.eye(16)[15]) / np.sqrt(2)
RARE = Problem("rare", {"ZI": 100.0, "IX": 1.0, "IZ": 0.5})
CORRELATED = Problem("correlated", dict.fromkeys(["ZIII", "IZII", "IIZI", "IIIZ"], 1.0))


@cache
def hydrogen():
    operator, _ = qml.qchem.molecular_hamiltonian(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
    return Problem.from_operator("H2", operator)


def rarely_flipped(probability):
    return np.kron(np.sqrt([1 - probability, probability]), [1, 0])


def in_sector(state):
    """Keep the amplitudes with one electron of each spin."""
    state = state * np.isin(np.arange(16), (0b1100, 0b1001, 0b0110, 0b0011))
    return state / np.linalg.norm(state)


def symmetric():
    return {
        "reference": [1, 1, 0, 0],
        "symmetry": {qml.qchem.particle_number(4): 2, qml.qchem.spinz(4): 0},
    }


RATES = np.array([[0.01, 0.06], [0.04, 0.02], [0.005, 0.09], [0.03, 0.03]])
# Each gives a problem, a state, a budget and options. `trials` asks for asymmetric readout errors,
# and for a new calibration of that many shots a rate in each run.
CASES = {
    "ground": lambda: (hydrogen(), hydrogen().ground[1], 10_000, {}),
    "ground, full + bits": lambda: (
        hydrogen(),
        hydrogen().ground[1],
        10_000,
        {"commutation": "full", "reference": [1, 1, 0, 0]},
    ),
    "Haar-random": lambda: (hydrogen(), haar_state(4), 1000, {}),
    "Haar-random, wrong bits": lambda: (
        hydrogen(),
        haar_state(4),
        1000,
        {"reference": [1, 1, 0, 0]},
    ),
    "Haar-random, truncated": lambda: (hydrogen(), haar_state(4), 300, {"truncate": True}),
    "ground, symmetry": lambda: (hydrogen(), hydrogen().ground[1], 10_000, symmetric()),
    "random in the sector, symmetry": lambda: (
        hydrogen(),
        in_sector(haar_state(4)),
        1000,
        symmetric(),
    ),
    "readout errors": lambda: (hydrogen(), haar_state(4), 1000, {"trials": 10**5}),
    "readout errors, short calibration": lambda: (
        hydrogen(),
        hydrogen().ground[1],
        10**5,
        {"trials": 1000},
    ),
    "readout errors, symmetry": lambda: (
        hydrogen(),
        hydrogen().ground[1],
        10_000,
        symmetric() | {"trials": 10**4},
    ),
    "readout errors, full": lambda: (
        hydrogen(),
        GHZ,
        10_000,
        {"commutation": "full", "trials": 10**4},
    ),
    "maximally mixed": lambda: (hydrogen(), np.eye(16) / 16, 1000, {}),
    "GHZ": lambda: (hydrogen(), GHZ, 1000, {}),
    "rare outcome, 1 in 1,000 shots": lambda: (RARE, rarely_flipped(1e-3), 1000, {}),
    "rare outcome, 3 in 1,000 shots": lambda: (RARE, rarely_flipped(3e-3), 1000, {}),
    "zero variance": lambda: (CORRELATED, np.eye(16)[0], 1000, {}),
    "perfectly correlated": lambda: (CORRELATED, GHZ, 1000, {}),
    "perfectly correlated, 7 shots": lambda: (CORRELATED, GHZ, 7, {}),
    **{f"budget of {n}": lambda n=n: (hydrogen(), haar_state(4), n, {}) for n in (1, 2, 3, 5, 10)},
}
# Each gives a problem, a state and a precision.
STOPPED = {
    "Haar-random": lambda: (
        Problem("pair", {"XX": 1.0, "ZI": 0.5, "IX": 0.7}),
        haar_state(2),
        0.12,
    ),
    "rare outcome": lambda: (RARE, rarely_flipped(1e-3), 0.5),
}


def correlated_shifts():
    """One angle turns four wires of a GHZ state, whose noise is then the same in each cone."""

    def prepare(params):
        qml.StatePrep(GHZ, range(4))
        for wire in range(4):
            qml.RY(params[0], wire)

    return Ansatz(CORRELATED.operator(), prepare, np.array([np.pi / 2]), 4)


GRADIENTS = {
    "QAOA": lambda: maxcut(6, 1),
    "correlated cones": correlated_shifts,
    "correlated cones, stopped": correlated_shifts,
}


# Each gives H2's angle, the chance of an error after a CNOT, a budget and options.
MITIGATED = {
    "ground": (0.226, 0.005, 2000, {}),
    "low fidelity, far from the twin": (1.0, 0.06, 5000, {}),
    "readout errors, symmetry": (0.226, 0.005, 5000, {"symmetry": "auto", "trials": 10**4}),
    "stopped": (0.226, 0.02, None, {"precision": 0.25}),
}


# Each gives the chance of an error after the CNOT of two qubits, a budget and options.
EXTRAPOLATED = {
    "with a pilot": (0.1, 2000, {}),
    "too few shots for a pilot": (0.1, 200, {}),
    "readout errors": (0.1, 5000, {"trials": 10**4}),
    "stopped": (0.1, None, {"precision": 0.2}),
}


def true_energy(problem, state):
    density = np.outer(state, state.conj()) if state.ndim == 1 else state
    return np.trace(density @ problem.sentence.to_mat(range(problem.qubits))).real


def errors_over_bounds(case, level, runs):
    """Return each run's error in units of the bound before the shots, and of that after them."""
    problem, state, shots, options = CASES[case]()
    trials, rng, distributions = options.pop("trials", None), np.random.default_rng(0), {}
    errors, energy = [], true_energy(problem, state)
    with warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning):
        for run in range(runs):
            if trials or not run:
                calibration = trials and known_calibration(RATES, trials, rng)
                plan = sg.make_plan(
                    problem.sentence, shots, confidence=level, calibration=calibration, **options
                )
            if plan.settings not in distributions:
                distributions[plan.settings] = outcome_probabilities(plan, state, trials and RATES)
            result = plan.estimate(draw_counts(plan, distributions[plan.settings], rng))
            errors.append(
                abs(result.value - energy) / np.array([plan.error_bound(), result.error_bound])
            )
    return np.transpose(errors)


def errors_of_gradients(case, level, runs):
    """Return the error of one component in units of its bound. Its gates share their circuits."""
    ansatz = GRADIENTS[case]()
    options = {"precision": 1.5, "max_circuits": None} if "stopped" in case else {}
    estimator = sg.estimate_gradient(ansatz.qnode(60), confidence=level, **options)
    truth = qml.grad(ansatz.qnode(), argnums=0)(ansatz.params).flat[0]
    results = [estimator(ansatz.params) for _ in range(runs)]
    return np.array([abs(r.value.flat[0] - truth) / r.error_bound.flat[0] for r in results])


def errors_when_stopped(case, level, runs):
    problem, state, precision = STOPPED[case]()
    node = state_qnode(problem.operator(), state, None)
    # Algorithm 1 plans these few terms fastest; each round still tunes its shares to the last.
    estimator = sg.estimate(node, precision=precision, confidence=level, max_circuits=None)
    energy = true_energy(problem, state)
    results = [estimator() for _ in range(runs)]
    return np.array([abs(result.value - energy) / result.error_bound for result in results])


def errors_of_ratios(case, level, runs):
    """Return each error in units of its bound. The truth is the method's value at endless shots."""
    angle, chance, shots, options = MITIGATED[case]
    options, rng = dict(options), np.random.default_rng(0)
    trials = options.pop("trials", None)
    device = Noisy(4, depolarising(chance), rates=trials and RATES)

    def prepare(angle):
        qml.BasisState(np.array([1, 1, 0, 0]), range(4))
        qml.DoubleExcitation(angle, range(4))

    ansatz = Ansatz(hydrogen().operator(), prepare, angle, 4)

    def measured(shots, trials, **options):
        calibration = trials and replace(known_calibration(RATES, trials, rng), device=name)
        node = ansatz.qnode(shots, device)
        return sg.estimate(node, mitigation="twin", calibration=calibration, **options)(angle)

    name = sg.calibrate(device, shots=100).device
    with warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning):
        limit = measured(10**11, trials and 10**11, symmetry=options.get("symmetry"))
        results = [measured(shots, trials, confidence=level, **options) for _ in range(runs)]
    # A run that declines to correct is about the unmitigated energy.
    truths = [limit.unmitigated if r.value == r.unmitigated else limit.value for r in results]
    return np.array(
        [abs(r.value - t) / r.error_bound for r, t in zip(results, truths, strict=True)]
    )


def errors_of_extrapolations(case, level, runs):
    """Return each error in units of its bound. The truth is the mean under that run's weights.

    The noise here shrinks every term alike, so that mean has a closed form.
    """
    chance, shots, options = EXTRAPOLATED[case]
    options, rng, angle = dict(options), np.random.default_rng(0), 0.6
    trials = options.pop("trials", None)
    device = Noisy(2, depolarising(chance), rates=trials and RATES[:2])

    def prepare(angle):
        qml.RY(angle, 0), qml.CNOT([0, 1])

    node = Ansatz(qml.Z(0) + 0.5 * qml.X(0) @ qml.X(1), prepare, angle, 2).qnode(shots, device)
    noiseless, kept = np.cos(angle) + 0.5 * np.sin(angle), 1 - chance * 16 / 15
    record, rounds, ratios = Extrapolation.record, [], []

    def watched(measurement, ran, shots=1):
        if not measurement.foreseen():  # or else this is a pilot
            weighted = measurement.weights.experiments
            mean = sum(e.scale * kept ** split_scale(e.operations)[1] for e in weighted)
            rounds.append((measurement, noiseless * mean))
        record(measurement, ran, shots)

    name = sg.calibrate(device, shots=100).device
    with (
        mock.patch.object(Extrapolation, "record", watched),
        warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning),
    ):
        for _ in range(runs):
            rounds.clear()
            calibration = trials and replace(known_calibration(RATES[:2], trials, rng), device=name)
            result = sg.estimate(
                node,
                mitigation="extrapolation",
                confidence=level,
                calibration=calibration,
                **options,
            )(angle)
            truth = np.dot(rounds[0][0].round_weights(0), [mean for _, mean in rounds])
            ratios.append(abs(result.value - truth) / result.error_bound)
    return np.array(ratios)


def holds(ratios, level):
    """Tell whether the misses are within sampling error of δ: a one-sided test at 0.1%."""
    misses = int(np.sum(np.asarray(ratios) > 1))
    return stats.binomtest(misses, len(ratios), 1 - level, alternative="greater").pvalue > 1e-3


def fixed_budget(bench, case, level):
    return [ratios.tolist() for ratios in errors_over_bounds(case, level, bench.size(2000, 30))]


def stopped(bench, case, level):
    return [errors_when_stopped(case, level, bench.size(2000, 10)).tolist()]


def gradient(bench, case, level):
    return [errors_of_gradients(case, level, bench.size(1000, 5)).tolist()]


def mitigated(bench, case, level):
    return [errors_of_ratios(case, level, bench.size(200, 3)).tolist()]


def extrapolated(bench, case, level):
    return [errors_of_extrapolations(case, level, bench.size(200, 3)).tolist()]


def _rate(ratios, level):
    return f"{100 * np.mean(np.greater(ratios, 1)):.2f}" + (
        "" if holds(ratios, level) else " FAILS"
    )


def report(bench):
    header = ["case", *(f"{level:.0%}" for level in LEVELS), f"95%, times {SHRINK}"]
    for measure, cases, title in (
        (fixed_budget, CASES, "Misses in percent, of the bound before the shots / after them"),
        (stopped, STOPPED, "Misses in percent, when rounds stop at a precision"),
        (gradient, GRADIENTS, "Misses in percent, of a gradient whose gates share circuits"),
        (mitigated, MITIGATED, "Misses in percent, of an energy that the twin corrects"),
        (extrapolated, EXTRAPOLATED, "Misses in percent, of an extrapolated energy"),
    ):
        results, rows = bench.map(measure, [(c, level) for c in cases for level in LEVELS]), []
        for case in cases:
            cells = [" / ".join(_rate(r, level) for r in results[case, level]) for level in LEVELS]
            rows.append([case, *cells, _rate(np.divide(results[case, 0.95][-1], SHRINK), 0.95)])
        yield table(title, header, rows)
