"""Running the command as a user would."""

import os
import shlex
import subprocess
import sys
from typing import NamedTuple

from hasmm_ppl.cli import main
from tests.examples import ROOT


class Result(NamedTuple):
    status: int
    out: str
    err: str


def hasmm(capsys, line):
    """In this process, which is quicker."""
    status = main(shlex.split(line))
    return Result(status, *capsys.readouterr())


def spawn(line, *python_options, **popen_options):
    """In a process of its own, in the least helpful locale."""
    return subprocess.Popen(
        [sys.executable, *python_options, "-m", "hasmm_ppl", *shlex.split(line)],
        env=os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "ascii"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        **popen_options,
    )
