"""Every route against quadrature. Each check of four moments has a false-alarm rate of 3e-4."""

import multiprocessing
import pickle
import signal

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.special import softmax

import hasmm_ppl as hp
from hasmm_ppl import bayes
from hasmm_ppl.bayes import chains, diagnosing
from hasmm_ppl.bayes.inference.steps import DenseMetric, DenseNUTS
from hasmm_ppl.bayes.likelihood import CohortLikelihood
from tests.bayes.test_result import reported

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


def test_every_draw_is_made_by_nuts(tree):
    statistics = tree["sample_stats"]
    assert (statistics["tree_depth"] > 0).all() and (statistics["energy"] > -statistics["lp"]).all()
    assert tree["diagnostics"]["ess_bulk"].min() > statistics["lp"].size / 2


@pytest.mark.slow
def test_a_funnel_gives_divergences(truth, cohort):
    """Neal's. Its density peaks at a width of -27, where no chain should start."""
    truth = truth.replace(shape=1, beta=0, kernels=("white",) * 3)
    with pm.Model() as model:
        pm.Normal("neck", 0, np.exp(pm.Normal("width", 0, 3)), shape=3)
        bayes.CohortDistribution("episodes", truth, cohort.take([0]), mean=pm.Normal("mean"))
    tree = bayes.sample(model, draws=100, tune=40, chains=2, searches=2, seed=1, workers=1)
    assert abs(tree["posterior"]["width"]).max() < 12
    assert f"CHECK Divergences {tree['sample_stats']['diverging'].sum().item()} " in reported(tree)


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


@pytest.mark.parametrize("step", [bayes.DenseNUTS, bayes.FFBS])
@pytest.mark.slow
def test_a_step_in_pm_sample_records_the_models_density(two_unknowns, step):
    options = {"chains": 1, "random_seed": 1, "quiet": True, "compute_convergence_checks": False}
    with two_unknowns:
        trace = pm.sample(10, tune=5, step=step(), **options)
        tree, terms = bayes.from_pymc(trace), two_unknowns.compile_logp(sum=False)
    for draw in range(10):
        at = tree.isel(chain=0, draw=draw)
        *priors, episodes = terms({name: at["posterior"][name].values for name in at["posterior"]})
        np.testing.assert_allclose(at["log_likelihood"]["episodes"], episodes, atol=0.01)
        assert at["sample_stats"]["lp"] == pytest.approx(sum(priors) + episodes.sum(), abs=0.01)
    assert ("energy" in tree["sample_stats"]) == (step is bayes.DenseNUTS)


@pytest.mark.slow
def test_nutpie_draws_from_the_posterior(sampler, exact):
    pytest.importorskip("nutpie")
    tree = sampler.sample(nuts_sampler="nutpie", draws=300, **ONE_CHAIN)
    assert largest_z(tree, exact) < 4


@pytest.mark.parametrize(("rounds", "why"), [((50, 300, 900), "enough"), ((50, 60), "limit")])
@pytest.mark.slow
def test_chains_go_on_until_there_are_enough_draws(sampler, monkeypatch, rounds, why):
    monkeypatch.setattr("hasmm_ppl.bayes.sampler.ROUNDS", rounds)
    monkeypatch.setattr(diagnosing, "MIN_ESS", 130)
    monkeypatch.setattr(diagnosing, "MAX_R_HAT", 1.05)
    found = sampler.sample(draws=None, tune=20, chains=2, searches=0, seed=1, workers=1)
    draws, posterior = found.attrs["draws"], found["posterior"].to_dataset()
    so_far = [posterior.isel(draw=slice(n)) for n in rounds[: rounds.index(draws) + 1]]
    *earlier, last = map(diagnosing.is_enough, so_far)
    assert earlier and not any(earlier) and last == (why == "enough")
    assert found.attrs["stopped"] == why
    assert ("CHECK Sampling stopped limit" in reported(found)) == (why == "limit")
    assert (found["sample_stats"]["step_size_bar"].std("draw") < 1e-12).all(), "tuned only once"
    assert found["log_likelihood"]["draw"].values.tolist() == list(range(draws))


def press_ctrl_c(monkeypatch, *, at_step):
    """Within that step of NUTS, counted over all chains."""

    def astep(step, point):
        taken.append(step)
        if len(taken) == at_step:
            signal.raise_signal(signal.SIGINT)
        return whole(step, point)

    whole, taken = DenseNUTS.astep, []
    monkeypatch.setattr(DenseNUTS, "astep", astep)
    return taken


