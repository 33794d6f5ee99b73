"""Entries of parameters by name, and those that a fit holds fixed or ties together.

A name is a field of `Parameters` with as many of its labels as are wanted, where * stands for any:
"beta", "shape[died]", "hazard_effect[*, died, age]".
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._names import match
from hasmm_ppl._types import Bools, Ints
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.hasmm import HASMM
from hasmm_ppl.seams import Parameter

RELATIVE = ("eta", "beta", "transition_effect", "initial_effect")
"""Only their differences matter, so a single entry is measured from the first move or state."""
_ITEM = re.compile(r"([^\[=]*)(?:\[(.*)\])?\s*(?:=([^\]]*))?", re.DOTALL)

Index = tuple[int, ...]


class Constraints(NamedTuple):
    fixed: tuple[str, ...] = ()
    """Names, each held at its starting value or, as in "shape=2", at the one given."""
    tied: tuple[tuple[str, ...], ...] = ()
    """Groups of names whose entries are equal, for each of the labels that they leave out."""

    @classmethod
    def of(cls, fixed: Any = (), tied: Any = ()) -> "Constraints":
        """From the arguments of `fit`."""
        if isinstance(fixed, Constraints):
            return fixed
        if isinstance(fixed, Mapping):
            fixed = [name if x is None else f"{name}={x}" for name, x in fixed.items()]
        groups = tied if isinstance(tied, Iterable) and not isinstance(tied, str) else [tied]
        return cls(names_in(fixed, "fixed"), tuple(names_in(group, "tied") for group in groups))

    def held(self, model: HASMM) -> dict[str, Bools]:
        """Per field, the entries that are fixed."""
        held = {
            name: np.zeros(model.shape_of(own), bool) for name, own in model.declarations.items()
        }
        for item in self.fixed:
            own, indices = _find(model, item, "fix")
            if own.support == "covariance" and len(indices[0]) > 1:
                raise InputError(f"cannot fix {item!r}: a state's {own.name} is held whole or not")
            for index in indices:
                held[own.name][index] = True
        return held

    def ties(self, model: HASMM) -> dict[str, Ints]:
        """Per field that has ties, a number that equal entries share; -1 for the rest.

        Entries that are fixed stay out of a tie.
        """
        ties: dict[str, Ints] = {}
        held = self.held(model)
        for group in self.tied:
            found = [_find(model, item, "tie") for item in group]
            name, indices = found[0][0].name, [index for _, each in found for index in each]
            kinds = {(own.name, len(each[0])) for own, each in found}
            if len(kinds) > 1 or len(indices) < 2 or any(_parts(item)[2] for item in group):
                raise InputError(
                    f"cannot tie {list(group)}: a tie needs two or more like entries of one "
                    'parameter, as in tied=[["shape[a]", "shape[b]"], "mean[*, pulse]"]'
                )
            number = ties.setdefault(name, np.full(held[name].shape, -1))
            fresh = np.arange(number[indices[0]].size).reshape(number[indices[0]].shape)
            fresh += number.max(initial=0) + 1
            for index in indices:
                if (number[index] >= 0).any():
                    raise InputError(f"cannot tie {list(group)}: it overlaps a tie; join them")
                number[index] = np.where(held[name][index], -1, fresh)
        return ties

    def with_values(self, model: HASMM) -> HASMM:
        """The model with the values that `fixed` gives. Other chances make room for them."""
        given: dict[str, Any] = defaultdict(list)
        for item in self.fixed:
            if (text := _parts(item)[2]) is not None:
                own, indices = _find(model, item, "fix")
                try:
                    given[own.name] += [(index, float(text)) for index in indices]
                except ValueError:
                    raise InputError(f"cannot fix {item!r}: {text!r} is not a number") from None
        changed, held = {}, self.held(model)
        for name, values in given.items():
            array = changed[name] = getattr(model.parameters, name).copy()
            for index, value in values:
                array[index] = value
            if name in RELATIVE[:3]:
                first = np.arange(model.n_states), model.allowed.argmax(axis=1)
                origin = getattr(model.parameters, name)[first][:, None]
                for index, _ in values:
                    array[index] += np.broadcast_to(origin, array.shape)[index]
                array[first] = origin[:, 0]
            if model.declarations[name].support == "simplex":
                taken, rest = (
                    np.sum(array * k, -1, keepdims=True) for k in (held[name], ~held[name])
                )
                array *= np.where(held[name], 1, (1 - taken) / np.maximum(rest, 1e-300))
        return model.replace(**changed) if changed else model

    def labels(self) -> list[str]:
        """All that the names have in brackets, of which some are states."""
        inside = [_parts(item)[1] or "" for item in self._items()]
        return [*inside, *(label.strip() for text in inside for label in text.split(","))]

    def depend_on_order(self) -> bool:
        """Whether listing the states in another order would change their meaning."""
        single = [item for item in self._items() if "," in item or item not in self.fixed]
        return any(_parts(item)[0] in RELATIVE for item in single)

    def _items(self) -> list[str]:
        return [*self.fixed, *(item for group in self.tied for item in group)]


def names_in(value: Iterable[str], option: str) -> tuple[str, ...]:
    """A list of names, of which one may be given bare."""
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise InputError(f"{option} must be a list of names, not {value!r}")
    return tuple(dict.fromkeys(map(str, value)))


def entry_name(model: HASMM, own: Parameter, index: Iterable[int]) -> str:
    """The name of one entry of a parameter, such as "mean[stable, heart_rate]"."""
    at = tuple(index)
    if [own.name in block.shared for block in model.emissions[at[0]]] == [True]:
        at = at[:1]
    return f"{own.name}[{', '.join(_axis(model, own, at[:k])[i] for k, i in enumerate(at))}]"


def _axis(model: HASMM, own: Parameter, before: Index) -> Sequence[str]:
    """The labels of the axis that follows these indices."""
    dim = ("state", *own.dims)[len(before)]
    if dim == "level":
        blocks = [block for block in model.emissions[before[0]] if before[1] in block.streams]
        levels = [level for block in blocks for level in getattr(block, "levels", ())]
        return [f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels]
    return (
        model.states if dim.endswith("state") else model.terms if dim == "term" else model.streams
    )


def _parts(item: str) -> tuple[str, str | None, str | None]:
    """The field, what is in brackets, and the value."""
    found = _ITEM.fullmatch(item)
    return (found[1].strip(), found[2], found[3]) if found else (item, None, None)


def _find(model: HASMM, item: str, verb: str) -> tuple[Parameter, list[Index]]:
    """The parameter that a name means, and the leading indices of its entries."""
    field, inside, _ = _parts(item)
    if field not in model.declarations:
        raise InputError(f"cannot {verb} {item!r}: the parameters are {list(model.declarations)}")
    own, inside = model.declarations[field], "*" if inside is None else inside
    labels = [inside] if match(inside, model.states) else [x.strip() for x in inside.split(",")]
    dims, indices = ("state", *own.dims), [Index()]
    if len(labels) > len(dims):
        raise InputError(f"cannot {verb} {item!r}: the labels of {field} are {list(dims)}")
    for dim, label in zip(dims, labels, strict=False):
        axes = {index: _axis(model, own, index) for index in indices}
        indices = [
            (*index, k)
            for index, axis in axes.items()
            for k, name in enumerate(axis)
            if label == "*" or name == match(label, axis)
        ]
        if not indices:
            known = list(dict.fromkeys(name for axis in axes.values() for name in axis))
            if label == "*":
                raise InputError(f"cannot {verb} {item!r}: the model has no {dim}")
            raise InputError(f"cannot {verb} {item!r}: the {dim.split('_')[-1]}s are {known}")
    return own, list(dict.fromkeys(k for index in indices for k in _alike(model, own, index)))


def _alike(model: HASMM, own: Parameter, index: Index) -> list[Index]:
    """The entry, with those of the other streams that its one value serves."""
    for block in model.emissions[index[0]]:
        if own.name in block.shared and len(index) > 1 and index[1] in block.streams:
            return [(index[0], d) for d in block.streams]
    return [index]
