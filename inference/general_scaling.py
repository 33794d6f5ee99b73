"""How time and memory grow under each feature of the general model, on synthetic episodes.

    python -m inference.general_scaling [FEATURE ...]

The work is the likelihood, its gradient, the filter with a risk, and ten paths, all at the first
checked level of the mesh. The likelihood is also timed alone at the default tol, for which a longer
episode may need a finer level. Time is CPU time on one thread, the least of two turns. Memory is
the peak that the work allocates.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np

import hasmm_ppl as hp
from hasmm_ppl.data.records import bind
from hasmm_ppl.exact.engine import each_episode
from hasmm_ppl.exact.resolution import DEFAULT_TOL, FIRST_CHECKED_LEVEL
from hasmm_ppl.exact.risk import Risk
from hasmm_ppl.exact.sampling.paths import EpisodeSampler
from validation.features import FEATURES

LENGTH = 300  # It outlasts the kernel's memory and the longest stays.


def endless(name: str, episodes: int, length: float) -> hp.Cohort:
    """Patients who go on moving between the transient states for so long."""
    (model, design), rng = FEATURES[name], np.random.default_rng(1)
    initial = model.parameters.initial * ~model.absorbing
    eta = model.parameters.eta - 30 * model.absorbing * model.allowed
    cohort = hp.simulate(
        model.replace(initial=initial / initial.sum(), eta=eta, beta=0),
        episodes,
        seed=rng,
        censor_at=length,
        covariates=design._covariates(model, episodes, rng),
        entry_time=2.0 * (design.late > 0),
    ).cohort
    if design.intervals:
        last = cohort.times[cohort.offsets[1:] - 1]
        cohort = cohort.replace(outcome=(model.adverse,) * episodes, ended_after=last)
    return cohort


def at_one_level(model: hp.HASMM, cohort: hp.Cohort, tables: Risk) -> None:
    for runner in each_episode(model, bind(model, cohort), DEFAULT_TOL):
        runner.whole(FIRST_CHECKED_LEVEL).posterior()
        tables.filter(runner, FIRST_CHECKED_LEVEL)
        EpisodeSampler(runner, 1).draw(10)


def seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth(work: Callable[[hp.Cohort], object], small: hp.Cohort, large: hp.Cohort) -> float:
    """Of the time, had the large cohort's episodes exactly ten times the observations."""
    times = np.min([[seconds(partial(work, each)) for each in (small, large)] for _ in "12"], 0)
    return 10 * (times[1] / large.n_observations) / (times[0] / small.n_observations)


def main() -> None:
    for name in sys.argv[1:] or FEATURES:
        model, design = FEATURES[name]
        work = partial(at_one_level, model, tables=Risk(5.0))
        refined = partial(hp.log_likelihood, model, workers=1)
        few = design.simulate(model, 20, np.random.default_rng(1)).cohort
        many = design.simulate(model, 200, np.random.default_rng(1)).cohort
        # Several short episodes, since any one may happen to need a finer level than most.
        short, long = endless(name, 3, LENGTH), endless(name, 1, 10 * LENGTH)
        for label, small, large in (("episodes", few, many), ("length", short, long)):
            times = [growth(each, small, large) for each in (work, refined)]
            before, after = (peak_bytes(partial(work, each)) for each in (small, large))
            print(
                f"{name}, ten times the {label}: time {times[0]:.1f}, memory {after / before:.1f}, "
                f"likelihood within tol {times[1]:.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
