"""From what a device returned to a run."""

from collections.abc import Mapping, Sequence

import numpy as np
from pennylane.typing import Result

from ..circuits import gates
from ..circuits.energy import Experiment
from ..readout.outcomes import Outcomes
from ..statistics.leakage import warn_if_leaking
from ..statistics.run import Run, warn_if_lost
from ..support.bits import Array
from ..support.checks import warn


def read_run(experiment: Experiment, results: Sequence[Result], twirled: bool = False) -> Run:
    """Turn one result for each setting into a run, and say what is amiss with them."""
    estimator, qubits = experiment.estimator, len(experiment.wires)
    calibration = estimator.incidence.calibration
    variants: list[Array] = []
    if results and isinstance(results[0], tuple):  # with the physical qubit behind each bit
        physical = [result[1] for result in results]
        variants = [table for result in results for table in result[2:]]
        results = [result[0] for result in results]
        if calibration is not None:
            places = [[calibration.qubits.index(qubit) for qubit in row] for row in physical]
            estimator = estimator.corrected(calibration, np.array(places))
    if results and not isinstance(results[0], Mapping):
        parts = (Outcomes.from_samples(np.reshape(bits, (-1, qubits))) for bits in results)
        outcomes = Outcomes.join(part.of_setting(index) for index, part in enumerate(parts))
    else:
        outcomes = Outcomes.from_counts(results, estimator.settings, qubits)
    if variants and len(variants) == len(results):
        outcomes = outcomes.with_variants(variants)
    elif twirled and results:
        warn(
            "Some circuits come from a checkpoint that did not record which of their twirled shots "
            "shared a variant. The value is right, but std_error and error_bound may be too small. "
            "The next call takes fresh shots, whose errors hold."
        )
    run = Run(estimator, outcomes)
    asked, returned = estimator.shots, run.estimator.shots
    if (asked != returned).any() and not gates.postselects(experiment.operations):
        warn(
            f"The device returned other numbers of shots than were asked for: {returned.sum()} for "
            f"{asked.sum()} in all. Those are used. If the outcome of a shot decides whether it "
            "comes back, the energy is biased and its errors do not hold."
        )
    if returned.any():
        warn_if_lost(estimator, run.estimator)
    warn_if_leaking(estimator, run.leaks)
    return run


def term_estimates(run: Run) -> Array:
    """Return NaN, as PennyLane does, if postselection kept nothing."""
    shots = run.estimator.shots
    nothing_came_back = len(shots) and not shots.any()
    return run.term_estimates + (np.nan if nothing_came_back else 0)
