"""Exactly timed rows among panel visits. The matrix exponential, which cuts nothing, is the twin.

All data are invented, but for the public cohorts.
"""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl.checks import matrix_exponential, monte_carlo
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import complete_log_density
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.exact.pieces import Pieces
from hasmm_ppl.exact.risk import DifferentiableRisk
from hasmm_ppl.exact.sampling.paths import propose_paths, update_paths
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.examples import ROOT, random_covariates, random_model, slow_except

KINDS = ["phases", "markov", "timed endings", "informative", "varying", "varying markov"]
WINDOWS = [(0, math.inf), (1, 6), (2, math.inf), (0, 3), (0, 0), (0.5, 9)]


def example(kind, count=6):
    """Episodes that are watched throughout, for a while or not at all. The last enters late."""
    kernel = "white" if "markov" in kind else "matern32"
    options = {"informative": kind == "informative", "covariates": "varying" not in kind}
    model = random_model(3, n_streams=1, kernel=kernel, **options)
    shape = np.array([1, 1, 1, 1] if "markov" in kind else [1, 2, 3, 2])
    model = model.replace(
        shape=shape, rate=shape / 2, beta=0, eta=[-2, 0, 0, -2], sampling_rate=0.5
    )
    if kind != "timed endings":
        model = model.replace(
            stays=["instant", "gamma", "gamma", "instant"], initial=[0, 0.4, 0.6, 0]
        )
    if "varying" in kind:
        model = model.replace(covariates=[hp.Covariate("y1", varying=True)], effects=["hazard"])
        model = model.replace(
            hazard_effect=model.allowed[..., None] * [[0.1], [-0.2], [0.1], [0.2]]
        )
    simulation = hp.simulate(
        model,
        count,
        seed=4,
        censor_at=12,
        observed_until=8,
        entry_time=np.arange(count) // (count - 1),
        covariates=random_covariates(0, count),
        exact=np.resize(WINDOWS, (count, 2)),
    )
    hidden = Pieces.of(bind(model, simulation.cohort)).hidden
    assert len(hidden) >= count + 3 and 0 < hidden.sum() < len(hidden)
    return model, simulation.cohort, simulation.paths


@pytest.mark.parametrize("kind", slow_except(KINDS, "phases", "markov"))
def test_likelihood_filter_risk_and_smoother_are_those_of_the_matrix_exponential(kind):
    model, cohort, _ = example(kind)
    values = hp.log_likelihood(model, cohort, 1e-6, workers=1)
    assert values.values == pytest.approx(
        matrix_exponential.log_likelihood(model, cohort), abs=1e-6
    )
    scores = hp.forward_filter(model, cohort, 1e-5, 3, future="held", workers=1)
    probability, risk = matrix_exponential.forward_filter(model, cohort, horizon=3)
    assert scores.state_probability.values == pytest.approx(probability, abs=1e-5)
    assert scores.risk.values == pytest.approx(risk, abs=1e-5)
    smoothed = hp.smooth(model, cohort, 1e-5, workers=1).state_probability.values
    assert smoothed == pytest.approx(matrix_exponential.smooth(model, cohort), abs=1e-5)
    as_panel = hp.log_likelihood(model, cohort.replace(exact=()), workers=1)
    assert np.abs(as_panel - values).max() > 0.1


