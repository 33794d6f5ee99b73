"""Categorical and count streams as PyMC variables."""

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import bayes
from tests.emissions.test_discrete import graded

pytestmark = pytest.mark.slow


def test_a_posterior_holds_zeros_and_moves_the_rest():
    cohort = hp.simulate(graded(), 6, seed=1).cohort
    short = {"draws": 5, "tune": 5, "chains": 1, "diagnose": False}
    tree = bayes.sample(cohort, start=graded(), markov=True, seed=1, **short)
    drawn = np.array([m.parameters.probabilities[:, :2] for m in bayes.posterior_models(tree)])
    possible = graded().parameters.probabilities[:, :2] > 0
    assert not drawn[:, ~possible].any()
    assert (np.ptp(drawn, axis=0)[possible] > 0).all()
    assert {"mean_count", "dispersion"} <= set(tree["posterior"].data_vars)


def test_a_chance_held_at_one_is_no_variable():
    cohort = hp.simulate(graded(), 3, seed=1).cohort
    held = [f"initial[{graded().states[np.argmax(graded().parameters.initial)]}]=1"]
    assert "initial" not in bayes.build_model(cohort, start=graded(), fixed=held).named_vars
