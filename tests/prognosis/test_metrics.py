import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

import hasmm_ppl as hp
from hasmm_ppl import prognosis
from hasmm_ppl.data.targets import observation_targets
from hasmm_ppl.prognosis.alarms import Ranking
from hasmm_ppl.prognosis.calibration import Calibration
from tests.prognosis.cohorts import by_hand, random_scores

SEEDS = st.integers(0, 10_000)
WARD = by_hand(
    (10, "bad", {1: 0.2, 4: 0.9, 8: 0.5}),
    (6, "bad", {2: 0.4, 5: 0.6, 6: 1.0}),
    (9, "good", {3: 0.7}),
    (4, "good", {1: 0.1}),
    (7, None, {1: 0.95, 2: 0.95, 5: 0.95}),
    (3, "bad", {}),
)


def figures(cohort, scores=None, **options):
    scores = cohort.values[:, 0] if scores is None else scores
    result = prognosis.evaluate(cohort, scores, adverse="bad", draws=0, **options)
    return result.estimate.sel(scorer="risk").to_series()


def first_alarms(cohort, threshold):
    """The plain twin: (is adverse, time from first alarm to end) for each alarm."""
    for e, (end, outcome) in enumerate(zip(cohort.end_time, cohort.outcome, strict=True)):
        times, scores = cohort.times[cohort.rows(e)], cohort.values[cohort.rows(e), 0]
        alarms = times[(scores >= threshold) & (times < end)]
        if alarms.size and outcome is not None:
            yield outcome == "bad", alarms[0] - end


def test_targets_by_hand():
    nan = np.nan
    within_5 = [0, 0, 1, 1, 1, nan, 0, 0, 0, 0, nan]
    np.testing.assert_array_equal(observation_targets(WARD, "bad", 5).target, within_5)
    at_the_last = [nan, nan, 1, nan, 1, nan, 0, 0, nan, nan, nan]
    np.testing.assert_array_equal(observation_targets(WARD, "bad", None, 1).target, at_the_last)


def test_alarm_curve_by_hand():
    curve = prognosis.alarm_curve(WARD, WARD.values[:, 0], adverse="bad")
    np.testing.assert_allclose(curve.threshold, [0.9, 0.7, 0.6, 0.1])
    # The two episodes that outlast the censored one stand for it, with a weight of 3/2 each.
    np.testing.assert_allclose(curve.tpr, [3 / 7, 3 / 7, 5 / 7, 5 / 7])
    np.testing.assert_allclose(curve.ppv, [1, 1 / 2, 5 / 8, 1 / 2])
    np.testing.assert_allclose(curve.fpr, [0, 3 / 5, 3 / 5, 1])
    np.testing.assert_allclose(curve.timeliness, [-6, -6, -4, -7])


def test_operating_point_by_hand():
    estimates = figures(WARD)[["threshold", "tpr", "ppv", "timeliness", "min_tpr_ppv"]]
    np.testing.assert_allclose(estimates, [0.6, 5 / 7, 5 / 8, -4, 5 / 8])
    assert prognosis.threshold_for_tpr(WARD, WARD.values[:, 0], 0.5, adverse="bad") == 0.6


def test_an_episode_without_scores_never_has_an_alarm():
    assert np.isnan(figures(WARD, tpr=0.9)[["threshold", "ppv", "timeliness"]]).all()
    with pytest.raises(hp.InputError, match="only 0.714"):
        prognosis.threshold_for_tpr(WARD, WARD.values[:, 0], 0.9, adverse="bad")


def test_last_score_before_the_end():
    last = prognosis.episode_scores(WARD, WARD.values[:, 0], summary="last")
    np.testing.assert_array_equal(last, [0.5, 0.6, 0.7, 0.1, 0.95, -np.inf])
    assert figures(WARD, summary="last").timeliness == pytest.approx(-1.6)


@given(SEEDS)
def test_alarm_curve_matches_a_plain_count(seed):
    cohort = random_scores(seed)
    cohort = cohort.replace(outcome=[outcome or "other" for outcome in cohort.outcome])
    curve = prognosis.alarm_curve(cohort, cohort.values[:, 0], adverse="bad").to_dataframe()
    for threshold, point in curve.iterrows():
        adverse, lead = map(np.array, zip(*first_alarms(cohort, threshold), strict=True))
        assert point.tpr == pytest.approx(adverse.sum() / cohort.outcome.count("bad"))
        assert point.ppv == pytest.approx(adverse.mean())
        expected = lead[adverse].mean() if adverse.any() else np.nan
        assert point.timeliness == pytest.approx(expected, nan_ok=True)


@given(SEEDS)
def test_weighted_areas_match_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    positive, episode = np.arange(200) % 3 == 0, rng.integers(0, 30, 200)
    scores, weights = rng.normal(positive).round(1), rng.poisson(1, (30, 2)).astype(float)
    auprc, auroc = Ranking(scores, positive, episode, 30).areas(weights)
    for draw, weight in enumerate(weights[episode].T):
        arguments = {"y_true": positive, "y_score": scores, "sample_weight": weight}
        assert auprc[draw] == pytest.approx(metrics.average_precision_score(**arguments))
        assert auroc[draw] == pytest.approx(metrics.roc_auc_score(**arguments))


