"""Landmarks: fixed times at which every episode that is still followed gets a forecast."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hasmm_ppl._types import Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import TIE, excess
from hasmm_ppl.errors import InputError


class Landmark(NamedTuple):
    time: float
    episode: Ints
    """The positions of the episodes still followed."""
    row: Ints
    """The latest observation of each by then, or -1."""


def locate(cohort: Cohort, landmarks: ArrayLike) -> list[Landmark]:
    times = np.ravel(landmarks)
    if (
        times.dtype.kind not in "iuf"
        or not times.size
        or not (np.isfinite(times) & (times >= 0)).all()
    ):
        raise InputError(f"landmarks must be one or more times from 0 on, not {landmarks!r}")
    owner, found = cohort.episode_of_observation, []
    for time in np.unique(times).tolist():
        followed = (cohort.entry_time <= time * (1 + TIE)) & (excess(cohort.end_time, 0, time) > 0)
        count = np.bincount(owner[excess(cohort.times, 0, time) <= 0], minlength=len(cohort))
        row = np.where(count, cohort.offsets[:-1] + count - 1, -1)
        found.append(Landmark(time, np.flatnonzero(followed), row[followed]))
    return found


def with_landmarks(cohort: Cohort, landmarks: ArrayLike) -> Cohort:
    """A copy with an observation at each landmark, in every episode that is still followed then.

    The new observations are empty. Scoring this cohort gives the risk at the landmark itself,
    which allows for the time since the last reading.

    Parameters
    ----------
    cohort
        An observation that it has at a landmark stays as it is.
    landmarks
        Times since the episodes' start.

    Raises
    ------
    InputError
        If a landmark is negative or not a finite number.
    """
    episodes, times = [cohort.episode_of_observation], [cohort.times]
    for time, episode, row in locate(cohort, landmarks):
        new = episode[excess(np.append(cohort.times, -1.0)[row], 0, time) < 0]
        episodes.append(new)
        times.append(np.full(len(new), float(time)))
    owner, moments = np.concatenate(episodes), np.concatenate(times)
    order = np.lexsort((moments, owner))
    place = np.argsort(order)
    values = np.full((len(order), len(cohort.streams)), np.nan)
    values[place[: cohort.n_observations]] = cohort.values
    return cohort.replace(
        offsets=np.searchsorted(owner[order], np.arange(len(cohort) + 1)),
        times=moments[order],
        values=values,
        known_states={place[row]: states for row, states in cohort.known_states.items()},
    )
