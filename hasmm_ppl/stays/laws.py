"""The built-in sojourn distributions: Gamma, Weibull, log-normal and instant."""

import math
from typing import Any, Self

import numpy as np
from scipy.special import digamma, gammaincinv, log_ndtr, ndtri

from hasmm_ppl._types import Floats
from hasmm_ppl.seams import Parameter, StayLaw, register
from hasmm_ppl.stays.incomplete_gamma import log_survivals


@register
class Gamma(StayLaw):
    """v(s) = rate^shape s^(shape - 1) exp(-rate s) / Gamma(shape).

    Parameters
    ----------
    **values : float
        `shape` and `rate`.
    """

    name = "gamma"
    parameters = (
        Parameter(
            "shape", "positive", bounds=(math.log(0.2), math.log(50)), prior=(0, 0.8), weak=1
        ),
        # The mean sojourn is orthogonal to the shape, and the rate is not.
        Parameter(
            "rate",
            "positive",
            unit="rate",
            bounds=StayLaw.time_bounds,
            ratio=("shape", "mean_stay"),
        ),
    )
    shape: float
    rate: float

    def log_density(self, age: Floats) -> Floats:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return constant + (self.shape - 1) * np.log(age) - self.rate * age

    def log_survival(self, age: Floats) -> Floats:
        return self._tail(age)[0]

    def quantile(self, probability: Floats) -> Floats:
        return gammaincinv(self.shape, probability) / self.rate

    @classmethod
    def start(cls, typical: float) -> Self:
        return cls(shape=1.0, rate=1 / typical)

    @property
    def power(self) -> float:
        return self.shape

    @property
    def decay(self) -> float:
        return self.rate

    def draw(self, rng: np.random.Generator, size: int | None = None) -> Any:
        return rng.gamma(self.shape, size=size) / self.rate

    def mean(self) -> float:
        return self.shape / self.rate

    def time_scale(self) -> float:
        return math.sqrt(max(self.shape, 1.0)) / self.rate

    def density_score(self, age: Floats) -> Floats:
        by_shape = np.log(age) + (math.log(self.rate) - digamma(self.shape))
        return np.array([by_shape, self.mean() - age])

    def survival_score(self, age: Floats) -> Floats:
        log_survival, by_shape = self._tail(age)
        return np.array([by_shape, -age * np.exp(self.log_density(age) - log_survival) / self.rate])

    def _tail(self, age: Floats) -> Floats:
        return log_survivals(self.shape, self.rate * np.ravel(age)).reshape(2, *np.shape(age))


@register
class Weibull(StayLaw):
    """S(s) = exp(-(s / scale)^shape).

    Parameters
    ----------
    **values : float
        `shape` and `scale`.
    """

    name = "weibull"
    parameters = (
        Gamma.parameters[0],
        Parameter("scale", "positive", unit="time", bounds=StayLaw.time_bounds),
    )
    shape: float
    scale: float

    def log_density(self, age: Floats) -> Floats:
        return self.log_hazard(age) + self.log_survival(age)

    def log_hazard(self, age: Floats) -> Floats:
        return np.log(self.shape / age) + self.shape * np.log(age / self.scale)

    def log_survival(self, age: Floats) -> Floats:
        return -np.exp(np.minimum(self.shape * np.log(age / self.scale), 600))

    def quantile(self, probability: Floats) -> Floats:
        return self.scale * (-np.log1p(-probability)) ** (1 / self.shape)

    @classmethod
    def start(cls, typical: float) -> Self:
        return cls(shape=1.0, scale=typical)

    @property
    def power(self) -> float:
        return self.shape

    def mean(self) -> float:
        return self.scale * math.gamma(1 + 1 / max(self.shape, 0.01))

    def proportional(self, log_ratio: float) -> Self:
        return self.stretched(-log_ratio / self.shape)

    def density_score(self, age: Floats) -> Floats:
        by_shape = 1 / self.shape + np.log(age / self.scale)
        by_scale = np.full(np.shape(age), -self.shape / self.scale)
        return self.survival_score(age) + [by_shape, by_scale]

    def survival_score(self, age: Floats) -> Floats:
        log_survival = self.log_survival(age)
        return np.array(
            [np.log(age / self.scale) * log_survival, -self.shape / self.scale * log_survival]
        )


@register
class LogNormal(StayLaw):
    """log s is normal, with the mean `log_mean` and the standard deviation `log_sd`.

    Parameters
    ----------
    **values : float
        `log_mean` and `log_sd`.
    """

    name = "lognormal"
    parameters = (
        Parameter("log_mean", unit="log time", bounds=StayLaw.time_bounds, prior=(-0.5, 1)),
        Parameter(
            "log_sd", "positive", bounds=(math.log(0.1), math.log(3)), prior=(0, 0.5), weak=1
        ),
    )
    log_mean: float
    log_sd: float

    def log_density(self, age: Floats) -> Floats:
        constant = math.log(math.sqrt(2 * math.pi) * self.log_sd)
        return -(self._z(age) ** 2) / 2 - np.log(age) - constant

    def log_survival(self, age: Floats) -> Floats:
        return log_ndtr(-self._z(age))

    def quantile(self, probability: Floats) -> Floats:
        return np.exp(self.log_mean + self.log_sd * ndtri(probability))

    @classmethod
    def start(cls, typical: float) -> Self:
        return cls(log_mean=math.log(typical) - 0.5, log_sd=1.0)

    def mean(self) -> float:
        return math.exp(min(self.log_mean + self.log_sd**2 / 2, 700))

    def density_score(self, age: Floats) -> Floats:
        return np.array([self._z(age), self._z(age) ** 2 - 1]) / self.log_sd

    def survival_score(self, age: Floats) -> Floats:
        by_log_mean = age * np.exp(self.log_density(age) - self.log_survival(age))
        return np.array([by_log_mean, by_log_mean * self._z(age)])

    def _z(self, age: Floats) -> Floats:
        return (np.log(age) - self.log_mean) / self.log_sd


@register
class Instant(StayLaw):
    """The episode ends on entering the state, which is absorbing and has no measurements."""

    name = "instant"
    instant = True

    def log_density(self, age: Floats) -> Floats:
        """The log probability of a point mass at 0."""
        return np.where(age > np.finfo(float).tiny, -np.inf, 0.0)

    def log_survival(self, age: Floats) -> Floats:
        return np.full(np.shape(age), -np.inf)

    def quantile(self, probability: Floats) -> Floats:
        return np.zeros(np.shape(probability))

    @classmethod
    def start(cls, typical: float) -> Self:
        return cls()

    def mean(self) -> float:
        return 0.0

    def time_scale(self) -> float:
        return math.inf
