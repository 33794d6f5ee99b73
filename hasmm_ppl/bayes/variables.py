"""The variables that are sampled, and the HASMM's parameters as expressions of them.

They are chosen to leave the posterior close to Gaussian: mean stays and not rates; a stream's whole
spread and the noise's share of it, and not two variances that trade off along a curved ridge.
Starting values are moved off any boundary that the maximum of the likelihood lies on.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hasmm_ppl._types import Floats
from hasmm_ppl.bayes.priors import Priors
from hasmm_ppl.model import HASMM


def move_label(state: str, next_state: str) -> str:
    return f"{state} -> {next_state}"


class Moves:
    """The moves out of states that have a choice. Only these have an eta and a beta."""

    def __init__(self, template: HASMM) -> None:
        self.mask = template.allowed & (template.allowed.sum(axis=1, keepdims=True) > 1)
        self.origin, target = np.nonzero(self.mask)
        names = template.states
        self.labels = [
            move_label(names[i], names[j]) for i, j in zip(self.origin, target, strict=True)
        ]
        together = self.origin[:, None] == self.origin
        self.centring = np.eye(len(together)) - together / together.sum(axis=1)

    def to_matrix(self, values: TensorVariable) -> TensorVariable:
        """(moves, ...) -> (N, N, ...), with zeros elsewhere."""
        return _scatter(values, self.mask)

    def declare(self, priors: Priors, name: str, start: Floats, *dims: str) -> TensorVariable:
        """Only differences between a state's moves matter, so the reported values sum to zero."""
        initial = self.centring @ start[self.mask]
        free = priors.declare(name, ("move", *dims), initial, f"{name}_uncentred")
        return self.to_matrix(pm.Deterministic(name, self.centring @ free, dims=("move", *dims)))


def _scatter(values: TensorVariable, mask: np.ndarray) -> TensorVariable:
    """Lay the first axis of `values` over the true entries of `mask`, with zeros elsewhere."""
    index = np.where(mask, np.cumsum(mask).reshape(mask.shape), 0)
    return pt.concatenate([pt.zeros_like(values[:1]), values])[index]


def coordinates(template: HASMM) -> dict[str, list[str]]:
    states, streams = np.array(template.states), template.streams
    later, earlier = np.tril_indices(len(streams), -1)
    coords = {
        "state": list(template.states),
        "first_state": states[template.parameters.initial > 0].tolist(),
        "move": Moves(template).labels,
        "stream": list(streams),
        "pair": [f"{streams[b]} & {streams[a]}" for a, b in zip(later, earlier, strict=True)],
        "term": list(template.terms),
    }
    return {dim: labels for dim, labels in coords.items() if labels}


def chain_parameters(template: HASMM, priors: Priors, fixed: Collection[str]) -> dict[str, Any]:
    """The initial state, the stays and the moves."""
    p, moves = template.parameters, Moves(template)
    found: dict[str, Any] = {}
    can_start = p.initial > 0
    if "initial" not in fixed and can_start.sum() > 1:
        start = p.initial[can_start] + 0.01
        dim = "state" if can_start.all() else "first_state"
        initial = priors.declare("initial", (dim,), start / start.sum())
        found["initial"] = initial if can_start.all() else _scatter(initial, can_start)
    if "shape" not in fixed:
        found["shape"] = priors.declare("shape", ("state",), np.clip(p.shape, 0.2, 20))
    if "rate" not in fixed:
        mean_stay = priors.declare("mean_stay", ("state",), p.shape / p.rate)
        rate = found.get("shape", p.shape) / mean_stay
        found["rate"] = pm.Deterministic("rate", rate, dims="state")
    for name in ("eta", "beta"):
        if name not in fixed and moves.labels:
            found[name] = moves.declare(priors, name, getattr(p, name))
    return found


def emission_parameters(template: HASMM, priors: Priors, fixed: Collection[str]) -> dict[str, Any]:
    """The Gaussian process of each state."""
    p = template.parameters
    white = all(kernel == "white" for kernel in template.kernels)
    found: dict[str, Any] = {}
    if "mean" not in fixed:
        found["mean"] = priors.declare("mean", ("state", "stream"), p.mean)
    # Under white noise only the sum of the two variances is identified.
    found |= _variances(template, priors, {*fixed, "noise_variance"} if white else fixed)
    if "length_scale" not in fixed and not white:
        if any(template.independent):
            scale = priors.declare("length_scale", ("state", "stream"), p.length_scale)
        else:
            scale = priors.declare("length_scale", ("state",), p.length_scale[:, 0])[:, None]
        found["length_scale"] = scale
    return found


