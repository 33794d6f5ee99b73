import pytest

import hasmm_ppl as hp
from hasmm_ppl import checks
from validation.subjects import VARIANTS, gibbs_step

MODEL = checks.example_model()
QUICK = {"chains": 200, "sweeps": 3, "seed": 0, "false_alarm_rate": 0.001}


@pytest.mark.slow
def test_the_exact_sampler_and_the_gibbs_step_pass():
    logged = MODEL.replace(transforms={"x": hp.Transform(log=True, upper=1.0)})
    checks.assert_passes(checks.geweke_test(hp.sample_paths, logged, **QUICK))
    covariates, _ = VARIANTS["covariates"]
    checks.assert_passes(checks.geweke_test(gibbs_step, covariates, gibbs=True, **QUICK))


@pytest.mark.slow
def test_a_sampler_that_ignores_the_observations_fails():
    result = checks.geweke_test(checks.PLANTED_FAULTS["observations ignored"], MODEL, **QUICK)
    assert result.verdict == "fail" and "density of the observations" in result.reason


def test_a_step_that_never_moves_proves_nothing():
    def idle(model, cohort, *, start, **_):
        return start

    assert checks.geweke_test(idle, MODEL, gibbs=True, **QUICK).verdict == "inconclusive"
