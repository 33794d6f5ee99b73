"""Small cohorts that the tests of fitting share."""

import numpy as np

import hasmm_ppl as hp
from tests.examples import random_model

QUICK = hp.FitOptions(restarts=1, max_iterations=2, tol=1e-2)


def small(episodes=25, seed=5, **kind):
    """A well separated three-state model, and a cohort from it."""
    model = random_model(seed, **{"n_states": 3, "separation": 2.0, "shapes": (1, 3)} | kind)
    return model, hp.simulate(model, episodes, seed=1).cohort


def quick_fit(cohort, n_states=3, **arguments):
    defaults = {"adverse": "deteriorated", "seed": 1, "workers": 1, "options": QUICK}
    return hp.fit(cohort, n_states, **defaults | arguments)


def assert_same_parameters(first, second, rtol=0.0):
    for name, a in first.parameters.items():
        b = second.parameters[name]
        np.testing.assert_allclose(a, b, rtol, rtol * np.abs(b).max(initial=0), err_msg=name)
