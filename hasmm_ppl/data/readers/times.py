"""Columns of times: numbers, durations, or dates in any common spelling and zone."""

import re
from collections.abc import Mapping
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa

from hasmm_ppl._names import option
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.readers.cells import (
    as_number,
    cells_of,
    is_text,
    matches,
    note,
    numbers,
    refusal,
    refuse_any,
    without_missing,
)
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import SECONDS, ReadOptions, unit_name

Column = tuple[pd.DataFrame, str]
"""A table, and the name of a column in it."""

_ELAPSED = r"^(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?$"
_ZONE = r"\s*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)"
_CLOCK = rf"(?:[ T,:]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:\s*[AP]M)?(?:{_ZONE})?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
_ANY_ORDER = r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)"
_NAMED = rf"\d\d?[-. ]*{_MONTH}[-, ]*(?:\d\d)?\d\d|{_MONTH} \d\d?,? \d{{4}}"
_DATE = rf"(?i)(?:{_YEAR_FIRST}|{_ANY_ORDER}|{_NAMED})"
_FORMS = ("elapsed", "number", "excel", "unix")
# Dates as counts: microseconds in a unit, units up to 1970, and the span of 2000 to 2050.
_COUNTS = {"excel": (86_400e6, 25_569, 36_526, 54_789), "unix": (1e6, 0, 9.4e8, 2.6e9)}


class Times(NamedTuple):
    values: Floats
    """In the cohort's unit or, if `dated`, in microseconds since 1970. NaN is missing."""
    dated: bool = False
    converted: bool = False
    """Whether the source had a unit of its own, so that the cohort's unit is known."""


def microseconds(options: ReadOptions) -> float:
    """The length of the cohort's unit of time."""
    unit = options.get("time_unit") or "hours"
    if (name := unit_name(unit)) is None:
        raise InputError(f"cannot turn dates into {unit!r}; set {option('time_unit', *SECONDS)}")
    return SECONDS[name] * 1e6


def read_times(columns: Mapping[str, Column], options: ReadOptions) -> dict[str, Times]:
    """Each role's times. They are read together, since one column can settle another's dates."""
    dates = {role: column for role, column in columns.items() if holds_dates(*column, options)}
    times = {role: _durations(*columns[role], options) for role in columns if role not in dates}
    if "time" in times and options.get("time_format") != "number":
        _check_not_dates(*columns["time"], times["time"].values)
    order = options.get("date_order") or _date_order(list(dates.values()), options)
    floating, any_zoned = [], False
    for role, (table, column) in dates.items():
        values, zoned = _timestamps(table, column, order, options)
        naive = ~zoned & ~np.isnan(values)
        if zone := options.get("time_zone"):
            values[naive] = _localised(table[naive], column, values[naive], zone, options)
        elif naive.any():
            floating.append((table, int(naive.argmax()), column))
        any_zoned |= bool(zoned.any())
        times[role] = Times(values, dated=True, converted=True)
    if floating and any_zoned:
        problem = f"which has no UTC offset, though other dates do; set {option('time_zone')}"
        raise refusal(*floating[0], problem)
    if floating:
        note(f"dates have no zone: to allow for clock changes, set {option('time_zone')}")
    return times


def holds_dates(table: pd.DataFrame, column: str, options: ReadOptions) -> bool:
    cells = cells_of(table, column)
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return True
    sample = _first_text(cells)
    if (form := options.get("time_format")) in _COUNTS and not re.match(_DATE, sample):
        # A length of stay beside the dates is far smaller than any date.
        return bool((numbers(table, column, options) > _COUNTS[form][2] / 4).any())
    if pattern := _pattern(options):
        sample = sample or "".join(map(str, cells.drop_null()[:1])).removesuffix(".0")
        compact = re.fullmatch(r"(%\w)+", pattern) and re.fullmatch(r"\d{6,}", sample)
        return bool(compact or (sample and as_number(sample.replace(",", ".")) is None))
    return re.match(_DATE + r"(?!\d)", sample) is not None


