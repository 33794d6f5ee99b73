"""The Markov filter against its slow twins: the mesh, and matrix exponentials in logarithms."""

import dataclasses
import functools
import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t as student

import hasmm_ppl as hp
from hasmm_ppl.checks import Design, matrix_exponential
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import collapse, complete_gradient
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.exact.markov import MarkovRisk, is_markov
from hasmm_ppl.exact.risk import MeshRisk
from hasmm_ppl.exact.sampling.paths import propose_paths, update_paths
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.examples import REFERENCE, on_the_mesh, one_episode, slow_except
from tests.forecasting import marker_model, patient
from validation import features

FIXED = ("shape", "beta")
MIXED = ("instant", "weibull", "gamma", "gamma")
VAGUE = Design(late=0.6, intervals=0.5, observations=5)
MODELS = {
    **{name: features.FEATURES[name][0] for name in ("categorical", "count", "informative")},
    "everything": features.with_effects(
        features.with_stays(features.TRAJECTORY, MIXED), features.DOSE, features.OWN, features.AGE
    ).replace(sampling="informative", sampling_rate=[1, 0.3, 0.9, 0.5], emission_power=0.7),
}
every_model = pytest.mark.parametrize("name", MODELS)


def markov(model):
    white = [
        [
            b if b.name != "gaussian_process" else dataclasses.replace(b, kernel="white")
            for b in blocks
        ]
        for blocks in model.blocks
    ]
    return model.replace(shape=1, beta=0, blocks=white)


@functools.cache
def example(name):
    """Synthetic episodes: late, ended in an interval, censored, and with known states."""
    model = markov(MODELS[name])
    unwatched = model.replace(sampling="simulation", sampling_rate=1)
    simulated = VAGUE.simulate(unwatched, 8, np.random.default_rng(3))
    cohort, known = simulated.cohort, {}
    for row in range(0, cohort.n_observations, 4):
        true = simulated.paths.state_at(cohort.times[[row]])[cohort.episode_of_observation[row]]
        known[row] = {model.states[true.item()], model.states[row % 3]}
    assert is_markov(model)
    return model, cohort.replace(known_states=known)


def answers(model, cohort):
    return [
        hp.log_likelihood(model, cohort, 1e-7, workers=1),
        hp.smooth(model, cohort, 1e-7, workers=1).state_probability,
        *hp.forward_filter(model, cohort, 1e-7, 3.0, future="held", workers=1)
        .drop_vars("error")
        .values(),
    ]


@every_model
def test_every_answer_is_the_meshs(name):
    fast = answers(*example(name))
    with on_the_mesh():
        slow = answers(*example(name))
    for ours, theirs in zip(fast, slow, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-7)
    assert (fast[0] != slow[0]).any(), "two engines were compared"


@every_model
def test_the_gradient_is_the_meshs(name):
    model, cohort = example(name)
    records, space = bind(model, cohort), Unconstrained(model, FIXED)
    fast, weights = Likelihood(model, records, fixed=FIXED), np.linspace(0, 2, len(cohort))
    slow, x = Likelihood(model, records, 1e-7), space.vector(model.parameters)
    assert fast.markov and not slow.markov
    ours, theirs = (each.value_and_gradient(model.parameters, weights) for each in (fast, slow))
    one_by_one = weights @ [space.pull_back(x, g) for g in fast.gradients(model.parameters)[1]]
    np.testing.assert_allclose(ours[0], theirs[0], rtol=0, atol=1e-7)
    for gradient in (space.pull_back(x, ours[1]), one_by_one):
        np.testing.assert_allclose(gradient, space.pull_back(x, theirs[1]), rtol=0, atol=1e-5)


def test_the_gradient_of_long_episodes_is_that_of_their_values_beside_an_impossible_one():
    """The backward pass keeps the series of only the first 32 steps of an episode."""
    model = markov(MODELS["informative"]).replace(initial=[0, 0.5, 0.5, 0], sampling_rate=6)
    cohort = hp.simulate(model, 5, seed=1).cohort
    assert np.diff(cohort.offsets).min() < 30 and np.diff(cohort.offsets).max() > 40
    records = bind(model, cohort)
    permitted = records.permitted.copy()
    permitted[:2] = np.eye(2, 4)  # The first state is absorbing, so it cannot be left.
    likelihood = Likelihood(model, records._replace(permitted=permitted), fixed=FIXED)
    values, gradient = likelihood.value_and_gradient(model.parameters)
    assert np.isfinite(values).tolist() == [False, *[True] * 4]
    space = Unconstrained(model, FIXED)
    x = space.vector(model.parameters)
    step = 1e-6 * np.random.default_rng(0).normal(size=len(x))
    up, down = (likelihood.values(space.parameters(x + s))[1:].sum() for s in (step, -step))
    assert space.pull_back(x, gradient) @ step == pytest.approx((up - down) / 2, rel=1e-6)


