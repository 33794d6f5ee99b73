"""The suite that `hasmm validate` runs, and checks as assertions for pytest or any other runner.

The assertions are seeded, so a test that passes keeps passing until the code changes. After a
change, a correct sampler fails with probability at most `false_alarm_rate`.
"""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import check_probability
from hasmm_ppl._types import Seed
from hasmm_ppl.checks.design import Design, example_model, generative
from hasmm_ppl.checks.driver import recorded_seed
from hasmm_ppl.checks.filter_calibration import calibrate_filter
from hasmm_ppl.checks.likelihood import LogLikelihood, compare_likelihood
from hasmm_ppl.checks.path_calibration import calibrate_paths, geweke_test
from hasmm_ppl.checks.quantities import PathSampler
from hasmm_ppl.checks.reference import compare_with_reference
from hasmm_ppl.checks.results import combine_results, describe_result
from hasmm_ppl.checks.score import FEWEST_GROUPS, revealing_episodes, score_test
from hasmm_ppl.data import Cohort
from hasmm_ppl.model import HASMM

__tracebackhide__ = True  # pytest then shows a failure at the caller's line.

CHECKS = 5
REFERENCE_EPISODES = 3
SCORE_DRAWS, GROUP_SIZE, PICKS_AN_EPISODE, LOOKS = 400, 5, 40, 6


def validate(
    sampler: PathSampler,
    model: HASMM | None = None,
    *,
    forward_filter: Callable[..., xr.Dataset] | None = None,
    replications: int = 2000,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
    executor: Any = None,
    announce: Callable[[str], None] = lambda name: None,
) -> xr.DataTree:
    """Run all the checks of a path sampler, and of a filter if one is given.

    These are path calibration, the score test, Geweke's test, the comparison with the PyMC
    reference posterior, and filter calibration.

    Parameters
    ----------
    sampler : callable
        ``sampler(model, cohort, draws=, seed=)`` returns `Paths`.
    model : HASMM, optional
        By default `example_model()`.
    forward_filter : callable, optional
        Without it, filter calibration is skipped.
    replications : int
        The number of episodes in a check. With the default, the score test detects an error of 2%
        in one state's rate or shape, or of 5% in its covariance or length scale.
    seed : int or numpy.random.Generator, optional
    false_alarm_rate : float
        The rate for all five checks together. Each runs at a fifth of it.
    executor : concurrent.futures.Executor or distributed.Client, optional
    announce : callable
        It is called with the name of each check as that starts.

    Returns
    -------
    xarray.DataTree
        A result for each check. The attribute `skipped` says what was left out, such as the
        reference without PyMC.
    """
    seed, model = recorded_seed(seed), generative(example_model() if model is None else model)
    share = check_probability("false_alarm_rate", false_alarm_rate) / CHECKS
    seeds = np.random.default_rng(seed).spawn(CHECKS + 1)
    common: dict[str, Any] = {"false_alarm_rate": share, "executor": executor}
    results, skipped = {}, []

    announce(name := "path calibration")
    results[name] = calibrate_paths(
        sampler, model, replications=replications, seed=seeds[0], **common
    )
    announce(name := "score test")
    plan = score_plan(model, replications, seeds[5], executor)
    results[name] = score_test(sampler, model, **plan, seed=seeds[5], **common)
    announce(name := "Geweke test")
    chains = max(replications // 8, 50)
    results[name] = geweke_test(sampler, model, chains=chains, sweeps=4, seed=seeds[1], **common)
    if importlib.util.find_spec("pymc") is None:
        skipped.append("the comparison with the reference, which needs the 'bayes' extra")
    else:
        announce(name := "comparison with the reference")
        cohort = Design().simulate(model, REFERENCE_EPISODES, seeds[2]).cohort
        results[name] = compare_with_reference(sampler, model, cohort, seed=seeds[3], **common)
    if forward_filter is None:
        skipped.append("filter calibration, since no filter was given")
    else:
        announce(name := "filter calibration")
        results[name] = calibrate_filter(
            forward_filter, model, episodes=replications, seed=seeds[4], **common
        )
    tree = combine_results(results)
    tree.attrs |= {"seed": seed, "skipped": ", and ".join(skipped)}
    return tree


def score_plan(model: HASMM, replications: int, seed: Seed, executor: Any = None) -> dict[str, Any]:
    """The cohort and the size of the suite's score test. Draws cost far less than episodes."""
    distinct = max(replications // PICKS_AN_EPISODE, 10)
    return {
        "cohort": revealing_episodes(model, distinct, seed=seed, executor=executor),
        "episodes": replications,
        "draws": min(max(replications // 5, 20), SCORE_DRAWS),
        "groups": max(replications // GROUP_SIZE, FEWEST_GROUPS),
        "looks": LOOKS,
    }


def assert_passes(result: xr.Dataset | xr.DataTree) -> None:
    """Raise an AssertionError with the text of `describe_result`, unless the check passed."""
    if result.attrs["verdict"] != "pass":
        raise AssertionError(describe_result(result))


def assert_fails(result: xr.Dataset | xr.DataTree) -> None:
    """Raise an AssertionError unless a check's verdict is "fail".

    With a planted fault, this shows that the check has the power to detect it.
    """
    if result.attrs["verdict"] != "fail":
        raise AssertionError(f"The check was expected to fail.\n{describe_result(result)}")


def assert_calibrated(sampler: PathSampler, model: HASMM, **options: Any) -> xr.Dataset:
    """Assert that `calibrate_paths` passes, and return its result.

    The arguments are the same, but by default `seed` is 0 and `false_alarm_rate` is 0.001.
    """
    return _asserted(calibrate_paths, sampler, model, **options)


def assert_unbiased(
    sampler: PathSampler, model: HASMM, cohort: Cohort | None = None, **options: Any
) -> xr.Dataset:
    """Assert that `score_test` passes, with the defaults of `assert_calibrated`."""
    return _asserted(score_test, sampler, model, cohort, **options)


def assert_matches_reference(
    sampler: PathSampler, model: HASMM, cohort: Cohort, **options: Any
) -> xr.Dataset:
    """Assert that `compare_with_reference` passes, with the defaults of `assert_calibrated`."""
    return _asserted(compare_with_reference, sampler, model, cohort, **options)


def assert_same_likelihood(
    log_likelihood: LogLikelihood, model: HASMM, cohort: Cohort | None = None, **options: Any
) -> xr.Dataset:
    """Assert that `compare_likelihood` passes, with the defaults of `assert_calibrated`."""
    return _asserted(compare_likelihood, log_likelihood, model, cohort, **options)


def _asserted(check: Callable[..., xr.Dataset], *arguments: Any, **options: Any) -> xr.Dataset:
    result = check(*arguments, **{"seed": 0, "false_alarm_rate": 0.001} | options)
    assert_passes(result)
    return result
