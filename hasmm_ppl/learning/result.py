"""The result of a fit, and its file."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hasmm_ppl import _html
from hasmm_ppl._arguments import check_probability
from hasmm_ppl._files import check_format, read_json, write_json
from hasmm_ppl._names import counted, listing, match
from hasmm_ppl._types import PathLike
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.checkpoint import State, digest, reporting_damage
from hasmm_ppl.learning.estimates import Estimates, verdict_html
from hasmm_ppl.learning.objective import share_out_evenly, total_log_likelihood
from hasmm_ppl.learning.problem import Problem, Request, episode_weights
from hasmm_ppl.learning.quantities import quantity_labels, quantity_values
from hasmm_ppl.learning.search import describe_maxima, maxima_table
from hasmm_ppl.learning.starting_values import known_names, order_by_risk
from hasmm_ppl.learning.uncertainty import SCALES, Intervals
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.display import model_html
from hasmm_ppl.model.unconstrained import Unconstrained
from hasmm_ppl.options.fitting import FitOptions

if TYPE_CHECKING:
    import pandas as pd

FORMAT, VERSION = "hasmm-fit", 1
_LAST_ROWS = 10
_FEWEST_OBSERVATIONS = 0.2
_STOP_REASONS = {
    "max_iterations": "NOT converged, because it reached max_iterations",
    "monte_carlo_noise": "NOT converged, because Monte Carlo error hides its progress at max_draws",
    "stalled": "NOT converged, because no step improves it although the gradient is not zero",
    "bound": "NOT converged, because the likelihood still rises at a bound that cannot be widened",
    "interrupted": "NOT converged, because it was interrupted",
    "early_stopping": "stopped early, because the validation loss no longer fell",
    "all_passes": "completed all its passes",
}
_METHODS = {"lbfgs": "L-BFGS-B", "adam": "Adam", "published": "the paper's MCEM"}


class _Size(NamedTuple):
    episodes: int
    observations: int
    mean_weight: float


@dataclass(eq=False, repr=False, kw_only=True)
class Fit:
    """A fitted model, with the record of its optimisation and its confidence intervals."""

    model: HASMM
    """The estimated model."""
    cohort: Cohort | None
    """The cohort that it was fitted to, or None if the fit was loaded without it."""
    method: str
    """One of "lbfgs", "mcem", "mini-batch mcem", "adam" (for prognosis) and "published"."""
    trace: "pd.DataFrame"
    """A table with a row for each iteration."""
    stop_reason: str
    """One of "converged", "max_iterations", "monte_carlo_noise", "stalled", "bound" and
    "interrupted". Training for prognosis stops with "early_stopping" or "all_passes"."""
    fixed: tuple[str, ...] = ()
    """The parameters, or entries, that were fixed."""
    tied: tuple[tuple[str, ...], ...] = ()
    """The groups of entries that were constrained to be equal."""
    weights: str | None = None
    """The covariate that holds the episodes' weights."""
    prior: Mapping[str, float] = field(default_factory=dict)
    """The prior's standard deviation for each parameter. It is empty for maximum likelihood."""
    at_bounds: tuple[str, ...] = ()
    """The parameters that ended on a bound or on the variance floor."""
    unidentified: tuple[str, ...] = ()
    """The parameters that kept their starting values, because the data do not identify them."""
    notes: tuple[str, ...] = ()
    """The remarks on bounds, unidentified parameters and empty states that the fit prints."""
    tol: float = FitOptions.tol
    """The error allowed in each episode's part of `log_likelihood`."""
    variance_floor: float = FitOptions.variance_floor
    """The smallest variance allowed, as a share of a stream's squared spread."""
    workers: int | None = None
    """The number of threads for `log_likelihood` and the intervals."""

    @property
    def converged(self) -> bool:
        """Whether `stop_reason` is "converged"."""
        return self.stop_reason == "converged"

    @cached_property
    def log_likelihood(self) -> float:
        """The exact log-likelihood of the training cohort, with its weights and without the prior.

        After mini-batches or an interrupt, the first use takes a pass through the cohort.
        """
        with share_out_evenly(self._records, None, self.workers) as parts:
            return total_log_likelihood(parts, self.model, self.tol)

    @property
    def maxima(self) -> "pd.DataFrame":
        """The distinct local maxima that the search found, with the highest first.

        `below_best` is the difference in the search's objective, and `starts` counts the starts
        that reached each maximum. The table is empty if the search used MCEM.
        """
        return maxima_table(self.trace, self._size.mean_weight)

    @property
    def n_parameters(self) -> int:
        """The number of parameters that were free and identified."""
        return len(self._space()) - len(self.unidentified)

    @property
    def aic(self) -> float:
        """-2 log_likelihood + 2 n_parameters. Lower is better. Weights are scaled as in `bic`."""
        return -2 * self.log_likelihood / self._size.mean_weight + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """-2 log_likelihood + n_parameters log(observations + episodes). Lower is better.

        Case weights are scaled to a mean of 1, so that their scale does not affect the comparison.
        """
        episodes, observations, _ = self._size
        return self.aic + self.n_parameters * (math.log(observations + episodes) - 2)

    def summary(self, level: float = 0.95) -> Estimates:
        """Tables of the estimates, to print or to show in a notebook, with a test of each effect.

        Parameters
        ----------
        level : float
            The confidence level.
        """
        intervals, _ = self.intervals(level), self.log_likelihood
        return Estimates.of(self.model, intervals, level, self._lines())

    def covariance(self) -> "pd.DataFrame":
        """The covariance matrix of the estimates in `intervals`, by the delta method.

        The row and column of a quantity with no finite standard error are NaN.
        """
        import pandas as pd

        errors = self.intervals()["standard_error"]
        known = np.where(np.isfinite(errors), 1.0, np.nan)
        matrix = self._intervals.covariance_of(quantity_values) * np.outer(known, known)
        return pd.DataFrame(matrix, errors.index, errors.index)

    def intervals(self, level: float = 0.95) -> "pd.DataFrame":
        """Estimates and confidence intervals for the parameters and for derived quantities.

        The first call takes one gradient of the likelihood for each parameter. Fixed parameters
        count as known. Weakly identified quantities get profile-likelihood limits, which may be 0
        or infinite. If the fit is far from a maximum, the limits are NaN, with a warning.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            A row for each `quantity`, with `estimate`, `standard_error`, `lower` and `upper`.

        Raises
        ------
        InputError
            If the fit was for prognosis.
        """
        names, scales = quantity_labels(self.model)
        check_probability("level", level)
        table = self._intervals.of(quantity_values, scales, level)
        return table.set_axis(names).rename_axis("quantity")

    def interval(
        self, function: Callable[[HASMM], Any], *, scale: str = "identity", level: float = 0.95
    ) -> "pd.DataFrame":
        """The estimate and confidence interval of any smooth function of the model.

        If the function makes a forecast, which is not smooth, the limits are its quantiles over 400
        draws of the parameters from their normal approximation.

        Parameters
        ----------
        function : callable
            It takes a HASMM and returns a number or an array.
        scale : {"identity", "log", "logit", "correlation"}
            The scale on which the interval is symmetric.
        level : float
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            The columns of `intervals`, with a row for each entry of the function's value.
        """
        if scale not in SCALES:
            raise InputError(f"scale must be one of {list(SCALES)}, not {scale!r}")
        check_probability("level", level)
        table, value = self._intervals.of(function, [scale], level), function(self.model)
        labelled = hasattr(value, "to_series") and value.ndim > 0
        return table.set_axis(value.to_series().index) if labelled else table

    def save(self, path: PathLike) -> None:
        """Write a JSON file of the model, its covariance and its profiles, with no episode's data.

        The profiles are those of the 95% `intervals`, and of any limits that were asked for so far.
        An existing file is replaced whole or not at all.

        Raises
        ------
        InputError
            If the fit was for prognosis, or the folder does not exist.
        """
        self.intervals()
        if self.model.internal and self._intervals.is_maximum:
            self._intervals.steps_of_draws(0.95)
        trace = self.trace.replace([np.inf, -np.inf, np.nan], None)
        content = {
            "format": FORMAT,
            "version": VERSION,
            "model": self.model.to_dict(),
            **{name: getattr(self, name) for name in _STORED},
            "log_likelihood": self.log_likelihood if math.isfinite(self.log_likelihood) else None,
            "cohort": self._size._asdict() | {"digests": self._digests},
            "uncertainty": self._intervals.encode(),
            "trace": trace.to_dict("list"),
        }
        write_json(path, content)

    @classmethod
    def load(cls, path: PathLike, cohort: Cohort | None = None) -> "Fit":
        """Read a saved fit. It gives the same intervals and bands as it did before it was saved.

        Parameters
        ----------
        path : path
            A file that `save` wrote.
        cohort : Cohort, optional
            The cohort that it was fitted to. It is needed only for profile limits that were not
            saved, which are otherwise NaN, with a warning.

        Raises
        ------
        InputError
            If the file is not a saved fit, or is damaged, or was fitted to a different cohort.
        """
        content = read_json(path)
        with reporting_damage(path, "fit"):
            check_format(content, FORMAT, VERSION)
            fit = _decode(content)
            if cohort is not None and _digests_of(cohort, fit.model, fit.weights) != fit._digests:
                raise InputError("it was fitted to another cohort")
        if cohort is not None:
            fit.cohort = cohort
            del fit._intervals
        return fit

    def _space(self) -> Unconstrained:
        return Unconstrained(self.model, Constraints.of(self.model, self.fixed, self.tied))

    def _nudged_where_unidentified(self) -> HASMM:
        """The model with its unidentified parameters perturbed, to find what depends on them."""
        space = self._space()
        nudge = 0.01 * np.isin(space.names, self.unidentified)
        return space.model(space.vector(self.model.parameters) + nudge)

    @cached_property
    def _size(self) -> _Size:
        assert self.cohort is not None
        weight = float(episode_weights(self.cohort, self.weights).mean())
        return _Size(len(self.cohort), self.cohort.n_observations, weight)

    @cached_property
    def _digests(self) -> dict[str, str]:
        assert self.cohort is not None
        return _digests_of(self.cohort, self.model, self.weights)

    @cached_property
    def _records(self) -> Records:
        """The cohort is bound again, because the states may have been reordered after the fit."""
        assert self.cohort is not None
        weight = episode_weights(self.cohort, self.weights)
        return bind(self.model, self.cohort, open_ended=True)._replace(weight=weight)

    @cached_property
    def _intervals(self) -> Intervals:
        if self.method == "adam":
            raise InputError("standard errors need a likelihood fit, not one for prognosis")
        constraints = Constraints.of(self.model, self.fixed, self.tied)
        if self.cohort is None:
            return Intervals.decode(vars(self)["_saved"], self.model, constraints)
        problem = Problem.at_unit_weight(
            self.model, self._records, constraints, self.prior, self.variance_floor
        )
        tol, sandwich = max(self.tol, 1e-3), self.weights is not None
        return Intervals.around(problem, tol, self.workers, sandwich, self.stop_reason == "bound")

    def __getstate__(self) -> dict[str, Any]:
        """The intervals' meshes are large, so they are left out and rebuilt when needed."""
        return {name: value for name, value in vars(self).items() if name != "_intervals"}

    def _repr_html_(self) -> str:
        return _html.standalone(fit_html(self._lines(), self.trace, self.model))

    def __repr__(self) -> str:
        return "\n".join([*self._lines(), repr(self.model)])

    def _lines(self) -> list[str]:
        lines = [
            f"Fit: {_STOP_REASONS.get(self.stop_reason, self.stop_reason)}",
            f"  {counted(self._size.episodes, 'episode')}, {counted(len(self.trace), 'iteration')} "
            f"of {_METHODS.get(self.method, self.method.replace('mcem', 'MCEM'))}",
        ]
        if "log_likelihood" in vars(self):  # Printing must not start a computation.
            lines.append(
                f"  log-likelihood {self.log_likelihood:,.2f}, "
                f"{counted(self.n_parameters, 'parameter')}, "
                f"AIC {self.aic:,.1f}, BIC {self.bic:,.1f}"
            )
        if self.fixed:
            lines.append(f"  fixed: {', '.join(self.fixed)}")
        lines += [f"  tied: {' = '.join(group)}" for group in self.tied]
        if self.weights:
            lines.append(f"  weighted by {self.weights}")
        return [*lines, *(f"  {note}" for note in (*describe_maxima(self.maxima), *self.notes))]


