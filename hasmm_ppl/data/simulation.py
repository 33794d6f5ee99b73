"""Drawing one episode together with its true path (the paper's Algorithm 1).

An episode is normally drawn by sojourn: first its path, and then each sojourn's measurements at
once. If a row affects what follows its sojourn, as with a time-varying covariate or a trajectory,
the episode is drawn row by row instead. That is correct for any model, but much slower.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from hasmm_ppl._names import match, named
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.records import as_data, model_value
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.covariates import MOST_CHANGES
from hasmm_ppl.model.effects import HAZARDS
from hasmm_ppl.model.parameters import chain_at, silence_rates, values_of
from hasmm_ppl.model.summaries import exit_probabilities
from hasmm_ppl.seams import Family, StayLaw, Values

MAX_TRIES = 20_000
MAX_SOJOURNS = 100_000
MAX_DEPENDENT_ROWS = 12_000
_ENDLESS = f"an episode had not ended after {MAX_SOJOURNS:,} sojourns; set censor_at"

Drawn = TypeVar("Drawn")
Source: TypeAlias = Callable[[Floats], float]
"""A varying covariate's value at the last of an episode's times so far."""


class Visits(NamedTuple):
    """An episode's planned observations."""

    times: Floats
    """(M,) increasing, from its entry on."""
    seen: Bools
    """(M, D) which streams are measured at each."""


class FollowUp(NamedTuple):
    """When an episode enters the cohort, when it is censored, and when its measurements stop."""

    entry: float
    censor_at: float
    until: float
    entering: Bools | None = None
    """(N,) the states in which it can be at its entry. By default, any."""

    def admits(self, state: Ints, duration: Floats, ended: bool) -> bool:
        """Whether an episode with this path would have entered."""
        edges = np.cumsum(duration)
        if ended and edges[-1] <= self.entry:
            return False
        at_entry = state[np.searchsorted(edges[:-1], self.entry, "right")]
        return self.entering is None or bool(self.entering[at_entry])


class Episode(NamedTuple):
    """One synthetic episode of K sojourns and M rows."""

    state: Ints
    duration: Floats
    ended: bool
    times: Floats
    values: Floats
    """(M, D + sources) the model's streams on its own scale, and then the sources' values."""


def outside_covariates(model: HASMM) -> list[str]:
    """The varying covariates that the model does not emit."""
    return [c.name for c in model.covariates if c.varying and not match(c.name, model.streams)]


def draw_episode(
    model: HASMM,
    terms: Floats,
    sources: Mapping[str, Source],
    follow_up: FollowUp,
    rng: np.random.Generator,
    plan: Visits | None,
) -> Episode:
    """An episode with these (C,) terms at first, given that it enters the cohort."""
    if not needs_row_by_row(model):
        return _draw_by_sojourn(model, terms, follow_up, rng, plan)
    attempt = partial(_draw_row_by_row, model, terms, sources, follow_up, rng, plan)
    return _entrant(attempt, follow_up.entry)


def _entrant(draw: Callable[[], Drawn | None], entry: float) -> Drawn:
    """Rejection sampling. A draw is None if the episode would not have entered the cohort."""
    for _ in range(MAX_TRIES):
        if (drawn := draw()) is not None:
            return drawn
    raise InputError(f"none of {MAX_TRIES:,} simulated episodes reached the entry time {entry:g}")


def _draw_sojourn(
    probability: Floats, laws: tuple[StayLaw, ...], rng: np.random.Generator
) -> tuple[int, float]:
    """A state with these (N,) probabilities, and a length that is 0 only in an instant state."""
    state = rng.choice(len(laws), p=probability)
    length = max(float(laws[state].draw(rng)), np.finfo(float).tiny)
    return state, 0.0 if laws[state].instant else length


# By sojourn.


def _draw_by_sojourn(
    model: HASMM, terms: Floats, follow_up: FollowUp, rng: np.random.Generator, plan: Visits | None
) -> Episode:
    p, (entry, censor_at, until, _) = model.parameters.at(terms, model.allowed), follow_up
    state, duration, ended = draw_path(model, p, follow_up, rng)
    edges = np.append(0.0, np.cumsum(duration))
    if plan is not None:
        count = np.searchsorted(plan.times, np.append(edges[1:-1], edges[-1] if ended else np.inf))
        sojourns = zip(state.tolist(), np.split(plan.times, count), strict=False)
        drawn = np.concatenate([draw_values(model, p, i, times, rng) for i, times in sojourns])
        values = np.where(plan.seen[: count[-1]], drawn, np.nan)
        return Episode(state, duration, ended, plan.times[: count[-1]], values)
    edges = np.minimum(np.maximum(edges, entry), min(until, edges[-1] if ended else censor_at))
    rows = [
        _measure(model, p, i, edges[k], edges[k + 1], rng) for k, i in enumerate(state.tolist())
    ]
    return Episode(state, duration, ended, *map(np.concatenate, zip(*rows, strict=True)))


