"""The times of a cohort's observations, and the matching of risk scores to them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from hasmm_ppl._names import listing, match, option
from hasmm_ppl._types import Floats, Ints, Labels
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.survival import TIE
from hasmm_ppl.data.timing import with_rows
from hasmm_ppl.data.validity import place_of
from hasmm_ppl.errors import InputError


def excess(later: Floats, earlier: Floats | float, length: float) -> Floats:
    """By how much `later - earlier` exceeds `length`; exactly 0 for a tie, in any unit of time."""
    over = later - earlier - length
    return np.where(np.abs(over) <= TIE * later, 0.0, over)


def latest_rows(cohort: Cohort, time: float) -> Ints:
    """(E,) each episode's latest observation by this time, or -1."""
    so_far = cohort.episode_of_observation[excess(cohort.times, 0, time) <= 0]
    count = np.bincount(so_far, minlength=len(cohort))
    return np.where(count, cohort.offsets[:-1] + count - 1, -1)


def with_empty_rows(cohort: Cohort, wanted: Mapping[float, Ints]) -> Cohort:
    """A copy in which, at each time, the episodes at these positions have an observation."""
    episodes: list[Ints] = [np.zeros(0, np.int64)]
    times = [np.zeros(0)]
    last = np.fmin(cohort.ended_after, cohort.end_time)
    for time, episode in wanted.items():
        latest = np.append(cohort.times, -1.0)[latest_rows(cohort, time)[episode]]
        episodes.append(new := episode[excess(latest, 0, time) < 0])
        times.append(np.clip(time, cohort.entry_time[new], last[new]))
    return with_rows(cohort, np.concatenate(episodes), np.concatenate(times))


_ROLES = ("episode", "time")
_REMEDY = "give a table with the columns episode, time and risk, which may be in any order"
# Times that went through a spreadsheet have lost their last digits.
_TIME_ROUNDING = 1e-13


def named_scores(scores: Any) -> dict[str, Any]:
    """Each scorer's scores: the items of a dict, or a table's `risk`, or else all its columns."""
    if isinstance(scores, xr.Dataset):
        names = ["risk"] if "risk" in scores else [name for name in scores if name not in _ROLES]
        labelled = scores.set_coords([role for role in _ROLES if role in scores])
        return {str(name): labelled[name].assign_attrs(scores.attrs) for name in names}
    table = _as_table(scores)
    if table is None:
        is_named = isinstance(scores, Mapping)
        return {str(k): v for k, v in scores.items()} if is_named else {"risk": scores}
    table = table.rename(columns=str)
    labels = [name for role in _ROLES if (name := match(role, table.columns))]
    table = table.set_index(labels) if labels else table
    risk = match("risk", table.columns)
    if "horizon" in table and table["horizon"].nunique() == 1:  # As `hasmm score` writes it.
        table.attrs["horizon"] = float(table["horizon"].max())
    return {"risk": table[risk]} if risk else dict(table.items())


def checked_scores(cohort: Cohort, scores: Any) -> Floats:
    """(n,) one scorer's finite number for each observation.

    Scores labelled by episode and time are matched by those. An array must be in the cohort's
    order, and is checked against it as far as it can be. A table's bare column is refused.
    """
    if not isinstance(cohort, Cohort):
        raise InputError(f"expected a Cohort, not {type(cohort).__name__}")
    named = named_scores(scores)
    if len(named) != 1:
        raise InputError(
            f"expected one scorer's scores, or a column 'risk', not [{listing(named)}]"
        )
    (scores,) = named.values()
    try:
        values = np.asarray(scores, float)
    except (TypeError, ValueError):
        raise InputError("scores must be numbers, one for each observation") from None
    labels = _labels(cohort, scores) if values.ndim == 1 else {}
    if len(labels) == len(_ROLES):
        values = values[_rows_by_label(cohort, labels["episode"], labels["time"])]
    elif values.shape != (cohort.n_observations,):
        raise InputError(
            f"the cohort has {cohort.n_observations} observations, but the scores have shape "
            f"{values.shape}"
        )
    else:
        _check_order(cohort, values, labels, is_column=hasattr(scores, "to_frame"))
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        raise InputError(f"{place_of(cohort, row)}: the score is {values[row]}")
    return values


def scores_at(cohort: Cohort, scores: Cohort) -> Floats:
    """(n,) the one stream of `scores` at each of the cohort's observations, by episode and time."""
    episode = scores.episodes[scores.episode_of_observation]
    return scores.numbers_of(scores.streams[0])[_rows_by_label(cohort, episode, scores.times)]


def recorded_horizon(scores: Any) -> float | None:
    """The horizon that the scores were made for, if they record one."""
    return getattr(scores, "attrs", {}).get("horizon")


def suits_horizon(scores: Any, horizon: float) -> bool:
    """Whether the scores may be read as probabilities within this horizon."""
    return math.isclose(recorded_horizon(scores) or horizon, horizon)


def check_horizon(scores: Any, horizon: float) -> None:
    if not suits_horizon(scores, horizon):
        raise InputError(
            f"the risks are for a horizon of {recorded_horizon(scores):g}, and not {horizon:g}; "
            f"change {option('horizon')}, or score again"
        )


def _as_table(scores: Any) -> pd.DataFrame | None:
    if isinstance(scores, Mapping):
        if not all(match(role, map(str, scores)) for role in _ROLES):
            return None
        if len({np.shape(column) for column in scores.values()}) > 1:
            raise InputError("the columns of the table of scores differ in length")
        return pd.DataFrame({name: np.atleast_1d(column) for name, column in scores.items()})
    if isinstance(scores, pd.DataFrame):
        return scores
    return pa.table(scores).to_pandas() if hasattr(scores, "columns") else None


