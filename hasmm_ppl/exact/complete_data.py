"""The complete-data density, log p(path, data), and its gradient.

    log p = log initial[first state]
          + sum over stays of  log v_i(s) + log g_ij(s)    (log S_i(s) for a censored last stay)
          + sum over stays of  log L_i(its observations) + its measurement factors

Draws of one episode mostly share their segments, the runs of observations that one stay holds.
Each distinct segment is evaluated once, with the summed weight of the paths that contain it.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.records import CENSORED, Records
from hasmm_ppl.emissions.compiled_model import Structure, structure_of, view
from hasmm_ppl.emissions.measurement import nonempty_rate, pattern_log_factor
from hasmm_ppl.emissions.segment import segment_log_density
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.gamma import digamma, log_survival
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.packing import pack, unpack


class Stays(NamedTuple):
    """Paths laid against their records. Path `e * draws + d` is draw d of episode e."""

    offsets: Ints
    """(paths + 1,) where each path's stays begin."""
    state: Ints
    duration: Floats
    watched: Floats
    """(stays,) the part of the stay before measuring stopped."""
    segment: Ints
    """(stays,) row of `segments`."""
    segments: Ints
    """(distinct segments, 3) state, first row and the row after the last."""
    segment_offsets: Ints
    """(E + 1,) where each episode's segments begin."""


def complete_log_density(model: HASMM, records: Records, paths: Paths) -> Floats:
    """(E, draws) log p(path, data); -inf where the model or the data rule the path out."""
    weight = np.zeros((records.n_episodes, paths.draws))
    return complete_gradient(model, records, collapse(records, paths), weight)[0]


def complete_gradient(
    model: HASMM, records: Records, stays: Stays, weight: Floats
) -> tuple[Floats, Parameters]:
    """(E, draws) log densities, and the gradient of their weighted sum."""
    p, size = model.parameters, model.parameters.mean.shape
    terms, profile = np.unique(records.terms, axis=0, return_inverse=True)
    theta = np.array([pack(p.at(row)) for row in terms])
    values, by_theta = cohort_complete_log_density(
        theta, profile.ravel(), structure_of(model), records, stays, weight
    )
    gradient = Parameters.zeros(size[0], size[1], terms.shape[1])
    for row, local in zip(terms, by_theta, strict=True):
        if local.any():
            gradient = gradient.plus(p.pull_back(row, unpack(local, *size)))
    return values, gradient


def collapse(records: Records, paths: Paths) -> Stays:
    """Find the distinct segments of these paths."""
    known = (paths.state >= 0) & (paths.state < records.permitted.shape[1])
    if len(paths.offsets) != records.n_episodes * paths.draws + 1 or not known.all():
        raise InputError("these paths belong to another cohort or model")
    offsets, state = (np.array(array, np.int64) for array in (paths.offsets, paths.state))
    start, duration = (np.array(array, float) for array in (paths.start, paths.duration))
    return find_stays(records, paths.draws, offsets, state, start, duration)


@compiled
def find_stays(
    records: Records, draws: int, offsets: Ints, state: Ints, start: Floats, duration: Floats
) -> Stays:
    watched, segment = np.empty(len(state)), np.empty(len(state), np.int64)
    segments = np.empty((len(state), 3), np.int64)
    segment_offsets = np.zeros(len(records.offsets), np.int64)
    # Segments that share a first row form a linked list: `newest` heads it, `older` follows it.
    newest = np.full(len(records.times) + 1, -1)
    older = np.empty(len(state), np.int64)
    count = 0
    for e in range(len(records.end_time)):
        for path in range(e * draws, (e + 1) * draws):
            stop = records.offsets[e]
            for k in range(offsets[path], offsets[path + 1]):
                first, end = stop, start[k + 1] if k + 1 < offsets[path + 1] else math.inf
                while stop < records.offsets[e + 1] and records.times[stop] < end:
                    stop += 1
                s = newest[first]
                while s >= segment_offsets[e] and (
                    segments[s, 0] != state[k] or segments[s, 2] != stop
                ):
                    s = older[s]
                if s < segment_offsets[e]:
                    s, count = count, count + 1
                    segments[s, 0], segments[s, 1], segments[s, 2] = state[k], first, stop
                    older[s], newest[first] = newest[first], s
                segment[k] = s
                watched[k] = min(duration[k], max(records.observed_until[e] - start[k], 0.0))
        segment_offsets[e + 1] = count
    return Stays(
        offsets, state, duration, watched, segment, segments[:count].copy(), segment_offsets
    )


