"""The search for the highest maximum: several starts, then split-and-merge moves from the best.

Each start is optimised in turn, and abandoned once it is unlikely to beat the best so far. Where
exact gradients are cheap, the optimiser is L-BFGS-B. Elsewhere it is a few iterations of MCEM,
whose values are too noisy to tell maxima apart, so there the budget goes to more starts.

The maxima that are found are recorded as rows of the trace, so checkpoints keep them too.
"""

import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hasmm_ppl._names import counted, listing
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.data.scales import count_readings
from hasmm_ppl.exact.markov import is_markov
from hasmm_ppl.learning.checkpoint import Row, State, Trace
from hasmm_ppl.learning.direct import MAX_STEPS, maximise
from hasmm_ppl.learning.mcem import MonteCarloEM, Sample
from hasmm_ppl.learning.objective import ExactObjective, share_out_evenly
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.learning.starting_values import (
    early_prior,
    moves_from,
    split_and_merge,
    starting_model,
    with_laws,
    with_shorter_sojourns,
)
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.stays import Competing

if TYPE_CHECKING:
    import pandas as pd

SAME = 0.5
"""Two runs whose log-likelihoods differ by at most this have reached the same maximum."""
_NOISE = 3.0
"""A difference in log-likelihood that the Monte Carlo error of a few draws can hide."""
_TOLERANCE = 0.05
_RESTARTS = 3
_MOVES_PER_RESTART, _MARKOV_MOVES_PER_RESTART = 3, 6
_EARLY_STEPS, _LAST_MOVE_STEPS, _LATER_STEPS = (4, 10), (2, 2, 4, 8), (MAX_STEPS,) * 4
"""Far from a maximum the scaling is soon outdated, so the first runs are short."""
_SUBSET_OBSERVATIONS, _FEWEST_EPISODES = 6000, 60
_MOST_MEASUREMENTS = 20_000
_LONG_EPISODE = 300
"""Beyond this many measurements per episode, starts are fewer and use a cheaper kernel."""
_KERNEL_FIELDS = ("covariance", "noise_variance", "length_scale")
_MOST_SHOWN = 6


def can_search_exactly(records: Records, restarts: int | None) -> bool:
    """Whether a thorough search is wanted, and can afford hundreds of gradients on a mesh."""
    most = min(_MOST_MEASUREMENTS, _LONG_EPISODE * records.n_episodes)
    small = len(records.times) < _SUBSET_OBSERVATIONS and count_readings(records) <= most
    return small and (restarts or _RESTARTS) >= _RESTARTS


class _Result(NamedTuple):
    model: HASMM
    value: float
    observations: Floats
    """(N,) roughly how many observations fall in each state."""
    is_maximum: bool = False