def fit_html(lines: list[str], iterations: Any, model: HASMM) -> _html.Html:
    """A fit as HTML, from the lines of its text form."""
    last = iterations.tail(_LAST_ROWS)
    trace = _html.details("The last iterations", _html.table(last)) if len(last) else None
    return _html.join([verdict_html(lines), trace, model_html(model)])


_STORED: dict[str, Callable[[Any], Any]] = {
    "method": str,
    "stop_reason": str,
    "fixed": tuple,
    "tied": lambda groups: tuple(map(tuple, groups)),
    "weights": lambda name: name and str(name),
    "prior": dict,
    "at_bounds": tuple,
    "unidentified": tuple,
    "notes": tuple,
    "tol": float,
    "variance_floor": float,
}
"""The fields that are stored directly, each with the function that reads it."""


def _decode(content: Mapping[str, Any]) -> Fit:
    import pandas as pd

    model, cohort, value = (content[name] for name in ("model", "cohort", "log_likelihood"))
    fields = {name: read(content[name]) for name, read in _STORED.items()}
    trace = pd.DataFrame(content["trace"])
    fit = Fit(model=HASMM.from_dict(model), cohort=None, trace=trace, **fields)
    constraints = Constraints.of(fit.model, fit.fixed, fit.tied)
    counts = int(cohort["episodes"]), int(cohort["observations"])
    vars(fit).update(
        log_likelihood=math.nan if value is None else float(value),
        _size=_Size(*counts, float(cohort["mean_weight"])),
        _digests=dict(cohort["digests"]),
        _saved=content["uncertainty"],
        _intervals=Intervals.decode(content["uncertainty"], fit.model, constraints),
    )
    return fit


