"""The step method of each route, for `pm.sample`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.blocking import RaveledVars
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull
from pymc.step_methods.step_sizes import DualAverageAdaptation

from hasmm_ppl._types import Floats
from hasmm_ppl.bayes.inference.densities import LogPosterior, LogPosteriorGivenPaths
from hasmm_ppl.bayes.inference.graph import ModelGraph
from hasmm_ppl.bayes.inference.laplace import Gaussian, approximate, curvature_root
from hasmm_ppl.errors import InputError

# Each draw's log-likelihoods are stored with its statistics, so they are not computed again.
BY_EPISODE = "log_likelihoods"
# The first step after tuning reports its `Tuned`, since a chain may run in another process.
TUNED = "tuned"


@dataclass
class Tuned:
    """What a chain learned while tuning, with which it can continue later."""

    root: Floats
    step_size: float


class DenseMetric(QuadPotentialFull):
    """A dense metric for NUTS that starts at root root' and is adapted during tuning.

    If A is the covariance of the draws and B is that of their gradients, the metric S solves
    S B S = A, which is exact for a Gaussian target after few draws. With `conditional`, S is the
    inverse of B. That is the covariance within one Gibbs step, which the draws would overstate.
    """

    _EVERY = 20

    def __init__(self, root: Floats, until: float, conditional: bool) -> None:
        self.until, self.conditional, self.rng = until, conditional, np.random.default_rng(0)
        self.restart(root)

    def restart(self, root: Floats) -> None:
        self.root, self.latest, self.history = root, root, list[tuple[Floats, Floats]]()
        super().__init__(root @ root.T, rng=self.rng)

    def update(self, sample: Floats, grad: Floats, tune: bool) -> None:
        if not tune or len(self.history) >= self.until:
            return
        self.history.append((sample.copy(), grad.copy()))
        if len(self.history) % self._EVERY == 0:
            recent = self.history[len(self.history) // 5 :]
            self.latest = root = self.root @ _power(self._whitened(*np.stack(recent, axis=1)), 0.5)
            super().__init__(root @ root.T, rng=self.rng)

    def _whitened(self, draws: Floats, gradients: Floats) -> Floats:
        b = _shrunk_covariance(gradients @ self.root)
        if self.conditional:
            return _power(b, -1)
        a = _shrunk_covariance(np.linalg.solve(self.root, draws.T).T)
        half, inverse_half = _power(b, 0.5), _power(b, -0.5)
        return inverse_half @ _power(half @ a @ half, 0.5) @ inverse_half


def _shrunk_covariance(rows: np.ndarray) -> Floats:
    """The starting metric, here the identity, counts as one draw for each dimension."""
    count, size = rows.shape
    centred = rows - rows.mean(axis=0)
    return (centred.T @ centred + size * np.eye(size)) / (count - 1 + size)


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** exponent @ vectors.T


class DenseNUTS(pm.NUTS):
    """PyMC's NUTS, with a dense metric that starts from the curvature at the posterior's mode.

    It is the step method of `bayes.sample`, for any model with a `CohortDistribution`.

    Parameters
    ----------
    vars : None
        It updates all of the model's free variables.
    density, modes, adapt_until, resumed : optional
        These are for internal use by `bayes.sample`.
    **options
        Keywords of `pymc.NUTS`, such as `model` and `target_accept`.

    Raises
    ------
    InputError
        If `vars` is given, or the model has discrete variables.

    Examples
    --------
    >>> trace = pm.sample(step=bayes.DenseNUTS(), tune=300)  # doctest: +SKIP
    """

    stats_dtypes_shapes = pm.NUTS.stats_dtypes_shapes | dict.fromkeys(
        (BY_EPISODE, TUNED), (object, None)
    )

    def __init__(
        self,
        vars: Any = None,
        *,
        density: LogPosterior | None = None,
        modes: Sequence[Gaussian] = (),
        adapt_until: float = math.inf,
        resumed: Sequence[tuple[Floats, Tuned]] = (),
        **options: Any,
    ) -> None:
        if vars is not None:
            raise InputError("this step updates all free variables of the model; leave `vars` out")
        if density is None:
            graph = ModelGraph(pm.modelcontext(options.get("model")))
            in_c = pytensor.config.mode != "FAST_COMPILE"
            density, mode = approximate(LogPosterior(graph, graph.likelihood, in_c=in_c))
            modes = [mode]
        self.density, self.modes, self.resumed = density, modes, resumed
        self._reported: bool = False
        super().__init__(
            logp_dlogp_func=density.graph.logp_dlogp(density.in_c),
            potential=DenseMetric(modes[0].root, adapt_until, isinstance(self, FFBS)),
            initial_point=density.graph.initial_point,
            **{"step_scale": 0.7, **options},
        )

    def astep(self, q0: RaveledVars) -> Any:
        """Take one step, and return the new point and its statistics. PyMC calls this.

        Parameters
        ----------
        q0 : RaveledVars
            The current point.
        """
        with np.errstate(all="ignore"):
            if self.iter_count == 0:
                self._begin(q0.data)
            self._prepare(q0.data)
            point, [statistics] = super().astep(q0)
            statistics[TUNED] = None
            if not self.tune and not self._reported:
                statistics[TUNED] = Tuned(self.potential.latest, float(self.step_size))
                self._reported = True
            return point, [self._completed(point.data, statistics)]

    def _begin(self, x: Floats) -> None:
        """PyMC does not tell a step which chain it serves, so the starting point decides."""
        self._reported = False
        if self.resumed:
            _, tuned = min(self.resumed, key=lambda chain: np.abs(chain[0] - x).max())
            self.potential.restart(tuned.root)
            self.step_adapt = DualAverageAdaptation(tuned.step_size, self.target_accept, 1, 1, 1)
        else:
            nearest = min(self.modes, key=lambda mode: mode.distance(x))
            self.potential.restart(self._first_root(x, nearest.root))

    def _first_root(self, x: Floats, root: Floats) -> Floats:
        return root

    def _prepare(self, x: Floats) -> None:
        self.density.graph.op.use(self.density.data_term)

    def _completed(self, x: Floats, statistics: dict[str, Any]) -> dict[str, Any]:
        self.density(x)  # The Op has cached this point of the trajectory.
        return statistics | {BY_EPISODE: self.density.graph.op.latest[0]}


class FFBS(DenseNUTS):
    """A Gibbs sampler with no mesh error, for any model with a `CohortDistribution`.

    Each step draws every episode's path by forward filtering and backward sampling, and then
    updates all free variables by NUTS given the paths. The statistic `lp` has the paths integrated
    out. No `energy` is recorded, since new paths change it at every step.

    Parameters
    ----------
    vars : None
        It updates all of the model's free variables.
    **options
        As for `DenseNUTS`.

    Raises
    ------
    InputError
        If `vars` is given, or the model has discrete variables.

    Examples
    --------
    >>> trace = pm.sample(step=bayes.FFBS())  # doctest: +SKIP
    """

    name = "ffbs"
    stats_dtypes_shapes = {k: v for k, v in DenseNUTS.stats_dtypes_shapes.items() if k != "energy"}

    def __init__(self, vars: Any = None, **options: Any) -> None:
        super().__init__(vars, **options)
        self.given_paths = LogPosteriorGivenPaths(self.density)

    def _begin(self, x: Floats) -> None:
        self.given_paths.paths = {}
        self.given_paths.redraw(x, self.rng)
        super()._begin(x)

    def _first_root(self, x: Floats, root: Floats) -> Floats:
        # Known paths can only add information, hence the floor.
        return curvature_root(self.given_paths, x, root, floor=0.5)

    def _prepare(self, x: Floats) -> None:
        self.given_paths.redraw(x, self.rng)

    def _completed(self, x: Floats, statistics: dict[str, Any]) -> dict[str, Any]:
        del statistics["energy"]
        return statistics | _densities(self.density, x)


class Laplace(ArrayStepShared):
    """Independent draws from the Laplace approximation. The statistic `lq` is its log density."""

    name, default_blocked = "laplace", True
    stats_dtypes_shapes: dict[str, Any] = {
        "model_logp": (float, []),
        "lq": (float, []),
        BY_EPISODE: (object, None),
    }

    def __init__(self, *, density: LogPosterior, modes: Sequence[Gaussian], model: pm.Model):
        super().__init__(model.value_vars, {})
        self.density, [self.gaussian] = density, modes
        size = len(self.gaussian.mean)
        self._constant = np.linalg.slogdet(self.gaussian.root)[1] + size * math.log(2 * math.pi) / 2

    def astep(self, q0: RaveledVars) -> Any:
        z = self.rng.standard_normal(len(self.gaussian.mean))
        x = self.gaussian.mean + self.gaussian.root @ z
        statistics = _densities(self.density, x) | {"lq": -z @ z / 2 - self._constant}
        return RaveledVars(x, q0.point_map_info), [statistics]


def _densities(density: LogPosterior, x: Floats) -> dict[str, Any]:
    by_episode = density.log_likelihoods(x)
    return {"model_logp": density.graph.log_prior(x) + by_episode.sum(), BY_EPISODE: by_episode}
