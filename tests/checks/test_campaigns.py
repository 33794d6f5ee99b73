"""The campaigns' own instruments, each on a right subject and a wrong one."""

import numpy as np
import pytest

from hasmm_ppl import checks
from validation import precision
from validation.general import recovery

needs_long_double = pytest.mark.skipif(np.finfo(np.longdouble).eps > 2e-19, reason="it is a double")


@pytest.mark.slow
def test_recovery_tells_the_true_rates_from_wrong_ones():
    model = checks.example_model().replace(shape=1, beta=0, kernels=["white"] * 4)
    cohort = checks.Design().simulate(model, 200, np.random.default_rng(1)).cohort
    fixed = [name for name in model.declarations if name != "rate"]
    checks.assert_passes(recovery(model, cohort, 1, 0.001, fixed))
    wrong = model.replace(rate=1.6 * model.parameters.rate)
    checks.assert_fails(recovery(wrong, cohort, 1, 0.001, fixed))


@pytest.mark.slow
@needs_long_double
@pytest.mark.parametrize("position", [0, 3, 6, 9, 12])
def test_with_ordinary_noise_all_three_agree_under_each_kernel(position):
    errors = precision.measure(range(position, position + 1), np.random.default_rng(position))
    assert errors.error.max() < 1e-8 and errors.double_error.max() < 1e-11
    assert not errors.warned.any()


@pytest.mark.slow
@needs_long_double
@pytest.mark.parametrize("position", [95, 107])
def test_where_rounding_puts_tol_out_of_reach_a_warning_comes(position, monkeypatch):
    """Data that a model with little noise fits badly. No finer mesh reveals these errors."""

    def likelihood():
        case = range(position, position + 1), np.random.default_rng([77, position])
        return precision.measure(*case).sel(answer="log-likelihood")

    measured = likelihood()
    assert measured.warned and precision.TOL < measured.error < measured.estimated_error
    monkeypatch.setattr("hasmm_ppl.exact.resolution._LITTLE_NOISE", -1.0)
    assert likelihood().estimated_error < measured.error
