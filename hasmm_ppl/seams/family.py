"""The base classes for the measurements in a state: emission families, and their kernels."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from hasmm_ppl._arrays import ranges
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams.parameter import Parameter, Units

Values: TypeAlias = SimpleNamespace
"""One state's parameters as attributes, for the d streams of a block."""
Gradient: TypeAlias = dict[str, Floats]
"""The gradient in each parameter, in that parameter's shape. For "mean" it is (M, d), by row."""

NEGLIGIBLE = 1e-13
"""An earlier row with less influence than this changes a density by no more than rounding."""


class Rows(NamedTuple):
    """The M rows of some episodes, one after the other, in the d streams of a block."""

    times: Floats
    """(M,) increasing within each episode."""
    values: Floats
    """(M, d) with NaN for missing."""
    offsets: Ints
    """(episodes + 1,) episode e holds the rows offsets[e] to offsets[e + 1]."""

    @classmethod
    def of_episode(cls, times: Floats, values: Floats) -> "Rows":
        """The rows of a single episode, from its (M,) times and (M, d) values."""
        return cls(times, values, np.array([0, len(times)]))

    @property
    def episode(self) -> Ints:
        """(M,) the position of each row's episode."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    def typical_gap(self) -> float:
        """The median time between an episode's rows, or 0 if none has two."""
        gaps = np.diff(self.times)[np.diff(self.episode) == 0]
        return float(np.median(gaps)) if gaps.size else 0.0


