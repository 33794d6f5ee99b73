"""The one interface between emission families and the chain: the table of equation (18).

table[i, m, lag] is the log density of row m given the `lag` rows before it, all in one stay in
state i, for lags up to depth[i, m]. Sums along a diagonal give log L_i of any run of rows. Blocks
of streams are independent given the path, so their tables add.
"""

import numpy as np

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.forward.chain import Evidence
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.measurement import add_pattern_gradient, log_patterns
from hasmm_ppl.model.parameters import entries
from hasmm_ppl.seams import Family, Rows
from hasmm_ppl.seams.family import Gradient

MAX_TABLE_BYTES = 4 * 2**30
_READINGS_A_BATCH = 2048


def batches(records: Records, times_larger: int = 1) -> list[slice]:
    """Runs of episodes with enough readings that a family's calls cost little beside its work."""
    readings = np.append(0, np.maximum(np.isfinite(records.values).sum(axis=1), 2).cumsum())
    weight = np.diff(readings[records.offsets]) + 2
    edges, filled = [0], 0
    for e, own in enumerate(weight.tolist()):
        if filled and filled + own > times_larger * _READINGS_A_BATCH:
            edges.append(e)
            filled = 0
        filled += own
    return list(map(slice, edges, [*edges[1:], len(weight)]))


class Emissions:
    """What the rows of some episodes say about the states, under one set of parameters."""

    def __init__(self, model: HASMM, p: Parameters, records: Records):
        self.model, self.p, self.records = model, p, records
        self._terms = records.terms_before()
        self._blocks = []
        for i, block, values in model.each_block(p):
            columns = entries(model.declarations["mean"], i, block.streams)[1]
            if model.terms and hasattr(values, "mean"):
                values.mean = values.mean + self._terms @ p.mean_effect[i, columns].T
            rows = Rows(records.times, records.values[:, columns], records.offsets)
            self._blocks.append((i, block, rows, values))

    def log_factor(self) -> Floats:
        """(M, N) what each row says of the state apart from its values."""
        factor = np.where(self.records.permitted, 0.0, -np.inf)
        return (
            factor + log_patterns(self.p, self.records.values) if self.model.informative else factor
        )

    def depth(self, negligible: float) -> Ints:
        """(N, M) how many earlier rows each row is conditioned on."""
        depth = np.zeros((self.model.n_states, len(self.records.times)), np.int64)
        for i, block, rows, values in self._blocks:
            np.maximum(depth[i], block.depth(rows, values, negligible), out=depth[i])
        return depth

    def evidence(self, depth: Ints) -> Evidence:
        """The table to this depth, with no power on it."""
        window = int(depth.max(initial=0)) + 1
        if 8 * depth.size * window > MAX_TABLE_BYTES:
            raise InputError(
                f"an episode of {depth.shape[1]:,} observations has {window:,} of them within the "
                f"memory of one kernel, which needs more than {MAX_TABLE_BYTES >> 30} GiB; thin "
                "the observations, or use a shorter length scale"
            )
        table, log_factor = np.zeros((*depth.shape, window)), self.log_factor()
        for i, block, rows, values in self._blocks:
            add_block(table[i], log_factor[:, i], block.conditionals(rows, values, depth[i]))
        return Evidence(self.records.times, table, depth, 1.0, log_factor)

    def pull_back(
        self, depth: Ints, table_bar: Floats, factor_bar: Floats, into: Parameters
    ) -> None:
        """Add the gradient of sum(table_bar * table) and of sum(factor_bar * log_factor)."""
        for i, block, rows, values in self._blocks:
            self._add(i, block, block.pull_back(rows, values, depth[i], table_bar[i]), into)
        if self.model.informative:
            add_pattern_gradient(self.p, self.records.values, factor_bar, into)

    def segments(self, segments: Ints, weight: Floats, into: Parameters) -> Floats:
        """The log factor of each run of rows as one stay. Adds their weighted sum's gradient."""
        (state, first, stop), factor, result = segments.T, self.log_factor(), np.zeros(len(weight))
        ruled_out = np.isneginf(factor)
        for column, scale in ((np.where(ruled_out, 0.0, factor), 1.0), (ruled_out, -np.inf)):
            if column.any():
                running = np.vstack([np.zeros(factor.shape[1]), np.cumsum(column, axis=0)])
                total = running[stop, state] - running[first, state]
                result[total != 0] += scale * total[total != 0]
        for i, block, rows, values in self._blocks:
            own = np.flatnonzero((state == i) & (stop > first))
            if own.size:
                density, gradient = block.segments(rows, values, first[own], stop[own], weight[own])
                result[own] += density
                self._add(i, block, gradient, into)
        if self.model.informative and weight.any():
            steps = np.zeros((len(factor) + 1, factor.shape[1]))
            np.add.at(steps, (np.r_[first, stop], np.r_[state, state]), np.r_[weight, -weight])
            add_pattern_gradient(self.p, self.records.values, np.cumsum(steps[:-1], axis=0), into)
        return result

    def _add(self, i: int, block: Family, gradient: Gradient, into: Parameters) -> None:
        for name, slope in gradient.items():
            index = entries(self.model.declarations[name], i, block.streams)
            if name == "mean":
                into.mean_effect[index] += slope.T @ self._terms
                slope = slope.sum(axis=0)
            into[name][index] += slope


def add_block(table: Floats, log_factor: Floats, conditionals: Floats) -> None:
    """Add a block's (M, lags) conditionals to one state's. A density of 0 rules the state out."""
    if conditionals.shape[1] == 1:
        impossible = np.isneginf(conditionals[:, 0])
        log_factor[impossible] = -np.inf
        table += np.where(impossible[:, None], 0.0, conditionals)
    else:
        table[:, : conditionals.shape[1]] += conditionals
