"""What a fit may change: the free coordinates, their bounds and their prior."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from hasmm_ppl._arguments import check_positive
from hasmm_ppl._names import listing, named, option
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints, PathLike, Seed
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records
from hasmm_ppl.data.scales import units_of
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.engine import check_lengths
from hasmm_ppl.exact.markov import remains_markov
from hasmm_ppl.learning.bounds import Bounds
from hasmm_ppl.model import HASMM, Covariate
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.parameters import HAZARD, log_patterns
from hasmm_ppl.model.unconstrained import Unconstrained
from hasmm_ppl.model.validity import reachable
from hasmm_ppl.seams import Rows


@dataclass(frozen=True, kw_only=True)
class Request:
    """The checked arguments of `fit` that both of its objectives use."""

    cohort: Cohort
    records: Records
    """The cohort bound to `start`, with its case weights."""
    start: HASMM
    is_blank: bool
    """Whether `start` gives only the structure, so that the fit must find starting values."""
    reorder: bool
    """Whether the user gave the states no order, so that they are to be sorted by risk."""
    fixed: tuple[str, ...]
    tied: tuple[tuple[str, ...], ...]
    weights: str | None
    seed: Seed
    progress: bool | None
    checkpoint: PathLike | None
    workers: int | None

    @property
    def mean_weight(self) -> float:
        return float(self.records.weight.mean())


HAZARD_DEVIATION = "hazard_deviation"
"""The prior's key that partially pools the effects on the hazards into one state."""
_WEAK_ON_HAZARDS = {HAZARD.name: 0.75, HAZARD_DEVIATION: 0.2}
_ON_A_BOUND = 1e-6
"""A coordinate this close to a bound is on it, because rounding can leave it just inside."""


class Problem:
    """The models that a fit from `start` can reach. See `Bounds` for `widening`."""

    def __init__(
        self,
        start: HASMM,
        records: Records,
        fixed: Iterable[str] | Constraints,
        prior: Mapping[str, float],
        variance_floor: float,
        widening: bool = False,
    ):
        self.records, self.prior, self.variance_floor = records, prior, variance_floor
        self.constraints, self._widening = Constraints.of(start, fixed), widening
        self.markov = remains_markov(start, self.constraints)
        """Whether all those models are Markov, so that the exact likelihood is cheap."""
        self.space = Unconstrained(start, self.constraints, units_of(records))
        self.start = self.space.vector(start.parameters)
        self.precision = np.array([prior.get(field, math.inf) ** -2 for field in self.space.fields])
        # A variance is a sum over a row of the Cholesky factor, so its prior is divided up.
        self.precision[self.space.below_diagonal] *= len(start.streams)
        self._pools = self._pool_hazard_effects() if HAZARD_DEVIATION in prior else []
        self.bounds = bounds = Bounds(self.space, records, variance_floor, widening, self.markov)
        self.lower, self.upper, self.speed_limit = bounds.lower, bounds.upper, bounds.speed_limit

    @classmethod
    def at_unit_weight(
        cls,
        start: HASMM,
        records: Records,
        fixed: Constraints,
        prior: Mapping[str, float],
        variance_floor: float,
    ) -> "Problem":
        """The problem of a likelihood fit, with its objective divided by the mean case weight.

        The tolerances, the damping and the thresholds of flatness all assume that scale.
        """
        mean = records.weight.mean()
        prior = {name: sd * mean**0.5 for name, sd in prior.items()}
        records = records._replace(weight=records.weight / mean)
        return cls(start, records, fixed, prior, variance_floor, widening=True)

    def starting_at(self, start: HASMM, prior: Mapping[str, float] | None = None) -> "Problem":
        """The same problem from another start, and perhaps under another prior."""
        prior = self.prior if prior is None else prior
        return Problem(
            start, self.records, self.constraints, prior, self.variance_floor, self._widening
        )

    def model(self, vector: Floats) -> HASMM:
        """The model at these coordinates. It is not checked again, since the start was."""
        return self.space.base.with_parameters(self.space.parameters(vector))

    def is_feasible(self, model: HASMM) -> bool:
        """Whether the engine can evaluate the model, which the bounds alone do not ensure."""
        try:
            for name, declared in model.declarations.items():
                if declared.support == "covariance":  # Rounding can make it singular.
                    declared.check(model.parameters[name])
            for _, block, values in model.each_block():
                block.check(values)
            # Effects and shapes multiply, so together they can make sojourns too short.
            if model.terms or not self.markov:
                check_lengths(model, self.records, markov=self.markov, passes=math.inf)
        except InputError:
            return False
        return True

    def log_prior(self, vector: Floats) -> tuple[float, Floats]:
        """The log prior density, up to a constant, and its gradient."""
        scores = self.standardised(vector)
        return -float(scores @ scores) / 2, -self.standardised(scores)

    def standardised(self, vectors: Floats) -> Floats:
        """The vectors, along the last axis, times the square root of the prior's precision."""
        scores = vectors * np.sqrt(self.precision)
        for pool, slack in self._pools:
            scores[..., pool] -= slack * scores[..., pool].mean(axis=-1, keepdims=True)
        return scores

    def blocked(self, vector: Floats, gradient: Floats) -> Bools:
        """The coordinates that are on a bound, with a gradient that points beyond it."""
        room = np.where(gradient < 0, vector - self.lower, self.upper - vector)
        return (room <= _ON_A_BOUND) & (gradient != 0)

    def start_within_limits(self) -> HASMM:
        return self.space.model(np.clip(self.start, *self.bounds.declared))

    def _pool_hazard_effects(self) -> list[tuple[Ints, float]]:
        """A term's effects on the transitions into one state are a shared effect plus deviations.

        With the shared effect integrated out, `precision` is that of the deviations. Each pool's
        coordinates are returned with its slack, the share by which its mean is shrunk less.
        """
        shared, deviation = self.prior.get(HAZARD.name, math.inf), self.prior[HAZARD_DEVIATION]
        by_pool, pools, taken = self.space.positions()[HAZARD.name], [], [-1]
        for pool in by_pool.reshape(len(by_pool), -1).T:
            if (members := np.setdiff1d(pool, taken)).size:  # A tie may have joined two pools.
                self.precision[members], taken = deviation**-2, [*taken, *members]
                slack = 1 - deviation / math.sqrt(deviation**2 + len(members) * shared**2)
                pools.append((members, slack))
        return pools


