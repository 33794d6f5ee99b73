"""Each feature of the general model: recovery of its parameters, and the score test."""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from scipy.stats import chi2, norm

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.checks.driver import Check
from hasmm_ppl.checks.statistics import detectable_mean
from hasmm_ppl.model.unconstrained import Unconstrained
from validation.campaign import FALSE_ALARM_RATE, Campaign, main
from validation.features import GROUPS

EPISODES, DISPLACEMENT = 500, 0.3


def fixed_parameters(model: hp.HASMM) -> list[str]:
    """The parameters that are fixed at their true values, so that the rest are identified.

    In these overlapping states, beta can hardly be told from eta, and may run to its bound. Effects
    on all of a state's hazards can stand in for those on its sojourn and, nearly, transitions.
    """
    if model.terms == ("dose",):
        return ["beta", "hazard_effect"]
    transient = np.array(model.states)[~model.absorbing]
    confounded = ["transition_effect", *(f"stay_effect[{state}]" for state in transient)]
    return ["beta", *confounded * bool(model.terms)]


def recovery(
    model: hp.HASMM,
    cohort: hp.Cohort,
    seed: int,
    rate: float,
    fixed: list[str],
    away: float = DISPLACEMENT,
) -> xr.Dataset:
    """Fit from a displaced start, and test the truth by the likelihood ratio and by Wald's z.

    Both tests are asymptotic. A ratio that is too small fails too, as that of a fit that stops
    short would. An entry that ends on a bound has no z, and is left to the ratio.
    """
    space, rng = Unconstrained(model, fixed), np.random.default_rng([seed, 1])
    truth = space.vector(model.parameters)
    start = space.model(truth + rng.normal(0, away, len(truth)))
    # 0.01 log-likelihood units are negligible beside the spread of the likelihood ratio.
    tuning = {"method": "lbfgs", "options": hp.FitOptions(tolerance=0.01, tol=1e-2)}
    fit = hp.fit(cohort, start=start, fixed=fixed, seed=seed, workers=1, **tuning)
    table = fit.interval(lambda fitted: space.vector(fitted.parameters)).set_axis(space.names)
    table = table.assign(truth=truth, effect_size=table.estimate - truth)
    untested = table.index[~np.isfinite(table.standard_error)]
    table = table.drop(index=untested, columns=["lower", "upper"])
    table["z"] = table.effect_size / table.standard_error
    table["detectable"] = detectable_mean(table.standard_error, rate / (len(table) + 1))
    ratio, null = _likelihood_ratio(fit.model, model, cohort), chi2(len(space))
    overall = norm.isf(null.sf(ratio)), np.sqrt(np.mean(table.effect_size**2))
    table.loc["likelihood ratio", ["z", "effect_size"]] = overall
    table["p_value"] = 2 * norm.sf(table.z.abs())
    tests = table.rename_axis("quantity").to_xarray()
    tests["quantity"] = tests.quantity.astype(object)
    tests.attrs = {
        "effect_measure": "estimate minus the truth, in the fit's unit-free coordinates",
        "episodes": len(cohort),
        "free_parameters": len(space),
        "likelihood_ratio": ratio,
        "likelihood_ratio_at_start": _likelihood_ratio(start, model, cohort),
        "held": "; ".join(fixed),
        "without_z": "; ".join(untested),
    }
    doubts = [] if fit.converged else [f"the fit ended in {fit.stop_reason}"]
    return Check("recovery", hp.fit, seed, rate).conclude(tests, doubts=doubts)


def recover(
    model: hp.HASMM,
    design: checks.Design,
    rate: float,
    campaign: Campaign,
    rng: np.random.Generator,
) -> xr.Dataset:
    cohort = design.simulate(model, EPISODES, rng).cohort
    # Three terms, one with heavy tails, can make a start's sojourns too short for any mesh.
    away = DISPLACEMENT / max(len(model.terms), 1)
    return recovery(model, cohort, campaign.seed, rate, fixed_parameters(model), away)


def score(
    model: hp.HASMM,
    design: checks.Design,
    rate: float,
    campaign: Campaign,
    rng: np.random.Generator,
) -> xr.Dataset:
    options = {"episodes": EPISODES, "design": design, "seed": rng, "false_alarm_rate": rate}
    running = {"workers": campaign.workers, "executor": campaign.executor}
    return checks.score_test(partial(hp.sample_paths, workers=1), model, **options, **running)


def each_feature(
    check: Callable[..., xr.Dataset], features: dict, campaign: Campaign
) -> xr.DataTree:
    results, rate = {}, FALSE_ALARM_RATE / len(features)
    for k, (name, case) in enumerate(features.items()):
        one = partial(check, *case, rate, campaign, np.random.default_rng([campaign.seed, 2, k]))
        results[name] = campaign.kept(f"{check.__name__}, {name}", one)
    return checks.combine_results(results)


def _likelihood_ratio(model: hp.HASMM, truth: hp.HASMM, cohort: hp.Cohort) -> float:
    high, low = (hp.log_likelihood(each, cohort, 1e-3, workers=1).sum() for each in (model, truth))
    return 2 * float(high - low)


if __name__ == "__main__":
    parts = {
        f"{group}-{name}": partial(each_feature, check, features)
        for group, features in GROUPS.items()
        for name, check in {"recovery": recover, "score": score}.items()
    }
    sys.exit(main(__doc__, parts))
