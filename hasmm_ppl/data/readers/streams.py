"""The measurements of each stream, from a wide table or a long one."""

import re
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from hasmm_ppl._names import counted, listing, loose, match, option
from hasmm_ppl._types import Bools, Floats, Ints, Labels
from hasmm_ppl.data.readers.cells import (
    MISSING_LABELS,
    blanks_of,
    caseless,
    cells_of,
    coded,
    find,
    is_from_file,
    is_text,
    labels,
    matches,
    measured_values,
    missing_codes,
    name_of,
    note,
    one_spelling,
    refusal,
    refuse_any,
    require,
    settings_for,
    without_missing,
)
from hasmm_ppl.data.readers.roles import Roles
from hasmm_ppl.data.readers.times import Column
from hasmm_ppl.data.validity import check_size, first
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import IfPresent, ReadOptions, named_covariates

UNITS = ("unit", "units", "uom", "valueuom")
_VALUES = ("value", "numericvalue", "valuenum", "result")
_PLACEHOLDER = "state_seen"
"""Stored models of known states alone have this stream, of the one level "yes". It is empty."""
_LONG_RISE = 10
"""So many rises in a row are no accident."""


class Measurements(NamedTuple):
    """The values of one stream that are not missing, and their rows in the observations."""

    rows: Ints
    values: Floats
    levels: tuple[str, ...] = ()
    """For a stream of text, what its values are positions in."""

    def shown(self, value: float) -> str:
        return repr(self.levels[int(value)]) if self.levels else f"{value:g}"


def read_streams(
    roles: Roles, time: Floats, options: ReadOptions
) -> tuple[dict[str, Measurements], Bools]:
    """Each stream's measurements, and which rows are about these streams at all."""
    table = roles.observations
    if is_long := "stream" in roles.columns and "value" in roles.columns:
        column, rows_of = roles.columns["value"][1], _long_rows(roles, options)
        only_values = table[[column]]
        sources = {name: (only_values.iloc[rows], column) for name, rows in rows_of.items()}
    else:
        sources = _wide_columns(roles, options)
        rows_of = dict.fromkeys(sources, np.arange(len(table)))
    if unknown := [name for name in options.get("plausible") or () if not match(name, sources)]:
        raise InputError(f"plausible names {unknown[0]!r}; the streams are {listing(sources)}")
    advice = (
        f"; declare it with {option('missing')}, read the stream as text with {option('levels')}, "
        f"or choose others with {option('streams')}"
    )
    streams, used = {}, np.zeros(len(table), bool)
    for name, (source, column) in sources.items():
        levels: tuple[str, ...] = ()
        codes = missing_codes(name, options)
        if settings_for(name, options.get("levels")) or _is_words(source, column, codes):
            episode = roles.ids[roles.episode[rows_of[name]]]
            values, levels = _text_values(source, column, name, episode, options)
        else:
            values = measured_values(source, column, name, options, advice)
            values = _within_limits(name, values, options)
        seen = ~np.isnan(values)
        streams[name] = Measurements(rows_of[name][seen], values[seen], levels)
        used[rows_of[name]] = True
    if _PLACEHOLDER in streams and not find(table, _PLACEHOLDER):
        streams[_PLACEHOLDER] = streams[_PLACEHOLDER]._replace(levels=("yes",))
    if not is_long and options.get("streams") is None:
        left_out = _not_streams(roles, time, streams, options)
        streams = {name: read for name, read in streams.items() if name not in left_out}
        if not streams and "known_state" not in roles.columns:
            raise InputError(f"{name_of(table)} has no stream: {next(iter(left_out.values()))}")
    _check_units(table, streams, is_long, options)
    return streams, used | (not is_long)


