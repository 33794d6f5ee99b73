"""The complete-data Fisher information, in blocks, estimated from a few weighted sojourns.

It scales the steps of both optimisers. An error in it slows them but cannot shift the maximum, so a
sample of sojourns, cut into short windows, is enough.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._arrays import ranges, softmax
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data.records import Records
from hasmm_ppl.exact.complete_data import Sojourns
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.parameters import chain_at, entries, values_of
from hasmm_ppl.model.summaries import transition_function
from hasmm_ppl.model.unconstrained import Unconstrained
from hasmm_ppl.seams import Family, Units
from hasmm_ppl.seams.stay_law import of_transition


class WeightedSojourns(NamedTuple):
    """A weighted subsample of the sojourns that were drawn, small enough to send and to store."""

    episode: Ints
    state: Ints
    first: Ints
    """The sojourn's first observation, counted from its episode's."""
    rows: Ints
    duration: Floats
    watched: Floats
    complete: Bools
    """False for a censored sojourn."""
    weight: Floats
    """The expected number of sojourns that this one stands for."""

    @classmethod
    def of(
        cls, records: Records, positions: Ints, sojourns: Sojourns, path_weight: Floats
    ) -> "WeightedSojourns":
        """Every sojourn, for episodes at `positions` in the cohort and (E, draws) weights."""
        episode = sojourns.path // path_weight.shape[1]
        _, first, stop = sojourns.segments[sojourns.segment].T
        return cls(
            positions[episode],
            sojourns.state,
            first - records.offsets[episode],
            stop - first,
            sojourns.duration,
            sojourns.watched,
            sojourns.following != CENSORED,
            path_weight.ravel()[sojourns.path],
        )

    @classmethod
    def join(cls, parts: Sequence["WeightedSojourns"]) -> "WeightedSojourns":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def from_columns(cls, columns: Floats) -> "WeightedSojourns":
        """The inverse of `np.array(sojourns, float)`."""
        episode, state, first, rows = columns[:4].astype(np.int64)
        return cls(episode, state, first, rows, columns[4], columns[5], columns[6] > 0, columns[7])

    def take(self, index: Any) -> "WeightedSojourns":
        return WeightedSojourns(*(array[index] for array in self))

    def observations(self, n_states: int) -> Floats:
        """(N,) the expected number of observations in each state."""
        return np.bincount(self.state, self.weight * self.rows, n_states).astype(float)

    def thinned(self, per_state: int, rng: np.random.Generator) -> "WeightedSojourns":
        """At most `per_state` sojourns of each state, favouring those with many observations."""
        parts = []
        for state in np.unique(self.state):
            indices = np.flatnonzero((self.state == state) & (self.weight > 0))
            rows = self.rows[indices]
            interest = 1 + rows / max(rows.mean() if indices.size else 0, 1)
            chosen, weight = thin(self.weight[indices], interest, per_state, rng)
            parts.append(self.take(indices[chosen])._replace(weight=weight))
        return WeightedSojourns.join(parts)


def thin(
    weight: Floats, interest: Floats, count: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Systematic sampling by weight * interest: indices, and weights that keep sums unbiased."""
    if len(weight) <= count:
        return np.arange(len(weight)), weight
    edges = np.cumsum(weight * interest)
    spacing = edges[-1] / count
    points = (np.arange(count) + rng.random()) * spacing
    chosen, times = np.unique(np.searchsorted(edges[:-1], points, "right"), return_counts=True)
    return chosen, times * spacing / interest[chosen]


_WINDOWS = 32
_EARLIER_ROWS = 4
_MOST_HAZARD = 15.0
_NODES, _WEIGHTS = np.array([0.113, 0.5, 0.887]), np.array([5, 8, 5]) / 18
"""Gauss-Legendre quadrature, over the share of a sojourn's cumulative hazard."""


class Block(NamedTuple):
    coordinates: Ints
    information: Floats


def information_blocks(
    space: Unconstrained,
    model: HASMM,
    records: Records,
    sojourns: WeightedSojourns,
    rng: np.random.Generator,
    share: float = 1.0,
) -> list[Block]:
    """Blocks that cover each coordinate once, for the cohort's share that `sojourns` stand for."""
    at, units = space.positions(), space.units
    features = np.column_stack([np.ones(records.n_episodes), records.terms / units.term_spread])
    initial = np.tile(model.parameters.initial, (records.n_episodes, 1))
    coordinates = np.column_stack([at["initial"], at["initial_effect"]]).ravel()
    blocks = [Block(coordinates, _softmax_information(initial, features, share * records.weight))]
    first, _, terms = records.periods()
    for i in np.flatnonzero(model.timed).tolist():
        in_state = sojourns.take(sojourns.state == i)
        # Terms that vary are taken from the middle of the sojourn.
        middle = in_state.first + (in_state.rows + 1) // 2
        scaled = terms[first[in_state.episode] + model.varies * middle] / units.term_spread
        state = _StateInformation(model, at, i, in_state, scaled, units)
        if model.has_hazards[i]:
            blocks += state.of_hazards()
        else:
            blocks.append(state.of_sojourn(space))
            blocks += [state.of_next_state()] if model.allowed[i].any() else []
        blocks += [state.of_measuring()] if model.informative else []
        for part in (part for block in model.blocks[i] for part in block.parts()):
            blocks.append(state.of_emission(part, _windows(records, in_state, part, rng)))
    return _disjoint(
        Block(coordinates[free], information[np.ix_(free, free)])
        for coordinates, information in blocks
        if (free := coordinates >= 0).any()
    )


