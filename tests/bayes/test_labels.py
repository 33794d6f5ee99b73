import numpy as np
import pymc as pm
import pytest

import hasmm_ppl as hp
from hasmm_ppl import bayes
from hasmm_ppl.bayes.inference.labels import relabel
from tests.bayes.test_building import all_but, at_start
from tests.examples import random_model

pytestmark = pytest.mark.slow

TRUTH = random_model(4, n_states=5, kernel="white", separation=2.0).replace(
    noise_variance=0.2, covariance=np.eye(2)
)
# Three transient states in a cycle, which unlike a swap is not its own inverse.
SWITCHED = TRUTH.reorder([0, 2, 3, 1, 4]).replace(states=TRUTH.states)
FIXED = all_but("initial", "shape", "rate", "eta", "beta", "mean")


def relabelled(point, cohort, **options):
    density, mode = at_start(bayes.build_model(cohort, start=TRUTH, fixed=FIXED, **options))
    switched = density.graph.vector(point)
    return mode, switched, *relabel(density, np.array([mode, switched, mode]), mode)


@pytest.fixture(scope="module")
def cohort():
    return hp.simulate(TRUTH, 3, seed=1, censor_at=15.0).cohort


@pytest.fixture(scope="module")
def point(cohort):
    return bayes.build_model(cohort, start=SWITCHED, fixed=FIXED).initial_point()


def test_a_switched_draw_gets_the_modes_labels(point, cohort):
    mode, switched, x, renamed = relabelled(point, cohort)
    assert renamed.tolist() == [False, True, False] and not np.allclose(switched, mode)
    np.testing.assert_allclose(x[1], mode, atol=1e-9)


@pytest.mark.parametrize("told_apart_by", ["a known state", "the prior"])
def test_states_that_are_told_apart_keep_their_names(point, cohort, told_apart_by):
    if told_apart_by == "the prior":
        found = relabelled(point, cohort, priors={"shape": pm.LogNormal.dist([0, 0, 1, 0, 0], 1)})
    else:
        found = relabelled(point, cohort.replace(known_states={0: frozenset(["watch1"])}))
    _, switched, x, renamed = found
    assert not renamed.any()
    np.testing.assert_array_equal(x[1], switched)
