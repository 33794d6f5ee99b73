"""Fit the Markov, white-noise special case to the fev data, and compare it with R's msm 1.7.

The data are the lung-function measurements of Jackson and Sharples (2002), from the msm package.

    python inference/fev_against_msm.py FOLDER    (it holds fev-observations.csv, fev-episodes.csv)
"""

import argparse
import time
from pathlib import Path

import pandas as pd

import hasmm_ppl as hp

START = Path(__file__).parent.parent / "tests" / "reference" / "fev-model.json"
MSM_MAXIMUM = -24604.5709
MSM_ESTIMATES = {
    "transition_rate[good, poor]": 8.220e-4,
    "transition_rate[good, died]": 9.731e-5,
    "transition_rate[poor, good]": 2.024e-4,
    "transition_rate[poor, died]": 1.2151e-3,
    "rate[died]": 1.4931e-3,
    "mean[good, fev]": 105.69,
    "mean[poor, fev]": 77.54,
    "mean[died, fev]": 42.62,
    "standard_deviation[good, fev]": 13.99,
    "standard_deviation[poor, fev]": 10.43,
    "standard_deviation[died, fev]": 13.91,
}
MSM_ERRORS = {"mean[good, fev]": 0.356, "mean[poor, fev]": 0.467, "mean[died, fev]": 0.463}
MSM = pd.DataFrame(
    {
        "estimate": MSM_ESTIMATES,
        "standard_error": MSM_ERRORS,
        "lower": {"transition_rate[good, poor]": 6.73e-4},
        "upper": {"transition_rate[good, poor]": 1.004e-3},
    }
)


def fit_with_intervals(folder: Path) -> tuple[hp.Fit, pd.DataFrame]:
    """The work that is timed."""
    cohort = hp.read_cohort(folder / "fev-observations.csv", folder / "fev-episodes.csv")
    start = hp.HASMM.load(START)
    fit = hp.fit(cohort, start=start, fixed=["initial", "shape", "beta"], method="lbfgs", seed=1)
    return fit, fit.intervals()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    fit_with_intervals(folder)  # It loads the compiled code.
    began = time.process_time()
    fit, ours = fit_with_intervals(folder)
    seconds = time.process_time() - began
    table = pd.concat({"hasmm-ppl": ours.loc[MSM.index], "msm": MSM}, axis=1)
    print(table.to_string(float_format="{:.5g}".format, na_rep=""))
    print(f"maximum {fit.log_likelihood:.4f} ({fit.stop_reason}); msm {MSM_MAXIMUM}")
    print(f"{seconds:.2f} s of CPU to read, fit and give the intervals")


if __name__ == "__main__":
    main()