@pytest.mark.parametrize("kind", slow_except(KINDS, "phases", "markov"))
def test_the_gradient_is_that_of_the_values(kind):
    model, cohort, _ = example(kind)
    fixed = ["shape", "beta"] * ("markov" in kind)
    if not fixed:
        model = model.replace(shape=[1, 0.7, 1.6, 2], beta=0.1 * model.allowed * [1, 0, -1, 0])
    records, rng = bind(model, cohort), np.random.default_rng(0)
    likelihood, space = Likelihood(model, records, 1e-5, 1, fixed), Unconstrained(model, fixed)
    weights, p = rng.random(len(cohort)), model.parameters
    values, gradient = likelihood.value_and_gradient(p, weights)
    assert values == pytest.approx(hp.log_likelihood(model, cohort, 1e-6).values, abs=5e-5)
    x = space.vector(p)
    for direction in rng.normal(size=(2, len(x))):
        low, high = (likelihood.values(space.parameters(x + h * direction)) for h in (-1e-5, 1e-5))
        slopes = (high - low) / 2e-5
        assert space.pull_back(x, gradient) @ direction == pytest.approx(weights @ slopes, rel=1e-5)
    each = [space.pull_back(x, own) @ direction for own in likelihood.gradients(p)[1]]
    assert each == pytest.approx(slopes, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("kind", ["phases", "markov"])
def test_groups_can_have_their_own_rates(kind):
    model, cohort, _ = example(kind)
    group, p = np.arange(len(cohort)) % 2, model.parameters
    records, rates = bind(model, cohort)._replace(group=group), np.outer([1, 1.3], p.rate)
    likelihood = Likelihood(model, records, 1e-5, 1, ["shape", "beta"])
    values, gradient = likelihood.value_and_gradient(p.replace(rate=rates))
    other = hp.log_likelihood(model.replace(rate=rates[1]), cohort, 1e-6).values
    assert values[group == 1] == pytest.approx(other[group == 1], abs=1e-4)
    step = 1e-6 * np.outer([0, 1], [0, 1, 0, 0])
    low, high = (likelihood.values(p.replace(rate=rates + h * step)).sum() for h in (-1, 1))
    assert gradient.rate[1, 1] == pytest.approx((high - low) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("kind", slow_except(KINDS, "phases", "markov"))
def test_paths_agree_with_the_exact_rows_and_follow_the_posterior(kind):
    model, cohort, _ = example(kind)
    cohort, draws = cohort.replace(entry_time=()), 400
    records, right = bind(model, cohort), matrix_exponential.log_likelihood(model, cohort)
    weight = np.exp(propose_paths(model, records, draws, 1, 1)[1] - right[:, None])
    assert (np.abs(weight.mean(axis=1) - 1) <= 4 * weight.std(axis=1) / draws**0.5 + 1e-8).all()
    paths = hp.sample_paths(model, cohort, draws, seed=1, tol=1e-2, workers=1)
    assert np.isfinite(complete_log_density(model, records, paths)).all()
    assert np.add.reduceat(paths.duration, paths.offsets[:-1]) == pytest.approx(
        np.repeat(cohort.end_time, draws)
    )
    smoothed = matrix_exponential.smooth(model, cohort)
    for e in range(len(cohort)):
        times = np.minimum(cohort.times[cohort.rows(e)], cohort.end_time[e] * (1 - 1e-9))
        seen, share = paths.state_at(times)[e], smoothed[cohort.rows(e)].clip(0, 1)
        counts = np.eye(4)[seen].sum(axis=0)
        tails = stats.binom.cdf(counts, draws, share), stats.binom.sf(counts - 1, draws, share)
        assert np.min(tails, initial=1) > 1e-5
    one = first = hp.sample_paths(model, cohort, seed=2, draws=1, tol=1e-2, workers=1)
    for seed in range(3):
        one = update_paths(model, records, one, seed, 1)
        assert np.isfinite(complete_log_density(model, records, one)).all()
    assert not np.array_equal(one.start, first.start)


def test_a_path_that_breaks_an_exact_sojourn_is_impossible():
    model = hp.checks.example_model()
    rows = {"episode": 1, "time": [0, 2, 3], "known_state": ["settled", "settled", "unsettled"]}
    cohort = hp.read_cohort(pd.DataFrame(rows).assign(x=0.0, y=0.0), exact=True, streams=["x", "y"])
    ways = [([1, 2], [3 + 1e-15, 0]), ([1, 2], [2.5, 0.5]), ([1, 2, 1, 2], [0.5, 0.5, 2, 0])]
    paths = hp.Paths.from_stays([ways], episodes=[1], states=model.states, end_time=[3])
    [densities] = complete_log_density(model, bind(model, cohort), paths)
    assert densities == pytest.approx([hp.log_likelihood(model, cohort).item(), -np.inf, -np.inf])


@pytest.mark.parametrize("kind", slow_except(KINDS, "phases"))
def test_a_monitor_follows_the_filter_and_can_be_saved(kind, tmp_path):
    model, cohort, _ = example(kind)
    pieces, options = Pieces.of(bind(model, cohort)), {"horizon": 3, "future": "held"}
    cohort = cohort.take(pieces.owner[pieces.hidden & (pieces.origin > 0)][:1])
    scores = hp.forward_filter(model, cohort, workers=1, **options)
    constant = {name: column[0] for name, column in cohort.covariates.items()}
    monitor = hp.Monitor(model, covariates=constant, **options)
    assert bind(model, cohort).jumps.any()
    for row, (time, [value]) in enumerate(zip(cohort.times, cohort.values, strict=True)):
        if monitor.time <= 8 < time:
            monitor.advance(8)
            monitor.stop_measuring()
        known = {"state": cohort.known_states.get(row), "exact": cohort.exact[row]}
        assert monitor.update(time, {"y1": value}, **known).risk == pytest.approx(
            scores.risk.values[row], abs=1e-4
        )
    monitor.save(tmp_path / "monitor.json")
    later = hp.Monitor.load(tmp_path / "monitor.json").advance(13)
    assert later.risk == pytest.approx(monitor.advance(13).risk, abs=1e-4)
    with pytest.raises(hp.InputError, match="single known state"):
        monitor.update(14, {}, exact=True)


@pytest.mark.slow
def test_a_forecast_starts_from_the_latest_exact_transition():
    """With no effect of the marker, a forecast is the ordinary risk."""
    model, cohort, _ = example("varying")
    model, cohort = (
        model.replace(hazard_effect=1e-6 * model.allowed[..., None]),
        cohort.take([0, 2]),
    )
    held = hp.forward_filter(model, cohort, horizon=2, future="held")
    forecast = hp.forward_filter(model, cohort, horizon=2, standard_error=0.01)
    assert (np.abs(forecast.risk - held.risk) < 4 * forecast.error + 1e-3).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["phases", "markov"])
def test_labels_and_the_gradient_of_risk(kind):
    model, cohort, _ = example(kind)
    cohort = cohort.take([0, 1, 2])
    labels = hp.most_probable_states(model, cohort)
    assert all(labels.values[row] in states for row, states in cohort.known_states.items())
    labelled = cohort.replace(known_states=dict(enumerate(labels.values.tolist())))
    right = hp.log_likelihood(model, labelled) - hp.log_likelihood(model, cohort)
    assert labels.log_probability.values[cohort.offsets[:-1]] == pytest.approx(right, abs=1e-3)

    model, records = model.replace(horizon=3), bind(model, cohort)
    risk, by_risk = DifferentiableRisk(model, records, ["shape", "beta"]), np.cos(records.times)
    gradient, eta = risk(model, records).pull_back(by_risk)[0], model.parameters.eta
    low, high = (risk(model.replace(eta=eta + [h, 0, 0, 0]), records).risk for h in (-1e-6, 1e-6))
    assert gradient.eta[:, 0].sum() == pytest.approx(by_risk @ (high - low) / 2e-6, rel=1e-4)


def test_the_monte_carlo_reference_takes_unbroken_sojourns_but_no_exact_transition():
    model, cohort, _ = example("phases")
    with pytest.raises(hp.InputError, match="cannot take exactly timed transitions"):
        monte_carlo.log_likelihood(model, cohort)
    with pytest.raises(hp.InputError, match="textbook cannot take exactly timed rows"):
        hp.textbook.log_likelihood(model, cohort.take([0]))
    model = hp.checks.example_model()
    rows = pd.DataFrame({"episode": 1, "time": [1, 6], "known_state": "unsettled", "x": 0, "y": 0})
    cohort = hp.read_cohort(rows, exact=True, streams=["x", "y"])
    value, error, _ = monte_carlo.log_likelihood(model, cohort, draws=20_000, seed=0)
    assert abs(hp.log_likelihood(model, cohort).item() - value) < 4 * error
    assert abs(hp.log_likelihood(model, cohort.replace(exact=())).item() - value) > 4 * error


def test_what_the_model_cannot_do_is_refused_by_episode():
    model, cohort, _ = example("phases")
    allowed = model.allowed & ~np.eye(4, k=1, dtype=bool) & ~np.eye(4, k=-1, dtype=bool)
    with pytest.raises(hp.InputError, match=r"episode \d, time .* does not allow it.*--moves"):
        hp.log_likelihood(model.replace(allowed=allowed), cohort)
    timed = example("timed endings")[0]
    with pytest.raises(hp.InputError, match=r"episode \d, time .* sojourn of its own.*--endings"):
        hp.log_likelihood(timed, cohort)


def test_the_kept_monitor_with_an_exact_row_opens():
    path = ROOT / "tests" / "formats" / "monitor-v3-exact.json"
    monitor = hp.Monitor.load(path)
    assert json.loads(json.dumps(monitor.__getstate__())) == json.loads(path.read_text())
    afresh = hp.Monitor(hp.checks.example_model().replace(initial=[0, 0, 1, 0]), horizon=5)
    afresh.update(0, {"x": 0.5})
    assert monitor.time == 3 and monitor.risk == pytest.approx(afresh.advance(1).risk, abs=1e-4)


@pytest.mark.parametrize("shape", [1, 2])
def test_a_model_with_no_ending_has_a_filter_and_no_risk(shape):
    model = random_model(1, n_streams=1, kernel="white")
    cycle = np.roll(np.eye(4, dtype=bool), 1, axis=1)
    model = model.replace(allowed=cycle, adverse=None, shape=shape, rate=1, beta=0)
    with pytest.raises(hp.InputError, match="never end; set censor_at"):
        hp.simulate(model, 1)
    cohort = hp.simulate(model, 2, seed=1, rate=1, censor_at=6, exact=(2, 4)).cohort
    right = matrix_exponential.log_likelihood(model, cohort)
    assert hp.log_likelihood(model, cohort).values == pytest.approx(right, abs=1e-4)
    scores, right = (
        hp.forward_filter(model, cohort),
        matrix_exponential.forward_filter(model, cohort),
    )
    assert "risk" not in scores
    assert scores.state_probability.values == pytest.approx(right[0], abs=1e-4)
    panel = hp.checks.Design(observations=2).simulate(model, 1, np.random.default_rng(0)).cohort
    value, error, _ = monte_carlo.log_likelihood(model, panel, draws=5000, seed=0)
    assert abs(hp.log_likelihood(model, panel).item() - value) < 4 * error + 1e-4
    assert math.isnan(hp.Monitor(model).update(1, {"y1": 0}).risk)
    with pytest.raises(hp.InputError, match="risk is not defined"):
        hp.forward_filter(model, cohort, horizon=1)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_answers():
    distributed = pytest.importorskip("distributed")
    model, cohort, _ = example("phases")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        for answer in (hp.log_likelihood, hp.smooth, hp.forward_filter):
            assert answer(model, cohort, executor=client).equals(answer(model, cohort, workers=1))


@pytest.mark.slow
@pytest.mark.parametrize("route", ["marginal", "ffbs"])
def test_a_posterior_has_the_engines_likelihood(route):
    bayes = pytest.importorskip("hasmm_ppl.bayes")
    model, cohort, _ = example("markov")
    model, cohort = model.given({"age": 0, "site": "A"}).replace(shape=2), cohort.take(range(5))
    short = {"draws": 4, "tune": 4, "chains": 1, "diagnose": False, "seed": 1}
    free = {"rate", "eta"}
    tree = bayes.sample(cohort, start=model, fixed={*model.parameters} - free, route=route, **short)
    right = [hp.log_likelihood(each, cohort) for each in bayes.posterior_models(tree)]
    assert tree["log_likelihood"]["episodes"].values[0] == pytest.approx(np.array(right), abs=0.01)


def forgetting_that_rows_are_exact(model, cohort, **options):
    return hp.sample_paths(model, cohort.replace(exact=()), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "verdict"), [(hp.sample_paths, "pass"), (forgetting_that_rows_are_exact, "fail")]
)
def test_paths_are_calibrated_under_exact_rows(sampler, verdict):
    design = hp.checks.Design(observations=3, exact=0.8)
    model = hp.checks.example_model()
    result = hp.checks.calibrate_paths(sampler, model, replications=300, design=design, seed=1)
    assert result.attrs["verdict"] == verdict, result.attrs["reason"]


@pytest.mark.slow
def test_paths_pass_the_score_test_under_exact_rows():
    design, sizes = hp.checks.Design(observations=3, exact=0.8), {"episodes": 200, "draws": 40}
    result = hp.checks.score_test(
        hp.sample_paths, hp.checks.example_model(), design=design, seed=1, **sizes
    )
    assert result.attrs["verdict"] == "pass", result.attrs["reason"]
