"""Events of the Medical Event Data Standard, converted to observations and episodes.

An event has a subject, a time, a code and perhaps a value. An admission becomes an episode, a code
with numbers a stream, and an event with no time a covariate.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hasmm_ppl._names import counted, listing, loose, match, option
from hasmm_ppl._types import Bools, Ints
from hasmm_ppl.data.readers.cells import (
    Column,
    Frames,
    as_written,
    assigned,
    find,
    is_text,
    mask,
    matches,
    name_of,
    note,
    place,
    plain_array,
    without_missing,
)
from hasmm_ppl.data.readers.roles import (
    column_name,
    identify,
    is_unset,
    mapped,
    outcome_name,
    with_roles,
)
from hasmm_ppl.data.readers.spreadsheets import mixed_array
from hasmm_ppl.data.readers.timeline import numbered
from hasmm_ppl.data.readers.times import holds_dates, microseconds, read_times
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadOptions, named_covariates

SUBJECTS = ("subject_id", "patient_id")  # Early versions of the standard have the second.
BIRTH, DEATH = "MEDS_BIRTH", "MEDS_DEATH"
_LABELS = ("prediction_time", "boolean_value", "integer_value", "float_value", "categorical_value")
_MISSPELT = 0.85
"""The similarity, by difflib, from which an absent code is taken for a misspelling of another."""


class _Columns(NamedTuple):
    """A table's names for the columns of an event, by the roles that they take."""

    episode: str
    time: str
    stream: str
    value: str


def from_events(frames: Frames) -> Frames | None:
    """Convert events. A table of episodes chooses the subjects, and may give starts and ends."""
    table, listed, options, *_ = frames
    columns = by_header(table.columns, options)
    if not (columns := columns or (_by_codes(table, options) if listed is None else None)):
        return None
    if not len(table):
        raise InputError(f"{name_of(table)} has no events")
    key, time, code, value = (Column(table, name) for name in columns)
    times = read_times({"time": time}, options)["time"]
    if not times.dated and options.get("time_format") != "number":
        advice = option("time_format", "excel", "unix", "number")
        raise InputError(f"{name_of(table)}: MEDS times should be dates; set {advice}")
    (subject, ids), codes = identify(key), pd.Categorical.from_codes(*code.coded(longest=np.inf))
    events = pd.DataFrame({"subject": subject, "time": times.values, "code": codes})
    events["has_number"] = has_number(value.cells, value.name)
    statics = _static_covariates(value, events[events.time.isna() & events.code.notna()])
    events = events[events.time.notna() & ~_under(events, [BIRTH])]
    streams, measured, values = _measurements(value, events, options)
    unused = events.drop(measured.index)

    if listed is not None:
        key = Column(listed, find(listed, mapped("episode", options), *SUBJECTS) or SUBJECTS[0])
        listed = _without_labels(listed, key.name, options)
        rows, names = identify(key := Column(listed, key.name))
        subjects = pd.Index(ids).get_indexer(names)[rows]
        if not (subjects >= 0).any():
            raise InputError(f"no subject of {key.source} has events in {name_of(table)}")
        note(f"read only the subjects that are in {key.source}")
    if find(listed, column_name("start_time", options), column_name("end_time", options)):
        episodes, spans = listed, _listed_spans(listed, subjects, time, options)
        has_ends = find(listed, column_name("end_time", options)) or is_unset("end_time", options)
        if _under(events, [DEATH]).any() and not has_ends:
            raise InputError(
                f"{DEATH} would not be read; give {key.source} an end_time and an outcome, or "
                f"censor every episode by unsetting end_time with {option('columns')}"
            )
    else:
        _check_markers(events, unused, name_of(table), options)
        spans = _admissions(table, ids, events, measured, options)
        unused = unused[~_under(unused, marker_codes(options))]
        added = {}
        if listed is not None:
            spans = spans[spans.subject.isin(subjects)].reset_index(drop=True)
            rows = _rows_of_subjects(key, subjects, spans.subject, options)
            added = {n: Column(listed, n).cells.take(rows) for n in listed if n != key.name}
        bounds = {
            "start_time": time.cells.take(spans.start_row.to_numpy()),
            "end_time": time.cells.take(spans.end_row.to_numpy()),
            "outcome": plain_array(spans.outcome.tolist()),
        }
        key = Column(table, columns.episode)
        episodes = assigned(table[[key.name]].iloc[spans.start_row], bounds | added)
        options = with_roles(options, **{role: role for role in bounds}) | {"outcomes": None}
    if unread := _codes(unused[unused.has_number]):
        note(f"{name_of(table)}: did not use {listing(unread)}")
    if unread := _codes(unused[~unused.has_number]):
        note(f"left out events that have no {value.name}: {listing(sorted(unread))}")

    rows, episode = _place_measurements(measured, spans)
    episode_ids = _episode_ids(Column(episodes, key.name), spans)
    covariates = {
        name: mixed_array([by_subject.get(subject) for subject in spans.subject.tolist()])
        for name, by_subject in statics.items()
        if not find(episodes, name)
    }
    episodes = assigned(episodes, {key.name: episode_ids} | covariates)
    episodes.attrs["from_file"] = list(covariates) * value.from_file
    observed = {value.name: values.take(rows), key.name: episode_ids.take(episode)}
    roles = columns._replace(episode=key.name)._asdict()
    options = with_roles(options, **roles) | {"streams": streams}
    return Frames(assigned(table.iloc[rows], observed), episodes, options)


