"""The M-step and its information, on true paths, where the answers are known."""

import numpy as np
import pytest
from scipy import linalg, stats

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.emissions import GaussianProcess
from hasmm_ppl.emissions.kernels import correlation
from hasmm_ppl.exact.complete_data import collapse, complete_gradient, complete_log_density
from hasmm_ppl.learning.information import WeightedSojourns, _windows, information_blocks, thin
from hasmm_ppl.learning.mcem import maximise_on_paths
from hasmm_ppl.model import KERNELS
from hasmm_ppl.model.unconstrained import Unconstrained
from hasmm_ppl.seams import Values
from tests.examples import one_episode, random_covariates, random_model, with_feature

EXTENDED = {"kernel": "matern12", "informative": True, "covariates": True, "independent": True}


def simulated(episodes, **kind):
    model = random_model(3, **kind)
    covariates = random_covariates(0, episodes) if model.covariates else None
    simulation = hp.simulate(model, episodes, seed=1, censor_at=30, covariates=covariates)
    return model, bind(model, simulation.cohort), simulation.paths


@pytest.mark.parametrize(
    "kind",
    [{"kernel": "white"}, *(pytest.param(k, marks=pytest.mark.slow) for k in ({}, EXTENDED))],
)
def test_the_m_step_finds_every_parameter_from_far_away(kind):
    """By Wilks, twice the maximum's lead over the truth is chi-squared. False alarms: 2e-4."""
    truth, records, paths = simulated(300, **kind)
    space = Unconstrained(truth)
    far = space.vector(truth.parameters) + np.random.default_rng(0).normal(0, 0.5, len(space))
    found = maximise_on_paths(space.model(far), records, paths, np.ones((300, 1)))
    at_found, at_truth = (complete_log_density(m, records, paths).sum() for m in (found, truth))
    low, high = stats.chi2(len(space)).ppf([1e-4, 1 - 1e-4])
    assert low < 2 * (at_found - at_truth) < high


def test_the_m_step_matches_closed_forms():
    model, records, paths = simulated(100, kernel="white", n_streams=1)
    found = maximise_on_paths(model, records, paths, np.full((100, 1), 7.0)).parameters
    stays = collapse(records, paths)
    state, first, stop = stays.segments[stays.segment].T
    values = records.values[np.repeat(state, stop - first) == 1]
    assert found.mean[1, 0] == pytest.approx(values.mean(), abs=2e-3)
    assert found.covariance[1, 0, 0] + found.noise_variance[1, 0] == pytest.approx(
        values.var(), 3e-3
    )
    starts = np.bincount(paths.state[paths.offsets[:-1]], minlength=4)
    np.testing.assert_allclose(found.initial, starts / 100, atol=2e-3)


@pytest.mark.parametrize("kernel", KERNELS)
def test_emission_information_matches_the_trace_formula(kernel):
    rng = np.random.default_rng(0)
    times, seen = np.sort(rng.uniform(0, 4, 7)), rng.random((7, 3)) < 0.7
    row, stream = np.nonzero(seen)

    def pieces(x):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = x[:6]
        np.fill_diagonal(root, np.exp(np.diag(root)))
        return root @ root.T, np.exp(x[6:9]), times / np.exp(x[9])

    def dense(x):
        covariance, noise, t = pieces(x)
        k = correlation(kernel, np.abs(t[row, None] - t[row]))
        return k * covariance[np.ix_(stream, stream)] + np.diag(noise[stream])

    x = rng.normal(0, 0.4, 10)
    precision = np.linalg.inv(dense(x))
    slopes = [precision @ (dense(x + h) - dense(x - h)) / 2e-5 for h in 1e-5 * np.eye(10)]
    covariance, noise, t = pieces(x)
    block = GaussianProcess((0, 1, 2), kernel)
    p = Values(
        mean=np.zeros(3), covariance=covariance, noise_variance=noise, length_scale=np.ones(3)
    )
    natural = block.information([(t, np.where(seen, 0.0, np.nan), 2.0)], p)

    def flat(y):
        return np.concatenate(
            [pieces(y)[0].ravel(), pieces(y)[1], [t[-1] / pieces(y)[2][-1], 0, 0]]
        )

    jacobian = np.array([(flat(x + h) - flat(x - h)) / 2e-5 for h in 1e-5 * np.eye(10)])
    by_mean, by_rest = natural[:3, :3], jacobian @ natural[3:, 3:] @ jacobian.T
    np.testing.assert_allclose(by_rest, np.einsum("aij,bji->ab", slopes, slopes), 2e-3, 1e-7)
    np.testing.assert_allclose(
        by_mean, 2 * np.eye(3)[stream].T @ precision @ np.eye(3)[stream], 1e-6
    )


@pytest.mark.parametrize("kind", [{}, EXTENDED])
@pytest.mark.slow
def test_information_is_near_enough_the_curvature_for_scoring_to_converge(kind):
    """Scoring contracts when the curvature is between 0 and 2 times the information."""
    model, records, paths = simulated(600, **kind)
    space, stays, weight = Unconstrained(model), collapse(records, paths), np.ones((600, 1))
    rng, vector = np.random.default_rng(0), space.vector(model.parameters)
    examples = WeightedSojourns.of(records, np.arange(600), stays, weight).thinned(128, rng)
    blocks = information_blocks(space, model, records, examples, rng)
    order = np.concatenate([block.coordinates for block in blocks])
    assert sorted(order) == list(range(len(space)))

    def gradient(v):
        return space.pull_back(v, complete_gradient(space.model(v), records, stays, weight)[1])

    for coordinates, information in blocks:
        step = np.zeros(len(space))
        step[coordinates] = 1e-4 * linalg.solve(
            linalg.sqrtm(information), np.ones(len(coordinates))
        )
        curvature = step @ (gradient(vector - step) - gradient(vector + step)) / 2
        assert 0.5 < curvature / (1e-8 * len(coordinates)) < 2, space.names[coordinates[0]]


def test_thinning_keeps_weighted_sums_unbiased():
    rng = np.random.default_rng(0)
    weight, interest, value = rng.random((3, 200)) + 0.05
    thinned = [thin(weight, interest, 10, rng) for _ in range(2000)]
    sums = np.array([kept @ value[index] for index, kept in thinned])
    assert abs(sums.mean() - weight @ value) < 4 * stats.sem(sums)


def test_the_information_of_a_trajectorys_stays_adds_up_to_their_episodes():
    model = with_feature("trajectory")[0]
    cohort = one_episode(model, np.arange(6.0), np.zeros((6, 2)), 7.0)
    records, (_, block, values) = bind(model, cohort), next(model.each_block())

    def of_stays(first, rows):
        zeros, ones = np.zeros(len(rows), int), np.ones(len(rows))
        stays = WeightedSojourns(zeros, zeros, first, rows, ones, ones, ones > 0, ones)
        return block.information(_windows(records, stays, block, None), values)

    np.testing.assert_allclose(of_stays([0, 3], [3, 3]), of_stays([0], [6]), atol=1e-10)
