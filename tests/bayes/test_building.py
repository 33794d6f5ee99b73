import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.blocking import DictToArrayBijection
from pytensor.compile.mode import Mode
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import bayes
from hasmm_ppl.bayes.inference.densities import LogPosterior, LogPosteriorGivenPaths
from hasmm_ppl.bayes.inference.graph import ModelGraph
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import complete_log_density
from hasmm_ppl.model.parameters import CORE
from tests.examples import random_covariates, random_model


def all_but(*free):
    return [name for name in CORE if name not in free]


def at_start(model):
    graph = ModelGraph(model)
    return LogPosterior(graph, graph.likelihood), graph.vector(graph.initial_point)


@pytest.fixture(scope="module")
def everything():
    """Every extension and both hierarchical variants in one model."""
    start = random_model(2, 3, 3, "matern12", informative=True, covariates=True)
    covariance = start.parameters.covariance.copy()
    covariance[0] *= np.eye(3)
    start = start.replace(
        covariance=covariance,
        independent=[True, False, False],
        kernels=["matern12", "squared_exponential", "white"],
    )
    covariates = random_covariates(1, 4) | {"ward": np.array(["x", "y", "y", "x"])}
    simulation = hp.simulate(start, 4, seed=3, covariates=covariates, censor_at=10.0)
    cohort = simulation.cohort
    known = start.states[simulation.paths.state_at(cohort.times[1])[0, 0, 0]]
    cohort = cohort.replace(known_states={1: frozenset([known])})
    pooled = ["initial", "mean_stay", "eta", "mean"]
    model = bayes.build_model(cohort, start=start, groups="ward", pooled=pooled, shrink_beta=True)
    density, x = at_start(model)
    return start, cohort, model, density, x


@pytest.mark.slow
def test_the_starting_point_is_the_start(everything):
    start, cohort, _, density, x = everything
    p = start.parameters
    # Betas start at 0 under shrinkage, and the initial chances are moved off the boundary.
    start = start.replace(beta=0, initial=(p.initial + 0.01) / 1.03)
    expected = hp.log_likelihood(start, cohort)
    np.testing.assert_allclose(density.log_likelihoods(x), expected, atol=2e-3)


