"""The role of each column, and the reading of ids, known states, outcomes and covariates."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hasmm_ppl._names import counted, listing, loose, match, option
from hasmm_ppl._types import Bools, Ints, Labels
from hasmm_ppl.data.readers.cells import (
    Column,
    as_number,
    find,
    missing_codes,
    named_levels,
    note,
    one_spelling,
)
from hasmm_ppl.data.validity import first
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import (
    EPISODE_ROLES,
    OBSERVATION_ROLES,
    IfPresent,
    ReadOptions,
    named_covariates,
)

_NO_AND_YES = {"false": "true", "f": "t", "no": "yes", "n": "y"}
_LIKE_A_NUMBER = r"[<>=≤≥+\u2212-]*[\d.,' eE+-]*\d(\.| ?%)?"
_RANGE = r"\d[\d.,]* ?- ?\d[\d.,]*"
# Both are matched against an outcome's `code_key`.
_CENSORING = r"0|cens|(right|admin.*)?censor(ed|ing)?|ltfu?|lfu|los[ts]tofollowup|noevent|eventfree"
_PERHAPS_CENSORING = (
    r"alive|living|cens|lost|ltf|followup|withdr[ae]w|drop(ped)?out|emigrat|ongoing|pending"
    r"|unknown|missing|^still(?!b)|incare|noevent|study|^(c|no|none|false|active|notdead)$"
)


def mapped(role: str, options: ReadOptions) -> str | None:
    """The column that the user named for a role, if any."""
    return (options.get("columns") or {}).get(role)


def is_unset(role: str, options: ReadOptions) -> bool:
    """Whether the user said that no column has this role."""
    return (options.get("columns") or {}).get(role, "") is None


def column_name(role: str, options: ReadOptions) -> str:
    return mapped(role, options) or role


def with_roles(options: ReadOptions, **columns: str | None) -> ReadOptions:
    return options | {"columns": {**(options.get("columns") or {}), **columns}}


def key_of(table: pd.DataFrame, other: pd.DataFrame | None, options: ReadOptions) -> Column:
    """The column of ids. If the other table has the user's name, this one may have "episode"."""
    name = column_name("episode", options)
    return Column(table, find(table, name, find(other, name) and "episode") or name)


def identify(column: Column) -> tuple[Ints, list[str]]:
    """Each row's index among the distinct ids, and those ids."""
    codes, ids = column.coded()
    column.refuse(codes < 0, "but every row needs its episode")
    if column.is_text:
        rounded = np.array([bool(re.fullmatch(r"\d[.,]\d+E\+\d\d", name)) for name in ids], bool)
        problem = "an id that a spreadsheet has rounded; export the ids again, as text"
        column.refuse(rounded[codes], problem)
    if all(re.fullmatch(r"\d+\.0", name) for name in ids):  # Whole numbers saved as floats.
        ids = [name.removesuffix(".0") for name in ids]
    return codes, ids


