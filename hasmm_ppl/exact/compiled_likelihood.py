"""The likelihood and its gradient on given meshes, in one call that compiled code can make."""

import math

import numpy as np

from hasmm_ppl._compile import compiled, flag
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.emissions import table
from hasmm_ppl.emissions.compiled_model import Structure, view
from hasmm_ppl.emissions.memory import depths
from hasmm_ppl.exact.episode import (
    add_chain_gradient,
    compiled_episode_at,
    dynamics_of,
    log_factors,
    measuring_rates,
    starting_chain,
)
from hasmm_ppl.exact.forward import advance
from hasmm_ppl.exact.mesh import cut
from hasmm_ppl.exact.observations import Evidence
from hasmm_ppl.exact.readout import AgeTable
from hasmm_ppl.exact.resolution import (
    Resolution,
)
from hasmm_ppl.exact.reverse import retreat


@compiled
def cohort_log_likelihood(
    theta: Floats,
    profile: Ints,
    structure: Structure,
    records: Records,
    resolution: Floats,
    want_gradient: bool,
) -> tuple[Floats, Floats]:
    """(E,) values and (E, size) gradients; episode e has the parameters theta[profile[e]].

    An episode that is impossible, or that the mesh cannot resolve, has -inf and gradient zero.
    """
    count, n, d = len(profile), len(structure.kernel), records.values.shape[1]
    values, jacobian = np.empty(count), np.zeros((count if want_gradient else 0, theta.shape[1]))
    no_ages = AgeTable(1.0, 1.0, np.empty((n, 0, 2)))
    for e in range(count):
        times, rows, permitted, end, outcome, until = compiled_episode_at(records, e)
        until = until if structure.informative else 0.0
        p, r = view(theta[profile[e]], n, d), resolution[e]
        mesh = Resolution(int(r[0]), r[1], int(r[2]), int(r[3]), r[4])

        depth = depths(p, structure, times, mesh.negligible)
        densities = table.conditional_table(p, structure, times, rows, depth)
        evidence = Evidence(
            times, densities, depth, 1.0, log_factors(p, structure, rows, permitted)
        )
        edges = cut(0.0, times, end, until, flag(True), mesh)
        chain = starting_chain(p, len(edges) - 1, mesh.order)
        dynamics = dynamics_of(p, structure, mesh.order)
        shifts, readings = advance(chain, dynamics, mesh, edges, until, evidence, no_ages, outcome)
        value = readings[-1, -1] - measuring_rates(p, structure)[0] * until
        for shift in shifts:
            value += shift
        values[e] = value if math.isfinite(value) else -math.inf
        if not (want_gradient and math.isfinite(value)):
            continue

        seed, mass_bar = np.zeros(readings.shape), np.zeros(chain.mass.shape)
        seed[-1, -1] = 1.0
        by_chain = retreat(
            chain,
            dynamics,
            mesh,
            until,
            evidence,
            no_ages,
            outcome,
            shifts,
            readings,
            seed,
            mass_bar,
        )
        gradient = view(jacobian[e], n, d)
        add_chain_gradient(
            p, structure, rows, depth, by_chain, mass_bar[0], chain.mass[0], -until, gradient
        )
        table.pull_back(p, structure, times, rows, depth, by_chain.table, gradient)
    return values, jacobian
