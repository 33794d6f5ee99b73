"""The two tables through which the chain uses the emissions and the sojourn distributions.

In the emission table of equation (18), table[i, m, lag] is the log density of row m given the `lag`
rows before it, all in one sojourn in state i, for lags up to depth[i, m]. Sums along a diagonal
give log L_i of any run of rows. Blocks of streams are independent given the path, so their tables
add. An exactly timed row is in the same sojourn as the row before, so its lag cannot be 0.

The sojourn table of equation (16) splits each log density into a Gamma-like factor and a smooth
remainder, which is interpolated over log age.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import Records, log_jacobians
from hasmm_ppl.emissions.stacks import Stack, stack_of
from hasmm_ppl.errors import InputError
from hasmm_ppl.exact.forward.chain import Evidence
from hasmm_ppl.exact.forward.dynamics import DECAY, POWER, STENCIL, VALUE, SojournTable
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.parameters import add_pattern_gradient, by_group, entries, log_patterns
from hasmm_ppl.seams import Family, Rows, StayLaw
from hasmm_ppl.seams.family import Gradient, Values
from hasmm_ppl.stays.hazards import Competing, by_row

MAX_TABLE_BYTES = 4 * 2**30
_MEASUREMENTS_A_BATCH = 2048
ROUNDING_ACCURACY = 1e-12
BROKEN = -1e5
"""The log factor of a sojourn that begins where exact rows rule out a transition. It is finite
so that the reverse pass can subtract it again."""
# The range of ages, in time scales.
_YOUNGEST, _OLDEST = 1e-13, 1e7
_LEAST_LOG = -1e8
_FEWEST_KNOTS, _MOST_KNOTS = 4, 1024  # For each e-fold of age.
_STENCIL_ERROR = 0.005  # The error in the middle of a stencil, over the sixth difference.


def batches(records: Records, times_larger: int = 1) -> list[slice]:
    """Runs of episodes, large enough that the overhead of calling a family is small."""
    measurements = np.append(0, np.maximum(np.isfinite(records.values).sum(axis=1), 2).cumsum())
    weight = np.diff(measurements[records.offsets]) + 2
    edges, filled = [0], 0
    for e, size in enumerate(weight.tolist()):
        if filled and filled + size > times_larger * _MEASUREMENTS_A_BATCH:
            edges.append(e)
            filled = 0
        filled += size
    return list(map(slice, edges, [*edges[1:], len(weight)]))


class _Shared(NamedTuple):
    """A block of streams, and the states that have it."""

    block: Family
    states: Ints
    among: Ints | slice
    """The same states, as a slice if they are neighbours, which avoids a copy."""
    rows: Rows
    entries: dict[str, tuple[Any, ...]]
    """The index of their part of each parameter, which has the axis of groups first."""


class Emissions:
    """The emission densities of the rows of some episodes, under one set of parameters."""

    def __init__(self, model: HASMM, p: Parameters, records: Records):
        self.model, self.records = model, records
        self._terms = records.terms_before() if model.terms and "mean" in model.effects else None
        self._row_group = np.repeat(records.group, np.diff(records.offsets))
        jacobian = log_jacobians(model, records.values)[:, None]
        self._known = np.where(records.permitted, jacobian, -np.inf)
        self._any_exact = records.exact.any()
        blocks = [block for in_state in model.blocks for block in in_state]
        self._shared = [self._share(b) for k, b in enumerate(blocks) if b not in blocks[:k]]
        self._summing: dict[int, Any] = {}
        self._set(p)

    def at(self, p: Parameters) -> "Emissions":
        """The same rows under other parameters, which is quicker than starting afresh."""
        other = object.__new__(Emissions)
        vars(other).update(vars(self))
        other._set(p)
        return other

    def _share(self, block: Family) -> _Shared:
        records, streams = self.records, np.array(block.streams)
        states = np.flatnonzero([block in blocks for blocks in self.model.blocks])
        among = slice(states[0], states[-1] + 1) if np.ptp(states) < len(states) else states
        index = {}
        for declared in block.parameters:
            of_streams = entries(declared, 0, block.streams)[1:]
            if isinstance(among, slice) and all(isinstance(axis, slice) for axis in of_streams):
                index[declared.name] = slice(None), among, *of_streams
            else:
                index[declared.name] = slice(None), *np.ix_(states, *[streams] * len(of_streams))
        values = np.ascontiguousarray(records.values[:, streams])
        return _Shared(block, states, among, Rows(records.times, values, records.offsets), index)

    def _set(self, p: Parameters) -> None:
        self.p = p
        self._stacks: list[tuple[_Shared, Stack]] = []
        for shared in self._shared:
            block, states, _, rows, index = shared
            values = {name: by_group(p, name)[where].copy() for name, where in index.items()}
            if "mean" in values:
                values["mean"] = self._by_row(values["mean"])
            if "mean" in values and self._terms is not None:
                effect = self._by_row(by_group(p, "mean_effect")[index["mean"]])
                values["mean"] = values["mean"] + _along_terms(effect, self._terms)
            stack = stack_of(block)(block, len(states), rows, self.records.group, Values(**values))
            self._stacks.append((shared, stack))

    def _by_row(self, values: Floats) -> Floats:
        return values if len(values) == 1 else values.take(self._row_group, axis=0)

    def log_factor(self) -> Floats:
        """(M, N) each row's log factor from known states, the Jacobian and informative sampling."""
        if self.model.informative:
            return self._known + log_patterns(self.p, self.records.values)
        return self._known.copy()

    def depth(self, negligible: float) -> Ints:
        """(N, M) how many earlier rows each row is conditioned on."""
        depth = np.zeros(self._known.shape[::-1], np.int64) + self.records.exact
        for shared, stack in self._stacks:
            depth[shared.among] = np.maximum(depth[shared.among], stack.depth(negligible))
        return depth

    def evidence(self, depth: Ints) -> Evidence:
        """The emission table to this depth, not raised to any power."""
        window = int(depth.max(initial=0)) + 1
        if 8 * depth.size * window > MAX_TABLE_BYTES:
            raise InputError(
                f"an episode of {depth.shape[1]:,} observations has {window:,} of them within the "
                f"memory of one kernel, which needs more than {MAX_TABLE_BYTES >> 30} GiB; thin "
                "the observations, or use a shorter length scale"
            )
        table, log_factor = np.zeros((*depth.shape, window)), self.log_factor()
        for shared, stack in self._stacks:
            each = stack.conditionals(depth[shared.among])
            if isinstance(each, np.ndarray) and each.min(initial=0) > -np.inf:
                lags = each.shape[2] if each.shape[2] > 1 else window  # One column serves all.
                table[shared.among, :, :lags] += each
                continue
            for i, conditionals in zip(shared.states.tolist(), each, strict=True):
                add_block(table[i], log_factor[:, i], conditionals)
        if self._any_exact:
            table[:, :, 0] += BROKEN * (self.records.exact & (depth > 0))
        return Evidence(self.records.times, table, depth, 1.0, log_factor)

    def pull_back(
        self, depth: Ints, table_bar: Floats, factor_bar: Floats, into: Parameters
    ) -> None:
        """Add the gradient of sum(table_bar * table) and of sum(factor_bar * log_factor)."""
        for shared, stack in self._stacks:
            self._add(shared, stack.pull_back(depth[shared.among], table_bar[shared.among]), into)
        if self.model.informative:
            add_pattern_gradient(self.p, self.records.values, factor_bar, into)

    def segments(self, segments: Ints, weight: Floats, into: Parameters) -> Floats:
        """The log factor of each run of rows as one sojourn. Adds their weighted sum's gradient."""
        (state, first, stop), factor, result = segments.T, self.log_factor(), np.zeros(len(weight))
        ruled_out = np.isneginf(factor)
        for column, scale in ((np.where(ruled_out, 0.0, factor), 1.0), (ruled_out, -np.inf)):
            if column.any():
                running = np.vstack([np.zeros(factor.shape[1]), np.cumsum(column, axis=0)])
                total = running[stop, state] - running[first, state]
                result[total != 0] += scale * total[total != 0]
        for shared, stack in self._stacks:
            chosen = np.flatnonzero(np.isin(state, shared.states) & (stop > first))
            if chosen.size:
                position = np.searchsorted(shared.states, state[chosen])
                density, gradient = stack.segments(
                    position, first[chosen], stop[chosen], weight[chosen]
                )
                result[chosen] += density
                self._add(shared, gradient, into)
        if self.model.informative and weight.any():
            steps = np.zeros((len(factor) + 1, factor.shape[1]))
            np.add.at(steps, (np.r_[first, stop], np.r_[state, state]), np.r_[weight, -weight])
            add_pattern_gradient(self.p, self.records.values, np.cumsum(steps[:-1], axis=0), into)
        return result

    def _add(self, shared: _Shared, gradient: Gradient, into: Parameters) -> None:
        for name, by_entry in gradient.items():
            whole, index = by_group(into, name), shared.entries[name]
            if name == "mean" and self._terms is not None:
                effect = by_group(into, "mean_effect")
                if len(effect) == 1:
                    effect[index] += np.tensordot(by_entry, self._terms, (0, 0))
                else:
                    by_effect = by_entry[..., None] * self._terms[:, None, None]
                    effect[index] += self._by_group(by_effect, len(effect))
            if name == "mean" or len(whole) == 1:
                by_entry = self._by_group(by_entry, len(whole))
            whole[index] += by_entry

    def _by_group(self, by_row: Floats, groups: int) -> Floats:
        """The adjoint of `_by_row`."""
        if len(by_row) == groups == 1:
            return by_row
        flat = by_row.reshape(len(by_row), math.prod(by_row.shape[1:]))
        if groups == 1:
            return (np.ones(len(flat)) @ flat).reshape(by_row.shape[1:])
        if groups not in self._summing:
            from scipy.sparse import csc_array

            rows = np.arange(len(flat) + 1)
            ones = np.ones(len(flat)), self._row_group, rows
            self._summing[groups] = csc_array(ones, shape=(groups, len(flat)))
        return (self._summing[groups] @ flat).reshape(groups, *by_row.shape[1:])


