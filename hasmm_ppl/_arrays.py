"""Small array functions that several layers need."""

import numpy as np

from hasmm_ppl._types import Floats, Ints


def softmax(logit: Floats, axis: int = -1) -> Floats:
    """exp(logit), scaled to sum to 1. Where every logit is -inf, it is all zeros."""
    top = np.max(logit, axis=axis, keepdims=True)
    odds = np.exp(logit - np.where(np.isfinite(top), top, 0.0))
    return odds / np.maximum(odds.sum(axis=axis, keepdims=True), 1.0)


def ranges(first: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """The ranges from each `first` up to its `stop`, end to end: their offsets and entries."""
    offsets = np.concatenate([[0], np.cumsum(stop - first)]).astype(np.int64)
    return offsets, np.repeat(first - offsets[:-1], stop - first) + np.arange(offsets[-1])


def take_ranges(offsets: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """New offsets, and the rows to gather, for a choice among consecutive ranges of rows."""
    return ranges(offsets[:-1][chosen], offsets[1:][chosen])


class Growing:
    """An array that is appended to in amortised constant time."""

    def __init__(self, dtype: type, *row_shape: int):
        self._buffer: np.ndarray = np.empty((16, *row_shape), dtype)
        self.size = 0

    def extend(self, rows: np.ndarray | list) -> None:
        stop = self.size + len(rows)
        if stop > len(self._buffer):
            self._buffer = np.resize(self._buffer, (2 * stop, *self._buffer.shape[1:]))
        self._buffer[self.size : stop], self.size = rows, stop

    @property
    def array(self) -> np.ndarray:
        return self._buffer[: self.size]
