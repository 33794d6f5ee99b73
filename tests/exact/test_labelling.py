"""The most probable labelling, against enumeration and against posterior draws."""

import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hasmm_ppl as hp
from hasmm_ppl.checks import matrix_exponential
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact import labelling
from hasmm_ppl.exact.likelihood import episode_log_likelihoods
from tests.examples import CASES, load_case, one_episode, random_covariates, random_model


def enumerate_labellings(model, cohort):
    """The log posterior probability of every labelling of one episode, by the plain engine."""
    records, n = bind(model, cohort), cohort.n_observations
    labellings = list(itertools.product(range(model.n_states), repeat=n))
    copies = records.take([0] * len(labellings))
    permitted = copies.permitted & np.eye(model.n_states, dtype=bool)[np.ravel(labellings)]
    values, _ = episode_log_likelihoods(model, copies._replace(permitted=permitted), 1e-5, 1)
    names = [tuple(model.states[i] for i in labels) for labels in labellings]
    return dict(zip(names, values - np.logaddexp.reduce(values), strict=True))


@pytest.mark.slow
@settings(max_examples=12)
@given(
    seed=st.integers(0, 10_000),
    shapes=st.sampled_from([(0.3, 0.9), (0.8, 4.0), (5.0, 15.0)]),
    outcome=st.sampled_from([None, "stable", "deteriorated"]),
    informative=st.booleans(),
    block=st.sampled_from([1, 3, 32]),
)
def test_it_is_the_best_of_all_labellings(seed, shapes, outcome, informative, block):
    rng = np.random.default_rng(seed)
    model = random_model(seed, shapes=shapes, informative=informative)
    times = np.sort(rng.uniform(0, 20, 4))
    cohort = one_episode(model, times, rng.normal(size=(4, 2)), 22.0, outcome)
    right = enumerate_labellings(model, cohort)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(labelling, "BLOCK", block)
        result = hp.most_probable_states(model, cohort, workers=1)
    assert right[tuple(result.values)] == pytest.approx(max(right.values()), abs=1e-4)
    assert result.log_probability.values == pytest.approx(max(right.values()), abs=1e-4)


def test_its_probability_is_that_of_the_matrix_exponential():
    model, cohort = load_case("outlier of 60 standard deviations")
    result = hp.most_probable_states(model, cohort, workers=1)
    known = {row: frozenset([name]) for row, name in enumerate(result.values)}
    labelled = dataclasses.replace(cohort, known_states=known)
    joint, whole = (matrix_exponential.log_likelihood(model, c)[0] for c in (labelled, cohort))
    assert result.log_probability.values == pytest.approx(joint - whole, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name != "no observations"])
def test_no_labelling_is_drawn_more_often_than_its_probability_allows(name):
    model, cohort = load_case(name)
    result, draws = hp.most_probable_states(model, cohort, workers=1), 2000
    drawn = hp.sample_paths(model, cohort, draws, seed=1, workers=1).state_at(cohort.times)[0]
    chance = np.exp(result.log_probability.values[0])
    margin = 4.5 * np.sqrt(draws * chance * (1 - chance)) + 3
    hits = (np.array(model.states)[drawn] == result.values).all(axis=1).sum()
    assert hits == pytest.approx(draws * chance, abs=margin)
    assert np.unique(drawn, axis=0, return_counts=True)[1].max() <= draws * chance + margin


def test_it_is_possible_where_the_smoothers_maxima_are_not():
    """Two early routes split a majority, so that an absorbing state leads at first only."""
    model = random_model(0, 5).replace(
        initial=[0.4, 0.3, 0.3, 0, 0], shape=[1, 30, 30, 30, 1], rate=[1e-4, 10, 10, 1, 1]
    )
    allowed = np.zeros((5, 5), bool)
    allowed[[1, 2, 3], [3, 3, 4]] = True
    cohort = one_episode(model, [0.5, 8.0], np.full((2, 2), np.nan), 9.0)
    model = model.replace(allowed=allowed)
    marginal = hp.smooth(model, cohort, workers=1).state_probability.idxmax("state")
    assert list(marginal.values) == ["stable", "watch3"]
    result = hp.most_probable_states(model, cohort, workers=1)
    assert list(result.values) == ["stable", "stable"]
    assert np.exp(result.log_probability.values) == pytest.approx(0.4, abs=1e-3)


def test_a_cohort_with_covariates_known_states_and_empty_episodes():
    model, covariates = random_model(1, covariates=True), random_covariates(0, 4)
    limits = [8, 1e-6, 8, 8]
    cohort = hp.simulate(model, 4, seed=1, covariates=covariates, observed_until=limits).cohort
    cohort = dataclasses.replace(cohort, known_states={0: frozenset(["watch2"])})
    result = hp.most_probable_states(model, cohort, workers=1)
    assert result.values[0] == "watch2"
    assert result.time.values == pytest.approx(cohort.times)
    assert result.equals(hp.most_probable_states(model, cohort, workers=2))
    local = model.given({name: column[3] for name, column in covariates.items()})
    alone = hp.most_probable_states(local, cohort.take([3]), workers=1)
    assert list(result.values[cohort.rows(3)]) == list(alone.values)
    assert hp.most_probable_states(model, cohort.take([1]), workers=1).size == 0


@pytest.mark.slow
def test_pruning_changes_nothing_in_an_ambiguous_episode_of_several_blocks(monkeypatch):
    model, rng = random_model(5, kernel="matern12", separation=0.3), np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 60, 80))
    cohort = one_episode(model, times, rng.normal(size=(80, 2)), 62.0, "stable")
    pruned = hp.most_probable_states(model, cohort, workers=1)
    monkeypatch.setattr(labelling, "BLOCK", 80)
    monkeypatch.setattr(labelling, "LEAST_MARGINAL", 0.0)
    assert pruned.equals(hp.most_probable_states(model, cohort, workers=1))


def test_an_impossible_episode_is_refused():
    model = random_model(0).replace(initial=[1, 0, 0, 0])
    with pytest.raises(hp.InputError, match="episode a is impossible"):
        hp.most_probable_states(model, one_episode(model, [1.0], [0, 0], 3.0, "deteriorated"))
