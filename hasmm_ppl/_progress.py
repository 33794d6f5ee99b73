"""Progress on standard error, where someone can be watching: in a terminal or a notebook.

Fits and checks have a `progress_bar` of their own. Any other work is a `Task`, whose bar appears
only once it has lasted a while, and only if no other is there.
"""

import os
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self, TypeVar

Item = TypeVar("Item")

PATIENCE = 2.0  # Seconds.
_task: ContextVar["Task | None"] = ContextVar("task", default=None)


def is_watched() -> bool:
    if os.environ.get("TQDM_DISABLE"):
        return False
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(progress: bool | None, total: int | None = None, **options: Any) -> Iterator[Any]:
    """A tqdm bar, or a silent one. With `progress` None it shows if watched and outermost."""
    from tqdm import tqdm

    if progress is None:
        progress = is_watched() and _task.get() is None
    with Task(), tqdm(total=total, disable=not progress, leave=False, **options) as bar:
        yield bar


class Task:
    """Steps of work. Within its `with` block, `pulse` belongs to it. With no label it is silent."""

    def __init__(self, label: str = "", total: int | None = None):
        self._outer, self._label, self._total, self._done = _task.get(), label, total, 0
        self._began, self._bar, self.over = time.monotonic(), None, False

    def __enter__(self) -> Self:
        self._token = _task.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _task.reset(self._token)
        self.close()

    def close(self) -> None:
        self.over = True
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1) -> None:
        if self.over:
            raise CancelledError
        self._done += steps
        if self._outer is not None:
            self._outer.advance(0)
        elif self._label and time.monotonic() - self._began >= PATIENCE and is_watched():
            self._show()

    def _show(self) -> None:
        from tqdm import tqdm

        with tqdm.get_lock():
            form = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}" if self._total else None
            bar: Any = self._bar
            if bar is None:
                bar = tqdm(desc=self._label, total=self._total, bar_format=form, leave=False)
                bar.start_t, bar.miniters = time.time() - (time.monotonic() - self._began), 0
                self._bar, bar.dynamic_miniters = bar, False
            bar.update(self._done - bar.n)


def silent_threads(count: int) -> ThreadPoolExecutor:
    """A new thread knows of no bar, so each slow task in it would show one of its own."""
    return ThreadPoolExecutor(count, initializer=lambda: _task.set(Task()))


def pulse() -> None:
    """Keep the bar's clock going, and stop this thread's share of a task that was interrupted."""
    if (task := _task.get()) is not None:
        task.advance(0)


def tracked(items: Iterable[Item], label: str) -> Iterator[Item]:
    task = Task(label, len(items) if isinstance(items, Sized) else None)
    try:
        for item in items:
            yield item
            task.advance()
    finally:
        task.close()
