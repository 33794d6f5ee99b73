"""Standard errors from the observed information, and intervals by the delta method.

The information is minus the Hessian, found by differencing the analytic gradient on fixed meshes.
With weights the covariance is the sandwich, H^-1 (sum of weight^2 score score') H^-1.
"""

import warnings
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._names import counted, listing
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Floats
from hasmm_ppl.errors import AccuracyWarning, InputError
from hasmm_ppl.learning.optimise.direct import ExactObjective
from hasmm_ppl.learning.optimise.parts import share_out_evenly
from hasmm_ppl.learning.optimise.problem import Problem
from hasmm_ppl.model import HASMM

if TYPE_CHECKING:
    import pandas as pd

SCALES = ("identity", "log", "logit", "correlation")
_NUDGE = 1e-5
_FLAT = 1e-4
"""Curvature below which the data say nothing: a standard error of 100 unit-free units."""


class Curvature:
    """The normal approximation to the objective around the problem's start."""

    def __init__(
        self,
        problem: Problem,
        held: Collection[str],
        tol: float,
        workers: int | None,
        sandwich: bool,
    ):
        self._space, self._vector = problem.space, problem.start
        free = np.array([name not in held for name in self._space.names], bool)
        self._nudges, self._off_bounds = (_NUDGE * np.eye(len(free))[own] for own in (free, ~free))
        self._held = list(held)
        self._remedy = "a firmer prior" if problem.prior else 'prior="weak"'
        with share_out_evenly(problem.records, None, workers, problem.markov) as parts:
            objective = ExactObjective(problem, parts, self._space.base, tol)
            centre = objective(self._vector).gradient
            nudges = tracked(self._nudges, "standard errors")
            falls = [centre - objective(self._vector + nudge).gradient for nudge in nudges]
            scores = problem.records.weight[:, None] * objective.scores() if sandwich else None
        information = np.reshape(falls, self._nudges.shape)[:, free] / _NUDGE
        values, self._axes = np.linalg.eigh((information + information.T) / 2)
        self._variances, self._flat = 1 / np.maximum(values, _FLAT), values <= _FLAT
        self._root = np.diag(np.sqrt(self._variances))
        """Of the covariance, along the axes."""
        if scores is not None:  # A prior counts as further data.
            filling = np.vstack([scores, problem.standardised(np.eye(len(free)))])[:, free]
            self._root = (filling @ self._axes * self._variances).T
        rising = np.abs(self._axes[:, values < -0.1])
        if rising.size:
            names = np.array(self._space.names)[free][rising.argmax(axis=0)]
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

        A number that hangs mostly on a parameter at its bound has no normal approximation, so its
        error and limits are NaN.
        """
        import pandas as pd
        from scipy.special import ndtri

        def at(vector: Floats) -> Floats:
            return np.ravel(np.asarray(function(self._space.model(vector)), float))

        estimate = np.ravel(np.asarray(function(self._space.base), float))
        slopes, by_held = (
            np.reshape(
                [at(self._vector + h) - at(self._vector - h) for h in nudges], (-1, len(estimate))
            ).T
            / (2 * _NUDGE)
            for nudges in (self._nudges, self._off_bounds)
        )
        parts = (slopes @ self._axes) ** 2 * self._variances
        error = np.linalg.norm(slopes @ self._axes @ self._root, axis=1)
        rounding = np.sqrt(parts.sum(axis=1)) <= 1e-7 * np.abs(estimate)
        error[parts @ self._flat > parts.sum(axis=1) / 2] = np.inf
        error[rounding] = 0.0
        reach = ndtri((1 + level) / 2) * error
        kinds = np.broadcast_to(scales, len(estimate))
        lower, upper = np.reshape(list(map(_interval, estimate, reach, kinds)), (-1, 2)).T
        unsure = np.abs(by_held).max(axis=1, initial=0) > 0.99 * np.abs(slopes).max(
            axis=1, initial=0
        ) + 1e-9 * np.abs(estimate)
        if unsure.any():
            error[unsure] = lower[unsure] = upper[unsure] = np.nan
            warnings.warn(
                f"{counted(unsure.sum(), 'interval')} left as NaN, since the fit ended on a bound "
                f"of {listing(self._held)}; {self._remedy} or a posterior gives them a width",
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
