"""Matern kernels by exact Kalman filters, one per start, eight starts to a set of lanes.

A Matern process of order q - 1/2 and its first q - 1 derivatives follow dx = F x dt + noise, with
stationary covariance `covariance` (x) C. A filter keeps its mean and the part E of the stationary
covariance that the readings have explained, so that a new start is all zeros and

    over a gap    mean <- A mean,  E <- A E A',  A = exp(F gap)
    at a reading  g = (stationary - E)[:, c],  v = g[c] + noise,  e = y - mean[c]
                  mean <- mean + g e / v,  E <- E + g g' / v

A filter is an (n + 1, n) array of lanes: the lower triangle of E, then the mean.
"""

import math

import numpy as np

from hasmm_ppl._compile import compiled, inlined
from hasmm_ppl._lanes import WIDTH, Lanes, every, first_lanes, lanes, log, scratch, total
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions.readings import (
    LOG_TWO_PI,
    Process,
    Readings,
    add_symmetric,
    read_lanes,
    write_lanes,
)

# By order q: F, the companion matrix of (z + 1)^q; the first column of C; (F + I)^k / k!.
_DRIFT = np.zeros((4, 3, 3))
_DRIFT[1, 0, 0] = -1
_DRIFT[2, :2, :2] = [[0, 1], [-1, -2]]
_DRIFT[3] = [[0, 1, 0], [0, 0, 1], [-1, -3, -3]]
_STATIONARY = np.array([[0, 0, 0], [1, 0, 0], [1, 0, 0], [1, 0, -1 / 3]])
_SERIES = np.array(
    [
        [np.linalg.matrix_power(f + np.eye(3), k) / math.factorial(k) for k in range(3)]
        for f in _DRIFT
    ]
)


