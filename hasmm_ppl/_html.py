"""Building HTML. Whatever is not already `Html` is escaped, so that users' text stays text."""

import html
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

# No text or background colour is set, so that a notebook's theme, light or dark, shows through.
STYLE = """
.hasmm{line-height:1.45}
.hasmm p,.hasmm ul,.hasmm details{margin:.45em 0}
.hasmm summary{cursor:pointer;display:list-item}
.hasmm .wide{overflow-x:auto}
.hasmm table{border-collapse:collapse;margin:.4em 0;table-layout:auto}
.hasmm th,.hasmm td{padding:.2em .7em;text-align:left;vertical-align:top;white-space:pre-wrap;
border-bottom:1px solid #8884}
.hasmm .number{text-align:right;white-space:nowrap;font-variant-numeric:tabular-nums}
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
    """A notebook's output: with its style, and with dollar signs kept from MathJax."""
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


def table(headings: Sequence[object], rows: Iterable[Sequence[Any]], most: int = 100) -> Html:
    """Columns of numbers are rounded and set to the right. Rows beyond `most` are counted."""
    body = list(rows)
    shown = body[:most]
    kinds = ["number" * all(isinstance(r[k], Real) for r in shown) for k in range(len(headings))]

    def row(cell: str, values: Iterable[object]) -> Html:
        return tag("tr", *(tag(cell, v, kind=k) for v, k in zip(values, kinds, strict=True)))

    lines = [row("td", map(number, values)) for values in shown]
    whole = tag("table", tag("thead", row("th", headings)), tag("tbody", *lines))
    left_out = len(body) - len(shown)
    rest = tag("p", f"and {left_out:,} more row{'s' * (left_out > 1)}") if left_out else None
    return tag("div", whole, rest, kind="wide")


def frame_table(frame: Any, corner: str = "", most: int = 100) -> Html:
    """A pandas DataFrame, with its index as the first column."""
    rows = ((str(label), *values) for label, *values in frame.itertuples(name=None))
    return table([corner, *frame.columns], rows, most)


def number(value: Any) -> Any:
    """A number in four digits, or in full if it has more before the point; all else as it is."""
    if not isinstance(value, Real):
        return value
    if isinstance(value, Integral) or 9999.5 <= abs(float(value)) < 1e12:
        return f"{float(value):,.0f}"
    return "–" if math.isnan(value) else f"{float(value):.4g}"
