"""What a column means is recognised or refused, and never guessed in silence."""

import pickle

import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from hasmm_ppl._names import match
from hasmm_ppl.data import read_cohort
from tests.data.samples import noted, read_text

pytestmark = pytest.mark.filterwarnings("error::hasmm_ppl.data.ReadingWarning")
VISITS = "episode,time,x\n1,0,0.3\n2,0,0.1\n3,0,0.9\n"


def ends(*outcomes, **columns):
    return pd.DataFrame({"episode": [1, 2, 3], "end_time": 5.0, "outcome": outcomes} | columns)


def read_both_ways(episodes, **options):
    visits = {"episode": [1, 2, 3], "time": 0, "x": [0.3, 0.1, 0.9]}
    yield read_cohort(visits, episodes, **options)
    yield read_text(VISITS, episodes.to_csv(index=False), **options)


@pytest.mark.parametrize(
    ("yes", "no"), [(True, False), ("TRUE", "false"), ("Yes", "No"), "YN", "TF"]
)
def test_a_no_in_the_outcome_column_is_censoring(yes, no):
    for cohort in read_both_ways(ends(yes, no, yes)):
        assert [name is None for name in cohort.outcome] == [False, True, False]
        assert noted(cohort, "is read as censored")
    for cohort in read_both_ways(ends(yes, no, yes), outcomes={yes: "died", no: "home"}):
        assert cohort.outcome == ("died", "home", "died")


@pytest.mark.parametrize(
    "codes", [(1, 0, 1), (2.0, 0.0, 1.0), ("died", "LTFU", "home"), ("a", "Lost to follow-up", "b")]
)
def test_a_code_that_means_censoring_by_convention_is_censored(codes):
    for cohort in read_both_ways(ends(*codes)):
        assert [name is None for name in cohort.outcome] == [False, True, False]


@pytest.mark.parametrize(
    "codes",
    [
        (2, 1, 2),
        (1, 9, 0),
        ("dead", "alive", "dead"),
        ("D", "A", "D"),
        ("died", "dropped out", "home"),
        ("yes", "no", "unknown"),
        ("died", "died.", "home"),
        ("died", "deid", "home"),
    ],
)
def test_an_outcome_that_could_mean_two_things_is_refused(codes):
    with pytest.raises(hp.InputError, match=f"{codes[1]}.*--outcomes"):
        next(read_both_ways(ends(*codes)))
    for cohort in read_both_ways(ends(*codes), outcomes={code: str(code) for code in codes}):
        assert cohort.outcome == tuple(map(str, codes))


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("Heart-Rate", "heart _rate", True),
        ("IL-6", "il6", True),
        ("SAPS - I", "saps_i", True),
        ("lead 1-2", "lead_1_2", True),
        ("lead 1-2", "lead 12", False),
        ("CD4", "CD4-", False),
        ("CD4 count", "CD4- count", False),
        ("shift_1", "shift_-1", False),
    ],
)
def test_signs_count_in_a_name_and_joints_do_not(one, other, same):
    assert (match(one, [other]) == other) == same


def test_a_time_that_never_varies_is_refused():
    text = "patient,Time,obstime,CD4\n1,17,0,10\n1,17,6,8\n"
    with pytest.raises(hp.InputError, match="'Time' .* never varies within an episode"):
        read_text(text, columns={"episode": "patient"})
    cohort = read_text(text, columns={"episode": "patient", "time": "obstime"})
    assert cohort.column("CD4").tolist() == [10, 8]


@pytest.mark.parametrize("header", ["test,value", "itemid,valuenum"])
def test_a_long_table_is_not_read_as_wide(header):
    stream, value = header.split(",")
    hr, temp = ("hr", "temp") if stream == "test" else (211, 678)
    text = f"episode,time,{header}\n1,0,{hr},80\n1,0.1,{temp},37\n1,1,{hr},82\n"
    with pytest.raises(hp.InputError, match=f"if one of {stream} says what each .*--columns"):
        read_text(text)
    assert len(read_text(text, columns={"stream": stream, "value": value}).streams) == 2


@pytest.mark.parametrize("grades", [[1, 2, 1], [1, 3, 2], [0, 0.5, 1] * 3, [100, 200] * 3])
def test_two_grades_at_one_time_are_not_averaged(grades):
    rows = {"episode": 1, "time": [0, *range(len(grades) - 1)], "grade": grades}
    with pytest.raises(hp.InputError, match="look like grades; set repeats"):
        read_cohort(rows)
    assert read_cohort(rows, repeats="last").column("grade")[0] == grades[1]


