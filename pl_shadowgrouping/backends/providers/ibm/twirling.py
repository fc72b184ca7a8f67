"""IBM's twirling, which runs a circuit as random variants. The shots of a variant share its draw.

The reply lists the shots variant by variant, as the runtime's `TwirledSliceSpan` shows.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from qiskit.transpiler import Target

# The service's own choice: at most this many variants, of at least this many shots.
_DEFAULT_VARIANTS, _DEFAULT_SHOTS = 32, 64
# Ours is 4√N variants for N shots. The bound has a term in 1/variants, which then falls as the rest
# of it does, and stays near the bound that independent shots have before any is seen.
_VARIANTS_PER_ROOT = 4
_FRACTIONAL, _CLIFFORD_ENTANGLERS = {"rzz", "rx"}, {"cz", "cx", "ecr"}


@dataclass(frozen=True)
class Twirling:
    """The user's options. A count that is left to the service is None."""

    of_gates: bool
    of_measurements: bool
    variants: int | None
    shots_per_variant: int | None

    @classmethod
    def parse(cls, options: Mapping[str, object]) -> "Twirling":
        counts = (options.get(name) for name in ("num_randomizations", "shots_per_randomization"))
        variants, shots = (count if isinstance(count, int) else None for count in counts)
        gates, measurements = (bool(options.get(f"enable_{n}")) for n in ("gates", "measure"))
        return cls(gates, measurements, variants, shots)

    @property
    def is_on(self) -> bool:
        return self.of_gates or self.of_measurements

    @property
    def most_shots(self) -> float:
        """The service fails a job whose circuits have more."""
        if self.is_on and self.variants and self.shots_per_variant:
            return self.variants * self.shots_per_variant
        return math.inf

    def size_by_service(self, shots: int) -> int:
        """Return the shots of a variant, if the options are sent as the user gave them."""
        if self.shots_per_variant:
            return self.shots_per_variant
        if self.variants:
            return math.ceil(shots / self.variants)
        return max(_DEFAULT_SHOTS, math.ceil(shots / _DEFAULT_VARIANTS))

    def size(self, shots: int, most_variants: float = math.inf) -> int:
        """Return the shots of a variant that we ask for, if a job has room for so many variants."""
        if self.variants:
            return math.ceil(shots / self.variants)
        # The service runs a last variant in full and drops the surplus, so even sizes are better.
        if self.shots_per_variant:
            return math.ceil(shots / math.ceil(shots / self.shots_per_variant))
        wanted = math.ceil(math.sqrt(shots) / _VARIANTS_PER_ROOT)
        size = next((n for n in range(wanted, wanted // 2, -1) if shots % n == 0), wanted)
        fitting = math.ceil(shots / max(most_variants, 1))
        return min(max(size, fitting), self.size_by_service(shots))


def twirlable(target: Target) -> Target:
    """Return the target without its fractional gates, which the service cannot twirl."""
    names = set(target.operation_names)
    if "rzz" not in names or not names & _CLIFFORD_ENTANGLERS:
        return target
    timing = vars(target.timing_constraints())
    plain = Target(
        num_qubits=target.num_qubits,
        dt=target.dt,
        qubit_properties=target.qubit_properties,
        **timing,
    )
    for name in sorted(names - _FRACTIONAL):
        operation = target.operation_from_name(name)
        properties = None if isinstance(operation, type) else dict(target[name])
        plain.add_instruction(operation, properties, name)
    return plain
