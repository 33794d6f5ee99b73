"""Log-likelihoods from time 0, with their gradient, on meshes that were chosen under one model.

A mesh is kept while the sojourns are not much shorter than under that model, and the poles of their
densities not much steeper. Outside that range an episode takes a finer mesh. The choice depends on
the parameters alone and never on earlier calls, so the value is a function of the parameters, as a
sampler needs.

Short episodes take the frozen `recursion`. An episode takes the general passes on the same cells,
which prune and rescale, if it is long, if its covariates vary or if its estimated error is large.
"""

import math
from typing import NamedTuple

import numpy as np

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
from hasmm_ppl.stays.hazards import by_row

# Merging and pruning still depend on the parameters, but the jumps that they cause are this small.
_NEGLIGIBLE = 1e-11
_ROUGH_WIDENING = 2.0
# The tolerance that level 1 usually meets, and the factor that each further level gains.
_TOL_OF_FIRST_LEVEL, _GAIN_A_LEVEL = 1e-3, 99
# The range of a mesh: by what factors the time scale and the power of a pole may fall.
_BRIEFER, _STEEPER = 1.5, 1.25
# An episode that exceeds both counts as impossible, so that an extreme step takes bounded time.
_MOST_HALVINGS, _MOST_TIME_SCALES = 6, 1000


class MeshRoute:
    """Gives each episode the mesh of one of the `levels`, under `model`.

    If `tol` is infinite, the meshes are rough. Meshes that will be `reused` have their geometry
    worked out in advance. They are never coarser than `tol` usually needs, since `model` may be an
    easy case.
    """

    def __init__(self, model: HASMM, records: Records, tol: float, levels: Ints, reused: bool):
        self.model, self.records, self.tol, self.batches = model, records, tol, batches(records)
        self.origin, self.allowed = as_stretches(model, model.parameters), model.allowed.copy()
        self.laws, self.exits = model.laws(self.origin), Exits(model)
        self.powers = [min(law.power, 1.0) for law in by_row(self.laws)[0]]
        self.curved = bool(sojourn_table(self.laws).curved.any())
        finer = int(math.log(max(_TOL_OF_FIRST_LEVEL / tol, 1), _GAIN_A_LEVEL))
        self.least_level = min(1 + finer, FINEST_LEVEL - 1)
        self.levels = np.maximum(levels, self.least_level * reused)
        self.tabulating = reused and not model.varies
        self.negligible = min(negligible_at(levels.max(initial=0), tol), _NEGLIGIBLE)

    def prepare(self, positions: slice) -> "Batch":
        return Batch(self, self.records.take(positions), self.levels[positions])


class _Meshes(NamedTuple):
    resolutions: Floats
    """A `Resolution` for each episode, as a row."""
    tabulations: list[Tabulation]


