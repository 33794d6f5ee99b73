"""The share of a cohort in each state over time, as observed and as a model expects."""

from typing import Any

import numpy as np
import xarray as xr

from hasmm_ppl.answers.course import answer, occupancy
from hasmm_ppl.answers.forecast import checked_times
from hasmm_ppl.checks.goodness_of_fit import incidence
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact import smooth
from hasmm_ppl.model import HASMM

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
