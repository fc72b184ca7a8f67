"""The pipeline of one call: other transforms first, kept within the budget, and ours after them."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, Shots
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, Transform
from pennylane.typing import PostprocessingFn, Result, ResultBatch

from ..backends.transformed import DeviceTransforms, name_of
from ..estimation.observables import is_energy
from ..support import private
from ..support.change_of_basis import tape_with_ordered_ends
from . import measurement
from .differentiation import guarded
from .results import first, pack_result, unpack_result, with_measurements

# These discard the measurements, so there is no energy to plan for.
WITHOUT_ENERGY = ("metric_tensor", "adjoint_metric_tensor", "quantum_fisher")
# These may follow us, since `plan=`, `reference=` and `symmetry=` name the wires from before them.
_RENAMING = (private.MAP_WIRES, "map_wires", "transpile")
_CUTTING = ("cut_circuit", "cut_circuit_mc")

_Item: TypeAlias = Operator | MeasurementProcess


class NamedTransform(Transform):
    """A transform that is copied by the name under which its module holds it."""

    def __reduce__(self) -> str:
        return self.__name__


shadow_grouping = NamedTransform(measurement.shadow_grouping)
shadow_grouping.__module__ = __name__


def is_ours(transform: BoundTransform) -> bool:
    return transform.tape_transform is shadow_grouping.tape_transform


def final_of(
    pipeline: Iterable[BoundTransform],
) -> tuple[list[BoundTransform], BoundTransform | None]:
    """Split off a final transform, such as a gradient's, along with its own expansion."""
    transforms = list(pipeline)
    if not transforms or not transforms[-1].is_final_transform:
        return transforms, None
    final = transforms.pop()
    if transforms and transforms[-1] == final.expand_transform:
        transforms.pop()
    return transforms, final


def arranged(
    pipeline: Iterable[BoundTransform], attached: DeviceTransforms, stage: list[BoundTransform]
) -> list[BoundTransform]:
    """Return the transforms to run, with those `attached` to the device and our first `stage`."""
    transforms, final = final_of(pipeline)
    for name in set(map(name_of, transforms)) & set(_CUTTING):
        raise qml.exceptions.TransformError(
            f"shadow_grouping cannot be combined with {name}, which measures the fragments in "
            "bases of its own. Use one of the two."
        )
    place = next(
        (k for k, transform in enumerate(transforms) if is_ours(transform)), len(transforms)
    )
    before, after = transforms[:place], [*transforms[place + 1 :], *attached.ahead]
    renaming = list(itertools.takewhile(lambda t: name_of(t) in _RENAMING, reversed(after)))[::-1]
    before += after[: len(after) - len(renaming)]
    steps = [BoundTransform(_within_budget, (before,))] if before else []
    if noise := [transform for transform in attached.below if name_of(transform) == "add_noise"]:
        steps.append(BoundTransform(_by_readout_noise, (noise,)))
    steps += [*stage[:1], *renaming, *stage[1:]]
    if final is not None:
        safe = BoundTransform(guarded(private.unbound(final)), final.args, final.kwargs)
        steps += filter(None, [safe.expand_transform, safe])
    return steps


class _EnergyLineage:
    """One energy, from which tapes descend."""

    shots: Shots | None = None  # of the tape that was first split by its observables

    def of(self, child: QuantumScript, parent: QuantumScript, transform: str) -> "_EnergyLineage":
        """A tape with its parent's measurements is an energy of its own, as in extrapolation."""
        if transform == "snapshots" or _same(child.measurements, parent.measurements):
            return _EnergyLineage()
        self.shots = self.shots or parent.shots
        return self


@qml.transform
def _within_budget(
    tape: QuantumScript, transforms: list[BoundTransform]
) -> tuple[list[QuantumScript], PostprocessingFn]:
    """Apply the transforms. Where they split the observables of one energy, keep to one budget."""
    tapes, origins, finishers = [tape], [_EnergyLineage()], []
    for transform in transforms:
        made = [qml.CompilePipeline([transform])([tape_with_ordered_ends(t)]) for t in tapes]
        origins = [
            origin.of(child, parent, name_of(transform)) if len(batch) > 1 else origin
            for parent, origin, (batch, _) in zip(tapes, origins, made, strict=True)
            for child in batch
        ]
        tapes = [child for batch, _ in made for child in batch]
        finishers.append(made)
    joined, separate = _rejoined(tapes, origins)

    def finish(results: ResultBatch) -> Result:
        results = separate(results)
        for made in reversed(finishers):
            pending = iter(results)
            results = [own(tuple(itertools.islice(pending, len(batch))))[0] for batch, own in made]
        return results[0]

    return joined, finish


