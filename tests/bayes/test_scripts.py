"""The variants in models/, and `hasmm sample`."""

import runpy

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import bayes
from hasmm_ppl.cli import main
from tests.bayes.test_building import all_but
from tests.bayes.test_sampler import press_ctrl_c
from tests.examples import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def run_script(tmp_path, monkeypatch):
    """Run a script as its docstring says, but with the Laplace approximation for speed."""
    sample = bayes.sample
    quick = {"route": "laplace", "draws": 50, "seed": 1, "workers": 1}
    monkeypatch.setattr(bayes, "sample", lambda model: sample(model, **quick))

    def run(name, start, cohort):
        files = [*write(tmp_path, start, cohort), str(tmp_path / "posterior.nc")]
        monkeypatch.setattr("sys.argv", [name, *files])
        runpy.run_path(str(ROOT / "models" / name), run_name="__main__")
        return bayes.load_posterior(files[-1])["posterior"]

    return run


def write(folder, model, cohort):
    files = [str(folder / name) for name in ("start.json", "observations.csv", "episodes.csv")]
    model.save(files[0])
    for frame, file in zip(cohort.to_frames(), files[1:], strict=True):
        frame.to_csv(file, index=False)
    return files


def test_ordered_severity_finds_rising_means(run_script, truth):
    truth = truth.replace(mean=[[-2], [0], [3]])
    severity = run_script("ordered_severity.py", truth, hp.simulate(truth, 20, seed=1).cohort)
    severity = severity["severity"].values.reshape(-1, 3)
    assert (np.diff(severity) > 0).all()
    assert (abs(severity.mean(axis=0) - [-2, 0, 3]) < 4 * severity.std(axis=0)).all()


def test_personal_baseline_finds_each_patients_shift(run_script, truth):
    cohort, shift = hp.simulate(truth, 12, seed=1).cohort, np.tile([-2.0, 2.0], 6)
    cohort = cohort.replace(values=cohort.values + shift[cohort.episode_of_observation, None])
    z = run_script("personal_baseline.py", truth, cohort)["baseline_z"].mean(("chain", "draw"))
    assert np.corrcoef(z[:, 0], shift)[0, 1] > 0.8


def test_related_shapes_finds_regular_stays(run_script, truth):
    truth = truth.replace(shape=6, rate=1)
    found = run_script("related_shapes.py", truth, hp.simulate(truth, 30, seed=1).cohort)
    assert found["typical_shape"].quantile(0.05) > 2


def test_the_command_fits_samples_and_reports(tmp_path, truth, capsys):
    _, *data = write(tmp_path, truth, hp.simulate(truth, 10, seed=1, rate=0.4).cohort)
    out = str(tmp_path / "posterior.nc")
    model = "--states 3 --adverse deteriorated --kernel white --markov"
    run = "--draws 50 --tune 30 --chains 1 --seed 1 --workers 1"
    assert main(["sample", *data, *model.split(), *run.split(), "--out", out]) == 0
    tree = bayes.load_posterior(out)
    assert capsys.readouterr().out.strip() == bayes.report(tree)
    assert (tree["parameters"]["shape"] == 1).all() and tree["posterior"].sizes["draw"] == 50


def test_the_command_pools_over_a_column(tmp_path, truth):
    cohort = hp.simulate(truth, 6, seed=1, covariates={"ward": [1, 2, 10] * 2}).cohort
    start, *data = write(tmp_path, truth, cohort)
    options = ["--start", start, "--groups", "ward", "--fixed", ",".join(all_but("rate", "eta"))]
    run = ["--route", "laplace", "--draws", "2", "--out", str(tmp_path / "posterior.nc")]
    assert main(["sample", *data, *options, *run]) == 0
    assert bayes.load_posterior(run[-1])["parameters"]["group"].values.tolist() == ["1", "2", "10"]


def test_the_command_gives_the_model_its_categories_as_fit_does(tmp_path, truth):
    cohort = hp.simulate(truth, 6, seed=1, covariates={"ward": [1, 2] * 3}).cohort
    _, *data = write(tmp_path, truth, cohort)
    model = "--states 3 --adverse deteriorated --kernel white --categories ward --fixed"
    run = ["--route", "laplace", "--draws", "2", "--out", str(tmp_path / "posterior.nc")]
    held = ",".join(all_but("stay_effect"))
    assert main(["sample", *data, *model.split(), held, "--seed", "1", *run]) == 0
    assert bayes.load_posterior(run[-1])["parameters"]["term"].values.tolist() == ["ward=2"]


def test_the_command_takes_the_general_model(tmp_path, truth):
    cohort = hp.simulate(truth, 8, seed=1, rate=0.4).cohort
    others = np.random.default_rng(0).integers(3, size=(cohort.n_observations, 2))
    cohort = cohort.replace(streams=["y1", "falls", "dose"], values=np.c_[cohort.values, others])
    _, *data = write(tmp_path, truth, cohort)
    model = (
        "--moves early:late,late:stable,late:deteriorated --adverse deteriorated --endings instant "
        "--stays weibull --families y1=trajectory,falls=count,dose=none --kernel white "
        "--heavy-tails --varying dose --effects hazard --fixed beta --tied shape[early],shape[late]"
    )
    run = ["--route", "laplace", "--draws", "2", "--seed", "1", "--out", str(tmp_path / "x.nc")]
    assert main(["sample", *data, *model.split(), *run]) == 0
    tree = bayes.load_posterior(run[-1])
    found, drawn = set(tree["posterior"]), bayes.posterior_models(tree)[0]
    assert {"scale", "hazard_effect", "dispersion", "degrees_of_freedom"} <= found
    assert not {"beta", "stay_effect", "rate"} & found and drawn.timed.sum() == 2
    assert np.ptp(drawn.parameters.shape[drawn.timed]) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out x.nc", "--states, their --moves, or a model with --start"),
        ("--states 3 --out episodes.csv", "would overwrite"),
        ("--states 3 --out x.nc --nuts-sampler blackjax", "JAX"),
        ("--start start.json --kernel white --out x.nc", "kernel"),
    ],
)
def test_the_command_refuses_bad_input(
    tmp_path, truth, cohort, capsys, monkeypatch, options, message
):
    monkeypatch.chdir(tmp_path)
    assert main(["sample", *write(tmp_path, truth, cohort)[1:], *options.split()]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "x.nc").exists()


def test_ctrl_c_puts_the_draws_so_far_beside_a_finished_posterior(
    tmp_path, truth, cohort, monkeypatch
):
    start, *data = write(tmp_path, truth, cohort)
    (out := tmp_path / "posterior.nc").write_text("finished")
    press_ctrl_c(monkeypatch, at_step=12)
    options = ["--start", start, "--fixed", ",".join(all_but("rate")), "--out", str(out)]
    options += ["--draws", "20", "--tune", "5", "--workers", "1"]
    assert main(["sample", *data, *options]) == 130
    kept = bayes.load_posterior(tmp_path / "posterior.unfinished.nc")
    assert (kept.attrs["stopped"], kept.attrs["draws"]) == ("interrupted", 6)
    assert out.read_text() == "finished"
