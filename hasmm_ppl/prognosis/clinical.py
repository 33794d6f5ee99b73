"""MEWS, SOFA and APACHE II at every observation, from their published tables.

A measurement counts for 24 hours. A component with no measurement in that time scores 0.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._names import counted, match
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.scores import excess
from hasmm_ppl.data.survival import TIE
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import SECONDS, unit_name
from hasmm_ppl.prognosis.features import carried_forward, latest_row


class Variable(NamedTuple):
    aliases: tuple[str, ...]
    """Its names in the PhysioNet challenges of 2012 and 2019."""
    unit: str
    """The unit of the published tables."""
    possible: tuple[float, float] = (0, math.inf)
    other_units: Mapping[str, tuple[float, float]] = {}
    """For each other unit, (a, b) such that a x + b is in the tables' unit."""
    usual: tuple[float, float] | None = None
    """The usual range of the median. It is needed if a value can be possible in two units."""
    smallest: float = 0
    """The smallest positive value that a laboratory reports."""


_KPA = {"kPa": (7.50062, 0.0)}
_CELLS = {"/uL": (1e-3, 0.0)}
VARIABLES = {
    "heart_rate": Variable(("HR",), "/min"),
    "respiratory_rate": Variable(("Resp", "RespRate"), "/min"),
    "temperature": Variable(("Temp",), "C", (13, 47), {"F": (5 / 9, -160 / 9), "K": (1, -273.15)}),
    "systolic_pressure": Variable(("SBP", "SysABP", "NISysABP"), "mmHg"),
    "mean_pressure": Variable(("MAP", "NIMAP"), "mmHg"),
    # Alert, reacts to voice, reacts to pain, unresponsive.
    "avpu": Variable((), "points", (0, 3)),
    "gcs": Variable(("GCS",), "points", (3, 15)),
    "pao2": Variable(("PaO2",), "mmHg", (20, 800), _KPA, (35, 800)),
    "paco2": Variable(("PaCO2",), "mmHg", (10, 250), _KPA, (15, 250)),
    "fio2": Variable(("FiO2",), "fraction", (0.2, 1), {"%": (0.01, 0)}),
    "ventilated": Variable(("MechVent",), "0 or 1"),
    # SOFA's grade of the drugs given: 0, 2, 3 or 4.
    "vasopressor_grade": Variable((), "points", (0, 4)),
    "ph": Variable(("pH",), "pH", (6, 8.2)),
    "bicarbonate": Variable(("HCO3",), "mmol/L"),
    "sodium": Variable(("Na",), "mmol/L"),
    "potassium": Variable(("Potassium", "K"), "mmol/L"),
    "creatinine": Variable(
        ("Creatinine",), "mg/dL", (0, 30), {"umol/L": (1 / 88.4, 0)}, (0, 15), 0.05
    ),
    # The volume since the previous measurement.
    "urine": Variable(("Urine",), "mL", (0, 20_000), {"L": (1000, 0)}, (5, math.inf)),
    "bilirubin": Variable(
        ("Bilirubin_total", "Bilirubin"), "mg/dL", (0, 90), {"umol/L": (1 / 17.1, 0)}, (0, 5), 0.05
    ),
    "haematocrit": Variable(("Hct", "HCT"), "%", (4, 90), {"fraction": (100, 0)}),
    "white_cells": Variable(("WBC",), "1000/uL", (0, 500), _CELLS, (0, 100), 0.01),
    "platelets": Variable(("Platelets",), "1000/uL", (0, 2500), _CELLS, (0, 1500), 0.5),
    "age": Variable((), "years"),
    "chronic_health_points": Variable((), "points", (0, 5)),
}
_LASTING = ("age", "chronic_health_points")
"""These may be covariates, and their measurements do not expire."""
_ROUNDING = 1e-6
"""The relative error by which a value may miss a cut point, as 7.33 does once stored as float32."""
_MOST_IMPOSSIBLE = 0.02
"""Up to this fraction of impossible values are recording errors. More suggest a wrong unit."""


