"""Naming and ordering a fitted model's states by their risk."""

from collections.abc import Iterable

import numpy as np

from hasmm_ppl._names import match
from hasmm_ppl.data import Cohort
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.summaries import eventual_risk, time_to_end


def arranged(
    model: HASMM, cohort: Cohort, constraints: Constraints
) -> tuple[HASMM, tuple[str, ...]]:
    """A fit whose states came with no order, put in order; and the new name of each old state."""
    if constraints.depend_on_order:
        return model, model.states
    singled_out = filter(None, (match(label, model.states) for label in constraints.labels))
    names = names_by_risk(model, [*known_names(cohort), *singled_out])
    return order_by_risk(model.replace(states=names), keep_names=names), names


def order_by_risk(model: HASMM, keep_names: Iterable[str] = ()) -> HASMM:
    """List the transient states by rising risk; at equal risk, by falling time to the end."""
    return model.replace(states=names_by_risk(model, keep_names)).reorder(_risk_order(model))


def names_by_risk(model: HASMM, keep_names: Iterable[str]) -> tuple[str, ...]:
    """Each state's name once the numbered ones, those not in `keep_names`, count up in risk."""
    kept = {*keep_names, *model.outcomes}
    numbered = [i for i in _risk_order(model) if model.states[i] not in kept]
    renamed = {i: model.states[k] for i, k in zip(numbered, sorted(numbered), strict=True)}
    return tuple(renamed.get(i, name) for i, name in enumerate(model.states))


def _risk_order(model: HASMM) -> list[int]:
    transient = np.flatnonzero(~model.absorbing)
    risk, time_left = eventual_risk(model), time_to_end(model)
    order = np.arange(model.n_states)
    order[transient] = transient[np.lexsort((-time_left[transient], risk[transient].round(9)))]
    return order.tolist()


def known_names(cohort: Cohort) -> list[str]:
    """Every state that the cohort's known states mention."""
    return sorted(set().union(*cohort.known_states.values()))
