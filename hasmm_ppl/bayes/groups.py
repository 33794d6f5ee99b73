"""Groups of episodes, and how their labels are matched to a PyMC model's coordinates."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import ancestors

from hasmm_ppl._names import listing, named
from hasmm_ppl._types import Ints
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.covariates import is_missing

NEW, TYPICAL = "new", "typical"
"""The labels of a group whose shifts are drawn, and of one whose shifts are zero."""


@dataclass(frozen=True)
class Grouping:
    """Groups of episodes, by a covariate or by "episode". Without a name there is one group."""

    name: str | None = None
    levels: tuple[str, ...] = ("all",)
    pooling: str | None = None
    """`Pooling.to_json`, if `build_model` made the groups differ."""

    @classmethod
    def learn(cls, name: str | None, cohort: Cohort) -> "Grouping":
        """The groups of a cohort: its episodes in order, or the covariate's sorted values."""
        if name is None:
            return cls()
        labels = cls(name).labels(cohort)
        return cls(name, tuple(labels if name == "episode" else sorted(set(labels), key=_order)))

    @classmethod
    def matching(cls, name: str | None, cohort: Cohort, expressions: Iterable[Any]) -> "Grouping":
        """The groups in the order of the coordinate that labels them in the current PyMC model."""
        learned, model = cls.learn(name, cohort), pm.modelcontext(None)
        if name is None:
            return learned
        coords = {dim: tuple(map(label, values or ())) for dim, values in model.coords.items()}
        variables = {variable.name for variable in ancestors(expressions)}
        dims = model.named_vars_to_dims
        leading = {dims[variable][0] for variable in variables if dims.get(variable)} - {"state"}
        fitting = {coords[dim] for dim in leading if {*learned.levels} <= {*coords.get(dim, ())}}
        if (by_name := coords.get(name)) and (by_name in fitting or not fitting):
            fitting = {by_name}
        if len(fitting) == 1 and len(levels := min(fitting)) == len(set(levels)):
            return cls(name, levels)
        unordered = name != "episode" and list(learned.levels) != sorted(learned.levels)
        if fitting or (unordered and variables):
            raise InputError(
                f"the order of the groups is not clear; give the PyMC model a coordinate {name!r} "
                f"with each of {listing(learned.levels)} once, in the order of the expressions"
            )
        return learned

    def position(self, group: Any) -> int:
        """The position in `levels` of a group that the user asked for."""
        if self.name is None and group is not None:
            raise InputError(f"group is {group!r}, but the model has no groups")
        if self.name is not None and label(group) not in self.levels:
            others = f", or {NEW!r} or {TYPICAL!r}" * bool(self.pooling)
            choices = f"one of {listing(self.levels)}{others}"
            if group is None:
                raise InputError(f"the model differs by {self.name}, so give group= as {choices}")
            raise InputError(f"group must be {choices}, not {group!r}")
        return 0 if self.name is None else self.levels.index(label(group))

    def labels(self, cohort: Cohort) -> list[str]:
        """Each episode's group."""
        if self.name is None:
            return [self.levels[0]] * len(cohort)
        column = cohort.episodes if self.name == "episode" else named(self.name, cohort.covariates)
        if column is None:
            raise InputError(
                f"groups is {self.name!r}, but the covariates are {list(cohort.covariates)}"
            )
        for episode, value in zip(cohort.episodes, column, strict=True):
            if is_missing(value):
                raise InputError(f"episode {episode}: its group, {self.name!r}, is missing")
        return list(map(label, column))

    def index(self, cohort: Cohort) -> Ints:
        """(E,) each episode's position in `levels`."""
        position, labels = {level: g for g, level in enumerate(self.levels)}, self.labels(cohort)
        for episode, group in zip(cohort.episodes, labels, strict=True):
            if group not in position:
                raise InputError(f"episode {episode}: the model has no {self.name} {group!r}")
        return np.array([position[group] for group in labels], np.int64)


def label(value: Any) -> str:
    """The same text for 3, 3.0 and "3"."""
    return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value)


def _order(text: str) -> tuple[float, str]:
    """A sort key that puts numbers first, by value, and then text."""
    try:
        return np.nan_to_num(float(text), nan=np.inf), text
    except ValueError:
        return np.inf, text
