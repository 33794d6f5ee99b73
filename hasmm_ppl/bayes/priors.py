"""The default priors, the scales that they are stated in, and how each is replaced."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from hasmm_ppl._types import Floats
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import bind
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM


@dataclass(frozen=True, kw_only=True)
class Scales:
    """The orders of magnitude that the default priors are stated in."""

    time: float
    """A typical stay."""
    centre: Any = 0.0
    """A typical value, after any transform: one for all streams, or one each."""
    spread: Any = 1.0
    """A typical standard deviation, likewise."""
    observations: float = 5.0
    """A typical number of observations in such a stay."""
    term_spread: Any = 1.0
    """The standard deviation of the covariate terms: one for all, or one each."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            numbers = np.asarray(value)
            usable = numbers.dtype.kind in "iuf" and np.isfinite(numbers).all()
            if not usable or (name != "centre" and (numbers <= 0).any()):
                kind = "finite" if name == "centre" else "positive"
                raise InputError(f"the scale {name} must be {kind} numbers, not {value!r}")

    @classmethod
    def of(cls, cohort: Cohort, model: HASMM) -> "Scales":
        """Read off a cohort, as this model sees it. A typical stay is half the mean episode."""
        records = bind(model, cohort)
        if not records.observed_until.any():
            raise InputError("no episode lasts any time, so the priors need `scales`")
        time = float(records.end_time.mean() / 2)
        seen = [column[~np.isnan(column)] for column in records.values.T]
        return cls(
            time=time,
            centre=np.array([values.mean() if values.size else 0.0 for values in seen]),
            spread=np.array([_spread(values) for values in seen]),
            observations=time * max(len(records.times), 1) / records.observed_until.sum(),
            term_spread=np.array([_spread(term) for term in records.terms.T]),
        )


def _spread(values: Floats) -> float:
    """The standard deviation; for a constant its size, and failing that 1."""
    if values.size and np.ptp(values) > 0:
        return float(values.std())
    return float(np.abs(values).max(initial=0.0)) or 1.0


def default_priors(template: HASMM, scales: Scales) -> dict[str, Any]:
    """Weakly informative, and alike for all transient states. `dependence` is LKJ(2)."""
    streams, terms = len(template.streams), len(template.terms)
    try:
        centre, spread = (np.broadcast_to(x, streams) for x in (scales.centre, scales.spread))
        effect = 0.5 / np.broadcast_to(scales.term_spread, terms)
    except ValueError:
        raise InputError(
            f"scales take one value, or one for each of {streams} streams or {terms} terms"
        ) from None
    vine = 2 + (streams - 2 - np.tril_indices(streams, -1)[1]) / 2
    can_start = template.parameters.initial > 0
    return {
        "initial": pm.Dirichlet.dist(np.where(template.absorbing, 1.0, 2.0)[can_start]),
        "mean_stay": pm.LogNormal.dist(np.log(scales.time), 1.0),
        "shape": pm.LogNormal.dist(0.0, 0.8),
        "eta": pm.Normal.dist(0.0, 1.5),
        "beta": pm.Normal.dist(0.0, 1 / scales.time),
        "mean": pm.Normal.dist(centre, 2 * spread),
        "spread": pm.LogNormal.dist(np.log(0.7 * spread), 0.75),
        "noise_share": pm.Beta.dist(2.0, 4.0),
        "dependence": pm.Beta.dist(vine, vine),
        "length_scale": pm.LogNormal.dist(np.log(scales.time / 2), 1.0),
        "sampling_rate": pm.LogNormal.dist(np.log(scales.observations / scales.time), 1.0),
        "sampling_observed": pm.Beta.dist(1.0, 1.0),
        "initial_effect": pm.Normal.dist(0.0, effect),
        "stay_effect": pm.Normal.dist(0.0, effect),
        "transition_effect": pm.Normal.dist(0.0, effect),
        "mean_effect": pm.Normal.dist(0.0, np.outer(spread, effect)),
        "beta_scale": pm.HalfNormal.dist(1 / scales.time),
        "initial_group_sd": pm.HalfNormal.dist(0.5),
        "mean_stay_group_sd": pm.HalfNormal.dist(0.5),
        "eta_group_sd": pm.HalfNormal.dist(0.5),
        "mean_group_sd": pm.HalfNormal.dist(0.5 * spread),
    }


class Priors:
    """Declares variables in the current PyMC model, by the user's prior or else the default.

    A prior is an unnamed distribution, `pm.Gamma.dist(2, 1)`; numbers, which hold the variable; or
    a function of (name, dims) that declares variables of its own and returns a tensor.
    """

    def __init__(self, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> None:
        for name in set(given) - set(defaults):
            raise InputError(f"there is no prior called {name!r}; they are {list(defaults)}")
        self.priors = {**defaults, **given}
        self.unused = set(given)

    def declare(
        self, key: str, dims: tuple[str, ...], start: Any = None, name: str | None = None
    ) -> TensorVariable:
        model, prior, name = pm.modelcontext(None), self.priors[key], name or key
        self.unused.discard(key)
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
        if self.unused:
            raise InputError(
                f"priors were given for {sorted(self.unused)}, which this model holds fixed or "
                "does not have"
            )


def _if_possible(rv: TensorVariable, start: Any) -> Floats | None:
    """The starting value, unless the prior rules it out."""
    if start is None:
        return None
    density = pm.compile([], pm.logp(rv, start), mode="FAST_COMPILE")()
    return np.array(start, float) if np.isfinite(density).all() else None
