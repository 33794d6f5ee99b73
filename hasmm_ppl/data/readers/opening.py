"""Opening a source as a table: a file of any supported kind, a folder, an archive or a frame."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import infer_dtype

from hasmm_ppl._names import listing
from hasmm_ppl._progress import tracked
from hasmm_ppl.data.readers.cells import NoColumn, plain_array
from hasmm_ppl.data.readers.spreadsheets import (
    Header,
    mixed_array,
    read_delimited,
    read_workbook,
    tidy_table,
)
from hasmm_ppl.data.validity import check_size
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadOptions

Members = Mapping[str, Path | bytes]
"""The files of a source by name: on disk and unread, or in memory."""

MAX_BYTES = 2_000_000_000
_MAX_LAYERS = 3
_ZIP = b"PK\x03\x04"
# The content decides and not the name, since files get renamed and browsers decompress them.
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
}


class Source:
    """A path, an open file or a data frame. Its bytes are read once, and can be parsed again."""

    def __init__(self, origin: Any, name: str = "the frame") -> None:
        self.origin, self.name = origin, name
        self._is_path = isinstance(origin, str | os.PathLike)
        self.is_file = self._is_path or callable(getattr(origin, "read", None))
        if self._is_path:
            self.name = "standard input" if origin == "-" else str(origin)
        elif self.is_file:
            self.name = str(getattr(origin, "name", "the open file"))
        if not self.name:
            raise InputError("the name of a file is empty")

    @classmethod
    def of(cls, origin: Any, name: str = "the frame") -> "Source":
        return origin if isinstance(origin, Source) else cls(origin, name)

    @cached_property
    def paths(self) -> dict[str, Path]:
        """A folder's files or a regular file, by name and unread. A pipe has none."""
        if not self._is_path or self.origin == "-":
            return {}
        path = Path(self.origin).expanduser()
        with naming_failures(self.name):
            if not path.is_dir():
                return {self.name: path} if path.is_file() else {}
            inside = {file.relative_to(path).as_posix(): file for file in sorted(path.rglob("*"))}
            return {
                f"{self.name}/{member}": file
                for member, file in inside.items()
                if file.is_file() and not _is_hidden(member)
            }

    @cached_property
    def files(self) -> dict[str, bytes]:
        """Every file's decompressed content, by name. Nothing is unpacked to disk."""
        files, size = {}, 0
        with naming_failures(self.name):
            for member, content in tracked(self._contents(), "files"):
                files[member], size = content, size + len(content)
                _check_bytes(self.name, size)
        return files

    def _contents(self) -> Iterator[tuple[str, bytes]]:
        if not self._is_path or self.origin == "-":
            yield from _unpack(self.name, sys.stdin.buffer if self._is_path else self.origin)
            return
        path = Path(self.origin).expanduser()
        for member, file in (self.paths if path.is_dir() else {self.name: path}).items():
            _check_bytes(member, file.stat().st_size)
            with file.open("rb") as stream:
                yield from _unpack(member, stream)

    def table(self, required: Header, options: ReadOptions, telling: str = "") -> pd.DataFrame:
        """The table. The required names locate its header, and `telling` its worksheet."""
        if not self.is_file:
            return _frame_table(self.name, self.origin)
        parts = parquet_parts(self.name, self.files)
        if parts and (parts == list(self.files) or "/data/" in parts[0].removeprefix(self.name)):
            return parquet_table(self.name, {part: self.files[part] for part in parts})
        if len(self.files) != 1:
            members = listing(member.removeprefix(f"{self.name}/") for member in self.files)
            raise NoColumn(f"{self.name} must hold one table, but holds {members or 'no files'}")
        [raw] = self.files.values()
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            advice = "save it as .xlsx or CSV"
            raise InputError(f"{self.name} is an old (.xls) or encrypted workbook; {advice}")
        if raw.startswith(_ZIP):
            return read_workbook(self.name, raw, required, options.get("sheet") or (), telling)
        return read_delimited(self.name, raw, required, options.get("encoding"))


def _unpack(name: str, stream: Any, layers: int = 0) -> Iterator[tuple[str, bytes]]:
    """A stream's content or, if it is compressed or an archive, the files in it."""
    if layers > _MAX_LAYERS:
        raise InputError(f"{name} has too many nested archives; unpack it first")
    buffer = io.BytesIO()
    while piece := stream.read(1 << 16):
        buffer.write(piece.encode() if isinstance(piece, str) else piece)
        _check_bytes(name, buffer.tell())
    buffer.seek(0)
    raw = buffer.getvalue()
    if magic := next((magic for magic in _DECOMPRESSORS if re.match(magic, raw)), None):
        yield from _unpack(name, _DECOMPRESSORS[magic](buffer), layers + 1)
    elif raw[257:262] == b"ustar":
        with tarfile.open(fileobj=buffer, mode="r:") as tar:
            for entry in tar:
                if entry.isfile() and not _is_hidden(entry.name):
                    member = f"{name}/{entry.name.removeprefix('./')}"
                    yield from _unpack(member, tar.extractfile(entry), layers + 1)
    elif raw.startswith(_ZIP):
        archive = zipfile.ZipFile(buffer)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # A workbook.
            yield name, raw
            return
        for item in archive.infolist():
            if item.flag_bits & 1:
                raise InputError(f"{name} is protected by a password; unpack it first")
            if not item.is_dir() and not _is_hidden(item.filename):
                yield from _unpack(f"{name}/{item.filename}", archive.open(item), layers + 1)
    else:
        yield name, raw


