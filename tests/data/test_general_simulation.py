"""Simulation of the general model, against distributions that can be written down."""

import numpy as np
import pytest
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl.checks.evidence import Clocks
from hasmm_ppl.data.records import bind
from validation.features import BASE, FEATURES, INSTANT, OWN, with_effects

VARYING = FEATURES["varying"][0]


def walk(times, rng):
    return 1 + 0.7 * rng.normal(size=len(times)).cumsum()


def quantiles_of_sojourns(model, simulation):
    records, paths, quantiles = bind(model, simulation.cohort), simulation.paths, []
    for e in range(records.n_episodes):
        episode, span = records.take([e]), slice(*paths.offsets[e : e + 2])
        clocks = Clocks.of(model, episode)
        ages = clocks.age(paths.state[span], paths.start[span], paths.duration[span])
        quantiles += [
            clocks.laws[i].log_survival(a)
            for i, a in zip(paths.state[span], ages[:, None], strict=True)
        ]
    return np.exp(np.concatenate(quantiles))


@pytest.mark.slow
def test_sojourns_follow_their_distribution_on_their_clock():
    model = VARYING.replace(mean_effect=0, stay_effect=[[0.5], [-0.5], [0.5], [-0.5]])
    doses = {"dose": lambda times, rng: 1 + 2 * np.sin(times)}
    simulation = hp.simulate(model, 300, seed=1, covariates=doses)
    assert stats.kstest(quantiles_of_sojourns(model, simulation), "uniform").pvalue > 0.001
    wrong = quantiles_of_sojourns(
        model.replace(stay_effect=-model.parameters.stay_effect), simulation
    )
    assert stats.kstest(wrong, "uniform").pvalue < 0.001


@pytest.mark.slow
def test_row_by_row_and_by_sojourn_have_one_distribution():
    plain = BASE.replace(sampling="informative", sampling_rate=[0.2, 0.3, 0.9, 0.5])
    idle = with_effects(plain, OWN).replace(
        stay_effect=0, transition_effect=0, hazard_effect=0, mean_effect=0
    )
    features = []
    for seed, model in enumerate((plain, idle)):
        cohort = hp.simulate(model, 300, seed=seed, entry_time=2).cohort
        episode, x = cohort.episode_of_observation, cohort.column("x")
        sums = (np.bincount(episode, each, 300) for each in (np.isnan(x), np.nan_to_num(x)))
        features.append([cohort.end_time, np.diff(cohort.offsets), *sums])
    assert stats.mannwhitneyu(*features, axis=1).pvalue.min() > 0.001


def test_a_covariate_becomes_a_stream():
    cohort = hp.simulate(VARYING, 2, seed=1, covariates={"dose": [2, 3]}).cohort
    assert cohort.streams == ("x", "y", "dose") and not cohort.covariates
    np.testing.assert_array_equal(cohort.column("dose"), 2 + cohort.episode_of_observation)


def test_a_function_gives_one_course_an_episode():
    courses = []

    def recorded(times, rng):
        courses.append(walk(times, rng))
        return courses[-1]

    cohort = hp.simulate(VARYING, 1, seed=1, rate=3, covariates={"dose": recorded}).cohort
    np.testing.assert_array_equal(cohort.column("dose"), courses[-1])


def test_an_instant_ending_is_a_last_sojourn_of_no_length():
    simulation = hp.simulate(INSTANT, 20, seed=1)
    paths = simulation.paths
    np.testing.assert_array_equal(np.flatnonzero(paths.duration == 0), paths.offsets[1:] - 1)
    np.testing.assert_array_equal(paths.last_entry[:, 0], simulation.cohort.end_time)


@pytest.mark.parametrize("name", ["instant", "own stream", "informative"])
def test_intervals_hold_the_true_ends(name):
    options = {"seed": 1, "entry_time": 1, "censor_at": 14}
    exact = hp.simulate(FEATURES[name][0], 30, **options).cohort
    vague = hp.simulate(FEATURES[name][0], 30, checked_every=4, **options)
    cohort, ended = vague.cohort, np.not_equal(exact.outcome, None)
    true_end = np.add.reduceat(vague.paths.duration, vague.paths.offsets[:-1])
    np.testing.assert_allclose(true_end, exact.end_time)
    assert cohort.outcome == exact.outcome and np.isnan(cohort.ended_after[~ended]).all()
    assert ((cohort.ended_after < true_end) & (true_end < cohort.end_time))[ended].all()


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({}, "does not emit the varying covariate 'dose'"),
        ({"dose": "high"}, "must give one number"),
        ({"dose": lambda times, rng: [times, times]}, "must give one number"),
        ({"dose": np.inf}, "must be finite"),
        ({"dose": 1, "age": walk}, "only a varying covariate"),
    ],
)
def test_bad_covariates_are_refused(covariates, message):
    with pytest.raises(hp.InputError, match=message):
        hp.simulate(VARYING, 3, seed=1, covariates=covariates)


def test_informative_rows_that_have_acted_cannot_be_lost():
    model = FEATURES["own stream"][0].replace(sampling="informative")
    with pytest.raises(hp.InputError, match="checked_every would lose"):
        hp.simulate(model, 3, checked_every=2)
