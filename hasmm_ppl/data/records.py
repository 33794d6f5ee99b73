"""A cohort matched to a model: plain arrays, with names resolved and transforms applied."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._arrays import ranges, take_ranges
from hasmm_ppl._names import loose, match, option
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.data.changes import with_changes
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.validity import MAY_HAVE_ENDED, place_of
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.covariates import is_missing
from hasmm_ppl.options.reading import unit_name
from hasmm_ppl.seams import Family

BY_ROW = ("times", "values", "permitted", "row_terms", "exact", "added")
AT_RANDOM = -1
"""The `start_state` of an episode whose first state is drawn from the model's `initial`."""


class Records(NamedTuple):
    """The input of all compiled code. It depends on a model's names, not on its parameters."""

    offsets: Ints
    """(E + 1,)"""
    times: Floats
    """(n,)"""
    values: Floats
    """(n, D) transformed, in the model's order of streams."""
    permitted: Bools
    """(n, N) False where a known state rules a state out."""
    row_terms: Floats
    """(n, C) the covariate terms from each row's time on; (n, 0) unless some vary."""
    exact: Bools
    """(n,) whether the previous row's state lasted until this row."""
    added: Bools
    """(n,) the empty rows that are not the cohort's, such as those where the schedule changes."""
    end_time: Floats
    """(E,)"""
    outcome: Ints
    """(E,) index of the absorbing state, or CENSORED. N + j ends a piece by a transition to j."""
    observed_until: Floats
    """(E,)"""
    terms: Floats
    """(E, C) covariate terms, before the first row."""
    entry_time: Floats
    """(E,) the time of delayed entry."""
    ended_after: Floats
    """(E,) the start of the outcome's interval. It equals `end_time` if the time is known."""
    weight: Floats
    """(E,) the case weight of each episode's log-likelihood in a fit."""
    open_rows: Ints
    """(E, N) for each ending, how many of a censored episode's last rows may have come after it.

    The other fields describe the case in which the episode had not ended.
    """
    group: Ints = np.zeros(1, np.int64)
    """(E,) each episode's group, where parameters differ between groups."""
    start_state: Ints = np.full(1, AT_RANDOM)
    """(E,) the state that a piece of an episode is known to enter at its time 0."""

    @property
    def n_episodes(self) -> int:
        return len(self.end_time)

    @property
    def episode_of_row(self) -> Ints:
        return np.repeat(np.arange(self.n_episodes), np.diff(self.offsets))

    @property
    def jumps(self) -> Bools:
        """(n,) the rows that are at an exactly timed transition."""
        if not self.exact.any():
            return self.exact
        return self.exact & (self.permitted != np.roll(self.permitted, 1, axis=0)).any(axis=1)

    def initial(self, by_model: Floats) -> Floats:
        """(E, N) the model's probabilities of the first state, overridden by any `start_state`."""
        state = self.start_state[:, None]
        if (state == AT_RANDOM).all():
            return by_model
        return np.where(state == AT_RANDOM, by_model, state == np.arange(by_model.shape[-1]))

    def refuse_exact(self, method: str, *, rows: bool = False) -> None:
        """Raise an error if there is an exactly timed transition or, with `rows`, an exact row."""
        if self.exact.any() and (rows or self.jumps.any()):
            raise InputError(
                f"{method} cannot take exactly timed {'rows' if rows else 'transitions'}"
            )

    @property
    def exposure(self) -> float:
        """The total time in which episodes could have been measured, which begins at entry."""
        return float(np.maximum(self.observed_until - self.entry_time, 0).sum())

    def take(self, positions: Any) -> "Records":
        """The episodes at these positions: a list, a slice or a mask."""
        chosen = np.atleast_1d(np.arange(self.n_episodes)[positions])
        offsets, rows = take_ranges(self.offsets, chosen)
        by_row = {name: getattr(self, name)[rows] for name in BY_ROW}
        by_episode = {k: getattr(self, k)[chosen] for k in self._fields[1 + len(BY_ROW) :]}
        return Records(offsets, **by_row, **by_episode)

    def entry_states(self) -> Bools:
        """(E, N) the possible states at a delayed entry. All are possible unless one is known."""
        states, known = np.ones(self.open_rows.shape, bool), self.until_entry()
        has_rows, last = np.diff(known.offsets) > 0, known.offsets[1:] - 1
        states[np.flatnonzero(self.entry_time > 0)[has_rows]] = known.permitted[last[has_rows]]
        return states

    def joined(self, other: "Records") -> "Records":
        """These episodes, and then the other's."""
        fields: Any = map(np.concatenate, zip(self[1:], other[1:], strict=True))
        return Records(np.append(self.offsets[:-1], other.offsets + self.offsets[-1]), *fields)

    def periods(self) -> tuple[Ints, Floats, Floats]:
        """The periods of constant covariates: (E + 1,) each episode's first, their times and terms.

        If terms vary, an episode has a period before its first row and one after each row.
        """
        first, starts = np.arange(self.n_episodes + 1), self.offsets[:-1]
        if not self.row_terms.shape[1]:
            return first, np.zeros(self.n_episodes), self.terms
        terms = np.insert(self.row_terms, starts, self.terms, axis=0)
        return first + self.offsets, np.insert(self.times, starts, 0.0), terms

    def interval_start(self) -> Floats:
        """(E,) `ended_after`, but infinite where the time of the ending is known."""
        return np.where(self.ended_after < self.end_time, self.ended_after, np.inf)

    def terms_before(self) -> Floats:
        """(n, C) the covariate terms in force up to each row."""
        if not self.row_terms.shape[1]:
            return np.repeat(self.terms, np.diff(self.offsets), axis=0)
        first, _, terms = self.periods()
        return np.delete(terms, first[1:] - 1, axis=0)

    def until_entry(self) -> "Records":
        """The event that a delayed entry is conditioned on: no ending yet, and any known state.

        The likelihood is divided by its probability.
        """
        late = self.take(self.entry_time > 0)
        owner, censored = late.episode_of_row, np.full(late.n_episodes, CENSORED)
        count = np.bincount(owner[late.times <= late.entry_time[owner]], minlength=late.n_episodes)
        known = late._cut(count, late.entry_time, late.entry_time, censored)
        return known._replace(values=np.full_like(known.values, np.nan))

    def completions(self) -> tuple[Ints, "Records"]:
        """The disjoint cases of the episodes that may have ended, and each case's episode.

        First come those episodes as censored. Then comes a case for each ending and each of its
        `open_rows`, in which the episode ended between that row and the one before.
        """
        episode, ending = np.nonzero(self.open_rows)
        open_rows = self.open_rows[episode, ending]
        back, alive = 1 + ranges(0 * open_rows, open_rows)[1], np.unique(episode)
        owner = np.append(alive, np.repeat(episode, open_rows))
        cases, ended = self.take(owner), slice(len(alive), None)
        count, after, end = np.diff(cases.offsets), cases.ended_after.copy(), cases.end_time.copy()
        row = cases.offsets[1:][ended] - back
        count[ended] -= back
        after[ended] = np.maximum(
            cases.times[row - 1] * (count[ended] > 0), cases.entry_time[ended]
        )
        end[ended] = cases.times[row]
        outcome = np.append(np.full(len(alive), CENSORED), np.repeat(ending, open_rows))
        return owner, cases._cut(count, after, end, outcome)

    def rows_until(self, times: Floats) -> "Records":
        """Keep only each episode's rows up to its entry in `times`."""
        owner = self.episode_of_row
        kept = self.times <= times[owner]
        offsets = np.append(0, np.cumsum(kept))[self.offsets]
        return self._replace(offsets=offsets, **{k: getattr(self, k)[kept] for k in BY_ROW})

    def _cut(self, count: Ints, after: Floats, end: Floats, outcome: Ints) -> "Records":
        """Each episode's first `count` rows, followed from time 0 until this end and outcome."""
        offsets, rows = ranges(self.offsets[:-1], self.offsets[:-1] + count)
        return self._replace(
            offsets=offsets,
            **{name: getattr(self, name)[rows] for name in BY_ROW},
            end_time=end,
            ended_after=after,
            outcome=outcome,
            observed_until=np.minimum(self.observed_until, after),
            entry_time=np.zeros(self.n_episodes),
            open_rows=np.zeros_like(self.open_rows),
        )


