"""The complete-data density, log p(path, data), and its gradient: equation (2).

    log p = log initial[first state]
          + sum over sojourns of  log v_i(s) + log g_ij(s)    (log S_i(s) if it is censored)
          + sum over sojourns of  log L_i(its observations) + its measurement factors

A *segment* is the run of observations within one sojourn. Draws of one episode share most of their
segments, so each distinct one is evaluated once, with the total weight of its paths.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.records import AT_RANDOM, Records
from hasmm_ppl.data.survival import TIE
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import add_gradient, no_gradient
from hasmm_ppl.exact.tables import Emissions
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.parameters import LOG_STRETCH, chain_at, silence_rates
from hasmm_ppl.seams import StayLaw
from hasmm_ppl.stays.hazards import Competing, by_row

_NO_TIME = np.finfo(float).tiny


class Sojourns(NamedTuple):
    """Paths matched to their records. Path `e * draws + d` is draw d of episode e."""

    offsets: Ints
    """(paths + 1,) where each path's sojourns begin."""
    state: Ints
    duration: Floats
    watched: Floats
    """(sojourns,) the part of the sojourn before measuring stopped."""
    segment: Ints
    """(sojourns,) the sojourn's row of `segments`."""
    segments: Ints
    """(distinct segments, 3) state, first row and the row after the last."""
    path: Ints
    """(sojourns,) each sojourn's path."""
    following: Ints
    """(sojourns,) the next state. After the last sojourn it is CENSORED, or N for an ending."""
    period: Ints
    """(2, sojourns) the periods of constant covariates in which it begins and ends."""
    part: Floats
    """(2, sojourns) its time in the first of them, and in the last if that is another."""
    broken: Bools
    """(sojourns,) whether it begins at a time when exact rows show that no transition occurred."""


def complete_log_density(model: HASMM, records: Records, paths: Paths) -> Floats:
    """(E, draws) log p(path, data); -inf where the model or the data rule the path out."""
    weight = np.zeros((records.n_episodes, paths.draws))
    return complete_gradient(model, records, collapse(records, paths), weight)[0]


def complete_gradient(
    model: HASMM, records: Records, sojourns: Sojourns, weight: Floats, p: Parameters | None = None
) -> tuple[Floats, Parameters]:
    """(E, draws) log densities under the model or `p`, and the gradient of their weighted sum."""
    p = model.parameters if p is None else p
    density = _Density(model, p, records, sojourns, weight)
    value, w, gradient = density.value, density.w, p.map(np.zeros_like)
    state, opening, first = sojourns.state, sojourns.period[0], sojourns.offsets[:-1]

    by_segment = np.bincount(sojourns.segment, w, len(sojourns.segments)).astype(float)
    log_segment = Emissions(model, p, records).segments(sojourns.segments, by_segment, gradient)
    value += log_segment[sojourns.segment]
    episode = sojourns.path // weight.shape[1]
    outcome, first = (
        records.outcome[episode],
        first[records.start_state[episode[first]] == AT_RANDOM],
    )
    with np.errstate(all="ignore"):  # An impossible path has the density 0, and the weight 0.
        value[first] += np.log(density.chain.initial[opening[first], state[first]])
        value[
            (sojourns.following == model.n_states) & (state != outcome) | sojourns.broken
        ] = -math.inf
        first_hazard = by_row(laws := model.laws(p))[1]
        for i, law in enumerate(laws):
            if isinstance(law, Competing):
                density.add_hazards(i, law, first_hazard[i])
                continue
            density.add_lengths(i, law)
            if not law.instant:
                density.add_transitions(i)
    if model.informative:
        value -= sojourns.watched * silence_rates(p)[state]
        np.add.at(density.by.silence_rate, (opening, state), -w * sojourns.watched)
    if weight.any():
        np.add.at(density.by.log_initial, (opening[first], state[first]), w[first])
        add_gradient(model, p, density.terms, density.by, gradient, density.group)
    return np.add.reduceat(value, sojourns.offsets[:-1]).reshape(weight.shape), gradient


