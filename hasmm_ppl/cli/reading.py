"""Reading a cohort or scores, by the flags and by the options that a model remembers."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._names import loose
from hasmm_ppl.cli.console import say
from hasmm_ppl.cli.flags import flag, items, reading_options
from hasmm_ppl.data import Cohort, ReadingWarning, read_cohort
from hasmm_ppl.data.readers.cells import Column, NoColumn, find
from hasmm_ppl.data.readers.opening import Source
from hasmm_ppl.data.records import text_levels
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.options.reading import EPISODE_ROLES, IfPresent, checked

# A model stores the first five itself, and it is usually scored on a different split.
_NOT_REMEMBERED = ("streams", "levels", "covariates", "categories", "time_unit", "split")
_OF_OBSERVATIONS = ("streams", "covariates", "categories", "missing", "plausible", "split")
# These describe a file's format. The others say what its values mean, and are never dropped.
_OF_THE_FILE = ("decimal", "encoding", "sheet", "time_format", "date_order")
_NO_OBSERVATIONS: dict[str, list[float]] = {"episode": [], "time": [], "risk": []}
_LAST_DIGITS = 1 + 1e-13
"""The factor by which rounding in a spreadsheet can increase a time."""


class Read(NamedTuple):
    """A cohort, and the options that read it."""

    cohort: Cohort
    options: Mapping[str, Any]
    warned: frozenset[str]
    """Those of the cohort's notes that are warnings."""

    @property
    def to_remember(self) -> dict[str, Any]:
        return {name: v for name, v in self.options.items() if name not in _NOT_REMEMBERED}

    def print_notes(self, *, only_warnings: bool = False) -> Cohort:
        """Print the reader's warnings and notes, and return the cohort."""
        for note in self.cohort.notes:
            if note in self.warned or not only_warnings:
                say(f"{'warning' if note in self.warned else 'note'}: {note}")
        return self.cohort


def read_for(arguments: argparse.Namespace, model: HASMM | None, **replaced: Any) -> Read:
    """Read the cohort that the arguments name. With a model, read only what it needs."""
    options = _needs_of(model) | reading_options(arguments, **replaced)
    remembered = {} if model is None else model.reading
    return read([arguments.observations, arguments.episodes], options, remembered)


def _needs_of(model: HASMM | None) -> dict[str, Any]:
    """The options that read just what a model uses."""
    if model is None:
        return {}
    varying = [covariate.name for covariate in model.covariates if covariate.varying]
    return {
        "streams": tuple(dict.fromkeys([*model.streams, *varying])),
        "levels": text_levels(model) or None,
        "covariates": [covariate.name for covariate in model.covariates if covariate.by_episode],
        "categories": [covariate.name for covariate in model.covariates if covariate.levels],
        "time_unit": model.time_unit,
    }


def read(sources: Iterable[Any], options: dict[str, Any], remembered: Mapping[str, Any]) -> Read:
    """Read with these options and the remembered ones, except any that do not suit the files."""
    sources, errors = opened(sources), []
    whole = _merged(options, remembered)
    if not (added := [flag(name) for name in whole if whole[name] != options.get(name)]):
        return _read(sources, options)
    plain = {k: v for k, v in whole.items() if k not in _OF_THE_FILE or k in options}
    for both in [whole] if plain == whole else [whole, plain]:
        for columns in _headers(both.get("columns", {}), options.get("columns", {})):
            tried = both | {"columns": columns} if "columns" in both else both
            result = _attempt(partial(_read, sources, tried))
            if isinstance(result, Read):
                used = [flag(name) for name in both if tried[name] not in (options.get(name), {})]
                notes = [f"read with the model's {', '.join(used)}"] if used else []
                cohort = result.cohort.replace(notes=(*result.cohort.notes, *notes))
                return result._replace(cohort=cohort)
            errors.append(result)
            if not isinstance(result, NoColumn):
                break
    error = next((error for error in errors if not isinstance(error, NoColumn)), errors[0])
    raise type(error)(f"{error} (the model supplied {', '.join(added)})")