def draw_path(
    model: HASMM, p: Parameters, follow_up: FollowUp, rng: np.random.Generator
) -> tuple[Ints, Floats, bool]:
    """The states and durations of a prior path, and whether it ended before it was censored.

    It is drawn given that the episode has neither ended nor been measured by its entry.
    """
    (entry, censor_at, until, _), laws = follow_up, model.laws(p)

    def attempt() -> tuple[Ints, Floats, bool] | None:
        states, durations, now, probability = [], [], 0.0, p.initial / p.initial.sum()
        for _ in range(MAX_SOJOURNS):
            state, length = _draw_sojourn(probability, laws, rng)
            states.append(state)
            durations.append(min(length, censor_at - now))
            now += length
            if now >= censor_at or not model.allowed[state].any():
                break
            probability = exit_probabilities(model, p, state, length)
        else:
            raise InputError(_ENDLESS)
        if entry > 0 and model.informative:
            silence = np.diff(np.minimum(np.cumsum(durations), min(entry, until)), prepend=0.0)
            if silence @ silence_rates(p)[states] > rng.exponential():
                return None
        path = np.array(states), np.array(durations), bool(now < censor_at)
        return path if follow_up.admits(*path) else None

    return _entrant(attempt, entry)


def _measure(
    model: HASMM, p: Parameters, state: int, start: float, end: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The times and values of one sojourn's rows."""
    expected = p.sampling_rate[state] * (end - start)
    if expected > (1e6 if model.kernels[state] == "white" else MAX_DEPENDENT_ROWS):
        raise InputError(
            f"a sojourn in {model.states[state]!r} would hold about {expected:.0f} observations, "
            "too many to simulate; lower the sampling rate"
        )
    times = np.unique(rng.uniform(start, end, rng.poisson(expected)))
    seen = rng.random((len(times), len(model.streams))) < p.sampling_observed[state]
    times, seen = times[seen.any(axis=1)], seen[seen.any(axis=1)]
    return times, np.where(seen, draw_values(model, p, state, times, rng), np.nan)


def draw_values(
    model: HASMM, p: Parameters, state: int, times: Floats, rng: np.random.Generator
) -> Floats:
    """(times, D) transformed values of every stream within one sojourn."""
    values = np.empty((len(times), len(model.streams)))
    for block in model.blocks[state]:
        values[:, list(block.streams)] = block.draw(times, values_of(p, state, block), rng)
    return values


# Row by row.


def needs_row_by_row(model: HASMM) -> bool:
    """Whether a sojourn depends on the rows before it, so that it cannot be drawn on its own."""
    return model.varies or any(block.across_stays for blocks in model.blocks for block in blocks)


def _draw_row_by_row(
    model: HASMM,
    terms: Floats,
    sources: Mapping[str, Source],
    follow_up: FollowUp,
    rng: np.random.Generator,
    plan: Visits | None,
) -> Episode | None:
    """An episode with these (C,) terms at first, or None if it ended or was measured before entry.

    Covariates rescale time within a sojourn, by a factor that changes at each row and with the
    schedule. The sojourn ends when its rescaled age reaches the length that was drawn.
    """
    p, (entry, censor_at, until, _) = model.parameters, follow_up
    chain, rates = chain_at(p, terms, model.exits), silence_rates(p)
    steady = p.replace(eta=np.where(model.exits == HAZARDS, chain.eta, p.eta))
    laws = model.laws(steady)
    opens = 0.0 if model.informative else entry
    times, values = np.empty(0), np.empty((0, len(model.streams) + len(sources)))
    terms_before = np.empty((0, len(terms)))
    states, durations, now, probability = [], [], 0.0, chain.initial / chain.initial.sum()
    schedule, changes = model.schedule, 0
    scheduled, change = schedule.at(now), float(schedule.next_change(now))
    for _ in range(MAX_SOJOURNS):
        state, age_left = _draw_sojourn(probability, laws, rng)
        first, length = len(times), 0.0
        while True:
            stretch = math.exp(chain.log_stretch[state])
            if plan is None:
                wait = rng.exponential()
                time = max(now, opens) + wait / rates[state] if rates[state] else math.inf
            else:
                time = plan.times[len(times) :].min(initial=np.inf)
            time = time if time <= min(censor_at, until) else math.inf
            if change < min(time, now + age_left * stretch, censor_at):
                if (changes := changes + 1) > MOST_CHANGES:
                    raise InputError(f"an episode had not ended by the time {now:g}; set censor_at")
                age_left, length = age_left - (change - now) / stretch, length + change - now
                terms = terms + (schedule.at(change) - scheduled)
                now, scheduled = change, schedule.at(change)
                change = float(schedule.next_change(now))
                chain = chain_at(p, terms, model.exits)
                continue
            if time >= now + age_left * stretch:
                break
            if time < entry:
                return None
            if len(times) == MAX_DEPENDENT_ROWS:
                raise InputError(
                    f"an episode would hold over {MAX_DEPENDENT_ROWS:,} observations, too many to "
                    "simulate one by one; lower the sampling rate, or set censor_at"
                )
            age_left, length, now = age_left - (time - now) / stretch, length + time - now, time
            times, terms_before = np.append(times, now), np.vstack([terms_before, terms])
            row = draw_row(model, state, first, times, values, terms_before, rng)
            observed = p.sampling_observed[state]
            row[~(plan.seen[len(times) - 1] if plan else _draw_pattern(observed, rng))] = np.nan
            outside = {name: source(times) for name, source in sources.items()}
            values = np.vstack([values, [*row, *outside.values()]])
            if sources or model.internal:
                terms = _terms_after(model, terms, row, outside)
                chain = chain_at(p, terms, model.exits)
        states.append(state)
        durations.append(length + min(age_left * stretch, censor_at - now))
        now += age_left * stretch
        if now >= censor_at or not model.allowed[state].any():
            episode = Episode(np.array(states), np.array(durations), now < censor_at, times, values)
            return episode if follow_up.admits(*episode[:3]) else None
        probability = exit_probabilities(model, p.at(terms, model.allowed), state, durations[-1])
    raise InputError(_ENDLESS)


def draw_row(
    model: HASMM,
    state: int,
    first: int,
    times: Floats,
    earlier: Floats,
    terms: Floats,
    rng: np.random.Generator,
) -> Floats:
    """(D,) values at the last of M times, in a sojourn that holds the rows from `first` on.

    `earlier` has the M - 1 rows before it, and `terms` the (M, C) terms in force up to each row.
    """
    row = np.empty(len(model.streams))
    for block in model.blocks[state]:
        columns, rows = list(block.streams), slice(0 if block.across_stays else first, None)
        values = values_by_row(model, state, block, terms[rows])
        row[columns] = block.draw_next(times[rows], earlier[rows, columns], values, rng)
    return row


def values_by_row(model: HASMM, state: int, block: Family, terms: Floats) -> Values:
    """A block's parameters for rows with these (M, C) terms. If C > 0, each row has a mean."""
    p = model.parameters
    values = values_of(p, state, block)
    if terms.shape[1] and hasattr(values, "mean"):
        values.mean = values.mean + terms @ p.mean_effect[state, list(block.streams)].T
    return values


def _draw_pattern(observed: Floats, rng: np.random.Generator) -> Bools:
    """(D,) which streams are measured, given that at least one is."""
    leading = observed * np.cumprod(np.append(1.0, 1 - observed[:-1]))
    first, stream = rng.choice(len(leading), p=leading / leading.sum()), np.arange(len(leading))
    return (stream == first) | ((stream > first) & (rng.random(len(stream)) < observed))


def _terms_after(model: HASMM, terms: Floats, row: Floats, outside: Mapping[str, float]) -> Floats:
    """The terms once a row has been measured, exactly as `bind` will compute them."""
    terms, emitted = terms.copy(), as_data(model, row[None])["values"][0]
    measured = {**dict(zip(model.streams, emitted, strict=True)), **outside}
    for covariate in (covariate for covariate in model.covariates if covariate.varying):
        value = model_value(model, covariate.name, named(covariate.name, measured))
        if not math.isnan(value):
            terms[model.terms.index(covariate.name)] = value - covariate.centre
    return terms
