"""The expected and the observed proportion of a cohort in each state."""

from collections.abc import Iterator
from typing import Any, Unpack

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import checked_times
from hasmm_ppl._types import CENSORED, Floats, Ints
from hasmm_ppl.answers.questions import labelled, outlook_of
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.changes import seen_until, with_changes
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.data.scores import excess, latest_rows, with_empty_rows
from hasmm_ppl.data.simulation import outside_covariates
from hasmm_ppl.data.survival import incidence
from hasmm_ppl.data.timing import aalen_johansen, is_watched_throughout
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact import log_likelihood, smooth
from hasmm_ppl.exact.ahead import ENDED, STAYING, from_last_rows
from hasmm_ppl.exact.engine import check_lengths, check_possible
from hasmm_ppl.exact.forecast.origins import Origins
from hasmm_ppl.exact.forecast.outlook import Forecasting, Outlook, check_lost
from hasmm_ppl.model import HASMM

_MOST_ENTRIES = 64
_REPLICATES = 16


def expected_prevalence(
    model: HASMM, cohort: Cohort, times: Any, **forecasting: Unpack[Forecasting]
) -> xr.DataArray:
    """`occupancy`, averaged over the cohort's episodes.

    Under delayed entry it describes those who had not ended by the earliest entry, as
    `observed_prevalence` does. Each episode counts from its entry, given any state known then. A
    forecast starts from what was measured at entry. Varying covariates that are not forecast are
    carried forward from each episode's first observation.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    times : array_like
    **forecasting
        `future`, `visits`, `standard_error` and `seed`, as in `forward_filter`.

    Returns
    -------
    xarray.DataArray
        Over `time` and `state`.

    Raises
    ------
    InputError
        If the cohort is empty or does not match the model, or a time is negative or not finite.
    """
    outlook, times = outlook_of(model, forecasting), np.ravel(checked_times("times", times))
    records, about = _records(model, cohort, outcomes=False), dict[str, Any](outlook.about(model))
    first, _, terms = records.periods()
    terms, entry = terms[np.minimum(first[:-1] + 1, first[1:] - 1)], _rounded(records.entry_time)
    grid = np.union1d(entry, times)
    if outlook.forecasts:
        origins = Origins.at(model, records, records.entry_time, cohort.episodes)
        held = np.isin(model.terms, outside_covariates(model))
        origins.records.row_terms[np.ix_(origins.rows, held)] = terms[:, held]
        replicates = list(_forecast_shares(model, outlook, origins, entry, grid))
        shares = np.mean(replicates, axis=0)
        about["error"] = float(np.std(replicates, axis=0, ddof=1).max() / np.sqrt(len(replicates)))
    else:
        shares = _shares(grid, *_courses(model, records, terms, entry, grid, cohort.episodes))
    coords = {"time": times, "state": list(model.states)}
    shares = shares[np.searchsorted(grid, times)].clip(0, 1)
    return labelled(model, "expected prevalence", "logit", shares, coords).assign_attrs(about)


def _shares(grid: Floats, entry: Floats, counts: Ints, courses: Floats) -> Floats:
    """(G, N) the Aalen-Johansen product, with expected counts in place of the observed ones."""
    staying, ended = courses
    weight, alive = counts[:, None] * (entry[:, None] <= grid.clip(entry.min())), staying.sum(2)
    at_risk = (weight * alive).sum(axis=0).clip(np.finfo(float).tiny)
    survival = np.cumprod(np.append(1, (weight[:, :-1] * alive[:, 1:]).sum(axis=0) / at_risk[:-1]))
    scaled = (weight * survival / at_risk)[..., None]
    shares = (scaled * staying).sum(axis=0)
    shares[1:] += (scaled[:, :-1] * np.diff(ended, axis=1)).sum(axis=0).cumsum(axis=0)
    return shares


def _forecast_shares(
    model: HASMM, outlook: Outlook, origins: Origins, entry: Floats, grid: Floats
) -> Iterator[Floats]:
    """`_shares` from independent sets of futures. Early entrants, who are few, get more futures.

    A proportion's variance is at most 1 / 4 over the number of futures, or twice that if late.
    """
    entered = np.searchsorted(np.sort(entry), entry, "right")
    wanted = (1 + (np.ptp(entry) > 0)) / 4 / outlook.standard_error**2 / _REPLICATES
    copies, rng = np.ceil(wanted / entered).astype(np.int64), np.random.default_rng(outlook.seed)
    simulator = outlook.simulator(model, origins)
    stops = origins.times + (grid[:, None] - entry).clip(0)
    for _ in range(_REPLICATES):
        courses, lost = np.zeros((len(entry), len(grid), 2, model.n_states)), 0.0
        for futures in simulator.copies(copies, rng, grid[-1] - grid[0]):
            for g, stop in enumerate(stops):
                futures.run_until(stop)
                np.add.at(courses[:, g], futures.origin, futures.course[:, [STAYING, ENDED]])
            lost += futures.hidden.lost.sum()
        check_lost(np.array(lost / copies.sum()), outlook.standard_error)
        courses = np.moveaxis(courses, 2, 0) / copies[:, None, None]
        yield _shares(grid, entry, np.ones_like(copies), courses)