def _find_columns(names: Sequence[str], options: ReadOptions) -> _Columns | None:
    columns = []
    usual = (SUBJECTS, ["time"], ["code"], ["numeric_value", "value"])
    for role, choices in zip(_Columns._fields, usual, strict=True):
        choices = [name] if (name := mapped(role, options)) else choices
        columns.append(next(filter(None, (match(choice, names) for choice in choices)), ""))
    return _Columns(*columns) if all(columns) else None


def by_header(names: Sequence[str], options: ReadOptions) -> _Columns | None:
    """The columns of a table whose header shows it to hold events."""
    columns = _find_columns(names, options)
    if columns is None or {"episode", "stream"} <= set(options.get("columns") or ()):
        return None
    is_standard = loose(columns.episode) == "subjectid" and loose(columns.value) == "numericvalue"
    is_close = match(columns.episode, SUBJECTS) and not match("episode", names)
    return columns if is_standard or is_close else None


def _by_codes(table: pd.DataFrame, options: ReadOptions) -> _Columns | None:
    """The columns of a dated table that has the standard's births or deaths, and no other ends."""
    columns = _find_columns(table.columns, options)
    if columns is None or find(table, "end_time") or mapped("end_time", options):
        return None
    codes = Column(table, columns.stream)
    if codes.is_text and holds_dates(Column(table, columns.time), options):
        return columns if matches(codes.cells, f"^({BIRTH}|{DEATH})$").any() else None
    return None


def is_under(code: str, names: Iterable[Any]) -> bool:
    """Whether a code is one of these, or lies under one: A//B is under A."""
    return f"{loose(code)}//".startswith(tuple(f"{loose(str(name))}//" for name in names))


def _under(events: pd.DataFrame, names: Sequence[Any]) -> Bools:
    code = events.code.array
    return np.array([*(is_under(name, names) for name in code.categories), False])[code.codes]


def _codes(events: pd.DataFrame) -> list[str]:
    """The distinct codes, in the order in which they come."""
    return list(events.code.dropna().unique())


def _endings(options: ReadOptions) -> Mapping[Any, str | None]:
    return options.get("outcomes") or {DEATH: "died"}


def marker_codes(options: ReadOptions) -> list[Any]:
    """The codes that start or end an episode."""
    return [*_endings(options), *filter(None, [mapped("start_time", options)])]


def has_number(values: pa.Array, column: str) -> Bools:
    """Which cells give a number. Some exports have one column, "value", for numbers and text."""
    if not is_text(values):
        return ~mask(values.is_null(nan_is_null=True))
    pattern = r"(?i)^\W*(\p{Nd}|inf$)" if loose(column) == "value" else "."
    return matches(without_missing(values), pattern)


def _texts(table: pd.DataFrame, name: str = "text_value") -> pa.Array:
    """A column's text, or nulls if there is no such column of text."""
    if find(table, name) and (column := Column(table, name)).is_text:
        return column.cells
    return pa.nulls(len(table), pa.string())


