"""Whatever learns a risk learns the true one, however the episodes were observed."""

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import prognosis
from hasmm_ppl.data.records import bind
from hasmm_ppl.learning.alarm_loss import Loss
from hasmm_ppl.model import Covariate
from tests.prognosis.cohorts import by_hand

HORIZON, RATES = 2.0, np.array([0.1, 0.6])
TRUE_RISK = -np.expm1(-RATES * HORIZON)
TASK = {"adverse": "bad", "horizon": HORIZON}
WAYS = ["censored", "entering late", "inspected"]


def observed(way, size):
    """Two kinds of episode with constant hazards, each measured once as it enters."""
    rng, kind = np.random.default_rng(0), np.arange(size) // 2 % 2
    entry = rng.uniform(0, 4, size) * (way == "entering late")
    length, limit = rng.exponential(1 / RATES[kind]), rng.exponential(2, size)
    after = np.full(size, np.nan)
    if way == "inspected":
        phase = rng.uniform(0, 3, size)
        length, limit = phase + 3 * np.ceil((length - phase) / 3), phase + 9
        after = np.where(length <= limit, np.maximum(length - 3, 0), np.nan)
    end, outcome = entry + np.minimum(length, limit), np.where(length <= limit, "bad", None)
    rows = zip(end, outcome, entry, kind + rng.normal(0, 0.1, size), strict=True)
    cohort = by_hand(*[(e, o, {t: x}) for e, o, t, x in rows])
    return cohort.replace(entry_time=entry, ended_after=after), kind


def is_off(risk, kind):
    """By over four standard errors. Each way of observing about doubles a proportion's variance."""
    error = np.sqrt(2 * TRUE_RISK * (1 - TRUE_RISK) / np.bincount(kind))
    return (abs(np.bincount(kind, risk) / np.bincount(kind) - TRUE_RISK) > 4 * error).any()


def planting(monkeypatch, cohort):
    """Give every known target the weight 1, and time each ending when it was found."""
    monkeypatch.setattr(
        "hasmm_ppl.data.targets.follow_up_probability", lambda _, e, *__: np.ones(len(e))
    )
    return cohort.replace(ended_after=[])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Logistic", {"max_rows": 1000}),
        pytest.param("Lasso", {"C": 1.0}, marks=pytest.mark.slow),
        pytest.param("RandomForest", {"trees": 20}, marks=pytest.mark.slow),
        pytest.param(
            "GradientBoosting", {"trees": 40, "learning_rate": 0.2}, marks=pytest.mark.slow
        ),
    ],
)
def test_a_baseline_learns_the_true_risk(name, settings, way, monkeypatch):
    (cohort, kind), scorer = observed(way, 4000), getattr(prognosis, name)(**TASK, **settings)
    assert not is_off(scorer.fit(cohort).risk(cohort), kind)
    assert is_off(scorer.fit(planting(monkeypatch, cohort)).risk(cohort), kind)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_training_for_prognosis_learns_the_true_risk(way, monkeypatch):
    cohort, kind = observed(way, 2000)
    scorer = prognosis.HASMMScorer(
        **TASK, n_states=3, kernel="white", endings="instant", fixed=("shape", "beta"), workers=1
    )
    scorer.set_params(options__validation=0)  # Picking a pass adds noise that `is_off` leaves out.
    assert not is_off(scorer.fit(cohort).risk(cohort), kind)
    assert is_off(scorer.fit(planting(monkeypatch, cohort)).risk(cohort), kind)


def test_a_horizon_that_few_are_followed_for_does_not_double_the_risk():
    rng = np.random.default_rng(0)
    length, limit = rng.exponential(50, 500), rng.exponential(10, 500)
    rows = zip(np.minimum(length, limit), np.where(length < limit, "bad", None), strict=True)
    cohort = by_hand(*[(e, o, {t: rng.normal() for t in np.arange(0, e, 2.5)}) for e, o in rows])
    markov = {"kernel": "white", "endings": "instant", "fixed": ["shape", "beta"], "workers": 1}
    fit = hp.fit(cohort, 2, horizon=15, objective="prognosis", seed=1, **markov)
    # Four standard errors, with about 80 endings.
    assert hp.Monitor(fit.model).risk == pytest.approx(-np.expm1(-0.3), abs=0.1)


def test_the_hidden_markov_model_is_not_swayed_by_the_ending_that_comes_sooner():
    rng, size = np.random.default_rng(0), 400
    bad = rng.random(size) < 0.3
    length, limit = np.where(bad, 1.0, 5.0), rng.exponential(5, size)
    outcome = np.where(length < limit, np.where(bad, "bad", "good"), None)
    rows = zip(np.minimum(length, limit), outcome, strict=True)
    cohort = by_hand(*[(end, name, {0: 1.0}) for end, name in rows])
    scorer = prognosis.HiddenMarkov(adverse="bad", n_states=3, restarts=1, iterations=2)
    error = 4 * np.sqrt(0.3 * 0.7 / (length < limit).sum())
    assert abs(scorer.fit(cohort).risk(cohort)[0] - 0.3) < error < bad[length < limit].mean() - 0.3


def test_the_cox_model_refuses_endings_in_intervals():
    pytest.importorskip("sksurv")
    with pytest.raises(hp.InputError, match="known only to an interval.*Logistic"):
        prognosis.LandmarkCox(**TASK, landmarks=(0,)).fit(observed("inspected", 20)[0])


def test_dropout_is_as_if_the_stream_had_not_been_measured():
    plain = hp.checks.example_model()
    cohort = hp.simulate(plain, 12, seed=1).cohort
    model = plain.replace(covariates=[Covariate("y", centre=0.3, varying=True)])
    loss = Loss(model, bind(model, cohort), np.ones(12), hp.PrognosisOptions(dropout=0.5), 1)
    loss.aim_at(*np.ones((2, cohort.n_observations)))
    batch = loss.batch(np.arange(12), np.ones(12), np.random.default_rng(0)).records
    assert 0 < np.count_nonzero(batch.row_terms) < np.count_nonzero(loss.records.row_terms)
    unmeasured = bind(model, cohort.replace(values=batch.values))
    np.testing.assert_array_equal(batch.row_terms, unmeasured.row_terms)
