"""Bounds never overrule the data, and limits are right where the likelihood has no maximum.

All cohorts are synthetic. Their estimates and profile likelihoods have closed forms.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import hasmm_ppl as hp
from hasmm_ppl import answers
from hasmm_ppl.learning import Choice, objective, profile
from tests.answers.models import chain, lifetimes, state
from tests.examples import slow_except

ONCE = {"seed": 1, "workers": 1, "options": hp.FitOptions(restarts=1)}
MARKOV = ONCE | {"endings": "instant", "families": "categorical", "fixed": ["shape", "beta"]}
ALIVE = {"moves": {"alive": ["died"]}}
FALL = stats.chi2(1).ppf(0.95) / 2
PARTS = ["estimate", "lower", "upper"]


def ward_and_home(days, n=60):
    """Seen every 0.4 mean stays until discharge, so the estimate is a geometric one."""
    checks, rows = np.ceil(np.random.default_rng(2).exponential(2.5, n)).astype(int), []
    for i, k in enumerate(checks):
        rows += [(i, 0.4 * days * j, "ward" if j < k else "home") for j in range(k + 1)]
        rows.append((i, 900, "died") if i % 5 == 0 else (i, 1800, "home"))
    table = pd.DataFrame(rows, columns=["episode", "time", "state"]).assign(seen=1)
    roles = {"known_state": "state", "outcome": "state"}
    cohort = hp.read_cohort(table, columns=roles, outcomes={"died": "died"}, streams=["seen"])
    return cohort, -np.log(1 - 1 / checks.mean()) / (0.4 * days)


STAYS = {"moves": {"ward": ["home"], "home": ["died"]}}


@pytest.mark.parametrize("days", slow_except([5, 0.1], 5))
def test_a_markov_stay_of_days_is_learned_in_a_follow_up_of_years(days):
    cohort, rate = ward_and_home(days)
    fit = hp.fit(cohort, **STAYS, **MARKOV)
    assert fit.converged and not fit.at_bounds
    assert 1 / fit.model.mean_stays().sel(state="ward") == pytest.approx(rate, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "mcem"])
def test_on_a_mesh_the_bound_widens(method, tmp_path):
    """The free shape of `home` calls for a mesh. A broken fit resumes with the wider bounds."""
    cohort, rate = ward_and_home(15, n=10)
    asked = MARKOV | STAYS | {"fixed": ["shape[ward]", "beta"], "method": method}
    fit = hp.fit(cohort, **asked)
    assert 1 / rate < cohort.end_time.mean() / 50 / 1.5 and fit.converged
    assert 1 / fit.model.mean_stays().sel(state="ward") == pytest.approx(rate, rel=0.05)
    asked["checkpoint"], done = tmp_path / "fit.json", (fit.trace.stage != "search").sum()
    hp.fit(cohort, **asked | {"options": hp.FitOptions(restarts=1, max_iterations=done - 1)})
    assert hp.fit(cohort, **asked).model == fit.model


def test_a_shape_beyond_its_bound_is_found():
    life = np.random.default_rng(0).gamma(200, size=12)
    fit = hp.fit(lifetimes(life, life > 0), **ALIVE, **MARKOV | {"fixed": []}, method="lbfgs")
    assert fit.converged and not fit.at_bounds
    assert fit.model.parameters.shape[0] == pytest.approx(stats.gamma.fit(life, floc=0)[0], 0.02)


@pytest.mark.slow
def test_equal_sojourns_have_no_maximum_so_the_fit_does_not_converge():
    fit = hp.fit(lifetimes(np.ones(8), np.ones(8, bool)), **ALIVE, **MARKOV | {"fixed": []})
    assert (fit.stop_reason, fit.at_bounds) == ("bound", ("shape[alive]",))
    assert "NOT converged" in repr(fit) and fit.model.parameters.shape[0] > 1000
    with pytest.warns(hp.AccuracyWarning, match="not at a maximum"):
        assert fit.intervals().loc["mean_stay[alive]"][1:].isna().all()


def test_a_state_that_collapses_on_the_floor_does_not_win_by_bic():
    rng = np.random.default_rng(0)
    values = np.append(rng.normal(size=34), np.full(6, 3.0))
    cohort = lifetimes(rng.exponential(size=40), np.ones(40, bool)).replace(values=values[:, None])
    choice = hp.choose_n_states(cohort, [2, 3], **MARKOV | {"families": None, "kernel": "white"})
    assert choice.table.stop_reason.tolist() == ["converged", "bound"]
    assert choice.table.bic.idxmin() == 3 and choice.best is choice.fits[2]


def test_the_variance_floor_does_not_pass_for_an_estimate():
    """Two levels lie 1,000 standard deviations apart."""
    rng, high = np.random.default_rng(0), np.arange(20) % 2
    cohort = lifetimes(rng.exponential(size=20), np.ones(20, bool), covariates={"high": 1.0 * high})
    values = 1000 * high + rng.normal(size=20)
    cohort = cohort.replace(values=values[:, None])
    asked = MARKOV | ALIVE | {"families": None, "kernel": "white"}
    asked |= {"covariates": ["high"], "effects": ["mean"]}
    assert hp.fit(cohort, **asked).stop_reason == "bound"
    fit = hp.fit(cohort, **asked | {"options": hp.FitOptions(restarts=1, variance_floor=1e-9)})
    right = np.sqrt((values[::2].var() + values[1::2].var()) / 2)
    row = fit.intervals().loc["standard_deviation[alive, seen]"]
    assert fit.converged and row.estimate == pytest.approx(right, rel=5e-3)
    assert row.standard_error == pytest.approx(right / np.sqrt(40), rel=0.02)


def censored_lives(n, seed=3, log_ratio=0.0):
    life = np.random.default_rng(seed).exponential(4 * np.exp(-log_ratio), n)
    return np.minimum(life, 5), life < 5


@pytest.mark.parametrize("n", slow_except([8, 200], 8))
@pytest.mark.parametrize("shape", slow_except(["shape", "shape[alive]=1.0001"], "shape"))
def test_a_transition_that_never_happens_has_a_rate_of_0_and_a_profile_limit(n, shape):
    """With no event in a time T at risk, the log-likelihood falls by the rate times T."""
    time, died = censored_lives(n)
    asked = MARKOV | {"moves": {"alive": ["left", "died"]}, "fixed": [shape, "beta"]}
    fit = hp.fit(lifetimes(time, died), adverse="died", **asked)
    table = fit.intervals()
    never = table.loc["transition_rate[alive, left]"]
    assert fit.converged and (never.estimate, never.lower) == (0, 0)
    assert never.upper == pytest.approx(FALL / time.sum(), rel=0.05 if n == 8 else 0.01)
    sure = table.loc["next_state_probability[alive, died]", PARTS]
    np.testing.assert_allclose(sure, [1, np.exp(-FALL / died.sum()), 1], rtol=3e-3)
    seen = table.loc["transition_rate[alive, died]"]
    assert seen.standard_error == pytest.approx(died.sum() ** 0.5 / time.sum(), rel=0.01)
    plain = fit.interval(lambda model: model.next_state_probability()[0, 0]).iloc[0]
    np.testing.assert_allclose(plain[PARTS], [0, 0, 1 - sure.lower], atol=1e-5)
    shares = answers.bands(fit, answers.occupancy, [0.01]).sel(state="left").squeeze()
    assert (shares.estimate, shares.lower) == (0, 0)
    assert shares.upper == pytest.approx(0.01 * never.upper, rel=0.01)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).intervals(), table)


def test_a_state_that_nobody_leaves_has_an_infinite_mean_sojourn():
    weight = np.tile([1.0, 3.0], 5)
    cohort = lifetimes(np.full(10, 5.0), np.zeros(10, bool), covariates={"w": weight})
    for weights, size in ((None, 10), ("w", weight.sum() ** 2 / (weight @ weight))):
        fit = hp.fit(cohort, weights=weights, **ALIVE, **MARKOV)
        row = fit.intervals().loc["mean_stay[alive]", PARTS]
        np.testing.assert_allclose(row, [np.inf, 5 * size / FALL, np.inf], rtol=5e-3)


@pytest.mark.parametrize("eventless", slow_except([20, 2], 20))
def test_ratios_to_a_reference_level_without_events_have_no_upper_limit(eventless):
    (time, died), site = censored_lives(200), np.tile(["b", "c"], 100)
    time[:eventless], died[:eventless], site[:eventless] = 5, False, "a"
    cohort = lifetimes(time, died, covariates={"site": site})
    fit = hp.fit(cohort, covariates=["site"], effects=["hazard"], **ALIVE, **MARKOV)
    ratios = answers.bands(fit, answers.hazard_ratios).squeeze()
    events, at_risk = (np.array([x[site == k].sum() for k in "bc"]) for x in (died, time))
    assert np.isinf(ratios.upper).all() and np.isinf(ratios.estimate).all()
    right = 5 * eventless / at_risk / np.expm1(FALL / events)
    np.testing.assert_allclose(ratios.lower, right, rtol=0.01)
    between = fit.interval(lambda model: np.diff(model.parameters.hazard_effect[0, 1]))
    assert between.standard_error.item() == pytest.approx(np.sqrt((1 / events).sum()), rel=0.01)


class Plateau(profile.Surface):
    """A log-likelihood that is flat, falls around 5, and is flat again just below the limit."""

    def __init__(self):
        self.covariance, self._axes, self._curvatures = np.eye(1), np.eye(1), np.ones(1)
        self.box, self._top_push, self.calls = np.array([[-np.inf], [np.inf]]), 0.0, 0
        self._push = self._is_too_fast = lambda _: False
        self.top = self._at(np.zeros(1))

    def _unbounded(self, point):
        self.calls, share = self.calls + 1, special.expit(3 * (point - 5))
        return objective.Point(point, -2.2 * share.item(), -6.6 * share * (1 - share))


def test_a_profile_that_overshoots_onto_a_plateau_finds_its_limit():
    surface = Plateau()
    end = surface.end(np.ones(1), FALL)
    assert end.onward is None and surface.calls < 15
    assert end.point.item() == pytest.approx(5 + special.logit(FALL / 2.2) / 3, abs=0.02)


def exponential_regression(time, died, z):
    """The log hazard ratio and its standard error, by Newton's method."""
    x = np.column_stack([np.ones(len(z)), z])
    root = optimize.root(lambda b: x.T @ (died - time * np.exp(x @ b)), np.zeros(2)).x
    return root[1], np.sqrt(np.linalg.inv(x.T * time * np.exp(x @ root) @ x)[1, 1])


