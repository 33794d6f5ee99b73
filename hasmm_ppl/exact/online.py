"""The refined filter, one observation at a time, at the levels that the batch filter would use."""

import numpy as np

from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.data.records import CENSORED
from hasmm_ppl.emissions.memory import extend_depths
from hasmm_ppl.emissions.online import Growing, OnlineTable
from hasmm_ppl.exact.ages import AgeTables
from hasmm_ppl.exact.chain import with_room
from hasmm_ppl.exact.engine import Engine, EpisodeRunner
from hasmm_ppl.exact.episode import Episode, log_factors
from hasmm_ppl.exact.forward import UNFINISHED, advance
from hasmm_ppl.exact.mesh import cut
from hasmm_ppl.exact.observations import Evidence
from hasmm_ppl.exact.resolution import FINEST_LEVEL, finished
from hasmm_ppl.exact.scoring import refine_filter


class _Track:
    """The chain at one level, standing at the latest observation."""

    def __init__(self, runner: EpisodeRunner, tables: AgeTables, level: int):
        self._engine, self._ages = runner.engine, tables.at(runner.engine, level).table
        run = runner.filter(level, self._ages)
        self._chain, self._dynamics, self._resolution = run.chain, run.dynamics, run.resolution
        depth = run.evidence.depth
        self._oldest = depth.shape[1] - 1 - depth[:, -1] if depth.size else depth.sum(axis=1)

    def next_depth(self, times: Floats) -> np.ndarray:
        """(N, 1) the depth of the last of these times, which is new."""
        engine, newest = self._engine, len(times) - 1
        depth = np.empty((len(self._oldest), 1), np.int64)
        for i, oldest in enumerate(self._oldest):
            given = times, self._resolution.negligible, newest, oldest, depth[i]
            extend_depths(engine.p, engine.structure, i, *given)
        self._oldest = newest - depth[:, 0]
        return depth

    def extend(self, begin: float, end: float, until: float, evidence: Evidence) -> Floats:
        """State probabilities and risk at `end`. Without a row there, the chain stays as it was."""
        edges = cut(begin, evidence.times, end, until, False, self._resolution)
        chain = self._chain = with_room(self._chain, len(edges))
        outcome = UNFINISHED
        if not len(evidence.times):
            # Cells are only ever appended, so copying what changes in place is enough.
            changing = ("counts", "n_live", "log_weight")
            chain = chain._replace(**{name: getattr(chain, name).copy() for name in changing})
            outcome = CENSORED
        given = self._dynamics, self._resolution, edges, until, evidence, self._ages, outcome
        return advance(chain, *given)[1][0, :-1]


class OnlineFilter:
    """Two neighbouring levels run side by side. If they part, the history is replayed finer.

    Results are rows of state probabilities, risk and error, as `refine_filter` gives them.
    """

    def __init__(self, engine: Engine, horizon: float):
        self._engine, self._tables = engine, AgeTables(horizon)
        n, d = engine.p.mean.shape
        self.times, self.values, self.permitted = (
            Growing(float),
            Growing(float, d),
            Growing(bool, n),
        )
        self.observed_until = np.inf
        self.replay()

    def replay(self) -> Floats:
        """Start afresh from the stored history, and return the results for all of it."""
        runner = self._runner(self.times.array, self.values.array, self.permitted.array)
        rows, self._level = refine_filter(runner, self._tables)
        self._tracks = [_Track(runner, self._tables, self._level - k) for k in (1, 0)]
        self._table = OnlineTable(self._engine.p, self._engine.structure, *runner.episode[:2])
        return rows

    def observe(self, time: float, values: Floats, permitted: Bools) -> Floats:
        """Add an observation. If the result is not a number, the observation is not kept."""
        begin, engine = self._now, self._engine
        history = self.times, self.values, self.permitted
        for column, item in zip(history, (time, values, permitted), strict=True):
            column.extend([item])
        try:
            depths = [track.next_depth(self.times.array) for track in self._tracks]
            table = self._table.append(time, values, depths[1][:, 0])
            factor = log_factors(engine.p, engine.structure, values[None], permitted[None])
            power, times = float(engine.model.emission_power), np.array([time])
            row = self._compare(
                begin, time, [Evidence(times, table, d, power, factor) for d in depths]
            )
            row = self.replay()[-1] if row is None else row
        except BaseException:
            self._forget_last()
            raise
        if not np.isfinite(row[:-1]).all():
            self._forget_last()
        return row

    def look_ahead(self, time: float) -> Floats:
        """The result at a later time, had nothing been measured since. Nothing is changed."""
        n, d = self._engine.p.mean.shape
        depth = np.empty((n, 0), np.int64)
        nothing = Evidence(np.empty(0), np.empty((n, 0, 1)), depth, 1.0, np.empty((0, n)))
        row = self._compare(self._now, time, [nothing, nothing])
        if row is not None:
            return row
        runner = self._runner(
            np.append(self.times.array, time),
            np.vstack([self.values.array, np.full(d, np.nan)]),
            np.vstack([self.permitted.array, np.ones(n, bool)]),
        )
        return refine_filter(runner, self._tables)[0][-1]

    @property
    def _now(self) -> float:
        return float(self.times.array[-1]) if self.times.size else 0.0

    def _compare(self, begin: float, end: float, evidence: list[Evidence]) -> Floats | None:
        """The finer track's result, or None if a finer level is needed."""
        until = self.observed_until if self._engine.structure.informative else 0.0
        pairs = zip(self._tracks, evidence, strict=True)
        coarse, fine = (track.extend(begin, end, until, given) for track, given in pairs)
        error = np.abs(fine - coarse).max()
        can_stop = self._level == FINEST_LEVEL and np.isfinite(error)
        return np.append(fine, error) if can_stop or finished(error, self._engine.tol) else None

    def _forget_last(self) -> None:
        for column in (self.times, self.values, self.permitted):
            column.size -= 1
        self.replay()

    def _runner(self, times: Floats, values: Floats, permitted: Bools) -> EpisodeRunner:
        episode = Episode(times, values, permitted, np.nan, CENSORED, self.observed_until)
        return EpisodeRunner(self._engine, episode)