@dataclass(frozen=True)
class Family:
    """The distribution of a block of streams in one state. Blocks are independent given the path.

    A subclass sets `name` and `parameters`, each with ``dims=("stream",)``, and implements
    `log_density`, `draw`, `moments` and `start`. Its measurements are then independent given the
    state. Each method receives `p`, which has the parameters as attributes. Covariates act on the
    parameter called "mean", which then has a row for each row of values.

    A family whose measurements depend on earlier ones also overrides `depth`, `conditionals` and
    `pull_back`, as the Gaussian process does. It then needs `forecast_cdf` for residuals, and
    `draw_next` to be simulated row by row.

    Parameters
    ----------
    streams : tuple of int
        The block's positions among the model's streams, in increasing order.
    """

    seam: ClassVar[str] = "family"
    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    continuous: ClassVar[bool] = True
    """False if `log_density` is the log of a probability. `code` then checks every measurement."""

    streams: tuple[int, ...]

    def log_density(self, values: Floats, p: Values) -> Floats:
        """The log density of each of the (M, d) values. The result for a NaN is ignored."""
        raise NotImplementedError

    def draw(self, times: Floats, p: Values, rng: np.random.Generator) -> Floats:
        """(times, d) random measurements within one sojourn."""
        raise NotImplementedError

    def moments(self, p: Values) -> tuple[Floats, Floats]:
        """(d,) the mean and the variance of a measurement."""
        raise NotImplementedError

    def start(self, units: Units) -> Mapping[str, Any]:
        """Starting values by parameter, for measurements near `units.centre` and `units.spread`."""
        raise NotImplementedError

    def score(self, values: Floats, p: Values) -> Gradient:
        """The (M, d) derivatives of `log_density` in each parameter; by default, numerical ones."""

        def derivative(parameter: Parameter) -> Floats:
            def at(value: Floats) -> Floats:
                return self.log_density(values, Values(**vars(p) | {parameter.name: value}))

            size = np.sqrt(self.moments(p)[1]) if parameter.unit else 1.0
            return parameter.differentiate(at, getattr(p, parameter.name), size)

        return {parameter.name: derivative(parameter) for parameter in self.parameters}

    def cdf(self, values: Floats, p: Values) -> Floats:
        """The distribution function at each of the (M, d) values. Only residuals need it."""
        raise InputError(f"the family {self.name!r} has no cdf method, which residuals need")

    def code(self, measurement: float | str) -> float:
        """The number that represents a measurement in the other methods.

        Raises
        ------
        InputError
            If the measurement cannot occur. The message continues from "the stream is 2.5, ".
        """
        if isinstance(measurement, str):
            raise InputError(
                f"but the family {self.name!r} takes numbers; declare the text missing, or give "
                "the stream the family 'categorical' with families (--families)"
            )
        return measurement

    def depth(self, rows: Rows, p: Values, negligible: float) -> Ints:
        """(M,) how many earlier rows of a sojourn have more than a `negligible` effect on each."""
        return np.zeros(len(rows.times), np.int64)

    def conditionals(self, rows: Rows, p: Values, depth: Ints) -> Floats:
        """Equation (18): at [m, lag], the log density of row m given the `lag` rows before it.

        Row m needs the lags up to ``depth[m]``. A table with one column applies to all lags.
        """
        with np.errstate(all="ignore"):
            log_density = self.log_density(rows.values, p)
        return np.where(np.isnan(rows.values), 0.0, log_density).sum(axis=1, keepdims=True)

    def pull_back(self, rows: Rows, p: Values, depth: Ints, weight: Floats) -> Gradient:
        """The gradient of sum(weight * conditionals) in each parameter. For "mean" it is by row."""
        by_row = weight.sum(axis=1, keepdims=True)
        counted = ~np.isnan(rows.values) & (by_row != 0)
        with np.errstate(all="ignore"):
            terms = {  # Transposed, so that a score may have further axes.
                name: np.where(counted.T, by_row.T * np.atleast_2d(score).T, 0).T
                for name, score in self.score(rows.values, p).items()
            }
        return {name: term if name == "mean" else term.sum(axis=0) for name, term in terms.items()}

    def draw_next(
        self, times: Floats, earlier: Floats, p: Values, rng: np.random.Generator
    ) -> Floats:
        """(d,) random measurements at the last of M times, given the (M - 1, d) earlier ones."""
        self._check_independent("draw_next", "simulating it row by row")
        mean = {"mean": p.mean[-1]} if np.ndim(getattr(p, "mean", 0)) == 2 else {}
        return self.draw(times[-1:], Values(**vars(p) | mean), rng)[0]

    def forecast_cdf(self, times: Floats, values: Floats, p: Values) -> Floats:
        """(M, d) at [lag], the cdf at the last row's values given the `lag` rows before it."""
        self._check_independent("forecast_cdf", "a residual")
        return np.broadcast_to(self.cdf(values[-1:], p), values.shape)

    def _check_independent(self, method: str, use: str) -> None:
        if type(self).depth is not Family.depth:
            raise InputError(
                f"the family {self.name!r} has measurements that depend on earlier ones, so {use} "
                f"needs it to have a {method}"
            )

    # The rest is not public. It follows from the methods above, and the built-in families override
    # it where they have a faster way, or where their streams or rows depend on each other.

    across_stays: ClassVar[bool] = False
    """True if a row depends on the episode's earlier rows, whatever the states were then.

    Its depth is then 0, and methods that take the rows of a sojourn get those of the episode.

    :meta private:
    """

    def segments(
        self, rows: Rows, p: Values, first: Ints, stop: Ints, weight: Floats
    ) -> tuple[Floats, Gradient]:
        """log L of each run of rows first:stop as one sojourn, and their weighted sum's gradient.

        No run is empty. If all the weights are 0, the gradient may be an empty dict.

        :meta private:
        """
        depth, (offsets, row) = self.depth(rows, p, NEGLIGIBLE), ranges(first, stop)
        table = self.conditionals(rows, p, depth)
        segment = np.repeat(range(len(first)), stop - first)
        lag = np.minimum(row - first[segment], np.minimum(depth[row], table.shape[1] - 1))
        by_entry = np.zeros(table.shape)
        np.add.at(by_entry, (row, lag), weight[segment])
        gradient = self.pull_back(rows, p, depth, by_entry) if weight.any() else {}
        return np.add.reduceat(table[row, lag], offsets[:-1]), gradient

    def follow(self, p: Values) -> Callable[[Floats, Floats, int], Floats]:
        """A function that gives the table's newest row from a live episode's times, values, depth.

        :meta private:
        """

        def newest_row(times: Floats, values: Floats, depth: int) -> Floats:
            window = Rows.of_episode(times[-1 - depth :], values[-1 - depth :])
            return self.conditionals(window, p, np.arange(depth + 1))[-1]

        return newest_row

    def plain_conditionals(self, times: Floats, values: Floats, p: Values) -> Floats:
        """(M,) the log density of each row of one sojourn given all before it, for references.

        :meta private:
        """
        lags = np.arange(len(times))
        table = self.conditionals(Rows.of_episode(times, values), p, lags)
        return table[lags, np.minimum(lags, table.shape[1] - 1)]

    def information(self, windows: Sequence[tuple[Floats, Floats, float]], p: Values) -> Floats:
        """Fisher information of the flattened parameters, in sojourns of (times, values, weight).

        It only scales the steps of a fit. The default is the outer product of the scores.

        :meta private:
        """
        values = np.concatenate([values for _, values, _ in windows])
        weight = np.concatenate([np.full(len(times), w) for times, _, w in windows])
        with np.errstate(all="ignore"):
            score = self.score(values, p)
        scores = np.hstack([np.where(np.isnan(values), 0, score[k.name]) for k in self.parameters])
        return (scores.T * weight) @ scores

    def parts(self) -> tuple[Self, ...]:
        """The block split into the smallest blocks that are independent of each other.

        :meta private:
        """
        return tuple(dataclasses.replace(self, streams=(stream,)) for stream in self.streams)

    def identified(self, p: Values) -> Mapping[str, Bools | bool]:
        """The entries of each parameter that data can identify. By default they all are.

        :meta private:
        """
        return {}

    @property
    def shared(self) -> tuple[str, ...]:
        """The parameters whose first entry applies to all of the block's streams.

        :meta private:
        """
        return ()

    def check(self, p: Values) -> None:
        """Refuse values that are each within their support, but invalid together.

        :meta private:
        """


