import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.prognosis import apache_ii, mews, sofa
from tests.prognosis.cohorts import by_hand

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Both ends of every band, as the published tables print them: value -> points.
# fmt: off
TABLES = [
    (mews, "SBP", {70: 3, 71: 2, 80: 2, 81: 1, 100: 1, 101: 0, 199: 0, 200: 2}),
    (mews, "HR", {39: 2, 41: 1, 50: 1, 51: 0, 100: 0, 101: 1, 110: 1, 111: 2, 129: 2, 130: 3}),
    (mews, "Resp", {8: 2, 9: 0, 14: 0, 15: 1, 20: 1, 21: 2, 29: 2, 30: 3}),
    (mews, "Temp", {34.9: 2, 35: 0, 38.4: 0, 38.5: 2}),
    (sofa, "Platelets", {19: 4, 20: 3, 49: 3, 50: 2, 99: 2, 100: 1, 149: 1, 150: 0}),
    (sofa, "Bilirubin", {1.1: 0, 1.2: 1, 1.9: 1, 2: 2, 5.9: 2, 6: 3, 11.9: 3, 12.1: 4}),
    (sofa, "MAP", {69: 1, 70: 0}),
    (sofa, "GCS", {5: 4, 6: 3, 9: 3, 10: 2, 12: 2, 13: 1, 14: 1, 15: 0}),
    (sofa, "Creatinine", {1.1: 0, 1.2: 1, 1.9: 1, 2: 2, 3.4: 2, 3.5: 3, 4.9: 3, 5.1: 4}),
    (apache_ii, "Temp", {29.9: 4, 30: 3, 31.9: 3, 32: 2, 33.9: 2, 34: 1, 35.9: 1, 36: 0, 38.4: 0,
                         38.5: 1, 38.9: 1, 39: 3, 40.9: 3, 41: 4}),
    (apache_ii, "MAP", {49: 4, 50: 2, 69: 2, 70: 0, 109: 0, 110: 2, 129: 2, 130: 3, 160: 4}),
    (apache_ii, "HR", {39: 4, 40: 3, 54: 3, 55: 2, 69: 2, 70: 0, 109: 0, 110: 2, 140: 3, 180: 4}),
    (apache_ii, "Resp", {5: 4, 6: 2, 9: 2, 10: 1, 11: 1, 12: 0, 24: 0, 25: 1, 34: 1, 35: 3, 50: 4}),
    (apache_ii, "PaO2", {54: 4, 55: 3, 60: 3, 61: 1, 70: 1, 70.5: 0}),
    (apache_ii, "HCO3", {14.9: 4, 15: 3, 18: 2, 21.9: 2, 22: 0, 31.9: 0, 32: 1, 41: 3, 52: 4}),
    (apache_ii, "pH", {7.14: 4, 7.15: 3, 7.25: 2, 7.32: 2, 7.33: 0, 7.5: 1, 7.6: 3, 7.7: 4}),
    (apache_ii, "Na", {110: 4, 111: 3, 120: 2, 129: 2, 130: 0, 150: 1, 155: 2, 160: 3, 180: 4}),
    (apache_ii, "K", {2.4: 4, 2.5: 2, 3: 1, 3.4: 1, 3.5: 0, 5.4: 0, 5.5: 1, 6: 3, 7: 4}),
    (apache_ii, "Creatinine", {0.5: 2, 0.6: 0, 1.4: 0, 1.5: 2, 2: 3, 3.4: 3, 3.5: 4}),
    (apache_ii, "HCT", {19.9: 4, 20: 2, 29.9: 2, 30: 0, 45.9: 0, 46: 1, 50: 2, 60: 4}),
    (apache_ii, "WBC", {0.9: 4, 1: 2, 2.9: 2, 3: 0, 14.9: 0, 15: 1, 20: 2, 39.9: 2, 40: 4}),
    (apache_ii, "GCS", {3: 12, 15: 0}),
    (apache_ii, "age", {44: 0, 45: 2, 55: 3, 65: 5, 75: 6}),
]
# fmt: on


def points(score, streams, *episodes, **options):
    cohort = by_hand(*[(999, None, rows) for rows in episodes], streams=streams)
    return list(score(cohort, **options).points)


@pytest.mark.parametrize(("score", "stream", "table"), TABLES)
@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_published_bands(score, stream, table, kind):
    assert points(score, [stream], *[{1: kind(value)} for value in table]) == list(table.values())


def test_respiration_above_two_points_needs_ventilation():
    episodes = [{1: (90, 1, NAN)}, {1: (90, 1, 1)}, {1: (90, 0.5, 1)}, {1: (90, 0.25, NAN)}]
    assert points(sofa, ["PaO2", "FiO2", "MechVent"], *episodes) == [2, 4, 3, 1]


