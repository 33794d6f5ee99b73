"""States with a hazard for each transition, in every part of the engine."""

import numpy as np
import pytest
from scipy.integrate import quad

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.checks import matrix_exponential, monte_carlo
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import collapse, complete_gradient
from hasmm_ppl.exact.engine import each_episode
from hasmm_ppl.exact.frozen import tabulation
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.exact.risk import MeshRisk
from hasmm_ppl.exact.sampling.paths import propose_paths
from hasmm_ppl.exact.tables import sojourn_table
from hasmm_ppl.model.covariates import Covariate
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.examples import one_episode, slow_except
from tests.multistate import CASES, MIXED, Glimpsed, load_case

every_case = pytest.mark.parametrize("name", CASES)
AGES = {"age": [50, 70, 85]}
VARYING = MIXED.replace(
    covariates=[Covariate("marker", varying=True)],
    hazard_effect=10 * MIXED.parameters.hazard_effect * np.c_[[0, 1, 1, 1]][..., None],
)


def synthetic(model):
    covariates = {} if model.varies else AGES
    return hp.simulate(
        model, 3, seed=4, rate=0.8, censor_at=[3, 8, 8], covariates=covariates
    ).cohort


def assert_gradient(model, value_of, gradient, step=1e-6, rel=1e-5):
    space = Unconstrained(model, ["hazard_effect[well]"] * model.varies)
    x = space.vector(model.parameters)
    for h in step * np.random.default_rng(0).normal(size=(2, len(x))):
        up, down = (value_of(space.parameters(x + change)) for change in (h, -h))
        assert space.pull_back(x, gradient) @ h == pytest.approx((up - down) / 2, rel=rel)


def assert_within_error(exact, estimate, least=2e-4):
    assert (abs(np.asarray(exact) - estimate.value) < 4.5 * estimate.standard_error + least).all()


def with_laws(model, change):
    content = model.to_dict()
    for state in content["states"]:
        state.get("hazards", {}).update({k: change(x) for k, x in state.get("hazards", {}).items()})
    return hp.HASMM.from_dict(content)


@every_case
@pytest.mark.parametrize("tol", slow_except([1e-4, 1e-6], 1e-4))
@pytest.mark.filterwarnings("error::hasmm_ppl.AccuracyWarning")
def test_likelihood_and_filter(name, tol):
    (model, cohort), case = load_case(name), CASES[name]
    answers = {
        "log_likelihood": hp.log_likelihood(model, cohort, tol).item(),
        "state_probability": hp.forward_filter(model, cohort, tol).state_probability,
    }
    for key, answer in answers.items():
        np.testing.assert_allclose(answer, case[key], 0, tol + case["error"], err_msg=key)


@every_case
@pytest.mark.parametrize("frozen", [True, False])
def test_the_likelihoods_gradient_matches_differences(name, frozen, monkeypatch):
    monkeypatch.setattr(tabulation, "_MOST_NODES", tabulation._MOST_NODES * frozen)
    (model, cohort), case = load_case(name), CASES[name]
    likelihood = Likelihood(model, bind(model, cohort))
    value, gradient = likelihood.value_and_gradient(model.parameters)
    assert value.item() == pytest.approx(case["log_likelihood"], abs=1e-4 + case["error"])
    assert_gradient(model, lambda p: likelihood.values(p).item(), gradient)


