"""The family whose measurements depend on the whole episode so far, whatever the states were."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, digamma, gammaln, polygamma, stdtr

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.emissions.gaussian import dense
from hasmm_ppl.emissions.gaussian.episode_filter import Filter
from hasmm_ppl.emissions.gaussian.measurements import LOG_TWO_PI
from hasmm_ppl.emissions.gaussian_process import (
    COVARIANCE,
    LENGTH_SCALE,
    MEAN,
    NOISE,
    GaussianProcess,
)
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams import Family, Parameter, Rows, Units, register
from hasmm_ppl.seams.family import Gradient, Values

LEVEL = dataclasses.replace(COVARIANCE, name="level_covariance")
FREEDOM = Parameter(
    "degrees_of_freedom",
    "positive",
    dims=("stream",),
    bounds=(0, math.log(200)),
    prior=(math.log(8), 1),
)
_STARTING_FREEDOM = 8.0


@register
@dataclass(frozen=True)
class Trajectory(GaussianProcess):
    """A row given all earlier rows of its episode, as if it had been in this state throughout.

    The episode is then Gaussian, with `covariance` k(d) + `level_covariance` + noise, which gives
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

    # A row's density does not depend on when the sojourn began.
    depth, segments = Family.depth, Family.segments

    def __post_init__(self) -> None:
        if self.correlation.has_length_scale and not self.correlation.state_dimension:
            raise InputError(
                f"the trajectory family cannot filter the kernel {self.kernel!r}; name the kernel "
                "'matern12', 'matern32', 'matern52' or 'white'"
            )

    def draw(self, times: Floats, p: Values, rng: np.random.Generator) -> Floats:
        values = np.empty((len(times), len(self.streams)))
        for m in range(len(times)):
            so_far = {"mean": np.broadcast_to(p.mean, values.shape)[: m + 1]}
            values[m] = self.draw_next(times[: m + 1], values[:m], Values(**vars(p) | so_far), rng)
        return values

    def moments(self, p: Values) -> tuple[Floats, Floats]:
        return p.mean, np.diagonal(p.covariance + self._level(p)) + p.noise_variance

    def start(self, units: Units) -> Mapping[str, Any]:
        return with_level(self, super().start(units))

    def conditionals(self, rows: Rows, p: Values, depth: Ints) -> Floats:
        errors = _absorb(self._filters(p), _gaps(rows), rows.values - p.mean)
        return _log_density(*errors, self._freedom(p))[:, None]

    def pull_back(self, rows: Rows, p: Values, depth: Ints, weight: Floats) -> Gradient:
        filters, seen = self._filters(p), ~np.isnan(rows.values)
        k, _, distance = _absorb(filters, _gaps(rows), rows.values - p.mean)
        derivatives = _derivatives(k, distance, self._freedom(p)) * weight.sum(axis=1)
        by = Values(**{name: np.zeros(np.shape(value)) for name, value in vars(p).items()})
        by.mean, by.degrees_of_freedom[0] = np.zeros(seen.shape), derivatives[2].sum()
        for group, kalman in filters:
            by_value, process, level = kalman.pull_back(derivatives[:2])
            by.mean[:, group][seen[:, group]] = -by_value
            by.covariance[group, group], by.noise_variance[group], by.length_scale[group] = process
            by.level_covariance[group, group] = level * self.personal_levels
        return vars(by)

    # The rest is not public; see `Family`.

    def follow(self, p: Values) -> Callable[[Floats, Floats, int], Floats]:
        filters, absorbed = self._filters(p), 0

        def newest_row(times: Floats, values: Floats, depth: int) -> Floats:
            nonlocal absorbed
            gaps = np.diff(times[absorbed:], prepend=times[absorbed - 1] if absorbed else np.nan)
            errors, absorbed = _absorb(filters, gaps, values[absorbed:] - p.mean), len(times)
            return _log_density(*errors, self._freedom(p))[-1:]

        return newest_row

    def plain_conditionals(self, times: Floats, values: Floats, p: Values) -> Floats:
        process, level = self._process(p), self._level(p)
        row, z, spread = dense.innovations(self.correlation, process, times, values - p.mean, level)
        log_det, distance = (
            np.bincount(row, terms, len(times)).astype(float)
            for terms in (2 * np.log(spread), z**2)
        )
        return _log_density(_counts(values), log_det, distance, self._freedom(p))

    def forecast_cdf(self, times: Floats, values: Floats, p: Values) -> Floats:
        mean, scale = self._forecast(times, values[:-1], p)
        z = (values[-1] - mean) / np.sqrt(np.diag(scale))
        return np.broadcast_to(stdtr(self._freedom(p) or np.inf, z), values.shape)

    def draw_next(
        self, times: Floats, earlier: Floats, p: Values, rng: np.random.Generator
    ) -> Floats:
        (mean, scale), nu = self._forecast(times, earlier, p), self._freedom(p)
        return mean + dense.normal(scale, rng) / (math.sqrt(rng.chisquare(nu) / nu) if nu else 1)

    def information(self, windows: Sequence[tuple[Floats, Floats, float]], p: Values) -> Floats:
        """That of the normal, with each window taken for an episode, and beside it that of nu."""
        d, nu = len(self.streams), self._freedom(p)
        normal = dense.information(self.correlation, self._process(p), windows, self._level(p))
        result = np.pad(normal, (0, d))
        if nu:
            for _, values, weight in windows:
                result[-d, -d] += weight * _information(_counts(values), nu).sum()
        return result

    def identified(self, p: Values) -> Mapping[str, Bools | bool]:
        masks = dict(super().identified(p))
        return masks | {
            LEVEL.name: masks["covariance"] & self.personal_levels,
            FREEDOM.name: (np.arange(len(self.streams)) == 0) & self.heavy_tails,
        }

    @property
    def shared(self) -> tuple[str, ...]:
        return *super().shared, FREEDOM.name

    def check(self, p: Values) -> None:
        super().check(p)
        if self.independent and np.count_nonzero(self._level(p)) > len(self.streams):
            raise InputError("independent streams need a diagonal level_covariance")

    def _freedom(self, p: Values) -> float | None:
        return float(p.degrees_of_freedom[0]) if self.heavy_tails else None

    def _level(self, p: Values) -> Floats:
        return p.level_covariance * self.personal_levels

    def _filters(self, p: Values) -> list[tuple[slice, Filter]]:
        d, level = len(self.streams), self._level(p)
        groups = [slice(k, k + 1) for k in range(d)] if self.independent else [slice(0, d)]
        order = self.correlation.state_dimension
        return [(k, Filter(order, self._process(p, k), level[k, k])) for k in groups]

    def _forecast(self, times: Floats, earlier: Floats, p: Values) -> tuple[Floats, Floats]:
        """m and V of every stream at the last of these times."""
        d, filters = len(self.streams), self._filters(p)
        residuals = np.vstack([earlier, np.full(d, np.nan)]) - p.mean
        _absorb(filters, np.diff(times, prepend=np.nan), residuals)
        mean, scale = np.zeros(d), np.zeros((d, d))
        for group, kalman in filters:
            mean[group], scale[group, group] = kalman.forecast()
        return mean + np.atleast_2d(p.mean)[-1], scale


