"""Does the default fit find the maximum? Ten synthetic cohorts, each from its own random model.

Each has 1,000 episodes, 4 states and 3 streams, 30% missing, and about 20 observations an episode.
A fit passes if it comes within 2 of the true model's training log-likelihood, or exceeds it.

    python inference/fit_default_start.py [--seeds 1 2 3] [--workers 2]
"""

import argparse
import time

import numpy as np

import hasmm_ppl as hp


def random_truth(seed: int) -> hp.HASMM:
    """Mean sojourns are 4 to 10, shapes are 0.6 to 4, and means are about one deviation apart."""
    rng, n, d = np.random.default_rng(seed), 4, 3
    allowed = ~np.eye(n, dtype=bool)
    allowed[[0, -1]] = False
    shape = np.exp(rng.uniform(np.log(0.6), np.log(4), n))
    root = rng.normal(size=(n, d, d)) / np.sqrt(2 * d)
    parameters = hp.Parameters.neutral(
        n,
        d,
        initial=rng.dirichlet([2, 8, 8, 2]),
        shape=shape,
        rate=shape / rng.uniform(4, 10, n),
        eta=rng.normal(0, 0.7, (n, n)) * allowed,
        beta=rng.normal(0, 0.08, (n, n)) * allowed,
        mean=rng.normal(size=(n, d)),
        covariance=root @ root.transpose(0, 2, 1) + 0.4 * np.eye(d),
        noise_variance=rng.uniform(0.1, 0.4, (n, d)),
        length_scale=rng.uniform(1.5, 5, (n, 1)),
    )
    return hp.HASMM(
        states=("stable", "low", "high", "deteriorated"),
        streams=("y1", "y2", "y3"),
        adverse="deteriorated",
        allowed=allowed,
        kernels=("squared_exponential",) * n,
        parameters=parameters,
    )


def simulate_cohort(truth: hp.HASMM, seed: int) -> hp.Cohort:
    mean_length = hp.simulate(truth, 300, seed=seed, rate=1e-3).cohort.end_time.mean()
    rate = 20 / mean_length / (1 - 0.3**3)
    return hp.simulate(truth, 1000, seed=seed, rate=rate, observed=0.7).cohort


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 11))
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    passed = 0
    for seed in arguments.seeds:
        truth = random_truth(seed)
        cohort = simulate_cohort(truth, seed)
        wall, cpu = time.perf_counter(), time.process_time()
        fit = hp.fit(cohort, 4, adverse="deteriorated", seed=seed, workers=arguments.workers)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        lead = fit.log_likelihood - float(hp.log_likelihood(truth, cohort).sum())
        passed += lead > -2
        print(f"seed {seed}: {fit.stop_reason}, {lead:+.1f} from the true model's log-likelihood")
        print(f"  {wall:.0f} s ({cpu:.0f} s of CPU)", flush=True)
    print(f"{passed} of {len(arguments.seeds)} within 2 of the truth, or above it")


if __name__ == "__main__":
    main()
