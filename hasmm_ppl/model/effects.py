"""The compiled loops of `parameters.Chain`, which apply covariates and groups to the chain.

An effect on the hazard of i -> j is added to eta_ij. In a state of the paper's kind it also speeds
up i's clock, by the mean of its exponential over the transitions. A state whose hazards are all
constant is treated in the same way, with the log intensities as eta. Under other hazards, eta is
the log of the factor on each hazard, and the clock runs at its usual speed.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined
from hasmm_ppl._types import Floats, Ints

ODDS, CONSTANT, HAZARDS = 1, 2, 3
"""The kinds of transition in `HASMM.exits`, where 0 is none. Those of a state are of one kind."""


class Effects(NamedTuple):
    """Parameters, or their gradient, each with a leading axis of the groups or of length 1."""

    initial: Floats
    eta: Floats
    initial_effect: Floats
    stay_effect: Floats
    transition_effect: Floats
    hazard_effect: Floats
    """Empty in a model without it."""
    log_stretch: Floats
    """How much longer each group's sojourns are than the distributions say. It too may be empty."""


class ChainParameters(NamedTuple):
    """The parameters of the hidden chain under some covariates, with the terms' leading axes."""

    initial: Floats
    """(..., N)"""
    log_stretch: Floats
    """(..., N) sojourns are longer by the exponential of this."""
    eta: Floats
    """(..., N, N)"""


@compiled
def apply(p: Effects, terms: Floats, group: Ints, exits: Ints, chain: ChainParameters) -> None:
    """Fill in the chain of each of K periods."""
    n, kinds = len(exits), _kinds(exits)
    usual, tilted = np.empty(n), np.empty(n)
    for k in range(len(terms)):
        g = group[k]
        _initial(p, terms, k, g, chain.initial[k])
        for i in range(n):
            stretch = _effect(p.stay_effect, g, i, terms, k) if kinds[i] == ODDS else 0.0
            if len(p.log_stretch):
                stretch += p.log_stretch[g, i]
            for j in range(n):
                chain.eta[k, i, j] = p.eta[min(g, len(p.eta) - 1), i, j]
                if exits[i, j] == ODDS:
                    chain.eta[k, i, j] += _effect(p.transition_effect, g, i * n + j, terms, k)
                if exits[i, j]:
                    chain.eta[k, i, j] += _effect(p.hazard_effect, g, i * n + j, terms, k)
            if _moves_clock(p, kinds[i]):
                stretch -= _shares(p, terms, k, g, exits, i, usual, tilted)
            chain.log_stretch[k, i] = stretch


@compiled
def pull_back(
    p: Effects, terms: Floats, group: Ints, exits: Ints, by: ChainParameters, into: Effects
) -> None:
    """The adjoint of `apply`. `by.initial` is the gradient in the logarithm.

    Under constant hazards the sojourn distribution and the usual speed cancel, so both count as
    fixed, and the whole gradient in the intensities is that in eta.
    """
    n, kinds = len(exits), _kinds(exits)
    usual, tilted, initial = np.empty(n), np.empty(n), np.empty(n)
    for k in range(len(terms)):
        g, whole = group[k], 0.0
        _initial(p, terms, k, g, initial)
        for i in range(n if terms.shape[1] else 0):
            whole += by.initial[k, i]
        for i in range(n):
            by_log, row = by.initial[k, i] - whole * initial[i], min(g, len(p.initial) - 1)
            into.initial[row, i] += by_log / (p.initial[row, i] if p.initial[row, i] > 0 else 1.0)
            _add(into.initial_effect, g, i, terms, k, by_log)
            if kinds[i] == ODDS:
                _add(into.stay_effect, g, i, terms, k, by.log_stretch[k, i])
            if len(p.log_stretch):
                into.log_stretch[g, i] += by.log_stretch[k, i]
            if _moves_clock(p, kinds[i]):
                _shares(p, terms, k, g, exits, i, usual, tilted)
            for j in range(n):
                if not exits[i, j]:
                    continue
                by_logit = by.eta[k, i, j]
                if kinds[i] == ODDS:
                    _add(into.transition_effect, g, i * n + j, terms, k, by_logit)
                if _moves_clock(p, kinds[i]):
                    by_logit -= by.log_stretch[k, i] * tilted[j]
                if p.hazard_effect.size:
                    _add(into.hazard_effect, g, i * n + j, terms, k, by_logit)
                    by_logit += by.log_stretch[k, i] * usual[j] if kinds[i] == ODDS else 0.0
                into.eta[min(g, len(p.eta) - 1), i, j] += by_logit


