"""Partial pooling: each group's parameters are the shared ones, shifted by Normal(0, sd).

A shift acts on the scale on which a parameter is unconstrained, so it can be undone. The same
arithmetic runs on PyTensor's expressions in the model, and on a posterior's draws for a new group.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from hasmm_ppl._names import names_in
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.bayes.priors import Priors
from hasmm_ppl.bayes.variables import Moves, move_label
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import RELATIVE, Constraints, find_entries
from hasmm_ppl.model.unconstrained import Unconstrained
from hasmm_ppl.seams import Parameter

DEFAULT_POOLED = ("mean_stay", "eta")
_DERIVED = {"mean_stay": "initial", "spread": "mean", "hazard": "eta"}
"""The derived quantities that can be pooled, each with a parameter that has the same axes."""


class Pooling:
    """For each pooled name, `index` has each entry's position among a group's shifts, or -1."""

    def __init__(self, template: HASMM, index: Mapping[str, Ints]):
        self.template = template
        # The shift of a hazard depends on eta, so it comes last.
        self.index = dict(sorted(index.items(), key=lambda item: (item[0] == "hazard", item[0])))

    def to_json(self) -> str:
        return json.dumps({name: index.tolist() for name, index in self.index.items()})

    @classmethod
    def from_json(cls, template: HASMM, text: str) -> "Pooling":
        return cls(template, {name: np.array(index) for name, index in json.loads(text).items()})

    def apply(self, p: Mapping[str, Any], shifts: Mapping[str, Any], xp: Any) -> dict[str, Any]:
        """The parameters that these shifts change, in their order. `xp` is NumPy or PyTensor."""
        changed: dict[str, Any] = {}
        for name, shift in shifts.items():
            flat = shift.reshape((shift.shape[0], -1))
            padded = xp.concatenate([xp.zeros_like(flat[:, :1]), flat], axis=1)
            whole = padded[:, self.index[name] + 1]
            changed |= _shifted(self.template, {**p, **changed}, name, whole, xp)
        return changed

    def of_another_group(
        self, first: dict[str, Floats], posterior: xr.Dataset, rng: np.random.Generator | None
    ) -> dict[str, Floats]:
        """Turn draws of the first group's parameters into a new or a typical group's."""
        undo, drawn = {}, {}
        for name in self.index:
            shift = posterior[f"{name}_group_shift"].isel(group=0)
            sd = posterior[f"{name}_group_sd"].broadcast_like(shift).transpose(*shift.dims)
            undo[name], scale = -np.concatenate(shift.values), np.concatenate(sd.values)
            drawn[name] = scale * (rng.standard_normal(scale.shape) if rng else 0.0)
        shared = first | self.apply(first, dict(reversed(undo.items())), np)
        return shared | self.apply(shared, drawn, np)


def _shifted(model: HASMM, p: Mapping[str, Any], name: str, u: Any, xp: Any) -> dict[str, Any]:
    if name == "hazard":  # The sojourn shortens by the weighted mean of the hazard ratios.
        odds = xp.exp(p["eta"] * model.allowed) * model.allowed
        before, after = (x.sum(axis=-1) + model.absorbing for x in (odds, xp.exp(u) * odds))
        stretch = xp.log(before / after) * ~model.has_hazards  # With hazards, eta suffices.
        return _shifted(model, p, "mean_stay", stretch, xp) | {"eta": u + p["eta"]}
    if name == "mean_stay":
        return {k.name: k.stretched(p[k.name], u) for k in _moved(model, name)}
    if name == "spread":
        changed: dict[str, Any] = {}
        for k in _moved(model, name):
            changed |= _shifted(model, p, k.name, u if k.support == "covariance" else 2 * u, xp)
        return changed
    support, value, factor = model.declarations[name].support, p[name], xp.exp(u)
    if support == "real":
        return {name: u + value}
    if support == "covariance":
        return {name: factor[..., None] * factor[..., None, :] * value}
    if support == "probability":
        return {name: factor * value / (factor * value + 1 - value)}
    if support == "simplex":  # Through odds, since a logit would lose the zeros.
        return {name: factor * value / (factor * value).sum(axis=-1, keepdims=True)}
    return {moved: factor * p[moved] for moved in _with_ratios(model, name)}


def _with_ratios(model: HASMM, name: str) -> list[str]:
    """A Gamma's rate is shifted with its shape, so that the mean sojourn is unchanged."""
    return [name, *(k.name for k in model.declarations.values() if k.ratio and k.ratio[0] == name)]


