"""Each feature of the general model, in the engine, against the checks and the slow references."""

import dataclasses

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.checks import monte_carlo
from tests.checks.test_general_references import assert_within_error
from validation.features import BASE, FEATURES

pytestmark = pytest.mark.slow
SEEDED = {"seed": 1, "false_alarm_rate": 0.001}


def simulated(name, episodes, **design):
    model, usual = FEATURES[name]
    design = dataclasses.replace(usual, **design)
    return model, design.simulate(model, episodes, np.random.default_rng(1)).cohort


NO_EFFECTS = {f"{kind}_effect": 0 for kind in ("initial", "stay", "transition", "mean", "hazard")}
FAULTS = dict.fromkeys(["varying", "own stream", "everything"], NO_EFFECTS) | {
    "categorical": {"probabilities": [0.4, 0.3, 0.3]},
    "count": {"dispersion": 1000},
    "hazards": {"hazard_effect": 0},
    "by transition": {"transition_shape": 1},
    "informative": {"sampling_rate": 0.6},
}


def sampler_ignoring(name):
    def sampler(model, cohort, **options):
        if name == "interval":
            cohort = cohort.replace(ended_after=np.full(len(cohort), np.nan))
        wrong = model.replace(**FAULTS[name]) if name in FAULTS else BASE
        return hp.sample_paths(wrong, cohort, **options)

    return sampler


@pytest.mark.parametrize("name", FEATURES)
def test_the_score_test_passes_unless_the_feature_is_ignored(name):
    """Many draws of a few episodes cost little. Path calibration is left to its campaign."""
    model, cohort = simulated(name, 3)
    options = {"episodes": 90, "groups": 30, "draws": 100} | SEEDED
    checks.assert_unbiased(hp.sample_paths, model, cohort, **options)
    if name != "entry":  # It has no bearing on the posterior of a path.
        checks.assert_fails(checks.score_test(sampler_ignoring(name), model, cohort, **options))


@pytest.mark.parametrize("name", FEATURES)
def test_the_likelihood_agrees_with_monte_carlo(name):
    model, cohort = simulated(name, 3, observations=4)
    estimate = monte_carlo.log_likelihood(model, cohort, draws=10_000, seed=1)
    assert_within_error(estimate, hp.log_likelihood(model, cohort).values)


def test_paths_are_calibrated_unless_the_covariates_are_ignored():
    model, design = FEATURES["everything"]
    options = {"replications": 100, "design": design, "thin": 1} | SEEDED
    checks.assert_calibrated(hp.sample_paths, model, **options)
    checks.assert_fails(checks.calibrate_paths(sampler_ignoring("everything"), model, **options))


@pytest.mark.parametrize("name", ["categorical", "varying", "everything"])
def test_geweke_passes(name):
    model, design = FEATURES[name]
    options = {"chains": 50, "sweeps": 2, "design": design}
    checks.assert_passes(checks.geweke_test(hp.sample_paths, model, **options, **SEEDED))


def test_the_filter_is_calibrated_with_one_covariate_forecast_and_one_held():
    model, design = FEATURES["everything"]
    options = {"episodes": 250, "horizon": 4, "design": design}
    checks.assert_passes(checks.calibrate_filter(hp.forward_filter, model, **options, **SEEDED))


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("categorical", {"probabilities": [0.1, 0.1, 0.8]}),
        ("count", {"mean_count": 4}),
        ("everything", {"noise_variance": 2}),
    ],
)
def test_residuals_tell_the_model_from_a_wrong_one(name, fault):
    model, cohort = simulated(name, 60)
    options = {"observations": 200, "draws": 20} | SEEDED
    checks.assert_passes(checks.check_residuals(model, cohort, **options))
    checks.assert_fails(checks.check_residuals(model.replace(**fault), cohort, **options))


@pytest.mark.parametrize("name", ["entry", "everything"])
def test_stays_follow_their_clocks_from_the_entry_on(name):
    model, cohort = simulated(name, 150)
    checks.assert_passes(checks.check_stays(model, cohort, **SEEDED))


def test_endings_allow_for_entry_and_intervals():
    model, cohort = simulated("informative", 300)
    faster = model.replace(rate=3 * model.parameters.rate)
    checks.assert_passes(checks.check_endings(model, cohort, simulations=900, **SEEDED))
    checks.assert_fails(checks.check_endings(faster, cohort, simulations=900, **SEEDED))


def test_endings_refuse_a_varying_covariate_that_is_not_emitted():
    with pytest.raises(hp.InputError, match="does not say how dose will vary"):
        checks.check_endings(*simulated("varying", 3))
