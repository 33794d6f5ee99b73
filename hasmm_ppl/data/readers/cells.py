"""Tables, and their columns as labels or numbers. An ambiguous cell is refused.

A table is a data frame of Arrow columns. Its index holds each row's number in the source, under the
name "line", "row" or "position", and the file too if several were joined. Its `attrs` hold the
source's name, the separator of delimited text, the levels of categorical columns, the columns that
were added from a file, and whether an apostrophe may guard text that looks like a formula.
"""

import copy
import math
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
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
from hasmm_ppl.options.reading import ReadOptions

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
    """For start and stop rows, the length of the gap in follow-up before each row."""


class NoColumn(InputError):
    """A table lacks a column, so it may have another layout than was assumed."""


@contextmanager
def taking_notes() -> Iterator[list[str]]:
    """Collect the calls of `note` within the block."""
    token = _NOTES.set([])
    try:
        yield _NOTES.get()
    finally:
        _NOTES.reset(token)


def note(text: str) -> None:
    if text not in (notes := _NOTES.get([])):
        notes.append(text)


def new_table(
    name: str, names: Sequence[str], arrays: Sequence[pa.Array], index: pd.Index
) -> pd.DataFrame:
    columns = dict(enumerate(map(pd.arrays.ArrowExtensionArray, arrays)))
    table = pd.DataFrame(columns, index, copy=False)
    table.columns = pd.Index(names, object)  # Set afterwards, since a name may be repeated.
    table.attrs["name"] = name
    return table


def assigned(table: pd.DataFrame, columns: dict[str, pa.Array]) -> pd.DataFrame:
    return table.assign(**{k: pd.arrays.ArrowExtensionArray(v) for k, v in columns.items()})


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


def place(table: pd.DataFrame, row: int) -> str:
    label = table.index[row]
    name, number = label if isinstance(label, tuple) else (name_of(table), label)
    return f"{name}, {table.index.names[-1]} {number}"


def find(table: pd.DataFrame | None, *names: str | None) -> str | None:
    """The column that matches the first of these names to have one, ignoring case and spaces."""
    columns = [] if table is None else table.columns.tolist()
    return next(filter(None, (match(name, columns) for name in names if name)), None)


def no_column(source: str, name: str, present: Sequence[str], advice: str = "") -> InputError:
    advice = advice or f"say which column to use with {option('columns')}"
    return NoColumn(f"{source} has no column {name!r}, only {listing(present, 30)}; {advice}")


