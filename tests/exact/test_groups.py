"""Parameters by group in one pass, against a likelihood for each group."""

import numpy as np
import pytest

from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.groups import shared_by_groups
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.exact.test_markov import FIXED, MIXED, VAGUE, every_model, example
from validation.features import AGE, BASE, DOSE, with_effects, with_stays

GROUP = np.array([2, 0, 0, 2, 3, 0, 2, 3])
"""Group 1 has no episodes."""


def in_groups(model, fixed, names):
    """Four groups' parameters, which differ in these names: stacked, and one by one."""
    space, p = Unconstrained(model, fixed), model.parameters
    shifts = 0.3 * np.random.default_rng(0).normal(size=(4, len(space)))
    moved = [space.parameters(space.vector(p) + shift) for shift in shifts]
    each = [p.replace(**{name: own[name] for name in names}) for own in moved]
    return p.replace(**{name: np.array([own[name] for own in each]) for name in names}), each


def assert_one_pass_is_each_groups(model, cohort, fixed, names, tol):
    records, weights = bind(model, cohort)._replace(group=GROUP), np.linspace(0.5, 2, len(cohort))
    stacked, each = in_groups(model, fixed, names)
    whole = Likelihood(model.with_parameters(stacked), records, tol, fixed=fixed)
    values, gradient = whole.value_and_gradient(stacked, weights)
    right = stacked.zeros()
    for g in np.unique(GROUP):
        own = Likelihood(model.with_parameters(each[g]), records.take(g == GROUP), tol, fixed=fixed)
        own_values, by = own.value_and_gradient(each[g], weights[g == GROUP])
        np.testing.assert_allclose(values[g == GROUP], own_values, rtol=0, atol=2 * tol)
        for name in by:
            right[name][g if name in names else ...] += by[name]
    assert list(gradient) == list(stacked)
    for name in right:
        np.testing.assert_allclose(gradient[name], right[name], 100 * tol, 100 * tol, err_msg=name)


@every_model
@pytest.mark.parametrize("names", [None, {"rate", "mean"}, {"eta", "covariance", "stay_effect"}])
def test_one_markov_pass_gives_each_groups_values_and_gradient(name, names):
    model, cohort = example(name)
    names = (names or set(model.parameters)) - shared_by_groups(model)
    assert_one_pass_is_each_groups(model, cohort, FIXED, names, 1e-11)


def test_one_pass_on_the_mesh_gives_each_groups_values_and_gradient():
    model = with_effects(with_stays(BASE, MIXED), DOSE, AGE)
    cohort = VAGUE.simulate(model, 8, np.random.default_rng(3)).cohort
    names = set(model.parameters) - shared_by_groups(model)
    assert names >= {"rate", "scale", "eta", "mean"} and not names & {"shape", "covariance"}
    assert_one_pass_is_each_groups(model, cohort, (), names, 1e-6)
