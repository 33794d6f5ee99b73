"""The seam for what is measured in a state."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from hasmm_ppl._arrays import ranges
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams.keys import numbers
from hasmm_ppl.seams.parameter import Parameter, Units

Values: TypeAlias = SimpleNamespace
"""One state's parameters as attributes, for the d streams of a block."""
Gradient: TypeAlias = dict[str, Floats]
"""By parameter, in its shape; that of "mean" by row, (M, d)."""


class Rows(NamedTuple):
    """The M rows of some episodes, one after the other, in the d streams of a block."""

    times: Floats
    """(M,) rising within each episode."""
    values: Floats
    """(M, d) with NaN for missing."""
    offsets: Ints
    """(episodes + 1,) episode e holds the rows offsets[e] to offsets[e + 1]."""

    @classmethod
    def of_episode(cls, times: Floats, values: Floats) -> "Rows":
        """The rows of a single episode.

        Parameters
        ----------
        times, values : ndarray
            (M,) and (M, d).
        """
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
    """The law of a block of streams in one state. Blocks are independent given the path.

    A subclass sets `name` and `parameters`, each with ``dims=("stream",)``, and writes
    `log_density`, `draw`, `moments` and `start`. Its readings are then independent given the
    state. Each method receives `p`, which has the parameters as attributes. Covariates act on one
    called "mean", which then has a row for each row of values.

    A family whose readings depend on earlier ones overrides the methods from `depth` on instead,
    as the Gaussian process does.

    Parameters
    ----------
    streams : tuple of int
        The block's positions among the model's streams, in rising order.
    """

    seam: ClassVar[str] = "family"
    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    continuous: ClassVar[bool] = True
    """False if `log_density` is the log of a probability. `code` then vets every reading."""
    across_stays: ClassVar[bool] = False
    """True if a row depends on the episode's earlier rows whatever the states were then. Its depth
    is then 0, and methods that take the rows of a stay are given those of the episode."""

    streams: tuple[int, ...]

    def log_density(self, values: Floats, p: Values) -> Floats:
        """(M, d) the log density of each reading. What it gives for a NaN is ignored.

        Parameters
        ----------
        values : ndarray
            (M, d)
        p : Values
        """
        raise NotImplementedError

    def draw(self, times: Floats, p: Values, rng: np.random.Generator) -> Floats:
        """(times, d) random readings within one stay."""
        raise NotImplementedError

    def moments(self, p: Values) -> tuple[Floats, Floats]:
        """(d,) the mean and the variance of a reading."""
        raise NotImplementedError

    def start(self, units: Units) -> Mapping[str, Any]:
        """Values to start a fit from, by parameter.

        Parameters
        ----------
        units : Units
            They suit readings with about its `centre` and `spread`.
        """
        raise NotImplementedError

    def score(self, values: Floats, p: Values) -> Gradient:
        """By parameter, (M, d) derivatives of `log_density`. The default takes differences.

        Parameters
        ----------
        values : ndarray
            (M, d)
        p : Values
        """

        def slope(own: Parameter) -> Floats:
            def at(value: Floats) -> Floats:
                return self.log_density(values, Values(**vars(p) | {own.name: value}))

            size = np.sqrt(self.moments(p)[1]) if own.unit else 1.0
            return own.slope(at, getattr(p, own.name), size)

        return {own.name: slope(own) for own in self.parameters}

    def cdf(self, values: Floats, p: Values) -> Floats:
        """(M, d) the chance of a reading up to each value. Only residuals need it.

        Parameters
        ----------
        values : ndarray
            (M, d)
        p : Values
        """
        raise InputError(f"residuals need the family {self.name!r} to have a cdf")

    def code(self, reading: float | str) -> float:
        """The model's number for a reading.

        Raises
        ------
        InputError
            If it cannot occur. The message goes on from "the stream is 2.5, ".
        """
        if isinstance(reading, str):
            raise InputError(
                f"but the family {self.name!r} takes numbers; declare the text missing, or give "
                "the stream the family 'categorical' with families (--families)"
            )
        return reading

    # What the engine calls. The defaults follow from the methods above.

    @property
    def quadratic_in_depth(self) -> bool:
        """Whether a row costs the square of its depth, so that a pass to shorten it pays."""
        return False

    def depth(self, rows: Rows, p: Values, negligible: float) -> Ints:
        """(M,) how many earlier rows of a stay have more than a negligible influence on each.

        Parameters
        ----------
        rows : Rows
        p : Values
        negligible : float
            The influence that may be left out.
        """
        return np.zeros(len(rows.times), np.int64)

    def conditionals(self, rows: Rows, p: Values, depth: Ints) -> Floats:
        """Equation (18): at [m, lag], the log density of row m given the `lag` rows before it.

        A single column stands for all lags.

        Parameters
        ----------
        rows : Rows
        p : Values
        depth : ndarray of int
            (M,) the longest lag of each row.
        """
        with np.errstate(all="ignore"):
            each = self.log_density(rows.values, p)
        return np.where(np.isnan(rows.values), 0.0, each).sum(axis=1, keepdims=True)

    def pull_back(self, rows: Rows, p: Values, depth: Ints, weight: Floats) -> Gradient:
        """The gradient of sum(weight * conditionals).

        Parameters
        ----------
        rows, p, depth
            As for `conditionals`.
        weight : ndarray
            For each entry of its table.
        """
        by_row = weight.sum(axis=1, keepdims=True)
        counts = ~np.isnan(rows.values) & (by_row != 0)
        with np.errstate(all="ignore"):
            each = {  # Transposed, so that a score may have further axes.
                name: np.where(counts.T, by_row.T * np.atleast_2d(slope).T, 0).T
                for name, slope in self.score(rows.values, p).items()
            }
        return {
            name: slope if name == "mean" else slope.sum(axis=0) for name, slope in each.items()
        }

    def segments(
        self, rows: Rows, p: Values, first: Ints, stop: Ints, weight: Floats
    ) -> tuple[Floats, Gradient]:
        """log L of segments of rows, each as one stay, and the gradient of their weighted sum.

        Parameters
        ----------
        rows : Rows
        p : Values
        first, stop : ndarray of int
            (segments,) each one's first row, and one past its last. No segment is empty.
        weight : ndarray
            (segments,) if all are 0, the gradient may be left empty.
        """
        depth, (offsets, row) = self.depth(rows, p, 1e-13), ranges(first, stop)
        table, segment = (
            self.conditionals(rows, p, depth),
            np.repeat(range(len(first)), stop - first),
        )
        lag = np.minimum(row - first[segment], np.minimum(depth[row], table.shape[1] - 1))
        by_entry = np.zeros(table.shape)
        np.add.at(by_entry, (row, lag), weight[segment])
        gradient = self.pull_back(rows, p, depth, by_entry) if weight.any() else {}
        return np.add.reduceat(table[row, lag], offsets[:-1]), gradient

    def draw_next(
        self, times: Floats, earlier: Floats, p: Values, rng: np.random.Generator
    ) -> Floats:
        """(d,) random readings at the last of these times, given the earlier ones.

        Parameters
        ----------
        times : ndarray
        earlier : ndarray
            (times - 1, d)
        p : Values
        rng : numpy.random.Generator
        """
        mean = {"mean": p.mean[-1]} if np.ndim(getattr(p, "mean", 0)) == 2 else {}
        return self.draw(times[-1:], Values(**vars(p) | mean), rng)[0]

    def follow(self, p: Values) -> Callable[[Floats, Floats, int], Floats]:
        """A function of an episode's times and values so far, and a depth: the table's last row."""

        def newest_row(times: Floats, values: Floats, depth: int) -> Floats:
            window = Rows.of_episode(times[-1 - depth :], values[-1 - depth :])
            return self.conditionals(window, p, np.arange(depth + 1))[-1]

        return newest_row

    def plain_conditionals(self, times: Floats, values: Floats, p: Values) -> Floats:
        """(M,) the log density of each row of one stay given all before it, for slow references.

        Parameters
        ----------
        times, values : ndarray
            (M,) and (M, d).
        p : Values
        """
        lags = np.arange(len(times))
        table = self.conditionals(Rows.of_episode(times, values), p, lags)
        return table[lags, np.minimum(lags, table.shape[1] - 1)]

    def forecast_cdf(self, times: Floats, values: Floats, p: Values) -> Floats:
        """(M, d) at [lag], the cdf at the last row's values given the `lag` rows before it.

        Parameters
        ----------
        times, values : ndarray
            (M,) and (M, d).
        p : Values
        """
        return np.broadcast_to(self.cdf(values[-1:], p), values.shape)

    def information(self, windows: Sequence[tuple[Floats, Floats, float]], p: Values) -> Floats:
        """Fisher information of the flattened parameters in some stays.

        It only scales the steps of a fit. The default is the outer product of the scores.

        Parameters
        ----------
        windows : sequence
            The (times, values, weight) of each.
        p : Values
        """
        values = np.concatenate([values for _, values, _ in windows])
        weight = np.concatenate([np.full(len(times), w) for times, _, w in windows])
        with np.errstate(all="ignore"):
            score = self.score(values, p)
        each = np.hstack([np.where(np.isnan(values), 0, score[k.name]) for k in self.parameters])
        return (each.T * weight) @ each

    def parts(self) -> tuple[Self, ...]:
        """The block as the smallest blocks that are independent of each other."""
        return tuple(type(self)((stream,)) for stream in self.streams)

    @classmethod
    def blocks_for(
        cls, streams: tuple[int, ...], levels: Callable[[int], tuple[Any, ...]], heavy_tails: bool
    ) -> tuple[Self, ...]:
        """The blocks that a fit gives these streams.

        Parameters
        ----------
        streams : tuple of int
        levels : callable
            Lists the distinct values of the stream at a position.
        heavy_tails : bool
            Whether the fit asks for the family's heavy-tailed form, if it has one.
        """
        return (cls(streams),)

    def start_states(
        self, rows: Rows, label: Ints, centres: Floats, units: Units, variance_floor: float
    ) -> list[Mapping[str, Any]]:
        """`start` for every state.

        Parameters
        ----------
        rows : Rows
        label, centres : ndarray
            (M,) a rough state of each row, and the states' (N, d) centres.
        units : Units
        variance_floor : float
            The least variance, as a share of the squared spread.
        """
        residual = np.clip((rows.values - centres[label]) / units.spread, -8, 8)
        variance = (np.nansum(residual**2, axis=0) + 1) / ((~np.isnan(residual)).sum(axis=0) + 1)
        spread = units.spread * np.sqrt(variance)
        return [self.start(units._replace(centre=centre, spread=spread)) for centre in centres]

    def identified(self, p: Values) -> Mapping[str, Bools | bool]:
        """By parameter, the entries that data can tell. Those not named all are."""
        return {}

    @property
    def shared(self) -> tuple[str, ...]:
        """The parameters whose first entry serves all of the block's streams."""
        return ()

    def check(self, p: Values) -> None:
        """Refuse values that are each within their support, but wrong together."""

    def quantities(self, p: Values) -> list[tuple[Parameter, Floats, Bools | bool]]:
        """What `Fit.intervals` reports: declarations, their values, and the entries to show."""
        return [(own, getattr(p, own.name), True) for own in self.parameters]

    def encode(self, p: Values) -> dict[str, Any]:
        """The block's keys in a model file."""
        return {own.name: getattr(p, own.name).tolist() for own in self.parameters}

    @classmethod
    def decode(cls, streams: tuple[int, ...], keys: Mapping[str, Any]) -> tuple[Self, Gradient]:
        """The block and the values that a file's keys describe."""
        sizes = {own.name: (len(streams),) * len(own.dims) for own in cls.parameters}
        return cls(streams), {name: numbers(keys[name], name, sizes[name]) for name in sizes}

    @classmethod
    def file_keys(cls) -> tuple[str, str]:
        """The keys that a file must have, and those that it may, each parted by spaces."""
        return " ".join(own.name for own in cls.parameters), ""

    @classmethod
    def variables(cls, declare: Any) -> dict[str, Any]:
        """PyTensor expressions for the parameters that a `bayes` model does not hold fixed.

        Parameters
        ----------
        declare : Declarer
            It makes the PyMC variables, over the states and streams that have this family.
        """
        return declare.each(cls.parameters)

    @classmethod
    def check_member(cls) -> None:
        """Refuse parameters that have no axis over the streams, as `register` does."""
        for own in cls.parameters:
            if own.dims[:1] != ("stream",):
                raise InputError(f"the family {cls.name!r}: {own.name} needs dims=('stream',)")
