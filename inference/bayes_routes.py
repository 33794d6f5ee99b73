"""Measure the effective draws that the default sampler makes in a CPU second.

    python inference/bayes_routes.py {liver,example} [--plain]    (HASMM_DATA holds pbcseq.csv)

"liver" is a hidden Markov model of 234 patients of pbcseq. "example" is the semi-Markov example
model, with 100 synthetic episodes. The sampler runs four chains of 500 draws on one core. The time
is that of the whole call, including the search for modes and the diagnostics, once the priors are
compiled. With --plain, the draws come from `pm.sample` with its own diagonal metric.
"""

import argparse
import time
from typing import Any

import pymc as pm
from workloads import liver_model, liver_patients

import hasmm_ppl as hp
from hasmm_ppl import bayes


def workload(name: str) -> tuple[hp.Cohort, dict[str, Any]]:
    if name == "liver":
        return liver_patients(), {"start": liver_model(), "markov": True, "fixed": ["length_scale"]}
    model = hp.checks.example_model()
    return hp.simulate(model, 100, seed=1).cohort, {"start": model}


def effective_draws_a_second(name: str = "example", plain: bool = False) -> float:
    """Print the report and the cost, and return the smallest bulk or tail ESS per CPU second."""
    cohort, options = workload(name)
    model = bayes.build_model(cohort, **options)
    # This fills Numba's and PyTensor's caches.
    bayes.Sampler(model, "FAST_RUN").sample(route="laplace", draws=1, workers=1)
    began = time.process_time()
    if plain:
        run = {"tune": 400, "chains": 1, "cores": 1, "random_seed": 1, "nuts_sampler": "pymc"}
        tree = bayes.from_pymc(pm.sample(500, model=model, quiet=True, **run), model)
    else:
        tree = bayes.sample(cohort, **options, draws=500, seed=1, workers=1)
    cpu, steps = time.process_time() - began, tree["sample_stats"]["n_steps"]
    ess = min(tree["diagnostics"][name].min().item() for name in ("ess_bulk", "ess_tail"))
    print(bayes.report(tree))
    print(f"{cpu:.0f} s of CPU, and {steps.mean():.1f} gradients per draw.")
    print(f"The smallest ESS is {ess / steps.sum():.3f} per gradient, {ess / cpu:.2f} per second.")
    return ess / cpu


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("name", choices=("liver", "example"))
    parser.add_argument("--plain", action="store_true")
    effective_draws_a_second(**vars(parser.parse_args()))
