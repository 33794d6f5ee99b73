"""The named quantities of a fit: its identified parameters, and what follows from them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import entry_name
from hasmm_ppl.model.parameters import CORE, EFFECT_KINDS, INTENSITY, entries
from hasmm_ppl.model.summaries import jump_matrix, mean_stays
from hasmm_ppl.seams import Family, Parameter, Values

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
    jumps, mean_stay, dims = jump_matrix(model), mean_stays(model), ("next_state",)
    by_sojourn, hazards = allowed & ~model.has_hazards[:, None], model.hazard_parameters
    later_transition = by_sojourn & (allowed.cumsum(axis=1) > 1)

    def field(name: str, shown: Bools | bool = True, less: Any = 0.0) -> _Quantity:
        return _Quantity(model.declarations[name], p[name] - less, shown)

    def against_first_transition(name: str, shown: Bools) -> _Quantity:
        return field(name, shown, p[name][states, allowed.argmax(axis=1)][:, None])

    yield field("initial", model.timed)
    yield _Quantity(Parameter("mean_stay", "positive"), mean_stay, model.timed)
    laws = [[declared.name for declared in law.parameters] for law in model.law_types]
    for name in dict.fromkeys(name for names in laws for name in names):
        yield field(name, np.array([name in names for names in laws]))
    yield _Quantity(Parameter("next_state_probability", "probability", dims=dims), jumps, allowed)
    rates = jumps / np.where(model.timed, mean_stay, 1.0)[:, None]
    if INTENSITY in hazards:
        rates = np.where(by_sojourn, rates, p[INTENSITY])
        by_sojourn = by_sojourn | hazards[INTENSITY]
    yield _Quantity(Parameter(INTENSITY, "positive", dims=dims), rates, by_sojourn)
    yield from (field(name, uses) for name, uses in hazards.items() if name != INTENSITY)
    if model.outcomes:
        visits = np.linalg.solve(np.eye(model.n_states) - jumps.T, p.initial)
        yield _Quantity(Parameter("ending_probability", "probability"), visits, model.absorbing)
    yield against_first_transition("eta", later_transition)
    yield against_first_transition("beta", later_transition)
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
            shown = (states != first)[:, None] & timed & ~model.varying
            yield field(name, shown, p.initial_effect[first])
        elif kind == "transitions":
            yield against_first_transition(name, later_transition[..., None])
        else:
            with_sojourn = model.timed & ~model.has_hazards
            shown = {"stay": with_sojourn, "mean": with_mean, "hazard": allowed}[kind]
            yield field(name, shown[..., None])


def _of_block(block: Family, p: Values) -> Iterator[_Quantity]:
    """A block's identified parameters, with standard deviations and correlations."""
    identified = block.identified(p)
    for declared in sorted(block.parameters, key=lambda declared: declared.name not in CORE):
        value, shown = getattr(p, declared.name), identified.get(declared.name, True)
        if declared.support != "covariance":
            yield _Quantity(declared, value, shown)
            continue
        prefix, spread = declared.name.removesuffix("covariance"), np.sqrt(np.diagonal(value))
        deviation = Parameter(f"{prefix}standard_deviation", "positive", dims=("stream",))
        correlation = Parameter(f"{prefix}correlation", "covariance", dims=declared.dims)
        # Without a prefix, it is the standard deviation of a measurement, including the noise.
        reported = spread if prefix else np.sqrt(block.moments(p)[1])
        pairs = np.tril(np.broadcast_to(shown, value.shape), -1).T
        yield _Quantity(deviation, reported, bool(np.any(shown)))
        yield _Quantity(correlation, value / np.outer(spread, spread), pairs)


def _of_families(model: HASMM) -> Iterator[_Quantity]:
    quantities: dict[str, Any] = {}
    for i, block, values in model.each_block():
        for declared, value, shown in _of_block(block, values):
            shape, index = model.shape_of(declared), entries(declared, i, block.streams)
            whole = quantities.setdefault(
                declared.name, _Quantity(declared, np.zeros(shape), np.zeros(shape, bool))
            )
            whole.values[index], whole.shown[index] = value, shown
    yield from quantities.values()
