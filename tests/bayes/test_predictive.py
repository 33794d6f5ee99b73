import json

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import bayes
from hasmm_ppl.bayes.replicates import _limits

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def wards(truth):
    """Three wards, known to the model, whose patients' values lie 100 apart."""
    ward = np.array(["b", "c", "a"] * 4)
    cohort = hp.simulate(truth, 12, seed=1, covariates={"ward": ward}).cohort
    level = np.array([100.0, 200.0, 0.0] * 4)
    cohort = cohort.replace(values=cohort.values + level[cohort.episode_of_observation, None])
    with pm.Model() as model:
        shift = pm.Normal("shift", [0, 100, 200], 0.3)
        mean = shift[:, None, None] + truth.parameters.mean
        bayes.CohortDistribution("episodes", truth, cohort, groups="ward", mean=mean)
    return cohort, level, model, bayes.sample(model, route="laplace", draws=3, seed=1, workers=1)


def test_replicates_keep_each_episode_in_its_group(wards):
    cohort, level, model, tree = wards
    replicates = [
        *bayes.prior_predictive(model, 2, seed=1),
        *bayes.posterior_predictive(tree, cohort, 2, seed=2),
    ]
    assert len({replicate.end_time[0] for replicate in replicates}) == 4
    for replicate in replicates:
        assert replicate.episodes.tolist() == cohort.episodes.tolist()
        assert abs(replicate.values[:, 0] - level[replicate.episode_of_observation]).max() < 10


def test_replicates_are_measured_and_censored_like_the_cohort(tree, truth):
    cohort = hp.simulate(truth, 300, seed=2, rate=2.0, censor_at=12.0, observed_until=6.0).cohort
    [replicate] = bayes.posterior_predictive(tree, cohort, 1, seed=1)
    assert replicate.end_time.max() == 12 and replicate.observed_until.max() == 6
    expected = replicate.observed_until.sum() * cohort.n_observations / cohort.observed_until.sum()
    assert abs(replicate.n_observations - expected) < 4 * np.sqrt(expected)


def test_imputed_limits_of_follow_up_have_the_true_distribution():
    rng = np.random.default_rng(0)
    limit, length = rng.uniform(0, 10, 2000), rng.exponential(8, 2000)
    time = np.minimum(limit, length)
    imputed = _limits(0 * time, time, limit < length, rng)
    assert (imputed >= time).all()
    assert stats.ks_2samp(imputed, limit).pvalue > 1e-3
    assert stats.ks_2samp(time[limit < length], limit).pvalue < 1e-3


@pytest.mark.parametrize("afresh", [False, True])
@pytest.mark.parametrize("clock", ["since the entry", "since the start"])
def test_limits_under_delayed_entry_have_the_true_distribution(clock, afresh):
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 15, 2000)
    limit = (entry if clock == "since the entry" else 15) + rng.exponential(1.5, 2000)
    end = entry + rng.exponential(8, 2000)
    drawn = _limits(entry, np.minimum(limit, end), limit < end, rng, afresh)
    assert (drawn > entry).all()
    assert stats.ks_2samp(drawn - entry, limit - entry).pvalue > 1e-3


def test_replicates_keep_a_schedule_of_visits(tree, truth):
    plan = np.arange(0.0, 12, 2), np.ones((6, len(truth.streams)), bool)
    cohort = hp.simulate(truth, 30, seed=2, censor_at=10.0, visits=[plan] * 30).cohort
    [replicate] = bayes.posterior_predictive(tree, cohort, 1, seed=1)
    for e, end in enumerate(replicate.end_time):
        np.testing.assert_array_equal(replicate.times[replicate.rows(e)], plan[0][plan[0] <= end])


def test_bands_are_quantiles_of_each_draws_risk_in_the_episodes_group(wards):
    cohort, _, _, tree = wards
    bands = bayes.risk_bands(tree, cohort.take([0, 1]), horizon=5, probability=0.6, workers=1)
    risks = [
        hp.forward_filter(model, cohort.take(1), horizon=5, workers=1)["risk"]
        for model in bayes.posterior_models(tree, group="c")
    ]
    assert (bands.attrs["adverse"], bands.attrs["horizon"]) == ("deteriorated", 5)
    second = bands.isel(observation=bands["episode"] == 1)
    np.testing.assert_allclose(second["risk"], np.mean(risks, axis=0), atol=2e-3)
    expected = np.quantile(risks, [0.2, 0.8], axis=0)
    np.testing.assert_allclose([second["lower"], second["upper"]], expected, atol=2e-3)


def test_groups_must_be_named_and_known(wards, tree):
    cohort, *_, grouped = wards
    with pytest.raises(hp.InputError, match="one of a, b, c"):
        bayes.posterior_models(grouped)
    with pytest.raises(hp.InputError, match="no groups"):
        bayes.posterior_models(tree, group="a")
    with pytest.raises(hp.InputError, match="no ward 'd'"):
        bayes.risk_bands(grouped, cohort.replace(covariates={"ward": np.array(["d"] * 12)}))


def test_replicates_need_the_models_covariates(tree, truth, cohort):
    aged = truth.to_dict() | {"covariates": [{"name": "age"}]}
    tree = tree.copy()
    tree.attrs = tree.attrs | {"start": json.dumps(aged)}
    with pytest.raises(hp.InputError, match="'age' is missing"):
        bayes.posterior_predictive(tree, cohort, 1)
