"""The filter and the risk at each row, for batch scoring, the monitor and training.

Risk is computed in one of three ways. A Markov model uses a matrix exponential. Any other model
with fixed covariates averages a table of risk by the age of the sojourn. When covariates vary, a
sojourn's risk depends on two ages and on the latest measurements, so it cannot be tabulated. The
chain is then run ahead from each row, with the covariates carried forward: equation (32).

Under cuts or a growing age, `ahead` does the running ahead. If covariates are to be forecast, the
horizon here is 0, and `forecast` computes the risk.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import CENSORED, Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.ahead import ENDED, markov_course, mesh_course
from hasmm_ppl.exact.engine import (
    Engine,
    EpisodeRunner,
    ForwardPass,
    add_gradient,
    each_episode,
    piloted,
)
from hasmm_ppl.exact.forward.chain import (
    CELLS,
    OBSERVATIONS,
    UNFINISHED,
    Chain,
    Ending,
    no_evidence,
    starting_chain,
    with_room,
)
from hasmm_ppl.exact.forward.dynamics import STENCIL, RiskTable
from hasmm_ppl.exact.gradient.recursion import ChainGradient
from hasmm_ppl.exact.markov import (
    MarkovFilter,
    MarkovRisk,
    is_markov,
    remains_markov,
    until_last_row,
)
from hasmm_ppl.exact.mesh import Resolution, cut
from hasmm_ppl.exact.pieces import Pieces
from hasmm_ppl.exact.resolution import DEFAULT_TOL, FINEST_LEVEL, FIRST_CHECKED_LEVEL, finished
from hasmm_ppl.exact.risk_tables import RiskByAge
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.constraints import Constraints

_CELLS_A_STRIDE = 8
_MOST_CELLS_AHEAD = 4000


def resolve_horizon(model: HASMM, horizon: float | None) -> float:
    """The horizon as a number. None means the one that the model was trained for, or `inf`."""
    if model.adverse is None and horizon not in (None, math.inf):
        raise InputError("the model has no ending, so risk is not defined; leave out the horizon")
    if horizon is None:
        if model.horizon is None and len(model.outcomes) == 1:
            warnings.warn(
                f"{model.adverse!r} is the model's only ending, so everyone's eventual risk is 1; "
                "give a horizon",
                stacklevel=3,
            )
        return model.horizon or math.inf
    if isinstance(horizon, bool) or not isinstance(horizon, Real) or not float(horizon) > 0:
        raise InputError(f"horizon must be a positive time, or inf, not {horizon!r}")
    return float(horizon)


class Risk:
    """Risk within one horizon, under one model. It caches the tables that it builds.

    Results are rows of state probabilities, risk and estimated error. Where an episode is
    impossible they are NaN, and the last column is its log-likelihood. `origin` is the episode's
    time at the start of the piece that is filtered, which matters under cuts or a growing age.
    """

    def __init__(self, horizon: float, origin: float = 0.0):
        self.horizon, self.origin = horizon, origin
        self._built: dict[tuple[bytes, int], RiskByAge] = {}

    def score(self, records: Records, model: HASMM, tol: float) -> Floats:
        """The result at each row of some episodes, to within `tol`."""
        records, _, origin, wanted = Pieces.of(records)
        if is_markov(model):
            run = MarkovFilter.of(model, until_last_row(records), model.emission_power)
            filtered, ahead = run.filtered(), 0 * records.times
            if model.adverse and model.schedule:
                start = filtered * ~records.added[:, None]
                now, horizon = records.times + origin[records.episode_of_row], ahead + self.horizon
                course = markov_course(model, start, records.row_terms, now, horizon[:, None])
                ahead = course[:, 0, ENDED, model.states.index(model.adverse)]
            elif model.adverse:
                ahead = run.risk_within(self.horizon)
            return run.with_errors(np.column_stack([filtered, ahead]))[wanted]
        # With covariates each episode may need its own tables, so they are not kept.
        risk, rows = Risk(self.horizon) if model.terms else self, []
        for runner, time in zip(piloted(each_episode(model, records, tol)), origin, strict=True):
            rows.append((Risk(self.horizon, time) if model.schedule else risk).refine(runner)[0])
        return np.concatenate([np.empty((0, model.n_states + 2)), *rows])[wanted]

    def refine(self, runner: EpisodeRunner) -> tuple[Floats, int]:
        """The result at each row of one episode, and the last level used.

        Each row takes the first level at which it and all earlier rows have converged. So later
        data never change an earlier result, and a monitor can use the same levels.
        """
        engine, done = runner.engine, 0
        rows = np.full((len(runner.times), engine.model.n_states + 2), np.nan)
        run = self.filter(runner, FIRST_CHECKED_LEVEL - 1)
        for m in np.flatnonzero(~np.isfinite(run.shifts))[:1]:
            rows[:, -1] = run.shifts[m]
            return rows, FIRST_CHECKED_LEVEL
        for level in range(FIRST_CHECKED_LEVEL, FINEST_LEVEL + 1):
            coarse, run = run.readouts[done:-1, :-1], self.filter(runner, level)
            rows[done:, :-1] = run.readouts[done:-1, :-1]
            rows[done:, -1] = np.abs(rows[done:, :-1] - coarse).max(axis=1)
            done += int(np.logical_and.accumulate(finished(rows[done:, -1], engine.tol)).sum())
            if done == len(rows):
                break
        return rows, level

    def filter(self, runner: EpisodeRunner, level: int) -> "ForwardPass | _RowByRow":
        """The pass through one episode at one level."""
        if runner.engine.model.varies:
            return _RowByRow(runner, level, self.horizon, self.origin)
        return runner.filter(level, self.table(runner.engine, level))

    def after_step(self, engine: Engine, mesh: Resolution, run: ForwardPass) -> Floats:
        """State probabilities and risk at the end of a monitor's step, which was given `table`."""
        if engine.model.varies:
            return _LookAhead(engine, mesh, self.horizon, self.origin).read(run.chain)[0][:-1]
        return run.readouts[0, :-1]

    def table(self, engine: Engine, level: int) -> RiskTable:
        """The table for a forward pass. It is empty if covariates vary."""
        if engine.model.varies:
            return engine.no_risk
        if engine.model.adverse is None:
            return _zero_risk(engine.model.n_states)
        return self.by_age(engine, level).table

    def by_age(self, engine: Engine, level: int) -> RiskByAge:
        key = engine.terms.tobytes(), level
        if key not in self._built:
            self._built[key] = RiskByAge(engine, level, self.horizon)
        return self._built[key]


