"""The filter's table of survival and risk against the age of a stay. It never depends on data."""

import math
from numbers import Real

import numpy as np

from hasmm_ppl._compile import compiled_in_place
from hasmm_ppl._types import Floats
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import Engine
from hasmm_ppl.exact.gamma import log_survival
from hasmm_ppl.exact.readout import RISK, SURVIVAL, AgeTable
from hasmm_ppl.exact.resolution import LEVELS, MAX_CELLS, check_span
from hasmm_ppl.exact.risk import EventualRisk, HorizonRisk
from hasmm_ppl.model import HASMM, Parameters

# In time scales.
_YOUNGEST, _OLDEST = 1e-13, 10.0 * MAX_CELLS
# By Markov's inequality, an episode outlasts this many mean remaining times with chance e^-30.
_AS_GOOD_AS_FOREVER = 30 * math.e


def resolve_horizon(model: HASMM, horizon: float | None) -> float:
    """None means the horizon that the model was trained for, or else eventual risk, `inf`."""
    if horizon is None:
        return model.horizon or math.inf
    if isinstance(horizon, bool) or not isinstance(horizon, Real) or not float(horizon) > 0:
        raise InputError(f"horizon must be a positive time, or inf, not {horizon!r}")
    return float(horizon)


class AgeFunctions:
    """The age table at one level of resolution, and the way back from it to the parameters."""

    def __init__(self, engine: Engine, level: int, horizon: float):
        p = self._p = engine.p
        step = LEVELS[level].age_step / max(1.0, math.sqrt(p.shape.max()) / 2)
        offset = _YOUNGEST * engine.scale
        self._ages = offset * np.expm1(np.arange(0, math.log(_OLDEST / _YOUNGEST), step))
        self._x = p.rate[:, None] * self._ages
        self._log_survival, self._slope = np.empty_like(self._x), np.empty_like(self._x)
        _fill_log_survival(p.shape, self._x, self._log_survival, self._slope)

        eventual = EventualRisk(engine, self._ages, self._log_survival)
        self._risk: EventualRisk | HorizonRisk = eventual
        if horizon < _AS_GOOD_AS_FOREVER * eventual.time_left:
            check_span(engine.model, horizon, engine.scale, "the horizon")
            resolution = engine.resolution(level)
            self._risk = HorizonRisk(engine, self._ages, self._log_survival, horizon, resolution)
        values = np.empty((*self._x.shape, 2))
        values[..., SURVIVAL], values[..., RISK] = self._log_survival + self._x, self._risk.values
        self.table = AgeTable(offset, step, values)

    def pull_back(self, table_bar: Floats, gradient: Parameters) -> None:
        """Add the gradient of sum(table_bar * table.values)."""
        p, x = self._p, self._x[:, 1:]
        survival_bar = table_bar[..., SURVIVAL] + self._risk.pull_back(
            table_bar[..., RISK], gradient
        )
        log_gamma = np.array([[math.lgamma(shape)] for shape in p.shape])
        x_hazard = np.exp(p.shape[:, None] * np.log(x) - x - log_gamma - self._log_survival[:, 1:])
        gradient.shape[:] += (survival_bar * self._slope).sum(axis=1)
        gradient.rate[:] += table_bar[..., SURVIVAL] @ self._ages
        gradient.rate[:] -= (survival_bar[:, 1:] * x_hazard).sum(axis=1) / p.rate


class AgeTables:
    """Age functions for one horizon, built when an engine and a level first ask for them."""

    def __init__(self, horizon: float):
        self.horizon = horizon
        self._built: dict[tuple[bytes, int], AgeFunctions] = {}

    def at(self, engine: Engine, level: int) -> AgeFunctions:
        key = engine.terms.tobytes(), level
        if key not in self._built:
            self._built[key] = AgeFunctions(engine, level, self.horizon)
        return self._built[key]


@compiled_in_place
def _fill_log_survival(shape: Floats, x: Floats, value: Floats, slope: Floats) -> None:
    for i in range(len(shape)):
        for k in range(x.shape[1]):
            value[i, k], slope[i, k] = log_survival(shape[i], x[i, k])