def _along_terms(effect: Floats, terms: Floats) -> Floats:
    """(M, S, d) from (M or 1, S, d, C) effects and (M, C) terms."""
    if len(effect) == 1:
        return np.tensordot(terms, effect[0], (1, 2))
    return np.einsum("msdc,mc->msd", effect, terms)


def add_block(table: Floats, log_factor: Floats, conditionals: Floats) -> None:
    """Add a block's (M, lags) conditionals to one state's. A density of 0 rules the state out."""
    if conditionals.shape[1] == 1:
        impossible = conditionals == -np.inf
        log_factor[impossible[:, 0]] = -np.inf
        table += np.where(impossible, 0.0, conditionals)
    else:
        table[:, : conditionals.shape[1]] += conditionals


class _Tabulated(NamedTuple):
    factor: Floats
    curved: bool
    first_log_age: float
    knots_an_e_fold: float
    size: int
    remainder: Floats
    survival: Floats
    envelope: Floats


def sojourn_table(
    laws: Sequence[StayLaw], accuracy: float = ROUNDING_ACCURACY, oldest: float = math.inf
) -> SojournTable:
    """Tabulate the distributions, with knots close enough to interpolate to within `accuracy`.

    The accuracy is relative to 1 + |log v|. The caller must need no age beyond `oldest`.
    """
    (rows, first_hazard), columns = by_row(laws), []
    each = [
        _tabulate(law, accuracy, oldest, k >= len(laws)) for k, law in enumerate(timed_laws(rows))
    ]
    for values in zip(*each, strict=True):
        if not isinstance(values[0], np.ndarray):
            columns.append(np.array(values))
            continue
        widest = np.max([value.shape for value in values], axis=0)
        columns.append(np.zeros((len(each), *widest)))
        for padded, value in zip(columns[-1], values, strict=True):
            padded[tuple(map(slice, value.shape))] = value
    table = SojournTable(np.array([law.instant for law in laws]), first_hazard, *columns)
    for i in np.flatnonzero(first_hazard).tolist():
        table.factor[i, VALUE, [POWER, DECAY]], table.curved[i] = (laws[i].power, 0.0), True
    return table


