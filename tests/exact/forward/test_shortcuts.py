"""Each shortcut of the forward pass is taken, and gives what the pass gives without it."""

from unittest import mock

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.checks import matrix_exponential
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.engine import each_episode, piloted
from hasmm_ppl.exact.forward.chain import CELLS
from hasmm_ppl.exact.risk import Risk
from inference.general_scaling import endless
from tests.examples import one_episode, random_model, slow_except
from validation.features import FEATURES, with_stays


def runner_of(model, cohort, tol=1e-6):
    return next(each_episode(model, bind(model, cohort), tol))


def noise(model, times, seed=0, outcome="deteriorated"):
    values = np.random.default_rng(seed).normal(size=(len(times), len(model.streams)))
    return one_episode(model, times, values, times[-1] + 0.7, outcome)


def with_gradients(runner, **changes):
    """The value, the slopes in the chain's parameters and in the table, and the entries left."""
    run = runner.whole(3, runner.engine.resolution(3)._replace(**changes))
    value, live = runner.log_likelihood(run), run.chain.n_live.sum()
    by_chain, by_table, _ = run.reverse(run.on_likelihood())
    return value, np.concatenate([np.ravel(part) for part in by_chain]), by_table, live


def dense(model):
    return noise(model, np.cumsum(np.random.default_rng(1).exponential(0.15, 250)))


def silent(model):
    return noise(model, np.array([1.0, 2.0, 900.0, 901.0]))


@pytest.mark.parametrize("episode", [dense, silent])
@pytest.mark.parametrize("stays", slow_except(["gamma", "weibull", "lognormal"], "gamma"))
def test_pruning_and_coarsening_change_no_value_and_no_gradient(stays, episode):
    model = random_model(2, kernel="white", shapes=(0.3, 3), separation=0.1)
    if stays != "gamma":
        model = with_stays(model, [stays] * 4)
    runner = runner_of(model, episode(model))
    *plain, every = with_gradients(runner, negligible=0.0)
    *answers, fewer = with_gradients(runner)
    assert fewer < every / 2
    for ours, theirs in zip(answers, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)


def test_coarsening_drops_entries_that_pruning_cannot():
    model = random_model(2, kernel="white", shapes=(0.2, 0.3), separation=0.1)
    runner = runner_of(model, dense(model))
    assert with_gradients(runner)[-1] < with_gradients(runner, coarsening=False)[-1] / 2


@pytest.mark.slow
def test_a_long_silence_keeps_few_entries_and_the_exact_answer():
    model = random_model(3, kernel="white", integer_shapes=True)
    model = model.replace(eta=model.parameters.eta - 6 * model.absorbing * model.allowed)
    cohort, longer = (noise(model, np.array([1, 2, gap, gap + 1.0])) for gap in (700, 7000))
    short, long = (runner_of(model, each).whole(2).chain for each in (cohort, longer))
    assert long.counts[CELLS] > 9 * short.counts[CELLS]
    assert long.n_live.sum() < 2 * short.n_live.sum()
    expected = matrix_exponential.log_likelihood(model, cohort)
    np.testing.assert_allclose(hp.log_likelihood(model, cohort, 1e-6), expected, rtol=0, atol=1e-6)
    paths = hp.sample_paths(model, cohort, draws=200, seed=1)
    smoothed = hp.smooth(model, cohort).state_probability.values
    drawn = np.eye(4)[paths.state_at(cohort.times)[0]].mean(axis=0)
    assert (
        np.abs(drawn - smoothed) <= 4 * np.sqrt(smoothed * (1 - smoothed) / 200) + 1 / 200
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["varying", "everything"])
def test_covariates_that_vary_do_not_stop_pruning(feature):
    model = FEATURES[feature][0]
    runner = runner_of(model, endless(feature, 1, 500))
    *plain, every = with_gradients(runner, negligible=0.0, order=2)
    *answers, fewer = with_gradients(runner, order=2)
    assert fewer < every / 2
    for ours, theirs in zip(answers, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_a_monitor_coarsens_as_the_filter_does():
    model = random_model(2, kernel="white", shapes=(0.2, 0.3), separation=0.1)
    cohort, monitor = dense(model), hp.Monitor(model)
    rows = zip(cohort.times, cohort.values, strict=True)
    risk = [monitor.update(t, dict(zip(model.streams, y, strict=True))).risk for t, y in rows]
    np.testing.assert_allclose(risk, hp.forward_filter(model, cohort).risk, rtol=0, atol=1e-10)


@pytest.mark.parametrize("horizon", [np.inf, 5.0])
@pytest.mark.parametrize("gap", slow_except([1.0, 0.1, 9.0], 1.0))
@pytest.mark.parametrize("stays", ["gamma", "lognormal"])
def test_links_are_the_terms_that_they_remember(stays, gap, horizon):
    model = random_model(4, kernel="matern12", shapes=(0.3, 3), informative=True)
    if stays != "gamma":
        model = with_stays(model, [stays] * 4)
    cohort = noise(model, gap * np.delete(np.arange(1, 230), [7, 8, 90]))
    tables, linked = Risk(horizon), runner_of(model, cohort, 1e-4)
    with mock.patch("hasmm_ppl.exact.engine._is_linked", return_value=False):
        plain = runner_of(model, cohort, 1e-4)
    for run in (lambda r: tables.filter(r, 2), lambda r: r.whole(2)):
        np.testing.assert_allclose(run(linked).readouts, run(plain).readouts, rtol=0, atol=1e-9)
    assert all(links.stored[0] > 0 for links, _ in linked.engine._links.values())
    assert linked.engine._links and not plain.engine._links


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_pilot_shortens_the_table_and_keeps_tol(seed):
    model = random_model(seed, n_streams=10, shapes=(0.6, 4), separation=0.7)
    cohort = hp.simulate(model, 2, seed=seed, rate=4.0, censor_at=20).cohort
    records = bind(model, cohort)
    whole, short = (next(f(each_episode(model, records, 1e-4))).batch for f in (iter, piloted))
    assert short.depth(2).sum() < whole.depth(2).sum()

    def answers():
        filtered, smoothed = hp.forward_filter(model, cohort), hp.smooth(model, cohort)
        answers = filtered.state_probability, filtered.risk, smoothed.state_probability
        return np.concatenate([np.ravel(x) for x in (*answers, hp.log_likelihood(model, cohort))])

    ours = answers()
    with mock.patch("hasmm_ppl.exact.engine._limit_depth"):
        np.testing.assert_allclose(ours, answers(), rtol=0, atol=1e-4)
    # A pilot that prunes every start is found out by the finer levels.
    with mock.patch(
        "hasmm_ppl.exact.engine._needed_depth",
        lambda runner: np.zeros((model.n_states, len(runner.times)), int),
    ):
        np.testing.assert_allclose(ours, answers(), rtol=0, atol=1e-4)
