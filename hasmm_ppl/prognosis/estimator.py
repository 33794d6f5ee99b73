"""The HASMM as a scikit-learn estimator."""

from dataclasses import dataclass
from typing import Any

from sklearn.base import clone

from hasmm_ppl._types import Floats, PathLike
from hasmm_ppl.data import Cohort
from hasmm_ppl.exact.scoring import score
from hasmm_ppl.learning import Fit, FitOptions, PrognosisOptions, fit
from hasmm_ppl.model import HASMM
from hasmm_ppl.prognosis.scorer import Scorer


@dataclass(kw_only=True, repr=False, eq=False)
class HASMMScorer(Scorer):
    """`fit` and `forward_filter` behind scikit-learn's interface, for searches by episode.

    Parameters
    ----------
    adverse, n_states, kernel, independent, informative, log, clip, covariates, start, fixed, tied
        The model, as for `hasmm_ppl.fit`.
    stays, families, heavy_tails, endings, varying, effects, moves
        The general model's parts, as in `hasmm_ppl.Specification`.
    horizon, objective, method, prior, weights, options, seed, checkpoint, workers
        As for `hasmm_ppl.fit`, except that the objective is "prognosis" by default, the seed 0,
        and the method "mcem" even where exact gradients are cheap.
    teacher : Scorer, optional
        A scorer that is fitted first, to the same cohort, and whose risks are learned from.
    tol : float
        Error allowed in each risk.

    Attributes
    ----------
    model_ : HASMM
        The fitted model.
    fit_ : Fit
        The whole result.
    """

    adverse: str
    n_states: int | None = None
    horizon: float | None = None
    objective: str = "prognosis"
    kernel: str | None = None
    independent: bool = False
    informative: bool = False
    log: tuple[str, ...] = ()
    clip: float | dict[str, float] | None = None
    covariates: tuple[str, ...] = ()
    stays: str | dict[str, str] | None = None
    families: str | dict[str, str | None] | None = None
    heavy_tails: bool = False
    endings: str | None = None
    varying: tuple[str, ...] = ()
    effects: tuple[str, ...] = ()
    moves: dict[str, tuple[str, ...]] | None = None
    start: HASMM | None = None
    fixed: tuple[str, ...] = ()
    tied: tuple[str | tuple[str, ...], ...] = ()
    weights: str | None = None
    method: str = "mcem"
    prior: str | dict[str, float] | None = None
    teacher: Scorer | None = None
    options: FitOptions | PrognosisOptions | None = None
    seed: int | None = 0
    checkpoint: PathLike | None = None
    workers: int | None = None
    tol: float = 1e-4

    _gives_probabilities = True

    def _whole(self, name: str) -> Any:
        if name == "options" and self.options is None:
            return PrognosisOptions() if self.objective == "prognosis" else FitOptions()
        return super()._whole(name)

    def _learn(self, cohort: Cohort) -> None:
        teacher = None if self.teacher is None else clone(self.teacher).fit(cohort).risk(cohort)
        self.fit_ = self._train(cohort, teacher=teacher)
        self.model_ = self.fit_.model

    def _train(self, cohort: Cohort, **overrides: Any) -> Fit:
        """`fit` with these parameters. The overrides must give the teacher, as risks or None."""
        arguments: dict[str, Any] = self.get_params(deep=False) | overrides
        del arguments["tol"]
        result = fit(cohort, progress=False, **arguments)
        if result.stop_reason == "interrupted":  # Ctrl-C is meant for the whole search.
            raise KeyboardInterrupt
        return result

    def _risk(self, cohort: Cohort) -> Floats:
        return score(self.model_, cohort, tol=self.tol, workers=self.workers).risk
