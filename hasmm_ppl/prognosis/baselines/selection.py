"""The fast correlation-based filter of Yu and Liu (2003), which the paper uses on its features."""

import numpy as np
from scipy.stats import entropy

from hasmm_ppl._types import Floats, Ints

BINS = 10


def select_features(table: np.ndarray, target: Floats) -> Ints:
    """The columns kept, most relevant first.

    Relevance is a column's symmetrical uncertainty with the target. A column is redundant, and
    goes, if it has at least that much with a more relevant column that stays.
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
    apart = entropy(np.bincount(a)) + entropy(np.bincount(b))
    joint = entropy(np.bincount(a * (b.max() + 1) + b))
    return float(2 * (apart - joint) / apart) if apart > 0 else 0.0


def _discretise(column: np.ndarray) -> Ints:
    """Bins of equal count, and one more for missing."""
    missing = np.isnan(column)
    edges = [] if missing.all() else np.quantile(column[~missing], np.arange(1, BINS) / BINS)
    return np.where(missing, BINS, np.searchsorted(edges, column))
