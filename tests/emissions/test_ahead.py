"""The draws of many futures against the dense density of each future's whole history."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

from hasmm_ppl.emissions import Count, GaussianProcess, Trajectory
from hasmm_ppl.emissions.ahead import GROUP, Visit, drawing
from hasmm_ppl.emissions.gaussian import dense
from hasmm_ppl.emissions.gaussian.ahead import Tree
from hasmm_ppl.emissions.gaussian.measurements import Process
from hasmm_ppl.seams import Values

REAL, STREAMS, EFFECT = 6, (0, 2), np.array([[0.4], [-0.3]])
BLOCKS = [
    *(
        GaussianProcess(STREAMS, k)
        for k in ("squared_exponential", "matern12", "matern52", "white")
    ),
    GaussianProcess(STREAMS, "squared_exponential", independent=True),
    *(Trajectory(STREAMS, k) for k in ("matern12", "matern32", "white")),
    Trajectory(STREAMS, independent=True, personal_levels=False),
]


def parameters(independent=False, **more):
    shared = np.eye(2) if independent else np.ones((2, 2))
    return Values(
        mean=np.array([1.0, -2.0]),
        covariance=np.array([[1.0, 0.5], [0.5, 0.8]]) * shared,
        level_covariance=np.array([[0.6, -0.2], [-0.2, 0.5]]) * shared,
        noise_variance=np.array([0.1, 0.2]),
        length_scale=np.array([1.5, 2.5 if independent else 1.5]),
        **more,
    )


def branching(rng, futures, visits):
    """Futures that follow either of the last two real rows. Their rows are still empty."""
    times = REAL / 2 + np.cumsum(rng.random((visits, futures)), axis=0)
    values = np.full((REAL + times.size, 3), np.nan)
    values[:REAL] = np.where(rng.random((REAL, 3)) < 0.8, rng.normal(size=(REAL, 3)), np.nan)
    forks, later = REAL - 1 - np.arange(futures) % 2, REAL + np.arange(times.size - futures)
    previous = np.concatenate([np.arange(REAL) - 1, forks, later])
    terms = rng.normal(size=(len(values), 1))
    return Tree(np.append(np.arange(REAL) / 2, times), values, terms, previous, REAL)


def visit_of(rows, first, uniforms, seen=None, kept=True, carried=None):
    futures, seen = np.arange(len(rows)), np.ones((len(rows), 3), bool) if seen is None else seen
    carried = {} if carried is None else carried
    return Visit(futures, rows, first, seen, uniforms, 0 * futures, futures, kept, carried)


def last_innovations(block, p, tree, row, first):
    rows = [row]
    while tree.previous[rows[0]] >= first:
        rows.insert(0, tree.previous[rows[0]])
    residuals = tree.values[rows][:, STREAMS] - p.mean - tree.terms[rows] @ EFFECT.T
    process = Process(p.covariance, p.noise_variance, p.length_scale)
    level = p.level_covariance * getattr(block, "personal_levels", 0)
    owner, z, _ = dense.innovations(block.correlation, process, tree.times[rows], residuals, level)
    return z[owner == len(rows) - 1]


@pytest.mark.parametrize("block", BLOCKS, ids=repr)
def test_a_drawn_row_has_the_given_innovations(block):
    """The second row is another state's, and before the fourth some sojourns begin afresh."""
    rng, p, count, carried = np.random.default_rng(0), parameters(block.independent), 8, {}
    tree, draw = branching(rng, count, 4), drawing(block, p, EFFECT)
    first = rng.integers(REAL + 1, size=count) * (not block.across_stays)
    for k, rows in enumerate(REAL + np.arange(4 * count).reshape(4, count)):
        if k == 1:
            tree.values[rows] = rng.normal(size=(count, 3))
            continue
        if k == 3 and not block.across_stays:
            first = np.where(np.arange(count) < 3, rows[0], first)
        for kept in (False, True):
            uniforms, seen = rng.random((count, 2, 3)), rng.random((count, 3)) < 0.8
            tree.values[rows] = np.nan
            draw(tree, visit_of(rows, first, uniforms, seen, kept, carried))
            for b, row in enumerate(rows):
                given = ndtri(uniforms[b, 0, STREAMS])[seen[b, STREAMS]]
                assert last_innovations(block, p, tree, row, first[b]) == pytest.approx(
                    given, abs=1e-4
                )


@pytest.mark.parametrize(("freedom", "is_right"), [(3.0, True), (5.0, False)])
def test_heavy_tails_share_one_chi_variable(freedom, is_right):
    block, p = Trajectory(STREAMS, heavy_tails=True), parameters(degrees_of_freedom=[freedom] * 2)
    rng, count = np.random.default_rng(1), 1500
    tree, rows = branching(rng, count, 1), REAL + np.arange(count)
    drawing(block, p, EFFECT)(tree, visit_of(rows, 0 * rows, rng.random((count, 2, 3))))
    ratio = [np.mean(last_innovations(block, p, tree, row, 0) ** 2) for row in rows]
    assert (stats.kstest(ratio, stats.f(2, 3).cdf).pvalue > 0.01) == is_right


def test_a_future_draws_the_same_count_whoever_else_is_in_its_state():
    rng, count = np.random.default_rng(2), 2 * GROUP
    draw = drawing(Count((1,)), Values(mean_count=np.array([3.0]), dispersion=1), np.zeros((1, 1)))
    tree, rows = branching(rng, count, 1), REAL + np.arange(count)
    whole = visit_of(rows, 0 * rows, rng.random((count, 2, 3)))
    draw(tree, whole)
    together, tree.values[REAL:] = tree.values[rows, 1], np.nan
    draw(tree, Visit(*(column[::7] for column in whole[:6]), *whole[6:]))
    np.testing.assert_array_equal(tree.values[rows[::7], 1], together[::7])
    assert together.mean() == pytest.approx(3, abs=4 * np.sqrt(3 / count))
