"""What is drawn of an episode and a cohort is what the engine and the data say."""

import io
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

import hasmm_ppl as hp
from hasmm_ppl import plots
from tests.examples import one_episode, random_model


def stays_drawn(ax):
    """(row, start, end, colour) of each rectangle."""
    (collection,) = ax.collections
    boxes = [path.get_extents() for path in collection.get_paths()]
    colours = map(to_hex, collection.get_facecolors())
    return [(b.y0, b.x0, b.x1, c) for b, c in zip(boxes, colours, strict=True)]


def test_an_episode_shows_its_measurements_filter_risk_and_paths(model, simulation, scores):
    cohort, colours = simulation.cohort, plots.state_colours(model)
    rows = cohort.rows(3)
    y1, _, filtered, risk, sampled, true = plots.episode(
        model, cohort, 3, horizon=5, draws=7, truth=simulation.paths
    )
    seen = ~np.isnan(cohort.values[rows, 0])
    readings, *levels = y1.lines
    expected = np.c_[cohort.times[rows], cohort.values[rows, 0]][seen]
    np.testing.assert_array_equal(readings.get_xydata(), expected)
    assert [line.get_ydata()[0] for line in levels] == list(model.parameters.mean[:, 0])
    assert [line.get_color() for line in levels] == list(colours.values())

    np.testing.assert_allclose(risk.lines[0].get_ydata()[:-1], scores.risk[rows], atol=1e-12)
    assert risk.get_ylabel().split() == ["risk", "of", "deteriorated", "within", "5"]
    assert [to_hex(c.get_facecolor()[0]) for c in filtered.collections] == list(colours.values())
    gaps = np.diff(cohort.times[rows], append=cohort.end_time[3])
    for layer, area in zip(
        filtered.collections, gaps @ scores.state_probability.values[rows], strict=True
    ):
        x, y = layer.get_paths()[0].vertices.T
        assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(area, abs=1e-9)

    assert {row for row, *_ in stays_drawn(sampled)} == set(range(7))
    frame = simulation.paths.to_frame().query("episode == 3")
    assert stays_drawn(true) == [(0, s.start, s.end, colours[s.state]) for s in frame.itertuples()]


def test_a_band_is_drawn_between_its_bounds(scores):
    banded = scores.assign(lower=scores.risk / 2, upper=scores.risk + 0.01)
    ax = plots.risk(banded.assign_attrs(probability=0.8), 3)
    risk = scores.risk[scores.episode == 3].values
    box = ax.collections[0].get_paths()[0].get_extents()
    assert (box.y0, box.y1) == pytest.approx((risk.min() / 2, risk.max() + 0.01))
    assert ax.get_legend().texts[0].get_text() == "80% band"


def test_levels_are_in_the_units_of_the_data_and_follow_the_covariates():
    model = random_model(2, covariates=True).replace(transforms={"y1": hp.Transform(log=True)})
    covariates = {"age": 1.5, "site": "B"}
    cohort = hp.simulate(model, 1, seed=1, covariates=covariates).cohort
    ax = plots.stream(cohort, "Y1", model=model)
    expected = np.exp(model.given(covariates).parameters.mean[:, 0])
    np.testing.assert_allclose([line.get_ydata()[0] for line in ax.lines[1:]], expected)
    assert ax.get_yscale() == "log"


@pytest.mark.slow
@pytest.mark.parametrize(
    "times, values, end", [([], [], 5.0), ([0.0], [[1, np.nan]], 0.0), ([2.0], [[60, 0]], 2.0)]
)
def test_awkward_episodes_are_drawn(model, times, values, end):
    axes = plots.episode(model, one_episode(model, times, values, end), draws=3)
    axes[0].figure.draw_without_rendering()
    assert len(axes[0].lines[0].get_xdata()) == len(times)


def test_a_cohorts_paths_are_sorted_by_length(model, simulation):
    drawn = stays_drawn(plots.paths(model, simulation.paths))
    ends = [max(end for row, _, end, _ in drawn if row == k) for k in range(30)]
    assert ends == sorted(simulation.cohort.end_time, reverse=True)


