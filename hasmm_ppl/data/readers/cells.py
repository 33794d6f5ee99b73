"""Tables and their cells, as numbers or labels. What could be read in two ways is refused.

A table is a data frame of Arrow columns. Its index holds each row's number in the source, under the
name "line", "row" or "position"; a table joined from several files has the file as a first level.
Its `attrs` hold the source's name, the separator of delimited text, the types of categories, and
whether its text may be guarded against formulas.
"""

import math
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hasmm_ppl._names import as_saved, counted, listing, loose, match, option
from hasmm_ppl._types import Bools, Floats, Ints, Labels
from hasmm_ppl.data.validity import first
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadingWarning, ReadOptions

MISSING_LABELS = ("", "na", "n/a", "nan", "null", ".", "#n/a", "<na>", "\\n")
MISSING_NUMBERS = (*MISSING_LABELS, "none", "nat", "n.a.", "-nan", "#null!")
MAX_LABEL_LENGTH = 250

_NOTES: ContextVar[list[str]] = ContextVar("notes")
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_SPACES = " '\xa0\u202f\u2009\u2019"
_INEQUALITY = r"^([<>]=?|≤|≥)\s*([+-]?[\d.,])"
_WITH_UNIT = (
    r"^(?P<number>[<>=≤≥+\x{2212}-]*\s*[\d.,]*\d)(?P<unit>\s*[%°]\pL?|\s+\pL\S*|\pL[\pL/]+)$"
)
_OTHER_MARK = {".": ",", ",": "."}


class Frames(NamedTuple):
    """The two tables of a cohort, and the options that read them."""

    observations: pd.DataFrame
    episodes: pd.DataFrame | None
    options: ReadOptions
    endings: Bools | None = None
    """In a panel, the rows that state an ending. Only those with a value are observations."""
    gaps: Floats | None = None
    """For start and stop rows, how long follow-up had been interrupted when each row started."""


class NoColumn(InputError):
    """A table lacks a column, so it may be laid out in another way than was thought."""


@contextmanager
def taking_notes() -> Iterator[list[str]]:
    """Collect what `note` and `warn` are told within the block."""
    token = _NOTES.set([])
    try:
        yield _NOTES.get()
    finally:
        _NOTES.reset(token)


def note(text: str) -> None:
    if text not in (notes := _NOTES.get([])):
        notes.append(text)


def warn(text: str) -> None:
    """A note that must not be overlooked."""
    if text not in _NOTES.get([]):
        warnings.warn(text, ReadingWarning, stacklevel=2)
    note(text)


def new_table(
    name: str, names: Sequence[str], arrays: Sequence[pa.Array], index: pd.Index
) -> pd.DataFrame:
    columns = dict(enumerate(map(pd.arrays.ArrowExtensionArray, arrays)))
    table = pd.DataFrame(columns, index, copy=False)
    table.columns = pd.Index(names, object)  # Only now, since a name may be repeated.
    table.attrs["name"] = name
    return table


def plain_array(column: Any) -> pa.Array:
    """One contiguous array, with text of any kind as trimmed strings."""
    array = column if isinstance(column, pa.Array | pa.ChunkedArray) else pa.array(column)
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        return plain_array(array.dictionary).take(array.indices)
    if array.type in (pa.string(), pa.large_string(), pa.string_view(), pa.null()):
        return pc.utf8_trim(array.cast(pa.string()), " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a")
    return array


def name_of(table: pd.DataFrame) -> str:
    return str(table.attrs["name"])


def is_from_file(table: pd.DataFrame) -> bool:
    return bool(table.index.name != "position")


def place(table: pd.DataFrame, row: int) -> str:
    label = table.index[row]
    name, number = label if isinstance(label, tuple) else (name_of(table), label)
    return f"{name}, {table.index.names[-1]} {number}"


def find(table: pd.DataFrame | None, *names: str | None) -> str | None:
    """The column of the first of these names that has one, whatever its letter case and spaces."""
    columns = [] if table is None else table.columns.tolist()
    return next(filter(None, (match(name, columns) for name in names if name)), None)


