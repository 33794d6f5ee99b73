"""The backward sampler: a path stay by stay from its end, with its exact importance weight.

Given an exit at the time u into state j, a piece (a state i and a range of the stay's length) is
chosen in proportion to the entry density times L_i times the integral of q_ij, and the length from
a power law fitted to v_i on the piece. The weight is the complete-data density over the density
of those choices, so the mesh affects only efficiency.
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
_ATOM, _FROM_ZERO, _PLAIN = 0, 1, 2
_SHORTEST, _LONGEST, _LOG_WEIGHT, _WEIGHT = 0, 1, 2, 3
_STATE, _CELL, _KIND = 0, 1, 2
_TINY = 1e-290
_LOG_RANGE = 600.0


class _Menu(NamedTuple):
    """The pieces on offer at one exit."""

    value: Floats
    index: Ints
    total: Floats
    """(2,) the sum of the weights, and the number of pieces."""


@compiled
def _new_menu(proposal: Proposal) -> _Menu:
    n, cells = proposal.log_entry.shape
    size = n * blocks(cells + 1)
    return _Menu(scratch(4, size), np.empty((size * WIDTH, 3), np.int64), np.empty(2))


@inlined
def _add(
    menu: _Menu, k: int, i: int, c: int, kind: int, low: float, high: float, weight: float
) -> int:
    menu.index[k, _STATE], menu.index[k, _CELL], menu.index[k, _KIND] = i, c, kind
    menu.value[_SHORTEST, k], menu.value[_LONGEST, k], menu.value[_LOG_WEIGHT, k] = (
        low,
        high,
        weight,
    )
    return k + 1


@inlined
def _rows_before(proposal: Proposal, cell: int, j: int) -> int:
    """The last stay, whose next state j is -1, also holds an observation at the very end."""
    return proposal.seen[cell] if j >= 0 else proposal.segments.depth.shape[1]


@inlined
def _log_evidence(
    proposal: Proposal, dynamics: Dynamics, i: int, c: int, rows: int, entry: float, u: float
) -> float:
    observed = min(u, proposal.until) - min(entry, proposal.until)
    fit = log_segment(proposal.segments, i, proposal.seen[c], rows)
    return fit - dynamics.excess_rate[i] * observed


@inner
def _log_exit(dynamics: Dynamics, i: int, j: int, stay: float, censored: bool) -> float:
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
def _offer(
    menu: _Menu, proposal: Proposal, dynamics: Dynamics, cell: int, u: float, j: int
) -> None:
    """List and weigh the pieces for an exit into j at the time u, which lies in `cell`."""
    rows, count, censored = _rows_before(proposal, cell, j), 0, proposal.outcome == CENSORED
    for i in range(len(dynamics.shape)):
        if not _can_precede(proposal, dynamics, i, j):
            continue
        first = count
        if proposal.dropped[0, i] >= rows:
            weight = proposal.log_entry[i, 0] + _log_evidence(
                proposal, dynamics, i, 0, rows, 0.0, u
            )
            count = _add(menu, count, i, 0, _ATOM, u, u, weight)
        for c in range(proposal.oldest[i, rows], cell + 1):
            low, high = proposal.start[c], min(proposal.end[c], u)
            if proposal.dropped[c, i] < rows or high <= low:
                continue
            weight = proposal.log_entry[i, c] + _log_evidence(
                proposal, dynamics, i, c, rows, low, u
            )
            if c == 1:
                power, low = proposal.entry_power[i], high / 2
                weight += (power - 1) * math.log(high / proposal.end[c]) + math.log(2.0)
                count = _add(
                    menu, count, i, c, _FROM_ZERO, u - low, u, weight - power * math.log(2)
                )
                weight += math.log1p(-(0.5**power))
            count = _add(menu, count, i, c, _PLAIN, u - high, u - low, weight)
        while count % WIDTH:
            count = _add(menu, count, i, -1, _PLAIN, 1.0, 2.0, -math.inf)
        _weigh(menu, first, count, dynamics, i, j, censored)

    value, largest, whole = lanes(menu.value), every(-math.inf), every(0.0)
    for b in range(blocks(count)):
        largest = maximum(value[_LOG_WEIGHT, b], largest)
    top = greatest(largest)
    for b in range(blocks(count)):
        value[_WEIGHT, b] *= exp(value[_LOG_WEIGHT, b] - top)
        whole += value[_WEIGHT, b]
    menu.total[0], menu.total[1] = total(whole), count


@inlined
def _weigh(
    menu: _Menu, first: int, stop: int, dynamics: Dynamics, i: int, j: int, censored: bool
) -> None:
    """Multiply in the integral of the exit density over each piece, as exp(log weight) * weight."""
    if j < 0 and censored:
        for k in range(first, stop):
            low, high = menu.value[_SHORTEST, k], menu.value[_LONGEST, k]
            menu.value[_LOG_WEIGHT, k] += _log_exit(dynamics, i, j, (low + high) / 2, censored)
            menu.value[_WEIGHT, k] = 1.0 if menu.index[k, _KIND] == _ATOM else high - low
        return
    value, shape, rate = lanes(menu.value), dynamics.shape[i], dynamics.rate[i]
    has_atom = stop > first and menu.index[first, _KIND] == _ATOM
    atom = menu.value[_LOG_WEIGHT, first] if has_atom else 0.0
    for b in range(blocks(first), blocks(stop)):
        low, high = value[_SHORTEST, b], value[_LONGEST, b]
        log_high = log(high)
        span = log_high - maximum(log(low), log_high - _LOG_RANGE)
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
        value[_WEIGHT, b] = weight
    if has_atom:
        exit_density = _log_exit(dynamics, i, j, menu.value[_LONGEST, first], censored)
        menu.value[_LOG_WEIGHT, first], menu.value[_WEIGHT, first] = atom + exit_density, 1.0


@inlined
def _choose(menu: _Menu, uniform: float) -> int:
    """Newest pieces first, as they weigh most. -1 if nothing is on offer."""
    left, chosen = uniform * menu.total[0], -1
    for k in range(int(menu.total[1]) - 1, -1, -1):
        if menu.value[_WEIGHT, k] > 0:
            left, chosen = left - menu.value[_WEIGHT, k], k
            if left <= 0:
                break
    return chosen


@inlined
def _power_law(menu: _Menu, k: int, dynamics: Dynamics) -> tuple[float, float]:
    """The piece's width in log length, and the rise over it of the log density of that logarithm."""
    i, low, high = menu.index[k, _STATE], menu.value[_SHORTEST, k], menu.value[_LONGEST, k]
    span = min(math.log1p((high - low) / low), _LOG_RANGE)
    rise = dynamics.shape[i] * span - dynamics.rate[i] * (high - low)
    return span, rise if abs(rise) > 1e-9 else 1e-9


