"""From tables to a cohort: the rules for starts, ends and repeated readings."""

from dataclasses import dataclass, replace

import numpy as np

from hasmm_ppl._names import counted, listing, loose, option
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.options import ReadOptions
from hasmm_ppl.data.readers import fields
from hasmm_ppl.data.readers.doubts import question
from hasmm_ppl.data.readers.roles import Layout, with_roles
from hasmm_ppl.data.readers.streams import Readings, read_streams
from hasmm_ppl.data.readers.table import Table
from hasmm_ppl.data.readers.times import microseconds, read_times
from hasmm_ppl.data.validity import check_size, first, instant
from hasmm_ppl.errors import InputError

_EPISODE_TIMES = ("start_time", "end_time", "observed_until", "entry_time", "ended_after")
# Older files may use these names for covariates. Each has its meaning, and where it must lie.
_LIMITS = {
    "entry_time": ("a delayed entry", "the start and the first observation"),
    "ended_after": ("the earliest time of the outcome", "the last observation and the end"),
}


@dataclass
class _Timeline:
    """Times since each episode's start: per row of the observations, and per episode."""

    layout: Layout
    time: Floats
    end_time: Floats
    observed_until: Floats
    entry_time: Floats
    ended_after: Floats
    unit: str | None

    def place(self, row: int) -> str:
        episode = self.layout.ids[self.layout.episode[row]]
        return f"episode {episode}, time {self.time[row]:g} ({self.layout.observations.place(row)})"

    def latest(self, rows: Bools) -> Floats:
        """(E,) the last time among these rows, or 0."""
        latest = np.zeros(len(self.layout.ids))
        np.maximum.at(latest, self.layout.episode[rows], self.time[rows])
        return latest

    def describe(self, rows: Bools) -> str:
        episodes = len(np.unique(self.layout.episode[rows]))
        return f"{counted(rows.sum(), 'row')} of {counted(episodes, 'episode')}"


def assemble(
    observations: Table, episodes: Table | None, options: ReadOptions, endings: Bools | None = None
) -> Cohort:
    """`endings` are rows that state an ending, and are observations only if they hold a value."""
    if episodes is not None and episodes.notes is not observations.notes:
        observations.notes += [note for note in episodes.notes if note not in observations.notes]
        episodes.notes = observations.notes
    layout = Layout.of(observations, episodes, options)
    for role in _LIMITS:
        if role in layout.roles and not _has_role(layout, role, options):
            options = with_roles(options, **{role: None})
            layout = Layout.of(observations, episodes, options)
    timeline = _read_timeline(layout, options)
    readings, kept = read_streams(layout, options)
    known = fields.read_known_states(layout)
    outcome = fields.read_outcomes(layout, options)
    covariates = fields.read_covariates(layout, options)
    for name in options.get("missing") or ():
        known_names = [
            *readings,
            *covariates,
            *observations.names,
            *(episodes or observations).names,
        ]
        if name != "*" and loose(name) not in map(loose, known_names):
            raise InputError(f"missing names {name!r}, which is neither a stream nor a covariate")

    measured, informed = np.zeros((2, len(observations)), bool)
    for reading in readings.values():
        measured[reading.rows] = True
    informed[list(known)] = True
    if (row := first(np.isnan(timeline.time) & (measured | informed))) is not None:
        raise observations.refuse(row, layout.roles["time"][1], "but the row needs a time")
    if (row := first(np.isnan(timeline.time))) is not None:
        observations.note(
            f"made no observation of {timeline.describe(np.isnan(timeline.time))} with no time "
            f"and no values, such as {observations.place(row)}"
        )
    kept = (kept | informed) & ~np.isnan(timeline.time)
    if endings is not None:
        kept &= ~endings | measured | informed
    kept &= ~_before_start(timeline, kept, options)
    _fill_in_ends(timeline, kept, outcome)
    kept &= ~_after_end(timeline, kept, measured, options)

    if beyond := (timeline.observed_until > timeline.end_time).sum():
        observations.note(f"moved observed_until back to the end of {counted(beyond, 'episode')}")

    observation, leaders = _group_rows(layout.episode, timeline.time, kept)
    for name, (rows, values, levels) in readings.items():
        readings[name] = Readings(rows[kept[rows]], values[kept[rows]], levels)
    cohort = Cohort(
        episodes=layout.ids,
        streams=tuple(readings),
        offsets=np.searchsorted(layout.episode[leaders], np.arange(len(layout.ids) + 1)),
        times=timeline.time[leaders],
        values=_values(timeline, readings, observation, len(leaders), options),
        end_time=timeline.end_time,
        outcome=outcome,
        observed_until=np.fmin(timeline.observed_until, timeline.end_time),
        entry_time=np.nan_to_num(timeline.entry_time),
        ended_after=timeline.ended_after,
        levels={name: read.levels for name, read in readings.items() if read.levels},
        known_states=_known_states(timeline, known, observation),
        covariates=covariates,
        time_unit=timeline.unit,
    )
    question(cohort, layout, readings, options)
    return _settle_instants(cohort, observations, options).replace(notes=observations.notes)


