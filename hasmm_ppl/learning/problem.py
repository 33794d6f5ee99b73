"""What a fit may move: the free coordinates, their bounds, and their prior if there is one.

Without bounds the likelihood has no maximum: a constant stream sends a variance to zero, and
equal stays send a shape to infinity. Bounds also keep the engine's mesh from growing without end.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.scales import typical_gap, units_of
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.unconstrained import Unconstrained

SHAPES = (0.2, 50.0)
WEAK_PRIOR = dict.fromkeys(Parameters._fields, 3.0) | {"shape": 1.0, "covariance": 1.5}
"""Standard deviations of normal priors, centred on zero, on the unit-free coordinates."""


class Problem:
    """The models that a fit from `start` can reach."""

    def __init__(
        self,
        start: HASMM,
        records: Records,
        fixed: Iterable[str],
        prior: Mapping[str, float],
        variance_floor: float,
    ):
        self.records, self.variance_floor = records, variance_floor
        self.space = Unconstrained(start, fixed, units_of(records))
        self.start = self.space.vector(start.parameters)
        self.precision = np.array([prior.get(field, math.inf) ** -2 for field in self.space.fields])
        # A stream's variance sums over a row of the Cholesky factor, which shares out its prior.
        self.precision[self.below_diagonal] *= len(start.streams)
        lower, upper = self._limits()
        # A user's start is respected, even if it lies outside.
        self.lower, self.upper = np.minimum(lower, self.start), np.maximum(upper, self.start)

    @property
    def below_diagonal(self) -> Bools:
        """The coordinates that correlate the streams."""
        return (self.space.fields == "covariance") & ~self.space.on_diagonal

    def log_prior(self, vector: Floats) -> tuple[float, Floats]:
        """The log prior density, up to a constant, and its gradient."""
        return -float(self.precision @ vector**2) / 2, -self.precision * vector

    def blocked(self, vector: Floats, gradient: Floats) -> Bools:
        """The coordinates that sit on a bound and push against it."""
        return ((vector <= self.lower) & (gradient < 0)) | ((vector >= self.upper) & (gradient > 0))

    def at_bounds(self, vector: Floats) -> tuple[Bools, Bools]:
        """The coordinates at their lower bound, and those at their upper."""
        # Mini-batch averages hover just inside a bound that holds them.
        return vector <= self.lower + 0.02, vector >= self.upper - 0.02

    def start_within_limits(self) -> HASMM:
        return self.space.model(np.clip(self.start, *self._limits()))

    def _limits(self) -> tuple[Floats, Floats]:
        space, records = self.space, self.records
        gap = typical_gap(records) / space.units.time
        # The mesh has a cell for each observation anyway, so dense records afford shorter stays.
        most_stays = max(50.0, len(records.times) / records.n_episodes)
        log_floor = math.log(self.variance_floor)
        extreme_term = np.abs(records.terms / space.units.term_spread).max(initial=1.0)
        by_field = {
            "initial": (-20.0, 20.0),
            "shape": (math.log(SHAPES[0]), math.log(SHAPES[1])),
            "rate": (-math.log(most_stays), math.log(1000)),
            "eta": (-30.0, 30.0),
            "beta": (-most_stays / 2, most_stays / 2),
            "noise_variance": (log_floor, math.inf),
            "length_scale": (math.log(gap / 20), math.log(100)),
            "sampling_rate": (-10.0, math.log(100 / gap)),
            "sampling_observed": (-12.0, 12.0),
            "initial_effect": (-10.0, 10.0),
            "stay_effect": (-4 / extreme_term, 4 / extreme_term),
            "transition_effect": (-10.0, 10.0),
        }
        limits = [by_field.get(field, (-math.inf, math.inf)) for field in space.fields]
        lower, upper = np.reshape(limits, (-1, 2)).T
        return np.where(space.on_diagonal, log_floor / 2, lower), upper


def prior_spreads(prior: str | Mapping[str, float] | None) -> dict[str, float]:
    """The prior's standard deviation for each field that has one."""
    if prior is None:
        return {}
    if isinstance(prior, str) and prior == "weak":
        return dict(WEAK_PRIOR)
    if not isinstance(prior, Mapping):
        raise InputError(
            f'prior must be "weak" or standard deviations such as {{"beta": 0.5}}, not {prior!r}'
        )
    for field in prior:
        if field not in Parameters._fields:
            raise InputError(f"prior names {field!r}; the parameters are {list(WEAK_PRIOR)}")
    return {field: check_positive(f"the prior of {field}", sd) for field, sd in prior.items()}
