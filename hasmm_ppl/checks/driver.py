"""Running many replications in seeded batches: in parallel, and resumable after a kill."""

import json
from collections.abc import Callable, Collection, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import check_count
from hasmm_ppl._parallel import Shards
from hasmm_ppl._progress import progress_bar
from hasmm_ppl._types import PathLike
from hasmm_ppl.checks.results import load_result, save_result, stamp
from hasmm_ppl.errors import InputError

Batch: TypeAlias = Callable[[range, np.random.Generator], xr.Dataset]
"""`batch(positions, rng)` gives variables along "replication"; a failed one has only `failure`."""

MAX_FAILED_SHARE = 0.02
UNFINISHED = "unfinished replications"


class Running(TypedDict, total=False):
    """How a check is run. None of this changes its result."""

    workers: int
    """Threads; 1 by default, since the subject may not be safe on more."""
    executor: Any
    """A `concurrent.futures` executor or a Dask client."""
    checkpoint: PathLike | None
    """A netCDF file that holds the replications so far, and from which a later call resumes."""
    progress: bool | None
    """Whether to show a bar. By default, in a terminal or a notebook."""


def run_replications(
    batch: Batch,
    replications: int,
    *,
    batch_size: int,
    seed: int,
    settings: Mapping[str, Any],
    workers: int = 1,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    pauses: Collection[int] = (),
    enough: Callable[[xr.Dataset], bool] = lambda runs: False,
) -> xr.Dataset:
    """A batch depends on the seed and its position alone, so a check can also be extended.

    After each number of batches in `pauses`, it stops if the replications so far are `enough`.
    """
    check_count("workers", workers)
    firsts = range(0, check_count("replications", replications), batch_size)
    items = [(seed, first, min(batch_size, replications - first)) for first in firsts]
    described = json.dumps({**settings, "seed": seed, "batch_size": batch_size}, sort_keys=True)
    done = _resume(checkpoint, described, batch, items) if checkpoint else []
    count = sum(part.sizes["replication"] for part in done)
    wave = workers if executor is None else max(8, len(items) // 10)
    with (
        Shards(items, executor=executor, workers=workers) as shards,
        progress_bar(progress, replications, initial=count) as bar,
    ):
        todo = range(-(-count // batch_size), len(items))
        for first, stop in pairwise(sorted({*todo[::wave], *set(todo) & set(pauses), todo.stop})):
            if first in pauses:
                done = [join_replications(done)]
                if enough(done[0]):
                    break
            done += shards.map(_run, batch, only=range(first, stop))
            bar.update(min(stop * batch_size, replications) - bar.n)
            if checkpoint:
                done = [join_replications(done)]
                stored = stamp(done[0], check=UNFINISHED, seed=seed, settings=described)
                save_result(stored, checkpoint)
    return join_replications(done).drop_attrs()


def failed_replication(error: Exception) -> xr.Dataset:
    message = f"{type(error).__name__}: {error}"[:300]
    return xr.Dataset({"failure": ("replication", np.array([message], object))})


def with_failures(tests: xr.Dataset, runs: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Add the count and the messages of the failed replications, and say if they are too many.

    Leaving out failures that depend on the data alone keeps a calibration test valid, but it then
    says nothing about such data.
    """
    failed = np.flatnonzero(runs.failure.values != "")
    total = runs.sizes["replication"]
    tests = tests.assign_attrs(replications=total, failures=len(failed))
    if len(failed):
        tests["failure"] = xr.DataArray(runs.failure.values[failed], {"failed_replication": failed})
    if len(failed) <= MAX_FAILED_SHARE * total:
        return tests, []
    first = runs.failure.values[failed[0]]
    return tests, [f"{len(failed)} of {total} replications failed, the first with {first}"]


def join_replications(parts: list[xr.Dataset]) -> xr.Dataset:
    """Concatenate. A failed replication has NaN for whatever the others measured."""
    return xr.concat(
        list(map(_with_failure, parts)),
        "replication",
        data_vars="all",
        coords="minimal",
        compat="equals",
        join="exact",
    )


def _with_failure(part: xr.Dataset) -> xr.Dataset:
    if "failure" in part:
        return part
    return part.assign(failure=("replication", np.full(part.sizes["replication"], "", object)))


def _run(item: tuple[int, int, int], batch: Batch) -> xr.Dataset:
    seed, first, count = item
    rng = np.random.default_rng([seed, 1, first])
    return _with_failure(batch(range(first, first + count), rng))


def _resume(
    path: PathLike, settings: str, batch: Batch, items: list[tuple[int, int, int]]
) -> list[xr.Dataset]:
    """The stored batches, if the first of them comes out the same again."""
    if not Path(path).exists():
        return []
    stored = load_result(path)
    if stored.attrs.get("settings") != settings:
        raise InputError(f"{path} is not a checkpoint of this check with these settings and seed")
    count, size, wanted = stored.sizes["replication"], items[0][2], sum(item[2] for item in items)
    if count > wanted:
        raise InputError(f"{path} already holds {count} replications, more than {wanted}")
    usable = count if count == wanted else count // size * size
    if not usable:
        return []
    stored["failure"] = stored.failure.astype(object)
    again = join_replications([_run(items[0], batch)])
    try:
        first = stored.isel(replication=slice(size))[list(again.data_vars)]
        xr.testing.assert_allclose(again, first)
    except (AssertionError, KeyError):
        raise InputError(
            f"{path} cannot be resumed: its first replications now come out differently, so the "
            "subject or the model has changed. Delete it to start again."
        ) from None
    return [stored.isel(replication=slice(usable))]
