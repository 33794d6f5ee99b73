"""Inputs at the edges: each gives the right answer, or an error that names the cause."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import gamma

import hasmm_ppl as hp
from hasmm_ppl.checks import matrix_exponential
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact import likelihood, resolution
from hasmm_ppl.exact.engine import each_episode
from hasmm_ppl.exact.risk import Risk
from tests.examples import ROOT, dense_log_density, load_case, one_episode, random_model

ENTRY_POINTS = [hp.log_likelihood, hp.forward_filter, hp.smooth, hp.sample_paths]


def in_other_units(model, cohort, time, stream):
    p = model.parameters
    scaled = model.replace(
        rate=p.rate / time,
        beta=p.beta / time,
        length_scale=p.length_scale * time,
        sampling_rate=p.sampling_rate / time,
        mean=p.mean * stream,
        covariance=p.covariance * np.outer(stream, stream),
        noise_variance=p.noise_variance * stream**2,
    )
    times = {name: getattr(cohort, name) * time for name in ("times", "end_time", "observed_until")}
    return scaled, cohort.replace(values=cohort.values * stream, **times)


@pytest.mark.slow
@given(
    st.integers(0, 10**6),
    st.sampled_from(hp.model.KERNELS),
    st.sampled_from([3600.0, 1e-9, 1e12]),
    st.sampled_from([1e-30, 18.0, 1e30]),
)
def test_units_change_no_probability(seed, kernel, time, unit):
    model = random_model(seed, kernel=kernel, shapes=(0.3, 6), independent=seed % 2 == 0)
    cohort = hp.simulate(model, 1, seed=seed, censor_at=30).cohort
    other = in_other_units(model, cohort, time, np.array([unit, 1.0]))
    before, after = hp.forward_filter(model, cohort), hp.forward_filter(*other)
    np.testing.assert_allclose(after.state_probability, before.state_probability, atol=1e-9)
    np.testing.assert_allclose(after.risk, before.risk, atol=1e-9)
    jacobian = np.isfinite(cohort.values[:, 0]).sum() * np.log(unit)
    jacobian += np.log(time) * (cohort.outcome[0] is not None)
    np.testing.assert_allclose(
        hp.log_likelihood(*other) + jacobian, hp.log_likelihood(model, cohort), atol=1e-8
    )


def test_units_change_no_risk_within_a_horizon():
    model, cohort = load_case("shapes below one")
    seconds = hp.forward_filter(*in_other_units(model, cohort, 3600, np.ones(2)), horizon=5 * 3600)
    np.testing.assert_allclose(seconds.risk, hp.forward_filter(model, cohort, horizon=5).risk)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1e-6]))
def test_later_data_change_no_earlier_score(seed, tol):
    model = random_model(seed, shapes=(0.3, 6), informative=True)
    rng = np.random.default_rng(seed)
    times, values = np.cumsum(rng.exponential(1.5, 12)), rng.normal(size=(12, 2))
    short = one_episode(model, times[:6], values[:6], times[5])
    values[6:] *= 20
    long = one_episode(model, times, values, times[-1] + 3, "stable")
    early, whole = (hp.forward_filter(model, cohort, tol) for cohort in (short, long))
    np.testing.assert_allclose(whole.risk[:6], early.risk, rtol=0, atol=1e-13)


@pytest.mark.slow
def test_ten_thousand_observations():
    model = random_model(1, kernel="white", integer_shapes=True)
    rng = np.random.default_rng(1)
    times, values = np.cumsum(rng.exponential(0.5, 10_000)), rng.normal(size=(10_000, 2))
    cohort = one_episode(model, times, values, times[-1] + 1, "deteriorated")
    assert np.isfinite(hp.log_likelihood(model, cohort)).all()
    filtered = hp.forward_filter(model, cohort)
    assert np.isfinite(filtered.risk).all()
    # The slow reference can afford only the first rows, which pruning already touches.
    expected = matrix_exponential.forward_filter(
        model, one_episode(model, times[:150], values[:150], times[149])
    )
    np.testing.assert_allclose(filtered.state_probability[:150], expected[0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["squared_exponential", "matern32"])
def test_a_long_single_sojourn_is_its_dense_density(kernel):
    model = random_model(2, kernel=kernel).replace(initial=[1, 0, 0, 0])
    rng = np.random.default_rng(2)
    times, values = np.cumsum(rng.exponential(1.0, 600)), rng.normal(size=(600, 2))
    end, p = times[-1] + 1, model.parameters
    expected = dense_log_density(model, p, 0, times, values)
    expected += gamma.logpdf(end, p.shape[0], scale=1 / p.rate[0])
    value = hp.log_likelihood(model, one_episode(model, times, values, end, "stable"))
    assert value.item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["squared_exponential", "matern12", "matern32", "matern52"])
@pytest.mark.parametrize("lag", [8, 12, 18])
def test_wild_values_still_interact_beyond_the_kernels_memory(kernel, lag):
    model = random_model(5, kernel=kernel, integer_shapes=True)
    model = model.replace(length_scale=0.2, noise_variance=0.005)
    values = [[0.0, 0.0], [60.0, -60.0], [60.0, -60.0], [0.0, 0.0]]
    cohort = one_episode(model, 0.2 * lag * np.arange(1, 5), values, lag, "stable")
    expected = matrix_exponential.log_likelihood(model, cohort)
    np.testing.assert_allclose(hp.log_likelihood(model, cohort), expected, rtol=0, atol=1e-4)


def test_an_observation_at_time_zero_meets_the_initial_distribution():
    model = random_model(3, shapes=(0.05, 0.1))
    empty = one_episode(model, [0.0], [np.nan, np.nan], 0.0)
    filtered = hp.forward_filter(model, empty)
    np.testing.assert_allclose(filtered.state_probability[0], model.parameters.initial, atol=1e-12)
    ending = model.ending_probability().sel(outcome="deteriorated")
    assert filtered.risk.item() == pytest.approx(ending.item(), abs=1e-5)
    assert hp.log_likelihood(model, empty).item() == pytest.approx(0, abs=1e-12)
    assert (hp.sample_paths(model, empty, draws=20, seed=1).n_stays == 1).all()


def test_a_very_long_horizon_gives_eventual_risk():
    model, cohort = load_case("duration-dependent")
    eventual = hp.forward_filter(model, cohort).risk
    for horizon in (400, 1e9):
        risk = hp.forward_filter(model, cohort, horizon=horizon).risk
        np.testing.assert_allclose(risk, eventual, atol=1e-4)
    trained = model.replace(horizon=2.0)
    assert (hp.forward_filter(trained, cohort).risk < eventual).all()
    np.testing.assert_allclose(hp.forward_filter(trained, cohort, horizon=np.inf).risk, eventual)


@pytest.mark.parametrize("function", ENTRY_POINTS)
def test_an_impossible_episode_is_named(function):
    model = random_model(4)
    known = {0: frozenset({"stable"}), 1: frozenset({"watch1"})}
    cohort = one_episode(model, [1.0, 2.0], np.zeros((2, 2)), 3.0, "stable", known_states=known)
    with pytest.raises(hp.InputError, match="episode a is impossible"):
        function(model, cohort)


@pytest.mark.parametrize("function", [hp.log_likelihood, hp.smooth, hp.sample_paths])
def test_an_outcome_that_cannot_be_reached_is_named(function):
    model = random_model(4).replace(initial=[1, 0, 0, 0])
    with pytest.raises(hp.InputError, match="episode a is impossible"):
        function(model, one_episode(model, [], [], 3.0, "deteriorated"))


@pytest.mark.parametrize("function", ENTRY_POINTS)
def test_a_time_typed_as_1e12_is_refused_at_once(function):
    model = random_model(4)
    with pytest.raises(hp.InputError, match="episode a: its length is 1e\\+12"):
        function(model, one_episode(model, [1e12], [0.0, 0.0], 1e12, "stable"))


@pytest.mark.parametrize("function", ENTRY_POINTS)
def test_a_value_beyond_double_precision_is_an_error_not_a_nan(function):
    model = random_model(4)
    with pytest.raises(hp.InputError, match="episode a"):
        function(model, one_episode(model, [1.0], [1e200, 0.0], 2.0, "stable"))


@pytest.mark.slow
def test_a_tolerance_out_of_reach_is_reported_with_its_estimate():
    model, cohort = load_case("three states")
    with pytest.warns(hp.AccuracyWarning, match="tol=1e-16 could not be confirmed.*episode a"):
        value = hp.log_likelihood(model, cohort, tol=1e-16)
    assert value.error.item() < 1e-9


def test_an_error_that_could_change_a_conclusion_is_refused(monkeypatch):
    model, cohort = load_case("three states")
    rough = np.array([-5.0]), np.array([0.2])
    monkeypatch.setattr(likelihood, "episode_log_likelihoods", lambda *_: rough)
    with pytest.raises(hp.InputError, match="up to 0.2, in episode a.*raise tol"):
        hp.log_likelihood(model, cohort)
    assert hp.log_likelihood(model, cohort, tol=0.25).item() == -5


@pytest.mark.parametrize("option", [{"tol": 0}, {"horizon": -1}, {"horizon": "12"}, {"workers": 0}])
def test_bad_options_are_named(option):
    with pytest.raises(hp.InputError, match=next(iter(option))):
        hp.forward_filter(*load_case("three states"), **option)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_the_error_is_within_tol_of_a_far_finer_answer(tol):
    for seed in range(6):
        model = random_model(seed, shapes=(0.2, 1.0) if seed % 2 else (0.5, 30), separation=2.0)
        cohort = hp.simulate(model, 2, seed=seed, censor_at=25, rate=0.5).cohort
        rough, fine = (hp.log_likelihood(model, cohort, t).values for t in (tol, tol / 300))
        assert np.abs(rough - fine).max() < tol


@pytest.mark.slow
def test_two_levels_that_agree_by_chance_do_not_end_the_refining(monkeypatch):
    case = json.loads(Path(__file__).with_name("levels_agree_by_chance.json").read_text())
    model = hp.HASMM.from_dict(case["model"])
    cohort = one_episode(model, case["times"], case["values"], case["end_time"], case["outcome"])
    expected = matrix_exponential.smooth(model, cohort)
    assert np.abs(hp.smooth(model, cohort).state_probability - expected).max() < 1e-4
    monkeypatch.setattr(resolution, "_SAFETY", 1)
    assert np.abs(hp.smooth(model, cohort).state_probability - expected).max() > 1e-4


@pytest.mark.slow
def test_a_long_ward_episode_is_settled_without_a_second_emission_table():
    ward = hp.HASMM.load(ROOT / "models" / "ward.json")
    initial = ward.parameters.initial * ~ward.absorbing
    staying = ward.replace(
        initial=initial / initial.sum(), eta=ward.parameters.eta - 30 * ward.absorbing
    )
    cohort, tables = hp.simulate(staying, 4, seed=3, censor_at=1560).cohort, Risk(np.inf)
    levels = {tables.refine(r)[1] for r in each_episode(ward, bind(ward, cohort), 1e-4)}
    assert levels == {resolution.FIRST_CHECKED_LEVEL}
