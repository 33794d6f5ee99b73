"""simulate, inspect, score and fit."""

import argparse
import io
import os
import subprocess
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from hasmm_ppl.cli import COMMANDS
from hasmm_ppl.cli.fitting import add_fit_arguments
from hasmm_ppl.cli.flags import field_values, model_options
from hasmm_ppl.data import read_cohort
from tests.cli.running import hasmm, spawn
from tests.examples import random_model

MODEL = random_model(1, n_states=3, kernel="matern12", shapes=(1.5, 3), separation=2)
COHORT = "sim/observations.csv sim/episodes.csv"
QUICK_FIT = f"fit {COHORT} --adverse deteriorated --kernel white --restarts 1 --max-iterations 2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    MODEL.save("model.json")
    assert hasmm(capsys, "simulate model.json --episodes 12 --seed 1 --out sim").status == 0
    return tmp_path


def table(text):
    cells = pd.read_csv(io.StringIO(text), dtype=object)
    numeric = cells.columns.difference(["episode", "state"])
    return cells.assign(**{name: cells[name].map(float) for name in numeric})  # To the last bit.


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_help_and_version(capsys):
    overview = hasmm(capsys, "")
    assert overview.status == 0 and all(name in overview.out for name in COMMANDS)
    assert hp.__version__ in hasmm(capsys, "--version").out
    for name in COMMANDS:
        assert hasmm(capsys, f"{name} --help").out.startswith(f"usage: hasmm {name}")


def test_simulated_files_hold_the_simulation_exactly(capsys):
    model = random_model(2, covariates=True, informative=True)
    model.save("full.json")
    Path("people.csv").write_text("Age;site\n0,5;B\n-1;A\n2;A\n")
    line = "simulate full.json --covariates people.csv --censor-at 9 --observed-until 7 --seed 4"
    assert hasmm(capsys, f"{line} --out new/folder")[:2] == (0, "")
    covariates = {"age": [0.5, -1, 2], "site": ["B", "A", "A"]}
    expected = hp.simulate(model, 3, seed=4, censor_at=9, observed_until=7, covariates=covariates)
    cohort = read_cohort("new/folder/observations.csv", "new/folder/episodes.csv")
    assert cohort.equals(expected.cohort)
    paths = table(Path("new/folder/paths.csv").read_text())
    np.testing.assert_array_equal(paths.duration, expected.paths.duration)


def test_inspect_shows_the_data_and_what_the_reader_did(capsys):
    Path("raw.csv").write_text("id,t,ph,bp,T,died\n1,0,735,0,4,1\n1,1,7.3,-1,4,1\n1,9,7,<40,4,1\n")
    result = hasmm(
        capsys,
        "inspect raw.csv --columns episode=id,time=t --columns end_time=T,outcome=died "
        "--outcomes 0=censored,1=dead --missing=-1,bp=0 --plausible ph=6.5: --plausible bp=:300 "
        "--inequalities limit --after-end drop",
    )
    assert (result.status, result.err) == (0, "")
    assert result.out.startswith("1 episode, 2 observations")
    for words in ("dead ", "never measured: bp", "bp: read -1, 0 as missing", "left out 1 row"):
        assert words in result.out
    assert hasmm(capsys, "inspect model.json").out == repr(MODEL) + "\n"
    assert "match the model's" in hasmm(capsys, f"inspect {COHORT} --model model.json").out


def test_score_prints_the_filter(capsys):
    result = hasmm(capsys, "score model.json --horizon 5 sim/observations.csv --tol 1e-3")
    expected = hp.forward_filter(MODEL, read_cohort("sim/observations.csv"), tol=1e-3, horizon=5)
    scores = table(result.out)
    assert (result.status, result.err) == (0, "")
    assert list(scores) == ["episode", "time", "risk", *MODEL.states, "horizon"]
    np.testing.assert_array_equal(scores.episode, expected.episode)
    np.testing.assert_array_equal(scores.risk, expected.risk)
    np.testing.assert_array_equal(scores[list(MODEL.states)], expected.state_probability)


