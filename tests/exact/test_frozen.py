"""The frozen recursion against the general passes, and frozen meshes far from their model."""

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.frozen import route, tabulation
from hasmm_ppl.exact.likelihood import Likelihood, episode_log_likelihoods
from tests.examples import one_episode, random_covariates, random_model, with_feature
from validation.features import with_stays

TOL = 1e-3


@pytest.fixture
def general(monkeypatch):
    """The episodes that have taken the general passes."""
    taken, passes = [], route.chain_log_likelihoods
    monkeypatch.setattr(
        route, "chain_log_likelihoods", lambda *given: (taken.extend(given[6]), passes(*given))
    )
    return taken


def on_general_passes(model, records, p, weights=None):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tabulation, "_MOST_NODES", 0)
        return Likelihood(model, records, TOL).value_and_gradient(p, weights)


def with_many_lanes():
    """Covariates, censoring, informative measurement, poles, and lanes for three vectors."""
    model = random_model(5, 6, kernel="white", shapes=(0.3, 3), informative=True, covariates=True)
    covariates = {name: np.tile(values, 2) for name, values in random_covariates(1, 3).items()}
    limits = {"censor_at": [12, 6, 12] * 2, "observed_until": [12, 12, 4] * 2}
    return model, hp.simulate(model, 6, seed=2, covariates=covariates, **limits).cohort


@pytest.mark.parametrize(
    "name",
    ["Weibull", "log-normal", "instant", "hazards", "entry", "interval", "informative", "lanes"],
)
def test_short_episodes_get_the_values_and_gradient_of_the_general_passes(name, general):
    model, cohort = with_many_lanes() if name == "lanes" else with_feature(name)
    records, weights, p = bind(model, cohort), np.linspace(-1, 2, len(cohort)), model.parameters
    values, gradient = Likelihood(model, records, TOL).value_and_gradient(p, weights)
    assert not general
    expected, expected_gradient = on_general_passes(model, records, p, weights)
    np.testing.assert_allclose(values, expected, rtol=0, atol=TOL / 10)
    np.testing.assert_allclose(gradient.flatten(), expected_gradient.flatten(), 1e-3, TOL)


def test_long_and_short_episodes_share_a_batch(general):
    model = random_model(1, kernel="white")
    cohort = hp.simulate(model, 3, seed=1).cohort
    records = bind(model, cohort.replace(end_time=cohort.end_time + [0, 1500, 0]))
    values, gradient = Likelihood(model, records, TOL).value_and_gradient(model.parameters)
    assert general == [1]
    expected, expected_gradient = on_general_passes(model, records, model.parameters)
    np.testing.assert_allclose(values, expected, rtol=0, atol=TOL / 10)
    np.testing.assert_allclose(gradient.flatten(), expected_gradient.flatten(), 1e-3, TOL)


def far_in_a_tail():
    """The states are known to last five times as long as a peaked Weibull law lets them."""
    model = with_stays(random_model(1, 3, kernel="white"), ["weibull"] * 3)
    model = model.replace(shape=4, scale=2)
    known = {0: frozenset({"watch1"})}
    return model, one_episode(model, [9.0], [[0, 0]], 10.0, "stable", known_states=known)


def lost_to_underflow():
    """The first row all but rules out the state that the second shows the episode to be in."""
    model = random_model(1, 3, kernel="white")
    model = model.replace(mean=[[0, 0], [40, 40], [0, 0]], initial=[0.5, 0.5, 0])
    return model, one_episode(model, [1.0, 2.0], [[0, 0], [45, 45]], 3.0, "stable")


@pytest.mark.parametrize("case", [far_in_a_tail, lost_to_underflow])
def test_what_the_tables_cannot_hold_is_noticed(case, general):
    model, cohort = case()
    records = bind(model, cohort)
    exact = episode_log_likelihoods(model, records, TOL / 10)[0]
    assert Likelihood(model, records, TOL).values(model.parameters) == pytest.approx(exact, abs=TOL)
    assert general == [0]


def test_the_estimate_of_error_catches_panels_that_are_too_wide(monkeypatch, general):
    model = hp.checks.example_model().replace(shape=[2, 12, 0.7, 9], rate=[0.5, 3, 0.3, 3])
    records, p = bind(model, hp.simulate(model, 12, seed=1).cohort), model.parameters
    expected, recursion = on_general_passes(model, records, p)[0], route.log_likelihoods
    monkeypatch.setattr(tabulation, "_WIDEST_PANEL", 8.0)
    monkeypatch.setattr(tabulation, "_TOL_AT_UNIT_WIDTH", 1e-12)
    assert np.abs(Likelihood(model, records, TOL).values(p) - expected).max() < TOL / 4
    monkeypatch.setattr(route, "log_likelihoods", lambda *a: recursion(*a[:8], np.inf, *a[9:]))
    assert np.abs(Likelihood(model, records, TOL).values(p) - expected).max() > TOL


@pytest.mark.parametrize("name", ["hazards", "varying"])
@pytest.mark.parametrize(
    "change",
    [
        {"shape": [2, 40, 9, 1.5], "rate": [0.5, 30, 9, 0.4]},
        {"shape": [0.4, 0.25, 0.3, 1]},
        {"eta": [[-20, 0, 0, 0]], "beta": [[20, 0, 0, 0]]},
    ],
    ids=["brief", "steep", "sudden"],
)
def test_a_mesh_is_refined_when_the_parameters_leave_its_range(name, change, monkeypatch):
    model, cohort = with_feature(name)
    model = model.replace(shape=1, rate=0.2, beta=0)
    records, other = bind(model, cohort), model.replace(**change)
    likelihood, exact = Likelihood(model, records, TOL), episode_log_likelihoods(other, records)[0]
    assert np.abs(likelihood.values(other.parameters) - exact).max() < 2 * TOL
    monkeypatch.setattr(route, "_BRIEFER", np.inf)
    monkeypatch.setattr(route, "_STEEPER", 1e9)
    assert np.abs(likelihood.values(other.parameters) - exact).max() > 2 * TOL


def test_values_depend_neither_on_earlier_calls_nor_on_the_memory_kept(monkeypatch):
    model, cohort = with_feature("hazards")
    points = [model.parameters.replace(rate=k * model.parameters.rate) for k in (1, 3, 9)]
    first, second = (Likelihood(model, bind(model, cohort), TOL) for _ in range(2))
    forward, kept = [first.values(p) for p in points], set(tabulation._kept)
    monkeypatch.setattr(tabulation, "_MOST_BYTES", 0)
    np.testing.assert_array_equal([second.values(p) for p in points[::-1]][::-1], forward)
    assert kept
    assert set(tabulation._kept) <= kept


def test_sojourns_too_brief_for_any_mesh_have_no_density():
    model = hp.checks.example_model()
    likelihood = Likelihood(model, bind(model, hp.simulate(model, 3, seed=1).cohort), TOL)
    values, gradient = likelihood.value_and_gradient(model.replace(rate=1e9).parameters)
    assert (values == -np.inf).all()
    assert not gradient.flatten().any()
