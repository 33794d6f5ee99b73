"""Hazard ratios are ratios of hazards, for a covariate of any scale."""

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import answers
from tests.answers.models import chain, lifetimes, state
from tests.examples import random_model


def log_hazards(model, time):
    """The plain twin: that of leaving each state, times the probability of each next one."""
    leaving = [
        law.log_density(np.array(time)) - law.log_survival(np.array(time)) for law in model.laws()
    ]
    following = model.next_state_probability(time).values[model.allowed[~model.absorbing]]
    return np.array(leaving)[model.allowed.nonzero()[0]] + np.log(following)


@pytest.mark.parametrize("law", ["gamma", "weibull", "lognormal"])
def test_the_ratio_at_a_time_is_that_of_two_patients_hazards(law):
    model = random_model(0, covariates=True).replace(stays=[law] * 4)
    effects = np.random.default_rng(0).normal(size=(4, 4, 2)) * model.allowed[..., None]
    model = model.replace(effects=[*model.effects, "hazard"], hazard_effect=effects)
    base, older = (log_hazards(model.given({"age": age, "site": "A"}), 2.5) for age in (0, 3))
    ratios = answers.hazard_ratios(model, time_in_state=2.5, per={"age": 3})
    np.testing.assert_allclose(ratios.sel(term="age"), np.exp(older - base))
    with pytest.raises(hp.InputError, match="not proportional in watch1, watch2.*time_in_state"):
        answers.hazard_ratios(model)


def test_weibull_hazards_are_proportional():
    effects = {"smoker": {"hazard": {"died": 0.2}}}
    model = chain(state("alive", ["died"], effects, law="weibull", shape=4, scale=10))
    assert answers.hazard_ratios(model).item() == pytest.approx(np.exp(4 * 0.2))
    with pytest.raises(hp.InputError, match="not proportional in alive"):
        answers.hazard_ratios(model.replace(stays=["gamma", "instant"]))
    with pytest.raises(hp.InputError, match=r"the terms are \['smoker'\]"):
        answers.hazard_ratios(model, per={"age": 10})


@pytest.mark.slow
@pytest.mark.parametrize("scale", [2e-3, 1e-5, 3e6])
def test_the_limits_are_those_of_the_effect_on_any_scale(scale):
    rng = np.random.default_rng(4)
    z = rng.normal(size=300)
    life = rng.exponential(4 * np.exp(-0.8 * z))
    cohort = lifetimes(np.minimum(life, 5), life < 5, covariates={"x": scale * (z + 4)})
    start = chain(
        state("alive", ["died"], {"x": {"hazard": {"died": 0.1 / scale}}}, shape=1, rate=0.25)
    )
    start = start.replace(covariates=[hp.Covariate("x", 4 * scale)], effects=["hazard"])
    fit = hp.fit(cohort, start=start, fixed=["shape", "beta"], method="lbfgs", seed=1, workers=1)
    parts, rise = ["estimate", "lower", "upper"], scale if scale < 1e-3 else 1
    effect = fit.intervals().loc["hazard_effect[alive, died, x]", parts]
    ratio = answers.bands(fit, answers.hazard_ratios, per={"x": rise}).to_dataframe()[parts]
    np.testing.assert_allclose(np.log(ratio.iloc[0]), rise * effect, rtol=1e-3)
    if rise != 1:
        with pytest.raises(hp.InputError, match="per="):
            answers.bands(fit, answers.hazard_ratios)


def test_a_transformed_covariate_is_given_raw():
    """The hazard is 0.1 times the marker, which is clipped at 5."""
    alive = state("alive", ["died"], {"marker": {"hazard": {"died": 1}}}, shape=1, rate=0.1)
    model = chain(alive, varying=True).replace(transforms={"marker": hp.Transform(True, upper=5)})
    for marker, hazard in ((3, 0.3), (9, 0.5)):
        shares = answers.occupancy(model, 2, covariates={"marker": marker})
        assert shares.sel(state="died").item() == pytest.approx(1 - np.exp(-2 * hazard))
    with pytest.raises(hp.InputError, match="no logarithm"):
        model.given({"marker": 0})
