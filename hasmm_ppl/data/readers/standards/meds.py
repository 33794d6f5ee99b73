"""A cohort from events in the Medical Event Data Standard."""

from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hasmm_ppl._names import counted, listing, match, option
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.options import ReadOptions
from hasmm_ppl.data.readers.assembly import assemble
from hasmm_ppl.data.readers.cells import as_written, labels, numbers, without_missing
from hasmm_ppl.data.readers.roles import column_name, identify, named_covariates, with_roles
from hasmm_ppl.data.readers.standards.admissions import Admissions, implied_admissions
from hasmm_ppl.data.readers.standards.events import (
    DEATH,
    SUBJECTS,
    EventColumns,
    Events,
    endings_of,
    has_number,
)
from hasmm_ppl.data.readers.table import Table, flags, is_text, plain_array
from hasmm_ppl.data.readers.times import microseconds, read_times
from hasmm_ppl.data.readers.workbooks import mixed_array
from hasmm_ppl.errors import InputError

_LABELS = ("boolean_value", "integer_value", "float_value", "categorical_value")


def _subject_column(episodes: Table, options: ReadOptions) -> str:
    found = episodes.find_any(
        *filter(None, [(options.get("columns") or {}).get("episode")]), *SUBJECTS
    )
    return found or episodes.require(SUBJECTS[0])


def read_events(
    table: Table, columns: EventColumns, episodes: Table | None, options: ReadOptions
) -> Cohort:
    """An admission is an episode, a code with numbers a stream, an event with no time a covariate.

    A table of `episodes` chooses the subjects. If it has starts or ends, they overrule the events.
    """
    events = Events.of(table, columns, options)
    streams, measured, values = _readings(events, options)
    explained = measured
    if episodes is not None:
        episodes = _without_labels(episodes, options)
    if episodes is None or not episodes.find_any(
        *(column_name(r, options) for r in ("start_time", "end_time"))
    ):
        start_code = (options.get("columns") or {}).get("start_time")
        admissions = implied_admissions(events, start_code, measured, options)
        explained = measured | events.under([*endings_of(options), *filter(None, [start_code])])
        if episodes is not None:
            admissions = _of_listed_subjects(admissions, events, episodes, options)
        options = with_roles(
            options, start_time="start_time", end_time="end_time", outcome="outcome"
        )
        options["outcomes"] = None
    else:
        admissions = _listed_admissions(events, episodes, options)
    _note_unused(events, events.timed & ~explained, streams)

    rows = np.flatnonzero(measured)
    episode = admissions.holding(events, rows)
    if between := (episode == -2).sum():
        table.note(f"left out {counted(between, 'reading')} between two admissions")
    rows, episode = rows[episode >= 0], episode[episode >= 0]
    episodes = admissions.table
    key = _subject_column(episodes, options)
    ids = _episode_ids(admissions, key, table)
    described = {key: ids}
    for name, cells in _static_columns(events, options).items():
        if not episodes.find(name):
            described[name] = mixed_array([cells.get(s) for s in admissions.subject.tolist()])
    observations = table.with_columns({columns.value: values}).take(rows)
    observations = observations.with_columns({key: ids.take(episode)})
    roles = {"episode": key, "time": columns.time, "stream": columns.code, "value": columns.value}
    options = with_roles(options, **roles) | {"streams": streams}
    return assemble(observations, episodes.with_columns(described), options)


