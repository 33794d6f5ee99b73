import subprocess
import sys

import pytest
import xarray as xr

from hasmm_ppl import checks
from hasmm_ppl.cli import main
from tests.examples import ROOT, random_model

QUICK = ["validate", "--replications", "250"]


@pytest.mark.slow
def test_the_exact_sampler_passes_and_the_result_is_stored(tmp_path, capsys):
    pytest.importorskip("pymc")
    model, out = tmp_path / "model.json", tmp_path / "result.nc"
    random_model(1, kernel="matern12", covariates=True).replace(horizon=5.0).save(model)
    assert main([*QUICK, "--model", str(model), "--seed", "3", "--out", str(out)]) == 0
    *blocks, _ = capsys.readouterr().out.split("\n\n")
    assert len(blocks) == 6 and all(block.startswith("PASS") for block in blocks)
    assert all("The smallest detectable" in block for block in blocks[1:])
    with xr.open_dataset(out) as summary:
        assert (summary.verdict, summary.seed, summary.false_alarm_rate) == ("pass", 3, 0.01)
    assert checks.load_result(out, "filter calibration").horizon == 5


@pytest.mark.slow
def test_without_pymc_the_published_sampler_still_fails():
    script = (
        "import sys; sys.modules['pymc'] = sys.modules['arviz'] = None\n"
        "from hasmm_ppl.cli import main\n"
        f"sys.exit(main({['validate', '--replications', '120', '--sampler', 'published']}))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert run.returncode == 1, run.stderr
    assert run.stdout.startswith("FAIL  all checks") and "FAIL  path calibration" in run.stdout
    assert "'bayes' extra" in run.stdout


def test_a_sampler_of_your_own_is_imported_from_the_working_folder(tmp_path, monkeypatch, capsys):
    (tmp_path / "own_sampler.py").write_text("def draw(model, cohort, draws, seed): return []")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert main(["validate", "--sampler", "own_sampler:draw"]) == 2
    assert "returned a list, not Paths" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--sampler", "approximate"], "exact, published or MODULE:FUNCTION"),
        (["--sampler", "math:pi"], "no function 'pi'"),
        (["--model", "absent.json"], "absent.json"),
        (["--model", "m.json", "--out", "m.json"], "overwrite an input"),
        (["--seed", "-1"], "seed"),
        (["--replications", "0"], "replications"),
        (["--false-alarm-rate", "5"], "false_alarm_rate"),
    ],
)
def test_bad_input_has_status_2(words, cause, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert main(["validate", *words]) == 2
    assert cause in capsys.readouterr().err
