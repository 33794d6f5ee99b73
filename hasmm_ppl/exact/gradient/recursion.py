"""The reverse pass, which undoes the steps of `forward.recursion` from the last to the first.

No separate tape is kept. Each step restores the chain's earlier state, with its dropped and
coarsened entries. `chain_log_likelihoods` runs both passes over a batch in one compiled call.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, flag, inlined, inner, integer
from hasmm_ppl._simd import WIDTH, total, vectors
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.exact.forward.chain import (
    CELLS,
    LIVE,
    OBSERVATIONS,
    UNFINISHED,
    Chain,
    Ending,
    Evidence,
    present_step,
    starting_chain,
)
from hasmm_ppl.exact.forward.dynamics import (
    BY_LAW,
    CONSTANT,
    DECAY,
    POWER,
    Dynamics,
    RiskTable,
    SojournTable,
    new_dynamics,
)
from hasmm_ppl.exact.forward.links import Links
from hasmm_ppl.exact.forward.pruning import (
    END,
    LOG_WEIGHT,
    MASS,
    START,
    Run,
    basis,
    carried,
    count_hosts,
    run_of,
)
from hasmm_ppl.exact.forward.recursion import forward_pass, is_coarsening
from hasmm_ppl.exact.forward.terms import Workspace, new_workspace
from hasmm_ppl.exact.gradient.cells import (
    reverse_ending_in_cell,
    reverse_ending_now,
    reverse_enter,
    reverse_observe,
    reverse_read,
)
from hasmm_ppl.exact.gradient.terms import (
    BY_AGE,
    BY_CONSTANT,
    BY_EXIT,
    BY_LOG_AGES,
    BY_POWER,
    Derivatives,
)
from hasmm_ppl.exact.mesh import Resolution, cut


class ChainGradient(NamedTuple):
    """The gradient in the chain of each of K periods, of one episode or of several."""

    log_initial: Floats
    """(K, N) zero except in an episode's first period."""
    log_stretch: Floats
    sojourn: Floats
    """(K, R, P) in the parameters of the distribution in each row of the `SojournTable`."""
    eta: Floats
    beta: Floats
    silence_rate: Floats
    """(K, N) in the rates of informative measurement."""


@compiled
def reverse_pass(
    chain: Chain,
    dynamics: Dynamics,
    mesh: Resolution,
    first_cell: int,
    evidence: Evidence,
    risk: RiskTable,
    ending: Ending,
    shifts: Floats,
    readouts: Floats,
    readouts_bar: Floats,
    mass_bar: Floats,
) -> tuple[ChainGradient, Floats, Floats]:
    """Unwind the latest call of `forward_pass`, which began with `first_cell`.

    `mass_bar` has the shape of the masses. On entry it holds any adjoints that they already have,
    and on return the adjoints of the masses that remain. The results are the gradient in the chain,
    and the adjoints of the powered emission table and of the risk table. Under the likelihood, the
    adjoints of the emission table are posterior probabilities of sojourns.
    """
    (periods, n), (rows, columns, _) = dynamics.speed.shape, dynamics.sojourns.factor.shape
    work = new_workspace(chain, chain.counts[CELLS], periods > 1)
    sums = np.zeros((periods, rows, WIDTH * (BY_EXIT + 2 * n + columns)))
    derivatives = Derivatives(sums, np.zeros((periods, n)), np.zeros((periods, n)), np.zeros(n))
    table_bar, risk_bar = np.zeros(evidence.table.shape), np.zeros(risk.values.shape)
    by = ChainGradient(
        np.zeros((periods, n)),
        np.zeros((periods, n)),
        np.zeros((periods, rows, columns - BY_LAW)),
        np.zeros((periods, n, n)),
        np.zeros((periods, n, n)),
        np.zeros((periods, n)),
    )
    taped = first_cell, ending, shifts, readouts
    bars = readouts_bar, mass_bar, table_bar, risk_bar
    _unwind(chain, dynamics, work, mesh, evidence, risk, *taped, *bars, derivatives)
    observed = readouts_bar[-1, -1] * ending.until
    _gather_derivatives(chain, dynamics, observed, mass_bar, derivatives, by)
    return by, table_bar, risk_bar


