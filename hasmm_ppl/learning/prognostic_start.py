"""Where training for prognosis starts: states in a row from calm to ill.

The likelihood's states describe whatever varies most. These differ instead along the way in which
the observations that precede the adverse outcome differ from the rest.
"""

import numpy as np
from scipy.special import expit, logit

from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.scales import count_readings, units_of
from hasmm_ppl.model import HASMM

_JITTER = 0.05


def risk_separating_start(
    blank: HASMM, records: Records, target: Floats, n_late: int | None, rng: np.random.Generator
) -> HASMM:
    """Exponential stays and no duration dependence, where `fixed` then holds them."""
    units, p = units_of(records), blank.parameters
    late = _late_states(blank, n_late)
    early = ~blank.absorbing & ~late
    severity = np.where(np.array(blank.states) == blank.adverse, 1.0, -1.0)
    for layer in (early, late):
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

    allowed = blank.allowed if n_late is None else blank.allowed & ~early
    initial = np.where(early, 1.0, np.where(severity < 0, 0.05, 0.02))
    return blank.replace(
        allowed=allowed,
        initial=initial / initial.sum(),
        rate=1 / (units.time * np.select([early, late], [0.8, 1.6], 1 / 6)),
        eta=_log_odds_of_moves(blank, records, severity, late) * allowed,
        mean=units.centre + units.spread * mean,
        length_scale=(float(np.median(records.observed_until)) or units.time) / 2,
        sampling_observed=observed,
        emission_power=power,
    )


def _late_states(blank: HASMM, n_late: int | None) -> Bools:
    transient = np.flatnonzero(~blank.absorbing)
    if n_late is not None and n_late >= len(transient):
        raise InputError(
            f"late_states is {n_late}, but must be less than the number of transient states, "
            f"{len(transient)}"
        )
    return np.isin(np.arange(blank.n_states), transient[len(transient) - (n_late or 0) :])


def _log_odds_of_moves(blank: HASMM, records: Records, severity: Floats, late: Bools) -> Floats:
    """Endings about as often as they were seen, the adverse one more often from ill states."""
    endings = np.array([np.count_nonzero(records.outcome == i) + 0.5 for i in range(len(late))])
    by_destination = np.where(blank.absorbing, np.log(endings / endings.sum()), -2.0 - late)
    eta, adverse = np.tile(by_destination, (len(late), 1)), blank.states.index(blank.adverse)
    eta[late, adverse] = 1.0
    eta[:, adverse] += severity
    return eta
