"""Discrete streams: categories, such as a grade that can be misclassified, and counts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import betainc, digamma, gammaincc, gammaln

from hasmm_ppl._names import listing, match
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams import Family, Parameter, Units, register
from hasmm_ppl.seams.family import Gradient, Values

MAX_LEVELS = 100
PROBABILITIES = Parameter("probabilities", "simplex", dims=("stream", "level"), bounds=(-20, 20))
MEAN_COUNT = Parameter(
    "mean_count", "positive", unit="spread", dims=("stream",), bounds=(-15, 15), prior=(0, 1.5)
)
DISPERSION = Parameter("dispersion", "positive", dims=("stream",), bounds=(-6, 9), prior=(1, 1.5))


@register
@dataclass(frozen=True)
class Categorical(Family):
    """P(y = levels[k]) = probabilities[k]. A probability of 0 stays fixed during inference.

    A model pads `probabilities` with zeros to the length of its longest list of levels.

    Parameters
    ----------
    streams : tuple of int
        The position of the block's one stream.
    levels : tuple of float or of str
        The values that can occur. The model codes a number as itself, and a text as its position
        in this tuple.
    """

    name = "categorical"
    parameters = (PROBABILITIES,)
    continuous = False

    levels: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        levels = [k.item() if isinstance(k, np.generic) else k for k in self.levels]
        whole = [int(k) if isinstance(k, float) and k.is_integer() else k for k in levels]
        object.__setattr__(self, "levels", tuple(whole))

    @property
    def codes(self) -> Floats:
        """The number that codes each level."""
        return np.array([k if isinstance(x, str) else x for k, x in enumerate(self.levels)], float)

    def code(self, measurement: float | str) -> float:
        if measurement in self.levels:
            return self.codes[self.levels.index(measurement)]
        written = [x if isinstance(x, str) else f"{x:.15g}" for x in (measurement, *self.levels)]
        if (level := match(written[0], written[1:])) is None:
            raise InputError(
                f"which is not one of its levels ({listing(self.levels)}); correct it, declare it "
                "missing, or add the level to the model"
            )
        return self.codes[written[1:].index(level)]

    def log_density(self, values: Floats, p: Values) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log((values == self.codes) @ self._probabilities(p))[:, None]

    def score(self, values: Floats, p: Values) -> Gradient:
        indicator = np.zeros((len(values), *p.probabilities.shape))
        indicator[:, 0, : len(self.levels)] = values == self.codes
        return {"probabilities": indicator * _reciprocal(p.probabilities)}

    def information(self, windows: Sequence[tuple[Floats, Floats, float]], p: Values) -> Floats:
        """The expected information, since a sample of sojourns can miss a rare level."""
        count = sum(weight * len(times) for times, _, weight in windows)
        return count * np.diag(_reciprocal(p.probabilities[0]))

    def cdf(self, values: Floats, p: Values) -> Floats:
        return ((values >= self.codes) @ self._probabilities(p))[:, None]

    def draw(self, times: Floats, p: Values, rng: np.random.Generator) -> Floats:
        probabilities = self._probabilities(p)
        return rng.choice(self.codes, (len(times), 1), p=probabilities / probabilities.sum())

    def moments(self, p: Values) -> tuple[Floats, Floats]:
        mean = self.codes[None] @ self._probabilities(p)
        return mean, (self.codes[None] - mean) ** 2 @ self._probabilities(p)

    def start(self, units: Units) -> Mapping[str, Any]:
        nearness = 1 / (1 + ((self.codes - units.centre) / units.spread) ** 2)
        return {"probabilities": nearness[None] / nearness.sum()}

    def identified(self, p: Values) -> Mapping[str, Bools | bool]:
        is_level = np.arange(p.probabilities.shape[-1]) < len(self.levels)
        return {"probabilities": is_level & (len(self.levels) > 1)}

    def check(self, p: Values) -> None:
        levels, shown = self.levels, listing(self.levels)
        if len(self.streams) != 1:
            raise InputError("a categorical block has one stream; give each stream its own")
        if not 1 <= len(levels) <= MAX_LEVELS:
            raise InputError(
                f"a categorical stream has 1 to {MAX_LEVELS} levels, not {len(levels):,} "
                f"({shown}); give it another family, or leave it out"
            )
        texts = all(isinstance(x, str) and x.strip() for x in levels)
        finite = all(isinstance(x, Real) and math.isfinite(x) for x in levels)
        if not (texts or finite) or len(set(levels)) < len(levels):
            raise InputError(f"levels must be distinct, and all numbers or all text, not {shown}")
        if max(abs(self._probabilities(p).sum() - 1), abs(p.probabilities.sum() - 1)) > 1e-6:
            raise InputError(
                f"the probabilities of the levels {shown} must sum to 1, with any further entries "
                f"0, but they are {p.probabilities[0].tolist()}"
            )

    def _probabilities(self, p: Values) -> Floats:
        return p.probabilities[0, : len(self.levels)]


def _reciprocal(probabilities: Floats) -> Floats:
    """The reciprocals, with 0 for a probability of 0, which is fixed."""
    return np.divide(1, probabilities, out=np.zeros(probabilities.shape), where=probabilities > 0)


@register
@dataclass(frozen=True)
class Count(Family):
    """Counts with the mean m = `mean_count`, which a model file calls "mean".

    Parameters
    ----------
    streams : tuple of int
        The position of the block's one stream.
    overdispersed : bool
        Whether counts are negative binomial, with the variance m + m^2 / r for r = `dispersion`.
        Otherwise they are Poisson, and `dispersion` is ignored.
    """

    name = "count"
    parameters = (MEAN_COUNT, DISPERSION)
    continuous = False

    overdispersed: bool = False

    def code(self, measurement: float | str) -> float:
        if isinstance(measurement, str) or measurement < 0 or measurement % 1:
            raise InputError(
                "but a count is a whole number from 0 up; correct it, declare it missing, or give "
                "the stream another family"
            )
        return measurement

    def log_density(self, values: Floats, p: Values) -> Floats:
        y, m, r = values, p.mean_count, p.dispersion
        shared = y * np.log(m) - gammaln(y + 1)
        if not self.overdispersed:
            return shared - m
        return shared + gammaln(y + r) - gammaln(r) - y * np.log(r + m) - r * np.log1p(m / r)

    def score(self, values: Floats, p: Values) -> Gradient:
        y, m, r = values, p.mean_count, p.dispersion
        by_r = digamma(y + r) - digamma(r) - np.log1p(m / r) + (m - y) / (r + m)
        return {"mean_count": (y - m) / self.moments(p)[1], "dispersion": by_r * self.overdispersed}

    def cdf(self, values: Floats, p: Values) -> Floats:
        y, m, r = values, p.mean_count, p.dispersion
        return betainc(r, y + 1, r / (r + m)) if self.overdispersed else gammaincc(y + 1, m)

    def draw(self, times: Floats, p: Values, rng: np.random.Generator) -> Floats:
        size, m, r = (len(times), 1), p.mean_count, p.dispersion
        return rng.poisson(rng.gamma(r, m / r, size) if self.overdispersed else m, size) * 1.0

    def moments(self, p: Values) -> tuple[Floats, Floats]:
        return p.mean_count, p.mean_count + self.overdispersed * p.mean_count**2 / p.dispersion

    def start(self, units: Units) -> Mapping[str, Any]:
        # The floor is smooth, so that states whose centres are near or below 0 still differ.
        m = (units.centre + np.hypot(units.centre, units.spread / 2)) / 2
        r = m**2 / np.clip(units.spread**2 - m, m**2 / 10, 2 * m**2)
        return {"mean_count": m, "dispersion": r if self.overdispersed else np.ones(1)}

    def identified(self, p: Values) -> Mapping[str, Bools | bool]:
        return {"dispersion": self.overdispersed}

    def check(self, p: Values) -> None:
        if len(self.streams) != 1:
            raise InputError("a count block has one stream; give each stream its own")