@functools.cache
def _zero_risk(n_states: int) -> RiskTable:
    return RiskTable(1.0, 1.0, np.zeros((n_states, STENCIL)))


class DifferentiableRisk:
    """Risk within the model's own horizon, with the gradient of any loss on it, for training.

    It is made once for a starting model, a cohort and the `fixed` parameters, so that all batches
    use the same algorithm. A call returns the batch's `risk`, and `pull_back` for its gradient.
    """

    def __init__(
        self,
        model: HASMM,
        records: Records,
        fixed: Iterable[str] | Constraints = (),
        workers: int | None = None,
    ):
        if model.schedule:
            raise InputError(
                "training for prognosis cannot follow cuts or a growing age; fit the likelihood, "
                "or give the age as a varying covariate"
            )
        # The Markov pass costs in proportion to the horizon, however few episodes last that long.
        within_reach = (model.horizon or math.inf) <= records.end_time.max()
        self._markov, self._workers = within_reach and remains_markov(model, fixed), workers

    def __call__(self, model: HASMM, batch: Records) -> "_AtRows":
        pieces = Pieces.of(batch)
        if self._markov:
            return _AtRows(MarkovRisk(model, pieces.records), pieces.rows)
        return _AtRows(MeshRisk(model, pieces.records, workers=self._workers), pieces.rows)


class _AtRows:
    """The risk of some pieces of episodes, at the rows that belong to the episodes themselves."""

    def __init__(self, run: "MarkovRisk | MeshRisk", rows: Ints):
        self.run, self._rows, self.risk = run, rows, run.risk[rows]

    def pull_back(self, by_risk: Floats) -> tuple[Parameters, float]:
        by_piece_row = np.bincount(self._rows, by_risk, len(self.run.risk))
        return self.run.pull_back(by_piece_row.astype(float))