@compiled
def _kinds(exits: Ints) -> Ints:
    kinds = np.empty(len(exits), np.int64)
    for i in range(len(exits)):
        kinds[i] = ODDS
        for kind in exits[i]:
            kinds[i] = max(kinds[i], kind)
    return kinds


@inlined
def _moves_clock(p: Effects, kind: int) -> bool:
    return kind == CONSTANT or (kind == ODDS and p.hazard_effect.size > 0)


@inlined
def _start(effect: Floats, g: int, entry: int, n_terms: int) -> int:
    """Where the terms of an entry of a group's effect begin, in the flat array."""
    return (g * effect[0].size if len(effect) > 1 else 0) + entry * n_terms


@inlined
def _effect(effect: Floats, g: int, entry: int, terms: Floats, k: int) -> float:
    total = 0.0
    for c in range(terms.shape[1] if len(effect) else 0):
        total += effect.flat[_start(effect, g, entry, terms.shape[1]) + c] * terms[k, c]
    return total


@inlined
def _add(effect: Floats, g: int, entry: int, terms: Floats, k: int, amount: float) -> None:
    for c in range(terms.shape[1]):
        effect.flat[_start(effect, g, entry, terms.shape[1]) + c] += amount * terms[k, c]


@inlined
def _initial(p: Effects, terms: Floats, k: int, g: int, out: Floats) -> None:
    initial, top, total = p.initial[min(g, len(p.initial) - 1)], -math.inf, 0.0
    for i in range(len(out)):
        out[i] = _effect(p.initial_effect, g, i, terms, k) if initial[i] != 0 else -math.inf
        top = max(top, out[i])
    for i in range(len(out)):
        out[i] = initial[i] * (_exp(out[i] - top) if initial[i] != 0 else 0.0)
        total += out[i]
    for i in range(len(out) if terms.shape[1] and total != 0 else 0):
        out[i] /= total


@inlined
def _exp(x: float) -> float:
    """Skips the call for the largest logit, and for effects that a model does not have."""
    return 1.0 if x == 0 else np.exp(x)


@inlined
def _shares(
    p: Effects, terms: Floats, k: int, g: int, exits: Ints, i: int, usual: Floats, tilted: Floats
) -> float:
    """Fill in the shares of i's hazard without and with the effects. Returns the log speed."""
    n = len(usual)
    for j in range(n):
        usual[j] = tilted[j] = -math.inf
        if exits[i, j]:
            eta = p.eta[min(g, len(p.eta) - 1), i, j]
            usual[j] = p.eta[0, i, j] if exits[i, j] == CONSTANT else eta
            tilted[j] = eta + _effect(p.hazard_effect, g, i * n + j, terms, k)
    return _softmax(tilted) - _softmax(usual)


@inlined
def _softmax(logit: Floats) -> float:
    """In place. Returns the log of the divisor, which is 0 if every logit is -inf."""
    top, whole = -math.inf, 0.0
    for value in logit:
        top = max(top, value)
    for j in range(len(logit)):
        logit[j] = 0.0 if logit[j] == -math.inf else _exp(logit[j] - top)
        whole += logit[j]
    if whole == 0:
        return 0.0
    share = 1 / whole
    for j in range(len(logit)):
        logit[j] *= share
    return top if whole == 1 else top + np.log(whole)
