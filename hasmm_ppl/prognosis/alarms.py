"""Alarms by episode: an episode raises an alarm once its score reaches a threshold.

A bootstrap sample is a vector of weights on the episodes. The scores are sorted once, into a sparse
matrix of thresholds by episodes, so that many samples need only one matrix product.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import checked_scores
from hasmm_ppl.data.survival import TIE
from hasmm_ppl.data.targets import ending_weights, episode_targets
from hasmm_ppl.errors import InputError
from hasmm_ppl.prognosis.clinical import hour_of


class Tally:
    """Sums `amount` over the cases whose score reaches each of the decreasing `thresholds`."""

    def __init__(
        self,
        thresholds: Floats,
        scores: Floats,
        episode: Ints,
        n_episodes: int,
        amount: Floats | float = 1.0,
        strictly: bool = False,
    ) -> None:
        first_reached = np.searchsorted(-thresholds, -scores, "right" if strictly else "left")
        self._matrix = sparse.csr_array(
            (np.broadcast_to(amount, scores.shape), (first_reached, episode)),
            shape=(len(thresholds) + 1, n_episodes),
        )

    def __call__(self, weights: Floats) -> Floats:
        """(thresholds + 1, draws) from weights (episodes, draws). The last row is the total."""
        return np.cumsum(self._matrix @ weights, axis=0)


class Ranking:
    """The ranking of positive and negative cases by their scores. Each case is in an episode."""

    def __init__(
        self,
        scores: Floats,
        positive: Bools,
        episode: Ints,
        n_episodes: int,
        weight: Floats | float = 1.0,
    ) -> None:
        weight = np.broadcast_to(weight, scores.shape)
        # The TPR changes only at the scores of positive cases, so no other threshold is needed.
        self.thresholds = np.unique(scores[positive])[::-1]
        positives, negatives = (
            (self.thresholds, scores[kind], episode[kind], n_episodes, weight[kind])
            for kind in (positive, ~positive)
        )
        self._true = Tally(*positives)
        self._false = Tally(*negatives)
        self._false_above = Tally(*negatives, strictly=True)

    def curves(self, weights: Floats) -> tuple[Floats, Floats]:
        """TPR and PPV, each (thresholds, draws). PPV is 0 where nothing reaches the threshold."""
        true, false = self._true(weights), self._false(weights)
        return ratio(true[:-1], true[-1]), np.nan_to_num(ratio(true, true + false)[:-1])

    def areas(self, weights: Floats) -> tuple[Floats, Floats]:
        """AUPRC and AUROC, each (draws,). They are NaN in a draw in which they are undefined.

        AUPRC is the average precision, sum_k (TPR_k - TPR_(k-1)) PPV_k, with no interpolation.
        AUROC is the probability that a positive case outscores a negative one; ties count half.
        """
        if self.thresholds.size == 0:
            return np.full(weights.shape[1], np.nan), np.full(weights.shape[1], np.nan)
        tpr, ppv = self.curves(weights)
        gain = np.diff(tpr, axis=0, prepend=0.0)
        false = self._false(weights)
        fpr = ratio((false + self._false_above(weights))[:-1] / 2, false[-1])
        return (gain * ppv).sum(axis=0), (gain * (1 - fpr)).sum(axis=0)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient, or NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def episode_auprc(cohort: Cohort, scores: Floats, adverse: str, summary: str = "highest") -> float:
    """The `episode_auprc` of `evaluate`, which needs no horizon when it is computed alone."""
    ending, peak = episode_targets(cohort, adverse), episode_scores(cohort, scores, summary=summary)
    if not (ending == 0).any():
        raise InputError(
            f"every episode that ended did so in {adverse!r}, so there are no controls"
        )
    ended = np.flatnonzero(~np.isnan(ending))
    ranking = Ranking(peak[ended], ending[ended] == 1, ended, len(cohort))
    return ranking.areas(ending_weights(cohort)[:, None])[0].item()


def ending_times(cohort: Cohort) -> Floats:
    """(E,) Each episode's end time, or the midpoint of its interval if it is interval-censored."""
    return (np.fmin(cohort.ended_after, cohort.end_time) + cohort.end_time) / 2