def _digests_of(cohort: Cohort, model: HASMM, weights: str | None) -> dict[str, str]:
    """A hash of the outcomes and measurements under "", and one that adds each covariate."""
    if not isinstance(cohort, Cohort):
        raise InputError(f"cohort must be a Cohort, not {cohort!r:.60}")
    bind(model, cohort, open_ended=True)
    names = ["", *(covariate.name for covariate in model.covariates)]
    return {name: digest(cohort, model, weights, only=[name]) for name in names}


def finished_fit(
    request: Request,
    problem: Problem,
    state: State,
    model: HASMM,
    trace: "pd.DataFrame",
    notes: Sequence[str] = (),
    **fields: Any,
) -> Fit:
    """The `Fit` of the `model` at `state.best`, with its states sorted and its notes written."""
    names, records = model.states, request.records
    if model.internal:
        model = _with_rate_of_visits(model, records, problem.constraints)
        model = model.replace(future="held" if fields["method"] == "adam" else "forecast")
    elif request.is_blank and model.sampling == "simulation" and records.exposure:
        # No objective depends on this rate. It makes simulations resemble the cohort.
        measured = np.count_nonzero(~np.isnan(records.values).all(axis=1))
        model = model.replace(sampling_rate=measured / records.exposure)
    if request.reorder and not problem.constraints.depend_on_order:
        constrained = filter(None, (match(label, names) for label in problem.constraints.labels))
        model, names = order_by_risk(model, [*known_names(request.cohort), *constrained])
    at_bounds, unidentified, limits = _describe_limits(problem, state, names)
    return Fit(
        model=model,
        cohort=request.cohort,
        trace=trace.rename_axis("iteration").reset_index(),
        fixed=problem.constraints.fixed,
        tied=problem.constraints.tied,
        weights=request.weights,
        at_bounds=at_bounds,
        unidentified=unidentified,
        notes=(*notes, *limits),
        variance_floor=problem.variance_floor,
        workers=request.workers,
        **fields,
    )


