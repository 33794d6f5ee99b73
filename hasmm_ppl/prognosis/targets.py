"""What a set of predictions is judged against, under censoring and endings in intervals.

If an adverse ending's interval spans the end of a horizon, nobody knows that prediction's target.
It then counts as both targets, each with its probability given the interval, and so does one that
censoring hides. The probabilities come from the time to the ending among predictions with like
scores. That distribution is a histogram in s / (s + horizon), fitted by a fixed number of EM steps
from a constant hazard. It stays near that wherever the data say nothing.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import (
    WeightedTargets,
    episode_targets,
    excess,
    follow_up_probability,
    targets_at,
    weighted_targets,
)
from hasmm_ppl.errors import InputError

_CELLS, _BARS, _ITERATIONS = 60, 30, 50
_BASIS = (np.linspace(0, _BARS, _CELLS + 1)[:, None] - np.arange(_BARS)).clip(0, 1)
"""The share of each bar that lies below each edge of the cells. The horizon is the middle edge."""

Spread = Callable[[Floats], Floats]
"""From weights of the episodes to those of the units that targets belong to, a column a draw."""


class Predictions:
    """The scores at `rows`, taken as predictions at `times`. By default, every observation's.

    Attributes
    ----------
    known : WeightedTargets
        The targets that are known, by row.
    is_vague : bool
        Whether an ending's interval hides a target, so that only `weigh` gives the right ones.
    rows : ndarray
        The rows that are judged.
    """

    def __init__(
        self,
        cohort: Cohort,
        adverse: str,
        horizon: float,
        rows: Ints | None = None,
        times: Floats | None = None,
    ) -> None:
        rows = np.arange(cohort.n_observations) if rows is None else rows
        times = cohort.times[rows] if times is None else times
        episode = cohort.episode_of_observation[rows]
        known = weighted_targets(cohort, adverse, horizon, episode, times)
        self.known = known._replace(position=rows[known.position])
        end, ending = cohort.end_time[episode], episode_targets(cohort, adverse)[episode]
        after = np.fmin(cohort.ended_after[episode], end)
        counted = (end > times) & (follow_up_probability(cohort, times, times + horizon) > 0)
        spans = (excess(after, times, horizon) < 0) & (excess(end, times, horizon) > 0)
        self.is_vague = bool((counted & spans & (ending == 1)).any())
        self.rows = rows[counted] if self.is_vague else self.known.position
        if self.is_vague:
            _check_inspected(
                np.array([after - times, end - times])[:, counted & (ending == 1)], horizon
            )
            target = targets_at(cohort, adverse, horizon, episode, times)
            self._target = np.where(spans & (ending == 1), np.nan, target)[counted]
            self._episode, self._n_episodes = episode[counted], len(cohort)
            self._cells = _cells((after - times) / horizon, (end - times) / horizon, ending)[
                counted
            ]

    def weigh(self, stratum: Ints) -> tuple[WeightedTargets, Spread]:
        """The targets, given a stratum of like scores for each of `rows`.

        A target that is not known belongs to a unit of its own, numbered after the episodes, since
        its probability changes when they are resampled.
        """
        if not self.is_vague:
            return self.known, lambda weights: weights
        hidden = np.isnan(self._target)
        kinds, kind = np.unique(np.c_[stratum, self._cells], axis=0, return_inverse=True)
        members = sparse.csr_array(
            (np.ones(len(kind)), (kind.ravel(), self._episode)), (len(kinds), self._n_episodes)
        )
        probabilities = partial(_probabilities, kinds, members, kind.ravel()[hidden])
        estimate = probabilities(np.ones((self._n_episodes, 1)))
        owner = np.tile(self._episode[hidden], 2)
        targets = WeightedTargets(
            np.r_[self.rows[~hidden], self.rows[hidden], self.rows[hidden]],
            np.r_[self._episode[~hidden], self._n_episodes + np.arange(len(owner))],
            np.r_[self._target[~hidden], np.repeat([1.0, 0.0], hidden.sum())],
            np.r_[np.ones((~hidden).sum()), estimate[:, 0]],
        )
        return targets, lambda w: np.vstack([w, w[owner] * probabilities(w) / estimate])


def strata(scores: Floats, count: int) -> Ints:
    """Each score's group, of `count` equally large ones in rising order. Ties make them fewer."""
    edges = np.quantile(scores, np.linspace(0, 1, count + 1)[1:-1]) if scores.size else scores
    return np.unique(np.searchsorted(edges, scores), return_inverse=True)[1]


def _check_inspected(contacts: Floats, horizon: float) -> None:
    """Refuse a horizon near which no ending's interval begins or stops."""
    contacts = contacts[contacts > 0]
    nearest = contacts[np.abs(contacts - horizon).argmin()]
    if abs(nearest - horizon) > horizon / 5:
        raise InputError(
            f"the endings are known only to intervals, and nobody was inspected near {horizon:g} "
            "after a score, so the data cannot tell who had ended by then; score and judge at a "
            f"horizon that suits the inspections, such as {nearest:g}"
        )


def _cells(after: Floats, end: Floats, ending: Floats) -> Ints:
    """(n, 3) the edges between which each episode ended, and 1 if adversely, 0 if not, or -1."""
    low, high = (_CELLS * s / (1 + s) for s in (after, end))
    start = np.minimum(np.round(low), np.ceil(high) - 1)
    stop = np.where(np.isnan(ending), _CELLS, np.maximum(np.round(high), start + 1))
    return np.c_[start, stop, np.nan_to_num(ending, nan=-1)].astype(int)


def _probabilities(kinds: Ints, members: sparse.csr_array, asked: Ints, weights: Floats) -> Floats:
    """(2 asked, draws) those of the target 1, and then of 0, for these kinds of prediction."""
    stratum, start, stop, ending = kinds.T
    mass = _BASIS[stop] - _BASIS[start]
    # The components are the adverse endings, the others, and no ending at all.
    covered = np.c_[mass * (ending != 0)[:, None], mass * (ending != 1)[:, None], ending == -1]
    soon = (_BASIS[np.minimum(stop, _CELLS // 2)] - _BASIS[start]).clip(0)
    counts, probability = members @ weights, np.empty((len(kinds), weights.shape[1]))
    for each in (stratum == k for k in np.unique(stratum)):
        design, count = covered[each], counts[each]
        mixture = _constant_hazard(kinds[each], count)
        for _ in range(_ITERATIONS):
            mixture = mixture * (design.T @ (count / (design @ mixture))) + 1e-12
        probability[each] = soon[each] @ mixture[:_BARS] / (design @ mixture)
    return np.vstack([probability[asked], 1 - probability[asked]]).clip(1e-9)


def _constant_hazard(kinds: Ints, counts: Floats) -> Floats:
    """(components, draws) near an exponential fit, with each ending mid-way in its interval."""
    _, start, stop, ending = kinds.T
    low, high = (edge / np.maximum(_CELLS - edge, 0.5) for edge in (start, stop))
    exposure = np.where(ending < 0, low, (low + high) / 2) @ counts + 1e-9
    rates = np.array([(ending == kind) @ counts + 1e-9 for kind in (1, 0)]) / exposure
    edges = np.arange(_BARS) / np.arange(_BARS, 0, -1)
    mass = -np.diff(np.exp(-edges[:, None] * rates.sum(axis=0)), axis=0, append=0)
    return np.vstack([*(mass * rate / rates.sum(axis=0) for rate in rates), 0 * exposure]) + 1e-6
