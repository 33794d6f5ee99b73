"""A rough first pass, which finds the starts whose conditional densities are worth computing.

Where rows hold many readings, nearly all the time goes into the table of equation (18). But a state
that fits badly can only have been entered lately. The pilot filters on a shallow table, and the
starts that it prunes are merged in the real one. Each level keeps more rows beyond them, so a
mistake of the pilot's shows in the error estimate, and the finer levels ignore it.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from hasmm_ppl._types import Ints
from hasmm_ppl.exact.engine import Batch, EpisodeRunner
from hasmm_ppl.exact.forward.chain import CELLS
from hasmm_ppl.exact.forward.pruning import MARGIN
from hasmm_ppl.exact.resolution import FIRST_CHECKED_LEVEL, negligible_at

_DEPTH, _CELLS_A_ROUND = 4, 2
# A window of fewer readings costs less than the pilot would, and is never shortened.
_FEWEST_READINGS = 150


def piloted(runners: Iterable[EpisodeRunner]) -> Iterator[EpisodeRunner]:
    """The same runners, for a caller that compares their levels."""
    for batch, group in itertools.groupby(runners, lambda runner: runner.batch):
        own, model = list(group), batch.emissions.model
        costly = any(block.quadratic_in_depth for _, block, _ in model.each_block())
        if costly and model.emission_power == 1:
            _limit_depth(batch, own)
        yield from own


def _limit_depth(batch: Batch, runners: list[EpisodeRunner]) -> None:
    least = _least_depth(batch)
    if (batch.depth(FIRST_CHECKED_LEVEL) > least).any():
        batch.limit_depth(np.full_like(least, _DEPTH))
        needed = np.hstack([_needed_depth(runner) for runner in runners])
        batch.limit_depth(np.maximum(needed, least))


def _least_depth(batch: Batch) -> Ints:
    so_far = np.cumsum(np.isfinite(batch.records.values).sum(axis=1))
    return np.arange(len(so_far)) - np.searchsorted(so_far, so_far - _FEWEST_READINGS)


def _needed_depth(runner: EpisodeRunner) -> Ints:
    """(N, M) back to the oldest start that the pilot has not pruned. It never looks ahead."""
    engine, rows = runner.engine, np.arange(len(runner.times))
    negligible = negligible_at(0, engine.tol) / MARGIN  # Merging a start is milder than pruning it.
    mesh = engine.resolution(0)._replace(
        cells_a_round=_CELLS_A_ROUND, coarsening=False, negligible=negligible
    )
    run = runner.filter(0, engine.no_risk, mesh)
    if not np.isfinite(run.shifts).all():
        return np.tile(rows, (engine.model.n_states, 1))
    cells = slice(run.chain.counts[CELLS])
    seen, lasts = run.chain.seen[cells], np.maximum.accumulate(run.chain.dropped[cells]).T
    steps = rows + np.searchsorted(seen, rows, side="right")
    oldest = np.append(seen, len(rows))[[np.searchsorted(own, steps) for own in lasts]]
    return np.maximum(rows - oldest, 0)
