"""Stochastic EM for large cohorts: a scoring step for each mini-batch, and averaged iterates.

Steps come in cycles of at least one pass through the cohort. The first quarter of a cycle is
burn-in, and the estimate is the mean of the iterates after it. The fit has converged when another
half cycle would gain little. That gain is predicted as twice the drift from the second quarter to
the third, times the mean gradient of the fourth. The gradient is taken from later batches, because
the noise that caused the drift would otherwise look like a gain.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.data.scales import count_readings
from hasmm_ppl.learning.checkpoint import Row, State
from hasmm_ppl.learning.information import WeightedSojourns
from hasmm_ppl.learning.mcem import Sample, line_search, scoring_step
from hasmm_ppl.learning.problem import Problem

PARTS_PER_BATCH = 8
_BATCHES_PER_ITERATION = 4
_SHORTEST_CYCLE = 12
_STEP_SIZE = 0.7
_LARGE_COHORT = 150_000
"""The number of measurements beyond which mini-batches are the default."""


def default_batch_size(records: Records, n_parameters: int) -> int:
    """All episodes of a small cohort; otherwise a dozen observations for each parameter."""
    if count_readings(records) <= _LARGE_COHORT or records.n_episodes < 64:
        return records.n_episodes
    wanted = max(2000, 12 * n_parameters) * records.n_episodes / len(records.times)
    return int(np.clip(wanted, 16, records.n_episodes // 4))


@dataclass(frozen=True)
class MiniBatchEM:
    """A call makes one iteration, of a few batches, from the given state."""

    problem: Problem
    parts: Shards
    seed: tuple[int, ...]
    tolerance: float
    batch_size: int

    @property
    def parts_per_batch(self) -> int:
        return min(PARTS_PER_BATCH, self.batch_size)

    @property
    def cycle(self) -> int:
        """The number of iterations in a cycle."""
        one_pass = len(self.parts) / self.parts_per_batch / _BATCHES_PER_ITERATION
        return max(math.ceil(one_pass), _SHORTEST_CYCLE)

    def __call__(self, state: State) -> tuple[State, Row]:
        problem, vector, blocks = self.problem, state.vector, None
        samples, visited = [], np.zeros((2, len(vector)))
        for k in range(_BATCHES_PER_ITERATION):
            count = state.iteration * _BATCHES_PER_ITERATION + k
            seed = (*self.seed, count)
            sample = Sample(problem, self.parts, vector, state.draws, seed, self._batch(count))
            samples.append(sample)
            # The last iteration's sojourns are independent of the gradients that they scale.
            blocks = blocks or sample.information(state.examples if state.iteration else None)
            step = scoring_step(problem, sample.origin, blocks, self._ridge(sample), state.pairs)
            value_at = partial(sample.at, gradient=False)
            point = line_search(problem, value_at, sample.origin, _STEP_SIZE * step, tries=3)
            free = ~problem.blocked(vector, sample.origin.gradient)
            vector = vector if point is None else point.vector
            visited += np.array([vector, free * sample.origin.gradient / sample.share])

        examples = WeightedSojourns.join([sample.examples for sample in samples])
        examples = examples._replace(weight=examples.weight / len(samples))
        moved = state._replace(
            vector=vector,
            previous=state.vector,
            examples=examples.thinned(128, np.random.default_rng(seed)),
            iteration=state.iteration + 1,
        )
        share = sum(sample.share_of_rows for sample in samples)
        log_likelihood = sum(sample.log_likelihood for sample in samples) / share
        row = Row(log_likelihood, state.draws, len(samples), samples[-1].origin.ess)
        return self._average(moved, visited / len(samples)), row

    def _batch(self, count: int) -> list[int]:
        """The parts of a batch. Each pass takes them all, in a new order."""
        slots = count * self.parts_per_batch + np.arange(self.parts_per_batch)
        return [
            int(np.random.default_rng([*self.seed, lap, 1]).permutation(len(self.parts))[place])
            for lap, place in zip(*np.divmod(slots, len(self.parts)), strict=True)
        ]

    def _ridge(self, sample: Sample) -> Floats:
        """Extra information, which slows the parameters that one batch says little about."""
        problem = self.problem
        ridge = 8.0 * np.where(problem.space.below_diagonal, len(problem.space.base.streams), 1)
        return ridge + sample.share * problem.precision

    def _average(self, state: State, means: Floats) -> State:
        quarter = (self.cycle + 2) // 4
        in_window = (state.iteration - 1) % self.cycle - (self.cycle - 3 * quarter)
        if in_window < 0:
            return state if state.iteration > self.cycle else state._replace(best=state.vector)
        sums = state.sums.copy()
        sums[in_window // quarter] += means
        mean_vector = sums[:, 0].sum(axis=0) / (in_window + 1)
        if in_window + 1 < 3 * quarter:
            first_cycle = state.iteration < self.cycle
            return state._replace(sums=sums, best=mean_vector if first_cycle else state.best)
        drift, gradient = (sums[1, 0] - sums[0, 0]) / quarter, sums[2, 1] / quarter
        rise = float(2 * drift @ gradient)
        return state._replace(
            sums=np.zeros_like(sums),
            best=mean_vector,
            promised=rise,
            stop_reason="converged" if rise < self.tolerance else None,
        )
