"""The log posterior in x with its gradient: with the paths integrated out, or given paths."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._arrays import take_ranges
from hasmm_ppl._types import Floats
from hasmm_ppl.bayes.inference.graph import ModelGraph
from hasmm_ppl.bayes.likelihood import CohortLikelihood, models_of
from hasmm_ppl.data import Paths
from hasmm_ppl.data.records import Records
from hasmm_ppl.exact.complete_data import Sojourns, collapse, complete_gradient
from hasmm_ppl.exact.engine import each_episode
from hasmm_ppl.exact.markov import is_markov
from hasmm_ppl.exact.resolution import DEFAULT_TOL
from hasmm_ppl.exact.sampling.paths import EpisodeSampler, propose_paths, update_paths
from hasmm_ppl.model import HASMM


class Evaluation(NamedTuple):
    value: float
    slope: Floats | None
    by_episode: Floats
    """(E,) the data's part of the value."""


class LogPosterior:
    """log p(x) + log p(cohort | x)."""

    def __init__(self, graph: ModelGraph, likelihood: CohortLikelihood, workers: int = 1) -> None:
        self.graph, self.likelihood, self.workers = graph, likelihood, workers

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        value, slope, _ = self.with_gradient(x)
        assert slope is not None
        return value, slope

    def with_gradient(self, x: Floats) -> Evaluation:
        rows = self.rows(x)
        if self.likelihood.admits(rows):
            data, by_rows = self._data_term(rows)
            prior, slope = self.graph.backward(x, by_rows)
            if math.isfinite(value := float(data.sum()) + prior) and np.isfinite(slope).all():
                return Evaluation(value, slope, data)
        return Evaluation(-math.inf, np.zeros(len(x)), np.full(len(self.likelihood.group), -np.inf))

    def without_gradient(self, x: Floats) -> Evaluation:
        """With the paths integrated out."""
        rows, prior = self.graph.rows_and_prior(x)
        data = self.likelihood(rows, 0.0, self.workers)[0]
        value = float(data.sum()) + prior
        return Evaluation(value if math.isfinite(value) else -math.inf, None, data)

    def _data_term(self, rows: Floats) -> tuple[Floats, Floats]:
        return self.likelihood(rows, 1.0, self.workers)

    def rows(self, x: Floats) -> Floats:
        """(groups, size) packed parameters."""
        return self.graph.rows(x)

    def models(self, x: Floats) -> list[HASMM]:
        """The HASMM of each group."""
        return models_of(self.likelihood.template, self.rows(x))

    def log_prior(self, x: Floats) -> tuple[float, Floats]:
        shape = (len(self.likelihood.grouping.levels), len(self.likelihood.lower))
        return self.graph.backward(x, np.zeros(shape))

    def log_likelihoods(self, x: Floats) -> Floats:
        """(E,) with the paths integrated out."""
        return self.likelihood(self.rows(x), 0.0, self.workers)[0]


class LogPosteriorGivenPaths(LogPosterior):
    """log p(x) + log p(paths, cohort | x), for the paths that `redraw` last left."""

    def __init__(self, graph: ModelGraph, likelihood: CohortLikelihood, workers: int = 1) -> None:
        super().__init__(graph, likelihood, workers)
        self.groups = {group: own.records for group, own in likelihood.meshed.items()}
        self.entry = {group: each.entry for group, each in likelihood.meshed.items()}
        self.paths: dict[int, Paths] = {}
        self.stays: dict[int, Sojourns] = {}

    def redraw(self, x: Floats, rng: np.random.Generator) -> None:
        """One Gibbs step on the paths: FFBS proposes, and is accepted against the current path."""
        self.paths = self.paths or self.estimate(x, rng)[1]
        models = self.models(x)
        for group, records in self.groups.items():
            paths = update_paths(models[group], records, self.paths[group], rng, self.workers)
            self.paths[group], self.stays[group] = paths, collapse(records, paths)

    def estimate(
        self, x: Floats, rng: np.random.Generator, keep: bool = False
    ) -> tuple[float, dict[int, Paths]]:
        """The log of an unbiased estimate of p(x) p(cohort | x), and paths chosen by weight.

        Accepting x and those paths by the estimate leaves their joint posterior invariant, if the
        current paths count among the current point's draws. `keep` asks for that, and keeps them.
        """
        (rows, total), chosen = self.graph.rows_and_prior(x), {}
        if not (self.likelihood.admits(rows) and math.isfinite(total)):
            return -math.inf, {}
        # The variance of the estimate's logarithm grows as episodes / draws.
        most = min(16 + len(self.likelihood.group) // 16, 64)
        for group, model in enumerate(models_of(self.likelihood.template, rows)):
            if (records := self.groups.get(group)) is None:
                continue
            draws = 1 if is_markov(model) else most  # There every weight is the likelihood.
            paths, log_weight = propose_paths(model, records, draws, rng, self.workers)
            if keep and draws > 1:
                log_weight[:, 0] = _log_weights(model, records, self.paths[group])
            chosen[group] = self.paths[group] if keep else _one_each(paths, log_weight, rng)
            values = np.logaddexp.reduce(log_weight, axis=1) - math.log(draws)
            p, entry = model.parameters, self.entry[group]
            total += float(entry.condition(p, np.zeros(len(values)), values, p)[0].sum())
        return total, chosen

    def _data_term(self, rows: Floats) -> tuple[Floats, Floats]:
        template, by_rows = self.likelihood.template, np.zeros(rows.shape)
        data = np.empty(len(self.likelihood.group))
        for group, records in self.groups.items():
            p, weight = template.parameters.unflatten(rows[group]), np.ones((records.n_episodes, 1))
            entry, members = self.entry[group], self.likelihood.members[group]
            with np.errstate(all="ignore"):
                values, slope = complete_gradient(template, records, self.stays[group], weight, p)
                data[members], slope = entry.condition(p, None, values[:, 0], slope)
                by_rows[group] = slope.flatten()
        return data, by_rows


def _log_weights(model: HASMM, records: Records, paths: Paths) -> Floats:
    """(E,) the weight that each episode's one path would have, had `propose_paths` drawn it."""
    found = np.empty(records.n_episodes)
    for e, runner in enumerate(each_episode(model, records, DEFAULT_TOL)):
        own = slice(*paths.offsets[e : e + 2])
        stays = paths.state[own], paths.start[own], paths.duration[own]
        found[e] = EpisodeSampler(runner, 0).weigh(*stays)
    return np.where(np.isfinite(found), found, -np.inf)


def _one_each(paths: Paths, log_weight: Floats, rng: np.random.Generator) -> Paths:
    """One of each episode's draws, with chances in proportion to their weights."""
    draw = np.argmax(log_weight + rng.gumbel(size=log_weight.shape), axis=1)
    offsets, rows = take_ranges(paths.offsets, np.arange(len(draw)) * paths.draws + draw)
    stays = {name: getattr(paths, name)[rows] for name in ("state", "start", "duration")}
    return dataclasses.replace(paths, draws=1, offsets=offsets, **stays)
