"""A cohort: episodes, their irregular observations, and how each one ended."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hasmm_ppl._types import Floats, Ints, Labels
from hasmm_ppl.errors import InputError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cohort:
    """E episodes holding n observations of D streams, in the data's own units."""

    episodes: Labels
    """(E,) distinct ids."""
    streams: tuple[str, ...]
    offsets: Ints
    """(E + 1,) episode e holds the observations offsets[e] to offsets[e + 1]."""
    times: Floats
    """(n,) strictly increasing within an episode, which starts at 0."""
    values: Floats
    """(n, D) with NaN for missing."""
    end_time: Floats
    """(E,)"""
    outcome: tuple[str | None, ...]
    """(E,) None means still in care at `end_time`."""
    observed_until: Floats
    """(E,) when measuring stopped; at most `end_time`."""
    known_states: Mapping[int, frozenset[str]] = field(default_factory=dict)
    """For some observations, by row, the states that the patient can have been in."""
    covariates: Mapping[str, Labels] = field(default_factory=dict)
    """Per name, (E,) numbers or text."""

    def __len__(self) -> int:
        return len(self.episodes)

    @property
    def n_observations(self) -> int:
        return len(self.times)

    @property
    def episode_of_observation(self) -> Ints:
        """(n,) position of each observation's episode."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def rows(self, position: int) -> slice:
        """The observations of the episode at this position."""
        return slice(int(self.offsets[position]), int(self.offsets[position + 1]))

    def take(self, positions: Any) -> "Cohort":
        """The episodes at these positions: a list, a slice or a mask."""
        chosen = np.atleast_1d(np.arange(len(self))[positions])
        offsets, rows = take_ranges(self.offsets, chosen)
        known = self.known_states
        return Cohort(
            episodes=self.episodes[chosen],
            streams=self.streams,
            offsets=offsets,
            times=self.times[rows],
            values=self.values[rows],
            end_time=self.end_time[chosen],
            outcome=tuple(self.outcome[e] for e in chosen),
            observed_until=self.observed_until[chosen],
            known_states={new: known[old] for new, old in enumerate(rows) if old in known}
            if known
            else {},
            covariates={name: column[chosen] for name, column in self.covariates.items()},
        )

    def select(self, episodes: Sequence[Any]) -> "Cohort":
        """The episodes with these ids."""
        position = {str(episode): e for e, episode in enumerate(self.episodes)}
        for episode in episodes:
            if str(episode) not in position:
                raise InputError(f"there is no episode {episode!r}")
        return self.take([position[str(episode)] for episode in episodes])


def take_ranges(offsets: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """New offsets, and the rows to gather, for a choice among consecutive ranges of rows."""
    counts = np.diff(offsets)[chosen]
    taken = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    return taken, np.repeat(offsets[chosen] - taken[:-1], counts) + np.arange(taken[-1])