def _disjoint(blocks: Iterable[Block]) -> list[Block]:
    """Add up the blocks that share a coordinate, as ties and effects on hazards make them do."""
    done: dict[int, Block] = {}
    owner: dict[int, int] = {}
    for k, block in enumerate(blocks):
        earlier = sorted({owner[c] for c in block.coordinates.tolist() if c in owner})
        if earlier or len(set(block.coordinates)) < len(block.coordinates):
            parts = [block, *map(done.pop, earlier)]
            coordinates = np.unique(np.concatenate([part.coordinates for part in parts]))
            block = Block(coordinates, np.zeros((len(coordinates),) * 2))
            for part in parts:
                where = np.searchsorted(coordinates, part.coordinates)
                np.add.at(block.information, np.ix_(where, where), part.information)
        done[k] = block
        owner |= dict.fromkeys(block.coordinates.tolist(), k)
    return list(done.values())


def _softmax_information(probability: Floats, features: Floats, weight: Floats) -> Floats:
    """Sum of weight * (diag(probability) - probability probability') (x) (features features')."""
    spread = probability[:, :, None] * (np.eye(probability.shape[1]) - probability[:, None, :])
    outer = weight[:, None, None] * features[:, :, None] * features[:, None, :]
    size = probability.shape[1] * features.shape[1]
    return np.tensordot(spread, outer, (0, 0)).transpose(0, 2, 1, 3).reshape(size, size)


