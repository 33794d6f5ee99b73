"""A MEDS data set in Parquet: its splits, and the events that a cohort needs."""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hasmm_ppl._names import counted, listing, loose, match, option
from hasmm_ppl._types import Bools, Ints
from hasmm_ppl.data.readers.cells import Column, find, is_text, mask, matches, note, plain_array
from hasmm_ppl.data.readers.meds import (
    BIRTH,
    DEATH,
    SUBJECTS,
    by_header,
    has_number,
    is_under,
    marker_codes,
)
from hasmm_ppl.data.readers.opening import (
    Members,
    Source,
    joined_table,
    open_parquet,
    parquet_parts,
    parquet_table,
)
from hasmm_ppl.data.readers.roles import column_name, identify
from hasmm_ppl.data.readers.streams import UNITS
from hasmm_ppl.data.validity import check_size
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadOptions, named_covariates

_SPLITS = ("train", "tuning", "held_out")
_BATCH = 65_536
_LONGEST_RESULT = 30
"""A timed event's text_value that is longer than this is free text, and is not read."""


def read_data_set(
    source: Source, episodes: pd.DataFrame | None, keys: Sequence[str], options: ReadOptions
) -> pd.DataFrame | None:
    """The events of a data set in Parquet that a cohort needs; None for any other source.

    Files on disk are read in batches, so that memory use depends on the cohort alone.
    """
    if not source.is_file:
        return None
    name = source.name
    members: Members = source.paths if parquet_parts(name, source.paths) else source.files
    headers = {}
    for member in parquet_parts(name, members):
        with open_parquet(member, members[member]) as file:
            headers[member] = file.schema_arrow.names
    if not any(by_header(names, options) for names in headers.values()):
        return None
    # A shard whose events have no numbers need not have their column.
    shards = {
        member: columns
        for member, names in headers.items()
        if (columns := by_header(names, options) or by_header([*names, "numeric_value"], options))
    }
    if others := [member.removeprefix(f"{name}/") for member in headers if member not in shards]:
        note(f"left out files that do not hold events: {listing(others)}")
    chosen, subjects = _choose_splits(name, members, list(shards), options)
    if key := find(episodes, *keys):
        listed = set(identify(Column(episodes, key))[1])
        subjects = listed if subjects is None else subjects & listed

    keep, tables, rows, size = _EventFilter(subjects, options), [], [], 0
    unit, modifiers = column_name("unit", options), _code_modifiers(members)
    for member in chosen:
        units = [c for c in headers[member] if match(c, dict.fromkeys([unit, *UNITS, *modifiers]))]
        wanted, before = [*shards[member], match("text_value", headers[member])], 0
        with open_parquet(member, members[member]) as file:
            present = [column for column in wanted if column in headers[member]]
            for batch in file.iter_batches(_BATCH, columns=present + units, use_threads=False):
                arrays = [batch[c] if c in present else pa.nulls(len(batch)) for c in wanted]
                kept, arrays = keep(shards[member].value, *map(plain_array, arrays))
                parts = [plain_array(batch[c].take(kept)).cast(pa.string()) for c in units]
                joined = pc.binary_join_element_wise(
                    pa.nulls(len(kept), pa.string()), *parts, " ", null_handling="replace"
                )
                tables.append(pa.table([*arrays, joined], [*shards[chosen[0]], "text_value", unit]))
                rows.append((member, before + 1 + kept))
                before, size = before + len(batch), size + len(kept)
                check_size(size, len(wanted))
    if not size:
        raise InputError(f"{name} has no events" + " of these subjects" * (subjects is not None))
    return joined_table(name, tables, rows, "row")


def _code_modifiers(members: Members) -> list[str]:
    """The columns that, like a unit, change what a code's values mean."""
    for member, content in members.items():
        if member.endswith("metadata/dataset.json"):
            try:
                raw = content.read_bytes() if isinstance(content, Path) else content
                return list(map(str, json.loads(raw).get("code_modifier_columns") or ()))
            except (OSError, ValueError, AttributeError, TypeError) as error:
                raise InputError(f"{member} is not readable as MEDS metadata: {error}") from None
    return []


