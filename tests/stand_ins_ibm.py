"""A backend with fractional gates. IBM's twirling is modelled in benchmarks/twirling.py."""

import copy
import json
from pathlib import Path
from types import SimpleNamespace
from unittest import mock


class JobAccepted(Exception):
    """The client's checks have passed, and it would now contact the service."""


def fractional_torino():
    """Return the client's own backend class with rzz and rx, on a service that takes no job."""
    from qiskit_ibm_runtime import IBMBackend, fake_provider
    from qiskit_ibm_runtime.utils.backend_decoder import configuration_from_server_data

    stored = Path(fake_provider.__file__).parent / "backends" / "torino"
    configuration = json.loads((stored / "conf_torino.json").read_bytes())
    properties = json.loads((stored / "props_torino.json").read_bytes())
    gates = {gate["name"]: gate for gate in configuration["gates"]}
    for name, model in {"rzz": "cz", "rx": "sx"}.items():
        configuration["gates"].append(gates[model] | {"name": name, "parameters": ["theta"]})
        for field in ("basis_gates", "supported_instructions"):
            configuration[field].append(name)
    backend = IBMBackend(
        configuration_from_server_data(configuration, use_fractional_gates=True),
        SimpleNamespace(_run=mock.Mock(side_effect=JobAccepted)),
        SimpleNamespace(backend_properties=lambda *_, **__: copy.deepcopy(properties)),
    )
    backend.options.use_fractional_gates = True
    return backend
