"""The paper's emission family: each stay draws a fresh multi-task Gaussian process."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.emissions.gaussian import dense, memory
from hasmm_ppl.emissions.gaussian.dense import information
from hasmm_ppl.emissions.gaussian.measurements import Process
from hasmm_ppl.emissions.gaussian.solvers import (
    Follower,
    KalmanSolver,
    SchurSolver,
    UncoupledSolver,
)
from hasmm_ppl.emissions.gaussian.variables import variables
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams import Family, Kernel, Parameter, Rows, Units, register
from hasmm_ppl.seams.family import Gradient, Values
from hasmm_ppl.seams.keys import boolean, numbers
from hasmm_ppl.seams.registry import member

_STREAM, _PAIR = ("stream",), ("stream", "other_stream")
MEAN = Parameter("mean", unit="value", dims=_STREAM, prior=(0, 2))
COVARIANCE = Parameter(
    "covariance",
    "covariance",
    unit="variance",
    dims=_PAIR,
    bounds=lambda limits: (math.log(limits.variance_floor) / 2, math.inf),
    weak=1.5,
)
NOISE = Parameter(
    "noise_variance",
    "non-negative",
    unit="variance",
    dims=_STREAM,
    bounds=lambda limits: (math.log(limits.variance_floor), math.inf),
)
LENGTH_SCALE = Parameter(
    "length_scale",
    "positive",
    unit="time",
    dims=_STREAM,
    bounds=lambda limits: (math.log(limits.gap / 20), math.log(100)),
    prior=(math.log(0.5), 1),
)


@register
@dataclass(frozen=True)
class GaussianProcess(Family):
    """``cov(y_l(t), y_m(t')) = covariance[l, m] k(|t - t'| / length_scale)``, plus noise.

    Parameters
    ----------
    streams : tuple of int
        The block's positions among the model's streams.
    kernel : str
        The name of k.
    independent : bool
        Whether the covariance is diagonal, with a length scale for each stream. Otherwise the
        first stream's serves all.
    """

    name = "gaussian_process"
    parameters = (MEAN, COVARIANCE, NOISE, LENGTH_SCALE)

    kernel: str = "squared_exponential"
    independent: bool = False

    @property
    def correlation(self) -> Kernel:
        """The kernel itself."""
        return member("kernel", self.kernel)()

    def draw(self, times: Floats, p: Values, rng: np.random.Generator) -> Floats:
        return p.mean + dense.draw(self.correlation, self._process(p), times, rng)

    def draw_next(
        self, times: Floats, earlier: Floats, p: Values, rng: np.random.Generator
    ) -> Floats:
        values = np.vstack([earlier, np.zeros(len(self.streams))])
        oldest = -1 - self.depth(Rows.of_episode(times, values), p, 1e-13)[-1]
        given = self.correlation, self._process(p), times[oldest:], (values - p.mean)[oldest:-1]
        return np.atleast_2d(p.mean)[-1] + dense.draw_next(*given, rng)

    def moments(self, p: Values) -> tuple[Floats, Floats]:
        return p.mean, np.diagonal(p.covariance) + p.noise_variance

    def start(self, units: Units) -> Mapping[str, Any]:
        variance = units.spread**2
        return _named(units.centre, np.diag(0.75 * variance), 0.25 * variance, units.time / 10)

    @property
    def quadratic_in_depth(self) -> bool:
        return not (self.correlation.state_dimension or self.independent)

    def depth(self, rows: Rows, p: Values, negligible: float) -> Ints:
        return memory.depth(self.correlation, self._process(p), rows, negligible)

    def conditionals(self, rows: Rows, p: Values, depth: Ints) -> Floats:
        oldest, width = np.arange(len(depth)) - depth, int(depth.max(initial=0)) + 1
        tables = (solver.conditionals(oldest, width) for _, solver in self._solvers(rows, p))
        return sum(tables, next(tables))

    def pull_back(self, rows: Rows, p: Values, depth: Ints, weight: Floats) -> Gradient:
        solvers = list(self._solvers(rows, p))
        for _, solver in solvers:
            solver.pull_back(np.arange(len(depth)) - depth, weight)
        return self._gradient(rows, solvers)

    def segments(
        self, rows: Rows, p: Values, first: Ints, stop: Ints, weight: Floats
    ) -> tuple[Floats, Gradient]:
        solvers = list(self._solvers(rows, p))
        values = np.sum([solver.segments(first, stop, weight) for _, solver in solvers], axis=0)
        return values, self._gradient(rows, solvers) if weight.any() else {}

    def follow(self, p: Values) -> Callable[[Floats, Floats, int], Floats]:
        nothing = Rows.of_episode(np.empty(0), np.empty((0, len(self.streams))))
        solvers = self._solvers(nothing, p, live=True)
        each = [Follower(solver, columns, p.mean[columns]) for columns, solver in solvers]
        return lambda *history: np.sum([follower(*history) for follower in each], axis=0)

    def plain_conditionals(self, times: Floats, values: Floats, p: Values) -> Floats:
        return dense.conditionals(self.correlation, self._process(p), times, values - p.mean)

    def forecast_cdf(self, times: Floats, values: Floats, p: Values) -> Floats:
        return dense.forecast_cdf(self.correlation, self._process(p), times, values - p.mean)

    def information(self, windows: Sequence[tuple[Floats, Floats, float]], p: Values) -> Floats:
        return information(self.correlation, self._process(p), windows)

    def parts(self) -> tuple[Self, ...]:
        alone = tuple(dataclasses.replace(self, streams=(stream,)) for stream in self.streams)
        return alone if self.independent else (self,)

    def start_states(
        self, rows: Rows, label: Ints, centres: Floats, units: Units, variance_floor: float
    ) -> list[Mapping[str, Any]]:
        spread, offset = units.spread, (centres - units.centre) / units.spread
        residuals = np.clip((rows.values - units.centre) / spread, -8, 8) - offset[label]
        given = self.independent, rows._replace(values=residuals), units.time, variance_floor
        covariance, noise, scale = starting_process(self.correlation, *given)
        shared = covariance * np.outer(spread, spread), noise * spread**2, scale
        return [_named(centre, *shared) for centre in centres]

    def identified(self, p: Values) -> Mapping[str, Bools | bool]:
        """Without a length scale, the noise cannot be told from the process."""
        d, timed = len(self.streams), self.correlation.has_length_scale
        return {
            "covariance": (np.eye(d) if self.independent else np.tri(d)) > 0,
            "noise_variance": timed,
            "length_scale": timed & (self.independent | (np.arange(d) == 0)),
        }

    @property
    def shared(self) -> tuple[str, ...]:
        return () if self.independent else ("length_scale",)

    def check(self, p: Values) -> None:
        if self.correlation.needs_noise and (p.noise_variance == 0).any():
            raise InputError(f"noise_variance must be positive under {self.kernel}")
        if self.independent and np.count_nonzero(p.covariance) > len(self.streams):
            raise InputError("a length_scale per stream needs a diagonal covariance")

    def quantities(self, p: Values) -> list[tuple[Parameter, Floats, Bools | bool]]:
        spread, shown = np.sqrt(np.diagonal(p.covariance)), self.identified(p)
        deviation = Parameter("standard_deviation", "positive", dims=_STREAM)
        correlation = Parameter("correlation", "covariance", dims=_PAIR)
        return [
            (MEAN, p.mean, True),
            (deviation, np.sqrt(self.moments(p)[1]), True),
            (
                correlation,
                p.covariance / np.outer(spread, spread),
                np.tril(shown["covariance"], -1).T,
            ),
            (NOISE, p.noise_variance, shown["noise_variance"]),
            (LENGTH_SCALE, p.length_scale, shown["length_scale"]),
        ]

    def encode(self, p: Values) -> dict[str, Any]:
        keys = {"kernel": self.kernel} | super().encode(p)
        scales = keys.pop("length_scale")
        if self.correlation.has_length_scale:
            return keys | {"length_scale": scales if self.independent else scales[0]}
        return keys | {"independent": True} if self.independent else keys

    @classmethod
    def decode(cls, streams: tuple[int, ...], keys: Mapping[str, Any]) -> tuple[Self, Gradient]:
        scale, d = keys.get("length_scale"), len(streams)
        if scale is None and member("kernel", keys["kernel"]).has_length_scale:
            raise InputError(f"the kernel {keys['kernel']!r} needs a length_scale")
        per_stream = np.ndim(np.array(scale, object)) > 0
        scale = numbers(1.0 if scale is None else scale, "length_scale", (d,) * per_stream)
        values = super().decode(streams, {**keys, "length_scale": np.full(d, scale)})[1]
        return cls(streams, keys["kernel"], per_stream or boolean(keys, "independent")), values

    @classmethod
    def file_keys(cls) -> tuple[str, str]:
        return "kernel mean covariance noise_variance", "length_scale independent"

    @classmethod
    def variables(cls, declare: Any) -> dict[str, Any]:
        return variables(declare, MEAN, LENGTH_SCALE)

    def _process(self, p: Values, columns: slice = slice(None)) -> Process:
        """As new arrays, since Numba compiles anew for a strided or read-only one."""
        scale = (
            p.length_scale if self.independent else np.full_like(p.length_scale, p.length_scale[0])
        )
        arrays = p.covariance[columns, columns], p.noise_variance[columns], scale[columns]
        return Process(*(array.copy() for array in arrays))

    def _solvers(
        self, rows: Rows, p: Values, live: bool = False
    ) -> Iterator[tuple[slice, KalmanSolver | SchurSolver]]:
        """Independent streams are solved one by one, unless a solver takes them all together."""
        kernel, d = self.correlation, len(self.streams)
        solver: Any = KalmanSolver if kernel.state_dimension else SchurSolver
        groups, residuals = [slice(0, d)], rows.values - p.mean
        if self.independent and kernel.state_dimension == 1 and not live:
            solver = UncoupledSolver
        elif self.independent and kernel.has_length_scale:
            groups = [slice(k, k + 1) for k in range(d)]
        for columns in groups:
            own = np.ascontiguousarray(residuals[:, columns])
            yield columns, solver(kernel, self._process(p, columns), rows.times, own)

    def _gradient(self, rows: Rows, solvers: list[tuple[slice, Any]]) -> Gradient:
        d, mean = len(self.streams), np.zeros(rows.values.shape)
        covariance, noise, scale = np.zeros((d, d)), np.zeros(d), np.zeros(d)
        for columns, solver in solvers:
            mean[:, columns][~np.isnan(solver.residuals)] = -solver.by_residual
            covariance[columns, columns], noise[columns], scale[columns] = solver.gradient
        return _named(
            mean, covariance * np.eye(d) if self.independent else covariance, noise, scale
        )


def _named(*values: Any) -> dict[str, Any]:
    return {own.name: value for own, value in zip(GaussianProcess.parameters, values, strict=True)}


def starting_process(
    kernel: Kernel, independent: bool, rows: Rows, longest: float, variance_floor: float
) -> Process:
    total = _pooled_covariance(rows.values, independent, 4 * variance_floor)
    length_scale, share = _time_structure(kernel, independent, rows, np.diag(total), longest)
    if not kernel.has_length_scale:
        return Process(total, np.full(len(total), variance_floor), length_scale)
    noise = np.maximum((1 - share) * np.diag(total), variance_floor)
    return Process(share * total, noise, length_scale)


def _pooled_covariance(residual: Floats, independent: bool, floor: float) -> Floats:
    """Pairwise covariance, made positive definite. A stream never seen has variance 1."""
    seen, filled = (~np.isnan(residual)).astype(float), np.nan_to_num(residual)
    pairs = seen.T @ seen
    covariance = (filled.T @ filled + np.diag(np.diag(pairs) < 3)) / (pairs + 1)
    spread = np.sqrt(np.maximum(np.diag(covariance), floor))
    if independent:
        return np.diag(spread**2)
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    dependence = (vectors * np.maximum(values, 0.1)) @ vectors.T
    scale = spread / np.sqrt(np.diag(dependence))
    return (dependence + dependence.T) / 2 * np.outer(scale, scale)


def _time_structure(
    kernel: Kernel, independent: bool, rows: Rows, variance: Floats, longest: float
) -> tuple[Floats, float]:
    """Length scales and the process's share of the variance, by the likelihood of nearby pairs."""
    gap, episode = rows.typical_gap() or longest, rows.episode
    scales, shares = np.geomspace(gap, max(longest, gap), 10), np.array([0.75, 0.5, 0.9])
    score = np.zeros((len(variance), len(shares), len(scales)))
    for d, column in enumerate(rows.values.T):
        seen = np.flatnonzero(~np.isnan(column))[:3000]
        x, t, e = column[seen] / np.sqrt(variance[d]), rows.times[seen], episode[seen]
        for lag in (1, 3):
            first = np.flatnonzero(e[lag:] == e[:-lag])
            a, b, apart = x[first], x[first + lag], t[first + lag] - t[first]
            rho = shares[:, None, None] * kernel.correlation(apart / scales[:, None])
            distance = (a**2 - 2 * rho * a * b + b**2) / (1 - rho**2)
            score[d] -= (np.log(1 - rho**2) + distance).sum(axis=-1)
    pooled = score.sum(axis=0).round(6)
    share, scale = np.unravel_index(pooled.argmax(), pooled.shape)
    if independent:
        return scales[score[:, share].round(6).argmax(axis=1)], float(shares[share])
    return np.full(len(variance), scales[scale]), float(shares[share])
