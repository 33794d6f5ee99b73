"""Answers are the same on any number of threads, on a process pool and on a Dask cluster."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import hasmm_ppl as hp
from hasmm_ppl import checks
from hasmm_ppl._parallel import Shards, count_workers
from tests.examples import random_model, with_feature


def answers(**where):
    model = random_model(1)
    cohort = hp.simulate(model, 20, seed=1).cohort
    general, mixed = with_feature("everything")
    return [
        hp.log_likelihood(general, mixed, **where).values,
        hp.forward_filter(general, mixed, horizon=3, **where).risk.values,
        hp.log_likelihood(model, cohort, **where).values,
        hp.forward_filter(model, cohort, **where).risk.values,
        hp.smooth(model, cohort, **where).state_probability.values,
        hp.sample_paths(model, cohort, draws=5, seed=1, **where).start,
    ]


def assert_as_on_one_thread(**where):
    expected = answers(workers=1)
    for actual, wanted in zip(answers(**where), expected, strict=True):
        np.testing.assert_array_equal(actual, wanted)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_threads():
    assert_as_on_one_thread(workers=3)


@pytest.mark.slow
def test_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_as_on_one_thread(executor=pool)


@pytest.mark.slow
def test_dask(client):
    assert_as_on_one_thread(executor=client)


@pytest.mark.slow
def test_shards_outlive_a_dask_worker(client):
    with Shards([np.arange(k) for k in range(8)], client) as shards:
        before = shards.map(np.sum)
        worker = next(address for address, keys in client.has_what().items() if keys)
        os.kill(client.run(os.getpid)[worker], 9)
        assert shards.map(np.sum) == before == [k * (k - 1) // 2 for k in range(8)]


def test_blas_is_single_threaded_within_shards_and_restored_after():
    def blas_threads(_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        outside = blas_threads(None)
        assert Shards([0, 1], workers=2).map(blas_threads) == [{1}, {1}]
        assert blas_threads(None) == outside


def test_what_is_not_an_executor_is_refused():
    with pytest.raises(hp.InputError, match="executor"):
        Shards([], executor="dask")


def test_the_default_is_the_number_of_cores_that_may_be_used(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)
    assert (count_workers(None), count_workers(20)) == (3, 20)
    with pytest.raises(hp.InputError, match="workers"):
        Shards([], workers=0)


@pytest.mark.slow
def test_checks_call_their_subject_on_one_thread_unless_told_otherwise():
    def threads_used(**running):
        seen = set()

        def sampler(model, cohort, draws, seed):
            seen.add(threading.current_thread())
            return hp.sample_paths(model, cohort, draws=draws, seed=seed, workers=1)

        checks.calibrate_paths(sampler, checks.example_model(), replications=260, seed=1, **running)
        return seen

    assert threads_used() == {threading.current_thread()} != threads_used(workers=2)