@qml.transform
def _by_readout_noise(
    tape: QuantumScript, noise: list[BoundTransform]
) -> tuple[list[QuantumScript], PostprocessingFn]:
    """Split the expectation values that the device will give different noise, within one budget."""
    energies = list(filter(is_energy, tape.measurements))
    if len(energies) < 2:
        return [tape], first
    probes, _ = qml.CompilePipeline(noise)([QuantumScript([], energies)])
    labels = {id(m): label for label, probe in enumerate(probes) for m in probe.measurements}
    owners = [labels.get(id(m), len(probes)) for m in tape.measurements]
    if len(probes) < 2:
        return [tape], first
    tapes = [
        with_measurements(
            tape,
            [m for m, owner in zip(tape.measurements, owners, strict=True) if owner == label],
            shots=_share(tape.shots, label, len(probes)) if label < len(probes) else tape.shots,
        )
        for label in range(max(owners) + 1)
    ]

    def finish(results: ResultBatch) -> Result:
        copies = zip(*map(unpack_result, tapes, results), strict=True)
        pending = [list(map(iter, copy)) for copy in copies]
        return pack_result(tape, [[next(own[owner]) for owner in owners] for own in pending])

    return tapes, finish


def _same(left: Sequence[_Item], right: Sequence[_Item]) -> bool:
    def equal(a: _Item, b: _Item) -> bool:
        try:
            return a is b or qml.equal(a, b, rtol=0, atol=0)
        except (TypeError, NotImplementedError):  # traced values cannot be compared
            return False

    return len(left) == len(right) and all(map(equal, left, right))


def _rejoined(
    tapes: list[QuantumScript], origins: list[_EnergyLineage]
) -> tuple[list[QuantumScript], PostprocessingFn]:
    """Join each energy's tapes of the same circuit, and let different circuits share its shots."""
    circuits: dict[_EnergyLineage, list[list[int]]] = defaultdict(list)
    for index, (tape, origin) in enumerate(zip(tapes, origins, strict=True)):
        ours = tape.shots and origin.shots and any(map(is_energy, tape.measurements))
        groups = circuits[origin if ours else _EnergyLineage()]
        same = next((g for g in groups if _same(tapes[g[0]].operations, tape.operations)), None)
        if same is None:
            groups.append([index])
        else:
            same.append(index)
    joined, members = [], []
    for origin, groups in circuits.items():
        for place, group in enumerate(groups):
            leader = tapes[group[0]]
            if len(group) > 1 or len(groups) > 1:
                measurements = [m for index in group for m in tapes[index].measurements]
                leader = with_measurements(
                    leader, measurements, shots=_share(origin.shots, place, len(groups))
                )
            joined.append(leader)
            members.append(group)

    def separate(results: ResultBatch) -> list[Result]:
        own = {}
        for tape, group, result in zip(joined, members, results, strict=True):
            # Real tuples, which some transforms insist on and autograd's boxes are not.
            copies = [iter(values) for values in unpack_result(tape, result)]
            for index in group:
                size = len(tapes[index].measurements)
                values = [list(itertools.islice(copy, size)) for copy in copies]
                own[index] = pack_result(tapes[index], values)
        return [own[index] for index in range(len(tapes))]

    return joined, separate


def _share(shots: Shots, place: int, circuits: int) -> list[int]:
    if min(shots) < circuits:
        raise ValueError(
            f"shots={min(shots)} cannot be shared by the {circuits} circuits into which other "
            "transforms split the measurement. Raise it."
        )
    shares = ((np.array(list(shots)) + place) // circuits).tolist()
    return shares if shots.has_partitioned_shots else shares[0]
