"""Every command takes the same files and flags, and a model remembers them."""

import argparse
import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from hasmm_ppl.cli import reading
from hasmm_ppl.cli.scoring import add_evaluate_arguments
from tests.cli.running import hasmm

COUNT = 10
RNG = np.random.default_rng(1)
ENDS = pd.DataFrame(
    {"id": np.arange(COUNT) + 100_001, "los": 48.0 + 24 * RNG.integers(3, size=COUNT)}
)
ENDS["dead"] = np.arange(COUNT) % 2
VISITS = ENDS.merge(pd.DataFrame({"t": [1.0, 20.0, 40.0]}), how="cross")
VISITS["HR"] = (80 + 9 * VISITS.dead + RNG.normal(0, 9, len(VISITS))).round(1)
FLAGS = "--columns episode=id,time=t,end_time=los,outcome=dead --outcomes 0=home,1=died"
QUICK = "--states 3 --kernel white --restarts 1 --max-iterations 1 --seed 1 --workers 1"


def dates(hours):
    return pd.Timestamp("2021-03-01") + pd.to_timedelta(hours, "h")


def two_tables():
    VISITS[["id", "t", "HR"]].to_csv("visits.csv", index=False)
    ENDS.to_csv("ends.csv", index=False)
    return "visits.csv ends.csv", f"{FLAGS} --streams hr --plausible hr=20:"


def one_table():
    VISITS.to_csv("visits.csv", index=False, sep=";", decimal=",")
    return "visits.csv", f"{FLAGS} --decimal ,"


def long_and_dated():
    VISITS[["id", "HR"]].assign(t=dates(VISITS.t), test="HR").to_parquet("visits.parquet")
    ENDS.assign(came=dates(0), los=dates(ENDS.los)).to_excel("ends.xlsx", index=False)
    return "visits.parquet ends.xlsx", f"{FLAGS} --columns stream=test,value=HR,start_time=came"


def start_and_stop():
    stop = VISITS.groupby("id").t.shift(-1)
    rows = {"id": VISITS.id, "start": VISITS.t.replace(1, 0), "stop": stop.fillna(VISITS.los)}
    rows |= {"event": (1 + VISITS.dead) * stop.isna(), "HR": VISITS.HR}
    pd.DataFrame(rows).to_csv("spells.csv", index=False)
    return "spells.csv", "--outcomes 1=home,2=died"


def meds():
    parts = [
        ENDS.assign(time=dates(0), code="ADMISSION"),
        VISITS.assign(time=dates(VISITS.t), code="HR", numeric_value=VISITS.HR),
        ENDS.assign(time=dates(ENDS.los), code=np.where(ENDS.dead, "MEDS_DEATH", "DISCHARGE")),
    ]
    Path("meds/data/train").mkdir(parents=True)
    pd.concat(parts).rename(columns={"id": "subject_id"}).to_parquet("meds/data/train/0.parquet")
    codes = "--columns start_time=ADMISSION --outcomes MEDS_DEATH=died,DISCHARGE=home"
    return "meds", f"{codes} --split train"


def physionet_2012():
    Path("icu/set-a").mkdir(parents=True)
    for record, rows in VISITS.groupby("id"):
        lines = "".join(f"{row.t:02.0f}:00,HR,{row.HR}\n" for row in rows.itertuples())
        text = f"Time,Parameter,Value\n00:00,RecordID,{record}\n{lines}"
        Path(f"icu/set-a/{record}.txt").write_text(text)
    columns = {"RecordID": ENDS.id, "SAPS-I": 1, "SOFA": 1, "Length_of_stay": ENDS.los / 24}
    pd.DataFrame(columns | {"In-hospital_death": ENDS.dead}).to_csv(
        "icu/Outcomes-a.txt", index=False
    )
    return "icu", "--plausible HR=20:300"


def physionet_2019():
    Path("sepsis").mkdir()
    for record, rows in VISITS.groupby("id"):
        last = rows[-1:].assign(t=rows.los - 6 * rows.dead, HR=np.nan)
        rows = pd.concat([rows.assign(dead=0), last]).assign(O2Sat=97, HospAdmTime=0)
        rows = rows.rename(columns={"t": "ICULOS", "dead": "SepsisLabel"})
        rows.drop(columns=["id", "los"]).to_csv(f"sepsis/p{record}.psv", sep="|", index=False)
    return "sepsis", "--streams HR --outcomes sepsis=died,no_sepsis=home"


