"""The score test of a likelihood: Bartlett's identities, on synthetic episodes.

The ratio r(h) = L(parameters + h) / L(parameters) has mean 1 for any step h. Therefore

    (r(h) - r(-h)) / 2h             the score, as h falls
    (r(h) + r(-h) - 2) / h^2        its square less the observed information

have mean exactly zero, and h can be so large that a likelihood's rounding does not matter.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import xarray as xr

from hasmm_ppl._arguments import check_count
from hasmm_ppl._types import Floats, Seed
from hasmm_ppl.checks.design import Design, generative
from hasmm_ppl.checks.driver import Check, Running, replication_table
from hasmm_ppl.checks.score_statistics import Direction, directions_of, explained, zero_mean_tests
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM

BATCH_SIZE, FEWEST_EPISODES = 250, 100
STEP = 0.05


def likelihood_test(
    log_likelihood: Callable[[HASMM, Cohort], Any],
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

    A term that depends on no parameter goes unseen, and so does a parameter that is ignored: its
    `detectable` is infinite.

    Parameters
    ----------
    log_likelihood : callable
        ``log_likelihood(model, cohort)`` returns a value for each episode. It needs no gradient.
    model : HASMM
    parameters : iterable of str, optional
        Fields of `Parameters`; by default all. Each entry costs two evaluations of every episode.
    episodes : int
        How many synthetic episodes; at least 100.
    design : Design, optional
    seed, false_alarm_rate, **running
        As for `calibrate_paths`.

    Returns
    -------
    xarray.Dataset
        As for `score_test`, with a further quantity "information about ..." for each entry.
    """
    check = Check("likelihood test", log_likelihood, seed, false_alarm_rate, **running)
    check_count("episodes", episodes, minimum=FEWEST_EPISODES)
    model = generative(model)
    directions = directions_of(model, parameters)
    steps = [(each, _step(model, each)) for each in directions]
    batch = _Ratios(log_likelihood, model, design or Design(), steps)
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
    log_likelihood: Callable[[HASMM, Cohort], Any]
    model: HASMM
    design: Design
    steps: list[tuple[Direction, float]]

    def __call__(self, positions: range, rng: np.random.Generator) -> xr.Dataset:
        cohort = self.design.simulate(self.model, len(positions), rng).cohort
        centre, score, excess = self._values(self.model, cohort), [], []
        for direction, h in self.steps:
            up, down = (
                np.expm1(self._values(direction.moved(self.model, step), cohort) - centre)
                for step in (h, -h)
            )
            score.append((up - down) / (2 * h))
            excess.append((up + down) / h**2)
        return replication_table(score=np.transpose(score), excess=np.transpose(excess))

    def _values(self, model: HASMM, cohort: Cohort) -> Floats:
        values = np.asarray(self.log_likelihood(model, cohort), float)
        if values.shape != (len(cohort),) or not np.isfinite(values).all():
            raise InputError("the likelihood must return a finite number for each episode")
        return values


def _step(model: HASMM, direction: Direction, step: float = STEP) -> float:
    """A step well inside the valid models. Near a singular covariance, ratios are heavy-tailed."""
    try:
        direction.moved(model, 8 * step), direction.moved(model, -8 * step)
    except InputError:
        if step < 1e-9:
            raise
        return _step(model, direction, step / 2)
    return step
