"""FFBS-MCEM.

Path d of episode e, drawn with density q, has the weight w_ed = p(path, data | model) / q(path).
The mean of an episode's weights estimates its likelihood: equation (28), which is what the fit
climbs. Its gradient is the complete-data gradient averaged with the normalised weights, which at
the model that drew the paths is the gradient of EM's Q, equation (8).

An iteration draws paths, then climbs equation (28), reweighting after each, until their effective
sample size falls or they have no more to give. A gain measured on the paths that produced it is
too rosy, so the next iteration measures it again on its own. When much of it fails to show, or it
is within two standard errors of nothing, the draws are doubled; a clear loss is undone.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hasmm_ppl._arrays import softmax
from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats
from hasmm_ppl.data import Paths
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.complete_data import Sojourns, collapse, complete_gradient
from hasmm_ppl.exact.likelihood import DelayedEntry
from hasmm_ppl.exact.sampling.paths import propose_paths
from hasmm_ppl.learning.checkpoint import Row, State
from hasmm_ppl.learning.information import Block, WeightedStays, information_blocks
from hasmm_ppl.learning.objective import Part, Point, Total, add_up, as_point, climb, weighted_sum
from hasmm_ppl.learning.options import FitOptions
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.model import HASMM, Parameters

_STAYS_A_STATE = 64


class _Request(NamedTuple):
    model: HASMM
    draws: int
    seed: tuple[int, ...]


class _Drawn(NamedTuple):
    stays: Sojourns
    log_proposal: Floats
    """(E, draws) log q."""
    log_weight: Floats
    """(E, draws) under the model that drew the paths."""
    gradient: Parameters
    examples: WeightedStays
    entry: DelayedEntry
    """Delayed entry needs no paths, so its term is exact."""


class _Sums(NamedTuple):
    log_likelihood: float
    gradient: Parameters
    ess: float
    """Sum over episodes of the effective share of their draws."""
    variance: float
    """Monte Carlo variance of the change in log-likelihood since the draw."""
    episodes: int
    observations: int


class Sample:
    """Posterior paths for the parts `only`, or for all. They stay with the workers."""

    def __init__(
        self,
        problem: Problem,
        parts: Shards,
        vector: Floats,
        draws: int,
        seed: tuple[int, ...],
        only: Sequence[int] | None = None,
    ):
        self._problem, self._parts, self._only = problem, parts, only
        self._request = _Request(problem.space.model(vector), draws, seed)
        sums, examples = zip(*parts.map(_draw, self._request, only=only), strict=True)
        self.model = self._request.model
        self.share = sum(part.episodes for part in sums) / problem.records.n_episodes
        """Of the cohort's episodes."""
        whole = len(problem.records.times) + problem.records.n_episodes
        self.bulk = sum(part.episodes + part.observations for part in sums) / whole
        """Like `share`, but by length, to which log-likelihoods are nearer to proportional."""
        self.log_likelihood = _total(sums).log_likelihood
        self.origin = as_point(problem, vector, lambda _: _total(sums), self.share)
        if not np.isfinite(self.origin.value) and (vector == problem.start).all():
            raise InputError(
                "the cohort's density under the start is beyond double precision; "
                "check that they share their units"
            )
        self.examples = WeightedStays.join(examples).thinned(
            2 * _STAYS_A_STATE, np.random.default_rng(seed)
        )

    def at(self, vector: Floats, gradient: bool = True) -> Point:
        """The objective at other parameters, by reweighting."""
        return as_point(
            self._problem, vector, lambda model: _total(self._sums(model, gradient)), self.share
        )

    def information(self) -> list[Block]:
        """The complete-data information, which scales steps."""
        given = self._problem.records, self.examples, np.random.default_rng(self._request.seed)
        return information_blocks(self._problem.space, self.model, *given, self.share)

    def gain_since(self, vector: Floats) -> tuple[float, float]:
        """How much higher the objective is at the draw than at `vector`, and the standard error."""
        sums = self._sums(self._problem.space.model(vector), gradient=False)
        before = as_point(self._problem, vector, lambda _: _total(sums), self.share)
        variance = sum(part.variance for part in sums)
        # The log of an unbiased estimate falls short by half its variance.
        return self.origin.value - before.value - variance / 2, float(np.sqrt(variance))

    def _sums(self, model: HASMM, gradient: bool) -> list[_Sums]:
        return self._parts.map(_reweigh, self._request, model, gradient, only=self._only)


def _total(sums: Sequence[_Sums]) -> Total:
    return Total(
        sum(part.log_likelihood for part in sums),
        add_up([part.gradient for part in sums]),
        sum(part.ess for part in sums) / sum(part.episodes for part in sums),
    )


def _paths_of(part: Part, request: _Request) -> _Drawn:
    def draw() -> _Drawn:
        rng = np.random.default_rng([*request.seed, int(part.positions[0])])
        model, records = request.model, part.records
        paths, log_weight = propose_paths(model, records, request.draws, rng, workers=1)
        stays, weight = collapse(records, paths), _path_weights(part, log_weight)
        log_density, gradient = complete_gradient(model, records, stays, weight)
        valid = np.isfinite(log_weight) & np.isfinite(log_density)
        log_proposal = np.where(valid, log_density, np.inf) - np.where(valid, log_weight, 0)
        examples = WeightedStays.of(records, part.positions, stays, weight)
        examples = examples.thinned(_STAYS_A_STATE, rng)
        return _Drawn(
            stays, log_proposal, log_weight, gradient, examples, DelayedEntry(model, records)
        )

    return part.kept(request, draw)


