"""What keeps effects on hazards in check: the prior that pools them, and the speed limit."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.sampling.paths import propose_paths
from hasmm_ppl.learning.alarm_loss import Gradient, Loss
from hasmm_ppl.learning.mcem import line_search
from hasmm_ppl.learning.objective import Total, as_point
from hasmm_ppl.learning.problem import Problem, prior_spreads, unpooled_weak_prior
from hasmm_ppl.model.constraints import Constraints
from tests.examples import with_feature


def problem(prior=None, tied=(), **changes):
    model, cohort = with_feature("everything")
    model = model.replace(**changes)
    return Problem(model, bind(model, cohort), Constraints.of(model, (), tied), prior or {}, 1e-4)


def assert_gradient(function, vector):
    step = 1e-6 * np.random.default_rng(0).normal(size=len(vector))
    change = (function(vector + step)[0] - function(vector - step)[0]) / 2
    assert function(vector)[1] @ step == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize("tied", [(), ["hazard_effect[*, deteriorated]"]])
def test_effects_are_one_for_each_destination_plus_deviations(tied):
    pooled = problem({"hazard_effect": 0.9, "hazard_deviation": 0.3}, tied)
    own = np.flatnonzero(pooled.space.fields == "hazard_effect")
    pool = np.array([pooled.space.names[k].split(", ", 1)[1] for k in own])
    assert len(set(pool)) < len(pool)
    law = multivariate_normal(cov=0.3**2 * np.eye(len(own)) + 0.9**2 * (pool[:, None] == pool))
    x = np.random.default_rng(1).normal(size=len(pooled.space))
    assert pooled.log_prior(x)[0] == pytest.approx(law.logpdf(x[own]) - law.logpdf(0 * x[own]))
    assert_gradient(pooled.log_prior, x)


def test_only_a_model_with_effects_on_hazards_pools_them():
    assert "hazard_deviation" in prior_spreads("weak", with_feature("hazards")[0])
    with pytest.raises(hp.InputError, match="prior names 'hazard_deviation'"):
        prior_spreads({"hazard_deviation": 0.1}, with_feature("instant")[0])


@pytest.mark.slow
def test_a_checkpoint_from_before_the_pooling_keeps_its_weak_prior(tmp_path):
    model, cohort = with_feature("hazards")
    given = {"start": model, "seed": 1, "checkpoint": tmp_path / "fit.json"}
    given["options"] = hp.FitOptions(max_iterations=1, tol=1e-2)
    earlier = hp.fit(cohort, prior=unpooled_weak_prior(model), **given)
    resumed = hp.fit(cohort, prior="weak", **given)
    assert resumed.model == earlier.model and "hazard_deviation" not in resumed.prior


def test_the_speed_limit_acts_only_on_wild_effects_and_has_its_gradient():
    def penalty(own):
        nothing = Total(0.0, own.space.base.parameters.map(np.zeros_like))
        return lambda vector: as_point(own, vector, lambda _: nothing)[1:3]

    tame, wild = problem(), problem(hazard_effect=2)
    assert penalty(tame)(tame.start)[0] == 0 > penalty(wild)(wild.start)[0]
    assert_gradient(penalty(wild), wild.start)


def test_no_step_ends_on_a_clock_too_fast_for_the_engine():
    """The objective rises with the effects, by far more than the speed limit takes away."""
    own = problem()
    hazards = own.space.fields == "hazard_effect"
    nothing = own.space.base.parameters.map(np.zeros_like)
    own.upper[hazards] = np.inf

    def evaluate(vector):
        return as_point(own, vector, lambda _: Total(1e9 * vector[hazards].sum(), nothing))

    def draw(vector):
        return propose_paths(own.space.model(vector), own.records, 1, 1)

    step = 20.0 * hazards
    with pytest.raises(hp.InputError, match="changes on a time scale"):
        draw(own.start + step)
    reached = line_search(own, evaluate, evaluate(own.start), step, tries=6)
    assert np.isfinite(draw(reached.vector)[1]).all()


@pytest.mark.slow
def test_a_marker_as_strong_as_bilirubin_is_within_the_bounds(real_data):
    columns = {"episode": "id", "time": "day", "end_time": "futime", "outcome": "status"}
    reading = {"columns": columns, "outcomes": {0: None, 1: None, 2: "died"}}
    cohort = hp.read_cohort(real_data / "pbcseq.csv", streams=["bili"], **reading)
    asked = {"log": ["bili"], "varying": ["bili"], "effects": ["hazard"], "endings": "instant"}
    asked |= {"families": "trajectory", "kernel": "matern12", "fixed": ["shape", "beta"]}
    stages = {"early": ["late", "died"], "late": ["died"]}
    fit = hp.fit(
        cohort, moves=stages, prior="weak", seed=1, options=hp.FitOptions(restarts=1), **asked
    )
    assert fit.converged and not any("hazard_effect" in name for name in fit.at_bounds)
    logged = np.log(cohort.column("bili"))
    far = np.quantile(np.abs(logged - logged.mean()), 0.99)
    assert 4 < fit.model.parameters.hazard_effect.max() * far < 8


@pytest.mark.parametrize("side", [-1, 1])
def test_a_coordinate_that_rounding_left_just_inside_its_bound_is_on_it(side):
    own = problem()
    bound = own.upper if side > 0 else own.lower
    finite, push = np.isfinite(bound), np.full(len(bound), float(side))
    near, far = (np.where(finite, bound - side * gap, 0) for gap in (1e-12, 1e-3))
    assert (own.blocked(near, push) == finite).all()
    assert not own.blocked(near, -push).any() and not own.blocked(far, push).any()


@pytest.mark.slow
def test_training_for_prognosis_keeps_to_the_speed_limit(monkeypatch):
    model, cohort = with_feature("everything")
    cohort = cohort.replace(ended_after=[])  # Its inspections do not suit the horizon.
    # The limit alone is to move the parameters.
    still = Gradient(model.parameters.map(np.zeros_like), 0.0, np.zeros(2))
    monkeypatch.setattr(
        Loss, "with_gradient", lambda _, __, ___, batch: (np.zeros(len(batch.weight)), 0.0, still)
    )
    options = hp.PrognosisOptions(passes=3, validation=0)
    given = {"objective": "prognosis", "horizon": 3, "options": options, "seed": 1}
    wild, limit = model.replace(hazard_effect=2), problem().speed_limit
    assert limit(hp.fit(cohort, start=wild, **given).model)[0] > limit(wild)[0]
