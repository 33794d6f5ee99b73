"""`hasmm fit` and `hasmm sample`, which estimate a model from a cohort."""

from __future__ import annotations

import argparse
import dataclasses
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hasmm_ppl as hp
from hasmm_ppl._interrupts import uninterrupted
from hasmm_ppl._names import match
from hasmm_ppl._parallel import connect
from hasmm_ppl._types import Floats
from hasmm_ppl.cli import flags
from hasmm_ppl.cli.console import INTERRUPTED, check_outputs, printable, say
from hasmm_ppl.cli.flags import flag, items, keywords
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.fitting import FitOptions, PrognosisOptions

if TYPE_CHECKING:
    from hasmm_ppl.cli.reading import Read

_TUNING: dict[str, type] = {"likelihood": FitOptions, "prognosis": PrognosisOptions}


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="MODEL", required=True, help="the model file to write")
    add("--save-fit", metavar="FIT", help="also save the fit, and print its estimates")
    flags.add_report_argument(parser)
    model = parser.add_argument_group("the model")
    model.add_argument(
        "--states", metavar="N", help="including absorbing states; BIC chooses among 3-6 or 3,5"
    )
    flags.add_model_arguments(model)
    add = parser.add_argument_group("estimation").add_argument
    add("--method", choices=("auto", "mcem", "lbfgs"), help="auto uses lbfgs where it is cheap")
    add("--prior", choices=("weak",), help="add a weak prior, which also pools hazard effects")
    add("--objective", choices=tuple(_TUNING), default="likelihood", help="what to optimise")
    add("--horizon", type=float, metavar="TIME", help="the horizon of the model's risk")
    add("--teacher", metavar="SCORES", help="another scorer's episode, time and risk, to distil")
    add("--seed", type=int, help="the same seed gives the same model")
    add("--checkpoint", metavar="FILE", help="save the progress to this file, and resume from it")
    add("--quiet", action="store_true", help="show no progress bar")
    declared: list[str] = []
    for objective, options in _TUNING.items():
        names = [field.name for field in dataclasses.fields(options)]
        shared = ", ".join(flag(name) for name in names if name in declared)
        title = f"with --objective {objective}" + f" (also {shared})" * bool(shared)
        flags.add_fields(parser.add_argument_group(title), options, skip=declared)
        declared += names
    flags.add_cohort_arguments(parser)
    flags.add_compute_arguments(parser)


def run_fit(arguments: argparse.Namespace) -> int:
    """Fit a model to a cohort, and save it."""
    inputs = [arguments.observations, arguments.episodes, arguments.start, arguments.teacher]
    check_outputs(
        [arguments.out, arguments.save_fit, arguments.checkpoint, arguments.report], inputs
    )
    if arguments.save_fit and arguments.objective == "prognosis":
        raise InputError("--save-fit needs --objective likelihood, since it saves the covariance")
    counts = _state_counts(arguments.states)
    start = None if arguments.start is None else hp.HASMM.load(arguments.start)
    options = keywords(arguments, "method prior objective horizon seed checkpoint workers")
    options |= flags.model_options(arguments) | {"options": _tuning(arguments)}
    if start is not None:
        options["start"] = start
    options["covariates"] = _model_covariates(arguments)
    read = _read(arguments, start)
    cohort = read.cohort
    if arguments.teacher is not None:
        options["teacher"] = _teacher(arguments.teacher, cohort)
    with connect(arguments.scheduler) as executor:
        if len(counts) > 1:
            choice = hp.choose_n_states(cohort, counts, executor=executor, **options)
            fit, table, tried = choice.best, choice.table, list(choice.fits.values())
        else:
            fit = hp.fit(cohort, *counts, executor=executor, **options)
            table, tried = None, [fit]
        with uninterrupted():
            interrupted = any(each.stop_reason == "interrupted" for each in tried)
            out = _output_path(arguments.out, interrupted)
            fit.model = fit.model.replace(reading=read.to_remember)
            fit.model.save(out)
            say(f"wrote {out}")
    print(printable(repr(fit) if table is None else f"{table.to_string()}\n\n{fit!r}"))
    if interrupted:
        return INTERRUPTED
    estimates = None
    if arguments.save_fit or (fit.model.hazards and fit.method != "adam"):
        estimates = fit.summary()
        print(printable(f"\n{estimates._text_tables()}"))
    if arguments.save_fit:
        fit.save(arguments.save_fit)
        say(f"wrote {arguments.save_fit}")
    if arguments.report:
        from hasmm_ppl.cli import report

        report.of_fit(fit, cohort, table, estimates).save(arguments.report)
    return 0


