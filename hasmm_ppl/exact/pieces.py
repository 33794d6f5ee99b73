"""Episodes cut at their exactly timed transitions.

Such a transition is a renewal: given it, what follows is independent of what went before. So each
*piece* is an episode in its own right, which starts in the state entered, and an episode's
likelihood is the product over its pieces. A piece that is one sojourn, seen from end to end, has no
path to integrate out. Its likelihood is the complete-data density, and it needs no mesh.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.records import AT_RANDOM, BY_ROW, Records
from hasmm_ppl.exact.complete_data import Sojourns, collapse, complete_gradient
from hasmm_ppl.model import HASMM, Parameters

_PIECES_A_BATCH = 10_000


class Pieces(NamedTuple):
    """The P pieces of E episodes, in order. Without exact transitions, they are the episodes.

    The row of a transition opens a piece. The piece before closes with an empty copy of it, which
    is still in the state that is left.
    """

    records: Records
    """With each piece's times counted from its origin."""
    owner: Ints
    """(P,) the position of its episode."""
    origin: Floats
    """(P,) when it begins."""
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

        own = {name: getattr(records, name)[owner] for name in records._fields[1 + len(BY_ROW) :]}
        offsets = (records.offsets + np.append(0, np.cumsum(jumps))[records.offsets])[[*owner, -1]]
        origin, entered = np.zeros(len(owner)), records.permitted[jumps].argmax(axis=1)
        offsets[:-1][renewed], origin[renewed] = rows[jumps], records.times[jumps]
        own["start_state"][renewed], own["terms"][renewed] = entered, records.terms_before()[jumps]
        own["outcome"][cut] = records.permitted.shape[1] + entered
        own["entry_time"][renewed], own["open_rows"][cut] = 0.0, 0
        for name in ("end_time", "ended_after", "observed_until"):
            own[name][cut] = np.fmin(own[name][cut], origin[renewed])
            own[name] = np.maximum(own[name] - origin, 0.0)
        by_row["times"] -= np.repeat(origin, np.diff(offsets))
        return cls(Records(offsets, **by_row, **own), owner, origin, rows)

    @property
    def hidden(self) -> Bools:
        """(P,) all but the pieces that are one exactly timed sojourn."""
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


class _Batch(NamedTuple):
    positions: slice
    pieces: slice
    hidden: Any
    """What the other route has prepared, if there are hidden pieces."""
    seen: Seen | None


class PiecewiseRoute:
    """Log-likelihoods from time 0 as sums over pieces. Another `route` takes the `hidden` ones."""

    def __init__(
        self, model: HASMM, pieces: Pieces, hidden: Bools, route: Callable[[Records], Any]
    ):
        self.model, self._pieces, self._hidden = model, pieces, hidden
        self._before, self._owner = np.append(0, np.cumsum(hidden)), pieces.owner[hidden]
        self._route: Any = route(pieces.records.take(hidden)) if hidden.any() else None

    def batches(self) -> list[slice]:
        owner = self._pieces.owner
        starts = [batch.start for batch in self._route.batches()] if self._route else []
        edges = np.union1d(owner[::_PIECES_A_BATCH], self._owner[starts[1:]]).tolist()
        return list(map(slice, edges, [*edges[1:], owner[-1] + 1]))

    def prepare(self, positions: slice) -> _Batch:
        low, high = np.searchsorted(self._pieces.owner, [positions.start, positions.stop])
        hidden, seen = slice(*self._before[[low, high]]), ~self._hidden[low:high]
        records = self._pieces.records
        return _Batch(
            positions,
            slice(low, high),
            None if seen.all() else self._route.prepare(hidden),
            Seen.of(self.model, records.take(low + np.flatnonzero(seen))) if seen.any() else None,
        )

    def evaluate(
        self, shards: Shards, p: Parameters, weights: Floats
    ) -> list[tuple[Floats, Parameters]]:
        return shards.map(self._batch, p, weights, weights[self._owner])

    def _batch(
        self, batch: _Batch, p: Parameters, weights: Floats, of_hidden: Floats
    ) -> tuple[Floats, Parameters]:
        owner, hidden = self._pieces.owner[batch.pieces], self._hidden[batch.pieces]
        values, gradient = np.empty(len(owner)), p.zeros()
        if batch.seen is not None:
            values[~hidden], gradient = batch.seen.evaluate(self.model, p, weights[owner[~hidden]])
        if batch.hidden is not None:
            alone = Shards([batch.hidden], workers=1)
            [(values[hidden], rest)] = self._route.evaluate(alone, p, of_hidden)
            gradient = gradient.plus(rest)
        return np.bincount(owner - batch.positions.start, values).astype(float), gradient
