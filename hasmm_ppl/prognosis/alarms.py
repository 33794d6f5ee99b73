"""The paper's metrics. An episode raises an alarm once its score reaches a threshold."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import checked_scores, episode_targets
from hasmm_ppl.errors import InputError
from hasmm_ppl.prognosis.ranking import Tally, ratio

SUMMARIES = ("highest", "last")


def alarm_curve(
    cohort: Cohort, scores: Any, *, adverse: str, summary: str = "highest"
) -> xr.Dataset:
    """`tpr`, `ppv`, `fpr` and `timeliness` at every `threshold` that changes who has an alarm.

    TPR is the share of adverse episodes with an alarm before their end, PPV the share of alarms
    that are in adverse episodes, and timeliness the mean of (first alarm - end) over those, so
    negative. Episodes still in care are left out.

    Parameters
    ----------
    cohort : Cohort
    scores
        One scorer's, in any form that `evaluate` takes.
    adverse : str
        The outcome that the scores warn of.
    summary : {"highest", "last"}
        Which of an episode's scores before its end may raise its alarm.

    Returns
    -------
    xarray.Dataset
        The four curves over `threshold`, which falls.

    Raises
    ------
    InputError
        If the scores cannot be matched to the observations, or no episode ends in `adverse`.
    """
    scores = checked_scores(cohort, scores)
    target = episode_targets(cohort, adverse)
    peak = episode_scores(cohort, scores, summary=summary)
    thresholds = np.unique(peak[~np.isnan(target) & np.isfinite(peak)])[::-1]
    kinds = np.column_stack([target == 1, target == 0]).astype(float)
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
    cohort : Cohort
    scores
        One scorer's, in any form that `evaluate` takes.
    tpr : float
        A share above 0, and at most 1.
    adverse : str
        The outcome that the scores warn of.
    summary : {"highest", "last"}
        Which of an episode's scores before its end may raise its alarm.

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
    cohort : Cohort
    scores
        One scorer's, in any form that `evaluate` takes.
    summary : {"highest", "last"}
        Which of the two.

    Returns
    -------
    ndarray
        (episodes,) with -inf for one that has no such score.

    Raises
    ------
    InputError
        If the scores cannot be matched to the observations.
    """
    standing = _standing_scores(cohort, checked_scores(cohort, scores), summary)
    peak = np.full(len(cohort), -np.inf)
    np.maximum.at(peak, cohort.episode_of_observation, standing)
    return peak


def warning_time(cohort: Cohort, scores: Floats, thresholds: Floats, summary: str) -> Tally:
    """Tallies the time from first alarm to end, as the sum of the gaps that follow the alarm."""
    episode = cohort.episode_of_observation
    is_last = np.diff(episode, append=len(cohort)) > 0
    gap = np.where(is_last, cohort.end_time[episode], np.roll(cohort.times, -1)) - cohort.times
    return Tally(thresholds, _standing_scores(cohort, scores, summary), episode, len(cohort), gap)


def _standing_scores(cohort: Cohort, scores: Floats, summary: str) -> Floats:
    """(n,) the highest score so far among those that may raise an alarm."""
    if summary not in SUMMARIES:
        raise InputError(f"summary must be one of {list(SUMMARIES)}, not {summary!r}")
    episode = cohort.episode_of_observation
    counted = np.flatnonzero(cohort.times < cohort.end_time[episode])
    if summary == "last":
        counted = counted[np.diff(episode[counted], append=len(cohort)) > 0]
    eligible = np.full(len(scores), -np.inf)
    eligible[counted] = scores[counted]
    return pd.Series(eligible).groupby(episode).cummax().to_numpy()


def check_tpr(tpr: float) -> None:
    if check_positive("tpr", tpr) > 1:
        raise InputError(f"tpr is a share of the adverse episodes, at most 1, not {tpr!r}")
