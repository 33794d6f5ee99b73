"""Plots of a cohort: its state paths, the lengths of its episodes, and their outcomes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hasmm_ppl._types import CENSORED, Ints, Seed
from hasmm_ppl.checks.goodness_of_fit import check_endings
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.data.records import bind
from hasmm_ppl.data.simulation import outside_covariates
from hasmm_ppl.data.survival import incidence
from hasmm_ppl.data.validity import check_endings_known
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.display import state_colours
from hasmm_ppl.plots import canvas

_HATCHES = ("", "////", "....", "xxxx")


def paths(model: HASMM, paths: Paths, episode: object = None, *, ax: Axes | None = None) -> Axes:
    """Draw each state path as a row, coloured by state, with the longest at the bottom.

    Parameters
    ----------
    model : HASMM
    paths : Paths
        The result of `sample_paths`, or a simulation's true paths.
    episode : optional
        The id of the episode to draw. By default, all are drawn.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Raises
    ------
    InputError
        If the paths have a state that the model lacks, or do not include the episode.
    """
    colours = state_colours(model)
    chosen = choose_paths(model, paths, episode)
    ax = canvas.panel(ax, 3.4, 7.0, len(colours))
    draw_paths(ax, colours, paths, chosen)
    ax.set(xlabel=canvas.with_unit("time", model.time_unit), ylabel=f"paths ({len(chosen):,})")
    canvas.legend(ax, canvas.swatches(colours), outside=True)
    return ax


def choose_paths(model: HASMM, paths: Paths, episode: object) -> Ints:
    """The indices of an episode's paths, or of all, with similar paths next to each other."""
    canvas.expect(paths, Paths, "paths")
    if not set(paths.states) <= set(model.states):
        raise InputError(
            f"the paths have the states {list(paths.states)}, and the model {list(model.states)}"
        )
    index = np.arange(len(paths.episodes) * paths.draws).reshape(-1, paths.draws)
    if episode is not None:
        index = index[canvas.positions_of(paths.episodes, episode)]
    chosen = index.ravel()
    keys = [paths.last_entry.ravel()[chosen], -paths.end_time[chosen // paths.draws]]
    return chosen[np.lexsort(keys)]


def draw_paths(ax: Axes, colours: dict[str, str], paths: Paths, chosen: Ints) -> None:
    row = np.full(len(paths.offsets) - 1, -1)
    row[chosen] = np.arange(len(chosen))
    y = row[paths.path_of_stay]
    shown = y >= 0
    left, right, y = paths.start[shown], paths.end[shown], y[shown]
    corners = np.transpose([[left, y], [right, y], [right, y + 1], [left, y + 1]], (2, 0, 1))
    fills = [colours[paths.states[i]] for i in paths.state[shown]]
    # Antialiasing would leave a pale line between rows.
    ax.add_collection(
        PolyCollection(list(corners), facecolors=fills, linewidths=0, antialiaseds=False)
    )
    ax.set(xlim=(0, right.max(initial=0) or 1), ylim=(0, len(chosen) or 1), yticks=[])
    ax.spines["left"].set_visible(False)


def lengths(cohort: Cohort, model: HASMM | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a histogram of the episodes' lengths, stacked by outcome.

    Parameters
    ----------
    cohort : Cohort
    model : HASMM, optional
        It supplies the outcomes' colours.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Raises
    ------
    InputError
        If the cohort is empty, or does not match the model.
    """
    ending, names = _endings(cohort, model)
    ax = canvas.panel(ax)
    edges = np.histogram_bin_edges(cohort.end_time, int(np.clip(len(cohort) ** 0.5 * 2, 5, 40)))
    styles: dict[str, dict[str, Any]] = {
        name: {"facecolor": state_colours(model)[name]}
        if model
        else {"facecolor": canvas.GREY, "hatch": _HATCHES[k % len(_HATCHES)]}
        for k, name in enumerate(names.values())
    }
    below, entries = np.zeros(len(edges) - 1), {}
    for code, name in (names | {CENSORED: "censored"}).items():
        counts = np.histogram(cohort.end_time[ending == code], edges)[0]
        if counts.any():
            style = {"facecolor": canvas.PALE} if code == CENSORED else styles[name]
            entries[f"{name} ({counts.sum():,})"] = ax.stairs(
                below + counts, edges, baseline=below, fill=True, edgecolor="white", **style
            )
            below = below + counts
    ax.set(
        xlabel=canvas.with_unit("length of the episode", _unit(cohort, model)), ylabel="episodes"
    )
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    canvas.legend(ax, entries)
    return ax


def endings(
    cohort: Cohort, model: HASMM | None = None, *, seed: Seed = 0, ax: Axes | None = None
) -> Axes:
    """Plot the cumulative incidence of each outcome.

    The curves are Aalen-Johansen estimates, or Turnbull's if some end times are interval-censored.

    Parameters
    ----------
    cohort : Cohort
    model : HASMM, optional
        Adds its predictions, from episodes simulated with the cohort's covariates. They are
        left out if it has a time-varying covariate that it cannot forecast.
    seed : int or numpy.random.Generator
        The seed of that simulation.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Raises
    ------
    InputError
        If the cohort does not match the model, or has no outcomes.
    """
    ending, names = _endings(cohort, model)
    if not names:
        raise InputError("no episode has an outcome, so there is no cumulative incidence to plot")
    predicted = None
    if model and not outside_covariates(model) and (model.sampling or not model.varies):
        predicted = check_endings(model, cohort, simulations=4000, seed=seed)
    ax, after = canvas.panel(ax), np.fmin(cohort.ended_after, cohort.end_time)
    times, codes = np.unique([0 * after, after, cohort.end_time]), np.array(list(names))
    observed = incidence(cohort.end_time, ending, codes, times, cohort.entry_time, after)
    entries, style = {}, "default" if (after < cohort.end_time).any() else "steps-post"
    for k, (name, estimate) in enumerate(zip(names.values(), observed, strict=True)):
        colour = state_colours(model)[name] if model else canvas.INK
        dashes = "-" if model else canvas.DASHES[k % len(canvas.DASHES)]
        (entries[name],) = ax.plot(times, estimate, drawstyle=style, color=colour, linestyle=dashes)
        if predicted is not None:
            curve = predicted["predicted_incidence"].sel(outcome=name)
            ax.plot(curve["time"], curve, "--", color=colour, linewidth=1)
    if predicted is not None:
        entries["predicted by the model"] = Line2D([], [], ls="--", lw=1, color=canvas.GREY)
    ax.set(xlabel=canvas.with_unit("time", _unit(cohort, model)), ylabel="cumulative incidence")
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    canvas.legend(ax, entries)
    return ax


def _endings(cohort: Cohort, model: HASMM | None) -> tuple[Ints, dict[int, str]]:
    """Each episode's outcome as an integer code, and the name of each code."""
    canvas.expect(cohort, Cohort, "cohort")
    if not len(cohort):
        raise InputError("the cohort has no episodes")
    if model is not None:
        return bind(model, cohort).outcome, {model.states.index(n): n for n in model.outcomes}
    check_endings_known(cohort)
    names = sorted(set(filter(None, cohort.outcome)))
    codes = [CENSORED if name is None else names.index(name) for name in cohort.outcome]
    return np.array(codes), dict(enumerate(names))


def _unit(cohort: Cohort, model: HASMM | None) -> str | None:
    return cohort.time_unit or (model.time_unit if model else None)
