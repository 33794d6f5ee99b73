"""The posterior's mode and its curvature there: where chains start, and NUTS's first metric.

Everything is done in whitened coordinates z, x = centre + root z, so no unit of the data matters.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from hasmm_ppl._types import Floats
from hasmm_ppl.bayes.inference.densities import LogPosterior
from hasmm_ppl.bayes.inference.labels import relabel
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.profile import observed_information

_ROUNDS, _ITERATIONS = 6, 40
_FLAT_ENOUGH = 0.02  # The gradient in z, which is about the distance left in standard deviations.
_LEAST_SHARE = 0.05  # Of the heaviest mode's mass.
_HOPELESS = 10.0  # In nats below the first mode.
_ABSURD = 30.0  # In nats of the prior, below both a search's start and the first mode.


class Gaussian(NamedTuple):
    """Normal(mean, root root')."""

    mean: Floats
    root: Floats

    def distance(self, x: Floats) -> float:
        """In standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.root, x - self.mean)))


def approximate(
    density: LogPosterior, tick: Callable[[], object] = bool
) -> tuple[LogPosterior, Gaussian]:
    """The density with its mesh fixed for the mode, and the Laplace approximation.

    The climb is by L-BFGS, with a new mesh and a new whitening after each round. It calls `tick`
    at each gradient. In a funnel the density peaks where there is next to no mass, so a point on
    the way is taken in place of the mode if it has far more.
    """
    x = density.graph.vector(density.graph.initial_point)
    _check_start(density := _meshed_at(density, x), x)
    path = [(density, Gaussian(x, score_root(density, x)))]
    for _ in range(_ROUNDS):
        x, arrived = _climb(*path[-1], tick)
        density = _meshed_at(density, x)
        path.append((density, Gaussian(x, score_root(density, x))))
        if arrived:
            break
    masses = [_log_mass(*each) for each in path]
    density, (x, rough) = path[-1 if masses[-1] > max(masses) - _HOPELESS else np.argmax(masses)]
    return density, Gaussian(x, curvature_root(density, x, rough, tick=tick))


def _meshed_at(density: LogPosterior, x: Floats) -> LogPosterior:
    meshed = density.likelihood.meshed_for(density.models(x), density.workers)
    return dataclasses.replace(density, likelihood=meshed)


def substantial_modes(
    density: LogPosterior,
    known: Gaussian,
    searches: int,
    rng: np.random.Generator,
    tick: Callable[[], object] = bool,
) -> list[Gaussian]:
    """`known` and the modes found from draws of the prior, less any of negligible mass.

    A chain in a mode of no weight would only spoil the draws, and one in a copy of another mode
    with other labels would add nothing.
    """
    try:
        starts = density.graph.prior_draws(rng, searches)
    except NotImplementedError:
        starts = [
            known.mean + 10 * known.root @ z for z in rng.normal(size=(searches, len(known.mean)))
        ]
    seen, floor = [known], density(known.mean)[0] - _HOPELESS
    for x in starts:
        with suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            x, value = _search(density, x, known.mean, floor, tick)
            if value < floor:
                continue
            copies = (relabel(density, x[None], mode.mean)[0][0] for mode in seen)
            if all(mode.distance(copy) > 1 for mode, copy in zip(seen, copies, strict=True)):
                [x], _ = relabel(density, x[None], known.mean)
                root = curvature_root(density, x, score_root(density, x), tick=tick)
                seen.append(Gaussian(x, root))
    masses = _masses(density, seen)
    return [mode for mode, mass in zip(seen, masses, strict=True) if mass > _LEAST_SHARE]


def _search(
    density: LogPosterior, x: Floats, safe: Floats, floor: float, tick: Callable[[], object]
) -> tuple[Floats, float]:
    """A mode and its log density, which is -inf if the climb fails or will end below `floor`."""
    for _ in range(10):
        if math.isfinite(value := density(x)[0]):
            break
        x = (x + safe) / 2
    # A first step from far away can land on sojourns so brief that each gradient takes seconds.
    least_prior = min(map(density.graph.log_prior, (x, safe))) - _ABSURD
    for _ in range(_ROUNDS if math.isfinite(value) else 0):
        x, arrived = _climb(density, Gaussian(x, score_root(density, x)), tick, least_prior)
        before, value = value, density(x)[0]
        if arrived:  # A frame from far away can be so narrow that a slope looks flat in it.
            x = _climb(density, Gaussian(x, score_root(density, x)), tick, least_prior)[0]
            return x, density(x)[0]
        if value + (value - before) < floor:
            break
    return x, -math.inf


def _log_mass(density: LogPosterior, mode: Gaussian) -> float:
    """By Laplace's method."""
    return density(mode.mean)[0] + float(np.linalg.slogdet(mode.root)[1])


def _masses(density: LogPosterior, modes: Sequence[Gaussian]) -> Floats:
    """As shares of the heaviest."""
    log_mass = np.array([_log_mass(density, mode) for mode in modes])
    return np.exp(log_mass - log_mass.max())


def _climb(
    density: LogPosterior,
    frame: Gaussian,
    tick: Callable[[], object],
    least_prior: float | None = None,
) -> tuple[Floats, bool]:
    """A higher point, and whether it is a maximum near enough for the mesh and frame to hold."""
    origin, _ = density(frame.mean)

    def descent(z: Floats) -> tuple[float, Floats]:
        tick()
        x = frame.mean + frame.root @ z
        absurd = least_prior is not None and density.graph.log_prior(x) < least_prior
        value, slope = (-math.inf, z) if absurd else density(x)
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
    if not math.isfinite(density.graph.log_prior(x)):
        raise InputError("the prior density is zero at the starting values; see model.debug()")
    impossible = density.likelihood.cohort.episodes[~np.isfinite(density.log_likelihoods(x))]
    if len(impossible):
        raise InputError(f"episode {impossible[0]} is impossible under the starting values")


def score_root(density: LogPosterior, x: Floats) -> Floats:
    """A rough root of the covariance, from one pass: outer products of scores, plus the prior."""
    graph, likelihood = density.graph, density.likelihood
    rows, gradient = graph.rows(x), density.prior_gradient(x)
    by_row = likelihood.scores(rows, density.workers)
    scores, prior = np.empty((len(by_row), len(x))), np.empty(len(x))
    for k, step in enumerate(np.diag(1e-6 * np.maximum(np.abs(x), 1))):
        change = (graph.rows(x + step) - rows) / step[k]
        scores[:, k] = np.einsum("ep,ep->e", by_row, change[likelihood.group])
        prior[k] = abs(density.prior_gradient(x + step)[k] - gradient[k]) / step[k]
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


def dispersed_starts(
    density: LogPosterior, modes: Sequence[Gaussian], chains: int, rng: np.random.Generator
) -> Floats:
    """(chains, size) draws of the approximations at twice their spread, as R-hat needs.

    Each mode has a chain, and the rest are shared by mass. A draw is pulled in until the posterior
    finds it nearly as plausible as the approximation does.
    """
    masses, counts, starts = _masses(density, modes), np.zeros(len(modes)), []
    for _ in range(chains):
        chosen = int(np.argmax(masses / (np.sqrt(counts * (counts + 1)) + 1e-9)))
        counts[chosen] += 1
        mean, root = modes[chosen]
        z = 2 * rng.standard_normal(len(mean))
        least = density(mean)[0] - z @ z - 5
        while density(mean + root @ z)[0] < least:
            z *= 0.7
        starts.append(mean + root @ z)
    return np.array(starts)
