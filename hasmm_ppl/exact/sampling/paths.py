"""Posterior paths: importance-weighted, unweighted to within `tol`, or as one exact Gibbs step."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._arguments import check_count, generator
from hasmm_ppl._arrays import take_ranges
from hasmm_ppl._interrupts import raise_if_interrupted
from hasmm_ppl._parallel import Shards, split_records
from hasmm_ppl._types import Floats, Ints, Seed
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.cases import Cases
from hasmm_ppl.exact.engine import EpisodeRunner, check_lengths, check_possible, each_episode
from hasmm_ppl.exact.markov import MarkovFilter, is_markov
from hasmm_ppl.exact.pieces import Pieces, Seen
from hasmm_ppl.exact.resolution import (
    DEFAULT_TOL,
    FIRST_CHECKED_LEVEL,
    MAX_CELLS,
    check_accuracy,
    check_tol,
)
from hasmm_ppl.exact.sampling.backward import draw_paths, weigh_path
from hasmm_ppl.exact.sampling.proposal import new_proposal
from hasmm_ppl.model import HASMM

MAX_PATHS = 50_000_000
_CELLS_A_TIME_SCALE = 5
_DOUBLINGS = 0.5 ** np.arange(10, 0, -1)
_PILOT = 128
_LEAST_TAIL_SCALE = 0.09
_MOST_HALVINGS = 3
_GOOD_ACCEPTANCE, _LEAST_ACCEPTANCE = 0.1, 0.01


class _Draws(NamedTuple):
    """Paths of one episode. A sojourn is a row (state, start, duration); the last comes first."""

    offsets: Ints
    sojourns: Floats
    log_weight: Floats

    def take(self, chosen: Ints) -> "_Draws":
        offsets, rows = take_ranges(self.offsets, chosen)
        return _Draws(offsets, self.sojourns[rows], self.log_weight[chosen])


def _join(parts: list[_Draws]) -> _Draws:
    counts = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
    sojourns = np.concatenate([np.empty((0, 3)), *(part.sojourns for part in parts)])
    log_weight = np.concatenate([[], *(part.log_weight for part in parts)])
    return _Draws(np.cumsum(counts, dtype=np.int64), sojourns, log_weight)


class EpisodeSampler:
    """One episode's forward pass, from which any number of paths can be drawn."""

    def __init__(self, runner: EpisodeRunner, seed: int | np.random.Generator, halvings: int = 0):
        engine, level = runner.engine, FIRST_CHECKED_LEVEL
        mesh, steep = engine.resolution(level), engine.has_pole or engine.sojourns.curved.any()
        width, doublings = mesh.width / _CELLS_A_TIME_SCALE, _DOUBLINGS[0 if steep else -2 :]
        resolution = mesh._replace(order=1, width=width, end_layers=0, coarsening=False)

        def recut(edges: Floats) -> Floats:
            # Entry densities are power laws near time 0, so the first cells double in width.
            early = width * doublings
            edges = np.union1d(edges, early[early < edges[-1]])
            for _ in range(halvings):
                edges = np.union1d(edges, (edges[1:] + edges[:-1]) / 2)
            return edges

        run = runner.whole(level, resolution, recut)
        self.rng, self.dynamics = np.random.default_rng(seed), run.dynamics
        self.log_likelihood = runner.log_likelihood(run)
        self._unobserved = -engine.mean_rate * run.ending.until
        forward = run.evidence, run.ending, run.shifts, engine.initial
        self.proposal = new_proposal(run.chain, run.dynamics, *forward)

    def draw(self, draws: int) -> _Draws:
        raise_if_interrupted()
        offsets, sojourns, log_weight = draw_paths(self.proposal, self.dynamics, draws, self.rng)
        usable = np.isfinite(log_weight)
        return _Draws(offsets, sojourns, np.where(usable, log_weight + self._unobserved, -np.inf))

    def weigh(self, state: Ints, start: Floats, duration: Floats) -> float:
        return weigh_path(self.proposal, self.dynamics, state, start, duration) + self._unobserved


