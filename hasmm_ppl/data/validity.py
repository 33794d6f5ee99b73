"""The checks that a cohort is well defined, and the limits on its size."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from hasmm_ppl._names import match, option
from hasmm_ppl._types import Bools
from hasmm_ppl.errors import InputError

if TYPE_CHECKING:
    from hasmm_ppl.data.cohort import Cohort

MAX_STREAMS = 10_000
MAX_OBSERVATIONS_PER_EPISODE = 1_000_000
MAX_CELLS = 250_000_000
MAX_VALUE = 1e150  # Its square is still finite.
MAY_HAVE_ENDED = (
    "so the episode may or may not have ended, and this function needs to know which; leave such "
    "episodes out, but note that the rest may not be representative"
)
_LONG_WAIT = 4
"""A long wait for the first row, in gaps between rows. Under random visits it is one gap."""


def check_size(observations: int, streams: int) -> None:
    """Refuse a table of values before it is allocated."""
    advice = f"choose fewer with {option('streams')}"
    if streams > MAX_STREAMS:
        raise InputError(f"{streams:,} streams are over the limit of {MAX_STREAMS:,}; {advice}")
    if observations * streams > MAX_CELLS:
        raise InputError(
            f"{observations:,} observations of {streams:,} streams are over the limit of "
            f"{MAX_CELLS:,} cells; split the cohort, or {advice}"
        )


def check_cohort(cohort: Cohort) -> None:
    _check_shapes(cohort)
    _check_names(cohort)
    _check_episodes(cohort)
    _check_observations(cohort)
    _check_levels(cohort)
    _check_exact_rows(cohort)


def _check_shapes(cohort: Cohort) -> None:
    e, n = cohort.episodes.size, cohort.times.size
    shapes = {
        "episodes": (e,),
        "offsets": (e + 1,),
        "times": (n,),
        "exact": (n,),
        "values": (n, len(cohort.streams)),
        "end_time": (e,),
        "observed_until": (e,),
        "entry_time": (e,),
        "ended_after": (e,),
    }
    for name, wanted in shapes.items():
        if getattr(cohort, name).shape != wanted:
            raise InputError(f"{name} must have shape {wanted}, not {getattr(cohort, name).shape}")
    for name, column in {**cohort.covariates, "outcome": np.empty(len(cohort.outcome))}.items():
        if column.shape != (e,):
            raise InputError(f"{name!r} needs one value for each of {e} episodes")
    if cohort.offsets[0] != 0 or cohort.offsets[-1] != n or (np.diff(cohort.offsets) < 0).any():
        raise InputError(f"offsets must rise from 0 to the number of observations, {n}")
    check_size(n, len(cohort.streams))


def _check_names(cohort: Cohort) -> None:
    for name in (*cohort.streams, *cohort.covariates):
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a stream's or covariate's name must be text, not {name!r}")
    for kind, names in (("stream", cohort.streams), ("episode", cohort.episodes.tolist())):
        if len(set(map(str, names))) < len(names):
            name, count = Counter(map(str, names)).most_common(1)[0]
            raise InputError(f"{kind} {name} appears {count} times")


def _check_episodes(cohort: Cohort) -> None:
    end, until, counts = cohort.end_time, cohort.observed_until, np.diff(cohort.offsets)
    entry, after = cohort.entry_time, cohort.ended_after
    censored = np.array([name is None for name in cohort.outcome], bool)
    if (e := first(~(np.isfinite(end) & (end >= 0)))) is not None:
        problem = f"end_time is {end[e]:g}; it must be finite and cannot be negative"
    elif (e := first(~((until >= 0) & (until <= end)))) is not None:
        problem = f"observed_until is {until[e]:g}; it must be from 0 to end_time, {end[e]:g}"
    elif (e := first(~((entry >= 0) & (entry <= end)))) is not None:
        problem = f"entry_time is {entry[e]:g}; it must be from 0 to end_time, {end[e]:g}"
    elif (e := first((after < entry) | (after > end))) is not None:
        problem = f"ended_after is {after[e]:g}; it must be from {entry[e]:g} to {end[e]:g}"
    elif (e := first((after < end) & censored)) is not None:
        problem = f"ended_after is {after[e]:g}, but the episode has no outcome"
    elif (e := first(counts > MAX_OBSERVATIONS_PER_EPISODE)) is not None:
        problem = f"{counts[e]:,} observations are over the limit, {MAX_OBSERVATIONS_PER_EPISODE:,}"
    elif (e := first(np.array([not _is_outcome(name) for name in cohort.outcome]))) is not None:
        problem = f"an outcome is a name or None, not {cohort.outcome[e]!r}"
    else:
        return
    raise InputError(f"episode {cohort.episodes[e]}: {problem}")


def _is_outcome(name: object) -> bool:
    return name is None or (isinstance(name, str) and name != "")


def _check_observations(cohort: Cohort) -> None:
    times, values, episode = cohort.times, cohort.values, cohort.episode_of_observation
    end, until = cohort.end_time[episode], cohort.observed_until[episode]
    for row, states in cohort.known_states.items():
        if not 0 <= row < len(times) or not states or not all(isinstance(s, str) for s in states):
            raise InputError(f"known_states[{row}] must give state names for an observation's row")
    too_late = times > until
    too_late[too_late] = ~np.isnan(values[too_late]).all(axis=1)
    huge = (values > MAX_VALUE) | (values < -MAX_VALUE)
    if (k := first(~(np.isfinite(times) & (times >= 0)))) is not None:
        problem = "a time must be finite and cannot be negative"
    elif (k := first((np.diff(times) <= 0) & (np.diff(episode) == 0))) is not None:
        problem = f"times must increase, but the next is {times[k + 1]:g}"
    elif (k := first(times > end)) is not None:
        problem = f"the observation is after the end_time, {end[k]:g}"
    elif (k := first(times < cohort.entry_time[episode])) is not None:
        problem = f"the observation is before the entry_time, {cohort.entry_time[episode[k]]:g}"
    elif (k := first(times > cohort.ended_after[episode])) is not None:
        problem = f"the observation is later than ended_after, {cohort.ended_after[episode[k]]:g}"
    elif (k := first(too_late)) is not None:
        problem = f"the observation is after observed_until, {until[k]:g}"
    elif (cell := first(huge.ravel())) is not None:
        k, d = divmod(cell, values.shape[1])
        problem = (
            f"{cohort.streams[d]!r} is {values[k, d]:g}; a value must be finite and within "
            f"{MAX_VALUE:g} of zero. To read it as missing, set {option('missing')}"
        )
    else:
        return
    raise InputError(f"{place_of(cohort, k)}: {problem}")


def _check_levels(cohort: Cohort) -> None:
    for stream, texts in cohort.levels.items():
        if stream not in cohort.streams:
            raise InputError(f"there are levels for {stream!r}, which is not a stream")
        if not texts or not all(isinstance(t, str) for t in texts) or len(set(texts)) < len(texts):
            raise InputError(f"the levels of {stream!r} must be distinct texts, not {texts!r:.60}")
        column = cohort.column(stream)
        if (k := first(~np.isin(column, range(len(texts))) & ~np.isnan(column))) is not None:
            raise InputError(
                f"episode {cohort.episodes[cohort.episode_of_observation[k]]}: {stream!r} is "
                f"{column[k]:g}; it must be a position among its {len(texts)} levels, from 0"
            )


def _check_exact_rows(cohort: Cohort) -> None:
    episode, known = cohort.episode_of_observation, cohort.known_states
    for k in np.flatnonzero(cohort.exact).tolist():
        e = episode[k]
        ends = cohort.outcome[e] and cohort.times[k] == cohort.end_time[e]
        if k == cohort.offsets[e] or len(known.get(k - 1, ())) != 1:
            problem = (
                "an exact row says that the previous row's state lasted until then, but there is "
                "no single known state before it; give one, or do not mark this row as exact"
            )
        elif len(known.get(k, ())) != 1:
            problem = "an exact row needs a single known state; give one, or do not mark it exact"
        elif ends and known[k] != known[k - 1]:
            problem = (
                f"the sojourn in {min(known[k])!r} has no length, since the episode ends as it "
                "begins; correct one of the two times"
            )
        else:
            continue
        raise InputError(f"{place_of(cohort, k)}: {problem}")


def is_first_seen_late(cohort: Cohort) -> bool:
    """Whether the first rows come long after time 0, as they do if time is age or the calendar.

    The median wait must exceed both the follow-up after it and several gaps between rows.
    """
    rows = np.diff(cohort.offsets)
    if cohort.entry_time.any() or not rows.any():
        return False
    wait = cohort.times[cohort.offsets[:-1][rows > 0]]
    after = cohort.end_time[rows > 0] - wait
    gaps = _LONG_WAIT * after / rows[rows > 0]
    return bool(np.median(wait) > max(np.median(after), np.median(gaps)))


def check_start(cohort: Cohort) -> None:
    """Refuse a cohort whose time at risk before the first rows may not have been observed."""
    if not cohort.start_given and is_first_seen_late(cohort):
        wait = np.median(cohort.times[cohort.offsets[:-1][np.diff(cohort.offsets) > 0]])
        raise InputError(
            f"an episode's first row typically comes at time {wait:.3g}, long after time 0 beside "
            "the follow-up after it. Give the episodes a start_time, from which their times count "
            "(0 if they were followed from then), or an entry_time, at which follow-up began; "
            f"name either column with {option('columns')}"
        )


def check_endings_known(cohort: Cohort) -> None:
    """Refuse a last known state such as ill|died, where outcomes are used without a model."""
    if not cohort.known_states:
        return
    endings, episode = set(filter(None, cohort.outcome)), cohort.episode_of_observation
    for row in np.flatnonzero(cohort.times == cohort.end_time[episode]).tolist():
        states = cohort.known_states.get(row, ())
        if len(states) < 2 or cohort.outcome[episode[row]] is not None:
            continue
        if any(match(s, endings) for s in states) and np.isnan(cohort.values[row]).all():
            raise InputError(
                f"episode {cohort.episodes[episode[row]]}: the last known state is "
                f"{'|'.join(sorted(states))}, {MAY_HAVE_ENDED}"
            )


def place_of(cohort: Cohort, row: int) -> str:
    episode = cohort.episodes[cohort.episode_of_observation[row]]
    return f"episode {episode}, time {cohort.times[row]:g}"


def instant(cohort: Cohort) -> Bools:
    """(E,) which episodes have an outcome at time 0. They can be scored, but not fitted."""
    return (cohort.end_time == 0) & np.array(cohort.outcome, bool)


def first(mask: Bools) -> int | None:
    """Position of the first True, if there is one."""
    return int(mask.argmax()) if mask.any() else None
