"""Scores, and how their episodes ended, from the files that `hasmm evaluate` is given."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

from hasmm_ppl.cli.cohort_options import given_options, items
from hasmm_ppl.cli.reading import Read, merged, needs_of, opened, read
from hasmm_ppl.data.options import EPISODE_ROLES, IfPresent
from hasmm_ppl.data.readers.cells import NoColumn
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM

_OF_OBSERVATIONS = ("streams", "covariates", "categories", "missing", "plausible", "split")
_NO_OBSERVATIONS: dict[str, list[float]] = {"episode": [], "time": [], "risk": []}
_LAST_DIGITS = 1 + 1e-13
"""What a time can gain on its way through a spreadsheet."""


def read_scored(arguments: argparse.Namespace, model: HASMM | None) -> Read:
    """A cohort whose streams are the scores.

    After the scores come a cohort's files, or a table of episodes alone, or nothing if the scores'
    own table has the outcomes.
    """
    files = (arguments.scores_file, arguments.observations, arguments.episodes)
    scores, second, third = opened(files)
    flags, names = given_options(arguments), items(arguments.scores)
    remembered = {} if model is None else model.reading
    # The mean of two scores for one time would be a score that nobody gave.
    judged = {"streams": names or ["risk"], "repeats": "refuse"}

    def under_the_flags() -> Read:
        result = read(
            [scores, second], judged | flags | ({"streams": names} if names else {}), remembered
        )
        if second is not None and not any(result.cohort.outcome):
            raise InputError(f"no episode has an outcome in {files[1]}")
        return result

    def beside_episodes() -> Read:
        options = {k: v for k, v in merged(flags, remembered).items() if k not in _OF_OBSERVATIONS}
        roles = options.get("columns", {}).items()
        options["columns"] = {k: v for k, v in roles if k in ("episode", *EPISODE_ROLES)}
        options["covariates"] = []
        options.setdefault("time_unit", None if model is None else model.time_unit)
        return _against(read([_NO_OBSERVATIONS, second], options, {}), scores, judged)

    if second is None:
        return under_the_flags()
    whole = _attempt(lambda: read([second, third], needs_of(model) | flags, remembered))
    if third is not None or (isinstance(whole, Read) and np.diff(whole.cohort.offsets).max() > 1):
        if isinstance(whole, InputError):
            raise whole
        return _against(whole, scores, judged)

    flagged, plain = _attempt(under_the_flags), _attempt(beside_episodes)
    if isinstance(flagged, Read) and isinstance(plain, Read):
        if np.isnan(flagged.cohort.values).any():
            return plain
        return _on_which_clock(flagged, plain, model)
    for result in (flagged, plain):
        if isinstance(result, Read):
            return result
    if isinstance(whole, Read):
        return _against(whole, scores, judged)
    error = plain if isinstance(flagged, NoColumn) else flagged
    if str(files[1]) in str(error) and str(whole) != str(error):
        raise InputError(f"{whole}. Nor is it a table of episodes: {error}")
    raise InputError(error)


def _attempt(reader: Callable[[], Read]) -> Read | InputError:
    try:
        return reader()
    except InputError as error:
        return error


def _on_which_clock(flagged: Read, plain: Read, model: HASMM | None) -> Read:
    """Where start_time is a number, the scores' times may or may not have had it taken off."""
    if np.array_equal(flagged.cohort.times, plain.cohort.times):
        return flagged
    if model is not None:
        return plain
    doubt = (
        "start_time was taken off the scores' times; if they already count from the start, as "
        "those of hasmm score do, give OBSERVATIONS too, or --model"
    )
    return flagged.noting(doubt, doubt=True)


def _against(ends: Read, scores: Any, judged: dict[str, Any]) -> Read:
    """Scores at times since each episode's start, with the ends of a cohort's episodes."""
    cohort, columns = ends.cohort, ends.options.get("columns", {})
    key = columns.get("episode") or "episode"
    is_open = (cohort.end_time == 0) & np.array([name is None for name in cohort.outcome])
    episodes = {
        key: cohort.episodes,
        "start_time": 0.0,
        "end_time": np.where(is_open, np.nan, cohort.end_time * _LAST_DIGITS),
        "outcome": np.array(cohort.outcome, object),
    }
    options = judged | {
        "columns": {"episode": key, "time": IfPresent(columns.get("time") or "time")},
        "outcomes": {name: name for name in cohort.outcome if name},
        "time_unit": cohort.time_unit,
        "after_end": "drop" if ends.options.get("after_end") == "drop" else None,
    }
    result = read([scores, episodes], options, {})
    scored = result.cohort
    end = np.where(is_open, scored.end_time, cohort.end_time)
    scored = scored.replace(
        times=np.minimum(scored.times, end[scored.episode_of_observation]),
        end_time=end,
        observed_until=end,
        outcome=cohort.outcome,
        notes=dict.fromkeys([*cohort.notes, *scored.notes]),
    )
    result = Read(scored, result.options, result.doubts | ends.doubts)
    if lacking := ((np.diff(cohort.offsets) > 0) & (np.diff(scored.offsets) == 0)).sum():
        doubt = f"there is no score for {lacking:,} of the episodes that have observations"
        return result.noting(f"{doubt}; give the files and flags that were scored", doubt=True)
    return result
