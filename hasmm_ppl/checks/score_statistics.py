"""What the score tests share: the errors that they look for, and the test of a zero mean.

Each error is in one parameter, on its natural scale. A fit's unconstrained coordinates are not
suitable: they change a shape together with its rate, and a covariance through its Cholesky factor,
so an error in one number would be attributed to several.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from hasmm_ppl._types import Floats
from hasmm_ppl.checks.statistics import cautious_t, detectable_mean, quantity_table
from hasmm_ppl.checks.verdicts import size_in_words, with_advice
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.unconstrained import Unconstrained, entry_name
from hasmm_ppl.seams import Parameter, Units


class Direction(NamedTuple):
    name: str
    change: dict[str, Floats]
    """The change in each parameter for a step of 1, which is a large error."""
    unit: float = np.nan
    """The amount that such a step adds to the parameter; NaN if the step is multiplicative."""

    def derivative(self, gradient: Parameters) -> float:
        return sum(float(np.vdot(gradient[k], v)) for k, v in self.change.items())

    def moved(self, model: HASMM, step: float) -> HASMM:
        return model.replace(**{k: model.parameters[k] + step * v for k, v in self.change.items()})


def directions_of(model: HASMM, parameters: Iterable[str] | None = None) -> list[Direction]:
    """A direction for each free entry of these parameters (by default all), and some joint ones."""
    space = Unconstrained(model)
    free = {name: at >= 0 for name, at in space.positions().items() if (at >= 0).any()}
    wanted = [parameters] if isinstance(parameters, str) else list(parameters or free)
    for name in set(wanted) - set(free):
        raise InputError(f"the model's free parameters are {list(free)}, not {name!r}")
    return [
        direction
        for name in dict.fromkeys(wanted)
        for direction in _of_parameter(model, model.declarations[name], free[name], space.units)
    ]


def _of_parameter(
    model: HASMM, declared: Parameter, free: Any, units: Units
) -> Iterator[Direction]:
    value = model.parameters[declared.name]
    for index in map(tuple, np.argwhere(free)):
        name, one = entry_name(model, declared, index), np.zeros(value.shape)
        one[index] = 1
        if declared.support == "real":
            unit = float(np.broadcast_to(declared.typical(units)[1], value.shape)[index])
            yield Direction(name, {declared.name: unit * one}, unit)
        elif declared.logarithmic:
            yield Direction(name, {declared.name: value * one})
        elif declared.support == "probability":
            yield Direction(f"the odds of {name}", {declared.name: value * (1 - value) * one})
        elif declared.support == "simplex":
            share = (value * one).sum(axis=-1, keepdims=True)
            yield Direction(f"the odds of {name}", {declared.name: value * (one - share)})
        elif index[1] == index[2]:  # A variance, with its correlations fixed.
            half = one.sum(axis=2) / 2
            yield Direction(name, {declared.name: value * (half[:, None] + half[..., None])})
        else:
            i, a, b = index
            pair = (one + one.swapaxes(1, 2)) * np.sqrt(value[i, a, a] * value[i, b, b])
            yield Direction(f"the correlation in {name}", {declared.name: pair}, 1.0)
        if declared.ratio:
            over = {declared.ratio[0]: model.parameters[declared.ratio[0]] * one}
            name = f"{declared.ratio[0]}[{model.states[index[0]]}] at the same {declared.ratio[1]}"
            yield Direction(name, {declared.name: value * one, **over})
    if declared.support == "covariance":
        for i in np.flatnonzero(free.sum(axis=(1, 2)) > 1):
            state = (np.arange(len(value)) == i)[:, None, None]
            yield Direction(f"{declared.name}[{model.states[i]}]", {declared.name: value * state})


RARE_EVENTS, MOST_RIVALS = 3, 3
RIVAL = 0.85  # Standard errors are uncertain by about 10%, so scores this close count as tied.


def zero_mean_tests(
    directions: Sequence[Direction],
    sums: Floats,
    response: Floats,
    grain: float,
    false_alarm_rate: float,
    noise: Floats | None = None,
) -> xr.Dataset:
    """Test the columns of (n, directions) `sums`, whose mean is that of `response` times the error.

    A rare state may never have been drawn, so the standard error allows for a few unseen events,
    each of which adds `grain` to one sum. A direction with a NaN response gets no estimate. `noise`
    is the part of the response's variance that is Monte Carlo error; by default all of it is.
    """
    n, mean = len(sums), sums.mean(axis=0)
    error = np.sqrt(sums.var(axis=0, ddof=1) / n + (RARE_EVENTS * grain / n) ** 2)
    threshold = stats.t.isf(false_alarm_rate / len(directions) / 2, n - 1)
    unit, sensitivity = np.array([each.unit for each in directions]), response.mean(axis=0)
    scale = np.nan_to_num(unit, nan=1.0)
    with np.errstate(divide="ignore", invalid="ignore"):  # Some parameters have no effect.
        as_if, per_error = mean / sensitivity, scale / np.abs(sensitivity)
        spread = np.hypot(error, as_if * response.std(axis=0) / np.sqrt(n))
        varying = 0.0 if noise is None else np.maximum(response.var(axis=0, ddof=1) - noise, 0.0)
        level, unevenness = 2 * stats.norm.sf(threshold), np.sqrt(varying / n) / np.abs(sensitivity)
        return quantity_table(
            (each.name for each in directions),
            "mean score's distance from zero, in standard errors",
            p_value=2 * stats.t.sf(cautious_t(sums, error), n - 1),
            effect_size=mean / error,
            as_if=as_if * scale,
            as_if_error=spread * per_error,
            detectable=detectable_mean(error, level, unevenness=unevenness) * per_error,
            relative=np.isnan(unit).astype(np.int8),
        )


def explained(result: xr.Dataset) -> xr.Dataset:
    """Add to the reason the error that best explains a failure."""
    rows = result[["p_value", "effect_size", "as_if", "as_if_error", "relative"]]
    table = rows.to_dataframe().dropna()
    failed = table[(table.p_value <= result.attrs["false_alarm_rate"]) & np.isfinite(table.as_if)]
    if failed.empty:
        return result
    # An error in one parameter shifts other scores too, but by Cauchy-Schwarz none as far.
    size = failed.effect_size.abs().sort_values(ascending=False)
    rivals = size.index[size >= RIVAL * size.max()][:MOST_RIVALS]
    errors = ", or ".join(_in_words(failed.loc[name]) for name in rivals)
    return with_advice(result, f"The results are as if {errors}.")


def _in_words(row: pd.Series) -> str:
    size, error = (size_in_words(x, row.relative) for x in (abs(row.as_if), row.as_if_error))
    return f"{row.name} were {size} ± {error} {'higher' if row.as_if > 0 else 'lower'}"
