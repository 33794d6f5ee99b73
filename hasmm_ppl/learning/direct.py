"""Direct maximisation of the exact likelihood, by SciPy's L-BFGS-B.

An iteration fixes every episode's mesh, so that the objective is smooth, and runs the optimiser in
coordinates scaled by the complete-data information. The meshes are coarse until the optimiser
reaches a maximum that no jump along its ridge improves. The fit has converged when it makes no
further progress on new meshes of the full accuracy.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats
from hasmm_ppl.learning.checkpoint import Row, State
from hasmm_ppl.learning.mcem import LONGEST_STEP, Sample, shortened
from hasmm_ppl.learning.objective import ExactObjective, Point
from hasmm_ppl.learning.problem import Problem

MAX_STEPS = 28
"""Steps between renewals of the meshes and the scaling."""
_RECENT_STEPS = 4
_PATIENCE = 10
"""A run is abandoned if this many times its recent gain would not beat its rival by 1."""
_NEGLIGIBLE_GAIN = 2e-3
"""On a flat ridge, the log-likelihood can still rise by 0.1 after a few steps that gain this."""
_COARSE_TOL = 1e-2
_JUMP = 6.0
"""The length of a jump along a ridge, in complete-data standard errors."""


class Run(NamedTuple):
    """One run of the optimiser on fixed meshes."""

    path: list[Point]
    """The start, then the point after each step."""
    converged: bool = False
    abandoned: bool = False

    @property
    def steps(self) -> int:
        return len(self.path) - 1


def maximise(
    objective: ExactObjective,
    start: Floats,
    information: Floats,
    max_steps: int,
    tolerance: float,
    rival: float = -math.inf,
) -> Run:
    """Run L-BFGS-B within the problem's bounds, scaled by the diagonal of the `information`.

    It has converged when its last steps gain less than `tolerance`, or the gradient vanishes. It is
    abandoned when it is unlikely to beat the value `rival`.
    """
    from scipy.optimize import Bounds, minimize

    problem, origin = objective.problem, objective(start)
    best, path = origin, [origin]
    scale, free = _scale(problem, origin, information), ~problem.blocked(start, origin.gradient)
    length = float(np.linalg.norm(scale * origin.gradient * free))
    if length == 0:
        return Run(path, converged=math.isfinite(origin.value))
    # SciPy's first step has length 1. In these units, that is a step of Fisher scoring.
    scale, unit = scale * length, length**2

    def loss(z: Floats) -> tuple[float, Floats]:
        nonlocal best
        vector, last = np.clip(start + scale * z, problem.lower, problem.upper), path[-1]
        point = None
        if np.abs(vector - last.vector).max() <= 2 * LONGEST_STEP:
            point = objective(vector) if z.any() else origin
        if point is None or point.value == -math.inf:
            # The line search needs finite numbers. A reversed gradient makes it halve the step.
            point = last._replace(gradient=-last.gradient)
        best = point if point.value > best.value else best
        return (origin.value - point.value) / unit, -point.gradient * scale / unit

    def verdict() -> Run:
        if len(path) <= _RECENT_STEPS:
            return Run(path)
        gain = best.value - path[-1 - _RECENT_STEPS].value
        return Run(path, gain < tolerance, best.value < min(rival, rival + 1 - _PATIENCE * gain))

    def after_step(_: Floats) -> None:
        if best is not path[-1]:
            path.append(best)
        if (run := verdict()).converged or run.abandoned:
            raise StopIteration

    options = {"maxiter": max_steps, "maxcor": max_steps, "maxls": 8, "ftol": 0}
    result = minimize(
        loss,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds((problem.lower - start) / scale, (problem.upper - start) / scale),
        callback=after_step,
        options=options | {"gtol": math.sqrt(tolerance) / 10 / length},
    )
    if best is not path[-1]:  # A line search that fails may still have passed a higher point.
        path.append(best)
    return Run(path, converged=True) if result.success or len(path) == 1 else verdict()


def _scale(problem: Problem, at: Point, information: Floats) -> Floats:
    """Each coordinate's standard error given the paths, damped as in a step of Fisher scoring."""
    return (information + 1 + problem.precision + np.abs(at.gradient) / LONGEST_STEP) ** -0.5


def _after_jumps(objective: ExactObjective, run: Run, information: Floats) -> Point:
    """The best of the run's maximum and of two short runs from either side, along its ridge.

    When the most probable path of a long episode changes with the parameters, the likelihood can
    have shallow local maxima. They lie along its flattest direction, the least curved step.
    """
    problem, best = objective.problem, run.path[-1]
    if run.steps == 0:
        return best
    steps = np.diff([point.vector for point in run.path], axis=0)
    falls = -np.diff([point.gradient for point in run.path], axis=0)
    squared_lengths = steps**2 @ (information + 1)
    flattest = np.argmin((steps * falls).sum(axis=1) / squared_lengths)
    jump = shortened(_JUMP * steps[flattest] / np.sqrt(squared_lengths[flattest]))
    starts = np.clip([best.vector + jump, best.vector - jump], problem.lower, problem.upper)
    ends = [maximise(objective, start, information, 3, 0.05).path[-1] for start in starts]
    return max(best, *ends, key=lambda point: point.value)


@dataclass(frozen=True)
class LBFGS:
    """A call makes one iteration from the given state."""

    problem: Problem
    parts: Shards
    seed: tuple[int, ...]
    tolerance: float
    tol: float

    def __call__(self, state: State) -> tuple[State, Row]:
        problem, seed = self.problem, (*self.seed, state.iteration)
        # A few paths give the information that scales the steps. They do not enter the objective.
        sample = Sample(problem, self.parts, state.vector, state.draws, seed)
        information = sample.information_diagonal()
        fine = math.isfinite(state.promised)  # Gains on coarse meshes are not recorded.
        tol = self.tol if fine else max(self.tol, _COARSE_TOL)
        objective = ExactObjective(problem, self.parts, sample.model, tol)
        negligible = min(self.tolerance / 5, _NEGLIGIBLE_GAIN)
        run = maximise(objective, state.vector, information, MAX_STEPS, negligible)
        origin, point = run.path[0], run.path[-1]
        gain, stop_reason, coarse_next = point.value - origin.value, None, not fine
        if not fine and (run.converged or gain < 1):
            point = _after_jumps(objective, run, information)
            coarse_next = point.value > run.path[-1].value + 0.1
        if fine and not gain >= self.tolerance:
            free = ~problem.blocked(point.vector, point.gradient)
            score = (point.gradient * _scale(problem, point, information))[free]
            at_maximum = math.isfinite(point.value) and np.sum(score**2) / 2 < self.tolerance
            stop_reason = "converged" if at_maximum else "stalled"
        following = state._replace(
            vector=point.vector,
            best=point.vector,
            previous=state.vector,
            examples=sample.examples,
            iteration=state.iteration + 1,
            promised=math.inf if coarse_next else gain,
            stop_reason=stop_reason,
        )
        return following, Row(origin.value - problem.log_prior(state.vector)[0], 0, run.steps, 1.0)
