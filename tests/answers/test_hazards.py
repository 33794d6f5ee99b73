"""Hazard curves against their formulas, and Nelson-Aalen estimates against a count by hand."""

import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from hasmm_ppl import answers
from tests.answers.models import chain, lifetimes, state
from tests.examples import random_model
from tests.schedules import with_schedule


def test_weibull_hazards_are_proportional_and_keep_their_own_poles():
    laws = {"ill": (0.4, 5.0), "died": (2.0, 9.0)}
    well = state("well", [], {"x": {"hazard": {"ill": 0.5, "died": -1}}})
    del well["sojourn"], well["transitions"]
    well["hazards"] = {j: {"law": "weibull", "shape": k, "scale": s} for j, (k, s) in laws.items()}
    model = chain(well, state("ill", ["died"], shape=1, rate=0.3), version=3)
    times, (shape, scale) = np.array([[2.0], [0.01], [7.0]]), np.transpose([*laws.values()])
    right = np.exp([0.5, -1]) * (times / scale) ** shape
    curves = answers.hazard_curves(model, times[:, 0], cumulative=True, covariates={"x": 1})
    np.testing.assert_allclose(curves, np.hstack([right, 0.3 * times]), 1e-8)
    curves = answers.hazard_curves(model, [0, *times[:, 0]], covariates={"x": 1})
    np.testing.assert_allclose(curves[1:, :2], right * shape / times)
    np.testing.assert_allclose(curves[0], [np.inf, 0, 0.3])


def test_under_a_schedule_the_hazards_are_those_of_the_first_transition():
    """Every other state is made an ending, so occupancy is the cumulative incidence."""
    model = with_schedule(random_model(1, n_streams=1))
    alone = np.arange(4) == 1
    model = model.replace(
        allowed=model.allowed & alone[:, None],
        stays=np.where(alone, "gamma", "instant").tolist(),
        initial=alone,
    )
    at, times = {"time": 0.7, "covariates": {"age": 1.0}}, np.array([2.6, 2.6001])
    cumulative = answers.hazard_curves(model, times, cumulative=True, **at).values
    hazards = answers.hazard_curves(model, times.mean(), **at).values[0]
    shares = answers.occupancy(model, times, start=model.states[1], **at).values
    np.testing.assert_allclose(np.exp(-cumulative.sum(axis=1)), shares[:, 1], 1e-6)
    np.testing.assert_allclose(np.diff(cumulative, axis=0)[0] / 1e-4, hazards, 1e-6)
    flows = np.diff(shares[:, ~alone], axis=0)[0] / 1e-4
    np.testing.assert_allclose(flows, hazards * shares[:, 1].mean(), 1e-3)


def test_cumulative_hazards_share_out_a_sojourn_whose_next_state_depends_on_its_length():
    model = random_model(3, shapes=(0.6, 0.8))
    total = answers.hazard_curves(model, 3, cumulative=True).values[0, 1]
    nodes, weights = np.polynomial.legendre.leggauss(200)
    root = (nodes + 1) / 2
    right = 6 * weights * root**3 @ answers.hazard_curves(model, 3 * root**4).values[:, 1]
    assert total == pytest.approx(right, 1e-6)


def test_nelson_aalen_by_hand():
    """The sojourns in `ill` last 0.2, 0.2 and 1; the first two are tied only up to rounding."""
    rows = [
        (1, "well", "ill", 0, 0.1, 1),
        (1, "ill", "died", 0.1, 0.3, 1),
        (2, "well", "ill", 0, 2, 1),
        (2, "ill", "died", 2, 2.2, 1),
        (3, "well", "ill", 0, 2, 1),
        (3, "ill", "died", 2, 3, 0),
        (4, "well", "ill", 0, 4, 0),
    ]
    cohort = hp.read_cohort(
        pd.DataFrame(rows, columns=["id", "from", "to", "Tstart", "Tstop", "status"])
    )
    reset = answers.nelson_aalen(cohort)
    np.testing.assert_allclose(reset["time"], [0, 0.1, 0.2, 1, 2, 4])
    falling, dying = (reset.sel(move=move) for move in ("well -> ill", "ill -> died"))
    np.testing.assert_allclose(falling["estimate"], [0, *[1 / 4] * 3, *[1 / 4 + 2 / 3] * 2])
    np.testing.assert_allclose(dying["estimate"], [0, 0, 2 / 3, 2 / 3, np.nan, np.nan])
    assert falling["standard_error"][-1] == pytest.approx(np.sqrt(1 / 16 + 2 / 9))
    forward = answers.nelson_aalen(cohort, clock="forward").sel(move="ill -> died")
    np.testing.assert_allclose(forward["estimate"].sel(time=[0.3, 2.2, 3]), [1, 1.5, 1.5])


def test_nelson_aalen_needs_exact_rows():
    with pytest.raises(hp.InputError, match="timed exactly"):
        answers.nelson_aalen(lifetimes([1.0], [True]))
