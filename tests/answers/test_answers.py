"""The answers, against matrix exponentials, the filter's risk and simulation."""

import numpy as np
import pytest
from scipy.linalg import expm

import hasmm_ppl as hp
from hasmm_ppl import answers
from tests.examples import ROOT, load_general, random_model

TIMES = np.array([0.0, 0.5, 4.0, 15.0])


def markov(instant):
    """A model, and its generator once absorbing states keep all who enter."""
    model = random_model(3).replace(shape=1, beta=0)
    if instant:
        stays = ["instant", "gamma", "gamma", "instant"]
        model = model.replace(stays=stays, initial=[0, 0.6, 0.4, 0])
    odds = np.exp(model.parameters.eta) * model.allowed
    rates = odds / np.maximum(odds.sum(1, keepdims=True), 1e-300) * model.parameters.rate[:, None]
    return model, rates - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize("instant", [False, True])
def test_occupancy_and_expected_time_match_the_matrix_exponential(instant):
    model, generator = markov(instant)
    exact = np.array([expm(generator * t) for t in TIMES])
    result = answers.occupancy(model, TIMES)
    np.testing.assert_allclose(result, model.parameters.initial @ exact, atol=2e-6)
    start, inner = model.states[2], generator[1:3, 1:3]
    np.testing.assert_allclose(answers.occupancy(model, TIMES, start=start), exact[:, 2], atol=2e-6)
    for until, left in ((15, expm(inner * 15)), (np.inf, 0)):
        total = answers.expected_time(model, until, start=start).sel(state=[*model.states[1:3]])
        np.testing.assert_allclose(total, np.linalg.solve(inner, left - np.eye(2))[1], atol=2e-5)


@pytest.mark.slow
def test_expected_time_tends_to_its_closed_form_under_other_distributions():
    model = random_model(1).replace(stays=["gamma", "weibull", "gamma", "weibull"], scale=4)
    np.testing.assert_allclose(
        answers.expected_time(model, 300), answers.expected_time(model), 1e-4
    )


@pytest.mark.parametrize("power", [1.0, 0.5])
def test_the_adverse_curve_is_the_filters_risk_and_ignores_the_future(power):
    model = random_model(2, informative=True, covariates=False).replace(emission_power=power)
    cohort = hp.simulate(model, 5, seed=1).cohort
    one = cohort.take([np.diff(cohort.offsets).argmax()])
    curves = answers.ending_curves(model, one, [0, 2, 9], time=one.times[2])
    risks = [0, *(hp.forward_filter(model, one, 1e-6, h)["risk"][2] for h in (2, 9))]
    np.testing.assert_allclose(curves.sel(outcome=model.adverse), risks, atol=3e-6)


def test_curves_hold_varying_covariates_as_risk_does():
    model, one = load_general("varying covariate")
    curve = answers.ending_curves(model, one, [1.5]).sel(outcome=model.adverse)
    np.testing.assert_allclose(curve, hp.forward_filter(model, one, 1e-6, 1.5).risk[-1], atol=3e-6)


def test_hazard_ratios_are_the_exponentials_of_effects_on_hazards():
    model = random_model(0, covariates=True)
    effects = np.random.default_rng(0).normal(size=model.parameters.transition_effect.shape)
    none = dict.fromkeys(["initial_effect", "stay_effect", "transition_effect", "mean_effect"], 0)
    model = model.replace(effects=["hazard"], hazard_effect=effects, shape=1, beta=0, **none)
    np.testing.assert_allclose(answers.hazard_ratios(model), np.exp(effects[model.allowed]))


@pytest.mark.slow
def test_observed_prevalence_of_a_synthetic_cohort_fits_its_own_model_only():
    model = markov(True)[0].replace(sampling="simulation", sampling_rate=6, sampling_observed=1)
    model = model.replace(kernels=["white"] * 4, mean=10.0 * np.arange(4)[:, None])
    cohort, times = hp.simulate(model, 400, seed=2).cohort, [2.0, 5.0]
    observed = answers.observed_prevalence(model, cohort, times)

    def worst(candidate):
        share = answers.expected_prevalence(candidate, cohort, times)
        return (abs(observed - share) / np.sqrt(share * (1 - share) / len(cohort))).max()

    assert worst(model) < 4 < worst(model.replace(rate=2 * model.parameters.rate))


@pytest.mark.slow
def test_bands_from_a_posterior_are_the_quantiles_of_its_draws():
    bayes = pytest.importorskip("hasmm_ppl.bayes", exc_type=ImportError)
    tree = bayes.load_posterior(ROOT / "tests" / "formats" / "posterior-v1.nc")
    each = [
        answers.occupancy(model, [1, 2]) for model in bayes.posterior_models(tree, 3, group="x")
    ]
    result = answers.bands(tree, answers.occupancy, [1, 2], level=0.5, draws=3, group="x")
    assert result["estimate"].dims == ("time", "state") and (result.upper > result.lower).any()
    np.testing.assert_allclose(
        [result.lower, result.upper], np.quantile(each, [0.25, 0.75], axis=0)
    )


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda model: answers.occupancy(model, [-1]), "non-negative"),
        (lambda model: answers.occupancy(model, 1, start="nowhere"), "start must be one of"),
        (answers.hazard_ratios, "no covariates.*hazard_group_shift"),
        (lambda model: answers.bands(model, answers.expected_time), "no uncertainty"),
    ],
)
def test_bad_questions_are_refused(ask, message):
    with pytest.raises(hp.InputError, match=message):
        ask(random_model(0))
