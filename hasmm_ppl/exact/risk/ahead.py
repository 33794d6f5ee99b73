"""The filter a row at a time, with the risk found by running the chain on from each row.

When covariates vary, a stay's risk depends on two ages and the latest readings, so no table holds
it. Instead the chain looks ahead with the covariates held, and is then taken back: equation (32).
"""

import math

import numpy as np

from hasmm_ppl._types import CENSORED, Floats
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import Engine, EpisodeRunner, ForwardPass
from hasmm_ppl.exact.forward.chain import (
    CELLS,
    OBSERVATIONS,
    UNFINISHED,
    Chain,
    Ending,
    Evidence,
    no_evidence,
    starting_chain,
    with_room,
)
from hasmm_ppl.exact.gradient.recursion import ChainGradient
from hasmm_ppl.exact.mesh import Resolution, cut

_CELLS_A_STRIDE = 8
_MOST_CELLS_AHEAD = 4000


class LookAhead:
    """Passes without data from a chain's present time."""

    def __init__(self, engine: Engine, mesh: Resolution, horizon: float):
        self._engine, self._mesh, self._horizon = engine, mesh, horizon
        self._adverse = engine.model.states.index(engine.model.adverse)

    def read(self, chain: Chain) -> tuple[Floats, Floats]:
        """A row of readings as `read` gives it, and the edges that the risk needed."""
        now = float(chain.end[chain.counts[CELLS] - 1])
        reading = self.present(chain).readings[0]
        narrowing = self._engine.narrowing[chain.counts[OBSERVATIONS] :][:1]
        stride = _CELLS_A_STRIDE * self._mesh.width * narrowing[0] * (1 - 1e-9)
        ahead, edges, reading[-2] = _branch(chain), np.array([now]), 0.0
        # However long the horizon is, there is no need to go on once nobody is left.
        while (done := edges[-1] - now) < self._horizon * (1 - 1e-12):
            stop = min(done + stride, self._horizon)
            more = now + cut(
                done, np.empty(0), stop, (0.0, 0.0), stop == self._horizon, self._mesh, narrowing
            )
            more = np.unique(np.append(edges[-1], more[1:]))
            run = self.ending(ahead, more)
            ahead, edges = run.chain, np.append(edges, more[1:])
            # Quadrature can put a vanishing chance just below 0, where it has no logarithm.
            reading[-2] += np.nan_to_num(np.exp(run.readings[0, -1] - reading[-1]))
            if stop == self._horizon or not self.present(ahead).readings[0, -1] > reading[
                -1
            ] + math.log(self._mesh.negligible):
                break
            if len(edges) > _MOST_CELLS_AHEAD:
                raise InputError(
                    f"at time {now:g}, with the covariates held, the ending is over "
                    f"{_MOST_CELLS_AHEAD:,} time scales away; give a shorter horizon"
                )
        return reading, edges

    def present(self, chain: Chain) -> ForwardPass:
        return self._pass(
            chain, chain.end[chain.counts[CELLS] - 1 :][:1].copy(), Ending(CENSORED, math.inf, 0.0)
        )

    def ending(self, chain: Chain, edges: Floats) -> ForwardPass:
        return self._pass(chain, edges, Ending(self._adverse, float(edges[0]), 0.0))

    def _pass(self, chain: Chain, edges: Floats, ending: Ending) -> ForwardPass:
        engine, mesh = self._engine, self._mesh._replace(negligible=0.0)  # See `_branch`.
        nothing = no_evidence(engine.model.n_states)
        return ForwardPass.run(
            chain, engine.dynamics(mesh.order), mesh, edges, nothing, engine.no_risk, ending
        )


class RowByRow:
    """`EpisodeRunner.filter` for varying covariates, with the same `readings` and `reverse`."""

    def __init__(self, runner: EpisodeRunner, level: int, horizon: float):
        engine, mesh = runner.engine, runner.engine.resolution(level)
        self.evidence, self.resolution = runner.evidence(level, engine.model.emission_power), mesh
        self._ahead, self.chain = (
            LookAhead(engine, mesh, horizon),
            starting_chain(engine.initial, 8, mesh.order),
        )
        self.readings = np.zeros((len(runner.times) + 1, engine.model.n_states + 2))
        self._engine, self._steps, self.shifts = engine, [], np.zeros(len(runner.times))
        ending, begin = Ending(UNFINISHED, math.inf, runner.ending.until), 0.0
        for m, end in enumerate(runner.times):
            edges = cut(
                begin,
                np.empty(0),
                end,
                (ending.until, 0.0),
                False,
                mesh,
                engine.narrowing[m : m + 1],
            )
            step = ForwardPass.run(
                self.chain,
                engine.dynamics(mesh.order),
                mesh,
                edges,
                _row(self.evidence, m),
                engine.no_risk,
                ending,
            )
            self.shifts[m], begin = step.shifts[0], end
            if not math.isfinite(self.shifts[m]):
                break
            self.readings[m], ahead = self._ahead.read(step.chain)
            self.chain = with_room(step.chain, len(ahead))
            self._steps.append((step._replace(chain=None), ahead))  # type: ignore[arg-type]

    def reverse(self, readings_bar: Floats) -> tuple[ChainGradient, Floats, None]:
        """Once only. Each look ahead is made again, since later rows have taken its cells."""
        mass_bar, table_bar = np.zeros(self.chain.mass.shape), np.zeros(self.evidence.table.shape)
        total = self._ahead.present(self.chain).reverse(0 * readings_bar[:1], mass_bar)[0]
        for m, (step, edges) in reversed(list(enumerate(self._steps))):
            by_log_risk = readings_bar[m, -2] * self.readings[m, -2]
            present_bar, parts = np.append(readings_bar[m, :-2], [0.0, -by_log_risk])[None], []
            if by_log_risk:
                mass_bar[self.chain.counts[CELLS] :] = 0.0
                run = self._ahead.ending(self.chain, edges)
                parts.append(run.reverse(run.on_likelihood(by_log_risk), mass_bar)[0])
            parts.append(self._ahead.present(self.chain).reverse(present_bar, mass_bar)[0])
            by_step, table_bar[:, m : m + 1], _ = step._replace(chain=self.chain).reverse(
                0 * step.readings, mass_bar
            )
            # The atom's adjoint gathers in `mass_bar`, so only the last pass's counts.
            total = ChainGradient._make(map(sum, zip(total, by_step, *parts, strict=True)))
            total = total._replace(log_initial=by_step.log_initial)
        return total, table_bar, None


def _row(evidence: Evidence, m: int) -> Evidence:
    table, depth = evidence.table[:, m : m + 1].copy(), evidence.depth[:, m : m + 1].copy()
    return Evidence(
        evidence.times[m : m + 1], table, depth, evidence.power, evidence.log_factor[m : m + 1]
    )


def _branch(chain: Chain) -> Chain:
    """A chain that can go on, unobserved, without moving this one, so long as it drops no entry."""
    return chain._replace(counts=chain.counts.copy(), n_live=chain.n_live.copy())
