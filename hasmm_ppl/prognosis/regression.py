"""Baselines that regress the outcome on features of each observation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sklearn
from numpy.polynomial import Polynomial
from scipy.special import expit, logit
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from hasmm_ppl._arguments import check_count, check_positive, generator, require
from hasmm_ppl._names import match
from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import excess
from hasmm_ppl.data.targets import Targets, check_both_kinds, checked_horizon, targets_at
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import Covariate
from hasmm_ppl.prognosis.evaluation import locate_landmarks, with_landmarks
from hasmm_ppl.prognosis.features import (
    Scaling,
    carried_forward,
    select_features,
    stream_values,
    window_features,
)
from hasmm_ppl.prognosis.scorer import Regression, Scorer

_EPISODES_AT_ONCE = 1000
_ROTHMAN_BINS = 20

# scikit-learn 1.8 replaced `penalty` by `l1_ratio`, and 1.10 replaced `C` and liblinear.
_SKLEARN = tuple(map(int, sklearn.__version__.split(".")[:2]))


@dataclass(kw_only=True, repr=False, eq=False)
class WindowScorer(Regression):
    """A scikit-learn classifier on the features of `window_features`. See `Logistic`."""

    span: float = 6.0
    timing: bool = True
    select: bool = False
    max_rows: int = 100_000
    seed: int = 0

    _gives_probabilities = True

    def _classifier(self) -> Any:
        raise NotImplementedError

    def _regress(self, cohort: Cohort, targets: Targets) -> None:
        rng, most = generator(self.seed), check_count("max_rows", self.max_rows)
        # A row whose target is uncertain belongs to both classes.
        weight = np.column_stack([1 - targets.target, targets.target]) * targets.weight[:, None]
        chosen, sampled = np.zeros(weight.shape, bool), []
        for value in (0, 1):
            in_class = np.flatnonzero(weight[:, value] > 0)
            chosen[rng.permutation(in_class)[:most], value] = True
            sampled.append(min(most / len(in_class), 1))
        blocks = (block[chosen[rows].nonzero()[0]] for rows, block in self._blocks(cohort))
        table, target, weight = np.concatenate(list(blocks)), chosen.nonzero()[1], weight[chosen]
        self.log_odds_shift_ = np.log(sampled[0] / sampled[1])
        self.columns_ = select_features(table, target) if self.select else np.arange(table.shape[1])
        self.scaling_ = Scaling.learn(table[:, self.columns_])
        self.classifier_ = self._classifier().fit(
            self._inputs(table), target, None if (weight == 1).all() else weight
        )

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
        for first in range(0, len(cohort), _EPISODES_AT_ONCE):
            part = cohort.take(slice(first, first + _EPISODES_AT_ONCE))
            rows = slice(cohort.offsets[first], cohort.offsets[first] + part.n_observations)
            yield rows, window_features(part, self.streams_, span, self.timing)


@dataclass(kw_only=True, repr=False, eq=False)
class Logistic(WindowScorer):
    """Logistic regression with a ridge penalty, on features of a sliding window.

    The features are each stream's last value, moving mean, change, minimum and maximum so far.

    Parameters
    ----------
    adverse : str
        The outcome that the scores predict.
    horizon : float, optional
        The time within which that outcome counts. By default it is unlimited.
    window : float, optional
        Train only on this final period of each episode. The paper does so, with no horizon.
    span : float
        The time over which the features look back.
    timing : bool
        Whether the features include the measurement rates and the time.
    select : bool
        Whether to select features with the correlation-based filter of Yu and Liu (2003).
    max_rows, seed : int
        A class with more rows is subsampled, with this seed. The risk is corrected for that.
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
        The number of trees, and the minimum number of rows in a leaf.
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
        The number of trees, the maximum leaves in a tree, and the minimum rows in a leaf.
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
            early_stopping=False,  # Its split would put one episode's rows on both sides.
            random_state=self.seed,
        )

    def _inputs(self, table: np.ndarray) -> np.ndarray:
        # A column that was constant or empty in training says nothing, and cannot be binned.
        useful = self.scaling_.upper > self.scaling_.lower
        return np.where(useful, table[:, self.columns_], 0)


