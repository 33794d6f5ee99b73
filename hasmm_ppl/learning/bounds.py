"""The bounds of a fit's coordinates, how they widen, and the coordinates that no data inform.

Bounds prevent extreme steps and keep the engine's mesh affordable. They must not decide the
estimate, so a likelihood fit widens an active bound, or else reports that it has not converged.
"""

import math

import numpy as np

from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.data.records import Records
from hasmm_ppl.data.scales import typical_gap
from hasmm_ppl.exact.resolution import MAX_CELLS
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.parameters import (
    HAZARD,
    INTENSITY,
    ChainParameters,
    add_chain_gradient,
    chain_at,
)
from hasmm_ppl.model.unconstrained import Unconstrained
from hasmm_ppl.seams import StayLaw
from hasmm_ppl.seams.parameter import Limits

NEGLIGIBLE_PUSH = 0.1
"""A negligible rise in log-likelihood, for each factor of e by which a bound is widened."""
_WIDENING, _MOST_WIDENINGS = 2.0, 2
"""The log of the factor by which a bound widens, and how many times it can do so."""
_NEAR = 0.02
"""A coordinate this close has reached its bound, as mini-batch averages stay just inside one."""
_MOST_SPEEDING = 20
"""How many times shorter than its bound the effects on hazards may make a mean sojourn."""
_MOST_PERIODS = 200
_STIFFNESS = 2.0
_COLLINEAR = 1e-10
"""The share of a term's variance that the earlier terms leave unexplained."""


class SpeedLimit:
    """A penalty on the mean sojourns below `shortest`, under the most extreme (K, C) terms.

    Effects multiply, so one outlying measurement can shorten a sojourn to minutes in a follow-up of
    years. The likelihood barely changes, but every pass must then resolve each of those minutes.
    States with `hazards` are exempt, and have only the engine's own limit.
    """

    def __init__(self, terms: Floats, spread: Floats, shortest: float):
        distinct, self._log_shortest = np.unique(terms, axis=0), math.log(shortest)
        self._terms = distinct[np.argsort(((distinct / spread) ** 2).sum(axis=1))[-_MOST_PERIODS:]]

    def excess(self, model: HASMM) -> Floats:
        """(periods, N) the log of the factor by which each mean sojourn is too short, or 0."""
        log_stretch = chain_at(model.parameters, self._terms, model.exits).log_stretch
        limited = zip(model.laws(), model.timed & ~model.has_hazards, strict=True)
        log_sojourn = log_stretch + np.log([law.mean() if has else np.inf for law, has in limited])
        return np.maximum(self._log_shortest - log_sojourn, 0.0)

    def __call__(self, model: HASMM) -> tuple[float, Parameters]:
        """The term that the penalty adds to the objective, and its gradient."""
        p, excess = model.parameters, self.excess(model)
        gradient, by_log_sojourn = p.map(np.zeros_like), _STIFFNESS * excess
        if excess.any():
            by = ChainParameters(0 * excess, by_log_sojourn, np.zeros((len(excess), *p.eta.shape)))
            add_chain_gradient(p, self._terms, model.exits, by, gradient)
            for i in np.flatnonzero(excess.any(axis=0)):
                law = model.laws()[i]
                by_parameter = law.differentiate(lambda nudged: math.log(nudged.mean()))
                for declared, derivative in zip(law.parameters, by_parameter, strict=True):
                    gradient[declared.name][i] = derivative * by_log_sojourn[:, i].sum()
        return -float((by_log_sojourn * excess).sum()) / 2, gradient


