"""The posterior's modes and Laplace approximations, which give NUTS its starts and first metric.

Optimisation is in whitened coordinates z, with x = mean + root z, so that units do not matter.
"""

import dataclasses
import itertools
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

Tick = Callable[[], object]
"""Called at each gradient, to advance a progress bar."""

_ROUNDS, _ITERATIONS = 6, 40
_GRADIENT_TOL = 0.02  # In z, the gradient is about the distance to the mode in standard deviations.
_LEAST_MASS = 0.05  # Relative to the heaviest mode.
_NEGLIGIBLE = 10.0  # A log density or log mass this far below the best is ignored.
_LEAST_LOG_PRIOR = -30.0  # Relative to the lower of a search's start and the first mode.
_MOST_SPEED = 6.0  # How many times faster than the first mode a search may make the model.


class Gaussian(NamedTuple):
    """Normal(mean, root root')."""

    mean: Floats
    root: Floats

    def distance(self, x: Floats) -> float:
        """The Mahalanobis distance of x."""
        return float(np.linalg.norm(np.linalg.solve(self.root, x - self.mean)))


def approximate(density: LogPosterior, tick: Tick = bool) -> tuple[LogPosterior, Gaussian]:
    """The density with its mesh chosen at the mode, and the Laplace approximation there.

    L-BFGS runs in rounds, each with a new mesh and a new whitening. In a funnel the density peaks
    where there is almost no mass, so an earlier point replaces the mode if it has far more mass.
    """
    x = density.graph.vector(density.graph.initial_point)
    _check_start(density := _meshed_at(density, x), x)
    path = [(density, _rough_gaussian(density, x))]
    for _ in range(_ROUNDS):
        x, converged = _maximise(*path[-1], tick)
        density = _meshed_at(density, x)
        path.append((density, _rough_gaussian(density, x)))
        if converged:
            break
    masses = [_log_mass(*each) for each in path]
    density, rough = path[-1 if masses[-1] > max(masses) - _NEGLIGIBLE else np.argmax(masses)]
    return density, Gaussian(rough.mean, curvature_root(density, *rough, tick=tick))


def _meshed_at(density: LogPosterior, x: Floats) -> LogPosterior:
    meshed = density.likelihood.meshed_for(density.models(x), density.workers)
    return dataclasses.replace(density, likelihood=meshed)


def substantial_modes(
    density: LogPosterior,
    known: Gaussian,
    searches: int,
    rng: np.random.Generator,
    tick: Tick = bool,
) -> list[Gaussian]:
    """`known` and the modes found from draws of the prior, without those of negligible mass.

    A chain in a negligible mode would bias the draws, and a chain in a relabelled copy of another
    mode would add nothing.
    """
    try:
        starts = density.graph.prior_draws(rng, searches)
    except NotImplementedError:
        starts = known.mean + 10 * rng.normal(size=(searches, len(known.mean))) @ known.root.T
    modes, floor = [known], density(known.mean)[0] - _NEGLIGIBLE
    for x in starts:
        with suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            x, value = _search(density, x, known.mean, floor, tick)
            if value < floor:
                continue
            copies = (relabel(density, x[None], mode.mean)[0][0] for mode in modes)
            if all(mode.distance(copy) > 1 for mode, copy in zip(modes, copies, strict=True)):
                [x], _ = relabel(density, x[None], known.mean)
                root = curvature_root(density, *_rough_gaussian(density, x), tick=tick)
                modes.append(Gaussian(x, root))
    masses = _masses(density, modes)
    return [mode for mode, mass in zip(modes, masses, strict=True) if mass > _LEAST_MASS]


def _search(
    density: LogPosterior, x: Floats, known: Floats, floor: float, tick: Tick
) -> tuple[Floats, float]:
    """A mode and its log density, which is -inf if the search fails or will end below `floor`."""
    value, least = -math.inf, min(density.prior(at)[0] for at in (x, known)) + _LEAST_LOG_PRIOR

    def affordable(x: Floats) -> bool:
        # A gradient at very brief sojourns takes seconds, so only a promising search goes there.
        if density.prior(x)[0] < least:
            return False
        exempt = value >= floor or density.likelihood.markov
        return exempt or density.likelihood.speed(density.graph.rows(x)) <= _MOST_SPEED

    for _ in range(10):
        if affordable(x) and math.isfinite(value := density(x)[0]):
            break
        x = (x + known) / 2
    for _ in range(_ROUNDS if math.isfinite(value) else 0):
        x, converged = _maximise(density, _rough_gaussian(density, x), tick, affordable)
        before, value = value, density(x)[0]
        if converged:  # A whitening from far away can be so narrow that a gradient looks like zero.
            x = _maximise(density, _rough_gaussian(density, x), tick, affordable)[0]
            return x, density(x)[0]
        if value + (value - before) < floor:
            break
    return x, -math.inf


