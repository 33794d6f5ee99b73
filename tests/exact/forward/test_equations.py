"""Equations (9) to (12) of docs/algorithms.md, each against a direct integral."""

import numba
import numpy as np
import pytest
from scipy import integrate, stats

import hasmm_ppl as hp
from hasmm_ppl._simd import WIDTH
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.engine import each_episode
from hasmm_ppl.exact.forward.chain import CELLS
from hasmm_ppl.exact.mesh import NODES, WEIGHTS, Resolution, find_neighbours, new_neighbours
from tests.examples import one_episode

ORDER = 5


def phi(p, low, high):
    nodes = low + (high - low) * NODES[ORDER, :ORDER]
    return np.polynomial.Polynomial.fit(nodes, np.eye(ORDER)[p], ORDER - 1)


def masses(allowed, shape, eta, end, width):
    """The edges, and (cells, N, order) masses, of a chain without data that starts in state 0."""
    n = len(allowed)
    parameters = hp.Parameters.neutral(n, 1, initial=np.eye(n)[0], shape=shape, eta=eta)
    names = list("abc")[:n]
    model = hp.HASMM(
        states=names,
        streams=["y"],
        adverse=names[-1],
        allowed=allowed,
        kernels=["white"] * n,
        parameters=parameters,
    )
    runner = next(each_episode(model, bind(model, one_episode(model, [], [], end)), 1e-8))
    chain = runner.whole(3, Resolution(ORDER, width, 0, 0, 0, 16, False, 1e-12)).chain
    cells = slice(1, chain.counts[CELLS])
    return np.append(0, chain.end[cells]), chain.mass[cells] * np.exp(
        chain.log_weight[cells, :, None]
    )


def test_masses_are_integrals_of_the_entry_density():
    """After two Gamma stays in a row, a_j is the Gamma density of the summed shapes."""

    def largest_error(width):
        (edges, mass), errors = masses(np.eye(3, k=1), [3.0, 2.0, 1.0], 0.0, 8.0, width), []
        for c, p in np.ndindex(len(mass), ORDER):
            u = np.linspace(*edges[c : c + 2], 65)
            for j, shape in ((1, 3), (2, 5)):
                density = stats.gamma.pdf(u, shape) * phi(p, u[0], u[-1])(u)
                errors.append(abs(mass[c, j, p] - integrate.romb(density, u[1] - u[0])))
        return max(errors)

    # The first entry density is only a polynomial to within the cell's width to the power ORDER.
    assert largest_error(0.25) * 2**ORDER < largest_error(0.5) < 1e-8


def test_any_number_of_transitions_fit_in_one_cell():
    """Two states swap at rate 1, so the entries into either add up to a Poisson process's mean."""
    allowed = np.array([[0, 1, 1], [1, 0, 1], [0, 0, 0]])
    edges, mass = masses(allowed, 1.0, [0, 0, -40], end=3.0, width=3.0)
    assert len(edges) == 2 and mass[0, :2].sum() == pytest.approx(3.0, abs=1e-9)


@pytest.mark.slow
def test_the_single_integral_is_the_double_one():
    low, high, near = 0.7, 1.7, new_neighbours(50, ORDER, False)
    start, end, mesh = (
        np.array([0.0, low]),
        np.array([low, high]),
        Resolution(ORDER, 1.0, 0, 0, 0, 16, False, 0.0),
    )
    count = numba.njit(lambda *arguments: find_neighbours(*arguments))(
        near, start, end, 1, low, high, mesh, True, 0
    )
    first_cell = near.cell[:count] == 0
    age = near.age[:count, :WIDTH][first_cell]
    overlap = near.overlap[:count][first_cell].reshape(-1, ORDER, ORDER, WIDTH)
    integral = np.einsum("bpql,bl->pq", overlap, np.exp(-age))
    for p, q in np.ndindex(ORDER, ORDER):
        target, source = phi(p, low, high), phi(q, 0.0, 0.7) / (0.7 * WEIGHTS[ORDER, q])
        into = integrate.quad(lambda u, f=target: f(u) * np.exp(-u), low, high)[0]
        out_of = integrate.quad(lambda r, f=source: f(r) * np.exp(r), 0.0, 0.7)[0]
        assert integral[p, q] == pytest.approx(into * out_of, abs=1e-6)
