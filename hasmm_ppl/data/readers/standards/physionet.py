"""The layouts of the PhysioNet/Computing in Cardiology challenges of 2012 and 2019."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hasmm_ppl._names import counted, listing, loose, match, option
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.options import SEPSIS_STREAMS, ReadOptions, unit_name
from hasmm_ppl.data.readers.assembly import assemble
from hasmm_ppl.data.readers.cells import coded, numbers
from hasmm_ppl.data.readers.delimited import read_delimited
from hasmm_ppl.data.readers.standards.joining import join_files
from hasmm_ppl.data.readers.table import Table, flags, tidied
from hasmm_ppl.data.validity import first
from hasmm_ppl.errors import InputError

Files = Mapping[str, bytes]

_WORDS_2019 = (b"o2sat", b"hospadmtime", b"iculos")
_WORDS_2012 = (b"parameter", b"value", b"recordid")
_COLUMNS_2012 = ("Time", "Parameter", "Value")
_LABEL_LEAD = 6.0
"""Hours by which SepsisLabel precedes onset."""
_STATIC_2019 = ("Age", "Gender", "Unit1", "Unit2", "HospAdmTime")
_STATIC_2012 = ("Age", "Gender", "Height", "ICUType", "Weight")
_WINDOW_2012 = 48.0
_PRESSURES_2012 = ("DiasABP", "MAP", "SysABP", "NIDiasABP", "NIMAP", "NISysABP")


def recognise(files: Files) -> Callable[[str, Files, ReadOptions], Cohort] | None:
    for words, reader in ((_WORDS_2019, read_2019), (_WORDS_2012, read_2012)):
        if any(_is_record(raw, words) for raw in files.values()):
            return reader
    return None


def _is_record(raw: bytes, words: Sequence[bytes]) -> bool:
    top = raw[:3000].replace(b"\0", b"").lower()
    return all(word in top for word in words) and b"episode" not in top


def _records(name: str, files: Files, pattern: str, words: Sequence[bytes]) -> list[str]:
    """The files named like records or, where none is, those that look like them."""
    members = list(filter(re.compile(pattern).search, files))
    members = members or [member for member, raw in files.items() if _is_record(raw, words)]
    if not members:
        raise InputError(f"{name} holds no records of this challenge")
    return sorted(members)


def read_2019(name: str, files: Files, options: ReadOptions) -> Cohort:
    members = _records(name, files, r"\.psv(\.\w+)?$", _WORDS_2019)
    names = tidied(read_delimited(members[0], files[members[0]], ["ICULOS"], None)).names
    table, stay = join_files(name, {m: files[m] for m in members}, names, "|", numeric=names)
    time, count = numbers(table, "ICULOS"), len(members)
    if (k := first(np.bincount(stay, minlength=count) == 0)) is not None:
        raise InputError(f"{members[k]} has no rows")
    if (row := first(np.isnan(time))) is not None:
        raise table.refuse(row, "ICULOS", "but the row needs a time")
    if (row := first((np.diff(time) <= 0) & (np.diff(stay) == 0))) is not None:
        advice = f"if the table joins several stays, name its columns with {option('columns')}"
        raise table.refuse(row + 1, "ICULOS", f"which is no later than the row before; {advice}")
    labelled = table.find("SepsisLabel") is not None
    positive = numbers(table, "SepsisLabel") == 1 if labelled else np.zeros(len(table), bool)
    onset = _per_stay(np.fmin, stay[positive], time[positive], count) + _LABEL_LEAD
    end = np.where(np.isnan(onset), _per_stay(np.fmax, stay, time, count), onset)
    # A label that is positive from the first row leaves the time of onset unknown.
    usable = onset != _per_stay(np.fmin, stay, time, count) + _LABEL_LEAD
    if not usable.all():
        table.note(
            f"left out {counted((~usable).sum(), 'stay')} labelled septic from the first row"
        )
    kept = usable[stay] & (time < (end[stay] if labelled else np.inf))
    if late := (usable[stay] & ~kept).sum():
        table.note(f"left out {counted(late, 'row')} at or after onset, or in a stay's last hour")

    ids = pa.array([PurePosixPath(member).name.partition(".")[0] for member in members])
    columns: dict[str, Any] = {"episode": ids}
    if labelled:
        columns |= {"end_time": end, "outcome": np.where(np.isnan(onset), "no_sepsis", "sepsis")}
    for static in filter(table.find, _STATIC_2019):
        columns[static] = _per_stay(np.fmax, stay, numbers(table, static), count)
    columns["hospital"] = list(map(_hospital, members))
    episodes = Table.of(name, columns).take(usable)

    given = _with_defaults(options, streams=list(SEPSIS_STREAMS))
    streams = [table.require(stream, "choose other streams") for stream in given["streams"] or ()]
    if unused := set(table.names) - {*streams, *_STATIC_2019, "ICULOS", "SepsisLabel"}:
        table.note(f"did not use {listing(sorted(unused))}")
    observations = replace(
        table,
        names=["episode", "time", *streams],
        columns=[ids.take(stay), table["ICULOS"], *(table[stream] for stream in streams)],
    ).take(kept)
    del table
    pa.default_memory_pool().release_unused()
    return assemble(observations, episodes, given).without_empty_observations()


def _hospital(member: str) -> str | None:
    """From the folder or, since set A also comes as training/, from the record's number."""
    by_number = {"0": "A", "1": "B"}.get(_suffix(r"(?:^|/)p(\d)\d{5}\.[^/]*$", member) or "")
    return _suffix(r"training_set(\w)/[^/]*$", member) or by_number


