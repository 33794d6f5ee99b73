"""Scores from any source, lined up with a cohort's observations."""

import math
from typing import Any

import numpy as np
import xarray as xr

from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.errors import InputError

_SAME_TIME = 1e-13


def checked_scores(cohort: Cohort, scores: Any) -> Floats:
    """One finite number per observation, from an array or from the result of `forward_filter`."""
    if not isinstance(cohort, Cohort):
        raise InputError(f"expected a Cohort, not {type(cohort).__name__}")
    if isinstance(scores, xr.Dataset) and "risk" in scores:
        scores = scores["risk"]
    try:
        values = np.asarray(scores, float)
    except (TypeError, ValueError):
        raise InputError("scores must be numbers, one for each observation") from None
    if values.shape != (cohort.n_observations,):
        raise InputError(
            f"the cohort has {cohort.n_observations} observations, but the scores have shape "
            f"{values.shape}"
        )
    episode = cohort.episodes[cohort.episode_of_observation]
    is_labelled = isinstance(scores, xr.DataArray) and "episode" in scores.coords
    if is_labelled and (scores["episode"].values.astype(str) != episode.astype(str)).any():
        raise InputError("the scores belong to other episodes, or are in another order")
    for row in np.flatnonzero(~np.isfinite(values)):
        raise InputError(
            f"episode {episode[row]}, time {cohort.times[row]:g}: the score is {values[row]}"
        )
    return values


def scores_at(cohort: Cohort, scores: Cohort) -> Floats:
    """(n,) the one stream of `scores` at each of the cohort's observations, by episode and time."""
    position = {str(episode): e for e, episode in enumerate(scores.episodes)}
    found = np.empty(cohort.n_observations)
    for e, episode in enumerate(map(str, cohort.episodes)):
        rows = scores.rows(position[episode]) if episode in position else slice(0)
        wanted, given = cohort.times[cohort.rows(e)], scores.times[rows]
        # Times that went through a spreadsheet have lost their last digits.
        at = np.searchsorted(given, wanted * (1 - _SAME_TIME))
        for time in wanted[np.append(given, math.inf)[at] > wanted * (1 + _SAME_TIME)][:1]:
            raise InputError(f"there is no score for episode {episode} at time {time:g}")
        found[cohort.rows(e)] = scores.values[rows, 0][at]
    return found
