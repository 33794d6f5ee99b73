"""Plots of one episode: its measurements, state probabilities, risk and forecast."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from hasmm_ppl._arguments import check_count
from hasmm_ppl._names import match, names_in
from hasmm_ppl._types import Floats, Seed
from hasmm_ppl.data import Cohort, Paths
from hasmm_ppl.data.records import bind, text_levels
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact import forward_filter, sample_paths
from hasmm_ppl.exact.forecast.outlook import STANDARD_ERROR, Forecasting
from hasmm_ppl.model import HASMM, Transform
from hasmm_ppl.model.display import state_colours
from hasmm_ppl.model.summaries import reading_moments
from hasmm_ppl.plots import canvas
from hasmm_ppl.plots.cohorts import choose_paths, draw_paths


def episode(
    model: HASMM,
    cohort: Cohort,
    episode: object = None,
    *,
    streams: Sequence[str] | None = None,
    horizon: float | None = None,
    draws: int = 30,
    truth: Paths | None = None,
    posterior: xr.DataTree | None = None,
    future: str | None = None,
    visits: Any = None,
    standard_error: float = STANDARD_ERROR,
    seed: Seed = 0,
    axes: Any = None,
) -> canvas.Panels:
    """Plot an episode's streams, filtered state probabilities, risk and sampled paths.

    The state probabilities and the risk use only the data up to each time. The paths are drawn from
    the posterior given the whole episode and its outcome.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    episode : optional
        The episode's id. It can be left out if the cohort has only one episode.
    streams : sequence of str, optional
        The streams to show. By default, the model's streams and its time-varying covariates.
    horizon, future, visits, standard_error
        As in `forward_filter`.
    draws : int
        The number of sampled paths. With 0, their panel is left out.
    truth : Paths, optional
        The true paths of a simulation, which are shown in a last panel.
    posterior : xarray.DataTree, optional
        The result of `bayes.sample`. The risk is then the posterior mean, with a 90% band.
    seed : int or numpy.random.Generator
        The seed for the paths and for any forecasts.
    axes : array_like of Axes, optional
        One for each panel, from the top.

    Returns
    -------
    ndarray of Axes
        The panels, from the top.

    Raises
    ------
    InputError
        If the episode or a stream is not found, or the episode is impossible under the model.

    Examples
    --------
    >>> import hasmm_ppl as hp
    >>> import matplotlib.pyplot as plt
    >>> model = hp.checks.example_model()
    >>> synthetic = hp.simulate(model, 1, seed=1)
    >>> panels = hp.plots.episode(model, synthetic.cohort, truth=synthetic.paths)
    >>> len(panels)
    6
    >>> plt.close(panels[0].figure)
    """
    colours, one = state_colours(model), _only(cohort, episode)
    varying = [covariate.name for covariate in model.covariates if covariate.varying]
    used = dict.fromkeys([*model.streams, *varying])
    names = [*used] if streams is None else [streams] if isinstance(streams, str) else streams
    for name in names:
        one.column(name)  # Refuse an unknown stream before any figure is made.
    ahead = Forecasting(future=future, visits=visits, standard_error=standard_error, seed=seed)
    scores = risks = forward_filter(model, one, horizon=horizon, **ahead)
    if posterior is not None:
        from hasmm_ppl.bayes import risk_bands

        risks = risk_bands(posterior, one, horizon=scores.attrs.get("horizon"), **ahead)
    strips = []
    if check_count("draws", draws, minimum=0):
        strips.append(("sampled paths", 1.0, sample_paths(model, one, draws, seed)))
    if truth is not None:
        strips.append(("true path", 0.22, truth))
    chosen = [choose_paths(model, drawn, one.episodes[0]) for _, _, drawn in strips]

    heights = [0.85 if len(names) <= 6 else 0.55] * len(names) + [1.0] * (1 + ("risk" in risks))
    panels = canvas.stack(axes, heights + [height for _, height, _ in strips])
    filter_ax, *path_axes = panels[len(names) :]
    end = float(one.end_time[0])
    for ax, name in zip(panels, names, strict=False):
        stream(one, name, model=model, ax=ax)
    _draw_probabilities(filter_ax, colours, scores, end)
    unit = model.time_unit or one.time_unit
    if "risk" in risks:
        risk(risks.assign_attrs(time_unit=unit), until=end, ax=path_axes.pop(0))
    for ax, (label, _, drawn), rows in zip(path_axes, strips, chosen, strict=True):
        draw_paths(ax, colours, drawn, rows)
        ax.set_ylabel(label)
    for ax in panels:
        ax.set_xlabel("")
        ax.set_ylabel(ax.get_ylabel(), rotation=0, ha="right", va="center")
        ax.set_xlim(-0.01 * (end or 1), 1.01 * (end or 1))
    panels[-1].set_xlabel(canvas.with_unit("time", unit))
    if axes is None:
        panels[0].figure.align_ylabels()
    ending = f"{one.outcome[0]} at" if one.outcome[0] else "followed to"
    title = f"Episode {one.episodes[0]}: {ending} time {end:.5g}"
    panels[0].set_title(canvas.literal(title), loc="left")
    _legend_below(panels[-1], colours, any(len(ax.lines) > 1 for ax in panels[: len(names)]))
    return panels


def forecast(
    model: HASMM,
    cohort: Cohort,
    answer: xr.Dataset,
    *,
    streams: Sequence[str] | None = None,
    axes: Any = None,
) -> canvas.Panels:
    """Plot an episode's past and forecast measurements, above each outcome's cumulative incidence.

    Measurements after the time of the forecast, which it did not use, are drawn hollow.

    Parameters
    ----------
    model : HASMM
    cohort : Cohort
    answer : xarray.Dataset
        The result of `answers.forecast` for an episode of the cohort.
    streams : sequence of str, optional
        The streams to show. By default, all of the model's.
    axes : array_like of Axes, optional
        One for each panel. By default, a new figure is made.

    Returns
    -------
    ndarray of Axes
        The panels, from the top.

    Raises
    ------
    InputError
        If `answer` is not a forecast, or its episode or a stream is not found.
    """
    if not isinstance(answer, xr.Dataset) or not {"median", "ending"} <= set(answer):
        raise InputError("this plot takes a result of hasmm_ppl.answers.forecast")
    one, now, ahead = _only(cohort, answer.episode), answer.attrs["time"], answer.sortby("horizon")
    names = [match(name, model.streams) for name in names_in(streams or model.streams, "streams")]
    if None in names:
        raise InputError(f"streams must be among the model's, {list(model.streams)}")
    times, colours = now + ahead["horizon"].values, state_colours(model)
    panels = canvas.stack(axes, [1.1] * len(names) + [1.5])
    for ax, name in zip(panels, filter(None, names), strict=False):
        values, band, later = one.column(name), ahead.sel(stream=name), one.times > now
        if texts := text_levels(model).get(name):
            values = bind(model, one, outcomes=False, changes=False).values[
                :, model.streams.index(name)
            ]
            ax.set_yticks(range(len(texts)), map(canvas.literal, texts))
        ax.plot(one.times[~later], values[~later], ".", color=canvas.INK)
        ax.plot(one.times[later], values[later], "o", color=canvas.GREY, mfc="none", ms=3.5)
        ax.fill_between(times, band["lower"], band["upper"], color=canvas.GREY, alpha=0.25, lw=0)
        ax.plot(times, band["median"], color=canvas.INK)
        if model.transforms.get(name, Transform()).log and not (values <= 0).any():
            ax.set_yscale("log")
            canvas.log_ticks(ax.yaxis, 3)
        ax.set_ylabel(canvas.literal(name))
    curves = ahead["ending"].to_pandas()
    lines = {k: panels[-1].plot(times, curves[k], color=colours[k])[0] for k in model.outcomes}
    canvas.legend(panels[-1], lines, loc="upper left")
    unit = model.time_unit or one.time_unit
    panels[-1].set(xlabel=canvas.with_unit("time", unit), ylabel="cumulative\nincidence")
    panels[-1].set_ylim(bottom=0)
    for ax in panels:
        ax.axvline(now, color=canvas.GREY, linestyle=":", linewidth=1)
        ax.set_xlim(-0.01 * (times[-1] or 1), 1.01 * (times[-1] or 1))
    bands = f"medians and {answer.attrs['level']:.0%} bands, given that it has not ended"
    canvas.title(panels[0], f"Episode {answer.episode}, from time {now:.4g}: {bands}")
    return panels


def stream(
    cohort: Cohort,
    name: str,
    episode: object = None,
    *,
    model: HASMM | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one episode's measurements of the stream `name`, in the units of the data.

    Parameters
    ----------
    cohort : Cohort
    name : str
        The name of the stream.
    episode : optional
        The episode's id. It can be left out if there is only one episode.
    model : HASMM, optional
        Adds each state's mean (its median, for a log stream), unless the stream is categorical.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Raises
    ------
    InputError
        If the episode or the stream is not found.
    """
    one = _only(cohort, episode)
    values, ax = one.column(name), canvas.panel(ax, 2.0, 7.0)
    seen = ~np.isnan(values)
    ax.plot(one.times[seen], values[seen], ".", color=canvas.INK, markersize=4, zorder=3)
    if not seen.any():
        ax.text(0.01, 0.5, "not measured", color=canvas.GREY, va="center", transform=ax.transAxes)
    ax.yaxis.set_major_locator(MaxNLocator(3))
    ax.margins(y=0.12)
    blocks = [] if model is None else [block for _, block, _ in model.each_block()]
    graded = {model.streams[b.streams[0]] for b in blocks if model and hasattr(b, "levels")}
    if match(name, graded) or match(name, one.levels):
        # Categories have no useful mean, so the axis names them instead.
        levels = one.levels_of(name)
        ticks = [k if isinstance(level, str) else level for k, level in enumerate(levels)]
        ax.set_yticks(
            ticks, [canvas.literal(x if isinstance(x, str) else f"{x:g}") for x in levels]
        )
    elif model is not None:
        _draw_levels(ax, model, one, name, positive=bool((values[seen] > 0).all()))
    ax.set(xlabel=canvas.with_unit("time", one.time_unit), ylabel=canvas.literal(name))
    return ax


