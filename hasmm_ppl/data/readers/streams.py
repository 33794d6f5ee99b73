"""The measurements of each stream, from a wide table or a long one."""

import re
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np

from hasmm_ppl._names import counted, listing, loose, match, option
from hasmm_ppl._types import Bools, Floats, Ints, Labels
from hasmm_ppl.data.readers.cells import (
    MISSING_LABELS,
    Column,
    find,
    matches,
    missing_codes,
    name_of,
    named_levels,
    note,
    one_spelling,
    settings_for,
    without_missing,
)
from hasmm_ppl.data.readers.roles import Roles, is_unset, mapped
from hasmm_ppl.data.validity import check_size, first
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import IfPresent, ReadOptions, named_covariates

UNITS = ("unit", "units", "uom", "valueuom")
_VALUES = ("value", "numericvalue", "valuenum", "result")
_PLACEHOLDER = "state_seen"
"""An empty stream with the one level "yes", which stored models of known states alone may have."""
_LONG_RISE = 10
"""A column that rises this many times, and never falls, is not taken for a measurement."""


class Measurements(NamedTuple):
    """The values of one stream that are not missing, and their rows in the observations."""

    rows: Ints
    values: Floats
    levels: tuple[str, ...] = ()
    """For a stream of text, the levels that its values index."""

    def shown(self, value: float) -> str:
        return repr(self.levels[int(value)]) if self.levels else f"{value:g}"


def read_streams(roles: Roles, time: Floats) -> tuple[dict[str, Measurements], Bools]:
    """Each stream's measurements, and the rows that belong to any of these streams."""
    table, options = roles.observations, roles.options
    if is_long := "stream" in roles.columns and "value" in roles.columns:
        rows_of = _long_rows(roles)
        columns = {name: roles.columns["value"].take(rows) for name, rows in rows_of.items()}
    else:
        columns = _wide_columns(roles)
        rows_of = dict.fromkeys(columns, np.arange(len(table)))
    if unknown := [name for name in options.get("plausible") or () if not match(name, columns)]:
        raise InputError(f"plausible names {unknown[0]!r}, but the streams are {listing(columns)}")
    advice = (
        f"; declare it with {option('missing')}, read the stream as text with {option('levels')}, "
        f"or choose others with {option('streams')}"
    )
    streams, used = {}, np.full(len(table), not is_long)
    for name, column in columns.items():
        rows, levels = rows_of[name], ["yes"] * (name == _PLACEHOLDER and not find(table, name))
        if named_levels(name, options) or _is_words(column, missing_codes(name, options)):
            values, texts = _text_values(column, name, roles.ids[roles.episode[rows]], options)
            levels = levels or texts
        else:
            values = _within_limits(name, column.numbers(options, advice, name), options)
        seen, used[rows] = ~np.isnan(values), True
        streams[name] = Measurements(rows[seen], values[seen], tuple(levels))
    if not is_long and options.get("streams") is None:
        left_out = _not_streams(roles, time, streams)
        streams = {name: stream for name, stream in streams.items() if name not in left_out}
        if not streams and "known_state" not in roles.columns:
            reason = next(iter(left_out.values()), "there is no column left to be a stream")
            raise InputError(f"{name_of(table)} has no stream: {reason}")
    _check_units(roles, streams, is_long)
    return streams, used


def _not_streams(roles: Roles, time: Floats, streams: dict[str, Measurements]) -> dict[str, str]:
    """The columns that are not measurements, and why. As streams they could leak the outcome."""
    named = [*(roles.options.get("levels") or ()), *(roles.options.get("plausible") or ())]
    order, left_out = np.lexsort((time, roles.episode)), {}
    for name, stream in streams.items():
        column = np.full(len(time), np.nan)
        column[stream.rows] = stream.values
        rows = order[~np.isnan(column[order])]
        values, episode = column[rows], roles.episode[rows]
        within = (np.diff(episode) == 0) & (np.diff(time[rows]) > 0)
        before, after = values[:-1][within], values[1:][within]
        is_repeated = len(np.unique(episode[1:][within])) > 1
        counts_rows = (stream.values == stream.values.round())[1:] & (np.diff(stream.values) > 0)
        if is_repeated and (after == before).all() and (values != values[0]).any():
            reason = "never varies within an episode, like a covariate or an outcome"
        elif any(len(up) >= _LONG_RISE and up.all() for up in (after > before, counts_rows)):
            reason = "only rises, like a row number or a clock"
        else:
            continue
        if not match(name, named):
            left_out[name] = f"{name!r} {reason}; to read it, name it with {option('streams')}"
            note(f"left out a column: {left_out[name]}")
    return left_out


def _wide_columns(roles: Roles) -> dict[str, Column]:
    table, options = roles.observations, roles.options
    chosen, covariates = options.get("streams"), set(map(loose, named_covariates(options)))
    spare = [name for name in roles.spare_columns(table) if loose(name) not in covariates]
    if chosen is None:
        with_levels = [find(table, name) for name in options.get("levels") or ()]
        words = [n for n in spare if n not in with_levels and _is_words(Column(table, n), [])]
        value = next((name for name in spare if loose(name) in _VALUES), None)
        keys = [
            n for n in spare if n != value and (n in words or re.search("(id|code)$", loose(n)))
        ]
        if value and keys:
            raise InputError(
                f"{name_of(table)}: if one of {listing(keys)} says what each {value!r} measures, "
                f"name it as the stream with {option('columns')}; otherwise set {option('streams')}"
            )
        if words and (len(words) < len(spare) or "known_state" in roles.columns):
            note(
                f"{name_of(table)}: left out columns that hold no numbers: {listing(words)}; to "
                f"read one as a categorical stream, name it with {option('streams')}"
            )
            spare = [name for name in spare if name not in words]
        chosen = spare
    if _PLACEHOLDER in chosen and not find(table, _PLACEHOLDER):
        table = table.assign(**{_PLACEHOLDER: np.nan})
    check_size(len(table), len(chosen))
    advice = "if that stream was never measured, give it an empty column"
    columns = {name: Column(table, name, advice) for name in chosen}
    used = {column.name for column in columns.values()}
    if unused := [name for name in spare if name not in used]:
        note(f"{name_of(table)}: did not use {listing(unused)}")
    return columns


