"""The one way in which the commands read a cohort: by the flags, and by what a model remembers."""

import argparse
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from hasmm_ppl._names import loose
from hasmm_ppl.cli.cohort_options import given_options
from hasmm_ppl.cli.console import flag, say
from hasmm_ppl.data import Cohort, ReadingWarning, read_cohort
from hasmm_ppl.data.options import IfPresent, checked
from hasmm_ppl.data.readers.cells import NoColumn
from hasmm_ppl.data.readers.opening import Source
from hasmm_ppl.data.records import text_levels
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM

# A model holds the first five itself, and is scored on another split than it was fitted to.
_NOT_REMEMBERED = ("streams", "levels", "covariates", "categories", "time_unit", "split")


class Read(NamedTuple):
    cohort: Cohort
    options: Mapping[str, Any]
    doubts: frozenset[str]
    """Those of the cohort's notes that are warnings."""

    @property
    def to_remember(self) -> dict[str, Any]:
        return {name: v for name, v in self.options.items() if name not in _NOT_REMEMBERED}

    def noting(self, note: str, *, doubt: bool = False) -> "Read":
        cohort = self.cohort.replace(notes=(*self.cohort.notes, note))
        return Read(cohort, self.options, self.doubts | {note} if doubt else self.doubts)

    def tell(self, *, notes: bool = True) -> Cohort:
        for note in self.cohort.notes:
            if notes or note in self.doubts:
                say(f"{'warning' if note in self.doubts else 'note'}: {note}")
        return self.cohort


def read_for(arguments: argparse.Namespace, model: HASMM | None = None) -> Read:
    """The cohort that the arguments name, or what `model` needs of it."""
    sources = [arguments.observations, arguments.episodes]
    remembered = {} if model is None else model.reading
    return read(sources, needs_of(model) | given_options(arguments), remembered)


def needs_of(model: HASMM | None) -> dict[str, Any]:
    if model is None:
        return {}
    varying = [covariate.name for covariate in model.covariates if covariate.varying]
    return {
        "streams": tuple(dict.fromkeys([*model.streams, *varying])),
        "levels": text_levels(model) or None,
        "covariates": [covariate.name for covariate in model.covariates if not covariate.varying],
        "categories": [covariate.name for covariate in model.covariates if covariate.levels],
        "time_unit": model.time_unit,
    }


def read(sources: Iterable[Any], options: dict[str, Any], remembered: Mapping[str, Any]) -> Read:
    """Read with what is remembered, below the options. If that fails, read without it."""
    sources = opened(sources)
    both = merged(options, remembered)
    added = [flag(name) for name in both if both[name] != options.get(name)]
    if not added:
        return _read(sources, options)
    try:
        return _read(sources, both).noting(f"read with the model's {', '.join(added)}")
    except InputError as first:
        try:
            plain = _read(sources, options)
        except InputError as second:
            if isinstance(first, NoColumn) and not isinstance(second, NoColumn):
                raise
            raise type(first)(f"{first} (the model supplied {', '.join(added)})") from None
        note = f"read without the model's {', '.join(added)}, under which {first}"
        return plain.noting(note, doubt=not isinstance(first, NoColumn))


def opened(origins: Iterable[Any]) -> list[Any]:
    """Sources that read their files once, though they may be tried under several options."""
    return [Source(origin) if isinstance(origin, str) else origin for origin in origins]


def merged(options: dict[str, Any], remembered: Mapping[str, Any]) -> dict[str, Any]:
    """The options over those remembered. Columns are merged by role."""
    try:
        old: dict[str, Any] = dict(checked(remembered))
    except InputError as error:
        raise InputError(f'the model\'s "reading" is not usable: {error}') from None
    named = options.get("columns", {})
    taken = {loose(name) for name in named.values() if name}
    # New episodes may have no ends yet, so only the episode and the time are insisted on.
    columns = {
        role: name if name is None or role in ("episode", "time") else IfPresent(name)
        for role, name in old.get("columns", {}).items()
        if name is None or loose(name) not in taken
    }
    return old | options | ({"columns": columns | named} if columns else {})


def _read(sources: list[Any], options: dict[str, Any]) -> Read:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReadingWarning)
        cohort = read_cohort(*sources, **options)
    return Read(cohort, options, frozenset(str(warning.message) for warning in caught))
