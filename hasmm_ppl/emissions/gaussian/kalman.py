"""Kalman filters for the Matérn kernels, and their adjoints. One filter runs from each start.

A Matérn process of order q - 1/2 and its first q - 1 derivatives follow dx = F x dt + noise, with
stationary covariance `covariance` (x) C. A filter keeps its mean and the part E of the stationary
covariance that the measurements have explained, so that a new start is all zeros and

    over a gap    mean <- A mean,  E <- A E A',  A = exp(F gap)
    at a value    g = (stationary - E)[:, c],  v = g[c] + noise,  e = y - mean[c]
                  mean <- mean + g e / v,  E <- E + g g' / v

A filter is an (n + 1, n) array of vectors: the lower triangle of E, then the mean. Hartikainen and
Särkkä (2010) give the state-space form.

WIDTH filters run at once, in a *span* (start, begin, stop). They start at consecutive rows from
`start` on, and run over the rows from `begin` up to `stop`. The results are a vector for each row
of each span, one span after another.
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
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.emissions.gaussian.measurements import (
    LOG_TWO_PI,
    Measurements,
    Process,
    add_symmetric,
)

# For each order q, DRIFT is F, the companion matrix of (z + 1)^q. STATIONARY is the first column of
# C, and SERIES holds (F + I)^k / k!.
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


# The spans, and the table that they fill.


@compiled
def cover(oldest: Ints, needed: Bools) -> Ints:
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


# Correlated streams, of any order.


@compiled
def conditionals(
    order: int, process: Process, measured: Measurements, spans: Ints, filters: Floats, out: Floats
) -> None:
    """Equation (18): fill a row of `out` for each row of each span.

    `filters`, of shape (slots * (n + 1), n * WIDTH), carries the spans that a later call resumes.
    """
    n, earliest, position = order * len(process.noise), len(measured.time), 0
    for span in spans:
        earliest = min(earliest, span[1])
    transitions, work = _transitions(order, process, measured.time, earliest), scratch(1, max(n, 9))
    for span in spans:
        start, slot = span[0], block_of(span[0]) % (len(filters) // (n + 1)) * (n + 1)
        state = vectors(filters[slot : slot + n + 1])
        for r in range(span[1], span[2]):
            _predict(order, state, transitions[r - earliest], r == start, vectors(work[0]))
            begun, result = first_lanes(r - start + 1), every(0.0)
            for k in range(measured.first[r], measured.first[r + 1]):
                v, e = _update(order, process, measured, k, begun, state, vectors(work[0]))
                result += LOG_TWO_PI + log(v) + e * e / v
            vectors(out)[position, 0] = -0.5 * result
            position += 1


@compiled
def _transitions(order: int, process: Process, time: Floats, begin: int) -> Floats:
    """A = e^-t sum_k (F + I)^k t^k / k! over the gap t before each row, in the kernel's units."""
    transitions = np.empty((len(time) - begin, order, order))
    for r in range(begin, len(time)):
        t = min(_scaled_gap(order, process, time, r), 1e3)
        decay = math.exp(-t) if t < 300 else 0.0
        for i in range(order):
            for j in range(order):
                terms = SERIES[order, :, i, j]
                transitions[r - begin, i, j] = decay * (terms[0] + t * (terms[1] + t * terms[2]))
    return transitions


@inlined
def _scaled_gap(order: int, process: Process, time: Floats, r: int) -> float:
    gap = max(time[r] - time[max(r - 1, 0)], 0.0)  # Time runs back where an episode begins.
    return math.sqrt(2 * order - 1) * gap / process.length_scale[0]


@inlined
def _predict(order: int, state: Vector, transition: Floats, afresh: bool, work: Vector) -> None:
    n = state.shape[1]
    if afresh or order == 1:
        for x in range(n):
            state[n, x] = every(0.0) if afresh else state[n, x] * transition[0, 0]
            for y in range(x + 1):
                state[x, y] = every(0.0) if afresh else state[x, y] * transition[0, 0] ** 2
        return
    for x in range(0, n, order):
        for i in range(order):
            work[i] = every(0.0)
            for j in range(order):
                work[i] += transition[i, j] * state[n, x + j]
        for i in range(order):
            state[n, x + i] = work[i]
        for y in range(0, x + 1, order):
            for i in range(order):
                for j in range(order):
                    entry = every(0.0)
                    for k in range(order):
                        entry += transition[i, k] * _symmetric(state, x + k, y + j)
                    work[i * order + j] = entry
            for i in range(order):
                for j in range(i + 1 if x == y else order):
                    entry = every(0.0)
                    for k in range(order):
                        entry += work[i * order + k] * transition[j, k]
                    state[x + i, y + j] = entry


