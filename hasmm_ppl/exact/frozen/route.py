"""Log-likelihoods from time 0, with their gradient, on meshes that were chosen under one model.

A mesh stays as it is while sojourns are not much briefer than that model's, nor their poles much
steeper. Beyond that range an episode moves to a finer *rung*. The rung depends on the parameters
alone, never on earlier calls, so the value is one function of them, as a sampler needs.

Short episodes take the frozen `recursion`. Those that are long, whose covariates vary, or whose
error there is too large take the general passes on the same cells, which prune and rescale.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import AT_RANDOM, Records
from hasmm_ppl.exact.engine import add_gradient, measuring_rates, no_gradient
from hasmm_ppl.exact.forward.links import no_links
from hasmm_ppl.exact.frozen.flows import Exits, Flows
from hasmm_ppl.exact.frozen.panels import LEAST_POWER
from hasmm_ppl.exact.frozen.recursion import Chains, log_likelihoods
from hasmm_ppl.exact.frozen.tabulation import Tabulation, tabulations
from hasmm_ppl.exact.gradient.recursion import chain_log_likelihoods
from hasmm_ppl.exact.groups import as_stretches
from hasmm_ppl.exact.resolution import FINEST_LEVEL, negligible_at, resolution_at, time_scale
from hasmm_ppl.exact.tables import ROUNDING_ACCURACY, Emissions, batches, sojourn_table
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.parameters import chain_at
from hasmm_ppl.seams import StayLaw
from hasmm_ppl.stays.hazards import by_row

# Merging and pruning still follow the parameters, in steps too small to see.
_NEGLIGIBLE = 1e-11
_ROUGH_WIDENING = 2.0
# Level 1 commonly meets the first, and each further level divides it by the second.
_TOL_OF_FIRST_LEVEL, _GAIN_A_LEVEL = 1e-3, 99
# The range of a mesh: by what factors the time scale and the power of a pole may fall.
_BRIEFER, _STEEPER = 1.5, 1.25
# An episode that needs more of both counts as impossible, so that a wild step takes bounded time.
_MOST_HALVINGS, _MOST_TIME_SCALES = 6, 1000


class _Rung(NamedTuple):
    resolutions: Floats
    """A `Resolution` for each episode, as a row."""
    tabulations: list[Tabulation]


class _Batch(NamedTuple):
    """A batch of episodes, with its periods of constant covariates."""

    positions: slice
    records: Records
    emissions: Emissions
    until: Floats
    first: Ints
    begins: Floats
    terms: Floats
    group: Ints
    scale: Floats
    """Each period's time scale, under the model that chose the meshes."""
    rungs: dict[tuple[int, bool], _Rung]
    """Those that have been needed, by the halvings of the cells and whether a pole is steeper."""