@compiled
def conditionals(
    order: int,
    process: Process,
    readings: Readings,
    oldest: Ints,
    begin: int,
    n_starts: int,
    filters: Floats,
    out: Floats,
) -> None:
    """Fill out[r - begin, lag] for the rows r from `begin` on, back to the row oldest[r - begin].

    Only the first `n_starts` starts are run. `filters`, of shape (slots * (n + 1), n * WIDTH),
    carries them between calls; one slot is enough when `begin` is 0 and no call follows.
    """
    rows, n = len(readings.time), order * len(process.mean)
    moves, work = _transitions(order, process, readings.time, begin), scratch(2, max(n, 9))
    density = work[1]
    for start in range(oldest[0] & -WIDTH if rows > begin else rows, n_starts, WIDTH):
        slot = (start >> 3) % (len(filters) // (n + 1)) * (n + 1)
        state = lanes(filters[slot : slot + n + 1])
        for r in range(max(start, begin), rows):
            if oldest[r - begin] >= start + WIDTH:
                break
            _predict(order, state, moves[r - begin], r == start, lanes(work[0]))
            begun, result = first_lanes(r - start + 1), every(0.0)
            for k in range(readings.first[r], readings.first[r + 1]):
                variance, error = _update(order, process, readings, k, begun, state, lanes(work[0]))
                result += LOG_TWO_PI + log(variance) + error * error / variance
            lanes(density)[0] = -0.5 * result
            write_lanes(density, start, oldest[r - begin], r, out[r - begin])


@compiled
def _transitions(order: int, process: Process, time: Floats, begin: int) -> Floats:
    """A = e^-t sum_k (F + I)^k t^k / k! over the gap t before each row, in the kernel's units."""
    moves = np.empty((len(time) - begin, order, order))
    for r in range(begin, len(time)):
        t = min(_scaled_gap(order, process, time, r), 1e3)
        decay = math.exp(-t) if t < 300 else 0.0
        for i in range(order):
            for j in range(order):
                terms = _SERIES[order, :, i, j]
                moves[r - begin, i, j] = decay * (terms[0] + t * (terms[1] + t * terms[2]))
    return moves


@inlined
def _scaled_gap(order: int, process: Process, time: Floats, r: int) -> float:
    return math.sqrt(2 * order - 1) * (time[r] - time[max(r - 1, 0)]) / process.length_scale[0]


@inlined
def _predict(order: int, state: Lanes, move: Floats, afresh: bool, work: Lanes) -> None:
    n = state.shape[1]
    if afresh or order == 1:
        for x in range(n):
            state[n, x] = every(0.0) if afresh else state[n, x] * move[0, 0]
            for y in range(x + 1):
                state[x, y] = every(0.0) if afresh else state[x, y] * move[0, 0] ** 2
        return
    for x in range(0, n, order):
        for i in range(order):
            work[i] = every(0.0)
            for j in range(order):
                work[i] += move[i, j] * state[n, x + j]
        for i in range(order):
            state[n, x + i] = work[i]
        for y in range(0, x + 1, order):
            for i in range(order):
                for j in range(order):
                    entry = every(0.0)
                    for k in range(order):
                        entry += move[i, k] * _symmetric(state, x + k, y + j)
                    work[i * order + j] = entry
            for i in range(order):
                for j in range(i + 1 if x == y else order):
                    entry = every(0.0)
                    for k in range(order):
                        entry += work[i * order + k] * move[j, k]
                    state[x + i, y + j] = entry


@inlined
def _symmetric(state: Lanes, x: int, y: int) -> Lanes:
    return state[max(x, y), min(x, y)]


@inlined
def _update(
    order: int, process: Process, readings: Readings, k: int, begun: Lanes, state: Lanes, g: Lanes
) -> tuple[Lanes, Lanes]:
    """Absorb reading k in the lanes whose stay has begun. Returns v and e, and leaves g."""
    n, stream = state.shape[1], readings.stream[k]
    c = stream * order
    for d in range(len(process.mean)):
        for q in range(order):
            stationary = process.covariance[d, stream] * _STATIONARY[order, q]
            g[d * order + q] = stationary - _symmetric(state, d * order + q, c)
    variance = g[c] + process.noise[stream]
    error = readings.value[k] - process.mean[stream] - state[n, c]
    precision = begun / variance
    for x in range(n):
        gain = g[x] * precision
        state[n, x] += gain * error
        for y in range(x + 1):
            state[x, y] += gain * g[y]
    return variance, error


@compiled
def pull_back(
    order: int,
    process: Process,
    readings: Readings,
    oldest: Ints,
    n_starts: int,
    weight: Floats,
    gradient: Process,
) -> None:
    """Add the gradient of sum(weight * conditionals). Each set of lanes is run again, taped.

    The derivative in a gap is <adjoint, F state>, which prediction leaves unchanged as F commutes
    with A. So it is carried along as `stretch`, and no filter's past covariance is needed.
    """
    rows, n, first = len(readings.time), order * len(process.mean), readings.first
    moves = _transitions(order, process, readings.time, 0)
    filters, work = scratch(n + 1, n), scratch(2, max(n, 9))
    tape = scratch(len(readings.stream), 2 * n + 3)
    state, row_weight = lanes(filters), work[1]
    for start in range(0, n_starts, WIDTH):
        stop = start
        while stop < rows and oldest[stop] < start + WIDTH:
            _predict(order, state, moves[stop], stop == start, lanes(work[0]))
            for k in range(first[stop], first[stop + 1]):
                entry = lanes(tape[k - first[start]])
                _note_drift(order, state, readings.stream[k] * order, entry[n + 2 :])
                begun = first_lanes(stop - start + 1)
                entry[n], entry[n + 1] = _update(order, process, readings, k, begun, state, entry)
            stop += 1

        stretch = every(0.0)
        for r in range(stop - 1, start - 1, -1):
            _predict(order, state, moves[min(r + 1, rows - 1)].T, r == stop - 1, lanes(work[0]))
            begun = first_lanes(r - start + 1)
            w = read_lanes(row_weight, start, oldest[r], r, weight[r])
            for k in range(first[r + 1] - 1, first[r] - 1, -1):
                entry, stream = lanes(tape[k - first[start]]), readings.stream[k]
                stretch += _update_adjoint(
                    order, process, stream, entry, begun, w, state, lanes(work[0]), gradient
                )
            gap = _scaled_gap(order, process, readings.time, r)
            if gap < 300:
                ongoing = total(stretch * first_lanes(r - start))
                gradient.length_scale[0] -= ongoing * gap / process.length_scale[0]


@inlined
def _note_drift(order: int, state: Lanes, c: int, drift: Lanes) -> None:
    """(E F')[:, c] and (F mean)[c], before the update."""
    n = state.shape[1]
    column, sign = (c, -1.0) if order == 1 else (c + 1, 1.0)
    for x in range(n + 1):
        drift[x] = sign * _symmetric(state, x, column)


@inlined
def _update_adjoint(
    order: int,
    process: Process,
    stream: int,
    entry: Lanes,
    begun: Lanes,
    weight: Lanes,
    adjoint: Lanes,
    g_bar: Lanes,
    gradient: Process,
) -> Lanes:
    """Reverse `_update` from its tape entry (g, v, e, drift). Returns the change in `stretch`."""
    n, c = adjoint.shape[1], stream * order
    g, drift, precision = entry, entry[n + 2 :], begun / entry[n]
    z = entry[n + 1] * precision
    for x in range(n):
        product = adjoint[x, x] * g[x]
        for y in range(x):
            product += adjoint[x, y] * g[y]
            g_bar[y] += adjoint[x, y] * g[x]
        g_bar[x] = product
    along_covariance = along_mean = every(0.0)
    for x in range(n):
        along_covariance += g_bar[x] * g[x]
        along_mean += adjoint[n, x] * g[x]
        g_bar[x] = 2 * precision * g_bar[x] + z * adjoint[n, x]
    error_bar = along_mean * precision - weight * z
    variance_bar = 0.5 * weight * (z * z - precision) - precision * (
        along_covariance * precision + along_mean * z
    )
    g_bar[c] += variance_bar
    gradient.noise[stream] += total(variance_bar)
    gradient.mean[stream] -= total(error_bar)
    adjoint[n, c] -= error_bar

    change = variance_bar * (0 - g[c] if order == 1 else g[c + 1]) - error_bar * drift[n]
    for d in range(len(process.mean)):
        amount = every(0.0)
        for q in range(order):
            x = d * order + q
            moved = _DRIFT[order, q, 0] + _DRIFT[order, q, 2] * _STATIONARY[order, 2]
            change -= g_bar[x] * (process.covariance[d, stream] * moved + drift[x])
            amount += g_bar[x] * _STATIONARY[order, q]
            adjoint[max(x, c), min(x, c)] -= g_bar[x] * (1.0 if x == c else 0.5)
        add_symmetric(gradient.covariance, d, stream, total(amount))
    return change
