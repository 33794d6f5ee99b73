"""The most probable sequence of states at an episode's observation times.

A sequence's probability sums over the entry times and over unobserved sojourns. So the labels are
not Markov, and Viterbi's recursion does not apply. But once the label has changed to j at row m,
the future depends on the earlier labels only through the masses that entered j between the rows
m - 1 and m. A set of masses that is nowhere larger than another can therefore be discarded. Each
set that remains starts a *streak*: a forward pass with all later rows labelled j. Its flows into
the other states are the masses that compete at later rows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._parallel import Shards, split_records
from hasmm_ppl._types import CENSORED, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.exact.cases import Cases
from hasmm_ppl.exact.engine import (
    EpisodeRunner,
    ForwardPass,
    check_lengths,
    check_possible,
    each_episode,
)
from hasmm_ppl.exact.forward.chain import (
    CELLS,
    LIVE,
    MOST_PIECES,
    OBSERVATIONS,
    Chain,
    Ending,
    new_chain,
    starting_chain,
    with_room,
)
from hasmm_ppl.exact.likelihood import episode_log_likelihoods
from hasmm_ppl.exact.pieces import Pieces
from hasmm_ppl.exact.resolution import (
    DEFAULT_TOL,
    FINEST_LEVEL,
    FIRST_CHECKED_LEVEL,
    ROUNDING,
    check_accuracy,
    check_tol,
    finished,
)
from hasmm_ppl.model import HASMM

if TYPE_CHECKING:
    import xarray as xr

BLOCK = 32
"""The number of rows between prunings of the streaks."""
MOST_STREAKS = 128
FURTHEST_BEHIND = 50.0
LEAST_MARGINAL = 1e-12


def most_probable_states(
    model: HASMM,
    cohort: Cohort,
    tol: float = DEFAULT_TOL,
    *,
    workers: int | None = None,
    executor: Any = None,
) -> "xr.DataArray":
    """The jointly most probable states at the observation times, given the whole episode.

    The result maximises P(state at t_1, ..., state at t_n | data, ending). So it is never a
    sequence that the model forbids, as the smoother's row-by-row maxima can be. It is not a path,
    since there can be unobserved sojourns between two rows.

    The search omits states with a smoothed probability below 1e-12. After every 32 rows it keeps
    the best 128 partial sequences for each state, if their log density is within 50 of the best.

    Parameters
    ----------
    model, cohort, workers, executor
        As in `forward_filter`.
    tol : float
        The absolute error allowed in `log_probability`.

    Returns
    -------
    xarray.DataArray
        The states' names over `observation`, with the coordinates `episode`, `time` and
        `log_probability`. The last is the log posterior probability of the episode's sequence.

    Raises
    ------
    InputError
        If the cohort does not match the model, or an episode is too long or is impossible.

    Warns
    -----
    AccuracyWarning
        If an estimated error is above half of `tol`.
    """
    import xarray as xr

    # The probability of a late entry is common to all labellings.
    records = bind(model, cohort, open_ended=True)._replace(entry_time=np.zeros(len(cohort)))
    half = max(check_tol(tol) / 2, ROUNDING)
    check_lengths(model, records, cohort.episodes, markov=False)
    whole, whole_error = episode_log_likelihoods(
        model, records, half, workers, executor, cohort.episodes
    )
    check_possible(whole, cohort.episodes)
    cases = Cases.of(model, records, half, workers)
    with Shards([part for _, part in split_records(cases.records)], executor, workers) as shards:
        rows = np.concatenate(shards.map(_label_shard, model, half))
    label, value, error = _of_the_best_cases(cases, rows, whole)[~records.added].T
    episode = cohort.episode_of_observation
    check_accuracy(np.maximum(error, whole_error[episode]), half, cohort.episodes[episode])
    coords = {
        "episode": ("observation", cohort.episodes[episode]),
        "time": ("observation", np.array(cohort.times)),
        "log_probability": ("observation", np.minimum(value - whole[episode], 0.0)),
    }
    names = np.array(model.states)[label.astype(np.int64)]
    return xr.DataArray(names, coords, ["observation"], name="most_probable_state")


def _of_the_best_cases(cases: Cases, rows: Floats, whole: Floats) -> Floats:
    """The rows of each episode's most probable case. Rows after its ending name the outcome."""
    outcome, offsets = cases.records.outcome, cases.records.offsets
    ended = np.column_stack([outcome, whole[cases.owner] + np.log(cases.share), 0 * outcome])
    ended[np.diff(offsets) > 0, 1:] = rows[offsets[:-1][np.diff(offsets) > 0], 1:]
    rows, _, row = cases.padded(rows, ended)
    order = np.lexsort((-rows[:, 1], row))
    return rows[order[np.diff(row[order], prepend=-1) > 0]]