def _long_rows(roles: Roles) -> dict[str, Ints]:
    column, chosen = roles.columns["stream"], roles.options.get("streams")
    codes, spellings = column.coded()
    has_value = roles.columns["value"].take(codes < 0).where(bool, MISSING_LABELS)
    column.take(codes < 0).refuse(has_value, "beside a value")
    if chosen is None:
        first_spelling = {loose(name): name for name in reversed(spellings)}
        chosen = list(dict.fromkeys(first_spelling[loose(name)] for name in spellings))
    check_size(0, len(chosen))
    position = {loose(name): d for d, name in enumerate(chosen)}
    exact = {name: d for d, name in enumerate(chosen)}
    index = {name: exact.get(name, position.get(loose(name), -1)) for name in spellings}
    stream, counts = np.array([*index.values(), -1])[codes], Counter(index.values())
    if (stream < 0).all() and (spellings or not chosen) and roles.options.get("streams") != []:
        raise InputError(f"{column.source} has none of the streams; it has {listing(spellings)}")
    merged = [(name, chosen[d]) for name, d in index.items() if d >= 0 and counts[d] > 1]
    remarks = {
        "did not use": [name for name, d in index.items() if d < 0],
        "found no measurements of": [name for d, name in enumerate(chosen) if not counts[d]],
        "read as one stream": [f"{name} and {other}" for name, other in merged if name != other],
    }
    for remark, names in remarks.items():
        if names:
            note(f"{column.source}: {remark} {listing(names)}")
    order = np.argsort(stream, kind="stable")
    groups = np.split(order, np.searchsorted(stream[order], np.arange(len(chosen))))
    return dict(zip(chosen, groups[1:], strict=True))


def _check_units(roles: Roles, streams: dict[str, Measurements], is_long: bool) -> None:
    """Refuse a stream in two units. A wide table states them in a column such as temp_unit."""
    table, named = roles.observations, mapped("unit", roles.options)
    if named and not isinstance(named, IfPresent):
        Column(table, named)
    units_in = cache(lambda name: Column(table, name).coded(MISSING_LABELS))
    for name, stream in () if is_unset("unit", roles.options) else streams.items():
        usual = UNITS if is_long or loose(name) in _VALUES else [f"{name} {u}" for u in UNITS]
        if column := find(table, named, *usual):
            codes, units = units_in(column)
            used = {loose(units[k]): units[k] for k in np.unique(codes[stream.rows]) if k >= 0}
            if len(used) > 1:
                raise InputError(
                    f"{name_of(table)}: the values of {name!r} mix the units "
                    f"{listing(used.values())}; convert them, or give each unit its own stream. If "
                    f"they are the same unit, unset the role unit with {option('columns')}"
                )


def _is_words(column: Column, missing: list[object]) -> bool:
    """Whether a column has text, none of which begins like a number."""
    if not column.is_text:
        return False
    # The first rows settle it for nearly every column of numbers.
    for part in (column.cells[:100], column.cells):
        text = without_missing(part, missing)
        if matches(text, r"(?i)^(\W*\p{Nd}|[+-]?inf(inity)?$|true$|false$)").any():
            return False
    return bool(text.null_count < len(text))


def _text_values(
    column: Column, name: str, episode: Labels, options: ReadOptions
) -> tuple[Floats, list[str]]:
    """Each row's position among the stream's levels, and those levels."""
    levels = named_levels(name, options)
    blanks = set(column.blanks(missing_codes(name, options))) - set(map(str.lower, levels))
    cells = column.labels(list(blanks))
    cells = one_spelling(column.source, cells) if column.from_file and not levels else cells
    present = set(filter(None, cells))
    if not levels:
        levels = sorted(present)
        note(f"{name}: read as text, with the levels {listing(levels)}")
    position = {text: levels.index(level) for text in present if (level := match(text, levels))}
    values = np.array([position.get(cell, np.nan) for cell in cells], float)
    if (row := first(np.isnan(values) & cells.astype(bool))) is not None:
        problem = f"but in episode {episode[row]} {name!r} must be one of {listing(levels)}"
        raise column.refusal(row, f"{problem}; correct it, or declare it with {option('missing')}")
    return values, levels


def _within_limits(name: str, values: Floats, options: ReadOptions) -> Floats:
    for limits in settings_for(name, options.get("plausible")):
        try:
            low, high = limits
            low, high = (
                float(-np.inf if low is None else low),
                float(np.inf if high is None else high),
            )
        except (TypeError, ValueError):
            low = high = np.nan
        if not low <= high:
            raise InputError(f"plausible needs (lowest, highest) for {name!r}, not {limits!r}")
        if (outside := (values < low) | (values > high)).any():
            count = counted(outside.sum(), "value")
            note(f"{name}: read {count} outside {low:g} to {high:g} as missing")
            values[outside] = np.nan
    return values
