"""Delimited text and workbooks as people save them: finding the header, separator and rows."""

import csv
import io
import re
import warnings
from collections.abc import Sequence
from datetime import timedelta
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hasmm_ppl._arguments import require
from hasmm_ppl._names import as_saved, counted, listing, loose, match, option
from hasmm_ppl.data.readers.cells import (
    is_text,
    mask,
    new_table,
    no_column,
    note,
    place,
    plain_array,
)
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadingWarning

Header = Sequence[str | tuple[str, ...]]
"""The names that a header must hold. A tuple gives a name and others that will do instead."""

_HEADER_SEARCH = 200
_TOTALS = ("total", "totals", "grandtotal", "sum")
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# Read as Windows-1252, other scripts give runs of accents and symbols, or accents with no letter.
_HIGH = r"[^\x00-\x7f\xa0\xab\xbb\u2013-\u2026]"
_NOT_WESTERN = rf"{_HIGH}(?:{_HIGH}{{2}}(?![A-Za-z])|{_HIGH}{{3}}|(?<=[\u0192\u02c6\u02dc]))"
_NON_ASCII_WORD = r"\w{0,20}[^\x00-\x7f]\w{0,20}"


def read_delimited(
    name: str, raw: bytes, required: Header, encoding: str | None = None
) -> pd.DataFrame:
    """The table whose header holds the required names, with every cell as text."""
    content = _decode(name, raw, encoding).encode()
    if b"\r" in content:
        content = re.sub(rb"\r+\n|\r", b"\n", content)
    if (nul := content.find(0)) >= 0:
        raise InputError(f"{name}, line {content.count(10, 0, nul) + 1}: the text has a NUL byte")
    top = _top_rows(content)
    above, separator, names = _find_header(name, top, required)
    if titles := sum(bool(line.strip(" \n" + separator)) for line in top[:above]):
        note(f"{name}: skipped {counted(titles, 'line')} above the header")
    head = "".join(top[: above + 1]).encode()
    body, line = content[len(head) :], head.count(b"\n") + 1
    columns, lines = _parse_regular(body, separator, len(names), line) or _parse_ragged(
        name, body.decode(), separator, len(names), line
    )
    table = tidy_table(name, names, columns, pd.Index(lines, name="line"), guarded=True)
    table.attrs["separator"] = separator
    return table


def _decode(name: str, raw: bytes, encoding: str | None) -> str:
    """Decode text that is Unicode, or else in the user's encoding or Windows-1252."""
    import chardet

    # A table has so few words that, given more code pages, chardet misreads Western files.
    other = encoding or "cp1252"
    try:
        codec = chardet.detect(
            raw,
            max_bytes=len(raw) + 1,
            include_encodings=[*_UNICODE, other],
            no_match_encoding=other,
            compat_names=False,
        )["encoding"]
        text = raw.decode(codec or "utf-8").lstrip("\ufeff")  # Control characters give no codec.
    except UnicodeDecodeError:
        raise InputError(
            f"{name} is not a table in text, Parquet or Excel (.xlsx) form; if it is text, set "
            f"{option('encoding')}, for example to cp1251 or shift_jis"
        ) from None
    except ValueError:
        raise InputError(f"the encoding {encoding!r} is unknown") from None
    if not encoding and codec == other and (word := re.search(_NON_ASCII_WORD, text)):
        if odd := re.search(_NOT_WESTERN, text):
            raise InputError(
                f"{name}, line {text.count(chr(10), 0, odd.start()) + 1}: the text is neither "
                f"Unicode nor Western; set {option('encoding')}, for example to cp1251 or shift_jis"
            )
        line = text.count("\n", 0, word.start()) + 1
        message = (
            f"{name} is not UTF-8, and was read as Windows-1252; if {word[0]!r} on line {line} "
            f"looks wrong, set {option('encoding')}"
        )
        warnings.warn(message, ReadingWarning, stacklevel=2)
        note(message)
    return text


def _top_rows(content: bytes) -> list[str]:
    """The first rows. A line break inside quotes, as in a wrapped heading, does not end one."""
    rows: list[str] = []
    for line in islice(io.BytesIO(content), _HEADER_SEARCH):
        if rows and rows[-1].count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*\Z', rows[-1]):
            rows[-1] += line.decode()
        else:
            rows.append(line.decode())
    return rows


def _find_header(name: str, top: list[str], required: Header) -> tuple[int, str, list[str]]:
    """The position, separator and names of the fullest row that has the required names."""
    for separators in (",;\t|", " "):
        rows = [(k, s, _split(line, s)) for k, line in enumerate(top) for s in separators]
        if headers := [row for row in rows if _is_header(row[2], required)]:
            return max(headers, key=lambda row: sum(map(bool, row[2])))
    raise _no_header(name, [_split(line, s) for line in top for s in ",;\t|"], required)


def _split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" \n")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.replace("\n", " ").strip() for cell in cells]


