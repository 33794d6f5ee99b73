"""The seam for the length of a stay."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams.parameter import Limits, Parameter

# The tanh-sinh rule over a stay's quantile, which copes with a pole at 0 and with a long tail.
_T = np.linspace(-3, 3, 769)
_CHANCES = 1 / (1 + np.exp(-np.pi * np.sinh(_T)))
_WEIGHTS = np.cosh(_T) * _CHANCES * (1 - _CHANCES)


class StayLaw:
    """The law of a stay's length, with density v and survival function S.

    A subclass sets `name` and `parameters`, and writes `log_density`, `log_survival`, `quantile`
    and `start`. The other methods have defaults, which it may sharpen. An instance is the law of
    one state, with each parameter as an attribute.

    One parameter must have a `unit` of time, rate or log time: covariates stretch stays through it.

    Parameters
    ----------
    **values : float
        One for each of `parameters`.
    """

    seam: ClassVar[str] = "stay law"
    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    instant: ClassVar[bool] = False
    """True only of the law whose stays have no length."""

    def __init__(self, **values: float) -> None:
        if set(values) != set(names := [each.name for each in self.parameters]):
            raise InputError(f"the stay law {self.name!r} takes {names}, not {list(values)}")
        self.values = {name: float(values[name]) for name in names}
        vars(self).update(self.values)

    def log_density(self, age: Floats) -> Floats:
        """log v at positive ages, entry by entry."""
        raise NotImplementedError

    def log_survival(self, age: Floats) -> Floats:
        """log S at positive ages. It should keep its digits far into the tail."""
        raise NotImplementedError

    def quantile(self, chance: Floats) -> Floats:
        """The ages by which a stay has ended with these chances."""
        raise NotImplementedError

    @classmethod
    def start(cls, typical: float) -> Self:
        """A law to start a fit from, which is nearly exponential.

        Parameters
        ----------
        typical : float
            About how long its stays are.
        """
        raise NotImplementedError

    @staticmethod
    def time_bounds(limits: Limits) -> tuple[float, float]:
        """The `bounds` for a parameter that sets how long stays are.

        Parameters
        ----------
        limits : Limits
            What the cohort can tell apart.
        """
        return -math.log(limits.most_stays), math.log(1000)

    @property
    def power(self) -> float:
        """The a for which v(s) is proportional to s^(a - 1) near 0, or 1 if there is none.

        Quadrature is exact for that power, so a density with a pole at 0 must give it.
        """
        return 1.0

    @property
    def decay(self) -> float:
        """The b for which v(s) falls as exp(-b s) in the tail, or 0 if there is none."""
        return 0.0

    def draw(self, rng: np.random.Generator, size: int | None = None) -> Any:
        """Random lengths.

        Parameters
        ----------
        rng : numpy.random.Generator
        size : int, optional
            How many. By default, a single number.
        """
        return self.quantile(np.asarray(rng.random(size)))

    def mean(self) -> float:
        """The mean length. The default leaves out the last 1e-14 of the tail."""
        ages, weights = self.quadrature()
        return float(weights @ ages)

    def time_scale(self) -> float:
        """The time over which the density changes, which sets the width of the mesh's cells."""
        return float(np.ptp(self.quantile(np.array([0.16, 0.84])))) / 2

    def density_score(self, age: Floats) -> Floats:
        """(parameters, ages) the derivatives of log v. The default takes differences.

        Parameters
        ----------
        age : ndarray
            Of any shape, which the result has after its first axis.
        """
        return self.slopes(lambda law: law.log_density(age))

    def survival_score(self, age: Floats) -> Floats:
        """(parameters, ages) the derivatives of log S. The default takes differences.

        Parameters
        ----------
        age : ndarray
            Of any shape, which the result has after its first axis.
        """
        return self.slopes(lambda law: law.log_survival(age))

    def slopes(self, function: Callable[[Self], Any]) -> Floats:
        """(parameters, ...) the derivatives of a function of the law, by central differences."""

        def slope(own: Parameter) -> Floats:
            def at(value: float) -> Any:
                return function(type(self)(**self.values | {own.name: value}))

            return own.slope(at, self.values[own.name])

        return np.array([slope(own) for own in self.parameters])

    def stretched(self, log_factor: float) -> Self:
        """The law of stays that are longer by exp(log_factor)."""
        values = {p.name: p.stretched(self.values[p.name], log_factor) for p in self.parameters}
        return type(self)(**values)

    def stretch_slopes(self) -> Floats:
        """(parameters,) how fast `stretched` moves each."""
        return np.array([own.stretch_slope(self.values[own.name]) for own in self.parameters])

    def quadrature(self, every: int = 1) -> tuple[Floats, Floats]:
        """Ages and weights for the mean of a function of the length.

        Parameters
        ----------
        every : int
            Use only every so many nodes.
        """
        ages = np.maximum(self.quantile(_CHANCES[::every]), np.finfo(float).tiny)
        return ages, _WEIGHTS[::every] / _WEIGHTS[::every].sum()

    @classmethod
    def check_member(cls) -> None:
        """Refuse a law whose functions contradict each other, as `register` does."""
        law, chance = cls.start(2.0).stretched(0.3), np.array([0.1, 0.5, 0.9])
        age = law.quantile(chance)
        fall = np.exp(law.log_survival(age * (1 - 1e-5))) - np.exp(
            law.log_survival(age * (1 + 1e-5))
        )
        claims = {
            "log_survival and quantile": (np.exp(law.log_survival(age)), 1 - chance),
            "log_density and log_survival": (np.exp(law.log_density(age)), fall / (2e-5 * age)),
            "quantile and the parameters' units": (law.stretched(1).quantile(chance), math.e * age),
        }
        for which, (one, other) in claims.items():
            if not np.allclose(one, other, rtol=1e-4, atol=0):
                raise InputError(f"the stay law {cls.name!r}: its {which} disagree")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.values == other.values

    def __hash__(self) -> int:
        return hash((type(self), *self.values.values()))

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v:.4g}' for k, v in self.values.items())})"
