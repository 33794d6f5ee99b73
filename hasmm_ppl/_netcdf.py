"""Reading the versioned netCDF formats."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from hasmm_ppl._files import check_format
from hasmm_ppl._types import PathLike
from hasmm_ppl.errors import InputError


def check_stamp(stored: Any, name: str, newest_version: int) -> None:
    """`check_format` for the attributes of an xarray object, which come back as NumPy scalars."""
    attributes = getattr(stored, "attrs", {})
    stamp = {key: np.asarray(attributes.get(key)).tolist() for key in ("format", "version")}
    check_format(stamp, name, newest_version)


@contextmanager
def opened(path: PathLike, kind: str) -> Iterator[xr.DataTree]:
    """The file's tree. HDF5 reads lazily, so damage can show anywhere in the block."""
    try:
        open(path, "rb").close()  # HDF5's own message buries the cause.
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            yield tree
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, KeyError, AttributeError, RuntimeError) as error:
        raise InputError(f"cannot read {path} as a netCDF {kind}: {error}") from error
