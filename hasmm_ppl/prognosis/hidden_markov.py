"""A Gaussian hidden Markov model whose two absorbing states are labelled by the outcomes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from hmmlearn.base import BaseHMM
from scipy.special import softmax

from hasmm_ppl._arguments import check_count, generator
from hasmm_ppl._arrays import take_ranges
from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.targets import (
    check_both_kinds,
    ending_weights,
    episode_targets,
    observation_targets,
)
from hasmm_ppl.prognosis.features import Scaling, stream_values
from hasmm_ppl.prognosis.scorer import Scorer

# hmmlearn refuses NaN, so a missing value is coded as one that standardised data cannot take.
_GAP = -1e9


@dataclass(kw_only=True, repr=False, eq=False)
class HiddenMarkov(Scorer):
    """A discrete-time Gaussian HMM, with one step for each observation, fitted by Baum-Welch.

    An episode's last step is labelled with its outcome's absorbing state. The score is the filtered
    probability of ending in the adverse state. Under censoring, the episodes that ended are
    repeated according to their inverse probability of censoring weights.

    Parameters
    ----------
    adverse : str
        The outcome that the scores predict.
    n_states : int
        The number of states, including the two absorbing ones. It must be at least 3.
    iterations, restarts : int
        The maximum number of EM iterations, and the number of random starts.
    max_episodes, seed : int
        A larger cohort is subsampled to this size, with this seed.
    """

    adverse: str
    n_states: int = 4
    iterations: int = 20
    restarts: int = 2
    max_episodes: int = 2000
    seed: int = 0

    _gives_probabilities = True

    def _learn(self, cohort: Cohort) -> None:
        rng = generator(self.seed)
        check_both_kinds(observation_targets(cohort, self.adverse, None).target)
        copies = np.diff(ending_weights(cohort).cumsum().round(), prepend=0).astype(int)
        usable = np.repeat(np.arange(len(cohort)), copies * (np.diff(cohort.offsets) > 0))
        chosen = rng.permutation(usable)[: check_count("max_episodes", self.max_episodes)]
        offsets, rows = take_ranges(cohort.offsets, chosen)
        self.scaling_ = Scaling.learn(cohort.values[rows])
        label = np.full(len(rows), np.nan)
        label[offsets[1:] - 1] = episode_targets(cohort, self.adverse)[chosen]
        table = np.column_stack([self.scaling_.apply(cohort.values[rows]), label])
        chains = [
            self._start(len(cohort.streams), rng).fit(table, np.diff(offsets))
            for _ in range(check_count("restarts", self.restarts))
        ]
        self.chain_ = max(chains, key=lambda chain: chain.monitor_.history[-1])

    def _start(self, width: int, rng: np.random.Generator) -> "_LabelledChain":
        n = check_count("n_states", self.n_states, 3)
        iterations = check_count("iterations", self.iterations)
        chain = _LabelledChain(n, n_iter=iterations, init_params="", params="st")
        chain.startprob_ = np.full(n, 1 / n)
        chain.transmat_ = 0.9 * np.eye(n) + 0.1 / n
        chain.transmat_[:2] = np.eye(n)[:2]
        chain.means_, chain.variances_ = rng.normal(0, 0.3, (n, width)), np.ones((n, width))
        return chain

    def _risk(self, cohort: Cohort) -> Floats:
        chain, lengths = self.chain_, np.diff(cohort.offsets)
        evidence = chain.log_densities(self.scaling_.apply(stream_values(cohort, self.streams_)))
        filtered = np.empty_like(evidence)
        for step in range(lengths.max()):
            rows = cohort.offsets[:-1][lengths > step] + step
            prior = filtered[rows - 1] @ chain.transmat_ if step else chain.startprob_
            with np.errstate(divide="ignore"):
                filtered[rows] = softmax(np.log(prior) + evidence[rows], axis=1)
        eventual_risk = np.linalg.matrix_power(chain.transmat_, 2**20)[:, 1]
        return np.clip(filtered @ eventual_risk, 0, 1)


class _LabelledChain(BaseHMM):
    """Independent Gaussian streams with gaps. The last column is NaN or the known state, 0 or 1."""

    MIN_VARIANCE = 0.01

    def log_densities(self, values: Floats) -> Floats:
        seen, filled = ~np.isnan(values), np.nan_to_num(values)
        precision = 1 / self.variances_
        constant = np.log(2 * np.pi * self.variances_) + self.means_**2 * precision
        squares = filled**2 @ precision.T - 2 * filled @ (self.means_ * precision).T
        return -(squares + seen @ constant.T) / 2

    def fit(self, X: Floats, lengths: Any = None) -> "_LabelledChain":
        return super().fit(np.nan_to_num(X, nan=_GAP), lengths)

    def _compute_log_likelihood(self, X: Floats) -> Floats:
        densities = self.log_densities(np.where(X == _GAP, np.nan, X)[:, :-1])
        densities[-1, np.arange(self.n_components) != X[-1, -1]] = -np.inf
        return densities

    def _get_n_fit_scalars_per_param(self) -> dict[str, int]:
        return {"s": self.n_components - 1, "t": (self.n_components - 2) * (self.n_components - 1)}

    def _initialize_sufficient_statistics(self) -> dict[str, Any]:
        return super()._initialize_sufficient_statistics() | {"moments": 0.0}

    def _accumulate_sufficient_statistics(
        self, stats: dict[str, Any], X: Floats, lattice: Floats, posteriors: Floats, *lattices: Any
    ) -> None:
        super()._accumulate_sufficient_statistics(stats, X, lattice, posteriors, *lattices)
        seen = X[:, :-1] != _GAP
        values = X[:, :-1] * seen
        stats["moments"] += posteriors.T @ np.array([seen, values, values**2])

    def _do_mstep(self, stats: dict[str, Any]) -> None:
        super()._do_mstep(stats)
        unvisited = self.transmat_.sum(axis=1) == 0
        self.transmat_[unvisited] = np.eye(self.n_components)[unvisited]
        count, total, squares = stats["moments"]
        seen = count > 1e-6
        self.means_[seen] = total[seen] / count[seen]
        variances = squares[seen] / count[seen] - self.means_[seen] ** 2
        self.variances_[seen] = np.maximum(variances, self.MIN_VARIANCE)
