"""What the summaries share: their starting conditions, their computation and their labels."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import checked_times
from hasmm_ppl._names import match, named
from hasmm_ppl._types import Floats
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import bind, model_value
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.ahead import TIME_IN, from_states, periods_of_sojourn
from hasmm_ppl.exact.forecast.origins import Origins, Sojourns
from hasmm_ppl.exact.forecast.outlook import Forecasting, Outlook
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.parameters import chain_at

Read = Callable[[Floats], Floats]
"""A linear function from (..., 5, N) courses to (..., Q) quantities."""


class Beginning(Forecasting, total=False):
    """The options of `occupancy` that say where a summary starts, with those for forecasts."""

    time: float
    time_in_state: float
    covariates: Mapping[str, Any] | None


class Question(NamedTuple):
    """A `Beginning`, checked and resolved for a model."""

    model: HASMM
    outlook: Outlook
    time: float
    age: float
    before: Floats
    terms: Floats
    """(C,) the terms at `time`, before and after the `values` are measured."""
    values: Floats
    """(D,) the measurements of the streams that are forecast."""

    @classmethod
    def of(
        cls,
        model: HASMM,
        time: float = 0.0,
        time_in_state: float = 0.0,
        covariates: Mapping[str, Any] | None = None,
        **forecasting: Unpack[Forecasting],
    ) -> "Question":
        outlook = outlook_of(model, forecasting)
        time, age = _one_time("time", time), _one_time("time_in_state", time_in_state)
        before = model.schedule.at(time)
        if covariates is not None:
            before += model.encode(covariates) - model.schedule.at(0.0)
        terms, values = before.copy(), np.full(len(model.streams), np.nan)
        for covariate in model.covariates if covariates is not None else ():
            if covariate.varying:
                stream = model.internal.get(covariate.name) if outlook.forecasts else None
                raw = named(covariate.name, covariates)
                value = model_value(model, stream or covariate.name, raw)
                if stream:
                    values[model.streams.index(stream)] = value
                if not (stream and math.isnan(value)):
                    terms[model.terms.index(covariate.name)] = covariate.encode(value)[0]
        return cls(model, outlook, time, age, before if outlook.forecasts else terms, terms, values)

    def starting_in(self, start: str | None) -> Floats:
        """(1, N) the probability of each state at `time`."""
        model = self.model
        if start is None:
            if self.time or self.age:
                raise InputError("with time or time_in_state, give the state then as start")
            return chain_at(model.parameters, self.before[None], model.exits).initial
        timed = np.array(model.states)[model.timed].tolist()
        if (state := match(str(start), timed)) is None:
            raise InputError(f"start must be one of {timed}, not {start!r}")
        return np.eye(model.n_states)[[model.states.index(state)]]

    def about(self) -> dict[str, Any]:
        return dict(self.outlook.about(self.model))

    def ask(
        self,
        starts: Floats,
        ahead: Floats,
        read: Read,
        relative: bool = False,
        timing: bool = False,
    ) -> tuple[Floats, dict[str, Any]]:
        """(R, K, Q) values at K times ahead, from (R, N) state probabilities, and attributes."""
        model, (ahead, order) = self.model, np.unique(ahead, return_inverse=True)
        if self.outlook.forecasts:
            each = [
                averaged(model, self.outlook, self._origin(start), ahead, read, relative)
                for start in starts
            ]
            about = max((attributes for _, attributes in each), key=lambda x: x["error"])
            return np.array([mean[order] for mean, _ in each]), about
        courses = from_states(model, starts, self.terms, self.time, self.age, ahead, timing)
        for [state] in map(np.flatnonzero, starts[np.isnan(courses[:, 0, 0, 0])]):
            raise InputError(f"no sojourn in {model.states[state]!r} lasts as long as {self.age:g}")
        return read(courses)[:, order], self.about()

    def total(self, starts: Floats, ahead: Floats, quantity: int) -> tuple[Floats, dict[str, Any]]:
        """`ask` for a quantity that accumulates over time."""
        return self.ask(starts, ahead, lambda x: x[..., quantity, :], True, quantity == TIME_IN)

    def _origin(self, start: Floats) -> Origins:
        """An origin whose one row has the given values, which are not evidence about the state."""
        model, now, first = self.model, self.time, np.zeros(1, np.int64)
        row = Cohort(
            episodes=first,
            streams=model.streams,
            offsets=np.arange(2),
            times=np.array([now]),
            values=np.full((1, len(model.streams)), np.nan),
            end_time=np.array([now]),
            outcome=(None,),
            observed_until=np.array([now]),
        )
        records = bind(model.at(self.before), row)._replace(
            values=self.values[None], terms=self.before[None], row_terms=self.terms[None]
        )
        begins, terms = periods_of_sojourn(model, self.terms, now, self.age)
        speed = np.exp(-chain_at(model.parameters, terms, model.exits).log_stretch)
        states, ages = np.arange(model.n_states), np.diff(begins, append=now) @ speed
        sojourns = Sojourns(start, states, np.full(len(states), begins[0]), ages, 0 * states)
        return Origins(records, first, first, [sojourns], first)


def _one_time(name: str, value: Any) -> float:
    if np.ndim(value):
        raise InputError(f"{name} must be one time, not {value!r:.60}")
    return checked_times(name, value).item()


def averaged(
    model: HASMM,
    outlook: Outlook,
    origin: Origins,
    ahead: Floats,
    read: Read,
    relative: bool = False,
) -> tuple[Floats, dict[str, Any]]:
    """`Outlook.average` at increasing times ahead of one origin, and the answer's attributes."""
    simulator, stops = outlook.simulator(model, origin), origin.times[:, None] + ahead
    [mean], [error] = outlook.average(simulator, stops, lambda f: read(f.course), relative)
    return mean, outlook.about(model) | {"error": float(error)}


def labelled(model: HASMM, name: str, scale: str, values: Floats, coords: Any) -> xr.DataArray:
    """A labelled answer. `bands` takes its estimate to be normal on the given `scale`."""
    about = {"scale": scale, "time_unit": model.time_unit or ""}
    return xr.DataArray(values, coords, list(coords), name, about)


def check_model(model: HASMM) -> None:
    if not isinstance(model, HASMM):
        raise InputError(
            f"expected a HASMM, not {type(model).__name__}; pass a fit or a posterior to bands"
        )


def outlook_of(model: HASMM, forecasting: Forecasting) -> Outlook:
    check_model(model)
    return Outlook.of(model, **forecasting)
