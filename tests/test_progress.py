"""Long work shows progress where someone is watching, and stops soon after Ctrl-C."""

import sys
import threading

import pytest

import hasmm_ppl as hp
from hasmm_ppl import _compile, _progress
from hasmm_ppl._interrupts import raise_if_interrupted
from hasmm_ppl._parallel import Shards
from hasmm_ppl.checks import example_model
from hasmm_ppl.cli import main

MODEL = example_model()


@pytest.fixture(params=["terminal", "notebook"])
def watched(request, monkeypatch, capsys):
    """Call the result to begin being watched, with bars that appear at once."""

    def watch():
        monkeypatch.setattr(_progress, "DELAY", 0.0)
        if request.param == "terminal":
            monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
        else:
            monkeypatch.setitem(sys.modules, "ipykernel", sys)

    return watch


@pytest.mark.parametrize("workers", [1, 2])
def test_a_long_call_shows_a_bar_only_if_watched(watched, capsys, workers):
    cohort = hp.simulate(MODEL, 4, seed=1).cohort
    hp.forward_filter(MODEL, cohort, workers=workers)
    assert capsys.readouterr().err == ""
    watched()
    hp.forward_filter(MODEL, cohort, workers=workers)
    hp.simulate(MODEL, 4, seed=1)
    out, err = capsys.readouterr()
    assert out == "" and "working: " in err and "simulating: " in err


def test_a_quick_call_and_one_that_was_told_to_be_quiet_show_none(watched, capsys, monkeypatch):
    watched()
    with _progress.progress_bar(False):
        Shards([1, 2]).map(abs)
    with monkeypatch.context() as patch:
        patch.setenv("TQDM_DISABLE", "1")
        Shards([1, 2]).map(abs)
    monkeypatch.setattr(_progress, "DELAY", 1e6)
    Shards([1, 2]).map(abs)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("watched", ["terminal"], indirect=True)
@pytest.mark.parametrize(
    "command", ["fit --max-iterations 1", "sample --route laplace --draws 2"], ids=["fit", "sample"]
)
@pytest.mark.slow
def test_a_quiet_command_shows_no_bar(watched, capsys, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MODEL.save("start.json")
    observations, episodes = hp.simulate(MODEL, 3, seed=1).cohort.to_frames()
    observations.to_csv("observations.csv", index=False)
    episodes.to_csv("episodes.csv", index=False)
    held = ",".join(set(MODEL.declarations) - {"rate"})
    name, *flags = f"{command} --start start.json --fixed {held} --seed 1 --out out".split()
    watched()
    for quiet in (False, True):
        assert main([name, "observations.csv", "episodes.csv", *flags, *["--quiet"] * quiet]) == 0
        assert ("\r" in capsys.readouterr().err) != quiet


def test_an_interrupt_stops_the_other_threads_within_their_shards():
    begun, gave_up = threading.Event(), []

    def work(item):
        if item == "interrupted":
            begun.wait()
            raise KeyboardInterrupt
        begun.set()
        for _ in range(2000):
            raise_if_interrupted()
            threading.Event().wait(0.01)
        gave_up.append(item)

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        Shards(["interrupted", "endless"], workers=2).map(work)
    assert not gave_up and set(threading.enumerate()) <= before


def test_a_bar_leaves_no_thread_behind(watched):
    watched()
    before = set(threading.enumerate())
    with _progress.progress_bar(True, 1) as bar:
        bar.update()
    assert set(threading.enumerate()) <= before


def test_compiling_is_announced_once(watched, capsys, monkeypatch):
    watched()
    monkeypatch.setattr(_compile.NOTICE, "shown", False)
    for _ in range(2):
        namespace = {"__name__": "hasmm_ppl.made_up"}
        exec("def double(x): return 2 * x", namespace)
        assert _compile.compiled(namespace["double"])(2) == 4
    assert capsys.readouterr().err.count("`hasmm compile`") == 1


@pytest.mark.slow
def test_the_command_compiles_ahead(capsys):
    assert main(["compile"]) == 0
    assert "compiled, in" in capsys.readouterr().err
    assert main(["compile", "--workers", "0"]) == 2
