"""The Kalman filter along whole episodes, and its adjoint, for trajectories and white noise.

A row's normal or Student t density needs only log det V and the distance (y - m)' V^-1 (y - m) from
its forecast. Both are sums over the *parts* of a block, which are its streams if they are
independent. Otherwise the block is one part.

A part's state holds each stream's Matérn process with its derivatives, and then the personal
levels, which are constant. As in `kalman`, a filter keeps its mean m and the part E of the
stationary covariance that the measurements have explained, so an episode starts from zeros:

    over a gap  m <- A m,  E <- A E A',  A = exp(F gap) on each process
    at a value  g = G - E h,  v = h'g + noise,  e = y - h'm,  m <- m + g e / v,  E <- E + g g' / v

Here h picks the stream's process and level, and G is the state's covariance with their sum. A
filter is an (n + 1, n) array of vectors, E and then m, with a state of the model in each lane.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, digamma, gammaln

from hasmm_ppl._compile import compiled, inlined, inner, integer
from hasmm_ppl._simd import WIDTH, Vector, every, exp, log, minimum, scratch, vectors
from hasmm_ppl._types import Floats
from hasmm_ppl.emissions.gaussian import lanes as in_lanes
from hasmm_ppl.emissions.gaussian.kalman import DRIFT, SERIES, STATIONARY
from hasmm_ppl.emissions.gaussian.lanes import Episodes, Lanes
from hasmm_ppl.emissions.gaussian.measurements import LOG_TWO_PI
from hasmm_ppl.seams.family import Gradient, Values

_FORGOTTEN = 800.0  # A gap, in the kernel's units, over which the decay underflows to 0.
_AT_ONCE = 1e300  # The rate at which white noise forgets.
# A stream's parameters are these, then G, then F G. The constant is that of a row's density, by the
# number of its measurements less one.
_NOISE, _RATE, _FREEDOM, _CONSTANT, _LOADING = range(5)
# A measurement's entry on the tape is these, then g, then E F'h + F G, then h'F m.
_PRECISION, _ERROR, _GAIN = range(3)
_LOADINGS = {
    q: np.column_stack([STATIONARY[q, :q], DRIFT[q, :q, :q] @ STATIONARY[q, :q]]).tolist()
    for q in (1, 2, 3)
}
"""By order, the multiples of a covariance that G and F G hold for each derivative."""


class System(NamedTuple):
    order: int
    width: int
    """The streams in a part."""
    levels: bool
    heavy_tails: bool
    parameters: Floats
    """(G, S, d, 4 + 2 n)"""


class Filter:
    """The filters of S states, whose parameters `p` have the leading axes (G or 1, S).

    `order` is the kernel's state dimension. At 0 it is white noise: a Matérn 1/2 with no memory.
    """

    def __init__(self, order: int, independent: bool, levels: bool, heavy_tails: bool, p: Values):
        q, d = max(order, 1), p.noise_variance.shape[-1]
        w, self._p = 1 if independent else d, p
        n, self._columns = w * (q + levels), slice(None if independent else 1)
        groups = max([len(value) for name, value in vars(p).items() if name != "mean"])
        parameters = np.zeros((groups, *p.noise_variance.shape[1:], _LOADING + 2 * n))
        self._system = System(q, w, bool(levels), bool(heavy_tails), parameters)
        self._state = np.empty((d // w, n + 1, n * WIDTH))
        parameters[..., _NOISE] = p.noise_variance
        self._scale, self._counts = p.length_scale[..., self._columns], np.arange(1.0, d + 1)
        parameters[..., _RATE] = math.sqrt(2 * q - 1) / self._scale if order else _AT_ONCE
        nu = p.degrees_of_freedom[..., :1] if heavy_tails else None
        parameters[..., _FREEDOM] = 0.0 if nu is None else nu
        parameters[..., _CONSTANT] = log_constant(self._counts, nu)
        covariance, loading = self._within(p.covariance), parameters[..., _LOADING:]
        for j, (stationary, drift) in enumerate(_LOADINGS[q]):
            loading[..., j : w * q : q] = covariance * stationary
            loading[..., n + j : n + w * q : q] = covariance * drift
        if levels:
            loading[..., w * q : n] = self._within(p.level_covariance)

    def absorb(self, rows: Episodes, since: float = math.nan) -> Floats:
        """(S, M) log densities. With `since`, the rows continue a call that ended at that time."""
        out, system = np.zeros((rows.mean.shape[1], len(rows.times))), self._system
        _run(system, rows, float(since), self._state, out, system.parameters[:0], rows.mean[:0])
        return out

    def forecast(self) -> tuple[Floats, Floats]:
        """The first state's m and V of a row, once it has been absorbed with no measurements."""
        (q, w, levels, _, parameters), state = self._system, self._state[..., ::WIDTH]
        h = np.vstack([np.kron(np.eye(w), np.eye(q, 1)), np.eye(w * levels, w)])
        noise, loading = parameters[0, 0, :, _NOISE], parameters[0, 0, :, _LOADING:]
        unexplained = (loading[:, : len(h)] - (h.T @ state[:, :-1]).reshape(-1, len(h))) @ h
        scale = np.diag(noise) + self._whole(unexplained)
        return (state[:, -1] @ h).ravel(), scale

    def pull_back(self, rows: Episodes, weight: Floats) -> Gradient:
        """The gradient of sum(weight * log densities), with the leading axes (G or 1, S)."""
        (q, w, levels, heavy_tails, parameters), p = self._system, self._p
        by, by_mean = np.zeros(parameters.shape), np.zeros(rows.mean.shape)
        _run(self._system, rows, math.nan, self._state, np.ascontiguousarray(weight), by, by_mean)
        by_loading = by[..., _LOADING:]
        by_process = by_loading[..., : w * q].reshape(*by.shape[:3], w, q) @ STATIONARY[q, :q]
        by_log_rate, by_scale = by[..., _RATE], np.zeros(by.shape[:3])
        by_scale[..., self._columns] = -by_log_rate[..., self._columns] / self._scale
        gradient = {
            "mean": by_mean,
            "covariance": self._whole(by_process),
            "noise_variance": by[..., _NOISE],
            "length_scale": by_scale,
        }
        if levels:
            gradient["level_covariance"] = self._whole(by_loading[..., w * q : w * q + w])
        if heavy_tails:
            nu, k = p.degrees_of_freedom[..., :1], self._counts
            by_nu = (digamma((nu + k) / 2) - digamma(nu / 2) - k / nu) / 2
            by[..., 0, _FREEDOM] += (by[..., _CONSTANT] * by_nu).sum(axis=-1)
            gradient["degrees_of_freedom"] = by[..., _FREEDOM]
        return gradient

    def _within(self, covariance: Floats) -> Floats:
        """(..., d, width) each stream's row of a covariance, within its part."""
        return covariance if self._system.width > 1 else covariance.diagonal(0, -2, -1)[..., None]

    def _whole(self, within: Floats) -> Floats:
        """The symmetric (..., d, d) matrix with these rows within the parts."""
        if self._system.width > 1:
            return (within + within.swapaxes(-1, -2)) / 2
        return within * np.eye(within.shape[-2])


