"""Metrics under censoring, landmarks, and the Cox baseline."""

import numpy as np
import pytest
from scipy.stats import norm

import hasmm_ppl as hp
from hasmm_ppl import prognosis
from hasmm_ppl.data.targets import Predictions, follow_up_probability, observation_targets
from tests.prognosis.cohorts import by_hand, simulated

HORIZON = 2.0


def competing(seed, episodes, follow_up, other_rate=0.1, visits=(0, 1, 2, 3)):
    """Constant hazards, of which the adverse one grows with the stream; and the true risks."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=episodes)
    rate = 0.2 * np.exp(x)
    total = rate + other_rate
    end, stop = rng.exponential(1 / total), follow_up(rng, episodes)
    outcome = np.where(
        stop < end, None, np.where(rng.random(episodes) < rate / total, "bad", "good")
    )
    rows = zip(np.minimum(end, stop), outcome, x, strict=True)
    cohort = by_hand(*[(e, o, {t: value for t in visits if t < e}) for e, o, value in rows])
    return cohort, (rate / total * -np.expm1(-total * HORIZON))[cohort.episode_of_observation]


def at_random(rng, size):
    return rng.exponential(4, size)


def at_a_fixed_time(_, size):
    return np.full(size, 3.5)


def figures(cohort, scores, **options):
    options = {"adverse": "bad", "horizon": HORIZON, "draws": 0} | options
    return prognosis.evaluate(cohort, scores, **options).sel(scorer="risk").to_dataframe()


def test_weights_by_hand():
    ends = [(2, "bad"), (3, None), (3, "good"), (4, "bad"), (5, None), (6, None), (9, "good")]
    risk = np.array([0.9, 0.5, 0.6, 0.4, 0.5, 0.2, 0.3])
    cohort = by_hand(*[(end, outcome, {1: 0}) for end, outcome in ends])
    # One of five is lost at 3, and one of three at 5. The one followed until just 6 has a target.
    targets = Predictions(cohort, "bad", 5).known
    assert list(targets.position) == [0, 2, 3, 5, 6] and list(targets.target) == [1, 0, 1, 0, 0]
    np.testing.assert_allclose(targets.weight, [1, 1, 5 / 4, 15 / 8, 15 / 8])
    result = figures(cohort, risk, horizon=5, landmarks=1).estimate
    brier = (0.01 + 0.36 + 0.36 * 5 / 4 + (0.04 + 0.09) * 15 / 8) / 7
    auroc = 1 - (5 / 4) * 1 / ((1 + 5 / 4) * (1 + 15 / 4))
    np.testing.assert_allclose(result[["brier", "landmark_brier"]], brier)
    np.testing.assert_allclose(result[["observation_auroc", "landmark_auroc"]], auroc)


def test_an_episode_is_not_at_risk_of_censoring_before_it_enters():
    cohort = by_hand((2, None, {}), (3, None, {}), (6, None, {}), (9, "bad", {}))
    cohort = cohort.replace(entry_time=np.array([0.0, 0, 4, 4]))
    probability = follow_up_probability(cohort, [0, 0, 2], np.array([0, 0, 4]), np.array([3, 5, 9]))
    np.testing.assert_allclose(probability, [1 / 2, 0, 1 / 2])


@pytest.mark.filterwarnings("ignore:every episode that ended")
def test_landmark_metrics_match_scikit_survival():
    metrics = pytest.importorskip("sksurv.metrics")
    cohort, risk = competing(0, 300, at_random, other_rate=0)
    expected = []
    for landmark in (1, 3):
        rows = np.flatnonzero(cohort.times == landmark)
        episode = cohort.episode_of_observation[rows]
        died = np.array(cohort.outcome)[episode] == "bad"
        y = np.rec.fromarrays([died, cohort.end_time[episode] - landmark])
        followed = y[y.f1.argsort()].copy()
        # It refuses to weigh any time at which follow-up has run out, even one beyond the horizon.
        followed.f0[-1] = y.f0[y.f1.argmax()] = True
        auroc = metrics.cumulative_dynamic_auc(followed, y, risk[rows], HORIZON)[0]
        brier = metrics.brier_score(followed, y, 1 - risk[rows], HORIZON)[1]
        expected.append([auroc.item(), brier.item()])
    result = figures(cohort, risk, landmarks=[1, 3]).estimate[["landmark_auroc", "landmark_brier"]]
    np.testing.assert_allclose(result, np.mean(expected, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("follow_up", [at_random, at_a_fixed_time])
@pytest.mark.parametrize("planted", [False, True], ids=["weighted", "censoring ignored"])
def test_true_risks_are_calibrated_under_censoring(follow_up, planted, monkeypatch):
    if planted:
        monkeypatch.setattr(
            "hasmm_ppl.data.targets.follow_up_probability", lambda _, e, *__: np.ones(len(e))
        )
    cohort, risk = competing(1, 8000, follow_up)
    result = figures(cohort, risk, draws=200, level=2 * norm.cdf(1) - 1)
    error = (result.upper - result.lower) / 2
    # Four standard errors: false alarms are about 1 in 1,000 for all twelve figures together.
    assert (abs(result.estimate.calibration_intercept) > 4 * error.calibration_intercept) == planted
    curve = prognosis.calibration_curve(cohort, risk, adverse="bad", horizon=HORIZON)
    assert (abs(curve.observed - curve.predicted) > 4 * curve.standard_error).any() == planted
    assert planted or abs(result.estimate.calibration_slope - 1) < 4 * error.calibration_slope


def test_a_horizon_beyond_all_follow_up_is_refused():
    cohort, risk = competing(2, 200, at_a_fixed_time)
    for call in (
        lambda: figures(cohort, risk, horizon=None),
        lambda: prognosis.calibration_curve(cohort, risk, adverse="bad"),
        lambda: prognosis.Logistic(adverse="bad").fit(cohort),
        lambda: prognosis.HiddenMarkov(adverse="bad").fit(cohort),
        lambda: hp.fit(cohort, 3, adverse="bad", objective="prognosis"),
    ):
        with pytest.raises(hp.InputError, match=r"about \d+% .* follow-up stops.*--horizon"):
            call()
    scorer = prognosis.Logistic(adverse="bad", horizon=HORIZON).fit(cohort)
    assert scorer.score(cohort) == figures(cohort, scorer.risk(cohort)).estimate.episode_auprc


@pytest.mark.parametrize("clock", ["since the start", "since the entry"])
@pytest.mark.parametrize("planted", [False, True], ids=["its clock", "the other clock"])
def test_weights_under_delayed_entry_follow_the_clock_of_censoring(clock, planted, monkeypatch):
    rng, size = np.random.default_rng(0), 20_000
    entry = rng.uniform(0, 20, size)
    limit = entry + 3 if clock == "since the entry" else 3 * np.ceil(entry / 3)
    end, seen = entry + rng.exponential(2, size), entry + 0.1 * (limit - entry)
    rows = zip(np.minimum(end, limit), np.where(end < limit, "bad", None), seen, strict=True)
    cohort = by_hand(*[(e, o, {t: 0} if t < e else {}) for e, o, t in rows])
    if planted:
        other = entry * (clock == "since the start")
        monkeypatch.setattr("hasmm_ppl.data.targets.censoring_origin", lambda *_: other)
    target, weight, _ = observation_targets(cohort.replace(entry_time=entry), "bad", HORIZON)
    residual = weight * np.nan_to_num(target + np.expm1(-HORIZON / 2))
    is_brief = (limit - seen)[seen < end] < HORIZON
    parts = residual[is_brief], residual[~is_brief]
    assert any(abs(part.sum()) > 4 * np.linalg.norm(part) for part in parts) == planted


def inspected(seed, episodes, every=3.0):
    """Endings that are found only at inspections, until the fourth; and the true risks."""
    rng = np.random.default_rng(seed)
    rate, phase = 0.25 * np.exp(0.7 * rng.normal(size=episodes)), rng.uniform(0, every, episodes)
    found = phase + every * np.ceil((rng.exponential(1 / rate) - phase) / every)
    end = np.minimum(found, phase + 3 * every)
    outcome = np.where(found == end, "bad", None)
    cohort = by_hand(*[(e, o, {0: 0}) for e, o in zip(end, outcome, strict=True)])
    after = np.where(found == end, np.maximum(end - every, 0), np.nan)
    return cohort.replace(ended_after=after), -np.expm1(-rate * HORIZON)


@pytest.mark.parametrize("planted", [False, True], ids=["intervals", "timed when found"])
def test_true_risks_are_calibrated_when_endings_lie_in_intervals(planted):
    cohort, risk = inspected(0, 3000)
    cohort = cohort.replace(ended_after=[]) if planted else cohort
    curve = prognosis.calibration_curve(cohort, risk, adverse="bad", horizon=HORIZON, bins=3)
    assert (abs(curve.observed - curve.predicted) > 4 * curve.standard_error).any() == planted
    # An interval tells less than an exact time would.
    exact = np.sqrt(curve.predicted * (1 - curve.predicted) / curve["count"])
    assert planted or (curve.standard_error > exact).all()


def test_a_horizon_between_all_inspections_is_refused():
    cohort = by_hand((4, "bad", {0: 0.9}), (8, None, {0: 0.1})).replace(ended_after=[0, np.nan])
    with pytest.raises(hp.InputError, match="nobody was inspected near 2.*such as 4"):
        figures(cohort, cohort.values[:, 0])


def test_a_bin_without_an_adverse_outcome_still_has_an_error():
    cohort = by_hand(*[(9, "good", {0: 0.01})] * 99, (1, "bad", {0: 0.9}))
    curve = prognosis.calibration_curve(cohort, cohort.values[:, 0], adverse="bad")
    assert curve.standard_error[0] == pytest.approx(0.01)


def test_a_landmark_within_an_interval_is_refused():
    with pytest.raises(hp.InputError, match="may or may not have been at risk at the landmark 1"):
        prognosis.with_landmarks(inspected(0, 20)[0], [1])


def test_timeliness_counts_to_the_middle_of_an_interval():
    cohort = by_hand((8, "bad", {1: 0.9}), (5, "good", {1: 0.1})).replace(ended_after=[4, np.nan])
    assert prognosis.alarm_curve(cohort, cohort.values[:, 0], adverse="bad").timeliness[0] == -5


def test_landmark_rows_change_no_other_risk():
    model, cohort = simulated(6, seed=1)
    cohort = cohort.replace(known_states={cohort.n_observations - 1: model.states})
    marked = prognosis.with_landmarks(cohort, [0, 2.5])
    assert marked.without_empty_observations().equals(cohort)
    assert (marked.times == 0).sum() == 6
    assert (marked.times == 2.5).sum() == (cohort.end_time > 2.5).sum() > 0
    assert prognosis.with_landmarks(marked, [2.5]).equals(marked)
    before, after = (hp.forward_filter(model, c, horizon=8, workers=1) for c in (cohort, marked))
    np.testing.assert_allclose(after.risk[~np.isin(marked.times, [0, 2.5])], before.risk, atol=2e-4)


def test_a_landmark_takes_the_latest_score_of_those_still_followed():
    cohort = by_hand(
        (5, "bad", {0: 0.1, 2: 0.8, 4: 0.0}), (9, "good", {3: 0.4}), (3, "bad", {1: 0.0})
    )
    result = figures(cohort, cohort.values[:, 0], landmarks=[3]).estimate
    assert result.landmark_brier == pytest.approx((0.2**2 + 0.4**2) / 2)


@pytest.mark.parametrize(
    ("landmarks", "message"),
    [
        ([], "landmarks must be"),
        ([-1], "landmarks must be"),
        (["soon"], "landmarks must be"),
        ([0], "episode 1 has no score by the landmark 0.*with_landmarks"),
        ([2], "at the landmark 2, all or none"),
        ([8], "no episode is followed for a horizon of 2 from the landmark 8"),
        ([99], "no episode is followed"),
    ],
)
def test_unusable_landmarks_are_named(landmarks, message):
    cohort = by_hand((5, "bad", {0: 0.1}), (6, "good", {1: 0.4}), (9, None, {1: 0.2}))
    with pytest.raises(hp.InputError, match=message):
        figures(cohort, cohort.values[:, 0], landmarks=landmarks)


def test_cox_without_effects_is_the_aalen_johansen_estimate():
    reference = pytest.importorskip("sksurv.nonparametric").cumulative_incidence_competing_risks
    cohort, _ = competing(3, 400, at_random, other_rate=0.4)
    cox = prognosis.LandmarkCox(adverse="bad", horizon=HORIZON, landmarks=(0,), penalty=1e12)
    causes = np.array([[None, "bad", "good"].index(outcome) for outcome in cohort.outcome])
    times, incidence = reference(causes, cohort.end_time)
    # Breslow's estimate and the product-limit one differ by the order of 1 / episodes.
    expected = pytest.approx(incidence[1][times <= HORIZON][-1], abs=1 / 400)
    assert cox.fit(cohort).risk(cohort) == expected


def test_cox_with_one_ending_is_scikit_survivals_survival_function():
    reference = pytest.importorskip("sksurv.linear_model").CoxPHSurvivalAnalysis(alpha=1e-9)
    cohort, _ = competing(4, 200, at_random, other_rate=0, visits=(0,))
    level, arm = np.clip(cohort.values, -1, 1), np.arange(200) % 2
    cohort = cohort.replace(values=np.exp(level), covariates={"Arm": np.array(["a", "b"])[arm]})
    settings = {"landmarks": (0,), "log": ("score",), "covariates": ("arm",), "penalty": 1e-9}
    cox = prognosis.LandmarkCox(adverse="bad", horizon=HORIZON, **settings).fit(cohort)
    died = (np.array(cohort.outcome) == "bad") & (cohort.end_time <= HORIZON)
    table = np.column_stack([level, arm])
    reference.fit(table, np.rec.fromarrays([died, np.minimum(cohort.end_time, HORIZON)]))
    alive = [curve(HORIZON) for curve in reference.predict_survival_function(table)]
    np.testing.assert_allclose(1 - cox.risk(cohort), alive, atol=1e-6)
    for change, message in [({"covariates": ("age",)}, "no covariate"), ({"log": ("y",)}, "'y'")]:
        with pytest.raises(hp.InputError, match=message):
            cox.set_params(**settings | change).fit(cohort)
