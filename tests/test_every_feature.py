"""Each feature of the general model in each part of the library, on small synthetic cohorts.

The cheap parts take the features one at a time. The dear ones take two models that have them all.
"""

import functools
import pickle

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import checks, published, textbook
from hasmm_ppl.data.records import bind
from hasmm_ppl.emissions import Categorical, Count, GaussianProcess
from hasmm_ppl.exact.risk import MeshRisk
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.cli.running import hasmm
from tests.examples import random_model, with_feature
from tests.html_reading import Parsed
from validation.features import FEATURES, PROBABILITIES

pytestmark = pytest.mark.slow
each_feature = pytest.mark.parametrize("name", FEATURES)
all_features = pytest.mark.parametrize("name", ["everything", "three families"])


@functools.cache
def with_many(name, episodes=4):
    if name in FEATURES:
        return with_feature(name, episodes)
    base, levels = random_model(0, n_streams=3), ("mild", "moderate", "severe")
    model = base.replace(
        blocks=[(GaussianProcess((0,), "matern12"), Categorical((1,), levels), Count((2,), True))]
        * 4,
        parameters=base.parameters.replace(probabilities=np.stack([PROBABILITIES] * 3, axis=1)),
        mean_count=[[0.5], [1], [3], [5]],
        dispersion=4,
    )
    design = checks.Design(observations=5)
    return model, design.simulate(model, episodes, np.random.default_rng(3)).cohort


@each_feature
def test_a_model_comes_back_from_its_file_and_its_pickle(name, tmp_path):
    model, cohort = with_feature(name)
    model.save(tmp_path / "model.json")
    for again in hp.HASMM.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert again.to_dict() == model.to_dict()
        np.testing.assert_allclose(*(hp.log_likelihood(m, cohort) for m in (again, model)))


@each_feature
def test_a_monitor_follows_the_filter(name):
    model, cohort = with_feature(name)
    one = cohort.take([np.diff(cohort.offsets).argmax()])
    monitor = hp.Monitor(model, horizon=3, covariates={k: x[0] for k, x in one.covariates.items()})
    readings = {stream: one.readings(stream) for stream in one.streams}
    risks = [
        monitor.update(time, {stream: x[m] for stream, x in readings.items()}).risk
        for m, time in enumerate(one.times)
    ]
    np.testing.assert_allclose(risks, hp.forward_filter(model, one, horizon=3).risk, atol=1e-8)


@each_feature
def test_the_smoother_is_the_mean_of_sampled_paths(name):
    (model, cohort), draws = with_feature(name), 400
    smoothed = hp.smooth(model, cohort).state_probability.values
    states = hp.sample_paths(model, cohort, draws=draws, seed=1).state_at(cohort.times)
    states = states[cohort.episode_of_observation, :, np.arange(cohort.n_observations)]
    share = (states[..., None] == np.arange(model.n_states)).mean(axis=1)
    assert (
        abs(share - smoothed) < 5 * np.sqrt(smoothed * (1 - smoothed) / draws) + 3 / draws
    ).all()


@each_feature
def test_the_papers_algorithms_refuse_it(name):
    model, cohort = with_feature(name, 12)
    with pytest.raises(hp.InputError, match="paper"):
        published.fit(cohort, model, max_iterations=1)
    with pytest.raises(hp.InputError, match="paper"):
        textbook.log_likelihood(model, cohort)


@all_features
@pytest.mark.parametrize("method", ["lbfgs", "mcem"])
def test_a_fit_climbs(name, method):
    model, cohort = with_many(name, 12)
    options = hp.FitOptions(max_iterations=1)
    fit = hp.fit(cohort, start=model, method=method, options=options, seed=1)
    assert hp.log_likelihood(fit.model, cohort).sum() > hp.log_likelihood(model, cohort).sum() + 1


@pytest.mark.parametrize(
    ("name", "horizon"), [("everything", 3.0), ("varying", None), ("instant", 3.0)]
)
def test_the_gradient_of_the_risks_matches_differences(name, horizon):
    (model, cohort), rng = with_feature(name, 2), np.random.default_rng(0)
    space, weight = Unconstrained(model), rng.normal(size=cohort.n_observations)
    x, records = space.vector(model.parameters), bind(model, cohort, outcomes=False)

    def run(point):
        # The mesh follows the parameters, so it must be fine enough not to show.
        return MeshRisk(space.model(point), records, horizon, 3, workers=1, tol=1e-9)

    gradient = space.pull_back(x, run(x).pull_back(weight)[0])
    step = 1e-4 * rng.normal(size=len(x))
    change = weight @ (run(x + step).risk - run(x - step).risk) / 2
    assert gradient @ step == pytest.approx(change, rel=2e-3)


