"""An error of the size that a test calls detectable is caught 19 times in 20."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import binom, norm

from hasmm_ppl import checks
from hasmm_ppl.checks import statistics
from hasmm_ppl.checks.driver import Check
from hasmm_ppl.checks.score_statistics import Direction, zero_mean_tests
from hasmm_ppl.checks.statistics import binomial_p_value, two_proportions_p_value, uniformity_tests
from tests.examples import ROOT

TRIALS, LEVEL = 4000, 0.001


def assert_power(caught, most=0.95):
    """At least 0.95 and at most `most`, but for Monte Carlo error."""
    n = len(caught)
    assert binom.ppf(1e-4, n, 0.95) <= np.sum(caught) <= binom.isf(1e-4, n, most)


@pytest.mark.parametrize(("trials", "probability"), [(200, 0.95), (2000, 0.003), (60, 0.4)])
def test_a_binomial_count_on_its_harder_side(trials, probability):
    change, rng = statistics.detectable_share(trials, probability, LEVEL), np.random.default_rng(0)
    sides = [p for p in (probability - change, probability + change) if 0 < p < 1]
    counts = [rng.binomial(trials, p, TRIALS) for p in sides]
    assert_power(
        min((binomial_p_value(k, trials, probability) <= LEVEL for k in counts), key=np.sum)
    )


def test_too_few_trials_can_catch_nothing():
    assert statistics.detectable_share(5, 0.5, LEVEL) == np.inf


@pytest.mark.parametrize("cell", [3, 9])
def test_ranks_that_depart_at_one_fraction(cell):
    """Moving ranks to the next cell is the least that gives the ECDF such a departure."""
    n, probability = 6000, np.full(20, 0.05)
    row = uniformity_tests([np.arange(n) % 20], ["x"], 19, LEVEL).isel(quantity=0)
    probability[[cell, cell + 1]] += row.detectable.item() * np.array([1, -1])
    ecdf = np.random.default_rng(0).multinomial(n, probability, TRIALS).cumsum(axis=1)[:, :-1] / n
    left = ((ecdf < row.lower.values) | (ecdf > row.upper.values)).any(axis=1)
    assert_power(left, most=0.95 if cell == 9 else 1.0)


@pytest.mark.parametrize("probability", [0.0, 0.03, 0.5, 0.9])
def test_fishers_exact_test(probability):
    n, m, rng = 900, 400, np.random.default_rng(0)
    change = statistics.detectable_difference(np.array(probability), n, m, LEVEL)
    hits = rng.binomial(n, probability + change * (1 if probability < 0.5 else -1), 300)
    p = two_proportions_p_value(hits, n, rng.binomial(m, probability, 300), m)
    assert_power(p <= LEVEL, most=0.99)


def test_gewekes_drift():
    chains = 250
    drift = statistics.detectable_mean(np.array(chains**-0.5), LEVEL, unevenness=chains**-0.5)
    change = np.random.default_rng(0).normal(drift, 1, (TRIALS, chains))
    z = change.sum(axis=1) / np.sqrt((change**2).sum(axis=1))
    assert_power(2 * norm.sf(z) <= LEVEL, most=0.97)


@pytest.mark.parametrize("shape", [1000, 1])
def test_scores_that_respond_evenly_or_not(shape):
    rng, directions = np.random.default_rng(0), [Direction("", {})] * 1000
    noise, response = rng.normal(size=(100, 1000)), rng.gamma(shape, 1 / shape, (100, 1000))
    arguments = response, 0.0, LEVEL * 1000, np.zeros(1000)
    error = zero_mean_tests(directions, noise, *arguments).detectable.median().item()
    assert_power(
        zero_mean_tests(directions, noise + error * response, *arguments).p_value <= LEVEL, 0.98
    )


def test_a_pass_says_what_it_rules_out():
    def reason(detectable):
        columns = {"p_value": [1.0] * 3, "effect_size": [0.0] * 3, "detectable": detectable}
        tests = xr.Dataset(
            {name: ("quantity", column) for name, column in columns.items()},
            {"quantity": list("abc")},
            {"effect_measure": "bias"},
        )
        result = Check("a check", "x", 0, 0.01).conclude(tests)
        assert "detectable" in checks.show_result(result)._repr_html_()
        return result.reason

    assert reason([0.1, 0.1, 0.1]).endswith("The smallest detectable effect is 0.1.")
    assert "from 0.1 to infinity, with a median of 0.3." in reason([np.inf, 0.1, 0.3])
    assert "too small" in reason([np.inf] * 3)


def test_a_result_of_the_first_release_is_shown_without_it():
    result = checks.load_result(ROOT / "tests" / "formats" / "check-v1.nc", "path calibration")
    shown = checks.show_result(result)._repr_html_()
    assert "adjusted p" in shown and "detectable" not in shown
