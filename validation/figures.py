"""Draw the pictures of docs/validation.md from the stored results."""

import xarray as xr
from matplotlib.axes import Axes

from hasmm_ppl import checks, plots
from tests.examples import ROOT
from validation.campaign import RESULTS


def save(ax: Axes, name: str) -> None:
    folder = ROOT / "docs" / "images"
    folder.mkdir(exist_ok=True)
    ax.figure.savefig(folder / f"validation-{name}.png", dpi=100)


def main() -> None:
    save(plots.rank_ecdfs(checks.load_result(RESULTS / "paths.nc"))[0], "paths")

    with xr.open_datatree(RESULTS / "reference.nc") as tree:
        episodes = [part.to_dataset(inherit=False) for part in tree.children.values()]
        events = xr.concat([part.drop_dims("reference_episode") for part in episodes], "quantity")
        save(plots.sampler_against_reference(events), "reference")

    routes = {r: checks.load_result(RESULTS / f"parameters-{r}.nc") for r in ("marginal", "ffbs")}
    save(plots.rank_ecdfs(routes)[0], "parameters")


if __name__ == "__main__":
    main()
