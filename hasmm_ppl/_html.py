"""Building HTML. Anything that is not already `Html` is escaped."""

import html
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# No text or background colour is set, so that a notebook's theme, light or dark, shows through.
STYLE = """
.hasmm{line-height:1.45}
.hasmm p,.hasmm ul,.hasmm details{margin:.45em 0}
.hasmm summary{cursor:pointer;display:list-item}
.hasmm .wide{overflow-x:auto}
.hasmm table{border-collapse:collapse;margin:.4em 0;table-layout:auto}
.hasmm th,.hasmm td{padding:.2em .7em;text-align:right;vertical-align:top;
border-bottom:1px solid #8884;font-variant-numeric:tabular-nums}
.hasmm th:first-child,.hasmm td:first-child{text-align:left}
.hasmm .name{white-space:pre}
.hasmm .verdict{color:#fff;background:#666;border-radius:.25em;padding:.05em .45em;font-weight:600;
white-space:nowrap}
.hasmm .pass{background:#0072b2}
.hasmm .fail{background:#b84a00}
""".replace("\n", "")


class Html(str):
    """Markup that is safe as it stands."""


def join(parts: Iterable[object], between: str = "") -> Html:
    """The parts one after another, with None left out."""
    shown = (p if isinstance(p, Html) else html.escape(str(p)) for p in parts if p is not None)
    return Html(html.escape(between).join(shown))


def tag(element: str, /, *children: object, **attributes: str) -> Html:
    """An element. `kind` is its class."""
    named = {"class" if name == "kind" else name: value for name, value in attributes.items()}
    opening = element + "".join(f' {k}="{html.escape(v)}"' for k, v in named.items() if v)
    return Html(f"<{opening}>" + ("" if element == "img" else f"{join(children)}</{element}>"))


def standalone(*children: object) -> Html:
    """Wrap a notebook's output with its style, and stop MathJax from reading dollar signs."""
    kind = "hasmm tex2jax_ignore mathjax_ignore"
    return tag("div", tag("style", Html(STYLE)), *children, kind=kind)


def headline(title: str, *rest: object) -> Html:
    return tag("p", tag("strong", title), *rest)


def bullets(lines: Iterable[object]) -> Html | None:
    items = [tag("li", line) for line in lines]
    return tag("ul", *items) if items else None


def details(title: object, *children: object, unfolded: bool = False) -> Html:
    return tag("details", tag("summary", title), *children, open="open" * unfolded)


def swatch(name: str, colour: str) -> Html:
    return tag("span", tag("span", "■ ", style=f"color:{colour}"), name, kind="name")


def table(frame: "pd.DataFrame", most: int = 100) -> Html:
    """The columns of a frame, without its index. Rows beyond `most` are only counted."""
    # Escaped here and not by pandas, so that cells and headings can be `Html`.
    cells = frame.head(most).map(_cell).set_axis([_cell(name) for name in frame], axis=1)
    left_out = len(frame) - len(cells)
    rest = tag("p", f"and {left_out:,} more row{'s' * (left_out > 1)}") if left_out else None
    return tag("div", Html(cells.to_html(escape=False, index=False, border=0)), rest, kind="wide")


def _cell(value: Any) -> Html:
    """Format a number to four significant digits, or in full if it is large. The rest is text."""
    if not isinstance(value, Real):
        return join([value])
    if isinstance(value, Integral) or 9999.5 <= abs(float(value)) < 1e12:
        return Html(f"{float(value):,.0f}")
    return Html("–" if math.isnan(value) else f"{float(value):.4g}")
