"""Fits, intervals and summaries do not depend on how the same cohort is written down.

Each synthetic cohort of `test_true_model` is fitted from the default start, then rewritten in other
units and another order, read again and refitted. The results are converted back and compared.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import hasmm_ppl as hp
from hasmm_ppl import answers
from hasmm_ppl.data import scales
from hasmm_ppl.data.records import bind
from hasmm_ppl.learning import fitting, problem, result
from tests.examples import slow_except
from tests.schedules import CUT, STEP
from tests.test_schedule import ASKED, ageing_cohort
from tests.test_true_model import ADVERSE, CASES, WATCHED, study

EPISODES = 120
LIMIT = 0.03
"""As a share of an interval's width. A fit stops within 0.001 nats, or 0.01 widths, of its top."""
PARTS = ["estimate", "lower", "upper"]
TIMES = ["time", "end_time", "observed_until", "entry_time", "ended_after"]
TIME_POWERS = {"mean_stay": 1, "rate": -1, "transition_rate": -1, "beta": -1, "sampling_rate": -1}


class Writing(NamedTuple):
    unit: float = 1.0
    origin: float = 0.0
    """Episodes start at random times up to this."""
    scale: float = 1.0
    """Of the covariate, which is also shifted."""
    weight: float = 1.0
    shuffled: bool = False


def rewritten(cohort, writing):
    rng, (rows, episodes) = np.random.default_rng(0), cohort.to_frames()
    episodes["w"] = writing.weight * rng.uniform(0.5, 2, len(episodes))
    episodes["age"] = writing.scale * episodes["age"] + 5 * (writing.scale - 1)
    start = pd.Series(writing.origin * rng.random(len(episodes)), episodes["episode"])
    for table in (rows, episodes):
        for column in table.columns.intersection(TIMES):
            table[column] = writing.unit * (table[column] + table["episode"].map(start))
    episodes["start_time"] = writing.unit * start.to_numpy()
    if writing.shuffled:
        rows, episodes = (table.sample(frac=1, random_state=0) for table in (rows, episodes))
    return hp.read_cohort(rows, episodes, covariates=["age", "w"])


def results(case, writing):
    """A table of estimates and limits, in the cohort's original units."""
    (way, kind), (_, _, _, seen, times, _) = case, study(*case, n=EPISODES)
    cohort, unit, scale = rewritten(seen, writing), writing.unit, writing.scale
    fit = hp.fit(
        cohort,
        4,
        adverse=ADVERSE,
        kernel="white",
        endings=None if "sets" in way else "instant",
        informative=kind == "informative",
        covariates=["age"],
        effects=["stay"],
        fixed=["beta"] if kind == "semi-markov" else ["beta", "shape"],
        weights="w",
        method="lbfgs",
        seed=1,
        workers=1,
    )
    assert fit.converged
    table = fit.intervals()
    table.loc[np.isinf(table["standard_error"]), "estimate"] = 0.0  # Any value is as likely.
    field = table.index.str.split("[").str[0]
    factor = unit ** -field.map(lambda name: TIME_POWERS.get(name, 0)).to_numpy(float)
    tables = {"intervals": table[PARTS].mul(factor * scale ** field.str.endswith("effect"), axis=0)}

    older = {"age": cohort.covariates["age"].max()}
    ratios = {"per": {"age": scale}, "time_in_state": 2 * unit}
    for name, bands in {
        "ratios": answers.bands(fit, answers.hazard_ratios, **ratios),
        "time": answers.bands(fit, answers.expected_time, covariates=older) / unit,
    }.items():
        tables[name] = pd.DataFrame({part: bands[part].values.ravel() for part in PARTS})

    weight = cohort.covariates["w"] / cohort.covariates["w"].mean()
    densities = np.isnan(cohort.ended_after) & pd.notna(np.array(cohort.outcome))
    measured = np.bincount(cohort.episode_of_observation, ~np.isnan(cohort.values[:, 0]), EPISODES)
    jumps = np.bincount(cohort.episode_of_observation, bind(fit.model, cohort).jumps, EPISODES)
    densities = densities + jumps + measured * (kind == "informative")
    risk = hp.forward_filter(fit.model, cohort, 1e-3, 3 * unit, workers=1).risk.values
    for name, (values, width) in {
        "bic": (fit.bic - 2 * np.log(unit) * weight @ densities, 1.0),
        "observed": (answers.observed_prevalence(fit.model, cohort, 1.01 * unit * times), 0.1),
        "expected": (answers.expected_prevalence(fit.model, cohort, 1.01 * unit * times), 0.1),
        "risk": (np.quantile(risk, [0.1, 0.5, 0.9]), 0.1),
    }.items():
        tables[name] = pd.DataFrame(
            np.ravel(values)[:, None] + [0, -width / 2, width / 2], None, PARTS
        )
    return pd.concat(tables)