def _with_rate_of_visits(model: HASMM, records: Records, constraints: Constraints) -> HASMM:
    """The model with the rate of visits after entry, at which forecasts will measure again."""
    if model.informative or constraints.held["sampling_rate"].any() or not records.exposure:
        return model
    later = records.times > records.entry_time.repeat(np.diff(records.offsets))
    seen = ~np.isnan(records.values[later])
    visits = int(np.count_nonzero(seen.any(axis=1)))
    return model.replace(
        sampling="simulation",
        sampling_rate=max(visits, 0.5) / records.exposure,
        sampling_observed=seen.sum(axis=0) / visits if visits else 1.0,
    )


def _describe_limits(
    problem: Problem, state: State, state_names: Sequence[str]
) -> tuple[tuple[str, ...], ...]:
    """The parameters on a bound, the unidentified ones, and notes on them and on empty states."""
    space, bounds = problem.space, problem.bounds
    renamed = Unconstrained(space.base.replace(states=state_names), problem.constraints)
    names = np.array(renamed.names, object)
    shown = names.copy()
    for k, declared in enumerate(space.declarations):
        if declared.ratio:
            shown[k] = declared.ratio[1] + names[k].removeprefix(declared.name)
    (low, high), variance = bounds.reached(state.best), bounds.is_floor
    unseen = np.isnan(problem.records.values).all(axis=0)
    observations = state.examples.observations(len(state_names))
    has_paths = state.examples.state.size > 0
    unvisited = (observations < _FEWEST_OBSERVATIONS) & space.base.timed & has_paths
    floor = f"{problem.variance_floor:g} of the stream's squared spread"
    limit = problem.speed_limit
    excess = limit.excess(space.model(state.best)) if limit else np.zeros((1, len(state_names)))
    states = np.array(state_names)
    findings = {
        f"at the variance floor ({floor})": shown[low & variance],
        "at a lower bound": shown[low & ~variance],
        "at an upper bound": shown[high],
        "sojourns penalised as too short under extreme covariates": states[excess.any(axis=0)],
        "constant or collinear with earlier terms, so not estimated": bounds.aliased_terms,
        "never measured, so not estimated": np.array(space.base.streams)[unseen],
        "not estimated, because every state at entry is known": shown[bounds.forgotten],
        "states with no observations": states[unvisited],
    }
    notes = tuple(f"{what}: {listing(which)}" for what, which in findings.items() if len(which))
    return tuple(names[low | high]), tuple(names[bounds.unidentified]), notes
