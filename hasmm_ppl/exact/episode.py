"""One episode from parameters to readings and back: where emissions and the chain meet."""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.emissions.compiled_model import Structure
from hasmm_ppl.emissions.measurement import nonempty_rate, pattern_log_factor
from hasmm_ppl.exact.chain import Chain, new_chain
from hasmm_ppl.exact.dynamics import Dynamics, new_dynamics
from hasmm_ppl.exact.reverse import ChainGradient
from hasmm_ppl.model import Parameters


class Episode(NamedTuple):
    times: Floats
    values: Floats
    permitted: Bools
    end_time: float
    outcome: int
    observed_until: float


def episode_at(records: Records, e: int) -> Episode:
    low, high = records.offsets[e], records.offsets[e + 1]
    return Episode(
        records.times[low:high],
        records.values[low:high],
        records.permitted[low:high],
        records.end_time[e],
        records.outcome[e],
        records.observed_until[e],
    )


compiled_episode_at = compiled(episode_at)


@compiled
def log_factors(p: Parameters, structure: Structure, values: Floats, permitted: Bools) -> Floats:
    """(M, N) what each row says of the state apart from its values."""
    factor = np.zeros(permitted.shape)
    for m in range(len(permitted)):
        for i in range(permitted.shape[1]):
            if not permitted[m, i]:
                factor[m, i] = -math.inf
            elif structure.informative:
                factor[m, i] = pattern_log_factor(p, i, values[m], 0.0, p)
    return factor


@compiled
def measuring_rates(p: Parameters, structure: Structure) -> tuple[float, Floats]:
    """The mean over states of the rate of non-empty observations, and each state's excess."""
    excess, mean = np.zeros(len(p.shape)), 0.0
    if structure.informative:
        for i in range(len(excess)):
            excess[i] = nonempty_rate(p, i, 0.0, p)
            mean += excess[i] / len(excess)
        for i in range(len(excess)):
            excess[i] -= mean
    return mean, excess


@compiled
def dynamics_of(p: Parameters, structure: Structure, order: int) -> Dynamics:
    excess = measuring_rates(p, structure)[1]
    return new_dynamics(structure.allowed, p.shape, p.rate, p.eta, p.beta, excess, order)


@compiled
def starting_chain(p: Parameters, room: int, order: int) -> Chain:
    n = len(p.initial)
    mass, log_weight = np.empty((1, n)), np.empty((1, n))
    for i in range(n):
        mass[0, i], log_weight[0, i] = 1.0, math.log(p.initial[i])
    return new_chain(np.zeros(1), mass, log_weight, room, order)


@compiled
def add_chain_gradient(
    p: Parameters,
    structure: Structure,
    values: Floats,
    depth: Ints,
    by_chain: ChainGradient,
    atom_bar: Floats,
    atom_mass: Floats,
    mean_rate_bar: float,
    gradient: Parameters,
) -> None:
    """Add all of a chain's gradient but that of the emission table and the age table."""
    n = len(p.shape)
    for i in range(n):
        mean_rate_bar -= by_chain.excess_rate[i]
    for i in range(n):
        for node in range(atom_bar.shape[1] if p.initial[i] > 0 else 0):
            gradient.initial[i] += atom_bar[i, node] * atom_mass[i, node] / p.initial[i]
        gradient.shape[i] += by_chain.gamma[i, 0]
        gradient.rate[i] += by_chain.gamma[i, 1]
        for j in range(n):
            gradient.eta[i, j] += by_chain.eta[i, j]
            gradient.beta[i, j] += by_chain.beta[i, j]
        if structure.informative:
            nonempty_rate(p, i, by_chain.excess_rate[i] + mean_rate_bar / n, gradient)
            for m in range(len(values)):
                weight = 0.0
                for lag in range(depth[i, m] + 1):
                    weight += by_chain.table[i, m, lag]
                pattern_log_factor(p, i, values[m], weight, gradient)
