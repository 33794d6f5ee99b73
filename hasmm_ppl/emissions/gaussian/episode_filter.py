"""The Kalman filter along whole episodes, with its normal or Student t density and its adjoint.

It needs only log det V and the distance (y - m)' V^-1 (y - m), which add over independent streams.
Degrees of freedom `nu` of None stand for the normal.

The state has a block for each stream: its Matérn process, that process's derivatives, and the
personal level, which never moves. As in `gaussian.kalman`, a filter keeps its mean m and the part E
of the stationary covariance that the readings have explained, so an episode starts from zeros:

    over a gap    m <- A m,  E <- A E A',  A = exp(F gap) on each block
    at a reading  g = G - E h,  v = h'g + noise,  e = y - h'm,  m <- m + g e / v,  E <- E + g g' / v

Here h picks the stream's process and level, and G is the state's covariance with their sum. A
filter is an (n + 1, n) array: E, then m.
"""

from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions.gaussian.measurements import LOG_TWO_PI, Measurements


def log_density(k: Ints, log_det: Floats, distance: Floats, nu: float | None) -> Floats:
    if nu is None:
        return -(k * LOG_TWO_PI + log_det + distance) / 2
    from scipy.special import betaln, gammaln

    # A difference of two log gammas would lose every digit at a large nu.
    half = np.maximum(k, 1) / 2
    constant = (k > 0) * (gammaln(half) - betaln(nu / 2, half) - half * np.log(nu * np.pi))
    return constant - (log_det + (nu + k) * np.log1p(distance / nu)) / 2


def slopes(k: Ints, distance: Floats, nu: float | None) -> Floats:
    """(3, M) of `log_density` in log det V, in the distance and in nu."""
    if nu is None:
        return np.outer([-0.5, -0.5, 0.0], np.ones(len(k)))
    from scipy.special import digamma

    trust = (nu + k) / (nu + distance)
    by_nu = digamma((nu + k) / 2) - digamma(nu / 2) - np.log1p(distance / nu) + 1 - trust
    return np.array([-np.ones(len(k)), -trust, by_nu]) / 2


def information(k: Ints, nu: float) -> Floats:
    """Each row's Fisher information about nu."""
    from scipy.special import polygamma

    curvature = polygamma(1, nu / 2) - polygamma(1, (nu + k) / 2)
    return np.maximum(curvature / 4 - k * (nu + k + 4) / (2 * nu * (nu + k) * (nu + k + 2)), 0)


class System(NamedTuple):
    """For d streams, with blocks of b numbers and a state of n = d b."""

    loading: Floats
    """(d, n) G for each stream."""
    noise: Floats
    """(d,)"""
    drift: Floats
    """(b, b) F."""


class Tape(NamedTuple):
    """What the filter met at each of K readings, before it absorbed it."""

    variance: Floats
    """(K,) v."""
    error: Floats
    """(K,) e."""
    gain: Floats
    """(K, n) g."""
    drifted: Floats
    """(K, n + 1) E F'h, then h'F m."""


@compiled
def run(system: System, moves: Floats, readings: Measurements, state: Floats) -> Tape:
    """Carry `state` over the rows. `moves` has each row's A, which is 0 where an episode begins."""
    size, n, b = len(readings.stream), state.shape[1], len(system.drift)
    tape = Tape(np.empty(size), np.empty(size), np.empty((size, n)), np.zeros((size, n + 1)))
    work = np.empty_like(state)
    for r in range(len(moves)):
        _predict(moves[r], state, work)
        for k in range(readings.first[r], readings.first[r + 1]):
            stream, g = readings.stream[k], tape.gain[k]
            process, level = stream * b, stream * b + b - 1
            for x in range(n + 1):
                for j in range(b):
                    tape.drifted[k, x] += state[x, process + j] * system.drift[0, j]
            for x in range(n):
                g[x] = system.loading[stream, x] - state[process, x] - state[level, x]
            v = tape.variance[k] = g[process] + g[level] + system.noise[stream]
            e = tape.error[k] = readings.residual[k] - state[n, process] - state[n, level]
            for x in range(n + 1):
                step = (g[x] if x < n else e) / v
                for y in range(n):
                    state[x, y] += step * g[y]
    return tape


@inlined
def _predict(move: Floats, state: Floats, work: Floats) -> None:
    n, b = state.shape[1], len(move)
    afresh = move[b - 1, b - 1] == 0  # Said outright, or one episode's NaN would reach the next.
    for x in range(n + 1):
        for block in range(0, n, b):
            for i in range(b):
                entry = 0.0
                for j in range(b):
                    entry += move[i, j] * state[x, block + j]
                work[x, block + i] = 0.0 if afresh else entry
    for y in range(n):
        state[n, y] = work[n, y]
        for block in range(0, n, b):
            for i in range(b):
                entry = 0.0
                for j in range(b):
                    entry += move[i, j] * work[block + j, y]
                state[block + i, y] = entry


@compiled
def reverse(
    system: System,
    moves: Floats,
    readings: Measurements,
    tape: Tape,
    by_variance: Floats,
    by_error: Floats,
) -> tuple[Floats, Floats]:
    """Complete the (K,) slopes in v and e, in place, with what they do to later readings.

    They are then the slopes in the noise and in y. Returns those in `loading` and in each gap. The
    latter is <adjoint, F state>, which prediction leaves unchanged as F commutes with A. So it is
    carried along as `stretch`, and no past E is needed.
    """
    n, b, drift = system.loading.shape[1], len(system.drift), system.drift
    adjoint, work, g_bar = np.zeros((n + 1, n)), np.empty((n + 1, n)), np.empty(n)
    by_loading, by_gap, stretch = np.zeros(system.loading.shape), np.zeros(len(moves)), 0.0
    for r in range(len(moves) - 1, -1, -1):
        for k in range(readings.first[r + 1] - 1, readings.first[r] - 1, -1):
            stream, g, v = readings.stream[k], tape.gain[k], tape.variance[k]
            z, process, level = tape.error[k] / v, stream * b, stream * b + b - 1
            for x in range(n):
                pulled = 0.0
                for y in range(n):
                    pulled += adjoint[x, y] * g[y]
                g_bar[x] = 2 * pulled / v + z * adjoint[n, x]
                by_variance[k] -= (pulled / v + z * adjoint[n, x]) * g[x] / v
                by_error[k] += adjoint[n, x] * g[x] / v
            for c in (process, level):
                g_bar[c] += by_variance[k]
                adjoint[n, c] -= by_error[k]
            stretch -= by_error[k] * tape.drifted[k, n]
            for j in range(b):
                stretch += by_variance[k] * drift[0, j] * g[process + j]
            for x in range(n):
                by_loading[stream, x] += g_bar[x]
                stretch -= g_bar[x] * tape.drifted[k, x]
                for j in range(b):
                    stretch -= g_bar[x] * drift[x % b, j] * system.loading[stream, x - x % b + j]
                for c in (process, level):
                    adjoint[x, c] -= g_bar[x] / 2
                    adjoint[c, x] -= g_bar[x] / 2
        by_gap[r] = stretch = stretch if moves[r, b - 1, b - 1] else 0.0
        _predict(moves[r].T, adjoint, work)
    return by_loading, by_gap
