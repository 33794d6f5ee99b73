"""From two tables to a cohort: the rules for starts, ends, gaps and repeats, and final notes."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hasmm_ppl._names import counted, listing, loose, option
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.readers.cells import Frames, find, name_of, note, place, refuse_any
from hasmm_ppl.data.readers.roles import (
    Roles,
    mapped,
    read_categories,
    read_covariates,
    read_flags,
    read_known_states,
    read_outcomes,
)
from hasmm_ppl.data.readers.streams import Measurements, read_streams
from hasmm_ppl.data.readers.times import microseconds, read_times
from hasmm_ppl.data.validity import check_size, first, instant
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadOptions

_EPISODE_TIMES = ("start_time", "end_time", "observed_until", "entry_time", "ended_after")
# A covariate could have one of these names. Each has its meaning, and where it must lie.
_LIMITS = {
    "entry_time": ("a delayed entry", "the start and the first observation"),
    "ended_after": ("the earliest time of the outcome", "the last observation and the end"),
}
_MOST_CODES = 12
_HIGHEST_GRADE = 20


@dataclass
class _Timeline:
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


def assemble(frames: Frames) -> Cohort:
    observations, episodes, options, endings, gaps = frames
    roles = Roles.of(observations, episodes, options)
    for role in _LIMITS:
        if role in roles.columns and not mapped(role, options):
            _check_role(roles, role, options)
    timeline = _read_timeline(roles, options, panel=endings is not None)
    streams, kept = read_streams(roles, timeline.time, options)
    known = read_known_states(roles)
    outcome = read_outcomes(roles, options)
    covariates = read_covariates(roles, options)
    read = set(map(loose, ["*", *streams, *covariates]))
    unread = [("levels", name) for name in options.get("levels") or ()] + [
        ("missing", name)
        for name in options.get("missing") or ()
        if not (find(observations, name) or find(episodes, name))
    ]
    for setting, name in unread:
        if loose(name) not in read:
            raise InputError(f"{setting} names {name!r}, which is neither a stream nor a covariate")

    measured, informed = np.zeros((2, len(observations)), bool)
    for stream in streams.values():
        measured[stream.rows] = True
    exact = _read_exact(timeline, known, options)
    informed[[*known, *np.flatnonzero(exact)]] = True
    untimed = np.isnan(timeline.time)
    needs_time = untimed & (measured | informed)
    refuse_any(observations, needs_time, roles.columns["time"][1], "but the row needs a time")
    if (row := first(untimed)) is not None:
        note(
            f"made no observation of {timeline.describe(untimed)} with no time and no values, "
            f"such as {place(observations, row)}"
        )
    kept = (kept | informed) & ~untimed
    if endings is not None:
        kept &= ~endings | measured | informed
    kept &= ~_before_start(timeline, kept, options)
    _fill_in_ends(timeline, kept, outcome)
    brief = _settle_exact_rows(timeline, kept, exact, known, endings, outcome, options)
    kept &= ~_after_end(timeline, kept, measured, options)

    if beyond := (timeline.observed_until > timeline.end_time).sum():
        note(f"moved observed_until back to the end of {counted(beyond, 'episode')}")

    observation, leaders = _group_rows(roles.episode, timeline.time, kept)
    if gaps is None and "exact" in roles.columns:  # A long table need mark only one row of a time.
        exact[leaders[observation[exact & kept]]] = True
    for name, (rows, values, levels) in streams.items():
        streams[name] = Measurements(rows[kept[rows]], values[kept[rows]], levels)
    cohort = Cohort(
        episodes=roles.ids,
        streams=tuple(streams),
        offsets=np.searchsorted(roles.episode[leaders], np.arange(len(roles.ids) + 1)),
        times=timeline.time[leaders],
        values=_values(timeline, streams, observation, len(leaders), options),
        end_time=timeline.end_time,
        outcome=outcome,
        observed_until=np.fmin(timeline.observed_until, timeline.end_time),
        entry_time=np.nan_to_num(timeline.entry_time),
        ended_after=timeline.ended_after,
        levels={name: read.levels for name, read in streams.items() if read.levels},
        known_states=_known_states(timeline, known, observation),
        exact=exact[leaders],
        covariates=covariates,
        categories=read_categories(roles, covariates, options),
        time_unit=timeline.unit,
        start_given="start_time" in roles.columns or "entry_time" in roles.columns,
    )
    _question(cohort, options)
    if gaps is not None and gaps.any():
        cohort = _split_at_gaps(cohort, timeline, gaps)
    if brief.any():  # Gaps may have made several episodes of one.
        ids = [re.sub(r"#\d+$", "", str(name)) for name in cohort.episodes]
        cohort = cohort.take(~np.isin(ids, roles.ids[brief].astype(str)))
    return _settle_zero_lengths(cohort, options)


def _read_exact(
    timeline: _Timeline, known: dict[int, frozenset[str]], options: ReadOptions
) -> Bools:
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


def _settle_exact_rows(
    timeline: _Timeline,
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


def _check_role(roles: Roles, role: str, options: ReadOptions) -> None:
    """Refuse a column that belies its name. An entry_time could be an hour of admission."""
    (table, column), (meaning, between) = roles.columns[role], _LIMITS[role]
    alone = {k: source for k, source in roles.columns.items() if k == role or k not in _LIMITS}
    try:
        timeline = _read_timeline(replace(roles, columns=alone), options)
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


def _split_at_gaps(cohort: Cohort, timeline: _Timeline, gaps: Floats) -> Cohort:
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


def _settle_zero_lengths(cohort: Cohort, options: ReadOptions) -> Cohort:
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


def _read_timeline(roles: Roles, options: ReadOptions, panel: bool = False) -> _Timeline:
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
    return _Timeline(roles, unit=unit, **values)


def _before_start(timeline: _Timeline, kept: Bools, options: ReadOptions) -> Bools:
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


def _fill_in_ends(timeline: _Timeline, kept: Bools, outcome: tuple[str | None, ...]) -> None:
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


def _after_end(timeline: _Timeline, kept: Bools, measured: Bools, options: ReadOptions) -> Bools:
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
    streams: dict[str, Measurements],
    observation: Ints,
    size: int,
    options: ReadOptions,
) -> Floats:
    check_size(size, len(streams))
    rule, values = options.get("repeats") or "mean", np.full((len(streams), size), np.nan)
    copies, conflicts = 0, {}
    for (name, stream), merged in zip(streams.items(), values, strict=True):
        rows, read, target = stream.rows, stream.values, observation[stream.rows]
        order = slice(None, None, 1 if rule == "last" else -1)
        merged[target[order]] = read[order]  # The last assignment stands.
        counts, differs = np.bincount(target, minlength=size), merged[target] != read
        disputed = np.unique(target[differs])
        copies += (counts > 1).sum() - len(disputed)
        if (k := first(differs)) is None:
            continue
        if not options.get("repeats") and size == len(np.unique(timeline.roles.episode[rows])):
            raise InputError(
                f"{timeline.roles.columns['time'][1]!r} is taken for the time of each measurement, "
                f"but never varies within an episode, though {name!r} does; name the time with "
                f"{option('columns')}, or merge the values with {option('repeats')}"
            )
        graded = not options.get("repeats") and _are_grades(read)
        if rule == "refuse" or graded or (rule == "mean" and stream.levels):
            rules = ["mean"] * (not stream.levels) + ["first", "last"]
            raise InputError(
                f"{timeline.place(rows[k])}: {name!r} is both {stream.shown(merged[target[k]])} "
                f"and {stream.shown(read[k])}"
                + ", which look like grades" * (graded and not stream.levels)
                + f"; set {option('repeats', *rules)}"
            )
        if rule == "mean":
            sums = np.bincount(target, read, size)[disputed]
            merged[disputed] = np.where(np.isnan(sums), np.inf, sums) / counts[disputed]
        conflicts[name] = len(disputed)
    if copies:
        note(f"kept one of each of {counted(copies, 'measurement')} given more than once")
    if conflicts:
        counts_by_stream = listing(f"{name} {count:,}" for name, count in conflicts.items())
        note(f"took the {rule} of different measurements at one time: {counts_by_stream}")
    return values.T


def _are_grades(values: Floats) -> bool:
    """Whether these are small whole numbers, or a few that recur. Their mean is no measurement."""
    distinct = np.unique(values)
    small = (distinct == distinct.round()).all() and np.abs(distinct).max() <= _HIGHEST_GRADE
    return bool(small or len(distinct) <= min(_MOST_CODES, len(values) / 3))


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


def _question(cohort: Cohort, options: ReadOptions) -> None:
    """Refuse outcomes that may be misspelled, and note other names and codes that look odd."""
    outcomes = set(filter(None, cohort.outcome))
    if not options.get("outcomes") and (alike := list(_nearly_alike(outcomes, slips=True))):
        raise InputError(
            f"the outcomes {alike[0]} nearly match; say whether they are one ending or two with "
            f"{option('outcomes')}"
        )
    groups = {"streams": set(cohort.streams)}
    groups["known states"] = set().union(*cohort.known_states.values())
    groups |= {f"levels of {name!r}": set(texts) for name, texts in cohort.levels.items()}
    for name, values in cohort.covariates.items():
        if values.dtype.kind != "f":
            groups[f"levels of {name!r}"] = set(filter(None, values.tolist()))
        elif codes := _as_codes(values[~np.isnan(values)]):
            note(
                f"the covariate {name!r} is read as a number; if {listing(codes)} are codes, "
                f"set {option('categories')}"
            )
    for kind, names in groups.items():
        if alike := list(_nearly_alike(names, slips=False)):
            note(f"kept apart {kind} whose names nearly match: {listing(alike)}")


def _as_codes(values: Floats) -> list[int]:
    """The values, if they are a few whole numbers. Two act the same as numbers and as levels."""
    distinct = np.unique(values)
    if not 3 <= len(distinct) <= _MOST_CODES or (distinct != distinct.round()).any():
        return []
    small, repeated = np.abs(distinct).max() <= _MOST_CODES, len(values) >= 3 * len(distinct)
    return list(map(int, distinct)) if np.isfinite(distinct).all() and (small or repeated) else []


def _nearly_alike(names: Iterable[str], slips: bool) -> Iterator[str]:
    """Names that differ only in punctuation or, with `slips`, by a letter before the last."""
    by_key = defaultdict(list)
    for name in sorted(names):
        key = re.sub(r"(?<!\d)\.|\.(?!\d)|[^\w.+<>=%-]", "", loose(name))
        places = [k for k, c in enumerate(key[:-1]) if c.isalpha() and slips and len(key) > 3]
        for variant in {key, *(key[:k] + key[k + 1 :] for k in places)}:
            by_key[variant].append(name)
    for group in sorted({tuple(group) for group in by_key.values() if len(group) > 1}):
        yield " and ".join(map(repr, group))