def _headers(columns: dict[str, Any], named: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The column names to try: first the remembered ones, then mixtures, then the standard."""
    old = [role for role in ("episode", "time") if role in columns and role not in named]
    for standard in ([], *([role] for role in old), *([old] if len(old) > 1 else [])):
        header = {role: name for role, name in columns.items() if role not in standard}
        if "time" in old and "time" not in standard and header.get("start_time"):
            # Times under the remembered name have the same origin as before, so it is required.
            header["start_time"] = str(header["start_time"])
        yield header
    if columns != named:
        yield named


def opened(origins: Iterable[Any]) -> list[Any]:
    """Sources that read their files once, though they may be tried under several options."""
    return [Source(origin) if isinstance(origin, str) else origin for origin in origins]


def _merged(options: dict[str, Any], remembered: Mapping[str, Any]) -> dict[str, Any]:
    """Override the remembered options. Columns, codes and limits are merged entry by entry."""
    try:
        old: dict[str, Any] = dict(checked(remembered))
    except InputError as error:
        raise InputError(f'the model\'s "reading" is not usable: {error}') from None
    named = options.get("columns", {})
    taken = {loose(name) for name in named.values() if name}
    # New episodes may have no ends yet, so only the episode and the time are required.
    columns = {
        role: name if name is None or role in ("episode", "time") else IfPresent(name)
        for role, name in old.get("columns", {}).items()
        if name is None or loose(name) not in taken
    }
    both = old | options | ({"columns": columns | named} if columns else {})
    wanted = {loose(name) for k in ("streams", "covariates") for name in options.get(k) or ()}
    for setting in old.keys() & {"missing", "plausible"}:
        typed = options.get(setting) or {}
        kept = (wanted | {"*"}) - set(map(loose, typed))
        both[setting] = {k: v for k, v in old[setting].items() if loose(k) in kept} | typed
    return both


def _read(sources: list[Any], options: dict[str, Any]) -> Read:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReadingWarning)
        cohort = read_cohort(*sources, **options)
    return Read(cohort, options, frozenset(str(warning.message) for warning in caught))


def read_scored(arguments: argparse.Namespace, model: HASMM | None) -> Read:
    """Read a cohort whose streams are the scores.

    The scores are followed by a cohort's files, by a table of episodes alone, or by nothing if they
    include the outcomes.
    """
    files = (arguments.scores_file, arguments.observations, arguments.episodes)
    scores, second, third = opened(files)
    flags, names = reading_options(arguments), items(arguments.scores)
    remembered = {} if model is None else model.reading
    # The mean of two scores for one time would be a score that nobody gave.
    of_scores = {"streams": names or ["risk"], "repeats": "refuse"}

    def under_the_flags() -> Read:
        result = read(
            [scores, second], of_scores | flags | ({"streams": names} if names else {}), remembered
        )
        if second is not None and not any(result.cohort.outcome):
            raise InputError(f"no episode has an outcome in {files[1]}")
        return result

    def beside_episodes() -> Read:
        options = {k: v for k, v in _merged(flags, remembered).items() if k not in _OF_OBSERVATIONS}
        roles = options.get("columns", {}).items()
        options["columns"] = {k: v for k, v in roles if k in ("episode", *EPISODE_ROLES)}
        options["covariates"] = []
        options.setdefault("time_unit", None if model is None else model.time_unit)
        return _scores_with_ends(read([_NO_OBSERVATIONS, second], options, {}), scores, of_scores)

    if second is None:
        return under_the_flags()
    whole = _attempt(lambda: read([second, third], _needs_of(model) | flags, remembered))
    if third is not None or (isinstance(whole, Read) and np.diff(whole.cohort.offsets).max() > 1):
        if isinstance(whole, InputError):
            raise whole
        return _scores_with_ends(whole, scores, of_scores)

    # The flags may describe the scores' table, or else the observations that were scored.
    flagged, plain = _attempt(under_the_flags), _attempt(beside_episodes)
    if isinstance(flagged, Read) and isinstance(plain, Read):
        if np.isnan(flagged.cohort.values).any():
            return plain
        return _by_time_origin(flagged, plain, model, flags)
    for result in (flagged, plain):
        if isinstance(result, Read):
            return result
    if isinstance(whole, Read):
        return _scores_with_ends(whole, scores, of_scores)
    error = plain if isinstance(flagged, NoColumn) else flagged
    if str(files[1]) in str(error) and str(whole) != str(error):
        raise InputError(f"{whole}. Nor is it a table of episodes: {error}")
    raise InputError(error)


def _attempt(reader: Callable[[], Read]) -> Read | InputError:
    try:
        return reader()
    except InputError as error:
        return error


def _by_time_origin(flagged: Read, plain: Read, model: HASMM | None, flags: dict[str, Any]) -> Read:
    """Choose between the two: a numeric start_time may or may not have been subtracted."""
    if np.array_equal(flagged.cohort.times, plain.cohort.times):
        return flagged
    if model is not None:
        return plain
    if "time" in flags.get("columns", {}):
        return flagged
    raise InputError(
        "if the scores' times count from the start, as those of hasmm score do, give OBSERVATIONS "
        "too, or --model; if they are on the clock of start_time, give --columns time=NAME"
    )


def scored_horizon(scores: Source, options: Mapping[str, Any]) -> float | None:
    """The horizon that `hasmm score` wrote beside its risks, if it did."""
    horizons = np.empty(0)
    with suppress(NoColumn):
        table = scores.table(["risk"], checked(options))
        if find(table, "risk") and find(table, "horizon"):
            horizons = np.unique(Column(table, "horizon").numbers())
    if len(horizons) > 1:
        raise InputError(f"{scores.name} has risks for several horizons; evaluate one at a time")
    return float(horizons[0]) if len(horizons) else None


def _scores_with_ends(ends: Read, scores: Any, of_scores: dict[str, Any]) -> Read:
    """Join scores, timed from each episode's start, to the follow-up of a cohort's episodes."""
    cohort, columns = ends.cohort, ends.options.get("columns", {})
    key = columns.get("episode") or "episode"
    is_open = (cohort.end_time == 0) & np.array([name is None for name in cohort.outcome])
    episodes = {
        key: cohort.episodes,
        "start_time": 0.0,
        "end_time": np.where(is_open, np.nan, cohort.end_time * _LAST_DIGITS),
        "outcome": np.array(cohort.outcome, object),
    }
    options = of_scores | {
        "columns": {"episode": key, "time": IfPresent(columns.get("time") or "time")},
        "outcomes": {name: name for name in cohort.outcome if name},
        "time_unit": cohort.time_unit,
        "after_end": "drop" if ends.options.get("after_end") == "drop" else None,
    }
    result = read([scores, episodes], options, {})
    scored = result.cohort
    end = np.where(is_open, scored.end_time, cohort.end_time)
    limits = np.array([cohort.entry_time, np.fmin(cohort.ended_after, end)])
    within = scored.times.clip(*limits[:, scored.episode_of_observation])
    scored = scored.replace(
        times=np.where(np.isclose(scored.times, within, 1e-12, 0), within, scored.times),
        end_time=end,
        observed_until=end,
        entry_time=cohort.entry_time,
        ended_after=cohort.ended_after,
        outcome=cohort.outcome,
        notes=dict.fromkeys([*cohort.notes, *scored.notes]),
    )
    if lacking := ((np.diff(cohort.offsets) > 0) & (np.diff(scored.offsets) == 0)).sum():
        raise InputError(
            f"there is no score for {lacking:,} of the episodes that have observations; give the "
            "files and flags that were scored or, to count them as never alarming, EPISODES alone"
        )
    return Read(scored, result.options, result.warned | ends.warned)