def _is_hidden(member: str) -> bool:
    """Whether this is a hidden file, or one of macOS's or Office's temporary files."""
    return re.search(r"(^|/)(\.[^./]|__MACOSX|~\$)", member) is not None


def _check_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{name} holds more than the limit of {MAX_BYTES:,} bytes; split it")


@contextmanager
def naming_failures(name: str) -> Iterator[None]:
    """Turn the errors of reading and unpacking a file into an InputError that names it."""
    try:
        yield
    except pa.ArrowException as error:
        raise InputError(f"{name} is not readable as Parquet: {error}") from None
    except (OSError, NotImplementedError, UnicodeError) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', 0) or error}") from None
    except (EOFError, lzma.LZMAError, zlib.error, tarfile.TarError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} is damaged or cut short: {error}") from None


def parquet_parts(name: str, members: Members) -> list[str]:
    """The Parquet files under data/, where a data set keeps its rows, or else all of them."""
    parts = [member for member, content in members.items() if _is_parquet(content)]
    return [part for part in parts if "/data/" in part.removeprefix(name)] or parts


def _is_parquet(content: Path | bytes) -> bool:
    if isinstance(content, Path):
        with naming_failures(str(content)), content.open("rb") as file:
            content = file.read(4096)
    return content.startswith(b"PAR1") and b"\0" in content


@contextmanager
def open_parquet(name: str, content: Path | bytes) -> Iterator[Any]:
    import pyarrow.parquet as pq

    source = pa.BufferReader(content) if isinstance(content, bytes) else content
    with (
        naming_failures(name),
        pq.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False) as file,
    ):
        yield file


def parquet_table(name: str, files: Members) -> pd.DataFrame:
    tables, rows, size = [], [], 0
    for member, content in files.items():
        with open_parquet(member, content) as file:
            size += file.metadata.num_rows
            check_size(size, file.metadata.num_columns)
            kept = [key for key in file.schema_arrow.names if not key.startswith("__index_level_")]
            tables.append(file.read(kept))
            rows.append((member, 1 + np.arange(file.metadata.num_rows)))
    return joined_table(name, tables, rows, "row")


def joined_table(
    name: str, tables: Sequence[pa.Table], rows: Sequence[tuple[str, Any]], row_word: str
) -> pd.DataFrame:
    """Concatenate tables. `rows` lists the files that they came from, each with its row numbers."""
    members, runs = zip(*rows, strict=True)
    files = pd.Categorical(members).repeat(list(map(len, runs)))
    index = pd.MultiIndex.from_arrays([files, np.concatenate(runs)], names=["file", row_word])
    with naming_failures(name):
        return _arrow_table(name, pa.concat_tables(tables, promote_options="permissive"), index)


def _arrow_table(name: str, table: pa.Table, index: pd.Index) -> pd.DataFrame:
    names = [column.strip() for column in table.column_names]
    tidy = tidy_table(name, names, list(map(plain_array, table.columns)), index)
    # An unordered dictionary lists its values in order of appearance.
    tidy.attrs["categories"] = {
        key: list(column.to_pandas().cat.categories)
        for key, column in zip(names, table.columns, strict=True)
        if pa.types.is_dictionary(column.type) and column.type.ordered
    }
    return tidy


def _frame_table(name: str, frame: Any) -> pd.DataFrame:
    if type(frame).__name__ == "LazyFrame":
        frame = frame.collect()
    if isinstance(frame, Mapping):
        try:
            frame = pd.DataFrame(dict(frame))
        except ValueError as error:
            raise InputError(f"{name} is not a table: {error}") from None
    if isinstance(frame, pd.DataFrame):
        keys = [key for key in frame.index.names if key is not None and key not in frame.columns]
        frame = frame.reset_index(keys) if keys else frame
        names = [str(key).strip() for key in frame.columns.tolist()]
        columns = [_series_array(series) for _, series in frame.items()]
        table = tidy_table(name, names, columns, pd.RangeIndex(len(frame), name="position"))
        levels = (list(getattr(kind, "categories", ())) for kind in frame.dtypes)
        table.attrs["categories"] = {k: v for k, v in zip(names, levels, strict=True) if v}
        return table
    if hasattr(frame, "__arrow_c_stream__") and hasattr(frame, "columns"):
        return _arrow_table(name, pa.table(frame), pd.RangeIndex(len(frame), name="position"))
    raise InputError(f"{name} must be a data frame or a path, not {type(frame).__name__}")


def _series_array(series: pd.Series) -> pa.Array:
    if isinstance(getattr(series.dtype, "categories", None), pd.IntervalIndex):  # From pd.cut.
        series = series.cat.rename_categories(str)
    # Arrow would give dates of mixed zones one zone, and take naive ones among them for UTC.
    if series.dtype != object or infer_dtype(series) not in ("datetime", "mixed", "timedelta"):
        try:
            return plain_array(pa.array(series, from_pandas=True))
        except (pa.ArrowException, OverflowError):
            pass
    return mixed_array(series.astype(object).where(series.notna(), None).tolist())
