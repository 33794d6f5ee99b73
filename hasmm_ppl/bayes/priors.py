"""The default priors, the scales that they are stated in, and how each is replaced.

The variable is declared whole, and its constrained entries are then replaced. Those that are
replaced keep their prior, and bear on nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import bind
from hasmm_ppl.data.scales import units_of
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.seams import Parameter, Units

Law: TypeAlias = tuple[Any, ...]
"""The name of a PyMC distribution, then its arguments."""


@dataclass(frozen=True, kw_only=True)
class Scales:
    """The orders of magnitude that the default priors are stated in.

    Parameters
    ----------
    time : float
        A typical sojourn.
    centre : float or array_like
        A typical value, after any transform: one for all streams, or one each.
    spread : float or array_like
        A typical standard deviation, likewise.
    observations : float
        A typical number of observations in such a sojourn.
    term_spread : float or array_like
        The standard deviation of the covariate terms: one for all, or one each.

    Raises
    ------
    InputError
        If a scale is not finite or, but for `centre`, not positive.
    """

    time: float
    centre: Any = 0.0
    spread: Any = 1.0
    observations: float = 5.0
    term_spread: Any = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            numbers = np.asarray(value)
            usable = numbers.dtype.kind in "iuf" and np.isfinite(numbers).all()
            if not usable or (name != "centre" and (numbers <= 0).any()):
                kind = "finite" if name == "centre" else "positive"
                raise InputError(f"the scale {name} must be {kind} numbers, not {value!r}")

    @classmethod
    def of(cls, cohort: Cohort, model: HASMM) -> "Scales":
        """The scales that `fit` uses for this cohort. A typical sojourn is half an episode."""
        records = bind(model, cohort, open_ended=True)
        if not records.exposure:
            raise InputError("no episode lasts any time, so the priors need `scales`")
        units, rate = units_of(records), max(len(records.times), 1) / records.exposure
        return cls(**units._asdict() | {"time": units.time / 2}, observations=rate * units.time / 2)


def _units(scales: Scales, template: HASMM) -> Units:
    streams, terms = len(template.streams), len(template.terms)
    try:
        centre, spread = (np.broadcast_to(x, streams) for x in (scales.centre, scales.spread))
        return Units(scales.time, centre, spread, np.broadcast_to(scales.term_spread, terms))
    except ValueError:
        raise InputError(
            f"scales take one value, or one for each of {streams} streams or {terms} terms"
        ) from None


def default_prior(declared: Parameter, units: Units) -> Law:
    """Normal on the parameter's coordinate, or uniform for a probability."""
    (centre, sd), (origin, scale) = declared.prior, declared.typical(units)
    if declared.support == "probability":
        return "Beta", 1.0, 1.0
    if declared.logarithmic:
        return "LogNormal", centre + np.log(scale), sd
    return "Normal", origin + centre * scale, sd * scale


class Priors:
    """Declares variables in the current PyMC model, by the user's prior or else the default.

    A prior is an unnamed distribution, `pm.Gamma.dist(2, 1)`; numbers, which fix the variable; or
    a function of (name, dims) that declares variables of its own and returns a tensor.
    """

    def __init__(
        self, scales: Scales, template: HASMM, supplied: Mapping[str, Any], entries: "Entries"
    ) -> None:
        self.units, self.observations, self.supplied = (
            _units(scales, template),
            scales.observations,
            supplied,
        )
        self.entries = entries
        self.declared: list[str] = []

    def declare(
        self, key: str, dims: tuple[str, ...], start: Any, default: Law, name: str | None = None
    ) -> TensorVariable:
        model, name = pm.modelcontext(None), name or key
        prior = (
            self.supplied[key]
            if key in self.supplied
            else getattr(pm, default[0]).dist(*default[1:])
        )
        self.declared.append(key)
        if callable(prior) and not isinstance(prior, type):
            return pt.as_tensor(prior(name, dims))
        shape = tuple(len(model.coords[dim]) for dim in dims)
        try:
            if not isinstance(prior, TensorVariable):
                return pt.as_tensor(np.broadcast_to(np.asarray(prior, float), shape).copy())
            np.broadcast_to(np.empty([size or 1 for size in prior.type.shape]), shape)
            rv = change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                f"the prior of {key} must be a PyMC `.dist(...)`, numbers or a function of "
                f"(name, dims), and fit the dimensions {dims} of sizes {shape}"
            ) from None
        return model.register_rv(rv, name, dims=dims, initval=_if_possible(rv, start))

    def check_all_used(self) -> None:
        for name in sorted(set(self.supplied) - set(self.declared)):
            raise InputError(
                f"there is no prior called {name!r} in this model, which fixes or does not "
                f"have that parameter; they are {self.declared}"
            )


def _if_possible(rv: TensorVariable, start: Any) -> Floats | None:
    """The starting value, unless the prior rules it out."""
    if start is None:
        return None
    density = pm.compile([], pm.logp(rv, start), mode="FAST_COMPILE")()
    return np.array(start, float) if np.isfinite(density).all() else None


class Entries:
    """The constraints on parameters that are not fixed as a whole."""

    def __init__(self, template: HASMM, constraints: Constraints) -> None:
        self._held, self._ties = dict(constraints.held), constraints.ties
        for name, declared in template.declarations.items():
            if declared.support == "simplex":  # A probability of 0 or 1 is fixed in any case.
                possible = template.parameters[name] > 0
                self._held[name] = (
                    self._held[name] & possible & (possible.sum(axis=-1, keepdims=True) > 1)
                )
        self._asked = {name for name, held in self._held.items() if held.any()} | set(self._ties)
        self._asked -= constraints.whole
        self._met: dict[str, set[int]] = {}
        """The ties imposed so far on each parameter, which families may declare in parts."""

    def __contains__(self, name: str) -> bool:
        return name in self._asked

    def free_with_ties(self, name: str, chosen: Bools) -> Bools:
        """Those of the `chosen` entries that are not fixed, and all that are tied to them."""
        tie = self._ties.get(name, np.full(chosen.shape, -1))
        return (chosen | np.isin(tie, tie[chosen & (tie >= 0)])) & ~self._held[name]

    def impose(self, name: str, where: Any, start: Floats, free: Any) -> Any:
        """`free`, which covers the entries `where` of a parameter, with the constraints met."""
        source, met = np.arange(start.size), self._met.setdefault(name, set())
        tie = self._ties[name][where].ravel() if name in self._ties else np.full(start.size, -1)
        for number in np.unique(tie[tie >= 0]).tolist():
            if number in met:
                raise InputError(f"a PyMC model cannot tie entries of {name} across families")
            met.add(number)
            source[tie == number] = np.argmax(tie == number)
        return pt.where(self._held[name][where], start, free.ravel()[source].reshape(start.shape))

    def check_all_used(self) -> None:
        for name in sorted(self._asked - set(self._met)):
            self.refuse(name)

    @staticmethod
    def refuse(name: str) -> NoReturn:
        raise InputError(
            f"a PyMC model cannot fix or tie single entries of {name}; fix all of it, or "
            "give its variable a prior that is a function of (name, dims)"
        )
