"""From a cohort to a model."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from hasmm_ppl._arguments import check_count, generator
from hasmm_ppl._interrupts import clean_interrupts, uninterrupted
from hasmm_ppl._parallel import Shards
from hasmm_ppl._progress import progress_bar
from hasmm_ppl._types import PathLike, Seed
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.data.scales import count_readings
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.checkpoint import (
    Checkpoint,
    Iterate,
    State,
    Trace,
    digest,
    is_saved,
    resume,
)
from hasmm_ppl.learning.direct import LBFGS
from hasmm_ppl.learning.mcem import MonteCarloEM
from hasmm_ppl.learning.minibatch import PARTS_A_BATCH, MiniBatchEM, default_batch_size
from hasmm_ppl.learning.objective import share_out, share_out_evenly, total_log_likelihood
from hasmm_ppl.learning.options import FitOptions, PrognosisOptions
from hasmm_ppl.learning.problem import (
    Problem,
    check_fittable,
    episode_weights,
    prior_spreads,
    unpooled_weak_prior,
)
from hasmm_ppl.learning.result import Fit, describe_limits
from hasmm_ppl.learning.search import GUESSES, is_small, search
from hasmm_ppl.learning.specification import Specification, blank_model, check_agrees, specified
from hasmm_ppl.learning.starting_values import arranged
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints, fixed_names, tied_names
from hasmm_ppl.model.parameters import DEFAULT_EFFECTS

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("mcem", "lbfgs")


class Unchosen(str):
    """The default method. It reads "mcem", and gives way to the exact one where that is cheap."""


DEFAULT_METHOD = Unchosen("mcem")


def climbs_exactly(method: str, problem: Problem, options: FitOptions, searches: bool) -> bool:
    """Whether the search for a start, if the fit `searches`, climbs the exact likelihood.

    The default method then does so too.
    """
    asks_for_draws = options.batch_size or options.max_draws or not isinstance(method, Unchosen)
    if method == "mcem" and asks_for_draws:
        return False
    thorough = searches and (options.restarts or GUESSES) >= GUESSES
    return problem.markov or (thorough and is_small(problem.records))


class Method(NamedTuple):
    name: str
    iterate: Iterate
    parts: Shards
    first_draws: int
    max_iterations: int


def set_up(
    method: str,
    exact: bool,
    problem: Problem,
    options: FitOptions,
    seed: tuple[int, ...],
    executor: Any,
    workers: int | None,
) -> Method:
    records, size = problem.records, len(problem.space)
    count = records.n_episodes
    batch_size = options.batch_size or default_batch_size(records, size)
    # A draw costs in proportion to its readings, and a long episode leaves less to chance.
    draws = int(np.clip(2000 * count / max(count_readings(records), 1), 1, 8))
    if exact or method == "lbfgs":
        # On a mesh the last hundredths of a nat cost as much as the rest, so they are optional.
        tolerance = options.tolerance or (1e-3 if problem.markov or method == "lbfgs" else 0.05)
        parts = share_out_evenly(records, executor, workers, problem.markov)
        direct = LBFGS(problem, parts, seed, tolerance, options.tol)
        return Method("lbfgs", direct, parts, min(draws, 4), options.max_iterations or 60)
    if batch_size < count:
        order = np.random.default_rng(seed).permutation(count)
        n_parts = math.ceil(count / batch_size * min(PARTS_A_BATCH, batch_size))
        parts = share_out(records, order, n_parts, executor, workers)
        # Sampling error alone costs half a nat for each parameter.
        batches = MiniBatchEM(problem, parts, seed, options.tolerance or size / 2, batch_size)
        draws = min(draws, options.max_draws or draws)
        limit = options.max_iterations or 10 * batches.cycle
        return Method("mini-batch mcem", batches, parts, draws, limit)
    parts = share_out_evenly(records, executor, workers)
    affordable = int(np.clip(500_000 // max(count, len(records.times) // 20), 16, 1024))
    max_draws = options.max_draws or affordable
    whole = MonteCarloEM(problem, parts, seed, options.tolerance or max(size / 50, 0.1), max_draws)
    return Method("mcem", whole, parts, min(2 * draws, max_draws), options.max_iterations or 100)


@dataclass(kw_only=True)
class Fitting:
    """Its fields are up to date at every moment, so that an interrupt loses nothing."""

    cohort: Cohort
    records: Records
    start: HASMM
    needs_start: bool
    """Whether `start` is only a blank model, to be replaced by the best that the search finds."""
    reorder: bool
    """Whether the states came with no order, and are to be put in that of risk."""
    constraints: Constraints
    weights: str | None
    method: str
    prior: dict[str, float]
    options: FitOptions
    checkpoint: PathLike | None
    workers: int | None
    executor: Any
    state: State | None = None
    stop_reason: str = "interrupted"
    log_likelihood: float | None = None

    def __post_init__(self) -> None:
        # The search works at a mean weight of 1, which its tolerances and its damping assume.
        self._mean_weight = float(self.records.weight.mean())
        self.records = self.records._replace(weight=self.records.weight / self._mean_weight)

    def finish(self, seed: Seed, progress: bool | None) -> Fit:
        check_fittable(blank := self._problem(), self.cohort)
        entropy = int(generator(seed).integers(2**53))
        exact = climbs_exactly(self.method, blank, self.options, self.needs_start)
        settings, saved = self._resumed(seed)
        if saved:
            entropy, self.start, self.state = saved.entropy, saved.start, saved.state
            # The default method has changed between releases, and a fit keeps the one it began.
            exact = saved.trace[-1][0] == "lbfgs" if saved.state.iteration else exact
        # The matrices of a step are small, and the cores are busy with episodes.
        with progress_bar(progress) as bar, threadpool_limits(1, "blas"):
            trace = Trace(bar, saved.trace if saved else [])
            with suppress(KeyboardInterrupt), clean_interrupts():
                if self.needs_start and not saved:
                    self._find_start(blank, exact, entropy, trace)
                self._iterate(self._problem(), exact, entropy, trace, settings)
        with suppress(KeyboardInterrupt), uninterrupted():  # The work is done, so it is kept.
            result = self._result(self._problem(), exact, trace)
        return result

    def _resumed(self, seed: Seed) -> tuple[dict[str, Any], Checkpoint | None]:
        if self.checkpoint is None:
            return {}, None
        if is_saved(self.checkpoint) and self.prior == prior_spreads("weak", self.start):
            earlier = unpooled_weak_prior(self.start)  # What "weak" meant in earlier releases.
            if Checkpoint.load(self.checkpoint).settings.get("prior") == earlier:
                self.prior = earlier
        settings = self._settings(seed)
        return settings, resume(self.checkpoint, settings)

    def _problem(self) -> Problem:
        prior = {name: sd * self._mean_weight**0.5 for name, sd in self.prior.items()}
        return Problem(
            self.start, self.records, self.constraints, prior, self.options.variance_floor
        )

    def _find_start(self, blank: Problem, exact: bool, entropy: int, trace: Trace) -> None:
        for leader, row in search(blank, exact, self.options, (entropy, 0), self.workers):
            self.start = leader
            if row is not None:
                trace.add("search", row)
        # The search saw a subset, whose bounds differ a little.
        self.start = self._problem().start_within_limits()

    def _iterate(
        self, problem: Problem, exact: bool, entropy: int, trace: Trace, settings: dict[str, Any]
    ) -> None:
        way = set_up(
            self.method, exact, problem, self.options, (entropy, 1), self.executor, self.workers
        )
        self.method = way.name
        self.state = self.state or State.at(problem.start, way.first_draws)
        if not self.state.suits(problem.space.base.n_states, len(problem.space), len(self.cohort)):
            raise InputError(f"{self.checkpoint} is a damaged checkpoint: its parts do not match")
        with way.parts as parts:
            while True:
                if self.checkpoint is not None:
                    Checkpoint(settings, entropy, self.start, self.state, trace.rows).save(
                        self.checkpoint
                    )
                if self.state.stop_reason or self.state.iteration >= way.max_iterations:
                    break
                self.state, row = way.iterate(self.state)
                trace.add(way.name, row)
            self.stop_reason = self.state.stop_reason or "max_iterations"
            # After mini-batches this pass could cost as much as the fit, so it waits to be wanted.
            if not isinstance(way.iterate, MiniBatchEM):
                model = problem.space.model(self.state.best)
                self.log_likelihood = total_log_likelihood(parts, model, self.options.tol)

    def _result(self, problem: Problem, exact: bool, trace: Trace) -> Fit:
        state = self.state or State.at(problem.start)
        model, names = problem.space.model(state.best), self.start.states
        if self.reorder:
            model, names = arranged(model, self.cohort, self.constraints)
        at_bounds, notes = describe_limits(problem, state, names)
        rows = trace.to_frame()
        rows["log_likelihood"] *= self._mean_weight
        result = Fit(
            model=model,
            cohort=self.cohort,
            method="lbfgs" if exact else str(self.method),
            trace=rows,
            stop_reason=self.stop_reason,
            fixed=self.constraints.fixed,
            tied=self.constraints.tied,
            weights=self.weights,
            prior=self.prior,
            at_bounds=at_bounds,
            notes=notes,
            tol=self.options.tol,
            workers=self.workers,
        )
        if self.log_likelihood is not None:
            result.log_likelihood = self.log_likelihood * self._mean_weight
        return result

    def _settings(self, seed: Seed) -> dict[str, Any]:
        """All that the course of the fit depends on. Its length may change on resuming."""
        model, options = self.start, dataclasses.asdict(self.options)
        del options["max_iterations"]
        whole_start = hashlib.sha256(json.dumps(model.to_dict()).encode()).hexdigest()
        transforms = {
            s: [t.log, f"{t.lower:.9g}", f"{t.upper:.9g}"] for s, t in model.transforms.items()
        }
        return {
            "cohort": digest(self.cohort, model, self.weights),
            "start": None if self.needs_start else whole_start,
            "states": model.states,
            "streams": model.streams,
            "kernel": model.kernels,
            "stays": () if model.has_gamma_sojourns else model.stays,
            "families": [] if model.has_one_process else [list(map(repr, k)) for k in model.blocks],
            "transforms": transforms,
            "independent": model.independent,
            "informative": model.informative,
            "covariates": model.terms,
            "horizon": model.horizon,
            "effects": () if model.effects == DEFAULT_EFFECTS else model.effects,
            "moves": [] if self.reorder or not self.needs_start else model.allowed.tolist(),
            "fixed": sorted(self.constraints.fixed),
            "tied": sorted(self.constraints.tied),
            "method": self.method,
            "prior": self.prior,
            "seed": int(seed) if isinstance(seed, Integral) else None,
        } | {name: np.asarray(value).item() for name, value in options.items()}


def fit(
    cohort: Cohort,
    n_states: Specification | int | None = None,
    *,
    adverse: str | None = None,
    kernel: str | None = None,
    log: Iterable[str] = (),
    clip: float | Mapping[str, float] | None = None,
    independent: bool = False,
    informative: bool = False,
    covariates: Iterable[str] = (),
    start: HASMM | None = None,
    fixed: Iterable[str] | Mapping[str, float | None] = (),
    tied: Iterable[str | Iterable[str]] = (),
    weights: str | None = None,
    method: str = DEFAULT_METHOD,
    prior: str | Mapping[str, float] | None = None,
    objective: str = "likelihood",
    horizon: float | None = None,
    teacher: Any = None,
    seed: Seed = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    executor: Any = None,
    options: FitOptions | PrognosisOptions | None = None,
    **structure: Any,
) -> Fit:
    """Learn a HASMM from a cohort. Ctrl-C returns the best model so far.

    Parameters
    ----------
    cohort : Cohort
    n_states : Specification or int, optional
        The model's structure, or just its number of states, which counts the absorbing ones.
    adverse, kernel, log, clip, independent, informative, covariates, **structure
        Shorthand for the fields of `Specification`.
    start : HASMM, optional
        A model to go on from, in place of all the above. Its states keep their order.
    fixed : iterable of str, or mapping
        Parameters held at their starting values, such as "beta", "shape[died]" or
        ``"hazard_effect[*, died, age]"``, where * stands for any label. Without a `start`, the
        shapes start at 1, and the betas and effects at 0. "shape=2", or a mapping, gives the value.
    tied : iterable
        Groups of entries that are equal, each a list of names or one name with a ``*``. Labels that
        are left out stay apart: "mean[*]" gives each stream one mean for all states.
    weights : str, optional
        A covariate of the cohort that multiplies each episode's log-likelihood. Intervals then
        use the sandwich, as suits sampling weights.
    method : {"mcem", "lbfgs"}
        FFBS-MCEM takes mini-batches in a large cohort. If none is named, "lbfgs" takes its place
        where exact gradients are cheap: if `fixed` keeps the model Markov, or if a small cohort is
        searched for its best maximum.
    prior : "weak" or mapping, optional
        For a posterior mode: standard deviations of coordinates, such as ``{"beta": 0.5}``.
        "weak" also draws the effects on the hazards of entering a state toward a shared one.
    objective : {"likelihood", "prognosis"}
        The second trains on the risk within `horizon`.
    horizon : float, optional
        Kept in the model, as the default when it scores.
    teacher : array_like, optional
        For prognosis, another scorer's risk at each observation, to learn from beside the outcomes.
    seed : int or numpy.random.Generator, optional
    progress : bool, optional
        Whether to show a bar; by default, in a terminal or a notebook.
    checkpoint : path, optional
        A file to write after each iteration, and to resume from if it exists.
    workers : int, optional
        Threads; by default all cores.
    executor : concurrent.futures.Executor or distributed.Client, optional
    options : FitOptions or PrognosisOptions, optional
        Rarely needed tuning.

    Raises
    ------
    InputError
        If the arguments conflict, or the model makes an episode impossible.

    References
    ----------
    Alaa and van der Schaar (2018), "A Hidden Absorbing Semi-Markov Model for Informatively Censored
    Temporal Data: Learning and Inference", Journal of Machine Learning Research 19.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> cohort = hp.simulate(hp.checks.example_model(), 20, seed=1).cohort
    >>> asked = hp.Specification(3, adverse="deteriorated", kernel="white")
    >>> quick = hp.FitOptions(restarts=1)
    >>> result = hp.fit(cohort, asked, fixed=["shape", "beta"], seed=1, options=quick)
    >>> result.model.n_states, result.method
    (3, 'lbfgs')
    """
    if not isinstance(cohort, Cohort) or len(cohort) == 0:
        raise InputError(f"fit needs a Cohort with at least one episode, not {cohort!r:.60}")
    if method not in METHODS:
        raise InputError(f"method must be one of {list(METHODS)}, not {method!r}")
    structure |= {"adverse": adverse, "kernel": kernel, "log": log, "clip": clip}
    structure |= {"independent": independent, "informative": informative, "covariates": covariates}
    asked = specified(n_states, **structure)
    if start is None:
        model, records = blank_model(cohort, asked)
    else:
        check_agrees(start, asked)
        model, records = start, bind(start, cohort)
    records = records._replace(weight=episode_weights(cohort, weights))
    reorder = start is None and asked.moves is None

    if objective == "prognosis":
        from hasmm_ppl.learning.alarms import train_for_prognosis

        if method != "mcem" or prior is not None or executor is not None:
            raise InputError('method, prior and executor do not apply to objective="prognosis"')
        if options is not None and not isinstance(options, PrognosisOptions):
            raise InputError('with objective="prognosis", options must be PrognosisOptions')
        return train_for_prognosis(
            cohort,
            records,
            model,
            fresh=start is None,
            horizon=horizon,
            reorder=reorder,
            fixed=fixed_names(fixed),
            tied=tied_names(tied),
            weights=weights,
            teacher=teacher,
            options=options,
            seed=seed,
            progress=progress,
            checkpoint=checkpoint,
            workers=workers,
        )
    if objective != "likelihood":
        raise InputError(f'objective must be "likelihood" or "prognosis", not {objective!r}')
    if teacher is not None:
        raise InputError('a teacher goes with objective="prognosis"')
    if options is not None and not isinstance(options, FitOptions):
        raise InputError(f"options must be FitOptions, not {options!r:.60}")
    constraints = Constraints.of(model, fixed, tied)
    model = constraints.apply(model)
    run = Fitting(
        cohort=cohort,
        records=records,
        start=model if horizon is None else model.replace(horizon=horizon),
        needs_start=start is None,
        reorder=reorder,
        constraints=constraints,
        weights=weights,
        method=method,
        prior=prior_spreads(prior, model),
        options=options or FitOptions(),
        checkpoint=checkpoint,
        workers=workers,
        executor=executor,
    )
    return run.finish(seed, progress)


@dataclass(frozen=True, eq=False, repr=False)
class Choice:
    """Fits with several numbers of states, from `choose_n_states`."""

    fits: Mapping[int, Fit]
    """By number of states."""

    @property
    def best(self) -> Fit:
        """The fit with the lowest BIC."""
        return min(self.fits.values(), key=lambda result: result.bic)

    @property
    def table(self) -> "pd.DataFrame":
        """By `n_states`: `log_likelihood`, `n_parameters`, `bic` and `stop_reason`."""
        import pandas as pd

        columns = ["log_likelihood", "n_parameters", "bic", "stop_reason"]
        rows = [[getattr(result, name) for name in columns] for result in self.fits.values()]
        return pd.DataFrame(rows, pd.Index(list(self.fits), name="n_states"), columns)

    def __repr__(self) -> str:
        return f"BIC chooses {self.best.model.n_states} states\n{self.table}"


def choose_n_states(
    cohort: Cohort,
    candidates: Iterable[int],
    specification: Specification | None = None,
    **arguments: Any,
) -> Choice:
    """Fit each number of states, and compare the fits by BIC. Ctrl-C skips those left.

    Parameters
    ----------
    cohort : Cohort
    candidates : iterable of int
        Numbers of states, which count the absorbing ones.
    specification : Specification, optional
        The rest of the structure.
    **arguments
        Those of `fit`. Each fit has its own checkpoint: "fit.json" becomes "fit-3.json" and so on.

    Raises
    ------
    InputError
        If there is no candidate, or `start` or the objective "prognosis" is asked for.
    """
    if not isinstance(candidates, Iterable) or not (given := list(candidates)):
        raise InputError(f"candidates must list numbers of states, not {candidates!r}")
    if arguments.get("start") is not None or arguments.get("objective") == "prognosis":
        raise InputError("BIC compares fits of the likelihood from the default start")
    checkpoint, fits = arguments.pop("checkpoint", None), {}
    for n in sorted({check_count("a candidate", n) for n in given}):
        own = checkpoint and Path(checkpoint).with_stem(f"{Path(checkpoint).stem}-{n}")
        fits[n] = fit(cohort, specified(specification, n_states=n), checkpoint=own, **arguments)
        if fits[n].stop_reason == "interrupted":
            break
    return Choice(fits)
