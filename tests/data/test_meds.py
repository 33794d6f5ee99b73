import io
import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hasmm_ppl as hp
from hasmm_ppl.data import read_cohort
from hasmm_ppl.data.readers import opening, shards
from tests.data.samples import noted, read_text

EVENTS = pd.DataFrame(
    [
        (1, None, "GENDER//F", None),
        (1, None, "HEIGHT", 170),
        (1, "1950-01-01 00:00", "MEDS_BIRTH", None),
        (1, "2021-03-04 06:00", "HR", 60),
        (1, "2021-03-04 08:00", "ADMISSION//ICU", None),
        (1, "2021-03-04 09:30", "HR", 88),
        (1, "2021-03-04 09:30", "LAB//lactate", 1.25),
        (1, "2021-03-05 08:00", "MEDS_DEATH", None),
        (2, None, "GENDER//M", None),
        (2, "2021-04-01 00:00", "ADMISSION//ED", None),
        (2, "2021-04-01 01:00", "HR", 70),
        (2, "2021-04-01 05:00", "DISCHARGE//HOME", None),
    ],
    columns=["subject_id", "time", "code", "numeric_value"],
).astype({"time": "datetime64[us]", "numeric_value": "float32"})
EXPECTED = hp.Cohort(
    episodes=[1, 2],
    streams=["HR", "LAB//lactate"],
    offsets=[0, 2, 3],
    times=[0, 3.5, 1],
    values=[[60, np.nan], [88, 1.25], [70, np.nan]],
    end_time=[26, 5],
    outcome=["died", None],
    observed_until=[26, 5],
    covariates={"GENDER": ["F", "M"], "HEIGHT": [170, np.nan]},
)


def test_a_frame_a_file_and_a_sharded_folder(tmp_path):
    for split, subject in (("a", 1), ("b", 2)):
        (tmp_path / "data" / split).mkdir(parents=True)
        EVENTS[EVENTS.subject_id == subject].to_parquet(tmp_path / "data" / split / "0.parquet")
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata" / "dataset.json").write_text("{}")
    EVENTS[["code"]].to_parquet(tmp_path / "metadata" / "codes.parquet")
    for cohort in (read_cohort(EVENTS), read_cohort(tmp_path), read_text(EVENTS.to_csv())):
        assert cohort.equals(EXPECTED)
        assert noted(cohort, "no numeric_value: ADMISSION//ED, ADMISSION//ICU, DISCHARGE//HOME")


def test_codes_can_start_and_end_an_episode():
    cohort = read_cohort(
        EVENTS,
        columns={"start_time": "ADMISSION"},
        outcomes={"MEDS_DEATH": "died", "DISCHARGE": "home"},
        before_start="drop",
        streams=["HR"],
    )
    assert cohort.times.tolist() == [1.5, 1] and cohort.end_time.tolist() == [24, 5]
    assert cohort.outcome == ("died", "home")
    only = read_cohort(EVENTS, columns={"start_time": "ADMISSION//ED"})
    assert only.episodes.tolist() == [2] and noted(only, "left out 1 subject")


def test_a_table_of_episodes_overrules_the_events():
    episodes = {
        "subject_id": [2, 1],
        "start_time": ["2021-04-01", "2021-03-04"],
        "end_time": ["2021-04-03", "2021-03-05"],
        "outcome": ["home", None],
    }
    cohort = read_cohort(EVENTS, episodes)
    assert cohort.times.tolist() == [1, 6, 9.5] and cohort.outcome == ("home", None)
    assert cohort.covariates["GENDER"].tolist() == ["M", "F"]
    from_text = read_cohort(io.StringIO(EVENTS.to_csv()), episodes)
    assert from_text.equals(cohort) and from_text.covariates["HEIGHT"][1] == 170


def test_a_measurement_after_death_is_not_dropped_silently():
    late = pd.concat([EVENTS, EVENTS[5:6].assign(time=pd.Timestamp("2021-03-06"))])
    with pytest.raises(hp.InputError, match="episode 1, time 42 .* after the end_time"):
        read_cohort(late)
    assert read_cohort(late, after_end="drop").equals(EXPECTED)


