"""Undoing label switching, so that a state means the same thing in every draw.

Each draw's transient states are matched to those of the mode. A draw is relabelled only if that
leaves its posterior density unchanged. So states are never swapped if known states, priors,
forbidden transitions or fixed values distinguish them.
"""

import itertools

import numpy as np
from scipy.optimize import linear_sum_assignment

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.bayes.inference.densities import LogPosterior
from hasmm_ppl.bayes.variables import move_label
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.summaries import mean_stays, reading_moments


def relabel(density: LogPosterior, x: Floats, mode: Floats) -> tuple[Floats, Bools]:
    """The (draws, size) draws under the mode's labels, and which of them were relabelled."""
    template, x, renamed = density.likelihood.template, x.copy(), np.zeros(len(x), bool)
    transient = np.flatnonzero(~template.absorbing)
    degrees = np.c_[template.allowed.sum(axis=0), template.allowed.sum(axis=1)][transient]
    if len(np.unique(degrees, axis=0)) == len(transient):  # The transitions tell all states apart.
        return x, renamed
    rows = density.graph.rows(np.vstack([mode, x])).mean(axis=1)
    features = np.array([_features(template, row)[transient] for row in rows])
    features = features[..., np.isfinite(features).all(axis=(0, 1))]  # Some are undefined.
    symmetric: dict[tuple[int, ...], bool] = {}
    for index, match in enumerate(_matches(features[1:], features[0])):
        if (match == np.arange(len(match))).all():
            continue
        key = tuple(match)
        if symmetric.get(key, True):
            swapped = _swap(density, x[index], transient, transient[match])
            if key not in symmetric:
                symmetric[key] = _same_density(density, x[index], swapped)
            if symmetric[key]:
                x[index], renamed[index] = swapped, True
    return x, renamed


def _features(template: HASMM, row: Floats) -> Floats:
    """(N, features) the quantities that tell states apart."""
    p = template.parameters.unflatten(row)
    mean, variance = reading_moments(template, p)
    power = [law.power for law in template.laws(p)]
    with np.errstate(divide="ignore"):  # Instant endings have zeros, and are not looked at.
        return np.c_[mean, np.log(np.c_[variance, mean_stays(template, p), power, p.sampling_rate])]


def _matches(features: Floats, reference: Floats) -> Ints:
    """(draws, K) the state of each draw that matches each reference, by K-means on permutations."""
    matched, matches = features, np.empty(features.shape[:2], np.int64)
    for _ in range(3):
        # A fixed feature varies only by rounding.
        spread = np.sqrt(((matched - reference) ** 2).mean(axis=(0, 1)))
        scale = np.maximum(spread, 1e-9 * np.abs(reference).max(axis=0) + 1e-100)
        for index, draw in enumerate(features):
            cost = (((draw - reference[:, None]) / scale) ** 2).sum(axis=2)
            matches[index] = linear_sum_assignment(cost)[1]
        matched = np.take_along_axis(features, matches[..., None], axis=1)
        reference = matched.mean(axis=0)
    return matches


def _swap(density: LogPosterior, x: Floats, states: Ints, sources: Ints) -> Floats:
    """Give each state its source's values, along every dimension of states or transitions."""
    model, names = density.graph.model, density.likelihood.template.states
    source = {name: name for name in names}
    source |= {names[i]: names[j] for i, j in zip(states, sources, strict=True)}
    pairs = itertools.permutations(names, 2)
    source |= {move_label(a, b): move_label(source[a], source[b]) for a, b in pairs}
    variables = density.graph.variables(x[None])
    for rv in model.free_RVs:
        for axis, dim in enumerate(model.named_vars_to_dims.get(rv.name, ())):
            labels = list(model.coords.get(dim) or ())
            if labels and all(source.get(label) in labels for label in labels):
                order = [labels.index(source[label]) for label in labels]
                variables[rv.name] = np.take(variables[rv.name], order, axis=axis + 1)
    return density.graph.unconstrain(variables)[0]


def _same_density(density: LogPosterior, x: Floats, swapped: Floats) -> bool:
    if np.allclose(x, swapped, rtol=1e-9, atol=0):  # No variable has a dimension of states.
        return False
    if not abs(density.graph.log_prior(x) - density.graph.log_prior(swapped)) <= 1e-6:
        return False
    # A frozen mesh is chosen for the states as they are named, so its error is not symmetric.
    before, after = map(density.log_likelihoods, (x, swapped))
    return bool(np.allclose(before, after, rtol=0, atol=10 * density.likelihood.tol))
