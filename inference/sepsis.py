"""The paper's comparison on the sepsis task of the PhysioNet Challenge 2019.

    python inference/sepsis.py DATA

DATA holds sepsis2019-train.tar.xz and sepsis2019-test.tar.xz. Run it again to resume. It writes
models/sepsis.json, inference/results/sepsis-*.csv and docs/images/sepsis-*.png.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from comparison import ROOT, Study, parse_arguments, variants
from comparison_report import draw_curves, draw_states, publish, save_table
from hazards import BY_LIKELIHOOD, hazards

import hasmm_ppl as hp
from hasmm_ppl import prognosis
from hasmm_ppl.data import read_physionet_2019

HEADLINE = ("episode_auprc", "observation_auroc", "short_stay_auroc")
SKEWED = (
    *("FiO2", "PaCO2", "BUN", "Creatinine", "Glucose", "Lactate", "WBC", "Platelets"),
    "Bilirubin_total",
)
FEW = ("Temp", "Resp", "FiO2", "PaCO2", "Lactate")
STRUCTURE = {
    "adverse": "sepsis",
    "horizon": 12,
    "kernel": "matern12",
    "independent": True,
    "informative": True,
    "log": SKEWED,
    "clip": 0.02,
}
TRAINING = hp.PrognosisOptions(
    passes=20,
    validation=0,
    late_states=2,
    acute_states=5,
    late_after=50,
    teacher_weight=0.95,
    alarm_weight=0.06,
    likelihood_weight=0.002,
    dropout=0,
    others_per_adverse=3.3,
    learning_rate=0.035,
)


def bagged_boosting() -> Any:
    """The HASMM's teacher, and a baseline in its own right."""
    task = {"adverse": "sepsis", "horizon": 12, "max_rows": 60_000}
    spans = ({"span": span} for span in (3, 3, 6, 6, 6, 12))
    members = variants(prognosis.GradientBoosting, task, *spans)
    return prognosis.Bagging(adverse="sepsis", members=tuple(members))


def baselines() -> dict[str, list[Any]]:
    task = {"adverse": "sepsis", "horizon": 12}
    # The paper's method: selected features of the values, from each episode's last hours.
    paper = {"horizon": None, "window": 12, "timing": False, "select": True}
    return {
        "gradient boosting": variants(
            prognosis.GradientBoosting,
            task,
            {},
            {"leaves": 6, "trees": 400},
            {"min_leaf": 500, "trees": 300},
            {"min_leaf": 500, "trees": 300, "span": 12},
        ),
        "bagged boosting": [bagged_boosting()],
        "recurrent network": variants(
            prognosis.RecurrentNetwork,
            task,
            {"passes": 3},
            {"passes": 6},
            {"passes": 6, "units": 16},
            {"passes": 4, "units": 64, "dropout": 0.5},
        ),
        "random forest": variants(
            prognosis.RandomForest, task, paper, {"select": True}, {}, {"min_leaf": 60}
        ),
        "logistic regression": variants(
            prognosis.Logistic,
            task,
            paper,
            paper | {"window": 48},
            {"select": True},
            {"C": 0.01},
            {"C": 0.0003},
        ),
        "LASSO": variants(prognosis.Lasso, task, paper, {"select": True}, {"C": 0.002}, {}),
        "hidden Markov model": [
            prognosis.HiddenMarkov(adverse="sepsis", n_states=n) for n in (4, 8)
        ],
        "multi-task GP test": variants(
            prognosis.GaussianProcessTest,
            {"adverse": "sepsis", "max_episodes": 300, "iterations": 20},
            {},
            {"log": SKEWED, "clip": 0.02},
        ),
        "Rothman-style": variants(
            prognosis.RothmanStyle, task, {}, {"degree": 5}, {"horizon": None, "window": 12}
        ),
    }


def taught(**changes: Any) -> Any:
    settings = STRUCTURE | {"n_states": 16, "teacher": bagged_boosting(), "options": TRAINING}
    return prognosis.HASMMScorer(**settings | changes)


def general_models(streams: tuple[str, ...]) -> dict[str, list[Any]]:
    brief = hp.PrognosisOptions(
        passes=8,
        validation=0,
        alarm_weight=0.2,
        dropout=0,
        likelihood_weight=0.002,
        learning_rate=0.03,
    )
    trainings = [(5, brief), (8, replace(brief, dropout=0.2)), (8, replace(brief, passes=12))]
    # In the training set, discharges rise until hour 60 and then stop; sepsis rises from hour 40.
    clock = (0, 60), (40, 60), (59, 60)
    general = {"adverse": "sepsis", "horizon": 12, "log": SKEWED, "ramps": clock}
    sampled = BY_LIKELIHOOD | {"others": 0.12}
    return {
        "general HASMM, no teacher": [
            hazards(streams, transient, streams, "gaussian_process", **general, options=options)
            for transient, options in trainings
        ],
        "general HASMM, maximum likelihood": [
            hazards(streams, transient, emitted, "trajectory", **general, **sampled)
            for transient, emitted in {1: ["HR"], 3: FEW}.items()
        ],
    }


