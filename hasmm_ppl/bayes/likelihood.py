"""A cohort's likelihood as a smooth function of packed parameters, on a frozen mesh."""

import copy
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.bayes.layout import theta_bounds
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records, bind
from hasmm_ppl.emissions.compiled_model import structure_of
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.compiled_likelihood import cohort_log_likelihood
from hasmm_ppl.exact.frozen import FrozenLikelihood
from hasmm_ppl.exact.likelihood import episode_log_likelihoods
from hasmm_ppl.model import HASMM

DEFAULT_TOL = 1e-3


@dataclass(frozen=True)
class Grouping:
    """Groups of episodes, by a covariate or by "episode". Without a name there is one group."""

    name: str | None = None
    levels: tuple[str, ...] = ("all",)

    @classmethod
    def learn(cls, name: str | None, cohort: Cohort) -> "Grouping":
        if name is None:
            return cls()
        labels = _labels(name, cohort)
        return cls(name, tuple(labels if name == "episode" else sorted(set(labels))))

    def position(self, group: str | None) -> int:
        """The position in `levels` of a group that the user asked for."""
        if self.name is None and group is not None:
            raise InputError(f"group is {group!r}, but the model has no groups")
        if self.name is not None and str(group) not in self.levels:
            raise InputError(f"group must be one of {list(self.levels)}, not {group!r}")
        return 0 if self.name is None else self.levels.index(str(group))

    def index(self, cohort: Cohort) -> Ints:
        """(E,) each episode's position in `levels`."""
        if self.name is None:
            return np.zeros(len(cohort), np.int64)
        position = {level: g for g, level in enumerate(self.levels)}
        labels = _labels(self.name, cohort)
        for episode, label in zip(cohort.episodes, labels, strict=True):
            if label not in position:
                raise InputError(f"episode {episode}: the model has no {self.name} {label!r}")
        return np.array([position[label] for label in labels], np.int64)


def _labels(name: str, cohort: Cohort) -> list[str]:
    if name == "episode":
        return [str(episode) for episode in cohort.episodes]
    if name not in cohort.covariates:
        raise InputError(
            f"groups is {name!r}, but the cohort's covariates are {list(cohort.covariates)}"
        )
    values = list(cohort.covariates[name])
    for episode, value in zip(cohort.episodes, values, strict=True):
        if value is None or value != value:
            raise InputError(f"episode {episode}: its group, {name!r}, is missing")
    return [f"{value:.15g}" if isinstance(value, float) else str(value) for value in values]


class CohortLikelihood:
    """Episodes that share a group and covariate terms share a profile: one row of `theta`."""

    def __init__(self, template: HASMM, cohort: Cohort, grouping: Grouping, tol: float) -> None:
        self.records = bind(template, cohort)
        if not len(cohort):
            raise InputError("the cohort has no episodes")
        self.template, self.cohort, self.grouping = template, cohort, grouping
        self.tol = check_positive("tol", tol)
        self.structure = structure_of(template)
        self.lower, self.upper = theta_bounds(template)
        self.group = grouping.index(cohort)
        keys = np.column_stack([self.group, self.records.terms])
        profiles, profile = np.unique(keys, axis=0, return_inverse=True)
        self.profile = profile.ravel().astype(np.int64)
        self.profile_group = profiles[:, 0].astype(np.int64)
        self.profile_terms = np.ascontiguousarray(profiles[:, 1:])
        self.resolution = FrozenLikelihood(template, self.records, self.tol, workers=1).resolution

    def on(self, cohort: Cohort) -> "CohortLikelihood":
        """The likelihood of another cohort under the same model."""
        return CohortLikelihood(self.template, cohort, self.grouping, self.tol)

    def by_group(self) -> Iterator[tuple[int, Ints, Records]]:
        """Each group that has episodes, with their positions and their records."""
        for group in np.unique(self.group):
            positions = np.flatnonzero(self.group == group)
            yield int(group), positions, self.records.take(positions)

    def meshed_for(self, models: Sequence[HASMM], workers: int) -> "CohortLikelihood":
        """A copy whose mesh suits these models, one for each group."""
        meshed = copy.copy(self)
        meshed.resolution = self.resolution.copy()
        for group, positions, records in self.by_group():
            frozen = FrozenLikelihood(models[group], records, self.tol, workers=workers)
            meshed.resolution[positions] = frozen.resolution
        return meshed

    def refined(self, models: Sequence[HASMM], workers: int) -> Floats:
        """(E,) log-likelihoods on meshes chosen afresh for these models, to a tenth of `tol`."""
        values = np.empty(len(self.cohort))
        for group, positions, records in self.by_group():
            values[positions], _ = episode_log_likelihoods(
                models[group], records, tol=self.tol / 10, workers=workers
            )
        return values

    def admits(self, theta: Floats) -> bool:
        return bool(((theta >= self.lower) & (theta <= self.upper)).all())

    def __call__(self, theta: Floats, gradient: bool, workers: int = 1) -> tuple[Floats, Floats]:
        """(E,) log-likelihoods and, if asked for, their (E, size) gradients in their own rows."""
        episodes = len(self.cohort)
        if not self.admits(theta):
            return np.full(episodes, -np.inf), np.zeros((episodes, theta.shape[1]))
        theta = np.array(theta, order="C")

        def evaluate(part: slice) -> tuple[Floats, Floats]:
            records = self.records if workers == 1 else self.records.take(part)
            profile, resolution = self.profile[part].copy(), self.resolution[part].copy()
            return cohort_log_likelihood(
                theta, profile, self.structure, records, resolution, gradient
            )

        if workers == 1:
            return evaluate(slice(None))
        edges = np.unique(np.linspace(0, episodes, 2 * workers + 1).astype(int))
        with ThreadPoolExecutor(workers) as pool:
            values, gradients = zip(*pool.map(evaluate, map(slice, edges, edges[1:])), strict=True)
        return np.concatenate(values), np.concatenate(gradients)
