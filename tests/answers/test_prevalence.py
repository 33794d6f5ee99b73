"""Prevalence and the curves under each way of observing, against values worked by hand."""

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl import answers
from hasmm_ppl.data.survival import incidence
from tests.answers.models import chain, lifetimes, state

ALIVE = chain(state("alive", ["died"], shape=1, rate=0.25))
ILLNESS = chain(
    state("well", ["ill", "died"], shape=1, rate=0.3), state("ill", ["died"], shape=1, rate=0.8)
)
AGEING = chain(state("alive", ["died"], law="weibull", shape=8, scale=80))


def died(shares):
    return shares.sel(state="died").values


@pytest.mark.parametrize("rounding", [0, 1e-13, -1e-13])
def test_who_enters_at_the_time_of_a_death_was_not_at_risk_of_it(rounding):
    entry = [0.0] * 4 + [1 + rounding] * 4
    cohort = lifetimes([1.0] + [3.0] * 7, np.arange(8) == 0, entry_time=entry)
    assert died(answers.observed_prevalence(ALIVE, cohort, 2)) == pytest.approx(1 / 4)


@pytest.mark.parametrize("rounding", [0, 1e-13, -1e-13])
def test_everyone_is_accounted_for_at_the_last_scheduled_visit(rounding):
    end = np.array([0.5, 1.5] + [2 + rounding] * 8)
    cohort = lifetimes(end, end < 1.9).replace(
        offsets=[0, 0, *range(9)],
        times=end[2:],
        values=np.ones((8, 1)),
        known_states=dict(enumerate(["well"] * 5 + ["ill"] * 3)),
    )
    shares = answers.observed_prevalence(ILLNESS, cohort, 2)
    np.testing.assert_allclose(shares, [[0.5, 0.3, 0.2]])


def test_a_hidden_state_is_not_carried_forward():
    cohort = lifetimes([2.0], [False])
    shares = answers.observed_prevalence(ILLNESS, cohort, 2).values[0]
    expected = answers.occupancy(ILLNESS, 2).values[0, :2]
    np.testing.assert_allclose(shares[:2], expected / expected.sum())


def test_expected_prevalence_starts_from_the_earliest_entry():
    cohort = lifetimes([85.0] * 3, [False] * 3, entry_time=[75.0, 77, 82])
    right = [0, 1 - np.exp((75 / 80) ** 8 - 1)]
    np.testing.assert_allclose(
        died(answers.expected_prevalence(AGEING, cohort, [9, 80])), right, atol=1e-5
    )


def test_expected_prevalence_starts_from_the_state_known_at_entry():
    cohort = lifetimes([9.0], [False], entry_time=[4.0]).replace(known_states={0: "well"})
    expected = answers.expected_prevalence(ILLNESS, cohort, 6)
    np.testing.assert_allclose(expected, answers.occupancy(ILLNESS, 2), atol=1e-9)


def test_expected_prevalence_is_the_mean_over_the_whole_cohort():
    """Every fourth admission is acute, and the day of admission is a covariate too."""
    day, acute = np.arange(400.0), (np.arange(400) % 4 == 0) * 1.0
    effects = {"day": {"hazard": {"died": 1e-4}}, "acute": {"hazard": {"died": 2.5}}}
    model = chain(state("alive", ["died"], effects, shape=1, rate=0.05))
    cohort = lifetimes(np.full(400, 5.0), [False] * 400, covariates={"day": day, "acute": acute})
    right = np.mean(1 - np.exp(-4 * 0.05 * np.exp(1e-4 * day + 2.5 * acute)))
    assert died(answers.expected_prevalence(model, cohort, 4)) == pytest.approx(right)


def test_turnbulls_estimate_by_hand():
    """The likelihood p^2 q (p + q) r of the masses at 1, in (2, 3] and beyond has its maximum at
    p = 8/15 and q = 4/15."""
    after, time = np.array([1, 0, 2, 0, 3.0]), np.array([1, 1, 3, 3, 3.0])
    curve = incidence(
        time, np.array([0, 0, 0, 0, -1]), np.array([0]), np.array([0.9, 1, 2, 3]), after=after
    )
    np.testing.assert_allclose(curve, [[0, 8 / 15, 8 / 15, 12 / 15]], atol=1e-4)


def test_between_two_inspections_the_hazard_is_constant():
    cohort = lifetimes([2.0] * 4, [True] * 3 + [False], ended_after=[0, 0, 0, np.nan])
    np.testing.assert_allclose(
        died(answers.observed_prevalence(ALIVE, cohort, [0, 1, 2])), [0, 0.5, 0.75]
    )


def test_the_outlook_of_an_entrant_without_measurements_starts_at_the_entry():
    cohort = lifetimes([71.0], [False], entry_time=[70.0])
    cohort = cohort.replace(offsets=[0, 0], times=[], values=np.empty((0, 1)))
    right = 1 - np.exp((70 / 80) ** 8 - (75 / 80) ** 8)
    assert answers.ending_curves(AGEING, cohort, 5).item() == pytest.approx(right, abs=1e-5)


@pytest.mark.parametrize("shape", [1, 2])
def test_ending_curves_take_varying_covariates_with_an_emission_power(shape):
    alive = state("alive", ["died"], {"seen": {"hazard": {"died": 0.5}}}, shape=shape, rate=0.1)
    model = chain(alive, varying=True, emission_power=0.9)
    cohort = lifetimes([2.0], [False], entry_time=[0.5])
    risk = hp.forward_filter(model, cohort, 1e-6, 4).risk.item()
    assert answers.ending_curves(model, cohort, 4).item() == pytest.approx(risk, abs=1e-5)
