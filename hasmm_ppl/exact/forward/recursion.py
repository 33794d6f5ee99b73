"""The forward pass, which solves equation (3) by advancing a chain in order of time.

every few cells:         prune      drop the negligible entries, (17)
                         coarsen    replace many old entries by a few wide ones, (17a)
for each cell:           enter      compute the mass that enters each state, (10) and (11)
at each observation:     observe    reweight the ongoing sojourns, (13)
                         read       compute the filter and the risk, (14)
at the end:              ending_now, (15), or read if the episode is censored
in an ending's interval: ending_in_cell, (31)
"""

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner, integer
from hasmm_ppl._types import CENSORED, Floats
from hasmm_ppl.exact.forward.cells import ending_in_cell, ending_now, enter, read, scaled_sum
from hasmm_ppl.exact.forward.chain import (
    CELLS,
    MOST_PIECES,
    UNFINISHED,
    Chain,
    Ending,
    Evidence,
    observe,
)
from hasmm_ppl.exact.forward.dynamics import Dynamics, RiskTable
from hasmm_ppl.exact.forward.links import Links
from hasmm_ppl.exact.forward.pruning import coarsen, prune
from hasmm_ppl.exact.forward.terms import Workspace, new_workspace
from hasmm_ppl.exact.mesh import Resolution, list_pieces


@compiled
def forward_pass(
    chain: Chain,
    dynamics: Dynamics,
    mesh: Resolution,
    edges: Floats,
    evidence: Evidence,
    risk: RiskTable,
    ending: Ending,
    links: Links,
) -> tuple[Floats, Floats]:
    """Extend the chain from edges[0], its present time, to edges[-1].

    Returns the (M,) shifts of the weights at the observations, and (M + 1, N + 2) readouts. With
    a risk table, row m is the filter at observation m, as `read` gives it. Unless the outcome is
    UNFINISHED, the last row ends in the log density of the ending, or the log probability of being
    censored. Adding the shifts to that gives the log-likelihood.
    """
    most_live = _lay_out(chain, mesh, edges, np.empty((0, 3)))
    work, rows = new_workspace(chain, most_live, len(dynamics.begins) > 1), len(evidence.times)
    shifts, readouts = np.empty(rows), np.zeros((rows + 1, len(chain.n_live) + 2))
    _advance(chain, dynamics, work, links, mesh, edges, evidence, risk, ending, shifts, readouts)
    return shifts, readouts


@inner
def _lay_out(chain: Chain, mesh: Resolution, edges: Floats, nowhere: Floats) -> int:
    """Store the new cells' edges. Returns the largest number of live cells that a state can get."""
    first, most_live = chain.counts[CELLS], 0
    for c in range(first, first + len(edges) - 1):
        low, high = edges[c - first], edges[c - first + 1]
        chain.start[c], chain.end[c] = low, high
        chain.counts[MOST_PIECES] = max(
            chain.counts[MOST_PIECES],
            list_pieces(chain.start, chain.end, c, low, high, mesh, nowhere),
            list_pieces(chain.start, chain.end, c + 1, high, high, mesh, nowhere),
        )
    for count in chain.n_live:
        most_live = max(most_live, count + len(edges))
    return most_live


@inner
def _advance(
    chain: Chain,
    dynamics: Dynamics,
    work: Workspace,
    links: Links,
    mesh: Resolution,
    edges: Floats,
    evidence: Evidence,
    risk: RiskTable,
    ending: Ending,
    shifts: Floats,
    readouts: Floats,
) -> None:
    m, ended = integer(0), (-np.inf, 0.0)
    for k in range(len(edges)):
        if k > 0:
            _thin(chain, dynamics, work, mesh, edges[k - 1])
            enter(chain, dynamics, work, links, mesh, risk, ending.until)
            if edges[k - 1] >= ending.after:
                ended = scaled_sum(
                    ended, ending_in_cell(chain, dynamics, work, mesh, ending.outcome)
                )
        while m < len(shifts) and evidence.times[m] <= edges[k]:
            # Within an ending's interval, a shift would miss the part that has already ended.
            shifts[m] = observe(chain, evidence, m, evidence.times[m] <= ending.after)
            if risk.values.shape[1]:
                read(chain, dynamics, work, links, mesh, risk, readouts[m])
            m += 1
    if ending.outcome == CENSORED:
        read(chain, dynamics, work, links, mesh, risk, readouts[m])
    elif ending.outcome != UNFINISHED:
        if ending.after == np.inf:
            ended = ending_now(chain, dynamics, work, mesh, ending.outcome)
        readouts[m, -1] = ended[0] + np.log(ended[1])


@inlined
def is_coarsening(chain: Chain, mesh: Resolution) -> bool:
    """Pruning and coarsening take turns, so that a dropped entry's step tells which it was."""
    return mesh.coarsening and chain.counts[CELLS] % mesh.cells_a_round == mesh.cells_a_round // 2


@inlined
def _thin(chain: Chain, dynamics: Dynamics, work: Workspace, mesh: Resolution, now: float) -> None:
    for i in range(len(chain.n_live) if mesh.negligible > 0 else 0):
        if chain.counts[CELLS] % mesh.cells_a_round == 0:
            prune(chain, dynamics, work, i, now, mesh.negligible)
        elif is_coarsening(chain, mesh):
            coarsen(chain, dynamics, work, mesh, i, now)