def _draw(part: Part, request: _Request) -> tuple[_Sums, WeightedStays]:
    drawn = _paths_of(part, request)
    return _summed(part, drawn, request.model, drawn.log_weight, drawn.gradient), drawn.examples


def _reweigh(part: Part, request: _Request, model: HASMM, want_gradient: bool) -> _Sums:
    drawn = _paths_of(part, request)
    no_weight = np.zeros_like(drawn.log_weight)
    log_density, gradient = complete_gradient(model, part.records, drawn.stays, no_weight)
    log_weight = np.where(np.isnan(log_density), -np.inf, log_density) - drawn.log_proposal
    if want_gradient:
        weight = _path_weights(part, log_weight)
        gradient = complete_gradient(model, part.records, drawn.stays, weight)[1]
    return _summed(part, drawn, model, log_weight, gradient)


def _summed(
    part: Part, drawn: _Drawn, model: HASMM, log_weight: Floats, gradient: Parameters
) -> _Sums:
    log_mean, weight = _normalised(log_weight)
    counts = part.records.weight
    log_mean, gradient = drawn.entry.condition(model.parameters, counts, log_mean, gradient)
    episodes, draws = weight.shape
    ess = 1 / np.maximum((weight**2).sum(axis=1), 1 / draws) / draws
    variance = ((counts[:, None] * (weight - _normalised(drawn.log_weight)[1])) ** 2).sum()
    return _Sums(
        weighted_sum(counts, log_mean),
        gradient,
        float(ess.sum()),
        float(variance),
        episodes,
        len(part.records.times),
    )


def _path_weights(part: Part, log_weight: Floats) -> Floats:
    """(E, draws) each episode's weight, shared out among its paths."""
    return part.records.weight[:, None] * softmax(log_weight)


def _normalised(log_weight: Floats) -> tuple[Floats, Floats]:
    """Per episode, the log of the mean weight and the weights scaled to sum to 1, or all 0."""
    return np.logaddexp.reduce(log_weight, axis=1) - np.log(log_weight.shape[1]), softmax(
        log_weight
    )


_REDRAW_BELOW, _TRUST_ABOVE = 0.7, 0.9
"""Shares of the effective sample size that the paths had when they were drawn."""


@dataclass(frozen=True)
class MonteCarloEM:
    problem: Problem
    parts: Shards
    seed: tuple[int, ...]
    least_gain: float
    max_draws: int
    most_steps: int = 6

    def __call__(self, state: State) -> tuple[State, Row]:
        seed = (*self.seed, state.iteration)
        sample = Sample(self.problem, self.parts, state.vector, state.draws, seed)
        following = state._replace(iteration=state.iteration + 1)
        moved = (state.vector != state.previous).any()
        gain, error = sample.gain_since(state.previous) if moved else (0.0, 0.0)
        if moved and not gain > max(state.promised / 2, 2 * error):
            following = following._replace(draws=min(2 * state.draws, self.max_draws))
        if not gain > -3 * error - self.least_gain:
            undone = following._replace(
                vector=state.previous, best=state.previous, pairs=state.pairs[:0]
            )
            return undone, Row(sample.log_likelihood, state.draws, 0, sample.origin.ess)

        following, row = self._maximise(sample, following)
        # The last steps are never measured afresh, so they must have stayed near the draws.
        near = row.ess > _TRUST_ABOVE * sample.origin.ess
        if state.iteration > 0 and near and max(following.promised, gain) < self.least_gain:
            following = following._replace(stop_reason="converged")
        elif state.draws == self.max_draws and error > 0 and gain < error:
            following = following._replace(stop_reason="monte_carlo_noise")
        return following, row._replace(draws=state.draws)

    def _maximise(self, sample: Sample, state: State) -> tuple[State, Row]:
        problem, origin, blocks = self.problem, sample.origin, sample.information()
        point, pairs, steps = origin, state.pairs, 0
        for step in climb(problem, sample.at, origin, blocks, pairs, self.least_gain / 50):
            (point, pairs), steps = step, steps + 1
            if steps == self.most_steps or point.ess < _REDRAW_BELOW * origin.ess:
                break
        moved = state._replace(
            vector=point.vector,
            best=point.vector,
            previous=origin.vector,
            pairs=pairs,
            examples=np.array(sample.examples, float),
            promised=point.value - origin.value,
        )
        return moved, Row(sample.log_likelihood, state.draws, steps, point.ess)


def maximise_on_paths(
    model: HASMM,
    records: Records,
    paths: Paths,
    weight: Floats,
    *,
    fixed: Iterable[str] = (),
    steps: int = 50,
) -> HASMM:
    """Climb sum(weight * log p(path, data)) from `model`, with (E, draws) weights of any scale."""
    problem = Problem(model, records, fixed, {}, FitOptions.variance_floor)
    stays, weight = collapse(records, paths), weight * len(weight) / weight.sum()

    def total(candidate: HASMM) -> Total:
        log_density, gradient = complete_gradient(candidate, records, stays, weight)
        return Total(float(weight[weight > 0] @ log_density[weight > 0]), gradient)

    def evaluate(vector: Floats) -> Point:
        return as_point(problem, vector, total)

    rng = np.random.default_rng(0)  # The sample of stays affects only the speed of the climb.
    examples = WeightedStays.of(records, np.arange(records.n_episodes), stays, weight)
    blocks = information_blocks(problem.space, model, records, examples.thinned(128, rng), rng)
    origin = evaluate(problem.start)
    points = climb(problem, evaluate, origin, blocks, State.at(problem.start).pairs, 1e-4)
    reached = [origin, *(point for point, _ in itertools.islice(points, steps))]
    return problem.space.model(reached[-1].vector)
