"""The scorers keep scikit-learn's conventions."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.utils import estimator_checks, get_tags

import hasmm_ppl as hp
from hasmm_ppl import prognosis
from tests.prognosis.cohorts import ADVERSE, by_hand
from tests.prognosis.test_scorers import LEARNERS, TEST, unfitted

WITHOUT_DATA = """
    estimator_cloneable estimator_repr estimator_tags_renamed valid_tag_types mixin_order
    no_attributes_set_in_init parameters_default_constructible get_params_invariance set_params
    do_not_raise_errors_in_init_or_set_params estimators_unfitted
"""
# The other checks are of validating a matrix of features, or of classes other than 0 and 1.
WITH_DATA = """
    fit_score_takes_y estimators_overwrite_params dont_overwrite_parameters dict_unchanged
    estimators_fit_returns_self estimators_pickle pipeline_consistency fit_idempotent
    fit_check_is_fitted methods_sample_order_invariance methods_subset_invariance
    decision_proba_consistency
"""
QUICK = {
    "HASMMScorer": {"n_states": 2, "kernel": "white", "informative": False, "tol": 1e-3},
    "GradientBoosting": {"trees": 2},
    "RandomForest": {"trees": 2},
    "HiddenMarkov": {"iterations": 2},
    "GaussianProcessTest": {"iterations": 1},
}


def slow_except(quick):
    return [pytest.param(k, marks=() if k == quick else pytest.mark.slow) for k in LEARNERS]


def as_cohort(X, y=None):
    """Each row of a matrix as an episode with one observation."""
    X = np.asarray(X)
    is_adverse = np.zeros(len(X)) if y is None else y > np.min(y)
    episodes = [
        (2, ADVERSE if bad else "home", {1: x}) for x, bad in zip(X, is_adverse, strict=True)
    ]
    return by_hand(*episodes, streams=[f"x{d}" for d in range(X.shape[1])])


class OnMatrices:
    def fit(self, X, y):
        return super().fit(as_cohort(X, y))

    def _peak(self, X):
        return super()._peak(as_cohort(X))

    def score(self, X, y):
        return super().score(as_cohort(X, y))


def on_matrices(scorer):
    name = f"{type(scorer).__name__}OnMatrices"
    kind = globals().setdefault(name, type(name, (OnMatrices, type(scorer)), {}))  # For pickle.
    return kind(**scorer.get_params(deep=False))


@pytest.mark.filterwarnings("ignore:.*low number.*of bootstrap samples")
@pytest.mark.parametrize("name", slow_except("Logistic"))
def test_scikit_learns_own_checks(name):
    scorer = unfitted(name).set_params(**QUICK.get(name, {}))
    assert not get_tags(scorer).input_tags.two_d_array
    for checks, subject in ((WITHOUT_DATA, scorer), (WITH_DATA, on_matrices(scorer))):
        for check in checks.split():
            # In single precision, a score depends on its batch by more than these checks allow.
            if name != "RecurrentNetwork" or not check.endswith("invariance"):
                getattr(estimator_checks, f"check_{check}")(name, subject)


@pytest.mark.parametrize("name", LEARNERS)
def test_predictions_decisions_and_probabilities_agree_even_at_the_edges(name, monkeypatch):
    scorer = unfitted(name)
    cohort = by_hand(*[(2, None, {1: p}) for p in (0, 1e-30, 0.3, 0.5, 0.8, 1)], (2, None, {}))
    monkeypatch.setattr(scorer, "risk", lambda X: X.values[:, 0])
    decision, probability = scorer.decision_function(cohort), scorer.predict_proba(cohort)
    for predicted in (scorer.predict(cohort), decision > 0, probability.argmax(axis=1)):
        np.testing.assert_array_equal(predicted, [0, 0, 0, 1, 1, 1, 0])
    np.testing.assert_array_equal(scorer.predict(cohort, 0.3), [0, 0, 1, 1, 1, 1, 0])
    np.testing.assert_allclose(probability.sum(axis=1), 1)
    assert np.isfinite(decision).all()
    if name not in ("RothmanStyle", "GaussianProcessTest"):
        np.testing.assert_allclose(probability[:, 1], [*cohort.values[:, 0], 0])


@pytest.mark.slow
def test_nested_settings_can_be_searched():
    X, y = prognosis.as_samples(TEST.take(slice(24)), adverse=ADVERSE)
    grid = {"options__passes": [1, 2]}
    search = GridSearchCV(
        unfitted("HASMMScorer"), grid, scoring="neg_brier_score", cv=2, error_score="raise"
    ).fit(X, y)
    assert len(set(search.cv_results_["mean_test_score"])) == 2
    assert search.best_estimator_.options.passes == search.best_params_["options__passes"]


def test_nested_settings_reach_every_depth_and_leave_shared_parts_alone():
    bag = unfitted("Bagging")
    scorer = prognosis.HASMMScorer(adverse=ADVERSE, teacher=bag)
    changes = {"options__late_after": 5, "options__late_states": 1, "teacher__members__1__C": 7}
    assert clone(scorer.set_params(**changes)).get_params().items() >= changes.items()
    assert scorer.options == hp.PrognosisOptions(late_after=5, late_states=1)
    assert [member.C for member in (*scorer.teacher.members, *bag.members)] == [1, 7, 1, 1]
    scorer.set_params(options__restarts=2, options=None, objective="likelihood")
    assert scorer.options == hp.FitOptions(restarts=2)
    for key in ("options__pases", "teacher__members__2__C", "kernel__scale", "other__x"):
        with pytest.raises(hp.InputError, match="there is no setting"):
            scorer.set_params(**{key: 1})
