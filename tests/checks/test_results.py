from functools import partial

import numpy as np
import pytest
import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl import checks, published
from hasmm_ppl.checks.driver import Check, public_name, recorded_seed
from tests.examples import ROOT


def result_with(p_values, **notes):
    tests = xr.Dataset(
        {"p_value": ("quantity", p_values), "effect_size": ("quantity", [0.1, -0.2])},
        coords={"quantity": ["first", "=größe"]},
    )
    return Check("a check", "x", 7, 0.01).conclude(tests, **notes)


def test_the_verdict_allows_for_the_number_of_quantities():
    assert result_with([0.5, 0.006]).verdict == "pass"
    failed = result_with([0.5, 0.004])
    assert failed.verdict == "fail"
    assert "=größe" in failed.reason and "first" not in failed.reason


def test_doubts_spoil_a_pass_but_do_not_excuse_a_failure():
    assert result_with([0.5, 0.5], doubts=["few draws"]).verdict == "inconclusive"
    assert result_with([0.5, 0.0], doubts=["few draws"]).verdict == "fail"
    assert result_with([0.5, 0.5], impossible=1).verdict == "fail"
    with pytest.raises(hp.InputError, match="NaN"):
        result_with([0.5, np.nan])


def test_a_verdict_is_one_line_then_a_table_then_its_reservations():
    result = result_with([0.25, 0.001], doubts=["the chain is short"])
    assert checks.describe_result(result).splitlines() == [
        "FAIL  a check: 1 of 2 quantities deviates: '=größe'.",
        "  quantity  effect  adjusted p  result",
        "  =größe      -0.2       0.002    fail",
        "  first       +0.1         0.5      ok",
        # Users' tests match "quantities off", as the manual of 0.1.0 showed them.
        "  'Fail' marks the quantities off by more than random variation explains.",
        "  The chain is short.",
        "",
        "Tested x with seed 7, at a false-alarm rate of at most 0.01.",
    ]
    assert "fail\n  ... and 1 more\n" in checks.describe_result(result, rows=1)


@pytest.mark.parametrize(
    ("p", "verdict", "stored", "said"),
    [
        (0.5, "pass", "none of 2 quantities is off (p); it would have caught", "No significant"),
        (0.5, "inconclusive", "9 fits have under 19 effective draws", ": 9 fits have under 19"),
        (0.5, "fail", "3 paths are impossible", ": 3 paths are impossible."),
        (0.0, "fail", "1 of 2 quantities off: 'b'; in the fit, try x", "\n  In the fit, try x."),
        (0.0, "fail", "as if r were 2% higher; 1 of 2 quantities off", "\n  As if r were 2% high"),
    ],
)
def test_a_reason_of_version_1_keeps_what_its_table_does_not_say(p, verdict, stored, said):
    result = result_with([0.5, p]).assign_attrs(version=1, verdict=verdict, reason=stored)
    text = checks.describe_result(result)
    assert said in text and "of 2 quantities off" not in text and "caught" not in text


def test_results_and_trees_survive_netcdf(tmp_path):
    passed, failed = result_with([0.5, 0.5]), result_with([0.5, 1e-9])
    checks.save_result(passed, tmp_path / "one.nc")
    xr.testing.assert_identical(checks.load_result(tmp_path / "one.nc"), passed)

    tree = checks.combine_results({"good part": passed, "bad part": failed})
    checks.save_result(tree, tmp_path / "tree.nc")
    summary = checks.load_result(tmp_path / "tree.nc")
    assert (summary.verdict, summary.false_alarm_rate) == ("fail", 0.02)
    xr.testing.assert_identical(checks.load_result(tmp_path / "tree.nc", "bad part"), failed)
    assert checks.describe_result(tree, rows=0).split("\n\n")[:3:2] == [
        "FAIL  all checks: 1 of 2 checks failed: bad part.",
        "FAIL  bad part: 1 of 2 quantities deviates: '=größe'.",
    ]
    with pytest.raises(hp.InputError, match="no part 'other'"):
        checks.load_result(tmp_path / "tree.nc", "other")


def test_other_files_are_refused(tmp_path):
    (tmp_path / "text.nc").write_text("not netCDF")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    result_with([1.0, 1.0]).assign_attrs(version=3).to_netcdf(
        tmp_path / "newer.nc", engine="h5netcdf"
    )
    causes = {
        "text": "cannot read",
        "absent": "cannot read",
        "foreign": "not a",
        "newer": "Upgrade",
    }
    for name, cause in causes.items():
        with pytest.raises(hp.InputError, match=cause):
            checks.load_result(tmp_path / f"{name}.nc")


def test_any_seed_is_recorded_as_an_integer():
    assert recorded_seed(np.int64(5)) == 5
    assert recorded_seed(np.random.default_rng(1)) == recorded_seed(np.random.default_rng(1))
    assert recorded_seed(2**80) < 2**63
    with pytest.raises(hp.InputError, match="seed"):
        recorded_seed(-1)


@pytest.mark.parametrize(
    ("subject", "name"),
    [
        (hp.sample_paths, "hasmm_ppl.sample_paths"),
        (partial(hp.forward_filter, workers=1), "hasmm_ppl.forward_filter"),
        (published.sample_paths, "hasmm_ppl.published.sample_paths"),
        (checks.monte_carlo.weighted_paths, "hasmm_ppl.checks.monte_carlo.weighted_paths"),
        (checks.parameter_off("eta", "a", 0.2), "hasmm_ppl.checks.parameter_off('eta', 'a', 0.2)"),
        (partial(checks.jumps_rounded(0.5), workers=1), "hasmm_ppl.checks.jumps_rounded(0.5)"),
        (checks.PLANTED_FAULTS["beta ignored"], "hasmm_ppl.checks.PLANTED_FAULTS['beta ignored']"),
        (result_with, f"{__name__}.result_with"),
    ],
)
def test_a_subject_has_its_public_name(subject, name):
    assert public_name(subject) == name


@pytest.mark.parametrize("version", [1, 2])
def test_the_kept_files_open_and_print(version):
    path = ROOT / "tests" / "formats" / f"check-v{version}.nc"
    summary = checks.describe_result(checks.load_result(path))
    assert summary.startswith("FAIL  all checks: 1 of 1 check failed: path calibration.")
    assert checks.load_result(path).part_verdict.values.tolist() == ["fail"]
    result = checks.load_result(path, "path calibration")
    assert (result.verdict, result.seed, result["rank"].shape[0]) == ("fail", 1, 50)
    assert (result.ecdf < result.lower).any() and result.p_value.min() < result.false_alarm_rate
    assert "deviate, most clearly 'density of the observations'.\n" in checks.describe_result(
        result
    )
