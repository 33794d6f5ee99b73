"""Drawing a visit's measurements in many futures at once, for a block of any family."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.emissions.gaussian import ahead
from hasmm_ppl.emissions.gaussian.ahead import KNOTS, MIDDLE, Filters, Gaussian, Tree
from hasmm_ppl.emissions.gaussian_process import GaussianProcess
from hasmm_ppl.emissions.trajectory import Trajectory
from hasmm_ppl.seams import Family, Kernel, Values

GROUP = 128
"""The number of neighbouring futures that are always simulated together."""
_E_FOLDS, _ROWS_A_LENGTH_SCALE = 8.0, 10.0
_SCORES = np.linspace(-7, 7, 401)


class Visit(NamedTuple):
    """The next row of k futures that are all in one state."""

    futures: Ints
    """(k,) their positions among all B."""
    rows: Ints
    first: Ints
    """(k,) the earliest row on which the block's measurements can depend."""
    seen: Bools
    """(k, D) which streams to draw."""
    uniforms: Floats
    """(k, 2, D) random numbers for each stream."""
    number: Ints
    """(k,) the number of this visit within its future."""
    keys: Ints
    """(B,) each future's random key."""
    kept: bool
    """Whether the rows will become part of their futures."""
    carried: dict[Any, Any]
    """The filters that the blocks carry from one visit of these B futures to the next."""


Draw: TypeAlias = Callable[[Tree, Visit], None]
"""Fills in a block's part of the visit's rows."""


def drawing(block: Family, p: Values, effect: Floats) -> Draw:
    """The function that draws a block, given the (d, C) effects of the terms on its mean."""
    if isinstance(block, GaussianProcess) and type(block) in (GaussianProcess, Trajectory):
        return _GaussianDraw(block, p, effect)
    remembers = block.across_stays or type(block).depth is not Family.depth
    draw, columns = _one_by_one if remembers else _independently, list(block.streams)

    def fill(tree: Tree, visit: Visit) -> None:
        values = draw(block, p, effect, tree, visit)
        tree.values[visit.rows[:, None], columns] = np.where(visit.seen[:, columns], values, np.nan)

    return fill


class _GaussianDraw:
    def __init__(self, block: GaussianProcess, p: Values, effect: Floats):
        kernel, d, across = block.correlation, len(block.streams), isinstance(block, Trajectory)
        self._columns: list[int] = list(block.streams)
        self._kernel: Any = type(kernel)
        self._order = max(kernel.state_dimension, int(across))
        self._freedom = float(p.degrees_of_freedom[0]) if getattr(block, "heavy_tails", 0) else 0.0
        level = p.level_covariance if getattr(block, "personal_levels", 0) else np.zeros((d, d))
        with np.errstate(divide="ignore"):
            signal = _ROWS_A_LENGTH_SCALE * (np.diag(p.covariance) / p.noise_variance).max()
        memory = math.inf if across else float(kernel.memory(_E_FOLDS, signal))
        self._laws = []
        for k in [[s] for s in range(d)] if block.independent else [list(range(d))]:
            scale = float(p.length_scale[k[0]]) if kernel.has_length_scale else 1e-300
            means = np.array(block.streams)[k], p.mean[k], effect[k]
            spreads = p.covariance[np.ix_(k, k)], level[np.ix_(k, k)], p.noise_variance[k]
            self._laws.append((k, Gaussian(*means, *spreads, scale, memory * scale)))

    def __call__(self, tree: Tree, visit: Visit) -> None:
        z = ndtri(visit.uniforms[:, 0, self._columns])
        if self._freedom:
            score = ndtri(visit.uniforms[:, 1, self._columns[0]])
            z /= np.exp(np.interp(score, _SCORES, _log_chi(self._freedom)))[:, None]
        z[~visit.seen[:, self._columns]] = np.nan
        for k, law in self._laws:
            if np.isnan(part := np.ascontiguousarray(z[:, k])).all():
                continue
            if not self._order:
                ahead.draw_dense(law, _table(self._kernel), tree, visit.rows, visit.first, part)
                continue
            if (key := (self, k[0])) not in visit.carried:
                count, n = len(visit.keys), len(k) * (self._order + 1)
                visit.carried[key] = Filters(np.empty((count, n + 1, n)), *np.full((2, count), -1))
            rows = visit.futures, visit.rows, visit.first
            ahead.draw_filtered(law, self._order, tree, visit.carried[key], *rows, part, visit.kept)


@lru_cache(maxsize=64)
def _log_chi(freedom: float) -> Floats:
    """By its normal score, the log of the divisor that makes a normal variable Student t."""
    return np.log(np.maximum(gammaincinv(freedom / 2, ndtr(_SCORES)) / (freedom / 2), 1e-200)) / 2


@lru_cache(maxsize=16)
def _table(kernel: type[Kernel]) -> Floats:
    share = np.arange(KNOTS) / KNOTS
    return np.append(kernel().correlation(MIDDLE * share / (1 - share)), 0.0)


def _independently(block: Family, p: Values, effect: Floats, tree: Tree, visit: Visit) -> Floats:
    """A whole group is drawn at once, so that a future's numbers do not depend on the others'."""
    group, place = np.divmod(visit.futures, GROUP)
    values, label = np.empty((len(group), len(effect))), visit.number * len(visit.keys) + group
    order = np.argsort(label, kind="stable")
    for some in np.split(order, np.flatnonzero(np.diff(label[order])) + 1):
        terms = np.tile(tree.terms[visit.rows[some[0]]], (GROUP, 1))
        terms[place[some]] = tree.terms[visit.rows[some]]
        seed = visit.keys[group[some[0]] * GROUP], visit.number[some[0]], block.streams[0]
        rng, times = np.random.default_rng(list(map(int, seed))), np.arange(float(GROUP))
        values[some] = block.draw(times, _by_row(p, effect, terms), rng)[place[some]]
    return values


def _one_by_one(block: Family, p: Values, effect: Floats, tree: Tree, visit: Visit) -> Floats:
    values = np.empty((len(visit.rows), len(effect)))
    for k, row in enumerate(visit.rows):
        rows = [row]
        while tree.previous[rows[0]] >= visit.first[k]:
            rows.insert(0, tree.previous[rows[0]])
        rows = [r for r in rows if r == row or not np.isnan(tree.values[r]).all()]
        earlier = tree.values[rows[:-1]][:, list(block.streams)]
        rng = np.random.default_rng(int(2**53 * visit.uniforms[k, 0, block.streams[0]]))
        by_row = _by_row(p, effect, tree.terms[rows])
        values[k] = block.draw_next(tree.times[rows], earlier, by_row, rng)
    return values


def _by_row(p: Values, effect: Floats, terms: Floats) -> Values:
    shifted = hasattr(p, "mean") and effect.any()
    return Values(**vars(p) | {"mean": p.mean + terms @ effect.T}) if shifted else p
