"""Calibration of a filter's state probabilities and risk, on simulated episodes."""

import dataclasses
from collections.abc import Callable
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from hasmm_ppl._arguments import check_probability
from hasmm_ppl._types import Floats, Ints, Seed
from hasmm_ppl.checks.design import Design, generative, histories, states_at_observations
from hasmm_ppl.checks.driver import Running, run_replications
from hasmm_ppl.checks.evidence import Clocks, horizon_of
from hasmm_ppl.checks.results import conclude, name_of, recorded_seed
from hasmm_ppl.checks.statistics import binomial_p_value, detectable_share
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.data.records import Records, bind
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
    """Test whether what a filter gives probability p happens that often.

    Each episode is cut at an observation whose number is drawn beforehand, and gives one forecast
    if it lasts so long. Forecasts are then independent, and a binomial test is valid in each group:
    by forecast, and by the state that the latest readings resemble, which exposes a filter that
    ignores them. Risk holds the covariates that vary at their latest values, so what follows the
    cut is then simulated again with them held.

    Parameters
    ----------
    forward_filter : callable
        ``forward_filter(model, cohort)`` returns `state_probability` and `risk`, as ours does.
    model : HASMM
    episodes : int
        How many are simulated.
    horizon : float, optional
        If given, it is passed on.
    design : Design, optional
        How they are observed. No episode is censored, and no ending is left to an interval.
    seed : int or numpy.random.Generator, optional
    false_alarm_rate : float
        If nothing is wrong, the check fails with at most this chance.
    **running
        `workers`, `executor`, `checkpoint` and `progress`.

    Returns
    -------
    xarray.Dataset
        A check's result. Each `quantity` is a group, with its `count` of forecasts, their mean
        `predicted`, and the share `observed`.

    Raises
    ------
    InputError
        If the filter's result has the wrong shape, or is no probability.
    """
    check_probability("false_alarm_rate", false_alarm_rate)
    seed, model = recorded_seed(seed), generative(model)
    # Risk needs every ending, and its time.
    design = dataclasses.replace(design or Design(), censored=0.0, intervals=0.0)
    pilot = design.simulate(model, 50, np.random.default_rng([seed, 0])).cohort
    batch = _Forecasts(forward_filter, model, design, horizon, pilot.n_observations // 50 + 1)
    settings = {"check": "filter", "horizon": str(horizon_of(model, horizon))}
    runs = run_replications(
        batch, episodes, batch_size=BATCH_SIZE, seed=seed, settings=settings, **running
    )
    runs = runs.isel(replication=runs.resembles.values >= 0)

    rows = []
    for k, target in enumerate([*(f"chance of {name}" for name in model.states), "risk"]):
        forecast, happened = runs.forecast.values[:, k], runs.happened.values[:, k]
        binned = np.digitize(forecast, BIN_EDGES[1:-1])
        groups = {
            f"forecast {low:g} to {high:g}": (True, binned == b)
            for b, (low, high) in enumerate(zip(BIN_EDGES, BIN_EDGES[1:], strict=False))
        } | {
            f"readings like {name}": (False, runs.resembles.values == i)
            for i, name in enumerate(model.states)
        }
        rows += [
            (f"{target}, {group}", target, group, is_bin, member.sum())
            + (forecast[member].mean(), happened[member].mean())
            for group, (is_bin, member) in groups.items()
            if member.any()
        ]
    columns = ["quantity", "target", "group", "binned", "count", "predicted", "observed"]
    frame = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(columns[4:], float))
    count, predicted, observed = frame[columns[4:]].to_numpy().T
    frame["p_value"] = binomial_p_value(np.round(observed * count), count, predicted)
    frame["effect_size"] = observed - predicted
    frame["detectable"] = detectable_share(count, predicted, false_alarm_rate / max(len(frame), 1))
    tests = xr.Dataset({name: ("quantity", frame[name].to_numpy()) for name in frame})
    tests.attrs = {
        "effect_measure": "observed share less the mean forecast",
        "forecasts": runs.sizes["replication"],
        "horizon": horizon_of(model, horizon),
    }
    return conclude(
        tests.set_coords(["target", "group", "binned"]),
        check="filter calibration",
        subject=name_of(forward_filter),
        seed=seed,
        false_alarm_rate=false_alarm_rate,
    )