@pytest.mark.parametrize("ending", ["csv", "tsv.gz", "parquet", "xlsx"])
def test_ids_stay_text_in_every_kind_of_output(capsys, ending):
    ids = ["=1+1", "@a", "-x", "007", "-5", "a,b", "Zoë"]
    rows = pd.DataFrame({"episode": ids, "time": 1.0, "Y1": 0.5, "y2": None, "remark": "seen"})
    rows.to_csv("few.csv", index=False)
    MODEL.replace(states=["stable", "risk", "deteriorated"]).save("model.json")
    result = hasmm(capsys, f"score model.json few.csv --out scores.{ending}")
    assert result[:2] == (0, "") and "did not use remark" in result.err
    scores = read_cohort(f"scores.{ending}")
    assert scores.episodes.tolist() == ids and scores.streams[:3] == (
        "risk",
        "stable",
        "state risk",
    )
    if ending == "csv":
        written = table(Path("scores.csv").read_text(encoding="utf-8")).episode.tolist()
        assert written == ["'=1+1", "'@a", "'-x", *ids[3:]]


def test_a_control_character_in_an_id_is_escaped_in_a_workbook(capsys):
    Path("few.csv").write_text("episode,time,y1,y2\na\x07b,0,1,1\n")
    assert hasmm(capsys, "score model.json few.csv --out r.xlsx").status == 0
    assert pd.read_excel("r.xlsx").episode.tolist() == ["a_x0007_b"]


@pytest.mark.parametrize(("own", "used"), [(None, 2), (9, 2), (2, "inf")])
def test_evaluate_judges_risks_at_the_horizon_that_score_used(capsys, own, used):
    MODEL.replace(horizon=own).save("model.json")
    assert hasmm(capsys, f"score model.json {COHORT} --horizon {used} --out r.csv").status == 0
    line = f"evaluate r.csv {COHORT} --model model.json --draws 0"
    judged = hasmm(capsys, line).out
    assert ("within 2;" if used == 2 else "at any time;") in judged
    assert hasmm(capsys, f"{line} --horizon {used}").out == judged
    assert f"are for a horizon of {used};" in hasmm(capsys, f"{line} --horizon 5").err
    task = {"adverse": MODEL.adverse, "draws": 0}
    result = hp.prognosis.evaluate(read_cohort(*COHORT.split()), pd.read_csv("r.csv"), **task)
    assert result.attrs["horizon"] == float(used)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("frobnicate", "invalid choice"),
        ("score model.json", "required: OBSERVATIONS"),
        ("score absent.json sim/observations.csv", "cannot read absent.json"),
        ("score sim/observations.csv model.json", "is not valid JSON"),
        ("score model.json sim/episodes.csv", "no column 'time'"),
        ("score model.json sim/observations.csv --horizon -1", "horizon"),
        ("score model.json sim/observations.csv --tol 0", "tol"),
        ("score model.json sim/observations.csv --workers 0", "workers"),
        ("score model.json sim/observations.csv --out sim/../model.json", "overwrite an input"),
        ("score model.json sim/observations.csv --out link.csv", "overwrite an input"),
        ("score model.json sim --out sim/paths.csv", "overwrite a file of an input"),
        ("score model.json sim/observations.csv --out nowhere/s.csv", "does not exist"),
        ("score model.json sim/observations.csv --out sim", "it is a folder"),
        ("simulate model.json --out model.json", "must be a folder"),
        ("simulate model.json --out other --episodes 0", "episodes must be"),
        ("simulate model.json --out other --covariates link.csv", "the model has none"),
        (f"inspect {COHORT} --columns episode", "KEY=VALUE"),
        (f"inspect {COHORT} --plausible y1=3", "LOW:HIGH"),
        (f"inspect {COHORT} --repeats median", "repeats must be one of"),
        (f"fit {COHORT} --out m.json", "--states"),
        (f"fit {COHORT} --out - --states 3", "must name a file"),
        (f"fit {COHORT} --out m.json --states 3 --checkpoint -", "must name a file"),
        (f"sample {COHORT} --out - --states 3", "must name a file"),
        ("validate --out -", "must name a file"),
        (f"fit {COHORT} --out m.json --states 5-3", "--states takes"),
        (f"fit {COHORT} --out m.json --states 3 --adverse exploded", "exploded"),
        (f"fit {COHORT} --out m.json --states 3 --passes 2", "goes with --objective prognosis"),
        (f"fit {COHORT} --out m.json --states 3 --clip lots", "--clip takes"),
        (f"fit {COHORT} --out m.json --moves well", "FROM:TO"),
        (f"fit {COHORT} --out m.json --states 3 --checkpoint m.json", "another output"),
        (f"fit {COHORT} --out sim/episodes.csv --states 3", "overwrite an input"),
        (f"fit {COHORT} --out model.json --start model.json", "overwrite an input"),
        ("fit sim/observations.csv far.csv --start model.json --out m.json", "its length is 1e+12"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(capsys, line, message):
    os.link("sim/observations.csv", "link.csv")
    pd.read_csv("sim/episodes.csv").assign(end_time=1e12).to_csv("far.csv", index=False)
    before = snapshot()
    result = hasmm(capsys, line)
    assert result[:2] == (2, "") and message in result.err and result.err.count("\n") == 1
    assert snapshot() == before


@pytest.mark.parametrize(("failure", "status"), [(KeyboardInterrupt, 130), (OSError, 2)])
def test_a_run_cut_short_leaves_the_old_files(capsys, monkeypatch, failure, status):
    write = pd.DataFrame.to_csv

    def fail_on_the_last(frame, path, **options):
        write(frame, path, **options)
        if "draw" in frame:
            raise failure

    before = snapshot()
    monkeypatch.setattr(pd.DataFrame, "to_csv", fail_on_the_last)
    assert hasmm(capsys, "simulate model.json --episodes 3 --out sim").status == status
    assert snapshot() == before


@pytest.mark.slow
def test_score_reads_a_pipe_and_imports_only_what_it_needs():
    process = spawn("score model.json -", "-X", "importtime", stdin=subprocess.PIPE)
    out, err = process.communicate("episode,time,y1,y2\nZoë,1,0.5,\n")
    assert process.returncode == 0 and table(out).episode.tolist() == ["Zoë"]
    imported = {line.rpartition("|")[2].strip() for line in err.splitlines()}
    assert "hasmm_ppl.exact.scoring" in imported
    unwanted = {"pymc", "matplotlib", "xarray", "tqdm", "scipy.stats", "hasmm_ppl.learning"}
    assert not imported & unwanted


@pytest.mark.slow
def test_a_reader_that_leaves_early_is_no_error():
    with spawn("inspect model.json") as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 141)


