"""How covariates change the rate of each move."""

import numpy as np
import xarray as xr

from hasmm_ppl.answers.course import answer, check_model
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.summaries import jump_matrix, mean_stays


def hazard_ratios(model: HASMM) -> xr.DataArray:
    """The factor by which one unit of each term, from the reference, multiplies each move's rate.

    A rate is the number of such moves for each unit of time in the state. With exponential stays
    and no beta it is the hazard. With effects on hazards alone and no beta, the factor is
    exp(`hazard_effect`) under any stay law.

    Returns
    -------
    xarray.DataArray
        Over `move`, such as "well -> died", and `term`.

    Raises
    ------
    InputError
        If the model has no covariates.
    """
    check_model(model)
    if not model.terms:
        raise InputError("the model has no covariates, so it has no hazard ratios")
    origin, target = model.allowed.nonzero()
    rates = []
    for terms in np.eye(len(model.terms) + 1)[:, 1:]:
        p = model.parameters.at(terms, model.allowed)
        rates.append(jump_matrix(model, p)[origin, target] / mean_stays(model, p)[origin])
    moves = [f"{model.states[i]} -> {model.states[j]}" for i, j in zip(origin, target, strict=True)]
    coords = {"move": moves, "term": list(model.terms)}
    return answer(model, "hazard ratio", "log", np.transpose(rates[1:] / rates[0]), coords)