@inlined
def _draw_stay(
    menu: _Menu, k: int, proposal: Proposal, dynamics: Dynamics, u: float, flat: bool, x: float
) -> tuple[float, float]:
    """Entry time and length from the uniform x. Whichever is small is drawn in its own right."""
    i, c, kind = menu.index[k, _STATE], menu.index[k, _CELL], menu.index[k, _KIND]
    low, high = menu.value[_SHORTEST, k], menu.value[_LONGEST, k]
    if kind == _ATOM:
        return 0.0, u
    if kind == _FROM_ZERO:
        entry = max(min(proposal.end[c], u) / 2 * x ** (1 / proposal.entry_power[i]), _TINY)
        return entry, max(u - entry, _TINY)
    if flat:
        stay = low + x * (high - low)
    else:
        span, rise = _power_law(menu, k, dynamics)
        from_peak = math.log1p(x * math.expm1(-abs(rise))) / -abs(rise)
        stay = high * math.exp(-span * (from_peak if rise > 0 else 1 - from_peak))
    # Rounding must not carry the entry over an observation.
    earliest = max(np.nextafter(proposal.start[c], math.inf), _TINY)
    return min(max(u - stay, earliest), proposal.end[c], u), max(stay, _TINY)


@inner
def _log_weight(
    menu: _Menu,
    k: int,
    proposal: Proposal,
    dynamics: Dynamics,
    cell: int,
    u: float,
    j: int,
    entry: float,
    stay: float,
) -> float:
    """One stay's factor in the complete-data density, over the density of having drawn it."""
    i, c, kind = menu.index[k, _STATE], menu.index[k, _CELL], menu.index[k, _KIND]
    low, high, censored = menu.value[_SHORTEST, k], menu.value[_LONGEST, k], proposal.outcome < 0
    result = _log_exit(dynamics, i, j, stay, censored)
    result += _log_evidence(proposal, dynamics, i, c, _rows_before(proposal, cell, j), entry, u)
    result -= math.log(menu.value[_WEIGHT, k] / menu.total[0])
    if kind == _ATOM:
        return result + proposal.log_entry[i, 0]
    if kind == _FROM_ZERO:
        power, half = proposal.entry_power[i], min(proposal.end[c], u) / 2
        return result - math.log(power / entry) - power * math.log(entry / half)
    if j < 0 and censored:
        return result + math.log(high - low)
    span, rise = _power_law(menu, k, dynamics)
    log_peak = math.log(-abs(rise) / math.expm1(-abs(rise)) / span) + min(rise, 0.0)
    return result - log_peak - rise * math.log(stay / high) / span + math.log(stay)