class _Density:
    """Accumulates each sojourn's log density in `value`, and the gradient in the chain in `by`.

    Each sojourn has the weight `w` of its path, and an age on its state's clock: equation (30).
    """

    def __init__(
        self, model: HASMM, p: Parameters, records: Records, sojourns: Sojourns, weight: Floats
    ):
        self.model, self.p, self.sojourns = model, p, sojourns
        first, begins, self.terms = records.periods()
        self.group = records.group.repeat(np.diff(first))
        self.w, self._weighted = weight.ravel()[sojourns.path], weight.any()
        self.value, self.by = np.zeros(len(self.w)), no_gradient(model, len(self.terms))
        self.chain = chain_at(p, self.terms, model.exits, self.group)
        self._length = np.maximum(np.diff(begins, append=0.0), 0.0)
        self._speed = np.exp(-self.chain.log_stretch)
        elapsed = self._speed * self._length[:, None]
        clock, state = np.cumsum(elapsed, axis=0) - elapsed, sojourns.state
        opening, self._closing = sojourns.period
        self._second = np.minimum(opening + 1, self._closing)
        between = clock[self._closing, state] - clock[self._second, state]
        self._ages = (self._speed[sojourns.period, state] * sojourns.part).sum(axis=0) + between

    def add_lengths(self, i: int, law: StayLaw) -> None:
        """log v_i of each sojourn in state i, or log S_i if it is censored."""
        chosen = np.flatnonzero(self.sojourns.state == i)
        following, age = self.sojourns.following[chosen], self._ages[chosen]
        if law.instant:
            lingers = self.sojourns.duration[chosen] > _NO_TIME
            self.value[chosen[lingers | (following != self.model.n_states)]] = -math.inf
            return
        ended, lasted = following != CENSORED, (following == CENSORED) & (age > 0)
        log_speed = -self.chain.log_stretch[self._closing[chosen[ended]], i]
        self.value[chosen[ended]] += law.log_density(age[ended]) + log_speed
        self.value[chosen[lasted]] += law.log_survival(age[lasted])
        if not self._weighted:
            return
        score = np.zeros((len(law.parameters), len(chosen)))
        score[:, ended] = law.density_score(age[ended])
        score[:, lasted] = law.survival_score(age[lasted])
        self._add(self.by.sojourn[:, i], chosen, score)
        if self.model.terms or self.model.hazards or LOG_STRETCH in self.p:
            # Increasing the age is the same as shrinking the distribution.
            w = self.w[chosen]
            by_age = -(law.stretch_slopes() @ score + ended) * w / age
            self._add_clock(i, chosen, np.where((w != 0) & (age > 0), by_age, 0), w * ended)

    def add_transitions(self, i: int) -> None:
        """log g_ij of each transition out of state i."""
        sojourns, allowed, n = self.sojourns, self.model.allowed[i], self.model.n_states
        left = (sojourns.following != CENSORED) & (sojourns.following < n)
        chosen = np.flatnonzero((sojourns.state == i) & left)
        j, s = sojourns.following[chosen], sojourns.duration[chosen]
        logit = self.chain.eta[self._closing[chosen], i] + np.outer(s, self.p.beta[i])
        logit = np.where(allowed, logit, -np.inf)
        g = softmax(logit)
        # log g_ij is found from that of the likeliest transition, as g_ij itself can underflow.
        log_g = logit[range(len(j)), j] - logit.max(axis=1) + np.log(g.max(axis=1))
        self.value[chosen] += np.where(allowed[j], log_g, -np.inf)
        if self._weighted:
            by_logit = ((j[:, None] == np.arange(n)) - g).T * allowed[j]
            self._add(self.by.eta[:, i], chosen, by_logit)
            self._add(self.by.beta[:, i], chosen, by_logit * s)

    def add_hazards(self, i: int, law: Competing, first_row: int) -> None:
        """log q_ij of each sojourn in a state with hazards, or log S_i if it is censored."""
        chosen, exits = (
            np.flatnonzero(self.sojourns.state == i),
            np.flatnonzero(self.model.allowed[i]),
        )
        following, age = self.sojourns.following[chosen], np.maximum(self._ages[chosen], _NO_TIME)
        law, taken = (
            law.under(self.chain.eta[self._closing[chosen], i, exits[:, None]]),
            following == exits[:, None],
        )
        self.value[chosen] += law.log_survival(age) + law.log_hazards(age).sum(axis=0, where=taken)
        self.value[chosen[~taken.any(axis=0) & (following != CENSORED)]] = -math.inf
        if self._weighted:
            by_ratios, by_laws = law.pull_back(age, 1.0 * taken, np.ones(len(age)))
            for k, j in enumerate(exits):
                self._add(self.by.eta[:, i, j, None], chosen, by_ratios[k, None])
                self._add(self.by.sojourn[:, first_row + k], chosen, by_laws[k])

    def _add(self, into: Floats, chosen: Ints, derivatives: Floats) -> None:
        """Sum (P, sojourns) derivatives into (K, P), by the period in which each sojourn ends."""
        w, closing = self.w[chosen], self._closing[chosen]
        for k, derivative in enumerate(derivatives):
            into[:, k] += np.bincount(closing, np.where(w, w * derivative, 0), len(into))

    def _add_clock(self, i: int, chosen: Ints, by_age: Floats, by_log_speed: Floats) -> None:
        """Share the gradient in each age among the periods that the sojourn spans."""
        sums = functools.partial(np.bincount, minlength=len(self.terms))
        closing, sojourns = self._closing[chosen], self.sojourns
        between = np.cumsum(sums(self._second[chosen], by_age) - sums(closing, by_age))
        ends = sums(sojourns.period[:, chosen].ravel(), (sojourns.part[:, chosen] * by_age).ravel())
        by_speed = ends + between * self._length
        self.by.log_stretch[:, i] = -self._speed[:, i] * by_speed - sums(closing, by_log_speed)


