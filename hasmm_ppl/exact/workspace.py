"""The scratch memory of one pass over a chain."""

from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled
from hasmm_ppl._lanes import scratch
from hasmm_ppl._types import Floats
from hasmm_ppl.exact.chain import MOST_PIECES, Chain
from hasmm_ppl.exact.neighbours import Neighbours, new_neighbours
from hasmm_ppl.exact.terms import Terms, new_terms


class Workspace(NamedTuple):
    near: Neighbours
    terms: Terms
    room: Floats
    """Lanes in which flows are summed."""
    flow: Floats
    """(N, N, order) by state, exit and target node."""
    own_flow: Floats
    """(N, order * order) by exit and pair of nodes."""
    ending: Floats
    """(1, 1) the flow out of an absorbing state at a point."""
    system: Floats
    """(N * order, N * order) the moves within a cell."""
    by_node: Floats
    """(2, N * order)"""
    by_state: Floats
    """(2, N)"""


@compiled
def new_workspace(chain: Chain, cells: int) -> Workspace:
    """Enough for a chain with up to so many live cells in a state."""
    _, n, order = chain.mass.shape
    near = new_neighbours(chain.counts[MOST_PIECES], order)
    return Workspace(
        near,
        new_terms(len(near.cell), cells, order),
        scratch(n + 1, max(n, order * order)),
        np.empty((n, n, order)),
        np.empty((n, order * order)),
        np.empty((1, 1)),
        np.empty((n * order, n * order)),
        np.empty((2, n * order)),
        np.empty((2, n)),
    )