STAYS = {"columns": {"start_time": "ADMIT"}, "outcomes": {"LEAVE": "home", "MEDS_DEATH": "died"}}


@pytest.fixture(params=["frame", pytest.param("text", marks=pytest.mark.slow), "shard"])
def read(request, tmp_path, monkeypatch):
    """Reads rows of (subject, hour, code, number, text), whose last cells can be left off."""
    monkeypatch.setattr(shards, "_BATCH", 3)

    def read(rows, episodes=None, **options):
        frame = pd.DataFrame(
            [(*row, None, None)[:5] for row in rows], columns=[*EVENTS, "text_value"]
        )
        frame = frame.astype({"numeric_value": "float32"}).assign(time=hours(frame.time))
        if request.param == "frame":
            return read_cohort(frame, episodes, **options)
        path = tmp_path / "events"
        frame.to_csv(path, index=False) if request.param == "text" else frame.to_parquet(path)
        return read_cohort(path, episodes, **options)

    return read


def hours(values):
    return pd.Timestamp("2021-03-01") + pd.to_timedelta(np.array(values, float), "h")


@pytest.mark.parametrize(
    "columns", [None, {"episode": "subject_id"}, {"episode": "subject_id", "stream": "code"}]
)
def test_an_export_whose_numbers_are_under_value(columns):
    text = (
        "subject_id,time,code,value\n1,1950-01-01 00:00,MEDS_BIRTH,\n1,2020-01-01 00:00,HR,80\n"
        "1,2020-01-01 00:00,TEMP,37\n1,2020-01-01 01:00,MOOD,calm\n1,2020-01-02 00:00,MEDS_DEATH,\n"
    )
    cohort = read_text(text, columns=columns)
    assert (cohort.streams, cohort.values.tolist()) == (("HR", "TEMP"), [[80, 37]])
    assert (cohort.outcome, cohort.end_time.tolist()) == (("died",), [24])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("death", ["MEDS_DEATH", "LEAVE//EXPIRED"])
def test_a_death_at_the_time_of_discharge_is_a_death(read, order, death):
    last = [(1, 5, death), (1, 5, "LEAVE")][::order]
    assert read([(1, 0, "HR", 90), *last], outcomes={"leave": "home", death: "died"}).outcome == (
        "died",
    )


TWO_STAYS = [(1, 0, "ADMIT"), (1, 1, "HR", 80), (1, 24, "LEAVE"), (1, 50, "HR", 1)]
TWO_STAYS += [(1, 100, "ADMIT"), (1, 102, "HR", 120), (1, 148, "MEDS_DEATH"), (1, None, "SEX//F")]


@pytest.mark.parametrize("rule", [None, "extend"])
def test_each_admission_is_an_episode(read, rule):
    cohort = read([*TWO_STAYS, (2, 3, "ADMIT")], **STAYS, after_end=rule)
    assert cohort.episodes.tolist() == ["1", "1#2", "2"] and cohort.times.tolist() == [1, 2]
    assert (cohort.outcome, cohort.end_time.tolist()) == (("home", "died", None), [24, 48, 0])
    assert cohort.covariates["SEX"].tolist() == ["F", "F", None]
    assert noted(cohort, "1 measurement between two admissions")
    with pytest.raises(hp.InputError, match="subject 1 seems to have several admissions"):
        read(TWO_STAYS, outcomes=STAYS["outcomes"], after_end=rule)


def test_a_table_of_episodes_can_list_several_admissions(read):
    stays = {"subject_id": 1, "start_time": hours([100, 0]), "end_time": hours([148, 24])}
    cohort = read([*TWO_STAYS, (2, 3, "HR", 5)], stays | {"outcome": ["died", "home"]})
    assert cohort.episodes.tolist() == ["1#2", "1"] and cohort.values.tolist() == [[120], [80]]


def test_admissions_with_no_discharge_between_them_are_refused(read):
    with pytest.raises(hp.InputError, match="1 further admission.*--outcomes.*--repeated-start"):
        read(TWO_STAYS, columns=STAYS["columns"])
    merged = read(TWO_STAYS, columns=STAYS["columns"], repeated_start="first")
    assert merged.end_time.tolist() == [148]


