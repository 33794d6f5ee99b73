"""Every route against quadrature. Each check of four moments has a false-alarm rate of 3e-4."""

import os
import pickle
import signal
import threading

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.special import softmax

import hasmm_ppl as hp
from hasmm_ppl import bayes
from hasmm_ppl.bayes import chains, diagnosing
from hasmm_ppl.bayes.inference import densities, surrogate
from hasmm_ppl.bayes.inference.nuts import DenseMetric
from hasmm_ppl.bayes.likelihood import CohortLikelihood

ONE_CHAIN = {"tune": 45, "chains": 1, "seed": 1, "workers": 1, "diagnose": False}


def model_at(truth, pace, level):
    p = truth.parameters
    return truth.replace(rate=np.exp(pace) * p.rate, mean=p.mean + level)


@pytest.fixture(scope="module")
def exact(truth, cohort):
    """The posterior mean and variance of each unknown."""
    pace, level = np.reshape(np.meshgrid(*[np.linspace(-1.4, 1.4, 17)] * 2), (2, -1))
    log_density = [
        float(hp.log_likelihood(model_at(truth, a, b), cohort, tol=1e-3, workers=1).sum())
        for a, b in zip(pace, level, strict=True)
    ]
    weight = softmax(log_density - (pace / 0.4) ** 2 / 2 - (level / 0.5) ** 2 / 2)
    grids = {"pace": pace, "level": level}
    return {name: (weight @ x, weight @ x**2 - (weight @ x) ** 2) for name, x in grids.items()}


def largest_z(tree, exact):
    scores = []
    for name, (mean, variance) in exact.items():
        centred = tree["posterior"][name] - mean
        errors = xr.Dataset({"first": centred, "second": centred**2 - variance})
        scores += [abs(errors[k].mean() / az.mcse(errors)[k]).item() for k in errors]
    return max(scores)


def test_the_marginal_route_draws_from_the_posterior(tree, exact):
    assert largest_z(tree, exact) < 4


def test_surrogate_moves_do_most_of_the_work(tree):
    statistics = tree["sample_stats"]
    assert 0 < (statistics["tree_depth"] > 0).mean() < 0.1 and statistics["n_steps"].mean() < 3
    assert tree["diagnostics"]["ess_bulk"].min() > statistics["lp"].size / 2


@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.slow
def test_a_wrong_surrogate_biases_nothing_unless_its_correction_is_lost(
    sampler, exact, monkeypatch, corrected
):
    train, propose = surrogate.train, surrogate.Surrogate.propose
    monkeypatch.setattr(surrogate, "train", lambda z, slopes, rng: train(z, slopes + 0.7, rng))
    if not corrected:
        monkeypatch.setattr(surrogate.Surrogate, "propose", lambda *a: (propose(*a)[0], 0.0))
    assert (largest_z(sampler.sample(draws=250, **ONE_CHAIN), exact) < 4) == corrected


@pytest.mark.parametrize("route", ["marginal", "ffbs"])
@pytest.mark.slow
def test_a_wrong_mesh_misleads_the_marginal_route_and_not_ffbs(
    sampler, truth, exact, monkeypatch, route
):
    right, shift = (
        CohortLikelihood.__call__,
        truth.parameters.map(np.zeros_like).replace(mean=np.full((3, 1), 0.15)).flatten(),
    )
    monkeypatch.setattr(
        CohortLikelihood, "__call__", lambda s, rows, *a: right(s, rows + shift, *a)
    )
    tree = sampler.sample(route=route, draws=200, **ONE_CHAIN)
    assert (largest_z(tree, exact) < 4) == (route == "ffbs")
    ess = az.ess(bayes.for_arviz(tree))
    assert min(float(ess[name]) for name in exact) > 200 / 4


@pytest.mark.slow
def test_wrong_weights_of_paths_would_be_noticed(sampler, exact, monkeypatch):
    def tempered(*arguments):
        paths, log_weight = propose(*arguments)
        return paths, 3 * log_weight

    propose, weigh = densities.propose_paths, densities._log_weights
    monkeypatch.setattr(densities, "propose_paths", tempered)
    monkeypatch.setattr(densities, "_log_weights", lambda *a: 3 * weigh(*a))
    assert largest_z(sampler.sample(route="ffbs", draws=80, **ONE_CHAIN), exact) > 4