class Batch:
    """Some episodes of a route. A call gives their values, and the gradient of a weighted sum."""

    def __init__(self, route: MeshRoute, records: Records, levels: Ints):
        model, p = route.model, route.origin
        self._route, self._records, self._levels = route, records, levels
        self._first, self._begins, self._terms = records.periods()
        self._until = records.observed_until * model.informative
        self._group = records.group.repeat(np.diff(self._first))
        self._known_starts = self._first[:-1][records.start_state != AT_RANDOM]
        self._emissions = Emissions(model, p, records)
        chain, rates = chain_at(p, self._terms, model.exits, self._group), measuring_rates(model, p)
        self._scale = time_scale(route.laws, chain, p.beta, route.allowed, rates[1])
        self._meshes: dict[tuple[int, bool], _Meshes] = {}

    def __call__(self, p: Parameters, weights: Floats) -> tuple[Floats, Parameters]:
        route, records, opening = self._route, self._records, self._first[:-1]
        model, tol, laws = route.model, route.tol, route.model.laws(p)
        mean_rate, excess_rate = measuring_rates(model, p)
        chain, emissions = chain_at(p, self._terms, model.exits, self._group), self._emissions.at(p)
        if self._known_starts.size:
            chain.initial[opening] = records.initial(chain.initial[opening])
        evidence = emissions.evidence(emissions.depth(route.negligible))
        by_chain, table_bar = no_gradient(model, len(self._terms)), np.zeros(evidence.table.shape)
        values, powers = np.full(len(weights), -np.inf), [law.power for law in by_row(laws)[0]]
        steeper = any(_STEEPER * new < old for new, old in zip(powers, route.powers, strict=True))
        halvings = self._halvings(time_scale(laws, chain, p.beta, route.allowed, excess_rate))
        for count in sorted(set(halvings.tolist()) - {math.inf}):
            meshes = self._refined(int(count), steeper and tol < math.inf)
            waiting = halvings == count
            for part in meshes.tabulations if min(powers) >= LEAST_POWER else ():
                flows = Flows(route.exits, laws, chain, p.beta, part)
                table = np.zeros(flows.table.shape)
                log_likelihoods(
                    route.exits.lanes,
                    part.cells,
                    part.episodes,
                    part.sums(),
                    part.panels.joins,
                    Chains(flows.table, chain.initial, excess_rate[None]),
                    evidence,
                    weights,
                    min(tol, 1e-2) / 4,
                    waiting,
                    values,
                    Chains(table, by_chain.log_initial, by_chain.silence_rate),
                    table_bar,
                )
                flows.pull_back(table, by_chain)
            if waiting.any():
                # The oldest age is rounded up, so that most batches find their table in the cache.
                oldest = np.exp(np.ceil(-chain.log_stretch.min())) * route.records.end_time.max()
                accuracy = max(min(tol, 1e-3) * 1e-5, ROUNDING_ACCURACY)
                narrowing = self._scale / self._scale[opening].repeat(np.diff(self._first))
                table_of_laws = sojourn_table(laws, accuracy, oldest)
                endings = records.end_time, records.outcome, records.interval_start(), self._until
                chain_log_likelihoods(
                    (self._first, self._begins, np.minimum(narrowing, 1.0), *chain),
                    (route.allowed, table_of_laws, p.beta.copy(), excess_rate),
                    (records.offsets, *endings, meshes.resolutions),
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
            by_chain.log_initial[self._known_starts] = 0.0
            add_gradient(model, p, self._terms, by_chain, gradient, self._group)
            by_factor = (table_bar @ np.ones(evidence.table.shape[2])).T
            emissions.pull_back(evidence.depth, table_bar, by_factor, gradient)
        return values - mean_rate * self._until, gradient

    def _halvings(self, scale: Floats) -> Floats:
        """(E,) how often to halve the cells under these time scales; inf if that is too often."""
        briefer = np.maximum.reduceat(self._scale / scale, self._first[:-1])
        halvings = np.ceil(np.log2(np.maximum(briefer / _BRIEFER, 1)))
        if not halvings.max(initial=0) <= _MOST_HALVINGS:
            span = self._records.end_time / np.minimum.reduceat(scale, self._first[:-1])
            halvings[~((halvings <= _MOST_HALVINGS) | (span < _MOST_TIME_SCALES))] = math.inf
        return halvings

    def _refined(self, halvings: int, steeper: bool) -> _Meshes:
        """The meshes with their cells halved so often, and for a steeper pole. They are cached."""
        if (halvings, steeper) not in self._meshes:
            route, tol = self._route, self._route.tol
            power = min(route.powers) / _STEEPER**steeper
            levels = np.maximum(self._levels, steeper * (route.least_level + 1))
            widening = _ROUGH_WIDENING if tol == math.inf else 1.0
            scales, meshes = widening * self._scale[self._first[:-1]] / 2.0**halvings, []
            for level, scale in zip(levels.tolist(), scales.tolist(), strict=True):
                mesh = resolution_at(level, scale, power, route.curved, tol)
                coarsening = mesh.coarsening and not route.model.varies
                meshes.append(mesh._replace(coarsening=coarsening, negligible=route.negligible))
            parts = tabulations(self._records, self._until, meshes, tol) if route.tabulating else ()
            self._meshes[halvings, steeper] = _Meshes(np.array(meshes, float), list(parts))
        return self._meshes[halvings, steeper]
