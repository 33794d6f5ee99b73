"""Which search for a start a cohort can afford, and the episodes that it sees."""

from collections.abc import Iterator

import numpy as np

from hasmm_ppl._types import Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.data.scales import count_readings
from hasmm_ppl.exact.markov.likelihood import is_markov
from hasmm_ppl.learning.optimise.parts import share_out_evenly
from hasmm_ppl.learning.optimise.problem import Problem
from hasmm_ppl.learning.optimise.state import Row
from hasmm_ppl.learning.options import FitOptions
from hasmm_ppl.learning.start.climbs import Climbs
from hasmm_ppl.learning.start.heats import DEAR_READINGS, heats
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints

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
