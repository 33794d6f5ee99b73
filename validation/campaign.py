"""What the campaigns share: their options, their checkpoints and where their results go."""

import argparse
import platform
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from hasmm_ppl import checks
from hasmm_ppl._parallel import connect

RESULTS = Path(__file__).parent / "results"


@dataclass(frozen=True)
class Campaign:
    seed: int
    workers: int
    executor: Any
    out: Path

    def running(self, name: str) -> dict[str, Any]:
        """The options with which a check runs in parallel, and resumes after a kill."""
        folder = self.out / "checkpoints"
        folder.mkdir(parents=True, exist_ok=True)
        checkpoint = folder / f"{name}, seed {self.seed}.nc"
        return {"workers": self.workers, "executor": self.executor, "checkpoint": checkpoint}


Part = Callable[[Campaign], xr.Dataset | xr.DataTree]


def main(description: str | None, parts: Mapping[str, Part]) -> int:
    """Run the parts that the command line names, or all, and store each as NAME.nc."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("--out", type=Path, default=RESULTS, metavar="FOLDER")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    verdicts = []
    with connect(arguments.scheduler) as client:
        campaign = Campaign(arguments.seed, arguments.workers, client, arguments.out)
        for name in arguments.parts or parts:
            began = time.process_time()
            result = parts[name](campaign)
            seconds = round(time.process_time() - began)
            result.attrs |= {"cpu_seconds": seconds, "machine": platform.machine()}
            checks.save_result(result, arguments.out / f"{name}.nc")
            print(checks.describe_result(result), f"({name}: {seconds} s of CPU)\n", flush=True)
            verdicts.append(result.attrs["verdict"])
    return 0 if set(verdicts) == {"pass"} else 1
