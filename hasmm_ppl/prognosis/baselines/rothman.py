"""The method of the Rothman index, on whatever streams a cohort has."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from hasmm_ppl._arguments import check_count
from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import check_both_kinds, observation_targets
from hasmm_ppl.prognosis.features import carried_forward, stream_values
from hasmm_ppl.prognosis.scorer import Scorer

BINS = 20


@dataclass(kw_only=True, repr=False, eq=False)
class RothmanStyle(Scorer):
    """The sum over streams of the excess risk at the latest value.

    A stream's curve is a polynomial through the adverse share in bins of its values, less its
    minimum, and flat beyond the outer bins. A stream not yet measured adds nothing. This is not the
    Rothman index, which has its own curves and needs nursing assessments.

    Parameters
    ----------
    adverse : str
        The outcome that the scores warn of.
    horizon : float, optional
        The time within which that outcome counts. By default, any time.
    window : float, optional
        Learn only from this last stretch of each episode.
    degree : int
        That of the polynomials.
    """

    adverse: str
    horizon: float | None = None
    window: float | None = None
    degree: int = 3

    def _learn(self, cohort: Cohort) -> None:
        target = observation_targets(cohort, self.adverse, self.horizon, self.window)
        check_both_kinds(target)
        degree = check_count("degree", self.degree)
        self.curves_ = [
            _excess_risk(carried_forward(cohort, column), target, degree)
            for column in cohort.values.T
        ]

    def _risk(self, cohort: Cohort) -> Floats:
        total = np.zeros(cohort.n_observations)
        for column, curve in zip(stream_values(cohort, self.streams_).T, self.curves_, strict=True):
            total += np.nan_to_num(np.interp(carried_forward(cohort, column), *curve))
        return total


def _excess_risk(values: Floats, target: Floats, degree: int) -> tuple[Floats, Floats]:
    """Values, and the excess risk at them."""
    known = ~np.isnan(values + target)
    values, target = values[known], target[known]
    edges = np.quantile(values, np.arange(1, BINS) / BINS) if known.any() else np.zeros(0)
    _, member, count = np.unique(
        np.searchsorted(edges, values), return_inverse=True, return_counts=True
    )
    if len(count) < 2:
        return np.zeros(1), np.zeros(1)
    centres = np.array([np.median(values[member == k]) for k in range(len(count))])
    share = np.bincount(member, target) / count
    curve = Polynomial.fit(centres, share, min(degree, len(count) - 1), w=np.sqrt(count))
    return centres, curve(centres) - curve(centres).min()
