"""The refined filter, one observation at a time, at the levels that the batch filter would use."""

from typing import Any

import numpy as np

from hasmm_ppl._arrays import Growing
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.exact.emissions import Emissions, add_block
from hasmm_ppl.exact.engine import Batch, Engine, EpisodeRunner, ForwardPass
from hasmm_ppl.exact.forward.chain import (
    OBSERVATIONS,
    UNFINISHED,
    Ending,
    Evidence,
    no_evidence,
    with_room,
)
from hasmm_ppl.exact.mesh import RECENT_ROWS, cut
from hasmm_ppl.exact.resolution import FINEST_LEVEL, finished
from hasmm_ppl.exact.risk.ages import RiskTables
from hasmm_ppl.exact.risk.ahead import LookAhead
from hasmm_ppl.exact.scoring import refine_filter


class _Track:
    """The chain at one level, standing at the latest observation."""

    def __init__(self, runner: EpisodeRunner, tables: RiskTables, level: int):
        engine, run = runner.engine, tables.filter(runner, level)
        self._risk = engine.no_risk if engine.model.varies else tables.at(engine, level).table
        self._chain, self._resolution, self._horizon = run.chain, run.resolution, tables.horizon
        self.depth: Ints = np.pad(run.evidence.depth, [(0, 0), (1, 0)], constant_values=-1)[:, -1:]
        """(N, 1) of the latest row."""

    def deepen(self, recent: Emissions) -> None:
        """Move `depth` on to the last of these rows, which is new."""
        self.depth = np.minimum(recent.depth(self._resolution.negligible)[:, -1:], self.depth + 1)

    def extend(
        self, engine: Engine, times: Floats, end: float, until: float, evidence: Evidence
    ) -> Floats:
        """State probabilities and risk at `end`, after rows at these times.

        Without a row there, the chain stays as it was.
        """
        mesh, begin, times = (
            self._resolution,
            times[-1] if len(times) else 0.0,
            times[-RECENT_ROWS:],
        )
        narrowing = engine.narrowing[
            min(self._chain.counts[OBSERVATIONS], len(engine.begins) - 1) :
        ]
        edges = cut(begin, times, end, (until, 0.0), False, mesh, narrowing[:1])
        chain = self._chain = with_room(self._chain, len(edges))
        if not len(evidence.times):
            # With none dropped, cells are only appended, so little needs copying.
            mesh = mesh._replace(negligible=0.0)
            changing = ("counts", "n_live", "log_weight")
            chain = chain._replace(**{name: getattr(chain, name).copy() for name in changing})
        ending = Ending(UNFINISHED if len(evidence.times) else CENSORED, np.inf, until)
        readings = ForwardPass.run(
            chain, engine.dynamics(mesh.order), mesh, edges, evidence, self._risk, ending
        ).readings
        if engine.model.varies:
            return LookAhead(engine, mesh, self._horizon).read(chain)[0][:-1]
        return readings[0, :-1]


