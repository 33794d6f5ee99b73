"""Live scoring of one patient. `Monitor` checks the input to `OnlineFilter`, and stores it."""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._files import check_format, read_json, write_json
from hasmm_ppl._names import match
from hasmm_ppl._types import Bools, Floats, PathLike, Seed
from hasmm_ppl.data.records import check_transition, model_value
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import Engine, impossible
from hasmm_ppl.exact.forecast.outlook import STANDARD_ERROR, Outlook
from hasmm_ppl.exact.online_filter import OnlineFilter
from hasmm_ppl.exact.resolution import DEFAULT_TOL, check_span, check_tol
from hasmm_ppl.exact.risk import resolve_horizon
from hasmm_ppl.exact.scoring import as_probabilities
from hasmm_ppl.model import HASMM

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "hasmm-monitor"
VERSION = 3


@dataclass(frozen=True)
class Reading:
    """A monitor's result, given the data so far and given that the episode has not ended."""

    time: float
    """The time since the episode's start."""
    risk: float
    """The probability of the adverse outcome within the horizon. It is NaN if there is none."""
    probabilities: dict[str, float]
    """The probability of each state, by name."""
    error: float
    """The largest estimated error among these. For a forecast risk it is a standard error."""

    @property
    def state_probability(self) -> "xr.DataArray":
        """The same probabilities, over the dimension `state`."""
        import xarray as xr

        states = {"state": list(self.probabilities)}
        return xr.DataArray(list(self.probabilities.values()), states, name="state_probability")


