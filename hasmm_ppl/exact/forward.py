"""The forward pass: move a chain through cells and observations in order of time."""

import numpy as np

from hasmm_ppl._compile import compiled, integer
from hasmm_ppl._types import Floats
from hasmm_ppl.data.records import CENSORED
from hasmm_ppl.exact.cells import enter
from hasmm_ppl.exact.chain import CELLS, MOST_PIECES, Chain
from hasmm_ppl.exact.dynamics import Dynamics
from hasmm_ppl.exact.neighbours import list_pieces
from hasmm_ppl.exact.observations import Evidence, observe
from hasmm_ppl.exact.readout import AgeTable, read, read_ending
from hasmm_ppl.exact.resolution import Resolution
from hasmm_ppl.exact.workspace import new_workspace

UNFINISHED = -2


@compiled
def advance(
    chain: Chain,
    dynamics: Dynamics,
    resolution: Resolution,
    edges: Floats,
    until: float,
    evidence: Evidence,
    ages: AgeTable,
    outcome: int,
) -> tuple[Floats, Floats]:
    """Extend the chain from edges[0], its present time, to edges[-1].

    Returns the (M,) shifts of the weights at the observations, and (M + 1, N + 2) readings. With
    an age table, row m is the filter at observation m, as `read` gives it. Unless the outcome is
    UNFINISHED, the last row ends in the log density of the ending, or of being censored; with the
    shifts that makes the log-likelihood.
    """
    times, first, n = evidence.times, chain.counts[CELLS], len(chain.n_live)
    cells, widest, nowhere = first + len(edges) - 1, resolution.width, np.empty((0, 3))
    for c in range(first, cells):
        low, high = edges[c - first], edges[c - first + 1]
        chain.start[c], chain.end[c] = low, high
        chain.counts[MOST_PIECES] = max(
            chain.counts[MOST_PIECES],
            list_pieces(chain.start, chain.end, c, low, high, widest, nowhere),
            list_pieces(chain.start, chain.end, c + 1, high, high, widest, nowhere),
        )

    most_live = 0
    for count in chain.n_live:
        most_live = max(most_live, count + len(edges))
    work, m = new_workspace(chain, most_live), integer(0)
    shifts, readings = np.empty(len(times)), np.zeros((len(times) + 1, n + 2))
    for k in range(len(edges)):
        if k > 0:
            enter(chain, dynamics, work, widest, until)
        while m < len(times) and times[m] <= edges[k]:
            shifts[m] = observe(chain, dynamics, evidence, m, resolution.negligible)
            if ages.values.shape[1]:
                read(chain, dynamics, work, widest, ages, readings[m])
            m += 1
    if outcome == CENSORED:
        read(chain, dynamics, work, widest, ages, readings[m])
    elif outcome != UNFINISHED:
        readings[m, n + 1] = read_ending(chain, dynamics, work, widest, outcome)
    return shifts, readings
