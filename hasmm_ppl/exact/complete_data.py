"""The complete-data density, log p(path, data), and its gradient: equation (2).

    log p = log initial[first state]
          + sum over stays of  log v_i(s) + log g_ij(s)    (log S_i(s) for a censored last stay)
          + sum over stays of  log L_i(its observations) + its measurement factors

Draws of one episode mostly share their segments, the runs of observations that one stay holds.
Each distinct segment is evaluated once, with the summed weight of the paths that contain it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import CENSORED, Floats, Ints
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import add_gradient, no_gradient
from hasmm_ppl.exact.tables import Emissions
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.measurement import silence_rates
from hasmm_ppl.model.parameters import chain_at

_NO_TIME = np.finfo(float).tiny


class Sojourns(NamedTuple):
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
    path: Ints
    """(stays,) each stay's path."""
    following: Ints
    """(stays,) the next state; after the last stay CENSORED, or N for an ending."""
    period: Ints
    """(2, stays) the periods of constant covariates in which it begins and ends."""
    part: Floats
    """(2, stays) its time in the first of them, and in the last if that is another."""


def complete_log_density(model: HASMM, records: Records, paths: Paths) -> Floats:
    """(E, draws) log p(path, data); -inf where the model or the data rule the path out."""
    weight = np.zeros((records.n_episodes, paths.draws))
    return complete_gradient(model, records, collapse(records, paths), weight)[0]


def complete_gradient(
    model: HASMM, records: Records, stays: Sojourns, weight: Floats, p: Parameters | None = None
) -> tuple[Floats, Parameters]:
    """(E, draws) log densities under the model or under `p`, and their weighted sum's gradient."""
    p, n, state = model.parameters if p is None else p, model.n_states, stays.state
    (_, begins, terms), (opening, closing), first = (
        records.periods(),
        stays.period,
        stays.offsets[:-1],
    )
    gradient, by = p.map(np.zeros_like), no_gradient(model, len(terms))
    episode, w = stays.path // weight.shape[1], weight.ravel()[stays.path]
    chains, length = chain_at(p, terms, model.allowed), np.maximum(np.diff(begins, append=0.0), 0.0)
    speed = np.exp(-chains.log_stretch)
    clock = np.cumsum(speed * length[:, None], axis=0) - speed * length[:, None]
    second = np.minimum(opening + 1, closing)
    ages = (speed[stays.period, state] * stays.part).sum(axis=0) + (
        clock[closing, state] - clock[second, state]
    )

    def add(into: Floats, i: int, own: Ints, slopes: Floats) -> None:
        for k, slope in enumerate(slopes):
            into[:, i, k] += np.bincount(
                closing[own], np.where(w[own], w[own] * slope, 0), len(into)
            )

    by_segment = np.bincount(stays.segment, w, len(stays.segments)).astype(float)
    value = Emissions(model, p, records).segments(stays.segments, by_segment, gradient)[
        stays.segment
    ]
    with np.errstate(all="ignore"):  # An impossible path has the density 0, and the weight 0.
        value[first] += np.log(chains.initial[opening[first], state[first]])
        value[(stays.following == n) & (state != records.outcome[episode])] = -math.inf
        for i, law in enumerate(model.laws(p)):
            own = np.flatnonzero(state == i)
            if law.instant:
                value[
                    own[(stays.following[own] != n) | (stays.duration[own] > _NO_TIME)]
                ] = -math.inf
                continue
            age, cut, log_speed = (
                ages[own],
                stays.following[own] == CENSORED,
                -chains.log_stretch[closing[own], i],
            )
            lasted = cut & (age > 0)
            value[own[~cut]] += law.log_density(age[~cut]) + log_speed[~cut]
            value[own[lasted]] += law.log_survival(age[lasted])

            moved = own[~cut & (stays.following[own] < n)]
            j, s = stays.following[moved], stays.duration[moved]
            logit = np.where(
                model.allowed[i], chains.eta[closing[moved], i] + np.outer(s, p.beta[i]), -np.inf
            )
            g = softmax(logit)
            # log g_ij is found from the likeliest move's, as g_ij itself can underflow.
            log_g = logit[range(len(j)), j] - logit.max(axis=1) + np.log(g.max(axis=1))
            value[moved] += np.where(model.allowed[i, j], log_g, -np.inf)
            if weight.any():
                surprise = ((j[:, None] == np.arange(n)) - g).T * model.allowed[i, j]
                score = np.zeros((len(law.parameters), len(own)))
                score[:, ~cut], score[:, lasted] = (
                    law.density_score(age[~cut]),
                    law.survival_score(age[lasted]),
                )
                add(by.stay, i, own, score)
                if model.terms:  # A later age is the same as a shorter law.
                    by_age = np.where(
                        (w[own] != 0) & (age > 0),
                        -(law.stretch_slopes() @ score + ~cut) * w[own] / age,
                        0,
                    )
                    sums = functools.partial(np.bincount, minlength=len(terms))
                    between = np.cumsum(sums(second[own], by_age) - sums(closing[own], by_age))
                    ends = sums(stays.period[:, own].ravel(), (stays.part[:, own] * by_age).ravel())
                    by.log_stretch[:, i] = -speed[:, i] * (ends + between * length) - sums(
                        closing[own], w[own] * ~cut
                    )
                add(by.eta, i, moved, surprise)
                add(by.beta, i, moved, surprise * s)
    if model.informative:
        value -= stays.watched * silence_rates(p)[state]
        np.add.at(by.silence_rate, (opening, state), -w * stays.watched)
    if weight.any():
        np.add.at(by.log_initial, (opening[first], state[first]), w[first])
        add_gradient(model, p, terms, by, gradient)
    return np.add.reduceat(value, first).reshape(weight.shape), gradient


