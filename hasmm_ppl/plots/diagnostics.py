"""Diagnostic plots for fits, risk scores and the results of `checks`."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hasmm_ppl._arguments import check_count
from hasmm_ppl._names import listing
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.scores import checked_scores, named_scores
from hasmm_ppl.data.targets import ending_weights, episode_targets
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning import Fit
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.display import state_colours
from hasmm_ppl.plots import canvas
from hasmm_ppl.prognosis import alarm_curve, calibration_curve
from hasmm_ppl.prognosis.alarms import episode_auprc

_CURVES = {
    "log_likelihood": "log-likelihood",
    "training_loss": "loss",
    "validation_loss": "loss",
    "gain": "gain of the M-step",
}


def trace(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot a fit's log-likelihood by iteration, or the losses of training for prognosis.

    Under MCEM the log-likelihood is a Monte Carlo estimate, and a line marks each change in the
    number of draws. The search for starting values may use only a subset of the episodes, so it is
    left out unless no iterations followed it.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Raises
    ------
    InputError
        If the fit made no iteration.
    """
    canvas.expect(fit, Fit, "fit")
    rows, searched = fit.trace, 0
    if rows.empty:
        raise InputError("the fit made no iteration, so it has no trace")
    if "stage" in rows and (rows["stage"] != "search").any():
        searched = int((rows["stage"] == "search").sum())
        rows = rows[rows["stage"] != "search"]
    rows = rows.set_axis(range(1, len(rows) + 1))
    columns = [name for name in _CURVES if name in rows and rows[name].notna().any()]
    ax, entries = canvas.panel(ax), {}
    for name, style in canvas.series_styles(columns).items():
        (entries[name.replace("_", " ")],) = ax.plot(rows[name], marker=".", **style)
        ax.set_ylabel(_CURVES[name])
    if len(entries) > 1:
        canvas.legend(ax, entries)
    if "draws" in rows and "log_likelihood" in rows:
        changes = rows[(rows["draws"].diff() != 0) & (rows["draws"] > 0)]
        for iteration, draws in changes["draws"].items():
            ax.axvline(iteration, color=canvas.PALE, linewidth=1, zorder=0)
            note = ax.text(iteration, 0.12, f"{draws} draws", color=canvas.GREY, size="small")
            note.set(transform=ax.get_xaxis_transform(), rotation=90, ha="right")
    ax.set_xlabel("iteration" + f", after {searched} to find starting values" * bool(searched))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_title(f"{fit.method}: {fit.stop_reason.replace('_', ' ')}", loc="left")
    return ax


def precision_recall(
    cohort: Cohort,
    scores: Any,
    *,
    adverse: str | None = None,
    summary: str = "highest",
    ax: Axes | None = None,
) -> Axes:
    """Plot the precision-recall curve of alarms by episode, with its area in the legend.

    Parameters
    ----------
    cohort : Cohort
    scores
        One scorer's scores, or a dict of several by name, as in `prognosis.evaluate`.
    adverse : str, optional
        The outcome that the scores predict. The result of `forward_filter` records it.
    summary : {"highest", "last"}
        Which of an episode's scores before its end can raise its alarm.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Raises
    ------
    InputError
        If `adverse` is unknown, or the scores cannot be matched to the observations.
    """
    named = named_scores(scores)
    adverse = _adverse(named, adverse)
    named = {name: checked_scores(cohort, values) for name, values in named.items()}
    areas = {name: episode_auprc(cohort, risk, adverse, summary) for name, risk in named.items()}
    ax, entries = canvas.panel(ax, 3.8, 4.8, len(named) + 1), {}
    for name, style in canvas.series_styles(named).items():
        curve = alarm_curve(cohort, named[name], adverse=adverse, summary=summary)
        tpr, ppv = np.append(0, curve["tpr"]), np.append(curve["ppv"][:1], curve["ppv"])
        label = f"{name} (area {areas[name]:.3f})"
        (entries[label],) = ax.step(tpr[: len(ppv)], ppv, where="pre", **style)
    rate = float(np.average(episode_targets(cohort, adverse) == 1, weights=ending_weights(cohort)))
    entries[f"event rate ({rate:.3f})"] = ax.axhline(rate, color=canvas.GREY, ls=":", lw=1)
    ax.set(xlabel="recall (TPR)", ylabel="precision (PPV)", xlim=(0, 1.01), ylim=(0, 1.02))
    canvas.legend(ax, entries)
    return ax


