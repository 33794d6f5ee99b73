"""What one episode's observations say about any stay, by dense linear algebra.

The two slow references share this, and share nothing with the engine.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Floats
from hasmm_ppl.checks.clocks import Clocks
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.data.row_by_row import values_by_row
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.seams import Family


@dataclass(frozen=True)
class Evidence:
    """One episode of n observations, under a model of N states."""

    p: Parameters
    """With the episode's covariates applied, as they are before its first row."""
    terms: Floats
    """(n + 1, C) before the first row and after each; (1, C) if none varies."""
    clocks: Clocks
    times: Floats
    end_time: float
    ended_after: float
    """Less than `end_time` if the ending is only known to lie between them."""
    outcome: int
    observed_until: float
    log_density: Floats
    """(N, n + 1, n + 1) at [i, a, b], the log factor of the rows a to b - 1 as one stay in i."""
    silence_rate: Floats
    """(N,) a stay also has the factor exp(-silence_rate * its time before `observed_until`)."""


def evidence_by_episode(
    model: HASMM, cohort: Cohort, *, scoring: bool = False
) -> Iterator[Evidence]:
    """When `scoring`, outcomes are ignored and the model's emission power applies."""
    records = bind(model, cohort, outcomes=not scoring)
    power = model.emission_power if scoring else 1.0
    for e in tracked(range(records.n_episodes), "episodes"):
        episode = records.take([e])
        p = model.parameters.at(episode.terms[0], model.allowed)
        nonempty = p.sampling_rate * (1 - np.prod(1 - p.sampling_observed, axis=1))
        tables = [_stay_table(model, i, episode, power) for i in range(model.n_states)]
        yield Evidence(
            p=p,
            terms=episode.periods()[-1],
            clocks=Clocks.of(model, episode),
            ended_after=float(episode.ended_after[0]),
            times=episode.times,
            end_time=float(episode.end_time[0]),
            outcome=int(episode.outcome[0]),
            observed_until=float(episode.observed_until[0]),
            log_density=np.array(tables),
            silence_rate=nonempty * model.informative,
        )


def until_entry(cohort: Cohort) -> Cohort:
    """What was known of each late entrant on entering. Its chance divides the likelihood."""
    late = cohort.take(cohort.entry_time > 0)
    return late.replace(
        offsets=np.zeros_like(late.offsets),
        times=late.times[:0],
        values=late.values[:0],
        known_states={},
        end_time=late.entry_time,
        ended_after=np.full(len(late), np.nan),
        outcome=(None,) * len(late),
        observed_until=np.minimum(late.observed_until, late.entry_time),
        entry_time=np.zeros(len(late)),
    )


def horizon_of(model: HASMM, horizon: float | None) -> float:
    """None means the model's own horizon, or else eventual risk."""
    if horizon is None:
        return model.horizon or math.inf
    return horizon if horizon == math.inf else check_positive("horizon", horizon)


def _stay_table(model: HASMM, state: int, episode: Records, power: float) -> Floats:
    p, n, terms = model.parameters, len(episode.times), episode.terms_before()
    seen = ~np.isnan(episode.values)
    factor = np.where(episode.permitted[:, state], 0.0, -np.inf)
    if model.informative:
        observed = p.sampling_observed[state]
        pattern = (xlogy(seen, observed) + xlogy(~seen, 1 - observed)).sum(axis=1)
        factor += np.where(seen.any(axis=1), np.log(p.sampling_rate[state]) + pattern, 0.0)

    def conditionals(block: Family, first: int) -> Floats:
        rows = episode.times[first:], episode.values[first:, list(block.streams)]
        values = values_by_row(model, state, block, terms[first:])
        return power * block.plain_conditionals(*rows, values)

    blocks, table = model.blocks[state], np.zeros((n + 1, n + 1))
    factor += sum(conditionals(block, 0) for block in blocks if block.across_stays and n)
    for first in range(n):
        within = sum(conditionals(block, first) for block in blocks if not block.across_stays)
        table[first, first + 1 :] = np.cumsum(factor[first:] + within)
    return table
