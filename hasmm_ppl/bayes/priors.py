"""The default priors, the scales in which they are stated, and constraints on their variables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Chain, log_exp_m1
from pymc.logprob.transforms import Transform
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
    """The scales in which the default priors are stated.

    Parameters
    ----------
    time : float
        A typical sojourn time.
    centre : float or array_like
        A typical value, after any transform: one for all streams, or one for each.
    spread : float or array_like
        A typical standard deviation, given in the same way.
    observations : float
        A typical number of observations in such a sojourn.
    term_spread : float or array_like
        The standard deviation of the covariate terms: one for all, or one for each.

    Raises
    ------
    InputError
        If a scale is not finite or, except for `centre`, is not positive.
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
            raise InputError("the cohort has no follow-up time, so the priors need `scales`")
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


class Scaled(Transform):
    """Samples a variable in units of `scale`.

    `pm.sample` jitters its starts by up to 1 and begins with a unit metric, so without this its
    first steps would depend on the units of the data.
    """

    name, ndim_supp = "scaled", 0

    def __init__(self, scale: Any) -> None:
        self.scale = np.asarray(scale, float)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value * self.scale

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + np.log(self.scale)


class Priors:
    """Declares variables in the current PyMC model, by the user's prior or else the default.

    A prior is an unnamed distribution, `pm.Gamma.dist(2, 1)`; numbers, which fix the variable; or
    a function of (name, dims) that declares variables of its own and returns a tensor.
    """

    def __init__(
        self, scales: Scales, template: HASMM, supplied: Mapping[str, Any], entries: "Entries"
    ) -> None:
        self.units, self.observations = _units(scales, template), scales.observations
        self.supplied, self.entries = supplied, entries
        self.declared: list[str] = []

    def declare(
        self, key: str, dims: tuple[str, ...], start: Any, default: Law, name: str | None = None
    ) -> TensorVariable:
        model, name = pm.modelcontext(None), name or key
        supplied = key in self.supplied
        prior = self.supplied[key] if supplied else getattr(pm, default[0]).dist(*default[1:])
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
        transform = {} if supplied else _transform(default)
        return model.register_rv(rv, name, dims=dims, initval=_if_possible(rv, start), **transform)

    def check_all_used(self) -> None:
        for name in sorted(set(self.supplied) - set(self.declared)):
            raise InputError(
                f"there is no prior called {name!r} in this model, which fixes or does not "
                f"have that parameter; the priors are {self.declared}"
            )


def _transform(prior: Law) -> dict[str, Any]:
    """The keyword that sets the coordinate in which a variable with a default prior is sampled."""
    if prior[0] == "Normal":
        return {"default_transform": Scaled(prior[2] / 4)}
    if prior[0] == "HalfNormal":  # The logarithm of a hierarchical scale has a long, slow tail.
        return {"default_transform": Chain([Scaled(prior[1] / 4), log_exp_m1])}
    return {}


def _if_possible(rv: TensorVariable, start: Any) -> Floats | None:
    """The starting value, unless the prior rules it out."""
    if start is None:
        return None
    density = pm.compile([], pm.logp(rv, start), mode="FAST_COMPILE")()
    return np.array(start, float) if np.isfinite(density).all() else None


class Entries:
    """The constraints on parameters that are not fixed as a whole.

    The variable is declared whole, and its constrained entries are then replaced. The replaced
    entries keep their prior, and do not affect the likelihood.
    """

    def __init__(self, template: HASMM, constraints: Constraints) -> None:
        self._fixed, self._ties = dict(constraints.held), constraints.ties
        for name, declared in template.declarations.items():
            if declared.support == "simplex":  # A probability of 0 or 1 is fixed in any case.
                possible = template.parameters[name] > 0
                self._fixed[name] = (
                    self._fixed[name] & possible & (possible.sum(axis=-1, keepdims=True) > 1)
                )
        self._asked = {name for name, mask in self._fixed.items() if mask.any()} | set(self._ties)
        self._asked -= constraints.whole
        self._met: dict[str, set[int]] = {}
        """The ties imposed so far on each parameter, which families may declare in parts."""

    def __contains__(self, name: str) -> bool:
        return name in self._asked

    def free_with_ties(self, name: str, chosen: Bools) -> Bools:
        """The `chosen` entries and all that are tied to them, except those that are fixed."""
        tie = self._ties.get(name, np.full(chosen.shape, -1))
        return (chosen | np.isin(tie, tie[chosen & (tie >= 0)])) & ~self._fixed[name]

    def impose(self, name: str, where: Any, start: Floats, free: Any) -> Any:
        """Apply the constraints to `free`, which covers the entries `where` of a parameter."""
        source, met = np.arange(start.size), self._met.setdefault(name, set())
        tie = self._ties[name][where].ravel() if name in self._ties else np.full(start.size, -1)
        for number in np.unique(tie[tie >= 0]).tolist():
            if number in met:
                raise InputError(f"a PyMC model cannot tie entries of {name} across families")
            met.add(number)
            source[tie == number] = np.argmax(tie == number)
        return pt.where(self._fixed[name][where], start, free.ravel()[source].reshape(start.shape))

    def check_all_used(self) -> None:
        for name in sorted(self._asked - set(self._met)):
            self.refuse(name)

    @staticmethod
    def refuse(name: str) -> NoReturn:
        raise InputError(
            f"a PyMC model cannot fix or tie single entries of {name}; fix all of it, or "
            "give its variable a prior that is a function of (name, dims)"
        )
