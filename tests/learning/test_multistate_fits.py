"""Multi-state fits to public cohorts agree with msm, survreg and quadrature."""

import re
import runpy
import shutil

import pytest

import hasmm_ppl as hp
from tests.cli.running import hasmm
from tests.examples import ROOT, slow_except

STUDY = runpy.run_path(str(ROOT / "inference" / "multistate.py"))
PAGE = (ROOT / "docs" / "studies" / "against-r.md").read_text().replace("\\\n", "")
COMMANDED = ["bosms3", "bos", "ebmt3"]


def assert_agrees(name, fit):
    table = STUDY["compared"](STUDY["CASES"][name], fit)
    assert fit.converged and table["agrees"].all(), table


@pytest.mark.parametrize(
    "name", slow_except([k for k in STUDY["CASES"] if k not in COMMANDED], "cav-tied")
)
def test_a_fit_has_the_reference_figures(name, real_data):
    case = STUDY["CASES"][name]
    assert_agrees(name, STUDY["fitted"](case, case.read(real_data)))


@pytest.mark.parametrize("name", slow_except(COMMANDED, "bosms3"))
def test_one_command_fits_the_file_as_it_stands(name, real_data, tmp_path, monkeypatch, capsys):
    shutil.copy(real_data / f"{name}.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    line = re.search(rf"^hasmm (fit {name}\.csv .*)$", PAGE, re.MULTILINE)[1]
    result = hasmm(capsys, f"{line} --seed 1 --save-fit fit.json")
    assert result.status == 0 and "upper 95%" in result.out, result.err
    assert_agrees(name, hp.Fit.load("fit.json"))


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/studies/liver-disease.md"])
def test_the_manuals_fits_of_pbcseq_converge(page, real_data, tmp_path, monkeypatch, capsys):
    """In the study's model, an outlying measurement makes one patient's hazards very large."""
    shutil.copy(real_data / "pbcseq.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    text = (ROOT / page).read_text().replace("\\\n", "")
    result = hasmm(capsys, re.search(r"^hasmm (fit pbcseq.*)$", text, re.MULTILINE)[1])
    assert result.status == 0 and "Fit: converged" in result.out, result.out