class MeshRisk:
    """The filter's passes through some episodes, kept so that they can be reversed once.

    Values are those of one `level`, neither refined nor clipped, so their gradient is exact.
    """

    def __init__(
        self,
        model: HASMM,
        records: Records,
        horizon: float | None = None,
        level: int = 0,
        workers: int | None = None,
        tol: float = DEFAULT_TOL,
    ):
        self._model, self._level, self._workers = model, level, workers
        self._risk = Risk(resolve_horizon(model, horizon))
        runners = list(each_episode(model, records, tol, refining=False))
        for runner in runners:  # Built before the threads start, so that each is built once.
            self._risk.table(runner.engine, level)
        groups = [list(group) for _, group in itertools.groupby(runners, lambda each: each.batch)]
        passes = Shards(groups, workers=workers).map(self._forward)
        self._groups = list(zip(groups, passes, strict=True))
        results = np.concatenate([run.readouts[:-1] for group in passes for run in group])
        self.state_probability, self.risk = results[:, :-2], results[:, -2]

    def _forward(self, runners: list[EpisodeRunner]) -> list["ForwardPass | _RowByRow"]:
        return [self._risk.filter(runner, self._level) for runner in runners]

    def pull_back(
        self, by_risk: Floats, by_probability: Floats | float = 0.0
    ) -> tuple[Parameters, float]:
        """The gradient of the weighted results, in the parameters and in the emission power."""
        model, results_bar = self._model, np.zeros((len(self.risk), self._model.n_states + 2))
        results_bar[:, :-2], results_bar[:, -2] = by_probability, by_risk
        stops = np.cumsum([len(runners[0].batch.records.times) for runners, _ in self._groups])
        tasks = list(zip(self._groups, np.split(results_bar, stops[:-1]), strict=True))
        del self._groups  # The reverse pass overwrites the chains.
        shares, by_power, by_tables = zip(
            *Shards(tasks, workers=self._workers).map(self._reverse), strict=True
        )
        gradient = functools.reduce(Parameters.plus, shares)
        totals: dict[Engine, Floats] = {}
        for engine, risk_bar in itertools.chain(*by_tables):
            totals[engine] = totals.get(engine, 0.0) + risk_bar
        for engine, risk_bar in totals.items():
            by_chain = self._risk.by_age(engine, self._level).pull_back(risk_bar)
            add_gradient(model, model.parameters, engine.terms, by_chain, gradient)
        return gradient, sum(by_power)

    def _reverse(self, task: Any) -> tuple[Parameters, float, list[tuple[Engine, Floats]]]:
        """A batch's gradient with the tables fixed, that in the power, and the tables' adjoints."""
        ((runners, passes), results_bar), model = task, self._model
        batch, chains, by_tables = runners[0].batch, [], []
        evidence = batch.evidence(self._level)
        table_bar = np.zeros(evidence.table.shape)
        for runner, run in zip(runners, passes, strict=True):
            readouts_bar = np.zeros(run.readouts.shape)
            readouts_bar[:-1] = results_bar[runner.rows]
            by_chain, table_bar[:, runner.rows], risk_bar = run.reverse(readouts_bar)
            chains.append(by_chain)
            if risk_bar is not None:
                by_tables.append((runner.engine, risk_bar))
        gradient = model.parameters.map(np.zeros_like)
        terms = np.concatenate([runner.engine.terms for runner in runners])
        by_chain = ChainGradient(*map(np.concatenate, zip(*chains, strict=True)))
        add_gradient(model, model.parameters, terms, by_chain, gradient)
        factor_bar = table_bar.sum(axis=2).T
        batch.emissions.pull_back(
            evidence.depth, model.emission_power * table_bar, factor_bar, gradient
        )
        return gradient, float(np.vdot(table_bar, evidence.table)), by_tables


class _LookAhead:
    """Forward passes without data, from a chain's present time."""

    def __init__(self, engine: Engine, mesh: Resolution, horizon: float, origin: float = 0.0):
        self._engine, self._mesh, adverse = engine, mesh, engine.model.adverse
        self._horizon, self._origin = horizon if adverse else 0.0, origin
        self._adverse = engine.model.states.index(adverse) if adverse else CENSORED

    def read(self, chain: Chain) -> tuple[Floats, Floats]:
        """The state probabilities, risk and log normaliser, and the edges that the risk needed."""
        now = float(chain.end[chain.counts[CELLS] - 1])
        readout = self.present(chain).readouts[0]
        if self._engine.model.schedule and self._horizon:
            within = np.array([self._horizon])
            course = mesh_course(self._engine, self._mesh, chain, self._origin, within, False)
            readout[-2] = course[0, ENDED, self._adverse]
            return readout, np.array([now])
        narrowing = self._engine.narrowing[chain.counts[OBSERVATIONS] :][:1]
        stride = _CELLS_A_STRIDE * self._mesh.width * narrowing[0] * (1 - 1e-9)
        ahead, edges, readout[-2] = _branch(chain), np.array([now]), 0.0
        least_log_share = math.log(self._mesh.negligible)
        # However long the horizon is, the pass can stop once nearly all episodes have ended.
        while (done := edges[-1] - now) < self._horizon * (1 - 1e-12):
            stop = min(done + stride, self._horizon)
            more = now + cut(
                done, np.empty(0), stop, (0.0, 0.0), stop == self._horizon, self._mesh, narrowing
            )
            more = np.unique(np.append(edges[-1], more[1:]))
            run = self.ending(ahead, more)
            ahead, edges = run.chain, np.append(edges, more[1:])
            # Quadrature can put a vanishing probability just below 0, where it has no logarithm.
            readout[-2] += np.nan_to_num(np.exp(run.readouts[0, -1] - readout[-1]))
            if stop == self._horizon:
                break
            if not self.present(ahead).readouts[0, -1] > readout[-1] + least_log_share:
                break
            if len(edges) > _MOST_CELLS_AHEAD:
                raise InputError(
                    f"at time {now:g}, with the covariates carried forward, the ending is over "
                    f"{_MOST_CELLS_AHEAD:,} time scales away; give a shorter horizon"
                )
        return readout, edges

    def present(self, chain: Chain) -> ForwardPass:
        now = chain.end[chain.counts[CELLS] - 1 :][:1].copy()
        return self._pass(chain, now, Ending(CENSORED, math.inf, 0.0))

    def ending(self, chain: Chain, edges: Floats) -> ForwardPass:
        return self._pass(chain, edges, Ending(self._adverse, float(edges[0]), 0.0))

    def _pass(self, chain: Chain, edges: Floats, ending: Ending) -> ForwardPass:
        engine, mesh = self._engine, self._mesh._replace(negligible=0.0)  # See `_branch`.
        nothing = no_evidence(engine.model.n_states)
        return ForwardPass.run(
            chain, engine.dynamics(mesh.order), mesh, edges, nothing, engine.no_risk, ending
        )


