"""The choices open to the backward sampler at one exit, and their probabilities.

Given an exit at the time u into state j, a piece is a state i and a range of the stay's length.
It weighs the entry density times L_i times the integral of q_ij over the range.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner
from hasmm_ppl._lanes import (
    WIDTH,
    blocks,
    every,
    exp,
    greatest,
    lanes,
    log,
    maximum,
    scratch,
    total,
)
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import CENSORED
from hasmm_ppl.exact.dynamics import Dynamics
from hasmm_ppl.exact.gamma import log_survival
from hasmm_ppl.exact.proposal import Proposal, log_segment

# How a piece draws: the atom; the half of the first cell next to time 0; any other.
ATOM, FROM_ZERO, PLAIN = 0, 1, 2
SHORTEST, LONGEST, _LOG_WEIGHT, WEIGHT = 0, 1, 2, 3
STATE, CELL, KIND = 0, 1, 2
LOG_RANGE = 600.0


class Menu(NamedTuple):
    """The pieces on offer at one exit."""

    value: Floats
    label: Ints
    total: Floats
    """(2,) the sum of the weights, and the number of pieces."""


@compiled
def new_menu(proposal: Proposal) -> Menu:
    n, cells = proposal.log_entry.shape
    size = n * blocks(cells + 1)
    return Menu(scratch(4, size), np.empty((size * WIDTH, 3), np.int64), np.empty(2))


@inlined
def _add(
    menu: Menu, k: int, i: int, c: int, kind: int, low: float, high: float, weight: float
) -> int:
    menu.label[k, STATE], menu.label[k, CELL], menu.label[k, KIND] = i, c, kind
    menu.value[SHORTEST, k], menu.value[LONGEST, k], menu.value[_LOG_WEIGHT, k] = (
        low,
        high,
        weight,
    )
    return k + 1


@inlined
def rows_before(proposal: Proposal, cell: int, j: int) -> int:
    """The last stay, whose next state j is -1, also holds an observation at the very end."""
    return proposal.seen[cell] if j >= 0 else proposal.segments.depth.shape[1]


@inlined
def log_evidence(
    proposal: Proposal, dynamics: Dynamics, i: int, c: int, rows: int, entry: float, u: float
) -> float:
    observed = min(u, proposal.until) - min(entry, proposal.until)
    fit = log_segment(proposal.segments, i, proposal.seen[c], rows)
    return fit - dynamics.excess_rate[i] * observed


@inner
def log_exit(dynamics: Dynamics, i: int, j: int, stay: float, censored: bool) -> float:
    """log q_ij(stay); for the last stay log v_i, or log S_i if the episode is censored."""
    if j < 0 and censored:
        return log_survival(dynamics.shape[i], dynamics.rate[i] * stay)[0]
    result = dynamics.log_constant[i] + (dynamics.shape[i] - 1) * math.log(stay)
    result -= dynamics.rate[i] * stay
    if j < 0:
        return result
    largest, odds = -math.inf, 0.0
    for k in dynamics.exits[i, : dynamics.n_exits[i]]:
        largest = max(largest, dynamics.eta[i, k] + dynamics.beta[i, k] * stay)
    for k in dynamics.exits[i, : dynamics.n_exits[i]]:
        odds += math.exp(dynamics.eta[i, k] + dynamics.beta[i, k] * stay - largest)
    return result + dynamics.eta[i, j] + dynamics.beta[i, j] * stay - largest - math.log(odds)


@inlined
def _can_precede(proposal: Proposal, dynamics: Dynamics, i: int, j: int) -> bool:
    if j < 0:
        return proposal.outcome == CENSORED or proposal.outcome == i
    found = False
    for k in dynamics.exits[i, : dynamics.n_exits[i]]:
        found |= k == j and k != i
    return found


@inner
def offer(menu: Menu, proposal: Proposal, dynamics: Dynamics, cell: int, u: float, j: int) -> None:
    """List and weigh the pieces for an exit into j at the time u, which lies in `cell`."""
    rows, count, censored = rows_before(proposal, cell, j), 0, proposal.outcome == CENSORED
    for i in range(len(dynamics.shape)):
        if not _can_precede(proposal, dynamics, i, j):
            continue
        first = count
        if proposal.dropped[0, i] >= rows:
            weight = proposal.log_entry[i, 0] + log_evidence(proposal, dynamics, i, 0, rows, 0.0, u)
            count = _add(menu, count, i, 0, ATOM, u, u, weight)
        for c in range(proposal.oldest[i, rows], cell + 1):
            low, high = proposal.start[c], min(proposal.end[c], u)
            if proposal.dropped[c, i] < rows or high <= low:
                continue
            weight = proposal.log_entry[i, c] + log_evidence(proposal, dynamics, i, c, rows, low, u)
            if c == 1:
                power, low = proposal.entry_power[i], high / 2
                weight += (power - 1) * math.log(high / proposal.end[c]) + math.log(2.0)
                count = _add(menu, count, i, c, FROM_ZERO, u - low, u, weight - power * math.log(2))
                weight += math.log1p(-(0.5**power))
            count = _add(menu, count, i, c, PLAIN, u - high, u - low, weight)
        while count % WIDTH:
            count = _add(menu, count, i, -1, PLAIN, 1.0, 2.0, -math.inf)
        _weigh(menu, first, count, dynamics, i, j, censored)

    value, largest, whole = lanes(menu.value), every(-math.inf), every(0.0)
    for b in range(blocks(count)):
        largest = maximum(value[_LOG_WEIGHT, b], largest)
    top = greatest(largest)
    for b in range(blocks(count)):
        value[WEIGHT, b] *= exp(value[_LOG_WEIGHT, b] - top)
        whole += value[WEIGHT, b]
    menu.total[0], menu.total[1] = total(whole), count


@inlined
def _weigh(
    menu: Menu, first: int, stop: int, dynamics: Dynamics, i: int, j: int, censored: bool
) -> None:
    """Multiply in the integral of the exit density over each piece, as exp(log weight) * weight."""
    if j < 0 and censored:
        for k in range(first, stop):
            low, high = menu.value[SHORTEST, k], menu.value[LONGEST, k]
            menu.value[_LOG_WEIGHT, k] += log_exit(dynamics, i, j, (low + high) / 2, censored)
            menu.value[WEIGHT, k] = 1.0 if menu.label[k, KIND] == ATOM else high - low
        return
    value, shape, rate = lanes(menu.value), dynamics.shape[i], dynamics.rate[i]
    has_atom = stop > first and menu.label[first, KIND] == ATOM
    atom = menu.value[_LOG_WEIGHT, first] if has_atom else 0.0
    for b in range(blocks(first), blocks(stop)):
        low, high = value[SHORTEST, b], value[LONGEST, b]
        log_high = log(high)
        span = log_high - maximum(log(low), log_high - LOG_RANGE)
        rise = shape * span - rate * (high - low)
        steepness = maximum(maximum(rise, 0 - rise), 1e-6)
        peak = dynamics.log_constant[i] + shape * log_high - rate * high + maximum(0 - rise, 0.0)
        weight = span * (1 - exp(0 - steepness)) / steepness
        if j >= 0:
            middle, largest, odds = 0.5 * (low + high), every(-math.inf), every(0.0)
            for k in dynamics.exits[i, : dynamics.n_exits[i]]:
                largest = maximum(dynamics.eta[i, k] + dynamics.beta[i, k] * middle, largest)
            for k in dynamics.exits[i, : dynamics.n_exits[i]]:
                odds += exp(dynamics.eta[i, k] + dynamics.beta[i, k] * middle - largest)
            peak += dynamics.eta[i, j] + dynamics.beta[i, j] * middle - largest
            weight /= odds
        value[_LOG_WEIGHT, b] += peak
        value[WEIGHT, b] = weight
    if has_atom:
        exit_density = log_exit(dynamics, i, j, menu.value[LONGEST, first], censored)
        menu.value[_LOG_WEIGHT, first], menu.value[WEIGHT, first] = atom + exit_density, 1.0


@inlined
def choose(menu: Menu, uniform: float) -> int:
    """Newest pieces first, as they weigh most. -1 if nothing is on offer."""
    left, chosen = uniform * menu.total[0], -1
    for k in range(int(menu.total[1]) - 1, -1, -1):
        if menu.value[WEIGHT, k] > 0:
            left, chosen = left - menu.value[WEIGHT, k], k
            if left <= 0:
                break
    return chosen


@compiled
def first_stay_chance(
    proposal: Proposal, dynamics: Dynamics, exit_time: Floats, following: Ints
) -> Floats:
    """(K, N) the chance that a stay with this exit (-1 for the end) began at time 0, in state i."""
    n_states, cells = proposal.log_entry.shape
    menu, chance = new_menu(proposal), np.zeros((len(exit_time), n_states))
    for row in range(len(exit_time)):
        cell = cells - 1
        while cell > 1 and proposal.start[cell] >= exit_time[row]:
            cell -= 1
        offer(menu, proposal, dynamics, cell, exit_time[row], following[row])
        for k in range(int(menu.total[1]) if menu.total[0] > 0 else 0):
            if menu.label[k, KIND] == ATOM:
                chance[row, menu.label[k, STATE]] = menu.value[WEIGHT, k] / menu.total[0]
    return chance