def _moved(model: HASMM, name: str) -> list[Parameter]:
    """The parameters that the shift of a mean sojourn or of a spread changes."""
    if name == "spread":
        return [declared for declared in model.declarations.values() if declared.unit == "variance"]
    timing = {k.name for law in model.law_types for k in law.parameters if k.unit}
    return [model.declarations[name] for name in sorted(timing)]


def pool(
    template: HASMM, constraints: Constraints, pooled: Any, priors: Priors, shared: dict[str, Any]
) -> tuple[Pooling, dict[str, Any]]:
    """Declare the shifts. Returns their layout, and the parameters that differ between groups."""
    index, shifts = {}, {}
    for name, (chosen, named) in _chosen(template, constraints, names_in(pooled, "pooled")).items():
        index[name], shifts[name] = _declare(template, constraints, priors, name, chosen, named)
    pooling = Pooling(template, index)
    p = {name: pt.as_tensor(shared.get(name, value)) for name, value in template.parameters.items()}
    return pooling, pooling.apply(p, {name: shifts[name] for name in pooling.index}, pt)


def _chosen(
    model: HASMM, constraints: Constraints, items: Iterable[str]
) -> dict[str, tuple[Bools, bool]]:
    """For each pooled name, the entries that vary, and whether any were named in brackets."""
    result: dict[str, tuple[Bools, bool]] = {}
    for text in items:
        item = f"hazard[{text}]" if "->" in text and "[" not in text else text
        name = item.partition("[")[0].strip()
        known = [*_DERIVED, *model.declarations]
        if name not in known or "=" in item.rpartition("]")[2]:
            raise InputError(f"{text!r} cannot be pooled; pooled takes any of {known}")
        like = _like(model, name)
        chosen = np.zeros(model.parameters[like.name].shape, bool)
        for index in find_entries(model, item.replace("->", ","), "pool", like)[1]:
            chosen[index] = True
        chosen &= _used(model, name)
        if not chosen.any() and item == "eta":  # It is a default even if no state has a choice.
            continue
        if not chosen.any():
            raise InputError(f"cannot pool {text!r}: this model does not use it")
        chosen &= ~_fixed(model, constraints, name)
        if not chosen.any():
            raise InputError(f"{text!r} is fixed, or changes a fixed value; leave it out of pooled")
        before, named = result.get(name, (False, False))
        result[name] = chosen | before, named or "[" in item
    if not result:
        raise InputError("nothing differs between the groups; name a parameter in pooled")
    return result


def _like(model: HASMM, name: str) -> Parameter:
    """A parameter with the axes of the shift, which for a covariance is of each stream's spread."""
    declared = model.declarations[_DERIVED.get(name, name)]
    return model.declarations["mean"] if declared.support == "covariance" else declared


def _by_stream(model: HASMM, name: str, mask: Any) -> Any:
    is_matrix = model.declarations[name].support == "covariance"
    return np.diagonal(mask, axis1=1, axis2=2) if is_matrix else mask


def _used(model: HASMM, name: str) -> Bools:
    if name in ("mean_stay", "hazard"):
        return model.timed & ~model.has_hazards if name == "mean_stay" else model.allowed
    name = "covariance" if name == "spread" else name
    value, free = model.parameters[name], Unconstrained(model).positions()[name] >= 0
    if model.declarations[name].support == "simplex":
        return (value > 0) & free.any(axis=-1, keepdims=True)
    if name in RELATIVE and value.ndim > 1 + (name == "initial_effect"):  # Also the reference.
        return (free.any(axis=1, keepdims=True).T & model.allowed.T).T
    return _by_stream(model, name, free)


