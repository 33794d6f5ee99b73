"""Calibration of both Bayesian routes, its power, and coverage of the intervals of FFBS-MCEM."""

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl import checks
from validation.campaign import Campaign, all_met, main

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
DESIGN, EPISODES = checks.Design(observations=4), 5
# Power comes from the number of replications, so each is short. The chains start in different modes
# if several are found.
RUN = {"chains": 2, "tune": 50, "chain_length": 50, "draws": 19, "mode": "FAST_RUN"}
MEANS = np.array([[-2.0, -2.0], [-1.0, 1.0], [1.0, -1.0], [2.0, 2.0]])
FAULTS = {"a missing Jacobian": "length_scale", "a prior of sojourns twice as long": "mean_stay"}


def bayesian_model(faulty: bool = False) -> Any:
    """The example model's four states and two streams, with everything free but the kernel's kind.

    As in the paper, every state has a sojourn and measurements. Each state's means have a prior of
    their own, so that labels cannot switch. A faulty model has both of `FAULTS`.
    """
    import pymc as pm

    from hasmm_ppl import bayes

    start = checks.example_model().replace(kernels=("matern12",) * 4, mean=MEANS)
    model = bayes.build_model(
        DESIGN.simulate(start, EPISODES, np.random.default_rng(0)).cohort,
        start=start,
        scales=bayes.Scales(time=4.0),
        priors={
            "mean_stay": pm.LogNormal.dist(np.log(8.0 if faulty else 4.0), 0.4),
            "shape": pm.LogNormal.dist(np.log(2.0), 0.4),
            "mean": pm.Normal.dist(MEANS, 0.5),
            "spread": pm.LogNormal.dist(0, 0.25),
        },
    )
    if faulty:
        with model:
            pm.Potential("lost_jacobian", -pm.math.log(model["length_scale"]).sum())
    return model


def calibration(name: str, campaign: Campaign, model: Any = None, **options: Any) -> xr.Dataset:
    return checks.calibrate_bayes(
        bayesian_model() if model is None else model,
        episodes=EPISODES,
        design=DESIGN,
        seed=campaign.seed,
        **RUN | options,
        **campaign.running(f"parameters, {name}"),
    )


def power(campaign: Campaign) -> xr.Dataset:
    """Passes if calibration rejects each fault, and does so in a quantity that the fault is in."""
    faulty = bayesian_model(faulty=True)
    result = calibration("faults", campaign, faulty, prior=bayesian_model(), replications=60)
    p_values = {
        fault: result.p_value[result.quantity.str.startswith(f"{name}[")].min().item()
        for fault, name in FAULTS.items()
    }
    p = pd.Series(p_values)
    runs = xr.Dataset(attrs={"replications": result.replications})
    return all_met(p <= result.false_alarm_rate, p, "the fault's adjusted p-value", campaign, runs)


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
        "parameters-marginal": partial(calibration, "marginal", replications=300),
        "parameters-ffbs": partial(calibration, "ffbs", replications=300, route="ffbs"),
        "parameters-power": power,
        "coverage": coverage,
    }
    sys.exit(main(__doc__, parts))