def _measurements(
    value: Column, events: pd.DataFrame, options: ReadOptions
) -> tuple[list[str], pd.DataFrame, pa.Array]:
    """The streams, the events that measure them, and a value for each row of the table."""
    values, texts, codes = value.cells, _texts(value.table), _codes(events[events.has_number])
    streams = list(options.get("streams") or codes)
    # A code is an identifier, so two codes that only look alike are never merged.
    present = events.code.cat.categories.tolist()
    wanted = events.code.isin([match(name, present) or name for name in streams])
    measured, in_text = np.zeros((2, len(values)), bool)
    measured[events.index] = wanted & events.has_number
    in_text[events.index] = wanted & ~events.has_number
    if not value.is_text:  # The standard stores 32 bits, though a column may have been widened.
        numbers = value.numbers()
        small = np.abs(numbers[measured]).max(initial=0) < 1e38
        if small and (numbers[measured].astype(np.float32) == numbers[measured]).all():
            numbers[measured] = as_written(numbers[measured])
        values = pa.array(numbers)
    bounds = _codes(events[(in_text & matches(texts, "^[<>≤≥]"))[events.index]])
    if bounds and options.get("inequalities") in (None, "refuse"):
        advice = option("inequalities", "limit", "missing")
        raise InputError(f"the text_value of {listing(bounds)} holds bounds; set {advice}")
    if (in_text := in_text & matches(texts, r"^([<>]=?|≤|≥)?\s*-?\d+(\.\d+)?$")).any():
        note(f"took {counted(in_text.sum(), 'measurement')} from text_value")
        written = Column(value.table, "text_value").take(in_text)
        more = written.cells if value.is_text else written.numbers(options | {"decimal": "."})
        values, measured = pc.replace_with_mask(values, in_text, pa.array(more)), measured | in_text
    if not measured.any():
        lacking = f"none of the streams; it has {listing(codes)}"
        lacking = lacking if codes else f"no events with both a time and a {value.name}"
        raise InputError(f"{value.source} has {lacking}")
    return streams, events[measured[events.index]], values


def _static_covariates(value: Column, events: pd.DataFrame) -> dict[str, dict[int, Any]]:
    """For each covariate and subject, the value of its code, or else B for the code A//B."""
    rows, valued = events.index.to_numpy(), events.has_number.to_numpy()
    texts = (_texts(value.table, name).take(rows) for name in ("text_value", value.name))
    cells = np.array(pc.coalesce(*map(without_missing, texts)).to_pylist(), object)
    numeric = value.take(rows[valued])
    cells[valued] = (
        numeric.cells.to_pylist() if value.is_text else numeric.numbers({}, "", value.name)
    )
    with_values = set(events.code[pd.notna(cells)])
    seen: dict[str, dict[int, set[Any]]] = defaultdict(lambda: defaultdict(set))
    for subject, code, cell in zip(events.subject, events.code, cells, strict=True):
        if cell is not None:
            seen[code][subject].add(cell)
        elif code not in with_values:
            group, _, level = code.partition("//")
            seen[group][subject].add(level or "yes")
    if several := sorted(name for name in seen if max(map(len, seen[name].values())) > 1):
        note(f"left out static codes with several values: {listing(several)}")
    return {n: {s: one.pop() for s, one in seen[n].items()} for n in seen if n not in several}


def _check_markers(
    events: pd.DataFrame, unused: pd.DataFrame, source: str, options: ReadOptions
) -> None:
    """Check the codes that are to start and end the episodes against those that occur."""
    if (start := mapped("start_time", options)) and not _under(events, [start]).any():
        raise InputError(
            f"{source} has no event {start!r} to start an episode at; name another with "
            f"{option('columns')}. It has {listing(_codes(unused))}"
        )
    if absent := [key for key in options.get("outcomes") or () if not _under(events, [key]).any()]:
        spare = _codes(unused[~_under(unused, marker_codes(options))])
        for key in absent:
            for code in get_close_matches(str(key), spare, cutoff=_MISSPELT):
                raise InputError(
                    f"no event has the code {key!r}, but some have {code!r}; correct it in "
                    f"{option('outcomes')}, or leave it out"
                )
        note(f"no event has these codes of {option('outcomes')}: {listing(absent)}")
    if (_under(events, [DEATH]) & ~_under(events, list(_endings(options)))).any():
        raise InputError(f"say with {option('outcomes')} whether {DEATH} is an ending or censored")