def _not_streams(
    roles: Roles, time: Floats, streams: dict[str, Measurements], options: ReadOptions
) -> dict[str, str]:
    """Columns that are no measurements, with the reason. As streams they can leak the outcome."""
    named = [*(options.get("levels") or ()), *(options.get("plausible") or ())]
    order, left_out = np.lexsort((time, roles.episode)), {}
    for name, read in streams.items():
        column = np.full(len(time), np.nan)
        column[read.rows] = read.values
        rows = order[~np.isnan(column[order])]
        values, episode = column[rows], roles.episode[rows]
        within = (np.diff(episode) == 0) & (np.diff(time[rows]) > 0)
        before, after = values[:-1][within], values[1:][within]
        is_repeated = len(np.unique(episode[1:][within])) > 1
        counts_rows = (read.values == read.values.round()) & (read.values > np.roll(read.values, 1))
        if is_repeated and (after == before).all() and (values != values[0]).any():
            reason = "never varies within an episode, like a covariate or an outcome"
        elif any(len(up) >= _LONG_RISE and up.all() for up in (after > before, counts_rows[1:])):
            reason = "only rises, like a row number or a clock"
        else:
            continue
        if not match(name, named):
            left_out[name] = f"{name!r} {reason}; to read it, name it with {option('streams')}"
            note(f"left out a column: {left_out[name]}")
    return left_out


def _wide_columns(roles: Roles, options: ReadOptions) -> dict[str, Column]:
    table, chosen = roles.observations, options.get("streams")
    covariates = set(map(loose, named_covariates(options)))
    with_levels = [find(table, name) for name in options.get("levels") or ()]
    spare = [name for name in roles.spare_columns(table) if loose(name) not in covariates]
    if chosen is None:
        words = [name for name in spare if name not in with_levels and _is_words(table, name, [])]
        keys = [name for name in spare if name in words or re.search("(id|code)$", loose(name))]
        value = next((name for name in spare if loose(name) in _VALUES), None)
        if value and (keys := [name for name in keys if name != value]):
            raise InputError(
                f"{name_of(table)}: if one of {listing(keys)} says what each {value!r} measures, "
                f"name it as the stream with {option('columns')}; otherwise set {option('streams')}"
            )
        if words and (len(words) < len(spare) or "known_state" in roles.columns):
            note(
                f"{name_of(table)}: left out columns that hold no numbers: {listing(words)}; to "
                f"read one as levels, name it with {option('streams')}"
            )
            spare = [name for name in spare if name not in words]
        chosen = spare
    if _PLACEHOLDER in chosen and not find(table, _PLACEHOLDER):
        table = table.assign(**{_PLACEHOLDER: np.nan})
    if not chosen and options.get("streams") is None and "known_state" not in roles.columns:
        raise InputError(f"{name_of(table)} has no column left to be a stream")
    advice = "if that stream was never measured, give it an empty column"
    columns = {name: require(table, name, advice) for name in chosen}
    if unused := [name for name in spare if name not in columns.values()]:
        note(f"{name_of(table)}: did not use {listing(unused)}")
    check_size(len(table), len(columns))
    return {name: (table, column) for name, column in columns.items()}


def _long_rows(roles: Roles, options: ReadOptions) -> dict[str, Ints]:
    table, column = roles.columns["stream"]
    codes, spellings = coded(table, column)
    if (codes < 0).any():
        nameless = table[codes < 0]
        valued = coded(nameless, roles.columns["value"][1], MISSING_LABELS)[0] >= 0
        refuse_any(nameless, valued, column, "beside a value")
    first_spelling: dict[str, str] = {}
    for name in spellings:
        first_spelling.setdefault(loose(name), name)
    chosen = options.get("streams")
    chosen = list(first_spelling.values()) if chosen is None else chosen
    check_size(0, len(chosen))
    position = {loose(name): d for d, name in enumerate(chosen)}
    exact = {name: d for d, name in enumerate(chosen)}
    index = [exact.get(name, position.get(loose(name), -1)) for name in spellings]
    if max(index, default=-1) < 0 and (spellings or not chosen) and options.get("streams") != []:
        raise InputError(f"{name_of(table)} has none of the streams; it has {listing(spellings)}")
    remarks = {
        "did not use": [name for name, d in zip(spellings, index, strict=True) if d < 0],
        "found no measurements of": [name for d, name in enumerate(chosen) if d not in set(index)],
        "took as one stream": [
            f"{name} and {chosen[d]}"
            for name, d in zip(spellings, index, strict=True)
            if d >= 0 and name != chosen[d] and index.count(d) > 1
        ],
    }
    for remark, names in remarks.items():
        if names:
            note(f"{name_of(table)}: {remark} {listing(names)}")
    stream = np.array([*index, -1])[codes]
    order = np.argsort(stream, kind="stable")
    groups = np.split(order, np.searchsorted(stream[order], np.arange(len(chosen))))
    return dict(zip(chosen, groups[1:], strict=True))


