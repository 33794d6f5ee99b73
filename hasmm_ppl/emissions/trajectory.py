"""The family whose readings remember the whole episode, whatever the states were."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.emissions.gaussian import dense, episode_filter
from hasmm_ppl.emissions.gaussian.dense import information
from hasmm_ppl.emissions.gaussian.kalman import DRIFT, SERIES, STATIONARY
from hasmm_ppl.emissions.gaussian.measurements import Process, collect
from hasmm_ppl.emissions.gaussian.variables import level_covariance
from hasmm_ppl.emissions.gaussian_process import (
    COVARIANCE,
    LENGTH_SCALE,
    MEAN,
    NOISE,
    GaussianProcess,
)
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams import Family, Kernel, Parameter, Rows, Units, register
from hasmm_ppl.seams.family import Gradient, Values
from hasmm_ppl.seams.keys import numbers

LEVEL = dataclasses.replace(COVARIANCE, name="level_covariance")
FREEDOM = Parameter(
    "degrees_of_freedom",
    "positive",
    dims=("stream",),
    bounds=(0, math.log(200)),
    prior=(math.log(8), 1),
)
_FIRST_FREEDOM = 8.0


class Filter:
    """Stands at the last row that it has absorbed. White noise is a Matérn 1/2 that forgets all."""

    def __init__(self, kernel: Kernel, process: Process, level: Floats):
        q = self._order = max(kernel.state_dimension, 1)
        self._scale, self._white = process.length_scale[0], not kernel.has_length_scale
        self._stationary = process.covariance + level + np.diag(process.noise)
        by_block = np.dstack([process.covariance[..., None] * STATIONARY[q, :q], level])
        drift = np.zeros((q + 1, q + 1))
        drift[:q, :q] = DRIFT[q, :q, :q]
        self._system = episode_filter.System(by_block.reshape(len(level), -1), process.noise, drift)
        self._state = np.zeros((len(level) * (q + 1) + 1, len(level) * (q + 1)))

    def absorb(self, gaps: Floats, residuals: Floats) -> Floats:
        """(2, M) log det V and the squared Mahalanobis distance of each row from its forecast.

        `gaps` are the times since the row before, and NaN where an episode begins.
        """
        q, readings = self._order, collect(gaps, np.array(residuals, order="C"))
        t = np.where(gaps == 0, 0.0, np.inf) if self._white else gaps
        t = np.fmin(t * math.sqrt(2 * q - 1) / self._scale, _FORGOTTEN)
        terms = (np.exp(-t) * (t < _FORGOTTEN))[:, None] * t[:, None] ** np.arange(q)
        moves = np.zeros((len(t), q + 1, q + 1))
        moves[:, :q, :q] = (terms @ SERIES[q, :q, :q, :q].reshape(q, -1)).reshape(-1, q, q)
        moves[:, q, q] = ~np.isnan(gaps)
        tape = episode_filter.run(self._system, moves, readings, self._state)
        row = np.repeat(np.arange(len(t)), np.diff(readings.first))
        self._last = t, row, moves, readings, tape
        with np.errstate(all="ignore"):
            each = np.log(tape.variance), tape.error**2 / tape.variance
        return np.array([np.bincount(row, part, len(t)) for part in each], float)

    def forecast(self) -> tuple[Floats, Floats]:
        """The mean and the covariance of a row, once it has been absorbed with no readings."""
        b = self._order + 1
        read = self._state[:, ::b] + self._state[:, b - 1 :: b]
        return read[-1], self._stationary - read[:-1:b] - read[b - 1 :: b]

    def pull_back(self, weight: Floats) -> tuple[Floats, Process, Floats]:
        """Slopes of sum(weight * the last `absorb`) in the readings, the process and the level."""
        (t, row, moves, readings, tape), q, d = self._last, self._order, len(self._stationary)
        (by_log, by_distance), z = weight[:, row], tape.error / tape.variance
        by_variance, by_error = by_log / tape.variance - by_distance * z**2, 2 * by_distance * z
        given = self._system, moves, readings, tape, by_variance, by_error
        by_loading, by_gap = episode_filter.reverse(*given)
        by_block = by_loading.reshape(d, d, -1)
        by_block = (by_block + by_block.swapaxes(0, 1)) / 2
        by_process = Process(
            by_block[..., :q] @ STATIONARY[q, :q],
            np.bincount(readings.stream, by_variance, d).astype(float),
            np.eye(d)[0] * -(by_gap @ (t * (t < _FORGOTTEN))) / self._scale,
        )
        return by_error, by_process, by_block[..., q]


@register
@dataclass(frozen=True)
class Trajectory(GaussianProcess):
    """A row given all earlier rows of its episode, as if this state's law had held throughout.

    That law is Gaussian, with covariance `covariance` k(d) + `level_covariance` + noise. It gives
    the row a mean m and a covariance V. The row is then normal(m, V), or with heavy tails Student t
    with location m and scale matrix V. Spreads are reported on that scale.

    Parameters
    ----------
    streams : tuple of int
        The block's positions among the model's streams.
    kernel : {"matern12", "matern32", "matern52", "white"}
        The name of k.
    independent : bool
        Whether both covariances are diagonal, with a length scale for each stream.
    personal_levels : bool
        Whether each episode has a level of its own. If not, `level_covariance` is ignored.
    heavy_tails : bool
        Whether rows are Student t. The first stream's `degrees_of_freedom` then serves all.
    """

    name = "trajectory"
    parameters = (MEAN, COVARIANCE, LEVEL, NOISE, LENGTH_SCALE, FREEDOM)  # type: ignore[assignment]
    across_stays = True

    kernel: str = "matern12"
    personal_levels: bool = True
    heavy_tails: bool = False

    # A row's density does not depend on when the stay began.
    depth, segments = Family.depth, Family.segments

    def __post_init__(self) -> None:
        if self.correlation.has_length_scale and not self.correlation.state_dimension:
            raise InputError(
                f"the trajectory family cannot filter the kernel {self.kernel!r}; name the kernel "
                "'matern12', 'matern32', 'matern52' or 'white'"
            )

    def conditionals(self, rows: Rows, p: Values, depth: Ints) -> Floats:
        found = _absorb(self._filters(p), _gaps(rows), rows.values - p.mean)
        return episode_filter.log_density(*found, self._freedom(p))[:, None]

    def pull_back(self, rows: Rows, p: Values, depth: Ints, weight: Floats) -> Gradient:
        filters, seen = self._filters(p), ~np.isnan(rows.values)
        k, _, distance = _absorb(filters, _gaps(rows), rows.values - p.mean)
        slopes = episode_filter.slopes(k, distance, self._freedom(p)) * weight.sum(axis=1)
        by = Values(**{name: np.zeros(np.shape(value)) for name, value in vars(p).items()})
        by.mean, by.degrees_of_freedom[0] = np.zeros(seen.shape), slopes[2].sum()
        for own, each in filters:
            by_reading, process, level = each.pull_back(slopes[:2])
            by.mean[:, own][seen[:, own]] = -by_reading
            by.covariance[own, own], by.noise_variance[own], by.length_scale[own] = process
            by.level_covariance[own, own] = level * self.personal_levels
        return vars(by)

    def follow(self, p: Values) -> Callable[[Floats, Floats, int], Floats]:
        filters, absorbed = self._filters(p), 0

        def newest_row(times: Floats, values: Floats, depth: int) -> Floats:
            nonlocal absorbed
            gaps = np.diff(times[absorbed:], prepend=times[absorbed - 1] if absorbed else np.nan)
            found, absorbed = _absorb(filters, gaps, values[absorbed:] - p.mean), len(times)
            return episode_filter.log_density(*found, self._freedom(p))[-1:]

        return newest_row

    def plain_conditionals(self, times: Floats, values: Floats, p: Values) -> Floats:
        given = self.correlation, self._process(p), times, values - p.mean, self._level(p)
        row, z, spread = dense.innovations(*given)
        log_det, distance = (
            np.bincount(row, each, len(times)).astype(float) for each in (2 * np.log(spread), z**2)
        )
        return episode_filter.log_density(_counts(values), log_det, distance, self._freedom(p))

    def forecast_cdf(self, times: Floats, values: Floats, p: Values) -> Floats:
        from scipy.special import stdtr

        mean, scale = self._forecast(times, values[:-1], p)
        z = (values[-1] - mean) / np.sqrt(np.diag(scale))
        return np.broadcast_to(stdtr(self._freedom(p) or np.inf, z), values.shape)

    def draw_next(
        self, times: Floats, earlier: Floats, p: Values, rng: np.random.Generator
    ) -> Floats:
        (mean, scale), nu = self._forecast(times, earlier, p), self._freedom(p)
        return mean + dense.normal(scale, rng) / (math.sqrt(rng.chisquare(nu) / nu) if nu else 1)

    def draw(self, times: Floats, p: Values, rng: np.random.Generator) -> Floats:
        values = np.empty((len(times), len(self.streams)))
        for m in range(len(times)):
            so_far = {"mean": np.broadcast_to(p.mean, values.shape)[: m + 1]}
            values[m] = self.draw_next(times[: m + 1], values[:m], Values(**vars(p) | so_far), rng)
        return values

    def moments(self, p: Values) -> tuple[Floats, Floats]:
        return p.mean, np.diagonal(p.covariance + self._level(p)) + p.noise_variance

    def information(self, windows: Sequence[tuple[Floats, Floats, float]], p: Values) -> Floats:
        """That of the normal, with each window taken for an episode, and beside it that of nu."""
        d, nu = len(self.streams), self._freedom(p)
        result = np.pad(
            information(self.correlation, self._process(p), windows, self._level(p)), (0, d)
        )
        for _, values, weight in windows if nu else ():
            result[-d, -d] += weight * episode_filter.information(_counts(values), nu or 0).sum()
        return result

    @classmethod
    def blocks_for(
        cls, streams: tuple[int, ...], levels: Callable[[int], tuple[Any, ...]], heavy_tails: bool
    ) -> tuple[Self, ...]:
        return (cls(streams, heavy_tails=heavy_tails),)

    def start(self, units: Units) -> Mapping[str, Any]:
        return self._with_level(super().start(units))

    def start_states(
        self, rows: Rows, label: Ints, centres: Floats, units: Units, variance_floor: float
    ) -> list[Mapping[str, Any]]:
        starts = super().start_states(rows, label, centres, units, variance_floor)
        return [self._with_level(start) for start in starts]

    def identified(self, p: Values) -> Mapping[str, Bools | bool]:
        told = dict(super().identified(p))
        return told | {
            LEVEL.name: told["covariance"] & self.personal_levels,
            FREEDOM.name: (np.arange(len(self.streams)) == 0) & self.heavy_tails,
        }

    @property
    def shared(self) -> tuple[str, ...]:
        return *super().shared, FREEDOM.name

    def check(self, p: Values) -> None:
        super().check(p)
        if self.independent and np.count_nonzero(self._level(p)) > len(self.streams):
            raise InputError("independent streams need a diagonal level_covariance")

    def quantities(self, p: Values) -> list[tuple[Parameter, Floats, Bools | bool]]:
        spread, shown = np.sqrt(np.diagonal(p.level_covariance)), self.identified(p)
        deviation = Parameter("level_standard_deviation", "positive", dims=MEAN.dims)
        correlation = Parameter("level_correlation", "covariance", dims=LEVEL.dims)
        pairs = np.tril(shown[LEVEL.name], -1).T
        return [
            *super().quantities(p),
            (deviation, spread, self.personal_levels),
            (correlation, p.level_covariance / np.outer(spread, spread), pairs),
            (FREEDOM, p.degrees_of_freedom, shown[FREEDOM.name]),
        ]

    def encode(self, p: Values) -> dict[str, Any]:
        keys = super().encode(p) | {FREEDOM.name: self._freedom(p)}
        unused = {LEVEL.name: not self.personal_levels, FREEDOM.name: not self.heavy_tails}
        return {key: value for key, value in keys.items() if not unused.get(key)}

    @classmethod
    def decode(cls, streams: tuple[int, ...], keys: Mapping[str, Any]) -> tuple[Self, Gradient]:
        d, nu = len(streams), numbers(keys.get(FREEDOM.name, 1), FREEDOM.name)
        filled = {LEVEL.name: np.eye(d), **keys, FREEDOM.name: np.full(d, nu)}
        block, values = super().decode(streams, filled)
        return dataclasses.replace(
            block, personal_levels=LEVEL.name in keys, heavy_tails=FREEDOM.name in keys
        ), values

    @classmethod
    def file_keys(cls) -> tuple[str, str]:
        required, optional = super().file_keys()
        return required, f"{optional} {LEVEL.name} {FREEDOM.name}"

    @classmethod
    def variables(cls, declare: Any) -> dict[str, Any]:
        found, blocks = super().variables(declare), declare.members
        if LEVEL.name not in declare.fixed and any(block.personal_levels for block in blocks):
            found[LEVEL.name] = level_covariance(declare)
        if FREEDOM.name not in declare.fixed and any(block.heavy_tails for block in blocks):
            start, prior = declare.p.degrees_of_freedom[:, 0], declare.prior_of(FREEDOM)
            found[FREEDOM.name] = declare(FREEDOM.name, (), np.minimum(start, 30), prior)[:, None]
        return found

    def _freedom(self, p: Values) -> float | None:
        return float(p.degrees_of_freedom[0]) if self.heavy_tails else None

    def _level(self, p: Values) -> Floats:
        return p.level_covariance * self.personal_levels

    def _with_level(self, start: Mapping[str, Any]) -> Mapping[str, Any]:
        """The level takes half of what a Gaussian process would start with."""
        half = start["covariance"] / (1 + self.personal_levels)
        return {**start, "covariance": half, LEVEL.name: half, FREEDOM.name: _FIRST_FREEDOM}

    def _filters(self, p: Values) -> list[tuple[slice, Filter]]:
        d, level = len(self.streams), self._level(p)
        groups = [slice(k, k + 1) for k in range(d)] if self.independent else [slice(0, d)]
        return [(k, Filter(self.correlation, self._process(p, k), level[k, k])) for k in groups]

    def _forecast(self, times: Floats, earlier: Floats, p: Values) -> tuple[Floats, Floats]:
        """m and V of every stream at the last of these times."""
        d, filters = len(self.streams), self._filters(p)
        residuals = np.vstack([earlier, np.full(d, np.nan)]) - p.mean
        _absorb(filters, np.diff(times, prepend=np.nan), residuals)
        mean, scale = np.zeros(d), np.zeros((d, d))
        for own, each in filters:
            mean[own], scale[own, own] = each.forecast()
        return mean + np.atleast_2d(p.mean)[-1], scale


def _absorb(
    filters: list[tuple[slice, Filter]], gaps: Floats, residuals: Floats
) -> tuple[Ints, Floats, Floats]:
    """Each row's number of readings, log det V, and distance from its forecast."""
    total = np.sum([each.absorb(gaps, residuals[:, own]) for own, each in filters], axis=0)
    return _counts(residuals), total[0], total[1]


def _counts(values: Floats) -> Ints:
    return np.count_nonzero(~np.isnan(values), axis=1)


def _gaps(rows: Rows) -> Floats:
    return np.where(np.diff(rows.episode, prepend=-1), np.nan, np.diff(rows.times, prepend=0.0))


_FORGOTTEN = 300.0  # A gap, in the kernel's units, over which nothing is left of the process.
