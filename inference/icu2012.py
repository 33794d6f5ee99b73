"""In-hospital death from the first 48 hours: the PhysioNet Challenge 2012, set A against set B.

    python inference/icu2012.py DATA

DATA holds icu2012.tar.xz. Run it again to resume. It writes models/icu2012.json,
inference/results/icu2012-*.csv and docs/images/icu2012-curves.png.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from comparison import ROOT, Study, parse_arguments, variants
from comparison_report import draw_curves, publish, save_table
from hazards import BY_LIKELIHOOD, hazards

import hasmm_ppl as hp
from hasmm_ppl import prognosis
from hasmm_ppl.data import read_physionet_2012

HEADLINE = ("episode_auprc", "episode_auroc")
SKEWED = (
    *("ALP", "ALT", "AST", "BUN", "Bilirubin", "Creatinine", "Glucose", "Lactate", "PaO2"),
    *("Platelets", "TroponinI", "TroponinT", "Urine", "WBC"),
)
FEW = ("GCS", "Urine", "FiO2", "PaCO2", "Lactate")
STRUCTURE = {
    "adverse": "died",
    "kernel": "matern12",
    "independent": True,
    "log": SKEWED,
    "clip": 0.02,
    "tol": 1e-3,
}


def bagged_scorers() -> Any:
    """The HASMM's teacher, and a baseline in its own right."""
    task = {"adverse": "died", "span": 24, "window": 6}
    trees = prognosis.GradientBoosting(**task, leaves=6, trees=300)
    line = prognosis.Logistic(**task, C=0.0003)
    return prognosis.Bagging(adverse="died", members=(trees,) * 5 + (line,) * 2)


def baselines() -> dict[str, list[Any]]:
    task = {"adverse": "died", "window": 6, "span": 24}
    return {
        "gradient boosting": variants(
            prognosis.GradientBoosting,
            task,
            {"leaves": 6, "trees": 300},
            {"leaves": 6, "trees": 300, "span": 8},
            {"leaves": 12, "min_leaf": 300, "window": 12},
            {"leaves": 6, "trees": 300, "window": 1, "min_leaf": 30},
        ),
        "bagged boosting and regression": [bagged_scorers()],
        "recurrent network": variants(
            prognosis.RecurrentNetwork,
            {"adverse": "died", "window": 24},
            {},
            {"passes": 3},
            {"units": 16},
            {"passes": 4, "units": 64, "dropout": 0.5},
        ),
        "random forest": variants(
            prognosis.RandomForest, task, {"select": True}, {"min_leaf": 5}, {}, {"span": 8}
        ),
        "logistic regression": variants(
            prognosis.Logistic,
            task,
            {"select": True},
            {"C": 0.003},
            {"C": 0.0003},
            {"C": 0.0003, "span": 8},
        ),
        "LASSO": variants(prognosis.Lasso, task, {"select": True}, {"C": 0.003}, {}, {"span": 8}),
        "hidden Markov model": [
            prognosis.HiddenMarkov(adverse="died", n_states=n, max_episodes=1500) for n in (4, 8)
        ],
        "multi-task GP test": [
            prognosis.GaussianProcessTest(
                adverse="died", log=SKEWED, clip=0.02, max_episodes=150, iterations=12
            )
        ],
        "Rothman-style": variants(
            prognosis.RothmanStyle,
            {"adverse": "died"},
            {"window": 1},
            {"window": 24},
            {"window": 6, "degree": 5},
        ),
    }


def hasmms(streams: tuple[str, ...]) -> dict[str, list[Any]]:
    plain = hp.PrognosisOptions(
        passes=6, validation=0, window=12, late_states=0, others_per_adverse=2
    )
    taught = replace(
        plain,
        passes=24,
        window=6,
        likelihood_weight=0.002,
        dropout=0,
        learning_rate=0.08,
    )
    small = STRUCTURE | {"n_states": 5, "options": plain}
    general = BY_LIKELIHOOD | {"adverse": "died", "log": SKEWED, "others": 0.4}
    return {
        "HASMM": [
            prognosis.HASMMScorer(**STRUCTURE, n_states=6, teacher=bagged_scorers(), options=taught)
        ],
        "HASMM, no teacher": variants(prognosis.HASMMScorer, small, {}, {"informative": True}),
        "general HASMM, maximum likelihood": [
            hazards(streams, transient, emitted, "trajectory", **general)
            for transient, emitted in {1: ["HR"], 3: FEW}.items()
        ],
    }


def by_likelihood() -> Any:
    """The paper's method: four states, by FFBS-MCEM."""
    options = hp.FitOptions(restarts=2, max_iterations=24)
    structure = STRUCTURE | {"families": "gaussian_process", "objective": "likelihood"}
    return prognosis.HASMMScorer(**structure, n_states=4, options=options)


def supplied_score(study: Study, name: str) -> np.ndarray:
    """A score that comes with the data, at every observation. Missing ones get set A's median."""
    median = np.nanmedian(study.training.covariates[name])
    return np.nan_to_num(study.test.covariates[name], nan=median)[study.test.episode_of_observation]


def main() -> None:
    arguments = parse_arguments(__doc__, "icu2012", ("baselines", "hasmm", "report"))
    archive = arguments.data / "icu2012.tar.xz"
    study: Study = Study(
        read_training=lambda: read_physionet_2012(archive, sets="a"),
        read_test=lambda: read_physionet_2012(archive, sets="b").with_streams(
            study.training.streams
        ),
        task={"adverse": "died", "summary": "last"},
        criterion=HEADLINE,
        work=arguments.work,
        workers=arguments.workers,
    )
    candidates = hasmms(study.training.streams)
    if "baselines" in arguments.stages:
        study.tune(baselines())
    if "hasmm" in arguments.stages:
        best = study.tune(candidates)[0]["HASMM"]
        study.model(best, study.training).save(ROOT / "models" / "icu2012.json")
    if "report" in arguments.stages:
        chosen, tuning = study.tune(candidates | baselines())
        save_table(tuning, "icu2012-tuning")
        chosen["HASMM, maximum likelihood"] = by_likelihood()
        scores = study.test_scores(chosen) | study.clinical_scores()
        scores |= {f"{name}, supplied": supplied_score(study, name) for name in ("SAPS-I", "SOFA")}
        publish(study.evaluate(study.test, scores), (*HEADLINE, "min_tpr_ppv"), "icu2012-test")
        drawn = ("HASMM", "gradient boosting", "recurrent network", "SAPS-I, supplied")
        draw_curves(study, {name: scores[name] for name in drawn}, "icu2012-curves")


if __name__ == "__main__":
    main()