def _first_text(cells: pa.Array) -> str:
    present = without_missing(cells).drop_null() if is_text(cells) else []
    return str(present[0]) if len(present) else ""


def _distinct_texts(cells: pa.Array) -> tuple[list[str], Ints]:
    """The texts, each of which is parsed once, and each row's index among them (-1: missing)."""
    encoded = without_missing(cells.cast(pa.string())).dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.fill_null(-1).to_numpy()


def _pattern(options: ReadOptions) -> str | None:
    pattern = options.get("time_format")
    if pattern not in (None, *_FORMS) and "%" not in str(pattern):
        raise InputError(f"time_format is a strptime pattern or one of {_FORMS}, not {pattern!r}")
    return pattern if pattern and "%" in pattern else None


def _durations(table: pd.DataFrame, column: str, options: ReadOptions) -> Times:
    cells = cells_of(table, column)
    if pa.types.is_duration(cells.type):
        length = cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "us")
        return Times(length / microseconds(options), converted=True)
    if re.match(_ELAPSED, _first_text(cells)):
        texts, index = _distinct_texts(cells)
        if options.get("time_format") != "elapsed":
            problem = (
                "which could be a time of day, and then needs its date; if it is the time since "
                f"the start, set {option('time_format', 'elapsed')}"
            )
            refuse_any(table, index >= 0, column, problem)
        parts = [re.match(_ELAPSED, text) for text in texts]
        lengths = [3600 * int(p[1]) + 60 * int(p[2]) + float(p[3] or 0) if p else -1 for p in parts]
        seconds = np.array([*lengths, np.nan])[index]
        refuse_any(table, seconds < 0, column, "which is not hours:minutes")
        return Times(seconds * 1e6 / microseconds(options), converted=True)
    advice = f"; if it is a date, give its pattern with {option('time_format')}"
    values = numbers(table, column, options | {"inequalities": "refuse"}, advice=advice)
    refuse_any(table, np.isinf(values), column, "but a time must be finite")
    return Times(values)


def _check_not_dates(table: pd.DataFrame, column: str, values: Floats) -> None:
    """Numbers that all lie in the calendar's range are hardly times since an episode's start."""
    x = values[~np.isnan(values)]
    if len(x) < 4:
        return
    low, high = x.min(), x.max()
    forms = [form for form, (*_, start, stop) in _COUNTS.items() if start < low and high < stop]
    if 19e6 < low <= high < 23e6 and (x % 1 == 0).all():
        day, month = x % 100, x // 100 % 100
        forms += ["%Y%m%d"] * bool(((day >= 1) & (day <= 31) & (month >= 1) & (month <= 12)).all())
    if forms:
        problem = f"and all of it could be dates; set {option('time_format', forms[0], 'number')}"
        refuse_any(table, ~np.isnan(values), column, problem)


def _date_order(columns: list[Column], options: ReadOptions) -> str:
    """Dates prove their order by a day above 12, if their years have four digits."""
    above_12, other = r"(1[3-9]|[23]\d)[-/.]", r"\d\d?[-/.]"
    proofs = {"dmy": rf"^{above_12}{other}\d{{4}}", "mdy": rf"^{other}{above_12}\d{{4}}"}
    proven, doubtful = set(), []
    for table, column in columns:
        text = cells_of(table, column)
        if (
            is_text(text)
            and not _pattern(options)
            and (rows := matches(text, "^" + _ANY_ORDER)).any()
        ):
            doubtful.append((table, int(rows.argmax()), column))
            proven |= {order for order, proof in proofs.items() if matches(text, proof).any()}
    if doubtful and len(proven) != 1:
        cause = "but the dates mix two orders" if proven else "whose order is ambiguous"
        raise refusal(*doubtful[0], f"{cause}; set {option('date_order', 'dmy', 'mdy', 'ymd')}")
    return proven.pop() if proven else "ymd"


