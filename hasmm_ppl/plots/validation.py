"""The results of `hasmm_ppl.checks`."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hasmm_ppl._arguments import check_count
from hasmm_ppl._names import listing
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.display import state_colours
from hasmm_ppl.plots import canvas


def rank_ecdfs(
    results: xr.Dataset | xr.DataTree | Mapping[str, xr.Dataset],
    quantities: Sequence[str] | int = 6,
    *,
    axes: Any = None,
) -> canvas.Panels:
    """A panel for each quantity: the ECDF of its ranks less the uniform's, in its band.

    The bands hold jointly over all that was tested, so a curve leaves one exactly when its quantity
    is off.

    Parameters
    ----------
    results : xarray.Dataset or xarray.DataTree or mapping
        A check of ranks, or a tree that holds just one. A dict of results by name, such as two
        samplers', draws them together.
    quantities : sequence of str or int
        Their names, or a number, which picks those most off.
    axes : array_like of Axes, optional
        Where to draw, one for each panel. By default, in a new figure.

    Returns
    -------
    ndarray of Axes
        (quantities,)

    Raises
    ------
    InputError
        If a result has no ranks, or a quantity is unknown.
    """
    single = isinstance(results, xr.Dataset | xr.DataTree) or not isinstance(results, Mapping)
    given: Any = {"": results} if single else results
    named = {str(name): _part(result, "ecdf", "a check of ranks") for name, result in given.items()}
    chosen = _choose(list(named.values()), quantities)
    panels, styles = canvas.grid(axes, len(chosen), 2.9, 2.3), canvas.series_styles(named)
    for ax, quantity in zip(panels, chosen, strict=True):
        for name, result in named.items():
            if quantity in result["quantity"].values:
                row, fraction = result.sel(quantity=quantity), result["fraction"].values
                x = np.concatenate([[0], fraction, [1]])
                curve, lower, upper = (
                    np.pad(row[part].values - fraction, 1) for part in ("ecdf", "lower", "upper")
                )
                ax.fill_between(x, lower, upper, color=canvas.PALE, linewidth=0)
                ax.plot(x, curve, **styles[name])
        ax.set(xlim=(0, 1), xticks=[0, 0.5, 1], xlabel="fractional rank")
        ax.set_title(canvas.literal(textwrap.fill(quantity, 30)), loc="left", fontsize="medium")
        if axes is not None or ax.get_subplotspec().is_first_col():
            ax.set_ylabel("ECDF less uniform")
    if not single:
        lines = {name: Line2D([], [], **style) for name, style in styles.items()}
        canvas.legend(canvas.top_right(panels), lines, outside=True)
    return panels


def sampler_against_reference(
    result: xr.Dataset | xr.DataTree, model: HASMM | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each event's probability under the sampler and under the reference. Rings mark those off.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataTree
        From `checks.compare_with_reference`, or a tree that holds just one such.
    model : HASMM, optional
        With it, the events of being in a state take that state's colour.
    ax : Axes, optional
        Where to draw. By default, in a new figure.
    """
    result = _part(result, "reference", "compare_with_reference")
    colours = {} if model is None else state_colours(model)
    x, y, state = (result[name].values for name in ("reference", "sampler", "state"))
    ax, entries = canvas.panel(ax, 3.8, 6.2, len(colours)), {}
    ax.axline((0, 0), slope=1, color=canvas.GREY, linewidth=1, linestyle=":", zorder=0)
    groups = {f"in {name}": (state == name, "o", colour) for name, colour in colours.items()}
    rest = ~np.isin(state, list(colours))
    kinds = result["kind"].values
    for kind, marker in zip(pd.unique(kinds), "o+x12", strict=False):
        groups[kind] = (rest & (kinds == kind), marker, canvas.INK)
    for name, (member, marker, colour) in groups.items():
        if member.any():
            entries[name] = ax.scatter(x[member], y[member], 16, colour, marker=marker, lw=0.7)
    _ring_those_off(ax, result, x, y, entries)
    ax.set(xlabel="probability under the reference", ylabel="probability under the sampler")
    return ax


def filter_calibration(
    result: xr.Dataset | xr.DataTree, model: HASMM | None = None, *, ax: Axes | None = None
) -> Axes:
    """How often a filter's forecasts came true, for each state and the risk. Rings mark those off.

    A dot is a group of forecasts, and is larger the more it holds: small ones stray by chance.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataTree
        From `checks.calibrate_filter`, or a tree that holds just one such.
    model : HASMM, optional
        With it, each state has its colour.
    ax : Axes, optional
        Where to draw. By default, in a new figure.
    """
    result = _part(result, "binned", "calibrate_filter")
    colours = {} if model is None else state_colours(model)
    x, y, count = (result[name].values for name in ("predicted", "observed", "count"))
    targets = result["target"].values
    ax, entries = canvas.panel(ax, 3.8, 6.6, len(set(targets))), {}
    ax.axline((0, 0), slope=1, color=canvas.GREY, linewidth=1, linestyle=":", zorder=0)
    styles = canvas.series_styles(pd.unique(targets)) | {"risk": {"color": canvas.INK}}
    styles |= {f"chance of {name}": {"color": colour} for name, colour in colours.items()}
    for target in pd.unique(targets):
        member, colour = targets == target, styles[target]["color"]
        area = 50 * np.sqrt(count[member] / count.max())
        ax.scatter(x[member], y[member], area, colour, linewidths=0, alpha=0.85)
        entries[target] = Line2D([], [], marker="o", linestyle="", color=colour)
    _ring_those_off(ax, result, x, y, entries)
    ax.set(xlabel="mean forecast", ylabel="observed share")
    return ax


def _ring_those_off(ax: Axes, result: xr.Dataset, x: Any, y: Any, entries: dict[str, Any]) -> None:
    off = result["p_value"].values <= result.attrs["false_alarm_rate"]
    if off.any():
        rings = ax.scatter(x[off], y[off], 70, facecolors="none", edgecolors=canvas.INK, lw=0.6)
        entries = entries | {f"off ({off.sum()} of {len(off)})": rings}
    ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), aspect="equal")
    canvas.legend(ax, entries, outside=True)


def _part(result: Any, variable: str, source: str) -> xr.Dataset:
    """The result itself or, of a tree, its one check that has this variable."""
    parts = {"": result}
    if isinstance(result, xr.DataTree):
        parts = {node.name or "": node.to_dataset(inherit=False) for node in result.subtree}
    found = [n for n, part in parts.items() if isinstance(part, xr.Dataset) and variable in part]
    if len(found) > 1:
        raise InputError(f"choose one part of the tree, as result[name]: {listing(found)}")
    if not found:
        raise InputError(f"this plot needs the result of {source}")
    part: xr.Dataset = parts[found[0]]
    return part


def _choose(results: list[xr.Dataset], quantities: Sequence[str] | int) -> list[str]:
    if not sum(result.sizes["quantity"] for result in results):
        raise InputError("the result has no ranks to show")
    tests = pd.concat([result[["p_value", "effect_size"]].to_dataframe() for result in results])
    order = np.lexsort([-tests["effect_size"].abs(), tests["p_value"]])
    known = list(dict.fromkeys(tests.index[order]))
    if isinstance(quantities, str):
        quantities = [quantities]
    if np.ndim(quantities) == 0:
        return known[: check_count("quantities", quantities)]
    wanted = np.asarray(quantities).tolist()
    if not wanted or not set(wanted) <= set(known):
        raise InputError(f"quantities must be among {known}, not {wanted}")
    return list(wanted)
