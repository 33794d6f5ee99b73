"""The Numba decorators. Compiled code is cached, releases the GIL and starts no threads."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Of fast mathematics only the fused multiply-add: infinities and NaN keep their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
_INNER = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True}
# Numba compiles a function anew for each literal argument. These hide that a value is one.
integer = cast(Callable[[int], int], np.int64)
flag = cast(Callable[[bool], bool], np.bool_)

_SOURCES: dict[str, set[str]] = {}


def compiled(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _cached(function, numba.njit(**_OPTIONS)(function))


def compiled_in_place(function: Function) -> Function:
    """Compile a function that allocates nothing, and so can skip reference counting."""
    return _cached(function, numba.njit(**_OPTIONS, _nrt=False)(function))


def inner(function: Function) -> Function:
    """As `compiled_in_place`, for a step that only compiled code calls."""
    return _cached(function, numba.njit(**_INNER)(function))


def inlined(function: Function) -> Function:
    """As `inner`, for a step so short that a call would cost more than its body."""
    return _cached(function, numba.njit(**_INNER, forceinline=True)(function))


def _cached(function: Function, dispatcher: Any) -> Function:
    """Cache on disk, keyed on the module's source and on that of the compiled code it imports.

    Numba's own key covers one file, so an edited callee would live on inside its callers.
    """
    if not hasattr(dispatcher, "enable_caching"):  # NUMBA_DISABLE_JIT
        return function
    sources = {hashlib.sha256(Path(function.__code__.co_filename).read_bytes()).hexdigest()}
    for imported in list(function.__globals__.values()):
        is_module = isinstance(imported, ModuleType)
        sources |= _SOURCES.get(imported.__name__ if is_module else _home(imported), set())
    _SOURCES[function.__module__] = sources
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return cast(Function, dispatcher)
    dispatcher._cache._cache_file._source_stamp = sorted(sources)
    return cast(Function, dispatcher)


def _home(value: object) -> str:
    return str(getattr(value, "__module__", ""))