@inner
def _unwind(
    chain: Chain,
    dynamics: Dynamics,
    work: Workspace,
    mesh: Resolution,
    evidence: Evidence,
    risk: RiskTable,
    first_cell: int,
    ending: Ending,
    shifts: Floats,
    readouts: Floats,
    readouts_bar: Floats,
    mass_bar: Floats,
    table_bar: Floats,
    risk_bar: Floats,
    derivatives: Derivatives,
) -> None:
    n, outcome = len(chain.n_live), ending.outcome
    value, weight = readouts[-1, -1], readouts_bar[-1, -1]
    for m in range(len(shifts), -1, -1):
        out, bar, last = readouts[m], readouts_bar[m], m == len(shifts)
        if outcome == CENSORED if last else risk.values.shape[1] > 0:
            reverse_read(
                chain, dynamics, work, mesh, risk, out, bar, mass_bar, derivatives, risk_bar
            )
        elif last and outcome != UNFINISHED and ending.after == np.inf:
            reverse_ending_now(
                chain, dynamics, work, mesh, outcome, value, weight, mass_bar, derivatives
            )
        if not last:
            reverse_observe(chain, evidence, m, shifts[m], mass_bar, table_bar)
            for i in range(n):
                _revive(chain, dynamics, work, i, flag(False), mass_bar)
        while (
            chain.counts[CELLS] > first_cell
            and chain.seen[chain.counts[CELLS] - 1] == chain.counts[OBSERVATIONS]
        ):
            if chain.start[chain.counts[CELLS] - 1] >= ending.after:
                reverse_ending_in_cell(
                    chain, dynamics, work, mesh, outcome, value, weight, mass_bar, derivatives
                )
            reverse_enter(chain, dynamics, work, mesh, ending.until, mass_bar, derivatives)
            for i in range(n):
                _revive(chain, dynamics, work, i, is_coarsening(chain, mesh), mass_bar)


@inner
def _revive(
    chain: Chain, dynamics: Dynamics, work: Workspace, i: int, coarsened: bool, mass_bar: Floats
) -> None:
    """Put back, in order, the entries into i that the present step dropped."""
    step, last = present_step(chain), chain.n_gone[i]
    while chain.n_gone[i] > 0 and chain.dropped[chain.gone[chain.n_gone[i] - 1, i], i] == step:
        chain.n_gone[i] -= 1
    kept = chain.n_live[i]
    k = chain.n_live[i] = kept + last - chain.n_gone[i]
    while last > chain.n_gone[i]:
        k -= 1
        if kept > 0 and chain.live[kept - 1, i] > chain.gone[last - 1, i]:
            chain.live[k, i], kept = chain.live[kept - 1, i], kept - 1
        else:
            chain.live[k, i], last = chain.gone[last - 1, i], last - 1
    while k < chain.n_live[i]:
        first = k
        while k < chain.n_live[i] and chain.dropped[chain.live[k, i], i] == step:
            chain.dropped[chain.live[k, i], i], k = LIVE, k + 1
        if coarsened and k > first:
            run = run_of(chain, dynamics, i, first - count_hosts(chain.mass.shape[2]), k)
            _restore(chain, work, i, run, mass_bar)
        k += 1


@inlined
def _restore(chain: Chain, work: Workspace, i: int, run: Run, mass_bar: Floats) -> None:
    """Undo a coarsening: restore the hosts' entries, and share their adjoint among the run."""
    order, moments_bar = chain.mass.shape[2], work.moments
    hosts = count_hosts(order)
    scale = chain.log_weight[chain.live[run.first + hosts - 1, i], i]
    for h in range(hosts):
        c = chain.live[run.first + h, i]
        scale = max(scale, chain.log_weight[c, i] - run.decay * (run.high - chain.span[c, i, 1]))
    for h in range(hosts):
        c = chain.live[run.first + h, i]
        before = chain.replaced[chain.live[run.first + hosts + h, i], i]
        for q in range(order):
            weight = carried(chain, run, c, i, q, scale)[1]
            moments_bar[h * order + q] = mass_bar[c, i, q] / weight if weight > 0 else 0.0
            chain.mass[c, i, q] = before[MASS + q]
        chain.span[c, i, 0], chain.span[c, i, 1] = before[START], before[END]
        chain.log_weight[c, i] = before[LOG_WEIGHT]
    for k in range(run.first, run.stop):
        c = chain.live[k, i]
        for q in range(order):
            (x, weight), bar = carried(chain, run, c, i, q, scale), 0.0
            for p in range(hosts * order):
                bar += moments_bar[p] * basis(order, p, x)
            mass_bar[c, i, q] = weight * bar


@inner
def _gather_derivatives(
    chain: Chain,
    dynamics: Dynamics,
    observed: float,
    mass_bar: Floats,
    derivatives: Derivatives,
    by: ChainGradient,
) -> None:
    n = len(chain.n_live)
    # The mean of the rates was taken out of the chain, and is a separate factor of the likelihood.
    by_mean_rate = -observed
    for i in range(n):
        by_mean_rate -= derivatives.excess_rate[i]
    for i in range(n):
        by.silence_rate[0, i] = derivatives.excess_rate[i] + by_mean_rate / n
        for node in range(mass_bar.shape[2]):
            by.log_initial[0, i] += mass_bar[0, i, node] * chain.mass[0, i, node]
        _collect(dynamics, i, derivatives, by)
    for row in range(len(dynamics.power)):
        _collect_law(dynamics.sojourns.factor[row], row, derivatives, by)


