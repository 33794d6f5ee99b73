"""Cross-validate the paper's model, the general one and Cox's on pbcseq, and residuals on fev.

    python inference/pbcseq.py FOLDER [--work FOLDER] [--stages whole main splits fev]

FOLDER holds pbcseq.csv and the two fev tables. Each fit is kept in --work when it is done, so the
command resumes. At 1, 3, 5 and 7 years, every patient still followed gets the risk of death within
two years, and a transplant competes. Metrics are over the pooled folds.

    whole    the Markov model of all patients, which is models/pbcseq.json
    main     Cox's model and the three others, on five folds by id modulo 5
    splits   the risks of Cox's and the Markov model, on two random splits into folds
    fev      held-out residuals on the lung-transplant data
"""

import argparse
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import hasmm_ppl as hp
from hasmm_ppl import checks, prognosis
from hasmm_ppl._files import read_json, write_json

STAGES = ("whole", "main", "splits", "fev")
FOLDS, OTHER_SPLITS = 5, (1, 2)
LANDMARKS, HORIZON = (1, 3, 5, 7), 2.0
TRAINING_LANDMARKS = tuple(range(11))
LOGGED = ("bili", "protime", "platelet")
STREAMS = (*LOGGED, "albumin")

PAPER = {"n_states": 4, "kernel": "matern12", "log": LOGGED}
GENERAL = PAPER | {
    "n_states": 5,
    "prior": "weak",
    "families": "trajectory",
    "heavy_tails": True,
    "endings": "instant",
    "covariates": ["age"],
    "varying": STREAMS,
    "effects": ["hazard"],
}
MARKOV = {"fixed": ["shape", "beta"]}
MAIN = {"Markov": GENERAL | MARKOV, "semi-Markov": GENERAL, "paper": PAPER}
FEV = {
    "Markov and white": {"n_states": 3, "kernel": "white", **MARKOV},
    "general": GENERAL | {"n_states": 4, "log": (), "covariates": (), "varying": ["fev"]},
}

Options = Mapping[str, Any]
"""Keywords for `hp.fit`."""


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