@dataclass(kw_only=True, repr=False, eq=False)
class LandmarkCox(Scorer):
    """A landmark model of cause-specific Cox regressions. The score is the cumulative incidence.

    Each episode at risk at a landmark gives a row with its covariates, its latest values, and its
    remaining time, censored at the horizon. All landmarks share the coefficients and the baseline
    hazards. Values are standardised, and those not yet measured are imputed by the mean. The model
    needs the `survival` extra, and refuses interval-censored endings.

    Parameters
    ----------
    adverse : str
        The outcome that the scores predict. The other outcomes are competing risks.
    horizon : float, optional
        The horizon of the risk. By default it is the longest follow-up.
    landmarks : tuple of float, optional
        By default there are ten, evenly spaced from 0 to the 90% quantile of the end times.
    log, covariates : tuple of str
        The streams to take logarithms of, and the numeric or categorical covariates to use.
    penalty : float
        The weight of a ridge penalty on the coefficients.
    """

    adverse: str
    horizon: float | None = None
    landmarks: tuple[float, ...] | None = None
    log: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    penalty: float = 1.0

    _gives_probabilities = True

    def _learn(self, cohort: Cohort) -> None:
        cox = require("sksurv.linear_model", "survival").CoxPHSurvivalAnalysis
        horizon, penalty = checked_horizon(self.horizon), check_positive("penalty", self.penalty)
        for name in cohort.episodes[cohort.ended_after < cohort.end_time]:
            raise InputError(
                f"the ending of episode {name} is known only to an interval, but a Cox model needs "
                "its time; use a scorer that takes intervals, such as Logistic"
            )
        evenly = np.linspace(0, np.quantile(cohort.end_time, 0.9), 10)
        landmarks = evenly if self.landmarks is None else self.landmarks
        cohort = with_landmarks(cohort, landmarks)
        rows = np.concatenate([landmark.row for landmark in locate_landmarks(cohort, landmarks)])
        episode, start = cohort.episode_of_observation[rows], cohort.times[rows]
        check_both_kinds(targets_at(cohort, self.adverse, horizon, episode, start))
        self.covariates_ = [Covariate.learn(k, _covariate(cohort, k)) for k in self.covariates]
        table = self._table(cohort)[rows]
        self.scaling_ = Scaling.learn(table)
        inputs, end = self.scaling_.fill(table), cohort.end_time[episode]
        outcome = np.array(cohort.outcome, object)[episode]
        outcome[excess(end, start, horizon) > 0] = None
        duration = np.minimum(end - start, horizon)
        self.models_ = {
            ending: cox(alpha=penalty).fit(inputs, np.rec.fromarrays([outcome == ending, duration]))
            for ending in (self.adverse, *sorted(set(outcome) - {self.adverse, None}))
        }

    def _risk(self, cohort: Cohort) -> Floats:
        """The cumulative incidence, summed over the jumps of the baseline hazards."""
        inputs, models = self.scaling_.fill(self._table(cohort)), self.models_.values()
        relative = np.exp([model.predict(inputs) for model in models])
        jumps = np.diff([model.cum_baseline_hazard_.y for model in models], prepend=0).T
        risk, survival = np.zeros(len(inputs)), np.ones(len(inputs))
        for jump in jumps[jumps.any(axis=1)]:
            hazard = jump @ relative
            leaving = -survival * np.expm1(-hazard)
            risk += leaving * jump[0] * relative[0] / hazard
            survival -= leaving
        return np.minimum(risk, 1)  # Rounding can take the sum past 1.

    def _table(self, cohort: Cohort) -> Floats:
        """(n, features) The latest values, and then the covariates' terms."""
        values = {stream: cohort.numbers_of(stream) for stream in self.streams_}
        for name in self.log:
            if (stream := match(name, values)) is None or (values[stream] <= 0).any():
                raise InputError(f"log needs streams whose values are positive, unlike {name!r}")
            values[stream] = np.log(values[stream])
        terms = [
            np.array([covariate.encode(value) for value in _covariate(cohort, covariate.name)])
            for covariate in self.covariates_
        ]
        latest = [carried_forward(cohort, column) for column in values.values()]
        return np.column_stack([*latest, *(each[cohort.episode_of_observation] for each in terms)])


def _covariate(cohort: Cohort, name: str) -> list[object]:
    if (column := match(name, cohort.covariates)) is None:
        raise InputError(f"there is no covariate {name!r}, only {list(cohort.covariates)}")
    return cohort.covariates[column].tolist()


@dataclass(kw_only=True, repr=False, eq=False)
class RothmanStyle(Regression):
    """The sum over streams of the excess risk at the latest value.

    A stream's excess risk is a polynomial fitted to the event rates in bins of its values, minus
    its minimum, and is constant beyond the outer bins. A stream not yet measured adds nothing. This
    is not the Rothman index itself, which has fixed curves and needs nursing assessments.

    Parameters
    ----------
    adverse, horizon, window
        As for `Logistic`.
    degree : int
        The degree of the polynomials.
    """

    degree: int = 3

    def _regress(self, cohort: Cohort, targets: Targets) -> None:
        degree = check_count("degree", self.degree)
        self.curves_ = [
            _excess_risk(carried_forward(cohort, column), targets, degree)
            for column in cohort.values.T
        ]

    def _risk(self, cohort: Cohort) -> Floats:
        total = np.zeros(cohort.n_observations)
        for column, curve in zip(stream_values(cohort, self.streams_).T, self.curves_, strict=True):
            total += np.nan_to_num(np.interp(carried_forward(cohort, column), *curve))
        return total


def _excess_risk(values: Floats, targets: Targets, degree: int) -> tuple[Floats, Floats]:
    """The centres of the bins of one stream's values, and the excess risk at each."""
    known = ~np.isnan(values + targets.target)
    values, target, weight = values[known], targets.target[known], targets.weight[known]
    levels = np.arange(1, _ROTHMAN_BINS) / _ROTHMAN_BINS
    edges = np.quantile(values, levels) if known.any() else np.zeros(0)
    _, bin_of, count = np.unique(
        np.searchsorted(edges, values), return_inverse=True, return_counts=True
    )
    if len(count) < 2:
        return np.zeros(1), np.zeros(1)
    centres = np.array([np.median(values[bin_of == k]) for k in range(len(count))])
    rate = np.bincount(bin_of, weight * target) / np.bincount(bin_of, weight)
    curve = Polynomial.fit(centres, rate, min(degree, len(count) - 1), w=np.sqrt(count))
    return centres, curve(centres) - curve(centres).min()