def sample_paths(
    model: HASMM,
    cohort: Cohort,
    draws: int = 1000,
    seed: Seed = None,
    *,
    tol: float = DEFAULT_TOL,
    workers: int | None = None,
    executor: Any = None,
) -> Paths:
    """Independent draws of each episode's path from its posterior, given its data and ending.

    Backward proposals are accepted in proportion to their exact importance weight. A Markov model's
    paths are drawn exactly.

    Parameters
    ----------
    model, cohort, workers, executor
        As in `forward_filter`.
    draws : int
        The number of paths for each episode.
    seed : int or numpy.random.Generator, optional
    tol : float
        The bias allowed, in total variation. It comes from weights above the rejection bound.

    Raises
    ------
    InputError
        As `log_likelihood` does, or if there would be over 50 million paths.

    Warns
    -----
    AccuracyWarning
        If an estimated bias is above `tol`.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> model = hp.checks.example_model()
    >>> paths = hp.sample_paths(model, hp.simulate(model, 3, seed=1).cohort, draws=10, seed=1)
    >>> paths.state_at([0.0, 1.0]).shape
    (3, 10, 2)
    """
    records = bind(model, cohort, open_ended=True)
    if check_count("draws", draws) * len(cohort) > MAX_PATHS:
        raise InputError(f"{draws:,} draws of {len(cohort):,} episodes exceed {MAX_PATHS:,} paths")
    _check_lengths(model, records, draws, cohort.episodes)
    rng, cases = generator(seed), Cases.of(model, records, check_tol(tol), workers)
    with Shards(_seeded(model, cases.records, rng), executor, workers) as shards:
        results = [r for part in shards.map(_accept_shard, model, draws, tol) for r in part]
    episodes = cohort.episodes[cases.owner]
    check_possible(np.array([value for _, value, _ in results]), episodes)
    check_accuracy(np.array([bias for _, _, bias in results]), tol, episodes)
    first, kept = np.searchsorted(cases.owner, np.arange(len(cohort) + 1)), []
    for group in map(slice, first, first[1:]):
        kept.append(_mixed([drawn for drawn, _, _ in results[group]], cases.share[group], rng))
    return _as_paths(kept, model, records, draws, cohort.episodes)


def _check_lengths(model: HASMM, records: Records, draws: int, episodes: Any = None) -> None:
    pieces = Pieces.of(records)
    names = pieces.owner if episodes is None else episodes[pieces.owner]
    check_lengths(model, pieces.records.take(pieces.hidden), names[pieces.hidden], passes=draws)


def _mixed(parts: list[_Draws], share: Floats, rng: np.random.Generator) -> _Draws:
    """Take each draw from one of an episode's cases, chosen with these probabilities."""
    if len(parts) == 1:
        return parts[0]
    draws = len(parts[0].log_weight)
    return _join(parts).take(rng.choice(len(parts), draws, p=share) * draws + np.arange(draws))


def propose_paths(
    model: HASMM, records: Records, draws: int, rng: Seed, workers: int | None = None
) -> tuple[Paths, Floats]:
    """Paths with (E, draws) log weights, whose mean weight estimates the likelihood unbiasedly.

    An impossible episode has placeholder paths of weight zero.
    """
    _check_lengths(model, records, draws)
    shards = Shards(_seeded(model, records, generator(rng)), workers=workers)
    parts = shards.map(_propose_shard, model, draws)
    log_weight = np.concatenate([part.log_weight for part in parts]).reshape(-1, draws)
    return _as_paths(parts, model, records, draws), log_weight


def update_paths(
    model: HASMM, records: Records, paths: Paths, rng: Seed, workers: int | None = None
) -> Paths:
    """One independence Metropolis step on each episode's single path. It needs no tolerance."""
    _check_lengths(model, records, 1)
    shards = Shards(_seeded(model, records, generator(rng)), workers=workers)
    return _as_paths(shards.map(_update_shard, model, paths), model, records, 1, paths.episodes)


_MARKOV_SHARD = 256
_Shard = tuple[slice, Records, list[int]]


def _seeded(model: HASMM, records: Records, rng: np.random.Generator) -> list[_Shard]:
    seeds = rng.integers(2**63, size=records.n_episodes).tolist()
    # A Markov model's rows are cheap compared with the calls, so its shards are larger.
    parts = split_records(records, _MARKOV_SHARD, 1) if is_markov(model) else split_records(records)
    return [(positions, part, seeds[positions]) for positions, part in parts]


_Result = tuple[_Draws, float, float]
"""Paths, a rough log-likelihood, and an estimate of their bias."""


