"""The geometry of a frozen mesh, worked out once: equation (23a).

Ages are cut into *panels*, on each of which q_ij is the polynomial through its values at eight
knots. Every G of (10) and (12) is then a fixed weighted sum of those values, whatever q_ij is.

A *head* is a panel from age 0, where q_ij may have a pole. It holds the projection of q_ij
on the polynomials, which is all that an overlap integral depends on. That projection is a weighted
sum of the panels below. So no weight depends on the pole, and poles may differ between transitions.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from hasmm_ppl._compile import compiled, inlined, inner, integer
from hasmm_ppl._simd import blocks, every, greatest, scratch, total, vectors
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.exact.mesh import NODES, WEIGHTS, is_near, lagrange, overlap_at

KNOTS = 8
LEGENDRE = legvander(2 * NODES[KNOTS, :KNOTS] - 1, KNOTS - 1).T.copy()
"""(degree, knot) the Legendre polynomials of a panel."""
# The knots of the youngest panel are raised to the power _SMOOTHING. That integrates a pole
# accurately if its power is at least LEAST_POWER.
_SMOOTHING, LEAST_POWER = 16, 0.15


class Sums(NamedTuple):
    """Weighted sums over the knots of one panel, in R *runs* that share their panel."""

    first: Ints
    """(R + 1,) each run's first sum."""
    panel: Ints
    """(R,)"""
    row: Ints
    """(T,) the row of the result that each sum is added to."""
    weight: Floats
    """(T, KNOTS)"""


class Panels(NamedTuple):
    """A table has `heads` heads, and then the panels. Head n ends where panel n does."""

    edges: Floats
    ages: Floats
    """The knots of the panels."""
    heads: int
    joins: Sums
    """The sums that give each head from the head before it and one panel."""


@lru_cache(maxsize=64)
def cut_panels(depth: int, width: float, oldest: int) -> Panels:
    """Panels of this width up to the `oldest` age, and `depth` that shrink toward age 0."""
    shrinking = (1 + 2 * width) ** np.arange(-depth, 0.0) / 2
    edges = np.r_[0, shrinking, 0.5 + width * np.arange(math.ceil(oldest / width) + 1)]
    x, w, widths = NODES[KNOTS, :KNOTS], WEIGHTS[KNOTS, :KNOTS], np.diff(edges)[:, None]
    ages, weights = edges[:-1, None] + widths * x, widths * w
    ages[0], weights[0] = edges[1] * x**_SMOOTHING, weights[0] * _SMOOTHING * x ** (_SMOOTHING - 1)

    heads, sources, rows, projections = int(np.searchsorted(edges, 1.0)), [], list[int](), []
    for n, end in enumerate(edges[1 : heads + 1]):
        parts = [(heads + n, ages[n], weights[n]), (n - 1, edges[n] * x, edges[n] * w)]
        for panel, at, weight in parts[: n + 1]:
            basis = legvander(2 * at / end - 1, KNOTS - 1) * (2 * np.arange(KNOTS) + 1)
            projections.append((basis @ LEGENDRE).T * weight / end)
            sources.append(panel)
            rows += range(n * KNOTS, (n + 1) * KNOTS)
    first = KNOTS * np.arange(len(sources) + 1)
    joins = Sums(first, np.array(sources), np.array(rows, np.uint32), np.concatenate(projections))
    return Panels(edges, ages.ravel(), heads, joins)


class Cells(NamedTuple):
    """The cells of E episodes. Each begins with its atom, and ends with a point at its end time."""

    first: Ints
    """(E + 1,) each episode's first cell."""
    order: Ints
    unit: Floats
    """(E,) the widest cell that the mesh allows, which is the panels' unit of age."""
    start: Floats
    end: Floats
    seen: Ints
    """The number of the episode's rows before each cell."""
    observed: Floats
    """The length of the cell if the absence of measurements is informative in it, and else 0."""
    ending: Floats
    """1 if the outcome can come in the cell, and else 0."""


@inlined
def nodes_before(c: int, order: int) -> int:
    """Cell c keeps the nodes of the cells up to itself. This counts those of the earlier cells."""
    return order * (c * (c + 1) >> 1)


@inlined
def flow_row(c: int, p: int, order: int) -> int:
    """Where the flows into node p of cell c begin. There is one from each node up to its cell's."""
    return order * (nodes_before(c, order) + p * (c + 1))


def weigh_flows(cells: Cells, panels: Panels) -> Sums:
    """The sums that give every G. Each episode has a run for each panel, and again for its end."""
    count, parts = panels.heads + len(panels.edges), 2 * len(cells.order)
    cursor, sums = np.zeros((parts, count), np.int64), panels.joins
    _weigh(cells, panels.edges, panels.heads, cursor, sums.row[:0], sums.weight[:0])
    first = np.append(0, np.cumsum(cursor))
    row, weight = np.empty(first[-1], np.uint32), np.zeros((first[-1], KNOTS))
    _weigh(cells, panels.edges, panels.heads, first[:-1].reshape(parts, -1).copy(), row, weight)
    return Sums(first, np.tile(np.arange(count), parts), row, weight)


