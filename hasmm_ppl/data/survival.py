"""Nonparametric estimates under censoring and delayed entry."""

import numpy as np

from hasmm_ppl._types import Bools, Floats, Ints

TIE = 1e-9
"""Times within this relative distance count as equal, since subtraction and a change of unit
both round them."""
_TOLERANCE = 1e-6


def at_risk(entry: Floats, end: Floats, times: Floats) -> Ints:
    """The number of episodes with entry < t <= end, at each time t.

    One that is followed from time 0, or for no time at all, counts at its entry too.
    """
    opens = np.where((entry > 0) & (entry < end), np.nextafter(entry, np.inf), entry)
    return np.searchsorted(np.sort(opens), times, "right") - np.searchsorted(np.sort(end), times)


def incidence(
    time: Floats,
    outcome: Ints,
    endings: Ints,
    grid: Floats,
    entry: Floats | None = None,
    after: Floats | None = None,
) -> Floats:
    """(endings, grid) the nonparametric estimate of each ending's cumulative incidence.

    It is the Aalen-Johansen estimate: F_l(t) is the sum over u <= t of S(u-) d_l(u) / Y(u), where S
    is the Kaplan-Meier estimate, d_l counts the endings l, and Y the episodes with
    entry < u <= time. An outcome that is not among `endings` counts as censoring.

    An ending known only to lie between `after` and `time` is interval-censored, and is handled by
    Turnbull's self-consistency algorithm. Within an interval in which the data do not locate the
    endings, the hazard is taken to be constant.
    """
    entry = 0 * time if entry is None else entry
    moments = np.array([entry, time if after is None else np.fmin(after, time), time])
    edges = np.union1d(0.0, moments)
    edges = edges[np.diff(edges, prepend=-1) > TIE * edges]
    # Cell k is (edges[k - 1], edges[k]]. An episode is at risk from cell `first` to cell `last`.
    entered, low, last = np.searchsorted(edges, moments, "right") - 1
    first, size = entered + (entry > 0), len(edges)
    kind = (outcome == endings[:, None]) & (first <= last)
    exact = np.array([np.bincount(last, each & (low == last), size) for each in kind], float)
    followed = np.cumsum(
        np.bincount(first, minlength=size + 1)
        - np.bincount(last + 1, ~kind.any(axis=0), minlength=size + 1)
    )[:-1]
    intervals = [(low[each] + 1, last[each] + 1) for each in kind & (low < last)]
    hazard = _self_consistent_hazard(exact, intervals, followed, np.diff(edges, prepend=0))
    mass = _masses(hazard)

    cell = np.searchsorted(edges, grid * (1 + TIE), "right")
    following = np.minimum(cell, size - 1)
    elapsed = np.interp(grid, edges, np.arange(size)) - (cell - 1)
    total = hazard.sum(axis=0)[following]
    gradual = (total > 0) & (total < 1 - _TOLERANCE)
    np.divide(1 - np.abs(1 - total) ** elapsed.clip(0), total, out=elapsed, where=gradual)
    partial = (mass * (exact == 0))[:, following] * elapsed.clip(0)
    return np.cumsum(mass, axis=1)[:, cell - 1] + partial


def _self_consistent_hazard(
    exact: Floats, intervals: list[tuple[Ints, Ints]], followed: Floats, width: Floats
) -> Floats:
    """(endings, cells) by EM, from the counts of exact endings and the others' ranges of cells.

    `followed` counts the episodes that have entered and have not been censored.
    """
    mass, size = np.tile(width, (len(exact), 1)), len(width)
    while True:
        ended = exact.copy()
        for counts, shares, (start, stop) in zip(ended, mass, intervals, strict=True):
            tail = np.append(np.cumsum(shares[::-1])[::-1], 0)
            scale = 1 / np.maximum(tail[start] - tail[stop], 1e-200)
            steps = np.bincount(start, scale, size + 1) - np.bincount(stop, scale, size + 1)
            covered = np.bincount(start, None, size + 1) - np.bincount(stop, None, size + 1)
            counts += shares * (np.cumsum(steps) * (np.cumsum(covered) > 0))[:-1].clip(0)
        total = ended.sum(axis=0)
        hazard = ended / np.maximum(followed - np.cumsum(total) + total, total).clip(1e-9)
        # With delayed entry, others can follow a risk set in which everyone ended.
        previous, mass = mass, _masses(hazard * (1 - _TOLERANCE))
        if not np.abs(np.cumsum(mass - previous, axis=1)).max() > _TOLERANCE:
            return hazard


def _masses(hazard: Floats) -> Floats:
    return hazard * np.cumprod(np.append(1.0, 1 - hazard.sum(axis=0)).clip(0))[:-1]


def censoring_hazard(entry: Floats, end: Floats, is_censored: Bools) -> tuple[Floats, Floats]:
    """The times of censoring, and the reverse Kaplan-Meier hazard at each.

    An episode that ends or enters at the time of a censoring is not at risk of that censoring.
    """
    times, lost = np.unique(end[is_censored], return_counts=True)
    entered = np.searchsorted(np.sort(entry), times, "left")
    kept = np.maximum(entered - np.searchsorted(np.sort(end), times, "right"), 0)
    return times, lost / (kept + lost)


def censoring_origin(entry: Floats, end: Floats, is_censored: Bools) -> Floats:
    """(E,) the origin of the time scale for censoring, which is 0 or each episode's entry.

    The scale is chosen on which censoring depends less on entry, by the log-rank test for trend.
    """

    def trend(origin: Floats) -> float:
        opens, stops = entry - origin, end - origin
        times, hazard = censoring_hazard(opens, stops, is_censored)
        cumulative = np.append(0, np.cumsum(hazard))
        first, last = np.searchsorted(times, opens, "right"), np.searchsorted(times, stops)
        expected = cumulative[last + is_censored] - cumulative[first]
        return float(abs((entry * (is_censored - expected))[entry < end].sum()))

    return min(0 * entry, entry, key=trend) if np.ptp(entry) else 0 * entry


def censoring_survival(
    entry: Floats, end: Floats, is_censored: Bools, start: Floats, stop: Floats
) -> Floats:
    """G(stop-) / G(start), where G is the Kaplan-Meier probability of being still uncensored."""
    # An episode that is censored as it enters was never at risk.
    followed = entry < end
    times, hazard = censoring_hazard(entry[followed], end[followed], is_censored[followed])
    # Factors of 0 are counted separately, since with delayed entry follow-up can begin again.
    log_survival = np.append(0, np.cumsum(np.log1p(-np.where(hazard < 1, hazard, 0))))
    zeros = np.append(0, np.cumsum(hazard == 1))
    first = np.searchsorted(times, start, "right")
    last = np.maximum(np.searchsorted(times, stop, "left"), first)
    return np.exp(log_survival[last] - log_survival[first]) * (zeros[last] == zeros[first])
