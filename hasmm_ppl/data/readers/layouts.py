"""Recognising how a source is laid out, and converting it to observations and episodes.

A layout is a function from `Frames` to ordinary `Frames`, which returns None for a table that is
not of its kind. `_LAYOUTS` lists them in the order in which they are tried.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hasmm_ppl._names import counted, listing, option
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.readers import meds, physionet, shards, sojourns
from hasmm_ppl.data.readers.assembly import assemble
from hasmm_ppl.data.readers.cells import (
    MISSING_NUMBERS,
    Column,
    Frames,
    as_number,
    find,
    note,
    place,
    taking_notes,
)
from hasmm_ppl.data.readers.opening import Source
from hasmm_ppl.data.readers.roles import (
    code_key,
    column_name,
    identify,
    key_of,
    mapped,
    outcome_by_row,
    with_roles,
)
from hasmm_ppl.data.readers.times import read_times
from hasmm_ppl.data.validity import first
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadOptions, unit_name


def read_any(
    observations: Any,
    episodes: Any,
    options: ReadOptions,
    challenge: physionet.Challenge | None = None,
) -> Cohort:
    """The cohort in one or two sources of any kind and layout, or in this challenge's files."""
    with taking_notes() as notes:
        if challenge:
            cohort = physionet.read_challenge(challenge, Source(observations), options)
        else:
            cohort = _read(Source.of(observations, "the observations"), episodes, options)
    object.__setattr__(cohort, "notes", (*notes, *cohort.notes))  # `replace` would check it again.
    return cohort


def _read(source: Source, episodes: Any, options: ReadOptions) -> Cohort:
    others: tuple[str, ...] = () if mapped("episode", options) else ("id",)
    key = (column_name("episode", options), "episode", *meds.SUBJECTS, *others)
    if episodes is not None:
        end = column_name("end_time", options)
        episodes = Source.of(episodes, "the episodes").table([key], options, telling=end)
        episodes, options = _without_units(episodes, key, end, options)
    table = shards.read_data_set(source, episodes, key, options)
    if table is None:
        if options.get("split"):
            advice = f"so leave out {option('split')}"
            raise InputError(f"{source.name} is not a MEDS data set in Parquet, {advice}")
        if not options.get("columns") and (challenge := physionet.recognise(source)):
            if episodes is not None:
                raise InputError(f"{source.name} is PhysioNet data, which holds its own episodes")
            return physionet.read_challenge(challenge, source, options)
        time = column_name("time", options)
        others = (*sojourns.STARTS, *(pair[0] for pair in (options.get("events") or {}).values()))
        table = source.table([key, (time, "time", *others)], options)
        table, options = _without_units(table, key, find(table, time, *others) or time, options)
    del source  # This frees its bytes, unless the caller keeps it.
    frames = Frames(table, episodes, options)
    return assemble(next(filter(None, (layout(frames) for layout in _LAYOUTS)), frames))


def _without_units(
    table: pd.DataFrame, key: tuple[str, ...], time: str, options: ReadOptions
) -> tuple[pd.DataFrame, ReadOptions]:
    """Skip a row of units or of longer titles under the header, and adopt its unit of time."""
    if len(table) < 2:
        return table, options
    top: dict[str | None, str] = {}
    for name, column in table.items():
        cell = column.array[0]
        if not (isinstance(cell, str) or cell is pd.NA) or as_number(cell) is not None:
            return table, options
        top[name] = "" if cell is pd.NA else cell
    when, who = top.get(find(table, time), ""), top.get(find(table, *key))
    if re.search(r"\d", when) or (when.lower() in MISSING_NUMBERS and who != ""):
        return table, options
    shown = listing(filter(None, top.values()), 6)
    note(f"{place(table, 0)}: skipped a row of units or titles: {shown}")
    if unit := unit_name(when.strip("()[]")):
        stated = options.get("time_unit") or unit
        if unit_name(stated) != unit:
            problem = f"but {option('time_unit')} or the other table has {stated}"
            raise Column(table, time).refusal(0, problem)
        options = options | {"time_unit": stated}
    return table.iloc[1:], options


