"""Hierarchical variants. Both are written as scale times standard normal, to avoid a funnel."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hasmm_ppl.bayes.model.priors import Priors
from hasmm_ppl.bayes.model.variables import Moves
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.seams import Parameter

POOLABLE = ("initial", "mean_stay", "eta", "mean")


def shrunk_beta(template: HASMM, priors: Priors) -> dict[str, Any]:
    """beta_ij ~ Normal(0, beta_scale_i). A scale near 0 says that time in state i is immaterial."""
    moves = Moves(template)
    if not moves.labels:
        return {}
    choosers, origin = np.unique(moves.origin, return_inverse=True)
    pm.modelcontext(None).add_coord("from_state", [template.states[i] for i in choosers])
    scale = priors.declare(
        "beta_scale", ("from_state",), None, ("HalfNormal", 1 / priors.units.time)
    )
    beta = moves.centring @ (scale[origin] * pm.Normal("beta_z", dims="move"))
    return {"beta": moves.to_matrix(pm.Deterministic("beta", beta, dims="move"))}


def check_pooled(template: HASMM, pooled: Collection[str], held: Collection[str]) -> None:
    for name in sorted(pooled):
        if name not in POOLABLE:
            raise InputError(f"{name!r} cannot be pooled; pooled takes any of {list(POOLABLE)}")
        for field in set(held) & (
            {own.name for own in _timing(template)} if name == "mean_stay" else {name}
        ):
            raise InputError(f"{field!r} is held fixed, so leave {name!r} out of pooled")


def _timing(template: HASMM) -> set[Parameter]:
    """The parameters of the stay laws that a stretch of time moves."""
    return {own for law in template.law_types for own in law.parameters if own.unit}


def pool(
    template: HASMM, priors: Priors, shared: dict[str, Any], pooled: Collection[str]
) -> dict[str, Any]:
    """Each group's own parameters: the shared ones, shifted by Normal(0, <name>_group_sd).

    The shift is on the logit of `initial`, on the logarithm of `mean_stay`, on `eta` and on `mean`.
    """
    p, moves = template.parameters.replace(**shared), Moves(template)

    def shift(name: str, dims: tuple[str, ...], sd_dims: tuple[str, ...] = ()) -> TensorVariable:
        sd = priors.declare(
            f"{name}_group_sd",
            sd_dims,
            None,
            ("HalfNormal", 0.5 * priors.units.spread if sd_dims else 0.5),
        )
        z = pm.Normal(f"{name}_group_z", dims=("group", *dims))
        value = sd * z @ moves.centring if dims == ("move",) else sd * z
        return pm.Deterministic(f"{name}_group_shift", value, dims=("group", *dims))

    own: dict[str, Any] = {}
    if "initial" in pooled:
        odds = pt.exp(shift("initial", ("state",))) * p.initial  # A logit would lose the zeros.
        own["initial"] = odds / odds.sum(axis=1, keepdims=True)
    if "mean_stay" in pooled:
        log_stretch = shift("mean_stay", ("state",))
        own |= {
            k.name: k.stretched(pt.as_tensor(p[k.name]), log_stretch) for k in _timing(template)
        }
    if "eta" in pooled and moves.labels:
        own["eta"] = moves.to_matrix(shift("eta", ("move",)).T).transpose(2, 0, 1) + p.eta
    if "mean" in pooled:
        own["mean"] = shift("mean", ("state", "stream"), ("stream",)) + p.mean
    return own
