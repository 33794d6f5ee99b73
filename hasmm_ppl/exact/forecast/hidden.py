"""The simulated hidden process of many futures between their visits, and their random numbers.

Endings are not drawn. Each step accumulates the probability that the episode ends within it. The
future then continues, with the remaining weight, given that it has not ended: equation (38).

A random number is a hash of the future's key, its visit and a counter. So a future does not depend
on what else is simulated, and it changes little when the model changes little.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.seams import StayLaw
from hasmm_ppl.stays.hazards import by_row

MOST_TRANSITIONS = 20_000
"""The limit between two visits. Only extreme covariates exceed it, and the future is abandoned."""
_KNOTS, _TAIL, _E_FOLDS_BEYOND = 8192, 1e-9, 4.0
_HALVINGS, _NEARBY = 26, 1.0001
_FOR_MEASUREMENTS = 2**31


class Process(NamedTuple):
    """The parts of a hidden process of N states that covariates do not change."""

    first_hazard: Ints
    offsets: Ints
    """Each state's first row in `by_row`, and where each row's knots begin."""
    log_age: Floats
    log_hazard: Floats
    """The knots of log(-log S), which is a straight line for exponential and Weibull sojourns."""
    exits: Bools
    """(N, N) the transitions. An absorbing state has one, to itself."""
    ends: Bools
    """(N, N) the transitions that end a future."""
    beta: Floats
    least_weight: float
    """Below this weight an ending is drawn like any transition, so that every future stops."""


class Hidden(NamedTuple):
    """The current state of each of B futures."""

    key: Ints
    mirrored: Bools
    """Whether it takes 1 - u for each uniform u, as the second of an antithetic pair."""
    visits: Ints
    draws: Ints
    """How many random numbers it has used since its last visit."""
    now: Floats
    weight: Floats
    """The probability of not having ended."""
    state: Ints
    began: Floats
    age: Floats
    first: Ints
    """When its sojourn began, the sojourn's age on its clock, and the sojourn's first row."""
    due: Floats
    """The time of its next planned visit."""
    wait: Floats
    """The remainder of the unit exponential that times its next unplanned visit."""
    rate: Floats
    speed: Floats
    """(B, N) the rate of unplanned visits, and the speed of the clock, in each state."""
    eta: Floats
    """(B, N, N)"""
    ended: Floats
    time_in: Floats
    """(B, N) the probability of each ending so far, and the expected time in each state."""
    entries: Floats
    entry_times: Floats
    """(B, N) the expected number of transitions into each state, and the sum of their times."""
    lost: Floats
    """The weight that it had when it was abandoned, or 0."""


def hazard_knots(laws: Sequence[StayLaw]) -> tuple[Ints, Ints, Floats, Floats]:
    """The first four fields of a `Process`."""
    rows, first_hazard = by_row(laws)
    each = [np.empty((2, 0)) if law.instant else _knots(law) for law in rows]
    log_age, log_hazard = np.hstack(each)
    return first_hazard, np.cumsum([0, *(knots.shape[1] for knots in each)]), log_age, log_hazard


@lru_cache(maxsize=64)
def _knots(law: StayLaw) -> Floats:
    low, high = np.log(np.maximum(law.quantile(np.array([_TAIL, 1 - _TAIL])), 1e-300))
    x = np.linspace(low, high + min(_E_FOLDS_BEYOND, high - low), _KNOTS)
    with np.errstate(all="ignore"):
        y = np.log(-law.log_survival(np.exp(x)))
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    rising = np.diff(np.maximum.accumulate(y), prepend=-np.inf) > 0
    knots = np.array([x[rising], y[rising]])
    straight = np.abs(np.interp(knots[0], *knots[:, [0, -1]]) - knots[1]).max() < 1e-6
    return knots[:, [0, -1]] if straight else knots


@inlined
def _power_law(process: Process, xs: Floats, ys: Floats, i: int, value: float) -> float:
    """Interpolate state i's knots on log scales, and extrapolate the first and last segments."""
    low, high, x = process.offsets[i], process.offsets[i + 1] - 1, np.log(value)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if xs[middle] <= x else (low, middle)
    return np.exp(ys[low] + (x - xs[low]) * (ys[high] - ys[low]) / (xs[high] - xs[low]))


@inner
def _cumulative(process: Process, eta: Floats, i: int, age: float) -> float:
    """-log S_i at an age on the state's clock. Under hazards, eta has the logs of their ratios."""
    x, y, row, result = process.log_age, process.log_hazard, process.first_hazard[i], 0.0
    if not row:
        return _power_law(process, x, y, i, age)
    for j in range(len(eta)):
        if process.exits[i, j]:
            result, row = result + np.exp(eta[j]) * _power_law(process, x, y, row, age), row + 1
    return result


@inner
def _age_at(process: Process, eta: Floats, i: int, cumulative: float) -> float:
    """The inverse of `_cumulative`. Each hazard alone gives bounds for a bisection."""
    x, y, row = process.log_age, process.log_hazard, process.first_hazard[i]
    if not row:
        return _power_law(process, y, x, i, cumulative)
    low = high = math.inf
    for j in range(len(eta)):
        if process.exits[i, j]:
            alone = cumulative * np.exp(-eta[j])
            low = min(low, _power_law(process, y, x, row, alone / len(eta)))
            high, row = min(high, _power_law(process, y, x, row, alone)), row + 1
    for _ in range(_HALVINGS):
        middle = np.sqrt(low) * np.sqrt(high)
        early = _cumulative(process, eta, i, middle) < cumulative
        low, high = (middle, high) if early else (low, middle)
    return high