@pytest.mark.slow
def test_nutpie_draws_from_the_posterior(sampler, exact):
    pytest.importorskip("nutpie")
    tree = sampler.sample(nuts_sampler="nutpie", draws=300, **ONE_CHAIN)
    assert largest_z(tree, exact) < 4


@pytest.mark.parametrize(
    ("rounds", "draws", "why"), [((50, 200, 900), 200, "enough"), ((50, 60), 60, "limit")]
)
@pytest.mark.slow
def test_chains_go_on_until_there_are_enough_draws(sampler, tree, monkeypatch, rounds, draws, why):
    monkeypatch.setattr(chains, "ROUNDS", rounds)
    monkeypatch.setattr(diagnosing, "MIN_ESS", 150)
    monkeypatch.setattr(diagnosing, "MAX_R_HAT", 1.05)
    found = sampler.sample(draws=None, tune=45, seed=1, workers=1)
    assert (found.attrs["draws"], found.attrs["stopped"]) == (draws, why)
    assert f"stopped at {draws} draws" in bayes.report(found)
    first = {"draw": slice(60)}
    assert found["posterior"].isel(first).equals(tree["posterior"].isel(first))


@pytest.mark.parametrize(
    ("searches", "centre", "seen"), [(6, 0, True), (0, 0, False), (6, 1.5, False)]
)
@pytest.mark.slow
def test_r_hat_sees_a_second_mode_of_weight(truth, cohort, searches, centre, seen):
    """The data know only the square of `root`. A prior off centre leaves one sign no weight."""
    with pm.Model() as model:
        root = pm.Normal("root", centre, 1.5 if centre == 0 else 1.2, initval=2.0)
        mean = truth.parameters.mean + root**2 - 4
        bayes.CohortDistribution("episodes", truth, cohort, mean=mean)
    tree = bayes.sample(model, draws=50, tune=20, searches=searches, seed=1, workers=1)
    assert (tree["diagnostics"]["r_hat"].item() > 1.5) == seen
    assert ("2 substantial modes" in bayes.report(tree)) == seen


@pytest.mark.slow
def test_every_phase_shows_and_ctrl_c_leaves_no_thread(sampler, monkeypatch, capsys):
    def advance(chain):
        if chain.done == 5 and not pressed:
            pressed.append(os.kill(os.getpid(), signal.SIGINT))
        step(chain)

    step, pressed, before = chains._Chain.advance, [], threading.enumerate()
    monkeypatch.setattr(chains._Chain, "advance", advance)
    with pytest.raises(KeyboardInterrupt):
        sampler.sample(draws=10**6, tune=3, seed=1, workers=2, progress=True)
    assert all(thread in before or thread.daemon for thread in threading.enumerate())
    shown = capsys.readouterr().err
    assert all(phase in shown for phase in ("climbing", "other modes", "tuning", "sampling"))


@pytest.mark.slow
def test_the_laplace_approximation_is_close_and_says_so(sampler, exact):
    tree = sampler.sample(route="laplace", draws=400, seed=1, workers=1)
    for name, (mean, variance) in exact.items():
        assert abs(tree["posterior"][name].mean() - mean) < 0.2 * np.sqrt(variance)
        assert tree["posterior"][name].std() == pytest.approx(np.sqrt(variance), rel=0.15)
    assert "ok     The importance ratios" in bayes.report(tree)


@pytest.mark.slow
def test_a_poor_laplace_approximation_is_reported(truth, cohort):
    with pm.Model() as model:
        pm.Cauchy("heavy", 0, 1, shape=30)
        bayes.CohortDistribution("episodes", truth, cohort, mean=pm.Normal("mean"))
    tree = bayes.sample(model, route="laplace", draws=400, seed=1, workers=1)
    assert "CHECK  The importance ratios" in bayes.report(tree)


