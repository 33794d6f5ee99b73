"""Plots of a model's distributions, at the reference values of any covariates."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._names import match
from hasmm_ppl._types import Floats
from hasmm_ppl.emissions.kernels import correlation
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.display import state_colours
from hasmm_ppl.model.summaries import exit_probabilities
from hasmm_ppl.plots import canvas

_POINTS = 400


def stay_distributions(model: HASMM, *, until: float | None = None, ax: Axes | None = None) -> Axes:
    """Plot the density of the sojourn time in each state, with a dot at its mean.

    Parameters
    ----------
    model : HASMM
    until : float, optional
        The longest sojourn shown. By default it is the largest 97% quantile of any state.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.
    """
    colours, sojourns = _timed_colours(model), [d for d in model.laws() if not d.instant]
    time = _times(until, max(float(d.quantile(np.array(0.97))) for d in sojourns))[1:]
    ax, entries, top = canvas.panel(ax, names=len(colours)), {}, 0.0
    for sojourn, (name, colour) in zip(sojourns, colours.items(), strict=True):
        mean, density = sojourn.mean(), np.exp(sojourn.log_density(time))
        (entries[f"{name} (mean {_rounded(mean)})"],) = ax.plot(time, density, color=colour)
        ax.plot(mean, np.exp(sojourn.log_density(np.array(mean))), "o", color=colour, markersize=4)
        # A density that is infinite at 0 must not set the scale.
        top = max(top, density[_POINTS // 40] if sojourn.power < 1 else density.max())
    ax.set(xlim=(0, time[-1]), ylim=(0, 1.05 * top or 1), ylabel="density")
    ax.set_xlabel(canvas.with_unit("sojourn time", model.time_unit))
    canvas.legend(ax, entries)
    return ax


def transition_functions(
    model: HASMM, *, until: float | None = None, axes: Any = None
) -> canvas.Panels:
    """Plot the probability of each next state, given the time at which a sojourn ends.

    The grey area is the density of the sojourn time. Where it is low, the data say little.

    Parameters
    ----------
    model : HASMM
    until : float, optional
        The longest sojourn shown. By default it is each state's 99% quantile.
    axes : array_like of Axes, optional
        One for each panel. By default, a new figure is made.

    Returns
    -------
    ndarray of Axes
        One for each transient state.

    Raises
    ------
    InputError
        If every state is absorbing.
    """
    colours, sojourns = state_colours(model), model.laws()
    transient = np.flatnonzero(~model.absorbing).tolist()
    if not transient:
        raise InputError("every state is absorbing, so the model has no transitions")
    panels = canvas.grid(axes, len(transient), 3.6, 2.7, names=len(colours))
    crowded = len(colours) > canvas.MOST_INSIDE
    for ax, i in zip(panels, transient, strict=True):
        time = _times(until, float(sojourns[i].quantile(np.array(0.99))))[1:]
        density = np.exp(sojourns[i].log_density(time))
        height = 0.3 * density / (density[_POINTS // 40 :].max() or 1)
        ax.fill_between(time, height, color=canvas.PALE, linewidth=0)
        probability = exit_probabilities(model, model.parameters, i, time)
        entries = {}
        for j in np.flatnonzero(model.allowed[i]):
            name = model.states[j]
            (entries[f"to {name}"],) = ax.plot(time, probability[:, j], color=colours[name])
        ax.set(xlim=(0, time[-1]), ylim=(-0.02, 1.02), ylabel="probability of the next state")
        ax.set_xlabel(canvas.with_unit("sojourn time", model.time_unit))
        _state_title(ax, f"from {model.states[i]}", colours[model.states[i]])
        if not crowded:
            canvas.legend(ax, entries)
    if crowded:
        canvas.legend(canvas.top_right(panels), canvas.swatches(colours))
    return panels


def kernels(
    model: HASMM, *, stream: str | None = None, until: float | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each state's autocorrelation within a sojourn, without the measurement noise.

    A state with the white kernel has a dot at lag 0.

    Parameters
    ----------
    model : HASMM
    stream : str, optional
        The stream to show. By default, each of a state's independent streams has a thin line.
    until : float, optional
        The longest lag shown. By default it is 3.5 times the largest median length scale.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Raises
    ------
    InputError
        If the stream is not a Gaussian process, or the model has none.
    """
    colours, processes = state_colours(model), _processes(model)
    named = stream and match(stream, model.streams)
    names, kernel_of, scales = [], [], []
    for i, block, values in processes:
        shown = [
            k for k, d in enumerate(block.streams) if stream is None or model.streams[d] == named
        ]
        if shown:
            names.append(model.states[i])
            kernel_of.append(block.kernel)
            scales.append(np.unique(values.length_scale[shown if block.independent else [0]]))
    if not names:
        known = sorted({model.streams[d] for _, block, _ in processes for d in block.streams})
        raise InputError(f"stream must be one of {known}, not {stream!r}")
    typical = [np.median(s) for s, k in zip(scales, kernel_of, strict=True) if k != "white"]
    lag = _times(until, 3.5 * max(typical, default=1.0))
    ax, entries = canvas.panel(ax, names=len(colours)), {}
    for name, kernel, scale in zip(names, kernel_of, scales, strict=True):
        colour = colours[name]
        if kernel == "white":
            lines = ax.plot(lag, 0 * lag, "-", [0], [1], "o", color=colour, clip_on=False)
        else:
            curves = correlation(kernel, lag[:, None] / scale)
            lines = ax.plot(lag, curves, color=colour, linewidth=1.5 if len(scale) == 1 else 0.7)
        entries[f"{name} ({kernel})" if len(set(kernel_of)) > 1 else name] = lines[0]
    ax.set(xlim=(0, lag[-1]), ylim=(-0.02, 1.02), ylabel="correlation")
    ax.set_xlabel(canvas.with_unit("time between two measurements", model.time_unit))
    canvas.legend(ax, entries)
    return ax


