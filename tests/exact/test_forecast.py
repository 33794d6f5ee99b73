"""Forecast risk against quadrature, the exact engine and plain simulation, and its seeding."""

import dataclasses
import functools
import json
import math
import pickle

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import answers, checks
from hasmm_ppl.checks.design import histories
from hasmm_ppl.emissions import Categorical, Count, GaussianProcess, Trajectory
from hasmm_ppl.seams import Family, register
from tests.examples import ROOT, slow_except, with_feature
from tests.forecasting import ByQuadrature, marker_model, patient

MODEL = marker_model()
EFFECTS = MODEL.parameters.hazard_effect
SEMI_MARKOV = marker_model(
    shape=[3, 0.6, 1, 1], rate=[0.45, 0.15, 1, 1], kernels=["matern12"] * 4, length_scale=1.5
)
INFORMATIVE = marker_model(sampling="informative", sampling_rate=[0.2, 2, 1, 1])


def assert_agree(estimate, truth, error):
    assert (np.abs(np.asarray(estimate) - truth) < 4 * np.asarray(error)).all()


@pytest.mark.parametrize(
    ("model", "horizon", "visits", "ahead"),
    [
        (MODEL, 4, None, None),
        (MODEL, math.inf, None, None),
        (INFORMATIVE, 4, None, None),
        (MODEL, 4, [0.5, 1, 1.5, 4, 9], [0.5, 3]),
        (MODEL.replace(sampling=None), 4, 1.5, [1.5, 3]),
    ],
)
def test_risk_agrees_with_quadrature_and_the_held_risk_does_not(model, horizon, visits, ahead):
    options = {"horizon": horizon, "workers": 1}
    last = hp.forward_filter(model, patient(), visits=visits, standard_error=0.001, **options)
    last = last.isel(observation=-1)
    truth = ByQuadrature(model, -1.5).occupancy(last.state_probability, min(horizon, 500), ahead)[3]
    assert_agree(last.risk, truth, last.error)
    assert last.error <= 0.001 and last.risk.future == "forecast"
    held = hp.forward_filter(model, patient(), future="held", **options)
    assert held.risk[-1] < truth - 0.02 and held.risk.future == "held"


@pytest.mark.slow
def test_the_error_is_the_standard_error():
    filters = [hp.forward_filter(MODEL, patient(), horizon=4, seed=k, workers=1) for k in range(60)]
    truth = ByQuadrature(MODEL, -1.5).occupancy(filters[0].state_probability[-1], 4)[3]
    z = np.array([(each.risk[-1] - truth) / each.error[-1] for each in filters])
    assert max(each.error.max() for each in filters) <= 0.005
    assert abs(z.mean()) < 4 / math.sqrt(60) and abs(z.std() - 1) < 4 / math.sqrt(120)


@pytest.mark.parametrize("name", slow_except(["everything", "poles", "power"], "everything"))
def test_without_visits_a_forecast_is_the_held_risk(name):
    """This holds the current sojourn and the simulated hidden process to the exact engine."""
    model, cohort = with_feature("everything" if name == "everything" else "own stream", 3)
    informative = {"sampling": "informative", "sampling_rate": [1, 0.3, 0.9, 1.5]}
    changes = {"poles": {"shape": 0.3, "rate": 0.1}, "power": informative | {"emission_power": 0.3}}
    model = model.replace(**changes.get(name, {}))
    options = {"horizon": math.inf if name == "power" else 3, "workers": 1}
    held = hp.forward_filter(model, cohort, future="held", **options)
    forecast = hp.forward_filter(model, cohort, visits=[], standard_error=0.002, **options)
    assert_agree(forecast.risk, held.risk.values, forecast.error)
    np.testing.assert_allclose(forecast.state_probability, held.state_probability, atol=1e-4)


@register
@dataclasses.dataclass(frozen=True)
class RandomWalk(Family):
    """A user's family with a memory. It is only simulated here, so its density is left flat."""

    name = "random_walk"
    parameters = GaussianProcess.parameters[:1]

    def log_density(self, values, p):
        return 0 * values

    def depth(self, rows, p, negligible):
        return np.minimum(np.arange(len(rows.times)) - rows.offsets[rows.episode], 1)

    def draw_next(self, times, earlier, p, rng):
        last = earlier[-1] if len(earlier) else np.atleast_2d(p.mean)[-1]
        return last + rng.normal(size=1)

    def moments(self, p):
        return p.mean, np.ones(1)


def with_block(block, model=SEMI_MARKOV, **changes):
    return model.replace(blocks=[(block,)] * 4, **changes)


