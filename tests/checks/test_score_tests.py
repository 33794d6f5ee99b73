"""The score tests pass what is right, and name and measure a planted fault."""

import re
from functools import partial

import numpy as np
import pytest
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.checks.faults import scaled, small_errors
from hasmm_ppl.checks.quantities import impossible_paths, select_paths
from hasmm_ppl.checks.score import _over_the_others
from hasmm_ppl.checks.score_statistics import Direction, zero_mean_tests
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import complete_log_density
from hasmm_ppl.exact.sampling.paths import propose_paths
from tests.examples import load_general, random_model, with_feature
from validation.features import FEATURES

MODEL = checks.example_model().replace(kernels=["matern12"] * 4)
SMALL = {"episodes": 90, "draws": 40, "groups": 30, "seed": 0, "false_alarm_rate": 0.001}


def weighted(model, cohort, draws, seed, power=1):
    paths, log_weight = propose_paths(model, bind(model, cohort), draws, seed)
    return paths, power * log_weight


def test_a_fault_is_named_and_measured(tmp_path):
    result = checks.score_test(checks.PLANTED_FAULTS["one rate 10% off"], MODEL, **SMALL)
    checks.assert_fails(result)
    row = result.sel(quantity="rate[settled]")
    assert re.search(r"as if .*rate\[settled\] were \S+% ± \S+% higher", result.reason)
    assert abs(row.as_if - 0.1) < 4 * row.as_if_error < 0.1
    checks.save_result(result, tmp_path / "result.nc")
    assert checks.load_result(tmp_path / "result.nc").reason == result.reason


@pytest.mark.slow
def test_looks_share_the_false_alarms_and_stop_at_a_failure(tmp_path):
    cohort = hp.simulate(MODEL, 1, seed=0).cohort
    faulty, options = checks.parameter_off("shape", "settled", 0.5), SMALL | {"groups": 33}
    test = partial(checks.score_test, faulty, MODEL, cohort, **options)
    once, twice = (test(looks=looks, false_alarm_rate=1e-100) for looks in (1, 2))
    assert twice.replications == 33 and once.p_value.min() < 1e-6
    np.testing.assert_allclose(twice.p_value, np.minimum(2 * once.p_value, 1))

    stopped = test(looks=2, workers=16, checkpoint=tmp_path / "runs.nc")
    assert (stopped.verdict, stopped.replications) == ("fail", 30)
    assert test(looks=2, checkpoint=tmp_path / "runs.nc").identical(stopped)


@pytest.mark.slow
def test_revealing_episodes_show_the_least_visible_error_better():
    model = random_model(2, kernel="matern12")
    assert len(small_errors(model)) == 16

    def least_variance(cohort):
        paths = hp.sample_paths(model, cohort, 200, seed=1)
        density = partial(complete_log_density, records=bind(model, cohort), paths=paths)
        changes = [density(scaled(model, *error)) - density(model) for error in small_errors(model)]
        return np.var(changes, axis=-1).mean(axis=1).min()

    plain = checks.Design().simulate(model, 30, np.random.default_rng(0)).cohort
    assert least_variance(checks.revealing_episodes(model, 30, seed=0)) > 2 * least_variance(plain)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["categorical", "informative", "everything"])
def test_revealing_episodes_suit_the_general_model(name):
    model, design = FEATURES[name]
    cohort = checks.revealing_episodes(model, 4, design=design, seed=0)
    assert len(cohort) == 4 and np.isfinite(hp.log_likelihood(model, cohort, tol=0.01)).all()


@pytest.mark.slow
def test_gradients_that_are_kept_are_those_worked_out_afresh(monkeypatch):
    model, cohort = with_feature("entry")
    options = SMALL | {"episodes": 30, "draws": 5}
    kept = checks.score_test(weighted, model, cohort, **options)
    monkeypatch.setattr("hasmm_ppl.checks.score.REUSED", np.inf)
    afresh = checks.score_test(weighted, model, cohort, **options)
    np.testing.assert_allclose(kept.effect_size, afresh.effect_size, atol=1e-6)


@pytest.mark.parametrize("name", ["Weibull", "instant"])
def test_rounded_jumps_stay_in_order_and_possible(name):
    model, cohort = with_feature(name)
    exact, paths = (
        f(model, cohort, draws=50, seed=0) for f in (hp.sample_paths, checks.jumps_rounded(0.25))
    )
    moved = paths.start != exact.start
    assert moved.sum() > ((exact.start > 0) & model.timed[exact.state]).sum() / 2
    assert not (paths.start[moved] % 0.25).any() and abs(paths.start - exact.start).max() <= 0.125
    np.testing.assert_allclose(paths.start + paths.duration, paths.end)
    density = complete_log_density(model, bind(model, cohort), paths)
    assert (paths.duration >= 0).all() and not impossible_paths(cohort, paths, density).any()


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (("rate", "calm"), r"no rate\[calm\]"),
        (("scale", "settled"), r"no scale\[settled\]"),
        (("beta", "recovered"), "changes nothing"),
    ],
)
def test_a_fault_that_would_be_none_is_refused(error, cause):
    with pytest.raises(hp.InputError, match=cause):
        checks.parameter_off(*error, 0.1)(*with_feature("entry"))


