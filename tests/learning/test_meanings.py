"""A fit follows the convention for what its data mean, or refuses them. All data are invented."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import hasmm_ppl as hp
from tests.exact.test_follow_up import HISTORIES, MARKOV, as_msm_has_it, illness, panel, visits
from tests.exact.test_jacobian import QUICK, one_state
from tests.examples import random_model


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


def test_a_sparse_simulated_cohort_keeps_its_start_in_its_tables():
    late = [(np.array([20.0]), np.ones((1, 1), bool))] * 40
    cohort = hp.simulate(one_state(0, 1), 40, seed=1, visits=late, censor_at=21).cohort
    for each in (cohort, hp.read_cohort(*cohort.to_frames())):
        assert each.equals(cohort) and hp.fit(each, 2, **QUICK).converged


def timed_by_age():
    """The rows, and the ages at which they begin."""
    rng = np.random.default_rng(1)
    age, life = rng.uniform(60, 70, 100), rng.exponential(5, 100)
    rows = {"episode": range(100), "time": age, "x": rng.normal(size=100)}
    ends = {"end_time": age + np.minimum(life, 4), "outcome": np.where(life < 4, "died", "")}
    return pd.DataFrame(rows | ends), age


@pytest.mark.parametrize("role", ["start_time", "entry_time"])
def test_first_rows_long_after_time_zero_need_a_start_or_an_entry(role):
    table, age = timed_by_age()
    for objective in ("likelihood", "prognosis"):
        with pytest.raises(hp.InputError, match="comes at time 6.*start_time.*entry_time"):
            hp.fit(hp.read_cohort(table), 2, objective=objective, horizon=1)
    fit = hp.fit(hp.read_cohort(table.assign(**{role: age})), 2, **QUICK)
    right = (table.end_time - age).sum() / (table.outcome == "died").sum()
    assert fit.model.mean_stays()[0] == pytest.approx(right, rel=0.02)


@pytest.mark.slow
def test_a_posterior_needs_that_too():
    pytest.importorskip("pymc")
    with pytest.raises(hp.InputError, match="start_time.*entry_time"):
        hp.bayes.build_model(hp.read_cohort(timed_by_age()[0]), start=one_state(0, 1))


@pytest.mark.parametrize("rate", [0.01, 0.1, 1])
def test_random_visits_are_not_taken_for_a_late_start(rate):
    cohort = hp.simulate(one_state(0, 1), 200, seed=1, rate=rate).cohort
    assert "start_time" not in cohort.to_frames()[1]


def with_stream(values):
    """Two well-separated states, and a stream of noise that is drawn from these values."""
    truth = random_model(5, 4, 1, "white").replace(shape=1, beta=0, mean=[[0], [0], [3], [0]])
    truth = truth.replace(stays=["instant", "gamma", "gamma", "instant"], initial=[0, 0.5, 0.5, 0])
    rows, episodes = hp.simulate(truth, 60, seed=1).cohort.to_frames()
    noise = np.random.default_rng(0).choice(values, len(rows))
    return hp.read_cohort(rows.assign(noise=noise), episodes)


def test_a_flag_is_categorical_and_does_not_take_over_the_states():
    model = hp.fit(with_stream([0, 1]), 4, adverse="deteriorated", **QUICK).model
    assert [block.name for block in model.blocks[1]] == ["gaussian_process", "categorical"]
    assert np.ptp(model.parameters.mean[1:3, 0]) == pytest.approx(3, abs=0.5)


def test_another_coarse_stream_needs_its_family():
    cohort, arguments = with_stream([1, 2, 3]), QUICK | {"adverse": "deteriorated"}
    with pytest.raises(hp.InputError, match=r"stream 'noise' \(3.% are .\).*families"):
        hp.fit(cohort, 3, **arguments)
    for family in ("categorical", "gaussian_process"):
        model = hp.fit(cohort, 3, families={"noise": family}, **arguments).model
        assert model.blocks[1][-1].name == family


def test_initial_probabilities_that_no_entrant_tells_of_are_not_counted():
    histories = [*visits(40), *HISTORIES[1:2] * 5]
    fit = hp.fit(panel(histories), **MARKOV)
    assert fit.n_parameters == 3 and len(fit.unidentified) == 1


def test_an_episode_that_must_have_ended_is_fitted():
    histories = [*visits(20), HISTORIES[-1]]
    fit = hp.fit(panel(histories), **MARKOV)
    best = minimize(lambda x: -sum(as_msm_has_it(np.exp(x), h) for h in histories), np.zeros(3))
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.02)