class OnlineFilter:
    """Two neighbouring levels run side by side. If they part, the history is replayed finer.

    Results are rows of state probabilities, risk and error, as `refine_filter` gives them.
    """

    def __init__(self, engine: Engine, horizon: float):
        self._engine, self._tables = engine, RiskTables(horizon)
        n, d = engine.model.parameters.mean.shape
        self.times, self.values, self.permitted = (
            Growing(float),
            Growing(float, d),
            Growing(bool, n),
        )
        self.row_terms = Growing(float, engine.terms.shape[1] * engine.model.varies)
        self.history = self.times, self.values, self.permitted, self.row_terms
        self.observed_until = np.inf
        self.replay()

    def replay(self) -> Floats:
        """Start afresh from the stored history, and return the results for all of it."""
        runner = self._runner(*(column.array for column in self.history))
        self._engine = runner.engine
        rows, self._level = refine_filter(runner, self._tables)
        self._tracks = [_Track(runner, self._tables, self._level - k) for k in (1, 0)]
        blocks = self._engine.model.each_block()
        self._followers = [(i, list(block.streams), block.follow(p)) for i, block, p in blocks]
        self._columns = {(i, tuple(own)): Growing(float, len(own)) for i, own, _ in self._followers}
        return rows

    def observe(self, time: float, values: Floats, permitted: Bools, terms: Floats) -> Floats:
        """Add an observation. If the result is not a number, the observation is not kept."""
        for column, item in zip(self.history, (time, values, permitted, terms), strict=True):
            column.extend([item])
        try:
            self._engine = self._engine_of(
                self._records(*(column.array for column in self.history))
            )
            row = self._compare(self.times.array[:-1], time, self._newest_evidence())
            row = self.replay()[-1] if row is None else row
        except BaseException:
            self._forget_last()
            raise
        if not np.isfinite(row[:-1]).all():
            self._forget_last()
        return row

    def look_ahead(self, time: float) -> Floats:
        """The result at a later time, had nothing been measured since. Nothing is changed."""
        n, d = self._engine.model.parameters.mean.shape
        row = self._compare(self.times.array, time, [no_evidence(n)] * 2)
        if row is not None:
            return row
        runner = self._runner(
            np.append(self.times.array, time),
            np.vstack([self.values.array, np.full(d, np.nan)]),
            np.vstack([self.permitted.array, np.ones(n, bool)]),
            np.vstack([self.row_terms.array, self.terms]),
        )
        return refine_filter(runner, self._tables)[0][-1]

    @property
    def terms(self) -> Floats:
        """The covariate terms in force, if any vary."""
        return self._engine.terms[-1, : self.row_terms.array.shape[1]]

    def _newest_evidence(self) -> list[Evidence]:
        """The last row's, for each track. Only the rows within its memory are looked at."""
        model, times, values = self._engine.model, self.times.array, self.values.array
        # A family that looks across stays keeps its own memory, and has a depth of 0.
        window = slice(-2 - self._tracks[1].depth.max(), None)
        recent = Emissions(
            model, model.parameters, self._records(*(c.array[window] for c in self.history))
        )
        for track in self._tracks:
            track.deepen(recent)
        for (i, streams), column in self._columns.items():
            # The followers know nothing of covariates, so their effect is taken off the values.
            new, own = np.arange(column.size, len(times)), list(streams)
            terms = self._engine.terms[np.minimum(new, len(self._engine.terms) - 1)]
            column.extend(
                values[column.size :, own] - terms @ model.parameters.mean_effect[i, own].T
            )
        depth, log_factor = self._tracks[1].depth, recent.log_factor()[-1:]
        table = np.zeros((*depth.shape, depth.max() + 1))
        for i, own, follower in self._followers:
            row = follower(times, self._columns[i, tuple(own)].array, int(depth[i, 0]))
            add_block(table[i], log_factor[:, i], row[None])
        power = float(model.emission_power)
        return [Evidence(times[-1:], table, t.depth, power, log_factor) for t in self._tracks]

    def _compare(self, times: Floats, end: float, evidence: list[Evidence]) -> Floats | None:
        """The finer track's result, or None if a finer level is needed."""
        until = self.observed_until if self._engine.model.informative else 0.0
        pairs = zip(self._tracks, evidence, strict=True)
        coarse, fine = (
            track.extend(self._engine, times, end, until, given) for track, given in pairs
        )
        error = np.abs(fine - coarse).max()
        can_stop = self._level == FINEST_LEVEL and np.isfinite(error)
        return np.append(fine, error) if can_stop or finished(error, self._engine.tol) else None

    def _forget_last(self) -> None:
        for column in self.history:
            column.size -= 1
        self.replay()

    def _runner(self, *history: Any) -> EpisodeRunner:
        records, engine = self._records(*history), self._engine
        return EpisodeRunner(self._engine_of(records), Batch(engine.model, records, engine.tol), 0)

    def _engine_of(self, records: Records) -> Engine:
        return (
            self._engine.at(*records.periods()[1:]) if self._engine.model.varies else self._engine
        )

    def _records(self, times: Floats, *by_row: Any) -> Records:
        fields: list[Any] = [
            np.nan,
            CENSORED,
            self.observed_until,
            self._engine.terms[0],
            0.0,
            np.nan,
            1.0,
        ]
        return Records(np.array([0, len(times)]), times, *by_row, *(np.array([x]) for x in fields))