def _readings(events: Events, options: ReadOptions) -> tuple[list[str], Bools, pa.Array]:
    """The streams, the rows that are their readings, and a column of values."""
    table, (*_, value, text) = events.table, events.columns
    values, measured = table[value], events.timed & has_number(table[value], value)
    codes = events.codes_of(measured)
    streams = list(options.get("streams") or codes)
    # A code is an identifier: one that only looks like another is never merged with it.
    wanted = events.having(match(stream, events.codes) or stream for stream in streams)
    measured &= wanted
    if not is_text(values):
        read = numbers(table, value)
        small = np.abs(read[measured]).max(initial=0) < 1e38
        if small and (read[measured].astype(np.float32) == read[measured]).all():
            read[measured] = as_written(read[measured])
        values = pa.array(read)
    if text and is_text(table[text]):
        bound = r"([<>]=?|≤|≥)?\s*" * (options.get("inequalities") in ("limit", "missing"))
        written = flags(pc.match_substring_regex(table[text], rf"^{bound}-?\d+(\.\d+)?$"))
        if (written := written & wanted & events.timed & ~measured).any():
            table.note(f"took {counted(written.sum(), 'reading')} from {text}")
            more = table[text].filter(written)
            if not is_text(values):
                more = pa.array(numbers(table.take(written), text, options | {"decimal": "."}))
            values, measured = pc.replace_with_mask(values, written, more), measured | written
    if not measured.any():
        which = f"none of the streams; it has {listing(codes)}" if codes else ""
        raise InputError(f"{table.name} has {which or f'no events with both a time and a {value}'}")
    return streams, measured, values


def _note_unused(events: Events, unused: Bools, streams: list[str]) -> None:
    table, (*_, value, text) = events.table, events.columns
    valued = has_number(table[value], value)
    if codes := events.codes_of(unused & valued):
        table.note(f"{table.name}: did not use {listing(codes)}")
    if codes := events.codes_of(unused & ~valued):
        table.note(f"left out events that have no {value}: {listing(sorted(codes))}")
    if text and is_text(table[text]):
        bounds = unused & ~valued & flags(pc.match_substring_regex(table[text], "^[<>≤≥]"))
        if codes := [code for code in events.codes_of(bounds) if match(code, streams)]:
            advice = option("inequalities", "limit")
            table.note(f"to read the bounds in the {text} of {listing(codes)}, set {advice}")


def _without_labels(episodes: Table, options: ReadOptions) -> Table:
    """A task's labels are answers about the future. As covariates they would give it away."""
    if not episodes.find("prediction_time"):
        return episodes
    used = [*named_covariates(options), *filter(None, (options.get("columns") or {}).values())]
    unused = [n for n in ("prediction_time", *_LABELS) if episodes.find(n) and not match(n, used)]
    kept = {n: episodes[n] for n in episodes.names if not match(n, unused)}
    if unused:
        episodes.warn(
            f"{episodes.name} is a table of labels: it chooses the subjects, but {listing(unused)} "
            f"are not read. A label has no time of ending; name endings with {option('outcomes')}"
        )
    episodes = replace(episodes, names=list(kept), columns=list(kept.values()))
    if len(kept) > 1:
        return episodes
    return episodes.take(np.unique(identify(episodes, episodes.names[0])[0], return_index=True)[1])


def _subjects_of(events: Events, episodes: Table, options: ReadOptions) -> Ints:
    """The subject of each row of a table of episodes; -1 for one without events."""
    position = {name: k for k, name in enumerate(events.ids)}
    rows, names = identify(episodes, _subject_column(episodes, options))
    subject = np.array([position.get(name, -1) for name in names], int)[rows]
    if not (subject >= 0).any():
        raise InputError(f"no subject of {episodes.name} has events in {events.table.name}")
    events.table.note(f"read only the subjects that are in {episodes.name}")
    return subject


def _of_listed_subjects(
    admissions: Admissions, events: Events, listed: Table, options: ReadOptions
) -> Admissions:
    """The admissions of the subjects in a table, with its columns beside them."""
    subject, key = _subjects_of(events, listed, options), _subject_column(listed, options)
    row_of: dict[int, int] = {}
    for row, k in enumerate(subject.tolist()):
        if k >= 0 and row_of.setdefault(k, row) != row:
            raise listed.refuse(row, key, "a subject that is listed twice, with no start_time")
    if outcome := listed.find(column_name("outcome", options)):
        listed.require("end_time", f"{outcome!r} needs it; name it with {option('columns')}")
    kept = np.isin(admissions.subject, subject)
    if not kept.any():
        raise InputError(f"no subject of {listed.name} has an episode in {events.table.name}")
    if lacking := len(listed) - len(np.unique(admissions.subject[kept])):
        listed.note(f"left out {counted(lacking, 'subject')} of {listed.name} with no episode")
    beside = listed.take([row_of[k] for k in admissions.subject[kept].tolist()])
    table = admissions.table.take(kept).with_columns(
        {n: beside[n] for n in beside.names if n != key}
    )
    table.notes = listed.notes
    return Admissions(table, admissions.subject[kept], admissions.start[kept], admissions.end[kept])