def require(table: pd.DataFrame, name: str, advice: str = "") -> str:
    columns = table.columns.tolist()
    if (column := match(name, columns)) is None:
        raise no_column(name_of(table), name, columns, advice)
    if (count := columns.count(column)) > 1:
        raise InputError(f"{name_of(table)} has {count} columns named {column!r}")
    return column


def no_column(source: str, name: str, present: Sequence[str], advice: str = "") -> InputError:
    advice = advice or f"say which column to use with {option('columns')}"
    return NoColumn(f"{source} has no column {name!r}, only {listing(present, 30)}; {advice}")


def cells_of(table: pd.DataFrame, column: str) -> pa.Array:
    series = table[require(table, column)]
    return (
        pa.array(series.array) if isinstance(series.dtype, pd.ArrowDtype) else plain_array(series)
    )


def refusal(table: pd.DataFrame, row: int, column: str, problem: str) -> InputError:
    cell = cells_of(table, column)[row].as_py()
    shown = "is empty" if cell in (None, "") else f"holds {cell!r:.60}"
    return InputError(f"{place(table, row)}: column {column!r} {shown}, {problem}")


def refuse_any(table: pd.DataFrame, rows: Bools, column: str, problem: str) -> None:
    """If any of these rows is marked, raise an error that names the first one's cell."""
    if (row := first(rows)) is not None:
        raise refusal(table, row, column, problem)


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type))


def mask(flags: pa.Array) -> Bools:
    """A boolean Arrow array as a NumPy mask, with null as False."""
    return np.array(flags.fill_null(False).to_numpy(zero_copy_only=False))


def matches(text: pa.Array, pattern: str) -> Bools:
    return mask(pc.match_substring_regex(text, pattern))


def without_missing(text: pa.Array, codes: Sequence[Any] = ()) -> pa.Array:
    spellings = pa.array([*MISSING_NUMBERS, *(str(code).strip().lower() for code in codes)])
    return pc.if_else(pc.is_in(pc.utf8_lower(text), spellings), None, text)


def as_number(code: Any) -> float | None:
    try:
        return None if math.isnan(number := float(code)) else number
    except (TypeError, ValueError):
        return None


def numbers(
    table: pd.DataFrame,
    column: str,
    options: ReadOptions | None = None,
    *,
    codes: Sequence[Any] = (),
    advice: str = "",
    measured: bool = False,
) -> Floats:
    """A column as numbers, with NaN for missing. `codes` are further spellings of missing.

    A `measured` value can have its unit after it, and is read as it was written down.
    """
    cells, options = cells_of(table, column), options or {}
    if not is_text(cells):
        kind = cells.type
        if pa.types.is_temporal(kind) or not (
            pa.types.is_primitive(kind) or pa.types.is_decimal(kind)
        ):
            raise InputError(f"{name_of(table)}: column {column!r} is {kind}, not numbers{advice}")
        return as_written(_floats(cells)) if measured and kind == pa.float32() else _floats(cells)
    text = pc.utf8_lower(without_missing(cells, [c for c in codes if as_number(c) is None]))
    if matches(text, r"[^\d.,+-]").any():
        text = _without_unit(table, column, text) if measured else text
        text = _without_inequalities(table, column, text, options)
    mark = options.get("decimal") or _decimal_mark(table, column, text)
    if mark == ".":
        try:
            return _floats(text)
        except pa.ArrowInvalid:
            pass
    text = _plainly_spelled(table, column, text, mark)
    if (row := first(mask(text.is_valid()) & ~matches(text, _NUMBER))) is not None:
        if matches(text[row : row + 1], r"^[+-]?[\d.,]*\d[\d.,]*$").any():
            advice = f" with the decimal mark {mark!r}; mend it, or set {option('decimal')}"
        raise refusal(table, row, column, f"which is not a number{advice}")
    return _floats(text)


def as_written(values: Floats) -> Floats:
    """Numbers that were stored in 32 bits, as the shortest decimals that give those bits.

    Otherwise 7.33 comes back as 7.3299999, on the wrong side of a cut point.
    """
    encoded = pa.array(values.astype(np.float32)).dictionary_encode()
    decimals = _floats(encoded.dictionary.cast(pa.string()))[encoded.indices.to_numpy()]
    return np.where(values == np.round(values), values, decimals)


