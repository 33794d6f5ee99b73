"""One small case of each check that otherwise has only long tests."""

from functools import partial

import pytest

import hasmm_ppl as hp
from hasmm_ppl import checks

MODEL = checks.example_model().replace(kernels=["matern12"] * 4)
SEEDED = {"seed": 0, "false_alarm_rate": 0.001}


@pytest.mark.parametrize(
    "check",
    [
        partial(checks.calibrate_paths, hp.sample_paths, replications=50, thin=1),
        partial(checks.geweke_test, hp.sample_paths, chains=50, sweeps=2),
        partial(checks.calibrate_filter, hp.forward_filter, episodes=100),
    ],
    ids=lambda check: check.func.__name__,
)
def test_the_engine_passes(check):
    result = check(MODEL, **SEEDED)
    checks.assert_passes(result)
    assert "The smallest detectable effect" in result.reason


def test_a_model_fits_episodes_simulated_from_it():
    cohort = hp.simulate(MODEL, 20, seed=0).cohort
    checks.assert_passes(checks.check_stays(MODEL, cohort, **SEEDED))
    checks.assert_passes(checks.check_residuals(MODEL, cohort, observations=40, draws=20, **SEEDED))
