"""The log-likelihood, refined until it is within `tol`, or on fixed meshes with its gradient.

A Markov model needs no mesh and goes through the Markov filter. Both methods start at time 0, and
treat an episode that may have ended as censored. `Ends` then corrects for delayed entry and for
such endings. Exactly timed transitions cut an episode into `pieces`, whose likelihoods multiply.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from hasmm_ppl._parallel import Shards
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.exact.engine import (
    EpisodeRunner,
    check_lengths,
    check_possible,
    each_episode,
    piloted,
    split_for,
)
from hasmm_ppl.exact.frozen.route import MeshRoute
from hasmm_ppl.exact.groups import as_stretches, from_stretches, shared_by_groups
from hasmm_ppl.exact.markov import MarkovFilter, Timeline, is_markov, remains_markov
from hasmm_ppl.exact.pieces import Pieces, Seen
from hasmm_ppl.exact.resolution import (
    DEFAULT_TOL,
    FINEST_LEVEL,
    FIRST_CHECKED_LEVEL,
    check_accuracy,
    check_tol,
    finished,
    with_rounding,
)
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.parameters import by_group

if TYPE_CHECKING:
    import xarray as xr

# The size of a batch in rows times streams squared, which sets the memory of its gradient.
_MARKOV_BATCH = 200_000
_SEEN_BATCH = 10_000  # In pieces.

Evaluate: TypeAlias = Callable[[Parameters, Floats], tuple[Floats, Parameters]]
"""From parameters and weights, to some pieces' log-likelihoods and their weighted gradient."""


def log_likelihood(
    model: HASMM,
    cohort: Cohort,
    tol: float = DEFAULT_TOL,
    *,
    workers: int | None = None,
    executor: Any = None,
) -> "xr.DataArray":
    """Log density of each episode's measurements and outcome, to within `tol`.

    It is the density of the data as given, so it includes a logged stream's Jacobian. Under delayed
    entry it is conditional on survival to the entry time, and on any state that is known then.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    tol : float
        The absolute error allowed in each episode's value.
    workers : int, optional
        The number of threads. By default, the cores that the process may use.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the work in place of the threads. The results do not depend on how it is run.

    Returns
    -------
    xarray.DataArray
        One value for each `episode`. The coordinate `error` is its estimated numerical error.

    Raises
    ------
    InputError
        If the cohort does not suit the model, or an episode is too long or impossible under it.

    Warns
    -----
    AccuracyWarning
        If an estimated error is above `tol`.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> model = hp.checks.example_model()
    >>> each = hp.log_likelihood(model, hp.simulate(model, 3, seed=1).cohort, tol=1e-6)
    >>> each.shape, bool(each.error.max() < 1e-6)
    ((3,), True)
    """
    import xarray as xr

    records = bind(model, cohort, open_ended=True)

    def answer(nudged: HASMM) -> Floats:
        return np.column_stack(
            episode_log_likelihoods(nudged, records, tol, workers, executor, cohort.episodes)
        )

    values, errors = with_rounding(answer, model, tol).T.copy()
    check_possible(values, cohort.episodes)
    check_accuracy(errors, tol, cohort.episodes)
    coords = {"episode": cohort.episodes, "error": ("episode", errors)}
    return xr.DataArray(values, coords, ["episode"], name="log_likelihood")


def episode_log_likelihoods(
    model: HASMM,
    records: Records,
    tol: float = DEFAULT_TOL,
    workers: int | None = None,
    executor: Any = None,
    episodes: Any = None,
) -> tuple[Floats, Floats]:
    """(E,) log-likelihoods, -inf where impossible, and their estimated errors.

    `episodes` names the episodes in messages.
    """
    tol = check_tol(tol)
    each = _markov_shard if is_markov(model) else _refine_shard

    def from_time_zero(records: Records, names: Any = None) -> Floats:
        pieces = Pieces.of(records)
        hidden, rows = pieces.hidden, np.zeros((len(pieces.owner), 2))
        owner, unseen = pieces.owner[hidden], pieces.records.take(hidden)
        check_lengths(
            model,
            unseen,
            owner if names is None else np.asarray(names)[owner],
        )
        share = tol / np.bincount(owner).max(initial=1)
        with Shards(split_for(model, unseen), executor, workers) as shards:
            rows[hidden] = np.concatenate(shards.map(each, model, share))[:, :2]
        if not hidden.all():
            seen = Seen.of(model, pieces.records.take(~hidden))
            rows[~hidden, 0] = seen.evaluate(model, model.parameters)[0]
        return np.array([pieces.summed(column) for column in rows.T])

    values, errors = from_time_zero(records, episodes)
    if (ends := Ends(model, records)).owner.size:
        log_cases, case_errors = from_time_zero(ends.cases)
        values = ends.corrected(values, log_cases)
        errors += np.bincount(ends.owner, case_errors * np.abs(ends.shares(log_cases)), len(errors))
    return values, errors


