"""Does PSIS-LOO tell a semi-Markov model from a Markov one? Both are fitted to data from each.

    python inference/bayes_loo.py [--replications 3]

The cohorts are synthetic: 100 episodes, 3 states, 1 stream, white noise. The two true models share
their emissions and mean stays. A preference is clear when it is over two standard errors.
"""

import argparse
import time

import numpy as np

import hasmm_ppl as hp
from hasmm_ppl import bayes


def synthetic_model(shape: float, beta: float) -> hp.HASMM:
    parameters = hp.Parameters.neutral(
        3,
        1,
        initial=[0.05, 0.9, 0.05],
        shape=shape,
        rate=shape / np.array([5.0, 10.0, 5.0]),
        mean=[[-2], [0], [2]],
        sampling_rate=0.6,
    )
    parameters.eta[1, 2], parameters.beta[1, 2] = -0.5 - 10 * beta, beta
    return hp.HASMM(
        states=("discharged", "ill", "died"),
        streams=("y",),
        adverse="died",
        allowed=np.array([[0, 0, 0], [1, 0, 1], [0, 0, 0]], bool),
        kernels=("white",) * 3,
        sampling="simulation",
        parameters=parameters,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=1)
    replications = parser.parse_args().replications
    truths = {"semi-Markov": synthetic_model(3.0, 0.15), "Markov": synthetic_model(1.0, 0.0)}
    options = {"n_states": 3, "adverse": "died", "kernel": "white", "workers": 1}
    options |= {"chains": 2, "draws": 250, "tune": 100}
    print("data         seed  gain of semi-Markov     se  preferred    R-hat  divergences  k > 0.7")
    for seed in range(1, replications + 1):
        for name, truth in truths.items():
            cohort = hp.simulate(truth, 100, seed=seed).cohort
            trees = {
                model: bayes.sample(cohort, markov=model == "Markov", seed=seed, **options)
                for model in truths
            }
            table = bayes.compare(trees)
            gain = table["elpd_loo"]["semi-Markov"] - table["elpd_loo"]["Markov"]
            error = table["difference_se"].max()
            preferred = table.index[0] if abs(gain) > 2 * error else "neither"
            r_hat = max(float(tree["diagnostics"]["r_hat"].max()) for tree in trees.values())
            diverged = sum(int(tree["diagnostics"]["divergences"].sum()) for tree in trees.values())
            print(
                f"{name:12} {seed:4} {gain:20.1f} {error:6.1f}  {preferred:12} {r_hat:5.3f} "
                f"{diverged:12} {table['unreliable'].sum():8}",
                flush=True,
            )
    print(f"{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
