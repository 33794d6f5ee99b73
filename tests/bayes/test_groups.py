"""Hierarchical models: what is pooled, whose parameters an episode takes, and new groups."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import answers, bayes
from hasmm_ppl.bayes.distribution import cohort_variable
from hasmm_ppl.bayes.likelihood import models_of
from hasmm_ppl.model.summaries import jump_matrix, mean_stays, reading_moments
from tests.exact.test_markov import example

MOVES = {"well": ["ill", "died"], "ill": ["died"]}
SITES = np.arange(24) % 12 + 1


def illness_death():
    def state(name, initial, rate, mean):
        return {
            "name": name,
            "initial": initial,
            "sojourn": {"shape": 1, "rate": rate},
            "transitions": {to: {"eta": -k} for k, to in enumerate(MOVES[name])},
            "emission": {
                "kernel": "white",
                "mean": [mean],
                "covariance": [[1]],
                "noise_variance": [0],
            },
            "effects": {"x": {"hazard": dict.fromkeys(MOVES[name], -0.5)}},
        }

    died = {"name": "died", "initial": 0, "sojourn": {"law": "instant"}}
    head = {"format": "hasmm-model", "version": 2, "streams": ["y"], "adverse": "died"}
    states = [state("well", 1, 0.3, 0), state("ill", 0, 0.4, 2), died]
    return hp.HASMM.from_dict(head | {"covariates": [{"name": "x", "centre": 0}], "states": states})


TRUTH = illness_death()


@pytest.fixture(scope="module")
def trial():
    covariates = {"x": np.arange(24) // 12, "site": SITES}
    return hp.simulate(TRUTH, 24, seed=1, rate=1, censor_at=8, covariates=covariates).cohort


def built(trial, pooled, **options):
    return bayes.build_model(
        trial, start=TRUTH, markov=True, groups="site", pooled=pooled, **options
    )


def prior_draw(model):
    """The likelihood, and one draw's rows and each group's model."""
    _, likelihood, rows = cohort_variable(model)
    rows = pm.draw(rows, random_seed=1, mode="FAST_COMPILE")
    return likelihood, rows, models_of(likelihood.template, rows)


def intensities(model):
    return jump_matrix(model)[:2] / mean_stays(model)[:2, None]


def differing(values):
    return np.argwhere(np.ptp(values, axis=0) > 1e-12).tolist()


@pytest.mark.parametrize(
    "pooled, quantity, entries",
    [
        ("well -> ill", intensities, [[0, 1]]),
        (["hazard[*, died]"], intensities, [[0, 2], [1, 2]]),
        (["mean_stay[ill]"], intensities, [[1, 2]]),
        (["hazard_effect[well -> died, x]"], lambda m: m.parameters["hazard_effect"], [[0, 2, 0]]),
        (["spread[ill]"], lambda m: reading_moments(m)[:, :2], [[1, 1, 0]]),
    ],
)
def test_only_what_is_named_differs_between_groups(trial, pooled, quantity, entries):
    models = prior_draw(built(trial, pooled))[2]
    assert len(models) == 12
    assert differing([quantity(model) for model in models]) == entries


def test_fixed_entries_stay_fixed_and_tied_ones_tied_in_every_group(trial):
    constraints = {"fixed": ["hazard_effect[well, ill]"], "tied": ["hazard_effect[*, died]"]}
    models = prior_draw(built(trial, ["hazard_effect"], **constraints))[2]
    effect = np.array([model.parameters["hazard_effect"][..., 0] for model in models])
    assert differing(effect) == [[0, 2], [1, 2]]
    assert (effect[:, 0, 2] == effect[:, 1, 2]).all()


@pytest.mark.parametrize(
    "pooled, message",
    [
        (["speed"], "pooled takes any of"),
        (["shape"], "'shape' is fixed"),
        (["ill -> well"], "does not use it"),
        (["noise_variance"], "does not use it"),
        (["mean[sick]"], "the states are"),
        ([], "nothing differs"),
    ],
)
def test_what_cannot_be_pooled_is_named(trial, pooled, message):
    with pytest.raises(hp.InputError, match=message):
        built(trial, pooled)


def test_pooled_without_groups_is_refused(trial):
    with pytest.raises(hp.InputError, match="pooled needs groups"):
        bayes.build_model(trial, start=TRUTH, pooled=["mean"])


EVERY = ["initial", "hazard", "mean_stay", "eta", "mean", "spread", "length_scale", "stay_effect"]


@pytest.mark.parametrize(
    "name, pooled, markov, passes",
    [
        pytest.param(
            "everything",
            [*EVERY, "degrees_of_freedom", "mean_effect"],
            True,
            1,
            marks=pytest.mark.slow,
        ),
        ("categorical", ["probabilities"], True, 1),
        pytest.param("count", ["mean_count", "eta"], True, 3, marks=pytest.mark.slow),
        pytest.param(
            "informative", ["sampling_rate", "sampling_observed"], True, 3, marks=pytest.mark.slow
        ),
        pytest.param("categorical", ["shape", "beta"], False, 3, marks=pytest.mark.slow),
    ],
)
def test_each_episode_has_the_likelihood_of_its_groups_model(name, pooled, markov, passes):
    start, cohort = example(name)
    ward = np.array([*"bcabbcab"])
    cohort = cohort.replace(covariates={**cohort.covariates, "ward": ward})
    model = bayes.build_model(cohort, start=start, markov=markov, groups="ward", pooled=pooled)
    _, likelihood, rows = cohort_variable(model)
    point, rng = model.initial_point(), np.random.default_rng(0)
    at = model.compile_fn(
        model.replace_rvs_by_values([rows])[0], inputs=model.value_vars, on_unused_input="ignore"
    )
    point = {k: v + rng.normal(0, 0.3, v.shape) for k, v in point.items()}
    step = {k: rng.normal(0, 1e-6, v.shape) for k, v in point.items()}
    rows, up, down = (at({k: v + s * step[k] for k, v in point.items()}) for s in (0, 1, -1))
    models = models_of(likelihood.template, rows)
    likelihood = likelihood.meshed_for(models, 1)
    values, gradient = likelihood(rows, 1.0)
    assert len(likelihood.meshed) == passes
    assert np.ptp(rows, axis=0).any()
    for own, label in zip(models, "abc", strict=True):
        right = hp.log_likelihood(own, cohort.take(ward == label), workers=1)
        np.testing.assert_allclose(
            values[ward == label], right, rtol=0, atol=1e-9 if markov else 2e-3
        )
    change = likelihood(up, 0.0)[0] - likelihood(down, 0.0)[0]
    assert np.vdot(gradient, up - down) == pytest.approx(change.sum(), rel=1e-5)
    by_episode = (likelihood.scores(rows, 1) * (up - down)[likelihood.group]).sum(axis=1)
    np.testing.assert_allclose(by_episode, change, rtol=1e-4, atol=1e-11)


@pytest.mark.parametrize("dim", ["site", "hospital"])
def test_groups_are_matched_by_their_labels(trial, dim):
    """The coordinate is in no sorted order, and has a site with no patients."""
    labels = np.random.default_rng(0).permutation(13) + 1
    with pm.Model(coords={dim: labels}) as model:
        rate = pm.Flat("pace", dims=dim)[:, None] * TRUTH.parameters.rate
        episodes = bayes.CohortDistribution("episodes", TRUTH, trial, groups="site", rate=rate)
    right = sum(
        hp.log_likelihood(TRUTH.replace(rate=TRUTH.parameters.rate * site / 5), own).sum().item()
        for site in range(1, 13)
        for own in [trial.take(site == SITES)]
    )
    logp = model.compile_logp([episodes])({"pace": labels / 5})
    assert logp == pytest.approx(right, abs=1e-9)


@pytest.mark.parametrize(
    "coords, message",
    [({}, "order of the groups is not clear"), ({"site": range(12)}, "no site '12'")],
)
def test_groups_without_their_labels_are_refused(trial, coords, message):
    with pm.Model(coords=coords), pytest.raises(hp.InputError, match=message):
        rate = pm.Flat("pace", shape=(12, 1)) * TRUTH.parameters.rate
        bayes.CohortDistribution("episodes", TRUTH, trial, groups="site", rate=rate)


@pytest.fixture(scope="module")
def hierarchy(trial):
    """Draws of the prior stand in for a posterior."""
    model = built(trial, ["well -> ill", "eta", "mean"], fixed=["covariance", "hazard_effect"])
    names = [each.name for each in (*model.free_RVs, *model.deterministics)]
    with model:
        drawn = pm.sample_prior_predictive(150, var_names=names, random_seed=1)
        trace = xr.DataTree.from_dict({"posterior": xr.Dataset(dict(drawn["prior"].items()))})
        return model, bayes.result.as_posterior(trace, densities=False)


def test_a_typical_group_has_the_shared_parameters(hierarchy):
    tree = hierarchy[1]
    models, shared = bayes.posterior_models(tree, 1, group="typical"), tree["posterior"]
    np.testing.assert_allclose(mean_stays(models[0])[:2], shared["mean_stay"][0, 0], rtol=1e-12)
    np.testing.assert_allclose(models[0].parameters.eta[0, 1:], shared["eta"][0, 0], atol=1e-12)
    np.testing.assert_allclose(models[0].parameters.mean[:2], shared["mean"][0, 0], atol=1e-12)


@pytest.mark.slow
def test_a_new_group_draws_its_shifts(hierarchy, tmp_path):
    tree = hierarchy[1]
    means = [
        np.array([model.parameters.mean[:2] for model in bayes.posterior_models(tree, group=group)])
        for group in ("new", "typical")
    ]
    z = ((means[0] - means[1]) / tree["posterior"]["mean_group_sd"].values[0][:, None]).ravel()
    assert stats.kstest(z, "norm").pvalue > 1e-3 > stats.kstest(2 * z, "norm").pvalue
    bayes.save_posterior(tree, tmp_path / "posterior.nc")
    stored = bayes.load_posterior(tmp_path / "posterior.nc")
    assert bayes.posterior_models(stored, 2, group="new") == bayes.posterior_models(
        tree, 2, group="new"
    )
    with pytest.raises(hp.InputError, match="or 'new' or 'typical'"):
        bayes.posterior_models(tree, group="13")


def test_a_patient_is_scored_in_their_own_group_or_in_a_new_one(hierarchy, trial):
    tree, patient = hierarchy[1], trial.take([0])

    def risk(site):
        own = patient.replace(covariates={"x": np.zeros(1), "site": np.array([site])})
        return bayes.risk_bands(tree, own, horizon=2, draws=2, workers=1).risk.values

    models = bayes.posterior_models(tree, 2, group=10)
    right = np.mean([hp.forward_filter(model, patient, horizon=2).risk for model in models], 0)
    np.testing.assert_allclose(risk(10.0), right, rtol=1e-12)
    assert (risk(40) == risk(40)).all()
    assert len({risk(site)[0] for site in (1, 10, 40, 41)}) == 4


def test_an_answer_that_all_groups_share_needs_no_group(hierarchy):
    shared = answers.bands(hierarchy[1], answers.hazard_ratios, draws=2)
    np.testing.assert_allclose(shared.estimate, np.exp(-0.5))
    with pytest.raises(hp.InputError, match="differs by site, so give group= as one of 1, 2"):
        answers.bands(hierarchy[1], hp.HASMM.mean_stays, draws=2)


def test_the_prior_and_its_predictions_go_into_arviz(two_unknowns, tree, cohort):
    import arviz as az

    alone = bayes.sample_prior(two_unknowns, 6, seed=1)
    assert set(alone.children) == {"prior", "prior_predictive", "observed_data"}
    assert (alone["observed_data"]["episodes"] == cohort.end_time).all()
    assert alone["prior_predictive"]["episodes"].shape == (1, 6, len(cohort))
    assert np.ptp(alone["prior"]["pace"].values) > 0
    joined = bayes.sample_prior(two_unknowns, 6, posterior=tree, seed=1)
    assert joined["prior"].equals(alone["prior"]) and "prior" not in tree
    assert joined["posterior"].equals(tree["posterior"])
    pace = az.extract(bayes.for_arviz(joined), group="prior", var_names="pace")
    assert pace.values.tolist() == alone["prior"]["pace"].values[0].tolist()
    with pytest.raises(hp.InputError, match="another statistic"):
        bayes.with_predictive(joined, cohort, lambda each: np.diff(each.offsets))
