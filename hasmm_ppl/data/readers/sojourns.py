"""Layouts that give intervals of time: start and stop rows, mstate's rows, and times of events.

The last two are converted to the first. Start and stop rows that have a state are sojourns. They
become exactly timed rows: one at each start, and one wherever follow-up ends or is interrupted.
"""

import re
from typing import Any, cast

import numpy as np
import pandas as pd

from hasmm_ppl._names import listing, option
from hasmm_ppl._types import Bools, Floats, Ints, Labels
from hasmm_ppl.data.readers.cells import (
    MISSING_NUMBERS,
    Column,
    Frames,
    as_number,
    find,
    name_of,
    note,
    one_spelling,
)
from hasmm_ppl.data.readers.roles import (
    code_key,
    column_name,
    identify,
    is_unset,
    mapped,
    outcome_by_row,
    read_flags,
    with_roles,
)
from hasmm_ppl.data.readers.times import microseconds, read_times, unit_of
from hasmm_ppl.data.timing import only_where
from hasmm_ppl.data.validity import first
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadOptions

STARTS, _STOPS = ("start", "tstart"), ("stop", "tstop", "end")
_STATES, _NO_EVENT = ("known_state", "istate"), ("0", "censor", "censored")
_ROUNDING = 1e-12
# The columns that the conversions write.
_STATE, _ENDING, _EXACT = "state from the start", "event at the stop", "timed exactly"


def from_event_times(frames: Frames) -> Frames | None:
    """Convert a row for each episode, with a time and a status for each state that it can enter.

    The other columns become the table of episodes.
    """
    table, episodes, options, *_ = frames
    if not (events := options.get("events")):
        return None
    if episodes is not None or not (initial := options.get("first_state")):
        raise InputError(
            f"{option('events')} takes one table, with a row for each episode, and needs the state "
            f"in which they begin; name it with {option('first_state')}"
        )
    key = _key(table, options) or Column(table, column_name("episode", options)).name
    advice = f"it is named by {option('events')}"
    clocks, flags = ([Column(table, pair[k], advice) for pair in events.values()] for k in (0, 1))
    origin, entry = (find(table, column_name(r, options)) for r in ("start_time", "entry_time"))
    timed = [*(clock.name for clock in clocks), *filter(None, [origin, entry])]
    read = read_times({name: Column(table, name) for name in timed}, options)
    zero, dated = (read[origin].values, read[origin].dated) if origin else (np.zeros(1), False)
    times = np.column_stack([read[clock.name].since(zero, dated, options) for clock in clocks])
    begin = np.nan_to_num(read[entry].since(zero, dated, options) if entry else 0 * times[:, 0])
    options = options | {"time_unit": unit_of(read.values(), options), "time_format": "number"}
    came = np.column_stack([read_flags(f, "the event occurred", required=True) for f in flags])
    for k, clock in enumerate(clocks):
        problem = "but an event that occurred needs a time within follow-up"
        clock.refuse(came[:, k] & ~(times[:, k] >= begin), problem)
    clocks[-1].refuse(np.isfinite(times).sum(axis=1) == 0, "but follow-up needs an end")
    at, names = np.where(came, times, np.nan), np.array([*events], object)
    is_ending = _endings(names, at, np.nanmax(times, axis=1), options)
    ended = np.fmin.reduce(at[:, is_ending], axis=1, initial=np.inf)
    for k, clock in enumerate(clocks):
        clash = is_ending[k] & ((at[:, is_ending] == at[:, [k]]).sum(axis=1) > 1)
        problem = f"but another event ended the episode; list the endings with {option('outcomes')}"
        clock.refuse((at[:, k] > ended) | clash, problem)
    end = np.where(np.isfinite(ended), ended, np.nanmax(times, axis=1))

    row, event = np.nonzero(np.column_stack([np.ones(len(table)), came[:, ~is_ending]]))
    start = np.column_stack([begin, at[:, ~is_ending]])[row, event]
    order = np.lexsort((start, row))
    row, event, start = row[order], event[order], start[order]
    last = np.append(np.diff(row) > 0, True)
    outcome = only_where(np.isfinite(ended), names[(came & is_ending).argmax(axis=1)])
    columns = {
        "start": start,
        "stop": np.where(last, end[row], np.roll(start, -1)),
        _STATE: np.append(initial, names[~is_ending])[event],
        _ENDING: only_where(last, outcome[row]),
    }
    rows = table[[key]].iloc[row].assign(**columns)
    others = table.drop(columns=[*timed, *(flag.name for flag in flags)])
    options = with_roles(_with_endings(options, names[is_ending]), start_time=None)
    return _read_sojourns(Frames(rows, others, options), key, "start", "stop")


