"""Where an episode will be at later times, from the exact engine.

Each ending is made to lead into a state that lasts for ever. The chance of having ended is then a
state probability like any other, and is read at empty observations in the future.
"""

from typing import Any

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact import forward_filter, smooth
from hasmm_ppl.model import HASMM, Parameters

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
