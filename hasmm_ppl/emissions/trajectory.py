"""The family in which a measurement depends on all earlier ones, whatever the states were."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import polygamma, stdtr

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.emissions.gaussian import dense
from hasmm_ppl.emissions.gaussian.episode_filter import Filter, log_constant
from hasmm_ppl.emissions.gaussian.lanes import Episodes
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
    """Each row depends on all earlier rows, as if the episode had always been in this state.

    Such an episode would be Gaussian, with the covariance `covariance` k(d) + `level_covariance` +
    noise. Given the earlier rows, that gives the row a mean m and a covariance V. The row is
    normal(m, V). With heavy tails it is Student t with location m and scale matrix V, and reported
    standard deviations are those of V.

    Parameters
    ----------
    streams : tuple of int
        The block's positions among the model's streams.
    kernel : {"matern12", "matern32", "matern52", "white"}
        The name of k.
    independent : bool
        Whether both covariances are diagonal, with a length scale for each stream.
    personal_levels : bool
        Whether each episode has a random intercept. If not, `level_covariance` is ignored.
    heavy_tails : bool
        Whether rows are Student t. All streams then use the `degrees_of_freedom` of the first.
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
                f"the trajectory family does not support the kernel {self.kernel!r}; use "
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
        return self.filter(_alone(p)).absorb(_episodes(rows, p.mean)).T

    def pull_back(self, rows: Rows, p: Values, depth: Ints, weight: Floats) -> Gradient:
        episodes = _episodes(rows, np.broadcast_to(p.mean, rows.values.shape))
        by = self.filter(_alone(p)).pull_back(episodes, weight.sum(axis=1)[None])
        zeros = {name: np.zeros(np.shape(value)) for name, value in vars(p).items()}
        return zeros | {name: x[:, 0] if name == "mean" else x[0, 0] for name, x in by.items()}

    # The rest is not public; see `Family`.

    def filter(self, p: Values) -> Filter:
        """The Kalman filters of a stack of states.

        :meta private:
        """
        order = self.correlation.state_dimension
        return Filter(order, self.independent, self.personal_levels, self.heavy_tails, p)

    def follow(self, p: Values) -> Callable[[Floats, Floats, int], Floats]:
        kalman, absorbed = self.filter(_alone(p)), 0

        def newest_row(times: Floats, values: Floats, depth: int) -> Floats:
            nonlocal absorbed
            new = _episodes(Rows.of_episode(times[absorbed:], values[absorbed:]), p.mean)
            since, absorbed = times[absorbed - 1] if absorbed else math.nan, len(times)
            return kalman.absorb(new, since)[0, -1:]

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
        """The normal's information, with each window as an episode, and a separate one for nu."""
        d, nu = len(self.streams), self._freedom(p)
        normal = dense.information(self.correlation, self._process(p), windows, self._level(p))
        result = np.pad(normal, (0, d))
        if nu:
            by_count = _information(np.arange(d + 1), nu)
            for _, values, weight in windows:
                result[-d, -d] += weight * by_count[_counts(values)].sum()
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

    def _forecast(self, times: Floats, earlier: Floats, p: Values) -> tuple[Floats, Floats]:
        """m and V of every stream at the last of these times."""
        values, kalman = (
            np.vstack([earlier, np.full(len(self.streams), np.nan)]),
            self.filter(_alone(p)),
        )
        kalman.absorb(_episodes(Rows.of_episode(times, values), p.mean))
        mean, scale = kalman.forecast()
        return mean + np.atleast_2d(p.mean)[-1], scale


def with_level(block: Trajectory, start: Mapping[str, Any]) -> Mapping[str, Any]:
    """Starting values from those of a Gaussian process. The level takes half of its covariance."""
    half = start["covariance"] / (1 + block.personal_levels)
    return {**start, "covariance": half, LEVEL.name: half, FREEDOM.name: _STARTING_FREEDOM}


def _alone(p: Values) -> Values:
    """One state's parameters as a stack's."""
    return Values(**{name: np.asarray(value)[None, None] for name, value in vars(p).items()})


def _episodes(rows: Rows, mean: Floats) -> Episodes:
    """The rows as new arrays, since Numba compiles anew for strided or read-only ones."""
    arrays = rows.times, rows.values, np.atleast_2d(mean)[:, None]
    times, values, mean = (np.array(array, float, order="C") for array in arrays)
    offsets = np.array(rows.offsets, np.int64)
    return Episodes(times, values, offsets, np.zeros(len(offsets) - 1, np.int64), mean)


def _counts(values: Floats) -> Ints:
    return np.count_nonzero(~np.isnan(values), axis=1)


def _log_density(k: Ints, log_det: Floats, distance: Floats, nu: float | None) -> Floats:
    """The log density of rows of k values: Student t, or normal if `nu` is None."""
    penalty = distance if nu is None else (nu + k) * np.log1p(distance / nu)
    return (k > 0) * log_constant(np.maximum(k, 1), nu) - (log_det + penalty) / 2


def _information(k: Ints, nu: float) -> Floats:
    """Each row's Fisher information about nu."""
    curvature = polygamma(1, nu / 2) - polygamma(1, (nu + k) / 2)
    return np.maximum(curvature / 4 - k * (nu + k + 4) / (2 * nu * (nu + k) * (nu + k + 2)), 0)