def _endings(names: Labels, at: Floats, latest: Floats, options: ReadOptions) -> Bools:
    """Which events end an episode: those that `outcomes` lists, or else that no other follows."""
    if listed := options.get("outcomes"):
        return np.isin(list(map(code_key, names)), list(map(code_key, listed)))
    final = ~(at < np.fmax.reduce(at, axis=1, keepdims=True)).any(axis=0)
    final &= ~np.isnan(at).all(axis=0)
    if (k := first(final & ~(at == latest[:, None]).any(axis=0))) is not None:
        raise InputError(
            f"no event follows {names[k]!r}, but follow-up always continues after it, so it may or "
            f"may not end an episode; list the events that do with {option('outcomes')}"
        )
    if final.any():
        note(f"read as absorbing the states that no other event follows: {listing(names[final])}")
    return np.array(final)


def from_transitions(frames: Frames) -> Frames | None:
    """Convert mstate's rows, of which a sojourn has one for each transition that could end it.

    A state that is never a `from` is an ending. Other columns are streams only if they are named.
    """
    table, episodes, options, *_ = frames
    wanted = {"from": ["from"], "to": ["to"], "time": STARTS, "end_time": _STOPS}
    wanted |= {"outcome": ["status"]}
    names = [find(table, mapped(role, options), *usual) for role, usual in wanted.items()]
    columns, key = list(filter(None, names)), _key(table, options)
    if len(set(columns)) < len(wanted) or not key or not len(table):
        return None
    source, target, start, stop, status = columns
    state, following = _alike(table, _states(table, source), _states(table, target))
    came = read_flags(Column(table, status), "this transition occurred", required=True)
    episode, ids = identify(Column(table, key))
    parts = [episode, state, *(Column(table, name).coded()[0] for name in (start, stop))]
    sojourn = pd.MultiIndex.from_arrays(parts).factorize()[0]
    if (row := first(came & (np.bincount(sojourn, came) > 1)[sojourn])) is not None:
        problem = f"as does another row of that sojourn of episode {ids[episode[row]]}; keep one"
        raise Column(table, status).refusal(row, problem)
    chosen = np.unique(sojourn, return_index=True)[1]
    chosen[sojourn[came]] = np.flatnonzero(came)
    endings = np.setdiff1d(following, state)
    note(f"read a row for each possible transition; absorbing states: {listing(endings) or 'none'}")
    entered = only_where(came, following)[chosen]
    rows = table.iloc[chosen].drop(columns=[source, target, status])
    options = _with_endings({"streams": []} | options, endings)
    rows = _with_entries(rows, (key, start, stop), state[chosen], entered, set(state))
    return _read_sojourns(Frames(rows, episodes, options), key, start, stop)


def _key(table: pd.DataFrame, options: ReadOptions) -> str | None:
    named = mapped("episode", options)
    return find(table, named) if named else find(table, "episode", "id")


def _states(table: pd.DataFrame, name: str) -> Labels:
    column = Column(table, name)
    states = column.labels(column.blanks())
    column.refuse(~states.astype(bool), "but every row needs its state")
    return np.array([re.sub(r"^(\d+)\.0$", r"\1", state) for state in states], object)


def _alike(table: pd.DataFrame, *columns: Labels) -> list[Labels]:
    """These columns of states, with one spelling for those that differ only in letter case."""
    return np.split(one_spelling(name_of(table), np.concatenate(columns)), len(columns))


def _with_endings(options: ReadOptions, endings: Labels) -> ReadOptions:
    """Options under which each of these endings keeps its name, unless `outcomes` gives another."""
    listed = options.get("outcomes") or {}
    rest = {name: name for name in endings if code_key(name) not in map(code_key, listed)}
    return options | {"outcomes": {**rest, **listed}}


