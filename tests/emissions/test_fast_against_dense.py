"""Equation (18): each solver against one dense Cholesky factorisation for each sojourn."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hasmm_ppl.model import KERNELS
from hasmm_ppl.seams import Kernel, Rows, Values, register
from tests.examples import random_model


@register
class RationalQuadratic(Kernel):
    """A user's kernel, with nothing but its formula."""

    name = "rational_quadratic"

    def correlation(self, distance):
        return (1 + distance**2 / 8) ** -4.0


every_kernel = pytest.mark.parametrize("kernel", [*KERNELS, "rational_quadratic"])
both_kinds = pytest.mark.parametrize("independent", [False, True])


def example(seed, kernel, independent, rows=30, streams=3, span=40, episodes=1):
    model = random_model(seed, 3, streams, kernel, independent=independent)
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows * episodes, streams))
    values[rng.random(values.shape) < 0.35] = np.nan
    times = np.sort(rng.uniform(0, span, (episodes, rows))).ravel()
    _, block, p = next(model.each_block())
    return block, p, Rows(times, values, rows * np.arange(episodes + 1))


def dense(block, p, rows, first, stop):
    q = Values(**vars(p) | {"mean": np.broadcast_to(p.mean, rows.values.shape)[first:stop]})
    return block.plain_conditionals(rows.times[first:stop], rows.values[first:stop], q)


def nudged(p, rows, rng):
    """A small random change that keeps the model's structure, and the values either side of it."""
    step = {name: 1e-6 * rng.normal(size=value.shape) for name, value in vars(p).items()}
    step["covariance"] = (step["covariance"] + step["covariance"].T) * (p.covariance != 0)
    step["mean"] = 1e-6 * rng.normal(size=rows.values.shape)
    return step, *(Values(**{k: v + s * step[k] for k, v in vars(p).items()}) for s in (1, -1))


def along(gradient, step):
    return sum((gradient[name] * step[name]).sum() for name in step)


@every_kernel
@both_kinds
@given(
    st.integers(0, 10**6),
    st.integers(0, 14),
    st.sampled_from([1, 2, 3, 21]),
    st.sampled_from([0.1, 9, 200]),
)
def test_table_matches_dense(kernel, independent, seed, size, streams, span):
    block, p, rows = example(seed, kernel, independent, size, streams, span, episodes=2)
    depth = block.depth(rows, p, 1e-3)
    fast = block.conditionals(rows, p, depth)
    assert (depth <= np.tile(np.arange(size), 2)).all()
    for first in range(2 * size):
        for lag, slow in enumerate(dense(block, p, rows, first, (first // size + 1) * size)):
            assert lag > depth[first + lag] or abs(fast[first + lag, lag] - slow) < 1e-9


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("negligible", [1e-4, 1e-8])
def test_merged_starts_agree(kernel, negligible):
    block, p, rows = example(1, kernel, False, rows=150, span=200)
    depth = block.depth(rows, p, negligible)
    assert depth.max() < 149
    deepest = block.conditionals(rows, p, depth)[np.arange(150), depth]
    assert np.abs(deepest - dense(block, p, rows, 0, 150)).max() < 10 * negligible


def test_lattice_is_stable_with_little_noise():
    block, p, rows = example(2, "squared_exponential", False, rows=100, span=20)
    p.noise_variance = np.full(3, 1e-6)
    fast = block.conditionals(rows, p, block.depth(rows, p, 1e-9))
    np.testing.assert_allclose(np.diag(fast).sum(), dense(block, p, rows, 0, 100).sum(), rtol=1e-7)


@every_kernel
@both_kinds
@pytest.mark.parametrize("span", [10, 300])
@pytest.mark.parametrize("weighted_share", [1.0, 0.02])
def test_table_gradient(kernel, independent, span, weighted_share):
    block, p, rows = example(3, kernel, independent, span=span, episodes=2)
    rng, depth = np.random.default_rng(0), block.depth(rows, p, 1e-3)
    weight = rng.normal(size=(60, depth.max() + 1))
    weight *= (rng.random(weight.shape) < weighted_share) * (
        np.arange(weight.shape[1]) <= depth[:, None]
    )
    gradient = block.pull_back(rows, p, depth, weight)
    for _ in range(3):
        step, *sides = nudged(p, rows, rng)
        up, down = (block.conditionals(rows, side, depth) for side in sides)
        assert along(gradient, step) == pytest.approx((weight * (up - down)).sum() / 2, rel=1e-6)


@every_kernel
@both_kinds
@pytest.mark.parametrize(("size", "span"), [(10, 9), (80, 100), (200, 3000)])
def test_segments_and_their_gradient(kernel, independent, size, span):
    block, p, rows = example(4, kernel, independent, rows=size, span=span)
    first, stop, weight = np.array([0, 2, 3]), np.array([size, 7, size]), np.array([2.0, 0.5, 0.0])
    values, gradient = block.segments(rows, p, first, stop, weight)
    step, *sides = nudged(p, rows, np.random.default_rng(0))
    centre, up, down = (
        np.array([dense(block, q, rows, a, b).sum() for a, b in zip(first, stop, strict=True)])
        for q in (p, *sides)
    )
    np.testing.assert_allclose(values, centre, atol=1e-9, rtol=0)
    assert along(gradient, step) == pytest.approx(weight @ (up - down) / 2, rel=1e-6)


@every_kernel
@both_kinds
def test_a_live_episode_gets_the_tables_newest_row(kernel, independent):
    block, p, rows = example(5, kernel, independent, rows=70, span=120)
    depth, follower = block.depth(rows, p, 1e-4), block.follow(p)
    table = block.conditionals(rows, p, depth)
    for m in range(4, 70):
        newest = follower(rows.times[: m + 1], rows.values[: m + 1], depth[m])
        np.testing.assert_allclose(newest, table[m, : depth[m] + 1], atol=1e-10)
