"""Fit the synthetic ward cohort from the default start, and test it against the true model.

    python inference/ward_fit.py [--kernel matern12] [--checkpoint FILE] [--out MODEL]

With matern12 the cohorts are simulated from the ward model under that kernel too.
"""

import argparse
import resource
import time
from pathlib import Path

import hasmm_ppl as hp

WARD = Path(__file__).parent.parent / "models" / "ward.json"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kernel", default="squared_exponential")
    parser.add_argument("--checkpoint", help="resume from this file; the times then cover the rest")
    parser.add_argument("--out", help="where to save the fitted model")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    truth = hp.HASMM.load(WARD).replace(kernels=[arguments.kernel] * 4)
    train = hp.simulate(truth, 4939, seed=1).cohort
    test = hp.simulate(truth, 1155, seed=2).cohort

    wall, cpu = time.perf_counter(), time.process_time()
    fit = hp.fit(
        train,
        n_states=4,
        adverse="deteriorated",
        kernel=arguments.kernel,
        seed=1,
        progress=True,
        checkpoint=arguments.checkpoint,
        workers=arguments.workers,
    )
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    if arguments.out:
        fit.model.save(arguments.out)
    print(fit)
    print(f"fit: {wall:.0f} s ({cpu:.0f} s of CPU)", flush=True)
    true, fitted = (float(hp.log_likelihood(m, test, 0.01).sum()) for m in (truth, fit.model))
    loss = (true - fitted) / test.n_observations
    print(f"test log-likelihood per observation: {loss:.4f} below that of the true model")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
