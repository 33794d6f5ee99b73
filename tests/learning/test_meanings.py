"""A fit follows the convention for what its data mean, or refuses them. All data are invented."""

import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from tests.exact.test_follow_up import illness
from tests.exact.test_jacobian import QUICK, one_state


def test_the_file_of_a_start_frees_only_the_kinds_of_effect_that_it_names():
    content = illness().to_dict() | {"covariates": [{"name": "x", "centre": 0}]}
    content["states"][1]["effects"] = {"x": {"hazard": {"died": -0.5}}}
    start = hp.HASMM.from_dict(content)
    assert start.effects == ("hazard",)
    cohort = hp.simulate(start, 60, seed=1, covariates={"x": np.arange(60) % 2}).cohort
    fitted = hp.fit(cohort, start=start, fixed=["shape", "beta"], seed=1).model.parameters
    assert not fitted.stay_effect.any() and not fitted.transition_effect.any()
    content["states"][1]["effects"] = {"x": {"stay": 0.5}}
    assert hp.HASMM.from_dict(content).effects == ("stay",)


def test_start_and_stop_rows_with_a_state_are_not_taken_for_visits():
    rows = [(1, 0, 2, "well", 0, 5.0), (1, 2, 3, "ill", 1, 6.0), (2, 0, 4, "well", 0, 5.5)]
    table = pd.DataFrame(rows, columns=["id", "tstart", "tstop", "known_state", "event", "x"])
    with pytest.raises(hp.InputError, match="'known_state' lasts from start to stop.*as a panel"):
        hp.read_cohort(table)
    assert not hp.read_cohort(table, columns={"known_state": None}, streams=["x"]).known_states


def test_a_sparse_simulated_cohort_keeps_its_start_in_its_tables():
    late = [(np.array([20.0]), np.ones((1, 1), bool))] * 40
    cohort = hp.simulate(one_state(0, 1), 40, seed=1, visits=late, censor_at=21).cohort
    for each in (cohort, hp.read_cohort(*cohort.to_frames())):
        assert each.equals(cohort) and hp.fit(each, 2, **QUICK).converged