@compiled
def _weigh(
    cells: Cells, edges: Floats, heads: int, cursor: Ints, row: Ints, weight: Floats
) -> None:
    """Write each run's sums from its `cursor` on. If `row` is empty, only count them."""
    for e, order in enumerate(cells.order):
        first, last = cells.first[e], cells.first[e + 1] - 1
        basis, overlap = scratch(integer(1), order), scratch(integer(1), order * order)[0]
        # An ending in an interval needs no flow to the point at its end.
        for c in range(first + 1, last + (cells.ending[last - 1] == 0)):
            part = cursor[2 * e + (c == last)]
            for b in range(first, min(c + 1, last)):
                _weigh_pair(cells, edges, heads, e, b, c, basis, overlap, part, row, weight)


@inner
def _weigh_pair(
    cells: Cells,
    edges: Floats,
    heads: int,
    e: int,
    b: int,
    c: int,
    basis: Floats,
    overlap: Floats,
    cursor: Ints,
    row: Ints,
    weight: Floats,
) -> None:
    """The sums from cell b to cell c, by the same rules as the forward pass."""
    source, target = cells.end[b] - cells.start[b], cells.end[c] - cells.start[c]
    gap, order, unit = cells.start[c] - cells.end[b], cells.order[e], cells.unit[e]
    b, c, n_targets = b - cells.first[e], c - cells.first[e], order if target > 0 else 1
    if not is_near(gap, source, target):
        for p in range(n_targets):
            for q in range(order):
                age = (gap + source * (1 - NODES[order, q]) + target * NODES[order, p]) / unit
                n, share = _panel_of(edges, age), target * WEIGHTS[order, p] if target > 0 else 1.0
                t, x = cursor[heads + n], every((age - edges[n]) / (edges[n + 1] - edges[n]))
                cursor[heads + n] += 1
                for k in range(KNOTS if len(row) else 0):
                    row[t] = flow_row(c, p, order) + b * order + q
                    weight[t, k] = share * greatest(lagrange(integer(KNOTS), k, x))
        return

    nodes, weights = vectors(NODES[KNOTS]), vectors(WEIGHTS[KNOTS])
    points, pairs = order if min(source, target) > 0 else 1, n_targets * order
    reached, latest, rule = max(gap, 0.0) / unit, -1, (points, integer(0), points)
    for offset in (min(source, target), max(source, target), source + target):
        corner = (gap + offset) / unit
        while reached < corner:
            n = _panel_of(edges, reached if reached > 0 else min(corner, 1.0))
            panel, low, high = heads + n, edges[n], edges[n + 1]
            if reached == 0:
                panel, low, high = n - 1, 0.0, edges[n]
            cursor[panel] += pairs * (panel != latest)
            latest, length, t = panel, min(corner, high) - reached, cursor[panel] - pairs
            for block in range(blocks(KNOTS) if len(row) else 0):
                ages, shares = reached + length * nodes[block], unit * length * weights[block]
                overlap_at(ages * unit - gap, shares, source, target, rule, basis, overlap)
                for k in range(KNOTS):
                    polynomial = lagrange(integer(KNOTS), k, (ages - low) * (1 / (high - low)))
                    for pair in range(pairs):
                        weight[t + pair, k] += total(polynomial * vectors(overlap)[pair])
                for pair in range(pairs):
                    row[t + pair] = flow_row(c, pair // order, order) + b * order + pair % order
            reached = min(corner, high)


@inner
def _panel_of(edges: Floats, age: float) -> int:
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if edges[middle] <= age else (low, middle)
    return low


@inner
def add_sums(sums: Sums, first: int, stop: int, table: Floats, result: Floats) -> None:
    """Apply these runs in turn, to every lane at once. Four knots at a time fit in registers."""
    results = vectors(result)
    for run in range(first, stop):
        terms = range(np.uint64(sums.first[run]), np.uint64(sums.first[run + 1]))
        for z in range(results.shape[1] if sums.first[run] < sums.first[run + 1] else 0):
            for k in range(0, KNOTS, 4):
                at = vectors(table)[sums.panel[run] * KNOTS + k :]
                a, b, c, d = at[0, z], at[1, z], at[2, z], at[3, z]
                for t in terms:
                    w, value = sums.weight[t, k:], results[sums.row[t], z]
                    results[sums.row[t], z] = value + w[0] * a + w[1] * b + w[2] * c + w[3] * d


@inner
def reverse_sums(sums: Sums, first: int, stop: int, table_bar: Floats, result_bar: Floats) -> None:
    """The adjoint of `add_sums`."""
    results = vectors(result_bar)
    for run in range(stop - 1, first - 1, -1):
        terms = range(np.uint64(sums.first[run]), np.uint64(sums.first[run + 1]))
        for z in range(results.shape[1] if sums.first[run] < sums.first[run + 1] else 0):
            for k in range(0, KNOTS, 4):
                at = vectors(table_bar)[sums.panel[run] * KNOTS + k :]
                a, b, c, d = at[0, z], at[1, z], at[2, z], at[3, z]
                for t in terms:
                    w, bar = sums.weight[t, k:], results[sums.row[t], z]
                    a, b, c, d = a + w[0] * bar, b + w[1] * bar, c + w[2] * bar, d + w[3] * bar
                at[0, z], at[1, z], at[2, z], at[3, z] = a, b, c, d
