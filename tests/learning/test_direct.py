"""L-BFGS-B on objectives whose maxima are known, and the models that it must not step to."""

import math

import numpy as np
import pytest

from hasmm_ppl.data.records import bind
from hasmm_ppl.learning.direct import maximise
from hasmm_ppl.learning.objective import Point, as_point
from hasmm_ppl.learning.problem import Problem
from tests.learning.cohorts import small


@pytest.fixture
def problem():
    model, cohort = small(5)
    return Problem(model, bind(model, cohort), (), {}, 1e-4)


class Quadratic:
    """It peaks at `start + offset`, and is -inf beyond `reach` from the start."""

    def __init__(self, problem, offset, reach=math.inf):
        self.problem, self.peak, self.reach, self.refusals = (
            problem,
            problem.start + offset,
            reach,
            0,
        )
        self.curvature = np.geomspace(10, 1e5, len(self.peak))

    def __call__(self, vector):
        if np.abs(vector - self.problem.start).max() > self.reach:
            self.refusals += 1
            return Point(vector, -math.inf, np.zeros(len(vector)))
        gradient = self.curvature * (self.peak - vector)
        return Point(vector, gradient @ (vector - self.peak) / 2, gradient)


def test_a_badly_scaled_maximum_is_found_within_the_bounds(problem):
    problem.upper[::2] = problem.start[::2] + 0.1
    objective = Quadratic(problem, 0.3)
    run = maximise(objective, problem.start, objective.curvature, 28, 1e-8)
    assert run.converged and run.steps < 15
    np.testing.assert_allclose(
        run.path[-1].vector, np.minimum(objective.peak, problem.upper), atol=1e-4
    )


def test_a_step_to_an_infeasible_model_is_shortened(problem):
    objective = Quadratic(problem, 0.1, reach=0.15)
    run = maximise(objective, problem.start, objective.curvature / 100, 28, 1e-8)
    assert objective.refusals and run.converged
    np.testing.assert_allclose(run.path[-1].vector, objective.peak, atol=1e-4)


def test_a_run_that_cannot_beat_its_rival_is_abandoned(problem):
    objective, unscaled = Quadratic(problem, 0.3), np.ones(len(problem.start))
    assert maximise(objective, problem.start, unscaled, 28, 1e-8, rival=1e9).abandoned
    assert not maximise(objective, problem.start, unscaled, 28, 1e-8).abandoned


def test_a_covariance_that_rounding_makes_singular_is_never_evaluated(problem):
    vector = np.where(problem.space.below_diagonal, 1e12, problem.start)
    assert as_point(problem, vector, pytest.fail).value == -math.inf
