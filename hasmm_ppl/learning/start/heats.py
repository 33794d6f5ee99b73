"""The search of a large cohort: short runs of MCEM compete, and the worse half drops out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hasmm_ppl.data.records import Records
from hasmm_ppl.data.scales import count_readings
from hasmm_ppl.learning.em.mcem import MonteCarloEM
from hasmm_ppl.learning.optimise.parts import share_out_evenly
from hasmm_ppl.learning.optimise.problem import Problem
from hasmm_ppl.learning.optimise.state import Row, State
from hasmm_ppl.learning.options import FitOptions
from hasmm_ppl.learning.start.values import early_prior, starting_model
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints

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
