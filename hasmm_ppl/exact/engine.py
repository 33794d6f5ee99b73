"""The bridge from a model and its episodes to the compiled passes.

An `Engine` holds the hidden process under one set of covariates, and a `Batch` holds the emission
table of some consecutive episodes. An `EpisodeRunner` joins the two for one episode, and runs a
`ForwardPass` at any level of resolution. That pass can then be reversed for its gradient.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._interrupts import raise_if_interrupted
from hasmm_ppl._parallel import split_records
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import AT_RANDOM, Records
from hasmm_ppl.emissions import GaussianProcess
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.forward.chain import (
    CELLS,
    UNFINISHED,
    Chain,
    Ending,
    Evidence,
    starting_chain,
    with_room,
)
from hasmm_ppl.exact.forward.dynamics import Dynamics, RiskTable, new_dynamics
from hasmm_ppl.exact.forward.links import Links, new_links, no_links
from hasmm_ppl.exact.forward.pruning import MARGIN
from hasmm_ppl.exact.forward.recursion import forward_pass
from hasmm_ppl.exact.gradient.recursion import ChainGradient, reverse_pass
from hasmm_ppl.exact.markov import is_markov, most_cells
from hasmm_ppl.exact.mesh import Resolution, cut
from hasmm_ppl.exact.resolution import (
    FIRST_CHECKED_LEVEL,
    MAX_CELLS,
    check_span,
    negligible_at,
    resolution_at,
    time_scale,
)
from hasmm_ppl.exact.tables import Emissions, batches, sojourn_table
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.effects import HAZARDS
from hasmm_ppl.model.parameters import (
    ChainParameters,
    add_chain_gradient,
    add_silence_gradient,
    chain_at,
    silence_rates,
)
from hasmm_ppl.seams.stay_law import of_transition
from hasmm_ppl.stays import Competing

_FEWEST_LINKED_ROWS = 200
# Each shard computes its own links, so that no result depends on the workers. So shards are large.
_EPISODES_A_LINKED_SHARD, _LINKED_BATCHES = 512, 4
# By level, the rows kept beyond a limit on the depth. Finer levels have no limit.
_SPARE_ROWS = (0, 0, 2, 12)
_PILOT_DEPTH, _PILOT_CELLS_A_ROUND = 4, 2
# A window of fewer measurements costs less than the pilot would, and is never shortened.
_FEWEST_MEASUREMENTS = 150
# One cell costs about as much as this many Markov passes over a time scale, or old entries.
_PASSES_A_CELL, _ENTRIES_A_CELL = 2000, 1000
_SCALES_UNTIL_PRUNED = 20


def measuring_rates(model: HASMM, p: Parameters) -> tuple[float, Floats]:
    """The mean over states of the rate of non-empty observations, and each state's excess."""
    if not model.informative:
        return 0.0, np.zeros(model.n_states)
    rates = silence_rates(p)
    return float(rates.mean()), rates - rates.mean()


