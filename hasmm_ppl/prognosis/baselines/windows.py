"""Classifiers on a sliding window: logistic regression, LASSO, random forest and boosting."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sklearn
from scipy.special import expit, logit
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from hasmm_ppl._arguments import check_count, check_positive, generator
from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import check_both_kinds, observation_targets
from hasmm_ppl.prognosis.baselines.scaling import Scaling
from hasmm_ppl.prognosis.baselines.selection import select_features
from hasmm_ppl.prognosis.features import window_features
from hasmm_ppl.prognosis.scorer import Scorer

EPISODES_AT_ONCE = 1000

# scikit-learn 1.8 replaced `penalty` by `l1_ratio`, and 1.10 replaced `C` and liblinear.
_SKLEARN = tuple(map(int, sklearn.__version__.split(".")[:2]))


@dataclass(kw_only=True, repr=False, eq=False)
class WindowScorer(Scorer):
    """A scikit-learn classifier on the features of `window_features`. See `Logistic`."""

    adverse: str
    horizon: float | None = None
    window: float | None = None
    span: float = 6.0
    timing: bool = True
    select: bool = False
    max_rows: int = 100_000
    seed: int = 0

    _gives_probabilities = True

    def _classifier(self) -> Any:
        raise NotImplementedError

    def _learn(self, cohort: Cohort) -> None:
        rng = generator(self.seed)
        target = observation_targets(cohort, self.adverse, self.horizon, self.window)
        check_both_kinds(target)
        chosen, share = np.zeros(len(target), bool), []
        for value in (0, 1):
            rows = np.flatnonzero(target == value)
            sample = rng.permutation(rows)[: check_count("max_rows", self.max_rows)]
            chosen[sample] = True
            share.append(len(sample) / len(rows))
        table = np.concatenate([block[chosen[rows]] for rows, block in self._blocks(cohort)])
        self.log_odds_shift_ = np.log(share[0] / share[1])
        self.columns_ = (
            select_features(table, target[chosen]) if self.select else np.arange(table.shape[1])
        )
        self.scaling_ = Scaling.learn(table[:, self.columns_])
        self.classifier_ = self._classifier().fit(self._inputs(table), target[chosen].astype(int))

    def _risk(self, cohort: Cohort) -> Floats:
        risk = np.empty(cohort.n_observations)
        for rows, block in self._blocks(cohort):
            if len(block):
                risk[rows] = self.classifier_.predict_proba(self._inputs(block))[:, 1]
        return expit(logit(risk) + self.log_odds_shift_)

    def _inputs(self, table: np.ndarray) -> np.ndarray:
        return self.scaling_.fill(table[:, self.columns_])

    def _blocks(self, cohort: Cohort) -> Iterator[tuple[slice, np.ndarray]]:
        span = check_positive("span", self.span)
        for first in range(0, len(cohort), EPISODES_AT_ONCE):
            part = cohort.take(slice(first, first + EPISODES_AT_ONCE))
            rows = slice(cohort.offsets[first], cohort.offsets[first] + part.n_observations)
            yield rows, window_features(part, self.streams_, span, self.timing)


@dataclass(kw_only=True, repr=False, eq=False)
class Logistic(WindowScorer):
    """Logistic regression with a ridge penalty, on features of a sliding window.

    They are each stream's last value, moving mean, change, lowest and highest so far.

    Parameters
    ----------
    adverse : str
        The outcome that the scores warn of.
    horizon : float, optional
        The time within which that outcome counts. By default, any time.
    window : float, optional
        Train only on this last stretch of each episode. With no horizon, this is the paper's way.
    span : float
        The time over which features look back.
    timing : bool
        Whether measurement rates and the clock are among the features.
    select : bool
        Whether the correlation-based filter of Yu and Liu (2003) chooses among the features.
    max_rows : int
        Rows of each class beyond this are sampled. The risk is corrected for that.
    seed : int
    C : float
        The inverse of the penalty's strength.
    """

    C: float = 1.0

    def _classifier(self) -> Any:
        strength = {"alpha": 1 / self.C} if _SKLEARN >= (1, 10) else {"C": self.C}
        return LogisticRegression(solver="newton-cholesky", **strength)

    def _inputs(self, table: np.ndarray) -> np.ndarray:
        return super()._inputs(table).astype(float)


@dataclass(kw_only=True, repr=False, eq=False)
class Lasso(Logistic):
    """Logistic regression with an L1 penalty.

    Parameters
    ----------
    adverse, horizon, window, span, timing, select, max_rows, seed, C
        As for `Logistic`.
    """

    C: float = 0.01

    def _classifier(self) -> Any:
        if _SKLEARN >= (1, 10):
            return LogisticRegression(alpha=1 / self.C, l1_ratio=1.0, solver="newton-cd", tol=1e-3)
        penalty = {"l1_ratio": 1.0} if _SKLEARN >= (1, 8) else {"penalty": "l1"}
        return LogisticRegression(
            C=self.C,
            solver="liblinear",
            tol=1e-3,
            intercept_scaling=10,
            random_state=self.seed,
            **penalty,
        )


@dataclass(kw_only=True, repr=False, eq=False)
class RandomForest(WindowScorer):
    """A random forest, each tree grown on a third of the rows.

    Parameters
    ----------
    adverse, horizon, window, span, timing, select, max_rows, seed
        As for `Logistic`.
    trees, min_leaf : int
        The number of trees, and the fewest rows in a leaf.
    """

    max_rows: int = 40_000
    trees: int = 200
    min_leaf: int = 20

    def _classifier(self) -> Any:
        return RandomForestClassifier(
            self.trees, min_samples_leaf=self.min_leaf, max_samples=1 / 3, random_state=self.seed
        )


@dataclass(kw_only=True, repr=False, eq=False)
class GradientBoosting(WindowScorer):
    """Histogram gradient boosting, which learns where missing values belong.

    Parameters
    ----------
    adverse, horizon, window, span, timing, select, max_rows, seed
        As for `Logistic`.
    trees, leaves, min_leaf : int
        The number of trees, the most leaves of one, and the fewest rows in a leaf.
    learning_rate : float
        The factor that shrinks each tree.
    """

    trees: int = 200
    leaves: int = 16
    min_leaf: int = 100
    learning_rate: float = 0.04

    def _classifier(self) -> Any:
        return HistGradientBoostingClassifier(
            max_iter=self.trees,
            max_leaf_nodes=self.leaves,
            min_samples_leaf=self.min_leaf,
            learning_rate=self.learning_rate,
            l2_regularization=10.0,
            max_features=0.2,
            early_stopping=False,  # Its own split would put one episode's rows on both sides.
            random_state=self.seed,
        )

    def _inputs(self, table: np.ndarray) -> np.ndarray:
        # A column that was constant or empty in training says nothing, and cannot be binned.
        useful = self.scaling_.upper > self.scaling_.lower
        return np.where(useful, table[:, self.columns_], 0)
