"""The stacks that serve all states in one call, against their families one state at a time."""

import dataclasses

import numpy as np
import pytest

from hasmm_ppl.emissions import Categorical, GaussianProcess, Trajectory
from hasmm_ppl.emissions.stacks import Stack, stack_of
from hasmm_ppl.seams import Rows
from hasmm_ppl.seams.family import Values

STREAMS, OFFSETS = (0, 1, 2), np.array([0, 7, 7, 8, 14])
BLOCKS = {
    "squared exponential": GaussianProcess(STREAMS),
    "white": GaussianProcess(STREAMS, "white"),
    "white, wide": GaussianProcess(tuple(range(6)), "white"),
    "white, independent": GaussianProcess(STREAMS, "white", independent=True),
    "trajectory": Trajectory(STREAMS, "matern32", heavy_tails=True),
    "trajectory, independent": Trajectory(STREAMS, independent=True, personal_levels=False),
    "categorical": Categorical((0,), (5, 1, 2)),
}


def stacks(block, size):
    """Of synthetic episodes with values and a whole row missing, and with a mean by row."""
    rng, d = np.random.default_rng(0), len(block.streams)
    times = np.concatenate([rng.exponential(1, n).cumsum() for n in np.diff(OFFSETS)])
    values = rng.normal(size=(14, d)) if block.continuous else rng.choice(block.codes, (14, 1))
    values[rng.random((14, d)) < 0.25] = values[3] = np.nan
    roots = rng.normal(size=(2, 1, size, d, d + 2)) / 2
    keep = np.eye(d) if getattr(block, "independent", False) else 1
    every = {
        "mean": rng.normal(size=(14, size, d)),
        "covariance": roots[0] @ roots[0].swapaxes(2, 3) * keep,
        "level_covariance": roots[1] @ roots[1].swapaxes(2, 3) * keep,
        "noise_variance": rng.uniform(0.1, 0.4, (1, size, d)),
        "length_scale": rng.uniform(0.05, 0.6, (1, size, d)),
        "degrees_of_freedom": rng.uniform(3, 9, (1, size, d)),
        "probabilities": rng.dirichlet(np.ones(3), (1, size, d)),
    }
    p = Values(**{declared.name: every[declared.name] for declared in block.parameters})
    arguments = block, size, Rows(times, values, OFFSETS), np.zeros(4, np.int64), p
    assert stack_of(block) is not Stack
    return stack_of(block)(*arguments), Stack(*arguments)


def assert_same(gradient, plain):
    for name, right in plain.items():
        np.testing.assert_allclose(gradient.get(name, 0), right, 1e-9, 1e-11, err_msg=name)


@pytest.mark.parametrize("size", [3, 11])
@pytest.mark.parametrize("name", BLOCKS)
def test_the_table_and_its_gradient_are_those_of_each_state(name, size):
    fast, plain = stacks(BLOCKS[name], size)
    depth = plain.depth(1e-3)
    assert (fast.depth(1e-3) == depth).all()
    table, used = fast.conditionals(depth), np.arange(depth.max() + 1) <= depth[..., None]
    assert isinstance(table, np.ndarray), "the states ran together"
    for own, right, mask in zip(table, plain.conditionals(depth), used, strict=True):
        np.testing.assert_allclose(own[mask], right[mask[:, : right.shape[1]]], 0, 1e-11)
    weight = np.random.default_rng(1).normal(size=used.shape) * used
    assert_same(fast.pull_back(depth, weight), plain.pull_back(depth, weight))


@pytest.mark.parametrize("name", BLOCKS)
def test_runs_of_rows_have_the_densities_of_each_state(name):
    runs = np.array([2, 0, 2]), np.array([0, 2, 9]), np.array([4, 7, 14]), np.array([1, -2, 0.5])
    (density, gradient), (right, plain) = (each.segments(*runs) for each in stacks(BLOCKS[name], 3))
    np.testing.assert_allclose(density, right, rtol=0, atol=1e-11)
    assert_same(gradient, plain)


@pytest.mark.parametrize("name", ["white", "white, wide", "trajectory"])
def test_each_group_has_the_table_and_gradient_of_its_parameters(name):
    stack, group = stacks(BLOCKS[name], 3)[0], np.array([1, 0, 0, 1])
    depth, weight = stack.depth(0), np.random.default_rng(1).normal(size=(3, 14, 1))
    covariance = np.concatenate([stack.p.covariance, 2 * stack.p.covariance])

    def under(covariance):
        p = Values(**vars(stack.p) | {"covariance": covariance})
        return dataclasses.replace(stack, group=group, p=p)

    table, by = under(covariance).conditionals(depth), under(covariance).pull_back(depth, weight)
    for g in range(2):
        alone, rows = under(covariance[[g]]), group.repeat(np.diff(OFFSETS)) == g
        np.testing.assert_allclose(table[:, rows], alone.conditionals(depth)[:, rows], 1e-12)
        right = alone.pull_back(depth, weight * rows[:, None])["covariance"][0]
        np.testing.assert_allclose(by["covariance"][g], right, 1e-9, 1e-11)
