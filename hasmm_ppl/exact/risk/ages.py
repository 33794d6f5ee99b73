"""The filter's table of risk against the age of a stay. It never depends on data."""

import math
import warnings
from numbers import Real

import numpy as np

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import Engine, EpisodeRunner, ForwardPass
from hasmm_ppl.exact.forward.dynamics import STENCIL, RiskTable
from hasmm_ppl.exact.gradient.recursion import ChainGradient
from hasmm_ppl.exact.resolution import LEVELS, MAX_CELLS, check_span
from hasmm_ppl.exact.risk.ahead import RowByRow
from hasmm_ppl.exact.risk.eventual import EventualRisk
from hasmm_ppl.exact.risk.horizon import HorizonRisk
from hasmm_ppl.exact.stay_table import oldest_age, timed_laws
from hasmm_ppl.model import HASMM

# In time scales.
_YOUNGEST, _OLDEST = 1e-13, 10.0 * MAX_CELLS
# By Markov's inequality, an episode outlasts this many mean remaining times with chance e^-30.
_AS_GOOD_AS_FOREVER = 30 * math.e


def resolve_horizon(model: HASMM, horizon: float | None) -> float:
    """None means the horizon that the model was trained for, or else eventual risk, `inf`."""
    if horizon is None:
        if model.horizon is None and len(model.outcomes) == 1:
            warnings.warn(
                f"{model.adverse!r} is the model's only ending, so everyone's eventual risk is 1; "
                "give a horizon",
                stacklevel=3,
            )
        return model.horizon or math.inf
    if isinstance(horizon, bool) or not isinstance(horizon, Real) or not float(horizon) > 0:
        raise InputError(f"horizon must be a positive time, or inf, not {horizon!r}")
    return float(horizon)


def _sharpness(engine: Engine, longest: Floats) -> float:
    """How fast risk changes in log age: where a peaked stay ends, or one move overtakes another."""
    peaked = max(law.mean() / law.time_scale() for law in timed_laws(engine.laws)) / 2
    lead, gain = (x[:, :, None] - x[:, None] for x in (engine.eta[0], engine.beta))
    overtakes = engine.allowed[:, :, None] & engine.allowed[:, None] & (gain < 0)
    overtakes &= lead < -gain * longest[:, None, None]
    return float(np.clip(max(peaked, lead[overtakes].max(initial=0.0) / 3), 1, 16))


def _knots(engine: Engine, level: int) -> tuple[float, Floats, Ints, Floats]:
    """The table's step, the ages at which risk is computed, and each knot's stencil on those.

    Risk changes fast only at the ages that stays commonly reach. Elsewhere it is interpolated.
    """
    laws, plain = timed_laws(engine.laws), LEVELS[level].age_step
    longest = np.exp(engine.log_stretch[0]) * [law.quantile(np.array(1 - 1e-6)) for law in laws]
    step = plain / _sharpness(engine, longest)
    x = np.arange(0, math.log(_OLDEST / _YOUNGEST), step)
    young, old = (
        math.log(0.1 / _YOUNGEST) - x,
        x - math.log(longest.max() / _YOUNGEST / engine.scale),
    )
    spacing = np.maximum(np.clip(young, 0, 4), np.clip(old, 0, 1)) * plain
    count = np.floor(np.cumsum(step / np.maximum(spacing, step)) + 1e-9)
    kept = np.union1d(np.flatnonzero(np.diff(count, prepend=-1)), len(x) - 1)
    first = np.clip(np.searchsorted(kept, np.arange(len(x))) - STENCIL // 2, 0, len(kept) - STENCIL)
    columns, others = first[:, None] + np.arange(STENCIL), ~np.eye(STENCIL, dtype=bool)
    nodes = 1.0 * kept[columns] - np.arange(len(x))[:, None]
    weights = np.prod(
        nodes[:, None] / (nodes[:, None] - nodes[..., None] + ~others), -1, where=others
    )
    return step, _YOUNGEST * engine.scale * np.expm1(x[kept]), columns, weights


class RiskByAge:
    """The risk table at one level of resolution, and the way back from it to the parameters."""

    def __init__(self, engine: Engine, level: int, horizon: float):
        step, ages, self._columns, self._weights = _knots(engine, level)
        oldest = np.array([[oldest_age(law)] for law in timed_laws(engine.laws)])
        self._laws = timed_laws(engine.laws)
        self._clock = np.minimum(ages[1:] * np.exp(-engine.log_stretch.T), oldest)
        log_survival = np.zeros((len(oldest), len(ages)))
        log_survival[:, 1:] = [
            law.log_survival(x) for law, x in zip(self._laws, self._clock, strict=True)
        ]

        eventual = EventualRisk(engine, ages, log_survival)
        self._risk: EventualRisk | HorizonRisk = eventual
        if horizon < _AS_GOOD_AS_FOREVER * eventual.time_left:
            check_span(engine.model, horizon, engine.scale, "the horizon")
            self._risk = HorizonRisk(engine, ages, log_survival, horizon, engine.resolution(level))
        values = np.ascontiguousarray(
            (self._risk.values[:, self._columns] * self._weights).sum(axis=2)
        )
        self.table = RiskTable(_YOUNGEST * engine.scale, step, values)

    def pull_back(self, values_bar: Floats) -> ChainGradient:
        """The gradient of sum(values_bar * table.values)."""
        computed_bar = np.zeros(self._risk.values.shape)
        np.add.at(computed_bar.T, self._columns, self._weights[..., None] * values_bar.T[:, None])
        by, log_survival_bar = self._risk.pull_back(computed_bar)
        for i, law in enumerate(self._laws):
            by_law = law.survival_score(self._clock[i]) @ log_survival_bar[i, 1:]
            by.stay[0, i, : len(by_law)] += by_law
            by.log_stretch[0, i] += by_law @ law.stretch_slopes()
        return by


class RiskTables:
    """Risk by age for one horizon, built when an engine and a level first ask for it."""

    def __init__(self, horizon: float):
        self.horizon = horizon
        self._built: dict[tuple[bytes, int], RiskByAge] = {}

    def at(self, engine: Engine, level: int) -> RiskByAge:
        key = engine.terms.tobytes(), level
        if key not in self._built:
            self._built[key] = RiskByAge(engine, level, self.horizon)
        return self._built[key]

    def filter(self, runner: EpisodeRunner, level: int) -> ForwardPass | RowByRow:
        """The filter and the risk at each of an episode's rows."""
        if runner.engine.model.varies:
            return RowByRow(runner, level, self.horizon)
        return runner.filter(level, self.at(runner.engine, level).table)
