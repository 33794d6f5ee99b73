import json
import pickle

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.model import KERNELS
from tests.examples import (
    CASES,
    ROOT,
    load_case,
    one_episode,
    random_model,
    slow_except,
    slow_if_long,
)


def feed(monitor, cohort, rows=slice(None)):
    pairs = zip(cohort.times[rows], cohort.values[rows], strict=True)
    return [monitor.update(t, dict(zip(cohort.streams, y, strict=True))) for t, y in pairs]


def assert_same(readings, filtered, atol=1e-10):
    np.testing.assert_allclose([r.risk for r in readings], filtered.risk, rtol=0, atol=atol)
    probabilities = [list(r.probabilities.values()) for r in readings]
    np.testing.assert_allclose(probabilities, filtered.state_probability, rtol=0, atol=atol)


@pytest.mark.parametrize("tol", slow_except([1e-4, 1e-7], 1e-4))
@pytest.mark.parametrize("name", slow_if_long([x for x in CASES if x != "no observations"]))
def test_equals_the_batch_filter(name, tol):
    model, cohort = load_case(name)
    assert_same(feed(hp.Monitor(model, tol), cohort), hp.forward_filter(model, cohort, tol))


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("kernel", slow_except(KERNELS, "matern32"))
def test_equals_it_through_merging_bursts_and_every_extension(kernel, independent):
    options = {"independent": independent, "informative": True, "covariates": True}
    model = random_model(1, kernel=kernel, **options).replace(
        horizon=3.0, emission_power=0.8, transforms={"y1": hp.Transform(True, 0.2, 9.0)}
    )
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.exponential(np.repeat([3.0, 0.1, 3.0], 35)))
    values = np.where(rng.random((105, 2)) < 0.3, np.nan, rng.lognormal(size=(105, 2)))
    covariates = {"age": np.array([0.4]), "site": np.array(["B"])}
    cohort = one_episode(model, times, values, times[-1], covariates=covariates)
    monitor = hp.Monitor(model, covariates={"age": 0.4, "site": "B"})
    assert_same(feed(monitor, cohort), hp.forward_filter(model, cohort))


def test_advancing_equals_an_empty_row_and_changes_no_later_answer():
    model = random_model(2, informative=True)
    rows = [[0.3, 1.0], [np.nan, np.nan], [1.0, -1.0]]
    with_empty = hp.forward_filter(model, one_episode(model, [1.0, 7.0, 9.0], rows, 9.0))
    plain = one_episode(model, [1.0, 9.0], rows[::2], 9.0)
    monitor = hp.Monitor(model)
    np.testing.assert_allclose(monitor.state_probability, model.parameters.initial)
    first, ahead = feed(monitor, plain, slice(1)), monitor.advance(7.0)
    assert ahead.risk == pytest.approx(with_empty.risk[1].item(), abs=1e-4)
    assert abs(ahead.risk - first[0].risk) > 1e-2
    assert_same(first + feed(monitor, plain, slice(1, 2)), hp.forward_filter(model, plain))


def test_silence_is_no_evidence_once_measuring_has_stopped():
    model, until = random_model(2, informative=True), np.array([3.0])
    rows = [[0.3, 1.0], [np.nan, np.nan]]
    expected = hp.forward_filter(model, one_episode(model, [1, 9], rows, 9, observed_until=until))
    monitor = hp.Monitor(model)
    monitor.update(1.0, {"y1": 0.3, "y2": 1.0})
    monitor.advance(3.0)
    monitor.stop_measuring()
    assert monitor.advance(9.0).risk == pytest.approx(expected.risk[1].item(), abs=1e-4)
    with pytest.raises(hp.InputError, match="stopped"):
        monitor.update(10.0, {"y1": 0.0})


@pytest.mark.parametrize(
    ("time", "values", "state", "message"),
    [
        (1.0, {"y1": 0.0}, None, "out of order"),
        (2.0, {"y2": 0.0}, None, "already"),
        (-1.0, {}, None, "non-negative"),
        (1e12, {}, None, "limit"),
        (3.0, {"pulse": 60}, None, "'pulse' is not"),
        (3.0, {"y1": "high"}, None, "'y1' is 'high'"),
        (3.0, {"y1": np.inf}, None, "'y1' must be"),
        (3.0, {"y1": 1e200}, None, "time 3"),
        (3.0, {}, "asleep", "state must be"),
        (3.0, {}, "watch1", "impossible"),
    ],
)
def test_a_refused_update_leaves_it_as_it_was(time, values, state, message):
    monitor, untouched = (hp.Monitor(random_model(3)) for _ in range(2))
    for each in (monitor, untouched):
        each.update(2.0, {"y1": 0.5}, state=["stable", "deteriorated"])
    with pytest.raises(hp.InputError, match=message):
        monitor.update(time, values, state=state)
    assert monitor.reading == untouched.reading
    after = [each.update(4.0, {"y2": 1.0}).risk for each in (monitor, untouched)]
    assert after[0] == pytest.approx(after[1], abs=1e-12)


def test_saved_and_restored_in_mid_episode(tmp_path):
    model, cohort = load_case("shapes below one")
    monitor = hp.Monitor(model, 1e-6, horizon=5)
    early = feed(monitor, cohort, slice(3))
    monitor.advance(cohort.times[2:4].mean())
    monitor.save(tmp_path / "monitor.json")
    for restored in (
        hp.Monitor.load(tmp_path / "monitor.json"),
        pickle.loads(pickle.dumps(monitor)),
    ):
        assert (restored.time, restored.risk) == pytest.approx((monitor.time, monitor.risk))
        later = feed(restored, cohort, slice(3, None))
        assert_same(early + later, hp.forward_filter(model, cohort, 1e-6, horizon=5))


KEPT = ROOT / "tests" / "formats" / "monitor-v1.json"


def test_a_version_1_file_opens():
    monitor, case = hp.Monitor.load(KEPT), CASES["three states"]
    assert monitor.risk == pytest.approx(case["risk"][2], abs=1e-4)
    later = feed(monitor, load_case("three states")[1], slice(3, None))
    assert later[-1].risk == pytest.approx(case["risk"][-1], abs=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        {"version": 4},
        {"version": 3, "exact": [True, False, False]},
        {"version": 3, "forecast": {"visits": "often"}},
        {"times": [3.0, 2.0, 1.0]},
        {"times": []},
        {"transformed_values": []},
        {"permitted_states": [[True, None, True]] * 3},
        {"tol": "x"},
    ],
)
def test_a_damaged_file_is_refused(change, tmp_path):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads(KEPT.read_text()) | change))
    with pytest.raises(hp.InputError, match="bad.json"):
        hp.Monitor.load(tmp_path / "bad.json")
