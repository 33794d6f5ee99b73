import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.checks import matrix_exponential
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.examples import random_model


@pytest.mark.parametrize("informative", [False, True])
def test_the_likelihood_is_divided_by_the_probability_of_entering(informative):
    model = random_model(1, integer_shapes=True, informative=informative)
    cohort = hp.simulate(model, 4, seed=1, entry_time=[0, 1, 4, 2.5], censor_at=20).cohort
    values, plain = hp.log_likelihood(model, cohort, 1e-7), cohort.replace(entry_time=np.zeros(4))
    np.testing.assert_allclose(values, matrix_exponential.log_likelihood(model, cohort), atol=1e-7)
    assert (values > hp.log_likelihood(model, plain, 1e-7))[1:].all()
    assert hp.forward_filter(model, cohort).equals(hp.forward_filter(model, plain))

    space, likelihood = Unconstrained(model), Likelihood(model, bind(model, cohort))
    x, weights = space.vector(model.parameters), np.array([1.0, 2.0, 0.5, 3.0])
    gradient = space.pull_back(x, likelihood.value_and_gradient(model.parameters, weights)[1])
    each = [
        space.pull_back(x, by_episode) for by_episode in likelihood.gradients(model.parameters)[1]
    ]
    np.testing.assert_allclose(weights @ each, gradient, atol=1e-9)
    step = 1e-6 * np.random.default_rng(0).normal(size=len(x))
    up, down = (weights @ likelihood.values(space.parameters(x + h)) for h in (step, -step))
    assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mcem", "lbfgs"])
def test_a_fit_is_unbiased_only_if_it_knows_of_the_entry(method):
    truth = random_model(2, n_states=3, kernel="white")
    entry = np.random.default_rng(0).uniform(0, 12, 400)
    cohort = hp.simulate(truth, 400, seed=1, entry_time=entry).cohort
    held = [name for name in truth.declarations if name != "rate"]

    def largest_z(cohort):
        fit = hp.fit(cohort, start=truth, fixed=held, method=method, seed=1)
        table = fit.interval(lambda model: model.parameters.rate)
        return np.abs((table.estimate - truth.parameters.rate) / table.standard_error).max()

    assert largest_z(cohort) < 3.6 < largest_z(cohort.replace(entry_time=np.zeros(400)))


@pytest.mark.slow
def test_endings_are_compared_among_those_who_have_entered():
    model = random_model(2, n_states=3, kernel="white")
    entry = np.random.default_rng(0).uniform(0, 12, 400)
    cohort = hp.simulate(model, 400, seed=2, entry_time=entry).cohort
    checks.assert_passes(checks.check_endings(model, cohort, simulations=4000, seed=1))
    ignored = cohort.replace(entry_time=np.zeros(400))
    checks.assert_fails(checks.check_endings(model, ignored, simulations=4000, seed=1))
