"""Every scorer: it learns, it never sees the future, and it copes with awkward cohorts."""

import functools

import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score

import hasmm_ppl as hp
from hasmm_ppl import prognosis
from tests.prognosis.cohorts import ADVERSE, simulated

TASK = {"adverse": ADVERSE, "horizon": 8}
LEARNERS = {
    "Logistic": TASK | {"select": True},
    "Lasso": TASK | {"C": 1},
    "RandomForest": TASK | {"trees": 10},
    "GradientBoosting": TASK | {"trees": 20, "min_leaf": 10},
    "Bagging": {"adverse": ADVERSE, "members": (prognosis.Logistic(**TASK),) * 2},
    "RecurrentNetwork": TASK | {"passes": 3, "batch_size": 8, "units": 8},
    "HiddenMarkov": {"adverse": ADVERSE, "iterations": 5, "restarts": 1},
    "GaussianProcessTest": {"adverse": ADVERSE, "iterations": 5},
    "RothmanStyle": TASK,
    "LandmarkCox": TASK,
    "HASMMScorer": TASK
    | {
        "n_states": 4,
        "kernel": "matern12",
        "informative": True,
        "workers": 1,
        "options": hp.PrognosisOptions(passes=1, validation=0, batch_size=16),
    },
}
CLINICAL = {
    "mews": {"heart_rate": "y1", "respiratory_rate": "y2", "temperature": "y3"},
    "sofa": {"platelets": "y1", "urine": "y2", "mean_pressure": "y3"},
    "apache_ii": {"heart_rate": "y1", "fio2": "y2", "pao2": "y3"},
}
RANGES = {
    "heart_rate": (30, 190),
    "respiratory_rate": (5, 40),
    "temperature": (90, 106),
    "platelets": (10, 300),
    "urine": (0, 100),
    "mean_pressure": (40, 110),
    "fio2": (21, 100),
    "pao2": (40, 200),
}
TRAINING, TEST = simulated(150, seed=1)[1], simulated(80, seed=2)[1]


def unfitted(name):
    if name == "RecurrentNetwork":
        pytest.importorskip("torch", reason="the recurrent network needs the 'recurrent' extra")
    if name == "LandmarkCox":
        pytest.importorskip("sksurv", reason="the Cox model needs the 'survival' extra")
    return getattr(prognosis, name)(**LEARNERS[name])


@functools.cache
def scoring(name):
    """The function from a cohort to its scores."""
    if name in LEARNERS:
        return unfitted(name).fit(TRAINING).risk

    def points(cohort):
        low, high = np.transpose([RANGES[variable] for variable in CLINICAL[name]])
        in_range = cohort.replace(values=low + (high - low) * expit(cohort.values))
        units = {"temperature": "F", "pao2": "mmHg", "fio2": "%"}
        return getattr(prognosis, name)(in_range, streams=CLINICAL[name], units=units).points

    return points


def with_another_future(cohort, seed):
    """A cohort that shares only each episode's first rows, and those rows' places in both."""
    rng = np.random.default_rng(seed)
    times, values, kept, before = [], [], [], []
    for e in range(len(cohort)):
        rows = np.arange(cohort.offsets[e], cohort.offsets[e + 1])
        rows, added = rows[: rng.integers(len(rows) + 1)], rng.integers(4)
        later = cohort.times[rows].max(initial=0) + np.cumsum(rng.uniform(0.01, 9, added))
        readings = np.where(rng.random((added, 3)) < 0.3, np.nan, rng.normal(0, 6, (added, 3)))
        times.append(np.concatenate([cohort.times[rows], later]))
        values.append(np.concatenate([cohort.values[rows], readings]))
        kept += [True] * len(rows) + [False] * added
        before += list(rows)
    ends = np.array([t.max(initial=0) + rng.uniform(0.1, 5) for t in times])
    changed = cohort.replace(
        offsets=np.cumsum([0, *map(len, times)]),
        times=np.concatenate(times),
        values=np.concatenate(values),
        end_time=ends,
        observed_until=ends,
        outcome=tuple(rng.permutation(np.array(cohort.outcome, object))),
    )
    return changed, np.flatnonzero(kept), np.array(before)


def largest_change_of_the_past(score):
    changed, after, before = with_another_future(TEST, seed=0)
    return np.abs(score(changed)[after] - score(TEST)[before]).max()


def test_no_scorer_is_left_untested():
    offered = {name for name in prognosis.__all__ if name[0].isupper()}
    assert offered == set(LEARNERS)


@pytest.mark.parametrize("name", [*LEARNERS, *CLINICAL])
def test_later_observations_change_no_earlier_score(name):
    assert np.ptp(scoring(name)(TEST)) > 0
    rounding = 1e-6 if name == "RecurrentNetwork" else 1e-10  # It works in single precision.
    assert largest_change_of_the_past(scoring(name)) < rounding


def test_that_check_catches_the_smoother():
    model = simulated(1, seed=0)[0]

    def smoothed(cohort):
        return np.asarray(hp.smooth(model, cohort, workers=1).state_probability)[:, -1]

    assert largest_change_of_the_past(smoothed) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", LEARNERS)
