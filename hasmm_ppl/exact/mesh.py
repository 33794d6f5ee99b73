"""The mesh: how time is cut into cells, and the quadrature within and between them.

The flow from a source cell to a target cell is the integral of q(u - r) against a polynomial in r
and one in u. As a function of the age s = u - r, the overlap of the two polynomials is itself a
polynomial on each of three ranges, so the double integral becomes single integrals. The ranges are
cut into pieces whose ends differ by a bounded ratio, and a piece that starts at age 0 takes a rule
for the singularity there. Every term is a value of q, and never a difference of its integrals, so
relative accuracy holds in both tails.

A target may be a point in time, and a source may be an atom. If covariates change between two
cells, q depends on more than the age, so each point of the overlap becomes a separate term.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner, integer
from hasmm_ppl._simd import WIDTH, Vector, blocks, every, maximum, minimum, scratch, vectors
from hasmm_ppl._types import Floats, Ints

_SHRINK = 0.21
# A cell is narrower than its *reach*: the time since so many rows ago, or this share of the widest
# cell if that is more. So the cells before those rows are far from it, and can be coarsened.
RECENT_ROWS, SHORTEST_REACH, _SHARE_OF_REACH = 16, 1e-6, 0.75
# Cells are near if their gap is below so many widths. The ends of a piece differ by at most _RATIO.
_SEPARATION, _RATIO = 1.31, 4.1
REGULAR = -1


class Resolution(NamedTuple):
    """The settings of the discretisation at one level."""

    order: int
    """The number of Gauss nodes in a cell, where the entry density has the degree order - 1."""
    width: float
    """The width of the widest cell."""
    end_layers: int
    """The number of geometrically shrinking cells toward time 0 and toward the episode's end."""
    edge_layers: int
    """The number of such cells on either side of every observation."""
    age_layers: int
    """The number of such pieces toward age 0, in an integral over the age of a sojourn."""
    cells_a_round: int
    """Entries are pruned once in this many cells, and coarsened equally often."""
    coarsening: bool
    """Whether old entries are coarsened."""
    negligible: float
    """The relative influence below which starts are merged. At 0, no entry is ever dropped."""


@compiled
def cut(
    begin: float,
    times: Floats,
    end: float,
    marks: tuple[float, float],
    closing: bool,
    resolution: Resolution,
    narrowing: Floats,
) -> Floats:
    """The cells' edges from `begin` to `end`. They include `times` and the two `marks`.

    Cells shrink toward the end only if `closing` is set. Otherwise the cells before an observation
    do not depend on anything after it, so a filter cannot see the future. After m of the times,
    cells are narrower by the factor narrowing[m], or by the last entry of `narrowing`.
    """
    edges, horizon = np.empty(0), end if closing else math.inf
    for _ in range(2):  # Count, then fill.
        count, low, m = integer(1), begin, 0
        while low < end:
            while m < len(times) and times[m] <= low:
                m += 1
            high = times[m] if m < len(times) else end
            for mark in marks:
                high = mark if low < mark < high else high
            widest = resolution.width * narrowing[min(m, len(narrowing) - 1)]
            if resolution.coarsening and m >= RECENT_ROWS:
                reach = max(low - times[m - RECENT_ROWS], SHORTEST_REACH * resolution.width)
                if _SHARE_OF_REACH * reach < widest:
                    high = min(high, low + _SHARE_OF_REACH * reach)
            count = _cut_gap(low, high, horizon, widest, resolution, edges, count)
            low = high
        if len(edges) == 0:
            edges = np.empty(count)
            edges[0] = begin
    return edges


@inner
def _cut_gap(
    low: float,
    high: float,
    end: float,
    widest: float,
    resolution: Resolution,
    edges: Floats,
    count: int,
) -> int:
    cells = max(math.ceil((high - low) / widest), 1)
    width, last = (high - low) / cells, low
    for cell in range(cells):
        left, right = last, high if cell == cells - 1 else low + (cell + 1) * width
        before = _layers(left / width, cell == 0, resolution)
        after = _layers((end - right) / width, cell == cells - 1, resolution)
        for k in range(before + after + 1):
            if k < before:
                edge = left + width * _SHRINK ** (before - k)
            else:
                edge = right - width * _SHRINK ** (k - before + 1) if k < before + after else right
            if edge > last:
                if count < len(edges):
                    edges[count] = edge
                count, last = count + 1, edge
    return count


