"""Algorithms 4 to 6 draw what the paper says they draw, which is not the posterior.

Each Kolmogorov-Smirnov test has a false-alarm rate of 1e-4.
"""

import dataclasses

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.stats import gamma, kstest

import hasmm_ppl as hp
from hasmm_ppl import published
from hasmm_ppl.checks import monte_carlo
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import complete_log_density
from hasmm_ppl.exact.engine import each_episode
from hasmm_ppl.model.summaries import transition_function
from hasmm_ppl.published import backward
from hasmm_ppl.published.backward import LAST, FirstSojourn
from tests.examples import CASES, load_case, one_episode, random_covariates, random_model

MODEL = random_model(0).replace(
    shape=[2, 3, 1.5, 30], rate=[0.3, 0.5, 0.2, 3], beta=[[0, 0, 0, 0.4]] * 4
)
P, DRAWS = MODEL.parameters, 3000


def stay_in(state):
    return gamma(P.shape[state], scale=1 / P.rate[state])


def follows(sample, grid, density):
    cdf = cumulative_trapezoid(density, grid, initial=0)
    return kstest(sample, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 1e-4


@pytest.mark.parametrize(("state", "limit"), [(1, 30.0), (1, 3.0), (3, 0.5), (3, 1e-12)])
def test_tr_sampler_draws_the_truncated_sojourn_however_rarely_it_accepts(state, limit):
    rng, grid = np.random.default_rng(1), np.linspace(limit * 1e-9, limit, 2001)
    sample = backward.tr_sampler(P, np.full(DRAWS, state), np.full(DRAWS, limit), rng)
    log_density = stay_in(state).logpdf(grid)
    density = np.exp(log_density - log_density.max())
    assert sample.max() < limit
    assert follows(sample, grid, density)
    assert not follows(0.9 * sample, grid, density)


def test_a_censored_sojourn_has_its_age_drawn_by_survival():
    rng, grid = np.random.default_rng(1), np.linspace(0, 7, 2001)
    sample = backward.survival_sampler(P, np.full(DRAWS, 1), np.full(DRAWS, 7.0), rng)
    assert follows(sample, grid, stay_in(1).sf(grid))
    assert not follows(sample, grid, stay_in(1).pdf(grid))


@pytest.mark.parametrize("rounds", [backward.BAR_ROUNDS, pytest.param(0, marks=pytest.mark.slow)])
def test_bar_sampler_draws_the_papers_density_by_rejection_and_by_inversion(rounds, monkeypatch):
    monkeypatch.setattr(backward, "BAR_ROUNDS", rounds)
    message, grid = np.array([0.3, 0.2, 0.1, 0.4]), np.linspace(0, 9, 2001)
    arguments = (np.tile(np.log(message), (DRAWS, 1)), np.zeros(DRAWS, int), np.full(DRAWS, 9.0))
    state, stay = backward.bar_sampler(P, MODEL.allowed, *arguments, np.random.default_rng(1))
    assert set(state) == {1, 2}
    mass = []
    for u in (1, 2):
        truncated = stay_in(u).pdf(grid) / stay_in(u).cdf(9)
        density = message[u] * transition_function(P, MODEL.allowed, u, grid)[:, 0] * truncated
        mass.append(np.trapezoid(density, grid))
        assert follows(stay[state == u], grid, density)
        assert not follows(stay[state == u], grid, truncated)
    assert np.mean(state == 1) == pytest.approx(mass[0] / sum(mass), abs=4 * 0.5 / DRAWS**0.5)


def test_bar_sampler_returns_when_it_would_never_accept():
    p = P.replace(eta=np.tile([-200.0, 0, 0, 0], (4, 1)))
    arguments = (np.zeros((5, 4)), np.zeros(5, int), np.full(5, 9.0), np.random.default_rng(1))
    state, stay = backward.bar_sampler(p, MODEL.allowed, *arguments)
    assert set(state) <= {1, 2} and ((stay > 0) & (stay < 9)).all()


@pytest.mark.slow
def test_the_probability_of_being_the_first_sojourn_is_the_posterior_one():
    model = random_model(1, separation=0.3)
    cohort = one_episode(model, [1, 2.5, 6], np.zeros((3, 2)), 9.0, "stable")
    paths, (log_weight,) = monte_carlo.weighted_paths(model, cohort, draws=200_000, seed=1)
    (runner,) = each_episode(model, bind(model, cohort), 1e-4)
    first_sojourn, n_stays, entry = FirstSojourn(runner, "a"), paths.n_stays[0], paths.last_entry[0]
    moved = np.isfinite(log_weight) & (n_stays > 1)
    only = first_sojourn.probability(np.array([9.0]), np.array([LAST])).sum()
    second = first_sojourn.probability(entry[moved], np.zeros(moved.sum(), int)).sum(axis=1)
    for weight, miss in [
        (log_weight, (n_stays == 1) - only),
        (log_weight[moved], (n_stays[moved] == 2) - second),
    ]:
        estimate = monte_carlo.weighted_mean(weight, miss)
        assert abs(estimate.value) < 4.5 * estimate.standard_error < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("exact_filter", [False, True])
def test_the_sampler_is_biased_even_given_the_exact_filter(exact_filter):
    model, cohort = load_case("duration-dependent, six states")
    posterior = CASES["duration-dependent, six states"]["posterior"]

    def distance(paths):
        frequency = np.eye(6)[paths.state_at(posterior["probe_times"])[0]].mean(axis=0)
        return np.abs(frequency - posterior["state_at"]).sum(axis=1).max() / 2

    assert (
        distance(published.sample_paths(model, cohort, DRAWS, 1, exact_filter=exact_filter)) > 0.15
    )
    assert distance(hp.sample_paths(model, cohort, DRAWS, 1, workers=1)) < 0.05


def assert_fills_each_episode(paths, cohort):
    total = np.add.reduceat(paths.duration, paths.offsets[:-1])
    assert total == pytest.approx(np.repeat(cohort.end_time, paths.draws))
    assert paths.start + paths.duration == pytest.approx(paths.end)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_path_is_one_that_the_model_allows(name):
    model, cohort = load_case(name)
    paths = published.sample_paths(model, cohort, draws=20, seed=1)
    assert_fills_each_episode(paths, cohort)
    assert np.isfinite(complete_log_density(model, bind(model, cohort), paths)).all()


@pytest.mark.slow
def test_extensions_and_a_state_that_can_only_begin_an_episode():
    model = random_model(2, 5, informative=True, covariates=True, shapes=(0.3, 2))
    allowed = model.allowed & (np.arange(5) != 1)
    model = model.replace(allowed=allowed, initial=[0, 1, 0, 0, 0])
    limits = {"censor_at": 15, "observed_until": 6}
    cohort = hp.simulate(model, 6, seed=1, covariates=random_covariates(0, 6), **limits).cohort
    paths = published.sample_paths(model, cohort, draws=50, seed=1)
    assert_fills_each_episode(paths, cohort)
    assert np.isfinite(complete_log_density(model, bind(model, cohort), paths)).all()
    again = published.sample_paths(model, cohort, draws=50, seed=np.random.default_rng(1))
    assert paths.to_frame().equals(again.to_frame())


@pytest.mark.slow
def test_known_states_never_leave_the_sampler_without_a_transition():
    model, cohort = load_case("duration-dependent")
    names = [model.states[i] for i in (1, 2, 1, 2, 0)]
    cohort = dataclasses.replace(
        cohort, known_states=dict(enumerate(frozenset([n]) for n in names))
    )
    paths = published.sample_paths(model, cohort, draws=200, seed=1)
    assert_fills_each_episode(paths, cohort)
    inside = paths.path_of_stay[1:] == paths.path_of_stay[:-1]
    assert model.allowed[paths.state[:-1], paths.state[1:]][inside].all()


def test_an_impossible_episode_is_refused():
    model = random_model(0).replace(initial=[1, 0, 0, 0])
    with pytest.raises(hp.InputError, match="episode a is impossible"):
        published.sample_paths(model, one_episode(model, [], [], 3.0, "deteriorated"))
