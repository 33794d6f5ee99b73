"""The reverse pass against central differences of the values that it differentiates."""

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.engine import each_episode
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.exact.risk import MeshRisk
from hasmm_ppl.learning.search import SAME
from hasmm_ppl.model import KERNELS
from tests.examples import (
    CASES,
    load_case,
    one_episode,
    random_covariates,
    random_model,
    slow_except,
    slow_if_long,
)


def directions(model, seed=0):
    """For each field in use, a random change of it that leaves the model valid."""
    rng, p = np.random.default_rng(seed), model.parameters
    for name, values in p.items():
        if values.size == 0 or (name.startswith("sampling") and not model.informative):
            continue
        step = rng.normal(size=values.shape)
        if name == "covariance":
            step = (step + step.transpose(0, 2, 1)) * (values != 0) / 10
        elif name == "initial":
            step = values * (step - step @ values)
        elif name in ("shape", "rate", "noise_variance", "length_scale"):
            step *= values
        elif name == "beta":
            step /= 10
        yield name, step


def assert_matches_differences(model, gradient, value_at, size=1e-5, floor=1e-7):
    for name, step in directions(model):
        values = getattr(model.parameters, name)
        up, down = (
            value_at(model.parameters.replace(**{name: values + s * step})) for s in (size, -size)
        )
        slope = (getattr(gradient, name) * step).sum()
        assert slope == pytest.approx((up - down) / (2 * size), rel=1e-5, abs=floor), name


def extended_example(kernel, independent):
    """Every extension at once: censoring, known states, measurement rates and covariates."""
    options = {"independent": independent, "informative": True, "covariates": True}
    model = random_model(5, kernel=kernel, shapes=(0.4, 3), **options)
    limits = {"censor_at": [30, 6, 30], "observed_until": [30, 30, 4]}
    simulation = hp.simulate(model, 3, seed=2, covariates=random_covariates(1, 3), **limits)
    true_state = simulation.paths.state_at(simulation.cohort.times[1])[0, 0, 0]
    known = {1: frozenset({model.states[true_state], "watch1"})}
    return model, bind(model, simulation.cohort.replace(known_states=known))


@pytest.mark.parametrize("name", slow_if_long(CASES))
def test_likelihood_on_reference_cases(name):
    model, cohort = load_case(name)
    frozen = Likelihood(model, bind(model, cohort))
    (value,), gradient = frozen.value_and_gradient(model.parameters)
    assert value == pytest.approx(CASES[name]["log_likelihood"], abs=1e-4)
    assert_matches_differences(model, gradient, lambda p: frozen.values(p)[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_rough_meshes_err_by_far_less_than_parts_two_maxima(name):
    model, cohort = load_case(name)
    rough = Likelihood(model, bind(model, cohort), tol=np.inf)
    (value,), gradient = rough.value_and_gradient(model.parameters)
    assert value == pytest.approx(CASES[name]["log_likelihood"], abs=SAME / 5)
    assert_matches_differences(model, gradient, lambda p: rough.values(p)[0])


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
def test_weighted_likelihood_with_every_extension(kernel, independent):
    model, records = extended_example(kernel, independent)
    frozen, weights = Likelihood(model, records), np.array([1.0, -0.5, 2.0])
    gradient = frozen.value_and_gradient(model.parameters, weights)[1]
    assert_matches_differences(model, gradient, lambda p: weights @ frozen.values(p))
    each = frozen.gradients(model.parameters)[1]
    np.testing.assert_allclose(weights @ [g.rate for g in each], gradient.rate)


@pytest.mark.parametrize("horizon", slow_except([None, 4.0], None))
@pytest.mark.parametrize("kernel", slow_except(["squared_exponential", "matern12"], "matern12"))
def test_weights_on_filter_and_risk(kernel, horizon):
    model, records = extended_example(kernel, kernel == "matern12")
    model, rng = model.replace(emission_power=0.7), np.random.default_rng(1)
    by_risk = rng.normal(size=len(records.times))
    by_probability = rng.normal(size=records.permitted.shape)

    def run(**changes):
        # The mesh follows the parameters here, so it must be fine enough not to show.
        return MeshRisk(model.replace(**changes), records, horizon, 4, workers=1, tol=1e-9)

    def loss(**changes):
        result = run(**changes)
        return by_risk @ result.risk + (by_probability * result.state_probability).sum()

    gradient, by_power = run().pull_back(by_risk, by_probability)
    assert_matches_differences(model, gradient, lambda p: loss(parameters=p), 1e-4, 2e-6)
    change = loss(emission_power=0.70001) - loss(emission_power=0.69999)
    assert by_power == pytest.approx(change / 2e-5, rel=1e-5)


def test_the_likelihood_at_a_given_level_is_that_of_the_forward_pass():
    model, records = extended_example("matern32", False)
    runners = each_episode(model, records, 1e-4, refining=False)
    expected = [runner.log_likelihood(runner.whole(0)) for runner in runners]
    values = Likelihood(model, records, level=0).values(model.parameters)
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-7)
    fine = Likelihood(model, records, 1e-9, level=4)
    gradient = fine.value_and_gradient(model.parameters)[1]
    assert_matches_differences(model, gradient, lambda p: fine.values(p).sum())


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_long_episode_with_sharp_emissions_and_missing_values(kernel):
    model = random_model(3, kernel=kernel, separation=30.0)
    rng, rows = np.random.default_rng(3), 600
    state = np.repeat(rng.integers(1, 3, rows // 10), 10)
    values = model.parameters.mean[state] + rng.normal(size=(rows, 2))
    values[rng.random(values.shape) < 0.4] = np.nan
    cohort = one_episode(model, np.sort(rng.uniform(0, 500, rows)), values, 505.0, "stable")
    frozen = Likelihood(model, bind(model, cohort), tol=1e-2)
    gradient = frozen.value_and_gradient(model.parameters)[1]
    assert np.isfinite(gradient.flatten()).all()
    assert_matches_differences(model, gradient, lambda p: frozen.values(p)[0], floor=1e-5)
