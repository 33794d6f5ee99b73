"""How data enter a model: covariates and their terms, and the transforms of streams."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.errors import InputError


@dataclass(frozen=True)
class Covariate:
    """A covariate of a model, and the numeric terms through which it acts.

    Parameters
    ----------
    name : str
        That of the cohort's covariate or, if it varies, of its stream.
    centre : float
        A number acts through the term ``value - centre``.
    levels : tuple of str
        Those of a category. The first is the reference; each other has an indicator term,
        "name=level".
    varying : bool
        Whether it is a stream of the cohort, which the model may also emit. Its term is then the
        latest transformed measurement less the centre, from its time on, and 0 before the first.

    Raises
    ------
    InputError
        If a level is repeated, or a category varies.
    """

    name: str
    centre: float = 0.0
    levels: tuple[str, ...] = ()
    varying: bool = False

    def __post_init__(self) -> None:
        if self.varying and self.levels:
            raise InputError(
                f"covariate {self.name!r} varies, so it must be a number, such as 0 or 1"
            )
        if len(set(self.levels)) < len(self.levels):
            raise InputError(f"covariate {self.name!r} repeats a level in {list(self.levels)}")

    @classmethod
    def learn(cls, name: str, values: Sequence[Any], order: Sequence[str] = ()) -> "Covariate":
        """Centre numbers on their mean; treat text as categories.

        Parameters
        ----------
        name : str
        values : sequence
            One for each training episode. Missing ones are left out.
        order : sequence of str
            The order of the levels that are present. Any others follow, sorted.
        """
        present = [value for value in values if not is_missing(value)]
        if any(isinstance(value, str) for value in present):
            seen = set(map(str, present))
            levels = [level for level in order if level in seen] + sorted(seen - set(order))
            return cls(name, levels=tuple(levels))
        return cls(name, centre=float(np.mean(present)) if present else 0.0)

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of its terms."""
        if self.levels:
            return tuple(f"{self.name}={level}" for level in self.levels[1:])
        return (self.name,)

    def encode(self, value: Any) -> Floats:
        """(terms,) those of one episode.

        Raises
        ------
        InputError
            If it is missing, an unknown level, or no finite number where one is needed.
        """
        if is_missing(value):
            raise InputError(f"covariate {self.name!r} is missing")
        if self.levels:
            if isinstance(value, float) and str(value) not in self.levels:
                value = str(value).removesuffix(".0")  # The level "2", read as a number.
            if str(value) not in self.levels:
                raise InputError(
                    f"covariate {self.name!r} is '{value}'; the model knows {list(self.levels)}"
                )
            return np.array([float(str(value) == level) for level in self.levels[1:]])
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"covariate {self.name!r} must be a finite number, not {value}")
        return np.array([number - self.centre])


def is_missing(value: Any) -> bool:
    # pandas has markers of its own, which this layer knows only by name.
    is_nan = isinstance(value, float | np.floating) and math.isnan(value)
    return value is None or is_nan or type(value).__name__ in ("NAType", "NaTType")


@dataclass(frozen=True)
class Transform:
    """Clip a raw value to [lower, upper], then take its logarithm if `log` is set.

    Likelihoods include the logarithm's Jacobian, so they are densities of the clipped raw values.

    Parameters
    ----------
    log : bool
    lower, upper : float
        In the data's units.

    Raises
    ------
    InputError
        If `lower` is above `upper`, or `log` is set and `upper` is not positive.
    """

    log: bool = False
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise InputError(f"a transform's lower, {self.lower}, is above its upper, {self.upper}")
        if self.log and self.upper <= 0:
            raise InputError(f"a log transform needs a positive upper bound, not {self.upper}")

    @classmethod
    def learn(cls, values: Floats, *, log: bool = False, clip: float | None = None) -> "Transform":
        """Take the bounds from training values.

        Parameters
        ----------
        values : ndarray
            Raw, with NaN for missing.
        log : bool
            The quantiles are then those of the positive values, so that zeros are clipped too.
        clip : float, optional
            In [0, 0.5). The bounds are the `clip` and ``1 - clip`` quantiles. By default there are
            none.
        """
        if clip is not None and not 0 <= clip < 0.5:
            raise InputError(f"clip is a tail probability in [0, 0.5), not {clip!r}")
        usable = values[values > 0] if log else values[~np.isnan(values)]
        if clip is None or usable.size == 0:
            return cls(log=log)
        lower, upper = np.quantile(usable, [clip, 1 - clip])
        return cls(log=log, lower=float(lower), upper=float(upper))

    def undefined(self, raw: Floats) -> np.ndarray:
        """Which raw values have no transformed value."""
        return (np.maximum(raw, self.lower) <= 0) & self.log

    def apply(self, raw: Floats) -> Floats:
        """The values as the model sees them."""
        clipped = np.clip(raw, self.lower, self.upper)
        return np.log(clipped) if self.log else clipped

    def invert(self, transformed: Floats) -> Floats:
        """Back to the data's units. Clipping cannot be undone."""
        return np.exp(transformed) if self.log else transformed
