"""The targets on which predictions are trained and evaluated, under right and interval censoring.

A known target is weighted by the inverse probability of censoring. With G(u) the Kaplan-Meier
probability that follow-up lasts beyond u, a prediction made at t whose target became known at
u = min(end, t + horizon) has the weight G(t) / G(u-). This assumes independent censoring.

If the interval of an adverse outcome spans the end of a horizon, that prediction's target is
unknown. It then counts as both targets, each with its probability given the interval, and so does a
target that right censoring hides. The probabilities come from the distribution of the time s to the
ending, among predictions with similar scores. That distribution is a histogram in
s / (s + horizon), fitted by a fixed number of EM steps from a constant hazard. It remains close to
a constant hazard wherever the data are uninformative.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._names import option
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import excess
from hasmm_ppl.data.survival import TIE, censoring_origin, censoring_survival
from hasmm_ppl.data.validity import check_endings_known
from hasmm_ppl.errors import InputError

_NEGLIGIBLE_SHARE = 0.02
_CELLS, _BARS, _ITERATIONS = 60, 30, 50
_BASIS = (np.linspace(0, _BARS, _CELLS + 1)[:, None] - np.arange(_BARS)).clip(0, 1)
"""The share of each bar that lies below each edge of the cells. The horizon is the middle edge."""

Spread = Callable[[Floats], Floats]
"""Maps the episodes' bootstrap weights to those of the targets' units, with a column per draw."""


def episode_targets(cohort: Cohort, adverse: str) -> Floats:
    """(E,) 1 if the episode ended in `adverse`, 0 if it ended otherwise, NaN if censored."""
    if not isinstance(cohort, Cohort):
        raise InputError(f"expected a Cohort, not {type(cohort).__name__}")
    check_endings_known(cohort)
    if adverse not in cohort.outcome:
        outcomes = sorted({name for name in cohort.outcome if name is not None})
        raise InputError(f"no episode ends in {adverse!r}; the outcomes are {outcomes}")
    return np.array([math.nan if name is None else name == adverse for name in cohort.outcome])


def checked_horizon(horizon: float | None) -> float:
    """The horizon as a positive number, which is infinite if there is none."""
    return (
        math.inf if horizon is None or horizon == math.inf else check_positive("horizon", horizon)
    )


def targets_at(
    cohort: Cohort, adverse: str, horizon: float, episode: Ints, times: Floats
) -> Floats:
    """Whether `adverse` came within the horizon of each time, in the episode at that position.

    NaN if censoring hides that, or the episode ends at that very time. An ending in an interval is
    timed at the interval's end.
    """
    end, ending = cohort.end_time[episode], episode_targets(cohort, adverse)[episode]
    beyond = excess(end, times, horizon)
    targets = np.where((beyond > 0) | (np.isnan(ending) & (beyond == 0)), 0.0, ending)
    return np.where(end > times, targets, math.nan)


def check_both_kinds(targets: Floats) -> None:
    """Refuse targets that lack one of the two classes, since nothing can be learned from them."""
    for present, verb in ((targets > 0, "is"), (targets < 1, "is not")):
        if not present.any():
            raise InputError(
                f"there is no observation that {verb} followed by the adverse outcome within the "
                "horizon; check the horizon against the unit of time"
            )


def follow_up_probability(cohort: Cohort, episode: Ints, start: Floats, stop: Floats) -> Floats:
    """The probability that each episode, if followed at `start`, is not censored before `stop`."""
    is_censored = ~np.array(cohort.outcome, bool)
    origin = censoring_origin(cohort.entry_time, cohort.end_time, is_censored)
    followed = cohort.entry_time - origin, cohort.end_time - origin, is_censored
    return censoring_survival(
        *followed, start - origin[episode], stop * (1 - TIE) - origin[episode]
    )


def ending_weights(cohort: Cohort) -> Floats:
    """(E,) 1 over the probability that follow-up lasted to the ending; 0 if it did not."""
    ended, everyone = np.array(cohort.outcome, bool), np.arange(len(cohort))
    probability = follow_up_probability(cohort, everyone, cohort.entry_time, cohort.end_time)
    return ended / np.where(ended, probability, 1)


class WeightedTargets(NamedTuple):
    """Targets of 0 or 1, with weights that make up for those that are hidden."""

    position: Ints
    """The row of each."""
    episode: Ints
    target: Floats
    weight: Floats


class Predictions:
    """The scores at `rows`, taken as predictions at `times`. By default, every observation's.

    Attributes
    ----------
    known : WeightedTargets
        The targets that are known, by row.
    is_vague : bool
        Whether an ending's interval hides a target, so that only `weigh` gives the right ones.
    rows : ndarray
        The rows that are evaluated.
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
        end, ending = cohort.end_time[episode], episode_targets(cohort, adverse)[episode]
        target = targets_at(cohort, adverse, horizon, episode, times)
        # Where follow-up stops short of the horizon for everyone, only early endings have a target,
        # and no weight can make up for the others.
        reach = follow_up_probability(cohort, episode, times, times + horizon)
        counted = (end > times) & (reach > 0)
        within_reach = (counted & ~np.isnan(target)).any()
        known = (counted | ~within_reach) & ~np.isnan(target)
        stop = np.minimum(end, times + horizon)[known]
        weight = 1 / follow_up_probability(cohort, episode[known], times[known], stop)
        if not within_reach and weight.sum() < (1 - _NEGLIGIBLE_SHARE) * (end > times).sum():
            raise InputError(
                f"about {1 - weight.sum() / (end > times).sum():.0%} of the observations are "
                "followed by an ending only after all follow-up stops, so the data cannot tell "
                f"the risk; give a {option('horizon')} that some episodes are followed for"
            )
        self.known = WeightedTargets(rows[known], episode[known], target[known], weight)
        after = np.fmin(cohort.ended_after[episode], end)
        spans = (excess(after, times, horizon) < 0) & (excess(end, times, horizon) > 0)
        self.is_vague = bool((counted & spans & (ending == 1)).any())
        self.rows = rows[counted] if self.is_vague else self.known.position
        if self.is_vague:
            remaining = np.array([after - times, end - times])
            _check_inspected(remaining[:, counted & (ending == 1)], horizon)
            self._target = np.where(spans & (ending == 1), np.nan, target)[counted]
            self._episode, self._n_episodes = episode[counted], len(cohort)
            self._cells = _cells(remaining[0] / horizon, remaining[1] / horizon, ending)[counted]

    def weigh(self, stratum: Ints) -> tuple[WeightedTargets, Spread]:
        """The targets, given a stratum of similar scores for each of `rows`.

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


class Targets(NamedTuple):
    """What a scorer learns from."""

    target: Floats
    """(n,) the probability that the adverse outcome followed; NaN for a row that does not count."""
    weight: Floats
    """(n,) 0 for a row that does not count."""
    is_vague: bool
    """Whether some were estimated, so that better scores would give better targets."""

    def only(self, rows: Bools) -> "Targets":
        """The same, with no other row counted."""
        return Targets(np.where(rows, self.target, np.nan), self.weight * rows, self.is_vague)


def observation_targets(
    cohort: Cohort,
    adverse: str,
    horizon: float | None,
    window: float | None = None,
    scores: Floats | None = None,
) -> Targets:
    """Each observation's target and weight. With no horizon, the target is the eventual outcome.

    `scores` stratify the predictions; by default there is one stratum. A `window` leaves out the
    rows that are more than that long before their episode's last row.
    """
    predictions, size = Predictions(cohort, adverse, checked_horizon(horizon)), len(cohort.times)
    alike = strata((np.zeros(size) if scores is None else scores)[predictions.rows])
    rows, _, target, weight = predictions.weigh(alike)[0]
    total = np.bincount(rows, weight, size).astype(float)
    mean = np.bincount(rows, weight * target, size) / np.where(total > 0, total, np.nan)
    targets = Targets(mean, total, predictions.is_vague)
    if window is None:
        return targets
    last = cohort.times[cohort.offsets[cohort.episode_of_observation + 1] - 1]
    return targets.only(excess(last, cohort.times, check_positive("window", window)) <= 0)


def strata(scores: Floats, count: int | None = None) -> Ints:
    """Each score's group, of `count` equally large ones in increasing order. Ties merge groups."""
    count = count or round(len(scores) ** (1 / 3))
    edges = np.quantile(scores, np.linspace(0, 1, count + 1)[1:-1]) if scores.size else scores
    return np.unique(np.searchsorted(edges, scores), return_inverse=True)[1]


