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
from hasmm_ppl.cli.cohort_options import add_cohort_arguments, items, pairs
from hasmm_ppl.cli.console import (
    INTERRUPTED,
    add_compute_arguments,
    add_report_argument,
    check_outputs,
    flag,
    keywords,
    printable,
    say,
)
from hasmm_ppl.cli.model_options import add_fields, add_model_arguments, field_values, model_options
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.fitting import FitOptions, PrognosisOptions

if TYPE_CHECKING:
    from hasmm_ppl.cli.reading import Read

_TUNING: dict[str, type] = {"likelihood": FitOptions, "prognosis": PrognosisOptions}


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="MODEL", required=True, help="the model file to write")
    parser.add_argument(
        "--save-fit", metavar="FIT", help="also save the fit with its covariance, and print a table"
    )
    add_report_argument(parser)
    model = parser.add_argument_group("the model")
    model.add_argument(
        "--states", metavar="N", help="absorbing ones included; BIC chooses among 3-6 or 3,5"
    )
    add_model_arguments(model)
    add = parser.add_argument_group("the search").add_argument
    add("--method", choices=("auto", "mcem", "lbfgs"), help="auto takes lbfgs where that is cheap")
    add("--prior", choices=("weak",), help="add a weak prior, which also pools hazard effects")
    add("--objective", choices=tuple(_TUNING), default="likelihood", help="what to train for")
    add("--horizon", type=float, metavar="TIME", help="the horizon of the model's risk")
    add("--teacher", metavar="SCORES", help="a table of episode, time and risk to learn from too")
    add("--seed", type=int, help="the same seed gives the same model")
    add("--checkpoint", metavar="FILE", help="keep the progress here, and resume from it")
    add("--quiet", action="store_true", help="show no progress bar")
    declared: list[str] = []
    for objective, options in _TUNING.items():
        names = [field.name for field in dataclasses.fields(options)]
        shared = ", ".join(flag(name) for name in names if name in declared)
        title = f"with --objective {objective}" + f" (also {shared})" * bool(shared)
        add_fields(parser.add_argument_group(title), options, skip=declared)
        declared += names
    add_cohort_arguments(parser)
    add_compute_arguments(parser)


def run_fit(arguments: argparse.Namespace) -> int:
    """Learn a model from a cohort, and save it."""
    inputs = [arguments.observations, arguments.episodes, arguments.start, arguments.teacher]
    check_outputs(
        [arguments.out, arguments.save_fit, arguments.checkpoint, arguments.report], inputs
    )
    if arguments.save_fit and arguments.objective == "prognosis":
        raise InputError("--save-fit goes with --objective likelihood, which has a covariance")
    counts = _state_counts(arguments.states)
    start = None if arguments.start is None else hp.HASMM.load(arguments.start)
    options = keywords(arguments, "method prior objective horizon seed checkpoint workers")
    options |= model_options(arguments) | {"options": _tuning(arguments)}
    if start is not None:
        options["start"] = start
    options["covariates"] = _acting(arguments)
    read = _read(arguments, start)
    _check_has_states(arguments, cohort := read.tell())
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
            out = _place_for(arguments.out, interrupted)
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


def _check_has_states(arguments: argparse.Namespace, cohort: hp.Cohort) -> None:
    """A cohort's known states are enough."""
    given = arguments.states is not None or arguments.start or arguments.moves
    if not (given or cohort.known_states):
        raise InputError(
            "give the number of states with --states, their --moves, or a model with --start"
        )


def _by_transition(arguments: argparse.Namespace) -> list[tuple[str, str]]:
    """Each entry of --covariates as its transitions, or "", and its name."""
    entries = []
    for item in items(arguments.covariates):
        left, _, name = map(str.strip, item.partition("="))
        is_transition = name and (left == "*" or "->" in left or ":" in left)
        entries.append((left, name) if is_transition else ("", item))
    return entries


def _acting(arguments: argparse.Namespace, groups: str = "") -> list[str] | dict[str, list[str]]:
    """The covariates of a new model, by transition if any is written as in `*:died=age`."""
    entries = _by_transition(arguments)
    named = [name for _, name in entries]
    rest = [("", name) for name in items(arguments.categories) if not match(name, named)]
    acting: dict[str, list[str]] = {}
    for transitions, name in entries + rest:
        if not match(name, [groups]):
            acting.setdefault(transitions or "*", []).append(name)
    return acting if any(transitions for transitions, _ in entries) else acting.get("*", [])


