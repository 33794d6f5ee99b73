"""The passes through a hidden Markov chain in continuous time, by uniformization.

An episode is a run of *steps*. Each carries the chain over a gap by the series (34), and then
weighs each state by a factor, such as the density of a row: equation (33). The series has no
negative term, and each state has its own scale, so improbable states keep their relative accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner
from hasmm_ppl._types import Floats, Ints

LONGEST_STEP = 64.0
"""In mean times between the events of the fastest state."""
_MOST_TERMS = 320
_ROUNDING = 1e-16


class Rates(NamedTuple):
    """A chain of n states and A transitions in K periods. Its last state is having ended."""

    source: Ints
    target: Ints
    outcome: Ints
    """(A,) the outcome that each transition brings, or -1 if the episode goes on."""
    transition: Floats
    """(K, A)"""
    leaving: Floats
    """(K, n)"""
    silence: Floats
    """(n,) the rate of measurement, at which a state's weight decays while nothing is measured."""


class Steps(NamedTuple):
    offsets: Ints
    """(E + 1,) where each episode's steps begin."""
    period: Ints
    end: Floats
    gap: Floats
    watched: Floats
    """(S,) the gap, if the absence of measurements is informative in it; otherwise 0."""
    outcome: Ints
    exposure: Floats
    """(S,) what multiplies the rate of that outcome: the gap within its interval, and 1 in a last
    step of no length if its time is known. In other steps it is 0."""


class Series(NamedTuple):
    """One step's (34), with each state in units of exp(scale)."""

    scale: Floats
    diagonal: Floats
    transition: Floats
    """The diagonal of B, and its other entries."""
    terms: Floats
    total: Floats


@inner
def _expand(
    rates: Rates, steps: Steps, s: int, before: Floats, series: Series
) -> tuple[int, float]:
    """Equation (34) from the log weights `before`. Returns the last term's number, and λ."""
    scale, diagonal, transition = series.scale, series.diagonal, series.transition
    terms, total = series.terms, series.total
    n, period, fastest = len(diagonal), steps.period[s], 0.0
    for i in range(n):
        diagonal[i] = rates.leaving[period, i] * steps.gap[s] + rates.silence[i] * steps.watched[s]
        fastest, scale[i] = max(fastest, diagonal[i]), before[i]
    for a in range(len(transition)):
        ends = steps.exposure[s] * (rates.outcome[a] == steps.outcome[s])
        exposure = steps.gap[s] if rates.outcome[a] < 0 else ends
        transition[a] = rates.transition[period, a] * exposure
    raised = True
    while raised:  # A state's scale is the greatest weight that can reach it.
        raised = False
        for a in range(len(transition)):
            if transition[a] > 0 and scale[rates.source[a]] > scale[rates.target[a]]:
                scale[rates.target[a]], raised = scale[rates.source[a]], True
    for a in range(len(transition)):
        if transition[a] > 0:
            transition[a] *= _ratio(scale[rates.source[a]], scale[rates.target[a]])
    for i in range(n):
        diagonal[i] = fastest - diagonal[i]
        terms[0, i] = total[i] = _ratio(before[i], scale[i])

    k, growing = 0, True
    while growing and k + 1 < len(terms):
        for i in range(n):
            terms[k + 1, i] = terms[k, i] * diagonal[i]
        for a in range(len(transition)):
            terms[k + 1, rates.target[a]] += terms[k, rates.source[a]] * transition[a]
        k, growing, share = k + 1, False, 1 / (k + 1)
        for i in range(n):
            terms[k, i] *= share
            total[i] += terms[k, i]
            growing |= terms[k, i] > _ROUNDING * total[i]
    return k, fastest


@inlined
def _ratio(log_part: float, log_whole: float) -> float:
    if log_part == -math.inf:
        return 0.0
    return 1.0 if log_part == log_whole else np.exp(log_part - log_whole)


def new_series(rates: Rates) -> Series:
    n, transitions = len(rates.silence), len(rates.source)
    return Series(
        *(np.empty(shape) for shape in ((n,), (n,), (transitions,), (_MOST_TERMS, n), (n,)))
    )


@compiled
def forward(
    rates: Rates, steps: Steps, series: Series, start: Floats, weights: Floats, values: Floats
) -> None:
    """Equation (33), from (E, n) log weights at the `start`. Adds (E,) log-likelihoods to `values`.

    `weights` comes with each step's (S, n) log factors, and is left with the log weights after it,
    of which the largest is 0. An episode's last step leaves weights that sum to 1.
    """
    for e in range(len(values)):
        before = start[e]
        for s in range(steps.offsets[e], steps.offsets[e + 1]):
            fastest, after, top = _expand(rates, steps, s, before, series)[1], weights[s], -math.inf
            for i in range(len(after)):
                after[i] += series.scale[i] + np.log(series.total[i])
                top = after[i] if after[i] > top or after[i] != after[i] else top
            if top != -math.inf:
                if s + 1 == steps.offsets[e + 1]:
                    whole = 0.0
                    for i in range(len(after)):
                        whole += np.exp(after[i] - top)
                    top += np.log(whole)
                for i in range(len(after)):
                    after[i] -= top
            values[e], before = values[e] + top - fastest, after


