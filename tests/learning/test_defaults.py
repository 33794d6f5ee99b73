"""Under default settings a fit gives the right number, and loses no work."""

import errno

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.learning import checkpoint
from tests.examples import random_model

MARKOV = {"fixed": ["shape", "beta"], "seed": 1, "workers": 1}
TRUTH = random_model(5, 3, 1, "white", separation=2.0).replace(shape=1, beta=0, rate=0.2)


@pytest.fixture(scope="module")
def cohort():
    return hp.simulate(TRUTH, 30, seed=1).cohort


def test_bic_does_not_depend_on_the_scale_of_the_weights(cohort):
    weights = np.random.default_rng(0).uniform(0.5, 2, len(cohort))
    small, large = (
        hp.fit(cohort.replace(covariates={"w": k * weights}), start=TRUTH, weights="w", **MARKOV)
        for k in (1, 1000)
    )
    assert large.log_likelihood == pytest.approx(1000 * small.log_likelihood, rel=1e-6)
    assert large.bic == pytest.approx(small.bic, abs=0.01)


def test_a_fit_of_the_likelihood_does_not_keep_the_power_of_its_start(cohort):
    plain, trained = (
        hp.fit(cohort, start=TRUTH.replace(emission_power=power), **MARKOV) for power in (1, 0.2)
    )
    assert trained.model == plain.model


def test_the_rate_of_measurement_leaves_out_the_time_before_entry():
    cohort = hp.simulate(TRUTH, 40, seed=1, rate=1, observed=1, entry_time=10.0).cohort
    once = hp.FitOptions(restarts=1, max_iterations=1)
    fit = hp.fit(cohort, 3, adverse=TRUTH.adverse, kernel="white", options=once, **MARKOV)
    error = cohort.n_observations**-0.5
    assert fit.model.parameters.sampling_rate[0] == pytest.approx(1, abs=4 * error)


def test_an_unwritable_checkpoint_is_refused_before_any_work(cohort, monkeypatch, tmp_path):
    def read_only(**_):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(checkpoint, "TemporaryFile", read_only)
    monkeypatch.delattr("hasmm_ppl.learning.fitting.Search")
    with pytest.raises(hp.InputError, match="fit.json in its folder: Permission denied"):
        hp.fit(cohort, 3, adverse=TRUTH.adverse, checkpoint=tmp_path / "fit.json")


def test_a_full_disk_costs_the_checkpoint_and_not_the_fit(cohort, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(checkpoint, "write_json", full)
    with pytest.warns(UserWarning, match="fit.json was not written.*No space left"):
        fit = hp.fit(cohort, start=TRUTH, checkpoint=tmp_path / "fit.json", **MARKOV)
    assert fit.model == hp.fit(cohort, start=TRUTH, **MARKOV).model
