"""The search for the best maximum, and what a fit says of the maxima."""

import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from hasmm_ppl.learning import checkpoint, search
from hasmm_ppl.learning.search import describe_maxima, marker, maxima_table
from tests.examples import REFERENCE, random_model
from tests.learning.cohorts import small

MARKOV = {"kernel": "white", "fixed": ["shape", "beta"], "adverse": "deteriorated", "workers": 1}


@pytest.mark.slow
def test_moves_leave_a_maximum_at_which_every_guess_stops(monkeypatch, tmp_path):
    """The guesses have one state on two clusters, and two states on a third."""
    truth = random_model(0, n_streams=1, kernel="white").replace(
        shape=1, beta=0, mean=[[40], [0], [8], [-30]], covariance=1
    )
    cohort, guess = hp.simulate(truth, 30, seed=1).cohort, search.starting_model
    poor = {"mean": [[40], [4], [40], [-30]], "covariance": [[[1]], [[16]], [[1]], [[1]]]}

    def the_same_poor_guess(problem, _, rng):
        return guess(problem, 0, rng).replace(**poor)

    monkeypatch.setattr(search, "starting_model", the_same_poor_guess)
    monkeypatch.setattr(search, "_MARKOV_MOVES_PER_RESTART", 1)
    given = MARKOV | {"seed": 1, "checkpoint": tmp_path / "fit.json"}
    fit = hp.fit(cohort, 4, **given)
    monkeypatch.setattr(search, "moves_from", lambda *_: [])
    stuck = hp.fit(cohort, 4, seed=1, **MARKOV)
    assert fit.log_likelihood > hp.log_likelihood(truth, cohort).sum() > stuck.log_likelihood

    gain = fit.log_likelihood - stuck.log_likelihood
    assert fit.maxima.starts[(fit.maxima.below_best - gain).abs() < 0.5].item() >= 3
    assert "Only one start reached" in repr(fit) and "Only one" not in repr(stuck)
    assert "3 starts reached the same maximum" in repr(stuck)
    pd.testing.assert_frame_equal(hp.fit(cohort, 4, **given).maxima, fit.maxima)


@pytest.mark.slow
def test_guesses_that_agree_end_the_search_after_one_move(monkeypatch):
    truth = small(1, n_streams=1, kernel="matern12")[0]
    cohort = hp.simulate(truth.replace(mean=[[-9], [0], [9]]), 20, seed=1).cohort
    moves, moved = [], search.split_and_merge
    monkeypatch.setattr(
        search, "split_and_merge", lambda *given: moves.append(given) or moved(*given)
    )
    given = {"kernel": "matern12", "adverse": "deteriorated", "prior": "weak", "workers": 1}
    fit = hp.fit(cohort, 3, seed=1, **given)
    assert (fit.method, fit.converged, fit.maxima.starts[0], len(moves)) == ("lbfgs", True, 3, 1)


@pytest.mark.slow
def test_shorter_sojourns_leave_a_maximum_of_fev_that_differs_in_its_chain(real_data, monkeypatch):
    """Every guess, and every other move, is made to end on that maximum, at -21242.7."""
    cohort = hp.read_cohort(real_data / "fev-observations.csv", real_data / "fev-episodes.csv")
    lower = hp.HASMM.load(REFERENCE / "fev-lower-maximum.json")
    height = hp.log_likelihood(lower, cohort).sum().item()

    def stay_there(self, *_):
        return self._keep(search._Result(lower, height, np.ones(3), True))

    monkeypatch.setattr(search.Search, "_exact_start", stay_there)
    fit = hp.fit(cohort, 3, kernel="matern12", seed=1, workers=1)
    assert fit.log_likelihood == pytest.approx(-21238.0, abs=0.1) and height < -21242


def test_ctrl_c_in_the_search_keeps_the_best_maximum_so_far(monkeypatch):
    add = checkpoint.Trace.add

    def add_until_a_maximum(trace, stage, row):
        if any(steps == 0 for *_, steps, _, _ in trace.rows):
            raise KeyboardInterrupt
        add(trace, stage, row)

    monkeypatch.setattr(checkpoint.Trace, "add", add_until_a_maximum)
    fit = hp.fit(small()[1], 3, seed=1, **MARKOV)
    assert (fit.method, fit.stop_reason) == ("lbfgs", "interrupted")
    assert fit.log_likelihood == pytest.approx(fit.trace.log_likelihood.iloc[-1], abs=1e-6)


@pytest.mark.slow
def test_a_checkpoint_of_mcem_goes_on_by_mcem_where_auto_would_be_exact(tmp_path):
    truth, cohort = small(10, kernel="white")
    given = {"start": truth.replace(shape=1, beta=0), "fixed": ["shape", "beta"], "seed": 1}

    def fit(iterations, **own):
        options = hp.FitOptions(max_iterations=iterations, tolerance=1e-9)
        return hp.fit(cohort, options=options, **given, **own)

    fit(1, method="mcem", checkpoint=tmp_path / "fit.json")
    resumed = fit(2, checkpoint=tmp_path / "fit.json")
    assert resumed.method == "mcem" and resumed.model == fit(2, method="mcem").model


def test_runs_that_end_within_a_few_tenths_have_met_one_maximum():
    rows = [["search", *marker(value), 0.0] for value in (-12.0, -10.2, -10.0, -12.25, -15.0)]
    rows += [["search", -9.0, 4, 0, 1.0, 0.0], ["lbfgs", *marker(-9.0), 0.0]]
    table = maxima_table(pd.DataFrame(rows, columns=list(checkpoint.TRACE_COLUMNS)), 1.0)
    np.testing.assert_allclose(table, [[0, 2], [2, 2], [5, 1]])
    assert describe_maxima(table) == [
        "The search found 3 local maxima: the best (2 starts), 2.0 lower (2 starts), "
        "5.0 lower (1 start)."
    ]
    assert describe_maxima(table[:1].assign(starts=1)) == []
