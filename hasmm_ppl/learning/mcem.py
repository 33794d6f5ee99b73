"""FFBS-MCEM: Monte Carlo maximum likelihood, on paths drawn under one model and then reweighted.

Path d of episode e, drawn with density q, has the weight w_ed = p(path, data | model) / q(path).
The mean of an episode's weights estimates its likelihood. That is equation (28) of
docs/algorithms.md, which the M-step maximises by Fisher scoring, equation (29). Its gradient is the
complete-data gradient averaged with the normalised weights. At the model that drew the paths, this
is the gradient of EM's Q, equation (8).
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from hasmm_ppl.exact.likelihood import Ends
from hasmm_ppl.exact.sampling.paths import propose_paths
from hasmm_ppl.learning.checkpoint import Row, State
from hasmm_ppl.learning.information import Block, WeightedSojourns, information_blocks
from hasmm_ppl.learning.objective import Part, Point, Total, as_point, weighted_sum
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.options.fitting import FitOptions

LONGEST_STEP = 2.0
"""The longest step in any one coordinate. Most coordinates are logarithms."""
_MEMORY = 20
"""The number of secant pairs that are kept. Older ones come from outdated paths."""
_REDRAW_BELOW, _TRUST_ABOVE = 0.7, 0.9
"""Shares of the effective sample size that the paths had when they were drawn."""
_EXAMPLES_PER_STATE = 64


@dataclass(frozen=True)
class MonteCarloEM:
    """A call makes one iteration on the whole cohort, from the given state.

    An iteration draws paths, then takes M-steps until the effective sample size falls or the gains
    cease. A gain measured on the paths that produced it is optimistic, so the next iteration
    measures it again on new paths. If less than half of it is confirmed, or it is within two
    standard errors of zero, the draws are doubled. A clear loss is undone.
    """

    problem: Problem
    parts: Shards
    seed: tuple[int, ...]
    tolerance: float
    max_draws: int
    max_steps: int = 6

    def __call__(self, state: State) -> tuple[State, Row]:
        seed = (*self.seed, state.iteration)
        sample = Sample(self.problem, self.parts, state.vector, state.draws, seed)
        following = state._replace(iteration=state.iteration + 1)
        moved = (state.vector != state.previous).any()
        gain, error = sample.gain_since(state.previous) if moved else (0.0, 0.0)
        if moved and not gain > max(state.promised / 2, 2 * error):
            following = following._replace(draws=min(2 * state.draws, self.max_draws))
        if not gain > -3 * error - self.tolerance:
            undone = following._replace(
                vector=state.previous, best=state.previous, pairs=state.pairs[:0]
            )
            return undone, Row(sample.log_likelihood, state.draws, 0, sample.origin.ess)

        following, row = self._maximise(sample, following)
        # The last steps are never measured again, so they must have stayed near the draws.
        near = row.ess > _TRUST_ABOVE * sample.origin.ess
        if state.iteration > 0 and near and max(following.promised, gain) < self.tolerance:
            following = following._replace(stop_reason="converged")
        elif state.draws == self.max_draws and error > 0 and gain < error:
            following = following._replace(stop_reason="monte_carlo_noise")
        return following, row._replace(draws=state.draws)

    def _maximise(self, sample: "Sample", state: State) -> tuple[State, Row]:
        problem, origin, blocks = self.problem, sample.origin, sample.information()
        point, pairs, steps = origin, state.pairs, 0
        for step in _fisher_scoring(problem, sample.at, origin, blocks, pairs, self.tolerance / 50):
            (point, pairs), steps = step, steps + 1
            if steps == self.max_steps or point.ess < _REDRAW_BELOW * origin.ess:
                break
        following = state._replace(
            vector=point.vector,
            best=point.vector,
            previous=origin.vector,
            pairs=pairs,
            examples=sample.examples,
            promised=point.value - origin.value,
        )
        return following, Row(sample.log_likelihood, state.draws, steps, point.ess)


class _Request(NamedTuple):
    model: HASMM
    draws: int
    seed: tuple[int, ...]


class _Drawn(NamedTuple):
    sojourns: Sojourns
    log_proposal: Floats
    """(E, draws) log q."""
    log_weight: Floats
    """(E, draws) under the model that drew the paths."""
    gradient: Parameters
    examples: WeightedSojourns
    ends: Ends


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
    """The E-step: posterior paths for the parts `only`, or for all. The workers keep them."""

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
        self.model = problem.model(vector)
        self._request = _Request(self.model, draws, seed)
        sums, examples = zip(*parts.map(_draw, self._request, only=only), strict=True)
        self.share = sum(part.episodes for part in sums) / problem.records.n_episodes
        """The sample's share of the cohort's episodes."""
        whole = len(problem.records.times) + problem.records.n_episodes
        self.share_of_rows = sum(part.episodes + part.observations for part in sums) / whole
        """Its share of the rows, to which log-likelihoods are more nearly proportional."""
        total = _total(sums)
        self.log_likelihood = total.log_likelihood
        self.origin = as_point(problem, vector, lambda _: total, self.share)
        if not np.isfinite(self.origin.value) and (vector == problem.start).all():
            raise InputError(
                "the cohort's density under the starting model is beyond double precision; "
                "check that the model and the cohort have the same units"
            )
        self.examples = WeightedSojourns.join(examples).thinned(
            2 * _EXAMPLES_PER_STATE, np.random.default_rng(seed)
        )

    def at(self, vector: Floats, gradient: bool = True) -> Point:
        """The objective at other parameters, by reweighting."""
        return as_point(
            self._problem, vector, lambda model: _total(self._sums(model, gradient)), self.share
        )

    def information(self, examples: WeightedSojourns | None = None) -> list[Block]:
        """The complete-data information, from this sample's sojourns or from other `examples`."""
        problem, rng = self._problem, np.random.default_rng(self._request.seed)
        return information_blocks(
            problem.space, self.model, problem.records, examples or self.examples, rng, self.share
        )

    def information_diagonal(self) -> Floats:
        diagonal = np.zeros(len(self._problem.space))
        for coordinates, information in self.information():
            diagonal[coordinates] = np.maximum(np.diag(information), 0)
        return diagonal

    def gain_since(self, vector: Floats) -> tuple[float, float]:
        """How much higher the objective is at the draw than at `vector`, and the standard error."""
        sums = self._sums(self._problem.model(vector), gradient=False)
        before = as_point(self._problem, vector, lambda _: _total(sums), self.share)
        variance = sum(part.variance for part in sums)
        # The log of an unbiased estimate falls short by half its variance.
        return self.origin.value - before.value - variance / 2, float(np.sqrt(variance))

    def _sums(self, model: HASMM, gradient: bool) -> list[_Sums]:
        return self._parts.map(_reweight, self._request, model, gradient, only=self._only)