def _with_entries(
    table: pd.DataFrame, kept: tuple[str, ...], state: Labels, entered: Labels, transient: set[str]
) -> pd.DataFrame:
    """Rows whose only events are endings. A transient state is entered in a row of length 0."""
    goes_on, (_, start, stop) = np.array([name in transient for name in entered], bool), kept
    entries = table[list(kept)][goes_on]
    entries = entries.assign(**{start: entries[stop], _STATE: entered[goes_on]})
    table = table.assign(**{_STATE: state, _ENDING: only_where(~goes_on, entered)})
    return _interleaved(table, entries, goes_on)[0]


def _interleaved(table: pd.DataFrame, new: pd.DataFrame, after: Bools) -> tuple[pd.DataFrame, Ints]:
    """The table with a new row after each of these, and each row's position among old and new."""
    order = np.argsort(np.append(np.arange(len(table)), np.flatnonzero(after)), kind="stable")
    return pd.concat([table, new]).iloc[order], order


def _read_sojourns(frames: Frames, key: str, start: str, stop: str) -> Frames:
    roles = {"episode": key, "time": start, "end_time": stop, "known_state": _STATE}
    options = with_roles(frames.options, **roles, outcome=_ENDING)
    return cast(Frames, from_start_stop(frames._replace(options=options), certain=True))


def from_start_stop(frames: Frames, certain: bool = False) -> Frames | None:
    """Convert start and stop rows, the counting-process format of survival software.

    A row's values are observed at its start. The first start is the entry, and the last stop the
    end. Unless it is `certain`, the layout is recognised by the columns' names or by the times.
    """
    table, episodes, options, *_ = frames
    names = options.get("columns") or {}
    time, end = (find(table, column_name(role, options)) for role in ("time", "end_time"))
    event = find(table, names.get("outcome"), "outcome", "event", "status")
    key = _key(table, options)
    start, stop, usual_start, usual_stop = time, end, find(table, *STARTS), find(table, *_STOPS)
    if time is None and "time" not in names:
        start, stop = usual_start, usual_stop or end
    elif end is None and time == usual_start and event and episodes is None:
        stop = usual_stop
    if (
        is_unset("end_time", options)
        or not (len(table) and key and start and stop)
        or start == stop
    ):
        return None
    usual = start == usual_start != find(table, names.get("start_time"))
    certain |= usual and (stop == usual_stop or time is None)
    episode, ids = Column(table, key).coded()
    if not certain and not _varies(episode, table[stop].array):
        return None

    times = read_times({"time": Column(table, start), "end_time": Column(table, stop)}, options)
    order = np.lexsort((times["end_time"].values, times["time"].values, episode))
    table, episode = table.iloc[order], episode[order]
    begins, ends = times["time"].values[order], times["end_time"].values[order]
    follows = np.append(False, np.diff(episode) == 0)
    # A long table repeats an interval for each stream.
    fresh = follows & ((begins != np.roll(begins, 1)) | (ends != np.roll(ends, 1)))
    gap = np.where(fresh, begins - np.roll(ends, 1), 0)
    gap[np.abs(gap) < _ROUNDING * np.abs(begins)] = 0
    state = find(table, *([names["known_state"]] if "known_state" in names else _STATES))
    if state:  # Two states in one interval count as an overlap.
        differs = np.diff(Column(table, state).coded()[0], prepend=0) != 0
        gap[follows & ~fresh & differs & (ends > begins)] = -1
    for wrong, column, problem in (
        (np.isnan(begins), start, "but every row needs its start"),
        (~(ends >= begins), stop, f"but a row must stop at or after its {start!r}"),
        (gap < 0, start, "which is before the stop of the previous row, so the two overlap"),
    ):
        if wrong.any() and not certain:
            return None
        if (row := first(wrong)) is not None:
            advice = f"correct episode {ids[episode[row]]}"
            raise Column(table, column).refusal(row, f"{problem}; {advice}")
    if event and state != _STATE and (state or options.get("first_state")):
        rows = _from_entered_states(table, (key, start, stop), state, event, follows, options)
        if rows is not None:
            return _read_sojourns(Frames(rows, episodes, options), key, start, stop)
    if state != _STATE:
        note(f"read start and stop rows: each value is observed at its row's {start!r}")
    if not (event or "outcome" in names or find(episodes, "outcome")):
        Column(table, "event", f"name it as the outcome, or unset that, with {option('columns')}")

    last = np.append(~follows[1:], True)
    columns = {stop: table[stop].where(last)}
    roles: dict[str, str | None] = {r: None for r in names if find(table, names[r]) == start}
    roles |= {"episode": key, "time": start, "end_time": stop}
    if not any(find(other, column_name("entry_time", options)) for other in (table, episodes)):
        columns["entry_time"], roles["entry_time"] = table[start].where(~follows), "entry_time"
    if event and not is_unset("outcome", options):
        final = ends == ends[last][np.cumsum(~follows) - 1]
        options = _checked_events(Column(table, event), episode, final, options)
        columns[event], roles["outcome"] = table[event].where(last), names.get("outcome") or event
    gaps = gap / microseconds(options) if times["time"].dated else gap
    frames = Frames(table.assign(**columns), episodes, with_roles(options, **roles), gaps=gaps)
    if not state:
        return frames

    note("each state lasts until the next one begins, so transitions are timed exactly")
    _states(table, state)
    resumes = ~follows | (gap > 0)
    closes = np.roll(resumes, -1)
    closing = table[[key, state]].assign(**{start: table[stop], _EXACT: True})[closes]
    rows, position = _interleaved(frames.observations.assign(**{_EXACT: ~resumes}), closing, closes)
    endings = np.append(np.zeros(len(table), bool), last[closes])[position]
    gaps = np.append(gaps, np.zeros(closes.sum()))[position]
    options = with_roles(frames.options, known_state=state, exact=_EXACT) | {"exact": None}
    return Frames(rows, episodes, options, endings, gaps)


