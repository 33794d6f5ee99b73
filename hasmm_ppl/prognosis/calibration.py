"""Calibration: the agreement between predicted risks and observed outcomes."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.special import expit, log_expit, logit

from hasmm_ppl._arguments import check_count
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import check_horizon, checked_scores, recorded_horizon
from hasmm_ppl.data.targets import Predictions, checked_horizon, strata
from hasmm_ppl.errors import InputError
from hasmm_ppl.prognosis.alarms import ratio

# Risks are clipped to this distance from 0 and 1, which have no logit.
_EDGE = 1e-12
_DRAWS = 200


def calibration_curve(
    cohort: Cohort, scores: Any, *, adverse: str, horizon: float | None = None, bins: int = 10
) -> xr.Dataset:
    """The mean predicted and the observed risk, in bins that hold equally many observations.

    Right-censored and interval-censored outcomes are weighted as in `evaluate`.

    Parameters
    ----------
    cohort, scores, adverse, horizon
        As in `evaluate`, for one scorer. The scores must be probabilities for this horizon.
    bins : int
        The number of bins. Tied scores can make them fewer.

    Returns
    -------
    xarray.Dataset
        `predicted`, `observed`, `count` and `standard_error`, over `bin`. The standard error is
        that of observed minus predicted risk, and is clustered by episode.

    Raises
    ------
    InputError
        If a score is outside [0, 1] or was made for another horizon, or no observation has a
        known outcome within the horizon.
    """
    risk = checked_scores(cohort, scores)
    if not is_probability(risk):
        raise InputError(f"calibration needs risks in [0, 1], not {risk.min():g} to {risk.max():g}")
    horizon = checked_horizon(recorded_horizon(scores) if horizon is None else horizon)
    check_horizon(scores, horizon)
    predictions = Predictions(cohort, adverse, horizon)
    if not predictions.rows.size:
        raise InputError("no observation has a known outcome within the horizon")
    bin_of = np.zeros(len(risk), int)
    bin_of[predictions.rows] = bin_index = strata(risk[predictions.rows], check_count("bins", bins))
    (rows, unit, target, weight), spread = predictions.weigh(bin_index)
    risk, bin_of = risk[rows], bin_of[rows]
    total = np.bincount(bin_of, weight)
    predicted, observed = (
        np.bincount(bin_of, weight * values) / total for values in (risk, target)
    )
    residual = weight * (target - risk - (observed - predicted)[bin_of])
    by_unit = sparse.csr_array((residual, (bin_of, unit)))
    if predictions.is_vague:  # A bootstrap includes the error of the estimated targets.
        resampled = np.random.default_rng(0).exponential(size=(len(cohort), _DRAWS))
        error = (by_unit @ spread(resampled)).std(axis=1)
    else:
        error = np.sqrt(by_unit.power(2).sum(axis=1))
    # With very few events or non-events the residuals understate the error; use the binomial one.
    count = np.bincount(bin_index)
    is_sparse = np.minimum(observed, 1 - observed) * count < 5
    binomial = is_sparse * np.sqrt(np.abs(predicted * (1 - predicted)) / count)
    curves = {
        "predicted": predicted,
        "observed": observed,
        "standard_error": np.maximum(error / total, binomial),
        "count": count,
    }
    return xr.Dataset({name: ("bin", values) for name, values in curves.items()})


def is_probability(scores: Floats) -> bool:
    return bool(((scores >= 0) & (scores <= 1)).all())


class Calibration:
    """The Brier score, and the calibration line logit P(target) = intercept + slope logit(risk).

    In a bootstrap sample the line is a one-step Newton estimate from its fit to all episodes. That
    is exact to first order, and needs only sums by episode.
    """

    def __init__(
        self,
        risk: Floats,
        target: Floats,
        episode: Ints,
        n_episodes: int,
        weight: Floats | float = 1.0,
    ) -> None:
        x = logit(np.clip(risk, _EDGE, 1 - _EDGE))
        self._line = _logistic_line(x, target, weight)
        fitted = expit(self._line[0] + self._line[1] * x)
        residual, variance = target - fitted, fitted * (1 - fitted)
        terms = [np.ones_like(x), (risk - target) ** 2, residual, residual * x]
        terms += [variance, variance * x, variance * x**2]
        self._sums = np.array([np.bincount(episode, weight * term, n_episodes) for term in terms])

    def __call__(self, weights: Floats) -> dict[str, Floats]:
        count, squares, g0, g1, h00, h01, h11 = self._sums @ weights
        determinant = h00 * h11 - h01**2
        return {
            "brier": ratio(squares, count),
            "calibration_slope": self._line[1] + ratio(h00 * g1 - h01 * g0, determinant),
            "calibration_intercept": self._line[0] + ratio(h11 * g0 - h01 * g1, determinant),
        }


def _logistic_line(x: Floats, target: Floats, weight: Floats | float) -> Floats:
    """The intercept and slope, by damped Newton steps. They are NaN if x separates the classes."""
    high, low = x[target == 1], x[target == 0]
    if not (high.size and low.size and high.min() < low.max() and low.min() < high.max()):
        return np.full(2, np.nan)
    design = np.column_stack([np.ones_like(x), x])

    def log_likelihood(line: Floats) -> float:
        return float((weight * log_expit((2 * target - 1) * (design @ line))).sum())

    line = np.array([logit(target.mean()), 0.0])
    for _ in range(100):
        fitted = expit(design @ line)
        information = (design.T * (weight * fitted * (1 - fitted))) @ design
        step = np.linalg.solve(information, design.T @ (weight * (target - fitted)))
        current = log_likelihood(line)
        while np.abs(step).max() > 1e-9 and log_likelihood(line + step) < current:
            step /= 2
        line += step
        if np.abs(step).max() <= 1e-9:
            return line
    return np.full(2, np.nan)
