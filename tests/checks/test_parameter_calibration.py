"""Most of these use one state that ends by itself, whose rate has a conjugate Gamma posterior."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma

import hasmm_ppl as hp
from hasmm_ppl import checks
from validation.parameters import SMALL

SHAPE = 2.0
MODEL = hp.HASMM(
    states=["never", "ended"],
    streams=["y"],
    adverse="ended",
    allowed=[[False, True], [False, False]],
    kernels=["white"] * 2,
    parameters=hp.Parameters.neutral(2, 1, initial=[0, 1], shape=SHAPE),
)
DESIGN = checks.Design(observations=0.1, censored=0)


def with_rates(rates):
    return [MODEL.replace(rate=[1.0, rate]) for rate in rates]


def prior(count, seed):
    return with_rates(np.random.default_rng(seed).gamma(5, 1 / 5, count))


def posterior(cohort, draws, seed, weight=1.0, repeats=1):
    shape, rate = 5 + weight * SHAPE * len(cohort), 5 + weight * cohort.end_time.sum()
    models = with_rates(np.random.default_rng(seed).gamma(shape, 1 / rate, -(-draws // repeats)))
    return [model for model in models for _ in range(repeats)]


def quantities(model, cohort):
    rate = model.parameters.rate[1]
    likelihood = (SHAPE * np.log(rate) - rate * cohort.end_time).sum()
    return {"rate": rate, "shape": SHAPE, "log-likelihood": likelihood}


def calibrate(sampler, **options):
    defaults = {"replications": 80, "draws": 9, "chain_length": 18, "quantities": quantities}
    return checks.calibrate_parameters(
        sampler, prior, episodes=8, design=DESIGN, seed=0, **defaults | options
    )


def test_the_conjugate_posterior_passes_and_constants_are_left_out():
    result = calibrate(posterior)
    checks.assert_passes(result)
    assert list(result.quantity.values) == ["rate", "log-likelihood"]


@pytest.mark.slow
def test_only_the_likelihood_exposes_a_posterior_that_ignores_the_data():
    result = calibrate(lambda cohort, **options: posterior(cohort, weight=0.0, **options))
    assert list(result.quantity.values[result.p_value <= 0.01]) == ["log-likelihood"]


@pytest.mark.slow
def test_slow_chains_are_lengthened_and_stuck_ones_are_counted():
    slow = calibrate(lambda c, **options: posterior(c, repeats=6, **options), replications=30)
    assert slow.verdict == "pass" and slow.chain_length.median() >= 72
    stuck = calibrate(lambda c, **options: posterior(c, repeats=200, **options), replications=5)
    assert stuck.verdict != "pass" and stuck.short_fits == 5


@pytest.mark.slow
def test_failed_fits_are_kept_across_a_resumption(tmp_path):
    def fragile(cohort, **options):
        if cohort.end_time[0] > 2:
            raise FloatingPointError("diverged")
        return posterior(cohort, **options)

    calibrate(fragile, replications=6, checkpoint=tmp_path / "fits.nc")
    result = calibrate(fragile, replications=12, checkpoint=tmp_path / "fits.nc")
    assert result.identical(calibrate(fragile, replications=12))
    assert 0 < result.failures == result.failure.size == 12 - result["count"][0]
    assert result.verdict == "inconclusive"


@pytest.mark.parametrize(("level", "verdict"), [(0.95, "pass"), (0.7, "fail")])
def test_coverage_of_an_exact_interval_and_of_a_narrow_one(level, verdict):
    def fit(cohort, seed):
        pivot = gamma.interval(level, SHAPE * len(cohort))
        upper, lower = SHAPE * cohort.end_time.sum() / np.array(pivot)
        rows = {"mean_stay[ended]": (lower, upper), "shape[ended]": (SHAPE, SHAPE)}
        table = pd.DataFrame.from_dict(rows, "index", columns=["lower", "upper"])
        return SimpleNamespace(intervals=lambda level: table)

    result = checks.check_coverage(fit, MODEL, episodes=3, replications=60, design=DESIGN, seed=0)
    assert (result.verdict, list(result.quantity.values)) == (verdict, ["mean_stay[ended]"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "believed", "verdict"),
    [("marginal", 0.0, "pass"), ("ffbs", 0.0, "pass"), ("laplace", 3.0, "fail")],
)
def test_a_few_replications_of_each_bayesian_route(route, believed, verdict):
    pm = pytest.importorskip("pymc")

    def model(centre):
        with pm.Model() as built:
            rate = SMALL.parameters.rate * np.exp(pm.Normal("pace", centre, 0.2))
            hp.bayes.CohortDistribution("episodes", SMALL, cohort, rate=rate)
        return built

    cohort = hp.simulate(SMALL, 3, seed=0).cohort
    sizes = {"tune": 10, "chain_length": 16, "draws": 4, "episodes": 3, "replications": 6}
    result = checks.calibrate_bayes(model(believed), prior=model(0), route=route, seed=0, **sizes)
    assert result.verdict == verdict
    names = set(result.quantity.values)
    assert {"mean_stay[in care]", "log-likelihood"} <= names and "initial[in care]" not in names


@pytest.mark.slow
def test_chains_that_start_apart_show_a_second_mode():
    """The start is in the lighter mode, which two draws of the prior leave with chance 0.99."""
    pm = pytest.importorskip("pymc")
    cohort = hp.simulate(SMALL, 3, seed=0).cohort
    with pm.Model() as model:
        root = pm.NormalMixture("root", [0.1, 0.9], [-1, 1], 0.1, initval=-1.0)
        mean = SMALL.parameters.mean + root**2
        hp.bayes.CohortDistribution("episodes", SMALL, cohort, mean=mean)
    sizes = {"tune": 5, "chain_length": 50, "draws": 1, "episodes": 3, "replications": 1}
    result = checks.calibrate_bayes(model, chains=2, seed=0, **sizes)
    assert result.modes.item() == 2 and result.r_hat.item() > 1.5


@pytest.mark.slow
def test_coverage_reads_the_intervals_of_a_fit():
    fit = partial(hp.fit, start=SMALL, fixed=["initial", "shape"], workers=1)
    result = checks.check_coverage(fit, SMALL, episodes=60, replications=2, seed=0)
    checks.assert_passes(result)
    names = set(result.quantity.values)
    assert "mean_stay[in care]" in names and "shape[in care]" not in names
