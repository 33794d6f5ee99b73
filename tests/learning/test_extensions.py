"""Each extension recovers its parameters from the default start.

The truth must lie in the fit's likelihood-ratio region, and the fit with the extension's own
parameters spoiled must lie outside it. The region misses the truth once in 10,000 times.
"""

import numpy as np
import pytest
from scipy import stats

import hasmm_ppl as hp
from tests.examples import random_covariates, random_model
from tests.learning.cohorts import quick_fit

pytestmark = pytest.mark.slow
OPTIONS = hp.FitOptions(restarts=1, max_iterations=3, tol=1e-2)


def assert_recovered(truth, cohort, spoil, **arguments):
    fit = quick_fit(cohort, truth.n_states, kernel=truth.kernels[0], options=OPTIONS, **arguments)
    limit = stats.chi2(fit.n_parameters).isf(1e-4) / 2
    true, spoiled = (hp.log_likelihood(m, cohort, 1e-2).sum() for m in (truth, spoil(fit.model)))
    assert 0 < fit.log_likelihood - true < limit < fit.log_likelihood - spoiled
    return fit.model


def model_with(**kind):
    return random_model(5, **{"n_states": 3, "separation": 2.0, "kernel": "white"} | kind)


def test_known_states():
    truth = model_with(n_states=4).replace(mean=0, shape=2, rate=[0.5, 0.15, 0.8, 0.5])
    simulation = hp.simulate(truth, 80, seed=1)
    cohort, known = simulation.cohort, {}
    for row in range(0, cohort.n_observations, 2):
        episode = cohort.episode_of_observation[row]
        state = truth.states[simulation.paths.state_at(cohort.times[row])[episode, 0, 0]]
        known[row] = {state} if row % 4 else {state, "watch1"}

    def swapped(model):
        return model.replace(states=np.array(model.states)[[0, 2, 1, 3]].tolist())

    model = assert_recovered(truth, cohort.replace(known_states=known), swapped)
    assert set(model.states) == set(truth.states)


def test_informative_measurement():
    truth = model_with(informative=True).replace(sampling_rate=[0.4, 0.9, 2.0])
    cohort = hp.simulate(truth, 120, seed=1, observed_until=12).cohort

    def one_rate(model):
        return model.replace(sampling_rate=model.parameters.sampling_rate.mean())

    assert_recovered(truth, cohort, one_rate, informative=True)


def test_covariates():
    truth = model_with(covariates=True).replace(stay_effect=[0.7, -0.5])
    cohort = hp.simulate(truth, 120, seed=1, covariates=random_covariates(0, 120)).cohort
    assert_recovered(truth, cohort, lambda m: m.replace(stay_effect=0), covariates=["age", "site"])


def test_independent_streams():
    truth = model_with(independent=True, kernel="matern32").replace(length_scale=[1, 12])

    def swapped(model):
        return model.replace(length_scale=model.parameters.length_scale[:, ::-1])

    assert_recovered(truth, hp.simulate(truth, 120, seed=1).cohort, swapped, independent=True)
