"""The reference cases of the general model: every answer, and every gradient."""

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import collapse, complete_gradient, complete_log_density
from hasmm_ppl.exact.engine import each_episode
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.exact.sampling.paths import EpisodeSampler, propose_paths
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.examples import GENERAL, ROOT, load_general, slow_except

every_case = pytest.mark.parametrize("name", GENERAL)


def assert_gradient(model, value_of, gradient):
    space = Unconstrained(model)
    x = space.vector(model.parameters)
    for step in 1e-6 * np.random.default_rng(0).normal(size=(2, len(x))):
        up, down = (value_of(space.parameters(x + h)) for h in (step, -step))
        assert space.pull_back(x, gradient) @ step == pytest.approx((up - down) / 2, rel=1e-5)


@every_case
@pytest.mark.parametrize("tol", slow_except([1e-4, 1e-6], 1e-4))
@pytest.mark.filterwarnings("error::hasmm_ppl.AccuracyWarning")
def test_likelihood_filter_and_risk(name, tol):
    (model, cohort), case = load_general(name), GENERAL[name]
    answers = {"log_likelihood": hp.log_likelihood(model, cohort, tol).item()}
    if "risk" in case:
        answers |= dict(hp.forward_filter(model, cohort, tol, future="held"))
    if "risk_within_5" in case:
        answers["risk_within_5"] = hp.forward_filter(model, cohort, tol, 5, future="held").risk
    for key in answers.keys() - {"error"}:
        np.testing.assert_allclose(answers[key], case[key], 0, tol + case["error"], err_msg=key)


@every_case
def test_the_likelihoods_gradient_matches_differences(name):
    model, cohort = load_general(name)
    likelihood = Likelihood(model, bind(model, cohort))
    gradient = likelihood.value_and_gradient(model.parameters)[1]
    assert_gradient(model, lambda p: likelihood.values(p).item(), gradient)


@pytest.mark.slow
@every_case
def test_weighted_paths_have_the_likelihood_as_their_mean_weight(name):
    model, cohort = load_general(name)
    records = bind(model, cohort.replace(entry_time=[0.0]))
    paths, log_weight = propose_paths(model, records, 3000, 1)
    weight = np.exp(log_weight - Likelihood(model, records).values(model.parameters))
    assert abs(weight.mean() - 1) < 4 * weight.std() / np.sqrt(weight.size) + 1e-4 < 0.03
    assert np.isfinite(complete_log_density(model, records, paths)).all()

    sampler = EpisodeSampler(next(each_episode(model, records, 1e-4)), 0)
    for k in range(10):
        rows = slice(*paths.offsets[k : k + 2])
        again = sampler.weigh(paths.state[rows], paths.start[rows], paths.duration[rows])
        assert again == pytest.approx(log_weight[0, k], abs=1e-6)


@pytest.mark.slow
@every_case
def test_reweighted_paths_give_another_models_likelihood(name):
    """This holds the complete-data density to the chain, and its gradient to its differences."""
    model, cohort = load_general(name)
    records, space = bind(model, cohort.replace(entry_time=[0.0])), Unconstrained(model)
    paths, log_weight = propose_paths(model, records, 6000, 2)
    stays, ones = collapse(records, paths), np.ones((1, 6000))

    def density(p):
        return complete_gradient(model, records, stays, 0 * ones, p)[0]

    other = space.parameters(
        space.vector(model.parameters) + np.random.default_rng(1).normal(0, 0.08, len(space))
    )
    exact = Likelihood(model, records).values(other)
    weight = np.exp(log_weight + density(other) - density(model.parameters) - exact)
    assert abs(weight.mean() - 1) < 4 * weight.std() / np.sqrt(weight.size) + 1e-4 < 0.06
    assert_gradient(
        model, lambda p: density(p).sum(), complete_gradient(model, records, stays, ones)[1]
    )


@pytest.mark.slow
@every_case
def test_a_monitor_gives_the_filters_answers_and_can_be_saved(name, tmp_path):
    model, cohort = load_general(name)
    monitor, risks = hp.Monitor(model, horizon=5, future="held"), []
    for m, (time, row) in enumerate(zip(cohort.times, cohort.values, strict=True)):
        if m == 3:
            monitor.advance((time + monitor.time) / 2)
            monitor.save(tmp_path / "bed.json")
            monitor = hp.Monitor.load(tmp_path / "bed.json")
        risks.append(monitor.update(time, dict(zip(cohort.streams, row, strict=True))).risk)
    expected = hp.forward_filter(model, cohort, horizon=5, future="held").risk
    np.testing.assert_allclose(risks, expected, atol=1e-9)


@pytest.mark.slow
@every_case
def test_the_likeliest_labels_have_the_smoothers_support(name):
    model, cohort = load_general(name)
    labels, smoothed = hp.most_probable_states(model, cohort), hp.smooth(model, cohort)
    chance = smoothed.state_probability.sel(state=labels).values
    assert 0 < np.exp(labels.log_probability[0]) <= chance.min() + 1e-4
    assert not smoothed.state_probability[:, ~model.timed].any()


def test_a_monitor_looks_far_ahead_when_covariates_vary():
    model, cohort = load_general("everything")
    monitor = hp.Monitor(model, horizon=200, future="held")
    reading = monitor.update(
        cohort.times[0], dict(zip(cohort.streams, cohort.values[0], strict=True))
    )
    expected = hp.forward_filter(model, cohort, horizon=200, future="held").risk.item(0)
    assert reading.risk == pytest.approx(expected, abs=1e-9)


def test_the_kept_files_of_version_2_open():
    (model, cohort), folder = load_general("everything"), ROOT / "tests" / "formats"
    every_kind = "initial", "stay", "transitions", "mean", "hazard"
    assert hp.HASMM.load(folder / "model-v2.json") == model.replace(effects=every_kind)
    monitor = hp.Monitor.load(folder / "monitor-v2.json")
    assert monitor.time == cohort.times[3]
    assert monitor.risk == pytest.approx(
        hp.forward_filter(model, cohort, horizon=5, future="held").risk.item(3), abs=1e-4
    )
