"""`hasmm score`, which computes a model's risk, and `hasmm evaluate`, which assesses any score."""

import argparse
import math
from typing import TYPE_CHECKING

import hasmm_ppl as hp
from hasmm_ppl._html import tag
from hasmm_ppl._names import match
from hasmm_ppl._parallel import connect
from hasmm_ppl.cli import flags
from hasmm_ppl.cli.console import check_outputs, printable
from hasmm_ppl.cli.flags import keywords
from hasmm_ppl.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def add_score_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file")
    add("--out", metavar="FILE", help=".csv, .tsv, .parquet or .xlsx (default: standard output)")
    add("--horizon", type=float, metavar="TIME", help="the risk's horizon (default: the model's)")
    add("--tol", type=float, default=1e-4, help="error in any probability (default: 1e-4)")
    add = parser.add_argument_group("if the model describes a time-varying covariate").add_argument
    purpose = "forecast it (the default, unless trained for prognosis), or carry its value forward"
    add("--future", choices=("forecast", "held"), help=purpose)
    purpose = "planned visits, or one number for their interval (default: at the model's rate)"
    add("--visits", metavar="TIME,...", help=purpose)
    add("--standard-error", type=float, metavar="ERROR", help="Monte Carlo error (default: 0.005)")
    add("--seed", type=int, help="the seed of the forecasts (default: 0)")
    flags.add_report_argument(parser)
    flags.add_cohort_arguments(parser)
    flags.add_compute_arguments(parser)


def run_score(arguments: argparse.Namespace) -> int:
    """Compute the risk and the state probabilities at every observation, from the data up to it."""
    from hasmm_ppl.cli.reading import read_for
    from hasmm_ppl.data.writing import frame_of, write_table
    from hasmm_ppl.exact.forecast.outlook import Outlook
    from hasmm_ppl.exact.scoring import score

    inputs = [arguments.model, arguments.observations, arguments.episodes]
    check_outputs([arguments.report], inputs, table=arguments.out)
    model = hp.HASMM.load(arguments.model)
    if arguments.report and model.adverse is None:
        raise InputError("the model has no outcome, so there is no risk to report; omit --report")
    forecasting = keywords(arguments, "future standard_error seed")
    if arguments.visits is not None:
        times = _times(arguments.visits, "--visits")
        forecasting["visits"] = times if "," in arguments.visits else times[0]
    outlook, cohort = Outlook.of(model, **forecasting), read_for(arguments, model).print_notes()
    options = keywords(arguments, "tol horizon workers") | forecasting
    with connect(arguments.scheduler) as executor:
        scores = score(model, cohort, executor=executor, **options)
    leading = {
        "episode": cohort.episodes[cohort.episode_of_observation],
        "time": cohort.times,
    } | ({"risk": scores.risk} if model.adverse else {})
    trailing = {"error": scores.error} if outlook.forecasts else {}
    taken = (*leading, *trailing, "horizon")
    names = [f"state {name}" if name in taken else name for name in model.states]
    columns = [
        *leading.items(),
        *zip(names, scores.state_probability.T, strict=True),
        *trailing.items(),
    ]
    if horizon := arguments.horizon or model.horizon:
        columns.append(("horizon", [horizon] * cohort.n_observations))
    write_table(frame_of(columns), arguments.out)
    if arguments.report:
        from hasmm_ppl.cli import report

        page = report.of_scores(model, cohort, scores, arguments.horizon, forecasting)
        page.save(arguments.report)
    return 0


def add_evaluate_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scores_file", metavar="SCORES", help="a table of episode, time and scores")
    add("--model", metavar="MODEL", help="supplies the reading flags, outcome and horizon")
    add("--adverse", metavar="NAME", help="the predicted outcome (default: the model's)")
    purpose = "the columns to evaluate; the others are compared with the first (default: risk)"
    add("--scores", metavar="NAME,...", action="append", help=purpose)
    add("--horizon", type=float, metavar="TIME", help="default: the scores', the model's, or inf")
    add("--tpr", type=float, help="the sensitivity that sets the threshold (default: 0.5)")
    add("--summary", choices=("highest", "last"), default="highest", help="an episode's score")
    add("--short-stay", type=float, metavar="TIME", help="also evaluate episodes up to this long")
    add("--landmarks", metavar="TIME,...", help="also evaluate the risk at these times")
    add("--draws", type=int, help="bootstrap samples; 0 for no intervals (default: 1000)")
    add("--seed", type=int, help="the seed of the bootstrap (default: 0)")
    add("--out", metavar="FILE", help="also write the metrics: .csv, .tsv, .parquet or .xlsx")
    flags.add_report_argument(parser)
    flags.add_cohort_arguments(parser, optional=True)


