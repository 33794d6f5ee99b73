"""The limits on an episode's cost and on its estimated error."""

import pickle

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.exact.resolution import check_accuracy
from tests.exact.test_monitor import assert_same, feed
from tests.forecasting import marker_model, patient

# The marker multiplies the hazard of falling ill by exp(x), and no other hazard.
HASTENED = marker_model(hazard_effect=np.eye(4, k=1)[..., None] * [[[1]], [[0]], [[0]], [[0]]])


@pytest.mark.parametrize("future", ["held", "forecast"])
def test_it_follows_a_markov_model_through_an_outlier(future):
    """The second gap lasts 30,000 time scales, which would take minutes on a mesh."""
    cohort, options = patient((0, 1, 2, 3), (0, 13, 0, 0.5)), {"horizon": 2, "future": future}
    monitor = hp.Monitor(HASTENED, **options)
    early = feed(monitor, cohort, slice(2))
    assert monitor.advance(1.5).probabilities["well"] < 1e-4
    later = feed(pickle.loads(pickle.dumps(monitor)), cohort, slice(2, None))
    assert_same(early + later, hp.forward_filter(HASTENED, cohort, **options), atol=1e-4)


def test_an_outlier_that_would_take_minutes_is_refused_at_once():
    cohort, semi_markov = patient((0, 1, 2), (0, 13, 0)), HASTENED.replace(shape=[1, 2, 1, 1])
    for call in (
        lambda: feed(hp.Monitor(semi_markov, horizon=2), cohort),
        lambda: hp.log_likelihood(semi_markov, cohort),
        lambda: hp.most_probable_states(HASTENED, cohort),
        lambda: hp.sample_paths(HASTENED, patient((0, 1, 2), (0, 17, 0))),
        lambda: feed(hp.Monitor(HASTENED, horizon=2), patient((0, 1, 2), (0, 25, 0))),
    ):
        with pytest.raises(hp.InputError, match="the limit is 100,000.*outlying covariate"):
            call()


@pytest.mark.parametrize("error", [0.02, np.nan])
def test_an_error_that_is_large_or_unknown_is_refused(error):
    with pytest.raises(hp.InputError, match="2 episode.*(0.02|nan), in episode b"):
        check_accuracy(np.array([0.001, error, 0.0]), 1e-4, ["a", "b", "c"])
