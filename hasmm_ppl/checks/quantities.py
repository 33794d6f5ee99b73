"""The quantities by which paths are compared, and the calls to a sampler that is under test."""

import inspect
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from hasmm_ppl._arrays import take_ranges
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.checks.driver import seed_from
from hasmm_ppl.checks.verdicts import Flaw
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.data.paths import join_paths
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.complete_data import complete_log_density
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.summaries import mean_stays

PathSampler: TypeAlias = Callable[..., Paths | tuple[Paths, Floats]]
"""`sampler(model, cohort, draws=, seed=)`, with an integer seed. It may add log weights."""
PathQuantities: TypeAlias = Callable[[HASMM, Cohort, Paths], Mapping[str, Floats]]

PROBES = (0.1, 0.5, 0.9)
_ALL = slice(None)
# Resampling from n effective draws moves the probability of an extreme rank by about 1 / (2 n).
EFFECTIVE_PER_DRAW, FEWEST_EFFECTIVE = 20, 400
DOUBLINGS, PATHS_PER_CALL = 9, 500_000


def path_quantities(model: HASMM, cohort: Cohort, paths: Paths) -> dict[str, Floats]:
    """The default test quantities, by which the checks compare paths.

    Those that involve the data matter most: a sampler that ignores the observations draws paths
    that are right in every other respect. The excess time in a state is the sum, over its
    sojourns, of the length minus the mean length. It is the score of that state's rate.

    Returns
    -------
    dict of ndarray
        By name, each of shape (episodes, draws).
    """
    records, first = bind(model, cohort), paths.offsets[:-1]

    def total(per_sojourn: Floats | Bools) -> Floats:
        return np.add.reduceat(per_sojourn.astype(float), first).reshape(-1, paths.draws)

    episode, last_seen = paths.path_of_stay // paths.draws, np.zeros(len(cohort))
    np.maximum.at(last_seen, cohort.episode_of_observation, cohort.times)
    density = complete_log_density(model, records, paths)
    prior = complete_log_density(model, _without_observations(records), paths)
    timed = np.where(model.timed[paths.state], paths.duration, np.inf)
    quantities = {
        "number of stays": paths.n_stays.astype(float),
        "number of unseen stays": total(unseen_sojourns(cohort, paths)),
        "stays after the last observation": total(paths.start > last_seen[episode]),
        "first exit": first_exit(paths),
        "last entry": paths.last_entry,
        "shortest stay": np.minimum.reduceat(timed, first).reshape(-1, paths.draws),
        "complete-data density": density,
        "density of the path": prior,
        "density of the observations": density - np.where(np.isfinite(prior), prior, 0.0),
    }
    states = paths.state_at(np.multiply.outer(cohort.end_time, PROBES))
    for k, probe in enumerate(PROBES):
        quantities[f"state at {probe:.0%} of the episode"] = states[..., k].astype(float)
    excess = paths.duration - mean_stays(model)[paths.state]
    for i, name in enumerate(model.states):
        if model.timed[i]:
            quantities[f"time in {name}"] = total(paths.duration * (paths.state == i))
        if not model.absorbing[i]:
            quantities[f"excess time in {name}"] = total(excess * (paths.state == i))
    return quantities


def first_exit(paths: Paths) -> Floats:
    """(E, draws) the length of each path's first sojourn."""
    return paths.duration[paths.offsets[:-1]].reshape(-1, paths.draws)


def unseen_sojourns(cohort: Cohort, paths: Paths) -> Bools:
    """(sojourns,) which sojourns contain no observation."""
    bounds = paths.offsets[:: paths.draws]
    first = np.empty(len(paths.state), np.int64)
    for e in range(len(cohort)):
        sojourns = slice(bounds[e], bounds[e + 1])
        first[sojourns] = np.searchsorted(cohort.times[cohort.rows(e)], paths.start[sojourns])
    stop = np.roll(first, -1)
    stop[paths.offsets[1:] - 1] = np.repeat(np.diff(cohort.offsets), paths.draws)
    return stop == first


def _without_observations(records: Records) -> Records:
    """The rows remain, since they carry the covariates that vary."""
    return records._replace(
        values=np.full_like(records.values, np.nan),
        permitted=np.ones_like(records.permitted),
        observed_until=np.zeros_like(records.observed_until),
    )


def evaluate(
    quantities: PathQuantities, model: HASMM, cohort: Cohort, paths: Paths
) -> dict[str, Floats]:
    """Call a user's `quantities`, and refuse what cannot be ranked."""
    values = {name: np.asarray(v, float) for name, v in quantities(model, cohort, paths).items()}
    if not values:
        raise InputError("there are no quantities to test")
    for name, value in values.items():
        if value.shape != (len(cohort), paths.draws) or np.isnan(value).any():
            raise InputError(
                f"the quantity {name!r} must have the shape (episodes, draws), and contain no NaN"
            )
    return values


def draw_paths(
    sampler: PathSampler, model: HASMM, cohort: Cohort, draws: int, rng: np.random.Generator
) -> Paths:
    """Equally weighted draws from a sampler that is under test. Weighted ones are resampled."""
    paths, weight = call_sampler(sampler, model, cohort, draws, rng)
    return paths if weight is None else _resampled(sampler, model, cohort, draws, rng)


