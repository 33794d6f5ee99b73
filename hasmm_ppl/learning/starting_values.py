"""Starting values, the moves that leave a local maximum, and the order of the fitted states.

Starting values come from labelling the observations roughly and taking moments. The last part of
each ended episode goes to its outcome, known states to themselves, and the rest to k-means clusters
of values smoothed over time. Restarts differ in the size of that last part, in the smoothing and in
the clusters' seeds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hasmm_ppl._types import CENSORED, Floats, Ints
from hasmm_ppl.data import Cohort
from hasmm_ppl.data.records import Records
from hasmm_ppl.emissions.starts import start_states
from hasmm_ppl.learning.problem import Problem, prior_spreads
from hasmm_ppl.model import HASMM, Parameters
from hasmm_ppl.model.summaries import eventual_risk, time_to_end
from hasmm_ppl.seams import Rows, StayLaw

_LAST_PARTS = (0.3, 0.12, 0.5, 0.2)
_SMOOTHING_ROWS = (1, 3, 0)
_UNLABELLED = -1
_FIRMER = {"beta": 1.5, "covariance": 0.7, "shape": 0.7}


def early_prior(guess: HASMM) -> dict[str, float]:
    """The prior of a start's first steps, which could otherwise rule out a transition for good."""
    return prior_spreads("weak", guess) | _FIRMER


def starting_model(problem: Problem, restart: int, rng: np.random.Generator) -> HASMM:
    """A guess with exponential sojourns and no duration dependence, which `fixed` then keeps."""
    blank, records, units = problem.space.base, problem.records, problem.space.units
    last_part = _LAST_PARTS[restart % len(_LAST_PARTS)]
    episode = np.repeat(np.arange(records.n_episodes), np.diff(records.offsets))
    z = np.clip((records.values - units.centre) / units.spread, -8, 8)
    features = _smooth(z, episode, _SMOOTHING_ROWS[restart % len(_SMOOTHING_ROWS)])
    evident = _evident_labels(blank, records, episode, last_part)
    label = _cluster(blank, features, evident, records.times, rng)

    in_state = label == np.arange(blank.n_states)[:, None]
    mean = np.array(
        [np.nansum(z[k], axis=0) / (np.isfinite(z[k]).sum(axis=0) + 1) for k in in_state]
    )
    centres, by_block, values = units.centre + mean * units.spread, {}, []
    for i, block, _ in blank.each_block():
        if block not in by_block:
            streams = list(block.streams)
            rows = Rows(records.times, records.values[:, streams], records.offsets)
            scales, floor = units.of_streams(streams), problem.variance_floor
            by_block[block] = start_states(block, rows, label, centres[:, streams], scales, floor)
        values.append(by_block[block][i])
    typical = units.time * np.where(blank.absorbing, last_part, (1 - last_part) / 2)
    laws = [law.start(length) for law, length in zip(blank.law_types, typical, strict=True)]
    # A state's hazards share its rate in proportion to the transition probabilities.
    guess = blank.replace(**_chain(blank, records))
    return problem.constraints.apply(guess.replace(parameters=guess.with_values(laws, values)))


def _smooth(z: Floats, episode: Ints, reach: int) -> Floats:
    """Means over `reach` rows either side within an episode; 0 where nothing was measured."""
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
    if transient.size == 0 or not open_rows.any() or not blank.streams:
        return np.where(open_rows, rng.integers(blank.n_states, size=len(label)), label)
    points = features[open_rows]
    centres = points[rng.integers(len(points), size=len(transient))]
    nearest = np.full(len(points), -1)
    for _ in range(8):
        for k, state in enumerate(transient):
            members = features[label == state] if state in label else points[nearest == k]
            if len(members):
                centres[k] = members.mean(axis=0)
        # Rounding breaks ties in the same way in every unit.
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
    """About two transient sojourns per episode, and each outcome as often as it was seen."""
    ends, others = blank.absorbing, max(int((~blank.absorbing).sum()) - 1, 1)
    endings = np.array([np.count_nonzero(records.outcome == i) + 0.5 for i in range(len(ends))])
    ending_share = endings / (records.n_episodes + 1)
    initial = np.where(ends, 0.1 * ending_share, 1 / (others + 1)) * (blank.parameters.initial > 0)
    odds = np.where(ends, ending_share, 1 / others)
    return {"initial": initial / initial.sum(), "eta": np.log(odds) * blank.allowed}