def stream_correlations(
    model: HASMM, *, include_noise: bool = False, axes: Any = None
) -> canvas.Panels:
    """Draw a heat map of the correlations between simultaneous values of the streams.

    Parameters
    ----------
    model : HASMM
    include_noise : bool
        Whether to show the noisy measurements' correlations, instead of the processes'.
    axes : array_like of Axes, optional
        One for each panel. By default, a new figure is made.

    Returns
    -------
    ndarray of Axes
        One for each state, except for instant endings.

    Raises
    ------
    InputError
        If no stream is a Gaussian process.
    """
    colours = _timed_colours(model)
    streams = sorted({d for _, block, _ in _processes(model) for d in block.streams})
    matrices = model.stream_correlations(include_noise).values[
        np.ix_(model.timed.nonzero()[0], streams, streams)
    ]
    count, names = len(streams), [canvas.literal(model.streams[d]) for d in streams]
    side = min(1.9 + 0.15 * count, 7.0)
    panels = canvas.grid(axes, len(colours), side, side, most_columns=4 if count < 7 else 2)
    size = "small" if count < 7 else min(8.0, 300 / count)
    for ax, matrix, (name, colour) in zip(panels, matrices, colours.items(), strict=True):
        image = ax.imshow(matrix, vmin=-1, vmax=1, cmap="PRGn", interpolation="nearest")
        ax.set_xticks(range(count), names, rotation=45, ha="right", rotation_mode="anchor")
        ax.set_yticks(range(count), names)
        ax.tick_params(length=0, labelsize=size)
        ax.spines[:].set_visible(False)
        _state_title(ax, name, colour)
        for (row, column), value in np.ndenumerate(matrix if count <= 5 else np.empty((0, 0))):
            ink = "white" if abs(value) > 0.6 else canvas.INK
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=ink, size=7)
        if axes is None and not ax.get_subplotspec().is_first_col():
            ax.tick_params(labelleft=False)
    panels[0].figure.colorbar(image, ax=list(panels), label="correlation", shrink=0.6)
    return panels


def _timed_colours(model: HASMM) -> dict[str, str]:
    """The colours of the states that have sojourns, which instant endings do not."""
    return dict(itertools.compress(state_colours(model).items(), model.timed))


def _processes(model: HASMM) -> list[Any]:
    """The entries of `each_block` that are Gaussian processes."""
    processes = [each for each in model.each_block() if hasattr(each[1], "kernel")]
    if not processes:
        raise InputError("none of the model's streams is a Gaussian process")
    return processes


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _times(until: float | None, default: float) -> Floats:
    return np.linspace(0, default if until is None else check_positive("until", until), _POINTS + 1)


def _state_title(ax: Axes, text: str, colour: str) -> None:
    """Put the state's colour on a mark beside the title, since pale text is hard to read."""
    canvas.title(ax, "    " + text)
    ax.annotate("■", (0, 1), (0, 6), "axes fraction", "offset points", color=colour)
