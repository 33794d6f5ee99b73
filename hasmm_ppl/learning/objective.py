"""The objective of a fit, summed over parts of the cohort.

The parts are sent to the workers once, and afterwards only models and sums are exchanged. The paths
or meshes that a part caches depend only on the request. A worker that has lost them computes the
same ones again, so results never depend on the worker.
"""

import functools
import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import AccuracyWarning
from hasmm_ppl.exact.likelihood import Likelihood, episode_log_likelihoods
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.constraints import Constraints

Cached = TypeVar("Cached")
_HARMLESS_ERROR = 0.1
"""An error in the log-likelihood that is too small to decide a comparison of models."""


class Part:
    """The episodes at `positions` in the cohort."""

    def __init__(self, records: Records, positions: Ints):
        self.records = records.take(positions)
        self.positions = positions
        self._cache: tuple[Hashable, Any] = (None, None)

    def cached(self, key: Hashable, make: Callable[[], Cached]) -> Cached:
        """The result of `make`, which is not called again while the key stays the same."""
        cache = self._cache
        if cache[0] != key:
            cache = self._cache = (key, make())
        result: Cached = cache[1]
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
    """Parts for passes over the whole cohort, few enough that their overhead is small.

    A Markov model's rows are cheap compared with that overhead, so its parts are larger.
    """
    size = len(records.times) + records.n_episodes
    n_parts = min(1 + size // 10_000 if markov else max(size // 1000, 2), 64)
    return share_out(records, np.arange(records.n_episodes), n_parts, executor, workers)


class Total(NamedTuple):
    """A weighted log-likelihood, with its gradient in the model's parameters."""

    log_likelihood: float
    gradient: Parameters
    ess: float = 1.0

    @classmethod
    def sum(cls, parts: Sequence[Any], ess: float = 1.0) -> "Total":
        """The sum of parts, each of which begins with a log-likelihood and a gradient."""
        gradient = functools.reduce(Parameters.plus, [part[1] for part in parts])
        return cls(sum(part[0] for part in parts), gradient, ess)


class Point(NamedTuple):
    """The objective and its gradient, in the problem's coordinates."""

    vector: Floats
    value: float
    gradient: Floats
    ess: float = 1.0
    """Effective sample size as a share of the draws, if the value is an estimate."""


def weighted_sum(weight: Floats, values: Floats) -> float:
    """An episode of weight 0 does not count, even if it is impossible."""
    return float((weight * np.where(weight > 0, values, 0)).sum())


def as_point(
    problem: Problem, vector: Floats, compute: Callable[[HASMM], Total], share: float = 1.0
) -> Point:
    """The log-likelihood that `compute` gives at `vector`, plus this share of the log prior.

    It is -inf at a model that the engine cannot evaluate.
    """
    model, infeasible = problem.model(vector), Point(vector, -math.inf, np.zeros(len(vector)))
    if not problem.is_feasible(model):
        return infeasible
    value, gradient, ess = compute(model)
    if not (math.isfinite(value) and np.isfinite(gradient.flatten()).all()):
        return infeasible
    if problem.speed_limit is not None:
        penalty, by_penalty = problem.speed_limit(model)
        value, gradient = value + share * penalty, gradient.plus(by_penalty, share)
    log_prior, by_prior = problem.log_prior(vector)
    by_vector = problem.space.pull_back(model.parameters, gradient) + share * by_prior
    return Point(vector, value + share * log_prior, by_vector, ess)


class _Meshing(NamedTuple):
    model: HASMM
    constraints: Constraints
    tol: float

    def likelihood(self, part: Part) -> Likelihood:
        return part.cached(
            self, lambda: Likelihood(self.model, part.records, self.tol, 1, self.constraints)
        )


class ExactObjective:
    """The log-likelihood plus the log prior, on the meshes that suit `model` if it needs any."""

    def __init__(self, problem: Problem, parts: Shards, model: HASMM, tol: float):
        self.problem, self._parts = problem, parts
        self._meshing = _Meshing(model, problem.constraints, tol)

    def __call__(self, vector: Floats) -> Point:
        return as_point(self.problem, vector, self._total)

    def scores(self) -> Floats:
        """(E, coordinates) the gradient of each episode's log-likelihood at `model`."""
        space, parts = self.problem.space, self._parts.map(_scores, self._meshing)
        at = space.parameters(space.vector(self._meshing.model.parameters))
        return np.array([space.pull_back(at, score) for part in parts for score in part])

    def _total(self, model: HASMM) -> Total:
        return Total.sum(self._parts.map(_value_and_gradient, self._meshing, model.parameters))


def _value_and_gradient(part: Part, meshing: _Meshing, p: Parameters) -> tuple[float, Parameters]:
    weight = part.records.weight
    values, gradient = meshing.likelihood(part).value_and_gradient(p, weight)
    return weighted_sum(weight, values), gradient


def _scores(part: Part, meshing: _Meshing) -> list[Parameters]:
    return meshing.likelihood(part).gradients(meshing.model.parameters)[1]


def total_log_likelihood(parts: Shards, model: HASMM, tol: float) -> float:
    """The weighted log-likelihood of these parts, or NaN if its error could mislead."""
    values, errors = map(np.concatenate, zip(*parts.map(_log_likelihoods, model, tol), strict=True))
    error, allowed = errors.sum(), tol * len(errors)
    known = error <= max(allowed, _HARMLESS_ERROR)
    if not error <= allowed:
        warnings.warn(
            f"the fit's log-likelihood misses tol={tol:g} per episode; its total error is about "
            f"{error:.2g}" + ("" if known else ", so it is reported as NaN"),
            AccuracyWarning,
            stacklevel=4,
        )
    return float(values.sum()) if known else math.nan


def _log_likelihoods(part: Part, model: HASMM, tol: float) -> tuple[Floats, Floats]:
    values, errors = episode_log_likelihoods(model, part.records, tol=tol, workers=1)
    return np.where(part.records.weight > 0, values, 0) * part.records.weight, errors
