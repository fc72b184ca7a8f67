"""Measuring a form once, and summing up what came back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..backends import runner
from ..backends.simulator import without_jax_key
from ..backends.tasks import Task
from ..statistics.empirical_bounds import WeightedRuns, fixed_bound
from ..statistics.estimate import Estimate, cost, weighted_value
from ..statistics.linear import LinearEstimator
from ..statistics.run import Run, warn_if_lost
from .device import GroupingDevice
from .forms import Form


@dataclass(frozen=True)
class Sample:
    """One run for each source, and each output as a weighted sum of runs."""

    runs: Sequence[Run]
    outputs: Sequence[WeightedRuns]


class Sampler:
    """Runs the sources of a form on a QNode's device."""

    def __init__(self, qnode: qml.QNode, form: Form) -> None:
        self.form, self._simulate = form, qnode.device.simulate
        # One twin for all rounds, since a JAX key would repeat its shots in each.
        self._device = without_jax_key(qnode.device.inner)
        given = qnode.execute_kwargs
        mcm_config = qml.devices.MCMConfig(given["mcm_method"], given["postselect_mode"])
        config = qml.devices.ExecutionConfig(
            gradient_method=qml.gradients.param_shift,
            mcm_config=mcm_config,
            executor_backend=given["executor_backend"],
        )
        wrapper = GroupingDevice(self._device, self._simulate)
        self._config = wrapper.setup_execution_config(config, QuantumScript(shots=1))

    def measure(self, estimators: Sequence[LinearEstimator], split: Any) -> Sample:
        """Run one estimator for each source. `split` is what `Form.split` made of them."""
        tasks = [
            Task(source.operations, source.wires, estimator, raw=True)
            for source, estimator in zip(self.form.sources, estimators, strict=True)
        ]
        outcomes, _ = runner.run(self._device, self._config, self._simulate, tasks)
        runs = [Run(estimator, part) for estimator, part in zip(estimators, outcomes, strict=True)]
        for estimator, run in zip(estimators, runs, strict=True):
            warn_if_lost(estimator, run.estimator)
        made = dict(zip(enumerate(estimators), runs, strict=True))
        needed = {
            (index, estimator) for output in split for _, index, estimator in output
        } - made.keys()
        made |= {(index, estimator): Run(estimator, outcomes[index]) for index, estimator in needed}
        return Sample(
            runs, [[(w, made[k, estimator]) for w, k, estimator in output] for output in split]
        )


def summarise_form(
    form: Form,
    outputs: Sequence[WeightedRuns],
    bounds: Sequence[float],
    runs: Sequence[Run],
    confidence: float,
) -> Estimate:
    values, errors = np.transpose([weighted_value(output) for output in outputs])
    fields = [
        form.arrange(np.array(field, float)) for field in (form.offsets + values, errors, bounds)
    ]
    value, std_error, bound = (float(f) if isinstance(f, np.floating) else f for f in fields)
    largest = (
        max(runs, key=lambda run: run.estimator.shots.sum()) if len(form.sources) == 1 else None
    )
    return Estimate(value, std_error, bound, confidence, *cost(runs), largest)


def measure_once(sampler: Sampler, confidence: float) -> Estimate:
    form = sampler.form
    estimators = [source.planner.estimator(source.shots) for source in form.sources]
    sample = sampler.measure(estimators, form.split(estimators))
    bounds = [fixed_bound(output, 1 - confidence) for output in sample.outputs]
    return summarise_form(form, sample.outputs, bounds, sample.runs, confidence)