@pytest.mark.parametrize(
    "units", slow_except([(1e-3, 0), (3e6, 4), (1e-3, 1e6), (1e-12, 4)], (1e-3, 0))
)
def test_a_covariate_of_any_scale_has_the_right_ratio_and_limits(units):
    (scale, origin), z = units, np.random.default_rng(4).normal(size=100)
    time, died = censored_lives(100, log_ratio=0.3 * z)
    cohort = lifetimes(time, died, covariates={"x": scale * (z + origin)})
    fit = hp.fit(cohort, covariates=["x"], effects=["hazard"], **ALIVE, **MARKOV)
    effect, error = exponential_regression(time, died, z)
    right = effect + error * stats.norm.ppf([0.5, 0.025, 0.975])
    found = fit.intervals().loc["hazard_effect[alive, died, x]", PARTS]
    np.testing.assert_allclose(found * scale, right, atol=0.02 * error)
    rise = scale if scale < 1e-3 else 1
    ratio = answers.bands(fit, answers.hazard_ratios, per={"x": rise}).to_dataframe()[PARTS]
    np.testing.assert_allclose(np.log(ratio.iloc[0]) * scale / rise, right, atol=0.02 * error)


@pytest.mark.parametrize("effects", slow_except(["hazard", "stay"], "hazard"))
def test_one_wild_covariate_does_not_cap_the_effect(effects):
    z = np.append(-40, np.random.default_rng(4).normal(size=59))
    time, died = censored_lives(60, log_ratio=z)
    cohort = lifetimes(time, died, covariates={"x": z})
    fit = hp.fit(cohort, covariates=["x"], effects=[effects], **ALIVE, **MARKOV)
    effect, error = exponential_regression(time, died, z)
    assert np.log(answers.hazard_ratios(fit.model).item()) == pytest.approx(effect, abs=error / 20)


