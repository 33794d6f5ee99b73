"""The inputs of `markov_recursion` from the parameters, and the adjoints of those inputs.

These loops are compiled because, on a cohort of a few hundred episodes, the same work in NumPy
takes as long as the recursion itself.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled
from hasmm_ppl._types import CENSORED, Floats, Ints
from hasmm_ppl.exact.markov_recursion import Expected, Rates, Steps
from hasmm_ppl.model.effects import ChainParameters


class Graph(NamedTuple):
    """The A transitions of the chain on the timed states, in order of their source."""

    timed: Ints
    """The model's state for each state of the chain but the last, which is having ended."""
    first: Ints
    """Each timed state's first transition, and then A."""
    following: Ints
    """(A,) the model's state that each transition enters."""


class Layout(NamedTuple):
    """Where E episodes and their M rows lie among the periods and the steps."""

    first_period: Ints
    start_state: Ints
    """(E,) negative if the first state is drawn from the initial distribution."""
    row_step: Ints
    """(M,) the step that ends at each row."""


@compiled
def set_rates(graph: Graph, chain: ChainParameters, mean_sojourn: Floats, rates: Rates) -> None:
    """Fill in the rates and the transition probabilities of each period."""
    for k in range(len(chain.eta)):
        for source, i in enumerate(graph.timed):
            exits, top, total = range(graph.first[source], graph.first[source + 1]), -math.inf, 0.0
            for a in exits:
                top = max(top, chain.eta[k, i, graph.following[a]])
            for a in exits:
                rates.probability[k, a] = np.exp(chain.eta[k, i, graph.following[a]] - top)
                total += rates.probability[k, a]
            rates.leaving[k, source] = np.exp(-chain.log_stretch[k, i]) / mean_sojourn[source]
            for a in exits:
                rates.probability[k, a] /= total
                rates.transition[k, a] = rates.leaving[k, source] * rates.probability[k, a]


@compiled
def log_weights(
    graph: Graph, layout: Layout, steps: Steps, initial: Floats, log_density: Floats
) -> tuple[Floats, Floats]:
    """The (E, n) log weights at time 0, and the (S, n) log factors of the steps.

    `initial` is (K, N), and `log_density` is (N, M).
    """
    n = len(graph.timed) + 1
    start, factors = np.empty((len(layout.start_state), n)), np.zeros((len(steps.gap), n))
    for source, i in enumerate(graph.timed):
        for m, s in enumerate(layout.row_step):
            factors[s, source] = log_density[i, m]
        for e, known in enumerate(layout.start_state):
            probability = initial[layout.first_period[e], i] if known < 0 else 1.0 * (known == i)
            start[e, source], start[e, n - 1] = np.log(probability), -math.inf
            if steps.outcome[steps.offsets[e]] != CENSORED:
                factors[steps.offsets[e + 1] - 1, source] = -math.inf
    return start, factors


@compiled
def pull_back(
    graph: Graph, layout: Layout, rates: Rates, expected: Expected, by: ChainParameters
) -> tuple[Floats, Floats]:
    """Fill in the gradient in the chain, that of `by.initial` in the logarithm.

    Returns the (N,) total of `by.log_stretch`, and the gradient in the (N, M) log densities.
    """
    by_stretch = np.zeros(by.eta.shape[1])
    by_density = np.zeros((len(by_stretch), len(layout.row_step)))
    for source, i in enumerate(graph.timed):
        for m, s in enumerate(layout.row_step):
            by_density[i, m] = expected.state[s, source]
        for e, known in enumerate(layout.start_state):
            by.initial[layout.first_period[e], i] = expected.start[e, source] if known < 0 else 0.0
        exits = range(graph.first[source], graph.first[source + 1])
        for k in range(len(by.eta)):
            left = 0.0
            for a in exits:
                left += expected.transitions[k, a]
            for a in exits:
                excess = expected.transitions[k, a] - left * rates.probability[k, a]
                by.eta[k, i, graph.following[a]] = excess
            by.log_stretch[k, i] = expected.time[k, source] * rates.leaving[k, source] - left
            by_stretch[i] += by.log_stretch[k, i]
    return by_stretch, by_density
