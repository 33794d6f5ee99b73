"""Turning Ctrl-C into a plain KeyboardInterrupt, whatever code is running.

Python handles a signal in whatever Python code runs next. After compiled code, that is often one of
Numba's helpers, called from C code that expects no exception. There the handler only records the
signal, and `raise_if_interrupted` raises it at the next safe point.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

# One event for each enclosing block that can be stopped. Worker threads inherit their caller's.
_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())
_pressed = threading.Event()


def raise_if_interrupted() -> None:
    """A safe point, at which Ctrl-C or the end of a `stopping_threads` block takes effect."""
    if any(stop.is_set() for stop in _stops.get()):
        raise KeyboardInterrupt


@contextmanager
def clean_interrupts() -> Iterator[None]:
    """Within the block, Ctrl-C raises KeyboardInterrupt and nothing else, by its end at the latest.

    A program that has a handler of its own keeps it.
    """
    replaceable = signal.getsignal(signal.SIGINT) in (signal.default_int_handler, _on_press)
    if not replaceable or threading.current_thread() is not threading.main_thread():
        yield
        return
    try:
        with _handling(_on_press), _stopped_by(_pressed):
            yield
            raise_if_interrupted()  # The press may have been deferred, or lost in a finaliser.
    except Exception as error:
        if _pressed.is_set() and not isinstance(error, OSError):  # Such as an interrupted import.
            raise KeyboardInterrupt from error
        raise
    finally:
        _pressed.clear()


@contextmanager
def stopping_threads() -> Iterator[None]:
    """When the block ends, threads that copied its context stop at their next safe point."""
    ended = threading.Event()
    try:
        with _stopped_by(ended):
            yield
    finally:
        ended.set()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Defer Ctrl-C until the block has ended. This is for short steps that save finished work."""
    presses: list[int] = []
    with _handling(lambda number, _: presses.append(number)):
        yield
    if presses:
        signal.raise_signal(signal.SIGINT)


def _on_press(_: int, frame: FrameType | None) -> None:
    _pressed.set()
    if not _serves_compiled_code(frame):
        raise KeyboardInterrupt


def _serves_compiled_code(frame: FrameType | None) -> bool:
    within_numba = False
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module == "numba.core.dispatcher" and frame.f_code.co_name == "compile":
            return False  # Compiling can be interrupted, and takes too long to wait for.
        within_numba |= module.startswith(("numba.", "namedtuple_"))
        frame = frame.f_back
    return within_numba


@contextmanager
def _stopped_by(event: threading.Event) -> Iterator[None]:
    token = _stops.set((*_stops.get(), event))
    try:
        yield
    finally:
        _stops.reset(token)


@contextmanager
def _handling(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # No signal comes here.
        yield
        return
    before = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