def _covariate_entries(arguments: argparse.Namespace) -> list[tuple[str, str]]:
    """Each entry of --covariates as a pair: its transitions (or ""), and the covariate."""
    entries = []
    for item in items(arguments.covariates):
        left, _, name = map(str.strip, item.partition("="))
        is_transition = name and (left == "*" or "->" in left or ":" in left)
        entries.append((left, name) if is_transition else ("", item))
    return entries


def _model_covariates(
    arguments: argparse.Namespace, groups: str = ""
) -> list[str] | dict[str, list[str]]:
    """The covariates of a new model, by transition if any is written as in `*:died=age`."""
    entries = _covariate_entries(arguments)
    named = [name for _, name in entries]
    rest = [("", name) for name in items(arguments.categories) if not match(name, named)]
    by_transition: dict[str, list[str]] = {}
    for transitions, name in entries + rest:
        if not match(name, [groups]):
            by_transition.setdefault(transitions or "*", []).append(name)
    names_transitions = any(transitions for transitions, _ in entries)
    return by_transition if names_transitions else by_transition.get("*", [])


def _output_path(out: str, interrupted: bool) -> Path:
    """An interrupted run does not overwrite an existing file, which may hold a finished one."""
    path = Path(out)
    while interrupted and path.exists():
        path = path.with_stem(f"{path.stem}.unfinished")
    return path


def _state_counts(text: str | None) -> list[int]:
    if text is None:
        return []
    if span := re.fullmatch(r"(\d{1,3})-(\d{1,3})", text):
        counts = list(range(int(span[1]), int(span[2]) + 1))
    else:
        counts = sorted(map(int, text.split(","))) if re.fullmatch(r"\d+(,\d+)*", text) else []
    if not counts:
        raise InputError(f"--states takes a number, a range such as 3-6, or 3,5; not {text!r}")
    return counts


def _tuning(arguments: argparse.Namespace) -> Any:
    """The options of the chosen objective. A flag that only another objective has is refused."""
    values = {name: flags.field_values(arguments, options) for name, options in _TUNING.items()}
    chosen = values[arguments.objective]
    for objective in values:
        if others := values[objective].keys() - chosen.keys():
            raise InputError(f"{flag(min(others))} goes with --objective {objective}")
    return _TUNING[arguments.objective](**chosen)


def _teacher(path: str, cohort: hp.Cohort) -> Floats:
    """The risk at each of the cohort's observations, from a table as `hasmm score` writes it."""
    from hasmm_ppl.data.scores import scores_at

    scores = hp.read_cohort(path, streams=["risk"], repeats="refuse")
    try:
        return scores_at(cohort, scores)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(arguments: argparse.Namespace, start: hp.HASMM | None, groups: str | None = None) -> Read:
    """Read the cohort. The weights and the groups are read as covariates that have no effect."""
    from hasmm_ppl.cli.reading import read_for
    from hasmm_ppl.model.covariates import PERIOD

    others = [*items(arguments.varying), *[PERIOD] * bool(arguments.cuts)]
    names = [name for _, name in _covariate_entries(arguments) if not match(name, others)]
    if start is None:
        names += flags.pairs("growing", arguments.growing)
    if extra := [name for name in (arguments.weights, groups) if name]:
        of_start = [] if start is None else [c.name for c in start.covariates if c.by_episode]
        names = [*(names or of_start), *extra]
    read = read_for(arguments, start, covariates=list(dict.fromkeys(names)))
    has_states = arguments.states is not None or arguments.start or arguments.moves
    if not (read.print_notes().known_states or has_states):
        raise InputError(
            "give the number of states with --states, their --moves, or a model with --start"
        )
    return read