class Engine:
    """The hidden process under given covariate terms, which are 0 until `at` sets others."""

    def __init__(self, model: HASMM, tol: float):
        self.model, self.tol, self.laws = model, tol, model.laws()
        self.sojourns, self.allowed = sojourn_table(self.laws), model.allowed.copy()
        self.beta = model.parameters.beta.copy()
        self.mean_rate, self.excess_rate = measuring_rates(model, model.parameters)
        self.least_power = min(law.power for law in self.laws)
        self.has_pole = self.least_power < 1
        self.no_risk = RiskTable(1.0, 1.0, np.empty((model.n_states, 0)))
        self._apply(np.zeros(1), np.zeros((1, len(model.terms))))

    def at(self, begins: Floats, terms: Floats) -> "Engine":
        """A copy for periods that begin at these (K,) times, with these (K, C) terms."""
        other = copy.copy(self)
        other._apply(begins, terms)
        return other

    def starting_in(self, state: int) -> "Engine":
        """A copy for a piece of an episode with this `start_state`."""
        if state == AT_RANDOM:
            return self
        other = copy.copy(self)
        other.initial = 1.0 * (np.arange(len(self.initial)) == state)
        return other

    def _apply(self, begins: Floats, terms: Floats) -> None:
        self.begins, self.terms, self._dynamics = begins, terms, dict[int, Dynamics]()
        self._links: dict[tuple[Resolution, int], tuple[Links, RiskTable]] = {}
        chain = chain_at(self.model.parameters, terms, self.model.exits)
        initial, self.log_stretch, self.eta = chain
        self.laws = tuple(
            law.under(self.eta[0, i, self.allowed[i]]) if isinstance(law, Competing) else law
            for i, law in enumerate(self.laws)
        )
        scales = time_scale(self.laws, chain, self.beta, self.allowed, self.excess_rate)
        self.initial, self.scale = initial[0], float(scales[0])
        self.narrowing = np.minimum(scales / self.scale, 1.0)

    def resolution(self, level: int) -> Resolution:
        mesh = resolution_at(
            level, self.scale, self.least_power, bool(self.sojourns.curved.any()), self.tol
        )
        return mesh._replace(coarsening=False) if self.model.varies else mesh

    def dynamics(self, order: int) -> Dynamics:
        if order not in self._dynamics:
            periods = self.begins, self.log_stretch, self.eta
            self._dynamics[order] = new_dynamics(
                self.allowed, self.sojourns, *periods, self.beta, self.excess_rate, order
            )
        return self._dynamics[order]

    def links(self, mesh: Resolution, risk: RiskTable) -> Links:
        """The cache of flows for this mesh and risk table. It must not be shared by threads."""
        if (key := (mesh, id(risk))) not in self._links:
            self._links[key] = new_links(self.dynamics(mesh.order).n_exits, mesh.order, True), risk
        return self._links[key][0]


class Batch:
    """Consecutive episodes whose emission table is computed together, and then reused.

    `refining` says whether more than one level will be requested.
    """

    def __init__(self, model: HASMM, records: Records, tol: float, refining: bool = True):
        self.records, self.emissions = records, Emissions(model, model.parameters, records)
        self._tol, self._least_level = tol, FIRST_CHECKED_LEVEL if refining else 0
        self._depths: dict[int, Ints] = {}
        self._deepest: Evidence | None = None
        self._limit: Ints | None = None

    def limit_depth(self, limit: Ints) -> None:
        """From now on, merge the starts beyond these (N, M) depths."""
        self._limit = limit

    def depth(self, level: int) -> Ints:
        if level not in self._depths:
            self._depths[level] = self.emissions.depth(negligible_at(level, self._tol))
        if self._limit is None or level >= len(_SPARE_ROWS):
            return self._depths[level]
        return np.minimum(self._depths[level], self._limit + _SPARE_ROWS[level])

    def evidence(self, level: int) -> Evidence:
        """Coarser levels read less of the table, so the error estimate covers merged starts."""
        wanted = self.depth(max(level, self._least_level) if level else 0)
        if self._deepest is None or (wanted > self._deepest.depth).any():
            self._deepest = self.emissions.evidence(wanted)
        return self._deepest._replace(depth=self.depth(level))


def each_episode(
    model: HASMM, records: Records, tol: float, refining: bool = True
) -> Iterator["EpisodeRunner"]:
    """A runner for each episode in turn. Episodes with equal covariates share an engine."""
    records.refuse_exact("a pass over whole episodes")
    plain = Engine(model, tol)
    engines: dict[object, Engine] = {}
    linked = refining and _is_linked(model, records)
    for positions in batches(records, _LINKED_BATCHES if linked else 1):
        batch = Batch(model, records.take(positions), tol, refining)
        first, begins, terms = batch.records.periods()
        for e, periods in enumerate(map(slice, first, first[1:])):
            if (key := terms[periods].tobytes()) not in engines or model.varies:
                engines = {} if model.varies else engines
                engines[key] = plain.at(begins[periods], terms[periods]) if model.terms else plain
            engine = engines[key].starting_in(batch.records.start_state[e])
            yield EpisodeRunner(engine, batch, e, linked)


def split_for(model: HASMM, records: Records) -> list[Records]:
    """Split the records into shards for `each_episode`."""
    most = [_EPISODES_A_LINKED_SHARD] if _is_linked(model, records) else []
    return [part for _, part in split_records(records, *most)]


