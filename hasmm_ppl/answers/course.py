"""Summaries of an episode's course: which states it visits, for how long, and how it ends.

Each summary is one of the quantities of `exact.ahead`. Where measurements are forecast, it is the
same quantity averaged over simulated futures.
"""

import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import checked_times
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.answers.questions import Beginning, Question, averaged, labelled, outlook_of
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.ahead import ENDED, ENTRIES, ENTRY_TIMES, STAYING, TIME_IN, from_last_rows
from hasmm_ppl.exact.forecast.origins import Origins
from hasmm_ppl.exact.forecast.outlook import Forecasting
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.validity import reachable


def occupancy(
    model: HASMM,
    times: Any,
    *,
    start: str | None = None,
    time: float = 0.0,
    time_in_state: float = 0.0,
    covariates: Mapping[str, Any] | None = None,
    **forecasting: Unpack[Forecasting],
) -> xr.DataArray:
    """The probability of being in each state at each time. Absorbing states are never left.

    Parameters
    ----------
    model : HASMM
    times : array_like
        The times, counted from `time`.
    start : str, optional
        The state at `time`. By default a new episode begins, in a state drawn from `initial`.
    time : float
        The time since the episode's start. It matters only under `cuts` or a growing age.
    time_in_state : float
        How long the sojourn in `start` has lasted by then.
    covariates : mapping, optional
        A value for each covariate as a cohort gives it, so a growing age is the age at time 0. The
        default is the reference values. A varying covariate stays at its value, unless it is
        forecast. Its value is then an optional measurement at `time`, which does not change the
        probabilities of the first state.
    **forecasting
        `future`, `visits`, `standard_error` and `seed`, as in `forward_filter`.

    Returns
    -------
    xarray.DataArray
        Over `time` and `state`.

    Raises
    ------
    InputError
        If a time is negative or not finite, `start` is unknown or an instant ending, or a covariate
        is missing.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> probability = hp.answers.occupancy(hp.checks.example_model(), [0, 5], start="settled")
    >>> probability.sel(state="settled").values.round(2)
    array([1.  , 0.42])
    """
    question = Question.of(model, time, time_in_state, covariates, **forecasting)
    times = np.ravel(checked_times("times", times))
    [shares], about = question.ask(question.starting_in(start), times, _occupancy)
    coords = {"time": times, "state": list(model.states)}
    return labelled(model, "occupancy", "logit", np.minimum(shares, 1), coords).assign_attrs(about)


def transition_probabilities(
    model: HASMM, times: Any, **options: Unpack[Beginning]
) -> xr.DataArray:
    """`occupancy` from each state that is not absorbing: msm's ``pmatrix``, for any sojourns.

    Parameters
    ----------
    model : HASMM
    times : array_like
    **options
        `time`, `time_in_state`, `covariates` and those for forecasts, as in `occupancy`.

    Returns
    -------
    xarray.DataArray
        Over `time`, `start` and `state`.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> matrix = hp.answers.transition_probabilities(hp.checks.example_model(), 5, time_in_state=2)
    >>> matrix.dims, matrix.sum("state").values.round(6)
    (('time', 'start', 'state'), array([[1., 1.]]))
    """
    question, times = Question.of(model, **options), np.ravel(checked_times("times", times))
    shares, about = question.ask(np.eye(model.n_states)[~model.absorbing], times, _occupancy)
    coords = {"time": times, "start": _transient(model), "state": list(model.states)}
    shares = np.minimum(shares.swapaxes(0, 1), 1)
    return labelled(model, "transition probability", "logit", shares, coords).assign_attrs(about)


def _occupancy(course: Floats) -> Floats:
    return course[..., STAYING, :] + course[..., ENDED, :]


def _transient(model: HASMM) -> list[str]:
    return [state for state in model.states if state not in model.outcomes]


