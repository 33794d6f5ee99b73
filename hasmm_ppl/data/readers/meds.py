"""Event tables in the Medical Event Data Standard: subject_id, time, code, numeric_value."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pyarrow as pa

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.names import counted, listing
from hasmm_ppl.data.options import ReadOptions
from hasmm_ppl.data.readers.assembly import assemble
from hasmm_ppl.data.readers.cells import coded, numbers
from hasmm_ppl.data.readers.fields import outcome_name
from hasmm_ppl.data.readers.opening import is_parquet, parse_table
from hasmm_ppl.data.readers.table import Table, is_header, plain_array
from hasmm_ppl.data.readers.times import read_times
from hasmm_ppl.errors import InputError

SUBJECT = "subject_id"
_COLUMNS = (SUBJECT, "time", "code", "numeric_value")
_BIRTH, _DEATH = "MEDS_BIRTH", "MEDS_DEATH"


def is_events(names: Sequence[str], options: ReadOptions) -> bool:
    return is_header(names, _COLUMNS) and "episode" not in (options.get("columns") or {})


def event_table(name: str, files: Mapping[str, bytes], options: ReadOptions) -> Table | None:
    """The events of a data set's folder, or of a table that is not found by its usual header."""
    shards = {
        member: raw
        for member, raw in files.items()
        if re.search(r"/data/", member.removeprefix(name)) and is_parquet(raw)
    }
    if shards:
        return parse_table(name, shards, _COLUMNS, options)
    top = next(iter(files.values()), b"")[:10_000].replace(b"\0", b"").decode("latin-1")
    if is_events(re.split(r'[,;|\t\r\n"\x80-\xff]', top), options):
        return parse_table(name, files, _COLUMNS, options)
    return None


def read_events(events: Table, episodes: Table | None, options: ReadOptions) -> Cohort:
    """A subject is an episode, a code with numbers a stream, and an event with no time a covariate.

    Without a table of episodes, the first event whose code is in `outcomes` ends the episode.
    """
    subject_column, time_column, code_column, value_column = map(events.require, _COLUMNS)
    subject, ids = coded(events, subject_column)
    if (subject < 0).any():
        raise events.refuse(int(subject.argmin()), subject_column, "but every row needs a subject")
    code, codes = coded(events, code_column)
    time = read_times({"time": (events, time_column)}, options)["time"].values
    value = numbers(events, value_column, options)
    timed = ~np.isnan(time) & ~_among(code, codes, [_BIRTH])
    if not (measured := timed & ~np.isnan(value)).any():
        raise InputError(f"{events.name} has no events with both a time and a numeric_value")

    mapped = dict(options.get("columns") or {})
    marks: list[str] = [_BIRTH]
    if episodes is None:
        endings = dict(options.get("outcomes") or {_DEATH: "died"})
        start_code = mapped.pop("start_time", None)
        marks += [*endings, *filter(None, [start_code])]
        starts = timed & _among(code, codes, [start_code]) if start_code else timed
        ends = timed & _among(code, codes, list(endings))
        start = _earliest(subject, time, starts, len(ids))
        end = _earliest(subject, time, ends, len(ids))
        outcome = [_ending(codes[code[row]], endings) if row >= 0 else None for row in end]
        end = np.where(end >= 0, end, _earliest(subject, -time, timed, len(ids)))
        first_row = np.unique(subject, return_index=True)[1]
        columns = {
            SUBJECT: events[subject_column].take(first_row),
            "start_time": events[time_column].take(pa.array(start, mask=start < 0)),
            "end_time": events[time_column].take(pa.array(end, mask=end < 0)),
            "outcome": outcome,
        }
        episodes = Table.of(events.name, columns, from_file=events.from_file).take(start >= 0)
        events.note(f"each episode starts at its first {start_code or 'event after birth'}")
        if (start < 0).any():
            events.note(f"left out {counted((start < 0).sum(), 'subject')} with no such event")
        measured &= (start >= 0)[subject]
        options = options | {"outcomes": None}
    if unused := sorted({codes[c] for c in np.unique(code[timed & np.isnan(value)]) if c >= 0}):
        unused = [c for c in unused if not _among(np.zeros(1, int), [c], marks)[0]]
        if unused:
            events.note(f"left out events that have no numeric_value: {listing(unused)}")

    listed, names = coded(episodes, episodes.require(SUBJECT))
    position = {name: k for k, name in enumerate(ids)}
    order = np.array([*(position.get(name, -1) for name in names), -1])[listed]
    static = np.flatnonzero(np.isnan(time) & (code >= 0))
    described = _static_columns(events, static, subject, code, codes, value, len(ids))
    described = {name: cells for name, cells in described.items() if not episodes.find(name)}
    episodes = replace(
        episodes,
        names=[*episodes.names, *described],
        columns=[*episodes.columns, *(plain_array(c[order].tolist()) for c in described.values())],
    )
    roles = {"episode": SUBJECT, "stream": code_column, "value": value_column}
    given = cast(ReadOptions, options | {"columns": mapped | roles})
    return assemble(events.take(measured), episodes, given)


def _among(code: Ints, codes: list[str], wanted: Sequence[Any]) -> Bools:
    """Which rows have one of these codes, or a code under one: A//B is under A."""
    prefixes = tuple(f"{name}//" for name in wanted)
    return np.array([*(f"{name}//".startswith(prefixes) for name in codes), False])[code]


def _ending(code: str, endings: Mapping[Any, str | None]) -> str | None:
    closest = max((key for key in endings if f"{code}//".startswith(f"{key}//")), key=len)
    return outcome_name(endings[closest])


def _earliest(subject: Ints, time: Floats, among: Bools, count: int) -> Ints:
    """Per subject, the earliest of these rows; -1 if there is none."""
    rows = np.flatnonzero(among)
    rows = rows[np.argsort(time[rows], kind="stable")][::-1]
    earliest = np.full(count, -1)
    earliest[subject[rows]] = rows
    return earliest


def _static_columns(
    events: Table,
    rows: Ints,
    subject: Ints,
    code: Ints,
    codes: list[str],
    value: Floats,
    count: int,
) -> dict[str, np.ndarray]:
    """A number under its code, or the level B of a code A//B under A. The last entry is blank."""
    columns: dict[str, np.ndarray] = {}
    several = set()
    for row in rows:
        name, cell = codes[code[row]], value[row]
        if np.isnan(cell):
            name, _, cell = name.partition("//")
        column = columns.setdefault(name, np.full(count + 1, None))
        if column[subject[row]] not in (None, cell or "yes"):
            several.add(name)
        column[subject[row]] = "yes" if cell == "" else cell
    several |= {n for n, cells in columns.items() if len(set(map(type, cells)) - {type(None)}) > 1}
    if several:
        events.note(f"left out static codes with several values: {listing(sorted(several))}")
    return {name: column for name, column in columns.items() if name not in several}
