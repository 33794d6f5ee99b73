import pickle
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError

import hasmm_ppl as hp
from hasmm_ppl import bayes
from hasmm_ppl.bayes.distribution import LogLikelihoodOp, cohort_variable
from tests.examples import random_covariates, random_model


@pytest.fixture(scope="module")
def op(two_unknowns):
    return LogLikelihoodOp(cohort_variable(two_unknowns)[1])


def value_and_gradient(op, mode="FAST_COMPILE"):
    theta = pt.dmatrix()
    values = op(theta, np.ones(8))[0]
    weighted = (values * np.arange(1.0, 9.0)).sum()
    return pytensor.function([theta], [values, pt.grad(weighted, theta)], mode=mode)


def test_the_ops_gradient_is_that_of_its_weighted_values(op, truth):
    function, theta = value_and_gradient(op), truth.parameters.flatten()[None]
    direction = theta * np.random.default_rng(0).normal(size=theta.shape) * 1e-5
    change = (function(theta + direction)[0] - function(theta - direction)[0]) / 2
    expected = change @ np.arange(1.0, 9.0)
    assert (function(theta)[1] * direction).sum() == pytest.approx(expected, rel=1e-5)


def test_the_op_survives_pickling(op, truth):
    theta = truth.parameters.flatten()[None]
    copied = value_and_gradient(pickle.loads(pickle.dumps(op)))(theta)
    np.testing.assert_equal(copied, value_and_gradient(op)(theta))


def test_the_op_runs_inside_a_numba_graph(op, truth, monkeypatch):
    theta, variable = truth.parameters.flatten()[None], pt.dmatrix()
    expected = op.likelihood(theta, 1.0)
    monkeypatch.delattr(LogLikelihoodOp, "perform")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*object mode")
        function = pytensor.function([variable], op(variable, np.ones(8)), mode="NUMBA")
        np.testing.assert_equal(function(theta), list(expected))
        assert (function(-theta)[0] == -np.inf).all()


@pytest.mark.parametrize("entry", [np.nan, np.inf, -1.0, 0.0, 1e9])
def test_an_unusable_shape_has_density_zero(op, truth, entry):
    theta = truth.parameters.replace(shape=np.full(3, entry)).flatten()[None]
    values, gradient = value_and_gradient(op)(theta)
    assert (values == -np.inf).all() and (gradient == 0).all()


def test_second_derivatives_are_refused(op):
    theta = pt.dmatrix()
    with pytest.raises(NullTypeGradError, match="second derivatives"):
        pt.grad(pt.grad(op(theta, np.ones(8))[0].sum(), theta).sum(), theta)


def test_groups_and_covariates_give_each_episode_its_own_model():
    model = random_model(1, n_states=3, kernel="matern12", covariates=True, informative=True)
    covariates = random_covariates(0, 5) | {"ward": np.array(["z", "y", "z", "x", "y"])}
    cohort = hp.simulate(model, 5, seed=2, covariates=covariates).cohort
    factor = {"x": 0.7, "y": 1.0, "z": 1.6}
    with pm.Model() as built:
        rate = np.outer(list(factor.values()), model.parameters.rate)
        bayes.CohortDistribution("episodes", model, cohort, groups="ward", rate=rate, tol=1e-4)
    expected = [
        hp.log_likelihood(model.replace(rate=factor[ward] * model.parameters.rate), cohort.take(e))
        for e, ward in enumerate(covariates["ward"])
    ]
    np.testing.assert_allclose(built.logp(sum=False)[0].eval(), np.ravel(expected), atol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": 1.0}, "'rates' is not a parameter"),
        ({"rate": np.ones(4)}, r"rate has shape \(4,\)"),
        ({"rate": np.ones((2, 3))}, "does not broadcast"),
        ({"groups": "ward"}, "groups is 'ward'"),
        ({"tol": 0}, "tol must be"),
    ],
)
def test_bad_arguments_are_named(truth, cohort, options, message):
    with pm.Model(), pytest.raises(hp.InputError, match=message):
        bayes.CohortDistribution("episodes", truth, cohort, **options)


def test_pymc_cannot_draw_a_cohort_and_says_what_can(two_unknowns):
    with pytest.raises(NotImplementedError, match="prior_predictive"):
        pm.draw(two_unknowns["episodes"])


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")  # PyMC's, under pytest's threads
@pytest.mark.parametrize("ffbs", [False, True], ids=["nuts", "ffbs"])
@pytest.mark.slow
def test_pm_sample_gives_the_same_chains_in_other_processes(two_unknowns, ffbs):
    def draws(**options):
        trace = pm.sample(
            10,
            tune=10,
            chains=2,
            model=two_unknowns,
            step=bayes.FFBS(model=two_unknowns) if ffbs else None,
            nuts_sampler="pymc",
            random_seed=1,
            quiet=True,
            compute_convergence_checks=False,
            compile_kwargs={"mode": "FAST_COMPILE"},
            **options,
        )
        return trace["posterior"]["pace"].values

    together = draws(cores=1)
    assert len(np.unique(together)) > 10
    for start_method in ("fork", "spawn"):
        np.testing.assert_allclose(draws(cores=2, mp_ctx=start_method), together)


def test_draws_do_not_keep_the_power_of_the_template(truth, cohort):
    with pm.Model() as model:
        rate = pm.LogNormal("rate", -1, 0.1, shape=truth.n_states)
        bayes.CohortDistribution("episodes", truth.replace(emission_power=0.2), cohort, rate=rate)
    assert bayes.prior_models(model, 1, seed=1)[0].emission_power == 1


def test_the_density_is_right_for_sojourns_much_briefer_than_the_templates():
    template = random_model(1, kernel="white").replace(shape=2, rate=0.3)
    cohort = hp.simulate(template, 10, seed=1, rate=0.3).cohort
    other = template.replace(shape=[2, 10, 2, 2], rate=[0.3, 9, 0.3, 0.3])
    with pm.Model() as model:
        free = {name: pm.Flat(name, shape=template.n_states) for name in ("shape", "rate")}
        episodes = bayes.CohortDistribution("episodes", template, cohort, **free)
    point = {name: other.parameters[name].copy() for name in free}
    density = model.compile_logp([episodes], mode="FAST_COMPILE")(point)
    assert density == pytest.approx(hp.log_likelihood(other, cohort).sum().item(), abs=0.01)
