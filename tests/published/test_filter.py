"""The lagged filter, against a line-by-line Algorithm 3 and against the exact filter."""

import numpy as np
import pytest
from scipy.stats import gamma

import hasmm_ppl as hp
from hasmm_ppl import published
from hasmm_ppl.checks.evidence import evidence_by_episode
from hasmm_ppl.published import lagged_filter
from tests.examples import CASES, load_case, one_episode, random_covariates, random_model


def plain_filter(model, cohort, step, first_stay=True, age_at_lag=True):
    (evidence,) = evidence_by_episode(model, cohort, scoring=True)
    p, t, n = evidence.p, np.append(0.0, evidence.times), len(evidence.times)
    table = published.transition_table(model, t[-1] + 1, step=step, max_age=t[-1] + 1)
    stay = gamma(p.shape, scale=1 / p.rate)
    alpha = np.zeros((n + 1, n + 1, model.n_states))
    for z in range(1, n + 1):
        alpha[z, z] = p.initial @ table.lookup(t[1]).to_numpy() * stay.sf(t[z]) / stay.sf(t[1])
        alpha[z, z] *= first_stay or z == 1
        for w in range(1, z):
            m = z - w
            for lag in range(1, m + 1):
                now = t[m] if age_at_lag else t[z]
                window = (now - t[m - lag + 1], now - t[m - lag])
                alpha[z, w] += alpha[m, lag] @ table.lookup(t[z] - t[m], age=window).to_numpy()
            alpha[z, w] *= stay.cdf(t[z] - t[m]) - stay.cdf(t[z] - t[m + 1])
        for w in range(1, z + 1):
            silence = evidence.silence_rate * (t[z] - t[z - w])
            alpha[z, w] *= np.exp(evidence.log_density[:, z - w, z] - silence)
    total = alpha[1:].sum(axis=1)
    return total / total.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    "options",
    [{}, {"kernel": "matern32", "shapes": (0.4, 0.9)}, {"informative": True, "independent": True}],
)
def test_filter_is_algorithm_3(options):
    model = random_model(1, **options).replace(emission_power=0.8)
    values = np.random.default_rng(0).normal(size=(7, 2))
    known = {3: frozenset(["watch1", "watch2"])}
    cohort = one_episode(model, [0.7, 1, 1.01, 3, 4.6, 8, 9], values, 9.5, known_states=known)
    result = published.forward_filter(model, cohort, step=0.25).state_probability.to_numpy()
    assert result == pytest.approx(plain_filter(model, cohort, 0.25), abs=1e-5)
    assert (result[3, [0, 3]] == 0).all()


@pytest.mark.parametrize("slip", ["first_stay", "age_at_lag"])
def test_each_slip_of_algorithm_3_changes_its_answer(slip):
    model, cohort = load_case("duration-dependent")
    repaired = published.forward_filter(model, cohort, step=0.25).state_probability.to_numpy()
    assert np.abs(plain_filter(model, cohort, 0.25, **{slip: False}) - repaired).max() > 0.01


@pytest.mark.slow
def test_a_finer_table_does_not_make_the_filter_exact():
    model, cohort = load_case("duration-dependent")
    coarse, fine = (
        published.forward_filter(model, cohort, step=step).state_probability.to_numpy()
        for step in (0.1, 0.025)
    )
    assert np.abs(coarse - fine).max() < 0.01
    assert np.abs(fine - CASES["duration-dependent"]["state_probability"]).max() > 0.05


def test_risk_ignores_the_time_already_spent_in_a_state():
    model = random_model(0, n_states=3).replace(initial=[0, 1, 0], beta=[[0, 0, 0.3]] * 3, eta=0)
    known = {row: frozenset(["watch1"]) for row in (0, 1)}
    cohort = one_episode(model, [0.0, 12.0], np.zeros((2, 2)), 12.0, known_states=known)
    on_entry = model.ending_probability().sel(outcome="deteriorated").item()
    exact = hp.forward_filter(model, cohort, workers=1).risk.to_numpy()
    assert published.forward_filter(model, cohort).risk.to_numpy() == pytest.approx(on_entry)
    assert exact[0] == pytest.approx(on_entry, abs=1e-4)
    assert exact[1] > on_entry + 0.1

    entered = published.interval_probabilities(model, 5.0)[1, 2].item()
    within = published.forward_filter(model.replace(horizon=5), cohort)
    assert within.risk.to_numpy() == pytest.approx(entered)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_result_is_laid_out_like_the_exact_one_and_is_never_nan(name):
    model, cohort = load_case(name)
    result, exact = published.forward_filter(model, cohort), hp.forward_filter(model, cohort, 0.1)
    assert result.coords.equals(exact.coords)
    assert result.state_probability.dims == exact.state_probability.dims
    assert result.state_probability.sum("state").to_numpy() == pytest.approx(1)
    assert ((result.risk >= 0) & (result.risk <= 1)).all()


def test_each_episode_is_scored_under_its_own_covariates_and_by_itself():
    model, covariates = random_model(2, covariates=True), random_covariates(0, 3)
    cohort = hp.simulate(model, 3, seed=1, covariates=covariates, censor_at=10).cohort
    together = published.forward_filter(model, cohort).risk.to_numpy()
    for e in range(3):
        local = model.given({name: column[e] for name, column in covariates.items()})
        alone = published.forward_filter(local, cohort.take([e])).risk.to_numpy()
        assert together[cohort.rows(e)] == pytest.approx(alone)


def test_refusals_name_the_episode(monkeypatch):
    model = random_model(0)
    known = {0: frozenset(["stable"]), 1: frozenset(["watch1"])}
    cohort = one_episode(model, [1, 2], np.zeros((2, 2)), 3, known_states=known)
    with pytest.raises(hp.InputError, match="episode a, time 2"):
        published.forward_filter(model, cohort)
    monkeypatch.setattr(lagged_filter, "MAX_OBSERVATIONS", 1)
    with pytest.raises(hp.InputError, match="episode a has 2 observations"):
        published.forward_filter(model, cohort)
