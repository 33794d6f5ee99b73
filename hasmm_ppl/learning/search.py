"""The search for the highest maximum.

A few guesses are each climbed to a maximum. If they agree, and a move of the rarest state finds
nothing higher, the search is over. Otherwise, and always where the model is Markov and climbs are
cheap, it tries each move from the best maximum so far, until a whole round of them has failed or
it has made as many as it can afford.
"""

import itertools
import math
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hasmm_ppl._names import counted
from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.data.scales import count_readings
from hasmm_ppl.exact.markov import is_markov
from hasmm_ppl.learning.checkpoint import Row, State
from hasmm_ppl.learning.direct import ExactObjective
from hasmm_ppl.learning.mcem import MonteCarloEM, Sample
from hasmm_ppl.learning.objective import EXACT_MEMORY, climb, share_out_evenly
from hasmm_ppl.learning.options import FitOptions
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.learning.starting_values import (
    early_prior,
    hurried,
    moved,
    moves_from,
    starting_model,
)
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints

if TYPE_CHECKING:
    import pandas as pd

SAME = 0.5
"""Nats within which two climbs count as having reached one maximum."""
_MOST_SHOWN = 6


def marker(value: float) -> Row:
    """A row with no draws and no steps."""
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
    """Sentences for a fit's summary. A single climb has nothing to tell."""
    if table["starts"].sum() < 2:
        return []
    each = [
        f"{f'{below:,.1f} lower' if below else 'the best'} from {counted(starts, 'start')}"
        for below, starts in table.itertuples(index=False)
    ]
    more = [f"and {len(each) - _MOST_SHOWN} more"] * (len(each) > _MOST_SHOWN)
    once = ["the best was met only once, so there may be a higher: try more restarts"]
    met = "; ".join(each[:_MOST_SHOWN] + more)
    return [f"maxima met: {met}", *once * int(table["starts"][0] == 1)]


GUESSES = 3
_MOVES_A_GUESS, _MARKOV_MOVES_A_GUESS = 3, 6
_EARLY_STEPS, _LATER_STEPS = (4, 10), (14,) * 8
"""Between renewals of the meshes and the information."""
_RECENT_STEPS, _LEVEL = 4, 0.05
"""A climb is at a maximum when so many steps have gained so little."""
_PATIENCE = 10
"""A move is given up if, at its recent pace, so many times those steps would not win by a nat."""


class _Reached(NamedTuple):
    model: HASMM
    value: float
    rows: Floats
    """(N,) about how many each state explains."""
    level: bool = False
    """Whether it is a maximum."""


_Progress = tuple[HASMM, Row | None]