def unpooled_weak_prior(model: HASMM) -> dict[str, float]:
    return {name: float(declared.weak) for name, declared in model.declarations.items()}


def prior_spreads(prior: str | Mapping[str, float] | None, model: HASMM) -> dict[str, float]:
    """For each parameter with a prior, the standard deviation of its normal coordinates."""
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


def episode_weights(cohort: Cohort, column: str | None) -> Floats:
    """(E,) the case weights in the cohort's covariate `column`, or ones if that is None."""
    if column is None:
        return np.ones(len(cohort))
    values = named(column, cohort.covariates) if isinstance(column, str) else None
    if values is None:
        raise InputError(
            f"weights must name one of the cohort's covariates ({listing(cohort.covariates)}), "
            f"not {column!r:.60}; read the column with covariates="
        )
    weights = np.empty(len(cohort))
    for e, value in enumerate(values.tolist()):
        try:
            weights[e] = Covariate(column).encode(value)[0]
            if weights[e] < 0:
                raise InputError(f"{column!r} is {value}")
        except InputError as error:
            raise InputError(
                f"episode {cohort.episodes[e]}: {error}; a weight must be a non-negative number"
            ) from None
    if not weights.any():
        raise InputError(f"every weight in {column!r} is 0, which leaves nothing to fit")
    return weights


MOST_CORRELATED_STREAMS = 64
_MOST_SPREADS = 1e7
"""Beyond this many spreads from the median, one value's log density swamps all the others."""


def check_fittable(problem: Problem, cohort: Cohort) -> None:
    model, records = problem.space.base, problem.records
    parts = [part for _, block, _ in model.each_block() for part in block.parts()]
    widest = max((len(part.streams) for part in parts), default=0)
    if widest > MOST_CORRELATED_STREAMS:
        raise InputError(
            f"a fit takes at most {MOST_CORRELATED_STREAMS} correlated streams, not "
            f"{widest}; choose fewer, or set independent=True"
        )
    for e in np.flatnonzero((records.end_time == 0) & (records.outcome != CENSORED)).tolist():
        raise InputError(
            f"episode {cohort.episodes[e]} has an outcome at time 0, where the density of a "
            "sojourn is zero or infinite; give it a positive end_time, or read the cohort with "
            + option("zero_length", "drop", "lengthen")
        )
    units = problem.space.units
    for row, d in np.argwhere(np.abs(records.values - units.centre) > _MOST_SPREADS * units.spread):
        raise InputError(
            f"episode {cohort.episodes[cohort.episode_of_observation[row]]}: {model.streams[d]!r} "
            f"is {records.values[row, d]:g}, over {_MOST_SPREADS:g} spreads from its median; "
            "declare it missing, or clip the stream"
        )
    check_lengths(model, records, cohort.episodes, markov=problem.markov, passes=math.inf)
    follows, possible = reachable(model.allowed), _possible_states(model, records)
    for e, outcome in enumerate(records.outcome):
        states = _last_states(model, records, e, follows, possible)
        agrees = states.any() if outcome == CENSORED else states[outcome]
        if not agrees and not records.open_rows[e].any():  # Such an episode may have ended.
            raise InputError(
                f"episode {cohort.episodes[e]} is impossible under the starting model: no path "
                "of allowed transitions agrees with its outcome, known states and measurements"
            )


def _possible_states(model: HASMM, records: Records) -> Bools:
    """(n, N) the states that agree with what is known, measured and missing."""
    possible, depth = records.permitted.copy(), np.zeros(len(records.times), np.int64)
    for i, block, p in model.each_block():
        if not block.continuous:
            rows = Rows(records.times, records.values[:, list(block.streams)], records.offsets)
            possible[:, i] &= block.conditionals(rows, p, depth)[:, 0] != -np.inf
    if model.informative:
        possible &= np.isfinite(log_patterns(model.parameters, records.values))
    return possible


def _last_states(model: HASMM, records: Records, e: int, follows: Bools, possible: Bools) -> Bools:
    """The states that episode e can be in at its end."""
    states, now = model.parameters.initial > 0, 0.0
    first, stop = records.offsets[e : e + 2]
    for row in first + np.flatnonzero((model.timed & ~possible[first:stop]).any(axis=1)):
        states = (states @ follows if records.times[row] > now else states) & possible[row]
        now = records.times[row]
    if records.end_time[e] > now:
        return states @ follows
    return states | (states @ model.allowed & ~model.timed)