def two_streams():
    """Both act on every kind of effect, one through a clip, and each is often missing."""
    model = with_feature("everything")[0]
    both = [hp.Covariate(name, 0.2, varying=True) for name in ("y", "x")]
    effects = {k: 1.5 * x[..., :2] for k, x in model.parameters.items() if k.endswith("_effect")}
    return model.replace(
        covariates=both,
        parameters=model.parameters.replace(**effects),
        transforms={"x": hp.Transform(lower=-0.5, upper=1)},
        sampling_observed=[0.4, 0.6],
    )


LEVELS = SEMI_MARKOV.parameters.replace(probabilities=[[[0.5, 0.4, 0.1]], [[0.1, 0.4, 0.5]]] * 2)
FAMILIES = {
    "Matérn": lambda: SEMI_MARKOV.replace(length_scale=5, hazard_effect=2 * EFFECTS),
    "squared exponential": lambda: with_block(GaussianProcess((0,)), length_scale=5),
    "trajectory": lambda: with_block(Trajectory((0,), heavy_tails=True), degrees_of_freedom=4),
    "categorical": lambda: with_block(Categorical((0,), (-2, 0, 2)), parameters=LEVELS),
    "count": lambda: with_block(Count((0,)), mean_count=[[0.3], [1], [1], [1]]),
    "a user's": lambda: with_block(RandomWalk((0,))),
    "two streams": two_streams,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_agrees_with_plain_simulation(name):
    model, count = FAMILIES[name](), 800
    paths = hp.simulate(model, count, seed=1, censor_at=5).paths
    simulated = np.eye(model.n_states)[paths.state_at([4.9])[:, 0, 0]].mean(axis=0)
    forecast = answers.occupancy(model, 4.9, standard_error=0.01)
    error = np.sqrt(simulated * (1 - simulated) / count + forecast.error**2)
    assert_agree(forecast[0], simulated, error)
    with pytest.raises(AssertionError):
        assert_agree(answers.occupancy(model, 4.9, future="held")[0], simulated, error)


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, SEMI_MARKOV], ids=["Markov", "semi-Markov"])
def test_the_forecast_is_calibrated_and_the_held_risk_is_not(model):
    model = model.replace(hazard_effect=2 * EFFECTS)
    options = {"episodes": 750, "horizon": 4, "seed": 1, "workers": 1}
    forecast = functools.partial(hp.forward_filter, standard_error=0.02)
    checks.assert_passes(checks.calibrate_filter(forecast, model, **options))
    held = functools.partial(hp.forward_filter, future="held")
    checks.assert_fails(checks.calibrate_filter(held, model, **options))


@pytest.mark.parametrize(
    "name", slow_except(["Markov", "Matérn", "count", "two streams"], "Markov")
)
def test_a_risk_depends_on_its_own_history_alone(name, tmp_path):
    model = MODEL if name == "Markov" else FAMILIES[name]()
    cohort, options = hp.simulate(model, 9, seed=2, censor_at=6).cohort, {"horizon": 3, "seed": 5}
    risk = hp.forward_filter(model, cohort, workers=1, **options).risk.values
    np.testing.assert_array_equal(hp.forward_filter(model, cohort, workers=3, **options).risk, risk)

    cut = histories(cohort, np.arange(len(risk))[::-4], inclusive=True)
    alone = hp.forward_filter(model, cut, workers=1, **options).risk[cut.offsets[1:] - 1]
    np.testing.assert_allclose(alone, risk[::-4], rtol=0, atol=1e-12)

    monitor, rows = hp.Monitor(model, **options), cohort.rows(np.diff(cohort.offsets).argmax())
    for time, row, expected in zip(
        cohort.times[rows], cohort.values[rows], risk[rows], strict=True
    ):
        monitor.advance((monitor.time + time) / 2)
        monitor.save(tmp_path / "bed.json")
        before, monitor = monitor.risk, hp.Monitor.load(tmp_path / "bed.json")
        assert monitor.risk == before
        reading = monitor.update(time, dict(zip(model.streams, row, strict=True)))
        assert reading.risk == pytest.approx(expected, abs=1e-12) and 0 < reading.error <= 0.005


def test_risk_is_calibrated_at_low_values_of_an_emitted_covariate():
    """Each episode gives its first value below -1, so the outcomes are independent."""
    model = marker_model(initial=[1, 0, 0, 0], rate=0.03, eta=[0, -40, -40, 0], sampling_rate=1)
    cohort = hp.simulate(model, 150, seed=1, censor_at=20).cohort
    low = np.flatnonzero((cohort.values[:, 0] < -1) & (cohort.times < 10))
    owner, first = np.unique(cohort.episode_of_observation[low], return_index=True)
    past = histories(cohort, low[first], inclusive=True)
    died = cohort.end_time[owner] - past.end_time < 10
    for future, is_right in {None: True, "held": False}.items():
        scores = hp.forward_filter(model, past, horizon=10, future=future, standard_error=0.02)
        risk = scores.risk[past.offsets[1:] - 1].mean()
        assert (abs(risk - died.mean()) < 3 * died.std() / math.sqrt(len(died))) == is_right


