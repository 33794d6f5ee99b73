"""Models and episodes that many tests share."""

import dataclasses
import functools
import json
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import hasmm_ppl as hp
from validation.features import FEATURES

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
CASES = {case["name"]: case for case in json.loads((REFERENCE / "cases.json").read_text())}
GENERAL = {case["name"]: case for case in json.loads((REFERENCE / "general.json").read_text())}


def slow_except(values, *quick):
    """Parameters of a test, of which the quick suite runs only some."""
    return [pytest.param(x, marks=() if x in quick else pytest.mark.slow) for x in values]


def slow_if_long(names):
    """Names of reference cases, with the long episode left to the slow suite."""
    return slow_except(names, *(name for name in names if not name.startswith("long episode")))


def one_episode(model, times, values, end_time, outcome=None, **extra):
    return hp.Cohort(
        episodes=np.array(["a"]),
        streams=model.streams,
        offsets=np.array([0, len(times)]),
        times=np.array(times, float),
        values=np.array(values, float).reshape(len(times), len(model.streams)),
        end_time=np.array([end_time], float),
        outcome=(outcome,),
        **({"observed_until": np.array([end_time], float)} | extra),
    )


def dense_log_density(model, p, state, times, values):
    """log L of these rows as one stay, by the families' plain twins."""
    blocks = [(block, p_block) for i, block, p_block in model.each_block(p) if i == state]
    return sum(
        b.plain_conditionals(times, values[:, list(b.streams)], p_block).sum()
        for b, p_block in blocks
    )


def load_case(name):
    """The model and the one-episode cohort of a reference case."""
    model = hp.HASMM.from_dict(CASES[name]["model"])
    return model, one_episode(model, **CASES[name]["episode"])


def load_general(name):
    """The same for a case of the general model, whose cohort may have streams that only act."""
    model, episode = hp.HASMM.from_dict(GENERAL[name]["model"]), dict(GENERAL[name]["episode"])
    limits = {key: [episode.pop(key)] for key in ("entry_time", "ended_after") if key in episode}
    return model, one_episode(SimpleNamespace(streams=episode.pop("columns")), **episode, **limits)


def random_model(
    seed,
    n_states=4,
    n_streams=2,
    kernel="squared_exponential",
    shapes=(0.6, 4.0),
    integer_shapes=False,
    independent=False,
    informative=False,
    covariates=False,
    separation=1.0,
):
    """First and last state absorb; stays last 4 to 10 units. Integer shapes come with beta = 0."""
    rng = np.random.default_rng(seed)
    n, d = n_states, n_streams
    allowed = ~np.eye(n, dtype=bool)
    allowed[[0, -1]] = False
    shape = rng.integers(1, 5, n) if integer_shapes else np.exp(rng.uniform(*np.log(shapes), n))
    root = rng.normal(size=(n, d, d)) / np.sqrt(2 * d)
    covariance = root @ root.transpose(0, 2, 1) + 0.4 * np.eye(d)
    terms = 2 if covariates else 0
    parameters = hp.Parameters.neutral(
        n,
        d,
        terms,
        initial=rng.dirichlet(np.where(allowed.any(axis=1), 8.0, 2.0)),
        shape=shape,
        rate=shape / rng.uniform(4, 10, n),
        eta=rng.normal(0, 0.7, (n, n)) * allowed,
        beta=rng.normal(0, 0.08, (n, n)) * allowed * (not integer_shapes),
        mean=rng.normal(0, separation, (n, d)),
        covariance=covariance * np.eye(d) if independent else covariance,
        noise_variance=rng.uniform(0.1, 0.4, (n, d)),
        length_scale=rng.uniform(1.5, 5, (n, d if independent else 1)),
        sampling_rate=rng.uniform(0.4, 1.2, n) if informative else 0.8,
        sampling_observed=rng.uniform(0.5, 0.9, (n, d)) if informative else 0.7,
        initial_effect=rng.normal(0, 0.3, (n, terms)),
        stay_effect=rng.normal(0, 0.3, (n, terms)),
        transition_effect=rng.normal(0, 0.3, (n, n, terms)) * allowed[..., None],
        mean_effect=rng.normal(0, 0.3, (n, d, terms)),
    )
    return hp.HASMM(
        states=["stable", *(f"watch{i}" for i in range(1, n - 1)), "deteriorated"],
        streams=[f"y{i + 1}" for i in range(d)],
        adverse="deteriorated",
        allowed=allowed,
        kernels=[kernel] * n,
        independent=[independent] * n,
        sampling="informative" if informative else "simulation",
        parameters=parameters,
        covariates=[hp.Covariate("age"), hp.Covariate("site", levels=("A", "B"))][:terms],
    )


def random_covariates(seed, episodes):
    rng = np.random.default_rng(seed)
    return {"age": rng.normal(size=episodes), "site": rng.choice(["A", "B"], episodes)}


@functools.cache
def with_feature(name, episodes=4):
    """A model with one feature of the general model, and a small synthetic cohort."""
    model, design = FEATURES[name]
    design = dataclasses.replace(design, observations=5)
    return model, design.simulate(model, episodes, np.random.default_rng(3)).cohort


def on_the_mesh():
    """A context in which no model counts as Markov."""
    return mock.patch("hasmm_ppl.exact.markov.EXPONENTIAL_AT_SHAPE_ONE", ())
