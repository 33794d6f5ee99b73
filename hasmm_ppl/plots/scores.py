"""Risk scores against the outcomes. `scores` is as in `prognosis.evaluate`: one, or a dict."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hasmm_ppl.data import Cohort
from hasmm_ppl.data.scores import checked_scores, episode_targets, named_scores
from hasmm_ppl.errors import InputError
from hasmm_ppl.plots import canvas
from hasmm_ppl.prognosis import alarm_curve, calibration_curve, evaluate


def precision_recall(
    cohort: Cohort,
    scores: Any,
    *,
    adverse: str | None = None,
    summary: str = "highest",
    ax: Axes | None = None,
) -> Axes:
    """PPV against TPR of an episode's alarm, over all thresholds, with the area in the legend.

    Parameters
    ----------
    cohort : Cohort
    scores
        As in `prognosis.evaluate`: one scorer's, or a dict of them by name.
    adverse : str, optional
        The outcome that the scores warn of. By default their own, if they come from
        `forward_filter`.
    summary : {"highest", "last"}
        Which of an episode's scores before its end may raise its alarm.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Raises
    ------
    InputError
        If `adverse` cannot be told, or the scores cannot be matched to the observations.
    """
    named = named_scores(scores)
    adverse = _adverse(named, adverse)
    named = {name: checked_scores(cohort, values) for name, values in named.items()}
    judged = evaluate(cohort, named, adverse=adverse, summary=summary, draws=0)
    areas = judged["estimate"].sel(metric="episode_auprc")
    ax, entries = canvas.panel(ax, 3.8, 4.8, len(named) + 1), {}
    for name, style in canvas.series_styles(named).items():
        curve = alarm_curve(cohort, named[name], adverse=adverse, summary=summary)
        tpr, ppv = np.append(0, curve["tpr"]), np.append(curve["ppv"][:1], curve["ppv"])
        label = f"{name} (area {float(areas.sel(scorer=name)):.3f})"
        (entries[label],) = ax.step(tpr[: len(ppv)], ppv, where="pre", **style)
    share = float(np.nanmean(episode_targets(cohort, adverse)))
    entries[f"chance ({share:.3f})"] = ax.axhline(share, color=canvas.GREY, ls=":", lw=1)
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
    """How often a risk came true, in bins of equal size, with bars of two standard errors.

    Parameters
    ----------
    cohort : Cohort
    scores
        As in `prognosis.evaluate`: one scorer's, or a dict of them by name.
    adverse, horizon
        What the scores are a risk of. By default their own, if they come from `forward_filter`.
    bins : int
        The number of bins. Ties can make them fewer.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Raises
    ------
    InputError
        If `adverse` cannot be told, or as `prognosis.calibration_curve` does.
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
    entries["calibrated"] = ax.axline((0, 0), slope=1, color=canvas.GREY, ls=":", lw=1)
    top = min(max(ax.get_xlim()[1], ax.get_ylim()[1]), 1.02)
    ax.set(xlabel="predicted risk", ylabel="observed share", xlim=(0, top), ylim=(0, top))
    canvas.legend(ax, entries)
    return ax


def _adverse(named: dict[str, Any], adverse: str | None) -> str:
    if not named:
        raise InputError("there are no scores to plot")
    found = _shared(named, "adverse") if adverse is None else adverse
    if found is None:
        raise InputError("say with adverse= which outcome the scores warn of")
    return str(found)


def _shared(named: dict[str, Any], attribute: str) -> Any:
    found = {getattr(values, "attrs", {}).get(attribute) for values in named.values()} - {None}
    if len(found) > 1:
        raise InputError(
            f"the scores differ in {attribute}, {sorted(map(str, found))}: give {attribute}="
        )
    return found.pop() if found else None
