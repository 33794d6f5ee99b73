"""MEWS, SOFA and APACHE II at every observation, from their published tables.

A component with no reading yet, or whose variables the cohort lacks, scores 0.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.prognosis.features import carried_forward, latest_row, stream_values

# Each variable, with its unit and its names in the PhysioNet challenges of 2012 and 2019.
VARIABLES = {
    "heart_rate": ("HR",),  # per minute
    "respiratory_rate": ("Resp", "RespRate"),  # per minute
    "temperature": ("Temp",),  # Celsius
    "systolic_pressure": ("SBP", "SysABP", "NISysABP"),  # mmHg
    "mean_pressure": ("MAP", "NIMAP"),  # mmHg
    "avpu": (),  # 0 alert, 1 reacts to voice, 2 reacts to pain, 3 unresponsive
    "gcs": ("GCS",),  # 3 to 15
    "pao2": ("PaO2",),  # mmHg
    "paco2": ("PaCO2",),  # mmHg
    "fio2": ("FiO2",),  # fraction
    "ventilated": ("MechVent",),  # 0 or 1
    "vasopressor_grade": (),  # SOFA's grade of the drugs given: 0, 2, 3 or 4
    "ph": ("pH",),
    "sodium": ("Na",),  # mmol/L
    "potassium": ("Potassium", "K"),  # mmol/L
    "creatinine": ("Creatinine",),  # mg/dL
    "urine": ("Urine",),  # mL since the reading before
    "bilirubin": ("Bilirubin_total", "Bilirubin"),  # mg/dL
    "haematocrit": ("Hct", "HCT"),  # percent
    "white_cells": ("WBC",),  # 1000 per microlitre
    "platelets": ("Platelets",),  # 1000 per microlitre
    "age": (),  # years
    "chronic_health_points": (),  # 0, 2 or 5
}
HOURS_A_DAY = 24.0


class ClinicalScore(NamedTuple):
    points: Floats
    """(n,) the total at each observation."""
    lacking: tuple[str, ...]
    """The components that the cohort has no streams for."""


class _Component(NamedTuple):
    needs: tuple[str, ...]
    points: Callable[..., Floats]


def _bands(*table: float) -> Callable[[Floats], Floats]:
    """Points, bound, points, ..., points. A value at a bound belongs to the band above it."""
    points, bounds = np.array(table[::2], float), table[1::2]
    return lambda x: np.where(np.isnan(x), 0, points[np.searchsorted(bounds, x, "right")])


def _table(variable: str, *table: float) -> dict[str, _Component]:
    return {variable: _Component((variable,), _bands(*table))}


def _given(variable: str) -> dict[str, _Component]:
    return {variable: _Component((variable,), np.nan_to_num)}


def _respiration(pao2: Floats, fio2: Floats, ventilated: Floats) -> Floats:
    points = _bands(4, 100, 3, 200, 2, 300, 1, 400, 0)(pao2 / np.where(fio2 > 0, fio2, np.nan))
    return np.where(ventilated > 0, points, np.minimum(points, 2))


def _oxygenation(pao2: Floats, fio2: Floats, paco2: Floats) -> Floats:
    gradient = 713 * fio2 - paco2 / 0.8 - pao2  # Alveolar less arterial oxygen, at sea level.
    on_oxygen = _bands(0, 200, 2, 350, 3, 500, 4)(gradient)
    return np.where(fio2 >= 0.5, on_oxygen, _bands(4, 55, 3, 61, 1, 71, 0)(pao2))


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
    **_table("sodium", 4, 111, 3, 120, 2, 130, 0, 150, 1, 155, 2, 160, 3, 180, 4),
    **_table("potassium", 4, 2.5, 2, 3, 1, 3.5, 0, 5.5, 1, 6, 3, 7, 4),
    **_table("creatinine", 2, 0.6, 0, 1.5, 2, 2, 3, 3.5, 4),
    **_table("haematocrit", 4, 20, 2, 30, 0, 46, 1, 50, 2, 60, 4),
    **_table("white_cells", 4, 1, 2, 3, 0, 15, 1, 20, 2, 40, 4),
    "gcs": _Component(("gcs",), lambda gcs: np.nan_to_num(15 - gcs)),
    **_table("age", 0, 45, 2, 55, 3, 65, 5, 75, 6),
    **_given("chronic_health_points"),
}


def mews(cohort: Cohort, *, streams: Mapping[str, str] | None = None) -> ClinicalScore:
    """The Modified Early Warning Score (Subbe et al. 2001) of the latest readings.

    `streams` maps names in VARIABLES to the cohort's own. PhysioNet's names are known.
    """
    points, lacking = _components(_MEWS, cohort, streams or {})
    return ClinicalScore(np.sum(list(points.values()), axis=0), lacking)


def sofa(cohort: Cohort, *, streams: Mapping[str, str] | None = None) -> ClinicalScore:
    """SOFA (Vincent et al. 1996), each organ at its worst in the last day. Time is in hours."""
    points, lacking = _components(_SOFA, cohort, streams or {})
    for one, other in (("mean_pressure", "vasopressor_grade"), ("creatinine", "urine")):
        points[one] = np.maximum(points[one], points.pop(other))
    return ClinicalScore(_total_of_worst(cohort, points), lacking)


def apache_ii(cohort: Cohort, *, streams: Mapping[str, str] | None = None) -> ClinicalScore:
    """APACHE II (Knaus et al. 1985), each part at its worst in the last day. Time is in hours.

    Creatinine points are never doubled, which takes a diagnosis of acute renal failure.
    """
    points, lacking = _components(_APACHE_II, cohort, streams or {})
    return ClinicalScore(_total_of_worst(cohort, points), lacking)


def _components(
    table: Mapping[str, _Component], cohort: Cohort, streams: Mapping[str, str]
) -> tuple[dict[str, Floats], tuple[str, ...]]:
    for variable in streams.keys() - VARIABLES.keys():
        raise InputError(f"{variable!r} is not one of the variables, {list(VARIABLES)}")
    points, lacking = {}, []
    for name, component in table.items():
        readings = [_latest(cohort, variable, streams) for variable in component.needs]
        points[name] = component.points(*readings)
        if not _stream_names(cohort, component.needs[0], streams):
            lacking.append(name)
    if len(lacking) == len(table):
        raise InputError(
            f"none of the streams {list(cohort.streams)} is known to this score; name them, as in "
            "streams={'heart_rate': 'pulse'}"
        )
    return points, tuple(lacking)


def _stream_names(cohort: Cohort, variable: str, streams: Mapping[str, str]) -> tuple[str, ...]:
    if variable in streams:
        return (streams[variable],)
    return tuple(name for name in (variable, *VARIABLES[variable]) if name in cohort.streams)


def _latest(cohort: Cohort, variable: str, streams: Mapping[str, str]) -> Floats:
    """The latest reading from any of the variable's streams; for urine, the last day's total."""
    column = np.full(cohort.n_observations, np.nan)
    for source in stream_values(cohort, _stream_names(cohort, variable, streams)).T:
        column = np.where(np.isnan(column), source, column)
    return _total_of_day(cohort, column) if variable == "urine" else carried_forward(cohort, column)


def _total_of_day(cohort: Cohort, column: Floats) -> Floats:
    """NaN during the first day, and after a day without a reading."""
    total = np.full(len(column), np.nan)
    for e in np.unique(cohort.episode_of_observation[~np.isnan(column)]):
        times, readings = cohort.times[cohort.rows(e)], column[cohort.rows(e)]
        running = np.cumsum([np.nan_to_num([0, *readings]), ~np.isnan([np.nan, *readings])], axis=1)
        day_before = np.searchsorted(times, times - HOURS_A_DAY, "right")
        amount, count = running[:, 1:] - running[:, day_before]
        total[cohort.rows(e)] = np.where((times >= HOURS_A_DAY) & (count > 0), amount, np.nan)
    return total


def _total_of_worst(cohort: Cohort, points: Mapping[str, Floats]) -> Floats:
    return np.sum([_worst_of_day(cohort, part) for part in points.values()], axis=0)


def _worst_of_day(cohort: Cohort, points: Floats) -> Floats:
    worst = np.zeros(len(points))
    for level in np.unique(points[points > 0]):
        row = latest_row(cohort, points >= level)
        worst[(row >= 0) & (cohort.times - cohort.times[row] < HOURS_A_DAY)] = level
    return worst
