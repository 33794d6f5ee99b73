"""The refined filter, one observation at a time, at the levels that `forward_filter` would use."""

from typing import Any

import numpy as np

from hasmm_ppl._arrays import Growing
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.exact.engine import Batch, Engine, EpisodeRunner, ForwardPass
from hasmm_ppl.exact.forecast.outlook import Outlook
from hasmm_ppl.exact.forward.chain import (
    OBSERVATIONS,
    UNFINISHED,
    Ending,
    Evidence,
    no_evidence,
    with_room,
)
from hasmm_ppl.exact.mesh import RECENT_ROWS, cut
from hasmm_ppl.exact.pieces import Pieces
from hasmm_ppl.exact.resolution import (
    FINEST_LEVEL,
    check_accuracy,
    finished,
)
from hasmm_ppl.exact.risk import Risk
from hasmm_ppl.exact.tables import BROKEN, Emissions, add_block


class _Track:
    """The chain at one level, standing at the latest observation."""

    def __init__(self, runner: EpisodeRunner, risk: Risk, level: int):
        run = risk.filter(runner, level)
        self._risk, self._table = risk, risk.table(runner.engine, level)
        self._chain, self._resolution = run.chain, run.resolution
        self.depth: Ints = np.pad(run.evidence.depth, [(0, 0), (1, 0)], constant_values=-1)[:, -1:]
        """(N, 1) of the latest row."""

    def deepen(self, recent: Emissions) -> None:
        """Advance `depth` to the last of these rows, which is new."""
        self.depth = np.minimum(recent.depth(self._resolution.negligible)[:, -1:], self.depth + 1)

    def extend(
        self, engine: Engine, times: Floats, end: float, until: float, evidence: Evidence
    ) -> Floats:
        """State probabilities and risk at `end`, after rows at these times.

        Without a row there, the chain is left as it was.
        """
        mesh, begin = self._resolution, times[-1] if len(times) else 0.0
        period = min(self._chain.counts[OBSERVATIONS], len(engine.begins) - 1)
        narrowing = engine.narrowing[period:]
        edges = cut(begin, times, end, (until, 0.0), False, mesh, narrowing[:1])
        chain = self._chain = with_room(self._chain, len(edges))
        if not len(evidence.times):
            # With none dropped, cells are only appended, so little needs copying.
            mesh = mesh._replace(negligible=0.0)
            changing = ("counts", "n_live", "log_weight")
            chain = chain._replace(**{name: getattr(chain, name).copy() for name in changing})
        ending = Ending(UNFINISHED if len(evidence.times) else CENSORED, np.inf, until)
        dynamics = engine.dynamics(mesh.order)
        run = ForwardPass.run(chain, dynamics, mesh, edges, evidence, self._table, ending)
        return self._risk.after_step(engine, self._resolution, run)