@every_model
def test_the_risk_and_its_gradient_are_the_meshs(name):
    model, cohort = example(name)
    model = model.replace(horizon=3.0)
    records, space = bind(model, cohort), Unconstrained(model, FIXED)
    fast, slow = MarkovRisk(model, records), MeshRisk(model, records, level=4, workers=1, tol=1e-9)
    np.testing.assert_allclose(fast.risk, slow.risk, rtol=0, atol=1e-7)
    by_risk = np.random.default_rng(0).normal(size=cohort.n_observations)
    x = space.vector(model.parameters)
    ours, theirs = (
        np.append(space.pull_back(x, gradient), by_power)
        for gradient, by_power in (fast.pull_back(by_risk), slow.pull_back(by_risk))
    )
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-5)
    assert np.abs(ours).max() > 0.01


def test_a_horizon_of_many_steps_gives_the_matrix_exponentials_risk():
    model, cohort = example("everything")
    model = model.replace(horizon=1000.0)
    risk = hp.forward_filter(model, cohort, future="held", workers=1).risk
    np.testing.assert_allclose(MarkovRisk(model, bind(model, cohort)).risk, risk, rtol=1e-9)


def test_training_for_prognosis_takes_the_course_that_it_takes_on_the_mesh():
    model, cohort = example("everything")
    options = hp.PrognosisOptions(passes=2, validation=0, batch_size=4, alarm_weight=0.2)
    arguments = {"start": model, "fixed": FIXED, "horizon": 3, "seed": 1, "options": options}
    fast = hp.fit(cohort, objective="prognosis", workers=1, **arguments).trace.training_loss
    with on_the_mesh():
        slow = hp.fit(cohort, objective="prognosis", workers=1, **arguments).trace.training_loss
    np.testing.assert_allclose(fast, slow, rtol=1e-2)
    assert (fast != slow).all(), "two engines were compared"


def test_fev_patients_match_msm(real_data):
    model = hp.HASMM.load(REFERENCE / "fev-model.json")
    cohort = hp.read_cohort(real_data / "fev-observations.csv", real_data / "fev-episodes.csv")
    msm = pd.read_csv(REFERENCE / "fev-msm.csv", dtype={"episode": str})
    values = hp.log_likelihood(model, cohort).sel(episode=list(msm.episode))
    assert is_markov(model)
    np.testing.assert_allclose(values, msm.log_likelihood, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "change, fixed",
    [
        ({}, ["shape"]),
        ({}, ["beta", "shape[settled]"]),
        ({"shape": [1, 1, 2, 1]}, FIXED),
        ({"beta": [0.1, 0, 0, 0]}, FIXED),
        ({"kernels": ["white", "matern12", "white", "white"]}, FIXED),
    ],
)
def test_whatever_can_remember_a_sojourns_age_takes_the_mesh(change, fixed):
    model = markov(features.BASE).replace(**change)
    records = bind(model, hp.simulate(model, 1, seed=0).cohort)
    assert not Likelihood(model, records, fixed=fixed).markov


def far_fetched(outcome):
    """Nobody recovers. Readings put the first state 1e5 nats behind, and a long gap 3,000 more."""
    model = markov(features.BASE).replace(rate=[1, 1, 1e-3, 0.1], mean=[[0], [0], [300], [0]])
    allowed = model.allowed.copy()
    allowed[2, 1] = False
    cohort = one_episode(
        model,
        [1, 2, 3002, 3002 + 1e-9],
        [[300, 300], [300, 300], [0, 0], [0, 0]],
        3010.0,
        outcome,
        known_states={2: {model.states[1]}, 3: {model.states[2]}},
        ended_after=[3005.0 if outcome else np.nan],
        observed_until=[3005.0],
    )
    return model.replace(allowed=allowed), cohort


