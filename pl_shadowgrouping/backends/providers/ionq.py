"""IonQ, whose service returns probabilities. The plugin samples them again, or rounds them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...readout.circuits import Circuit
from ...support.checks import warn
from ..general import PreparedItem, Provider

_WHOLE = 0.02  # shots; the service sends few digits


class IonQProvider(Provider):
    shares_jobs = True

    @property
    def name(self) -> str:
        noise = self.device.noise_model
        return f"ionq ({self.device.target}{f', {noise}' * bool(noise)})"

    @property
    def conditions(self) -> str:
        options = {name: getattr(self.device, name) for name in ("error_mitigation", "sharpen")}
        return ", ".join(f"{name}={value}" for name, value in options.items() if value)

    def submit(self, tapes: tuple[Any, ...], config: Any) -> Sequence[Any]:
        plugin = self.device.target_device
        seed = plugin.noise_seed
        try:
            plugin.noise_seed = seed and self.fresh_seed(seed, tapes)
            return super().submit(tapes, config)
        finally:
            plugin.noise_seed = seed

    def execute(self, job: Sequence[PreparedItem], config: Any) -> Iterator[tuple[int, Any]]:
        # The ideal simulator's probabilities are exact, so the plugin's samples are real shots.
        exact = self.device.target == "simulator" and self.device.noise_model in (None, "ideal")
        if self.device.sharpen and not exact:  # whose votes may well look like whole shots
            warn(
                "With sharpen=True, IonQ replaces shots by plurality votes. That biases the "
                "energy, and std_error and error_bound do not hold. Pass sharpen=False."
            )
        results = list(super().execute(job, config))
        if exact or not isinstance(job[0].item, Circuit):
            yield from results
            return
        estimated = False
        for place, (ready, histogram) in enumerate(zip(job, self.device.histograms, strict=True)):
            counts, whole = self._counts(ready.item, histogram)
            estimated |= not whole
            yield place, counts
        if estimated and not self.device.sharpen:
            warn(
                "IonQ returned probabilities that are not plain counts of shots, as it does with "
                "error_mitigation. They are rounded without bias, but std_error and error_bound "
                "assume real shots and do not hold."
            )

    def _counts(self, circuit: Any, histogram: dict[str, float]) -> tuple[dict[str, int], bool]:
        """Recover the shots behind a histogram, and tell whether it was made of whole ones."""
        shots = circuit.shots * np.divide(list(histogram.values()), sum(histogram.values()))
        whole = bool(np.abs(shots - shots.round()).max() <= _WHOLE)
        # From a random offset, a rare outcome gets a shot as often as it should.
        offset = 0.5 if whole else np.random.default_rng(self.fresh_seed(0, [histogram])).random()
        ends = np.minimum(
            np.floor(np.cumsum(shots.round() if whole else shots) + offset), circuit.shots
        )
        bits, counts = [self.device.wires.index(wire) for wire in circuit.wires], dict[str, int]()
        for state, count in zip(
            histogram, np.diff(ends, prepend=0).astype(int).tolist(), strict=True
        ):
            key = "".join(str(int(state) >> bit & 1) for bit in bits)
            counts[key] = counts.get(key, 0) + count
        return counts, whole


PROVIDER = IonQProvider