class Search:
    """The search on a subset of the cohort. `leader` is the best model so far, at any moment."""

    def __init__(
        self,
        blank: Problem,
        exact: bool,
        restarts: int | None,
        seed: tuple[int, ...],
        workers: int | None,
        trace: Trace,
    ):
        self._exact, self._seed, self._trace = exact, seed, trace
        self._rng = np.random.default_rng(seed)
        self._best: _Result | None = None
        model, constraints = blank.space.base, blank.constraints
        subset = blank.records.take(_subset(blank.records, self._rng))
        measurements = count_readings(subset) / subset.n_episodes
        long = measurements > _LONG_EPISODE
        self._draws = 2 if exact else int(np.clip(600 / max(measurements, 1), 1, 4))
        # Where every observation's state is known, or nothing is measured, all starts are alike.
        self._hidden = bool(model.streams and (subset.permitted.sum(axis=1) > 1).any())
        if exact:
            self._restarts = restarts or (_RESTARTS if self._hidden else 1)
        else:
            self._restarts = restarts or (4 if long else 8)

        # The search uses a cheaper model where it can: a Markov one, or one with a rough kernel.
        self._hazards, constant = model.hazards, _with_constant_hazards(model, constraints)
        markov = exact and is_markov(constant)
        if markov:
            model = constant
            fixed = (*constraints.fixed, "shape", "beta")
            constraints = Constraints.of(model, fixed, constraints.tied)
        self._rough_kernel = long and not exact and _can_swap_kernel(model, constraints)
        if self._rough_kernel:
            model = model.replace(kernels=["matern12"] * model.n_states)
        self._leader = model
        # A model that is Markov only for the search must suit a mesh afterwards, so it is bounded.
        self._blank = Problem(
            model, subset, constraints, blank.prior, blank.variance_floor, widening=blank.markov
        )
        self._parts = share_out_evenly(subset, None, workers, markov)

    @property
    def leader(self) -> HASMM:
        model = _with_hazards(self._leader, self._hazards)
        return _with_smooth_kernel(model) if self._rough_kernel else model

    def run(self) -> None:
        blank, values = self._blank, []
        for restart in range(self._restarts):
            guess = starting_model(blank, restart, self._rng)
            self._report(guess)
            result = self._exact_start(guess) if self._exact else self._mcem_start(guess, restart)
            values.append(result.value)
        if self._exact and self._hidden and self._restarts > 1:
            self._split_and_merge(blank.starting_at(guess, {}), agreed=np.ptp(values) <= SAME)

    def _split_and_merge(self, guess: Problem, agreed: bool) -> None:
        """Try the moves in turn from the best maximum, until a whole round of them has failed.

        If the starts agreed and runs are costly, the first failure ends the search. With more than
        two transient states agreement says little, since all starts can miss the same state.
        """
        assert self._best is not None
        moves, failures = moves_from(guess.space.base, self._best.observations), 0
        thorough = guess.markov or not agreed or int(np.sum(~guess.space.base.absorbing)) > 2
        budget = _MARKOV_MOVES_PER_RESTART if guess.markov else _MOVES_PER_RESTART
        for move in itertools.islice(itertools.cycle(moves), self._restarts * budget):
            model, before, observations, _ = self._best
            self._exact_start(split_and_merge(model, observations, move, guess, self._rng), before)
            improved = self._best.value > before + SAME
            thorough, failures = thorough or improved, 0 if improved else failures + 1
            if failures == (len(moves) if thorough else 1):
                break
        if not guess.markov:  # Without the early prior, which would undo this move.
            shorter = self._blank.starting_at(with_shorter_sojourns(self._best.model, guess))
            self._finish(self._lbfgs(shorter, _LAST_MOVE_STEPS).model, self._best.value)

    def _exact_start(self, start: HASMM, rival: float = -math.inf) -> _Result:
        early = self._lbfgs(self._blank.starting_at(start, early_prior(start)), _EARLY_STEPS)
        return self._finish(early.model, rival)

    def _finish(self, start: HASMM, rival: float) -> _Result:
        """Optimise under the fit's own prior, and record the maximum."""
        result = self._keep(self._lbfgs(self._blank.starting_at(start), _LATER_STEPS, rival))
        # A move that falls back to the maximum it left says little about the other maxima.
        if result.is_maximum and not abs(result.value - rival) <= SAME:
            self._report(result.model, marker(result.value))
        return result

    def _lbfgs(
        self, problem: Problem, schedule: tuple[int, ...], rival: float = -math.inf
    ) -> _Result:
        """Runs of L-BFGS-B on rough meshes, each of at most the `schedule`'s number of steps."""
        vector = problem.start
        for max_steps in schedule:
            seed = (int(self._rng.integers(2**53)),)
            sample = Sample(problem, self._parts, vector, self._draws, seed)
            objective = ExactObjective(problem, self._parts, sample.model, tol=math.inf)
            information = sample.information_diagonal()
            run = maximise(objective, vector, information, max_steps, _TOLERANCE, rival)
            row = Row(run.path[0].value - problem.log_prior(vector)[0], 0, run.steps, 1.0)
            vector, value = run.path[-1].vector, run.path[-1].value
            model = problem.space.model(vector)
            self._report(model, row if run.steps else None)
            if run.converged or run.abandoned or not run.steps:
                break
        return _Result(model, value, sample.examples.observations(model.n_states), run.converged)

    def _mcem_start(self, start: HASMM, restart: int) -> _Result:
        """A few iterations of MCEM under the early prior. The more starts, the more iterations."""
        problem, seed = self._blank.starting_at(start, early_prior(start)), (*self._seed, restart)
        iterate = MonteCarloEM(problem, self._parts, seed, _NOISE, self._draws, max_steps=2)
        state, value = State.at(problem.start, self._draws), -math.inf
        rival = self._best.value if self._best else -math.inf
        for _ in range(4 * max(math.ceil(math.log2(self._restarts)), 1)):
            log_prior = problem.log_prior(state.vector)[0]
            state, row = iterate(state)
            if (state.vector != state.previous).any() or value == -math.inf:
                # About half of the gain that a few draws promise turns out to be real.
                value = row.log_likelihood + log_prior + state.promised / 2
            self._report(model := problem.space.model(state.best), row)
            if state.promised < _NOISE or value + 3 * state.promised < rival:
                break
        return self._keep(_Result(model, value, state.examples.observations(model.n_states)))

    def _keep(self, result: _Result) -> _Result:
        if self._best is None or result.value > self._best.value:
            self._leader, self._best = result.model, result
        return result

    def _report(self, model: HASMM, row: Row | None = None) -> None:
        """Until the first start has finished, its latest model leads."""
        if self._best is None:
            self._leader = model
        if row is not None:
            self._trace.add("search", row)


