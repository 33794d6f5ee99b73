"""Parameters that differ between groups of episodes, within one pass over a cohort.

Such a parameter has a leading axis over the groups, and `Records.group` gives each episode's index
on it. Its gradient has the same shape. The chain and the emissions look the values up as they do
covariates, so the cost hardly grows with the number of groups. A group's scale of a sojourn
distribution is turned into a stretch of the clock, like a covariate's effect on the sojourn.
"""

import numpy as np

from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.emissions.stacks import stack_of
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.effects import HAZARDS
from hasmm_ppl.model.parameters import LOG_STRETCH, SAMPLING
from hasmm_ppl.seams import Parameter


def shared_by_groups(model: HASMM) -> set[str]:
    """The parameters that cannot have an axis of groups, since all episodes read one table."""
    shared = {"beta", *(declared.name for declared in SAMPLING if model.informative)}
    for law in model.law_types:
        scales = [declared for declared in law.parameters if declared.unit]
        shared |= {k.name for k in law.parameters if [k] != scales}
    shared |= {k for k, uses in model.hazard_parameters.items() if HAZARDS in model.exits[uses]}
    for block in (block for blocks in model.blocks for block in blocks):
        shared |= {k.name for k in block.parameters} - stack_of(block).by_group(block)
    return shared


def as_stretches(model: HASMM, p: Parameters) -> Parameters:
    """Replace the groups' sojourn distributions by the first group's, and a stretch for each."""
    changes: dict[str, Floats] = {}
    for declared, uses in _scales(model, p):
        value = p[declared.name]
        change = (
            np.log(value / value[0]) * power if (power := declared.time_power) else value - value[0]
        )
        changes[LOG_STRETCH] = np.where(uses, change, changes.get(LOG_STRETCH, 0.0))
        changes[declared.name] = value[0]
    return p.replace(**changes) if changes else p


def from_stretches(model: HASMM, p: Parameters, gradient: Parameters) -> Parameters:
    """Turn a gradient in `as_stretches(model, p)` into one in `p`."""
    arrays = {name: gradient[name] for name in p}
    for declared, uses in _scales(model, p):
        derivative = declared.time_power / p[declared.name] if declared.time_power else 1.0
        arrays[declared.name] = np.where(uses, gradient[LOG_STRETCH] * derivative, 0.0)
    return Parameters(**arrays)


def _scales(model: HASMM, p: Parameters) -> list[tuple[Parameter, Bools]]:
    """The distributions' parameters that differ between groups, and the states that use each."""
    laws = [{declared.name for declared in law.parameters} for law in model.law_types]
    return [
        (model.declarations[name], np.array([name in names for names in laws]))
        for name in sorted(set().union(*laws))
        if p[name].ndim > 1
    ]
