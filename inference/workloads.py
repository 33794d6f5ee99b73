"""The workloads that benchmark.py times.

Each function takes a size and returns the call to be timed. If that call returns a float, it is the
cost in seconds. The cohorts are synthetic, except for pbcseq, sepsis, fev and cav.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import hasmm_ppl as hp

ROOT = Path(__file__).resolve().parent.parent
WARD = ROOT / "models" / "ward.json"
Call = Callable[[], object]

THREE_STAGES = {
    "moves": {
        "early": ["middle", "died"],
        "middle": ["late", "died"],
        "late": ["transplant", "died"],
    },
    "adverse": "died",
    "endings": "instant",
    "fixed": ["shape", "beta"],
    "log": ["bili"],
    "families": "trajectory",
    "kernel": "matern12",
    "heavy_tails": True,
    "covariates": ["age"],
    "effects": ["hazard"],
    "prior": "weak",
}
GRADIENTS = 20

FIRST_RUN = """
import hasmm_ppl as hp
cohort = hp.simulate(hp.checks.example_model(), 100, seed=1).cohort
fit = hp.fit(cohort, n_states=4, adverse="deteriorated", seed=1, workers=1)
hp.forward_filter(fit.model, cohort, horizon=12, workers=1)
hp.sample_paths(fit.model, cohort, draws=100, seed=1, workers=1)
hp.Monitor(fit.model).update(3.5, {"x": 1.2})
"""


class Work(NamedTuple):
    prepare: Callable[[int], Call]
    sizes: tuple[int, ...]
    warm_up: int | None
    """A size that compiles what the work needs."""


def public(name: str = "") -> Path:
    if not os.environ.get("HASMM_DATA"):
        raise SystemExit("this work needs HASMM_DATA to name the folder of the public cohorts")
    return Path(os.environ["HASMM_DATA"]) / name


def posterior(_: int) -> Call:
    """The cost is the CPU time for each effective draw."""
    from bayes_routes import effective_draws_a_second

    return lambda: 1 / effective_draws_a_second()


@cache
def liver_patients() -> hp.Cohort:
    """Three quarters of pbcseq: 234 patients, with 1,457 visits."""
    visits = pd.read_csv(public("pbcseq.csv"))
    visits[["day", "futime"]] /= 365.25
    cohort = hp.read_cohort(
        visits[["id", "day", "futime", "status", "age", "bili", "albumin"]],
        columns={"episode": "id", "time": "day", "end_time": "futime", "outcome": "status"},
        outcomes={0: None, 1: "transplant", 2: "died"},
        streams=["bili", "albumin"],
        covariates=["age"],
        time_unit="years",
    )
    return cohort.split(0.75, seed=1)[0]


def liver_fit(_: int) -> Callable[[], hp.Fit]:
    return partial(hp.fit, liver_patients(), **THREE_STAGES, seed=1, workers=1)


@cache
def liver_model() -> hp.HASMM:
    return liver_fit(1)().model


def gradient(cohort: hp.Cohort, start: hp.HASMM, **options: object) -> Call:
    """The cost is the CPU time of one call by the PyMC Op, at points near the start."""
    from hasmm_ppl.bayes.distribution import cohort_variable

    model, rng = hp.bayes.build_model(cohort, start=start, **options), np.random.default_rng(1)
    (_, likelihood, packed), point = cohort_variable(model), model.initial_point()
    [packed] = model.replace_rvs_by_values([packed])
    plainly = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    rows_at = model.compile_fn(packed, inputs=model.value_vars, **plainly)

    def work() -> float:
        near = ({k: rng.normal(v, 0.02) for k, v in point.items()} for _ in range(GRADIENTS))
        drawn, began = list(map(rows_at, near)), time.process_time()
        for rows in drawn:
            assert np.isfinite(likelihood(rows, 1.0)[0]).all()
        return (time.process_time() - began) / GRADIENTS

    work()
    return work


@cache
def example_gradient(episodes: int) -> Call:
    model = hp.checks.example_model()
    return gradient(hp.simulate(model, episodes, seed=1).cohort, model)


@cache
def liver_gradient(groups: int) -> Call:
    """The patients are split into groups, which differ in their mean sojourns and in eta."""
    cohort = liver_patients()
    site = {"site": np.arange(len(cohort)) % groups}
    options = {"markov": True, "groups": "site" if groups > 1 else None}
    return gradient(
        cohort.replace(covariates={**cohort.covariates, **site}), liver_model(), **options
    )


def fev_fit(_: int) -> Call:
    from fev_against_msm import fit_with_intervals

    return partial(fit_with_intervals, public())


def cav_fit(_: int) -> Call:
    from cav_against_msm import first_fit

    return lambda: first_fit(public()).intervals()


@cache
def sepsis_stays() -> hp.Cohort:
    return hp.data.read_physionet_2019(public("sepsis2019-train.tar.xz"))


def hourly(episodes: int) -> Call:
    model = hp.HASMM.load(ROOT / "models" / "sepsis.json")
    return partial(hp.forward_filter, model, sepsis_stays().take(np.arange(episodes)), workers=1)


def liver(future: str, episodes: int) -> Call:
    """Death within two years. All 312 patients have 1,945 visits."""
    from pbcseq import read_pbcseq

    model = hp.HASMM.load(ROOT / "models" / "pbcseq.json")
    cohort = read_pbcseq(public()).take(np.arange(episodes))
    return partial(hp.forward_filter, model, cohort, horizon=2, future=future, workers=1)


def one_episode(times: np.ndarray) -> hp.Cohort:
    """An episode of white noise at these times, for the example model."""
    values, end = np.random.default_rng(1).normal(size=(len(times), 2)), times[-1:] + 1
    return hp.Cohort(
        episodes=np.arange(1),
        streams=("x", "y"),
        offsets=np.array([0, len(times)]),
        times=times,
        values=values,
        end_time=end,
        observed_until=end,
        outcome=(None,),
    )


def silence(length: int) -> Call:
    cohort = one_episode(np.array([1.0, 2.0, 2.0 + length, 3.0 + length]))
    return partial(hp.log_likelihood, hp.checks.example_model(), cohort, workers=1)


def long_episode(shape: float | None, gap: float, rows: int) -> Call:
    """The mean sojourns are kept. The kernel's memory is about 20 rows."""
    model = hp.checks.example_model().replace(kernels=["matern12"] * 4, length_scale=2 * gap)
    if shape:
        model = model.replace(shape=shape, rate=shape / model.mean_stays().values)
    times = np.cumsum(np.random.default_rng(2).exponential(gap, rows))
    return partial(hp.forward_filter, model, one_episode(times), workers=1)