def from_panel(frames: Frames) -> Frames | None:
    """Convert a panel, which has a row for each visit and a last row for the ending, as in msm.

    A table is a panel if its outcome is also the known state or a stream, and there is no end_time;
    or if its end_time is the time itself.
    """
    table, episodes, options, *_ = frames
    time, state, known, end, after = (
        find(table, column_name(role, options))
        for role in ("time", "outcome", "known_state", "end_time", "ended_after")
    )
    streams = [*(options.get("streams") or ()), *(options.get("levels") or ())]
    is_stream = state in (find(table, stream) for stream in streams)
    shared = is_stream or state == known
    if find(episodes, column_name("end_time", options)):
        return None
    if not (time and state) or not (end == time or (shared and end is None)):
        return None
    episode, ids = identify(key_of(table, episodes, options))
    if end and len(ids) == len(table):  # With one row for each episode, it is an ordinary table.
        return None

    column, outcomes = Column(table, state), options.get("outcomes") or {}
    if shared and not outcomes:
        raise InputError(
            f"{column} holds both states and endings; say which codes are endings with "
            + option("outcomes")
        )
    listed = {code_key(code) for code in (*outcomes, *filter(None, outcomes.values()))}
    ends = column.where(lambda cell: not shared or code_key(cell) in listed)
    happened = np.zeros(len(table), bool)
    happened[ends] = outcome_by_row(column.take(ends), options).astype(bool)
    ends = ends if shared else happened
    times = read_times({"time": Column(table, time)}, options)["time"].values
    if (row := first(ends & ~_is_latest(times, episode))) is not None:
        problem = (
            f"an ending, but not at the last {time!r} of episode {ids[episode[row]]}; leave out "
            f"the later rows, or name a column of end times with {option('columns')}"
        )
        raise column.refusal(row, problem)
    note(f"read a panel, in which {state!r} ends {counted(ends.sum(), 'episode')}")

    roles = {"end_time": f"{time} at the end", "outcome": state + " at the end" * shared}
    columns = {roles["end_time"]: table[time].where(ends)}
    if shared:
        columns |= {roles["outcome"]: table[state].where(ends), state: table[state].mask(ends)}
        if column.is_text:  # Whole numbers that were saved as floats name the same states.
            columns[state] = columns[state].str.replace(r"^(\d+)\.0$", r"\1", regex=True)
        in_set = ~ends & column.where(lambda cell: listed & set(map(code_key, cell.split("|"))))
        advice = f"name the column as known_state with {option('columns')}, and not as a stream"
        column.refuse(in_set & is_stream, f"but a measurement cannot be a set; {advice}")
        if in_set.any():  # Within a set of states, an ending takes its outcome's name.
            names = {code_key(code): name for code, name in outcomes.items() if name}
            columns[state] = columns[state].astype(object)
            columns[state][in_set] = [
                "|".join(names.get(code_key(part), part) for part in cell.split("|"))
                for cell in table[state][in_set]
            ]
    if after == time:  # An ending is known only to follow the visit before it.
        before = _is_latest(np.where(ends, np.nan, times), episode)
        if (row := first(happened & ~np.isin(episode, episode[before]))) is not None:
            problem = f"but episode {ids[episode[row]]} has no earlier row for it to have followed"
            raise column.refusal(row, problem)
        roles["ended_after"] = f"{time} before the end"
        before &= np.isin(episode, episode[happened])
        columns[roles["ended_after"]] = table[time].where(before)
    return Frames(table.assign(**columns), episodes, with_roles(options, **roles), ends)


def _is_latest(times: Floats, episode: Ints) -> Bools:
    return np.array(times == pd.Series(times).groupby(episode).transform("max"))


_LAYOUTS: tuple[Callable[[Frames], Frames | None], ...] = (
    meds.from_events,
    sojourns.from_event_times,
    sojourns.from_transitions,
    sojourns.from_start_stop,
    from_panel,
)