@inlined
def _uniform(hidden: Hidden, b: int, counter: int) -> float:
    """SplitMix64 (Steele, Lea and Flood, 2014), at a position of this future's stream."""
    position = np.uint64(hidden.visits[b] * 2**32 + counter)
    z = np.uint64(hidden.key[b]) + position * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    u = (float((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52
    return 1 - u if hidden.mirrored[b] else u


@inlined
def _next_uniform(hidden: Hidden, b: int) -> float:
    hidden.draws[b] += 1
    return _uniform(hidden, b, hidden.draws[b])


@compiled
def uniforms(hidden: Hidden, futures: Ints, count: int) -> Floats:
    """(futures, count) the uniform numbers for each future's next visit."""
    result = np.empty((len(futures), count))
    for k, b in enumerate(futures):
        for c in range(count):
            result[k, c] = _uniform(hidden, b, _FOR_MEASUREMENTS + c)
    return result


@compiled
def advance(process: Process, hidden: Hidden, futures: Ints, stop: Floats, rows: int) -> Ints:
    """Run these futures to their (B,) `stop`, and return those that reach a visit before then.

    `rows` is the number of rows so far, and so the first row of a sojourn that begins now.
    """
    visiting, count, odds = np.empty_like(futures), 0, np.empty(len(process.beta))
    for b in futures:
        if hidden.draws[b] == 0:
            hidden.wait[b] = -np.log(_next_uniform(hidden, b))
        for _ in range(MOST_TRANSITIONS):
            if hidden.weight[b] == 0 or hidden.now[b] >= stop[b]:
                break
            unplanned = (
                hidden.now[b] + max(hidden.wait[b], 1e-300) / hidden.rate[b, hidden.state[b]]
            )
            until = min(unplanned, hidden.due[b], stop[b])
            if _stays(process, hidden, b, until, rows, odds) and until < stop[b]:
                visiting[count], count = b, count + 1
                break
        else:
            hidden.lost[b], hidden.weight[b] = hidden.weight[b], 0.0
    return visiting[:count]


@inlined
def _enter(hidden: Hidden, b: int, j: int, weight: float, time: float) -> None:
    hidden.entries[b, j] += weight
    hidden.entry_times[b, j] += weight * time


@inner
def _stays(process: Process, hidden: Hidden, b: int, until: float, rows: int, odds: Floats) -> bool:
    """One step of equation (38), to `until` or to the end of the sojourn if that comes first."""
    i, now, age, weight = hidden.state[b], hidden.now[b], hidden.age[b], hidden.weight[b]
    gap, speed, x, y = until - now, hidden.speed[b, i], process.log_age, process.log_hazard
    eta, row = hidden.eta[b, i], process.first_hazard[i]
    so_far = _cumulative(process, eta, i, age)
    leaving = -np.expm1(so_far - _cumulative(process, eta, i, age + speed * gap))
    at_exit = _age_at(process, eta, i, so_far - np.log1p(-leaving * _next_uniform(hidden, b)))
    left = min(max((at_exit - age) / speed, 0.0), gap)
    hidden.time_in[b, i] += weight * (leaving * left + (1 - leaving) * (gap if leaving < 1 else 0))

    largest, whole, going_on = -math.inf, 0.0, 1 - leaving
    for j in range(len(odds)):
        odds[j] = eta[j] + process.beta[i, j] * (now + left - hidden.began[b])
        if row and process.exits[i, j]:
            rise = _power_law(process, x, y, row, at_exit * _NEARBY)
            rise -= _power_law(process, x, y, row, at_exit / _NEARBY)
            odds[j], row = odds[j] + np.log(max(rise, 1e-300)), row + 1
        largest = max(largest, odds[j]) if process.exits[i, j] else largest
    for j in range(len(odds)):
        odds[j] = np.exp(odds[j] - largest) if process.exits[i, j] else 0.0
        whole += odds[j]
    for j in range(len(odds)):
        odds[j] *= leaving / whole
        if process.ends[i, j] and weight >= process.least_weight:
            _enter(hidden, b, j, weight * odds[j] * (j != i), now + left)
            hidden.ended[b, j], odds[j] = hidden.ended[b, j] + weight * odds[j], 0.0
        going_on += odds[j]
    weight *= going_on

    chosen, lot = -1, _next_uniform(hidden, b) * going_on - (1 - leaving)
    for j in range(len(odds)):
        if lot > 0 and odds[j] > 0:
            chosen, lot = j, lot - odds[j]
    hidden.wait[b] -= hidden.rate[b, i] * (gap if chosen < 0 else left)
    if chosen < 0:
        hidden.now[b], hidden.age[b], hidden.weight[b] = until, age + speed * gap, weight
        return weight > 0
    hidden.now[b] = hidden.began[b] = now + left
    _enter(hidden, b, chosen, weight * (chosen != i), now + left)
    hidden.state[b], hidden.age[b], hidden.first[b] = chosen, 0.0, rows
    hidden.ended[b, chosen] += weight * process.ends[i, chosen]
    hidden.weight[b] = 0.0 if process.ends[i, chosen] else weight
    return False