def ward(kernel: str) -> hp.HASMM:
    model = hp.HASMM.load(WARD)
    return model.replace(kernels=[kernel] * model.n_states)


def endless(model: hp.HASMM, episodes: int, hours: float) -> hp.Cohort:
    """Ward patients who stay among the transient states for this many hours."""
    p = model.parameters
    initial = p.initial * ~model.absorbing
    staying = model.replace(initial=initial / initial.sum(), eta=p.eta - 30 * model.absorbing)
    return hp.simulate(staying, episodes, seed=3, censor_at=hours).cohort


def ward_filter(kernel: str, episodes: int) -> Call:
    cohort = hp.simulate(ward(kernel), episodes, seed=2).cohort
    return partial(hp.forward_filter, ward(kernel), cohort, workers=1)


def ward_episode(hours: int) -> Call:
    model = ward("squared_exponential")
    return partial(hp.forward_filter, model, endless(model, 1, hours), workers=1)


def compiling(_: int) -> Call:
    """The cost is the CPU time of a first fit and filter, minus that of a second run."""

    def seconds(folder: str) -> float:
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        command, empty = [sys.executable, "-c", FIRST_RUN], {"NUMBA_CACHE_DIR": folder}
        subprocess.run(command, cwd=folder, env=os.environ | empty, check=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    def work() -> float:
        with tempfile.TemporaryDirectory() as folder:
            return seconds(folder) - seconds(folder)

    return work


WORKS = {
    "gradient": Work(example_gradient, (5, 100), None),
    "markov-gradient": Work(liver_gradient, (1, 20, 234), None),
    "pbcseq-fit": Work(liver_fit, (1,), 1),
    "posterior": Work(posterior, (100,), None),
    "fev-fit": Work(fev_fit, (1,), 1),
    "cav-fit": Work(cav_fit, (1,), 1),
    "hourly": Work(hourly, (4096,), 8),
    "liver-forecast": Work(partial(liver, "forecast"), (312,), 2),
    "liver-held": Work(partial(liver, "held"), (312,), 2),
    "silence": Work(silence, (2000, 20_000), 20),
    "long-episode": Work(partial(long_episode, None, 1.0), (100, 1000, 10_000), 10),
    "dense-episode": Work(partial(long_episode, 0.2, 0.1), (100, 1000, 10_000), 10),
    "ward-squared-exponential": Work(partial(ward_filter, "squared_exponential"), (300,), 1),
    "ward-matern12": Work(partial(ward_filter, "matern12"), (300,), 1),
    "ward-episode": Work(ward_episode, (1560, 15_600), 50),
    "compiling": Work(compiling, (1,), None),
}
