"""The `hasmm` command.

A subcommand NAME consists of `add_NAME_arguments(parser)` and `run_NAME(arguments) -> int`, whose
docstring is its help. Its module imports the library only when it runs, so that --help is quick.
"""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NoReturn

from hasmm_ppl._interrupts import clean_interrupts
from hasmm_ppl._progress import no_bars
from hasmm_ppl._version import __version__
from hasmm_ppl.cli.console import BAD_INPUT, BROKEN_PIPE, INTERRUPTED, say
from hasmm_ppl.errors import InputError

__all__ = ["main"]

# Each command's module, and its line in the overview.
COMMANDS = {
    "demo": ("demo", "simulate, fit, score and check a synthetic cohort, with a report"),
    "simulate": ("synthetic", "simulate a synthetic cohort from a model"),
    "inspect": ("inspect", "describe a cohort and how it was read, or a model, or a saved fit"),
    "fit": ("fitting", "fit a model to a cohort"),
    "score": ("scoring", "compute the risk and the state probabilities at every observation"),
    "sample": ("fitting", "draw from the posterior of a model's parameters"),
    "evaluate": ("scoring", "evaluate risk scores against the outcomes"),
    "validate": ("synthetic", "check that a path sampler draws from the posterior"),
    "compile": ("compile", "compile the engine before its first use"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:
        _prepare_process()
    prefix = f"hasmm {words[0]}" if words and words[0] in COMMANDS else "hasmm"
    try:
        with clean_interrupts(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = _run(words)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # Python flushes standard output again as it exits, and would complain there.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except KeyboardInterrupt:
        say(f"{prefix}: interrupted")
        return INTERRUPTED
    except (InputError, ModuleNotFoundError, OSError) as error:
        say(f"{prefix}: error: {error}")
    except MemoryError:
        say(f"{prefix}: error: out of memory; try fewer episodes or streams")
    return BAD_INPUT


def _prepare_process() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # A table is the same bytes in any locale.
    # Otherwise the garbage collector spends much of a short run scanning the imported libraries.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _run(words: list[str]) -> int:
    try:
        if not words or words[0] not in COMMANDS:
            _overview().parse_args(words or ["--help"])
            raise InputError("the command must come first")
        name = words[0]
        module = importlib.import_module(f"{__name__}.{COMMANDS[name][0]}")
        run = getattr(module, f"run_{name}")
        parser = _Parser(prog=f"hasmm {name}", description=run.__doc__, allow_abbrev=False)
        getattr(module, f"add_{name}_arguments")(parser)
        purpose = "run this Python file first, to register distributions, families or kernels"
        parser.add_argument(
            "--members", metavar="FILE.py", action="append", default=[], help=purpose
        )
        arguments = parser.parse_intermixed_args(words[1:])
    except SystemExit as stop:
        return int(stop.code or 0)
    for file in map(Path, arguments.members):
        if not file.is_file() or file.suffix != ".py":
            raise InputError(f"--members takes a Python file, not {file}")
        sys.path.insert(0, str(file.resolve().parent))
        importlib.import_module(file.stem)
    with no_bars() if getattr(arguments, "quiet", False) else nullcontext():
        return int(run(arguments))


def _overview() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hasmm",
        description="Hidden Absorbing Semi-Markov Models of irregularly measured episodes.",
        epilog="Exit status: 0 success, 1 a validation failed, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"hasmm-ppl {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, (_, purpose) in COMMANDS.items():
        commands.add_parser(name, help=purpose)
    return parser


def _show_warning(message: Warning | str, *_place: Any, **_named: Any) -> None:
    say(f"warning: {message}")