def _log_mass(density: LogPosterior, mode: Gaussian) -> float:
    """The log mass of a mode by Laplace's method, up to a constant."""
    return density(mode.mean)[0] + float(np.linalg.slogdet(mode.root)[1])


def _masses(density: LogPosterior, modes: Sequence[Gaussian]) -> Floats:
    """The mass of each mode, relative to the heaviest."""
    log_mass = np.array([_log_mass(density, mode) for mode in modes])
    return np.exp(log_mass - log_mass.max())


def _maximise(
    density: LogPosterior,
    start: Gaussian,
    tick: Tick,
    allowed: Callable[[Floats], bool] = lambda _: True,
) -> tuple[Floats, bool]:
    """A higher point, and whether it is a maximum so near that the mesh and whitening suit it."""
    origin, _ = density(start.mean)

    def loss(z: Floats) -> tuple[float, Floats]:
        tick()
        x = start.mean + start.root @ z
        value, gradient = density(x) if allowed(x) else (-math.inf, z)
        if value == -math.inf:  # The line search can backtrack only from a finite value.
            return 1 + float(z @ z), 2 * z
        return origin - value, -gradient @ start.root

    options = {"maxiter": _ITERATIONS, "maxcor": _ITERATIONS, "gtol": _GRADIENT_TOL}
    result = minimize(loss, np.zeros(len(start.mean)), jac=True, method="L-BFGS-B", options=options)
    return start.mean + start.root @ result.x, bool(result.success and result.fun > -len(result.x))


def _check_start(density: LogPosterior, x: Floats) -> None:
    if not math.isfinite(density.graph.log_prior(x)):
        raise InputError("the prior density is zero at the starting values; see model.debug()")
    impossible = density.likelihood.cohort.episodes[~np.isfinite(density.log_likelihoods(x))]
    if len(impossible):
        raise InputError(f"episode {impossible[0]} is impossible under the starting values")


def _rough_gaussian(density: LogPosterior, x: Floats) -> Gaussian:
    """A Gaussian at x whose precision is the outer product of the scores, plus the prior's."""
    likelihood, steps = density.likelihood, 1e-6 * np.maximum(np.abs(x), 1)
    points = np.vstack([x, x + np.diag(steps)])
    # With a group for each episode, the rows of all points at once could take gigabytes.
    batches = np.array_split(points, len(x) // 64 + 1)
    nudged = itertools.chain.from_iterable(map(density.graph.rows, batches))
    rows = next(nudged)
    by_row = likelihood.scores(rows, density.workers)
    changes = [np.einsum("ep,ep->e", by_row, (each - rows)[likelihood.group]) for each in nudged]
    scores, gradients = np.transpose(changes) / steps, [density.prior(at)[1] for at in points]
    prior = np.abs(np.diag(gradients[1:] - gradients[0])) / steps
    precision = scores.T @ scores + np.diag(prior)
    scale = 1 / np.sqrt(np.where(np.diag(precision) > 0, np.diag(precision), 1.0))
    return Gaussian(x, scale[:, None] * _inverse_root(precision * np.outer(scale, scale), 1e-6))


def curvature_root(
    density: LogPosterior, x: Floats, rough: Floats, floor: float = 0.01, tick: Tick = bool
) -> Floats:
    """A root of the inverse of the negative Hessian, by differences of the analytic gradient.

    Eigenvalues are made positive, and at least `floor` times those that the root `rough` implies.
    """

    def gradient(point: Floats) -> Floats:
        tick()
        return density(point)[1]

    return rough @ _inverse_root(observed_information(gradient, x, rough.T, 1e-3), floor)


def _inverse_root(matrix: Floats, floor: float) -> Floats:
    """The symmetric root, which unlike the eigenvectors does not jump under rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(np.abs(values), floor)) @ vectors.T


def dispersed_starts(
    density: LogPosterior, modes: Sequence[Gaussian], chains: int, rng: np.random.Generator
) -> Floats:
    """(chains, size) overdispersed starts: draws at twice the approximations' standard deviation.

    Each mode gets a chain, and the rest are allocated by mass. A draw is shrunk toward its mode
    until the posterior makes it nearly as plausible as the approximation does.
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