def _courses(
    model: HASMM, records: Records, terms: Floats, entry: Floats, grid: Floats, episodes: Any
) -> tuple[Floats, Ints, Floats]:
    """The entry times and counts of P kinds of episode, and (2, P, G, N) STAYING and ENDED."""
    at_entry = seen_until(model, records, records.entry_time)
    known = np.where(entry[:, None] > 0, at_entry.permitted, model.timed)
    silent_until = np.minimum(records.observed_until, entry) * model.informative
    kinds = np.column_stack([entry, silent_until, known, terms])
    _, chosen, counts = np.unique(kinds, axis=0, return_index=True, return_counts=True)
    blank = at_entry._replace(
        times=entry,
        values=at_entry.values * np.nan,
        permitted=known,
        terms=terms,
        row_terms=terms[:, : records.row_terms.shape[1]],
        end_time=entry,
        ended_after=entry,
        observed_until=silent_until,
    ).take(chosen)
    past, entry = with_changes(model, blank, entry[chosen]), entry[chosen]
    check_lengths(model, past, episodes[chosen])
    courses = from_last_rows(model, past, (grid - entry[:, None]).clip(0))
    check_possible(np.where(np.isnan(courses[:, 0, STAYING, 0]), -np.inf, 0.0), episodes[chosen])
    return entry, counts, np.moveaxis(courses[:, :, [STAYING, ENDED]], 2, 0)


def _rounded(entry: Floats) -> Floats:
    """Round late entries to a few quantiles. They affect only the mix of the episodes at risk."""
    if not entry.any():
        return entry
    levels = np.linspace(0, 1, _MOST_ENTRIES)
    nodes = np.quantile(np.unique(entry[entry > 0]), levels, method="nearest")
    return nodes[np.searchsorted((nodes[1:] + nodes[:-1]) / 2, entry)] * (entry > 0)


def observed_prevalence(model: HASMM, cohort: Cohort, times: Any) -> xr.DataArray:
    """The observed proportion of the cohort in each state.

    The outcomes have Aalen-Johansen estimates, or Turnbull's if some are interval-censored. The
    remainder is divided as the episodes under follow-up are, and is NaN where there are none. A
    known state is carried forward to the next observation, as in msm. A hidden state counts by its
    smoothed probability at the time itself, which depends on the model. If every row is exactly
    timed, all the proportions are Aalen-Johansen estimates.

    Returns
    -------
    xarray.DataArray
        Over `time` and `state`.

    Raises
    ------
    InputError
        As `expected_prevalence` does, or if an episode is impossible under the model.
    """
    records, times = _records(model, cohort), np.ravel(checked_times("times", times))
    coords = {"time": times, "state": list(model.states)}
    if is_watched_throughout(cohort):
        shares = aalen_johansen(cohort, model.states, times)
        return labelled(model, "observed prevalence", "identity", shares, coords)
    states, after, end = np.arange(model.n_states), records.ended_after, records.end_time
    ended = incidence(end, records.outcome, states, times, records.entry_time, after).T
    followed = _followed(model, cohort, times, np.ones(len(cohort)))
    for k, time in enumerate(times):
        # An episode that may have ended counts by the probability that it has not.
        if (unsure := (excess(after, 0, time) < 0) & (excess(end, 0, time) > 0)).any():
            some = cohort.take(unsure).replace(observed_until=records.observed_until[unsure])
            later = some.replace(ended_after=np.full(len(some), time))
            alive = np.exp((log_likelihood(model, later) - log_likelihood(model, some)).values)
            followed[k] += _followed(model, later, times[k : k + 1], alive)[0]
    left = np.maximum(1 - ended.sum(axis=1, keepdims=True), 0)
    with np.errstate(invalid="ignore"):
        shares = np.where(left > 1e-12, left * followed / followed.sum(axis=1, keepdims=True), 0)
    return labelled(model, "observed prevalence", "identity", ended + shares, coords)


def _followed(model: HASMM, cohort: Cohort, times: Floats, weight: Floats) -> Floats:
    """(K, N) the weighted number in each state, of the episodes known not to have ended."""
    records = bind(model, cohort, changes=False)
    after, is_known = records.ended_after, np.append(records.permitted.sum(axis=1) == 1, False)
    seen_alive = (records.outcome == CENSORED) | (after < records.end_time)
    present = [
        (excess(records.entry_time, 0, time) <= 0)
        & np.where(seen_alive, excess(after, 0, time) >= 0, excess(after, 0, time) > 0)
        for time in times
    ]
    hidden = {
        time: np.flatnonzero(each & ~is_known[latest_rows(cohort, time)])
        for time, each in zip(times, present, strict=True)
    }
    marked = with_empty_rows(cohort, hidden)
    probability = smooth(model, marked)["state_probability"].values
    rows = (latest_rows(marked, time) for time in times)
    return np.array([weight[e] @ probability[row[e]] for e, row in zip(present, rows, strict=True)])


def _records(model: HASMM, cohort: Cohort, outcomes: bool = True) -> Records:
    records = bind(model, cohort, outcomes=outcomes, changes=False)
    if not len(cohort):
        raise InputError("the cohort has no episodes")
    return records
