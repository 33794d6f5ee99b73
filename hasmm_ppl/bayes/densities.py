"""The log posterior in x with its gradient: with the paths integrated out, or given paths."""

import math

import numpy as np

from hasmm_ppl._types import Floats
from hasmm_ppl.bayes.graph import ModelGraph
from hasmm_ppl.bayes.layout import models_of
from hasmm_ppl.bayes.likelihood import CohortLikelihood
from hasmm_ppl.data import Paths
from hasmm_ppl.exact.complete_data import Stays, cohort_complete_log_density, collapse
from hasmm_ppl.exact.sampling import propose_paths, update_paths
from hasmm_ppl.model import HASMM


class LogPosterior:
    """log p(x) + log p(cohort | x)."""

    def __init__(self, graph: ModelGraph, likelihood: CohortLikelihood, workers: int = 1) -> None:
        self.graph, self.likelihood, self.workers = graph, likelihood, workers

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        theta = self.theta(x)
        if self.likelihood.admits(theta):
            data, by_theta = self._data_term(theta)
            prior, slope = self.graph.backward(x, self.likelihood, by_theta)
            if math.isfinite(data + prior) and np.isfinite(slope).all():
                return data + prior, slope
        return -math.inf, np.zeros(len(x))

    def _data_term(self, theta: Floats) -> tuple[float, Floats]:
        values, by_episode = self.likelihood(theta, True, self.workers)
        by_theta = np.zeros(theta.shape)
        with np.errstate(all="ignore"):
            np.add.at(by_theta, self.likelihood.profile, by_episode)
            return float(values.sum()), by_theta

    def theta(self, x: Floats) -> Floats:
        return self.graph.forward(x, self.likelihood)[0]

    def rows(self, x: Floats) -> Floats:
        """(groups, size) packed parameters."""
        return self.graph.forward(x, self.likelihood)[1]

    def models(self, x: Floats) -> list[HASMM]:
        """The HASMM of each group."""
        return models_of(self.likelihood.template, self.rows(x))

    def log_prior(self, x: Floats) -> tuple[float, Floats]:
        shape = (len(self.likelihood.profile_group), len(self.likelihood.lower))
        return self.graph.backward(x, self.likelihood, np.zeros(shape))

    def log_likelihoods(self, x: Floats) -> Floats:
        """(E,) with the paths integrated out."""
        return self.likelihood(self.theta(x), False, self.workers)[0]


class LogPosteriorGivenPaths(LogPosterior):
    """log p(x) + log p(paths, cohort | x), for the paths that `redraw` last left."""

    def __init__(self, graph: ModelGraph, likelihood: CohortLikelihood, workers: int = 1) -> None:
        super().__init__(graph, likelihood, workers)
        self.groups = list(likelihood.by_group())
        self.paths: dict[int, Paths] = {}
        self.stays: dict[int, Stays] = {}

    def redraw(self, x: Floats, rng: np.random.Generator) -> None:
        """One Gibbs step on the paths: FFBS proposes, and is accepted against the current path."""
        models = self.models(x)
        for group, _, records in self.groups:
            if group in self.paths:
                paths = update_paths(models[group], records, self.paths[group], rng, self.workers)
            else:
                paths, _ = propose_paths(models[group], records, 1, rng, self.workers)
            self.paths[group], self.stays[group] = paths, collapse(records, paths)

    def _data_term(self, theta: Floats) -> tuple[float, Floats]:
        total, by_theta = 0.0, np.zeros(theta.shape)
        for group, positions, records in self.groups:
            values, slope = cohort_complete_log_density(
                np.array(theta, order="C"),
                self.likelihood.profile[positions],
                self.likelihood.structure,
                records,
                self.stays[group],
                np.ones((len(positions), 1)),
            )
            with np.errstate(all="ignore"):
                total, by_theta = total + float(values.sum()), by_theta + slope
        return total, by_theta
