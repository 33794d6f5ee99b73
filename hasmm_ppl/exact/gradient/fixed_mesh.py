"""The log-likelihood on fixed meshes, where it is smooth and has an exact gradient."""

import functools
import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.exact.emissions import Emissions, batches
from hasmm_ppl.exact.engine import Engine, check_lengths, each_episode, measuring_rates
from hasmm_ppl.exact.forward.dynamics import StayTable
from hasmm_ppl.exact.forward.links import no_links
from hasmm_ppl.exact.gradient.parameters import add_gradient, no_gradient
from hasmm_ppl.exact.gradient.recursion import chain_log_likelihoods
from hasmm_ppl.exact.likelihood import refine_cohort
from hasmm_ppl.exact.resolution import DEFAULT_TOL, FIRST_CHECKED_LEVEL
from hasmm_ppl.exact.stay_table import ROUNDING_ACCURACY, stay_table
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.parameters import chain_at

# On a fixed mesh, merging and pruning still follow the parameters, in steps too small to see.
_NEGLIGIBLE = 1e-11
_ROUGH_WIDENING = 2.0


class _Part(NamedTuple):
    """A batch of episodes with its periods."""

    positions: slice
    records: Records
    first: Ints
    begins: Floats
    terms: Floats
    narrowing: Floats


class FixedMeshLikelihood:
    """The likelihood of fixed records as a smooth function of the parameters.

    Each episode keeps the mesh that met `tol` under `model`, so the gradient is exactly that of
    the values. Far from `model` the mesh may no longer be fine enough: build a new one there.
    An infinite `tol` asks for rough meshes that nothing checks, to tell maxima apart.
    """

    def __init__(
        self, model: HASMM, records: Records, tol: float = DEFAULT_TOL, workers: int | None = None
    ):
        self.model, self.records, self.workers = model, records, workers
        self.resolution = _resolutions(model, records, tol, workers)
        self.resolution[:, -1] = np.minimum(self.resolution[:, -1], _NEGLIGIBLE)
        self._accuracy = max(min(tol, 1e-3) * 1e-5, ROUNDING_ACCURACY)
        self._terms = np.unique(records.periods()[2], axis=0)
        self._batches = self._parts(batches(records))
        self.entry = EntryTerm(model, records, tol, workers)

    def values(self, p: Parameters, workers: int | None = None) -> Floats:
        """(E,) log-likelihoods; -inf where an episode is impossible."""
        return self.value_and_gradient(p, np.zeros(self.records.n_episodes), workers)[0]

    def value_and_gradient(
        self, p: Parameters, weights: Floats | None = None, workers: int | None = None
    ) -> tuple[Floats, Parameters]:
        """The (E,) values, and the gradient of their weighted sum."""
        values, gradients = self._map(self._batches, p, weights, workers)
        return self.entry.add(p, weights, values, functools.reduce(Parameters.plus, gradients))

    def gradients(
        self, p: Parameters, workers: int | None = None
    ) -> tuple[Floats, list[Parameters]]:
        """The (E,) values, and each one's gradient."""
        singles = [slice(e, e + 1) for e in range(self.records.n_episodes)]
        values, gradients = self._map(self._parts(singles), p, None, workers)
        if self.entry.chance is not None:
            for e, value, gradient in zip(
                self.entry.late, *self.entry.chance.gradients(p), strict=True
            ):
                values[e], gradients[e] = values[e] - value, gradients[e].plus(gradient, -1)
        return values, gradients

    def _parts(self, runs: list[slice]) -> list[_Part]:
        engine, parts = Engine(self.model, 1.0), []
        for positions in runs:
            records = self.records.take(positions)
            first, begins, terms = records.periods()
            scale = engine.scales(
                chain_at(self.model.parameters, terms, engine.allowed).log_stretch
            )
            narrowing = np.minimum(scale / np.repeat(scale[first[:-1]], np.diff(first)), 1.0)
            parts.append(_Part(positions, records, first, begins, terms, narrowing))
        return parts

    def _map(
        self,
        parts: list[_Part],
        p: Parameters,
        weights: Floats | None,
        workers: int | None,
    ) -> tuple[Floats, list[Parameters]]:
        weights = np.ones(self.records.n_episodes) if weights is None else np.array(weights, float)
        fastest = np.exp(-chain_at(p, self._terms, self.model.allowed).log_stretch.min(initial=0))
        oldest = float(fastest * self.records.end_time.max(initial=0))
        stays = stay_table(self.model.laws(p), self._accuracy, oldest)
        results = Shards(parts, workers=workers or self.workers).map(self._batch, p, stays, weights)
        return np.concatenate([values for values, _ in results]), [each for _, each in results]

    def _batch(
        self, part: _Part, p: Parameters, stays: StayTable, weights: Floats
    ) -> tuple[Floats, Parameters]:
        (positions, records, first, begins, terms, narrowing), model = part, self.model
        resolution, weights = self.resolution[positions], weights[positions]
        emissions, (mean_rate, excess_rate) = (
            Emissions(model, p, records),
            measuring_rates(model, p),
        )
        evidence = emissions.evidence(emissions.depth(resolution[:, -1].min(initial=_NEGLIGIBLE)))
        until = records.observed_until * model.informative
        by_chain, table_bar = no_gradient(model, len(terms)), np.zeros(evidence.table.shape)
        values = chain_log_likelihoods(
            (first, begins, narrowing, *chain_at(p, terms, model.allowed)),
            (model.allowed.copy(), stays, p.beta.copy(), excess_rate),
            (
                records.offsets,
                records.end_time,
                records.outcome,
                records.interval_start(),
                until,
                resolution,
            ),
            evidence,
            no_links(model.n_states),
            weights,
            by_chain,
            table_bar,
        )
        gradient = p.map(np.zeros_like)
        if weights.any():
            add_gradient(model, p, terms, by_chain, gradient)
            emissions.pull_back(evidence.depth, table_bar, table_bar.sum(axis=2).T, gradient)
        return values - mean_rate * until, gradient


def _resolutions(model: HASMM, records: Records, tol: float, workers: int | None) -> Floats:
    """A `Resolution` for each episode, as a row."""
    if tol < math.inf:
        return refine_cohort(model, records, tol, workers)[:, 2:].copy()
    check_lengths(model, records, range(records.n_episodes), records.end_time)
    engines = (runner.engine for runner in each_episode(model, records, tol))
    meshes = (engine.resolution(FIRST_CHECKED_LEVEL - 1) for engine in engines)
    return np.array([mesh._replace(width=_ROUGH_WIDENING * mesh.width) for mesh in meshes], float)


class EntryTerm:
    """What delayed entry adds to log-likelihoods: less the log chance of lasting until it."""

    def __init__(
        self, model: HASMM, records: Records, tol: float = DEFAULT_TOL, workers: int | None = 1
    ):
        self.late, self.chance = np.flatnonzero(records.entry_time > 0), None
        if self.late.size:
            self.chance = FixedMeshLikelihood(model, records.until_entry(), tol, workers)

    def add(
        self, p: Parameters, weights: Floats | None, values: Floats, gradient: Parameters
    ) -> tuple[Floats, Parameters]:
        """The (E,) values and their weighted sum's gradient, with this term in them."""
        if self.chance is None:
            return values, gradient
        own, slope = self.chance.value_and_gradient(
            p, None if weights is None else np.asarray(weights)[self.late]
        )
        values = values.copy()
        values[self.late] = np.where(np.isfinite(own), values[self.late] - own, -np.inf)
        return values, gradient.plus(slope, -1)