def collapse(records: Records, paths: Paths) -> Sojourns:
    """Find the distinct segments of these paths."""
    n, size = records.permitted.shape[1], len(records.times) + 1
    known = (paths.state >= 0) & (paths.state < n)
    if len(paths.offsets) != records.n_episodes * paths.draws + 1 or not known.all():
        raise InputError("these paths belong to another cohort or model")
    offsets, state = (np.array(array, np.int64) for array in (paths.offsets, paths.state))
    start, duration = (np.array(array, float) for array in (paths.start, paths.duration))
    path, last = paths.path_of_stay, offsets[1:] - 1
    episode = path // paths.draws

    # Complex numbers sort by episode, then by time.
    first = np.searchsorted(records.episode_of_row + 1j * records.times, episode + 1j * start)
    broken = np.zeros(len(first), bool)
    if records.exact.any():  # Durations add up to the time of a transition only to within rounding.
        times, exact = np.append(records.times, np.inf), np.append(records.exact, False)
        near = np.append(records.jumps, False)[first - 1] & (start <= times[first - 1] * (1 + TIE))
        first -= near & records.permitted[first - 1, state] & (first > records.offsets[episode])
        broken = exact[first] & (start < times[first] * (1 - TIE))
    first[offsets[:-1]] = records.offsets[episode[last]]
    # An observation at an instant ending belongs to the sojourn before.
    outcome = records.outcome[episode[last]]
    at_once = last[(duration[last] <= _NO_TIME) & (np.diff(offsets) > 1) & (outcome != CENSORED)]
    first[at_once] = records.offsets[episode[at_once] + 1]
    stop, following = np.roll(first, -1), np.roll(state, -1)
    stop[last] = records.offsets[episode[last] + 1]
    following[last] = np.select([outcome == CENSORED, outcome >= n], [CENSORED, outcome - n], n)
    keys, segment = np.unique((first * size + stop) * n + state, return_inverse=True)
    segments = np.column_stack([keys % n, *np.divmod(keys // n, size)])
    watched = np.minimum(duration, np.maximum(records.observed_until[episode] - start, 0.0))
    period, part = np.array([episode, episode]), np.array([duration, 0 * duration])
    if records.row_terms.shape[1]:
        begins = records.periods()[1]
        # Periods can change after an ending that is known only to an interval.
        reached = np.searchsorted(
            records.episode_of_row + 1j * records.times, episode + 1j * (start + duration)
        )
        stop = np.where(
            (records.ended_after < records.end_time)[episode], reached.clip(first, stop), stop
        )
        # A measurement at the very end has no time left to act in.
        closing = stop - ((begins[episode + stop] >= records.end_time[episode]) & (stop > first))
        period, crosses = episode + np.array([first, closing]), closing > first
        part[0, crosses] = begins[period[0, crosses] + 1] - start[crosses]
        part[1, crosses] = np.maximum((start + duration - begins[period[1]])[crosses], 0.0)
    return Sojourns(
        offsets, state, duration, watched, segment, segments, path, following, period, part, broken
    )
