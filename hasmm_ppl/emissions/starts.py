"""The blocks of an emission family in a fit, and their starting values in every state.

Most families need only `Family.start`. Categories start from their frequencies, and a Gaussian
process from the correlations between the streams and over time.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions.discrete import Categorical, Count
from hasmm_ppl.emissions.gaussian.measurements import Process
from hasmm_ppl.emissions.gaussian_process import GaussianProcess, by_name
from hasmm_ppl.emissions.trajectory import Trajectory, with_level
from hasmm_ppl.seams import Family, Rows, Units


def blocks_for(
    family: type[Family],
    streams: tuple[int, ...],
    levels: Callable[[int], tuple[Any, ...]],
    heavy_tails: bool,
) -> list[Family]:
    """The blocks of one family over these streams. `levels` lists a stream's distinct values."""
    if issubclass(family, Categorical):
        return [family((d,), levels(d)) for d in streams]
    if issubclass(family, Count):
        return [family((d,), overdispersed=heavy_tails) for d in streams]
    if issubclass(family, Trajectory):
        return [family(streams, heavy_tails=heavy_tails)]
    return [family(streams)]


def start_states(
    block: Family, rows: Rows, label: Ints, centres: Floats, units: Units, variance_floor: float
) -> list[Mapping[str, Any]]:
    """A block's starting values in each state.

    `label` is a rough state for each of the M rows, and `centres` has the states' (N, d) centres.
    `variance_floor` is the least variance, as a share of the squared spread.
    """
    if isinstance(block, Categorical):
        return _frequencies(rows.values == block.codes, label, len(centres))
    if isinstance(block, GaussianProcess):
        spread, offset = units.spread, (centres - units.centre) / units.spread
        residuals = np.clip((rows.values - units.centre) / spread, -8, 8) - offset[label]
        covariance, noise, scale = _standardised_process(
            block, rows._replace(values=residuals), units.time, variance_floor
        )
        process = Process(covariance * np.outer(spread, spread), noise * spread**2, scale)
        starts = (by_name(centre, process) for centre in centres)
        return [with_level(block, s) if isinstance(block, Trajectory) else s for s in starts]
    residuals = np.clip((rows.values - centres[label]) / units.spread, -8, 8)
    variance = (np.nansum(residuals**2, axis=0) + 1) / ((~np.isnan(residuals)).sum(axis=0) + 1)
    spread = units.spread * np.sqrt(variance)
    return [block.start(units._replace(centre=centre, spread=spread)) for centre in centres]


def _frequencies(indicator: Floats, label: Ints, n_states: int) -> list[Mapping[str, Any]]:
    """Each state's frequencies, shrunk by a fifth towards the cohort's so that none is 0."""
    pooled = (indicator.sum(axis=0) + 1) / (indicator.sum() + indicator.shape[1])
    counts = [indicator[label == i].sum(axis=0) + pooled for i in range(n_states)]
    return [{"probabilities": (0.8 * n / n.sum() + 0.2 * pooled)[None]} for n in counts]


def _standardised_process(
    block: GaussianProcess, rows: Rows, longest: float, variance_floor: float
) -> Process:
    total = _pooled_covariance(rows.values, block.independent, 4 * variance_floor)
    length_scale, share = _time_structure(block, rows, np.diag(total), longest)
    if not block.correlation.has_length_scale:
        return Process(total, np.full(len(total), variance_floor), length_scale)
    noise = np.maximum((1 - share) * np.diag(total), variance_floor)
    return Process(share * total, noise, length_scale)


def _pooled_covariance(residual: Floats, independent: bool, floor: float) -> Floats:
    """Pairwise covariance, made positive definite. A stream with no values has variance 1."""
    seen, filled = (~np.isnan(residual)).astype(float), np.nan_to_num(residual)
    pairs = seen.T @ seen
    covariance = (filled.T @ filled + np.diag(np.diag(pairs) < 3)) / (pairs + 1)
    spread = np.sqrt(np.maximum(np.diag(covariance), floor))
    if independent:
        return np.diag(spread**2)
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    dependence = (vectors * np.maximum(values, 0.1)) @ vectors.T
    scale = spread / np.sqrt(np.diag(dependence))
    return (dependence + dependence.T) / 2 * np.outer(scale, scale)


def _time_structure(
    block: GaussianProcess, rows: Rows, variance: Floats, longest: float
) -> tuple[Floats, float]:
    """Length scales and the process's share of the variance, by the likelihood of nearby pairs."""
    gap, episode = rows.typical_gap() or longest, rows.episode
    scales, shares = np.geomspace(gap, max(longest, gap), 10), np.array([0.75, 0.5, 0.9])
    score = np.zeros((len(variance), len(shares), len(scales)))
    for d, column in enumerate(rows.values.T):
        seen = np.flatnonzero(~np.isnan(column))[:3000]
        x, t, e = column[seen] / np.sqrt(variance[d]), rows.times[seen], episode[seen]
        for lag in (1, 3):
            first = np.flatnonzero(e[lag:] == e[:-lag])
            a, b, apart = x[first], x[first + lag], t[first + lag] - t[first]
            rho = shares[:, None, None] * block.correlation.correlation(apart / scales[:, None])
            distance = (a**2 - 2 * rho * a * b + b**2) / (1 - rho**2)
            score[d] -= (np.log(1 - rho**2) + distance).sum(axis=-1)
    pooled = score.sum(axis=0).round(6)
    share, scale = np.unravel_index(pooled.argmax(), pooled.shape)
    if block.independent:
        return scales[score[:, share].round(6).argmax(axis=1)], float(shares[share])
    return np.full(len(variance), scales[scale]), float(shares[share])
