"""The log-likelihood on a frozen mesh, where it is smooth and has an exact gradient."""

from typing import Any

import numpy as np

from hasmm_ppl._parallel import Shards, split_records
from hasmm_ppl._types import Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.emissions.compiled_model import structure_of
from hasmm_ppl.exact.compiled_likelihood import cohort_log_likelihood
from hasmm_ppl.exact.likelihood import refine_cohort
from hasmm_ppl.exact.resolution import (
    DEFAULT_TOL,
)
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.packing import pack, unpack

# On a frozen mesh, merging and pruning still follow the parameters, in steps too small to see.
_FROZEN_NEGLIGIBLE = 1e-11


class FrozenLikelihood:
    """The likelihood of fixed records as a smooth function of the parameters.

    Each episode keeps the mesh that met `tol` under `model`, so the gradient is exactly that of
    the values. Far from `model` the mesh may no longer be fine enough: build a new one there.
    """

    def __init__(
        self, model: HASMM, records: Records, tol: float = DEFAULT_TOL, workers: int | None = None
    ):
        self.model, self.records, self.workers = model, records, workers
        self.structure = structure_of(model)
        self.resolution = refine_cohort(model, records, tol, workers)[:, 2:].copy()
        self.resolution[:, -1] = np.minimum(self.resolution[:, -1], _FROZEN_NEGLIGIBLE)
        self._parts = split_records(records)

    def values(self, parameters: Parameters) -> Floats:
        """(E,) log-likelihoods; -inf where an episode is impossible."""
        return np.concatenate([values for values, _ in self._map(parameters, None)])

    def value_and_gradient(
        self, parameters: Parameters, weights: Floats | None = None
    ) -> tuple[Floats, Parameters]:
        """The (E,) values, and the gradient of their weighted sum."""
        weights = (
            np.ones(self.records.n_episodes) if weights is None else np.asarray(weights, float)
        )
        parts = self._map(parameters, weights)
        gradient = Parameters(*(np.zeros(array.shape) for array in parameters))
        for _, (share,) in parts:
            gradient = gradient.plus(share)
        return np.concatenate([values for values, _ in parts]), gradient

    def gradients(self, parameters: Parameters) -> tuple[Floats, list[Parameters]]:
        """The (E,) values, and each one's gradient."""
        parts = self._map(parameters, "each")
        return np.concatenate([v for v, _ in parts]), [g for _, each in parts for g in each]

    def _map(self, parameters: Parameters, weights: Any) -> list[tuple[Floats, list[Parameters]]]:
        with Shards(self._parts, workers=self.workers) as shards:
            return shards.map(self._evaluate, parameters, weights)

    def _evaluate(
        self, part: tuple[slice, Records], parameters: Parameters, weights: Any
    ) -> tuple[Floats, list[Parameters]]:
        (positions, records), size = part, parameters.mean.shape
        profiles = records.terms if records.terms.size else np.zeros((1, records.terms.shape[1]))
        profile = np.arange(records.n_episodes) % len(profiles)
        theta = np.array([pack(parameters.at(terms)) for terms in profiles])
        values, jacobian = cohort_log_likelihood(
            theta, profile, self.structure, records, self.resolution[positions], weights is not None
        )
        if weights is None:
            return values, []
        if isinstance(weights, str):
            pairs = zip(records.terms, jacobian, strict=True)
            return values, [parameters.pull_back(x, unpack(row, *size)) for x, row in pairs]
        weighted = weights[positions, None] * jacobian
        rows = weighted if records.terms.size else weighted.sum(axis=0, keepdims=True)
        pairs = zip(profiles, rows, strict=True)
        each = [parameters.pull_back(terms, unpack(row, *size)) for terms, row in pairs]
        return values, [Parameters(*(np.sum(field, axis=0) for field in zip(*each, strict=True)))]