class Expected(NamedTuple):
    """Posterior means, each times its episode's weight: equation (35)."""

    state: Floats
    """(S, n) the probability of each state at the end of each step."""
    start: Floats
    """(E, n)"""
    transitions: Floats
    """(K, A)"""
    time: Floats
    """(K, n) spent in each state."""
    watched: Floats
    """(n,)"""


@compiled
def reverse(
    rates: Rates,
    steps: Steps,
    series: Series,
    start: Floats,
    weights: Floats,
    episodes: Ints,
    into: Expected,
) -> None:
    """Equation (35) for these episodes, back from the adjoints that `into.state` holds."""
    n, terms = len(series.diagonal), series.terms
    seed, later, earlier = np.empty(n), np.empty(n), np.empty(n)
    by_diagonal, by_transition = np.zeros(n), np.zeros(len(series.transition))
    for e in episodes:
        for s in range(steps.offsets[e + 1] - 1, steps.offsets[e] - 1, -1):
            first, period = s == steps.offsets[e], steps.period[s]
            last = _expand(rates, steps, s, start[e] if first else weights[s - 1], series)[0]
            for i in range(n):
                reached = series.total[i] > 0
                later[i] = seed[i] = into.state[s, i] / series.total[i] if reached else 0.0
            for k in range(last, 0, -1):
                share = 1 / k
                for i in range(n):
                    later[i] *= share
                    by_diagonal[i] += terms[k - 1, i] * later[i]
                    earlier[i] = seed[i] + series.diagonal[i] * later[i]
                for a in range(len(by_transition)):
                    flow = series.transition[a] * later[rates.target[a]]
                    by_transition[a] += terms[k - 1, rates.source[a]] * flow
                    earlier[rates.source[a]] += flow
                later, earlier = earlier, later
            before = into.start[e] if first else into.state[s - 1]
            for i in range(n):
                into.time[period, i] += by_diagonal[i] * steps.gap[s]
                into.watched[i] += by_diagonal[i] * steps.watched[s]
                before[i], by_diagonal[i] = before[i] + terms[0, i] * later[i], 0.0
            for a in range(len(by_transition)):
                into.transitions[period, a] += by_transition[a]
                by_transition[a] = 0.0


@compiled
def draw_entries(
    rates: Rates,
    steps: Steps,
    series: Series,
    start: Floats,
    weights: Floats,
    episodes: Ints,
    state: Ints,
    rng: np.random.Generator,
) -> Floats:
    """Equation (36), back from the (E, draws) last states, which become the first.

    Returns the path, the state entered and the time of each transition, in a row. Within a path the
    latest comes first.
    """
    entries, terms = [0.0][:0], series.terms
    for e in episodes:
        for s in range(steps.offsets[e + 1] - 1, steps.offsets[e] - 1, -1):
            before = start[e] if s == steps.offsets[e] else weights[s - 1]
            last = _expand(rates, steps, s, before, series)[0]
            for d in range(state.shape[1]):
                j, events, into_gap = state[e, d], 0, 1.0
                left = rng.random() * series.total[j]
                for k in range(last + 1):
                    if terms[k, j] > 0:
                        events, left = k, left - terms[k, j]
                        if left < 0:
                            break
                for k in range(events, 0, -1):
                    into_gap *= rng.random() ** (1 / k)
                    i = _state_before(rates, series, k, j, rng.random())
                    if i != j:
                        entries.append(float(e * state.shape[1] + d))
                        entries.append(float(j))
                        entries.append(steps.end[s] - (1 - into_gap) * steps.gap[s])
                    j = i
                state[e, d] = j
    return np.array(entries)


@inlined
def _state_before(rates: Rates, series: Series, k: int, j: int, uniform: float) -> int:
    """The state before the k-th event, which left the chain in j."""
    i, left = j, uniform * k * series.terms[k, j] - series.terms[k - 1, j] * series.diagonal[j]
    for a in range(len(series.transition)):
        flow = series.terms[k - 1, rates.source[a]] * series.transition[a]
        if left >= 0 and rates.target[a] == j and flow > 0:
            i, left = rates.source[a], left - flow
    return i
