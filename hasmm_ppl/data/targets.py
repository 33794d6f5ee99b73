"""Risk scores, and what they are asked to predict, per episode and per observation."""

import math
from typing import Any

import numpy as np

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.errors import InputError

_SAME_TIME = 1e-13


def episode_targets(cohort: Cohort, adverse: str) -> Floats:
    """(E,) 1 if the episode ended in `adverse`, 0 if it ended otherwise, NaN if still in care."""
    if not isinstance(cohort, Cohort):
        raise InputError(f"expected a Cohort, not {type(cohort).__name__}")
    if adverse not in cohort.outcome:
        outcomes = sorted({name for name in cohort.outcome if name is not None})
        raise InputError(f"no episode ends in {adverse!r}; the outcomes are {outcomes}")
    return np.array([math.nan if name is None else name == adverse for name in cohort.outcome])


def observation_targets(
    cohort: Cohort, adverse: str, horizon: float | None, window: float | None = None
) -> Floats:
    """(n,) whether the episode ends in `adverse` within `horizon` of each observation.

    No horizon, or an infinite one, means ever. NaN marks an observation that does not count:
    censoring hides the answer, the episode ends at that very time, or it comes more than `window`
    before the episode's last observation.
    """
    if horizon is None or horizon == math.inf:
        horizon = math.inf
    else:
        check_positive("horizon", horizon)
    episode = cohort.episode_of_observation
    remaining = cohort.end_time[episode] - cohort.times
    ending = episode_targets(cohort, adverse)[episode]
    targets = np.where(remaining > horizon, 0.0, ending)
    targets[np.isnan(ending) & (remaining == horizon)] = 0.0
    targets[remaining <= 0] = math.nan
    if window is not None:
        last = cohort.times[cohort.offsets[episode + 1] - 1]
        targets[last - cohort.times > check_positive("window", window)] = math.nan
    return targets


def check_both_kinds(targets: Floats) -> None:
    """Refuse targets from which nothing can be learned."""
    for value, fate in ((1, "is"), (0, "is not")):
        if not (targets == value).any():
            raise InputError(
                f"there is no observation that {fate} followed by the adverse outcome within the "
                "horizon; check the horizon against the unit of time"
            )


def checked_scores(cohort: Cohort, scores: Any) -> Floats:
    """One finite number per observation, from an array or from the result of `forward_filter`."""
    import xarray as xr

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
