"""The layout of the Kalman filters' work. One filter runs from each start, WIDTH of them at once.

A span is (start, begin, stop): the filters of the rows from `start` on, run over the rows from
`begin` up to `stop`. Their results are a vector for each row of each span, one span after another.

A Matern process of order q - 1/2 and its first q - 1 derivatives follow dx = F x dt + noise, with
stationary covariance `covariance` (x) C. A filter keeps its mean and the part E of the stationary
covariance that the readings have explained, so that a new start is all zeros and

    over a gap    mean <- A mean,  E <- A E A',  A = exp(F gap)
    at a reading  g = (stationary - E)[:, c],  v = g[c] + noise,  e = y - mean[c]
                  mean <- mean + g e / v,  E <- E + g g' / v

A filter is an (n + 1, n) array of vectors: the lower triangle of E, then the mean. See `spans`
for how the work is laid out. Hartikainen and Särkkä (2010) give the state-space form.
"""

import math

import numpy as np

from hasmm_ppl._compile import compiled, inlined, integer
from hasmm_ppl._simd import (
    WIDTH,
    Vector,
    block_of,
    every,
    first_lanes,
    log,
    scratch,
    total,
    vectors,
)
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions.gaussian.measurements import (
    LOG_TWO_PI,
    Measurements,
    Process,
    add_symmetric,
)


@compiled
def cover(oldest: Ints, needed: np.ndarray) -> Ints:
    """Spans for the `needed` starts of a table whose row r looks back to the row oldest[r]."""
    spans, count, start = np.empty((len(oldest), 3), np.int64), 0, 0
    while start < len(oldest):
        if not needed[start]:
            start += 1
            continue
        stop = start + 1
        while stop < len(oldest) and oldest[stop] < min(start + WIDTH, stop):
            stop += 1
        spans[count, 0], spans[count, 1], spans[count, 2] = start, start, stop
        count, start = count + 1, min(start + WIDTH, stop)
    return spans[:count]


@compiled
def exchange(
    spans: Ints, oldest: Ints, by_span: Floats, table: Floats, first_row: int, into_table: bool
) -> None:
    """Copy between the spans' results and table[r - first_row, lag], as far as the table goes."""
    position = 0
    for span in spans:
        for r in range(span[1], span[2]):
            for a in range(max(span[0], oldest[r - first_row]), min(span[0] + WIDTH, r + 1)):
                if into_table:
                    table[r - first_row, r - a] = by_span[position, a - span[0]]
                else:
                    by_span[position, a - span[0]] = table[r - first_row, r - a]
            position += 1


def room_for(spans: Ints) -> Floats:
    """Zeros in the shape of these spans' results."""
    return np.zeros((int((spans[:, 2] - spans[:, 1]).sum()), WIDTH))


@compiled
def weighted_starts(weight: Floats, oldest: Ints) -> tuple[Ints, np.ndarray]:
    """The oldest start that each row or a later one gives weight to, and which starts have any.

    Under the likelihood those are the plausible stays, in a long episode a small part of all.
    """
    floor = 0.0
    for value in weight.flat:
        floor = max(floor, 1e-13 * abs(float(value)))  # Less is lost in the gradient's rounding.
    trimmed, needed, earliest = oldest.copy(), np.zeros(len(oldest), np.bool_), len(oldest)
    for r in range(len(oldest) - 1, -1, -1):
        for lag in range(r - oldest[r] + 1):
            if not abs(weight[r, lag]) <= floor:
                needed[r - lag], earliest = True, min(earliest, r - lag)
        trimmed[r] = min(earliest, r)
    return trimmed, needed


# By order q: F, the companion matrix of (z + 1)^q; the first column of C; (F + I)^k / k!.
DRIFT = np.zeros((4, 3, 3))
DRIFT[1, 0, 0] = -1
DRIFT[2, :2, :2] = [[0, 1], [-1, -2]]
DRIFT[3] = [[0, 1, 0], [0, 0, 1], [-1, -3, -3]]
STATIONARY = np.array([[0, 0, 0], [1, 0, 0], [1, 0, 0], [1, 0, -1 / 3]])
SERIES = np.array(
    [
        [np.linalg.matrix_power(f + np.eye(3), k) / math.factorial(k) for k in range(3)]
        for f in DRIFT
    ]
)