def add_sample_arguments(parser: argparse.ArgumentParser) -> None:
    # These flags are not generated from `bayes.sample`, so that --help works without PyMC.
    flags.add_cohort_arguments(parser)
    parser.add_argument("--out", metavar="POSTERIOR.nc", required=True, help="the file to write")
    flags.add_report_argument(parser)
    model = parser.add_argument_group("the model")
    add = model.add_argument
    add("--states", type=int, help="the number of states, including the absorbing ones")
    flags.add_model_arguments(model)
    add("--markov", action="store_true", help="fix the shapes at 1 and beta at 0")
    add("--shrink-beta", action="store_true", help="shrink beta towards 0")
    add("--groups", metavar="COLUMN", help="a hierarchical model, grouped by this covariate")
    add(
        "--pooled", metavar="NAME", action="append", help="a partially pooled parameter; repeatable"
    )
    add = parser.add_argument_group("sampling").add_argument
    add("--route", choices=("marginal", "ffbs", "laplace"), help="default: marginal")
    add("--nuts-sampler", metavar="NAME", help="pymc (default) or nutpie")
    add("--draws", type=_draws, help='draws per chain (default: 1000), or "enough"')
    add("--tune", type=int, help="tuning steps per chain (default: 200)")
    add("--chains", type=int, help="default: 4")
    add("--searches", type=int, help="optimisations that look for other modes (default: 8)")
    add("--thin", type=int, help="keep one draw in this many (default: 1)")
    add("--target-accept", type=float, help="default: 0.8")
    add("--tol", type=float, help="the error allowed in each episode's log-likelihood")
    add("--seed", type=int, help="the same seed gives the same draws")
    add("--workers", type=int, metavar="N", help="the number of cores (default: all)")
    add("--quiet", action="store_true", help="show no progress bar")


def run_sample(arguments: argparse.Namespace) -> int:
    """Draw from the posterior of a model's parameters, save it as netCDF, and diagnose it.

    The chains start from a fit with --states, or from the model file given as --start.
    """
    inputs = [arguments.observations, arguments.episodes, arguments.start]
    check_outputs([arguments.out, arguments.report], inputs)
    if arguments.start is not None and (arguments.states is not None or arguments.moves):
        raise InputError("give either --states or --start; --moves can replace --states")
    start = None if arguments.start is None else hp.HASMM.load(arguments.start)
    options = flags.model_options(arguments) | keywords(
        arguments, "markov shrink_beta groups pooled"
    )
    options |= keywords(arguments, "route nuts_sampler draws tune chains thin target_accept")
    options |= keywords(arguments, "searches workers tol seed")
    if arguments.draws == "enough":
        options["draws"] = None
    if start is None:
        covariates = _model_covariates(arguments, arguments.groups or "")
        options |= {"n_states": arguments.states, "covariates": covariates}
    read = _read(arguments, start, None if arguments.groups == "episode" else arguments.groups)
    cohort = read.cohort
    tree = hp.bayes.sample(cohort, start=start, **options)
    interrupted = tree.attrs.get("stopped") == "interrupted"
    with uninterrupted():
        # Every model that is drawn from the posterior is a copy of this one.
        template = hp.HASMM.from_dict(json.loads(tree.attrs["start"]))
        tree.attrs["start"] = json.dumps(template.replace(reading=read.to_remember).to_dict())
        hp.bayes.save_posterior(tree, out := _output_path(arguments.out, interrupted))
        say(f"wrote {out}")
    if "diagnostics" in tree.children:
        print(printable(hp.bayes.report(tree)))
    else:
        say("there are too few draws to diagnose")
    if interrupted:
        return INTERRUPTED
    if arguments.report:
        from hasmm_ppl.cli import report

        report.of_posterior(tree, cohort).save(arguments.report)
    return 0


def _draws(text: str) -> int | str:
    try:
        return text if text == "enough" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f'give a number or "enough", not {text!r}') from None
