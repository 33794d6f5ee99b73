"""Calibration of the exact sampler and filter: the example model, and every extension."""

import sys
from functools import partial

import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl import checks
from validation.campaign import Campaign, main
from validation.features import GROUPS
from validation.subjects import VARIANTS, gibbs_step


def path_calibration(campaign: Campaign) -> xr.Dataset:
    result = checks.calibrate_paths(
        hp.sample_paths,
        checks.example_model(),
        replications=10_000,
        draws=99,
        seed=campaign.seed,
        **campaign.running("paths"),
    )
    return result.drop_vars("rank")


def extensions(campaign: Campaign) -> xr.DataTree:
    results = {
        name: checks.calibrate_paths(
            hp.sample_paths,
            model,
            replications=10_000,
            design=design,
            seed=campaign.seed,
            false_alarm_rate=0.01 / len(VARIANTS),
            **campaign.running(name),
        ).drop_vars("rank")
        for name, (model, design) in VARIANTS.items()
    }
    return checks.combine_results(results)


def each_feature(features: dict, campaign: Campaign) -> xr.DataTree:
    results = {
        name: checks.calibrate_paths(
            hp.sample_paths,
            model,
            design=design,
            thin=1,
            seed=campaign.seed,
            false_alarm_rate=0.01 / len(features),
            **campaign.running(f"general, {name}"),
        ).drop_vars("rank")
        for name, (model, design) in features.items()
    }
    return checks.combine_results(results)


def geweke(campaign: Campaign) -> xr.DataTree:
    samplers = {"sampler": hp.sample_paths, "Gibbs step": gibbs_step}
    results = {
        name: checks.geweke_test(
            sampler,
            checks.example_model(),
            chains=1000,
            gibbs=sampler is gibbs_step,
            seed=campaign.seed,
            false_alarm_rate=0.005,
            **campaign.running(f"geweke, {name}"),
        )
        for name, sampler in samplers.items()
    }
    return checks.combine_results(results)


def filter_calibration(campaign: Campaign) -> xr.DataTree:
    results = {
        name: checks.calibrate_filter(
            hp.forward_filter,
            checks.example_model(),
            episodes=10_000,
            horizon=horizon,
            seed=campaign.seed,
            false_alarm_rate=0.005,
            **campaign.running(name),
        )
        for name, horizon in {"eventual risk": None, "risk within 5": 5.0}.items()
    }
    return checks.combine_results(results)


if __name__ == "__main__":
    parts = {
        "paths": path_calibration,
        "extensions": extensions,
        **{group: partial(each_feature, features) for group, features in GROUPS.items()},
        "geweke": geweke,
        "filter": filter_calibration,
    }
    sys.exit(main(__doc__, parts))
