"""Cross-validate the paper's model, the general one and Cox's on pbcseq, and residuals on fev.

    python inference/pbcseq.py FOLDER [--work FOLDER] [--stages main parts splits fev]

FOLDER holds pbcseq.csv and the two fev tables. Each fold is kept in --work when it is done, so the
command resumes. At 1, 3, 5 and 7 years, every patient still followed gets the risk of death within
two years, and a transplant competes. Metrics are over the pooled folds.

    main     the three models, and three tries at beating Cox's, on five folds by id modulo 5
    parts    the parts of the general model, added one by one
    splits   those of main but the paper's, on other, random splits into folds
    fev      held-out residuals on the lung-transplant data
"""

import argparse
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import checks, prognosis
from hasmm_ppl._files import read_json, write_json

STAGES = ("main", "parts", "splits", "fev")
FOLDS, OTHER_SPLITS = 5, (1, 2)
LANDMARKS, HORIZON = (1, 3, 5, 7), 2.0
TRAINING_LANDMARKS = tuple(range(11))
LOGGED = ("bili", "protime", "platelet")
STREAMS = (*LOGGED, "albumin")

PAPER = {"n_states": 4, "kernel": "matern12", "log": LOGGED}
PARTS = {
    "a weak prior": {"prior": "weak"},
    "trajectories": {"families": "trajectory"},
    "heavy tails": {"heavy_tails": True},
    "instant endings": {"n_states": 5, "endings": "instant"},
    "age on hazards": {"covariates": ["age"], "effects": ["hazard"]},
    "readings on hazards": {"varying": STREAMS},
}
GENERAL = PAPER | {name: value for part in PARTS.values() for name, value in part.items()}
MARKOV = {"fixed": ["shape", "beta"]}
# These two go on from the Markov fit, in small steps, since the cohort is small.
TRAINED = MARKOV | {
    "start": "general, Markov",
    "objective": "prognosis",
    "horizon": HORIZON,
    "options": hp.PrognosisOptions(passes=8, validation=0, dropout=0, learning_rate=0.003),
}
MAIN = {
    "Cox": None,
    "paper": PAPER,
    "general": GENERAL,
    "general, Markov": GENERAL | MARKOV,
    "then trained for prognosis": TRAINED,
    "then taught by Cox": TRAINED | {"teacher": "Cox"},
}
FEV = {
    "Markov and white": {"n_states": 3, "kernel": "white", **MARKOV},
    "general": GENERAL | {"n_states": 4, "log": (), "covariates": (), "varying": ["fev"]},
}

Options = Mapping[str, Any] | None
"""Those of `hp.fit`, or None for Cox's model. A start or a teacher is named as in `MAIN`."""


def read_pbcseq(folder: Path) -> hp.Cohort:
    table = pd.read_csv(folder / "pbcseq.csv")
    table[["day", "futime"]] /= 365.25
    return hp.read_cohort(
        table,
        columns={"episode": "id", "time": "day", "end_time": "futime", "outcome": "status"},
        outcomes={0: None, 1: "transplant", 2: "died"},
        streams=STREAMS,
        covariates=["age"],
        time_unit="years",
    )


def one_by_one() -> dict[str, Options]:
    """From the paper's model to the general one."""
    models, options = {"paper": PAPER}, PAPER
    for name, part in PARTS.items():
        options = options | part
        models["general" if options == GENERAL else f"with {name}"] = options
    return models


