"""The names of the parameters' entries, and the constraints that fix or tie them.

A name is a parameter followed by any number of its labels, where * stands for any label:
"beta", "shape[died]", "hazard_effect[*, died, age]".
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hasmm_ppl._names import listing, match, names_in
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.hasmm import HASMM
from hasmm_ppl.seams import Parameter

RELATIVE = ("eta", "beta", "transition_effect", "initial_effect")
"""Only differences of these are identified, so entries are relative to the first of their row."""
_ITEM = re.compile(r"([^\[=]*)(?:\[(.*)\])?\s*(?:=([^\]]*))?", re.DOTALL)

Index = tuple[int, ...]


@dataclass(frozen=True)
class Constraints:
    """The `fixed` and `tied` arguments, parsed into masks for all models of one structure."""

    fixed: tuple[str, ...]
    """The names that are fixed, at their starting values or, as in "shape=2", at a given value."""
    tied: tuple[tuple[str, ...], ...]
    """Groups of names whose entries are equal, separately for each label that they leave out."""
    held: dict[str, Bools] = field(compare=False)
    """By parameter, the entries that are fixed."""
    values: dict[str, Floats] = field(compare=False)
    """By parameter, the values that were given, with NaN for the other entries."""
    ties: dict[str, Ints] = field(compare=False)
    """By parameter, a number that tied entries share, with -1 for the other entries."""

    @classmethod
    def of(cls, model: HASMM, fixed: Any = (), tied: Any = ()) -> "Constraints":
        """Parse the arguments of `fit`. Constraints that are already parsed pass through."""
        if isinstance(fixed, Constraints):
            return fixed
        fixed, tied = fixed_names(fixed), tied_names(tied)
        held, values = _parse_fixed(model, fixed)
        return cls(fixed, tied, held, values, _parse_tied(model, tied, held))

    def apply(self, model: HASMM) -> HASMM:
        """The model with the fixed values. The other probabilities of a row are renormalised."""
        changed = {}
        for name, values in self.values.items():
            before, held = model.parameters[name], self.held[name]
            if name in RELATIVE and "next_state" in model.declarations[name].dims:
                first = np.arange(model.n_states), model.allowed.argmax(axis=1)
                values = values + before[first][:, None]
                values[first] = before[first]
            array = changed[name] = np.where(np.isnan(values), before, values)
            if model.declarations[name].support == "simplex":
                taken, rest = (np.sum(array * k, -1, keepdims=True) for k in (held, ~held))
                array *= np.where(held, 1, (1 - taken) / np.maximum(rest, 1e-300))
        return model.replace(**changed) if changed else model

    @property
    def whole(self) -> set[str]:
        """The parameters that are fixed by their bare names."""
        return {name for name, inside, _ in map(_parts, self.fixed) if inside is None}

    @property
    def labels(self) -> list[str]:
        """Every label in the names' brackets. Some of them are states."""
        inside = [_parts(item)[1] or "" for item in self._items()]
        return [*inside, *(label.strip() for text in inside for label in text.split(","))]

    @property
    def depend_on_order(self) -> bool:
        """Whether listing the states in another order would change their meaning."""
        single = [item for item in self._items() if "," in item or item not in self.fixed]
        return any(_parts(item)[0] in RELATIVE for item in single)

    def _items(self) -> list[str]:
        return [*self.fixed, *(item for group in self.tied for item in group)]


def fixed_names(fixed: Any) -> tuple[str, ...]:
    """The `fixed` argument as a tuple of names, each perhaps with its "=value"."""
    if isinstance(fixed, Mapping):
        fixed = [name if value is None else f"{name}={value}" for name, value in fixed.items()]
    return names_in(fixed, "fixed")


def tied_names(tied: Any) -> tuple[tuple[str, ...], ...]:
    """The `tied` argument as groups of names."""
    groups = tied if isinstance(tied, Iterable) and not isinstance(tied, str) else [tied]
    return tuple(names_in(group, "tied") for group in groups)


def _parse_fixed(model: HASMM, fixed: Iterable[str]) -> tuple[dict[str, Bools], dict[str, Floats]]:
    held = {name: np.zeros(array.shape, bool) for name, array in model.parameters.items()}
    values: dict[str, Floats] = {}
    for item in fixed:
        declared, indices = find_entries(model, item, "fix")
        name, text = declared.name, _parts(item)[2]
        if declared.support == "covariance" and len(indices[0]) > 1:
            raise InputError(f"cannot fix {item!r}: a state's {name} must be fixed as a whole")
        for index in indices:
            held[name][index] = True
            if text is not None:
                array = values.setdefault(name, np.full(held[name].shape, np.nan))
                array[index] = _number(text, item)
    return held, values


def _number(text: str, item: str) -> float:
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number
    raise InputError(f"cannot fix {item!r}: {text!r} is not a number")


