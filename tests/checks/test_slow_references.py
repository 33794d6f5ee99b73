"""The two slow references, against the stored cases and against each other."""

import dataclasses

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.checks import matrix_exponential, monte_carlo
from tests.examples import CASES, load_case, one_episode, random_covariates, random_model

INTEGER = [
    pytest.param(name, marks=[pytest.mark.slow] if name.startswith("long") else [])
    for name, case in CASES.items()
    if "risk_within_5" in case
]
WITH_POSTERIOR = [name for name, case in CASES.items() if "posterior" in case]


def is_within_error(estimate, truth, extra_variance=0.0):
    """Five standard errors, and five draws' worth for events too rare to have been drawn."""
    spread = np.sqrt(estimate.standard_error**2 + extra_variance)
    return np.all(np.abs(estimate.value - truth) <= 5 * spread + 5 / estimate.effective_draws)


@pytest.mark.parametrize("name", INTEGER)
def test_matrix_exponential_gives_the_stored_answers(name):
    model, cohort = load_case(name)
    case, n = CASES[name], min(cohort.n_observations, 40)
    assert matrix_exponential.log_likelihood(model, cohort) == pytest.approx(
        case["log_likelihood"], abs=1e-8
    )
    start = one_episode(model, cohort.times[:n], cohort.values[:n], cohort.end_time[0])
    probability, risk = matrix_exponential.forward_filter(model, start)
    _, risk_within_5 = matrix_exponential.forward_filter(model, start, horizon=5)
    assert probability.ravel() == pytest.approx(np.ravel(case["state_probability"][:n]), abs=1e-8)
    assert risk == pytest.approx(case["risk"][:n], abs=1e-8)
    assert risk_within_5 == pytest.approx(case["risk_within_5"][:n], abs=1e-8)


def test_matrix_exponential_keeps_relative_accuracy_beyond_underflow():
    from scipy.stats import gamma

    model = random_model(0, integer_shapes=True).replace(initial=[1, 0, 0, 0], shape=[30, 1, 1, 1])
    for end_time in (1e-15, 1e5):
        cohort = one_episode(model, [], [], end_time, "stable")
        right = gamma.logpdf(end_time, 30, scale=1 / model.parameters.rate[0])
        assert right < -800
        assert matrix_exponential.log_likelihood(model, cohort) == pytest.approx(right, rel=1e-10)


@pytest.mark.slow
def test_smoother_is_the_ratio_of_likelihoods_with_and_without_a_known_state():
    model, cohort = load_case("outlier of 60 standard deviations")
    whole = matrix_exponential.log_likelihood(model, cohort)[0]
    for row in (0, 5, 11):
        known = [
            dataclasses.replace(cohort, known_states={row: frozenset([state])})
            for state in model.states
        ]
        ratio = [np.exp(matrix_exponential.log_likelihood(model, c)[0] - whole) for c in known]
        assert matrix_exponential.smooth(model, cohort)[row] == pytest.approx(ratio, rel=1e-8)


@pytest.mark.parametrize("change", [{"shape": 1.5}, {"beta": np.arange(4) / 10}, {"shape": 30}])
def test_matrix_exponential_refuses_other_models(change):
    model, cohort = load_case("no observations")
    with pytest.raises(hp.InputError, match="whole-number shapes"):
        matrix_exponential.log_likelihood(model.replace(**change), cohort)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_POSTERIOR)
def test_monte_carlo_gives_the_stored_answers(name):
    model, cohort = load_case(name)
    case, posterior = CASES[name], CASES[name]["posterior"]
    options = {"draws": 40_000, "seed": 1}
    probability, risk = monte_carlo.forward_filter(model, cohort, **options)
    assert is_within_error(probability, case["state_probability"])
    assert is_within_error(risk, case["risk"])
    likelihood = monte_carlo.log_likelihood(model, cohort, **options)
    assert likelihood.effective_draws > 200
    assert is_within_error(likelihood, case["log_likelihood"])

    paths, (log_weight,) = monte_carlo.weighted_paths(model, cohort, **options)
    assert np.add.reduceat(paths.duration, paths.offsets[:-1])[
        np.isfinite(log_weight)
    ] == pytest.approx(cohort.end_time[0])
    state = np.eye(model.n_states)[paths.state_at(posterior["probe_times"])[0]]
    right = np.array(posterior["state_at"])
    variance = right * (1 - right) / posterior["effective_draws"]
    assert is_within_error(monte_carlo.weighted_mean(log_weight, state), right, variance)
    for values, key in [(paths.n_stays, "segments"), (paths.last_entry, "last_entry")]:
        mean, error = posterior[key]
        assert is_within_error(monte_carlo.weighted_mean(log_weight, values[0]), mean, error**2)


