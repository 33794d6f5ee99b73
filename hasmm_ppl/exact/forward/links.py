"""A cache of the flows between cells, for measurements that lie on a grid.

A *link* holds the G of equation (10), or the integrals of (14), for a source and a target. It
depends only on their widths and the gap between them, so on a grid a few links serve every episode.
Each link is computed by the usual steps, on a chain that contains only its source.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import inlined, inner, integer
from hasmm_ppl._simd import WIDTH, blocks, every, exp, scratch, vectors
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.exact.forward.chain import LIVE, Chain, starting_chain
from hasmm_ppl.exact.forward.dynamics import Dynamics, RiskTable
from hasmm_ppl.exact.forward.terms import (
    Workspace,
    add_log_density,
    add_log_survival,
    aim_at,
    gather,
    sum_exits,
    sum_surviving,
    weigh,
)
from hasmm_ppl.exact.mesh import Resolution

_MOST_LINKS, _MOST_BYTES = 8192, 2**26
_LINKS_A_REACH, _FURTHEST_REACH = 8, 256
_DIGITS = 2.0**40  # Lengths that differ by rounding count as equal.


class Links(NamedTuple):
    """The links of one process, mesh and risk table. With no room, every term is recomputed."""

    stored: Ints
    """(1,) the number of links stored."""
    slots: Ints
    """A hash table of links, or of -1."""
    key: Floats
    """(L, 3) the gap, and the widths of the source and the target."""
    meetings: Ints
    """(L,) how often each link was requested. It is computed on the second request."""
    log_scale: Floats
    """(N, L) the log of the divisor of each state's values."""
    value: Floats
    """Vectors by state, link and source node. Each has exits by nodes, or survival and risk."""
    offset: Ints
    """(N + 1,) where each state's vectors begin within one link."""
    source: Chain
    """The chain on which links are computed."""
    by_lag: Ints
    """The link to the present target from each of the latest cells, or -1."""
    first: Ints
    """(N,) the first of each state's live cells that are linked to the present target."""
    weight: Floats
    place: Ints
    """Scratch space for those cells' weights, and for the positions of their values."""


