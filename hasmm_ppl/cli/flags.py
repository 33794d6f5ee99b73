"""The flags that commands share, and their conversion to the library's keywords.

The flags for reading a cohort and for a model are generated from the fields and docstrings of the
classes in `hasmm_ppl.options`.
"""

import argparse
import csv
import dataclasses
import inspect
import math
import re
import types
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, Union, get_args, get_origin, get_type_hints

from hasmm_ppl.errors import InputError
from hasmm_ppl.options.fitting import Specification
from hasmm_ppl.options.reading import ReadOptions, choices, kind

# The commands declare these two themselves, as --states and as a flag for reading the cohort.
_DECLARED_ELSEWHERE = ("n_states", "covariates")
_METAVARS = {int: "N", float: "X", str: "NAME"}
# The form of one entry, for each list whose entries are more than a name.
_ENTRIES = {
    "columns": "ROLE=NAME",
    "levels": "NAME=A:B:C",
    "outcomes": "CODE=NAME",
    "events": "STATE=TIME:STATUS",
    "missing": "[NAME=]CODE",
    "plausible": "NAME=LOW:HIGH",
    "cuts": "TIME",
    "growing": "NAME=STEP",
    "moves": "FROM:TO",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def keywords(arguments: argparse.Namespace, names: str) -> dict[str, Any]:
    """The named flags that have a value, so that the function's defaults apply to the others."""
    values = {name: getattr(arguments, name) for name in names.split()}
    return {name: value for name, value in values.items() if value is not None}


def items(values: Iterable[str] | None) -> list[str]:
    """The entries of a repeatable, comma-separated flag. Double quotes protect a comma."""
    rows = csv.reader(values or [], skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def pairs(name: str, values: Iterable[str] | None) -> dict[str, str]:
    """The entries of a flag of the form KEY=VALUE,..."""
    entries: dict[str, str] = {}
    for item in items(values):
        key, equals, value = map(str.strip, item.partition("="))
        if not equals:
            raise InputError(f"{flag(name)} takes entries of the form KEY=VALUE, not {item!r}")
        if entries.setdefault(key, value) != value:
            raise InputError(f"{flag(name)} gives {key!r} twice")
    return entries


def _descriptions(options: type) -> dict[str, str]:
    """Each field's help, from the indented lines after "name : type" in the class's docstring."""
    documented = re.findall(r"^(\w+) : .*((?:\n +.+)+)", inspect.getdoc(options) or "", re.M)
    return {name: text.replace("`", "").replace("%", "%%") for name, text in documented}


def add_compute_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("where to compute").add_argument
    add("--workers", type=int, metavar="N", help="the number of threads (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


def add_report_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE.html", help="write a report of tables and plots")


def add_cohort_arguments(parser: argparse.ArgumentParser, *, optional: bool = False) -> None:
    """Add OBSERVATIONS, [EPISODES] and the flags for reading them."""
    add = parser.add_argument
    sources = "a table, a MEDS or PhysioNet folder or archive, or - for standard input"
    add("observations", metavar="OBSERVATIONS", nargs="?" if optional else None, help=sources)
    add("episodes", metavar="EPISODES", nargs="?", help="a table of ends, outcomes and covariates")
    group = parser.add_argument_group("reading the cohort")
    descriptions = _descriptions(ReadOptions)
    for name in ReadOptions.__annotations__:
        form: dict[str, Any] = {"metavar": "|".join(choices(name)) or name.split("_")[-1].upper()}
        if kind(name) is bool:
            form = {"action": "store_true", "default": None}
        elif kind(name) in (Mapping, Sequence):
            metavar = _ENTRIES.get(name, "NAME") + ",..." * (name != "sheet")
            form = {"action": "append", "metavar": metavar}
        group.add_argument(flag(name), help=descriptions.get(name), **form)


def reading_options(arguments: argparse.Namespace, **replaced: Any) -> dict[str, Any]:
    """The reading flags that were used, as options of `read_cohort` that JSON can store."""
    options = {k: _parsed(k, getattr(arguments, k)) for k in ReadOptions.__annotations__} | replaced
    no_streams: dict[str, Any] = {} if arguments.streams is None else {"streams": []}
    return no_streams | {name: value for name, value in options.items() if value}


def _parsed(name: str, typed: Any) -> Any:
    if kind(name) is not Mapping:
        # A comma is common in the title of a worksheet.
        return items(typed) if kind(name) is Sequence and name != "sheet" else typed
    if name == "missing":
        codes: dict[str, list[str]] = {}
        for key, _, code in (item.rpartition("=") for item in items(typed)):
            codes.setdefault(key or "*", []).append(code)
        return codes
    entries = pairs(name, typed).items()
    if name == "plausible":
        return {key: _limits(key, text) for key, text in entries}
    if name in ("levels", "events"):
        return {key: list(map(str.strip, text.split(":"))) for key, text in entries}
    return {key: text or None for key, text in entries}


def _limits(name: str, text: str) -> list[float | None]:
    try:
        low, high = (float(limit) if limit else None for limit in text.split(":"))
    except ValueError:
        raise InputError(f"--plausible takes {name}=LOW:HIGH, not {name}={text}") from None
    return [None if low == -math.inf else low, None if high == math.inf else high]


def add_model_arguments(group: Any) -> None:
    add_fields(group, Specification, skip=_DECLARED_ELSEWHERE)
    add = group.add_argument
    add("--start", metavar="MODEL", help="take the structure and starting values from this model")
    add("--fixed", metavar="NAME,...", action="append", help="parameters to fix, such as beta")
    add("--tied", metavar="NAME,...", action="append", help="parameters constrained to be equal")
    add("--weights", metavar="COLUMN", help="case weights for the episodes' log-likelihoods")


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `fit` for those flags of `add_model_arguments` that were used."""
    constraints = {
        "fixed": _parameter_names(",".join(arguments.fixed or [])),
        "tied": [_parameter_names(group) for group in arguments.tied or []],
        "weights": arguments.weights,
    }
    structure = field_values(arguments, Specification, skip=_DECLARED_ELSEWHERE)
    return structure | {name: value for name, value in constraints.items() if value}


def add_fields(group: Any, options: type, skip: Collection[str] = ()) -> None:
    """Add a flag for each field of a dataclass. Its value is None unless it is used."""
    descriptions = _descriptions(options)
    for name, scalar, container in _fields(options, skip):
        form: dict[str, Any] = {"action": "append", "metavar": _ENTRIES.get(name, "NAME") + ",..."}
        if scalar is bool:
            form = {"action": "store_true", "default": None}
        elif container is None:
            form = {"type": scalar, "metavar": _METAVARS[scalar]}
        elif scalar is not None:
            form["metavar"] = "{0}|KEY={0},...".format(_METAVARS[scalar])
        default = getattr(options, name, None)
        shown = f" Default: {default:g}." if type(default) in (int, float) else ""
        group.add_argument(flag(name), help=descriptions.get(name, "") + shown, **form)


def field_values(
    arguments: argparse.Namespace, options: type, skip: Collection[str] = ()
) -> dict[str, Any]:
    """The fields that the flags of `add_fields` set."""
    values = {}
    for name, scalar, container in _fields(options, skip):
        if (words := getattr(arguments, name)) is None:
            continue
        if container is None:
            values[name] = words
        elif name == "cuts":
            values[name] = [_one_or_named(name, [word], float) for word in items(words)]
        elif scalar is not None or name == "growing":
            values[name] = _one_or_named(name, words, scalar or float)
        else:
            values[name] = _transitions(name, words) if container is Mapping else items(words)
    return values


def _fields(options: type, skip: Collection[str]) -> Iterator[tuple[str, Any, Any]]:
    """Each field's name, and the scalar and container types that it takes, or None."""
    hints = get_type_hints(options)
    for name in (field.name for field in dataclasses.fields(options) if field.name not in skip):
        is_union = get_origin(hints[name]) in (Union, types.UnionType)
        kinds = get_args(hints[name]) if is_union else (hints[name],)
        scalar = next((each for each in kinds if each in (bool, *_METAVARS)), None)
        yield name, scalar, next(filter(None, map(get_origin, kinds)), None)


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
    return {key: convert(text) for key, text in pairs(name, words).items()} or None


def _transitions(name: str, words: list[str]) -> dict[str, list[str]]:
    targets: dict[str, list[str]] = {}
    for item in items(words):
        states = [state.strip() for state in item.split(":")]
        if len(states) != 2 or not all(states):
            raise InputError(f"{flag(name)} takes entries of the form FROM:TO, not {item!r}")
        targets.setdefault(states[0], []).append(states[1])
    return targets


def _parameter_names(text: str) -> list[str]:
    """Split at the commas that are outside brackets, as in `beta,mean[stable, hr]`."""
    return [name.strip() for name in re.findall(r"(?:\[[^\]]*\]|[^,])+", text)]
