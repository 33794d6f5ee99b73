"""How a fit went."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hasmm_ppl.errors import InputError
from hasmm_ppl.learning import Fit
from hasmm_ppl.plots import canvas

_CURVES = {
    "log_likelihood": "log-likelihood",
    "training_loss": "loss",
    "validation_loss": "loss",
    "gain": "gain of the M-step",
}


def trace(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The log-likelihood at each iteration, or the losses of training for prognosis.

    Under MCEM it is a Monte Carlo estimate, marked where the number of draws changes. The search
    for a start, which may see only a subset of the episodes, is left out unless nothing followed.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional
        Where to draw. By default, in a new figure.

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
    ax.set_xlabel("iteration" + f", after {searched} in the search for a start" * bool(searched))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_title(f"{fit.method}: {fit.stop_reason.replace('_', ' ')}", loc="left")
    return ax
