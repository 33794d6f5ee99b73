"""Direct maximisation of the exact likelihood.

An iteration fixes every episode's mesh, so that the objective is smooth, and takes some steps.
Meshes are coarse until a maximum is reached that no hop to either side improves on. The fit has
converged when meshes chosen afresh at the full accuracy yield nothing more.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.learning.checkpoint import Row, State
from hasmm_ppl.learning.mcem import Sample
from hasmm_ppl.learning.objective import (
    EXACT_MEMORY,
    Part,
    Point,
    Total,
    add_up,
    as_point,
    climb,
    hop,
    scoring_step,
    weighted_sum,
)
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.constraints import Constraints

_COARSE_TOL = 1e-2
_MOST_STEPS = 15


class _Meshing(NamedTuple):
    model: HASMM
    constraints: Constraints
    tol: float

    def likelihood(self, part: Part) -> Likelihood:
        return part.kept(
            self, lambda: Likelihood(self.model, part.records, self.tol, 1, self.constraints)
        )


class ExactObjective:
    """The log-likelihood plus the log prior, on the meshes that suit `model` if it needs any."""

    def __init__(self, problem: Problem, parts: Shards, model: HASMM, tol: float):
        self._problem, self._parts = problem, parts
        self._meshing = _Meshing(model, problem.constraints, tol)

    def __call__(self, vector: Floats) -> Point:
        return as_point(self._problem, vector, self._total)

    def scores(self) -> Floats:
        """(E, coordinates) the gradient of each episode's log-likelihood at `model`."""
        space, parts = self._problem.space, self._parts.map(_gradients, self._meshing)
        vector = space.vector(self._meshing.model.parameters)
        return np.array([space.pull_back(vector, each) for part in parts for each in part])

    def _total(self, model: HASMM) -> Total:
        results = self._parts.map(_value_and_gradient, self._meshing, model.parameters)
        return Total(sum(value for value, _ in results), add_up([g for _, g in results]))


def _value_and_gradient(part: Part, meshing: _Meshing, p: Parameters) -> tuple[float, Parameters]:
    weight = part.records.weight
    values, gradient = meshing.likelihood(part).value_and_gradient(p, weight)
    return weighted_sum(weight, values), gradient


def _gradients(part: Part, meshing: _Meshing) -> list[Parameters]:
    return meshing.likelihood(part).gradients(meshing.model.parameters)[1]


@dataclass(frozen=True)
class LBFGS:
    problem: Problem
    parts: Shards
    seed: tuple[int, ...]
    least_gain: float
    tol: float

    def __call__(self, state: State) -> tuple[State, Row]:
        problem, seed = self.problem, (*self.seed, state.iteration)
        # A few paths give the information that scales the steps. They do not enter the objective.
        sample = Sample(problem, self.parts, state.vector, state.draws, seed)
        blocks = sample.information()
        fine = math.isfinite(state.promised)  # Gains on coarse meshes are not recorded.
        tol = self.tol if fine else max(self.tol, _COARSE_TOL)
        objective = ExactObjective(problem, self.parts, sample.model, tol)
        origin = objective(state.vector)
        point, pairs, steps = origin, state.pairs, 0
        for step in climb(
            problem, objective, origin, blocks, pairs, self.least_gain / 100, EXACT_MEMORY
        ):
            (point, pairs), steps = step, steps + 1
            if steps == _MOST_STEPS:
                break
        gain, stop_reason, coarse_next = point.value - origin.value, None, not fine
        if not fine and (steps < _MOST_STEPS or gain < 1):
            maximum, point = point.value, hop(problem, objective, point, blocks, pairs)
            coarse_next = point.value > maximum + 0.1
        if fine and gain < self.least_gain:
            step_left = scoring_step(problem, point, blocks, 1 + problem.precision, pairs[:0])
            level = np.isfinite(point.value) and point.gradient @ step_left / 2 < self.least_gain
            stop_reason = "converged" if level else "stalled"
        moved = state._replace(
            vector=point.vector,
            best=point.vector,
            previous=state.vector,
            pairs=pairs,
            examples=np.array(sample.examples, float),
            iteration=state.iteration + 1,
            promised=math.inf if coarse_next else gain,
            stop_reason=stop_reason,
        )
        return moved, Row(origin.value - problem.log_prior(state.vector)[0], 0, steps, 1.0)
