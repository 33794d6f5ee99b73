"""Invented records in the challenges' layouts, then the real archives."""

import shutil
from collections import Counter

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.data import read_cohort, read_physionet_2012, read_physionet_2019
from tests.data.samples import noted

HEADER = "HR|O2Sat|Age|HospAdmTime|ICULOS|SepsisLabel\n"
STREAMS = ["HR", "O2Sat"]


def stay(hours, first_positive=np.inf):
    rows = (
        f"{'NaN' if h == 4 else 60 + h}|NaN|70|-1.5|{h}|{int(h >= first_positive)}" for h in hours
    )
    return HEADER + "\n".join(rows) + "\n"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        (folder / name).write_text(text)
    return folder


@pytest.fixture
def sepsis(tmp_path):
    files = {
        "training_setA/p000001.psv": stay(range(3, 7)),
        "training_setA/p000002.psv": stay(range(1, 12), first_positive=2),
        "training_setB/p100003.psv": stay(range(5, 9), first_positive=0),
        "training_setB/index.html": "<html>",
    }
    return write(tmp_path / "sepsis", files)


def test_the_sepsis_task(sepsis):
    cohort = read_physionet_2019(sepsis, streams=STREAMS)
    assert cohort.episodes.tolist() == ["p000001", "p000002"]
    assert cohort.outcome == ("no_sepsis", "sepsis") and cohort.end_time.tolist() == [6, 8]
    assert cohort.times.tolist() == [3, 5, 1, 2, 3, 5, 6, 7]
    assert (cohort.column("HR") == 60 + cohort.times).all() and cohort.time_unit == "hours"
    assert cohort.covariates["hospital"].tolist() == ["A", "A"]
    assert noted(cohort, "left out 1 stay labelled septic") and noted(cohort, "left out 5 rows")
    for kind in ("zip", "xztar"):
        archive = shutil.make_archive(str(sepsis), kind, sepsis)
        assert read_cohort(archive, streams=STREAMS).equals(cohort)


def test_a_record_that_was_saved_again_reads_the_same(sepsis):
    before = read_cohort(sepsis, streams=STREAMS)
    path = sepsis / "training_setA/p000002.psv"
    european = path.read_text().replace("|", ";").replace(".", ",").replace("NaN", "")
    path.write_text(european, encoding="utf-16", newline="\r\n")
    assert read_cohort(sepsis, streams=STREAMS).equals(before)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (stay([1, 2]).replace("62", "high"), "p000002.psv, line 3: column 'HR' holds 'high'"),
        (stay([1, 2, 1]), "p000002.psv, line 4: column 'ICULOS' .* no later than"),
        (stay([1, 2])[:-8], "p000002.psv, line 3: .* cut short"),
        ("", "p000002.psv is empty"),
        (HEADER, "p000002.psv has no rows"),
    ],
)
def test_a_faulty_record_is_named(sepsis, text, message):
    write(sepsis, {"training_setA/p000002.psv": text})
    with pytest.raises(hp.InputError, match=message):
        read_cohort(sepsis, streams=STREAMS)


def test_records_without_labels_are_censored(tmp_path):
    text = stay([1, 2]).replace("|SepsisLabel", "").replace("|0\n", "\n")
    cohort = read_cohort(write(tmp_path, {"p1.psv": text}) / "p1.psv", streams=STREAMS)
    assert cohort.times.tolist() == [1, 2] and cohort.outcome == (None,)


