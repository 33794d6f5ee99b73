"""The kernels as plain formulas, for simulation, plots and the dense reference."""

import numpy as np

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.model.parameters import Parameters


def correlation(kernel: str, distance: Floats) -> Floats:
    """k(d) at d = |t - t'| / length_scale."""
    if kernel == "white":
        return (distance == 0).astype(float)
    if kernel == "squared_exponential":
        return np.exp(-(distance**2) / 2)
    if kernel == "matern12":
        return np.exp(-distance)
    if kernel == "matern32":
        return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)
    return (1 + np.sqrt(5) * distance + 5 * distance**2 / 3) * np.exp(-np.sqrt(5) * distance)


def stay_covariance(
    p: Parameters, state: int, kernel: str, independent: bool, times: Floats, streams: Ints
) -> Floats:
    """Covariance, noise included, of the readings (times[k], streams[k]) within one stay."""
    scale = p.length_scale[state, streams if independent else 0]
    process = correlation(kernel, np.abs(times[:, None] - times) / scale)
    shared = p.covariance[state][np.ix_(streams, streams)]
    return shared * process + np.diag(p.noise_variance[state, streams])
