"""A saved fit, and the table of its estimates. The cohort is synthetic."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import answers
from tests.answers.models import lifetimes
from tests.cli.running import hasmm
from tests.examples import ROOT
from tests.learning.test_bounds import ALIVE, FALL, MARKOV, censored_lives

TREATED = np.arange(40) % 2
TIME, DIED = censored_lives(40, log_ratio=-0.8 * TREATED)
COHORT = lifetimes(TIME, DIED, covariates={"arm": np.where(TREATED, "b", "a"), "w": 1.0 + TIME})
EVENTS = np.bincount(TREATED, DIED)
LOG_RATIO = np.diff(np.log(EVENTS / np.bincount(TREATED, TIME))).item()
ARM = {"covariates": ["arm"], "effects": ["hazard"]}
EFFECT = "hazard_effect[alive, died, arm=b]"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Nobody has `left`, so that rate has profile limits."""
    asked = MARKOV | ARM | {"fixed": ["shape", "beta", "hazard_effect[*, left]"]}
    fit = hp.fit(COHORT, moves={"alive": ["left", "died"]}, adverse="died", **asked)
    fit.save(path := tmp_path_factory.mktemp("fit") / "fit.json")
    return fit, path


def test_a_loaded_fit_gives_the_same_limits_without_the_cohort(saved):
    fit, loaded = saved[0], hp.Fit.load(saved[1])
    assert loaded.cohort is None and loaded.model == fit.model and repr(loaded) == repr(fit)
    assert (loaded.aic, loaded.bic, loaded.fixed) == (fit.aic, fit.bic, fit.fixed)
    for each in (loaded, pickle.loads(pickle.dumps(loaded))):
        pd.testing.assert_frame_equal(each.intervals(), fit.intervals(), rtol=1e-7)
    pd.testing.assert_frame_equal(loaded.trace, fit.trace)
    ratios, shares = (
        [answers.bands(each, *asked) for each in (loaded, fit)]
        for asked in ([answers.hazard_ratios], [answers.occupancy, [1, 3]])
    )
    xr.testing.assert_allclose(*ratios, 1e-6)
    xr.testing.assert_allclose(*(each.drop_sel(state="left") for each in shares), 1e-6)
    xr.testing.assert_allclose(*shares, 0.02)  # From the profile of the rate alone.
    loaded.save(again := saved[1].with_name("again.json"))
    assert json.loads(again.read_text()) == json.loads(saved[1].read_text())


def test_a_profile_that_was_not_saved_needs_the_cohort(saved):
    with pytest.warns(hp.AccuracyWarning, match="give Fit.load the cohort"):
        assert hp.Fit.load(saved[1]).intervals(0.8).loc[EFFECT][1:].isna().all()
    upper = hp.Fit.load(saved[1], COHORT).intervals(0.8).upper["transition_rate[alive, left]"]
    assert upper == pytest.approx(stats.chi2(1).ppf(0.8) / 2 / TIME.sum(), rel=0.02)
    other_arms = COHORT.replace(covariates={"arm": np.where(TREATED, "a", "b")})
    for other in (COHORT.take(slice(1, None)), other_arms):
        with pytest.raises(hp.InputError, match="another cohort"):
            hp.Fit.load(saved[1], other)


def test_weights_and_priors_are_kept_and_any_level_serves_a_regular_fit(tmp_path):
    fit = hp.fit(COHORT, **ALIVE, **MARKOV, **ARM, weights="w", prior="weak")
    fit.save(tmp_path / "fit.json")
    loaded = hp.Fit.load(tmp_path / "fit.json")
    assert (loaded.weights, loaded.prior, loaded.bic) == ("w", fit.prior, fit.bic)
    pd.testing.assert_frame_equal(loaded.intervals(0.5), fit.intervals(0.5), rtol=1e-7)


def test_the_kept_file_opens_with_the_right_limits():
    table = hp.Fit.load(ROOT / "tests" / "formats" / "fit-v1.json").intervals()
    assert table.upper["transition_rate[alive, left]"] == pytest.approx(FALL / TIME.sum(), rel=0.02)
    assert table.standard_error[EFFECT] == pytest.approx(np.sqrt((1 / EVENTS).sum()), rel=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.update(version=2), "version 2 is unknown"),
        (lambda c: c.update(format="hasmm-model"), "not a hasmm-fit file"),
        (lambda c: c["uncertainty"]["covariance"].pop(), "damaged fit"),
        (lambda c: c.update(fixed=[]), "coordinates are not those of its model"),
        (lambda c: c.pop("cohort"), "damaged fit"),
    ],
)
def test_a_damaged_file_is_refused(saved, tmp_path, change, message):
    change(content := json.loads(saved[1].read_text()))
    (tmp_path / "fit.json").write_text(json.dumps(content))
    with pytest.raises(hp.InputError, match=message):
        hp.Fit.load(tmp_path / "fit.json")


def test_the_summary_and_the_covariance_have_their_closed_forms(saved):
    fit, error = saved[0], np.sqrt((1 / EVENTS).sum())
    summary, covariance = fit.summary(), fit.covariance()
    assert (
        summary.effects.index.tolist() == [EFFECT] and "shape[alive]" not in summary.baseline.index
    )
    ratios = np.exp(LOG_RATIO + error * stats.norm.ppf([0.5, 0.025, 0.975]))
    right = [*ratios, LOG_RATIO / error, 2 * stats.norm.sf(abs(LOG_RATIO) / error)]
    np.testing.assert_allclose(summary.effects.iloc[0, 4:], right, rtol=0.01)
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 6)
    for shown in (repr(summary), summary._repr_html_()):
        assert all(word in shown for word in ("AIC", "exp(coef)", "upper 95%", "arm = a", EFFECT))
    assert "<1e-300" in repr(dataclasses.replace(summary, effects=summary.effects.assign(p=0.0)))
    rate = "transition_rate[alive, died]"
    assert covariance.loc[rate, EFFECT] == pytest.approx(-1 / TIME[::2].sum(), rel=0.01)
    assert covariance.loc["transition_rate[alive, left]"].isna().all()


def test_the_commands_save_a_fit_and_show_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for frame, path in zip(COHORT.to_frames(), ("rows.csv", "episodes.csv"), strict=True):
        frame.to_csv(path, index=False)
    fitted = hasmm(
        capsys,
        "fit rows.csv episodes.csv --moves alive:died --endings instant --families categorical "
        "--fixed shape,beta --streams seen --covariates arm --effects hazard --out model.json "
        "--save-fit fit.json",
    )
    shown = hasmm(capsys, "inspect fit.json")
    assert fitted.status == shown.status == 0 and fitted.out == shown.out
    assert f"{np.exp(LOG_RATIO):.4f}"[:4] in shown.out.partition(EFFECT)[2]
    assert hp.Fit.load("fit.json").model == hp.HASMM.load("model.json")