@inner
def _layers(distance: float, at_edge: bool, resolution: Resolution) -> int:
    """How often to shrink a cell that lies this many widths from time 0 or from the end."""
    layers = 0
    while layers < resolution.end_layers and distance < _SHRINK ** (layers + 1):
        layers += 1
    return max(layers, resolution.edge_layers if at_edge else 0)


# Gauss rules on [0, 1]

MAX_ORDER = 15
_MOST_NODES = 2 * MAX_ORDER + 2

# Row n holds the rule with n nodes.
NODES = np.zeros((_MOST_NODES + 1, _MOST_NODES))
WEIGHTS = np.zeros_like(NODES)
_LAGRANGE_SCALE = np.zeros_like(NODES)
for _n in (*range(1, MAX_ORDER + 1), 16, 24, 32):
    _x, _w = np.polynomial.legendre.leggauss(_n)
    NODES[_n, :_n], WEIGHTS[_n, :_n] = (_x + 1) / 2, _w / 2
    _LAGRANGE_SCALE[_n, :_n] = 1 / ((_x[:, None] - _x) / 2 + np.eye(_n)).prod(axis=1)


@inlined
def rule_blocks(order: int) -> int:
    """The number of vectors of nodes in a rule over ages, for two polynomials and the density."""
    return blocks((2 * order + 9) // 8 * 8)


@inlined
def lagrange(order: int, node: int, x: Vector) -> Vector:
    """The polynomial that is 1 at this Gauss node and 0 at the others."""
    value = every(_LAGRANGE_SCALE[order, node])
    for other in range(order):
        if other != node:
            value *= x - NODES[order, other]
    return value


@inner
def power_rule(power: float, weights: Floats, derivatives: Floats) -> None:
    """Weights at the Gauss nodes for the integral of x^(power - 1) f(x), and their derivatives.

    They expand f in shifted Legendre polynomials, whose moments against the power are
    m_0 = 1 / power and m_k = m_(k-1) (power - k) / (power + k).
    """
    count = len(weights)
    for node in range(count):
        x, previous, legendre = 2 * NODES[count, node] - 1, 0.0, 1.0
        moment, derivative = 1 / power, -1 / power**2
        weight_sum, derivative_sum = moment, derivative
        for k in range(1, count):
            previous, legendre = legendre, ((2 * k - 1) * x * legendre - (k - 1) * previous) / k
            inverse = 1 / (power + k)
            derivative = (derivative * (power - k) + moment * 2 * k * inverse) * inverse
            moment *= (power - k) * inverse
            weight_sum += (2 * k + 1) * legendre * moment
            derivative_sum += (2 * k + 1) * legendre * derivative
        weights[node] = WEIGHTS[count, node] * weight_sum
        derivatives[node] = WEIGHTS[count, node] * derivative_sum


# The quadrature between near cells: equation (12)


class Neighbours(NamedTuple):
    """Blocks of quadrature ages. Those of the target cell with itself, if any, come first."""

    pieces: Floats
    """(pieces, 3) source cell, and the range of age less the gap between the cells."""
    cell: Ints
    """(B,) source cell."""
    rule: Ints
    """(B,) which block of the power rule applies, or REGULAR."""
    age: Floats
    """(B, 3) vectors: the age, the base of the density's power, and the time into the target."""
    overlap: Floats
    """(B, order * order) vectors: weight of source node q's mass in target node p."""
    basis: Floats
    """(1, order) vectors: the source cell's polynomials at one point."""


@compiled
def new_neighbours(pieces: int, order: int, varying: bool) -> Neighbours:
    size = pieces * rule_blocks(order) * (order + 1 if varying else 1)
    cell, rule = np.empty(size, np.int64), np.empty(size, np.int64)
    age, overlap, basis = scratch(size, 3), scratch(size, order * order), scratch(1, order)
    return Neighbours(np.empty((pieces, 3)), cell, rule, age, overlap, basis)


@inlined
def is_near(gap: float, source_width: float, target_width: float) -> bool:
    return gap < _SEPARATION * max(source_width, target_width)


@inner
def list_pieces(
    start: Floats, end: Floats, sources: int, low: float, high: float, mesh: Resolution, out: Floats
) -> int:
    """Count the pieces between the target [low, high] and the first `sources` cells.

    They are written to `out` as far as it has room.
    """
    count, target, widest, shrink = 0, high - low, mesh.width, _RATIO ** -float(mesh.age_layers)
    reached = target  # A cell's gap from itself is minus its width.
    for layer in range(mesh.age_layers + 1 if target > 0 else 0):
        limit = target + target * _RATIO ** float(layer - mesh.age_layers)
        count, reached = _note(out, count, sources, reached, limit), limit
    for c in range(sources - 1, -1, -1):
        gap, source = low - end[c], end[c] - start[c]
        if not is_near(gap, widest, 1.01 * widest):
            break
        reached = 0.0
        if is_near(gap, source, target):
            for corner in (min(source, target), max(source, target), source + target):
                while reached < corner:
                    limit = _RATIO * (gap + reached) - gap if gap + reached > 0 else corner * shrink
                    count = _note(out, count, c, reached, min(limit, corner))
                    reached = min(limit, corner)
    return count


@inlined
def _note(out: Floats, count: int, cell: int, low: float, high: float) -> int:
    if count < len(out):
        out[count, 0], out[count, 1], out[count, 2] = cell, low, high
    return count + 1


@inner
def find_neighbours(
    near: Neighbours,
    start: Floats,
    end: Floats,
    sources: int,
    low: float,
    high: float,
    mesh: Resolution,
    bounded: bool,
    changed_before: int,
) -> int:
    """Fill `near` for the target [low, high], and return its number of blocks.

    A `bounded` integrand, such as a survival function, has only a cusp at age 0, which the
    substitution s = x^3 smooths. Otherwise the chain applies each state's power rule. Cells
    before `changed_before` had other covariates than the target.
    """
    order = near.basis.shape[1] // WIDTH
    count, b = WIDTH * rule_blocks(order), 0
    nodes, weights, age = vectors(NODES[count]), vectors(WEIGHTS[count]), vectors(near.age)
    for piece in range(list_pieces(start, end, sources, low, high, mesh, near.pieces)):
        c, first = int(near.pieces[piece, 0]), near.pieces[piece, 1]
        gap, length = low - end[c], near.pieces[piece, 2] - first
        from_zero = gap + first == 0
        source, target = end[c] - start[c], high - low
        points = order if min(source, target) > 0 else 1
        apart = c < changed_before and points > 1
        for block in range(rule_blocks(order)):
            x, weight = nodes[block], length * weights[block]
            if from_zero and bounded:
                x, weight = x * x * x, 3 * x * x * weight
            for point in range(order + 1 if apart else 1):
                near.cell[b], near.rule[b], offset = c, REGULAR, first + length * x
                age[b, 0] = age[b, 1] = gap + first + length * x
                if from_zero and not bounded:
                    near.rule[b], age[b, 1], weight = block, every(length), every(length)
                rule = (order + 1, point, point + 1) if apart else (points, point, points)
                age[b, 2] = overlap_at(
                    offset, weight, source, target, rule, near.basis, near.overlap[b]
                )
                b += 1
    return b


@inlined
def overlap_at(
    offset: Vector,
    weight: Vector,
    source: float,
    target: float,
    rule: tuple[int, int, int],
    room: Floats,
    out: Floats,
) -> Vector:
    """Integrate the product of the two cells' polynomials along u - r = gap + offset.

    `rule` gives the number of Gauss points, and the range of them to use. Returns the time into
    the target of the last point used.
    """
    basis, overlap = vectors(room), vectors(out)
    order, narrow = basis.shape[1], min(source, target)
    length = maximum(minimum(minimum(offset, source + target - offset), narrow), 0.0)
    weight *= (target if target > 0 else 1.0) / max(source, target)
    if narrow > 0:
        weight *= length * (1 / narrow)
    into_target, before_source_end = maximum(offset - source, 0.0), maximum(offset - target, 0.0)
    per_target, per_source = 1 / target if target > 0 else 0.0, 1 / source if source > 0 else 0.0
    n_targets, n_points = order if target > 0 else 1, rule[0]
    for k in range(n_targets * order):
        overlap[k] = every(0.0)
    for point in range(rule[1], rule[2]):
        along = NODES[n_points, point]
        u = (into_target + along * length) * per_target
        r = 1 - (before_source_end + (1 - along) * length) * per_source
        for q in range(order):
            # An atom's masses are the Gauss weights, so that its polynomial is flat.
            basis[0, q] = lagrange(order, q, r) * (WEIGHTS[n_points, point] / WEIGHTS[order, q])
        for p in range(n_targets):
            test = weight * lagrange(n_targets, p, u)
            for q in range(order):
                overlap[p * order + q] += test * basis[0, q]
    return into_target + NODES[n_points, rule[2] - 1] * length
