"""Jobs that release 1.2.0 left running, or half done, are finished and not paid for again."""

import json
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import pl_shadowgrouping as sg
from benchmarks.twirling import TwirlingService

from ..stand_ins import BraketService, ionq_service
from .provider_calls import MODES, calibration_on_ibm, on_braket, on_ibm, on_ionq

pytestmark = [pytest.mark.plugins, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
DATA = Path(__file__).parents[1] / "data" / "checkpoint_v2_providers"
SERVICES = json.loads((DATA / "services.json").read_text("utf-8"))


def stored(name, folder):
    return Path(shutil.copy(DATA / f"{name}.jsonl", folder))


def test_a_twirled_job_is_read_by_the_services_own_rule(tmp_path):
    from qiskit.primitives import BitArray, DataBin, SamplerPubResult
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    outcomes = np.array(list(SERVICES["ibm"]), np.uint8)
    bits = BitArray(outcomes.reshape(1, -1, 1), 2)
    job = SimpleNamespace(result=lambda: [SamplerPubResult(DataBin(c=bits, shape=(1,)))])
    chip = FakeManilaV2()
    chip.service = SimpleNamespace(job={"job0": job}.get)
    with TwirlingService().serving() as service:
        result = on_ibm(chip, stored("ibm", tmp_path))()
    variants = np.array([2, 0, 0, -2])[outcomes].reshape(32, 64).mean(axis=1)
    assert (result.value, service.paid) == (pytest.approx(variants.mean()), 0)
    assert result.std_error == pytest.approx(variants.std(ddof=1) / np.sqrt(32), rel=1e-3)


def test_a_twirled_calibration_is_finished_with_a_warning(tmp_path):
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    chip = FakeManilaV2()
    with TwirlingService().serving() as service:
        with pytest.warns(sg.ShadowGroupingWarning, match=r"shared a few draws.*again"):
            assert calibration_on_ibm(chip, stored("ibm_calibration", tmp_path)).shots == 2001
        assert len(service.jobs) == 1
        with warnings.catch_warnings(action="error", category=sg.ShadowGroupingWarning):
            calibration_on_ibm(chip, tmp_path / "another")


@pytest.mark.parametrize("mode", MODES)
def test_running_tasks_on_braket(mode, tmp_path):
    service = BraketService()
    for request in SERVICES[mode]:
        service.create_quantum_task(**request)
    assert on_braket(service, mode, stored(f"braket_{mode}", tmp_path))().value == pytest.approx(7)
    assert sum(request["shots"] for request in service.requests) == 130


@pytest.mark.filterwarnings("ignore:With debiasing")
def test_a_debiased_call_on_ionq_keeps_its_small_circuits(tmp_path):
    from pl_shadowgrouping.backends import backend

    *_, last = SERVICES["ionq"]
    assert min(SERVICES["ionq"]) < 500
    path = stored("ionq", tmp_path)
    with ionq_service(mock.Mock(side_effect=KeyboardInterrupt)), pytest.raises(KeyboardInterrupt):
        on_ionq(path)()
    backend._journals.clear()
    energy = on_ionq(path)
    with ionq_service() as jobs:
        assert energy().value == pytest.approx(7)
        assert [job["shots"] for job in jobs] == [last]
        jobs.clear()
        assert energy().shots == 2000 and all(job["is_debiased"] for job in jobs)
