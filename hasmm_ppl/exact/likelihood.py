"""The log-likelihood: refined until it is within `tol`, or on a frozen mesh with its gradient."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._compile import compiled, flag
from hasmm_ppl._parallel import Shards, split_records
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.emissions import table
from hasmm_ppl.emissions.compiled_model import Structure, structure_of, view
from hasmm_ppl.emissions.memory import depths
from hasmm_ppl.exact.engine import EpisodeRunner, check_size, each_episode, impossible
from hasmm_ppl.exact.episode import (
    add_chain_gradient,
    compiled_episode_at,
    dynamics_of,
    log_factors,
    measuring_rates,
    starting_chain,
)
from hasmm_ppl.exact.forward import advance
from hasmm_ppl.exact.mesh import cut
from hasmm_ppl.exact.observations import Evidence
from hasmm_ppl.exact.readout import AgeTable
from hasmm_ppl.exact.resolution import (
    DEFAULT_TOL,
    FINEST_LEVEL,
    FIRST_CHECKED_LEVEL,
    Resolution,
    check_tol,
    finished,
    warn_if_inaccurate,
)
from hasmm_ppl.exact.reverse import retreat
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.packing import pack, unpack

if TYPE_CHECKING:
    import xarray as xr

# On a frozen mesh, merging and pruning still follow the parameters, in steps too small to see.
_FROZEN_NEGLIGIBLE = 1e-11


def log_likelihood(
    model: HASMM,
    cohort: Cohort,
    tol: float = DEFAULT_TOL,
    *,
    workers: int | None = None,
    executor: Any = None,
) -> "xr.DataArray":
    """Log density of each episode's values and ending, to within `tol`.

    The coordinate `error` estimates each one's error; an `AccuracyWarning` says when it is too big.
    """
    import xarray as xr

    records = bind(model, cohort)
    check_size(model, records, cohort.episodes, records.end_time)
    values, errors = episode_log_likelihoods(model, records, tol, workers, executor)
    check_possible(values, cohort.episodes)
    warn_if_inaccurate(errors, tol, cohort.episodes)
    coords = {"episode": cohort.episodes, "error": ("episode", errors)}
    return xr.DataArray(values, coords, ["episode"], name="log_likelihood")


def check_possible(values: Floats, episodes: Any) -> None:
    for e in np.flatnonzero(~np.isfinite(values))[:1]:
        raise impossible(episodes[e], values[e])


def episode_log_likelihoods(
    model: HASMM,
    records: Records,
    tol: float = DEFAULT_TOL,
    workers: int | None = None,
    executor: Any = None,
) -> tuple[Floats, Floats]:
    """(E,) log-likelihoods, -inf where impossible, and their estimated errors."""
    rows = _refine_all(model, records, check_tol(tol), workers, executor)
    return rows[:, 0].copy(), rows[:, 1].copy()


def _refine_all(
    model: HASMM, records: Records, tol: float, workers: int | None, executor: Any
) -> Floats:
    check_size(model, records, range(records.n_episodes), records.end_time)
    with Shards([part for _, part in split_records(records)], executor, workers) as shards:
        return np.concatenate(shards.map(_refine_shard, model, tol))


def _refine_shard(records: Records, model: HASMM, tol: float) -> Floats:
    rows = [_refine(runner, tol) for runner in each_episode(model, records, tol)]
    return np.array(rows, float).reshape(-1, 2 + len(Resolution._fields))


def _refine(runner: EpisodeRunner, tol: float) -> tuple[float, ...]:
    """The value, its estimated error, and the coarsest resolution that came within `tol` of it."""
    run = runner.whole(FIRST_CHECKED_LEVEL - 1)
    previous = runner.log_likelihood(run)
    if not np.isfinite(run.shifts).all():  # No mesh mends the emissions.
        return previous, 0.0, *run.resolution
    values = {FIRST_CHECKED_LEVEL - 1: previous}
    for level in range(FIRST_CHECKED_LEVEL, FINEST_LEVEL + 1):
        value = values[level] = runner.log_likelihood(runner.whole(level))
        error = 0.0 if value == previous else abs(value - previous)
        if finished(error, tol, abs(value) if math.isfinite(value) else 1.0):
            break
        previous = value
    enough = [k for k, rough in values.items() if rough == value or abs(rough - value) <= tol / 2]
    return value, error, *runner.engine.resolution(min(enough, default=level))


class FrozenLikelihood:
    """The likelihood of fixed records as a smooth function of the parameters.

    Each episode keeps the mesh that met `tol` under `model`, so the gradient is exactly that of
    the values. Far from `model` the mesh may no longer be fine enough: build a new one there.
    """

    def __init__(
        self, model: HASMM, records: Records, tol: float = DEFAULT_TOL, workers: int | None = None
    ):
        self.model, self.records, self.workers = model, records, workers
        self.structure = structure_of(model)
        self.resolution = _refine_all(model, records, check_tol(tol), workers, None)[:, 2:].copy()
        self.resolution[:, -1] = np.minimum(self.resolution[:, -1], _FROZEN_NEGLIGIBLE)
        self._parts = split_records(records)

    def values(self, parameters: Parameters) -> Floats:
        """(E,) log-likelihoods; -inf where an episode is impossible."""
        return np.concatenate([values for values, _ in self._map(parameters, None)])

    def value_and_gradient(
        self, parameters: Parameters, weights: Floats | None = None
    ) -> tuple[Floats, Parameters]:
        """The (E,) values, and the gradient of their weighted sum."""
        weights = (
            np.ones(self.records.n_episodes) if weights is None else np.asarray(weights, float)
        )
        parts = self._map(parameters, weights)
        gradient = Parameters(*(np.zeros(array.shape) for array in parameters))
        for _, (share,) in parts:
            gradient = gradient.plus(share)
        return np.concatenate([values for values, _ in parts]), gradient

    def gradients(self, parameters: Parameters) -> tuple[Floats, list[Parameters]]:
        """The (E,) values, and each one's gradient."""
        parts = self._map(parameters, "each")
        return np.concatenate([v for v, _ in parts]), [g for _, each in parts for g in each]

    def _map(self, parameters: Parameters, weights: Any) -> list[tuple[Floats, list[Parameters]]]:
        with Shards(self._parts, workers=self.workers) as shards:
            return shards.map(self._evaluate, parameters, weights)

    def _evaluate(
        self, part: tuple[slice, Records], parameters: Parameters, weights: Any
    ) -> tuple[Floats, list[Parameters]]:
        (positions, records), size = part, parameters.mean.shape
        profiles = records.terms if records.terms.size else np.zeros((1, records.terms.shape[1]))
        profile = np.arange(records.n_episodes) % len(profiles)
        theta = np.array([pack(parameters.at(terms)) for terms in profiles])
        values, jacobian = cohort_log_likelihood(
            theta, profile, self.structure, records, self.resolution[positions], weights is not None
        )
        if weights is None:
            return values, []
        if isinstance(weights, str):
            pairs = zip(records.terms, jacobian, strict=True)
            return values, [parameters.pull_back(x, unpack(row, *size)) for x, row in pairs]
        weighted = weights[positions, None] * jacobian
        rows = weighted if records.terms.size else weighted.sum(axis=0, keepdims=True)
        pairs = zip(profiles, rows, strict=True)
        each = [parameters.pull_back(terms, unpack(row, *size)) for terms, row in pairs]
        return values, [Parameters(*(np.sum(field, axis=0) for field in zip(*each, strict=True)))]