def calibration(
    cohort: Cohort,
    scores: Any,
    *,
    adverse: str | None = None,
    horizon: float | None = None,
    bins: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Plot observed against predicted risk, with bars of two standard errors.

    Parameters
    ----------
    cohort : Cohort
    scores
        One scorer's scores, or a dict of several by name, as in `prognosis.evaluate`.
    adverse, horizon : optional
        The predicted outcome and its horizon. The result of `forward_filter` records both.
    bins : int
        The number of bins of equal size. Tied scores can make them fewer.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Raises
    ------
    InputError
        If `adverse` is unknown, or as `prognosis.calibration_curve` does.
    """
    named = named_scores(scores)
    adverse = _adverse(named, adverse)
    horizon = _shared(named, "horizon") if horizon is None else horizon
    curves = {
        name: calibration_curve(cohort, values, adverse=adverse, horizon=horizon, bins=bins)
        for name, values in named.items()
    }
    ax = canvas.panel(ax, 3.8, 4.8, len(named) + 1)
    entries: dict[str, Any] = {}
    for name, style in canvas.series_styles(named).items():
        x, y, error = (curves[name][v].values for v in ("predicted", "observed", "standard_error"))
        entries[name] = ax.errorbar(x, y, 2 * error, marker=".", elinewidth=0.8, **style)
    entries["perfect calibration"] = ax.axline((0, 0), slope=1, color=canvas.GREY, ls=":", lw=1)
    top = min(max(ax.get_xlim()[1], ax.get_ylim()[1]), 1.02)
    ax.set(xlabel="predicted risk", ylabel="observed risk", xlim=(0, top), ylim=(0, top))
    canvas.legend(ax, entries)
    return ax


def _adverse(named: dict[str, Any], adverse: str | None) -> str:
    if not named:
        raise InputError("there are no scores to plot")
    outcome = _shared(named, "adverse") if adverse is None else adverse
    if outcome is None:
        raise InputError("give adverse=, the outcome that the scores predict")
    return str(outcome)


def _shared(named: dict[str, Any], attribute: str) -> Any:
    recorded = {getattr(values, "attrs", {}).get(attribute) for values in named.values()} - {None}
    if len(recorded) > 1:
        raise InputError(
            f"the scores differ in {attribute}, {sorted(map(str, recorded))}: give {attribute}="
        )
    return recorded.pop() if recorded else None


def rank_ecdfs(
    results: xr.Dataset | xr.DataTree | Mapping[str, xr.Dataset],
    quantities: Sequence[str] | int = 6,
    *,
    axes: Any = None,
) -> canvas.Panels:
    """Plot the ECDF of each quantity's ranks minus the uniform CDF, with its confidence band.

    The bands are simultaneous over everything that was tested, so a curve leaves its band exactly
    when its quantity fails the check.

    Parameters
    ----------
    results : xarray.Dataset or xarray.DataTree or mapping
        The result of a check of ranks, or a tree that holds exactly one. A dict of results by name,
        such as those of two samplers, is drawn in the same panels.
    quantities : sequence of str or int
        The quantities to show. A number selects that many with the smallest p-values.
    axes : array_like of Axes, optional
        One for each quantity.

    Returns
    -------
    ndarray of Axes
        One for each quantity.

    Raises
    ------
    InputError
        If a result has no ranks, or a quantity is unknown.
    """
    single = isinstance(results, xr.Dataset | xr.DataTree) or not isinstance(results, Mapping)
    by_name: Any = {"": results} if single else results
    named = {
        str(name): _part(result, "ecdf", "a check of ranks") for name, result in by_name.items()
    }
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
        canvas.title(ax, textwrap.fill(quantity, 30))
        if axes is not None or ax.get_subplotspec().is_first_col():
            ax.set_ylabel("ECDF minus uniform")
    if not single:
        lines = {name: Line2D([], [], **style) for name, style in styles.items()}
        canvas.legend(canvas.top_right(panels), lines, outside=True)
    return panels


def sampler_against_reference(
    result: xr.Dataset | xr.DataTree, model: HASMM | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot each event's probability under the sampler against that under the reference.

    Rings mark the events that failed.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataTree
        The result of `checks.compare_with_reference`, or a tree that holds exactly one.
    model : HASMM, optional
        It supplies the states' colours.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.
    """
    result = _part(result, "reference", "compare_with_reference")
    colours = {} if model is None else state_colours(model)
    x, y, state = (result[name].values for name in ("reference", "sampler", "state"))
    ax, entries = canvas.panel(ax, 3.8, 6.2, len(colours)), {}
    groups = {f"in {name}": (state == name, "o", colour) for name, colour in colours.items()}
    rest = ~np.isin(state, list(colours))
    kinds = result["kind"].values
    for kind, marker in zip(pd.unique(kinds), "o+x12", strict=False):
        groups[kind] = (rest & (kinds == kind), marker, canvas.INK)
    for name, (in_group, marker, colour) in groups.items():
        if in_group.any():
            entries[name] = ax.scatter(x[in_group], y[in_group], 16, colour, marker=marker, lw=0.7)
    _compare_with_diagonal(ax, result, x, y, entries)
    ax.set(xlabel="probability under the reference", ylabel="probability under the sampler")
    return ax


def filter_calibration(
    result: xr.Dataset | xr.DataTree, model: HASMM | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot observed against predicted probability, for each state and for the risk.

    Each dot is a bin of predictions, sized by their number. Rings mark the bins that failed.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataTree
        The result of `checks.calibrate_filter`, or a tree that holds exactly one.
    model : HASMM, optional
        It supplies the states' colours.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.
    """
    result = _part(result, "binned", "calibrate_filter")
    colours = {} if model is None else state_colours(model)
    x, y, count = (result[name].values for name in ("predicted", "observed", "count"))
    targets = result["target"].values
    ax, entries = canvas.panel(ax, 3.8, 6.6, len(set(targets))), {}
    styles = canvas.series_styles(pd.unique(targets)) | {"risk": {"color": canvas.INK}}
    for target in pd.unique(targets):
        state = target.partition(" of ")[2]
        in_group, colour = targets == target, colours.get(state, styles[target]["color"])
        area = 50 * np.sqrt(count[in_group] / count.max())
        ax.scatter(x[in_group], y[in_group], area, colour, linewidths=0, alpha=0.85)
        label = f"probability of {state}" if state else target
        entries[label] = Line2D([], [], marker="o", linestyle="", color=colour)
    _compare_with_diagonal(ax, result, x, y, entries)
    ax.set(xlabel="mean predicted probability", ylabel="observed proportion")
    return ax


def _compare_with_diagonal(
    ax: Axes, result: xr.Dataset, x: Any, y: Any, entries: dict[str, Any]
) -> None:
    failed = result["p_value"].values <= result.attrs["false_alarm_rate"]
    if failed.any():
        entries[f"failed ({failed.sum()} of {len(failed)})"] = ax.scatter(
            x[failed], y[failed], 70, facecolors="none", edgecolors=canvas.INK, lw=0.6
        )
    ax.axline((0, 0), slope=1, color=canvas.GREY, linewidth=1, linestyle=":", zorder=0)
    ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), aspect="equal")
    canvas.legend(ax, entries, outside=True)


def _part(result: Any, variable: str, source: str) -> xr.Dataset:
    """The result itself or, if it is a tree, its one check that has this variable."""
    parts = {"": result}
    if isinstance(result, xr.DataTree):
        parts = {node.name or "": node.to_dataset(inherit=False) for node in result.subtree}
    matching = [n for n, part in parts.items() if isinstance(part, xr.Dataset) and variable in part]
    if len(matching) > 1:
        raise InputError(f"choose one part of the tree, as result[name]: {listing(matching)}")
    if not matching:
        raise InputError(f"this plot needs the result of {source}")
    part: xr.Dataset = parts[matching[0]]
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
