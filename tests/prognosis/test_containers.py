"""Scores reach their own observations from any container, and are judged at their own horizon."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl import prognosis
from hasmm_ppl.data.scores import checked_scores
from hasmm_ppl.data.targets import observation_targets
from hasmm_ppl.prognosis.features import window_features
from tests.prognosis.cohorts import ADVERSE, by_hand, random_scores, simulated

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COHORT = random_scores(3)
COHORT = COHORT.replace(times=COHORT.times / 3)
RISK = np.random.default_rng(0).random(COHORT.n_observations)
TABLE = pd.DataFrame(
    {"episode": COHORT.episodes[COHORT.episode_of_observation].astype(int), "time": COHORT.times}
).assign(risk=RISK)
SHUFFLED = TABLE.sample(frac=1, random_state=0).reset_index(drop=True)
INDEXED = SHUFFLED.set_index(["episode", "time"])
LABELLED = {
    "frame": SHUFFLED,
    "with other columns": SHUFFLED.assign(state=0.5).rename(columns=str.title),
    "one column of another name": SHUFFLED.rename(columns={"risk": "mews"}),
    "other types": SHUFFLED.astype({"episode": float, "time": "float32", "risk": "Float64"}),
    "more episodes": pd.concat([SHUFFLED, SHUFFLED.assign(episode=-1)]),
    "dates": SHUFFLED.assign(time=pd.to_datetime(SHUFFLED.time, unit="D")),
    "indexed frame": INDEXED,
    "series": INDEXED.risk,
    "time first": INDEXED.risk.swaplevel(),
    "levels of other names": INDEXED.risk.rename_axis(["id", "hour"]),
    "dict": SHUFFLED.to_dict("list"),
    "polars": pl.DataFrame(SHUFFLED.to_dict("list")),
    "arrow": pa.table(SHUFFLED),
    "dataset": SHUFFLED.to_xarray(),
    "array": SHUFFLED.to_xarray().set_coords(["episode", "time"]).risk,
}


def brier(cohort, scores, adverse="bad", **options):
    result = prognosis.evaluate(cohort, scores, adverse=adverse, draws=0, **options)
    return result.estimate.sel(metric="brier").values.tolist()


@pytest.mark.parametrize("name", LABELLED)
def test_labelled_scores_are_matched_in_any_order(name):
    np.testing.assert_array_equal(checked_scores(COHORT, LABELLED[name]), RISK)
    assert (
        brier(COHORT, LABELLED[name]) == brier(COHORT, {"a": LABELLED[name]}) == brier(COHORT, RISK)
    )


@pytest.mark.parametrize("curve", [prognosis.alarm_curve, prognosis.calibration_curve])
def test_the_curves_match_them_too(curve):
    xr.testing.assert_equal(*(curve(COHORT, scores, adverse="bad") for scores in (SHUFFLED, RISK)))


def test_a_teacher_is_matched_too():
    model, cohort = simulated(12, seed=1)
    risk = hp.forward_filter(model, cohort, workers=1)
    options = hp.PrognosisOptions(passes=1, validation=0)
    training = {"start": model, "objective": "prognosis", "options": options, "workers": 1}
    in_order, backwards = (
        hp.fit(cohort, teacher=teacher, seed=1, **training).model
        for teacher in (risk.risk.values, risk.isel(observation=slice(None, None, -1)))
    )
    assert in_order == backwards


def test_each_column_of_a_table_is_a_scorer():
    table = SHUFFLED.rename(columns={"risk": "a"}).assign(b=SHUFFLED.risk / 2)
    assert brier(COHORT, table) == brier(COHORT, {"a": RISK, "b": RISK / 2})
    with pytest.raises(hp.InputError, match=r"one scorer's.*\[a, b\]"):
        prognosis.episode_scores(COHORT, table)


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (TABLE.risk, "do not say which episode and time"),
        (TABLE.assign(time=24 * TABLE.time), "24 times the cohort's"),
        (TABLE.drop(columns="episode").assign(time=24 * TABLE.time), "another order"),
        (TABLE[1:], "no score for episode 0"),
        (TABLE.assign(time=TABLE.time + 0.01), "no score for episode 0"),
        (TABLE.assign(episode=TABLE.episode + 1000), "no score for episode 0"),
        (pd.concat([TABLE, TABLE[:1]]), "more than one score for episode 0"),
        (TABLE.assign(time="noon"), "times must be numbers"),
        (SHUFFLED.set_index("episode").risk, "another order"),
        (SHUFFLED.drop(columns="episode"), "another order"),
        ({"episode": [1, 2], "time": [1], "risk": [1]}, "differ in length"),
    ],
)
def test_labels_that_do_not_fit_are_refused(scores, message):
    with pytest.raises(hp.InputError, match=message):
        checked_scores(COHORT, scores)


@pytest.mark.parametrize("container", [pd.Series, pl.Series, np.array, list, xr.DataArray])
def test_a_column_of_the_table_that_was_read_must_be_in_the_cohorts_order(container):
    cohort = hp.read_cohort(SHUFFLED)
    with pytest.raises(hp.InputError, match="'risk' in another order"):
        checked_scores(cohort, container(SHUFFLED.risk.to_numpy()))
    in_order = cohort.column("risk")
    np.testing.assert_array_equal(checked_scores(cohort, container(in_order)), in_order)


@pytest.mark.parametrize("size", [24, 1 / 60, 168, 8766])
def test_ties_do_not_depend_on_the_unit_of_time(size):
    outcomes, rng = ["bad", "good", None], np.random.default_rng(0)
    hours = by_hand(*[(n, outcomes[n % 3], dict(enumerate(rng.random(n)))) for n in range(14, 74)])
    ends = hours.end_time / size
    other = hours.replace(times=hours.times / size, end_time=ends, observed_until=ends)
    assert np.nansum(observation_targets(other, "bad", 12 / size).target) == 20 * 12
    np.testing.assert_array_equal(
        observation_targets(other, "bad", 12 / size, 17 / size).target,
        observation_targets(hours, "bad", 12, 17).target,
    )
    np.testing.assert_allclose(
        window_features(other, other.streams, 6 / size, timing=False),
        window_features(hours, hours.streams, 6, timing=False),
        atol=1e-6,
    )
    in_hours, in_other = (
        prognosis.evaluate(
            c, c.values[:, 0], adverse="bad", horizon=12 * u, short_stay=46 * u, draws=0
        )
        for c, u in ((hours, 1), (other, 1 / size))
    )
    xr.testing.assert_allclose(*(r.drop_sel(metric="timeliness") for r in (in_hours, in_other)))


def test_scores_are_judged_at_their_own_horizon():
    model, cohort = simulated(30, seed=1)
    near, far = (hp.forward_filter(model, cohort, horizon=h, workers=1) for h in (3, 9))
    bare = near.risk.values
    at_3 = brier(cohort, bare, ADVERSE, horizon=3)
    assert brier(cohort, near, ADVERSE) == at_3 != brier(cohort, bare, ADVERSE)
    assert brier(cohort, {"bare": bare, "near": near}, ADVERSE) == at_3 * 2
    assert prognosis.evaluate(cohort, near, adverse=ADVERSE, draws=0).horizon == 3
    xr.testing.assert_equal(
        prognosis.calibration_curve(cohort, near, adverse=ADVERSE),
        prognosis.calibration_curve(cohort, bare, adverse=ADVERSE, horizon=3),
    )
    both = prognosis.evaluate(cohort, {"bare": bare, "near": near}, adverse=ADVERSE, horizon=9)
    difference = both.difference.sel(scorer="near").to_pandas()
    assert difference.observation_auroc == 0 and np.isnan(difference.brier)
    for call in (
        lambda: prognosis.calibration_curve(cohort, near, adverse=ADVERSE, horizon=9),
        lambda: hp.fit(cohort, 3, adverse=ADVERSE, objective="prognosis", teacher=near, horizon=9),
    ):
        with pytest.raises(hp.InputError, match="for a horizon of 3, and not 9"):
            call()
    with pytest.raises(hp.InputError, match="different horizons.*give the horizon"):
        brier(cohort, {"a": near, "b": far}, ADVERSE)


def test_a_cohort_of_deaths_and_censored_episodes_is_judged_by_observation():
    cohort = by_hand(
        (8, "bad", {1: 0.9}), (8, "bad", {1: 0.3}), (99, None, {1: 0.5}), (99, None, {1: 0.1})
    )
    with pytest.warns(UserWarning, match="by episode are undefined"):
        result = prognosis.evaluate(cohort, cohort.values[:, 0], adverse="bad", horizon=12, draws=9)
    figures = result.estimate[0].to_series()
    assert (figures.observation_auroc, figures.brier) == pytest.approx((0.75, 0.19))
    assert figures[["episode_auprc", "episode_auroc", "ppv", "min_tpr_ppv"]].isna().all()
