"""The forward and backward passes through a continuous-time hidden Markov chain.

An episode is a sequence of *steps*. Each step carries the chain over a gap by uniformization,
equation (34), and then multiplies each state's weight by a factor, such as the density of a row:
equation (33). The series has no negative term, and each state has its own scale, so improbable
states keep their relative accuracy.

WIDTH episodes run at once, one in each lane of a vector. None affects the result of another.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner, integer
from hasmm_ppl._simd import (
    WIDTH,
    Vector,
    every,
    exp,
    greatest,
    log,
    maximum,
    minimum,
    scratch,
    vectors,
)
from hasmm_ppl._types import Floats, Ints

LONGEST_STEP = 64.0
"""The longest step, in mean times between the events of the fastest state."""
_MOST_EVENTS_A_CELL = 4.0
"""More than `check_lengths` admits, so only an optimiser's extreme step exceeds it."""
_MOST_TERMS = 320
_STEPS_KEPT = 32  # The backward pass works out the series of later steps again.
_ROUNDING = 1e-16


class Rates(NamedTuple):
    """A chain of n states and A transitions in K periods. Its last state is having ended."""

    source: Ints
    target: Ints
    outcome: Ints
    """(A,) the outcome that each transition brings, or -1 if the episode goes on."""
    probability: Floats
    transition: Floats
    """(K, A) the probability of each transition when its source is left, and its intensity."""
    leaving: Floats
    """(K, n) the total intensity of leaving each state."""
    silence: Floats
    """(n,) the rate of measurement, at which a state's weight decays while nothing is measured."""


class Steps(NamedTuple):
    """The S steps of E episodes."""

    offsets: Ints
    """(E + 1,) where each episode's steps begin."""
    period: Ints
    end: Floats
    gap: Floats
    watched: Floats
    """(S,) the gap, if the absence of measurements is informative in it; otherwise 0."""
    outcome: Ints
    exposure: Floats
    """(S,) the multiplier of the rate of that outcome. It is the gap within the interval of an
    interval-censored ending, 1 in a last step of no length if the time is known, and else 0."""


class Expected(NamedTuple):
    """Posterior means, each multiplied by its episode's weight: equation (35)."""

    state: Floats
    """(S, n) the probability of each state at the end of each step."""
    start: Floats
    """(E, n) the same at time 0."""
    transitions: Floats
    """(K, A) the number of each transition."""
    time: Floats
    """(K, n) the time spent in each state."""
    watched: Floats
    """(n,) the part of that time in which the absence of measurements is informative."""


class Series(NamedTuple):
    """Equation (34) for one step, each state in units of exp(scale). The lanes come last."""

    step: Ints
    """Each lane's step, or -1 if its episode has no more."""
    before: Floats
    """The log weights before the step."""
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


@compiled
def _new_series(rates: Rates) -> Series:
    n = len(rates.silence)
    return Series(
        np.empty(WIDTH, np.int64),
        scratch(n, integer(1)),
        scratch(n, integer(1)),
        scratch(n, integer(1)),
        scratch(len(rates.source), integer(1)),
        np.empty(WIDTH),
        scratch(_MOST_TERMS * n, integer(1)).reshape(_MOST_TERMS, n, WIDTH),
        np.empty((_MOST_TERMS, WIDTH)),
        scratch(n, integer(1)),
    )


def longest_first(steps: Steps) -> Ints:
    """The order of the episodes that the passes need, in which lanes are seldom idle."""
    return np.argsort(steps.offsets[:-1] - steps.offsets[1:], kind="stable")


@compiled
def count_pieces(rates: Rates, steps: Steps, most_cells: int) -> tuple[Ints, bool]:
    """Into how many pieces each step must be cut, and whether that is 1 for all.

    The count is 0 throughout an episode that is longer than `most_cells` allow.
    """
    count, all_whole, silence = np.empty(len(steps.gap), np.int64), True, 0.0
    for rate in rates.silence:
        silence = max(silence, rate)
    for e in range(len(steps.offsets) - 1):
        total = 0.0
        for s in range(steps.offsets[e], steps.offsets[e + 1]):
            fastest = 0.0
            for rate in rates.leaving[steps.period[s]]:
                fastest = rate if rate > fastest or rate != rate else fastest
            events = fastest * steps.gap[s] + silence * steps.watched[s]
            count[s] = 1 + int(events / LONGEST_STEP) if events < 1e15 else 0
            total += events
        for s in range(steps.offsets[e], steps.offsets[e + 1]):
            count[s] *= total <= _MOST_EVENTS_A_CELL * most_cells
            all_whole &= count[s] == 1
    return count, all_whole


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
    """exp(log_part - log_whole), at most 1, and 0 if both are -inf."""
    return exp(minimum(maximum(log_part - log_whole, -math.inf), 0.0))


