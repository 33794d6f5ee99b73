"""Time the workloads of workloads.py.

    python inference/benchmark.py [WORK ...]

Run this on a quiet machine. Workloads on public cohorts need their folder in HASMM_DATA. Each
figure is CPU time on one thread, after compiling. It is the least of three runs, or of as many as
fit in a minute.
"""

import argparse
import time

from threadpoolctl import threadpool_limits
from workloads import WORKS

ROUNDS, PATIENCE = 3, 60


def cost(name: str, size: int) -> float:
    work, began = WORKS[name].prepare(size), time.process_time()
    reported = work()
    return reported if isinstance(reported, float) else time.process_time() - began


def measure(name: str) -> None:
    work, smaller = WORKS[name], None
    if work.warm_up:
        cost(name, work.warm_up)
    for size in work.sizes:
        costs, began = [], time.monotonic()
        while len(costs) < ROUNDS and time.monotonic() - began < PATIENCE:
            costs.append(cost(name, size))
        growth = f"; grew {min(costs) / smaller:.2f} times" if smaller else ""
        print(f"{name}, {size:,}: {min(costs):.3g} s{growth} ({len(costs)} runs)", flush=True)
        smaller = min(costs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("works", nargs="*", metavar="WORK", help=f"any of {', '.join(WORKS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.works) - set(WORKS):
        parser.error(f"there is no workload {min(unknown)!r}; choose from {', '.join(WORKS)}")
    with threadpool_limits(1):
        for name in arguments.works or WORKS:
            measure(name)