def _label_shard(records: Records, model: HASMM, tol: float) -> Floats:
    """For each row its label, the joint log density of data and labels, and its error."""
    pieces = Pieces.of(records)
    rows, counts = _label_pieces(pieces.records, model, tol), np.diff(pieces.records.offsets)
    owner, first = pieces.owner[counts > 0], pieces.records.offsets[:-1][counts > 0]
    for column in rows.T[1:]:
        column[:] = np.bincount(owner, column[first])[np.repeat(pieces.owner, counts)]
    return rows[pieces.rows]


def _label_pieces(records: Records, model: HASMM, tol: float) -> Floats:
    rows = np.empty((len(records.times), 3))
    for e, runner in enumerate(each_episode(model, records, tol)):
        episode = rows[records.offsets[e] : records.offsets[e + 1]]
        for level in range(FIRST_CHECKED_LEVEL + 1, FINEST_LEVEL + 1) if len(episode) else ():
            labelled, labels, searched = records.take([e]), np.zeros(len(episode), np.int64), None
            if (real := ~labelled.added).any():
                labels[real], searched = _Search(runner, level, np.flatnonzero(real)).best()
                labelled.permitted[real] = labels[real, None] == np.arange(model.n_states)
            (value,), (error,) = episode_log_likelihoods(model, labelled, tol, workers=1)
            searched = value if searched is None else searched
            gap = abs(searched - value) if math.isfinite(value) else math.inf
            episode[:, 0], episode[:, 1], episode[:, 2] = labels, value, max(error, gap)
            if finished(gap, tol, abs(value)):
                break
    return rows


@dataclass
class _Streak:
    """Consecutive rows with one label, and the labels before them."""

    changes: tuple[tuple[int, int], ...]
    """(first row, label) of each streak so far, this one last."""
    chain: Chain
    log_scale: float
    """The log of the divisor of the chain's weights."""
    log_density: float = -math.inf
    """The log density of the rows and labels up to the end of the last block."""

    @property
    def label(self) -> int:
        return self.changes[-1][1]