def _fixed(model: HASMM, constraints: Constraints, name: str) -> Bools:
    """The entries whose shift would change a fixed value."""
    if name == "hazard":
        has_choice = (constraints.held["eta"] & Moves(model).mask).any(axis=1)
        fixed = (_fixed(model, constraints, "mean_stay") | has_choice)[:, None]
        for key, uses in model.hazard_parameters.items():
            fixed = fixed | (constraints.held[key] & uses & bool(model.declarations[key].unit))
        return fixed
    if name == "mean_stay":
        timing = enumerate([k for k in law.parameters if k.unit] for law in model.law_types)
        return np.array([any(constraints.held[k.name][i] for k in times) for i, times in timing])
    if name == "spread":  # A variance of 0 stays so in any case.
        moved = (k.name for k in _moved(model, name))
        each = [
            _by_stream(model, k, constraints.held[k] & (model.parameters[k] > 0)) for k in moved
        ]
        return np.any(each, axis=0)
    fixed = np.any([constraints.held[k] for k in _with_ratios(model, name)], axis=0)
    if model.declarations[name].support == "simplex":
        fixed |= (fixed & (model.parameters[name] > 0)).any(axis=-1, keepdims=True)
    if name in RELATIVE and "next_state" in model.declarations[name].dims:
        # An entry is measured from its state's first transition, which must then stay too.
        bound = fixed | (constraints.ties.get(name, -1) >= 0)
        fixed[np.arange(len(fixed)), model.allowed.argmax(axis=1)] |= bound.any(axis=1)
    return _by_stream(model, name, fixed)


def _declare(
    model: HASMM, constraints: Constraints, priors: Priors, name: str, chosen: Bools, named: bool
) -> tuple[Ints, Any]:
    """The index of `Pooling`, and the shifts, over the labels that any `chosen` entry has."""
    like, states = _like(model, name), model.states
    labels = {"state": states, "stream": model.streams, "term": model.terms}
    sizes = zip(("state", *like.dims), chosen.shape, strict=True)
    axes = [(dim, labels.get(dim, range(size))) for dim, size in sizes]
    if "next_state" in like.dims:
        axes[:2] = [("move", tuple(move_label(i, j) for i in states for j in states))]
    table = chosen.reshape([len(names) for _, names in axes])
    kept = [np.unique(positions) for positions in np.nonzero(table)]
    dims = [
        _dimension(name, dim, [names[k] for k in positions])
        for (dim, names), positions in zip(axes, kept, strict=True)
    ]
    box, index = np.ix_(*kept), np.full(table.shape, -1)
    index[box] = np.arange(index[box].size).reshape(index[box].shape)
    index = np.where(chosen, index.reshape(chosen.shape), -1)
    index = _with_copies(model, constraints, name, index)

    # Entries with the same unit share a standard deviation, unless they were named.
    is_real = name not in _DERIVED and like.support == "real"
    scale = np.broadcast_to(like.typical(priors.units)[1] if is_real else 1.0, table.shape)[box]
    apart = [named, *(is_real and dim in ("stream", "term") for dim, _ in axes[1:])]
    scale = scale[tuple(slice(None) if separate else 0 for separate in apart)]
    sd_dims = tuple(dim for dim, separate in zip(dims, apart, strict=True) if separate)
    sd = priors.declare(f"{name}_group_sd", sd_dims, None, ("HalfNormal", 0.5 * scale))
    shift = sd[tuple(slice(None) if separate else None for separate in apart)] * pm.Normal(
        f"{name}_group_z", dims=("group", *dims)
    )
    if name in RELATIVE and dims == ["move"] and not named:  # Only differences matter.
        shift = shift @ Moves(model).centring
    source = index.reshape(table.shape)[box]
    if (source.ravel() != np.arange(source.size)).any():
        shift = shift.reshape((shift.shape[0], -1))[:, source] * (source >= 0)
    return index, pm.Deterministic(f"{name}_group_shift", shift, dims=("group", *dims))


def _with_copies(model: HASMM, constraints: Constraints, name: str, index: Ints) -> Ints:
    """Tied entries share a shift, as do streams that share a value."""
    moved = _moved(model, name) if name == "mean_stay" else [model.declarations.get(name)]
    for declared in (k for k in moved if k and k.name in constraints.ties):
        ties = _by_stream(model, declared.name, constraints.ties[declared.name])
        ties = np.where(_used(model, name), ties, -1)
        for number in np.unique(ties[ties >= 0]):
            index[ties == number] = index[ties == number].max()
    for i, block, _ in model.each_block():
        if name in block.shared:
            index[i, list(block.streams)] = index[i, block.streams[0]]
    return index


def _dimension(name: str, dim: str, labels: list[Any]) -> str:
    """The model's dimension if it has these labels, and otherwise one for this parameter."""
    model = pm.modelcontext(None)
    if tuple(model.coords.get(dim) or ()) != tuple(labels):
        model.add_coord(dim := f"{name}_group_{dim}", labels)
    return dim
