"""A likelihood is the density of the data as given, whatever the model's transforms."""

import json

import numpy as np
import pytest
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import textbook
from hasmm_ppl.checks import matrix_exponential
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.complete_data import complete_log_density
from hasmm_ppl.exact.likelihood import Likelihood
from tests.examples import random_model

MARKOV = {"kernel": "white", "endings": "instant", "fixed": ["shape", "beta"], "seed": 1}
QUICK = MARKOV | {"workers": 1, "options": hp.FitOptions(restarts=1)}


def one_state(mean, variance, **top):
    emission = {"kernel": "white", "mean": [mean], "covariance": [[variance]]}
    alive = {"name": "alive", "initial": 1, "sojourn": {"shape": 1, "rate": 0.1}}
    alive |= {"transitions": {"died": {"eta": 0}}, "emission": emission | {"noise_variance": [0]}}
    died = {"name": "died", "initial": 0, "sojourn": {"law": "instant"}}
    head = {"format": "hasmm-model", "version": 2, "streams": ["x"], "adverse": "died"}
    return hp.HASMM.from_dict(head | {"states": [alive, died]} | top)


def test_a_logged_gaussian_stream_has_the_log_normal_density():
    model = one_state(3, 0.25, transforms={"x": {"log": True}})
    cohort = hp.simulate(model, 5, seed=1, rate=0.5).cohort
    right = stats.lognorm.logpdf(cohort.values, 0.5, scale=np.exp(3)).sum()
    right += stats.expon.logpdf(cohort.end_time, scale=10).sum()
    assert hp.log_likelihood(model, cohort).sum() == pytest.approx(right)


def test_every_likelihood_gains_the_same_jacobian():
    plain = random_model(1, integer_shapes=True)
    model = plain.replace(transforms={"y2": hp.Transform(log=True)})
    logs = hp.simulate(plain, 2, seed=1, censor_at=6).cohort
    raw = logs.replace(values=np.column_stack([logs.values[:, 0], np.exp(logs.values[:, 1])]))
    right = -np.bincount(logs.episode_of_observation, np.nan_to_num(logs.values[:, 1]))
    paths = hp.sample_paths(plain, logs, 1, seed=1)
    for density in (
        hp.log_likelihood,
        textbook.log_likelihood,
        matrix_exponential.log_likelihood,
        lambda m, cohort: Likelihood(m, bind(m, cohort)).values(m.parameters),
        lambda m, cohort: complete_log_density(m, bind(m, cohort), paths)[:, 0],
    ):
        np.testing.assert_allclose(density(model, raw) - density(plain, logs), right, atol=1e-9)
    np.testing.assert_allclose(
        hp.forward_filter(model, raw).risk, hp.forward_filter(plain, logs).risk
    )


@pytest.mark.parametrize("skewed", [False, True])
def test_bic_prefers_the_logarithm_only_of_skewed_measurements(skewed):
    truth = one_state(-3, 0.25, transforms={"x": {"log": True}}) if skewed else one_state(100, 400)
    cohort = hp.simulate(truth, 150, seed=1, rate=0.5).cohort
    plain, logged = (hp.fit(cohort, 2, log=log, **QUICK).bic for log in ([], ["x"]))
    assert (logged < plain) == skewed


def test_the_trace_of_a_checkpoint_without_the_jacobian_gains_it(tmp_path):
    model, path = one_state(3, 0.25, transforms={"x": {"log": True}}), tmp_path / "fit.json"
    cohort = hp.simulate(model, 10, seed=1, rate=0.5).cohort
    arguments = {"start": model, "fixed": ["shape", "beta"], "seed": 1, "checkpoint": path}
    trace, stored = hp.fit(cohort, **arguments).trace, json.loads(path.read_text())
    del stored["jacobian"]
    for row in stored["trace"]:
        row[1] += np.log(cohort.values).sum()
    path.write_text(json.dumps(stored))
    resumed = hp.fit(cohort, **arguments).trace
    np.testing.assert_allclose(resumed.log_likelihood, trace.log_likelihood)