def test_constant_and_collinear_terms_are_named_and_not_counted():
    x, y = np.random.default_rng(5).normal(size=(2, 60))
    columns = {"x": x, "y": y, "same": np.full(60, 0.1), "sum": 1e3 * x - y + 7}
    cohort = lifetimes(*censored_lives(60, log_ratio=0.5 * x), covariates=columns)
    plain, padded = (
        hp.fit(cohort, covariates=names, effects=["hazard"], **ALIVE, **MARKOV)
        for names in (["x", "y"], list(columns))
    )
    assert "constant or collinear with earlier terms, so not estimated: same, sum" in padded.notes
    assert padded.n_parameters == 3 and padded.bic == pytest.approx(plain.bic, abs=0.01)
    few, all_four = (answers.bands(fit, answers.hazard_ratios) for fit in (plain, padded))
    np.testing.assert_allclose(all_four.to_array()[..., :2], few.to_array(), rtol=2e-3)
    assert all_four.to_array()[..., 2:].isnull().all()
    np.testing.assert_allclose(answers.hazard_ratios(padded), all_four.estimate)
    # Once x has no effect, their sum is no longer a combination of the terms before it.
    asked = MARKOV | {"fixed": ["shape", "beta", "hazard_effect[*, *, x]"]}
    other = hp.fit(cohort, covariates=list(columns), effects=["hazard"], **ALIVE, **asked)
    assert other.unidentified == ("hazard_effect[alive, died, same]",)


