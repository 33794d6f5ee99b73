"""The state of the forward pass, and how an observation updates it.

Within a cell the entry density a_j(u) is stored as masses at the Gauss nodes, equation (9): mass[p]
is the integral of a_j against node p's Lagrange polynomial. Each *entry*, a pair of a cell and a
state, has a separate log weight. That accumulates the emission densities, so an improbable entry
does not underflow. The first cells are atoms, which have no width and in which the episode starts.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.exact.mesh import WEIGHTS

CELLS, OBSERVATIONS, MOST_PIECES = 0, 1, 2
LIVE = 2**62
UNFINISHED = -2


class Chain(NamedTuple):
    """The entries into N states in C cells."""

    start: Floats
    """(C,)"""
    end: Floats
    """(C,)"""
    seen: Ints
    """(C,) the number of observations before the cell, or the first row of a sojourn from it."""
    span: Floats
    """(C, N, 2) the start and the end of the entry: those of its cell, until it is coarsened."""
    mass: Floats
    """(C, N, order)"""
    log_weight: Floats
    """(C, N)"""
    dropped: Ints
    """(C, N) the `present_step` at which the entry was dropped, or LIVE."""
    log_inflow: Floats
    """(C, N) scale of the flow out of each state into the cell, kept for the reverse pass."""
    norm: Floats
    """(C, N) the divisor of the masses, kept for the reverse pass."""
    replaced: Floats
    """(C, N, 3 + order) a host's former contents, stored in an entry that coarsening dropped."""
    gone: Ints
    """(C, N) column i starts with state i's dropped cells, in the order of dropping."""
    live: Ints
    """(C, N) column i starts with state i's live cells, oldest first."""
    n_live: Ints
    n_gone: Ints
    merged: Ints
    """(N,) sojourns that began after at most this many rows share the emissions' last column."""
    counts: Ints
    """Indexed by CELLS, OBSERVATIONS and MOST_PIECES."""


class Ending(NamedTuple):
    """How a pass ends."""

    outcome: int
    """A state, CENSORED or UNFINISHED."""
    after: float
    """The outcome occurred after this time. It is infinite if the outcome's time is exact."""
    until: float
    """The absence of measurements is informative until this time."""


PER_CELL = Chain._fields[: Chain._fields.index("n_live")]


@compiled
def new_chain(ages: Floats, mass: Floats, log_weight: Floats, room: int, order: int) -> Chain:
    """A chain with atoms of these ages at time 0, oldest first, and room for more cells.

    `mass` and `log_weight` are (atoms, N).
    """
    atoms, n = mass.shape
    size = atoms + room
    chain = Chain(
        np.empty(size),
        np.empty(size),
        np.empty(size, np.int64),
        np.empty((size, n, 2)),
        np.empty((size, n, order)),
        np.empty((size, n)),
        np.empty((size, n), np.int64),
        np.empty((size, n)),
        np.empty((size, n)),
        np.empty((size, n, 3 + order)),
        np.empty((size, n), np.int64),
        np.empty((size, n), np.int64),
        np.zeros(n, np.int64),
        np.zeros(n, np.int64),
        np.zeros(n, np.int64),
        np.zeros(3, np.int64),
    )
    chain.counts[CELLS] = atoms
    for c in range(atoms):
        chain.start[c] = chain.end[c] = -ages[c]
        chain.seen[c] = 0
        for i in range(n):
            chain.span[c, i, 0] = chain.span[c, i, 1] = -ages[c]
            for p in range(order):
                chain.mass[c, i, p] = mass[c, i] * WEIGHTS[order, p]
            chain.log_weight[c, i], chain.dropped[c, i] = log_weight[c, i], -1
            if mass[c, i] != 0 and log_weight[c, i] > -math.inf:
                chain.live[chain.n_live[i], i], chain.dropped[c, i] = c, LIVE
                chain.n_live[i] += 1
    return chain


@compiled
def starting_chain(initial: Floats, room: int, order: int) -> Chain:
    """A chain that holds only the atom `initial` at time 0."""
    mass, log_weight = np.ones((1, len(initial))), np.empty((1, len(initial)))
    for i in range(len(initial)):
        log_weight[0, i] = np.log(initial[i])
    return new_chain(np.zeros(1), mass, log_weight, room, order)


