"""The report that --report writes: a self-contained HTML file with no scripts."""

import base64
import importlib.util
import io
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hasmm_ppl import _html, answers
from hasmm_ppl._files import replacing
from hasmm_ppl._html import tag
from hasmm_ppl._types import Floats, PathLike
from hasmm_ppl._version import __version__
from hasmm_ppl.answers.ratios import not_proportional
from hasmm_ppl.checks.results import result_html
from hasmm_ppl.cli.console import say
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import bind
from hasmm_ppl.data.summary import cohort_html
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.forecast.outlook import Outlook
from hasmm_ppl.exact.risk import resolve_horizon
from hasmm_ppl.exact.scoring import Scores
from hasmm_ppl.learning import Estimates, Fit
from hasmm_ppl.learning.result import fit_html
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.display import model_html
from hasmm_ppl.model.summaries import reading_moments
from hasmm_ppl.prognosis.calibration import is_probability

_EPISODES_LISTED, _EPISODES_DRAWN, _STREAMS_DRAWN = 20, 3, 6
_EPISODES_SMOOTHED = 1000
_NO_PICTURES = "The plots need the 'plots' extra: run pip install \"hasmm-ppl[plots]\""
_HEAD = _html.Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
)
_STYLE = """
body{font:15px system-ui,sans-serif;color:#222;background:#fff;max-width:62em;margin:2em auto;
padding:0 1em;overflow-wrap:break-word}
h2{margin-top:1.8em;border-bottom:1px solid #ccc}
figure{display:inline-table;vertical-align:top;margin:.8em 1.2em .8em 0;max-width:100%}
img{max-width:100%;height:auto}
figcaption{display:table-caption;caption-side:bottom;color:#555;font-size:.9em}
pre{white-space:pre-wrap;font-size:.9em}
footer{margin:3em 0;color:#555;font-size:.9em}
""".replace("\n", "")
_DOTS_PER_INCH, _PIXELS_PER_INCH = 130, 78
_FORECAST_ERROR = 0.02  # The relative standard error of a simulated expected time.