def _check_inspected(contacts: Floats, horizon: float) -> None:
    """Refuse a horizon near which no ending's interval begins or stops."""
    contacts = contacts[contacts > 0]
    nearest = contacts[np.abs(contacts - horizon).argmin()]
    if abs(nearest - horizon) > horizon / 5:
        raise InputError(
            f"the endings are known only to intervals, and nobody was inspected near {horizon:g} "
            "after a score, so the data cannot tell who had ended by then; use a "
            f"horizon that suits the inspections, such as {nearest:g}"
        )


def _cells(after: Floats, end: Floats, ending: Floats) -> Ints:
    """(n, 3) the edges between which each episode ended, and 1 if adversely, 0 if not, or -1."""
    low, high = (_CELLS * s / (1 + s) for s in (after, end))
    start = np.minimum(np.round(low), np.ceil(high) - 1)
    stop = np.where(np.isnan(ending), _CELLS, np.maximum(np.round(high), start + 1))
    return np.c_[start, stop, np.nan_to_num(ending, nan=-1)].astype(int)


def _probabilities(kinds: Ints, members: sparse.csr_array, asked: Ints, weights: Floats) -> Floats:
    """(2 asked, draws) the probabilities of the target 1, and then of 0, for the `asked` kinds."""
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
    """(components, draws) an approximate exponential fit, with endings at interval midpoints."""
    _, start, stop, ending = kinds.T
    low, high = (edge / np.maximum(_CELLS - edge, 0.5) for edge in (start, stop))
    exposure = np.where(ending < 0, low, (low + high) / 2) @ counts + 1e-9
    rates = np.array([(ending == kind) @ counts + 1e-9 for kind in (1, 0)]) / exposure
    edges = np.arange(_BARS) / np.arange(_BARS, 0, -1)
    mass = -np.diff(np.exp(-edges[:, None] * rates.sum(axis=0)), axis=0, append=0)
    return np.vstack([*(mass * rate / rates.sum(axis=0) for rate in rates), 0 * exposure]) + 1e-6