def hour_of(cohort: Cohort) -> float:
    """The length of an hour in the cohort's unit of time, which is hours by default."""
    unit = cohort.time_unit or "hours"
    name = "hours" if unit.lower() in ("hr", "hrs") else unit_name(unit)
    if name is None:
        raise InputError(
            f"this score needs hours, and the cohort's unit of time, {unit!r}, is not one of "
            f"{list(SECONDS)}; set time_unit"
        )
    return SECONDS["hours"] / SECONDS[name]


class Chart:
    """A cohort's measurements by variable, with `streams` and `units` as in `mews`."""

    def __init__(
        self, cohort: Cohort, streams: Mapping[str, str] | None, units: Mapping[str, str] | None
    ) -> None:
        self.cohort, self._streams, self._units = cohort, streams or {}, units or {}
        for name in {*self._streams, *self._units} - VARIABLES.keys():
            raise InputError(f"{name!r} is not one of the variables, {list(VARIABLES)}")

    def sources(self, name: str) -> dict[str, Floats]:
        """The streams, or numeric covariates, that hold the variable."""
        cohort = self.cohort
        named, columns = self._streams.get(name), {}
        for alias in [named] if named else [name, *VARIABLES[name].aliases]:
            covariate = match(alias, cohort.covariates) if name in _LASTING else None
            if stream := match(alias, cohort.streams):
                columns[stream] = cohort.numbers_of(stream)
            elif covariate and cohort.covariates[covariate].dtype.kind in "iuf":
                columns[covariate] = cohort.covariates[covariate][cohort.episode_of_observation]
        if named and not columns:
            raise InputError(f"there is no stream {named!r}, only {list(cohort.streams)}")
        return columns

    def __getitem__(self, name: str) -> Floats:
        """(n,) The variable in the tables' unit, from the first source with a value, or NaN."""
        column = np.full(self.cohort.n_observations, np.nan)
        for source, values in self.sources(name).items():
            converted = _converted(name, source, values, self._units.get(name))
            column = np.where(np.isnan(column), converted, column)
        return column


def _converted(name: str, source: str, values: Floats, declared: str | None) -> Floats:
    """The values in the tables' unit, and NaN for those that are impossible."""
    variable = VARIABLES[name]
    units = known = {variable.unit: (1.0, 0.0), **variable.other_units}
    if declared is not None or variable.usual:
        spelling = (declared or variable.unit).replace("µ", "u").replace("μ", "u")
        if (unit := match(spelling, known)) is None:
            raise InputError(f"the unit of {name} must be one of {list(known)}, not {declared!r}")
        units = {unit: known[unit]}
    result = np.full(len(values), np.nan)
    for factor, shift in units.values():
        candidate = factor * values + shift
        is_reported = (candidate == 0) | _within(candidate, variable.smallest, math.inf)
        result = np.where(_within(candidate, *variable.possible) & is_reported, candidate, result)
    impossible = values[~np.isnan(values) & np.isnan(result)]
    remedy = f"state the unit with units={{{name!r}: ...}}, one of {list(known)}"
    if len(impossible):
        examples = f"{counted(len(impossible), 'measurement')} such as {impossible[0]:g}"
        if len(impossible) > _MOST_IMPOSSIBLE * np.count_nonzero(~np.isnan(values)):
            raise InputError(
                f"{source}: {examples} cannot be in {' or '.join(units)}; {remedy}, or remove "
                "recording errors with the plausible or missing option of read_cohort"
            )
        warnings.warn(f"{source}: ignored {examples} as impossible", stacklevel=2)
    if declared is None and variable.usual and (values > 0).any():
        median = np.median(values[values > 0])
        if not _within(median, *variable.usual):
            raise InputError(
                f"{source}: a median of {median:g} {variable.unit} suggests another unit; {remedy}"
            )
    return result


