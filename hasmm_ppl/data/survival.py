"""Nonparametric estimates from right-censored episodes with delayed entry."""

import numpy as np

from hasmm_ppl._types import Bools, Floats, Ints


def at_risk(entry: Floats, end: Floats, times: Floats) -> Ints:
    """The number of episodes with entry <= t <= end, at each time t."""
    return np.searchsorted(np.sort(entry), times, "right") - np.searchsorted(np.sort(end), times)


def incidence(
    time: Floats, outcome: Ints, endings: Ints, grid: Floats, entry: Floats | None = None
) -> Floats:
    """(endings, grid) the Aalen-Johansen estimate of each ending's cumulative incidence.

    F_l(t) is the sum over u <= t of S(u-) d_l(u) / Y(u), where S is the Kaplan-Meier estimate, d_l
    counts the endings l, and Y the episodes at risk. An outcome not among `endings` is censoring.
    """
    distinct, position = np.unique(time, return_inverse=True)
    ended = np.array([np.bincount(position, outcome == ending) for ending in endings])
    hazard = ended / at_risk(0 * time if entry is None else entry, time, distinct)
    survival_before = np.cumprod(np.append(1.0, 1 - hazard.sum(axis=0)))[:-1]
    cumulative = np.pad(np.cumsum(survival_before * hazard, axis=1), [(0, 0), (1, 0)])
    return cumulative[:, np.searchsorted(distinct, grid, side="right")]


def censoring_survival(
    entry: Floats, end: Floats, is_censored: Bools, start: Floats, stop: Floats
) -> Floats:
    """G(stop-) / G(start), where G is the Kaplan-Meier probability of being still uncensored.

    An episode that ends or enters at the time of a censoring is not at risk of that censoring.
    """
    times, lost = np.unique(end[is_censored], return_counts=True)
    entered = np.searchsorted(np.sort(entry), times, "left")
    kept = np.maximum(entered - np.searchsorted(np.sort(end), times, "right"), 0)
    # Factors of 0 are counted separately, since with delayed entry follow-up can begin again.
    log_survival = np.append(0, np.cumsum(np.log(np.where(kept, kept / (kept + lost), 1))))
    zeros = np.append(0, np.cumsum(kept == 0))
    first = np.searchsorted(times, start, "right")
    last = np.maximum(np.searchsorted(times, stop, "left"), first)
    return np.exp(log_survival[last] - log_survival[first]) * (zeros[last] == zeros[first])