@pytest.mark.slow
def test_fit_passes_on_the_structure_asked_for(capsys):
    episodes = pd.read_csv("sim/episodes.csv").assign(ward=[1, 2] * 6, age=range(12), other="x")
    episodes.to_csv("sim/episodes.csv", index=False)
    options = "--clip Y1=0.05 --covariates age --categories ward --informative --independent"
    line = f"{QUICK_FIT} --states 3 {options} --fixed beta,shape --horizon 6 --time-unit days"
    result = hasmm(capsys, f"{line} --method mcem --seed 1 --out m.json")
    assert result.status == 0 and "log-likelihood" in result.out and "NOT converged" in result.out
    model = hp.HASMM.load("m.json")
    assert model.terms == ("age", "ward=2") and list(model.transforms) == ["y1"]
    assert model.informative and all(model.independent) and model.kernels == ("white",) * 3
    assert (model.horizon, model.time_unit) == (6, "days") and (model.parameters.shape == 1).all()
    assert hasmm(capsys, f"score m.json {COHORT}").status == 0


def test_fit_goes_on_from_a_start_as_the_library_does(capsys):
    line = f"fit {COHORT} --start model.json --method lbfgs --max-iterations 2 --seed 1"
    assert hasmm(capsys, f"{line} --out m.json").status == 0
    cohort, options = read_cohort(*COHORT.split()), hp.FitOptions(max_iterations=2)
    expected = hp.fit(cohort, start=MODEL, method="lbfgs", seed=1, options=options).model
    assert hp.HASMM.load("m.json") == expected != MODEL


@pytest.mark.slow
def test_fit_by_mini_batches_takes_no_pass_through_the_whole_cohort(capsys, monkeypatch):
    monkeypatch.delattr("hasmm_ppl.learning.objective.episode_log_likelihoods")
    result = hasmm(capsys, f"{QUICK_FIT} --states 3 --batch-size 4 --seed 1 --out m.json")
    assert result.status == 0 and "mini-batch" in result.out and "BIC" not in result.out


@pytest.mark.slow
def test_fit_chooses_among_a_range_of_states(capsys):
    result = hasmm(capsys, f"{QUICK_FIT} --states 3-4 --seed 1 --out m.json")
    assert result.status == 0 and "bic" in result.out.split("\n")[0].lower()
    assert hp.HASMM.load("m.json").n_states in (3, 4)


