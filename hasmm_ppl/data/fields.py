"""What the columns hold: readings of streams, known states, outcomes and covariates."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._types import Bools, Floats, Ints, Labels
from hasmm_ppl.data.cells import MISSING_LABELS, as_number, coded, labels, numbers
from hasmm_ppl.data.names import counted, listing, loose, match, option
from hasmm_ppl.data.options import ReadOptions
from hasmm_ppl.data.roles import Layout
from hasmm_ppl.data.table import Table, is_text
from hasmm_ppl.data.validity import check_size, first
from hasmm_ppl.errors import InputError


class Readings(NamedTuple):
    """The values of one stream that are not missing, and their rows in the observations."""

    rows: Ints
    values: Floats


def read_streams(layout: Layout, options: ReadOptions) -> tuple[dict[str, Readings], Bools]:
    """Each stream's readings, and which rows are about these streams at all."""
    table = layout.observations
    if "stream" in layout.roles and "value" in layout.roles:
        column, rows_of = layout.roles["value"][1], _long_rows(layout, options)
        only_values = replace(table, names=[column], columns=[table[column]])
        sources = {name: (only_values.take(rows), column) for name, rows in rows_of.items()}
    else:
        sources = {name: (table, column) for name, column in _wide_columns(layout, options).items()}
        rows_of = dict.fromkeys(sources, np.arange(len(table)))
    for name in options.get("plausible") or {}:
        if match(name, sources) is None:
            raise InputError(f"plausible names {name!r}; the streams are {listing(sources)}")
    advice = f"; declare it with {option('missing')}, or choose others with {option('streams')}"
    readings, used = {}, np.zeros(len(table), bool)
    for name, (source, column) in sources.items():
        values = _within_limits(
            source, name, _values(source, column, name, options, advice), options
        )
        readings[name] = Readings(rows_of[name][~np.isnan(values)], values[~np.isnan(values)])
        used[rows_of[name]] = True
    return readings, used


def _wide_columns(layout: Layout, options: ReadOptions) -> dict[str, str]:
    table, chosen = layout.observations, options.get("streams")
    covariates = set(map(loose, _named_covariates(options)))
    spare = [name for name in layout.spare_columns(table) if loose(name) not in covariates]
    if chosen is None and not spare:
        raise InputError(f"{table.name} has no column left to be a stream")
    advice = "if that stream was never measured, give it an empty column"
    columns = {name: table.require(name, advice) for name in (spare if chosen is None else chosen)}
    if unused := [name for name in spare if name not in columns.values()]:
        table.note(f"{table.name}: did not use {listing(unused)}")
    check_size(len(table), len(columns))
    return columns


def _long_rows(layout: Layout, options: ReadOptions) -> dict[str, Ints]:
    table, column = layout.roles["stream"]
    codes, spellings = coded(table, column)
    valued = coded(table.take(codes < 0), layout.roles["value"][1], MISSING_LABELS)[0] >= 0
    if valued.any():
        raise table.refuse(int(np.flatnonzero(codes < 0)[valued][0]), column, "beside a value")
    chosen = options.get("streams")
    if chosen is None:
        chosen = list({loose(name): name for name in reversed(spellings)}.values())
        chosen.sort(key={name: k for k, name in enumerate(spellings)}.__getitem__)
    check_size(0, len(chosen))
    position = {loose(name): d for d, name in enumerate(chosen)}
    exact = {name: d for d, name in enumerate(chosen)}
    index = [exact.get(name, position.get(loose(name), -1)) for name in spellings]
    if max(index, default=-1) < 0 and (spellings or not chosen):
        raise InputError(f"{table.name} has none of the streams; it has {listing(spellings)}")
    remarks = {
        "did not use": [name for name, d in zip(spellings, index, strict=True) if d < 0],
        "found no readings of": [name for d, name in enumerate(chosen) if d not in set(index)],
        "took as one stream": [
            f"{name} and {chosen[d]}"
            for name, d in zip(spellings, index, strict=True)
            if d >= 0 and name != chosen[d] and index.count(d) > 1
        ],
    }
    for remark, names in remarks.items():
        if names:
            table.note(f"{table.name}: {remark} {listing(names)}")
    stream = np.array([*index, -1])[codes]
    order = np.argsort(stream, kind="stable")
    groups = np.split(order, np.searchsorted(stream[order], np.arange(len(chosen))))
    return dict(zip(chosen, groups[1:], strict=True))


def _for(name: str, settings: Any) -> list[Any]:
    """The settings given under this name, or under "*"."""
    return [value for key, value in (settings or {}).items() if loose(key) in ("*", loose(name))]


def _missing_codes(name: str, options: ReadOptions) -> list[Any]:
    return [code for codes in _for(name, options.get("missing")) for code in codes]


def _values(table: Table, column: str, name: str, options: ReadOptions, advice: str) -> Floats:
    codes = _missing_codes(name, options)
    values = numbers(table, column, options, codes=codes, advice=advice)
    declared = np.isin(values, [number for number in map(as_number, codes) if number is not None])
    if declared.any():
        found = listing(f"{code:g}" for code in np.unique(values[declared]))
        table.note(f"{name}: read {found} as missing, {counted(declared.sum(), 'time')}")
    return np.where(declared, np.nan, values)