def _is_header(cells: Sequence[str], required: Header) -> bool:
    present = set(map(loose, cells))
    choices = ([names] if isinstance(names, str) else names for names in required)
    return all(present.intersection(map(loose, names)) for names in choices)


def _preferred(required: Header) -> list[str]:
    return [names if isinstance(names, str) else names[0] for names in required]


def _no_header(name: str, rows: Sequence[Sequence[str]], required: Header) -> InputError:
    """The error that names a missing column of the row that looks most like a header."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    if not any(filled):
        return InputError(f"{name} is empty")
    widest = max(map(len, filled))
    # A header can be one name short of its rows, as it is above R's row names.
    full = min(widest, max(2, widest - 1))
    best = max(
        filled, key=lambda row: (sum(_is_header(row, [n]) for n in required), len(row) >= full)
    )
    return no_column(name, next(n for n in _preferred(required) if not _is_header(best, [n])), best)


def _parse_regular(body: bytes, separator: str, width: int, line: int) -> tuple[Any, Any] | None:
    """The columns and their line numbers, by Arrow, if there is one full row on every line."""
    if separator == " " or f'{separator} "'.encode() in body or body.count(b'"') % 2:
        return None
    try:
        parsed = parse_csv(body, dict.fromkeys(map(str, range(width)), pa.string()), separator)
    except pa.ArrowInvalid:
        return None
    if len(parsed) != body.count(b"\n") + (not body.endswith(b"\n")):
        return None
    return list(map(plain_array, parsed.columns)), range(line, line + len(parsed))


def parse_csv(body: bytes, kinds: dict[str, pa.DataType], separator: str) -> pa.Table:
    """Rows without a header, as columns of these names and types. A blank line is a row."""
    return pa.csv.read_csv(
        pa.BufferReader(body),
        pa.csv.ReadOptions(column_names=list(kinds), use_threads=False),
        pa.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
        pa.csv.ConvertOptions(column_types=kinds),
    )


def _parse_ragged(name: str, text: str, separator: str, width: int, line: int) -> tuple[Any, Any]:
    """Parse row by row, which allows comments, short rows, and line breaks within cells."""
    source = (row.strip(" \n\x1a") + "\n" for row in io.StringIO(text))
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    rows, comments, above = {}, 0, line
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells[width:]):
                raise csv.Error(
                    f"{len(cells)} cells under {width} column names; a cell that holds "
                    f"{separator!r} needs double quotes around it"
                )
            if cells and cells[-1].endswith("\n") and text.count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            if 0 < len(cells) < width and cells[0].startswith("#"):
                comments += 1
            elif any(cell.strip() for cell in cells):
                rows[line] = cells
            line = above + reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}") from None
    while rows and _is_footer(rows[next(reversed(rows))], width):
        note(f"{name}: skipped the line {rows.popitem()[1][0]!r:.60} below the table")
    if short := [number for number, cells in rows.items() if len(cells) < width]:
        if separator == " " or (short == [line - 1] and not text.endswith("\n")):
            raise InputError(f"{name}, line {short[0]}: cells are missing; is the row cut short?")
        # If the file writes out empty last cells elsewhere, two such short rows are one row.
        halves = [n for n in short if n + 1 in rows and len(rows[n] + rows[n + 1]) <= width + 1]
        if halves and not all(cells[-1] for cells in rows.values()):
            raise InputError(f"{name}, line {halves[0]}: cells are missing; is a row split in two?")
        note(
            f"{name}: read the absent cells at the end of {counted(len(short), 'row')} as "
            f"missing, first on line {short[0]}"
        )
    if comments:
        note(f"{name}: skipped {counted(comments, 'comment line')}")
    return list(map(plain_array, _columns(list(rows.values()), width, ""))), list(rows)


def _is_footer(cells: list[str], width: int) -> bool:
    """Whether a row is prose or a ruled line, and not the lone id of an episode."""
    return len(cells) < width and not any(cells[1:]) and not re.fullmatch(r"\w[\w.:/-]*", cells[0])


def _columns(rows: Sequence[Sequence[Any]], width: int, blank: Any) -> list[list[Any]]:
    return [[row[k] if k < len(row) else blank for row in rows] for k in range(width)]


def read_workbook(
    name: str, raw: bytes, required: Header, sheets: Sequence[str], telling: str = ""
) -> pd.DataFrame:
    """The one sheet with the required columns. Among several, a `telling` column decides."""
    book = _load(name, raw, values=True)
    named = [match(sheet, book) for sheet in sheets]
    if sheets and not any(named):
        raise InputError(f"{name} has no sheet {sheets[0]!r}, only {listing(book)}")
    tops = {
        title: [[_cell_text(cell) or "" for cell in row] for row in rows[:_HEADER_SEARCH]]
        for title, rows in book.items()
        if title in named or not sheets
    }
    attempts = (
        [*names, *more] for names in (_preferred(required), required) for more in ([telling], [])
    )
    headers = next(filter(None, (_headers(tops, names) for names in attempts if all(names))), {})
    if not headers:
        raise _no_header(name, [row for top in tops.values() for row in top], required)
    if len(headers) > 1:
        raise InputError(f"{name}: the sheets {listing(headers)} all fit; set {option('sheet')}")
    [(title, above)] = headers.items()
    sheet = f"{name}, sheet {title}"
    _check_formulas(sheet, book[title], _load(name, raw, values=False)[title])
    if titles := sum(map(any, tops[title][:above])):
        note(f"{sheet}: skipped {counted(titles, 'row')} above the header")

    names, rows = [cell.strip() for cell in tops[title][above]], book[title][above + 1 :]
    names += [""] * (max(map(len, rows), default=0) - len(names))
    columns = list(map(mixed_array, _columns(rows, len(names), None)))
    index = pd.RangeIndex(len(rows), name="row") + above + 2
    return tidy_table(sheet, names, columns, index, guarded=True)


def _headers(tops: dict[str, list[list[str]]], required: Header) -> dict[str, int]:
    fits = {title: [_is_header(row, required) for row in top] for title, top in tops.items()}
    return {title: fit.index(True) for title, fit in fits.items() if any(fit)}


def _load(name: str, raw: bytes, values: bool) -> dict[str, list[tuple[Any, ...]]]:
    """Each sheet's rows. `pandas.read_excel` would turn an error such as #REF! into a blank."""
    openpyxl = require("openpyxl", "excel")
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers state the wrong size.
            return {sheet.title: list(sheet.values) for sheet in book.worksheets}
    except Exception as error:  # openpyxl has no error type of its own for a damaged file.
        raise InputError(f"{name} is not a readable .xlsx workbook: {error}") from None