def test_it_beats_chance_on_new_episodes(name):
    result = prognosis.evaluate(TEST, scoring(name)(TEST), **TASK, draws=200, level=0.99)
    assert result.lower.sel(metric="observation_auroc") > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", LEARNERS)
def test_streams_are_matched_by_name(name):
    few = TEST.take(slice(5))
    reordered = few.with_streams(["Y3", "y 1", "y2"])
    np.testing.assert_allclose(scoring(name)(reordered), scoring(name)(few))
    with pytest.raises(hp.InputError, match="y2"):
        scoring(name)(few.with_streams(["y1", "y3"]))


@pytest.mark.slow
@pytest.mark.parametrize("name", LEARNERS)
def test_constant_and_unseen_streams_and_censoring_give_finite_scores(name):
    cohort = TRAINING.take(slice(40))
    values = cohort.values * [1, 0, np.nan]
    awkward = cohort.replace(values=values, outcome=(None,) * 5 + cohort.outcome[5:])
    scorer = unfitted(name).fit(awkward)
    assert np.isfinite(scorer.risk(TEST.take(slice(5)))).all()
    assert np.isfinite(scorer.decision_function(awkward)).all()


@pytest.mark.slow
def test_cross_validation_and_search_split_by_episode():
    X, y = prognosis.as_samples(TRAINING.take(slice(60)), adverse=ADVERSE)
    hasmm = unfitted("HASMMScorer")
    assert clone(hasmm).get_params() == hasmm.get_params()
    assert cross_val_score(hasmm, X, y, cv=2, scoring="roc_auc", error_score="raise").mean() > 0.6
    search = GridSearchCV(unfitted("Lasso"), {"C": [1e-6, 1]}, cv=3, error_score="raise").fit(X, y)
    assert search.best_params_ == {"C": 1}
    assert set(search.predict(X)) == {0, 1}


def test_bagging_averages_the_log_odds_of_members_that_saw_different_episodes():
    bag = unfitted("Bagging").fit(TRAINING)
    first, second = (logit(member.risk(TEST)) for member in bag.members_)
    assert np.abs(first - second).mean() > 0.05
    np.testing.assert_allclose(bag.risk(TEST), expit((first + second) / 2), atol=1e-4)
    with pytest.raises(hp.InputError, match="one or more scorers"):
        prognosis.Bagging(adverse=ADVERSE, members=()).fit(TEST)
    with pytest.raises(hp.InputError, match="not probabilities"):
        bag.set_params(members=(unfitted("GaussianProcessTest"),)).fit(TEST).risk(TEST)


@pytest.mark.slow
def test_the_estimators_teacher_learns_from_the_same_cohort():
    teacher, plain = unfitted("Logistic"), unfitted("HASMMScorer")
    taught = clone(plain).set_params(teacher=teacher).fit(TEST)
    assert not hasattr(teacher, "classes_")
    arguments = LEARNERS["HASMMScorer"] | {"objective": "prognosis", "seed": 0}
    assert taught.model_ == hp.fit(TEST, teacher=teacher.fit(TEST).risk(TEST), **arguments).model
    assert taught.model_ != plain.fit(TEST).model_
    assert taught.model_ == plain.set_params(teacher=teacher.risk(TEST)).fit(TEST).model_


def test_the_hasmm_scorer_scores_with_a_model_that_is_assigned_to_it():
    model, cohort = simulated(3, seed=1)
    scorer = prognosis.HASMMScorer(adverse=ADVERSE, workers=1)
    with pytest.raises(NotFittedError):
        scorer.risk(cohort)
    scorer.model_ = model
    np.testing.assert_array_equal(scorer.risk(cohort), hp.forward_filter(model, cohort).risk)


@pytest.mark.slow
def test_the_hasmm_scorer_takes_the_general_model_and_fits_it_as_fit_does():
    assert set(vars(hp.Specification())) <= set(unfitted("HASMMScorer").get_params())
    arguments = TASK | {
        "n_states": 4,
        "objective": "likelihood",
        "method": "lbfgs",
        "kernel": "white",
        "families": {"y3": None, "*": "trajectory"},
        "endings": "instant",
        "varying": ("y3",),
        "effects": ("hazard",),
        "fixed": ("shape", "beta"),
        "tied": ("hazard_effect[*]",),
        "options": hp.FitOptions(restarts=1, max_iterations=1),
        "seed": 0,
    }
    scorer = clone(prognosis.HASMMScorer(**arguments)).fit(TEST)
    assert scorer.model_ == hp.fit(TEST, **arguments).model


def test_misuse_is_named():
    scorer = unfitted("Logistic")
    with pytest.raises(NotFittedError):
        scorer.risk(TEST)
    with pytest.raises(hp.InputError, match="expected a Cohort"):
        scorer.fit(np.zeros((3, 2)))
    with pytest.raises(hp.InputError, match="y must be 1 exactly where"):
        scorer.fit(TEST, np.ones(len(TEST)))
    with pytest.raises(hp.InputError, match="unit of time"):
        clone(scorer).set_params(horizon=1e-9).fit(TEST)
    with pytest.raises(hp.InputError, match="is censored"):
        prognosis.as_samples(TEST.replace(outcome=(None, *TEST.outcome[1:])), adverse=ADVERSE)
