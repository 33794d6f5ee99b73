"""Episodes cut at their exactly timed transitions.

Such a transition is a renewal: given the transition, the future is independent of the past. So each
*piece* can be treated as an episode that starts in the state entered, and an episode's likelihood
is the product over its pieces. A piece that is one fully observed sojourn has no path to integrate
out. Its likelihood is the complete-data density, and it needs no mesh.
"""

from typing import NamedTuple

import numpy as np

from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.records import AT_RANDOM, BY_ROW, Records
from hasmm_ppl.exact.complete_data import Sojourns, collapse, complete_gradient
from hasmm_ppl.model import HASMM, Parameters


class Pieces(NamedTuple):
    """The P pieces of E episodes, in order. Without exact transitions, they are the episodes.

    The row of a transition is the first of a new piece. The piece before ends with an empty copy of
    that row, in the state that is left.
    """

    records: Records
    """The pieces as episodes, with each piece's times counted from its origin."""
    owner: Ints
    """(P,) the position of each piece's episode."""
    origin: Floats
    """(P,) the time in that episode at which the piece begins."""
    rows: Ints
    """(n,) where each of the episodes' rows is among those of the pieces."""

    @classmethod
    def of(cls, records: Records) -> "Pieces":
        jumps, every = records.jumps, np.arange(records.n_episodes)
        rows = np.arange(len(jumps)) + np.cumsum(jumps)
        if not jumps.any():
            return cls(records, every, np.zeros(len(every)), rows)
        owner = np.sort(np.append(every, records.episode_of_row[jumps]))
        renewed = np.diff(owner, prepend=-1) == 0
        cut, closing = np.roll(renewed, -1), rows[jumps] - 1
        by_row = {name: np.repeat(getattr(records, name), 1 + jumps, axis=0) for name in BY_ROW}
        by_row["values"][closing], by_row["exact"][closing + 1] = np.nan, False
        for name in ("permitted", "row_terms"):
            by_row[name][closing] = by_row[name][closing - 1]

        by_piece = {
            name: getattr(records, name)[owner] for name in records._fields[1 + len(BY_ROW) :]
        }
        offsets = (records.offsets + np.append(0, np.cumsum(jumps))[records.offsets])[[*owner, -1]]
        origin, entered = np.zeros(len(owner)), records.permitted[jumps].argmax(axis=1)
        offsets[:-1][renewed], origin[renewed] = rows[jumps], records.times[jumps]
        by_piece["start_state"][renewed], by_piece["terms"][renewed] = (
            entered,
            records.terms_before()[jumps],
        )
        by_piece["outcome"][cut] = records.permitted.shape[1] + entered
        by_piece["entry_time"][renewed], by_piece["open_rows"][cut] = 0.0, 0
        for name in ("end_time", "ended_after", "observed_until"):
            by_piece[name][cut] = np.fmin(by_piece[name][cut], origin[renewed])
            by_piece[name] = np.maximum(by_piece[name] - origin, 0.0)
        by_row["times"] -= np.repeat(origin, np.diff(offsets))
        return cls(Records(offsets, **by_row, **by_piece), owner, origin, rows)

    @property
    def hidden(self) -> Bools:
        """(P,) whether each piece has a hidden path, and is not one exactly timed sojourn."""
        records = self.records
        first, last = records.offsets[:-1], records.offsets[1:] - 1
        times, exact = np.append(records.times, np.nan), np.append(0, np.cumsum(records.exact))
        seen = (exact[last + 1] - exact[first] == last - first) & (times[first] == 0)
        seen &= (times[last] == records.end_time) & (records.ended_after == records.end_time)
        return ~(seen & ((last > first) | (records.start_state != AT_RANDOM)))

    def summed(self, by_piece: Floats) -> Floats:
        """(E,) the totals of each episode's pieces."""
        return np.bincount(self.owner, by_piece).astype(float)


class Seen(NamedTuple):
    """Pieces that are not `hidden`, with the one path that each can have had."""

    records: Records
    sojourns: Sojourns

    @classmethod
    def of(cls, model: HASMM, records: Records) -> "Seen":
        outcome, end = records.outcome, records.end_time
        instant = (outcome != CENSORED) & np.isin(outcome, np.flatnonzero(~model.timed))
        kept = np.column_stack([np.ones(len(end), bool), instant])
        state = records.permitted[records.offsets[:-1]].argmax(axis=1)
        paths = Paths(
            episodes=np.arange(len(end)),
            states=model.states,
            draws=1,
            offsets=np.append(0, np.cumsum(1 + instant)),
            state=np.column_stack([state, outcome])[kept],
            start=np.outer(end, [0, 1])[kept],
            duration=np.outer(end, [1, 0])[kept],
            end_time=end,
        )
        return cls(records, collapse(records, paths))

    def evaluate(
        self, model: HASMM, p: Parameters, weights: Floats | float = 0.0
    ) -> tuple[Floats, Parameters]:
        """The log-likelihoods, and the gradient of their weighted sum."""
        by_path = np.broadcast_to(weights, self.records.n_episodes)[:, None]
        values, gradient = complete_gradient(model, *self, by_path, p)
        return values[:, 0], gradient
