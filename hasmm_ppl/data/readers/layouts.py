"""Recognising how a source is laid out, and handing it to the reader of that layout."""

import re
from typing import Any

from hasmm_ppl._names import listing, option
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.options import ReadOptions, unit_name
from hasmm_ppl.data.readers import intervals, opening
from hasmm_ppl.data.readers.assembly import assemble
from hasmm_ppl.data.readers.cells import MISSING_NUMBERS, as_number
from hasmm_ppl.data.readers.roles import column_name, identify
from hasmm_ppl.data.readers.sources import files_on_disk, read_files, source_name
from hasmm_ppl.data.readers.standards import events, meds, panels, physionet, shards
from hasmm_ppl.data.readers.table import Table
from hasmm_ppl.errors import InputError


def read_any(observations: Any, episodes: Any, options: ReadOptions) -> Cohort:
    mapped = options.get("columns") or {}
    others = () if mapped.get("episode") else (intervals.KEY,)
    key = (column_name("episode", options), "episode", *events.SUBJECTS, *others)
    header = [key, (column_name("time", options), "time", *intervals.STARTS)]
    if episodes is not None:
        telling = column_name("end_time", options)
        episodes = opening.open_table(
            episodes, [key], options, name="the episodes", telling=telling
        )
        episodes, options = _without_units(episodes, key, telling, options)

    def from_shards(members: shards.Members) -> Cohort | None:
        column = None if episodes is None else episodes.find_any(*key)
        subjects = set(identify(episodes, column)[1]) if column else None
        found = shards.read_shards(name, members, subjects, options)
        return None if found is None else meds.read_events(*found, episodes, options)

    if opening.is_file(observations):
        name = source_name(observations)
        if (cohort := from_shards(files_on_disk(observations))) is not None:
            return cohort
        files = read_files(observations)
        if (cohort := from_shards(files)) is not None:
            return cohort
        _refuse_split(name, options)
        if not mapped and (challenge := physionet.recognise(files)):
            if episodes is not None:
                raise InputError(f"{name} is PhysioNet data, which holds its own episodes")
            return challenge(name, files, options)
        files = {member: files[member] for member in shards.data_files(name, files)} or files
        table = opening.parse_table(name, files, header, options)
        del files
    else:
        _refuse_split("a frame", options)
        table = opening.open_table(observations, header, options, name="the observations")
    time = table.find_any(column_name("time", options), *intervals.STARTS)
    table, options = _without_units(table, key, time or "time", options)

    columns = events.by_header(table.names, options)
    if columns := columns or (events.by_codes(table, options) if episodes is None else None):
        return meds.read_events(table, columns, episodes, options)
    if spells := intervals.from_intervals(table, episodes, options):
        table, options = spells
    elif panel := panels.from_panel(table, episodes, options):
        table, options, endings = panel
        return assemble(table, episodes, options, endings)
    return assemble(table, episodes, options)


def _refuse_split(name: str, options: ReadOptions) -> None:
    if options.get("split"):
        raise InputError(
            f"{name} is not a MEDS data set in Parquet, so leave out {option('split')}"
        )


def _without_units(
    table: Table, key: tuple[str, ...], time: str, options: ReadOptions
) -> tuple[Table, ReadOptions]:
    """Skip a row of units or of longer titles under the header, and heed its unit of time."""
    if len(table) < 2:
        return table, options
    top = [column[0].as_py() for column in table.columns]
    cells = dict(zip(table.names, (str(cell or "") for cell in top), strict=True))
    if any(not isinstance(cell, str | None) or as_number(cell) is not None for cell in top):
        return table, options
    when, who = cells.get(table.find(time) or "", ""), cells.get(table.find_any(*key) or "")
    is_word = when.lower() not in MISSING_NUMBERS and not re.search(r"\d", when)
    if not is_word and (who != "" or re.search(r"\d", when)):
        return table, options
    shown = listing(filter(None, cells.values()), 6)
    table.note(f"{table.place(0)}: skipped a row of units or titles: {shown}")
    if unit := unit_name(when.strip("()[]")):
        given = options.get("time_unit") or unit
        if unit_name(given) != unit:
            raise table.refuse(0, time, f"but {option('time_unit')} or the other table has {given}")
        options = options | {"time_unit": given}
    return table.take(slice(1, None)), options
