"""What the reports say about a cohort, a fit, a model, scores, a posterior and checks."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hasmm_ppl import _html, answers
from hasmm_ppl._types import Floats
from hasmm_ppl.checks.results import result_html
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.summary import cohort_html
from hasmm_ppl.exact.risk import resolve_horizon
from hasmm_ppl.exact.scoring import Scores
from hasmm_ppl.learning import Fit
from hasmm_ppl.learning.result import fit_html
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.covariates import HELD
from hasmm_ppl.model.display import model_html
from hasmm_ppl.model.summaries import reading_moments
from hasmm_ppl.prognosis.calibration import is_probability
from hasmm_ppl.report.page import Page

_EPISODES_LISTED, _EPISODES_DRAWN, _STREAMS_DRAWN = 20, 3, 6
_EPISODES_SMOOTHED = 1000


def add_cohort(page: Page, cohort: Cohort, model: HASMM) -> None:
    page.section("The cohort", cohort_html(cohort))
    page.picture("How long the episodes last.", "lengths", cohort, model)
    caption = "Endings over time" + ", observed and predicted" * (not model.varies)
    page.picture(f"{caption}.", "endings", cohort, model)


def add_fit(page: Page, fit: Fit, candidates: pd.DataFrame | None = None) -> None:
    model = fit.model
    if candidates is not None:
        page.section("The number of states", _html.table(candidates.reset_index(names="states")))
    page.section("The fit", fit_html(fit._lines(), fit.trace, fit.model))
    page.picture("The course of the fit.", "trace", fit)
    page.picture("How long a stay lasts.", "stay_distributions", model)
    processes = [block for _, block, _ in model.each_block() if hasattr(block, "kernel")]
    if processes:
        page.picture("How fast readings lose their correlation.", "kernels", model)
    caption = "What follows a stay, by its length. Grey shows how likely each length is."
    page.picture(caption, "transition_functions", model)
    if any(len(part.streams) > 1 for block in processes for part in block.parts()):
        page.picture("How the streams move together.", "stream_correlations", model)
    add_answers(page, model, fit.cohort)


def add_answers(page: Page, model: HASMM, cohort: Cohort) -> None:
    """At the estimates alone, since intervals can cost more than the fit."""
    reference = " at the covariates' reference values" * bool(model.terms)
    total = answers.expected_time(model).to_dataframe()
    page.section(f"Time in each state{reference}", _html.table(total.reset_index(names="state")))
    if page.illustrated and cohort.end_time.any():
        some = cohort.take(slice(None, None, math.ceil(len(cohort) / _EPISODES_SMOOTHED)))
        times = np.linspace(0, np.quantile(cohort.end_time, 0.95), 31)
        shares = [
            f(model, some, times)
            for f in (answers.observed_prevalence, answers.expected_prevalence)
        ]
        caption = (
            f"The share of {len(some):,} episodes in each state, as last observed and as expected."
        )
        held = " Varying covariates are held at their first values." * model.varies
        page.picture(caption + held, "prevalence", model, *shares)
    if model.terms:
        ratios: pd.DataFrame = answers.hazard_ratios(model).to_pandas()
        page.section(
            "Hazard ratios, for one unit of each term",
            _html.table(ratios.reset_index(names="transition")),
        )


def add_scores(
    page: Page, model: HASMM, cohort: Cohort, scores: Scores, horizon: float | None
) -> None:
    """The episodes whose risk rose highest, and what they were scored with."""
    horizon = resolve_horizon(model, horizon)
    rows = pd.DataFrame({"position": cohort.episode_of_observation, "risk": scores.risk})
    peaks = rows.sort_values("risk", ascending=False, kind="stable").drop_duplicates("position")
    listed = []
    for peak, e in peaks["position"].items():
        last = cohort.offsets[e + 1] - 1
        state = model.states[scores.state_probability[last].argmax()]
        risks = [x for m in (peak, last) for x in (round(scores.risk[m], 4), cohort.times[m])]
        listed.append([str(cohort.episodes[e]), *risks, state, cohort.outcome[e] or ""])
    headings = ["episode", "highest risk", "at", "last risk", "at", "likeliest then", "outcome"]
    unit = f" {model.time_unit}" if model.time_unit else ""
    when = f"within {horizon:g}{unit}" if math.isfinite(horizon) else "at any time"
    page.section(
        f"Risk of {model.adverse} {when}",
        _html.table(pd.DataFrame(listed, columns=headings), _EPISODES_LISTED),
    )
    if model.varies:
        page.text(HELD)
    streams = telling_streams(model)
    which = f", with the {len(streams)} streams whose means differ most between states"
    for episode, *_ in listed[:_EPISODES_DRAWN]:
        caption = f"Episode {episode}{which * (len(streams) < len(model.streams))}."
        options: dict[str, Any] = {"streams": streams, "horizon": horizon, "draws": 0}
        page.picture(caption, "episode", model, cohort, episode, **options)
    if model.adverse in cohort.outcome:
        page.section("Against the outcomes")
        add_curves(page, cohort, {"risk": scores.risk}, model.adverse, horizon)
    page.section("The cohort", cohort_html(cohort))
    page.section("The model", model_html(model))


def telling_streams(model: HASMM) -> list[str]:
    """The few streams whose means differ most between states, in standard deviations."""
    mean, variance = reading_moments(model)
    order = np.argsort(-mean.var(axis=0) / np.maximum(variance.mean(axis=0), 1e-100), kind="stable")
    return [model.streams[d] for d in np.sort(order[:_STREAMS_DRAWN])]


def add_curves(
    page: Page,
    cohort: Cohort,
    scores: Mapping[str, Floats],
    adverse: str,
    horizon: float | None,
    summary: str = "highest",
) -> None:
    caption = f"An alarm when an episode's {summary} score reaches a threshold."
    page.picture(caption, "precision_recall", cohort, scores, adverse=adverse, summary=summary)
    risks = {name: v for name, v in scores.items() if is_probability(v)}
    if risks:
        caption = "How often a risk came true, with bars of two standard errors."
        page.picture(caption, "calibration", cohort, risks, adverse=adverse, horizon=horizon)


def add_posterior(page: Page, tree: xr.DataTree, cohort: Cohort) -> None:
    from hasmm_ppl import bayes
    from hasmm_ppl.bayes.result import start_of

    if "diagnostics" in tree.children:
        page.section("Diagnostics", _html.bullets(map(str.strip, bayes.report(tree).splitlines())))
    page.section("The posterior")
    for name, draws in tree["posterior"].data_vars.items():
        quantiles = draws.quantile([0.05, 0.5, 0.95], ("chain", "draw")).transpose(..., "quantile")
        labels = pd.MultiIndex.from_product([[name], *(draws[d].values for d in draws.dims[2:])])
        rows = zip(labels, quantiles.values.reshape(-1, 3), strict=True)
        body = [(", ".join(map(str, label[1:])), *values) for label, values in rows]
        table = _html.table(
            pd.DataFrame(body, columns=[", ".join(map(str, draws.dims[2:])), "5%", "median", "95%"])
        )
        page.add(_html.details(name, table, unfolded=len(body) <= 8))
    longest = cohort.take([np.diff(cohort.offsets).argmax()])
    caption = f"The risk of episode {longest.episodes[0]}, which has the most observations."
    caption += f" {HELD}" * start_of(tree).varies
    page.picture(caption, "risk", bayes.risk_bands(tree, longest))
    page.section("The cohort", cohort_html(cohort))


def add_checks(page: Page, title: str, tree: xr.DataTree, model: HASMM) -> None:
    page.section(title, result_html(tree))
    for name, part in tree.children.items():
        if "ecdf" in part:
            caption = f"{name}: the ranks furthest from uniform. A right result stays in the band."
            page.picture(caption[0].upper() + caption[1:], "rank_ecdfs", part)
        elif "reference" in part:
            caption = "The sampler against the reference posterior."
            page.picture(caption, "sampler_against_reference", part, model)
        elif "binned" in part:
            caption = "The filter's forecasts, in groups. Small dots hold few, and stray by chance."
            page.picture(caption, "filter_calibration", part, model)