def _total(sums: Sequence[_Sums]) -> Total:
    return Total.sum(sums, sum(part.ess for part in sums) / sum(part.episodes for part in sums))


def _paths_of(part: Part, request: _Request) -> _Drawn:
    def draw() -> _Drawn:
        rng = np.random.default_rng([*request.seed, int(part.positions[0])])
        model, records = request.model, part.records
        paths, log_weight = propose_paths(model, records, request.draws, rng, workers=1)
        sojourns, weight = collapse(records, paths), _path_weights(part, log_weight)
        log_density, gradient = complete_gradient(model, records, sojourns, weight)
        valid = np.isfinite(log_weight) & np.isfinite(log_density)
        log_proposal = np.where(valid, log_density, np.inf) - np.where(valid, log_weight, 0)
        examples = WeightedSojourns.of(records, part.positions, sojourns, weight)
        examples, ends = examples.thinned(_EXAMPLES_PER_STATE, rng), Ends(model, records)
        return _Drawn(sojourns, log_proposal, log_weight, gradient, examples, ends)

    return part.cached(request, draw)


def _draw(part: Part, request: _Request) -> tuple[_Sums, WeightedSojourns]:
    drawn = _paths_of(part, request)
    return _summed(part, drawn, request.model, drawn.log_weight, drawn.gradient), drawn.examples


def _reweight(part: Part, request: _Request, model: HASMM, want_gradient: bool) -> _Sums:
    drawn = _paths_of(part, request)
    no_weight = np.zeros_like(drawn.log_weight)
    log_density, gradient = complete_gradient(model, part.records, drawn.sojourns, no_weight)
    log_weight = np.where(np.isnan(log_density), -np.inf, log_density) - drawn.log_proposal
    if want_gradient:
        weight = _path_weights(part, log_weight)
        gradient = complete_gradient(model, part.records, drawn.sojourns, weight)[1]
    return _summed(part, drawn, model, log_weight, gradient)


def _summed(
    part: Part, drawn: _Drawn, model: HASMM, log_weight: Floats, gradient: Parameters
) -> _Sums:
    (episodes, draws), case_weight = log_weight.shape, part.records.weight
    log_mean, weight = np.logaddexp.reduce(log_weight, axis=1) - np.log(draws), softmax(log_weight)
    log_mean, gradient = drawn.ends.condition(model.parameters, case_weight, log_mean, gradient)
    ess = 1 / np.maximum((weight**2).sum(axis=1), 1 / draws) / draws
    variance = ((case_weight[:, None] * (weight - softmax(drawn.log_weight))) ** 2).sum()
    value, rows = weighted_sum(case_weight, log_mean), len(part.records.times)
    return _Sums(value, gradient, float(ess.sum()), float(variance), episodes, rows)


