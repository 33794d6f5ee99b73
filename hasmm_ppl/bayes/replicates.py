"""Replicate cohorts, which are simulated under the observation scheme of a given cohort."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from hasmm_ppl._arrays import take_ranges
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data import Cohort, Simulation, simulate
from hasmm_ppl.data.records import BY_ROW, Records, bind
from hasmm_ppl.data.simulation import Visits
from hasmm_ppl.data.survival import TIE, censoring_hazard, censoring_origin
from hasmm_ppl.data.timing import timed_exactly, windows_of
from hasmm_ppl.model import HASMM

_REPEATS = 10
"""Visits continue for this many times the longest follow-up."""


def replicate(
    models: Sequence[HASMM],
    like: Cohort,
    group: Ints,
    rng: np.random.Generator,
    *,
    held_out: bool = False,
) -> Cohort:
    """A cohort like `like`, with each episode drawn from the model of its `group`.

    An episode's own censoring time and visits reveal its ending, so with `held_out` it gets others.
    """
    model = models[0]
    records = bind(model, like, changes=False)
    entry, after, watched = records.entry_time, records.ended_after, records.observed_until
    censor_at = _limits(entry, records.end_time, records.outcome == CENSORED, rng, held_out)
    until = _limits(entry, np.maximum(watched, entry), watched < after, rng, held_out)
    every = None if model.informative and model.varies else _spacing_of_checks(records)
    schedule = _Schedule(_planned(records), every, rng, held_out)
    covariates = dict(like.covariates)
    for covariate in model.covariates:
        if covariate.varying and covariate.name not in model.streams:
            covariates[covariate.name] = np.array(
                [_course(like, e, covariate.name) for e in range(len(like))]
            )
    names = np.array(model.states)
    entry_state = np.array(
        [
            None if known[model.timed].all() else "|".join(names[known])
            for known in records.entry_states()
        ]
    )
    parts = []
    for g in np.unique(group):
        chosen = np.flatnonzero(group == g)
        simulation = simulate(
            models[g],
            len(chosen),
            seed=rng,
            censor_at=censor_at[chosen],
            entry_time=entry[chosen],
            entry_state=entry_state[chosen],
            observed_until=until[chosen],
            covariates={name: column[chosen] for name, column in covariates.items()},
            checked_every=every,
            visits=None if model.informative else schedule.visits(chosen),
        )
        cohort = (
            simulation.cohort
            if every is None
            else _with_exact_endings(simulation, model, records, rng)
        )
        if like.known_states and not model.informative:
            known = schedule.known_states(simulation, chosen, model)
            cohort = cohort.replace(known_states={**known, **cohort.known_states})
        if like.exact.any():
            cohort = timed_exactly(cohort, simulation.paths, *windows_of(like.take(chosen)))
        parts.append(cohort)
    return _interleave(parts, np.argsort(np.argsort(group, kind="stable")), like)


def _planned(records: Records) -> Records:
    """Keep the visits, and drop the empty rows that only mark an exact transition or the end."""
    at_end = records.exact & (records.times == records.end_time[records.episode_of_row])
    kept = ~((records.jumps | at_end) & np.isnan(records.values).all(axis=1))
    offsets = np.append(0, np.cumsum(kept))[records.offsets]
    return records._replace(offsets=offsets, **{k: getattr(records, k)[kept] for k in BY_ROW})


def _course(like: Cohort, episode: int, stream: str) -> Callable[[Floats, Any], Floats]:
    """A covariate that the model does not emit has its measurements carried forward."""
    times, values = like.times[like.rows(episode)], like.column(stream)[like.rows(episode)]
    seen = ~np.isnan(values)
    return lambda at, _: np.append(np.nan, values[seen])[np.searchsorted(times[seen], at, "right")]


def _limits(
    entry: Floats, time: Floats, reached: Bools, rng: np.random.Generator, afresh: bool = False
) -> Floats:
    """Each episode's censoring time, which is its own `time` if censoring was `reached`.

    Otherwise it is drawn from the reverse Kaplan-Meier estimate, given that it is later than that.
    With `afresh`, every episode's is drawn given only that it is after the entry.
    """
    if not reached.any():
        return np.full(len(time), np.inf)
    origin = censoring_origin(entry, time, reached)
    # Everyone who is followed from the origin can be censored there.
    opens, stops = np.where(entry > origin, entry, -1), time - origin
    times, hazard = censoring_hazard(opens, stops, reached)
    cumulative = np.append(0, np.cumsum(-np.log1p(-hazard.clip(max=1 - 1e-15))))
    passed = (
        np.searchsorted(times, opens, "right")
        if afresh
        else np.searchsorted(times, stops * (1 - TIE))
    )
    drawn = np.searchsorted(cumulative, cumulative[passed] + rng.exponential(size=len(time))) - 1
    limits = np.where(reached & (not afresh), time, origin + np.append(times, np.inf)[drawn])
    return np.maximum(limits, np.finfo(float).tiny)


def _spacing_of_checks(records: Records) -> float | None:
    """The time between checks for an ending: None if exact, and huge if only visits find one."""
    if not (in_interval := records.ended_after < records.end_time).any():
        return None
    last_row = np.append(0, records.times)[records.offsets[1:]] * (np.diff(records.offsets) > 0)
    by_check = in_interval & (records.ended_after > np.maximum(last_row, records.entry_time))
    widths = (records.end_time - records.ended_after)[by_check]
    return float(np.quantile(widths, 0.95) if widths.size else _REPEATS * records.end_time.max())


def _with_exact_endings(
    simulation: Simulation, model: HASMM, like: Records, rng: np.random.Generator
) -> Cohort:
    """The simulated cohort, with each outcome timed exactly as often as it is in `like`."""
    cohort, paths = simulation.cohort, simulation.paths
    exact = np.zeros(len(cohort), bool)
    for name in model.outcomes:
        timed = (like.ended_after == like.end_time)[like.outcome == model.states.index(name)]
        ends = np.array(cohort.outcome) == name
        exact[ends] = rng.random(ends.sum()) * max(len(timed), 1) < timed.sum()
    end = np.where(exact, np.add.reduceat(paths.duration, paths.offsets[:-1]), cohort.end_time)
    return cohort.replace(
        end_time=end,
        ended_after=np.where(exact, np.nan, cohort.ended_after),
        observed_until=np.minimum(cohort.observed_until, end),
    )


class _Schedule:
    """Each episode's own visits, and then those of episodes that were followed for longer.

    A borrowed visit keeps its time since the entry, and what was measured and known at it.
    """

    def __init__(
        self, records: Records, every: float | None, rng: np.random.Generator, held_out: bool
    ) -> None:
        self._records, count = records, records.n_episodes
        entry, stop = records.entry_time, records.observed_until
        self._times, self._rows = (
            np.split(each, records.offsets[1:-1])
            for each in (records.times, np.arange(len(records.times)))
        )
        if every is not None and every > records.end_time.max():
            # The visit that found an ending was planned too.
            detected = (stop == records.ended_after) & (stop < records.end_time)
            stop = np.where(detected, records.end_time, stop)
            for e in np.flatnonzero(detected & (np.diff(records.offsets) > 0)):
                self._times[e] = np.append(self._times[e], stop[e])
                self._rows[e] = np.append(self._rows[e], self._rows[e][-1])
        self._span = np.maximum(stop - entry, 0)
        self._by_span = np.argsort(self._span)
        self._spans = self._span[self._by_span]
        self._first = rng.permutation(count) if held_out else np.arange(count)
        self._seeds = rng.integers(2**63, size=count)
        self._seen = ~np.isnan(records.values)

    def _plan(self, episode: int) -> tuple[Floats, Ints]:
        """The times of an episode's visits, and the row of the cohort that each is taken from."""
        rng, entry = np.random.default_rng(self._seeds[episode]), self._records.entry_time
        donor, covered, times, rows = self._first[episode], -1.0, [], []
        while True:
            elapsed, reach = self._times[donor] - entry[donor], self._span[donor] * (1 + TIE)
            later, covered = (elapsed > covered) & (elapsed <= reach), reach
            shifted = self._times[donor] + (entry[episode] - entry[donor])
            times.append(np.where(elapsed == 0, entry[episode], shifted)[later])
            rows.append(self._rows[donor][later])
            if (longer := np.searchsorted(self._spans, covered, "right")) == len(entry):
                break
            donor = self._by_span[rng.integers(longer, len(entry))]
        # Beyond the longest follow-up the visits repeat, except for any at the entry.
        first, source = np.concatenate(times).clip(entry[episode]), np.concatenate(rows)
        again = first > entry[episode] * (1 + TIE)
        repeated = first[again] + self._spans[-1] * np.arange(1, _REPEATS)[:, None]
        return np.append(first, repeated), np.append(source, np.tile(source[again], _REPEATS - 1))

    def visits(self, episodes: Ints) -> Iterator[Visits]:
        for times, rows in map(self._plan, episodes):
            yield Visits(times, self._seen[rows])

    def known_states(self, simulation: Simulation, episodes: Ints, model: HASMM) -> dict[int, Any]:
        """A visit that saw a state sees the true one. One that saw a set learns if it is in it."""
        cohort, paths, known = simulation.cohort, simulation.paths, {}
        names = np.array(model.states)
        for k, e in enumerate(episodes):
            rows, sojourns = cohort.rows(k), slice(paths.offsets[k], paths.offsets[k + 1])
            sojourn = np.searchsorted(paths.start[sojourns], cohort.times[rows], "right") - 1
            planned, source = self._plan(e)  # It lacks a row that only gives the state at entry.
            source = np.append(source, 0)[np.searchsorted(planned, cohort.times[rows])]
            sets = self._records.permitted[source]
            for row, (state, asked) in enumerate(
                zip(paths.state[sojourns][sojourn], sets, strict=True), rows.start
            ):
                if asked.sum() == 1:
                    known[row] = names[[state]].tolist()
                elif (asked != model.timed).any():
                    known[row] = names[model.timed & (asked == asked[state])].tolist()
        return known


def _interleave(parts: Sequence[Cohort], order: Ints, like: Cohort) -> Cohort:
    def joined(name: str) -> Any:
        return np.concatenate([getattr(part, name) for part in parts])

    counts = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
    offsets, rows = take_ranges(np.cumsum(counts), order)
    outcomes = [outcome for part in parts for outcome in part.outcome]
    starts = np.cumsum([0, *(part.n_observations for part in parts)]).tolist()
    known = {
        start + row: states
        for start, part in zip(starts, parts, strict=False)
        for row, states in part.known_states.items()
    }
    return Cohort(
        episodes=like.episodes,
        streams=parts[0].streams,
        levels=parts[0].levels,
        offsets=offsets,
        times=joined("times")[rows],
        values=joined("values")[rows],
        exact=joined("exact")[rows],
        end_time=joined("end_time")[order],
        outcome=tuple(outcomes[e] for e in order),
        ended_after=joined("ended_after")[order],
        known_states={new: known[old] for new, old in enumerate(rows.tolist()) if old in known},
        observed_until=joined("observed_until")[order],
        covariates=like.covariates,
        entry_time=like.entry_time,
        time_unit=like.time_unit,
        start_given=True,
    )
