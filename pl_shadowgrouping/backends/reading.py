"""From what a device returned to a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..circuits import gates
from ..circuits.energy import Experiment
from ..readout.outcomes import Outcomes
from ..statistics.leakage import warn_if_leaking
from ..statistics.run import Run, warn_if_lost
from ..support.checks import warn


def read_run(experiment: Experiment, results: list[Any]) -> Run:
    """Turn one result for each setting into a run, and say what is amiss with them."""
    estimator, qubits = experiment.estimator, len(experiment.wires)
    calibration = estimator.incidence.calibration
    if results and isinstance(results[0], tuple):  # with the physical qubit behind each bit
        results, physical = map(list, zip(*results, strict=True))
        if calibration is not None:
            places = [[calibration.qubits.index(qubit) for qubit in row] for row in physical]
            estimator = estimator.corrected(calibration, np.array(places))
    if results and not isinstance(results[0], Mapping):
        parts = (Outcomes.from_samples(np.reshape(bits, (-1, qubits))) for bits in results)
        outcomes = Outcomes.join(part.of_setting(index) for index, part in enumerate(parts))
    else:
        outcomes = Outcomes.from_counts(results, estimator.settings, qubits)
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


def term_estimates(run: Run) -> Any:
    """Return NaN, as PennyLane does, if postselection kept nothing."""
    shots = run.estimator.shots
    nothing_came_back = len(shots) and not shots.any()
    return run.term_estimates + (np.nan if nothing_came_back else 0)
