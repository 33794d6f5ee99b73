"""Equations (16) and (17), for a law that has a remainder."""

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.engine import each_episode
from hasmm_ppl.exact.forward.chain import CELLS
from hasmm_ppl.exact.tables import sojourn_table
from hasmm_ppl.seams import StayLaw, register
from hasmm_ppl.stays import Gamma
from models.log_logistic_stay import LogLogistic
from tests.examples import CASES, load_case, random_model, slow_except


@register
class PlainGamma(StayLaw):
    """The Gamma without its decay, so that the tail goes through the table."""

    name, parameters = "plain_gamma", Gamma.parameters
    log_density, log_survival, _tail = Gamma.log_density, Gamma.log_survival, Gamma._tail
    quantile, power = Gamma.quantile, Gamma.power
    start = classmethod(Gamma.start.__func__)


def test_only_a_law_with_a_remainder_is_looked_up():
    laws = [Gamma(shape=a, rate=b) for a in (0.2, 1, 50) for b in (1e-6, 3e4)]
    table = sojourn_table([*laws, LogLogistic(shape=2, scale=3), PlainGamma(shape=2, rate=1)])
    assert table.curved.tolist() == [False] * 6 + [True] * 2


@pytest.mark.parametrize("name", slow_except(CASES, "three states"))
def test_a_tabulated_gamma_gives_the_reference_answers(name):
    model, cohort = load_case(name)
    model, case = model.replace(stays=["plain_gamma"] * model.n_states), CASES[name]
    slack = 1e-6 + case["error"]
    assert abs(hp.log_likelihood(model, cohort, 1e-6).item() - case["log_likelihood"]) < slack
    np.testing.assert_allclose(
        hp.forward_filter(model, cohort, 1e-6).risk, case["risk"], atol=slack
    )


@pytest.mark.parametrize("shape", [0.7, 4.0])
def test_pruning_under_a_heavy_tail_changes_nothing(shape):
    model = random_model(3, kernel="white", separation=2.0)
    model = model.replace(
        stays=["log_logistic"] * 4, shape=shape, scale=5.0, initial=[0, 0.5, 0.5, 0]
    ).replace(eta=model.parameters.eta - 8 * model.absorbing, beta=0)
    cohort = hp.simulate(model, 1, seed=1, censor_at=300).cohort
    runner = next(each_episode(model, bind(model, cohort), 1e-6))
    mesh = runner.engine.resolution(3)
    pruned, whole = runner.whole(3), runner.whole(3, mesh._replace(negligible=1e-300))
    assert pruned.chain.n_live.sum() < whole.chain.n_live.sum() <= 4 * whole.chain.counts[CELLS]
    assert runner.log_likelihood(pruned) == pytest.approx(runner.log_likelihood(whole), abs=1e-8)
