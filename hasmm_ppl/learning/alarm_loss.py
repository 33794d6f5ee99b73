"""The loss of training for alarms, and the starting model.

    loss = mean over observations of logloss(risk, adverse within the horizon)
         + alarm_weight * mean over episodes of logloss(expit(a + b peak), adverse ending)
         - likelihood_weight * log-likelihood / measurements

`peak` is a smooth maximum of an episode's logit risks, log(sum of odds^4) / 4. The pair (a, b) is
learned and then discarded, so this term affects the ranking of the peaks but not their level.

Both means are weighted for censoring, as the metrics are.

With a teacher, the first term aims at (1 - teacher_weight) outcome + teacher_weight teacher's risk.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit

from hasmm_ppl._arrays import take_ranges
from hasmm_ppl._names import match
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.data.scales import count_readings, units_of
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.exact.risk import DifferentiableRisk
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.options.fitting import PrognosisOptions

_SHARPNESS = 4.0
_EDGE = 1e-7
_EPISODES_AT_ONCE = 256
# Every measurement informs the likelihood, so a few episodes of a batch suffice for its gradient.
_LIKELIHOOD_ONE_IN = 8


class Batch(NamedTuple):
    records: Records
    """The episodes, in which training hides some streams."""
    target: Floats
    """(n,) NaN where an observation does not count."""
    row_weight: Floats
    ending_weight: Floats
    """(n,) and (E,) the inverse-probability-of-censoring weights."""
    weight: Floats
    """(E,)"""
    whole: Records
    """The episodes for the likelihood. Hiding streams would bias the measurement process."""
    whole_weight: Floats


class Gradient(NamedTuple):
    parameters: Parameters
    power: float
    line: Floats


class Loss:
    """The loss on one cohort, as a sum over its episodes. `aim_at` gives it its targets."""

    def __init__(
        self,
        model: HASMM,
        records: Records,
        ending_weight: Floats,
        options: PrognosisOptions,
        workers: int | None,
        teacher: Floats | None = None,
        fixed: Constraints | tuple[()] = (),
    ) -> None:
        self._risk, self._fixed = DifferentiableRisk(model, records, fixed, workers), fixed
        self.records, self.options, self.workers = records, options, workers
        self._ending_weight, self._teacher = ending_weight, teacher
        self.adverse = model.states.index(model.adverse)
        self._measurements = max(count_readings(self.records), 1)
        # (D, C) whether a stream is the source of a varying term.
        self._feeds = np.zeros((len(model.streams), records.row_terms.shape[1]), bool)
        for covariate in model.covariates:
            if covariate.varying and (stream := match(covariate.name, model.streams)):
                self._feeds[model.streams.index(stream), model.terms.index(covariate.name)] = True

    def aim_at(self, target: Floats, weight: Floats) -> None:
        """Take the (n,) targets and weights of the observations."""
        self._aim, self._row_weight = target, weight / (weight.sum() or 1.0)
        if self._teacher is not None:
            self._aim = target + self.options.teacher_weight * (self._teacher - target)

    def batch(
        self, episodes: Ints, weight: Floats, rng: np.random.Generator | None = None
    ) -> Batch:
        """These episodes, which come in random order. With `rng`, some have streams hidden."""
        records, rows = self.records.take(episodes), take_ranges(self.records.offsets, episodes)[1]
        weight = weight * records.weight
        few = math.ceil(len(episodes) / _LIKELIHOOD_ONE_IN)
        scale = self.options.likelihood_weight / self._measurements * len(episodes) / few
        whole = records.take(slice(few))
        if rng is not None and records.values.shape[1] > 1:
            hidden = rng.random((len(episodes), records.values.shape[1])) < self.options.dropout
            hidden = np.repeat(hidden, np.diff(records.offsets), axis=0)
            records.values[hidden], records.row_terms[hidden @ self._feeds] = np.nan, 0.0
        targets = self._aim[rows], self._row_weight[rows], self._ending_weight[episodes]
        return Batch(records, *targets, weight, whole, scale * weight[:few])

    def risk(self, model: HASMM) -> Floats:
        """(n,) the risk at each observation of the whole cohort."""
        firsts = range(0, self.records.n_episodes, _EPISODES_AT_ONCE)
        parts = (self.records.take(slice(first, first + _EPISODES_AT_ONCE)) for first in firsts)
        return np.concatenate([self._risk(model, part).risk for part in parts])

    def of_risk(self, model: HASMM, line: Floats) -> float:
        """The loss of the whole cohort, without the likelihood."""
        batch = self.batch(np.arange(self.records.n_episodes), np.ones(self.records.n_episodes))
        return float(batch.weight @ self._risk_terms(batch, self.risk(model), line)[0])

    def with_gradient(
        self, model: HASMM, line: Floats, batch: Batch
    ) -> tuple[Floats, float, Gradient]:
        """Each episode's unweighted loss of risk; the batch's whole loss; and its gradient."""
        run = self._risk(model, batch.records)
        losses, by_risk, by_line = self._risk_terms(batch, run.risk, line)
        total = float(batch.weight @ losses)
        by_parameters, by_power = run.pull_back(by_risk)
        if self.options.likelihood_weight:
            whole = Likelihood(model, batch.whole, workers=self.workers, fixed=self._fixed, level=0)
            values, by_likelihood = whole.value_and_gradient(model.parameters, batch.whole_weight)
            total -= float(batch.whole_weight @ values)
            by_parameters = by_parameters.plus(by_likelihood, -1)
        return losses, total, Gradient(by_parameters, by_power, by_line)

    def _risk_terms(
        self, batch: Batch, risk: Floats, line: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Each episode's loss, and the weighted sum's gradient in the risks and in the line."""
        size, outcome = batch.records.n_episodes, batch.records.outcome
        counts = ~np.isnan(batch.target)
        episode = np.repeat(np.arange(size), np.diff(batch.records.offsets))[counts]
        probability = _EDGE + (1 - 2 * _EDGE) * np.clip(risk[counts], 0, 1)
        x = logit(probability)
        by_row, by_x = batch.row_weight[counts] * _log_loss(x, batch.target[counts])
        losses = np.bincount(episode, by_row, size)

        odds = np.exp(_SHARPNESS * x)
        total = np.bincount(episode, odds, size)
        peak = np.log(np.where(total > 0, total, 1)) / _SHARPNESS
        share = (total > 0) * batch.ending_weight * self.options.alarm_weight
        share = share / self.records.n_episodes
        alarm, by_alarm = share * _log_loss(line[0] + line[1] * peak, outcome == self.adverse)
        by_x += line[1] * by_alarm[episode] * odds / total[episode]

        by_risk = np.zeros(len(risk))
        by_risk[counts] = batch.weight[episode] * by_x * (1 - 2 * _EDGE)
        by_risk[counts] /= probability * (1 - probability)
        by_line = np.array([by_alarm, by_alarm * peak]) @ batch.weight
        return losses + alarm, by_risk, by_line


