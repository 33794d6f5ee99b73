"""Summaries from any state, time and age, against matrix exponentials and simulation."""

import functools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import hasmm_ppl as hp
from hasmm_ppl import answers
from tests.answers.models import chain, state
from tests.examples import random_model
from tests.multistate import MIXED
from tests.schedules import with_schedule

CYCLE = np.array([[-0.5, 0.4, 0.1], [0.3, -0.9, 0.6], [0, 0, 0]])


def markov(generator, kernel="white"):
    """Under any other kernel the chain is the same, but goes through the mesh."""
    n, leaving = len(generator), -np.diag(generator)
    rates = generator + np.diag(leaving)
    return hp.HASMM(
        states=list("abcd"[:n]),
        streams=["y"],
        adverse=None if leaving.all() else "abcd"[n - 1],
        allowed=rates > 0,
        kernels=[kernel] * n,
        stays=np.where(leaving > 0, "gamma", "instant").tolist(),
        parameters=hp.Parameters.neutral(
            n,
            1,
            initial=np.eye(n)[0],
            rate=leaving + (leaving == 0),
            eta=np.log(rates + (rates == 0)),
            noise_variance=1,
        ),
    )


@pytest.mark.parametrize("kernel", ["white", "matern12"])
def test_a_markov_chain_has_its_closed_forms(kernel):
    model, inner, times = markov(CYCLE, kernel), CYCLE[:2, :2], [3, np.inf]
    matrix = answers.transition_probabilities(model, [3, 0], time_in_state=1.5)
    np.testing.assert_allclose(matrix, [expm(3 * CYCLE)[:2], np.eye(3)[:2]], atol=1e-6)

    spent = np.linalg.solve(inner, np.array([expm(3 * inner), 0 * inner]) - np.eye(2))
    found = answers.life_expectancy(model, times, time_in_state=1.5)
    np.testing.assert_allclose(found, np.dstack([spent, spent.sum(axis=2)]), 1e-6)
    entries = spent[:, 0] @ np.maximum(CYCLE[:2], 0)
    np.testing.assert_allclose(answers.expected_visits(model, times), entries, 1e-6)

    reached = [[1, 0.8 * (1 - np.exp(-1.5)), entries[0, 2]], [1, 0.8, 1]]
    np.testing.assert_allclose(answers.reach_probability(model, times), reached, 1e-6)
    waits = answers.time_to_reach(model, times)
    np.testing.assert_allclose(waits[1], [0, 2, spent[1, 0].sum()], 1e-6)
    assert waits[0, 1] == pytest.approx(2 - 3 / np.expm1(1.5), 1e-6)


@pytest.mark.parametrize("kernel", ["white", "matern12"])
def test_states_that_recur_for_ever_have_infinite_visits(kernel):
    model = markov(np.array([[-2.0, 2, 0], [0, -1, 1], [0, 4, -4]]), kernel)
    np.testing.assert_allclose(answers.expected_time(model), [0.5, np.inf, np.inf])
    np.testing.assert_allclose(answers.expected_visits(model), [0, np.inf, np.inf])
    np.testing.assert_allclose(answers.time_to_reach(model, start="b"), [np.nan, 0, 1])
    np.testing.assert_allclose(answers.occupancy(model, 40), [[0, 0.8, 0.2]], atol=1e-6)


@pytest.mark.parametrize("shape", [0.5, 3.0])
def test_an_old_sojourn_has_the_conditional_survival(shape):
    model = chain(state("alive", ["died"], law="weibull", shape=shape, scale=4))
    old = {"start": "alive", "time_in_state": 5}

    def survival(t):
        return np.exp((5 / 4) ** shape - ((5 + t) / 4) ** shape)

    assert answers.occupancy(model, 2, **old)[0, 0] == pytest.approx(survival(2), abs=1e-6)
    right = [[quad(survival, 0, until)[0]] for until in (2, np.inf)]
    np.testing.assert_allclose(answers.expected_time(model, [2, np.inf], **old), right, 1e-6)


def paper():
    return random_model(1, n_streams=1, kernel="white", shapes=(0.7, 3))


def instant(model):
    return model.replace(stays=["instant", "gamma", "gamma", "instant"], initial=[0, 1, 0, 0])


