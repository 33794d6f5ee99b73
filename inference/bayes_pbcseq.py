"""A posterior for the Mayo Clinic's primary biliary cirrhosis cohort, with its diagnostics.

    python inference/bayes_pbcseq.py pbcseq.csv [--out POSTERIOR.nc]

The data are from Murtaugh et al. (1994), Hepatology 20:126, as shipped in R's survival package:
312 patients and 1,945 visits. The model has two transient states, transplant and death, and
follows log bilirubin and albumin.
"""

import argparse
import time

import hasmm_ppl as hp
from hasmm_ppl import bayes

DAYS_A_YEAR = 365.25


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--out", help="where to store the posterior")
    parser.add_argument("--draws", type=int, default=500)
    arguments = parser.parse_args()
    cohort = hp.read_cohort(
        arguments.file,
        columns={"episode": "id", "time": "day", "end_time": "futime", "outcome": "status"},
        outcomes={0: None, 1: "transplant", 2: "died"},
        streams=["bili", "albumin"],
    )
    wall, cpu = time.perf_counter(), time.process_time()
    model = {"n_states": 4, "adverse": "died", "kernel": "matern12", "log": ["bili"]}
    tree = bayes.sample(cohort, **model, draws=arguments.draws, seed=1, workers=1)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    if arguments.out:
        bayes.save_posterior(tree, arguments.out)

    posterior = tree["posterior"].to_dataset()
    shown = {
        "chance of starting here": posterior["initial"],
        "mean stay (years)": posterior["mean_stay"] / DAYS_A_YEAR,
        "shape": posterior["shape"],
        "mean log bilirubin (mg/dl)": posterior["mean"].sel(stream="bili"),
        "mean albumin (g/dl)": posterior["mean"].sel(stream="albumin"),
        "beta (per year)": posterior["beta"] * DAYS_A_YEAR,
    }
    for title, draws in shown.items():
        quantiles = draws.quantile([0.05, 0.5, 0.95], ("chain", "draw")).T.to_pandas()
        print(title, quantiles.to_string(float_format="{:.2f}".format), "", sep="\n")
    print(bayes.report(tree))
    print(f"{wall:.0f} s ({cpu:.0f} s of CPU)")


if __name__ == "__main__":
    main()
