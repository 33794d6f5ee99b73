"""The result of a fit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl import _html
from hasmm_ppl._arguments import check_probability
from hasmm_ppl._html import standalone
from hasmm_ppl._names import counted, listing
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.checkpoint import State
from hasmm_ppl.learning.objective import share_out_evenly, total_log_likelihood
from hasmm_ppl.learning.problem import Problem, Request, episode_weights
from hasmm_ppl.learning.search import describe_maxima, maxima_table
from hasmm_ppl.learning.starting_values import arranged
from hasmm_ppl.learning.uncertainty import SCALES, Intervals, quantity_labels, quantity_values
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.display import model_html
from hasmm_ppl.model.unconstrained import Unconstrained
from hasmm_ppl.options.fitting import FitOptions

if TYPE_CHECKING:
    import pandas as pd

_LAST_ROWS = 10


def fit_html(lines: list[str], iterations: Any, model: HASMM) -> _html.Html:
    """A fit as HTML, from the lines of its text form."""
    (ending, *facts), last = lines, iterations.tail(_LAST_ROWS)
    trace = _html.table(last)
    return _html.join(
        [
            _html.headline("Fit", ending.removeprefix("Fit")),
            _html.bullets(fact.strip() for fact in facts),
            _html.details("The last iterations", trace) if len(last) else None,
            model_html(model),
        ]
    )


_FEWEST_OBSERVATIONS = 0.2


_ENDINGS = {
    "converged": "converged",
    "max_iterations": "NOT converged: it reached max_iterations",
    "monte_carlo_noise": "NOT converged: at max_draws its gains were lost in Monte Carlo noise",
    "stalled": "NOT converged: no step gave a gain, though the gradient is not zero",
    "bound": "NOT converged: the likelihood still rises at a bound that cannot widen",
    "interrupted": "NOT converged: it was interrupted",
    "early_stopping": "stopped early: the validation loss rose",
    "all_passes": "made all its passes",
}


@dataclass(eq=False, repr=False, kw_only=True)
class Fit:
    """A fitted model, how the fit went, and its uncertainty."""

    model: HASMM
    """The estimate."""
    cohort: Cohort
    """The one that it was fitted to."""
    method: str
    """One of mcem and lbfgs; adam for prognosis; or published."""
    trace: "pd.DataFrame"
    """A row for each iteration."""
    stop_reason: str
    """One of converged, max_iterations, monte_carlo_noise, stalled, bound and interrupted.

    Training for prognosis ends in early_stopping or all_passes.
    """
    fixed: tuple[str, ...] = ()
    """The parameters, or entries, that were fixed."""
    tied: tuple[tuple[str, ...], ...] = ()
    """The groups of entries that were kept equal."""
    weights: str | None = None
    """The covariate that holds the episodes' weights."""
    prior: Mapping[str, float] = field(default_factory=dict)
    """By parameter, the prior's standard deviation of its coordinate. Empty for maximum
    likelihood."""
    at_bounds: tuple[str, ...] = ()
    """The parameters that ended on a bound or on the variance floor."""
    unidentified: tuple[str, ...] = ()
    """The parameters that kept their starting values: the effects of constant or collinear terms,
    and those of a stream that was never measured."""
    notes: tuple[str, ...] = ()
    """What to know before trusting the fit, as its repr shows it."""
    tol: float = FitOptions.tol
    """Error allowed in each episode's part of `log_likelihood`."""
    variance_floor: float = FitOptions.variance_floor
    """The least variance, as a share of a stream's squared spread."""
    workers: int | None = None
    """The threads for `log_likelihood` and the intervals."""

    @property
    def converged(self) -> bool:
        """Whether that is the `stop_reason`."""
        return self.stop_reason == "converged"

    @cached_property
    def log_likelihood(self) -> float:
        """Of the training cohort under `model`: exact, weighted, and without the prior.

        After mini-batches or an interrupt, the first use takes a pass through the cohort.
        """
        with share_out_evenly(self._records, None, self.workers) as parts:
            return total_log_likelihood(parts, self.model, self.tol)

    @property
    def maxima(self) -> "pd.DataFrame":
        """The distinct maxima that the search met, the highest first.

        `below_best` is in nats of the search's objective, and `starts` counts the starts that
        reached each. It is empty if the search did not use the exact likelihood.
        """
        return maxima_table(self.trace, self._mean_weight)

    @property
    def n_parameters(self) -> int:
        """The number of identified parameters that were free."""
        space = Unconstrained(self.model, Constraints.of(self.model, self.fixed, self.tied))
        return len(space) - len(self.unidentified)

    @property
    def bic(self) -> float:
        """-2 log_likelihood + n_parameters log(observations + episodes). Lower is better.

        Case weights are scaled to a mean of 1, so that their scale does not choose the model.
        """
        size = self.cohort.n_observations + len(self.cohort)
        return -2 * self.log_likelihood / self._mean_weight + self.n_parameters * math.log(size)

    @property
    def _mean_weight(self) -> float:
        return float(episode_weights(self.cohort, self.weights).mean())

    def intervals(self, level: float = 0.95) -> "pd.DataFrame":
        """Estimate, standard error and interval of the parameters and of what follows from them.

        The first call takes one gradient of the likelihood for each parameter. Fixed parameters
        count as known. Where the data say little, the limits are those of the profile likelihood,
        and may be 0 or infinite. A fit that is far from a maximum gets NaN, with a warning.

        Parameters
        ----------
        level : float
            The intervals' coverage.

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
        """As `intervals`, for any smooth function of the model.

        If the function makes a forecast, which is not smooth, the limits are its quantiles over 400
        draws of the parameters from their normal approximation.

        Parameters
        ----------
        function : callable
            Takes a HASMM, and returns a number or an array.
        scale : {"identity", "log", "logit", "correlation"}
            That on which the interval is symmetric.
        level : float
            Its coverage.

        Returns
        -------
        pandas.DataFrame
            A row for each entry, under its labels if it has any.
        """
        if scale not in SCALES:
            raise InputError(f"scale must be one of {list(SCALES)}, not {scale!r}")
        check_probability("level", level)
        table, value = self._intervals.of(function, [scale], level), function(self.model)
        labelled = hasattr(value, "to_series") and value.ndim > 0
        return table.set_axis(value.to_series().index) if labelled else table

    @cached_property
    def _records(self) -> Records:
        """The states may have been reordered since the fit bound the cohort."""
        weight = episode_weights(self.cohort, self.weights)
        return bind(self.model, self.cohort, open_ended=True)._replace(weight=weight)

    @cached_property
    def _intervals(self) -> Intervals:
        if self.method == "adam":
            raise InputError("standard errors need a fit of the likelihood, not one for prognosis")
        constraints = Constraints.of(self.model, self.fixed, self.tied)
        problem = Problem.at_unit_weight(
            self.model, self._records, constraints, self.prior, self.variance_floor
        )
        tol, sandwich = max(self.tol, 1e-3), self.weights is not None
        return Intervals(problem, tol, self.workers, sandwich, self.stop_reason == "bound")

    def __getstate__(self) -> dict[str, Any]:
        """The intervals' meshes are large, and are made again when wanted."""
        return {name: value for name, value in vars(self).items() if name != "_intervals"}

    def _repr_html_(self) -> str:
        return standalone(fit_html(self._lines(), self.trace, self.model))

    def __repr__(self) -> str:
        return "\n".join([*self._lines(), repr(self.model)])

    def _lines(self) -> list[str]:
        lines = [
            f"Fit by {self.method} to {counted(len(self.cohort), 'episode')}, "
            f"{counted(len(self.trace), 'iteration')}, "
            f"{_ENDINGS.get(self.stop_reason, self.stop_reason)}"
        ]
        if "log_likelihood" in vars(self):  # Looking at a fit should cost nothing.
            lines.append(
                f"  log-likelihood {self.log_likelihood:,.2f}, "
                f"{counted(self.n_parameters, 'parameter')}, BIC {self.bic:,.1f}"
            )
        if self.fixed:
            lines.append(f"  fixed: {', '.join(self.fixed)}")
        lines += [f"  tied: {' = '.join(group)}" for group in self.tied]
        if self.weights:
            lines.append(f"  weighted by {self.weights}")
        return [*lines, *(f"  {note}" for note in (*describe_maxima(self.maxima), *self.notes))]