@inlined
def _is_positive(x: Vector) -> Vector:
    """1 where x > 0, and 0 where x = 0."""
    return minimum(x * 1e300 * 1e300, 1.0)


@inlined
def _length(steps: Steps, e: int) -> int:
    return steps.offsets[e + 1] - steps.offsets[e]


@compiled
def forward_backward(
    rates: Rates,
    steps: Steps,
    start: Floats,
    factors: Floats,
    episodes: Ints,
    weights: Floats,
    values: Floats,
    multiplier: Floats,
    into: Expected,
) -> None:
    """Equation (33), from (E, n) log weights at the `start` and the steps' (S, n) log `factors`.

    It adds the (E,) log-likelihoods to `values`, and fills in the log `weights` after each step.
    Their largest is 0, except that after an episode's last step the weights sum to 1.

    Unless `multiplier` is empty, it goes on to equation (35). That gives the adjoints of
    sum(multiplier * values) over the finite values, plus any that are already in `into.state`.
    """
    kept = min(_length(steps, episodes[0]), _STEPS_KEPT) if len(multiplier) else 1
    tape, last = [_new_series(rates) for _ in range(kept)], np.empty(kept, np.int64)
    work = scratch(4 * len(rates.silence) + len(rates.source), integer(1))
    for first in range(0, len(episodes), WIDTH):
        some = episodes[first : first + WIDTH]
        for t in range(_length(steps, some[0])):
            series, slot = tape[min(t, kept - 1)], min(t, kept - 1)
            last[slot] = _expand(rates, steps, series, start, weights, some, t)
            _weigh(steps, series, factors, weights, some, values)
        if not len(multiplier):
            continue
        for e in some:
            end = steps.offsets[e + 1] - 1
            for i in range(weights.shape[1] if math.isfinite(values[e]) else 0):
                into.state[end, i] += np.exp(weights[end, i]) * multiplier[e]
        for t in range(_length(steps, some[0]) - 1, -1, -1):
            series, slot = tape[min(t, kept - 1)], min(t, kept - 1)
            if kept - 1 <= t < _length(steps, some[0]) - 1:
                last[slot] = _expand(rates, steps, series, start, weights, some, t)
            _reverse_step(rates, steps, series, some, values, t, last[slot], work, into)


@inlined
def _weigh(
    steps: Steps, series: Series, factors: Floats, weights: Floats, episodes: Ints, values: Floats
) -> None:
    """Equation (33), once the series has been summed."""
    for i in range(weights.shape[1]):
        vectors(series.scale)[i, 0] += maximum(log(vectors(series.total)[i, 0]), -math.inf)
    for lane, e in enumerate(episodes):
        s = series.step[lane]
        if s < 0:
            return
        after, top = weights[s], -math.inf
        for i in range(len(after)):
            after[i] = factors[s, i] + series.scale[i, lane]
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


@inner
def _reverse_step(
    rates: Rates,
    steps: Steps,
    series: Series,
    episodes: Ints,
    values: Floats,
    t: int,
    last: int,
    work: Floats,
    into: Expected,
) -> None:
    """Equation (35) for the t-th step of each of these episodes whose value is finite."""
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
        if s < 0 or not math.isfinite(values[e]):
            continue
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
    start: Floats,
    weights: Floats,
    episodes: Ints,
    state: Ints,
    rng: np.random.Generator,
) -> Floats:
    """Equation (36). It samples back from the (E, draws) last states, and leaves the first there.

    Returns three numbers for each transition: its path, the state entered and its time. Within a
    path the latest transition comes first.
    """
    series = _new_series(rates)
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