def test_stored_log_likelihoods_are_those_of_the_stored_models(tree, truth, cohort):
    last, model = tree["posterior"].isel(chain=1, draw=-1), bayes.posterior_models(tree)[-1]
    expected = model_at(truth, last["pace"].item(), last["level"].item())
    np.testing.assert_allclose(model.parameters.flatten(), expected.parameters.flatten())
    stored = tree["log_likelihood"]["episodes"][1, -1]
    np.testing.assert_allclose(stored, hp.log_likelihood(expected, cohort), atol=5e-3)


@pytest.mark.parametrize("route", ["marginal", "ffbs", "laplace"])
@pytest.mark.slow
def test_draws_depend_on_the_seed_and_not_on_the_workers(sampler, route):
    def draws(tune=26, **options):
        return sampler.sample(route=route, draws=2, tune=tune, thin=2, **options)["posterior"]

    first = draws(seed=1, workers=1)
    assert first.sizes == {"chain": 2, "draw": 2}
    assert first.equals(draws(seed=1, workers=4 if route == "laplace" else 2))
    assert not draws(1, seed=1, workers=1).equals(draws(1, seed=2, workers=1))


@pytest.mark.slow
def test_a_pickled_sampler_takes_another_cohort(sampler, truth):
    cohort = hp.simulate(model_at(truth, 0.0, 1.5), 30, seed=2, rate=0.4).cohort
    copied = pickle.loads(pickle.dumps(sampler))
    tree = copied.sample(cohort, route="laplace", draws=20, seed=1, workers=1)
    assert tree["log_likelihood"].sizes["episode"] == 30
    assert abs(tree["posterior"]["level"].mean() - 1.5) < 0.4


def test_the_surrogates_derivatives_match_differences():
    rng = np.random.default_rng(0)
    shapes = (3,), (3, 3), (3, 5), (5,), (5,)
    network, step = (surrogate.Network(*(rng.normal(size=s) for s in shapes)) for _ in range(2))
    for each in (network, step):
        each.quadratic[:] += each.quadratic.T
    z, by = rng.normal(size=(2, 4, 3))
    change = (network.value(z + 1e-6 * by) - network.value(z - 1e-6 * by)) / 2e-6
    np.testing.assert_allclose((network.slope(z) * by).sum(axis=1), change, rtol=1e-6)
    up, down = (
        surrogate.Network(*(a + h * b for a, b in zip(network, step, strict=True))).slope(z)
        for h in (1e-6, -1e-6)
    )
    along = sum((a * b).sum() for a, b in zip(network.pull_back(z, by), step, strict=True))
    assert along == pytest.approx(((up - down) * by).sum() / 2e-6, rel=1e-6)


@pytest.mark.slow
def test_the_metric_learns_a_gaussians_covariance():
    rng = np.random.default_rng(0)
    covariance = np.array([[4.0, 1.8], [1.8, 1.0]])
    for conditional in (False, True):
        metric = DenseMetric(np.eye(2), until=2000, conditional=conditional, rng=0)
        for x in rng.multivariate_normal([0, 0], covariance, 2000):
            metric.update(x, -np.linalg.solve(covariance, x), True)
        np.testing.assert_allclose(metric.velocity(np.eye(2)), covariance, rtol=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nuts_sampler": "numpyro"}, "JAX"),
        ({"nuts_sampler": "nutpie", "route": "ffbs"}, "marginal"),
        ({"nuts_sampler": "nutpie", "draws": None}, "number of draws"),
        ({"searches": -1}, "searches must be"),
        ({"route": "gibbs"}, "route is one of"),
        ({"draws": 0}, "draws must be"),
        ({"target_accept": 1.5}, "target_accept"),
        ({"markov": True}, "is built"),
    ],
)
def test_bad_options_are_named(two_unknowns, options, message):
    with pytest.raises(hp.InputError, match=message):
        bayes.sample(two_unknowns, **options)


@pytest.mark.slow
def test_an_impossible_episode_is_named(truth, cohort):
    states = {0: frozenset(["stable"]), 1: frozenset(["watch1"])}
    with pm.Model() as model, pytest.raises(hp.InputError, match="episode 0"):
        impossible = cohort.replace(known_states=states)
        bayes.CohortDistribution("episodes", truth, impossible, mean=pm.Normal("mean"))
        bayes.sample(model)