class _StateInformation(NamedTuple):
    """The blocks of state i, from a sample of its sojourns."""

    model: HASMM
    at: dict[str, Ints]
    """The result of `Unconstrained.positions`."""
    i: int
    sojourns: WeightedSojourns
    terms: Floats
    """(sojourns, C) the terms, each divided by its spread."""
    units: Units

    def of_sojourn(self, space: Unconstrained) -> Block:
        """The expected information, where a censored sojourn counts as its cumulative hazard."""
        model, at, i, sojourns, terms, units = self
        p, law = model.parameters, model.laws()[i]
        ages, weight = law.quadrature(every=16)
        score = law.density_score(ages)
        by = {
            k.name: k.pull_back(law.values[k.name], s, units)
            for k, s in zip(law.parameters, score, strict=True)
        }
        space.through_ratios(by, i)
        log_stretch = chain_at(p, terms * units.term_spread, model.exits).log_stretch[:, i]
        age = np.maximum(sojourns.duration * np.exp(-log_stretch), 1e-300)
        events = sojourns.weight * np.where(sojourns.complete, 1.0, -law.log_survival(age))
        coordinates, stretches = [*(at[name][i] for name in by), *at["stay_effect"][i]], [terms]
        if "hazard_effect" in at:  # It shortens the sojourn by its transition's share.
            coordinates += list(at["hazard_effect"][i].ravel())
            stretches += [-share * terms for share in transition_function(p, model.allowed, i, 0)]
        features = np.column_stack([np.ones((len(age), len(by))), *stretches])
        by_stretch = [law.stretch_slopes() @ score] * (len(coordinates) - len(by))
        scores = np.array([*by.values(), *by_stretch])
        information = ((scores * weight) @ scores.T) * ((features.T * events) @ features)
        return Block(np.array(coordinates), information)

    def of_next_state(self) -> Block:
        """That of a multinomial regression on the sojourn's length and the terms."""
        model, at, i, sojourns, terms, units = self
        eta = chain_at(model.parameters, terms * units.term_spread, model.exits).eta[:, i]
        logit = eta + np.outer(sojourns.duration, model.parameters.beta[i])
        probability = softmax(np.where(model.allowed[i], logit, -np.inf))
        effects = [at[name][i] for name in ("transition_effect", "hazard_effect") if name in at]
        coordinates = np.column_stack([at["beta"][i], at["eta"][i], *effects]).ravel()
        length, weight = sojourns.duration / units.time, sojourns.weight * sojourns.complete
        features = np.column_stack([length, np.ones(len(length)), *[terms] * len(effects)])
        return Block(coordinates, _softmax_information(probability, features, weight))

    def of_hazards(self) -> Iterator[Block]:
        """For each transition, the integral of score score' dH, with the score of log h."""
        model, at, i, sojourns, terms, units = self
        p, duration = model.parameters, np.maximum(sojourns.duration, 1e-12 * units.time)
        for j, law in model.hazard_laws(i).items():
            hazard = -law.log_survival(duration)
            shares = -np.expm1(-np.outer(_NODES, np.clip(hazard, 1e-200, _MOST_HAZARD)))
            ages = np.maximum(law.quantile(shares.ravel()), 1e-200)
            by_value = law.density_score(ages) - law.survival_score(ages)
            coordinates, scores, log_ratio = [], [], p.eta[i, j]
            for declared, by in zip(map(of_transition, law.parameters), by_value, strict=True):
                coordinates.append(at[declared.name][i, j])
                scores.append(declared.pull_back(p[declared.name][i, j], by, units))
            if "hazard_effect" in at:
                coordinates += list(at["hazard_effect"][i, j])
                scores += list(np.tile(terms.T, len(_NODES)))
                log_ratio = log_ratio + terms * units.term_spread @ p["hazard_effect"][i, j]
            events = sojourns.weight * np.minimum(hazard * np.exp(log_ratio), _MOST_HAZARD)
            weighted = np.array(scores) * np.outer(_WEIGHTS, events).ravel()
            yield Block(np.array(coordinates), weighted @ np.transpose(scores))

    def of_measuring(self) -> Block:
        """For the log rate and the logits: that of all patterns, minus the unseen empty one's."""
        model, at, i, sojourns, *_ = self
        visits = model.parameters.sampling_rate[i] * sojourns.weight @ sojourns.watched
        seen = model.parameters.sampling_observed[i]
        empty_score, every = np.append(1.0, -seen), np.diag(np.append(1.0, seen * (1 - seen)))
        per_visit = every - np.prod(1 - seen) * np.outer(empty_score, empty_score)
        coordinates = np.append(at["sampling_rate"][i], at["sampling_observed"][i])
        return Block(coordinates, per_visit * visits)

    def of_emission(self, part: Family, windows: list[tuple[Floats, Floats, float]]) -> Block:
        """A family's information, carried over to the coordinates and the effects on its mean."""
        model, at, i, sojourns, terms, units = self
        values, units = values_of(model.parameters, i, part), units.of_streams(part.streams)
        where = [at[k.name][entries(k, i, part.streams)].ravel() for k in part.parameters]
        sizes = list(map(len, where))
        size, edges = sum(sizes), np.cumsum(sizes)[:-1]
        information = part.information(windows, values) if windows else np.zeros((size, size))
        for _ in ("rows", "columns"):
            pieces = []
            for declared, piece in zip(part.parameters, np.hsplit(information, edges), strict=True):
                value = getattr(values, declared.name)
                by = declared.pull_back(value, piece.reshape(-1, *value.shape), units)
                pieces.append(by.reshape(piece.shape))
            information = np.hstack(pieces).T
        # An effect on the mean acts as the mean does, times its term.
        means = np.flatnonzero(np.repeat([k.name == "mean" for k in part.parameters], sizes))
        n_terms, weight = terms.shape[1], sojourns.weight
        features = np.column_stack([np.ones(len(weight)), terms])
        outer = (features.T * weight) @ features / (weight.sum() or 1)
        source = np.append(np.arange(size), np.repeat(means, n_terms))
        term = np.append(np.zeros(size, int), np.tile(np.arange(n_terms) + 1, len(means)))
        effects = at["mean_effect"][i, list(part.streams)].ravel()[: len(means) * n_terms]
        information = information[np.ix_(source, source)] * outer[np.ix_(term, term)]
        return Block(np.concatenate([*where, effects]), information)


def _windows(
    records: Records, sojourns: WeightedSojourns, part: Family, rng: np.random.Generator
) -> list[tuple[Floats, Floats, float]]:
    """A sample of (times, values, weight) in which rare streams are represented.

    The information of some rows given earlier ones is that of all of them, minus that of the
    earlier ones. So a family that conditions on earlier sojourns gets a few earlier rows in each
    window, and those rows again as a window of negative weight.
    """
    values = records.values[:, part.streams]
    most_rows = int(np.clip(400 // len(part.streams), 6, 48))
    used = np.flatnonzero(~np.isnan(values).all(axis=1))
    # These are positions among the rows that are used.
    start = records.offsets[sojourns.episode]
    edges = start, start + sojourns.first, start + sojourns.first + sojourns.rows
    since, first, stop = np.searchsorted(used, edges)
    pieces = -((first - stop) // most_rows)
    owner = np.repeat(np.arange(len(pieces)), pieces)
    begin = first[owner] + most_rows * ranges(0 * pieces, pieces)[1]
    end, weights = np.minimum(begin + most_rows, stop[owner]), sojourns.weight[owner]
    earliest = np.maximum(begin - _EARLIER_ROWS * part.across_stays, since[owner])
    running = np.cumsum(np.vstack([np.zeros(values.shape[1]), ~np.isnan(values[used])]), axis=0)
    counts = running[end] - running[begin]
    interest = counts @ (1 / np.maximum(weights @ counts, 1e-12))
    windows = []
    for k, weight in zip(*thin(weights, interest, _WINDOWS, rng), strict=True):
        windows += [(used[earliest[k] : end[k]], weight), (used[earliest[k] : begin[k]], -weight)]
    return [(records.times[k], values[k], w) for k, w in windows if len(k)]
