"""Writing files atomically, and reading the versioned JSON and netCDF formats."""

import json
import os
import shutil
import stat
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._types import PathLike
from hasmm_ppl.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded.

    The scratch file exists already, empty. A file that is replaced keeps its permissions.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device, not a file")
    # The name keeps its suffix, from which writers infer the format and compression.
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        # It is private from the start, since a file that is open stays readable after a chmod.
        scratch.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            _copy_permissions(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the owner, group, access list and mode, as far as the system allows."""
    before = old.stat()
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, -1, before.st_gid)
            os.chown(new, before.st_uid, -1)
    with suppress(OSError):  # FAT and some network shares have no modes.
        if new.stat().st_gid == before.st_gid:
            shutil.copystat(old, new)
            os.utime(new)
        else:  # The permissions of one group must not pass to another.
            mode = stat.S_IMODE(before.st_mode)
            new.chmod(mode & (~stat.S_IRWXG | mode << 3))


def write_json(path: PathLike, content: Mapping[str, Any]) -> None:
    text = json.dumps(content, indent=1, allow_nan=False, ensure_ascii=False)
    with replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def read_json(path: PathLike) -> Any:
    """Parse a JSON file in any Unicode encoding, with or without a byte-order mark."""
    try:
        return json.loads(Path(path).read_bytes(), object_pairs_hook=_without_repeats)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON in UTF-8, -16 or -32: {error}") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {key!r} appears twice")
        content[key] = value
    return content


def write_netcdf(path: PathLike, tree: "xr.DataTree", encoding: Any = None) -> None:
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


@contextmanager
def open_netcdf(path: PathLike, kind: str) -> Iterator["xr.DataTree"]:
    """Open a netCDF file. HDF5 reads lazily, so damage can raise an error anywhere in the block."""
    import xarray as xr

    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            yield tree
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {os.strerror(error.errno or 0)}") from error
    except (OSError, ValueError, LookupError, AttributeError, RuntimeError, TypeError) as error:
        raise InputError(
            f"cannot read {path} as a netCDF {kind}: {error}. The file may be damaged; copy or "
            "create it again."
        ) from error


def check_stamp(stored: Any, name: str, newest_version: int) -> None:
    """`check_format` for the attributes of an xarray object, which come back as NumPy scalars."""
    attributes = getattr(stored, "attrs", {})
    stamp = {key: np.asarray(attributes.get(key)).tolist() for key in ("format", "version")}
    check_format(stamp, name, newest_version)


def check_format(content: Any, name: str, newest_version: int) -> int:
    """Return the version of a stored object, refusing other formats and unknown versions."""
    if not isinstance(content, Mapping) or content.get("format") != name:
        raise InputError(f'not a {name} file: it needs "format": "{name}"')
    version: Any = content.get("version")
    is_number = isinstance(version, Real) and not isinstance(version, bool)
    if not is_number or version < 1:
        raise InputError(f'a {name} file needs a "version" number, such as 1, not {version!r}')
    if version not in range(1, newest_version + 1):
        raise InputError(
            f"{name} version {version!r} is unknown: this release reads versions up to "
            f"{newest_version}. Upgrade hasmm-ppl to open a newer file."
        )
    return int(version)
