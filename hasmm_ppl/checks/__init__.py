"""Checks that tell a correct sampler, filter or fit from a wrong one.

Each check returns an xarray Dataset whose attribute `verdict` is "pass", "fail" or "inconclusive",
with a `p_value` and an `effect_size` for every quantity tested. `describe_result` prints it. Only
the reference posterior and `calibrate_bayes` need PyMC.
"""

from hasmm_ppl.checks import matrix_exponential, monte_carlo
from hasmm_ppl.checks.design import Design, example_model
from hasmm_ppl.checks.faults import PLANTED_FAULTS, jumps_rounded, parameter_off
from hasmm_ppl.checks.filter_calibration import calibrate_filter
from hasmm_ppl.checks.goodness_of_fit import check_endings, check_residuals, check_stays
from hasmm_ppl.checks.likelihood import compare_likelihood, likelihood_test
from hasmm_ppl.checks.parameter_calibration import (
    calibrate_bayes,
    calibrate_parameters,
    check_coverage,
    parameter_quantities,
)
from hasmm_ppl.checks.path_calibration import calibrate_paths, geweke_test
from hasmm_ppl.checks.quantities import path_quantities
from hasmm_ppl.checks.reference import (
    Reference,
    compare_with_reference,
    reference_model,
    reference_posterior,
)
from hasmm_ppl.checks.results import (
    combine_results,
    describe_result,
    load_result,
    save_result,
    show_result,
)
from hasmm_ppl.checks.score import revealing_episodes, score_test
from hasmm_ppl.checks.suite import (
    assert_calibrated,
    assert_fails,
    assert_matches_reference,
    assert_passes,
    assert_same_likelihood,
    assert_unbiased,
    validate,
)

__all__ = [
    "PLANTED_FAULTS",
    "Design",
    "Reference",
    "assert_calibrated",
    "assert_fails",
    "assert_matches_reference",
    "assert_passes",
    "assert_same_likelihood",
    "assert_unbiased",
    "calibrate_bayes",
    "calibrate_filter",
    "calibrate_parameters",
    "calibrate_paths",
    "check_coverage",
    "check_endings",
    "check_residuals",
    "check_stays",
    "combine_results",
    "compare_likelihood",
    "compare_with_reference",
    "describe_result",
    "example_model",
    "geweke_test",
    "jumps_rounded",
    "likelihood_test",
    "load_result",
    "matrix_exponential",
    "monte_carlo",
    "parameter_off",
    "parameter_quantities",
    "path_quantities",
    "reference_model",
    "reference_posterior",
    "revealing_episodes",
    "save_result",
    "score_test",
    "show_result",
    "validate",
]