def test_a_misspelt_ending_is_refused_and_one_that_never_came_is_not(read):
    rows = [(1, 0, "HR", 80), (1, 9, "ICU_DISCHARGE")]
    with pytest.raises(hp.InputError, match="'ICU_DISCHRAGE', but some have 'ICU_DISCHARGE'"):
        read(rows, outcomes={"ICU_DISCHRAGE": "home"})
    assert read(rows, outcomes={"ICU_DISCHARGE": "home", "MEDS_DEATH": "died"}).outcome == ("home",)


@pytest.mark.parametrize("earlier", [2, 10])
def test_a_discharge_before_the_admission_does_not_end_it(read, earlier):
    rows = [(1, earlier, "LEAVE"), (1, 10, "ADMIT"), (1, 11, "HR", 80), (1, 30, "MEDS_DEATH")]
    cohort = read(rows, **STAYS)
    assert (cohort.outcome, cohort.end_time.tolist()) == (("died",), [20])


def test_a_transfer_ends_one_episode_and_starts_the_next(read):
    rows = [(1, 0, "ADMIT"), (1, 5, "ADMIT"), (1, 5, "LEAVE"), (1, 6, "HR", 80), (1, 8, "LEAVE")]
    cohort = read(rows, **STAYS)
    assert cohort.end_time.tolist() == [5, 3] and cohort.offsets.tolist() == [0, 0, 1]


def test_codes_stay_apart_and_values_are_as_they_were_written(read):
    rows = [(1, 0, "CD4", 500), (1, 0, "CD4-", 20), (1, 0, "Mg", 7.33), (1, 0, "MG", 0.1)]
    cohort = read(rows)
    assert dict(zip(cohort.streams, cohort.values[0], strict=True)) == {r[2]: r[3] for r in rows}
    assert read(rows, streams=["cd4", "Mg"]).values.tolist() == [[500, 7.33]]


def test_text_values(read):
    rows = [(1, None, "BLOOD", None, "A"), (2, None, "BLOOD", None, "A-"), (1, 0, "CRP", 9)]
    rows += [(2, 0, "CRP", None, "4.5"), (2, 1, "CRP", None, "<1"), (2, 1, "ICD", None, "250.0")]
    with pytest.raises(hp.InputError, match="text_value of CRP holds bounds; set inequalities"):
        read(rows)
    cohort = read(rows, inequalities="missing")
    assert cohort.covariates["BLOOD"].tolist() == ["A", "A-"]
    assert cohort.without_empty_observations().values.tolist() == [[9], [4.5]]
    assert read(rows, inequalities="limit").values.tolist() == [[9], [4.5], [1]]


def test_a_table_of_labels_chooses_subjects_and_gives_no_covariate(read):
    labels = {"subject_id": [1, 1], "prediction_time": hours([1, 2]), "boolean_value": True}
    rows = [(1, 0, "HR", 80), (1, 9, "MEDS_DEATH"), (2, 0, "HR", 70)]
    with pytest.raises(hp.InputError, match="table of labels.*--outcomes"):
        read(rows, labels)
    cohort = read(rows, labels, outcomes={"MEDS_DEATH": "died"})
    assert cohort.outcome == ("died",) and not cohort.covariates


def test_a_table_of_covariates_leaves_the_ends_to_the_events(read):
    cohort = read(TWO_STAYS, {"subject_id": [1], "age": [70]}, **STAYS)
    assert cohort.outcome == ("home", "died") and cohort.covariates["age"].tolist() == [70, 70]


@pytest.mark.parametrize("listed", [False, True])
def test_splits_are_pooled_only_on_request(tmp_path, listed):
    root = tmp_path / "set"
    for split, subject in (("train", 1), ("held_out", 2)):
        (folder := root / "data" / ("" if listed else split)).mkdir(parents=True, exist_ok=True)
        EVENTS[EVENTS.subject_id == subject].to_parquet(folder / f"{subject}.parquet")
    if listed:
        (root / "metadata").mkdir()
        splits = pd.DataFrame({"subject_id": [1, 2], "split": ["train", "held_out"]})
        splits.to_parquet(root / "metadata" / "subject_splits.parquet")
    for source in (root, shutil.make_archive(str(root), "zip", root)):
        with pytest.raises(hp.InputError, match="has the splits held_out, train.*--split"):
            read_cohort(source)
        assert read_cohort(source, split=["train", "held_out"]).select([1, 2]).equals(EXPECTED)
        assert read_cohort(source, split="held-out").episodes.tolist() == ["2"]
        with pytest.raises(hp.InputError, match="no split 'tuning', only held_out, train"):
            read_cohort(source, split="tuning")
    with pytest.raises(hp.InputError, match="leave out split"):
        read_cohort(EVENTS, split="train")