class Column:
    """A table's column, or some of its rows. If there is no such column, the error has `advice`."""

    def __init__(self, table: pd.DataFrame, name: str, advice: str = "") -> None:
        self.table, self.source, names = table, name_of(table), table.columns.tolist()
        if (spelling := match(name, names)) is None:
            raise no_column(self.source, name, names, advice)
        if (count := names.count(spelling)) > 1:
            raise InputError(f"{self.source} has {count} columns named {spelling!r}")
        self.name, series = spelling, table[spelling]
        self.from_file = table.index.name != "position" or name in table.attrs.get("from_file", ())
        cells = pa.array(series.array) if isinstance(series.dtype, pd.ArrowDtype) else series
        self.cells = cells if isinstance(cells, pa.Array) else plain_array(cells)
        self.is_text = is_text(self.cells)
        self._rows: Labels | None = None

    def take(self, rows: Ints | Bools) -> "Column":
        part, chosen = copy.copy(self), np.flatnonzero(rows) if rows.dtype == bool else rows
        part.cells = self.cells.take(chosen)
        part._rows = chosen if self._rows is None else self._rows[chosen]
        return part

    def refusal(self, row: int, problem: str) -> InputError:
        cell = self.cells[row].as_py()
        shown = "is empty" if cell in (None, "") else f"holds {cell!r:.60}"
        where = place(self.table, row if self._rows is None else self._rows[row])
        return InputError(f"{where}: column {self.name!r} {shown}, {problem}")

    def refuse(self, rows: Bools, problem: str) -> None:
        """If any of these rows is marked, raise an error that shows the first one's cell."""
        if (row := first(rows)) is not None:
            raise self.refusal(row, problem)

    def blanks(self, codes: Sequence[Any] = ()) -> list[str]:
        """The labels that mean missing. A data frame's text is taken literally."""
        return [*(MISSING_LABELS if self.from_file else [""]), *(str(c).lower() for c in codes)]

    def coded(
        self, missing: Sequence[str] = ("",), longest: float = MAX_LABEL_LENGTH
    ) -> tuple[Ints, list[str]]:
        """Each row's index among the distinct labels (-1 if it is missing), and those labels."""
        encoded = self._as_text().dictionary_encode()
        spellings = encoded.dictionary.to_pylist()
        if self.from_file:
            guarded = self.table.attrs.get("guarded", False)
            spellings = [as_saved(label, guarded) for label in spellings]
        distinct: dict[str, int] = {}
        index = [
            -1 if label.lower() in missing else distinct.setdefault(label, len(distinct))
            for label in spellings
        ]
        codes = np.array([*index, -1])[encoded.indices.fill_null(-1).to_numpy()]
        for label, code in distinct.items():
            if len(label) > longest:
                self.refuse(codes == code, f"which is over the limit of {longest} characters")
            if not label.isascii() and (twin := distinct.get(_garbled(label))) is not None:
                problem = f"which is {label!r} in another encoding; save all its parts as UTF-8"
                self.refuse(codes == twin, problem)
        return codes, list(distinct)

    def labels(self, missing: Sequence[str] = ("",)) -> Labels:
        """The cells as text, with None for missing."""
        codes, distinct = self.coded(missing)
        return np.array([*distinct, None], object)[codes]

    def where(self, test: Callable[[str], Any], missing: Sequence[str] = ("",)) -> Bools:
        """The rows whose label passes the test. A missing one does not."""
        codes, distinct = self.coded(missing)
        return np.array([*map(test, distinct), False], bool)[codes]

    def _as_text(self) -> pa.Array:
        cells = self.cells
        try:
            if pa.types.is_floating(cells.type):
                values = _floats(cells)
                cells = pc.if_else(np.isnan(values), None, cells)
                whole = (np.abs(values) < 2**53) & (values == values.round())
                cells = cells.cast(pa.int64()) if (np.isnan(values) | whole).all() else cells
            if pa.types.is_list(cells.type) or pa.types.is_large_list(cells.type):
                return pc.binary_join(cells.cast(pa.list_(pa.string())), "|")
            return cells.cast(pa.string())
        except pa.ArrowException:
            raise InputError(f"{self} is {cells.type}, not text") from None

    def numbers(
        self, options: ReadOptions | None = None, advice: str = "", stream: str | None = None
    ) -> Floats:
        """The cells as numbers, with NaN for missing.

        The values of a `stream` or a covariate may also be followed by a unit, or be one of the
        user's codes for a missing value.
        """
        options, kind = options or {}, self.cells.type
        codes = missing_codes(stream, options) if stream else []
        if self.is_text:
            text = without_missing(self.cells, [c for c in codes if as_number(c) is None])
            values = _parsed(self, pc.utf8_lower(text), options, advice, with_unit=bool(stream))
        elif pa.types.is_decimal(kind) or (
            pa.types.is_primitive(kind) and not pa.types.is_temporal(kind)
        ):
            values = _floats(self.cells)
            values = as_written(values) if stream and kind == pa.float32() else values
        else:
            raise InputError(f"{self} is {kind}, not numbers{advice}")
        declared = np.isin(values, [code for code in map(as_number, codes) if code is not None])
        if declared.any():
            shown = listing(f"{code:g}" for code in np.unique(values[declared]))
            note(f"{stream}: read {shown} as missing, {counted(declared.sum(), 'time')}")
            values[declared] = np.nan
        return values

    def __str__(self) -> str:
        return f"{self.source}: column {self.name!r}"


def _garbled(label: str) -> str:
    return label.encode().decode("cp1252", "replace")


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


def as_written(values: Floats) -> Floats:
    """Numbers that were stored in 32 bits, as the shortest decimals that give those bits.

    Otherwise 7.33 comes back as 7.3299999, on the wrong side of a cut point.
    """
    encoded = pa.array(values.astype(np.float32)).dictionary_encode()
    decimals = _floats(encoded.dictionary.cast(pa.string()))[encoded.indices.to_numpy()]
    return np.where(values == np.round(values), values, decimals)


