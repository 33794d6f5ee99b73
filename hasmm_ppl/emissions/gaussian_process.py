"""The paper's emission family: each sojourn draws a fresh multi-task Gaussian process."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.emissions.gaussian import dense, solvers
from hasmm_ppl.emissions.gaussian.measurements import Process
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams import Family, Kernel, Parameter, Rows, Units, register
from hasmm_ppl.seams.family import NEGLIGIBLE, Gradient, Values
from hasmm_ppl.seams.registry import look_up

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
        Whether the covariance is diagonal, with a length scale for each stream. Otherwise all
        streams use the length scale of the first.
    """

    name = "gaussian_process"
    parameters = (MEAN, COVARIANCE, NOISE, LENGTH_SCALE)

    kernel: str = "squared_exponential"
    independent: bool = False

    @property
    def correlation(self) -> Kernel:
        """The `Kernel` that `kernel` names."""
        return look_up("kernel", self.kernel)()

    @property
    def quadratic_in_depth(self) -> bool:
        """Whether a row costs the square of its depth, so that a pilot pass to shorten it pays.

        :meta private:
        """
        return not (self.correlation.state_dimension or self.independent)

    def draw(self, times: Floats, p: Values, rng: np.random.Generator) -> Floats:
        return p.mean + dense.draw(self.correlation, self._process(p), times, rng)

    def moments(self, p: Values) -> tuple[Floats, Floats]:
        return p.mean, np.diagonal(p.covariance) + p.noise_variance

    def start(self, units: Units) -> Mapping[str, Any]:
        variance = units.spread**2
        process = Process(np.diag(0.75 * variance), 0.25 * variance, np.array(units.time / 10))
        return by_name(units.centre, process)

    def depth(self, rows: Rows, p: Values, negligible: float) -> Ints:
        return solvers.memory_depth(self.correlation, self._process(p), rows, negligible)

    def conditionals(self, rows: Rows, p: Values, depth: Ints) -> Floats:
        oldest, width = np.arange(len(depth)) - depth, int(depth.max(initial=0)) + 1
        tables = (solver.conditionals(oldest, width) for _, solver in self._solvers(rows, p))
        return sum(tables, next(tables))

    def pull_back(self, rows: Rows, p: Values, depth: Ints, weight: Floats) -> Gradient:
        groups = list(self._solvers(rows, p))
        for _, solver in groups:
            solver.pull_back(np.arange(len(depth)) - depth, weight)
        return self._gradient(rows, groups)

    # The rest is not public; see `Family`.

    def segments(
        self, rows: Rows, p: Values, first: Ints, stop: Ints, weight: Floats
    ) -> tuple[Floats, Gradient]:
        groups = list(self._solvers(rows, p))
        values = np.sum([solver.segments(first, stop, weight) for _, solver in groups], axis=0)
        return values, self._gradient(rows, groups) if weight.any() else {}

    def follow(self, p: Values) -> Callable[[Floats, Floats, int], Floats]:
        nothing = Rows.of_episode(np.empty(0), np.empty((0, len(self.streams))))
        groups = self._solvers(nothing, p, live=True)
        followers = [solvers.Follower(solver, k, p.mean[k]) for k, solver in groups]
        return lambda *history: np.sum([follower(*history) for follower in followers], axis=0)

    def plain_conditionals(self, times: Floats, values: Floats, p: Values) -> Floats:
        return dense.conditionals(self.correlation, self._process(p), times, values - p.mean)

    def draw_next(
        self, times: Floats, earlier: Floats, p: Values, rng: np.random.Generator
    ) -> Floats:
        values = np.vstack([earlier, np.zeros(len(self.streams))])
        oldest = -1 - self.depth(Rows.of_episode(times, values), p, NEGLIGIBLE)[-1]
        window = times[oldest:], (values - p.mean)[oldest:-1]
        residual = dense.draw_next(self.correlation, self._process(p), *window, rng)
        return np.atleast_2d(p.mean)[-1] + residual

    def forecast_cdf(self, times: Floats, values: Floats, p: Values) -> Floats:
        return dense.forecast_cdf(self.correlation, self._process(p), times, values - p.mean)

    def information(self, windows: Sequence[tuple[Floats, Floats, float]], p: Values) -> Floats:
        return dense.information(self.correlation, self._process(p), windows)

    def parts(self) -> tuple[Self, ...]:
        return super().parts() if self.independent else (self,)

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

    def _process(self, p: Values, columns: slice = slice(None)) -> Process:
        """The process as new arrays, since Numba compiles anew for strided or read-only ones."""
        scale = (
            p.length_scale if self.independent else np.full_like(p.length_scale, p.length_scale[0])
        )
        arrays = p.covariance[columns, columns], p.noise_variance[columns], scale[columns]
        return Process(*(array.copy() for array in arrays))

    def _solvers(self, rows: Rows, p: Values, live: bool = False) -> Iterator[tuple[slice, Any]]:
        """Groups of columns, each with its solver. Independent streams are usually split."""
        kernel, d = self.correlation, len(self.streams)
        solver: Any = solvers.KalmanSolver if kernel.state_dimension else solvers.SchurSolver
        groups, residuals = [slice(0, d)], rows.values - p.mean
        if self.independent and kernel.state_dimension == 1 and not live:
            solver = solvers.IndependentSolver
        elif self.independent and kernel.has_length_scale:
            groups = [slice(k, k + 1) for k in range(d)]
        for columns in groups:
            contiguous = np.ascontiguousarray(residuals[:, columns])
            yield columns, solver(kernel, self._process(p, columns), rows.times, contiguous)

    def _gradient(self, rows: Rows, groups: list[tuple[slice, Any]]) -> Gradient:
        d, mean = len(self.streams), np.zeros(rows.values.shape)
        covariance, noise, scale = np.zeros((d, d)), np.zeros(d), np.zeros(d)
        for columns, solver in groups:
            mean[:, columns][~np.isnan(solver.residuals)] = -solver.by_residual
            covariance[columns, columns], noise[columns], scale[columns] = solver.gradient
        covariance = covariance * np.eye(d) if self.independent else covariance
        return by_name(mean, Process(covariance, noise, scale))


def by_name(mean: Floats, process: Process) -> dict[str, Floats]:
    """A mean and a process under the names of the family's parameters."""
    return {k.name: x for k, x in zip(GaussianProcess.parameters, (mean, *process), strict=True)}
