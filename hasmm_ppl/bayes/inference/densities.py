"""The log posterior in x and its gradient, with the paths either integrated out or given."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.bayes.inference.graph import ModelGraph
from hasmm_ppl.bayes.likelihood import CohortLikelihood, models_of
from hasmm_ppl.data import Paths
from hasmm_ppl.exact.complete_data import Sojourns, collapse, complete_gradient
from hasmm_ppl.exact.likelihood import Ends
from hasmm_ppl.exact.sampling.paths import propose_paths, update_paths
from hasmm_ppl.model import HASMM


@dataclass
class LogPosterior:
    """log p(x) + log p(cohort | x)."""

    graph: ModelGraph
    likelihood: CohortLikelihood
    workers: int = 1
    in_c: bool = False
    """Whether the priors are compiled to C."""

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        return self._with(self.data_term, x)

    def data_term(self, rows: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The episodes' log-likelihoods and their gradient, for the model's Op."""
        return self.likelihood(rows, weights, self.workers)

    def prior(self, x: Floats) -> tuple[float, Floats]:
        """The log density and its gradient without the cohort's term."""
        return self._with(lambda rows, _: (np.zeros(1), np.zeros(rows.shape)), x)

    def models(self, x: Floats) -> list[HASMM]:
        """The HASMM of each group."""
        return models_of(self.likelihood.template, self.graph.rows(x))

    def log_likelihoods(self, x: Floats) -> Floats:
        """(E,) log-likelihoods with the paths integrated out."""
        return self.likelihood(self.graph.rows(x), 0.0, self.workers)[0]

    def _with(self, data_term: Callable[..., Any], x: Floats) -> tuple[float, Floats]:
        self.graph.op.use(data_term)
        with np.errstate(all="ignore"):
            value, gradient = self.graph.logp_dlogp(self.in_c)(x)
        if math.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient
        return -math.inf, np.zeros(len(x))


class LogPosteriorGivenPaths(LogPosterior):
    """log p(x) + log p(paths, cohort | x), for the paths that `redraw` last drew."""

    def __init__(self, marginal: LogPosterior) -> None:
        super().__init__(**vars(marginal))
        likelihood = self.likelihood
        self.records = {g: likelihood.records.take(at) for g, at in likelihood.members.items()}
        self.ends = {
            g: Ends(likelihood.template, records, likelihood.tol, 1, likelihood.fixed)
            for g, records in self.records.items()
        }
        self.paths: dict[int, Paths] = {}
        self.sojourns: dict[int, Sojourns] = {}

    def redraw(self, x: Floats, rng: np.random.Generator) -> None:
        """Update the paths by a Metropolis-Hastings step, with proposals from FFBS."""
        models, workers = self.models(x), self.workers
        for g, records in self.records.items():
            if g not in self.paths:
                self.paths[g], _ = propose_paths(models[g], records, 1, rng, workers)
            self.paths[g] = update_paths(models[g], records, self.paths[g], rng, workers)
            self.sojourns[g] = collapse(records, self.paths[g])
        self.graph.op.use(self.data_term, changed=True)

    def data_term(self, rows: Floats, weights: Floats) -> tuple[Floats, Floats]:
        template, by_rows = self.likelihood.template, np.zeros(rows.shape)
        data = np.full(len(self.likelihood.cohort), -np.inf)
        for g, records in self.records.items() if self.likelihood.admits(rows) else ():
            p, weight = template.parameters.unflatten(rows[g]), np.ones((records.n_episodes, 1))
            values, gradient = complete_gradient(template, records, self.sojourns[g], weight, p)
            values, gradient = self.ends[g].condition(p, None, values[:, 0], gradient)
            data[self.likelihood.members[g]], by_rows[g] = values, gradient.flatten()
        return data, by_rows
