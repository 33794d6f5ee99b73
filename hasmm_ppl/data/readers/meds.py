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
    Frames,
    as_written,
    cells_of,
    coded,
    find,
    is_text,
    labels,
    mask,
    matches,
    name_of,
    note,
    numbers,
    place,
    plain_array,
    refuse_any,
    require,
    without_missing,
)
from hasmm_ppl.data.readers.roles import column_name, identify, mapped, outcome_name, with_roles
from hasmm_ppl.data.readers.spreadsheets import mixed_array
from hasmm_ppl.data.readers.times import holds_dates, microseconds, read_times
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadOptions, named_covariates

SUBJECTS = ("subject_id", "patient_id")  # Early versions of the standard have the second.
BIRTH, DEATH = "MEDS_BIRTH", "MEDS_DEATH"
_LABELS = ("prediction_time", "boolean_value", "integer_value", "float_value", "categorical_value")
_MISSPELT = 0.85
"""The similarity, by difflib, from which an absent code may be a slip for another."""


class _Columns(NamedTuple):
    """A table's names for the columns of an event, by the roles that they take."""

    episode: str
    time: str
    stream: str
    value: str


def from_events(frames: Frames) -> Frames | None:
    """A table of `episodes` chooses the subjects. Its starts and ends overrule the events."""
    table, listed, options, *_ = frames
    columns = by_header(table.columns, options)
    if not (columns := columns or (_by_codes(table, options) if listed is None else None)):
        return None
    if not len(table):
        raise InputError(f"{name_of(table)} has no events")
    time, dated, _ = read_times({"time": (table, columns.time)}, options)["time"]
    if not dated and options.get("time_format") != "number":
        advice = option("time_format", "excel", "unix", "number")
        raise InputError(f"{name_of(table)}: MEDS times should be dates; set {advice}")
    subject, ids = identify(table, columns.episode)
    code = pd.Categorical.from_codes(*coded(table, columns.stream, longest=np.inf))
    events = pd.DataFrame({"subject": subject, "time": time, "code": code})
    statics = _static_covariates(table, columns.value, events)
    events = events[events.time.notna() & ~_under(events, [BIRTH])]
    streams, measured, values = _measurements(table, columns.value, events, options)

    key, markers = columns.episode, []
    if listed is not None:
        key = require(listed, find(listed, mapped("episode", options), *SUBJECTS) or SUBJECTS[0])
        listed = _without_labels(listed, key, options)
        rows, names = identify(listed, key)
        subjects = pd.Index(ids).get_indexer(names)[rows]
        if not (subjects >= 0).any():
            raise InputError(f"no subject of {name_of(listed)} has events in {name_of(table)}")
        note(f"read only the subjects that are in {name_of(listed)}")
    if find(listed, column_name("start_time", options), column_name("end_time", options)):
        episodes, spans = listed, _listed_spans(listed, subjects, (table, columns.time), options)
        ends = find(listed, column_name("end_time", options))
        is_unset = (options.get("columns") or {}).get("end_time", "") is None
        if _under(events, [DEATH]).any() and not (ends or is_unset):
            raise InputError(
                f"{DEATH} would not be read; give {name_of(listed)} an end_time and an outcome, or "
                f"censor every episode by unsetting end_time with {option('columns')}"
            )
    else:
        markers = marker_codes(options)
        episodes, spans = _admissions(table, columns, ids, events, measured, options)
        if listed is not None:
            kept = spans.subject.isin(subjects).to_numpy()
            episodes, spans = episodes[kept], spans[kept].reset_index(drop=True)
            beside = _rows_of_subjects(listed, key, subjects, spans.subject, options)
            episodes = _assigned(episodes, {n: cells_of(beside, n) for n in beside if n != key})
            key = columns.episode
        roles = {role: role for role in ("start_time", "end_time", "outcome")}
        options = with_roles(options, **roles) | {"outcomes": None}
    unused = events.drop(measured.index)
    _note_unused(table, columns.value, unused[~_under(unused, markers)], streams, options)

    rows, episode = _place_measurements(measured, spans)
    episode_ids = _episode_ids(episodes, key, spans)
    described = {key: episode_ids} | {
        name: mixed_array([by_subject.get(subject) for subject in spans.subject.tolist()])
        for name, by_subject in statics.items()
        if not find(episodes, name)
    }
    observations = _assigned(
        table.iloc[rows], {columns.value: values.take(rows), key: episode_ids.take(episode)}
    )
    options = with_roles(options, **columns._replace(episode=key)._asdict()) | {"streams": streams}
    return Frames(observations, _assigned(episodes, described), options)


def _assigned(table: pd.DataFrame, columns: Mapping[str, pa.Array]) -> pd.DataFrame:
    return table.assign(**{name: pd.arrays.ArrowExtensionArray(a) for name, a in columns.items()})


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
    codes = cells_of(table, columns.stream)
    if is_text(codes) and holds_dates(table, columns.time, options):
        return columns if matches(codes, f"^({BIRTH}|{DEATH})$").any() else None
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