@pytest.mark.slow
def test_ctrl_c_saves_the_best_model_and_the_checkpoint_resumes(capsys, monkeypatch):
    replace, line = Path.replace, f"{QUICK_FIT} --states 3 --seed 1"

    def interrupt_after_a_checkpoint(scratch, target):
        replace(scratch, target)
        if target.name == "progress.json":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", interrupt_after_a_checkpoint)
        result = hasmm(capsys, f"{line} --checkpoint progress.json --out m.json")
    assert result.status == 130 and "interrupted" in result.out
    assert hp.HASMM.load("m.json").n_states == 3
    assert hasmm(capsys, f"{line} --checkpoint progress.json --out m.json").status == 0
    assert hasmm(capsys, f"{line} --out whole.json").status == 0
    assert hp.HASMM.load("m.json") == hp.HASMM.load("whole.json")


@pytest.mark.parametrize("options", [hp.Specification, hp.FitOptions, hp.PrognosisOptions])
def test_every_option_has_a_flag_that_says_what_it_does(options):
    parser = argparse.ArgumentParser()
    add_fit_arguments(parser)
    purposes = {action.dest: action.help for action in parser._actions}
    for name in {field.name for field in fields(options)} - {"n_states"}:
        assert purposes[name].partition("Default:")[0].strip(), name


def test_flags_take_the_forms_of_their_fields():
    parser = argparse.ArgumentParser()
    add_fit_arguments(parser)
    line = (
        "fit.csv --out m.json --log a,b --log c --clip 0.01 --stays ill=weibull,*=gamma "
        "--families dose=None --heavy-tails --moves well:ill,well:died --moves ill:died "
        "--fixed beta,mean[ill,a] --tied shape[well],shape[ill] --tied rate --passes 3"
    )
    arguments = parser.parse_args(line.split())
    assert model_options(arguments) == {
        "log": ["a", "b", "c"],
        "clip": 0.01,
        "stays": {"ill": "weibull", "*": "gamma"},
        "families": {"dose": None},
        "heavy_tails": True,
        "moves": {"well": ["ill", "died"], "ill": ["died"]},
        "fixed": ["beta", "mean[ill,a]"],
        "tied": [["shape[well]", "shape[ill]"], ["rate"]],
    }
    assert field_values(arguments, hp.PrognosisOptions) == {"passes": 3}


@pytest.mark.parametrize("command", ["", "fit", "score", "inspect"])
def test_help_imports_neither_the_engine_nor_pandas(command):
    out, err = spawn(f"{command} --help", "-X", "importtime").communicate()
    assert out.startswith("usage: hasmm") and "numba" not in err and "pandas" not in err


@pytest.mark.slow
def test_fit_for_prognosis(capsys):
    line = f"fit {COHORT} --start model.json --objective prognosis --horizon 5 --passes 1 --seed 1"
    result = hasmm(
        capsys, f"{line} --validation 0.4 --batch-size 4 --likelihood-weight 0.1 --out m.json"
    )
    assert result.status == 0 and "Adam" in result.out and hp.HASMM.load("m.json").horizon == 5


@pytest.mark.slow
def test_a_scheduler_gives_the_local_results(capsys):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        for line in ("score model.json sim/observations.csv", f"{QUICK_FIT} --states 3 --seed 1"):
            assert hasmm(capsys, f"{line} --out here").status == 0
            assert (
                hasmm(capsys, f"{line} --out there --scheduler {cluster.scheduler_address}").status
                == 0
            )
            assert Path("here").read_text() == Path("there").read_text()
            assert any(cluster.scheduler.task_prefixes)


@pytest.mark.slow
def test_fit_then_score_on_the_liver_cohort_as_it_stands(capsys, real_data):
    visits = f"'{real_data / 'pbcseq.csv'}' --columns episode=id,time=day"
    fitted = hasmm(
        capsys,
        f"fit {visits} --columns end_time=futime,outcome=status "
        "--outcomes 0=censored,1=transplant,2=died --time-unit days "
        "--streams bili,albumin,protime,platelet,chol --log bili,protime,platelet,chol "
        "--states 4 --adverse died --kernel matern12 --seed 1 --out pbc.json "
        "--restarts 1 --max-iterations 3",
    )
    assert fitted.status == 0 and set(hp.HASMM.load("pbc.json").outcomes) == {"died", "transplant"}
    scores = table(hasmm(capsys, f"score pbc.json {visits} --horizon 730").out)
    assert len(scores) == 1945 and scores.risk.between(0, 1).all()
    truth = pd.read_csv(real_data / "pbcseq.csv")
    soon = (truth.status == 2) & (truth.futime - truth.day <= 730)
    assert scores.risk[soon].mean() > 2 * scores.risk[~soon].mean()