@pytest.mark.slow
def test_weighted_draws_pass_on_episodes_of_another_model():
    model = load_general("trajectory, Student t")[0]
    result = checks.assert_unbiased(weighted, model, load_general("trajectory")[1], **SMALL)
    assert "The smallest detectable error in a parameter" in result.reason


@pytest.mark.slow
def test_correlated_draws_pass():
    def sticky(model, cohort, draws, seed):
        return select_paths(
            hp.sample_paths(model, cohort, draws, seed), draws=np.arange(draws) // 10
        )

    checks.assert_unbiased(sticky, MODEL, **SMALL)


@pytest.mark.slow
def test_the_true_path_exposes_a_fault_without_the_gradient(monkeypatch):
    monkeypatch.delattr("hasmm_ppl.checks.score.Likelihood")
    options = SMALL | {"against": "truth", "episodes": 150, "draws": 5}
    checks.assert_unbiased(hp.sample_paths, MODEL, **options)
    checks.assert_fails(
        checks.score_test(checks.parameter_off("rate", "settled", 2), MODEL, **options)
    )


def test_weights_over_the_others_have_no_bias_where_shares_have():
    x = np.random.default_rng(0).normal(size=(20_000, 10))
    weight = np.exp(x / 2)  # The weighted mean of x is 1/2.
    for w, biased in ((_over_the_others(weight), False), (weight / weight.sum(1)[:, None], True)):
        sums = (w * (x - 0.5)).sum(axis=1)
        assert (abs(sums.mean()) > 4 * sums.std() / np.sqrt(len(sums))) == biased


@pytest.mark.slow
@pytest.mark.parametrize("events", [0.002, 0.05, 1.0])
def test_rare_skewed_scores_raise_no_more_false_alarms_than_stated(events):
    """Sums of a Poisson number of exponential scores, on which Student's t alone fails."""
    rng, tests = np.random.default_rng(0), 10_000
    sums = rng.gamma(rng.poisson(events, (100, tests))) - events
    result = zero_mean_tests([Direction("", {})] * tests, sums, np.ones(sums.shape), 1.0, 0.01)
    plain = np.abs(sums.mean(axis=0)) > 3.39 * sums.std(axis=0, ddof=1) / 10
    assert (result.p_value < 0.001).sum() <= 10 + 4 * np.sqrt(10) < plain.sum()


def test_a_likelihood_is_held_to_both_identities():
    one_stay = hp.HASMM(
        states=["ended"],
        streams=["y"],
        adverse="ended",
        allowed=[[False]],
        kernels=["white"],
        parameters=hp.Parameters.neutral(1, 1, shape=2.0),
    )
    options = {"parameters": "rate", "design": checks.Design(censored=0, observations=1), "seed": 0}
    test = partial(checks.likelihood_test, model=one_stay, episodes=1000, **options)

    def gamma(model, cohort, factor=1.0, power=1.0):
        p = model.parameters
        return power * stats.gamma.logpdf(cohort.end_time, p.shape, scale=1 / (factor * p.rate))

    checks.assert_passes(test(gamma))
    assert "as if rate[ended] were" in test(partial(gamma, factor=1.3)).reason
    # Counting the data twice leaves the score's mean at zero, but not its variance right.
    twice = test(partial(gamma, power=2))
    assert twice.verdict == "fail" and "'information about rate[ended]'" in twice.reason
    assert test(partial(gamma, power=0), episodes=100).verdict == "inconclusive"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (partial(checks.score_test, hp.sample_paths, against="prior"), "'gradient' or 'truth'"),
        (
            partial(checks.score_test, hp.sample_paths, cohort=object(), against="truth"),
            "give no cohort",
        ),
        (partial(checks.score_test, partial(weighted, power=np.nan), **SMALL), "be NaN"),
        (partial(checks.score_test, hp.sample_paths, groups=29), "at least 30 groups"),
        (partial(checks.score_test, hp.sample_paths, looks=0), "looks"),
        (partial(checks.likelihood_test, hp.log_likelihood, parameters=["scale"]), "not 'scale'"),
        (partial(checks.likelihood_test, lambda model, cohort: 0.0), "for each episode"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(hp.InputError, match=cause):
        call(model=MODEL)