LAYOUTS = [
    two_tables,
    one_table,
    long_and_dated,
    start_and_stop,
    meds,
    physionet_2012,
    physionet_2019,
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(line):
        result = hasmm(capsys, line)
        assert result.status == 0, result.err
        return result

    return run


def episode_auroc(risk):
    peak = risk.groupby("episode").risk.max().to_numpy()
    gaps = peak[ENDS.dead == 1][:, None] - peak[ENDS.dead == 0]
    return np.mean((gaps > 0) + (gaps == 0) / 2)


def judged(run, line):
    table = pd.read_csv(io.StringIO(run(f"evaluate {line} --draws 0 --out -").out))
    return table.set_index("metric").estimate


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_goes_through_every_command(run, layout):
    files, flags = layout()
    assert run(f"inspect {files} {flags}").out.startswith("10 episodes, 30 observations")
    run(f"fit {files} {flags} {QUICK} --adverse Died --horizon 30 --out m.json")
    scores = run(f"score m.json {files} {flags} --workers 1").out
    assert run(f"score m.json {files} --workers 1").out == scores
    Path("risk.csv").write_text(scores)
    figures = judged(run, f"risk.csv {files} {flags} --adverse Died --horizon 30")
    assert figures["episode_auroc"] == pytest.approx(episode_auroc(pd.read_csv("risk.csv")))
    assert judged(run, f"risk.csv {files} --model m.json").equals(figures)

    model = hp.HASMM.load("m.json")
    model.replace(reading={}).save("start.json")
    held = "--fixed initial,shape,rate,eta,beta,covariance,noise_variance"
    run(f"sample {files} {flags} --start start.json {held} --route laplace --draws 2 --out p.nc")
    posterior = hp.bayes.load_posterior("p.nc")
    assert hp.bayes.posterior_models(posterior)[0].reading == model.reading != {}


@pytest.fixture
def fitted(run):
    files, flags = two_tables()
    run(f"fit {files} {flags} --missing=-1 --encoding cp1251 {QUICK} --adverse died --out m.json")
    run(f"score m.json {files} --out risk.csv")
    return flags


@pytest.mark.slow
def test_a_model_that_remembers_still_scores_other_files(run, fitted, capsys, monkeypatch):
    def score(text, flags=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        return run(f"score m.json - {flags}").out

    standard = score("episode,time,hr\nZoë,1,\nZoë,2,90\n")
    assert score("id,t,hr\nZoë,1,-1\nZoë,2,90\n") == standard
    assert score("id,day,hr\nZoë,1,7\nZoë,2,90\n", "--columns time=day") == standard
    assert score("id,t,hr\nZoë,1,30\nZoë,2,90\n", "--missing 30") == standard
    Path("bad.csv").write_text("id,t,hr\n1,1,high\n")
    assert "'hr' is 'high'" in hasmm(capsys, "score m.json bad.csv").err


REMEMBERED = {
    "columns": {"episode": "id", "time": "day", "start_time": "came"},
    "missing": {"*": ["999"], "weight": ["0"]},
    "plausible": {"hr": [20, None]},
    "repeats": "last",
    "decimal": ",",
}


@pytest.mark.parametrize("header", ["id,day", "id,time", "episode,day", "episode,time"])
@pytest.mark.parametrize("flags", [{}, {"missing": {"hr": ["-1"]}}])
def test_what_values_mean_is_remembered_under_any_header(header, flags):
    rows = "1,10,70,10\n1,10,80.5,10\n1,11,999,10\n1,12,5,10\n"
    Path("new.csv").write_text(f"{header},hr,came\n{rows}")
    cohort = reading.read(["new.csv"], {"streams": ["hr"]} | flags, REMEMBERED).cohort
    np.testing.assert_array_equal(cohort.column("hr"), [80.5, np.nan, np.nan])
    assert cohort.times.tolist() == [0, 1, 2]


def test_times_on_the_remembered_clock_need_their_start():
    Path("new.csv").write_text("id,day,hr\n1,10,70\n")
    with pytest.raises(hp.InputError, match="no column 'came'"):
        reading.read(["new.csv"], {"streams": ["hr"]}, REMEMBERED)
    Path("new.csv").write_text("id,time,hr\n1,10,70\n")
    assert reading.read(["new.csv"], {"streams": ["hr"]}, REMEMBERED).cohort.times[0] == 10


def test_scores_keep_their_cohorts_entries_and_intervals():
    Path("scores.csv").write_text("episode,time,risk\n1,3,0.9\n1,4,0.8\n2,1,0.1\n")
    Path("ends.csv").write_text(
        "episode,entry_time,ended_after,end_time,outcome\n1,3,4,9,died\n2,0,,9,home\n"
    )
    parser = argparse.ArgumentParser()
    add_evaluate_arguments(parser)
    for files in (["scores.csv", "ends.csv"], ["scores.csv", "scores.csv", "ends.csv"]):
        cohort = reading.read_scored(parser.parse_args(files), None).cohort
        assert cohort.equals(hp.read_cohort("scores.csv", "ends.csv"))


@pytest.mark.slow
def test_a_model_remembers_nothing_that_it_was_not_told(run):
    two_tables()
    cohort = hp.read_cohort(VISITS[["id", "t", "HR"]], columns={"episode": "id", "time": "t"})
    observations, episodes = cohort.to_frames()
    observations.to_csv("o.csv", index=False)
    episodes.assign(end_time=50, outcome=["a", "b"] * 5).to_csv("e.csv", index=False)
    run(f"fit o.csv e.csv --streams hr --time-unit h {QUICK} --adverse a --out m.json")
    assert hp.HASMM.load("m.json").to_dict()["version"] == 1


@pytest.mark.slow
def test_evaluate_takes_a_table_of_episodes_under_the_cohorts_flags(run, fitted):
    whole = judged(run, "risk.csv visits.csv ends.csv --model m.json")
    assert judged(run, f"risk.csv ends.csv {fitted} --adverse died").equals(whole)
    assert judged(run, "risk.csv ends.csv --model m.json").equals(whole)


@pytest.mark.parametrize("key", ["episode", "id"])
def test_the_scores_can_have_our_key_or_the_users(run, key):
    Path("scores.csv").write_text(f"{key},time,risk\n1,0,0.9\n2,0,0.1\n3,0,0.2\n")
    Path("ends.csv").write_text("id,end_time,outcome\n1,2,died\n2,20,home\n3,20,home\n")
    Path("all.csv").write_text(
        "id,time,x,end_time,outcome\n1,0,1,2,died\n1,1,2,,\n2,0,1,9,home\n3,0,1,9,home\n"
    )
    for ends in ("ends.csv", "all.csv"):
        figures = judged(run, f"scores.csv {ends} --columns episode=id --adverse died")
        assert (figures["episode_auroc"], figures["timeliness"]) == (1, -2)


def test_evaluate_refuses_scores_that_may_not_fit_the_cohort(run, capsys):
    Path("scores.csv").write_text("episode,time,risk\n1,3,0.9\n2,3,0.1\n")
    Path("ends.csv").write_text(
        "episode,start_time,end_time,outcome\n1,1,9,died\n2,2,9,home\n3,0,9,home\n"
    )
    Path("visits.csv").write_text("episode,time,x\n1,4,1\n2,5,2\n3,1,3\n")
    assert "on the clock of start_time" in hasmm(capsys, "evaluate scores.csv ends.csv").err
    assert judged(run, "scores.csv ends.csv --columns time=time --adverse died")["timeliness"] == -6
    result = hasmm(capsys, "evaluate scores.csv visits.csv ends.csv")
    assert result.status == 2 and "there is no score for 1 of" in result.err
    VISITS.to_csv("other.csv", index=False)
    assert "no column 'episode', only id, los" in hasmm(capsys, "evaluate scores.csv other.csv").err


@pytest.mark.slow
def test_inspect_counts_stays_of_no_length_and_a_flag_lets_them_be_fitted(run, capsys):
    files, flags = two_tables()
    pd.concat([ENDS, ENDS[:1].assign(id=7, los=0)]).to_csv("ends.csv", index=False)
    assert "episodes of length 0 that have an outcome: 1" in run(f"inspect {files} {flags}").out
    line = f"fit {files} {flags} {QUICK} --adverse died --out m.json"
    assert "--zero-length" in hasmm(capsys, line).err
    assert "left out 1 episode" in run(f"{line} --zero-length drop").err


def test_every_reading_option_is_a_flag_with_its_description(run):
    shown = " ".join(run("inspect --help").out.split())
    for name in hp.data.ReadOptions.__annotations__:
        assert re.search(rf"--{name.replace('_', '-')}( \S+)? [A-Z][a-z ]", shown), name