def read_2012(name: str, files: Files, options: ReadOptions, sets: str | None = None) -> Cohort:
    members = _records(name, files, r"(^|/)\d{6}\.txt(\.\w+)?$", _WORDS_2012)
    group = {member: _suffix(r"set-(\w)/[^/]*$", member) for member in members}
    for wanted in (sets or "").lower():
        if wanted not in group.values():
            raise InputError(f"{name} has no folder set-{wanted}")
    members = [m for m in members if not sets or (group[m] or "?") in sets.lower()]
    table, stay = join_files(name, {m: files[m] for m in members}, _COLUMNS_2012, ",", ["Value"])
    parameter, names = coded(table, "Parameter")
    at_admission = flags(pc.equal(table["Time"], "00:00"))
    columns: dict[str, Any] = {}
    series = parameter >= 0
    for static in filter(names.__contains__, ("RecordID", *_STATIC_2012)):
        rows = (parameter == names.index(static)) & (at_admission | (static != "Weight"))
        values = numbers(table.take(rows), "Value")
        columns[static] = _per_stay(np.fmax, stay[rows], values, len(members))
        series &= ~rows
    if nameless := (parameter < 0).sum():
        table.note(f"left out {counted(nameless, 'line')} with no parameter name")

    records = columns.pop("RecordID", np.full(len(members), np.nan))
    if (k := first(~np.isfinite(records))) is not None:
        raise InputError(f"{members[k]} has no RecordID")
    ids = pa.array([f"{record:.0f}" for record in records])
    columns = {"episode": ids, **columns, "set": [group[member] for member in members]}
    columns |= _outcomes_2012(table, files, records)
    observations = replace(
        table,
        names=["episode", "time", "stream", "value"],
        columns=[ids.take(stay), table["Time"], table["Parameter"], table["Value"]],
    ).take(series)
    spellings = sorted(coded(observations, "stream")[1], reverse=True)
    present = {loose(stream): stream for stream in spellings}
    given = _with_defaults(options, streams=sorted(present.values()), time_format="elapsed")
    missing = {"*": [-1]} | {s: [0] for s in _PRESSURES_2012 if s in (given["streams"] or ())}
    for key, codes in cast(dict[str, list[Any]], options.get("missing") or {}).items():
        missing[key] = missing.get(key, []) + codes
    given["missing"] = missing
    if "ICUType" in columns and match("ICUType", given.get("covariates", columns) or ()):
        given["categories"] = [*(given.get("categories") or ()), "ICUType"]
    return assemble(observations, Table.of(name, columns), given).without_empty_observations()


def _outcomes_2012(table: Table, files: Files, records: Floats) -> dict[str, Any]:
    """The columns that the outcome files add. A record without one is censored."""
    wanted = ("RecordID", "In-hospital_death", "Length_of_stay", "SAPS-I", "SOFA")
    found: dict[float, Floats] = {}
    for member in filter(re.compile(r"(?i)(^|/)outcomes[^/]*$").search, files):
        outcomes = tidied(read_delimited(member, files[member], wanted, None))
        columns = [numbers(outcomes, outcomes.require(column)) for column in wanted]
        lived = numbers(outcomes, "Survival") if outcomes.find("Survival") else columns[2]
        found |= {row[0]: row[1:] for row in np.transpose([*columns, lived])}
    died, days, saps, sofa, survival = np.transpose(
        [found.get(r, np.full(5, np.nan)) for r in records]
    )
    # Survival counts the days to a death, which mostly comes before Length_of_stay is over.
    days = np.where((died == 1) & (survival >= 0), survival, days)
    known = (died == 0) | (died == 1)
    if not known.all():
        table.note(f"censored {counted((~known).sum(), 'record')} with no outcome at 48 hours")
    if short := (known & ~(24 * days >= _WINDOW_2012)).sum():
        table.note(
            f"ended {counted(short, 'stay')} of unknown length, or under 2 days, at 48 hours"
        )
    return {
        "end_time": np.fmax(24 * days, _WINDOW_2012),
        "outcome": np.where(known, np.where(died == 1, "died", "survived"), ""),
        "observed_until": np.full(len(records), _WINDOW_2012),
        "SAPS-I": saps,
        "SOFA": sofa,
    }


def _per_stay(extreme: np.ufunc, stay: Ints, values: Floats, count: int) -> Floats:
    result = np.full(count, np.nan)
    extreme.at(result, stay, values)
    return result


def _suffix(pattern: str, member: str) -> str | None:
    found = re.search(pattern, member)
    return found[1] if found else None


def _with_defaults(options: ReadOptions, **defaults: Any) -> ReadOptions:
    for name in ("columns", "time_format"):
        if options.get(name):
            raise InputError(f"{name} does not apply to PhysioNet data, whose layout is fixed")
    if unit_name(options.get("time_unit") or "hours") != "hours":
        raise InputError(f"PhysioNet times are in hours, not {options['time_unit']}")
    return cast(ReadOptions, defaults | {"time_unit": "hours"} | options)
