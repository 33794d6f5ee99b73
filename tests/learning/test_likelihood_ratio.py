"""The likelihood-ratio test, on synthetic lifetimes whose maxima have closed forms."""

import dataclasses
import functools

import numpy as np
import pytest
from scipy import stats

import hasmm_ppl as hp
from tests.answers.models import lifetimes
from tests.learning.test_bounds import ALIVE, MARKOV, censored_lives

ARM, X = np.arange(60) % 2, np.random.default_rng(1).normal(size=(2, 60))
TIME, DIED = censored_lives(60, log_ratio=-0.8 * ARM)
COHORT = lifetimes(TIME, DIED, covariates={"arm": 1.0 * ARM, "x": X[0], "y": X[1]})
EXPONENTIAL = ("shape", "beta")


@functools.cache
def fitted(*covariates, fixed=(), cohort=COHORT, **more):
    effects = {"covariates": covariates, "effects": ["hazard"] if covariates else []}
    return hp.fit(cohort, **ALIVE | MARKOV | effects | {"fixed": EXPONENTIAL + fixed} | more)


def height(rows):
    return DIED[rows].sum() * (np.log(DIED[rows].sum() / TIME[rows].sum()) - 1)


RIGHT = 2 * (height(ARM == 0) + height(ARM == 1) - height(ARM >= 0))


def test_the_statistic_is_right_in_either_order_and_for_a_loaded_fit(tmp_path):
    fitted("arm").save(tmp_path / "fit.json")
    for pair in ((fitted(), fitted("arm")), (hp.Fit.load(tmp_path / "fit.json"), fitted())):
        statistic, df, p_value, note = result = hp.likelihood_ratio_test(*pair)
        assert (df, note) == (1, "") and statistic == pytest.approx(RIGHT, abs=2e-3)
        assert p_value == pytest.approx(stats.chi2(1).sf(RIGHT), rel=2e-3)
    assert repr(result).startswith(f"Likelihood ratio {RIGHT:.2f} on 1 df")
    assert "p < 1e-300" in repr(result._replace(p_value=0.0))
    assert hp.likelihood_ratio_test(fitted(), fitted("x", "y")).df == 2


def test_a_fit_by_mcem_is_taken_to_its_maximum():
    best = fitted("arm")
    model = best.model.replace(rate=1.1 * best.model.parameters.rate)
    short = dataclasses.replace(best, model=model, method="mcem")
    assert short.log_likelihood < best.log_likelihood - 0.1
    assert hp.likelihood_ratio_test(fitted(), short).statistic == pytest.approx(RIGHT, abs=0.01)


def test_other_data_are_refused():
    swapped = COHORT.replace(covariates={"arm": X[0], "x": X[1]})
    for cohort in (COHORT.take(slice(1, None)), swapped):
        with pytest.raises(hp.InputError, match="different data"):
            hp.likelihood_ratio_test(fitted("arm"), fitted("arm", "x", cohort=cohort))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": "arm"}, "has weights"),
        ({"prior": {"hazard_effect": 1.0}}, "has a prior"),
        ({"stop_reason": "max_iterations"}, "has not converged"),
        ({"method": "adam"}, "did not maximise the likelihood"),
    ],
)
def test_what_is_no_maximum_of_the_likelihood_is_refused(change, message):
    with pytest.raises(hp.InputError, match=message):
        hp.likelihood_ratio_test(fitted(), dataclasses.replace(fitted("arm"), **change))


def test_models_that_are_not_nested_are_refused():
    offset = fitted("arm", "x", fixed=("hazard_effect[*, *, x]=0.5",))
    for pair, message in {
        (fitted("arm"), fitted("x", "y")): r"hazard_effect\[alive, died, arm\] is -",
        (fitted(), offset): "but always 0.5",
        (fitted("arm"), offset): "neither is larger",
    }.items():
        with pytest.raises(hp.InputError, match=f"do not appear to be nested.*{message}"):
            hp.likelihood_ratio_test(*pair)


def test_a_larger_model_at_a_lesser_maximum_is_refused():
    poor = dataclasses.replace(fitted("x"), model=fitted("x").model.replace(rate=1.0))
    with pytest.raises(hp.InputError, match="local maximum"):
        hp.likelihood_ratio_test(fitted(), poor)