def test_oxygenation_uses_the_gradient_from_half_oxygen():
    episodes = [{1: (60, 0.4, 40)}, {1: (60, 0.5, 40)}, {1: (60, 1, 40)}]
    assert points(apache_ii, ["PaO2", "FiO2", "PaCO2"], *episodes) == [3, 2, 4]


def test_mews_takes_the_latest_and_apache_the_worst_of_a_day():
    episodes = {1: 150, 2: NAN, 3: 80, 25: 80, 26: 80}, {1: NAN}
    assert points(mews, ["HR"], *episodes) == [3, 3, 0, 0, 0, 0]
    assert points(apache_ii, ["HR"], *episodes) == [3, 3, 3, 0, 0, 0]


def test_the_kidney_counts_once_and_urine_only_over_a_whole_day():
    rows = {1: (2, 400), 12: (NAN, 200), 24: (NAN, 50), 26: (NAN, 10), 37: (NAN, NAN)}
    assert points(sofa, ["Creatinine", "Urine"], rows) == [2, 2, 2, 3, 4]


def test_streams_can_be_named_and_the_lacking_are_listed():
    cohort = by_hand((9, None, {1: (135, 39)}), streams=["pulse", "Temp"])
    score = mews(cohort, streams={"heart_rate": "pulse"})
    assert list(score.points) == [5]
    assert score.lacking == ("systolic_pressure", "respiratory_rate", "avpu")
    for streams, message in [({}, "name them"), ({"hr": "pulse"}, "'hr'"), ({"gcs": "x"}, "'x'")]:
        with pytest.raises(hp.InputError, match=message):
            sofa(cohort, streams=streams)


@pytest.mark.parametrize(("unit", "hour"), [(None, 1), ("hrs", 1), ("days", 1 / 24), ("min", 60)])
@pytest.mark.parametrize(
    ("score", "stream", "value", "worth"),
    [(sofa, "Platelets", 10, 4), (apache_ii, "K", 7.5, 4), (mews, "Temp", 40, 2)],
)
def test_a_measurement_counts_for_a_day_in_any_unit_of_time(
    score, stream, value, worth, unit, hour
):
    rows = {t * hour: value if t == 17 else NAN for t in (16, 17, 40.9, 41, 100)}
    cohort = by_hand((100 * hour, None, rows), streams=[stream]).replace(time_unit=unit)
    assert list(score(cohort).points) == [0, worth, worth, 0, 0]


def test_only_mews_does_without_a_known_unit_of_time():
    cohort = by_hand((99, None, {1: 40, 50: NAN}), streams=["Temp"]).replace(time_unit="cycles")
    assert list(mews(cohort).points) == [2, 2]
    with pytest.raises(hp.InputError, match="'cycles'.*set time_unit"):
        apache_ii(cohort)


def test_a_blood_gas_goes_with_the_oxygen_given_at_its_time():
    raised_later = {1: (90, 0.21), 2: (NAN, 1)}
    set_before, set_long_before = ({1: (NAN, 1), t: (90, NAN)} for t in (9, 30))
    assert points(sofa, ["PaO2", "FiO2"], raised_later, set_before, set_long_before) == [
        *(0, 0),
        *(0, 2),
        *(0, 0),
    ]


def test_a_ratio_on_a_cut_point_is_safe_from_rounding():
    assert points(sofa, ["PaO2", "FiO2"], {1: (120, np.float32(0.3))}, {1: (165, 0.55)}) == [0, 1]


def test_urine_counts_no_longer_than_its_day():
    assert points(sofa, ["Urine"], {12: 50, 24: 50, 30: 900}) == [0, 4, 0]


def test_bicarbonate_counts_only_in_a_day_without_a_ph():
    rows = {1: (7.4, 14), 20: (NAN, 19), 26: (NAN, NAN)}
    assert points(apache_ii, ["pH", "HCO3"], rows) == [0, 0, 2]


def test_age_may_be_a_covariate_and_does_not_expire():
    cohort = by_hand((99, None, {1: 80, 50: 80}), streams=["hr"])
    score = apache_ii(cohort.replace(covariates={"Age": [70]}))
    assert list(score.points) == [5, 5] and "age" not in score.lacking
    assert "age" in apache_ii(cohort.replace(covariates={"Age": ["old"]})).lacking
    assert points(apache_ii, ["age"], {1: 70, 50: NAN}) == [5, 5]


