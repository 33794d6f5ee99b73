"""Ctrl-C, pressed at the moments at which it does the most harm."""

import signal
from pathlib import Path

import pytest
from numba.core import serialize

import hasmm_ppl as hp
from hasmm_ppl._interrupts import clean_interrupts, raise_if_interrupted
from hasmm_ppl.learning.mcem import MonteCarloEM
from tests.cli.running import hasmm
from tests.examples import random_model

FIT = "fit observations.csv episodes.csv --start start.json --seed 1 --workers 1 --out m.json"


def press():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True)
def nothing_stays_hooked():
    yield
    assert signal.signal(signal.SIGINT, signal.default_int_handler) is signal.default_int_handler


@pytest.fixture
def folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    random_model(1, n_states=3, kernel="white", shapes=(1.5, 3), separation=2).save("start.json")
    assert hasmm(capsys, "simulate start.json --episodes 8 --seed 1 --out .").status == 0


def test_a_press_as_compiled_code_returns_keeps_the_best_model(capsys, monkeypatch, folder):
    iterate, presses = MonteCarloEM.__call__, []

    class Pressing(dict):
        """Numba looks here for the class of each named tuple that compiled code returns."""

        def __getitem__(self, key):
            if not presses:
                presses.append(key)
                press()
            return super().__getitem__(key)

    def arm_after_one_iteration(method, state):
        if state.iteration == 1:
            monkeypatch.setattr(serialize, "_unpickled_memo", Pressing())
        return iterate(method, state)

    monkeypatch.setattr(MonteCarloEM, "__call__", arm_after_one_iteration)
    result = hasmm(capsys, f"{FIT} --max-iterations 5")
    assert (result.status, len(presses)) == (130, 1) and "interrupted" in result.out
    assert hp.HASMM.load("m.json") != hp.HASMM.load("start.json")


def test_an_unfinished_model_replaces_no_file(capsys, monkeypatch, folder):
    iterate = MonteCarloEM.__call__

    def press_after_one_iteration(method, state):
        if state.iteration == 1:
            press()
        return iterate(method, state)

    monkeypatch.setattr(MonteCarloEM, "__call__", press_after_one_iteration)
    Path("m.json").write_text("older")
    result = hasmm(capsys, f"{FIT} --method mcem --max-iterations 5")
    assert result.status == 130 and "wrote m.unfinished.json" in result.err
    assert Path("m.json").read_text() == "older"
    assert hp.HASMM.load("m.unfinished.json").n_states == 3


def test_a_press_while_the_model_is_saved_lets_it_be_saved(capsys, monkeypatch, folder):
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: press() or replace(*paths))
    assert hasmm(capsys, f"{FIT} --max-iterations 1").status == 130
    assert hp.HASMM.load("m.json").n_states == 3


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_press_in_a_finaliser_is_not_lost():
    class Doomed:
        def __del__(self):
            press()

    went_on = False
    with pytest.raises(KeyboardInterrupt), clean_interrupts():
        Doomed()
        raise_if_interrupted()
        went_on = True
    assert not went_on
    with pytest.raises(KeyboardInterrupt), clean_interrupts():
        Doomed()
    with clean_interrupts():
        raise_if_interrupted()  # The press is spent.


def test_a_press_that_a_library_turns_into_another_error_is_still_a_press():
    with pytest.raises(KeyboardInterrupt), clean_interrupts():
        try:
            press()
        except KeyboardInterrupt:
            raise ImportError from None
    with pytest.raises(ImportError), clean_interrupts():
        raise ImportError