@inlined
def _symmetric(state: Vector, x: int, y: int) -> Vector:
    return state[max(x, y), min(x, y)]


@inlined
def _update(
    order: int,
    process: Process,
    measured: Measurements,
    k: int,
    begun: Vector,
    state: Vector,
    g: Vector,
) -> tuple[Vector, Vector]:
    """Absorb measurement k in the lanes whose sojourn has begun. Returns v and e, and leaves g."""
    n, stream = state.shape[1], measured.stream[k]
    c = stream * order
    for d in range(len(process.noise)):
        for q in range(order):
            stationary = process.covariance[d, stream] * STATIONARY[order, q]
            g[d * order + q] = stationary - _symmetric(state, d * order + q, c)
    variance = g[c] + process.noise[stream]
    error = measured.residual[k] - state[n, c]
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
    measured: Measurements,
    spans: Ints,
    weight: Floats,
    gradient: Process,
    by_residual: Floats,
) -> None:
    """Add the gradient of sum(weight * conditionals). Each span is run again with a tape.

    The derivative in a gap is <adjoint, F state>, which prediction leaves unchanged as F commutes
    with A. So it is carried along as `stretch`, and no filter's past covariance is needed.
    """
    rows, n, first = len(measured.time), order * len(process.noise), measured.first
    transitions, longest, position = _transitions(order, process, measured.time, integer(0)), 0, 0
    for span in spans:
        longest = max(longest, first[span[2]] - first[span[0]])
    filters, room, tape = scratch(n + 1, n), scratch(1, max(n, 9)), scratch(longest, 2 * n + 3)
    for span in spans:
        start, stop, state, work = span[0], span[2], vectors(filters), vectors(room[0])
        for r in range(start, stop):
            _predict(order, state, transitions[r], r == start, work)
            for k in range(first[r], first[r + 1]):
                entry, begun = vectors(tape[k - first[start]]), first_lanes(r - start + 1)
                _note_drift(order, state, measured.stream[k] * order, entry[n + 2 :])
                entry[n], entry[n + 1] = _update(order, process, measured, k, begun, state, entry)

        stretch = every(0.0)
        for r in range(stop - 1, start - 1, -1):
            _predict(order, state, transitions[min(r + 1, rows - 1)].T, r == stop - 1, work)
            begun, w = first_lanes(r - start + 1), vectors(weight)[position + r - start, 0]
            for k in range(first[r + 1] - 1, first[r] - 1, -1):
                entry, stream = vectors(tape[k - first[start]]), measured.stream[k]
                change, error_bar = _update_adjoint(
                    order, process, stream, entry, begun, w, state, work, gradient
                )
                stretch += change
                by_residual[k] += total(error_bar)
            gap = _scaled_gap(order, process, measured.time, r)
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
    """Reverse `_update` from (g, v, e, drift). Gives the change in `stretch` and e's adjoint."""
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


# Independent Matérn 1/2 streams. Each has a state of one number, which changes only when the stream
# is measured, so the cost of a measurement does not grow with the number of streams. With
# phi = exp(-gap / length_scale) since the stream's last measurement,
#
#     mean <- phi mean,  explained <- phi^2 explained,  g = variance - explained,  v = g + noise
#     mean <- mean + g e / v,  explained <- explained + g^2 / v

_MEAN, _EXPLAINED = 0, 1
_BY_VARIANCE, _BY_NOISE, _BY_SCALE = 2, 3, 4
_GAP, _DECAY = 0, 1


@compiled
def _decays(process: Process, measured: Measurements) -> Floats:
    """For each measurement, the length scales since its stream's last, and phi."""
    decays, last = np.empty((len(measured.stream), 2)), np.zeros(len(process.noise))
    for r in range(len(measured.time)):
        for k in range(measured.first[r], measured.first[r + 1]):
            d = measured.stream[k]
            gap, last[d] = (measured.time[r] - last[d]) / process.length_scale[d], measured.time[r]
            decays[k, _GAP], decays[k, _DECAY] = (
                (gap, math.exp(-gap)) if 0 <= gap < 300 else (0.0, 0.0)
            )
    return decays


