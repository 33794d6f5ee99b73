"""When each episode's follow-up starts and ends, and the rules for rows, gaps and exact times."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from hasmm_ppl._names import counted, option
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.readers.cells import name_of, note, place
from hasmm_ppl.data.readers.roles import (
    Roles,
    read_flags,
)
from hasmm_ppl.data.readers.times import microseconds, read_times
from hasmm_ppl.data.validity import first, instant
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadOptions

_EPISODE_TIMES = ("start_time", "end_time", "observed_until", "entry_time", "ended_after")
# A covariate could have one of these names. Each has its meaning, and where it must lie.
LIMITS = {
    "entry_time": ("a delayed entry", "the start and the first observation"),
    "ended_after": ("the earliest time of the outcome", "the last observation and the end"),
}


@dataclass
class Timeline:
    """Times since each episode's start: per row of the observations, and per episode."""

    roles: Roles
    time: Floats
    end_time: Floats
    observed_until: Floats
    entry_time: Floats
    ended_after: Floats
    unit: str | None

    def place(self, row: int) -> str:
        episode = self.roles.ids[self.roles.episode[row]]
        return f"episode {episode}, time {self.time[row]:g} ({place(self.roles.observations, row)})"

    def latest(self, rows: Bools) -> Floats:
        """(E,) the last time among these rows, or 0."""
        latest = np.zeros(len(self.roles.ids))
        np.maximum.at(latest, self.roles.episode[rows], self.time[rows])
        return latest

    def describe(self, rows: Bools) -> str:
        episodes = len(np.unique(self.roles.episode[rows]))
        return f"{counted(rows.sum(), 'row')} of {counted(episodes, 'episode')}"


def read_timeline(roles: Roles, options: ReadOptions, panel: bool = False) -> Timeline:
    columns = roles.columns
    read = read_times({r: columns[r] for r in ("time", *_EPISODE_TIMES) if r in columns}, options)
    values = {role: np.full(len(roles.ids), np.nan) for role in _EPISODE_TIMES}
    for role in set(read) & set(_EPISODE_TIMES):
        values[role] = roles.per_episode(*columns[role], read[role].values)
    values["time"], start = read["time"].values, values.pop("start_time")
    dated = read.get("start_time", read["time"]).dated
    if "start_time" not in read and (dated or (panel and "entry_time" not in read)):
        np.fmin.at(start, roles.episode, values["time"])
        if np.nan_to_num(start).any():
            note("with no start_time, each episode starts at its first observation")
    if "start_time" not in read and not dated:
        start = np.nan_to_num(start)
    if (e := first(np.isnan(start))) is not None:
        raise InputError(f"episode {roles.ids[e]} needs a start_time to count its times from")
    for role in set(read) - {"start_time"}:
        origin = start[roles.episode] if role == "time" else start
        if read[role].dated and not dated:
            table, column = columns[role]
            raise InputError(
                f"{name_of(table)}: {column!r} holds dates, so start_time must be given as dates"
            )
        if read[role].dated:
            values[role] = (values[role] - origin) / microseconds(options)
        elif not dated:
            values[role] = values[role] - origin
    unit = options.get("time_unit")
    if unit is None and any(times.converted for times in read.values()):
        plain = [r for r in read if not read[r].converted and not np.isnan(values[r]).all()]
        if plain:
            raise InputError(
                f"{columns[plain[0]][1]!r} holds plain numbers where other times have a unit; "
                f"say what it counts with {option('time_unit')}"
            )
        unit = "hours"
        note(f"times are in hours; for another unit, set {option('time_unit')}")
    return Timeline(roles, unit=unit, **values)


def check_role(roles: Roles, role: str, options: ReadOptions) -> None:
    """Refuse a column that belies its name. An entry_time could be an hour of admission."""
    (table, column), (meaning, between) = roles.columns[role], LIMITS[role]
    alone = {k: source for k, source in roles.columns.items() if k == role or k not in LIMITS}
    try:
        timeline = read_timeline(replace(roles, columns=alone), options)
    except InputError:
        fits = False
    else:
        limit, low, high = getattr(timeline, role), np.zeros(len(roles.ids)), timeline.end_time
        if role == "entry_time":
            np.fmin.at(high, roles.episode, timeline.time)
        else:
            np.fmax.at(low, roles.episode, timeline.time)
        fits = 2 * ((limit < low) | (limit > high)).sum() <= np.isfinite(limit).sum()
    if not fits:
        raise InputError(
            f"{name_of(table)}: {column!r} does not lie between {between}; if it is {meaning}, "
            f"name it with {option('columns')}, and otherwise with {option('covariates')}"
        )
    note(f"{column!r} is read as {meaning}")