def bind(
    model: HASMM,
    cohort: Cohort,
    *,
    outcomes: bool = True,
    open_ended: bool = False,
    changes: bool = True,
) -> Records:
    """Match a cohort to a model by name. Without `outcomes` every episode counts as censored.

    An episode that may or may not have ended is refused, unless the caller says by `open_ended`
    that it sums over `Records.completions`, or has no use for the ending. With `changes`, rows are
    added where the model's schedule changes. Otherwise its terms keep their values at time 0.
    """
    if not isinstance(model, HASMM) or not isinstance(cohort, Cohort):
        raise InputError(
            f"expected a HASMM and a Cohort, not {type(model).__name__} and {type(cohort).__name__}"
        )
    _check_units(model.time_unit, cohort.time_unit)
    terms = _covariate_terms(model, cohort)
    ended_after = np.fmin(cohort.ended_after, cohort.end_time)
    values = np.empty((cohort.n_observations, len(model.streams)))
    for d, stream in enumerate(model.streams):
        values[:, d] = _transformed(model, cohort, stream)
    open_rows = np.zeros((len(cohort), model.n_states), np.int64)
    until = np.minimum(cohort.observed_until, ended_after)
    for e in _last_known_in_an_ending(model, cohort) if outcomes else ():
        open_rows[e] = _open_rows(model, cohort, values, e, open_ended)
        if count := open_rows[e].max():  # Measurements stop, as for interval censoring.
            rows = cohort.rows(e)
            values[rows][-count:] = np.nan
            until[e] = min(until[e], cohort.times[rows][:-count].max(initial=cohort.entry_time[e]))
    records = Records(
        offsets=np.array(cohort.offsets, np.int64),
        times=np.array(cohort.times, float),
        values=values,
        permitted=_permitted_states(model, cohort),
        end_time=np.array(cohort.end_time, float),
        outcome=_outcome_states(model, cohort) if outcomes else np.full(len(cohort), CENSORED),
        row_terms=_row_terms(model, cohort, terms),
        observed_until=until,
        terms=terms,
        ended_after=ended_after if outcomes else np.array(cohort.end_time, float),
        weight=np.ones(len(cohort)),
        entry_time=np.array(cohort.entry_time, float),
        open_rows=open_rows,
        group=np.zeros(len(cohort), np.int64),
        exact=np.array(cohort.exact),
        added=np.zeros(cohort.n_observations, bool),
        start_state=np.full(len(cohort), AT_RANDOM),
    )
    if records.exact.any():
        _check_exact_rows(model, cohort, records)
    return with_changes(model, records, records.end_time) if changes else records


