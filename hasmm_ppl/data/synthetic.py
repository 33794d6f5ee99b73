"""Simulating a cohort under an observation scheme."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hasmm_ppl._arguments import check_count, generator
from hasmm_ppl._names import match
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Bools, Floats, Seed
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.records import as_data
from hasmm_ppl.data.simulation import (
    FollowUp,
    Source,
    Visits,
    draw_episode,
    draw_path,
    outside_covariates,
)
from hasmm_ppl.data.timing import timed_exactly
from hasmm_ppl.data.validity import MAX_CELLS, check_size
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.parameters import silence_rates
from hasmm_ppl.model.summaries import mean_stays

MAX_EPISODES = 2_000_000


@dataclass(frozen=True)
class Simulation:
    """A synthetic cohort, and the true path of each episode.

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
    entry_state: Any = None,
    checked_every: Any = None,
    visits: Iterable[Visits] | None = None,
    exact: Any = False,
) -> Simulation:
    """Simulate a cohort, together with the true path of each episode.

    An episode depends only on the seed and its position, and not on the number of episodes.

    Parameters
    ----------
    model : HASMM
    episodes : int
    seed : int or numpy.random.Generator, optional
    rate, observed : array_like, optional
        The rate of observation times, and the probability that each stream is measured at one. They
        override the model's sampling. If it has none, every stream is measured, about five times in
        a typical sojourn. Times at which no stream is measured are not recorded.
    censor_at, observed_until : array_like, optional
        The time of censoring, and the time at which measurements stop. These and the arguments
        below take one value, or one for each episode.
    covariates : dict, optional
        Values by name. A varying covariate that the model does not emit is recorded at every
        observation, and becomes a stream of the cohort. It may be a function ``f(times, rng)``
        that gives its values at an episode's times, with NaN for none. It is called at each
        observation with the times so far and `rng` rewound, and its last value is kept.
    entry_time : array_like, optional
        The time of delayed entry. An episode is drawn conditional on having neither ended nor been
        measured by then.
    entry_state : array_like, optional
        A state's name, several joined by "|", or None. An episode is drawn given that it is in one
        of them at its entry, and has a row then with that known state.
    checked_every : array_like, optional
        Makes endings interval-censored. An ending is found at the next multiple of this time, or at
        the next planned observation or `censor_at` if that is sooner. The cohort then has
        `ended_after`, while the true path stops at the true end. If observation times are
        informative, the observations since the last check are dropped.
    visits : iterable, optional
        Each episode's planned observations, in place of random ones: a pair of their times, from
        the entry on, and a (times, streams) mask of what is measured.
    exact : bool or array_like
        If True, the state is observed throughout follow-up, so every transition is timed exactly.
        A pair of times, or a pair for each episode, limits that to the window between them.

    Raises
    ------
    InputError
        If a time or a covariate is unusable, or the cohort would be too large (for example, over 2
        million episodes).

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
        or (~np.isfinite(entry) | (entry < 0) | (entry > censor)).any()
    ):
        raise InputError("entry_time must be times from 0 up to censor_at")
    if not model.outcomes and np.isinf(censor).any():
        raise InputError(
            "the model has no absorbing state, so its episodes never end; set censor_at"
        )
    windows = _windows(exact, count)
    every = _time_limits("checked_every", checked_every, count)
    if checked_every is not None and model.informative and model.varies:
        raise InputError(
            "checked_every would lose informative observations whose values have already acted "
            "as covariates; leave it out, or make the sampling uninformative"
        )
    entering = [
        _entering(model, names) for names in _per_episode("entry_state", entry_state, count)
    ]
    columns, outside = _covariate_columns(model, {} if covariates is None else covariates, count)
    if count >= 1000 and visits is None:
        _check_expected_size(model, columns, np.column_stack([entry, censor, until]))

    plans = iter(() if visits is None else visits)
    sojourns, times, values, end_time, outcome = [], [], [], [], []
    size, ended_after, known_states = 0, np.full(count, np.nan), {}
    for e, rng in enumerate(tracked(generator(seed).spawn(count), "simulating")):
        terms = model.encode({name: c[e] for name, c in columns.items()})
        sources = {name: _source(name, c[e], rng) for name, c in outside.items()}
        follow_up = FollowUp(entry[e], censor[e], until[e], entering[e])
        plan = None if visits is None else _checked_plan(model, next(plans, None), follow_up)
        episode = draw_episode(model, terms, sources, follow_up, rng, plan)
        end = np.cumsum(episode.duration)[-1] if episode.ended else censor[e]
        if episode.ended and every[e] < np.inf:
            after, end = _between_checks(model, episode.times, end, every[e], until[e], rng, plan)
            ended_after[e], end = max(after, entry[e]), min(end, censor[e])
        kept = ~(episode.times > ended_after[e])
        sojourns.append([(episode.state, episode.duration)])
        times.append(episode.times[kept])
        values.append(episode.values[kept])
        end_time.append(end)
        outcome.append(model.states[episode.state[-1]] if episode.ended else None)
        if (states := entering[e]) is not None:
            known_states[size] = frozenset(np.array(model.states)[states].tolist())
            if entry[e] not in times[-1][:1]:
                times[-1] = np.append(entry[e], times[-1])
                values[-1] = np.insert(values[-1], 0, np.nan, axis=0)
        size += len(times[-1])
        check_size(size, len(model.streams))

    emitted, other = np.hsplit(np.concatenate(values), [len(model.streams)])
    data = as_data(model, emitted)
    data |= {"streams": (*model.streams, *outside), "values": np.hstack([data["values"], other])}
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
        known_states=known_states,
        time_unit=model.time_unit,
        start_given=True,
    )
    paths = Paths.from_stays(
        sojourns, episodes=cohort.episodes, states=model.states, end_time=end_time
    )
    if windows.any():
        cohort = timed_exactly(cohort, paths, np.arange(count), *windows.T)
    return Simulation(cohort, paths)


def _windows(exact: Any, count: int) -> Floats:
    """(E, 2) the window in which each episode's state is observed continuously."""
    times = np.asarray(exact)
    if times.dtype == bool and times.shape in ((), (count,)):
        times = np.where(times[..., None], [0, np.inf], 0)
    are_pairs = times.dtype.kind in "iuf" and times.shape in ((2,), (count, 2))
    if not are_pairs or not (times >= 0).all():
        raise InputError("exact must be True, a pair of times, or either for each episode")
    return np.broadcast_to(times, (count, 2)).astype(float)


