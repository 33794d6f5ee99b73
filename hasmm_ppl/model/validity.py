"""The checks that a model is well defined. Each error names the state and the parameter."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._types import Bools
from hasmm_ppl.errors import InputError
from hasmm_ppl.model.effects import HAZARDS
from hasmm_ppl.model.parameters import EFFECT_KINDS, HAZARD, SAMPLING, values_of
from hasmm_ppl.seams.registry import look_up

if TYPE_CHECKING:
    from hasmm_ppl.model.hasmm import HASMM

MAX_STATES = 64
MAX_STREAMS = 512


def check_model(model: HASMM) -> None:
    _check_sizes(model)
    _check_transitions(model)
    for i, name in enumerate(model.states):
        try:
            _check_state(model, i)
        except InputError as error:
            raise InputError(f"state {name!r}: {error}") from None
    if HAZARD.name in model.parameters:
        check_steady(model, model.parameters[HAZARD.name] != 0)
    _check_top_level(model)


def check_steady(model: HASMM, acting: Bools) -> None:
    """Refuse varying terms among these (N, N, C) effects, unless the hazards are constant."""
    for i, j, c in np.argwhere(acting & (model.exits == HAZARDS)[..., None] & model.varying)[:1]:
        raise InputError(
            f"{model.terms[c]!r} varies in time, so it cannot act on {model.states[i]} -> "
            f"{model.states[j]}: a sojourn's survival would depend on when it began, and not only "
            f"on its age. Make every hazard out of {model.states[i]!r} exponential, or keep this "
            "covariate off them"
        )


def check_names(kind: str, names: Sequence[str], limit: int, fewest: int = 1) -> None:
    if not fewest <= len(names) <= limit:
        raise InputError(f"a model has between {fewest} and {limit} {kind}s, not {len(names)}")
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a {kind}'s name must be non-empty text, not {name!r}")
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(f"the {kind} name {name!r} appears {count} times")


def reachable(allowed: Bools) -> Bools:
    """(N, N) whether j can follow i after any number of transitions, none included."""
    closure = allowed | np.eye(len(allowed), dtype=bool)
    for via in range(len(allowed)):
        closure |= np.outer(closure[:, via], closure[via])
    return closure


def _check_sizes(model: HASMM) -> None:
    n = model.n_states
    for declared, array in zip(model.declarations.values(), model.parameters.values(), strict=True):
        if array.shape != model.shape_of(declared):
            raise InputError(
                f"{declared.name} must have shape {model.shape_of(declared)}, not {array.shape}"
            )
    if model.allowed.shape != (n, n):
        raise InputError(f"allowed must cover the {n} states")


def _check_transitions(model: HASMM) -> None:
    can_end = reachable(model.allowed) @ model.absorbing
    for i, name in enumerate(model.states):
        if model.allowed[i, i]:
            raise InputError(f"state {name!r}: transitions cannot lead from a state to itself")
        if model.outcomes and not can_end[i]:
            raise InputError(f"state {name!r}: its transitions never lead to an absorbing state")
    if model.adverse not in (model.outcomes or [None]):
        raise InputError(
            f"adverse is {model.adverse!r}, but the absorbing states are {list(model.outcomes)}"
        )


def _check_state(model: HASMM, i: int) -> None:
    p, blocks = model.parameters, model.blocks[i]
    for declared, values in zip(model.declarations.values(), p.values(), strict=True):
        is_unused = model.sampling is None and declared in SAMPLING
        if values[i].size and not (is_unused and np.isfinite(values[i]).all()):
            declared.check(values[i])
    if model.sampling is not None and model.streams and not p.sampling_observed[i].any():
        raise InputError("sampling observed must be probabilities, not all of them zero")
    if model.has_hazards[i]:
        _check_hazards(model, i)
    if not model.timed[i]:
        if not model.absorbing[i] or p.initial[i] > 0:
            raise InputError("an instant state must be absorbing, with an initial probability of 0")
        return
    covered = sorted(stream for block in blocks for stream in block.streams)
    in_order = all(b.streams and list(b.streams) == sorted(b.streams) for b in blocks)
    if covered != list(range(len(model.streams))) or not in_order:
        raise InputError("its blocks must hold each stream once, in the model's order")
    for block in blocks:
        look_up("family", block.name)
        block.check(block_values := values_of(p, i, block))
        if not hasattr(block_values, "mean") and p.mean_effect[i, list(block.streams)].any():
            raise InputError(
                f"the family {block.name!r} has no location for a covariate to shift, so the mean "
                f"effect on {model.streams[block.streams[0]]!r} must be 0"
            )


def _check_hazards(model: HASMM, i: int) -> None:
    if list(model.hazard_types[i]) != np.flatnonzero(model.allowed[i]).tolist():
        raise InputError("its hazards must cover all of its allowed transitions, and no others")
    for name in ("beta", "stay_effect", "transition_effect"):
        if model.parameters[name][i].any():
            raise InputError(
                f"{name} must be 0 in a state with hazards, where covariates have 'hazard' effects"
            )


def _check_top_level(model: HASMM) -> None:
    total = model.parameters.initial.sum()
    if abs(total - 1) > 1e-6:
        raise InputError(f"the states' initial probabilities sum to {total:.8g}, not 1")
    if model.sampling not in (None, "simulation", "informative"):
        raise InputError(f"sampling is None, 'simulation' or 'informative', not {model.sampling!r}")
    if model.sampling == "simulation":
        for values in (model.parameters.sampling_rate, model.parameters.sampling_observed):
            if (values != values[0]).any():
                raise InputError("sampling that differs between states must be 'informative'")
    for stream in model.transforms:
        if stream not in (*model.streams, *(c.name for c in model.covariates if c.varying)):
            raise InputError(f"there is a transform for {stream!r}, which is not a stream")
    for kind, declared in EFFECT_KINDS.items():
        if kind not in model.effects and np.any(model.parameters.get(declared.name, 0)):
            raise InputError(
                f"{declared.name} must be 0, as the model's effects are {model.effects}"
            )
    if len(set(model.terms)) < len(model.terms):
        raise InputError(f"a covariate term is repeated in {list(model.terms)}")
    if model.time_unit is not None and not isinstance(model.time_unit, str):
        raise InputError(f"time_unit must be text, such as 'hours', not {model.time_unit!r:.60}")
    if model.horizon is not None:
        check_positive("horizon", model.horizon)
    check_positive("emission_power", model.emission_power)
    if model.future not in ("forecast", "held"):
        raise InputError(f"future is 'forecast' or 'held', not {model.future!r:.60}")