class OnlineFilter:
    """Two neighbouring levels run side by side. If they disagree, finer ones replay the history.

    Results are rows of state probabilities, risk and error, as `Risk.refine` gives them. After an
    exactly timed transition, the levels follow only the latest piece, on its own clock.
    """

    def __init__(self, engine: Engine, horizon: float, outlook: Outlook):
        self._engine = self._at_start = engine
        self._horizon, self._outlook = horizon, outlook
        self._risk = Risk(0.0 if outlook.forecasts else horizon)
        n, d = engine.model.parameters.mean.shape
        self.times, self.values = Growing(float), Growing(float, d)
        self.permitted, self.exact = Growing(bool, n), Growing(bool)
        self.row_terms = Growing(float, engine.terms.shape[1] * engine.model.varies)
        self.history = self.times, self.values, self.permitted, self.row_terms, self.exact
        self.observed_until = np.inf
        self.replay()

    def replay(self) -> Floats:
        """Start afresh from the stored history, and return the results for its latest piece."""
        records = self._records()
        self._first = int(np.flatnonzero(records.jumps).max(initial=0))
        self._origin = float(records.times[self._first]) if self._first else 0.0
        runner, self._risk.origin = self._runner(records), self._origin
        self._engine = runner.engine
        rows, self._level = self._risk.refine(runner)
        self._tracks = [_Track(runner, self._risk, self._level - k) for k in (1, 0)]
        blocks = self._engine.model.each_block()
        self._followers = [(i, list(block.streams), block.follow(p)) for i, block, p in blocks]
        self._columns = {
            (i, tuple(streams)): Growing(float, len(streams)) for i, streams, _ in self._followers
        }
        return rows

    def observe(self, time: float, *rest: Any) -> Floats:
        """Add a row of the `history`. If the result is NaN, the row is not kept."""
        size = self.times.size
        try:
            for new in self._rows_to(time, *rest):
                for column, item in zip(self.history, new, strict=True):
                    column.extend([item])
                row = None
                if not self._records(slice(-2, None)).jumps[-1]:
                    self._engine = self._engine_of(self._latest(self._records()))
                    row = self._compare(self.times.array[:-1], new[0], self._newest_evidence())
                if not np.isfinite((row := self.replay()[-1] if row is None else row)[:-1]).all():
                    break
            assert row is not None
            row = self.completed(row, time)
        except BaseException:
            self._forget_from(size)
            raise
        if not np.isfinite(row[:-1]).all():
            self._forget_from(size)
        return row

    def _rows_to(
        self, time: float, values: Floats, permitted: Bools, terms: Floats, exact: bool
    ) -> list[tuple[Any, ...]]:
        """A new row, after an empty one at each change of the schedule since the last."""
        if not (schedule := (model := self._engine.model).schedule):
            return [(time, values, permitted, terms, exact)]
        last = self.times.array.max(initial=0.0)
        between, shown = self.permitted.array[-1] if exact else model.timed, schedule.at(last)
        empty = [
            (change, values * np.nan, between, self.terms + (schedule.at(change) - shown), exact)
            for change in schedule.changes(last, time).tolist()
        ]
        return [*empty, (time, values, permitted, terms + (schedule.at(time) - shown), exact)]

    def look_ahead(self, time: float) -> Floats:
        """The result at a later time, had nothing been measured since. Nothing is changed."""
        model, times, row = self._engine.model, self.times.array, None
        if not (model.schedule and len(model.schedule.changes(times.max(initial=0.0), time))):
            row = self._compare(times, time, [no_evidence(model.n_states)] * 2)
        if row is None:
            row = self._risk.refine(self._runner(self._until(time)))[0][-1]
        return self.completed(row, time)

    def completed(self, row: Floats, time: float) -> Floats:
        """The filter's result at this time, checked for accuracy and given any forecast risk."""
        if not np.isfinite(row[:-1]).all():
            return row
        check_accuracy(row[-1:], self._engine.tol, [f"at time {time:g}"])
        if not (self._outlook.forecasts and self._engine.model.adverse):
            return row
        records, model = self._until(time), self._engine.model
        [(risk, error)] = self._outlook.risk(
            records, model, self._horizon, [len(records.times) - 1]
        )
        return np.append(row[:-2], [risk, max(row[-1], error)])

    def _until(self, time: float) -> Records:
        """The history, and then an empty row at this time unless it has one."""
        if time in self.times.array[-1:]:
            return self._records()
        n, d = self._engine.model.parameters.mean.shape
        new = self._rows_to(time, np.full(d, np.nan), np.ones(n, bool), self.terms, False)
        pairs = zip(self.history, zip(*new, strict=True), strict=True)
        return self._episode(*(np.concatenate([column.array, rows]) for column, rows in pairs))

    @property
    def terms(self) -> Floats:
        """The covariate terms in force, if any vary."""
        return self._engine.terms[-1, : self.row_terms.array.shape[1]]

    def _newest_evidence(self) -> list[Evidence]:
        """The evidence of the last row, for each track. Only rows within memory are read."""
        model, times, values = self._engine.model, self.times.array, self.values.array
        # A family that looks across sojourns keeps its own memory, and has a depth of 0.
        window = slice(-2 - self._tracks[1].depth.max(), None)
        recent = Emissions(model, model.parameters, self._records(window))
        for track in self._tracks:
            track.deepen(recent)
        for (i, streams), column in self._columns.items():
            # The followers know nothing of covariates, so their effect is taken off the values.
            new, columns = np.arange(column.size, len(times)), list(streams)
            terms = self._engine.terms.take(new - self._first, axis=0, mode="clip")
            column.extend(
                values[column.size :, columns] - terms @ model.parameters.mean_effect[i, columns].T
            )
        depth, log_factor = self._tracks[1].depth, recent.log_factor()[-1:]
        table = np.zeros((*depth.shape, depth.max() + 1))
        for i, columns, follower in self._followers:
            row = follower(times, self._columns[i, tuple(columns)].array, int(depth[i, 0]))
            add_block(table[i], log_factor[:, i], row[None])
        table[:, 0, 0] += BROKEN * self.exact.array[-1]
        power, now = float(model.emission_power), times[-1:] - self._origin
        return [Evidence(now, table, t.depth, power, log_factor) for t in self._tracks]

    def _compare(self, times: Floats, end: float, evidence: list[Evidence]) -> Floats | None:
        """The finer track's result, or None if a finer level is needed."""
        times, end = times[self._first :][-RECENT_ROWS:] - self._origin, end - self._origin
        until = (
            max(self.observed_until - self._origin, 0.0) if self._engine.model.informative else 0.0
        )
        pairs = zip(self._tracks, evidence, strict=True)
        coarse, fine = (
            track.extend(self._engine, times, end, until, newest) for track, newest in pairs
        )
        error = np.abs(fine - coarse).max()
        can_stop = self._level == FINEST_LEVEL and np.isfinite(error)
        return np.append(fine, error) if can_stop or finished(error, self._engine.tol) else None

    def _forget_from(self, size: int) -> None:
        for column in self.history:
            column.size = size
        self.replay()

    def _runner(self, records: Records) -> EpisodeRunner:
        records = self._latest(records)
        engine = self._engine_of(records)
        return EpisodeRunner(engine, Batch(engine.model, records, engine.tol), 0)

    def _latest(self, records: Records) -> Records:
        return Pieces.of(records).records.take(-1) if self._first else records

    def _engine_of(self, piece: Records) -> Engine:
        engine = self._at_start
        engine = engine.at(*piece.periods()[1:]) if engine.model.varies else engine
        return engine.starting_in(int(piece.start_state[0]))

    def _records(self, rows: slice = slice(None)) -> Records:
        return self._episode(*(column.array[rows] for column in self.history))

    def _episode(self, times: Floats, *by_row: Any) -> Records:
        """These rows, as an episode that has not ended."""
        end_time, outcome, until = np.nan, CENSORED, self.observed_until
        episode: list[Any] = [end_time, outcome, until, self._at_start.terms[0], 0.0, np.nan, 1.0]
        episode.append(np.zeros(self._engine.model.n_states, np.int64))
        by_row = *by_row, np.zeros(len(times), bool)
        return Records(np.array([0, len(times)]), times, *by_row, *(np.array([x]) for x in episode))