_SHORTER = 8.0
_JITTER = 0.2
"""The noise in a copy's coordinates, which keeps it and its donor off a saddle point."""


class Move(NamedTuple):
    """The state that gives up its observations, and whether it becomes brief and noisy.

    Clustering never suggests a state for outliers, so the brief and noisy kind is tried too.
    """

    state: int
    brief: bool


def moves_from(model: HASMM, observations: Floats) -> list[Move]:
    """All moves, beginning with the states that explain the fewest of the (N,) observations."""
    rarest = [i for i in np.argsort(observations, kind="stable").tolist() if model.timed[i]]
    moves = [Move(i, brief) for i in rarest for brief in (False, True)[: 2 - model.absorbing[i]]]
    return moves if len(rarest) > 1 else []


def split_and_merge(
    model: HASMM, observations: Floats, move: Move, plain: Problem, rng: np.random.Generator
) -> HASMM:
    """The model in which the move's state copies the emissions of a random donor.

    The state's observations then merge into the other states, and the donor's are split. The chain
    is that of the `plain` guess, since the maximum may have ruled out transitions that are needed.
    """
    space, guess, state = plain.space, plain.space.base, move.state
    odds = (observations + 1) * model.timed * (np.arange(model.n_states) != state)
    source = np.arange(model.n_states)
    source[state] = rng.choice(model.n_states, p=odds / odds.sum())

    laws = [type(law).start(law.mean()) for law in model.laws()]
    laws[state] = guess.laws()[state].stretched(-np.log(_SHORTER) * move.brief)
    p = with_laws(guess, laws)
    emitted = [name for name, declared in model.declarations.items() if "stream" in declared.dims]
    p = p.replace(**{name: model.parameters[name][source] for name in emitted})
    if move.brief:
        p.noise_variance[state] = 4 * p.noise_variance[state] + np.diag(p.covariance[state]) / 2
        p.covariance[state] *= 2

    vector = space.vector(p)
    jittered = [each.name in emitted and each.unit != "variance" for each in space.declarations]
    vector += rng.normal(0, _JITTER, len(vector)) * (space.states == state) * jittered
    return _within(plain, vector)


def with_shorter_sojourns(model: HASMM, plain: Problem) -> HASMM:
    """The last move of a search, since maxima can differ in how often the path switches."""
    laws = [law.stretched(-np.log(_SHORTER)) for law in model.laws()]
    return _within(plain, plain.space.vector(with_laws(model, laws)))


def with_laws(model: HASMM, laws: Sequence[StayLaw]) -> Parameters:
    """The model's parameters with other sojourn distributions."""
    return model.with_values(laws, [vars(values) for _, _, values in model.each_block()])


def _within(plain: Problem, vector: Floats) -> HASMM:
    vector = np.where(np.isfinite(vector), vector, plain.start)  # A probability can be 0.
    return plain.space.model(np.clip(vector, plain.lower, plain.upper))


def order_by_risk(model: HASMM, keep_names: Sequence[str]) -> tuple[HASMM, tuple[str, ...]]:
    """The model with its transient states sorted by risk, and the new name of each old state.

    At equal risk, the state that is further from the end comes first. The states that are not in
    `keep_names` swap names, so that their numbers count up.
    """
    transient, order = np.flatnonzero(~model.absorbing), np.arange(model.n_states)
    risk, time_left = eventual_risk(model)[transient].round(9), time_to_end(model)[transient]
    order[transient] = transient[np.lexsort((-time_left, risk))]
    numbered = [i for i in order.tolist() if model.states[i] not in {*keep_names, *model.outcomes}]
    renamed = {i: model.states[k] for i, k in zip(numbered, sorted(numbered), strict=True)}
    names = tuple(renamed.get(i, name) for i, name in enumerate(model.states))
    return model.replace(states=names).reorder(order.tolist()), names


def known_names(cohort: Cohort) -> list[str]:
    """Every state that the cohort's known states mention."""
    return sorted(set().union(*cohort.known_states.values()))
