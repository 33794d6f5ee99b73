"""Are the stays in the grades of allograft vasculopathy exponential? Four laws, compared by LOO.

    python inference/cav_loo.py [FOLDER] [--out FOLDER]    (the first holds cav.csv, or HASMM_DATA)

The data are `cav` from R's msm: 622 heart transplants. As in msm's hidden Markov model nobody
recovers, a grade can be read as its neighbour, and death is timed exactly. Only the stays' law
differs: the next grade does not depend on a stay's length, and the priors are the defaults. Each
posterior is stored in --out, and is not sampled again if it is there.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import hasmm_ppl as hp
from hasmm_ppl import bayes

TABLE = Path(__file__).parent / "results" / "cav-loo.csv"
MOVES = {"1": ["2", "died"], "2": ["3", "died"], "3": ["died"]}
HELD = ["beta", "initial[1]=1", "probabilities[1, state, 3]=0", "probabilities[3, state, 1]=0"]
MODELS = {
    "Markov": {"markov": True},
    "Weibull": {"stays": "weibull"},
    "Gamma": {"stays": "gamma"},
    "log-normal": {"stays": "lognormal"},
}


def read(folder: Path) -> hp.Cohort:
    """The grade at the transplant is 1 by definition, so it is no reading."""
    cohort = hp.read_cohort(
        folder / "cav.csv",
        columns={"episode": "PTNUM", "time": "years", "outcome": "state"},
        streams=["state"],
        outcomes={4: "died"},
        time_unit="years",
    )
    return cohort.replace(values=np.where(cohort.times[:, None] == 0, np.nan, cohort.values))


def posterior(cohort: hp.Cohort, name: str, folder: Path, workers: int) -> xr.DataTree:
    path = folder / f"cav-{name}.nc"
    if not path.exists():
        began = sum(os.times()[:4])  # With the time of the chains' processes.
        model = {"moves": MOVES, "endings": "instant", "families": "categorical", "fixed": HELD}
        start = {"method": "lbfgs", "options": hp.FitOptions(restarts=1, tol=1e-3)}
        run = {"draws": 250, "tune": 100, "searches": 1, "seed": 1, "workers": workers}
        tree = bayes.sample(cohort, **model, **MODELS[name], **start, **run)
        if tree.attrs.get("stopped") == "interrupted":
            raise KeyboardInterrupt
        tree.attrs["cpu"] = sum(os.times()[:4]) - began
        bayes.save_posterior(tree, path)
    tree = bayes.load_posterior(path)
    print(f"{name}: {bayes.report(tree)}\n", flush=True)
    return tree


def summary(tree: xr.DataTree) -> dict[str, float]:
    """The run's diagnostics, and each grade's stay: 5%, 50% and 95% points of the posterior."""
    found = tree["diagnostics"]
    row = {
        "draws": tree.attrs["draws"],
        "r_hat": found["r_hat"].max().item(),
        "ess_bulk": found["ess_bulk"].min().item(),
        "ess_tail": found["ess_tail"].min().item(),
        "divergences": found["divergences"].sum().item(),
        "pareto_k": found["pareto_k"].max().item(),
        "cpu_seconds": tree.attrs["cpu"],
    }
    stays = np.array([model.mean_stays().values[:3] for model in bayes.posterior_models(tree)])
    quantities = {"mean_stay": stays} | {
        name: np.concatenate(tree["posterior"][name].values)
        for name in ("shape", "log_sd")
        if name in tree["posterior"]
    }
    for name, draws in quantities.items():
        for grade, points in zip(MOVES, np.percentile(draws, [5, 50, 95], axis=0).T, strict=True):
            row |= {f"{name}[{grade}] {q}%": x for q, x in zip((5, 50, 95), points, strict=True)}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", default=os.environ.get("HASMM_DATA"))
    parser.add_argument("--out", type=Path, default=Path("cav-posteriors"))
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.folder is None:
        parser.error("give the folder of cav.csv, or set HASMM_DATA")
    arguments.out.mkdir(parents=True, exist_ok=True)
    cohort = read(arguments.folder)
    trees = {name: posterior(cohort, name, arguments.out, arguments.workers) for name in MODELS}
    table = bayes.compare(trees)
    elpd = pd.DataFrame({name: tree["diagnostics"]["elpd_loo"] for name, tree in trees.items()})
    gain = elpd.sub(elpd["Markov"], axis=0)
    table = table.assign(gain=gain.sum(), gain_se=np.sqrt(len(gain) * gain.var()))
    table = table.join(pd.DataFrame({name: summary(tree) for name, tree in trees.items()}).T)
    table.to_csv(TABLE, index_label="stays", float_format="%.6g")
    print(table.T.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
