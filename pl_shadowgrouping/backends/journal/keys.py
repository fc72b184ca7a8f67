"""The keys under which circuits are kept. Stored files depend on them, so they must not change."""

from collections.abc import Sequence

import numpy as np

from ...circuits.energy import Experiment
from ...readout.circuits import Circuit
from ..fingerprints import fingerprint, joint_fingerprint, stable_repr, state_fingerprints
from ..provider import Item, Provider


def device_key(provider: Provider, qubits: Sequence[int] | None, conditions: str) -> bytes:
    """Tell devices apart by name, wires, a calibration's qubits and what else decides errors."""
    stated = [conditions] if conditions else []
    return fingerprint(provider.name, provider.device.wires, qubits, *stated)


def item_keys(device: bytes, items: Sequence[Item]) -> list[str]:
    """Tie each item to its gates, parameters, readout, shots and device."""
    states = {id(item.operations): item.operations for item in items}
    known = dict(zip(states, state_fingerprints(device, states.values()), strict=True))
    return [item_key(known[id(item.operations)], item) for item in items]


def item_key(state: bytes, item: Item) -> str:
    if not isinstance(item, Circuit):
        return joint_fingerprint(state, item).hex()
    readout = (item.wires, item.setting.label, item.setting.gates, item.shots)
    return joint_fingerprint(state, stable_repr(readout)).hex()


def experiment_keys(device: bytes, experiments: Sequence[Experiment]) -> list[str]:
    """Return one key for all circuits of each experiment, which a simulator draws together."""
    states = state_fingerprints(device, [experiment.operations for experiment in experiments])
    return [
        fingerprint(
            state,
            stable_repr((e.wires, [(s.label, s.gates) for s in e.estimator.settings])),
            e.estimator.shots.astype(np.int64),
        ).hex()
        for e, state in zip(experiments, states, strict=True)
    ]
