import os
from pathlib import Path

import pennylane as qml
import pytest
from hypothesis import settings

# Braket would otherwise look for cloud credentials when it loads.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["MPLBACKEND"] = "Agg"

# Lightning 0.45 reads this attribute, which PennyLane's development version has dropped.
if not hasattr(qml.PauliRot(0.0, "X", 0), "_hyperparameters"):
    qml.PauliRot._hyperparameters = qml.PauliRot.hyperparameters

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def published():
    """The folder of the paper's Hamiltonians, which is not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "hamiltonians"
    if not (folder / "exact.tsv").exists():
        pytest.skip("the published Hamiltonians are not in ../shared/hamiltonians")
    return folder


@pytest.fixture(params=[32, 64], scope="module")
def jax(request):
    """JAX in each precision."""
    import jax

    # The context manager would not reach the threads that run callbacks.
    jax.config.update("jax_enable_x64", request.param == 64)
    jax.clear_caches()
    yield jax
    jax.config.update("jax_enable_x64", False)
    jax.clear_caches()


@pytest.fixture
def restore_precision():
    """The VQE demo turns on JAX's double precision."""
    import jax

    yield
    jax.config.update("jax_enable_x64", False)
    jax.clear_caches()