def check_transition(model: HASMM, i: int, j: int) -> None:
    """Refuse an exactly timed transition that the model forbids, or cannot split an episode at."""
    if not model.allowed[i, j]:
        raise InputError(
            f"the transition from {model.states[i]!r} to {model.states[j]!r} is timed exactly, but "
            f"the model does not allow it; add it to {option('moves')} or, if other states came "
            "between, do not mark the row as exact"
        )
    for block in (block for blocks in model.blocks for block in blocks if block.across_stays):
        if model.timed[j]:
            raise InputError(
                f"the family {block.name!r} links measurements across sojourns, so it cannot be "
                "used with exactly timed transitions; choose another, or do not mark rows as exact"
            )


def _check_exact_rows(model: HASMM, cohort: Cohort, records: Records) -> None:
    state, episode = records.permitted.argmax(axis=1), records.episode_of_row
    outcome = records.outcome[episode]
    ends = records.exact & (records.times == records.end_time[episode]) & (outcome != CENSORED)
    ends &= outcome != state
    for row in np.flatnonzero(records.exact & ~records.permitted.any(axis=1))[:1]:
        raise InputError(
            f"{place_of(cohort, row)}: the known state {min(cohort.known_states[row])!r} is an "
            "ending; give it as the outcome, with this time as the end_time"
        )
    for row in np.flatnonzero(ends & model.timed[outcome])[:1]:
        raise InputError(
            f"{place_of(cohort, row)}: {model.states[outcome[row]]!r} follows "
            f"{model.states[state[row]]!r} at once, but has a sojourn of its own in the model; set "
            f"{option('endings', 'instant')}"
        )
    rows = np.flatnonzero(records.jumps | ends)
    pairs = np.where(ends, [state, outcome], [np.roll(state, 1), state])[:, rows]
    for transition, row in zip(*np.unique(pairs.T, axis=0, return_index=True), strict=True):
        try:
            check_transition(model, *transition)
        except InputError as error:
            raise InputError(f"{place_of(cohort, rows[row])}: {error}") from None


