"""The course of an episode: its transitions, where it will be, for how long, and how it will end.

Each ending is made to lead into a state that lasts for ever. The chance of having ended is then a
state probability like any other, and is read at empty observations in the future.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._names import match
from hasmm_ppl._types import Floats
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.data.survival import incidence
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact import forward_filter, smooth
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.covariates import HELD
from hasmm_ppl.model.summaries import jump_matrix, mean_stays

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def occupancy(
    model: HASMM,
    times: Any,
    *,
    start: str | None = None,
    covariates: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """The chance of being in each state at each time. An absorbing state keeps all who enter it.

    Parameters
    ----------
    model : HASMM
    times : array_like
        Times since the episode's start.
    start : str, optional
        The state that is entered at time 0. By default it is drawn from `initial`.
    covariates : mapping, optional
        A value for each covariate, as in `HASMM.given`. By default, the reference values.

    Returns
    -------
    xarray.DataArray
        Over `time` and `state`.

    Raises
    ------
    InputError
        If a time is negative or not finite, `start` is no state with stays, or a covariate is
        missing.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> chance = hp.answers.occupancy(hp.checks.example_model(), [0, 5], start="settled")
    >>> chance.sel(state="settled").values.round(2)
    array([1.  , 0.42])
    """
    own, times = _starting(model, start, covariates), checked_times(times, "times")
    staying, ended = forecast(own, no_past(own), 0.0, times)
    coords = {"time": times, "state": list(model.states)}
    return answer(model, "occupancy", "logit", np.minimum(staying + ended, 1), coords)


def expected_time(
    model: HASMM,
    until: float = math.inf,
    *,
    start: str | None = None,
    covariates: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """The expected total time in each state, over all of its stays.

    Parameters
    ----------
    model : HASMM
    until : float
        Only the time up to this counts.
    start, covariates
        As in `occupancy`.

    Returns
    -------
    xarray.DataArray
        Over `state`, without the instant endings.

    Raises
    ------
    InputError
        If `until` is not positive, `start` is no state with stays, or a covariate is missing.
    """
    own = _starting(model, start, covariates)
    if until == math.inf:
        visits = np.linalg.solve(np.eye(own.n_states) - jump_matrix(own).T, own.parameters.initial)
        total = np.maximum(visits, 0) * mean_stays(own)
    else:
        shortest = min(law.time_scale() for law in own.laws())
        times, weights = _quadrature(check_positive("until", until), shortest)
        total = weights @ forecast(own, no_past(own), 0.0, times)[0]
    coords = {"state": list(model.states)}
    return answer(model, "expected time", "log", total, coords).isel(state=model.timed)


def ending_curves(
    model: HASMM,
    cohort: Cohort,
    horizons: Any,
    episode: object = None,
    *,
    time: float | None = None,
) -> xr.DataArray:
    """One episode's chance of each ending within each horizon, given its data so far.

    For the adverse ending this is the risk of `forward_filter`. Varying covariates are held at
    their latest values.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    horizons : array_like
    episode : optional
        Its id, which is needed unless the cohort has only one.
    time : float, optional
        When the forecast is made, for an episode that has not ended by then. Later observations
        are not used. By default, at the last observation.

    Returns
    -------
    xarray.DataArray
        Over `horizon` and `outcome`.

    Raises
    ------
    InputError
        If the episode is not found, does not suit the model or is impossible under it, or a time is
        negative or not finite.
    """
    check_model(model)
    if not isinstance(cohort, Cohort) or (episode is None and len(cohort) != 1):
        raise InputError("give a Cohort, and name an episode unless it has only one")
    one = cohort if episode is None else cohort.select([episode])
    now = one.times.max(initial=0.0) if time is None else checked_times(time, "time").item()
    horizons = checked_times(horizons, "horizons")
    ended = forecast(model, one, now, horizons)[1][:, model.absorbing]
    coords = {"horizon": horizons, "outcome": list(model.outcomes)}
    curves = answer(model, "chance of having ended", "logit", ended, coords)
    return curves.assign_attrs(episode=str(one.episodes[0]), time=now, note=HELD * model.varies)


def answer(model: HASMM, name: str, scale: str, values: Floats, coords: Any) -> xr.DataArray:
    """`scale` is that on which an estimate is nearest to normal."""
    about = {"scale": scale, "time_unit": model.time_unit or ""}
    return xr.DataArray(values, coords, list(coords), name, about)


def check_model(model: HASMM) -> None:
    if not isinstance(model, HASMM):
        raise InputError(
            f"expected a HASMM, not {type(model).__name__}; bands takes a fit or a posterior"
        )


def _starting(model: HASMM, start: str | None, covariates: Mapping[str, Any] | None) -> HASMM:
    check_model(model)
    plain = model.replace(transforms={})
    own = plain.at(np.zeros(len(model.terms))) if covariates is None else plain.given(covariates)
    if start is None:
        return own
    timed = np.array(model.states)[model.timed].tolist()
    if (state := match(str(start), timed)) is None:
        raise InputError(f"start must be one of {timed}, not {start!r}")
    return own.replace(initial=np.array(model.states) == state)


def _quadrature(until: float, shortest: float) -> tuple[Floats, Floats]:
    """Gauss-Legendre on even panels, and on ever smaller ones toward 0, where laws have poles."""
    even = np.linspace(0, until, 2 + min(int(until / shortest), 2000))
    edges = np.union1d(even, even[1] / 3.0 ** np.arange(8))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def hazard_ratios(model: HASMM) -> xr.DataArray:
    """The factor by which one unit of each term, from the reference, multiplies each move's rate.

    A rate is the number of such moves for each unit of time in the state. With exponential stays
    and no beta it is the hazard. With effects on hazards alone and no beta, the factor is
    exp(`hazard_effect`) under any stay law.

    Returns
    -------
    xarray.DataArray
        Over `move`, such as "well -> died", and `term`.

    Raises
    ------
    InputError
        If the model has no covariates.
    """
    check_model(model)
    if not model.terms:
        raise InputError("the model has no covariates, so it has no hazard ratios")
    origin, target = model.allowed.nonzero()
    rates = []
    for terms in np.eye(len(model.terms) + 1)[:, 1:]:
        p = model.parameters.at(terms, model.allowed)
        rates.append(jump_matrix(model, p)[origin, target] / mean_stays(model, p)[origin])
    moves = [f"{model.states[i]} -> {model.states[j]}" for i, j in zip(origin, target, strict=True)]
    coords = {"move": moves, "term": list(model.terms)}
    return answer(model, "hazard ratio", "log", np.transpose(rates[1:] / rates[0]), coords)


_MOST_PROFILES = 100


def expected_prevalence(model: HASMM, cohort: Cohort, times: Any) -> xr.DataArray:
    """`occupancy`, averaged over the cohort's covariates.

    Varying ones are held at their values after each episode's first observation. Beyond 100
    distinct sets of values, 100 evenly spaced episodes stand for the cohort.

    Returns
    -------
    xarray.DataArray
        Over `time` and `state`.

    Raises
    ------
    InputError
        If the cohort is empty or does not suit the model, or a time is negative or not finite.
    """
    records = _bound(model, cohort)
    first, _, terms = records.periods()
    terms = terms[np.minimum(first[:-1] + 1, first[1:] - 1)]
    profiles, counts = np.unique(terms, axis=0, return_counts=True)
    if len(profiles) > _MOST_PROFILES:
        places = (np.arange(_MOST_PROFILES) + 0.5) / _MOST_PROFILES * len(terms)
        profiles, counts = (
            profiles[np.searchsorted(counts.cumsum(), places)],
            np.ones(len(places), int),
        )
    plain = model.replace(transforms={})
    each = [occupancy(plain.at(profile), times) for profile in profiles]
    mean = np.minimum(np.average(each, axis=0, weights=counts), 1)
    return each[0].copy(data=mean).rename("expected prevalence")


def observed_prevalence(model: HASMM, cohort: Cohort, times: Any) -> xr.DataArray:
    """The share in each state, with each episode taken to be where it was last observed.

    A hidden state counts by its smoothed probability, so it leans on the model. The endings are
    Aalen-Johansen estimates, which allow for censoring and delayed entry, and the episodes still
    followed share out the rest. Where none of those has been observed, the shares are NaN.

    Returns
    -------
    xarray.DataArray
        Over `time` and `state`.

    Raises
    ------
    InputError
        As `expected_prevalence` does, or if an episode is impossible under the model.
    """
    records, times = _bound(model, cohort), checked_times(times, "times")
    states, end = np.arange(model.n_states), records.end_time[cohort.episode_of_observation]
    ended = incidence(records.end_time, records.outcome, states, times, records.entry_time).T
    # A row speaks for its episode until the next row, or else until the end.
    until = np.where(
        np.diff(cohort.episode_of_observation, append=-1), end, np.roll(cohort.times, -1)
    )
    chances = smooth(model, cohort)["state_probability"].values
    followed = np.array([chances[(cohort.times <= t) & (t < until)].sum(axis=0) for t in times])
    left = np.maximum(1 - ended.sum(axis=1, keepdims=True), 0)
    with np.errstate(invalid="ignore"):
        shares = np.where(left > 1e-12, left * followed / followed.sum(axis=1, keepdims=True), 0)
    coords = {"time": times, "state": list(model.states)}
    return answer(model, "observed prevalence", "identity", ended + shares, coords)


def _bound(model: HASMM, cohort: Cohort) -> Records:
    records = bind(model, cohort)
    if not len(cohort):
        raise InputError("the cohort has no episodes")
    return records


TOL = 1e-6
"""Tight, since intervals take differences of the answers."""
_FOREVER = 1e12


def forecast(model: HASMM, past: Cohort, now: float, ahead: Floats) -> tuple[Floats, Floats]:
    """The chances of being in each state, (K, N), and of having ended in it, (K, N).

    They are for K times `ahead` of `now`, given one episode's rows up to then, and that it had not
    ended.
    """
    rows = np.count_nonzero(past.times <= now)
    times = np.union1d(past.times[:rows], now + np.append(0, ahead))
    values = np.full((len(times), len(past.streams)), np.nan)
    values[:rows] = past.values[:rows]
    living = frozenset(np.array(model.states)[model.timed].tolist())
    future = past.replace(
        offsets=[0, len(times)],
        times=times,
        values=values,
        end_time=times[-1:],
        outcome=(None,),
        observed_until=np.minimum(past.observed_until, now),
        entry_time=[0.0],
        ended_after=[np.nan],
        known_states={m: past.known_states.get(m, living) for m in range(sum(times <= now))},
    )
    unending = _unending(model, _FOREVER * (times[-1] or 1))
    # Empty rows tell nothing, so the two agree there. Only the filter applies an emission power.
    run: Any = smooth if model.emission_power == 1 else forward_filter
    chances = run(unending, future, TOL, workers=1)["state_probability"].values
    chances, split = chances[np.searchsorted(times, now + ahead)], len(living)
    staying, ended = np.zeros((2, len(ahead), model.n_states))
    staying[:, model.timed], ended[:, model.absorbing] = chances[:, :split], chances[:, split:]
    return staying, ended


def no_past(model: HASMM) -> Cohort:
    """One episode of which nothing is known, for a model without covariates."""
    return Cohort(
        episodes=np.array(["new"]),
        streams=model.streams,
        offsets=np.zeros(2, int),
        times=np.empty(0),
        values=np.empty((0, len(model.streams))),
        end_time=np.zeros(1),
        outcome=(None,),
        observed_until=np.zeros(1),
    )


def checked_times(times: Any, name: str) -> Floats:
    try:
        array = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim > 1 or not array.size or not (np.isfinite(array) & (array >= 0)).all():
        raise InputError(f"{name} must be finite times from 0 up, not {times!r:.60}")
    return array


def _unending(model: HASMM, forever: float) -> HASMM:
    """The states with stays, then one for each ending, which copies the first state's readings."""
    timed, endings = np.flatnonzero(model.timed), np.flatnonzero(model.absorbing)
    source, target = np.append(timed, 0 * endings + timed[0]), np.append(timed, endings)
    added = np.arange(len(source)) >= len(timed)
    moves = model.allowed[np.ix_(source, target)] & ~added[:, None] & ~(added & model.timed[target])
    p = {}
    for own, array in zip(model.declarations.values(), model.parameters.values(), strict=True):
        p[own.name] = array[source]
        if "next_state" in own.dims:
            p[own.name] = array[np.ix_(source, target)]
            p[own.name][~moves] = 0
    p["initial"][added], p["shape"][added], p["rate"][added] = 0, 1, 1 / forever
    p["stay_effect"][added] = 0
    laws = [model.stays[i] for i in timed] + ["gamma"] * len(endings)
    return model.replace(
        states=[*(model.states[i] for i in timed), *(f"ended in {k}" for k in model.outcomes)],
        adverse=f"ended in {model.adverse}",
        allowed=moves | (~added[:, None] & added & (source[:, None] == target)),
        stays=laws,
        blocks=[model.blocks[i] for i in source],
        parameters=Parameters(**p),
        horizon=np.finfo(float).max,
    )
