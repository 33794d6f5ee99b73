"""Interval probabilities against the matrix exponential, simulation and quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import gamma

import hasmm_ppl as hp
from hasmm_ppl import published
from hasmm_ppl.checks.monte_carlo import prior_paths
from hasmm_ppl.model.summaries import jump_matrix
from tests.examples import random_model


def markov_probabilities(model, time):
    p = model.parameters
    leaving = np.diag(p.rate * ~model.absorbing)
    return expm(leaving @ (jump_matrix(model) - np.eye(model.n_states)) * time)


@pytest.mark.slow
@given(st.integers(0, 10_000), st.integers(3, 6))
def test_markov_case_is_the_matrix_exponential_at_every_age(seed, n_states):
    model = random_model(seed, n_states, integer_shapes=True).replace(shape=1)
    table = published.transition_table(model, 10, max_age=2)
    time = table.max_elapsed
    right = markov_probabilities(model, time)
    for age in (0, 1, (0.5, 2)):
        assert table.lookup(time, age=age).to_numpy() == pytest.approx(right, abs=1e-3)
    refined = published.interval_probabilities(model, time, age=900.0, tol=1e-6)
    assert refined.to_numpy() == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("shapes", [(0.3, 0.9), (1.2, 4.0), (8.0, 20.0)])
def test_semi_markov_case_matches_simulation(shapes):
    model = random_model(1, shapes=shapes).replace(initial=[0, 1, 0, 0])
    age, elapsed = 2.0, np.array([0.5, 4.0, 15.0])
    paths = prior_paths(model, model.parameters, 100_000, np.random.default_rng(1))
    state = paths.state_at(age + elapsed)[0, paths.duration[paths.offsets[:-1]] > age]
    frequency = np.eye(4)[state].mean(axis=0)

    def worst_z(model, age):
        probability = published.interval_probabilities(model, elapsed, age=age).to_numpy()[:, 1]
        spread = np.sqrt(probability * (1 - probability) / len(state)) + 1 / len(state)
        return np.abs((frequency - probability) / spread).max()

    assert worst_z(model, age) < 4.5
    assert worst_z(model, 0.0) > 10
    assert worst_z(model.replace(beta=0), age) > 10


def test_an_age_window_is_the_average_under_the_density_of_the_sojourn():
    model = random_model(2)
    p, ages = model.parameters, np.linspace(1, 9, 41)[1::2]
    by_age = [published.interval_probabilities(model, 3.0, age=age)[1] for age in ages]
    right = np.average(by_age, axis=0, weights=gamma.pdf(ages, p.shape[1], scale=1 / p.rate[1]))
    table = published.transition_table(model, 3, step=0.1, max_age=9)
    assert table.lookup(3, age=(1, 9))[1].to_numpy() == pytest.approx(right, abs=2e-4)


@pytest.mark.slow
def test_table_holds_probabilities_that_start_at_the_identity_and_end_absorbed():
    model = random_model(3, shapes=(0.4, 6.0))
    table = published.transition_table(model, 400, step=0.25, max_age=5)
    assert table.probability.min() >= 0
    assert table.probability.sum(axis=3) == pytest.approx(1, abs=1e-6)
    assert table.lookup(0, age=4).to_numpy() == pytest.approx(np.eye(4))
    last = table.lookup([400]).sel(later_state=list(model.outcomes))[0].to_numpy()
    assert last == pytest.approx(model.ending_probability(by_state=True).to_numpy(), abs=1e-3)
    assert "elapsed time to 400, age to 5" in repr(table)


def test_answers_do_not_depend_on_the_unit_of_time():
    model = random_model(4)
    p = model.parameters
    in_seconds = model.replace(rate=p.rate / 3600, beta=p.beta / 3600)
    right = published.interval_probabilities(model, [0, 7], age=2).to_numpy()
    scaled = published.interval_probabilities(in_seconds, [0, 7 * 3600], age=7200).to_numpy()
    assert scaled == pytest.approx(right, abs=1e-9)


@pytest.mark.slow
def test_an_unreachable_tolerance_is_reported():
    with pytest.warns(hp.AccuracyWarning, match="error of about"):
        published.interval_probabilities(random_model(0, 3, shapes=(0.2, 0.3)), 30.0, tol=1e-13)


def test_sweeps_are_bounded(monkeypatch):
    monkeypatch.setattr(published.table, "MAX_SWEEPS", 3)
    with pytest.raises(hp.InputError, match="had not converged"):
        published.transition_table(random_model(0), 100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: published.transition_table(m, 1e12), "larger step"),
        (lambda m: published.transition_table(m, 5, step=0), "step must be"),
        (lambda m: published.transition_table(m, 5).lookup(6), "past the table's end"),
        (lambda m: published.transition_table(m, 5).lookup(1, age=(2, 1)), "youngest, oldest"),
        (lambda m: published.interval_probabilities(m, -1), "non-negative"),
        (lambda m: published.interval_probabilities(m, "soon"), "non-negative"),
        (lambda m: published.interval_probabilities(m, [1, np.nan]), "non-negative"),
        (lambda m: published.interval_probabilities(m, 1, age=[1, 2]), "one time"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(hp.InputError, match=message):
        call(random_model(0))