def _has_role(layout: Layout, role: str, options: ReadOptions) -> bool:
    """Whether a column means what its name says. An entry_time could be an hour of admission."""
    (table, column), (meaning, between) = layout.roles[role], _LIMITS[role]
    if (options.get("columns") or {}).get(role):
        return True
    alone = {k: place for k, place in layout.roles.items() if k == role or k not in _LIMITS}
    try:
        timeline = _read_timeline(replace(layout, roles=alone), options)
    except InputError:
        fits = False
    else:
        limit, low, high = getattr(timeline, role), np.zeros(len(layout.ids)), timeline.end_time
        if role == "entry_time":
            np.fmin.at(high, layout.episode, timeline.time)
        else:
            np.fmax.at(low, layout.episode, timeline.time)
        fits = 2 * ((limit < low) | (limit > high)).sum() <= np.isfinite(limit).sum()
    if not fits:
        table.warn(
            f"{column!r} is not read as {meaning}, since it does not lie between {between}; to "
            f"insist, name it with {option('columns')}"
        )
    elif options.get("covariates" if table is layout.episodes else "streams") is None:
        table.warn(
            f"{column!r} is read as {meaning}; to confirm it, name it with "
            f"{option('columns')}, and to keep it a covariate, with {option('covariates')}"
        )
    return bool(fits)


def _settle_instants(cohort: Cohort, table: Table, options: ReadOptions) -> Cohort:
    if (e := first(brief := instant(cohort))) is None:
        return cohort
    found = (
        f"{counted(brief.sum(), 'episode')} with an outcome at time 0, such as {cohort.episodes[e]}"
    )
    rule, lengths = options.get("zero_length") or "keep", cohort.end_time[cohort.end_time > 0]
    if rule == "keep":
        table.note(f"kept {found}; for a fit, set {option('zero_length', 'drop', 'lengthen')}")
        return cohort
    if not len(lengths):
        raise InputError("every episode has length 0; is end_time the right column?")
    if rule == "drop":
        table.note(f"left out {found}")
        return cohort.take(~brief)
    added = brief * lengths.min() / 2
    table.note(f"gave a length of {added[e]:g} to {found}")
    return cohort.replace(
        **{k: getattr(cohort, k) + added for k in ("end_time", "observed_until", "ended_after")}
    )


def _read_timeline(layout: Layout, options: ReadOptions) -> _Timeline:
    roles = layout.roles
    read = read_times({r: roles[r] for r in ("time", *_EPISODE_TIMES) if r in roles}, options)
    values = {role: np.full(len(layout.ids), np.nan) for role in _EPISODE_TIMES}
    for role in set(read) & set(_EPISODE_TIMES):
        values[role] = layout.per_episode(*roles[role], read[role].values)
    values["time"], start = read["time"].values, values["start_time"]
    dated = read.get("start_time", read["time"]).dated
    if "start_time" not in read and dated:
        np.fmin.at(start, layout.episode, values["time"])
        layout.observations.note("with no start_time, each episode starts at its first observation")
    elif "start_time" not in read:
        start[:] = 0.0
    if (e := first(np.isnan(start))) is not None:
        raise InputError(f"episode {layout.ids[e]} needs a start_time to count its times from")
    for role in set(read) - {"start_time"}:
        origin = start[layout.episode] if role == "time" else start
        if read[role].dated and not dated:
            table, column = roles[role]
            raise InputError(
                f"{table.name}: {column!r} holds dates, so start_time must be given as dates"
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
                f"{roles[plain[0]][1]!r} holds plain numbers where other times have a unit; "
                f"say what it counts with {option('time_unit')}"
            )
        unit = "hours"
        layout.observations.note(f"times are in hours; for another unit, set {option('time_unit')}")
    return _Timeline(
        layout,
        values["time"],
        values["end_time"],
        values["observed_until"],
        values["entry_time"],
        values["ended_after"],
        unit,
    )


