"""Calibration of a filter's state probabilities and risk, on simulated episodes."""

import dataclasses
from collections.abc import Callable
from itertools import pairwise
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from hasmm_ppl._types import Floats, Ints, Seed
from hasmm_ppl.checks.design import Design, generative, histories, states_at_observations
from hasmm_ppl.checks.driver import Check, Running, replication_table
from hasmm_ppl.checks.evidence import horizon_of
from hasmm_ppl.checks.statistics import binomial_tests
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.summaries import reading_moments

BATCH_SIZE = 250
BIN_EDGES = (0.0, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1.0)


def calibrate_filter(
    forward_filter: Callable[..., xr.Dataset],
    model: HASMM,
    *,
    episodes: int = 4000,
    horizon: float | None = None,
    design: Design | None = None,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
    **running: Unpack[Running],
) -> xr.Dataset:
    """Test whether events to which a filter gives probability p happen with frequency p.

    Each episode is cut at an observation whose number is drawn beforehand, and contributes one
    forecast if it lasts that long. Forecasts are therefore independent, and each group of them gets
    a binomial test. They are grouped by the forecast probability, and by the state that the latest
    measurements resemble, which exposes a filter that ignores the measurements. A time-varying
    covariate that the model does not emit stops changing at the cut, as no filter can foresee it.

    Parameters
    ----------
    forward_filter : callable
        ``forward_filter(model, cohort)`` returns `state_probability` and `risk` at each row.
    model : HASMM
    episodes : int
        The number of episodes to simulate.
    horizon : float, optional
        If it is given, it is passed to `forward_filter`.
    design : Design, optional
        How the episodes are observed, except that none is right- or interval-censored. Measurements
        that act as covariates continue to the end, and the filter's model is given their rate.
    seed, false_alarm_rate, **running
        As for `calibrate_paths`.

    Returns
    -------
    xarray.Dataset
        The check's result. Each `quantity` is a group, with its `count` of forecasts, their mean
        `predicted`, and the proportion `observed`.

    Raises
    ------
    InputError
        If the filter's result has the wrong shape, or has a value that is not a probability.
    """
    check = Check("filter calibration", forward_filter, seed, false_alarm_rate, **running)
    model = generative(model)
    # Risk needs every ending, and its time.
    design = dataclasses.replace(design or Design(), censored=0.0, intervals=0.0)
    if model.internal:  # Risk then depends on the rate of future measurements.
        if rate := design.rate(model):
            model = model.replace(sampling="simulation", sampling_rate=rate)
        design = dataclasses.replace(design, observations=None, stopped=0.0)
    pilot = design.simulate(model, 50, check.generator()).cohort
    batch = _Forecasts(forward_filter, model, design, horizon, pilot.n_observations // 50 + 1)
    within = horizon_of(model, horizon)
    settings = {"check": "filter", "horizon": str(within)}
    runs = check.replicate(batch, episodes, settings, batch_size=BATCH_SIZE)
    runs = runs.isel(replication=runs.resembles.values >= 0)

    frame = _grouped_forecasts(runs, model.states)
    frame = frame if model.adverse else frame[frame.target != "risk"]
    count, predicted, events = frame[["count", "predicted", "events"]].to_numpy(float).T
    names, measure = (
        frame.target + ", " + frame.group,
        "observed proportion minus the mean forecast",
    )
    tests = binomial_tests(list(names), measure, events, count, predicted, false_alarm_rate)
    columns = {"count": count, "predicted": predicted, "observed": events / count}
    labels = {name: frame[name].to_numpy() for name in ("target", "group", "binned")}
    tests = tests.assign({name: ("quantity", c) for name, c in (columns | labels).items()})
    tests = tests.set_coords(list(labels))
    return check.conclude(tests, forecasts=runs.sizes["replication"], horizon=within)


def _grouped_forecasts(runs: xr.Dataset, states: tuple[str, ...]) -> pd.DataFrame:
    """A row for each target and each group of its forecasts that is not empty."""
    rows = []
    bins = [f"forecast {low:g} to {high:g}" for low, high in pairwise(BIN_EDGES)]
    for k, target in enumerate([*(f"chance of {name}" for name in states), "risk"]):
        forecast, happened = runs.forecast.values[:, k], runs.happened.values[:, k]
        binned = np.digitize(forecast, BIN_EDGES[1:-1])
        groups = {name: binned == b for b, name in enumerate(bins)}
        groups |= {f"readings like {s}": runs.resembles.values == i for i, s in enumerate(states)}
        rows += [
            (target, name, name in bins, mask.sum(), forecast[mask].mean(), happened[mask].sum())
            for name, mask in groups.items()
            if mask.any()
        ]
    return pd.DataFrame(rows, columns=["target", "group", "binned", "count", "predicted", "events"])


@dataclasses.dataclass(frozen=True)
class _Forecasts:
    forward_filter: Callable[..., xr.Dataset]
    model: HASMM
    design: Design
    horizon: float | None
    latest: int
    """Each episode is cut at one of its first `latest` observations."""

    def __call__(self, positions: range, rng: np.random.Generator) -> xr.Dataset:
        model, count = self.model, len(positions)
        cut = rng.integers(self.latest, size=count)
        simulation = self.design.simulate(model, count, rng, changing=cut + 1)
        cohort = simulation.cohort
        rows = cohort.offsets[:-1] + cut
        # An exact row at the very end is there only because the episode ends.
        at_end = cohort.times == cohort.end_time[cohort.episode_of_observation]
        closing = np.append(cohort.exact & at_end, False)
        reached = rows < cohort.offsets[1:] - closing[cohort.offsets[1:] - 1]
        rows = rows[reached]
        forecast, happened = np.zeros((2, count, model.n_states + 1))
        resembles = np.full(count, -1)
        if len(rows):
            forecast[reached] = self._latest_forecasts(histories(cohort, rows, inclusive=True))
            records = bind(model, cohort, changes=False)
            ending, end = np.array(cohort.outcome, object)[reached], records.end_time[reached]
            adverse = (ending == model.adverse) & bool(model.adverse)
            soon = end - cohort.times[rows] <= horizon_of(model, self.horizon)
            state = states_at_observations(simulation)[rows]
            happened[reached] = np.column_stack([np.eye(model.n_states)[state], adverse & soon])
            resembles[reached] = _nearest_state(model, records.values[rows])
        return replication_table(
            along="target", forecast=forecast, happened=happened, resembles=resembles
        )

    def _latest_forecasts(self, cohort: Cohort) -> Floats:
        options = {} if self.horizon is None else {"horizon": self.horizon}
        scores = self.forward_filter(self.model, cohort, **options)
        risk = scores["risk"] if self.model.adverse else np.zeros(cohort.n_observations)
        forecast = np.column_stack([scores["state_probability"], risk])
        if forecast.shape != (cohort.n_observations, self.model.n_states + 1):
            raise InputError("the filter must give every state, and a risk, at every observation")
        if not (np.abs(forecast - 0.5) <= 0.5 + 1e-6).all():
            raise InputError("the filter gave a probability that is NaN, or outside 0 to 1")
        return np.clip(forecast[cohort.offsets[1:] - 1], 0.0, 1.0)


def _nearest_state(model: HASMM, values: Floats) -> Ints:
    mean, variance = reading_moments(model)
    variance = np.maximum(variance, 1e-100)  # A state may have only one level.
    distance = (values[:, None] - mean) ** 2 / variance + np.log(variance)
    return np.where(model.timed, np.nansum(distance, axis=2), np.inf).argmin(axis=1)
