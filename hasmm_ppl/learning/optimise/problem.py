"""What a fit may move: the free coordinates, their bounds, and their prior if there is one.

Without bounds the likelihood has no maximum: a constant stream sends a variance to zero, and
equal stays send a shape to infinity. Bounds also keep the engine's mesh from growing without end.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.data.scales import typical_gap, units_of
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.markov.likelihood import stays_markov
from hasmm_ppl.learning.optimise.speed_limit import SpeedLimit
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.parameters import HAZARD
from hasmm_ppl.model.unconstrained import Unconstrained
from hasmm_ppl.seams.parameter import Limits

HAZARD_DEVIATION = "hazard_deviation"
"""The key of a prior that pools the effects on hazards by the state that is entered."""
_WEAK_ON_HAZARDS = {HAZARD.name: 0.75, HAZARD_DEVIATION: 0.2}
_ON_A_BOUND = 1e-6
"""Rounding can leave a coordinate just inside. A step that counted on moving it would fail."""
_MOST_SPEEDING = 20
"""How many times shorter than its bound the effects on hazards may make a mean stay."""


class Problem:
    """The models that a fit from `start` can reach."""

    def __init__(
        self,
        start: HASMM,
        records: Records,
        fixed: Iterable[str] | Constraints,
        prior: Mapping[str, float],
        variance_floor: float,
    ):
        self.records, self.prior, self.variance_floor = records, prior, variance_floor
        self.constraints = Constraints.of(start, fixed)
        self.markov = stays_markov(start, self.constraints)
        """Whether all of them are Markov, so that the exact likelihood is cheap."""
        self.space = Unconstrained(start, self.constraints, units_of(records))
        self.start = self.space.vector(start.parameters)
        self.precision = np.array([prior.get(field, math.inf) ** -2 for field in self.space.fields])
        # A stream's variance sums over a row of the Cholesky factor, which shares out its prior.
        self.precision[self.space.below_diagonal] *= len(start.streams)
        self._pools = self._pool_hazard_effects() if HAZARD_DEVIATION in prior else []
        # The mesh has a cell for each observation anyway, so dense records afford shorter stays.
        self._most_stays = max(50.0, len(records.times) / records.n_episodes)
        self.speed_limit, units = None, self.space.units
        if HAZARD.name in self.space.fields:
            shortest = units.time / self._most_stays / _MOST_SPEEDING
            self.speed_limit = SpeedLimit(records.periods()[2], units.term_spread, shortest)
        lower, upper = self._limits()
        # A user's start is respected, even if it lies outside.
        self.lower, self.upper = np.minimum(lower, self.start), np.maximum(upper, self.start)

    def log_prior(self, vector: Floats) -> tuple[float, Floats]:
        """The log prior density, up to a constant, and its gradient."""
        scores = self.standardised(vector)
        return -float(scores @ scores) / 2, -self.standardised(scores)

    def standardised(self, vectors: Floats) -> Floats:
        """Times the symmetric root of the prior's precision matrix, along the last axis."""
        scores = vectors * np.sqrt(self.precision)
        for members, slack in self._pools:
            scores[..., members] -= slack * scores[..., members].mean(axis=-1, keepdims=True)
        return scores

    def blocked(self, vector: Floats, gradient: Floats) -> Bools:
        """The coordinates that sit on a bound and push against it."""
        room = np.where(gradient < 0, vector - self.lower, self.upper - vector)
        return (room <= _ON_A_BOUND) & (gradient != 0)

    def at_bounds(self, vector: Floats) -> tuple[Bools, Bools]:
        """The coordinates at their lower bound, and those at their upper."""
        # Mini-batch averages hover just inside a bound that holds them.
        return vector <= self.lower + 0.02, vector >= self.upper - 0.02

    def start_within_limits(self) -> HASMM:
        return self.space.model(np.clip(self.start, *self._limits()))

    def _pool_hazard_effects(self) -> list[tuple[Ints, float]]:
        """A term's effects on the moves into one state are a shared effect plus deviations.

        With the shared effect integrated out, `precision` is that of the deviations, and the mean
        of a pool is the freer by the slack that is returned with its members.
        """
        shared, deviation = self.prior.get(HAZARD.name, math.inf), self.prior[HAZARD_DEVIATION]
        by_pool, pools, taken = self.space.positions()[HAZARD.name], [], [-1]
        for own in by_pool.reshape(len(by_pool), -1).T:
            if (members := np.setdiff1d(own, taken)).size:  # A tie may have joined two pools.
                self.precision[members], taken = deviation**-2, [*taken, *members]
                slack = 1 - deviation / math.sqrt(deviation**2 + len(members) * shared**2)
                pools.append((members, slack))
        return pools

    def _limits(self) -> tuple[Floats, Floats]:
        space, records = self.space, self.records
        gap = typical_gap(records) / space.units.time
        terms = np.abs(records.periods()[2] / space.units.term_spread)
        extreme = terms.max(initial=1.0)
        limits = [Limits(gap, self._most_stays, self.variance_floor, extreme)] * len(space)
        # A hazard's effect is bounded by its own term, and not by the few wildest readings.
        for index, k in np.ndenumerate(space.positions().get("hazard_effect", np.zeros(0, int))):
            if k >= 0:
                usual = max(float(np.quantile(terms[:, index[-1]], 0.99)), 1.0)
                limits[k] = limits[k]._replace(extreme_term=usual)
        bounds = [
            own.bounds(limit) if callable(own.bounds) else own.bounds
            for own, limit in zip(space.declarations, limits, strict=True)
        ]
        lower, upper = np.reshape(bounds, (-1, 2)).T.astype(float)
        return np.where(space.below_diagonal, -math.inf, lower), upper


def unpooled_weak_prior(model: HASMM) -> dict[str, float]:
    return {name: float(own.weak) for name, own in model.declarations.items()}


def prior_spreads(prior: str | Mapping[str, float] | None, model: HASMM) -> dict[str, float]:
    """For each field that has one, the standard deviation of a normal prior on its coordinates."""
    if prior is None:
        return {}
    weak = unpooled_weak_prior(model)
    weak |= _WEAK_ON_HAZARDS if HAZARD.name in weak else {}
    if isinstance(prior, str) and prior == "weak":
        return weak
    if not isinstance(prior, Mapping):
        raise InputError(
            f'prior must be "weak" or standard deviations such as {{"beta": 0.5}}, not {prior!r}'
        )
    for field in prior:
        if field not in weak:
            raise InputError(f"prior names {field!r}; the parameters are {list(weak)}")
    return {field: check_positive(f"the prior of {field}", sd) for field, sd in prior.items()}
