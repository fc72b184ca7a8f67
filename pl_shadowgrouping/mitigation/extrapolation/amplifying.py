"""An experiment with its noise amplified, in the way that suits where the noise comes from.

- A simulator's gates are perfect, so only the circuit's channels are repeated.
- A noise model on the device adds noise to the gates that it meets, so they are folded before it.
- Any other device gets a `NoiseScale`, and its provider amplifies what really runs.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.transforms.core import BoundTransform
from pennylane.typing import PostprocessingFn

from ...backends.backend import Backend
from ...backends.folding import cancelled_gate
from ...backends.provider import Provider
from ...backends.transformed import (
    add_readout_noise,
    ahead_on,
    gates_on_device,
    models_noise,
    name_of,
    own_pipeline,
)
from ...circuits.amplification import fold_each, inverse, with_channels_repeated, with_scale
from ...circuits.energy import Energy, Experiment
from .tuning import PILOT_SCALES


def amplified(experiment: Experiment, scale: int, backend: Backend) -> Experiment:
    energy, is_simulator = experiment.energy, backend.provider.is_free
    if (place := _first_noise(energy.transforms, is_simulator)) is not None:
        transforms = _with_folds(energy.transforms, place, scale)
        return replace(experiment, energy=replace(energy, transforms=transforms))
    amplify = with_channels_repeated if is_simulator else with_scale
    return replace(experiment, operations=amplify(experiment.operations, scale))


def amplifies_all_noise(backend: Backend) -> bool:
    """Tell whether the only noise is that of the circuit's channels, which is surely amplified."""
    transforms = (*ahead_on(backend.device), *backend.execution.transforms)
    return backend.provider.is_free and _first_noise(transforms, True) is None


def why_not_amplify(backend: Backend, energy: Energy) -> str | None:
    """Give the reason and the remedy, if this energy's noise cannot be amplified as it should."""
    if reason := backend.provider.why_not_amplify():
        return reason
    ahead = ahead_on(backend.device) if energy.planner.options.calibration else ()
    if ahead and energy.wires and add_readout_noise(ahead, energy.wires):
        return (
            f"The device's {name_of(ahead[-1])} follows its noise model, whose readout errors so "
            "become channels of the circuit. They would be both extrapolated and corrected by "
            "calibration=. Leave calibration= out, or apply the noise model to the device last."
        )
    return None


def loses_folds(backend: Backend, energy: Energy) -> bool:
    """Tell whether the device's own preprocessing would have the folded circuits refused."""
    provider = backend.provider
    if provider.is_free or type(provider) is not Provider:  # the others fold after compiling
        return False
    if _first_noise(energy.transforms, False) is not None:
        return False
    pipeline = own_pipeline(provider.device, provider.device.setup_execution_config())
    return cancelled_gate(gates_on_device(energy), PILOT_SCALES[1], pipeline) is not None


def _first_noise(transforms: Sequence[BoundTransform], is_simulator: bool) -> int | None:
    """Return the place of the noise model. On a simulator, the user's own transform may be one."""
    places = [k for k, transform in enumerate(transforms) if models_noise(transform)]
    if is_simulator and not places:
        modules = (transform.tape_transform.__module__ for transform in transforms)
        places = [k for k, module in enumerate(modules) if not module.startswith("pennylane.")]
    return min(places, default=None)


def _with_folds(
    transforms: Sequence[BoundTransform], place: int, scale: int
) -> tuple[BoundTransform, ...]:
    """Fold after all that compiles the circuit, so that no fold is cancelled."""
    if scale == 1:
        return tuple(transforms)
    end = place
    while end < len(transforms) and models_noise(transforms[end]):
        end += 1
    before, models, after = transforms[:place], transforms[place:end], transforms[end:]
    if not models:  # a transform that we do not know must see the true gates
        return (*before, _on_gates(lambda gates: fold_each(gates, scale)), *after)
    stand_ins = _StandIns()
    fold = _on_gates(lambda gates: fold_each(list(_as_modelled(gates)), scale, stand_ins.make))
    return (*before, fold, *models, _on_gates(stand_ins.inverted), *after)


class _StandIns:
    """Copies of gates, which hold the places of their inverses while a noise model looks on.

    So an inverse gets the gate's own noise, also where the model goes by its class or its angle.
    """

    def __init__(self) -> None:
        self._made: dict[int, Operator] = {}

    def make(self, gate: Operator) -> Operator:
        stand_in = copy.copy(gate)
        self._made[id(stand_in)] = stand_in
        return stand_in

    def inverted(self, gates: Sequence[Operator]) -> list[Operator]:
        present = set(map(id, gates))
        for lost in (gate for key, gate in self._made.items() if key not in present):
            raise ValueError(
                f"mitigation cannot fold {lost.name} on wires {list(lost.wires)}, which the "
                "device's noise model rewrites. Decompose it in the circuit."
            )
        made, self._made = self._made, {}
        return [inverse(gate) if id(gate) in made else gate for gate in gates]


def _as_modelled(gates: Sequence[Operator]) -> Iterator[Operator]:
    """Take apart what PennyLane's noise transforms would: templates and adjoints."""
    for gate in gates:
        is_opened = hasattr(qml.templates, gate.name) or isinstance(gate, qml.ops.Adjoint)
        if is_opened and gate.has_decomposition:
            yield from _as_modelled(gate.decomposition())
        else:
            yield gate


def _on_gates(change: Callable[[Sequence[Operator]], list[Operator]]) -> BoundTransform:
    @qml.transform
    def amplify_noise(tape: QuantumScript) -> tuple[QuantumScriptBatch, PostprocessingFn]:
        return [tape.copy(operations=change(tape.operations))], lambda results: results[0]

    return BoundTransform(amplify_noise)