def expected_time(
    model: HASMM, until: Any = math.inf, *, start: str | None = None, **options: Unpack[Beginning]
) -> xr.DataArray:
    """The expected total time in each state, over all of its sojourns.

    Parameters
    ----------
    model : HASMM
    until : float or array_like
        The time limit, counted from `time`.
    start, **options
        As in `occupancy`. Here `standard_error` is a fraction of the total time.

    Returns
    -------
    xarray.DataArray
        Over `until`, if that is a list, and `state`, without the instant endings.

    Raises
    ------
    InputError
        If `until` is negative, or as `occupancy` does.
    """
    question = Question.of(model, **options)
    [total], about = question.total(question.starting_in(start), _limits(until), TIME_IN)
    return _by_limit(model, "expected time", "log", total, until, about).isel(state=model.timed)


def life_expectancy(
    model: HASMM, until: Any = math.inf, **options: Unpack[Beginning]
) -> xr.DataArray:
    """`expected_time` from each state that is not absorbing, and the total until the ending.

    Parameters
    ----------
    model, until, **options
        As in `expected_time`.

    Returns
    -------
    xarray.DataArray
        Over `until`, if that is a list, `start` and `state`, whose last entry is "total".
    """
    question, starts = Question.of(model, **options), np.eye(model.n_states)[~model.absorbing]
    time_in, about = question.total(starts, _limits(until), TIME_IN)
    time_in = np.dstack([time_in[..., model.timed], time_in.sum(axis=2)]).swapaxes(0, 1)
    states = [*np.array(model.states)[model.timed].tolist(), "total"]
    coords = {"start": _transient(model), "state": states}
    return _by_limit(model, "life expectancy", "log", time_in, until, about, coords)


def expected_visits(
    model: HASMM, until: Any = math.inf, *, start: str | None = None, **options: Unpack[Beginning]
) -> xr.DataArray:
    """The expected number of transitions into each state. The first sojourn does not count.

    Parameters
    ----------
    model, until, start, **options
        As in `expected_time`.

    Returns
    -------
    xarray.DataArray
        Over `until`, if that is a list, and `state`.
    """
    question = Question.of(model, **options)
    [visits], about = question.total(question.starting_in(start), _limits(until), ENTRIES)
    return _by_limit(model, "expected visits", "log", visits, until, about)


def reach_probability(
    model: HASMM, until: Any = math.inf, *, start: str | None = None, **options: Unpack[Beginning]
) -> xr.DataArray:
    """The probability of having been in each state, ever or by a time. It is 1 for `start`.

    Parameters
    ----------
    model, until, start, **options
        As in `expected_time`.

    Returns
    -------
    xarray.DataArray
        Over `until`, if that is a list, and `state`.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> model = hp.checks.example_model()
    >>> ever = hp.answers.reach_probability(model, start="settled")
    >>> round(ever.sel(state=list(model.outcomes)).sum().item(), 6)
    1.0
    """
    (reached,), about = _first_passages(Question.of(model, **options), start, until, [ENTRIES])
    return _by_limit(model, "probability of reaching", "logit", reached.clip(0, 1), until, about)


def time_to_reach(
    model: HASMM, until: Any = math.inf, *, start: str | None = None, **options: Unpack[Beginning]
) -> xr.DataArray:
    """The expected time until each state is first reached, among those who reach it by `until`.

    Parameters
    ----------
    model, until, start, **options
        As in `expected_time`.

    Returns
    -------
    xarray.DataArray
        Over `until`, if that is a list, and `state`. It is NaN for a state that cannot be reached.
    """
    question = Question.of(model, **options)
    (reached, time), about = _first_passages(question, start, until, [ENTRIES, ENTRY_TIMES])
    about.pop("error", None)  # It applies to the numerator, and not to the ratio.
    mean = time / np.where(reached > 0, reached, np.nan)
    return _by_limit(model, "time to reach", "log", mean, until, about)