def _check_units(
    table: pd.DataFrame, streams: dict[str, Measurements], is_long: bool, options: ReadOptions
) -> None:
    """Refuse a stream in two units. A wide table states them in a column such as temp_unit."""
    if (named := (options.get("columns") or {}).get("unit", "")) is None:
        return
    if named and not isinstance(named, IfPresent):
        require(table, named)
    units_in = cache(lambda column: coded(table, column, MISSING_LABELS))
    for stream, read in streams.items():
        usual = UNITS if is_long or loose(stream) in _VALUES else [f"{stream} {u}" for u in UNITS]
        if column := find(table, named, *usual):
            codes, units = units_in(column)
            used = {loose(units[k]): units[k] for k in np.unique(codes[read.rows]) if k >= 0}
            if len(used) > 1:
                raise InputError(
                    f"{name_of(table)}: the values of {stream!r} mix the units "
                    f"{listing(used.values())}; convert them, or give each unit its own stream. If "
                    f"they are one unit, unset the role unit with {option('columns')}"
                )


def _is_words(table: pd.DataFrame, column: str, missing: list[object]) -> bool:
    """Whether a column has text, none of which even begins like a number."""
    if not is_text(cells := cells_of(table, column)):
        return False
    # The first rows settle it for nearly every column of numbers.
    for part in (cells[:100], cells):
        text = without_missing(part, missing)
        if matches(text, r"(?i)^(\W*\p{Nd}|[+-]?inf(inity)?$|true$|false$)").any():
            return False
    return bool(text.null_count < len(text))


def _text_values(
    table: pd.DataFrame, column: str, name: str, episode: Labels, options: ReadOptions
) -> tuple[Floats, tuple[str, ...]]:
    """Each row's position among the stream's levels, and those levels."""
    declared = [text for texts in settings_for(name, options.get("levels")) for text in texts]
    blanks = set(blanks_of(table, missing_codes(name, options))) - set(map(str.lower, declared))
    cells = labels(table, column, list(blanks))
    cells = one_spelling(table, cells, caseless) if is_from_file(table) and not declared else cells
    present = set(filter(None, cells))
    levels = declared or sorted(present)
    if not declared:
        note(f"{name}: read as text, with the levels {listing(levels)}")
    position = {text: levels.index(level) for text in present if (level := match(text, levels))}
    values = np.array([position.get(cell, np.nan) for cell in cells], float)
    if (row := first(np.isnan(values) & cells.astype(bool))) is not None:
        problem = (
            f"but in episode {episode[row]} {name!r} must be one of {listing(levels)}; correct it, "
            f"or declare it with {option('missing')}"
        )
        raise refusal(table, row, column, problem)
    return values, tuple(levels)


def _within_limits(name: str, values: Floats, options: ReadOptions) -> Floats:
    for limits in settings_for(name, options.get("plausible")):
        try:
            low, high = limits
            low = -np.inf if low is None else float(low)
            high = np.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low <= high:
            raise InputError(f"plausible needs (lowest, highest) for {name!r}, not {limits!r}")
        if (outside := (values < low) | (values > high)).any():
            count = counted(outside.sum(), "value")
            note(f"{name}: made {count} outside {low:g} to {high:g} missing")
            values = np.where(outside, np.nan, values)
    return values
