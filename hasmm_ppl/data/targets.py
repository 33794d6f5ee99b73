"""What a risk score is asked to predict, per episode and per observation."""

import math

import numpy as np

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._types import Floats
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.errors import InputError


def episode_targets(cohort: Cohort, adverse: str) -> Floats:
    """(E,) 1 if the episode ended in `adverse`, 0 if it ended otherwise, NaN if still in care."""
    if not isinstance(cohort, Cohort):
        raise InputError(f"expected a Cohort, not {type(cohort).__name__}")
    if adverse not in cohort.outcome:
        outcomes = sorted({name for name in cohort.outcome if name is not None})
        raise InputError(f"no episode ends in {adverse!r}; the outcomes are {outcomes}")
    return np.array([math.nan if name is None else name == adverse for name in cohort.outcome])


def observation_targets(
    cohort: Cohort, adverse: str, horizon: float | None, window: float | None = None
) -> Floats:
    """(n,) whether the episode ends in `adverse` within `horizon` of each observation.

    No horizon, or an infinite one, means ever. NaN marks an observation that does not count:
    censoring hides the answer, the episode ends at that very time, or it comes more than `window`
    before the episode's last observation.
    """
    if horizon is None or horizon == math.inf:
        horizon = math.inf
    else:
        check_positive("horizon", horizon)
    episode = cohort.episode_of_observation
    remaining = cohort.end_time[episode] - cohort.times
    ending = episode_targets(cohort, adverse)[episode]
    targets = np.where(remaining > horizon, 0.0, ending)
    targets[np.isnan(ending) & (remaining == horizon)] = 0.0
    targets[remaining <= 0] = math.nan
    if window is not None:
        last = cohort.times[cohort.offsets[episode + 1] - 1]
        targets[last - cohort.times > check_positive("window", window)] = math.nan
    return targets


def check_both_kinds(targets: Floats) -> None:
    """Refuse targets from which nothing can be learned."""
    for value, fate in ((1, "is"), (0, "is not")):
        if not (targets == value).any():
            raise InputError(
                f"there is no observation that {fate} followed by the adverse outcome within the "
                "horizon; check the horizon against the unit of time"
            )
