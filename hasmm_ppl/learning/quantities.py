"""A model's parameters and what follows from them, by name, each with the scale of its interval."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import entry_name
from hasmm_ppl.model.parameters import EFFECT_KINDS, entries
from hasmm_ppl.model.summaries import jump_matrix, mean_stays
from hasmm_ppl.seams import Parameter

if TYPE_CHECKING:
    import pandas as pd


_SCALES = {
    "real": "identity",
    "probability": "logit",
    "simplex": "logit",
    "covariance": "correlation",
}


class _Quantity(NamedTuple):
    declared: Parameter
    values: Floats
    shown: Bools | bool = True


def named_quantities(model: HASMM) -> "pd.Series":
    """The quantities of `Fit.intervals`, at any model."""
    import pandas as pd

    return pd.Series(quantity_values(model), index=quantity_labels(model)[0], name="value")


def quantity_values(model: HASMM) -> Floats:
    return np.concatenate([each.values[_mask(each)] for each in _quantities(model)])


def quantity_labels(model: HASMM) -> tuple[list[str], list[str]]:
    """Each quantity's name, and the scale on which its estimate is nearest to normal."""
    names, scales = [], []
    for each in _quantities(model):
        for index in np.argwhere(_mask(each)):
            names.append(entry_name(model, each.declared, index))
            scales.append(_SCALES.get(each.declared.support, "log"))
    return names, scales


def _mask(quantity: _Quantity) -> Bools:
    return np.broadcast_to(quantity.shown, quantity.values.shape)


def _quantities(model: HASMM) -> Iterator[_Quantity]:
    p, allowed, states = model.parameters, model.allowed, np.arange(model.n_states)
    jumps, mean_stay, move = jump_matrix(model), mean_stays(model), ("next_state",)
    visits = np.linalg.solve(np.eye(model.n_states) - jumps.T, p.initial)
    later_move = allowed & (allowed.cumsum(axis=1) > 1)

    def field(name: str, shown: Bools | bool = True, less: Any = 0.0) -> _Quantity:
        return _Quantity(model.declarations[name], p[name] - less, shown)

    def against_first_move(name: str, shown: Bools) -> _Quantity:
        return field(name, shown, p[name][states, allowed.argmax(axis=1)][:, None])

    yield field("initial", model.timed)
    yield _Quantity(Parameter("mean_stay", "positive"), mean_stay, model.timed)
    laws = [[own.name for own in law.parameters] for law in model.law_types]
    for name in dict.fromkeys(name for own in laws for name in own):
        yield field(name, np.array([name in own for own in laws]))
    yield _Quantity(Parameter("next_state_probability", "probability", dims=move), jumps, allowed)
    rates = jumps / np.where(model.timed, mean_stay, 1.0)[:, None]
    yield _Quantity(Parameter("transition_rate", "positive", dims=move), rates, allowed)
    yield _Quantity(Parameter("ending_probability", "probability"), visits, model.absorbing)
    yield against_first_move("eta", later_move)
    yield against_first_move("beta", later_move)
    yield from _of_families(model)
    timed = model.timed[:, None]
    yield field("sampling_rate", model.informative & model.timed)
    yield field("sampling_observed", model.informative & timed)
    first = int(np.argmin(model.absorbing))
    with_mean = np.zeros(p.mean.shape, bool)
    for i, block, values in model.each_block():
        with_mean[i, list(block.streams)] = hasattr(values, "mean")
    for kind in model.effects:
        name = EFFECT_KINDS[kind].name
        if kind == "initial":
            yield field(
                name, (states != first)[:, None] & timed & ~model.varying, p.initial_effect[first]
            )
        elif kind == "transitions":
            yield against_first_move(name, later_move[..., None])
        else:
            shown = {"stay": model.timed, "mean": with_mean, "hazard": allowed}[kind]
            yield field(name, shown[..., None])


def _of_families(model: HASMM) -> Iterator[_Quantity]:
    found: dict[str, Any] = {}
    for i, block, values in model.each_block():
        for own, value, shown in block.quantities(values):
            shape, index = model.shape_of(own), entries(own, i, block.streams)
            whole = found.setdefault(
                own.name, _Quantity(own, np.zeros(shape), np.zeros(shape, bool))
            )
            whole.values[index], whole.shown[index] = value, shown
    yield from found.values()