class _RowByRow:
    """`EpisodeRunner.filter` for varying covariates, with the same `readouts` and `reverse`."""

    def __init__(self, runner: EpisodeRunner, level: int, horizon: float, origin: float):
        engine, mesh = runner.engine, runner.engine.resolution(level)
        self.evidence, self.resolution = runner.evidence(level, engine.model.emission_power), mesh
        self._ahead = _LookAhead(engine, mesh, horizon, origin)
        added, present = runner.batch.records.added[runner.rows], _LookAhead(engine, mesh, 0.0)
        self.chain = starting_chain(engine.initial, 8, mesh.order)
        self.readouts = np.zeros((len(runner.times) + 1, engine.model.n_states + 2))
        self._engine, self._steps, self.shifts = engine, [], np.zeros(len(runner.times))
        ending, begin = Ending(UNFINISHED, math.inf, runner.ending.until), 0.0
        for m, end in enumerate(runner.times):
            narrowing, row = engine.narrowing[m : m + 1], self.evidence.rows(slice(m, m + 1))
            edges = cut(begin, np.empty(0), end, (ending.until, 0.0), False, mesh, narrowing)
            dynamics = engine.dynamics(mesh.order)
            step = ForwardPass.run(self.chain, dynamics, mesh, edges, row, engine.no_risk, ending)
            self.shifts[m], begin = step.shifts[0], end
            if not math.isfinite(self.shifts[m]):
                break
            self.readouts[m], ahead = (present if added[m] else self._ahead).read(step.chain)
            self.chain = with_room(step.chain, len(ahead))
            self._steps.append((step._replace(chain=None), ahead))  # type: ignore[arg-type]

    def reverse(self, readouts_bar: Floats) -> tuple[ChainGradient, Floats, None]:
        """Call this only once. Each look-ahead is rerun, since later rows have reused its cells."""
        mass_bar, table_bar = np.zeros(self.chain.mass.shape), np.zeros(self.evidence.table.shape)
        total = self._ahead.present(self.chain).reverse(0 * readouts_bar[:1], mass_bar)[0]
        for m, (step, edges) in reversed(list(enumerate(self._steps))):
            by_log_risk = readouts_bar[m, -2] * self.readouts[m, -2]
            present_bar, parts = np.append(readouts_bar[m, :-2], [0.0, -by_log_risk])[None], []
            if by_log_risk:
                mass_bar[self.chain.counts[CELLS] :] = 0.0
                run = self._ahead.ending(self.chain, edges)
                parts.append(run.reverse(run.on_likelihood(by_log_risk), mass_bar)[0])
            parts.append(self._ahead.present(self.chain).reverse(present_bar, mass_bar)[0])
            by_step, table_bar[:, m : m + 1], _ = step._replace(chain=self.chain).reverse(
                0 * step.readouts, mass_bar
            )
            # The atom's adjoint accumulates in `mass_bar`, so only the last pass's value counts.
            total = ChainGradient._make(map(sum, zip(total, by_step, *parts, strict=True)))
            total = total._replace(log_initial=by_step.log_initial)
        return total, table_bar, None


def _branch(chain: Chain) -> Chain:
    """A shallow copy. Running it without data leaves the original intact, if nothing is pruned."""
    return chain._replace(counts=chain.counts.copy(), n_live=chain.n_live.copy())