def before_start(timeline: Timeline, kept: Bools, options: ReadOptions) -> Bools:
    if options.get("before_start") == "drop":
        timeline.entry_time = timeline.entry_time.clip(0)  # Follow-up before the start goes too.
    early = kept & (timeline.time < np.fmax(timeline.entry_time, 0)[timeline.roles.episode])
    if (row := first(early)) is None:
        return early
    if options.get("before_start") != "drop":
        problem = "a time cannot be negative, since an episode starts at 0"
        if timeline.time[row] >= 0:
            problem = "the observation is before the entry_time"
        raise InputError(
            f"{timeline.place(row)}: {problem}; "
            f"to leave such rows out, set {option('before_start', 'drop')}"
        )
    note(f"left out {timeline.describe(early)} before the start")
    return early


def fill_in_ends(timeline: Timeline, kept: Bools, outcome: tuple[str | None, ...]) -> None:
    roles, unknown = timeline.roles, np.isnan(timeline.end_time)
    if (e := first(unknown & np.array([name is not None for name in outcome]))) is not None:
        raise InputError(f"episode {roles.ids[e]} has the outcome {outcome[e]!r} but no end_time")
    if (e := first(timeline.end_time < 0)) is not None:
        raise InputError(f"episode {roles.ids[e]}: end_time is negative, {timeline.end_time[e]:g}")
    if unknown.any() and "end_time" in roles.columns:
        count = counted(unknown.sum(), "episode")
        note(f"censored {count} with no end_time at the last observation")
    last_seen = np.fmax.reduce(
        [timeline.latest(kept), timeline.observed_until, timeline.entry_time]
    )
    timeline.end_time[unknown] = last_seen[unknown]


def after_end(timeline: Timeline, kept: Bools, measured: Bools, options: ReadOptions) -> Bools:
    """Apply the rule to each kind of end, and return the rows to leave out."""
    rule, dropped = options.get("after_end") or "refuse", np.zeros(len(kept), bool)
    episode = timeline.roles.episode
    for name, rows in (
        ("end_time", kept),
        ("ended_after", kept),
        ("observed_until", kept & measured),
    ):
        end = getattr(timeline, name)
        late = rows & ~dropped & (timeline.time > end[episode])
        if (row := first(late)) is None:
            continue
        if rule == "refuse":
            raise InputError(
                f"{timeline.place(row)}: the observation is after the {name}, "
                f"{end[episode[row]]:g}; mend it, or set {option('after_end', 'drop', 'extend')}"
            )
        if rule == "drop":
            dropped |= late
            note(f"left out {timeline.describe(late)} after the {name}")
        else:
            np.maximum(end, timeline.latest(late), out=end)
            note(f"moved the {name} later, to take in {timeline.describe(late)}")
    return dropped


def read_exact(timeline: Timeline, known: dict[int, frozenset[str]], options: ReadOptions) -> Bools:
    """The rows that are marked as exact. The option marks all but each episode's first."""
    roles = timeline.roles
    if "exact" in roles.columns:
        if options.get("exact"):
            note(f"a column says which rows are exact, so {option('exact')} was not used")
        return read_flags(*roles.columns["exact"], "the previous row's state lasted until then")
    exact = np.zeros(len(timeline.time), bool)
    if options.get("exact"):
        if not known:
            raise InputError(f"exact needs a known_state; name its column with {option('columns')}")
        order = np.lexsort((timeline.time, roles.episode))
        exact[order[1:]] = np.diff(roles.episode[order]) == 0
    return exact & ~np.isnan(timeline.time)


