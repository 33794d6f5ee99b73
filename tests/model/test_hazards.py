"""States with a hazard for each transition: the file, the summaries, coordinates and simulation."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import hasmm_ppl as hp
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.covariates import Covariate
from hasmm_ppl.model.unconstrained import Unconstrained
from hasmm_ppl.stays import Competing, Gamma, LogNormal
from tests.multistate import CASES, KEPT, MIXED

LAWS = stats.weibull_min(0.7, scale=5.7), stats.lognorm(0.8, scale=np.e**1.5)
LAWS = (*LAWS, stats.gamma(2.5, scale=1 / 0.3))
VARYING = [Covariate("age", 60.0, varying=True)]


def well(age):
    """S and q_ij of the first state at this age, from SciPy's distributions."""
    pairs = list(
        zip(np.exp([0, 0, -0.5] + (age - 60) * np.array([0.02, 0.05, 0.08])), LAWS, strict=True)
    )

    def survival(s):
        return np.prod([law.sf(s) ** ratio for ratio, law in pairs], axis=0)

    def flow(s, j):
        return pairs[j][0] * LAWS[j].pdf(s) / LAWS[j].sf(s) * survival(s)

    return survival, flow


@pytest.mark.parametrize("model", [MIXED, hp.HASMM.from_dict(CASES["no ending"]["model"])])
def test_a_model_survives_its_file_a_pickle_and_reordering(model):
    assert model.to_dict()["version"] == 3
    assert hp.HASMM.from_dict(model.to_dict()) == pickle.loads(pickle.dumps(model)) == model
    order = np.roll(range(model.n_states), 1)
    np.testing.assert_allclose(model.reorder(order).mean_stays(), model.mean_stays()[order])
    assert "weibull(shape=" in repr(model) and "weibull(shape=" in model._repr_html_()


def test_a_model_needs_no_stream():
    content = json.loads(KEPT.read_text()) | {"streams": []}
    for state in content["states"]:
        state.pop("emission", None)
    model = hp.HASMM.from_dict(content)
    assert hp.HASMM.from_dict(model.replace(horizon=None).to_dict()) == model
    assert "stream" not in repr(model) + model._repr_html_().lower()
    assert len(Unconstrained(model)) < len(Unconstrained(MIXED))


@pytest.mark.parametrize("age", [60, 85])
def test_summaries_are_integrals_of_the_proportional_hazards(age):
    model, (survival, flow) = MIXED.given({"age": age}), well(age)
    assert model.mean_stays()[0] == pytest.approx(quad(survival, 0, 80)[0], rel=1e-7)
    jumps = [quad(flow, 0, 80, (j,))[0] for j in range(3)]
    np.testing.assert_allclose(model.next_state_probability()[0, 1:], jumps, rtol=1e-6)
    flows = np.array([flow(2.0, j) for j in range(3)])
    np.testing.assert_allclose(model.next_state_probability(2.0)[0, 1:], flows / flows.sum())
    rates = [0.3, 0.2] * np.exp((age - 60) * np.array([-0.03, 0.04]))
    np.testing.assert_allclose(model.parameters.transition_rate[1, [0, 3]], rates)
    np.testing.assert_allclose(model.next_state_probability()[1, [0, 3]], rates / rates.sum())


@pytest.mark.parametrize("log_ratio", [-6.0, 0.0, 6.0])
def test_quantiles_and_draws_invert_the_survival_function(log_ratio):
    law = Competing([Gamma(shape=0.4, rate=2), LogNormal(log_mean=3, log_sd=0.3)], [log_ratio] * 2)
    chance = np.array([1e-9, 0.01, 0.5, 0.99, 1 - 1e-9])
    np.testing.assert_allclose(law.log_survival(law.quantile(chance)), np.log1p(-chance), 1e-5)
    drawn = law.draw(np.random.default_rng(0), 2000)
    assert stats.kstest(np.exp(law.log_survival(drawn)), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("by_row", [False, True])
def test_simulated_sojourns_have_the_proportional_hazards(by_row, monkeypatch):
    monkeypatch.setattr("hasmm_ppl.data.simulation.needs_row_by_row", lambda _: by_row)
    model, count = MIXED.replace(initial=[1, 0, 0, 0]), 300
    paths = hp.simulate(model, count, seed=0, rate=0.1, covariates={"age": [85] * count}).paths
    length, following = paths.duration[paths.offsets[:-1]], paths.state[paths.offsets[:-1] + 1]
    for age, fits in (85, True), (60, False):
        survival, flow = well(age)
        flows = np.array([flow(length, j) for j in range(3)])
        counts = np.bincount(following, minlength=4)[1:]
        assert (stats.kstest(survival(length), "uniform").pvalue > 1e-3) == fits
        assert (stats.chisquare(counts, (flows / flows.sum(0)).sum(1)).pvalue > 1e-3) == fits


def test_single_parameters_of_hazards_are_free_fixed_or_tied():
    fixed = ["transition_shape[well, ill]=1", "hazard_effect[well, frail]=0"]
    constraints = Constraints.of(
        MIXED, fixed, [["transition_rate[ill, well]", "transition_rate[ill, died]"]]
    )
    space = Unconstrained(constraints.apply(MIXED), constraints)
    assert {name for name in space.names if "[ill" in name and "mean" not in name} >= {
        "transition_rate[ill, well]",
        "hazard_effect[ill, well, age]",
    }
    unused = "eta", "beta", "shape", "rate", "stay_effect"
    assert not np.isin(space.fields[space.states < 2], unused).any()
    p = space.model(space.vector(space.base.parameters) + 0.1).parameters
    assert p.transition_rate[1, 0] == p.transition_rate[1, 3] != 0.3
    assert (p.transition_shape[0, 1], p.hazard_effect[0, 2, 0]) == (1, 0)


def test_a_varying_covariate_acts_only_where_hazards_are_constant():
    with pytest.raises(hp.InputError, match=r"'age' varies in time.* well -> ill"):
        MIXED.replace(covariates=VARYING)
    effect = MIXED.parameters.hazard_effect * np.c_[[0, 1, 1, 1]][..., None]
    model = MIXED.replace(covariates=VARYING, hazard_effect=effect)
    with pytest.raises(hp.InputError, match="varies in time"):
        Unconstrained(model)
    assert "hazard_effect[ill, died, age]" in Unconstrained(model, ["hazard_effect[well]"]).names


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sojourn": {"shape": 1, "rate": 1}}, "cannot have both"),
        ({"hazards": {}}, "lacks 'sojourn', or else 'hazards'"),
        ({"hazards": {"gone": {"law": "exponential", "rate": 1}}}, "'gone', which is not a state"),
        ({"hazards": {"ill": {"law": "instant"}}}, "distribution of a hazard is one of"),
        ({"hazards": {"ill": {"law": "weibull", "shape": 1}}}, "lacks 'scale'"),
        ({"hazards": {"ill": {"law": "exponential", "rate": 0}}}, "must be positive"),
        ({"hazards": {"well": {"law": "exponential", "rate": 1}}}, "to itself"),
        ({"effects": {"age": {"stay": 0.1}}}, "stay_effect must be 0"),
    ],
)
def test_a_wrong_state_is_refused(keys, message):
    content = json.loads(KEPT.read_text())
    content["states"][0] |= {"effects": {}} | keys
    with pytest.raises(hp.InputError, match=f"state 'well'.*{message}"):
        hp.HASMM.from_dict(content)
