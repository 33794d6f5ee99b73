"""The course of an episode: where it will be, for how long, and how it will end.

To use the exact engine, each ending is made to lead into a state that lasts for ever. The
probability of having ended is then a state probability, read at empty observations in the future.
Where measurements are forecast, an answer is an average over simulated futures instead.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._names import match, named
from hasmm_ppl._types import Floats
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import bind, model_value
from hasmm_ppl.data.scores import checked_times
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact import forward_filter, smooth
from hasmm_ppl.exact.forecast.futures import Futures
from hasmm_ppl.exact.forecast.origins import Origins
from hasmm_ppl.exact.forecast.outlook import Forecasting, Outlook
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.summaries import jump_matrix, mean_stays

_TOL = 1e-6
"""This is tight because intervals take finite differences of the answers."""
_FOREVER = 1e12
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def occupancy(
    model: HASMM,
    times: Any,
    *,
    start: str | None = None,
    covariates: Mapping[str, Any] | None = None,
    **forecasting: Unpack[Forecasting],
) -> xr.DataArray:
    """The probability of each state at each time. An absorbing state keeps all who enter it.

    Parameters
    ----------
    model : HASMM
    times : array_like
        Times since the episode's start.
    start : str, optional
        The state that is entered at time 0. By default it is drawn from `initial`.
    covariates : mapping, optional
        A value for each covariate, as in `HASMM.given`. By default, the reference values.
        For one that is forecast it is a measurement at time 0, which may be left out, and which
        does not change the probabilities of starting in each state.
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
    outlook, times = outlook_of(model, forecasting), np.ravel(checked_times("times", times))
    if outlook.forecasts:
        origin = _new_episode(model, start, covariates)
        shares, about = _averaged(
            model, outlook, origin, times, lambda f: f.staying + f.hidden.ended
        )
    else:
        conditioned, about = _conditioned(model, start, covariates), outlook.about(model)
        shares = _look_ahead(conditioned, empty_episodes(conditioned), 0.0, times).sum(axis=0)
    coords = {"time": times, "state": list(model.states)}
    return labelled(model, "occupancy", "logit", np.minimum(shares, 1), coords).assign_attrs(about)


def expected_time(
    model: HASMM,
    until: float = math.inf,
    *,
    start: str | None = None,
    covariates: Mapping[str, Any] | None = None,
    **forecasting: Unpack[Forecasting],
) -> xr.DataArray:
    """The expected total time in each state, over all of its sojourns.

    Parameters
    ----------
    model : HASMM
    until : float
        Only the time up to this counts.
    start, covariates, **forecasting
        As in `occupancy`. Here `standard_error` is a share of the total time.

    Returns
    -------
    xarray.DataArray
        Over `state`, without the instant endings.

    Raises
    ------
    InputError
        If `until` is not positive, or as `occupancy` does.
    """
    outlook = outlook_of(model, forecasting)
    until = until if until == math.inf else check_positive("until", until)
    if outlook.forecasts:
        origin, ahead = _new_episode(model, start, covariates), np.array([until])
        [total], about = _averaged(model, outlook, origin, ahead, lambda f: f.hidden.time_in, True)
    else:
        total, about = (
            _exact_time(_conditioned(model, start, covariates), until),
            outlook.about(model),
        )
    times = labelled(model, "expected time", "log", total, {"state": list(model.states)})
    return times.isel(state=model.timed).assign_attrs(about)


def _exact_time(model: HASMM, until: float) -> Floats:
    if until == math.inf:
        system = np.eye(model.n_states) - jump_matrix(model).T
        return np.maximum(np.linalg.solve(system, model.parameters.initial), 0) * mean_stays(model)
    times, weights = _quadrature(until, min(law.time_scale() for law in model.laws()))
    return weights @ _look_ahead(model, empty_episodes(model), 0.0, times)[0]


