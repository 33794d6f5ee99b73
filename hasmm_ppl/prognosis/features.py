"""The baselines' inputs: features of each observation's past, their scaling and their selection."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr

from hasmm_ppl._compile import compiled
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import excess
from hasmm_ppl.data.survival import TIE

_VALUE_FEATURES = 5  # For each stream; see `window_features`.
_TAIL = 0.002  # The fraction clipped from each end of a column, against recording errors.
_BINS = 10


def stream_values(cohort: Cohort, streams: tuple[str, ...]) -> Floats:
    """(n, D) The named streams, in that order."""
    if streams == cohort.streams:
        return cohort.values
    columns = [cohort.numbers_of(stream) for stream in streams]
    return np.reshape(columns, (len(streams), cohort.n_observations)).T


def latest_row(cohort: Cohort, marked: Bools, span: float = math.inf) -> Ints:
    """(n,) For each row, its episode's latest marked row less than `span` ago, or -1."""
    latest = np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))
    counts = latest >= cohort.offsets[cohort.episode_of_observation]
    if span < math.inf:
        counts &= excess(cohort.times, cohort.times[latest], span) < 0
    return np.where(counts, latest, -1)


def carried_forward(cohort: Cohort, column: Floats, span: float = math.inf) -> Floats:
    """(n,) The last observation carried forward for less than `span`, or NaN."""
    return np.append(column, np.nan)[latest_row(cohort, ~np.isnan(column), span)]


def window_features(
    cohort: Cohort, streams: tuple[str, ...], span: float, timing: bool = True
) -> NDArray[np.float32]:
    """(n, features) Summaries of the past at each observation. Unmeasured values are NaN.

    Each stream has its last value, moving mean, change, minimum and maximum. `timing` adds its
    recent and overall measurement rates and the time since it was measured, and then the time.

    The moving mean and the recent rate weigh a measurement of age a by exp(-a / span). The change
    is over the last `span`, or since the first measurement.
    """
    values = np.ascontiguousarray(stream_values(cohort, streams), float)
    table = _summarise(cohort.offsets, cohort.times, values, float(span), TIE)
    return table if timing else table[:, : _VALUE_FEATURES * len(streams)]


@compiled
def _summarise(
    offsets: Ints, times: Floats, values: Floats, span: float, tie: float
) -> NDArray[np.float32]:
    n, width = values.shape
    table = np.empty((n, 8 * width + 1), np.float32)
    for e in range(len(offsets) - 1):
        for d in range(width):
            last = first = mean = lowest = highest = np.nan
            weight = count = measured_at = 0.0
            earlier = offsets[e] - 1
            for row in range(offsets[e], offsets[e + 1]):
                t, value = times[row], values[row, d]
                recent = weight * np.exp((measured_at - t) / span)
                if not np.isnan(value):
                    if count == 0:
                        first = mean = lowest = highest = value
                    weight = recent = recent + 1
                    mean += (value - mean) / weight
                    lowest, highest = min(lowest, value), max(highest, value)
                    last, count, measured_at = value, count + 1, t
                table[row, d] = last
                while earlier + 1 < row and times[earlier + 1] <= t - span + tie * t:
                    earlier += 1
                before = table[earlier, d] if earlier >= offsets[e] else np.nan
                change = last - (first if np.isnan(before) else before)
                rest = (mean, change, lowest, highest, recent / span, count / (t + span))
                for k in range(6):
                    table[row, (k + 1) * width + d] = rest[k]
                table[row, 7 * width + d] = t - measured_at
                table[row, 8 * width] = t
    return table


class Scaling(NamedTuple):
    """Winsorises each column at extreme quantiles of the training data, and standardises it."""

    lower: np.ndarray
    upper: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def learn(cls, table: np.ndarray) -> "Scaling":
        table = np.where(np.isnan(table).all(axis=0), 0, table)
        lower, upper = np.nanquantile(table, [_TAIL, 1 - _TAIL], axis=0).astype(table.dtype)
        clipped = np.clip(table, lower, upper)
        spread = np.where(upper > lower, np.nanstd(clipped, axis=0), 1)
        return cls(lower, upper, np.nanmean(clipped, axis=0), spread)

    def apply(self, table: np.ndarray) -> np.ndarray:
        """The standardised table, in which missing values are still NaN."""
        return (np.clip(table, self.lower, self.upper) - self.centre) / self.spread

    def fill(self, table: np.ndarray) -> np.ndarray:
        """The standardised table, with the training mean for missing values."""
        return np.nan_to_num(self.apply(table), copy=False)


def select_features(table: np.ndarray, target: np.ndarray) -> Ints:
    """The columns kept by the correlation-based filter of Yu and Liu (2003), most relevant first.

    Relevance is a column's symmetrical uncertainty with the target. A column is dropped as
    redundant if it has at least that much with a more relevant column that is kept.
    """
    codes = [_discretise(column) for column in table.T]
    relevance = np.array([symmetrical_uncertainty(code, target.astype(int)) for code in codes])
    waiting, kept = list(np.argsort(-relevance, kind="stable")), []
    while waiting:
        kept.append(best := waiting.pop(0))
        waiting = [
            j for j in waiting if symmetrical_uncertainty(codes[best], codes[j]) < relevance[j]
        ]
    return np.array(kept, np.int64)


def symmetrical_uncertainty(a: Ints, b: Ints) -> float:
    """2 I(a; b) / (H(a) + H(b)), for small non-negative codes."""
    # scipy.stats.entropy does the same, but the metrics would then pay for its slow import.
    h_a, h_b, joint = (entr(np.bincount(x) / len(x)).sum() for x in (a, b, a * (b.max() + 1) + b))
    return float(2 * (h_a + h_b - joint) / (h_a + h_b)) if h_a + h_b > 0 else 0.0


def _discretise(column: np.ndarray) -> Ints:
    """Bins of equal count, with one more bin for missing values."""
    missing = np.isnan(column)
    edges = [] if missing.all() else np.quantile(column[~missing], np.arange(1, _BINS) / _BINS)
    return np.where(missing, _BINS, np.searchsorted(edges, column))
