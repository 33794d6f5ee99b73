"""Small cohorts for the tests of prognosis."""

import numpy as np

import hasmm_ppl as hp
from tests.examples import random_model

ADVERSE = "deteriorated"


def simulated(episodes, seed, **options):
    """A model whose states are well apart, and a cohort simulated from it."""
    model = random_model(3, n_streams=3, kernel="matern12", separation=1.5, **options)
    return model, hp.simulate(model, episodes, seed=seed).cohort


def by_hand(*episodes, streams=("score",)):
    """A cohort from (end_time, outcome, {time: value or values}) for each episode."""
    ends, outcomes, rows = zip(*episodes, strict=True)
    return hp.Cohort(
        episodes=np.arange(len(ends)).astype(str),
        streams=tuple(streams),
        offsets=np.cumsum([0, *map(len, rows)]),
        times=np.array([time for row in rows for time in row], float),
        values=np.array([v for row in rows for v in row.values()], float).reshape(-1, len(streams)),
        end_time=np.array(ends, float),
        outcome=outcomes,
        observed_until=np.array(ends, float),
    )


def random_scores(seed, episodes=60):
    """A cohort whose one stream is a score, with ties, censoring and empty episodes."""
    rng = np.random.default_rng(seed)
    made = []
    for outcome in ["bad", "good", *rng.choice(["bad", "good", "good", None], episodes)]:
        times = np.unique(rng.integers(0, 12, rng.integers(len(made) < 2, 7)))
        scores = np.clip(rng.normal(0.4 + 0.1 * (outcome == "bad"), 0.2, len(times)), 0.1, 0.9)
        end = times.max(initial=1) + rng.integers(len(made) < 2, 4)
        made.append((end, outcome, dict(zip(times, scores.round(1), strict=True))))
    return by_hand(*made)
