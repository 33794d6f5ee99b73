"""The Numba decorators. Compiled code is cached, releases the GIL and starts no threads.

With `NUMBA_DISABLE_JIT=1` the same functions run as plain Python, for stepping through them.
"""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from hasmm_ppl._compile.steps import Step

Function = TypeVar("Function", bound=Callable[..., Any])

INTERPRETED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
SCALAR = INTERPRETED or os.environ.get("HASMM_SIMD") == "0"

# Of fast mathematics only the fused multiply-add: infinities and NaN keep their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
_IMPORT = re.compile(r"^\s*from (hasmm_ppl[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# Numba compiles a function anew for each literal argument. These casts hide a literal from it.
integer = cast(Callable[[int], int], np.int64)
flag = cast(Callable[[bool], bool], np.bool_)


class _Notice(event.Listener):
    """Says once why the first call is slow."""

    shown = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        silent = self.shown or not watched or os.environ.get("TQDM_DISABLE")
        if not silent and str(module).startswith("hasmm_ppl."):
            self.shown = True
            print(
                "hasmm-ppl is compiling parts of itself for this machine, which takes up to a "
                "minute and happens once. `hasmm compile` does all of it in advance.",
                file=sys.stderr,
            )

    def on_end(self, _: Any) -> None:
        pass


NOTICE = _Notice()
event.register("numba:compile", NOTICE)


def compiled(function: Function) -> Function:
    """Compile a function that Python calls, and that may allocate arrays."""
    if INTERPRETED:
        return np.errstate(all="ignore")(function)
    return cast(Function, _dispatcher(function, _OPTIONS))


def inner(function: Function, **options: bool) -> Function:
    """Compile a step that allocates nothing, for compiled callers. Python runs it as written."""
    if not INTERPRETED:
        dispatcher = Step(function, _OPTIONS | options)
        vars(function).update(dispatcher=dispatcher, _numba_type_=numba.typeof(dispatcher))
    return function


def inlined(function: Function) -> Function:
    """As `inner`, for a step so short that a call would cost more than its body."""
    return inner(function, forceinline=True)


def _dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Numba's cache key covers one file, so it would miss an edit to an imported module."""
    dispatcher = numba.njit(**options)(function)
    try:
        dispatcher.enable_caching()
        index = dispatcher._cache._cache_file
        index._source_stamp = type(index._source_stamp), source_stamp(function.__code__.co_filename)
    except (RuntimeError, AttributeError):  # No folder is writable, or Numba's cache has changed.
        return numba.njit(**options)(function)
    return dispatcher


@cache
def source_stamp(file: str, root: Path = Path(__file__).parents[2]) -> str:
    """A hash of a module, and of all that it imports from the package, directly or not."""
    sources, waiting = {}, [Path(file)]
    while waiting:
        if (path := waiting.pop()) in sources or not path.is_file():
            continue
        sources[path] = path.read_text(encoding="utf-8")
        for module, names in _IMPORT.findall(sources[path]):
            home = root.joinpath(*module.split("."))
            waiting += [home.with_suffix(".py"), home / "__init__.py"]
            waiting += [home / f"{name}.py" for name in re.findall(r"\w+", names) if home.is_dir()]
    return hashlib.sha256(repr([SCALAR, *sorted(sources.values())]).encode()).hexdigest()
