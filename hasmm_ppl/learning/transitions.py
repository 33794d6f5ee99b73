"""What a specification chooses for each transition: its hazard, and the covariates that act on it.

A transition is named as in "well -> ill", where * stands for any state, and "*" alone for all.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from hasmm_ppl._names import listing, match, option
from hasmm_ppl._types import Bools
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.parameters import HAZARD
from hasmm_ppl.options.fitting import Specification


def transitions_named(name: str, states: Sequence[str], allowed: Bools, argument: str) -> Bools:
    """(N, N) the transitions that match the name. A colon can stand for the arrow."""
    sides = ["*", "*"] if name.strip() == "*" else name.split("->" if "->" in name else ":")
    if len(sides) != 2:
        raise InputError(f'{argument} names transitions as in "well -> ill" or "*", not {name!r}')
    origin, target = (
        np.array([side in ("*", state) for state in states])
        for side in (match(side.strip(), ["*", *states]) for side in sides)
    )
    if not (chosen := np.outer(origin, target) & allowed).any():
        raise InputError(
            f"{argument} names {name!r}, but the transitions are {_listing(states, allowed)}"
        )
    return chosen


def states_in_stays(specification: Specification, states: Sequence[str]) -> list[str]:
    """The states to which `stays` gives a distribution by name."""
    names = specification.stays if isinstance(specification.stays, Mapping) else ()
    return [state for name in names if (state := match(str(name), states))]


def hazard_laws(specification: Specification, states: Sequence[str], allowed: Bools) -> np.ndarray:
    """(N, N) the distribution of each hazard, or "". The name with the fewest stars decides.

    A state that `stays` names, or none of whose transitions is named, has a sojourn distribution.
    """
    choice, stays = specification.hazards, specification.stays
    choice = {} if choice is None else choice if isinstance(choice, Mapping) else {"*": choice}
    has_stay = np.isin(states, states_in_stays(specification, states))
    laws, taken = np.full(allowed.shape, "", object), np.zeros(allowed.shape, bool)
    for stars in range(3):
        for name in (k for k in choice if stars == (2 if k.strip() == "*" else k.count("*"))):
            chosen = transitions_named(name, states, allowed, "hazards") & ~taken
            if name.strip().startswith("*"):
                chosen[has_stay] = False
            if (clash := chosen & (laws != "") & (laws != choice[name])).any():
                raise InputError(
                    f"hazards gives {_listing(states, clash)} two distributions; name it in full"
                )
            laws[chosen] = choice[name]
        taken = laws != ""
    if (rest := allowed & ~taken & taken.any(axis=1, keepdims=True)).any():
        raise InputError(
            f"hazards gives no distribution to {_listing(states, rest)}, although it covers other "
            'transitions out of that state; name them too, or add "*": "exponential"'
        )
    everywhere = isinstance(stays, str) and taken.any() and (taken == allowed).all()
    if (has_stay & taken.any(axis=1)).any() or everywhere:
        raise InputError(
            f"a state has either {option('hazards')} or a sojourn distribution from "
            f"{option('stays')}, and not both"
        )
    return laws


def effects_left_out(specification: Specification, model: HASMM) -> tuple[str, ...]:
    """Names for `fixed` that set a covariate's effect to 0 on the transitions not chosen for it."""
    if not isinstance(choice := specification.covariates, Mapping):
        return ()
    if HAZARD.name not in model.parameters:
        raise InputError(
            'covariates chosen by transition act on hazards, so effects needs "hazard"'
        )
    owners = np.array([each.name for each in model.covariates for _ in each.terms])
    acting = np.zeros((*model.allowed.shape, len(owners)), bool)
    for transitions, names in choice.items():
        terms = np.isin(owners, [match(name, owners.tolist()) or "" for name in names])
        where = transitions_named(transitions, model.states, model.allowed, "covariates")
        acting |= where[..., None] & terms
    left_out, fixed = acting.any(axis=(0, 1)) & ~acting, []
    for i, j in np.argwhere(model.allowed):
        labels = [f", {term}" for term in np.array(model.terms)[left_out[i, j]]]
        for label in [""] if left_out[i, j].all() else labels:
            fixed.append(f"{HAZARD.name}[{model.states[i]}, {model.states[j]}{label}]=0")
    return tuple(fixed)


def _listing(states: Sequence[str], transitions: Bools) -> str:
    return listing(f"{states[i]} -> {states[j]}" for i, j in np.argwhere(transitions))
