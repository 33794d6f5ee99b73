from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl import checks, published
from hasmm_ppl.checks.quantities import select_paths, unseen_sojourns
from validation.subjects import VARIANTS

MODEL = checks.example_model()


def sticky(model, cohort, *, draws, seed):
    """A right sampler that repeats each path ten times."""
    paths = hp.sample_paths(model, cohort, draws=-(-draws // 10), seed=seed)
    return select_paths(paths, draws=np.arange(draws) // 10)


@pytest.mark.slow
def test_the_exact_sampler_is_calibrated():
    result = checks.assert_calibrated(hp.sample_paths, MODEL, replications=1000)
    assert (result.thinning, result.failures, result.seed) == (1, 0, 0)
    assert result["rank"].shape == (1000, result.sizes["quantity"])
    assert f"hasmm-ppl {hp.__version__}" in result.versions


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_each_extension_is_calibrated(name):
    model, design = VARIANTS[name]
    checks.assert_calibrated(hp.sample_paths, model, design=design, replications=500, thin=1)


FORGETFUL = {
    "known states": lambda m, c: (m, c.replace(known_states={})),
    "informative measurement": lambda m, c: (m.replace(sampling_rate=1.0), c),
    "covariates": lambda m, c: (m.given({"age": 0.0, "site": "A"}), c),
    "independent streams": lambda m, c: (m.replace(length_scale=20.0), c),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORGETFUL)
def test_a_sampler_that_mishandles_an_extension_fails(name):
    def sampler(model, cohort, **options):
        return hp.sample_paths(*FORGETFUL[name](model, cohort), **options)

    model, design = VARIANTS[name]
    result = checks.calibrate_paths(sampler, model, design=design, replications=750, thin=1, seed=0)
    checks.assert_fails(result)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [k for k in checks.PLANTED_FAULTS if k != "one rate 10% off"])
def test_planted_faults_fail(fault):
    """Each at a size that sees it. The score test sees a rate that is off at far less cost."""
    subtle = {"stream correlation ignored": 500, "censoring time ignored": 500}
    sampler, size = checks.PLANTED_FAULTS[fault], subtle.get(fault, 250)
    checks.assert_fails(checks.calibrate_paths(sampler, MODEL, replications=size, thin=1, seed=0))


@pytest.mark.slow
def test_the_published_sampler_fails_and_the_assertion_names_a_quantity():
    with pytest.raises(AssertionError, match=r"^FAIL.*quantities deviate.* '\w+"):
        checks.assert_calibrated(published.sample_paths, MODEL, replications=250, thin=1)


@pytest.mark.slow
def test_a_markov_chain_is_thinned_and_needs_it():
    assert 9 <= checks.assert_calibrated(sticky, MODEL, replications=250).thinning <= 14
    checks.assert_fails(checks.calibrate_paths(sticky, MODEL, replications=250, thin=1, seed=0))


def test_paths_that_stop_short_fail_outright():
    def short(model, cohort, **options):
        paths = hp.sample_paths(model, cohort, **options)
        return replace(paths, duration=paths.duration * 0.999)

    result = checks.calibrate_paths(short, MODEL, replications=20, thin=1, seed=0)
    assert result.verdict == "fail" and "380 impossible paths" in result.reason
    assert "durations do not add up" in result.reason


ILLNESS_DEATH = hp.HASMM(
    states=("well", "ill", "dead"),
    streams=("y",),
    adverse="dead",
    allowed=[[0, 1, 1], [0, 0, 1], [0, 0, 0]],
    stays=("gamma", "gamma", "instant"),
    kernels=("white",) * 3,
    parameters=hp.Parameters.neutral(3, 1, initial=[1, 0, 0]),
)


def always(states, shares):
    def sampler(model, cohort, draws, seed):
        stays = [[(states, end * np.array(shares))] * draws for end in cohort.end_time]
        names = {"episodes": cohort.episodes, "states": model.states, "end_time": cohort.end_time}
        return hp.Paths.from_stays(stays, **names)

    return sampler


@pytest.mark.parametrize(
    ("states", "shares", "censored", "cause"),
    [
        ([1, 2], [1, 0], 0, "first state"),
        ([0, 0, 2], [0.5, 0.5, 0], 0, "does not allow"),
        ([0, 1], [0.5, 0.5], 0, "not the episode's outcome"),
        ([0, 2], [0.5, 0.5], 0, "time in an instant state"),
        ([0, 2], [1, 0], 1, "contradicts the data"),
    ],
)
def test_the_verdict_says_why_a_path_is_impossible(states, shares, censored, cause):
    size = {"design": checks.Design(censored=censored), "replications": 10, "thin": 1, "seed": 0}
    reason = checks.calibrate_paths(always(states, shares), ILLNESS_DEATH, **size).reason
    assert cause in reason and reason.count("is impossible because") == 1


def test_the_score_test_says_why_if_only_some_groups_have_impossible_paths():
    size = {"episodes": 30, "groups": 30, "draws": 2, "seed": 0}
    result = checks.score_test(always([0, 2], [1, 0]), ILLNESS_DEATH, **size)
    assert "contradicts the data" in result.reason


def test_a_wrong_signature_is_told_from_an_error_in_the_sampler():
    with pytest.raises(hp.InputError, match="must accept the call"):
        checks.calibrate_paths(lambda model, cohort, n, rng: None, MODEL)
    with pytest.raises(TypeError, match="has no len"):
        checks.calibrate_paths(lambda model, cohort, draws, seed: len(draws), MODEL)


@pytest.mark.slow
def test_failures_are_kept_and_counted(tmp_path):
    def fragile(model, cohort, **options):
        if (cohort.end_time > 25).any():
            raise RuntimeError("too long")
        return hp.sample_paths(model, cohort, **options)

    result = checks.calibrate_paths(fragile, MODEL, replications=100, seed=0)
    failed = (result["rank"] == -1).all("quantity")
    assert result.verdict == "inconclusive" and "RuntimeError: too long" in result.reason
    assert result.failures == failed.sum() == 100 - result["count"][0]
    np.testing.assert_array_equal(result.failed_replication, np.flatnonzero(failed))
    checks.save_result(result, tmp_path / "result.nc")
    xr.testing.assert_equal(checks.load_result(tmp_path / "result.nc"), result)


def test_a_sampler_that_always_fails_never_passes():
    def broken(model, cohort, **options):
        return "paths"

    with pytest.raises(hp.InputError, match="a str, not Paths"):
        checks.calibrate_paths(broken, MODEL)
    assert checks.calibrate_paths(broken, MODEL, replications=3, thin=1).verdict == "inconclusive"


def test_a_killed_run_resumes_and_workers_change_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("hasmm_ppl.checks.path_calibration.BATCH_SIZE", 10)
    calls = []

    def counted(model, cohort, **options):
        calls.append(len(cohort))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return hp.sample_paths(model, cohort, **options)

    options = {"replications": 45, "thin": 1, "seed": 5}
    stored = options | {"checkpoint": tmp_path / "checkpoint.nc"}
    with pytest.raises(KeyboardInterrupt):
        checks.calibrate_paths(counted, MODEL, **stored)
    resumed = checks.calibrate_paths(counted, MODEL, **stored)
    assert calls[4:] == [10, 10, 5]  # The first batch again, as a check, and the last two.
    with ThreadPoolExecutor(2) as pool:
        for running in ({"workers": 2}, {"executor": pool}):
            xr.testing.assert_equal(
                checks.calibrate_paths(counted, MODEL, **options, **running), resumed
            )

    with pytest.raises(hp.InputError, match="has changed"):
        checks.calibrate_paths(counted, MODEL.replace(beta=0), **stored)
    with pytest.raises(hp.InputError, match="not a checkpoint of this check"):
        checks.calibrate_paths(counted, MODEL, **stored | {"seed": 6})
    longer = checks.calibrate_paths(counted, MODEL, **stored | {"replications": 60})
    np.testing.assert_array_equal(longer["rank"][:40], resumed["rank"][:40])


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    options = {"replications": 30, "thin": 1, "seed": 5}
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=1, processes=False, **loopback) as client:
        remote = checks.calibrate_paths(hp.sample_paths, MODEL, executor=client, **options)
    xr.testing.assert_identical(remote, checks.calibrate_paths(hp.sample_paths, MODEL, **options))


def test_quantities_against_a_path_worked_by_hand():
    cohort = hp.simulate(MODEL, 1, seed=0).cohort.replace(
        offsets=[0, 2],
        times=[1.0, 9.0],
        values=[[0, 0], [1, 1]],
        end_time=[10.0],
        observed_until=[10.0],
        outcome=("recovered",),
    )
    paths = hp.Paths.from_stays(
        [[([1, 2, 1, 0], [2.0, 0.5, 4.5, 3.0])]], episodes=[0], states=MODEL.states, end_time=[10.0]
    )
    assert unseen_sojourns(cohort, paths).tolist() == [False, True, True, False]
    values = {name: v.item() for name, v in checks.path_quantities(MODEL, cohort, paths).items()}
    expected = {
        "first exit": 2.0,
        "last entry": 7.0,
        "shortest stay": 0.5,
        "time in settled": 6.5,
        "excess time in settled": 6.5 - 2 * 4.0,
        "state at 50% of the episode": 1,
    }
    assert {name: values[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"replications": 0}, "replications"),
        ({"false_alarm_rate": 1.0}, "false_alarm_rate"),
        ({"thin": 0}, "thin"),
        ({"quantities": lambda model, cohort, paths: {"x": np.zeros(3)}}, "'x' must have"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(hp.InputError, match=cause):
        checks.calibrate_paths(hp.sample_paths, MODEL, **options)
