"""Layouts that give intervals of time: start and stop rows, mstate's rows, and times of events.

The last two are turned into the first. Where its rows have a state, they are sojourns, and become
exactly timed rows: one at each start, and one at the stop where follow-up ends or is interrupted.
"""

import re
from typing import Any, cast

import numpy as np
import pandas as pd

from hasmm_ppl._names import listing, option
from hasmm_ppl._types import Bools, Floats, Ints, Labels
from hasmm_ppl.data.readers.cells import (
    MISSING_NUMBERS,
    Frames,
    as_number,
    blanks_of,
    caseless,
    coded,
    find,
    labels,
    name_of,
    note,
    one_spelling,
    plain_array,
    refusal,
    refuse_any,
    require,
)
from hasmm_ppl.data.readers.roles import (
    code_key,
    column_name,
    identify,
    mapped,
    outcome_by_row,
    read_flags,
    with_roles,
)
from hasmm_ppl.data.readers.times import microseconds, read_times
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
    """A row for each episode, with a time and a status for each state that it can enter.

    Its other columns are those of a table of episodes.
    """
    table, episodes, options, *_ = frames
    if not (events := options.get("events")):
        return None
    if episodes is not None or not (initial := options.get("first_state")):
        raise InputError(
            f"{option('events')} takes one table, with a row for each episode, and needs the state "
            f"in which they begin; name it with {option('first_state')}"
        )
    key = _key(table, options) or require(table, column_name("episode", options))
    advice = f"it is named by {option('events')}"
    clocks, flags = ([require(table, pair[k], advice) for pair in events.values()] for k in (0, 1))
    origin, entry = (find(table, column_name(r, options)) for r in ("start_time", "entry_time"))
    times, options = _since_origin(table, [*clocks, *filter(None, [entry])], origin, options)
    begin, times = np.nan_to_num(times[:, -1]) * bool(entry), times[:, : len(clocks)]
    came = np.column_stack([read_flags(table, flag, "the event came") for flag in flags])
    for k, (clock, flag) in enumerate(zip(clocks, flags, strict=True)):
        unknown = coded(table, flag, blanks_of(table))[0] < 0
        refuse_any(table, unknown, flag, "but it must say whether the event came")
        problem = "but an event that came needs a time within follow-up"
        refuse_any(table, came[:, k] & ~(times[:, k] >= begin), clock, problem)
    refuse_any(table, np.isfinite(times).sum(axis=1) == 0, clocks[-1], "but follow-up needs an end")
    at, names = np.where(came, times, np.nan), np.array([*events], object)
    is_ending = _endings(names, at, np.nanmax(times, axis=1), options)
    ended = np.fmin.reduce(at[:, is_ending], axis=1, initial=np.inf)
    for k, clock in enumerate(clocks):
        clash = is_ending[k] & ((at[:, is_ending] == at[:, [k]]).sum(axis=1) > 1)
        problem = f"but another event ended the episode; list the endings with {option('outcomes')}"
        refuse_any(table, (at[:, k] > ended) | clash, clock, problem)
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
    others = table.drop(columns=[*clocks, *flags, *filter(None, [origin, entry])])
    options = with_roles(_explaining(options, names[is_ending]), start_time=None)
    return _read_sojourns(Frames(rows, others, options), key, "start", "stop")


def _since_origin(
    table: pd.DataFrame, columns: list[str], origin: str | None, options: ReadOptions
) -> tuple[Floats, ReadOptions]:
    """(E, columns) times since each episode's start, and options that read them as numbers."""
    read = read_times({name: (table, name) for name in filter(None, [*columns, origin])}, options)
    zero = read[origin] if origin else read[columns[0]]._replace(values=np.zeros(1), dated=False)
    times = np.empty((len(table), len(columns)))
    for k, column in enumerate(columns):
        values, dated, _ = read[column]
        if dated and not zero.dated:
            problem = f"{column!r} holds dates, so start_time must be given as dates"
            raise InputError(f"{name_of(table)}: {problem}")
        times[:, k] = values - zero.values * (dated == zero.dated)
        times[:, k] /= microseconds(options) if dated else 1
    if any(each.converted for each in read.values()) and not options.get("time_unit"):
        note(f"times are in hours; for another unit, set {option('time_unit')}")
        options = options | {"time_unit": "hours"}
    return times, options | {"time_format": "number"}


def _endings(names: Labels, at: Floats, latest: Floats, options: ReadOptions) -> Bools:
    """Which events end an episode: those that `outcomes` lists, or else that no other follows."""
    if listed := options.get("outcomes"):
        return np.isin(list(map(code_key, names)), list(map(code_key, listed)))
    final = ~(at < np.fmax.reduce(at, axis=1, keepdims=True)).any(axis=0)
    final &= ~np.isnan(at).all(axis=0)
    if (k := first(final & ~(at == latest[:, None]).any(axis=0))) is not None:
        raise InputError(
            f"no event follows {names[k]!r}, but follow-up always goes on after it, so it may or "
            f"may not end an episode; list the events that do with {option('outcomes')}"
        )
    if final.any():
        note(f"read as endings the events that no other follows: {listing(names[final])}")
    return np.array(final)


