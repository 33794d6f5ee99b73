"""The baselines' own mathematics, against plain twins."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from hasmm_ppl import prognosis
from hasmm_ppl.data.records import bind
from hasmm_ppl.data.targets import observation_targets
from hasmm_ppl.prognosis.features import select_features, window_features
from tests.examples import dense_log_density
from tests.prognosis.cohorts import ADVERSE, by_hand, simulated

COHORT = simulated(120, seed=1)[1]


def plain_features(times, values, span):
    """Of one stream, at the last of these times."""
    t, seen = times[-1], ~np.isnan(values)
    if not seen.any():
        return [np.nan] * 5 + [0, 0, t]
    times, values = times[seen], values[seen]
    weights, old = np.exp((times - t) / span), values[times <= t - span]
    change = values[-1] - (old[-1] if old.size else values[0])
    levels = [values[-1], np.average(values, weights=weights), change, values.min(), values.max()]
    return [*levels, weights.sum() / span, len(values) / (t + span), t - times[-1]]


@given(st.integers(0, 117), st.floats(0.3, 20))
def test_features_match_their_definitions(first, span):
    cohort = COHORT.take(slice(first, first + 3))
    table = window_features(cohort, cohort.streams, span)
    for row, e in enumerate(cohort.episode_of_observation):
        past = slice(cohort.offsets[e], row + 1)
        by_stream = [plain_features(cohort.times[past], x[past], span) for x in cohort.values.T]
        expected = [*np.ravel(by_stream, "F"), cohort.times[row]]
        np.testing.assert_allclose(table[row], expected, rtol=1e-5, atol=1e-5)


def test_the_filter_keeps_distinct_signals_and_drops_a_copy():
    rng = np.random.default_rng(0)
    strong, weak = rng.normal(size=(2, 5000))
    target = 1.0 * (2 * strong + weak + rng.normal(size=5000) > 0)
    table = np.column_stack([weak, strong + rng.normal(0, 0.5, 5000), strong, np.ones(5000)])
    assert list(select_features(table, target)) == [2, 0]


def test_sampling_rows_leaves_the_risk_calibrated():
    target = observation_targets(COHORT, ADVERSE, 2).target
    scorer = prognosis.Logistic(adverse=ADVERSE, horizon=2, C=1e-6, max_rows=int(target.sum()))
    assert target.mean() < 0.2
    assert scorer.fit(COHORT).risk(COHORT).mean() == pytest.approx(target.mean(), rel=0.02)


def test_the_hidden_markov_score_matches_a_sum_over_all_paths():
    scorer = prognosis.HiddenMarkov(adverse=ADVERSE, iterations=8, restarts=1).fit(COHORT)
    chain, episode = scorer.chain_, COHORT.take([int(np.argmax(np.diff(COHORT.offsets) > 4))])
    assert (np.diff(chain.monitor_.history) > 0).all()
    np.testing.assert_array_equal(chain.transmat_[:2], np.eye(4)[:2])
    values = scorer.scaling_.apply(episode.values[:4])
    density = np.nanprod(norm.pdf(values[:, None], chain.means_, np.sqrt(chain.variances_)), axis=2)
    joint = np.zeros(4)
    for path in itertools.product(range(4), repeat=4):
        transitions = chain.transmat_[path[:-1], path[1:]].prod()
        joint[path[-1]] += chain.startprob_[path[0]] * transitions * density[range(4), path].prod()
    onward = np.linalg.solve(np.eye(2) - chain.transmat_[2:, 2:], chain.transmat_[2:, 1])
    assert scorer.risk(episode)[3] == pytest.approx(joint @ [0, 1, *onward] / joint.sum())


@pytest.mark.parametrize("kernel", ["matern12", "squared_exponential"])
def test_the_sequential_test_matches_dense_densities(kernel):
    scorer = prognosis.GaussianProcessTest(
        adverse=ADVERSE, kernel=kernel, max_episodes=15, iterations=3
    )
    cohort, model = COHORT.take(slice(3)), scorer.fit(COHORT).model_
    values, scores = bind(model, cohort, outcomes=False).values, scorer.risk(cohort)
    for row, e in enumerate(cohort.episode_of_observation):
        past = slice(cohort.offsets[e], row + 1)
        other, adverse = (
            dense_log_density(model, model.parameters, state, cohort.times[past], values[past])
            for state in (0, 1)
        )
        assert scores[row] == pytest.approx(adverse - other, abs=1e-7)


def test_excess_risk_is_least_in_the_normal_range_and_flat_outside_the_data():
    rng = np.random.default_rng(0)
    values = rng.uniform(-1, 1, 4000)
    outcomes = np.where(rng.random(4000) < 0.1 + 0.8 * values**2, "bad", "good")
    cohort = by_hand(*[(2, str(o), {1: x}) for o, x in zip(outcomes, values, strict=True)])
    probe = by_hand((9, None, {1: np.nan, 2: 0, 3: -0.5, 4: np.nan, 5: 1, 6: 50}))
    scores = prognosis.RothmanStyle(adverse="bad").fit(cohort).risk(probe)
    np.testing.assert_allclose(scores, [0, 0, 0.2, 0.2, 0.72, 0.72], atol=0.06)
    assert scores[-1] == scores[-2]
