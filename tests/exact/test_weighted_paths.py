"""The proposal's importance weights, and the Gibbs step built on them."""

import numpy as np
import pytest
from scipy.stats import norm

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.engine import each_episode
from hasmm_ppl.exact.sampling.paths import EpisodeSampler, propose_paths, update_paths
from tests.examples import CASES, load_case, one_episode, random_model, slow_if_long

# Two-sided, for a false-alarm rate of 1e-3 over all the comparisons here.
LIMIT = norm.isf(1e-3 / 2 / 50)


def z_of_mean_weight(model, cohort, log_likelihood):
    weight = np.exp(propose_paths(model, bind(model, cohort), 4000, 1)[1][0] - log_likelihood)
    return (weight.mean() - 1) / (weight.std() / np.sqrt(weight.size))


@pytest.mark.parametrize("name", slow_if_long(CASES))
def test_mean_weight_is_the_likelihood(name):
    assert abs(z_of_mean_weight(*load_case(name), CASES[name]["log_likelihood"])) < LIMIT


def test_mean_weight_shows_a_likelihood_one_percent_off():
    name = "duration-dependent"
    assert abs(z_of_mean_weight(*load_case(name), CASES[name]["log_likelihood"] + 0.01)) > LIMIT


@pytest.mark.parametrize("shapes", [(0.1, 0.3), (0.5, 8)])
@pytest.mark.parametrize("censor_at", [7.0, np.inf])
def test_a_given_path_gets_the_weight_it_was_drawn_with(shapes, censor_at):
    model = random_model(1, shapes=shapes, informative=True)
    cohort = hp.simulate(model, 1, seed=4, censor_at=censor_at, observed_until=5).cohort
    sampler = EpisodeSampler(next(each_episode(model, bind(model, cohort), 1e-4)), 1)
    drawn = sampler.draw(200)
    for k, expected in enumerate(drawn.log_weight):
        state, start, duration = drawn.sojourns[drawn.offsets[k] : drawn.offsets[k + 1]][
            ::-1
        ].T.copy()
        assert sampler.weigh(state.astype(int), start, duration) == pytest.approx(
            expected, abs=1e-7
        )
    assert (
        abs(z_of_mean_weight(model, cohort, hp.log_likelihood(model, cohort, 1e-6).item())) < LIMIT
    )


@pytest.mark.slow
def test_gibbs_steps_reach_the_posterior_from_a_wrong_start():
    model, cohort = load_case("shapes below one")
    records = bind(model, cohort).take([0] * 2000)
    paths = propose_paths(model.replace(rate=3 * model.parameters.rate), records, 1, 1)[0]
    mean, error = CASES["shapes below one"]["posterior"]["segments"]

    def z(paths):
        return (paths.n_stays.mean() - mean) / np.hypot(error, paths.n_stays.std() / np.sqrt(2000))

    assert abs(z(paths)) > LIMIT
    for seed in range(3):
        paths = update_paths(model, records, paths, seed)
    assert abs(z(paths)) < LIMIT


def test_transitions_forced_into_a_tiny_gap_are_sampled_within_tol(recwarn):
    model = random_model(2).replace(shape=[2, 4, 7, 2])
    known = dict(enumerate(frozenset({s}) for s in ["watch1", "watch2", "watch1"]))
    cohort = one_episode(model, [0, 5e-4, 1e-3], np.zeros((3, 2)), 9.0, known_states=known)
    paths = hp.sample_paths(model, cohort, draws=50, seed=1)
    assert (paths.state_at(cohort.times) == [1, 2, 1]).all()
    assert not recwarn.list


def test_sojourns_too_short_for_their_start_times_keep_their_length():
    model = random_model(2, shapes=(0.05, 0.1))
    cohort = hp.simulate(model, 5, seed=1, censor_at=30).cohort
    paths = hp.sample_paths(model, cohort, draws=200, seed=1)
    assert (paths.duration > 0).all()
    assert (paths.end == paths.start).any()
    lengths = np.add.reduceat(paths.duration, paths.offsets[:-1]).reshape(5, 200)
    np.testing.assert_allclose(lengths / cohort.end_time[:, None], 1, atol=1e-9)
