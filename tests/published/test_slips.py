"""The paper's formulas, evaluated as printed, fail where docs/paper.md says that they do."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gamma as gamma_function
from scipy.stats import gamma

import hasmm_ppl as hp
from hasmm_ppl import published
from hasmm_ppl.checks import matrix_exponential, monte_carlo
from hasmm_ppl.data.records import bind
from hasmm_ppl.emissions.kernels import correlation
from hasmm_ppl.exact.complete_data import complete_log_density
from hasmm_ppl.model.summaries import transition_function
from hasmm_ppl.published.mcem import path_log_prior
from hasmm_ppl.published.table import _successive_approximation, truncated_kernel
from tests.examples import one_episode, random_model

MODEL = random_model(0).replace(shape=3, rate=0.5)
P = MODEL.parameters
STAY = gamma(3, scale=2)


def test_the_printed_gamma_density_integrates_to_the_mean_sojourn():
    mass = quad(lambda s: 0.5**3 * s**3 * np.exp(-0.5 * s) / gamma_function(3), 0, np.inf)[0]
    assert mass == pytest.approx(6)


def test_algorithm_2_takes_the_rate_for_a_scale():
    def printed(s):
        return s**2 * np.exp(-s / 0.5) / (gamma_function(3) * 0.5**3)

    assert quad(lambda s: s * printed(s), 0, np.inf)[0] == pytest.approx(1.5)
    kernel = truncated_kernel(P, MODEL.allowed, 1, 0.01, 10_000, 0, 0.0)[0].sum(axis=0)
    assert kernel @ (0.01 * np.arange(0.5, 10_000)) == pytest.approx(6, abs=1e-3)


def test_the_printed_softmax_loses_mass_and_only_differences_of_logits_matter():
    odds = np.exp(P.eta[1] + 2 * P.beta[1])
    assert odds[MODEL.allowed[1]].sum() / odds.sum() < 0.9
    moves = transition_function(P, MODEL.allowed, 1, 2.0)
    shifted = P.replace(eta=P.eta + 3, beta=P.beta - 1)
    assert moves.sum() == pytest.approx(1)
    assert transition_function(shifted, MODEL.allowed, 1, 2.0) == pytest.approx(moves)


def test_simulation_measures_the_first_sojourn_which_algorithm_1_skips():
    cohort = hp.simulate(MODEL.replace(initial=[1, 0, 0, 0]), 200, seed=1, observed=1).cohort
    expected = 0.8 * cohort.end_time.sum()
    assert cohort.n_observations == pytest.approx(expected, abs=4.5 * expected**0.5)


def test_the_printed_truncated_kernel_vanishes_with_its_window():
    def kernel(s):
        return quad(lambda u: STAY.pdf(u) * transition_function(P, MODEL.allowed, 1, u)[0], 0, s)[0]

    def printed(s):
        left = (STAY.cdf(4 + s) - STAY.cdf(s)) / STAY.sf(s)
        return (kernel(4 + s) - kernel(s)) * left * STAY.pdf(s)

    for age in (0.0, 5.0):
        meant = (kernel(4 + age) - kernel(age)) / STAY.sf(age)
        repaired = truncated_kernel(P, MODEL.allowed, 1, 0.01, 400, 0, age)[0, 0].sum()
        assert repaired == pytest.approx(meant, abs=1e-6)
        assert 0.01 * printed(age + 0.005) < meant / 100


def test_algorithm_2_as_printed_does_not_solve_theorem_1():
    """Its diagonal term is Qbar_ii = 0, and it convolves with p at the same age, not at age 0."""
    steps, size, identity = 200, 400, np.eye(4)
    kernel = np.zeros((4, 4, steps))
    for i in (1, 2):
        kernel[i] = truncated_kernel(P, MODEL.allowed, i, 0.05, steps, 0, 8.0)[0]
    current = np.cumsum(kernel, axis=-1)
    for _ in range(30):
        spectrum = np.einsum("ikf,kjf->ijf", np.fft.rfft(kernel, size), np.fft.rfft(current, size))
        current = np.fft.irfft(spectrum, size)[..., :steps]
    assert np.abs(current).max() < 1e-9

    same_age = _successive_approximation(kernel, size, 1e-9)
    right = published.interval_probabilities(MODEL, 10.0, age=8.0).to_numpy()
    assert same_age[..., 0] == pytest.approx(identity)
    assert np.abs(same_age[..., -1] - right).max() > 0.03


@pytest.mark.slow
def test_the_weights_of_algorithm_7_do_not_carry_the_posterior_to_other_parameters():
    start = random_model(1, integer_shapes=True)
    other = start.replace(mean=start.parameters.mean[[0, 2, 1, 3]] / 2)
    cohort = one_episode(start, [2.0, 4.0], start.parameters.mean[[1, 1]], 12.0, "stable")
    records, right = bind(start, cohort), matrix_exponential.smooth(other, cohort)
    paths = hp.sample_paths(start, cohort, 20_000, seed=1, workers=1)
    state = np.eye(4)[paths.state_at(cohort.times)[0]]

    def worst_z(log_density):
        log_weight = log_density(other, records, paths) - log_density(start, records, paths)
        estimate = monte_carlo.weighted_mean(log_weight[0], state)
        return np.max(np.abs(estimate.value - right) / (estimate.standard_error + 1e-3))

    assert worst_z(complete_log_density) < 4.5
    assert worst_z(path_log_prior) > 20


def test_the_noise_free_kernel_is_singular_in_double_precision():
    hours = np.arange(48.0)
    matrix = correlation("squared_exponential", np.abs(hours[:, None] - hours) / 6)
    assert np.linalg.cond(matrix) > 1e15
    assert np.linalg.cond(matrix + 0.01 * np.eye(48)) < 1e4
