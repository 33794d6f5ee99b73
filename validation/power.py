"""How often the checks of `hasmm validate` reject wrong samplers, and how often the right one."""

import sys
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from scipy.stats import binom

import hasmm_ppl as hp
from hasmm_ppl import checks, published
from hasmm_ppl.checks.path_calibration import PathRanks, path_verdict
from hasmm_ppl.checks.replications import run_replications
from hasmm_ppl.checks.results import conclude
from validation.campaign import Campaign, main

MODEL, DESIGN = checks.example_model(), checks.Design()
WRONG = {"published": published.sample_paths, **checks.PLANTED_FAULTS}
SAMPLERS = {"exact": hp.sample_paths, **WRONG}
CHECKS = ["path calibration", "Geweke test", "reference", "filter calibration"]
SEEDS_FOR_EXACT, SEEDS_FOR_WRONG = 100, 20
SMALL, FULL = 500, 2000
RATE, LEVELS, LEAST_POWER = 0.01, [0.01, 0.05, 0.2], 0.8


def smallest_p(result: xr.Dataset) -> float:
    """0 for a failure that needs no test; NaN for an inconclusive check."""
    p = float(result.p_value.min())
    if result.verdict == "fail" and p > result.false_alarm_rate:
        return 0.0
    return np.nan if result.verdict == "inconclusive" else p


def calibrate(name: str, simulation: hp.Simulation, rng: np.random.Generator) -> float:
    """Path calibration on a simulation that all the samplers share."""
    batch = PathRanks(SAMPLERS[name], MODEL, DESIGN, checks.path_quantities, draws=19, thin=1)
    runs = batch.rank(simulation, rng).assign(
        failure=("replication", [""] * len(simulation.cohort))
    )
    return smallest_p(path_verdict(runs, batch, 0, RATE / len(CHECKS), []))


def every_check(positions: range, rng: np.random.Generator) -> xr.Dataset:
    """One seed of the suite, with a quarter of its usual replications."""
    simulation, cohort = DESIGN.simulate(MODEL, SMALL, rng), DESIGN.simulate(MODEL, 3, rng).cohort
    reference = checks.reference_posterior(MODEL, cohort, draws=500, seed=rng)
    options = {"seed": rng, "false_alarm_rate": RATE / len(CHECKS)}
    p = np.full((len(SAMPLERS), len(CHECKS)), np.nan)
    for k, name in enumerate(SAMPLERS if positions[0] < SEEDS_FOR_WRONG else ["exact"]):
        sampler = SAMPLERS[name]
        geweke = checks.geweke_test(sampler, MODEL, chains=100, sweeps=4, **options)
        compared = checks.compare_with_reference(
            sampler, MODEL, cohort, reference=reference, **options
        )
        p[k, :3] = calibrate(name, simulation, rng), smallest_p(geweke), smallest_p(compared)
    p[0, 3] = smallest_p(
        checks.calibrate_filter(hp.forward_filter, MODEL, episodes=SMALL, **options)
    )
    coords = {"sampler": np.array(list(SAMPLERS), object), "test": np.array(CHECKS, object)}
    return xr.Dataset({"p": (("replication", "sampler", "test"), [p])}, coords)


def full_calibration(
    names: Sequence[str], positions: range, rng: np.random.Generator
) -> xr.Dataset:
    simulation = DESIGN.simulate(MODEL, FULL, rng)
    p = [calibrate(name, simulation, rng) for name in names]
    return xr.Dataset(
        {"p": (("replication", "sampler"), [p])}, {"sampler": np.array(names, object)}
    )


def power(campaign: Campaign) -> xr.Dataset:
    def run(batch: object, seeds: int, name: str, seed: int) -> xr.DataArray:
        running = campaign.running(name) | {"workers": 1}  # The reference is not for threads.
        return run_replications(batch, seeds, batch_size=1, seed=seed, settings={}, **running).p

    p = run(every_check, SEEDS_FOR_EXACT, "power", campaign.seed)
    p = xr.concat([p, (p.min("test") * len(CHECKS)).assign_coords(test="any")], "test")
    threshold = xr.where(p.test == "any", RATE, RATE / len(CHECKS))
    wrong = p.sel(sampler=list(WRONG)).isel(replication=slice(SEEDS_FOR_WRONG))
    rejected = (wrong <= threshold).mean("replication").where(wrong.notnull().any("replication"))

    # What path calibration ever missed gets as many replications as `hasmm validate` makes.
    missed = [name for name in WRONG if rejected.sel(sampler=name, test=CHECKS[0]) < 1]
    full = run(partial(full_calibration, missed), SEEDS_FOR_WRONG, "power, full", campaign.seed + 1)
    full_power = (full <= RATE / len(CHECKS)).mean("replication").reindex(sampler=list(WRONG))
    best = np.fmax(rejected.sel(test="any"), full_power)

    level, exact = xr.DataArray(LEVELS, {"level": LEVELS}), p.sel(sampler="exact", drop=True)
    alarms = (exact <= level).sum("replication").transpose("test", "level")
    names = [f"false alarms of {test} at {rate:g}" for test in p.test.values for rate in LEVELS]
    tests = xr.Dataset(
        {
            "p_value": ("quantity", binom.sf(alarms - 1, SEEDS_FOR_EXACT, LEVELS).ravel()),
            "effect_size": ("quantity", (alarms / SEEDS_FOR_EXACT - level).values.ravel()),
            "power": rejected,
            "full_power": full_power,
            "false_alarms": alarms,
            "inconclusive": exact.isnull().sum("replication"),
            "exact_p_value": exact,
        },
        coords={"quantity": np.array(names, object)},
        attrs={"effect_measure": "share of false alarms less the level", "seeds": SEEDS_FOR_WRONG},
    )
    for table in (rejected, full_power, alarms):
        print(table.to_pandas().to_string(), end="\n\n")
    return conclude(
        tests,
        check="power and false alarms",
        subject="the checks of hasmm validate",
        seed=campaign.seed,
        false_alarm_rate=0.01,
        defects=[f"too little power against {n}" for n in best.sampler.values[best < LEAST_POWER]],
    )


if __name__ == "__main__":
    sys.exit(main(__doc__, {"power": power}))
