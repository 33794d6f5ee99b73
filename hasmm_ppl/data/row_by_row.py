"""Simulation in order of time, for models in which a row bears on what comes after its stay."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from hasmm_ppl._names import match, named
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import as_data, model_value
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.measurement import silence_rates
from hasmm_ppl.model.parameters import chain_at, values_of
from hasmm_ppl.model.summaries import transition_function
from hasmm_ppl.seams import Family, Values

MAX_STAYS = 100_000
MAX_ROWS = 12_000

Source: TypeAlias = Callable[[Floats], float]
"""A varying covariate's reading at the last of an episode's times so far."""


class Episode(NamedTuple):
    """One synthetic episode of K stays and M rows."""

    state: Ints
    duration: Floats
    ended: bool
    times: Floats
    values: Floats
    """(M, D + sources) the model's streams as it sees them, then the sources' readings."""


def needs_row_by_row(model: HASMM) -> bool:
    """Whether a stay cannot be drawn whole, apart from the rows before it."""
    return model.varies or any(block.across_stays for own in model.blocks for block in own)


def draw_row_by_row(
    model: HASMM,
    terms: Floats,
    sources: Mapping[str, Source],
    entry: float,
    censor_at: float,
    until: float,
    rng: np.random.Generator,
) -> Episode | None:
    """An episode with these (C,) terms at first, or None if it ended or was measured before entry.

    A stay lasts until its clock, whose speed changes at each row, reaches a draw from its law.
    """
    p, laws = model.parameters, model.laws()
    chain, rates = chain_at(p, terms, model.allowed), silence_rates(p)
    opens = 0.0 if model.informative else entry
    times, values = np.empty(0), np.empty((0, len(model.streams) + len(sources)))
    before = np.empty((0, len(terms)))
    now, chance, states, durations = 0.0, chain.initial / chain.initial.sum(), [], []
    for _ in range(MAX_STAYS):
        state, first, stay = rng.choice(len(chance), p=chance), len(times), 0.0
        age_left = max(float(laws[state].draw(rng)), np.finfo(float).tiny) * model.timed[state]
        while True:
            stretch = math.exp(chain.log_stretch[state])
            row = max(now, opens) + rng.exponential() / rates[state]
            if row >= min(now + age_left * stretch, censor_at, until):
                break
            if row < entry:
                return None
            if len(times) == MAX_ROWS:
                raise InputError(
                    f"an episode would hold over {MAX_ROWS:,} observations, too many to simulate "
                    "one by one; lower the sampling rate, or set censor_at"
                )
            age_left, stay, now = age_left - (row - now) / stretch, stay + row - now, row
            times, before = np.append(times, now), np.vstack([before, terms])
            own = draw_row(model, state, first, times, values, before, rng)
            own[~_draw_pattern(p.sampling_observed[state], rng)] = np.nan
            read = {name: source(times) for name, source in sources.items()}
            values = np.vstack([values, [*own, *read.values()]])
            if model.varies:
                terms = _terms_after(model, terms, own, read)
                chain = chain_at(p, terms, model.allowed)
        states.append(state)
        durations.append(stay + min(age_left * stretch, censor_at - now))
        now += age_left * stretch
        if now >= censor_at or not model.allowed[state].any():
            episode = Episode(np.array(states), np.array(durations), now < censor_at, times, values)
            return None if episode.ended and now <= entry else episode
        chance = transition_function(p.replace(eta=chain.eta), model.allowed, state, durations[-1])
    raise InputError(f"an episode had not ended after {MAX_STAYS:,} stays; set censor_at")


def draw_row(
    model: HASMM,
    state: int,
    first: int,
    times: Floats,
    earlier: Floats,
    terms: Floats,
    rng: np.random.Generator,
) -> Floats:
    """(D,) values at the last of M times, in a stay that holds the rows from `first` on.

    `earlier` has the M - 1 rows before it, and `terms` the (M, C) terms in force up to each row.
    """
    row = np.empty(len(model.streams))
    for block in model.blocks[state]:
        own, rows = list(block.streams), slice(0 if block.across_stays else first, None)
        values = values_by_row(model, state, block, terms[rows])
        row[own] = block.draw_next(times[rows], earlier[rows, own], values, rng)
    return row


def values_by_row(model: HASMM, state: int, block: Family, terms: Floats) -> Values:
    """A block's parameters for rows with these (M, C) terms. Its mean, if they act, is by row."""
    p = model.parameters
    values = values_of(p, state, block)
    if terms.shape[1] and hasattr(values, "mean"):
        values.mean = values.mean + terms @ p.mean_effect[state, list(block.streams)].T
    return values


def outside_covariates(model: HASMM) -> list[str]:
    """The varying covariates that the model does not emit."""
    return [c.name for c in model.covariates if c.varying and not match(c.name, model.streams)]


def _draw_pattern(observed: Floats, rng: np.random.Generator) -> np.ndarray:
    """(D,) which streams are measured, given that one is: the first, then the rest freely."""
    leading = observed * np.cumprod(np.append(1.0, 1 - observed[:-1]))
    first, stream = rng.choice(len(leading), p=leading / leading.sum()), np.arange(len(leading))
    return (stream == first) | ((stream > first) & (rng.random(len(stream)) < observed))


def _terms_after(model: HASMM, terms: Floats, own: Floats, read: Mapping[str, float]) -> Floats:
    """The terms once a row has been read, as they will be found from the cohort."""
    terms, emitted = terms.copy(), as_data(model, own[None])["values"][0]
    readings = {**dict(zip(model.streams, emitted, strict=True)), **read}
    for known in (known for known in model.covariates if known.varying):
        value = model_value(model, known.name, named(known.name, readings))
        if not math.isnan(value):
            terms[model.terms.index(known.name)] = value - known.centre
    return terms
