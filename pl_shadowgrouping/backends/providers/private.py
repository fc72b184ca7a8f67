"""The one patch that several plugins need. A plugin's private names stand in its own folder."""

from collections.abc import Iterator
from contextlib import contextmanager

# For each device, the attributes that are set for the time of a job.
PATCHED = {"qiskit.aer": ("run_args",), "ionq.qpu": ("noise_seed", "error_mitigation")}


@contextmanager
def for_one_job(plugin: object, **settings: object) -> Iterator[None]:
    """Change settings of a legacy device, which takes none for a single job.

    A copy would not do, since the device keeps its last reply and its tracker's totals itself.
    """
    given = {name: getattr(plugin, name) for name in settings}
    try:
        for name, value in settings.items():
            setattr(plugin, name, value)
        yield
    finally:
        for name, value in given.items():
            setattr(plugin, name, value)
