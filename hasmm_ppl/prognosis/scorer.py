"""The scikit-learn base class of all scorers, the HASMM estimator, and bagging.

A sample is an episode. Nested parameter names, `a__b`, also reach into frozen dataclasses of
options and into tuples of estimators.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from hasmm_ppl._arguments import check_probability, generator
from hasmm_ppl._progress import tracked
from hasmm_ppl._types import Floats, Ints, PathLike
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.targets import Targets, check_both_kinds, episode_targets, observation_targets
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.scoring import score
from hasmm_ppl.learning import FitOptions, PrognosisOptions, fit
from hasmm_ppl.model import HASMM
from hasmm_ppl.prognosis.alarms import episode_auprc, episode_scores
from hasmm_ppl.prognosis.calibration import is_probability

_ALARM = 0.5
# In bagging, a member that is certain must not overrule all the others.
_EDGE = 1e-6


class Samples:
    """A cohort that scikit-learn can index by episode."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.shape = (len(cohort),)

    def __len__(self) -> int:
        return len(self.cohort)

    def __getitem__(self, key: Any) -> "Samples":
        return Samples(self.cohort.take(key))


def as_samples(cohort: Cohort, *, adverse: str) -> tuple[Samples, Ints]:
    """Return a cohort as X and y, for scikit-learn's cross-validation and searches.

    Parameters
    ----------
    cohort : Cohort
    adverse : str
        The outcome that the scores predict.

    Returns
    -------
    X : Samples
        The cohort, indexed by episode.
    y : ndarray of int
        (episodes,) It is 1 for the adverse outcome, and 0 for any other.

    Raises
    ------
    InputError
        If an episode is censored, and so has no class, or none ends in `adverse`.
    """
    target = episode_targets(cohort, adverse)
    for e in np.flatnonzero(np.isnan(target)):
        raise InputError(
            f"episode {cohort.episodes[e]} is censored, so it has no class, and leaving such "
            "episodes out would bias the risk; use cohort.split and prognosis.evaluate instead"
        )
    return Samples(cohort), target.astype(np.int64)


class Scorer(ClassifierMixin, BaseEstimator):
    """Learns from a cohort, then scores each observation from the data up to it.

    Subclasses are dataclasses, whose fields scikit-learn sees as their parameters.
    """

    adverse: str
    _gives_probabilities: ClassVar[bool] = False

    def fit(self, X: Cohort | Samples, y: Any = None) -> Self:
        """Fit the scorer to a cohort, and return the scorer.

        Parameters
        ----------
        X : Cohort or Samples
            A cohort, or the X of `as_samples`. The outcomes are read from it.
        y : array_like, optional
            If it is given, it must agree with those outcomes.

        Raises
        ------
        InputError
            If no episode ends in `adverse`, or `y` disagrees.
        """
        cohort = _cohort(X)
        target = episode_targets(cohort, self.adverse)
        if y is not None and not np.array_equal(y, target):
            raise InputError(f"y must be 1 exactly where an episode ends in {self.adverse!r}")
        self.streams_ = cohort.streams
        self._learn(cohort)
        self.classes_ = np.array([0, 1])
        return self

    def risk(self, X: Cohort | Samples) -> Floats:
        """(n,) The score at each observation, from the data up to it."""
        check_is_fitted(self)
        cohort = _cohort(X)
        return self._risk(cohort) if cohort.n_observations else np.zeros(0)

    def decision_function(self, X: Cohort | Samples) -> Floats:
        """(E,) The log odds of each episode's highest risk, positive exactly when `predict` is 1.

        For scores that are not probabilities, it is the highest score minus 0.5. It is finite.
        """
        peak = self._peak(X)
        decision = logit(np.maximum(peak, 0)) if self._gives_probabilities else peak - _ALARM
        # A score on the threshold raises an alarm, so it must count as positive.
        return np.clip(decision, np.where(peak >= _ALARM, 1e-12, -1e300), 1e300)

    def predict_proba(self, X: Cohort | Samples) -> Floats:
        """(E, 2) One minus each episode's highest risk, and that risk (0 with no observation).

        These are the logistic function of `decision_function`. They are not calibrated by episode,
        since the highest of many risks is not the probability of an adverse outcome.
        """
        return expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: Cohort | Samples, threshold: float = _ALARM) -> Ints:
        """(E,) 1 for each episode that raises an alarm, and otherwise 0.

        Parameters
        ----------
        X : Cohort or Samples
        threshold : float
            The score that raises an alarm. `threshold_for_tpr` can choose one.
        """
        return (self._peak(X) >= threshold).astype(np.int64)

    def score(self, X: Cohort | Samples, y: Any = None) -> float:
        """The episode AUPRC.

        Parameters
        ----------
        X : Cohort or Samples
        y : optional
            It is ignored, since the outcomes are read from X.
        """
        risk = self.risk(X)
        return episode_auprc(_cohort(X), risk, self.adverse)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, by name.

        Parameters
        ----------
        deep : bool
            Whether to add nested ones, such as `options__passes` or `members__0__C`.
        """
        params = super().get_params(deep=False)
        return _flattened(params) if deep else params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and return the scorer.

        Parameters
        ----------
        **params
            Any of `get_params`. A nested one is set in a copy, since others may share it.
        """
        super().set_params(**{key: value for key, value in params.items() if "__" not in key})
        for name, changes in _by_first_name(params).items():
            super().set_params(**{name: _changed(name, self._whole(name), changes)})
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classes_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = tags.target_tags.required = False
        tags.classifier_tags.multi_class = False
        return tags

    def _whole(self, name: str) -> Any:
        """The parameter whose nested parts are to be set."""
        return getattr(self, name, None)

    def _peak(self, X: Cohort | Samples) -> Floats:
        risk = self.risk(X)
        return episode_scores(_cohort(X), risk)

    def _learn(self, cohort: Cohort) -> None:
        raise NotImplementedError

    def _risk(self, cohort: Cohort) -> Floats:
        raise NotImplementedError