class _Search:
    """The search over the labels of these `rows`. At added rows, the state is summed over."""

    def __init__(self, runner: EpisodeRunner, level: int, rows: Ints):
        self.runner, self.run, self.rows = runner, runner.whole(level), rows
        chain, self.evidence = self.run.chain, self.run.evidence
        self.edges = np.append(0.0, chain.end[1 : chain.counts[CELLS]])
        self.seen = chain.seen[1 : chain.counts[CELLS]].copy()
        self.edge_of_row = np.searchsorted(self.edges, self.evidence.times[rows])
        improbable = np.abs(self.run.posterior()) < LEAST_MARGINAL
        self.log_factor = np.where(improbable, -np.inf, self.evidence.log_factor)[rows]
        self.offers: list[tuple[_Streak, int, Floats]] = []
        """For each streak in this block: the streak, the offset of its chain's cells from those of
        the mesh, and the (block's cells, N) log weights of its entries into other states."""

    def best(self) -> tuple[Ints, float]:
        """The labels, and their log density together with the data."""
        n, engine = len(self.log_factor), self.runner.engine
        streaks = [
            _Streak(((0, j),), starting_chain(engine.initial, 0, self.run.resolution.order), 0.0)
            for j in np.flatnonzero(self.log_factor[0] > -np.inf).tolist()
        ]
        for low in range(0, n, BLOCK):
            high, self.offers = min(low + BLOCK, n), []
            for streak in streaks:
                self._extend(streak, low, self._edge_before(low), low, high)
            for row in range(max(low, 1), high):
                for streak in list(self._undominated(low, row)):
                    self._extend(streak, row, self.edge_of_row[row], low, high)
                    streaks.append(streak)
            streaks = _leaders(streaks)
        labels = np.zeros(n, np.int64)
        if not streaks:
            return labels, -math.inf
        for first, label in streaks[0].changes:
            labels[first:] = label
        return labels, streaks[0].log_density - engine.mean_rate * self.run.ending.until

    def _edge_before(self, row: int) -> int:
        return int(self.edge_of_row[row - 1]) if row else 0

    def _extend(self, streak: _Streak, row: int, edge: int, low: int, high: int) -> None:
        """Carry a streak from an edge, through the rows from `row`, to the end of the block."""
        run, is_last = self.run, high == len(self.log_factor)
        first, stop = streak.chain.counts[OBSERVATIONS], self.rows[high - 1] + 1
        evidence = self.evidence.rows(slice(first, None if is_last else stop))
        only, labelled = evidence.log_factor.copy(), self.rows[row:high] - first
        only[labelled] = -np.inf
        only[labelled, streak.label] = self.log_factor[row:high, streak.label]
        evidence = evidence._replace(log_factor=only)
        stop = self._edge_before(high)
        edges = self.edges[edge : None if is_last else stop + 1]
        chain = streak.chain = with_room(streak.chain, len(edges) - 1)
        first_cell = int(chain.counts[CELLS])
        ending = run.ending if is_last else Ending(CENSORED, math.inf, run.ending.until)
        mesh = run.resolution._replace(coarsening=False)  # The offers below are by cell.
        *_, shifts, readouts = ForwardPass.run(
            chain, run.dynamics, mesh, edges, evidence, run.risk, ending
        )
        # An entry into another state keeps the weight that it had when the next row ruled it out.
        log_scale = streak.log_scale + np.cumsum(np.append(0.0, shifts))
        next_row = labelled[self.edge_of_row[row:high].searchsorted(range(edge, stop), "right")]
        offered = np.full((stop - self._edge_before(low), only.shape[1]), -np.inf)
        offered[edge - self._edge_before(low) :] = (
            chain.log_weight[first_cell : first_cell + stop - edge] + log_scale[next_row, None]
        )
        offered[:, streak.label] = -np.inf
        self.offers.append((streak, first_cell - edge, offered))
        streak.log_scale, streak.log_density = log_scale[-1], log_scale[-1] + readouts[-1, -1]

    def _undominated(self, low: int, row: int) -> Iterator[_Streak]:
        """The streaks that begin at this row."""
        left, right, base = self.edge_of_row[row - 1], self.edge_of_row[row], self._edge_before(low)
        log_weight = np.array([offer[left - base : right - base] for _, _, offer in self.offers])
        for j in np.flatnonzero(self.log_factor[row] > -np.inf).tolist():
            rivals = np.flatnonzero((log_weight[:, :, j] > -np.inf).any(axis=1))
            parents = [self.offers[k][:2] for k in rivals]
            if not parents:
                continue
            mass = np.array([s.chain.mass[left + at : right + at, j] for s, at in parents])
            with np.errstate(divide="ignore"):
                log_mass = np.log(np.abs(mass)) + log_weight[rivals, :, j, None]
            for k in _pareto_front(log_mass.reshape(len(rivals), -1)):
                yield self._begin(parents[k][0], row, j, mass[k], log_weight[rivals[k], :, j])

    def _begin(
        self, parent: _Streak, row: int, label: int, mass: Floats, log_weight: Floats
    ) -> _Streak:
        """A streak whose chain holds only the entries into `label` just before `row`."""
        (cells, order), no_atoms = mass.shape, np.empty((0, self.log_factor.shape[1]))
        chain = new_chain(np.empty(0), no_atoms, no_atoms, cells, order)
        edges = self.edges[self.edge_of_row[row - 1] : self.edge_of_row[row] + 1]
        chain.start[:], chain.end[:] = edges[:-1], edges[1:]
        chain.seen[:] = self.seen[self.edge_of_row[row - 1] : self.edge_of_row[row]]
        chain.span[:] = np.c_[edges[:-1], edges[1:]][:, None]
        chain.counts[OBSERVATIONS] = self.rows[row]
        chain.mass[:], chain.log_weight[:], chain.dropped[:] = 0.0, -np.inf, -1
        chain.mass[:, label], chain.log_weight[:, label] = mass, log_weight - log_weight.max()
        live = np.flatnonzero(log_weight > -np.inf)
        chain.live[: len(live), label], chain.n_live[label] = live, len(live)
        chain.dropped[live, label] = LIVE
        chain.counts[CELLS], chain.counts[MOST_PIECES] = cells, parent.chain.counts[MOST_PIECES]
        return _Streak((*parent.changes, (row, label)), chain, float(log_weight.max()))


def _pareto_front(log_mass: Floats) -> Iterator[int]:
    """The rows that no other row matches or exceeds in every column."""
    left = np.argsort(-np.logaddexp.reduce(log_mass, axis=1), kind="stable")
    while len(left):
        yield int(left[0])
        left = left[(log_mass[left] > log_mass[left[0]]).any(axis=1)]


def _leaders(streaks: list[_Streak]) -> list[_Streak]:
    """The best streaks, in order. Each label keeps some, since later rows may need any label."""
    alive = sorted((s for s in streaks if s.log_density > -np.inf), key=lambda s: -s.log_density)
    kept: list[_Streak] = []
    for label in dict.fromkeys(streak.label for streak in alive):
        rivals = [streak for streak in alive if streak.label == label][:MOST_STREAKS]
        kept += [s for s in rivals if s.log_density >= rivals[0].log_density - FURTHEST_BEHIND]
    return kept
