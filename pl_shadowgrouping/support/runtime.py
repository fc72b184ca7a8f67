"""Progress bars and threads for long work."""

import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numba

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def progress_bar(description: str, items: Any = None, **options: Any) -> Any:
    """Return a tqdm bar that shows after a second, on a terminal or in a notebook only."""
    if isinstance(items, Sized) and len(items) < 2:
        return items  # making a bar costs more than some single items do
    if "ipykernel" in sys.modules:
        # Without ipywidgets the text bar serves as well, so the user needs no warning.
        with warnings.catch_warnings(action="ignore"):
            from tqdm.auto import tqdm

        options["disable"] = False
    else:
        from tqdm import tqdm

        options["disable"] = None
    return tqdm(items, desc=description, delay=1.0, leave=False, **options)


def threaded_map(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """Map in order on NUMBA_NUM_THREADS threads, running only a little ahead of the consumer.

    Numba's own thread pools are not safe under JAX's concurrent callbacks or after a fork.
    """
    threads = min(numba.config.NUMBA_NUM_THREADS, len(items))
    if threads <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[_Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