def _before_start(timeline: _Timeline, kept: Bools, options: ReadOptions) -> Bools:
    if options.get("before_start") == "drop":
        timeline.entry_time = timeline.entry_time.clip(0)  # Follow-up before the start goes too.
    early = kept & (timeline.time < np.fmax(timeline.entry_time, 0)[timeline.layout.episode])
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
    timeline.layout.observations.note(f"left out {timeline.describe(early)} before the start")
    return early


def _fill_in_ends(timeline: _Timeline, kept: Bools, outcome: tuple[str | None, ...]) -> None:
    layout, unknown = timeline.layout, np.isnan(timeline.end_time)
    if (e := first(unknown & np.array([name is not None for name in outcome]))) is not None:
        raise InputError(f"episode {layout.ids[e]} has the outcome {outcome[e]!r} but no end_time")
    if (e := first(timeline.end_time < 0)) is not None:
        raise InputError(f"episode {layout.ids[e]}: end_time is negative, {timeline.end_time[e]:g}")
    if unknown.any() and "end_time" in layout.roles:
        count = counted(unknown.sum(), "episode")
        layout.observations.note(f"censored {count} with no end_time at the last observation")
    last_seen = np.fmax.reduce(
        [timeline.latest(kept), timeline.observed_until, timeline.entry_time]
    )
    timeline.end_time[unknown] = last_seen[unknown]


def _after_end(timeline: _Timeline, kept: Bools, measured: Bools, options: ReadOptions) -> Bools:
    """Apply the rule to each kind of end, and return the rows to leave out."""
    rule, dropped = options.get("after_end") or "refuse", np.zeros(len(kept), bool)
    table, episode = timeline.layout.observations, timeline.layout.episode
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
            table.note(f"left out {timeline.describe(late)} after the {name}")
        else:
            np.maximum(end, timeline.latest(late), out=end)
            table.note(f"moved the {name} later, to take in {timeline.describe(late)}")
    return dropped


def _group_rows(episode: Ints, time: Floats, kept: Bools) -> tuple[Ints, Ints]:
    """Each row's observation (-1 if it is left out), and each observation's first row."""
    rows = np.flatnonzero(kept)
    rows = rows[np.lexsort((time[rows], episode[rows]))]
    leads = np.ones(len(rows), bool)
    leads[1:] = (np.diff(episode[rows]) != 0) | (np.diff(time[rows]) != 0)
    observation = np.full(len(kept), -1)
    observation[rows] = np.cumsum(leads) - 1
    return observation, rows[leads]


def _values(
    timeline: _Timeline,
    readings: dict[str, Readings],
    observation: Ints,
    size: int,
    options: ReadOptions,
) -> Floats:
    check_size(size, len(readings))
    rule, values = options.get("repeats") or "mean", np.full((len(readings), size), np.nan)
    copies, conflicts = 0, {}
    for (stream, own), merged in zip(readings.items(), values, strict=True):
        rows, read, target = own.rows, own.values, observation[own.rows]
        order = slice(None, None, 1 if rule == "last" else -1)
        merged[target[order]] = read[order]  # The last assignment stands.
        counts, differs = np.bincount(target, minlength=size), merged[target] != read
        disputed = np.unique(target[differs])
        copies += (counts > 1).sum() - len(disputed)
        if (k := first(differs)) is None:
            continue
        if rule == "refuse" or (rule == "mean" and own.levels):
            rules = ["mean"] * (not own.levels) + ["first", "last"]
            raise InputError(
                f"{timeline.place(rows[k])}: {stream!r} is both {own.shown(merged[target[k]])} and "
                f"{own.shown(read[k])}; set {option('repeats', *rules)}"
            )
        if rule == "mean":
            sums = np.bincount(target, read, size)[disputed]
            merged[disputed] = np.where(np.isnan(sums), np.inf, sums) / counts[disputed]
        conflicts[stream] = len(disputed)
    table = timeline.layout.observations
    if copies:
        table.note(f"kept one of each of {counted(copies, 'reading')} given more than once")
    if conflicts:
        found = listing(f"{stream} {count:,}" for stream, count in conflicts.items())
        table.note(f"took the {rule} of different readings at one time: {found}")
    return values.T


def _known_states(
    timeline: _Timeline, known: dict[int, frozenset[str]], observation: Ints
) -> dict[int, frozenset[str]]:
    merged: dict[int, frozenset[str]] = {}
    for row, states in known.items():
        if (k := int(observation[row])) >= 0:
            merged[k] = merged.get(k, states) & states
            if not merged[k]:
                raise InputError(f"{timeline.place(row)}: the known states leave none possible")
    return merged
