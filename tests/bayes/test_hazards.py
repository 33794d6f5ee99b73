"""PyMC models with a hazard for each transition, on a synthetic and exactly timed cohort."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import bayes
from tests.cli.running import hasmm
from tests.learning.test_hazards import AT_RISK, COHORT, EVENTS, MOVES, TABLE, plain
from tests.multistate import MIXED

QUIET = {"seed": 1, "workers": 1, "searches": 0}


@pytest.mark.slow
def test_gamma_priors_on_single_intensities_give_their_conjugate_posteriors():
    """The tie pools two transitions under the prior that one of them was given."""
    priors = {
        "transition_rate[well -> ill]": pm.Gamma.dist(100, 100),
        "transition_rate[ill, died]": pm.Gamma.dist(5, 400),
    }
    asked = {"hazards": "exponential", "tied": ["transition_rate[*, died]"], "priors": priors}
    tree = bayes.sample(COHORT, moves=MOVES, **asked, draws=300, tune=100, chains=1, **QUIET)
    drawn, deaths = tree["posterior"]["transition_rate"], ["well, died", "ill, died"]
    for move, pooled, (shape, rate) in (
        ("well -> ill", ["well, ill"], (100, 100)),
        ("well -> died", deaths, (5, 400)),
        ("ill -> died", deaths, (5, 400)),
    ):
        right = stats.gamma(shape + EVENTS[pooled].sum(), scale=1 / (rate + AT_RISK[pooled].sum()))
        # Four Monte Carlo errors of 100 effective draws. Without its prior, a mean is 5 sd away.
        assert abs(drawn.sel(allowed_move=move).mean() - right.mean()) < 0.4 * right.std()
        assert drawn.sel(allowed_move=move).std() == pytest.approx(right.std(), rel=0.3)


@pytest.mark.slow
def test_the_command_samples_with_laws_and_covariates_by_transition(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("rows.csv", index=False)
    flags = "rows.csv --hazards 'well:ill=weibull,*=exponential' --covariates '*:died=age' --seed 1"
    for line in (
        f"fit {flags} --out model.json --save-fit fit.json --report fit.html",
        f"sample {flags} --route laplace --draws 400 --chains 1 --out draws.nc --report draws.html",
    ):
        result = hasmm(capsys, line)
        assert result.status == 0, result.err
    assert "exp(coef)" in (tmp_path / "fit.html").read_text("utf-8")
    estimate, error = hp.Fit.load("fit.json").summary().effects.iloc[:, :2].to_numpy().T
    drawn = [each.parameters for each in bayes.posterior_models(bayes.load_posterior("draws.nc"))]
    effects = np.array([p.hazard_effect[[0, 0, 1], [1, 2, 2], 0] for p in drawn])
    assert not effects[:, 0].any()
    # The prior is Normal(0, 0.5), for a spread of about 1. A Monte Carlo error is 0.05 errors.
    shrunk = estimate / (1 + (error / 0.5) ** 2)
    assert (abs(effects[:, 1:].mean(axis=0) - shrunk) < 0.25 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("route", ["marginal", "ffbs"])
def test_a_posterior_of_hidden_states_of_every_kind_has_the_engines_likelihood(route):
    covariates = {"age": [50, 60, 70, 65], "site": ["a", "b", "a", "b"]}
    cohort = hp.simulate(MIXED, 4, seed=1, rate=1, censor_at=4, covariates=covariates).cohort
    fixed = "initial", "mean", "covariance", "noise_variance", "beta", "transition_shape[well, ill]"
    short = {"draws": 3, "tune": 3, "chains": 1, "diagnose": False, **QUIET}
    tree = bayes.sample(cohort, start=MIXED, fixed=fixed, route=route, **short)
    drawn = bayes.posterior_models(tree)
    exact = [hp.log_likelihood(each, cohort) for each in drawn]
    np.testing.assert_allclose(tree["log_likelihood"]["episodes"][0], exact, atol=0.01)
    assert drawn[-1].parameters.transition_shape[0, 1] == 0.7


@pytest.mark.slow
@pytest.mark.parametrize("hazards", ["exponential", "weibull"])
def test_by_default_each_hazard_has_a_frailty_by_group(hazards):
    model = bayes.build_model(COHORT, start=plain(hazards).model, groups="band")
    tree = bayes.sample(model, route="laplace", draws=20, chains=1, diagnose=False, **QUIET)
    assert tree["posterior"]["hazard_group_shift"].shape[2:] == (2, 3)
    for band in ("(20, 40]", "(40, 60]"):
        members = COHORT.covariates["band"] == band
        exact = hp.log_likelihood(bayes.posterior_models(tree, group=band)[0], COHORT.take(members))
        np.testing.assert_allclose(tree["log_likelihood"]["episodes"][0, 0, members], exact, 1e-6)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"priors": {"transition_scale[ill, well]": 1.0}}, "the model's entries are"),
        (
            {"priors": {"transition_scale[*, died]": 1.0, "transition_scale[ill]": 1.0}},
            "has a prior",
        ),
        ({"priors": {"transition_scale[ill]": 1.0}, "fixed": "transition_scale[ill]"}, "is fixed"),
        ({"markov": True}, "conflicts with these hazards"),
    ],
)
def test_bad_requests_are_refused(asked, message):
    with pytest.raises(hp.InputError, match=message):
        bayes.build_model(COHORT, start=plain("weibull").model, **asked)
