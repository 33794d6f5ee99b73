"""The flags of `fit` and `sample`, made from the fields and docstrings of the option classes."""

import argparse
import dataclasses
import inspect
import re
import types
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Union, get_args, get_origin, get_type_hints

from hasmm_ppl.cli.cohort_options import items, pairs
from hasmm_ppl.cli.console import flag
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.fitting import Specification

# The commands declare these two themselves, as --states and as a flag for reading the cohort.
_DECLARED_ELSEWHERE = ("n_states", "covariates")
_METAVARS = {int: "N", float: "X", str: "NAME"}
_OF_NUMBERS = {"cuts": "TIME,...", "growing": "NAME=STEP,..."}


class _Field(NamedTuple):
    """A field of an option class. It takes a `scalar`, a `container`, or either."""

    name: str
    purpose: str
    scalar: Any
    container: Any


def add_model_arguments(group: Any) -> None:
    add_fields(group, Specification, skip=_DECLARED_ELSEWHERE)
    add = group.add_argument
    add("--start", metavar="MODEL", help="take the structure and the starting values from here")
    add("--fixed", metavar="NAME,...", action="append", help="parameters to fix, such as beta")
    add("--tied", metavar="NAME,...", action="append", help="one group of entries that are equal")
    add("--weights", metavar="COLUMN", help="multiplies each episode's log-likelihood")


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `fit` for those flags of `add_model_arguments` that were used."""
    constraints = {
        "fixed": _entries(",".join(arguments.fixed or [])),
        "tied": [_entries(group) for group in arguments.tied or []],
        "weights": arguments.weights,
    }
    structure = field_values(arguments, Specification, skip=_DECLARED_ELSEWHERE)
    return structure | {name: value for name, value in constraints.items() if value}


def add_fields(group: Any, options: type, skip: Collection[str] = ()) -> None:
    """Add a flag for each field of a dataclass. Its value is None unless it is used."""
    for name, purpose, scalar, container in _fields(options, skip):
        if scalar is bool:
            form: dict[str, Any] = {"action": "store_true", "default": None}
        elif container is None:
            form = {"type": scalar, "metavar": _METAVARS[scalar]}
        elif scalar is not None:
            value = _METAVARS[scalar]
            form = {"action": "append", "metavar": f"{value}|KEY={value},..."}
        else:
            metavar = "FROM:TO,..." if container is Mapping else "NAME,..."
            form = {"action": "append", "metavar": _OF_NUMBERS.get(name, metavar)}
        group.add_argument(flag(name), help=purpose.replace("%", "%%"), **form)


def field_values(
    arguments: argparse.Namespace, options: type, skip: Collection[str] = ()
) -> dict[str, Any]:
    """The fields that the flags of `add_fields` set."""
    values = {}
    for name, _, scalar, container in _fields(options, skip):
        if (words := getattr(arguments, name)) is None:
            continue
        if container is None:
            values[name] = words
        elif name == "cuts":
            values[name] = [_one_or_named(name, [word], float) for word in items(words)]
        elif scalar is not None or name in _OF_NUMBERS:
            values[name] = _one_or_named(name, words, scalar or float)
        else:
            values[name] = _transitions(name, words) if container is Mapping else items(words)
    return values


def _fields(options: type, skip: Collection[str]) -> list[_Field]:
    # A NumPy-style docstring has "name : type", and then the purpose on indented lines.
    documented = re.findall(r"^(\w+) : .*((?:\n +.+)+)", inspect.getdoc(options) or "", re.M)
    purposes, hints, fields = dict(documented), get_type_hints(options), []
    for field in dataclasses.fields(options):
        hint = hints[field.name]
        kinds = get_args(hint) if get_origin(hint) in (Union, types.UnionType) else (hint,)
        scalar = next((kind for kind in kinds if kind in (bool, *_METAVARS)), None)
        container = next(filter(None, map(get_origin, kinds)), None)
        purpose = " ".join(purposes.get(field.name, "").replace("`", "").split())
        if type(field.default) in (int, float):
            purpose += f" Default: {field.default:g}."
        fields.append(_Field(field.name, purpose, scalar, container))
    return [field for field in fields if field.name not in skip]


def _one_or_named(name: str, words: list[str], scalar: type) -> Any:
    """One value for all streams or states, or a value for each that is named."""

    def convert(text: str) -> Any:
        try:
            return None if name == "families" and text.casefold() == "none" else scalar(text)
        except ValueError:
            raise InputError(f"{flag(name)} takes a number, or KEY=X,...; not {text!r}") from None

    entries = items(words)
    if len(entries) == 1 and "=" not in entries[0]:
        return convert(entries[0])
    return {key: convert(text) for key, text in pairs(flag(name), words).items()} or None


def _transitions(name: str, words: list[str]) -> dict[str, list[str]]:
    targets: dict[str, list[str]] = {}
    for item in items(words):
        states = [state.strip() for state in item.split(":")]
        if len(states) != 2 or not all(states):
            raise InputError(f"{flag(name)} takes entries of the form FROM:TO, not {item!r}")
        targets.setdefault(states[0], []).append(states[1])
    return targets


def _entries(text: str) -> list[str]:
    """Split at the commas that are outside brackets, as in `beta,mean[stable, hr]`."""
    return [name.strip() for name in re.findall(r"(?:\[[^\]]*\]|[^,])+", text)]