def finished_fit(
    request: Request,
    problem: Problem,
    state: State,
    model: HASMM,
    trace: "pd.DataFrame",
    notes: Sequence[str] = (),
    **fields: Any,
) -> Fit:
    """The `Fit` of the `model` at `state.best`, with its states in order and its notes."""
    names, records = model.states, request.records
    if model.internal:
        model = _with_rate_of_visits(model, records, problem.constraints)
        model = model.replace(future="held" if fields["method"] == "adam" else "forecast")
    elif request.is_blank and model.sampling == "simulation" and records.exposure:
        # No objective depends on this rate. It makes simulations resemble the cohort.
        measured = np.count_nonzero(~np.isnan(records.values).all(axis=1))
        model = model.replace(sampling_rate=measured / records.exposure)
    if request.reorder:
        model, names = arranged(model, request.cohort, problem.constraints)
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
    """With the rate at which forecasts will measure again. A visit at entry is no part of that."""
    if model.informative or constraints.held["sampling_rate"].any() or not records.exposure:
        return model
    later = records.times > records.entry_time.repeat(np.diff(records.offsets))
    seen = ~np.isnan(records.values[later])
    visits = np.count_nonzero(seen.any(axis=1))
    return model.replace(
        sampling="simulation",
        sampling_rate=max(visits, 0.5) / records.exposure,
        sampling_observed=seen.sum(axis=0) / visits if visits else 1.0,
    )