def test_nearby_models_and_measurements_share_their_random_numbers():
    """Independent forecasts would differ by 0.006, as a standard deviation."""
    slower = MODEL.replace(rate=0.999 * MODEL.parameters.rate)
    for seed in range(5):
        risk = functools.partial(hp.forward_filter, horizon=4, seed=seed, workers=1)
        usual = risk(MODEL, patient()).risk
        assert abs(risk(slower, patient()).risk - usual).max() < 0.001
        assert abs(risk(MODEL, patient(values=(0.3, -1.499))).risk - usual).max() < 0.001


def test_nothing_is_forecast_once_measuring_has_stopped():
    forecast, held = (hp.Monitor(MODEL, horizon=4, future=future) for future in (None, "held"))
    for monitor in (forecast, held):
        monitor.update(1.0, {"x": -1.5})
        monitor.stop_measuring()
    assert forecast.risk > held.risk + 0.05
    assert_agree(forecast.advance(1.1).risk, held.advance(1.1).risk, forecast.reading.error)


def test_a_trained_model_holds_unless_it_is_asked_to_forecast():
    cohort, options = hp.simulate(MODEL, 30, seed=1).cohort, hp.PrognosisOptions(passes=1)
    asked = {"fixed": ["shape", "beta"], "horizon": 4, "seed": 1, "workers": 1}
    trained = hp.fit(cohort, start=MODEL, objective="prognosis", options=options, **asked).model
    trained = hp.HASMM.from_dict(trained.to_dict())
    assert hp.Monitor(trained).risk == hp.Monitor(trained, future="held").risk
    assert hp.Monitor(trained, future="forecast").reading.error > 1e-3
    assert (
        hp.fit(cohort, start=trained, options=hp.FitOptions(max_iterations=1), **asked).model.future
        == "forecast"
    )


@pytest.mark.slow
def test_a_fit_learns_the_rate_of_the_visits_after_the_first():
    rng, count = np.random.default_rng(0), 200
    plans = [
        (np.append(0, rng.exponential(4, 50).cumsum()), np.ones((51, 1), bool))
        for _ in range(count)
    ]
    cohort = hp.simulate(MODEL, count, seed=1, visits=plans).cohort
    start, options = MODEL.replace(sampling=None), hp.FitOptions(max_iterations=1)
    fit = hp.fit(cohort, start=start, fixed=["shape", "beta"], options=options, seed=1, workers=1)
    error = math.sqrt(0.25 / cohort.end_time.sum())
    assert_agree(fit.model.parameters.sampling_rate[0], 0.25, error)


def test_the_kept_monitor_of_version_3_opens():
    path = ROOT / "tests" / "formats" / "monitor-v3.json"
    monitor = pickle.loads(pickle.dumps(hp.Monitor.load(path)))
    assert json.loads(json.dumps(monitor.__getstate__())) == json.loads(path.read_text())
    start = list(monitor.reading.probabilities.values())
    truth = ByQuadrature(MODEL, -1.5).occupancy(start, 4, [1, 2.5])[3]
    assert monitor.time == 1.5 and monitor.reading.error <= 0.002
    assert_agree(monitor.risk, truth, monitor.reading.error)


def test_wild_measurements_and_endless_futures(monkeypatch):
    wild = with_block(Trajectory((0,), heavy_tails=True), MODEL, degrees_of_freedom=2)
    wild = wild.replace(hazard_effect=EFFECTS * [[0], [0], [0], [30]])
    assert 0 < hp.Monitor(wild, horizon=4).update(1.0, {"x": -1.0}).risk < 1
    monitor = hp.Monitor(MODEL, horizon=4)
    monkeypatch.setattr("hasmm_ppl.exact.forecast.futures.MOST_VISITS", 2)
    with pytest.raises(hp.InputError, match="had not ended after.*shorter horizon"):
        monitor.update(1.0, {"x": 0.0})
    monkeypatch.undo()
    assert (
        monitor.update(1.0, {"x": 0.0}).risk
        == hp.Monitor(MODEL, horizon=4).update(1.0, {"x": 0.0}).risk
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no rate of measurement.*visits.*future='held'"),
        ({"future": "guessed"}, "future is 'forecast' or 'held'"),
        ({"future": "held", "visits": 1}, "give only one"),
        ({"visits": 0}, "positive interval"),
        ({"visits": [1, -2]}, "visits must be a finite"),
        ({"visits": 1, "standard_error": 0}, "standard_error must lie"),
        ({"visits": 1, "seed": -1}, "seed must be"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.forward_filter(MODEL.replace(sampling=None), patient(), horizon=1, **options)
