"""The engine against stored answers from matrix exponentials, quadrature, Monte Carlo and msm."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import hasmm_ppl as hp
from tests.examples import CASES, REFERENCE, load_case, slow_except

WITH_POSTERIOR = [name for name, case in CASES.items() if "posterior" in case]
FALSE_ALARM_RATE = 1e-3


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
@pytest.mark.parametrize("name", CASES)
def test_likelihood_filter_and_risk(name, tol):
    (model, cohort), case = load_case(name), CASES[name]

    def check(values, key):
        expected = np.reshape(case[key], values.shape)
        np.testing.assert_allclose(values, expected, rtol=0, atol=tol + case["error"])

    check(hp.log_likelihood(model, cohort, tol=tol), "log_likelihood")
    filtered = hp.forward_filter(model, cohort, tol=tol)
    check(filtered.state_probability, "state_probability")
    check(filtered.risk, "risk")
    if "risk_within_5" in case:
        check(hp.forward_filter(model, cohort, tol=tol, horizon=5).risk, "risk_within_5")


def z_scores(paths, posterior):
    expected, draws = np.array(posterior["state_at"]), paths.draws
    state = paths.state_at(posterior["probe_times"])[0]
    estimate = (state[..., None] == np.arange(expected.shape[1])).mean(axis=0)
    pooled = np.clip((estimate + expected) / 2, 1 / draws, 1 - 1 / draws)
    error = np.sqrt(pooled * (1 - pooled) * (1 / draws + 1 / posterior["effective_draws"]))
    scores = list((np.maximum(np.abs(estimate - expected) - 5e-6, 0) / error).ravel())
    for values, key in [(paths.n_stays, "segments"), (paths.last_entry, "last_entry")]:
        mean, error = posterior[key]
        scores.append(abs(values.mean() - mean) / np.hypot(error, values.std() / np.sqrt(draws)))
    return np.array(scores)


def agrees(paths, name):
    scores = z_scores(paths, CASES[name]["posterior"])
    return scores.max() < norm.isf(FALSE_ALARM_RATE / (2 * len(scores) * len(WITH_POSTERIOR)))


@pytest.mark.parametrize("name", slow_except(WITH_POSTERIOR, "duration-dependent"))
def test_sampled_paths(name):
    assert agrees(hp.sample_paths(*load_case(name), draws=100_000, seed=1), name)


def test_sampled_paths_check_catches_rates_five_percent_off():
    model, cohort = load_case("duration-dependent")
    wrong = model.replace(rate=1.05 * model.parameters.rate)
    assert not agrees(hp.sample_paths(wrong, cohort, draws=100_000, seed=1), "duration-dependent")


def test_fev_patients_match_msm(real_data):
    model = hp.HASMM.load(REFERENCE / "fev-model.json")
    cohort = hp.read_cohort(real_data / "fev-observations.csv", real_data / "fev-episodes.csv")
    msm = pd.read_csv(REFERENCE / "fev-msm.csv", dtype={"episode": str})
    estimate = hp.log_likelihood(model, cohort, tol=1e-6).sel(episode=list(msm.episode))
    np.testing.assert_allclose(estimate, msm.log_likelihood, rtol=0, atol=1e-5)