def _floats(cells: pa.Array) -> Floats:
    return np.array(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _without_unit(table: pd.DataFrame, column: str, text: pa.Array) -> pa.Array:
    """40% as 40. Any other unit must be in every cell, since a bare number may be in another."""
    marked = matches(text, _WITH_UNIT)
    if (row := first(marked)) is None:
        return text
    example, name = table[column].iloc[row], name_of(table)
    parts = pc.extract_regex(text.filter(marked), _WITH_UNIT)
    units = pc.utf8_trim_whitespace(parts.field("unit"))
    problem = f"but an earlier row holds {example!r}; give both one unit"
    refuse_any(table[marked], mask(pc.not_equal(units, units[0])), column, problem)
    bare = text.filter(~marked).drop_null()
    if units[0].as_py() != "%" and len(bare):
        return text
    problem = f"which may be a fraction, while another row holds {example!r}; give both one form"
    refuse_any(table, matches(text, r"^(0?[.,]\d*[1-9]\d*|1([.,]0*)?)$"), column, problem)
    note(f"{name}: read {example} and the like in {column!r} without the unit")
    return pc.replace_with_mask(text, marked, parts.field("number"))


def _without_inequalities(
    table: pd.DataFrame, column: str, text: pa.Array, options: ReadOptions
) -> pa.Array:
    bounded, rule = matches(text, _INEQUALITY), options.get("inequalities") or "refuse"
    if (row := first(bounded)) is None:
        return text
    if rule == "refuse":
        advice = option("inequalities", "limit", "missing")
        raise refusal(table, row, column, f"which is a bound and not a value; set {advice}")
    note(
        f"{name_of(table)}: read {counted(bounded.sum(), 'bound')} such as {text[row]} in "
        f"{column!r} as {'the limit' if rule == 'limit' else 'missing'}"
    )
    if rule == "missing":
        return pc.if_else(bounded, None, text)
    return pc.replace_substring_regex(text, _INEQUALITY, r"\2")


def _decimal_mark(table: pd.DataFrame, column: str, text: pa.Array) -> str:
    """The mark that this column proves or, if it has only the likes of 1,234, the table does."""
    if proven := next((mark for mark in ".," if _proves(text, mark)), None):
        return proven
    if (row := first(matches(text, r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"))) is None:
        return "."
    others = list(filter(is_text, (plain_array(series) for _, series in table.items())))
    marks = [mark for mark in ".," if any(_proves(other, mark) for other in others)]
    if len(marks) == 1:
        return marks[0]
    if not marks and table.attrs.get("separator") != ";" and not matches(text, ",").any():
        return "."
    advice = option("decimal", ".", ",")
    raise refusal(table, row, column, f"whose mark could be decimal or for thousands; set {advice}")


def _proves(text: pa.Array, mark: str) -> bool:
    """Whether some cell is a number only if this is the decimal mark."""
    other = _OTHER_MARK[mark]
    forms = (
        rf"\d*[{mark}](\d{{1,2}}|\d{{4,}}|\d*[eE][+-]?\d+)",
        rf"(0?|\d{{4,}})[{mark}]\d+",
        rf"\d{{1,3}}([{other}{_SPACES}]\d{{3}})+[{mark}]\d+",
        rf"[1-9]\d{{0,2}}([{other}]\d{{3}}){{2,}}",
    )
    return bool(matches(text, f"^[+\u2212-]?({'|'.join(forms)})$").any())


def _plainly_spelled(table: pd.DataFrame, column: str, text: pa.Array, mark: str) -> pa.Array:
    for pattern, plain in ((r"^[\x{2212}\x{2013}]", "-"), ("^true$", "1"), ("^false$", "0")):
        text = pc.replace_substring_regex(text, pattern, plain)
    separator = f"[{_OTHER_MARK[mark]}{_SPACES}]"
    grouped = matches(text, rf"^[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+([{mark}]\d*)?$")
    if (row := first(grouped)) is not None:
        note(f"{name_of(table)}: read {text[row]} and the like in {column!r} as thousands")
        text = pc.if_else(grouped, pc.replace_substring_regex(text, separator, ""), text)
    if mark == ",":  # A point that is left is out of place, and must not pass for a decimal one.
        text = pc.replace_substring(pc.replace_substring(text, ".", ".."), ",", ".")
    return text


def coded(
    table: pd.DataFrame,
    column: str,
    missing: Sequence[str] = ("",),
    longest: float = MAX_LABEL_LENGTH,
) -> tuple[Ints, list[str]]:
    """Each row's index (-1: missing) among a column's distinct labels, and those labels."""
    encoded = _as_text(table, column).dictionary_encode()
    spellings = encoded.dictionary.to_pylist()
    if is_from_file(table):
        spellings = [as_saved(label, table.attrs.get("guarded", False)) for label in spellings]
    distinct: dict[str, int] = {}
    index = [
        -1 if label.lower() in missing else distinct.setdefault(label, len(distinct))
        for label in spellings
    ]
    codes = np.array([*index, -1])[encoded.indices.fill_null(-1).to_numpy()]
    if too_long := [code for label, code in distinct.items() if len(label) > longest]:
        problem = f"which is over the limit of {longest} characters"
        refuse_any(table, codes == too_long[0], column, problem)
    for label in (label for label in distinct if not label.isascii()):
        if (garbled := label.encode().decode("cp1252", "replace")) in distinct:
            problem = f"which is {label!r} in another encoding; save all its parts as UTF-8"
            refuse_any(table, codes == distinct[garbled], column, problem)
    return codes, list(distinct)


def labels(table: pd.DataFrame, column: str, missing: Sequence[str] = ("",)) -> Labels:
    """A column as text, with None for missing."""
    codes, distinct = coded(table, column, missing)
    return np.array([*distinct, None], object)[codes]


def _as_text(table: pd.DataFrame, column: str) -> pa.Array:
    cells = cells_of(table, column)
    try:
        if pa.types.is_floating(cells.type):
            values = _floats(cells)
            cells = pc.if_else(np.isnan(values), None, cells)
            if (np.isnan(values) | ((np.abs(values) < 2**53) & (values == values.round()))).all():
                cells = cells.cast(pa.int64())
        if pa.types.is_list(cells.type) or pa.types.is_large_list(cells.type):
            return pc.binary_join(cells.cast(pa.list_(pa.string())), "|")
        return cells.cast(pa.string())
    except pa.ArrowException:
        raise InputError(f"{name_of(table)}: column {column!r} is {cells.type}, not text") from None


def blanks_of(table: pd.DataFrame, codes: Sequence[Any] = ()) -> list[str]:
    """The labels that mean missing. A frame has missing values, so its text is taken literally."""
    return [*(MISSING_LABELS if is_from_file(table) else [""]), *(str(c).lower() for c in codes)]


def one_spelling(table: pd.DataFrame, cells: Labels, key: Callable[[str], str]) -> Labels:
    """Replace each label by the commonest one that has the same key."""
    commonest: dict[str, str] = {}
    chosen: dict[str | None, str | None] = {None: None}
    for label, _ in Counter(filter(None, cells)).most_common():
        chosen[label] = commonest.setdefault(key(label), label)
        if chosen[label] != label:
            note(f"{name_of(table)}: took {label!r} for {chosen[label]!r}")
    return np.array([chosen[label] for label in cells], object)


def caseless(level: str) -> str:
    """Stricter than `loose`, which would confuse the blood groups A and A-."""
    return unicodedata.normalize("NFKC", level).casefold()


def settings_for(name: str, settings: Any) -> list[Any]:
    """The entries of an option such as `plausible` that are under this name, or under "*"."""
    return [value for key, value in (settings or {}).items() if loose(key) in ("*", loose(name))]


def missing_codes(name: str, options: ReadOptions) -> list[Any]:
    return [code for codes in settings_for(name, options.get("missing")) for code in codes]


def measured_values(
    table: pd.DataFrame, column: str, name: str, options: ReadOptions, advice: str
) -> Floats:
    """The numbers of the stream or covariate `name`, without its codes for a missing value."""
    codes = missing_codes(name, options)
    values = numbers(table, column, options, codes=codes, advice=advice, measured=True)
    declared = np.isin(values, [number for number in map(as_number, codes) if number is not None])
    if declared.any():
        shown = listing(f"{code:g}" for code in np.unique(values[declared]))
        note(f"{name}: read {shown} as missing, {counted(declared.sum(), 'time')}")
    return np.where(declared, np.nan, values)
