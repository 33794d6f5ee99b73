"""Hazard ratios for each transition."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._names import listing
from hasmm_ppl._types import Floats
from hasmm_ppl.answers.questions import check_model, labelled
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning import Fit
from hasmm_ppl.model import HASMM
from hasmm_ppl.seams import StayLaw
from hasmm_ppl.stays import Gamma, Weibull

HAZARD_RATIO = "hazard ratio"


def hazard_ratios(
    model: HASMM | Fit,
    *,
    time_in_state: float | None = None,
    per: Mapping[str, float] | None = None,
) -> xr.DataArray:
    """The factor by which an increase in each term multiplies the hazard of each transition.

    The increase is from the reference values, and hazards are compared at the same time in the
    state. The ratio does not depend on that time in a state with `hazards`. Nor does it under
    exponential or Weibull sojourns, unless the next state depends on the sojourn's length.

    Parameters
    ----------
    model : HASMM or Fit
        To report estimates, give the `Fit`. A term that it could not estimate, such as a collinear
        one, is then NaN. A model alone does not record what its data could identify. It gives the
        ratios with which it predicts, and by default that is 1 for such a term.
    time_in_state : float, optional
        The time at which hazards are compared. It is needed unless they are proportional.
    per : mapping, optional
        The size of the increase for each term, as in ``per={"age": 10}``. The default is 1. The
        term of a log-transformed covariate is its logarithm.

    Returns
    -------
    xarray.DataArray
        Over `move`, such as "well -> died", and `term`.

    Raises
    ------
    InputError
        If the model has no covariates, `per` names no term, or `time_in_state` is needed.
    """
    if isinstance(model, Fit):
        ratios, nudged = (
            hazard_ratios(each, time_in_state=time_in_state, per=per)
            for each in (model.model, model._nudged_where_unidentified())
        )
        return ratios.where(np.isclose(ratios, nudged, 1e-12, 0))
    check_model(model)
    if not model.terms:
        raise InputError(
            "the model has no covariates, so it has no hazard ratios; those of the groups in a "
            'hierarchical posterior are np.exp(tree.posterior["hazard_group_shift"])'
        )
    rises = dict.fromkeys(model.terms, 1.0)
    for term, rise in (per or {}).items():
        if term not in rises:
            raise InputError(f"per names {term!r}, but the terms are {list(model.terms)}")
        rises[term] = check_positive(f"per[{term!r}]", rise)
    if time_in_state is not None:
        time_in_state = check_positive("time_in_state", time_in_state)
    elif states := not_proportional(model):
        raise InputError(
            f"hazards are not proportional in {listing(states)}, so their ratios change with the "
            "time in the state; give time_in_state, or fit with hazards, which are proportional"
        )
    sizes, origins = np.array(list(rises.values())), np.flatnonzero(~model.absorbing).tolist()
    logs = [_log_ratios(model, i, sizes, time_in_state) for i in origins]
    names = [f"{model.states[i]} -> {model.states[j]}" for i, j in np.argwhere(model.allowed)]
    coords = {"move": names, "term": list(model.terms)}
    with np.errstate(over="ignore"):
        return labelled(model, HAZARD_RATIO, "log", np.exp(np.vstack(logs)), coords)


def not_proportional(model: HASMM) -> list[str]:
    """The states in which some hazard ratio changes with the time in the state."""
    states = []
    for i in np.flatnonzero(~model.absorbing & ~model.has_hazards).tolist():
        on_stay, on_hazard, on_odds = _effects(model, i)
        by_clock = _power(model.laws()[i]) is None and (on_stay.any() or on_hazard.any())
        tilted = np.ptp(on_hazard + on_odds, axis=0).any()
        if by_clock or (tilted and np.ptp(model.parameters.beta[i, model.allowed[i]])):
            states.append(model.states[i])
    return states


def _effects(model: HASMM, state: int) -> tuple[Floats, Floats, Floats]:
    """The (C,) effects on the sojourn, and the (K, C) effects on its hazards and on its odds."""
    p, to = model.parameters, model.allowed[state]
    on_odds = p.transition_effect[state, to]
    on_hazard = p["hazard_effect"][state, to] if "hazard" in model.effects else 0 * on_odds
    return p.stay_effect[state], on_hazard, on_odds


def _power(law: StayLaw) -> float | None:
    """The k for which a clock that is c times as fast multiplies the hazard by c^k, if any."""
    is_weibull = type(law) is Weibull or (type(law) is Gamma and law.shape == 1)
    return law.power if is_weibull else None


def _log_ratios(model: HASMM, state: int, rise: Floats, time: float | None) -> Floats:
    """(K, C) log ratios of h(s) g_j(s), the hazard of leaving times the next state's share."""
    on_stay, on_hazard, on_odds = (effect * rise for effect in _effects(model, state))
    if model.has_hazards[state]:
        return on_hazard
    p, law, to = model.parameters, model.laws()[state], model.allowed[state]

    def log_mean(logits: Floats, shift: Floats) -> Floats:
        return logsumexp(logits[:, None] + shift, axis=0) - logsumexp(logits)

    log_speed = log_mean(p.eta[state, to], on_hazard) - on_stay
    if (power := _power(law)) is not None or time is None:
        leaving = (power or 0) * log_speed
    else:
        ages = time * np.exp(np.append(0, log_speed))
        log_hazard = law.log_density(ages) - law.log_survival(ages)
        leaving = log_speed + log_hazard[1:] - log_hazard[0]
    logits, tilt = (p.eta + p.beta * (time or 0))[state, to], on_hazard + on_odds
    # In this order the terms that cancel under exponential sojourns do so exactly.
    return tilt + (leaving - log_mean(logits, tilt))