def _within(values: Any, lowest: float, highest: float) -> Bools:
    return (values >= lowest * (1 - _ROUNDING)) & (values <= highest * (1 + _ROUNDING))


class ClinicalScore(NamedTuple):
    points: Floats
    """(n,) The total score at each observation."""
    lacking: tuple[str, ...]
    """The components that need a variable that is never measured in the cohort."""


class _Component(NamedTuple):
    needs: tuple[str, ...]
    points: Callable[..., Floats]


def _bands(*table: float) -> Callable[[Floats], Floats]:
    """Score by a table of points, bound, points, and so on. A bound belongs to the band above."""
    points, bounds = np.array(table[::2], float), np.multiply(table[1::2], 1 - _ROUNDING)
    return lambda x: np.where(np.isnan(x), 0, points[np.searchsorted(bounds, x, "right")])


def _table(variable: str, *table: float) -> dict[str, _Component]:
    return {variable: _Component((variable,), _bands(*table))}


def _as_recorded(variable: str) -> dict[str, _Component]:
    return {variable: _Component((variable,), np.nan_to_num)}


def _respiration(pao2: Floats, fio2: Floats, ventilated: Floats) -> Floats:
    points = _bands(4, 100, 3, 200, 2, 300, 1, 400, 0)(pao2 / fio2)
    return np.where(ventilated > 0, points, np.minimum(points, 2))


def _oxygenation(pao2: Floats, fio2: Floats, paco2: Floats) -> Floats:
    gradient = 713 * fio2 - paco2 / 0.8 - pao2  # The A-a gradient at sea level.
    on_oxygen = _bands(0, 200, 2, 350, 3, 500, 4)(gradient)
    on_air = _bands(4, 55, 3, 61, 1, 70.001, 0)(pao2)  # The last band is "above 70".
    return np.where(fio2 >= 0.5, on_oxygen, on_air)


_MEWS = {
    **_table("systolic_pressure", 3, 71, 2, 81, 1, 101, 0, 200, 2),
    **_table("heart_rate", 2, 41, 1, 51, 0, 101, 1, 111, 2, 130, 3),
    **_table("respiratory_rate", 2, 9, 0, 15, 1, 21, 2, 30, 3),
    **_table("temperature", 2, 35, 0, 38.5, 2),
    **_as_recorded("avpu"),
}
_SOFA = {
    "respiration": _Component(("pao2", "fio2", "ventilated"), _respiration),
    **_table("platelets", 4, 20, 3, 50, 2, 100, 1, 150, 0),
    **_table("bilirubin", 0, 1.2, 1, 2, 2, 6, 3, 12, 4),
    **_table("mean_pressure", 1, 70, 0),
    **_as_recorded("vasopressor_grade"),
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
    **_as_recorded("chronic_health_points"),
}


