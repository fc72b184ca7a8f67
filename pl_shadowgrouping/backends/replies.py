"""What becomes of a job whose result is missing, or arrives damaged."""

from collections.abc import Iterator
from contextlib import contextmanager

# What the providers' clients, and our own reading, raise on a reply that is cut short.
MALFORMED = (AttributeError, LookupError, TypeError, ValueError)
_unreadable: set[str] = set()  # the jobs whose latest reply was damaged


class JobFailedError(RuntimeError):
    """A job has ended, or is unknown to the service, so its missing results will never come."""


class UnreadableReplyError(RuntimeError):
    """A job has finished, but its result came damaged. The next call downloads it again."""


def result_is_gone(job: str, cause: object) -> JobFailedError:
    return JobFailedError(
        f"The service no longer has the result of {job} ({cause}). Call again to submit its "
        "circuits anew, which pays for them again."
    )


@contextmanager
def reading_reply(job: str) -> Iterator[None]:
    """Give a damaged reply one more download, since that is free, and then give its job up."""
    try:
        yield
    except MALFORMED as error:
        detail = " ".join(str(error).split())
        cause = (
            f"{job} has finished, but the service's reply is cut short or damaged "
            f"({type(error).__name__}: {detail:.120})."
        )
        if job in _unreadable:
            _unreadable.remove(job)
            raise JobFailedError(
                f"{cause} So was the reply before it, and the job is given up. Call again to "
                "submit its circuits anew, which pays for them again."
            ) from error
        _unreadable.add(job)
        raise UnreadableReplyError(
            f"{cause} Call again to download it anew, at no cost. If this process then gets a "
            "second damaged reply, that call gives the job up and pays for its circuits again."
        ) from error
    _unreadable.discard(job)