def _choose_splits(
    name: str, members: Members, shards: list[str], options: ReadOptions
) -> tuple[list[str], set[str] | None]:
    """The shards to read and, if the data set lists its splits, the subjects to keep."""
    listed = next((m for m in members if m.endswith("metadata/subject_splits.parquet")), None)
    asked = list(options.get("split") or ())
    if listed:
        table = parquet_table(listed, {listed: members[listed]})
        subjects = Column(table, find(table, *SUBJECTS) or SUBJECTS[0]).labels()
        split_of = dict(zip(subjects, Column(table, "split").labels(), strict=True))
    else:
        folders = {member: member.removeprefix(name).split("/")[1:-1] for member in shards}
        split_of = {
            member: next((folder for folder in path if match(folder, [*_SPLITS, *asked])), None)
            for member, path in folders.items()
        }
    present = sorted(set(filter(None, split_of.values())))
    if not asked:
        if len(present) > 1:
            raise InputError(
                f"{name} has the splits {listing(present)}; name one or more with {option('split')}"
            )
        return shards, None
    wanted = [match(split, present) for split in asked]
    if None in wanted:
        has = f"only {listing(present)}" if present else "nor any other"
        raise InputError(f"{name} has no split {asked[wanted.index(None)]!r}, {has}")
    chosen = [key for key, split in split_of.items() if split in wanted]
    note(f"read {counted(len(wanted), 'split')}: {listing(wanted)}")
    return (shards, set(chosen)) if listed else (chosen, None)


class _EventFilter:
    """Keeps a batch's wanted measurements, and the events that start or end an episode.

    It also keeps each subject's first and last event, and one event of every code, so that the
    conversion can report the codes that it left out.
    """

    def __init__(self, subjects: set[str] | None, options: ReadOptions) -> None:
        self.is_marker = cache(lambda code: is_under(code, [DEATH, *marker_codes(options)]))
        self.is_birth = cache(lambda code: is_under(code, [BIRTH]))
        streams = options.get("streams")
        self.streams = None if streams is None else set(map(loose, streams))
        self.statics = options.get("covariates") is None or bool(named_covariates(options))
        self.subjects = subjects
        self.seen: set[str] = set()

    def __call__(self, value_name: str, *arrays: pa.Array) -> tuple[Ints, list[pa.Array]]:
        subject, time, code, value, text = arrays
        encoded = code.cast(pa.string()).fill_null("").dictionary_encode()
        codes, index = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

        def where(test: Any) -> Bools:
            return np.array(list(map(test, codes)), bool)[index]

        static = mask(time.is_null()) | (is_text(time) and matches(time, "^$"))
        text = text.cast(pa.string())
        brief = static | mask(pc.less_equal(pc.utf8_length(text), _LONGEST_RESULT))
        text = pc.if_else(brief, text, None)
        if self.streams is None:
            keep = has_number(value, value_name) | matches(text, r"\d")
        else:
            keep = where(lambda code: loose(code) in (self.streams or ()))
        keep |= where(self.is_marker) | (static & self.statics)

        who = subject.dictionary_encode(null_encoding="encode")
        ids = [str(one).removesuffix(".0") for one in who.dictionary.to_pylist()]
        owner = who.indices.to_numpy()
        timed = np.flatnonzero(~static & ~where(self.is_birth))
        if is_text(time):  # Times in text cannot be ranked yet.
            keep[timed] = True
        else:
            times = pd.Series(time.to_numpy(zero_copy_only=False)).iloc[timed].dropna()
            by_subject = times.groupby(owner[times.index])
            keep[by_subject.idxmin()] = keep[by_subject.idxmax()] = True
        allowed = np.array([self.subjects is None or one in self.subjects for one in ids])[owner]
        new = np.flatnonzero(allowed & where(lambda code: code not in self.seen))
        new = new[np.unique(index[new], return_index=True)[1]]
        keep[new] = True
        self.seen.update(codes[k] for k in index[new])
        rows = np.flatnonzero(keep & allowed)
        taken = [array.take(rows) for array in (subject, time, code, value, text)]
        # A column of nulls gets the null type, which is compatible with any other shard's.
        return rows, [pa.nulls(len(rows)) if a.null_count == len(a) else a for a in taken]
