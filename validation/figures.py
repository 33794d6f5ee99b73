"""Draw the pictures of docs/validation.md, from the stored results and two short controls."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import hasmm_ppl as hp
from hasmm_ppl import checks, plots, published
from tests.examples import ROOT
from validation.campaign import RESULTS

MODEL = checks.example_model()
SAMPLERS = {"exact": hp.sample_paths, "published": published.sample_paths}


def save(ax: Axes, name: str) -> None:
    folder = ROOT / "docs" / "images"
    folder.mkdir(exist_ok=True)
    ax.get_figure(root=True).savefig(folder / f"validation-{name}.png", dpi=100)


def main() -> None:
    ranks = {
        name: checks.calibrate_paths(sampler, MODEL, replications=1000, thin=1, seed=1)
        for name, sampler in SAMPLERS.items()
    }
    save(plots.rank_ecdfs(ranks)[0], "paths")

    cohort = checks.Design().simulate(MODEL, 5, np.random.default_rng(1)).cohort
    reference = checks.reference_posterior(MODEL, cohort, seed=1)
    _, axes = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
    for ax, (name, sampler) in zip(axes, SAMPLERS.items(), strict=True):
        result = checks.compare_with_reference(sampler, MODEL, cohort, reference=reference, seed=1)
        plots.sampler_against_reference(result, MODEL, ax=ax).set_title(name)
    save(axes[0], "reference")

    routes = {r: checks.load_result(RESULTS / f"parameters-{r}.nc") for r in ("marginal", "ffbs")}
    save(plots.rank_ecdfs(routes)[0], "parameters")
    forecasts = checks.load_result(RESULTS / "filter.nc", "risk within 5")
    save(plots.filter_calibration(forecasts, MODEL), "filter")


if __name__ == "__main__":
    main()
