"""Discrete streams: categories, such as a grade that can be misclassified, and counts."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy.special import betainc, digamma, gammaincc, gammaln

from hasmm_ppl._names import listing, match
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams import Family, Parameter, Rows, Units, register
from hasmm_ppl.seams.family import Gradient, Values
from hasmm_ppl.seams.keys import numbers, sequence

MAX_LEVELS = 100
PROBABILITIES = Parameter("probabilities", "simplex", dims=("stream", "level"), bounds=(-20, 20))


@register
@dataclass(frozen=True)
class Categorical(Family):
    """P(y = levels[k]) = probabilities[k]. Fits and posteriors hold a probability of 0.

    A model pads `probabilities` with zeros to the length of its longest list of levels.

    Parameters
    ----------
    streams : tuple of int
        The position of the block's one stream.
    levels : tuple of float or of str
        The readings that can occur. In the model a number stands for itself, and a text for its
        position here.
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
        """The model's number for each level."""
        return np.array([k if isinstance(x, str) else x for k, x in enumerate(self.levels)], float)

    def code(self, reading: float | str) -> float:
        if reading in self.levels:
            return self.codes[self.levels.index(reading)]
        written = [x if isinstance(x, str) else f"{x:.15g}" for x in (reading, *self.levels)]
        if (found := match(written[0], written[1:])) is None:
            raise InputError(
                f"which is not one of its levels ({listing(self.levels)}); correct it, declare it "
                "missing, or add the level to the model"
            )
        return self.codes[written[1:].index(found)]

    def log_density(self, values: Floats, p: Values) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log((values == self.codes) @ self._chances(p))[:, None]

    def score(self, values: Floats, p: Values) -> Gradient:
        read = np.zeros((len(values), *p.probabilities.shape))
        read[:, 0, : len(self.levels)] = values == self.codes
        return {"probabilities": read * _reciprocal(p.probabilities)}

    def information(self, windows: Sequence[tuple[Floats, Floats, float]], p: Values) -> Floats:
        """The expected information, since a sample of stays can miss a rare level."""
        readings = sum(weight * len(times) for times, _, weight in windows)
        return readings * np.diag(_reciprocal(p.probabilities[0]))

    def cdf(self, values: Floats, p: Values) -> Floats:
        return ((values >= self.codes) @ self._chances(p))[:, None]

    def draw(self, times: Floats, p: Values, rng: np.random.Generator) -> Floats:
        chances = self._chances(p)
        return rng.choice(self.codes, (len(times), 1), p=chances / chances.sum())

    def moments(self, p: Values) -> tuple[Floats, Floats]:
        mean = self.codes[None] @ self._chances(p)
        return mean, (self.codes[None] - mean) ** 2 @ self._chances(p)

    def start(self, units: Units) -> Mapping[str, Any]:
        nearness = 1 / (1 + ((self.codes - units.centre) / units.spread) ** 2)
        return {"probabilities": nearness[None] / nearness.sum()}

    def start_states(
        self, rows: Rows, label: Ints, centres: Floats, units: Units, variance_floor: float
    ) -> list[Mapping[str, Any]]:
        """Each state's frequencies, moved a fifth of the way to the cohort's so that none is 0."""
        read = rows.values == self.codes
        pooled = (read.sum(axis=0) + 1) / (read.sum() + len(self.levels))
        counts = [read[label == i].sum(axis=0) + pooled for i in range(len(centres))]
        return [{"probabilities": (0.8 * n / n.sum() + 0.2 * pooled)[None]} for n in counts]

    @classmethod
    def blocks_for(
        cls, streams: tuple[int, ...], levels: Callable[[int], tuple[Any, ...]], heavy_tails: bool
    ) -> tuple[Self, ...]:
        return tuple(cls((d,), levels(d)) for d in streams)

    def parts(self) -> tuple[Self, ...]:
        return (self,)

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
        if max(abs(self._chances(p).sum() - 1), abs(p.probabilities.sum() - 1)) > 1e-6:
            raise InputError(
                f"the probabilities of the levels {shown} must sum to 1, and any beyond them be "
                f"0, but they are {p.probabilities[0].tolist()}"
            )

    def quantities(self, p: Values) -> list[tuple[Parameter, Floats, Bools | bool]]:
        possible = np.arange(p.probabilities.shape[1]) < len(self.levels)
        return [(PROBABILITIES, p.probabilities, possible & (len(self.levels) > 1))]

    def encode(self, p: Values) -> dict[str, Any]:
        return {"levels": list(self.levels), "probabilities": self._chances(p).tolist()}

    @classmethod
    def decode(cls, streams: tuple[int, ...], keys: Mapping[str, Any]) -> tuple[Self, Gradient]:
        levels = tuple(sequence(keys["levels"], "levels"))
        chances = numbers(keys["probabilities"], "probabilities", (len(levels),))
        return cls(streams, levels), {"probabilities": chances[None]}

    @classmethod
    def file_keys(cls) -> tuple[str, str]:
        return "levels probabilities", ""

    @classmethod
    def variables(cls, declare: Any) -> dict[str, Any]:
        """Uniform over the possible levels: part of a Dirichlet draw, rescaled, is Dirichlet."""
        chances, dims = declare.p.probabilities, PROBABILITIES.dims
        possible, lists = chances > 0, {block.levels for block in declare.members}
        if "probabilities" in declare.fixed or possible.sum(axis=-1).max() == 1:
            return {}
        labels = lists.pop() if len(lists) == 1 else range(chances.shape[-1])
        declare.dimension("level", [str(label) for label in labels])
        start = (chances + 0.01) / (chances + 0.01).sum(axis=-1, keepdims=True)
        uniform = "Dirichlet", np.ones(chances.shape[-1])
        if possible.all():
            return {"probabilities": declare("probabilities", dims, start, uniform)}
        kept = declare("level_weights", dims, start, uniform) * possible
        rescaled = kept / kept.sum(axis=-1, keepdims=True)
        return {"probabilities": declare.report("probabilities", dims, rescaled)}

    def _chances(self, p: Values) -> Floats:
        return p.probabilities[0, : len(self.levels)]


