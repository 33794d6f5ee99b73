"""Running one function over fixed shards of work: on threads, an executor or a Dask client.

Shards never depend on the number of workers, and results come back in order, so answers are
the same wherever they were computed.
"""

import copy
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from contextvars import copy_context
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from hasmm_ppl._arguments import check_count, require
from hasmm_ppl._interrupts import clean_interrupts, stopping_threads
from hasmm_ppl._progress import no_bars, tracked
from hasmm_ppl.errors import InputError

if TYPE_CHECKING:
    from hasmm_ppl.data.records import Records

Result = TypeVar("Result")

_MOST_EPISODES_PER_SHARD = 64
_FEWEST_SHARDS = 8


def count_workers(workers: int | None) -> int:
    """The number of threads. By default it is the number of cores in the process's CPU quota."""
    if workers is not None:
        return check_count("workers", workers)
    import joblib

    return int(joblib.cpu_count())


def split_records(
    records: "Records", most: int = _MOST_EPISODES_PER_SHARD, fewest: int = _FEWEST_SHARDS
) -> list[tuple[slice, "Records"]]:
    """Split into `fewest` or more shards of at most `most` episodes, each with its positions."""
    count = records.n_episodes
    size = int(np.clip(-(-count // fewest), 1, most))
    runs = [slice(first, min(first + size, count)) for first in range(0, max(count, 1), size)]
    return [(run, records.take(run)) for run in runs]


class Shards:
    """Items of work that remain on the workers between calls. Use it as a context manager.

    A Dask client receives each item once. The items live in its task graph rather than being
    scattered, so that the scheduler can restore those of a worker that dies.
    """

    def __init__(self, items: Sequence[Any], executor: Any = None, workers: int | None = None):
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(
                f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
            )
        self._executor = executor
        self._workers = None if workers is None else check_count("workers", workers)
        self._items = list(items)
        self._options: dict[str, Any] = {}
        if hasattr(executor, "scheduler_info"):
            self._options = {"pure": False}
            self._items = [executor.submit(_Opaque, _Opaque(item), pure=False) for item in items]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._items = []

    def __len__(self) -> int:
        return len(self._items)

    @clean_interrupts()
    def map(
        self, function: Callable[..., Result], *shared: Any, only: Sequence[int] | None = None
    ) -> list[Result]:
        """`function(item, *shared)` for every item, or for those at the positions `only`."""
        items = self._items if only is None else [self._items[k] for k in only]
        if self._executor is not None:
            return _gather(partial(self._executor.submit, **self._options), items, function, shared)
        with single_threaded_blas:
            if len(items) < 2 or (workers := count_workers(self._workers)) == 1:
                return [function(item, *shared) for item in tracked(items, "working")]
            # A pool that ends with the call leaves no threads to make a later fork unsafe.
            with ThreadPoolExecutor(min(workers, len(items))) as pool, stopping_threads():
                return _gather(partial(_submit_in_context, pool), items, function, shared)


def _gather(
    submit: Callable[..., Any], items: list[Any], function: Callable[..., Result], shared: Any
) -> list[Result]:
    call = _Opaque((function, shared))
    futures = [submit(_apply, item, call) for item in items]
    try:
        return [future.result() for future in tracked(futures, "working")]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _submit_in_context(pool: ThreadPoolExecutor, function: Any, *arguments: Any) -> Any:
    with no_bars():
        return pool.submit(copy_context().run, function, *arguments)


class _Opaque:
    """Keeps Dask from searching a value's tuples and lists for tasks."""

    def __init__(self, content: Any):
        self.content: Any = content.content if isinstance(content, _Opaque) else content

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Dask delivers read-only arrays, for which Numba would compile everything anew.
        self.content = copy.deepcopy(state["content"])


def _apply(item: Any, call: _Opaque) -> Any:
    function, shared = call.content
    with single_threaded_blas:
        return function(_Opaque(item).content, *shared)


class _SingleThreadedBlas:
    """Limits BLAS to one thread while any shard runs, which also fixes the order of its sums."""

    def __init__(self) -> None:
        self._users, self._lock = 0, threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                libraries = _blas_libraries("scipy.linalg" in sys.modules)
                counts = [(library, library.get_num_threads()) for library in libraries]
                self._before = [(library, threads) for library, threads in counts if threads != 1]
                for library, _ in self._before:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for library, threads in self._before:
                    library.set_num_threads(threads)


single_threaded_blas = _SingleThreadedBlas()


@cache
def _blas_libraries(scipy_loaded: bool) -> list[Any]:
    """The search is slow, so it is cached until SciPy loads a second BLAS."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def connect(address: str | None) -> AbstractContextManager[Any]:
    """A Dask client of the scheduler at `address`, or None without an address."""
    if address is None:
        return nullcontext()
    try:
        return require("distributed", "dask").Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