def _check_formulas(sheet: str, values: list[Any], formulas: list[Any]) -> None:
    """Refuse formulas that were written by a script and never calculated. They read as empty."""
    results = [
        (number, value)
        for number, (row, written) in enumerate(zip(values, formulas, strict=True), 1)
        for value, formula in zip(row, written, strict=False)
        if isinstance(formula, str) and formula.startswith("=") and formula != value
    ]
    if results and all(value is None for _, value in results):
        raise InputError(
            f"{sheet}, row {results[0][0]}: a formula has no stored result; "
            "open the workbook in a spreadsheet program and save it"
        )


def mixed_array(cells: Sequence[Any]) -> pa.Array:
    """Python objects as numbers if they all are, and otherwise as text."""
    if all(cell is None or isinstance(cell, float) for cell in cells):
        return pa.array(cells, pa.float64())
    return plain_array([_cell_text(cell) for cell in cells])


def _cell_text(cell: Any) -> str | None:
    if isinstance(cell, float):
        # The added zero keeps 1.234 from being taken for a number with grouped thousands.
        text = str(cell).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, set | frozenset | list | tuple | np.ndarray):
        return "|".join(sorted(map(str, cell)))
    return None if cell is None else str(cell)


def tidy_table(
    name: str,
    names: Sequence[str],
    columns: Sequence[pa.Array],
    index: pd.Index,
    guarded: bool = False,
) -> pd.DataFrame:
    """A table without blank rows, repeats of the header, a row of totals, and unnamed columns.

    In a `guarded` one, an apostrophe may stand before text that looks like a formula.
    """
    blank, header = np.ones((2, len(index)), bool)
    titles, arrays = [], []
    for title, column in zip(names, columns, strict=True):
        if title and not title.startswith("Unnamed: "):
            blank &= blank.any() and _is_empty(column)
            header &= is_text(column) and header.any() and mask(pc.equal(column, title))
            titles.append(title if index.name == "position" else as_saved(title, guarded))
            arrays.append(column)
        elif not _is_empty(column).all():
            note(f"{name}: left out a column that has no name")
    if titles and header.any():
        note(f"{name}: skipped {counted(header.sum(), 'repeat')} of the header")
    table, kept = new_table(name, titles, arrays, index), np.flatnonzero(~(blank | header))
    table.attrs["guarded"] = guarded
    if index.name != "position" and len(kept) > 1 and _is_total(arrays[0], kept[-1]):
        note(f"{place(table, kept[-1])}: skipped a row of totals")
        kept = kept[:-1]
    return table.iloc[kept] if len(kept) < len(index) else table


def _is_empty(column: pa.Array) -> Any:
    empty = mask(column.is_null(nan_is_null=True))
    return empty | mask(pc.equal(column, "")) if is_text(column) else empty


def _is_total(column: pa.Array, row: int) -> bool:
    """Whether this row, and no other, says "Total"."""
    if not is_text(column) or loose(str(column[row])).rstrip(":") not in _TOTALS:
        return False
    return bool(mask(pc.equal(column, column[row])).sum() == 1)