class Page:
    """An HTML page, built from top to bottom. Without Matplotlib it has only the tables."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._parts: list[object] = []
        self.illustrated = importlib.util.find_spec("matplotlib") is not None
        if not self.illustrated:
            self.text(_NO_PICTURES)

    def section(self, title: str, *parts: object) -> None:
        self._parts += [tag("h2", title), *parts]

    def add(self, part: _html.Html) -> None:
        self._parts.append(part)

    def text(self, paragraph: str) -> None:
        self._parts.append(tag("p", paragraph))

    def picture(self, caption: str, plot: str, *arguments: Any, **options: Any) -> None:
        """Add the figure that this function of `plots` draws, or the reason why it cannot."""
        if not self.illustrated:
            return
        import matplotlib

        matplotlib.use("agg")
        from hasmm_ppl import plots

        try:
            image = _image(getattr(plots, plot)(*arguments, **options), caption)
        except InputError as error:
            self.text(f"{caption} This is not drawn: {error}.")
        else:
            self._parts.append(tag("figure", image, tag("figcaption", caption)))

    def save(self, path: PathLike) -> None:
        footer = f"hasmm-ppl {__version__}. Research software, not a medical device."
        style = tag("style", _html.Html(_STYLE + _html.STYLE))
        head = tag("head", _HEAD, tag("title", self._title), style)
        main = tag("main", tag("h1", self._title), *self._parts)
        whole = tag("html", head, tag("body", main, tag("footer", footer), kind="hasmm"), lang="en")
        with replacing(path) as scratch:
            scratch.write_text(f"<!doctype html>\n{whole}\n", "utf-8", errors="backslashreplace")
        say(f"wrote {path}" + ("" if self.illustrated else f". {_NO_PICTURES}"))


def _image(axes: Any, caption: str) -> _html.Html:
    import matplotlib.pyplot as plt

    figure, png = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    plt.close(figure)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
    return tag("img", src=source, alt=caption, width=str(width))


def of_fit(
    fit: Fit, cohort: Cohort, candidates: pd.DataFrame | None, estimates: Estimates | None
) -> Page:
    page = Page("A fitted HASMM")
    if candidates is not None:
        page.section("The number of states", _html.table(candidates.reset_index(names="states")))
    add_fit(page, fit, estimates)
    _add_answers(page, fit, cohort)
    add_cohort(page, cohort, fit.model)
    page.picture("The cumulative incidence of each outcome.", "endings", cohort, fit.model)
    return page


def add_cohort(page: Page, cohort: Cohort, model: HASMM) -> None:
    page.section("The cohort", cohort_html(cohort))
    page.picture("The lengths of the episodes, by outcome.", "lengths", cohort, model)


def add_fit(page: Page, fit: Fit, estimates: Estimates | None = None) -> None:
    model = fit.model
    page.section("The fit", fit_html(fit._lines(), fit.trace, fit.model))
    if estimates is not None:
        page.section("The estimates", estimates._html_tables())
    page.picture("The objective at each iteration of the fit.", "trace", fit)
    page.picture("The sojourn distribution of each state.", "stay_distributions", model)
    processes = [block for _, block, _ in model.each_block() if hasattr(block, "kernel")]
    if processes:
        page.picture("The autocorrelation of the measurements in each state.", "kernels", model)
    caption = "The probability of each next state, given the sojourn time, whose density is grey."
    page.picture(caption, "transition_functions", model)
    if any(len(part.streams) > 1 for block in processes for part in block.parts()):
        page.picture("The correlations between streams.", "stream_correlations", model)


def _add_answers(page: Page, fit: Fit, cohort: Cohort) -> None:
    """Add point estimates only, since their intervals can cost more than the fit."""
    model = fit.model
    reference = " at the covariates' reference values" * bool(model.terms)
    page.section(f"Expected time in each state{reference}")
    try:
        total = answers.expected_time(model, standard_error=_FORECAST_ERROR)
    except InputError as error:
        page.text(f"This cannot be computed: {error}.")
    else:
        page.add(_html.table(total.to_dataframe().reset_index(names="state")))
        if "error" in total.attrs:
            page.text(f"{total.note} The standard errors are at most {total.error:.2g}.")
    is_known = not bind(model, cohort, open_ended=True).open_rows.any()
    if page.illustrated and cohort.end_time.any() and is_known:
        some = cohort.take(slice(None, None, math.ceil(len(cohort) / _EPISODES_SMOOTHED)))
        times = np.linspace(0, np.quantile(cohort.end_time, 0.95), 31)
        prevalences = [
            f(model, some, times)
            for f in (answers.observed_prevalence, answers.expected_prevalence)
        ]
        caption = f"The observed and expected prevalence of each state, in {len(some):,} episodes."
        note = prevalences[1].attrs.get("note", "").replace("latest", "first")
        page.picture(f"{caption} {note}".strip(), "prevalence", model, *prevalences)
    if model.terms:
        typical = float(f"{np.median(model.mean_stays()[~model.absorbing]):.2g}")
        time = typical if not_proportional(model) else None
        ratios: pd.DataFrame = answers.hazard_ratios(fit, time_in_state=time).to_pandas()
        table = _html.table(ratios.reset_index(names="transition"))
        when = f", at a sojourn time of {time:g}" if time else ""
        page.section(f"Hazard ratios, for one unit of each term{when}", table)


def of_scores(
    model: HASMM, cohort: Cohort, scores: Scores, horizon: float | None, forecasting: Any
) -> Page:
    """A report of the episodes with the highest risk, and of the model that scored them."""
    page, horizon = Page("Risk scores"), resolve_horizon(model, horizon)
    rows = pd.DataFrame({"position": cohort.episode_of_observation, "risk": scores.risk})
    peaks = rows.sort_values("risk", ascending=False, kind="stable").drop_duplicates("position")
    listed = []
    for peak, e in peaks["position"].items():
        last = cohort.offsets[e + 1] - 1
        state = model.states[scores.state_probability[last].argmax()]
        risks = [x for m in (peak, last) for x in (round(scores.risk[m], 4), cohort.times[m])]
        listed.append([str(cohort.episodes[e]), *risks, state, cohort.outcome[e] or ""])
    headings = ["episode", "highest risk", "at", "last risk", "at", "likeliest state", "outcome"]
    unit = f" {model.time_unit}" if model.time_unit else ""
    when = f"within {horizon:g}{unit}" if math.isfinite(horizon) else "at any time"
    page.section(
        f"Risk of {model.adverse} {when}",
        _html.table(pd.DataFrame(listed, columns=headings), _EPISODES_LISTED),
    )
    if model.varies:
        page.text(Outlook.of(model, **forecasting).about(model)["note"])
    streams = _most_distinct_streams(model)
    which = f", with the {len(streams)} streams whose means differ most between states"
    for episode, *_ in listed[:_EPISODES_DRAWN]:
        caption = f"Episode {episode}{which * (len(streams) < len(model.streams))}."
        options: dict[str, Any] = {"streams": streams, "horizon": horizon, "draws": 0}
        page.picture(caption, "episode", model, cohort, episode, **options, **forecasting)
    if model.adverse is not None and model.adverse in cohort.outcome:
        page.section("Discrimination and calibration")
        add_curves(page, cohort, {"risk": scores.risk}, model.adverse, horizon)
    page.section("The cohort", cohort_html(cohort))
    page.section("The model", model_html(model))
    return page


def _most_distinct_streams(model: HASMM) -> list[str]:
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
    caption = f"Precision and recall of alarms that are based on each episode's {summary} score."
    page.picture(caption, "precision_recall", cohort, scores, adverse=adverse, summary=summary)
    risks = {name: v for name, v in scores.items() if is_probability(v)}
    if risks:
        caption = "Observed against predicted risk, with bars of two standard errors."
        page.picture(caption, "calibration", cohort, risks, adverse=adverse, horizon=horizon)


def of_posterior(tree: xr.DataTree, cohort: Cohort) -> Page:
    from hasmm_ppl import bayes

    page = Page("The posterior of a HASMM")
    if "diagnostics" in tree.children:
        page.section("Diagnostics", tag("pre", bayes.report(tree)))
    page.section("The posterior")
    for name, draws in tree["posterior"].data_vars.items():
        quantiles = draws.quantile([0.05, 0.5, 0.95], ("chain", "draw")).transpose(..., "quantile")
        table = pd.DataFrame(quantiles.values.reshape(-1, 3), columns=["5%", "median", "95%"])
        dims = draws.dims[2:]
        labels = itertools.product(*(draws[dim].values.astype(str) for dim in dims))
        table.insert(0, ", ".join(map(str, dims)), [", ".join(label) for label in labels])
        page.add(_html.details(name, _html.table(table), unfolded=len(table) <= 8))
    longest = cohort.take([np.diff(cohort.offsets).argmax()])
    caption = f"The risk of episode {longest.episodes[0]}, which has the most observations."
    if any(cohort.outcome):
        page.picture(caption, "risk", bayes.risk_bands(tree, longest))
    page.section("The cohort", cohort_html(cohort))
    return page


def add_checks(page: Page, title: str, tree: xr.DataTree, model: HASMM) -> None:
    page.section(title, result_html(tree))
    for name, part in tree.children.items():
        if "ecdf" in part:
            caption = f"{name}: the ranks furthest from uniform. Uniform ranks stay in the band."
            page.picture(caption[0].upper() + caption[1:], "rank_ecdfs", part)
        elif "reference" in part:
            caption = "The sampler against the reference posterior."
            page.picture(caption, "sampler_against_reference", part, model)
        elif "binned" in part:
            caption = "The calibration of the filter, in bins. Small dots are small, noisy bins."
            page.picture(caption, "filter_calibration", part, model)