@all_features
def test_training_for_prognosis_keeps_the_structure(name):
    model, cohort = with_many(name, 12)
    start, options = model.replace(emission_power=0.5), hp.PrognosisOptions(passes=1, validation=0)
    fit = hp.fit(cohort, start=start, objective="prognosis", horizon=3, options=options, seed=1)
    assert fit.model.stays == model.stays and fit.model.blocks == model.blocks
    assert np.isfinite(hp.forward_filter(fit.model, cohort).risk).all()


@all_features
def test_the_commands_fit_score_and_report(name, capsys, tmp_path, monkeypatch):
    model, cohort = with_many(name, 12)
    monkeypatch.chdir(tmp_path)
    model.save("model.json")
    files, out = "observations.csv episodes.csv", "--out new.json --report fit.html"
    for frame, file in zip(cohort.to_frames(), files.split(), strict=True):
        frame.to_csv(file, index=False)
    for line in (
        "inspect model.json",
        f"fit {files} --start model.json --max-iterations 1 --seed 1 {out}",
        f"score model.json {files} --horizon 3 --out risk.csv --report risk.html",
    ):
        result = hasmm(capsys, line)
        assert result.status == 0, result.err
    scores = hp.read_cohort("risk.csv", streams=["risk"]).column("risk")
    np.testing.assert_allclose(scores, hp.forward_filter(model, cohort, horizon=3).risk, atol=1e-4)
    of_fit, of_risk = (
        Parsed((tmp_path / k).read_text("utf-8")).text for k in ("fit.html", "risk.html")
    )
    assert "not drawn" not in of_fit + of_risk
    assert ("Future measurements are forecast: x." in of_risk) == model.varies


@pytest.mark.parametrize(
    ("name", "route"), [("everything", "ffbs"), ("categorical", "marginal"), ("count", "marginal")]
)
def test_a_posterior_has_the_engines_likelihood(name, route):
    from hasmm_ppl import bayes

    model, cohort = with_feature(name)
    short = {"draws": 4, "tune": 4, "chains": 1, "diagnose": False}
    held = "eta", "beta", "mean", "mean_effect", "initial_effect", "transition_effect"
    tree = bayes.sample(cohort, start=model, fixed=held, route=route, seed=1, **short)
    drawn = bayes.posterior_models(tree)
    exact = [hp.log_likelihood(each, cohort) for each in drawn]
    # With four episodes, some draws stray far from the mode, whose mesh they all share.
    errors = abs(tree["log_likelihood"]["episodes"].values[0] - exact)
    assert np.median(errors) < 1e-3 and errors.max() < 0.1
    replicate = bayes.posterior_predictive(tree, cohort, 1, seed=1)[0]
    assert np.isfinite(hp.log_likelihood(drawn[0], replicate)).all()


def test_a_covariate_can_be_held_even_if_it_is_transformed_and_not_emitted():
    model = FEATURES["varying"][0].replace(transforms={"dose": hp.Transform(log=True)})
    assert not model.given({"dose": 2.0}).transforms


def test_a_prior_respects_held_entries_ties_and_the_kinds_of_effect():
    from hasmm_ppl import bayes

    model, cohort = with_feature("hazards")
    _, second, third, last = model.states
    model = model.replace(
        effects=("hazard",), initial_effect=0, stay_effect=0, mean_effect=0, transition_effect=0
    )
    asked = {"fixed": {f"shape[{second}]": 2.5}, "tied": f"hazard_effect[*, {last}]"}
    drawn = bayes.prior_models(bayes.build_model(cohort, start=model, **asked), 2, seed=1)
    for p in (each.parameters for each in drawn):
        assert p.shape[1] == 2.5 and not p.stay_effect.any()
        assert p.hazard_effect[1, 3] == p.hazard_effect[2, 3] != p.hazard_effect[1, 2]
    assert drawn[0].parameters.shape[2] != drawn[1].parameters.shape[2]
    with pytest.raises(hp.InputError, match="single entries of rate"):
        bayes.build_model(cohort, start=model, fixed=f"rate[{third}]")
    with pytest.raises(hp.InputError, match="weights are not supported"):
        bayes.build_model(cohort, n_states=4, weights="age")