def _log_loss(x: Floats, target: np.ndarray) -> Floats:
    """The log loss of the logit x against a target in [0, 1], and its derivative."""
    return np.array([-log_expit(-x) - target * x, expit(x) - target])


_MEAN_JITTER = 0.05
# How far the log odds of a transition to a late state rise between time 0 and `late_after`.
_LATE_RISE = 15.0


class _Layers(NamedTuple):
    early: Bools
    acute: Bools
    late: Bools


def risk_separating_start(
    blank: HASMM,
    records: Records,
    target: Floats,
    options: PrognosisOptions,
    rng: np.random.Generator,
) -> HASMM:
    """States that range from well to ill, along the direction that predicts the adverse outcome.

    A likelihood fit would instead describe whatever varies most. The transient states form up to
    three layers (early, acute and late), each with such a range, and no transition leads back a
    layer. Sojourns are exponential, and only `late_after` makes the next state depend on them.
    """
    units, p = units_of(records), blank.parameters
    early, acute, late = layers = _layers(blank, options)
    severity = np.where(np.array(blank.states) == blank.adverse, 1.0, -1.0)
    for layer in layers:
        severity[layer] = np.linspace(-1, 1, layer.sum()) * (layer.sum() > 1)

    seen, ill = ~np.isnan(records.values), target > 0.5
    z = np.nan_to_num(np.clip((records.values - units.centre) / units.spread, -4, 4))
    usual = z.sum(axis=0) / (seen.sum(axis=0) + 1)
    shift = (z[ill].sum(axis=0) + usual) / (seen[ill].sum(axis=0) + 1) - usual
    mean = usual + severity[:, None] * shift + rng.normal(0, _MEAN_JITTER, p.mean.shape)
    # The measurements of one observation count as about one.
    power = min(1.0, len(records.times) / max(count_readings(records), 1))
    observed = p.sampling_observed
    if blank.informative and seen.shape[1] > 1:
        tilt = logit((seen[ill].sum(axis=0) + observed[0]) / (ill.sum() + 1)) - logit(observed)
        observed = expit(logit(observed) + power * severity[:, None] * tilt)

    allowed = blank.allowed & ~np.outer(late, acute)
    allowed = allowed if options.late_states is None else allowed & ~early
    eta, beta = _transition_log_odds(blank, records, severity, layers), np.zeros(allowed.shape)
    initial = np.select([early, acute, severity < 0], [1.0, 0.4, 0.05], 0.02)
    mean_sojourn = np.select(layers, [0.8, 1 / 3, 1.6], 1 / 6)
    if options.late_after is not None:
        onward = np.outer(early, late)
        eta[onward], beta[onward] = -_LATE_RISE, _LATE_RISE / options.late_after
        mean_sojourn[early], mean_sojourn[late], initial[late] = 1.6, 0.5, 0.007
    initial *= p.initial > 0
    mean_sojourn /= np.mean(records.outcome != CENSORED)  # Censoring cuts the episodes short.
    laws = [
        law.start(units.time * length)
        for law, length in zip(blank.law_types, mean_sojourn, strict=True)
    ]
    centres = units.centre + units.spread * mean
    values = [
        b.start(units._replace(centre=centres[i]).of_streams(b.streams))
        for i, b, _ in blank.each_block()
    ]
    return blank.replace(
        parameters=blank.with_values(laws, values),
        allowed=allowed,
        initial=initial / initial.sum(),
        eta=eta * allowed,
        beta=beta,
        length_scale=(float(np.median(records.observed_until)) or units.time) / 2,
        sampling_observed=observed,
        emission_power=power,
    )


