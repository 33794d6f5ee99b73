"""The Kalman filter along whole episodes, and its adjoint, for the trajectory family.

For each row it gives log det V and the distance (y - m)' V^-1 (y - m) from the forecast. Both add
over independent streams, and a normal or a Student t density needs nothing else.

The state has a block for each stream: its Matérn process, that process's derivatives, and the
personal level, which is constant. As in `kalman`, a filter keeps its mean m and the part E of the
stationary covariance that the measurements have explained, so an episode starts from zeros:

    over a gap  m <- A m,  E <- A E A',  A = exp(F gap) on each block
    at a value  g = G - E h,  v = h'g + noise,  e = y - h'm,  m <- m + g e / v,  E <- E + g g' / v

Here h picks the stream's process and level, and G is the state's covariance with their sum. A
filter is an (n + 1, n) array: E, then m.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined
from hasmm_ppl._types import Floats
from hasmm_ppl.emissions.gaussian.kalman import DRIFT, SERIES, STATIONARY
from hasmm_ppl.emissions.gaussian.measurements import Measurements, Process, collect

_FORGOTTEN = 300.0  # A gap, in the kernel's units, over which nothing is left of the process.


class System(NamedTuple):
    """For d streams, with blocks of b numbers and a state of n = d b."""

    loading: Floats
    """(d, n) G for each stream."""
    noise: Floats
    """(d,)"""
    drift: Floats
    """(b, b) F."""


class Tape(NamedTuple):
    """What the filter met at each of K measurements, before it absorbed it."""

    variance: Floats
    """(K,) v."""
    error: Floats
    """(K,) e."""
    gain: Floats
    """(K, n) g."""
    drifted: Floats
    """(K, n + 1) E F'h, then h'F m."""


class Filter:
    """A filter that stands at the last row that it has absorbed.

    `order` is the kernel's state dimension. At 0 it is white noise: a Matérn 1/2 with no memory.
    """

    def __init__(self, order: int, process: Process, level: Floats):
        q = self._order = max(order, 1)
        self._scale, self._white = process.length_scale[0], order == 0
        self._stationary = process.covariance + level + np.diag(process.noise)
        by_block = np.dstack([process.covariance[..., None] * STATIONARY[q, :q], level])
        drift = np.zeros((q + 1, q + 1))
        drift[:q, :q] = DRIFT[q, :q, :q]
        self._system = System(by_block.reshape(len(level), -1), process.noise, drift)
        self._state = np.zeros((len(level) * (q + 1) + 1, len(level) * (q + 1)))

    def absorb(self, gaps: Floats, residuals: Floats) -> Floats:
        """(2, M) log det V and the squared Mahalanobis distance of each row from its forecast.

        `gaps` are the times since the row before, and NaN where an episode begins.
        """
        q, measured = self._order, collect(gaps, np.array(residuals, order="C"))
        t = np.where(gaps == 0, 0.0, np.inf) if self._white else gaps
        t = np.fmin(t * math.sqrt(2 * q - 1) / self._scale, _FORGOTTEN)
        terms = (np.exp(-t) * (t < _FORGOTTEN))[:, None] * t[:, None] ** np.arange(q)
        transitions = np.zeros((len(t), q + 1, q + 1))
        transitions[:, :q, :q] = (terms @ SERIES[q, :q, :q, :q].reshape(q, -1)).reshape(-1, q, q)
        transitions[:, q, q] = ~np.isnan(gaps)
        tape = _run(self._system, transitions, measured, self._state)
        row = np.repeat(np.arange(len(t)), np.diff(measured.first))
        self._last = t, row, transitions, measured, tape
        with np.errstate(all="ignore"):
            parts = np.log(tape.variance), tape.error**2 / tape.variance
        return np.array([np.bincount(row, part, len(t)) for part in parts], float)

    def forecast(self) -> tuple[Floats, Floats]:
        """The mean and the covariance of a row, once it has been absorbed with no measurements."""
        b = self._order + 1
        observed = self._state[:, ::b] + self._state[:, b - 1 :: b]
        return observed[-1], self._stationary - observed[:-1:b] - observed[b - 1 :: b]

    def pull_back(self, weight: Floats) -> tuple[Floats, Process, Floats]:
        """Gradients of sum(weight * the last `absorb`) in the values, the process and the level."""
        (t, row, transitions, measured, tape), q, d = self._last, self._order, len(self._stationary)
        (by_log, by_distance), z = weight[:, row], tape.error / tape.variance
        by_variance, by_error = by_log / tape.variance - by_distance * z**2, 2 * by_distance * z
        by_loading, by_gap = _reverse(
            self._system, transitions, measured, tape, by_variance, by_error
        )
        by_block = by_loading.reshape(d, d, -1)
        by_block = (by_block + by_block.swapaxes(0, 1)) / 2
        by_process = Process(
            by_block[..., :q] @ STATIONARY[q, :q],
            np.bincount(measured.stream, by_variance, d).astype(float),
            np.eye(d)[0] * -(by_gap @ (t * (t < _FORGOTTEN))) / self._scale,
        )
        return by_error, by_process, by_block[..., q]


@compiled
def _run(system: System, transitions: Floats, measured: Measurements, state: Floats) -> Tape:
    """Carry `state` over the rows. Each has a transition A, which is 0 where an episode begins."""
    size, n, b = len(measured.stream), state.shape[1], len(system.drift)
    tape = Tape(np.empty(size), np.empty(size), np.empty((size, n)), np.zeros((size, n + 1)))
    work = np.empty_like(state)
    for r in range(len(transitions)):
        _predict(transitions[r], state, work)
        for k in range(measured.first[r], measured.first[r + 1]):
            stream, g = measured.stream[k], tape.gain[k]
            process, level = stream * b, stream * b + b - 1
            for x in range(n + 1):
                for j in range(b):
                    tape.drifted[k, x] += state[x, process + j] * system.drift[0, j]
            for x in range(n):
                g[x] = system.loading[stream, x] - state[process, x] - state[level, x]
            v = tape.variance[k] = g[process] + g[level] + system.noise[stream]
            e = tape.error[k] = measured.residual[k] - state[n, process] - state[n, level]
            for x in range(n + 1):
                step = (g[x] if x < n else e) / v
                for y in range(n):
                    state[x, y] += step * g[y]
    return tape


@inlined
def _predict(transition: Floats, state: Floats, work: Floats) -> None:
    n, b = state.shape[1], len(transition)
    afresh = transition[b - 1, b - 1] == 0  # Or else one episode's NaN would reach the next.
    for x in range(n + 1):
        for block in range(0, n, b):
            for i in range(b):
                entry = 0.0
                for j in range(b):
                    entry += transition[i, j] * state[x, block + j]
                work[x, block + i] = 0.0 if afresh else entry
    for y in range(n):
        state[n, y] = work[n, y]
        for block in range(0, n, b):
            for i in range(b):
                entry = 0.0
                for j in range(b):
                    entry += transition[i, j] * work[block + j, y]
                state[block + i, y] = entry


@compiled
def _reverse(
    system: System,
    transitions: Floats,
    measured: Measurements,
    tape: Tape,
    by_variance: Floats,
    by_error: Floats,
) -> tuple[Floats, Floats]:
    """Add to the (K,) derivatives in v and e, in place, their effects on later measurements.

    They are then the derivatives in the noise and in y. Returns those in `loading` and in each gap.
    The latter is <adjoint, F state>, which prediction leaves unchanged as F commutes with A. So it
    is carried along as `stretch`, and no past E is needed.
    """
    n, b, drift = system.loading.shape[1], len(system.drift), system.drift
    adjoint, work, g_bar = np.zeros((n + 1, n)), np.empty((n + 1, n)), np.empty(n)
    by_loading, by_gap, stretch = np.zeros(system.loading.shape), np.zeros(len(transitions)), 0.0
    for r in range(len(transitions) - 1, -1, -1):
        for k in range(measured.first[r + 1] - 1, measured.first[r] - 1, -1):
            stream, g, v = measured.stream[k], tape.gain[k], tape.variance[k]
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
        by_gap[r] = stretch = stretch if transitions[r, b - 1, b - 1] else 0.0
        _predict(transitions[r].T, adjoint, work)
    return by_loading, by_gap
