"""The driver that every check runs on.

A check creates a `Check`, calls `replicate` to run a function over seeded batches, computes a table
of tests from the replications, and passes that to `conclude`. Seeds, workers, progress bars,
checkpoints, failed replications and the verdict are handled only here.
"""

import json
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hasmm_ppl._arguments import check_count, check_probability, generator
from hasmm_ppl._parallel import Shards
from hasmm_ppl._progress import progress_bar
from hasmm_ppl._types import PathLike, Seed
from hasmm_ppl.checks.results import load_result, save_result, stamp
from hasmm_ppl.checks.verdicts import explain, impossible_sentences
from hasmm_ppl.errors import InputError

Batch: TypeAlias = Callable[[range, np.random.Generator], xr.Dataset]
"""`batch(positions, rng)` returns a `replication_table`, which may be a `failed_replication`."""

MAX_FAILED_SHARE = 0.02
UNFINISHED = "unfinished replications"


class Running(TypedDict, total=False):
    """How a check is run. None of this changes its result."""

    workers: int
    """The number of threads; 1 by default, since the code under test may not be thread-safe."""
    executor: Any
    """A `concurrent.futures` executor or a Dask client."""
    checkpoint: PathLike | None
    """A netCDF file that holds the replications so far, and from which a later call resumes."""
    progress: bool | None
    """Whether to show a progress bar. By default it is shown in a terminal or a notebook."""


