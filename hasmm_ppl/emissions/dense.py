"""The plain reference: one dense Cholesky factorisation for each start and state."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from hasmm_ppl._types import Floats
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.kernels import stay_covariance


def log_density(model: HASMM, p: Parameters, state: int, times: Floats, values: Floats) -> float:
    """Log density of the rows `times, values` as one stay in `state`."""
    return float(conditionals(model, p, state, times, values).sum())


def conditionals(model: HASMM, p: Parameters, state: int, times: Floats, values: Floats) -> Floats:
    """Log density of each row given the rows before it, all in one stay."""
    row, stream = np.nonzero(~np.isnan(values))
    if row.size == 0:
        return np.zeros(len(times))
    kernel, independent = model.kernels[state], model.independent[state]
    root = cholesky(stay_covariance(p, state, kernel, independent, times[row], stream), lower=True)
    z = solve_triangular(root, values[row, stream] - p.mean[state, stream], lower=True)
    each = -0.5 * z**2 - np.log(np.diag(root)) - 0.5 * np.log(2 * np.pi)
    return np.bincount(row, each, len(times)).astype(float)


def conditional_table(model: HASMM, p: Parameters, times: Floats, values: Floats) -> Floats:
    """[state, row, lag] log density of a row given the `lag` rows before it; nothing merged."""
    count = len(times)
    table = np.zeros((model.n_states, count, count))
    for state in range(model.n_states):
        for start in range(count):
            lag = np.arange(count - start)
            table[state, start + lag, lag] = conditionals(
                model, p, state, times[start:], values[start:]
            )
    return table
