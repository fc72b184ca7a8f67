"""The rivals of `minimize`. Each spends a budget on our estimator, and returns a point."""

import importlib.util
import itertools
from functools import cache

import numpy as np
import pennylane as qml
from scipy.optimize import minimize

import pl_shadowgrouping as sg

from .landscapes import MOLECULES, landscape

_PROBE_SHOTS = 5000


class Measured:
    """Energies and gradients from a decorated QNode, with so many shots for one energy."""

    def __init__(self, name, seed):
        self.problem, self.circuits = landscape(name), 0
        self._node = self.problem.qnode(seed=seed)
        self._options = {"symmetry": "auto"} if name in MOLECULES else {}
        self.gradient_cost = noise_of(name)[2]

    def estimate(self, estimator, params, shots):
        node = qml.set_shots(self._node, int(shots))
        result = estimator(node, **self._options)(qml.numpy.array(params))
        self.circuits += result.circuits
        return result

    def energy(self, params, shots):
        return float(self.estimate(sg.estimate, params, shots).value)

    def gradient(self, params, shots):
        return np.asarray(self.estimate(sg.estimate_gradient, params, shots).value)


@cache
def noise_of(name):
    """Return one shot's deviation for an energy and for each slope, and a gradient's cost.

    They are measured near a minimum, where they are smallest.
    """
    problem = landscape(name)
    point = problem.descend(problem.start(np.random.default_rng(0))).x
    options = {"symmetry": "auto"} if name in MOLECULES else {}
    energy, slopes = (
        estimator(problem.qnode(_PROBE_SHOTS), **options)(qml.numpy.array(point))
        for estimator in (sg.estimate, sg.estimate_gradient)
    )
    root = np.sqrt(_PROBE_SHOTS)
    return energy.std_error * root, np.asarray(slopes.std_error) * root, slopes.shots / _PROBE_SHOTS


class Modelled:
    """Exact values with Gaussian noise of our estimator's size, quick enough to search a grid."""

    circuits = None

    def __init__(self, name, seed):
        self.problem, self._rng = landscape(name), np.random.default_rng([seed, 1])
        self._deviation, self.deviations, self.gradient_cost = noise_of(name)

    def energy(self, params, shots):
        return self.problem.energy(params) + self._rng.normal(0, self._deviation / np.sqrt(shots))

    def gradient(self, params, shots):
        return self.problem.gradient(params) + self._rng.normal(0, self.deviations / np.sqrt(shots))


class TooFewShotsError(Exception):
    """This setting leaves an energy too few shots to measure all terms."""


def _each(meter, budget, energies):
    if budget / energies < meter.problem.fewest_shots:
        raise TooFewShotsError
    return int(budget / energies)


def adam(meter, params, budget, steps, size, memory):
    """The step size falls to 0 along a cosine."""
    shots = _each(meter, budget, steps * meter.gradient_cost)
    mean = square = 0
    for step in range(1, steps + 1):
        slopes = meter.gradient(params, shots)
        mean, square = memory * mean + (1 - memory) * slopes, 0.99 * square + 0.01 * slopes**2
        push = mean / (1 - memory**step) / (np.sqrt(square / (1 - 0.99**step)) + 1e-8)
        params = params - size * (1 + np.cos(np.pi * (step - 1) / steps)) / 2 * push
    return params


def spsa(meter, params, budget, steps, size, width):
    """With Spall's exponents, and `size` as the gain of the first step."""
    shots, rng = _each(meter, budget, 2 * steps), np.random.default_rng(0)
    for step in range(steps):
        offset = rng.choice([-1, 1], len(params)) * width / (step + 1) ** 0.101
        rise = meter.energy(params + offset, shots) - meter.energy(params - offset, shots)
        params = params - size * rise / (2 * offset) / (1 + 10 * step / steps) ** 0.602
    return params


def cobyla(meter, params, budget, energies, radius):
    shots = _each(meter, budget, energies)
    options = {"maxiter": max(energies, len(params) + 2), "rhobeg": radius, "tol": 1e-3}
    return minimize(meter.energy, params, (shots,), "COBYLA", options=options).x


def rotosolve(meter, params, budget, sweeps):
    lowest, counts = meter.problem.frequencies
    shots = _each(meter, budget, sweeps * (2 * counts + 1).sum())

    def lowest_point(wave, **_):
        """As PennyLane's search on a grid, but by a Fourier transform, which is far quicker."""
        samples = [wave(x) for x in np.linspace(0, 2 * np.pi, 2 * counts.max() + 1, endpoint=False)]
        dense = np.fft.irfft(np.fft.rfft(samples, norm="forward"), 4096, norm="forward")
        return (2 * np.pi * dense.argmin() / 4096 + np.pi) % (2 * np.pi) - np.pi, dense.min()

    optimizer, phases = qml.RotosolveOptimizer(lowest_point), qml.numpy.array(params * lowest)
    known = {"phases": {(k,): int(count) for k, count in enumerate(counts)}}

    def energy(phases):
        return meter.energy(np.asarray(phases) / lowest, shots)

    for _ in range(sweeps):
        phases = optimizer.step(energy, phases, nums_frequency=known)
    return np.asarray(phases) / lowest


def excitation_solve(meter, params, budget, sweeps):
    from excitationsolve import ExcitationSolveScipy

    lowest, counts = meter.problem.frequencies
    pairs = -(-counts // 2)  # it takes frequencies in twos, as an excitation has them
    shots = _each(meter, budget, 1 + sweeps * 4 * pairs.sum())
    found = ExcitationSolveScipy(sweeps, tol=0).minimize(
        lambda phases: meter.energy(phases / lowest, shots), params * lowest, parameter_occ=pairs
    )
    return found.x / lowest


def shot_adaptive(meter, params, budget, least, size):
    """It gives each slope its own shots, which only the model can follow."""

    class OnModel(qml.ShotAdaptiveOptimizer):
        def compute_grad(self, _, args, kwargs):
            return [meter.gradient(np.asarray(args[0]), self.s[0])], [meter.deviations**2]

    norm = np.abs(meter.problem.hamiltonian.terms()[0]).sum()
    optimizer, params = OnModel(least, stepsize=size / norm), qml.numpy.array(params)
    optimizer.lipschitz = norm
    for _ in range(2000):
        budget -= meter.gradient_cost * (np.mean(optimizer.s[0]) if optimizer.s else least)
        if budget < 0:
            break
        params = optimizer.step(None, params)
    return np.asarray(params)


def _grid(*axes):
    return list(itertools.product(*axes))


_SWEEPS = _grid((1, 2, 4, 8, 16, 32))
RIVALS = {
    "Adam": (adam, _grid((10, 20, 40, 80, 160), (0.01, 0.03, 0.1, 0.3), (0.5, 0.9))),
    "SPSA": (spsa, _grid((30, 100, 300, 1000), (0.003, 0.01, 0.03, 0.1, 0.3), (0.1, 0.3))),
    "COBYLA": (cobyla, _grid((30, 100, 300), (0.1, 0.3, 1.0))),
    "Rotosolve": (rotosolve, _SWEEPS),
    "ShotAdaptiveOptimizer": (shot_adaptive, _grid((10, 100), (0.3, 1.0, 1.8))),
}
if importlib.util.find_spec("excitationsolve"):
    RIVALS["excitationsolve"] = (excitation_solve, _SWEEPS)
