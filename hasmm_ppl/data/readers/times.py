"""Columns of times: numbers, durations, or dates in any common format and time zone."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa

from hasmm_ppl._names import option
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.readers.cells import Column, as_number, matches, note, without_missing
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import SECONDS, ReadOptions, unit_name

_ELAPSED = r"^(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?$"
_ZONE = r"\s*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)"
_CLOCK = rf"(?:[ T,:]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:\s*[AP]M)?(?:{_ZONE})?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
_ANY_ORDER = r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)"
_NAMED = rf"\d\d?[-. ]*{_MONTH}[-, ]*(?:\d\d)?\d\d|{_MONTH} \d\d?,? \d{{4}}"
_DATE = rf"(?i)(?:{_YEAR_FIRST}|{_ANY_ORDER}|{_NAMED})"
_FORMS = ("elapsed", "number", "excel", "unix")
# Dates as counts: the microseconds in a unit, and the counts in 1970, 2000 and 2050.
_COUNTS = {"excel": (86_400e6, 25_569, 36_526, 54_789), "unix": (1e6, 0, 9.4e8, 2.6e9)}


class Times(NamedTuple):
    column: Column
    values: Floats
    """In the cohort's unit or, if `dated`, in microseconds since 1970. NaN is missing."""
    dated: bool = False
    has_unit: bool = False
    """Whether the source states a unit, as dates and durations do."""

    def since(self, origin: Floats, origin_is_dated: bool, options: ReadOptions) -> Floats:
        """The times from an origin. Numbers count from a dated origin already."""
        if not self.dated:
            return self.values if origin_is_dated else self.values - origin
        if not origin_is_dated:
            raise InputError(f"{self.column} holds dates, so start_time must be given as dates")
        return (self.values - origin) / microseconds(options)


def microseconds(options: ReadOptions) -> float:
    """The length of the cohort's unit of time."""
    unit = options.get("time_unit") or "hours"
    if (name := unit_name(unit)) is None:
        raise InputError(f"cannot turn dates into {unit!r}; set {option('time_unit', *SECONDS)}")
    return SECONDS[name] * 1e6


def unit_of(columns: Iterable[Times], options: ReadOptions) -> str | None:
    """The cohort's unit of time, if the options or any of these columns give one."""
    columns = list(columns)
    if options.get("time_unit") or not any(times.has_unit for times in columns):
        return options.get("time_unit")
    for times in columns:
        if not times.has_unit and not np.isnan(times.values).all():
            raise InputError(
                f"{times.column.name!r} holds plain numbers, while other times are dates or "
                f"durations; give the unit of those numbers with {option('time_unit')}"
            )
    note(f"times are in hours; for another unit, set {option('time_unit')}")
    return "hours"


def read_times(columns: Mapping[str, Column], options: ReadOptions) -> dict[str, Times]:
    """Each role's times. They are read together, since one column can settle the date order."""
    dates = {role: column for role, column in columns.items() if holds_dates(column, options)}
    times = {role: _durations(columns[role], options) for role in columns if role not in dates}
    if "time" in times and options.get("time_format") != "number":
        _check_not_dates(columns["time"], times["time"].values)
    order = options.get("date_order") or _date_order(list(dates.values()), options)
    without_zone, any_zoned = [], False
    for role, column in dates.items():
        values, zoned = _timestamps(column, order, options)
        naive = ~zoned & ~np.isnan(values)
        if zone := options.get("time_zone"):
            values[naive] = _localised(column.take(naive), values[naive], zone, options)
        elif naive.any():
            without_zone.append((column, naive))
        any_zoned |= bool(zoned.any())
        times[role] = Times(column, values, dated=True, has_unit=True)
    for column, naive in without_zone:
        problem = f"which has no UTC offset, though other dates do; set {option('time_zone')}"
        column.refuse(naive & any_zoned, problem)
        note(f"the dates have no time zone; to allow for clock changes, set {option('time_zone')}")
    return times


def holds_dates(column: Column, options: ReadOptions) -> bool:
    if pa.types.is_timestamp(column.cells.type) or pa.types.is_date(column.cells.type):
        return True
    sample = _first_text(column)
    if (form := options.get("time_format")) in _COUNTS and not re.match(_DATE, sample):
        # A length of stay beside the dates is far smaller than any date.
        return bool((column.numbers(options) > _COUNTS[form][2] / 4).any())
    if pattern := _pattern(options):
        sample = sample or "".join(map(str, column.cells.drop_null()[:1])).removesuffix(".0")
        compact = re.fullmatch(r"(%\w)+", pattern) and re.fullmatch(r"\d{6,}", sample)
        return bool(compact or (sample and as_number(sample.replace(",", ".")) is None))
    return re.match(_DATE + r"(?!\d)", sample) is not None


def _first_text(column: Column) -> str:
    present = without_missing(column.cells).drop_null() if column.is_text else []
    return str(present[0]) if len(present) else ""


def _distinct_texts(column: Column) -> tuple[list[str], Ints]:
    """The distinct texts, so that each is parsed once, and each row's index (-1 if missing)."""
    encoded = without_missing(column.cells.cast(pa.string())).dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.fill_null(-1).to_numpy()


def _pattern(options: ReadOptions) -> str | None:
    pattern = options.get("time_format")
    if pattern not in (None, *_FORMS) and "%" not in str(pattern):
        raise InputError(f"time_format is a strptime pattern or one of {_FORMS}, not {pattern!r}")
    return None if pattern in _FORMS else pattern


