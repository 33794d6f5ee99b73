"""All metrics for any number of scorers, with bootstrap intervals and paired differences."""

import math
import warnings
from collections.abc import Callable, Mapping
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
# Metrics by name, each (draws,), as a function of bootstrap weights (episodes, draws).
_Metrics = Callable[[Floats], dict[str, Floats]]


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

    def metrics_for(scorer: Any) -> _Metrics:
        values = checked_scores(cohort, scorer)
        is_risk = suits_horizon(scorer, horizon) and is_probability(values)
        by_episode = _episode_metrics(cohort, values, ending, summary, tpr, short_stay)
        by_row, *by_landmark = (
            _observation_metrics(values, is_risk, each, len(cohort))
            for each in (predictions, *at_landmarks)
        )
        return lambda w: by_episode(w) | by_row(w) | _averaged([at(w) for at in by_landmark])

    scorers = list(map(metrics_for, named.values()))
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

    Parameters
    ----------
    cohort : Cohort
    landmarks : array_like
        Times since the episodes' start.

    Raises
    ------
    InputError
        If a landmark is negative, is not finite, or lies in an interval-censored ending's
        interval.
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


def _observation_metrics(
    scores: Floats, is_risk: bool, predictions: Predictions, n_episodes: int
) -> _Metrics:
    (rows, unit, target, weight), spread = predictions.weigh(strata(scores[predictions.rows]))
    n_units = max(n_episodes, unit.max(initial=0) + 1)
    ranking = Ranking(scores[rows], target == 1, unit, n_units, weight)
    # Scores that are not risks within the horizon are calibrated on no rows, which gives NaN.
    kept = slice(None if is_risk else 0)
    calibration = Calibration(scores[rows[kept]], target[kept], unit[kept], n_units, weight[kept])

    def metrics(weights: Floats) -> dict[str, Floats]:
        auprc, auroc = ranking.areas(weights := spread(weights))
        return {"observation_auprc": auprc, "observation_auroc": auroc} | calibration(weights)

    return metrics


def _episode_metrics(
    cohort: Cohort, scores: Floats, ending: Floats, summary: str, wanted: float, short: float | None
) -> _Metrics:
    peak, ended = episode_scores(cohort, scores, summary=summary), np.flatnonzero(~np.isnan(ending))
    ranking = Ranking(peak[ended], ending[ended] == 1, ended, len(cohort))
    warning = warning_time(cohort, scores, ranking.thresholds, summary)
    censoring_weights = ending_weights(cohort)[:, None]
    # An adverse episode with no score has a threshold of -inf, and never has an alarm.
    finite = np.isfinite(ranking.thresholds)[:, None]

    def metrics(weights: Floats) -> dict[str, Floats]:
        weights = weights * censoring_weights
        result = dict(zip(("episode_auprc", "episode_auroc"), ranking.areas(weights), strict=True))
        if short is not None:
            is_short = excess(ending_times(cohort), 0, short) <= 0
            result["short_stay_auroc"] = ranking.areas(weights * is_short[:, None])[1]
        tpr, ppv = ranking.curves(weights)
        result["min_tpr_ppv"] = (np.minimum(tpr, ppv) * finite).max(axis=0)
        enough, adverse = (tpr >= wanted) & finite, weights * (ending == 1)[:, None]
        at = enough.argmax(axis=0), np.arange(weights.shape[1])
        point = {
            "threshold": ranking.thresholds[at[0]],
            "tpr": tpr[at],
            "ppv": ppv[at],
            "timeliness": -ratio(warning(adverse)[at], tpr[at] * adverse.sum(axis=0)),
        }
        result |= {name: np.where(enough[at], values, np.nan) for name, values in point.items()}
        if not (ending == 0).any():  # Any score at all would have a precision of 1.
            result |= dict.fromkeys(("episode_auprc", "ppv", "min_tpr_ppv"), np.nan * at[1])
        return result

    return metrics


def _averaged(by_landmark: list[dict[str, Floats]]) -> dict[str, Floats]:
    names = {"landmark_auroc": "observation_auroc", "landmark_brier": "brier"}
    return {k: np.mean([at[v] for at in by_landmark], 0) for k, v in names.items() if by_landmark}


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