def timed_laws(laws: Sequence[StayLaw]) -> list[StayLaw]:
    """The distributions, with a timed one in place of each instant one, so that all have ages."""
    stand_in = next(law for law in laws if not law.instant)
    return [stand_in if law.instant else law for law in laws]


def oldest_age(law: StayLaw) -> float:
    """The age up to which a distribution is tabulated. Longer sojourns count as impossible."""
    if isinstance(law, Competing):
        return min(map(oldest_age, law.laws))
    table = _tabulate(law, ROUNDING_ACCURACY, math.inf, False)
    return math.exp(table.first_log_age + (table.size - 1) / table.knots_an_e_fold)


@lru_cache(maxsize=256)
def _tabulate(law: StayLaw, accuracy: float, oldest: float, of_transition: bool) -> _Tabulated:
    a, b, scale = law.power, law.decay, law.time_scale()
    by_a, by_b = law.differentiate(lambda nudged: (nudged.power, nudged.decay)).T[..., None]
    # rho counts as constant before the first knot, so under a pole the knots must start early.
    oldest = min(_OLDEST * scale, 8 * max(oldest, scale))
    early = 0.1 < a < 1 and (b == 0 or of_transition)
    youngest = _YOUNGEST * scale * (1e-7 ** (1 / a) if early else 1.0)
    if not 0 < youngest < oldest < math.inf:
        raise InputError(f"the sojourn distribution {law} is too wide to be tabulated")
    knots, excess = _FEWEST_KNOTS, math.inf
    with np.errstate(all="ignore"):
        while excess > 1:
            # Knots sit at whole multiples of their spacing, so they are the same for all.
            ends = [round(math.log(age) * knots) for age in (youngest, oldest)]
            x = np.arange(*ends) / knots
            log_v, log_s = law.log_density(np.exp(x)), law.log_survival(np.exp(x))
            usable = np.flatnonzero((log_v > _LEAST_LOG) & (log_s > _LEAST_LOG))
            if usable.size > STENCIL and np.ptp(usable) >= usable.size:
                raise InputError(
                    f"the sojourn distribution {law} is zero or not a number at some ages"
                )
            x, log_v, log_s = x[usable], log_v[usable], log_s[usable]
            age, size = np.exp(x), 1 + np.abs(log_v) + np.abs(x)
            rho, survival = log_v - (a - 1) * x + b * age, log_s + b * age
            errors = _STENCIL_ERROR * np.abs(np.diff([rho, survival], STENCIL)) / size[STENCIL:]
            excess = errors.max() / accuracy if errors.size else 64.0
            if knots == _MOST_KNOTS:
                break
            if excess > 1:
                knots = min(knots * 2 ** math.ceil(math.log2(excess) / STENCIL), _MOST_KNOTS)
        if excess > max(1.0, 1e-8 / accuracy) or not errors.size:
            raise InputError(
                f"the sojourn distribution {law} is too rough or too narrow to be tabulated"
            )
        score, survival_score = law.density_score(age), law.survival_score(age)
        # Increasing the age is the same as shrinking the distribution.
        score = np.vstack([-1 - law.stretch_slopes() @ score, score])
        remainder = np.vstack(
            [rho, score[0] - (a - 1) + b * age, score[1:] - by_a * x + by_b * age]
        )
        survivals = np.vstack([survival, -law.stretch_slopes() @ survival_score, survival_score])
    survivals[:, 0] = 0.0  # The first knot stands for age 0.

    middle = remainder[:, [np.argmin(np.abs(age - scale))]]
    noise = 1e-9 * np.vstack([1e-3 * size, size + np.abs(score) + np.abs(middle[1:])])
    curved = bool((np.abs(remainder - middle) > noise).any())
    factor = np.hstack([np.vstack([a, 0, by_a]), np.vstack([b, 0, by_b]), middle * (not curved)])
    bounded = [law.log_hazard(age), log_s] if of_transition else [rho] * curved
    envelope = np.zeros((2 + 2 * of_transition, len(age)))
    sides = itertools.product(bounded, (np.maximum, np.minimum))
    for side, (values, extreme) in zip(envelope, sides, strict=False):
        rise = extreme.accumulate((np.diff(values) / np.diff(age))[::-1])[::-1]
        side[1:] = np.cumsum(rise * np.diff(age))
    tables = np.nan_to_num(remainder) * curved, np.nan_to_num(survivals), envelope
    return _Tabulated(factor, curved, x[0], float(knots), len(x), *tables)
