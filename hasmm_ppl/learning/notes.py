"""What to tell of a fitted model: the bounds that it met, and what the data left open."""

from collections.abc import Sequence

import numpy as np

from hasmm_ppl.data.names import listing
from hasmm_ppl.learning.problem import Problem
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.summaries import jump_matrix
from hasmm_ppl.model.unconstrained import Unconstrained

_FEWEST_VISITS = 0.5


def describe_limits(
    problem: Problem, model: HASMM, state_names: Sequence[str], fixed: Sequence[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The parameters on a bound, and sentences on them and on unused states and streams."""
    space, records = problem.space, problem.records
    names = np.array(Unconstrained(space.base.replace(states=state_names), fixed).names, object)
    low, high = problem.at_bounds(space.vector(model.parameters))
    variance = np.isin(space.fields, ["covariance", "noise_variance"])
    stay_names = np.array([name.replace("rate", "mean_stay", 1) for name in names], object)
    shown = np.where(space.fields == "rate", stay_names, names)
    p = model.parameters
    visits = np.linalg.solve(np.eye(model.n_states) - jump_matrix(p, model.allowed).T, p.initial)
    unvisited = visits * records.n_episodes < _FEWEST_VISITS
    unvisited |= (
        model.absorbing
        & (records.outcome >= 0).all()
        & ~np.isin(np.arange(model.n_states), records.outcome)
    )
    found = {
        f"at the variance floor ({problem.variance_floor:g} of the stream's squared spread)": shown[
            low & variance
        ],
        "at a lower bound": shown[low & ~variance],
        "at an upper bound": shown[high],
        "never measured, so not learned": np.array(model.streams)[np.isnan(records.values).all(0)],
        "hardly visited, so not learned": np.array(state_names)[unvisited],
    }
    notes = tuple(f"{what}: {listing(which)}" for what, which in found.items() if len(which))
    return tuple(names[low | high]), notes