def log_constant(k: np.ndarray, nu: Floats | float | None) -> Floats:
    """The log constant of the density of k >= 1 values: Student t, or normal if `nu` is None."""
    if nu is None:
        return -k * LOG_TWO_PI / 2
    # A difference of two log gammas would lose every digit at a large nu.
    return gammaln(k / 2) - betaln(nu / 2, k / 2) - k / 2 * np.log(nu * np.pi)


class Work(NamedTuple):
    """The workspace for one episode. Every entry is a vector over the states."""

    model: Floats
    """(d, 4 + 2 n) the parameters of the episode's group."""
    by_model: Floats
    state: Floats
    gaps: Floats
    """(rows, parts, 1 + q^2) each gap in the kernel's units, and A."""
    distance: Floats
    tape: Floats
    stretch: Floats
    spare: Floats


@compiled
def _run(
    system: System,
    rows: Episodes,
    since: float,
    state: Floats,
    by_row: Floats,
    gradient: Floats,
    by_mean: Floats,
) -> None:
    """Add the log densities to `by_row`. If `gradient` is not empty, `by_row` holds weights."""
    parameters, parts, n = system.parameters, len(state), state.shape[1] - 1
    _, n_states, d, size = parameters.shape
    taped, step = len(gradient) > 0, 1 + system.order**2
    longest = max(in_lanes.most_rows(rows.offsets) * taped, 1)
    work = Work(
        scratch(d, size),
        np.zeros((d, size * WIDTH)),
        state,
        scratch(longest * parts, step).reshape(longest, parts, step * WIDTH),
        np.empty(longest * WIDTH),
        scratch(longest * d, _GAIN + 2 * n + 1),
        np.empty(parts * WIDTH),
        np.empty(n * WIDTH),
    )
    for first in range(0, n_states, WIDTH):
        lanes, old, sums = in_lanes.lanes_from(first, n_states), integer(-1), work.by_model
        for e, group in enumerate(rows.group):
            old = in_lanes.change_group(lanes, parameters, gradient, old, group, work.model, sums)
            count = _forward(system, rows, e, since, lanes, work, taped, by_row)
            if taped:
                _reverse(system, rows, e, count, lanes, work, by_row, by_mean)
        in_lanes.change_group(lanes, parameters, gradient, old, integer(-1), work.model, sums)