@compiled
def draw_paths(
    proposal: Proposal, dynamics: Dynamics, draws: int, rng: np.random.Generator
) -> tuple[Ints, Floats, Floats]:
    """Offsets, a row (state, start, duration) for each stay, last stay first, and log weights."""
    last_menu, menu = _new_menu(proposal), _new_menu(proposal)
    last_cell, nothing = proposal.log_entry.shape[1] - 1, np.int64(-1)
    _offer(last_menu, proposal, dynamics, last_cell, proposal.end_time, nothing)
    offsets, stays = np.zeros(draws + 1, np.int64), np.empty((4 * draws + 16, 3))
    log_weight, count = np.zeros(draws), 0
    for draw in range(draws):
        cell, u, j = last_cell, proposal.end_time, nothing
        while cell > 0 or j < 0:
            if j >= 0:
                _offer(menu, proposal, dynamics, cell, u, j)
            offered = menu if j >= 0 else last_menu
            k = _choose(offered, rng.random())
            if k < 0:
                log_weight[draw] = -math.inf
                break
            flat = j < 0 and proposal.outcome == CENSORED
            entry, stay = _draw_stay(offered, k, proposal, dynamics, u, flat, rng.random())
            log_weight[draw] += _log_weight(offered, k, proposal, dynamics, cell, u, j, entry, stay)
            cell, u, j = offered.index[k, _CELL], entry, offered.index[k, _STATE]
            stays = _with_room(stays, count)
            stays[count, 0], stays[count, 1], stays[count, 2] = j, entry, stay
            count += 1
        if log_weight[draw] == -math.inf:  # A placeholder, so that every path has a stay.
            count = offsets[draw] + 1
            stays = _with_room(stays, count)
            stays[count - 1, 0], stays[count - 1, 1] = max(proposal.outcome, 0), 0.0
            stays[count - 1, 2] = proposal.end_time
        offsets[draw + 1] = count
    return offsets, stays[:count], log_weight


@compiled
def _with_room(stays: Floats, count: int) -> Floats:
    if count < len(stays):
        return stays
    larger = np.empty((2 * count, 3))
    for k in range(len(stays)):
        larger[k, 0], larger[k, 1], larger[k, 2] = stays[k, 0], stays[k, 1], stays[k, 2]
    return larger


@compiled
def weigh_path(
    proposal: Proposal, dynamics: Dynamics, state: Ints, start: Floats, duration: Floats
) -> float:
    """The log weight that `draw_paths` would give this path; NaN if it could not draw it."""
    menu, result = _new_menu(proposal), 0.0
    cell, u, j = proposal.log_entry.shape[1] - 1, proposal.end_time, np.int64(-1)
    for n in range(len(state) - 1, -1, -1):
        _offer(menu, proposal, dynamics, cell, u, j)
        c = cell if n > 0 else 0
        while c > 1 and proposal.start[c] >= start[n]:
            c -= 1
        near_zero = c == 1 and start[n] <= min(proposal.end[c], u) / 2
        kind, found = _ATOM if n == 0 else _FROM_ZERO if near_zero else _PLAIN, -1
        for k in range(int(menu.total[1])):
            index = menu.index[k]
            if index[_STATE] == state[n] and index[_CELL] == c and index[_KIND] == kind:
                found = k
        if found < 0 or not menu.value[_WEIGHT, found] > 0:
            return math.nan
        result += _log_weight(menu, found, proposal, dynamics, cell, u, j, start[n], duration[n])
        cell, u, j = c, start[n], state[n]
    return result
