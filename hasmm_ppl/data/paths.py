"""Paths: the sequence of sojourns behind an episode, simulated or drawn from a posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._types import Floats, Ints, Labels
from hasmm_ppl.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Paths:
    """The sojourns of `draws` paths for each of E episodes.

    Path ``e * draws + d`` is draw d of episode e.
    """

    episodes: Labels
    """(E,) ids."""
    states: tuple[str, ...]
    """The names of the model's states."""
    draws: int
    """The number of paths of each episode."""
    offsets: Ints
    """(E * draws + 1,) path p holds the sojourns offsets[p] to offsets[p + 1], in order of time."""
    state: Ints
    """(sojourns,) index into `states`."""
    start: Floats
    """(sojourns,) when each began."""
    duration: Floats
    """(sojourns,) how long each lasted. Differences of `start` would round the shortest to zero."""
    end_time: Floats
    """(E,) where each path stops. A censored episode's last sojourn is cut there."""

    @classmethod
    def from_stays(
        cls,
        stays: Sequence[Sequence[tuple[Any, Any]]],
        *,
        episodes: Any,
        states: Sequence[str],
        end_time: Any,
    ) -> "Paths":
        """Build paths from lists of sojourns, such as those that your own sampler draws.

        Parameters
        ----------
        stays : sequence
            ``stays[e][d] = (state indices, durations)``, for draw d of episode e. The durations add
            up to the episode's end time, so a censored episode's last sojourn is cut there. An
            instant ending is a last sojourn of duration 0.
        episodes, end_time : array_like
            (E,) the cohort's ids and end times.
        states : sequence of str
            The names of the model's states.

        Raises
        ------
        InputError
            If the episodes have unequal numbers of paths, or a path is not in that form.
        """
        if len(stays) != len(episodes) or len({len(draws) for draws in stays}) != 1:
            raise InputError("every episode needs the same number of paths")
        form = "a path needs the form (state indices, durations), such as ([0, 1], [2.5, 0.7])"
        try:
            flat = [(np.asarray(s, float), np.asarray(d, float)) for e in stays for s, d in e]
        except (TypeError, ValueError) as error:
            raise InputError(f"{form}, with indices into {list(states)}: {error}") from None
        if any(s.ndim != 1 or s.shape != d.shape or not len(s) for s, d in flat):
            raise InputError("a path needs at least one sojourn, and one duration for each")
        indices = np.concatenate([state for state, _ in flat])
        if (fractional := indices[indices != np.round(indices)]).size:
            raise InputError(f"{form}, but {fractional[0]:g} is not an index")
        return cls(
            episodes=np.asarray(episodes),
            states=tuple(states),
            draws=len(stays[0]),
            offsets=np.cumsum([0, *(len(state) for state, _ in flat)]),
            state=indices.astype(np.int64),
            start=np.concatenate([np.cumsum(np.append(0.0, d[:-1])) for _, d in flat]),
            duration=np.concatenate([duration for _, duration in flat]),
            end_time=np.asarray(end_time, float),
        )

    @property
    def path_of_stay(self) -> Ints:
        """(sojourns,) index of each sojourn's path."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @property
    def end(self) -> Floats:
        """(sojourns,) when each ended. An interval-censored ending is at its drawn time."""
        end = np.roll(self.start, -1)
        last, latest = self.offsets[1:] - 1, np.repeat(self.end_time, self.draws)
        drawn = self.start[last] + self.duration[last]
        end[last] = np.where(drawn < latest * (1 - 1e-9), drawn, latest)
        return end

    @property
    def n_stays(self) -> Ints:
        """(E, draws) number of sojourns in each path."""
        return np.diff(self.offsets).reshape(-1, self.draws)

    @property
    def last_entry(self) -> Floats:
        """(E, draws) start of each path's last sojourn."""
        return self.start[self.offsets[1:] - 1].reshape(-1, self.draws)

    def state_at(self, times: Any) -> Ints:
        """(E, draws, K) the state's index at K times. Past its end, a path keeps its last state.

        Parameters
        ----------
        times : array_like
            (K,) for all episodes, or (E, K).

        Raises
        ------
        InputError
            If a time is negative or NaN.
        """
        probes = np.atleast_1d(np.asarray(times, float))
        if not (probes >= 0).all():
            raise InputError("a path has no state before time 0")
        probes = np.broadcast_to(probes, (len(self.episodes), probes.shape[-1]))
        episode = self.path_of_stay // self.draws
        first = self.offsets[:-1]
        state = np.empty((len(first), probes.shape[1]), np.int64)
        for k, probe in enumerate(probes.T):
            begun = np.add.reduceat(self.start <= probe[episode], first, dtype=np.int64)
            state[:, k] = self.state[first + begun - 1]
        return state.reshape(len(self.episodes), self.draws, -1)

    def to_frame(self) -> "pd.DataFrame":
        """One row per sojourn: episode, draw, state, start, end, duration."""
        import pandas as pd

        episode, draw = np.divmod(self.path_of_stay, self.draws)
        return pd.DataFrame(
            {
                "episode": self.episodes[episode],
                "draw": draw,
                "state": np.array(self.states, object)[self.state],
                "start": self.start,
                "end": self.end,
                "duration": self.duration,
            }
        )

    def __repr__(self) -> str:
        return (
            f"Paths: {len(self.episodes)} episodes, {self.draws} draws each, "
            f"{self.n_stays.mean():.2f} sojourns per path"
        )


def join_paths(parts: Sequence[Paths]) -> Paths:
    """The episodes of all the parts, which have the same number of draws."""
    joined = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("episodes", "state", "start", "duration", "end_time")
    }
    offsets = np.append(0, np.cumsum(np.concatenate([part.n_stays for part in parts])))
    return Paths(states=parts[0].states, draws=parts[0].draws, offsets=offsets, **joined)
