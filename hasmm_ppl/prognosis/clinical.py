"""MEWS, SOFA and APACHE II at every observation, from their published tables.

A reading counts for 24 hours. A component with no reading in that time scores 0.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import TIE, excess
from hasmm_ppl.errors import InputError
from hasmm_ppl.prognosis.features import latest_row
from hasmm_ppl.prognosis.variables import LASTING, ROUNDING, Chart, hour_of
from hasmm_ppl.prognosis.variables import VARIABLES as VARIABLES


class ClinicalScore(NamedTuple):
    points: Floats
    """(n,) the total at each observation."""
    lacking: tuple[str, ...]
    """The components for which the cohort has no reading at all of a variable that they need."""


class _Component(NamedTuple):
    needs: tuple[str, ...]
    points: Callable[..., Floats]


def _bands(*table: float) -> Callable[[Floats], Floats]:
    """Points, bound, points, ..., points. A value at a bound belongs to the band above it."""
    points, bounds = np.array(table[::2], float), np.multiply(table[1::2], 1 - ROUNDING)
    return lambda x: np.where(np.isnan(x), 0, points[np.searchsorted(bounds, x, "right")])


def _table(variable: str, *table: float) -> dict[str, _Component]:
    return {variable: _Component((variable,), _bands(*table))}


def _given(variable: str) -> dict[str, _Component]:
    return {variable: _Component((variable,), np.nan_to_num)}


def _respiration(pao2: Floats, fio2: Floats, ventilated: Floats) -> Floats:
    points = _bands(4, 100, 3, 200, 2, 300, 1, 400, 0)(pao2 / fio2)
    return np.where(ventilated > 0, points, np.minimum(points, 2))


def _oxygenation(pao2: Floats, fio2: Floats, paco2: Floats) -> Floats:
    gradient = 713 * fio2 - paco2 / 0.8 - pao2  # Alveolar less arterial oxygen, at sea level.
    on_oxygen = _bands(0, 200, 2, 350, 3, 500, 4)(gradient)
    on_air = _bands(4, 55, 3, 61, 1, 70.001, 0)(pao2)  # The last band is "above 70".
    return np.where(fio2 >= 0.5, on_oxygen, on_air)


_MEWS = {
    **_table("systolic_pressure", 3, 71, 2, 81, 1, 101, 0, 200, 2),
    **_table("heart_rate", 2, 41, 1, 51, 0, 101, 1, 111, 2, 130, 3),
    **_table("respiratory_rate", 2, 9, 0, 15, 1, 21, 2, 30, 3),
    **_table("temperature", 2, 35, 0, 38.5, 2),
    **_given("avpu"),
}
_SOFA = {
    "respiration": _Component(("pao2", "fio2", "ventilated"), _respiration),
    **_table("platelets", 4, 20, 3, 50, 2, 100, 1, 150, 0),
    **_table("bilirubin", 0, 1.2, 1, 2, 2, 6, 3, 12, 4),
    **_table("mean_pressure", 1, 70, 0),
    **_given("vasopressor_grade"),
    **_table("gcs", 4, 6, 3, 10, 2, 13, 1, 15, 0),
    **_table("creatinine", 0, 1.2, 1, 2, 2, 3.5, 3, 5, 4),
    **_table("urine", 4, 200, 3, 500, 0),
}
_APACHE_II = {
    **_table("temperature", 4, 30, 3, 32, 2, 34, 1, 36, 0, 38.5, 1, 39, 3, 41, 4),
    **_table("mean_pressure", 4, 50, 2, 70, 0, 110, 2, 130, 3, 160, 4),
    **_table("heart_rate", 4, 40, 3, 55, 2, 70, 0, 110, 2, 140, 3, 180, 4),
    **_table("respiratory_rate", 4, 6, 2, 10, 1, 12, 0, 25, 1, 35, 3, 50, 4),
    "oxygenation": _Component(("pao2", "fio2", "paco2"), _oxygenation),
    **_table("ph", 4, 7.15, 3, 7.25, 2, 7.33, 0, 7.5, 1, 7.6, 3, 7.7, 4),
    **_table("bicarbonate", 4, 15, 3, 18, 2, 22, 0, 32, 1, 41, 3, 52, 4),
    **_table("sodium", 4, 111, 3, 120, 2, 130, 0, 150, 1, 155, 2, 160, 3, 180, 4),
    **_table("potassium", 4, 2.5, 2, 3, 1, 3.5, 0, 5.5, 1, 6, 3, 7, 4),
    **_table("creatinine", 2, 0.6, 0, 1.5, 2, 2, 3, 3.5, 4),
    **_table("haematocrit", 4, 20, 2, 30, 0, 46, 1, 50, 2, 60, 4),
    **_table("white_cells", 4, 1, 2, 3, 0, 15, 1, 20, 2, 40, 4),
    "gcs": _Component(("gcs",), lambda gcs: np.nan_to_num(15 - gcs)),
    **_table("age", 0, 45, 2, 55, 3, 65, 5, 75, 6),
    **_given("chronic_health_points"),
}


def mews(
    cohort: Cohort,
    *,
    streams: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> ClinicalScore:
    """The Modified Early Warning Score of the latest readings within the last day.

    Parameters
    ----------
    cohort
        Its times are in hours, unless its `time_unit` says otherwise.
    streams
        The cohort's own names for those in `VARIABLES`. PhysioNet's names are known.
    units
        The units of variables, such as ``{"temperature": "F"}``. Without one, a reading is in the
        tables' unit or, with a warning, in another if it is possible only there.

    Returns
    -------
    ClinicalScore
        The `points` at each observation, and the components `lacking`, wholly or in part.

    Raises
    ------
    InputError
        If a name or a unit is unknown, or the cohort has none of the score's streams.

    References
    ----------
    Subbe et al. (2001), Quarterly Journal of Medicine 94, 521-526.
    """
    try:
        day = 24 * hour_of(cohort)
    except InputError:  # The latest readings can be told in any unit.
        day = math.inf
    points, lacking = _components(_MEWS, Chart(cohort, streams, units), day)
    latest = [np.nan_to_num(_standing(cohort, part, day)) for part in points.values()]
    return ClinicalScore(np.sum(latest, axis=0), lacking)


def sofa(
    cohort: Cohort,
    *,
    streams: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> ClinicalScore:
    """SOFA, each organ at its worst in the last day.

    Urine is the last day's total, and counts from the end of the first day.

    Parameters
    ----------
    cohort, streams, units
        As for `mews`.

    Returns
    -------
    ClinicalScore
        The `points` at each observation, and the components `lacking`, wholly or in part.

    Raises
    ------
    InputError
        As `mews` does, or if the cohort's unit of time cannot be turned into hours.

    References
    ----------
    Vincent et al. (1996), Intensive Care Medicine 22, 707-717.
    """
    day = 24 * hour_of(cohort)
    points, lacking = _components(_SOFA, Chart(cohort, streams, units), day)
    urine = np.nan_to_num(points.pop("urine"))  # It spans the day already.
    worst = {name: _worst(cohort, part, day) for name, part in points.items()}
    circulation = np.maximum(worst.pop("mean_pressure"), worst.pop("vasopressor_grade"))
    kidneys = np.maximum(worst.pop("creatinine"), urine)
    return ClinicalScore(np.sum([circulation, kidneys, *worst.values()], axis=0), lacking)


def apache_ii(
    cohort: Cohort,
    *,
    streams: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> ClinicalScore:
    """APACHE II, each part at its worst in the last day.

    Bicarbonate stands in for pH in a day without one. Age and chronic health may be covariates.
    Creatinine points are never doubled, which takes a diagnosis of acute renal failure.

    Parameters
    ----------
    cohort, streams, units
        As for `mews`.

    Returns
    -------
    ClinicalScore
        The `points` at each observation, and the components `lacking`, wholly or in part.

    Raises
    ------
    InputError
        As `mews` does, or if the cohort's unit of time cannot be turned into hours.

    References
    ----------
    Knaus et al. (1985), Critical Care Medicine 13, 818-829.
    """
    day = 24 * hour_of(cohort)
    points, lacking = _components(_APACHE_II, Chart(cohort, streams, units), day)
    worst = {k: _worst(cohort, v, math.inf if k in LASTING else day) for k, v in points.items()}
    worst["bicarbonate"] *= np.isnan(_standing(cohort, points["ph"], day))
    spare = "bicarbonate" if "bicarbonate" in lacking else "ph"  # Either is enough.
    lacking = tuple(name for name in lacking if name != spare)
    return ClinicalScore(np.sum(list(worst.values()), axis=0), lacking)


def _components(
    table: Mapping[str, _Component], chart: Chart, day: float
) -> tuple[dict[str, Floats], tuple[str, ...]]:
    """Each component's points where its first variable is read, else NaN; and those lacking."""
    cohort = chart.cohort
    points, lacking = {}, []
    for name, component in table.items():
        first, *others = readings = [chart[variable] for variable in component.needs]
        if name == "urine":
            first = _total_of_day(cohort, first, day)
        scored = component.points(first, *(_standing(cohort, other, day) for other in others))
        points[name] = np.where(np.isnan(first), np.nan, scored)
        if any(np.isnan(column).all() for column in readings):
            lacking.append(name)
    sources = {source for part in table.values() for source in chart.sources(part.needs[0])}
    if sources.isdisjoint(cohort.streams):
        raise InputError(
            f"none of the streams {list(cohort.streams)} is known to this score; name them, as in "
            "streams={'heart_rate': 'pulse'}"
        )
    return points, tuple(lacking)


