import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import collapse, complete_gradient, complete_log_density
from hasmm_ppl.model import KERNELS
from hasmm_ppl.model.summaries import transition_function
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.examples import dense_log_density, one_episode, random_covariates, random_model

models = st.builds(
    random_model,
    st.integers(0, 1000),
    kernel=st.sampled_from(KERNELS),
    independent=st.booleans(),
    informative=st.booleans(),
    covariates=st.booleans(),
)


def records_and_paths(model):
    """Three paths an episode: the true one twice, and once with its moves at other times."""
    covariates = random_covariates(0, 5) if model.covariates else None
    simulation = hp.simulate(
        model, 5, seed=1, censor_at=20, observed_until=14, covariates=covariates
    )
    true, rng, stays = simulation.paths, np.random.default_rng(0), []
    for e, end in enumerate(true.end_time):
        rows = slice(*true.offsets[e : e + 2])
        path = (true.state[rows], true.duration[rows])
        stays.append([path, (path[0], end * rng.dirichlet(np.ones(len(path[0])))), path])
    paths = hp.Paths.from_stays(
        stays, episodes=true.episodes, states=model.states, end_time=true.end_time
    )
    return bind(model, simulation.cohort), paths


def plain_log_density(model, episode, states, durations):
    p = model.parameters.at(episode.terms[0])
    total, start = np.log(p.initial[states[0]]), 0.0
    for k, (i, s) in enumerate(zip(states, durations, strict=True)):
        last, stay = k == len(states) - 1, stats.gamma(p.shape[i], scale=1 / p.rate[i])
        total += stay.logsf(s) if last and episode.outcome[0] < 0 else stay.logpdf(s)
        if not last:
            total += np.log(transition_function(p, model.allowed, i, s)[states[k + 1]])
        rows = (episode.times >= start) & (last | (episode.times < start + s))
        if rows.any():
            total += dense_log_density(model, p, i, episode.times[rows], episode.values[rows])
        if model.informative:
            rate, chance = p.sampling_rate[i], p.sampling_observed[i]
            pattern = np.where(np.isnan(episode.values[rows]), 1 - chance, chance)
            total += np.log(rate * pattern.prod(axis=1)).sum()
            watched = np.clip(episode.observed_until[0] - start, 0, s)
            total -= watched * rate * (1 - np.prod(1 - chance))
        start += s
    return total


@given(models)
def test_density_matches_the_plain_formula(model):
    records, paths = records_and_paths(model)
    expected = [
        plain_log_density(model, records.take(k // 3), paths.state[a:b], paths.duration[a:b])
        for k, (a, b) in enumerate(zip(paths.offsets[:-1], paths.offsets[1:], strict=True))
    ]
    np.testing.assert_allclose(complete_log_density(model, records, paths).ravel(), expected, 1e-8)


@pytest.mark.slow
@given(models)
def test_gradient_matches_differences(model):
    records, paths = records_and_paths(model)
    rng, space, stays = np.random.default_rng(0), Unconstrained(model), collapse(records, paths)
    weight, vector = rng.random((5, 3)), space.vector(model.parameters)
    gradient = space.pull_back(vector, complete_gradient(model, records, stays, weight)[1])
    for field in set(space.fields):
        step = 1e-5 * rng.normal(size=len(space)) * (space.fields == field)
        up, down = (
            complete_log_density(space.model(v), records, paths)
            for v in (vector + step, vector - step)
        )
        assert gradient @ step == pytest.approx((weight * (up - down)).sum() / 2, 1e-5, 1e-11)


def test_repeated_draws_add_no_segments():
    records, paths = records_and_paths(random_model(0))
    stays = collapse(records, paths)
    draw = paths.path_of_stay % 3
    assert (stays.segment[draw == 0] == stays.segment[draw == 2]).all()
    assert len(np.unique(stays.segments, axis=0)) == len(stays.segments)


def test_paths_that_are_ruled_out_have_no_density():
    model = random_model(0)
    known = {0: frozenset({"watch1", "stable"})}
    cohort = one_episode(model, [1], [[0, 0]], 4, "deteriorated", known_states=known)
    orders = {(1, 3): True, (2, 3): False, (1, 0): False, (0, 3): False}
    paths = hp.Paths.from_stays(
        [[(order, [2, 2]) for order in orders]], episodes=["a"], states=model.states, end_time=[4]
    )
    density = complete_log_density(model, bind(model, cohort), paths)[0]
    assert (density > -np.inf).tolist() == list(orders.values()) and not np.isnan(density).any()
    with pytest.raises(hp.InputError, match="another cohort or model"):
        stranger = dataclasses.replace(paths, state=paths.state + 1)
        complete_log_density(model, bind(model, cohort), stranger)