def with_level(block: Trajectory, start: Mapping[str, Any]) -> Mapping[str, Any]:
    """Starting values from those of a Gaussian process. The level takes half of its covariance."""
    half = start["covariance"] / (1 + block.personal_levels)
    return {**start, "covariance": half, LEVEL.name: half, FREEDOM.name: _STARTING_FREEDOM}


def _absorb(
    filters: list[tuple[slice, Filter]], gaps: Floats, residuals: Floats
) -> tuple[Ints, Floats, Floats]:
    """Each row's number of measurements, log det V, and distance from its forecast."""
    total = np.sum([kalman.absorb(gaps, residuals[:, k]) for k, kalman in filters], axis=0)
    return _counts(residuals), total[0], total[1]


def _counts(values: Floats) -> Ints:
    return np.count_nonzero(~np.isnan(values), axis=1)


def _gaps(rows: Rows) -> Floats:
    return np.where(np.diff(rows.episode, prepend=-1), np.nan, np.diff(rows.times, prepend=0.0))


def _log_density(k: Ints, log_det: Floats, distance: Floats, nu: float | None) -> Floats:
    """Of rows of k values: Student t with `nu` degrees of freedom, or normal if that is None."""
    if nu is None:
        return -(k * LOG_TWO_PI + log_det + distance) / 2
    # A difference of two log gammas would lose every digit at a large nu.
    half = np.maximum(k, 1) / 2
    constant = (k > 0) * (gammaln(half) - betaln(nu / 2, half) - half * np.log(nu * np.pi))
    return constant - (log_det + (nu + k) * np.log1p(distance / nu)) / 2


def _derivatives(k: Ints, distance: Floats, nu: float | None) -> Floats:
    """(3, M) derivatives of `_log_density` in log det V, in the distance and in nu."""
    if nu is None:
        return np.outer([-0.5, -0.5, 0.0], np.ones(len(k)))
    trust = (nu + k) / (nu + distance)
    by_nu = digamma((nu + k) / 2) - digamma(nu / 2) - np.log1p(distance / nu) + 1 - trust
    return np.array([-np.ones(len(k)), -trust, by_nu]) / 2


def _information(k: Ints, nu: float) -> Floats:
    """Each row's Fisher information about nu."""
    curvature = polygamma(1, nu / 2) - polygamma(1, (nu + k) / 2)
    return np.maximum(curvature / 4 - k * (nu + k + 4) / (2 * nu * (nu + k) * (nu + k + 2)), 0)