def _markov_shard(records: Records, model: HASMM, tol: float) -> Floats:
    values = MarkovFilter.of(model, records).values
    return np.column_stack([values, np.nan_to_num(np.spacing(np.abs(values)))])


def _refine_shard(records: Records, model: HASMM, tol: float) -> Floats:
    rows = [_refine(runner, tol) for runner in piloted(each_episode(model, records, tol))]
    return np.array(rows, float).reshape(-1, 3)


def _refine(runner: EpisodeRunner, tol: float) -> tuple[float, float, int]:
    """The value, its estimated error, and the coarsest level that came within `tol` of it."""
    run = runner.whole(FIRST_CHECKED_LEVEL - 1)
    previous = runner.log_likelihood(run)
    if not np.isfinite(run.shifts).all():  # The emissions failed, so a finer mesh cannot help.
        return previous, 0.0, FIRST_CHECKED_LEVEL - 1
    values = {FIRST_CHECKED_LEVEL - 1: previous}
    for level in range(FIRST_CHECKED_LEVEL, FINEST_LEVEL + 1):
        value = values[level] = runner.log_likelihood(runner.whole(level))
        error = 0.0 if value == previous else abs(value - previous)
        if finished(error, tol, abs(value) if math.isfinite(value) else 1.0):
            break
        previous = value
    enough = [k for k, rough in values.items() if rough == value or abs(rough - value) <= tol / 2]
    return value, error, min(enough, default=level)


class _Route(NamedTuple):
    """Some pieces, and the method that gives their log-likelihoods from time 0."""

    owner: Ints
    """The position of each piece's episode."""
    batches: list[slice]
    prepare: Callable[[slice], Evaluate]


