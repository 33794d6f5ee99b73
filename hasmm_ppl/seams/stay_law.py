"""The base class for the distribution of a sojourn's length."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams.parameter import Limits, Parameter

# The tanh-sinh rule over the quantiles, which copes with a pole at 0 and with a long tail.
_T = np.linspace(-3, 3, 769)
_PROBABILITIES = 1 / (1 + np.exp(-np.pi * np.sinh(_T)))
_WEIGHTS = np.cosh(_T) * _PROBABILITIES * (1 - _PROBABILITIES)
_NEVER = 30.0  # The log of a time, in typical times, for a transition that does not happen.


@functools.cache
def of_transition(declared: Parameter) -> Parameter:
    """A distribution's parameter as that of a transition's hazard, such as `transition_rate`."""
    changes: dict[str, Any] = {"name": f"transition_{declared.name}", "dims": ("next_state",)}
    if declared.unit:
        bounds = _rate_bounds if declared.unit == "rate" else _time_bounds
        changes |= {"bounds": bounds, "prior": (declared.prior[0], 1.5)}
    return dataclasses.replace(declared, ratio=None, **changes)


def _time_bounds(limits: Limits) -> tuple[float, float]:
    return -math.log(limits.most_stays), _NEVER


def _rate_bounds(limits: Limits) -> tuple[float, float]:
    return -_NEVER, math.log(limits.most_stays)


class StayLaw:
    """The distribution of a sojourn's length, with density v and survival function S.

    A subclass sets `name` and `parameters`, and implements `log_density`, `log_survival`,
    `quantile` and `start`. The other methods have defaults, which it may override. An instance is
    the distribution in one state, with each parameter as an attribute.

    One parameter must have a `unit` of time, rate or log time. Covariates act through that one.

    Parameters
    ----------
    **values : float
        One for each of `parameters`.
    """

    seam: ClassVar[str] = "stay law"
    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()

    def __init__(self, **values: float) -> None:
        if set(values) != set(names := [parameter.name for parameter in self.parameters]):
            raise InputError(f"the distribution {self.name!r} takes {names}, not {list(values)}")
        self.values = {name: float(values[name]) for name in names}
        vars(self).update(self.values)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.values == other.values

    def __hash__(self) -> int:
        return hash((type(self), *self.values.values()))

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v:.4g}' for k, v in self.values.items())})"

    def log_density(self, age: Floats) -> Floats:
        """log v at positive ages, entry by entry."""
        raise NotImplementedError

    def log_survival(self, age: Floats) -> Floats:
        """log S at positive ages. It should remain accurate far into the tail."""
        raise NotImplementedError

    def quantile(self, probability: Floats) -> Floats:
        """The ages by which a sojourn has ended with these probabilities."""
        raise NotImplementedError

    @classmethod
    def start(cls, typical: float) -> Self:
        """A nearly exponential distribution with sojourns of a `typical` length, to start a fit."""
        raise NotImplementedError

    @staticmethod
    def time_bounds(limits: Limits) -> tuple[float, float]:
        """The `bounds` for the parameter that sets the length of sojourns."""
        return -math.log(limits.most_stays), math.log(1000)

    @property
    def power(self) -> float:
        """The a for which v(s) is proportional to s^(a - 1) near 0, or 1 if there is none.

        Quadrature is exact for that power, so a density with a pole at 0 must declare it.
        """
        return 1.0

    @property
    def decay(self) -> float:
        """The b for which v(s) falls as exp(-b s) in the tail, or 0 if there is none."""
        return 0.0

    def density_score(self, age: Floats) -> Floats:
        """(parameters, ...) the derivatives of log v at these ages; by default, numerical ones."""
        return self.differentiate(lambda law: law.log_density(age))

    def survival_score(self, age: Floats) -> Floats:
        """(parameters, ...) the derivatives of log S at these ages; by default, numerical ones."""
        return self.differentiate(lambda law: law.log_survival(age))

    def draw(self, rng: np.random.Generator, size: int | None = None) -> Any:
        """An array of `size` random lengths, or by default a single one."""
        return self.quantile(np.asarray(rng.random(size)))

    def mean(self) -> float:
        """The mean length. The default leaves out the last 1e-14 of the tail."""
        ages, weights = self.quadrature()
        return float(weights @ ages)

    # The rest is not public, and follows from the methods above.

    instant: ClassVar[bool] = False  # True only of `Instant`, whose sojourns have no length.

    def log_hazard(self, age: Floats) -> Floats:
        """log v - log S.

        :meta private:
        """
        return self.log_density(age) - self.log_survival(age)

    def proportional(self, log_ratio: float) -> Self | None:
        """The distribution whose hazard is exp(log_ratio) times this one's, if the class has it.

        :meta private:
        """
        return None

    def time_scale(self) -> float:
        """The time over which the density changes, which sets the width of the mesh's cells.

        :meta private:
        """
        return float(np.ptp(self.quantile(np.array([0.16, 0.84])))) / 2

    def quadrature(self, every: int = 1) -> tuple[Floats, Floats]:
        """Ages and weights for the mean of a function of the length. `every` thins the nodes.

        :meta private:
        """
        ages = np.maximum(self.quantile(_PROBABILITIES[::every]), np.finfo(float).tiny)
        return ages, _WEIGHTS[::every] / _WEIGHTS[::every].sum()

    def differentiate(self, function: Callable[[Self], Any]) -> Floats:
        """(parameters, ...) derivatives of a function of the distribution, by central differences.

        :meta private:
        """

        def derivative(parameter: Parameter) -> Floats:
            def at(value: float) -> Any:
                return function(type(self)(**self.values | {parameter.name: value}))

            return parameter.differentiate(at, self.values[parameter.name])

        return np.array([derivative(parameter) for parameter in self.parameters])

    def stretched(self, log_factor: float) -> Self:
        """The distribution of sojourns that are longer by exp(log_factor).

        :meta private:
        """
        values = {k.name: k.stretched(self.values[k.name], log_factor) for k in self.parameters}
        return type(self)(**values)

    def stretch_slopes(self) -> Floats:
        """(parameters,) the derivative of each parameter of `stretched` in the log factor, at 0.

        :meta private:
        """
        return np.array(
            [k.time_power * self.values[k.name] + (k.unit == "log time") for k in self.parameters]
        )
