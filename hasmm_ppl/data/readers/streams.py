"""The measurements of each stream, from a wide table or a long one."""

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
from hasmm_ppl.options.reading import STATE_SEEN, ReadOptions, named_covariates


class Measurements(NamedTuple):
    """The values of one stream that are not missing, and their rows in the observations."""

    rows: Ints
    values: Floats
    levels: tuple[str, ...] = ()
    """For a stream of text, what its values are positions in."""

    def shown(self, value: float) -> str:
        return repr(self.levels[int(value)]) if self.levels else f"{value:g}"


def read_streams(roles: Roles, options: ReadOptions) -> tuple[dict[str, Measurements], Bools]:
    """Each stream's measurements, and which rows are about these streams at all."""
    table = roles.observations
    if "stream" in roles.columns and "value" in roles.columns:
        column, rows_of = roles.columns["value"][1], _long_rows(roles, options)
        only_values = table[[column]]
        sources = {name: (only_values.iloc[rows], column) for name, rows in rows_of.items()}
        _check_units(table, rows_of)
    else:
        sources = _wide_columns(roles, options)
        rows_of = dict.fromkeys(sources, np.arange(len(table)))
    for setting, names in (
        ("plausible", options.get("plausible")),
        ("levels", options.get("levels")),
    ):
        if unknown := [name for name in names or () if match(name, sources) is None]:
            raise InputError(f"{setting} names {unknown[0]!r}; the streams are {listing(sources)}")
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
    return streams, used


def _wide_columns(roles: Roles, options: ReadOptions) -> dict[str, Column]:
    table, chosen = roles.observations, options.get("streams")
    covariates = set(map(loose, named_covariates(options)))
    with_levels = [find(table, name) for name in options.get("levels") or ()]
    spare = [name for name in roles.spare_columns(table) if loose(name) not in covariates]
    if chosen is None:
        words = [name for name in spare if name not in with_levels and _is_words(table, name, [])]
        if words and (len(words) < len(spare) or "known_state" in roles.columns):
            note(
                f"{name_of(table)}: left out columns that hold no numbers: {listing(words)}; to "
                f"read one as levels, name it with {option('streams')}"
            )
            spare = [name for name in spare if name not in words]
        chosen = spare
    if "known_state" in roles.columns and (not chosen or STATE_SEEN in chosen):
        chosen = chosen or [STATE_SEEN]
        if not find(table, STATE_SEEN):
            known = coded(*roles.columns["known_state"], blanks_of(table))[0] >= 0
            table = table.assign(**{STATE_SEEN: np.where(known, "yes", "")})
    if not chosen:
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
    if max(index, default=-1) < 0 and (spellings or not chosen):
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


def _check_units(table: pd.DataFrame, rows_of: dict[str, Ints]) -> None:
    """A long table often states each value's unit, and one stream in two units would mislead."""
    for column in filter(None, (find(table, name) for name in ("unit", "units", "valueuom"))):
        codes, units = coded(table, column, MISSING_LABELS)
        for stream, rows in rows_of.items():
            used = {loose(units[code]): units[code] for code in np.unique(codes[rows]) if code >= 0}
            if len(used) > 1:
                note(f"{stream}: the values mix the units {listing(used.values())}")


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
    if not declared and name != STATE_SEEN:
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
