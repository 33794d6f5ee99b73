"""Informative measurement: what the times and patterns of observation say about the state.

Each function adds `weight` times its gradient into `gradient`, unless the weight is zero.
"""

import math

from hasmm_ppl._compile import compiled_in_place
from hasmm_ppl._types import Floats
from hasmm_ppl.model import Parameters


@compiled_in_place
def pattern_log_factor(
    p: Parameters, state: int, row: Floats, weight: float, gradient: Parameters
) -> float:
    """log(rate * chance of this pattern of streams). An empty row is no evidence."""
    factor, product, empty = 0.0, p.sampling_rate[state], True
    for d in range(len(row)):
        seen = not math.isnan(row[d])
        empty = empty and not seen
        product *= p.sampling_observed[state, d] if seen else 1 - p.sampling_observed[state, d]
        if product < 1e-150:
            factor, product = factor + math.log(product), 1.0
    if empty:
        return 0.0
    if weight != 0 and factor > -math.inf:
        gradient.sampling_rate[state] += weight / p.sampling_rate[state]
        for d in range(len(row)):
            unseen = 1.0 if math.isnan(row[d]) else 0.0
            gradient.sampling_observed[state, d] += weight / (
                p.sampling_observed[state, d] - unseen
            )
    return factor + math.log(product)


@compiled_in_place
def nonempty_rate(p: Parameters, state: int, weight: float, gradient: Parameters) -> float:
    """Rate of the observation times at which at least one stream is measured."""
    observed, rate = p.sampling_observed[state], p.sampling_rate[state]
    none = 1.0
    for chance in observed:
        none *= 1 - chance
    if weight != 0:
        gradient.sampling_rate[state] += weight * (1 - none)
        for d in range(len(observed)):
            others = 1.0
            for other in range(len(observed)):
                others *= 1.0 if other == d else 1 - observed[other]
            gradient.sampling_observed[state, d] += weight * rate * others
    return rate * (1 - none)
