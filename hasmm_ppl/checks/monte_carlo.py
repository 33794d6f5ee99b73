"""A slow reference for any model: paths from the prior, weighted by the observations.

This is importance sampling, with no mesh and no recursion. It suits short episodes, where the
weights remain even. Trust a standard error only if `effective_draws` is in the hundreds or more. If
the data force a path whose prior probability is below 1 / `draws`, it is missed without warning.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from hasmm_ppl._arguments import check_count, generator
from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import CENSORED, Floats, Ints, Seed
from hasmm_ppl.checks.evidence import (
    TINY,
    Clocks,
    Evidence,
    evidence_by_episode,
    horizon_of,
    until_entry,
)
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.paths import Paths, join_paths
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.summaries import jump_matrix

__all__ = [
    "Estimate",
    "forward_filter",
    "log_likelihood",
    "prior_paths",
    "smooth",
    "weighted_mean",
    "weighted_paths",
]


MAX_SOJOURNS = 50_000_000  # Over all the draws of one episode.


class Estimate(NamedTuple):
    """A Monte Carlo estimate, as three arrays of the same shape.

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
        The number of paths for each episode.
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

    Risk fixes time-varying covariates at their latest values.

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
                paths = _clocked_paths(
                    model, evidence.clocks.fixed_after(k + 1), draws, rng, evidence.end_time
                )
                start, end, last = paths.start, paths.start + paths.duration, paths.offsets[1:] - 1
                adverse = np.array(model.states)[paths.state[last]] == model.adverse
                adverse_at = np.where(adverse, end[last], np.nan)[paths.path_of_stay]
                first, stop = np.searchsorted(evidence.times, [start, end])
                whole = _sojourn_factor(evidence, paths.state, first, stop, start, end)
                earlier = _sum_of_earlier(paths.offsets, whole)
            now = np.flatnonzero((first <= k) & (k < stop))
            state = paths.state[now]
            so_far = _sojourn_factor(evidence, state, first[now], k + 1, start[now], time)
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
        # A row at the time of an instant ending belongs to the sojourn before.
        times = np.minimum(evidence.times[~evidence.added], np.nextafter(evidence.end_time, 0))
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
    paths = dataclasses.replace(join_paths([each for each, _ in drawn]), episodes=cohort.episodes)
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
        paths = _clocked_paths(model, evidence.clocks, draws, rng, end_time)
        end = (paths.start + paths.duration)[paths.offsets[1:] - 1]
        fits = end > end_time if censored else (evidence.ended_after < end) & (end <= end_time)
        log_weight = np.where(fits, 0.0, -np.inf)
    else:
        paths, log_weight = _ending_on_time(model, evidence, draws, rng)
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
    factor = _sojourn_factor(evidence, paths.state, first, stop, paths.start, paths.end)
    return paths, log_weight + np.add.reduceat(factor, paths.offsets[:-1])


