"""The answers where measurements are forecast, and the forecast measurements themselves."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import answers, checks
from hasmm_ppl.emissions import Trajectory
from tests.cli.running import hasmm
from tests.exact.test_follow_up import HISTORIES, illness, panel
from tests.examples import with_feature
from tests.forecasting import ByQuadrature, marker_model, patient

MODEL = marker_model()


def test_curves_occupancy_and_times_agree_with_quadrature():
    start = hp.forward_filter(MODEL, patient(), horizon=1).state_probability[-1]
    exact, times = ByQuadrature(MODEL, -1.5), [6, 0, 2]
    curves = answers.ending_curves(MODEL, patient(), times)
    assert abs(curves - [exact.occupancy(start, t)[2:] for t in times]).max() < 4 * curves.error

    given = {"start": "ill", "covariates": {"x": -1.5}}
    shares = answers.occupancy(MODEL, times, **given)
    assert abs(shares - [exact.occupancy([0, 1, 0, 0], t) for t in times]).max() < 4 * shares.error
    np.testing.assert_allclose(shares.sum("state"), 1)

    k = len(exact.values)
    by_node = -np.linalg.inv(exact.generator[: 2 * k, : 2 * k])[k]
    total = answers.expected_time(MODEL, **given)
    assert (
        abs(total - by_node.reshape(2, k).sum(axis=1)).max() < 4 * total.error < 0.021 * total.sum()
    )
    assert abs(answers.expected_time(MODEL, future="held", **given) - total).max() > 1


@pytest.mark.parametrize("visits", [2, [0, 2]])
def test_a_planned_visit_at_the_start_is_still_to_come(visits):
    shares = answers.occupancy(MODEL, 3, visits=visits, standard_error=0.002)
    exact = (
        ByQuadrature(MODEL, 0).occupancy(MODEL.parameters.initial, 3, v) for v in ([0, 2], [2])
    )
    right, wrong = (abs(shares - each).max() / shares.error for each in exact)
    assert right < 4 < wrong


def test_one_horizon_of_the_curves_is_the_filters_risk():
    model = MODEL.replace(shape=2, emission_power=0.9)
    risk = hp.forward_filter(model, patient(), horizon=4).risk.item(0)
    curve = answers.ending_curves(model, patient(), 4, time=0).sel(outcome="died")
    assert curve.item() == pytest.approx(risk, abs=1e-12)


def test_curves_and_prevalence_take_a_last_state_that_may_be_an_ending():
    model, cohort = illness(), panel(HISTORIES)
    curve = answers.ending_curves(model, cohort.take([2]), 1)
    assert curve.item() == pytest.approx(1 - math.exp(-0.8), abs=1e-5)
    assert answers.expected_prevalence(model, cohort, 3).sum() == pytest.approx(1, abs=1e-5)


def test_prevalence_starts_from_what_was_measured_at_entry():
    rows = {"episode": [1, 1, 2], "time": [0, 1, 0], "x": [-1.5, 9, 2]}
    cohort = hp.read_cohort(pd.DataFrame(rows))
    starts = hp.forward_filter(MODEL, cohort, horizon=1).state_probability
    exact = [ByQuadrature(MODEL, rows["x"][m]).occupancy(starts[m], 3) for m in (0, 2)]
    shares = answers.expected_prevalence(MODEL, cohort, [3])
    assert abs(shares - np.mean(exact, axis=0)).max() < 4 * shares.error < 0.02


def test_forecast_measurements_of_one_state_are_its_gaussian_conditional():
    """With no effects and no way to the other state, survival says nothing of the measurements."""
    model = MODEL.replace(
        blocks=[(Trajectory((0,)),)] * 4,
        initial=[1, 0, 0, 0],
        eta=-40 * np.eye(4, k=1),
        hazard_effect=0,
        level_covariance=0.5,
        length_scale=2,
        transforms={"x": hp.Transform(log=True)},
    )
    times, logs = np.array([0, 1, 1.5, 6]), np.array([0.3, -1.5])
    joint = np.exp(-abs(times[:, None] - times) / 2) + 0.5 + 0.1 * np.eye(4)
    weights = np.linalg.solve(joint[:2, :2], joint[:2, 2:])
    normal = stats.norm(logs @ weights, np.sqrt(np.diag(joint[2:, 2:] - joint[2:, :2] @ weights)))
    ahead = answers.forecast(model, patient(values=np.exp(logs)), [0.5, 5], level=0.8)
    for name, share in {"lower": 0.1, "median": 0.5, "upper": 0.9}.items():
        assert normal.cdf(np.log(ahead[name].values[:, 0])) == pytest.approx(share, abs=0.02)


def test_forecast_measurements_are_those_of_the_survivors():
    model = MODEL.replace(
        mean=[[0], [3], [0], [0]], hazard_effect=MODEL.parameters.hazard_effect / 2
    )
    start = hp.forward_filter(model, patient(), horizon=1).state_probability[-1]
    alive = ByQuadrature(model, -1.5).occupancy(start, 6)[:2]
    ahead = answers.forecast(model, patient(), [6], level=0.5)
    for name, share in {"lower": 0.25, "upper": 0.75}.items():
        below = stats.norm([0, 3], math.sqrt(1.1)).cdf(ahead[name].item())
        assert below @ alive / alive.sum() == pytest.approx(share, abs=0.02)


def test_no_forecast_is_given_where_too_few_futures_are_left():
    ahead = answers.forecast(MODEL, patient(), [0.01, 150], standard_error=0.02)
    assert ahead["error"][0] == pytest.approx(0.02, rel=0.01) and ahead["error"][1] > 0.2
    np.testing.assert_array_equal(ahead["median"].isnull(), [[False], [True]])


def test_a_forecast_of_levels_and_its_plot():
    plots, (model, cohort) = pytest.importorskip("hasmm_ppl.plots"), with_feature("categorical")
    e = np.diff(cohort.offsets).argmax()
    now = cohort.times[cohort.rows(e)][1]
    ahead = answers.forecast(model, cohort, [2, 0], cohort.episodes[e], time=now)
    state = hp.forward_filter(model, cohort.take([e])).state_probability[1].values
    by_level = ahead["probability"].sel(horizon=0, level=["y=mild", "y=moderate", "y=severe"])
    np.testing.assert_allclose(by_level, state @ model.parameters.probabilities[:, 1], atol=0.02)

    x, y, endings = plots.forecast(model, cohort, ahead)
    np.testing.assert_array_equal(
        x.lines[2].get_xydata().T, [now + np.array([0, 2]), ahead["median"][::-1, 0]]
    )
    assert len(x.lines[0].get_xdata()) == 2 and y.get_yticklabels()[0].get_text() == "mild"
    assert endings.lines[1].get_ydata()[-1] == ahead["ending"][0, 1]
    with pytest.raises(hp.InputError, match="answers.forecast"):
        plots.forecast(model, cohort, ahead["ending"])


@pytest.mark.slow
def test_a_fits_bands_on_a_forecast_agree_with_the_delta_method_on_quadrature():
    cohort = hp.simulate(MODEL, 200, seed=1).cohort
    fixed = [name for name in MODEL.parameters if name not in ("rate", "hazard_effect")]
    fit = hp.fit(cohort, start=MODEL, fixed=fixed, seed=1, workers=1)
    given = {"start": "ill", "covariates": {"x": -1.5}, "standard_error": 0.02}
    bands = answers.bands(fit, answers.occupancy, 4, **given).sel(state="died").squeeze()
    smooth = fit.interval(
        lambda m: ByQuadrature(m, -1.5).occupancy([0, 1, 0, 0], 4)[3], scale="logit"
    )
    # A limit from 400 draws is off by 0.13 standard errors, and the draws share a forecast's error.
    allowed = 4 * math.hypot(0.13 * smooth.standard_error[0], bands.error)
    for limit in ("lower", "upper"):
        assert bands[limit].item() == pytest.approx(smooth[limit][0], abs=allowed)
    width = (bands.upper - bands.lower).item()
    assert width == pytest.approx(smooth.upper[0] - smooth.lower[0], rel=0.2)


@pytest.mark.slow
def test_a_posteriors_bands_are_quantiles_of_its_draws_forecasts():
    bayes, start = pytest.importorskip("hasmm_ppl.bayes"), MODEL.replace(future="held")
    fixed = ["shape", "beta", "initial", "eta", "mean", "covariance", "noise_variance"]
    options = {"route": "laplace", "draws": 20, "chains": 1, "seed": 1, "workers": 1}
    tree = bayes.sample(hp.simulate(MODEL, 40, seed=1).cohort, start=start, fixed=fixed, **options)
    bands = bayes.risk_bands(tree, patient(), horizon=4, visits=1, workers=1)
    models = bayes.posterior_models(tree)
    risks = [hp.forward_filter(model, patient(), horizon=4, visits=1).risk for model in models]
    np.testing.assert_allclose(bands["upper"], np.quantile(risks, 0.95, axis=0))
    assert bands["error"].max() <= 0.005 and models[0].future == "forecast"


@pytest.mark.slow
def test_the_endings_pass_their_check_when_forecast_and_fail_when_held():
    model = MODEL.replace(hazard_effect=2 * MODEL.parameters.hazard_effect)
    cohort = hp.simulate(model, 500, seed=1, censor_at=12, entry_time=np.arange(500) % 3).cohort
    checks.assert_passes(checks.check_endings(model, cohort, seed=1))
    checks.assert_fails(checks.check_endings(model, cohort, future="held", seed=1))


def test_the_command_takes_the_same_options(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MODEL.save("model.json")
    patient().to_frames()[0].to_csv("new.csv", index=False)
    for flags, options in {
        "": {},
        "--visits 2 --seed 3": {"visits": 2, "seed": 3},
        "--visits 2, --standard-error 0.002": {"visits": [2], "standard_error": 0.002},
        "--future held": {"future": "held"},
    }.items():
        assert (
            hasmm(capsys, f"score model.json new.csv --horizon 4 --out risk.csv {flags}").status
            == 0
        )
        table, expected = (
            pd.read_csv("risk.csv"),
            hp.forward_filter(MODEL, patient(), horizon=4, **options),
        )
        np.testing.assert_allclose(table.risk, expected.risk, atol=1e-5)
        assert ("error" in table) == (expected.future == "forecast")
