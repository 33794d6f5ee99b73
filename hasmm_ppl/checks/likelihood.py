"""Two checks of a likelihood: a comparison with the engine, and a test of Bartlett's identities.

The ratio r(h) = L(parameters + h) / L(parameters) has mean 1 for any step h. Therefore

    (r(h) - r(-h)) / 2h             the score, as h falls
    (r(h) + r(-h) - 2) / h^2        its square less the observed information

have mean exactly zero, and h can be so large that a likelihood's rounding does not matter.
"""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias, Unpack

import numpy as np
import xarray as xr
from scipy import stats

from hasmm_ppl import exact
from hasmm_ppl._arguments import check_count, check_positive
from hasmm_ppl._types import Floats, Seed
from hasmm_ppl.checks.design import Design, generative
from hasmm_ppl.checks.driver import Check, Running, one_replication, replication_table, seed_from
from hasmm_ppl.checks.score_statistics import Direction, directions_of, explained, zero_mean_tests
from hasmm_ppl.checks.statistics import POWER, cautious_t, quantity_table
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM

LogLikelihood: TypeAlias = Callable[..., Any]
"""`log_likelihood(model, cohort)` gives each episode's. It may take an integer `seed=`."""

EPISODES, FEWEST_REPEATS = 40, 10
BATCH_SIZE, FEWEST_EPISODES, PILOT_EPISODES = 250, 100, 20
STEP = 0.05


def compare_likelihood(
    log_likelihood: LogLikelihood,
    model: HASMM,
    cohort: Cohort | None = None,
    *,
    tol: float = 0.01,
    repeats: int = 30,
    design: Design | None = None,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
    **running: Unpack[Running],
) -> xr.Dataset:
    """Test whether a log-likelihood agrees with the engine's, in each episode and on average.

    A Monte Carlo estimate is repeated, and its spread gives the standard errors. The logarithm of
    an unbiased estimate is too low by about half its variance, so the test allows the mean to be
    too low by the whole variance.

    Parameters
    ----------
    log_likelihood : callable
        ``log_likelihood(model, cohort)`` returns a value for each episode. If it has a parameter
        `seed`, each call gets another integer.
    model : HASMM
    cohort : Cohort, optional
        By default, 40 synthetic episodes.
    tol : float
        The error allowed in each value, beyond Monte Carlo noise.
    repeats : int
        The number of calls, at least 10, if the values differ between calls.
    design, seed, false_alarm_rate, **running
        As for `calibrate_paths`.

    Returns
    -------
    xarray.Dataset
        The check's result. Each `quantity` has the `engine`'s value and the `noise`, which is the
        standard deviation between calls. Its `effect_size` is the mean difference from the engine.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> def forgetful(model, cohort):
    ...     return hp.log_likelihood(model.replace(beta=0), cohort)
    >>> hp.checks.compare_likelihood(forgetful, hp.checks.example_model(), seed=1).verdict
    'fail'
    """
    check = Check("comparison with the engine", log_likelihood, seed, false_alarm_rate, **running)
    check_count("repeats", repeats, minimum=FEWEST_REPEATS)
    rng, tol = check.generator(), check_positive("tol", tol)
    if cohort is None:
        model = generative(model)
        cohort = (design or Design()).simulate(model, EPISODES, rng).cohort
    elif design is not None:
        raise InputError("design is for synthetic episodes, so give no cohort")
    engine = exact.log_likelihood(model, cohort, tol / 100, workers=1)
    call = _Call(log_likelihood, model, cohort)
    values = np.array([call.values(rng), call.values(rng)])
    if noisy := bool(np.ptp(values, axis=0).any()):
        values = check.replicate(call, repeats, {"check": "engine"}).value.values

    def with_mean(each: Floats) -> Floats:
        return np.append(each, each.mean(axis=-1, keepdims=True), axis=-1)

    n, difference = len(values), with_mean(values - engine.values)
    mean, noise = difference.mean(axis=0), difference.std(axis=0, ddof=1)
    above = tol + with_mean(engine.error.values)
    below = above + with_mean(noise[:-1] ** 2)
    # The floor makes an exact value that is off by more than `tol` fail for certain.
    error = np.maximum(noise / np.sqrt(n), 1e-12 * tol)
    t = cautious_t(difference - np.clip(mean, -below, above), error)
    level = false_alarm_rate / len(mean) / 2
    tests = quantity_table(
        [*(f"episode {label}" for label in cohort.episodes), "mean of the episodes"],
        "difference in log-likelihood",
        p_value=2 * stats.t.sf(t, n - 1) if noisy else np.where(t > 0, 0.0, 1.0),
        effect_size=mean,
        detectable=below + noise / np.sqrt(n) * stats.t.isf([level, 1 - POWER], n - 1).sum(),
        engine=with_mean(engine.values),
        noise=noise,
    )
    return check.conclude(tests, tol=tol, repeats=n)


