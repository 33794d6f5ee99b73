"""The passes through a hidden Markov chain in continuous time, by uniformization.

An episode is a run of *steps*. Each carries the chain over a gap by the series (34), and then
weighs each state by a factor, such as the density of a row: equation (33). The series has no
negative term, and each state has its own scale, so improbable states keep their relative accuracy.

WIDTH episodes run at once, one in each lane, and none has any effect on another's result.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner
from hasmm_ppl._simd import WIDTH, Vector, every, exp, greatest, log, maximum, minimum, vectors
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
    """One step's (34), with each state in units of exp(scale). The last axis is over the lanes."""

    step: Ints
    """Each lane's, or -1 if its episode has no more."""
    before: Floats
    """The log weights."""
    scale: Floats
    diagonal: Floats
    transition: Floats
    """The diagonal of B, and its other entries."""
    fastest: Floats
    """λ"""
    terms: Floats
    share: Floats
    """1 / k for the term k, or 0 once a lane's series has converged."""
    total: Floats


def new_series(rates: Rates) -> Series:
    n, moves = len(rates.silence), len(rates.source)
    shapes = (n,), (n,), (n,), (moves,), (), (_MOST_TERMS, n), (_MOST_TERMS,), (n,)
    return Series(np.empty(WIDTH, np.int64), *(np.empty((*shape, WIDTH)) for shape in shapes))


def longest_first(steps: Steps) -> Ints:
    """The order of the episodes that the passes need, in which lanes are seldom idle."""
    return np.argsort(steps.offsets[:-1] - steps.offsets[1:], kind="stable")


@inlined
def _load(
    rates: Rates,
    steps: Steps,
    series: Series,
    start: Floats,
    weights: Floats,
    episodes: Ints,
    t: int,
) -> None:
    """The t-th step of each of these episodes: its rates times its length, and its log weights."""
    for lane in range(WIDTH):
        e = episodes[min(lane, len(episodes) - 1)]
        s = min(steps.offsets[e] + t, steps.offsets[e + 1] - 1)
        live = lane < len(episodes) and s == steps.offsets[e] + t
        series.step[lane], period = s if live else -1, steps.period[s]
        gap, watched, exposure = steps.gap[s] * live, steps.watched[s] * live, steps.exposure[s]
        for i in range(len(rates.silence)):
            series.before[i, lane] = (weights[s - 1, i] if t else start[e, i]) if live else 0.0
            series.diagonal[i, lane] = rates.leaving[period, i] * gap + rates.silence[i] * watched
        for a in range(len(rates.source)):
            ends = exposure * (live and rates.outcome[a] == steps.outcome[s])
            length = gap if rates.outcome[a] < 0 else ends
            series.transition[a, lane] = rates.transition[period, a] * length


@inner
def _expand(
    rates: Rates,
    steps: Steps,
    series: Series,
    start: Floats,
    weights: Floats,
    episodes: Ints,
    t: int,
) -> int:
    """Equation (34) for the t-th step of each of these episodes. Returns the last term's number."""
    _load(rates, steps, series, start, weights, episodes, t)
    before, scale = vectors(series.before)[:, 0], vectors(series.scale)[:, 0]
    diagonal, transition = vectors(series.diagonal)[:, 0], vectors(series.transition)[:, 0]
    terms, total = vectors(series.terms), vectors(series.total)[:, 0]
    n, fastest, raised = len(diagonal), every(0.0), True
    for i in range(n):
        fastest, scale[i] = maximum(diagonal[i], fastest), maximum(before[i], -math.inf)
    while raised:  # A state's scale is the greatest weight that can reach it.
        rise = every(0.0)
        for a in range(len(transition)):
            reach = scale[rates.source[a]] + 0 / transition[a]  # `maximum` passes over a NaN.
            rise = maximum(reach - scale[rates.target[a]], rise)
            scale[rates.target[a]] = maximum(reach, scale[rates.target[a]])
        raised = greatest(rise) > 0
    for a in range(len(transition)):
        transition[a] *= _ratio(scale[rates.source[a]], scale[rates.target[a]])
    for i in range(n):
        diagonal[i] = fastest - diagonal[i]
        terms[0, i, 0] = total[i] = _ratio(before[i], scale[i])
    vectors(series.fastest)[0] = fastest

    k, growing = 0, every(1.0)
    while greatest(growing) > 0 and k + 1 < len(terms):
        for i in range(n):
            terms[k + 1, i, 0] = terms[k, i, 0] * diagonal[i]
        for a in range(len(transition)):
            terms[k + 1, rates.target[a], 0] += terms[k, rates.source[a], 0] * transition[a]
        k, share, excess = k + 1, growing * (1 / (k + 1)), every(0.0)
        for i in range(n):
            term = terms[k, i, 0] = terms[k, i, 0] * share
            total[i] += term
            excess = maximum(term - _ROUNDING * total[i], excess)
        vectors(series.share)[k, 0], growing = share, _is_positive(excess)
    return k


@inlined
def _ratio(log_part: Vector, log_whole: Vector) -> Vector:
    """At most 1, and 0 for a part of nothing."""
    return exp(minimum(maximum(log_part - log_whole, -math.inf), 0.0))


