import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import checks
from validation.subjects import VARIANTS

MODEL = checks.example_model()
QUICK = {"episodes": 1500, "seed": 0, "false_alarm_rate": 0.001}


@pytest.mark.slow
def test_the_exact_filter_is_calibrated():
    checks.assert_passes(checks.calibrate_filter(hp.forward_filter, MODEL, horizon=5, **QUICK))
    model, design = VARIANTS["informative measurement"]
    checks.assert_passes(checks.calibrate_filter(hp.forward_filter, model, design=design, **QUICK))


@pytest.mark.slow
def test_a_risk_over_the_wrong_horizon_fails():
    def late(model, cohort, horizon):
        return hp.forward_filter(model, cohort, horizon=2 * horizon)

    result = checks.calibrate_filter(late, MODEL, horizon=5, **QUICK)
    assert set(result.target.values[result.p_value <= 0.001]) == {"risk"}


@pytest.mark.slow
def test_a_filter_that_ignores_the_readings_fails_though_its_bins_are_right():
    def blind(model, cohort):
        return hp.forward_filter(model, cohort.replace(values=cohort.values * np.nan))

    result = checks.calibrate_filter(blind, MODEL, **QUICK)
    assert result.verdict == "fail" and not result.binned[result.p_value <= 0.001].any()


def test_a_nan_is_refused():
    with pytest.raises(hp.InputError, match="NaN"):
        checks.calibrate_filter(lambda m, c: hp.forward_filter(m, c) * np.nan, MODEL, episodes=20)
