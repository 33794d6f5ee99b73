"""`hasmm inspect`, which describes a cohort, a model or a saved fit."""

import argparse
from pathlib import Path

import hasmm_ppl as hp
from hasmm_ppl._files import read_json
from hasmm_ppl.cli.console import printable
from hasmm_ppl.cli.flags import add_cohort_arguments
from hasmm_ppl.errors import InputError


def add_inspect_arguments(parser: argparse.ArgumentParser) -> None:
    add_cohort_arguments(parser)
    parser.add_argument("--model", metavar="MODEL", help="check that the cohort matches this model")


def run_inspect(arguments: argparse.Namespace) -> int:
    """Describe a cohort and how it was read or, given a .json file, a model or a saved fit."""
    from hasmm_ppl.cli.reading import read_for
    from hasmm_ppl.data.records import bind

    if Path(arguments.observations).suffix.lower() == ".json":
        if arguments.episodes or arguments.model:
            raise InputError("give a model alone, or a cohort and then --model MODEL")
        path, content = arguments.observations, read_json(arguments.observations)
        if isinstance(content, dict) and content.get("format") == "hasmm-fit":
            fit = hp.Fit.load(path)
            print(printable(f"{fit!r}\n\n{fit.summary()._text_tables()}"))
        else:
            print(printable(repr(hp.HASMM.load(path))))
        return 0
    model = None if arguments.model is None else hp.HASMM.load(arguments.model)
    cohort = read_for(arguments, model).print_notes(only_warnings=True)
    print(printable(repr(cohort.summary())))
    if model is not None:
        bind(model, cohort, open_ended=True)
        print("\nThe streams, outcomes, known states and covariates match the model's.")
    return 0