def _layers(blank: HASMM, options: PrognosisOptions) -> _Layers:
    transient, n_late = ~blank.absorbing, options.late_states or 0
    n_early = transient.sum() - n_late - options.acute_states
    if options.late_states is not None and n_early < 1:
        raise InputError(
            f"late_states and acute_states add up to {n_late + options.acute_states}, but must be "
            f"less than the number of transient states, {transient.sum()}"
        )
    layer = np.digitize(transient.cumsum() - 1, [n_early, n_early + options.acute_states])
    return _Layers(*(transient & (layer == k) for k in range(3)))


def _transition_log_odds(
    blank: HASMM, records: Records, severity: Floats, layers: _Layers
) -> Floats:
    """Each outcome is about as frequent as it was seen, and ill states favour the adverse one."""
    n, late = blank.n_states, layers.late
    endings = np.array([np.count_nonzero(records.outcome == i) + 0.5 for i in range(n)])
    by_destination = np.where(blank.absorbing, np.log(endings / endings.sum()), -2.0 - late)
    eta, adverse = np.tile(by_destination, (n, 1)), blank.states.index(blank.adverse)
    eta[late, adverse] = 1.0
    eta[np.outer(layers.early, layers.acute)] = -1 - np.log(max(layers.acute.sum(), 1))
    eta[np.outer(layers.acute, layers.acute)] = -1.0
    eta[:, adverse] += severity
    return eta