def test_limits_are_those_of_the_maximum_when_the_fit_stops_short():
    cohort = lifetimes(*censored_lives(60))
    fit = hp.fit(cohort, **ALIVE, **MARKOV)
    right = fit.intervals().loc["mean_stay[alive]"]

    def stopped_at(factor):
        model = fit.model.replace(rate=factor * fit.model.parameters.rate)
        facts = {"method": "mcem", "trace": fit.trace, "stop_reason": "max_iterations"}
        short = hp.Fit(model=model, cohort=cohort, fixed=fit.fixed, **facts)
        return short.intervals().loc["mean_stay[alive]"][1:]

    np.testing.assert_allclose(stopped_at(1.2), right[1:], rtol=5e-3)
    with pytest.warns(hp.AccuracyWarning, match="not at a maximum"):
        assert stopped_at(3).isna().all()


def test_a_saddle_has_no_limits():
    """Two equal states sit between two clusters, where the gradient vanishes."""
    values = np.outer(np.linspace(2, 4, 40), [-1, 1]).reshape(-1, 1)
    cohort = lifetimes(np.ones(80), np.ones(80, bool)).replace(values=values)
    moves = {"a": ["died"], "b": ["died"]}
    fit = hp.fit(
        cohort, moves=moves, **MARKOV | {"families": "gaussian_process", "kernel": "white"}
    )
    equal = fit.model.replace(mean=0, covariance=1, initial=[0.5, 0.5, 0], rate=1)
    stuck = hp.fit(cohort, start=equal, fixed=["shape", "beta", "covariance"], **ONCE)
    with pytest.warns(hp.AccuracyWarning, match="not at a maximum"):
        assert stuck.intervals().loc["mean_stay[a]"][1:].isna().all()


@pytest.mark.parametrize(("error", "is_given"), [(0.001, True), (1.0, False)])
def test_a_log_likelihood_whose_error_could_mislead_is_nan(error, is_given, monkeypatch):
    def rough(model, records, **_):
        return np.zeros(records.n_episodes), np.full(records.n_episodes, error)

    monkeypatch.setattr(objective, "episode_log_likelihoods", rough)
    start = chain(state("alive", ["died"], shape=1, rate=0.25))
    with pytest.warns(hp.AccuracyWarning, match="misses tol"):
        fit = hp.fit(lifetimes(*censored_lives(10)), start=start, fixed=["shape"], **ONCE)
    assert np.isfinite(fit.bic) == is_given
    if not is_given:
        choice = Choice({2: fit})
        assert "no number of states" in repr(choice)
        with pytest.raises(hp.InputError, match="with 2 states is unknown"):
            _ = choice.best
