"""Plots of the results of `answers`, with or without their confidence bands."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hasmm_ppl._names import match
from hasmm_ppl.answers.hazards import CUMULATIVE_HAZARD, HAZARD
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.display import state_colours
from hasmm_ppl.plots import canvas

Answer = xr.DataArray | xr.Dataset


def occupancy(model: HASMM, answer: Answer, *, ax: Axes | None = None) -> Axes:
    """Plot the state occupation probabilities over time.

    Parameters
    ----------
    model : HASMM
    answer : xarray.DataArray or xarray.Dataset
        The result of `answers.occupancy`, or its `answers.bands`.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.
    """
    ax = _curves(model, _as_bands(answer, "time", "state"), "time", ax)
    ax.set(ylabel="occupation probability", ylim=(0, 1.02))
    return ax


def ending_curves(model: HASMM, answer: Answer, *, ax: Axes | None = None) -> Axes:
    """Plot an episode's cumulative incidence of each outcome against the horizon.

    Parameters
    ----------
    model : HASMM
    answer : xarray.DataArray or xarray.Dataset
        The result of `answers.ending_curves`, or its `answers.bands`.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.
    """
    bands = _as_bands(answer, "horizon", "outcome")
    ax = _curves(model, bands, "horizon", ax)
    ax.set(ylabel="cumulative incidence", ylim=(0, None))
    if "episode" in bands.attrs:
        title = "Episode {episode}, from time {time:.4g}\n{note}".format(**bands.attrs).strip()
        canvas.title(ax, title)
    return ax


def prevalence(
    model: HASMM, observed: xr.DataArray, expected: Answer, *, axes: Any = None
) -> canvas.Panels:
    """Plot observed against expected prevalence, with a panel for each state.

    Parameters
    ----------
    model : HASMM
    observed : xarray.DataArray
        The result of `answers.observed_prevalence`.
    expected : xarray.DataArray or xarray.Dataset
        The result of `answers.expected_prevalence`, or its `answers.bands`.
    axes : array_like of Axes, optional
        One for each panel. By default, a new figure is made.

    Returns
    -------
    ndarray of Axes
        One for each state.
    """
    points, bands = (_as_bands(each, "time", "state") for each in (observed, expected))
    time_label = canvas.with_unit("time", model.time_unit)
    panels = canvas.grid(axes, model.n_states, 3.2, 2.4)
    for ax, (name, colour) in zip(panels, state_colours(model).items(), strict=True):
        _curve(ax, bands.sel(state=name), "time", colour)
        (dots,) = ax.plot(
            points["time"], points["estimate"].sel(state=name), ".", color=canvas.INK, ms=4
        )
        ax.set(xlabel=time_label, ylabel="prevalence", ylim=(0, None))
        canvas.title(ax, name)
    canvas.legend(panels[0], {"observed": dots, "expected": Line2D([], [], color=canvas.GREY)})
    return panels


def expected_time(model: HASMM, answer: Answer, *, ax: Axes | None = None) -> Axes:
    """Plot the expected total time in each state as a bar.

    Parameters
    ----------
    model : HASMM
    answer : xarray.DataArray or xarray.Dataset
        The result of `answers.expected_time`, or its `answers.bands`.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.
    """
    bands, colours = _as_bands(answer, "state"), state_colours(model)
    names = bands["state"].values
    ax = canvas.panel(ax, 0.9 + 0.35 * len(names))
    ax.barh(range(len(names)), bands["estimate"], color=[colours[name] for name in names])
    _forest(ax, bands, names)
    ax.set_xlabel(canvas.with_unit("expected time in the state", model.time_unit))
    return ax


def hazard_ratios(answer: Answer, *, axes: Any = None) -> canvas.Panels:
    """Draw a forest plot of the transitions' hazard ratios, with a panel for each term.

    Parameters
    ----------
    answer : xarray.DataArray or xarray.Dataset
        The result of `answers.hazard_ratios`, or its `answers.bands`.
    axes : array_like of Axes, optional
        One for each panel. By default, a new figure is made.

    Returns
    -------
    ndarray of Axes
        One for each term.
    """
    bands = _as_bands(answer, "move", "term")
    panels = canvas.grid(axes, bands.sizes["term"], 4.2, 1.1 + 0.25 * bands.sizes["move"])
    for ax, term in zip(panels, bands["term"].values, strict=True):
        ax.axvline(1, color=canvas.PALE)
        ax.set(xscale="log", xlabel="hazard ratio")
        _forest(ax, bands.sel(term=term), bands["move"].values)
        canvas.log_ticks(ax.xaxis, 4)
        canvas.title(ax, term)
    return panels


def hazard_curves(
    model: HASMM, answer: Answer, observed: xr.Dataset | None = None, *, axes: Any = None
) -> canvas.Panels:
    """Plot each transition's hazard in its own panel, in the colour of the destination state.

    Parameters
    ----------
    model : HASMM
    answer : xarray.DataArray or xarray.Dataset
        The result of `answers.hazard_curves`, or its `answers.bands`.
    observed : xarray.Dataset, optional
        The result of `answers.nelson_aalen`, to compare with cumulative hazards.
    axes : array_like of Axes, optional
        One for each panel. By default, a new figure is made.

    Returns
    -------
    ndarray of Axes
        One for each transition.
    """
    name = answer.attrs.get("answer") or getattr(answer, "name", None) or HAZARD
    bands, colours = _as_bands(answer, "time", "move"), state_colours(model)
    if observed is not None and name != CUMULATIVE_HAZARD:
        raise InputError(
            "Nelson-Aalen estimates are cumulative; give hazard_curves cumulative=True"
        )
    steps = None if observed is None else _as_bands(observed, "time", "move")
    forward = steps is not None and steps.attrs.get("clock") == "forward"
    panels = canvas.grid(axes, bands.sizes["move"], 3.2, 2.6)
    for ax, transition in zip(panels, bands["move"].values, strict=True):
        colour = next(c for state, c in colours.items() if transition.endswith(f" -> {state}"))
        entries = {"model": _curve(ax, bands.sel(move=transition), "time", colour)}
        if steps is not None and (seen := match(transition, steps["move"].values.tolist())):
            shown = steps["estimate"].sel(move=seen, time=slice(bands["time"].max()))
            [entries["Nelson-Aalen"]] = ax.step(
                shown["time"], shown, where="post", color=canvas.INK, linewidth=1
            )
        along = canvas.with_unit("time" if forward else "time in the state", model.time_unit)
        ax.set(xlabel=along, ylabel=name, ylim=(0, None))
        canvas.title(ax, transition)
        if len(entries) > 1 and not any(panel.get_legend() for panel in panels):
            canvas.legend(ax, entries)
    return panels


def _as_bands(answer: Answer, *dims: str) -> xr.Dataset:
    if isinstance(answer, xr.DataArray):
        answer = xr.Dataset({"estimate": answer}, attrs=answer.attrs)
    if not isinstance(answer, xr.Dataset) or "estimate" not in answer or {*answer.dims} != {*dims}:
        raise InputError(f"this plot takes a result of hasmm_ppl.answers over {list(dims)}")
    return answer


def _curves(model: HASMM, bands: xr.Dataset, along: str, ax: Axes | None) -> Axes:
    colours, (by,) = state_colours(model), set(bands.dims) - {along}
    ax, names = canvas.panel(ax, names=bands.sizes[by]), bands[by].values
    canvas.legend(ax, {k: _curve(ax, bands.sel({by: k}), along, colours[k]) for k in names})
    ax.set_xlabel(canvas.with_unit(along, model.time_unit))
    return ax


def _curve(ax: Axes, bands: xr.Dataset, along: str, colour: str) -> Line2D:
    bands = bands.sortby(along)
    if "lower" in bands:
        ax.fill_between(
            bands[along], bands["lower"], bands["upper"], color=colour, alpha=0.25, lw=0
        )
    ax.margins(x=0)
    return ax.plot(bands[along], bands["estimate"], color=colour)[0]


def _forest(ax: Axes, bands: xr.Dataset, names: Any) -> None:
    """Draw an estimate and its interval in each row. An unbounded interval is a dotted line."""
    lines = np.arange(len(names))
    ax.plot(bands["estimate"], lines, "o", color=canvas.INK, markersize=4)
    if "lower" in bands:
        bounded = np.isfinite(bands["upper"].values)
        ends = bands["lower"].values[bounded], bands["upper"].values[bounded]
        ax.hlines(lines[bounded], *ends, color=canvas.INK, linewidth=1.2)
        for line in lines[np.isinf(bands["upper"].values)]:
            ax.axhline(line, color=canvas.GREY, linewidth=1, linestyle=":")
    ax.set_yticks(lines, map(canvas.literal, names))
    ax.set_ylim(len(names) - 0.4, -0.6)