def from_transitions(frames: Frames) -> Frames | None:
    """mstate's and flexsurv's rows: one for each transition that a sojourn could have ended in.

    A state that is never a `from` is an ending. Other columns are streams only if they are named.
    """
    table, episodes, options, *_ = frames
    wanted = {"from": ["from"], "to": ["to"], "time": STARTS, "end_time": _STOPS}
    wanted |= {"outcome": ["status"]}
    found = [find(table, mapped(role, options), *usual) for role, usual in wanted.items()]
    columns, key = list(filter(None, found)), _key(table, options)
    if len(set(columns)) < len(found) or not key or not len(table):
        return None
    source, target, start, stop, status = columns
    state, following = _alike(table, _states(table, source), _states(table, target))
    came = read_flags(table, status, "this transition ended the sojourn")
    unknown = coded(table, status, blanks_of(table))[0] < 0
    refuse_any(table, unknown, status, "but it must say whether this transition came")
    episode, ids = identify(table, key)
    parts = [episode, state, *(coded(table, column)[0] for column in (start, stop))]
    sojourn = pd.MultiIndex.from_arrays(parts).factorize()[0]
    if (row := first(came & (np.bincount(sojourn, came) > 1)[sojourn])) is not None:
        problem = f"as does another row of that sojourn of episode {ids[episode[row]]}; keep one"
        raise refusal(table, row, status, problem)
    chosen = np.unique(sojourn, return_index=True)[1]
    chosen[sojourn[came]] = np.flatnonzero(came)
    endings = np.setdiff1d(following, state)
    note(f"read a row for each possible transition; the endings are {listing(endings) or 'none'}")
    entered = only_where(came, following)[chosen]
    rows = table.iloc[chosen].drop(columns=[source, target, status])
    options = _explaining({"streams": []} | options, endings)
    rows = _with_entries(rows, (key, start, stop), state[chosen], entered, set(state))
    return _read_sojourns(Frames(rows, episodes, options), key, start, stop)


def _key(table: pd.DataFrame, options: ReadOptions) -> str | None:
    named = mapped("episode", options)
    return find(table, named) if named else find(table, "episode", "id")


def _states(table: pd.DataFrame, column: str) -> Labels:
    states = labels(table, column, blanks_of(table))
    refuse_any(table, ~states.astype(bool), column, "but every row needs its state")
    return np.array([re.sub(r"^(\d+)\.0$", r"\1", state) for state in states], object)


def _alike(table: pd.DataFrame, *columns: Labels) -> list[Labels]:
    """These columns of states, with one spelling for those that differ only in letter case."""
    return np.split(one_spelling(table, np.concatenate(columns), caseless), len(columns))


def _explaining(options: ReadOptions, endings: Labels) -> ReadOptions:
    """Options under which each of these endings keeps its name, unless `outcomes` gives another."""
    listed = options.get("outcomes") or {}
    rest = {name: name for name in endings if code_key(name) not in map(code_key, listed)}
    return options | {"outcomes": {**rest, **listed}}


def _with_entries(
    table: pd.DataFrame, kept: tuple[str, ...], state: Labels, entered: Labels, transient: set[str]
) -> pd.DataFrame:
    """Rows whose only events are endings. Any other state is entered in a row of no length."""
    goes_on, (_, start, stop) = np.array([name in transient for name in entered], bool), kept
    entries = table[list(kept)][goes_on]
    entries = entries.assign(**{start: entries[stop], _STATE: entered[goes_on]})
    table = table.assign(**{_STATE: state, _ENDING: only_where(~goes_on, entered)})
    return _interleaved(table, entries, goes_on)[0]


def _interleaved(table: pd.DataFrame, new: pd.DataFrame, after: Bools) -> tuple[pd.DataFrame, Ints]:
    """The table with a new row after each of these, and each row's position among old and new."""
    order = np.argsort(np.append(np.arange(len(table)), np.flatnonzero(after)), kind="stable")
    rows = pd.concat([table, new]).iloc[order]
    for k, (_, column) in enumerate(rows.items()):
        if isinstance(column.dtype, pd.ArrowDtype):  # Cells are read from one chunk.
            rows.isetitem(k, pd.arrays.ArrowExtensionArray(plain_array(column.array)))
    return rows, order


def _read_sojourns(frames: Frames, key: str, start: str, stop: str) -> Frames:
    roles = {"episode": key, "time": start, "end_time": stop, "known_state": _STATE}
    options = with_roles(frames.options, **roles, outcome=_ENDING)
    return cast(Frames, from_start_stop(frames._replace(options=options), certain=True))