def _is_linked(model: HASMM, records: Records) -> bool:
    """Whether most rows lie on a regular grid, so that links will be reused."""
    gaps = np.diff(records.times)
    usual = np.sort(gaps)[len(gaps) // 2] if len(gaps) >= _FEWEST_LINKED_ROWS else math.nan
    return not model.terms and 4 * np.isclose(gaps, usual, 1e-12, 0).sum() > 3 * len(gaps)


def check_lengths(
    model: HASMM,
    records: Records,
    episodes: Any = None,
    spans: Floats | None = None,
    *,
    markov: bool | None = None,
    passes: float = 1,
) -> None:
    """Refuse an episode that would cost more than MAX_CELLS cells. `spans` default to end times.

    On a mesh, each time scale takes a cell. The `markov` filter, which by default any Markov model
    takes, is far cheaper, unless it makes many `passes` to draw paths or to fit.
    """
    episodes = range(records.n_episodes) if episodes is None else episodes
    spans = records.end_time if spans is None else spans
    p, laws, (first, begins, terms) = model.parameters, model.laws(), records.periods()
    chain, excess_rate = chain_at(p, terms, model.exits), measuring_rates(model, p)[1]
    scales = time_scale(laws, chain, p.beta, model.allowed, excess_rate)
    # An outlying measurement makes cells narrow only until the next measurement.
    owner, ends = np.repeat(np.arange(len(spans)), np.diff(first)), np.roll(begins, -1)
    ends[first[1:] - 1] = spans
    widths, lengths = np.minimum(scales, scales[first[owner]]), (ends - begins).clip(0)
    widths[lengths == 0] = 1.0
    cells = cost = np.bincount(owner, lengths / widths, len(spans)).astype(float)
    if is_markov(model) if markov is None else markov:
        cost = cells * min(max(passes / _PASSES_A_CELL, MAX_CELLS / most_cells(model)), 1)
    elif model.varies and (cells > _ENTRIES_A_CELL).any():
        # Nothing is coarsened, so each cell sums over all entries that the slowest state retains.
        retained = _SCALES_UNTIL_PRUNED * max(law.time_scale() for law in laws if not law.instant)
        entries = np.clip(retained / widths, _ENTRIES_A_CELL, cells[owner].clip(_ENTRIES_A_CELL))
        cost = np.bincount(owner, lengths / widths * entries / _ENTRIES_A_CELL)
    for e in np.argsort(cost)[-1:] if cost.any() else ():
        what = f"episode {episodes[e]}: its length"
        check_span(model, spans[e], spans[e] / cells[e], what, cost[e])


class ForwardPass(NamedTuple):
    """One forward pass. Its fields are the first arguments of `reverse_pass`."""

    chain: Chain
    dynamics: Dynamics
    resolution: Resolution
    first_cell: int
    evidence: Evidence
    risk: RiskTable
    ending: Ending
    shifts: Floats
    readouts: Floats

    @classmethod
    def run(
        cls,
        chain: Chain,
        dynamics: Dynamics,
        mesh: Resolution,
        edges: Floats,
        evidence: Evidence,
        risk: RiskTable,
        ending: Ending,
        links: Links | None = None,
    ) -> "ForwardPass":
        """Enlarge the chain as needed, and run `forward_pass` on it."""
        raise_if_interrupted()
        chain, links = with_room(chain, len(edges) - 1), links or no_links(len(chain.n_live))
        first_cell = int(chain.counts[CELLS])
        results = forward_pass(chain, dynamics, mesh, edges, evidence, risk, ending, links)
        return cls(chain, dynamics, mesh, first_cell, evidence, risk, ending, *results)

    def reverse(
        self, readouts_bar: Floats, mass_bar: Floats | None = None
    ) -> tuple[ChainGradient, Floats, Floats]:
        """`reverse_pass` for sum(readouts_bar * readouts). It can be called only once."""
        mass_bar = np.zeros(self.chain.mass.shape) if mass_bar is None else mass_bar
        return reverse_pass(*self, readouts_bar, mass_bar)

    def posterior(self) -> Floats:
        """(M, N) smoothed state probabilities: the likelihood's gradient in the log densities."""
        return self.reverse(self.on_likelihood())[1].sum(axis=2).T

    def on_likelihood(self, weight: float = 1.0) -> Floats:
        """The `readouts_bar` that weights the log-likelihood alone."""
        readouts_bar = np.zeros(self.readouts.shape)
        readouts_bar[-1, -1] = weight
        return readouts_bar


class EpisodeRunner:
    """Runs the episode at position e of a batch, at any level."""

    def __init__(self, engine: Engine, batch: Batch, e: int, linked: bool = False):
        self.engine, self.batch, self._linked, records = engine, batch, linked, batch.records
        self.rows = slice(records.offsets[e], records.offsets[e + 1])
        self.times, self.end_time = records.times[self.rows], float(records.end_time[e])
        self.outcome = int(records.outcome[e])
        self.observed_until = float(records.observed_until[e])
        after = float(records.ended_after[e])
        until = self.observed_until if engine.model.informative else 0.0
        self.ending = Ending(self.outcome, after if after < self.end_time else math.inf, until)

    def evidence(self, level: int, power: float = 1.0) -> Evidence:
        _, table, depth, _, log_factor = self.batch.evidence(level)
        depth = depth[:, self.rows].copy()
        lags = slice(depth.max(initial=0) + 1 if self._linked else None)  # Those batches are wide.
        table = np.ascontiguousarray(table[:, self.rows, lags])
        return Evidence(self.times, table, depth, float(power), log_factor[self.rows])

    def whole(
        self,
        level: int,
        resolution: Resolution | None = None,
        recut: Callable[[Floats], Floats] | None = None,
    ) -> ForwardPass:
        """The pass to the episode's end, with an emission power of 1."""
        resolution = resolution or self.engine.resolution(level)
        marks = self.ending.until, self.ending.after
        edges = cut(0.0, self.times, self.end_time, marks, True, resolution, self.engine.narrowing)
        edges = recut(edges) if recut else edges
        return self._run(resolution, edges, self.evidence(level), self.engine.no_risk, self.ending)

    def filter(self, level: int, risk: RiskTable, mesh: Resolution | None = None) -> ForwardPass:
        """The pass to the last observation, with the filter at each."""
        times, mesh, until = self.times, mesh or self.engine.resolution(level), self.ending.until
        last = times[-1] if len(times) else 0.0
        edges = cut(0.0, times, last, (until, 0.0), False, mesh, self.engine.narrowing)
        evidence = self.evidence(level, self.engine.model.emission_power)
        return self._run(mesh, edges, evidence, risk, Ending(UNFINISHED, math.inf, until))

    def _run(
        self, mesh: Resolution, edges: Floats, evidence: Evidence, risk: RiskTable, ending: Ending
    ) -> ForwardPass:
        chain = starting_chain(self.engine.initial, len(edges) - 1, mesh.order)
        links = self.engine.links(mesh, risk) if self._linked else None
        return ForwardPass.run(
            chain, self.engine.dynamics(mesh.order), mesh, edges, evidence, risk, ending, links
        )

    def log_likelihood(self, run: ForwardPass) -> float:
        """It is -inf if the episode is impossible, and NaN if the mesh was too coarse."""
        if (run.shifts == -math.inf).any():
            return -math.inf
        return float(
            run.shifts.sum() + run.readouts[-1, -1] - self.engine.mean_rate * run.ending.until
        )


def check_possible(log_likelihoods: Floats, episodes: Any) -> None:
    for e in np.flatnonzero(~np.isfinite(log_likelihoods))[:1]:
        raise impossible(episodes[e], log_likelihoods[e])


def impossible(episode: Any, log_likelihood: float) -> InputError:
    if log_likelihood == -math.inf:
        return InputError(
            f"episode {episode} is impossible under the model: no allowed path agrees with its "
            "values, outcome, end time, known states and pattern of measurement"
        )
    return InputError(
        f"episode {episode}: its density cannot be computed in double precision; look for an "
        "extreme value, or a noise_variance far too small for measurements so close in time"
    )


def piloted(runners: Iterable[EpisodeRunner]) -> Iterator[EpisodeRunner]:
    """The same runners with shallower emission tables, for a caller that compares their levels.

    Where rows hold many measurements, the table of equation (18) takes nearly all the time. But a
    state that fits badly can only have been entered recently. So a rough *pilot* pass filters on a
    shallow table, and the starts that it prunes are merged in the real table. Each finer level
    keeps more rows beyond them, so a mistake by the pilot shows in the error estimate.
    """
    for batch, group in itertools.groupby(runners, lambda runner: runner.batch):
        batch_runners, model = list(group), batch.emissions.model
        costly = any(
            isinstance(block, GaussianProcess) and block.quadratic_in_depth
            for _, block, _ in model.each_block()
        )
        if costly and model.emission_power == 1:
            _limit_depth(batch, batch_runners)
        yield from batch_runners


def _limit_depth(batch: Batch, runners: list[EpisodeRunner]) -> None:
    least = _least_depth(batch)
    if (batch.depth(FIRST_CHECKED_LEVEL) > least).any():
        batch.limit_depth(np.full_like(least, _PILOT_DEPTH))
        needed = np.hstack([_needed_depth(runner) for runner in runners])
        batch.limit_depth(np.maximum(needed, least))


def _least_depth(batch: Batch) -> Ints:
    so_far = np.cumsum(np.isfinite(batch.records.values).sum(axis=1))
    return np.arange(len(so_far)) - np.searchsorted(so_far, so_far - _FEWEST_MEASUREMENTS)


def _needed_depth(runner: EpisodeRunner) -> Ints:
    """(N, M) the lag of the oldest start that the pilot has not pruned. It uses no later row."""
    engine, rows = runner.engine, np.arange(len(runner.times))
    negligible = negligible_at(0, engine.tol) / MARGIN  # Merging a start is milder than pruning it.
    mesh = engine.resolution(0)._replace(
        cells_a_round=_PILOT_CELLS_A_ROUND, coarsening=False, negligible=negligible
    )
    run = runner.filter(0, engine.no_risk, mesh)
    if not np.isfinite(run.shifts).all():
        return np.tile(rows, (engine.model.n_states, 1))
    cells = slice(run.chain.counts[CELLS])
    seen, lasts = run.chain.seen[cells], np.maximum.accumulate(run.chain.dropped[cells]).T
    steps = rows + np.searchsorted(seen, rows, side="right")
    oldest = np.append(seen, len(rows))[[np.searchsorted(last, steps) for last in lasts]]
    return np.maximum(rows - oldest, 0)


def no_gradient(model: HASMM, periods: int) -> ChainGradient:
    """A gradient of zeros in the hidden process of this many periods."""
    laws = [*model.law_types, *(law for laws in model.hazard_types for law in laws.values())]
    n, most = model.n_states, max(len(law.parameters) for law in laws)
    shapes = (n,), (n,), (n + np.count_nonzero(model.exits == HAZARDS), most), (n, n), (n, n), (n,)
    return ChainGradient(*(np.zeros((periods, *shape)) for shape in shapes))


def add_gradient(
    model: HASMM,
    p: Parameters,
    terms: Floats,
    by: ChainGradient,
    into: Parameters,
    group: Ints | None = None,
) -> None:
    """Add a gradient in the hidden process to `into`, for periods with these (K, C) terms."""
    by_chain = ChainParameters(by.log_initial, by.log_stretch, by.eta)
    add_chain_gradient(p, terms, model.exits, by_chain, into, group)
    into.beta[:] += by.beta.sum(axis=0)
    by_law = iter(by.sojourn.sum(axis=0).tolist())  # The states' rows, then the hazards'.
    for i, law in enumerate(model.law_types):
        for parameter, derivative in zip(law.parameters, next(by_law), strict=False):
            into[parameter.name][i] += derivative
    for i, hazards in enumerate(model.hazard_types):
        for j, law in hazards.items() if hazards and HAZARDS in model.exits[i] else ():
            for parameter, derivative in zip(law.parameters, next(by_law), strict=False):
                into[of_transition(parameter).name][i, j] += derivative
    if model.informative:
        add_silence_gradient(p, by.silence_rate.sum(axis=0), into)