@dataclass
class Climbs:
    records: Records
    parts: Shards
    constraints: Constraints
    prior: Mapping[str, float]
    options: FitOptions
    rng: np.random.Generator
    best: _Reached | None = None

    def search(self, blank: HASMM) -> Iterator[_Progress]:
        """Yield the best model so far, with rows for the trace, among them the maxima's markers."""
        rng, values = self.rng, []
        # Where every row's state is known, the guesses are all alike.
        hidden = (self.records.permitted.sum(axis=1) > 1).any()
        guesses = self.options.restarts or (GUESSES if hidden else 1)
        for k in range(guesses):
            guess = starting_model(blank, self.records, k, self.options.variance_floor, rng)
            guess = self.constraints.apply(guess)
            reached = yield from self._try(guess, is_move=False)
            values.append(reached.value)
        if guesses == 1 or not hidden:
            return

        assert self.best is not None
        plain = self._problem(guess, {})
        thorough = plain.markov or np.ptp(values) > SAME
        moves, failures = moves_from(blank, self.best.rows), 0
        most = guesses * (_MARKOV_MOVES_A_GUESS if plain.markov else _MOVES_A_GUESS)
        for move in itertools.islice(itertools.cycle(moves), most):
            model, before, rows, _ = self.best
            yield from self._try(moved(model, rows, move, plain, rng), is_move=True)
            higher = self.best.value > before + SAME
            thorough, failures = thorough or higher, 0 if higher else failures + 1
            if failures == (len(moves) if thorough else 1):
                break
        if not plain.markov:  # The early prior would draw the chain back to where it was.
            yield from self._finish(hurried(self.best.model, plain), self.best.value)

    def _try(self, start: HASMM, is_move: bool) -> Generator[_Progress, None, _Reached]:
        """Climb from a start, at first under a prior that keeps moves and variances alive."""
        yield (self.best.model if self.best else start), None
        early = self._problem(start, early_prior(start))
        reached = yield from self._climb(early, _EARLY_STEPS, -math.inf)
        to_beat = self.best.value if self.best and is_move else -math.inf
        return (yield from self._finish(reached.model, to_beat))

    def _finish(self, start: HASMM, to_beat: float) -> Generator[_Progress, None, _Reached]:
        """Climb under the fit's own prior, and keep the result if it is the best."""
        reached = yield from self._climb(self._problem(start, self.prior), _LATER_STEPS, to_beat)
        if self.best is None or reached.value > self.best.value:
            self.best = reached
        # To fall back to the maximum that a move left says little about the others.
        if reached.level and not abs(reached.value - to_beat) <= SAME:
            yield self.best.model, marker(reached.value)
        return reached

    def _climb(
        self, problem: Problem, schedule: tuple[int, ...], to_beat: float
    ) -> Generator[_Progress, None, _Reached]:
        vector, pairs, gains = problem.start, State.at(problem.start).pairs, [math.inf]
        for most_steps in schedule:
            sample = Sample(problem, self.parts, vector, 2, (int(self.rng.integers(2**53)),))
            objective = ExactObjective(problem, self.parts, sample.model, tol=math.inf)
            point, steps, level, over = objective(vector), 0, True, True
            began = point.value - problem.log_prior(vector)[0]
            given = sample.information(), pairs, _LEVEL / 25, EXACT_MEMORY
            for step in climb(problem, objective, point, *given):
                gains.append(step[0].value - point.value)
                (point, pairs), steps, recent = step, steps + 1, sum(gains[-_RECENT_STEPS:])
                hopeless = point.value < min(to_beat, to_beat + 1 - _PATIENCE * recent)
                done = hopeless or recent < _LEVEL
                if done or steps == most_steps:
                    level, over = recent < _LEVEL, done
                    break
            vector, model = point.vector, problem.space.model(point.vector)
            if steps:
                yield (self.best.model if self.best else model), Row(began, 0, steps, 1.0)
            if over:
                break
        stays = sample.examples
        rows = np.bincount(stays.state, stays.weight * stays.rows, model.n_states).astype(float)
        return _Reached(model, point.value, rows, level and math.isfinite(point.value))

    def _problem(self, start: HASMM, prior: Mapping[str, float]) -> Problem:
        return Problem(start, self.records, self.constraints, prior, self.options.variance_floor)


_ITERATIONS_A_HEAT = 4
_TIE = 3.0
"""Nats within which the noise of a few draws hides a difference."""
DEAR_READINGS = 300
"""Readings an episode, beyond which runs are fewer and matern12 stands in for the smooth kernel."""
_KERNEL_FIELDS = ("covariance", "noise_variance", "length_scale")


@dataclass
class _Start:
    method: MonteCarloEM
    state: State
    score: float = -np.inf

    def advance(self) -> Row:
        log_prior = self.method.problem.log_prior(self.state.vector)[0]
        self.state, row = self.method(self.state)
        if (self.state.vector != self.state.previous).any() or self.score == -np.inf:
            # About half of what a few draws promise turns out to be real.
            self.score = row.log_likelihood + log_prior + self.state.promised / 2
        return row


