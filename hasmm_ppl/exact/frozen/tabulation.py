"""Prepares short episodes for the frozen recursion, and limits the memory of their geometry."""

import itertools
import math
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from hasmm_ppl._types import CENSORED, Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.exact.frozen.panels import KNOTS, Cells, Sums, cut_panels, weigh_flows
from hasmm_ppl.exact.frozen.recursion import Episodes
from hasmm_ppl.exact.mesh import Resolution, cut

# The recursion prunes nothing, so its time and memory grow as the square of an episode's nodes.
_MOST_NODES, _MOST_SQUARED_NODES_TOGETHER = 512, 2**20
_HIGHEST_ORDER, _NARROWEST_CELL = 5, 1e-12
# Panels are one time scale wide at this `tol`. Their error goes as width ** (KNOTS - 1).
_TOL_AT_UNIT_WIDTH, _WIDEST_PANEL = 1e-4, 1.5
_MOST_BYTES = 2**29
_kept: "weakref.WeakKeyDictionary[Tabulation, Sums]" = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def tabulations(
    records: Records, until: Floats, meshes: list[Resolution], tol: float
) -> Iterator["Tabulation"]:
    """Tabulations of the episodes that are short enough for the frozen recursion."""
    edges, filled, after = dict[int, Floats](), 0, records.interval_start()
    for e, mesh in enumerate(meshes):
        times, end = records.times[records.offsets[e] : records.offsets[e + 1]], records.end_time[e]
        if mesh.order > _HIGHEST_ORDER or not 0 < end < _MOST_NODES * mesh.width:
            continue
        if records.outcome[e] >= records.permitted.shape[1]:  # A piece that ends in a transition.
            continue
        cuts = cut(0.0, times, end, (until[e], after[e]), True, mesh, np.ones(1))
        nodes = len(cuts) * mesh.order
        if nodes <= _MOST_NODES and np.diff(cuts).min() > _NARROWEST_CELL * mesh.width:
            edges[e], filled = cuts, filled + nodes**2
        if filled > _MOST_SQUARED_NODES_TOGETHER:
            yield Tabulation(records, until, meshes, tol, edges)
            edges, filled = {}, 0
    if edges:
        yield Tabulation(records, until, meshes, tol, edges)


class Tabulation:
    """The episodes that have these `edges`, and the ages at which they need q_ij."""

    def __init__(
        self,
        records: Records,
        until: Floats,
        meshes: list[Resolution],
        tol: float,
        edges: dict[int, Floats],
    ):
        # Episodes with the same mesh width, group and covariates are of one kind and share a table.
        kinds = {e: (meshes[e].width, records.group[e], *records.terms[e]) for e in edges}
        position = np.array(sorted(edges, key=kinds.__getitem__))
        order, unit = (np.array([meshes[e][field] for e in position]) for field in range(2))
        counts = np.array([len(edges[e]) + 1 for e in position])
        start = np.concatenate([part for e in position for part in ([0.0], edges[e])])
        end = np.concatenate([part for e in position for part in (edges[e], edges[e][-1:])])
        seen: list[Any] = []
        for e in position:
            times = records.times[records.offsets[e] : records.offsets[e + 1]]
            seen += [[0], np.searchsorted(times, edges[e], "right")]
        owner, first = np.repeat(position, counts), np.append(0, np.cumsum(counts))
        ending = 1.0 * (start >= np.minimum(records.interval_start(), records.end_time)[owner])
        observed = (end - start) * (start < until[owner])
        self.cells = Cells(first, order, unit, start, end, np.concatenate(seen), observed, ending)

        width = min((tol / _TOL_AT_UNIT_WIDTH) ** (1 / (KNOTS - 1)), _WIDEST_PANEL)
        widths, spans = (end - start) / np.repeat(unit, counts), records.end_time[position] / unit
        youngest = min(widths[widths > 0].min() / 2, min(tol, 1e-3) ** 0.5 / 20)
        depth = math.ceil(-math.log(2 * youngest) / math.log(1 + 2 * width))
        self.panels = cut_panels(depth, width, 2 ** math.ceil(math.log2(spans.max() + 2)))

        new_kind = [True, *(kinds[a] != kinds[b] for a, b in itertools.pairwise(position))]
        leaders, table = np.flatnonzero(new_kind), np.cumsum(new_kind) - 1
        oldest = np.maximum.reduceat(spans, leaders) * (1 + 1e-9)
        sizes = KNOTS * np.searchsorted(self.panels.edges, oldest).clip(self.panels.heads)
        self.ages = np.concatenate(
            [unit[k] * self.panels.ages[:size] for k, size in zip(leaders, sizes, strict=True)]
        )
        self.firsts = np.cumsum(sizes) - sizes
        """Where the table of each kind of episode begins among the `ages`."""
        self.leader = position[leaders].repeat(sizes)
        """For each of the `ages`, the first episode of its kind."""
        knots = np.column_stack([self.firsts, self.firsts + sizes])[table]
        outcome = records.outcome[position]
        self.episodes = Episodes(position, records.offsets[position], outcome, knots)
        self.censored = bool((outcome == CENSORED).any())

    def sums(self) -> Sums:
        """The result of `weigh_flows`, which is cached while the memory limit allows."""
        if (sums := _kept.get(self)) is None:
            sums = weigh_flows(self.cells, self.panels)
            with _lock:
                if sum(each.weight.nbytes for each in (sums, *_kept.values())) < _MOST_BYTES:
                    _kept[self] = sums
        return sums
