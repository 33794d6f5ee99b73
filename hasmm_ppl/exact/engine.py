"""A model made ready for the compiled passes, and an episode run through them at any level."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.emissions.compiled_model import structure_of, view
from hasmm_ppl.emissions.memory import depths
from hasmm_ppl.emissions.table import conditional_table
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.chain import Chain
from hasmm_ppl.exact.dynamics import Dynamics
from hasmm_ppl.exact.episode import (
    Episode,
    dynamics_of,
    episode_at,
    log_factors,
    measuring_rates,
    starting_chain,
)
from hasmm_ppl.exact.forward import UNFINISHED, advance
from hasmm_ppl.exact.mesh import cut
from hasmm_ppl.exact.observations import Evidence
from hasmm_ppl.exact.readout import AgeTable
from hasmm_ppl.exact.resolution import (
    FIRST_CHECKED_LEVEL,
    MAX_TABLE_BYTES,
    Resolution,
    check_span,
    resolution_at,
    time_scale,
)
from hasmm_ppl.exact.reverse import ChainGradient, retreat
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.packing import pack


class Engine:
    """The parameters of episodes that share their covariate terms, with what follows from them."""

    def __init__(self, model: HASMM, terms: Floats, tol: float):
        self.model, self.terms, self.tol = model, terms, tol
        self.structure = structure_of(model)
        self.theta = pack(model.parameters.at(terms))
        self.p = view(self.theta, model.n_states, len(model.streams))
        self.mean_rate, excess = measuring_rates(self.p, self.structure)
        self.scale = time_scale(self.p, model.allowed, excess)
        self.no_ages = AgeTable(1.0, 1.0, np.empty((model.n_states, 0, 2)))
        self._smallest_shape = float(self.p.shape.min())
        self._dynamics: dict[int, Dynamics] = {}

    def resolution(self, level: int) -> Resolution:
        return resolution_at(level, self.scale, self._smallest_shape, self.tol)

    def dynamics(self, order: int) -> Dynamics:
        if order not in self._dynamics:
            self._dynamics[order] = dynamics_of(self.p, self.structure, order)
        return self._dynamics[order]

    def new_gradient(self) -> tuple[Floats, Any]:
        """A packed gradient of zeros, and the view of it that compiled code adds into."""
        packed = np.zeros_like(self.theta)
        return packed, view(packed, *self.p.mean.shape)


def each_episode(
    model: HASMM, records: Records, tol: float, **options: bool
) -> Iterator["EpisodeRunner"]:
    """A runner for each episode in turn. Those with equal covariates share an engine."""
    engines: dict[bytes, Engine] = {}
    for e, terms in enumerate(records.terms):
        if terms.tobytes() not in engines:
            engines[terms.tobytes()] = Engine(model, terms, tol)
        yield EpisodeRunner(engines[terms.tobytes()], episode_at(records, e), **options)


def check_lengths(model: HASMM, records: Records, episodes: Any, spans: Floats) -> None:
    """Refuse the first episode whose span needs too many cells."""
    for e in range(len(spans)) if model.terms else np.argsort(spans)[-1:]:
        scale = Engine(model, records.terms[e], 1.0).scale
        check_span(model, spans[e], scale, f"episode {episodes[e]}: its length")


class Run(NamedTuple):
    """One forward pass, with all that the reverse pass needs, in the order that it needs it."""

    chain: Chain
    dynamics: Dynamics
    resolution: Resolution
    until: float
    evidence: Evidence
    ages: AgeTable
    outcome: int
    shifts: Floats
    readings: Floats

    def reverse(self, readings_bar: Floats) -> tuple[ChainGradient, Floats]:
        """The gradient of sum(readings_bar * readings), and the masses' adjoint. Once only."""
        mass_bar = np.zeros(self.chain.mass.shape)
        return retreat(*self, readings_bar, mass_bar), mass_bar

    def posterior(self) -> Floats:
        """(M, N) smoothed state probabilities: the log-likelihood's slope in each log density."""
        return self.reverse(self.on_likelihood())[0].table.sum(axis=2).T

    def on_likelihood(self, weight: float = 1.0) -> Floats:
        """The `readings_bar` that weighs the log-likelihood alone."""
        readings_bar = np.zeros(self.readings.shape)
        readings_bar[-1, -1] = weight
        return readings_bar


