"""A model as text and as HTML, with one colour for each state.

The palette is Okabe and Ito's, which readers with any common colour blindness can tell apart. A
colour follows from a state's role and order, so a fitted model matches the one that it estimates.
"""

import math
from typing import Any

import numpy as np

from hasmm_ppl import _html
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.covariates import Transform
from hasmm_ppl.model.hasmm import HASMM
from hasmm_ppl.model.summaries import eventual_risk, jump_matrix, reading_moments

_BLUE, _GREEN, _SKY, _YELLOW = "#0072b2", "#009e73", "#56b4e9", "#f0e442"
_ORANGE, _PINK, _VERMILION, _BLACK = "#e69f00", "#cc79a7", "#d55e00", "#000000"
_INDIGO, _MINT = "#332288", "#b8e6d9"


def state_colours(model: HASMM) -> dict[str, str]:
    """Each state's colour as "#rrggbb". The adverse state is always vermilion.

    No palette keeps more than four transient states apart. Those get a scale from light to dark in
    their order, which in a fitted model is that of risk.

    Returns
    -------
    dict of str
        By state, in the model's order.
    """
    if not isinstance(model, HASMM):
        raise InputError(f"expected a HASMM, not {type(model).__name__}")
    transient = [name for name in model.states if name not in model.outcomes]
    endings = [name for name in model.outcomes if name != model.adverse]
    passing = [_SKY, _YELLOW, _ORANGE, _PINK] if len(transient) > 3 else [_SKY, _ORANGE, _PINK]
    colours = {
        **_assign(transient, passing, [_YELLOW, _PINK, _INDIGO]),
        **_assign(endings, [_BLUE, _GREEN, _BLACK], [_MINT, _GREEN, _BLACK]),
        model.adverse: _VERMILION,
    }
    return {name: colours[name] for name in model.states}


def _assign(names: list[str], palette: list[str], scale: list[str]) -> dict[str, str]:
    if len(names) > len(palette):
        channels = np.transpose([list(bytes.fromhex(colour[1:])) for colour in scale])
        at = np.linspace(0, len(scale) - 1, len(names))
        mixed = np.transpose([np.interp(at, range(len(scale)), channel) for channel in channels])
        palette = ["#" + bytes(rgb.round().astype(int).tolist()).hex() for rgb in mixed]
    return dict(zip(names, palette, strict=False))


def model_html(model: HASMM) -> _html.Html:
    marks = [_html.swatch(*state) for state in state_colours(model).items()]
    facts = {
        "Covariates, here at their reference values": ", ".join(c.name for c in model.covariates),
        "Measurement": "informative" if model.informative else "",
        "Horizon": f"{model.horizon:g}" if model.horizon else "",
        "Power on the emissions": f"{model.emission_power:.3g}" * (model.emission_power != 1),
    }
    streams = "Streams: mean ± standard deviation of a reading"
    return _html.join(
        [
            _html.headline(
                "HASMM", f" of {model.n_states} states, for the risk of {model.adverse}"
            ),
            _states(model, marks),
            _html.bullets(f"{name}: {fact}" for name, fact in facts.items() if fact),
            _html.details(streams, _streams(model, marks), unfolded=len(model.streams) <= 5),
        ]
    )


def _states(model: HASMM, marks: list[_html.Html]) -> _html.Html:
    headings, *rows = state_table(model)
    return _html.table(headings, [[mark, *row[1:]] for mark, row in zip(marks, rows, strict=True)])


def _streams(model: HASMM, marks: list[_html.Html]) -> _html.Html:
    mean, variance = reading_moments(model)
    spread = np.sqrt(variance)
    rows = [
        [
            _transformed(name, model.transforms.get(name, Transform())),
            *(f"{m:.4g}\xa0±\xa0{s:.3g}" for m, s in zip(mean[:, d], spread[:, d], strict=True)),
        ]
        for d, name in enumerate(model.streams)
    ]
    return _html.table(["stream", *marks], rows)


def _transformed(name: str, transform: Transform) -> str:
    if math.isfinite(transform.lower) or math.isfinite(transform.upper):
        name += f", clipped to [{transform.lower:.4g}, {transform.upper:.4g}]"
    return f"log({name})" if transform.log else name


def state_table(model: HASMM) -> list[list[Any]]:
    """Headings, then a row for each state."""
    jumps, risk = jump_matrix(model), eventual_risk(model)
    unit = f" ({model.time_unit})" if model.time_unit else ""
    described = (
        "shape" if model.has_gamma_sojourns else "law",
        "kernel" if model.has_one_process else "emission",
    )
    rows: list[list[Any]] = [
        ["state", "initial", f"mean stay{unit}", described[0], "risk", described[1], "next"]
    ]
    for i, (name, law) in enumerate(zip(model.states, model.laws(), strict=True)):
        moves = [
            f"{model.states[j]}\xa0{jumps[i, j]:.2f}" for j in np.flatnonzero(model.allowed[i])
        ]
        stay = round(law.power, 3) if model.has_gamma_sojourns else repr(law)
        emission = ", ".join(getattr(block, "kernel", block.name) for block in model.blocks[i])
        numbers = round(model.parameters.initial[i], 3), law.mean(), stay, round(risk[i], 3)
        rows.append([name, *numbers, emission, ", ".join(moves) or "ends"])
    return rows


def describe(model: HASMM) -> str:
    forms = ["", ".3f", ".4g", ".3g", ".3f", "", ""]
    rows = [
        [
            x.replace("\xa0", " ") if isinstance(x, str) else format(x, f)
            for x, f in zip(row, forms, strict=True)
        ]
        for row in state_table(model)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    streams = ", ".join(model.streams[:8]) + (", ..." if len(model.streams) > 8 else "")
    facts = {
        "transformed": ", ".join(model.transforms),
        "covariates": ", ".join(covariate.name for covariate in model.covariates),
        "measurement": "informative" if model.informative else "",
        "horizon": f"{model.horizon:g}" if model.horizon else "",
        "power on the emissions": f"{model.emission_power:.3g}" * (model.emission_power != 1),
    }
    title = f"HASMM: {model.n_states} states, risk of {model.adverse!r}; streams {streams}"
    return "\n".join([title, *table, *(f"  {k}: {v}" for k, v in facts.items() if v)])