def run_evaluate(arguments: argparse.Namespace) -> int:
    """Evaluate risk scores against the outcomes, with bootstrap intervals over episodes.

    SCORES has the columns episode, time and risk, as `hasmm score` writes them; higher means worse.
    It is followed by the files and flags that `hasmm fit` takes, or by a table of episodes alone.
    """
    from hasmm_ppl.cli.reading import opened, read_scored, scored_horizon
    from hasmm_ppl.data.writing import write_table

    inputs = [arguments.scores_file, arguments.observations, arguments.episodes, arguments.model]
    check_outputs([arguments.report], inputs, table=arguments.out)
    model = None if arguments.model is None else hp.HASMM.load(arguments.model)
    [arguments.scores_file] = opened([arguments.scores_file])
    read = read_scored(arguments, model)
    cohort = read.print_notes()
    has_risk = match("risk", cohort.streams)
    if has_risk and (recorded := scored_horizon(arguments.scores_file, read.options)):
        if arguments.horizon is not None and not math.isclose(arguments.horizon, recorded):
            raise InputError(
                f"the risks are for a horizon of {recorded:g}; leave out --horizon, or score again"
            )
        arguments.horizon = recorded
    if model is not None:
        arguments.adverse = arguments.adverse or model.adverse
        arguments.horizon = model.horizon if arguments.horizon is None else arguments.horizon
    outcomes = sorted(set(filter(None, cohort.outcome)))
    if not outcomes:
        raise InputError("no episode has an outcome: give the cohort's files, or its episodes")
    if arguments.adverse is None and len(outcomes) > 1:
        raise InputError(f"say with --adverse or --model which of {outcomes} the scores predict")
    scores = {name: cohort.numbers_of(name) for name in cohort.streams}
    adverse = match(arguments.adverse or outcomes[0], outcomes) or arguments.adverse
    options = keywords(arguments, "horizon summary tpr short_stay draws seed")
    if arguments.landmarks is not None:
        options["landmarks"] = _times(arguments.landmarks, "--landmarks")
    result = hp.prognosis.evaluate(cohort, scores, adverse=adverse, **options)
    description = _describe(result)
    if arguments.out != "-":
        print(printable(description))
    if arguments.out is not None:
        write_table(result.to_dataframe().reset_index(), arguments.out)
    if arguments.report:
        from hasmm_ppl.cli import report

        page = report.Page("Evaluation of risk scores")
        page.section("Metrics", tag("pre", description))
        page.section("Curves")
        report.add_curves(page, cohort, scores, adverse, arguments.horizon, arguments.summary)
        page.save(arguments.report)
    return 0


def _describe(result: "xr.Dataset") -> str:
    facts = result.attrs
    when = f"within {facts['horizon']:g}" if math.isfinite(facts["horizon"]) else "at any time"
    lines = [
        f"{facts['episodes']:,} episodes: {facts['adverse_episodes']:,} end in {facts['adverse']!r}"
        f", {facts['censored_episodes']:,} are censored.",
        f"{facts['observations']:,} scores predict that outcome {when}; "
        f"{facts['undecided_observations']:,} are left out, as it is unknown or has occurred.",
    ]
    if facts["draws"]:
        lines.append("In brackets: {level:.0%} bootstrap intervals, {draws} draws.".format(**facts))
    for scorer in result.scorer.values:
        compared = facts.get("reference", scorer) != scorer
        lines += ["", f"{scorer:<55}" + f"difference from {facts.get('reference')}" * compared]
        for metric, row in result.sel(scorer=scorer).to_dataframe().iterrows():
            cells = [[row.get(name) for name in ("estimate", "lower", "upper")]]
            if compared and metric != "threshold":
                cells.append([row.get(f"difference{end}") for end in ("", "_lower", "_upper")])
            lines.append(f"  {metric:<22}" + "".join(f"{_cell(*cell):<31}" for cell in cells))
    return "\n".join(line.rstrip() for line in lines)


def _cell(estimate: float, lower: float | None, upper: float | None) -> str:
    if math.isnan(estimate):
        return "undefined"
    return f"{estimate:.4g}" + ("" if lower is None else f" ({lower:.3g} to {upper:.3g})")


def _times(text: str, flag: str) -> list[float]:
    try:
        return [float(time) for time in text.removesuffix(",").split(",")]
    except ValueError:
        raise InputError(f"{flag} takes times such as 1,3,5, not {text!r}") from None
