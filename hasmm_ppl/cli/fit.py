"""Learn a model from a cohort, and save it."""

import argparse
import re
from typing import TYPE_CHECKING, Any

from hasmm_ppl._interrupts import uninterrupted
from hasmm_ppl.cli.cohort_options import (
    acting_covariates,
    add_cohort_arguments,
)
from hasmm_ppl.cli.console import INTERRUPTED, check_outputs, printable, say
from hasmm_ppl.cli.model_options import add_model_arguments, read_for_model, structure
from hasmm_ppl.cli.shared_options import add_compute_arguments, add_report_argument, save_report
from hasmm_ppl.errors import InputError
from hasmm_ppl.report.page import Page

if TYPE_CHECKING:
    from hasmm_ppl._types import Floats
    from hasmm_ppl.data import Cohort

_TUNING = {
    "likelihood": {
        "restarts": (int, "starting values that compete"),
        "max_iterations": (int, "stop after this many iterations"),
        "tolerance": (float, "stop once the log-likelihood gains less than this"),
        "max_draws": (int, "most paths that MCEM draws for an episode"),
        "variance_floor": (float, "least variance, as a share of a stream's own"),
        "tol": (float, "error allowed in an episode's log-likelihood"),
    },
    "prognosis": {
        "passes": (int, "most passes over the training episodes"),
        "likelihood_weight": (float, "weight of the likelihood beside the loss of the risk"),
        "validation": (float, "share of the episodes held out, for early stopping"),
        "patience": (int, "passes without improvement before stopping"),
        "alarm_weight": (float, "weight of the loss of each episode's alarm"),
        "teacher_weight": (float, "share of the teacher's risk in each target"),
        "window": (float, "count only the risks in this last stretch of an episode"),
        "dropout": (float, "chance that a stream is hidden from an episode in a step"),
        "others_per_adverse": (float, "other episodes drawn for each adverse one"),
        "late_states": (int, "transient states that can be entered after time 0"),
        "late_after": (float, "the time at which the late states first take over"),
        "acute_states": (int, "brief states between the early and the late ones"),
        "learning_rate": (float, "size of the optimiser's steps"),
    },
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="MODEL", required=True, help="the model file to write")
    add_report_argument(parser)
    model = parser.add_argument_group("the model")
    model.add_argument(
        "--states", metavar="N", help="absorbing ones included; BIC chooses among 3-6 or 3,5"
    )
    add_model_arguments(model)
    add = parser.add_argument_group("the search").add_argument
    add("--method", choices=("mcem", "lbfgs"), help="default: mcem, or lbfgs where that is cheap")
    add("--prior", choices=("weak",), help="add a weak prior, which also pools hazard effects")
    add("--objective", choices=tuple(_TUNING), default="likelihood", help="what to train for")
    add("--horizon", type=float, metavar="TIME", help="the horizon of the model's risk")
    add("--teacher", metavar="SCORES", help="a table of episode, time and risk to learn from too")
    add("--batch-size", type=int, metavar="N", help="episodes in a mini-batch")
    add("--seed", type=int, help="the same seed gives the same model")
    add("--checkpoint", metavar="FILE", help="keep the progress here, and resume from it")
    add("--quiet", action="store_true", help="show no progress bar")
    for objective, options in _TUNING.items():
        add = parser.add_argument_group(f"with --objective {objective}").add_argument
        for name, (kind, purpose) in options.items():
            add(_flag(name), type=kind, metavar="N" if kind is int else "X", help=purpose)
    add_cohort_arguments(parser)
    add_compute_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from hasmm_ppl import learning
    from hasmm_ppl._parallel import connect
    from hasmm_ppl.model import HASMM

    inputs = [arguments.observations, arguments.episodes, arguments.start, arguments.teacher]
    check_outputs([arguments.out, arguments.checkpoint, arguments.report], inputs)
    if arguments.states is None and arguments.start is None and not arguments.moves:
        raise InputError(
            "give the number of states with --states, their --moves, or a model with --start"
        )
    counts = _state_counts(arguments.states)
    start = None if arguments.start is None else HASMM.load(arguments.start)
    tuning = _tuning(arguments)
    read = read_for_model(arguments, start)
    cohort = read.tell()
    options = _fit_options(arguments, cohort)
    teacher = None if arguments.teacher is None else _teacher(arguments.teacher, cohort)
    options.update(start=start, options=tuning, teacher=teacher)
    with connect(arguments.scheduler) as executor:
        options["executor"] = executor
        given = {name: value for name, value in options.items() if value is not None}
        if len(counts) > 1:
            choice = learning.choose_n_states(cohort, counts, **given)
            fit, table = choice.best, choice.table
            tried = list(choice.fits.values())
        else:
            fit, table = learning.fit(cohort, *counts, **given), None
            tried = [fit]
        with uninterrupted():
            fit.model.replace(reading=read.to_remember).save(arguments.out)
            say(f"wrote {arguments.out}")
    interrupted = any(each.stop_reason == "interrupted" for each in tried)
    print(printable(repr(fit) if table is None else f"{table.to_string()}\n\n{fit!r}"))
    if arguments.report and not interrupted:
        from hasmm_ppl.report import sections

        page = Page("A fitted HASMM")
        sections.add_fit(page, fit, table)
        sections.add_cohort(page, cohort, fit.model)
        save_report(page, arguments.report)
    return INTERRUPTED if interrupted else 0


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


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
    """The objective's options object, or None if none of its options was given."""
    from hasmm_ppl import learning

    given = {} if arguments.batch_size is None else {"batch_size": arguments.batch_size}
    for objective, options in _TUNING.items():
        for name in options:
            if getattr(arguments, name) is not None:
                if objective != arguments.objective:
                    raise InputError(f"{_flag(name)} goes with --objective {objective}")
                given[name] = getattr(arguments, name)
    if not given:
        return None
    kind = learning.PrognosisOptions if arguments.objective == "prognosis" else learning.FitOptions
    return kind(**given)


def _teacher(path: str, cohort: "Cohort") -> "Floats":
    """The risk at each of the cohort's observations, from a table as `hasmm score` writes it."""
    from hasmm_ppl.data import read_cohort
    from hasmm_ppl.data.scores import scores_at

    scores = read_cohort(path, streams=["risk"], repeats="refuse")
    try:
        return scores_at(cohort, scores)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _fit_options(arguments: argparse.Namespace, cohort: "Cohort") -> dict[str, Any]:
    """The arguments of `fit`, with None for those that the user left to it."""
    plain = "method prior objective horizon seed checkpoint workers"
    return {
        **{name: getattr(arguments, name) for name in plain.split()},
        **structure(arguments, cohort),
        "covariates": acting_covariates(arguments) or None,
    }
