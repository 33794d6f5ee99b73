"""Drawing the next measurements of many futures at once, each given its history.

A row is drawn one stream at a time, as its conditional mean plus its conditional standard deviation
times a given innovation. Normal innovations give a normal row. Dividing a row's innovations by one
chi variable gives a Student t row with the same location and scale matrix.

Matérn kernels take the Kalman filter of `episode_filter`, and any other kernel a Cholesky factor.
Both process the observed rows once for all the futures that share them.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions.gaussian.kalman import SERIES, STATIONARY

KNOTS, MIDDLE = 2**15, 4.0
"""A kernel is tabulated evenly in distance / (distance + MIDDLE)."""
_FORGOTTEN = 300.0
_JITTER = 1e-7  # More than the error of that table.


class Tree(NamedTuple):
    """Observed rows, then the simulated rows that branch from them, each after its predecessor."""

    times: Floats
    values: Floats
    """(n, D) with NaN for missing."""
    terms: Floats
    """(n, C) the covariate terms in force up to each row."""
    previous: Ints
    """(n,) the row before, or -1."""
    real: int
    """The number of observed rows."""


class Gaussian(NamedTuple):
    """One state's distribution of d streams that share a length scale."""

    columns: Ints
    mean: Floats
    effect: Floats
    """(d, C) the effects of the terms on the mean."""
    covariance: Floats
    level: Floats
    noise: Floats
    length_scale: float
    memory: float
    """The time after which a measurement has a negligible effect."""


class Filters(NamedTuple):
    """A Kalman filter for each future. It catches up with the future's rows when it is needed."""

    state: Floats
    """(B, n + 1, n)"""
    first: Ints
    last: Ints
    """(B,) the first and last rows that each filter has absorbed."""


@inner
def _lineage(tree: Tree, row: int, first: int, since: float, rows: Ints) -> tuple[int, int]:
    """List the simulated rows before `row`, newest first, back to the row `first` or a time.

    Returns their number, and the observed row that they follow, or -1 if that is out of reach.
    """
    count, r = 0, tree.previous[row]
    while r >= first and tree.times[r] >= since:
        if r < tree.real:
            return count, r
        rows[count], count, r = r, count + 1, tree.previous[r]
    return count, -1


@inlined
def _oldest(tree: Tree, first: int, last: int, memory: float) -> int:
    oldest = first if memory == math.inf else last
    while oldest > first and tree.times[oldest - 1] >= tree.times[last] - memory:
        oldest -= 1
    return oldest


@inlined
def _mean(law: Gaussian, tree: Tree, r: int, s: int) -> float:
    mean = law.mean[s]
    for c in range(tree.terms.shape[1]):
        mean += law.effect[s, c] * tree.terms[r, c]
    return mean


@compiled
def draw_filtered(
    law: Gaussian,
    order: int,
    tree: Tree,
    filters: Filters,
    futures: Ints,
    rows: Ints,
    first: Ints,
    innovations: Floats,
    kept: bool,
) -> None:
    """Fill in each of these `rows` wherever its (k, d) innovations are not NaN.

    Each is conditioned on the rows from its `first` on. Later rows follow it only if it is `kept`.
    """
    shared, spare, work = np.zeros((3, *filters.state.shape[1:]))
    lineage, known = np.empty(len(tree.times), np.int64), np.full(len(law.mean), np.nan)
    shared_from, shared_to = -1, -1
    for k in np.argsort(first, kind="mergesort"):
        b, row = futures[k], rows[k]
        state, fresh = filters.state[b], filters.first[b] != first[k]
        missed = first[k] if fresh else filters.last[b] + 1
        count, real = _lineage(tree, row, missed, -math.inf, lineage)
        if real >= 0:
            oldest = _oldest(tree, first[k], real, law.memory)
            if oldest != shared_from or real < shared_to:
                shared[:], shared_from, shared_to = 0.0, oldest, oldest - 1
            for r in range(shared_to + 1, real + 1):
                _absorb(law, order, tree, r, known, shared, work)
            shared_to = real
            _copy(shared, state)
        elif fresh:
            state[:] = 0.0
        for m in range(count - 1, -1, -1):
            _absorb(law, order, tree, lineage[m], known, state, work)
        filters.first[b], filters.last[b] = first[k], row if kept else tree.previous[row]
        if not kept:
            _copy(state, spare)
        _absorb(law, order, tree, row, innovations[k], state if kept else spare, work)


@inlined
def _copy(source: Floats, target: Floats) -> None:
    for x in range(source.shape[0]):
        for y in range(source.shape[1]):
            target[x, y] = source[x, y]


