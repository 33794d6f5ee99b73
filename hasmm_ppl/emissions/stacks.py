"""Stacks, which evaluate together all the states that share a block of streams.

A stack's parameters have two leading axes: the groups, with length 1 if they all agree, and its S
states. For the mean, the first axis is over the rows. The plain `Stack` calls any family once for
each state. For the built-in families that would be mostly Python's overhead, so they have stacks
that evaluate all states in one call.
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._arrays import ranges
from hasmm_ppl._simd import WIDTH
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions.discrete import Categorical
from hasmm_ppl.emissions.gaussian import lattice, short_windows, solvers
from hasmm_ppl.emissions.gaussian.episode_filter import Filter
from hasmm_ppl.emissions.gaussian.lanes import Episodes
from hasmm_ppl.emissions.gaussian.measurements import Process
from hasmm_ppl.emissions.gaussian_process import GaussianProcess
from hasmm_ppl.emissions.trajectory import Trajectory
from hasmm_ppl.seams import Family, Rows
from hasmm_ppl.seams.family import Gradient, Values

_SHORT_WINDOW = 20
"""Measurements for each state that shares a vector. `lattice` is quicker for longer windows."""
_MOST_VECTORS = 2**20
_MOST_FILTERED_STREAMS = 5
"""For white noise in more correlated streams, `short_windows` is quicker than the filter."""


@dataclasses.dataclass(eq=False)
class Stack:
    """The methods are those of `Family`, with a first axis over the states."""

    block: Any
    size: int
    rows: Rows
    group: Ints
    """(E,) the group of each episode."""
    p: Values

    @staticmethod
    def by_group(block: Any) -> set[str]:
        """The parameters that may differ between groups."""
        return {"mean"}

    def depth(self, negligible: float) -> Ints:
        return np.array([self.block.depth(self.rows, p, negligible) for p in self._each])

    def conditionals(self, depth: Ints) -> Sequence[Floats] | Floats:
        return [self.block.conditionals(self.rows, p, depth[s]) for s, p in enumerate(self._each)]

    def pull_back(self, depth: Ints, weight: Floats) -> Gradient:
        each = enumerate(self._each)
        return _stacked([self.block.pull_back(self.rows, p, depth[s], weight[s]) for s, p in each])

    def segments(
        self, state: Ints, first: Ints, stop: Ints, weight: Floats
    ) -> tuple[Floats, Gradient]:
        """Log densities of runs of rows, and a gradient. `state` is a position in the stack."""
        density, gradients = np.zeros(len(state)), []
        for s, p in enumerate(self._each):
            chosen, gradient = np.flatnonzero(state == s), {}
            if chosen.size:
                runs = first[chosen], stop[chosen], weight[chosen]
                density[chosen], gradient = self.block.segments(self.rows, p, *runs)
            gradients.append(gradient)
        return density, _stacked(gradients)

    @cached_property
    def _each(self) -> list[Values]:
        arrays = {
            name: x[0] if len(x) == 1 else x.swapaxes(0, 1) for name, x in vars(self.p).items()
        }
        return [Values(**{name: x[s] for name, x in arrays.items()}) for s in range(self.size)]

    @property
    def _episodes(self) -> Episodes:
        return Episodes(*self.rows, self.group, np.ascontiguousarray(self.p.mean))


def _stacked(gradients: list[Gradient]) -> Gradient:
    """Stack the states' gradients, of which some may be empty."""
    whole = {}
    for name, like in max(gradients, key=len).items():
        each = [gradient[name] if gradient else np.zeros(like.shape) for gradient in gradients]
        whole[name] = np.stack(each, axis=1) if name == "mean" else np.array([each])
    return whole


class _Memoryless(Stack):
    """A row's density does not depend on when the sojourn began, so the table has one column."""

    @staticmethod
    def by_group(block: Any) -> set[str]:
        return {declared.name for declared in block.parameters}

    def depth(self, negligible: float) -> Ints:
        return np.zeros((self.size, len(self.rows.times)), np.int64)

    def segments(
        self, state: Ints, first: Ints, stop: Ints, weight: Floats
    ) -> tuple[Floats, Gradient]:
        depth, (offsets, row) = self.depth(0), ranges(first, stop)
        entry = np.repeat(state, stop - first) * depth.shape[1] + row
        density = np.add.reduceat(np.ravel(self.conditionals(depth))[entry], offsets[:-1])
        by_entry = np.bincount(entry, np.repeat(weight, stop - first), depth.size)
        table = np.asarray(by_entry, float).reshape(*depth.shape, 1)
        return density, self.pull_back(depth, table) if weight.any() else {}


class _Trajectories(_Memoryless):
    def conditionals(self, depth: Ints) -> Floats:
        return self._filter.absorb(self._episodes)[..., None]

    def pull_back(self, depth: Ints, weight: Floats) -> Gradient:
        return self._filter.pull_back(self._episodes, _over_lags(weight))

    @cached_property
    def _filter(self) -> Filter:
        return self.block.filter(self.p)


class _WhiteNoise(_Trajectories):
    """White noise is a trajectory with no memory, no personal level and normal tails."""

    @cached_property
    def _filter(self) -> Filter:
        return Filter(0, self.block.independent, levels=False, heavy_tails=False, p=self.p)