def ending_curves(
    model: HASMM,
    cohort: Cohort,
    horizons: Any,
    episode: object = None,
    *,
    time: float | None = None,
    **forecasting: Unpack[Forecasting],
) -> xr.DataArray:
    """One episode's probability of each ending within each horizon, given its data so far.

    For the adverse ending this is the risk of `forward_filter`.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    horizons : array_like
    episode : optional
        Its id, which is needed unless the cohort has only one.
    time : float, optional
        When the prediction is made, for an episode that has not ended by then. Later
        observations are not used. By default, at the last observation, or else at the entry.
    **forecasting
        `future`, `visits`, `standard_error` and `seed`, as in `forward_filter`.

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
    outlook = outlook_of(model, forecasting)
    if not isinstance(cohort, Cohort) or (episode is None and len(cohort) != 1):
        raise InputError("give a Cohort, and name an episode unless it has only one")
    one = cohort if episode is None else cohort.select([episode])
    latest = one.times.max(initial=one.entry_time[0])
    now = latest if time is None else checked_times("time", time).item()
    horizons = np.ravel(checked_times("horizons", horizons))
    if outlook.forecasts:
        origin = latest_origin(model, one, now)
        ended, about = _averaged(model, outlook, origin, horizons, lambda f: f.hidden.ended)
    else:
        ended, about = _look_ahead(model, one, now, horizons)[1], outlook.about(model)
    coords = {"horizon": horizons, "outcome": list(model.outcomes)}
    curves = labelled(model, "chance of having ended", "logit", ended[:, model.absorbing], coords)
    return curves.assign_attrs({"episode": str(one.episodes[0]), "time": now, "note": ""} | about)


def latest_origin(model: HASMM, one: Cohort, now: float) -> Origins:
    return Origins.at(model, bind(model, one, outcomes=False), np.array([now]), one.episodes)


def _new_episode(model: HASMM, start: str | None, covariates: Mapping[str, Any] | None) -> Origins:
    """The origin at time 0. Its row holds the values that are given, but the filter sees none."""
    before = np.zeros(len(model.terms)) if covariates is None else model.encode(covariates)
    terms, values = before.copy(), np.full(len(model.streams), np.nan)
    for covariate in model.covariates if covariates is not None else ():
        if covariate.varying:
            stream = model.internal.get(name := covariate.name)
            value = model_value(model, stream or name, named(name, covariates))
            if stream:
                values[model.streams.index(stream)] = value
            if not (stream and math.isnan(value)):
                terms[model.terms.index(name)] = covariate.encode(value)[0]
    records = bind(model.at(before), empty_episodes(model, 1, [0.0]), outcomes=False)
    records = records._replace(terms=before[None], row_terms=terms[None])
    origin = Origins.of(_started(model, start), records, np.zeros(1, np.int64))
    return origin._replace(records=records._replace(values=values[None]))


def _averaged(
    model: HASMM,
    outlook: Outlook,
    origin: Origins,
    ahead: Floats,
    read: Callable[[Futures], Floats],
    relative: bool = False,
) -> tuple[Floats, dict[str, Any]]:
    """`Outlook.average` at any times ahead of one origin, and the answer's attributes."""
    distinct, order = np.unique(ahead, return_inverse=True)
    stops = origin.times[:, None] + distinct
    [mean], [error] = outlook.average(outlook.simulator(model, origin), stops, read, relative)
    return mean[order], outlook.about(model) | {"error": float(error)}


def labelled(model: HASMM, name: str, scale: str, values: Floats, coords: Any) -> xr.DataArray:
    """An answer, which records the `scale` on which `bands` takes its estimate to be normal."""
    about = {"scale": scale, "time_unit": model.time_unit or ""}
    return xr.DataArray(values, coords, list(coords), name, about)


def check_model(model: HASMM) -> None:
    if not isinstance(model, HASMM):
        raise InputError(
            f"expected a HASMM, not {type(model).__name__}; bands takes a fit or a posterior"
        )


def outlook_of(model: HASMM, forecasting: Forecasting) -> Outlook:
    check_model(model)
    return Outlook.of(model, **forecasting)


def _conditioned(model: HASMM, start: str | None, covariates: Mapping[str, Any] | None) -> HASMM:
    """The model at these covariates, with all its initial probability on `start`."""
    at = model.at(np.zeros(len(model.terms))) if covariates is None else model.given(covariates)
    return _started(at.replace(transforms={}), start)


def _started(model: HASMM, start: str | None) -> HASMM:
    if start is None:
        return model
    timed = np.array(model.states)[model.timed].tolist()
    if (state := match(str(start), timed)) is None:
        raise InputError(f"start must be one of {timed}, not {start!r}")
    return model.replace(initial=np.array(model.states) == state)


