"""`hasmm demo`: a tour of the library on an invented ward."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import event

import hasmm_ppl as hp
from hasmm_ppl._arguments import generator
from hasmm_ppl._html import tag
from hasmm_ppl.cli.console import INTERRUPTED, check_outputs, say
from hasmm_ppl.cli.flags import add_report_argument

_TRAINING, _TEST, _REPLICATIONS = 150, 150, 500
_FALSE_ALARM_RATE = 0.005


def add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    purpose = "the folder for report.html, unless --report names a file (default: demo-output)"
    parser.add_argument("--out", metavar="FOLDER", default="demo-output", help=purpose)
    add_report_argument(parser)
    parser.add_argument("--seed", type=int, default=1, help="default: 1")


class _Announcer(event.Listener):
    """Names each function that Numba compiles, so that a first run does not seem to hang."""

    depth = 0

    def on_start(self, started: Any) -> None:
        if self.depth == 0:
            function = started.data["dispatcher"].py_func
            say(f"  compiling {function.__module__}.{function.__name__} (first run only)")
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1


@event.install_listener("numba:compile", _Announcer())
def run_demo(arguments: argparse.Namespace) -> int:
    """Simulate a cohort, fit a model, score new episodes, check the engine, and write a report."""
    from hasmm_ppl import checks, prognosis
    from hasmm_ppl.cli import report
    from hasmm_ppl.model.display import model_html

    seeds = generator(arguments.seed).spawn(5)
    if arguments.report is None:
        Path(arguments.out).mkdir(parents=True, exist_ok=True)
    path = arguments.report or Path(arguments.out) / "report.html"
    check_outputs([path], [])

    say("step 1 of 5: simulating a synthetic cohort")
    truth = small_ward()
    training = hp.simulate(truth, _TRAINING, seed=seeds[0]).cohort
    simulation = hp.simulate(truth, _TEST, seed=seeds[1])
    test = simulation.cohort
    true_scores = hp.forward_filter(truth, test)

    say("step 2 of 5: fitting the model")
    options = hp.FitOptions(restarts=2)
    fit = hp.fit(training, truth.n_states, adverse=truth.adverse, seed=seeds[2], options=options)
    if fit.stop_reason == "interrupted":
        return INTERRUPTED
    model = fit.model
    say("step 3 of 5: scoring new episodes")
    scores = {"fitted model": hp.forward_filter(model, test), "true model": true_scores}
    metrics = prognosis.evaluate(test, scores, adverse=str(truth.adverse), draws=0)["estimate"]
    fitted, best = metrics.sel(metric="observation_auroc").values
    say("step 4 of 5: checking the path sampler and the filter")
    rate = _FALSE_ALARM_RATE
    results = {
        "path calibration": checks.calibrate_paths(
            hp.sample_paths, model, replications=_REPLICATIONS, seed=seeds[3], false_alarm_rate=rate
        ),
        "filter calibration": checks.calibrate_filter(
            hp.forward_filter, model, episodes=_REPLICATIONS, seed=seeds[4], false_alarm_rate=rate
        ),
    }
    verdict = checks.combine_results(results)
    verdict.attrs |= {"seed": arguments.seed, "subject": "the exact sampler and filter"}

    simulated = (
        f"Simulated {_TRAINING} synthetic training episodes, with {training.n_observations:,} "
        f"observations of {', '.join(truth.streams)}."
    )
    scored = (
        f"Scored {_TEST} new episodes. The AUROC over observations is {fitted:.3f} for the fitted "
        f"model, and {best:.3f} for the true model."
    )
    checked = checks.describe_result(verdict, rows=0)
    print(simulated, repr(fit), scored, checked, sep="\n\n", flush=True)

    say("step 5 of 5: writing the report")
    page = report.Page("A HASMM on a synthetic ward")
    page.text(f"{simulated} {scored}")
    page.section("A new episode")
    adverse = [e for e, outcome in enumerate(test.outcome) if outcome == truth.adverse]
    longest = test.episodes[max(adverse, key=test.end_time.__getitem__)]
    caption = (
        "The fitted model on the longest new episode that deteriorated. State probabilities and "
        "risk use only the past; the sampled paths use the whole episode."
    )
    # Both models list their states by risk.
    true_paths = dataclasses.replace(simulation.paths, states=model.states)
    page.picture(caption, "episode", model, test, longest, truth=true_paths)
    risks = {name: dataset["risk"].values for name, dataset in scores.items()}
    report.add_curves(page, test, risks, str(truth.adverse), horizon=None)
    # The plots of prevalence and incidence are left out, since they would need more compiling.
    report.add_fit(page, fit)
    hidden = (
        "The data came from this model. The fit did not see it, or its transient states' names."
    )
    page.section("The true model", tag("p", hidden), model_html(truth))
    report.add_cohort(page, training, model)
    report.add_checks(page, "Checks of the engine, under the fitted model", verdict, model)
    page.save(path)
    return 0 if verdict.attrs["verdict"] == "pass" else 1


def small_ward() -> "hp.HASMM":
    """An invented model, in which deterioration is more likely after a long unstable sojourn."""
    shape, mean_sojourn = np.array([4.0, 3.0, 3.0, 4.0]), np.array([14.0, 24.0, 16.0, 10.0])
    sd = np.array([7.0, 10.0, 2.2])
    correlation = np.array([[[1, -r, r], [-r, 1, 0], [r, 0, 1]] for r in (0.0, 0.2, 0.4, 0.6)])
    parameters = hp.Parameters.neutral(
        4,
        3,
        initial=[0.0, 0.65, 0.35, 0.0],
        shape=shape,
        rate=shape / mean_sojourn,
        eta=[[0, 0, 0, 0], [0, 0, 0.3, -4.0], [-3.0, 0, 0, -1.8], [0, 0, 0, 0]],
        beta=[[0, 0, 0, 0], [0, 0, -0.04, 0], [0, 0, 0, 0.1], [0, 0, 0, 0]],
        mean=[[72, 126, 14], [85, 120, 17], [99, 108, 21], [114, 92, 26]],
        covariance=correlation * np.outer(sd, sd),
        noise_variance=0.15 * sd**2,
        length_scale=[[6.0], [5.0], [3.5], [2.5]],
        sampling_rate=0.45,
        sampling_observed=0.85,
    )
    return hp.HASMM(
        states=("discharged", "stable", "unstable", "deteriorated"),
        streams=("heart rate", "systolic pressure", "respiratory rate"),
        adverse="deteriorated",
        allowed=np.array([[0, 0, 0, 0], [1, 0, 1, 1], [1, 1, 0, 1], [0, 0, 0, 0]], bool),
        kernels=("squared_exponential",) * 4,
        sampling="simulation",
        time_unit="hours",
        parameters=parameters,
    )
