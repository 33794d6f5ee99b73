"""Cholesky factors for any kernel: a moving one for every start at once, or LAPACK's for one.

Both receive the kernel as a `band`. For each row in turn, it holds the correlation with that row
and with each earlier row of its window, the latest first.

The moving factor is in reverse time order. For measurements a < k, let f be y_k and b be y_a, each
less its best prediction from the measurements between them. With D = cov(f, b), one step of the
Schur recursion widens both predictions:

    f <- f - (D / var b) b        b <- b - (D / var f) f

Sweeping a from k - 1 back to the oldest start gives y_k's prediction error from every start, at
the cost of one rank-one update. Each b is stored as its variance, its value, and its covariances
with the earlier measurements: a column of the reverse Cholesky factor.
"""

import math
from typing import Any

import llvmlite.binding
import numpy as np
from numba.core import types
from numba.extending import get_cython_function_address

from hasmm_ppl._compile import compiled, inlined, integer
from hasmm_ppl._simd import WIDTH, block_of, blocks, every, first_lanes, scratch, total, vectors
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions.gaussian.measurements import (
    LOG_TWO_PI,
    Measurements,
    Process,
    add_symmetric,
)

# A stored error is a header, then its covariances with the measurements from WIDTH * ORIGIN on.
VARIANCE, VALUE, ORIGIN = 0, 1, 2
_HEADER = -(-3 // WIDTH)
# Steps are applied to the long covariance vectors four measurements at a time, from registers.
_TILE = min(4, WIDTH)


def new_factor(size: int, window: int) -> Floats:
    """Room for `size` measurements, each of which looks back over at most `window`."""
    return scratch(size, blocks(window) + _HEADER + 1)


@compiled
def band_distances(times: Floats, oldest: Ints, begin: int, length_scale: float) -> Floats:
    """The band's distances in length scales, for the rows from `begin` on."""
    size = 0
    for r in range(begin, len(times)):
        size += r - oldest[r - begin] + 1
    distance, k = np.empty(size), 0
    for r in range(begin, len(times)):
        for row in range(r, oldest[r - begin] - 1, -1):
            distance[k], k = (times[r] - times[row]) / length_scale, k + 1
    return distance


@compiled
def conditionals(
    process: Process,
    measured: Measurements,
    band: Floats,
    oldest: Ints,
    begin: int,
    factor: Floats,
    out: Floats,
) -> None:
    """Equation (18): fill out[r - begin, lag] for the rows r from `begin` on, back to their oldest.

    The last column of `out` takes the deepest lag, if it is too narrow for all.
    `factor` carries the recursion between calls. Measurement k has row k modulo its length, which
    must cover a window, and must cover every measurement if `pull_back` is to follow.
    """
    first = measured.first
    errors = scratch(len(process.noise), blocks(factor.shape[1]))
    for n in range(len(errors)):  # A step of zero still reads them, beyond their own measurement.
        _clear(errors[n], blocks(factor.shape[1]))
    steps, at = np.zeros((4, len(process.noise), 2)), 0
    for r in range(begin, len(measured.time)):
        start, count = oldest[r - begin], first[r + 1] - first[r]
        for n in range(count):
            _new_error(process, measured, band[at:], start, r, first[r] + n, errors[n])
            stored, fresh = vectors(factor[(first[r] + n) % len(factor)]), vectors(errors[n])
            for block in range(_used_blocks(errors[n], first[r] + n)):
                stored[block] = fresh[block]
        slot, at = first[r + 1] % len(factor), at + r - start + 1
        for row in range(r, start - 1, -1):
            for a in range(first[row + 1] - 1, first[row] - 1, -1):
                slot = (slot if slot > 0 else len(factor)) - 1
                _widen(errors, max(a + 1 - first[r], 0), count, factor[slot], a, steps[a % _TILE])
                if a % _TILE == 0 and block_of(a) > block_of(first[start]):
                    stop = min(first[r + 1], a + _TILE)
                    _widen_earlier_blocks(errors, count, factor, slot, a, stop, steps)
            if r - row < out.shape[1] or row == start:
                out[r - begin, min(r - row, out.shape[1] - 1)] = _log_density(errors, count)


@inlined
def _new_error(
    process: Process, measured: Measurements, band: Floats, start: int, r: int, k: int, f: Floats
) -> None:
    """Measurement k of row r, predicted from nothing."""
    stream, origin = measured.stream[k], block_of(measured.first[start])
    f[ORIGIN] = origin
    covariances = vectors(f)
    covariances[_HEADER] = covariances[_used_blocks(f, k) - 1] = every(0.0)
    f[VARIANCE] = process.covariance[stream, stream] + process.noise[stream]
    f[VALUE] = measured.residual[k]
    for row in range(start, r + 1):
        for j in range(measured.first[row], min(measured.first[row + 1], k)):
            f[j - WIDTH * (origin - _HEADER)] = (
                band[r - row] * process.covariance[stream, measured.stream[j]]
            )


@inlined
def _used_blocks(error: Floats, k: int) -> int:
    return block_of(k) - int(error[ORIGIN]) + _HEADER + 1


@inlined
def _widen(errors: Floats, low: int, high: int, b: Floats, a: int, steps: Floats) -> None:
    """The Schur step between measurement a and each of the new ones, `low` to `high`, in turn.

    Of the covariances it updates only a's own block, and leaves its coefficients in `steps`.
    """
    origin = int(errors[0, ORIGIN])
    last, at = block_of(a) - origin + _HEADER, a - WIDTH * (origin - _HEADER)
    older, earlier = vectors(b)[origin - int(b[ORIGIN]) :], first_lanes(a & (WIDTH - 1))
    variance, value, y = b[VARIANCE], b[VALUE], older[last]
    for n in range(low):
        steps[n, 0] = steps[n, 1] = 0.0
    for n in range(low, high):
        f, newer = errors[n], vectors(errors[n])
        forward, backward = f[at] / variance, f[at] / f[VARIANCE]
        steps[n, 0], steps[n, 1] = forward, backward
        f[VARIANCE] -= forward * f[at]
        variance -= backward * f[at]
        f[VALUE], value = f[VALUE] - forward * value, value - backward * f[VALUE]
        newer[last], y = newer[last] - forward * y, y - backward * earlier * newer[last]
    b[VARIANCE], b[VALUE], older[last] = variance, value, y


@inlined
def _widen_earlier_blocks(
    errors: Floats, count: int, factor: Floats, slot: int, a: int, stop: int, steps: Floats
) -> None:
    """Apply the steps of the measurements a to a + 3 to all blocks before their own."""
    origin, newer = int(errors[0, ORIGIN]), vectors(errors)
    for t in range(stop - a, 4):
        for n in range(count):
            steps[t, n, 0] = steps[t, n, 1] = 0.0
    # A measurement that does not exist yet uses a's row. That is harmless, as a is stored last.
    older = vectors(factor)
    row0, skip0 = _place(factor, slot, origin)
    row1, skip1 = _place(factor, slot + (1 if a + 1 < stop else 0), origin)
    row2, skip2 = _place(factor, slot + (2 if a + 2 < stop else 0), origin)
    row3, skip3 = _place(factor, slot + (3 if a + 3 < stop else 0), origin)
    b0, b1 = older[row0, skip0:], older[row1, skip1:]
    b2, b3 = older[row2, skip2:], older[row3, skip3:]
    for block in range(_HEADER, block_of(a) - origin + _HEADER):
        y0, y1, y2, y3 = b0[block], b1[block], b2[block], b3[block]
        for n in range(count):
            x = newer[n, block]
            x, y3 = x - steps[3, n, 0] * y3, y3 - steps[3, n, 1] * x
            x, y2 = x - steps[2, n, 0] * y2, y2 - steps[2, n, 1] * x
            x, y1 = x - steps[1, n, 0] * y1, y1 - steps[1, n, 1] * x
            newer[n, block], y0 = x - steps[0, n, 0] * y0, y0 - steps[0, n, 1] * x
        b3[block], b2[block], b1[block], b0[block] = y3, y2, y1, y0


@inlined
def _place(factor: Floats, slot: int, origin: int) -> tuple[int, int]:
    """A stored error's row, and the blocks to skip to line it up with this origin."""
    row = slot if slot < len(factor) else slot - len(factor)
    return row, origin - int(factor[row, ORIGIN])


@inlined
def _log_density(errors: Floats, count: int) -> float:
    result, product = count * LOG_TWO_PI, 1.0
    for n in range(count):
        variance = errors[n, VARIANCE]
        result += errors[n, VALUE] ** 2 / variance
        product *= variance
        if not 1e-100 < product < 1e100:
            result, product = result + np.log(product), 1.0
    return -0.5 * (result + np.log(product))


@compiled
def pull_back(
    process: Process,
    measured: Measurements,
    band: Floats,
    oldest: Ints,
    factor: Floats,
    weight: Floats,
    gradient: Process,
    by_residual: Floats,
    by_band: Floats,
) -> None:
    """Add the gradient of sum(weight * conditionals), unwinding the factor as it goes."""
    first, size = measured.first, blocks(factor.shape[1])
    window = 1
    for r in range(len(measured.time)):
        window = max(window, first[r + 1] - first[oldest[r]])
    adjoint, pair = scratch(window, size), scratch(2, size)
    f, f_bar = pair[0], pair[1]
    # Measurements enter the window from the newest back, each with a cleared row of the adjoint.
    cleared, at = integer(len(measured.stream)), len(band)
    for r in range(len(measured.time) - 1, -1, -1):
        start, at = oldest[r], at - (r - oldest[r] + 1)
        while cleared > first[start]:
            cleared -= 1
            _clear(adjoint[cleared % window], _used_blocks(factor[cleared], cleared))
        for k in range(first[r + 1] - 1, first[r] - 1, -1):
            _new_error(process, measured, band[at:], start, r, k, f)
            for a in range(k - 1, first[start] - 1, -1):
                _narrow(f, factor[a], a)
            _clear(f_bar, _used_blocks(f, k))
            slot = first[start] % window
            for row in range(start, r + 1):
                z = f[VALUE] / f[VARIANCE]
                stored = r - row < weight.shape[1] - 1 or row == start
                w = weight[r, min(r - row, weight.shape[1] - 1)] if stored else 0.0
                f_bar[VALUE] -= w * z
                f_bar[VARIANCE] += 0.5 * w * (z * z - 1 / f[VARIANCE])
                for a in range(first[row], min(first[row + 1], k)):
                    _widen_adjoint(f, f_bar, factor[a], adjoint[slot], a)
                    slot = slot + 1 if slot + 1 < window else 0
            as_older, as_newer = vectors(adjoint[slot]), vectors(f_bar)
            for block in range(_used_blocks(f, k)):
                as_newer[block] += as_older[block]
            by_residual[k] += f_bar[VALUE]
            _new_error_adjoint(
                process, measured, band[at:], start, r, k, f_bar, gradient, by_band[at:]
            )


@inlined
def _clear(error: Floats, count: int) -> None:
    for block in range(count):
        vectors(error)[block] = every(0.0)


@inlined
def _narrow(f: Floats, b: Floats, a: int) -> None:
    """Undo `_widen` in b while redoing it in f. In this form it is a stable rotation."""
    origin = int(f[ORIGIN])
    last, shared = block_of(a) - origin + _HEADER, f[a - WIDTH * (origin - _HEADER)]
    newer, older = vectors(f), vectors(b)[origin - int(b[ORIGIN]) :]
    backward = shared / f[VARIANCE]
    b[VARIANCE] += backward * shared
    b[VALUE] += backward * f[VALUE]
    forward = shared / b[VARIANCE]
    f[VARIANCE] -= forward * shared
    f[VALUE] -= forward * b[VALUE]
    older[last] += backward * first_lanes(a & (WIDTH - 1)) * newer[last]
    newer[last] -= forward * older[last]
    for block in range(_HEADER, last):
        x = newer[block]
        y = older[block] + backward * x
        newer[block], older[block] = x - forward * y, y


@inlined
def _widen_adjoint(f: Floats, f_bar: Floats, b: Floats, b_bar: Floats, a: int) -> None:
    """Take f and both adjoints back over one step. b has already been taken back."""
    origin = int(f[ORIGIN])
    last, at = block_of(a) - origin + _HEADER, a - WIDTH * (origin - _HEADER)
    skip = origin - int(b[ORIGIN])
    shared = f[at]
    forward = shared / b[VARIANCE]
    f[VARIANCE] += forward * shared
    f[VALUE] += forward * b[VALUE]
    backward = shared / f[VARIANCE]

    newer, older = vectors(f), vectors(b)[skip:]
    newer_bar, older_bar = vectors(f_bar), vectors(b_bar)[skip:]
    along_older = along_newer = every(0.0)
    for block in range(_HEADER, last + 1):
        y, x_bar, y_bar = older[block], newer_bar[block], older_bar[block]
        x = newer[block] + forward * y
        along_older += x_bar * y
        along_newer += y_bar * x
        newer[block] = x
        newer_bar[block], older_bar[block] = x_bar - backward * y_bar, y_bar - forward * x_bar

    by_forward = total(along_older) + f_bar[VALUE] * b[VALUE] + f_bar[VARIANCE] * shared
    by_backward = total(along_newer) + b_bar[VALUE] * f[VALUE] + b_bar[VARIANCE] * shared
    by_forward, by_backward = by_forward / b[VARIANCE], by_backward / f[VARIANCE]
    shared_bar = by_forward + by_backward + f_bar[VARIANCE] * forward + b_bar[VARIANCE] * backward
    newer_bar[last] -= shared_bar * (
        first_lanes((a & (WIDTH - 1)) + 1) - first_lanes(a & (WIDTH - 1))
    )
    b_bar[VARIANCE] += by_forward * forward
    f_bar[VARIANCE] += by_backward * backward
    f_bar[VALUE], b_bar[VALUE] = (
        f_bar[VALUE] - backward * b_bar[VALUE],
        b_bar[VALUE] - forward * f_bar[VALUE],
    )


@inlined
def _new_error_adjoint(
    process: Process,
    measured: Measurements,
    band: Floats,
    start: int,
    r: int,
    k: int,
    f_bar: Floats,
    gradient: Process,
    by_band: Floats,
) -> None:
    stream, origin = measured.stream[k], block_of(measured.first[start])
    gradient.noise[stream] += f_bar[VARIANCE]
    gradient.covariance[stream, stream] += f_bar[VARIANCE]
    for row in range(start, r + 1):
        for j in range(measured.first[row], min(measured.first[row + 1], k)):
            amount = f_bar[j - WIDTH * (origin - _HEADER)]
            add_symmetric(gradient.covariance, stream, measured.stream[j], amount * band[r - row])
            by_band[r - row] += amount * process.covariance[stream, measured.stream[j]]


# One whole sojourn by LAPACK, which is the quickest way to a large sojourn's gradient.


def _lapack(name: str, n_arguments: int) -> Any:
    """Bound by symbol rather than by address, so that its callers can be cached."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    llvmlite.binding.add_symbol(f"hasmm_{name}", address)
    return types.ExternalFunction(f"hasmm_{name}", types.void(*[types.voidptr] * n_arguments))


_factor, _solve, _invert = _lapack("dpotrf", 5), _lapack("dpotrs", 8), _lapack("dpotri", 5)


@compiled
def dense_log_density(
    process: Process,
    measured: Measurements,
    band: Floats,
    weight: float,
    gradient: Process,
    by_residual: Floats,
    by_band: Floats,
) -> float:
    """log L of one sojourn, whose band reaches back to its first row.

    Adds `weight` times the gradient, which in the covariance K is (a a' - K^-1) / 2 with K a = y.
    """
    time, first, stream = measured.time, measured.first, measured.stream
    n = len(stream)
    matrix, residual, solved = np.empty((n, n)), measured.residual, measured.residual.copy()
    for r in range(len(time)):
        for row in range(r + 1):
            correlation = band[r * (r + 3) // 2 - row]
            correlation *= abs(correlation) > 1e-100  # LAPACK is slow on subnormal numbers.
            for k in range(first[r], first[r + 1]):
                for j in range(first[row], min(first[row + 1], k + 1)):
                    matrix[k, j] = correlation * process.covariance[stream[k], stream[j]]
    for k in range(n):
        matrix[k, k] += process.noise[stream[k]]

    # Our lower triangle is Fortran's upper one.
    words = np.zeros(4, np.int64)
    words[0], words[1], words[2] = ord("U"), n, 1
    upper, size, one, failed = words.ctypes, words[1:].ctypes, words[2:].ctypes, words[3:].ctypes
    _factor(upper, size, matrix.ctypes, size, failed)
    if words[3] != 0:
        return math.nan
    _solve(upper, size, one, matrix.ctypes, size, solved.ctypes, size, failed)
    result = 0.0
    for k in range(n):
        result -= math.log(matrix[k, k]) + 0.5 * (LOG_TWO_PI + residual[k] * solved[k])
    _invert(upper, size, matrix.ctypes, size, failed)

    by_streams = np.zeros((len(process.noise), len(process.noise)))
    for r in range(len(time)):
        for row in range(r + 1):
            correlation, through = band[r * (r + 3) // 2 - row], 0.0
            for k in range(first[r], first[r + 1]):
                for j in range(first[row], min(first[row + 1], k)):
                    amount = weight * (solved[k] * solved[j] - matrix[k, j])
                    by_streams[stream[k], stream[j]] += amount * correlation
                    through += amount * process.covariance[stream[k], stream[j]]
            by_band[r * (r + 3) // 2 - row] += through
    for k in range(n):
        amount = 0.5 * weight * (solved[k] ** 2 - matrix[k, k])
        by_streams[stream[k], stream[k]] += amount
        gradient.noise[stream[k]] += amount
        by_residual[k] -= weight * solved[k]
    for d in range(len(by_streams)):
        for other in range(len(by_streams)):
            add_symmetric(gradient.covariance, d, other, by_streams[d, other])
    return result if words[3] == 0 else math.nan