@compiled
def cohort_log_likelihood(
    theta: Floats,
    profile: Ints,
    structure: Structure,
    records: Records,
    resolution: Floats,
    want_gradient: bool,
) -> tuple[Floats, Floats]:
    """(E,) values and (E, size) gradients; episode e has the parameters theta[profile[e]].

    An episode that is impossible, or that the mesh cannot resolve, has -inf and gradient zero.
    """
    count, n, d = len(profile), len(structure.kernel), records.values.shape[1]
    values, jacobian = np.empty(count), np.zeros((count if want_gradient else 0, theta.shape[1]))
    no_ages = AgeTable(1.0, 1.0, np.empty((n, 0, 2)))
    for e in range(count):
        times, rows, permitted, end, outcome, until = compiled_episode_at(records, e)
        until = until if structure.informative else 0.0
        p, r = view(theta[profile[e]], n, d), resolution[e]
        mesh = Resolution(int(r[0]), r[1], int(r[2]), int(r[3]), r[4])

        depth = depths(p, structure, times, mesh.negligible)
        densities = table.conditional_table(p, structure, times, rows, depth)
        evidence = Evidence(
            times, densities, depth, 1.0, log_factors(p, structure, rows, permitted)
        )
        edges = cut(0.0, times, end, until, flag(True), mesh)
        chain = starting_chain(p, len(edges) - 1, mesh.order)
        dynamics = dynamics_of(p, structure, mesh.order)
        shifts, readings = advance(chain, dynamics, mesh, edges, until, evidence, no_ages, outcome)
        value = readings[-1, -1] - measuring_rates(p, structure)[0] * until
        for shift in shifts:
            value += shift
        values[e] = value if math.isfinite(value) else -math.inf
        if not (want_gradient and math.isfinite(value)):
            continue

        seed, mass_bar = np.zeros(readings.shape), np.zeros(chain.mass.shape)
        seed[-1, -1] = 1.0
        by_chain = retreat(
            chain,
            dynamics,
            mesh,
            until,
            evidence,
            no_ages,
            outcome,
            shifts,
            readings,
            seed,
            mass_bar,
        )
        gradient = view(jacobian[e], n, d)
        add_chain_gradient(
            p, structure, rows, depth, by_chain, mass_bar[0], chain.mass[0], -until, gradient
        )
        table.pull_back(p, structure, times, rows, depth, by_chain.table, gradient)
    return values, jacobian
