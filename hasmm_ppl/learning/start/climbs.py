"""The search for the best maximum, where the exact likelihood is cheap enough to climb many times.

A few guesses are each climbed to a maximum. If they agree, and a move of the rarest state finds
nothing higher, the search is over. Otherwise, and always where the model is Markov and climbs are
cheap, it tries each move from the best maximum so far, until a whole round of them has failed or
it has made as many as it can afford.
"""

import itertools
import math
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.learning.em.expectation import Sample
from hasmm_ppl.learning.optimise.ascent import EXACT_MEMORY, climb
from hasmm_ppl.learning.optimise.direct import ExactObjective
from hasmm_ppl.learning.optimise.problem import Problem
from hasmm_ppl.learning.optimise.state import Row, State
from hasmm_ppl.learning.options import FitOptions
from hasmm_ppl.learning.start.maxima import SAME, marker
from hasmm_ppl.learning.start.moves import hurried, moved, moves_from
from hasmm_ppl.learning.start.values import early_prior, starting_model
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints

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
