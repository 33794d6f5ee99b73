"""Calibration and coverage of hazards, on synthetic cohorts with two competing endings."""

import functools

import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.data.records import bind

pytestmark = pytest.mark.slow
RATES = {"died": 0.5, "left": 0.2}


def competing(**hazards):
    endings = [{"name": name, "initial": 0, "sojourn": {"law": "instant"}} for name in hazards]
    head = {"format": "hasmm-model", "version": 3, "streams": [], "adverse": "died"}
    alive = {"name": "alive", "initial": 1, "hazards": hazards}
    return hp.HASMM.from_dict(head | {"states": [alive, *endings]})


def with_rates(rates):
    laws = ({"law": "exponential", "rate": float(rate)} for rate in rates)
    return competing(**dict(zip(RATES, laws, strict=True)))


def prior(count, seed):
    return list(map(with_rates, np.random.default_rng(seed).gamma(4, 0.1, (count, 2))))


def conjugate(cohort, draws, seed, censored_count=True):
    """With `censored_count` false, it forgets the time at risk of the censored."""
    outcome = bind(with_rates([1, 1]), cohort).outcome
    events, at_risk = (outcome[:, None] == [1, 2]).sum(axis=0), cohort.end_time
    at_risk = at_risk[(outcome > 0) | censored_count].sum()
    rates = np.random.default_rng(seed).gamma(4 + events, 1 / (10 + at_risk), (draws, 2))
    return list(map(with_rates, rates))


@pytest.mark.parametrize("right", [True, False])
def test_calibration_ranks_single_intensities(right):
    sampler = functools.partial(conjugate, censored_count=right)
    sizes = {"episodes": 60, "replications": 25, "draws": 4, "chain_length": 12}
    design = checks.Design(censored=1.0)
    result = checks.calibrate_parameters(sampler, prior, **sizes, design=design, seed=1, workers=1)
    assert "transition_rate[alive, left]" in result["quantity"]
    assert (result.verdict == "fail") != right


@pytest.mark.parametrize("right", [True, False])
def test_intervals_cover_the_parameters_of_weibull_hazards(right):
    """The fault is a fit that takes every censored episode for a death."""
    truth = competing(
        died={"law": "weibull", "shape": 1.5, "scale": 2},
        left={"law": "weibull", "shape": 0.7, "scale": 5},
    )

    def fit(cohort, seed):
        episodes = cohort.to_frames()[1]
        episodes["outcome"] = episodes["outcome"].fillna(pd.NA if right else "died")
        rows = episodes[["episode"]].assign(time=0.0, known_state="alive")
        ends = rows.assign(time=episodes["end_time"], exact=True)
        cohort = hp.read_cohort(pd.concat([rows.assign(exact=False), ends]), episodes)
        return hp.fit(cohort, start=truth, seed=seed, workers=1)

    size = {"episodes": 200, "replications": 25 if right else 8, "seed": 1, "workers": 1}
    result = checks.check_coverage(fit, truth, **size, design=checks.Design(censored=1.0))
    assert "transition_shape[alive, left]" in result["quantity"]
    assert (result.verdict == "fail") != right