def _parse_tied(
    model: HASMM, tied: Iterable[Sequence[str]], held: dict[str, Bools]
) -> dict[str, Ints]:
    """Entries that are fixed are left out of a tie."""
    ties: dict[str, Ints] = {}
    for group in tied:
        matches = [find_entries(model, item, "tie") for item in group]
        indices = [index for _, each in matches for index in each]
        kinds = {(declared.name, len(each[0])) for declared, each in matches}
        if len(kinds) > 1 or len(indices) < 2 or any(_parts(item)[2] for item in group):
            raise InputError(
                f"cannot tie {list(group)}: a tie needs two or more entries of the same "
                'parameter, as in tied=[["shape[a]", "shape[b]"], "mean[*, pulse]"]'
            )
        name = matches[0][0].name
        number = ties.setdefault(name, np.full(held[name].shape, -1))
        fresh = np.arange(number[indices[0]].size).reshape(number[indices[0]].shape)
        fresh += number.max(initial=0) + 1
        for index in indices:
            if (number[index] >= 0).any():
                raise InputError(
                    f"cannot tie {list(group)}: it overlaps a tie; merge the two groups"
                )
            number[index] = np.where(held[name][index], -1, fresh)
    return ties


def entry_name(model: HASMM, declared: Parameter, index: Iterable[int]) -> str:
    """The name of one entry of a parameter, such as "mean[stable, heart_rate]"."""
    at = tuple(index)
    if [declared.name in block.shared for block in model.blocks[at[0]]] == [True]:
        at = at[:1]
    labels = [_axis(model, declared, at[:k])[i] for k, i in enumerate(at)]
    return f"{declared.name}[{', '.join(labels)}]"


def _axis(model: HASMM, declared: Parameter, before: Index) -> Sequence[str]:
    """The labels of the axis that follows these indices."""
    dim = ("state", *declared.dims)[len(before)]
    if dim == "level":
        blocks = [block for block in model.blocks[before[0]] if before[1] in block.streams]
        levels = [level for block in blocks for level in getattr(block, "levels", ())]
        return [f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels]
    if dim == "term":
        return model.terms
    return model.states if dim.endswith("state") else model.streams


def _parts(item: str) -> tuple[str, str | None, str | None]:
    """The parameter, the text in brackets, and the value."""
    parts = _ITEM.fullmatch(item)
    return (parts[1].strip(), parts[2], parts[3]) if parts else (item, None, None)


def find_entries(
    model: HASMM, item: str, verb: str, like: Parameter | None = None
) -> tuple[Parameter, list[Index]]:
    """The parameter that a name refers to (or `like`), and the leading indices of its entries."""
    name, inside, _ = _parts(item)
    if like is None and name not in model.declarations:
        raise InputError(f"cannot {verb} {item!r}: the parameters are {list(model.declarations)}")
    declared, inside = like or model.declarations[name], "*" if inside is None else inside
    dims, indices = ("state", *declared.dims), [Index()]
    # A term can have a comma in it, as "age=(20, 40]" has.
    split = [x.strip() for x in inside.split(",", len(dims) - 1 if dims[-1] == "term" else -1)]
    labels = [inside] if match(inside, model.states) else split
    if len(labels) > len(dims):
        raise InputError(f"cannot {verb} {item!r}: the labels of {name} are {list(dims)}")
    for dim, label in zip(dims, labels, strict=False):
        axes = {index: _axis(model, declared, index) for index in indices}
        indices = [
            (*index, k)
            for index, axis in axes.items()
            for k, name in enumerate(axis)
            if label == "*" or name == match(label, axis)
        ]
        if not indices:
            choices = list(dict.fromkeys(name for axis in axes.values() for name in axis))
            if label == "*":
                raise InputError(f"cannot {verb} {item!r}: the model has no {dim}")
            raise InputError(f"cannot {verb} {item!r}: the {dim.split('_')[-1]}s are {choices}")
    if like is None and (verb != "fix" or item.strip() != name):
        _check_is_used(model, name, indices, f"cannot {verb} {item!r}")
    shared = (k for index in indices for k in _alike(model, declared, index))
    return declared, list(dict.fromkeys(shared))


def _check_is_used(model: HASMM, name: str, indices: list[Index], refusal: str) -> None:
    """Refuse a name that matches no hazard, because it would constrain nothing."""
    uses = model.hazard_parameters
    if name in uses and not any(uses[name][index].any() for index in indices):
        declared = model.declarations[name]
        entries = [entry_name(model, declared, index) for index in np.argwhere(uses[name])]
        raise InputError(f"{refusal}: the model's entries are {listing(entries)}")
    states = [index[0] for index in indices if model.timed[index[0]]]
    if f"transition_{name}" in uses and states and model.has_hazards[states].all():
        raise InputError(f"{refusal}: under hazards that parameter is transition_{name}")


def _alike(model: HASMM, declared: Parameter, index: Index) -> list[Index]:
    """The entry, together with those of the other streams that share its value."""
    for block in model.blocks[index[0]]:
        if declared.name in block.shared and len(index) > 1 and index[1] in block.streams:
            return [(index[0], d) for d in block.streams]
    return [index]
