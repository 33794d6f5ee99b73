"""One maximum-likelihood fit from end to end: the start, the iterations, checkpoints and Ctrl-C."""

import dataclasses
import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hasmm_ppl._arguments import generator
from hasmm_ppl._interrupts import clean_interrupts, uninterrupted
from hasmm_ppl._progress import progress_bar
from hasmm_ppl._types import PathLike, Seed
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.checkpoint import Checkpoint, digest, is_saved, resume
from hasmm_ppl.learning.em.minibatch import MiniBatchEM
from hasmm_ppl.learning.methods import climbs_exactly, set_up
from hasmm_ppl.learning.notes import describe_limits
from hasmm_ppl.learning.optimise.feasibility import check_fittable
from hasmm_ppl.learning.optimise.parts import total_log_likelihood
from hasmm_ppl.learning.optimise.problem import Problem, prior_spreads, unpooled_weak_prior
from hasmm_ppl.learning.optimise.state import State
from hasmm_ppl.learning.options import FitOptions
from hasmm_ppl.learning.progress import Trace
from hasmm_ppl.learning.result import Fit
from hasmm_ppl.learning.start.ordering import arranged
from hasmm_ppl.learning.start.search import search
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.parameters import DEFAULT_EFFECTS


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
