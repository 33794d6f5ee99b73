"""The start and end of each episode's follow-up, and the rules for the rows that lie outside it."""

import itertools

import numpy as np

from hasmm_ppl._names import counted, option
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.readers.cells import Column, note, place
from hasmm_ppl.data.readers.roles import Roles, mapped, read_flags
from hasmm_ppl.data.readers.times import read_times, unit_of
from hasmm_ppl.data.validity import first, instant
from hasmm_ppl.errors import InputError

_EPISODE_TIMES = ("start_time", "end_time", "observed_until", "entry_time", "ended_after")
# A covariate could have one of these names. Each has its meaning, and the range it must lie in.
_AMBIGUOUS = {
    "entry_time": ("a delayed entry", "the start and the first observation"),
    "ended_after": ("the earliest time of the outcome", "the last observation and the end"),
}


class Timeline:
    """Times since each episode's start: `time` for each row, and the others for each episode.

    `kept` marks the rows that are to become observations. The methods apply the reader's rules,
    which change it and the times in place.
    """

    def __init__(self, roles: Roles, columns: dict[str, Column], is_panel: bool = False) -> None:
        self.roles, self.episode, self.options = roles, roles.episode, roles.options
        wanted = [role for role in ("time", *_EPISODE_TIMES) if role in columns]
        read = read_times({role: columns[role] for role in wanted}, self.options)
        for role in wanted[1:]:
            values = roles.per_episode(columns[role], read[role].values)
            read[role] = read[role]._replace(values=values)
        dated = read.get("start_time", read["time"]).dated
        if "start_time" in read:
            start = read["start_time"].values
        else:
            start = np.full(len(roles.ids), np.nan)
            if dated or (is_panel and "entry_time" not in read):
                np.fmin.at(start, self.episode, read["time"].values)
            if np.nan_to_num(start).any():
                note("with no start_time, each episode starts at its first observation")
            start = start if dated else np.nan_to_num(start)
        if (e := first(np.isnan(start))) is not None:
            raise InputError(f"episode {roles.ids[e]} needs a start_time to count its times from")
        self.time = read["time"].since(start[self.episode], dated, self.options)
        self.end_time, self.observed_until, self.entry_time, self.ended_after = (
            read[role].since(start, dated, self.options) if role in read else np.nan * start
            for role in _EPISODE_TIMES[1:]
        )
        self.unit, self.kept = unit_of(read.values(), self.options), ~np.isnan(self.time)

    def place(self, row: int) -> str:
        episode = self.roles.ids[self.episode[row]]
        return f"episode {episode}, time {self.time[row]:g} ({place(self.roles.observations, row)})"

    def latest(self, rows: Bools) -> Floats:
        """(E,) the last time among these rows, or 0."""
        latest = np.zeros(len(self.roles.ids))
        np.maximum.at(latest, self.episode[rows], self.time[rows])
        return latest

    def describe(self, rows: Bools) -> str:
        episodes = len(np.unique(self.episode[rows]))
        return f"{counted(rows.sum(), 'row')} of {counted(episodes, 'episode')}"

    def apply_before_start(self) -> None:
        if drop := self.options.get("before_start") == "drop":
            self.entry_time = self.entry_time.clip(0)  # Follow-up before the start is dropped too.
        early = self.kept & (self.time < np.fmax(self.entry_time, 0)[self.episode])
        if (row := first(early)) is None:
            return
        if not drop:
            problem = "a time cannot be negative, since an episode starts at 0"
            if self.time[row] >= 0:
                problem = "the observation is before the entry_time"
            advice = f"to leave such rows out, set {option('before_start', 'drop')}"
            raise InputError(f"{self.place(row)}: {problem}; {advice}")
        note(f"left out {self.describe(early)} before the start")
        self.kept &= ~early

    def fill_in_ends(self, outcome: tuple[str | None, ...]) -> None:
        ids, unknown = self.roles.ids, np.isnan(self.end_time)
        if (e := first(unknown & np.array(outcome, bool))) is not None:
            raise InputError(f"episode {ids[e]} has the outcome {outcome[e]!r} but no end_time")
        if (e := first(self.end_time < 0)) is not None:
            raise InputError(f"episode {ids[e]}: end_time is negative, {self.end_time[e]:g}")
        if unknown.any() and "end_time" in self.roles.columns:
            count = counted(unknown.sum(), "episode")
            note(f"censored {count} with no end_time at the last observation")
        last_seen = np.fmax.reduce([self.latest(self.kept), self.observed_until, self.entry_time])
        self.end_time[unknown] = last_seen[unknown]

    def apply_after_end(self, measured: Bools) -> None:
        rule = self.options.get("after_end") or "refuse"
        for name in ("end_time", "ended_after", "observed_until"):
            end, rows = getattr(self, name), measured | (name != "observed_until")
            late = self.kept & rows & (self.time > end[self.episode])
            if (row := first(late)) is None:
                continue
            if rule == "refuse":
                raise InputError(
                    f"{self.place(row)}: the observation is after the {name}, "
                    f"{end[self.episode[row]]:g}; correct it, or set "
                    + option("after_end", "drop", "extend")
                )
            if rule == "drop":
                self.kept &= ~late
                note(f"left out {self.describe(late)} after the {name}")
            else:
                np.maximum(end, self.latest(late), out=end)
                note(f"moved the {name} later, to include {self.describe(late)}")
        if beyond := (self.observed_until > self.end_time).sum():
            note(f"moved observed_until back to the end of {counted(beyond, 'episode')}")

    def read_exact(self, has_states: bool) -> Bools:
        """The rows that are marked as exact. The option marks all but each episode's first."""
        if column := self.roles.columns.get("exact"):
            if self.options.get("exact"):
                note(f"a column says which rows are exact, so {option('exact')} was not used")
            return read_flags(column, "the previous row's state lasted until then")
        exact = np.zeros(len(self.time), bool)
        if self.options.get("exact"):
            if not has_states:
                raise InputError(f"exact needs a known_state; name it with {option('columns')}")
            order = np.lexsort((self.time, self.episode))
            exact[order[1:]] = np.diff(self.episode[order]) == 0
        return exact & ~np.isnan(self.time)

    def settle_exact_rows(
        self,
        exact: Bools,
        known: dict[int, frozenset[str]],
        endings: Bools | None,
        outcome: tuple[str | None, ...],
    ) -> Bools:
        """Make an exact ending repeat the last state, and apply `zero_length` to the sojourns.

        Returns the (E,) episodes to leave out. Their sojourns are lengthened, to keep them valid.
        """
        episode, time, rule = self.episode, self.time, self.options.get("zero_length")
        brief, rows = np.zeros(len(outcome), bool), np.flatnonzero(self.kept & exact.any())
        rows = rows[np.lexsort((time[rows], episode[rows]))]
        gaps = np.diff(time[rows])[np.diff(episode[rows]) == 0]
        step, entered = gaps[gaps > 0].min(initial=np.inf) / 2, np.nan
        for before, row in itertools.pairwise([-1, *rows.tolist()]):
            e, state = episode[row], known.get(row)
            if is_first := before < 0 or episode[before] != e:
                entered = time[row]
            if is_first or not exact[row] or before not in known:
                continue
            if brief[e]:
                time[row] = max(time[row], time[before])
            ends = bool(endings is not None and endings[row]) or state == {outcome[e]}
            if ends := ends and time[row] >= self.end_time[e]:
                known[row] = known[before]
            if not (outcome[e] if ends else state and state != known[before]):
                continue
            if time[row] == entered:
                if rule not in ("drop", "lengthen") or step == np.inf:
                    raise InputError(
                        f"{self.place(row)}: the sojourn in {min(known[before])!r} has no length; "
                        f"correct a time, or set {option('zero_length', 'drop', 'lengthen')}"
                    )
                # If several sojourns start at one time, each takes half of the time that is left.
                later = time[rows][(episode[rows] == e) & (time[rows] > entered)]
                time[row] = entered + min(step, (later.min(initial=np.inf) - entered) / 2)
                self.end_time[e], brief[e] = max(self.end_time[e], time[row]), True
            entered = time[row]
        if brief.any():
            episodes = f"{counted(brief.sum(), 'episode')}, such as {self.roles.ids[first(brief)]}"
            done = "left out" if rule == "drop" else f"gave it a length of up to {step:g} in"
            note(f"where a sojourn had no length, {done} {episodes}")
        return brief & (rule == "drop")

    def split_at_gaps(self, cohort: Cohort, gaps: Floats) -> Cohort:
        """Censor an episode at each gap. What follows becomes an episode with a delayed entry."""
        episode, time = self.episode, self.time
        rows = np.flatnonzero((gaps > 0) & (time <= cohort.end_time[episode]))
        rows = rows[np.lexsort((time[rows], episode[rows]))]
        owner = np.sort(np.append(np.arange(len(cohort)), episode[rows]))
        number = 1 + np.arange(len(owner)) - np.searchsorted(owner, owner)
        resumed, cut = number > 1, np.roll(number > 1, -1)
        entry, end = cohort.entry_time[owner], cohort.end_time[owner]
        entry[resumed] = np.maximum(entry[resumed], time[rows])
        # Rounding must not put a stop before the start of its own row.
        end[cut] = np.maximum(time[rows] - gaps[rows], time[rows - 1])
        kept = end >= entry  # Follow-up before the start may have been dropped.
        owner, number, cut = owner[kept], number[kept], cut[kept]
        entry, end = entry[kept], end[kept]
        note(
            f"{counted(len(rows), 'gap')} between rows did not count as time at risk: what follows "
            "each is an episode with a delayed entry, whose id ends in #2, #3 and so on"
        )
        # Complex numbers sort by their real part first, so one search serves all episodes.
        keys = cohort.episode_of_observation + 1j * cohort.times
        return cohort.replace(
            episodes=list(map(numbered, cohort.episodes[owner], number)),
            offsets=np.append(np.searchsorted(keys, owner + 1j * entry), cohort.n_observations),
            entry_time=entry,
            end_time=end,
            outcome=[None if c else cohort.outcome[e] for e, c in zip(owner, cut, strict=True)],
            observed_until=np.minimum(cohort.observed_until[owner], end),
            ended_after=np.where(cut, np.nan, cohort.ended_after[owner]),
            covariates={name: column[owner] for name, column in cohort.covariates.items()},
        )


