"""Standard errors and delta-method intervals, and the named quantities that have them.

The information is minus the Hessian, from differences of the analytic gradient on fixed meshes.
With weights the covariance is the sandwich, H^-1 (sum of weight^2 score score') H^-1.
"""

import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hasmm_ppl._names import counted, listing
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.errors import AccuracyWarning, InputError
from hasmm_ppl.learning.objective import ExactObjective, share_out_evenly
from hasmm_ppl.learning.problem import Problem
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


SCALES = ("identity", "log", "logit", "correlation")
_STEP = 1e-5
_FLAT = 1e-4
"""Curvature below which the data say nothing: a standard error of 100 unit-free units."""


def observed_information(
    gradient: Callable[[Floats], Floats], at: Floats, directions: Floats, step: float
) -> Floats:
    """Minus the Hessian along the rows of `directions`, by differences of the analytic gradient."""
    centre = gradient(at)
    falls = [centre - gradient(at + step * row) for row in tracked(directions, "standard errors")]
    information = np.reshape(falls, directions.shape) @ directions.T / step
    return (information + information.T) / 2


class Curvature:
    """The normal approximation to the objective around the problem's start."""

    def __init__(
        self,
        problem: Problem,
        at_bounds: Collection[str],
        tol: float,
        workers: int | None,
        sandwich: bool,
    ):
        self._problem, self._at_bounds = problem, list(at_bounds)
        self._free = free = np.array([name not in at_bounds for name in problem.space.names], bool)
        self._remedy = "a firmer prior" if problem.prior else 'prior="weak"'
        with share_out_evenly(problem.records, None, workers, problem.markov) as parts:
            objective = ExactObjective(problem, parts, problem.space.base, tol)
            information = observed_information(
                lambda x: objective(x).gradient, problem.start, np.eye(len(free))[free], _STEP
            )
            scores = problem.records.weight[:, None] * objective.scores() if sandwich else None
        values, self._axes = np.linalg.eigh(information)
        self._variances, self._flat = 1 / np.maximum(values, _FLAT), values <= _FLAT
        self._root = np.diag(np.sqrt(self._variances))
        """Of the covariance, along the axes."""
        if scores is not None:  # A prior counts as further data.
            stacked = np.vstack([scores, problem.standardised(np.eye(len(free)))])[:, free]
            self._root = (stacked @ self._axes * self._variances).T
        rising = np.abs(self._axes[:, values < -0.1])
        if rising.size:
            names = np.array(problem.space.names)[free][rising.argmax(axis=0)]
            warnings.warn(
                f"the fit is not at a maximum along {listing(names)}, so the standard errors are "
                'unreliable; go on with fit(cohort, start=fit.model, method="lbfgs")',
                AccuracyWarning,
                stacklevel=5,
            )

    def intervals(
        self, function: Callable[[HASMM], Any], scales: Sequence[str], level: float
    ) -> "pd.DataFrame":
        """One row for each number that `function` returns. Undetermined ones have no bounds.

        A number that depends mostly on a parameter at its bound has no normal approximation, so its
        error and limits are NaN.
        """
        import pandas as pd
        from scipy.special import ndtri

        def evaluate(model: HASMM) -> Floats:
            return np.ravel(np.asarray(function(model), float))

        problem, estimate = self._problem, evaluate(self._problem.space.base)
        jacobian = np.empty((len(estimate), len(problem.start)))
        for k, step in enumerate(_STEP * np.eye(len(problem.start))):
            above, below = (evaluate(problem.model(problem.start + h)) for h in (step, -step))
            jacobian[:, k] = (above - below) / (2 * _STEP)
        by_free, by_bounded = jacobian[:, self._free], jacobian[:, ~self._free]
        parts = (by_free @ self._axes) ** 2 * self._variances
        error = np.linalg.norm(by_free @ self._axes @ self._root, axis=1)
        rounding = np.sqrt(parts.sum(axis=1)) <= 1e-7 * np.abs(estimate)
        error[parts @ self._flat > parts.sum(axis=1) / 2] = np.inf
        error[rounding] = 0.0
        reach = ndtri((1 + level) / 2) * error
        kinds = np.broadcast_to(scales, len(estimate))
        lower, upper = np.reshape(list(map(_interval, estimate, reach, kinds)), (-1, 2)).T
        on_bounded, on_free = (np.abs(by).max(axis=1, initial=0) for by in (by_bounded, by_free))
        unsure = on_bounded > 0.99 * on_free + 1e-9 * np.abs(estimate)
        if unsure.any():
            error[unsure] = lower[unsure] = upper[unsure] = np.nan
            warnings.warn(
                f"{counted(unsure.sum(), 'interval')} left as NaN, since the fit ended on a bound "
                f"of {listing(self._at_bounds)}; {self._remedy} or a posterior gives them a width",
                AccuracyWarning,
                stacklevel=3,
            )
        return pd.DataFrame(
            {"estimate": estimate, "standard_error": error, "lower": lower, "upper": upper}
        )


def _interval(estimate: float, reach: float, scale: str) -> Floats:
    """Symmetric on the scale, with the half-width that `reach` has there to first order."""
    from scipy.special import expit, logit

    ends = np.array([-reach, reach])
    if scale == "identity" or reach == 0:
        return estimate + ends
    if scale == "correlation":
        return 2 * _interval((1 + estimate) / 2, reach / 2, "logit") - 1
    top = np.inf if scale == "log" else 1.0
    if not 0 <= estimate <= top + 1e-12:
        raise InputError(f"the {scale} scale does not suit an estimate of {estimate:g}")
    if estimate == 0 or estimate >= top:
        return np.clip(estimate + ends, 0, top)
    with np.errstate(over="ignore"):
        if scale == "log":
            return estimate * np.exp(ends / estimate)
        return expit(logit(estimate) + ends / (estimate * (1 - estimate)))
