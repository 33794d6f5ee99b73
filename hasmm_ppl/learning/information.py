"""The complete-data Fisher information, in blocks, estimated from a few weighted stays.

It scales the M-step's gradient into a Newton-like step. An error in it slows the ascent but
cannot move the maximum, so a sample of stays, cut into short windows, is enough.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.learning.emission_information import emission_information
from hasmm_ppl.learning.weighted_stays import WeightedStays, thin
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.unconstrained import Unconstrained, Units

_WINDOWS = 32


class Block(NamedTuple):
    coordinates: Ints
    information: Floats


def information_blocks(
    space: Unconstrained,
    model: HASMM,
    records: Records,
    stays: WeightedStays,
    rng: np.random.Generator,
    share: float = 1.0,
) -> list[Block]:
    """Blocks that cover each coordinate once, for the cohort's share that `stays` stand for."""
    at, units = space.positions(), space.units
    features = np.column_stack([np.ones(records.n_episodes), records.terms / units.term_spread])
    initial = np.tile(model.parameters.initial, (records.n_episodes, 1))
    blocks = [
        Block(
            np.column_stack([at["initial"], at["initial_effect"]]).ravel(),
            _softmax_information(initial, features, np.full(records.n_episodes, share)),
        )
    ]
    for i in range(model.n_states):
        own = stays.take(stays.state == i)
        blocks += _chain_blocks(model, at, i, own, features[own.episode], units)
        blocks += _emission_blocks(model, at, i, own, records, features, units, rng)
    return [
        Block(coordinates[free], information[np.ix_(free, free)])
        for coordinates, information in blocks
        if (free := coordinates >= 0).any()
    ]


def _softmax_information(chance: Floats, features: Floats, weight: Floats) -> Floats:
    """Sum of weight * (diag(chance) - chance chance') (x) (features features')."""
    spread = chance[:, :, None] * (np.eye(chance.shape[1]) - chance[:, None, :])
    outer = weight[:, None, None] * features[:, :, None] * features[:, None, :]
    size = chance.shape[1] * features.shape[1]
    return np.tensordot(spread, outer, (0, 0)).transpose(0, 2, 1, 3).reshape(size, size)


def _chain_blocks(
    model: HASMM, at: dict[str, Ints], i: int, stays: WeightedStays, features: Floats, units: Units
) -> Iterator[Block]:
    from scipy.special import polygamma, softmax

    p, terms = model.parameters, features[:, 1:] * units.term_spread
    shape = p.shape[i]
    relative_length = stays.duration * p.rate[i] / shape * np.exp(-terms @ p.stay_effect[i])
    worth = stays.weight * np.where(stays.complete, 1.0, relative_length)
    # Where the rate is fixed, the shape moves the mean stay too.
    by_shape = shape**2 * polygamma(1, shape) - shape * (at["rate"][i] >= 0)
    yield Block(at["shape"][[i]], np.array([[worth.sum() * by_shape]]))
    yield Block(
        np.append(at["rate"][i], at["stay_effect"][i]), shape * (features.T * worth) @ features
    )
    if model.allowed[i].any():
        logit = p.eta[i] + np.outer(stays.duration, p.beta[i]) + terms @ p.transition_effect[i].T
        chance = softmax(np.where(model.allowed[i], logit, -np.inf), axis=1)
        with_time = np.column_stack([stays.duration / units.time, features])
        yield Block(
            np.column_stack([at["beta"][i], at["eta"][i], at["transition_effect"][i]]).ravel(),
            _softmax_information(chance, with_time, stays.weight * stays.complete),
        )
    if model.informative:
        visits, seen = p.sampling_rate[i] * stays.weight @ stays.watched, p.sampling_observed[i]
        yield Block(
            np.append(at["sampling_rate"][i], at["sampling_observed"][i]),
            _measurement_information(seen) * visits,
        )


def _measurement_information(seen: Floats) -> Floats:
    """For (log rate, logits) per visit: that of all patterns, less the unseen empty pattern's."""
    empty_score = np.append(1.0, -seen)
    everything = np.diag(np.append(1.0, seen * (1 - seen)))
    return everything - np.prod(1 - seen) * np.outer(empty_score, empty_score)


def _emission_blocks(
    model: HASMM,
    at: dict[str, Ints],
    i: int,
    stays: WeightedStays,
    records: Records,
    features: Floats,
    units: Units,
    rng: np.random.Generator,
) -> Iterator[Block]:
    p, streams = model.parameters, np.arange(len(model.streams))
    for group in streams[:, None] if model.independent[i] else [streams]:
        spread = units.spread[group]
        windows = _windows(records, stays, group, rng)
        by_mean, by_rest = emission_information(
            model.kernels[i],
            p.covariance[i][np.ix_(group, group)] / np.outer(spread, spread),
            p.noise_variance[i, group] / spread**2,
            [(times / p.length_scale[i, group[0]], seen, w) for times, seen, w in windows],
        )
        own = features[stays.episode]
        outer = (own.T * stays.weight) @ own / (stays.weight.sum() or 1)
        yield Block(
            np.column_stack([at["mean"][i, group], at["mean_effect"][i, group]]).ravel(),
            np.kron(by_mean, outer),
        )
        factor = at["covariance"][i][np.ix_(group, group)][np.tril_indices(len(group))]
        rest = [factor, at["noise_variance"][i, group], at["length_scale"][i, group[:1]]]
        yield Block(np.concatenate(rest), by_rest)


def _windows(
    records: Records, stays: WeightedStays, group: Ints, rng: np.random.Generator
) -> list[tuple[Floats, np.ndarray, float]]:
    """A sample of (times, which streams were seen, weight) in which rare streams have a say."""
    most_rows = int(np.clip(400 // len(group), 6, 48))
    found = []
    firsts = records.offsets[stays.episode] + stays.first
    for first, rows, weight in zip(firsts, stays.rows, stays.weight, strict=True):
        seen = ~np.isnan(records.values[first : first + rows, group])
        used = np.flatnonzero(seen.any(axis=1))
        for begin in range(0, len(used), most_rows):
            part = used[begin : begin + most_rows]
            found.append((records.times[first + part], seen[part], weight))
    if not found:
        return []
    weights = np.array([weight for _, _, weight in found])
    readings = np.array([seen.sum(axis=0) for _, seen, _ in found])
    interest = readings @ (1 / np.maximum(weights @ readings, 1e-12))
    chosen, weights = thin(weights, interest, _WINDOWS, rng)
    return [(*found[k][:2], weight) for k, weight in zip(chosen, weights, strict=True)]
