"""Which models are Markov, and their likelihood as a smooth function of the parameters."""

import functools
from typing import NamedTuple

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.emissions import GaussianProcess
from hasmm_ppl.exact.markov.filter import MarkovFilter, Timeline
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.seams import Family
from hasmm_ppl.stays import Gamma, Weibull

EXPONENTIAL_AT_SHAPE_ONE = (Gamma, Weibull)
# Rows times the square of the streams, to which the tapes of the emissions are proportional.
_BATCH = 200_000


def is_markov(model: HASMM) -> bool:
    """Whether nothing depends on the age of a stay: not its end, the next move or the readings."""
    p = model.parameters
    exponential = all(
        law.instant or (law in EXPONENTIAL_AT_SHAPE_ONE and shape == 1)
        for law, shape in zip(model.law_types, p.shape, strict=True)
    )
    return (
        exponential
        and all(len(set(beta[row])) < 2 for beta, row in zip(p.beta, model.allowed, strict=True))
        and all(has_depth_zero(block) for own in model.blocks for block in own)
    )


def stays_markov(model: HASMM, fixed: Constraints) -> bool:
    """Whether the model is Markov, and remains so wherever the parameters that are not held go."""
    if not is_markov(model):
        return False
    held, has_choice = fixed.held, model.allowed.sum(axis=1, keepdims=True) > 1
    return bool(held["shape"][model.timed].all() and held["beta"][model.allowed & has_choice].all())


def has_depth_zero(block: Family) -> bool:
    """Whether a row's density is the same whenever the stay began, under any parameters."""
    if block.across_stays or type(block).depth is Family.depth:
        return True
    return type(block) is GaussianProcess and not block.correlation.has_length_scale


class _Batch(NamedTuple):
    positions: Ints
    whole: Timeline
    until_entry: Timeline | None


class MarkovLikelihood:
    """As `FixedMeshLikelihood`, for parameters that keep the model Markov. It needs no `tol`."""

    def __init__(self, model: HASMM, records: Records, workers: int | None = None):
        self.model, self.records, self.workers = model, records, workers
        size = (records.offsets[1:] + np.arange(records.n_episodes)) * len(model.streams) ** 2
        edges = np.flatnonzero(np.diff(size // _BATCH)) + 1
        self._batches = [self._batch(run) for run in np.split(np.arange(len(size)), edges)]

    def values(self, p: Parameters, workers: int | None = None) -> Floats:
        """(E,) log-likelihoods; -inf where an episode is impossible."""
        return self.value_and_gradient(p, np.zeros(self.records.n_episodes), workers)[0]

    def value_and_gradient(
        self, p: Parameters, weights: Floats | None = None, workers: int | None = None
    ) -> tuple[Floats, Parameters]:
        """The (E,) values, and the gradient of their weighted sum."""
        values, gradients = self._map(self._batches, p, weights, workers)
        return values, functools.reduce(Parameters.plus, gradients)

    def gradients(
        self, p: Parameters, workers: int | None = None
    ) -> tuple[Floats, list[Parameters]]:
        """The (E,) values, and each one's gradient."""
        singles = [self._batch(np.array([e])) for e in range(self.records.n_episodes)]
        return self._map(singles, p, None, workers)

    def _batch(self, positions: Ints) -> _Batch:
        records = self.records.take(positions)
        entry = Timeline.of(self.model, records.until_entry()) if records.entry_time.any() else None
        return _Batch(positions, Timeline.of(self.model, records), entry)

    def _map(
        self, batches: list[_Batch], p: Parameters, weights: Floats | None, workers: int | None
    ) -> tuple[Floats, list[Parameters]]:
        weights = np.ones(self.records.n_episodes) if weights is None else np.array(weights, float)
        shards = Shards(batches, workers=1 if len(batches) == 1 else workers or self.workers)
        values, gradients = zip(*shards.map(self._evaluate, p, weights), strict=True)
        joined = np.concatenate(values)
        return np.where(np.isfinite(joined), joined, -np.inf), list(gradients)

    def _evaluate(self, batch: _Batch, p: Parameters, weights: Floats) -> tuple[Floats, Parameters]:
        (_, whole, until_entry), weights = batch, weights[batch.positions]
        run = MarkovFilter(self.model, p, whole)
        values, gradient = run.values, run.gradient(weights)
        if until_entry is not None:
            late, run = whole.records.entry_time > 0, MarkovFilter(self.model, p, until_entry)
            values[late] -= np.where(np.isfinite(run.values), run.values, np.inf)
            gradient = gradient.plus(run.gradient(weights[late]), -1)
        return values, gradient