class Roles:
    """The tables of a cohort, the column that has each role, and the episode of each row.

    `ids` has an entry for each episode. `episode` gives each observation row's position in it.
    """

    def __init__(
        self, observations: pd.DataFrame, episodes: pd.DataFrame | None, options: ReadOptions
    ) -> None:
        self.observations, self.episodes, self.options = observations, episodes, options
        self.columns = _find_roles(observations, episodes, options)
        key = self.columns["episode"]
        self.episode, names = identify(key)
        if episodes is None:
            rows: Ints = np.unique(self.episode, return_index=True)[1]
        else:
            key = key_of(episodes, observations, options)
            rows, listed = identify(key)
            if (row := first(rows != np.arange(len(rows)))) is not None:
                times = counted((rows == rows[row]).sum(), "time")
                raise key.refusal(row, f"an episode that is listed {times}")
            self.episode, names = pd.Index(listed).get_indexer(names)[self.episode], listed
            problem = f"an episode that is not in {key.source}"
            self.columns["episode"].refuse(self.episode < 0, problem)
        if not names:
            raise InputError(f"{key.source} has no rows, so there are no episodes")
        numeric = pa.types.is_integer(key.cells.type) or pa.types.is_floating(key.cells.type)
        self.ids = np.array(key.cells.take(rows) if numeric and not key.from_file else names)

    def spare_columns(self, table: pd.DataFrame) -> list[str]:
        """The columns that have no role. One with a role's name may be a copy from a join."""
        reserved = {loose(column.name) for column in self.columns.values()}
        return [name for name in table.columns if loose(name) not in reserved]

    def per_episode(self, column: Column, values: Labels) -> Labels:
        """One value for each episode. In the observations, the rows that give one must agree."""
        if column.table is not self.observations:
            return values
        blank = None if values.dtype == object else np.nan
        rows = np.flatnonzero((values == values) & (values != blank))
        single = np.full(len(self.ids), blank, values.dtype)
        single[self.episode[rows[::-1]]] = values[rows[::-1]]
        if (k := first(single[self.episode[rows]] != values[rows])) is not None:
            episode = self.ids[self.episode[rows[k]]]
            problem = f"unlike an earlier row of episode {episode}; it must be constant in each"
            raise column.refusal(int(rows[k]), problem)
        return single

    def known_states(self) -> dict[int, frozenset[str]]:
        """The possible states, for the rows of the observations that give any."""
        if not (column := self.columns.get("known_state")):
            return {}
        codes, cells = column.coded(column.blanks())
        states = [frozenset(filter(None, map(str.strip, cell.split("|")))) for cell in cells]
        return {row: states[codes[row]] for row in np.flatnonzero(codes >= 0).tolist()}

    def outcomes(self) -> tuple[str | None, ...]:
        if not (column := self.columns.get("outcome")):
            return (None,) * len(self.ids)
        outcome = one_spelling(column.source, outcome_by_row(column, self.options), code_key)
        return tuple(self.per_episode(column, outcome))

    def covariates(self) -> tuple[dict[str, Labels], dict[str, tuple[str, ...]]]:
        """Each covariate's values, and the order of its levels if `levels` or its type gives it."""
        options, covariates, categories = self.options, {}, {}
        tables = [table for table in (self.episodes, self.observations) if table is not None]
        named = named_covariates(options)
        spare = []
        if options.get("covariates") is None and self.episodes is not None:
            taken = set(map(loose, named))
            spare = [name for name in self.spare_columns(self.episodes) if loose(name) not in taken]
        for name in named + spare:
            table = next((table for table in tables if find(table, name)), tables[0])
            column, listed = (
                Column(table, name, "it is needed as a covariate"),
                named_levels(name, options),
            )
            order = listed or table.attrs.get("categories", {}).get(column.name)
            values = None if order else _numeric_covariate(column, name, name in named, options)
            if values is None:
                values = column.labels(column.blanks(missing_codes(name, options)))
                values = one_spelling(column.source, values) if column.from_file else values
            covariates[name] = self.per_episode(column, values)
            if order:
                rank = {key: k for k, key in enumerate(map(code_key, order))}
                levels = sorted(set(filter(None, covariates[name])))
                levels.sort(key=lambda level: rank.get(code_key(level), len(order)))
                if listed and code_key(listed[0]) not in map(code_key, levels):
                    problem = f"{listed[0]!r} first for {name!r}, which has only {listing(levels)}"
                    raise InputError(f"{option('levels')} puts {problem}")
                categories[name] = tuple(levels)
        return covariates, categories


def _find_roles(
    observations: pd.DataFrame, episodes: pd.DataFrame | None, options: ReadOptions
) -> dict[str, Column]:
    names = {
        role: name
        for role, name in (options.get("columns") or {}).items()
        if not isinstance(name, IfPresent) or find(observations, name) or find(episodes, name)
    }
    claimed = {loose(name) for name in (*names.values(), *(options.get("streams") or ())) if name}
    for role in ("entry_time", "ended_after"):
        if match(role, named_covariates(options)):
            names.setdefault(role, None)
    roles = {"episode": key_of(observations, episodes, options)}
    for role in OBSERVATION_ROLES[1:] + EPISODE_ROLES:
        name, needed = names.get(role) or role, names.get(role) or role == "time"
        if not needed and role in names:
            continue
        tables = [episodes] if episodes is not None and role in EPISODE_ROLES else []
        if needed or loose(role) not in claimed:
            tables.append(observations)
        if holders := [table for table in tables if find(table, name)] or (needed and tables):
            roles[role] = Column(holders[0], name)
    if roles["episode"].name == roles["time"].name:
        raise InputError(f"{roles['time']} cannot be both the episode and the time")
    if "stream" not in roles and not names.get("value"):
        roles.pop("value", None)  # A wide table can have a stream of that name.
    for pair in (("stream", "value"), ("end_time", "outcome")):
        for present, absent in (pair, pair[::-1]):
            if (
                (column := roles.get(present))
                and absent not in roles
                and not is_unset(absent, options)
            ):
                advice = (
                    f"{column.name!r} needs it; name it, or unset either, with {option('columns')}"
                )
                if absent == "end_time" and column.table is observations:
                    advice += "; if an episode's last row is its ending, name the time as end_time"
                Column(column.table, absent, advice)
    return roles


def read_flags(column: Column, meaning: str, *, required: bool = False) -> Bools:
    """A column of true and false, 1 and 0, or yes and no. By default an empty cell is false."""
    no, yes, blanks = {"0", *_NO_AND_YES}, {"1", *_NO_AND_YES.values()}, column.blanks()
    problem = f"but it must be 1 or true if {meaning}, and otherwise 0 or false"
    column.refuse(column.where(lambda cell: code_key(cell) not in no | yes, blanks), problem)
    if required:
        column.refuse(~column.where(bool, blanks), f"but it must say whether {meaning}")
    return column.where(lambda cell: code_key(cell) in yes, blanks)


