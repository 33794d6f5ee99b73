"""Landmarking: cause-specific Cox models on the latest values, fitted by scikit-survival."""

from dataclasses import dataclass

import numpy as np

from hasmm_ppl._arguments import check_positive, require
from hasmm_ppl._names import match
from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import check_both_kinds, checked_horizon, excess, targets_at
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import Covariate
from hasmm_ppl.prognosis.baselines.scaling import Scaling
from hasmm_ppl.prognosis.features import carried_forward
from hasmm_ppl.prognosis.landmarks import locate, with_landmarks
from hasmm_ppl.prognosis.scorer import Scorer


@dataclass(kw_only=True, repr=False, eq=False)
class LandmarkCox(Scorer):
    """The chance of the adverse ending within the horizon, from a Cox model for each ending.

    Every episode still followed at a landmark gives a row: its covariates, its latest values, and
    the time from there to its end, censored at the horizon. All landmarks share the coefficients
    and the baseline hazards. Values are standardised, and one not yet measured counts as the mean.
    Needs the `survival` extra.

    Parameters
    ----------
    adverse
        The ending to warn of. The others compete with it.
    horizon
        None means within the longest follow-up.
    landmarks
        The times to learn at. By default ten, evenly from 0 to where nine tenths have ended.
    log
        Streams to take logarithms of.
    covariates
        The covariates to use, numbers or categories.
    penalty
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
        evenly = np.linspace(0, np.quantile(cohort.end_time, 0.9), 10)
        landmarks = evenly if self.landmarks is None else self.landmarks
        cohort = with_landmarks(cohort, landmarks)
        rows = np.concatenate([landmark.row for landmark in locate(cohort, landmarks)])
        episode, start = cohort.episode_of_observation[rows], cohort.times[rows]
        check_both_kinds(targets_at(cohort, self.adverse, horizon, episode, start))
        self.covariates_ = [Covariate.learn(k, _covariate(cohort, k)) for k in self.covariates]
        table = self._table(cohort)[rows]
        self.scaling_ = Scaling.learn(table)
        inputs, end = self.scaling_.fill(table), cohort.end_time[episode]
        outcome = np.array(cohort.outcome, object)[episode]
        outcome[excess(end, start, horizon) > 0] = None
        wait = np.minimum(end - start, horizon)
        self.models_ = {
            ending: cox(alpha=penalty).fit(inputs, np.rec.fromarrays([outcome == ending, wait]))
            for ending in (self.adverse, *sorted(set(outcome) - {self.adverse, None}))
        }

    def _risk(self, cohort: Cohort) -> Floats:
        """The cumulative incidence: at each jump of the hazards, the adverse share of the exits."""
        inputs, models = self.scaling_.fill(self._table(cohort)), self.models_.values()
        relative = np.exp([model.predict(inputs) for model in models])
        jumps = np.diff([model.cum_baseline_hazard_.y for model in models], prepend=0).T
        risk, staying = np.zeros(len(inputs)), np.ones(len(inputs))
        for jump in jumps[jumps.any(axis=1)]:
            hazard = jump @ relative
            leaving = -staying * np.expm1(-hazard)
            risk += leaving * jump[0] * relative[0] / hazard
            staying -= leaving
        return np.minimum(risk, 1)  # Rounding can pass it.

    def _table(self, cohort: Cohort) -> Floats:
        """(n, features) the latest values, then the covariates' terms."""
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
    if (found := match(name, cohort.covariates)) is None:
        raise InputError(f"there is no covariate {name!r}, only {list(cohort.covariates)}")
    return cohort.covariates[found].tolist()
