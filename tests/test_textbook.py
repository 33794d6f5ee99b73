"""The textbook version against the reference cases, path calibration and the engine."""

from functools import partial

import numpy as np
import pytest
import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl import checks, textbook
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import complete_log_density
from tests.examples import CASES, load_case, one_episode, random_model, slow_except

FIRST_CASES = list(CASES)[:13]


def errors(name, step=None):
    """The largest error in each kind of answer that the case stores."""
    (model, cohort), case = load_case(name), CASES[name]
    answers = dict(textbook.forward_filter(model, cohort, step))
    answers["log_likelihood"] = textbook.log_likelihood(model, cohort, step)
    if "risk_within_5" in case:
        answers["risk_within_5"] = textbook.forward_filter(model, cohort, step, horizon=5).risk
    return {key: np.abs(values.values - case[key]).max() for key, values in answers.items()}


@pytest.mark.parametrize("name", slow_except(FIRST_CASES, "three states"))
def test_the_default_grid_is_close_to_the_reference(name):
    assert all(error < 0.02 for error in errors(name).values())


@pytest.mark.slow
@pytest.mark.parametrize("key", ["log_likelihood", "state_probability", "risk", "risk_within_5"])
def test_errors_shrink_with_the_grid(key, errors_by_step):
    """A quarter of the step at least halves the worst error. The slowest order is the least
    shape, 0.56, since q has a pole at 0."""
    coarse, fine = (max(case.get(key, 0) for case in cases) for cases in errors_by_step)
    assert fine < coarse / 2


@pytest.fixture(scope="module")
def errors_by_step():
    return [[errors(name, step) for name in FIRST_CASES] for step in (0.8, 0.2)]


@pytest.mark.slow
def test_a_cohort_gives_the_engines_results():
    """With censoring, known states, a transform, a stored horizon and an unobserved episode."""
    model = random_model(1, kernel="matern32").replace(
        transforms={"y1": hp.Transform(log=True)}, horizon=4.0
    )
    design = checks.Design(observations=2, censored=0.5, known=0.3)
    cohort = design.simulate(model, 12, np.random.default_rng(1)).cohort
    assert cohort.known_states and None in cohort.outcome and 0 in np.diff(cohort.offsets)
    for name in ("log_likelihood", "forward_filter"):
        expected = getattr(hp, name)(model, cohort).drop_vars("error")
        answers = getattr(textbook, name)(model, cohort, 0.2)
        xr.testing.assert_allclose(answers, expected, rtol=0, atol=0.02)


def calibration():
    sampler = partial(textbook.sample_paths, step=0.25)
    options = {"replications": 300, "draws": 9, "thin": 1, "seed": 0, "false_alarm_rate": 0.001}
    return checks.calibrate_paths(sampler, checks.example_model(), **options)


@pytest.mark.slow
def test_the_sampler_is_calibrated():
    checks.assert_passes(calibration())


@pytest.mark.slow
def test_calibration_notices_a_backward_step_that_forgets_a(monkeypatch):
    """With a_i left out of (7) after time 0, the data before a stay no longer count."""
    draw_path = textbook.Forward.draw_path

    def forgetful(forward, rng):
        forward.log_a[1:] = np.log(0.01)
        return draw_path(forward, rng)

    monkeypatch.setattr(textbook.Forward, "draw_path", forgetful)
    result = calibration()
    checks.assert_fails(result)
    assert result.impossible_paths == result.failures == 0


@pytest.fixture(scope="module")
def iteration():
    truth = random_model(2, n_states=3, shapes=(1.5, 3.0), kernel="matern12", separation=2.0)
    cohort = hp.simulate(truth, 40, seed=1, rate=0.5, censor_at=20).cohort
    p = truth.parameters
    start = truth.replace(rate=1.5 * p.rate, mean=p.mean + 0.5, covariance=2 * p.covariance)
    return truth, start, cohort, textbook.mcem_iteration(start, cohort, 3, seed=1, step=0.5)


@pytest.mark.slow
def test_an_iteration_raises_the_exact_likelihood(iteration):
    truth, start, cohort, after = iteration
    best, old, new = (hp.log_likelihood(model, cohort).sum() for model in (truth, start, after))
    assert new - old > (best - old) / 2 > 0


@pytest.mark.slow
def test_an_iteration_maximises_the_engines_complete_data_density(iteration):
    _, start, cohort, after = iteration
    paths, records = textbook.sample_paths(start, cohort, 3, seed=1, step=0.5), bind(start, cohort)
    top = complete_log_density(after, records, paths).mean()
    for name in ("shape", "rate", "eta", "beta", "mean", "covariance", "length_scale"):
        for factor in (0.9, 1.1):
            moved = after.replace(**{name: factor * getattr(after.parameters, name)})
            assert complete_log_density(moved, records, paths).mean() < top, name


@pytest.mark.parametrize("function", textbook.__all__)
@pytest.mark.parametrize(
    "model, feature",
    [
        (random_model(1, informative=True), "informative measurement"),
        (random_model(1, covariates=True), "covariates"),
        (random_model(1, independent=True), "a length scale for each stream"),
        (random_model(1).replace(emission_power=0.5), "an emission power"),
    ],
)
def test_models_beyond_the_papers_are_refused(function, model, feature):
    cohort = hp.simulate(model, 1, seed=1, covariates={"age": 0.0, "site": "A"}).cohort
    with pytest.raises(hp.InputError, match=f"this one has {feature}"):
        getattr(textbook, function)(model, cohort)


def test_bad_arguments_and_an_impossible_episode_are_named():
    model, cohort = load_case("three states")
    for wrong in ({"step": 0}, {"horizon": -1}):
        with pytest.raises(hp.InputError, match=f"{next(iter(wrong))} must be a positive"):
            textbook.forward_filter(model, cohort, **wrong)
    known = {0: frozenset([model.outcomes[0]])}
    values = np.zeros((1, len(model.streams)))
    impossible = one_episode(model, [1.0], values, 2.0, model.outcomes[1], known_states=known)
    with pytest.raises(hp.InputError, match="impossible"):
        textbook.sample_paths(model, impossible)
