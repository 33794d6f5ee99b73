"""Weights that let the forecasts whose answer is known stand for those that censoring hides.

With G(u) the Kaplan-Meier chance that follow-up lasts beyond u, a forecast made at t whose answer
came at u = min(end, t + horizon) has the weight G(t) / G(u-). This is right if censoring says
nothing about how an episode would have gone on.
"""

import warnings
from typing import NamedTuple

import numpy as np

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import TIE, targets_at

_NEGLIGIBLE_SHARE = 0.02


class Answers(NamedTuple):
    """The forecasts that can be judged."""

    position: Ints
    """Among all the forecasts."""
    episode: Ints
    target: Floats
    weight: Floats


def known_answers(
    cohort: Cohort, adverse: str, horizon: float, episode: Ints, times: Floats
) -> Answers:
    """Whether `adverse` came within the horizon of each time, in the episode at that position."""
    target = targets_at(cohort, adverse, horizon, episode, times)
    end = cohort.end_time[episode]
    # Where follow-up stops short of the horizon for everyone, only early endings have an answer,
    # and no weight can make up for the others.
    counted = chance_of_follow_up(cohort, times, times + horizon) > 0
    within_reach = (counted & ~np.isnan(target)).any()
    at = np.flatnonzero((counted | ~within_reach) & ~np.isnan(target))
    answered = np.minimum(end, times + horizon)[at]
    weight = 1 / chance_of_follow_up(cohort, times[at], answered)
    if not within_reach and weight.sum() < (1 - _NEGLIGIBLE_SHARE) * (end > times).sum():
        warnings.warn(
            f"about {1 - weight.sum() / (end > times).sum():.0%} of the scores foretell endings "
            f"after all follow-up stops, at {cohort.end_time.max():g}. The figures by observation "
            "hold only for the rest; judge at a shorter horizon",
            stacklevel=3,
        )
    return Answers(at, episode[at], target[at], weight)


def chance_of_follow_up(cohort: Cohort, start: Floats, stop: Floats) -> Floats:
    """G(stop-) / G(start). Of an ending and a censoring at one time, the ending comes first."""
    is_censored = np.array([outcome is None for outcome in cohort.outcome])
    times, lost = np.unique(cohort.end_time[is_censored], return_counts=True)
    entered = np.searchsorted(np.sort(cohort.entry_time), times, "left")
    gone = np.searchsorted(np.sort(cohort.end_time), times, "right")
    kept = np.maximum(entered - gone, 0)
    # Factors of 0 are counted apart, since with delayed entry follow-up can begin again.
    log_chance = np.append(0, np.cumsum(np.log(np.where(kept, kept / (kept + lost), 1))))
    zeros = np.append(0, np.cumsum(kept == 0))
    first = np.searchsorted(times, start, "right")
    last = np.maximum(np.searchsorted(times, stop * (1 - TIE), "left"), first)
    return np.exp(log_chance[last] - log_chance[first]) * (zeros[last] == zeros[first])
