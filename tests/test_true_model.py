"""A model agrees with its own large cohort in every summary, metric and replicate.

Each cohort is simulated in full, and only then censored and coarsened, so that what is estimated
from the part can be held to the whole. A discrepancy is measured in standard errors.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import hasmm_ppl as hp
from hasmm_ppl import answers, prognosis
from hasmm_ppl.data.survival import at_risk
from hasmm_ppl.data.timing import timed_exactly
from tests.examples import random_model
from tests.schedules import with_schedule
from validation.features import with_hazards

pytest.importorskip("pymc")
from hasmm_ppl.bayes.replicates import replicate

ADVERSE, HORIZON, GAP = "deteriorated", 3.0, 3.0
EFFECTS = np.array([[-1.0], [0], [0], [1.5]])
LIMIT = 4.5
"""There are about 650 comparisons, so a false alarm has a probability of about 0.5%."""
CASES = [
    ("censoring entry intervals sets", "markov"),
    ("censoring entry intervals scheduled", "markov"),
    ("censoring entry", "informative"),
    ("intervals", "markov"),
    ("censoring scheduled", "semi-markov"),
    ("censoring entry sets", "semi-markov"),
    ("censoring entry selected scheduled", "markov"),
    ("censoring entry selected", "informative"),
]
MARKERS = [("censoring entry marker", "informative"), ("censoring scheduled marker", "semi-markov")]
"""The stream also acts on the hazards, so that the answers are forecasts."""
WATCHED = [("censoring entry watched", "markov"), ("censoring glimpsed", "semi-markov")]
"""Transitions are timed exactly, throughout follow-up or for a while."""
HAZARDS = [("censoring entry scheduled", "hazards")]
"""Each transition has a hazard of its own."""
AGEING = [("censoring entry intervals scheduled ageing", "markov")]
"""Hazards change at a cut, and with a growing age."""


class Study(NamedTuple):
    model: hp.HASMM
    simulation: hp.Simulation
    whole: hp.Cohort
    """Those who entered, each followed to its exact ending."""
    seen: hp.Cohort
    times: np.ndarray
    ahead: dict
    """The options of a forecast."""


def true_model(seed, way, kind):
    """Even seeds have covariates. Endings take time where sets need the four states."""
    options = {"informative": kind == "informative", "covariates": seed % 2 == 0}
    options["covariates"] &= "marker" not in way and "ageing" not in way
    model = random_model(seed, n_streams=1, kernel="white", shapes=(1, 3), separation=2, **options)
    if kind != "semi-markov":
        model = model.replace(shape=1, beta=0, rate=1 / model.mean_stays().values)
    model = model.replace(sampling_rate=model.parameters.sampling_rate / 4)
    if "sets" not in way:
        model = model.replace(
            stays=["instant", "gamma", "gamma", "instant"], initial=[0, 0.5, 0.5, 0]
        )
    if kind == "hazards":
        model = with_hazards(model, "weibull", "exponential", "gamma")
    if kind == "hazards" and model.terms:
        model = model.replace(effects=[*model.effects, "hazard"])
        model = model.replace(hazard_effect=model.allowed[..., None] * EFFECTS / 3)
    if "marker" in way:
        marker = {"covariates": [hp.Covariate("y1", varying=True)], "effects": ["hazard"]}
        model = model.replace(**marker).replace(hazard_effect=model.allowed[..., None] * EFFECTS)
        model = model.replace(mean=model.parameters.mean / 4, rate=model.parameters.rate / 3)
    return with_schedule(model, 0.5) if "ageing" in way else model


def state_at(paths, episode, times):
    stays = slice(paths.offsets[episode], paths.offsets[episode + 1])
    return paths.state[stays][np.searchsorted(paths.start[stays], times, "right") - 1]


def cut(cohort, kept, **changes):
    """Only the rows that are `kept`, with other endings."""
    place = np.append(0, np.cumsum(kept))
    return cohort.replace(
        offsets=place[cohort.offsets],
        times=cohort.times[kept],
        values=cohort.values[kept],
        known_states={place[row]: each for row, each in cohort.known_states.items() if kept[row]},
        **changes,
    )


@functools.cache
def study(way, kind, n=800):
    seed = [*CASES, *MARKERS, *WATCHED, *HAZARDS, *AGEING].index((way, kind))
    model, rng, scheduled = (
        true_model(seed, way, kind),
        np.random.default_rng(seed),
        "scheduled" in way,
    )
    entry = GAP * rng.choice(4, n, p=[0.4, 0.2, 0.2, 0.2]) * ("entry" in way)
    gaps = np.full((n, 150), GAP) if scheduled else rng.exponential(GAP, (n, 150))
    visits = entry[:, None] + np.cumsum(gaps * (np.arange(150) > 0), axis=1)
    simulation = hp.simulate(
        model,
        n,
        seed=rng,
        entry_time=entry,
        entry_state=np.where((entry > 0) & ("selected" in way), "watch1", None),
        covariates={"age": rng.choice([-1.0, 1.0], n), "site": rng.choice(["A", "B"], n)},
        visits=None if model.informative else [(t, np.ones((150, 1), bool)) for t in visits],
    )
    whole, names = simulation.cohort, np.array(model.states)
    if scheduled or "sets" in way:
        states = [state_at(simulation.paths, e, whole.times[whole.rows(e)]) for e in range(n)]
        # A known state is carried forward, which is exact only at scheduled visits.
        told = [[name] for name in names] if scheduled else [names[:2]] * 2 + [names[2:]] * 2
        told = [told[i] for i in np.concatenate(states)]
        whole = whole.replace(known_states=dict(enumerate(told)))

    end, after, limit = whole.end_time, np.full(n, np.nan), np.full(n, np.inf)
    if "censoring" in way:
        wait = rng.exponential(25, n)
        limit = entry + (GAP * np.ceil(wait / GAP) if scheduled else wait)
    ended = end < limit
    if "intervals" in way:
        following = (visits < end[:, None]).sum(axis=1)
        after, end = visits[np.arange(n), following - 1], visits[np.arange(n), following]
    end = np.minimum(end, limit)
    seen = cut(
        whole,
        whole.times <= limit[whole.episode_of_observation],
        end_time=end,
        observed_until=end,
        ended_after=np.where(ended, after, np.nan),
        outcome=np.where(ended, whole.outcome, None),
    )
    if "watched" in way or "glimpsed" in way:
        window = np.outer((0, np.inf) if "watched" in way else (GAP, 3 * GAP), np.ones(n))
        seen = timed_exactly(seen, simulation.paths, np.arange(n), *window)
    times, ahead = GAP * np.arange(1, 5) - (not scheduled), {"visits": GAP} if scheduled else {}
    return Study(model, simulation, whole, seen, times, ahead)


def z_of_means(values, expected):
    error = np.std(values, axis=0) / np.sqrt(len(values))
    return (np.mean(values, axis=0) - expected) / (error + 1e-6)


def summaries(study):
    model, simulation, whole, seen, times, ahead = study
    expected = answers.expected_prevalence(model, seen, times, **ahead)
    alive = expected.sel(state=model.timed).sum("state").values
    # As if the number followed had never been more than the least that it has been.
    followed = np.minimum.accumulate(at_risk(seen.entry_time, seen.end_time, times) / alive)
    followed = np.minimum(followed, (seen.entry_time == 0).sum())
    error = np.sqrt(expected * (1 - expected) / followed[:, None]) + 1e-6
    z = {"prevalence": (answers.observed_prevalence(model, seen, times) - expected) / error}

    paths, like = simulation.paths, {"age": 1.0, "site": "B"}
    like |= {"y1": 0.0} if "future" in ahead else {}
    alike = (whole.covariates["age"] == 1) & (whole.covariates["site"] == "B")
    alike |= "age" not in model.terms
    chosen, states = np.flatnonzero(alike & (whole.entry_time == 0)), np.eye(model.n_states)
    where = np.array([states[state_at(paths, e, times)] for e in chosen])
    occupancy = answers.occupancy(model, times, covariates=like, **ahead)
    z["occupancy"] = (where.mean(axis=0) - occupancy) / np.sqrt(
        occupancy * (1 - occupancy) / len(chosen)
    )
    spent = np.add.reduceat(paths.duration[:, None] * states[paths.state], paths.offsets[:-1])
    z["time"] = z_of_means(
        spent[chosen][:, model.timed], answers.expected_time(model, covariates=like, **ahead)
    )

    chosen = np.flatnonzero(alike & (whole.entry_time == whole.entry_time.max()))
    entrant = whole.take(chosen[:1])
    # If all of them enter in one known state, the curves are given that.
    first = {whole.known_states.get(row) for row in whole.offsets[chosen]}
    kept = (entrant.times == entrant.entry_time) & (len(first) == 1 and None not in first)
    entrant = cut(entrant.replace(values=np.nan * entrant.values), kept)
    curves = answers.ending_curves(model, entrant, times, **ahead).sel(outcome=ADVERSE)
    soon = (whole.end_time - whole.entry_time)[chosen, None] <= times
    soon &= (np.array(whole.outcome) == ADVERSE)[chosen, None]
    z["curves"] = (soon.mean(axis=0) - curves) / np.sqrt(curves * (1 - curves) / len(chosen))
    return z


def metrics(study):
    model, _, whole, seen, _, ahead = study
    # A landmark must not fall within an ending's interval.
    is_exact = (seen.end_time <= whole.end_time).all()
    landmarks = [GAP] if is_exact or not (seen.times % GAP).any() else None
    if landmarks:
        whole, seen = (prognosis.with_landmarks(each, landmarks) for each in (whole, seen))
    horizon = 3 * GAP if model.varies else HORIZON  # A forecast needs visits within it.
    risk = hp.forward_filter(model, whole, 1e-2, horizon, standard_error=0.02, workers=1, **ahead)
    task = {"adverse": ADVERSE, "landmarks": landmarks, "level": 2 * norm.cdf(1) - 1}
    judged = prognosis.evaluate(seen, risk, **task, draws=100).squeeze().to_dataframe()
    right = prognosis.evaluate(whole, risk, **task, draws=0).squeeze().estimate.to_series()
    right[["calibration_intercept", "calibration_slope"]] = 0, 1
    # These two are steps of one order statistic, which a bootstrap does not resolve.
    judged = judged.drop(["threshold", "tpr"])
    error = (judged.upper - judged.lower) / 2
    # Without a false alarm the bootstrap shows no spread, but a share moves by whole alarms.
    error["ppv"] = max(error["ppv"], 2 / seen.outcome.count(ADVERSE))
    z = dict((judged.estimate - right[judged.index]) / error)
    curve = prognosis.calibration_curve(seen, risk, adverse=ADVERSE, bins=4)
    return z | {"calibration": (curve.observed - curve.predicted) / curve.standard_error}


def features(cohort):
    owner, count = cohort.episode_of_observation, len(cohort)
    known = np.array([len(cohort.known_states.get(row, ())) for row in range(len(owner))])
    return pd.DataFrame(
        {
            "follow-up": cohort.end_time - cohort.entry_time,
            "adverse": np.array(cohort.outcome) == ADVERSE,
            "censored": [outcome is None for outcome in cohort.outcome],
            "interval": np.nan_to_num(cohort.end_time - cohort.ended_after),
            "visits": np.diff(cohort.offsets),
            "at entry": np.bincount(owner, cohort.times == cohort.entry_time[owner], count),
            "on schedule": np.bincount(owner, cohort.times % GAP == 0, count),
            "exact": np.bincount(owner, cohort.exact, count),
            "known": np.bincount(owner, known, count),
            "values": np.bincount(owner, np.nan_to_num(cohort.values[:, 0]), count),
        }
    ).astype(float)


def replicates(study, held_out=False):
    real, group = features(study.seen), np.zeros(len(study.seen), int)
    copy = replicate([study.model], study.seen, group, np.random.default_rng(0), held_out=held_out)
    return dict(zip(real, z_of_means((features(copy) - real).to_numpy(), 0), strict=True))


def scores(study):
    """The ratio of the likelihood at any other model to that at the truth has a mean of 1."""
    model, z = study.model, {}
    truth = hp.log_likelihood(model, study.seen, 1e-2, workers=1).values
    for i in (1, 2):
        other = model.replace(rate=model.parameters.rate * (1 + 0.1 * (np.arange(4) == i)))
        ratio = np.exp(hp.log_likelihood(other, study.seen, 1e-2, workers=1).values - truth)
        z[model.states[i]] = z_of_means(ratio, 1)
    return z


def open_ended(study, lumped=("watch2", "stable", ADVERSE)):
    """After its first row, each episode is seen once more: in watch1, or else among `lumped`."""
    whole, count = study.whole, len(study.whole)
    end, first = whole.entry_time + 3 * GAP, whole.offsets[:-1]
    last = [state_at(study.simulation.paths, e, end[e]) for e in range(count)]
    known = [
        (whole.known_states[row], "watch1" if i == 1 else lumped)
        for row, i in zip(first, last, strict=True)
    ]
    seen = whole.replace(
        offsets=2 * np.arange(count + 1),
        times=np.column_stack([whole.entry_time, end]).ravel(),
        values=np.full((2 * count, 1), np.nan),
        known_states=dict(enumerate(each for pair in known for each in pair)),
        end_time=end,
        observed_until=end,
        outcome=[None] * count,
    )
    return study._replace(seen=seen)


def discrepancies(check, study):
    worst = {name: np.abs(np.asarray(z)).max() for name, z in check(study).items()}
    return {name: z for name, z in worst.items() if not z < LIMIT}


def test_summaries_under_every_way_of_observing_at_once():
    assert not discrepancies(summaries, study(*CASES[0], n=200))


@pytest.mark.slow
@pytest.mark.parametrize("check", [summaries, metrics, replicates, scores])
@pytest.mark.parametrize("case", CASES, ids=", ".join)
def test_the_true_model_agrees_with_its_cohort(case, check):
    assert not discrepancies(check, study(*case))


@pytest.mark.slow
@pytest.mark.parametrize(("case", "check"), [(0, summaries), (0, metrics), (1, summaries)])
def test_forecasts_agree_with_the_cohort_and_held_values_do_not(case, check):
    true = study(*MARKERS[case], n=400)
    assert not discrepancies(check, true)
    assert discrepancies(check, true._replace(ahead={"future": "held"}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "check"), [(0, summaries), (0, replicates), (1, replicates), (1, scores)]
)
def test_exactly_timed_transitions_agree_with_the_true_model(case, check):
    assert not discrepancies(check, study(*WATCHED[case], n=400))


@pytest.mark.slow
@pytest.mark.parametrize("check", [summaries, replicates, scores])
def test_a_hazard_for_each_transition_agrees_with_its_cohort(check):
    assert not discrepancies(check, study(*HAZARDS[0], n=400))


@pytest.mark.slow
@pytest.mark.parametrize("check", [summaries, replicates, scores])
def test_a_schedule_agrees_with_its_cohort(check):
    assert not discrepancies(check, study(*AGEING[0], n=400))


@pytest.mark.slow
def test_held_out_replicates_agree_too():
    assert not discrepancies(functools.partial(replicates, held_out=True), study(*CASES[1]))


@pytest.mark.slow
@pytest.mark.parametrize("case", [4, 6])
def test_a_last_state_may_be_an_ending(case):
    assert not discrepancies(scores, open_ended(study(*CASES[case])))


def taken_for_alive(study):
    return open_ended(study, "watch2")


def state_known_after_entry(study):
    return study._replace(seen=study.seen.replace(entry_time=study.seen.entry_time * (1 - 1e-9)))


def endings_when_found(study):
    return study._replace(seen=study.seen.replace(ended_after=[]))


def followed_from_the_start(study):
    return study._replace(seen=study.seen.replace(entry_time=[]))


def faster_model(study):
    return study._replace(model=study.model.replace(rate=2 * study.model.parameters.rate))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "fault", "check"),
    [
        (1, followed_from_the_start, summaries),
        (3, endings_when_found, summaries),
        (3, endings_when_found, metrics),
        (3, faster_model, metrics),
        (3, faster_model, replicates),
        (6, state_known_after_entry, scores),
        (6, taken_for_alive, scores),
    ],
)
def test_a_planted_fault_is_found(case, fault, check):
    assert discrepancies(check, fault(study(*CASES[case])))