@inner
def _forward(
    system: System,
    rows: Episodes,
    e: int,
    since: float,
    lanes: Lanes,
    work: Work,
    taped: bool,
    out: Floats,
) -> int:
    """Absorb an episode's rows. Returns how many measurements are on the tape."""
    q, w, model, state = system.order, system.width, vectors(work.model), vectors(work.state)
    begin, k = rows.offsets[e], 0
    if math.isnan(since):
        in_lanes.clear(work.state)
    for r in range(begin, rows.offsets[e + 1]):
        gap, at = rows.times[r] - (rows.times[r - 1] if r > begin else since), (r - begin) * taped
        count, log_det, distance = 0, every(0.0), every(0.0)
        for part in range(len(state)):
            step = vectors(work.gaps)[at, part]
            _transition(q, model[part * w, _RATE] * (0.0 if math.isnan(gap) else gap), step)
            _predict(q, w, step, q, 1, state[part], vectors(work.spare))
            for local in range(w):
                stream = part * w + local
                if math.isnan(rows.values[r, stream]):
                    continue
                entry, value = vectors(work.tape)[k], in_lanes.residual(lanes, rows, r, stream)
                variance = _update(system, model[stream], local, value, state[part], entry)
                distance += entry[_ERROR] * entry[_ERROR] * entry[_PRECISION]
                if not taped:
                    log_det += log(variance)
                count, k = count + 1, k + taped
        vectors(work.distance)[at] = distance
        if count and not taped:
            if system.heavy_tails:
                distance = (model[0, _FREEDOM] + count) * _log1p(distance / model[0, _FREEDOM])
            density = model[count - 1, _CONSTANT] - 0.5 * (log_det + distance)
            in_lanes.add(lanes, out, r, out.shape[1], density)
    return k


@inlined
def _log1p(x: Vector) -> Vector:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@inlined
def _transition(q: int, gap: Vector, step: Vector) -> None:
    """Store t, or 0 if A underflows, and then A = e^-t sum_k (F + I)^k t^k / k!."""
    t = minimum(gap, _FORGOTTEN)
    decay = exp(0 - t)
    step[0] = t * minimum(decay * _AT_ONCE, 1.0)
    for i in range(q):
        for j in range(q):
            series = SERIES[q, 0, i, j] + t * (SERIES[q, 1, i, j] + t * SERIES[q, 2, i, j])
            step[1 + i * q + j] = decay * series


@inlined
def _predict(
    q: int, w: int, step: Vector, down: int, across: int, state: Vector, spare: Vector
) -> None:
    """Predict over a gap. The strides `down` and `across` give A, or A' for the adjoint."""
    n = state.shape[1]
    if q == 1:
        decay = step[1]
        for y in range(w):
            for x in range(n + 1):
                state[x, y] *= decay
            for x in range(n):
                state[y, x] *= decay
        return
    for block in range(0, w * q, q):
        for x in range(n + 1):
            _multiply(q, step, down, across, state[x, block:], spare)
        for y in range(n):
            _multiply(q, step, down, across, state[block:, y], spare)


@inlined
def _multiply(q: int, step: Vector, down: int, across: int, x: Vector, spare: Vector) -> None:
    for i in range(q):
        entry = every(0.0)
        for j in range(q):
            entry += step[1 + i * down + j * across] * x[j]
        spare[i] = entry
    for i in range(q):
        x[i] = spare[i]


