import numpy as np
import pytest
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl.learning.quantities import named_quantities
from tests.examples import REFERENCE
from tests.learning.cohorts import quick_fit, small

EXACT = {"method": "lbfgs", "options": hp.FitOptions(restarts=1, tolerance=1e-6)}


@pytest.fixture(scope="module")
def one_state():
    """Exponential stays and independent normal readings, whose standard errors are textbook."""
    cohort = small(50, n_streams=1)[1].replace(outcome=("deteriorated",) * 40 + (None,) * 10)
    return cohort, quick_fit(cohort, 1, kernel="white", fixed=["shape"], **EXACT)


def test_standard_errors_match_closed_forms(one_state):
    cohort, fit = one_state
    table, y, stay = fit.intervals(0.9), cohort.values[:, 0], cohort.end_time.sum() / 40
    z, error = stats.norm.ppf([0.05, 0.95]), y.std() / np.sqrt(len(y))
    expected = {
        "mean_stay[deteriorated]": [stay, stay / np.sqrt(40), *stay * np.exp(z / np.sqrt(40))],
        "mean[deteriorated, y1]": [y.mean(), error, *y.mean() + z * error],
        "shape[deteriorated]": [1, 0, 1, 1],
    }
    for name, row in expected.items():
        np.testing.assert_allclose(table.loc[name], row, rtol=1e-3, err_msg=name)
    spread = table.loc["standard_deviation[deteriorated, y1]"]
    assert spread.standard_error == pytest.approx(error / np.sqrt(2), rel=1e-3)


def test_any_function_of_the_model_has_an_interval(one_state):
    fit = one_state[1]
    own = fit.interval(lambda model: model.mean_stays(), scale="log")
    np.testing.assert_allclose(
        own.loc["deteriorated"], fit.intervals().loc["mean_stay[deteriorated]"]
    )
    with pytest.raises(hp.InputError, match="level"):
        fit.intervals(95)
    with pytest.raises(hp.InputError, match="log scale does not suit"):
        fit.interval(lambda model: -model.mean_stays(), scale="log")


def test_a_prior_gives_the_conjugate_posterior(one_state):
    cohort, start = one_state[0], one_state[1].model
    fit = quick_fit(
        cohort, 1, start=start, fixed=["shape", "covariance"], prior={"mean": 0.05}, **EXACT
    )
    y = cohort.values[:, 0]
    prior_precision = (0.05 * np.ptp(np.quantile(y, [0.05, 0.95])) / 3.29) ** -2
    precision = prior_precision + len(y) / y.var()
    mode = (prior_precision * np.median(y) + y.sum() / y.var()) / precision
    row = fit.intervals().loc["mean[deteriorated, y1]"]
    np.testing.assert_allclose(row.iloc[:2], [mode, precision**-0.5], rtol=1e-3)


@pytest.mark.slow
def test_a_stream_that_is_never_measured_is_neither_estimated_nor_counted(one_state):
    cohort = one_state[0]
    wider = cohort.replace(streams=("y1", "y2"), values=cohort.values * [1, np.nan])
    fit = quick_fit(wider, 1, kernel="white", fixed=["shape"], **EXACT)
    table = fit.intervals()
    assert fit.n_parameters == one_state[1].n_parameters
    assert (table.isna().all(axis=1) == table.index.str.contains("y2")).all()
    assert table.loc["mean[deteriorated, y1]"].standard_error < 1


def test_a_model_that_is_no_maximum_has_no_limits(one_state):
    cohort, fit = one_state
    far = fit.model.replace(mean=fit.model.parameters.mean + 9)
    poor = hp.Fit(
        model=far, cohort=cohort, method="mcem", trace=fit.trace, stop_reason="interrupted"
    )
    with pytest.warns(hp.AccuracyWarning, match="not at a maximum"):
        assert poor.intervals().loc["mean[deteriorated, y1]"][1:].isna().all()


def test_named_quantities_agree_with_the_model():
    model = small(n_states=4, covariates=False)[0]
    values = named_quantities(model)
    assert values.index.is_unique
    assert values["ending_probability[stable]"] == pytest.approx(model.ending_probability()[0])
    assert values["correlation[watch2, y1, y2]"] == pytest.approx(
        model.stream_correlations()[2, 0, 1]
    )
    chance = model.next_state_probability().sel(state="watch1", next_state="watch2")
    assert values["next_state_probability[watch1, watch2]"] == pytest.approx(chance)


@pytest.mark.slow
def test_fev_matches_msm(real_data):
    cohort = hp.read_cohort(real_data / "fev-observations.csv", real_data / "fev-episodes.csv")
    start = hp.HASMM.load(REFERENCE / "fev-model.json")
    fit = hp.fit(cohort, start=start, fixed=["initial", "shape", "beta"], method="lbfgs", seed=1)
    table = fit.intervals()
    assert fit.converged and fit.log_likelihood == pytest.approx(-24604.5709, abs=1e-3)
    worsening = table.loc["transition_rate[good, poor]", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(worsening, [8.220e-4, 6.73e-4, 1.004e-3], rtol=2e-3)
    means = table.loc[[f"mean[{state}, fev]" for state in start.states]]
    np.testing.assert_allclose(means.estimate, [105.69, 77.54, 42.62], atol=0.01)
    np.testing.assert_allclose(means.standard_error, [0.356, 0.467, 0.463], atol=0.002)
