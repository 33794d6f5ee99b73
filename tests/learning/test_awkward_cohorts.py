"""Cohorts that leave the likelihood unbounded or flat still give a usable model, and say so."""

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.data.scales import units_of
from tests.examples import one_episode
from tests.learning.cohorts import quick_fit, small

LONGER = hp.FitOptions(restarts=1, max_iterations=6, max_draws=16, tol=1e-2)


def usable_fit(cohort, n_states=3, **arguments):
    fit = quick_fit(cohort, n_states, **{"options": LONGER} | arguments)
    assert np.isfinite(fit.log_likelihood) and np.isfinite(fit.trace.log_likelihood).all()
    assert "nan" not in repr(fit)
    assert hp.HASMM.from_dict(fit.model.to_dict()) == fit.model
    return fit


def with_second_stream(make):
    cohort = small(20)[1]
    first = cohort.values[:, 0]
    return cohort.replace(values=np.column_stack([first, make(first)]))


def total_covariance(model):
    p = model.parameters
    return p.covariance + p.noise_variance[:, None] * np.eye(len(model.streams))


@pytest.mark.parametrize(
    ("kernel", "value"), [("squared_exponential", 37.0), ("matern32", 0.0), ("white", 37.0)]
)
@pytest.mark.slow
def test_a_constant_stream_rests_on_the_floor(kernel, value):
    fit = usable_fit(with_second_stream(lambda y: np.full_like(y, value)), kernel=kernel)
    floor = 1e-4 * (value or 1) ** 2
    np.testing.assert_allclose(total_covariance(fit.model)[:, 1, 1], 2 * floor, rtol=0.1)
    assert "variance floor" in fit.notes[0] and "covariance[state_1, y2, y2]" in fit.at_bounds
    assert not fit.converged


@pytest.mark.parametrize(
    ("kernel", "method"), [("squared_exponential", "mcem"), ("white", "lbfgs")]
)
@pytest.mark.slow
def test_collinear_streams_rest_on_the_floor(kernel, method):
    fit = usable_fit(with_second_stream(lambda y: 3 - 2 * y), kernel=kernel, method=method)
    assert "variance floor" in fit.notes[0]
    # The processes leave y2 only the floor once y1 is known. The noise cannot be correlated.
    left = 1 / np.linalg.inv(fit.model.parameters.covariance)[:, 1, 1]
    floor = 1e-4 * units_of(bind(fit.model, fit.cohort)).spread[1] ** 2
    np.testing.assert_allclose(left, floor, rtol=0.05)


@pytest.mark.parametrize("informative", [False, True])
@pytest.mark.slow
def test_a_stream_never_seen_is_reported(informative):
    fit = usable_fit(with_second_stream(lambda y: y * np.nan), informative=informative)
    assert "never measured, so not estimated: y2" in fit.notes


@pytest.mark.slow
def test_a_state_that_nobody_visits_is_reported():
    truth, cohort = small(20, n_states=4)
    mean = truth.parameters.mean.copy()
    mean[2] = 1e3
    fit = usable_fit(cohort, 4, start=truth.replace(mean=mean))
    assert "states with no observations: watch2" in fit.notes


@pytest.mark.parametrize("size", [60, 1e6])
@pytest.mark.slow
def test_an_outlier_is_survived(size):
    cohort = small(20)[1]
    values = cohort.values.copy()
    values[7, 0] = size * np.nanstd(values[:, 0])
    fit = usable_fit(cohort.replace(values=values))
    assert fit.log_likelihood > fit.trace.log_likelihood[0]


@pytest.mark.parametrize("rows", [0, 1])
@pytest.mark.parametrize("method", ["mcem", "lbfgs"])
def test_one_episode_with_one_observation_or_none(rows, method):
    cohort = one_episode(small()[0], [1.0][:rows], [[0.5, 2.0]][:rows], 3.0, "deteriorated")
    usable_fit(cohort, 2, method=method)


@pytest.mark.slow
def test_a_cohort_in_which_nothing_has_ended():
    cohort = small(20)[1].replace(outcome=(None,) * 20)
    assert usable_fit(cohort).model.outcomes == ("deteriorated",)


def test_an_episode_of_length_zero_counts_unless_it_has_an_outcome():
    model = small()[0]
    usable_fit(one_episode(model, [0.0], [[1.0, 2.0]], 0.0), 2)
    with pytest.raises(hp.InputError, match="episode a has an outcome at time 0"):
        quick_fit(one_episode(model, [0.0], [[1.0, 2.0]], 0.0, "deteriorated"))


@pytest.mark.slow
def test_ten_thousand_observations_in_an_episode():
    model, rng = small(n_streams=1)[0], np.random.default_rng(0)
    level = np.repeat(rng.permutation([0.0, 5.0] * 100), 50)
    cohort = one_episode(model, np.arange(1e4), level + rng.normal(size=10_000), 1e4)
    start = model.replace(
        states=["low", "high", "deteriorated"],
        allowed=[[0, 1, 1], [1, 0, 1], [0, 0, 0]],
        mean=[[1], [4], [20]],
        eta=[[0, 3, 0], [3, 0, 0], [0, 0, 0]],
        beta=0,
        rate=0.02,
        length_scale=1,
    )
    fit = usable_fit(cohort, start=start, options=hp.FitOptions(max_iterations=4, tol=1.0))
    np.testing.assert_allclose(fit.model.parameters.mean[:2, 0], [0, 5], atol=0.1)


def test_values_and_starts_beyond_double_precision_are_refused():
    truth, cohort = small(20)
    values = cohort.values.copy()
    values[0, 1] = 1e12
    with pytest.raises(hp.InputError, match="episode 0: 'y2' is 1e\\+12"):
        quick_fit(cohort.replace(values=values))
    with pytest.raises(hp.InputError, match="under the starting model is beyond double precision"):
        quick_fit(cohort, start=truth.replace(mean=1e200))


def test_an_effect_that_rises_for_ever_has_no_upper_limit():
    rng, arm = np.random.default_rng(3), np.repeat([-1.0, 1.0], 15)
    episodes = {
        "episode": np.arange(30),
        "end_time": np.where(arm < 0, 0.5 + rng.exponential(3, 30), 2000.0),
        "outcome": np.where(arm < 0, "died", "censored"),
        "arm": arm,
    }
    cohort = hp.read_cohort(
        {"episode": np.arange(30), "time": 0.25, "x": rng.normal(size=30)}, episodes
    )
    fit = hp.fit(
        cohort, 1, kernel="white", covariates=["arm"], fixed=["shape"], method="lbfgs", seed=1
    )
    table = fit.intervals()
    effect = table.loc["stay_effect[died, arm]"]
    assert fit.converged and 0 < effect.lower < effect.upper == effect.estimate == np.inf
    assert table.lower["mean[died, x]"] < table.upper["mean[died, x]"]