class Check:
    """One run of the check `name` on a `subject`, which is a callable or its description."""

    def __init__(
        self,
        name: str,
        subject: Callable[..., Any] | str,
        seed: Seed,
        false_alarm_rate: float,
        *,
        workers: int = 1,
        executor: Any = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> None:
        self.name = name
        self.subject = subject if isinstance(subject, str) else public_name(subject)
        self.false_alarm_rate = check_probability("false_alarm_rate", false_alarm_rate)
        self.seed = recorded_seed(seed)
        self.workers = check_count("workers", workers)
        self.executor, self.checkpoint, self.progress = executor, checkpoint, progress

    def generator(self) -> np.random.Generator:
        """A generator for a pilot run or a check without batches, independent of the batches'."""
        return np.random.default_rng(self.seed)

    def replicate(
        self,
        batch: Batch,
        replications: int,
        settings: Mapping[str, Any],
        *,
        batch_size: int = 1,
        looks: Collection[int] = (),
        stop_if: Callable[[xr.Dataset], bool] = lambda runs: False,
    ) -> xr.Dataset:
        """Run the batches, and join their replications.

        A batch depends only on the seed and its position, so a run can be resumed or extended from
        a checkpoint with the same `settings`. After each number of batches in `looks`, `stop_if` is
        asked whether the replications so far are enough.
        """
        firsts = range(0, check_count("replications", replications), batch_size)
        batches = [range(first, min(first + batch_size, replications)) for first in firsts]
        settings = {**settings, "seed": self.seed, "batch_size": batch_size}
        signature = json.dumps(settings, sort_keys=True)
        done = self._resume(signature, batch, batches)
        count = sum(part.sizes["replication"] for part in done)
        todo = range(-(-count // batch_size), len(batches))
        wave = self.workers if self.executor is None else max(8, len(batches) // 10)
        pauses = sorted({*todo[::wave], *set(todo) & set(looks), todo.stop})
        with (
            Shards(batches, executor=self.executor, workers=self.workers) as shards,
            progress_bar(self.progress, replications, initial=count) as bar,
        ):
            for first, stop in pairwise(pauses):
                if first in looks:
                    done = [join_replications(done)]
                    if stop_if(done[0]):
                        break
                done += shards.map(_run_batch, batch, self.seed, only=range(first, stop))
                bar.update(sum(map(len, batches[first:stop])))
                if self.checkpoint:
                    done = [join_replications(done)]
                    stored = stamp(done[0], check=UNFINISHED, seed=self.seed, settings=signature)
                    save_result(stored, self.checkpoint)
        return join_replications(done).drop_attrs()

    def _resume(self, signature: str, batch: Batch, batches: list[range]) -> list[xr.Dataset]:
        """Read the complete batches from the checkpoint, if the first can be reproduced."""
        path = self.checkpoint
        if not path or not Path(path).exists():
            return []
        stored = load_result(path)
        if stored.attrs.get("settings") != signature:
            raise InputError(
                f"{path} is not a checkpoint of this check with these settings and seed"
            )
        count, size, wanted = stored.sizes["replication"], len(batches[0]), batches[-1].stop
        if count > wanted:
            raise InputError(f"{path} already holds {count} replications, more than {wanted}")
        usable = count if count == wanted else count // size * size
        if not usable:
            return []
        stored["failure"] = stored.failure.astype(object)
        again = _run_batch(batches[0], batch, self.seed)
        try:
            first = stored.isel(replication=slice(size))[list(again.data_vars)]
            xr.testing.assert_allclose(again, first)
        except (AssertionError, KeyError):
            raise InputError(
                f"{path} cannot be resumed: its first replications now come out differently, so "
                "the code under test or the model has changed. Delete it to start again."
            ) from None
        return [stored.isel(replication=slice(usable))]

    def conclude(
        self,
        tests: xr.Dataset,
        runs: xr.Dataset | None = None,
        *,
        impossible: int = 0,
        flaws: ArrayLike = (),
        doubts: Sequence[str] = (),
        **attributes: Any,
    ) -> xr.Dataset:
        """Give the verdict on `tests`, which holds a `p_value` and an `effect_size` per quantity.

        The p-values are multiplied by their number (Bonferroni), so that a correct subject fails
        with probability at most `false_alarm_rate`, however the quantities depend on each other.
        Any `impossible` paths fail the check outright, and `flaws` say why. `doubts` are reasons
        not to trust a pass. They make it "inconclusive", as do too many failed replications.
        """
        if tests.p_value.isnull().any():
            raise InputError(f"{self.name}: a quantity is NaN, so it cannot be tested")
        result = tests.assign(p_value=np.minimum(tests.p_value * tests.sizes["quantity"], 1.0))
        if runs is not None:
            result, too_many = _with_failures(result, runs)
            doubts = [*doubts, *too_many]
        if not tests.sizes["quantity"] and not doubts:
            doubts = ["there was nothing to test"]
        failed = impossible or (result.p_value <= self.false_alarm_rate).any()
        verdict = "fail" if failed else "inconclusive" if doubts else "pass"
        result = self.record(result, verdict, "", **attributes)
        lines = impossible_sentences(impossible, flaws)
        return result.assign_attrs(reason="\n".join(lines + explain(result, doubts)))

    def record(self, data: xr.Dataset, verdict: str, reason: str, **attributes: Any) -> xr.Dataset:
        """Make `data` a result, with this verdict and all that is needed to repeat the check."""
        return stamp(data, check=self.name, seed=self.seed).assign_attrs(
            {"subject": self.subject, "false_alarm_rate": self.false_alarm_rate},
            verdict=verdict,
            reason=reason,
            **attributes,
        )


def recorded_seed(seed: Seed) -> int:
    """An integer that repeats the check, whatever kind of seed was passed."""
    rng = generator(seed)
    if isinstance(seed, int | np.integer) and seed < 2**63:
        return int(seed)
    return seed_from(rng)


def seed_from(rng: np.random.Generator) -> int:
    """A seed for the subject of a check, which may accept only integers."""
    return int(rng.integers(2**63))


def public_name(subject: Any) -> str:
    """A callable's name. The library's own functions get the name under which they are exported."""
    subject = getattr(subject, "func", subject)
    if hasattr(subject, "public_name"):
        return subject.public_name
    named = subject if hasattr(subject, "__qualname__") else type(subject)
    module, name = named.__module__ or "__main__", named.__qualname__
    if module.startswith("hasmm_ppl."):
        for package in accumulate(module.split("."), "{}.{}".format):
            if getattr(sys.modules[package], name, None) is named:
                return f"{package}.{name}"
    return f"{module}.{name}"


def replication_table(
    names: Sequence[str] | None = None, *, along: str = "quantity", **columns: Any
) -> xr.Dataset:
    """What a batch measured: columns of shape (replications,) or (replications, `names`)."""
    dims = "replication", along
    return xr.Dataset(
        {key: (dims[: np.ndim(column)], column) for key, column in columns.items()},
        None if names is None else {along: np.array(names, object)},
    )


def one_replication(names: Sequence[str] | None = None, **values: Any) -> xr.Dataset:
    """The table for a single replication. Values are floats, so that failures can be NaN."""
    columns: dict[str, Any] = {key: np.array([value], float) for key, value in values.items()}
    return replication_table(names, **columns)


def failed_replication(error: Exception) -> xr.Dataset:
    """One replication, in which the subject raised an exception."""
    return replication_table(failure=np.array([f"{type(error).__name__}: {error}"[:300]], object))


def successful(runs: xr.Dataset) -> xr.Dataset:
    """The replications that did not fail."""
    return runs.isel(replication=runs.failure.values == "")


def join_replications(parts: list[xr.Dataset]) -> xr.Dataset:
    """Concatenate batches. A failed replication has NaN for whatever the others measured."""
    return xr.concat(
        list(map(_with_failure_column, parts)),
        "replication",
        data_vars="all",
        coords="minimal",
        compat="equals",
        join="exact",
    )


def _run_batch(positions: range, batch: Batch, seed: int) -> xr.Dataset:
    rng = np.random.default_rng([seed, 1, positions.start])
    return _with_failure_column(batch(positions, rng))


def _with_failure_column(part: xr.Dataset) -> xr.Dataset:
    if "failure" in part:
        return part
    return part.assign(failure=("replication", np.full(part.sizes["replication"], "", object)))


def _with_failures(tests: xr.Dataset, runs: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Record the failed replications, and return a reservation if there are too many.

    If failures depend on the data alone, a calibration test remains valid without them, but it
    says nothing about the data on which they occur.
    """
    failed, total = np.flatnonzero(runs.failure.values != ""), runs.sizes["replication"]
    messages = runs.failure.values[failed]
    tests = tests.assign_attrs(replications=total, failures=len(failed))
    if len(failed):
        tests["failure"] = xr.DataArray(messages, {"failed_replication": failed})
    if len(failed) <= MAX_FAILED_SHARE * total:
        return tests, []
    count = f"{len(failed)} of {total} replications raised an exception"
    return tests, [count, f"the first exception was {messages[0]}"]
