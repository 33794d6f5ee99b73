"""Simulated futures: hidden paths, visits, and the measurements that then act as covariates."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hasmm_ppl._arrays import Growing
from hasmm_ppl._interrupts import raise_if_interrupted
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.emissions import GaussianProcess
from hasmm_ppl.emissions.ahead import GROUP, Visit, drawing
from hasmm_ppl.emissions.gaussian.ahead import Tree
from hasmm_ppl.exact.forecast.hidden import Hidden, Process, advance, hazard_knots, uniforms
from hasmm_ppl.exact.forecast.origins import Origins
from hasmm_ppl.model import HASMM, Transform
from hasmm_ppl.model.covariates import AT_THE_CHANGE
from hasmm_ppl.model.parameters import chain_at, silence_rates

MOST_VISITS = 5000
LEAST_WEIGHT = 0.02
_NUMBERS_A_BATCH, _MOST_GROUPS, _USUAL_VISITS = 2**24, 64, 500
_WILDEST = 1e100  # A term must stay finite, however heavy the tails.


class Simulator:
    """The settings and the history that the futures of some origins share.

    Only the streams that can change an answer are drawn: those that act as covariates, those that
    are `probed`, and any that these depend on. If there are none, there are no visits.

    Parameters
    ----------
    visits
        As in `forward_filter`.
    acting
        Whether new measurements act as covariates.
    least_weight
        As in `Process`. Above 1, every ending is drawn.
    eventual
        Whether to stop on entering an absorbing state, since only the outcome is needed.
    """

    def __init__(
        self,
        model: HASMM,
        origins: Origins,
        visits: Any,
        acting: bool,
        *,
        least_weight: float = LEAST_WEIGHT,
        eventual: bool = False,
        probed: bool = False,
    ):
        self.model, self.origins, self.visits, p = model, origins, visits, model.parameters
        exits = model.allowed | np.diag(model.absorbing)
        ends = exits & (np.diag(model.absorbing) | ~model.timed | (model.absorbing & eventual))
        knots = hazard_knots(model.laws())
        self.process = Process(*knots, exits, ends, p.beta.copy(), least_weight)

        internal = model.internal if acting else {}
        self.terms = np.array([model.terms.index(name) for name in internal], np.int64)
        self.acting = [model.streams.index(stream) for stream in internal.values()]
        self.centres = np.array([c.centre for c in model.covariates if c.name in internal])
        self.limits = np.reshape([_limits(model, s) for s in internal.values()], (-1, 2)).T
        self.drawn = _needed_streams(model, self.acting, probed)
        self.draws = [
            (i, block.across_stays, drawing(block, values, p.mean_effect[i, list(block.streams)]))
            for i, block, values in model.each_block()
            if probed or self.drawn[list(block.streams)].any()
        ]
        self.visited = ~origins.stopped & self.drawn.any()
        self.rate = silence_rates(p) * (visits is None and model.sampling is not None)
        # A visit measures at least one stream. The first is drawn, and then each later one in turn.
        none_yet = np.cumprod(np.insert(1 - p.sampling_observed, 0, 1, axis=1), axis=1)
        leading = p.sampling_observed * none_yet[:, :-1]
        self.leading = leading.cumsum(axis=1) / np.maximum(leading.sum(axis=1), 1e-300)[:, None]

        records = origins.records
        previous = np.arange(len(records.times)) - 1
        previous[records.offsets[:-1][np.diff(records.offsets) > 0]] = -1
        columns = records.times, records.values, records.terms_before(), previous
        self.rows = [Growing(column.dtype.type, *column.shape[1:]) for column in columns]
        for growing, column in zip(self.rows, columns, strict=True):
            growing.extend(column)

    def batches(self, origin: Ints, keys: Ints, paired: bool, span: float) -> Iterator["Futures"]:
        """The futures with these sorted origins and keys, in batches that fit in memory.

        Each batch invalidates the one before. Unless they are `paired`, futures are independent.
        """
        n, d = self.model.n_states, len(self.model.streams)
        visits = min(self.rate.max() * span, _USUAL_VISITS) if self.rate.any() else _USUAL_VISITS
        numbers = n * n + self.drawn.any() * (8 * n * d * d + visits * (d + len(self.model.terms)))
        size = GROUP * int(np.clip(_NUMBERS_A_BATCH // (GROUP * numbers), 1, _MOST_GROUPS))
        for start in range(0, len(origin), size):
            yield Futures(self, origin[start : start + size], keys[start : start + size], paired)

    def copies(self, counts: Any, rng: np.random.Generator, span: float) -> Iterator["Futures"]:
        """Batches with these numbers of independent futures for each origin."""
        origin = np.repeat(np.arange(len(self.origins.rows)), counts)
        return self.batches(origin, rng.integers(2**63, size=len(origin)), False, span)

    def next_planned(self, now: Floats, latest: Floats) -> Floats:
        """The next planned visit from `now` on, after a `latest` measurement that may be NaN."""
        if self.visits is None:
            return np.full(len(now), math.inf)
        if np.ndim(self.visits) == 0:
            since = np.nan_to_num(latest)
            count = np.maximum(np.ceil((now - since) / self.visits - 1e-9), ~np.isnan(latest))
            return np.maximum(since + count * self.visits, now)
        earliest = np.where(latest == now, np.nextafter(now, math.inf), now)
        return np.append(self.visits, math.inf)[np.searchsorted(self.visits, earliest)]


def _limits(model: HASMM, stream: str) -> tuple[float, float]:
    """The limits to which a stream's transformed value is clipped before it acts as a covariate."""
    transform = model.transforms.get(stream, Transform())
    low, high = transform.lower, transform.upper
    if transform.log:
        low, high = math.log(low) if low > 0 else -math.inf, math.log(high)
    return max(low, -_WILDEST), min(high, _WILDEST)