def by_likelihood() -> Any:
    """The paper's method: four states, uninformative times, and FFBS-MCEM."""
    options = hp.FitOptions(restarts=2, max_iterations=24)
    structure = STRUCTURE | {"informative": False, "objective": "likelihood", "tol": 1e-3}
    structure |= {"families": "gaussian_process"}
    return prognosis.HASMMScorer(**structure, n_states=4, options=options)


def ablations() -> dict[str, Any]:
    """The briefly trained HASMM, with one part removed at a time."""
    short = replace(TRAINING, passes=5)
    whole = taught().get_params(deep=False) | {"options": short, "tol": 1e-2}
    changes: dict[str, dict[str, Any]] = {
        "whole": {},
        "exponential sojourns": {"fixed": ("shape",)},
        "no duration dependence": {"fixed": ("beta",), "options": replace(short, late_after=None)},
        "no GP correlation (white)": {"kernel": "white"},
        "no informative measurement": {"informative": False},
        "no teacher": {"teacher": None},
        # At this weight the risk's loss is negligible beside the likelihood.
        "likelihood as the objective": {
            "options": replace(short, likelihood_weight=1000),
            "fixed": ("emission_power",),
            "teacher": None,
        },
    }
    return {name: prognosis.HASMMScorer(**whole | change) for name, change in changes.items()}


def utility(cohort: hp.Cohort, scores: np.ndarray) -> float:
    """The challenge's score. Each half of the stays uses the other's best threshold."""
    episode = cohort.episodes[cohort.episode_of_observation]
    table = pd.DataFrame({"episode": episode, "time": cohort.times, "risk": scores})
    thresholds = np.append(np.quantile(scores, np.linspace(0, 1, 1001)), np.inf)
    one, other = (
        prognosis.sepsis_utility(half, table, thresholds) for half in cohort.split(0.5, seed=0)
    )
    return (one[other.argmax()] + other[one.argmax()]) / 2


def main() -> None:
    arguments = parse_arguments(__doc__, "sepsis", ("baselines", "hasmm", "ablation", "report"))
    study = Study(
        read_training=lambda: read_physionet_2019(arguments.data / "sepsis2019-train.tar.xz"),
        read_test=lambda: read_physionet_2019(arguments.data / "sepsis2019-test.tar.xz"),
        task={"adverse": "sepsis", "horizon": 12, "short_stay": 60},
        criterion=HEADLINE,
        work=arguments.work,
        workers=arguments.workers,
    )
    candidates = general_models(study.training.streams)
    if "baselines" in arguments.stages:
        study.tune(baselines())
    if "hasmm" in arguments.stages:
        study.tune(candidates)
        study.model(taught(), study.training).save(ROOT / "models" / "sepsis.json")
    if "ablation" in arguments.stages:
        learning, held_out = study.halves(0)
        scores = {
            name: study.scores(each, learning, held_out) for name, each in ablations().items()
        }
        publish(study.evaluate(held_out, scores), HEADLINE, "sepsis-ablation")
    if "report" in arguments.stages:
        chosen, tuning = study.tune(candidates | baselines())
        chosen = {"HASMM": taught(), "HASMM, maximum likelihood": by_likelihood()} | chosen
        save_table(tuning, "sepsis-tuning")
        scores = study.test_scores(chosen) | study.clinical_scores()
        scores["clock alone"] = study.test.times
        long = study.training.end_time > study.task["short_stay"]
        septic = np.array(study.training.outcome)[long] == "sepsis"
        print(f"{septic.mean():.0%} of the longer training stays end in sepsis")
        shown = (*HEADLINE, "ppv", "timeliness", "calibration_slope")
        publish(study.evaluate(study.test, scores), shown, "sepsis-test")
        utilities = {name: utility(study.test, values) for name, values in scores.items()}
        table = pd.DataFrame({"scorer": list(utilities), "utility": list(utilities.values())})
        save_table(table, "sepsis-utility")
        print(f"\n{table.round(3).to_string(index=False)}")
        drawn = ["HASMM", "general HASMM, maximum likelihood", "bagged boosting"]
        drawn += ["HASMM, maximum likelihood", "clock alone"]
        draw_curves(study, {name: scores[name] for name in drawn}, "sepsis-curves")
        shown_states = study.model(chosen["HASMM"], study.training)
        draw_states(shown_states, study.training.split(0.2, seed=0)[0], "sepsis-states")


if __name__ == "__main__":
    main()
