"""Draw from the posterior of a model's parameters, store it as netCDF, and report its diagnostics.

The chains start from an EM fit with --states, or from the model file given as --start.
"""

import argparse
import json
from typing import Any

from hasmm_ppl._interrupts import uninterrupted
from hasmm_ppl.cli.cohort_options import acting_covariates, add_cohort_arguments
from hasmm_ppl.cli.console import check_outputs, printable, say
from hasmm_ppl.cli.model_options import add_model_arguments, read_for_model, structure
from hasmm_ppl.cli.shared_options import add_report_argument, save_report
from hasmm_ppl.errors import InputError
from hasmm_ppl.report.page import Page


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cohort_arguments(parser)
    parser.add_argument("--out", metavar="POSTERIOR.nc", required=True, help="the file to write")
    add_report_argument(parser)
    model = parser.add_argument_group("the model")
    model.add_argument("--states", type=int, help="how many, the absorbing ones included")
    add_model_arguments(model)
    model.add_argument("--markov", action="store_true", help="hold shapes at 1 and beta at 0")
    model.add_argument("--shrink-beta", action="store_true", help="shrink beta towards 0")
    model.add_argument("--groups", metavar="COLUMN", help="pool partially over this covariate")
    run = parser.add_argument_group("sampling")
    run.add_argument("--route", choices=["marginal", "ffbs", "laplace"], default="marginal")
    run.add_argument("--nuts-sampler", metavar="NAME", help="pymc (default) or nutpie")
    run.add_argument(
        "--draws", type=_draws, help='kept from each chain (default 1000), or "enough"'
    )
    run.add_argument("--tune", type=int, help="tuning steps (default 300)")
    run.add_argument("--chains", type=int, help="default 2")
    run.add_argument("--searches", type=int, help="climbs to look for other modes (default 2)")
    run.add_argument("--thin", type=int, help="steps for each draw kept (default 1)")
    run.add_argument("--target-accept", type=float, help="default 0.9")
    run.add_argument("--tol", type=float, help="error allowed in an episode's log-likelihood")
    run.add_argument("--seed", type=int)
    run.add_argument("--workers", type=int, help="threads (default: one for each core)")
    run.add_argument("--quiet", action="store_true", help="show no progress bar")


def run(arguments: argparse.Namespace) -> int:
    from hasmm_ppl._names import match
    from hasmm_ppl.model import HASMM

    inputs = [arguments.observations, arguments.episodes, arguments.start]
    check_outputs([arguments.out, arguments.report], inputs)
    if (arguments.start is None) == (arguments.states is None and not arguments.moves):
        raise InputError("give either --states or --start; --moves can stand for --states")
    start = None if arguments.start is None else HASMM.load(arguments.start)
    covariates = [
        name for name in acting_covariates(arguments) if not match(name, [arguments.groups or ""])
    ]
    read = read_for_model(
        arguments, start, None if arguments.groups == "episode" else arguments.groups
    )
    cohort = read.tell()
    options = _given(
        arguments,
        *("markov", "shrink_beta", "groups"),
        *("route", "nuts_sampler", "draws", "tune", "chains", "thin", "target_accept", "tol"),
        *("searches", "seed", "workers"),
    )
    if arguments.draws == "enough":
        options["draws"] = None
    options |= structure(arguments, cohort)
    if start is None:
        options |= {"n_states": arguments.states, "covariates": covariates}

    from hasmm_ppl import bayes

    tree = bayes.sample(cohort, start=start, **options)
    # Every model that is drawn from the posterior is a copy of this one.
    template = HASMM.from_dict(json.loads(tree.attrs["start"])).replace(reading=read.to_remember)
    tree.attrs["start"] = json.dumps(template.to_dict())
    with uninterrupted():
        bayes.save_posterior(tree, arguments.out)
        say(f"wrote {arguments.out}")
    if "diagnostics" in tree.children:
        print(printable(bayes.report(tree)))
    else:
        say("there are too few draws to diagnose")
    if arguments.report:
        from hasmm_ppl.report import sections

        page = Page("The posterior of a HASMM")
        sections.add_posterior(page, tree, cohort)
        save_report(page, arguments.report)
    return 0


def _draws(text: str) -> int | str:
    try:
        return text if text == "enough" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f'give a number or "enough", not {text!r}') from None


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    values = {name: getattr(arguments, name) for name in names}
    return {name: v for name, v in values.items() if v is not None and v is not False}
