"""Simulated cohorts against the model's definition, written out again with SciPy.

Each statistical check has a false-alarm rate of at most 1e-4, and must reject the same data under a
model with a planted fault.
"""

from functools import cache

import numpy as np
import pytest
from scipy import linalg, special, stats

import hasmm_ppl as hp
from hasmm_ppl.emissions.kernels import correlation
from hasmm_ppl.model import KERNELS
from tests.examples import random_covariates, random_model

ALPHA = 1e-4
MODEL = random_model(3, informative=True, kernel="white")


@cache
def simulated():
    return hp.simulate(MODEL, 3000, seed=1)


def two_sided(z):
    return 2 * stats.norm.sf(np.abs(z).max()) * np.size(z)


def sojourn_of_observation(simulation):
    cohort, paths = simulation.cohort, simulation.paths
    return np.concatenate(
        [
            first
            + np.searchsorted(paths.start[first:last], cohort.times[cohort.rows(e)], "right")
            - 1
            for e, (first, last) in enumerate(zip(paths.offsets, paths.offsets[1:], strict=False))
        ]
    )


def initial_states(p, simulation):
    counts = np.bincount(simulation.paths.state[simulation.paths.offsets[:-1]], minlength=4)
    return stats.chisquare(counts, counts.sum() * p.initial).pvalue


def stays(p, simulation):
    state, duration = simulation.paths.state, simulation.paths.duration
    return stats.kstest(
        special.gammainc(p.shape[state], p.rate[state] * duration), "uniform"
    ).pvalue


def moves(p, simulation):
    """Score tests of every eta and beta."""
    paths, z = simulation.paths, []
    for i in (1, 2):
        rows, targets = np.flatnonzero(paths.state == i), np.flatnonzero(MODEL.allowed[i])
        stay = paths.duration[rows, None]
        probability = special.softmax(p.eta[i, targets] + p.beta[i, targets] * stay, axis=1)
        residual = (paths.state[rows + 1, None] == targets) - probability
        for weight in (1, stay):
            z.append(
                (weight * residual).sum(0)
                / np.sqrt((weight**2 * probability * (1 - probability)).sum(0))
            )
    return two_sided(np.array(z))


def measuring(p, simulation):
    """Per state, the times with each pattern of streams are Poisson."""
    state = simulation.paths.state[sojourn_of_observation(simulation)]
    exposure = np.bincount(simulation.paths.state, simulation.paths.duration)
    seen, z = ~np.isnan(simulation.cohort.values), []
    for pattern in ([True, False], [False, True], [True, True]):
        probability = np.where(pattern, p.sampling_observed, 1 - p.sampling_observed).prod(axis=1)
        expected = exposure * p.sampling_rate * probability
        z.append((np.bincount(state[(seen == pattern).all(1)]) - expected) / np.sqrt(expected))
    return two_sided(np.array(z))


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        (initial_states, {"initial": MODEL.parameters.initial[[0, 2, 1, 3]]}),
        (stays, {"rate": MODEL.parameters.rate * 1.15}),
        (moves, {"beta": 0}),
        (measuring, {"sampling_rate": MODEL.parameters.sampling_rate * 1.1}),
        (measuring, {"sampling_observed": MODEL.parameters.sampling_observed[:, ::-1]}),
    ],
)
@pytest.mark.slow
def test_paths_and_observation_times(check, fault):
    assert check(MODEL.parameters, simulated()) > ALPHA
    assert check(MODEL.replace(**fault).parameters, simulated()) < ALPHA


