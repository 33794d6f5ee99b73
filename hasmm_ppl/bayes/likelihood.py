"""A cohort's likelihood as a smooth function of flattened parameters, on a fixed mesh.

A row is `Parameters.flatten`.
"""

import copy
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._names import named
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import bind
from hasmm_ppl.data.validity import check_start
from hasmm_ppl.errors import AccuracyWarning, InputError
from hasmm_ppl.exact.engine import Engine
from hasmm_ppl.exact.likelihood import Likelihood, episode_log_likelihoods
from hasmm_ppl.exact.markov import is_markov
from hasmm_ppl.model import HASMM


def pack_expressions(
    template: HASMM, expressions: Mapping[str, Any], n_groups: int
) -> TensorVariable:
    """(groups, size) rows of the given expressions, with the template's values for the rest."""
    for name in set(expressions) - set(template.declarations):
        raise InputError(f"{name!r} is not a parameter; they are {list(template.declarations)}")
    columns = []
    for name, default in template.parameters.items():
        if default.size:
            value = pt.as_tensor(expressions.get(name, default)).astype("float64")
            full = _broadcast(name, value, (n_groups, *default.shape))
            columns.append(full.reshape((n_groups, default.size)))
    return pt.concatenate(columns, axis=1)


def _broadcast(name: str, value: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    sizes = zip(value.type.shape[::-1], shape[::-1], strict=False)
    if value.ndim > len(shape) or any(size not in (None, 1, wanted) for size, wanted in sizes):
        raise InputError(
            f"{name} has shape {value.type.shape}, which does not broadcast to {shape[1:]} "
            f"or, with a value for each group, to {shape}"
        )
    return pt.broadcast_to(value, shape)


def models_of(template: HASMM, rows: Floats) -> list[HASMM]:
    """One HASMM for each packed row."""
    return [template.replace(parameters=template.parameters.unflatten(row)) for row in rows]


def row_bounds(template: HASMM) -> tuple[Floats, Floats]:
    """The range of each entry of a row outside which the density counts as zero."""
    by_support = {
        "positive": (1e-150, 1e150),
        "non-negative": (0, 1e150),
        "probability": (0, 1 + 1e-9),
        "simplex": (0, 1 + 1e-9),
    }
    limits = [
        (1e-3, 1e3)
        if declared.support == "positive" and declared.unit is None and not declared.dims
        else by_support.get(declared.support, (-1e150, 1e150))
        for declared in template.declarations.values()
    ]
    lower, upper = np.repeat(
        limits, [field.size for field in template.parameters.values()], axis=0
    ).T
    return lower, upper


DEFAULT_TOL = 1e-3
_MOST_TIMES_FASTER = 100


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
    if (column := named(name, cohort.covariates)) is None:
        raise InputError(
            f"groups is {name!r}, but the cohort's covariates are {list(cohort.covariates)}"
        )
    values = list(column)
    for episode, value in zip(cohort.episodes, values, strict=True):
        if value is None or value != value:
            raise InputError(f"episode {episode}: its group, {name!r}, is missing")
    return [f"{value:.15g}" if isinstance(value, float) else str(value) for value in values]


class CohortLikelihood:
    """Each group of episodes has its own row of parameters.

    The parameters in `held` are fixed. If that keeps the model Markov, there is no mesh.
    """

    def __init__(
        self,
        template: HASMM,
        cohort: Cohort,
        grouping: Grouping,
        tol: float,
        held: Sequence[str] = (),
    ) -> None:
        self.held = held
        self.records = bind(template, cohort, open_ended=True)
        # The likelihood knows nothing of training for prognosis, so its draws score without it.
        template = template.replace(emission_power=1.0, future="forecast")
        if not len(cohort):
            raise InputError("the cohort has no episodes")
        check_start(cohort)
        self.template, self.cohort, self.grouping = template, cohort, grouping
        self.tol = check_positive("tol", tol)
        self.lower, self.upper = row_bounds(template)
        self.group = grouping.index(cohort)
        self.members = {int(g): np.flatnonzero(self.group == g) for g in np.unique(self.group)}
        """The positions of each group's episodes, if it has any."""
        self.meshed = self._mesh([template] * len(grouping.levels), 1)

    def on(self, cohort: Cohort) -> "CohortLikelihood":
        """The likelihood of another cohort under the same model."""
        return CohortLikelihood(self.template, cohort, self.grouping, self.tol, self.held)

    def meshed_for(self, models: Sequence[HASMM], workers: int) -> "CohortLikelihood":
        """A copy whose mesh suits these models, one for each group."""
        other = copy.copy(self)
        other.meshed = self._mesh(models, workers)
        return other

    def refined(self, models: Sequence[HASMM], workers: int) -> Floats:
        """(E,) log-likelihoods on meshes chosen afresh for these models, to a tenth of `tol`.

        They are -inf for a model so much faster than its mesh that the fixed values mean nothing,
        and refined ones could take hours.
        """
        values = np.full(len(self.cohort), -np.inf)
        for g, meshed in self.meshed.items():
            faster = Engine(meshed.model, self.tol).scale / Engine(models[g], self.tol).scale
            if faster > _MOST_TIMES_FASTER and not is_markov(models[g]):
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AccuracyWarning)  # These aim below `tol`.
                refined, _ = episode_log_likelihoods(
                    models[g], meshed.records, self.tol / 10, workers
                )
            values[self.members[g]] = refined
        return values

    def admits(self, rows: Floats) -> bool:
        return bool(((rows >= self.lower) & (rows <= self.upper)).all())

    def __call__(
        self, rows: Floats, weights: Floats | float, workers: int = 1
    ) -> tuple[Floats, Floats]:
        """(E,) log-likelihoods, and the gradient in `rows` of their weighted sum."""
        values, gradient = np.full(len(self.cohort), -np.inf), np.zeros(rows.shape)
        weights = np.broadcast_to(weights, len(values))
        # A trajectory can stray to laws that no table holds, where the density counts as zero.
        with np.errstate(all="ignore"), suppress(InputError):
            for g, meshed in self.meshed.items() if self.admits(rows) else ():
                p, positions = self.template.parameters.unflatten(rows[g]), self.members[g]
                values[positions], by_parameter = meshed.value_and_gradient(
                    p, weights[positions], workers
                )
                gradient[g] = by_parameter.flatten()
        return values, gradient

    def scores(self, rows: Floats, workers: int) -> Floats:
        """(E, size) each episode's gradient in its own group's row."""
        scores = np.zeros((len(self.cohort), rows.shape[1]))
        for g, meshed in self.meshed.items():
            gradients = meshed.gradients(self.template.parameters.unflatten(rows[g]), workers)[1]
            scores[self.members[g]] = [each.flatten() for each in gradients]
        return scores

    def _mesh(self, models: Sequence[HASMM], workers: int) -> dict[int, Likelihood]:
        return {
            g: Likelihood(models[g], self.records.take(positions), self.tol, workers, self.held)
            for g, positions in self.members.items()
        }
