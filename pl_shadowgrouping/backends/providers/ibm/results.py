"""Fetching a job of the Sampler, and reading its counts, qubits and variants."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

import numpy as np
from pennylane.typing import Result
from qiskit.primitives import PrimitiveResult, SamplerPubResult
from qiskit_ibm_runtime import QiskitRuntimeService, RuntimeJobV2, exceptions
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider.local_runtime_job import LocalRuntimeJob

from ....readout.outcomes import PackedCounts
from ...jobs import Receipt
from ...replies import JobFailedError, reading_reply, result_is_gone
from .twirling import Twirling

_ENDED = (
    exceptions.RuntimeJobFailureError,
    exceptions.RuntimeJobMaxTimeoutError,
    exceptions.RuntimeJobNotFound,
    exceptions.RuntimeInvalidStateError,
)
_GONE = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE)


def job_of(receipt: Receipt, service: QiskitRuntimeService | None) -> RuntimeJobV2:
    if receipt.handle is not None:
        return receipt.handle
    if service is None or not hasattr(service, "job"):
        raise JobFailedError(f"The job {receipt.id} ran in a process that has ended.")
    try:
        return service.job(receipt.id)
    except _ENDED as error:
        raise result_is_gone(f"the job {receipt.id}", error) from error


def by_place(job: RuntimeJobV2, receipt: Receipt, twirling: Twirling) -> dict[int, Result]:
    """Wait for the job, and return each circuit's result."""
    finished: dict[int, Result] = {}
    with reading_reply(f"The job {receipt.id}"):
        reply = _reply(job, receipt.id)
        if isinstance(reply, str | Mapping) or len(reply) != len(receipt.details):
            raise ValueError(f"it does not hold the job's {len(receipt.details)} results")
        for pub, result in zip(receipt.details, reply, strict=True):
            finished |= zip(pub["places"], _read(pub, result, twirling), strict=True)
    return finished


def _reply(job: RuntimeJobV2, name: str) -> PrimitiveResult:
    try:
        reply = job.result()
    except Exception as error:
        if isinstance(error, RequestsApiError) and error.status_code in _GONE:
            raise result_is_gone(f"the job {name}", error) from error
        # No connection can drop on the way to a simulator in this process.
        if isinstance(error, _ENDED) or isinstance(job, LocalRuntimeJob):
            raise JobFailedError(f"The job {name} failed: {error}") from error
        raise
    if reply is None:
        raise result_is_gone(f"the job {name}", "its reply is empty")
    return reply


def _read(pub: Mapping[str, Any], result: SamplerPubResult, twirling: Twirling) -> list[Result]:
    qubits = np.array(pub["qubits"])
    [register] = result.data.values()
    samples = register.array[..., ::-1]  # the first bit is the lowest of the last byte
    if register.num_bits != len(qubits) or not samples.size:
        raise ValueError(f"it has {register.num_shots} shots of {register.num_bits} bits")
    # A receipt of a checkpoint of version 2 does not say, and its job had the user's counts.
    by_service = twirling.size_by_service(samples.shape[1]) if twirling.is_on else None
    if (size := pub.get("shots_per_variant", by_service)) is None:
        return [(counts, qubits) for counts in PackedCounts.of_each(samples, len(qubits))]
    tables = (PackedCounts.by_variant(shots, len(qubits), size) for shots in samples)
    return [(counts, qubits, variants) for counts, variants in tables]