def log_jacobians(model: HASMM, values: Floats) -> Floats:
    """(n,) the log Jacobians that convert these rows' log densities to the data's own scale."""
    logged = [d for d, s in enumerate(model.streams) if getattr(model.transforms.get(s), "log", 0)]
    return -np.nansum(values[:, logged], axis=1)


def as_data(model: HASMM, values: Floats) -> dict[str, Any]:
    """The fields of a `Cohort` that `bind` would turn into these (n, D) values of the model's."""
    raw = values.copy()
    for d, stream in enumerate(model.streams):
        if stream in model.transforms:
            raw[:, d] = model.transforms[stream].invert(raw[:, d])
    return {"streams": model.streams, "values": raw, "levels": text_levels(model)}


def text_levels(model: HASMM) -> dict[str, tuple[str, ...]]:
    """The levels of each of the model's streams of text."""
    every = {name: getattr(_blocks_of(model, name)[0], "levels", ()) for name in model.streams}
    return {name: levels for name, levels in every.items() if levels and isinstance(levels[0], str)}


def model_value(model: HASMM, stream: str, value: Any) -> float:
    """The model's number for one raw measurement, be it a number or text. NaN if it is missing.

    `stream` is emitted or a varying covariate, and spelled as the model spells it.
    """
    if is_missing(value):
        return math.nan
    if not isinstance(value, str | Real | np.bool_) or value in (math.inf, -math.inf):
        raise InputError(f"{stream!r} must be a finite number, None or NaN, not {value!r}")
    value = str(value) if isinstance(value, str) else float(value)
    try:
        return _coded(model, stream, value)
    except InputError as error:
        shown = repr(value) if isinstance(value, str) else f"{value:.15g}"
        raise InputError(f"{stream!r} is {shown}, {error}") from None


def _coded(model: HASMM, stream: str, value: float | str) -> float:
    blocks, transform = _blocks_of(model, stream), model.transforms.get(stream)
    codes: set[Any] = {block.code(value) for block in blocks} or {value}
    if len(codes) > 1:
        raise InputError("which the states code differently; give them the same levels in order")
    code = codes.pop()
    if isinstance(value, str) and any(c.varying and c.name == stream for c in model.covariates):
        raise InputError("but a covariate that varies must be a number; code it as 0 and 1")
    if transform is None:
        return float(code)
    if not all(block.continuous for block in blocks):
        raise InputError("but levels and counts take no transform; leave it out of log and clip")
    if transform.undefined(np.array(code)):
        raise InputError("which has no logarithm; declare it missing, or clip the stream")
    return float(transform.apply(np.array(code)))


def _blocks_of(model: HASMM, stream: str) -> list[Family]:
    """The block that holds a stream in each state."""
    d = model.streams.index(stream) if stream in model.streams else None
    return [block for blocks in model.blocks for block in blocks if d in block.streams]


def _check_units(model_unit: str | None, cohort_unit: str | None) -> None:
    units = {unit_name(unit) or loose(unit) for unit in (model_unit, cohort_unit) if unit}
    if len(units) > 1:
        raise InputError(f"the model counts time in {model_unit}, but the cohort in {cohort_unit}")


def _transformed(model: HASMM, cohort: Cohort, stream: str) -> Floats:
    """`model_value` of a whole stream."""
    if not match(stream, cohort.streams) and len(text_levels(model).get(stream, ())) == 1:
        return np.full(cohort.n_observations, np.nan)  # A single level carries no information.
    raw, texts = cohort.column(stream), cohort.texts_of(stream)
    transform = model.transforms.get(stream)

    def at(row: int) -> float:
        try:
            return model_value(model, stream, texts[int(raw[row])] if texts else raw[row])
        except InputError as error:
            raise InputError(f"{place_of(cohort, row)}: {error}") from None

    if texts or not all(block.continuous for block in _blocks_of(model, stream)):
        seen, values = np.flatnonzero(~np.isnan(raw)), raw.copy()
        _, firsts, which = np.unique(raw[seen], return_index=True, return_inverse=True)
        values[seen] = np.array([at(row) for row in seen[firsts]])[which]
        return values
    if transform is not None and transform.undefined(raw).any():
        at(int(np.argmax(transform.undefined(raw))))
    return raw if transform is None else transform.apply(raw)


