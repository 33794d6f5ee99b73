"""What the commands share: flags, messages on standard error, and the check of their outputs."""

import argparse
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hasmm_ppl.errors import InputError

Location = str | os.PathLike[str] | None
BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141


def add_compute_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where to compute")
    group.add_argument("--workers", type=int, metavar="N", help="threads (default: every core)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to work through")


def add_report_argument(parser: argparse.ArgumentParser) -> None:
    purpose = "write a page with tables and pictures here"
    parser.add_argument("--report", metavar="FILE.html", help=purpose)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def keywords(arguments: argparse.Namespace, names: str) -> dict[str, Any]:
    """The named flags that have a value, so that the function's defaults apply to the others."""
    values = {name: getattr(arguments, name) for name in names.split()}
    return {name: value for name, value in values.items() if value is not None}


def say(message: object) -> None:
    """Tell the user, without letting text from their files steer the terminal."""
    print(printable(str(message)), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda control: repr(control[0])[1:-1], text)


def check_outputs(
    outputs: Iterable[Location], inputs: Iterable[Location], *, table: Location = None
) -> None:
    """Refuse, before any work, a file that cannot be written or would replace another in use.

    `table` is one more output, and the only kind that can go to standard output, as "-".
    """
    taken = {Path(path).resolve(): "an input" for path in inputs if path not in (None, "-")}
    for path in (None if table == "-" else table, *outputs):
        if path is None:
            continue
        if path == "-":
            raise InputError("only a table can go to standard output: this option must name a file")
        target = Path(path).resolve()
        for other, use in taken.items():
            if target.exists() and other.is_dir() and other in target.parents:
                raise InputError(f"cannot write {path}: it would overwrite a file of {use} folder")
            if target == other or (target.exists() and other.exists() and target.samefile(other)):
                raise InputError(f"cannot write {path}: it would overwrite {use}")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device, not a file")
        if not os.access(target.parent, os.W_OK):
            raise InputError(f"cannot write {path}: the folder {target.parent} is read-only")
        taken[target] = "another output"