def _from_entered_states(
    table: pd.DataFrame,
    kept: tuple[str, ...],
    state: str | None,
    event: str,
    follows: Bools,
    options: ReadOptions,
) -> pd.DataFrame | None:
    """`_with_entries`, if the event names the state that is entered, as in R's survival."""
    column = Column(table, event)
    entered = column.labels(column.blanks(_NO_EVENT))
    before = np.where(follows, np.roll(entered, 1), np.array(options.get("first_state")))
    states = _states(table, state) if state else pd.Series(before).ffill().to_numpy()
    states, before, entered = _alike(table, states, before, entered)
    early = (follows & before.astype(bool)).nonzero()[0]
    # Numeric events could be status codes, unless they match the states of the next rows.
    named = (before[early] == states[early]).all() if early.size else None
    if state and not (named or any(as_number(name) is None for name in {*entered} & {*states})):
        return None
    rest = table.drop(columns=[event, *filter(None, [state])])
    return _with_entries(rest, kept, states, entered, set(states))


def _varies(episode: Ints, cells: Any) -> bool:
    """Whether some episode has two different cells."""
    return bool(pd.Series(cells).groupby(episode).nunique().max() > 1)


def _checked_events(
    column: Column, episode: Ints, final: Bools, options: ReadOptions
) -> ReadOptions:
    """Check that only last rows have events, and return options under which 0 is no event."""
    codes, cells = column.coded()
    meanings = dict(options.get("outcomes") or {})
    if not meanings and 0 in map(as_number, cells):
        meanings = {
            cell: None if as_number(cell) == 0 else cell.removesuffix(".0")
            for cell in cells
            if cell.lower() not in MISSING_NUMBERS
        }
    if meanings and "0" not in map(code_key, meanings):
        meanings[0] = None
    options = options | {"outcomes": meanings}
    early = outcome_by_row(column, options).astype(bool) & ~final
    early &= column.where(lambda cell: code_key(cell) != "0")
    # An outcome that is copied to every row of its episode is not an early event.
    if early.any() and _varies(episode, codes):
        problem = (
            "before the episode's last row, but an event ends an episode; give each spell an id of "
            f"its own, or say which code is no event with {option('outcomes')}"
        )
        column.refuse(early, problem)
    return options