def collapse(records: Records, paths: Paths) -> Sojourns:
    """Find the distinct segments of these paths."""
    n, size = records.permitted.shape[1], len(records.times) + 1
    known = (paths.state >= 0) & (paths.state < n)
    if len(paths.offsets) != records.n_episodes * paths.draws + 1 or not known.all():
        raise InputError("these paths belong to another cohort or model")
    offsets, state = (np.array(array, np.int64) for array in (paths.offsets, paths.state))
    start, duration = (np.array(array, float) for array in (paths.start, paths.duration))
    path, last = paths.path_of_stay, offsets[1:] - 1
    episode = path // paths.draws

    # Complex numbers sort by episode, then by time.
    row_episode = np.repeat(np.arange(records.n_episodes), np.diff(records.offsets))
    first = np.searchsorted(row_episode + 1j * records.times, episode + 1j * start)
    first[offsets[:-1]] = records.offsets[episode[last]]
    # An observation at an instant ending belongs to the stay before.
    at_once = last[(duration[last] <= _NO_TIME) & (np.diff(offsets) > 1)]
    first[at_once] = records.offsets[episode[at_once] + 1]
    stop, following = np.roll(first, -1), np.roll(state, -1)
    stop[last] = records.offsets[episode[last] + 1]
    following[last] = np.where(records.outcome[episode[last]] == CENSORED, CENSORED, n)
    keys, segment = np.unique((first * size + stop) * n + state, return_inverse=True)
    segments = np.column_stack([keys % n, *np.divmod(keys // n, size)])
    watched = np.minimum(duration, np.maximum(records.observed_until[episode] - start, 0.0))
    period, part = np.array([episode, episode]), np.array([duration, 0 * duration])
    if records.row_terms.shape[1]:
        begins = records.periods()[1]
        # A reading at the very end has no time left to act in.
        closing = stop - ((begins[episode + stop] >= records.end_time[episode]) & (stop > first))
        period, crosses = episode + np.array([first, closing]), closing > first
        part[0, crosses] = begins[period[0, crosses] + 1] - start[crosses]
        part[1, crosses] = np.maximum((start + duration - begins[period[1]])[crosses], 0.0)
    return Sojourns(
        offsets, state, duration, watched, segment, segments, path, following, period, part
    )
