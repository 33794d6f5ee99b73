"""The cohort in parts that go to the workers once. Afterwards only models and sums travel.

Whatever a part works out for reuse, its paths or its meshes, follows from the request alone.
A worker that has lost it makes the same again, so results never depend on who computed them.
"""

import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import AccuracyWarning, InputError
from hasmm_ppl.exact.engine import check_lengths
from hasmm_ppl.exact.likelihood import episode_log_likelihoods
from hasmm_ppl.learning.optimise.ascent import Point
from hasmm_ppl.learning.optimise.problem import Problem
from hasmm_ppl.model import HASMM, Parameters

Kept = TypeVar("Kept")


class Part:
    def __init__(self, records: Records, positions: Ints):
        self.records = records.take(positions)
        self.positions = positions
        self._kept: tuple[Hashable, Any] = (None, None)

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """The result of `make`, which is not called again while the key stays the same."""
        kept = self._kept
        if kept[0] != key:
            kept = self._kept = (key, make())
        result: Kept = kept[1]
        return result


def share_out(
    records: Records, order: Ints, n_parts: int, executor: Any, workers: int | None
) -> Shards:
    """The episodes at the positions `order`, in consecutive parts of nearly equal size."""
    runs = np.array_split(order, min(max(n_parts, 1), len(order)))
    return Shards([Part(records, positions) for positions in runs], executor, workers)


def share_out_evenly(
    records: Records, executor: Any, workers: int | None, markov: bool = False
) -> Shards:
    """Parts for passes over the whole cohort, few enough that small cohorts pay little for them.

    A Markov model's rows are cheap beside the calls, so its parts are larger.
    """
    size = len(records.times) + records.n_episodes
    n_parts = min(1 + size // 10_000 if markov else max(size // 1000, 2), 64)
    return share_out(records, np.arange(records.n_episodes), n_parts, executor, workers)


class Total(NamedTuple):
    log_likelihood: float
    gradient: Parameters
    ess: float = 1.0


def add_up(gradients: list[Parameters]) -> Parameters:
    return gradients[0].map(lambda *arrays: np.sum(arrays, axis=0), *gradients[1:])


def weighted_sum(weight: Floats, values: Floats) -> float:
    """An episode of weight 0 does not count, even if it is impossible."""
    return float((weight * np.where(weight > 0, values, 0)).sum())


def as_point(
    problem: Problem, vector: Floats, compute: Callable[[HASMM], Total], share: float = 1.0
) -> Point:
    """The objective at `vector`, for a batch that takes this share of the prior."""
    try:
        model, records = problem.space.model(vector), problem.records
        if model.terms:  # Effects multiply, so their bounds do not keep a clock within reach.
            check_lengths(model, records, range(records.n_episodes), records.end_time)
    except InputError:  # A long step has left a clock too fast, or a covariance singular.
        return Point(vector, -math.inf, np.zeros(len(vector)))
    total = compute(model)
    if not (math.isfinite(total.log_likelihood) and np.isfinite(total.gradient.flatten()).all()):
        return Point(vector, -math.inf, np.zeros(len(vector)))
    if problem.speed_limit is not None:
        penalty, slope = problem.speed_limit(model)
        value, gradient = total.log_likelihood + share * penalty, total.gradient.plus(slope, share)
        total = Total(value, gradient, total.ess)
    log_prior, by_prior = problem.log_prior(vector)
    by_vector = problem.space.pull_back(vector, total.gradient) + share * by_prior
    return Point(vector, total.log_likelihood + share * log_prior, by_vector, total.ess)


def total_log_likelihood(parts: Shards, model: HASMM, tol: float) -> float:
    """The exact log-likelihood of the episodes in these parts."""
    values, errors = map(np.concatenate, zip(*parts.map(_log_likelihoods, model, tol), strict=True))
    if errors.max() > tol:
        warnings.warn(
            f"the fit's log-likelihood misses tol={tol:g} in {np.count_nonzero(errors > tol)} "
            f"episodes; its estimated error is {errors.sum():.2g} in all",
            AccuracyWarning,
            stacklevel=4,
        )
    return float(values.sum())


def _log_likelihoods(part: Part, model: HASMM, tol: float) -> tuple[Floats, Floats]:
    values, errors = episode_log_likelihoods(model, part.records, tol=tol, workers=1)
    return np.where(part.records.weight > 0, values, 0) * part.records.weight, errors