def alarm_curve(
    cohort: Cohort, scores: Any, *, adverse: str, summary: str = "highest"
) -> xr.Dataset:
    """The performance of alarms by episode, at every threshold that changes who has an alarm.

    Censoring is handled by inverse probability weights, as in `evaluate`.

    Parameters
    ----------
    cohort, scores, adverse, summary
        As in `evaluate`, for one scorer.

    Returns
    -------
    xarray.Dataset
        Four curves over `threshold`, which decreases. `tpr` and `fpr` are the proportions of the
        adverse and of the other episodes that have an alarm before their end. `ppv` is the
        proportion of alarms that are in adverse episodes. `timeliness` is the mean time of those
        true alarms relative to the episode's end, so it is negative.

    Raises
    ------
    InputError
        If the scores cannot be matched to the observations, or no episode ends in `adverse`.
    """
    scores = checked_scores(cohort, scores)
    target = episode_targets(cohort, adverse)
    peak = episode_scores(cohort, scores, summary=summary)
    thresholds = np.unique(peak[~np.isnan(target) & np.isfinite(peak)])[::-1]
    kinds = np.column_stack([target == 1, target == 0]) * ending_weights(cohort)[:, None]
    true, false = Tally(thresholds, peak, np.arange(len(cohort)), len(cohort))(kinds).T
    warning = warning_time(cohort, scores, thresholds, summary)(kinds)[:, 0]
    curves = {
        "tpr": ratio(true, true[-1:]),
        "ppv": ratio(true, true + false),
        "fpr": ratio(false, false[-1:]),
        "timeliness": -ratio(warning, true),
    }
    variables = {name: ("threshold", values[:-1]) for name, values in curves.items()}
    return xr.Dataset(variables, coords={"threshold": thresholds}, attrs={"adverse": adverse})


def threshold_for_tpr(
    cohort: Cohort, scores: Any, tpr: float, *, adverse: str, summary: str = "highest"
) -> float:
    """The highest threshold at which at least `tpr` of the adverse episodes raise an alarm.

    Parameters
    ----------
    cohort, scores, adverse, summary
        As in `evaluate`, for one scorer.
    tpr : float
        The required sensitivity, above 0 and at most 1.

    Raises
    ------
    InputError
        As `alarm_curve` does, or if too few adverse episodes have a score before their end.
    """
    check_tpr(tpr)
    curve = alarm_curve(cohort, scores, adverse=adverse, summary=summary)
    enough = curve.threshold.values[curve.tpr.values >= tpr]
    if enough.size == 0:
        raise InputError(
            f"no threshold gives a TPR of {tpr:g}: only {curve.tpr.values.max(initial=0):.3g} of "
            "the adverse episodes have a score before their end"
        )
    return float(enough[0])


def episode_scores(cohort: Cohort, scores: Any, *, summary: str = "highest") -> Floats:
    """Each episode's highest or last score before its end.

    Parameters
    ----------
    cohort, scores, summary
        As in `evaluate`, for one scorer.

    Returns
    -------
    ndarray
        (episodes,) It is -inf for an episode that has no such score.

    Raises
    ------
    InputError
        If the scores cannot be matched to the observations.
    """
    highest = _running_maximum(cohort, checked_scores(cohort, scores), summary)
    peak = np.full(len(cohort), -np.inf)
    np.maximum.at(peak, cohort.episode_of_observation, highest)
    return peak


def warning_time(cohort: Cohort, scores: Floats, thresholds: Floats, summary: str) -> Tally:
    """The time from the first alarm to the end, as the sum of the gaps that follow the alarm."""
    episode = cohort.episode_of_observation
    is_last = np.diff(episode, append=len(cohort)) > 0
    gap = np.where(is_last, ending_times(cohort)[episode], np.roll(cohort.times, -1)) - cohort.times
    return Tally(thresholds, _running_maximum(cohort, scores, summary), episode, len(cohort), gap)


