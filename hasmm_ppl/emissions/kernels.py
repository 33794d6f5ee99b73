"""The built-in kernels."""

import math

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.seams import Kernel, register
from hasmm_ppl.seams.registry import look_up

KERNELS = ("squared_exponential", "matern12", "matern32", "matern52", "white")


@register
class SquaredExponential(Kernel):
    """k(d) = exp(-d^2 / 2)."""

    name = "squared_exponential"
    needs_noise = True

    def correlation(self, distance: Floats) -> Floats:
        return np.exp(-(distance**2) / 2)

    def slope(self, distance: Floats) -> Floats:
        return distance**2 * self.correlation(distance)

    def memory(self, e_folds: float, signal_to_noise: Floats) -> Floats:
        """The weights of past measurements in a prediction fall far more slowly than k.

        Their rate is set by the nearest complex zero of the spectrum, 1 + signal_to_noise *
        exp(-w^2 / 2). They oscillate as they fall, so one more e-fold allows for the peaks.
        Otherwise a long episode would often need a finer level, and so a second table.
        """
        real = np.log1p(signal_to_noise)  # Of the zero's w^2 / 2, whose imaginary part is pi.
        return (e_folds + 1) / math.pi * np.sqrt(np.sqrt(real**2 + math.pi**2) + real)


class Matern(Kernel):
    """k(d) = polynomial(x) exp(-x), with x = sqrt(2q - 1) d for the order q - 1/2."""

    coefficients: tuple[float, ...]

    def correlation(self, distance: Floats) -> Floats:
        x = math.sqrt(2 * self.state_dimension - 1) * distance
        return np.polynomial.polynomial.polyval(x, self.coefficients) * np.exp(-x)

    def memory(self, e_folds: float, signal_to_noise: Floats) -> float:
        """The weights of past measurements in a prediction fall at least as fast as k."""
        q = self.state_dimension
        return (e_folds + (q - 1) * math.log(e_folds)) / math.sqrt(2 * q - 1)


@register
class Matern12(Matern):
    """k(d) = exp(-d)."""

    name, state_dimension, coefficients = "matern12", 1, (1.0,)


@register
class Matern32(Matern):
    """k(d) = (1 + x) exp(-x), with x = sqrt(3) d."""

    name, state_dimension, coefficients = "matern32", 2, (1.0, 1.0)


@register
class Matern52(Matern):
    """k(d) = (1 + x + x^2 / 3) exp(-x), with x = sqrt(5) d."""

    name, state_dimension, coefficients = "matern52", 3, (1.0, 1.0, 1 / 3)


@register
class White(Kernel):
    """k(d) = 1 at d = 0, and 0 elsewhere."""

    name = "white"
    has_length_scale = False

    def correlation(self, distance: Floats) -> Floats:
        return (distance == 0).astype(float)

    def memory(self, e_folds: float, signal_to_noise: Floats) -> float:
        return 0.0


def correlation(kernel: str, distance: Floats) -> Floats:
    """k(d) of the kernel with this name."""
    return look_up("kernel", kernel)().correlation(distance)
