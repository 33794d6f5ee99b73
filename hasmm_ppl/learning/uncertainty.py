"""Standard errors and confidence intervals, and the named quantities that have them.

Intervals come from the delta method, or from the profile likelihood where the data say too little
for that. With weights the covariance is the sandwich, H^-1 (sum of weight^2 score score') H^-1.
A forecast has no derivative to take, so its interval comes from draws of the parameters.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hasmm_ppl._names import counted
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.errors import AccuracyWarning, InputError
from hasmm_ppl.exact.forecast.outlook import forecasts_made
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.learning.profile import End, Surface
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import entry_name
from hasmm_ppl.model.parameters import CORE, EFFECT_KINDS, entries
from hasmm_ppl.model.summaries import jump_matrix, mean_stays
from hasmm_ppl.seams import Family, Parameter, Values

if TYPE_CHECKING:
    import pandas as pd

_SCALES = {
    "real": "identity",
    "probability": "logit",
    "simplex": "logit",
    "covariance": "correlation",
}


class _Quantity(NamedTuple):
    declared: Parameter
    values: Floats
    shown: Bools | bool = True


def named_quantities(model: HASMM) -> "pd.Series":
    """The quantities of `Fit.intervals`, at any model."""
    import pandas as pd

    return pd.Series(quantity_values(model), index=quantity_labels(model)[0], name="value")


def quantity_values(model: HASMM) -> Floats:
    return np.concatenate([each.values[_mask(each)] for each in _quantities(model)])


def quantity_labels(model: HASMM) -> tuple[list[str], list[str]]:
    """Each quantity's name, and the scale on which its estimate is nearest to normal."""
    names, scales = [], []
    for each in _quantities(model):
        for index in np.argwhere(_mask(each)):
            names.append(entry_name(model, each.declared, index))
            scales.append(_SCALES.get(each.declared.support, "log"))
    return names, scales


def _mask(quantity: _Quantity) -> Bools:
    return np.broadcast_to(quantity.shown, quantity.values.shape)


def _quantities(model: HASMM) -> Iterator[_Quantity]:
    p, allowed, states = model.parameters, model.allowed, np.arange(model.n_states)
    jumps, mean_stay, dims = jump_matrix(model), mean_stays(model), ("next_state",)
    visits = np.linalg.solve(np.eye(model.n_states) - jumps.T, p.initial)
    later_transition = allowed & (allowed.cumsum(axis=1) > 1)

    def field(name: str, shown: Bools | bool = True, less: Any = 0.0) -> _Quantity:
        return _Quantity(model.declarations[name], p[name] - less, shown)

    def against_first_transition(name: str, shown: Bools) -> _Quantity:
        return field(name, shown, p[name][states, allowed.argmax(axis=1)][:, None])

    yield field("initial", model.timed)
    yield _Quantity(Parameter("mean_stay", "positive"), mean_stay, model.timed)
    laws = [[declared.name for declared in law.parameters] for law in model.law_types]
    for name in dict.fromkeys(name for names in laws for name in names):
        yield field(name, np.array([name in names for names in laws]))
    yield _Quantity(Parameter("next_state_probability", "probability", dims=dims), jumps, allowed)
    rates = jumps / np.where(model.timed, mean_stay, 1.0)[:, None]
    yield _Quantity(Parameter("transition_rate", "positive", dims=dims), rates, allowed)
    yield _Quantity(Parameter("ending_probability", "probability"), visits, model.absorbing)
    yield against_first_transition("eta", later_transition)
    yield against_first_transition("beta", later_transition)
    yield from _of_families(model)
    timed = model.timed[:, None]
    yield field("sampling_rate", model.informative & model.timed)
    yield field("sampling_observed", model.informative & timed)
    first = int(np.argmin(model.absorbing))
    with_mean = np.zeros(p.mean.shape, bool)
    for i, block, values in model.each_block():
        with_mean[i, list(block.streams)] = hasattr(values, "mean")
    for kind in model.effects:
        name = EFFECT_KINDS[kind].name
        if kind == "initial":
            yield field(
                name, (states != first)[:, None] & timed & ~model.varying, p.initial_effect[first]
            )
        elif kind == "transitions":
            yield against_first_transition(name, later_transition[..., None])
        else:
            shown = {"stay": model.timed, "mean": with_mean, "hazard": allowed}[kind]
            yield field(name, shown[..., None])


def _of_block(block: Family, p: Values) -> Iterator[_Quantity]:
    """Its identified parameters, with a covariance as standard deviations and correlations."""
    identified = block.identified(p)
    for declared in sorted(block.parameters, key=lambda declared: declared.name not in CORE):
        value, shown = getattr(p, declared.name), identified.get(declared.name, True)
        if declared.support != "covariance":
            yield _Quantity(declared, value, shown)
            continue
        prefix, spread = declared.name.removesuffix("covariance"), np.sqrt(np.diagonal(value))
        deviation = Parameter(f"{prefix}standard_deviation", "positive", dims=("stream",))
        correlation = Parameter(f"{prefix}correlation", "covariance", dims=declared.dims)
        # The plain name stands for the deviation of a measurement, with its noise.
        reported = spread if prefix else np.sqrt(block.moments(p)[1])
        pairs = np.tril(np.broadcast_to(shown, value.shape), -1).T
        yield _Quantity(deviation, reported, bool(np.any(shown)))
        yield _Quantity(correlation, value / np.outer(spread, spread), pairs)


