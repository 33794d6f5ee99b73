"""The posterior's mode and its curvature there: where chains start, and NUTS's first metric.

Everything is done in whitened coordinates z, x = centre + root z, so no unit of the data matters.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from hasmm_ppl._types import Floats
from hasmm_ppl.bayes.inference.densities import LogPosterior
from hasmm_ppl.bayes.inference.labels import relabel
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.uncertainty import observed_information

_ROUNDS, _ITERATIONS = 6, 40
_FLAT_ENOUGH = 0.02  # The gradient in z, which is about the distance left in standard deviations.
_LEAST_SHARE = 0.05  # Of the first mode's mass.
_HOPELESS = 10.0  # In nats below the first mode.
_MOST_MESH_ERROR = 1.0  # In nats, over the cohort.


class Gaussian(NamedTuple):
    """Normal(mean, root root')."""

    mean: Floats
    root: Floats


def approximate(
    density: LogPosterior, tick: Callable[[], object] = bool
) -> tuple[LogPosterior, Gaussian]:
    """The density with its mesh fixed for the mode, and the Laplace approximation.

    The climb is by L-BFGS, with a new mesh and a new whitening after each round. It calls `tick`
    at each gradient.
    """
    x = density.graph.vector(density.graph.initial_point)
    if not np.isfinite(density.log_likelihoods(x)).all():  # The template's mesh may be to blame.
        density = _meshed_at(density, x)
    _check_start(density, x)
    rough = score_root(density, x)
    for _ in range(_ROUNDS):
        x, arrived = _climb(density, Gaussian(x, rough), tick)
        density = _meshed_at(density, x)
        rough = score_root(density, x)
        if arrived:
            break
    return density, Gaussian(x, curvature_root(density, x, rough, tick=tick))


def _meshed_at(density: LogPosterior, x: Floats) -> LogPosterior:
    meshed = density.likelihood.meshed_for(density.models(x), density.workers)
    return LogPosterior(density.graph, meshed, density.workers)


def other_modes(
    density: LogPosterior,
    known: Gaussian,
    searches: int,
    rng: np.random.Generator,
    tick: Callable[[], object] = bool,
) -> list[Gaussian]:
    """Climb from draws of the prior. Gives the new modes that rival `known`, the heaviest first.

    A chain in a mode of no weight would only spoil the draws, and one in a copy of `known` with
    other labels would add nothing.
    """
    least = _log_mass(density, known) + math.log(_LEAST_SHARE)
    floor, seen = density(known.mean)[0] - _HOPELESS, [known]
    for _ in range(searches):
        try:
            x = density.graph.prior_draw(rng)
        except NotImplementedError:
            x = known.mean + 10 * known.root @ rng.standard_normal(len(known.mean))
        for _ in range(10):  # The mesh is the known mode's, and may fail far from it.
            if math.isfinite(value := density(x)[0]):
                break
            x = (x + known.mean) / 2
        with suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            arrived = False
            for _ in range(_ROUNDS if math.isfinite(value) else 0):
                rough, before = score_root(density, x), value
                x, arrived = _climb(density, Gaussian(x, rough), tick)
                value = density(x)[0]
                if arrived or value + (value - before) < floor:
                    break
            if not (arrived and value > floor and _is_resolved(density, x)):
                continue
            [x], _ = relabel(density, x[None], known.mean)
            if all(np.linalg.norm(np.linalg.solve(root, x - mean)) > 1 for mean, root in seen):
                seen.append(
                    Gaussian(x, curvature_root(density, x, score_root(density, x), tick=tick))
                )
    found = sorted(seen[1:], key=lambda mode: -_log_mass(density, mode))
    return [mode for mode in found if _log_mass(density, mode) > least]


def _is_resolved(density: LogPosterior, x: Floats) -> bool:
    """A stay far briefer than a cell can make a peak that belongs to the mesh alone."""
    refined = density.likelihood.refined(density.models(x), density.workers)
    return bool(abs(density.log_likelihoods(x).sum() - refined.sum()) < _MOST_MESH_ERROR)


def _log_mass(density: LogPosterior, mode: Gaussian) -> float:
    return density(mode.mean)[0] + float(np.linalg.slogdet(mode.root)[1])


def _climb(
    density: LogPosterior, frame: Gaussian, tick: Callable[[], object]
) -> tuple[Floats, bool]:
    """A higher point, and whether it is a maximum near enough for the mesh and frame to hold."""
    origin, _ = density(frame.mean)

    def descent(z: Floats) -> tuple[float, Floats]:
        tick()
        value, slope = density(frame.mean + frame.root @ z)
        if value == -math.inf:  # The line search can back away only from a finite value.
            return 1 + float(z @ z), 2 * z
        return origin - value, -slope @ frame.root

    options = {"maxiter": _ITERATIONS, "maxcor": _ITERATIONS, "gtol": _FLAT_ENOUGH}
    found = minimize(
        descent, np.zeros(len(frame.mean)), jac=True, method="L-BFGS-B", options=options
    )
    return frame.mean + frame.root @ found.x, bool(found.success and found.fun > -len(found.x))


def _check_start(density: LogPosterior, x: Floats) -> None:
    density.models(x)  # Names any parameter that is out of range.
    if not math.isfinite(density.log_prior(x)[0]):
        raise InputError("the prior density is zero at the starting values; see model.debug()")
    impossible = density.likelihood.cohort.episodes[~np.isfinite(density.log_likelihoods(x))]
    if len(impossible):
        raise InputError(f"episode {impossible[0]} is impossible under the starting values")


def score_root(density: LogPosterior, x: Floats) -> Floats:
    """A rough root of the covariance, from one pass: outer products of scores, plus the prior."""
    likelihood = density.likelihood
    rows, (_, slope) = density.rows(x), density.log_prior(x)
    by_row = likelihood.scores(rows, density.workers)
    scores, prior = np.empty((len(by_row), len(x))), np.empty(len(x))
    for k, step in enumerate(np.diag(1e-6 * np.maximum(np.abs(x), 1))):
        change = (density.rows(x + step) - rows) / step[k]
        scores[:, k] = np.einsum("ep,ep->e", by_row, change[likelihood.group])
        prior[k] = abs(density.log_prior(x + step)[1][k] - slope[k]) / step[k]
    precision = scores.T @ scores + np.diag(prior)
    scale = 1 / np.sqrt(np.where(np.diag(precision) > 0, np.diag(precision), 1.0))
    return scale[:, None] * _inverse_root(precision * np.outer(scale, scale), 1e-6)


def curvature_root(
    density: LogPosterior,
    x: Floats,
    rough: Floats,
    floor: float = 0.01,
    tick: Callable[[], object] = bool,
) -> Floats:
    """A root of the inverse of minus the Hessian, by differences of the analytic gradient.

    Curvatures are taken as positive, and as at least `floor` times what `rough` implies.
    """

    def gradient(point: Floats) -> Floats:
        tick()
        return density(point)[1]

    return rough @ _inverse_root(observed_information(gradient, x, rough.T, 1e-3), floor)


def _inverse_root(matrix: Floats, floor: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(np.abs(values), floor))


def dispersed_start(density: LogPosterior, around: Gaussian, rng: np.random.Generator) -> Floats:
    """A draw of the approximation, pulled in until the posterior finds it plausible too."""
    offset = around.root @ rng.standard_normal(len(around.mean))
    least = density(around.mean)[0] - 2 * len(offset) - 5
    while density(around.mean + offset)[0] < least:
        offset /= 2
    return around.mean + offset
