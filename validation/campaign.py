"""What the campaigns share: their options, their checkpoints and where their results go."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hasmm_ppl import checks
from hasmm_ppl._parallel import connect
from hasmm_ppl.checks.driver import Batch, Check

RESULTS = Path(__file__).parent / "results"
FALSE_ALARM_RATE = 0.01


@dataclass(frozen=True)
class Campaign:
    seed: int
    workers: int
    executor: Any
    out: Path

    def running(self, name: str) -> dict[str, Any]:
        """The options with which a check runs in parallel, and resumes after a kill."""
        checkpoint = self._checkpoint(name)
        return {"workers": self.workers, "executor": self.executor, "checkpoint": checkpoint}

    def check(self, name: str, subject: str) -> Check:
        """The driver, for a campaign that has statistics of its own."""
        return Check(name, subject, self.seed, FALSE_ALARM_RATE)

    def replicate(
        self, title: str, batch: Batch, count: int, batch_size: int = 1, threads: bool = True
    ) -> xr.Dataset:
        """Replications that run in parallel, and resume after a kill."""
        running = self.running(title) | ({} if threads else {"workers": 1})
        check = Check(title, batch, self.seed, FALSE_ALARM_RATE, **running)
        runs = check.replicate(batch, count, {"part": title}, batch_size=batch_size)
        return runs.drop_vars("failure")

    def kept(self, name: str, check: Callable[[], xr.Dataset]) -> xr.Dataset:
        """Run a check and store its result, so that an interrupted campaign can reuse it."""
        if not self._checkpoint(name).exists():
            began, result = time.process_time(), check()
            result.attrs["cpu_seconds"] = round(time.process_time() - began)
            checks.save_result(result, self._checkpoint(name))
        return checks.load_result(self._checkpoint(name))

    def _checkpoint(self, name: str) -> Path:
        folder = self.out / "checkpoints"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{name}, seed {self.seed}.nc"


Part = Callable[[Campaign], xr.Dataset | xr.DataTree]


def smallest_p(result: xr.Dataset) -> float:
    """The smallest adjusted p-value; 0 if a path was impossible, and NaN if inconclusive."""
    p = float(result.p_value.min())
    if result.verdict == "fail" and p > result.false_alarm_rate:
        return 0.0
    return np.nan if result.verdict == "inconclusive" else p


def all_met(
    met: pd.Series, figure: pd.Series, measure: str, campaign: Campaign, runs: xr.Dataset
) -> xr.Dataset:
    """The result of a campaign that has targets in place of tests, with its `runs`."""
    rows = {"p_value": ("quantity", 1.0 * met.values), "effect_size": ("quantity", figure.values)}
    missed = ", ".join(f"{name} ({figure[name]:.3g})" for name in met.index[~met])
    reason = f"Targets were missed for {missed}." if missed else f"All {len(met)} targets are met."
    return campaign.check("targets", measure).record(
        runs.assign(rows).assign_coords(quantity=np.array(met.index, object)),
        "fail" if missed else "pass",
        reason,
        effect_measure=measure,
        false_alarm_rate=0.0,
    )


def main(description: str | None, parts: Mapping[str, Part]) -> int:
    """Run the parts that the command line names, or all, and store each as NAME.nc."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument(
        "--processes", type=int, metavar="N", help="run in N processes on this machine"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("--out", type=Path, default=RESULTS, metavar="FOLDER")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    verdicts = []
    for name in arguments.parts or parts:
        began, count = sum(os.times()[:4]), arguments.processes
        with ProcessPoolExecutor(count) if count else connect(arguments.scheduler) as executor:
            campaign = Campaign(arguments.seed, arguments.workers, executor, arguments.out)
            result = parts[name](campaign)
        seconds = round(sum(os.times()[:4]) - began)  # Including the child processes.
        result.attrs |= {"cpu_seconds": seconds, "machine": platform.machine()}
        checks.save_result(result, arguments.out / f"{name}.nc")
        print(checks.describe_result(result, rows=3))
        print(f"{name} took {seconds} s of CPU.\n", flush=True)
        verdicts.append(result.attrs["verdict"])
    return 0 if set(verdicts) == {"pass"} else 1
