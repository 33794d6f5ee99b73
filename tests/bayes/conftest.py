"""A posterior small enough to integrate on a grid, and one sampled result that tests share."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import hasmm_ppl as hp
from hasmm_ppl import bayes
from tests.examples import random_model


@pytest.fixture(autouse=True, scope="module")
def nothing_compiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture(scope="session")
def truth():
    return random_model(3, n_states=3, n_streams=1, kernel="matern12", shapes=(1.5, 3.0))


@pytest.fixture(scope="session")
def cohort(truth):
    return hp.simulate(truth, 8, seed=1, rate=0.4, censor_at=15.0).cohort


@pytest.fixture(scope="session")
def two_unknowns(truth, cohort):
    """All rates are scaled by exp(pace), and all means are moved by level."""
    with pm.Model() as model:
        pace, level = pm.Normal("pace", 0, 0.4), pm.Normal("level", 0, 0.5)
        rate, mean = np.exp(pace) * truth.parameters.rate, level + truth.parameters.mean
        bayes.CohortDistribution("episodes", truth, cohort, rate=rate, mean=mean)
    return model


@pytest.fixture(scope="session")
def sampler(two_unknowns):
    return bayes.Sampler(two_unknowns, "FAST_COMPILE")


@pytest.fixture(scope="session")
def tree(sampler):
    return sampler.sample(draws=200, tune=45, chains=2, searches=0, seed=1, workers=1)