def settle_exact_rows(
    timeline: Timeline,
    kept: Bools,
    exact: Bools,
    known: dict[int, frozenset[str]],
    endings: Bools | None,
    outcome: tuple[str | None, ...],
    options: ReadOptions,
) -> Bools:
    """Make an exact ending repeat the last state, and apply the rule for sojourns of no length.

    Returns the (E,) episodes to leave out. Their sojourns are lengthened, so that they are valid.
    """
    episode, time = timeline.roles.episode, timeline.time
    brief, rows = np.zeros(len(outcome), bool), np.flatnonzero(kept & exact.any())
    rows = rows[np.lexsort((time[rows], episode[rows]))]
    gaps = np.diff(time[rows])[np.diff(episode[rows]) == 0]
    step, rule = gaps[gaps > 0].min(initial=np.inf) / 2, options.get("zero_length")
    entered = np.nan
    for before, row in itertools.pairwise([-1, *rows.tolist()]):
        e, state = episode[row], known.get(row)
        if before < 0 or episode[before] != e or not exact[row] or before not in known:
            entered = time[row] if before < 0 or episode[before] != e else entered
            continue
        if brief[e]:
            time[row] = max(time[row], time[before])
        ends = bool(endings is not None and endings[row]) or state == {outcome[e]}
        if ends := ends and time[row] >= timeline.end_time[e]:
            known[row] = known[before]
        if not (outcome[e] if ends else state and state != known[before]):
            continue
        if time[row] == entered:
            if rule not in ("drop", "lengthen") or step == np.inf:
                raise InputError(
                    f"{timeline.place(row)}: the sojourn in {min(known[before])!r} has no length; "
                    f"correct a time, or set {option('zero_length', 'drop', 'lengthen')}"
                )
            # Each of several at one time takes half of the room that is left.
            later = time[rows][(episode[rows] == e) & (time[rows] > entered)].min(initial=np.inf)
            time[row], brief[e] = entered + min(step, (later - entered) / 2), True
            timeline.end_time[e] = max(timeline.end_time[e], time[row])
        entered = time[row]
    if brief.any():
        episodes = f"{counted(brief.sum(), 'episode')}, such as {timeline.roles.ids[first(brief)]}"
        done = "left out" if rule == "drop" else f"gave a length of up to {step:g} in"
        note(f"for a sojourn of no length, {done} {episodes}")
    return brief & (rule == "drop")


def split_at_gaps(cohort: Cohort, timeline: Timeline, gaps: Floats) -> Cohort:
    """A gap is not time at risk: it censors its episode, whose rest is one with a delayed entry."""
    episode, time = timeline.roles.episode, timeline.time
    rows = np.flatnonzero((gaps > 0) & (time <= cohort.end_time[episode]))
    rows = rows[np.lexsort((time[rows], episode[rows]))]
    owner = np.sort(np.append(np.arange(len(cohort)), episode[rows]))
    number = 1 + np.arange(len(owner)) - np.searchsorted(owner, owner)
    resumed = number > 1
    cut = np.roll(resumed, -1)
    entry, end = cohort.entry_time[owner], cohort.end_time[owner]
    entry[resumed] = np.maximum(entry[resumed], time[rows])
    # Rounding must not put a stop before the start of its own row.
    end[cut] = np.maximum(time[rows] - gaps[rows], time[rows - 1])
    kept = end >= entry  # Follow-up before the start may have been dropped.
    owner, number, cut, entry, end = owner[kept], number[kept], cut[kept], entry[kept], end[kept]
    ids = [
        f"{name}#{n}" if n > 1 else str(name)
        for name, n in zip(cohort.episodes[owner], number, strict=True)
    ]
    note(
        f"{counted(len(rows), 'gap')} between rows did not count as time at risk: what follows "
        "each is an episode with a delayed entry, whose id ends in #2, #3 and so on"
    )
    # Complex numbers sort by their real part first, so one search serves all episodes.
    starts = np.searchsorted(cohort.episode_of_observation + 1j * cohort.times, owner + 1j * entry)
    return cohort.replace(
        episodes=ids,
        offsets=np.append(starts, cohort.n_observations),
        entry_time=entry,
        end_time=end,
        outcome=[None if c else cohort.outcome[e] for e, c in zip(owner, cut, strict=True)],
        observed_until=np.minimum(cohort.observed_until[owner], end),
        ended_after=np.where(cut, np.nan, cohort.ended_after[owner]),
        covariates={name: column[owner] for name, column in cohort.covariates.items()},
    )


def settle_zero_lengths(cohort: Cohort, options: ReadOptions) -> Cohort:
    if (e := first(brief := instant(cohort))) is None:
        return cohort
    episodes = (
        f"{counted(brief.sum(), 'episode')} with an outcome at time 0, such as {cohort.episodes[e]}"
    )
    rule, lengths = options.get("zero_length") or "keep", cohort.end_time[cohort.end_time > 0]
    if rule == "keep":
        note(f"kept {episodes}; for a fit, set {option('zero_length', 'drop', 'lengthen')}")
        return cohort
    if not len(lengths):
        raise InputError("every episode has length 0; is end_time the right column?")
    if rule == "drop":
        note(f"left out {episodes}")
        return cohort.take(~brief)
    added = brief * lengths.min() / 2
    note(f"gave a length of {added[e]:g} to {episodes}")
    return cohort.replace(
        **{k: getattr(cohort, k) + added for k in ("end_time", "observed_until", "ended_after")}
    )
