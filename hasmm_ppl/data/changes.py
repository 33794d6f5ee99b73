"""Empty rows that are added to records where the schedule changes the terms, or at a prediction.

The engine starts a period of constant covariates at every row. So `cuts` and a growing age need
only a row at each of their changes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hasmm_ppl._arrays import ranges
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.validity import MAX_CELLS
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.covariates import AT_THE_CHANGE

if TYPE_CHECKING:
    from hasmm_ppl.data.records import Records


def with_changes(model: HASMM, records: Records, until: Floats) -> Records:
    """Make records whose terms are fixed at time 0 follow the schedule up to these times."""
    if not (schedule := model.schedule):
        return records
    changes = schedule.changes(0.0, until.max(initial=0.0))
    count = np.searchsorted(changes * (1 + AT_THE_CHANGE), until)
    if count.sum() * (model.n_states + len(model.streams) + len(model.terms)) > MAX_CELLS:
        raise InputError(
            f"the episodes pass through {count.sum():,} changes of period, which are too many; "
            "give growing a longer step, or fewer cuts"
        )
    episode, times = np.repeat(np.arange(len(count)), count), changes[ranges(0 * count, count)[1]]
    first, stop = (
        _rows_until(records, episode, times * (1 + side * AT_THE_CHANGE)) for side in (-1, 1)
    )
    changed = _with_rows(model, records, episode[first == stop], times[first == stop])

    # An ending that may have come before an open row may have come before the new ones too.
    episode, ending = np.nonzero(records.open_rows)
    closed = records.offsets[episode + 1] - records.open_rows[episode, ending] - 1
    alive = np.where(closed < records.offsets[episode], 0.0, records.times[closed])
    alive, open_rows = np.maximum(alive, records.entry_time[episode]), records.open_rows.copy()
    open_rows[episode, ending] = changed.offsets[episode + 1] - _rows_until(changed, episode, alive)
    row_terms = changed.row_terms + (schedule.at(changed.times) - schedule.at(0.0))
    return changed._replace(row_terms=row_terms, open_rows=open_rows)


def seen_until(model: HASMM, records: Records, times: Floats) -> Records:
    """Each episode's rows up to its time, with a row at that time. Use before `with_changes`."""
    every, past = np.arange(records.n_episodes), records.rows_until(times)
    lacking = ~np.isin(every, past.episode_of_row[past.times == times[past.episode_of_row]])
    return _with_rows(model, past, every[lacking], times[lacking])


def _rows_until(records: Records, episode: Ints, times: Floats) -> Ints:
    """The position after each episode's last row at or before each time."""
    # Complex numbers sort by episode, then by time.
    keys = records.episode_of_row + 1j * records.times
    return np.searchsorted(keys, episode + 1j * times, "right")


def _with_rows(model: HASMM, records: Records, episode: Ints, times: Floats) -> Records:
    """Insert empty rows. One within an exactly timed sojourn is exact, in that sojourn's state."""
    place = _rows_until(records, episode, times)
    exact = np.append(records.exact, False)[place]
    permitted = np.tile(model.timed, (len(place), 1))
    permitted[exact] = records.permitted[place[exact] - 1]
    terms = records.periods()[2][place + episode] if model.varies else np.empty((len(place), 0))
    new: dict[str, Any] = {"times": times, "values": np.nan, "permitted": permitted}
    by_row = {
        name: np.insert(getattr(records, name), place, value, axis=0)
        for name, value in (new | {"row_terms": terms, "exact": exact, "added": True}).items()
    }
    offsets = records.offsets + np.searchsorted(episode, np.arange(records.n_episodes + 1))
    return records._replace(offsets=offsets, **by_row)