def _draw_shard(
    shard: _Shard,
    model: HASMM,
    draws: int,
    tol: float,
    on_mesh: Callable[[EpisodeRunner, np.random.Generator, int, float], _Result],
) -> tuple[_Draws, Floats]:
    """All the episodes' paths, and their (2, E) rough log-likelihoods and biases.

    Only the hidden pieces of a model that is not Markov need `on_mesh(runner, rng, episode,
    origin)`. Other paths are exact draws, whose weight is their piece's likelihood.
    """
    pieces, seeds = Pieces.of(shard[1]), shard[2]
    hidden, figures = pieces.hidden, np.zeros((2, len(pieces.owner)))
    if is_markov(model):
        run = MarkovFilter.of(model, pieces.records)
        log_weight = np.repeat(np.where(np.isfinite(run.values), run.values, -np.inf), draws)
        drawn = _Draws(*run.draw(draws, np.random.default_rng(seeds)), log_weight)
        figures[0] = run.values
    else:
        rng_of, parts = functools.cache(lambda e: np.random.default_rng(seeds[e])), []
        runners = each_episode(model, pieces.records.take(hidden), tol) if hidden.any() else ()
        for k, runner in zip(np.flatnonzero(hidden), runners, strict=True):
            e = pieces.owner[k]
            part, *figures[:, k] = on_mesh(runner, rng_of(e), e, pieces.origin[k])
            parts.append(part)
        drawn = _join(parts)
        if not hidden.all():
            seen = Seen.of(model, pieces.records.take(~hidden))
            figures[0, ~hidden] = seen.evaluate(model, model.parameters)[0]
            offsets, state, duration, *_ = seen.sojourns
            rows = np.column_stack([state, np.roll(duration, 1), duration])
            rows[offsets[:-1], 1] = 0.0
            only = _Draws(offsets, rows[_flipped(offsets)], figures[0, ~hidden])
            hidden = hidden.repeat(draws)
            among_seen = hidden.sum() + ((~hidden).cumsum() - 1) // draws
            drawn = _join([drawn, only]).take(np.where(hidden, hidden.cumsum() - 1, among_seen))
    return _stitched(pieces, drawn, draws), np.array([*map(pieces.summed, figures)])


