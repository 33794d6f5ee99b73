"""The engine against the two slow references, on generated models and episodes.

Comparisons with Monte Carlo allow five standard errors: over all of them together, a right
engine fails with a chance of about 1%, and the examples are fixed.
"""

import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hasmm_ppl as hp
from hasmm_ppl.checks import matrix_exponential, monte_carlo
from hasmm_ppl.model import KERNELS
from tests.examples import random_covariates, random_model

pytestmark = pytest.mark.filterwarnings("error::hasmm_ppl.AccuracyWarning")

DRAWS = 30_000
GRAPHS = ("full", "progressive", "cycle", "one way in", "three endings")
EXTENSIONS = ("known states", "informative", "covariates", "independent", "transform", "power")


def with_graph(model, graph):
    n = model.n_states
    allowed, initial = model.allowed.copy(), model.parameters.initial
    if graph == "progressive":
        allowed[:, 1:] &= np.eye(n, dtype=bool)[:, :-1]
    elif graph == "cycle":
        allowed[1:-2] = np.eye(n, k=1, dtype=bool)[1:-2]
    elif graph == "one way in":
        allowed[:, 1], initial = False, np.eye(n)[1]
    elif graph == "three endings":
        allowed[1] = False
    return model.replace(allowed=allowed, initial=initial)


def build(seed, n_states, kernels, graph, extensions, censored, **options):
    """A model, and one episode from it with at most eight observations."""
    rng = np.random.default_rng(seed)
    options |= {name: name in extensions for name in ("informative", "covariates", "independent")}
    model = with_graph(random_model(seed, n_states, **options), graph).replace(
        kernels=kernels[:n_states],
        emission_power=0.6 if "power" in extensions else 1.0,
        transforms={"y1": hp.Transform(log=True)} if "transform" in extensions else {},
    )
    covariates = random_covariates(seed, 1) if "covariates" in extensions else None
    limit = rng.uniform(2, 12) if censored else 40.0
    simulation = hp.simulate(model, 1, seed=seed, censor_at=limit, covariates=covariates)
    cohort = simulation.cohort
    if model.informative:
        rows = np.arange(min(cohort.n_observations, 8))
        until = np.append(cohort.times, cohort.end_time)[len(rows)][None]
    else:
        rows, until = np.sort(rng.permutation(cohort.n_observations)[:8]), cohort.end_time
    known = {}
    if "known states" in extensions:
        true = simulation.paths.state_at(cohort.times[rows])[0, 0]
        for row in rng.permutation(len(rows))[:2]:
            known[int(row)] = frozenset(
                model.states[i] for i in (true[row], rng.integers(n_states))
            )
    return model, dataclasses.replace(
        cohort,
        offsets=np.array([0, len(rows)]),
        times=cohort.times[rows],
        values=cohort.values[rows],
        observed_until=until,
        known_states=known,
    )


def problems(**options):
    return st.builds(
        build,
        seed=st.integers(0, 2**32),
        n_states=st.integers(4, 6),
        kernels=st.lists(st.sampled_from(KERNELS), min_size=6, max_size=6),
        graph=st.sampled_from(GRAPHS),
        extensions=st.sets(st.sampled_from(EXTENSIONS)),
        censored=st.booleans(),
        **options,
    )


PHASE_TYPE = problems(integer_shapes=st.just(True), separation=st.sampled_from([0.3, 1.0, 10.0]))
GENERAL = problems(
    shapes=st.sampled_from([(0.25, 0.9), (0.6, 4.0), (6.0, 20.0)]), separation=st.just(0.5)
)
HORIZONS = st.sampled_from([0.3, 5.0, 40.0, math.inf])


def largest_errors(model, cohort, horizon, tol, truth):
    """Of the engine under `model`, against the matrix exponential under `truth`."""
    probability, risk = matrix_exponential.forward_filter(truth, cohort, horizon=horizon)
    filtered = hp.forward_filter(model, cohort, tol, horizon, workers=1)
    smoothed = hp.smooth(model, cohort, tol, workers=1).state_probability
    likelihood = hp.log_likelihood(model, cohort, tol, workers=1)
    pairs = {
        "log_likelihood": (likelihood, matrix_exponential.log_likelihood(truth, cohort)),
        "filter": (filtered.state_probability, probability),
        "risk": (filtered.risk, risk),
        "smoother": (smoothed, matrix_exponential.smooth(truth, cohort)),
    }
    return {name: np.abs(a.to_numpy() - b).max(initial=0) for name, (a, b) in pairs.items()}


