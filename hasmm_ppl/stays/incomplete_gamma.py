"""The log of the incomplete Gamma function, and its derivative in the shape. SciPy has neither."""

import math

import numpy as np

from hasmm_ppl._compile import compiled, inner
from hasmm_ppl._types import Floats

_PRECISION = 1e-16
_MOST_TERMS = 100_000


@inner
def digamma(x: float) -> float:
    result = 0.0
    while x < 15:
        result, x = result - 1 / x, x + 1
    y = 1 / (x * x)
    series = y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y * (1 / 240 - y / 132))))
    return result + np.log(x) - 0.5 / x - series


@inner
def log_survival(shape: float, x: float) -> tuple[float, float]:
    """log P(X > x) for X ~ Gamma(shape, 1), and its derivative in the shape, in any tail."""
    if x <= 0:
        return 0.0, 0.0
    log_front = shape * np.log(x) - x - math.lgamma(shape)
    front_by_shape = np.log(x) - digamma(shape)
    if x < shape + 1:
        # P(X <= x) = front * sum_n x^n / (shape (shape + 1) ... (shape + n))
        term = series = harmonic = 1 / shape
        by_shape = -term * harmonic
        for n in range(1, _MOST_TERMS):
            step = 1 / (shape + n)
            term, harmonic = term * x * step, harmonic + step
            series, by_shape = series + term, by_shape - term * harmonic
            if term < _PRECISION * series:
                break
        below = np.exp(log_front) * series
        return np.log1p(-below), -below * (front_by_shape + by_shape / series) / (1 - below)
    # P(X > x) = front / (b_0 + a_1 / (b_1 + ...)), a_n = n (shape - n), b_n = x + 2n + 1 - shape,
    # by Lentz's method. The derivatives of c and d are those of their logarithms.
    b = x + 1 - shape
    fraction, c, d = b, b, 0.0
    by_shape = c_by_shape = -1 / b
    d_by_shape = 0.0
    for n in range(1, _MOST_TERMS):
        a, b = n * (shape - n), b + 2
        next_c, next_d = b + a / c, 1 / (b + a * d)
        c_by_shape = ((n - a * c_by_shape) / c - 1) / next_c
        d_by_shape = (1 - (n + a * d_by_shape) * d) * next_d
        c, d = next_c, next_d
        fraction, by_shape = fraction * c * d, by_shape + c_by_shape + d_by_shape
        if abs(c * d - 1) + abs(c_by_shape + d_by_shape) < 10 * _PRECISION:
            break
    return log_front - np.log(fraction), front_by_shape - by_shape


@compiled
def log_survivals(shape: float, x: Floats) -> Floats:
    """(2, len(x)) `log_survival` at each x."""
    both = np.empty((2, len(x)))
    for k in range(len(x)):
        both[0, k], both[1, k] = log_survival(shape, x[k])
    return both
