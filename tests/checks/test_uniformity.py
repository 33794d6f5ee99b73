import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import binom, chisquare

from hasmm_ppl.checks.statistics import (
    NO_RANK,
    autocorrelation_time,
    binomial_p_value,
    probability_of_leaving,
    rank_among,
    rank_of_quantile,
    simultaneous_band,
    uniformity_tests,
)


def test_p_values_equal_those_from_listing_every_set_of_ranks():
    n, draws = 6, 3
    ranks = np.array(list(itertools.product(range(draws + 1), repeat=n)))
    edges = np.arange(1, draws + 1)
    below, fraction = (ranks[..., None] < edges).sum(axis=1), edges / (draws + 1)
    gamma = binomial_p_value(below, n, fraction).min(axis=1)
    for value in np.unique(gamma):
        listed = (gamma <= value * (1 + 1e-12)).mean()
        assert probability_of_leaving(value, n, draws) == pytest.approx(listed, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "draws"), [(200, 19), (10_000, 99), (500, 999)])
def test_the_band_is_left_at_the_stated_rate(n, draws):
    trials, rate = 20_000, 0.05
    lower, upper = simultaneous_band(n, draws, rate)
    fraction = uniformity_tests([np.zeros(n, int)], ["x"], draws, rate).fraction.values
    cells = np.random.default_rng(1).multinomial(n, np.diff(fraction, prepend=0, append=1), trials)
    below = cells.cumsum(axis=1)[:, :-1]
    left = ((below < lower) | (below > upper)).any(axis=1).sum()
    # Counts are whole numbers, so the rate reached lies a little below the one stated.
    assert binom.ppf(1e-4, trials, 0.9 * rate) <= left <= binom.isf(1e-4, trials, rate)


@given(st.integers(0, 10**6), st.integers(5, 300), st.floats(0.7, 1.4))
def test_a_quantity_fails_exactly_when_it_leaves_its_band(seed, n, distortion):
    quantile = np.random.default_rng(seed).random((2, n)) ** distortion
    tests = uniformity_tests(rank_of_quantile(quantile, 9), ["a", "b"], 9, 0.1)
    left = ((tests.ecdf < tests.lower) | (tests.ecdf > tests.upper)).any("fraction")
    assert (left == (tests.p_value <= 0.05)).all()


def test_missing_ranks_are_left_out_and_counted():
    ranks = rank_of_quantile(np.array([[0.0, np.nan, 1.0], [np.nan] * 3]), 9)
    assert ranks[0].tolist() == [0, NO_RANK, 9]
    assert uniformity_tests(ranks, ["a", "b"], 9, 0.01)["count"].to_series().to_dict() == {"a": 2}


@pytest.mark.parametrize("rounding", [0.0, 1e-15])
def test_ties_give_uniform_ranks(rounding):
    rng = np.random.default_rng(2)
    values = 1.0 + (rng.random((20_000, 10)) < 0.1)
    ranks = rank_among(values[:, 0] + rounding, values[:, 1:], rng)
    assert chisquare(np.bincount(ranks)).pvalue > 1e-3


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_autocorrelation_time_of_an_autoregression(rho):
    chains = lfilter([1], [1, -rho], np.random.default_rng(3).normal(size=(20, 10_000)))
    lags = np.arange(1, 500)
    of_ranks = 1 + 2 * (6 / np.pi * np.arcsin(rho**lags / 2)).sum()
    assert autocorrelation_time(chains).mean() == pytest.approx(of_ranks, rel=0.08)
    assert np.isnan(autocorrelation_time(np.ones((1, 10)))).all()
