"""The hazard of each transition under a model, and its Nelson-Aalen estimate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import checked_times
from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import Floats
from hasmm_ppl.answers.questions import Question, labelled
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.survival import TIE
from hasmm_ppl.data.timing import watched
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.mesh import NODES, WEIGHTS
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.parameters import chain_at
from hasmm_ppl.model.summaries import exit_probabilities

HAZARD, CUMULATIVE_HAZARD = "hazard", "cumulative hazard"
_ORDER = 8
# The panels' edges, as fractions of the longest time. They halve toward 0, for a hazard's pole.
_PANELS = np.union1d(np.linspace(0, 1, 129), 0.5 ** np.arange(200))
_NEAR_ZERO = np.array([1e-250, 1e-200])


def hazard_curves(
    model: HASMM,
    times: Any,
    *,
    cumulative: bool = False,
    time: float = 0.0,
    covariates: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """The hazard of each transition, as a function of the time spent in the state that it leaves.

    Parameters
    ----------
    model : HASMM
    times : array_like
        The times since the state was entered.
    cumulative : bool
        Whether to give the cumulative hazard, which `nelson_aalen` estimates.
    time : float
        When the state was entered. It matters only under `cuts` or a growing age.
    covariates : mapping, optional
        As in `occupancy`, except that no covariate is forecast.

    Returns
    -------
    xarray.DataArray
        Over `time` and `move`, such as "well -> died".

    Raises
    ------
    InputError
        If a time is negative or not finite, or a covariate is missing.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> hp.answers.hazard_curves(hp.checks.example_model(), [1, 2, 4]).dims
    ('time', 'move')
    """
    question = Question.of(model, time, covariates=covariates, future="held")
    times = np.ravel(checked_times("times", times))
    begins = np.append(0, model.schedule.changes(time, time + times.max() * (1 + TIE)) - time)
    terms = question.terms + (model.schedule.at(time + begins) - model.schedule.at(time))
    first, chain = model.at(terms[0]), chain_at(model.parameters, terms, model.exits)
    speeds, tilts = np.exp(chain.log_stretch[0] - chain.log_stretch), chain.eta - chain.eta[0]

    def curves(i: int) -> Floats:
        law, speed = first.laws()[i], speeds[:, i]
        clock = np.append(0, np.cumsum(np.diff(begins) * speed[:-1]))

        def aged(s: Floats) -> tuple[Floats, Floats, Floats]:
            """The age on the state's clock, the log hazard of leaving, and each exit's share."""
            k = np.searchsorted(begins, s * (1 + TIE / 2), "right") - 1
            age = np.maximum(clock[k] + speed[k] * (s - begins[k]), _NEAR_ZERO[0])
            with np.errstate(divide="ignore"):
                logit = np.log(exit_probabilities(first, first.parameters, i, s)) + tilts[k, i]
            return age, law.log_hazard(age) + np.log(speed[k]), softmax(logit)

        if not cumulative:
            _, log_hazard, shares = aged(np.append(times, _NEAR_ZERO))
            *hazards, at_zero, beyond = np.exp(log_hazard)[:, None] * shares
            limit = np.select([at_zero > 2 * beyond, 2 * at_zero < beyond], [np.inf, 0], at_zero)
            return np.where(times[:, None] > 0, hazards, limit)
        # Each panel's rise in -log S is exact. The quadrature only divides it among the exits.
        edges = np.union1d(np.append(times, begins), times.max() * _PANELS)
        nodes = edges[:-1, None] + np.diff(edges)[:, None] * NODES[_ORDER, :_ORDER]
        _, log_hazard, shares = aged(nodes)
        weights = softmax(log_hazard + np.log(WEIGHTS[_ORDER, :_ORDER]))
        rise = np.diff(-law.log_survival(aged(edges[1:])[0]), prepend=0.0)
        total = np.einsum("c,cp,cpn->cn", rise, weights, shares).cumsum(axis=0)
        return np.vstack([np.zeros(model.n_states), total])[edges.searchsorted(times)]

    transient = np.flatnonzero(~model.absorbing).tolist()
    values = np.hstack([curves(i)[:, model.allowed[i]] for i in transient])
    moves = [f"{model.states[i]} -> {model.states[j]}" for i, j in np.argwhere(model.allowed)]
    name = CUMULATIVE_HAZARD if cumulative else HAZARD
    return labelled(model, name, "log", values, {"time": times, "move": moves})


def nelson_aalen(cohort: Cohort, *, clock: str = "reset") -> xr.Dataset:
    """The Nelson-Aalen estimate of each transition's cumulative hazard, from exactly timed rows.

    Parameters
    ----------
    cohort : Cohort
    clock : {"reset", "forward"}
        Whether time is counted from entering the state, or from the episode's start. With "reset",
        sojourns whose start was not observed are left out.

    Returns
    -------
    xarray.Dataset
        `estimate`, its `standard_error` and the number `at_risk`, over `time` and `move`. The times
        are 0, those of the transitions, and the last at which each state was under observation.
        After that time, the estimates of the state's transitions are NaN.

    Raises
    ------
    InputError
        If the cohort has no exactly timed transition.
    """
    if not isinstance(cohort, Cohort) or clock not in ("reset", "forward"):
        raise InputError('give a Cohort, and a clock that is "reset" or "forward"')
    _, state, start, stop, following, entered = watched(cohort)
    origin = entered if clock == "reset" else np.zeros(len(start))
    kept = ~np.isnan(origin)
    moved = kept & np.array([name is not None for name in following], bool)
    if not moved.any():
        raise InputError(
            "the Nelson-Aalen estimate needs transitions that are timed exactly, and the cohort "
            "has none" + " out of a sojourn whose start was observed" * (not kept.all())
        )
    # Rounding in the subtraction can separate tied times.
    exact = np.unique(np.concatenate([[0], (start - origin)[kept], (stop - origin)[kept]]))
    grid = exact[np.diff(exact, prepend=-np.inf) > TIE * stop.max()]
    start, stop = (grid.searchsorted(x - origin, "right") - 1 for x in (start, stop))
    moves, columns, shown = sorted(set(zip(state[moved], following[moved], strict=True))), [], [0]
    for i, j in moves:
        here = kept & (state == i)
        joined, left = (np.bincount(x[here] + 1, minlength=len(grid) + 1) for x in (start, stop))
        at_risk = np.cumsum(joined - left)[:-1]
        events = np.bincount(stop[here & (following == j)], minlength=len(grid))
        rise = np.where(np.arange(len(grid)) > stop[here].max(), np.nan, events / at_risk.clip(1))
        columns.append([rise.cumsum(), np.sqrt(np.cumsum(rise / at_risk.clip(1))), at_risk])
        shown += [*np.flatnonzero(events), stop[here].max()]
    rows, names = np.unique(shown), ("estimate", "standard_error", "at_risk")
    values = np.transpose(columns, (1, 2, 0))[:, rows]
    return xr.Dataset(
        {name: (("time", "move"), each) for name, each in zip(names, values, strict=True)},
        {"time": grid[rows], "move": [f"{i} -> {j}" for i, j in moves]},
        {"clock": clock, "time_unit": cohort.time_unit or ""},
    )
