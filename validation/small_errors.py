"""The score test of `hasmm validate`: its power against small errors, and its false alarms.

The command fails whenever its score test does, so that power is a lower bound on the command's.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.checks.faults import PROCESS_ERROR, SOJOURN_ERROR
from hasmm_ppl.checks.score import FEWEST_GROUPS
from hasmm_ppl.checks.statistics import POWER
from hasmm_ppl.checks.suite import CHECKS, score_plan
from tests.examples import ROOT, random_model
from validation.campaign import Campaign, all_met, main, smallest_p
from validation.subjects import VARIANTS

EXAMPLE = checks.example_model()
SIZES = dict.fromkeys(["rate", "shape"], SOJOURN_ERROR)
SIZES |= dict.fromkeys(["covariance", "length_scale"], PROCESS_ERROR) | {"rounding": 0.25}
FAULTS = np.array(list(SIZES), object)
REPLICATIONS, SHARE, MOST_SECONDS = 2000, 0.01 / CHECKS, 60
SMALL_SHAPES = VARIANTS["shapes from 0.3 to 0.9"][0]
# No larger test has scores so skewed as the fewest groups, of one episode each.
SMALLEST = {"episodes": FEWEST_GROUPS, "groups": FEWEST_GROUPS, "draws": 49}
NULL_CASES = {
    "small-shapes": (SMALL_SHAPES, SMALLEST),
    "example": (EXAMPLE, SMALLEST),
    "more-groups": (SMALL_SHAPES, {"episodes": 200, "groups": 100, "draws": 99}),
}
NULL_EPISODES, LEVELS = 7, [0.01, 0.05, 0.2]
exact = partial(hp.sample_paths, workers=1)


def planted(fault: str, state: str = "unsettled") -> Callable:
    size = SIZES[fault]
    if fault == "rounding":
        return partial(checks.jumps_rounded(size), workers=1)
    return partial(checks.parameter_off(fault, state, size), workers=1)


# For the command to import.
rate, shape, covariance, length_scale, rounding = map(planted, SIZES)


def under_faults(model: hp.HASMM | None, seeds: range, rng: np.random.Generator) -> xr.Dataset:
    """One seed, on this model or a random one. The states take turns to be the faulty one."""
    model = model or random_model(rng)
    state = model.states[seeds[0] % model.n_states]
    options = score_plan(model, REPLICATIONS, rng) | {"seed": rng, "false_alarm_rate": SHARE}
    results = [checks.score_test(planted(fault, state), model, **options) for fault in SIZES]
    rows = {
        "p": [smallest_p(result) for result in results],
        "groups": [result.replications for result in results],
        "named": [
            float(f" {fault}[{state}] were" in result.reason)
            for fault, result in zip(SIZES, results, strict=True)
        ],
    }
    dims = "replication", "fault"
    return xr.Dataset({name: (dims, [row]) for name, row in rows.items()}, {"fault": FAULTS})


def small_errors(campaign: Campaign, seeds: int = 20) -> xr.DataTree:
    """Each fault must be rejected in 19 seeds of 20."""
    results = {}
    for name, model in {"example model": EXAMPLE, "random models": None}.items():
        runs = campaign.replicate(f"errors, {name}", partial(under_faults, model), seeds)
        power = (runs.p <= SHARE).mean("replication").to_series()
        print(name, power, runs.groups.max("replication").to_series(), sep="\n")
        results[name] = all_met(
            power >= POWER, power, "proportion of seeds rejected", campaign, runs
        )
    return checks.combine_results(results)


def command(campaign: Campaign) -> xr.Dataset:
    """The whole command, in a process of its own: once with the exact sampler, once on each fault.

    Its verdicts must be right, within a minute of CPU. Run it once beforehand, to compile.
    """
    samplers = {"none": "exact"} | {fault: f"validation.small_errors:{fault}" for fault in SIZES}
    runs = [
        campaign.kept(f"command, {fault}", partial(_run_command, sampler, campaign.seed))
        for fault, sampler in samplers.items()
    ]
    table = xr.Dataset(
        {
            "command_verdict": ("fault", np.array([run.command_verdict for run in runs], object)),
            "seconds": ("fault", [run.command_seconds for run in runs]),
            "detectable_error": runs[0].detectable.rename(quantity="parameter"),
        },
        {"fault": np.array(list(samplers), object)},
    )
    print(table[["command_verdict", "seconds"]].to_pandas())
    right = table.command_verdict == np.where(table.fault == "none", "pass", "fail")
    met = right & (table.seconds <= MOST_SECONDS)
    return all_met(met.to_series(), table.seconds.to_series(), "CPU time", campaign, table)


def _run_command(sampler: str, seed: int) -> xr.Dataset:
    with tempfile.TemporaryDirectory() as folder:
        out, began = Path(folder) / "result.nc", os.times()
        words = ["validate", "--sampler", sampler, "--seed", str(seed), "--out", out]
        subprocess.run([sys.executable, "-m", "hasmm_ppl", *words], cwd=ROOT, check=False)
        seconds = sum(os.times()[2:4]) - sum(began[2:4])
        verdict, result = checks.load_result(out).verdict, checks.load_result(out, "score test")
    return result.assign_attrs(command_verdict=verdict, command_seconds=seconds)


def under_no_fault(
    model: hp.HASMM, size: dict, seeds: range, rng: np.random.Generator
) -> xr.Dataset:
    cohorts = (checks.Design().simulate(model, NULL_EPISODES, rng).cohort for _ in seeds)
    p = [smallest_p(checks.score_test(exact, model, each, seed=rng, **size)) for each in cohorts]
    return xr.Dataset({"p": ("replication", p)})


def false_alarms(name: str, campaign: Campaign, seeds: int = 500) -> xr.Dataset:
    batch = partial(under_no_fault, *NULL_CASES[name])
    runs = campaign.replicate(f"false alarms, {name}", batch, seeds, batch_size=20)
    level = xr.DataArray(LEVELS, {"level": LEVELS})
    runs["false_alarms"] = alarms = (~(runs.p > level)).sum("replication")
    print(alarms.to_pandas())
    tests = runs.assign(
        p_value=("quantity", stats.binom.sf(alarms - 1, seeds, LEVELS)),
        effect_size=("quantity", alarms.values / seeds - LEVELS),
        quantity=np.array([f"at {each:g}" for each in LEVELS], object),
    )
    tests.attrs["effect_measure"] = "proportion of false alarms minus the level"
    return campaign.check("false alarms", "the score test").conclude(tests)


if __name__ == "__main__":
    parts = {
        "small-errors": small_errors,
        "command": command,
        **{f"false-alarms-{name}": partial(false_alarms, name) for name in NULL_CASES},
    }
    sys.exit(main(__doc__, parts))
