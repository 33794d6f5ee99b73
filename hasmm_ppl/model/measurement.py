"""Informative measurement: what the times and patterns of observation say about the state."""

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.model.parameters import Parameters


def log_patterns(p: Parameters, values: Floats) -> Floats:
    """(M, N) log(rate * probability of each row's pattern). An empty row is no evidence."""
    seen = ~np.isnan(values)
    pattern = np.hstack([seen, ~seen]).astype(float)
    probability = np.hstack([p.sampling_observed, 1 - p.sampling_observed]).T
    factor = np.log(p.sampling_rate) + pattern @ np.log(np.where(probability > 0, probability, 1.0))
    factor[pattern @ (probability <= 0) > 0] = -np.inf
    return np.where(seen.any(axis=1, keepdims=True), factor, 0.0)


def add_pattern_gradient(p: Parameters, values: Floats, weight: Floats, into: Parameters) -> None:
    """Of sum(weight * log_patterns)."""
    seen = ~np.isnan(values)
    weight = weight.T * seen.any(axis=1)
    into.sampling_rate[:] += weight.sum(axis=1) / p.sampling_rate
    for count, divisor in (
        (weight @ seen, p.sampling_observed),
        (weight @ ~seen, p.sampling_observed - 1),
    ):
        into.sampling_observed[:] += count / np.where(divisor == 0, np.inf, divisor)


def silence_rates(p: Parameters) -> Floats:
    """(N,) the rate of the observation times at which at least one stream is measured."""
    return p.sampling_rate * (1 - np.prod(1 - p.sampling_observed, axis=1))


def add_silence_gradient(p: Parameters, weight: Floats, into: Parameters) -> None:
    """Of sum(weight * silence_rates)."""
    unseen, alone = 1 - p.sampling_observed, np.eye(p.mean.shape[1], dtype=bool)
    others = np.where(alone, 1.0, unseen[:, None]).prod(axis=2)
    into.sampling_rate[:] += weight * (1 - unseen.prod(axis=1))
    into.sampling_observed[:] += (weight * p.sampling_rate)[:, None] * others
