"""Goodness of fit on two public cohorts, from the folder that HASMM_DATA names.

Only summaries are stored: no residual, id or time of any patient.
"""

import os
import sys
from pathlib import Path

import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl import checks
from tests.examples import REFERENCE
from validation.campaign import Campaign, main

LABORATORY = ["bili", "albumin", "protime", "platelet", "chol"]


def goodness_of_fit(model: hp.HASMM, cohort: hp.Cohort, seed: int) -> xr.DataTree:
    options = {"seed": seed, "false_alarm_rate": 0.01 / 3}
    results = {
        "residuals": checks.check_residuals(model, cohort, **options).drop_dims("observation"),
        "stays": checks.check_stays(model, cohort, **options),
        "endings": checks.check_endings(model, cohort, **options),
    }
    return checks.combine_results(results)


def fev(campaign: Campaign) -> xr.DataTree:
    """The Markov, white-noise model that the tests compare with R's msm, on all 203 patients."""
    cohort = hp.read_cohort(_file("fev-observations.csv"), _file("fev-episodes.csv"))
    return goodness_of_fit(hp.HASMM.load(REFERENCE / "fev-model.json"), cohort, campaign.seed)


def pbcseq(campaign: Campaign) -> xr.DataTree:
    """A model of four states, fitted to half of the patients and checked on the others."""
    cohort = hp.read_cohort(
        _file("pbcseq.csv"),
        columns={"episode": "id", "time": "day", "end_time": "futime", "outcome": "status"},
        outcomes={0: None, 1: "transplant", 2: "died"},
        streams=LABORATORY,
    )
    training, held_out = cohort.split(0.5, seed=campaign.seed)
    fit = hp.fit(
        training,
        n_states=4,
        adverse="died",
        kernel="matern12",
        log=["bili", "protime", "platelet", "chol"],
        seed=campaign.seed,
        workers=campaign.workers,
        executor=campaign.executor,
    )
    return goodness_of_fit(fit.model, held_out, campaign.seed)


def _file(name: str) -> Path:
    if not os.environ.get("HASMM_DATA"):
        sys.exit(f"set HASMM_DATA to the folder that holds {name}")
    return Path(os.environ["HASMM_DATA"]) / name


if __name__ == "__main__":
    main(__doc__, {"fit-fev": fev, "fit-pbcseq": pbcseq})  # Misfit is a finding, not an error.