def _needed_streams(model: HASMM, acting: list[int], probed: bool) -> Bools:
    """(D,) the streams to draw. A Gaussian process needs no others, since its margins are known."""
    parts = [
        list(part.streams)
        for _, block, _ in model.each_block()
        if type(block) is not GaussianProcess
        for part in block.parts()
    ]
    needed = np.isin(range(len(model.streams)), acting)
    for _, block, _ in model.each_block():
        needed[list(block.streams)] |= probed and block.across_stays
    for streams in parts * model.n_states:  # States may group the streams differently.
        needed[streams] = needed[streams].any()
    return needed


class Futures:
    """B futures, simulated together. `origin` has the position of each among the origins."""

    def __init__(self, simulator: Simulator, origin: Ints, keys: Ints, paired: bool):
        self._simulator, self.origin, origins = simulator, origin, simulator.origins
        count, n, records = len(origin), simulator.model.n_states, origins.records
        self._everyone: Ints = np.arange(count)
        self._carried: dict[Any, Any] = {}
        for column in simulator.rows:
            column.size = len(records.times)
        self._last, self._start = origins.rows[origin], records.offsets[origins.episode[origin]]
        self._terms, now = origins.terms[origin], origins.times[origin]
        self._began, self._changes = now.copy(), np.zeros(count, np.int64)
        self._shown, self._change = simulator.model.schedule.at(now), self._next_change(now)
        zeros: dict[str, Any] = {k: np.zeros(count, np.int64) for k in ("visits", "draws", "state")}
        zeros |= {k: np.zeros(count) for k in ("began", "age", "wait", "lost")}
        zeros |= {
            k: np.zeros((count, n)) for k in ("speed", "ended", "time_in", "entries", "entry_times")
        }
        self.hidden = hidden = Hidden(
            key=keys.copy(),
            mirrored=(self._everyone % 2 == 1) & paired,
            now=now,
            weight=np.ones(count),
            first=self._start.copy(),
            due=np.full(count, math.inf),
            rate=np.outer(simulator.visited[origin], simulator.rate),
            eta=np.empty((count, n, n)),
            **zeros,
        )
        lot = uniforms(hidden, self._everyone, 1)[:, 0]
        hidden.visits[:] = 1
        distinct, starts, which = np.unique(origin, return_index=True, return_inverse=True)
        for r, some in zip(distinct, np.split(self._everyone, starts[1:]), strict=True):
            probability, state, began, age, first = origins.sojourns[r]
            k = np.searchsorted(cumulative := probability.cumsum(), lot[some] * cumulative[-1])
            hidden.state[some], hidden.began[some], hidden.age[some] = state[k], began[k], age[k]
            hidden.first[some] += first[k]
        hidden.speed[:], hidden.eta[:] = (x[which] for x in self._chain(origins.terms[distinct]))
        if simulator.visits is not None:
            measured = np.where(np.isnan(records.values).all(axis=1), -1, range(len(records.times)))
            latest = np.maximum.accumulate(measured)[self._last]
            measured_at = np.where(latest < self._start, np.nan, records.times[latest])
            due = simulator.next_planned(now, measured_at)
            hidden.due[:] = np.where(simulator.visited[origin], due, math.inf)

    @property
    def staying(self) -> Floats:
        """(B, N) the probability of being in each state."""
        state, weight = self.hidden.state, self.hidden.weight
        return np.eye(self._simulator.model.n_states)[state] * weight[:, None]

    @property
    def course(self) -> Floats:
        """(B, 5, N) the quantities of `exact.ahead`."""
        hidden = self.hidden
        entry_times = hidden.entry_times - self._began[:, None] * hidden.entries
        return np.stack(
            [self.staying, hidden.ended, hidden.entries, entry_times, hidden.time_in], 1
        )

    def run_until(self, stops: Floats) -> None:
        """Simulate up to these (R,) times, one for each origin."""
        simulator, stop, futures = self._simulator, stops[self.origin], self._everyone
        hidden, schedule = self.hidden, simulator.model.schedule
        while len(futures):
            raise_if_interrupted()
            pause = np.minimum(stop, self._change) if schedule else stop
            going = advance(simulator.process, hidden, futures, pause, simulator.rows[0].size)
            if len(going):
                self._visit(going)
            if schedule:
                changing = futures[((hidden.now >= self._change) & (hidden.weight > 0))[futures]]
                self._enter_period(changing)
                going = np.union1d(going, changing)
            futures = going

    def _next_change(self, now: Floats) -> Floats:
        """The next change of the schedule, delayed slightly so that a visit then comes first."""
        return self._simulator.model.schedule.next_change(now) * (1 + AT_THE_CHANGE / 4)

    def _enter_period(self, futures: Ints) -> None:
        hidden, shown = self.hidden, self._simulator.model.schedule.at(self.hidden.now[futures])
        self._terms[futures] += shown - self._shown[futures]
        self._shown[futures], self._change[futures] = shown, self._next_change(hidden.now[futures])
        hidden.speed[futures], hidden.eta[futures] = self._chain(self._terms[futures])
        self._changes[futures] += 1
        endless = futures[self._changes[futures] > MOST_VISITS]
        hidden.lost[endless], hidden.weight[endless] = hidden.weight[endless], 0.0

    def probe(self) -> Floats:
        """(B, D) a measurement of every stream at the present time. It changes no future."""
        futures, simulator = np.flatnonzero(self.hidden.weight), self._simulator
        size = simulator.rows[0].size
        values = np.full((len(self.origin), len(simulator.drawn)), np.nan)
        values[futures] = self._measure(futures, kept=False)
        for column in simulator.rows:
            column.size = size
        return values

    def _visit(self, futures: Ints) -> None:
        simulator, hidden = self._simulator, self.hidden
        rows = simulator.rows[0].size + np.arange(len(futures))
        acting = self._measure(futures, kept=True)[:, simulator.acting]
        self._last[futures], where = rows, (futures[:, None], simulator.terms)
        new = acting.clip(*simulator.limits) - simulator.centres
        self._terms[where] = np.where(np.isnan(new), self._terms[where], new)
        hidden.speed[futures], hidden.eta[futures] = self._chain(self._terms[futures])
        hidden.visits[futures] += 1
        hidden.draws[futures] = 0
        hidden.due[futures] = simulator.next_planned(hidden.now[futures], hidden.now[futures])
        endless = futures[hidden.visits[futures] > MOST_VISITS]
        hidden.lost[endless], hidden.weight[endless] = hidden.weight[endless], 0.0

    def _measure(self, futures: Ints, kept: bool) -> Floats:
        """Add a row to the tree for each of these futures, and return its values."""
        simulator, hidden, d = self._simulator, self.hidden, len(self._simulator.drawn)
        state, size = hidden.state[futures], simulator.rows[0].size
        numbers = uniforms(hidden, futures, 3 * d + 1)
        seen = np.ones((len(futures), d), bool)
        if kept:
            first = (numbers[:, -1:] > simulator.leading[state]).sum(axis=1, keepdims=True)
            later = numbers[:, 2 * d : -1] < simulator.model.parameters.sampling_observed[state]
            seen = ((np.arange(d) == first) | ((np.arange(d) > first) & later)) & simulator.drawn
        new = hidden.now[futures], np.full(seen.shape, np.nan), self._terms[futures]
        for column, part in zip(simulator.rows, (*new, self._last[futures]), strict=True):
            column.extend(part)
        times, values, terms, previous = (column.array for column in simulator.rows)
        tree = Tree(times, values, terms, previous, len(simulator.origins.records.times))
        for i, across_stays, draw in simulator.draws:
            if len(k := np.flatnonzero(state == i)):
                some, noise = futures[k], numbers[k, : 2 * d].reshape(-1, 2, d)
                rows = size + k, (self._start if across_stays else hidden.first)[some]
                seeds = hidden.visits[some], hidden.key
                draw(tree, Visit(some, *rows, seen[k], noise, *seeds, kept, self._carried))
        return tree.values[size:]

    def _chain(self, terms: Floats) -> tuple[Floats, Floats]:
        """The speeds and the logits. Heavy tails can draw terms under which a hazard overflows."""
        model = self._simulator.model
        with np.errstate(all="ignore"):
            chain = chain_at(model.parameters, terms, model.exits)
        return np.exp(-np.fmin(np.fmax(chain.log_stretch, -200), 200)), chain.eta
