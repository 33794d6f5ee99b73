"""The options that every reader takes."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict, cast, get_args, get_origin

from hasmm_ppl._names import loose, match
from hasmm_ppl.errors import InputError

OBSERVATION_ROLES = ("episode", "time", "stream", "value", "known_state", "exact")
EPISODE_ROLES = ("start_time", "end_time", "outcome", "observed_until", "entry_time", "ended_after")
_ROLES = (*OBSERVATION_ROLES, "unit", *EPISODE_ROLES, "from", "to")
SEPSIS_STREAMS = (
    *("HR", "O2Sat", "Temp", "SBP", "MAP", "DBP", "Resp", "FiO2", "pH", "PaCO2", "BUN"),
    *("Creatinine", "Glucose", "Lactate", "Potassium", "Chloride", "HCO3", "Hgb", "WBC"),
    *("Platelets", "Bilirubin_total"),
)
SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86_400,
    "weeks": 604_800,
    "months": 2_629_800,
    "years": 31_557_600,
}


class ReadingWarning(UserWarning):
    """A file is not Unicode, and was read as Windows-1252. The message shows a word to check."""


class IfPresent(str):
    """A column name that a model remembers. It is ignored if the table has no such column."""


class ReadOptions(TypedDict, total=False):
    """How to read a cohort. None stands for an option's default.

    Parameters
    ----------
    columns : mapping
        The name of your column for each role. None (in a flag, an empty name) says that no column
        has the role. The roles are episode, time, stream, value, unit, known_state, exact,
        start_time, end_time, outcome, observed_until, entry_time, ended_after, from and to.
    streams : sequence of str
        The streams to read, which can be empty if states are known. Default: the numeric columns
        that have no role, except those that are constant within episodes or that only increase.
    levels : mapping
        The levels of each stream of text, in order; other values are refused. Default: those
        present. For a categorical covariate, the first level is the reference.
    covariates : sequence of str
        Columns of either table that are constant within an episode. Default: the columns of the
        episodes table that have no role.
    categories : sequence of str
        Covariates to read as categorical even though they look like numbers.
    outcomes : mapping
        The name of the outcome that each code stands for. None or "censored" means censored.
    exact : bool
        Whether each known state lasted until the next row, so that transitions are timed exactly.
    events : mapping
        For a table with a row for each episode: the time column and status column of each state.
    first_state : str
        The state in which episodes begin, where the table gives only the events that follow.
    missing : sequence or mapping
        Further codes for a missing value: for all streams and covariates, or by name ("*": all).
    plausible : mapping
        The lowest and highest plausible value of each stream. Other values become missing.
    repeats : {"mean", "first", "last", "refuse"}
        What to do with different measurements of one stream at one time. Default: mean, but
        grades are refused.
    before_start : {"refuse", "drop"}
        What to do with an observation before its episode's start. Default: refuse.
    after_end : {"refuse", "drop", "extend"}
        What to do with one after the end, where "extend" moves the end. Default: refuse.
    zero_length : {"keep", "drop", "lengthen"}
        What to do with an episode that has an outcome at time 0, which cannot be fitted, or an
        exactly timed sojourn of length 0. "lengthen" gives it half the shortest other length.
        Default: keep such an episode, and refuse such a sojourn.
    inequalities : {"refuse", "limit", "missing"}
        What to do with a value such as <0.1, where "limit" reads 0.1. Default: refuse.
    decimal : {".", ","}
        The decimal mark. Default: inferred from the table's numbers.
    encoding : str
        The encoding of text that is not Unicode, such as cp1251 or cp932. Default: Windows-1252.
    sheet : str or sequence of str
        The worksheets to look in. Default: the one that has the columns.
    split : str or sequence of str
        The splits of a MEDS data set to read, such as "train". Needed if it has several.
    time_unit : str
        The unit of numeric times, and the one that dates are turned into. Default: hours.
    time_format : str
        A strptime pattern, "excel" or "unix" for dates; "elapsed" for hours:minutes; "number".
    date_order : {"dmy", "mdy", "ymd"}
        The order in a date such as 03/04/2021. Default: inferred from days above 12.
    time_zone : str
        The zone of dates that carry no UTC offset, such as Europe/London.
    repeated_hour : {"refuse", "first", "second"}
        Which occurrence is meant of a time that repeats as clocks go back. Default: refuse.
    repeated_start : {"refuse", "first"}
        What to do with a MEDS admission within an episode, where "first" counts from the earlier
        one. Default: refuse.
    """

    columns: Mapping[str, str | None] | None
    streams: Sequence[str] | None
    levels: Mapping[str, Sequence[str]] | None
    covariates: Sequence[str] | None
    categories: Sequence[str] | None
    outcomes: Mapping[Any, str | None] | None
    exact: bool | None
    events: Mapping[str, tuple[str, str]] | None
    first_state: str | None
    missing: Sequence[Any] | Mapping[str, Sequence[Any]] | None
    plausible: Mapping[str, tuple[float | None, float | None]] | None
    repeats: Literal["mean", "first", "last", "refuse"] | None
    before_start: Literal["refuse", "drop"] | None
    after_end: Literal["refuse", "drop", "extend"] | None
    zero_length: Literal["keep", "drop", "lengthen"] | None
    inequalities: Literal["refuse", "limit", "missing"] | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    sheet: str | Sequence[str] | None
    split: str | Sequence[str] | None
    time_unit: str | None
    time_format: str | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    time_zone: str | None
    repeated_hour: Literal["refuse", "first", "second"] | None
    repeated_start: Literal["refuse", "first"] | None


def choices(name: str) -> tuple[str, ...]:
    """The values that an option may take, or none if it is not a choice."""
    literal = get_args(ReadOptions.__annotations__[name])[0]
    return get_args(literal) if kind(name) is Literal else ()


def kind(name: str) -> Any:
    """What an option holds: Mapping, Sequence, Literal, bool, or None for plain text."""
    kinds = [get_origin(each) or each for each in get_args(ReadOptions.__annotations__[name])]
    return next((origin for origin in (Mapping, Sequence, Literal, bool) if origin in kinds), None)


def checked(options: Mapping[str, Any]) -> ReadOptions:
    """The options that are set, with lists and mappings in one form."""
    settings = {name: _checked(name, v) for name, v in options.items() if v is not None}
    for role in settings.get("columns", {}):
        if role not in _ROLES:
            raise InputError(
                f"columns maps a role to your column's name, and {role!r} is not a role: they are "
                + ", ".join(_ROLES)
            )
    return cast(ReadOptions, settings)


def _checked(name: str, value: Any) -> Any:
    if name not in ReadOptions.__annotations__:
        hint = f'; name a column with columns={{"{name}": {value!r}}}'
        raise InputError(
            f"there is no reading option {name!r}"
            + (hint if name in _ROLES else "")
            + f"; the options are {', '.join(ReadOptions.__annotations__)}"
        )
    if choices(name) and value not in choices(name):
        raise InputError(f"{name} must be one of {list(choices(name))}, not {value!r}")
    if kind(name) is bool:
        if value not in (True, False):
            raise InputError(
                f"{name} is True or False, not {value!r}; name a column with "
                f'columns={{"{name}": {value!r}}}'
            )
        return bool(value)
    if kind(name) is Sequence:
        return [str(item) for item in _as_list(value)]
    if kind(name) is not Mapping:
        return str(value)
    if name == "missing":
        codes = value if isinstance(value, Mapping) else {"*": value}
        return {str(key): _as_list(listed) for key, listed in codes.items()}
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dictionary, not {value!r}")
    if name == "columns":
        return {k: v if isinstance(v, IfPresent | None) else str(v) for k, v in value.items()}
    if name == "events" and (not value or any(len(_as_list(v)) != 2 for v in value.values())):
        raise InputError(f"events gives each state's columns of time and status, not {value!r}")
    if name in ("levels", "events"):
        return {str(key): list(map(str, _as_list(texts))) for key, texts in value.items()}
    return value if name == "outcomes" else {str(key): limits for key, limits in value.items()}


def named_covariates(options: Mapping[str, Any]) -> list[str]:
    """The covariates that the options name, those among `categories` included."""
    names = list(dict.fromkeys(options.get("covariates") or ()))
    categories = dict.fromkeys(options.get("categories") or ())
    return names + [name for name in categories if not match(name, names)]


def unit_name(unit: str) -> str | None:
    """The full name of a unit such as "h" or "Day", if it is one that dates can be turned into."""
    short = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "y": "years"}
    names = short | {spelling: name for name in SECONDS for spelling in (name, name[:-1])}
    return names.get(loose(unit))


def _as_list(value: Any) -> list[Any]:
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)
