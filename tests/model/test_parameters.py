import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hasmm_ppl as hp
from hasmm_ppl.emissions import GaussianProcess
from tests.examples import random_model


def test_covariates_act_on_the_stated_scales():
    p, terms = random_model(1, covariates=True).parameters, np.array([0.7, 1.0])
    local = p.at(terms)
    shift = np.log(local.initial / p.initial) - p.initial_effect @ terms
    np.testing.assert_allclose(shift, shift[0])
    assert local.initial.sum() == pytest.approx(1) and local.mean_effect.shape == (4, 2, 0)
    log_ratio = np.log(local.shape / local.rate) - np.log(p.shape / p.rate)
    np.testing.assert_allclose(log_ratio, p.stay_effect @ terms)
    assert local.eta[1, 3] == pytest.approx(p.eta[1, 3] + p.transition_effect[1, 3] @ terms)
    assert local.mean[2, 1] == pytest.approx(p.mean[2, 1] + p.mean_effect[2, 1] @ terms)


def test_an_impossible_initial_state_stays_impossible_under_any_effect():
    model = random_model(1, covariates=True).replace(
        initial=[0, 0.5, 0.5, 0], initial_effect=[[900, 0], [0, 0], [0, 0], [0, 0]]
    )
    assert model.parameters.at(np.array([1.0, 0])).initial.tolist() == [0, 0.5, 0.5, 0]


@given(st.integers(0, 10**6))
def test_flattening_is_undone_along_any_leading_axes(seed):
    p = random_model(seed, covariates=seed % 2).parameters
    both = p.unflatten(np.stack([p.flatten(), 2 * p.flatten()]))
    assert list(both) == list(p) and both.mean is both["mean"]
    for name, array in p.items():
        np.testing.assert_array_equal(both[name], [array, 2 * array])


def test_shorthand_is_spelled_out_by_the_constructor():
    model = random_model(1, kernel="matern32")
    assert model.stays == ("gamma",) * 4 and model.kernels == ("matern32",) * 4
    assert model.blocks == ((GaussianProcess((0, 1), "matern32"),),) * 4
    assert model.effects == ("initial", "stay", "transitions", "mean")
    with pytest.raises(hp.InputError, match="lacks .*'rate'"):
        model.replace(parameters={"initial": model.parameters.initial})


def test_a_model_is_immutable_and_replace_checks_its_copy():
    model = random_model(1)
    with pytest.raises(ValueError, match="read-only"):
        model.parameters.rate[0] = 1
    assert model.replace(beta=0) != model and model.parameters.beta.any()
    with pytest.raises(hp.InputError, match=r"rate must be numbers of shape \(4,\)"):
        model.replace(rate=[1, 2])
    with pytest.raises(hp.InputError, match="never lead to an absorbing state"):
        model.replace(allowed=model.allowed & [False, True, True, False])


@pytest.mark.parametrize("effects", [(), ("mean", "hazard")])
def test_covariates_can_be_added_and_dropped_and_the_others_keep_their_effects(effects):
    model = random_model(1, covariates=True).replace(beta=0)
    if effects:
        unused = dict.fromkeys(("initial_effect", "stay_effect", "transition_effect"), 0)
        model = model.replace(effects=effects, hazard_effect=[0.2, -0.3], **unused)
    dose = hp.Covariate.learn("dose", [1.0, 3.0])
    wider = model.replace(covariates=(dose, *model.covariates))
    assert wider.at(np.array([5, 0.5, 1])).parameters.mean == pytest.approx(
        model.at(np.array([0.5, 1])).parameters.mean
    )
    assert wider.replace(covariates=model.covariates) == model
    alone = model.replace(covariates=[dose], mean_effect=2)
    assert alone.given({"dose": 3}).parameters.mean == pytest.approx(model.parameters.mean + 2)


def test_covariates_are_learned_and_encoded():
    age = hp.Covariate.learn("age", [50, np.nan, 70])
    site = hp.Covariate.learn("site", ["2", None, "1", "3"])
    assert age.encode(65).tolist() == [5] and site.terms == ("site=2", "site=3")
    for two in ("2", 2, 2.0):
        assert site.encode(two).tolist() == [1, 0]
    for covariate, value, message in (
        (age, np.nan, "'age' is missing"),
        (age, "old", "must be a finite number"),
        (site, "4", "the model knows"),
    ):
        with pytest.raises(hp.InputError, match=message):
            covariate.encode(value)


def test_transforms_clip_then_take_the_logarithm():
    values = np.array([np.nan, 0, *range(1, 102)])
    learned = hp.Transform.learn(values, log=True, clip=0.1)
    assert learned == hp.Transform(log=True, lower=11, upper=91)
    raw = np.array([-5, 20, 1e6, np.nan])
    np.testing.assert_allclose(learned.invert(learned.apply(raw)), [11, 20, 91, np.nan])
    assert learned.apply(raw)[1] == np.log(20) and not learned.undefined(raw).any()
    assert hp.Transform(log=True).undefined(values)[:3].tolist() == [False, True, False]
    assert hp.Transform.learn(values[:1], clip=0.1) == hp.Transform()
    with pytest.raises(hp.InputError, match="tail probability"):
        hp.Transform.learn(values, clip=0.5)


def test_a_first_model_is_told_what_it_lacks():
    with pytest.raises(hp.InputError, match=r"mean must be numbers of shape \(2, 1\)"):
        hp.Parameters.neutral(2, 1, mean=[0, 1])
    chain = {"states": ("a", "b"), "adverse": "b", "allowed": [[0, 1], [0, 0]]}
    with pytest.raises(hp.InputError, match="needs kernels or blocks"):
        hp.HASMM(**chain, streams=("y",), parameters=hp.Parameters.neutral(2, 1))
