"""One episode's hidden chain and observations, computed directly from the model's definition.

The slow references share this module, but nothing with the engine. Observations are handled by
dense linear algebra. With covariates x that may change over time, the chain is

    speed   c_i = exp(-stay_i . x) sum_j p_ij exp(hazard_ij . x),  with p_ij = softmax(eta_i)
    age     A_i(r, u) = the integral of c_i from r to u
    q_ij(r, u) = v_i(A_i(r, u)) c_i(u) softmax_j(eta_ij + beta_ij (u - r) + effects_ij . x(u))

Constant hazards have that form, with their logarithms for eta. For other hazards the speed is 1,
and q_ij = h_ij S_i with each h_ij multiplied by exp(hazard_ij . x).
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import xlogy

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._arrays import softmax
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.data.simulation import values_by_row
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.effects import CONSTANT
from hasmm_ppl.seams import Family, StayLaw
from hasmm_ppl.stays import Competing

TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Clocks:
    """The hidden chain of N states over K + 1 periods of constant covariates.

    Each state has a clock, whose speed depends on the covariates. The age of a sojourn is its time
    on that clock. Methods take arrays with an entry for each sojourn.
    """

    laws: tuple[StayLaw, ...]
    """Each state's distribution of a sojourn's age at its end."""
    initial: Floats
    changes: Floats
    """(K,) the times between the periods. Each belongs to the period before it."""
    speed: Floats
    """(K + 1, N)"""
    eta: Floats
    """(K + 1, N, N) -inf for a forbidden transition."""
    beta: Floats

    @classmethod
    def of(cls, model: HASMM, episode: Records) -> Self:
        """The chain for the records of one episode."""
        p, terms = model.parameters, episode.periods()[-1]
        plain = cls.constant(model, p)
        hazard = getattr(p, "hazard_effect", 0 * p.transition_effect)
        on_hazard, on_transition = (
            np.einsum("ijc,kc->kij", b, terms) for b in (hazard, p.transition_effect)
        )
        tilt = 1 + (softmax(plain.eta) * np.expm1(on_hazard)).sum(axis=2)
        laws, eta = list(plain.laws), plain.eta + on_transition + on_hazard
        for i, law in enumerate(laws):
            if isinstance(law, Competing):
                laws[i], tilt[:, i] = law.under(eta[0, i, model.allowed[i]]), 1.0
        initial = p.initial * np.exp(p.initial_effect @ terms[0])
        return cls(
            laws=tuple(laws),
            initial=initial / initial.sum(),
            changes=episode.times[: len(terms) - 1],
            speed=np.exp(-terms @ p.stay_effect.T) * tilt,
            eta=eta,
            beta=p.beta,
        )

    @classmethod
    def constant(cls, model: HASMM, p: Parameters) -> Self:
        """The chain for parameters to which any covariate effects have already been applied."""
        eta, speed = np.where(model.allowed, p.eta, -np.inf), np.ones((1, model.n_states))
        for i, j in np.argwhere(model.exits == CONSTANT):
            eta[i, j] += np.log(p["transition_rate"][i, j])
        return cls(model.laws(p), p.initial, np.zeros(0), speed, eta[None], p.beta)

    def fixed_after(self, rows: int) -> Self:
        """The chain with the covariates fixed at their values after the first `rows` rows."""
        kept = slice(rows + 1)
        return dataclasses.replace(
            self, changes=self.changes[:rows], speed=self.speed[kept], eta=self.eta[kept]
        )

    @cached_property
    def origin(self) -> Floats:
        """(K + 1, N) in period k, state i's clock shows origin[k, i] + speed[k, i] * time."""
        jumps = -np.diff(self.speed, axis=0) * self.changes[:, None]
        return np.pad(np.cumsum(jumps, axis=0), [(1, 0), (0, 0)])

    def age(self, state: Ints, start: Floats, duration: Floats) -> Floats:
        """The age of each sojourn at its end."""
        first, last = np.searchsorted(self.changes, [start, start + duration])
        return self._lead(state, start, first, last) + self.speed[last, state] * duration

    def duration(self, state: Ints, start: Floats, age: Floats) -> Floats:
        """The inverse of `age`."""
        first = np.searchsorted(self.changes, start)
        last, shown = first.copy(), self.origin[first, state] + self.speed[first, state] * start
        at_changes = self.origin[1:] + self.speed[1:] * self.changes[:, None]
        for i, at_change in enumerate(at_changes.T if len(self.changes) else []):
            last[state == i] = np.searchsorted(at_change, (shown + age)[state == i])
        last = np.maximum(last, first)
        return (age - self._lead(state, start, first, last)) / self.speed[last, state]

    def _lead(self, state: Ints, start: Floats, first: Ints, last: Ints) -> Floats:
        """The age due to changes of speed. It is exactly 0 within a period, to avoid rounding."""
        origin, speed = (a[last, state] - a[first, state] for a in (self.origin, self.speed))
        return origin + speed * start

    def transition_probabilities(self, state: Ints, duration: Floats, end: Floats) -> Floats:
        """(sojourns, N) the probability of each next state."""
        period = np.searchsorted(self.changes, end)
        logit = self.eta[period, state] + self.beta[state] * duration[:, None]
        for i, law in enumerate(self.laws):
            if isinstance(law, Competing):
                exits = np.ix_(state == i, np.isfinite(self.eta[0, i]))
                logit[exits] = law.log_hazards(duration[state == i]).T
        return softmax(logit)

    def log_density(self, paths: Paths) -> Floats:
        """(paths,) the log density of paths that end at `end_time`, given their first state."""
        state, duration, end = paths.state, paths.duration, paths.end
        age, value = np.maximum(self.age(state, paths.start, duration), TINY), np.zeros(len(state))
        speed = self.speed[np.searchsorted(self.changes, end), state]
        for i, law in enumerate(self.laws):
            if not law.instant:
                value[state == i] = law.log_density(age[state == i]) + np.log(speed[state == i])
        k = np.delete(np.arange(len(state)), paths.offsets[1:] - 1)
        probability = self.transition_probabilities(state[k], duration[k], end[k])[
            range(len(k)), state[k + 1]
        ]
        value[k] += np.log(np.maximum(probability, TINY))
        return np.add.reduceat(value, paths.offsets[:-1])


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
    """(N, n + 1, n + 1) at [i, a, b], the log factor of rows a to b - 1 as one sojourn in i."""
    jumps: Bools
    """(n,) the rows that are at an exactly timed transition."""
    added: Bools
    """(n,) the rows that are not the cohort's, where the schedule changes."""
    silence_rate: Floats
    """(N,) a sojourn also has the factor exp(-silence_rate * its time before `observed_until`)."""


