"""One-step-ahead residuals: where each reading falls in the forecast made just before it."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from hasmm_ppl._arguments import check_count, check_probability
from hasmm_ppl._arrays import softmax
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Floats, Ints, Seed
from hasmm_ppl.checks.design import histories, mean_length
from hasmm_ppl.checks.goodness_of_fit import remedies
from hasmm_ppl.checks.harness.quantities import PathSampler, draw_paths
from hasmm_ppl.checks.harness.results import conclude, recorded_seed
from hasmm_ppl.checks.harness.uniformity import rank_of_quantile, uniformity_tests
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.data.row_by_row import values_by_row
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact import sample_paths
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.measurement import log_patterns
from hasmm_ppl.seams import Family

CELLS = 20
BATCH_SIZE = 200


def check_residuals(
    model: HASMM,
    cohort: Cohort,
    *,
    sampler: PathSampler = sample_paths,
    observations: int = 2000,
    draws: int = 200,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
) -> xr.Dataset:
    """Test, stream by stream, that u = P(a reading is at most its value | the past) is uniform.

    The forecast is a mixture over the current stay, whose state and start come from paths given the
    earlier observations. For a level or a count, u is drawn uniformly within its jump (Dunn and
    Smyth, 1996).

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    sampler : callable
        ``sampler(model, cohort, draws=, seed=)`` returns `Paths`.
    observations : int
        At most so many rows are chosen, at random.
    draws : int
        Paths for each row; at least 20. A residual beyond the 1 / `draws` quantile can be
        overstated, since the stays that would explain it may not have been drawn.
    seed : int or numpy.random.Generator, optional
    false_alarm_rate : float
        It is that for episodes which the model was not fitted to.

    Returns
    -------
    xarray.Dataset
        A check's result, with `residual` = Phi^-1(u) over `observation` and `stream`. The reason
        for a failure names options of `fit` to try.

    Raises
    ------
    InputError
        If the cohort does not suit the model, or a family has no cdf.
    """
    check_count("observations", observations)
    check_count("draws", draws, minimum=CELLS)
    check_probability("false_alarm_rate", false_alarm_rate)
    seed, records = recorded_seed(seed), bind(model, cohort)
    rng = np.random.default_rng(seed)
    rows = np.flatnonzero(~np.isnan(records.values).all(axis=1))
    rows = np.sort(rng.choice(rows, min(observations, len(rows)), replace=False))
    episode = cohort.episode_of_observation[rows]

    quantile = np.empty((len(rows), len(model.streams)))
    for first in tracked(range(0, len(rows), BATCH_SIZE), "residuals"):
        past = histories(cohort, rows[first : first + BATCH_SIZE], inclusive=False)
        # An observation at time 0 has no past, but a path needs some length.
        past = past.replace(end_time=np.where(past.end_time > 0, past.end_time, _instant(model)))
        paths = draw_paths(sampler, model, past, draws, rng)
        state = paths.state[paths.offsets[1:] - 1].reshape(-1, draws)
        for k, stays in enumerate(zip(state, paths.last_entry, strict=True), first):
            quantile[k] = forecast_quantile(model, records, episode[k], rows[k], *stays, rng)

    ranks = rank_of_quantile(quantile.T, CELLS - 1)
    tests = uniformity_tests(ranks, model.streams, CELLS - 1, false_alarm_rate)
    inside = np.clip(quantile, np.finfo(float).epsneg, 1 - np.finfo(float).epsneg)
    coords: dict[str, Any] = {
        "stream": np.array(model.streams, object),
        "episode": ("observation", np.array([str(e) for e in cohort.episodes[episode]], object)),
        "time": ("observation", cohort.times[rows]),
    }
    tests["residual"] = xr.DataArray(ndtri(inside), coords, ("observation", "stream"))
    result = conclude(
        tests,
        check="one-step-ahead residuals",
        subject="the model",
        seed=seed,
        false_alarm_rate=false_alarm_rate,
    )
    return remedies.for_readings(result, model, cohort)


def forecast_quantile(
    model: HASMM,
    records: Records,
    episode: int,
    row: int,
    state: Ints,
    entry: Floats,
    rng: np.random.Generator,
) -> Floats:
    """(D,) u for one observation, from draws of its stay's state and entry; NaN where missing."""
    p, seen = model.parameters, ~np.isnan(records.values[row])
    log_weight = np.zeros(model.n_states)
    if model.informative:  # That these streams were measured now is already evidence.
        log_weight = log_patterns(p, records.values[[row]])[0]
        if np.isinf(log_weight[state]).all():
            raise InputError(f"no drawn state can measure the streams seen in observation {row}")

    own, m = records.take([episode]), row - records.offsets[episode]
    lag, terms = m - np.searchsorted(own.times[:m], entry), own.terms_before()
    discrete = not all(block.continuous for blocks in model.blocks for block in blocks)
    within_jump = rng.random(len(seen)) if discrete else np.zeros(len(seen))
    quantile = np.empty((len(state), len(seen)))
    for i in np.unique(state):
        for block in model.blocks[i]:
            lags, streams = _lags(block, lag[state == i], m), list(block.streams)
            rows = slice(m - lags.max(), m + 1)
            values, given = own.values[rows, streams], values_by_row(model, i, block, terms[rows])
            u = block.forecast_cdf(own.times[rows], values, given)[lags]
            if not block.continuous:
                u = u - within_jump[streams] * np.exp(block.log_density(values[-1:], given))
            quantile[np.ix_(state == i, streams)] = np.where(seen[streams], u, np.nan)
    return softmax(log_weight[state]) @ quantile


def _lags(block: Family, in_stay: Ints, in_episode: int) -> Ints:
    """How many earlier rows a block's forecast is given."""
    remembers = type(block).forecast_cdf is not Family.forecast_cdf
    return np.full_like(in_stay, in_episode) if block.across_stays else in_stay * remembers


def _instant(model: HASMM) -> float:
    return 1e-12 * mean_length(model)
