"""Filter, risk and likelihood on a fixed mesh, with the gradient of any loss on them."""

from typing import NamedTuple

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.emissions import table
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.ages import AgeTables, resolve_horizon
from hasmm_ppl.exact.engine import Engine, EpisodeRunner, Run, each_episode
from hasmm_ppl.exact.episode import add_chain_gradient
from hasmm_ppl.exact.resolution import DEFAULT_TOL
from hasmm_ppl.exact.reverse import ChainGradient
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.packing import unpack

_EPISODES_A_TASK = 8


class _Taped(NamedTuple):
    position: int
    runner: EpisodeRunner
    filtered: Run
    whole: Run | None


class _Share(NamedTuple):
    """The gradient so far from the episodes of one engine."""

    packed: Floats
    view: Parameters
    ages: Floats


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
        self._workers, self._tables = workers, AgeTables(resolve_horizon(model, horizon))
        runners = list(enumerate(each_episode(model, records, tol, refining=False)))
        for _, runner in runners:
            self._tables.at(runner.engine, level)
        size = _EPISODES_A_TASK
        tasks = [runners[first : first + size] for first in range(0, len(runners), size)]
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
            filtered = runner.filter(self._level, self._tables.at(runner.engine, self._level).table)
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

        totals: dict[Engine, _Share] = {}
        for shares, _ in results:
            for engine, share in shares.items():
                if totals.setdefault(engine, share) is not share:
                    totals[engine].packed[:] += share.packed
                    totals[engine].ages[:] += share.ages
        parameters = self._model.parameters
        gradient = Parameters(*(np.zeros(array.shape) for array in parameters))
        for engine, share in totals.items():
            self._tables.at(engine, self._level).pull_back(share.ages, share.view)
            local = unpack(share.packed, *parameters.mean.shape)
            gradient = gradient.plus(parameters.pull_back(engine.terms, local))
        return gradient, sum(by_power for _, by_power in results)

    def _reverse(
        self, task: list[_Taped], seeds: Floats, weights: Floats | None
    ) -> tuple[dict[Engine, _Share], float]:
        shares: dict[Engine, _Share] = {}
        by_power = 0.0
        for e, runner, filtered, whole in task:
            engine, episode, depth = runner.engine, runner.episode, filtered.evidence.depth
            if engine not in shares:
                shares[engine] = _Share(
                    *engine.new_gradient(), np.zeros(filtered.ages.values.shape)
                )
            share, readings_bar = shares[engine], np.zeros(filtered.readings.shape)
            readings_bar[:-1] = seeds[self._offsets[e] : self._offsets[e + 1]]
            by_chain = _reverse_into(share.view, runner, filtered, readings_bar)
            share.ages[:] += by_chain.ages
            by_power += float(np.einsum("imk,imk->", by_chain.table, runner.table))
            table_bar = filtered.evidence.power * by_chain.table
            if whole and weights is not None and weights[e] != 0:
                seed = whole.on_likelihood(weights[e])
                table_bar += _reverse_into(share.view, runner, whole, seed).table
            times, values = episode.times, episode.values
            table.pull_back(engine.p, engine.structure, times, values, depth, table_bar, share.view)
        return shares, by_power


def _reverse_into(
    gradient: Parameters, runner: EpisodeRunner, run: Run, readings_bar: Floats
) -> ChainGradient:
    by_chain, mass_bar = run.reverse(readings_bar)
    add_chain_gradient(
        runner.engine.p,
        runner.engine.structure,
        runner.episode.values,
        run.evidence.depth,
        by_chain,
        mass_bar[0],
        run.chain.mass[0],
        -readings_bar[-1, -1] * run.until,
        gradient,
    )
    return by_chain
