"""Checks of what Monte Carlo methods give: noisy likelihoods, and weighted draws."""

from functools import cache, partial

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.checks.quantities import draw_paths
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.sampling.paths import propose_paths

MODEL = checks.example_model().replace(kernels=["matern12"] * 4)
SPARSE = checks.Design(observations=2)
COHORT = SPARSE.simulate(MODEL, 8, np.random.default_rng(0)).cohort


@cache
def exact():
    return hp.log_likelihood(MODEL, COHORT, workers=1).values


def estimate(model, cohort, seed, noise=0.3, bias=0.0):
    """The logarithm of an unbiased estimate: the mean of 20 skewed weights."""
    sigma = np.sqrt(np.log1p(20 * noise**2))
    weights = np.random.default_rng(seed).lognormal(-(sigma**2) / 2, sigma, (20, len(cohort)))
    return exact() + bias + np.log(weights.mean(axis=0))


def test_an_exact_likelihood_is_held_to_the_tolerance_in_each_episode(tmp_path):
    off = np.arange(8) == 5
    checks.assert_same_likelihood(lambda model, cohort: exact() + 0.009 * off, MODEL, COHORT)
    result = checks.compare_likelihood(lambda model, cohort: exact() - 0.011 * off, MODEL, COHORT)
    assert result.verdict == "fail" and result.reason.startswith(
        "1 of 9 quantities deviates: 'episode 5'"
    )
    assert result.effect_size[5] == pytest.approx(-0.011, abs=2e-4)
    checks.save_result(result, tmp_path / "result.nc")
    xr.testing.assert_identical(checks.load_result(tmp_path / "result.nc"), result)


def test_noise_is_allowed_for_and_lowers_the_power_that_is_claimed():
    quiet, loud = (
        checks.assert_same_likelihood(partial(estimate, noise=noise), MODEL, COHORT)
        for noise in (0.03, 0.3)
    )
    assert (loud.detectable > 3 * quiet.detectable).all()
    with pytest.raises(AssertionError, match="mean of the episodes"):
        biased = partial(estimate, bias=loud.detectable[-1].item())
        checks.assert_same_likelihood(biased, MODEL, COHORT)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.05, 0.3, 1.0])
def test_the_false_alarm_rate_and_the_power_hold_under_skewed_noise(noise):
    def failures(bias):
        subject = partial(estimate, noise=noise, bias=bias)
        options = {"repeats": 15, "tol": 1e-3, "false_alarm_rate": 0.1}
        results = [
            checks.compare_likelihood(subject, MODEL, COHORT, seed=seed, **options)
            for seed in range(30)
        ]
        reach = np.mean([result.detectable[-1] for result in results])
        return sum(result.verdict == "fail" for result in results), reach

    alarms, reach = failures(0.0)
    assert alarms <= stats.binom.isf(1e-3, 30, 0.1)
    assert failures(-reach)[0] >= stats.binom.ppf(1e-3, 30, 0.95)


@pytest.mark.slow
def test_importance_sampling_agrees_with_the_engine_unless_it_has_a_fault():
    def by_sampling(model, cohort, seed, **fault):
        model = model.replace(**fault)
        return checks.monte_carlo.log_likelihood(model, cohort, draws=2000, seed=seed).value

    checks.assert_same_likelihood(by_sampling, MODEL, COHORT, repeats=15)
    faulty = partial(by_sampling, beta=0)
    checks.assert_fails(checks.compare_likelihood(faulty, MODEL, COHORT, repeats=15, seed=0))


def test_the_score_of_a_noisy_likelihood_is_not_tested():
    """The noise is a function of the parameters, as a particle filter's is under one seed."""

    def noisy(model, cohort):
        rng = np.random.default_rng((model.parameters.rate * 1e9).astype(int))
        return 0.1 * rng.standard_t(3, len(cohort))

    with pytest.raises(hp.InputError, match="noise of about 0.[12].*compare_likelihood"):
        checks.likelihood_test(noisy, MODEL, episodes=120, parameters=["rate"], seed=1)


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (0.0, {}, r"8 in all, and not the shape \(\)"),
        ([0, 0, -np.inf, 0, 0, 0, 0, 0], {}, "-inf for episode 2"),
        (np.zeros(8), {"design": SPARSE}, "give no cohort"),
        (np.zeros(8), {"repeats": 3}, "repeats"),
    ],
)
def test_bad_input_is_refused(values, options, cause):
    with pytest.raises(hp.InputError, match=cause):
        checks.compare_likelihood(lambda model, cohort: values, MODEL, COHORT, **options)


def weighted(model, cohort, draws, seed, power=1):
    """Paths from the prior, given the episode's length, and weighted by the measurements."""
    paths, log_weight = checks.monte_carlo.weighted_paths(model, cohort, draws=draws, seed=seed)
    return paths, np.multiply(power, log_weight, out=log_weight, where=log_weight > -np.inf)


@pytest.mark.slow
def test_weighted_draws_are_calibrated_and_wrong_weights_are_not():
    options = {"replications": 150, "design": SPARSE}
    assert checks.assert_calibrated(weighted, MODEL, **options).thinning == 1
    checks.assert_fails(
        checks.calibrate_paths(partial(weighted, power=0), MODEL, seed=0, **options)
    )


def test_resampling_follows_the_weights_and_keeps_the_order_of_the_episodes():
    def late_exits(model, cohort, draws, seed):
        """The first episode has the fewest effective draws, and so is finished last."""
        paths, _ = propose_paths(model, bind(model, cohort), draws, seed)
        share = np.where(cohort.episodes == 0, 0.8, 0.2)[:, None]
        order = stats.rankdata(paths.last_entry, "ordinal", axis=1) / draws
        return paths, np.where(order > share, 0.0, -np.inf)

    cohort, rng = COHORT.take([0, 1]), np.random.default_rng(0)
    paths = draw_paths(late_exits, MODEL, cohort, 19, rng)
    plain = hp.sample_paths(MODEL, cohort, draws=2000, seed=0).last_entry
    assert paths.end_time.tolist() == cohort.end_time.tolist()
    assert paths.last_entry[0].min() >= np.quantile(plain[0], 0.7) > np.quantile(plain[0], 0.1)


@pytest.mark.slow
def test_weights_that_never_even_out_leave_the_verdict_open():
    def degenerate(model, cohort, draws, seed):
        paths = weighted(model, cohort, draws, seed)[0]
        return paths, np.tile(-np.arange(draws, dtype=float), (len(cohort), 1))

    result = checks.calibrate_paths(degenerate, MODEL, replications=1, design=SPARSE, seed=0)
    assert result.verdict == "inconclusive" and "too uneven" in result.reason
