"""TRSampler and BARSampler (Algorithms 4 and 5), for many draws at once.

Either loop can accept almost nothing, so each stops after a fixed number of rounds. The draws
still waiting then come from the same distribution by inversion.
"""

import numpy as np
from scipy.special import gammainc, gammaincc, gammaincinv

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.model import Parameters
from hasmm_ppl.model.summaries import transition_function

TR_ROUNDS = 8
BAR_ROUNDS = 32
QUANTILES = 256

_TINY = np.finfo(float).tiny


def tr_sampler(p: Parameters, state: Ints, limit: Floats, rng: np.random.Generator) -> Floats:
    """For each state, a stay drawn from v(s) / V(limit) on s < limit."""
    stay, waiting = np.empty(len(state)), np.arange(len(state))
    for _ in range(TR_ROUNDS):
        stay[waiting] = rng.gamma(p.shape[state[waiting]]) / p.rate[state[waiting]]
        waiting = waiting[stay[waiting] >= limit[waiting]]
        if not len(waiting):
            break
    else:
        level = rng.random(len(waiting))
        stay[waiting] = truncated_quantile(p, state[waiting], limit[waiting], level)
    return np.maximum(stay, _TINY)


def bar_sampler(
    p: Parameters,
    allowed: Bools,
    log_message: Floats,
    following: Ints,
    limit: Floats,
    rng: np.random.Generator,
) -> tuple[Ints, Floats]:
    """For each row, (u, w) with density proportional to alpha(u) g_uj(w) v_u(w) / V_u(limit).

    Here alpha is the row of forward messages and j is the state `following`.

    Repair: an absorbing state never precedes itself. States that cannot lead to j would always
    be rejected, so they are not proposed.
    """
    log_message = np.where(allowed.T[following], log_message, -np.inf)
    state, stay = np.empty(len(limit), np.int64), np.empty(len(limit))
    waiting = np.arange(len(limit))
    for _ in range(BAR_ROUNDS):
        if not len(waiting):
            break
        state[waiting] = draw_index(log_message[waiting], rng)
        stay[waiting] = tr_sampler(p, state[waiting], limit[waiting], rng)
        chance = move_chance(p, allowed, state[waiting], stay[waiting], following[waiting])
        waiting = waiting[rng.random(len(waiting)) >= chance]
    for row in waiting:
        state[row], stay[row] = _invert(
            p, allowed, log_message[row], following[row], limit[row], rng
        )
    return state, stay


def survival_sampler(p: Parameters, state: Ints, limit: Floats, rng: np.random.Generator) -> Floats:
    """For each state, the age of a stay still going on, drawn in proportion to S(s) on s < limit.

    That is a uniform share of min(stay, limit), with the stay weighted by that length.
    """
    shape, x = p.shape[state], p.rate[state] * limit
    ended, unfinished = shape * gammainc(shape + 1, x), x * gammaincc(shape, x)
    length_weighted = tr_sampler(p.replace(shape=p.shape + 1), state, limit, rng)
    short = rng.random(len(state)) * (ended + unfinished) < ended
    return rng.random(len(state)) * np.where(short, length_weighted, limit)


def truncated_quantile(p: Parameters, state: Ints, limit: Floats, level: Floats) -> Floats:
    """The quantile of v(s) / V(limit). Where V underflows, v is the power law s^(shape - 1)."""
    shape, rate = p.shape[state], p.rate[state]
    below = gammainc(shape, rate * limit)
    power_law = limit * level ** (1 / shape)
    quantile = np.where(below > 1e-280, gammaincinv(shape, level * below) / rate, power_law)
    return np.clip(quantile, _TINY, np.nextafter(limit, 0))


def move_chance(p: Parameters, allowed: Bools, state: Ints, stay: Floats, to: Ints) -> Floats:
    """g_ij(s) for each (i, s, j)."""
    chance = np.empty(len(state))
    for i in np.unique(state):
        rows = np.flatnonzero(state == i)
        moves = transition_function(p, allowed, i, stay[rows])
        chance[rows] = moves[np.arange(len(rows)), to[rows]]
    return chance


def draw_index(log_weight: Floats, rng: np.random.Generator) -> Ints:
    """One index for each row, in proportion to its weights."""
    return np.argmax(log_weight + rng.gumbel(size=log_weight.shape), axis=-1)


def _invert(
    p: Parameters,
    allowed: Bools,
    log_message: Floats,
    following: int,
    limit: float,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Choose among stays spread evenly over each state's quantiles, by alpha(u) g_uj(w)."""
    state = np.repeat(np.flatnonzero(np.isfinite(log_message)), QUANTILES)
    level = (np.arange(len(state)) % QUANTILES + rng.random(len(state))) / QUANTILES
    stay = truncated_quantile(p, state, np.full(len(state), limit), level)
    chance = move_chance(p, allowed, state, stay, np.full(len(state), following))
    chosen = draw_index(log_message[state] + np.log(np.maximum(chance, _TINY)), rng)
    return int(state[chosen]), float(stay[chosen])
