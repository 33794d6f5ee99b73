"""Choosing and setting up the method that takes a fit from its start to its end."""

import math
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl.data.scales import count_readings
from hasmm_ppl.learning.em.mcem import MonteCarloEM
from hasmm_ppl.learning.em.minibatch import PARTS_A_BATCH, MiniBatchEM, default_batch_size
from hasmm_ppl.learning.optimise.direct import LBFGS
from hasmm_ppl.learning.optimise.parts import share_out, share_out_evenly
from hasmm_ppl.learning.optimise.problem import Problem
from hasmm_ppl.learning.optimise.state import Iterate
from hasmm_ppl.learning.options import FitOptions
from hasmm_ppl.learning.start.climbs import GUESSES
from hasmm_ppl.learning.start.search import is_small

METHODS = ("mcem", "lbfgs")


class Unchosen(str):
    """The default method. It reads "mcem", and gives way to the exact one where that is cheap."""


DEFAULT_METHOD = Unchosen("mcem")


def climbs_exactly(method: str, problem: Problem, options: FitOptions, searches: bool) -> bool:
    """Whether the search for a start, if the fit `searches`, climbs the exact likelihood.

    The default method then does so too.
    """
    asks_for_draws = options.batch_size or options.max_draws or not isinstance(method, Unchosen)
    if method == "mcem" and asks_for_draws:
        return False
    thorough = searches and (options.restarts or GUESSES) >= GUESSES
    return problem.markov or (thorough and is_small(problem.records))


class Method(NamedTuple):
    name: str
    iterate: Iterate
    parts: Shards
    first_draws: int
    max_iterations: int


def set_up(
    method: str,
    exact: bool,
    problem: Problem,
    options: FitOptions,
    seed: tuple[int, ...],
    executor: Any,
    workers: int | None,
) -> Method:
    records, size = problem.records, len(problem.space)
    count = records.n_episodes
    batch_size = options.batch_size or default_batch_size(records, size)
    # A draw costs in proportion to its readings, and a long episode leaves less to chance.
    draws = int(np.clip(2000 * count / max(count_readings(records), 1), 1, 8))
    if exact or method == "lbfgs":
        # On a mesh the last hundredths of a nat cost as much as the rest, so they are optional.
        tolerance = options.tolerance or (1e-3 if problem.markov or method == "lbfgs" else 0.05)
        parts = share_out_evenly(records, executor, workers, problem.markov)
        direct = LBFGS(problem, parts, seed, tolerance, options.tol)
        return Method("lbfgs", direct, parts, min(draws, 4), options.max_iterations or 60)
    if batch_size < count:
        order = np.random.default_rng(seed).permutation(count)
        n_parts = math.ceil(count / batch_size * min(PARTS_A_BATCH, batch_size))
        parts = share_out(records, order, n_parts, executor, workers)
        # Sampling error alone costs half a nat for each parameter.
        batches = MiniBatchEM(problem, parts, seed, options.tolerance or size / 2, batch_size)
        draws = min(draws, options.max_draws or draws)
        limit = options.max_iterations or 10 * batches.cycle
        return Method("mini-batch mcem", batches, parts, draws, limit)
    parts = share_out_evenly(records, executor, workers)
    affordable = int(np.clip(500_000 // max(count, len(records.times) // 20), 16, 1024))
    max_draws = options.max_draws or affordable
    whole = MonteCarloEM(problem, parts, seed, options.tolerance or max(size / 50, 0.1), max_draws)
    return Method("mcem", whole, parts, min(2 * draws, max_draws), options.max_iterations or 100)
