"""Transition probabilities, mean sojourn times and moments, at the covariates' reference values."""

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
    from hasmm_ppl.model.hasmm import HASMM


def transition_function(p: Parameters, allowed: Bools, state: int, sojourn: Any) -> Floats:
    """g_ij(s) = softmax over the allowed j of eta_ij + beta_ij s; shape (*sojourn.shape, N)."""
    logit = p.eta[state] + p.beta[state] * np.asarray(sojourn, float)[..., None]
    return softmax(np.where(allowed[state], logit, -np.inf))


def exit_probabilities(model: HASMM, p: Parameters, state: int, sojourn: Any) -> Floats:
    """g_ij(s) in any state. With hazards, it is each hazard's share of the total hazard."""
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
    """(N,) the mean sojourn times, under the model's parameters or under `p`."""
    return np.array([law.mean() for law in model.laws(p)])


def jump_matrix(model: HASMM, p: Parameters | None = None) -> Floats:
    """(N, N) the `jump_probabilities`. Rows of absorbing states are zero."""
    p, jumps = model.parameters if p is None else p, np.zeros(model.allowed.shape)
    for i in np.flatnonzero(~model.absorbing).tolist():
        jumps[i] = jump_probabilities(model, p, i)
    return jumps


def absorption_probabilities(model: HASMM) -> Floats:
    """(N, outcomes) the solution of F = P F, with F = I in the absorbing states."""
    return _until_the_end(model, np.eye(model.n_states)[:, model.absorbing])


def _until_the_end(model: HASMM, by_state: Floats) -> Floats:
    """On entering each state, the expected sum of `by_state` over the sojourns to come."""
    if not model.outcomes:
        raise InputError("the model has no absorbing state, so its episodes never end")
    return np.linalg.solve(np.eye(model.n_states) - jump_matrix(model), by_state)


def eventual_risk(model: HASMM) -> Floats:
    """(N,) the probability of the adverse outcome on entering each state."""
    return absorption_probabilities(model)[:, model.outcomes.index(model.adverse)]


def time_to_end(model: HASMM) -> Floats:
    """(N,) the mean time to the end on entering each state: T = mean sojourn + P T."""
    return _until_the_end(model, mean_stays(model))


def reading_moments(model: HASMM, p: Parameters | None = None) -> Floats:
    """(2, N, D) the mean and the variance of one measurement. An instant state gets the average."""
    moments = np.zeros((2, model.n_states, len(model.streams)))
    for i, block, values in model.each_block(p):
        moments[:, i, list(block.streams)] = block.moments(values)
    moments[:, ~model.timed] = moments[:, model.timed].mean(axis=1, keepdims=True)
    return moments