class MeshRoute:
    """Each episode has the mesh of one of the `levels`, under `model`.

    If `tol` is infinite they are rough. Meshes that will be `reused` have their geometry worked out
    ahead, and are never coarser than `tol` commonly needs, since `model` may be an easy case.
    """

    def __init__(self, model: HASMM, records: Records, tol: float, levels: Ints, reused: bool):
        self.model, self.records, self._tol = model, records, tol
        self._origin, self._allowed = as_stretches(model, model.parameters), model.allowed.copy()
        self._laws, self._exits = model.laws(self._origin), Exits(model)
        self._powers = np.minimum([law.power for law in by_row(self._laws)[0]], 1.0)
        self._curved = bool(sojourn_table(self._laws).curved.any())
        finer = int(math.log(max(_TOL_OF_FIRST_LEVEL / tol, 1), _GAIN_A_LEVEL))
        self._least_level = min(1 + finer, FINEST_LEVEL - 1)
        self._levels = np.maximum(levels, self._least_level * reused)
        self._tabulating = reused and not model.varies
        self._negligible = min(negligible_at(levels.max(initial=0), tol), _NEGLIGIBLE)

    def batches(self) -> list[slice]:
        return batches(self.records)

    def prepare(self, positions: slice) -> _Batch:
        model, p, records = self.model, self._origin, self.records.take(positions)
        first, begins, terms = records.periods()
        until = records.observed_until * model.informative
        group = records.group.repeat(np.diff(first))
        chain = chain_at(p, terms, model.exits, group)
        rates = measuring_rates(model, p)[1]
        scale = time_scale(self._laws, chain, p.beta, self._allowed, rates)
        periods = first, begins, terms, group, scale
        return _Batch(positions, records, Emissions(model, p, records), until, *periods, {})

    def evaluate(
        self, shards: Shards, p: Parameters, weights: Floats
    ) -> list[tuple[Floats, Parameters]]:
        return shards.map(self._batch, p, self.model.laws(p), weights)

    def _batch(
        self, batch: _Batch, p: Parameters, laws: Sequence[StayLaw], weights: Floats
    ) -> tuple[Floats, Parameters]:
        model, records, allowed = self.model, batch.records, self._allowed
        (mean_rate, excess_rate), weights = measuring_rates(model, p), weights[batch.positions]
        chain, emissions = chain_at(p, batch.terms, model.exits, batch.group), batch.emissions.at(p)
        opening = batch.first[:-1]
        chain.initial[opening] = records.initial(chain.initial[opening])
        evidence = emissions.evidence(emissions.depth(self._negligible))
        by_chain, table_bar = no_gradient(model, len(batch.terms)), np.zeros(evidence.table.shape)
        values, powers = (
            np.full(len(weights), -np.inf),
            np.array([law.power for law in by_row(laws)[0]]),
        )
        scale = time_scale(laws, chain, p.beta, allowed, excess_rate)
        halvings, steeper = _halvings(batch, scale), bool((_STEEPER * powers < self._powers).any())
        for count in sorted(set(halvings.tolist()) - {math.inf}):
            rung = self._rung(batch, int(count), steeper and self._tol < math.inf)
            waiting = halvings == count
            for part in rung.tabulations if powers.min() >= LEAST_POWER else ():
                flows = Flows(self._exits, laws, chain, p.beta, part)
                table = np.zeros(flows.table.shape)
                log_likelihoods(
                    self._exits.lanes,
                    part.cells,
                    part.episodes,
                    part.sums(),
                    part.panels.joins,
                    Chains(flows.table, chain.initial, excess_rate[None]),
                    evidence,
                    weights,
                    min(self._tol, 1e-2) / 4,
                    waiting,
                    values,
                    Chains(table, by_chain.log_initial, by_chain.silence_rate),
                    table_bar,
                )
                flows.pull_back(table, by_chain)
            if waiting.any():
                # The oldest age is rounded up, so that most batches find their table in the cache.
                oldest = np.exp(np.ceil(-chain.log_stretch.min())) * self.records.end_time.max()
                accuracy = max(min(self._tol, 1e-3) * 1e-5, ROUNDING_ACCURACY)
                first_scale = batch.scale[batch.first[:-1]].repeat(np.diff(batch.first))
                endings = records.end_time, records.outcome, records.interval_start(), batch.until
                chain_log_likelihoods(
                    (batch.first, batch.begins, np.minimum(batch.scale / first_scale, 1.0), *chain),
                    (allowed, sojourn_table(laws, accuracy, oldest), p.beta.copy(), excess_rate),
                    (records.offsets, *endings, rung.resolutions),
                    evidence,
                    no_links(model.n_states),
                    weights,
                    np.flatnonzero(waiting),
                    values,
                    by_chain,
                    table_bar,
                )
        gradient = p.zeros()
        if weights.any():
            by_chain.log_initial[opening[records.start_state != AT_RANDOM]] = 0.0
            add_gradient(model, p, batch.terms, by_chain, gradient, batch.group)
            by_factor = (table_bar @ np.ones(evidence.table.shape[2])).T
            emissions.pull_back(evidence.depth, table_bar, by_factor, gradient)
        return values - mean_rate * batch.until, gradient

    def _rung(self, batch: _Batch, halvings: int, steeper: bool) -> _Rung:
        if (halvings, steeper) not in batch.rungs:
            tol, records, power = self._tol, batch.records, self._powers.min() / _STEEPER**steeper
            levels = np.maximum(self._levels[batch.positions], steeper * (self._least_level + 1))
            widening = _ROUGH_WIDENING if tol == math.inf else 1.0
            scales, meshes = widening * batch.scale[batch.first[:-1]] / 2.0**halvings, []
            for level, scale in zip(levels.tolist(), scales.tolist(), strict=True):
                mesh = resolution_at(level, scale, power, self._curved, tol)
                coarsening = mesh.coarsening and not self.model.varies
                meshes.append(mesh._replace(coarsening=coarsening, negligible=self._negligible))
            parts = list(tabulations(records, batch.until, meshes, tol)) if self._tabulating else []
            batch.rungs[halvings, steeper] = _Rung(np.array(meshes, float), parts)
        return batch.rungs[halvings, steeper]


def _halvings(batch: _Batch, scale: Floats) -> Floats:
    """(E,) how often to halve the cells under these time scales, or inf if that is too often."""
    briefer = np.maximum.reduceat(batch.scale / scale, batch.first[:-1])
    halvings = np.ceil(np.log2(np.maximum(briefer / _BRIEFER, 1)))
    if not halvings.max(initial=0) <= _MOST_HALVINGS:
        span = batch.records.end_time / np.minimum.reduceat(scale, batch.first[:-1])
        halvings[~((halvings <= _MOST_HALVINGS) | (span < _MOST_TIME_SCALES))] = math.inf
    return halvings
