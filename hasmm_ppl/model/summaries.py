"""What a model says, in the field's terms. With covariates, these hold at the reference values."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._arrays import softmax
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.effects import CONSTANT
from hasmm_ppl.model.parameters import INTENSITY, Parameters
from hasmm_ppl.stays import Competing

if TYPE_CHECKING:
    import xarray as xr

    from hasmm_ppl.model.hasmm import HASMM


def transition_function(p: Parameters, allowed: Bools, state: int, sojourn: Any) -> Floats:
    """g_ij(s) = softmax over the allowed j of eta_ij + beta_ij s; shape (*sojourn.shape, N)."""
    logit = p.eta[state] + p.beta[state] * np.asarray(sojourn, float)[..., None]
    return softmax(np.where(allowed[state], logit, -np.inf))


def exit_probabilities(model: HASMM, p: Parameters, state: int, sojourn: Any) -> Floats:
    """g_ij(s) in a state of either kind. Under hazards it is each one's share of their sum."""
    to = model.allowed[state]
    if CONSTANT in model.exits[state]:
        p = p.replace(eta=p.eta + np.log(p[INTENSITY]))
    elif model.has_hazards[state]:
        law = Competing(list(model.hazard_laws(state, p).values()), p.eta[state, to])
        return law.shares(np.asarray(sojourn, float)) @ np.eye(len(to))[to]
    return transition_function(p, model.allowed, state, sojourn)


def jump_probabilities(model: HASMM, p: Parameters, state: int) -> Floats:
    """(N,) P_ij = E g_ij(S) for a sojourn S in a transient state."""
    sojourn, weight = model.laws(p)[state].quadrature()
    return weight @ exit_probabilities(model, p, state, sojourn)


def mean_stays(model: HASMM, p: Parameters | None = None) -> Floats:
    """(N,) under the model's own parameters, or under `p`."""
    return np.array([law.mean() for law in model.laws(p)])


def jump_matrix(model: HASMM, p: Parameters | None = None) -> Floats:
    """(N, N) the `jump_probabilities`. Rows of absorbing states are zero."""
    p, jumps = model.parameters if p is None else p, np.zeros(model.allowed.shape)
    for i in np.flatnonzero(~model.absorbing).tolist():
        jumps[i] = jump_probabilities(model, p, i)
    return jumps


def ending_chances(model: HASMM) -> Floats:
    """(N, outcomes) absorption probabilities by state: F = P F, with F = I at endings."""
    return _until_the_end(model, np.eye(model.n_states)[:, model.absorbing])


def _until_the_end(model: HASMM, by_state: Floats) -> Floats:
    """On entering each state, the expected sum of `by_state` over the sojourns to come."""
    if not model.outcomes:
        raise InputError("the model has no absorbing state, so its episodes never end")
    return np.linalg.solve(np.eye(model.n_states) - jump_matrix(model), by_state)


def eventual_risk(model: HASMM) -> Floats:
    """(N,) probability of the adverse ending on entering each state."""
    return ending_chances(model)[:, model.outcomes.index(model.adverse)]


def time_to_end(model: HASMM) -> Floats:
    """(N,) mean time left on entering each state: T = mean sojourn + P T."""
    return _until_the_end(model, mean_stays(model))


def reading_moments(model: HASMM, p: Parameters | None = None) -> Floats:
    """(2, N, D) the mean and the variance of one measurement. An instant state gets the average."""
    moments = np.zeros((2, model.n_states, len(model.streams)))
    for i, block, values in model.each_block(p):
        moments[:, i, list(block.streams)] = block.moments(values)
    moments[:, ~model.timed] = moments[:, model.timed].mean(axis=1, keepdims=True)
    return moments


def next_state_probability(model: HASMM, time_in_state: Any) -> xr.DataArray:
    p = model.parameters
    if time_in_state is None:
        probability = labelled(model, jump_matrix(model), "state", "next_state")
    else:
        sojourn = np.asarray(time_in_state, float)
        if sojourn.ndim > 1 or not (np.isfinite(sojourn) & (sojourn >= 0)).all():
            raise InputError("time_in_state must be a non-negative number or a list of them")
        curves = [exit_probabilities(model, p, i, sojourn) for i in range(model.n_states)]
        dims = ("state", *["time_in_state"] * sojourn.ndim, "next_state")
        probability = labelled(model, np.array(curves), *dims).assign_coords(time_in_state=sojourn)
    return probability.isel(state=~model.absorbing)


def stream_correlations(model: HASMM, include_noise: bool) -> xr.DataArray:
    covariance = model.parameters.covariance
    if include_noise:
        noise = model.parameters.noise_variance
        covariance = covariance + noise[:, None] * np.eye(len(model.streams))
    spread = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    correlation = covariance / spread[:, None] / spread[..., None]
    return labelled(model, correlation, "state", "stream", "other_stream")


def labelled(model: HASMM, values: Floats, *dims: str) -> xr.DataArray:
    import xarray as xr

    names = {
        "state": model.states,
        "next_state": model.states,
        "outcome": model.outcomes,
        "stream": model.streams,
        "other_stream": model.streams,
    }
    return xr.DataArray(values, dims=dims, coords={d: list(names[d]) for d in dims if d in names})