@inner
def _absorb(
    law: Gaussian, order: int, tree: Tree, r: int, innovations: Floats, state: Floats, work: Floats
) -> None:
    """Carry a filter over row r. The streams that have an innovation are drawn on the way.

    The state holds each stream's process, then each further derivative, then the levels.
    """
    d, n = len(law.mean), state.shape[1]
    gap = tree.times[r] - tree.times[max(tree.previous[r], 0)] if tree.previous[r] >= 0 else 0.0
    t = min(gap * math.sqrt(2 * order - 1) / law.length_scale, _FORGOTTEN)
    decay = np.exp(-t) if t < _FORGOTTEN else 0.0
    _copy(state, work)
    _transition(order, d, t, decay, work[:n], state[:n])
    _copy(state, work)
    _transition(order, d, t, decay, work.T, state.T)
    g = work[0]
    for s in range(d):
        value, level = tree.values[r, law.columns[s]], order * d + s
        if math.isnan(value) and math.isnan(innovations[s]):
            continue
        for other in range(d):
            for q in range(order):
                g[q * d + other] = law.covariance[s, other] * STATIONARY[order, q]
            g[order * d + other] = law.level[s, other]
        for x in range(n):
            g[x] -= state[s, x] + state[level, x]
        variance = max(g[s] + g[level] + law.noise[s], 1e-14 * law.covariance[s, s])
        mean = _mean(law, tree, r, s) + state[n, s] + state[n, level]
        if math.isnan(value):
            value = tree.values[r, law.columns[s]] = mean + math.sqrt(variance) * innovations[s]
        precision = 1 / variance
        for x in range(n + 1):
            step = (g[x] if x < n else value - mean) * precision
            for y in range(n):
                state[x, y] += step * g[y]


@inlined
def _transition(order: int, d: int, t: float, decay: float, source: Floats, target: Floats) -> None:
    """The rows of A source that belong to the processes. A leaves the levels as they are."""
    for i in range(order):
        for j in range(order):
            terms = SERIES[order, 0, i, j], SERIES[order, 1, i, j], SERIES[order, 2, i, j]
            entry = decay * (terms[0] + t * (terms[1] + t * terms[2]))
            for s in range(d):
                for y in range(source.shape[1]):
                    so_far = target[i * d + s, y] if j else 0.0
                    target[i * d + s, y] = so_far + entry * source[j * d + s, y]


class _Factor(NamedTuple):
    """A Cholesky factor of some measurements' covariance, with the details of each measurement."""

    root: Floats
    innovation: Floats
    time: Floats
    stream: Ints


@compiled
def draw_dense(
    law: Gaussian, kernel: Floats, tree: Tree, rows: Ints, first: Ints, innovations: Floats
) -> None:
    """As `draw_filtered`, for a tabulated kernel and no level."""
    lineage, known = np.empty(len(tree.times), np.int64), np.full(len(law.mean), np.nan)
    room, shared_rows, shared = len(known), (0, -1), 0
    factor = _new_factor(room)
    for k in np.argsort(first, kind="mergesort"):
        count, real = _lineage(tree, rows[k], first[k], tree.times[rows[k]] - law.memory, lineage)
        oldest = _oldest(tree, first[k], real, law.memory) if real >= 0 else 0
        most = len(known) * (real - oldest + count + 2)
        if most > room:
            room, shared_rows, shared = 2 * most, (0, -1), 0
            factor = _new_factor(room)
        if (oldest, real) != shared_rows:
            shared_rows, shared = (oldest, real), 0
            for r in range(oldest, real + 1):
                shared = _extend(law, kernel, tree, r, known, factor, shared)
        size = shared
        for m in range(count - 1, -1, -1):
            size = _extend(law, kernel, tree, lineage[m], known, factor, size)
        _extend(law, kernel, tree, rows[k], innovations[k], factor, size)


@compiled
def _new_factor(size: int) -> _Factor:
    return _Factor(np.empty((size, size)), np.empty(size), np.empty(size), np.empty(size, np.int64))


@inner
def _extend(
    law: Gaussian,
    kernel: Floats,
    tree: Tree,
    r: int,
    innovations: Floats,
    factor: _Factor,
    size: int,
) -> int:
    """Add row r to a factor of `size` measurements, drawing as `_absorb` does. Returns its size."""
    root = factor.root
    for s in range(len(law.mean)):
        value = tree.values[r, law.columns[s]]
        if math.isnan(value) and math.isnan(innovations[s]):
            continue
        mean, variance = _mean(law, tree, r, s), law.covariance[s, s] + law.noise[s]
        for m in range(size):
            distance = (tree.times[r] - factor.time[m]) / law.length_scale
            position = min(KNOTS * distance / (distance + MIDDLE), KNOTS - 1.0)
            knot = int(position)
            entry = kernel[knot] + (position - knot) * (kernel[knot + 1] - kernel[knot])
            entry *= law.covariance[s, factor.stream[m]]
            for earlier in range(m):
                entry -= root[size, earlier] * root[m, earlier]
            root[size, m] = entry = entry / root[m, m]
            mean, variance = mean + entry * factor.innovation[m], variance - entry * entry
        spread = root[size, size] = math.sqrt(max(variance, 0.0) + _JITTER * law.covariance[s, s])
        if math.isnan(value):
            value = tree.values[r, law.columns[s]] = mean + spread * innovations[s]
        factor.innovation[size], factor.time[size] = (value - mean) / spread, tree.times[r]
        factor.stream[size], size = s, size + 1
    return size