def _latest_within(cohort: Cohort, marked: Bools, span: float) -> Ints:
    """(n,) the episode's latest marked row less than `span` ago, or -1."""
    row = latest_row(cohort, marked)
    return np.where(excess(cohort.times, cohort.times[row], span) < 0, row, -1)


def _standing(cohort: Cohort, column: Floats, span: float) -> Floats:
    return np.append(column, np.nan)[_latest_within(cohort, ~np.isnan(column), span)]


def _worst(cohort: Cohort, points: Floats, span: float) -> Floats:
    worst = np.zeros(len(points))
    for level in np.unique(points[points > 0]):
        worst[_latest_within(cohort, points >= level, span) >= 0] = level
    return worst


def _total_of_day(cohort: Cohort, column: Floats, day: float) -> Floats:
    """NaN during the first day, and after a day without a reading."""
    total = np.full(len(column), np.nan)
    for e in np.unique(cohort.episode_of_observation[~np.isnan(column)]):
        times, readings = cohort.times[cohort.rows(e)], column[cohort.rows(e)]
        running = np.cumsum([np.nan_to_num([0, *readings]), ~np.isnan([np.nan, *readings])], axis=1)
        day_before = np.searchsorted(times, times * (1 + TIE) - day, "right")
        amount, count = running[:, 1:] - running[:, day_before]
        total[cohort.rows(e)] = np.where((excess(times, 0, day) >= 0) & (count > 0), amount, np.nan)
    return total
