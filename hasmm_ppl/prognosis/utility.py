"""The utility score of the PhysioNet Challenge 2019."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import TIE, checked_scores, episode_targets
from hasmm_ppl.errors import InputError
from hasmm_ppl.prognosis.variables import hour_of

# Hours from onset, and what an hour is worth there. The lines are straight in between.
_LAST_HOUR, _FALSE_ALARM = 3, -0.05
_WITH_ALARM = (-12.3, -6, _LAST_HOUR), (_FALSE_ALARM, 1, 0)
_WITHOUT_ALARM = (-6, _LAST_HOUR), (0, -2)


def sepsis_utility(
    cohort: Cohort, scores: Any, threshold: ArrayLike, *, adverse: str = "sepsis"
) -> float | Floats:
    """The normalised utility of hourly alarms: 1 for the best possible, and 0 for none at all.

    In a septic episode an hour with an alarm is worth 0 at 12 hours before onset, 1 at 6 hours
    before, and 0 again at 3 hours after. An hour without one is worth 0 until 6 hours before onset,
    and falls to -2 at 3 hours after. Earlier alarms, and those in other episodes, cost up to 0.05.

    The hours are 1, 2, ... up to an episode's end, or to 3 after onset, since the challenge's
    records go on that long. Each hour takes the latest score, and has no alarm before the first.

    Parameters
    ----------
    cohort
        Septic episodes end at onset, as `read_physionet_2019` gives them.
    scores
        One scorer's, in any form that `evaluate` takes.
    threshold
        The score from which an hour has an alarm, or an array of them. Choose it on other data.
    adverse
        The outcome that is sepsis.

    Returns
    -------
    float or ndarray
        The utility at each threshold.

    Raises
    ------
    InputError
        If an episode is still in care, none is septic, or a threshold is not a number.

    References
    ----------
    Reyna et al. (2020), Critical Care Medicine 48, 210-217, and the challenge's own scoring
    program, at github.com/physionetchallenges/evaluation-2019.
    """
    scores, septic = checked_scores(cohort, scores), episode_targets(cohort, adverse)
    for episode in cohort.episodes[np.isnan(septic)]:
        raise InputError(
            f"episode {episode} is still in care, so its alarms have no utility; choose "
            "the episodes that ended with cohort.take"
        )
    threshold = np.asarray(threshold)
    if threshold.dtype.kind not in "iuf" or np.isnan(threshold).any():
        raise InputError(f"threshold must be a number or an array of them, not {threshold}")
    hour, standing, gain = hour_of(cohort), [], []
    for e, end in enumerate(cohort.end_time / hour):
        hours = np.arange(1, int((end + _LAST_HOUR * septic[e]) * (1 + TIE)) + 1)
        latest = np.searchsorted(cohort.times[cohort.rows(e)], hours * hour * (1 + TIE), "right")
        standing.append(np.append(np.nan, scores[cohort.rows(e)])[latest])
        since = hours - end if septic[e] else np.full(len(hours), -np.inf)
        gain.append(np.interp(since, *_WITH_ALARM) - np.interp(since, *_WITHOUT_ALARM))
    return _share_of_best(np.concatenate(standing), np.concatenate(gain), threshold)


def _share_of_best(scores: Floats, gain: Floats, threshold: Floats) -> float | Floats:
    """The gain of the hours whose score reaches a threshold, over that of all that gain."""
    order = np.argsort(-scores)  # Hours without a score, NaN, come last and are never reached.
    reached = np.searchsorted(-scores[order], -threshold.astype(float), "right")
    return np.append(0, np.cumsum(gain[order]))[reached] / gain[gain > 0].sum()