def test_monte_carlo_weights_stay_even_at_small_shapes():
    """Two stays of one rate add up to a Gamma time."""
    from scipy.stats import gamma

    model = random_model(0, n_states=3).replace(initial=[0, 1, 0], shape=0.2, rate=0.1, beta=0)
    cohort = one_episode(model, [], [], 3.0, "stable")
    chance = model.ending_probability().sel(outcome="stable").item()
    estimate = monte_carlo.log_likelihood(model, cohort, draws=20_000, seed=1)
    assert is_within_error(estimate, np.log(chance) + gamma.logpdf(3.0, 0.4, scale=10))
    assert estimate.effective_draws > 20_000 * chance / 2


def extended_cohort():
    model = random_model(
        3, integer_shapes=True, independent=True, informative=True, covariates=True
    )
    limits = {"censor_at": [4.0, 60.0, 60.0], "observed_until": [3.0, 5.0, 4.0]}
    simulation = hp.simulate(model, 3, seed=2, covariates=random_covariates(0, 3), **limits)
    cohort = simulation.cohort
    episode = cohort.episode_of_observation[-1]
    true_state = model.states[simulation.paths.state_at(cohort.times[-1])[episode, 0, 0]]
    known = {cohort.n_observations - 1: frozenset([true_state, "watch1"])}
    return model.replace(emission_power=0.7), dataclasses.replace(cohort, known_states=known)


@pytest.mark.slow
def test_references_agree_under_every_extension():
    model, cohort = extended_cohort()
    assert None in cohort.outcome and len(set(cohort.outcome)) > 1
    options = {"draws": 40_000, "seed": 1}
    for name in ("log_likelihood", "smooth"):
        estimate = getattr(monte_carlo, name)(model, cohort, **options)
        assert is_within_error(estimate, getattr(matrix_exponential, name)(model, cohort))
    estimates = monte_carlo.forward_filter(model, cohort, horizon=6, **options)
    exact = matrix_exponential.forward_filter(model, cohort, horizon=6)
    assert all(map(is_within_error, estimates, exact))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rate", "sampling_rate", "mean"])
def test_monte_carlo_notices_a_planted_fault(name):
    model, cohort = extended_cohort()
    wrong = model.replace(**{name: 1.5 * getattr(model.parameters, name)})
    estimate = monte_carlo.log_likelihood(wrong, cohort, draws=40_000, seed=1)
    assert not is_within_error(estimate, matrix_exponential.log_likelihood(model, cohort))


def test_measurement_factors_are_those_of_a_marked_poisson_process():
    model = random_model(0, integer_shapes=True, informative=True).replace(initial=[1, 0, 0, 0])
    rows = [[0.3, np.nan], [np.nan, np.nan]]
    cohort = one_episode(model, [1, 2], rows, 9.0, "stable", observed_until=np.array([4.0]))
    rate, (a, b) = model.parameters.sampling_rate[0], model.parameters.sampling_observed[0]
    ignored = matrix_exponential.log_likelihood(model.replace(sampling=None), cohort)
    factor = np.log(rate * a * (1 - b)) - 4 * rate * (a + b - a * b)
    assert matrix_exponential.log_likelihood(model, cohort) == pytest.approx(ignored + factor)


def test_an_impossible_episode_is_named_so():
    model = random_model(0, integer_shapes=True).replace(initial=[1, 0, 0, 0])
    cohort = one_episode(model, [1.0], [0.0, 0.0], 2.0, "deteriorated")
    assert matrix_exponential.log_likelihood(model, cohort) == -np.inf
    for function in (matrix_exponential.smooth, monte_carlo.log_likelihood):
        with pytest.raises(hp.InputError, match="impossible"):
            function(model, cohort)
