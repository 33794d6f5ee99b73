"""The filter for one observation at a time, at the levels that `forward_filter` would use."""

from typing import Any

import numpy as np

from hasmm_ppl._arrays import Growing
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.exact.engine import Batch, Engine, EpisodeRunner, ForwardPass, check_lengths
from hasmm_ppl.exact.forecast.outlook import Outlook
from hasmm_ppl.exact.forward.chain import (
    OBSERVATIONS,
    UNFINISHED,
    Ending,
    Evidence,
    no_evidence,
    with_room,
)
from hasmm_ppl.exact.markov import is_markov
from hasmm_ppl.exact.mesh import RECENT_ROWS, cut
from hasmm_ppl.exact.pieces import Pieces
from hasmm_ppl.exact.resolution import FINEST_LEVEL, check_accuracy, finished
from hasmm_ppl.exact.risk import Risk
from hasmm_ppl.exact.tables import BROKEN, Emissions, add_block

_STIFF = 0.03  # A history is stiff if covariates have cut its time scale to this share.


class _Track:
    """The chain at one level, up to the latest observation."""

    def __init__(self, runner: EpisodeRunner, risk: Risk, level: int):
        run = risk.filter(runner, level)
        self._risk, self._table = risk, risk.table(runner.engine, level)
        self._chain, self._resolution = run.chain, run.resolution
        self.depth: Ints = np.pad(run.evidence.depth, [(0, 0), (1, 0)], constant_values=-1)[:, -1:]
        """(N, 1) the depth of the latest row."""

    def deepen(self, recent: Emissions) -> None:
        """Advance `depth` to the last of these rows, which is new."""
        self.depth = np.minimum(recent.depth(self._resolution.negligible)[:, -1:], self.depth + 1)

    def extend(
        self, engine: Engine, times: Floats, end: float, until: float, evidence: Evidence
    ) -> Floats:
        """State probabilities and risk at `end`, given the times of the recent rows.

        If `evidence` has no row, the chain is left unchanged.
        """
        mesh, begin = self._resolution, times[-1] if len(times) else 0.0
        period = min(self._chain.counts[OBSERVATIONS], len(engine.begins) - 1)
        narrowing = engine.narrowing[period:]
        edges = cut(begin, times, end, (until, 0.0), False, mesh, narrowing[:1])
        chain = self._chain = with_room(self._chain, len(edges))
        if not len(evidence.times):
            # If nothing is pruned, cells are only appended, so few arrays need copying.
            mesh = mesh._replace(negligible=0.0)
            changing = ("counts", "n_live", "log_weight")
            chain = chain._replace(**{name: getattr(chain, name).copy() for name in changing})
        ending = Ending(UNFINISHED if len(evidence.times) else CENSORED, np.inf, until)
        dynamics = engine.dynamics(mesh.order)
        run = ForwardPass.run(chain, dynamics, mesh, edges, evidence, self._table, ending)
        return self._risk.after_step(engine, self._resolution, run)


