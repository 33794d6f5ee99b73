"""The observed information at the maximum, and the profile likelihood where that is too flat.

Distances are in natural units, in which a step of 1 multiplies a rate or an odds by e. A standard
error of several units shows that the likelihood is far from normal, and it may have no maximum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.learning.objective import ExactObjective, Point, share_out_evenly
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.model.parameters import chain_at
from hasmm_ppl.model.summaries import mean_stays
from hasmm_ppl.stays import Competing

_FLAT, WEAK = 1e-4, 0.1
"""The curvatures below which the likelihood is flat, and too flat for a normal approximation."""
_NEGLIGIBLE, _MATERIAL = 0.02, 1.0
"""Differences in log-likelihood."""
_CLOSE, _STRIDE, _FARTHEST = 0.05, 8.0, 40.0
"""A profile's last step, its longest step, and the distance that counts as infinite."""
_MOST_STEPS = 40
_MOST_SPEEDING = 4.0
"""The log of the factor by which a profile may raise the fastest rate, and with it the cost."""


def observed_information(
    gradient: Callable[[Floats], Floats], at: Floats, directions: Floats, step: float
) -> Floats:
    """Minus the Hessian along the rows of `directions`, by differences of the analytic gradient."""
    centre = gradient(at)
    falls = [centre - gradient(at + step * row) for row in tracked(directions, "standard errors")]
    information = np.reshape(falls, directions.shape) @ directions.T / step
    return (information + information.T) / 2


class End(NamedTuple):
    """The point where a profile has fallen far enough or, if it never does, one far along it."""

    point: Floats
    rise: float
    """The objective at that point, minus the maximum."""
    onward: Floats | None = None
    """A unit step along a profile that never falls far enough."""

    @property
    def is_supremum(self) -> bool:
        """Whether the objective reaches its supremum at infinity in this direction."""
        return self.onward is not None and self.rise > -_NEGLIGIBLE

    @property
    def is_higher(self) -> bool:
        """Whether the profile rose, so that it did not start from the global maximum."""
        return self.rise > _MATERIAL

    @property
    def is_unknown(self) -> bool:
        """Whether the profile could not be computed, because the cohort is not available."""
        return math.isnan(self.rise)


