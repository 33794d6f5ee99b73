"""The models and samplers that the campaigns put to the test."""

from typing import Any

import numpy as np

import hasmm_ppl as hp
from hasmm_ppl.checks import Design, example_model
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.sampling.paths import update_paths
from hasmm_ppl.model.parameters import EFFECTS
from tests.examples import random_model


def _with_strong_effects(model: hp.HASMM) -> hp.HASMM:
    return model.replace(
        **{effect.name: 3 * getattr(model.parameters, effect.name) for effect in EFFECTS}
    )


# Each variant of the model, with a design that brings it into play.
VARIANTS: dict[str, tuple[hp.HASMM, Design]] = {
    "known states": (example_model(), Design(known=0.25)),
    "informative measurement": (
        random_model(1, kernel="matern32", informative=True, separation=0.5).replace(
            sampling_rate=[0.2, 0.4, 1.2, 2.0]
        ),
        Design(stopped=0.5),
    ),
    "covariates": (
        _with_strong_effects(random_model(2, kernel="matern12", covariates=True, separation=0.5)),
        Design(),
    ),
    "independent streams": (
        random_model(3, n_streams=3, kernel="matern52", independent=True, separation=0.5),
        Design(),
    ),
    "shapes from 0.3 to 0.9": (random_model(4, kernel="white", shapes=(0.3, 0.9)), Design()),
}


def gibbs_step(model: hp.HASMM, cohort: hp.Cohort, *, start: hp.Paths, seed: int, **_: Any) -> Any:
    """The Metropolis-Hastings step on paths that the FFBS route of `bayes` makes."""
    return update_paths(model, bind(model, cohort), start, np.random.default_rng(seed))
