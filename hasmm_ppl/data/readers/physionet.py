"""The layouts of the PhysioNet/Computing in Cardiology challenges of 2012 and 2019."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from hasmm_ppl._names import counted, listing, loose, match, option
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.readers.assembly import assemble
from hasmm_ppl.data.readers.cells import (
    Column,
    Frames,
    find,
    new_table,
    note,
    plain_array,
)
from hasmm_ppl.data.readers.opening import Source, joined_table
from hasmm_ppl.data.readers.roles import with_roles
from hasmm_ppl.data.readers.spreadsheets import parse_csv, read_delimited
from hasmm_ppl.data.validity import first
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import SEPSIS_STREAMS, ReadOptions, unit_name

Challenge = Callable[[Source, ReadOptions], Frames]

_WORDS_2019 = (b"o2sat", b"hospadmtime", b"iculos")
_WORDS_2012 = (b"parameter", b"value", b"recordid")
_LABEL_LEAD = 6.0
"""Hours by which SepsisLabel precedes onset."""
_STATIC_2019 = ("Age", "Gender", "Unit1", "Unit2", "HospAdmTime")
_STATIC_2012 = ("Age", "Gender", "Height", "ICUType", "Weight")
_WINDOW_2012 = 48.0
_LONGEST_2012 = 180
"""A bound in days on a stay of unknown length. The longest known in sets A and B is 171."""
_PRESSURES_2012 = ("DiasABP", "MAP", "SysABP", "NIDiasABP", "NIMAP", "NISysABP")


def recognise(source: Source) -> Challenge | None:
    """The layout of the challenge whose records the source holds, if any."""
    for words, challenge in ((_WORDS_2019, from_2019), (_WORDS_2012, from_2012)):
        if source.is_file and any(_is_record(raw, words) for raw in source.files.values()):
            return challenge
    return None


def read_challenge(challenge: Challenge, source: Source, options: ReadOptions) -> Cohort:
    for name in ("columns", "time_format"):
        if options.get(name):
            raise InputError(f"{name} does not apply to PhysioNet data, whose layout is fixed")
    if unit_name(unit := options.get("time_unit") or "hours") != "hours":
        raise InputError(f"PhysioNet times are in hours, not {unit}")
    frames = challenge(source, options | {"time_unit": unit})
    pa.default_memory_pool().release_unused()
    return assemble(frames).without_empty_observations()


def from_2019(source: Source, options: ReadOptions) -> Frames:
    files = _records(source, r"\.psv(\.\w+)?$", _WORDS_2019)
    members = list(files)
    names = read_delimited(members[0], files[members[0]], ["ICULOS"]).columns.tolist()
    table, stay = _joined(source.name, files, dict.fromkeys(names, pa.float64()), "|")
    clock, count = Column(table, "ICULOS"), len(members)
    time = clock.numbers()
    if (k := first(np.bincount(stay, minlength=count) == 0)) is not None:
        raise InputError(f"{members[k]} has no rows")
    clock.refuse(np.isnan(time), "but the row needs a time")
    advice = f"if the table joins several stays, name its columns with {option('columns')}"
    backwards = np.append(False, (np.diff(time) <= 0) & (np.diff(stay) == 0))
    clock.refuse(backwards, f"which is no later than the row before; {advice}")
    labelled = find(table, "SepsisLabel") is not None
    positive = Column(table, "SepsisLabel").numbers() == 1 if labelled else np.isnan(time)
    onset = _per_stay(np.fmin, stay[positive], time[positive], count) + _LABEL_LEAD
    end = np.where(np.isnan(onset), _per_stay(np.fmax, stay, time, count), onset)
    # A label that is positive from the first row leaves the time of onset unknown.
    usable = onset != _per_stay(np.fmin, stay, time, count) + _LABEL_LEAD
    if not usable.all():
        note(f"left out {counted((~usable).sum(), 'stay')} labelled septic from the first row")
    kept = usable[stay] & (time < (end[stay] if labelled else np.inf))
    if late := (usable[stay] & ~kept).sum():
        note(f"left out {counted(late, 'row')} at or after onset, or in a stay's last hour")

    ids = pa.array([PurePosixPath(member).name.partition(".")[0] for member in members])
    episodes: dict[str, Any] = {"episode": ids}
    if labelled:
        episodes |= {"end_time": end, "outcome": np.where(np.isnan(onset), "no_sepsis", "sepsis")}
    for static in _STATIC_2019:
        if find(table, static):
            episodes[static] = _per_stay(np.fmax, stay, Column(table, static).numbers(), count)
    episodes["hospital"] = list(map(_hospital, members))

    options = options | {"streams": options.get("streams", list(SEPSIS_STREAMS))}
    streams = [Column(table, name, "choose other streams") for name in options["streams"] or ()]
    chosen = [stream.name for stream in streams]
    if unused := set(names) - {*chosen, *_STATIC_2019, "ICULOS", "SepsisLabel"}:
        note(f"did not use {listing(sorted(unused))}")
    arrays = [ids.take(stay), clock.cells, *(stream.cells for stream in streams)]
    observations = new_table(source.name, ["episode", "time", *chosen], arrays, table.index)
    return Frames(observations[kept], _episodes(source.name, episodes)[usable], options)


def _hospital(member: str) -> str | None:
    """The hospital, from the folder's name or else from the record's number."""
    by_number = {"0": "A", "1": "B"}.get(_suffix(r"(?:^|/)p(\d)\d{5}\.[^/]*$", member) or "")
    return _suffix(r"training_set(\w)/[^/]*$", member) or by_number


def from_2012(source: Source, options: ReadOptions, sets: str | None = None) -> Frames:
    files = _records(source, r"(^|/)\d{6}\.txt(\.\w+)?$", _WORDS_2012)
    group = {member: _suffix(r"set-(\w)/[^/]*$", member) for member in files}
    for wanted in (sets or "").lower():
        if wanted not in group.values():
            raise InputError(f"{source.name} has no folder set-{wanted}")
    files = {m: raw for m, raw in files.items() if not sets or (group[m] or "?") in sets.lower()}
    kinds = {"Time": pa.string(), "Parameter": pa.string(), "Value": pa.float64()}
    table, stay = _joined(source.name, files, kinds, ",")
    (parameter, names), values = (
        Column(table, "Parameter").coded(),
        Column(table, "Value").numbers(),
    )
    at_admission = (table["Time"] == "00:00").to_numpy(bool, na_value=False)
    statics, series = {}, parameter >= 0
    for static in filter(names.__contains__, ("RecordID", *_STATIC_2012)):
        rows = (parameter == names.index(static)) & (at_admission | (static != "Weight"))
        statics[static] = _per_stay(np.fmax, stay[rows], values[rows], len(files))
        series &= ~rows
    if nameless := (parameter < 0).sum():
        note(f"left out {counted(nameless, 'line')} with no parameter name")

    records = statics.pop("RecordID", np.full(len(files), np.nan))
    if (k := first(~np.isfinite(records))) is not None:
        raise InputError(f"{list(files)[k]} has no RecordID")
    ids = pa.array([f"{record:.0f}" for record in records])
    episodes = {"episode": ids, **statics, "set": [group[member] for member in files]}
    episodes |= _outcomes_2012(source.files, records)
    arrays = [ids.take(stay), *(Column(table, name).cells for name in kinds)]
    table = new_table(source.name, ["episode", "time", "stream", "value"], arrays, table.index)

    spellings = sorted((names[k] for k in pd.unique(parameter[series])), reverse=True)
    streams = options.get("streams", sorted({loose(name): name for name in spellings}.values()))
    missing = {"*": [-1]} | {name: [0] for name in _PRESSURES_2012 if name in (streams or ())}
    for key, codes in cast(dict[str, list[Any]], options.get("missing") or {}).items():
        missing[key] = missing.get(key, []) + codes
    options = options | {"streams": streams, "missing": missing, "time_format": "elapsed"}
    options = with_roles(options, ended_after="ended_after")
    options.setdefault("repeats", "mean")
    if "ICUType" in episodes and match("ICUType", options.get("covariates", episodes) or ()):
        options["categories"] = [*(options.get("categories") or ()), "ICUType"]
    return Frames(table[series], _episodes(source.name, episodes), options)


def _outcomes_2012(files: Mapping[str, bytes], records: Floats) -> dict[str, Any]:
    """The columns that the outcome files add. A record without one is censored."""
    wanted = ("RecordID", "In-hospital_death", "Length_of_stay", "SAPS-I", "SOFA")
    by_record: dict[float, Floats] = {}
    for member in filter(re.compile(r"(?i)(^|/)outcomes[^/]*$").search, files):
        table = read_delimited(member, files[member], wanted)
        names = (*wanted, find(table, "Survival") or "Length_of_stay")
        rows = np.transpose([Column(table, name).numbers() for name in names])
        by_record |= {row[0]: row[1:] for row in rows}
    died, days, saps, sofa, survival = np.transpose(
        [by_record.get(record, np.full(5, np.nan)) for record in records]
    )
    # Survival counts the days to a death, which mostly comes before Length_of_stay is over.
    days = np.where((died == 1) & (survival >= 0), survival, days)
    known = (died == 0) | (died == 1)
    if not known.all():
        note(f"censored {counted((~known).sum(), 'record')} with no outcome at 48 hours")
    # A survivor of the stay who died later had left hospital by then.
    untimed = known & ~(days >= 0)
    days[untimed] = np.where(survival >= 0, survival, np.inf).clip(max=_LONGEST_2012)[untimed]
    end = np.fmax(24 * np.where(known, days, 0), _WINDOW_2012)
    if (in_interval := untimed & (end > _WINDOW_2012)).any():
        stays = counted(in_interval.sum(), "stay")
        note(f"read {stays} of unknown length as ending between 48 hours and at most 180 days")
    if short := (known & (24 * days < _WINDOW_2012)).sum():
        note(f"ended {counted(short, 'stay')} of under 2 days at 48 hours, when measurements stop")
    return {
        "end_time": end,
        "ended_after": np.where(in_interval, _WINDOW_2012, np.nan),
        "outcome": np.where(known, np.where(died == 1, "died", "survived"), ""),
        "observed_until": np.full(len(records), _WINDOW_2012),
        "SAPS-I": saps,
        "SOFA": sofa,
    }


def _is_record(raw: bytes, words: Sequence[bytes]) -> bool:
    top = raw[:3000].replace(b"\0", b"").lower()
    return all(word in top for word in words) and b"episode" not in top


def _records(source: Source, pattern: str, words: Sequence[bytes]) -> dict[str, bytes]:
    """The files named like records or, where none is, those that look like them."""
    members = list(filter(re.compile(pattern).search, source.files))
    members = members or [m for m, raw in source.files.items() if _is_record(raw, words)]
    if not members:
        raise InputError(f"{source.name} holds no records of this challenge")
    return {member: source.files[member] for member in sorted(members)}


def _joined(
    name: str, files: Mapping[str, bytes], kinds: dict[str, pa.DataType], separator: str
) -> tuple[pd.DataFrame, Ints]:
    """Thousands of small files as one table, and the position of the file that each row is from."""
    header = separator.join(kinds).encode()
    rows: list[tuple[str, Any]] = []

    def parse(members: list[str]) -> Iterator[pa.Table]:
        """Parse files in the original format together. Bisection isolates any other file."""
        try:
            bodies = [_plain_rows(files[member], header) for member in members]
            yield parse_csv(b"".join(bodies), kinds, separator)
            lines = (np.arange(body.count(b"\n")) + 2 for body in bodies)
            rows.extend(zip(members, lines, strict=True))
            return
        except ValueError:
            pass
        if half := len(members) // 2:
            yield from parse(members[:half])
            yield from parse(members[half:])
            return
        table = read_delimited(members[0], files[members[0]], list(kinds))
        columns = {Column(table, name): kind == pa.string() for name, kind in kinds.items()}
        yield pa.table([c.cells if text else c.numbers() for c, text in columns.items()], [*kinds])
        rows.append((members[0], table.index.to_numpy(int)))

    table = joined_table(name, list(parse(list(files))), rows, "line")
    return table, table.index.codes[0].astype(np.int64)


def _plain_rows(raw: bytes, header: bytes) -> bytes:
    top, _, rows = raw.replace(b"\r\n", b"\n").rstrip(b"\n").partition(b"\n")
    if top != header or not rows or not rows.isascii() or b'"' in rows or b"\r" in rows:
        raise ValueError("the file is not in the challenge's original form")
    return rows + b"\n"


def _episodes(name: str, columns: dict[str, Any]) -> pd.DataFrame:
    index = pd.RangeIndex(1, len(columns["episode"]) + 1, name="row")
    return new_table(name, list(columns), list(map(plain_array, columns.values())), index)


def _per_stay(extreme: np.ufunc, stay: Ints, values: Floats, count: int) -> Floats:
    result = np.full(count, np.nan)
    extreme.at(result, stay, values)
    return result


def _suffix(pattern: str, member: str) -> str | None:
    return parts[1] if (parts := re.search(pattern, member)) else None
