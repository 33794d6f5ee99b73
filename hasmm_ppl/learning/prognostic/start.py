"""Where training for prognosis starts: states in a row from calm to ill.

The likelihood's states describe whatever varies most. These differ instead along the way in which
the observations that precede the adverse outcome differ from the rest.

The transient states form up to three layers, early, acute and late, each such a row. No move
leads back to an earlier layer.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.data.scales import count_readings, units_of
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.prognostic_options import PrognosisOptions
from hasmm_ppl.model import HASMM

_JITTER = 0.05
# How far the log odds of a move to a late state rise between time 0 and `late_after`.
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
    """Exponential stays and, but for `late_after`, no duration dependence: `fixed` holds these."""
    units, p = units_of(records), blank.parameters
    early, acute, late = layers = _layers(blank, options)
    severity = np.where(np.array(blank.states) == blank.adverse, 1.0, -1.0)
    for layer in layers:
        severity[layer] = np.linspace(-1, 1, layer.sum()) * (layer.sum() > 1)

    seen, ill = ~np.isnan(records.values), target == 1
    z = np.nan_to_num(np.clip((records.values - units.centre) / units.spread, -4, 4))
    usual = z.sum(axis=0) / (seen.sum(axis=0) + 1)
    shift = (z[ill].sum(axis=0) + usual) / (seen[ill].sum(axis=0) + 1) - usual
    mean = usual + severity[:, None] * shift + rng.normal(0, _JITTER, p.mean.shape)
    # One observation's readings count as about one reading.
    power = min(1.0, len(records.times) / max(count_readings(records), 1))
    observed = p.sampling_observed
    if blank.informative and seen.shape[1] > 1:
        tilt = logit((seen[ill].sum(axis=0) + observed[0]) / (ill.sum() + 1)) - logit(observed)
        observed = expit(logit(observed) + power * severity[:, None] * tilt)

    allowed = blank.allowed & ~np.outer(late, acute)
    allowed = allowed if options.late_states is None else allowed & ~early
    eta, beta = _log_odds_of_moves(blank, records, severity, layers), np.zeros(allowed.shape)
    initial = np.select([early, acute, severity < 0], [1.0, 0.4, 0.05], 0.02)
    mean_stay = np.select(layers, [0.8, 1 / 3, 1.6], 1 / 6)
    if options.late_after is not None:
        moves = np.outer(early, late)
        eta[moves], beta[moves] = -_LATE_RISE, _LATE_RISE / options.late_after
        mean_stay[early], mean_stay[late], initial[late] = 1.6, 0.5, 0.007
    initial *= p.initial > 0
    laws = [
        law.start(units.time * stay) for law, stay in zip(blank.law_types, mean_stay, strict=True)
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


def _log_odds_of_moves(blank: HASMM, records: Records, severity: Floats, layers: _Layers) -> Floats:
    """Endings about as often as they were seen, the adverse one more often from ill states."""
    n, late = blank.n_states, layers.late
    endings = np.array([np.count_nonzero(records.outcome == i) + 0.5 for i in range(n)])
    by_destination = np.where(blank.absorbing, np.log(endings / endings.sum()), -2.0 - late)
    eta, adverse = np.tile(by_destination, (n, 1)), blank.states.index(blank.adverse)
    eta[late, adverse] = 1.0
    eta[np.outer(layers.early, layers.acute)] = -1 - np.log(max(layers.acute.sum(), 1))
    eta[np.outer(layers.acute, layers.acute)] = -1.0
    eta[:, adverse] += severity
    return eta
