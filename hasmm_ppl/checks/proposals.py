"""The paths that the Monte Carlo reference weighs: from the prior, or made to end on time."""

import dataclasses

import numpy as np
from scipy.special import xlogy

from hasmm_ppl._arguments import check_count
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.checks.clocks import TINY, Clocks
from hasmm_ppl.checks.evidence import Evidence
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.summaries import jump_matrix

MAX_STAYS = 50_000_000
"""Over all the draws of one episode."""


def prior_paths(model: HASMM, p: Parameters, draws: int, rng: np.random.Generator) -> Paths:
    """Whole paths of one episode, each followed to its own ending; `end_time` is infinite.

    Parameters
    ----------
    model : HASMM
        Gives the structure.
    p : Parameters
        The episode's parameters. Effects of covariates are not applied.
    draws : int
    rng : numpy.random.Generator

    Raises
    ------
    InputError
        If the paths hold too many stays to simulate.
    """
    return clocked_paths(model, Clocks.constant(model, p), draws, rng)


def clocked_paths(model: HASMM, clocks: Clocks, draws: int, rng: np.random.Generator) -> Paths:
    path = np.arange(check_count("draws", draws))
    chance, now = np.tile(clocks.initial, (draws, 1)), np.zeros(draws)
    rounds, stays = [], 0
    while len(path):
        stays += max(len(path), 1000)
        if stays > MAX_STAYS:
            raise InputError(f"{draws:,} paths of this model hold too many stays to simulate")
        total = np.cumsum(chance, axis=1)
        state = np.argmax(total > rng.random((len(path), 1)) * total[:, -1:], axis=1)
        age = np.empty(len(state))
        for i, law in enumerate(clocks.laws):
            age[state == i] = law.draw(rng, int((state == i).sum()))
        stay = np.maximum(clocks.duration(state, now, age), TINY) * model.timed[state]
        rounds.append((path, state, stay))
        going = ~model.absorbing[state]
        path, now = path[going], (now + stay)[going]
        chance = clocks.move_chances(state[going], stay[going], now)
    path, state, stay = map(np.concatenate, zip(*rounds, strict=True))
    order = np.argsort(path, kind="stable")
    offsets = np.append(0, np.cumsum(np.bincount(path)))
    return Paths(
        episodes=np.zeros(1, int),
        states=model.states,
        draws=draws,
        offsets=offsets,
        state=state[order],
        start=sum_of_earlier(offsets, stay[order]),
        duration=stay[order],
        end_time=np.array([np.inf]),
    )


def ending_on_time(
    model: HASMM, evidence: Evidence, draws: int, rng: np.random.Generator
) -> tuple[Paths, Floats]:
    """Paths for the covariates' averages over time, reweighted to the covariates as they were."""
    end_time, clocks = evidence.end_time, evidence.clocks
    spans = np.diff([0.0, *clocks.changes, end_time]) + TINY
    p = model.parameters.at(spans / spans.sum() @ evidence.terms, model.allowed)
    paths, log_weight = _stretched(model, p, prior_paths(model, p, draws, rng), end_time, rng)
    if model.covariates:
        fits = np.isfinite(log_weight)
        with np.errstate(invalid="ignore"):
            ratio = clocks.log_density(paths) - Clocks.constant(model, p).log_density(paths)
        log_weight[fits] += ratio[fits]
    return paths, log_weight


def _stretched(
    model: HASMM, p: Parameters, paths: Paths, end_time: float, rng: np.random.Generator
) -> tuple[Paths, Floats]:
    """Make each path end at `end_time` by changing one stay, which becomes its longest.

    A stay changed to the length s weighs v_i(s) g_ij(s) / P_ij, with P the jump matrix. Changing
    always the last would allow s near 0, and a weight of infinite variance for shapes up to 1/2.
    Where several stays qualify, one is drawn by weight and carries their sum.
    """
    path, first, state = paths.path_of_stay, paths.offsets[:-1], paths.state
    longest = _argmax_by_path(paths, paths.duration)
    rest = paths.duration.copy()
    rest[longest] = 0.0
    longest_other = paths.duration[longest][path]
    longest_other[longest] = np.maximum.reduceat(rest, first)
    changed = paths.duration + end_time - np.add.reduceat(paths.duration, first)[path]

    fits = np.flatnonzero(changed > longest_other)
    i, log_weight = state[fits], np.full(len(state), -np.inf)
    for k, law in enumerate(model.laws(p)):
        log_weight[fits[i == k]] = law.log_density(changed[fits[i == k]])
    moves = fits[~model.absorbing[i]]
    i, j = state[moves], state[moves + 1]
    chance = Clocks.constant(model, p).move_chances(i, changed[moves], changed[moves])
    chance = chance[np.arange(len(j)), j]
    log_weight[moves] += xlogy(1, chance / jump_matrix(model, p)[i, j])

    chosen = _argmax_by_path(paths, log_weight + rng.gumbel(size=len(state)))
    chosen = chosen[np.isfinite(log_weight[chosen])]
    duration = paths.duration.copy()
    duration[chosen] = changed[chosen]
    start = sum_of_earlier(paths.offsets, duration)
    start[~model.timed[state] & np.isin(path, path[chosen])] = end_time
    stretched = dataclasses.replace(
        paths, start=start, duration=duration, end_time=np.array([end_time])
    )
    return stretched, np.logaddexp.reduceat(log_weight, first)


def sum_of_earlier(offsets: Ints, values: Floats) -> Floats:
    """For each stay, the sum of the values of the stays before it in its path."""
    total = np.zeros(len(values))
    stay, stop = offsets[:-1] + 1, offsets[1:]
    while (more := stay < stop).any():
        stay, stop = stay[more], stop[more]
        total[stay] = total[stay - 1] + values[stay - 1]
        stay = stay + 1
    return total


def _argmax_by_path(paths: Paths, values: Floats) -> Ints:
    first = paths.offsets[:-1]
    is_best = values == np.maximum.reduceat(values, first)[paths.path_of_stay]
    return np.maximum.reduceat(np.arange(len(values)) * is_best, first)