@inlined
def _collect_law(factor: Floats, row: int, derivatives: Derivatives, by: ChainGradient) -> None:
    """Turn a row's sums into the gradient in its distribution, through a, b and c of (16)."""
    for period in range(len(by.sojourn)):
        sums = vectors(derivatives.sums[period, row])
        by_a, by_b, by_c = total(sums[BY_POWER]), -total(sums[BY_AGE]), total(sums[BY_CONSTANT])
        for k in range(BY_LAW, len(factor)):
            through = by_a * factor[k, POWER] + by_b * factor[k, DECAY] + by_c * factor[k, CONSTANT]
            by.sojourn[period, row, k - BY_LAW] = through + total(sums[len(sums) - k])


@inlined
def _collect(dynamics: Dynamics, i: int, derivatives: Derivatives, by: ChainGradient) -> None:
    """Turn state i's sums into the gradient in its clock and its transitions."""
    begins, later_clocks = dynamics.begins, 0.0
    for period in range(len(begins) - 1, -1, -1):
        sums = vectors(derivatives.sums[period, i])
        by_c = total(sums[BY_CONSTANT])
        length = begins[min(period + 1, len(begins) - 1)] - begins[period]
        by_speed = derivatives.speed[period, i] + later_clocks * length
        by.log_stretch[period, i] = (
            -by_speed * dynamics.speed[period, i] - by_c - total(sums[BY_LOG_AGES])
        )
        later_clocks += derivatives.clock[period, i]
        for k in range(dynamics.n_exits[i]):
            by.eta[period, i, dynamics.exits[i, k]] = total(sums[BY_EXIT + 2 * k])
            by.beta[period, i, dynamics.exits[i, k]] = total(sums[BY_EXIT + 2 * k + 1])


@compiled
def chain_log_likelihoods(
    periods: tuple[Ints, Floats, Floats, Floats, Floats, Floats],
    shared: tuple[Bools, SojournTable, Floats, Floats],
    episodes: tuple[Ints, Floats, Ints, Floats, Floats, Floats],
    batch: Evidence,
    links: Links,
    weight: Floats,
    chosen: Ints,
    values: Floats,
    by_chain: ChainGradient,
    table_bar: Floats,
) -> None:
    """Find the `values` of the `chosen` episodes: -inf if impossible, or not resolved by the mesh.

    `by_chain` and `table_bar` receive each episode's gradient times its weight, unless that is 0.
    """
    first, begins, narrowing, initial, log_stretch, eta = periods
    allowed, sojourns, beta, excess_rate = shared
    offsets, end_time, outcome, after, until, resolution = episodes
    no_risk = RiskTable(1.0, 1.0, np.empty((len(beta), 0)))
    for e in chosen:
        r, low, high = resolution[e], offsets[e], offsets[e + 1]
        mesh = Resolution(
            int(r[0]), r[1], int(r[2]), int(r[3]), int(r[4]), int(r[5]), r[6] != 0, r[7]
        )
        table, depth = batch.table[:, low:high].copy(), batch.depth[:, low:high].copy()
        evidence = Evidence(batch.times[low:high], table, depth, 1.0, batch.log_factor[low:high])
        part, ending = slice(first[e], first[e + 1]), Ending(outcome[e], after[e], until[e])
        marks = until[e], after[e]
        edges = cut(0.0, evidence.times, end_time[e], marks, flag(True), mesh, narrowing[part])
        chain = starting_chain(initial[first[e]], len(edges) - 1, mesh.order)
        dynamics = new_dynamics(
            allowed,
            sojourns,
            begins[part],
            log_stretch[part],
            eta[part],
            beta,
            excess_rate,
            mesh.order,
        )
        shifts, readouts = forward_pass(
            chain, dynamics, mesh, edges, evidence, no_risk, ending, links
        )
        value = readouts[-1, -1]
        for shift in shifts:
            value += shift
        values[e] = value if math.isfinite(value) else -math.inf
        if weight[e] == 0 or not math.isfinite(value):
            continue

        seed, mass_bar = np.zeros(readouts.shape), np.zeros(chain.mass.shape)
        seed[-1, -1] = weight[e]
        by, by_table, _ = reverse_pass(
            chain,
            dynamics,
            mesh,
            integer(1),
            evidence,
            no_risk,
            ending,
            shifts,
            readouts,
            seed,
            mass_bar,
        )
        _copy(by.log_initial, by_chain.log_initial[part])
        _copy(by.log_stretch, by_chain.log_stretch[part])
        _copy(by.sojourn, by_chain.sojourn[part])
        _copy(by.eta, by_chain.eta[part])
        _copy(by.beta, by_chain.beta[part])
        _copy(by.silence_rate, by_chain.silence_rate[part])
        for i in range(len(beta)):
            _copy(by_table[i], table_bar[i, low:high])


@inlined
def _copy(source: Floats, target: Floats) -> None:
    """Assigning to a slice would take seconds longer to compile, because of its error message."""
    for k in range(source.size):
        target.flat[k] = source.flat[k]
