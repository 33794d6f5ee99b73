"""`fit`, the iterations of a likelihood fit, and `choose_n_states`."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from hasmm_ppl._arguments import check_count, generator
from hasmm_ppl._interrupts import clean_interrupts, uninterrupted
from hasmm_ppl._progress import progress_bar
from hasmm_ppl._types import Floats, PathLike, Seed
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import bind, log_jacobians
from hasmm_ppl.data.scales import count_readings
from hasmm_ppl.data.validity import check_start
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.markov import has_depth_zero
from hasmm_ppl.learning.bounds import NEGLIGIBLE_PUSH
from hasmm_ppl.learning.checkpoint import TRACE_COLUMNS, Checkpoint, State, Trace
from hasmm_ppl.learning.direct import LBFGS
from hasmm_ppl.learning.mcem import MonteCarloEM, Sample
from hasmm_ppl.learning.minibatch import PARTS_PER_BATCH, MiniBatchEM, default_batch_size
from hasmm_ppl.learning.objective import (
    ExactObjective,
    share_out,
    share_out_evenly,
    total_log_likelihood,
)
from hasmm_ppl.learning.problem import (
    Problem,
    Request,
    check_fittable,
    episode_weights,
    prior_spreads,
    unpooled_weak_prior,
)
from hasmm_ppl.learning.result import Fit, finished_fit
from hasmm_ppl.learning.search import Search, can_search_exactly
from hasmm_ppl.learning.specification import Specification, blank_model, check_agrees, with_families
from hasmm_ppl.learning.transitions import effects_left_out
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints, fixed_names, tied_names
from hasmm_ppl.model.parameters import DEFAULT_EFFECTS
from hasmm_ppl.options.fitting import FitOptions, PrognosisOptions, specified

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("auto", "mcem", "lbfgs")
_Optimiser = LBFGS | MonteCarloEM | MiniBatchEM


def fit(
    cohort: Cohort,
    n_states: Specification | int | None = None,
    *,
    start: HASMM | None = None,
    fixed: Iterable[str] | Mapping[str, float | None] = (),
    tied: Iterable[str | Iterable[str]] = (),
    weights: str | None = None,
    method: str = "auto",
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
    """Fit a HASMM to a cohort. Ctrl-C returns the best model so far.

    Parameters
    ----------
    cohort : Cohort
        The episodes. Each of their outcomes becomes an absorbing state.
    n_states : Specification or int, optional
        The model's structure, or just its number of states, including the absorbing ones.
    start : HASMM, optional
        A model to continue from, which also settles the structure. Its states keep their order.
    fixed : iterable of str, or mapping
        Parameters fixed at their starting values, such as "beta", "shape[died]" or
        ``"hazard_effect[*, died, age]"``, where * stands for any label. Without a `start`, the
        shapes start at 1, and the betas and effects at 0. "shape=2", or a mapping, gives the value.
    tied : iterable
        Groups of entries that are equal, each a list of names or one name with a ``*``. A label
        that is left out is not tied, so "mean[*]" gives each stream one mean for all states.
    weights : str, optional
        A covariate of the cohort that multiplies each episode's log-likelihood. Intervals then
        use the sandwich estimator, which suits sampling weights.
    method : {"auto", "mcem", "lbfgs"}
        "mcem" is FFBS-MCEM, which takes mini-batches in a large cohort. "lbfgs" maximises the exact
        likelihood. "auto" chooses "lbfgs" where exact gradients are cheap: in a Markov model, in
        one with `hazards` or exact rows and no measurements that depend on each other within a
        sojourn, and in the default search on a small cohort.
    prior : "weak" or mapping, optional
        Makes the estimate a posterior mode. A mapping gives the standard deviations of normal
        priors, as in ``{"beta": 0.5}``. "weak" also pools the effects on the hazards into a state.
    objective : {"likelihood", "prognosis"}
        "prognosis" minimises the log loss of the risk within `horizon`.
    horizon : float, optional
        It is stored in the model, as the default when the model scores.
    teacher : array_like, optional
        For prognosis, another scorer's risk at each observation, to learn from beside the outcomes.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same model, on any number of workers.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in a terminal or a notebook.
    checkpoint : path, optional
        A file to write after each iteration, and to resume from if it exists.
    workers : int, optional
        The number of threads. By default all cores are used.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the passes through the cohort, in place of threads.
    options : FitOptions or PrognosisOptions, optional
        Settings of the optimiser, which are rarely needed.
    **structure
        Fields of `Specification`, such as `adverse`, `kernel`, `covariates` and `hazards`.

    Raises
    ------
    InputError
        If the arguments conflict, the model makes an episode impossible, the start of follow-up is
        ambiguous, or a stream with many equal values has not been given a family.

    References
    ----------
    Alaa and van der Schaar (2018), "A Hidden Absorbing Semi-Markov Model for Informatively Censored
    Temporal Data: Learning and Inference", Journal of Machine Learning Research 19.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> cohort = hp.simulate(hp.checks.example_model(), 20, seed=1).cohort
    >>> structure = hp.Specification(3, adverse="deteriorated", kernel="white")
    >>> quick = hp.FitOptions(restarts=1)
    >>> result = hp.fit(cohort, structure, fixed=["shape", "beta"], seed=1, options=quick)
    >>> result.model.n_states, result.method
    (3, 'lbfgs')
    """
    if not isinstance(cohort, Cohort) or len(cohort) == 0:
        raise InputError(f"fit needs a Cohort with at least one episode, not {cohort!r:.60}")
    if method not in METHODS:
        raise InputError(f"method must be one of {list(METHODS)}, not {method!r}")
    if objective not in ("likelihood", "prognosis"):
        raise InputError(f'objective must be "likelihood" or "prognosis", not {objective!r}')
    specification = specified(n_states, **structure)
    check_start(cohort)
    if start is None:
        # Training for prognosis is judged by its risks, which a collapsed state cannot improve.
        specification = with_families(cohort, specification, strict=objective == "likelihood")
        model, records = blank_model(cohort, specification)
    else:
        check_agrees(start, specification)
        model, records = start, bind(start, cohort, open_ended=True)
    if horizon is not None:
        eventual = objective == "prognosis" and horizon == math.inf
        model = model.replace(horizon=None if eventual else horizon)
    request = Request(
        cohort=cohort,
        records=records._replace(weight=episode_weights(cohort, weights)),
        start=model,
        is_blank=start is None,
        reorder=start is None and specification.moves is None and bool(model.outcomes),
        fixed=tuple(dict.fromkeys([*fixed_names(fixed), *effects_left_out(specification, model)])),
        tied=tied_names(tied),
        weights=weights,
        seed=seed,
        progress=progress,
        checkpoint=checkpoint,
        workers=workers,
    )

    if objective == "prognosis":
        from hasmm_ppl.learning.alarms import train_for_alarms

        if method == "lbfgs" or prior is not None or executor is not None:
            raise InputError('method, prior and executor do not apply to objective="prognosis"')
        if not isinstance(options, PrognosisOptions | None):
            raise InputError('with objective="prognosis", options must be PrognosisOptions')
        return train_for_alarms(request, teacher, options or PrognosisOptions())
    if teacher is not None:
        raise InputError('a teacher goes with objective="prognosis", not with a likelihood fit')
    if not isinstance(options, FitOptions | None):
        raise InputError(f"options must be FitOptions, not {options!r:.60}")
    return _LikelihoodFit(request, method, prior, options or FitOptions(), executor).run()


class _LikelihoodFit:
    """The search, then the iterations. The fields are always current, so Ctrl-C loses nothing."""

    def __init__(
        self, request: Request, method: str, prior: Any, options: FitOptions, executor: Any
    ):
        self.constraints = Constraints.of(request.start, request.fixed, request.tied)
        request = dataclasses.replace(request, start=self.constraints.apply(request.start))
        self.request, self.method, self.options, self.executor = request, method, options, executor
        self.checkpoint = Checkpoint(request, "hasmm-fit-checkpoint")
        self.prior = prior_spreads(prior, request.start)
        unpooled = unpooled_weak_prior(request.start)
        if prior == "weak" and self.checkpoint.settings.get("prior") == unpooled:
            self.prior = unpooled  # What "weak" means in the oldest checkpoints.
        self.problem = self._problem(request.start)
        check_fittable(self.problem, request.cohort)

        wants_draws = options.batch_size or options.max_draws
        affordable = request.is_blank and can_search_exactly(request.records, options.restarts)
        sampled = method == "mcem" or (method == "auto" and wants_draws)
        self.exact = not sampled and (self._is_multistate or affordable)
        """Whether the search maximises the exact likelihood. If so, "auto" then does too."""
        self.stage = "lbfgs" if self.exact or method == "lbfgs" else "mcem"
        self.entropy = int(generator(request.seed).integers(2**53))
        """All the fit's random numbers follow from this and the iteration."""
        self.state: State | None = None
        self.rows: list[list[Any]] = []
        self.stop_reason = "interrupted"
        self.log_likelihood: float | None = None
        self.checkpoint.resume(self._settings(), self._restore)

    @property
    def _is_multistate(self) -> bool:
        """Whether the model is of the kind that msm and flexsurv fit, with cheap gradients."""
        model, records = self.request.start, self.request.records
        plain = all(has_depth_zero(block) for _, block, _ in model.each_block())
        return self.problem.markov or (plain and bool(model.hazards or records.exact.any()))

    def run(self) -> Fit:
        request = self.request
        # The matrices of a step are small, and the cores are busy with episodes.
        with progress_bar(request.progress) as bar, threadpool_limits(1, "blas"):
            trace = Trace(bar, self.rows)
            with suppress(KeyboardInterrupt), clean_interrupts():
                if request.is_blank and self.state is None:
                    self._search(trace)
                self._iterate(trace)
        with suppress(KeyboardInterrupt), uninterrupted():  # The work is done, so it is kept.
            result = self._result()
        return result

    def _problem(self, start: HASMM) -> Problem:
        records, floor = self.request.records, self.options.variance_floor
        return Problem.at_unit_weight(start, records, self.constraints, self.prior, floor)

    def _search(self, trace: Trace) -> None:
        restarts, seed = self.options.restarts, (self.entropy, 0)
        search = Search(self.problem, self.exact, restarts, seed, self.request.workers, trace)
        try:
            search.run()
        finally:
            self.problem = self._problem(search.leader)
        # The search saw a subset, whose bounds differ a little.
        self.problem = self._problem(self.problem.start_within_limits())

    def _iterate(self, trace: Trace) -> None:
        iterate, first_draws, max_iterations = self._optimiser()
        max_iterations = self.options.max_iterations or max_iterations
        self.stage = "mini-batch mcem" if isinstance(iterate, MiniBatchEM) else self.stage
        self.state = self.state or State.at(self.problem.start, first_draws)
        with iterate.parts:
            while True:
                start, state = self.problem.space.base, self.state._asdict()
                self.checkpoint.save(
                    entropy=self.entropy, start=start, state=state, trace=self.rows, jacobian=True
                )
                if self.state.stop_reason:
                    if reason := self._stop_or_widen(iterate, self.state):
                        break
                    iterate = dataclasses.replace(iterate, problem=self.problem)
                elif self.state.iteration >= max_iterations:
                    reason = "max_iterations"
                    break
                else:
                    self.state, row = iterate(self.state)
                    trace.add(self.stage, row)
            self.stop_reason = reason
            # After mini-batches this pass could cost as much as the fit, so it is done on demand.
            if not isinstance(iterate, MiniBatchEM):
                model = self.problem.space.model(self.state.best)
                self.log_likelihood = total_log_likelihood(iterate.parts, model, self.options.tol)

    def _stop_or_widen(self, iterate: _Optimiser, state: State) -> str | None:
        """The reason to stop, or None if active bounds were widened and the fit can continue."""
        bounds, best = self.problem.bounds, state.best
        negligible = max(iterate.tolerance, NEGLIGIBLE_PUSH)
        pressed = np.logical_or(*bounds.reached(best))
        if pressed.any():
            pressed = bounds.push(best, self._gradient(iterate, state)) > negligible
        if (start := bounds.widened(best, pressed)) is None:
            is_bounded = pressed.any() or bounds.speeding(best) > negligible
            return "bound" if is_bounded else state.stop_reason
        wider = self._problem(start)
        anew = State.at(wider.start, state.draws)._replace(examples=state.examples)
        self.problem, self.state = wider, anew._replace(iteration=state.iteration)
        return None

    def _gradient(self, iterate: _Optimiser, state: State) -> Floats:
        """The gradient at the estimate. Under MCEM it uses as many paths as an iteration does."""
        problem, parts, best = self.problem, iterate.parts, state.best
        if isinstance(iterate, LBFGS):
            return ExactObjective(problem, parts, problem.model(best), math.inf)(best).gradient
        in_batches = isinstance(iterate, MiniBatchEM)
        only = range(min(len(parts), 4 * PARTS_PER_BATCH)) if in_batches else None
        sample = Sample(problem, parts, best, state.draws, (self.entropy, 2), only)
        return sample.origin.gradient / sample.share

    def _optimiser(self) -> tuple[_Optimiser, int, int]:
        """The optimiser, its first number of draws, and its default limit on iterations."""
        problem, options, seed = self.problem, self.options, (self.entropy, 1)
        records, size, count = problem.records, len(problem.space), problem.records.n_episodes
        workers = self.executor, self.request.workers
        # A draw costs in proportion to its measurements, and a long episode needs fewer.
        draws = int(np.clip(2000 * count / max(count_readings(records), 1), 1, 8))
        if self.stage == "lbfgs":
            # On a mesh, the last 0.05 of log-likelihood costs as much as the rest of the fit.
            precise = self._is_multistate or self.method == "lbfgs"
            tolerance = options.tolerance or (1e-3 if precise else 0.05)
            parts = share_out_evenly(records, *workers, problem.markov)
            return LBFGS(problem, parts, seed, tolerance, options.tol), min(draws, 4), 60
        if (batch_size := options.batch_size or default_batch_size(records, size)) < count:
            order = np.random.default_rng(seed).permutation(count)
            n_parts = math.ceil(count / batch_size * min(PARTS_PER_BATCH, batch_size))
            parts = share_out(records, order, n_parts, *workers)
            # Sampling error alone lowers the log-likelihood by 1/2 for each parameter.
            batches = MiniBatchEM(problem, parts, seed, options.tolerance or size / 2, batch_size)
            return batches, min(draws, options.max_draws or draws), 10 * batches.cycle
        parts = share_out_evenly(records, *workers)
        affordable = int(np.clip(500_000 // max(count, len(records.times) // 20), 16, 1024))
        max_draws = options.max_draws or affordable
        tolerance = options.tolerance or max(size / 50, 0.1)
        iterate = MonteCarloEM(problem, parts, seed, tolerance, max_draws)
        return iterate, min(2 * draws, max_draws), 100

    def _result(self) -> Fit:
        import pandas as pd

        state, mean_weight = self.state or State.at(self.problem.start), self.request.mean_weight
        trace = pd.DataFrame(self.rows, columns=list(TRACE_COLUMNS))
        trace["log_likelihood"] *= mean_weight
        result = finished_fit(
            self.request,
            self.problem,
            state,
            # The likelihood ignores the emission power, so the estimate must have a power of 1.
            self.problem.space.model(state.best).replace(emission_power=1.0),
            trace,
            method=self.stage,
            stop_reason=self.stop_reason,
            prior=self.prior,
            tol=self.options.tol,
        )
        if self.log_likelihood is not None:
            result.log_likelihood = self.log_likelihood * mean_weight
        return result

    def _restore(self, stored: dict[str, Any]) -> None:
        self.entropy, self.rows = abs(int(stored["entropy"])), Trace.decode(stored["trace"])
        self.problem = self._problem(HASMM.from_dict(stored["start"]))
        self.state = State.decode(stored["state"], self.problem)
        if "jacobian" not in stored:  # An older file's trace lacks the Jacobian of the transforms.
            records = self.problem.records
            weight = np.repeat(records.weight, np.diff(records.offsets))
            jacobian = float(weight @ log_jacobians(self.request.start, records.values))
            self.rows = [[stage, value + jacobian, *rest] for stage, value, *rest in self.rows]
        if self.state.iteration:  # A fit keeps the method that it began with.
            self.stage = "lbfgs" if self.rows[-1][0] == "lbfgs" else "mcem"

    def _settings(self) -> dict[str, Any]:
        """Everything that the iterations depend on. Only their number may change on resuming."""
        request, model, options = self.request, self.request.start, dataclasses.asdict(self.options)
        del options["max_iterations"]
        whole_start = hashlib.sha256(json.dumps(model.to_dict()).encode()).hexdigest()
        at_entry = request.records.until_entry().permitted
        transforms = {
            s: [t.log, f"{t.lower:.9g}", f"{t.upper:.9g}"] for s, t in model.transforms.items()
        }
        return {
            "start": None if request.is_blank else whole_start,
            "states": model.states,
            "streams": model.streams,
            "kernel": model.kernels,
            "stays": () if model.has_gamma_sojourns else model.stays,
            "hazards": model.hazards,
            "families": [] if model.has_one_process else [list(map(repr, k)) for k in model.blocks],
            "transforms": transforms,
            "independent": model.independent,
            "informative": model.informative,
            "covariates": (*model.terms, *((c.name, c.step) for c in model.covariates if c.step)),
            "horizon": model.horizon,
            "effects": () if model.effects == DEFAULT_EFFECTS else model.effects,
            "moves": model.allowed.tolist() if request.is_blank and not request.reorder else [],
            "known states at entry": bool((at_entry != model.timed).any()),
            "fixed": sorted(request.fixed),
            "tied": sorted(request.tied),
            "method": "lbfgs" if self.method == "lbfgs" else "mcem",  # The format has no "auto".
            "prior": self.prior,
        } | {name: np.asarray(value).item() for name, value in options.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Choice:
    """Fits with several numbers of states, from `choose_n_states`."""

    fits: Mapping[int, Fit]
    """The fits, by number of states."""

    @property
    def best(self) -> Fit:
        """The fit with the lowest BIC.

        A fit that stopped at a bound is chosen only if they all did. Its likelihood may have no
        maximum, as when a state collapses on a few equal values.
        """
        if unknown := [n for n, result in self.fits.items() if math.isnan(result.bic)]:
            raise InputError(f"the log-likelihood with {unknown[0]} states is unknown; see table")
        return min(self.fits.values(), key=lambda each: (each.stop_reason == "bound", each.bic))

    @property
    def table(self) -> "pd.DataFrame":
        """The `log_likelihood`, `n_parameters`, `bic` and `stop_reason` of each `n_states`."""
        import pandas as pd

        columns = ["log_likelihood", "n_parameters", "bic", "stop_reason"]
        rows = [[getattr(result, name) for name in columns] for result in self.fits.values()]
        return pd.DataFrame(rows, pd.Index(list(self.fits), name="n_states"), columns)

    def __repr__(self) -> str:
        table = self.table
        chosen = "no number of" if table["bic"].hasnans else self.best.model.n_states
        return f"BIC chooses {chosen} states\n{table}"


def choose_n_states(
    cohort: Cohort,
    candidates: Iterable[int],
    specification: Specification | None = None,
    **arguments: Any,
) -> Choice:
    """Fit each number of states, and compare the fits by BIC. Ctrl-C skips the rest.

    Parameters
    ----------
    cohort : Cohort
        The episodes.
    candidates : iterable of int
        The numbers of states, including the absorbing ones.
    specification : Specification, optional
        The rest of the structure.
    **arguments
        Arguments of `fit`. Each fit has its own checkpoint, so "fit.json" becomes "fit-3.json".

    Raises
    ------
    InputError
        If there is no candidate, or `start` or the objective "prognosis" is asked for.
    """
    if not isinstance(candidates, Iterable) or not (counts := list(candidates)):
        raise InputError(f"candidates must list numbers of states, not {candidates!r}")
    if arguments.get("start") is not None or arguments.get("objective") == "prognosis":
        raise InputError(
            "BIC compares likelihood fits from the default start, so leave out start and objective"
        )
    checkpoint, fits = arguments.pop("checkpoint", None), {}
    for n in sorted({check_count("a candidate", n) for n in counts}):
        path = checkpoint and Path(checkpoint).with_stem(f"{Path(checkpoint).stem}-{n}")
        fits[n] = fit(cohort, specified(specification, n_states=n), checkpoint=path, **arguments)
        if fits[n].stop_reason == "interrupted":
            break
    return Choice(fits)