def _path_weights(part: Part, log_weight: Floats) -> Floats:
    """(E, draws) each episode's case weight, shared out among its paths."""
    return part.records.weight[:, None] * softmax(log_weight)


def maximise_on_paths(
    model: HASMM,
    records: Records,
    paths: Paths,
    weight: Floats,
    *,
    fixed: Iterable[str] = (),
    steps: int = 50,
) -> HASMM:
    """The M-step by itself, for true paths or another sampler's, with (E, draws) weights.

    It maximises sum(weight * log p(path, data)) from `model`. The weights may have any scale.
    """
    problem = Problem(model, records, fixed, {}, FitOptions.variance_floor)
    sojourns, weight = collapse(records, paths), weight * len(weight) / weight.sum()

    def total(candidate: HASMM) -> Total:
        log_density, gradient = complete_gradient(candidate, records, sojourns, weight)
        return Total(weighted_sum(weight, log_density), gradient)

    def evaluate(vector: Floats) -> Point:
        return as_point(problem, vector, total)

    rng = np.random.default_rng(0)  # The sample of sojourns affects only the speed.
    examples = WeightedSojourns.of(records, np.arange(records.n_episodes), sojourns, weight)
    blocks = information_blocks(problem.space, model, records, examples.thinned(128, rng), rng)
    origin, no_pairs = evaluate(problem.start), State.at(problem.start).pairs
    points = _fisher_scoring(problem, evaluate, origin, blocks, no_pairs, 1e-4)
    reached = [origin, *(point for point, _ in itertools.islice(points, steps))]
    return problem.space.model(reached[-1].vector)


def _fisher_scoring(
    problem: Problem,
    evaluate: Callable[[Floats], Point],
    at: Point,
    blocks: Sequence[Block],
    pairs: Floats,
    negligible: float,
) -> Iterator[tuple[Point, Floats]]:
    """Yield each step's point and the secant pairs, until the predicted gain is negligible."""
    while True:
        step = scoring_step(problem, at, blocks, 1.0 + problem.precision, pairs)
        if at.gradient @ step / 2 < negligible:
            return
        point = line_search(problem, evaluate, at, step, tries=3 if len(pairs) else 6)
        if point is not None:
            pair = [point.vector - at.vector, at.gradient - point.gradient]
            at, pairs = point, np.concatenate([pairs, [pair]])[-_MEMORY:]
            yield at, pairs
        elif len(pairs):
            pairs = pairs[:0]
        else:
            return


def scoring_step(
    problem: Problem, at: Point, blocks: Sequence[Block], ridge: Floats, pairs: Floats
) -> Floats:
    """Equation (29): a damped step of Fisher scoring, with a secant correction.

    The complete-data information overstates the curvature by the missing information, which is why
    plain EM is slow. The (k, 2, coordinates) `pairs` of past steps and their falls in gradient
    estimate the difference, and carry over from one sample of paths to the next.
    """
    free = ~problem.blocked(at.vector, at.gradient)
    # Where there is little information, this damping alone keeps a step below LONGEST_STEP.
    damping = ridge + np.abs(at.gradient) / LONGEST_STEP
    usable = [(s, y) for s, y in pairs * free if s @ y > 1e-3 * np.abs(s * y).sum()]
    step, loadings = at.gradient * free, []
    for s, y in reversed(usable):
        loadings.append(s @ step / (s @ y))
        step = step - loadings[-1] * y
    for coordinates, information in blocks:
        inside = free[coordinates]
        index = coordinates[inside]
        damped = information[np.ix_(inside, inside)] + np.diag(damping[index])
        step[index] = np.linalg.solve(damped, step[index])
    for (s, y), loading in zip(usable, reversed(loadings), strict=True):
        step = step + (loading - y @ step / (s @ y)) * s
    return shortened(step)


def shortened(step: Floats) -> Floats:
    """The step, scaled down if any coordinate exceeds `LONGEST_STEP`."""
    return step / max(1.0, np.abs(step).max(initial=0.0) / LONGEST_STEP)


def line_search(
    problem: Problem, evaluate: Callable[[Floats], Point], at: Point, step: Floats, tries: int
) -> Point | None:
    """Backtrack along the step to the first point that is higher than `at`."""
    for _ in range(tries):
        point = evaluate(np.clip(at.vector + step, problem.lower, problem.upper))
        if point.value > at.value and np.isfinite(point.gradient).all():
            return point
        derivative, fall = at.gradient @ step, at.value - point.value
        vertex = derivative / (derivative + fall) / 2 if derivative > 0 and fall >= 0 else 0.0
        step = step * np.clip(vertex, 0.1, 0.5)  # The maximum of an interpolating parabola.
    return None