def _floats(cells: pa.Array) -> Floats:
    return np.array(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _parsed(
    column: Column, text: pa.Array, options: ReadOptions, advice: str, with_unit: bool
) -> Floats:
    """Numbers as people write them: with either decimal mark, grouped thousands, or a bound."""
    if matches(text, r"[^\d.,+-]").any():
        text = _without_unit(column, text) if with_unit else text
        text = _without_inequalities(column, text, options.get("inequalities"))
    mark = options.get("decimal") or _decimal_mark(column, text)
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            return _floats(text)
    for pattern, plain in ((r"^[\x{2212}\x{2013}]", "-"), ("^true$", "1"), ("^false$", "0")):
        text = pc.replace_substring_regex(text, pattern, plain)
    separator = f"[{_OTHER_MARK[mark]}{_SPACES}]"
    grouped = matches(text, rf"^[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+([{mark}]\d*)?$")
    if (row := first(grouped)) is not None:
        note(f"{column.source}: read {text[row]} and the like in {column.name!r} as thousands")
        text = pc.if_else(grouped, pc.replace_substring_regex(text, separator, ""), text)
    if mark == ",":  # Any point that remains is an error, so it must not pass for a decimal mark.
        text = pc.replace_substring(pc.replace_substring(text, ".", ".."), ",", ".")
    if (row := first(mask(text.is_valid()) & ~matches(text, _NUMBER))) is not None:
        if matches(text[row : row + 1], r"^[+-]?[\d.,]*\d[\d.,]*$").any():
            advice = f" with the decimal mark {mark!r}; correct it, or set {option('decimal')}"
        raise column.refusal(row, f"which is not a number{advice}")
    return _floats(text)


def _without_unit(column: Column, text: pa.Array) -> pa.Array:
    """Read 40% as 40. Any other unit must be in every cell, as a bare number may be in another."""
    marked = matches(text, _WITH_UNIT)
    if (row := first(marked)) is None:
        return text
    example, parts = str(column.cells[row]), pc.extract_regex(text.filter(marked), _WITH_UNIT)
    units = pc.utf8_trim_whitespace(parts.field("unit"))
    problem = f"but an earlier row holds {example!r}; convert both to one unit"
    column.take(marked).refuse(mask(pc.not_equal(units, units[0])), problem)
    if units[0].as_py() != "%" and len(text.filter(~marked).drop_null()):
        return text
    problem = f"which may be a fraction, while another row holds {example!r}; write both alike"
    column.refuse(matches(text, r"^(0?[.,]\d*[1-9]\d*|1([.,]0*)?)$"), problem)
    note(f"{column.source}: read {example} and the like in {column.name!r} without the unit")
    return pc.replace_with_mask(text, marked, parts.field("number"))


def _without_inequalities(column: Column, text: pa.Array, rule: str | None) -> pa.Array:
    bounded = matches(text, _INEQUALITY)
    if (row := first(bounded)) is None:
        return text
    if rule in (None, "refuse"):
        advice = option("inequalities", "limit", "missing")
        raise column.refusal(row, f"which is a bound and not a value; set {advice}")
    note(
        f"{column.source}: read {counted(bounded.sum(), 'bound')} such as {text[row]} in "
        f"{column.name!r} as {'the limit' if rule == 'limit' else 'missing'}"
    )
    if rule == "missing":
        return pc.if_else(bounded, None, text)
    return pc.replace_substring_regex(text, _INEQUALITY, r"\2")


def _decimal_mark(column: Column, text: pa.Array) -> str:
    """The mark that these cells prove. If they all look like 1,234, the whole table decides."""
    if proven := next((mark for mark in ".," if _proves(text, mark)), None):
        return proven
    if (row := first(matches(text, r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"))) is None:
        return "."
    attrs = column.table.attrs
    if "marks" not in attrs:  # A long table asks once for each stream.
        others = list(filter(is_text, (plain_array(series) for _, series in column.table.items())))
        attrs["marks"] = [mark for mark in ".," if any(_proves(other, mark) for other in others)]
    if len(attrs["marks"]) == 1:
        return str(attrs["marks"][0])
    if not attrs["marks"] and attrs.get("separator") != ";" and not matches(text, ",").any():
        return "."
    advice = option("decimal", ".", ",")
    raise column.refusal(row, f"whose mark could be decimal or for thousands; set {advice}")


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


def caseless(level: str) -> str:
    """A stricter key than `loose`, which would confuse the blood groups A and A-."""
    return unicodedata.normalize("NFKC", level).casefold()


def one_spelling(source: str, cells: Labels, key: Callable[[str], str] = caseless) -> Labels:
    """Replace each label by the commonest one that has the same key."""
    commonest: dict[str, str] = {}
    chosen: dict[str | None, str | None] = {None: None}
    for label, _ in Counter(filter(None, cells)).most_common():
        chosen[label] = commonest.setdefault(key(label), label)
        if chosen[label] != label:
            note(f"{source}: took {label!r} for {chosen[label]!r}")
    return np.array([chosen[label] for label in cells], object)


def settings_for(name: str, settings: Any) -> list[Any]:
    """The entries of an option such as `plausible` that are under this name, or under "*"."""
    return [value for key, value in (settings or {}).items() if loose(key) in ("*", loose(name))]


def missing_codes(name: str, options: ReadOptions) -> list[Any]:
    return [code for codes in settings_for(name, options.get("missing")) for code in codes]


def named_levels(name: str, options: ReadOptions) -> list[str]:
    return [level for levels in settings_for(name, options.get("levels")) for level in levels]
