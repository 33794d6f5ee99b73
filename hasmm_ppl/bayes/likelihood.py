"""A cohort's likelihood as a smooth function of flattened parameters, on a fixed mesh.

A row holds one group's parameters, in the order of `Parameters.flatten`.
"""

import copy
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._types import Floats
from hasmm_ppl.bayes.groups import Grouping
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import bind
from hasmm_ppl.data.validity import check_start
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import Engine
from hasmm_ppl.exact.groups import shared_by_groups
from hasmm_ppl.exact.likelihood import Likelihood, episode_log_likelihoods
from hasmm_ppl.exact.markov import is_markov
from hasmm_ppl.model import HASMM, Parameters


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


def with_group_axis(template: HASMM, expressions: Mapping[str, Any]) -> dict[str, TensorVariable]:
    """The expressions that have one more axis than their parameter."""
    p, tensors = template.parameters, {name: pt.as_tensor(x) for name, x in expressions.items()}
    return {k: x for k, x in tensors.items() if k in p and p[k].size and x.ndim > p[k].ndim}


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


class CohortLikelihood:
    """The likelihood of a cohort in which each group of episodes has its own row of parameters.

    There is no mesh if the `fixed` parameters keep the model Markov. Only the `varying` parameters
    differ between rows. One pass serves all groups, unless the engine needs one of those to be
    the same throughout a pass.
    """

    def __init__(
        self,
        template: HASMM,
        cohort: Cohort,
        grouping: Grouping,
        tol: float,
        fixed: Sequence[str] = (),
        varying: Collection[str] = (),
    ) -> None:
        self.fixed, self.varying = fixed, set(varying)
        self.records = bind(template, cohort, open_ended=True)
        # Settings from training for prognosis are no part of the likelihood, so draws drop them.
        template = template.replace(emission_power=1.0, future="forecast")
        if not len(cohort):
            raise InputError("the cohort has no episodes")
        check_start(cohort)
        self.template, self.cohort, self.grouping = template, cohort, grouping
        self.tol = check_positive("tol", tol)
        self.lower, self.upper = row_bounds(template)
        self.group = grouping.index(cohort)
        self.records = self.records._replace(group=self.group)
        self.members = {int(g): np.flatnonzero(self.group == g) for g in np.unique(self.group)}
        """The positions of each group's episodes, if it has any."""
        self._together = not self.varying & shared_by_groups(template)
        ends = np.cumsum([0, *(array.size for array in template.parameters.values())]).tolist()
        self._columns = dict(zip(template.parameters, map(slice, ends, ends[1:]), strict=True))
        self._parts = {0: np.arange(len(cohort))} if self._together else self.members
        self._mesh([template] * len(grouping.levels), 1)

    def on(self, cohort: Cohort) -> "CohortLikelihood":
        """The likelihood of another cohort under the same model."""
        options = self.grouping, self.tol, self.fixed, self.varying
        return CohortLikelihood(self.template, cohort, *options)

    def meshed_for(self, models: Sequence[HASMM], workers: int) -> "CohortLikelihood":
        """A copy whose mesh suits these models, one for each group."""
        other = copy.copy(self)
        other._mesh(models, workers)
        return other

    def refined(self, models: Sequence[HASMM], workers: int) -> Floats:
        """(E,) log-likelihoods on meshes chosen afresh for these models, to a tenth of `tol`.

        They are -inf for a model so much faster than its mesh that refining could take hours.
        """
        values = np.full(len(self.cohort), -np.inf)
        for g, positions in self.members.items():
            faster = Engine(self._models[g], self.tol).scale / Engine(models[g], self.tol).scale
            if faster > _MOST_TIMES_FASTER and not is_markov(models[g]):
                continue
            part = self.records.take(positions)
            values[positions] = episode_log_likelihoods(models[g], part, self.tol / 10, workers)[0]
        return values

    @property
    def markov(self) -> bool:
        return all(meshed.markov for meshed in self.meshed.values())

    def speed(self, rows: Floats) -> float:
        """How many times faster the groups' average model changes than the mesh's."""
        if not self.admits(rows):
            return np.inf
        average = self.template.parameters.unflatten(rows.mean(axis=0))
        return self._scale / Engine(self.template.with_parameters(average), self.tol).scale

    def admits(self, rows: Floats) -> bool:
        return bool(((rows >= self.lower) & (rows <= self.upper)).all())

    def __call__(
        self, rows: Floats, weights: Floats | float, workers: int = 1
    ) -> tuple[Floats, Floats]:
        """(E,) log-likelihoods, and the gradient in `rows` of their weighted sum."""
        values, gradient = np.full(len(self.cohort), -np.inf), np.zeros(rows.shape)
        weights = np.full(len(values), weights, float)
        # The density counts as zero at distributions too extreme for the engine to tabulate.
        with np.errstate(all="ignore"), suppress(InputError):
            for g, meshed in self.meshed.items() if self.admits(rows) else ():
                positions = self._parts[g]
                values[positions], by = meshed.value_and_gradient(
                    self._parameters(rows, g), weights[positions], workers
                )
                stacked = self.varying if self._together else ()
                gradient[g] = (by.of_group(g) if stacked else by).flatten()
                for name in stacked:
                    gradient[:, self._columns[name]] = by[name].reshape(len(rows), -1)
        return values, gradient

    def scores(self, rows: Floats, workers: int) -> Floats:
        """(E, size) each episode's gradient in its own group's row."""
        scores = np.zeros((len(self.cohort), rows.shape[1]))
        for g, meshed in self.meshed.items():
            gradients = meshed.gradients(self._parameters(rows, g), workers)[1]
            scores[self._parts[g]] = [each.flatten() for each in gradients]
        return scores

    def _parameters(self, rows: Floats, g: int) -> Parameters:
        """Views of the parameters that part `g` of the cohort needs."""
        p = self.template.parameters.unflatten(rows[g])
        stacked = {
            name: rows[:, self._columns[name]].reshape(len(rows), *p[name].shape)
            for name in (self.varying if self._together else ())
        }
        return p.replace(**stacked)

    def _mesh(self, models: Sequence[HASMM], workers: int) -> None:
        rows = np.array([model.parameters.flatten() for model in models])
        self._models, self.meshed = models, dict[int, Likelihood]()
        self._scale = min(Engine(model, self.tol).scale for model in models)
        for g, positions in self._parts.items():
            model = self.template.with_parameters(self._parameters(rows, g).map(np.array))
            records = self.records.take(positions)
            self.meshed[g] = Likelihood(model, records, self.tol, workers, self.fixed)