class Bounds:
    """The box from `lower` to `upper`, which contains the space's base model, and the speed limit.

    With `widening`, a start beyond a bound is given room to go further, so a checkpoint restores
    the bounds from its start alone. If the model is also `markov`, its rates are then bounded only
    by what the engine can evaluate.
    """

    def __init__(
        self,
        space: Unconstrained,
        records: Records,
        variance_floor: float,
        widening: bool,
        markov: bool,
    ):
        self._space, self._start = space, space.vector(space.base.parameters)
        start, units, terms = self._start, space.units, records.periods()[2]
        # The mesh has a cell for each observation anyway, so dense records afford shorter sojourns.
        most_sojourns = max(50.0, len(records.times) / records.n_episodes)
        self.declared = lower, upper = _declared(space, records, most_sojourns, variance_floor)
        """The bounds before any widening."""
        linear = [k.support == "real" and k.unit != "log time" for k in space.declarations]
        growth = np.where(linear, (upper - lower) / 2 * math.expm1(_WIDENING), math.inf)
        self._widening = np.where(np.isfinite(growth), growth, _WIDENING)
        self.is_floor = np.array([k.unit == "variance" for k in space.declarations], bool)
        """The coordinates whose lower bound is the user's variance floor, which never widens."""
        self.room = self._widening * ~self.is_floor
        """How far each bound moves when it widens."""
        aliased, self.aliased_terms = _aliased(space, records)
        self.forgotten = np.isin(space.fields, ("initial", "initial_effect")) & markov
        """The coordinates of the first state, if known states at entry make them irrelevant."""
        self.forgotten &= (records.entry_states().sum(axis=1) == 1).all()
        self.unidentified = aliased | self.forgotten | _never_measured(space, records)
        """The coordinates that keep their starting values, as the data do not identify them."""

        # The search can leave a start beyond a bound by rounding alone, which does not widen it.
        room = widening * self.room * (self._beyond(start) > _NEAR / 2)
        self.lower, self.upper = np.minimum(lower, start - room), np.maximum(upper, start + room)
        sojourn = np.array([k.bounds is StayLaw.time_bounds for k in space.declarations], bool)
        self.speed_limit = None
        if widening and markov:
            rates = sojourn | np.isin(space.fields, ("stay_effect", HAZARD.name, INTENSITY))
            self.lower[rates], self.upper[rates] = -math.inf, math.inf
            longest = max(records.end_time.max() / units.time, 1.0)
            shortest, intensity = math.log(longest / MAX_CELLS) + _NEAR, space.fields == INTENSITY
            self.lower[sojourn] = np.minimum(shortest, start[sojourn])
            self.upper[intensity] = np.maximum(-shortest, start[intensity])
            self.room[rates] = 0.0
            self.declared = np.where(rates, (self.lower, self.upper), (lower, upper))
        elif HAZARD.name in space.fields and not space.base.has_hazards[space.base.timed].all():
            least = self.lower[sojourn & (room > 0)].min(initial=-math.log(most_sojourns))
            shortest = units.time * math.exp(least) / _MOST_SPEEDING
            self.speed_limit = SpeedLimit(terms, units.term_spread, shortest)
        self.lower[self.unidentified] = self.upper[self.unidentified] = start[self.unidentified]

    def reached(self, vector: Floats) -> tuple[Bools, Bools]:
        """The coordinates at their lower bound, and those at their upper."""
        moving = ~self.unidentified
        return moving & (vector <= self.lower + _NEAR), moving & (vector >= self.upper - _NEAR)

    def push(self, vector: Floats, gradient: Floats) -> Floats:
        """How much the objective rises beyond each bound that is reached, per factor of e."""
        low, high = self.reached(vector)
        outward = np.maximum(-gradient * low, gradient * high)
        return np.maximum(outward, 0) * self._widening / _WIDENING

    def speeding(self, vector: Floats) -> float:
        """How much the objective would rise, per factor of e, without the speed limit."""
        if self.speed_limit is None:
            return 0.0
        model = self._space.base.with_parameters(self._space.parameters(vector))
        return _STIFFNESS * float(self.speed_limit.excess(model).sum())

    def widened(self, vector: Floats, pressed: Bools) -> HASMM | None:
        """A start just beyond the `pressed` bounds, or None if none of them can widen."""
        widens = pressed & (self.room > 0)
        widens &= self._beyond(vector) < (_MOST_WIDENINGS - 0.5) * self.room
        beyond = np.where(self.reached(vector)[0], self.lower - _NEAR, self.upper + _NEAR)
        return self._space.model(np.where(widens, beyond, vector)) if widens.any() else None

    def _beyond(self, vector: Floats) -> Floats:
        lower, upper = self.declared
        return np.maximum(lower - vector, vector - upper)


def _declared(
    space: Unconstrained, records: Records, most_sojourns: float, variance_floor: float
) -> Floats:
    """(2, coordinates) the bounds that the parameters declare."""
    gap = typical_gap(records) / space.units.time
    terms = np.abs(records.periods()[2] / space.units.term_spread)
    limits = [Limits(gap, most_sojourns, variance_floor, terms.max(initial=1.0))] * len(space)
    # A hazard's effect is bounded by its own term, and not by a few outlying measurements.
    for index, k in np.ndenumerate(space.positions().get(HAZARD.name, np.zeros(0, int))):
        if k >= 0:
            usual = max(float(np.quantile(terms[:, index[-1]], 0.99)), 1.0)
            limits[k] = limits[k]._replace(extreme_term=usual)
    pairs = [
        declared.bounds(limit) if callable(declared.bounds) else declared.bounds
        for declared, limit in zip(space.declarations, limits, strict=True)
    ]
    bounds = np.reshape(pairs, (-1, 2)).T.astype(float)
    bounds[0, space.below_diagonal] = -math.inf
    return bounds


def _aliased(space: Unconstrained, records: Records) -> tuple[Bools, list[str]]:
    """The effects of terms that are constant or that combine earlier ones, and those terms."""
    aliased, model = np.zeros(len(space), bool), space.base
    if not model.terms:
        return aliased, []
    terms = records.take(records.weight > 0).periods()[2] / space.units.term_spread
    centred = terms - terms.mean(axis=0) if len(terms) else terms
    covariance = centred.T @ centred / max(len(terms), 1)
    named = np.zeros(len(model.terms), bool)
    for name, positions in space.positions().items():
        if "term" not in model.declarations[name].dims:
            continue
        free = np.flatnonzero(space.fields == name)
        # Each row of positions is a linear predictor. Ties make them share coordinates.
        design = positions.reshape(-1, len(model.terms), 1) == free
        gram = np.tensordot(design, covariance @ design, ([0, 1], [0, 1]))
        for k in range(len(free)):
            aliased[free[k]] = gram[k, k] < _COLLINEAR
            if not aliased[free[k]]:
                gram -= np.outer(gram[k], gram[k]) / gram[k, k]
        named |= design[..., aliased[free]].any(axis=(0, 2))
    return aliased, np.array(model.terms)[named].tolist()


def _never_measured(space: Unconstrained, records: Records) -> Bools:
    """The coordinates that describe only the values of a stream that has none."""
    idle, positions = np.zeros(len(space) + 1, bool), space.positions()
    unseen = np.count_nonzero(~np.isnan(records.values), axis=0) == 0
    for i, block, _ in space.base.each_block() if unseen.any() else ():
        absent = [d for d in block.streams if unseen[d]]
        for declared in block.parameters:
            if declared.name not in block.shared or len(absent) == len(block.streams):
                for axis in np.flatnonzero([dim.endswith("stream") for dim in declared.dims]):
                    idle[positions[declared.name][i].take(absent, axis)] = True
    return idle[:-1]
