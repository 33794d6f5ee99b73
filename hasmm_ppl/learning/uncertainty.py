"""Standard errors and confidence intervals.

Intervals come from the delta method, or from the profile likelihood if a quantity is only weakly
identified. With weights, the covariance is the sandwich H^-1 (sum of weight^2 score score') H^-1.
A simulated forecast is not differentiable, so its interval comes from draws of the parameters.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._names import counted
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.errors import AccuracyWarning, InputError
from hasmm_ppl.exact.forecast.outlook import forecasts_made
from hasmm_ppl.learning.checkpoint import finite
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.learning.profile import WEAK, End, Surface
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.unconstrained import Unconstrained
from hasmm_ppl.seams import Units

if TYPE_CHECKING:
    import pandas as pd

_Function = Callable[[Floats], Floats]

_STEP = 1e-5
_ROUNDING = 1e-9
_RUNAWAY = 2.0
"""A quantity that changes by this many natural units along another's profile gets its own."""
_DIRECTIONS = 20
"""Directions are rounded to one part in so many, so that similar quantities share a profile."""
_ALIKE = 0.02
"""Two directions whose difference has this variance can share a saved profile, to about 2%."""
_DRAWS = 400
SCALES = {
    "identity": (-np.inf, np.inf),
    "log": (0, np.inf),
    "logit": (0, 1),
    "correlation": (-1, 1),
}
"""The scales on which an interval can be symmetric, with their ranges."""
_NOT_AT_MAXIMUM = (
    'the fit is not at a maximum; continue with fit(cohort, start=fit.model, method="lbfgs"), or '
    "add a prior"
)
_NOT_SAVED = (
    "the saved fit lacks a profile of the likelihood; give Fit.load the cohort, or ask for these "
    "limits before saving"
)


