"""Ways out of a local maximum: one state gives up what it explains, and splits another.

The state takes a donor's emissions, so its old rows merge into the other states, and the donor's
are shared out anew. Clusters of readings never suggest a state for outliers, so a transient state
is also tried as a brief and noisy copy. And since maxima can differ in the chain alone, by how
often the path switches, the last move makes all stays briefer.
"""

from typing import NamedTuple

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.learning.optimise.problem import Problem
from hasmm_ppl.model import HASMM

_BRIEFER = 8.0
_JITTER = 0.2
"""In coordinates, so that a copy does not sit on a saddle with its donor."""


class Move(NamedTuple):
    state: int
    brief: bool


def moves_from(model: HASMM, rows: Floats) -> list[Move]:
    """Given the (N,) rows that each state explains. The fewer, the less sure, so those go first."""
    rarest = [i for i in np.argsort(rows, kind="stable").tolist() if model.timed[i]]
    moves = [Move(i, brief) for i in rarest for brief in (False, True)[: 2 - model.absorbing[i]]]
    return moves if len(rarest) > 1 else []


def moved(
    model: HASMM, rows: Floats, move: Move, plain: Problem, rng: np.random.Generator
) -> HASMM:
    """The model after the move, with the chain of a `plain` guess, and within its constraints.

    A maximum's own chain has ruled moves out, which the new state may need.
    """
    space, guess, state = plain.space, plain.space.base, move.state
    odds = (rows + 1) * model.timed * (np.arange(model.n_states) != state)
    source = np.arange(model.n_states)
    source[state] = rng.choice(model.n_states, p=odds / odds.sum())

    laws = [type(law).start(law.mean()) for law in model.laws()]
    laws[state] = guess.laws()[state].stretched(-np.log(_BRIEFER) * move.brief)
    p = guess.with_values(laws, [vars(values) for _, _, values in guess.each_block()])
    emitted = [name for name, own in model.declarations.items() if "stream" in own.dims]
    p = p.replace(**{name: model.parameters[name][source] for name in emitted})
    if move.brief:
        p.noise_variance[state] = 4 * p.noise_variance[state] + np.diag(p.covariance[state]) / 2
        p.covariance[state] *= 2

    vector = space.vector(p)
    jittered = [own.name in emitted and own.unit != "variance" for own in space.declarations]
    vector += rng.normal(0, _JITTER, len(vector)) * (space.states == state) * jittered
    return _within(plain, vector)


def hurried(model: HASMM, plain: Problem) -> HASMM:
    """The model with all its stays briefer, as far as its constraints allow."""
    laws = [law.stretched(-np.log(_BRIEFER)) for law in model.laws()]
    p = model.with_values(laws, [vars(values) for _, _, values in model.each_block()])
    return _within(plain, plain.space.vector(p))


def _within(plain: Problem, vector: Floats) -> HASMM:
    vector = np.where(np.isfinite(vector), vector, plain.start)  # A chance can be 0.
    return plain.space.model(np.clip(vector, plain.lower, plain.upper))