def numbered(subject: object, number: int) -> str:
    """The id of a subject's first, second or later episode."""
    return f"{subject}#{number}" if number > 1 else str(subject)


def check_ambiguous_roles(roles: Roles) -> None:
    """Refuse a column that does not fit its name. An entry_time could be an hour of admission."""
    others = {role: column for role, column in roles.columns.items() if role not in _AMBIGUOUS}
    for role, (meaning, between) in _AMBIGUOUS.items():
        if mapped(role, roles.options) or not (column := roles.columns.get(role)):
            continue
        try:
            timeline = Timeline(roles, others | {role: column})
        except InputError:
            fits = False
        else:
            limit, low, high = getattr(timeline, role), np.zeros(len(roles.ids)), timeline.end_time
            if role == "entry_time":
                np.fmin.at(high, roles.episode, timeline.time)
            else:
                low[:] = timeline.latest(timeline.kept)
            fits = 2 * ((limit < low) | (limit > high)).sum() <= np.isfinite(limit).sum()
        if not fits:
            raise InputError(
                f"{column} does not lie between {between}; if it is {meaning}, name it with "
                f"{option('columns')}, and otherwise with {option('covariates')}"
            )
        note(f"{column.name!r} is read as {meaning}")


def apply_zero_length(cohort: Cohort, rule: str | None) -> Cohort:
    if (e := first(brief := instant(cohort))) is None:
        return cohort
    count, lengths = counted(brief.sum(), "episode"), cohort.end_time[cohort.end_time > 0]
    episodes = f"{count} with an outcome at time 0, such as {cohort.episodes[e]}"
    if rule in (None, "keep"):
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