def _reciprocal(chances: Floats) -> Floats:
    """0 for a chance of 0, which is held."""
    return np.divide(1, chances, out=np.zeros(chances.shape), where=chances > 0)


MEAN_COUNT = Parameter(
    "mean_count", "positive", unit="spread", dims=("stream",), bounds=(-15, 15), prior=(0, 1.5)
)
DISPERSION = Parameter("dispersion", "positive", dims=("stream",), bounds=(-6, 9), prior=(1, 1.5))


@register
@dataclass(frozen=True)
class Count(Family):
    """Counts with the mean m = `mean_count`, which a model file calls "mean".

    Parameters
    ----------
    streams : tuple of int
        The position of the block's one stream.
    overdispersed : bool
        Whether the law is negative binomial, with the variance m + m^2 / r for r = `dispersion`.
        Otherwise it is Poisson, and `dispersion` is ignored.
    """

    name = "count"
    parameters = (MEAN_COUNT, DISPERSION)
    continuous = False

    overdispersed: bool = False

    def code(self, reading: float | str) -> float:
        if isinstance(reading, str) or reading < 0 or reading % 1:
            raise InputError(
                "but a count is a whole number from 0 up; correct it, declare it missing, or give "
                "the stream another family"
            )
        return reading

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

    @classmethod
    def blocks_for(
        cls, streams: tuple[int, ...], levels: Callable[[int], tuple[Any, ...]], heavy_tails: bool
    ) -> tuple[Self, ...]:
        return tuple(cls((d,), heavy_tails) for d in streams)

    def parts(self) -> tuple[Self, ...]:
        return (self,)

    def identified(self, p: Values) -> Mapping[str, Bools | bool]:
        return {"dispersion": self.overdispersed}

    def check(self, p: Values) -> None:
        if len(self.streams) != 1:
            raise InputError("a count block has one stream; give each stream its own")

    def quantities(self, p: Values) -> list[tuple[Parameter, Floats, Bools | bool]]:
        return [(MEAN_COUNT, p.mean_count, True), (DISPERSION, p.dispersion, self.overdispersed)]

    def encode(self, p: Values) -> dict[str, Any]:
        extra = {"dispersion": p.dispersion.item()} if self.overdispersed else {}
        return {"mean": p.mean_count.item()} | extra

    @classmethod
    def decode(cls, streams: tuple[int, ...], keys: Mapping[str, Any]) -> tuple[Self, Gradient]:
        m, r = numbers(keys["mean"], "mean"), numbers(keys.get("dispersion", 1), "dispersion")
        return cls(streams, "dispersion" in keys), {"mean_count": m, "dispersion": r}

    @classmethod
    def file_keys(cls) -> tuple[str, str]:
        return "mean", "dispersion"

    @classmethod
    def variables(cls, declare: Any) -> dict[str, Any]:
        overdispersed = any(block.overdispersed for block in declare.members)
        return declare.each(cls.parameters if overdispersed else [MEAN_COUNT])