def _check_expected_size(model: HASMM, columns: Mapping[str, np.ndarray], limits: Floats) -> None:
    """Refuse at once a cohort that is far too large, judging by the paths of 50 episodes."""
    rng, rows = generator(0), []
    for e in rng.integers(len(limits), size=50):
        terms = model.encode({name: column[e] for name, column in columns.items()})
        p, follow_up = model.parameters.at(terms, model.allowed), FollowUp(*limits[e])
        state, duration, _ = draw_path(model, p, follow_up, rng)
        edges = np.minimum(np.append(0, duration.cumsum()).clip(follow_up.entry), follow_up.until)
        rows.append(np.diff(edges) @ silence_rates(p)[state])
    if (size := len(limits) * np.mean(rows)) * len(model.streams) > 2 * MAX_CELLS:
        raise InputError(
            f"{len(limits):,} episodes would hold about {size:.1e} observations, over the limit of "
            f"{MAX_CELLS:,} values; simulate fewer, or lower the rate"
        )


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


def _covariate_columns(
    model: HASMM, covariates: Mapping[str, Any], count: int
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """A value for each episode of the constant covariates, and of the `outside_covariates`."""
    columns = {name: _per_episode(name, covariates[name], count) for name in covariates}
    outside = {}
    for name in outside_covariates(model):
        if (key := match(name, list(columns))) is None:
            raise InputError(
                f"the model does not emit the varying covariate {name!r}; give it in covariates, "
                "as a number or a function of (times, rng)"
            )
        outside[name] = columns.pop(key)
    for name, column in columns.items():
        if callable(column[0]) or match(name, [c.name for c in model.covariates if c.varying]):
            raise InputError(
                f"covariate {name!r}: only a varying covariate that the model does not emit can "
                "be a function, and one that it emits cannot be given"
            )
    return columns, outside


def _source(name: str, value: Any, rng: np.random.Generator) -> Source:
    seed = rng.integers(2**63)

    def latest(times: Floats) -> float:
        values = np.asarray(value(times, np.random.default_rng(seed)) if callable(value) else value)
        if values.dtype.kind not in "biuf" or values.shape not in ((), times.shape):
            raise InputError(f"covariate {name!r} must give one number, or one for each time")
        if np.isinf(values).any():
            raise InputError(f"covariate {name!r} must be finite, or NaN for no measurement")
        return float(values.flat[-1])

    return latest


def _checked_plan(model: HASMM, plan: Any, follow_up: FollowUp) -> Visits:
    """The visits that fall within follow-up."""
    if model.informative:
        raise InputError("informative observations cannot be planned; leave out visits")
    if plan is None or np.shape(plan[1]) != (len(plan[0]), len(model.streams)):
        raise InputError("visits needs, for each episode, times and a (times, streams) mask")
    times, seen = np.asarray(plan[0], float), np.asarray(plan[1], bool)
    kept = (times >= follow_up.entry) & (times <= min(follow_up.censor_at, follow_up.until))
    return Visits(times[kept], seen[kept])


def _entering(model: HASMM, names: Any) -> Bools | None:
    if names is None:
        return None
    states = [match(name.strip(), model.states) for name in str(names).split("|")]
    if None in states:
        raise InputError(f"entry_state is {str(names)!r}, but the states are {list(model.states)}")
    return np.array([state in states for state in model.states])


def _between_checks(
    model: HASMM,
    times: Floats,
    end: float,
    every: float,
    until: float,
    rng: np.random.Generator,
    plan: Visits | None,
) -> tuple[float, float]:
    """The contacts on either side of an ending. Their times must not depend on the path."""
    checks = end // every
    if model.informative:
        return checks * every, (checks + 1) * every
    if plan is None:
        planned = end + rng.exponential() / silence_rates(model.parameters)[model.timed][0]
    else:
        planned = plan.times[plan.times >= end].min(initial=np.inf)
    return (
        times.max(initial=checks * every),
        min((checks + 1) * every, planned if planned <= until else np.inf),
    )
