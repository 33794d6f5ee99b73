"""A model as text and as HTML, with one colour for each state.

The palette is Okabe and Ito's, which readers with any common colour blindness can tell apart. A
colour follows from a state's role and order, so a fitted model matches the one that it estimates.
"""

import math

import numpy as np
import pandas as pd

from hasmm_ppl import _html
from hasmm_ppl._names import counted, listing
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.covariates import Transform
from hasmm_ppl.model.hasmm import HASMM
from hasmm_ppl.model.summaries import eventual_risk, jump_matrix, reading_moments

_BLUE, _GREEN, _SKY, _YELLOW = "#0072b2", "#009e73", "#56b4e9", "#f0e442"
_ORANGE, _PINK, _VERMILION, _BLACK = "#e69f00", "#cc79a7", "#d55e00", "#000000"
_INDIGO, _MINT = "#332288", "#b8e6d9"


def state_colours(model: HASMM) -> dict[str, str]:
    """Each state's colour as "#rrggbb". The adverse state is always vermilion.

    With more than four transient states, no palette keeps them apart. They then run from light
    to dark in the model's order, which in a fitted model is the order of risk.

    Returns
    -------
    dict of str
        The colours by state, in the model's order.
    """
    if not isinstance(model, HASMM):
        raise InputError(f"expected a HASMM, not {type(model).__name__}")
    transient = [name for name in model.states if name not in model.outcomes]
    endings = [name for name in model.outcomes if name != model.adverse]
    palette = [_SKY, _YELLOW, _ORANGE, _PINK] if len(transient) > 3 else [_SKY, _ORANGE, _PINK]
    colours = {
        **_assign(transient, palette, [_YELLOW, _PINK, _INDIGO]),
        **_assign(endings, [_BLUE, _GREEN, _BLACK], [_MINT, _GREEN, _BLACK]),
        **({model.adverse: _VERMILION} if model.adverse else {}),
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
    facts = [f"{name[0].upper()}{name[1:]}: {fact}" for name, fact in _facts(model).items()]
    streams = _html.details(
        "Streams: mean ± standard deviation of a measurement",
        _html.table(_stream_table(model, marks)),
        unfolded=len(model.streams) <= 5,
    )
    return _html.join(
        [
            _html.headline("HASMM", _subtitle(model)),
            _html.table(_state_table(model).assign(state=pd.Series(marks, dtype=object))),
            _html.bullets(facts),
            streams if model.streams else None,
        ]
    )


def describe(model: HASMM) -> str:
    table = _state_table(model)
    forms = [{"initial": ".3f", "shape": ".3g", "risk": ".3f"}.get(k, ".4g") for k in table]
    rows = [list(table.columns), *(list(map(_text, row, forms)) for row in table.values)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines += [f"{name}: {fact}" for name, fact in _facts(model).items()]
    return "\n  ".join([f"HASMM{_subtitle(model)}", *lines])


def _subtitle(model: HASMM) -> str:
    risk = f", for the risk of '{model.adverse}'" if model.adverse else ""
    return f" with {counted(model.n_states, 'state')}{risk}"


def _text(cell: str | float, form: str) -> str:
    return cell.replace("\xa0", " ") if isinstance(cell, str) else format(cell, form)


def _facts(model: HASMM) -> dict[str, str]:
    covariates = ", ".join(covariate.name for covariate in model.covariates)
    future = "forecast" if model.future == "forecast" else "held at their latest values"
    facts = _hazards(model) | {
        "streams": listing(model.streams, 8),
        "transformed streams": ", ".join(model.transforms),
        "covariates": covariates and f"{covariates} (the table is for the reference values)",
        "measurement process": "informative" if model.informative else "",
        "horizon": f"{model.horizon:g}" if model.horizon else "",
        "emission power": f"{model.emission_power:.3g}" if model.emission_power != 1 else "",
        "future measurements": future if model.internal else "",
    }
    return {name: fact for name, fact in facts.items() if fact}


def _state_table(model: HASMM) -> pd.DataFrame:
    laws, unit = model.laws(), f" ({model.time_unit})" if model.time_unit else ""
    columns = {
        "state": model.states,
        "initial": model.parameters.initial.round(3),
        f"mean sojourn{unit}": [law.mean() for law in laws],
    }
    if model.has_gamma_sojourns:
        columns["shape"] = model.parameters.shape.round(3)
    else:
        columns["distribution"] = [
            "hazards (see below)" if has_hazards else repr(law)
            for law, has_hazards in zip(laws, model.has_hazards, strict=True)
        ]
    if model.adverse:
        columns["risk"] = eventual_risk(model).round(3)
    if model.streams:
        columns["kernel" if model.has_one_process else "emission"] = [
            ", ".join(getattr(block, "kernel", block.name) for block in blocks)
            for blocks in model.blocks
        ]
    columns["next state"] = [
        ", ".join(f"{model.states[j]}\xa0{row[j]:.2f}" for j in allowed.nonzero()[0]) or "absorbing"
        for row, allowed in zip(jump_matrix(model), model.allowed, strict=True)
    ]
    return pd.DataFrame(columns)


def _hazards(model: HASMM) -> dict[str, str]:
    hazards, ratios = {}, np.exp(model.parameters.eta)
    for i, state in enumerate(model.states):
        for j, law in model.hazard_laws(i).items():
            factor = f"{ratios[i, j]:.4g} × " if ratios[i, j] != 1 else ""
            hazards[f"hazard of {state} -> {model.states[j]}"] = f"{factor}{law!r}"
    return hazards


def _stream_table(model: HASMM, marks: list[_html.Html]) -> pd.DataFrame:
    mean, variance = reading_moments(model)
    sd = np.sqrt(variance)
    rows = [
        [
            _transformed(name, model.transforms.get(name, Transform())),
            *(f"{m:.4g}\xa0±\xa0{s:.3g}" for m, s in zip(mean[:, d], sd[:, d], strict=True)),
        ]
        for d, name in enumerate(model.streams)
    ]
    return pd.DataFrame(rows, columns=pd.Index(["stream", *marks], dtype=object))


def _transformed(name: str, transform: Transform) -> str:
    if math.isfinite(transform.lower) or math.isfinite(transform.upper):
        name += f", clipped to [{transform.lower:.4g}, {transform.upper:.4g}]"
    return f"log({name})" if transform.log else name
