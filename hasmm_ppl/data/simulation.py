"""Simulation of episodes together with their true paths (the paper's Algorithm 1)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from hasmm_ppl._arguments import check_count, generator
from hasmm_ppl._names import match
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Floats, Ints, Seed
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.records import as_data
from hasmm_ppl.data.row_by_row import (
    MAX_STAYS,
    Episode,
    Source,
    draw_row_by_row,
    needs_row_by_row,
    outside_covariates,
)
from hasmm_ppl.data.validity import check_size
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.measurement import silence_rates
from hasmm_ppl.model.parameters import values_of
from hasmm_ppl.model.summaries import mean_stays, transition_function

MAX_EPISODES = 2_000_000
MAX_TRIES = 20_000
MAX_OBSERVATIONS_PER_STAY = 12_000

Drawn = TypeVar("Drawn")


@dataclass(frozen=True)
class Simulation:
    """A synthetic cohort, and the one true path of each episode.

    Parameters
    ----------
    cohort : Cohort
        Its episodes' ids count from 0.
    paths : Paths
        With one draw for each episode.
    """

    cohort: Cohort
    paths: Paths


def simulate(
    model: HASMM,
    episodes: int,
    *,
    seed: Seed = None,
    rate: float | None = None,
    observed: Any = None,
    censor_at: Any = np.inf,
    observed_until: Any = np.inf,
    covariates: Mapping[str, Any] | None = None,
    entry_time: Any = 0.0,
    checked_every: Any = None,
) -> Simulation:
    """Simulate a cohort. An episode depends on the seed and its position, not on their number.

    Parameters
    ----------
    model : HASMM
    episodes : int
    seed : int or numpy.random.Generator, optional
    rate, observed : array_like, optional
        The rate of observation times, and each stream's chance of being measured at one. They
        override the model's sampling. A model without any is measured in full, five times in a
        typical stay. Times at which no stream is measured are not recorded.
    censor_at, observed_until : array_like, optional
        When follow-up stops, and when only the measuring does. These and the arguments below take
        one value, or one for each episode.
    covariates : dict, optional
        Values by name. A varying covariate that the model does not emit is read at every
        observation, and becomes a stream of the cohort. It may be a function ``f(times, rng)``
        that gives the readings at an episode's times, with NaN for none. It is called at each
        observation with the times so far and `rng` rewound, and its last reading is kept.
    entry_time : array_like, optional
        An episode is drawn given that it has neither ended nor been measured by then.
    checked_every : array_like, optional
        An ending is only found at the next multiple of this time, or the next planned observation
        or `censor_at` if sooner. The cohort then has `ended_after`, and the true path's stays
        add up to the true end. Informative observations are not planned, so those since the last
        check are lost instead.

    Raises
    ------
    InputError
        If a time or a covariate is unusable, or the cohort would be too large: over 2 million
        episodes, say.

    References
    ----------
    Alaa and van der Schaar (2018), Journal of Machine Learning Research 19, Algorithm 1.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> synthetic = hp.simulate(hp.checks.example_model(), 5, seed=1, censor_at=10)
    >>> len(synthetic.cohort), synthetic.paths.n_stays.shape
    (5, (5, 1))
    """
    count = check_count("episodes", episodes)
    if count > MAX_EPISODES:
        raise InputError(f"{count:,} episodes are over the limit of {MAX_EPISODES:,} a simulation")
    model = _with_sampling(model, rate, observed)
    censor = _time_limits("censor_at", censor_at, count)
    until = _time_limits("observed_until", observed_until, count)
    entry = _per_episode("entry_time", entry_time, count)
    if (
        entry.dtype.kind not in "iuf"
        or not ((entry >= 0) & (entry <= censor) & (entry < np.inf)).all()
    ):
        raise InputError("entry_time must be times from 0 up to censor_at")
    every = _time_limits("checked_every", checked_every, count)
    if checked_every is not None and model.informative and model.varies:
        raise InputError(
            "checked_every would lose informative observations whose readings have already acted "
            "as covariates; leave it out, or make the sampling uninformative"
        )
    given = {} if covariates is None else covariates
    columns = {name: _per_episode(name, given[name], count) for name in given}
    outside = {name: _pop_column(name, columns) for name in outside_covariates(model)}
    for name, column in columns.items():
        if callable(column[0]) or match(name, [c.name for c in model.covariates if c.varying]):
            raise InputError(
                f"covariate {name!r}: only a varying covariate that the model does not emit can "
                "be a function, and one that it emits cannot be given"
            )

    stays, times, values, end_time, outcome = [], [], [], [], []
    size, ended_after = 0, np.full(count, np.nan)
    for e, rng in enumerate(tracked(generator(seed).spawn(count), "simulating")):
        terms = model.encode({name: c[e] for name, c in columns.items()})
        sources = {name: _source(name, c[e], rng) for name, c in outside.items()}
        limits = entry[e], censor[e], until[e]
        if needs_row_by_row(model):
            episode = _entrant(
                partial(draw_row_by_row, model, terms, sources, *limits, rng), entry[e]
            )
        else:
            episode = _draw_stay_by_stay(
                model, model.parameters.at(terms, model.allowed), *limits, rng
            )
        end = np.cumsum(episode.duration)[-1] if episode.ended else censor[e]
        if episode.ended and every[e] < np.inf:
            after, end = _between_checks(model, episode.times, end, every[e], until[e], rng)
            ended_after[e], end = max(after, entry[e]), min(end, censor[e])
        kept = ~(episode.times > ended_after[e])
        stays.append([(episode.state, episode.duration)])
        times.append(episode.times[kept])
        values.append(episode.values[kept])
        end_time.append(end)
        outcome.append(model.states[episode.state[-1]] if episode.ended else None)
        size += len(times[-1])
        check_size(size, len(model.streams))

    own, read = np.hsplit(np.concatenate(values), [len(model.streams)])
    data = as_data(model, own)
    data |= {"streams": (*model.streams, *outside), "values": np.hstack([data["values"], read])}
    cohort = Cohort(
        episodes=np.arange(count),
        offsets=np.cumsum([0, *map(len, times)]),
        times=np.concatenate(times),
        **data,
        end_time=np.array(end_time),
        outcome=tuple(outcome),
        observed_until=np.minimum(until, end_time),
        covariates=columns,
        entry_time=entry,
        ended_after=ended_after,
        time_unit=model.time_unit,
    )
    paths = Paths.from_stays(
        stays, episodes=cohort.episodes, states=model.states, end_time=end_time
    )
    return Simulation(cohort, paths)


def _entrant(draw: Callable[[], Drawn | None], entry: float) -> Drawn:
    """By rejection. A draw is None if anything happened before the entry."""
    for _ in range(MAX_TRIES):
        if (drawn := draw()) is not None:
            return drawn
    raise InputError(f"none of {MAX_TRIES:,} simulated episodes reached the entry time {entry:g}")


def draw_entrant_stays(
    model: HASMM,
    p: Parameters,
    entry: float,
    censor_at: float,
    until: float,
    rng: np.random.Generator,
) -> tuple[Ints, Floats, bool]:
    """`draw_stays`, given that the episode has neither ended nor been measured by its entry."""

    def attempt() -> tuple[Ints, Floats, bool] | None:
        state, duration, ended = draw_stays(model, p, censor_at, rng)
        if entry > 0 and model.informative:
            silence = np.diff(np.minimum(np.cumsum(duration), min(entry, until)), prepend=0.0)
            if silence @ silence_rates(p)[state] > rng.exponential():
                return None
        return None if ended and duration.sum() <= entry else (state, duration, ended)

    return _entrant(attempt, entry)


def _draw_stay_by_stay(
    model: HASMM,
    p: Parameters,
    entry: float,
    censor_at: float,
    until: float,
    rng: np.random.Generator,
) -> Episode:
    state, duration, ended = draw_entrant_stays(model, p, entry, censor_at, until, rng)
    edges = np.append(0.0, np.cumsum(duration))
    edges = np.minimum(np.maximum(edges, entry), min(until, edges[-1] if ended else censor_at))
    measured = [
        _measure(model, p, i, edges[k], edges[k + 1], rng) for k, i in enumerate(state.tolist())
    ]
    return Episode(state, duration, ended, *map(np.concatenate, zip(*measured, strict=True)))


def _between_checks(
    model: HASMM, times: Floats, end: float, every: float, until: float, rng: np.random.Generator
) -> tuple[float, float]:
    """The contacts on either side of an ending. Their times must not depend on the path."""
    checks = end // every
    if model.informative:
        return checks * every, (checks + 1) * every
    planned = end + rng.exponential() / silence_rates(model.parameters)[model.timed][0]
    return (
        times.max(initial=checks * every),
        min((checks + 1) * every, planned if planned < until else np.inf),
    )


def _pop_column(name: str, columns: dict[str, np.ndarray]) -> np.ndarray:
    if (key := match(name, list(columns))) is None:
        raise InputError(
            f"the model does not emit the varying covariate {name!r}; give it in covariates, as a "
            "number or a function of (times, rng)"
        )
    return columns.pop(key)


def _source(name: str, given: Any, rng: np.random.Generator) -> Source:
    seed = rng.integers(2**63)

    def latest(times: Floats) -> float:
        read = np.asarray(given(times, np.random.default_rng(seed)) if callable(given) else given)
        if read.dtype.kind not in "biuf" or read.shape not in ((), times.shape):
            raise InputError(f"covariate {name!r} must give one number, or one for each time")
        if np.isinf(read).any():
            raise InputError(f"covariate {name!r} must be finite, or NaN for no reading")
        return float(read.flat[-1])

    return latest


def draw_stays(
    model: HASMM, p: Parameters, censor_at: float, rng: np.random.Generator
) -> tuple[Ints, Floats, bool]:
    """The states and durations of one prior path, and whether it ended before `censor_at`."""
    states, durations, elapsed, timed = [], [], 0.0, model.timed
    chance, laws, allowed = p.initial / p.initial.sum(), model.laws(p), model.allowed
    for _ in range(MAX_STAYS):
        state = rng.choice(len(chance), p=chance)
        stay = max(float(laws[state].draw(rng)), np.finfo(float).tiny) * timed[state]
        states.append(state)
        durations.append(min(stay, censor_at - elapsed))
        elapsed += stay
        if elapsed >= censor_at or not allowed[state].any():
            return np.array(states), np.array(durations), bool(elapsed < censor_at)
        chance = transition_function(p, allowed, state, stay)
    raise InputError(f"an episode had not ended after {MAX_STAYS:,} stays; set censor_at")


def draw_values(
    model: HASMM, p: Parameters, state: int, times: Floats, rng: np.random.Generator
) -> Floats:
    """(times, D) transformed values of every stream within one stay."""
    values = np.empty((len(times), len(model.streams)))
    for block in model.blocks[state]:
        values[:, list(block.streams)] = block.draw(times, values_of(p, state, block), rng)
    return values


def _measure(
    model: HASMM, p: Parameters, state: int, start: float, end: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    expected = p.sampling_rate[state] * (end - start)
    if expected > (1e6 if model.kernels[state] == "white" else MAX_OBSERVATIONS_PER_STAY):
        raise InputError(
            f"a stay in {model.states[state]!r} would hold about {expected:.0f} observations, "
            "too many to simulate; lower the sampling rate"
        )
    times = np.unique(rng.uniform(start, end, rng.poisson(expected)))
    seen = rng.random((len(times), len(model.streams))) < p.sampling_observed[state]
    times, seen = times[seen.any(axis=1)], seen[seen.any(axis=1)]
    return times, np.where(seen, draw_values(model, p, state, times, rng), np.nan)


def _with_sampling(model: HASMM, rate: float | None, observed: Any) -> HASMM:
    p = model.parameters
    if rate is None and model.sampling is None:
        rate = 5 / float(np.median(mean_stays(model)[model.timed]))
    return model.replace(
        sampling=model.sampling or "simulation",
        sampling_rate=p.sampling_rate if rate is None else rate,
        sampling_observed=p.sampling_observed if observed is None else observed,
    )


def _per_episode(name: str, values: Any, count: int) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(values), count).copy()
    except ValueError:
        raise InputError(f"{name} needs one value, or one for each of {count} episodes") from None


def _time_limits(name: str, values: Any, count: int) -> Floats:
    limits = _per_episode(name, np.inf if values is None else values, count)
    if limits.dtype.kind not in "iuf" or not (limits > 0).all():
        raise InputError(f"{name} must be positive times")
    return limits.astype(float)
