"""Calibration of both Bayesian routes, and coverage of the intervals of FFBS-MCEM."""

import sys
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl import checks
from validation.campaign import Campaign, main

# With one transient state there are no labels to switch.
SMALL = hp.HASMM(
    states=("recovered", "in care", "deteriorated"),
    streams=("y",),
    adverse="deteriorated",
    allowed=np.array([[0, 0, 0], [1, 0, 1], [0, 0, 0]], bool),
    kernels=("matern12",) * 3,
    parameters=hp.Parameters.neutral(
        3,
        1,
        initial=[0, 1, 0],
        shape=2.0,
        rate=0.5,
        mean=[[-2.0], [0.0], [2.0]],
        noise_variance=0.25,
        length_scale=2.0,
    ),
)
DESIGN = checks.Design(observations=6)


def small_bayesian_model() -> Any:
    """Eleven free parameters: each state's mean stay, shape and mean, and one eta and beta."""
    import pymc as pm

    from hasmm_ppl import bayes

    return bayes.build_model(
        DESIGN.simulate(SMALL, 5, np.random.default_rng(0)).cohort,
        start=SMALL,
        fixed=["initial", "covariance", "noise_variance", "length_scale"],
        scales=bayes.Scales(time=4.0),
        priors={
            "mean_stay": pm.LogNormal.dist(np.log(4.0), 0.4),
            "shape": pm.LogNormal.dist(np.log(2.0), 0.3),
            "mean": pm.Normal.dist(SMALL.parameters.mean, 1.0),
        },
    )


def calibration(route: str, campaign: Campaign) -> xr.Dataset:
    return checks.calibrate_bayes(
        small_bayesian_model(),
        route=route,
        tune=40,
        chain_length=38,
        episodes=5,
        replications=200,
        design=DESIGN,
        seed=campaign.seed,
        **campaign.running(f"parameters, {route}"),
    )


def coverage(campaign: Campaign) -> xr.Dataset:
    """Fits start at the truth, which keeps the states' names and saves the search."""
    model = SMALL.replace(
        eta=[[0, 0, 0], [0, 0, -1.0], [0, 0, 0]], beta=0.2 * (SMALL.allowed & [0, 0, 1])
    )
    fit = partial(hp.fit, start=model, fixed=["initial"], method="mcem", workers=1, progress=False)
    return checks.check_coverage(
        fit,
        model,
        episodes=200,
        replications=100,
        seed=campaign.seed,
        **campaign.running("coverage"),
    )


if __name__ == "__main__":
    parts = {
        "parameters-marginal": partial(calibration, "marginal"),
        "parameters-ffbs": partial(calibration, "ffbs"),
        "coverage": coverage,
    }
    sys.exit(main(__doc__, parts))