def _stitched(pieces: Pieces, drawn: _Draws, draws: int) -> _Draws:
    """Join the pieces' paths into the episodes' paths."""
    if not pieces.origin.any():
        return drawn
    whole = (pieces.owner[:, None] * draws + np.arange(draws)).ravel()
    path = np.repeat(np.arange(len(whole)), np.diff(drawn.offsets))
    sojourns, origin = drawn.sojourns.copy(), pieces.origin[path // draws]
    # Rounding must not carry a later entry back to the row that opens its piece.
    later = np.maximum(sojourns[:, 1] + origin, np.nextafter(origin, np.inf))
    sojourns[:, 1] = np.where(sojourns[:, 1] > 0, later, origin)
    order = np.lexsort((-path, whole[path]))
    order = order[sojourns[order, 0] < pieces.records.permitted.shape[1]]
    offsets = np.searchsorted(whole[path[order]], np.arange(whole[-1] + 2))
    return _Draws(offsets, sojourns[order], np.bincount(whole, drawn.log_weight).astype(float))


def _flipped(offsets: Ints) -> Ints:
    """The positions that reverse each path."""
    return np.repeat(offsets[:-1] + offsets[1:] - 1, np.diff(offsets)) - np.arange(offsets[-1])


def _propose_shard(shard: _Shard, model: HASMM, draws: int) -> _Draws:
    def propose(runner: EpisodeRunner, rng: np.random.Generator, *_: Any) -> _Result:
        return EpisodeSampler(runner, rng).draw(draws), 0.0, 0.0

    return _draw_shard(shard, model, draws, DEFAULT_TOL, propose)[0]


def _update_shard(shard: _Shard, model: HASMM, paths: Paths) -> _Draws:
    def update(runner: EpisodeRunner, rng: np.random.Generator, e: int, origin: float) -> _Result:
        rows = slice(*paths.offsets[shard[0].start + e :][:2])
        state, start, duration = paths.state[rows], paths.start[rows] - origin, paths.duration[rows]
        is_cut = runner.outcome >= model.n_states
        within = (start >= 0) & ((start <= runner.end_time) | (not is_cut))
        state, start, duration = state[within], start[within], duration[within]
        state[-1] = runner.outcome if is_cut else state[-1]
        sampler = EpisodeSampler(runner, rng)
        new, current = sampler.draw(1), sampler.weigh(state, start, duration)
        # A path that the proposal cannot reach (NaN) is negligible, and is always replaced.
        log_ratio = new.log_weight[0] - (current if math.isfinite(current) else -1e300)
        if not log_ratio > -sampler.rng.exponential():
            sojourns = np.column_stack([state, start, duration])[::-1]
            new = _Draws(np.array([0, len(sojourns)]), sojourns, np.array([current]))
        return new, 0.0, 0.0

    return _draw_shard(shard, model, 1, DEFAULT_TOL, update)[0]


def _accept_shard(shard: _Shard, model: HASMM, draws: int, tol: float) -> list[_Result]:
    drawn, figures = _draw_shard(
        shard, model, draws, tol, lambda runner, rng, *_: _accept(runner, rng, draws, tol)
    )
    by_episode = np.arange(len(drawn.log_weight)).reshape(-1, draws)
    return list(zip(map(drawn.take, by_episode), figures[0], figures[1], strict=True))


def _accept(runner: EpisodeRunner, rng: np.random.Generator, draws: int, tol: float) -> _Result:
    """Equation (27), by rejection."""
    for halvings in range(_MOST_HALVINGS + 1):
        sampler = EpisodeSampler(runner, rng, halvings)
        pilot = sampler.draw(_PILOT)
        if not np.isfinite(pilot.log_weight).any():
            value = -math.inf if sampler.log_likelihood == -math.inf else math.nan
            return pilot.take(np.zeros(draws, np.int64)), value, 0.0
        log_mean = np.logaddexp.reduce(pilot.log_weight) - math.log(_PILOT)
        log_bound = _log_bound(pilot.log_weight - log_mean, tol)
        efficient = log_bound < -math.log(_GOOD_ACCEPTANCE) or _tail(pilot.log_weight)[1] < 0.1
        if efficient or len(sampler.proposal.start) > MAX_CELLS:
            break
    bound = min(math.exp(min(log_bound, 700)), 1 / _LEAST_ACCEPTANCE)

    kept, size, mass, excess = _join([]), 0, 0.0, 0.0
    while size < draws:
        batch = sampler.draw(min(math.ceil(1.1 * (draws - size) * bound) + 4, 100_000))
        weight = np.exp(np.minimum(batch.log_weight - log_mean, 700))
        # A weight near the bound raises it, and thins the paths already accepted to match.
        raised = min(max(bound, 1.1 * weight.max()), 1 / _LEAST_ACCEPTANCE)
        kept = kept.take(np.flatnonzero(rng.random(size) * raised < bound))
        kept = _join([kept, batch.take(np.flatnonzero(rng.random(len(weight)) * raised < weight))])
        bound, size = raised, len(kept.log_weight)
        mass, excess = mass + weight.sum(), excess + np.maximum(weight - bound, 0).sum()
    unseen = _tail_mass(pilot.log_weight - log_mean, math.log(bound))
    return kept.take(np.arange(draws)), log_mean, max(unseen, excess / mass)


def _tail(log_weight: Floats) -> tuple[float, float]:
    """Where the top eighth of the log weights begins, and the scale of an exponential tail there.

    The scale is never taken below that of several transitions within one cell, which a pilot can
    miss.
    """
    top = np.sort(log_weight)[-len(log_weight) // 8 - 1 :]
    top = top[np.isfinite(top)]
    return float(top[0]), max(float((top - top[0]).mean()), _LEAST_TAIL_SCALE)


def _tail_mass(log_weight: Floats, log_bound: float) -> float:
    """E (w - bound)+ under that tail, for weights of mean 1."""
    threshold, scale = _tail(log_weight)
    if scale >= 1:
        return 1.0
    log_mass = log_bound - (log_bound - threshold) / scale + math.log(scale / (1 - scale) / 8)
    return math.exp(min(log_mass, 0.0))


def _log_bound(log_weight: Floats, tol: float) -> float:
    """The log of a bound at which `_tail_mass` is a small part of `tol`."""
    threshold, scale = _tail(log_weight)
    if scale >= 1:
        return math.inf
    log_mass = threshold + math.log(scale / (1 - scale) / 8)
    needed = threshold + (log_mass - math.log(tol / 20)) * scale / (1 - scale)
    return max(needed, float(log_weight.max()))


def _as_paths(
    parts: list[_Draws], model: HASMM, records: Records, draws: int, episodes: Any = None
) -> Paths:
    offsets, sojourns, _ = _join(parts)
    flipped = _flipped(offsets)
    return Paths(
        episodes=np.arange(records.n_episodes) if episodes is None else episodes,
        states=model.states,
        draws=draws,
        offsets=offsets,
        state=sojourns[flipped, 0].astype(np.int64),
        start=sojourns[flipped, 1],
        duration=sojourns[flipped, 2],
        end_time=records.end_time,
    )