def call_sampler(
    sampler: PathSampler, model: HASMM, cohort: Cohort, draws: int, rng: np.random.Generator
) -> tuple[Paths, Floats | None]:
    """The paths, and any weights. An episode's largest weight is 1, unless all are 0."""
    try:
        answer = sampler(model, cohort, draws=draws, seed=seed_from(rng))
    except TypeError as error:
        try:
            inspect.signature(sampler).bind(model, cohort, draws=draws, seed=0)
        except TypeError:
            raise InputError(
                "the sampler must accept the call sampler(model, cohort, draws=, seed=), "
                f"with those two keywords: {error}"
            ) from None
        raise
    if not isinstance(answer, tuple):
        return _checked_paths(answer, model, cohort, draws), None
    paths, log_weight = _checked_paths(answer[0], model, cohort, draws), np.array(answer[1], float)
    if log_weight.shape != (len(cohort), draws):
        raise InputError(
            f"log weights need the shape (episodes, draws), which is {(len(cohort), draws)}, "
            f"not {log_weight.shape}"
        )
    if not (log_weight < np.inf).all():
        raise InputError("log weights must not be NaN or +inf")
    largest = log_weight.max(axis=1, keepdims=True, initial=np.finfo(float).min)
    return paths, np.exp(log_weight - largest)


def _resampled(
    sampler: PathSampler, model: HASMM, cohort: Cohort, draws: int, rng: np.random.Generator
) -> Paths:
    """Importance resampling, from a pool that is doubled until it has enough effective draws."""
    needed = max(EFFECTIVE_PER_DRAW * draws, FEWEST_EFFECTIVE)
    chosen: dict[int, Paths] = {}
    for pool in (2**k * needed for k in range(1, DOUBLINGS + 1)):
        waiting = [e for e in range(len(cohort)) if e not in chosen]
        size = max(PATHS_PER_CALL // pool, 1)
        for part in (waiting[first : first + size] for first in range(0, len(waiting), size)):
            paths, weights = call_sampler(sampler, model, cohort.take(part), pool, rng)
            assert weights is not None
            for k, weight in enumerate(weights):
                if weight.sum() ** 2 > needed * (weight @ weight):
                    picks = rng.choice(pool, draws, p=weight / weight.sum())
                    chosen[part[k]] = select_paths(paths, slice(k, k + 1), picks)
    if len(chosen) < len(cohort):
        raise InputError(
            f"the weights are too uneven: {pool:,} draws gave fewer than {needed} effective ones"
        )
    return join_paths([chosen[e] for e in range(len(cohort))])


def _checked_paths(paths: Paths, model: HASMM, cohort: Cohort, draws: int) -> Paths:
    """Refuse an answer that is not the requested number of well-formed paths."""
    if not isinstance(paths, Paths):
        problem = f"a {type(paths).__name__}, not Paths (see Paths.from_stays)"
    elif (len(paths.episodes), paths.draws) != (len(cohort), draws):
        problem = (
            f"{paths.draws} draws for {len(paths.episodes)} episodes, not {draws} for {len(cohort)}"
        )
    elif tuple(paths.states) != model.states:
        problem = f"the states {list(paths.states)}, not the model's {list(model.states)}"
    elif not ((paths.state >= 0) & (paths.state < model.n_states)).all():
        problem = f"a state index outside 0 to {model.n_states - 1}"
    elif not (np.isfinite(paths.start + paths.duration) & (paths.duration >= 0)).all():
        problem = "a sojourn whose length is negative or not finite"
    else:
        return paths
    raise InputError(f"the sampler returned {problem}")


def impossible_paths(cohort: Cohort, paths: Paths, density: Floats) -> Bools:
    """(E, draws) which paths have density 0, or do not last as long as their episode."""
    return ~(density > -np.inf) | _wrong_length(cohort, paths)


def _wrong_length(cohort: Cohort, paths: Paths) -> Bools:
    length = np.add.reduceat(paths.duration, paths.offsets[:-1]).reshape(-1, paths.draws)
    earliest = np.fmin(cohort.ended_after, cohort.end_time)
    nearest = np.clip(length, earliest[:, None], cohort.end_time[:, None])
    return ~np.isclose(length, nearest, rtol=1e-6, atol=0)


def flaw_of(model: HASMM, cohort: Cohort, paths: Paths, impossible: Bools) -> Floats:
    """(E,) the `Flaw` of each episode's first impossible path, or NaN if it has none."""
    flaws = np.full(len(cohort), np.nan)
    outcomes, wrong_length = bind(model, cohort).outcome, _wrong_length(cohort, paths)
    for e in np.flatnonzero(impossible.any(axis=1)):
        draw = impossible[e].argmax()
        sojourns = slice(*paths.offsets[e * paths.draws + draw :][:2])
        state, duration = paths.state[sojourns], paths.duration[sojourns]
        if wrong_length[e, draw]:
            flaws[e] = Flaw.LENGTH
        elif model.parameters.initial[state[0]] == 0:
            flaws[e] = Flaw.FIRST_STATE
        elif not model.allowed[state[:-1], state[1:]].all():
            flaws[e] = Flaw.TRANSITION
        elif outcomes[e] not in (CENSORED, state[-1]):
            flaws[e] = Flaw.OUTCOME
        elif duration[~model.timed[state]].any():
            flaws[e] = Flaw.INSTANT
        else:
            flaws[e] = Flaw.OTHER
    return flaws


def select_paths(paths: Paths, episodes: Ints | slice = _ALL, draws: Ints | slice = _ALL) -> Paths:
    """These draws of these episodes."""
    index = np.arange(len(paths.offsets) - 1).reshape(-1, paths.draws)[episodes, draws]
    offsets, sojourns = take_ranges(paths.offsets, index.ravel())
    return Paths(
        episodes=paths.episodes[episodes],
        states=paths.states,
        draws=index.shape[1],
        offsets=offsets,
        state=paths.state[sojourns],
        start=paths.start[sojourns],
        duration=paths.duration[sojourns],
        end_time=paths.end_time[episodes],
    )
