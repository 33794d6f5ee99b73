"""hasmm evaluate, and training for prognosis from the command line."""

import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from tests.cli.running import hasmm
from tests.prognosis.cohorts import ADVERSE, simulated

SCORES = (
    "episode,time,risk,points\na,1,0.2,3\na,4,0.9,1\nb,2,0.6,2\nc,3,0.7,5\nd,1,0.1,0\ne,1,0.3,0\n"
)
EPISODES = "episode,end_time,outcome\na,10,died\nb,6,died\nc,9,home\nd,4,home\ne,4,home\nf,2,\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scores.csv").write_text(SCORES)
    (tmp_path / "episodes.csv").write_text(EPISODES)
    return tmp_path


def test_anyones_scores_are_judged_and_compared(capsys):
    line = "evaluate scores.csv episodes.csv --scores risk,points --draws 50 --out figures.csv"
    assert "say with --adverse or --model which of ['died', 'home']" in hasmm(capsys, line).err
    status, out, _ = hasmm(capsys, f"{line} --adverse died")
    assert status == 0
    assert "2 end in 'died'" in out
    assert "difference from risk" in out
    figures = pd.read_csv("figures.csv", index_col=["scorer", "metric"])
    assert figures.estimate["risk", "episode_auroc"] == pytest.approx(5 / 6)
    assert figures.estimate["risk", "timeliness"] == -6
    assert figures.difference["points", "episode_auroc"] == pytest.approx(-1 / 6)


def test_an_ending_keeps_its_interval(capsys, folder):
    ends = pd.read_csv("episodes.csv").assign(ended_after=[6, None, None, None, None, None])
    ends.to_csv("episodes.csv", index=False)
    pd.read_csv("scores.csv").to_csv("observations.csv", index=False)
    line = "evaluate scores.csv observations.csv episodes.csv --draws 0 --out figures.csv"
    assert hasmm(capsys, f"{line} --adverse died").status == 0
    assert pd.read_csv("figures.csv", index_col="metric").estimate["timeliness"] == -4


@pytest.mark.parametrize(
    ("extra_row", "arguments", "message"),
    [
        ("", "scores.csv", "no episode has an outcome"),
        ("", "scores.csv episodes.csv --adverse sepsis", "'sepsis'"),
        ("", "scores.csv episodes.csv --scores mews", "mews"),
        ("", "scores.csv episodes.csv --out scores.csv", "overwrite an input"),
        ("d,2,,1\n", "scores.csv episodes.csv --adverse died", "episode d, time 2"),
        ("d,1,0.5,0\n", "scores.csv episodes.csv", "repeats"),
    ],
)
def test_bad_input_is_refused(capsys, folder, extra_row, arguments, message):
    (folder / "scores.csv").write_text(SCORES + extra_row)
    status, _, err = hasmm(capsys, f"evaluate {arguments}")
    assert status == 2
    assert message in err


@pytest.mark.slow
def test_fit_score_and_evaluate(capsys):
    for frame, name in zip(simulated(60, seed=1)[1].to_frames(), "oe", strict=True):
        frame.to_csv(f"{name}.csv", index=False)
    for line in (
        f"fit o.csv e.csv --states 4 --adverse {ADVERSE} --kernel matern12 --objective prognosis "
        "--horizon 8 --passes 2 --seed 1 --workers 1 --out model.json",
        "score model.json o.csv --workers 1 --out risk.csv",
        f"evaluate risk.csv e.csv --adverse {ADVERSE} --horizon 8 --draws 0 --out figures.csv",
    ):
        assert hasmm(capsys, line).status == 0
    assert hp.HASMM.load("model.json").horizon == 8
    assert pd.read_csv("figures.csv", index_col="metric").estimate["observation_auroc"] > 0.7


@pytest.mark.slow
def test_a_teachers_table_is_matched_by_episode_and_time(capsys):
    truth, cohort = simulated(30, seed=1)
    for frame, name in zip(cohort.to_frames(), "oe", strict=True):
        frame.to_csv(f"{name}.csv", index=False)
    cohort = hp.read_cohort("o.csv", "e.csv")
    risk = hp.forward_filter(truth, cohort, horizon=8).risk.round(6)
    table = risk.to_dataframe().sample(frac=1, random_state=0)
    table.to_csv("teacher.csv", index=False, float_format="%.15g")
    line = (
        f"fit o.csv e.csv --states 3 --adverse {ADVERSE} --objective prognosis --horizon 8 "
        "--passes 1 --validation 0 --seed 1 --teacher teacher.csv --teacher-weight 0.5 --out m.json"
    )
    assert hasmm(capsys, line).status == 0
    options = hp.PrognosisOptions(passes=1, validation=0, teacher_weight=0.5)
    task = {"adverse": ADVERSE, "objective": "prognosis", "horizon": 8, "seed": 1}
    expected = hp.fit(cohort, 3, **task, teacher=risk, options=options).model
    assert hp.HASMM.load("m.json") == expected

    table.drop(index=cohort.offsets[np.diff(cohort.offsets).argmax()]).to_csv("teacher.csv")
    status, _, err = hasmm(capsys, line)
    assert status == 2
    assert "teacher.csv: there is no score for episode" in err
    with pytest.raises(hp.InputError, match="teacher goes with"):
        hp.fit(cohort, start=expected, teacher=risk)