def _texts(table: pd.DataFrame, column: str = "text_value") -> pa.Array:
    """A column's text; nothing if there is no such column, or it is not text."""
    if find(table, column) and is_text(cells := cells_of(table, column)):
        return cells
    return pa.nulls(len(table), pa.string())


def _measurements(
    table: pd.DataFrame, value: str, events: pd.DataFrame, options: ReadOptions
) -> tuple[list[str], pd.DataFrame, pa.Array]:
    """The streams, the events that measure them, and a value for each row of the table."""
    values, texts = cells_of(table, value), _texts(table)
    valued = has_number(values, value)
    codes = _codes(events[valued[events.index]])
    streams = list(options.get("streams") or codes)
    # A code is an identifier: one that only looks like another is never merged with it.
    present = events.code.cat.categories.tolist()
    wanted = np.zeros(len(table), bool)
    wanted[events.index] = events.code.isin([match(name, present) or name for name in streams])
    measured = wanted & valued
    if not is_text(values):
        read = numbers(table, value)
        small = np.abs(read[measured]).max(initial=0) < 1e38
        if small and (read[measured].astype(np.float32) == read[measured]).all():
            read[measured] = as_written(read[measured])
        values = pa.array(read)
    bound = r"([<>]=?|≤|≥)?\s*" * (options.get("inequalities") in ("limit", "missing"))
    if (written := wanted & ~valued & matches(texts, rf"^{bound}-?\d+(\.\d+)?$")).any():
        note(f"took {counted(written.sum(), 'measurement')} from text_value")
        more = texts.filter(written)
        if not is_text(values):
            more = pa.array(numbers(table[written], "text_value", options | {"decimal": "."}))
        values, measured = pc.replace_with_mask(values, written, more), measured | written
    if not measured.any():
        lacking = f"none of the streams; it has {listing(codes)}"
        lacking = lacking if codes else f"no events with both a time and a {value}"
        raise InputError(f"{name_of(table)} has {lacking}")
    return streams, events[measured[events.index]], values


def _note_unused(
    table: pd.DataFrame, value: str, unused: pd.DataFrame, streams: list[str], options: ReadOptions
) -> None:
    rows = unused.index.to_numpy()
    valued = has_number(cells_of(table, value).take(rows), value)
    if codes := _codes(unused[valued]):
        note(f"{name_of(table)}: did not use {listing(codes)}")
    if codes := _codes(unused[~valued]):
        note(f"left out events that have no {value}: {listing(sorted(codes))}")
    bounds = unused[~valued & matches(_texts(table).take(rows), "^[<>≤≥]")]
    codes = [code for code in _codes(bounds) if match(code, streams)]
    if codes and options.get("inequalities") in (None, "refuse"):
        advice = option("inequalities", "limit", "missing")
        raise InputError(f"the text_value of {listing(codes)} holds bounds; set {advice}")


def _static_covariates(
    table: pd.DataFrame, value: str, events: pd.DataFrame
) -> dict[str, dict[int, Any]]:
    """Per covariate and subject: the value of its code, or else B for the code A//B."""
    events = events[events.time.isna() & events.code.notna()]
    table = table.iloc[events.index]
    texts = pc.coalesce(without_missing(_texts(table)), without_missing(_texts(table, value)))
    cells, values = np.array(texts.to_pylist(), object), cells_of(table, value)
    valued = has_number(values, value)
    if is_text(values):
        cells[valued] = values.filter(valued).to_pylist()
    else:
        cells[valued] = numbers(table[valued], value, measured=True).tolist()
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


