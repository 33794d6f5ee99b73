"""All metrics for any number of scorers, with bootstrap intervals and paired differences."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hasmm_ppl._arguments import (
    check_count,
    check_positive,
    check_probability,
    checked_times,
    generator,
)
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Floats, Ints, Seed
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import (
    checked_scores,
    excess,
    latest_rows,
    named_scores,
    recorded_horizon,
    suits_horizon,
    with_empty_rows,
)
from hasmm_ppl.data.survival import TIE
from hasmm_ppl.data.targets import (
    Predictions,
    checked_horizon,
    ending_weights,
    episode_targets,
    follow_up_probability,
    strata,
)
from hasmm_ppl.errors import InputError
from hasmm_ppl.prognosis.alarms import (
    Ranking,
    check_tpr,
    ending_times,
    episode_scores,
    ratio,
    warning_time,
)
from hasmm_ppl.prognosis.calibration import Calibration, is_probability

_DRAWS_AT_ONCE = 50


def evaluate(
    cohort: Cohort,
    scores: Any,
    *,
    adverse: str,
    horizon: float | None = None,
    landmarks: ArrayLike | None = None,
    summary: str = "highest",
    tpr: float = 0.5,
    short_stay: float | None = None,
    reference: str | None = None,
    draws: int = 1000,
    level: float = 0.95,
    seed: Seed = 0,
) -> xr.Dataset:
    """Evaluate risk scores against the outcomes, with bootstrap confidence intervals.

    The metrics are as follows. Each is NaN where it is undefined.

    - episode_auprc, episode_auroc: the areas for each episode's `summary` score.
    - short_stay_auroc: the same AUROC among episodes no longer than `short_stay`, if that is given.
    - min_tpr_ppv: the largest min(TPR, PPV) over all thresholds.
    - threshold, tpr, ppv, timeliness: the alarms at the highest threshold that reaches `tpr`.
    - observation_auprc, observation_auroc: the areas for all scores, as predictions of `adverse`
      within `horizon`.
    - brier, calibration_slope, calibration_intercept: the calibration of those predictions, if they
      lie in [0, 1] and were not made for another horizon.
    - landmark_auroc, landmark_brier: the means over `landmarks`, for the latest scores at each.

    Known outcomes get inverse probability of censoring weights, from the Kaplan-Meier estimate. A
    competing outcome counts as not adverse. If an interval-censored ending spans the end of the
    horizon, both outcomes count, each with its estimated probability among similar scores.

    Parameters
    ----------
    cohort : Cohort
    scores
        One number for each observation, where higher means worse. It can be the result of
        `forward_filter`, a table with episode, time and risk, or an array in the cohort's order.
        A dict of these by name compares several scorers.
    adverse : str
        The outcome that the scores predict.
    horizon : float, optional
        The time within which that outcome counts. By default it is the horizon that the scores
        record, if any, and otherwise unlimited.
    landmarks : array_like, optional
        Times since the episodes' start. To obtain scores made at them, see `with_landmarks`.
    summary : {"highest", "last"}
        Which of an episode's scores before its end can raise its alarm.
    tpr, short_stay : float
        See the metrics.
    reference : str, optional
        The scorer that the others are compared with. By default it is the first.
    draws, level, seed
        The number of bootstrap samples of episodes, the confidence level, and the seed.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower` and `upper` over (scorer, metric). With several scorers also
        `difference`, `difference_lower` and `difference_upper`, paired by bootstrap sample.

    Raises
    ------
    InputError
        If the scores cannot be matched to the observations, there are no cases or no controls, or
        no episode is followed for the horizon.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> model = hp.checks.example_model()
    >>> cohort = hp.simulate(model, 20, seed=1).cohort
    >>> scores = {"model": hp.forward_filter(model, cohort), "clock": cohort.times}
    >>> result = hp.prognosis.evaluate(cohort, scores, adverse="deteriorated", draws=50)
    >>> result.difference.sel(metric="episode_auroc").dims
    ('scorer',)
    """
    named = named_scores(scores)
    names = list(named)
    if not names:
        raise InputError("there are no scores to evaluate")
    if reference is not None and reference not in names:
        raise InputError(f"the reference {reference!r} is not among the scorers, {names}")
    check_tpr(tpr)
    if short_stay is not None:
        check_positive("short_stay", short_stay)
    check_probability("level", level)
    ending = episode_targets(cohort, adverse)
    horizon = _shared_horizon(named, horizon)
    predictions = Predictions(cohort, adverse, horizon)
    located = [] if landmarks is None else locate_landmarks(cohort, landmarks)
    at_landmarks = [_predictions_at(cohort, adverse, horizon, each) for each in located]
    _check_controls(ending, predictions.known.target, adverse)
    task = ending, predictions, at_landmarks, summary, tpr, short_stay
    scorers = [
        _Metrics(cohort, checked_scores(cohort, values), suits_horizon(values, horizon), *task)
        for values in named.values()
    ]
    estimates = [metrics_of(np.ones((len(cohort), 1))) for metrics_of in scorers]
    estimate = np.array([list(metrics.values()) for metrics in estimates])[..., 0]
    resampled = _resample(scorers, len(cohort), check_count("draws", draws, 0), generator(seed))
    variables = {"estimate": estimate}
    if draws:
        variables["lower"], variables["upper"] = _interval(resampled, level)
    attributes = {
        "adverse": adverse,
        "horizon": horizon,
        "summary": summary,
        "short_stay": math.inf if short_stay is None else float(short_stay),
        "draws": draws,
        "level": level,
        "episodes": len(cohort),
        "adverse_episodes": int((ending == 1).sum()),
        "censored_episodes": int(np.isnan(ending).sum()),
        "observations": cohort.n_observations,
        "undecided_observations": cohort.n_observations - len(predictions.rows),
    }
    if located:
        attributes["landmarks"] = [landmark.time for landmark in located]
    if len(names) > 1:
        attributes["reference"] = names[base := names.index(reference or names[0])]
        variables["difference"] = estimate - estimate[base]
        if draws:
            bounds = _interval(resampled - resampled[base], level)
            variables["difference_lower"], variables["difference_upper"] = bounds
    return xr.Dataset(
        {name: (("scorer", "metric"), values) for name, values in variables.items()},
        coords={"scorer": names, "metric": list(estimates[0])},
        attrs=attributes,
    )


class Landmark(NamedTuple):
    """A fixed time at which every episode that is still at risk gets a prediction."""

    time: float
    episode: Ints
    """The positions of the episodes at risk."""
    row: Ints
    """The latest observation of each by then, or -1."""


def locate_landmarks(cohort: Cohort, landmarks: ArrayLike) -> list[Landmark]:
    """The episodes at risk at each landmark, in order of time."""
    located = []
    for time in np.unique(checked_times("landmarks", landmarks)).tolist():
        followed = (cohort.entry_time <= time * (1 + TIE)) & (excess(cohort.end_time, 0, time) > 0)
        for e in np.flatnonzero(followed & (excess(cohort.ended_after, 0, time) < 0)):
            raise InputError(
                f"episode {cohort.episodes[e]} ended between {cohort.ended_after[e]:g} and "
                f"{cohort.end_time[e]:g}, so it may or may not have been at risk at the landmark "
                f"{time:g}; choose landmarks outside such intervals, as at scheduled visits"
            )
        located.append(
            Landmark(time, np.flatnonzero(followed), latest_rows(cohort, time)[followed])
        )
    return located


def with_landmarks(cohort: Cohort, landmarks: ArrayLike) -> Cohort:
    """Copy a cohort, adding an empty observation at each landmark to every episode then at risk.

    Scoring the copy gives the risk at the landmark itself, which allows for the time since the last
    measurement. An existing observation at a landmark is kept.

    `landmarks` are times since the episodes' start. None may lie within the interval of an
    interval-censored ending.
    """
    located = locate_landmarks(cohort, landmarks)
    return with_empty_rows(cohort, {landmark.time: landmark.episode for landmark in located})


def _shared_horizon(named: Mapping[str, Any], horizon: float | None) -> float:
    """The horizon asked for, or else the one that the scores record."""
    if horizon is not None:
        return checked_horizon(horizon)
    each = {name: recorded_horizon(scores) for name, scores in named.items()}
    recorded = {name: value for name, value in each.items() if value is not None}
    if len(set(recorded.values())) > 1:
        raise InputError(
            f"the scores were made for different horizons, {recorded}; give the horizon at which "
            "to compare their rankings, or evaluate each alone"
        )
    return checked_horizon(next(iter(recorded.values()), None))


def _check_controls(ending: Floats, target: Floats, adverse: str) -> None:
    if (ending == 0).any():
        return
    fact = f"every episode that ended did so in {adverse!r}"
    if not (target == 0).any():
        raise InputError(f"{fact}, so there are no controls; give a horizon that some outlast")
    warnings.warn(f"{fact}, so precision and the areas by episode are undefined", stacklevel=3)


def _predictions_at(
    cohort: Cohort, adverse: str, horizon: float, landmark: Landmark
) -> Predictions:
    """The latest scores, taken as predictions at a landmark."""
    for e in landmark.episode[landmark.row < 0]:
        raise InputError(
            f"episode {cohort.episodes[e]} has no score by the landmark {landmark.time:g}; score "
            "and evaluate the cohort that prognosis.with_landmarks gives"
        )
    times = np.full(len(landmark.episode), landmark.time)
    if not follow_up_probability(cohort, landmark.episode, times, times + horizon).any():
        raise InputError(
            f"no episode is followed for a horizon of {horizon:g} from the landmark "
            f"{landmark.time:g}; choose an earlier landmark or a shorter horizon"
        )
    predictions = Predictions(cohort, adverse, horizon, landmark.row, times)
    if len(set(predictions.known.target)) < 2 and not predictions.is_vague:
        raise InputError(
            f"at the landmark {landmark.time:g}, all or none of the episodes end in {adverse!r} "
            "within the horizon; choose another landmark or horizon"
        )
    return predictions


class _PredictionMetrics:
    """The metrics by observation, as a function of weights (episodes, draws)."""

    def __init__(
        self, scores: Floats, is_risk: bool, predictions: Predictions, n_episodes: int
    ) -> None:
        targets, self.spread = predictions.weigh(strata(scores[predictions.rows]))
        rows, unit, target, weight = targets
        n_units = max(n_episodes, unit.max(initial=0) + 1)
        self.ranking = Ranking(scores[rows], target == 1, unit, n_units, weight)
        # Scores that are not risks within the horizon are calibrated on no rows, which gives NaN.
        kept = slice(None if is_risk else 0)
        self.calibration = Calibration(
            scores[rows[kept]], target[kept], unit[kept], n_units, weight[kept]
        )

    def __call__(self, weights: Floats) -> dict[str, Floats]:
        weights = self.spread(weights)
        auprc, auroc = self.ranking.areas(weights)
        return {"observation_auprc": auprc, "observation_auroc": auroc} | self.calibration(weights)


class _Metrics:
    """One scorer's metrics, as a function of weights (episodes, draws)."""

    def __init__(
        self,
        cohort: Cohort,
        scores: Floats,
        has_the_horizon: bool,
        ending: Floats,
        predictions: Predictions,
        at_landmarks: list[Predictions],
        summary: str,
        tpr: float,
        short_stay: float | None,
    ) -> None:
        peak = episode_scores(cohort, scores, summary=summary)
        ended = np.flatnonzero(~np.isnan(ending))
        self.wanted_tpr = tpr
        self.is_adverse = (ending == 1)[:, None]
        self.has_others = (ending == 0).any()
        self.for_censoring, end = ending_weights(cohort)[:, None], ending_times(cohort)
        self.is_short = None if short_stay is None else excess(end, 0, short_stay) <= 0
        self.episodes = Ranking(peak[ended], ending[ended] == 1, ended, len(cohort))
        self.warning = warning_time(cohort, scores, self.episodes.thresholds, summary)
        is_risk = has_the_horizon and is_probability(scores)
        self.observations, *self.landmarks = (
            _PredictionMetrics(scores, is_risk, each, len(cohort))
            for each in (predictions, *at_landmarks)
        )

    def __call__(self, weights: Floats) -> dict[str, Floats]:
        metrics, ended = {}, weights * self.for_censoring
        metrics["episode_auprc"], metrics["episode_auroc"] = self.episodes.areas(ended)
        if self.is_short is not None:
            metrics["short_stay_auroc"] = self.episodes.areas(ended * self.is_short[:, None])[1]
        metrics |= self._alarms(ended)
        if not self.has_others:  # Any score at all would have a precision of 1.
            undefined = np.full(weights.shape[1], np.nan)
            metrics |= dict.fromkeys(("episode_auprc", "ppv", "min_tpr_ppv"), undefined)
        metrics |= self.observations(weights)
        if each := [landmark(weights) for landmark in self.landmarks]:
            metrics["landmark_auroc"] = np.mean([at["observation_auroc"] for at in each], axis=0)
            metrics["landmark_brier"] = np.mean([at["brier"] for at in each], axis=0)
        return metrics

    def _alarms(self, weights: Floats) -> dict[str, Floats]:
        tpr, ppv = self.episodes.curves(weights)
        # An adverse episode with no score sits at a threshold of -inf, and never has an alarm.
        real = np.isfinite(self.episodes.thresholds)[:, None]
        enough = (tpr >= self.wanted_tpr) & real
        at = enough.argmax(axis=0), np.arange(weights.shape[1])
        adverse = weights * self.is_adverse
        point = {
            "threshold": self.episodes.thresholds[at[0]],
            "tpr": tpr[at],
            "ppv": ppv[at],
            "timeliness": -ratio(self.warning(adverse)[at], tpr[at] * adverse.sum(axis=0)),
        }
        point = {name: np.where(enough[at], values, np.nan) for name, values in point.items()}
        return {"min_tpr_ppv": (np.minimum(tpr, ppv) * real).max(axis=0)} | point


def _resample(
    scorers: list[_Metrics], n_episodes: int, draws: int, rng: np.random.Generator
) -> Floats:
    """(scorers, metrics, draws) The metrics in bootstrap samples of the episodes."""
    blocks = []
    for done in tracked(range(0, draws, _DRAWS_AT_ONCE), "resampling"):
        size = min(_DRAWS_AT_ONCE, draws - done)
        counts = rng.multinomial(n_episodes, np.full(n_episodes, 1 / n_episodes), size)
        weights = np.ascontiguousarray(counts.T, float)
        blocks.append(np.array([list(metrics_of(weights).values()) for metrics_of in scorers]))
    return np.concatenate(blocks, axis=-1) if blocks else np.empty(0)


def _interval(resampled: Floats, level: float) -> Floats:
    """Percentile bounds (2, scorers, metrics), over the draws in which a metric is defined."""
    defined = ~np.isnan(resampled).all(axis=-1)
    bounds = np.full((2, *defined.shape), np.nan)
    bounds[:, defined] = np.nanquantile(resampled[defined], [0.5 - level / 2, 0.5 + level / 2], -1)
    return bounds
