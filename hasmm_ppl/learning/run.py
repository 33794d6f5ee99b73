"""One maximum-likelihood fit from end to end: the start, the iterations, checkpoints and Ctrl-C."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hasmm_ppl._arguments import generator
from hasmm_ppl._types import PathLike, Seed
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.checkpoint import Checkpoint, digest, resume
from hasmm_ppl.learning.feasibility import check_fittable
from hasmm_ppl.learning.methods import plan
from hasmm_ppl.learning.notes import describe_limits
from hasmm_ppl.learning.options import FitOptions
from hasmm_ppl.learning.parts import total_log_likelihood
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.learning.progress import Trace, progress_bar
from hasmm_ppl.learning.result import Fit
from hasmm_ppl.learning.search import search
from hasmm_ppl.learning.specification import known_names, names_by_risk, order_by_risk
from hasmm_ppl.learning.state import State
from hasmm_ppl.model import HASMM


@dataclass(kw_only=True)
class Run:
    cohort: Cohort
    model: HASMM
    """The best so far, at every moment."""
    needs_start: bool
    fixed: tuple[str, ...]
    method: str
    prior: dict[str, float]
    options: FitOptions
    workers: int | None
    executor: Any

    def finish(self, seed: Seed, progress: bool | None, path: PathLike | None) -> Fit:
        records = bind(self.model, self.cohort)
        problem = self._problem(records)
        check_fittable(problem, self.cohort)
        entropy = int(generator(seed).integers(2**53))
        settings = {} if path is None else self._settings(seed)
        saved = None if path is None else resume(path, settings)
        stop_reason, log_likelihood, method = "interrupted", None, self.method
        # The matrices of the M-step are small, and the cores are busy with episodes.
        with progress_bar(progress) as bar, threadpool_limits(1, "blas"):
            trace = Trace(bar, saved.trace if saved else [])
            try:
                if saved:
                    entropy, self.model = saved.entropy, saved.start
                elif self.needs_start:
                    self._find_start(records, entropy, trace)
                start, problem = self.model, self._problem(records)
                chosen = plan(
                    self.method, problem, self.options, (entropy, 1), self.executor, self.workers
                )
                state = saved.state if saved else State.at(problem.start, chosen.first_draws)
                if len(state.vector) != len(problem.start):
                    raise InputError(f"{path} is a damaged checkpoint: it does not fit its model")
                method = chosen.name
                with chosen.parts as parts:
                    while True:
                        self.model = problem.space.model(state.best)
                        if path is not None:
                            Checkpoint(settings, entropy, start, state, trace.rows).save(path)
                        if state.stop_reason or state.iteration >= chosen.max_iterations:
                            break
                        state, row = chosen.iterate(state)
                        trace.add(method, row)
                    stop_reason = state.stop_reason or "max_iterations"
                    log_likelihood = total_log_likelihood(parts, self.model, self.options.tol)
            except KeyboardInterrupt:
                pass
        return self._result(problem, method, trace, stop_reason, log_likelihood)

    def _problem(self, records: Records) -> Problem:
        return Problem(self.model, records, self.fixed, self.prior, self.options.variance_floor)

    def _find_start(self, records: Records, entropy: int, trace: Trace) -> None:
        leaders = search(self.model, records, self.fixed, self.options, (entropy, 0), self.workers)
        for leader, row in leaders:
            self.model = leader
            if row is not None:
                trace.add("search", row)

    def _result(
        self,
        problem: Problem,
        method: str,
        trace: Trace,
        stop_reason: str,
        log_likelihood: float | None,
    ) -> Fit:
        model, names = self.model, self.model.states
        if self.needs_start:
            singled_out = [name for name in model.states if f"[{name}]" in "".join(self.fixed)]
            names = names_by_risk(model, [*known_names(self.cohort), *singled_out])
            model = order_by_risk(model.replace(states=names), names)
        at_bounds, notes = describe_limits(problem, self.model, names, self.fixed)
        result = Fit(
            model=model,
            cohort=self.cohort,
            method=method,
            trace=trace.to_frame(),
            stop_reason=stop_reason,
            fixed=self.fixed,
            prior=self.prior,
            at_bounds=at_bounds,
            notes=notes,
            tol=self.options.tol,
            workers=self.workers,
        )
        if log_likelihood is not None:
            result.log_likelihood = log_likelihood
        return result

    def _settings(self, seed: Seed) -> dict[str, Any]:
        """All that the course of the fit depends on. Its length may change on resuming."""
        model, options = self.model, dataclasses.asdict(self.options)
        del options["max_iterations"]
        whole_start = hashlib.sha256(json.dumps(model.to_dict()).encode()).hexdigest()
        transforms = {
            s: [t.log, f"{t.lower:.9g}", f"{t.upper:.9g}"] for s, t in model.transforms.items()
        }
        return {
            "cohort": digest(self.cohort, model),
            "start": None if self.needs_start else whole_start,
            "states": model.states,
            "streams": model.streams,
            "kernel": model.kernels,
            "transforms": transforms,
            "independent": model.independent,
            "informative": model.informative,
            "covariates": model.terms,
            "horizon": model.horizon,
            "fixed": sorted(self.fixed),
            "method": self.method,
            "prior": self.prior,
            "seed": int(seed) if isinstance(seed, Integral) else None,
        } | {name: np.asarray(value).item() for name, value in options.items()}
