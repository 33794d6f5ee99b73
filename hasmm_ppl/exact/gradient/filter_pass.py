"""Filter, risk and likelihood on a fixed mesh, with the gradient of any loss on them."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import Engine, EpisodeRunner, ForwardPass, each_episode
from hasmm_ppl.exact.gradient.parameters import add_gradient, joined
from hasmm_ppl.exact.resolution import DEFAULT_TOL
from hasmm_ppl.exact.risk.ages import RiskTables, resolve_horizon
from hasmm_ppl.exact.risk.ahead import RowByRow
from hasmm_ppl.model import HASMM, Parameters


class _Taped(NamedTuple):
    position: int
    runner: EpisodeRunner
    filtered: ForwardPass | RowByRow
    whole: ForwardPass | None


class FilterPass:
    """A forward pass over a batch of episodes, kept so that it can be reversed once.

    Values are not refined or clipped: they are those of the given `level`, whose gradient is exact.
    The filter uses the model's emission power; the likelihood does not.
    """

    def __init__(
        self,
        model: HASMM,
        records: Records,
        horizon: float | None = None,
        level: int = 0,
        likelihood: bool = False,
        workers: int | None = None,
        tol: float = DEFAULT_TOL,
    ):
        self._model, self._offsets, self._level = model, records.offsets, level
        self._workers, self._tables = workers, RiskTables(resolve_horizon(model, horizon))
        runners = list(enumerate(each_episode(model, records, tol, refining=False)))
        for _, runner in () if model.varies else runners:
            self._tables.at(runner.engine, level)
        tasks = [list(same) for _, same in itertools.groupby(runners, lambda each: each[1].batch)]
        self._tasks = Shards(tasks, workers=workers).map(self._forward, likelihood)
        passes = [taped for task in self._tasks for taped in task]
        readings = np.concatenate([taped.filtered.readings[:-1] for taped in passes])
        self.state_probability, self.risk = readings[:, :-2], readings[:, -2]
        self.log_likelihood = np.array(
            [taped.runner.log_likelihood(taped.whole) for taped in passes if taped.whole]
        )

    def _forward(self, task: list[tuple[int, EpisodeRunner]], likelihood: bool) -> list[_Taped]:
        passes = []
        for e, runner in task:
            filtered = self._tables.filter(runner, self._level)
            passes.append(
                _Taped(e, runner, filtered, runner.whole(self._level) if likelihood else None)
            )
        return passes

    def gradient(
        self,
        risk: Floats | None = None,
        state_probability: Floats | None = None,
        log_likelihood: Floats | None = None,
    ) -> tuple[Parameters, float]:
        """Gradient of the outputs weighted by these arrays: in the parameters, and the power."""
        if not self._tasks:
            raise InputError("a FilterPass can be reversed only once")
        if log_likelihood is not None and not self.log_likelihood.size:
            raise InputError("weights on the log-likelihood need a pass with likelihood=True")
        seeds = np.zeros((len(self.risk), self._model.n_states + 2))
        seeds[:, :-2] = 0.0 if state_probability is None else state_probability
        seeds[:, -2] = 0.0 if risk is None else risk
        tasks, self._tasks = self._tasks, []
        results = Shards(tasks, workers=self._workers).map(self._reverse, seeds, log_likelihood)

        gradient = functools.reduce(Parameters.plus, [share for share, _, _ in results])
        totals: dict[Engine, Floats] = {}
        for engine, risk_bar in (pair for _, _, pairs in results for pair in pairs):
            totals[engine] = totals.get(engine, 0.0) + risk_bar
        for engine, bar in totals.items():
            by_chain = self._tables.at(engine, self._level).pull_back(bar)
            add_gradient(self._model, self._model.parameters, engine.terms, by_chain, gradient)
        return gradient, sum(by_power for _, by_power, _ in results)

    def _reverse(
        self, task: list[_Taped], seeds: Floats, weights: Floats | None
    ) -> tuple[Parameters, float, list[tuple[Engine, Floats]]]:
        """A batch's gradient with the risk tables held; that in the power; the tables' adjoints."""
        model, batch = self._model, task[0].runner.batch
        evidence = batch.evidence(self._level)
        by_filter, by_likelihood = np.zeros((2, *evidence.table.shape))
        chains, risks = [], []
        for e, runner, filtered, whole in task:
            readings_bar = np.zeros(filtered.readings.shape)
            readings_bar[:-1] = seeds[self._offsets[e] : self._offsets[e + 1]]
            by_chain, by_filter[:, runner.rows], risk_bar = filtered.reverse(readings_bar)
            chains.append((runner.engine.terms, by_chain))
            risks += [] if risk_bar is None else [(runner.engine, risk_bar)]
            if whole and weights is not None and weights[e] != 0:
                by_chain, by_likelihood[:, runner.rows], _ = whole.reverse(
                    whole.on_likelihood(weights[e])
                )
                chains.append((runner.engine.terms, by_chain))
        gradient, (terms, by_chains) = (
            model.parameters.map(np.zeros_like),
            zip(*chains, strict=True),
        )
        add_gradient(model, model.parameters, np.concatenate(terms), joined(by_chains), gradient)
        table_bar = model.emission_power * by_filter + by_likelihood
        factor_bar = (by_filter + by_likelihood).sum(axis=2).T
        batch.emissions.pull_back(evidence.depth, table_bar, factor_bar, gradient)
        return gradient, float(np.vdot(by_filter, evidence.table)), risks