def _durations(column: Column, options: ReadOptions) -> Times:
    if pa.types.is_duration(column.cells.type):
        length = column.cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "us")
        return Times(column, length / microseconds(options), has_unit=True)
    if re.match(_ELAPSED, _first_text(column)):
        texts, index = _distinct_texts(column)
        problem = (
            "which could be a time of day, and then needs its date; if it is the time since the "
            f"start, set {option('time_format', 'elapsed')}"
        )
        column.refuse((index >= 0) & (options.get("time_format") != "elapsed"), problem)
        parts = [re.match(_ELAPSED, text) for text in texts]
        lengths = [3600 * int(p[1]) + 60 * int(p[2]) + float(p[3] or 0) if p else -1 for p in parts]
        seconds = np.array([*lengths, np.nan])[index]
        column.refuse(seconds < 0, "which is not hours:minutes")
        return Times(column, seconds * 1e6 / microseconds(options), has_unit=True)
    advice = f"; if it is a date, give its pattern with {option('time_format')}"
    values = column.numbers(options | {"inequalities": "refuse"}, advice)
    column.refuse(np.isinf(values), "but a time must be finite")
    return Times(column, values)


def _check_not_dates(column: Column, values: Floats) -> None:
    """Refuse numbers that could all be dates, since they are unlikely to be elapsed times."""
    x = values[~np.isnan(values)]
    if len(x) < 4:
        return
    low, high = x.min(), x.max()
    forms = [form for form, (*_, start, stop) in _COUNTS.items() if start < low and high < stop]
    if 19e6 < low <= high < 23e6 and (x % 1 == 0).all():
        day, month = x % 100, x // 100 % 100
        forms += ["%Y%m%d"] * bool(((day >= 1) & (day <= 31) & (month >= 1) & (month <= 12)).all())
    if forms:
        advice = option("time_format", forms[0], "number")
        column.refuse(~np.isnan(values), f"and all its values could be dates; set {advice}")


def _date_order(columns: list[Column], options: ReadOptions) -> str:
    """The order that a day above 12 proves, in dates whose years have four digits."""
    columns = [c for c in columns if c.is_text and not _pattern(options)]
    columns = [c for c in columns if matches(c.cells, "^" + _ANY_ORDER).any()]
    day, other = r"(1[3-9]|[23]\d)[-/.]", r"\d\d?[-/.]"
    proofs = {"dmy": rf"^{day}{other}\d{{4}}", "mdy": rf"^{other}{day}\d{{4}}"}
    proven = [
        k for k, proof in proofs.items() if any(matches(c.cells, proof).any() for c in columns)
    ]
    if columns and len(proven) != 1:
        cause = "but the dates mix two orders" if proven else "whose order is ambiguous"
        advice = option("date_order", "dmy", "mdy", "ymd")
        columns[0].refuse(matches(columns[0].cells, "^" + _ANY_ORDER), f"{cause}; set {advice}")
    return proven[0] if proven else "ymd"


def _timestamps(column: Column, order: str, options: ReadOptions) -> tuple[Floats, Bools]:
    """Microseconds since 1970, in UTC where the dates have a zone, and which of them have one."""
    cells, form = column.cells, options.get("time_format")
    if pa.types.is_temporal(cells.type):
        stamps = cells.cast(pa.timestamp("us"), safe=False).to_numpy(zero_copy_only=False)
        return _since_1970(stamps), ~np.isnat(stamps) & bool(getattr(cells.type, "tz", None))
    if form in _COUNTS and not re.match(_DATE, _first_text(column)):
        length, epoch, *_ = _COUNTS[form]
        values = np.round((column.numbers(options) - epoch) * length, -3)
        column.refuse(np.abs(values) > 1e17, f"which is out of range for {form} dates")
        return values, ~np.isnan(values) & (form == "unix")
    texts, index = _distinct_texts(column)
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
    advice = f"correct it, or set {option('time_format')} or {option('date_order')}"
    column.refuse(np.isnan(values) & (index >= 0), f"which is not a readable date; {advice}")
    return values, np.array([*zoned, False])[index]


def _year_first(text: str, order: str) -> str:
    """The date with its year first, or with its month's name. Any other text becomes empty.

    Otherwise pandas would take a lone number for a date, and swap a 13th month with the day.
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


def _localised(column: Column, local: Floats, zone: str, options: ReadOptions) -> Floats:
    """Convert local times to UTC."""
    try:
        clocks = ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"the time zone {zone!r} is unknown; try one like Europe/London") from None
    stamps = pd.DatetimeIndex(local.astype(np.int64).astype("datetime64[us]"))
    both = (stamps.tz_localize(clocks, np.full(len(local), dst), "NaT") for dst in (True, False))
    early, late = np.sort([_since_1970(zoned.tz_convert(None)) for zoned in both], axis=0)
    advice = f"correct it, or check {option('time_zone')}"
    column.refuse(np.isnan(early), f"which the clocks of {zone} skipped; {advice}")
    if (rule := options.get("repeated_hour")) in (None, "refuse"):
        advice = f"add UTC offsets, or set {option('repeated_hour', 'first', 'second')}"
        column.refuse(early != late, f"which happened twice as the clocks went back; {advice}")
    elif (early != late).any():
        note(f"took each time that happened twice, as the clocks went back, to be the {rule}")
    return late if rule == "second" else early
