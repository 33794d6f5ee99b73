"""Cohorts as frames, and frames as files that a spreadsheet can open safely."""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hasmm_ppl._arguments import require
from hasmm_ppl._files import replacing
from hasmm_ppl._names import guarded
from hasmm_ppl._types import PathLike
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.validity import is_first_seen_late
from hasmm_ppl.errors import InputError


def cohort_frames(cohort: Cohort) -> tuple[pd.DataFrame, pd.DataFrame]:
    observations: list[tuple[str, Any]] = [
        ("episode", cohort.episodes[cohort.episode_of_observation]),
        ("time", cohort.times),
        *((stream, cohort.readings(stream)) for stream in cohort.streams),
    ]
    if cohort.known_states:
        known = np.full(cohort.n_observations, None)
        for row, states in cohort.known_states.items():
            known[row] = "|".join(sorted(states))
        observations.append(("known_state", known))
    if cohort.exact.any():
        observations.append(("exact", cohort.exact))
    episodes: list[tuple[str, Any]] = [
        ("episode", cohort.episodes),
        ("end_time", cohort.end_time),
        ("outcome", np.array(cohort.outcome, object)),
    ]
    if (cohort.observed_until != cohort.end_time).any():
        episodes.append(("observed_until", cohort.observed_until))
    if cohort.start_given and is_first_seen_late(cohort):
        episodes.append(("start_time", np.zeros(len(cohort))))
    if cohort.entry_time.any():
        episodes.append(("entry_time", cohort.entry_time))
    if not np.isnan(cohort.ended_after).all():
        episodes.append(("ended_after", cohort.ended_after))
    for name, column in cohort.covariates.items():
        if order := cohort.categories.get(name):
            column = pd.Categorical(column, pd.Series([*order, *column]).dropna().unique())
        episodes.append((name, column))
    return frame_of(observations), frame_of(episodes)


def frame_of(columns: list[tuple[str, Any]]) -> pd.DataFrame:
    names = [name for name, _ in columns]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"a table cannot have two columns named {name!r}; rename one")
    return pd.DataFrame(dict(columns))


def write_table(frame: pd.DataFrame, path: PathLike | None) -> None:
    """Write CSV to standard output, or a file in the format that its suffix names.

    The formats are .parquet, .xlsx, .tsv and otherwise CSV. Text can end in .gz, .bz2 or .xz.
    """
    if path is None or path == "-":
        _formula_safe(frame).to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    with replacing(path) as scratch:
        if suffixes[-1:] == [".parquet"]:
            frame.to_parquet(scratch, index=False)
        elif suffixes[-1:] == [".xlsx"]:
            require("openpyxl", "excel")
            if len(frame) >= 2**20:
                raise InputError(f"{len(frame):,} rows do not fit in a worksheet; write CSV")
            _formula_safe(frame, _for_excel).to_excel(scratch, index=False, engine="openpyxl")
        else:
            delimiter = "\t" if ".tsv" in suffixes[-2:] else ","
            _formula_safe(frame).to_csv(scratch, sep=delimiter, index=False, lineterminator="\n")


def _for_excel(text: str) -> str:
    """A workbook cannot hold a control character, and spells it as _x0007_."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", lambda c: f"_x{ord(c[0]):04X}_", guarded(text))


def _formula_safe(frame: pd.DataFrame, spell: Callable[[str], str] = guarded) -> pd.DataFrame:
    safe = frame.copy(deep=False)
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            texts = [cell for cell in column.unique() if isinstance(cell, str)]
            if changes := {text: spell(text) for text in texts if spell(text) != text}:
                safe[name] = [changes.get(cell, cell) for cell in column]
    return safe.rename(columns=lambda name: spell(str(name)))