@pytest.mark.parametrize("model", [MIXED, VARYING], ids=["fixed", "varying"])
def test_states_of_every_kind_share_a_gradient(model):
    records, weights = bind(model, synthetic(model)), np.array([1, -0.5, 2])
    likelihood = Likelihood(model, records)
    gradient = likelihood.value_and_gradient(model.parameters, weights)[1]
    assert_gradient(model, lambda p: weights @ likelihood.values(p), gradient)

    sojourns, each = collapse(records, propose_paths(model, records, 20, 0)[0]), np.ones((3, 20))
    gradient = complete_gradient(model, records, sojourns, each)[1]
    assert_gradient(
        model, lambda p: complete_gradient(model, records, sojourns, 0 * each, p)[0].sum(), gradient
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", [MIXED, VARYING], ids=["fixed", "varying"])
def test_every_answer_agrees_with_monte_carlo(model):
    cohort, options = synthetic(model), {"draws": 20_000, "seed": 0}
    exact = hp.log_likelihood(model, cohort).values
    assert_within_error(exact, monte_carlo.log_likelihood(model, cohort, **options))
    filtered = hp.forward_filter(model, cohort, horizon=2, future="held")
    probability, risk = monte_carlo.forward_filter(model, cohort, horizon=2, **options)
    assert_within_error(filtered.state_probability, probability, 2e-3)
    assert_within_error(filtered.risk, risk)
    smoothed = hp.smooth(model, cohort).state_probability
    assert_within_error(smoothed, monte_carlo.smooth(model, cohort, **options), 2e-3)
    labels = hp.most_probable_states(model, cohort)
    assert (smoothed.sel(state=labels) > 0.01).all()

    weight = np.exp(propose_paths(model, bind(model, cohort), 3000, 1)[1] - exact[:, None])
    assert (abs(weight.mean(axis=1) - 1) < 4 * weight.std(axis=1) / np.sqrt(3000) + 1e-4).all()
    assert weight.std() < 0.5


def test_constant_hazards_need_no_mesh_and_agree_with_it():
    model, cohort = load_case("exponential hazards")
    weibull = with_laws(model, lambda law: {"law": "weibull", "shape": 1, "scale": 1 / law["rate"]})
    assert [Likelihood(m, bind(m, cohort)).markov for m in (model, weibull)] == [True, False]
    for horizon in 3, np.inf:
        risks = [hp.forward_filter(m, cohort, 1e-6, horizon).risk for m in (model, weibull)]
        np.testing.assert_allclose(*risks, atol=1e-6)


def test_constant_hazards_take_varying_covariates():
    model, cohort = load_case("exponential hazards")
    effect = np.random.default_rng(0).normal(0, 0.4, (5, 5, 1)) * model.allowed[..., None]
    varying = {"covariates": [Covariate("grade", 2, varying=True)], "effects": ["hazard"]}
    model = model.replace(**varying).replace(hazard_effect=effect)
    likelihood = Likelihood(model, bind(model, cohort))
    value, gradient = likelihood.value_and_gradient(model.parameters)
    assert likelihood.markov
    np.testing.assert_allclose(value, matrix_exponential.log_likelihood(model, cohort), rtol=1e-10)
    space = Unconstrained(model)
    x, h = space.vector(model.parameters), 1e-6 * np.sin(np.arange(len(space)))
    up, down = (likelihood.values(space.parameters(x + change)).item() for change in (h, -h))
    assert space.pull_back(x, gradient) @ h == pytest.approx((up - down) / 2, rel=1e-6)


@pytest.mark.parametrize("name", ["exponential hazards", "proportional hazards"])
def test_each_episode_has_its_own_gradient(name):
    model, cohort = load_case(name)
    likelihood = Likelihood(model, bind(model, cohort).take([0, 0]))
    whole = likelihood.value_and_gradient(model.parameters)[1].flatten()
    for each in likelihood.gradients(model.parameters)[1]:
        np.testing.assert_allclose(2 * each.flatten(), whole, 1e-6, 1e-9)


@pytest.mark.parametrize("poles", [(0.3, 0.8), (0.25, 3.0)])
@pytest.mark.filterwarnings("error::hasmm_ppl.AccuracyWarning")
def test_transitions_with_different_poles_have_their_own_probabilities(poles):
    """The eventual risk and the density of an ending, against quadrature."""
    instant = [{"name": name, "initial": 0, "sojourn": {"law": "instant"}} for name in "xy"]
    hazards = [{"law": "weibull", "shape": shape, "scale": 1} for shape in poles]
    emission = {"kernel": "white", "mean": [0], "covariance": [[1]], "noise_variance": [0]}
    states = [
        {"name": "a", "initial": 1, "hazards": {"b": hazards[0]}, "emission": emission},
        {
            "name": "b",
            "initial": 0,
            "hazards": dict(zip("xy", hazards, strict=True)),
            "emission": emission,
        },
    ]
    content = {"format": "hasmm-model", "version": 3, "streams": ["s"], "adverse": "y"}
    model = hp.HASMM.from_dict(content | {"states": states + instant})
    expected = model.ending_probability().sel(outcome="y").item()
    cohort = one_episode(model, [0.0], [np.nan], 1.0)
    assert hp.forward_filter(model, cohort).risk.item() == pytest.approx(expected, abs=1e-5)

    def flow(s, shape, *others):
        return shape * s ** (shape - 1) * np.exp(-sum(s**k for k in (shape, *others)))

    def both_halves(x):
        s = x**20  # Smooths the pole at each end.
        pairs = (s, 2 - s), (2 - s, s)
        return 20 * x**19 * sum(flow(a, poles[0]) * flow(b, *poles[::-1]) for a, b in pairs)

    ended = hp.log_likelihood(model, one_episode(model, [], [], 2.0, "y"), 1e-5).item()
    assert ended == pytest.approx(np.log(quad(both_halves, 0, 1)[0]), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [3.0, np.inf])
def test_the_gradient_of_the_risks_matches_differences(horizon):
    model, cohort = load_case("proportional hazards")
    records, weight = bind(model, cohort, outcomes=False), np.sin(np.arange(6) + 1)

    def run(p):
        return MeshRisk(model.replace(parameters=p), records, horizon, 3, workers=1, tol=1e-9)

    gradient = run(model.parameters).pull_back(weight)[0]
    assert_gradient(model, lambda p: weight @ run(p).risk, gradient, 1e-4, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Weibull hazards", "Weibull shapes below one", "mixed laws"])
def test_pruning_and_coarsening_change_no_value(name):
    model = load_case(name)[0]
    times = np.arange(0, 300, 0.5)
    grades = np.random.default_rng(0).integers(1, 4, len(times))
    records = bind(model, one_episode(model, times, grades, 300.0, "died"))
    runner = next(each_episode(model, records, 1e-6))
    whole = runner.whole(3, runner.engine.resolution(3)._replace(negligible=0.0))
    thinned = runner.whole(3)
    assert thinned.chain.n_live[:3].max() < whole.chain.n_live[:3].min() / 3
    assert runner.log_likelihood(thinned) == pytest.approx(runner.log_likelihood(whole), abs=1e-7)


@pytest.mark.slow
def test_a_monitor_and_simulated_futures_give_the_filters_risk():
    model, cohort = load_case("proportional hazards")
    expected = hp.forward_filter(model, cohort, horizon=4).risk.values
    monitor = hp.Monitor(model, horizon=4, covariates={"x": 2.5})
    rows = zip(cohort.times, cohort.values[:, 0], strict=True)
    risks = [monitor.update(time, {"grade": grade}).risk for time, grade in rows]
    np.testing.assert_allclose(risks, expected, atol=1e-8)

    # A varying covariate with no effect is forecast, and must change nothing.
    idle = model.replace(
        covariates=[*model.covariates, Covariate("grade", varying=True)], sampling="simulation"
    )
    forecast = hp.forward_filter(idle, cohort, horizon=4, standard_error=0.002)
    assert (
        abs(forecast.risk - expected) < 4 * forecast.error
    ).all() and forecast.error.min() > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("design", [checks.Design, Glimpsed])
def test_sampled_paths_pass_calibration_and_the_score_test_and_a_fault_does_not(design):
    options = {"design": design(observations=4), "seed": 1}
    checks.assert_calibrated(hp.sample_paths, MIXED, replications=200, thin=1, **options)
    options |= {"episodes": 120, "draws": 49, "groups": 30}
    checks.assert_unbiased(hp.sample_paths, MIXED, **options)
    faulty = checks.parameter_off("transition_shape", "well", 0.3)
    checks.assert_fails(checks.score_test(faulty, MIXED, **options))


@pytest.mark.parametrize("unit", [1e-6, 86_400])
def test_answers_do_not_depend_on_the_unit_of_time_or_the_order_of_states(unit):
    model, cohort = load_case("proportional hazards")
    laws = [law.stretched(np.log(unit)) for law in model.laws()]
    other = model.with_values(laws, [vars(values) for _, _, values in model.each_block()])
    other = model.replace(parameters=other).reorder([4, 2, 0, 3, 1])
    times = {name: unit * getattr(cohort, name) for name in ("times", "end_time", "observed_until")}
    rescaled = cohort.replace(**times)
    value = hp.log_likelihood(other, rescaled).item() + np.log(unit)
    assert value == pytest.approx(hp.log_likelihood(model, cohort).item(), abs=1e-8)
    risk = hp.forward_filter(other, rescaled, horizon=3 * unit).risk
    np.testing.assert_allclose(risk, hp.forward_filter(model, cohort, horizon=3).risk, atol=1e-7)


def test_what_cannot_take_hazards_says_why():
    model, cohort = load_case("Weibull hazards")
    with pytest.raises(hp.InputError, match="too wide"), np.errstate(all="ignore"):
        sojourn_table(model.replace(transition_shape=1e-4).laws())
    with pytest.raises(hp.InputError, match="needs exponential hazards"):
        matrix_exponential.log_likelihood(model, cohort)
    with pytest.raises(hp.InputError, match="must all be exponential"):
        checks.reference_posterior(model, cohort)
    with pytest.raises(hp.InputError, match="written for Gamma"):
        hp.published.fit(cohort, model, max_iterations=1)