def _row_terms(model: HASMM, cohort: Cohort, terms: Floats) -> Floats:
    episode, row = cohort.episode_of_observation, np.arange(cohort.n_observations)
    by_row = terms[episode] if model.varies else np.empty((len(row), 0))
    for covariate in (covariate for covariate in model.covariates if covariate.varying):
        values = _transformed(model, cohort, covariate.name)
        latest = np.maximum.accumulate(np.where(np.isnan(values), -1, row))
        seen = latest >= cohort.offsets[episode]
        by_row[seen, model.terms.index(covariate.name)] = values[latest[seen]] - covariate.centre
    return by_row


def _permitted_states(model: HASMM, cohort: Cohort) -> Bools:
    permitted = np.ones((cohort.n_observations, model.n_states), bool)
    seen: dict[Any, list[bool]] = {}
    for row, known in cohort.known_states.items():
        if known in seen:
            permitted[row] = seen[known]
            continue
        names = {match(name, model.states) or name for name in known}
        for name in sorted(names - set(model.states)):
            raise InputError(
                f"{place_of(cohort, row)}: the known state {name!r} is not one of "
                f"{list(model.states)}"
            )
        permitted[row] = seen[known] = [state in names for state in model.states]
    return permitted & model.timed


def _last_known_in_an_ending(model: HASMM, cohort: Cohort) -> list[int]:
    """The episodes that are censored at a row whose known state names an ending."""
    episode = cohort.episode_of_observation
    return [
        episode[row]
        for row in np.flatnonzero(cohort.times == cohort.end_time[episode]).tolist()
        if cohort.outcome[episode[row]] is None
        and any(match(name, model.outcomes) for name in cohort.known_states.get(row, ()))
    ]


def _open_rows(model: HASMM, cohort: Cohort, values: Floats, e: int, open_ended: bool) -> Ints:
    """(N,) `Records.open_rows` of such an episode."""
    rows = np.arange(cohort.offsets[e], cohort.offsets[e + 1])[::-1]
    sets = [cohort.known_states.get(row, ()) for row in rows.tolist()]
    named = np.array([[bool(match(state, known)) for state in model.states] for known in sets])
    measured = np.isfinite(values[rows]).sum(axis=1) > 0
    endings, last = named[0] & model.absorbing, "|".join(sorted(sets[0]))
    if (endings & model.timed).any() and not measured[0] and (named[0] & ~model.absorbing).any():
        problem = (
            "which could mean that the episode had ended, or that it was in its last sojourn; for "
            'the first, set endings="instant", and for the second, give a later end_time'
        )
    elif not (endings & ~model.timed).any():
        return np.zeros(model.n_states, np.int64)
    elif not (named[0] & model.timed).any():
        problem = "so the episode ended; give it an outcome, and ended_after if the time is unknown"
    elif measured[0]:
        problem = (
            "but a measurement then says that the episode had not ended; take the ending out of "
            "the set, or blank the row's values"
        )
    elif not open_ended:
        problem = MAY_HAVE_ENDED
    else:
        unseen = ~measured & (cohort.times[rows] > cohort.entry_time[e])
        return np.logical_and.accumulate(named & ~model.timed & unseen[:, None]).sum(axis=0)
    raise InputError(f"{place_of(cohort, rows[0])}: the last known state is {last}, {problem}")


def _outcome_states(model: HASMM, cohort: Cohort) -> Ints:
    index: dict[str | None, int] = {None: CENSORED}
    for outcome in filter(None, dict.fromkeys(cohort.outcome)):
        if not (name := match(outcome, model.outcomes)):
            raise InputError(
                f"episode {cohort.episodes[cohort.outcome.index(outcome)]}: the outcome "
                f"{outcome!r} is not one of the model's absorbing states, {list(model.outcomes)}"
            )
        index[outcome] = model.states.index(name)
    return np.array([index[outcome] for outcome in cohort.outcome], np.int64)


def _covariate_terms(model: HASMM, cohort: Cohort) -> Floats:
    terms = np.empty((len(cohort), len(model.terms)))
    for e in range(len(cohort) if model.covariates else 0):
        try:
            terms[e] = model.encode({name: column[e] for name, column in cohort.covariates.items()})
        except InputError as error:
            raise InputError(f"episode {cohort.episodes[e]}: {error}") from None
    return terms