@dataclass(kw_only=True, repr=False, eq=False)
class Regression(Scorer):
    """A scorer that regresses each observation's outcome on its past. See `Logistic`."""

    adverse: str
    horizon: float | None = None
    window: float | None = None

    def _learn(self, cohort: Cohort) -> None:
        task = cohort, self.adverse, self.horizon, self.window
        targets = observation_targets(*task)
        check_both_kinds(targets.target)
        if targets.is_vague:
            # Cross-fitting: each half is scored by a fit to the other half.
            scores, odd = np.empty(cohort.n_observations), cohort.episode_of_observation % 2 == 1
            for half in (odd, ~odd):
                check_both_kinds(targets.target[half])
                self._regress(cohort, targets.only(half))
                scores[~half] = self._risk(cohort)[~half]
            targets = observation_targets(*task, scores)
        self._regress(cohort, targets)

    def _regress(self, cohort: Cohort, targets: Targets) -> None:
        raise NotImplementedError


@dataclass(kw_only=True, repr=False, eq=False)
class HASMMScorer(Scorer):
    """A scikit-learn estimator that fits a HASMM and scores with the exact filter.

    Parameters
    ----------
    adverse, n_states, kernel, independent, informative, log, clip, covariates, start, fixed, tied
        The model, as for `hasmm_ppl.fit`.
    hazards, stays, families, heavy_tails, endings, varying, cuts, growing, effects, moves
        The structure of the general model, as in `hasmm_ppl.Specification`.
    horizon, objective, method, prior, weights, options, seed, checkpoint, workers
        As for `hasmm_ppl.fit`, except that the objective is "prognosis" by default, the seed 0,
        and the method "mcem" even where exact gradients are cheap.
    teacher : Scorer or ndarray, optional
        A scorer that is fitted first, to the same cohort, and whose risks are learned from; or
        those risks themselves, as for `hasmm_ppl.fit`.
    tol : float
        The absolute error allowed in each risk.
    future : {"forecast", "held"}, optional
        As in `forward_filter`.

    Attributes
    ----------
    model_ : HASMM
        The fitted model. Assign a saved one to use `risk` without fitting.
    fit_ : Fit
        The full result of the fit.
    """

    adverse: str
    n_states: int | None = None
    horizon: float | None = None
    objective: str = "prognosis"
    kernel: str | None = None
    independent: bool = False
    informative: bool = False
    log: tuple[str, ...] = ()
    clip: float | dict[str, float] | None = None
    covariates: tuple[str, ...] | dict[str, tuple[str, ...]] = ()
    hazards: str | dict[str, str] | None = None
    stays: str | dict[str, str] | None = None
    families: str | dict[str, str | None] | None = None
    heavy_tails: bool = False
    endings: str | None = None
    varying: tuple[str, ...] = ()
    cuts: tuple[float, ...] = ()
    growing: dict[str, float] | None = None
    effects: tuple[str, ...] = ()
    moves: dict[str, tuple[str, ...]] | None = None
    start: HASMM | None = None
    fixed: tuple[str, ...] = ()
    tied: tuple[str | tuple[str, ...], ...] = ()
    weights: str | None = None
    method: str = "mcem"
    prior: str | dict[str, float] | None = None
    teacher: Scorer | Floats | None = None
    options: FitOptions | PrognosisOptions | None = None
    seed: int | None = 0
    checkpoint: PathLike | None = None
    workers: int | None = None
    tol: float = 1e-4
    future: str | None = None

    _gives_probabilities = True

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _whole(self, name: str) -> Any:
        if name == "options" and self.options is None:
            return PrognosisOptions() if self.objective == "prognosis" else FitOptions()
        return super()._whole(name)

    def _learn(self, cohort: Cohort) -> None:
        arguments = self.get_params(deep=False)
        del arguments["tol"], arguments["future"]
        if isinstance(self.teacher, BaseEstimator):
            arguments["teacher"] = clone(self.teacher).fit(cohort).risk(cohort)
        result = fit(cohort, progress=False, **arguments)
        if result.stop_reason == "interrupted":  # Ctrl-C is meant for the whole search.
            raise KeyboardInterrupt
        self.fit_, self.model_ = result, result.model

    def _risk(self, cohort: Cohort) -> Floats:
        return score(
            self.model_, cohort, tol=self.tol, future=self.future, workers=self.workers
        ).risk


