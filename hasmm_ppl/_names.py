"""Names: matching them as people type them, storing them safely, and showing them in messages."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from hasmm_ppl.errors import InputError

# A hyphen joins two words. Anywhere else, as in "CD4-" or "A- blood", it is a sign.
_JOINT = re.compile(r"(?<=[^\W_])(?:-+|\s+-\s+)(?=[^\W_])|[\s_]+")


@lru_cache(maxsize=16_384)
def loose(name: str) -> str:
    """A name without its letter case, spaces, underscores and hyphens.

    Signs are kept, and so is the gap between two numbers: "lead 1-2" is not "lead 12".
    """
    text = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", name).casefold())
    return re.sub(r"(?<!\d) | (?!\d)", "", _JOINT.sub(" ", text))


def match(name: str, among: Iterable[str]) -> str | None:
    """The same name or, failing that, the only one with the same `loose` form."""
    names = list(among)
    if name in names:
        return name
    key = loose(name)
    alike = sorted({other for other in names if loose(other) == key})
    if len(alike) > 1:
        raise InputError(f"{name!r} could mean any of {alike}")
    return alike[0] if alike else None


def named(name: str, values: Any) -> Any:
    """The entry whose key matches, in a mapping or a row of a table; None if there is none."""
    if not hasattr(values, "keys"):
        raise InputError(f"expected values by name, such as a dict, not {values!r:.60}")
    key = match(name, [key for key in values.keys() if isinstance(key, str)])  # noqa: SIM118
    return None if key is None else values[key]


def names_in(value: Iterable[str], option: str) -> tuple[str, ...]:
    """A list of names without repeats. A single name may be given as a string."""
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise InputError(f"{option} must be a list of names, not {value!r}")
    return tuple(dict.fromkeys(map(str, value)))


def guarded(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = re.match(r"'*(\s*[=+\-@]|[\t\r])", text) and not re.fullmatch(r"[+-]\d+(\.\d+)?", text)
    return f"'{text}" if risky else text


def as_saved(text: str, may_be_guarded: bool = True) -> str:
    """Undo `guarded`, a spreadsheet user's ="007", and the decomposed accents of macOS."""
    if may_be_guarded and text.startswith("'") and guarded(text[1:]) == text:
        text = text[1:]
    elif re.fullmatch(r'="\d+"', text):
        text = text[2:-1]
    return unicodedata.normalize("NFC", text)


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
