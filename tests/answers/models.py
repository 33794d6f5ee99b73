"""Small multi-state models and cohorts, whose one stream tells nothing."""

import numpy as np

import hasmm_ppl as hp


def state(name, to, effects=None, **sojourn):
    blank = {"family": "categorical", "streams": ["seen"], "levels": [1], "probabilities": [1]}
    transitions = {next_state: {"eta": 0} for next_state in to}
    parts = {"name": name, "initial": 0, "sojourn": sojourn, "transitions": transitions}
    return parts | {"emission": [blank]} | ({"effects": effects} if effects else {})


def chain(first, *others, varying=False, **more):
    """Everyone starts in `first`. The covariates are those on which it has effects."""
    died = {"name": "died", "initial": 0, "sojourn": {"law": "instant"}}
    covariates = [{"name": name, "varying": varying} for name in first.get("effects", ())]
    head = {"format": "hasmm-model", "version": 2, "streams": ["seen"], "adverse": "died"}
    states = [first | {"initial": 1}, *others, died]
    return hp.HASMM.from_dict(head | {"states": states, "covariates": covariates} | more)


def lifetimes(end, died, **fields):
    """Each episode is seen once, at its entry."""
    return hp.Cohort(
        episodes=np.arange(len(end)),
        streams=("seen",),
        offsets=np.arange(len(end) + 1),
        times=fields.get("entry_time", np.zeros(len(end))),
        values=np.ones((len(end), 1)),
        end_time=end,
        outcome=np.where(died, "died", None),
        observed_until=end,
        **fields,
    )