@pytest.mark.slow
def test_memory_follows_the_cohort_and_not_the_data_set(tmp_path, monkeypatch):
    size, count = 50_000, 20
    (tmp_path / "data").mkdir()
    shard = {
        "time": np.datetime64("2021-03-04", "us") + np.arange(size) * np.timedelta64(1, "h"),
        "code": ["WAVE", "LACTATE"] + ["WAVE"] * (size - 2),
        "numeric_value": np.full(size, 1.5, np.float32),
    } | dict.fromkeys(map(str, range(260)), pa.nulls(size, pa.bool_()))
    for subject in range(count):
        table = pa.table({"subject_id": np.full(size, subject)} | shard)
        pq.write_table(table, tmp_path / "data" / f"{subject}.parquet")
    monkeypatch.setattr(opening, "MAX_BYTES", 1000)
    tracemalloc.start()
    cohort = read_cohort(tmp_path, streams=["LACTATE"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert cohort.times.tolist() == [1] * count and cohort.end_time.tolist() == [size - 1] * count
    assert noted(cohort, "did not use WAVE") and peak < 8 * size * count


def test_a_word_among_the_numeric_values_is_refused():
    with pytest.raises(hp.InputError, match="'about 88.0', which is not a number"):
        read_text(EVENTS.to_csv().replace("88.0", "about 88.0"))


def test_shards_may_be_empty_or_lack_the_optional_columns(tmp_path):
    valued = EVENTS.numeric_value.notna()
    EVENTS[valued].assign(text_value=None).to_parquet(tmp_path / "0.parquet")
    EVENTS[~valued].drop(columns="numeric_value").to_parquet(tmp_path / "1.parquet")
    EVENTS[:0].to_parquet(tmp_path / "2.parquet")
    pd.DataFrame({"subject_id": [1], "boolean_value": True}).to_parquet(tmp_path / "labels.parquet")
    cohort = read_cohort(tmp_path)
    assert cohort.equals(EXPECTED) and noted(cohort, "do not hold events: labels.parquet")


def test_deaths_are_left_out_only_on_request():
    starts = {"subject_id": [1], "start_time": ["2021-03-04"]}
    with pytest.raises(hp.InputError, match="MEDS_DEATH would not be read"):
        read_cohort(EVENTS, starts)
    assert read_cohort(EVENTS, starts, columns={"end_time": None}).outcome == (None,)
    with pytest.raises(hp.InputError, match="whether MEDS_DEATH is an ending or censored"):
        read_cohort(EVENTS, outcomes={"DISCHARGE": "home"})
    named = {"DISCHARGE": "home", "MEDS_DEATH": None}
    assert read_cohort(EVENTS, outcomes=named).outcome == (None, "home")


@pytest.mark.parametrize("column", ["unit", "scale"])
def test_a_code_in_two_units_is_refused(tmp_path, column):
    for folder in ("data", "metadata"):
        (tmp_path / folder).mkdir()
    (tmp_path / "metadata" / "dataset.json").write_text(
        f'{{"code_modifier_columns": ["{column}"]}}'
    )
    units = EVENTS.code.map({"HR": "bpm", "LAB//lactate": "mmol/L"})
    EVENTS.assign(**{column: units.mask(EVENTS.index == 3)}).to_parquet(tmp_path / "data" / "0")
    assert read_cohort(tmp_path).equals(EXPECTED)
    units[10] = "Hz"
    EVENTS.assign(**{column: units}).to_parquet(tmp_path / "data" / "0")
    with pytest.raises(hp.InputError, match="'HR' mix the units bpm, Hz"):
        read_cohort(tmp_path)
    assert read_cohort(tmp_path, columns={"unit": None}).equals(EXPECTED)