def _within_limits(table: Table, name: str, values: Floats, options: ReadOptions) -> Floats:
    for limits in _for(name, options.get("plausible")):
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
            table.note(f"{name}: made {count} outside {low:g} to {high:g} missing")
            values = np.where(outside, np.nan, values)
    return values


def _blanks(table: Table) -> tuple[str, ...]:
    """A frame has its own missing values, so text in it is taken at its word."""
    return MISSING_LABELS if table.from_file else ("",)


def read_known_states(layout: Layout) -> dict[int, frozenset[str]]:
    if "known_state" not in layout.roles:
        return {}
    codes, cells = coded(*layout.roles["known_state"], _blanks(layout.observations))
    states = [frozenset(filter(None, map(str.strip, cell.split("|")))) for cell in cells]
    return {row: states[codes[row]] for row in np.flatnonzero(codes >= 0).tolist()}


def read_outcomes(layout: Layout, options: ReadOptions) -> tuple[str | None, ...]:
    if "outcome" not in layout.roles:
        return (None,) * len(layout.ids)
    table, column = layout.roles["outcome"]
    codes, cells = coded(table, column)
    meanings = {_code(code): name for code, name in (options.get("outcomes") or {}).items()}
    blanks = {*_blanks(table), "censored", *(["none"] if table.from_file else [])}
    named = {_code(name): name for name in meanings.values() if name}
    names: list[str | None] = []
    for k, cell in enumerate(cells):
        known = _code(cell) in meanings or _code(cell) in named or cell.lower() in blanks
        if meanings and not known:
            problem = f"which {option('outcomes')} does not explain; it has {listing(meanings)}"
            raise table.refuse(int(np.argmax(codes == k)), column, problem)
        if _code(cell) in meanings:
            names.append(outcome_name(meanings[_code(cell)]))
        else:
            names.append(named.get(_code(cell), None if cell.lower() in blanks else cell))
    _merge_spellings(table, names)
    if not meanings and (bare := [n for n in names if n and as_number(n) is not None]):
        table.note(
            f"each of the outcome codes {listing(sorted(bare))} is taken for an ending; to name "
            f"them, or mark one as censored, set {option('outcomes')}"
        )
    outcome = np.array([*names, None], object)[codes]
    return tuple(layout.per_episode(table, column, outcome))


def outcome_name(name: Any) -> str | None:
    return None if name is None or str(name).lower() in ("", "censored") else str(name)


def _code(code: Any) -> str:
    """One spelling for 2, 2.0 and "2", and for "Died" and "died"."""
    number = as_number({"true": 1, "false": 0}.get(str(code).lower(), code))
    return loose(str(code)) if number is None else f"{number:.17g}"


def _merge_spellings(table: Table, names: list[str | None]) -> None:
    spelling: dict[str, str] = {}
    for k, name in enumerate(names):
        if name is not None and spelling.setdefault(_code(name), name) != name:
            names[k] = spelling[_code(name)]
            table.note(f"took the outcomes {name!r} and {names[k]!r} as one")


def _named_covariates(options: ReadOptions) -> list[str]:
    return list(
        dict.fromkeys([*(options.get("covariates") or ()), *(options.get("categories") or ())])
    )


def read_covariates(layout: Layout, options: ReadOptions) -> Mapping[str, Labels]:
    tables = [table for table in (layout.episodes, layout.observations) if table is not None]
    names = named = _named_covariates(options)
    if options.get("covariates") is None and layout.episodes is not None:
        names = named + _others(layout.spare_columns(layout.episodes), named)
    covariates = {}
    for name in names:
        table = next((table for table in tables if table.find(name)), tables[0])
        column = table.require(name, "it is needed as a covariate")
        values = _covariate(table, column, name, name in named, options)
        covariates[name] = layout.per_episode(table, column, values)
    return covariates


def _others(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    return [name for name in names if loose(name) not in set(map(loose, taken))]


def _covariate(table: Table, column: str, name: str, asked: bool, options: ReadOptions) -> Labels:
    blanks = (*_blanks(table), *(str(code).lower() for code in _missing_codes(name, options)))
    if not _others([name], options.get("categories") or ()):
        return labels(table, column, blanks)
    text = is_text(table[column])
    cells = coded(table, column, blanks)[1] if text else []
    numeric = np.array([bool(re.fullmatch(r"[<>=+\u2212-]*[\d.,' e+-]*\d\.?", c)) for c in cells])
    zero_padded = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    if text and (not table.from_file or zero_padded or 2 * numeric.sum() < len(cells)):
        return labels(table, column, blanks)
    try:
        advice = f"; declare it with {option('missing')}, or set {option('categories')}"
        return _values(table, column, name, options, advice)
    except InputError:
        if asked:
            raise
    if text:
        example = cells[first(~numeric) or 0]
        table.note(f"{table.name}: read {column!r} as categories, since it holds {example!r}")
    return labels(table, column, blanks)
