"""`hasmm demo`, and the pages that --report writes."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.cli import demo, main
from tests.cli.running import hasmm
from tests.examples import ROOT
from tests.html_reading import MARKUP, Parsed, model_named_in_markup


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model_named_in_markup().save("model.json")
    assert main(["simulate", "model.json", "--episodes", "20", "--seed", "1", "--out", "."]) == 0


def read_page(path="page.html"):
    page = Parsed(Path(path).read_text("utf-8"))
    page.assert_inert()
    assert "not drawn" not in page.text
    return page


@pytest.mark.slow
def test_the_demo_runs_on_a_plain_install(tmp_path):
    extras = ["matplotlib", "pymc", "arviz", "sklearn", "dask"]
    code = f"""
import sys
from importlib.machinery import PathFinder
class WithoutExtras(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        return None if name in {extras} else super().find_spec(name, path, target)
sys.meta_path[sys.meta_path.index(PathFinder)] = WithoutExtras
from hasmm_ppl.cli import main
sys.exit(main(["demo"]))
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "synthetic" in done.stdout and "PASS  path calibration" in done.stdout
    assert [path.name for path in tmp_path.rglob("*")] == ["demo-output", "report.html"]
    page = read_page(tmp_path / "demo-output" / "report.html")
    assert not page.pictures
    assert "'plots' extra" in page.text and "'plots' extra" in done.stderr


@pytest.mark.slow
def test_the_demo_fails_with_a_faulty_sampler_and_still_draws_it(capsys, tmp_path, monkeypatch):
    faulty = checks.PLANTED_FAULTS["observations ignored"]
    monkeypatch.setattr(
        hp, "sample_paths", lambda m, c, draws, seed: faulty(m, c, draws=draws, seed=seed)
    )
    for size in ("_TRAINING", "_TEST", "_REPLICATIONS"):
        monkeypatch.setattr(demo, size, 40)
    monkeypatch.chdir(tmp_path)
    status, out, _ = hasmm(capsys, "demo --report page.html")
    assert status == 1 and "FAIL  path calibration" in out
    assert len(read_page().pictures) == 11
    assert os.listdir() == ["page.html"]


def test_the_demo_names_what_it_compiles_but_not_the_steps_within(capsys):
    step = numba.njit(lambda x: x + 1)

    @numba.njit
    def kernel(x):
        return step(x)

    with numba.core.event.install_listener("numba:compile", demo._Announcer()):
        assert [kernel(1), kernel(2)] == [2, 3]
    assert capsys.readouterr().err == f"  compiling {__name__}.kernel (first run only)\n"


@pytest.mark.slow
def test_the_report_of_a_fit(capsys, folder):
    line = "fit observations.csv episodes.csv --start model.json --max-iterations 1 --seed 1"
    assert hasmm(capsys, f"{line} --out fitted.json --report page.html").status == 0
    page = read_page()
    assert len(page.pictures) == 8
    assert "NOT converged" in page.text and all(name in page.text for name in MARKUP)


def test_the_reports_of_scores_and_their_evaluation(capsys, folder):
    line = "score model.json observations.csv --horizon 5"
    assert hasmm(capsys, f"{line} --out risk.csv --report page.html").status == 0
    scores = hp.read_cohort("risk.csv", streams=["risk"])
    peaks = {e: scores.values[scores.rows(k)].max() for k, e in enumerate(scores.episodes)}
    ranked = sorted(peaks, key=peaks.get, reverse=True)
    page = read_page()
    assert [row[0] for row in page.rows[1 : len(ranked) + 1]] == list(map(str, ranked))
    assert float(page.rows[1][1]) == pytest.approx(peaks[ranked[0]], abs=1e-4)
    assert [p["alt"] for p in page.pictures] == [f"Episode {e}." for e in ranked[:3]]

    status, out, _ = hasmm(
        capsys, "evaluate risk.csv episodes.csv --model model.json --draws 0 --report page.html"
    )
    page = read_page()
    assert status == 0 and out.strip() in page.text and len(page.pictures) == 2


@pytest.mark.slow
def test_the_report_of_a_posterior(capsys, folder):
    line = "sample observations.csv episodes.csv --start model.json --route laplace --draws 25"
    fixed = "--fixed initial,shape,eta,beta,mean,covariance,noise_variance"
    result = hasmm(capsys, f"{line} {fixed} --seed 1 --out p.nc --report page.html")
    assert result.status == 0, result.err
    page, stays = read_page(), hp.bayes.load_posterior("p.nc")["posterior"]["mean_stay"]
    medians = stays.median(("chain", "draw")).values
    for name, median in zip(MARKUP, medians, strict=True):
        assert any(row[0] == name and row[2] == f"{median:.4g}" for row in page.rows)
    assert len(page.pictures) == 1


@pytest.mark.slow
def test_the_report_of_a_validation(capsys, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymc", None)  # Its reference is slow, and tested elsewhere.
    status, out, _ = hasmm(
        capsys, "validate --model model.json --replications 40 --report page.html"
    )
    page = read_page()
    assert status == 0 and "PASS all checks" in page.text and "Skipped" in page.text
    assert len(page.pictures) == 2


@pytest.mark.parametrize(
    "line, message",
    [
        ("score model.json observations.csv --report observations.csv", "overwrite an input"),
        ("fit observations.csv --states 3 --out x --report x", "overwrite another output"),
        ("evaluate observations.csv episodes.csv --report episodes.csv", "overwrite an input"),
        ("sample observations.csv --start model.json --out x --report model.json", "an input"),
        ("validate --report -", "must name a file"),
        ("demo --report nowhere/page.html", "does not exist"),
        ("demo --seed -1", "seed must be"),
        ("demo --out model.json", "model.json"),
    ],
)
def test_a_report_that_cannot_be_written_is_refused_before_any_work(capsys, folder, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    capsys.readouterr()
    status, out, err = hasmm(capsys, line)
    assert (status, out) == (2, "") and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