@pytest.mark.parametrize(
    ("score", "measured", "variable", "unit", "worth"),
    [
        (sofa, {"FiO2": 40, "PaO2": 180, "MechVent": 1}, "fio2", "%", 0),
        (sofa, {"PaO2": 12, "FiO2": 0.4}, "pao2", "kPa", 2),
        (sofa, {"Creatinine": 180}, "creatinine", "µmol/L", 2),
        (sofa, {"Bilirubin": 110}, "bilirubin", "umol/L", 3),
        (sofa, {"Bilirubin": 10}, "bilirubin", "umol/L", 0),
        (sofa, {"Creatinine": 28}, "creatinine", "umol/L", 0),
        (sofa, {"PaO2": 25, "FiO2": 0.4}, "pao2", "kPa", 0),
        (sofa, {"Urine": 0.2}, "urine", "L", 0),
        (sofa, {"Platelets": 90_000}, "platelets", "/uL", 2),
        (mews, {"Temp": 98.6}, "temperature", "F", 0),
        (mews, {"Temp": 101.3}, "temperature", "F", 2),
        (apache_ii, {"Hct": 0.46}, "haematocrit", "fraction", 1),
        (apache_ii, {"WBC": 8000}, "white_cells", "/uL", 0),
    ],
)
def test_other_units_are_stated_or_else_certain(score, measured, variable, unit, worth):
    arguments = score, list(measured), {1: list(measured.values())}
    assert points(*arguments, units={variable: unit}) == [worth]
    if variable in ("temperature", "fio2", "haematocrit"):
        assert points(*arguments) == [worth]
    else:
        with pytest.raises(hp.InputError, match=f"state the unit with units=.'{variable}'"):
            points(*arguments)


@pytest.mark.parametrize(
    ("score", "variable", "values", "right", "wrong"),
    [
        (mews, "temperature", [37, 39.5], "C", "F"),
        (mews, "temperature", [98.6, 103], "F", "C"),
        (apache_ii, "haematocrit", [0.18, 0.4], "fraction", "%"),
        (apache_ii, "pao2", [7, 12], "kPa", "mmHg"),
        (apache_ii, "white_cells", [8, 25], "1000/uL", "/uL"),
        (sofa, "creatinine", [80, 400], "umol/L", "mg/dL"),
        (sofa, "creatinine", [0.9, 4], "mg/dL", "umol/L"),
        (sofa, "bilirubin", [0.6, 7], "mg/dL", "umol/L"),
        (sofa, "platelets", [0, 250], "1000/uL", "/uL"),
        (sofa, "urine", [10, 60], "mL", "L"),
    ],
)
def test_a_wrongly_stated_unit_is_refused(score, variable, values, right, wrong):
    arguments = score, [variable], *[{25: value} for value in values]
    assert max(points(*arguments, units={variable: right})) > 0
    with pytest.raises(hp.InputError, match=f"cannot be in {wrong};"):
        points(*arguments, units={variable: wrong})


def test_a_stray_value_is_ignored_and_many_are_refused():
    with pytest.warns(UserWarning, match="PaO2: ignored 1 measurement such as 7.4"):
        assert points(apache_ii, ["PaO2"], *[{1: 90}] * 60, {1: 7.4}) == [0] * 61
    rows = {1: 735, 2: -1, 3: 7.2}
    for units in (None, {"ph": "pH"}):
        with pytest.raises(hp.InputError, match="2 measurements such as 735 cannot be in pH"):
            points(apache_ii, ["pH"], rows, units=units)
    with pytest.warns(UserWarning, match="Temp: ignored 1 measurement such as 37"):
        scores = points(mews, ["Temp"], *[{1: 104}] * 60, {1: 37}, units={"temperature": "F"})
    assert scores == [2] * 60 + [0]
    with pytest.raises(hp.InputError, match="must be one of.*'umol/L'"):
        points(sofa, ["Bilirubin"], {1: 10}, units={"bilirubin": "g"})


@pytest.mark.parametrize(
    ("score", "component", "measured"),
    [
        (sofa, "respiration", {"PaO2": 90, "FiO2": 0.4, "MechVent": 0}),
        (apache_ii, "oxygenation", {"PaO2": 90, "FiO2": 0.4, "PaCO2": 40}),
        (apache_ii, "ph", {"pH": 7.4}),
        (apache_ii, "ph", {"HCO3": 24}),
    ],
)
def test_a_component_that_is_only_partly_there_is_lacking(score, component, measured):
    def lacking(present):
        return score(
            by_hand((9, None, {1: [80, *present.values()]}), streams=["MAP", *present])
        ).lacking

    assert component not in lacking(measured)
    for name in measured:
        assert component in lacking({k: v for k, v in measured.items() if k != name})
        assert component in lacking(measured | {name: NAN})
