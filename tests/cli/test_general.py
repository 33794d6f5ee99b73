"""The general model from the flags to the report, and the plots of its answers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from hasmm_ppl import answers, plots
from tests.cli.running import hasmm
from tests.examples import load_general


@pytest.mark.slow
def test_the_flags_reach_the_model_and_its_reports(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, episode = np.random.default_rng(0), np.arange(60) // 3
    table = {"episode": episode, "time": np.arange(60) % 3, "end_time": 2.5 + episode / 5}
    table |= {"grade": rng.choice(["low", "high"], 60), "dose": rng.integers(2, size=60)}
    table |= {"outcome": np.where(episode % 4, "died", "left"), "w": 1 + episode % 2}
    pd.DataFrame(table).to_csv("rows.csv", index=False)
    fitted = hasmm(
        capsys,
        "fit rows.csv --moves well:ill,well:left,well:died,ill:died --adverse died "
        "--endings instant --stays weibull "
        "--levels grade=low:high --varying dose --families dose=none --effects hazard --weights w "
        "--fixed 'beta,hazard_effect[well, ill]' --tied shape --restarts 1 --max-iterations 1 "
        "--seed 0 --out model.json --report fit.html",
    )
    assert fitted.status == 0 and "weighted by w" in fitted.out, fitted.err
    model = hp.HASMM.load("model.json")
    assert (model.streams, model.terms, model.effects) == (("grade",), ("dose",), ("hazard",))
    assert model.stays == ("instant", "weibull", "weibull", "instant")
    assert model.laws()[1].shape == model.laws()[2].shape != 1
    scored = hasmm(capsys, "score model.json rows.csv --horizon 1 --out r.csv --report risk.html")
    assert scored.status == 0, scored.err
    for page, words in (("fit.html", "Hazard ratios"), ("risk.html", "their latest values")):
        text = (tmp_path / page).read_text()
        assert words in text and "not drawn" not in text


def test_the_plots_draw_the_answers_and_their_limits():
    model, one = load_general("varying covariate")
    curves = answers.ending_curves(model, one, [1, 2])
    ax = plots.ending_curves(model, curves)
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), curves[:, -1])
    assert "latest values" in ax.get_title("left")
    shares = answers.occupancy(model, [1, 2])
    np.testing.assert_array_equal(plots.occupancy(model, shares).lines[0].get_ydata(), shares[:, 0])
    total = answers.expected_time(model)
    assert [bar.get_width() for bar in plots.expected_time(model, total).patches] == [*total]
    ratios = answers.hazard_ratios(model, time_in_state=1)
    limits = ratios.to_dataset(name="estimate").assign(lower=ratios / 2, upper=ratios * 3)
    drawn = np.array(plots.hazard_ratios(limits)[0].collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(drawn, np.outer(ratios[:, 0], [0.5, 3]))
    plt.close("all")
