"""`hasmm simulate` and `hasmm validate`, which work on synthetic episodes of a model."""

import argparse
import importlib
import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import hasmm_ppl as hp
from hasmm_ppl._parallel import connect
from hasmm_ppl.cli.console import check_outputs, printable, say
from hasmm_ppl.cli.flags import add_report_argument, keywords
from hasmm_ppl.errors import InputError

_FILES = ("observations.csv", "episodes.csv", "paths.csv")
_DEFAULT_EPISODES = 500


def add_simulate_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file")
    add("--out", metavar="DIR", required=True, help="the output folder, which is created if needed")
    add("--episodes", type=int, metavar="N", help="default: 500, or the rows of --covariates")
    add("--seed", type=int, help="the same seed gives the same files")
    add("--rate", type=float, help="observation times per unit of time (default: the model's)")
    add("--observed", type=float, metavar="P", help="the probability of measuring each stream")
    add("--censor-at", type=float, metavar="TIME", help="censor follow-up at this time")
    add("--observed-until", type=float, metavar="TIME", help="stop measuring at this time")
    add("--exact", action="store_true", help="observe every transition exactly")
    add(
        "--covariates",
        metavar="TABLE",
        help="covariates: one row for all episodes, or one for each",
    )


def run_simulate(arguments: argparse.Namespace) -> int:
    """Simulate a cohort from a model, into observations.csv, episodes.csv and paths.csv."""
    from hasmm_ppl._files import replacing
    from hasmm_ppl.data.writing import write_table

    model, folder = hp.HASMM.load(arguments.model), Path(arguments.out)
    covariates = _covariates(model, arguments.covariates)
    rows = max(map(len, covariates.values()), default=1)
    default = rows if rows > 1 else _DEFAULT_EPISODES
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out must be a folder, but {folder} is a file")
    targets = [folder / name for name in _FILES]
    if folder.exists():
        check_outputs(targets, [arguments.model, arguments.covariates])
    episodes = default if arguments.episodes is None else arguments.episodes
    options = keywords(arguments, "seed rate observed censor_at observed_until exact")
    simulation = hp.simulate(model, episodes, covariates=covariates, **options)
    frames = (*simulation.cohort.to_frames(), simulation.paths.to_frame())
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as pending:  # No file appears until all are written.
        for frame, target in zip(frames, targets, strict=True):
            write_table(frame, pending.enter_context(replacing(target)))
    say(f"wrote {len(simulation.cohort):,} synthetic episodes to {folder}: {', '.join(_FILES)}")
    return 0


def _covariates(model: "hp.HASMM", source: str | None) -> dict[str, Any]:
    from hasmm_ppl.data.readers.cells import MISSING_LABELS, Column
    from hasmm_ppl.data.readers.opening import Source

    needed = [covariate for covariate in model.covariates if not covariate.cuts]
    names = [covariate.name for covariate in needed]
    if source is None and names:
        raise InputError(f"the model needs {', '.join(names)}; give a table with --covariates")
    if source is None:
        return {}
    if not names:
        raise InputError("--covariates was given, but the model has none")
    table = Source(source).table(names, {})
    columns = ((covariate, Column(table, covariate.name)) for covariate in needed)
    return {c.name: x.labels(MISSING_LABELS) if c.levels else x.numbers() for c, x in columns}


def add_validate_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--sampler", default="exact", help="exact (default), published, or your MODULE:FUNCTION")
    add("--model", help="a model file; by default a small built-in model")
    add("--seed", type=int, default=1, help="default: 1")
    add("--replications", type=int, help="the number of episodes in a check (default: 2000)")
    purpose = "the largest probability that a correct sampler fails (default: 0.01)"
    add("--false-alarm-rate", type=float, metavar="RATE", help=purpose)
    add("--out", metavar="RESULT.nc", help="store the results as netCDF")
    add_report_argument(parser)
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


def run_validate(arguments: argparse.Namespace) -> int:
    """Check that a path sampler draws from the posterior, on synthetic episodes of a model.

    The exit status is 0 if every check passes, and 1 if one fails or is inconclusive.
    """
    check_outputs([arguments.out, arguments.report], [arguments.model])
    model = None if arguments.model is None else hp.HASMM.load(arguments.model)
    sampler, forward_filter = _sampler_and_filter(arguments.sampler)
    with connect(arguments.scheduler) as client:
        result = hp.checks.validate(
            sampler,
            model,
            forward_filter=forward_filter,
            executor=client,
            announce=lambda name: say(f"running: {name}"),
            **keywords(arguments, "replications seed false_alarm_rate"),
        )
    print(printable(hp.checks.describe_result(result)))
    if arguments.out:
        hp.checks.save_result(result, arguments.out)
    if arguments.report:
        from hasmm_ppl.cli import report

        page = report.Page("Validation on synthetic episodes")
        report.add_checks(page, "Verdict", result, model or hp.checks.example_model())
        page.save(arguments.report)
    return 0 if result.attrs["verdict"] == "pass" else 1


def _sampler_and_filter(name: str) -> tuple[Any, Any]:
    if name in ("exact", "published"):
        engine = importlib.import_module(f"hasmm_ppl.{name}")
        return engine.sample_paths, engine.forward_filter
    module, _, function = name.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), function)):
        raise InputError(f"--sampler is exact, published or MODULE:FUNCTION, not {name!r}")
    sys.path.append(os.getcwd())
    sampler = getattr(importlib.import_module(module), function, None)
    if not callable(sampler):
        raise InputError(f"the module {module} has no function {function!r}")
    return sampler, None