def test_two_measurements_at_one_time_are_averaged():
    assert read_cohort({"episode": 1, "time": [0, 0, 1], "hr": [80, 81, 90]}).values[0, 0] == 80.5


def test_episodes_of_no_length_are_counted_and_settled():
    episodes = ends("died", "home", "home", end_time=[2, 0, 20])
    kept, dropped, longer = (
        next(read_both_ways(episodes, zero_length=rule)) for rule in (None, "drop", "lengthen")
    )
    assert "episodes of length 0 that have an outcome: 1" in kept.summary().remarks
    assert noted(kept, "--zero-length") and noted(dropped, "left out 1 episode")
    assert dropped.episodes.tolist() == [1, 3] and longer.end_time.tolist() == [2, 1, 20]


@pytest.mark.parametrize("corner", ['"",', ""])
def test_a_missing_column_is_shown_beside_the_real_header(corner):
    text = f'Title\n{corner}"patient","Time","death"\n"a","1",2,1\n"b","2",20,0\n'
    for tables in ((text,), (VISITS, text)):
        with pytest.raises(hp.InputError, match="no column 'episode', only patient, Time, death"):
            read_text(*tables)


def test_one_table_can_have_the_users_key_and_the_other_ours():
    episodes = "id,end_time,outcome\n1,2,died\n2,20,home\n3,20,home\n"
    assert read_text(VISITS, episodes, columns={"episode": "id"}).end_time.tolist() == [2, 20, 20]
    with pytest.raises(hp.InputError, match="no column 'idd'"):
        read_text(VISITS, episodes, columns={"episode": "idd"})


@pytest.mark.parametrize("bound", ["> 89", "≥89"])
def test_a_bound_among_ages_is_named_and_can_be_read(bound):
    episodes = ends("died", "home", "home", age=["87", bound, "50"])
    for cohort in read_both_ways(episodes):
        assert noted(cohort, f"since it holds '{bound}'; for numbers, set inequalities")
    for cohort in read_both_ways(episodes, inequalities="limit"):
        assert cohort.covariates["age"].tolist() == [87, 89, 50]


@pytest.mark.parametrize(
    "bands", [["<=20", "20-40", ">40"], ["<65", ">=65", "<65"], ["0-17", "18-64", "65+"]]
)
def test_age_bands_are_levels(bands):
    for cohort in read_both_ways(ends("died", "home", "home", age=bands), covariates=["age"]):
        assert cohort.covariates["age"].tolist() == bands


def test_a_range_among_ages_is_refused():
    episodes = "episode,end_time,outcome,age\n1,20,died,87\n2,20,home,20-40\n3,20,home,50\n"
    with pytest.raises(hp.InputError, match="'20-40', which is not a number"):
        read_text(VISITS, episodes, covariates=["age"])


@pytest.mark.parametrize(
    "cells", [("40%", "50"), ("40 %", "50%"), ("40 bpm", "50bpm"), ("40°C", "50 °C")]
)
def test_a_unit_after_a_value(cells):
    cohort = read_text("episode,time,y\n1,0,{}\n1,1,{}\n".format(*cells))
    assert cohort.column("y").tolist() == [40, 50] and noted(cohort, "without the unit")


def test_units_that_may_differ_are_not_taken_off_in_silence():
    with pytest.raises(hp.InputError, match="'50 lb', but an earlier row holds '40 kg'"):
        read_text("episode,time,y\n1,0,40 kg\n1,1,50 lb\n")
    with pytest.raises(hp.InputError, match="'3 days', which is not a number"):
        read_text("episode,time,y\n1,3 days,40\n")
    for fraction in ("0.5", "1.0"):
        with pytest.raises(hp.InputError, match="line 3.*may be a fraction.*holds '40%'"):
            read_text(f"episode,time,y\n1,0,40%\n1,1,{fraction}\n")


def test_names_that_nearly_match_get_a_note():
    visits = "episode,time,hr,hr.,CD4,CD4-\n1,0,1,2,3,4\n"
    episodes = ends("died", "died", "home", site=["St. Anne", "St Anne", "A"])
    notes = read_text(visits, episodes.to_csv(index=False)).notes
    assert [note.partition(": ")[2] for note in notes] == [
        "'hr' and 'hr.'",
        "'St Anne' and 'St. Anne'",
    ]


