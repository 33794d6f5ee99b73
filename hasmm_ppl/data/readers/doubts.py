"""What can be read, but seldom means what it is read as. Each doubt becomes a note or a warning."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from hasmm_ppl._names import listing, loose, option
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.options import STATE_SEEN, ReadOptions
from hasmm_ppl.data.readers.roles import Layout
from hasmm_ppl.data.readers.streams import Readings

_MOST_CODES = 12


def question(
    cohort: Cohort, layout: Layout, readings: Mapping[str, Readings], options: ReadOptions
) -> None:
    """Tell the user, through the table's notes, of every doubt about a cohort that was read."""
    table = layout.observations
    _question_times(cohort, layout, readings)
    if options.get("streams") is None and "stream" not in layout.roles:
        episode = cohort.episode_of_observation
        for (name, read), column in zip(readings.items(), cohort.values.T, strict=True):
            seen = ~np.isnan(column)
            doubt = _unlike_a_stream(read.values, episode[seen], column[seen])
            if doubt and name != STATE_SEEN:
                table.note(f"the stream {name!r} {doubt}; to leave it out, set {option('streams')}")
    groups = {"streams": set(cohort.streams), "outcomes": set(filter(None, cohort.outcome))}
    groups["known states"] = set().union(*cohort.known_states.values())
    groups |= {f"levels of {name!r}": set(texts) for name, texts in cohort.levels.items()}
    for name, values in cohort.covariates.items():
        if values.dtype.kind != "f":
            groups[f"levels of {name!r}"] = set(filter(None, values.tolist()))
        elif codes := _as_codes(values[~np.isnan(values)]):
            table.note(
                f"the covariate {name!r} is read as a number; if {listing(codes)} are codes, "
                f"set {option('categories')}"
            )
    for kind, names in groups.items():
        if alike := list(_nearly_alike(names, slips=kind == "outcomes")):
            table.note(f"kept apart {kind} whose names nearly match: {listing(alike)}")


def _question_times(cohort: Cohort, layout: Layout, readings: Mapping[str, Readings]) -> None:
    """Readings that were merged because a column was taken for the time, or left unused."""
    table, column = layout.roles["time"]
    if np.diff(cohort.offsets).max() == 1 and any(
        len(np.unique(layout.episode[read.rows])) < len(read.rows) for read in readings.values()
    ):
        table.warn(
            f"{column!r} is taken for the time of each reading, but never varies within an "
            f"episode; if it is the length of follow-up, name the time with {option('columns')}"
        )
    if "stream" not in layout.roles and len(table) >= 1.5 * cohort.n_observations:
        unused = [name for name in layout.spare_columns(table) if name not in readings]
        if unused and list(map(loose, readings)) in (["value"], ["numericvalue"], ["valuenum"]):
            table.warn(
                f"the values at one time are merged into one stream; if one of {listing(unused)} "
                f"says what each measures, name it as the stream with {option('columns')}"
            )


def _unlike_a_stream(by_row: Floats, episode: Ints, values: Floats) -> str | None:
    """`by_row` is in the table's order, and `values` in that of episode and time."""
    within = np.diff(episode) == 0
    before, after = values[:-1][within], values[1:][within]
    counts_rows = (
        len(by_row) >= 3 and (by_row == by_row.round()).all() and (by_row[1:] > by_row[:-1]).all()
    )
    if counts_rows or (len(after) >= 10 and (after > before).all()):
        return "only rises with the row, as a row number or a clock does"
    if len(after) and (after == before).all():
        return "never varies within an episode, like a covariate or an outcome"
    return None


def _as_codes(values: Floats) -> list[int]:
    """The values, if they are a few whole numbers. Two act the same as numbers and as levels."""
    distinct = np.unique(values)
    if not 3 <= len(distinct) <= _MOST_CODES or (distinct != distinct.round()).any():
        return []
    small, repeated = np.abs(distinct).max() <= _MOST_CODES, len(values) >= 3 * len(distinct)
    return list(map(int, distinct)) if np.isfinite(distinct).all() and (small or repeated) else []


def _nearly_alike(names: Iterable[str], slips: bool) -> Iterator[str]:
    """Names that differ only in punctuation or, with `slips`, by one letter."""
    by_key = defaultdict(list)
    for name in sorted(names):
        key = re.sub(r"(?<!\d)\.|\.(?!\d)|[^\w.+<>=%-]", "", loose(name))
        places = [k for k, c in enumerate(key) if c.isalpha()] if slips and len(key) > 3 else []
        for variant in {key, *(key[:k] + key[k + 1 :] for k in places)}:
            by_key[variant].append(name)
    for group in sorted({tuple(group) for group in by_key.values() if len(group) > 1}):
        yield " and ".join(map(repr, group))
