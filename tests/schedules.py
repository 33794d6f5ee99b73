"""Cuts and a growing age, added to any model."""

import numpy as np

import hasmm_ppl as hp

CUT, STEP = 2.5, 1.5


def with_schedule(model, acts=1.0):
    """With a cut and a growing age too, which act on the hazards of its paper's kind of states."""
    added = [hp.Covariate("period", cuts=(CUT,)), hp.Covariate("age", step=STEP)]
    model = model.replace(covariates=[*model.covariates, *added], effects=["hazard"])
    effects, rng = model.parameters["hazard_effect"].copy(), np.random.default_rng(0)
    effects[model.allowed, -2] = acts * rng.normal(0, 0.7, model.allowed.sum())
    effects[..., -1] = acts * 0.1 * model.allowed * model.absorbing
    return model.replace(hazard_effect=effects)
