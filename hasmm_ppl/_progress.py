"""Progress bars on standard error, shown in a terminal or a notebook.

Fits and checks open a `progress_bar`. Other loops are `tracked`, and their bar appears once they
have lasted `DELAY` seconds. Work within a `progress_bar` shows no bar of its own.
"""

import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from hasmm_ppl._interrupts import raise_if_interrupted

Item = TypeVar("Item")

DELAY = 2.0
_hidden = ContextVar("hidden", default=False)


@contextmanager
def progress_bar(progress: bool | None, total: int | None = None, **options: Any) -> Iterator[Any]:
    """A tqdm bar. With `progress=None`, it is shown only in a terminal or a notebook."""
    shown = _is_wanted() if progress is None else progress
    with _tqdm()(total=total, disable=not shown, leave=False, **options) as bar, no_bars():
        yield bar


def tracked(items: Iterable[Item], label: str) -> Iterator[Item]:
    """Yield the items, with a bar if the loop is slow. Ctrl-C can take effect after each."""
    for item in _tqdm()(items, desc=label, delay=DELAY, leave=False) if _is_wanted() else items:
        yield item
        raise_if_interrupted()


@contextmanager
def no_bars() -> Iterator[None]:
    """Within the block, only a bar asked for with `progress=True` is shown."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


def _is_wanted() -> bool:
    # tqdm's own `disable=None` would hide the bar in a notebook, and override TQDM_DISABLE.
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return watched and not _hidden.get() and not os.environ.get("TQDM_DISABLE")


@cache
def _tqdm() -> Any:
    """tqdm without its monitor thread and its lock between processes, which outlive the bar."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar
