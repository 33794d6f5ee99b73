"""The two extensions in models/, which the package does not know, in every part of the library."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.checks import monte_carlo
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.model.unconstrained import Unconstrained
from models import laplace_stream, log_logistic_stay

MODELS = {"stay": log_logistic_stay.example(), "stream": laplace_stream.example()}
ASKED = {
    "stay": {"stays": "log_logistic"},
    "stream": {"families": {"y": "laplace"}, "kernel": "matern12"},
}
PARAMETER = {"stay": "scale", "stream": "width"}
each_extension = pytest.mark.parametrize("extension", MODELS)


def short_episodes(model):
    """Ended and censored, with few enough measurements for prior paths to fit them."""
    return hp.simulate(model, 4, seed=1, rate=0.2, censor_at=[np.inf, 9, np.inf, 4]).cohort


def assert_within_error(computed, estimate):
    limit = stats.norm.isf(1e-3 / 2 / np.size(computed))
    slack = 3 / estimate.effective_draws  # A rare state may have had no draw at all.
    assert (np.abs(computed - estimate.value) < limit * estimate.standard_error + slack).all()


def test_simulated_sojourns_and_measurements_follow_the_extensions():
    paths = hp.simulate(MODELS["stay"], 500, seed=1).paths
    relative = paths.duration / MODELS["stay"].parameters.scale[paths.state]
    assert stats.kstest(relative, stats.fisk(2.5).cdf).pvalue > 1e-3
    assert stats.kstest(relative, stats.fisk(2.0).cdf).pvalue < 1e-3
    cohort = hp.simulate(MODELS["stream"].replace(mean=0), 200, seed=1).cohort
    values = cohort.column("y")[~np.isnan(cohort.column("y"))]
    assert stats.kstest(values, stats.laplace(scale=0.6).cdf).pvalue > 1e-3
    assert stats.kstest(values, stats.norm(scale=values.std()).cdf).pvalue < 1e-3


@each_extension
@pytest.mark.slow
def test_likelihood_filter_risk_and_smoother_agree_with_monte_carlo(extension):
    model, cohort = MODELS[extension], short_episodes(MODELS[extension])
    likelihood = monte_carlo.log_likelihood(model, cohort, seed=1)
    assert_within_error(hp.log_likelihood(model, cohort).values, likelihood)
    for horizon in (None, 5):
        probability, risk = monte_carlo.forward_filter(model, cohort, horizon=horizon, seed=2)
        filtered = hp.forward_filter(model, cohort, horizon=horizon)
        assert_within_error(filtered.state_probability.values, probability)
        assert_within_error(filtered.risk.values, risk)
    smoothed = monte_carlo.smooth(model, cohort, seed=3)
    assert_within_error(hp.smooth(model, cohort).state_probability.values, smoothed)
    wrong = model.replace(
        **{PARAMETER[extension]: 1.2 * getattr(model.parameters, PARAMETER[extension])}
    )
    with pytest.raises(AssertionError):
        assert_within_error(hp.log_likelihood(wrong, cohort).values, likelihood)


@each_extension
@pytest.mark.slow
def test_the_sampler_passes_path_calibration(extension):
    model = MODELS[extension]
    checks.assert_passes(checks.calibrate_paths(hp.sample_paths, model, replications=400, seed=1))

    def faulty(model, cohort, **options):
        changed = {PARAMETER[extension]: 2 * getattr(model.parameters, PARAMETER[extension])}
        return hp.sample_paths(model.replace(**changed), cohort, **options)

    checks.assert_fails(checks.calibrate_paths(faulty, model, replications=400, seed=1))


@each_extension
def test_a_monitor_gives_the_filters_answers_after_saving(extension, tmp_path):
    model = MODELS[extension]
    cohort, monitor = hp.simulate(model, 1, seed=2).cohort, hp.Monitor(model, horizon=5)
    risks = []
    for time, row in zip(cohort.times, cohort.values, strict=True):
        risks.append(monitor.update(time, dict(zip(model.streams, row, strict=True))).risk)
    np.testing.assert_allclose(risks, hp.forward_filter(model, cohort, horizon=5).risk, atol=1e-10)
    monitor.save(tmp_path / "bed.json")
    assert hp.Monitor.load(tmp_path / "bed.json").risk == pytest.approx(risks[-1], abs=1e-10)


@each_extension
def test_the_gradient_matches_differences_with_covariates(extension):
    model = MODELS[extension]
    shapes = {"initial": (4, 1), "stay": (4, 1), "transition": (4, 4, 1), "mean": (4, 2, 1)}
    effects = {f"{name}_effect": np.zeros(shape) for name, shape in shapes.items()}
    model = model.replace(
        covariates=[hp.Covariate("age")], parameters=model.parameters.replace(**effects)
    ).replace(stay_effect=0.3, mean_effect=0.2)
    ages = {"age": [-1.0, 0.5, 2.0, 0.0]}
    cohort = hp.simulate(model, 4, seed=1, censor_at=[np.inf, 9, np.inf, 4], covariates=ages).cohort
    space, likelihood = Unconstrained(model), Likelihood(model, bind(model, cohort))
    x = space.vector(model.parameters)
    gradient = space.pull_back(x, likelihood.value_and_gradient(model.parameters)[1])
    for step in 1e-6 * np.random.default_rng(0).normal(size=(4, len(x))):
        up, down = (likelihood.values(space.parameters(x + h)).sum() for h in (step, -step))
        assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-5)


@each_extension
@pytest.mark.parametrize("method", ["mcem", "lbfgs"])
@pytest.mark.slow
def test_both_methods_reach_the_truths_likelihood_from_the_default_start(extension, method):
    truth = MODELS[extension]
    cohort = hp.simulate(truth, 120, seed=3).cohort
    asked = hp.Specification(4, adverse=truth.adverse, **ASKED[extension])
    options = hp.FitOptions(restarts=2, tolerance=0.5)
    fit = hp.fit(cohort, asked, method=method, seed=1, options=options)
    # Twice the gain over the truth is about chi-squared.
    gain = fit.log_likelihood - float(hp.log_likelihood(truth, cohort).sum())
    assert 0 < 2 * gain < stats.chi2.isf(1e-3, fit.n_parameters)
    assert (fit.model.stays, fit.model.blocks) == (truth.stays, truth.blocks)


@each_extension
@pytest.mark.parametrize("route", ["marginal", "ffbs"])
@pytest.mark.slow
def test_the_posterior_of_an_extensions_parameter_holds_the_truth(extension, route):
    pytest.importorskip("pymc")
    truth, parameter = MODELS[extension], PARAMETER[extension]
    cohort = hp.simulate(truth, 50, seed=4, rate=0.4).cohort
    fixed = [name for name in truth.declarations if name != parameter]
    tree = hp.bayes.sample(
        cohort, start=truth, fixed=fixed, route=route, draws=60, tune=40, chains=1, seed=1
    )
    drawn = np.log(
        [
            getattr(m.parameters, parameter).reshape(4, -1)[:, -1]
            for m in hp.bayes.posterior_models(tree)
        ]
    )
    error = drawn.mean(axis=0) - np.log(getattr(truth.parameters, parameter).reshape(4, -1)[:, -1])
    assert (np.abs(error) < 4 * drawn.std(axis=0)).all() and (drawn.std(axis=0) < 0.5).all()


@each_extension
@pytest.mark.slow
def test_a_file_names_the_extension_and_another_process_finds_it(extension):
    model = MODELS[extension]
    content = json.loads(json.dumps(model.to_dict()))
    assert content["version"] == 2 and hp.HASMM.from_dict(content) == model
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(repr, model).result() == repr(model)


@each_extension
@pytest.mark.slow
def test_intervals_residuals_and_plots_follow_from_the_declaration(extension):
    pytest.importorskip("matplotlib").use("agg")
    model, parameter = MODELS[extension], PARAMETER[extension]
    cohort = hp.simulate(model, 60, seed=5).cohort
    fixed = [name for name in model.declarations if name != parameter]
    table = hp.fit(cohort, start=model, fixed=fixed, method="lbfgs", seed=1).intervals(0.9999)
    rows = table[table.index.str.startswith(f"{parameter}[")]
    truth = getattr(model.parameters, parameter).reshape(4, -1)[:, -1]
    assert ((rows.lower < truth) & (truth < rows.upper)).all()
    checks.assert_passes(checks.check_residuals(model, cohort, observations=100, draws=40, seed=1))
    checks.assert_passes(checks.check_stays(model, cohort, seed=1))
    line = hp.plots.stay_distributions(model).lines[0]
    np.testing.assert_allclose(
        line.get_ydata(), np.exp(model.laws()[0].log_density(line.get_xdata()))
    )