def _first_passages(
    question: Question, start: str | None, until: Any, wanted: list[int]
) -> tuple[Floats, dict[str, Any]]:
    """(wanted, K, N) for each state, if episodes ended on entering it. Starting in it counts."""
    model, limits, [first] = question.model, _limits(until), question.starting_in(start)
    passages, leads = np.zeros((len(wanted), len(limits), model.n_states)), reachable(model.allowed)
    passages[0], about = first, question.about()
    for j in range(model.n_states):
        if share := first @ (before := leads[:, j] & (np.arange(model.n_states) != j)):
            [entered], attributes = question._replace(model=_ended_outside(model, before, j)).ask(
                (first * before / share)[None],
                limits,
                lambda course, j=j: course[..., wanted, j],  # type: ignore[misc]
                relative=len(wanted) > 1,
            )
            passages[..., j] += share * entered.T
            about = max(about, attributes, key=lambda each: each.get("error", -1))
    return passages, about


def _ended_outside(model: HASMM, kept: Bools, adverse: int) -> HASMM:
    """The model in which all but the `kept` states are instant endings."""
    hazards = np.where(kept[:, None], model.hazards, "") if model.hazards else ()
    return model.replace(
        allowed=model.allowed & kept[:, None],
        stays=np.where(kept, model.stays, "instant").tolist(),
        hazards=hazards,
        initial=kept / kept.sum(),
        adverse=model.states[adverse],
    )


def _limits(until: Any) -> Floats:
    limits = np.asarray(until)
    if limits.dtype.kind not in "iuf" or limits.ndim > 1 or not (limits.size and limits.min() >= 0):
        raise InputError(f"until must be a time, inf or a list of them, not {until!r:.60}")
    return np.ravel(limits).astype(float)


def _by_limit(
    model: HASMM, name: str, scale: str, values: Floats, until: Any, about: Any, coords: Any = None
) -> xr.DataArray:
    coords = {"until": _limits(until)} | (coords or {"state": list(model.states)})
    answer = labelled(model, name, scale, values, coords).assign_attrs(about)
    return answer if np.ndim(until) else answer.isel(until=0, drop=True)


def ending_curves(
    model: HASMM,
    cohort: Cohort,
    horizons: Any,
    episode: object = None,
    *,
    time: float | None = None,
    **forecasting: Unpack[Forecasting],
) -> xr.DataArray:
    """One episode's probability of each outcome within each horizon, given its data so far.

    For the adverse outcome this is the risk of `forward_filter`.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    horizons : array_like
    episode : optional
        The episode's id, which is needed unless the cohort has only one episode.
    time : float, optional
        The time of the prediction, which is conditional on the episode not having ended by then.
        Later observations are not used. The default is the last observation, or else the entry.
    **forecasting
        `future`, `visits`, `standard_error` and `seed`, as in `forward_filter`.

    Returns
    -------
    xarray.DataArray
        Over `horizon` and `outcome`.

    Raises
    ------
    InputError
        If the episode is not found, does not match the model or is impossible under it, or if a
        time is negative or not finite.
    """
    outlook = outlook_of(model, forecasting)
    if not isinstance(cohort, Cohort) or (episode is None and len(cohort) != 1):
        raise InputError("give a Cohort, and name an episode unless it has only one")
    one = cohort if episode is None else cohort.select([episode])
    latest = one.times.max(initial=one.entry_time[0])
    now = latest if time is None else checked_times("time", time).item()
    horizons = np.ravel(checked_times("horizons", horizons))
    origin = latest_origin(model, one, now)
    ahead, order = np.unique(horizons, return_inverse=True)
    if outlook.forecasts:
        ended, about = averaged(model, outlook, origin, ahead, lambda course: course[:, ENDED])
    else:
        ended = from_last_rows(model, origin.records, ahead[None])[0, :, ENDED]
        about = outlook.about(model)
    coords = {"horizon": horizons, "outcome": list(model.outcomes)}
    ended = np.minimum(ended[order][:, model.absorbing], 1)
    curves = labelled(model, "chance of having ended", "logit", ended, coords)
    return curves.assign_attrs({"episode": str(one.episodes[0]), "time": now, "note": ""} | about)


def latest_origin(model: HASMM, one: Cohort, now: float) -> Origins:
    records = bind(model, one, outcomes=False, changes=False)
    return Origins.at(model, records, np.array([now]), one.episodes)