def _running_maximum(cohort: Cohort, scores: Floats, summary: str) -> Floats:
    """(n,) The highest score so far, among those that may raise an alarm."""
    if summary not in ("highest", "last"):
        raise InputError(f"summary must be one of ['highest', 'last'], not {summary!r}")
    episode = cohort.episode_of_observation
    counted = np.flatnonzero(cohort.times < cohort.end_time[episode])
    if summary == "last":
        counted = counted[np.diff(episode[counted], append=len(cohort)) > 0]
    eligible = np.full(len(scores), -np.inf)
    eligible[counted] = scores[counted]
    return pd.Series(eligible).groupby(episode).cummax().to_numpy()


def check_tpr(tpr: float) -> None:
    if check_positive("tpr", tpr) > 1:
        raise InputError(f"tpr is a proportion, so it must be at most 1, not {tpr!r}")


# The knots of the piecewise linear utility: hours from the onset of sepsis, and their utilities.
_LAST_HOUR, _FALSE_ALARM = 3, -0.05
_WITH_ALARM = (-12.3, -6, _LAST_HOUR), (_FALSE_ALARM, 1, 0)
_WITHOUT_ALARM = (-6, _LAST_HOUR), (0, -2)


def sepsis_utility(
    cohort: Cohort, scores: Any, threshold: ArrayLike, *, adverse: str = "sepsis"
) -> float | Floats:
    """The utility score of the PhysioNet Challenge 2019: 1 for perfect alarms, and 0 for none.

    In a septic episode, an hour with an alarm is worth 0 at 12 hours before onset, 1 at 6 hours
    before, and 0 again at 3 hours after. An hour without one is worth 0 until 6 hours before onset,
    and falls to -2 at 3 hours after. Earlier alarms, and those in other episodes, cost up to 0.05.

    The hours are 1, 2, ... up to an episode's end, or up to 3 hours after onset, as in the
    challenge's records. Each hour takes the latest score, and there is no alarm before the first.

    Parameters
    ----------
    cohort, scores, adverse
        As in `evaluate`, for one scorer. Septic episodes must end at onset, as they do in
        `read_physionet_2019`.
    threshold : float or array_like
        The score from which an hour has an alarm. Choose it on other data.

    Returns
    -------
    float or ndarray
        The utility at each threshold.

    Raises
    ------
    InputError
        If an episode is censored, none is septic, or a threshold is not a number.

    References
    ----------
    Reyna et al. (2020), Critical Care Medicine 48, 210-217, and the challenge's own scoring
    program, at github.com/physionetchallenges/evaluation-2019.
    """
    scores, septic = checked_scores(cohort, scores), episode_targets(cohort, adverse)
    for episode in cohort.episodes[np.isnan(septic)]:
        raise InputError(
            f"episode {episode} is censored, so its alarms have no utility; choose "
            "the episodes that ended with cohort.take"
        )
    threshold = np.asarray(threshold)
    if threshold.dtype.kind not in "iuf" or np.isnan(threshold).any():
        raise InputError(f"threshold must be a number or an array of them, not {threshold}")
    hour, hourly, gains = hour_of(cohort), [], []
    for e, end in enumerate(ending_times(cohort) / hour):
        hours = np.arange(1, int((end + _LAST_HOUR * septic[e]) * (1 + TIE)) + 1)
        latest = np.searchsorted(cohort.times[cohort.rows(e)], hours * hour * (1 + TIE), "right")
        hourly.append(np.append(np.nan, scores[cohort.rows(e)])[latest])
        since = hours - end if septic[e] else np.full(len(hours), -np.inf)
        gains.append(np.interp(since, *_WITH_ALARM) - np.interp(since, *_WITHOUT_ALARM))
    scores, gain = np.concatenate(hourly), np.concatenate(gains)
    order = np.argsort(-scores)  # Hours without a score, NaN, come last and are never reached.
    reached = np.searchsorted(-scores[order], -threshold.astype(float), "right")
    return np.append(0, np.cumsum(gain[order]))[reached] / gain[gain > 0].sum()
