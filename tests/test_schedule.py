"""Cuts and a growing age, against the same covariates written out as streams, a row at a time."""

import itertools
import runpy

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import hasmm_ppl as hp
from hasmm_ppl import answers, checks
from hasmm_ppl.data.paths import Paths
from hasmm_ppl.data.records import bind
from hasmm_ppl.data.timing import timed_exactly, with_rows
from hasmm_ppl.exact.complete_data import complete_log_density
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.model.unconstrained import Unconstrained
from tests.answers.models import chain, lifetimes, state
from tests.cli.running import hasmm
from tests.examples import ROOT, random_model
from tests.schedules import CUT, STEP, with_schedule

KINDS = ["markov", "semi-markov"]
ASKED = {"moves": {"alive": ["died"]}, "hazards": "exponential", "families": "categorical"}
ASKED |= {"cuts": [CUT], "growing": {"age": STEP}, "seed": 1, "workers": 1}


def model_of(kind):
    model = random_model(4, n_streams=1, kernel="white" if kind == "markov" else "matern12")
    model = model.replace(stays=["instant", "gamma", "gamma", "instant"], initial=[0, 0.5, 0.5, 0])
    return with_schedule(model.replace(shape=1, beta=0) if kind == "markov" else model)


def cohort_of(model, episodes=4, **options):
    ages = {"age": np.linspace(-1, 1, episodes)}
    return hp.simulate(model, episodes, seed=2, rate=0.6, censor_at=7, covariates=ages, **options)


def one_episode(times):
    rows = pd.DataFrame({"episode": 1, "time": times, "y1": [0.3, -0.2, 1.0]})
    return hp.read_cohort(
        rows, pd.DataFrame([{"episode": 1, "end_time": 9, "outcome": None, "age": 0.5}])
    )