@dataclass
class CrossValidation:
    cohort: hp.Cohort
    work: Path
    workers: int | None
    split: int = 0
    """0 goes by id, and any other number is the seed of a random split."""
    landmarks: tuple[int, ...] = LANDMARKS

    @property
    def fold(self) -> np.ndarray:
        if self.split == 0:
            return self.cohort.episodes.astype(int) % FOLDS
        return np.random.default_rng(self.split).permutation(len(self.cohort)) % FOLDS

    def table(self, models: Mapping[str, Options]) -> pd.DataFrame:
        """A row for each model. Differences in the metrics are from the first."""
        folds = {
            name: [self._kept(name, options, k) for k in range(FOLDS)]
            for name, options in models.items()
        }
        table = pd.DataFrame({name: _pooled(each) for name, each in folds.items()}).T
        if not self.landmarks:
            return table
        scored = prognosis.with_landmarks(self.cohort, self.landmarks)
        risks = {name: np.empty(scored.n_observations) for name in models}
        for name, each in folds.items():
            for k, result in enumerate(each):
                risks[name][self.fold[scored.episode_of_observation] == k] = result["risk"]
        task = {"adverse": "died", "horizon": HORIZON, "landmarks": self.landmarks}
        judged = prognosis.evaluate(scored, risks, **task)
        for label, metric in {"AUC": "landmark_auroc", "Brier": "landmark_brier"}.items():
            own = judged.sel(metric=metric)
            table[label] = own["estimate"]
            for limit in ("lower", "upper") if len(models) > 1 else ():
                table[f"difference, {limit} ({label})"] = own[f"difference_{limit}"]
        return table

    def _kept(self, name: str, options: Options, k: int) -> dict[str, Any]:
        path = self.work / f"split {self.split}" / f"{name} {k}.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_json(path, self._run(options, k))
            print(f"done: {path}", flush=True)
        return read_json(path)

    def _run(self, options: Options, k: int) -> dict[str, Any]:
        training, test = (self.cohort.take(own) for own in (self.fold != k, self.fold == k))
        scored = prognosis.with_landmarks(test, self.landmarks) if self.landmarks else None
        if options is None:
            cox = _cox().fit(training)
            lessons = cox.risk(prognosis.with_landmarks(training, TRAINING_LANDMARKS))
            return {"risk": cox.risk(scored).tolist(), "training risk": lessons.tolist()}
        began, options = time.process_time(), dict(options)
        if start := options.get("start"):
            options["start"] = hp.HASMM.from_dict(self._kept(start, MAIN[start], k)["model"])
            training = prognosis.with_landmarks(training, TRAINING_LANDMARKS)
        if teacher := options.get("teacher"):
            options["teacher"] = np.array(self._kept(teacher, MAIN[teacher], k)["training risk"])
        fit = hp.fit(training, adverse="died", seed=k, workers=self.workers, **options)
        if fit.stop_reason == "interrupted":
            raise KeyboardInterrupt
        seconds, model = time.process_time() - began, fit.model
        residuals = checks.check_residuals(model, test, seed=k)["residual"]
        result = {
            "model": model.to_dict(),
            "maxima": fit.maxima.to_numpy().tolist(),
            "seconds": seconds,
            "log_likelihood": hp.log_likelihood(model, test, workers=self.workers).sum().item(),
            "residuals": {s: own.dropna().tolist() for s, own in residuals.to_pandas().items()},
        }
        if scored is not None:
            risk = hp.forward_filter(model, scored, horizon=HORIZON, workers=self.workers).risk
            result["risk"] = risk.values.tolist()
        return result


def _cox() -> prognosis.LandmarkCox:
    task = {"adverse": "died", "horizon": HORIZON, "landmarks": TRAINING_LANDMARKS}
    return prognosis.LandmarkCox(**task, log=LOGGED, covariates=("age",))


def _pooled(folds: list[dict[str, Any]]) -> pd.Series:
    """A stream's departure is the largest gap between its residuals' ECDF and the right one."""
    if "model" not in folds[0]:
        return pd.Series(dtype=float)
    row = {name: sum(fold[name] for fold in folds) for name in ("log_likelihood", "seconds")}
    for stream in folds[0]["residuals"]:
        residuals = np.concatenate([fold["residuals"][stream] for fold in folds])
        row[f"departure of {stream}"] = stats.kstest(residuals, "norm").statistic
    return pd.Series(row)


def run(stage: str, data: Path, work: Path, workers: int | None) -> pd.DataFrame:
    if stage == "fev":
        fev = hp.read_cohort(data / "fev-observations.csv", data / "fev-episodes.csv")
        return CrossValidation(fev, work / "fev", workers, landmarks=()).table(FEV)
    given = read_pbcseq(data), work, workers
    if stage == "splits":
        models = {name: options for name, options in MAIN.items() if name != "paper"}
        return pd.concat({k: CrossValidation(*given, k).table(models) for k in OTHER_SPLITS})
    return CrossValidation(*given).table(MAIN if stage == "main" else one_by_one())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, metavar="FOLDER")
    parser.add_argument("--work", type=Path, default=Path("work", "pbcseq"), help="finished folds")
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES)
    parser.add_argument("--workers", type=int, help="threads (default: all cores)")
    arguments = parser.parse_args()
    for stage in arguments.stages:
        table = run(stage, arguments.data, arguments.work, arguments.workers)
        table.to_csv(arguments.work / f"{stage}.csv")
        print(
            f"\n{stage}\n{table.T.to_string(float_format='{:.4f}'.format, na_rep='')}", flush=True
        )


if __name__ == "__main__":
    main()
