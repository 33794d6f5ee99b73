"""The PyMC variables of the emission families.

Most are the family's own parameters. A Gaussian process instead has each stream's total standard
deviation and the noise's share of the variance, since two variances would trade off along a curved
ridge. Starting values are moved off the boundaries of their supports.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hasmm_ppl._types import Floats
from hasmm_ppl.emissions.discrete import PROBABILITIES, Categorical
from hasmm_ppl.emissions.gaussian_process import LENGTH_SCALE, MEAN, NOISE, GaussianProcess
from hasmm_ppl.emissions.trajectory import FREEDOM, LEVEL
from hasmm_ppl.seams import Parameter

if TYPE_CHECKING:
    from hasmm_ppl.bayes.variables import Declarer


def family_variables(declare: Declarer) -> dict[str, Any]:
    """Expressions for the free parameters of the one family that `declare` covers."""
    blocks = declare.blocks
    if isinstance(blocks[0], Categorical):
        return _probabilities(declare)
    free = [
        parameter
        for parameter in blocks[0].parameters
        if parameter.name not in declare.fixed
        and any(np.any(block.identified(declare.p).get(parameter.name, True)) for block in blocks)
    ]
    return _process(declare, free) if isinstance(blocks[0], GaussianProcess) else declare.each(free)


def _probabilities(declare: Declarer) -> dict[str, Any]:
    """A uniform prior over the possible levels. A rescaled part of a Dirichlet is Dirichlet."""
    name, dims, value = PROBABILITIES.name, PROBABILITIES.dims, declare.p.probabilities
    possible, lists = value > 0, {block.levels for block in declare.blocks}
    if name in declare.fixed or possible.sum(axis=-1).max() == 1:
        return {}
    labels = lists.pop() if len(lists) == 1 else range(value.shape[-1])
    declare.dimension("level", [str(label) for label in labels])
    start = (value + 0.01) / (value + 0.01).sum(axis=-1, keepdims=True)
    uniform = "Dirichlet", np.ones(value.shape[-1])
    if possible.all():
        return {name: declare(name, dims, start, uniform)}
    kept = declare("level_weights", dims, start, uniform) * possible
    return {name: declare.report(name, dims, kept / kept.sum(axis=-1, keepdims=True))}


def _process(declare: Declarer, free: list[Parameter]) -> dict[str, Any]:
    """The parameters of a Gaussian process or of a trajectory."""

    def one_per_state(parameter: Parameter, start: Floats) -> Any:
        return declare(parameter.name, (), start[:, 0], declare.prior_of(parameter))[:, None]

    expressions = declare.each([MEAN]) | _variances(declare, NOISE in free)
    if LENGTH_SCALE in free and any(block.independent for block in declare.blocks):
        expressions |= declare.each([LENGTH_SCALE])
    elif LENGTH_SCALE in free:
        expressions[LENGTH_SCALE.name] = one_per_state(LENGTH_SCALE, declare.p.length_scale)
    if LEVEL in free:
        expressions[LEVEL.name] = _level_covariance(declare)
    if FREEDOM in free:
        start = np.minimum(declare.p.degrees_of_freedom, 30)
        expressions[FREEDOM.name] = one_per_state(FREEDOM, start)
    return expressions


def _variances(declare: Declarer, noisy: bool) -> dict[str, Any]:
    """The noise is share * spread^2, and the process has the rest, or all if the noise is fixed."""
    p, dims = declare.p, ("stream",)
    process = np.diagonal(p.covariance, axis1=1, axis2=2)
    total: Any = process + noisy * p.noise_variance
    share: Any = 0.0
    if noisy:
        start = np.clip(p.noise_variance / total, 0.02, 0.9)
        share = declare("noise_share", dims, start, ("Beta", 2.0, 4.0))
    if "covariance" in declare.fixed:
        return {"noise_variance": process / (1 / share - 1)} if noisy else {}
    prior = "LogNormal", math.log(0.7) + np.log(declare.units.spread), 0.75
    spread = declare("spread", dims, np.sqrt(total), prior)
    deviation = spread * (1 - share) ** 0.5
    correlation = _correlation(declare, p.covariance)
    expressions = {"covariance": deviation[:, :, None] * deviation[:, None, :] * correlation}
    return expressions | {"noise_variance": share * spread**2} if noisy else expressions


def _level_covariance(declare: Declarer) -> Any:
    """The covariance of personal levels, from their spreads and their correlation."""
    start, unit = declare.p.level_covariance, declare.units.spread
    spread = np.maximum(np.sqrt(np.diagonal(start, axis1=1, axis2=2)), 0.1 * unit)
    level = declare("level_spread", ("stream",), spread, ("LogNormal", np.log(0.5 * unit), 0.75))
    return level[:, :, None] * level[:, None, :] * _correlation(declare, start, "level_")


def _correlation(declare: Declarer, covariance: Floats, prefix: str = "") -> Any:
    """R = L L', with L_ij = z_ij sqrt(prod over k < j of (1 - z_ik^2)) and z_ii = 1.

    z = 2 dependence - 1 holds the partial correlations given the earlier streams, which do not
    constrain each other. Under the LKJ(2) distribution they are independent Betas.
    """
    streams, identity = declare.streams, np.eye(len(declare.streams))
    below = np.tril(1 - identity).astype(bool)
    coupled = declare.linked(lambda block: not block.independent)[:, below]
    if not coupled.any():
        return identity
    later, earlier = np.nonzero(below)
    if f"{prefix}pair" in pm.modelcontext(None).coords:  # Another family has used it.
        prefix = f"{declare.blocks[0].name}_{prefix}"
    dims = (f"{prefix}pair",)
    declare.dimension(*dims, [f"{streams[b]} & {streams[a]}" for a, b in np.argwhere(below)])
    start = (1 + np.clip(_partial_correlations(covariance), -0.98, 0.98)) / 2
    vine = 2 + (len(streams) - 2 - earlier) / 2
    dependence = declare(
        f"{prefix}dependence", dims, start[:, later, earlier], ("Beta", vine, vine)
    )
    z = declare.scatter(((2 * dependence - 1) * coupled).T, below).transpose(2, 0, 1)
    left = (pt.log1p(-(z**2))[:, :, None, :] * below).sum(axis=-1)
    root = (z + identity) * pt.exp(left / 2)
    matrix = (root[:, :, None, :] * root[:, None, :, :]).sum(axis=-1)
    pairs = matrix.reshape((len(coupled), below.size))[:, np.flatnonzero(below)]
    declare.report(f"{prefix}correlation", dims, pairs)
    return matrix


def _partial_correlations(covariance: Floats) -> Floats:
    root = np.linalg.cholesky(covariance)
    remaining = np.sqrt(np.cumsum(root[..., ::-1] ** 2, axis=-1)[..., ::-1])
    return np.divide(root, remaining, out=np.zeros_like(root), where=remaining > 0)
