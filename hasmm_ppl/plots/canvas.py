"""Axes, legends and labels, shared by all the plots."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from numpy.typing import NDArray

from hasmm_ppl.errors import InputError

Panels: TypeAlias = NDArray[Any]
"""A flat array of Axes."""

INK, GREY, PALE = "#222222", "#777777", "#dddddd"
# Scorers and samplers use Paul Tol's muted scheme, which differs from the states' colours.
_SERIES = ("#332288", "#cc6677", "#44aa99", "#999933", "#882255", "#117733", "#aa4499")
DASHES = ("-", "--", ":", "-.")
_LEGEND_ROWS, MOST_INSIDE = 12, 7


def panel(ax: Axes | None, height: float = 3.4, width: float = 5.6, names: int = 0) -> Axes:
    """Return `ax`, or new axes with room for a legend of `names` entries."""
    if ax is None:
        size = (width + _legend_width(names), height)
        return _tidied(plt.subplots(figsize=size, layout="constrained")[1])
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    return ax


def grid(
    axes: Any, count: int, width: float, height: float, most_columns: int = 3, names: int = 0
) -> Panels:
    """Return `axes`, or `count` new panels of this size in evenly filled rows."""
    if axes is not None:
        return _checked_panels(axes, count)
    rows = math.ceil(count / most_columns)
    columns = math.ceil(count / rows)
    size = (columns * width + 0.6 + _legend_width(names), rows * height)
    figure = plt.figure(figsize=size, layout="constrained")
    return np.array([_tidied(figure.add_subplot(rows, columns, k + 1)) for k in range(count)])


def stack(axes: Any, heights: list[float]) -> Panels:
    """Return `axes`, or new panels of these heights that share a time axis."""
    if axes is not None:
        return _checked_panels(axes, len(heights))
    size = (8.5, sum(heights) + 0.8)
    _, column = plt.subplots(
        len(heights), sharex=True, height_ratios=heights, figsize=size, layout="constrained"
    )
    return np.array([_tidied(ax) for ax in column])


def _checked_panels(axes: Any, count: int) -> Panels:
    flat = np.ravel(axes)
    if len(flat) < count or not all(isinstance(ax, Axes) for ax in flat):
        n_axes = sum(isinstance(ax, Axes) for ax in flat)
        raise InputError(f"this plot needs {count} Matplotlib Axes, and axes holds {n_axes}")
    return flat[:count]


def top_right(panels: Panels) -> Axes:
    return max(panels, key=lambda ax: ax.get_position().x0)


def _legend_width(names: int) -> float:
    return 2.0 * math.ceil(names / _LEGEND_ROWS) if names > MOST_INSIDE else 0.0


def _tidied(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """Escape text so that Matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$") if mpl.rcParams["text.parse_math"] else str(text)


def with_unit(label: str, unit: str | None) -> str:
    return literal(f"{label} ({unit})" if unit else label)


def legend(ax: Axes, entries: Mapping[str, Any], *, outside: bool = False, **options: Any) -> None:
    """Add a legend of artists by name. A long legend goes to the right of the axes."""
    if outside or len(entries) > MOST_INSIDE:
        options = {
            "loc": "upper left",
            "bbox_to_anchor": (1.0, 1.0),
            "borderaxespad": 0.3,
        } | options
    options.setdefault("ncols", math.ceil(len(entries) / _LEGEND_ROWS))
    # The names go in afterwards, since Matplotlib drops a label that begins with an underscore.
    blanks = [" "] * len(entries)
    look: dict[str, Any] = {"edgecolor": "none", "framealpha": 0.7, "fontsize": "small"}
    box = ax.legend(list(entries.values()), blanks, **look, **options)
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set_text(literal(name))


def title(ax: Axes, text: object) -> None:
    ax.set_title(literal(text), loc="left", fontsize="medium")


def log_ticks(axis: Axis, about: int) -> None:
    """Label a log axis with roughly `about` plain numbers, however few powers of ten it spans."""
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    wide = LogLocator(subs=(1, 3) if decades < about - 1 else (1,), numticks=2 * about - 1)
    axis.set_major_locator(wide if decades > 1 else MaxNLocator(about))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def swatches(colours: Mapping[str, str]) -> dict[str, Patch]:
    return {name: Patch(color=colour) for name, colour in colours.items()}


def series_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    styles = itertools.cycle(itertools.product(DASHES, _SERIES))
    return {name: {"color": c, "linestyle": d} for name, (d, c) in zip(names, styles, strict=False)}


def expect(value: object, kind: type, name: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")


def positions_of(episodes: Any, episode: object) -> NDArray[np.intp]:
    """The positions of `episode` among the ids. It may be None if there is only one episode."""
    ids = np.asarray(episodes).astype(str)
    if episode is None:
        if len(set(ids)) > 1:
            raise InputError(f"there are {len(set(ids)):,} episodes: name one, such as {ids[0]}")
        return np.arange(len(ids))
    if str(episode) not in ids:
        raise InputError(f"there is no episode {episode}")
    return np.flatnonzero(ids == str(episode))
