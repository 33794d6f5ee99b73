"""A slow reference for any model: paths from the prior, weighted by the observations.

It has no mesh and no recursion, and serves short episodes, where the weights stay even.
Trust a standard error only where `effective_draws` is in the hundreds or more, and where the data
do not force a path rarer than one in `draws`: such a path is missed without a sign.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._arguments import generator
from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import CENSORED, Floats, Ints, Seed
from hasmm_ppl.checks.evidence import Evidence, evidence_by_episode, horizon_of, until_entry
from hasmm_ppl.checks.proposals import clocked_paths, ending_on_time, prior_paths, sum_of_earlier
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM

__all__ = [
    "Estimate",
    "forward_filter",
    "log_likelihood",
    "prior_paths",
    "smooth",
    "weighted_mean",
    "weighted_paths",
]


class Estimate(NamedTuple):
    """Three arrays of one shape.

    Parameters
    ----------
    value, standard_error : ndarray
        An estimate, and its Monte Carlo error.
    effective_draws : ndarray
        One over the sum of the squared, normalised weights.
    """

    value: Floats
    standard_error: Floats
    effective_draws: Floats


def log_likelihood(
    model: HASMM, cohort: Cohort, *, draws: int = 100_000, seed: Seed = None
) -> Estimate:
    """Each episode's log-likelihood, as the log of the mean weight.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    draws : int
        Paths for each episode.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Estimate
        (episodes,)

    Raises
    ------
    InputError
        If no path fits an episode: it is impossible, or needs more draws.
    """
    rng = generator(seed)
    _, log_weight = weighted_paths(model, cohort, draws=draws, seed=rng)
    effective = np.array([1 / np.sum(_normalised(each) ** 2) for each in log_weight])
    value = np.logaddexp.reduce(log_weight, axis=1) - math.log(draws)
    variance = np.maximum(1 / effective - 1 / draws, 0)
    if (late := cohort.entry_time > 0).any():
        entered = log_likelihood(model, until_entry(cohort), draws=draws, seed=rng)
        value[late] -= entered.value
        variance[late] += entered.standard_error**2
    return Estimate(value, np.sqrt(variance), effective)


def forward_filter(
    model: HASMM,
    cohort: Cohort,
    *,
    horizon: float | None = None,
    draws: int = 100_000,
    seed: Seed = None,
) -> tuple[Estimate, Estimate]:
    """State probabilities and risk, given the observations up to each one.

    Risk holds the covariates that vary at their latest values.

    Parameters
    ----------
    model, cohort, draws, seed
        As for `log_likelihood`.
    horizon : float, optional
        The time within which the adverse ending counts: by default the model's, or else any time.

    Returns
    -------
    state_probability : Estimate
        (observations, states)
    risk : Estimate
        (observations,)

    Raises
    ------
    InputError
        As `log_likelihood` does.
    """
    rng, within = generator(seed), horizon_of(model, horizon)
    probability, risk = [], []
    for evidence in evidence_by_episode(model, cohort, scoring=True):
        for k, time in enumerate(evidence.times):
            if k == 0 or model.varies:
                paths = clocked_paths(model, evidence.clocks.held(k + 1), draws, rng)
                start, end, last = paths.start, paths.start + paths.duration, paths.offsets[1:] - 1
                adverse = paths.state[last] == model.states.index(model.adverse)
                adverse_at = np.where(adverse, end[last], np.nan)[paths.path_of_stay]
                first, stop = np.searchsorted(evidence.times, [start, end])
                whole = _stay_factor(evidence, paths.state, first, stop, start, end)
                earlier = sum_of_earlier(paths.offsets, whole)
            now = np.flatnonzero((first <= k) & (k < stop))
            state = paths.state[now]
            so_far = _stay_factor(evidence, state, first[now], k + 1, start[now], time)
            log_weight = earlier[now] + so_far
            probability.append(weighted_mean(log_weight, np.eye(model.n_states)[state]))
            risk.append(weighted_mean(log_weight, adverse_at[now] <= time + within))
    return _stacked(probability, model.n_states), _stacked(risk)


def smooth(model: HASMM, cohort: Cohort, *, draws: int = 100_000, seed: Seed = None) -> Estimate:
    """State probabilities, given the whole episode and its ending.

    Parameters
    ----------
    model, cohort, draws, seed
        As for `log_likelihood`.

    Returns
    -------
    Estimate
        (observations, states)

    Raises
    ------
    InputError
        As `log_likelihood` does.
    """
    rng, probability = generator(seed), []
    for evidence in evidence_by_episode(model, cohort):
        paths, log_weight = _weighted_episode(model, evidence, draws, rng)
        # A row at the time of an instant ending belongs to the stay before.
        times = np.minimum(evidence.times, np.nextafter(evidence.end_time, 0))
        for state in paths.state_at(times)[0].T:
            probability.append(weighted_mean(log_weight, np.eye(model.n_states)[state]))
    return _stacked(probability, model.n_states)


def weighted_paths(
    model: HASMM, cohort: Cohort, *, draws: int = 100_000, seed: Seed = None
) -> tuple[Paths, Floats]:
    """Independent paths and their weights, whose mean is the likelihood.

    Under these weights the paths follow the posterior: see `weighted_mean`.

    Parameters
    ----------
    model, cohort, draws, seed
        As for `log_likelihood`.

    Returns
    -------
    paths : Paths
    log_weight : ndarray
        (episodes, draws)
    """
    rng = generator(seed)
    drawn = [_weighted_episode(model, e, draws, rng) for e in evidence_by_episode(model, cohort)]
    joined = {
        name: np.concatenate([getattr(paths, name) for paths, _ in drawn])
        for name in ("state", "start", "duration", "end_time")
    }
    offsets = np.append(0, np.cumsum([paths.n_stays for paths, _ in drawn]))
    paths = Paths(
        episodes=cohort.episodes, states=model.states, draws=draws, offsets=offsets, **joined
    )
    return paths, np.array([log_weight for _, log_weight in drawn])


def weighted_mean(log_weight: Floats, values: Any) -> Estimate:
    """The mean of values under one episode's weights.

    Parameters
    ----------
    log_weight : ndarray
        (draws,)
    values : array_like
        (draws, ...)

    Returns
    -------
    Estimate
        In the shape of one draw's values.

    Raises
    ------
    InputError
        If every weight is 0.
    """
    weight, values = _normalised(log_weight), np.asarray(values, float)
    mean = np.tensordot(weight, values, 1)
    variance = np.tensordot(weight**2, (values - mean) ** 2, 1)
    return Estimate(mean, np.sqrt(variance), np.full(mean.shape, 1 / (weight @ weight)))


def _weighted_episode(
    model: HASMM, evidence: Evidence, draws: int, rng: np.random.Generator
) -> tuple[Paths, Floats]:
    end_time, censored = evidence.end_time, evidence.outcome == CENSORED
    if censored or evidence.ended_after < end_time:
        paths = clocked_paths(model, evidence.clocks, draws, rng)
        end = (paths.start + paths.duration)[paths.offsets[1:] - 1]
        fits = end > end_time if censored else (evidence.ended_after < end) & (end <= end_time)
        log_weight = np.where(fits, 0.0, -np.inf)
    else:
        paths, log_weight = ending_on_time(model, evidence, draws, rng)
    kept = paths.start <= end_time
    if not censored:
        log_weight[paths.state[paths.offsets[1:] - 1] != evidence.outcome] = -np.inf
        kept |= np.isfinite(log_weight)[paths.path_of_stay]
    start = np.minimum(paths.start[kept], end_time)
    duration = paths.duration[kept]
    cut = censored | np.isneginf(log_weight)[paths.path_of_stay[kept]]
    paths = dataclasses.replace(
        paths,
        offsets=np.append(0, np.cumsum(kept))[paths.offsets],
        state=paths.state[kept],
        start=start,
        duration=np.where(cut, np.minimum(duration, end_time - start), duration),
        end_time=np.array([end_time]),
    )
    first = np.searchsorted(evidence.times, paths.start)
    first[~model.timed[paths.state]] = len(evidence.times)
    stop = np.roll(first, -1)
    stop[paths.offsets[1:] - 1] = len(evidence.times)
    factor = _stay_factor(evidence, paths.state, first, stop, paths.start, paths.end)
    return paths, log_weight + np.add.reduceat(factor, paths.offsets[:-1])


def _stay_factor(
    evidence: Evidence, state: Ints, first: Ints, stop: Any, start: Floats, end: Any
) -> Floats:
    watched = np.minimum(end, evidence.observed_until) - np.minimum(start, evidence.observed_until)
    return evidence.log_density[state, first, stop] - evidence.silence_rate[state] * watched


def _normalised(log_weight: Floats) -> Floats:
    if not np.isfinite(log_weight).any():
        raise InputError("no prior path fits an episode: it is impossible, or needs more draws")
    return softmax(log_weight)


def _stacked(estimates: list[Estimate], *shape: int) -> Estimate:
    return Estimate(*np.reshape(estimates, (-1, 3, *shape)).swapaxes(0, 1))
