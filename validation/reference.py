"""The PyMC reference against known posteriors, and the exact sampler against the reference."""

import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import norm

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.checks.driver import Check
from hasmm_ppl.checks.statistics import (
    autocorrelation_time,
    quantity_table,
    two_proportions_p_value,
)
from tests.examples import CASES, load_case
from validation.campaign import Campaign, main
from validation.subjects import VARIANTS


def against_known_posterior(
    reference: checks.Reference, known: Mapping[str, Any], seed: int, false_alarm_rate: float
) -> xr.Dataset:
    """Compare one episode's reference with a posterior from plain Monte Carlo."""
    paths, effective = reference.paths, float(reference.diagnostics.effective_draws[0])
    states = paths.state_at(known["probe_times"])[0]
    events = (states[..., None] == np.arange(len(paths.states))).reshape(paths.draws, -1).T
    n, m = np.fmin(paths.draws / autocorrelation_time(events), effective), known["effective_draws"]
    p, q = events.mean(axis=1), np.ravel(known["state_at"])
    names = [f"in {state} at time {t:g}" for t in known["probe_times"] for state in paths.states]
    p_value, effect = list(two_proportions_p_value(p * n, n, q * m, m)), list(p - q)

    for name, drawn in {"segments": paths.n_stays, "last_entry": paths.last_entry}.items():
        mean, error = known[name]
        # The known posterior's own spread still holds where the chain has met no rare path.
        spread = max(drawn.std(), error * np.sqrt(m)) if np.ptp(drawn) == 0 else drawn.std()
        z = (drawn.mean() - mean) / np.hypot(spread / np.sqrt(effective), error + 1e-5)
        names.append(f"mean of {name}")
        p_value.append(2 * norm.sf(abs(z)))
        effect.append(drawn.mean() - mean)
    measure = "reference's mean minus the known one"
    tests = quantity_table(names, measure, p_value=p_value, effect_size=effect)
    check = Check("comparison with a known posterior", "the PyMC reference", seed, false_alarm_rate)
    return check.conclude(tests.merge(reference.diagnostics), doubts=reference.doubts)


def known_posteriors(campaign: Campaign) -> xr.DataTree:
    cases = {name: case["posterior"] for name, case in CASES.items() if "posterior" in case}
    results = {}
    for name, known in cases.items():
        reference = checks.reference_posterior(
            *load_case(name), draws=5000, seed=campaign.seed, executor=campaign.executor
        )
        results[name] = against_known_posterior(reference, known, campaign.seed, 0.01 / len(cases))
    return checks.combine_results(results)


def exact_sampler(campaign: Campaign) -> xr.DataTree:
    """Every reference case, and a simulated episode of each variant of the model."""
    rng = np.random.default_rng(campaign.seed)
    episodes = {name: load_case(name) for name in CASES} | {
        name: (model, _median_episode(design.simulate(model, 9, rng).cohort))
        for name, (model, design) in VARIANTS.items()
    }
    results = {}
    for (name, episode), seed in zip(episodes.items(), rng.spawn(len(episodes)), strict=True):
        options = {"false_alarm_rate": 0.01 / len(episodes), "executor": campaign.executor}
        compare = partial(checks.compare_with_reference, hp.sample_paths, *episode, **options)
        results[name] = campaign.kept(
            f"reference, {name}", partial(compare, draws=20_000, seed=seed)
        )
    tree = checks.combine_results(results)
    tree.attrs["seed"] = campaign.seed
    return tree


def _median_episode(cohort: hp.Cohort) -> hp.Cohort:
    return cohort.take([np.argsort(np.diff(cohort.offsets), kind="stable")[len(cohort) // 2]])


if __name__ == "__main__":
    sys.exit(main(__doc__, {"known-posteriors": known_posteriors, "reference": exact_sampler}))
