import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hasmm_ppl as hp
from hasmm_ppl.model import KERNELS
from hasmm_ppl.model.parameters import CORE
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.examples import random_model

models = st.builds(
    random_model,
    st.integers(0, 1000),
    n_states=st.integers(3, 5),
    n_streams=st.integers(1, 3),
    kernel=st.sampled_from(KERNELS),
    independent=st.booleans(),
    informative=st.booleans(),
    covariates=st.booleans(),
)
fixings = st.lists(
    st.sampled_from([*CORE, "initial[watch1]", "rate[stable]", "shape[watch1]"]),
    max_size=4,
)


@given(models, fixings)
def test_vector_and_parameters_invert_each_other(model, fixed):
    space = Unconstrained(model, fixed)
    vector = space.vector(model.parameters)
    np.testing.assert_allclose(
        space.parameters(vector).flatten(), model.parameters.flatten(), atol=1e-12
    )
    moved = vector + np.random.default_rng(0).normal(0, 0.5, len(space))
    np.testing.assert_allclose(space.vector(space.model(moved).parameters), moved, atol=1e-10)
    assert len(set(space.names)) == len(vector)


@given(models, fixings)
def test_pull_back_matches_differences(model, fixed):
    rng = np.random.default_rng(1)
    space = Unconstrained(model, fixed)
    gradient = model.parameters.map(lambda array: rng.normal(size=array.shape))
    if not model.independent[0]:
        gradient.length_scale[:, 1:] = 0

    def linear(vector):
        return gradient.flatten() @ space.parameters(vector).flatten()

    vector = space.vector(model.parameters) + rng.normal(0, 0.2, len(space))
    slopes = [(linear(vector + h) - linear(vector - h)) / 2e-6 for h in 1e-6 * np.eye(len(space))]
    np.testing.assert_allclose(space.pull_back(vector, gradient), slopes, atol=1e-6)


def test_fixed_parameters_and_zero_probabilities_keep_their_bits():
    model = random_model(0).replace(initial=[0, 0.3, 0.6, 0.1])
    space = Unconstrained(model, ["rate", "covariance", "shape[stable]", "initial[watch1]"])
    p, moved = model.parameters, space.parameters(np.ones(len(space)))
    assert (moved.rate == p.rate).all() and (moved.covariance == p.covariance).all()
    assert (moved.shape == p.shape).tolist() == [True, False, False, False]
    assert (moved.initial == p.initial).tolist() == [True, True, False, False]


def test_only_identified_parameters_have_a_coordinate():
    # Initial 3, stays 8, moves 2 * 2 * 2, means 8, covariances 12; then noise 8, length scales 4.
    assert len(Unconstrained(random_model(0, kernel="white"))) == 39
    assert len(Unconstrained(random_model(0))) == 51


def test_coordinates_are_free_of_units():
    model = random_model(2, informative=True)
    p, hour, gram = model.parameters, 3600, np.array([1e3, 1e-2])
    other = model.replace(
        rate=p.rate / hour,
        beta=p.beta / hour,
        length_scale=p.length_scale * hour,
        sampling_rate=p.sampling_rate / hour,
        mean=p.mean * gram + 7,
        covariance=p.covariance * np.outer(gram, gram),
        noise_variance=p.noise_variance * gram**2,
    )
    np.testing.assert_allclose(
        Unconstrained(other).vector(other.parameters), Unconstrained(model).vector(p), atol=1e-10
    )


@pytest.mark.parametrize("name", ["shapes", "shape[nowhere]"])
def test_an_unknown_name_cannot_be_fixed(name):
    with pytest.raises(hp.InputError, match="cannot fix"):
        Unconstrained(random_model(0), [name])