@pytest.mark.slow
def test_the_samplers_density_is_the_pymc_models(everything):
    _, _, model, density, x = everything
    x = x + np.random.default_rng(0).normal(0, 0.2, len(x))
    total = pt.stack([term.sum() for term in model.logp(sum=False)]).sum()
    outputs = [total, *pt.grad(total, model.value_vars)]
    plain = pm.compile(model.value_vars, outputs, mode=Mode("py", None))
    point = DictToArrayBijection.map(model.initial_point())._replace(data=x)
    value, *parts = plain(*DictToArrayBijection.rmap(point).values())
    gradient = np.concatenate([part.ravel() for part in parts])
    assert density(x)[0] == pytest.approx(value, rel=1e-10)
    np.testing.assert_allclose(density(x)[1], gradient, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_functions_of_many_draws_are_those_of_each_draw(everything):
    _, _, model, density, x = everything
    graph, start = density.graph, DictToArrayBijection.map(model.initial_point())
    x = x + np.random.default_rng(0).normal(0, 0.2, (3, len(x)))
    outputs = model.replace_rvs_by_values(graph.shown)
    outputs += model.logp(model.free_RVs, jacobian=False, sum=False)
    plain = pm.compile(model.value_vars, outputs, mode=Mode("py", None))
    together = [*graph.variables(x).values(), *graph.log_priors(x)]
    for k, draw in enumerate(x):
        expected = plain(*DictToArrayBijection.rmap(start._replace(data=draw)).values())
        for values, value in zip(together, expected, strict=True):
            np.testing.assert_allclose(values[k], value, atol=1e-12)
    np.testing.assert_allclose(graph.unconstrain(graph.variables(x)), x, atol=1e-9)


def test_the_sampled_coordinates_do_not_depend_on_the_units_of_the_data(truth, cohort):
    """So neither does the jitter that pm.sample adds to its start."""

    def moved(unit):
        scales = bayes.Scales(time=5.0 * unit, spread=unit)
        model = bayes.build_model(cohort, start=truth, scales=scales, fixed=all_but("beta", "mean"))
        density, x = at_start(model)
        before, after = (density.graph.variables(at) for at in (x, x + np.arange(len(x))))
        return (after["beta"] - before["beta"]) * unit, (after["mean"] - before["mean"]) / unit

    for one, other in zip(moved(1.0), moved(100.0), strict=True):
        assert one.any()
        np.testing.assert_allclose(one, other)


@pytest.mark.parametrize("given_paths", [False, True])
@pytest.mark.slow
def test_gradients_match_differences(everything, given_paths):
    *_, density, x = everything
    rng = np.random.default_rng(1)
    x = x + rng.normal(0, 0.2, len(x))
    if given_paths:
        density = LogPosteriorGivenPaths(density)
        density.redraw(x, rng)
    for step in rng.normal(0, 1e-6, (3, len(x))):
        change = (density(x + step)[0] - density(x - step)[0]) / 2
        assert density(x)[1] @ step == pytest.approx(change, rel=1e-5)


@pytest.mark.slow
def test_the_density_given_paths_is_each_groups_complete_data_density(everything):
    start, cohort, _, marginal, x = everything
    rng = np.random.default_rng(2)
    x = x + rng.normal(0, 0.2, len(x))
    density = LogPosteriorGivenPaths(marginal)
    density.redraw(x, rng)
    density.redraw(x, rng)
    expected = density.graph.log_prior(x)
    for g, (model, episodes) in enumerate(zip(density.models(x), ([0, 3], [1, 2]), strict=True)):
        records = bind(start, cohort.take(episodes))
        expected += complete_log_density(model, records, density.paths[g]).sum()
    assert density(x)[0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
def test_gradients_given_paths_average_to_the_marginal_with_delayed_entry(truth, cohort):
    """Fisher's identity. Without the condition on entry, the gradient is far from it."""
    cohort = cohort.take(np.flatnonzero(np.diff(cohort.offsets)))
    late = cohort.replace(entry_time=np.minimum.reduceat(cohort.times, cohort.offsets[:-1]))
    marginal, x = at_start(bayes.build_model(late, start=truth, fixed=all_but("rate")))
    density, rng, gradients = LogPosteriorGivenPaths(marginal), np.random.default_rng(0), []
    for _ in range(150):
        density.redraw(x, rng)
        gradients.append(density(x)[1])
    mean, error = np.mean(gradients, axis=0), stats.sem(gradients)
    unconditional = LogPosterior(marginal.graph, marginal.likelihood.on(cohort))
    assert abs((mean - marginal(x)[1]) / error).max() < 4
    assert abs((mean - unconditional(x)[1]) / error).max() > 4


@pytest.mark.slow
def test_a_markov_model_needs_no_mesh_and_has_the_same_density(truth, cohort, monkeypatch):
    start = truth.replace(kernels=("white",) * 3)
    fast, x = at_start(bayes.build_model(cohort, start=start, markov=True))
    assert fast.likelihood.meshed[0].markov
    monkeypatch.setattr("hasmm_ppl.exact.likelihood.remains_markov", lambda *_: False)
    meshed = LogPosterior(fast.graph, fast.likelihood.on(cohort))
    np.testing.assert_allclose(np.r_[fast(x)], np.r_[meshed(x)], atol=0.01)


@pytest.mark.slow
def test_correlations_have_the_lkj_prior():
    start = random_model(0, n_states=3, n_streams=4, kernel="white")
    cohort = hp.simulate(start, 2, seed=0).cohort
    model = bayes.build_model(cohort, start=start, fixed=all_but("covariance"))
    correlations = np.concatenate(pm.draw(model["correlation"], 700, random_seed=0))
    for pair in correlations.T:  # Under LKJ(eta) each is Beta(a, a), a = eta - 1 + D / 2.
        assert stats.kstest(pair, stats.beta(3, 3, -1, 2).cdf).pvalue > 1e-3 / 6
    assert stats.kstest(correlations.ravel(), stats.beta(2, 2, -1, 2).cdf).pvalue < 1e-3


def test_priors_are_distributions_numbers_or_functions(truth, cohort):
    priors = {
        "mean_stay": pm.Uniform.dist(50, 60),
        "shape": [1, 2, 3],
        "mean": lambda name, dims: 100 + pm.Normal(name, dims=dims),
    }
    fixed = all_but("rate", "shape", "mean")
    model = bayes.build_model(cohort, start=truth, fixed=fixed, priors=priors)
    assert np.isfinite(model.initial_point()["mean_stay_interval__"]).all()
    for drawn in bayes.prior_models(model, 3, seed=0):
        assert (drawn.parameters.shape == [1, 2, 3]).all()
        assert (abs(drawn.mean_stays() - 55) < 5).all() and (drawn.parameters.mean > 90).all()
        np.testing.assert_array_equal(drawn.parameters.eta, truth.parameters.eta)


@pytest.mark.slow
def test_priors_given_outright_ignore_the_data_and_default_ones_follow_its_units(truth, cohort):
    def drawn(cohort, **options):
        model = bayes.build_model(cohort, start=truth, **options)
        return bayes.prior_models(model, 1, seed=0)[0]

    other = cohort.replace(
        times=3 * cohort.times,
        end_time=3 * cohort.end_time,
        observed_until=3 * cohort.observed_until,
        values=5 + 2 * cohort.values,
    )
    scales = bayes.Scales(time=5.0)
    assert drawn(cohort, scales=scales) == drawn(other, scales=scales)
    p, q = drawn(cohort).parameters, drawn(other).parameters
    factors = {"rate": 1 / 3, "beta": 1 / 3, "length_scale": 3, "covariance": 4, "eta": 1}
    for name, factor in factors.items():
        np.testing.assert_allclose(getattr(q, name), factor * getattr(p, name))
    np.testing.assert_allclose(q.mean, 5 + 2 * p.mean)


@pytest.mark.slow
def test_the_markov_variant_keeps_zeros_of_initial_and_has_no_memory(truth, cohort):
    model = bayes.build_model(cohort, start=truth.replace(initial=[0.2, 0.8, 0]), markov=True)
    p = bayes.prior_models(model, 1, seed=0)[0].parameters
    assert (p.shape == 1).all() and (p.beta == 0).all()
    assert p.initial[2] == 0 and p.initial[0] != 0.2


@pytest.mark.parametrize("held", ["covariance", "noise_variance"])
@pytest.mark.slow
def test_either_variance_can_be_held(truth, cohort, held):
    free = {"covariance", "noise_variance"} - {held}
    density, x = at_start(bayes.build_model(cohort, start=truth, fixed=all_but(*free)))
    for name in (held, *free):
        wanted = getattr(truth.parameters, name)
        np.testing.assert_allclose(getattr(density.models(x)[0].parameters, name), wanted)
        moved = getattr(density.models(x + 1)[0].parameters, name)
        assert np.allclose(moved, wanted) == (name == held)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"rate": 1.0}}, "no prior called 'rate'"),
        ({"priors": {"shape": 1.0}, "markov": True}, "no prior called 'shape'.*fixes"),
        ({"priors": {"shape": [1.0, 2.0]}}, "prior of shape"),
        ({"priors": {"shape": pm.LogNormal.dist([0, 1], 1)}}, "prior of shape"),
        ({"priors": {"shape": pm.LogNormal}}, "prior of shape"),
        ({"fixed": ["shapes"]}, "cannot fix 'shapes'"),
        ({"markov": True, "shrink_beta": True}, "nothing to shrink"),
        ({"groups": "episode", "pooled": ["speed"]}, "'speed' cannot be pooled"),
        ({"groups": "episode", "fixed": ["eta"]}, "'eta' is fixed"),
        ({"n_states": 3}, "there is no fit"),
        ({"scales": bayes.Scales(time=1, spread=[1, 2])}, "each of 1 streams"),
    ],
)
def test_bad_options_are_named(truth, cohort, options, message):
    with pytest.raises(hp.InputError, match=message):
        bayes.build_model(cohort, start=truth, **options)


