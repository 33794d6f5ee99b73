"""Covariates, their terms and how those change with time, and the transforms of streams."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._types import Floats
from hasmm_ppl.errors import InputError

AT_THE_CHANGE = 1e-12
"""The relative tolerance within which a time is at a change of period, as 0.3 is at 3 * 0.1."""
MOST_CHANGES = 100_000
PERIOD = "period"
"""The name of the covariate that a fit makes of its `cuts`."""


@dataclass(frozen=True)
class Covariate:
    """A covariate of a model, and the numeric terms through which it acts.

    Parameters
    ----------
    name : str
        The name of the cohort's covariate or, if it varies, of the stream.
    centre : float
        A numeric covariate acts through the term ``value - centre``.
    levels : tuple of str
        The levels of a categorical covariate. The first is the reference, and each of the others
        has an indicator term, "name=level".
    varying : bool
        Whether it is a stream of the cohort, which the model may also emit. Its term is then the
        latest transformed measurement minus the centre, and is 0 before the first measurement.
    cuts : tuple of float
        Increasing times since the episode's start. The covariate is then the period that the
        episode has reached, which is categorical, with levels such as "0-5", "5-10" and "10+".
    step : float, optional
        Makes the covariate an age, whose value at time 0 is in the cohort. It grows in steps of
        this length: x(t) = x(0) + step (floor(t / step) + 1/2).

    Raises
    ------
    InputError
        If a level is repeated, a category varies or grows, or the cuts or the step are unusable.
    """

    name: str
    centre: float = 0.0
    levels: tuple[str, ...] = ()
    varying: bool = False
    cuts: tuple[float, ...] = ()
    step: float | None = None

    def __post_init__(self) -> None:
        if self.varying and self.levels:
            raise InputError(f"covariate {self.name!r} varies, so it must be a number, such as 0/1")
        cuts = tuple(check_positive("each of cuts", cut) for cut in self.cuts)
        vars(self).update(cuts=cuts)
        if list(cuts) != sorted(set(cuts)):
            raise InputError(f"cuts must increase, but they are {list(cuts)}")
        if self.step is not None:
            vars(self).update(step=check_positive(f"the step of {self.name!r}", self.step))
        if sum(map(bool, (self.levels, self.varying, cuts, self.step))) > 1:
            raise InputError(
                f"covariate {self.name!r} can be only one of a category, a varying stream, a "
                "period between cuts and a growing number"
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
            A value for each training episode. Missing values are left out.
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
        if levels := self._periods or self.levels:
            return tuple(f"{self.name}={level}" for level in levels[1:])
        return (self.name,)

    @property
    def _periods(self) -> tuple[str, ...]:
        ends = [*(f"-{cut:.12g}" for cut in self.cuts), "+"] if self.cuts else []
        return tuple(
            f"{start:.12g}{end}" for start, end in zip((0, *self.cuts), ends, strict=False)
        )

    @property
    def in_time(self) -> bool:
        """Whether its terms change within an episode.

        :meta private:
        """
        return bool(self.varying or self.cuts or self.step)

    @property
    def by_episode(self) -> bool:
        """Whether it takes a value from the cohort's covariates.

        :meta private:
        """
        return not (self.varying or self.cuts)

    def encode(self, value: Any) -> Floats:
        """The values of the terms, for this value of the covariate.

        Raises
        ------
        InputError
            If the value is missing, is an unknown level, or is not a finite number.
        """
        if self.cuts:
            first, *_ = periods = self._periods
            return Covariate(self.name, levels=periods).encode(first if value is None else value)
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


class Schedule:
    """How `cuts` and growing ages change the terms. It is false if the model has neither.

    Terms change at the same times in every episode, and are right-continuous.
    """

    def __init__(self, covariates: Sequence[Covariate]):
        periods = [pair for c in covariates for pair in itertools.pairwise((*c.cuts, math.inf))]
        self.of_period = np.array([bool(c.cuts) for c in covariates for _ in c.terms], bool)
        """(C,) the terms of periods between cuts."""
        self._opens, self._closes = np.reshape(periods, (-1, 2)).T
        steps = np.array([c.step or 0.0 for c in covariates for _ in c.terms])
        self._grows, self._steps = steps > 0, steps[steps > 0]

    def __bool__(self) -> bool:
        return bool(self._opens.size or self._steps.size)

    def at(self, times: Any) -> Floats:
        """(..., C) what is added to an episode's terms. Before time 0 it is as at time 0."""
        times, added = self._settled(times), np.zeros((*np.shape(times), len(self._grows)))
        added[..., self.of_period] = (self._opens <= times) & (times < self._closes)
        added[..., self._grows] = self._steps * (np.floor(times / self._steps) + 0.5)
        return added

    def next_change(self, times: Any) -> Floats:
        """The first change after each time, or inf."""
        times = self._settled(times)
        cuts = np.where(self._opens > times, self._opens, math.inf)
        steps = self._steps * (np.floor(times / self._steps) + 1)
        return np.concatenate([cuts, steps], axis=-1).min(axis=-1, initial=math.inf)

    def changes(self, start: float, stop: float) -> Floats:
        """The changes between two times, apart from any that is at one of them."""
        for step in self._steps[stop / self._steps > MOST_CHANGES][:1]:
            raise InputError(
                f"a covariate that grows in steps of {step:g} would change over {MOST_CHANGES:,} "
                f"times by the time {stop:g}; give growing a longer step, in the unit of the times"
            )
        steps = (step * np.arange(1, stop / step) for step in self._steps)
        every = np.unique(np.concatenate([self._opens, *steps]))
        every = every[np.diff(every, prepend=0.0) > AT_THE_CHANGE * every]
        return every[(every > self._settled(start)) & (every * (1 + AT_THE_CHANGE) < stop)]

    @staticmethod
    def _settled(times: Any) -> Floats:
        return np.maximum(times, 0.0)[..., None] * (1 + AT_THE_CHANGE)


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
        The bounds, in the data's units.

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
            The raw values, with NaN for missing ones.
        log : bool
            If set, the quantiles are those of the positive values, so that zeros are clipped too.
        clip : float, optional
            A tail probability in [0, 0.5). The bounds are the `clip` and ``1 - clip`` quantiles.
            By default there are no bounds.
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
        """The values in the data's units. Clipping cannot be undone."""
        return np.exp(transformed) if self.log else transformed
