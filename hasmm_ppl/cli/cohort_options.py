"""The arguments of every command that reads a cohort."""

import argparse
import csv
import inspect
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hasmm_ppl.cli.console import flag
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadOptions, choices, kind

# How an entry of each option that is a mapping is typed.
_ENTRIES = {
    "columns": "ROLE=NAME",
    "levels": "NAME=A:B:C",
    "outcomes": "CODE=NAME",
    "events": "STATE=TIME:STATUS",
    "missing": "[NAME=]CODE",
    "plausible": "NAME=LOW:HIGH",
}


def add_cohort_arguments(parser: argparse.ArgumentParser, *, optional: bool = False) -> None:
    """Add OBSERVATIONS, [EPISODES] and the options for reading them."""
    parser.add_argument(
        "observations",
        metavar="OBSERVATIONS",
        nargs="?" if optional else None,
        help="a table, a MEDS or PhysioNet folder or archive, or - for standard input",
    )
    parser.add_argument(
        "episodes", metavar="EPISODES", nargs="?", help="a table of end times, outcomes, covariates"
    )
    group = parser.add_argument_group("reading the cohort")
    purposes = dict(re.findall(r"(\w+) : .*((?:\n .*)+)", inspect.getdoc(ReadOptions) or ""))
    for name in ReadOptions.__annotations__:
        if kind(name) is bool:
            group.add_argument(flag(name), action="store_true", default=None, help=purposes[name])
            continue
        is_list = kind(name) in (Mapping, Sequence)
        entry = _ENTRIES.get(name, "NAME") + ",..." * (name != "sheet")
        group.add_argument(
            flag(name),
            action="append" if is_list else "store",
            metavar=entry if is_list else "|".join(choices(name)) or name.split("_")[-1].upper(),
            help=purposes.get(name),
        )


def items(values: Iterable[str] | None) -> list[str]:
    """The entries of a repeatable, comma-separated option. Double quotes protect a comma."""
    rows = csv.reader(values or [], skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def pairs(option: str, values: Iterable[str] | None) -> dict[str, str]:
    """The entries of an option of the form KEY=VALUE,..."""
    entries: dict[str, str] = {}
    for item in items(values):
        key, equals, value = map(str.strip, item.partition("="))
        if not equals:
            raise InputError(f"{option} takes entries of the form KEY=VALUE, not {item!r}")
        if entries.setdefault(key, value) != value:
            raise InputError(f"{option} gives {key!r} twice")
    return entries


def given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The reading flags that were given, as options of `read_cohort` and as plain JSON."""
    options = {
        name: _parsed(name, getattr(arguments, name)) for name in ReadOptions.__annotations__
    }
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
    entries = pairs(flag(name), typed).items()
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
