"""What the commands share as they run: exit statuses, messages, and the check of outputs."""

import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path

from hasmm_ppl.errors import InputError

Location = str | os.PathLike[str] | None
BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141


def say(message: object) -> None:
    """Print to standard error, escaping any control characters that came from the user's files."""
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
