"""What the two ICU studies share: tuning by cross-validation, and a cache to resume from."""

import argparse
import hashlib
import resource
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import clone

import hasmm_ppl as hp
from hasmm_ppl import prognosis
from hasmm_ppl._files import replacing

ROOT = Path(__file__).resolve().parent.parent
FOLDS = 2
CLINICAL = {"MEWS": prognosis.mews, "SOFA": prognosis.sofa, "APACHE II": prognosis.apache_ii}


def parse_arguments(description: str, name: str, stages: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds the archives")
    parser.add_argument("--work", type=Path, default=Path("work", name), help="finished steps")
    parser.add_argument("--stages", nargs="+", choices=stages, default=stages)
    parser.add_argument("--workers", type=int, help="threads for the HASMM (default: all cores)")
    return parser.parse_args()


@dataclass
class Study:
    """Scorers are chosen by cross-validation in the training set, then trained on all of it."""

    read_training: Callable[[], hp.Cohort]
    read_test: Callable[[], hp.Cohort]
    task: Mapping[str, Any]
    """The options of `prognosis.evaluate`."""
    criterion: Sequence[str]
    """The metrics whose mean over the pooled folds chooses among candidates."""
    work: Path
    workers: int | None

    @cached_property
    def training(self) -> hp.Cohort:
        return self.read_training()

    @cached_property
    def test(self) -> hp.Cohort:
        return self.read_test()

    @cached_property
    def fold(self) -> np.ndarray:
        """Each training episode's fold, assigned at random and stratified by outcome."""
        shuffled = np.random.default_rng(0).permutation(len(self.training))
        by_outcome = np.lexsort((shuffled, np.array(self.training.outcome)))
        return np.argsort(by_outcome) % FOLDS

    def halves(self, k: int) -> tuple[hp.Cohort, hp.Cohort]:
        """The training episodes outside fold k, and those in it."""
        return self.training.take(self.fold != k), self.training.take(self.fold == k)

    def held_out(self, scorer: Any) -> np.ndarray:
        """The score of each training observation, after learning from the other folds."""
        scores = np.empty(self.training.n_observations)
        for k in range(FOLDS):
            rows = self.fold[self.training.episode_of_observation] == k
            scores[rows] = self.scores(scorer, *self.halves(k))
        return scores

    def evaluate(self, cohort: hp.Cohort, scores: Any, **options: Any) -> xr.Dataset:
        return prognosis.evaluate(cohort, scores, **self.task, **options)

    def tune(self, candidates: Mapping[str, Sequence[Any]]) -> tuple[dict[str, Any], pd.DataFrame]:
        """The best candidate under each name, and the held-out figures of all."""
        best, rows = {}, []
        for name, scorers in candidates.items():
            merits = []
            for scorer in scorers:
                result = self.evaluate(self.training, self.held_out(scorer), draws=0)
                shown = [*self.criterion, "calibration_slope"]
                figures = result.estimate.sel(metric=shown)[0].to_series()
                rows.append({"scorer": name, "settings": one_line(scorer), **figures})
                merits.append(figures[list(self.criterion)].mean())
                say(f"{one_line(scorer)}: {figures.round(4).to_dict()}")
            best[name] = scorers[int(np.argmax(merits))]
        table = pd.DataFrame(rows)
        return best, table.assign(chosen=table.settings.isin(map(one_line, best.values())))

    def test_scores(self, scorers: Mapping[str, Any]) -> dict[str, np.ndarray]:
        return {name: self.scores(s, self.training, self.test) for name, s in scorers.items()}

    def clinical_scores(self) -> dict[str, np.ndarray]:
        scores = {name: score(self.test) for name, score in CLINICAL.items()}
        for name, score in scores.items():
            say(f"{name} lacks {', '.join(score.lacking)}")
        return {name: score.points for name, score in scores.items()}

    def scores(self, scorer: Any, learning: hp.Cohort, scored: hp.Cohort) -> np.ndarray:
        """The scores on one cohort after learning from another, computed once."""
        path = self.path(scorer, learning, scored).with_suffix(".npy")
        if not path.exists():
            began = time.process_time()
            if isinstance(scorer, prognosis.HASMMScorer):
                fitted = clone(scorer).set_params(workers=self.workers)
                fitted.model_ = self.model(scorer, learning)
                risk = fitted.risk(scored)
            else:
                risk = scorer.fit(learning).risk(scored)
            with replacing(path) as scratch:
                np.save(scratch, risk)
            say(f"{type(scorer).__name__} took {time.process_time() - began:.0f} s of CPU")
        return np.load(path)

    def model(self, scorer: Any, learning: hp.Cohort) -> hp.HASMM:
        """A HASMM, read back from its file. An unfinished fit goes on from its checkpoint."""
        path = self.path(scorer, learning).with_suffix(".json")
        if not path.exists():
            teacher, checkpoint = None, path.with_suffix(".checkpoint")
            if scorer.teacher is not None:  # Several models share one teacher.
                teacher = self.scores(scorer.teacher, learning, learning)
            wall, cpu = time.perf_counter(), time.process_time()
            settings = {"teacher": teacher, "checkpoint": checkpoint, "workers": self.workers}
            fit = clone(scorer).set_params(**settings).fit(learning).fit_
            fit.model.save(path)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            say(f"{fit}\ntrained in {wall:.0f} s ({cpu:.0f} s of CPU); {peak:.2f} GiB at most")
        return hp.HASMM.load(path)

    def path(self, scorer: Any, *cohorts: hp.Cohort) -> Path:
        """A name in the work folder that changes with the settings and with the data."""
        digest = hashlib.sha256(repr(scorer.get_params()).encode())
        for cohort in cohorts:
            digest.update(cohort.times.tobytes() + np.nan_to_num(cohort.values).tobytes())
        self.work.mkdir(parents=True, exist_ok=True)
        return self.work / f"{type(scorer).__name__}-{digest.hexdigest()[:16]}"


def variants(kind: Callable[..., Any], common: Mapping[str, Any], *changes: Any) -> list[Any]:
    return [kind(**{**common, **change}) for change in changes]


def one_line(scorer: Any) -> str:
    return " ".join(scorer.__repr__(N_CHAR_MAX=10_000).split())


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
