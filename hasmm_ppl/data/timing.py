"""Exactly timed rows: the sojourns that they show, and how they are made from true paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hasmm_ppl._names import match
from hasmm_ppl._types import Bools, Floats, Ints, Labels
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.survival import TIE


class Watched(NamedTuple):
    """The K intervals in which an episode is known to have remained in one state."""

    episode: Ints
    """(K,) its position."""
    state: Labels
    start: Floats
    stop: Floats
    following: Labels
    """(K,) the state or the outcome that came at `stop`, or None if none is known to have."""
    entered: Floats
    """(K,) when the sojourn began, or NaN if that is not known."""


def only_where(kept: Bools, names: Labels) -> Labels:
    """These names, with None for the others."""
    return np.where(kept, names, np.array(None))


def watched(cohort: Cohort) -> Watched:
    """The interval before each exact row. A sojourn with several rows has several intervals."""
    rows, episode, times = np.flatnonzero(cohort.exact), cohort.episode_of_observation, cohort.times
    known, owner = cohort.known_states, episode[rows]
    state = np.array([min(known[k - 1]) for k in rows.tolist()], object)
    now = np.array([min(known[k]) for k in rows.tolist()], object)
    outcome = np.array(cohort.outcome, object)[owner]
    ending = only_where((times[rows] == cohort.end_time[owner]) & (outcome != now), outcome)
    opens = ~cohort.exact
    opens[rows] = state != now
    opening = np.maximum.accumulate(np.where(opens, np.arange(len(times)), 0))[rows - 1]
    entered = np.where(cohort.exact[opening] | (times[opening] == 0), times[opening], np.nan)
    following = np.where(state != now, now, ending)
    return Watched(owner, state, times[rows - 1], times[rows], following, entered)


def is_watched_throughout(cohort: Cohort) -> bool:
    """Whether exact rows cover all follow-up, so that no transition can have been missed."""
    seen, length = watched(cohort), cohort.end_time - cohort.entry_time
    covered = np.bincount(seen.episode, seen.stop - seen.start, len(cohort))
    return bool(cohort.exact.any() and (length - covered <= TIE * cohort.end_time).all())


def aalen_johansen(cohort: Cohort, states: Sequence[str], times: Floats) -> Floats:
    """(times, N) the Aalen-Johansen estimate of occupancy, if the cohort `is_watched_throughout`.

    It starts from the states at the earliest entry. After the longest follow-up it is NaN, unless
    every episode that lasted so long has ended.
    """
    seen, n = watched(cohort), len(states)
    names = {*seen.state, *seen.following} - {None}
    index = {name: states.index(match(name, states) or name) for name in names} | {None: -1}
    source, target = (np.array([index[k] for k in each]) for each in (seen.state, seen.following))
    moved = target >= 0
    moments, moment = np.unique(seen.stop[moved], return_inverse=True)
    counts, change = np.zeros((len(moments), n, n)), np.zeros((len(moments) + 1, n))
    np.add.at(counts, (moment, source[moved], target[moved]), 1)
    for edge, sign in (seen.start, 1), (seen.stop, -1):
        np.add.at(change, (np.searchsorted(moments, edge, "right"), source), sign)
    first = source[seen.start == seen.start.min()]
    shares = [np.bincount(first, minlength=n) / len(first)]
    for hazard in counts / np.maximum(change.cumsum(axis=0), 1)[:-1, :, None]:
        shares.append(shares[-1] * (1 - hazard.sum(axis=1)) + shares[-1] @ hazard)
    result = np.array(shares)[np.searchsorted(moments, times * (1 + TIE), "right")]
    if None in np.array(cohort.outcome, object)[cohort.end_time == cohort.end_time.max()]:
        result[times > cohort.end_time.max() * (1 + TIE)] = np.nan
    return result


def windows_of(cohort: Cohort) -> tuple[Ints, Floats, Floats]:
    """The episode, start and stop of each run of exact rows. A stop at the end is infinite."""
    exact, episode = cohort.exact, cohort.episode_of_observation
    opens, closes = ~exact & np.roll(exact, -1), exact & ~np.roll(exact, -1)
    stop = cohort.times[closes]
    to_the_end = stop == np.fmin(cohort.ended_after, cohort.end_time)[episode[closes]]
    return episode[opens], cohort.times[opens], np.where(to_the_end, np.inf, stop)


def with_rows(cohort: Cohort, episode: Ints, times: Floats) -> Cohort:
    """A copy that has a row at each of these times of these episodes. New ones have no values.

    One that falls within an exactly timed sojourn is exact too, in that sojourn's state.
    """
    # Complex numbers sort by episode, then by time.
    old = cohort.episode_of_observation + 1j * cohort.times
    keys = np.union1d(old, episode + 1j * times)
    place, following = np.searchsorted(keys, old), np.searchsorted(old, keys)
    values = np.full((len(keys), len(cohort.streams)), np.nan)
    values[place] = cohort.values
    exact = np.append(cohort.exact, False)[following]
    known = {row: cohort.known_states[following[row] - 1] for row in np.flatnonzero(exact)}
    return cohort.replace(
        offsets=np.searchsorted(keys.real, np.arange(len(cohort) + 1)),
        times=keys.imag,
        values=values,
        exact=exact,
        known_states=known | {place[row]: states for row, states in cohort.known_states.items()},
    )


def timed_exactly(
    cohort: Cohort, paths: Paths, episode: Ints, start: Floats, stop: Floats
) -> Cohort:
    """The cohort as it would be if each `episode` were observed continuously in a window.

    `paths` are the true paths. An episode may have several windows, which do not overlap. A window
    closes at the last contact before an interval-censored ending.
    """
    start = np.maximum(start, cohort.entry_time[episode])
    stop = np.minimum(stop, np.fmin(cohort.ended_after, cohort.end_time)[episode])
    opens, closes = (np.sort((episode + 1j * edge)[start < stop]) for edge in (start, stop))

    def is_within(keys: np.ndarray) -> np.ndarray:
        return np.searchsorted(opens, keys) > np.searchsorted(closes, keys)

    lasting = paths.duration > 0
    sojourns = (paths.path_of_stay + 1j * paths.start)[lasting]
    new = np.concatenate([opens, closes, sojourns[is_within(sojourns)]])
    cohort = with_rows(cohort, new.real.astype(np.int64), new.imag)
    keys = cohort.episode_of_observation + 1j * cohort.times
    state = paths.state[lasting][np.searchsorted(sojourns, keys, "right") - 1]
    exact = is_within(keys)
    known = {k: paths.states[state[k]] for k in np.flatnonzero(exact | np.roll(exact, -1)).tolist()}
    return cohort.replace(exact=exact, known_states={**cohort.known_states, **known})
