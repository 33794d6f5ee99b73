"""The likelihood, filter and risk in long double: 64 bits of mantissa, where a double has 53.

Sojourns are whole numbers of exponential phases, carried between observations by matrix
exponentials. Each sojourn's measurements get a dense Cholesky factor. Nothing is shared with the
library's engine.
"""

import math

import numpy as np

import hasmm_ppl as hp

Long = np.longdouble
TWO_PI = 8 * np.arctan(Long(1))
MATERN = {"matern12": [1], "matern32": [1, 1], "matern52": [1, 1, 1 / Long(3)]}


def answers(model: hp.HASMM, episode: hp.Cohort, horizon: float) -> tuple[Long, np.ndarray]:
    """The log-likelihood, and (n, N + 1) each state's probability and the risk, at each row."""
    if np.finfo(Long).eps > 2e-19:
        raise RuntimeError("long double is no wider than double on this machine")
    p, times, n = model.parameters, episode.times.astype(Long), episode.n_observations
    state = np.repeat(np.arange(model.n_states), p.shape.astype(int))
    first, last = np.diff(state, prepend=-1) != 0, np.diff(state, append=-1) != 0
    rate, odds = p.rate.astype(Long)[state], np.exp(p.eta.astype(Long)) * model.allowed
    transitions = odds / (odds.sum(axis=1) + model.absorbing)[:, None]
    within = np.diag((rate * ~last)[:-1], 1) - np.diag(rate)
    between = np.outer(rate * last, first) * transitions[np.ix_(state, state)]
    ending = {name: rate * last * (state == i) for i, name in enumerate(model.states)}
    # The second copy of the chain is entered at the first transition.
    twice = np.block([[within, between], [0 * within, within + between]])
    collecting = np.pad(
        np.column_stack([within + between, ending[model.adverse]]), [(0, 1), (0, 0)]
    )
    read = np.column_stack([np.eye(model.n_states)[state], expm(collecting * horizon)[:-1, -1]])
    rows = np.zeros((n, n, model.n_states), Long)
    for a, i in np.ndindex(n, model.n_states):
        rows[a, a:, i] = log_conditionals(model, i, times[a:], episode.values[a:])

    # By the current sojourn's first row, and its phase.
    mass, filtered = _log(p.initial.astype(Long)[state] * first)[None], []
    for m, gap in enumerate(np.diff(times, prepend=0, append=episode.end_time[0])):
        stayed, moved = np.hsplit(_log(expm(twice * gap)[: len(state)]), 2)
        kept, new = _log_product(mass, stayed), _log_product(_log_sum(mass)[None], moved)
        mass = np.vstack([kept, new]) if m else np.logaddexp(kept, new)
        if m < n:
            mass = mass + rows[: m + 1, m][:, state]
            filtered.append(np.exp(_log_sum(mass) - _log_sum(mass.ravel())) @ read)
    factor = 0 if episode.outcome[0] is None else _log(ending[episode.outcome[0]])
    return _log_sum((mass + factor).ravel()), np.reshape(filtered, (n, model.n_states + 1))


def log_conditionals(model: hp.HASMM, i: int, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(rows,) the log density of each given those before it, as one sojourn in state i."""
    p, (row, stream), kernel = model.parameters, np.nonzero(~np.isnan(values)), model.kernels[i]
    distance = np.abs(times[row, None] - times[row]) / Long(p.length_scale[i, 0])
    if kernel in MATERN:
        x = np.sqrt(Long(2 * len(MATERN[kernel]) - 1)) * distance
        correlation = np.polyval(np.array(MATERN[kernel][::-1], Long), x) * np.exp(-x)
    else:
        correlation = (
            (distance == 0).astype(Long) if kernel == "white" else np.exp(-(distance**2) / 2)
        )
    left = correlation * p.covariance[i][np.ix_(stream, stream)] + np.diag(
        p.noise_variance[i, stream]
    )
    error, result = values[row, stream].astype(Long) - p.mean[i, stream], np.zeros(len(times), Long)
    for m in row:
        variance, gain = left[0, 0], left[1:, 0] / left[0, 0]
        result[m] -= (np.log(TWO_PI * variance) + error[0] ** 2 / variance) / 2
        left, error = left[1:, 1:] - np.outer(gain, left[0, 1:]), error[1:] - gain * error[0]
    return result


def expm(generator: np.ndarray) -> np.ndarray:
    """By a series of non-negative terms and squaring, so that small entries keep their digits."""
    shift = -generator.diagonal().min()
    squarings = max(0, math.frexp(shift)[1])
    total = term = np.eye(len(generator), dtype=Long)
    step = (generator + shift * total) / 2**squarings
    for k in range(1, len(generator) + 22):
        term = term @ step / k
        total = total + term
    return np.linalg.matrix_power(total * np.exp(-shift / 2**squarings), 2**squarings)


def _log(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _log_sum(terms: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(terms, axis=0)


def _log_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return _log_sum(left.T[:, :, None] + right[:, None])