class _Categories(_Memoryless):
    def conditionals(self, depth: Ints) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.append(self.p.probabilities, 1.0))[self._entry][..., None]

    def pull_back(self, depth: Ints, weight: Floats) -> Gradient:
        p = self.p.probabilities
        counts = np.bincount(self._entry.ravel(), _over_lags(weight).ravel(), p.size + 1)
        return {"probabilities": counts[:-1].reshape(p.shape) / np.where(p > 0, p, np.inf)}

    @cached_property
    def _entry(self) -> Ints:
        """(S, M) each row's position in the flat probabilities, or one past the end if empty."""
        (groups, _, _, levels), values = self.p.probabilities.shape, self.rows.values[:, 0]
        order = np.argsort(self.block.codes)
        level = order[np.searchsorted(self.block.codes[order][:-1], values)]
        group = np.repeat(np.minimum(self.group, groups - 1), np.diff(self.rows.offsets))
        entry = (group * self.size + np.arange(self.size)[:, None]) * levels + level
        return np.where(np.isnan(values), self.p.probabilities.size, entry)


def _over_lags(weight: Floats) -> Floats:
    return weight[..., 0] if weight.shape[2] == 1 else weight.sum(axis=2)


class _Short(NamedTuple):
    """The first arguments of `short_windows.run`, and the band's distances."""

    parameters: Floats
    band: Floats
    episodes: Episodes
    windows: short_windows.Windows
    distance: Floats


class _Processes(Stack):
    """Correlated Gaussian processes with no state-space form, if their windows are short."""

    _depth: Ints | None = None
    _latest: _Short | None = None

    def depth(self, negligible: float) -> Ints:
        p = self.p
        process = Process(p.covariance[0], p.noise_variance[0], p.length_scale[0, :, :1])
        return solvers.memory_depth(self.block.correlation, process, self.rows, negligible)

    def conditionals(self, depth: Ints) -> Sequence[Floats] | Floats:
        if (short := self._short(depth)) is None:
            return super().conditionals(depth)
        parameters, band, episodes, windows, _ = short
        table = np.zeros((*depth.shape, depth.max(initial=0) + 1))
        nothing = parameters[:0], band[:0], episodes.mean[:0]
        short_windows.run(parameters, band, episodes, windows, table, *nothing)
        return table

    def pull_back(self, depth: Ints, weight: Floats) -> Gradient:
        if (short := self._short(depth)) is None:
            return super().pull_back(depth, weight)
        parameters, band, episodes, windows, distance = short
        by, by_band, by_mean = (np.zeros(x.shape) for x in (parameters, band, episodes.mean))
        weight = np.ascontiguousarray(weight)
        short_windows.run(parameters, band, episodes, windows, weight, by, by_band, by_mean)
        covariance, by_scale = by[..., :-1], np.zeros(self.p.length_scale.shape)
        if self.block.correlation.has_length_scale:
            by_log = (self.block.correlation.slope(distance) * by_band).sum(axis=1)
            by_scale[0, :, 0] = by_log / self.p.length_scale[0, :, 0]
        return {
            "mean": by_mean,
            "covariance": (covariance + covariance.swapaxes(-1, -2)) / 2,
            "noise_variance": by[..., -1],
            "length_scale": by_scale,
        }

    def _short(self, depth: Ints) -> _Short | None:
        """None if the windows are long. A table and its gradient share the answer."""
        if self._depth is None or (self._depth != depth).any():
            self._depth, self._latest = depth.copy(), self._prepare(depth)
        return self._latest

    def _prepare(self, depth: Ints) -> _Short | None:
        p, windows = self.p, short_windows.windows_of(self.rows.values, np.ascontiguousarray(depth))
        kernel, d = self.block.correlation, len(self.block.streams)
        slower = windows.crowding * -(-self.size // WIDTH) > _SHORT_WINDOW
        if kernel.has_length_scale and (slower or windows.most * windows.longest > _MOST_VECTORS):
            return None
        distance = lattice.band_distances(self.rows.times, windows.oldest, 0, 1.0)
        distance = distance / p.length_scale[0, :, :1]
        parameters = np.empty((max(len(p.covariance), len(p.noise_variance)), self.size, d, d + 1))
        parameters[..., :d], parameters[..., d] = p.covariance, p.noise_variance
        episode = self.rows.offsets.searchsorted(windows.runs[:-1], "right") - 1
        episodes = self._episodes._replace(group=self.group[episode])
        return _Short(parameters, kernel.correlation(distance), episodes, windows, distance)


class _WideWhiteNoise(_Memoryless, _Processes):
    """White noise in many correlated streams. Each row is a window."""

    def conditionals(self, depth: Ints) -> Sequence[Floats] | Floats:
        return super().conditionals(self.depth(0))

    def pull_back(self, depth: Ints, weight: Floats) -> Gradient:
        return super().pull_back(self.depth(0), _over_lags(weight)[..., None])


def stack_of(block: Family) -> type[Stack]:
    """A subclass of a built-in family may override anything, so it gets the plain stack."""
    if type(block) is GaussianProcess and not block.correlation.has_length_scale:
        wide = len(block.streams) > _MOST_FILTERED_STREAMS and not block.independent
        return _WideWhiteNoise if wide else _WhiteNoise
    if type(block) is GaussianProcess and block.quadratic_in_depth:
        return _Processes
    return {Trajectory: _Trajectories, Categorical: _Categories}.get(type(block), Stack)