def test_every_metric_matches_scikit_learn():
    cohort = random_scores(1, 300)
    cohort = cohort.replace(outcome=[outcome or "other" for outcome in cohort.outcome])
    risk, estimates = cohort.values[:, 0], figures(cohort, horizon=4, short_stay=9)
    target = observation_targets(cohort, "bad", 4).target
    y, p = target[~np.isnan(target)], risk[~np.isnan(target)]
    line = LogisticRegression(C=1e12, tol=1e-10).fit(logit(p)[:, None], y)
    bad, short = np.array(cohort.outcome) == "bad", cohort.end_time <= 9
    peak = np.maximum(prognosis.episode_scores(cohort, risk), -1)
    expected = {
        "episode_auprc": metrics.average_precision_score(bad, peak),
        "episode_auroc": metrics.roc_auc_score(bad, peak),
        "short_stay_auroc": metrics.roc_auc_score(bad[short], peak[short]),
        "observation_auprc": metrics.average_precision_score(y, p),
        "observation_auroc": metrics.roc_auc_score(y, p),
        "brier": metrics.brier_score_loss(y, p),
        "calibration_slope": line.coef_.item(),
        "calibration_intercept": line.intercept_.item(),
    }
    assert estimates[list(expected)].to_dict() == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_one_newton_step_is_close_to_a_refit():
    rng = np.random.default_rng(0)
    risk = expit(rng.normal(-1, 1, 4000))
    target, episode = 1.0 * (rng.random(4000) < risk), np.arange(4000) // 4
    counts = rng.poisson(1, (1000, 30)).astype(float)
    stepped = Calibration(risk, target, episode, 1000)(counts)["calibration_slope"]
    refitted = [
        LogisticRegression(C=1e12, tol=1e-8).fit(logit(risk)[:, None], target, w).coef_.item()
        for w in counts[episode].T
    ]
    assert np.abs(stepped - refitted).mean() < 0.1 * np.std(refitted)


def test_intervals_resample_episodes_and_not_observations():
    """Repeating each observation adds no information, so the intervals must not shrink."""
    rng = np.random.default_rng(0)
    episodes = [(o, rng.normal(o == "bad")) for o in rng.choice(["bad", "good"], 200)]
    once, often = (
        prognosis.evaluate(cohort, cohort.values[:, 0], adverse="bad", draws=400)
        for times in ([1], range(9))
        for cohort in [by_hand(*[(10, o, dict.fromkeys(times, s)) for o, s in episodes])]
    )
    once, often = (r.sel(metric="observation_auroc", scorer="risk") for r in (once, often))
    assert (often.lower, often.upper) == pytest.approx((once.lower.item(), once.upper.item()))
    bad, good = (np.array([s for o, s in episodes if o == kind]) for kind in ("bad", "good"))
    wins = bad[:, None] > good
    delong = np.sqrt(wins.mean(1).var() / len(bad) + wins.mean(0).var() / len(good))
    # The width of a 95% interval from 400 draws has a Monte Carlo error of about 5%.
    assert (once.upper - once.lower).item() == pytest.approx(2 * 1.96 * delong, rel=0.2)


def test_differences_are_paired():
    cohort = random_scores(2, 200)
    risk = cohort.values[:, 0]
    scores = {"reversed": -risk, "risk": risk, "points": 10 * risk}
    result = prognosis.evaluate(cohort, scores, adverse="bad", reference="risk", draws=100)
    auroc = result.sel(metric="observation_auroc")
    assert auroc.difference_lower.sel(scorer="points") == 0
    assert auroc.difference_upper.sel(scorer="points") == 0
    assert auroc.difference_upper.sel(scorer="reversed") < 0
    assert np.isnan(result.estimate.sel(scorer="points", metric="brier"))


@pytest.mark.parametrize(("power", "calibrated"), [(1, True), (2, False)])
def test_calibration_tells_right_risks_from_overconfident_ones(power, calibrated):
    rng = np.random.default_rng(0)
    true = expit(rng.normal(-1, 1, 2000))
    outcomes = np.where(rng.random(2000) < true, "bad", "good")
    cohort = by_hand(*[(3, str(o), {1: p, 2: p}) for o, p in zip(outcomes, true, strict=True)])
    risk = expit(power * logit(cohort.values[:, 0]))
    curve = prognosis.calibration_curve(cohort, risk, adverse="bad")
    z = (curve.observed - curve.predicted) / curve.standard_error
    assert (abs(z).max() < 4) == calibrated  # False alarms: about 1 in 1,000.
    assert figures(cohort, risk).calibration_slope == pytest.approx(1 / power, rel=0.25)


def test_separated_classes_have_no_slope():
    cohort = by_hand((2, "bad", {1: 1.0}), (2, "good", {1: 0.0}))
    result = prognosis.evaluate(cohort, cohort.values[:, 0], adverse="bad", draws=20)
    assert np.isnan(result.estimate.sel(metric="calibration_slope"))
    assert result.lower.sel(metric="episode_auroc") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scores": np.zeros(3)}, "11 observations"),
        ({"scores": [0, np.nan, *[0] * 9]}, "episode 0, time 4: the score is nan"),
        ({"scores": ["high"] * 11}, "must be numbers"),
        ({"scores": {}}, "no scores"),
        ({"adverse": "died"}, r"'died'; the outcomes are \['bad', 'good'\]"),
        ({"horizon": -1}, "horizon"),
        ({"tpr": 50}, "at most 1"),
        ({"level": 95}, "between 0 and 1"),
        ({"draws": -1}, "draws"),
        ({"summary": "mean"}, "summary"),
        ({"reference": "other"}, "not among the scorers"),
        ({"cohort": WARD.take([0, 1, 4]), "scores": np.zeros(9)}, "there are no controls"),
    ],
)
def test_bad_input_is_named(options, message):
    arguments = {"cohort": WARD, "scores": WARD.values[:, 0], "adverse": "bad"} | options
    with pytest.raises(hp.InputError, match=message):
        prognosis.evaluate(**arguments)
