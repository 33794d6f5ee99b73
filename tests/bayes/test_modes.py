"""The search for other modes, and where the chains start."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import hasmm_ppl as hp
from hasmm_ppl import bayes
from hasmm_ppl.bayes.inference import laplace
from hasmm_ppl.bayes.likelihood import CohortLikelihood
from tests.bayes.test_building import at_start

pytestmark = pytest.mark.slow


def squared(truth, cohort, centre):
    """The data know only the square of `root`. A prior off centre leaves one sign no weight."""
    with pm.Model() as model:
        root = pm.Normal("root", centre, 1.5 if centre == 0 else 1.2, initval=2.0)
        mean = truth.parameters.mean + root**2 - 4
        bayes.CohortDistribution("episodes", truth, cohort, mean=mean)
    return model


@pytest.mark.parametrize(
    ("searches", "centre", "signs"), [(8, 0, {-1, 1}), (0, 0, {1}), (8, 1.5, {1}), (8, -1.5, {-1})]
)
def test_chains_start_in_each_mode_of_weight_and_in_no_other(
    truth, cohort, searches, centre, signs
):
    run = {"draws": 50, "tune": 5, "chains": 2, "searches": searches, "seed": 1, "workers": 1}
    tree = bayes.sample(squared(truth, cohort, centre), **run)
    assert set(np.sign(tree["posterior"]["root"].values.ravel())) == signs
    assert (tree["diagnostics"]["r_hat"].item() > 1.5) == (len(signs) == 2)
    assert ("2 substantial modes" in bayes.report(tree)) == (len(signs) == 2)


def test_chains_are_shared_by_mass_and_start_overdispersed(truth, cohort):
    density, known = laplace.approximate(at_start(squared(truth, cohort, 0.4))[0])
    rng = np.random.default_rng(0)
    modes = laplace.substantial_modes(density, known, 8, rng)
    [starts] = laplace.dispersed_starts(density, modes, 200, rng).T
    odds = np.exp(2 * 0.4 * known.mean.item() / 1.2**2)  # The prior's, since the data are alike.
    assert np.mean(starts > 0) == pytest.approx(odds / (1 + odds), abs=0.02)
    assert starts[starts > 0].std() > 1.5 * abs(known.root.item())


def test_a_search_keeps_away_from_very_brief_sojourns(truth, cohort, monkeypatch):
    """This prior's draws are mostly far briefer than the mode's, where a gradient is very slow."""
    with pm.Model() as model:
        rate = np.exp(pm.Uniform("pace", -1, 6, initval=0)) * truth.parameters.rate
        bayes.CohortDistribution("episodes", truth, cohort, rate=rate)
    density, known = laplace.approximate(at_start(model)[0])
    evaluate, speeds = CohortLikelihood.__call__, []

    def recording(likelihood, rows, *others):
        speeds.append(likelihood.speed(rows))
        return evaluate(likelihood, rows, *others)

    monkeypatch.setattr(CohortLikelihood, "__call__", recording)
    assert len(laplace.substantial_modes(density, known, 4, np.random.default_rng(0))) == 1
    assert 2 < max(speeds) <= 6


def test_the_default_search_finds_a_second_mode_of_equal_weight():
    """Three mirrored clusters and two states. Each search finds it with a probability of a half."""
    noise, episodes = np.random.default_rng(0).normal(0, 0.5, 12), range(36)
    x, ends = np.r_[noise - 4, noise - noise[::-1], 4 - noise], np.tile(np.arange(1.0, 13), 3)
    rows = {"episode": episodes, "time": 0.0, "x": x, "end_time": ends, "outcome": "died"}
    start = hp.HASMM(
        states=("a", "b", "died"),
        streams=("x",),
        adverse="died",
        allowed=np.array([[0, 0, 1], [0, 0, 1], [0, 0, 0]], bool),
        kernels=("white",) * 3,
        stays=("gamma", "gamma", "instant"),
        parameters=hp.Parameters.neutral(
            3, 1, initial=[0.4, 0.6, 0], rate=0.1, mean=[[-4], [2], [0]], noise_variance=0
        ),
    )
    cohort = hp.read_cohort(pd.DataFrame(rows))
    sampler = bayes.Sampler(bayes.build_model(cohort, start=start, markov=True, fixed=["rate"]))
    tree = sampler.sample(seed=0, draws=50, tune=10, diagnose=False, workers=1)
    low = tree["parameters"]["mean"].values[:, :, :2, 0].sum(axis=-1) < 0
    assert tree.attrs["modes"] == 2 and low.mean() == 0.5