class EpisodeRunner:
    """Runs one episode at any level, computing its emission table as seldom as it can.

    Unless it is `refining`, it will be asked for one level only.
    """

    def __init__(self, engine: Engine, episode: Episode, *, refining: bool = True):
        self.engine, self.episode, self._refining = engine, episode, refining
        self.table: Floats = np.empty((0, 0, 0))
        self.depth: Ints | None = None
        self._table_level = -1
        self._until = float(episode.observed_until) if engine.structure.informative else 0.0

    @cached_property
    def log_factor(self) -> Floats:
        engine, episode = self.engine, self.episode
        return log_factors(engine.p, engine.structure, episode.values, episode.permitted)

    def evidence(self, level: int, power: float = 1.0) -> Evidence:
        """Coarser levels read a shallower part of the table, so merging enters their error."""
        wanted = max(level, FIRST_CHECKED_LEVEL) if self._refining else level
        if wanted > self._table_level:
            self._deepen(wanted)
        depth = self.depth if level == self._table_level else None
        depth = self.depths(level) if depth is None else depth
        return Evidence(self.episode.times, self.table, depth, float(power), self.log_factor)

    def depths(self, level: int) -> Ints:
        engine = self.engine
        negligible = engine.resolution(level).negligible
        return depths(engine.p, engine.structure, self.episode.times, negligible)

    def _deepen(self, level: int) -> None:
        engine, episode, depth = self.engine, self.episode, self.depths(level)
        if self.depth is None or (depth > self.depth).any():
            _check_window(depth, episode)
            self.table = conditional_table(
                engine.p, engine.structure, episode.times, episode.values, depth
            )
        self.depth, self._table_level = depth, level

    def whole(
        self,
        level: int,
        resolution: Resolution | None = None,
        recut: Callable[[Floats], Floats] | None = None,
    ) -> Run:
        """The pass to the episode's end, under the plain emission density."""
        episode, engine = self.episode, self.engine
        resolution = resolution or engine.resolution(level)
        edges = cut(0.0, episode.times, episode.end_time, self._until, True, resolution)
        edges = recut(edges) if recut else edges
        outcome = int(episode.outcome)
        return self._run(resolution, edges, self.evidence(level), engine.no_ages, outcome)

    def filter(self, level: int, ages: AgeTable, evidence: Evidence | None = None) -> Run:
        """The pass to the last observation, reading the filter at each."""
        times, resolution = self.episode.times, self.engine.resolution(level)
        edges = cut(0.0, times, times[-1] if len(times) else 0.0, self._until, False, resolution)
        evidence = evidence or self.evidence(level, self.engine.model.emission_power)
        return self._run(resolution, edges, evidence, ages, UNFINISHED)

    def _run(
        self,
        resolution: Resolution,
        edges: Floats,
        evidence: Evidence,
        ages: AgeTable,
        outcome: int,
    ) -> Run:
        chain = starting_chain(self.engine.p, len(edges) - 1, resolution.order)
        dynamics, until = self.engine.dynamics(resolution.order), self._until
        results = advance(chain, dynamics, resolution, edges, until, evidence, ages, outcome)
        return Run(chain, dynamics, resolution, until, evidence, ages, outcome, *results)

    def log_likelihood(self, run: Run) -> float:
        """-inf if the episode is impossible, and NaN if the run was too coarse to tell."""
        if (run.shifts == -math.inf).any():
            return -math.inf
        return float(run.shifts.sum() + run.readings[-1, -1] - self.engine.mean_rate * run.until)


def _check_window(depth: Ints, episode: Episode) -> None:
    window = int(depth.max(initial=0)) + 1
    if 8 * depth.size * window > MAX_TABLE_BYTES:
        raise InputError(
            f"an episode of {len(episode.times):,} observations has {window:,} of them within the "
            f"memory of one kernel, which needs more than {MAX_TABLE_BYTES >> 30} GiB; thin the "
            "observations, or use a shorter length scale"
        )


def impossible(episode: Any, log_likelihood: float) -> InputError:
    if log_likelihood == -math.inf:
        return InputError(
            f"episode {episode} is impossible under the model: no allowed path agrees with its "
            "outcome, end time, known states and pattern of measurement"
        )
    return InputError(
        f"episode {episode}: its density cannot be computed in double precision; look for a wild "
        "value, or a noise_variance far too small for readings so close in time"
    )