class Likelihood:
    """The likelihood of fixed records as a smooth function of the parameters, near `model`.

    Each episode keeps the mesh that met `tol` under `model`, so the gradient is exactly that of
    the values. Far from `model` it takes a finer mesh, so the values have small jumps there.
    Parameters may differ between the records' groups, as the module `groups` describes.

    Parameters
    ----------
    model : HASMM
    records : Records
    tol : float
        If infinite, the meshes are rough and unchecked, which is enough to tell maxima apart.
    workers : int, optional
    fixed : iterable of str or Constraints
        The parameters that are fixed at the model's values, as in `fit`. If that keeps the model
        Markov, there is no mesh, and the gradient in the shapes and in beta is left at 0.
    level : int, optional
        Use the meshes of this level unchecked, for a likelihood that is evaluated only once.
    """

    def __init__(
        self,
        model: HASMM,
        records: Records,
        tol: float = DEFAULT_TOL,
        workers: int | None = None,
        fixed: Iterable[str] | Constraints = (),
        level: int | None = None,
    ):
        self.model, self.records, self.workers, self._fixed = model, records, workers, fixed
        self._ends = Ends(model, records, tol, workers, fixed)
        self.markov = remains_markov(model.with_parameters(model.parameters.of_group(0)), fixed)
        pieces = Pieces.of(records)
        hidden, self._routes = pieces.hidden | self.markov, list[_Route]()
        if not hidden.all():
            seen = pieces.records.take(~hidden)
            batches = [slice(k, k + _SEEN_BATCH) for k in range(0, seen.n_episodes, _SEEN_BATCH)]
            prepare = functools.partial(_prepare_seen, model, seen)
            self._routes.append(_Route(pieces.owner[~hidden], batches, prepare))
        if hidden.any() or not self._routes:
            unseen = pieces.records.take(hidden) if self._routes else pieces.records
            if self.markov:
                batches = _markov_batches(unseen)
                prepare = functools.partial(_prepare_markov, model, unseen)
                self._routes.append(_Route(pieces.owner[hidden], batches, prepare))
            else:
                reused = level is None
                levels = _levels(model, unseen, tol, workers) if level is None else level
                mesh = MeshRoute(model, unseen, tol, np.full(unseen.n_episodes, levels), reused)
                self._routes.append(_Route(pieces.owner[hidden], mesh.batches, mesh.prepare))
        self._batches = [(r.owner[k], r.prepare(k)) for r in self._routes for k in r.batches]

    def values(self, p: Parameters, workers: int | None = None) -> Floats:
        """(E,) log-likelihoods; -inf where an episode is impossible."""
        return self.value_and_gradient(p, np.zeros(self.records.n_episodes), workers)[0]

    def value_and_gradient(
        self, p: Parameters, weights: Floats | None = None, workers: int | None = None
    ) -> tuple[Floats, Parameters]:
        """The (E,) values, and the gradient of their weighted sum."""
        stretched = as_stretches(self.model, p)
        values, gradients = self._map(self._batches, stretched, weights, workers)
        gradient = functools.reduce(Parameters.plus, gradients)
        values, gradient = self._ends.condition(stretched, weights, values, gradient, workers)
        return values, gradient if stretched is p else from_stretches(self.model, p, gradient)

    def gradients(
        self, p: Parameters, workers: int | None = None
    ) -> tuple[Floats, list[Parameters]]:
        """The (E,) values, and the gradient of each in the parameters of its episode's group."""
        count, shared = self.records.n_episodes, shared_by_groups(self.model)
        if self.markov and shared <= {"shape", "beta"}:  # Each episode becomes a group.
            by_episode = {
                name: by_group(p, name).take(self.records.group, axis=0, mode="clip")
                for name in set(p) - shared
            }
            records = self.records._replace(group=np.arange(count))
            apart = Likelihood(self.model, records, workers=self.workers, fixed=self._fixed)
            values, by = apart.value_and_gradient(p.replace(**by_episode), None, workers)
            return values, [by.replace(**{k: by[k][e] for k in by_episode}) for e in range(count)]
        singles = []
        for owner, _, prepare in self._routes:
            edges = np.flatnonzero(np.diff(owner, prepend=-1, append=count)).tolist()
            singles += [(owner[k], prepare(k)) for k in map(slice, edges, edges[1:])]
        values, by_part = self._map(singles, as_stretches(self.model, p), None, workers)
        each = [p.of_group(0).zeros()] * count
        for ([e, *_], _), by in zip(singles, by_part, strict=True):
            by = from_stretches(self.model, p, by).of_group(self.records.group[e])
            each[e] = each[e].plus(by)
        return self._ends.condition_each(p, values, each, workers)

    def _map(
        self,
        parts: list[tuple[Ints, Evaluate]],
        p: Parameters,
        weights: Floats | None,
        workers: int | None,
    ) -> tuple[Floats, list[Parameters]]:
        """The (E,) values, and the gradient from each part."""
        values = np.zeros(self.records.n_episodes)
        weights = np.ones(len(values)) if weights is None else np.asarray(weights, float)
        shards = Shards(parts, workers=1 if len(parts) == 1 else workers or self.workers)
        results = shards.map(_evaluate, p, weights)
        for (owner, _), (of_pieces, _) in zip(parts, results, strict=True):
            np.add.at(values, owner, np.where(np.isfinite(of_pieces), of_pieces, -np.inf))
        return values, [gradient for _, gradient in results]


def _evaluate(
    part: tuple[Ints, Evaluate], p: Parameters, weights: Floats
) -> tuple[Floats, Parameters]:
    owner, evaluate = part
    return evaluate(p, weights[owner])


def _prepare_seen(model: HASMM, records: Records, positions: slice) -> Evaluate:
    return functools.partial(Seen.of(model, records.take(positions)).evaluate, model)


def _prepare_markov(model: HASMM, records: Records, positions: slice) -> Evaluate:
    return Timeline(model, records.take(positions)).evaluate


