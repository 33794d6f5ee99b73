"""The Numba decorators. Compiled code is cached, releases the GIL and starts no threads."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise; infinities and NaN keep their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def compiled(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _cached(function, numba.njit(**_OPTIONS)(function))


def compiled_in_place(function: Function) -> Function:
    """Compile a function that allocates nothing, and so can skip reference counting."""
    return _cached(function, numba.njit(**_OPTIONS, _nrt=False)(function))


def _cached(function: Function, dispatcher: Any) -> Function:
    """Cache on disk, keyed on the module's source and on that of the compiled code it imports.

    Numba's own key covers one file, so an edited callee would live on inside its callers.
    """
    if not hasattr(dispatcher, "enable_caching"):  # NUMBA_DISABLE_JIT
        return function
    sources = {hashlib.sha256(Path(function.__code__.co_filename).read_bytes()).hexdigest()}
    for imported in list(function.__globals__.values()):
        if isinstance(imported, type(dispatcher)):
            sources |= getattr(imported, "source_hashes", set())
    dispatcher.source_hashes = sources
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return cast(Function, dispatcher)
    dispatcher._cache._cache_file._source_stamp = sorted(sources)
    return cast(Function, dispatcher)