def with_room(chain: Chain, cells: int) -> Chain:
    """The same chain, copied to larger arrays if this many more cells would not fit."""
    if chain.counts[CELLS] + cells <= len(chain.start):
        return chain
    size = 2 * (int(chain.counts[CELLS]) + cells)
    arrays = {name: getattr(chain, name) for name in PER_CELL}
    return chain._replace(**{k: np.resize(a, (size, *a.shape[1:])) for k, a in arrays.items()})


@inlined
def present_step(chain: Chain) -> int:
    """The number of cells and observations so far."""
    return chain.counts[CELLS] + chain.counts[OBSERVATIONS]


@inlined
def peers_end(chain: Chain, i: int, first: int) -> int:
    """The end of the run of *peers* that starts at `first`. Later rows weight peers equally."""
    seen, stop = max(chain.seen[chain.live[first, i]], chain.merged[i]), first + 1
    while stop < chain.n_live[i] and chain.seen[chain.live[stop, i]] <= seen:
        stop += 1
    return stop


@inlined
def drop(chain: Chain, c: int, i: int) -> None:
    """Entries must be dropped oldest first, and remain among the live until a `sweep`."""
    chain.dropped[c, i], chain.gone[chain.n_gone[i], i] = present_step(chain), c
    chain.n_gone[i] += 1


@inner
def sweep(chain: Chain, i: int) -> None:
    kept = 0
    for k in range(chain.n_live[i]):
        chain.live[kept, i] = chain.live[k, i]
        kept += chain.dropped[chain.live[k, i], i] == LIVE
    chain.n_live[i] = kept


class Evidence(NamedTuple):
    """The densities of M observations, in the form that the forward pass reads."""

    times: Floats
    table: Floats
    """(N, M, lags) conditional log densities: equation (18)."""
    depth: Ints
    """(N, M) the greatest lag to use."""
    power: float
    log_factor: Floats
    """(M, N) the term for informative measurement, or -inf where a known state rules one out."""

    def rows(self, rows: slice) -> "Evidence":
        """The evidence of some consecutive rows, as contiguous arrays."""
        table, depth = self.table[:, rows].copy(), self.depth[:, rows].copy()
        return Evidence(self.times[rows], table, depth, self.power, self.log_factor[rows])


def no_evidence(n_states: int) -> Evidence:
    depth = np.empty((n_states, 0), np.int64)
    return Evidence(np.empty(0), np.empty((n_states, 0, 1)), depth, 1.0, np.empty((0, n_states)))


@inlined
def lag_of(chain: Chain, evidence: Evidence, c: int, i: int, m: int) -> int:
    return min(chain.counts[OBSERVATIONS] - chain.seen[c], evidence.depth[i, m])


@inlined
def log_density(chain: Chain, evidence: Evidence, c: int, i: int, m: int) -> float:
    value = evidence.table[i, m, lag_of(chain, evidence, c, i, m)]
    return evidence.power * value + evidence.log_factor[m, i]


@inner
def observe(chain: Chain, evidence: Evidence, m: int, shifting: bool) -> float:
    """Equation (13) for row m. Returns the shift, which is 0 unless `shifting` is set."""
    shift = -math.inf
    for i in range(len(chain.n_live)):
        chain.merged[i] = chain.counts[OBSERVATIONS] - evidence.depth[i, m]
        if evidence.log_factor[m, i] == -math.inf:
            for k in range(chain.n_live[i]):
                drop(chain, chain.live[k, i], i)
            chain.n_live[i] = 0
        for k in range(chain.n_live[i]):
            c = chain.live[k, i]
            weight = chain.log_weight[c, i] + log_density(chain, evidence, c, i, m)
            chain.log_weight[c, i] = weight
            shift = weight if weight > shift or math.isnan(weight) else shift
    shift = shift if shifting else 0.0
    for i in range(len(chain.n_live)):
        for k in range(chain.n_live[i]):
            chain.log_weight[chain.live[k, i], i] -= shift
    chain.counts[OBSERVATIONS] += 1
    return shift