def mews(
    cohort: Cohort,
    *,
    streams: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> ClinicalScore:
    """The Modified Early Warning Score, from the latest measurements within the last 24 hours.

    Parameters
    ----------
    cohort : Cohort
        Its times are in hours, unless its `time_unit` says otherwise.
    streams : mapping, optional
        The cohort's name for each variable in `VARIABLES`. PhysioNet's names are recognised.
    units : mapping, optional
        The units of variables, such as ``{"temperature": "F"}``. By default, a temperature, FiO2 or
        haematocrit is in the only unit in which it is possible, and the rest in the tables' unit.

    Returns
    -------
    ClinicalScore
        The `points` at each observation, and the components that are wholly or partly `lacking`.

    Raises
    ------
    InputError
        If a name or a unit is unknown, a stream's values do not suit its stated or default unit, or
        the cohort has none of the score's streams.

    References
    ----------
    Subbe et al. (2001), Quarterly Journal of Medicine 94, 521-526.
    """
    try:
        day = 24 * hour_of(cohort)
    except InputError:  # MEWS needs only the latest measurements, which any unit can give.
        day = math.inf
    points, lacking = _components(_MEWS, Chart(cohort, streams, units), day)
    latest = [np.nan_to_num(carried_forward(cohort, part, day)) for part in points.values()]
    return ClinicalScore(np.sum(latest, axis=0), lacking)


def sofa(
    cohort: Cohort,
    *,
    streams: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> ClinicalScore:
    """The SOFA score, with each organ at its worst in the last 24 hours.

    Urine output is the total over those hours, and counts from the end of the first day.

    Parameters
    ----------
    cohort, streams, units
        As for `mews`.

    Returns
    -------
    ClinicalScore
        The `points` at each observation, and the components that are wholly or partly
        `lacking`.

    Raises
    ------
    InputError
        As `mews` does, or if the cohort's unit of time cannot be converted to hours.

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
    """The APACHE II score, with each component at its worst in the last 24 hours.

    Bicarbonate replaces pH in a day without one. Age and chronic health may be covariates.
    Creatinine points are never doubled, since that needs a diagnosis of acute renal failure.

    Parameters
    ----------
    cohort, streams, units
        As for `mews`.

    Returns
    -------
    ClinicalScore
        The `points` at each observation, and the components that are wholly or partly
        `lacking`.

    Raises
    ------
    InputError
        As `mews` does, or if the cohort's unit of time cannot be converted to hours.

    References
    ----------
    Knaus et al. (1985), Critical Care Medicine 13, 818-829.
    """
    day = 24 * hour_of(cohort)
    points, lacking = _components(_APACHE_II, Chart(cohort, streams, units), day)
    worst = {k: _worst(cohort, v, math.inf if k in _LASTING else day) for k, v in points.items()}
    worst["bicarbonate"] *= np.isnan(carried_forward(cohort, points["ph"], day))
    spare = "bicarbonate" if "bicarbonate" in lacking else "ph"  # Either is enough.
    lacking = tuple(name for name in lacking if name != spare)
    return ClinicalScore(np.sum(list(worst.values()), axis=0), lacking)


def _components(
    table: Mapping[str, _Component], chart: Chart, day: float
) -> tuple[dict[str, Floats], tuple[str, ...]]:
    """Each component's points, NaN where its first variable is missing, and those lacking."""
    cohort = chart.cohort
    points, lacking = {}, []
    for name, component in table.items():
        first, *others = columns = [chart[variable] for variable in component.needs]
        if name == "urine":
            first = _total_of_day(cohort, first, day)
        scored = component.points(first, *(carried_forward(cohort, other, day) for other in others))
        points[name] = np.where(np.isnan(first), np.nan, scored)
        if any(np.isnan(column).all() for column in columns):
            lacking.append(name)
    sources = {source for part in table.values() for source in chart.sources(part.needs[0])}
    if sources.isdisjoint(cohort.streams):
        raise InputError(
            f"none of the streams {list(cohort.streams)} is known to this score; name them, as in "
            "streams={'heart_rate': 'pulse'}"
        )
    return points, tuple(lacking)


def _worst(cohort: Cohort, points: Floats, span: float) -> Floats:
    """(n,) The highest points within the last `span`."""
    worst = np.zeros(len(points))
    for level in np.unique(points[points > 0]):
        worst[latest_row(cohort, points >= level, span) >= 0] = level
    return worst


def _total_of_day(cohort: Cohort, column: Floats, day: float) -> Floats:
    """(n,) The last day's total. It is NaN in the first day and after a day with no measurement."""
    total = np.full(len(column), np.nan)
    for e in np.unique(cohort.episode_of_observation[~np.isnan(column)]):
        times, values = cohort.times[cohort.rows(e)], column[cohort.rows(e)]
        running = np.cumsum([np.nan_to_num([0, *values]), ~np.isnan([np.nan, *values])], axis=1)
        day_before = np.searchsorted(times, times * (1 + TIE) - day, "right")
        amount, count = running[:, 1:] - running[:, day_before]
        total[cohort.rows(e)] = np.where((excess(times, 0, day) >= 0) & (count > 0), amount, np.nan)
    return total