def _admissions(
    table: pd.DataFrame,
    ids: list[str],
    events: pd.DataFrame,
    measured: pd.DataFrame,
    options: ReadOptions,
) -> pd.DataFrame:
    """Each episode's subject, start, end and outcome, and the rows of its start and end.

    An episode runs from a start to the next ending, or else to the subject's last event.
    """
    by_subject, start_code = events.groupby("subject").time, mapped("start_time", options)
    starts = events[_under(events, [start_code])] if start_code else events.loc[by_subject.idxmin()]
    ends = _ranked_endings(events, _endings(options))
    if not (pairs := _pair(starts, ends, measured, options)):
        raise InputError(f"{name_of(table)}: every {start_code} comes after its subject's death")
    start, end = np.transpose(pairs)
    subject, closing = events.subject[start].to_numpy(), ends.reindex(end)
    if not start_code and options.get("after_end") != "drop":
        # Measurements that lead up to a second ending belong to a second admission.
        ended = closing.time.set_axis(subject)
        again = ends[ends.time > ends.subject.map(ended)].groupby("subject").time.min()
        late = measured[measured.time > measured.subject.map((ended + again) / 2)]
        if len(late):
            raise InputError(
                f"{place(table, late.index[0])}: subject {ids[late.subject.iloc[0]]} seems to have "
                f"several admissions; name the code of an admission as start_time with "
                f"{option('columns')}, or keep only the first with {option('after_end', 'drop')}"
            )
    note(f"each episode starts at {start_code or 'the first event after birth'}")
    if absent := len(ids) - len(np.unique(subject)):
        note(f"left out {counted(absent, 'subject')} with no such event")
    end = np.where(end >= 0, end, by_subject.idxmax()[subject])
    return pd.DataFrame({"subject": subject, "start_row": start, "end_row": end}).assign(
        start=events.time[start].to_numpy(),
        end=events.time[end].to_numpy(),
        outcome=closing.outcome.fillna("").to_numpy(),
    )


def _ranked_endings(events: pd.DataFrame, endings: Mapping[Any, str | None]) -> pd.DataFrame:
    """The events that end episodes. Of several at one time, a death or the first listed counts."""
    ends, meanings = events[_under(events, list(endings))], {}
    for code in _codes(ends):
        key = max((key for key in endings if is_under(code, [key])), key=lambda k: len(str(k)))
        name = outcome_name(endings[key]) or ""
        died = is_under(code, [DEATH]) or re.match("died|dead|death|deceased|expired", loose(name))
        meanings[code] = (not died, not name, list(endings).index(key), name)
    ranking = ["survived", "censored", "position"]
    ranks = pd.DataFrame([meanings[c] for c in ends.code], ends.index, [*ranking, "outcome"])
    ends = ends.join(ranks).sort_values(ranking).drop_duplicates(["subject", "time", "outcome"])
    if (outranked := ends.duplicated(["subject", "time"])).any():
        names = sorted({name or "censored" for name in ends.outcome[outranked]})
        note(f"of tied endings, kept a death or the first listed, and not {listing(names)}")
    return ends[~outranked]


def _pair(
    starts: pd.DataFrame, ends: pd.DataFrame, measured: pd.DataFrame, options: ReadOptions
) -> list[list[int]]:
    """The rows of each episode's start and of its end (-1 if it has none)."""
    at = ["subject", "time"]
    starts = starts[at].drop_duplicates().reset_index(names="start")
    moments = starts.merge(ends.reset_index(names="end"), "outer", at, sort=True)
    moments = moments.fillna({"start": -1, "end": -1}).astype({"start": int, "end": int})
    tied = moments.subject[(moments.start >= 0) & (moments.end >= 0)]
    since = _last_start(measured[measured.subject.isin(tied)], starts.assign(began=starts.time))
    followed = set(since.start[since.time > since.began])

    pairs: list[list[int]] = []
    open_for, dead, within = None, None, 0
    for subject, start, end, survived in moments[["subject", "start", "end", "survived"]].values:
        if subject == dead:
            continue
        if start >= 0 and open_for != subject:
            pairs.append([start, -1])
            # An ending at the very start belongs to an earlier stay, if measurements follow it.
            open_for, start, end = subject, -1, -1 if survived and start in followed else end
        if end >= 0 and open_for == subject:
            pairs[-1][1], open_for = end, None
        if end >= 0 and not survived:
            dead = subject
        elif start >= 0 and open_for == subject:
            within += 1
        elif start >= 0:
            pairs.append([start, -1])
            open_for = subject
    if within and options.get("repeated_start") != "first":
        raise InputError(
            f"{counted(within, 'further admission')} came before the episode had ended; name the "
            f"code of a discharge with {option('outcomes')} or, to count from the first admission, "
            f"set {option('repeated_start', 'first')}"
        )
    if within:
        note(f"took {counted(within, 'further admission')} to be part of the current episode")
    return pairs


