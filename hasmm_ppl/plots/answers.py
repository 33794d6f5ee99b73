"""The results of `answers`. Each plot takes an answer as it is, or with its `answers.bands`."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.display import state_colours
from hasmm_ppl.plots import canvas

Answer = xr.DataArray | xr.Dataset


def occupancy(model: HASMM, answer: Answer, *, ax: Axes | None = None) -> Axes:
    """The chance of each state over time, from `answers.occupancy`.

    Parameters
    ----------
    model : HASMM
    answer : xarray.DataArray or xarray.Dataset
        Over `time` and `state`, as it is or with its `answers.bands`.
    ax : Axes, optional
        Where to draw. By default, in a new figure.
    """
    ax = _curves(model, _as_bands(answer, "time", "state"), "time", ax)
    ax.set(ylabel="chance of being in the state", ylim=(0, 1.02))
    return ax


def ending_curves(model: HASMM, answer: Answer, *, ax: Axes | None = None) -> Axes:
    """An episode's chance of each ending by the horizon, from `answers.ending_curves`.

    Parameters
    ----------
    model : HASMM
    answer : xarray.DataArray or xarray.Dataset
        Over `horizon` and `outcome`, as it is or with its `answers.bands`.
    ax : Axes, optional
        Where to draw. By default, in a new figure.
    """
    found = _as_bands(answer, "horizon", "outcome")
    ax = _curves(model, found, "horizon", ax)
    ax.set(ylabel="chance of having ended", ylim=(0, None))
    if "episode" in found.attrs:
        title = "Episode {episode}, from time {time:.4g}\n{note}".format(**found.attrs).strip()
        ax.set_title(canvas.literal(title), loc="left", fontsize="medium")
    return ax


def prevalence(
    model: HASMM, observed: xr.DataArray, expected: Answer, *, axes: Any = None
) -> canvas.Panels:
    """A panel for each state: `answers.observed_prevalence` against `expected_prevalence`.

    Parameters
    ----------
    model : HASMM
    observed : xarray.DataArray
        Over `time` and `state`.
    expected : xarray.DataArray or xarray.Dataset
        Over the same, as it is or with its `answers.bands`.
    axes : array_like of Axes, optional
        Where to draw, one for each panel. By default, in a new figure.

    Returns
    -------
    ndarray of Axes
        (states,)
    """
    colours = state_colours(model)
    seen, found = (_as_bands(each, "time", "state") for each in (observed, expected))
    panels = canvas.grid(axes, model.n_states, 3.2, 2.4)
    for ax, (name, colour) in zip(panels, colours.items(), strict=True):
        _curve(ax, found.sel(state=name), "time", colour)
        (dots,) = ax.plot(
            seen["time"], seen["estimate"].sel(state=name), ".", color=canvas.INK, ms=4
        )
        ax.set(xlabel=canvas.with_unit("time", model.time_unit), ylabel="share", ylim=(0, None))
        ax.set_title(canvas.literal(name), loc="left", fontsize="medium")
    canvas.legend(panels[0], {"observed": dots, "expected": Line2D([], [], color=canvas.GREY)})
    return panels


def expected_time(model: HASMM, answer: Answer, *, ax: Axes | None = None) -> Axes:
    """A bar for each state, from `answers.expected_time`.

    Parameters
    ----------
    model : HASMM
    answer : xarray.DataArray or xarray.Dataset
        Over `state`, as it is or with its `answers.bands`.
    ax : Axes, optional
        Where to draw. By default, in a new figure.
    """
    found, colours = _as_bands(answer, "state"), state_colours(model)
    names = found["state"].values
    ax = canvas.panel(ax, 0.9 + 0.35 * len(names))
    ax.barh(range(len(names)), found["estimate"], color=[colours[name] for name in names])
    _rows(ax, found, names)
    ax.set_xlabel(canvas.with_unit("expected time in the state", model.time_unit))
    return ax


def hazard_ratios(answer: Answer, *, axes: Any = None) -> canvas.Panels:
    """A forest plot for each term, from `answers.hazard_ratios`.

    Parameters
    ----------
    answer : xarray.DataArray or xarray.Dataset
        Over `move` and `term`, as it is or with its `answers.bands`.
    axes : array_like of Axes, optional
        Where to draw, one for each panel. By default, in a new figure.

    Returns
    -------
    ndarray of Axes
        (terms,)
    """
    found = _as_bands(answer, "move", "term")
    panels = canvas.grid(axes, found.sizes["term"], 4.2, 1.1 + 0.25 * found.sizes["move"])
    for ax, term in zip(panels, found["term"].values, strict=True):
        ax.axvline(1, color=canvas.PALE)
        ax.set(xscale="log", xlabel="hazard ratio")
        _rows(ax, found.sel(term=term), found["move"].values)
        low, high = ax.get_xlim()
        wide = LogLocator(subs=(1, 3) if high < 1000 * low else (1,), numticks=7)
        ax.xaxis.set_major_locator(wide if high > 10 * low else MaxNLocator(4))
        ax.xaxis.set_minor_locator(NullLocator())
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_title(canvas.literal(term), loc="left", fontsize="medium")
    return panels


def _as_bands(answer: Answer, *dims: str) -> xr.Dataset:
    if isinstance(answer, xr.DataArray):
        answer = xr.Dataset({"estimate": answer}, attrs=answer.attrs)
    if not isinstance(answer, xr.Dataset) or "estimate" not in answer or {*answer.dims} != {*dims}:
        raise InputError(f"this plot takes a result of hasmm_ppl.answers over {list(dims)}")
    return answer


def _curves(model: HASMM, found: xr.Dataset, along: str, ax: Axes | None) -> Axes:
    colours, (by,) = state_colours(model), set(found.dims) - {along}
    ax, names = canvas.panel(ax, names=found.sizes[by]), found[by].values
    canvas.legend(ax, {k: _curve(ax, found.sel({by: k}), along, colours[k]) for k in names})
    ax.set_xlabel(canvas.with_unit(along, model.time_unit))
    return ax


def _curve(ax: Axes, found: xr.Dataset, along: str, colour: str) -> Line2D:
    found = found.sortby(along)
    if "lower" in found:
        ax.fill_between(
            found[along], found["lower"], found["upper"], color=colour, alpha=0.25, lw=0
        )
    ax.margins(x=0)
    return ax.plot(found[along], found["estimate"], color=colour)[0]


def _rows(ax: Axes, found: xr.Dataset, names: Any) -> None:
    """A dot and its interval on each line. One without an end runs off the axes."""
    lines = np.arange(len(names))
    ax.plot(found["estimate"], lines, "o", color=canvas.INK, markersize=4)
    if "lower" in found:
        bounded = np.isfinite(found["upper"].values)
        ends = found["lower"].values[bounded], found["upper"].values[bounded]
        ax.hlines(lines[bounded], *ends, color=canvas.INK, linewidth=1.2)
        for line in lines[np.isinf(found["upper"].values)]:
            ax.axhline(line, color=canvas.GREY, linewidth=1, linestyle=":")
    ax.set_yticks(lines, map(canvas.literal, names))
    ax.set_ylim(len(names) - 0.4, -0.6)
