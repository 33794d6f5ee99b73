"""The declaration of a parameter, which gives its file key, coordinate, bounds and prior."""

import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.errors import InputError

SUPPORTS = ("real", "positive", "non-negative", "probability", "simplex", "covariance")
UNITS = (None, "time", "rate", "log time", "value", "spread", "variance")
_STEP, _TINY = 1e-5, np.finfo(float).tiny


class Units(NamedTuple):
    """A cohort's typical values, by which parameters are scaled so that units do not matter."""

    time: float
    """A typical duration, which in a fit is that of an episode."""
    centre: Floats
    """(streams,) the typical value."""
    spread: Floats
    """(streams,) the typical distance from it."""
    term_spread: Floats
    """(covariate terms,) the typical distance of each term from its centre."""

    def of_streams(self, streams: Iterable[int]) -> "Units":
        """The units of the streams at these positions."""
        index = list(streams)
        return self._replace(centre=self.centre[index], spread=self.spread[index])


class Limits(NamedTuple):
    """The resolution of a cohort. Bounds that depend on the cohort are functions of these."""

    gap: float
    """The typical time between observations, in typical times."""
    most_stays: float
    """The most sojourns that an episode of typical length may be given."""
    variance_floor: float
    extreme_term: float
    """The largest covariate term, in its spreads."""


