"""The scikit-learn interface that the HASMM and every baseline share. A sample is an episode."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.targets import episode_targets
from hasmm_ppl.errors import InputError
from hasmm_ppl.prognosis.alarms import episode_scores
from hasmm_ppl.prognosis.evaluation import evaluate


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
    """X and y for scikit-learn's cross-validation and searches; y is 1 for an adverse ending."""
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

    def fit(self, X: Cohort | Samples, y: Any = None) -> Self:
        """Learn from a cohort. It carries its own outcomes, with which any `y` must agree."""
        cohort = _cohort(X)
        target = episode_targets(cohort, self.adverse)
        if y is not None and not np.array_equal(y, target):
            raise InputError(f"y must be 1 just where an episode ends in {self.adverse!r}")
        self.streams_ = cohort.streams
        self._learn(cohort)
        self.classes_ = np.array([0, 1])
        return self

    def risk(self, X: Cohort | Samples) -> Floats:
        """(n,) the score at each observation."""
        check_is_fitted(self, "classes_")
        cohort = _cohort(X)
        return self._risk(cohort) if cohort.n_observations else np.zeros(0)

    def decision_function(self, X: Cohort | Samples) -> Floats:
        """(E,) each episode's highest score. One with no observation gets the lowest float."""
        return np.nan_to_num(episode_scores(_cohort(X), self.risk(X)), neginf=-1e300)

    def predict(self, X: Cohort | Samples, threshold: float = 0.5) -> Ints:
        """(E,) 1 where the episode raises an alarm. `threshold_for_tpr` finds a threshold."""
        return (self.decision_function(X) >= threshold).astype(np.int64)

    def score(self, X: Cohort | Samples, y: Any = None) -> float:
        """The episode AUPRC."""
        result = evaluate(_cohort(X), self.risk(X), adverse=self.adverse, draws=0)
        return result.estimate.sel(metric="episode_auprc").item()

    def _learn(self, cohort: Cohort) -> None:
        raise NotImplementedError

    def _risk(self, cohort: Cohort) -> Floats:
        raise NotImplementedError


def _cohort(X: Cohort | Samples) -> Cohort:
    if not isinstance(X, Cohort | Samples):
        raise InputError(f"expected a Cohort, or the X of as_samples, not {type(X).__name__}")
    return X.cohort if isinstance(X, Samples) else X