def evidence_by_episode(
    model: HASMM, cohort: Cohort, *, scoring: bool = False, jumps: bool = False
) -> Iterator[Evidence]:
    """When `scoring`, outcomes are ignored and the model's emission power applies."""
    records = bind(model, cohort, outcomes=not scoring)
    if scoring and model.schedule:
        raise InputError(
            "the slow references compute risk with all covariates fixed, so they take no cuts or "
            "growing age"
        )
    return evidence_of(model, records, model.emission_power if scoring else 1.0, jumps)


def evidence_of(
    model: HASMM, records: Records, power: float = 1.0, jumps: bool = False
) -> Iterator[Evidence]:
    """Each episode's evidence. Exactly timed transitions are refused unless `jumps` is true."""
    if not jumps:
        records.refuse_exact("unlike the matrix exponential, a reference that draws paths")
    if (records.added & (records.times > records.ended_after[records.episode_of_row])).any():
        raise InputError("a reference cannot take a change of period within an ending's interval")
    for e in tracked(range(records.n_episodes), "episodes"):
        episode = records.take([e])
        p = model.parameters.at(episode.terms[0], model.allowed)
        nonempty = p.sampling_rate * (1 - np.prod(1 - p.sampling_observed, axis=1))
        tables = [_sojourn_table(model, i, episode, power) for i in range(model.n_states)]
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
            jumps=episode.jumps,
            added=episode.added,
            silence_rate=nonempty * model.informative,
        )


def until_entry(cohort: Cohort) -> Cohort:
    """What was known of each late entrant at entry. Its probability divides the likelihood."""
    late = cohort.take(cohort.entry_time > 0)
    episode = late.episode_of_observation
    at_entry = np.flatnonzero(late.times == late.entry_time[episode]).tolist()
    return late.replace(
        offsets=np.arange(len(late) + 1),
        times=late.entry_time,
        values=np.full((len(late), len(late.streams)), np.nan),
        exact=np.zeros(len(late), bool),
        known_states={episode[k]: late.known_states[k] for k in at_entry if k in late.known_states},
        end_time=late.entry_time,
        ended_after=np.full(len(late), np.nan),
        outcome=(None,) * len(late),
        observed_until=np.minimum(late.observed_until, late.entry_time),
        entry_time=np.zeros(len(late)),
    )


def horizon_of(model: HASMM, horizon: float | None) -> float:
    """None means the model's horizon, or else eventual risk."""
    if horizon is None:
        return model.horizon or math.inf
    return horizon if horizon == math.inf else check_positive("horizon", horizon)


def _sojourn_table(model: HASMM, state: int, episode: Records, power: float) -> Floats:
    p, n, terms = model.parameters, len(episode.times), episode.terms_before()
    seen = ~np.isnan(episode.values)
    factor = np.where(episode.permitted[:, state], 0.0, -np.inf)
    for d, stream in enumerate(model.streams):
        if stream in model.transforms and model.transforms[stream].log:  # d log(x) = dx / x.
            factor[seen[:, d]] -= episode.values[seen[:, d], d]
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
    table[:-1][episode.exact & ~episode.jumps] = -np.inf  # No sojourn begins before such a row.
    return table
