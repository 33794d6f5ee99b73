"""The look-up table of Algorithm 2: its accuracy, and the time it takes for the ward model."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.linalg import expm

import hasmm_ppl as hp
from hasmm_ppl import checks, published
from hasmm_ppl.checks.monte_carlo import prior_paths
from hasmm_ppl.checks.results import stamp
from hasmm_ppl.model.summaries import jump_matrix
from validation.campaign import RESULTS

WARD = hp.HASMM.load(Path(__file__).parent.parent / "models" / "ward.json")
HOURS = 1500
ALLOWED_ERROR = 1e-3
BATCH, BATCHES = 250_000, 48


def build_seconds() -> tuple[float, float]:
    """Wall-clock and CPU time, each the median of five builds."""
    spent = []
    for _ in range(5):
        wall, cpu = time.perf_counter(), time.process_time()
        table = published.transition_table(WARD, HOURS, step=1)
        spent.append((time.perf_counter() - wall, time.process_time() - cpu))
    print(table)
    wall, cpu = np.median(spent, axis=0)
    return float(wall), float(cpu)


def markov_error() -> tuple[float, float]:
    """The largest error in the whole table, with shapes of 1 and the ward's mean sojourns."""
    model = WARD.replace(shape=1, rate=WARD.parameters.rate / WARD.parameters.shape, beta=0)
    table, p = published.transition_table(model, HOURS, step=1), model.parameters
    rates = np.diag(p.rate * ~model.absorbing) @ (jump_matrix(model) - np.eye(4))
    right = expm(rates * np.arange(HOURS + 1)[:, None, None])
    return float(np.abs(table.probability - right[:, :, None]).max()), 0.0


def simulation_error(
    model: hp.HASMM, step: float, age: float, elapsed: list[float], rng: np.random.Generator
) -> tuple[float, float]:
    """The largest difference from simulation at age 0 and `age`, and the largest standard error."""
    model = model.replace(initial=~model.absorbing / np.sum(~model.absorbing))
    table, n = published.transition_table(model, max(elapsed), step=step, max_age=age), 4
    counts = np.zeros((2, len(elapsed), n, n))
    for _ in range(BATCHES):
        paths = prior_paths(model, model.parameters, BATCH, rng)
        first = paths.offsets[:-1]
        for a, then in enumerate([0.0, age]):
            stayed = paths.duration[first] > then
            pairs = n * paths.state[first, None] + paths.state_at(then + np.array(elapsed))[0]
            for t, pair in enumerate(pairs[stayed].T):
                counts[a, t] += np.bincount(pair, minlength=n * n).reshape(n, n)
    counts = counts[:, :, ~model.absorbing]
    total = counts.sum(axis=-1, keepdims=True)
    probability = np.array([table.lookup(elapsed, age=a)[:, ~model.absorbing] for a in (0, age)])
    error = np.abs(counts / total - probability)
    return float(error.max()), float(np.sqrt(probability * (1 - probability) / total).max())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time-only", action="store_true", help="time the build and store nothing")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=RESULTS, metavar="FOLDER")
    arguments = parser.parse_args()
    wall, cpu = build_seconds()
    print(f"built in {wall:.2f} s ({cpu:.2f} s of CPU)")
    if arguments.time_only:
        return 0

    rng, shapes = np.random.default_rng(arguments.seed), np.array([2, 0.4, 0.7, 3])
    mean_stay = WARD.parameters.shape / WARD.parameters.rate
    skewed = WARD.replace(shape=shapes, rate=shapes / mean_stay)
    rows = {
        "Markov, against the matrix exponential": markov_error(),
        "ward, against simulation": simulation_error(WARD, 1, 20, [6, 48, 200], rng),
        "shapes 0.4 and 0.7, against simulation": simulation_error(
            skewed, 0.25, 5, [6, 48, 200], rng
        ),
    }
    error, standard_error = np.transpose(list(rows.values()))
    result = xr.Dataset(
        {"largest_error": ("case", error), "standard_error": ("case", standard_error)},
        coords={"case": list(rows)},
    )
    result = stamp(
        result, check="look-up table", seed=arguments.seed, seconds=wall, cpu_seconds=cpu
    )
    arguments.out.mkdir(parents=True, exist_ok=True)
    checks.save_result(result, arguments.out / "lookup_table.nc")
    print(result.to_dataframe().to_string(float_format="{:.1e}".format))
    return int(error.max() > ALLOWED_ERROR)


if __name__ == "__main__":
    sys.exit(main())
