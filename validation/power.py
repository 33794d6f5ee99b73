"""How often the checks other than the score test reject wrong samplers, and the right one."""

import sys
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr
from scipy.stats import binom

import hasmm_ppl as hp
from hasmm_ppl import checks, published
from hasmm_ppl.checks.driver import Check, join_replications
from hasmm_ppl.checks.path_calibration import PathRanks
from validation.campaign import Campaign, main, smallest_p

MODEL, DESIGN = checks.example_model(), checks.Design()
WRONG = {"published": published.sample_paths, **checks.PLANTED_FAULTS}
SAMPLERS = {"exact": hp.sample_paths, **WRONG}
TESTS = ["path calibration", "Geweke test", "reference", "filter calibration"]
SEEDS_FOR_EXACT, SEEDS_FOR_WRONG = 100, 10
SMALL, FULL = 500, 2000
RATE, LEVELS, LEAST_POWER = 0.01, [0.01, 0.05, 0.2], 0.8
SHARE = RATE / len(TESTS)
SUBJECT = "the checks of hasmm validate"


def false_alarms(campaign: Campaign) -> xr.Dataset:
    """Count the rejections of the exact sampler and filter, at several nominal levels."""
    suite = partial(every_check, 1)
    p = _with_any(_repeat(suite, ["exact"], SEEDS_FOR_EXACT, campaign, "false alarms"))
    p, level = p.isel(sampler=0, drop=True), xr.DataArray(LEVELS, {"level": LEVELS})
    alarms = (p <= level).sum("replication").transpose("test", "level")
    print(alarms.to_pandas().to_string())
    names = [f"{test} at {rate:g}" for test in p.test.values for rate in LEVELS]
    tests = xr.Dataset(
        {
            "p_value": ("quantity", binom.sf(alarms - 1, SEEDS_FOR_EXACT, LEVELS).ravel()),
            "effect_size": ("quantity", (alarms / SEEDS_FOR_EXACT - level).values.ravel()),
            "false_alarms": alarms,
            "inconclusive": p.isnull().sum("replication"),
            "smallest_p_value": p,
        },
        coords={"quantity": np.array(names, object)},
        attrs={"effect_measure": "proportion of false alarms minus the level"},
    )
    return campaign.check("false alarms", SUBJECT).conclude(tests)


def power(campaign: Campaign) -> xr.Dataset:
    """Count the rejections of wrong samplers. Those missed get a larger path calibration too."""
    p = _with_any(_repeat(partial(every_check, 3), list(WRONG), SEEDS_FOR_WRONG, campaign, "power"))
    p = p.drop_sel(test="filter calibration")
    small = (p <= xr.where(p.test == "any", RATE, SHARE)).mean("replication")
    missed = [name for name in WRONG if small.sel(sampler=name, test=TESTS[0]) < 1]
    full = _repeat(full_calibration, missed, SEEDS_FOR_WRONG, campaign, "power, full")
    full = (full <= SHARE).mean("replication").reindex(sampler=small.sampler)
    print(small.to_pandas().assign(full=full).to_string())
    best = np.fmax(small.sel(test="any"), full).values
    rejections = np.round(best * SEEDS_FOR_WRONG)
    tests = xr.Dataset(
        {
            "p_value": ("quantity", binom.cdf(rejections, SEEDS_FOR_WRONG, LEAST_POWER)),
            "effect_size": ("quantity", best - LEAST_POWER),
            "power": small,
            "full_power": full,
        },
        coords={"quantity": np.array(list(WRONG), object)},
        attrs={"effect_measure": f"power minus {LEAST_POWER}", "seeds": SEEDS_FOR_WRONG},
    )
    return campaign.check("power", SUBJECT).conclude(tests)


def every_check(
    episodes: int, names: Sequence[str], _: range, rng: np.random.Generator
) -> xr.Dataset:
    """One seed of a smaller suite. Samplers share a simulation, and a reference on `episodes`."""
    simulation = DESIGN.simulate(MODEL, SMALL, rng)
    cohort = DESIGN.simulate(MODEL, episodes, rng).cohort
    reference = checks.reference_posterior(MODEL, cohort, draws=500, seed=rng)
    options = {"seed": rng, "false_alarm_rate": SHARE}
    p = np.full((len(names), len(TESTS)), np.nan)
    for k, name in enumerate(names):
        sampler = partial(SAMPLERS[name], **({} if name == "published" else {"workers": 1}))
        results = [
            _calibrate(sampler, simulation, rng),
            checks.geweke_test(sampler, MODEL, chains=100, sweeps=4, **options),
            checks.compare_with_reference(sampler, MODEL, cohort, reference=reference, **options),
        ]
        if name == "exact":
            forward_filter = partial(hp.forward_filter, workers=1)
            results.append(
                checks.calibrate_filter(forward_filter, MODEL, episodes=SMALL, **options)
            )
        p[k, : len(results)] = [smallest_p(result) for result in results]
    coords = {"sampler": np.array(names, object), "test": np.array(TESTS, object)}
    return xr.Dataset({"p": (("replication", "sampler", "test"), [p])}, coords)


def full_calibration(names: Sequence[str], _: range, rng: np.random.Generator) -> xr.Dataset:
    simulation = DESIGN.simulate(MODEL, FULL, rng.spawn(1)[0])
    p = [smallest_p(_calibrate(SAMPLERS[name], simulation, rng)) for name in names]
    return xr.Dataset(
        {"p": (("replication", "sampler"), [p])}, {"sampler": np.array(names, object)}
    )


def _calibrate(
    sampler: Callable, simulation: hp.Simulation, rng: np.random.Generator
) -> xr.Dataset:
    batch = PathRanks(sampler, MODEL, DESIGN, checks.path_quantities, draws=19, thin=1)
    check = Check("path calibration", sampler, 0, SHARE)
    return batch.judge(check, join_replications([batch.rank(simulation, rng)]))


def _repeat(
    batch: Callable, names: Sequence[str], seeds: int, campaign: Campaign, title: str
) -> xr.DataArray:
    # The reference cannot run on threads.
    return campaign.replicate(title, partial(batch, names), seeds, threads=False).p


def _with_any(p: xr.DataArray) -> xr.DataArray:
    """Add the suite as a whole."""
    return xr.concat([p, (p.min("test") * len(TESTS)).assign_coords(test="any")], "test")


if __name__ == "__main__":
    sys.exit(main(__doc__, {"power": power, "false-alarms": false_alarms}))
