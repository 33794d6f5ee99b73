"""Starting values.

The last part of each ended episode goes to its outcome, known states to themselves, and the rest
to k-means clusters of values smoothed over time. Restarts differ in the size of that last part,
in the smoothing and in the clusters' seeds.

The state takes a donor's emissions, so its old rows merge into the other states, and the donor's
are shared out anew. Clusters of readings never suggest a state for outliers, so a transient state
is also tried as a brief and noisy copy. And since maxima can differ in the chain alone, by how
often the path switches, the last move makes all stays briefer.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hasmm_ppl._names import match
from hasmm_ppl._types import CENSORED, Floats, Ints
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records
from hasmm_ppl.data.scales import units_of
from hasmm_ppl.emissions.starts import start_states
from hasmm_ppl.learning.problem import Problem, prior_spreads
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints
from hasmm_ppl.model.summaries import eventual_risk, time_to_end
from hasmm_ppl.seams import Rows

_LAST_PARTS = (0.3, 0.12, 0.5, 0.2)
_SMOOTHING_ROWS = (1, 3, 0)
_UNLABELLED = -1
_FIRMER = {"beta": 1.5, "covariance": 0.7, "shape": 0.7}


def early_prior(guess: HASMM) -> dict[str, float]:
    """It keeps the first steps from a guess from ruling out a move or a variance for good."""
    return prior_spreads("weak", guess) | _FIRMER


def starting_model(
    blank: HASMM, records: Records, restart: int, variance_floor: float, rng: np.random.Generator
) -> HASMM:
    """A guess with exponential stays and no duration dependence, where `fixed` then holds them."""
    units = units_of(records)
    last_part = _LAST_PARTS[restart % len(_LAST_PARTS)]
    episode = np.repeat(np.arange(records.n_episodes), np.diff(records.offsets))
    z = np.clip((records.values - units.centre) / units.spread, -8, 8)
    features = _smooth(z, episode, _SMOOTHING_ROWS[restart % len(_SMOOTHING_ROWS)])
    evident = _evident_labels(blank, records, episode, last_part)
    label = _cluster(blank, features, evident, records.times, rng)

    mean = np.array([_mean(z[label == i], pseudo_count=1) for i in range(blank.n_states)])
    centres, by_block, values = units.centre + mean * units.spread, {}, []
    for i, block, _ in blank.each_block():
        if block not in by_block:
            own = list(block.streams)
            given = label, centres[:, own], units.of_streams(own), variance_floor
            by_block[block] = start_states(
                block, Rows(records.times, records.values[:, own], records.offsets), *given
            )
        values.append(by_block[block][i])
    typical = units.time * np.where(blank.absorbing, last_part, (1 - last_part) / 2)
    laws = [law.start(stay) for law, stay in zip(blank.law_types, typical, strict=True)]
    return blank.replace(parameters=blank.with_values(laws, values), **_chain(blank, records))


def _mean(values: Floats, pseudo_count: float) -> Floats:
    return np.nansum(values, axis=0) / ((~np.isnan(values)).sum(axis=0) + pseudo_count)


def _smooth(z: Floats, episode: Ints, reach: int) -> Floats:
    """Means over `reach` rows either side within an episode; 0 where there is no reading."""
    seen, filled = ~np.isnan(z), np.nan_to_num(np.clip(z, -4, 4))
    total, count = filled.copy(), seen.astype(float)
    for lag in range(1, reach + 1):
        together = (episode[lag:] == episode[:-lag])[:, None]
        for into, source in ((total, filled), (count, seen)):
            into[lag:] += source[:-lag] * together
            into[:-lag] += source[lag:] * together
    return total / np.maximum(count, 1)


def _evident_labels(blank: HASMM, records: Records, episode: Ints, last_part: float) -> Ints:
    outcome = records.outcome[episode]
    late = (outcome != CENSORED) & (records.times >= (1 - last_part) * records.end_time[episode])
    late &= blank.timed[outcome]
    known = records.permitted.sum(axis=1) == 1
    return np.where(known, records.permitted.argmax(axis=1), np.where(late, outcome, _UNLABELLED))


def _cluster(
    blank: HASMM, features: Floats, label: Ints, times: Floats, rng: np.random.Generator
) -> Ints:
    """Give the unlabelled rows to transient states. A state with known rows keeps their centre."""
    from scipy.cluster.vq import vq

    transient, open_rows = np.flatnonzero(~blank.absorbing), label == _UNLABELLED
    if transient.size == 0 or not open_rows.any():
        return np.where(open_rows, rng.integers(blank.n_states, size=len(label)), label)
    points = features[open_rows]
    centres = points[rng.integers(len(points), size=len(transient))]
    nearest = np.full(len(points), -1)
    for _ in range(8):
        for k, state in enumerate(transient):
            members = features[label == state] if state in label else points[nearest == k]
            if len(members):
                centres[k] = members.mean(axis=0)
        # Rounding lets ties fall the same way in every unit.
        nearest = vq(points.round(6), centres.round(6))[0]
    onward = blank.allowed[np.ix_(transient, transient)] | np.eye(len(transient), dtype=bool)
    if not onward.all() and not np.isin(transient, label).any():
        # The states are not interchangeable, and are likely listed as they come in time.
        total, count = (np.bincount(nearest, x, len(transient)) for x in (times[open_rows], None))
        nearest = np.argsort(np.argsort(total / np.maximum(count, 1)))[nearest]
    labelled = label.copy()
    labelled[open_rows] = transient[nearest]
    return labelled


def _chain(blank: HASMM, records: Records) -> dict[str, Floats]:
    """About two transient stays an episode, and each ending as often as it was seen."""
    ends, others = blank.absorbing, max(int((~blank.absorbing).sum()) - 1, 1)
    endings = np.array([np.count_nonzero(records.outcome == i) + 0.5 for i in range(len(ends))])
    ending_share = endings / (records.n_episodes + 1)
    initial = np.where(ends, 0.1 * ending_share, 1 / (others + 1)) * (blank.parameters.initial > 0)
    odds = np.where(ends, ending_share, 1 / others)
    return {
        "initial": initial / initial.sum(),
        "eta": np.log(odds) * blank.allowed,
    }


_BRIEFER = 8.0
_JITTER = 0.2
"""In coordinates, so that a copy does not sit on a saddle with its donor."""


class Move(NamedTuple):
    state: int
    brief: bool


def moves_from(model: HASMM, rows: Floats) -> list[Move]:
    """Given the (N,) rows that each state explains. The fewer, the less sure, so those go first."""
    rarest = [i for i in np.argsort(rows, kind="stable").tolist() if model.timed[i]]
    moves = [Move(i, brief) for i in rarest for brief in (False, True)[: 2 - model.absorbing[i]]]
    return moves if len(rarest) > 1 else []


def moved(
    model: HASMM, rows: Floats, move: Move, plain: Problem, rng: np.random.Generator
) -> HASMM:
    """The model after the move, with the chain of a `plain` guess, and within its constraints.

    A maximum's own chain has ruled moves out, which the new state may need.
    """
    space, guess, state = plain.space, plain.space.base, move.state
    odds = (rows + 1) * model.timed * (np.arange(model.n_states) != state)
    source = np.arange(model.n_states)
    source[state] = rng.choice(model.n_states, p=odds / odds.sum())

    laws = [type(law).start(law.mean()) for law in model.laws()]
    laws[state] = guess.laws()[state].stretched(-np.log(_BRIEFER) * move.brief)
    p = guess.with_values(laws, [vars(values) for _, _, values in guess.each_block()])
    emitted = [name for name, own in model.declarations.items() if "stream" in own.dims]
    p = p.replace(**{name: model.parameters[name][source] for name in emitted})
    if move.brief:
        p.noise_variance[state] = 4 * p.noise_variance[state] + np.diag(p.covariance[state]) / 2
        p.covariance[state] *= 2

    vector = space.vector(p)
    jittered = [own.name in emitted and own.unit != "variance" for own in space.declarations]
    vector += rng.normal(0, _JITTER, len(vector)) * (space.states == state) * jittered
    return _within(plain, vector)


def hurried(model: HASMM, plain: Problem) -> HASMM:
    """The model with all its stays briefer, as far as its constraints allow."""
    laws = [law.stretched(-np.log(_BRIEFER)) for law in model.laws()]
    p = model.with_values(laws, [vars(values) for _, _, values in model.each_block()])
    return _within(plain, plain.space.vector(p))


def _within(plain: Problem, vector: Floats) -> HASMM:
    vector = np.where(np.isfinite(vector), vector, plain.start)  # A chance can be 0.
    return plain.space.model(np.clip(vector, plain.lower, plain.upper))


def arranged(
    model: HASMM, cohort: Cohort, constraints: Constraints
) -> tuple[HASMM, tuple[str, ...]]:
    """A fit whose states came with no order, put in order; and the new name of each old state."""
    if constraints.depend_on_order:
        return model, model.states
    singled_out = filter(None, (match(label, model.states) for label in constraints.labels))
    names = names_by_risk(model, [*known_names(cohort), *singled_out])
    return order_by_risk(model.replace(states=names), keep_names=names), names


def order_by_risk(model: HASMM, keep_names: Iterable[str] = ()) -> HASMM:
    """List the transient states by rising risk; at equal risk, by falling time to the end."""
    return model.replace(states=names_by_risk(model, keep_names)).reorder(_risk_order(model))


def names_by_risk(model: HASMM, keep_names: Iterable[str]) -> tuple[str, ...]:
    """Each state's name once the numbered ones, those not in `keep_names`, count up in risk."""
    kept = {*keep_names, *model.outcomes}
    numbered = [i for i in _risk_order(model) if model.states[i] not in kept]
    renamed = {i: model.states[k] for i, k in zip(numbered, sorted(numbered), strict=True)}
    return tuple(renamed.get(i, name) for i, name in enumerate(model.states))


def _risk_order(model: HASMM) -> list[int]:
    transient = np.flatnonzero(~model.absorbing)
    risk, time_left = eventual_risk(model), time_to_end(model)
    order = np.arange(model.n_states)
    order[transient] = transient[np.lexsort((-time_left[transient], risk[transient].round(9)))]
    return order.tolist()


def known_names(cohort: Cohort) -> list[str]:
    """Every state that the cohort's known states mention."""
    return sorted(set().union(*cohort.known_states.values()))