@dataclasses.dataclass(frozen=True)
class _Forecasts:
    forward_filter: Callable[..., xr.Dataset]
    model: HASMM
    design: Design
    horizon: float | None
    latest: int
    """Episodes are cut at one of their first so many observations."""

    def __call__(self, positions: range, rng: np.random.Generator) -> xr.Dataset:
        count = len(positions)
        model, simulation = self.model, self.design.simulate(self.model, count, rng)
        cohort = simulation.cohort
        rows = cohort.offsets[:-1] + rng.integers(self.latest, size=count)
        reached = rows < cohort.offsets[1:]
        rows = rows[reached]
        forecast, happened = np.zeros((2, count, model.n_states + 1))
        resembles = np.full(count, -1)
        if len(rows):
            forecast[reached] = self._latest_forecasts(histories(cohort, rows, inclusive=True))
            records = bind(model, cohort)
            ending, end = records.outcome[reached], records.end_time[reached]
            for k, row in enumerate(rows if model.varies else []):
                ending[k], end[k] = _held_ending(model, records, simulation.paths, row, rng)
            adverse, remaining = (
                ending == model.states.index(model.adverse),
                end - cohort.times[rows],
            )
            happened[reached, :-1] = np.eye(model.n_states)[
                states_at_observations(simulation)[rows]
            ]
            happened[reached, -1] = adverse & (remaining <= horizon_of(model, self.horizon))
            resembles[reached] = _nearest_state(model, records.values[rows])
        dims = ("replication", "target")
        return xr.Dataset(
            {
                "forecast": (dims, forecast),
                "happened": (dims, happened),
                "resembles": ("replication", resembles),
            }
        )

    def _latest_forecasts(self, cohort: Cohort) -> Floats:
        options = {} if self.horizon is None else {"horizon": self.horizon}
        scores = self.forward_filter(self.model, cohort, **options)
        forecast = np.column_stack([scores["state_probability"], scores["risk"]])
        if forecast.shape != (cohort.n_observations, self.model.n_states + 1):
            raise InputError("the filter must give every state, and a risk, at every observation")
        if not (np.abs(forecast - 0.5) <= 0.5 + 1e-6).all():
            raise InputError("the filter gave a probability that is NaN, or outside 0 to 1")
        return np.clip(forecast[cohort.offsets[1:] - 1], 0.0, 1.0)


def _held_ending(
    model: HASMM, records: Records, paths: Paths, row: int, rng: np.random.Generator
) -> tuple[int, float]:
    """How and when a true path would end if the covariates did not change after this row."""
    e = int(np.searchsorted(records.offsets, row, side="right")) - 1
    episode, stays = records.take([e]), np.arange(paths.offsets[e], paths.offsets[e + 1])
    clocks = Clocks.of(model, episode)
    current = stays[paths.start[stays] <= records.times[row]][-1:]
    state, now = paths.state[current], paths.start[current]
    age, held = (
        clocks.age(state, now, paths.duration[current]),
        clocks.held(row - records.offsets[e] + 1),
    )
    while True:
        stay = held.duration(state, now, age)
        now = now + stay
        if model.absorbing[state[0]]:
            return state[0], now[0]
        state = rng.choice(model.n_states, 1, p=held.move_chances(state, stay, now)[0])
        age = held.laws[state[0]].draw(rng, 1)


def _nearest_state(model: HASMM, values: Floats) -> Ints:
    mean, variance = reading_moments(model)
    variance = np.maximum(variance, 1e-100)  # A state may have only one level.
    distance = (values[:, None] - mean) ** 2 / variance + np.log(variance)
    return np.where(model.timed, np.nansum(distance, axis=2), np.inf).argmin(axis=1)