@pytest.mark.parametrize(("at_step", "kept"), [(12, (1, 6)), (45, (2, 14)), (27, (1, 20))])
@pytest.mark.slow
def test_ctrl_c_keeps_the_draws_so_far(sampler, monkeypatch, capsys, at_step, kept):
    """PyMC keeps the chains, cut to one length, that give the most draws."""
    taken = press_ctrl_c(monkeypatch, at_step=at_step)
    tree = sampler.sample(draws=20, tune=5, seed=1, workers=1, progress=True)
    assert tree.attrs["stopped"] == "interrupted" and len(taken) <= at_step + 3
    assert tree["log_likelihood"]["episodes"].shape == (*kept, 8)
    shown = capsys.readouterr().err
    assert all(phase in shown for phase in ("finding the mode", "sampling", "examining"))


@pytest.mark.slow
def test_ctrl_c_while_tuning_is_raised(sampler, monkeypatch):
    press_ctrl_c(monkeypatch, at_step=3)
    with pytest.raises(KeyboardInterrupt):
        sampler.sample(draws=20, tune=5, seed=1, workers=1)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")  # PyMC's, under pytest's threads
@pytest.mark.slow
def test_ctrl_c_stops_every_process_and_is_reported(sampler, monkeypatch):
    def after_step():
        if next(count) == 150:
            signal.raise_signal(signal.SIGINT)

    count = iter(range(10**6))
    monkeypatch.setattr(chains, "raise_if_interrupted", after_step)
    tree = sampler.sample(draws=10**5, tune=5, chains=2, searches=0, seed=1, workers=2)
    assert "CHECK Sampling stopped interrupted" in reported(tree)
    assert not multiprocessing.active_children()


@pytest.mark.slow
def test_the_laplace_approximation_is_close_and_says_so(sampler, exact):
    tree = sampler.sample(route="laplace", draws=200, seed=1, workers=1)
    for name, (mean, variance) in exact.items():
        assert abs(tree["posterior"][name].mean() - mean) < 0.2 * np.sqrt(variance)
        assert tree["posterior"][name].std() == pytest.approx(np.sqrt(variance), rel=0.15)
    assert "ok Pareto k of the approximation" in reported(tree)


@pytest.mark.slow
def test_a_poor_laplace_approximation_is_reported(truth, cohort):
    with pm.Model() as model:
        pm.Cauchy("heavy", 0, 1, shape=30)
        bayes.CohortDistribution("episodes", truth, cohort, mean=pm.Normal("mean"))
    tree = bayes.sample(model, route="laplace", draws=200, seed=1, workers=1)
    assert "CHECK Pareto k of the approximation" in reported(tree)


def test_stored_log_likelihoods_are_those_of_the_stored_models(tree, truth, cohort):
    last, model = tree["posterior"].isel(chain=1, draw=-1), bayes.posterior_models(tree)[-1]
    expected = model_at(truth, last["pace"].item(), last["level"].item())
    np.testing.assert_allclose(model.parameters.flatten(), expected.parameters.flatten())
    stored = tree["log_likelihood"]["episodes"][1, -1]
    np.testing.assert_allclose(stored, hp.log_likelihood(expected, cohort), atol=5e-3)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("route", ["marginal", "ffbs", "laplace"])
@pytest.mark.slow
def test_draws_depend_on_the_seed_and_not_on_the_workers(sampler, route):
    def draws(tune=21, **options):
        return sampler.sample(route=route, draws=2, tune=tune, thin=2, chains=2, **options)[
            "posterior"
        ]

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


@pytest.mark.slow
def test_another_cohort_is_used_even_if_no_variable_bears_on_it(truth, cohort):
    with pm.Model() as model:
        pm.Normal("unrelated")
        bayes.CohortDistribution("episodes", truth, cohort)
    other = cohort.take([5, 1])
    tree = bayes.Sampler(model).sample(other, draws=2, tune=2, chains=1, seed=1, workers=1)
    stored = tree["log_likelihood"]["episodes"][0, -1]
    np.testing.assert_allclose(stored, hp.log_likelihood(truth, other), atol=5e-3)


@pytest.mark.slow
def test_the_metric_learns_a_gaussians_covariance():
    rng = np.random.default_rng(0)
    covariance = np.array([[4.0, 1.8], [1.8, 1.0]])
    for conditional in (False, True):
        metric = DenseMetric(np.eye(2), until=2000, conditional=conditional)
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
        ({"markov": True}, "already built"),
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