def _quadrature(until: float, shortest: float) -> tuple[Floats, Floats]:
    """Gauss-Legendre on even panels, refined toward 0, where a sojourn density can have a pole."""
    even = np.linspace(0, until, 2 + min(int(until / shortest), 2000))
    edges = np.union1d(even, even[1] / 3.0 ** np.arange(8))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def _look_ahead(model: HASMM, past: Cohort, now: float, ahead: Floats) -> Floats:
    """(2, K, N) `staying_and_ended` at K times `ahead` of `now`.

    It is given one episode's rows up to then, and that it had not ended.
    """
    rows = np.count_nonzero(past.times <= now)
    times = np.union1d(past.times[:rows], now + np.append(0, ahead))
    values = np.full((len(times), len(past.streams)), np.nan)
    values[:rows] = past.values[:rows]
    living = frozenset(np.array(model.states)[model.timed].tolist())
    instant = set(model.states) - living  # A known set may leave open whether it had ended.
    known = {m: [s for s in each if not match(s, instant)] for m, each in past.known_states.items()}
    future = past.replace(
        offsets=[0, len(times)],
        times=times,
        values=values,
        end_time=times[-1:],
        outcome=(None,),
        observed_until=np.minimum(past.observed_until, now),
        entry_time=[0.0],
        ended_after=[np.nan],
        known_states={m: known.get(m, living) for m in range(sum(times <= now))},
    )
    return staying_and_ended(model, future)[:, np.searchsorted(times, now + ahead)]


def staying_and_ended(model: HASMM, future: Cohort) -> Floats:
    """(2, n, N) the probabilities of being in each state, and of having ended in it, by row."""
    span = future.end_time.max() or 1
    extended = _with_lasting_endings(model, _FOREVER * span)
    # Filter and smoother agree at the empty rows, but only the filter applies an emission power.
    # Its risk is not used, so the horizon is whichever costs least.
    if model.emission_power == 1:
        run = smooth(extended, future, _TOL, workers=1)
    else:
        horizon = _TOL * span if model.varies else math.inf
        run = forward_filter(extended, future, _TOL, horizon, future="held", workers=1)
    result = np.zeros((2, future.n_observations, model.n_states))
    result[0][:, model.timed], result[1][:, model.absorbing] = np.hsplit(
        run["state_probability"].values, [model.timed.sum()]
    )
    return result


def empty_episodes(model: HASMM, count: int = 1, times: Any = ()) -> Cohort:
    """Episodes of which nothing is known, each with an empty observation at each of `times`."""
    return Cohort(
        episodes=np.arange(count),
        streams=model.streams,
        offsets=np.arange(count + 1) * len(times),
        times=np.tile(times, count),
        values=np.full((count * len(times), len(model.streams)), np.nan),
        end_time=np.full(count, max(times, default=0.0)),
        outcome=(None,) * count,
        observed_until=np.zeros(count),
    )


def _with_lasting_endings(model: HASMM, forever: float) -> HASMM:
    """The states that take time, then one for each ending, with the first state's emissions."""
    timed, endings = np.flatnonzero(model.timed), np.flatnonzero(model.absorbing)
    source, target = np.append(timed, 0 * endings + timed[0]), np.append(timed, endings)
    added = np.arange(len(source)) >= len(timed)
    allowed = (
        model.allowed[np.ix_(source, target)] & ~added[:, None] & ~(added & model.timed[target])
    )
    p = {}
    for declared, array in zip(model.declarations.values(), model.parameters.values(), strict=True):
        p[declared.name] = array[source]
        if "next_state" in declared.dims:
            p[declared.name] = array[np.ix_(source, target)]
            p[declared.name][~allowed] = 0
    p["initial"][added], p["shape"][added], p["rate"][added] = 0, 1, 1 / forever
    p["stay_effect"][added] = 0
    laws = [model.stays[i] for i in timed] + ["gamma"] * len(endings)
    return model.replace(
        states=[*(model.states[i] for i in timed), *(f"ended in {k}" for k in model.outcomes)],
        adverse=f"ended in {model.adverse}",
        allowed=allowed | (~added[:, None] & added & (source[:, None] == target)),
        stays=laws,
        blocks=[model.blocks[i] for i in source],
        parameters=Parameters(**p),
    )