@inlined
def _innovation(
    process: Process, measured: Measurements, k: int, mean: Vector, explained: Vector
) -> tuple[Vector, Vector, Vector]:
    d = measured.stream[k]
    g = process.covariance[d, d] - explained
    return g, g + process.noise[d], measured.residual[k] - mean


@inlined
def _absorb_row(
    process: Process,
    measured: Measurements,
    decays: Floats,
    r: int,
    begun: Vector,
    state: Vector,
    tape: Vector,
) -> Vector:
    """The row's log density. Each measurement's predicted state goes on the tape."""
    result, product, scale = every(0.0), every(1.0), 1.0
    for k in range(measured.first[r], measured.first[r + 1]):
        d, decay = measured.stream[k], decays[k, _DECAY]
        mean = tape[k, _MEAN] = decay * state[d, _MEAN]
        explained = tape[k, _EXPLAINED] = decay * decay * state[d, _EXPLAINED]
        g, variance, error = _innovation(process, measured, k, mean, explained)
        precision = begun / variance
        state[d, _MEAN] = mean + g * precision * error
        state[d, _EXPLAINED] = explained + g * precision * g
        result += LOG_TWO_PI + error * error * precision
        product, scale = product * variance, scale * (process.covariance[d, d] + process.noise[d])
        if (k - measured.first[r]) & 15 == 15 or not 1e-50 < scale < 1e50:
            result, product, scale = result + log(product), every(1.0), 1.0
    return -0.5 * (result + log(product))


@inlined
def _reset(state: Vector) -> None:
    for d in range(len(state)):
        state[d, _MEAN] = state[d, _EXPLAINED] = every(0.0)


@compiled
def independent_conditionals(
    process: Process, measured: Measurements, spans: Ints, out: Floats
) -> None:
    """Equation (18): fill a row of `out` for each row of each span."""
    decays, position = _decays(process, measured), 0
    state, tape = vectors(scratch(len(process.noise), 2)), vectors(scratch(len(decays), 2))
    for span in spans:
        _reset(state)
        for r in range(span[0], span[2]):
            begun = first_lanes(r - span[0] + 1)
            vectors(out)[position, 0] = _absorb_row(
                process, measured, decays, r, begun, state, tape
            )
            position += 1


@compiled
def independent_pull_back(
    process: Process,
    measured: Measurements,
    spans: Ints,
    weight: Floats,
    gradient: Process,
    by_residual: Floats,
) -> None:
    """Add the gradient of sum(weight * independent_conditionals)."""
    decays, position = _decays(process, measured), 0
    state = vectors(np.zeros((len(process.noise), 5 * WIDTH)))
    tape = vectors(scratch(len(decays), 2))
    for span in spans:
        start, stop = span[0], span[2]
        _reset(state)
        for r in range(start, stop):
            _absorb_row(process, measured, decays, r, first_lanes(r - start + 1), state, tape)
        _reset(state)  # From here on its first two columns hold their adjoints.
        for r in range(stop - 1, start - 1, -1):
            begun, w = first_lanes(r - start + 1), vectors(weight)[position + r - start, 0]
            for k in range(measured.first[r], measured.first[r + 1]):
                bar = state[measured.stream[k]]
                mean, explained = tape[k, _MEAN], tape[k, _EXPLAINED]
                g, variance, error = _innovation(process, measured, k, mean, explained)
                precision = begun / variance
                z, gain = error * precision, g * precision
                error_bar = bar[_MEAN] * gain - w * z
                through_gain = bar[_MEAN] * z + bar[_EXPLAINED] * gain
                variance_bar = 0.5 * w * (z * z - precision) - gain * through_gain
                g_bar = through_gain + bar[_EXPLAINED] * gain + variance_bar
                mean_bar, explained_bar = bar[_MEAN] - error_bar, bar[_EXPLAINED] - g_bar
                by_residual[k] += total(error_bar)
                bar[_BY_VARIANCE] += g_bar
                bar[_BY_NOISE] += variance_bar
                bar[_BY_SCALE] += decays[k, _GAP] * (
                    mean_bar * mean + 2 * explained_bar * explained
                )
                bar[_MEAN] = decays[k, _DECAY] * mean_bar
                bar[_EXPLAINED] = decays[k, _DECAY] ** 2 * explained_bar
        position += stop - start
    for d in range(len(state)):
        gradient.covariance[d, d] += total(state[d, _BY_VARIANCE])
        gradient.noise[d] += total(state[d, _BY_NOISE])
        gradient.length_scale[d] += total(state[d, _BY_SCALE]) / process.length_scale[d]
