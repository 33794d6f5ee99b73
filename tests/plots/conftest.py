import matplotlib
import pytest

import hasmm_ppl as hp
from tests.examples import random_model

matplotlib.use("agg")


@pytest.fixture(scope="session")
def model():
    return random_model(1)


@pytest.fixture(scope="session")
def simulation(model):
    return hp.simulate(model, 30, seed=1, censor_at=40)


@pytest.fixture(scope="session")
def scores(model, simulation):
    return hp.forward_filter(model, simulation.cohort, horizon=5, workers=1)