@pytest.mark.parametrize(
    "row", [",h,bpm", "id,hours,1/min", "-,[h],-", "Patient,Time (h),Pulse", ",,bpm"]
)
def test_a_row_of_units_is_skipped(row):
    cohort = read_text(f"episode,time,hr\n{row}\n1,0,80\n1,2,70\n")
    assert cohort.column("hr").tolist() == [80, 70] and noted(cohort, "line 2: skipped a row")


def test_a_row_of_units_gives_the_unit_of_time():
    episodes = "episode,end_time,outcome\n,days,\n1,2,died\n2,3,\n3,4,\n"
    assert read_text(VISITS, episodes).time_unit == "days"
    with pytest.raises(hp.InputError, match="'days', but time_unit .* has hours"):
        read_text(VISITS, episodes, time_unit="hours")


def test_a_row_number_a_clock_and_a_copy_of_the_outcome_are_streams_only_if_named():
    row = np.arange(20)
    rows = pd.DataFrame({"episode": row // 5, "time": row % 5, "x": np.sin(row), "row": row})
    rows = rows.assign(age=60.5 - rows.episode + rows.time, dead=row // 10, los=9 + rows.episode)
    for table in (rows, rows.sample(frac=1, random_state=0).assign(row=row)):
        cohort = read_cohort(table)
        assert cohort.streams == ("x",) and noted(cohort, "'dead' never varies")
    assert read_cohort(rows, streams=["los", "age"]).streams == ("los", "age")
    with pytest.raises(hp.InputError, match="has no stream: 'dead' never varies.*--streams"):
        read_cohort(rows[["episode", "time", "dead"]])
    assert read_cohort(rows.assign(known_state="a").drop(columns="x")).streams == ()


SMOKING = pd.Categorical(["heavy", "none", "light"], ["never", "none", "light", "heavy"], True)


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (SMOKING, ("none", "light", "heavy")),
        (SMOKING.as_unordered(), ("none", "light", "heavy")),
        (pd.Categorical([2, 10, 1], [10, 2, 1]), ("10", "2", "1")),
        (pd.cut([3, 7, 20], [0, 5, 10, 50]), ("(0, 5]", "(5, 10]", "(10, 50]")),
    ],
)
def test_a_category_keeps_its_own_order(column, levels):
    cohort = next(read_both_ways(ends("died", "home", "home", group=column)))
    for each in (cohort, read_cohort(*cohort.to_frames()), pickle.loads(pickle.dumps(cohort))):
        assert each.take([2, 1, 0]).categories == {"group": levels}


def test_the_order_of_a_category_can_come_from_a_file_or_an_option():
    episodes = ends("died", "home", "home", smoking=SMOKING)
    assert read_text(VISITS, episodes.to_parquet()).categories["smoking"][0] == "none"
    for cohort in read_both_ways(episodes, levels={"smoking": ["light"]}):
        assert cohort.categories["smoking"] == ("light", "heavy", "none")
    with pytest.raises(hp.InputError, match="puts 'lite' first for 'smoking'"):
        next(read_both_ways(episodes, levels={"smoking": ["lite"]}))
    with pytest.raises(hp.InputError, match="levels names 'smoker'"):
        next(read_both_ways(episodes, levels={"smoker": ["none"]}))


@pytest.mark.slow
def test_a_fit_takes_the_first_level_that_is_present_as_the_reference():
    cohort = next(read_both_ways(ends("died", "died", "died", smoking=SMOKING)))
    quick = {"kernel": "white", "seed": 1, "options": hp.FitOptions(restarts=1, max_iterations=1)}
    for each in (cohort, cohort.replace(covariates={"smoking": SMOKING}, categories={})):
        fit = hp.fit(each, 1, covariates=["smoking"], fixed=["shape"], prior="weak", **quick)
        assert fit.model.terms == ("smoking=light", "smoking=heavy")


def test_a_stream_of_a_few_codes_is_remarked_on():
    cohort = read_cohort({"episode": 1, "time": np.arange(20), "coin": [0, 1] * 10})
    assert "streams with a few whole values, like a code: coin" in cohort.summary().remarks


def test_a_covariate_of_codes_is_pointed_out():
    episodes = ends("died", "home", "home", ward=[1, 4, 2], age=[61, 45, 80])
    for cohort in read_both_ways(episodes):
        [note] = cohort.notes
        assert "'ward'" in note and "--categories" in note
    assert not next(read_both_ways(episodes, categories=["ward"])).notes


def test_a_value_stored_in_32_bits_is_read_as_it_was_written():
    cohort = read_cohort({"episode": 1, "time": [0, 1], "y": np.float32([7.33, 123456792])})
    assert cohort.column("y").tolist() == [7.33, 123456792]