def _listed_admissions(events: Events, episodes: Table, options: ReadOptions) -> Admissions:
    subject = _subjects_of(events, episodes, options)
    if events.under([DEATH]).any() and not episodes.find(column_name("end_time", options)):
        events.table.warn(f"{DEATH} is not read: give {episodes.name} an end_time and an outcome")
    start: Floats = np.zeros(len(subject))
    end: Floats = start + np.inf
    if len(np.unique(subject[subject >= 0])) < (subject >= 0).sum():
        advice = "a subject has several episodes, so each needs its start and its end"
        roles = ("start_time", "end_time")
        found = {r: (episodes, episodes.require(column_name(r, options), advice)) for r in roles}
        times = read_times(found | {"time": (events.table, events.columns.time)}, options)
        start, end = (times[role].values for role in roles)
        if not times["end_time"].dated and times["start_time"].dated:
            end = start + end * microseconds(options)
    return Admissions(episodes, subject, start, end)


def _episode_ids(admissions: Admissions, key: str, table: Table) -> pa.Array:
    """A subject's id, with #2 after it for the second admission, and so on."""
    subjects = labels(admissions.table, key)
    if len(set(subjects)) == len(subjects):
        return admissions.table[key]
    ids, counts = subjects.copy(), Counter[Any]()
    for e in np.argsort(admissions.start, kind="stable"):
        counts[subjects[e]] += 1
        if counts[subjects[e]] > 1 and subjects[e] is not None:
            ids[e] = f"{subjects[e]}#{counts[subjects[e]]}"
    several = [subject for subject, count in counts.items() if count > 1]
    table.note(
        f"made an episode of each admission of {counted(len(several), 'subject')} with several, "
        f"such as {several[0]}#2"
    )
    return plain_array(ids.tolist())


def _static_columns(events: Events, options: ReadOptions) -> dict[str, dict[int, Any]]:
    """Per covariate and subject: the value of its code, or else B for the code A//B."""
    rows = np.flatnonzero(np.isnan(events.time) & (events.code >= 0))
    table, (*_, value, text) = events.table.take(rows), events.columns
    valued = has_number(table[value], value)
    cells = np.full(len(rows), None)
    for column in (value, text):
        if column and is_text(table[column]):
            written = without_missing(table[column]).to_numpy(zero_copy_only=False)
            cells = np.where(written.astype(bool), written, cells)
    if is_text(table[value]):
        cells[valued] = table[value].filter(valued).to_pylist()
    else:
        cells[valued] = numbers(table.take(valued), value, measured=True).tolist()
    with_values = set(events.code[rows[np.not_equal(cells, np.array(None))]].tolist())
    values: dict[str, dict[int, set[Any]]] = defaultdict(lambda: defaultdict(set))
    for row, cell in zip(rows, cells, strict=True):
        code = events.codes[events.code[row]]
        group, _, level = code.partition("//")
        if cell is not None:
            values[code][int(events.subject[row])].add(cell)
        elif events.code[row] not in with_values:
            values[group][int(events.subject[row])].add(level or "yes")
    several = sorted(n for n, given in values.items() if any(len(c) > 1 for c in given.values()))
    if several:
        events.table.note(f"left out static codes with several values: {listing(several)}")
    return {
        name: {subject: cells.pop() for subject, cells in given.items()}
        for name, given in values.items()
        if name not in several
    }