def test_the_2012_task(tmp_path):
    def record(number, lines=""):
        return f"Time,Parameter,Value\n00:00,RecordID,{number}\n00:00,Weight,-1\n{lines}"

    series = "00:30,HR,80\n00:30,HR,90\n00:30,MAP,0\n01:00,,5\n47:15,Weight,70\n47:15,MAP,75\n"
    files = {
        "set-a/100001.txt": record(100001, series),
        "set-a/100002.txt": record(100002),
        "set-b/100003.txt": record(100003, "02:00,HR,60\n"),
        "Outcomes-a.txt": "RecordID,SAPS-I,SOFA,Length_of_stay,Survival,In-hospital_death\n"
        "100001,6,1,5,4,1\n100002,-1,8,-1,-1,0\n",
    }
    cohort = read_cohort(write(tmp_path, files))
    assert cohort.streams == ("HR", "MAP", "Weight") and cohort.times.tolist() == [0.5, 47.25, 2]
    np.testing.assert_array_equal(cohort.values[:2], [[85, np.nan, np.nan], [np.nan, 75, 70]])
    assert cohort.outcome == ("died", "survived", None)
    assert cohort.end_time.tolist() == [96, 24 * 180, 48] and (cohort.observed_until == 48).all()
    np.testing.assert_array_equal(cohort.covariates["SAPS-I"], [6, np.nan, np.nan])
    assert noted(cohort, "1 line with no parameter name") and noted(cohort, "censored 1 record")
    assert read_physionet_2012(tmp_path, sets="B").episodes.tolist() == ["100003"]
    with pytest.raises(hp.InputError, match="no folder set-c"):
        read_physionet_2012(tmp_path, sets="c")


def test_a_2012_death_is_timed_by_survival_and_the_kind_of_unit_is_a_category(tmp_path):
    files = {
        f"set-a/90000{unit}.txt": f"Time,Parameter,Value\n00:00,RecordID,90000{unit}\n"
        f"00:00,ICUType,{unit}\n01:30,HR,85\n"
        for unit in (1, 2, 3, 4)
    }
    files["Outcomes-a.txt"] = (
        "RecordID,SAPS-I,SOFA,Length_of_stay,Survival,In-hospital_death\n"
        "900001,1,1,9,4,1\n900002,1,1,6,300,0\n900003,1,1,7,-1,1\n900004,1,1,7,1,1\n"
    )
    cohort = read_cohort(write(tmp_path, files))
    assert cohort.end_time.tolist() == [96, 144, 168, 48]
    for read in (cohort, read_cohort(tmp_path, covariates=["icu type"])):
        [units] = (cells for name, cells in read.covariates.items() if "icu" in name.lower())
        assert units.tolist() == ["1", "2", "3", "4"]
    assert not read_cohort(tmp_path, covariates=[]).covariates


def test_a_2012_stay_of_unknown_length_ends_in_an_interval(tmp_path):
    record = "Time,Parameter,Value\n00:00,RecordID,{}\n48:00,HR,85\n"
    files = {f"set-a/90000{k}.txt": record.format(f"90000{k}") for k in (1, 2, 3, 4)}
    files["Outcomes-a.txt"] = (
        "RecordID,SAPS-I,SOFA,Length_of_stay,Survival,In-hospital_death\n"
        "900001,1,1,-1,-1,0\n900002,1,1,-1,10,0\n900003,1,1,-1,2,0\n900004,1,1,-1,-1,1\n"
    )
    cohort = read_cohort(write(tmp_path, files))
    assert cohort.outcome == ("survived", "survived", "survived", "died")
    assert cohort.end_time.tolist() == [24 * 180, 240, 48, 24 * 180]
    np.testing.assert_array_equal(cohort.ended_after, [48, 48, np.nan, 48])
    assert noted(cohort, "3 stays of unknown length") and "ended_after" not in cohort.covariates


def test_the_hospital_is_known_from_a_records_number(tmp_path):
    files = {f"training/{name}.psv": stay([1, 2]) for name in ("p000009", "p100009", "p7")}
    cohort = read_cohort(write(tmp_path, files), streams=STREAMS)
    assert cohort.covariates["hospital"].tolist() == ["A", "B", None]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "episodes", "septic"), [("train", 19_895, 1225), ("test", 8124, 516)]
)
def test_the_real_sepsis_archives(real_data, part, episodes, septic):
    cohort = read_cohort(real_data / f"sepsis2019-{part}.tar.xz")
    assert (len(cohort), cohort.outcome.count("sepsis"), len(cohort.streams)) == (
        episodes,
        septic,
        21,
    )
    assert (cohort.times < cohort.end_time[cohort.episode_of_observation]).all()


@pytest.mark.slow
def test_the_real_2012_archive(real_data):
    cohort = read_cohort(real_data / "icu2012.tar.xz")
    assert Counter(cohort.covariates["set"]) == {"a": 4000, "b": 4000} and len(cohort.streams) == 37
    assert cohort.take(cohort.covariates["set"] == "a").outcome.count("died") == 554
