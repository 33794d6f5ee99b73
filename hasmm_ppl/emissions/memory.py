"""How far back a stay's start still matters. Older starts share one conditional density.

A reading's influence on a later prediction is a weight that falls with the lag, times both
readings' residuals, which nothing bounds. So a window also keeps some rows beyond the kernel's
memory, more of them the smaller `negligible` is. Two levels then always differ in the nearest rows
that one of them drops, and what those matter shows in the error estimate.
"""

import cmath
import math

import numpy as np

from hasmm_ppl._compile import compiled, inlined
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions.compiled_model import SQUARED_EXPONENTIAL, WHITE, Structure
from hasmm_ppl.model import Parameters

_SPARE_ROWS_AN_E_FOLD = 0.75
_E_FOLDS_SAVED_BY_SPARE_ROWS = 2.0
_FARTHEST_SPARE_ROW = 3.0  # In memories.
# The squared exponential's weights ring as they fall. Without a margin for the crests, one row in
# a few thousand needs a finer level, and a long episode then pays for its table twice.
_E_FOLDS_OF_RINGING = 1.0


@compiled
def depths(p: Parameters, structure: Structure, times: Floats, negligible: float) -> Ints:
    """(N, M) how many earlier rows each row is conditioned on. It looks only into the past."""
    depth = np.empty((len(p.shape), len(times)), np.int64)
    for state in range(len(depth)):
        extend_depths(p, structure, state, times, negligible, 0, 0, depth[state])
    return depth


@compiled
def extend_depths(
    p: Parameters,
    structure: Structure,
    state: int,
    times: Floats,
    negligible: float,
    begin: int,
    oldest: int,
    depth: Ints,
) -> None:
    """Fill depth[m - begin] for the rows from `begin` on, given the row before's oldest start."""
    kernel, scale, signal = structure.kernel[state], p.length_scale[state, 0], 0.0
    covariance, noise = p.covariance[state], p.noise_variance[state]
    for d in range(len(noise)):
        if structure.independent[state]:
            scale = max(scale, p.length_scale[state, d])
        if kernel == SQUARED_EXPONENTIAL:
            row_sum = 0.0
            for other in range(len(noise)):
                row_sum += abs(covariance[d, other]) / math.sqrt(noise[d] * noise[other])
            signal = max(signal, row_sum)
    recent, e_folds = oldest, -math.log(negligible)
    spare_rows = int(_SPARE_ROWS_AN_E_FOLD * e_folds)
    e_folds = max(e_folds - _E_FOLDS_SAVED_BY_SPARE_ROWS, 4.6)
    for m in range(begin, len(times)):
        while times[m] - times[recent] > math.sqrt(2 * math.pi) * scale:
            recent += 1
        memory = scale * _length_scales(kernel, e_folds, signal * (m - recent + 1))
        remembered = oldest
        while times[m] - times[remembered] > memory:
            remembered += 1
        oldest = max(oldest, remembered - spare_rows)
        while times[m] - times[oldest] > _FARTHEST_SPARE_ROW * memory:
            oldest += 1
        depth[m - begin] = m - oldest


@inlined
def _length_scales(kernel: int, e_folds: float, signal_to_noise: float) -> float:
    """The lag, in length scales, at which a reading's weight in a prediction has fallen so far.

    Under a Matern kernel it falls at least as fast as the kernel. Under the squared exponential
    it falls far more slowly, at the rate of the nearest complex zero of the spectrum
    1 + signal_to_noise * exp(-w^2 / 2).
    """
    if kernel == WHITE:
        return 0.0
    if kernel == SQUARED_EXPONENTIAL:
        decay = cmath.sqrt(2 * complex(math.log1p(signal_to_noise), math.pi)).imag
        return (e_folds + _E_FOLDS_OF_RINGING) / decay
    return (e_folds + (kernel - 1) * math.log(e_folds)) / math.sqrt(2 * kernel - 1)