@pytest.mark.slow
def test_entries_are_held_and_tied_in_every_family():
    trajectory = hp.emissions.Trajectory((1, 2), heavy_tails=True)
    model = random_model(0, n_streams=3, kernel="matern12").replace(
        blocks=[(hp.emissions.GaussianProcess((0,), "matern12"), trajectory)] * 4,
        covariance=np.eye(3),
        level_covariance=np.eye(3),
        degrees_of_freedom=5,
    )
    cohort, (_, a, b, _) = hp.simulate(model, 3, seed=1).cohort, model.states
    fixed = {f"mean[{a}]": 7, f"length_scale[{b}, {model.streams[2]}]": 2}
    built = bayes.build_model(cohort, start=model, fixed=fixed, tied=["degrees_of_freedom"])
    first, second = (each.parameters for each in bayes.prior_models(built, 2, seed=1))
    assert (first.mean[1] == 7).all() and (first.mean[2] != second.mean[2]).all()
    assert (first.length_scale[2] == 2).tolist() == [False, True, True]
    assert np.ptp(first.degrees_of_freedom[:, 1:]) == 0
    assert first.degrees_of_freedom[0, 1] != second.degrees_of_freedom[0, 1]
    with pytest.raises(hp.InputError, match="across families"):
        bayes.build_model(cohort, start=model, tied=[f"mean[{a}, *]"])