def _admissions(
    table: pd.DataFrame,
    columns: _Columns,
    ids: list[str],
    events: pd.DataFrame,
    measured: pd.DataFrame,
    options: ReadOptions,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of episodes that the events imply, and each one's subject, start and end.

    An episode runs from a start to the next ending, or else to the subject's last event.
    """
    by_subject, endings = events.groupby("subject").time, _endings(options)
    if start_code := mapped("start_time", options):
        starts = events[_under(events, [start_code])]
        if starts.empty:
            others = _codes(events.drop(measured.index))
            raise InputError(
                f"{name_of(table)} has no event {start_code!r} to start an episode at; name "
                f"another with {option('columns')}. It has {listing(others)}"
            )
    else:
        starts = events.loc[by_subject.idxmin()]
    ends = _ranked_endings(events, endings)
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
    end = np.where(end >= 0, end, by_subject.idxmax()[subject])

    note(f"each episode starts at {start_code or 'the first event after birth'}")
    if absent := len(ids) - len(np.unique(subject)):
        note(f"left out {counted(absent, 'subject')} with no such event")
    if unseen := [key for key in options.get("outcomes") or () if not _under(events, [key]).any()]:
        spare = _codes(events.drop(measured.index)[lambda e: ~_under(e, marker_codes(options))])
        for key in unseen:
            for code in get_close_matches(str(key), spare, cutoff=_MISSPELT):
                raise InputError(
                    f"no event has the code {key!r}, but some have {code!r}; correct it in "
                    f"{option('outcomes')}, or leave it out"
                )
        note(f"no event has these codes of {option('outcomes')}: {listing(unseen)}")
    if (_under(events, [DEATH]) & ~_under(events, list(endings))).any():
        raise InputError(f"say with {option('outcomes')} whether {DEATH} is an ending or censored")
    times, outcome = cells_of(table, columns.time), plain_array(closing.outcome.fillna("").tolist())
    described = {"start_time": times.take(start), "end_time": times.take(end), "outcome": outcome}
    spans = {"start": events.time[start].to_numpy(), "end": events.time[end].to_numpy()}
    episodes = _assigned(table[[columns.episode]].iloc[start], described)
    return episodes, pd.DataFrame({"subject": subject} | spans)


def _ranked_endings(events: pd.DataFrame, endings: Mapping[Any, str | None]) -> pd.DataFrame:
    """The events that end episodes. At one time, a death counts, and then the first named."""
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
        note(f"of endings at one time, a death or the first named counts, and not {listing(names)}")
    return ends[~outranked]


def _pair(
    starts: pd.DataFrame, ends: pd.DataFrame, measured: pd.DataFrame, options: ReadOptions
) -> list[list[int]]:
    """The rows of each episode's start and of its end (-1: it has none)."""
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
            # An ending at the very start closed some other stay, if measurements follow it.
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
        note(f"took {counted(within, 'further admission')} for part of an episode under way")
    return pairs


def _last_start(events: pd.DataFrame, starts: pd.DataFrame) -> pd.DataFrame:
    """Each event beside the latest of its subject's starts by then, if there is one."""
    events = events[["subject", "time"]].sort_values("time")
    starts = starts.sort_values("time", kind="stable")
    return pd.merge_asof(events, starts, "time", by="subject").set_axis(events.index).sort_index()


def _place_measurements(measured: pd.DataFrame, spans: pd.DataFrame) -> tuple[Ints, Ints]:
    """The rows that belong to an episode, and that episode.

    One before a subject's first start or after the last end stays, for `before_start` and
    `after_end` to rule on.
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


def _episode_ids(episodes: pd.DataFrame, key: str, spans: pd.DataFrame) -> pa.Array:
    """A subject's id, with #2 after it for the second admission, and so on."""
    subjects = labels(episodes, key)
    if len(set(subjects)) == len(subjects):
        return cells_of(episodes, key)
    number = spans.start.fillna(np.inf).groupby(subjects).rank("first").to_numpy(int)
    note(
        f"made an episode of each admission of {counted((number == 2).sum(), 'subject')} with "
        f"several, such as {subjects[number == 2][0]}#2"
    )
    return pa.array([f"{s}#{n}" if n > 1 else s for s, n in zip(subjects, number, strict=True)])


def _without_labels(listed: pd.DataFrame, key: str, options: ReadOptions) -> pd.DataFrame:
    """A task's labels are answers about the future. As covariates they would give it away."""
    if not find(listed, "prediction_time"):
        return listed
    used = [*named_covariates(options), *filter(None, (options.get("columns") or {}).values())]
    if unused := [column for n in _LABELS if (column := find(listed, n)) and not match(n, used)]:
        told = f"{name_of(listed)} is a table of labels, and {listing(unused)} are not read"
        if not options.get("outcomes") and not find(listed, column_name("outcome", options)):
            raise InputError(
                f"{told}, since a label has no time of ending; to let it choose the subjects, name "
                f"the codes of the endings with {option('outcomes')}"
            )
        note(told)
    listed = listed.drop(columns=unused)
    return listed if len(listed.columns) > 1 else listed.drop_duplicates(key)


def _listed_spans(
    listed: pd.DataFrame, subjects: Ints, time: tuple[pd.DataFrame, str], options: ReadOptions
) -> pd.DataFrame:
    """Each listed episode's subject (-1: it has no events) and, if it matters, start and end."""
    spans = pd.DataFrame({"subject": subjects, "start": 0.0, "end": np.inf})
    if spans.subject[subjects >= 0].is_unique:
        return spans
    advice = "a subject has several episodes, so each needs its start and its end"
    roles = ("start_time", "end_time")
    columns = {r: (listed, require(listed, column_name(r, options), advice)) for r in roles}
    start, end = map(read_times(columns | {"time": time}, options).__getitem__, roles)
    if start.dated and not end.dated:
        end = end._replace(values=start.values + end.values * microseconds(options))
    return spans.assign(start=start.values, end=end.values)


def _rows_of_subjects(
    listed: pd.DataFrame, key: str, subjects: Ints, wanted: pd.Series, options: ReadOptions
) -> pd.DataFrame:
    """From a table that lists each subject once, the row of each admission's subject."""
    twice = pd.Index(subjects).duplicated() & (subjects >= 0)
    refuse_any(listed, twice, key, "a subject that is listed twice, with no start_time")
    if outcome := find(listed, column_name("outcome", options)):
        require(listed, "end_time", f"{outcome!r} needs it; name it with {option('columns')}")
    if wanted.empty:
        raise InputError(f"no subject of {name_of(listed)} has an episode among the events")
    if lacking := len(listed) - wanted.nunique():
        note(f"left out {counted(lacking, 'subject')} of {name_of(listed)} with no episode")
    return listed.iloc[wanted.map({subject: row for row, subject in enumerate(subjects)})]