@dataclass(kw_only=True, repr=False, eq=False)
class Bagging(Scorer):
    """The mean log odds of several scorers, each fitted to a random subsample of the episodes.

    Parameters
    ----------
    adverse : str
        The outcome that the scores predict.
    members : tuple of Scorer
        Scorers that give probabilities of `adverse`. The same scorer may appear several times.
    share : float
        The fraction of the episodes in each subsample, which is stratified by outcome.
    seed : int
    """

    adverse: str
    members: tuple[Scorer, ...]
    share: float = 0.7
    seed: int = 0

    _gives_probabilities = True

    def _learn(self, cohort: Cohort) -> None:
        if {getattr(member, "adverse", None) for member in self.members} != {self.adverse}:
            raise InputError(f"members must be one or more scorers of {self.adverse!r}")
        rng, share = generator(self.seed), check_probability("share", self.share)
        self.members_ = [
            clone(member).fit(cohort.split(share, seed=rng)[0])
            for member in tracked(self.members, "bagging")
        ]

    def _risk(self, cohort: Cohort) -> Floats:
        log_odds = np.zeros(cohort.n_observations)
        for member in self.members_:
            risk = member.risk(cohort)
            if not is_probability(risk):
                raise InputError(f"{type(member).__name__} gives scores that are not probabilities")
            log_odds += logit(np.clip(risk, _EDGE, 1 - _EDGE))
        return expit(log_odds / len(self.members_))


def _cohort(X: Cohort | Samples) -> Cohort:
    if not isinstance(X, Cohort | Samples):
        raise InputError(f"expected a Cohort, or the X of as_samples, not {type(X).__name__}")
    return X.cohort if isinstance(X, Samples) else X


def _flattened(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings, and their parts at every depth."""
    flat = dict(settings)
    for name, value in settings.items():
        flat |= {f"{name}__{key}": part for key, part in _flattened(_parts(value)).items()}
    return flat


def _by_first_name(changes: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The nested ones among the changes, grouped by the setting that they belong to."""
    groups: dict[str, dict[str, Any]] = {}
    for key, value in changes.items():
        name, nested, rest = key.partition("__")
        if nested:
            groups.setdefault(name, {})[rest] = value
    return groups


def _changed(name: str, whole: Any, changes: Mapping[str, Any]) -> Any:
    """A copy with these changes. They are made together, since options constrain each other."""
    if isinstance(whole, BaseEstimator):
        return clone(whole).set_params(**changes)
    parts = _parts(whole)
    for key in changes:
        if key.partition("__")[0] not in parts:
            raise InputError(f"there is no setting {name}__{key}; {name} has {list(parts)}")
    parts |= {key: value for key, value in changes.items() if key in parts}
    parts |= {key: _changed(key, parts[key], rest) for key, rest in _by_first_name(changes).items()}
    return tuple(parts.values()) if isinstance(whole, tuple | list) else type(whole)(**parts)


def _parts(value: Any) -> dict[str, Any]:
    if isinstance(value, BaseEstimator):
        return value.get_params(deep=False)
    if isinstance(value, FitOptions | PrognosisOptions):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, tuple | list):
        are_estimators = all(isinstance(item, BaseEstimator) for item in value)
        return {str(k): item for k, item in enumerate(value) if are_estimators}
    return {}