@pytest.mark.parametrize("with_model", [False, True])
def test_lengths_count_every_episode_once(model, simulation, with_model):
    cohort = simulation.cohort
    ax = plots.lengths(cohort, model if with_model else None)
    counts = [(bar.get_data().values - bar.get_data().baseline).sum() for bar in ax.patches]
    names = [text.get_text().split()[0] for text in ax.get_legend().texts]
    assert sum(counts) == len(cohort)
    assert counts == [cohort.outcome.count(None if n == "censored" else n) for n in names]


def test_endings_allow_for_censoring(simulation):
    end = np.array([1.0, 2.0, 3.0, 4.0])
    cohort = hp.Cohort(
        episodes=np.arange(4),
        streams=("y",),
        offsets=np.zeros(5),
        times=[],
        values=np.empty((0, 1)),
        end_time=end,
        outcome=("a", None, "b", "a"),
        observed_until=end,
    )
    a, b = (line.get_ydata() for line in plots.endings(cohort).lines)
    np.testing.assert_allclose(a, [0, 1 / 4, 1 / 4, 1 / 4, 5 / 8])
    np.testing.assert_allclose(b, [0, 0, 0, 3 / 8, 3 / 8])


@pytest.mark.slow
def test_names_show_as_typed():
    names = ("_hidden", r"$\frac{$", "a<b & $x$", r"5\$ fee")
    model = random_model(1).replace(
        states=names, adverse=names[-1], streams=("$y_1$", "_y"), time_unit="$h$"
    )
    cohort = hp.simulate(model, 1, seed=1).cohort.replace(episodes=["$7$"])
    drawn = {
        plots.episode(model, cohort, draws=0)[0].figure: [*model.streams, "$7$", "$h$"],
        plots.stay_distributions(model).figure: ["$h$"],
        plots.transition_functions(model)[0].figure: ["$h$"],
        plots.stream_correlations(model)[0].figure: model.streams,
        plots.endings(cohort, model).figure: None,
    }
    for figure, others in drawn.items():
        svg = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg, format="svg")
        texts = [e.text or "" for e in ElementTree.XML(svg.getvalue()).iterfind(".//{*}text")]
        for name in model.outcomes if others is None else [*names, *others]:
            assert any(name in text for text in texts), name


def test_given_axes_are_used_and_returned(model, simulation, scores):
    figure, axes = plt.subplots(2, 3)
    assert list(plots.episode(model, simulation.cohort, 0, axes=axes)) == list(axes.flat[:5])
    assert plots.state_probabilities(model, scores, 0, ax=axes[1, 2]) is axes[1, 2]
    assert plt.get_fignums() == [figure.number]
    with pytest.raises(hp.InputError, match="needs 5 Matplotlib Axes, and axes holds 3"):
        plots.episode(model, simulation.cohort, 0, axes=axes[0])


def test_bad_input_is_named_and_leaves_no_figure(model, simulation, scores):
    cohort = simulation.cohort
    refusals = {
        "30 episodes: name one": lambda: plots.episode(model, cohort),
        "no episode 99": lambda: plots.risk(scores, 99),
        "'pulse' is not among": lambda: plots.episode(model, cohort, 0, streams=["pulse"]),
        "expected a HASMM": lambda: plots.episode(cohort, model),
        "must be a Cohort": lambda: plots.lengths(simulation),
        "Dataset with risk": lambda: plots.risk(scores.risk.values),
        "no episodes": lambda: plots.endings(cohort.take([])),
        "no episode 77": lambda: plots.paths(model, simulation.paths, 77),
        "the paths have the states": lambda: plots.paths(random_model(1, 3), simulation.paths),
        "until must be a positive": lambda: plots.kernels(model, until=-1),
    }
    for message, call in refusals.items():
        with pytest.raises(hp.InputError, match=message):
            call()
        assert not plt.get_fignums(), message