@dataclass(frozen=True)
class Parameter:
    """One named parameter, with a value for each state.

    Optimisers work on its *coordinate*: the value in typical units, mapped to the real line.

    Parameters
    ----------
    name : str
        Its key in a model file, and its field in `Parameters`. Classes may share a name if they
        agree on `support`, `unit`, `dims` and `ratio`.
    support : {"real", "positive", "non-negative", "probability", "simplex", "covariance"}
        The coordinate is the value itself if that is real, and its logarithm if it is positive or
        non-negative (a zero stays fixed). It is the log odds for a probability, the log odds
        against the most probable entry on the last axis for a simplex, and the Cholesky factor
        with a log diagonal for a covariance.
    unit : {None, "time", "rate", "log time", "value", "spread", "variance"}
        A duration, its inverse or its logarithm; or a stream's value, a difference of its values,
        or the square of such a difference.
    dims : tuple of str
        The axes after the state's, such as ``("stream",)``.
    bounds : (float, float) or callable
        The bounds on the coordinate in a fit, or a function of `Limits` that returns them.
    prior : (float, float)
        The mean and standard deviation of the coordinate in the default Bayesian prior. A
        probability's prior is uniform.
    weak : float
        The coordinate's standard deviation under ``fit(prior="weak")``.
    ratio : (str, str), optional
        For a rate that is optimised as another parameter divided by a duration, the names of both.
    """

    name: str
    support: str = "real"
    _: KW_ONLY
    unit: str | None = None
    dims: tuple[str, ...] = ()
    bounds: tuple[float, float] | Callable[[Limits], tuple[float, float]] = (-math.inf, math.inf)
    prior: tuple[float, float] = (0.0, 1.0)
    weak: float = 3.0
    ratio: tuple[str, str] | None = None

    def __post_init__(self) -> None:
        for what, value, known in (("support", self.support, SUPPORTS), ("unit", self.unit, UNITS)):
            if value not in known:
                raise InputError(f"the {what} of {self.name} is one of {known}, not {value!r}")

    # The methods are not public. All of the library's handling of supports and units is here.

    @property
    def logarithmic(self) -> bool:
        """Whether the coordinate is a logarithm."""
        return self.support in ("positive", "non-negative")

    def neutral(self, shape: tuple[int, ...]) -> Floats:
        """A valid value, for the states and streams that do not use the parameter."""
        if self.support == "covariance":
            return np.broadcast_to(np.eye(shape[-1]), shape).copy()
        if "level" in self.dims:  # Valid for a stream with fewer levels than the axis has.
            return np.broadcast_to(np.eye(shape[-1])[0], shape).copy()
        if self.support == "simplex":
            return np.full(shape, 1 / max(shape[-1], 1))
        return np.full(shape, float(self.support in ("positive", "probability")))

    def typical(self, units: Units) -> tuple[Any, Any]:
        """The origin and the scale in which the parameter is of order one."""
        spread = units.spread[:, None] if "term" in self.dims else units.spread
        origin = units.centre if self.unit == "value" else 0.0
        if self.unit == "log time":
            origin = math.log(units.time)
        power = {"value": 1, "spread": 1, "variance": 2}.get(self.unit or "")
        scale = spread**power if power else units.time**self.time_power
        if self.support == "covariance":
            return origin, np.sqrt(np.multiply.outer(scale, scale))
        return origin, scale / units.term_spread if "term" in self.dims else scale

    def coordinate(self, value: Floats, units: Units) -> Floats:
        """The value on the real line. It is infinite on the edge of the support."""
        origin, scale = self.typical(units)
        x = (value - origin) / scale
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.support == "covariance":
                x = np.linalg.cholesky(x)
                _diagonal(x)[:] = np.log(_diagonal(x))
            if self.support == "probability":
                return np.log(x / (1 - x))
            return np.log(x) if self.logarithmic else x

    def value(self, coordinate: Floats, units: Units) -> Floats:
        """The inverse of `coordinate`."""
        (origin, scale), x = self.typical(units), coordinate
        if self.support == "covariance":
            root = x.copy()
            _diagonal(root)[:] = np.exp(_diagonal(root))
            x = root @ root.swapaxes(-1, -2)
        if self.support == "probability":
            x = 1 / (1 + np.exp(-x))
        return origin + scale * (np.exp(x) if self.logarithmic else x)

    def pull_back(self, value: Any, gradient: Floats, units: Units) -> Floats:
        """Turn gradients in the value into gradients in the coordinate. Leading axes are kept."""
        scale = self.typical(units)[1]
        if self.support == "covariance":
            root = np.linalg.cholesky(value / scale)
            by_root = (gradient + gradient.swapaxes(-1, -2)) * scale @ root
            _diagonal(by_root)[:] *= _diagonal(root)
            return by_root
        if self.support == "simplex":
            return value * (gradient - (gradient * value).sum(axis=-1, keepdims=True))
        if self.support == "probability":
            return gradient * value * (1 - value)
        return gradient * (value if self.logarithmic else scale)

    @property
    def time_power(self) -> int:
        """The power of time in the unit."""
        return {"time": 1, "rate": -1}.get(self.unit or "", 0)

    def stretched(self, value: Any, log_factor: Any) -> Any:
        """The value, an array or a tensor, after time is stretched by exp(log_factor)."""
        if self.unit == "log time":
            return value + log_factor
        return value * math.e ** (self.time_power * log_factor) if self.time_power else value

    def check(self, value: Floats) -> None:
        """Refuse a value that is outside the support."""
        if not np.isfinite(value).all():
            raise InputError(f"{self.name} must be finite")
        if self.support == "positive" and (value <= 0).any():
            raise InputError(f"{self.name} must be positive, not {value.min():g}")
        if self.support in ("non-negative", "probability", "simplex") and (value < 0).any():
            raise InputError(f"{self.name} cannot be negative: {value.min():g}")
        if self.support == "probability" and (value > 1 + 1e-6).any():
            raise InputError(f"{self.name} must be probabilities, not {value.max():g}")
        if self.support == "covariance" and value.size:
            spread = np.sqrt(np.abs(_diagonal(value)))
            correlation = value / np.maximum(spread[..., None] * spread[..., None, :], _TINY)
            if np.abs(correlation - correlation.swapaxes(-1, -2)).max() > 1e-8:
                raise InputError(f"{self.name} is not symmetric")
            if np.linalg.eigvalsh(correlation).min() <= 1e-15:
                raise InputError(f"{self.name} is not positive definite")

    def differentiate(self, function: Callable[[Any], Any], value: Any, size: Any = 1.0) -> Any:
        """Central differences of an entrywise function. `size` is a real parameter's scale."""
        step = _STEP * (size if self.support == "real" else np.where(value > 0, value, 1.0))
        if self.support == "probability":
            step = step * np.maximum(1 - value, _STEP)
        with np.errstate(all="ignore"):
            return (np.asarray(function(value + step)) - function(value - step)) / (2 * step)


def _diagonal(matrices: Floats) -> Floats:
    """A writable view of each matrix's diagonal."""
    return np.einsum("...dd->...d", matrices)