def state_probabilities(
    model: HASMM,
    scores: xr.Dataset,
    episode: object = None,
    *,
    until: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one episode's state probabilities as stacked areas.

    Parameters
    ----------
    model : HASMM
    scores : xarray.Dataset
        The result of `forward_filter` or `smooth`.
    episode : optional
        The episode's id. It can be left out if there is only one episode.
    until : float, optional
        The time to which the last value is carried forward.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Raises
    ------
    InputError
        If the scores do not include the episode, or their states are not the model's.
    """
    colours, rows = state_colours(model), _rows(scores, "state_probability", episode)
    if set(rows["state"].values) != set(model.states):
        raise InputError("the scores come from another model: their states differ")
    ax = canvas.panel(ax, 2.6, 7.0, len(colours))
    _draw_probabilities(ax, colours, rows, until)
    ax.set_xlabel(canvas.with_unit("time", model.time_unit))
    canvas.legend(ax, canvas.swatches(colours), outside=True)
    return ax


def risk(
    scores: xr.Dataset,
    episode: object = None,
    *,
    until: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one episode's risk over time.

    Parameters
    ----------
    scores : xarray.Dataset
        The result of `forward_filter`, or of `bayes.risk_bands`, whose band is then drawn.
    episode : optional
        The episode's id. It can be left out if there is only one episode.
    until : float, optional
        The time to which the last value is carried forward.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Raises
    ------
    InputError
        If the scores have no risk, or do not include the episode.
    """
    rows = _rows(scores, "risk", episode)
    ax = canvas.panel(ax, 2.0, 7.0)
    times, (line,) = _with_last_step(rows["time"].values, [rows["risk"].values], until)
    ax.plot(times, line, drawstyle="steps-post", color=canvas.INK, clip_on=False)
    if "lower" in rows and "upper" in rows:
        _, (low, high) = _with_last_step(rows["time"].values, [rows["lower"], rows["upper"]], until)
        band = ax.fill_between(times, low, high, step="post", color=canvas.GREY, alpha=0.3, lw=0)
        level = f"{rows.attrs['probability']:.0%} " if "probability" in rows.attrs else ""
        canvas.legend(ax, {f"{level}band": band})
    if note := rows.attrs.get("note"):
        ax.text(0.01, 0.97, note, color=canvas.GREY, size="small", va="top", transform=ax.transAxes)
    unit = rows.attrs.get("time_unit")
    label = f"risk of\n{rows.attrs['adverse']}" if "adverse" in rows.attrs else "risk"
    if math.isfinite(horizon := rows.attrs.get("horizon", math.inf)):
        label += f"\nwithin {horizon:g} {unit or ''}".rstrip()
    ax.set_xlabel(canvas.with_unit("time", unit))
    ax.set(ylabel=canvas.literal(label), ylim=(0, 1), yticks=[0, 0.5, 1])
    return ax


def _only(cohort: Cohort, episode: object) -> Cohort:
    canvas.expect(cohort, Cohort, "cohort")
    if not len(cohort):
        raise InputError("the cohort has no episodes")
    return cohort.take(canvas.positions_of(cohort.episodes, episode))


def _rows(scores: xr.Dataset, variable: str, episode: object) -> xr.Dataset:
    needed = {variable, "episode", "time"}
    if not isinstance(scores, xr.Dataset) or not needed <= set(scores.variables):
        raise InputError(f"scores must be a Dataset with {variable}, as forward_filter returns")
    return scores.isel(observation=canvas.positions_of(scores["episode"], episode))


def _with_last_step(times: Floats, series: Any, until: float | None) -> tuple[Floats, Floats]:
    """Repeat the last value at a later time, so that it shows as a step too."""
    series = np.asarray(series)
    if not len(times):
        return times, series
    end = times[-1] + 0.02 * (times[-1] or 1) if until is None else max(until, times[-1])
    return np.append(times, end), np.column_stack([series, series[:, -1]])


def _draw_probabilities(
    ax: Axes, colours: dict[str, str], rows: xr.Dataset, until: float | None
) -> None:
    probability = rows["state_probability"].sel(state=list(colours)).transpose("state", ...)
    times, layers = _with_last_step(rows["time"].values, probability.values, until)
    ax.stackplot(times, layers, colors=list(colours.values()), step="post", linewidth=0)
    ax.set(ylabel="state\nprobability", ylim=(0, 1), yticks=[0, 0.5, 1])


def _draw_levels(ax: Axes, model: HASMM, one: Cohort, name: str, positive: bool) -> None:
    colours, known = state_colours(model), match(name, model.streams)
    if known is None:
        return
    terms = model.encode({covariate: column[0] for covariate, column in one.covariates.items()})
    means = reading_moments(model, model.parameters.at(terms, model.allowed))[0]
    transform = model.transforms.get(known, Transform())
    levels = transform.invert(means[:, model.streams.index(known)])
    for level, colour in itertools.compress(
        zip(levels, colours.values(), strict=True), model.timed
    ):
        ax.axhline(level, color=colour, linewidth=1.2)
    ax.autoscale_view()
    if transform.log and positive:
        ax.set_yscale("log")
        canvas.log_ticks(ax.yaxis, 3)


def _legend_below(ax: Axes, colours: dict[str, str], with_means: bool) -> None:
    below = ax.transAxes + ScaledTranslation(0, -0.42, ax.figure.dpi_scale_trans)  # Inches.
    means = {"state mean": Line2D([], [], color=canvas.GREY, linewidth=1.2)} if with_means else {}
    columns = max(1, 85 // (max(map(len, colours)) + 5))
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": below,
    }
    canvas.legend(ax, canvas.swatches(colours) | means, ncols=columns, **place)