def whitened_values(model, simulation):
    """Tests that the measurements, whitened by sojourn, are independent standard normals."""
    cohort, p, white = simulation.cohort, model.parameters, []
    stay = sojourn_of_observation(simulation)
    for k in np.unique(stay):
        i, times, values = (
            simulation.paths.state[k],
            cohort.times[stay == k],
            cohort.values[stay == k],
        )
        row, stream = np.nonzero(~np.isnan(values))
        distance = np.abs(times[row, None] - times[row]) / p.length_scale[i, stream]
        covariance = p.covariance[i][np.ix_(stream, stream)] * correlation(
            model.kernels[i], distance
        )
        root = np.linalg.cholesky(covariance + np.diag(p.noise_variance[i, stream]))
        white.append(
            linalg.solve_triangular(root, values[row, stream] - p.mean[i, stream], lower=True)
        )
    z = np.concatenate(white)
    moments = [z.mean(), (z**2 - 1).mean() / np.sqrt(2), *((z[k:] * z[:-k]).mean() for k in (1, 2))]
    return two_sided(np.sqrt(len(z)) * np.array(moments))


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize(
    "kernel", [KERNELS[0], *(pytest.param(k, marks=pytest.mark.slow) for k in KERNELS[1:])]
)
def test_values_are_a_fresh_gaussian_process_in_each_sojourn(kernel, independent):
    model = random_model(4, kernel=kernel, independent=independent)
    simulation, p = hp.simulate(model, 300, seed=2), model.parameters
    assert whitened_values(model, simulation) > ALPHA
    faults = [{"noise_variance": np.sqrt(p.noise_variance)}]
    faults += [{"length_scale": p.length_scale * 2}] * (kernel != "white")
    for fault in faults:
        assert whitened_values(model.replace(**fault), simulation) < ALPHA


def test_covariates_act_on_each_episode():
    model, covariates = random_model(5, covariates=True), random_covariates(1, 30)
    together = hp.simulate(model, 30, seed=3, covariates=covariates).cohort
    for e in (0, 7, 29):
        own = model.given({name: column[e] for name, column in covariates.items()})
        alone = hp.simulate(own, e + 1, seed=3).cohort.take([e])
        assert together.take([e]).replace(covariates={}).equals(alone)
    with pytest.raises(hp.InputError, match="covariate 'age' is missing"):
        hp.simulate(model, 3)


def test_an_episode_depends_on_the_seed_and_its_position_alone():
    few = hp.simulate(MODEL, 5, seed=1).cohort
    assert few.equals(simulated().cohort.take(slice(5)))
    assert not few.equals(hp.simulate(MODEL, 5, seed=2).cohort)


def test_censoring_cuts_the_same_paths():
    cut, whole = hp.simulate(MODEL, 100, seed=1, censor_at=15, observed_until=9), simulated()
    ends = whole.cohort.end_time[:100]
    np.testing.assert_array_equal(cut.cohort.end_time, np.minimum(ends, 15))
    assert [name is None for name in cut.cohort.outcome] == (ends > 15).tolist()
    assert 8.5 < cut.cohort.times.max() < 9 == cut.cohort.observed_until.max()
    assert (cut.paths.state_at([0, 5, 14]) == whole.paths.state_at([0, 5, 14])[:100]).all()
    lengths = np.add.reduceat(cut.paths.duration, cut.paths.offsets[:-1])
    np.testing.assert_allclose(lengths, cut.cohort.end_time)


def test_values_come_in_the_units_of_the_data():
    logged = MODEL.replace(transforms={"y2": hp.Transform(log=True)}, time_unit="days")
    cohort, plain = hp.simulate(logged, 5, seed=1).cohort, simulated().cohort.take(slice(5))
    np.testing.assert_allclose(cohort.column("y2"), np.exp(plain.column("y2")))
    assert cohort.time_unit == "days"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"episodes": 0}, "episodes must be a whole number"),
        ({"episodes": 10**12}, "over the limit"),
        ({"episodes": 2_000_000, "rate": 1000}, "2,000,000 episodes would hold about"),
        ({"seed": -1}, "seed must be"),
        ({"rate": 1e12}, "too many to simulate"),
        ({"observed": 2}, "must be probabilities"),
        ({"censor_at": [1, 2]}, "one for each of 3 episodes"),
        ({"observed_until": -1}, "must be positive"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.simulate(MODEL, **{"episodes": 3, "seed": 1} | options)