@inlined
def _update(
    system: System, model: Vector, local: int, value: Vector, state: Vector, entry: Vector
) -> Vector:
    """Absorb a measurement of a part's `local` stream. Fills its `entry`, and returns v."""
    q, n, g = system.order, state.shape[1], entry[_GAIN:]
    process, level = local * q, system.width * q + local
    column, sign = (process, -1.0) if q == 1 else (process + 1, 1.0)
    for x in range(n):
        g[x] = model[_LOADING + x] - state[process, x]
        g[n + x] = model[_LOADING + n + x] + sign * state[column, x]
    g[2 * n], error, variance = sign * state[n, column], value - state[n, process], model[_NOISE]
    if system.levels:
        for x in range(n):
            g[x] -= state[level, x]
        error, variance = error - state[n, level], variance + g[level]
    variance += g[process]
    precision = entry[_PRECISION] = 1 / variance
    entry[_ERROR] = error
    for x in range(n + 1):
        step = (g[x] if x < n else error) * precision
        for y in range(n):
            state[x, y] += step * g[y]
    return variance


@inner
def _reverse(
    system: System,
    rows: Episodes,
    e: int,
    k: int,
    lanes: Lanes,
    work: Work,
    weight: Floats,
    by_mean: Floats,
) -> None:
    """Go back over the k measurements on the tape. The adjoint takes the place of the state.

    The derivative in a gap is <adjoint, F state>, which prediction leaves unchanged as F commutes
    with A. So it is carried along as `stretch`, and no past E is needed.
    """
    q, w, model, by_model = system.order, system.width, vectors(work.model), vectors(work.by_model)
    adjoint, stretch, spare = vectors(work.state), vectors(work.stretch), vectors(work.spare)
    in_lanes.clear(work.state)
    in_lanes.clear(work.stretch)
    for r in range(rows.offsets[e + 1] - 1, rows.offsets[e] - 1, -1):
        at, count = r - rows.offsets[e], 0
        by_log = by_distance = -0.5 * in_lanes.read(lanes, weight, r, weight.shape[1])
        for value in rows.values[r]:
            count += not math.isnan(value)
        if count and system.heavy_tails:
            nu, distance = model[0, _FREEDOM], vectors(work.distance)[at]
            by_distance = by_log * (nu + count) / (nu + distance)
            by_model[0, _FREEDOM] += by_log * _log1p(distance / nu) - by_distance * distance / nu
            by_model[count - 1, _CONSTANT] -= 2 * by_log
        for part in range(len(adjoint) - 1, -1, -1):
            for local in range(w - 1, -1, -1):
                stream = part * w + local
                if math.isnan(rows.values[r, stream]):
                    continue
                k -= 1
                entry, sums = vectors(work.tape)[k], by_model[stream]
                change, by_error = _update_adjoint(
                    system, local, entry, by_log, by_distance, adjoint[part], spare, sums
                )
                stretch[part] += change
                in_lanes.add_to_mean(lanes, by_mean, r, stream, 0 - by_error)
            step = vectors(work.gaps)[at, part]
            by_model[part * w, _RATE] += stretch[part] * step[0]  # In the rate's logarithm.
            _predict(q, w, step, 1, q, adjoint[part], spare)


@inlined
def _update_adjoint(
    system: System,
    local: int,
    entry: Vector,
    by_log: Vector,
    by_distance: Vector,
    adjoint: Vector,
    g_bar: Vector,
    by_model: Vector,
) -> tuple[Vector, Vector]:
    """The adjoint of `_update`. Returns the change in `stretch`, and the adjoint of e."""
    q, n, g, precision = system.order, adjoint.shape[1], entry[_GAIN:], entry[_PRECISION]
    process, level, z = local * q, system.width * q + local, entry[_ERROR] * precision
    along_covariance = along_mean = every(0.0)
    for x in range(n):
        pulled = every(0.0)
        for y in range(n):
            pulled += adjoint[x, y] * g[y]
        g_bar[x] = 2 * pulled * precision + z * adjoint[n, x]
        along_covariance += pulled * g[x]
        along_mean += adjoint[n, x] * g[x]
    by_error = 2 * by_distance * z + along_mean * precision
    by_variance = (by_log - along_covariance * precision - z * along_mean) * precision
    by_variance -= by_distance * z * z
    by_model[_NOISE] += by_variance
    g_bar[process] += by_variance
    if system.levels:
        g_bar[level] += by_variance
    change = by_variance * (0 - g[process] if q == 1 else g[process + 1]) - by_error * g[2 * n]
    for x in range(n):
        by_model[_LOADING + x] += g_bar[x]
        change -= g_bar[x] * g[n + x]
    for c in (process, level):
        if c < n:
            adjoint[n, c] -= by_error
            for x in range(n):
                adjoint[x, c] -= 0.5 * g_bar[x]
                adjoint[c, x] -= 0.5 * g_bar[x]
    return change, by_error