def _describe_limits(
    problem: Problem, state: State, state_names: Sequence[str]
) -> tuple[tuple[str, ...], ...]:
    """The parameters on a bound; those unidentified; and sentences on them and on unused states."""
    space, bounds = problem.space, problem.bounds
    names = np.array(
        Unconstrained(space.base.replace(states=state_names), problem.constraints).names, object
    )
    shown = names.copy()
    for k, declared in enumerate(space.declarations):
        if declared.ratio:
            shown[k] = declared.ratio[1] + names[k].removeprefix(declared.name)
    (low, high), variance = bounds.reached(state.best), bounds.is_floor
    unseen = np.isnan(problem.records.values).all(axis=0)
    observations = state.sojourns.observations(len(state_names))
    unvisited = (observations < _FEWEST_OBSERVATIONS) & (state.examples.size > 0) & space.base.timed
    floor = f"{problem.variance_floor:g} of the stream's squared spread"
    limit = problem.speed_limit
    excess = limit.excess(space.model(state.best)) if limit else np.zeros((1, len(state_names)))
    findings = {
        f"at the variance floor ({floor})": shown[low & variance],
        "at a lower bound": shown[low & ~variance],
        "at an upper bound": shown[high],
        "at the speed limit under extreme covariates": np.array(state_names)[excess.any(axis=0)],
        "constant or collinear with earlier terms, so not estimated": bounds.aliased_terms,
        "never measured, so not learned": np.array(space.base.streams)[unseen],
        "before every known state at entry, so not learned": shown[bounds.forgotten],
        "no observation falls in": np.array(state_names)[unvisited],
    }
    notes = tuple(f"{what}: {listing(which)}" for what, which in findings.items() if len(which))
    return tuple(names[low | high]), tuple(names[bounds.unidentified]), notes
