"""Matching names as people type them, and naming options in messages."""

import re
import unicodedata
from collections.abc import Iterable

from hasmm_ppl.errors import InputError


def loose(name: str) -> str:
    """A name without its letter case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


def match(name: str, among: Iterable[str]) -> str | None:
    """The same name or, failing that, the only one that is loosely the same."""
    names = list(among)
    if name in names:
        return name
    key = loose(name)
    alike = sorted({other for other in names if loose(other) == key})
    if len(alike) > 1:
        raise InputError(f"{name!r} could mean any of {alike}")
    return alike[0] if alike else None


def listing(names: Iterable[object], limit: int = 12) -> str:
    shown = [f"{name!s:.60}" for name in names]
    rest = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def option(name: str, *values: str) -> str:
    """An option as both Python and the command line spell it."""
    choices = " to " + " or ".join(map(repr, values)) if values else ""
    return f"{name} (--{name.replace('_', '-')}){choices}"
