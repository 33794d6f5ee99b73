"""Draw the pictures of docs/studies/validation.md from the stored results."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from hasmm_ppl import checks, plots
from hasmm_ppl.checks.score import looks_at
from hasmm_ppl.checks.suite import GROUP_SIZE, LOOKS
from hasmm_ppl.plots import canvas
from tests.examples import ROOT
from validation.campaign import RESULTS
from validation.small_errors import REPLICATIONS, SHARE, SIZES


def save(ax: Axes, name: str) -> None:
    folder = ROOT / "docs" / "images"
    folder.mkdir(exist_ok=True)
    ax.figure.savefig(folder / f"validation-{name}.png", dpi=100)


def power_curves(measured: xr.DataTree) -> Axes:
    """The share of seeds rejected by each look of the score test.

    A small error shows in proportion to its size times the root of the number of draws. So each
    look is placed at the error that the whole test would see as well. Rounding has no such rule.
    """
    layout = {"sharey": True, "figsize": (10, 2.9), "layout": "constrained"}
    figure, panels = plt.subplots(1, len(SIZES), **layout)
    groups, colours = REPLICATIONS // GROUP_SIZE, (canvas.INK, canvas.GREY)
    looks = xr.DataArray(looks_at(groups, LOOKS), dims="look")
    for ax, (fault, size) in zip(panels, SIZES.items(), strict=True):
        at, label = 100 * size * np.sqrt(looks / groups), f"{fault}:\nerror, %"
        if fault == "rounding":
            at, label = 100 * looks / groups, f"rounding to {size}:\nshare of the test run, %"
        for (name, runs), colour in zip(measured.children.items(), colours, strict=True):
            seeds = runs.to_dataset().sel(fault=fault)
            power = ((seeds.p <= SHARE) & (seeds.groups <= looks)).mean("replication")
            ax.plot(at, power, "o-", color=colour, markersize=4, clip_on=False, label=name)
        ax.set(xlim=(0, None), ylim=(0, 1), xlabel=label.replace("_", " "))
        ax.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("share rejected")
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=2, frameon=False)
    return panels[0]


def main() -> None:
    save(plots.rank_ecdfs(checks.load_result(RESULTS / "paths.nc"))[0], "paths")

    with xr.open_datatree(RESULTS / "reference.nc") as tree:
        episodes = [part.to_dataset(inherit=False) for part in tree.children.values()]
        events = xr.concat([part.drop_dims("reference_episode") for part in episodes], "quantity")
        save(plots.sampler_against_reference(events), "reference")

    save(plots.rank_ecdfs(checks.load_result(RESULTS / "parameters-marginal.nc"))[0], "parameters")

    with xr.open_datatree(RESULTS / "small-errors.nc") as measured:
        save(power_curves(measured), "power")


if __name__ == "__main__":
    main()