def _sojourn_factor(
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


def prior_paths(model: HASMM, p: Parameters, draws: int, rng: np.random.Generator) -> Paths:
    """Whole paths of one episode, each followed to its ending; `end_time` is infinite.

    Parameters
    ----------
    model : HASMM
        Gives the structure.
    p : Parameters
        The episode's parameters. Effects of covariates are not applied.
    draws : int
    rng : numpy.random.Generator

    Raises
    ------
    InputError
        If the paths have too many sojourns to simulate.
    """
    return _clocked_paths(model, Clocks.constant(model, p), draws, rng)


def _clocked_paths(
    model: HASMM, clocks: Clocks, draws: int, rng: np.random.Generator, enough: float = np.inf
) -> Paths:
    """Simulate each path to its ending or, without absorbing states, until the time `enough`."""
    path = np.arange(check_count("draws", draws))
    probability, now = np.tile(clocks.initial, (draws, 1)), np.zeros(draws)
    rounds, sojourns = [], 0
    while len(path):
        sojourns += max(len(path), 1000)
        if sojourns > MAX_SOJOURNS:
            raise InputError(f"{draws:,} paths of this model have too many sojourns to simulate")
        total = np.cumsum(probability, axis=1)
        state = np.argmax(total > rng.random((len(path), 1)) * total[:, -1:], axis=1)
        age = np.empty(len(state))
        for i, law in enumerate(clocks.laws):
            age[state == i] = law.draw(rng, int((state == i).sum()))
        sojourn = np.maximum(clocks.duration(state, now, age), TINY) * model.timed[state]
        rounds.append((path, state, sojourn))
        going = ~model.absorbing[state] if model.outcomes else now + sojourn <= enough
        path, now = path[going], (now + sojourn)[going]
        probability = clocks.transition_probabilities(state[going], sojourn[going], now)
    path, state, sojourn = map(np.concatenate, zip(*rounds, strict=True))
    order = np.argsort(path, kind="stable")
    offsets = np.append(0, np.cumsum(np.bincount(path)))
    return Paths(
        episodes=np.zeros(1, int),
        states=model.states,
        draws=draws,
        offsets=offsets,
        state=state[order],
        start=_sum_of_earlier(offsets, sojourn[order]),
        duration=sojourn[order],
        end_time=np.array([np.inf]),
    )


def _ending_on_time(
    model: HASMM, evidence: Evidence, draws: int, rng: np.random.Generator
) -> tuple[Paths, Floats]:
    """Draw paths under the time-averaged covariates, and reweight them to the actual ones."""
    end_time, clocks = evidence.end_time, evidence.clocks
    spans = np.diff([0.0, *clocks.changes, end_time]) + TINY
    p = model.parameters.at(spans / spans.sum() @ evidence.terms, model.allowed)
    paths, log_weight = _stretched(model, p, prior_paths(model, p, draws, rng), end_time, rng)
    if model.covariates:
        fits = np.isfinite(log_weight)
        with np.errstate(invalid="ignore"):
            ratio = clocks.log_density(paths) - Clocks.constant(model, p).log_density(paths)
        log_weight[fits] += ratio[fits]
    return paths, log_weight


def _stretched(
    model: HASMM, p: Parameters, paths: Paths, end_time: float, rng: np.random.Generator
) -> tuple[Paths, Floats]:
    """Make each path end at `end_time` by changing one sojourn, which becomes its longest.

    A sojourn changed to the length s weighs v_i(s) g_ij(s) / P_ij, with P the jump matrix.
    Always changing the last would allow s near 0, and a weight of infinite variance for shapes up
    to 1/2. Where several sojourns qualify, one is drawn by weight and carries their sum.
    """
    path, first, state = paths.path_of_stay, paths.offsets[:-1], paths.state
    longest = _argmax_by_path(paths, paths.duration)
    rest = paths.duration.copy()
    rest[longest] = 0.0
    longest_other = paths.duration[longest][path]
    longest_other[longest] = np.maximum.reduceat(rest, first)
    changed = paths.duration + end_time - np.add.reduceat(paths.duration, first)[path]

    fits = np.flatnonzero(changed > longest_other)
    i, log_weight = state[fits], np.full(len(state), -np.inf)
    for k, law in enumerate(model.laws(p)):
        log_weight[fits[i == k]] = law.log_density(changed[fits[i == k]])
    leaving = fits[~model.absorbing[i]]
    i, j = state[leaving], state[leaving + 1]
    probability = Clocks.constant(model, p).transition_probabilities(
        i, changed[leaving], changed[leaving]
    )
    probability = probability[np.arange(len(j)), j]
    log_weight[leaving] += xlogy(1, probability / jump_matrix(model, p)[i, j])

    chosen = _argmax_by_path(paths, log_weight + rng.gumbel(size=len(state)))
    chosen = chosen[np.isfinite(log_weight[chosen])]
    duration = paths.duration.copy()
    duration[chosen] = changed[chosen]
    start = _sum_of_earlier(paths.offsets, duration)
    start[~model.timed[state] & np.isin(path, path[chosen])] = end_time
    stretched = dataclasses.replace(
        paths, start=start, duration=duration, end_time=np.array([end_time])
    )
    return stretched, np.logaddexp.reduceat(log_weight, first)


def _sum_of_earlier(offsets: Ints, values: Floats) -> Floats:
    """For each sojourn, the sum of the values of the sojourns before it in its path."""
    total = np.zeros(len(values))
    sojourn, stop = offsets[:-1] + 1, offsets[1:]
    while (more := sojourn < stop).any():
        sojourn, stop = sojourn[more], stop[more]
        total[sojourn] = total[sojourn - 1] + values[sojourn - 1]
        sojourn = sojourn + 1
    return total


def _argmax_by_path(paths: Paths, values: Floats) -> Ints:
    first = paths.offsets[:-1]
    is_best = values == np.maximum.reduceat(values, first)[paths.path_of_stay]
    return np.maximum.reduceat(np.arange(len(values)) * is_best, first)
