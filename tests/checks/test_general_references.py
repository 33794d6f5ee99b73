"""The slow references against the independent answers for the general model."""

import numpy as np
import pytest

from hasmm_ppl import InputError
from hasmm_ppl.checks import matrix_exponential, monte_carlo
from tests.examples import GENERAL, load_general

PHASE_TYPE = [name for name, case in GENERAL.items() if case["method"] == "phase type"]
DRAWS = 20_000
# Its data force a path so rare that two million draws are worth about 16.
BEYOND_MONTE_CARLO = "instant ending within an interval, delayed entry"


def assert_within_error(estimate, right, error=0.0):
    """4.5 standard errors, and room for what is too rare to be drawn."""
    assert (estimate.effective_draws > 30).all()
    unseen = 5 / estimate.effective_draws
    assert (np.abs(estimate.value - right) <= 4.5 * estimate.standard_error + unseen + error).all()


@pytest.mark.parametrize("name", PHASE_TYPE)
def test_the_matrix_exponential_gives_the_right_answers(name):
    case, (model, cohort) = GENERAL[name], load_general(name)
    probability, risk = matrix_exponential.forward_filter(model, cohort)
    answers = {
        "log_likelihood": matrix_exponential.log_likelihood(model, cohort)[0],
        "state_probability": probability,
        "risk": risk,
        "risk_within_5": matrix_exponential.forward_filter(model, cohort, horizon=5)[1],
    }
    for key, value in answers.items():
        np.testing.assert_allclose(value, case[key], rtol=0, atol=1e-8, err_msg=key)


def test_the_matrix_exponential_refuses_other_laws():
    with pytest.raises(InputError, match="Gamma sojourns"):
        matrix_exponential.log_likelihood(*load_general("Weibull stays"))


@pytest.mark.parametrize("name", [name for name in GENERAL if name != BEYOND_MONTE_CARLO])
def test_monte_carlo_gives_the_right_likelihood(name):
    estimate = monte_carlo.log_likelihood(*load_general(name), draws=DRAWS, seed=1)
    assert_within_error(estimate, GENERAL[name]["log_likelihood"], GENERAL[name]["error"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "trajectory, Student t",
        "ended within an interval",
        "varying covariate",
        "own stream as a covariate",
    ],
)
def test_monte_carlo_filters_and_smooths(name):
    case, (model, cohort) = GENERAL[name], load_general(name)
    probability, risk = monte_carlo.forward_filter(model, cohort, horizon=5, draws=DRAWS, seed=1)
    assert_within_error(probability, case["state_probability"])
    assert_within_error(risk, case["risk_within_5"])
    smoothed = monte_carlo.smooth(model, cohort, draws=DRAWS, seed=1)
    assert_within_error(smoothed, matrix_exponential.smooth(model, cohort))


def test_monte_carlo_sees_an_ignored_hazard():
    name = "own stream as a covariate"
    model, cohort = load_general(name)
    _, risk = monte_carlo.forward_filter(
        model.replace(hazard_effect=0), cohort, draws=DRAWS, seed=1
    )
    with pytest.raises(AssertionError):
        assert_within_error(risk, GENERAL[name]["risk"])