@dataclass(frozen=True)
class _Call:
    """A call of the likelihood under test, which is also a batch of one replication."""

    log_likelihood: LogLikelihood
    model: HASMM
    cohort: Cohort

    def __call__(self, positions: range, rng: np.random.Generator) -> xr.Dataset:
        return one_replication(value=self.values(rng))

    def values(self, rng: np.random.Generator) -> Floats:
        seeded = "seed" in inspect.signature(self.log_likelihood).parameters
        options = {"seed": seed_from(rng)} if seeded else {}
        values = np.asarray(self.log_likelihood(self.model, self.cohort, **options), float)
        if values.shape != (len(self.cohort),):
            raise InputError(
                f"the likelihood must return a number for each episode, {len(self.cohort)} in all, "
                f"and not the shape {values.shape}"
            )
        for e in np.flatnonzero(~np.isfinite(values)):
            raise InputError(
                f"the likelihood gave {values[e]} for episode {self.cohort.episodes[e]}"
            )
        return values


def likelihood_test(
    log_likelihood: LogLikelihood,
    model: HASMM,
    *,
    parameters: Iterable[str] | None = None,
    episodes: int = 2000,
    design: Design | None = None,
    seed: Seed = None,
    false_alarm_rate: float = 0.01,
    **running: Unpack[Running],
) -> xr.Dataset:
    """Test whether a likelihood's score has mean zero, and variance equal to the information.

    The test cannot detect an error in a term that depends on no parameter. Nor can it detect that a
    parameter is ignored; that parameter's `detectable` is then infinite.

    Parameters
    ----------
    log_likelihood : callable
        ``log_likelihood(model, cohort)`` returns a value for each episode. It needs no gradient.
    model : HASMM
    parameters : iterable of str, optional
        Fields of `Parameters`; by default all. Each entry costs two evaluations of every episode.
    episodes : int
        The number of synthetic episodes, at least 100.
    design, seed, false_alarm_rate, **running
        As for `calibrate_paths`.

    Returns
    -------
    xarray.Dataset
        As for `score_test`, with a further quantity "information about ..." for each entry.

    Raises
    ------
    InputError
        If the values have Monte Carlo noise, for which `compare_likelihood` allows.
    """
    check = Check("likelihood test", log_likelihood, seed, false_alarm_rate, **running)
    check_count("episodes", episodes, minimum=FEWEST_EPISODES)
    model = generative(model)
    directions = directions_of(model, parameters)
    steps = [(each, _step(model, each)) for each in directions]
    batch = _Ratios(log_likelihood, model, design or Design(), steps)
    # Noise adds to the information, and would fail a correct likelihood and overstate the power.
    noise = batch.noise(check.generator())
    if noise > min(STEP / 20, 0.5 / np.sqrt(episodes)):
        raise InputError(
            f"the likelihood has noise of about {noise:.2g} per episode, but this test needs "
            "smooth values. Use compare_likelihood, which allows for Monte Carlo noise."
        )
    settings = {"check": "likelihood", "quantities": [each.name for each in directions]}
    runs = check.replicate(batch, episodes, settings, batch_size=BATCH_SIZE)

    score, excess = runs.score.values, runs.excess.values
    directions += [each._replace(name=f"information about {each.name}") for each in directions]
    # A likelihood that acts as if a parameter were higher has its maximum at a lower value.
    response = np.hstack([-(score**2), np.nan * excess])
    tests = zero_mean_tests(directions, np.hstack([score, excess]), response, 1.0, false_alarm_rate)
    doubts = [] if score.any() else ["the likelihood ignores the parameters"]
    return explained(check.conclude(tests, doubts=doubts, episodes=episodes))


@dataclass(frozen=True)
class _Ratios:
    log_likelihood: LogLikelihood
    model: HASMM
    design: Design
    steps: list[tuple[Direction, float]]

    def __call__(self, positions: range, rng: np.random.Generator) -> xr.Dataset:
        cohort = self.design.simulate(self.model, len(positions), rng).cohort
        centre = _Call(self.log_likelihood, self.model, cohort).values(rng)
        up, down = np.expm1(self._at_steps([1, -1], cohort, rng) - centre).swapaxes(1, 2)
        h = np.array([h for _, h in self.steps])
        return replication_table(score=(up - down) / (2 * h), excess=(up + down) / h**2)

    def noise(self, rng: np.random.Generator) -> float:
        """A value's standard deviation, from third differences, which remove a smooth trend."""
        cohort = self.design.simulate(self.model, PILOT_EPISODES, rng).cohort
        third = np.diff(self._at_steps([-0.3, -0.1, 0.1, 0.3], cohort, rng), 3, axis=0)
        return float(np.sqrt(np.mean(third**2) / 20))

    def _at_steps(self, multiples: list[float], cohort: Cohort, rng: np.random.Generator) -> Floats:
        """(multiples, directions, episodes)"""
        models = (each.moved(self.model, k * h) for k in multiples for each, h in self.steps)
        values = [_Call(self.log_likelihood, model, cohort).values(rng) for model in models]
        return np.reshape(values, (len(multiples), len(self.steps), -1))


def _step(model: HASMM, direction: Direction, step: float = STEP) -> float:
    """A step well inside the valid models. Near a singular covariance, ratios are heavy-tailed."""
    try:
        direction.moved(model, 8 * step), direction.moved(model, -8 * step)
    except InputError:
        if step < 1e-9:
            raise
        return _step(model, direction, step / 2)
    return step