class Kernel:
    """A stationary correlation k(d), at the distance ``d = |t - t'| / length_scale``.

    A subclass sets `name` and implements `correlation`. It may override `slope` and `memory`.
    """

    seam: ClassVar[str] = "kernel"
    name: ClassVar[str]

    # Not public: these choose the solver of a built-in kernel.
    has_length_scale: ClassVar[bool] = True  # False if different times are independent.
    needs_noise: ClassVar[bool] = False  # True if the covariance is singular to rounding.
    state_dimension: ClassVar[int] = 0  # q for the Matérn kernel of order q - 1/2.

    def correlation(self, distance: Floats) -> Floats:
        """k(d), entry by entry, with k(0) = 1."""
        raise NotImplementedError

    def slope(self, distance: Floats) -> Floats:
        """-d k'(d), the derivative in the log length scale. By default it is numerical."""
        near, far = (self.correlation(distance * math.exp(step)) for step in (-1e-5, 1e-5))
        return (near - far) / 2e-5

    def memory(self, e_folds: float, signal_to_noise: Floats) -> Floats | float:
        """The distance at which a measurement's weight in a prediction has become negligible.

        The default is three times the distance at which k itself has. Too short a memory costs time
        and not accuracy, since finer levels ask for more e-folds.

        Parameters
        ----------
        e_folds : float
            The weight must have fallen by the factor exp(e_folds).
        signal_to_noise : ndarray
            The signal-to-noise ratio of all the measurements within a length scale or two.
        """
        distance = np.geomspace(1e-3, 1e6, 200)
        correlated = distance[np.abs(self.correlation(distance)) > math.exp(-e_folds)]
        return 3 * float(correlated.max(initial=0.0))