class Surface:
    """The objective near the problem's start, over the identified coordinates in natural units.

    An optimiser stops a little short of the maximum, especially MCEM, so `top` is refined here.
    """

    def __init__(self, problem: Problem, tol: float, workers: int | None):
        self.problem, self._tol, self.free = problem, tol, ~problem.bounds.unidentified
        self.sizes = _natural_sizes(problem)[self.free]
        self._parts = share_out_evenly(problem.records, None, workers, problem.markov)
        self.box = (np.array([problem.lower, problem.upper]) - problem.start)[:, self.free]
        self.box *= self.sizes
        self._terms = np.unique(problem.records.periods()[2], axis=0)
        start = np.zeros(len(self.sizes))
        typical = -math.log(problem.space.units.time)
        self._speed_limit = max(self._log_speed(start), typical) + _MOST_SPEEDING

        self._objective = ExactObjective(problem, self._parts, problem.space.base, tol)
        self.top = origin = self._at(start)
        self._measure_curvature()
        if self._newton_gain(origin.gradient * ~self._blocked(origin)) > _NEGLIGIBLE:
            self.top = self._maximise(start, self._whitening(np.eye(len(start))))[0]
            self._measure_curvature()
        self._top_push = self._push(self.top)
        self.rise = self.top.value - origin.value
        # Sampling error alone lowers the log-likelihood by 1/2 for each parameter.
        near = self.rise < len(start) + _MATERIAL
        is_saddle = (self._curvatures < -_MATERIAL).any()
        self.is_maximum = (
            near and not is_saddle and self._newton_gain(self.top.gradient) < _MATERIAL
        )
        """Whether the start is within its sampling error of a maximum."""

    def vector(self, point: Floats) -> Floats:
        """The point in the problem's coordinates."""
        vector = self.problem.start.copy()
        vector[self.free] += point / self.sizes
        return vector

    def scores(self) -> Floats:
        """(E, coordinates) the gradient of each episode's log-likelihood, at `top`."""
        model = self.problem.model(self.vector(self.top.vector))
        return ExactObjective(self.problem, self._parts, model, self._tol).scores()

    def end(self, direction: Floats, fall: float, via: Floats | None = None) -> End:
        """The highest ``direction @ point`` at which the objective is within `fall` of `top`.

        The search begins at `top`, or at a point `via` that is known to lie further out. It follows
        the ridge by Newton's method on the logarithm of the fall, which is linear if no event is
        seen and concave for a parabola. A step that overshoots is halved if the fall is then too
        large, or if the profile there is too flat for Newton's method to lead back.
        """
        from scipy.linalg import null_space

        top, across = self.top, self._whitening(null_space(direction[None]))
        tangent = onward = self.covariance @ direction / (direction @ self.covariance @ direction)
        point, across = (top, across) if via is None else self._maximise(via, across)
        within, far, longest, latest = point, point, _STRIDE, onward
        for _ in range(_MOST_STEPS):
            step, is_falling = self._newton_step(point, tangent, fall)
            step = min(max(step, -_STRIDE), longest)
            guess = point.vector + step * tangent
            if abs(step) < _CLOSE:
                if self._push(point) > self._top_push + _MATERIAL / 2:
                    break  # A bound made it fall, and not the data.
                return End(self._inside(guess), -fall)
            trial, turned = self._maximise(guess, across, top.value - _NEGLIGIBLE)
            if trial.value == -math.inf and step < 1:
                break
            bracket, back = float(direction @ (trial.vector - within.vector)), 0.0
            if top.value - 2 * fall <= trial.value < top.value - fall - _NEGLIGIBLE and bracket > 0:
                back = -self._newton_step(trial, tangent, fall)[0]
            if trial.value < top.value - 2 * fall or not 0 <= back <= abs(bracket):
                point, longest = within, abs(bracket) / 2
                continue
            if trial.value > top.value + _MATERIAL:
                return End(self._inside(trial.vector), trial.value - top.value)
            within = trial if trial.value >= top.value - fall else within
            far = trial if direction @ (far.vector - top.vector) < _STRIDE - _CLOSE else far
            latest = (trial.vector - point.vector) / step
            tangent = latest if is_falling else onward
            point, across, longest = trial, turned, min(2 * longest, _STRIDE)
            beyond = direction @ (point.vector - self._inside(point.vector))
            has_left = beyond > 1 or direction @ (point.vector - top.vector) > _FARTHEST
            if has_left and point.value > top.value - fall:
                break
        far = far if far.value > top.value - fall - _NEGLIGIBLE else top
        return End(self._inside(far.vector), point.value - top.value, latest)

    def _newton_step(self, point: Point, tangent: Floats, fall: float) -> tuple[float, bool]:
        """The step to where the profile has this `fall`, and whether it is falling at the point."""
        fallen, rate = self.top.value - point.value, -float(self._inward(point) @ tangent)
        if fallen > 2 * _NEGLIGIBLE and rate > 0:
            return math.log(fall / fallen) * fallen / rate, True
        return max(-math.log(max(2 * rate, _FLAT)), 1.0), False

    def _maximise(
        self, start: Floats, basis: Floats, enough: float = math.inf
    ) -> tuple[Point, Floats]:
        """The highest point along the columns of `basis`, unless the start is high `enough`.

        It also returns the basis whitened by BFGS's estimate of the Hessian, for the next call.
        """
        from scipy.optimize import minimize

        if self._is_too_fast(start):
            return Point(start, -math.inf, 0 * start), basis
        origin = best = self._at(start)

        def loss(z: Floats) -> tuple[float, Floats]:
            nonlocal best
            point = self._at(start + basis @ z) if z.any() else origin
            best = point if point.value > best.value else best
            return min(origin.value - point.value, 1e6), -self._inward(point) @ basis

        if -math.inf < origin.value < enough and basis.size:
            # The tolerance is in standard errors. On a mesh, a tighter one would double the cost.
            options = {"gtol": 0.01 if self.problem.markov else 0.1, "norm": 2, "maxiter": 30}
            run = minimize(loss, np.zeros(basis.shape[1]), jac=True, method="BFGS", options=options)
            variances, axes = np.linalg.eigh(run.hess_inv)
            basis = basis @ axes * np.sqrt(np.clip(variances, 1e-2, 10))
        return best, basis

    def _at(self, point: Floats) -> Point:
        """The objective, which beyond the bounds has the value that it has on them."""
        if self._is_too_fast(point):
            return Point(point, -math.inf, 0 * point)
        return self._unbounded(self._inside(point))._replace(vector=point)

    def _inside(self, point: Floats) -> Floats:
        return np.clip(point, self.box[0], self.box[1])

    def _inward(self, point: Point) -> Floats:
        """The gradient, which is 0 beyond the bounds."""
        return point.gradient * (self._inside(point.vector) == point.vector)

    def _unbounded(self, point: Floats) -> Point:
        _, value, gradient, _ = self._objective(self.vector(point))
        return Point(point, value, gradient[self.free] / self.sizes)

    def _measure_curvature(self) -> None:
        top, step = self._inside(self.top.vector), 1e-6 if self.problem.markov else 1e-5
        self.top = self.top._replace(vector=top)
        information = observed_information(
            lambda point: self._unbounded(point).gradient, top, np.eye(len(top)), step
        )
        self._curvatures, self._axes = np.linalg.eigh(information)
        self.covariance = self._axes / np.maximum(self._curvatures, _FLAT) @ self._axes.T

    def _whitening(self, basis: Floats) -> Floats:
        """Columns that span those of `basis`, and along which the curvature is about 1."""
        turned = self._axes.T @ basis
        values, axes = np.linalg.eigh(turned.T * np.maximum(self._curvatures, WEAK) @ turned)
        return basis @ axes / np.sqrt(values)

    def _newton_gain(self, gradient: Floats) -> float:
        """The gain of a step of Newton's method, damped along the flat axes."""
        return float(np.sum((gradient @ self._axes) ** 2 / np.maximum(self._curvatures, WEAK)) / 2)

    def _blocked(self, point: Point) -> Bools:
        gradient = np.zeros(len(self.free))
        gradient[self.free] = point.gradient
        return self.problem.blocked(self.vector(point.vector), gradient)[self.free]

    def _push(self, point: Point) -> float:
        """The gradient's size against the bounds, except the variance floor, which is modelled."""
        bounds = self.problem.bounds
        pressed = self._blocked(point) & ~bounds.is_floor[self.free]
        vector = self.vector(self._inside(point.vector))
        return float(np.abs(point.gradient[pressed]).sum()) + bounds.speeding(vector)

    def _log_speed(self, point: Floats) -> float:
        model = self.problem.model(self.vector(self._inside(point)))
        chain, speeds = chain_at(model.parameters, self._terms, model.exits), []
        for i, law in enumerate(model.laws()):
            if isinstance(law, Competing):
                speeds.append(np.log(law.pace(chain.eta[:, i, model.allowed[i]]).max()))
            elif not law.instant:
                speeds.append(-chain.log_stretch[:, i].min() - np.log(law.mean()))
        return float(np.max(speeds))

    def _is_too_fast(self, point: Floats) -> bool:
        with np.errstate(all="ignore"):
            return not self._log_speed(point) <= self._speed_limit


def _natural_sizes(problem: Problem) -> Floats:
    """The number of natural units in one unit of each coordinate.

    An effect is scaled by its term's typical distance from the median, which is 1 for an indicator,
    however rare. Beta is scaled by the mean sojourn, or by the episode's length if that is less.
    """
    space, model = problem.space, problem.space.base
    terms = problem.records.periods()[2] / space.units.term_spread
    distances = np.abs(terms - np.median(terms, axis=0)).T
    usual = [np.median(each[each > 0]) if each.any() else 1.0 for each in distances]
    sizes = np.ones(len(space) + 1)
    for name, positions in space.positions().items():
        if "term" in model.declarations[name].dims:
            sizes[positions] = usual
        elif name == "beta":
            sizes[positions] = np.minimum(mean_stays(model) / space.units.time, 1)[:, None]
    return sizes[:-1]