def _last_start(events: pd.DataFrame, starts: pd.DataFrame) -> pd.DataFrame:
    """Join each event to its subject's latest start at or before it, if there is one."""
    events = events[["subject", "time"]].sort_values("time")
    starts = starts.sort_values("time", kind="stable")
    return pd.merge_asof(events, starts, "time", by="subject").set_axis(events.index).sort_index()


def _place_measurements(measured: pd.DataFrame, spans: pd.DataFrame) -> tuple[Ints, Ints]:
    """The rows that belong to an episode, and that episode.

    A row before a subject's first start or after the last end is kept, so that the options
    `before_start` and `after_end` apply to it.
    """
    spans = spans.reset_index(names="episode").sort_values("start", kind="stable")
    starts = spans.assign(
        time=spans.start.where(spans.subject.duplicated(), -np.inf).fillna(np.inf),
        end=spans.end.where(spans.subject.duplicated(keep="last")),
    )
    placed = _last_start(measured, starts)
    if (between := placed.time > placed.end).any():
        note(f"left out {counted(between.sum(), 'measurement')} between two admissions")
    episode = placed.episode[placed.episode.notna() & ~between]
    return episode.index.to_numpy(), episode.to_numpy(int)


def _episode_ids(key: Column, spans: pd.DataFrame) -> pa.Array:
    """A subject's id, with #2 after it for the second admission, and so on."""
    subjects = key.labels()
    if len(set(subjects)) == len(subjects):
        return key.cells
    number = spans.start.fillna(np.inf).groupby(subjects).rank("first").to_numpy(int)
    note(
        f"made an episode of each admission of {counted((number == 2).sum(), 'subject')} with "
        f"several, such as {subjects[number == 2][0]}#2"
    )
    return pa.array(map(numbered, subjects, number))


def _without_labels(listed: pd.DataFrame, key: str, options: ReadOptions) -> pd.DataFrame:
    """Drop a prediction task's labels, which as covariates would leak the outcome."""
    if not find(listed, "prediction_time"):
        return listed
    used = [*named_covariates(options), *filter(None, (options.get("columns") or {}).values())]
    if unused := [column for n in _LABELS if (column := find(listed, n)) and not match(n, used)]:
        remark = f"{name_of(listed)} is a table of labels, and {listing(unused)} are not read"
        if not options.get("outcomes") and not find(listed, column_name("outcome", options)):
            raise InputError(
                f"{remark}, since a label has no end time; to let it choose the subjects, name "
                f"the codes of the endings with {option('outcomes')}"
            )
        note(remark)
    listed = listed.drop(columns=unused)
    return listed if len(listed.columns) > 1 else listed.drop_duplicates(key)


def _listed_spans(
    listed: pd.DataFrame, subjects: Ints, time: Column, options: ReadOptions
) -> pd.DataFrame:
    """Each listed episode's subject (-1 if it has no events), start and end."""
    spans = pd.DataFrame({"subject": subjects, "start": 0.0, "end": np.inf})
    if spans.subject[subjects >= 0].is_unique:
        return spans
    advice = "a subject has several episodes, so each needs its start and its end"
    roles = ("start_time", "end_time")
    columns = {r: Column(listed, column_name(r, options), advice) for r in roles}
    start, end = map(read_times(columns | {"time": time}, options).__getitem__, roles)
    if start.dated and not end.dated:
        end = end._replace(values=start.values + end.values * microseconds(options))
    return spans.assign(start=start.values, end=end.values)


def _rows_of_subjects(key: Column, subjects: Ints, wanted: pd.Series, options: ReadOptions) -> Ints:
    """In a table that lists each subject once, the row of each admission's subject."""
    twice = pd.Index(subjects).duplicated() & (subjects >= 0)
    key.refuse(twice, "a subject that is listed twice, with no start_time")
    if outcome := find(key.table, column_name("outcome", options)):
        Column(key.table, "end_time", f"{outcome!r} needs it; name it with {option('columns')}")
    if wanted.empty:
        raise InputError(f"no subject of {key.source} has an episode among the events")
    if lacking := len(subjects) - wanted.nunique():
        note(f"left out {counted(lacking, 'subject')} of {key.source} with no episode")
    return np.array(wanted.map({subject: row for row, subject in enumerate(subjects)}))
