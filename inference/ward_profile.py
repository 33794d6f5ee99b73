"""Speed, memory and accuracy on the synthetic ward benchmark.

    python inference/ward_profile.py [filter] [monitor] [gradient] [command]

With no argument it runs every part. Run it on a quiet machine; each part warms up first.
"""

import itertools
import math
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from workloads import WARD, endless, ward

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.engine import each_episode
from hasmm_ppl.exact.forward.chain import Evidence
from hasmm_ppl.exact.likelihood import Likelihood
from hasmm_ppl.exact.resolution import DEFAULT_TOL
from hasmm_ppl.exact.risk import Risk

KERNELS = ("squared_exponential", "matern12")
TEST_EPISODES, TEST_SEED = 1155, 2
PAPER_SECONDS = 13_800


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The least wall-clock time of so many runs."""
    times = []
    for _ in range(repeats):
        begin = time.perf_counter()
        work()
        times.append(time.perf_counter() - begin)
    return min(times)


def peak_megabytes() -> float:
    scale = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale


def dense_filter(model: hp.HASMM, episode: hp.Cohort) -> tuple[np.ndarray, float]:
    """State probabilities and risk from unmerged dense densities on a fine mesh, and their time."""
    runner = next(each_episode(model, bind(model, episode), 1e-10))
    rows, begin = np.arange(episode.n_observations), time.perf_counter()
    table = np.zeros((model.n_states, len(rows), len(rows)))
    with threadpool_limits(1):
        for (i, block, p), first in itertools.product(model.each_block(), rows):
            stay = episode.times[first:], episode.values[first:]
            table[i, rows[first:], rows[first:] - first] = block.plain_conditionals(*stay, p)
    spent = time.perf_counter() - begin
    depth, log_factor = np.tile(rows, (model.n_states, 1)), np.zeros(table.shape[1::-1])
    runner.batch.evidence = lambda level: Evidence(runner.times, table, depth, 1.0, log_factor)
    run = runner.filter(4, Risk(math.inf).table(runner.engine, 4))
    return run.readouts[:-1, :-1], spent


def hmmlearn_seconds(model: hp.HASMM, cohort: hp.Cohort) -> float:
    """A Gaussian HMM's forward pass on the same rows, gaps filled: it does far less."""
    from hmmlearn.hmm import GaussianHMM

    n, p = model.n_states, model.parameters
    hmm = GaussianHMM(n, "full")
    hmm.startprob_, hmm.transmat_ = p.initial, np.full((n, n), 1 / n)
    hmm.means_, hmm.covars_ = p.mean, p.covariance
    rows = np.where(np.isnan(cohort.values), p.mean[0], cohort.values)
    lengths = np.diff(cohort.offsets)
    return seconds(lambda: hmm.score(rows, lengths[lengths > 0]), 2)


def filter_part() -> None:
    for kernel in KERNELS:
        model = ward(kernel)
        cohort = hp.simulate(model, TEST_EPISODES, seed=TEST_SEED).cohort
        hp.forward_filter(model, cohort.take([0]))
        begin = time.perf_counter()
        filtered = hp.forward_filter(model, cohort)
        spent = time.perf_counter() - begin
        print(f"filter, {kernel}: {len(cohort)} episodes, {cohort.n_observations} observations")
        print(f"  {spent:.1f} s, {PAPER_SECONDS / spent:.0f} times the paper's speed")
        print(f"  peak memory so far {peak_megabytes():.0f} MB")
        print(f"  largest estimated error {filtered.error.max().item():.1e}")
        print(f"  {spent / hmmlearn_seconds(model, cohort):.0f} times hmmlearn's time")
        answers = np.column_stack([filtered.state_probability, filtered.risk])
        # The first two episodes of about the mean length: dense cost grows as its fourth power.
        for e in np.flatnonzero(np.abs(np.diff(cohort.offsets) - 130) <= 15)[:2]:
            episode = cohort.take([e])
            expected, slow = dense_filter(model, episode)
            fast = seconds(partial(hp.forward_filter, model, episode, workers=1), 2)
            error = np.abs(answers[cohort.rows(e)] - expected).max()
            print(
                f"  episode {e}, {episode.n_observations} observations, one core: dense "
                f"{slow:.1f} s, {slow / fast:.0f} times ours; error {error:.1e}"
            )
            if not error <= DEFAULT_TOL:
                raise SystemExit("the fast filter disagrees with the dense reference")


def monitor_part() -> None:
    model = ward(KERNELS[0])

    def updates(episode: hp.Cohort) -> list[float]:
        monitor, rows = hp.Monitor(model), zip(episode.times, episode.values, strict=True)
        named = [(t, dict(zip(model.streams, values, strict=True))) for t, values in rows]
        return [1e3 * seconds(partial(monitor.update, *row)) for row in named]

    cohort = hp.simulate(model, 20, seed=TEST_SEED).cohort
    each = np.concatenate([updates(cohort.take([e])) for e in range(len(cohort))])
    print(f"monitor, 20 test episodes: median update {np.median(each):.2f} ms")
    each = np.array(updates(endless(model, 1, 13_000)))
    early, late = np.median(each[400:600]), np.median(each[9_900:10_100])
    print(f"  one episode of {len(each)} updates: median {np.median(each):.2f} ms")
    print(f"  around update 500 {early:.2f} ms, around 10,000 {late:.2f} ms")


def gradient_part() -> None:
    print("value and gradient, over value")
    for streams, episodes, rate in ((2, 100, 0.12), (21, 4, None)):
        for kernel in hp.model.KERNELS if streams == 2 else KERNELS:
            model = first_streams(ward(kernel), streams)
            cohort = hp.simulate(model, episodes, seed=1, rate=rate).cohort
            meshed = Likelihood(model, bind(model, cohort), workers=1)
            value, both = (
                seconds(partial(function, model.parameters), 5 if streams == 2 else 2)
                for function in (meshed.values, meshed.value_and_gradient)
            )
            print(
                f"  {kernel}, {streams} streams, {cohort.n_observations / episodes:.0f} rows"
                f": {both / value:.1f} ({1e3 * both / episodes:.2f} ms an episode)"
            )


def first_streams(model: hp.HASMM, count: int) -> hp.HASMM:
    p = model.parameters
    by_stream = ("mean", "noise_variance", "length_scale", "sampling_observed", "mean_effect")
    cut = {name: getattr(p, name)[:, :count] for name in by_stream}
    parameters = p.replace(covariance=p.covariance[:, :count, :count], **cut)
    return model.replace(streams=model.streams[:count], parameters=parameters)


def command_part() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def hasmm(*words: object) -> None:
            command = [sys.executable, "-m", "hasmm_ppl", *map(str, words)]
            subprocess.run(command, check=True, capture_output=True)

        hasmm("simulate", WARD, "--episodes", 3, "--seed", 1, "--out", folder)
        for options in ((), ("--horizon", 12)):
            score = partial(hasmm, "score", WARD, Path(folder) / "observations.csv", *options)
            print("hasmm score, 3 ward episodes", *options, f": {seconds(score, 3):.2f} s")


PARTS = {
    "filter": filter_part,
    "monitor": monitor_part,
    "gradient": gradient_part,
    "command": command_part,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        raise SystemExit(__doc__)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
    print(f"peak memory {peak_megabytes():.0f} MB")