def _variances(template: HASMM, priors: Priors, fixed: Collection[str]) -> dict[str, Any]:
    """noise = share * spread^2, and the process has the rest. If noise is held it has it all."""
    p, dims = template.parameters, ("state", "stream")
    process = np.diagonal(p.covariance, axis1=1, axis2=2)
    total = process
    share: Any = 0.0
    if "noise_variance" not in fixed:
        total = process + p.noise_variance
        share = priors.declare("noise_share", dims, np.clip(p.noise_variance / total, 0.02, 0.9))
    if "covariance" in fixed:
        return {} if "noise_variance" in fixed else {"noise_variance": process / (1 / share - 1)}
    spread = priors.declare("spread", dims, np.sqrt(total))
    deviation = spread * pt.sqrt(1 - share)
    outer = deviation[:, :, None] * deviation[:, None, :]
    found = {"covariance": outer * _correlation(template, priors)}
    return found if "noise_variance" in fixed else found | {"noise_variance": share * spread**2}


def _correlation(template: HASMM, priors: Priors) -> Any:
    """R = L L', with L_ij = z_ij sqrt(prod over k < j of (1 - z_ik^2)) and z_ii = 1.

    z = 2 dependence - 1 holds the partial correlations given the earlier streams, which are free of
    each other, and independent Betas under the LKJ distribution.
    """
    identity = np.eye(len(template.streams))
    below = np.tril(1 - identity).astype(bool)
    if not below.any() or all(template.independent):
        return identity
    start = (1 + np.clip(_partial_correlations(template.parameters.covariance), -0.98, 0.98)) / 2
    dependence = priors.declare("dependence", ("state", "pair"), start[:, below])
    coupled = ~np.array(template.independent)
    z = _scatter((2 * dependence.T - 1) * coupled, below).transpose(2, 0, 1)
    left = (pt.log1p(-(z**2))[:, :, None, :] * below).sum(axis=-1)
    root = (z + identity) * pt.exp(left / 2)
    matrix = (root[:, :, None, :] * root[:, None, :, :]).sum(axis=-1)
    pairs = matrix.reshape((template.n_states, below.size))[:, np.flatnonzero(below)]
    pm.Deterministic("correlation", pairs, dims=("state", "pair"))
    return matrix


def _partial_correlations(covariance: Floats) -> Floats:
    root = np.linalg.cholesky(covariance)
    remaining = np.sqrt(np.cumsum(root[..., ::-1] ** 2, axis=-1)[..., ::-1])
    return np.divide(root, remaining, out=np.zeros_like(root), where=remaining > 0)


def measurement_parameters(
    template: HASMM, priors: Priors, fixed: Collection[str]
) -> dict[str, Any]:
    """When and what is measured, if that is informative."""
    p = template.parameters
    found: dict[str, Any] = {}
    if template.informative and "sampling_rate" not in fixed:
        found["sampling_rate"] = priors.declare("sampling_rate", ("state",), p.sampling_rate)
    # With one stream, only the product of the rate and this chance is identified.
    if template.informative and "sampling_observed" not in fixed and len(template.streams) > 1:
        start = np.clip(p.sampling_observed, 0.01, 0.99)
        found["sampling_observed"] = priors.declare("sampling_observed", ("state", "stream"), start)
    return found


def effect_parameters(template: HASMM, priors: Priors, fixed: Collection[str]) -> dict[str, Any]:
    """The effects of the covariate terms."""
    p, moves = template.parameters, Moves(template)
    found: dict[str, Any] = {}
    if not template.terms:
        return found
    if "initial_effect" not in fixed and np.count_nonzero(p.initial) > 1:
        dims, centring = ("state", "term"), np.eye(template.n_states) - 1 / template.n_states
        start = centring @ p.initial_effect
        free = priors.declare("initial_effect", dims, start, "initial_effect_uncentred")
        found["initial_effect"] = pm.Deterministic("initial_effect", centring @ free, dims=dims)
    if "stay_effect" not in fixed:
        found["stay_effect"] = priors.declare("stay_effect", ("state", "term"), p.stay_effect)
    if "transition_effect" not in fixed and moves.labels:
        effect = moves.declare(priors, "transition_effect", p.transition_effect, "term")
        found["transition_effect"] = effect
    if "mean_effect" not in fixed:
        effect = priors.declare("mean_effect", ("state", "stream", "term"), p.mean_effect)
        found["mean_effect"] = effect
    return found