@dataclass(kw_only=True)
class Intervals:
    """Confidence intervals around the space's base model. Only a new profile needs the cohort.

    A *point* is a displacement from that model, in the `Surface`'s natural units.
    """

    space: Unconstrained
    free: Bools
    """The identified coordinates. The arrays below cover only these."""
    sizes: Floats
    box: Floats
    """(2, k) the points at the bounds."""
    top: Floats
    """The point of the maximum."""
    rise: float
    """The rise in the objective from the model to `top`."""
    is_maximum: bool
    inverse_information: Floats
    covariance: Floats
    """The inverse information or, with weights, the sandwich."""
    design_effect: float
    """Kish's design effect. Profiles use it, because the sandwich is 0 if no event is seen."""
    ends: dict[tuple[float, ...], End] = field(default_factory=dict)
    """The ends of the profiles so far, by their fall, direction and starting point."""
    surface: Surface | None = None

    def __post_init__(self) -> None:
        self._start, self._why = self.space.vector(self.space.base.parameters), _NOT_AT_MAXIMUM

    @classmethod
    def around(
        cls, problem: Problem, tol: float, workers: int | None, sandwich: bool, at_bound: bool
    ) -> "Intervals":
        """The intervals around the problem's start. A fit that stopped `at_bound` has none."""
        surface, weight = Surface(problem, tol, workers), problem.records.weight
        covariance = surface.covariance
        if sandwich:  # A prior counts as further data.
            prior = problem.standardised(np.eye(len(problem.start)))
            scores = np.vstack([weight[:, None] * surface.scores(), prior])[:, surface.free]
            root = scores / surface.sizes @ surface.covariance
            covariance = root.T @ root
        return cls(
            space=problem.space,
            free=surface.free,
            sizes=surface.sizes,
            box=surface.box,
            top=surface.top.vector,
            rise=surface.rise,
            is_maximum=surface.is_maximum and not at_bound,
            inverse_information=surface.covariance,
            covariance=covariance,
            design_effect=float(np.mean(weight**2)),
            surface=surface,
        )

    def encode(self) -> dict[str, Any]:
        """The intervals as plain JSON, in which the largest float stands for an infinite bound."""
        arrays = ("sizes", "box", "top", "inverse_information", "covariance")
        return {
            "coordinates": self.space.names,
            "units": {k: np.asarray(v).tolist() for k, v in self.space.units._asdict().items()},
            "free": self.free.tolist(),
            **{name: np.nan_to_num(getattr(self, name)).tolist() for name in arrays},
            "rise": float(np.nan_to_num(self.rise)),
            "is_maximum": bool(self.is_maximum),
            "design_effect": self.design_effect,
            "profiles": [
                [key, end.point.tolist(), end.rise, end.onward is not None and end.onward.tolist()]
                for key, end in self.ends.items()
            ],
        }

    @classmethod
    def decode(
        cls, stored: Mapping[str, Any], model: HASMM, constraints: Constraints
    ) -> "Intervals":
        """The inverse of `encode`. It raises ValueError unless the content suits the model."""
        streams, terms = (len(model.streams),), (len(model.terms),)
        shapes = {"centre": streams, "spread": streams, "term_spread": terms}
        scales = {name: finite(stored["units"][name], shape) for name, shape in shapes.items()}
        space = Unconstrained(model, constraints, Units(float(stored["units"]["time"]), **scales))
        if list(space.names) != stored["coordinates"]:
            raise ValueError("its coordinates are not those of its model")
        free = np.array(stored["free"], bool).reshape(len(space))
        k = int(free.sum())
        return cls(
            space=space,
            free=free,
            sizes=finite(stored["sizes"], (k,)),
            box=finite(stored["box"], (2, k)),
            top=finite(stored["top"], (k,)),
            rise=float(stored["rise"]),
            is_maximum=bool(stored["is_maximum"]),
            inverse_information=finite(stored["inverse_information"], (k, k)),
            covariance=finite(stored["covariance"], (k, k)),
            design_effect=float(stored["design_effect"]),
            ends={
                tuple(key): End(finite(at, (k,)), float(rise), finite(on, (k,)) if on else None)
                for key, at, rise, on in stored["profiles"]
            },
        )

    def of(
        self, function: Callable[[HASMM], Any], scales: Sequence[str], level: float
    ) -> "pd.DataFrame":
        """One row for each number that `function` returns."""
        import pandas as pd

        evaluate, self._why = self._in_coordinates(function), _NOT_AT_MAXIMUM
        with forecasts_made() as made:
            estimate = np.array(function(self.space.base), float).ravel()
        if made:
            table, failed = self._by_simulation(evaluate, estimate, level)
        else:
            table, failed = self._by_derivatives(evaluate, estimate, level, scales)
        if failed.any():
            table[failed, 1:] = np.nan
            warnings.warn(
                f"{counted(failed.sum(), 'interval')} left as NaN, since {self._why}",
                AccuracyWarning,
                stacklevel=3,
            )
        return pd.DataFrame(table, columns=["estimate", "standard_error", "lower", "upper"])

    def covariance_of(self, function: Callable[[HASMM], Any]) -> Floats:
        """The covariance of the numbers that `function` returns, by the delta method."""
        gradients = self._linearised(self._in_coordinates(function))[1][:, self.free] / self.sizes
        return gradients @ self.covariance @ gradients.T

    def steps_of_draws(self, level: float) -> Floats:
        """(2, k, k) one standard error down and up each principal axis, or along its profile."""
        variances, axes = np.linalg.eigh(self.covariance)
        steps = np.multiply.outer([-1, 1], (axes * np.sqrt(variances.clip(0))).T)
        directions = (axes / np.abs(axes).max(axis=0, initial=0.0)).T
        for k in np.flatnonzero(self._is_weak(directions)):
            for side, sign in enumerate((-1, 1)):
                end = self._end(sign * directions[k], level)
                steps[side, k] = (end.point - self.top) / _z(level)
        return steps

    def _in_coordinates(self, function: Callable[[HASMM], Any]) -> _Function:
        def evaluate(vector: Floats) -> Floats:
            model = self.space.base.with_parameters(self.space.parameters(vector))
            return np.ravel(np.asarray(function(model), float))

        return evaluate

    def _vector(self, point: Floats) -> Floats:
        vector = self._start.copy()
        vector[self.free] += point / self.sizes
        return vector

    def _variance(self, directions: Floats) -> Floats:
        """The variance along each row, by the normal approximation."""
        return np.sum(directions @ self.inverse_information * directions, axis=1)

    def _is_weak(self, directions: Floats) -> Bools:
        """Whether the normal approximation fails along each row, whose largest entry is 1."""
        return self._variance(directions) > 1 / WEAK

    def _fall(self, level: float) -> float:
        return _z(level) ** 2 / 2 * self.design_effect

    def _end(self, direction: Floats, level: float, via: Floats | None = None) -> End:
        """A cached `Surface.end`. Without a surface, it is a similar saved one, or else NaN."""
        fall = self._fall(level)
        key = tuple(np.round([fall, *direction, *(() if via is None else via)], 6).tolist())
        if key not in self.ends and self.surface is not None:
            self.ends[key] = self.surface.end(direction, fall, via)
        if key in self.ends:
            return self.ends[key]
        k = len(direction)
        saved = [each for each in self.ends if (each[0], each[k + 1 :]) == (key[0], key[k + 1 :])]
        gaps = self._variance(np.reshape([each[1 : k + 1] for each in saved], (-1, k)) - direction)
        if gaps.min(initial=np.inf) < _ALIKE:
            return self.ends[saved[gaps.argmin()]]
        self._why = _NOT_SAVED
        return End(np.nan * direction, np.nan)

    def _by_simulation(
        self, evaluate: _Function, estimate: Floats, level: float
    ) -> tuple[Floats, Bools]:
        """The table of quantiles over normal draws, and which of its rows have no interval."""
        table = np.outer(estimate, [1, np.nan, np.nan, np.nan])
        if not self.is_maximum or np.isnan(steps := self.steps_of_draws(level)).any():
            return table, np.ones(len(table), bool)
        normal = np.random.default_rng(0).normal(size=(_DRAWS // 2, len(self.top)))
        normal = np.vstack([normal, -normal])
        points = self.top + (-normal).clip(0) @ steps[0] + normal.clip(0) @ steps[1]
        values = [evaluate(self._vector(x.clip(*self.box))) for x in tracked(points, "draws")]
        limits = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        table[:, 1:] = np.column_stack([np.std(values, axis=0), *limits])
        return table, np.zeros(len(table), bool)

    def _linearised(self, evaluate: _Function) -> tuple[Floats, Floats]:
        """The values at the maximum, and their Jacobian in all coordinates."""
        top = self._vector(self.top * self.is_maximum)
        centre = evaluate(top)
        jacobian = np.empty((len(centre), len(top)))
        for k, step in enumerate(_STEP * np.eye(len(top))):
            jacobian[:, k] = (evaluate(top + step) - evaluate(top - step)) / (2 * _STEP)
        jacobian[np.abs(jacobian) <= _ROUNDING * np.abs(centre)[:, None]] = 0.0
        return centre, jacobian

    def _by_derivatives(
        self, evaluate: _Function, estimate: Floats, level: float, scales: Any
    ) -> tuple[Floats, Bools]:
        """The table, and which of its rows have no interval."""
        centre, jacobian = self._linearised(evaluate)
        centre = centre if self.is_maximum and self.top.any() else estimate
        gradients = jacobian[:, self.free] / self.sizes
        error = np.sqrt(np.abs(np.sum(gradients @ self.covariance * gradients, axis=1)))
        kinds = np.broadcast_to(scales, len(estimate))
        limits = np.reshape(list(map(_interval, centre, _z(level) * error, kinds)), (-1, 2))
        table = np.column_stack([estimate, error, limits])

        failed = np.count_nonzero(gradients, axis=1) > 0
        if self.is_maximum:
            failed = self._profile(evaluate, gradients, kinds, level, table)
        table[jacobian.any(axis=1) & ~gradients.any(axis=1)] = np.nan  # Only unidentified ones.
        return table, failed

    def _profile(
        self, evaluate: _Function, gradients: Floats, scales: Any, level: float, table: Floats
    ) -> Bools:
        """Give profile limits to the weakly identified rows, and return the rows where that fails.

        Such a quantity is profiled along its gradient. Every interval is also widened to cover the
        values at the ends of each weak coordinate's profile, since a gradient can miss that
        dependence. A quantity that has changed a lot at such an end is profiled on from there.
        """
        axes = np.eye(gradients.shape[1])
        largest = np.abs(gradients).max(axis=1, initial=0.0, keepdims=True)
        directions = gradients / np.where(largest > 0, largest, 1.0)
        weak, failed = self._is_weak(directions), np.zeros(len(table), bool)
        reach = np.sqrt(2 * self._fall(level) * self._variance(directions))
        directions = np.round(directions * _DIRECTIONS) / _DIRECTIONS
        wanted = np.unique(np.vstack([directions[weak], axes[self._is_weak(axes)]]), axis=0)
        lowest, highest = table[:, 2], table[:, 3]
        at_top = evaluate(self._vector(self.top))
        lowest[weak] = highest[weak] = at_top[weak]
        runaways = []
        for direction in tracked(wanted, "profiles"):
            ends = self._end(-direction, level), self._end(direction, level)
            rows = np.flatnonzero(weak & (directions == direction).all(axis=1))
            if any(end.is_higher or end.is_unknown for end in ends):
                failed[rows] = True
                if ends[0].is_unknown and np.count_nonzero(direction) == 1:
                    failed |= gradients.any(axis=1)
                continue
            for side, end in enumerate(ends):
                values = self._values_at(end, evaluate, rows, scales, side)
                moved = np.abs(values - at_top) > _ROUNDING * np.abs(at_top)
                lowest[moved] = np.minimum(lowest, values)[moved]
                highest[moved] = np.maximum(highest, values)[moved]
                if end.is_supremum and ends[1 - side].onward is None:
                    table[rows, 0] = values[rows]
                travel = directions @ (end.point - self.top)
                far = ~weak & (np.abs(travel) > np.maximum(_RUNAWAY, reach)) & (end.onward is None)
                runaways += [(row, int(travel[row] > 0), end.point) for row in np.flatnonzero(far)]
            if n_open := sum(end.onward is not None for end in ends):
                table[rows, 1] = np.inf if n_open == 2 else np.nan
        for row, side, via in tracked(runaways, "profiles"):
            end = self._end((2 * side - 1) * directions[row], level, via)
            if end.is_higher or end.is_unknown:
                failed[row] = True
                continue
            value = self._values_at(end, evaluate, np.array([row]), scales, side)[row]
            lowest[row], highest[row] = min(lowest[row], value), max(highest[row], value)
        return failed

    def _values_at(
        self, end: End, evaluate: _Function, rows: Ints, scales: Any, side: int
    ) -> Floats:
        """The values at a profile's end. If it is open, its `rows` go to the end of their range.

        The exception is a row whose value levels off along the profile.
        """
        values, top = evaluate(self._vector(end.point)).copy(), self.top
        if end.onward is not None and rows.size:
            half = end.onward / 2
            points = top - half, top, end.point - 2 * half, end.point - half
            path = np.array([*map(evaluate, map(self._vector, points)), values])
            for row in rows:
                with np.errstate(divide="ignore", invalid="ignore"):
                    on_scale = _on_scale(path[:, row], scales[row])
                    first, _, earlier, last = np.abs(np.diff(on_scale))
                    levels_off = last <= max(0.9 * earlier, 0.2 * first) < np.inf
                values[row] = values[row] if levels_off else SCALES[scales[row]][side]
        return values


def _z(level: float) -> float:
    from scipy.special import ndtri

    return float(ndtri((1 + level) / 2))


def _on_scale(values: Any, scale: str) -> Any:
    """The logarithm of the distance from each finite end of the scale's range."""
    low, high = SCALES[scale]
    if scale == "identity":
        return values
    return np.log(values - low) - (np.log(high - values) if high < np.inf else 0.0)


def _interval(estimate: float, reach: float, scale: str) -> Floats:
    """The interval that is symmetric on the scale, with half-width `reach` to first order."""
    from scipy.special import expit

    ends, (low, high) = np.array([-reach, reach]), SCALES[scale]
    if scale == "identity" or reach == 0:
        return estimate + ends
    if not low <= estimate <= high + 1e-12:
        raise InputError(f"the {scale} scale does not suit an estimate of {estimate:g}")
    if estimate == low or estimate >= high:
        return np.clip(estimate + ends, low, high)
    ends = _on_scale(estimate, scale) + ends * (1 / (estimate - low) + 1 / (high - estimate))
    with np.errstate(over="ignore"):
        return np.exp(ends) if scale == "log" else low + (high - low) * expit(ends)