def _place_for(out: str, interrupted: bool) -> Path:
    """Unfinished work goes beside an older file, which may be a finished one."""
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
    values = {name: field_values(arguments, options) for name, options in _TUNING.items()}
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
    """The cohort, with the weights and the groups read as covariates that do not act."""
    from hasmm_ppl.cli.reading import read_for
    from hasmm_ppl.model.covariates import PERIOD

    others = [*items(arguments.varying), *[PERIOD] * bool(arguments.cuts)]
    names = [name for _, name in _by_transition(arguments) if not match(name, others)]
    if start is None:
        names += pairs("--growing", arguments.growing or [])
    if extra := [name for name in (arguments.weights, groups) if name]:
        of_start = [] if start is None else [c.name for c in start.covariates if c.by_episode]
        names = [*(names or of_start), *extra]
    quoted = ['"' + name.replace('"', '""') + '"' for name in dict.fromkeys(names)]
    arguments = argparse.Namespace(**vars(arguments) | {"covariates": quoted or None})
    return read_for(arguments, start)


def add_sample_arguments(parser: argparse.ArgumentParser) -> None:
    # These flags are not read off `bayes.sample`, so that --help works without PyMC.
    add_cohort_arguments(parser)
    parser.add_argument("--out", metavar="POSTERIOR.nc", required=True, help="the file to write")
    add_report_argument(parser)
    model = parser.add_argument_group("the model")
    add = model.add_argument
    add("--states", type=int, help="how many, the absorbing ones included")
    add_model_arguments(model)
    add("--markov", action="store_true", help="fix the shapes at 1 and beta at 0")
    add("--shrink-beta", action="store_true", help="shrink beta towards 0")
    add("--groups", metavar="COLUMN", help="pool partially over this covariate")
    add("--pooled", metavar="NAME", action="append", help="what differs between groups; repeatable")
    add = parser.add_argument_group("sampling").add_argument
    add("--route", choices=("marginal", "ffbs", "laplace"), help="default: marginal")
    add("--nuts-sampler", metavar="NAME", help="pymc (default) or nutpie")
    add("--draws", type=_draws, help='kept from each chain (default: 1000), or "enough"')
    add("--tune", type=int, help="tuning steps (default: 200)")
    add("--chains", type=int, help="default: 4")
    add("--searches", type=int, help="optimisations that look for other modes (default: 8)")
    add("--thin", type=int, help="steps for each draw kept (default: 1)")
    add("--target-accept", type=float, help="default: 0.8")
    add("--tol", type=float, help="error allowed in an episode's log-likelihood")
    add("--seed", type=int, help="the same seed gives the same draws")
    add("--workers", type=int, metavar="N", help="cores (default: all)")
    add("--quiet", action="store_true", help="show no progress bar")


def run_sample(arguments: argparse.Namespace) -> int:
    """Draw from the posterior of a model's parameters, save it as netCDF, and diagnose it.

    The chains start from a fit with --states, or from the model file given as --start.
    """
    inputs = [arguments.observations, arguments.episodes, arguments.start]
    check_outputs([arguments.out, arguments.report], inputs)
    if arguments.start is not None and (arguments.states is not None or arguments.moves):
        raise InputError("give either --states or --start; --moves can stand for --states")
    start = None if arguments.start is None else hp.HASMM.load(arguments.start)
    options = model_options(arguments) | keywords(arguments, "markov shrink_beta groups pooled")
    options |= keywords(arguments, "tol seed")
    options |= keywords(arguments, "route nuts_sampler draws tune chains thin target_accept")
    options |= keywords(arguments, "searches workers")
    if arguments.draws == "enough":
        options["draws"] = None
    if start is None:
        covariates = _acting(arguments, arguments.groups or "")
        options |= {"n_states": arguments.states, "covariates": covariates}
    read = _read(arguments, start, None if arguments.groups == "episode" else arguments.groups)
    _check_has_states(arguments, cohort := read.tell())
    tree = hp.bayes.sample(cohort, start=start, **options)
    interrupted = tree.attrs.get("stopped") == "interrupted"
    with uninterrupted():
        # Every model that is drawn from the posterior is a copy of this one.
        template = hp.HASMM.from_dict(json.loads(tree.attrs["start"]))
        tree.attrs["start"] = json.dumps(template.replace(reading=read.to_remember).to_dict())
        hp.bayes.save_posterior(tree, out := _place_for(arguments.out, interrupted))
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