def _of_families(model: HASMM) -> Iterator[_Quantity]:
    quantities: dict[str, Any] = {}
    for i, block, values in model.each_block():
        for declared, value, shown in _of_block(block, values):
            shape, index = model.shape_of(declared), entries(declared, i, block.streams)
            whole = quantities.setdefault(
                declared.name, _Quantity(declared, np.zeros(shape), np.zeros(shape, bool))
            )
            whole.values[index], whole.shown[index] = value, shown
    yield from quantities.values()


_STEP = 1e-5
_ROUNDING = 1e-9
_RUNAWAY = 2.0
"""In natural units."""
_DIRECTIONS = 20
"""Directions are rounded to one part in so many, so that like quantities share a profile."""
_DRAWS = 400
SCALES = {
    "identity": (-np.inf, np.inf),
    "log": (0, np.inf),
    "logit": (0, 1),
    "correlation": (-1, 1),
}
"""Those on which an interval can be symmetric, with their ranges."""


class Intervals:
    """Confidence intervals around the problem's start, which is `held` by a bound or not."""

    def __init__(
        self, problem: Problem, tol: float, workers: int | None, sandwich: bool, held: bool
    ):
        self._problem, self._surface = problem, Surface(problem, tol, workers)
        surface, weight = self._surface, problem.records.weight
        self._is_maximum, self._covariance = surface.is_maximum and not held, surface.covariance
        # Kish's design effect stands in for the sandwich, which vanishes where no event is seen.
        self._design_effect = float(np.mean(weight**2))
        if sandwich:  # A prior counts as further data.
            prior = problem.standardised(np.eye(len(problem.start)))
            scores = np.vstack([weight[:, None] * surface.scores(), prior])[:, surface.free]
            root = scores / surface.sizes @ surface.covariance
            self._covariance = root.T @ root

    def of(
        self, function: Callable[[HASMM], Any], scales: Sequence[str], level: float
    ) -> "pd.DataFrame":
        """One row for each number that `function` returns."""
        import pandas as pd
        from scipy.special import ndtri

        def evaluate(vector: Floats) -> Floats:
            return np.ravel(np.asarray(function(self._problem.model(vector)), float))

        z = float(ndtri((1 + level) / 2))
        with forecasts_made() as made:
            estimate = np.array(function(self._problem.space.base), float).ravel()
        if made:
            table, astray = self._by_simulation(evaluate, estimate, z, level)
        else:
            table, astray = self._by_derivatives(evaluate, estimate, z, scales)
        if astray.any():
            table[astray, 1:] = np.nan
            warnings.warn(
                f"{counted(astray.sum(), 'interval')} left as NaN, since the fit is not at a "
                'maximum; go on with fit(cohort, start=fit.model, method="lbfgs"), or add a prior',
                AccuracyWarning,
                stacklevel=3,
            )
        return pd.DataFrame(table, columns=["estimate", "standard_error", "lower", "upper"])

    def _by_simulation(
        self, evaluate: Callable[[Floats], Floats], estimate: Floats, z: float, level: float
    ) -> tuple[Floats, Bools]:
        """Quantiles over normal draws. A weak axis is scaled to the two ends of its profile."""
        surface, table = self._surface, np.outer(estimate, [1, np.nan, np.nan, np.nan])
        if not self._is_maximum:
            return table, np.ones(len(table), bool)
        variances, axes = np.linalg.eigh(self._covariance)
        steps = np.multiply.outer([-1, 1], (axes * np.sqrt(variances.clip(0))).T)
        directions = (axes / np.abs(axes).max(axis=0, initial=0.0)).T
        for k in np.flatnonzero(surface.is_weak(directions)):
            for side, sign in enumerate((-1, 1)):
                end = surface.end(sign * directions[k], z**2 / 2 * self._design_effect)
                steps[side, k] = (end.point - surface.top.vector) / z
        normal = np.random.default_rng(0).normal(size=(_DRAWS // 2, len(axes)))
        normal = np.vstack([normal, -normal])
        points = surface.top.vector + (-normal).clip(0) @ steps[0] + normal.clip(0) @ steps[1]
        box = self._problem.lower, self._problem.upper
        values = [evaluate(surface.vector(x).clip(*box)) for x in tracked(points, "draws")]
        limits = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        table[:, 1:] = np.column_stack([np.std(values, axis=0), *limits])
        return table, np.zeros(len(table), bool)

    def _by_derivatives(
        self, evaluate: Callable[[Floats], Floats], estimate: Floats, z: float, scales: Any
    ) -> tuple[Floats, Bools]:
        """The table, and which of its rows have no interval as the fit is not at a maximum."""
        problem, surface = self._problem, self._surface
        top = surface.vector(surface.top.vector) if self._is_maximum else problem.start
        centre = evaluate(top) if (top != problem.start).any() else estimate
        jacobian = np.empty((len(estimate), len(top)))
        for k, step in enumerate(_STEP * np.eye(len(top))):
            jacobian[:, k] = (evaluate(top + step) - evaluate(top - step)) / (2 * _STEP)
        jacobian[np.abs(jacobian) <= _ROUNDING * np.abs(centre)[:, None]] = 0.0
        gradients = jacobian[:, surface.free] / surface.sizes
        error = np.sqrt(np.abs(np.sum(gradients @ self._covariance * gradients, axis=1)))
        kinds = np.broadcast_to(scales, len(estimate))
        limits = np.reshape(list(map(_interval, centre, z * error, kinds)), (-1, 2))
        table = np.column_stack([estimate, error, limits])

        astray = np.count_nonzero(gradients, axis=1) > 0
        if self._is_maximum:
            fall = z**2 / 2 * self._design_effect
            astray = self._profile(
                lambda x: evaluate(surface.vector(x)), gradients, kinds, fall, table
            )
        table[jacobian.any(axis=1) & ~gradients.any(axis=1)] = np.nan  # Only unidentified ones.
        return table, astray

    def _profile(
        self,
        evaluate: Callable[[Floats], Floats],
        gradients: Floats,
        scales: Any,
        fall: float,
        table: Floats,
    ) -> Bools:
        """Mend the rows that the data say little about. Returns those whose profile rises.

        Such a quantity is profiled along its gradient. All limits also take in the values at the
        ends of each weak coordinate's profile, to which a quantity's gradient can be blind. A
        quantity that has run far by one of those ends is profiled on from there.
        """
        surface, axes = self._surface, np.eye(gradients.shape[1])
        largest = np.abs(gradients).max(axis=1, initial=0.0, keepdims=True)
        directions = gradients / np.where(largest > 0, largest, 1.0)
        weak, astray = surface.is_weak(directions), np.zeros(len(table), bool)
        reach = np.sqrt(2 * fall * surface.variance(directions))
        directions = np.round(directions * _DIRECTIONS) / _DIRECTIONS
        wanted = np.unique(np.vstack([directions[weak], axes[surface.is_weak(axes)]]), axis=0)
        lowest, highest = table[:, 2], table[:, 3]
        at_top = evaluate(surface.top.vector)
        lowest[weak] = highest[weak] = at_top[weak]
        runaways = []
        for direction in tracked(wanted, "profiles"):
            ends = surface.end(-direction, fall), surface.end(direction, fall)
            rows = np.flatnonzero(weak & (directions == direction).all(axis=1))
            if any(end.is_higher for end in ends):
                astray[rows] = True
                continue
            for side, end in enumerate(ends):
                values = self._values_at(end, evaluate, rows, scales, side)
                moved = np.abs(values - at_top) > _ROUNDING * np.abs(at_top)
                lowest[moved] = np.minimum(lowest, values)[moved]
                highest[moved] = np.maximum(highest, values)[moved]
                if end.is_supremum and ends[1 - side].onward is None:
                    table[rows, 0] = values[rows]
                travel = directions @ (end.point - surface.top.vector)
                far = ~weak & (np.abs(travel) > np.maximum(_RUNAWAY, reach)) & (end.onward is None)
                runaways += [(row, int(travel[row] > 0), end.point) for row in np.flatnonzero(far)]
            if n_open := sum(end.onward is not None for end in ends):
                table[rows, 1] = np.inf if n_open == 2 else np.nan
        for row, side, via in tracked(runaways, "profiles"):
            end = surface.end((2 * side - 1) * directions[row], fall, via)
            value = self._values_at(end, evaluate, np.array([row]), scales, side)[row]
            lowest[row], highest[row] = min(lowest[row], value), max(highest[row], value)
            astray[row] |= end.is_higher
        return astray

    def _values_at(
        self, end: End, evaluate: Callable[[Floats], Floats], rows: Ints, scales: Any, side: int
    ) -> Floats:
        """The values at a profile's end. Its own `rows` end their range unless they level off."""
        values, top = evaluate(end.point).copy(), self._surface.top.vector
        if end.onward is not None and rows.size:
            half = end.onward / 2
            points = top - half, top, end.point - 2 * half, end.point - half
            path = np.array([*map(evaluate, points), values])
            for row in rows:
                with np.errstate(divide="ignore", invalid="ignore"):
                    on_scale = _on_scale(path[:, row], scales[row])
                    first, _, earlier, last = np.abs(np.diff(on_scale))
                    levels_off = last <= max(0.9 * earlier, 0.2 * first) < np.inf
                values[row] = values[row] if levels_off else SCALES[scales[row]][side]
        return values


def _on_scale(values: Any, scale: str) -> Any:
    """The logarithm of the distance from each finite end of the scale's range."""
    low, high = SCALES[scale]
    if scale == "identity":
        return values
    return np.log(values - low) - (np.log(high - values) if high < np.inf else 0.0)


def _interval(estimate: float, reach: float, scale: str) -> Floats:
    """Symmetric on the scale, with the half-width that `reach` has there to first order."""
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
