"""Describe a cohort and what the reader did to it, or, given a .json file, a model or a fit."""

import argparse
from pathlib import Path

import hasmm_ppl as hp
from hasmm_ppl._files import read_json
from hasmm_ppl.cli.cohort_options import add_cohort_arguments
from hasmm_ppl.cli.console import printable
from hasmm_ppl.errors import InputError


def add_inspect_arguments(parser: argparse.ArgumentParser) -> None:
    add_cohort_arguments(parser)
    parser.add_argument("--model", metavar="MODEL", help="read the cohort for this model")


def run_inspect(arguments: argparse.Namespace) -> int:
    from hasmm_ppl.cli.reading import read_for
    from hasmm_ppl.data.records import bind
    from hasmm_ppl.model import HASMM

    if Path(arguments.observations).suffix.lower() == ".json":
        if arguments.episodes or arguments.model:
            raise InputError("give a model alone, or a cohort and then --model MODEL")
        path, content = arguments.observations, read_json(arguments.observations)
        if isinstance(content, dict) and content.get("format") == "hasmm-fit":
            fit = hp.Fit.load(path)
            print(printable(f"{fit!r}\n\n{fit.summary()._text_tables()}"))
        else:
            print(printable(repr(HASMM.load(path))))
        return 0
    model = None if arguments.model is None else HASMM.load(arguments.model)
    cohort = read_for(arguments, model).tell(notes=False)
    print(printable(repr(cohort.summary())))
    if model is not None:
        bind(model, cohort, open_ended=True)
        print("\nThe streams, outcomes, known states and covariates match the model's.")
    return 0
