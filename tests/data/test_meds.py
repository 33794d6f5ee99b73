import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from hasmm_ppl.data import read_cohort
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


def test_a_reading_after_death_is_not_dropped_silently():
    late = pd.concat([EVENTS, EVENTS[5:6].assign(time=pd.Timestamp("2021-03-06"))])
    with pytest.raises(hp.InputError, match="episode 1, time 42 .* after the end_time"):
        read_cohort(late)
    assert read_cohort(late, after_end="drop").equals(EXPECTED)
