"""Mini-batches, checkpoints and executors."""

import json
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.learning import objective
from hasmm_ppl.learning.checkpoint import State, Trace
from hasmm_ppl.learning.minibatch import MiniBatchEM, default_batch_size
from tests.examples import ROOT
from tests.learning.cohorts import quick_fit, small

WAYS = {
    "mcem": ("mcem", hp.FitOptions(restarts=1, max_iterations=4, tolerance=1e-9)),
    "mini-batch": ("mcem", hp.FitOptions(restarts=1, max_iterations=5, batch_size=4)),
    "lbfgs": ("lbfgs", hp.FitOptions(restarts=1, max_iterations=3, tolerance=1e-9, tol=1e-2)),
}


class Killed(BaseException):
    pass


def after_iteration(monkeypatch, count, act):
    """Act once, when the fit has made `count` iterations beyond its search for a start."""
    add = Trace.add

    def add_and_act(trace, stage, row):
        add(trace, stage, row)
        if sum(row[0] != "search" for row in trace.rows) == count:
            act()

    monkeypatch.setattr(Trace, "add", add_and_act)


@pytest.mark.slow
def test_mini_batches_come_close_to_the_maximum():
    """Close means nearer than the truth is: half a nat for each parameter."""
    truth, cohort = small(240, kernel="matern12")
    options = hp.FitOptions(restarts=1, batch_size=24, tol=1e-2)
    fit = quick_fit(cohort, kernel="matern12", options=options)
    assert fit.converged and fit.method == "mini-batch mcem"
    assert fit.log_likelihood > hp.log_likelihood(truth, cohort, 1e-2).sum()


@pytest.mark.parametrize(("distance", "converges"), [(0, True), (20, False)])
def test_the_stopping_rule_tells_drift_from_noise(distance, converges):
    """Noisy scoring on 1,000 quadratics, slow enough that noise and drift both last."""
    rng, pace, batches = np.random.default_rng(0), 0.05, 48
    method = MiniBatchEM(None, [None] * 8 * batches, (), tolerance=500, batch_size=8)
    state = State.at(np.full(1000, distance) + rng.normal(size=1000))
    vector = state.vector
    for iteration in range(1, method.cycle + 1):
        visited = []
        for _ in range(4):
            gradient = rng.normal(0, np.sqrt(batches), 1000) - vector
            vector = vector + pace * gradient
            visited.append([vector, gradient])
        state = method._average(state._replace(iteration=iteration), np.mean(visited, axis=0))
    assert (state.stop_reason == "converged") == converges


def test_only_large_cohorts_get_mini_batches_by_default():
    truth, cohort = small(100)
    records = bind(truth, cohort)
    assert default_batch_size(records, 50) == 100
    assert 16 <= default_batch_size(records.take(np.arange(20_000) % 100), 50) < 1000


@pytest.mark.parametrize(
    "way", ["mcem", *(pytest.param(way, marks=pytest.mark.slow) for way in ("mini-batch", "lbfgs"))]
)
def test_a_killed_fit_resumes_to_the_same_model(way, tmp_path, monkeypatch):
    cohort, (method, options) = small(16, kernel="white")[1], WAYS[way]
    arguments = {"kernel": "white", "method": method, "options": options}
    unbroken = quick_fit(cohort, **arguments)

    def kill():
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        after_iteration(patch, options.max_iterations - 1, kill)
        quick_fit(cohort, checkpoint=tmp_path / "fit.json", **arguments)
    stored = json.loads((tmp_path / "fit.json").read_text())
    resumed = quick_fit(cohort, checkpoint=tmp_path / "fit.json", **arguments)
    assert resumed.model == unbroken.model and len(resumed.trace) == len(unbroken.trace)
    assert resumed.trace.seconds[0] == stored["trace"][0][-1], "it did not start again"


def test_a_checkpoint_serves_only_its_own_fit_and_other_files_are_left_alone(tmp_path):
    (truth, cohort), path = small(8), tmp_path / "fit.json"
    quick_fit(cohort, start=truth, checkpoint=path)
    written = path.read_bytes()
    with pytest.raises(hp.InputError, match="another fit, which differs in cohort, seed"):
        quick_fit(cohort.take(slice(7)), start=truth, checkpoint=path, seed=2)
    assert path.read_bytes() == written
    content = json.loads(written)
    for damaged in (
        b"",
        written[:200],
        json.dumps(content | {"state": {}}),
        json.dumps(content | {"state": content["state"] | {"stop_reason": "false"}}),
        json.dumps(content | {"settings": {}}),
        json.dumps(truth.to_dict()),
    ):
        path.write_bytes(damaged if isinstance(damaged, bytes) else damaged.encode())
        with pytest.raises(hp.InputError, match="fit.json"):
            quick_fit(cohort, start=truth, checkpoint=path)


def kept_fit(checkpoint, iterations):
    steps = np.arange(24.0)
    cohort = hp.Cohort(
        episodes=np.arange(6),
        streams=("y",),
        offsets=np.arange(0, 25, 4),
        times=steps % 4,
        values=(steps * 7 % 5 + 3 * (steps % 4 > 1))[:, None],
        end_time=4 + np.arange(6.0),
        outcome=("died",) * 5 + (None,),
        observed_until=np.full(6, 4.0),
    )
    options = hp.FitOptions(restarts=1, batch_size=3, max_iterations=iterations)
    return hp.fit(cohort, 2, kernel="white", seed=1, checkpoint=checkpoint, options=options)


def test_the_kept_checkpoint_still_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests" / "formats" / "fit-checkpoint-1.json", tmp_path)
    with open(path) as file:
        stored = json.load(file)["trace"]
    trace = kept_fit(path, 2).trace
    assert trace.seconds.tolist()[:-1] == [row[-1] for row in stored]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_workers_that_keep_nothing_give_the_same_model(way, monkeypatch):
    (truth, cohort), (method, options) = small(12, kernel="white"), WAYS[way]
    arguments = {"start": truth, "method": method, "options": replace(options, max_iterations=2)}
    local = quick_fit(cohort, **arguments)
    monkeypatch.setattr(objective.Part, "cached", lambda part, key, make: make())
    with ThreadPoolExecutor(2) as executor:
        assert quick_fit(cohort, executor=executor, **arguments).model == local.model


@pytest.mark.slow
def test_a_dask_worker_killed_in_mid_fit_changes_nothing(monkeypatch):
    distributed = pytest.importorskip("distributed")
    truth, cohort = small(16, kernel="white")
    arguments = {"start": truth, "options": hp.FitOptions(max_iterations=3, batch_size=4)}
    local = quick_fit(cohort, **arguments)
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        address, pid = next(iter(client.run(os.getpid).items()))
        after_iteration(monkeypatch, 1, lambda: os.kill(pid, signal.SIGKILL))
        remote = quick_fit(cohort, executor=client, **arguments)
        assert address not in client.scheduler_info()["workers"]
    assert remote.model == local.model
    assert remote.trace.log_likelihood.equals(local.trace.log_likelihood)