def heats(
    blank: HASMM,
    subset: Records,
    constraints: Constraints,
    options: FitOptions,
    seed: tuple[int, ...],
    rng: np.random.Generator,
    workers: int | None,
) -> Iterator[tuple[HASMM, Row | None]]:
    """Yield the best start so far, first unrefined and then after every iteration of a run."""
    readings = count_readings(subset) / subset.n_episodes
    smooth = "squared_exponential" in blank.kernels and not any(blank.independent)
    dear = readings > DEAR_READINGS
    stand_in = (
        smooth and dear and not any(name.startswith(_KERNEL_FIELDS) for name in constraints.fixed)
    )
    form = blank.replace(kernels=["matern12"] * blank.n_states) if stand_in else blank
    draws = int(np.clip(600 / max(readings, 1), 1, 4))

    def model_of(start: _Start) -> HASMM:
        model = start.method.problem.space.model(start.state.best)
        return _with_smooth_kernel(model) if stand_in else model

    with share_out_evenly(subset, None, workers) as parts:
        starts = []
        for restart in range(options.restarts or (4 if dear else 8)):
            guess = starting_model(form, subset, restart, options.variance_floor, rng)
            guess = constraints.apply(guess)
            problem = Problem(
                guess, subset, constraints, early_prior(guess), options.variance_floor
            )
            method = MonteCarloEM(problem, parts, (*seed, restart), _TIE, draws, most_steps=2)
            starts.append(_Start(method, State.at(problem.start, draws)))
        leader, field = starts[0], starts
        yield model_of(leader), None
        while field:
            for start in field:
                for _ in range(_ITERATIONS_A_HEAT):
                    row = start.advance()
                    leader = max(field, key=lambda start: start.score)
                    yield model_of(leader), row
                    if start.state.promised < _TIE:
                        break
            field = _next_heat(field)


def _next_heat(field: list[_Start]) -> list[_Start]:
    """The better half, less those that have settled where a better one has."""
    going_on: list[_Start] = []
    for start in sorted(field, key=lambda start: -start.score):
        tied = bool(going_on) and going_on[-1].score - start.score < _TIE
        if not (tied and start.state.promised < _TIE):
            going_on.append(start)
    kept = going_on[: (len(field) + 1) // 2]
    return kept if len(kept) > 1 else []


def _with_smooth_kernel(model: HASMM) -> HASMM:
    """The rough kernel explains noise as process, over a longer scale. Undo that, roughly."""
    p = model.parameters
    variance = np.diagonal(p.covariance, axis1=1, axis2=2)
    return model.replace(
        kernels=["squared_exponential"] * model.n_states,
        covariance=0.9 * p.covariance,
        noise_variance=p.noise_variance + 0.1 * variance,
        length_scale=p.length_scale / 2.5,
    )


_SUBSET_OBSERVATIONS = 6000
_FEWEST_EPISODES = 60
_MOST_READINGS_TO_CLIMB = 20_000


def is_small(records: Records) -> bool:
    """Whether the search can afford hundreds of exact gradients of the whole cohort, on a mesh."""
    most = min(_MOST_READINGS_TO_CLIMB, DEAR_READINGS * records.n_episodes)
    return len(records.times) < _SUBSET_OBSERVATIONS and count_readings(records) <= most


def search(
    blank: Problem, exact: bool, options: FitOptions, seed: tuple[int, ...], workers: int | None
) -> Iterator[tuple[HASMM, Row | None]]:
    """Yield the best start so far, first unrefined and then with every row for the trace."""
    rng, model = np.random.default_rng(seed), blank.space.base
    subset = blank.records.take(_subset(blank.records, rng))
    if exact:
        # A model that can be Markov is searched as one, at a fraction of the cost.
        markov, held = is_markov(model), blank.constraints
        held = Constraints.of(model, held.fixed + ("shape", "beta") * markov, held.tied)
        with share_out_evenly(subset, None, workers, markov) as parts:
            yield from Climbs(subset, parts, held, blank.prior, options, rng).search(model)
    else:
        yield from heats(model, subset, blank.constraints, options, seed, rng, workers)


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
