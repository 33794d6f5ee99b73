import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr
from scipy.stats import binom

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl.data.survival import incidence
from hasmm_ppl.seams import Family, Parameter, register
from tests.exact.test_limits import HASTENED, patient
from tests.examples import one_episode, random_model

MODEL = random_model(5, kernel="matern12", informative=True, covariates=True, separation=1.5)
COHORT = checks.Design(stopped=0.3).simulate(MODEL, 300, np.random.default_rng(0)).cohort
QUICK = {"seed": 0, "false_alarm_rate": 0.001}


def test_residuals_name_the_episode_whose_outlier_would_take_minutes():
    cohort = patient((0, 1, 2), (0, 17, 0)).replace(episodes=np.array(["P7"], object))
    with pytest.raises(hp.InputError, match="episode P7.*outlying covariate"):
        checks.check_residuals(HASTENED, cohort, seed=0)


@pytest.mark.slow
def test_residuals_pass_under_the_true_model_and_name_a_shifted_stream():
    options = QUICK | {"observations": 600, "draws": 40}
    result = checks.check_residuals(MODEL, COHORT, **options)
    checks.assert_passes(result)
    assert result.residual.shape == (600, 2)
    shifted = COHORT.replace(values=COHORT.values + [0.0, 1.0])
    result = checks.check_residuals(MODEL, shifted, **options)
    assert result.verdict == "fail" and " 'y2'." in result.reason


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [0, 3])
def test_a_residual_is_the_integral_of_the_likelihood(earlier):
    model = random_model(6, kernel="matern32", informative=True)
    times = [0.0, 2.0, 3.5, 5.0][: earlier + 1]
    past = [[0.3, np.nan], [1.0, -0.5], [np.nan, 0.2]][:earlier]
    grid = np.linspace(-7, 7, 141)

    def ending_in(value):
        return one_episode(model, times, [*past, [value, np.nan]], times[-1] + 1e-9)

    density = np.exp([hp.log_likelihood(model, ending_in(value)).item() for value in grid])
    cumulative = cumulative_trapezoid(density, grid, initial=0)
    draws = 20_000
    residual = checks.check_residuals(model, ending_in(grid[75]), draws=draws, seed=0).residual
    error = 4 * 0.5 / np.sqrt(draws)  # Of a mean of numbers between 0 and 1.
    assert ndtr(residual[-1, 0]) == pytest.approx(cumulative[75] / cumulative[-1], abs=error)


@pytest.mark.slow
def test_stays_pass_under_the_true_model_and_name_a_wrong_rate():
    checks.assert_passes(checks.check_stays(MODEL, COHORT, **QUICK))
    wrong = MODEL.replace(rate=MODEL.parameters.rate * [1, 2, 1, 1])
    assert " 'stay in watch1'." in checks.check_stays(wrong, COHORT, **QUICK).reason


def test_endings_pass_under_the_true_model_and_name_a_wrong_outcome():
    options = QUICK | {"simulations": 3000}
    checks.assert_passes(checks.check_endings(MODEL, COHORT, **options))
    wrong = MODEL.replace(eta=MODEL.parameters.eta - [0, 0, 0, 2] * MODEL.allowed)
    result = checks.check_endings(wrong, COHORT, **options).sel(quantity="deteriorated, in all")
    assert result.p_value < 0.001 and result.observed > result.expected


@pytest.mark.slow
def test_endings_hold_their_false_alarm_rate():
    model, rng, trials = checks.example_model(), np.random.default_rng(1), 40
    cohort = checks.Design(observations=0.01).simulate(model, 40 * trials, rng).cohort
    verdicts = [
        checks.check_endings(
            model, cohort.take(part), simulations=200, seed=rng, false_alarm_rate=0.2
        ).verdict
        for part in np.split(np.arange(len(cohort)), trials)
    ]
    assert verdicts.count("fail") <= binom.isf(1e-3, trials, 0.2)


def test_incidence_worked_by_hand():
    time, outcome = np.array([1.0, 2.0, 3.0, 3.0, 4.0]), np.array([0, -1, 1, 0, -1])
    curves = incidence(time, outcome, np.array([0, 1]), np.array([0.5, 1.0, 3.5]))
    np.testing.assert_allclose(curves, [[0, 0.2, 0.2 + 0.8 / 3], [0, 0, 0.8 / 3]])


@register
class StickyFlag(Family):
    """A flag that is first 0 or 1 at random, and then repeats itself with a fixed probability."""

    name, continuous = "sticky_flag", False
    parameters = (Parameter("odds_of_repeating", "positive", dims=("stream",)),)

    def log_density(self, values, p):
        return np.full(values.shape, np.log(0.5))

    def moments(self, p):
        return np.full(1, 0.5), np.full(1, 0.25)

    def start(self, units):
        return {"odds_of_repeating": np.ones(1)}

    def draw(self, times, p, rng):
        changes = rng.random(len(times)) < 1 / (1 + p.odds_of_repeating)
        return (rng.integers(2) + changes.cumsum()[:, None]) % 2.0

    def depth(self, rows, p, negligible):
        return 1 * (np.diff(rows.episode, prepend=-1) == 0)

    def conditionals(self, rows, p, depth):
        repeats = rows.values == np.roll(rows.values, 1)
        after_one = np.where(repeats, p.odds_of_repeating, 1) / (1 + p.odds_of_repeating)
        return np.log(np.hstack([np.full(repeats.shape, 0.5), after_one]))

    def forecast_cdf(self, times, values, p):
        table = self.conditionals(hp.seams.Rows.of_episode(times, values), p, None)
        of_zero = np.exp(table[-1, np.arange(len(times)).clip(max=1), None])
        return np.where(values[-1] == 1, 1.0, of_zero)


@pytest.mark.slow
def test_residuals_follow_the_memory_of_a_users_family(monkeypatch):
    plain = checks.example_model()
    blocks = [(hp.emissions.GaussianProcess((0,), kernel="white"), StickyFlag((1,)))] * 4
    model = plain.replace(blocks=blocks, odds_of_repeating=9.0)
    cohort, options = hp.simulate(model, 60, seed=1).cohort, {"observations": 500, "draws": 20}
    checks.assert_passes(checks.check_residuals(model, cohort, **options, **QUICK))
    monkeypatch.setattr("hasmm_ppl.checks.goodness_of_fit._jumps", lambda *_: 0.5)  # No memory.
    checks.assert_fails(checks.check_residuals(model, cohort, **options, **QUICK))
