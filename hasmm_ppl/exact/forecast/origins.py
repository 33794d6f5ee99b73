"""The origins of forecasts: the exact distribution of the current sojourn, given the past."""

import math
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data.changes import seen_until, with_changes
from hasmm_ppl.data.records import Records
from hasmm_ppl.exact.engine import (
    Engine,
    EpisodeRunner,
    ForwardPass,
    check_lengths,
    each_episode,
    impossible,
)
from hasmm_ppl.exact.forward.chain import CELLS, Chain, Ending, starting_chain
from hasmm_ppl.exact.markov import MarkovFilter, is_markov, until_last_row
from hasmm_ppl.exact.mesh import NODES, cut
from hasmm_ppl.exact.pieces import Pieces
from hasmm_ppl.exact.resolution import DEFAULT_TOL, FIRST_CHECKED_LEVEL
from hasmm_ppl.model import HASMM

_LEVEL = FIRST_CHECKED_LEVEL + 1


class Sojourns(NamedTuple):
    """K candidates for the current sojourn."""

    probability: Floats
    state: Ints
    began: Floats
    age: Floats
    """The age on the state's clock."""
    first: Ints
    """The first of the episode's rows that lies in the sojourn."""


class Origins(NamedTuple):
    """R rows of some records, from which to look ahead."""

    records: Records
    rows: Ints
    episode: Ints
    sojourns: list[Sojourns]
    """Where an episode is impossible, their probabilities do not sum to 1."""
    keys: Ints
    """The seeds of their futures. An episode keeps one key from its first measurement on. So its
    risk changes smoothly, and the Monte Carlo errors of different episodes are independent."""

    @classmethod
    def of(cls, model: HASMM, records: Records, rows: Ints) -> "Origins":
        """The origins at these increasing rows of censored records. None uses a later row."""
        episode = np.searchsorted(records.offsets, rows, "right") - 1
        pieces, _, origin, place = Pieces.of(records)
        at = place[rows]
        if is_markov(model):
            run = MarkovFilter.of(model, until_last_row(pieces), model.emission_power)
            states, nothing = np.arange(model.n_states), np.zeros(model.n_states, np.int64)
            sojourns = [
                Sojourns(probability, states, time + nothing, 0.0 * nothing, nothing)
                for probability, time in zip(run.filtered()[at], records.times[rows], strict=True)
            ]
        else:
            piece = np.searchsorted(pieces.offsets, at, "right") - 1
            within = at - pieces.offsets[piece]
            wanted = np.split(within, at.searchsorted(pieces.offsets[1:]))
            runners = each_episode(model, pieces, DEFAULT_TOL)
            sojourns = [s for pair in zip(runners, wanted, strict=False) for s in _on_mesh(*pair)]
            earlier = rows - records.offsets[episode] - within
            sojourns = [
                s._replace(began=s.began + time, first=s.first + count)
                for s, time, count in zip(sojourns, origin[piece], earlier, strict=True)
            ]
        measured = np.append(np.flatnonzero(~np.isnan(records.values).all(axis=1)), 2**62)
        first = measured[measured.searchsorted(records.offsets[episode])]
        keys = [_key(records, m) if m <= row else 0 for m, row in zip(first, rows, strict=True)]
        return cls(records, rows, episode, sojourns, np.array(keys, np.int64))

    @classmethod
    def at(cls, model: HASMM, records: Records, times: Floats, episodes: Any) -> "Origins":
        """An origin for each of these `episodes`, at its time, from records without `changes`."""
        past = with_changes(model, seen_until(model, records, times), times)
        check_lengths(model, past, episodes, times)
        origins = cls.of(model, past, past.offsets[1:] - 1)
        for episode, sojourns in zip(episodes, origins.sojourns, strict=True):
            if not sojourns.probability.sum() > 0:
                raise impossible(episode, -math.inf)
        return origins

    @property
    def times(self) -> Floats:
        return self.records.times[self.rows]

    @property
    def terms(self) -> Floats:
        """(R, C) the terms from each row on."""
        if self.records.row_terms.size:
            return self.records.row_terms[self.rows]
        return self.records.terms[self.episode]

    @property
    def stopped(self) -> Bools:
        """(R,) whether it is known by then that nothing more will be measured."""
        records, e = self.records, self.episode
        return records.observed_until[e] < np.fmin(self.times, records.end_time[e])


def _key(records: Records, row: int) -> int:
    """A hash of a row, in single precision since a transform's last digit varies by machine."""
    numbers = np.nan_to_num(np.append(records.values[row], records.times[row])) + 0.0
    return zlib.crc32(numbers.clip(-1e38, 1e38).astype("<f4").tobytes())


def _on_mesh(runner: EpisodeRunner, rows: Ints) -> Iterator[Sojourns]:
    """One forward pass, which pauses at these rows of its episode."""
    engine, times, until = runner.engine, runner.times, runner.ending.until
    mesh = engine.resolution(_LEVEL)._replace(coarsening=False)
    evidence = runner.evidence(_LEVEL, engine.model.emission_power)
    chain, begin, done = starting_chain(engine.initial, 8, mesh.order), 0.0, 0
    for row in rows.tolist():
        new, narrowing = slice(done, row + 1), engine.narrowing[min(done, len(engine.begins) - 1) :]
        edges = cut(begin, times[new], times[row], (until, 0.0), False, mesh, narrowing)
        dynamics, ending = engine.dynamics(mesh.order), Ending(CENSORED, math.inf, until)
        seen = evidence.rows(new)
        run = ForwardPass.run(chain, dynamics, mesh, edges, seen, engine.no_risk, ending)
        chain, begin, done = run.chain, times[row], row + 1
        yield _at_nodes(engine, chain, run.readouts[-1, :-2])


def _at_nodes(engine: Engine, chain: Chain, probability: Floats) -> Sojourns:
    """Equation (14) by the Gauss nodes of the live entries, scaled to each state's probability."""
    order, dynamics = chain.mass.shape[2], engine.dynamics(chain.mass.shape[2])
    now, last = chain.end[chain.counts[CELLS] - 1], len(dynamics.begins) - 1

    def clock(i: int, rows_before: Ints, time: Floats) -> Floats:
        period = np.minimum(rows_before, last)
        since = time - dynamics.begins[period]
        return dynamics.clock[period, i] + dynamics.speed[period, i] * since

    # A candidate of probability 0 keeps the list from being empty in an impossible episode.
    parts: list[Any] = [[np.zeros(1, kind) for kind in (float, np.int64, float, float, np.int64)]]
    for i in np.flatnonzero(probability > 0).tolist():
        cells = chain.live[: chain.n_live[i], i]
        low, high = chain.start[cells, None], chain.end[cells, None]
        began, first = (low + (high - low) * NODES[order, :order]).ravel(), chain.seen[cells]
        first, latest = first.repeat(order), chain.seen[chain.counts[CELLS] - 1]
        age = np.maximum(clock(i, latest, now) - clock(i, first, began), 1e-300)
        log_weight = chain.log_weight[cells, i].repeat(order) + engine.laws[i].log_survival(age)
        weight = np.maximum(chain.mass[cells, i].ravel(), 0) * np.exp(log_weight - log_weight.max())
        share = np.nan_to_num(weight / max(weight.sum(), 1e-300))
        parts.append((probability[i] * share, np.full(len(age), i), began, age, first))
    return Sojourns(*map(np.concatenate, zip(*parts, strict=True)))