def _markov_batches(records: Records) -> list[slice]:
    size = (records.offsets[1:] + np.arange(records.n_episodes)) * records.values.shape[1] ** 2
    edges = (np.flatnonzero(np.diff(size // _MARKOV_BATCH)) + 1).tolist()
    return list(map(slice, [0, *edges], [*edges, records.n_episodes]))


class Ends:
    """Corrects likelihoods from time 0 for delayed entry, and for episodes that may have ended.

    The likelihood of a late entrant is divided by the probability of what was known at entry. The
    likelihood of an episode that may have ended becomes the sum over its `Records.completions`.
    Neither correction needs paths, so Monte Carlo estimates of the likelihood use this class too.
    The arguments are those of `Likelihood`.
    """

    def __init__(
        self,
        model: HASMM,
        records: Records,
        tol: float = DEFAULT_TOL,
        workers: int | None = 1,
        fixed: Iterable[str] | Constraints = (),
    ):
        self._model, self._options = model, (tol, workers, fixed)
        self._late = np.flatnonzero(records.entry_time > 0)
        owner, completions = records.completions()
        self.cases = records.until_entry().joined(completions)
        """The episodes from time 0 whose likelihoods the corrections need."""
        self.owner = np.append(self._late, owner)
        """The position of the episode that each case belongs to."""
        self._open, self._which = np.unique(owner, return_inverse=True)

    @functools.cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._model, self.cases, *self._options)

    def corrected(self, values: Floats, log_cases: Floats) -> Floats:
        """The (E,) values, given the log-likelihoods of the `cases`."""
        values, (at_entry, completions) = values.copy(), np.split(log_cases, [len(self._late)])
        censored = completions[: len(self._open)]
        with np.errstate(invalid="ignore"):  # An estimate keeps its ratio to the exact value.
            excess = np.where(np.isfinite(censored), values[self._open] - censored, 0)
        values[self._open] = self._totals(completions) + excess
        values[self._late] -= np.where(np.isfinite(at_entry), at_entry, np.inf)
        return values

    def shares(self, log_cases: Floats) -> Floats:
        """The derivative of each episode's correction in the log-likelihoods of its cases."""
        completions = log_cases[len(self._late) :]
        with np.errstate(invalid="ignore"):
            share = np.nan_to_num(np.exp(completions - self._totals(completions)[self._which]))
        share[: len(self._open)] -= 1
        return np.append(np.full(len(self._late), -1.0), share)

    def _totals(self, completions: Floats) -> Floats:
        totals = np.full(len(self._open), -np.inf)
        np.logaddexp.at(totals, self._which, completions)
        return totals

    def condition(
        self,
        p: Parameters,
        weights: Floats | None,
        values: Floats,
        gradient: Parameters,
        workers: int | None = None,
    ) -> tuple[Floats, Parameters]:
        """Correct the (E,) values and the gradient of their weighted sum."""
        if not self.owner.size:
            return values, gradient
        by_case = np.ones(len(self.owner)) if weights is None else np.asarray(weights)[self.owner]
        if self._open.size and by_case.any():
            by_case = by_case * self.shares(self._likelihood.values(p, workers))
        else:
            by_case = -by_case
        log_cases, correction = self._likelihood.value_and_gradient(p, by_case, workers)
        return self.corrected(values, log_cases), gradient.plus(correction)

    def condition_each(
        self, p: Parameters, values: Floats, gradients: list[Parameters], workers: int | None
    ) -> tuple[Floats, list[Parameters]]:
        """As `condition`, but with a separate gradient for each episode."""
        if not self.owner.size:
            return values, gradients
        (log_cases, by_case), gradients = self._likelihood.gradients(p, workers), [*gradients]
        for e, gradient, share in zip(self.owner, by_case, self.shares(log_cases), strict=True):
            gradients[e] = gradients[e].plus(gradient, share)
        return self.corrected(values, log_cases), gradients


def _levels(model: HASMM, records: Records, tol: float, workers: int | None) -> Ints:
    """(E,) the coarsest levels that meet `tol`, each under its group's parameters."""
    p = model.parameters
    if any(by_group(p, name) is array for name, array in p.items()):
        levels = np.empty(records.n_episodes, int)
        for g in np.unique(records.group):
            of_group, members = model.with_parameters(p.of_group(g)), records.group == g
            levels[members] = _levels(of_group, records.take(members), tol, workers)
        return levels
    check_lengths(model, records, markov=False)
    if tol == math.inf:
        return np.full(records.n_episodes, FIRST_CHECKED_LEVEL - 1)
    shards = Shards(split_for(model, records), workers=workers)
    return np.concatenate(shards.map(_refine_shard, model, check_tol(tol)))[:, 2].astype(int)