class Monitor:
    """The exact filter for one episode, which is given one observation at a time from time 0.

    Its results equal those of `forward_filter` for the same rows. A call that raises an error
    leaves the monitor unchanged.

    Parameters
    ----------
    model, tol, horizon, future, visits, standard_error, seed
        As in `forward_filter`.
    covariates : mapping, optional
        The patient's values by name, if the model has covariates. Give varying covariates to
        `update`.

    Raises
    ------
    InputError
        If a covariate is missing or unusable, or a forecast has neither a rate nor `visits`.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> monitor = hp.Monitor(hp.checks.example_model(), horizon=5)
    >>> round(monitor.update(1.0, {"x": 1.5, "y": 0.9}).risk, 2)
    0.21
    >>> round(monitor.advance(3.0).risk, 2)
    0.2
    """

    def __init__(
        self,
        model: HASMM,
        tol: float = DEFAULT_TOL,
        horizon: float | None = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        future: str | None = None,
        visits: Any = None,
        standard_error: float = STANDARD_ERROR,
        seed: Seed = 0,
    ):
        if not isinstance(model, HASMM):
            raise InputError(f"expected a HASMM, not {type(model).__name__}")
        terms = model.encode({} if covariates is None else covariates)
        model = model if model.varies or not model.covariates else model.at(terms)
        outlook = Outlook.of(model, future, visits, standard_error, seed)
        self._begin(model, terms, tol, horizon, outlook)

    def _begin(
        self, model: HASMM, terms: Floats, tol: float, horizon: float | None, outlook: Outlook
    ) -> None:
        self._model, self._outlook, engine = model, outlook, Engine(model, check_tol(tol))
        self._engine = engine.at(np.zeros(1), terms[None, : len(model.terms)])
        self._horizon = resolve_horizon(model, horizon)
        self._filter = OnlineFilter(self._engine, self._horizon, outlook)
        self._report(0.0, self._filter.look_ahead(0.0))

    @property
    def reading(self) -> Reading:
        """The latest result."""
        return self._reading

    @property
    def time(self) -> float:
        """The time of the latest result."""
        return self._reading.time

    @property
    def risk(self) -> float:
        """The latest risk."""
        return self._reading.risk

    @property
    def state_probability(self) -> "xr.DataArray":
        """The latest probability of each state, over `state`."""
        return self._reading.state_probability

    def update(
        self,
        time: float,
        values: Mapping[str, float | str | None],
        *,
        state: str | Collection[str] | None = None,
        exact: bool = False,
    ) -> Reading:
        """Add everything that was measured at one time.

        Parameters
        ----------
        time : float
            It must be later than the last observation, and no earlier than the monitor's time.
        values : mapping
            The raw value of each stream. One that is omitted, None or NaN is missing.
        state : str or collection of str, optional
            The state if it is known, or the states that are possible.
        exact : bool
            Whether the last observation's known state lasted until now. If `state` differs from
            that, the transition occurred at exactly this time.

        Raises
        ------
        InputError
            If the time is out of order, a name or a value is invalid, measuring was stopped, or
            the observation is impossible under the model.
        """
        time, times = self._check_time(time), self._filter.times.array
        if len(times) and time == times[-1]:
            raise InputError(f"there is an observation at time {time:g} already; give one per time")
        measured = self._transformed(values)
        row = np.array([measured.get(name, np.nan) for name in self._model.streams])
        terms = self._filter.terms.copy()
        for known in self._model.covariates:
            if known.varying and not math.isnan(measured.get(known.name, np.nan)):
                terms[self._model.terms.index(known.name)] = measured[known.name] - known.centre
        if time > self._filter.observed_until and not np.isnan(row).all():
            raise InputError(f"measuring was stopped at time {self._filter.observed_until:g}")
        permitted = self._permitted(state)
        if exact:
            self._check_exact(np.vstack([self._filter.permitted.array[-1:], permitted]))
        return self._report(time, self._filter.observe(time, row, permitted, terms, bool(exact)))

    def advance(self, time: float) -> Reading:
        """Advance to a time at which the episode has not ended, and nothing new was measured.

        Parameters
        ----------
        time : float
            It must be no earlier than the monitor's time.
        """
        time, times = self._check_time(time), self._filter.times.array
        if len(times) and time == times[-1]:
            return self._reading
        return self._report(time, self._filter.look_ahead(time))

    def stop_measuring(self) -> None:
        """Declare that nothing more will be measured, as `observed_until` does in a cohort."""
        self._filter.observed_until = min(self._filter.observed_until, self.time)

    def save(self, path: PathLike) -> None:
        """Write the model and the history as JSON. The file is replaced atomically."""
        write_json(path, self.__getstate__())

    @classmethod
    def load(cls, path: PathLike) -> "Monitor":
        """Restore a saved monitor, by replaying its history.

        Raises
        ------
        InputError
            If the file cannot be read, is damaged, or has another format or a newer version.
        """
        content, monitor = read_json(path), cls.__new__(cls)
        try:
            monitor.__setstate__(content)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is a damaged monitor file: {error!r}") from error
        return monitor

    def __getstate__(self) -> dict[str, Any]:
        history = self._filter
        return {
            "format": FORMAT,
            "version": VERSION,
            "model": self._model.to_dict(),
            "tol": self._engine.tol,
            "horizon": _finite_or_none(self._horizon),
            "forecast": asdict(self._outlook) if self._outlook.forecasts else None,
            "time": self.time,
            "observed_until": _finite_or_none(history.observed_until),
            "times": history.times.array.tolist(),
            "transformed_values": [
                list(map(_finite_or_none, row)) for row in history.values.array.tolist()
            ],
            "permitted_states": history.permitted.array.tolist(),
            "terms": [self._engine.terms[0].tolist(), *history.row_terms.array.tolist()],
            "exact": history.exact.array.tolist(),
        }

    def __setstate__(self, content: Mapping[str, Any]) -> None:
        """Version 1 has no `terms`, and versions 1 and 2 have no `forecast` and no `exact`."""
        check_format(content, FORMAT, VERSION)
        model, times = HASMM.from_dict(content["model"]), np.array(content["times"], float)
        terms = np.array(content.get("terms", [[]] * (len(times) + 1)), float)
        if terms.shape != (len(times) + 1, len(model.terms)) or not np.isfinite(terms).all():
            raise InputError("its covariate terms do not match its times")
        outlook = Outlook.of(model, **content.get("forecast") or {"future": "held"})
        self._begin(model, terms[0], content["tol"], content["horizon"] or math.inf, outlook)
        history = self._filter
        if not (np.diff(times) > 0).all():
            raise InputError("its times are not increasing")
        if content["observed_until"] is not None:
            history.observed_until = float(content["observed_until"])
        values = np.array(content["transformed_values"], float)
        values = values.reshape(len(times), len(model.streams))
        permitted = np.array(content["permitted_states"]).reshape(len(times), model.n_states)
        if len(times):
            if permitted.dtype != bool:
                raise ValueError("its permitted states must be true or false")
            self._check_time(times[0])
            self._check_time(times[-1])
            exact = np.array(content.get("exact", [False] * len(times)), bool).reshape(len(times))
            for row in np.flatnonzero(exact):
                self._check_exact(permitted[max(row - 1, 0) : row + 1])
            columns = times, values, permitted, terms[1:], exact
            for stored, column in zip(history.columns, columns, strict=True):
                stored.extend(column)
            last = float(times[-1])
            self._report(last, history.completed(history.replay(), last))
        self.advance(content["time"])

    def __repr__(self) -> str:
        states = ", ".join(f"{k} {p:.3f}" for k, p in self._reading.probabilities.items())
        risk = f"risk {self.risk:.4f}; " if self._model.adverse else ""
        return f"Monitor at time {self.time:g}: {risk}{states}"

    def _check_exact(self, permitted: Bools) -> None:
        """Refuse an exact row, given the states that it and the row before it permit."""
        if permitted.sum(axis=1).tolist() != [1, 1]:
            raise InputError(
                "an exact observation needs a single known state, and so does the one before it; "
                "give both a state, or leave out exact"
            )
        if len(set(states := permitted.argmax(axis=1))) > 1:
            check_transition(self._model, *states)

    def _check_time(self, time: Any) -> float:
        if isinstance(time, bool) or not isinstance(time, Real) or not 0 <= float(time) < math.inf:
            raise InputError(f"time must be a non-negative number, not {time!r}")
        if float(time) < self.time:
            raise InputError(f"time {time:g} is out of order: the monitor is at {self.time:g}")
        check_span(self._model, float(time), self._engine.scale, "the time")
        return float(time)

    def _transformed(self, values: Mapping[str, float | str | None]) -> dict[str, float]:
        acting = (known.name for known in self._model.covariates if known.varying)
        streams = list(dict.fromkeys([*self._model.streams, *acting]))
        if not hasattr(values, "items"):
            raise InputError(f"values must map stream names to numbers, not {values!r:.60}")
        measured: dict[str, float] = {}
        for written, value in values.items():
            name = match(str(written), streams)
            if name is None:
                raise InputError(f"{written!r} is not one of the model's streams, {list(streams)}")
            if name in measured:
                raise InputError(f"the stream {name!r} is given twice, once as {written!r}")
            measured[name] = model_value(self._model, name, value)
        return measured

    def _permitted(self, state: str | Collection[str] | None) -> Bools:
        states = self._model.states
        names = states if state is None else [state] if isinstance(state, str) else state
        names = [match(str(name), states) or name for name in names]
        if not names or not set(names) <= set(states):
            raise InputError(f"state must be among {list(states)}, not {state!r}")
        return np.array([name in names for name in states]) & self._model.timed

    def _report(self, time: float, row: Floats) -> Reading:
        if not np.isfinite(row[:-1]).all():
            raise impossible(f"at time {time:g}", row[-1])
        by_state = zip(self._model.states, as_probabilities(row[:-2]).tolist(), strict=True)
        risk = min(max(float(row[-2]), 0.0), 1.0) if self._model.adverse else math.nan
        self._reading = Reading(time, risk, dict(by_state), float(row[-1]))
        return self._reading


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None