@pytest.mark.parametrize("outcome", [None, "deteriorated"])
def test_improbable_paths_and_long_gaps_keep_their_digits(outcome):
    model, cohort = far_fetched(outcome)
    right = matrix_exponential.log_likelihood(model, cohort)
    assert -1e6 < right < -1e4
    np.testing.assert_allclose(hp.log_likelihood(model, cohort), right, rtol=1e-13)
    assert (hp.sample_paths(model, cohort, 20, seed=1).state_at(cohort.times) == [1, 1, 1, 2]).all()
    for horizon in (1e-9, 2.0, 1e300, math.inf):
        within = horizon if horizon < 1e300 else math.inf
        risk = matrix_exponential.forward_filter(model, cohort, horizon=within)[1]
        np.testing.assert_allclose(hp.forward_filter(model, cohort, 1e-9, horizon).risk, risk, 1e-9)


@pytest.mark.parametrize("call", [hp.log_likelihood, hp.smooth, hp.forward_filter, hp.sample_paths])
def test_an_impossible_episode_is_named(call):
    model, cohort = far_fetched(None)
    backward = cohort.replace(known_states={0: {model.states[2]}, 1: {model.states[1]}})
    with pytest.raises(hp.InputError, match="episode a is impossible"):
        call(model, backward)
    assert np.isneginf(propose_paths(model, bind(model, backward), 3, 1)[1]).all()


def test_rates_too_fast_to_follow_have_no_likelihood():
    model, cohort = far_fetched(None)
    wild = model.parameters.replace(rate=np.full(4, 1e12))
    assert Likelihood(model, bind(model, cohort), fixed=FIXED).values(wild) == -np.inf


def largest_z(model, records, paths):
    """Fisher's identity: the mean gradient of complete paths is the likelihood's. In 20 groups."""
    space, stays = Unconstrained(model, FIXED), collapse(records, paths)
    x, group = space.vector(model.parameters), np.arange(paths.draws) % 20
    exact = Likelihood(model, records, fixed=FIXED).value_and_gradient(model.parameters)[1]
    differences = []
    for k in range(20):
        weight = np.tile((group == k) / np.sum(group == k), (records.n_episodes, 1))
        density, gradient = complete_gradient(model, records, stays, weight)
        differences.append(space.pull_back(x, gradient.plus(exact, -1)))
    assert np.isfinite(density).all()
    error = np.std(differences, axis=0, ddof=1) / np.sqrt(20) + 1 / paths.draws
    return np.abs(np.mean(differences, axis=0) / error).max()


@pytest.mark.parametrize("name", slow_except(["informative", "everything"], "everything"))
def test_paths_are_the_posteriors(name):
    model, cohort = example(name)
    records = bind(model, cohort.replace(entry_time=np.zeros(len(cohort))))
    limit = student.isf(1e-3 / 2 / 200, 19)
    paths, log_weight = propose_paths(model, records, 2000, 1)
    assert largest_z(model, records, paths) < limit
    assert (Likelihood(model, records, fixed=FIXED).values(model.parameters) == log_weight.T).all()
    wrong = model.replace(rate=1.1 * model.parameters.rate)
    assert largest_z(model, records, propose_paths(wrong, records, 2000, 1)[0]) > limit


def test_a_gibbs_step_is_a_fresh_draw():
    model, cohort = example("informative")
    records = bind(model, cohort)
    first, fresh = (propose_paths(model, records, 1, seed)[0] for seed in (1, 2))
    np.testing.assert_array_equal(update_paths(model, records, first, 2).start, fresh.start)


def test_a_batch_with_no_observation_has_no_risk_and_no_gradient():
    model = markov(features.BASE).replace(horizon=3.0)
    run = MarkovRisk(model, bind(model, one_episode(model, [], [], 2.0, model.adverse)))
    gradient, by_power = run.pull_back(np.zeros(0))
    assert run.risk.shape == (0,) and by_power == 0
    assert not gradient.flatten().any()


def test_a_wild_measurement_counts_toward_the_limit_on_length_only_while_it_acts():
    """The brief one takes a million time scales, which only a Markov model can afford."""
    model = marker_model(hazard_effect=np.eye(4, k=1)[..., None] * [[[1]], [[0]], [[0]], [[0]]])
    brief, lasting = (patient((0, 1, time, 20), (0, 17, 0, 0)) for time in (1.5, 19))
    assert np.isfinite(hp.log_likelihood(model, brief)).all()
    with pytest.raises(hp.InputError, match="cells, and the limit is"):
        hp.log_likelihood(model, lasting)