def _timestamps(
    table: pd.DataFrame, column: str, order: str, options: ReadOptions
) -> tuple[Floats, Bools]:
    """Microseconds since 1970, in UTC where the dates have a zone, and which of them do."""
    cells, form = cells_of(table, column), options.get("time_format")
    if pa.types.is_temporal(cells.type):
        stamps = cells.cast(pa.timestamp("us"), safe=False).to_numpy(zero_copy_only=False)
        return _since_1970(stamps), ~np.isnat(stamps) & bool(getattr(cells.type, "tz", None))
    if form in _COUNTS and not re.match(_DATE, _first_text(cells)):
        length, epoch, *_ = _COUNTS[form]
        values = np.round((numbers(table, column, options) - epoch) * length, -3)
        refuse_any(table, np.abs(values) > 1e17, column, f"which is out of range for {form} dates")
        return values, ~np.isnan(values) & (form == "unix")
    texts, index = _distinct_texts(cells)
    if pattern := _pattern(options):
        zoned = [bool(re.search("%[zZ]", pattern))] * len(texts)
        try:
            parsed = _parse(texts, pattern)
        except (ValueError, re.error) as error:
            raise InputError(f"time_format {pattern!r} is not usable: {error}") from None
    else:
        zoned = [bool(re.search(rf"(?i):\d\d[^-+]*?{_ZONE}$", text)) for text in texts]
        texts = [_year_first(text, order) for text in texts]
        parsed = _parse(texts, "ISO8601")
        others = np.flatnonzero(np.isnan(parsed))
        parsed[others] = _parse([texts[k] for k in others], "mixed")
    values = np.append(parsed, np.nan)[index]
    advice = f"{option('time_format')} or {option('date_order')}"
    problem = f"which is not a readable date; mend it, or set {advice}"
    refuse_any(table, np.isnan(values) & (index >= 0), column, problem)
    return values, np.array([*zoned, False])[index]


def _year_first(text: str, order: str) -> str:
    """A date with its year first, or one with its month's name; empty for any other form.

    Left to itself, pandas would take a lone number for a date, and swap a 13th month with the day.
    """
    if not re.fullmatch(_DATE + _CLOCK, text):
        return ""
    text = re.sub(r"(?<=\d{4}):(?=\d\d?:)", " ", text)  # SAS writes 04MAR2021:13:30.
    if parts := re.match(_ANY_ORDER, text):
        year, month, day = (parts[1 + order.index(part)] for part in "ymd")
        year = year if len(year) == 4 else f"{1969 + (int(year) - 69) % 100}"
        text = f"{year}-{month}-{day}{text[parts.end() :]}"
    return "" if re.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)|\d{4}-\d+-\d{3}", text) else text


def _parse(texts: list[str], pattern: str) -> Floats:
    stamps = pd.to_datetime(texts, format=pattern, utc=True, errors="coerce")
    return _since_1970(stamps.tz_localize(None))


def _since_1970(stamps: pd.DatetimeIndex | np.ndarray) -> Floats:
    return (np.asarray(stamps, "datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "us")


def _localised(
    table: pd.DataFrame, column: str, local: Floats, zone: str, options: ReadOptions
) -> Floats:
    """Times on the clocks of a zone, in UTC."""
    try:
        clocks = ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"the time zone {zone!r} is unknown; one is Europe/London") from None
    stamps = pd.DatetimeIndex(local.astype(np.int64).astype("datetime64[us]"))
    both = (stamps.tz_localize(clocks, np.full(len(local), dst), "NaT") for dst in (True, False))
    early, late = np.sort([_since_1970(zoned.tz_convert(None)) for zoned in both], axis=0)
    problem = f"which the clocks of {zone} skipped; mend it, or check {option('time_zone')}"
    refuse_any(table, np.isnan(early), column, problem)
    if (rule := options.get("repeated_hour") or "refuse") == "refuse":
        advice = f"add UTC offsets, or set {option('repeated_hour', 'first', 'second')}"
        problem = f"which happened twice as clocks went back; {advice}"
        refuse_any(table, early != late, column, problem)
    elif (early != late).any():
        note(f"took times in an hour that happened twice for the {rule} of the two")
    return late if rule == "second" else early
