"""The log-likelihood, refined until it is within `tol`."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.exact.engine import EpisodeRunner, check_lengths, each_episode, impossible, split_for
from hasmm_ppl.exact.markov.filter import MarkovFilter
from hasmm_ppl.exact.markov.likelihood import is_markov
from hasmm_ppl.exact.mesh import Resolution
from hasmm_ppl.exact.pilot import piloted
from hasmm_ppl.exact.resolution import (
    DEFAULT_TOL,
    FINEST_LEVEL,
    FIRST_CHECKED_LEVEL,
    check_tol,
    finished,
    warn_if_inaccurate,
    with_rounding,
)
from hasmm_ppl.model import HASMM

if TYPE_CHECKING:
    import xarray as xr


def log_likelihood(
    model: HASMM,
    cohort: Cohort,
    tol: float = DEFAULT_TOL,
    *,
    workers: int | None = None,
    executor: Any = None,
) -> "xr.DataArray":
    """Log density of each episode's values and ending, to within `tol`.

    It is that of the transformed values, with no Jacobian, and is conditional on any delayed entry.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    tol : float
        The absolute error allowed in each episode's value.
    workers : int, optional
        The number of threads. By default, the cores that the process may use.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the work in place of the threads. Results depend on neither.

    Returns
    -------
    xarray.DataArray
        Over `episode`. The coordinate `error` estimates each one's error.

    Raises
    ------
    InputError
        If the cohort does not suit the model, or an episode is too long or impossible under it.

    Warns
    -----
    AccuracyWarning
        If an estimated error is above `tol`.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> model = hp.checks.example_model()
    >>> each = hp.log_likelihood(model, hp.simulate(model, 3, seed=1).cohort, tol=1e-6)
    >>> each.shape, bool(each.error.max() < 1e-6)
    ((3,), True)
    """
    import xarray as xr

    records = bind(model, cohort)
    given = records, tol, workers, executor, cohort.episodes
    values, errors = with_rounding(
        lambda each: np.column_stack(episode_log_likelihoods(each, *given)), model, tol
    ).T.copy()
    check_possible(values, cohort.episodes)
    warn_if_inaccurate(errors, tol, cohort.episodes)
    coords = {"episode": cohort.episodes, "error": ("episode", errors)}
    return xr.DataArray(values, coords, ["episode"], name="log_likelihood")


def check_possible(values: Floats, episodes: Any) -> None:
    for e in np.flatnonzero(~np.isfinite(values))[:1]:
        raise impossible(episodes[e], values[e])


def episode_log_likelihoods(
    model: HASMM,
    records: Records,
    tol: float = DEFAULT_TOL,
    workers: int | None = None,
    executor: Any = None,
    episodes: Any = None,
) -> tuple[Floats, Floats]:
    """(E,) log-likelihoods, -inf where impossible, and their estimated errors."""
    each = _markov_shard if is_markov(model) else _refine_shard
    rows = _map_shards(each, model, records, tol, workers, executor, episodes)
    if (late := records.entry_time > 0).any():
        entry = _map_shards(each, model, records.until_entry(), tol, workers, executor, None)
        rows[late, :2] += entry[:, :2] * [-1, 1]
    return rows[:, 0].copy(), rows[:, 1].copy()


def refine_cohort(
    model: HASMM,
    records: Records,
    tol: float,
    workers: int | None,
    executor: Any = None,
    episodes: Any = None,
) -> Floats:
    """A row of `_refine` for each episode, from time 0 on. Errors name it by `episodes`."""
    return _map_shards(_refine_shard, model, records, tol, workers, executor, episodes)


def _map_shards(
    each: Callable[[Records, HASMM, float], Floats],
    model: HASMM,
    records: Records,
    tol: float,
    workers: int | None,
    executor: Any,
    episodes: Any,
) -> Floats:
    tol, names = check_tol(tol), range(records.n_episodes) if episodes is None else episodes
    check_lengths(model, records, names, records.end_time)
    with Shards(split_for(model, records), executor, workers) as shards:
        return np.concatenate(shards.map(each, model, tol))


def _markov_shard(records: Records, model: HASMM, tol: float) -> Floats:
    values = MarkovFilter.of(model, records).values
    return np.column_stack([values, np.nan_to_num(np.spacing(np.abs(values)))])


def _refine_shard(records: Records, model: HASMM, tol: float) -> Floats:
    rows = [_refine(runner, tol) for runner in piloted(each_episode(model, records, tol))]
    return np.array(rows, float).reshape(-1, 2 + len(Resolution._fields))


def _refine(runner: EpisodeRunner, tol: float) -> tuple[float, ...]:
    """The value, its estimated error, and the coarsest resolution that came within `tol` of it."""
    run = runner.whole(FIRST_CHECKED_LEVEL - 1)
    previous = runner.log_likelihood(run)
    if not np.isfinite(run.shifts).all():  # No mesh mends the emissions.
        return previous, 0.0, *run.resolution
    values = {FIRST_CHECKED_LEVEL - 1: previous}
    for level in range(FIRST_CHECKED_LEVEL, FINEST_LEVEL + 1):
        value = values[level] = runner.log_likelihood(runner.whole(level))
        error = 0.0 if value == previous else abs(value - previous)
        if finished(error, tol, abs(value) if math.isfinite(value) else 1.0):
            break
        previous = value
    enough = [k for k, rough in values.items() if rough == value or abs(rough - value) <= tol / 2]
    return value, error, *runner.engine.resolution(min(enough, default=level))
