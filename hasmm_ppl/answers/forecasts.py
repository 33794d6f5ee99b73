"""Forecasts of one episode's future measurements, with prediction intervals."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import check_probability
from hasmm_ppl._types import Floats
from hasmm_ppl.answers.course import ending_curves, latest_origin
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import as_data
from hasmm_ppl.exact.forecast.outlook import Forecasting, Outlook, check_lost
from hasmm_ppl.model import HASMM

_MOST_LOSS = 10


def forecast(
    model: HASMM,
    cohort: Cohort,
    horizons: Any,
    episode: object = None,
    *,
    time: float | None = None,
    level: float = 0.95,
    **forecasting: Unpack[Forecasting],
) -> xr.Dataset:
    """One episode's future measurements, given its data so far and that it has not ended by then.

    Parameters
    ----------
    model, cohort, horizons, episode, time
        As in `ending_curves`.
    level : float
        The probability of the prediction interval, which includes the measurement noise.
    **forecasting
        `future`, `visits`, `standard_error` and `seed`, as in `forward_filter`. The standard error
        applies to the probability below a limit, at horizons that nearly every future reaches.

    Returns
    -------
    xarray.Dataset
        `median`, `lower` and `upper` over `horizon` and `stream`, in the data's units. A text level
        is given as its position. `error` bounds the standard error at each horizon. Where that is
        over ten times `standard_error`, too few futures are left, and the results are NaN. `ending`
        has the `ending_curves`. If some streams are categorical, `probability` is over `horizon`
        and `level`, whose labels have the form "stream=level".

    Raises
    ------
    InputError
        As `ending_curves` does, or if `level` is not between 0 and 1.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> model = hp.checks.example_model()
    >>> patient = hp.simulate(model, 1, seed=1).cohort
    >>> ahead = hp.answers.forecast(model, patient, [1, 2, 5], time=3)
    >>> ahead["median"].dims, ahead["ending"].dims
    (('horizon', 'stream'), ('horizon', 'outcome'))
    """
    tails = (1 + check_probability("level", level) * np.array([0, -1, 1])) / 2
    curves = ending_curves(model, cohort, horizons, episode, time=time, **forecasting)
    outlook, now = Outlook.of(model, **forecasting), curves.attrs["time"]
    ahead, order = np.unique(curves["horizon"], return_inverse=True)
    origin = latest_origin(model, cohort if episode is None else cohort.select([episode]), now)
    simulator = outlook.simulator(model, origin, least_weight=0.0, probed=True)
    count, rng = int(0.25 / outlook.standard_error**2) + 1, np.random.default_rng(outlook.seed)
    drawn, lost = [list[Floats]() for _ in ahead], 0.0
    for futures in simulator.copies(count, rng, ahead[-1]):
        for batches, stop in zip(drawn, now + ahead, strict=True):
            futures.run_until(np.array([stop]))
            batches.append(np.column_stack([futures.hidden.weight, futures.probe()]))
        lost += futures.hidden.lost.sum()
    check_lost(np.array(lost / count), outlook.standard_error)

    levels = _levels(model)
    limits = np.full((3, len(ahead), len(model.streams)), np.nan)
    shares, error = np.full((len(ahead), len(levels)), np.nan), np.full(len(ahead), np.nan)
    for g, rows in enumerate(map(np.vstack, drawn)):
        weight, values = rows[rows[:, 0] > 0, 0], rows[rows[:, 0] > 0, 1:]
        if len(weight):
            error[g] = np.linalg.norm(weight / weight.sum()) / 2
        if error[g] <= _MOST_LOSS * outlook.standard_error:
            quantiles = np.quantile(values, tails, axis=0, method="inverted_cdf", weights=weight)
            limits[:, g] = as_data(model, quantiles)["values"]
            shares[g] = [
                np.average(values[:, d] == code, weights=weight) for d, code in levels.values()
            ]
    variables = {
        name: (("horizon", "stream"), values[order])
        for name, values in zip(("median", "lower", "upper"), limits, strict=True)
    }
    result = xr.Dataset(variables | {"ending": curves}, {"stream": list(model.streams)})
    result["error"] = "horizon", error[order]
    if levels:
        result["probability"] = xr.DataArray(
            shares[order], {"level": list(levels)}, ("horizon", "level")
        )
    about = {name: value for name, value in curves.attrs.items() if name not in ("error", "scale")}
    return result.assign_attrs(about | {"level": level})


def _levels(model: HASMM) -> Mapping[str, tuple[int, float]]:
    """The position of its stream and the model's code, for each level of a categorical stream."""
    return {
        f"{model.streams[block.streams[0]]}={name}": (block.streams[0], code)
        for _, block, _ in model.each_block()
        for name, code in zip(
            getattr(block, "levels", ()), getattr(block, "codes", ()), strict=False
        )
    }