@compiled
def cohort_complete_log_density(
    theta: Floats,
    profile: Ints,
    structure: Structure,
    records: Records,
    stays: Stays,
    weight: Floats,
) -> tuple[Floats, Floats]:
    """(E, draws) log densities, and the gradient of their weighted sum, shaped like `theta`.

    Episode e has the packed parameters `theta[profile[e]]`. Zero weights cost no gradient.
    """
    n, d, draws = records.permitted.shape[1], records.values.shape[1], weight.shape[1]
    values, by_theta = np.zeros(weight.shape), np.zeros(theta.shape)
    segment_weight, segment_value = np.zeros(len(stays.segments)), np.zeros(len(stays.segments))
    for path in range(weight.size):
        for k in range(stays.offsets[path], stays.offsets[path + 1]):
            segment_weight[stays.segment[k]] += weight[path // draws, path % draws]
    for e in range(len(profile)):
        p, gradient = view(theta[profile[e]], n, d), view(by_theta[profile[e]], n, d)
        for s in range(stays.segment_offsets[e], stays.segment_offsets[e + 1]):
            segment_value[s] = _segment_term(
                p, structure, records, stays.segments[s], segment_weight[s], gradient
            )
        values[e] = _path_terms(
            p, structure, stays, segment_value, e, records.outcome[e], weight[e], gradient
        )
    return values, by_theta


@compiled
def _segment_term(
    p: Parameters,
    structure: Structure,
    records: Records,
    segment: Ints,
    weight: float,
    gradient: Parameters,
) -> float:
    state, first, stop = segment[0], segment[1], segment[2]
    if first == stop:
        return 0.0
    total = 0.0
    for row in range(first, stop):
        if not records.permitted[row, state]:
            return -math.inf
        if structure.informative:
            total += pattern_log_factor(p, state, records.values[row], weight, gradient)
    times, values = records.times[first:stop], records.values[first:stop]
    return total + segment_log_density(p, structure, state, times, values, weight, gradient)


@compiled
def _path_terms(
    p: Parameters,
    structure: Structure,
    stays: Stays,
    segment_value: Floats,
    episode: int,
    outcome: int,
    weight: Floats,
    gradient: Parameters,
) -> Floats:
    """The log densities of one episode's draws, given those of its segments."""
    n, allowed = len(p.initial), structure.allowed
    values, odds = np.empty(len(weight)), np.empty(n)
    log_constant, by_shape = np.empty(n), np.empty(n)
    for i in range(n):
        log_constant[i] = p.shape[i] * math.log(p.rate[i]) - math.lgamma(p.shape[i])
        by_shape[i] = math.log(p.rate[i]) - digamma(p.shape[i])
    for draw in range(len(weight)):
        path, w = episode * len(weight) + draw, weight[draw]
        begin, last = stays.offsets[path], stays.offsets[path + 1] - 1
        total = math.log(p.initial[stays.state[begin]])
        if w != 0:
            gradient.initial[stays.state[begin]] += w / p.initial[stays.state[begin]]
        for k in range(begin, last + 1):
            i, s = stays.state[k], stays.duration[k]
            total += segment_value[stays.segment[k]]
            if structure.informative:
                total -= stays.watched[k] * nonempty_rate(p, i, -w * stays.watched[k], gradient)
            if k == last and outcome == CENSORED:
                if s > 0:
                    total += _censored_term(p.shape, p.rate, i, s, w, gradient.shape, gradient.rate)
                continue
            log_s = math.log(s)
            total += log_constant[i] + (p.shape[i] - 1) * log_s - p.rate[i] * s
            gradient.shape[i] += w * (by_shape[i] + log_s)
            gradient.rate[i] += w * (p.shape[i] / p.rate[i] - s)
            if k == last:
                total += 0.0 if i == outcome else -math.inf
                continue
            j = stays.state[k + 1]
            total += _move_term(p.eta, p.beta, allowed, i, j, s, odds)
            if w != 0 and allowed[i, j]:
                for other in range(n):
                    surprise = w * ((other == j) - odds[other])
                    gradient.eta[i, other] += surprise
                    gradient.beta[i, other] += surprise * s
        values[draw] = total
    return values


@compiled
def _censored_term(
    shape: Floats, rate: Floats, i: int, s: float, weight: float, by_shape: Floats, by_rate: Floats
) -> float:
    """log S_i(s). With x = rate s, its slope in the rate is -x^a e^-x / (Gamma(a) S rate)."""
    x = rate[i] * s
    value, slope = log_survival(shape[i], x)
    by_shape[i] += weight * slope
    log_flow = shape[i] * math.log(x) - x - math.lgamma(shape[i])
    by_rate[i] -= weight * math.exp(log_flow - value) / rate[i]
    return value


@compiled
def _move_term(
    eta: Floats, beta: Floats, allowed: np.ndarray, i: int, j: int, s: float, chance: Floats
) -> float:
    """log g_ij(s); leaves g_i.(s) in `chance`."""
    if not allowed[i, j]:
        return -math.inf
    top, total = -math.inf, 0.0
    for k in range(len(chance)):
        chance[k] = eta[i, k] + beta[i, k] * s if allowed[i, k] else -math.inf
        top = max(top, chance[k])
    logit = chance[j] - top
    for k in range(len(chance)):
        chance[k] = math.exp(chance[k] - top) if allowed[i, k] else 0.0
        total += chance[k]
    for k in range(len(chance)):
        chance[k] /= total
    return logit - math.log(total)