def new_links(n_exits: Ints, order: int, wanted: bool) -> Links:
    n = len(n_exits)
    offset = np.cumsum([0, *(order * blocks(max(order * exits, 2)) for exits in n_exits)])
    size = int(min(_MOST_LINKS, _MOST_BYTES // (8 * WIDTH * offset[-1]))) * wanted
    reach = min(size // _LINKS_A_REACH, _FURTHEST_REACH)
    return Links(
        np.zeros(1, np.int64),
        np.full(4 * size, -1),
        np.empty((size, 3)),
        np.empty(size, np.int64),
        np.empty((n, size)),
        scratch(1, size * int(offset[-1]))[0],
        offset,
        starting_chain(np.ones(n), 1, order),
        np.empty(reach, np.int64),
        np.full(n, LIVE),
        np.zeros(WIDTH * blocks(reach)),
        np.empty(reach, np.int64),
    )


@cache
def no_links(n_states: int) -> Links:
    """Nothing is ever written to these, so threads can share them."""
    return new_links(np.ones(n_states, np.int64), 1, False)


@inner
def link_up(
    links: Links,
    chain: Chain,
    dynamics: Dynamics,
    work: Workspace,
    mesh: Resolution,
    risk: RiskTable,
    c: int,
    point: bool,
) -> None:
    """Link the latest entries to cell c, or to the `point` at its end."""
    reach, low, high = len(links.by_lag), chain.end[c] if point else chain.start[c], chain.end[c]
    if reach == 0:
        return
    if links.stored[0] + reach > len(links.key):
        links.stored[0] = 0
        for slot in range(len(links.slots)):
            links.slots[slot] = -1
    for lag in range(min(reach, c + 1)):
        links.by_lag[lag] = -1
    for i in range(len(chain.n_live)):
        k = chain.n_live[i]
        while k > 0 and c - chain.live[k - 1, i] < reach:
            b = chain.live[k - 1, i]
            if chain.span[b, i, 0] != chain.start[b] or chain.span[b, i, 1] != chain.end[b]:
                break
            if links.by_lag[c - b] < 0:
                link = links.by_lag[c - b] = _find(links, chain.start[b], chain.end[b], low, high)
                links.meetings[link] += 1
                if links.meetings[link] == 2:
                    source = links.source
                    source.start[0], source.end[0] = chain.start[b], chain.end[b]
                    source.start[1], source.end[1] = low, high
                    _fill(links, link, dynamics, work, mesh, risk, point)
            if links.meetings[links.by_lag[c - b]] < 2:
                break
            k -= 1
        links.first[i] = k


@inlined
def _rounded(length: float) -> float:
    spread = length * (2.0**53 / _DIGITS)
    return spread - (spread - length)


@inner
def _find(links: Links, start: float, end: float, low: float, high: float) -> int:
    """The link for this source and target."""
    gap, source, target = _rounded(low - end), _rounded(end - start), _rounded(high - low)
    mixed = np.float64(gap + math.e * source + math.pi * target).view(np.int64)
    slot = ((mixed >> 12) * 0x5851F42D >> 24 & 0xFFFFFF) % len(links.slots)
    while links.slots[slot] >= 0:
        link = links.slots[slot]
        if (links.key[link, 0], links.key[link, 1], links.key[link, 2]) == (gap, source, target):
            return link
        slot = (slot + 1) % len(links.slots)
    link = links.slots[slot] = links.stored[0]
    links.key[link, 0], links.key[link, 1], links.key[link, 2] = gap, source, target
    links.stored[0], links.meetings[link] = link + 1, 0
    return link


@inner
def _fill(
    links: Links,
    link: int,
    dynamics: Dynamics,
    work: Workspace,
    mesh: Resolution,
    risk: RiskTable,
    point: bool,
) -> None:
    """Compute a link, by giving all the mass to each of the source's nodes in turn."""
    source, terms, order = links.source, work.terms, mesh.order
    source.seen[1] = 0
    target = aim_at(source, dynamics, work.near, mesh, integer(1), point, point)
    for i in range(len(source.n_live)):
        source.span[0, i, 0], source.span[0, i, 1] = source.start[0], source.end[0]
        size = blocks(2 if point else dynamics.n_exits[i] * order)
        if dynamics.sojourns.instant[i] or not (point or dynamics.exits[i, 0] != i):
            continue
        for q in range(order):
            for node in range(order):
                source.mass[0, i, node] = node == q
            count, out = gather(terms, source, dynamics, work.near, target, i), work.inflow[i]
            value = links.value[WIDTH * (_place(links, link, i) + q * size) :]
            for k in range(WIDTH * size):
                value[k] = 0.0
            if point:
                scale = add_log_survival(terms, count, dynamics, i, risk)
                value[0], value[1] = sum_surviving(terms, count, scale)
            else:
                scale = add_log_density(terms, count, dynamics, target.period, i)
                weigh(terms, count, dynamics, target.period, i, scale)
                sum_exits(terms, count, dynamics, i, work.sums, out)
                for k in range(dynamics.n_exits[i] * order):
                    value[k] = out[k // order, k % order]
            links.log_scale[i, link] = scale


@inlined
def _place(links: Links, link: int, i: int) -> int:
    return links.offset[i] * len(links.key) + link * (links.offset[i + 1] - links.offset[i])


@inlined
def oldest_linked(links: Links, chain: Chain, c: int, i: int) -> int:
    """The cell from which on state i's entries need not be gathered."""
    return chain.live[links.first[i], i] if links.first[i] < chain.n_live[i] else c + 1


@inner
def sum_linked(
    links: Links, chain: Chain, c: int, i: int, scale: float, count: int, out: Floats
) -> float:
    """Sum the first `count` values of state i's links, over a scale that is `scale` or more."""
    live, order = chain.live[links.first[i] : chain.n_live[i], i], chain.mass.shape[2]
    size = blocks(count)
    weight, value = links.weight, vectors(links.value)
    for k in range(len(live)):
        link = links.by_lag[c - live[k]]
        weight[k] = chain.log_weight[live[k], i] + links.log_scale[i, link]
        links.place[k], scale = _place(links, link, i), max(scale, weight[k])
    for block in range(blocks(len(live))):
        vectors(weight)[block] = exp(vectors(weight)[block] - scale)
    for block in range(0, size, 3):  # Three sums at once fit in registers.
        second, third = min(block + 1, size - 1), min(block + 2, size - 1)
        x = y = z = every(0.0)
        for k in range(len(live)):
            mass, place = chain.mass[live[k], i], links.place[k]
            for q in range(order):
                share = weight[k] * mass[q]
                x += share * value[np.uint64(place + q * size + block)]
                y += share * value[np.uint64(place + q * size + second)]
                z += share * value[np.uint64(place + q * size + third)]
        vectors(out)[block], vectors(out)[second], vectors(out)[third] = x, y, z
    return scale