def outcome_by_row(column: Column, options: ReadOptions) -> Labels:
    """The outcome that each cell stands for, or None for censored."""
    codes, cells = column.coded()
    blanks = column.blanks(["censored", "none"] if column.from_file else ["censored"])
    names = [None if cell.lower() in blanks else cell for cell in cells]
    if not (outcomes := options.get("outcomes")):
        return np.array([*_by_convention(column, names), None], object)[codes]
    listed = {code_key(code): outcome_name(name) for code, name in outcomes.items()}
    meanings = {code_key(name): name for name in outcomes.values() if name} | listed
    unlisted = [k for k, name in enumerate(names) if name and code_key(name) not in meanings]
    problem = f"which {option('outcomes')} does not explain; it lists {listing(listed)}"
    column.refuse(np.isin(codes, unlisted), problem)
    return np.array([*(meanings.get(code_key(cell)) for cell in cells), None], object)[codes]


def _by_convention(column: Column, names: list[str | None]) -> list[str | None]:
    """Replace the codes that conventionally mean censoring by None, and refuse those that might."""
    keys = {name: code_key(name) for name in names if name}
    censored = {name for name, key in keys.items() if re.fullmatch(_CENSORING, key)}
    if any({name.lower() for name in keys} <= {*pair} for pair in _NO_AND_YES.items()):
        censored = {name for name in keys if name.lower() in _NO_AND_YES}
    endings = {name: key for name, key in keys.items() if name not in censored}
    doubtful = [name for name, key in endings.items() if re.search(_PERHAPS_CENSORING, key)]
    numeric = [name for name, key in endings.items() if as_number(key) is not None]
    if "0" in keys.values():  # Causes count from 1, while codes such as 9 and -1 mean missing.
        doubtful += [name for name in numeric if not re.fullmatch("[1-8]", keys[name])]
    elif len(set(endings.values())) > 1:  # In R's survival, 1 beside 2 is censored.
        doubtful += numeric + [
            n for n, key in endings.items() if key == "a" and "d" in keys.values()
        ]
    if doubtful:
        raise InputError(
            f"{column} has the outcome {listing(sorted(doubtful))}, which could be an ending or "
            f"could mean censored; say what each code means with {option('outcomes')}"
        )
    if censored:
        note(f"in {column.name!r}, {listing(sorted(censored))} is read as censored")
    return [None if name in censored else name for name in names]


def outcome_name(name: Any) -> str | None:
    return None if name is None or str(name).lower() in ("", "censored") else str(name)


def code_key(code: Any) -> str:
    """A common spelling for 2, 2.0 and "2", and for "Died" and "died"."""
    number = as_number({"true": 1, "false": 0}.get(str(code).lower(), code))
    return loose(str(code)) if number is None else f"{number:.17g}"


def _numeric_covariate(
    column: Column, name: str, is_named: bool, options: ReadOptions
) -> Labels | None:
    """A covariate's numbers, or None if it is categorical."""
    if loose(name) in map(loose, options.get("categories") or ()):
        return None
    cells = column.coded(column.blanks(missing_codes(name, options)))[1] if column.is_text else []
    words = [cell for cell in cells if not re.fullmatch(_LIKE_A_NUMBER, cell)]
    bounds = [cell for cell in cells if cell[0] in "<>≤≥" and re.fullmatch(_LIKE_A_NUMBER, cell)]
    ranges = [cell for cell in cells if re.fullmatch(_RANGE, cell)]
    # Bands such as <=20, 20-40 and >40 are levels, though `inequalities` makes bounds into numbers.
    only_bands = len(cells) > 1 and {*words, *bounds, *ranges} == {*cells}
    if only_bands and (ranges or not options.get("inequalities")):
        return None
    zero_padded = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    # Text in a data frame is meant as text, unless a bound among numbers is the reason for it.
    may_be_numeric = column.from_file or (bounds and any(as_number(c) is not None for c in cells))
    if column.is_text and (not may_be_numeric or zero_padded or 2 * len(words) > len(cells)):
        return None
    try:
        advice = f"; declare it with {option('missing')}, or set {option('categories')}"
        return column.numbers(options, advice, name)
    except InputError:
        if is_named and (column.from_file or not column.is_text):
            raise
    if column.is_text:
        example = [*words, *bounds, *(cell for cell in cells if as_number(cell) is None), *cells][0]
        remedy = ("inequalities", "limit", "missing") if example in bounds else ("missing",)
        note(
            f"{column.source}: read {column.name!r} as categories, since it holds {example!r}; "
            f"for numbers, set {option(*remedy)}"
        )
    return None