def written_out(model, cohort):
    """The model and cohort with two streams in place of the schedule, and the original rows."""
    every = np.append(np.arange(0, 8, STEP), CUT)
    episode, k = np.nonzero(every < cohort.end_time[:, None])
    longer = with_rows(cohort, episode, every[k])
    owner, times = longer.episode_of_observation, longer.times
    age = longer.covariates["age"][owner] + STEP * (times // STEP + 0.5)
    values = np.column_stack([longer.values, times >= CUT, age])
    longer = longer.replace(streams=(*cohort.streams, "late", "aged"), values=values)
    keys = cohort.episode_of_observation + 1j * cohort.times
    streams = [hp.Covariate(name, varying=True) for name in ("late", "aged")]
    return model.replace(covariates=streams), longer, np.isin(owner + 1j * times, keys)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_schedule_is_a_varying_covariate_whose_rows_do_not_show(kind, exact):
    model = model_of(kind)
    simulation = cohort_of(model)
    cohort, window = simulation.cohort, (np.arange(4), np.full(4, 0.5), np.full(4, 4.0))
    cohort = timed_exactly(cohort, simulation.paths, *window) if exact else cohort
    twin, longer, own = written_out(model, cohort)
    assert not own.all()
    np.testing.assert_allclose(hp.log_likelihood(model, cohort), hp.log_likelihood(twin, longer))
    for run in hp.smooth, lambda *pair: hp.forward_filter(*pair, horizon=0.1):
        found, right = run(model, cohort), run(twin, longer).isel(observation=own)
        np.testing.assert_allclose(found.state_probability, right.state_probability, atol=1e-4)
    smoothed = hp.smooth(model, cohort).state_probability.values[:, 1]
    drawn = hp.sample_paths(model, cohort, 400, seed=1).state_at(cohort.times * (1 + 1e-9))
    share = (drawn[cohort.episode_of_observation, :, np.arange(len(smoothed))] == 1).mean(axis=1)
    error, within = (
        np.sqrt(smoothed * (1 - smoothed) / 400),
        cohort.end_time[cohort.episode_of_observation],
    )
    assert (abs(share - smoothed) < 4 * error + 1 / 400)[cohort.times < within].all()


def survival(times, shape, age=0.5):
    """Under `lifetime`, whose clock has a speed for each period."""
    edges = np.append(np.arange(0, 100, STEP), CUT)
    edges.sort()
    effect = 0.7 * (edges >= CUT) + 0.2 * (age + STEP * (edges // STEP + 0.5))
    clock = np.append(0, np.cumsum(np.diff(edges) * np.exp(effect[:-1])))
    return np.exp(-((np.interp(times, edges, clock) / 9) ** shape))


def lifetime(shape):
    effects = {"period=2.5+": {"hazard": {"died": 0.7}}, "age": {"hazard": {"died": 0.2}}}
    covariates = [{"name": "period", "cuts": [CUT]}, {"name": "age", "step": STEP}]
    alive = state("alive", ["died"], effects, law="weibull", shape=shape, scale=9)
    return chain(alive, covariates=covariates, version=3)


@pytest.mark.parametrize("shape", [1, 1.7])
def test_changes_before_entry_and_within_an_ending_s_interval_count(shape):
    model, ages = lifetime(shape), {"age": np.full(3, 0.5)}
    fields = {"entry_time": np.array([0, 3.2, 1.0]), "ended_after": [1.2, 3.3, np.nan]}
    cohort = lifetimes([5.0, 6.1, 5.0], [True, True, False], covariates=ages, **fields)
    cohort = cohort.replace(observed_until=[1.2, 3.3, 5.0])
    s = dict(zip(t := [1.0, 1.2, 3.2, 3.3, 5.0, 6.1], survival(t, shape), strict=True))
    right = np.log([s[1.2] - s[5], (s[3.3] - s[6.1]) / s[3.2], s[5] / s[1]])
    np.testing.assert_allclose(hp.log_likelihood(model, cohort, 1e-6), right, atol=1e-6)

    space, records = Unconstrained(model), bind(model, cohort)
    x, likelihood = space.vector(model.parameters), Likelihood(model, records, 1e-6)
    step = 1e-5 * np.random.default_rng(0).normal(size=len(x))
    ends = [likelihood.values(space.model(x + sign * step).parameters).sum() for sign in (1, -1)]
    gradient = space.pull_back(x, likelihood.value_and_gradient(model.parameters)[1])
    assert gradient @ step == pytest.approx((ends[0] - ends[1]) / 2, 1e-4)

    ends = hp.sample_paths(model, cohort.take([0]), 2000, seed=1)
    early = (ends.start[ends.offsets[1:] - 1] < 3.2).mean()
    share = (s[1.2] - s[3.2]) / (s[1.2] - s[5])
    assert abs(early - share) < 4 * np.sqrt(share * (1 - share) / 2000)

    sojourns = [[(np.array([0, 1]), np.array([2.2, 0]))]]
    path = Paths.from_stays(sojourns, episodes=[0], states=model.states, end_time=[5.0])
    density = -np.diff(survival([2.2 - 1e-6, 2.2 + 1e-6], shape)) / 2e-6
    np.testing.assert_allclose(
        complete_log_density(model, records.take([0]), path), [np.log(density)]
    )


@pytest.mark.parametrize("shape", [1, 1.7])
def test_an_episode_that_may_have_ended_sums_over_every_period(shape):
    cohort = lifetimes([6.0], [False], covariates={"age": [0.5]}, entry_time=np.array([1.7]))
    cohort = cohort.replace(times=[6.0], values=[[np.nan]], known_states={0: ("alive", "died")})
    assert hp.log_likelihood(lifetime(shape), cohort, 1e-6).item() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("shape", [1, 1.7])
def test_predictions_follow_the_schedule(shape):
    model, age = lifetime(shape), {"age": 0.5}
    cohort = lifetimes([1.0], [False], covariates={"age": [0.5]}, entry_time=np.array([1.0]))
    right = 1 - survival([CUT, 6.0], shape) / survival(1.0, shape)
    assert hp.forward_filter(model, cohort, 1e-6, 5).risk.item() == pytest.approx(right[1], 1e-5)
    np.testing.assert_allclose(answers.ending_curves(model, cohort, [1.5, 5])[:, 0], right, 1e-5)
    np.testing.assert_allclose(
        answers.expected_prevalence(model, cohort, [CUT, 6])[:, 1], right, 1e-5
    )
    later = answers.ending_curves(model, cohort, 2, time=4).item()
    assert later == pytest.approx(1 - survival(6, shape) / survival(4, shape), 1e-5)

    times = np.linspace(4, 40, 36001)
    left = np.trapezoid(survival(times, shape), times) / survival(4, shape)
    found = answers.life_expectancy(model, time=4, time_in_state=4, covariates=age)
    np.testing.assert_allclose(found, left, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_an_ending_in_an_interval_has_the_probability_that_was_predicted(kind):
    model, cohort = model_of(kind), one_episode([0.2, 0.4, 1.0])
    alive = cohort.replace(end_time=[1.0], observed_until=[1.0])
    ended = alive.replace(end_time=[9.0], ended_after=[1.0], outcome=[model.adverse])
    ratio = np.exp(hp.log_likelihood(model, ended, 1e-6) - hp.log_likelihood(model, alive, 1e-6))
    assert ratio.item() == pytest.approx(answers.ending_curves(model, alive, 8).values[0, -1], 1e-5)


def test_a_cut_multiplies_matrix_exponentials():
    model = model_of("markov")
    model = model.replace(covariates=model.covariates[:1])
    generators = [np.zeros((4, 4)), np.zeros((4, 4))]
    for generator, period in zip(generators, ("0-2.5", "2.5+"), strict=True):
        generator[model.allowed] = answers.hazard_curves(model.given({"period": period}), 1)[0]
        generator -= np.diag(generator.sum(axis=1))
    right = expm(1.5 * generators[0]) @ expm(4.5 * generators[1])
    np.testing.assert_allclose(answers.transition_probabilities(model, 6, time=1)[0], right[1:3])
    right = expm(1.5 * generators[0]) @ expm(1e4 * generators[1])
    ever = answers.reach_probability(model, start=model.states[1], time=1)
    np.testing.assert_allclose(ever[[0, 3]], right[1, [0, 3]])


@pytest.mark.parametrize("kind", KINDS)
def test_a_monitor_passes_the_changes_as_the_filter_does(kind, tmp_path):
    model, cohort = model_of(kind), one_episode([0.4, CUT, 4.7])
    risks = hp.forward_filter(model, cohort, horizon=3).risk.values
    monitor = hp.Monitor(model, horizon=3, covariates={"age": 0.5})
    assert monitor.update(0.4, {"y1": 0.3}).risk == pytest.approx(risks[0], abs=1e-4)
    curve = answers.ending_curves(model, cohort.replace(values=[[0.3], [np.nan], [1]]), 3, time=CUT)
    assert monitor.advance(CUT).risk == pytest.approx(curve.values[0, -1], abs=1e-4)
    with pytest.raises(hp.InputError, match="impossible"):
        monitor.update(4.9, {}, state=model.adverse)
    assert monitor.update(CUT, {"y1": -0.2}).risk == pytest.approx(risks[1], abs=1e-4)
    monitor.advance(4.6)
    monitor.save(tmp_path / "monitor.json")
    monitor = hp.Monitor.load(tmp_path / "monitor.json")
    assert monitor.update(4.7, {"y1": 1.0}).risk == pytest.approx(risks[2], abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_best_labels_sum_over_the_states_at_the_changes(kind):
    model, cohort = model_of(kind), one_episode([0.4, 2.8, 4.7])
    each = {
        labels: hp.log_likelihood(
            model, cohort.replace(known_states=dict(enumerate(labels)))
        ).item()
        for labels in itertools.product(model.states[1:3], repeat=3)
    }
    best = hp.most_probable_states(model, cohort)
    assert tuple(best.values) == max(each, key=each.get)
    right = max(each.values()) - hp.log_likelihood(model, cohort).item()
    np.testing.assert_allclose(best.log_probability, right, atol=3e-4)


def test_a_hazard_that_outgrows_the_others_by_far_is_still_followed():
    """Everyone leaves `ill` at once in the end, but `well` does not age."""
    ill = state("ill", ["died"], {"age": {"hazard": {"died": 0.5}}}, shape=1, rate=1)
    well, age = state("well", ["ill"], shape=1, rate=0.05), [{"name": "age", "step": 1}]
    years = answers.expected_time(chain(well, ill, covariates=age, version=3))
    assert years[0] == pytest.approx(20, 1e-6) and 0 < years[1] < 0.15


def ageing_cohort():
    ages = {"age": np.linspace(-3, 3, 80)}
    return hp.simulate(lifetime(1), 80, seed=1, rate=0.2, censor_at=8, covariates=ages).cohort


@pytest.mark.slow
def test_both_methods_and_the_commands_find_the_same_maximum(capsys, tmp_path, monkeypatch):
    cohort = ageing_cohort()
    fit = hp.fit(cohort, **ASKED)
    assert fit.model.terms == ("age", "period=2.5+")
    sampled = hp.fit(cohort, **ASKED, method="mcem")
    assert hp.log_likelihood(sampled.model, cohort).sum() == pytest.approx(
        fit.log_likelihood, abs=0.1
    )

    monkeypatch.chdir(tmp_path)
    for frame, file in zip(cohort.to_frames(), ("rows.csv", "ends.csv"), strict=True):
        frame.to_csv(file, index=False)
    flags = "--moves alive:died --hazards exponential --families categorical --streams seen"
    hasmm(capsys, f"fit rows.csv ends.csv {flags} --cuts 2.5 --growing age=1.5 --out m.json")
    stored = hp.HASMM.load("m.json")
    np.testing.assert_allclose(
        *(m.parameters["hazard_effect"] for m in (stored, fit.model)), atol=0.01
    )
    hasmm(capsys, "score m.json rows.csv ends.csv --horizon 3 --out risks.csv")
    assert len(pd.read_csv("risks.csv")) == cohort.n_observations


@pytest.mark.slow
def test_the_checks_pass_a_model_on_its_own_cohort():
    model = model_of("markov")
    cohort = cohort_of(model, 60).cohort
    assert checks.check_residuals(model, cohort, observations=60, seed=1).verdict == "pass"
    assert checks.check_stays(model, cohort, seed=1).verdict == "pass"
    assert checks.check_endings(model, cohort, simulations=2000, seed=1).verdict == "pass"
    slower = model.replace(hazard_effect=-3 * abs(model.parameters["hazard_effect"]))
    assert checks.check_endings(slower, cohort, simulations=2000, seed=1).verdict == "fail"
    few = cohort.take(slice(3))
    right = checks.matrix_exponential.smooth(model, few)
    np.testing.assert_allclose(hp.smooth(model, few).state_probability, right, atol=1e-8)


@pytest.mark.slow
def test_sampled_paths_are_calibrated():
    design = checks.Design(observations=3, late=0.5, intervals=0.5)
    options = {"design": design, "replications": 150, "seed": 1, "workers": 1}
    checks.assert_passes(
        checks.calibrate_paths(hp.sample_paths, model_of("semi-markov"), **options)
    )


@pytest.mark.slow
def test_a_posterior_has_nearly_the_bands_of_the_fit():
    bayes = pytest.importorskip("hasmm_ppl.bayes", exc_type=ImportError)
    cohort, asked = ageing_cohort(), ASKED | {"searches": 0}
    tree = bayes.sample(cohort, **asked, route="laplace", draws=200, chains=1)
    by_fit, by_draws = (
        answers.bands(source, answers.life_expectancy, 8, draws=200).to_array()
        for source in (hp.fit(cohort, **ASKED), tree)
    )
    width = (by_fit.sel(variable="upper") - by_fit.sel(variable="lower")).min()
    assert (abs(by_draws - by_fit) < width / 4).all()


@pytest.mark.slow
def test_the_summaries_of_cav_are_those_of_msm(real_data):
    study = runpy.run_path(str(ROOT / "inference" / "multistate.py"))
    case = study["CASES"]["cav"]
    fit = hp.fit(case.read(real_data), **case.model, seed=1, workers=1)
    reached = answers.bands(fit, answers.reach_probability, 10, start="1").sel(state="3")
    assert reached["lower"] < 0.35671 < reached["upper"]
    assert reached["estimate"].item() == pytest.approx(0.35671, 1e-3)
    visits = answers.expected_visits(fit.model, 10, start="1").sel(state=["1", "2", "3", "died"])
    np.testing.assert_allclose(visits, [0.26387, 0.81018, 0.40160, 0.50520], 1e-3)
    wait = answers.bands(fit, answers.time_to_reach, start="1").sel(state="died")
    total = answers.bands(fit, answers.life_expectancy).sel(start="1", state="total")
    assert np.isnan(answers.bands(fit, answers.time_to_reach, 0, start="1").to_array()[:, 1:]).all()
    assert wait["estimate"].item() == pytest.approx(12.7941, 1e-3)
    np.testing.assert_allclose(wait.to_array(), total.to_array(), 1e-6)


def test_a_schedule_is_stored_in_version_three():
    model = lifetime(1)
    assert model.to_dict()["version"] == 3 and hp.HASMM.from_dict(model.to_dict()) == model
    assert model.to_dict()["covariates"] == [
        {"name": "period", "cuts": [CUT]},
        {"name": "age", "centre": 0.0, "step": STEP},
    ]


@pytest.mark.parametrize("shape, limit", [(1, "_MOST_STEPS"), (1.7, "_MOST_UNDER_A_SCHEDULE")])
def test_hazards_that_fade_away_have_no_life_expectancy(shape, limit, monkeypatch):
    monkeypatch.setattr(f"hasmm_ppl.exact.ahead.{limit}", 50)
    model = lifetime(shape)
    with pytest.raises(hp.InputError, match="shorter horizon"):
        answers.life_expectancy(model.replace(hazard_effect=-model.parameters["hazard_effect"]))


@pytest.mark.parametrize(
    "fields, message",
    [
        ({"cuts": (5, 2)}, "must increase"),
        ({"cuts": (0,)}, "positive"),
        ({"step": -1}, "positive"),
        ({"step": 1, "levels": ("a", "b")}, "only one of"),
    ],
)
def test_a_bad_schedule_is_refused(fields, message):
    with pytest.raises(hp.InputError, match=message):
        hp.Covariate("x", **fields)
