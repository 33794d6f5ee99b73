"""What PyMC itself does with our models, and what we do with its results."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.model_graph import ModelGraph
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import bayes
from hasmm_ppl.bayes.predictive import with_predictive
from hasmm_ppl.bayes.result import from_pymc
from hasmm_ppl.model.parameters import CORE

pytestmark = pytest.mark.slow

QUICK = {"cores": 1, "random_seed": 1, "quiet": True, "compute_convergence_checks": False}
QUICK["compile_kwargs"] = {"mode": "FAST_COMPILE"}


@pytest.fixture(scope="module")
def built(truth, cohort):
    """It has transformed variables, a Dirichlet, a deterministic and starting values."""
    held = ["shape", "eta", "beta", "mean", "covariance", "noise_variance", "length_scale"]
    return bayes.build_model(cohort, start=truth, fixed=held)


@pytest.fixture(scope="module")
def trace(built):
    return pm.sample(50, tune=20, chains=2, model=built, nuts_sampler="pymc", **QUICK)


@pytest.fixture(scope="module")
def converted(trace, built):
    return from_pymc(trace, built)


def test_pymc_can_picture_the_model(built):
    """The steps of pm.model_to_graphviz that need no Graphviz."""
    graph = ModelGraph(built)
    plates = {n.var.name: plate.dim_info for plate in graph.get_plates() for n in plate.variables}
    assert plates["episodes"].lengths == (8,) and plates["mean_stay"].names == ("state",)
    assert graph.make_compute_graph()["episodes"] == {"initial", "rate"}


def test_each_draw_gives_its_model(trace, built):
    with built:
        models = bayes.posterior_models(trace)
    drawn = np.concatenate(trace["posterior"]["mean_stay"].values)
    np.testing.assert_allclose([model.mean_stays() for model in models], drawn)


def test_predictions_are_those_of_the_converted_result(trace, built, converted, cohort):
    def predictions(posterior):
        bands = bayes.risk_bands(posterior, cohort, horizon=5, draws=5, workers=1)
        [replicate] = bayes.posterior_predictive(posterior, cohort, 1, seed=1)
        few = with_predictive(posterior.isel(draw=slice(3)), cohort, seed=1)
        return (
            bands.to_dataarray().values,
            replicate.values,
            few["posterior_predictive"]["episodes"],
        )

    with built:
        found = predictions(trace)
    for values, expected in zip(found, predictions(converted), strict=True):
        np.testing.assert_array_equal(values, expected)
    risk, lower, upper = found[0]
    assert len(risk) == cohort.n_observations and (lower < upper).all()


def test_a_trace_is_reported_compared_and_saved(trace, built, converted, tree, tmp_path):
    with built:
        report, table = bayes.report(trace), bayes.compare({"plain": trace, "ours": tree})
        bayes.save_posterior(trace, tmp_path / "plain.nc")
    assert "2 x 50 draws" in report and "BFMI" in report
    assert bayes.report(bayes.load_posterior(tmp_path / "plain.nc")) == report
    assert table.elpd_loo["plain"] == pytest.approx(converted["diagnostics"]["elpd_loo"].sum())
    assert "mean_stay" in bayes.for_arviz(trace)["posterior"]
    assert not hasattr(trace, "parameters") and "format" not in trace.attrs


def test_the_densities_are_those_of_the_draws(converted, cohort):
    last = bayes.posterior_models(converted)[-1]
    stored = converted["log_likelihood"]["episodes"][-1, -1]
    np.testing.assert_allclose(stored, hp.log_likelihood(last, cohort), atol=5e-3)
    log_prior, posterior = converted["log_prior"], converted["posterior"]
    typical = bayes.Scales.of(cohort, last).time
    expected = stats.lognorm.logpdf(posterior["mean_stay"], 1, scale=typical)
    xr.testing.assert_allclose(log_prior["mean_stay"], posterior["mean_stay"].copy(data=expected))
    expected = stats.dirichlet.logpdf(posterior["initial"].values[0].T, [1, 2, 1])
    np.testing.assert_allclose(log_prior["initial"][0], expected)


def test_discrete_variables_groups_and_a_sampler_without_energies(truth, cohort):
    with pm.Model():
        slow = pm.Bernoulli("slow", 0.5, shape=len(cohort))
        rate = truth.parameters.rate / (1 + slow[:, None])
        bayes.CohortDistribution("patients", truth, cohort, groups="episode", rate=rate)
        trace = pm.sample(50, tune=0, chains=1, **QUICK)
        rates = [model.parameters.rate for model in bayes.posterior_models(trace, group="3")]
        report = bayes.report(trace)
    slow = trace["posterior"]["slow"].values[0, :, 3]
    assert 0 < slow.mean() < 1 and "elpd_loo" in report and "BFMI" not in report
    np.testing.assert_allclose(rates, truth.parameters.rate / (1 + slow[:, None]))


def test_a_result_that_went_to_arviz_comes_back(tree):
    assert bayes.report(bayes.for_arviz(tree)) == bayes.report(tree)


def test_a_missing_or_wrong_model_is_named(trace, built, two_unknowns, truth, cohort):
    with pytest.raises(hp.InputError, match="with model"):
        bayes.posterior_models(trace)
    with pytest.raises(hp.InputError, match=r"lack \['pace', 'level'\]"):
        from_pymc(trace, two_unknowns)
    with pytest.raises(hp.InputError, match="not dict"):
        bayes.report({})
    held = [name for name in CORE if name != "rate"]
    reordered = bayes.build_model(cohort, start=truth.reorder([2, 1, 0]), fixed=held)
    with pytest.raises(hp.InputError, match="labels of 'state'"):
        from_pymc(trace, reordered)
    smaller = bayes.build_model(cohort, start=truth, fixed=held)
    with smaller, pytest.raises(hp.InputError, match=r"hold \['initial'\]"):
        bayes.posterior_models(trace, 1)
    with built, pytest.raises(hp.InputError, match="do not say which model"):
        bayes.compare({"one": trace, "another": trace})
