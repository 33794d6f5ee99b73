"""The utility score of the PhysioNet Challenge 2019."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hasmm_ppl as hp
from hasmm_ppl.prognosis import sepsis_utility
from tests.prognosis.cohorts import by_hand


def utility(cohort, threshold=0.5):
    return sepsis_utility(cohort, cohort.values[:, 0], threshold)


def plain_worth(labels, alarms):
    """Of one record as the challenge has it: a row an hour, labelled from 6 hours before onset."""
    if not any(labels):
        return -0.05 * sum(alarms)
    total = 0
    for row, alarm in enumerate(alarms):
        after = row - (labels.index(True) + 6)
        if after <= -6:
            total += max((after + 12) / 6, -0.05) if alarm else 0
        elif after <= 3:
            total += (3 - after) / 9 if alarm else -2 * (after + 6) / 9
    return total


@pytest.mark.parametrize(
    ("septic", "other", "gain"),
    [
        ({1: 0}, {1: 0}, 0),
        ({1: 0, 8: 1}, {1: 0}, 17.5),
        ({1: 1}, {1: 1}, 17.5 - 0.05 * (7 + 10)),
        ({14: 1, 15: 0}, {4: 1, 6: 0}, 1 - 0.05 * 2),
        ({19: 1}, {}, (14 + 15 + 16 + 17 + 18) / 9),
    ],
)
def test_by_hand(septic, other, gain):
    # With onset at 20, the best alarms earn 3.5 up to hour 14 and 4 after it, and avoid 10.
    cohort = by_hand((20, "sepsis", septic), (10, "none", other))
    assert utility(cohort) == pytest.approx(gain / 17.5)


@given(st.integers(0, 10_000), st.sampled_from([("hours", 1), ("days", 24)]))
def test_it_matches_a_plain_sum_over_the_records(seed, unit):
    rng, (name, size) = np.random.default_rng(seed), unit
    episodes, records = [], []
    for septic in [True, *(rng.random(8) < 0.3)]:
        end = int(rng.integers(8, 40))
        hours = range(1, end + 1 + 3 * septic)
        scored = {t: rng.random() for t in range(1, end) if rng.random() < 0.7}
        standing = [scored.get(max((t for t in scored if t <= h), default=0), -1) for h in hours]
        records.append(([bool(septic and h >= end - 6) for h in hours], np.array(standing)))
        rows = {t / size: score for t, score in scored.items()}
        episodes.append((end / size, "sepsis" if septic else "none", rows))

    def total(policy):
        return sum(plain_worth(labels, policy(labels, scores)) for labels, scores in records)

    def ideal(labels, _):
        return [any(labels) and row >= labels.index(True) - 6 for row in range(len(labels))]

    idle, best = total(lambda _, scores: scores > 1), total(ideal)
    thresholds = [0, 0.3, 0.9, np.inf]
    expected = [(total(lambda _, s, t=t: s >= t) - idle) / (best - idle) for t in thresholds]
    cohort = by_hand(*episodes).replace(time_unit=name)
    np.testing.assert_allclose(utility(cohort, thresholds), expected, atol=1e-12)


def test_bad_input_is_named():
    septic = (20, "sepsis", {1: 0})
    with pytest.raises(hp.InputError, match="episode 1 is censored"):
        utility(by_hand(septic, (5, None, {})))
    for threshold in (np.nan, None, "high"):
        with pytest.raises(hp.InputError, match="threshold must be"):
            utility(by_hand(septic), threshold)