@dataclass
class CrossValidation:
    cohort: hp.Cohort
    work: Path
    workers: int | None
    split: int = 0
    """0 assigns the folds by id, and any other number is the seed of a random split."""
    landmarks: tuple[int, ...] = LANDMARKS

    @property
    def fold(self) -> np.ndarray:
        if self.split == 0:
            return self.cohort.episodes.astype(int) % FOLDS
        return np.random.default_rng(self.split).permutation(len(self.cohort)) % FOLDS

    def table(self, models: Mapping[str, Options]) -> pd.DataFrame:
        """A row for each model, and for each of its risks. Differences are from Cox's."""
        fits = {
            name: self._cached(name, partial(self._fit, options))
            for name, options in models.items()
        }
        held_out = {
            name: self._cached(f"{name}, held out", partial(self._held_out, each))
            for name, each in fits.items()
            if self.split == 0
        }
        table = pd.DataFrame({name: _pooled(each) for name, each in held_out.items()}).T
        if not self.landmarks:
            return table
        by_fold = {"Cox": self._cached("Cox", self._cox)}
        for name, each in fits.items():
            for future in ("held", "forecast") if "varying" in models[name] else (None,):
                label = f"{name}, {future}" if future else f"{name}, exact"
                by_fold[label] = self._cached(label, partial(self._risk, each, future))
        scored = prognosis.with_landmarks(self.cohort, self.landmarks)
        risks = {name: np.empty(scored.n_observations) for name in by_fold}
        for name, each in by_fold.items():
            for k, result in enumerate(each):
                risks[name][self.fold[scored.episode_of_observation] == k] = result["risk"]
        task = {"adverse": "died", "horizon": HORIZON, "landmarks": self.landmarks}
        metrics = prognosis.evaluate(scored, risks, **task)
        at_landmarks = np.isin(scored.times, self.landmarks)
        columns = {"mean risk": [risk[at_landmarks].mean() for risk in risks.values()]}
        for label, metric in {"AUC": "landmark_auroc", "Brier": "landmark_brier"}.items():
            figures = metrics.sel(metric=metric, scorer=list(risks))
            columns[label] = figures["estimate"].values
            for limit in ("", "_lower", "_upper"):
                columns[f"difference{limit} ({label})"] = figures[f"difference{limit}"].values
        return pd.concat([table, pd.DataFrame(columns, list(risks))])

    def _cached(self, name: str, run: Callable[[int], dict[str, Any]]) -> list[dict[str, Any]]:
        """Each fold's result, computed only if the work folder does not have it."""
        paths = [self.work / f"split {self.split}" / f"{name} {k}.json" for k in range(FOLDS)]
        for k, path in enumerate(paths):
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                write_json(path, run(k))
                print(f"done: {path}", flush=True)
        return list(map(read_json, paths))

    def _fit(self, options: Options, k: int) -> dict[str, Any]:
        began = time.process_time()
        fit = _fitted(self.cohort.take(self.fold != k), options, k, self.workers)
        seconds, maxima = time.process_time() - began, fit.maxima.to_numpy().tolist()
        return {"model": fit.model.to_dict(), "maxima": maxima, "seconds": seconds}

    def _held_out(self, fits: list[dict[str, Any]], k: int) -> dict[str, Any]:
        model, test = hp.HASMM.from_dict(fits[k]["model"]), self.cohort.take(self.fold == k)
        residuals = checks.check_residuals(model, test, seed=k)["residual"]
        return {
            "seconds": fits[k]["seconds"],
            "log_likelihood": hp.log_likelihood(model, test, workers=self.workers).sum().item(),
            "residuals": {s: r.dropna().tolist() for s, r in residuals.to_pandas().items()},
        }

    def _risk(self, fits: list[dict[str, Any]], future: str | None, k: int) -> dict[str, Any]:
        model, options = hp.HASMM.from_dict(fits[k]["model"]), {"workers": self.workers}
        scores = hp.forward_filter(
            model, self._scored(k), horizon=HORIZON, future=future, **options
        )
        return {"risk": scores.risk.values.tolist()}

    def _cox(self, k: int) -> dict[str, Any]:
        task = {"adverse": "died", "horizon": HORIZON, "landmarks": TRAINING_LANDMARKS}
        cox = prognosis.LandmarkCox(**task, log=LOGGED, covariates=("age",))
        return {"risk": cox.fit(self.cohort.take(self.fold != k)).risk(self._scored(k)).tolist()}

    def _scored(self, k: int) -> hp.Cohort:
        return prognosis.with_landmarks(self.cohort.take(self.fold == k), self.landmarks)


def _fitted(cohort: hp.Cohort, options: Options, seed: int, workers: int | None) -> hp.Fit:
    fit = hp.fit(cohort, adverse="died", seed=seed, workers=workers, **options)
    if fit.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return fit


def _pooled(folds: list[dict[str, Any]]) -> pd.Series:
    """Sum the folds, and give the Kolmogorov-Smirnov distance of each stream's residuals."""
    row = {name: sum(fold[name] for fold in folds) for name in ("log_likelihood", "seconds")}
    for stream in folds[0]["residuals"]:
        residuals = np.concatenate([fold["residuals"][stream] for fold in folds])
        row[f"KS distance of {stream}"] = stats.kstest(residuals, "norm").statistic
    return pd.Series(row)


def run(stage: str, data: Path, work: Path, workers: int | None) -> pd.DataFrame:
    if stage == "fev":
        fev = hp.read_cohort(data / "fev-observations.csv", data / "fev-episodes.csv")
        return CrossValidation(fev, work / "fev", workers, landmarks=()).table(FEV)
    cohort, markov = read_pbcseq(data), {"Markov": MAIN["Markov"]}
    if stage == "whole":
        if not (path := work / "pbcseq.json").exists():
            work.mkdir(parents=True, exist_ok=True)
            _fitted(cohort, MAIN["Markov"], 1, workers).model.save(path)
        return hp.answers.hazard_ratios(hp.HASMM.load(path)).to_pandas()
    if stage == "splits":
        splits = {k: CrossValidation(cohort, work, workers, k) for k in OTHER_SPLITS}
        return pd.concat({k: split.table(markov) for k, split in splits.items()})
    return CrossValidation(cohort, work, workers).table(MAIN)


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