@functools.cache
def as_simulated(case):
    return results(case, Writing())


def discrepancies(first, second):
    """The rows that differ. An interval with an infinite limit is measured by its other one."""
    assert first.index.equals(second.index) and first.notna().all(axis=None)
    finite = first.where(np.isfinite(first))
    width = (finite["upper"] - finite["lower"]).fillna(finite.abs().max(axis=1))
    agrees = (first == second) | (first - second).abs().le(LIMIT * width + 1e-12, axis=0)
    return pd.concat([first, second], axis=1)[~agrees.all(axis=1)]


def everything_changed(case):
    """Alternate cases change in opposite directions."""
    sign = (-1) ** [*CASES, *WATCHED].index(case)
    return Writing(86_400.0**sign, 1000.0, 1e6 if sign > 0 else 1e-3, 1000.0**sign, True)


@pytest.mark.parametrize(
    "case", slow_except([*(CASES[k] for k in (1, 0, 4, 7)), WATCHED[0]], CASES[1]), ids=", ".join
)
def test_results_do_not_depend_on_how_the_cohort_is_written(case):
    """Among them, these cases have every way of observing and every kind of model."""
    found = discrepancies(as_simulated(case), results(case, everything_changed(case)))
    assert found.empty, found.to_string()


@pytest.mark.slow
def test_cuts_and_a_growing_age_follow_the_unit_of_time():
    seen = ageing_cohort()

    def years(writing):
        cohort, unit = rewritten(seen, writing), writing.unit
        schedule = {"cuts": [CUT * unit], "growing": {"age": STEP * unit}}
        fit = hp.fit(cohort, **ASKED | schedule)
        return (answers.bands(fit, answers.life_expectancy, time=unit) / unit).to_dataframe()[PARTS]

    assert discrepancies(years(Writing()), years(Writing(365.25, 1000.0, 365.25, 1, True))).empty


def times_from_the_calendar(patch):
    read = hp.read_cohort
    patch.setattr(
        hp, "read_cohort", lambda rows, ends, **k: read(rows, ends.assign(start_time=0.0), **k)
    )
    return Writing(origin=3.0)


def sojourns_bounded_in_the_unit_of_the_data(patch):
    def bounded(self, *arguments, **options):
        build(self, *arguments, **options)
        longest = np.log(1000 / self.space.units.time)
        sojourn = self.space.fields == "rate"
        self.upper[sojourn], self.bounds.upper = longest, self.upper + np.inf

    build = problem.Problem.__init__
    patch.setattr(problem.Problem, "__init__", bounded)
    return Writing(unit=200.0)


def terms_left_unscaled(patch):
    unscaled = lambda records: scales.units_of(records)._replace(term_spread=np.ones(1))  # noqa: E731
    patch.setattr(problem, "units_of", unscaled)
    return Writing(scale=1e-6)


def weights_as_counts_in_bic(patch):
    size = result.Fit._size.func
    patch.setattr(result.Fit, "_size", property(lambda fit: size(fit)._replace(mean_weight=1.0)))
    return Writing(weight=1000.0)


def weights_taken_in_the_order_of_the_ids(patch):
    def misplaced(cohort, column):
        return problem.episode_weights(cohort, column)[np.argsort(cohort.episodes)]

    patch.setattr(fitting, "episode_weights", misplaced)
    return Writing(shuffled=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "plant",
    [
        times_from_the_calendar,
        sojourns_bounded_in_the_unit_of_the_data,
        terms_left_unscaled,
        weights_as_counts_in_bic,
        weights_taken_in_the_order_of_the_ids,
    ],
)
@pytest.mark.filterwarnings("ignore::hasmm_ppl.AccuracyWarning")
def test_a_planted_fault_is_found(plant, monkeypatch):
    right = as_simulated(CASES[1])
    assert not discrepancies(right, results(CASES[1], plant(monkeypatch))).empty
