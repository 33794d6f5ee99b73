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
    """A chain of n states and A moves in K periods. Its last state is that of having ended."""

    source: Ints
    target: Ints
    outcome: Ints
    """(A,) that which each move brings, or -1 if the episode goes on."""
    move: Floats
    """(K, A)"""
    leaving: Floats
    """(K, n)"""
    silence: Floats
    """(n,) the rate of the observations that did not come."""


class Steps(NamedTuple):
    offsets: Ints
    """(E + 1,) where each episode's steps begin."""
    period: Ints
    end: Floats
    gap: Floats
    watched: Floats
    """(S,) the gap, if silence is evidence in it; else 0."""
    outcome: Ints
    exposure: Floats
    """(S,) what multiplies the rate of that outcome: the gap within its interval, and 1 in a last
    step of no length if its time is known. In other steps it is 0."""


class Series(NamedTuple):
    """One step's (34), with each state in units of exp(scale)."""

    scale: Floats
    stay: Floats
    move: Floats
    """The diagonal of B, and its other entries."""
    terms: Floats
    total: Floats


@inner
def _expand(
    rates: Rates, steps: Steps, s: int, before: Floats, series: Series
) -> tuple[int, float]:
    """Equation (34) from the log weights `before`. Returns the last term's number, and λ."""
    scale, stay, move, terms, total = (
        series.scale,
        series.stay,
        series.move,
        series.terms,
        series.total,
    )
    n, period, fastest = len(stay), steps.period[s], 0.0
    for i in range(n):
        stay[i] = rates.leaving[period, i] * steps.gap[s] + rates.silence[i] * steps.watched[s]
        fastest, scale[i] = max(fastest, stay[i]), before[i]
    for a in range(len(move)):
        ends = steps.exposure[s] * (rates.outcome[a] == steps.outcome[s])
        move[a] = rates.move[period, a] * (steps.gap[s] if rates.outcome[a] < 0 else ends)
    raised = True
    while raised:  # A state's scale is the greatest weight that can reach it.
        raised = False
        for a in range(len(move)):
            if move[a] > 0 and scale[rates.source[a]] > scale[rates.target[a]]:
                scale[rates.target[a]], raised = scale[rates.source[a]], True
    for a in range(len(move)):
        if move[a] > 0:
            move[a] *= _ratio(scale[rates.source[a]], scale[rates.target[a]])
    for i in range(n):
        stay[i] = fastest - stay[i]
        terms[0, i] = total[i] = _ratio(before[i], scale[i])

    k, growing = 0, True
    while growing and k + 1 < len(terms):
        for i in range(n):
            terms[k + 1, i] = terms[k, i] * stay[i]
        for a in range(len(move)):
            terms[k + 1, rates.target[a]] += terms[k, rates.source[a]] * move[a]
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
    n, moves = len(rates.silence), len(rates.source)
    return Series(*(np.empty(shape) for shape in ((n,), (n,), (moves,), (_MOST_TERMS, n), (n,))))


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
    """(S, n) the chance of each state at the end of each step."""
    start: Floats
    """(E, n)"""
    moves: Floats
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
    """Equation (35) for these episodes, back from the slopes that `state` comes with."""
    n, terms = len(series.stay), series.terms
    seed, later, earlier = np.empty(n), np.empty(n), np.empty(n)
    by_stay, by_move = np.zeros(n), np.zeros(len(series.move))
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
                    by_stay[i] += terms[k - 1, i] * later[i]
                    earlier[i] = seed[i] + series.stay[i] * later[i]
                for a in range(len(by_move)):
                    flow = series.move[a] * later[rates.target[a]]
                    by_move[a] += terms[k - 1, rates.source[a]] * flow
                    earlier[rates.source[a]] += flow
                later, earlier = earlier, later
            before = into.start[e] if first else into.state[s - 1]
            for i in range(n):
                into.time[period, i] += by_stay[i] * steps.gap[s]
                into.watched[i] += by_stay[i] * steps.watched[s]
                before[i], by_stay[i] = before[i] + terms[0, i] * later[i], 0.0
            for a in range(len(by_move)):
                into.moves[period, a] += by_move[a]
                by_move[a] = 0.0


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

    Returns the path, the state entered and the time of each move, in a row. A path's latest comes
    first.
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
    i, left = j, uniform * k * series.terms[k, j] - series.terms[k - 1, j] * series.stay[j]
    for a in range(len(series.move)):
        flow = series.terms[k - 1, rates.source[a]] * series.move[a]
        if left >= 0 and rates.target[a] == j and flow > 0:
            i, left = rates.source[a], left - flow
    return i