@inlined
def _is_positive(x: Vector) -> Vector:
    """1 or 0, for x >= 0."""
    return minimum(x * 1e300 * 1e300, 1.0)


@inlined
def _length(steps: Steps, e: int) -> int:
    return steps.offsets[e + 1] - steps.offsets[e]


@compiled
def forward(
    rates: Rates,
    steps: Steps,
    series: Series,
    start: Floats,
    weights: Floats,
    episodes: Ints,
    values: Floats,
) -> None:
    """Equation (33), from (E, n) log weights at the `start`. Adds (E,) log-likelihoods to `values`.

    `weights` comes with each step's (S, n) log factors, and is left with the log weights after it,
    of which the largest is 0. An episode's last step leaves weights that sum to 1.
    """
    for first in range(0, len(episodes), WIDTH):
        some = episodes[first : first + WIDTH]
        for t in range(_length(steps, some[0])):
            _expand(rates, steps, series, start, weights, some, t)
            _weigh(steps, series, weights, some, values)


@inlined
def _weigh(steps: Steps, series: Series, weights: Floats, episodes: Ints, values: Floats) -> None:
    for i in range(weights.shape[1]):
        vectors(series.scale)[i, 0] += maximum(log(vectors(series.total)[i, 0]), -math.inf)
    for lane, e in enumerate(episodes):
        s = series.step[lane]
        if s < 0:
            return
        after, top = weights[s], -math.inf
        for i in range(len(after)):
            after[i] += series.scale[i, lane]
            top = after[i] if after[i] > top or after[i] != after[i] else top
        if top != -math.inf:
            if s + 1 == steps.offsets[e + 1]:
                whole = 0.0
                for i in range(len(after)):
                    whole += np.exp(after[i] - top)
                top += np.log(whole)
            for i in range(len(after)):
                after[i] -= top
        values[e] += top - series.fastest[lane]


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
    """Equation (35) for these episodes, the longest first, from the adjoints in `into.state`."""
    n = len(rates.silence)
    work = np.empty((4 * n + len(rates.source), WIDTH))
    for first in range(0, len(episodes), WIDTH):
        some = episodes[first : first + WIDTH]
        for t in range(_length(steps, some[0]) - 1, -1, -1):
            last = _expand(rates, steps, series, start, weights, some, t)
            _reverse_step(rates, steps, series, some, t, last, work, into)


@inner
def _reverse_step(
    rates: Rates,
    steps: Steps,
    series: Series,
    episodes: Ints,
    t: int,
    last: int,
    work: Floats,
    into: Expected,
) -> None:
    n, terms, rows = len(rates.silence), vectors(series.terms), vectors(work)[:, 0]
    diagonal, transition = vectors(series.diagonal)[:, 0], vectors(series.transition)[:, 0]
    seed, adjoint, later, by_diagonal = rows[:n], rows[n:], rows[2 * n :], rows[3 * n :]
    by_transition = rows[4 * n :]
    for lane, s in enumerate(series.step):
        for i in range(n):
            work[i, lane] = into.state[s, i] if s >= 0 else 0.0
    for i in range(n):
        total = vectors(series.total)[i, 0]
        reached = _is_positive(total)
        adjoint[i] = seed[i] = seed[i] * reached / (total + (1 - reached))
        by_diagonal[i] = every(0.0)
    for a in range(len(transition)):
        by_transition[a] = every(0.0)
    for k in range(last, 0, -1):
        for i in range(n):
            later[i] = adjoint[i] * vectors(series.share)[k, 0]
            by_diagonal[i] += terms[k - 1, i, 0] * later[i]
            adjoint[i] = seed[i] + diagonal[i] * later[i]
        for a in range(len(transition)):
            flow = transition[a] * later[rates.target[a]]
            by_transition[a] += terms[k - 1, rates.source[a], 0] * flow
            adjoint[rates.source[a]] += flow
    for lane, e in enumerate(episodes):
        s = series.step[lane]
        if s < 0:
            return
        period, before = steps.period[s], into.state[s - 1] if t else into.start[e]
        for i in range(n):
            before[i] += series.terms[0, i, lane] * work[n + i, lane]
            into.time[period, i] += work[3 * n + i, lane] * steps.gap[s]
            into.watched[i] += work[3 * n + i, lane] * steps.watched[s]
        for a in range(len(transition)):
            into.transitions[period, a] += work[4 * n + a, lane]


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
    for at in range(len(episodes)):
        e = episodes[at]
        for t in range(_length(steps, e) - 1, -1, -1):
            last = _expand(rates, steps, series, start, weights, episodes[at : at + 1], t)
            s = series.step[0]
            for d in range(state.shape[1]):
                j, events, into_gap = state[e, d], 0, 1.0
                left = rng.random() * series.total[j, 0]
                for k in range(last + 1):
                    if terms[k, j, 0] > 0:
                        events, left = k, left - terms[k, j, 0]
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
    """The state before the k-th event, which left the first lane's chain in j."""
    terms = series.terms[:, :, 0]
    i, left = j, uniform * k * terms[k, j] - terms[k - 1, j] * series.diagonal[j, 0]
    for a in range(len(series.transition)):
        flow = terms[k - 1, rates.source[a]] * series.transition[a, 0]
        if left >= 0 and rates.target[a] == j and flow > 0:
            i, left = rates.source[a], left - flow
    return i
