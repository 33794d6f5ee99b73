"""Saving keeps a file's permissions, and a damaged netCDF file is refused."""

import hashlib
import os
import stat

import pandas as pd
import pytest

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl._files import replacing
from hasmm_ppl.data.writing import write_table
from tests.examples import ROOT

FORMATS = ROOT / "tests" / "formats"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX file modes")


def kept_result():
    return checks.load_result(FORMATS / "check-v1.nc", "path calibration")


def save_posterior(path):
    hp.bayes.save_posterior(hp.bayes.load_posterior(FORMATS / "posterior-v1.nc"), path)


def save_table(path):
    write_table(pd.DataFrame({"x": [1.0]}), path)


WRITERS = {
    "model.json": lambda path: checks.example_model().save(path),
    "result.nc": lambda path: checks.save_result(kept_result(), path),
    "posterior.nc": save_posterior,
    **dict.fromkeys(["table.csv", "table.csv.gz", "table.parquet", "table.xlsx"], save_table),
}


def load(path):
    return (hp.bayes.load_posterior if "posterior" in path.name else checks.load_result)(path)


def slow_if_pymc(name):
    return pytest.param(name, marks=[pytest.mark.slow] * ("posterior" in name))


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@posix
@pytest.mark.parametrize("name", [slow_if_pymc(name) for name in WRITERS])
def test_saving_over_a_file_keeps_its_mode(name, tmp_path, usual_umask):
    path = tmp_path / name
    WRITERS[name](path)
    assert mode(path) == 0o644
    for wanted in (0o600, 0o664, 0o440):
        path.chmod(wanted)
        os.utime(path, (0, 0))
        WRITERS[name](path)
        assert mode(path) == wanted and path.stat().st_mtime > 0
    assert list(tmp_path.iterdir()) == [path]


@posix
def test_the_scratch_file_is_private_and_a_failure_leaves_the_old_file(tmp_path, usual_umask):
    path = tmp_path / "table.csv"
    path.write_text("old")
    path.chmod(0o600)
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        assert mode(scratch) == 0o600
        save_table(scratch)
        assert mode(scratch) == 0o600
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@posix
def test_the_group_is_kept_or_else_gains_nothing(tmp_path, monkeypatch):
    path = tmp_path / "table.csv"
    path.touch()
    path.chmod(0o664)
    others = set(os.getgroups() if os.getuid() else [1, 2]) - {path.stat().st_gid}
    if not others:
        pytest.skip("the user has only one group")
    os.chown(path, -1, min(others))
    save_table(path)
    assert (path.stat().st_gid, mode(path)) == (min(others), 0o664)
    monkeypatch.setattr(os, "chown", lambda *_: None)
    save_table(path)
    assert mode(path) == 0o644


@pytest.mark.parametrize("name", ["check-v1.nc", slow_if_pymc("posterior-v1.nc")])
def test_a_file_that_ends_in_a_checksum_loads(name, tmp_path):
    """Earlier releases appended a SHA-256 digest, past the end that HDF5 records."""
    content = (FORMATS / name).read_bytes()
    (tmp_path / name).write_bytes(content + hashlib.sha256(content).digest())
    assert load(tmp_path / name).identical(load(FORMATS / name))


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: bytes(512) + content[512:],
        lambda content: content[: len(content) // 2],
        lambda content: b"",
        lambda content: b"episode,time\n",
    ],
    ids=["start", "cut short", "empty", "text"],
)
def test_a_damaged_file_is_refused(damage, tmp_path):
    path = tmp_path / "result.nc"
    path.write_bytes(damage((FORMATS / "check-v1.nc").read_bytes()))
    with pytest.raises(hp.InputError, match="cannot read .*result.nc.*damaged"):
        load(path)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    for path in (tmp_path / "result.nc", tmp_path):
        with pytest.raises(hp.InputError, match="cannot read"):
            load(path)


def test_a_stored_campaign_loads():
    assert load(ROOT / "validation" / "results" / "paths.nc").attrs["format"].startswith("hasmm")