@compiled
def conditionals(
    order: int, process: Process, readings: Measurements, spans: Ints, filters: Floats, out: Floats
) -> None:
    """Equation (18): fill a row of `out` for each row of each span.

    `filters`, of shape (slots * (n + 1), n * WIDTH), carries the spans that a later call resumes.
    """
    n, earliest, position = order * len(process.noise), len(readings.time), 0
    for span in spans:
        earliest = min(earliest, span[1])
    moves, work = _transitions(order, process, readings.time, earliest), scratch(1, max(n, 9))
    for span in spans:
        start, slot = span[0], block_of(span[0]) % (len(filters) // (n + 1)) * (n + 1)
        state = vectors(filters[slot : slot + n + 1])
        for r in range(span[1], span[2]):
            _predict(order, state, moves[r - earliest], r == start, vectors(work[0]))
            begun, result = first_lanes(r - start + 1), every(0.0)
            for k in range(readings.first[r], readings.first[r + 1]):
                v, e = _update(order, process, readings, k, begun, state, vectors(work[0]))
                result += LOG_TWO_PI + log(v) + e * e / v
            vectors(out)[position, 0] = -0.5 * result
            position += 1


@compiled
def _transitions(order: int, process: Process, time: Floats, begin: int) -> Floats:
    """A = e^-t sum_k (F + I)^k t^k / k! over the gap t before each row, in the kernel's units."""
    moves = np.empty((len(time) - begin, order, order))
    for r in range(begin, len(time)):
        t = min(_scaled_gap(order, process, time, r), 1e3)
        decay = math.exp(-t) if t < 300 else 0.0
        for i in range(order):
            for j in range(order):
                terms = SERIES[order, :, i, j]
                moves[r - begin, i, j] = decay * (terms[0] + t * (terms[1] + t * terms[2]))
    return moves


@inlined
def _scaled_gap(order: int, process: Process, time: Floats, r: int) -> float:
    gap = max(time[r] - time[max(r - 1, 0)], 0.0)  # Time runs back where an episode begins.
    return math.sqrt(2 * order - 1) * gap / process.length_scale[0]


@inlined
def _predict(order: int, state: Vector, move: Floats, afresh: bool, work: Vector) -> None:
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
def _symmetric(state: Vector, x: int, y: int) -> Vector:
    return state[max(x, y), min(x, y)]


@inlined
def _update(
    order: int,
    process: Process,
    readings: Measurements,
    k: int,
    begun: Vector,
    state: Vector,
    g: Vector,
) -> tuple[Vector, Vector]:
    """Absorb reading k in the lanes whose stay has begun. Returns v and e, and leaves g."""
    n, stream = state.shape[1], readings.stream[k]
    c = stream * order
    for d in range(len(process.noise)):
        for q in range(order):
            stationary = process.covariance[d, stream] * STATIONARY[order, q]
            g[d * order + q] = stationary - _symmetric(state, d * order + q, c)
    variance = g[c] + process.noise[stream]
    error = readings.residual[k] - state[n, c]
    precision = begun / variance
    for x in range(n):
        state[n, x] += g[x] * precision * error
    if n % 2:
        state[0, 0] += g[0] * precision * g[0]
    for x in range(n % 2, n, 2):  # Two rows at once share their loads of g.
        gain, next_gain = g[x] * precision, g[x + 1] * precision
        for y in range(x + 1):
            shared = g[y]
            state[x, y] += gain * shared
            state[x + 1, y] += next_gain * shared
        state[x + 1, x + 1] += next_gain * g[x + 1]
    return variance, error


@compiled
def pull_back(
    order: int,
    process: Process,
    readings: Measurements,
    spans: Ints,
    weight: Floats,
    gradient: Process,
    by_residual: Floats,
) -> None:
    """Add the gradient of sum(weight * conditionals). Each span is run again, taped.

    The derivative in a gap is <adjoint, F state>, which prediction leaves unchanged as F commutes
    with A. So it is carried along as `stretch`, and no filter's past covariance is needed.
    """
    rows, n, first = len(readings.time), order * len(process.noise), readings.first
    moves, longest, position = _transitions(order, process, readings.time, integer(0)), 0, 0
    for span in spans:
        longest = max(longest, first[span[2]] - first[span[0]])
    filters, room, tape = scratch(n + 1, n), scratch(1, max(n, 9)), scratch(longest, 2 * n + 3)
    for span in spans:
        start, stop, state, work = span[0], span[2], vectors(filters), vectors(room[0])
        for r in range(start, stop):
            _predict(order, state, moves[r], r == start, work)
            for k in range(first[r], first[r + 1]):
                entry, begun = vectors(tape[k - first[start]]), first_lanes(r - start + 1)
                _note_drift(order, state, readings.stream[k] * order, entry[n + 2 :])
                entry[n], entry[n + 1] = _update(order, process, readings, k, begun, state, entry)

        stretch = every(0.0)
        for r in range(stop - 1, start - 1, -1):
            _predict(order, state, moves[min(r + 1, rows - 1)].T, r == stop - 1, work)
            begun, w = first_lanes(r - start + 1), vectors(weight)[position + r - start, 0]
            for k in range(first[r + 1] - 1, first[r] - 1, -1):
                entry, stream = vectors(tape[k - first[start]]), readings.stream[k]
                change, error_bar = _update_adjoint(
                    order, process, stream, entry, begun, w, state, work, gradient
                )
                stretch += change
                by_residual[k] += total(error_bar)
            gap = _scaled_gap(order, process, readings.time, r)
            if gap < 300:
                ongoing = total(stretch * first_lanes(r - start))
                gradient.length_scale[0] -= ongoing * gap / process.length_scale[0]
        position += stop - start


@inlined
def _note_drift(order: int, state: Vector, c: int, drift: Vector) -> None:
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
    entry: Vector,
    begun: Vector,
    weight: Vector,
    adjoint: Vector,
    g_bar: Vector,
    gradient: Process,
) -> tuple[Vector, Vector]:
    """Reverse `_update` from its tape (g, v, e, drift): the change in `stretch`, and e's bar."""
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
    adjoint[n, c] -= error_bar

    change = variance_bar * (0 - g[c] if order == 1 else g[c + 1]) - error_bar * drift[n]
    for d in range(len(process.noise)):
        amount = every(0.0)
        for q in range(order):
            x = d * order + q
            moved = DRIFT[order, q, 0] + DRIFT[order, q, 2] * STATIONARY[order, 2]
            change -= g_bar[x] * (process.covariance[d, stream] * moved + drift[x])
            amount += g_bar[x] * STATIONARY[order, q]
            adjoint[max(x, c), min(x, c)] -= g_bar[x] * (1.0 if x == c else 0.5)
        add_symmetric(gradient.covariance, d, stream, total(amount))
    return change, error_bar
