"""What is drawn of models, fits, scores and checks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_rgb

import hasmm_ppl as hp
from hasmm_ppl import checks, plots, prognosis
from tests.examples import random_model


def labels(ax):
    return [text.get_text() for text in ax.get_legend().texts]


@pytest.mark.parametrize("n_states", [3, 4, 6, 7, 24])
def test_every_state_has_its_own_colour(n_states):
    colours = plots.state_colours(random_model(1, n_states))
    assert len(set(colours.values())) == n_states
    assert (colours["stable"], colours["deteriorated"]) == ("#0072b2", "#d55e00")
    if n_states > 6:
        lightness = np.array([to_rgb(c) for c in colours.values()][1:-1]) @ [0.21, 0.72, 0.07]
        assert (np.diff(lightness) < 0).all()


def test_colours_follow_the_role_of_a_state_and_not_its_place(model):
    assert plots.state_colours(model.reorder([3, 1, 0, 2])) == plots.state_colours(model)


def test_sojourn_densities_have_the_models_means():
    model = random_model(1, shapes=(2, 4))
    curves = plots.stay_distributions(model, until=100).lines[::2]
    means = [np.trapezoid(np.prod(c.get_xydata(), axis=1), c.get_xdata()) for c in curves]
    np.testing.assert_allclose(means, model.mean_stays(), rtol=2e-3)
    assert [c.get_color() for c in curves] == list(plots.state_colours(model).values())


def test_transitions_are_the_models(model):
    colours = {colour: name for name, colour in plots.state_colours(model).items()}
    for ax, state in zip(plots.transition_functions(model), model.states[1:3], strict=True):
        assert len(ax.lines) == 3
        for line in ax.lines:
            probability = model.next_state_probability(line.get_xdata())
            expected = probability.sel(state=state, next_state=colours[line.get_color()])
            np.testing.assert_allclose(line.get_ydata(), expected)


def test_kernels_have_a_line_for_each_length_scale():
    model = random_model(1, kernel="matern12", independent=True)
    lines = plots.kernels(model).lines
    scales = [-line.get_xdata()[9] / np.log(line.get_ydata()[9]) for line in lines]
    np.testing.assert_allclose(scales, np.sort(model.parameters.length_scale).ravel())
    for drawn, scale in zip(
        plots.kernels(model, stream="y2").lines, model.parameters.length_scale[:, 1], strict=True
    ):
        np.testing.assert_allclose(drawn.get_ydata(), np.exp(-drawn.get_xdata() / scale))
    white = plots.kernels(random_model(1, kernel="white")).lines
    assert not white[0].get_ydata().any() and white[1].get_xydata().tolist() == [[0, 1]]


def test_correlations_share_one_scale(model):
    axes = plots.stream_correlations(model, include_noise=True)
    drawn = [ax.images[0].get_array() for ax in axes]
    np.testing.assert_array_equal(drawn, model.stream_correlations(include_noise=True))
    assert {ax.images[0].get_clim() for ax in axes} == {(-1, 1)}


@pytest.mark.parametrize(
    "trace, curves",
    [
        ({"stage": ["search", "mcem", "mcem"], "log_likelihood": [-1, -9, -8]}, [[-9, -8]]),
        ({"stage": ["search"], "log_likelihood": [-1]}, [[-1]]),
        ({"stage": "adam", "training_loss": [3, 2], "validation_loss": [4, 5]}, [[3, 2], [4, 5]]),
        ({"stage": "adam", "training_loss": [3, 2], "validation_loss": np.nan}, [[3, 2]]),
        ({"draws": 5, "gain": [7, 1]}, [[7, 1]]),
    ],
)
def test_the_trace_of_each_kind_of_fit(model, simulation, trace, curves):
    frame = pd.DataFrame(trace)
    fit = hp.Fit(
        model=model, cohort=simulation.cohort, method="m", trace=frame, stop_reason="stalled"
    )
    ax = plots.trace(fit)
    assert [list(line.get_ydata()) for line in ax.lines] == curves
    assert "stalled" in ax.get_title("left")


def test_the_area_in_the_legend_is_that_under_the_curve(simulation, scores):
    cohort = simulation.cohort
    ax = plots.precision_recall(cohort, {"_filter": scores, "clock": cohort.times})
    for line, label, name in zip(ax.lines, labels(ax), ["_filter", "clock"], strict=False):
        tpr, ppv = line.get_data()
        assert line.get_drawstyle() == "steps-pre"
        assert label == f"{name} (area {np.diff(tpr) @ ppv[1:]:.3f})"


def test_calibration_takes_the_horizon_of_the_scores(simulation, scores):
    cohort = simulation.cohort
    curve = prognosis.calibration_curve(cohort, scores, adverse="deteriorated", horizon=5)
    drawn = plots.calibration(cohort, scores).lines[0].get_xydata()
    np.testing.assert_allclose(drawn, np.c_[curve.predicted, curve.observed])
    with pytest.raises(hp.InputError, match="differ in horizon"):
        plots.calibration(cohort, {"a": scores, "b": scores.assign_attrs(horizon=9.0)})
    with pytest.raises(hp.InputError, match="adverse="):
        plots.calibration(cohort, scores.risk.values)


@pytest.mark.slow
def test_a_rank_curve_leaves_its_band_exactly_when_it_is_off(model):
    faulty = checks.PLANTED_FAULTS["observations ignored"]
    result = checks.calibrate_paths(faulty, model, replications=60, thin=1, seed=1)
    names = list(result.quantity.values)
    outside = []
    for ax in plots.rank_ecdfs(checks.combine_results({"ranks": result}), names):
        band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
        curve = ax.lines[0].get_ydata()
        outside.append(((curve < band.min()) | (curve > band.max())).any())
    assert outside == list(result.p_value.values <= 0.01)
    assert 0 < sum(outside) < len(names)
    (worst,) = plots.rank_ecdfs(result, 1)
    assert worst.get_title("left").replace("\n", " ") == names[result.p_value.values.argmin()]
    with pytest.raises(hp.InputError, match="must be among"):
        plots.rank_ecdfs(result, ["no such thing"])
    with pytest.raises(hp.InputError, match="needs the result of compare_with_reference"):
        plots.sampler_against_reference(result)


def test_every_event_is_drawn_once_and_those_off_are_ringed(model):
    columns = {
        "reference": [0.1, 0.2, 0.3],
        "sampler": [0.1, 0.6, 0.3],
        "state": ["stable", "watch1", ""],
        "kind": ["state", "state", "last entry"],
        "p_value": [1.0, 0.001, 0.5],
    }
    result = xr.Dataset({k: ("quantity", v) for k, v in columns.items()})
    ax = plots.sampler_against_reference(result.assign_attrs(false_alarm_rate=0.01), model)
    assert labels(ax) == ["in stable", "in watch1", "last entry", "failed (1 of 3)"]
    points = [c.get_offsets().tolist() for c in ax.collections]
    assert points == [[[0.1, 0.1]], [[0.2, 0.6]], [[0.3, 0.3]], [[0.2, 0.6]]]


@pytest.mark.slow
def test_every_group_of_forecasts_is_drawn(model):
    result = checks.calibrate_filter(hp.forward_filter, model, episodes=40, seed=1)
    ax = plots.filter_calibration(result, model)
    drawn = np.vstack([c.get_offsets() for c in ax.collections[: model.n_states + 1]])
    np.testing.assert_array_equal(drawn, np.c_[result.predicted, result.observed])


def test_cumulative_hazards_are_drawn_beside_their_estimates(model):
    cohort, times = hp.simulate(model, 20, seed=1, exact=True).cohort, [0.0, 1.0, 30.0]
    curves = hp.answers.hazard_curves(model, times, cumulative=True)
    observed = hp.answers.nelson_aalen(cohort)
    panels = plots.hazard_curves(model, curves, observed)
    move = observed["move"].values[0]
    fitted, steps = panels[list(curves["move"].values).index(move)].lines
    np.testing.assert_allclose(fitted.get_ydata(), curves.sel(move=move))
    np.testing.assert_allclose(
        steps.get_ydata(), observed["estimate"].sel(move=move, time=slice(30))
    )
    with pytest.raises(hp.InputError, match="cumulative=True"):
        plots.hazard_curves(model, hp.answers.hazard_curves(model, times), observed)
