"""`hasmm compile`, which runs a tiny example of each compiled part of the engine."""

import argparse
import multiprocessing
import operator
import os
import signal
import time
from typing import TYPE_CHECKING, Any

from hasmm_ppl._progress import progress_bar
from hasmm_ppl.cli.console import say

if TYPE_CHECKING:
    from hasmm_ppl import HASMM, Cohort


def add_compile_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=int, help="the number of processes, 1 or 2 (default: 2)")


def run_compile(arguments: argparse.Namespace) -> int:
    """Compile the whole engine for this machine now, so that no later call has to wait."""
    from hasmm_ppl._parallel import count_workers

    # The jobs of a stage share little code, but they need the code of the previous stage.
    stages = (_filter, _solvers), (_gradients, _paths, _forecasts)
    began, context = time.monotonic(), multiprocessing.get_context("spawn")
    with (
        context.Pool(min(count_workers(arguments.workers), 2), _silence_worker) as pool,
        progress_bar(None, sum(map(len, stages)), desc="compiling") as bar,
    ):
        for jobs in stages:
            for _ in pool.imap_unordered(operator.call, jobs):
                bar.update()
    say(f"compiled, in {time.monotonic() - began:.0f} s")
    return 0


def _silence_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ["TQDM_DISABLE"] = "1"  # It also hides the notice about compiling.


def _example(**changes: Any) -> tuple["HASMM", "Cohort"]:
    from hasmm_ppl import simulate
    from hasmm_ppl.checks import example_model

    model = example_model().replace(**changes)
    return model, simulate(model, 2, seed=0).cohort


def _filter() -> None:
    from hasmm_ppl import forward_filter

    forward_filter(*_example())


def _solvers() -> None:
    import numpy as np

    from hasmm_ppl.data.records import bind
    from hasmm_ppl.emissions import GaussianProcess, Trajectory
    from hasmm_ppl.exact.likelihood import Likelihood
    from hasmm_ppl.exact.sampling.paths import sample_paths
    from hasmm_ppl.exact.tables import Emissions
    from hasmm_ppl.seams import Rows

    blocks = [
        Trajectory((0, 1)),
        GaussianProcess((0, 1), "matern12", independent=True),
        GaussianProcess((0, 1), "matern12"),
        GaussianProcess((0, 1)),
    ]
    for block in blocks:
        model, cohort = _example(blocks=[(block,)] * 4, covariance=np.eye(2))
        p = model.parameters
        emissions = Emissions(model, p, bind(model, cohort))
        depth, into = emissions.depth(1e-6), p.map(np.zeros_like)
        evidence = emissions.evidence(depth)
        emissions.pull_back(depth, np.ones(evidence.table.shape), evidence.log_factor, into)
    long_sojourn, (_, smooth, values) = np.arange(60.0), next(model.each_block())
    rows = Rows.of_episode(long_sojourn, np.zeros((len(long_sojourn), 2)))
    smooth.segments(rows, values, np.array([0]), np.array([len(long_sojourn)]), np.ones(1))
    model, cohort = _example(kernels=["white"] * 4, shape=1, beta=0)
    markov = Likelihood(model, bind(model, cohort), fixed=["shape", "beta"])
    markov.value_and_gradient(model.parameters)
    sample_paths(model, cohort, 1, seed=0)


def _gradients() -> None:
    from hasmm_ppl import forward_filter
    from hasmm_ppl.data.records import bind
    from hasmm_ppl.exact.likelihood import Likelihood

    model, cohort = _example()
    forward_filter(model, cohort, horizon=1)
    for level in (None, 0):  # The frozen recursion, and the general passes.
        Likelihood(model, bind(model, cohort), level=level).value_and_gradient(model.parameters)


def _forecasts() -> None:
    from hasmm_ppl.answers import forecast

    for kernel in ("matern12", "squared_exponential"):
        forecast(*_example(kernels=[kernel] * 4), [1.0], 0, standard_error=0.1)


def _paths() -> None:
    from hasmm_ppl import sample_paths
    from hasmm_ppl.data.records import bind
    from hasmm_ppl.exact.sampling.paths import update_paths

    model, cohort = _example()
    update_paths(model, bind(model, cohort), sample_paths(model, cohort, 1, seed=0), 0)
