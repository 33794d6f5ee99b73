"""Draw a synthetic cohort from a model, into observations.csv, episodes.csv and paths.csv."""

import argparse
import math
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hasmm_ppl.cli.console import check_outputs, say
from hasmm_ppl.errors import InputError

if TYPE_CHECKING:
    from hasmm_ppl.model import HASMM

_FILES = ("observations.csv", "episodes.csv", "paths.csv")
_DEFAULT_EPISODES = 500


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file")
    add("--out", metavar="DIR", required=True, help="the folder to write to; made if need be")
    add("--episodes", type=int, metavar="N", help="default: 500, or the rows of --covariates")
    add("--seed", type=int, help="the same seed gives the same files")
    add("--rate", type=float, help="observation times per unit of time (default: the model's)")
    add("--observed", type=float, metavar="P", help="chance that a stream is measured at one")
    add("--censor-at", type=float, metavar="TIME", default=math.inf, help="stop follow-up here")
    add("--observed-until", type=float, metavar="TIME", default=math.inf, help="stop measuring")
    add("--covariates", metavar="TABLE", help="the model's covariates: one row, or one an episode")


def run(arguments: argparse.Namespace) -> int:
    from hasmm_ppl._files import replacing
    from hasmm_ppl.data import simulate
    from hasmm_ppl.data.writing import write_table
    from hasmm_ppl.model import HASMM

    model, folder = HASMM.load(arguments.model), Path(arguments.out)
    covariates = _covariates(model, arguments.covariates)
    rows = max(map(len, covariates.values()), default=1)
    default = rows if rows > 1 else _DEFAULT_EPISODES
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out must be a folder, but {folder} is a file")
    targets = [folder / name for name in _FILES]
    if folder.exists():
        check_outputs(targets, [arguments.model, arguments.covariates])
    simulation = simulate(
        model,
        default if arguments.episodes is None else arguments.episodes,
        seed=arguments.seed,
        rate=arguments.rate,
        observed=arguments.observed,
        censor_at=arguments.censor_at,
        observed_until=arguments.observed_until,
        covariates=covariates,
    )
    frames = (*simulation.cohort.to_frames(), simulation.paths.to_frame())
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as pending:  # The files belong together, so none lands until all are written.
        for frame, target in zip(frames, targets, strict=True):
            write_table(frame, pending.enter_context(replacing(target)))
    say(f"wrote {len(simulation.cohort):,} synthetic episodes to {folder}: {', '.join(_FILES)}")
    return 0


def _covariates(model: "HASMM", source: str | None) -> dict[str, Any]:
    from hasmm_ppl.data.readers.cells import MISSING_LABELS, labels, numbers
    from hasmm_ppl.data.readers.opening import open_table

    names = [covariate.name for covariate in model.covariates]
    if source is None and names:
        raise InputError(f"the model needs {', '.join(names)}; give a table with --covariates")
    if source is None:
        return {}
    if not names:
        raise InputError("--covariates was given, but the model has none")
    table = open_table(source, names, {})
    return {
        c.name: labels(table, c.name, MISSING_LABELS) if c.levels else numbers(table, c.name)
        for c in model.covariates
    }
