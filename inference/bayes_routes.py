"""Compare the marginal and the FFBS route on one synthetic cohort, or time the default sampler.

    python inference/bayes_routes.py agreement FOLDER
    python inference/bayes_routes.py speed    (HASMM_DATA holds pbcseq.csv)

Each posterior of the comparison is stored in FOLDER, and is not sampled again if it is there. A
time is that of the whole call, the search for modes and the diagnostics included.
"""

import argparse
import time
from pathlib import Path

import arviz as az
import numpy as np
import xarray as xr
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import bayes

RUNS = {"marginal": {"draws": 500}, "ffbs": {"draws": 500}}
FALSE_ALARM_RATE = 0.01


def synthetic_model() -> hp.HASMM:
    """Neighbouring states lie two to three standard deviations apart."""
    allowed = np.array([[0, 0, 0, 0], [1, 0, 1, 1], [1, 1, 0, 1], [0, 0, 0, 0]], bool)
    shape = np.array([3.0, 2.0, 1.5, 2.5])
    parameters = hp.Parameters.neutral(
        4,
        2,
        initial=[0.05, 0.5, 0.4, 0.05],
        shape=shape,
        rate=shape / [7, 11, 9, 6],
        eta=allowed * np.array([[0] * 4, [0.2, 0, 0.3, -1.2], [-1.0, 0.4, 0, -0.2], [0] * 4]),
        beta=allowed * np.array([[0] * 4, [0.05, 0, 0, 0], [0, 0, 0, 0.06], [0] * 4]),
        mean=[[-3, 0], [-1, 1.5], [1, -1], [3, 1]],
        covariance=[[0.8, 0.25], [0.25, 0.8]],
        noise_variance=0.25,
        length_scale=3.0,
        sampling_rate=0.85,
        sampling_observed=0.8,
    )
    return hp.HASMM(
        states=("discharged", "recovering", "unstable", "died"),
        streams=("y1", "y2"),
        adverse="died",
        allowed=allowed,
        kernels=("squared_exponential",) * 4,
        sampling="simulation",
        parameters=parameters,
    )


def timed(cohort: hp.Cohort, **options: object) -> xr.DataTree:
    began = time.process_time()
    tree = bayes.sample(cohort, seed=1, workers=1, progress=False, **options)
    if tree.attrs.get("stopped") == "interrupted":
        raise KeyboardInterrupt
    tree.attrs["cpu"] = time.process_time() - began
    return tree


def effective_draws_a_second(cohort: hp.Cohort | None = None, **options: object) -> float:
    """Of the default sampler with half its draws. Without a cohort, for the example model."""
    if cohort is None:
        options["start"] = model = hp.checks.example_model()
        cohort = hp.simulate(model, 100, seed=1).cohort
    compiled = bayes.Sampler(bayes.build_model(cohort, **options), "FAST_RUN")
    compiled.sample(route="laplace", draws=1, workers=1)  # Fills Numba's and PyTensor's caches.
    return describe(timed(cohort, **options, **RUNS["marginal"]))


def describe(tree: xr.DataTree) -> float:
    """Prints the diagnostics and the cost. Returns the least bulk or tail ESS for a CPU second."""
    ess = min(tree["diagnostics"][name].min().item() for name in ("ess_bulk", "ess_tail"))
    steps, cpu = tree["sample_stats"]["n_steps"], tree.attrs["cpu"]
    print(
        f"{bayes.report(tree)}\n  {cpu:.0f} s of CPU; {steps.mean():.1f} gradients a draw; least "
        f"ESS {ess / steps.sum():.3f} a gradient, {ess / cpu:.2f} a CPU second\n",
        flush=True,
    )
    return ess / cpu


def posterior(cohort: hp.Cohort, route: str, folder: Path) -> xr.DataTree:
    path = folder / f"{route}.nc"
    if not path.exists():
        tree = timed(cohort, n_states=4, adverse="died", route=route, **RUNS[route])
        bayes.save_posterior(tree, path)
    describe(tree := bayes.load_posterior(path))
    return tree


def standard_scores(first: xr.Dataset, second: xr.Dataset) -> np.ndarray:
    """Differences in each quantity's mean and variance, in Monte Carlo standard errors."""
    centre = (first.mean(("chain", "draw")) + second.mean(("chain", "draw"))) / 2
    scores = []
    for power in (1, 2):
        a, b = (first - centre) ** power, (second - centre) ** power
        gap = a.mean(("chain", "draw")) - b.mean(("chain", "draw"))
        z = gap / np.sqrt(az.mcse(a) ** 2 + az.mcse(b) ** 2)
        scores += [z[name].values.ravel() for name in z]
    return np.concatenate(scores)


def speed() -> None:
    from workloads import liver_model, liver_patients

    effective_draws_a_second(
        liver_patients(), start=liver_model(), markov=True, fixed=["length_scale"]
    )
    effective_draws_a_second()


def agreement(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    cohort = hp.simulate(synthetic_model(), 100, seed=1).cohort
    print(f"{len(cohort)} synthetic episodes, {cohort.n_observations} observations")
    z = standard_scores(*(posterior(cohort, r, folder)["posterior"].to_dataset() for r in RUNS))
    limit = stats.norm.isf(FALSE_ALARM_RATE / 2 / len(z))
    print(
        f"The routes {'agree' if np.abs(z).max() <= limit else 'DISAGREE'}: over {len(z)} means "
        f"and variances the largest gap is {np.abs(z).max():.2f} standard errors (limit "
        f"{limit:.2f}), and the root mean square is {np.sqrt(np.mean(z**2)):.2f}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=("agreement", "speed"))
    parser.add_argument("folder", type=Path, nargs="?", default=Path("route-posteriors"))
    arguments = parser.parse_args()
    speed() if arguments.study == "speed" else agreement(arguments.folder)