def from_start_stop(frames: Frames, certain: bool = False) -> Frames | None:
    """Start and stop rows, as survival software has them: values that hold over an interval.

    A row's values are observed at its start. The first start is the entry, and the last stop the
    end. Unless they are `certain`, the rows are known by their columns' names or by their times.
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
    if not (len(table) and key and start and stop and start != stop and names.get("end_time", 1)):
        return None
    usual = start == usual_start != find(table, names.get("start_time"))
    certain |= usual and (stop == usual_stop or time is None)
    episode, ids = coded(table, key)
    if not certain and not _varies(episode, table[stop].array):
        return None

    times = read_times({"time": (table, start), "end_time": (table, stop)}, options)
    order = np.lexsort((times["end_time"].values, times["time"].values, episode))
    table, episode = table.iloc[order], episode[order]
    begins, ends = times["time"].values[order], times["end_time"].values[order]
    follows = np.append(False, np.diff(episode) == 0)
    # A long table repeats an interval for each stream.
    fresh = follows & ((begins != np.roll(begins, 1)) | (ends != np.roll(ends, 1)))
    gap = np.where(fresh, begins - np.roll(ends, 1), 0)
    gap[np.abs(gap) < _ROUNDING * np.abs(begins)] = 0
    state = find(table, *([names["known_state"]] if "known_state" in names else _STATES))
    if state:  # Two states at once overlap too.
        differs = np.diff(coded(table, state)[0], prepend=0) != 0
        gap[follows & ~fresh & differs & (ends > begins)] = -1
    for wrong, column, problem in (
        (np.isnan(begins), start, "but every row needs its start"),
        (~(ends >= begins), stop, f"but a row must stop at or after its {start!r}"),
        (gap < 0, start, "which is before the stop of the episode's row before, so they overlap"),
    ):
        if wrong.any() and not certain:
            return None
        if (row := first(wrong)) is not None:
            raise refusal(table, row, column, f"{problem}; correct episode {ids[episode[row]]}")
    if event and state != _STATE and (state or options.get("first_state")):
        rows = _from_entered_states(table, (key, start, stop), state, event, follows, options)
        if rows is not None:
            return _read_sojourns(Frames(rows, episodes, options), key, start, stop)
    note(f"read start and stop rows: values are observed at {start!r}; the last {stop!r} ends")
    if not (event or "outcome" in names or find(episodes, "outcome")):
        require(table, "event", f"name it as the outcome, or unset that, with {option('columns')}")

    last = np.append(~follows[1:], True)
    columns = {stop: table[stop].where(last)}
    roles: dict[str, str | None] = {r: None for r in names if find(table, names[r]) == start}
    roles |= {"episode": key, "time": start, "end_time": stop}
    if not any(find(other, column_name("entry_time", options)) for other in (table, episodes)):
        columns["entry_time"], roles["entry_time"] = table[start].where(~follows), "entry_time"
    if event and names.get("outcome", "") is not None:
        final = ends == ends[last][np.cumsum(~follows) - 1]
        options = _checked_events(table, event, episode, final, options)
        columns[event], roles["outcome"] = table[event].where(last), names.get("outcome") or event
    gaps = gap / microseconds(options) if times["time"].dated else gap
    frames = Frames(table.assign(**columns), episodes, with_roles(options, **roles), gaps=gaps)
    if not state:
        return frames

    note(f"each row's state lasts from {start!r} to {stop!r}, so transitions are timed exactly")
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
    entered = labels(table, event, [*blanks_of(table), *_NO_EVENT])
    before = np.where(follows, np.roll(entered, 1), np.array(options.get("first_state")))
    states = _states(table, state) if state else pd.Series(before).ffill().to_numpy()
    states, before, entered = _alike(table, states, before, entered)
    early = (follows & before.astype(bool)).nonzero()[0]
    # Numbers could be mere flags, unless they are seen to name the states that follow.
    named = (before[early] == states[early]).all() if early.size else None
    if state and not (named or any(as_number(name) is None for name in {*entered} & {*states})):
        return None
    rest = table.drop(columns=[event, *filter(None, [state])])
    return _with_entries(rest, kept, states, entered, set(states))


def _varies(episode: Ints, cells: Any) -> bool:
    """Whether some episode has two different cells."""
    return bool(pd.Series(cells).groupby(episode).nunique().max() > 1)


def _checked_events(
    table: pd.DataFrame, column: str, episode: Ints, final: Bools, options: ReadOptions
) -> ReadOptions:
    """The options under which 0 means no event, once it is clear that events end episodes."""
    codes, cells = coded(table, column)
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
    early = outcome_by_row(table, column, options).astype(bool) & ~final
    early &= np.array([*(code_key(cell) != "0" for cell in cells), False])[codes]
    # An outcome that is copied to every row of its episode is no early event.
    if early.any() and _varies(episode, codes):
        problem = (
            "before the episode's last row, but an event ends an episode; give each spell an id of "
            f"its own, or say which code is no event with {option('outcomes')}"
        )
        refuse_any(table, early, column, problem)
    return options
