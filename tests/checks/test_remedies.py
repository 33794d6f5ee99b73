"""A failed check names options that the model lacks, for the quantities that are off."""

import numpy as np
import pytest
import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.checks import goodness_of_fit
from hasmm_ppl.emissions import Count, Trajectory
from tests.examples import random_model

MODEL = random_model(5, kernel="white", separation=2.0)
COHORT = hp.simulate(MODEL, 100, seed=0).cohort


@pytest.mark.slow
def test_failed_checks_name_options_and_passed_ones_do_not():
    wrong = MODEL.replace(shape=1, rate=MODEL.parameters.rate * 4, covariance=9 * np.eye(2))
    for check, options, advice in [
        (checks.check_residuals, {"observations": 200, "draws": 20}, 'with families="trajectory"'),
        (checks.check_stays, {}, 'with a shape that is not fixed, endings="instant", another'),
        (checks.check_endings, {"simulations": 500}, 'with endings="instant", covariates with'),
    ]:
        assert advice in check(wrong, COHORT, seed=0, **options).reason
        assert "Try" not in check(MODEL, COHORT, seed=0, **options).reason


@pytest.mark.parametrize(
    ("first", "shift", "advice"),
    [
        (Trajectory((0,)), 0, "heavy_tails=True, or a larger n_states"),
        (Trajectory((0,), heavy_tails=True), 0, "a larger n_states"),
        (Trajectory((0,), heavy_tails=True), 99, "log=['y1'], or a larger n_states"),
        (Count((0,)), 99, "heavy_tails=True, or a larger n_states"),
        (Count((0,), overdispersed=True), 99, "a larger n_states"),
    ],
)
def test_only_the_stream_that_is_off_is_advised_on(first, shift, advice):
    model = MODEL.replace(blocks=[(first, Trajectory((1,)))] * MODEL.n_states)
    failed = xr.Dataset(
        {"p_value": ("quantity", [1.0, 0.0])},
        {"quantity": ["y2", "y1"]},
        {"verdict": "fail", "reason": "It failed.", "false_alarm_rate": 0.01},
    )
    result = goodness_of_fit.remedies_for_measurements(
        failed, model, COHORT.replace(values=COHORT.values + shift)
    )
    assert result.reason == f"It failed.\nTry refitting with {advice}."
