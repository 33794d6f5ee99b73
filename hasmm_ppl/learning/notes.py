"""What to tell of a fitted model: the bounds that it met, and what the data left open."""

from collections.abc import Sequence

import numpy as np

from hasmm_ppl.data.names import listing
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.learning.state import State
from hasmm_ppl.learning.weighted_stays import WeightedStays
from hasmm_ppl.model.unconstrained import Unconstrained

_FEWEST_OBSERVATIONS = 0.2


def describe_limits(
    problem: Problem, state: State, state_names: Sequence[str], fixed: Sequence[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The parameters on a bound, and sentences on them and on unused states and streams."""
    space = problem.space
    names = np.array(Unconstrained(space.base.replace(states=state_names), fixed).names, object)
    # The coordinate that moves a rate is the mean stay.
    shown = names.copy()
    shown[space.fields == "rate"] = [f"mean_stay{n[4:]}" for n in names[space.fields == "rate"]]
    low, high = problem.at_bounds(state.best)
    variance = np.isin(space.fields, ["covariance", "noise_variance"])
    unseen = np.isnan(problem.records.values).all(axis=0)
    stays = WeightedStays.from_columns(state.examples)
    observations = np.bincount(stays.state, stays.weight * stays.rows, len(state_names))
    unvisited = (observations < _FEWEST_OBSERVATIONS) & (len(stays.state) > 0)
    floor = f"{problem.variance_floor:g} of the stream's squared spread"
    found = {
        f"at the variance floor ({floor})": shown[low & variance],
        "at a lower bound": shown[low & ~variance],
        "at an upper bound": shown[high],
        "never measured, so not learned": np.array(space.base.streams)[unseen],
        "no observation falls in": np.array(state_names)[unvisited],
    }
    notes = tuple(f"{what}: {listing(which)}" for what, which in found.items() if len(which))
    return tuple(names[low | high]), notes