def _subset(records: Records, rng: np.random.Generator) -> Ints:
    """Random episodes, among which rare outcomes are over-represented so that their states show."""
    wanted = max(
        _FEWEST_EPISODES, _SUBSET_OBSERVATIONS * records.n_episodes // (len(records.times) + 1)
    )
    order = rng.permutation(records.n_episodes)
    kinds = np.unique(records.outcome)
    chosen = [order[records.outcome[order] == kind][: wanted // (2 * len(kinds))] for kind in kinds]
    assured = np.concatenate(chosen)
    return np.sort(np.append(assured, order[~np.isin(order, assured)][: wanted - len(assured)]))


def _with_constant_hazards(model: HASMM, constraints: Constraints) -> HASMM:
    """The model with exponential hazards, unless a constraint names one of their parameters."""
    names = [*constraints.fixed, *itertools.chain(*constraints.tied)]
    if any(name.strip().startswith(tuple(model.hazard_parameters)) for name in names):
        return model
    return _with_hazards(model, tuple(tuple(x and "exponential" for x in k) for k in model.hazards))


def _with_hazards(model: HASMM, hazards: tuple[tuple[str, ...], ...]) -> HASMM:
    """The model with other hazards, each nearly exponential and with the mean of the old one."""
    if hazards == model.hazards:
        return model
    other, laws = model.replace(hazards=hazards), list(model.laws())
    for i in np.flatnonzero(model.has_hazards).tolist():
        old, kinds = model.hazard_laws(i), other.hazard_types[i]
        laws[i] = Competing([kinds[j].start(old[j].mean()) for j in old], np.zeros(len(old)))
    return other.replace(parameters=with_laws(other, laws))


def _can_swap_kernel(model: HASMM, constraints: Constraints) -> bool:
    smooth = "squared_exponential" in model.kernels and not any(model.independent)
    return smooth and not any(name.startswith(_KERNEL_FIELDS) for name in constraints.fixed)


def _with_smooth_kernel(model: HASMM) -> HASMM:
    """A Matérn 1/2 kernel absorbs some of the noise and has a longer scale, so adjust for both."""
    p = model.parameters
    variance = np.diagonal(p.covariance, axis1=1, axis2=2)
    return model.replace(
        kernels=["squared_exponential"] * model.n_states,
        covariance=0.9 * p.covariance,
        noise_variance=p.noise_variance + 0.1 * variance,
        length_scale=p.length_scale / 2.5,
    )


def marker(value: float) -> Row:
    """The row of the trace that marks a maximum: it has no draws and no steps."""
    return Row(value, 0, 0, 1.0)


def maxima_table(trace: "pd.DataFrame", mean_weight: float) -> "pd.DataFrame":
    """Each distinct maximum, the highest first, and how many starts reached it."""
    import pandas as pd

    starts: dict[float, int] = {}
    if "stage" in trace and "steps" in trace:
        marked = (trace["stage"] == "search") & (trace["draws"] == 0) & (trace["steps"] == 0)
        for value in sorted(trace["log_likelihood"][marked], reverse=True):
            top = next((top for top in starts if top - value <= SAME * mean_weight), value)
            starts[top] = starts.get(top, 0) + 1
    below = [max(starts) - value for value in starts]
    return pd.DataFrame({"below_best": below, "starts": list(starts.values())})


def describe_maxima(table: "pd.DataFrame") -> list[str]:
    """Sentences for the printed fit. There are none after a single start."""
    n_starts = table["starts"].sum()
    if n_starts < 2:
        return []
    if len(table) == 1:
        return [f"{n_starts} starts reached the same maximum."]
    heights = [
        f"{f'{below:,.1f} lower' if below else 'the best'} ({counted(starts, 'start')})"
        for below, starts in table.itertuples(index=False)
    ]
    lines = [f"The search found {len(table)} local maxima: {listing(heights, _MOST_SHOWN)}."]
    if table["starts"][0] == 1:
        lines.append("Only one start reached the best, so a higher may exist; try more restarts.")
    return lines
