"""Our results in ArviZ's own functions, before and after its version 1."""

from datetime import datetime

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import bayes
from hasmm_ppl.bayes.predictive import with_predictive
from tests.examples import ROOT

pytestmark = pytest.mark.slow

OLD = az.__version__.startswith("0.")


@pytest.fixture(scope="module")
def predicted(tree, cohort):
    return with_predictive(tree.isel(draw=slice(None, None, 8)), cohort, seed=1)


@pytest.fixture
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_every_group_has_the_schemas_attributes(predicted):
    for group in predicted.children.values():
        assert datetime.fromisoformat(group.attrs["created_at"]).tzinfo
        assert group.attrs["creation_library_version"] == hp.__version__
        assert group.attrs["inference_library"] == "pymc"
        assert group.attrs["inference_library_version"] == pm.__version__
    assert predicted["posterior"].attrs["tuning_steps"] == 45


def test_the_log_prior_is_that_of_each_variable(tree):
    for name, spread in {"pace": 0.4, "level": 0.5}.items():
        expected = stats.norm.logpdf(tree["posterior"][name], 0, spread)
        np.testing.assert_allclose(tree["log_prior"][name], expected)


def test_prior_sensitivity_tells_a_tight_prior_from_a_loose_one(truth, cohort):
    """0.05 is the threshold that ArviZ advises."""
    with pm.Model() as model:
        pace, level = pm.Normal("pace", 1, 0.05), pm.Normal("level", 0, 10)
        rate, mean = np.exp(pace) * truth.parameters.rate, level + truth.parameters.mean
        bayes.CohortDistribution("episodes", truth, cohort, rate=rate, mean=mean)
    options = {"draws": 400, "chains": 1, "seed": 1, "workers": 1, "diagnose": False}
    tree = bayes.sample(model, route="laplace", **options)
    for name, sensitive in {"pace": True, "level": False}.items():
        if OLD:
            found = az.psens(bayes.for_arviz(tree), component_var_names=[name])
        else:
            found = az.psense(tree, group_var_names=[name])
        assert (found[name] > 0.05) == sensitive


def test_bfmi_comes_from_every_step(sampler):
    def run(draws, thin):
        return sampler.sample(draws=draws, thin=thin, tune=10, chains=1, seed=1, workers=1)

    def arviz_bfmi(tree):
        return az.bfmi(bayes.for_arviz(tree))[0] if OLD else az.bfmi(tree)["energy"].item()

    whole, thinned = run(100, 1), run(50, 2)
    for tree in (whole, thinned):
        assert tree["diagnostics"]["bfmi"].item() == pytest.approx(arviz_bfmi(whole))
    assert arviz_bfmi(thinned) != pytest.approx(arviz_bfmi(whole))


PLOTS = {"plot_ppc": {"kind": "cumulative"}, "plot_bpv": {}, "plot_loo_pit": {"y": "episodes"}}
if not OLD:
    PLOTS = dict.fromkeys(["plot_ppc_dist", "plot_ppc_pit", "plot_ppc_tstat", "plot_loo_pit"], {})
    PLOTS |= dict.fromkeys(["plot_ppc_interval", "plot_loo_interval", "plot_psense_dist"], {})


@pytest.mark.parametrize("name", PLOTS)
def test_arviz_draws_its_checks(predicted, name, figures):
    getattr(az, name)(bayes.for_arviz(predicted), **PLOTS[name])
    assert any(ax.has_data() for ax in plt.gcf().axes)


def test_loo_pit_is_uniform_under_the_true_model_only(truth):
    """Half of the episodes are censored. The false-alarm rate is 0.001."""
    limits = np.random.default_rng(1).uniform(0, 25, 100)
    cohort = hp.simulate(truth, 100, seed=1, rate=0.05, censor_at=limits).cohort

    def p_value(pace):
        with pm.Model() as model:
            rate = np.exp(pm.Normal("pace", pace, 0.05)) * truth.parameters.rate
            bayes.CohortDistribution("episodes", truth, cohort, rate=rate)
        options = {"draws": 40, "chains": 1, "seed": 1, "workers": 1, "diagnose": False}
        tree = with_predictive(bayes.sample(model, route="laplace", **options), cohort, seed=1)
        pit = az.loo_pit(bayes.for_arviz(tree), y="episodes") if OLD else az.loo_pit(tree).episodes
        return stats.kstest(pit, "uniform").pvalue

    assert p_value(0.0) > 1e-3 > p_value(1.5)


def test_a_result_with_predictions_still_serves_and_is_stored(predicted, tree, cohort, tmp_path):
    assert "posterior_predictive" not in tree and "value" in tree["observed_data"].data_vars
    np.testing.assert_array_equal(predicted["observed_data"]["episodes"], cohort.end_time)
    np.testing.assert_array_equal(predicted["observed_data"]["value"], cohort.values)
    bayes.save_posterior(predicted, tmp_path / "posterior.nc")
    loaded = bayes.load_posterior(tmp_path / "posterior.nc")
    xr.testing.assert_identical(loaded, predicted)
    assert bayes.compare({"with": loaded, "without": tree}).difference.tolist() == [0, 0]
    counted = with_predictive(loaded.isel(draw=[0]), cohort, lambda c: np.diff(c.offsets), seed=1)
    assert counted["observed_data"]["episodes"].sum() == cohort.n_observations
    assert (counted["posterior_predictive"]["episodes"] % 1 == 0).all()


def test_another_cohort_and_a_bad_statistic_are_refused(predicted, cohort):
    with pytest.raises(hp.InputError, match="not the cohort"):
        with_predictive(predicted, cohort.replace(values=cohort.values + 1))
    for statistic in (lambda c: c.times, lambda c: np.full(len(c), np.nan)):
        with pytest.raises(hp.InputError, match="one finite number for each episode"):
            with_predictive(predicted, cohort, statistic)


def test_the_kept_file_opens_whole():
    path = ROOT / "tests" / "formats" / "posterior-v1.nc"
    with xr.open_datatree(path, engine="h5netcdf") as stored:
        xr.testing.assert_identical(bayes.load_posterior(path), stored.load())