def forecast():
    model = instant(random_model(2, n_streams=1, kernel="white", shapes=(1, 3)))
    marker = {"covariates": [hp.Covariate("y1", varying=True)], "effects": ["hazard"]}
    model = model.replace(**marker, sampling="simulation", sampling_rate=0.3)
    model = model.replace(hazard_effect=0.3 * model.allowed[..., None] * [[-1], [0], [0], [1]])
    return with_schedule(model, acts=0.5)


MODELS = {
    "paper": paper,
    "hazards": lambda: MIXED.at(np.zeros(len(MIXED.terms))),
    "schedule": lambda: with_schedule(instant(paper())),
    "forecast": forecast,
}


@functools.cache
def simulated(name):
    model = MODELS[name]()
    first = int(np.flatnonzero(~model.absorbing)[0])
    model = model.replace(initial=np.arange(model.n_states) == first)
    rate = {} if model.internal else {"rate": 1e-9}
    return model, first, hp.simulate(model, 1500, seed=1, covariates={"age": 1.0}, **rate).paths


def discrepancies(name, seen_age, asked_age):
    """In standard errors, among the paths whose first sojourn outlasts `seen_age`."""
    (model, first, paths), z = simulated(name), {}
    kept, one_hot = paths.duration[paths.offsets[:-1]] > seen_age, np.eye(model.n_states)
    within, is_in = 1.5 * float(model.mean_stays()[first]), one_hot[paths.state]
    start, end = (x[:, None] - seen_age for x in (paths.start, paths.end))
    options = {"start": model.states[first], "time": asked_age, "time_in_state": asked_age}
    options |= {"covariates": {"age": 1.0}, "standard_error": 0.01}

    def compare(answer, until, by_path):
        expected = answer(model, until, **options)
        by_path = by_path[:, np.isin(model.states, expected["state"])]
        count = np.isfinite(by_path).sum(axis=0)
        error = np.hypot(
            np.nanstd(by_path, axis=0) / np.sqrt(count), expected.attrs.get("error", 1e-3)
        )
        z[answer.__name__, until] = np.abs((np.nanmean(by_path, axis=0) - expected) / error).max()

    def over_paths(combine, by_sojourn):
        return combine.reduceat(by_sojourn, paths.offsets[:-1])[kept]

    present = (start <= within) & ((within < end) | model.absorbing)
    compare(answers.occupancy, within, over_paths(np.add, is_in * present))
    for until in (within, np.inf):
        spent = end.clip(0, until) - start.clip(0, until)
        compare(answers.expected_time, until, over_paths(np.add, is_in * spent))
        entered = is_in * ((start > 0) & (start <= until))
        compare(answers.expected_visits, until, over_paths(np.add, entered))
        wait = over_paths(np.fmin, np.where(is_in * (start <= until), start.clip(0), np.nan))
        compare(answers.reach_probability, until, 1.0 * np.isfinite(wait))
        compare(answers.time_to_reach, until, wait)
    return {key: float(value) for key, value in z.items() if not value < 4.2}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_summaries_match_simulated_paths(name):
    """There are about 250 comparisons, so a false alarm has a probability below 1%."""
    model, first, _ = simulated(name)
    # A forecast from a later time would need the measurements until then.
    for age in [0.0] if model.internal else [0.0, 0.7 * float(model.mean_stays()[first])]:
        assert not discrepancies(name, age, age)


@pytest.mark.slow
def test_simulation_shows_an_age_that_is_ignored():
    model, first, _ = simulated("hazards")
    assert discrepancies("hazards", 0.7 * float(model.mean_stays()[first]), 0.0)


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda model: answers.expected_time(model, -1), "until must be"),
        (lambda model: answers.expected_visits(model, np.nan), "until must be"),
        (lambda model: answers.reach_probability(model, time_in_state=1), "give the state"),
        (lambda model: answers.life_expectancy(model, time=[1, 2]), "one time"),
        (
            lambda model: answers.transition_probabilities(model, 1, time_in_state=-1),
            "non-negative",
        ),
    ],
)
def test_bad_questions_are_refused(ask, message):
    with pytest.raises(hp.InputError, match=message):
        ask(markov(CYCLE))
