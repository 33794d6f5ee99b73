"""The scikit-learn interface that the HASMM and every baseline share. A sample is an episode."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import episode_targets
from hasmm_ppl.errors import InputError
from hasmm_ppl.prognosis.alarms import episode_scores
from hasmm_ppl.prognosis.evaluation import evaluate
from hasmm_ppl.prognosis.nesting import by_first_name, changed, flattened

ALARM = 0.5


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
    """A cohort as X and y, for scikit-learn's cross-validation and searches.

    Parameters
    ----------
    cohort : Cohort
    adverse : str
        The outcome that the scores warn of.

    Returns
    -------
    X : Samples
        The cohort, indexed by episode.
    y : ndarray of int
        (episodes,) 1 for an adverse ending, and 0 for any other.

    Raises
    ------
    InputError
        If an episode is still in care, or none ends in `adverse`.
    """
    target = episode_targets(cohort, adverse)
    for e in np.flatnonzero(np.isnan(target)):
        raise InputError(
            f"episode {cohort.episodes[e]} is still in care, so it has no class; choose the "
            "episodes that ended with cohort.take"
        )
    return Samples(cohort), target.astype(np.int64)


class Scorer(ClassifierMixin, BaseEstimator):
    """Learns from a cohort, then scores each observation from the data up to it.

    Subclasses are dataclasses, whose fields scikit-learn sees as their parameters.
    """

    adverse: str
    _gives_probabilities: ClassVar[bool] = False

    def fit(self, X: Cohort | Samples, y: Any = None) -> Self:
        """Learn from a cohort, and return the scorer.

        Parameters
        ----------
        X : Cohort or Samples
            A cohort, or the X of `as_samples`. It carries its own outcomes.
        y : array_like, optional
            (E,) if given, it must agree with them.

        Raises
        ------
        InputError
            If no episode ends in `adverse`, or `y` disagrees.
        """
        cohort = _cohort(X)
        target = episode_targets(cohort, self.adverse)
        if y is not None and not np.array_equal(y, target):
            raise InputError(f"y must be 1 just where an episode ends in {self.adverse!r}")
        self.streams_ = cohort.streams
        self._learn(cohort)
        self.classes_ = np.array([0, 1])
        return self

    def risk(self, X: Cohort | Samples) -> Floats:
        """(n,) the score at each observation, from the data up to it."""
        check_is_fitted(self, "classes_")
        cohort = _cohort(X)
        return self._risk(cohort) if cohort.n_observations else np.zeros(0)

    def decision_function(self, X: Cohort | Samples) -> Floats:
        """(E,) the log odds of each episode's highest risk, positive just where `predict` gives 1.

        For scores that are no probabilities, it is the highest less 0.5. It is always finite.
        """
        peak = self._peak(X)
        decision = logit(np.maximum(peak, 0)) if self._gives_probabilities else peak - ALARM
        # A score on the threshold raises an alarm, so it must count as positive.
        return np.clip(decision, np.where(peak >= ALARM, 1e-12, -1e300), 1e300)

    def predict_proba(self, X: Cohort | Samples) -> Floats:
        """(E, 2) one less each episode's highest risk, and that risk; 0 without an observation.

        These are the logistic function of `decision_function`. They are not calibrated by episode,
        since the highest of many risks is not the chance that the episode ends badly.
        """
        return expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: Cohort | Samples, threshold: float = ALARM) -> Ints:
        """(E,) 1 where the episode raises an alarm.

        Parameters
        ----------
        X : Cohort or Samples
        threshold : float
            The score from which it does. `threshold_for_tpr` finds one.
        """
        return (self._peak(X) >= threshold).astype(np.int64)

    def score(self, X: Cohort | Samples, y: Any = None) -> float:
        """The episode AUPRC.

        Parameters
        ----------
        X : Cohort or Samples
        y : optional
            Ignored, since the cohort carries its outcomes.
        """
        risk = self.risk(X)
        result = evaluate(_cohort(X), risk, adverse=self.adverse, draws=0)
        return result.estimate.sel(metric="episode_auprc").item()

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, by name.

        Parameters
        ----------
        deep : bool
            Whether to add their parts, as `options__passes` or `members__0__C`.
        """
        own = super().get_params(deep=False)
        return flattened(own) if deep else own

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and return the scorer.

        Parameters
        ----------
        **params
            Any of `get_params`. A part is set in a copy, since others may share the whole.
        """
        super().set_params(**{key: value for key, value in params.items() if "__" not in key})
        for name, changes in by_first_name(params).items():
            super().set_params(**{name: changed(name, self._whole(name), changes)})
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = tags.target_tags.required = False
        tags.classifier_tags.multi_class = False
        return tags

    def _whole(self, name: str) -> Any:
        """The parameter of which parts are to be set."""
        return getattr(self, name, None)

    def _peak(self, X: Cohort | Samples) -> Floats:
        risk = self.risk(X)
        return episode_scores(_cohort(X), risk)

    def _learn(self, cohort: Cohort) -> None:
        raise NotImplementedError

    def _risk(self, cohort: Cohort) -> Floats:
        raise NotImplementedError


def _cohort(X: Cohort | Samples) -> Cohort:
    if not isinstance(X, Cohort | Samples):
        raise InputError(f"expected a Cohort, or the X of as_samples, not {type(X).__name__}")
    return X.cohort if isinstance(X, Samples) else X