class OnlineFilter:
    """The filter at two consecutive levels. If they disagree, finer levels replay the history.

    A result is a row of state probabilities, risk and error, as `Risk.refine` gives it. After an
    exactly timed transition, the levels follow only the latest piece, with times from its start.

    An outlying covariate can make the cells arbitrarily narrow. Once it has, a Markov model leaves
    the mesh, and reruns the Markov filter over the history at each call.
    """

    def __init__(self, engine: Engine, horizon: float, outlook: Outlook):
        self._engine = self._at_start = engine
        self._horizon, self._outlook, model = horizon, outlook, engine.model
        self._risk = Risk(0.0 if outlook.forecasts else horizon)
        self._stiff_scale = _STIFF * engine.at(engine.begins, 0 * engine.terms).scale
        n, d = model.parameters.mean.shape
        self.times, self.values = Growing(float), Growing(float, d)
        self.permitted, self.exact = Growing(bool, n), Growing(bool)
        self.row_terms = Growing(float, len(model.terms))
        self.columns = self.times, self.values, self.permitted, self.row_terms, self.exact
        self.observed_until = np.inf
        self.replay()

    def replay(self) -> Floats:
        """Start again from the stored history, and return the result at its last row, if any."""
        records = self._records()
        self._first = int(np.flatnonzero(records.jumps).max(initial=0))
        self._origin = float(records.times[self._first]) if self._first else 0.0
        self._risk.origin = self._origin
        self._set_engine(records)
        if not self._on_mesh:
            return self._rerun(records)
        runner = self._runner(records)
        rows, self._level = self._risk.refine(runner)
        self._tracks = [_Track(runner, self._risk, self._level - k) for k in (1, 0)]
        blocks = self._engine.model.each_block()
        self._followers = [
            (i, list(block.streams), block.follow(p), Growing(float, len(block.streams)))
            for i, block, p in blocks
        ]
        return rows[-1:].ravel()

    def observe(self, time: float, *rest: Any) -> Floats:
        """Add a row to the `columns`. If the result is NaN or an error, the row is not kept."""
        size, kept = self.times.size, False
        try:
            for new in self._rows_to(time, *rest):
                for column, item in zip(self.columns, new, strict=True):
                    column.extend([item])
                if not np.isfinite((row := self._newest())[:-1]).all():
                    break
            row = self.completed(row, time)
            kept = bool(np.isfinite(row[:-1]).all())
            return row
        finally:
            if not kept:
                for column in self.columns:
                    column.size = size
                self.replay()

    def _newest(self) -> Floats:
        """The result at the last row, which the tracks have not yet seen."""
        if self._records(slice(-2, None)).jumps[-1]:
            return self.replay()
        self._set_engine(records := self._records())
        if not self._on_mesh:
            return self._rerun(records)
        times = self.times.array
        row = self._compare(times[:-1], float(times[-1]), self._newest_evidence())
        return self.replay() if row is None else row

    def _rows_to(
        self, time: float, values: Floats, permitted: Bools, terms: Floats, exact: bool
    ) -> list[tuple[Any, ...]]:
        """A new row, preceded by an empty one at each change of the schedule since the last."""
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
        """The result at a later time, if nothing is measured until then. It changes nothing."""
        model, times, row = self._engine.model, self.times.array, None
        if self._stiff:
            check_lengths(model, self._until(time), [f"at time {time:g}"], np.array([time]))
        if not self._on_mesh:
            return self.completed(self._rerun(self._until(time)), time)
        if not (model.schedule and len(model.schedule.changes(times.max(initial=0.0), time))):
            row = self._compare(times, time, [no_evidence(model.n_states)] * 2)
        if row is None:
            row = self._risk.refine(self._runner(self._until(time)))[0][-1]
        return self.completed(row, time)

    def _rerun(self, records: Records) -> Floats:
        return self._risk.score(records, self._engine.model, self._engine.tol)[-1:].ravel()

    def _set_engine(self, records: Records) -> None:
        """Follow the history's covariates, and refuse them if they make it too costly."""
        engine = self._engine = self._engine_of(self._latest(records))
        self._stiff = not engine.scale * engine.narrowing.min() > self._stiff_scale
        self._on_mesh = not (self._stiff and is_markov(engine.model))
        if self._stiff and len(now := records.times[-1:]):
            check_lengths(engine.model, records, [f"at time {now[0]:g}"], now)

    def completed(self, row: Floats, time: float) -> Floats:
        """Check the accuracy of the filter's result at this time, and add any forecast risk."""
        if not np.isfinite(row[:-1]).all():
            return row
        check_accuracy(row[-1:], self._engine.tol, [f"at time {time:g}"])
        if not (self._outlook.forecasts and self._engine.model.adverse):
            return row
        records, model = self._until(time), self._engine.model
        last = [len(records.times) - 1]
        [(risk, error)] = self._outlook.risk(records, model, self._horizon, last)
        return np.append(row[:-2], [risk, max(row[-1], error)])

    def _until(self, time: float) -> Records:
        """The history, and then an empty row at this time unless it has one."""
        if time in self.times.array[-1:]:
            return self._records()
        n, d = self._engine.model.parameters.mean.shape
        new = self._rows_to(time, np.full(d, np.nan), np.ones(n, bool), self.terms, False)
        pairs = zip(self.columns, zip(*new, strict=True), strict=True)
        return self._episode(*(np.concatenate([column.array, rows]) for column, rows in pairs))

    @property
    def terms(self) -> Floats:
        """The covariate terms in force."""
        return self.row_terms.array[-1] if self.times.size else self._at_start.terms[0]

    def _newest_evidence(self) -> list[Evidence]:
        """The evidence of the last row, for each track. Only rows within memory are read."""
        model, times, values = self._engine.model, self.times.array, self.values.array
        # A family that depends on earlier sojourns keeps its own memory, and has a depth of 0.
        window = slice(-2 - self._tracks[1].depth.max(), None)
        recent = Emissions(model, model.parameters, self._records(window))
        for track in self._tracks:
            track.deepen(recent)
        depth, log_factor = self._tracks[1].depth, recent.log_factor()[-1:]
        table = np.zeros((*depth.shape, depth.max() + 1))
        for i, streams, follower, residuals in self._followers:
            # The followers take no covariates, so their effect is subtracted from the values.
            periods = np.arange(residuals.size, len(times)) - self._first
            terms = self._engine.terms.take(periods, axis=0, mode="clip")
            effect = terms @ model.parameters.mean_effect[i, streams].T
            residuals.extend(values[residuals.size :, streams] - effect)
            row = follower(times, residuals.array, int(depth[i, 0]))
            add_block(table[i], log_factor[:, i], row[None])
        table[:, 0, 0] += BROKEN * self.exact.array[-1]
        power, now = float(model.emission_power), times[-1:] - self._origin
        return [Evidence(now, table, t.depth, power, log_factor) for t in self._tracks]

    def _compare(self, times: Floats, end: float, evidence: list[Evidence]) -> Floats | None:
        """The finer track's result, or None if a finer level is needed."""
        times, end = times[self._first :][-RECENT_ROWS:] - self._origin, end - self._origin
        informative = self._engine.model.informative
        until = max(self.observed_until - self._origin, 0.0) if informative else 0.0
        pairs = zip(self._tracks, evidence, strict=True)
        coarse, fine = (
            track.extend(self._engine, times, end, until, newest) for track, newest in pairs
        )
        error = np.abs(fine - coarse).max()
        can_stop = self._level == FINEST_LEVEL and np.isfinite(error)
        return np.append(fine, error) if can_stop or finished(error, self._engine.tol) else None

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
        return self._episode(*(column.array[rows] for column in self.columns))

    def _episode(self, times: Floats, *by_row: Any) -> Records:
        """These rows, as an episode that has not ended."""
        end_time, outcome, until = np.nan, CENSORED, self.observed_until
        episode: list[Any] = [end_time, outcome, until, self._at_start.terms[0], 0.0, np.nan, 1.0]
        episode.append(np.zeros(self._engine.model.n_states, np.int64))
        by_row = *by_row, np.zeros(len(times), bool)
        return Records(np.array([0, len(times)]), times, *by_row, *(np.array([x]) for x in episode))