def z_score(estimate, value, variance=0.0):
    """One effective draw is added to the error, for events too rare to have been drawn."""
    error = np.sqrt(estimate.standard_error**2 + variance) + 1 / estimate.effective_draws
    return (np.abs(estimate.value - np.asarray(value)) / error).max(initial=0)


def score_z(model, cohort, horizon, truth):
    options = {"draws": DRAWS, "seed": 1}
    probability, risk = monte_carlo.forward_filter(truth, cohort, horizon=horizon, **options)
    filtered = hp.forward_filter(model, cohort, horizon=horizon, workers=1)
    smoothed = hp.smooth(model, cohort, workers=1).state_probability
    likelihood = hp.log_likelihood(model, cohort, workers=1)
    return {
        "log_likelihood": z_score(monte_carlo.log_likelihood(truth, cohort, **options), likelihood),
        "filter": z_score(probability, filtered.state_probability),
        "risk": z_score(risk, filtered.risk),
        "smoother": z_score(monte_carlo.smooth(truth, cohort, **options), smoothed),
    }


def path_z(model, cohort, truth, draws=4000):
    probes = cohort.end_time[0] * np.array([0.02, 0.3, 0.6, 0.98])

    def summaries(paths):
        state = np.eye(model.n_states)[paths.state_at(probes)[0]].reshape(paths.draws, -1)
        counts = paths.n_stays[0, :, None] <= np.arange(1, 5)
        return np.column_stack([state, counts, paths.last_entry[0, :, None] <= probes])

    weighted, (log_weight,) = monte_carlo.weighted_paths(truth, cohort, draws=DRAWS, seed=1)
    estimate = monte_carlo.weighted_mean(log_weight, summaries(weighted))
    drawn = summaries(hp.sample_paths(model, cohort, draws, seed=2, workers=1)).mean(axis=0)
    pooled = (drawn + estimate.value) / 2
    return z_score(estimate, drawn, np.abs(pooled * (1 - pooled)) / draws)


@pytest.mark.slow
@settings(max_examples=60)
@given(PHASE_TYPE, HORIZONS, st.sampled_from([1e-2, 1e-4, 1e-7]))
def test_every_answer_is_within_tol_of_the_matrix_exponential(problem, horizon, tol):
    errors = largest_errors(*problem, horizon, tol, truth=problem[0])
    assert max(errors.values()) <= tol, errors


@pytest.mark.slow
@given(GENERAL, HORIZONS)
def test_every_answer_agrees_with_monte_carlo(problem, horizon):
    z = score_z(*problem, horizon, truth=problem[0])
    assert max(z.values()) < 5, z


@pytest.mark.slow
@given(GENERAL)
def test_sampled_paths_agree_with_monte_carlo(problem):
    assert path_z(*problem, truth=problem[0]) < 5


@pytest.mark.slow
@given(PHASE_TYPE)
def test_sampled_paths_have_the_smoothed_states_of_the_matrix_exponential(problem):
    (model, cohort), draws = problem, 2000
    right = matrix_exponential.smooth(model, cohort)
    state = hp.sample_paths(model, cohort, draws, seed=1, workers=1).state_at(cohort.times)[0]
    error = np.sqrt(np.abs(right * (1 - right)) / draws) + 1 / draws
    assert (np.abs(np.eye(model.n_states)[state].mean(axis=0) - right) < 5 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["rate", "eta", "covariance", "length_scale", "sampling_rate", "stay_effect"]
)
def test_the_matrix_exponential_exposes_a_parameter_one_percent_off(name):
    truth, cohort = build(0, 4, KERNELS, "full", EXTENSIONS, True, integer_shapes=True)
    wrong = truth.replace(**{name: 1.01 * getattr(truth.parameters, name)})
    assert max(largest_errors(wrong, cohort, 5.0, 1e-7, truth).values()) > 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("fault", [{"beta": 0}, {"shape": 1}, {"length_scale": 1e-3}])
def test_monte_carlo_exposes_a_part_of_the_model_being_ignored(fault):
    truth, cohort = build(0, 4, KERNELS, "full", (), True, shapes=(2.0, 4.0), separation=0.5)
    truth = truth.replace(beta=[0, 0.2, 0.2, 0.4])
    assert max(score_z(truth.replace(**fault), cohort, 5.0, truth).values()) > 5
    assert path_z(truth.replace(**fault), cohort, truth) > 5
