"""The layouts of the PhysioNet/Computing in Cardiology challenges of 2012 and 2019."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.assembly import assemble
from hasmm_ppl.data.cells import coded, numbers
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.delimited import as_utf8, read_delimited
from hasmm_ppl.data.names import counted, listing
from hasmm_ppl.data.options import SEPSIS_STREAMS, ReadOptions, unit_name
from hasmm_ppl.data.table import Table, flags, plain_array, tidied
from hasmm_ppl.data.validity import first
from hasmm_ppl.errors import InputError

Files = Mapping[str, bytes]

_HEADER_2019 = rb"HR\|O2Sat\|.*\|ICULOS"
_HEADER_2012 = rb"Time,Parameter,Value\s+00:00,RecordID"
_LABEL_LEAD = 6.0
"""Hours by which SepsisLabel precedes onset."""
_STATIC_2019 = ("Age", "Gender", "Unit1", "Unit2", "HospAdmTime")
_STATIC_2012 = ("Age", "Gender", "Height", "ICUType", "Weight")
_WINDOW_2012 = 48.0
_PRESSURES_2012 = ("DiasABP", "MAP", "SysABP", "NIDiasABP", "NIMAP", "NISysABP")


def recognise(files: Files) -> Callable[[str, Files, ReadOptions], Cohort] | None:
    if _with_header(files, _HEADER_2019):
        return read_2019
    return read_2012 if _with_header(files, _HEADER_2012) else None


def _with_header(files: Files, header: bytes) -> list[str]:
    """The files that begin so, in UTF-8 or UTF-16, in order of name."""
    pattern = re.compile(rb"\W{0,3}" + header)
    return sorted(
        name for name, raw in files.items() if pattern.match(raw[:900].replace(b"\0", b""))
    )


def read_2019(name: str, files: Files, options: ReadOptions) -> Cohort:
    members = _with_header(files, _HEADER_2019)
    table, stay = _joined(name, files, members, "|", pa.float64())
    time, count = numbers(table, "ICULOS"), len(members)
    if (row := first(np.isnan(time))) is not None:
        raise table.refuse(row, "ICULOS", "but the row needs a time")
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
    columns["hospital"] = [_suffix(r"training_set(\w)/[^/]*$", member) for member in members]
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
    return assemble(observations, episodes, given).without_empty_observations()


def read_2012(name: str, files: Files, options: ReadOptions, sets: str | None = None) -> Cohort:
    members = _with_header(files, _HEADER_2012)
    group = {member: _suffix(r"set-(\w)/[^/]*$", member) for member in members}
    for wanted in (sets or "").lower():
        if wanted not in group.values():
            raise InputError(f"{name} has no folder set-{wanted}")
    members = [m for m in members if not sets or (group[m] or "?") in sets.lower()]
    table, stay = _joined(name, files, members, ",", pa.string())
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

    records = columns.pop("RecordID")
    ids = pa.array([f"{record:.0f}" for record in records])
    columns = {"episode": ids, **columns, "set": [group[member] for member in members]}
    columns |= _outcomes_2012(table, files, records)
    observations = replace(
        table,
        names=["episode", "time", "stream", "value"],
        columns=[ids.take(stay), table["Time"], table["Parameter"], table["Value"]],
    ).take(series)
    present = set(pc.unique(observations["stream"]).to_pylist())
    given = _with_defaults(options, streams=sorted(present), time_format="elapsed")
    missing = {"*": [-1]} | {s: [0] for s in _PRESSURES_2012 if s in (given["streams"] or ())}
    for key, codes in cast(dict[str, list[Any]], options.get("missing") or {}).items():
        missing[key] = missing.get(key, []) + codes
    given["missing"] = missing
    return assemble(observations, Table.of(name, columns), given).without_empty_observations()


def _outcomes_2012(table: Table, files: Files, records: Floats) -> dict[str, Any]:
    """The columns that the outcome files add. A record without one is censored."""
    wanted = ("RecordID", "In-hospital_death", "Length_of_stay", "SAPS-I", "SOFA")
    found: dict[float, Floats] = {}
    for member in filter(re.compile(r"(?i)(^|/)outcomes[^/]*$").search, files):
        outcomes = tidied(read_delimited(member, files[member], wanted, None))
        rows = np.transpose([numbers(outcomes, outcomes.require(column)) for column in wanted])
        found |= {row[0]: row[1:] for row in rows}
    died, days, saps, sofa = np.transpose([found.get(r, np.full(4, np.nan)) for r in records])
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


def _joined(
    name: str, files: Files, members: list[str], delimiter: str, kind: pa.DataType
) -> tuple[Table, Ints]:
    """The files as one table, parsed in one go, and the file that each row is from."""
    if not members:
        raise InputError(f"{name} holds no records of this challenge")
    notes: list[str] = []
    header, bodies = None, []
    for member in members:
        top, _, body = as_utf8(member, files[member], None, notes).rstrip().partition(b"\n")
        if top != (header := header or top):
            raise InputError(f"{member} has other columns than {members[0]}")
        bodies.append(b"\n" + body + b"\n" if body else b"\n")  # A blank keeps the header's line.
    sizes = np.array([body.count(b"\n") for body in bodies])
    names = (header or b"").decode().split(delimiter)
    try:
        columns = _parse(b"".join(bodies), names, delimiter, kind)
    except pa.ArrowInvalid as failure:
        for member in members:  # Again, slowly, to name the file and the line.
            single = read_delimited(member, files[member], names, None)
            for column in names if kind == pa.float64() else names[-1:]:
                numbers(single, column)
            if single.notes:
                raise InputError(f"{member} is not in the challenge's form: {failure}") from None
        raise InputError(f"{name} is not in the challenge's form: {failure}") from None
    before = np.cumsum([0, *sizes[:-1]])
    parts = list(zip(members, before.tolist(), strict=True))
    rows = np.arange(sizes.sum()) + 1
    table = tidied(Table(name, names, columns, rows, "line", parts=parts, notes=notes))
    return table, np.searchsorted(before, table.rows) - 1


def _parse(content: bytes, names: list[str], delimiter: str, kind: pa.DataType) -> list[pa.Array]:
    parsed = pa.csv.read_csv(
        pa.BufferReader(content),
        pa.csv.ReadOptions(column_names=names, use_threads=False),
        pa.csv.ParseOptions(delimiter=delimiter, quote_char=False, ignore_empty_lines=False),
        pa.csv.ConvertOptions(column_types=dict.fromkeys(names, kind)),
    )
    return [plain_array(column) for column in parsed.columns]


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
