"""A cohort: episodes, their irregular observations, and how each one ended.

Pandas and Arrow are imported where they are used, so that code which is handed a cohort never
loads them.
"""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from hasmm_ppl._arguments import generator
from hasmm_ppl._arrays import take_ranges
from hasmm_ppl._html import standalone
from hasmm_ppl._names import counted, listing, match
from hasmm_ppl._types import Bools, Floats, Ints, Labels, Seed
from hasmm_ppl.data.validity import check_cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadOptions, checked

if TYPE_CHECKING:
    import pandas as pd

    from hasmm_ppl.data.summary import CohortSummary

_NUMBER_TYPES = {
    "offsets": np.int64,
    "times": float,
    "values": float,
    "end_time": float,
    "observed_until": float,
    "entry_time": float,
    "ended_after": float,
    "exact": bool,
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cohort:
    """An immutable set of E episodes, with n observations of D streams in the data's own units.

    Cohorts usually come from `read_cohort`, `Cohort.from_frames` or `simulate`. The fields are
    checked whenever a cohort is made.

    Raises
    ------
    InputError
        If the fields disagree or are unusable. The message names the cause.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> cohort = hp.simulate(hp.checks.example_model(), 10, seed=1).cohort
    >>> training, test = cohort.split(0.8, seed=1)
    >>> len(training), len(test), test.streams
    (8, 2, ('x', 'y'))
    """

    episodes: Labels
    """(E,) distinct ids."""
    streams: tuple[str, ...]
    """The names of the D streams. There may be none."""
    offsets: Ints
    """(E + 1,) episode e holds the observations offsets[e] to offsets[e + 1]."""
    times: Floats
    """(n,) strictly increasing within an episode, which starts at 0."""
    values: Floats
    """(n, D) with NaN for missing."""
    end_time: Floats
    """(E,) when each episode ended or was censored."""
    outcome: tuple[str | None, ...]
    """(E,) the name of each outcome, or None if the episode was censored at `end_time`."""
    observed_until: Floats
    """(E,) when measurements stopped; at most `end_time`."""
    entry_time: Floats = field(default_factory=lambda: np.zeros(0))
    """(E,) the time of delayed entry, by default 0. The episode is in the cohort only because it
    had not ended by then, and it has no earlier observation."""
    ended_after: Floats = field(default_factory=lambda: np.zeros(0))
    """(E,) for an interval-censored outcome, the start of the interval that ends at `end_time`. No
    observation is later. NaN, the default, means that the outcome occurred at `end_time`."""
    known_states: Mapping[int, frozenset[str]] = field(default_factory=dict)
    """The possible states at each observation that has any, by row."""
    exact: Bools = field(default_factory=lambda: np.zeros(0, bool))
    """(n,) True where the previous row's known state lasted until this row, as for msm's obstype 2.
    If this row's state differs, the transition was at exactly this time. An exactly timed ending is
    stored as such a row at `end_time`, which repeats the last state."""
    covariates: Mapping[str, Labels] = field(default_factory=dict)
    """For each name, (E,) numbers (NaN for missing) or text (None for missing)."""
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The ordered levels of some categorical covariates. The first is the reference in a fit."""
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The levels of each stream of text. Its `values` are positions among them."""
    time_unit: str | None = None
    """The unit of the times, where it is known."""
    start_given: bool = False
    """Whether the source says that time 0 is the start. If not, a fit refuses a cohort whose first
    rows come long after it."""
    notes: tuple[str, ...] = ()
    """What the reader assumed, changed or left out."""

    def __post_init__(self) -> None:
        known = self.known_states.items()
        normalised = {k: _read_only(k, getattr(self, k), kind) for k, kind in _NUMBER_TYPES.items()}
        for name, default in {"entry_time": 0.0, "ended_after": np.nan, "exact": False}.items():
            # A field that holds only its default suits a cohort of any size.
            if np.array_equal(normalised[name], np.full_like(normalised[name], default), True):
                size = np.size(self.times if name == "exact" else self.episodes)
                normalised[name] = _read_only(name, np.full(size, default), None)
        categories = {k: v for k, v in self.categories.items() if k in self.covariates}
        for name, column in self.covariates.items():
            order = getattr(getattr(column, "dtype", None), "categories", ())  # As pandas has it.
            if len(order) and all(isinstance(level, str) for level in order):
                categories[name] = tuple(order)
        others = {
            "categories": MappingProxyType(categories),
            "episodes": _labels("episodes", self.episodes),
            "streams": tuple(map(_plain, self.streams)),
            "outcome": tuple(map(_plain, self.outcome)),
            "known_states": MappingProxyType(
                {int(row): frozenset([s] if isinstance(s, str) else s) for row, s in known}
            ),
            "covariates": MappingProxyType({k: _labels(k, v) for k, v in self.covariates.items()}),
            "levels": MappingProxyType({k: tuple(map(_plain, v)) for k, v in self.levels.items()}),
            "notes": tuple(self.notes),
        }
        for name, value in (normalised | others).items():
            object.__setattr__(self, name, value)
        check_cohort(self)

    @classmethod
    def from_frames(
        cls, observations: Any, episodes: Any = None, **options: Unpack[ReadOptions]
    ) -> "Cohort":
        """Read a cohort from pandas or Polars data frames, or from Arrow tables.

        Parameters
        ----------
        observations, episodes, **options
            As for `read_cohort`.
        """
        from hasmm_ppl.data.readers.layouts import read_any

        return read_any(observations, episodes, checked(options))

    def to_frames(self) -> "tuple[pd.DataFrame, pd.DataFrame]":
        """The wide table of observations and the table of episodes, as `from_frames` takes them."""
        from hasmm_ppl.data.writing import cohort_frames

        return cohort_frames(self)

    def summary(self) -> "CohortSummary":
        """Summarise the outcomes, follow-up, streams and covariates, with the reader's notes."""
        from hasmm_ppl.data.summary import summarise

        return summarise(self)

    def _repr_html_(self) -> str:
        from hasmm_ppl.data.summary import cohort_html

        return standalone(cohort_html(self))

    def __len__(self) -> int:
        return len(self.episodes)

    @property
    def n_observations(self) -> int:
        """The number of observation times in all episodes, n."""
        return len(self.times)

    @property
    def episode_of_observation(self) -> Ints:
        """(n,) position of each observation's episode."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def rows(self, position: int) -> slice:
        """The observations of one episode, as a slice of `times` and `values`.

        Parameters
        ----------
        position : int
            The episode's position, not its id.
        """
        position = range(len(self))[position]
        return slice(int(self.offsets[position]), int(self.offsets[position + 1]))

    def column(self, stream: str) -> Floats:
        """(n,) one stream's values.

        Parameters
        ----------
        stream : str
            Letter case and spaces in its name do not matter.

        Raises
        ------
        InputError
            If there is no such stream.
        """
        name = match(stream, self.streams)
        if name is None:
            raise InputError(
                f"the stream {stream!r} is not among the data's ({listing(self.streams)}); "
                "if it was never measured, give it an empty column"
            )
        return self.values[:, self.streams.index(name)]

    def levels_of(self, stream: str) -> tuple[Any, ...]:
        """A stream's `levels` if it is text, or else its distinct values in increasing order."""
        column = self.column(stream)
        return self.texts_of(stream) or tuple(np.unique(column[~np.isnan(column)]).tolist())

    def texts_of(self, stream: str) -> tuple[str, ...]:
        """A stream's `levels`, or none if it holds numbers."""
        return self.levels.get(match(stream, self.streams) or stream, ())

    def numbers_of(self, stream: str) -> Floats:
        """(n,) one stream's values, as `column` gives them, provided that the stream is numeric.

        Raises
        ------
        InputError
            If there is no such stream, or it is text.
        """
        if texts := self.texts_of(stream):
            raise InputError(f"{stream!r} is text ({listing(texts)}); here it must be numbers")
        return self.column(stream)

    def readings(self, stream: str) -> Labels:
        """(n,) one stream as it was written: numbers, or else text with None for missing."""
        column, texts = self.column(stream), self.texts_of(stream)
        if not texts:
            return column
        return np.array([*texts, None], object)[np.nan_to_num(column, nan=-1).astype(int)]

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed.

        Parameters
        ----------
        **changes
            The new value of each field.
        """
        return dataclasses.replace(self, **changes)

    def take(self, positions: Any) -> Self:
        """The episodes at these positions.

        Parameters
        ----------
        positions : int, list, slice or mask
            No position may be repeated.
        """
        chosen = np.atleast_1d(np.arange(len(self))[positions])
        offsets, rows = take_ranges(self.offsets, chosen)
        return self._with_rows(
            rows,
            episodes=self.episodes[chosen],
            offsets=offsets,
            end_time=self.end_time[chosen],
            outcome=tuple(self.outcome[e] for e in chosen),
            observed_until=self.observed_until[chosen],
            entry_time=self.entry_time[chosen],
            ended_after=self.ended_after[chosen],
            covariates={name: column[chosen] for name, column in self.covariates.items()},
        )

    def select(self, episodes: Sequence[Any]) -> Self:
        """The episodes with these ids, in this order.

        Parameters
        ----------
        episodes : sequence
            Ids are compared as text. One may be given alone.

        Raises
        ------
        InputError
            If an id is unknown or repeated.
        """
        wanted = [episodes] if np.ndim(episodes) == 0 else episodes
        position = {str(episode): e for e, episode in enumerate(self.episodes)}
        for episode in wanted:
            if str(episode) not in position:
                raise InputError(f"there is no episode {episode}")
        return self.take([position[str(episode)] for episode in wanted])

    def split(self, fraction: float, *, seed: Seed = None) -> tuple[Self, Self]:
        """Split off a random `fraction` of the episodes from the rest, stratified by outcome.

        Raises
        ------
        InputError
            If either part would be empty.
        """
        if not 0 < fraction < 1 or not 0 < (size := round(fraction * len(self))) < len(self):
            raise InputError(f"a fraction {fraction} of {len(self)} episodes leaves a part empty")
        rng = generator(seed)
        order = np.lexsort((rng.random(len(self)), np.array([name or "" for name in self.outcome])))
        evenly = (np.arange(size) * len(self) + rng.integers(len(self))) // size
        chosen = np.isin(np.arange(len(self)), order[evenly])
        return self.take(chosen), self.take(~chosen)

    def with_streams(self, streams: Sequence[str]) -> Self:
        """Only these streams, in this order. Every observation time is kept."""
        names = [streams] if isinstance(streams, str) else list(streams)
        return self.replace(
            streams=names,
            values=np.column_stack([self.values[:, :0], *map(self.column, names)]),
            levels={name: self.texts_of(name) for name in names if self.texts_of(name)},
        )

    def without_empty_observations(self) -> Self:
        """Only the observations that hold a value or a known state."""
        marked = np.isin(np.arange(self.n_observations), list(self.known_states))
        kept = marked | ~np.isnan(self.values).all(axis=1)
        if kept.all():
            return self
        return self._with_rows(
            np.flatnonzero(kept),
            offsets=np.append(0, np.cumsum(kept))[self.offsets],
            notes=(*self.notes, f"left out {counted((~kept).sum(), 'empty observation')}"),
        )

    def _with_rows(self, rows: Ints, **changes: Any) -> Self:
        known = self.known_states
        marked = np.flatnonzero(np.isin(rows, list(known)))
        return self.replace(
            times=self.times[rows],
            values=self.values[rows],
            exact=self.exact[rows],
            known_states={new: known[rows[new]] for new in marked.tolist()},
            **changes,
        )

    def equals(self, other: "Cohort") -> bool:
        """Whether the data are identical, with ids compared as text, and notes and unit ignored."""
        (names, arrays), (other_names, other_arrays) = self._content(), other._content()
        return names == other_names and all(
            a.shape == b.shape and ((a == b) | (_is_missing(a) & _is_missing(b))).all()
            for a, b in zip(arrays, other_arrays, strict=True)
        )

    def _content(self) -> tuple[Any, list[np.ndarray]]:
        """The names and the arrays. Streams of text are text, since levels can be in any order."""
        covariates = sorted(self.covariates)
        arrays = [getattr(self, name) for name in _NUMBER_TYPES if name != "values"]
        arrays += [*map(self.readings, self.streams), *(self.covariates[k] for k in covariates)]
        ids = list(map(str, self.episodes))
        return (ids, self.streams, covariates, self.outcome, dict(self.known_states)), arrays

    def __repr__(self) -> str:
        outcomes = Counter(name or "censored" for name in self.outcome).most_common()
        facts = {
            "streams": listing(self.streams),
            "outcomes": listing(f"{name} {count:,}" for name, count in outcomes),
            "covariates": listing(self.covariates),
            "known states": f"{len(self.known_states):,}" if self.known_states else "",
            "exactly timed rows": f"{self.exact.sum():,}" if self.exact.any() else "",
        }
        lines = [f"{k}: {v}" for k, v in facts.items() if v] + [f"note: {n}" for n in self.notes]
        sizes = f"{counted(len(self), 'episode')}, {counted(self.n_observations, 'observation')}"
        return "\n  ".join([f"Cohort: {sizes}", *lines])

    def __reduce__(self) -> tuple[Any, ...]:
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        fields |= {k: dict(v) for k, v in fields.items() if isinstance(v, MappingProxyType)}
        return partial(type(self), **fields), ()


def _is_missing(values: Labels) -> Bools:
    return np.asarray((values != values) | (values.dtype == object and values == np.array(None)))


def _plain(name: Any) -> Any:
    return str(name) if isinstance(name, str) else name


def _labels(name: str, values: Any) -> Labels:
    """Text goes into a string array where it can, since that is stored without pickle."""
    array = _read_only(name, values, None)
    if array.dtype == object and all(isinstance(value, str) for value in array.flat):
        return _read_only(name, array, str)
    return array


def _read_only(name: str, values: Any, dtype: Any) -> np.ndarray:
    is_frozen = type(values) is np.ndarray and values.flags.owndata and not values.flags.writeable
    if is_frozen and values.flags.c_contiguous and dtype is not None and values.dtype == dtype:
        return np.asarray(values)  # A read-only array can be shared between cohorts.
    try:
        array: np.ndarray = np.array(values, dtype=dtype, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a usable array: {error}") from None
    array.flags.writeable = False
    return array