def _labels(cohort: Cohort, scores: Any) -> dict[str, Labels]:
    """Whichever of episode and time the scores carry, as coordinates or in an index."""
    labels: dict[str, Any] = {}
    if isinstance(scores, xr.DataArray):
        labels = {str(name): np.broadcast_to(c, scores.shape) for name, c in scores.coords.items()}
    elif isinstance(scores, pd.Series):
        levels = [scores.index.get_level_values(k) for k in range(scores.index.nlevels)]
        labels = {str(level.name): level for level in levels}
        # Two levels of other names are episode and time if they match the observations.
        if len(levels) == 2 and _holds_the_observations(cohort, *levels):
            labels = dict(zip(_ROLES, levels, strict=True))
    return {role: np.asarray(labels[name]) for role in _ROLES if (name := match(role, labels))}


def _holds_the_observations(cohort: Cohort, episode: Any, time: Any) -> bool:
    try:
        _rows_by_label(cohort, np.asarray(episode), np.asarray(time))
    except InputError:
        return False
    return True


def _positions(cohort: Cohort, episode: Labels) -> Ints:
    """The position in the cohort of each id, or -1. The ids 7, 7.0 and "7" are the same."""

    def text(label: Any) -> str:
        return str(int(label) if isinstance(label, float) and label.is_integer() else label)

    position = {text(label): e for e, label in enumerate(cohort.episodes.tolist())}
    code, distinct = pd.factorize(episode)
    return np.array([*(position.get(text(label), -1) for label in distinct.tolist()), -1])[code]


def _rows_by_label(cohort: Cohort, episode: Labels, time: Labels) -> Ints:
    """(n,) for each observation, the one score with its episode and time."""
    owner, position = cohort.episode_of_observation, _positions(cohort, episode)
    if time.dtype.kind not in "iuf":  # Dates give only an order.
        order = np.lexsort((time, position))
        if time.dtype.kind in "mM" and np.array_equal(position[order], owner):
            return order
        raise InputError(
            "the scores' times must be numbers since the episode's start, as in cohort.times, or "
            "else dates with exactly one score for each observation"
        )
    slack = max(_TIME_ROUNDING, float(np.finfo(time.dtype).eps) if time.dtype.kind == "f" else 0)
    # Complex numbers sort by their real part first, so one search serves all episodes.
    keys = position + 1j * np.nan_to_num(time.astype(float), nan=-1)
    order = np.argsort(keys)
    first, last = _matching_range(keys[order], owner, cohort.times, 0)
    loosely = first == last
    first[loosely], last[loosely] = _matching_range(
        keys[order], owner[loosely], cohort.times[loosely], slack
    )
    if (last - first == 1).all():
        return order[first]
    if np.array_equal(position, owner) and _is_multiple(time, cohort.times):
        raise InputError(
            f"the scores' times are {time.max() / cohort.times.max():.7g} times the cohort's, so "
            "they are in another unit or belong to other data; give them the cohort's times"
        )
    row = int(np.argmax(last - first != 1))
    amount = "no score" if first[row] == last[row] else "more than one score"
    raise InputError(
        f"there is {amount} for episode {cohort.episodes[owner[row]]} at time {cohort.times[row]:g}"
    )


def _matching_range(keys: Any, episode: Ints, times: Floats, slack: float) -> tuple[Ints, Ints]:
    """The range of the sorted keys that lie within the relative distance `slack` of each time."""
    return (
        np.searchsorted(keys, episode + 1j * times * (1 - slack), "left"),
        np.searchsorted(keys, episode + 1j * times * (1 + slack), "right"),
    )


def _is_multiple(other: Floats, times: Floats) -> bool:
    factor = other.max() / times.max() if times.any() else math.nan
    return bool(factor > 0 and np.allclose(other, factor * times, 1e-6, 0))


def _check_order(
    cohort: Cohort, values: Floats, labels: Mapping[str, Labels], is_column: bool
) -> None:
    """Refuse unlabelled scores that may be out of order, since reading a table sorts its rows."""
    owner, time = cohort.episode_of_observation, labels.get("time", cohort.times)
    position = _positions(cohort, labels["episode"]) if "episode" in labels else owner
    other_times = time.dtype.kind in "iuf" and not np.allclose(time, cohort.times, 1e-6, 0)
    if other_times or (position != owner).any():
        raise InputError(f"the scores belong to other episodes, or are in another order; {_REMEDY}")
    if (values == values[:1]).all():
        return
    alike = np.flatnonzero(cohort.values.max(axis=0) == values.max())
    streams = {cohort.streams[d]: cohort.values[:, d] for d in alike}
    if any(np.array_equal(column, values) for column in streams.values()):
        return
    for name, column in streams.items():
        # Two different binary flags can have the same counts.
        flags = not is_column and len(np.unique(values)) == 2
        if not flags and np.array_equal(np.sort(column), np.sort(values)):
            raise InputError(
                f"the scores are the stream {name!r} in another order than the cohort's, which is "
                f"by episode and then time; pass cohort.column({name!r}), or {_REMEDY}"
            )
    if is_column:
        raise InputError(
            "the scores do not say which episode and time each belongs to, and reading a table "
            f"sorts its rows; {_REMEDY}, or an array in the order of cohort.to_frames()"
        )
