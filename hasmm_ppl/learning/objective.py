"""The objective, summed over parts of the cohort.

The complete-data information overstates the curvature by the information that the hidden paths
take away, which is why plain EM creeps. Pairs of (move, fall in gradient) learn the difference;
without any pairs the step is the scoring step of EM.

Whatever a part works out for reuse, its paths or its meshes, follows from the request alone.
A worker that has lost it makes the same again, so results never depend on who computed them.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import AccuracyWarning, InputError
from hasmm_ppl.exact.engine import check_lengths
from hasmm_ppl.exact.likelihood import episode_log_likelihoods
from hasmm_ppl.learning.information import Block
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.model import HASMM, Parameters

LONGEST_MOVE = 2.0
"""In any one coordinate, most of which are logarithms."""
_MEMORY, EXACT_MEMORY = 20, 60
"""Pairs that are kept. Those from other draws of paths go stale, and exact ones less so."""
_SHRINKINGS = 6
_HOP = 6.0
"""In the standard errors that known paths would give."""


class Point(NamedTuple):
    vector: Floats
    value: float
    gradient: Floats
    ess: float = 1.0
    """Effective share of the draws, where the value is an importance-sampling estimate."""


def scoring_step(
    problem: Problem, at: Point, blocks: Sequence[Block], ridge: Floats | float, pairs: Floats
) -> Floats:
    """Equation (29). `pairs` is (k, 2, coordinates): past moves, and their falls in gradient."""
    free = ~problem.blocked(at.vector, at.gradient)
    # Where information is scant, this damping alone keeps a move below the longest.
    damping = ridge + np.abs(at.gradient) / LONGEST_MOVE
    usable = [(s, y) for s, y in pairs * free if s @ y > 1e-3 * np.abs(s * y).sum()]
    step, loadings = at.gradient * free, []
    for s, y in reversed(usable):
        loadings.append(s @ step / (s @ y))
        step = step - loadings[-1] * y
    for coordinates, information in blocks:
        inside = free[coordinates]
        index = coordinates[inside]
        damped = information[np.ix_(inside, inside)] + np.diag(damping[index])
        step[index] = np.linalg.solve(damped, step[index])
    for (s, y), loading in zip(usable, reversed(loadings), strict=True):
        step = step + (loading - y @ step / (s @ y)) * s
    return _within_reach(step)


def line_search(
    problem: Problem, evaluate: Callable[[Floats], Point], at: Point, step: Floats, tries: int
) -> Point | None:
    """The first point along ever shorter parts of the step that is higher than `at`."""
    for _ in range(tries):
        point = evaluate(np.clip(at.vector + step, problem.lower, problem.upper))
        if point.value > at.value and np.isfinite(point.gradient).all():
            return point
        slope, fall = at.gradient @ step, at.value - point.value
        parabola_top = slope / (slope + fall) / 2 if slope > 0 and fall >= 0 else 0.0
        step = step * np.clip(parabola_top, 0.1, 0.5)
    return None


def climb(
    problem: Problem,
    evaluate: Callable[[Floats], Point],
    at: Point,
    blocks: Sequence[Block],
    pairs: Floats,
    negligible: float,
    memory: int = _MEMORY,
) -> Iterator[tuple[Point, Floats]]:
    """Yield ever higher points, with the pairs so far, until none is found or none is promised."""
    ridge = 1.0 + problem.precision
    while True:
        step = scoring_step(problem, at, blocks, ridge, pairs)
        if at.gradient @ step / 2 < negligible:
            return
        point = line_search(problem, evaluate, at, step, 3 if len(pairs) else _SHRINKINGS)
        if point is not None:
            pair = [point.vector - at.vector, at.gradient - point.gradient]
            at, pairs = point, np.concatenate([pairs, [pair]])[-memory:]
            yield at, pairs
        elif len(pairs):
            pairs = pairs[:0]
        else:
            return


def hop(
    problem: Problem,
    evaluate: Callable[[Floats], Point],
    peak: Point,
    blocks: Sequence[Block],
    pairs: Floats,
) -> Point:
    """The highest of `peak` and two short climbs from either side of it, along its ridge.

    A long episode whose path flips as the parameters move leaves a ripple in the likelihood, and
    ripples make false maxima where the ridge is flattest: the move that bent the gradient least.
    """
    if len(pairs) == 0:
        return peak
    moves = pairs[:, 0]
    squares = (moves**2).sum(axis=1)
    for index, information in blocks:
        squares += (moves[:, index] @ information * moves[:, index]).sum(axis=1)
    flattest = np.argmin((moves * pairs[:, 1]).sum(axis=1) / squares)
    jump = _within_reach(_HOP * moves[flattest] / np.sqrt(squares[flattest]))
    reached = [peak]
    for side in (jump, -jump):
        landing = evaluate(np.clip(peak.vector + side, problem.lower, problem.upper))
        points = climb(problem, evaluate, landing, blocks, pairs[:0], 1e-3)
        reached += [landing, *(point for point, _ in itertools.islice(points, 3))]
    return max(reached, key=lambda point: point.value)


def _within_reach(step: Floats) -> Floats:
    return step / max(1.0, np.abs(step).max(initial=0.0) / LONGEST_MOVE)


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
