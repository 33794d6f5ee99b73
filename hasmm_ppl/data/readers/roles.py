"""Which column plays which role, and what those of ids, states, outcomes and covariates mean."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hasmm_ppl._names import counted, listing, loose, match, option
from hasmm_ppl._types import Bools, Ints, Labels
from hasmm_ppl.data.readers.cells import (
    as_number,
    blanks_of,
    caseless,
    cells_of,
    coded,
    find,
    is_from_file,
    is_text,
    labels,
    measured_values,
    missing_codes,
    name_of,
    note,
    one_spelling,
    refusal,
    refuse_any,
    require,
    settings_for,
)
from hasmm_ppl.data.readers.times import Column
from hasmm_ppl.data.validity import first
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import (
    EPISODE_ROLES,
    OBSERVATION_ROLES,
    IfPresent,
    ReadOptions,
    named_covariates,
)

_NO_AND_YES = ({"false", "true"}, {"f", "t"}, {"no", "yes"}, {"n", "y"})
_LIKE_A_NUMBER = r"[<>=≤≥+\u2212-]*[\d.,' e+-]*\d(\.| ?%)?"
# Both are matched against an outcome's `code_key`.
_CENSORING = r"0|cens|(right|admin.*)?censor(ed|ing)?|ltfu?|lfu|los[ts]tofollowup|noevent|eventfree"
_PERHAPS_CENSORING = (
    r"alive|living|cens|lost|ltf|followup|withdr[ae]w|drop(ped)?out|emigrat|ongoing|pending"
    r"|unknown|missing|^still(?!b)|incare|noevent|study|^(c|no|none|false|active|notdead)$"
)


def mapped(role: str, options: ReadOptions) -> str | None:
    """The column that the user named for a role, if any."""
    return (options.get("columns") or {}).get(role)


def column_name(role: str, options: ReadOptions) -> str:
    return mapped(role, options) or role


def with_roles(options: ReadOptions, **columns: str | None) -> ReadOptions:
    return options | {"columns": {**(options.get("columns") or {}), **columns}}


def key_of(table: pd.DataFrame, other: pd.DataFrame | None, options: ReadOptions) -> str:
    """The column of episodes. Where one of two tables has the user's, the other can have ours."""
    name = column_name("episode", options)
    return find(table, name, find(other, name) and "episode") or require(table, name)


def identify(table: pd.DataFrame, column: str) -> tuple[Ints, list[str]]:
    """Each row's index among the distinct ids, and those ids."""
    codes, ids = coded(table, column)
    refuse_any(table, codes < 0, column, "but every row needs its episode")
    if is_text(cells_of(table, column)):
        rounded = np.array([bool(re.fullmatch(r"\d[.,]\d+E\+\d\d", name)) for name in ids], bool)
        problem = "an id that a spreadsheet has rounded; export the ids again, as text"
        refuse_any(table, rounded[codes], column, problem)
    if all(re.fullmatch(r"\d+\.0", name) for name in ids):  # Whole numbers saved as floats.
        ids = [name.removesuffix(".0") for name in ids]
    return codes, ids


@dataclass
class Roles:
    """One or two tables, the column that has each role, and which rows belong to which episode."""

    observations: pd.DataFrame
    episodes: pd.DataFrame | None
    columns: dict[str, Column]
    ids: Labels
    episode: Ints
    """Per row of the observations, the position of its episode."""

    @classmethod
    def of(
        cls, observations: pd.DataFrame, episodes: pd.DataFrame | None, options: ReadOptions
    ) -> "Roles":
        columns = _find_roles(observations, episodes, options)
        table, key = columns["episode"]
        episode, names = identify(table, key)
        if episodes is None:
            rows: Ints = np.unique(episode, return_index=True)[1]
        else:
            table, key = episodes, key_of(episodes, observations, options)
            rows, listed = identify(table, key)
            if (row := first(rows != np.arange(len(rows)))) is not None:
                times = counted((rows == rows[row]).sum(), "time")
                raise refusal(table, row, key, f"an episode that is listed {times}")
            position = {name: e for e, name in enumerate(listed)}
            episode, names = np.array([position.get(n, -1) for n in names], int)[episode], listed
            problem = f"an episode that is not in {name_of(episodes)}"
            refuse_any(observations, episode < 0, columns["episode"][1], problem)
        if not names:
            raise InputError(f"{name_of(table)} has no rows, so there are no episodes")
        cells = cells_of(table, key).take(rows)
        numeric = pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)
        keep_type = numeric and not is_from_file(table)
        ids = cells.to_numpy(zero_copy_only=False) if keep_type else np.array(names)
        return cls(observations, episodes, columns, ids, episode)

    def spare_columns(self, table: pd.DataFrame) -> list[str]:
        """The columns that have no role. One with a role's name may be a copy from a join."""
        reserved = {loose(column) for _, column in self.columns.values()}
        return [name for name in table.columns if loose(name) not in reserved]

    def per_episode(self, table: pd.DataFrame, column: str, values: Labels) -> Labels:
        """One value an episode. In the observations, the rows that give one must agree."""
        if table is not self.observations:
            return values
        blank = None if values.dtype == object else np.nan
        rows = np.flatnonzero((values == values) & (values != blank))
        single = np.full(len(self.ids), blank, values.dtype)
        single[self.episode[rows[::-1]]] = values[rows[::-1]]
        if (k := first(single[self.episode[rows]] != values[rows])) is not None:
            episode = self.ids[self.episode[rows[k]]]
            problem = f"unlike an earlier row of episode {episode}; it takes one value an episode"
            raise refusal(table, int(rows[k]), column, problem)
        return single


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
    roles = {"episode": (observations, key_of(observations, episodes, options))}
    for role in OBSERVATION_ROLES[1:] + EPISODE_ROLES:
        name, needed = names.get(role) or role, names.get(role) or role == "time"
        if not needed and role in names:
            continue
        tables = [episodes] if episodes is not None and role in EPISODE_ROLES else []
        if needed or loose(role) not in claimed:
            tables.append(observations)
        holders = [table for table in tables if find(table, name)] or (tables if needed else [])
        if holders:
            roles[role] = holders[0], require(holders[0], name)
    if roles["episode"][1] == roles["time"][1]:
        raise InputError(f"the column {roles['time'][1]!r} cannot be both the episode and the time")
    if "stream" not in roles and not names.get("value"):
        roles.pop("value", None)  # A wide table can have a stream of that name.
    for pair in (("stream", "value"), ("end_time", "outcome")):
        for present, absent in (pair, pair[::-1]):
            if present in roles and absent not in roles and names.get(absent, "") is not None:
                table, column = roles[present]
                advice = f"{column!r} needs it; name it, or unset either, with {option('columns')}"
                if absent == "end_time" and table is observations:
                    advice += "; if an episode's last row is its ending, name the time for it"
                require(table, absent, advice)
    return roles


def read_known_states(roles: Roles) -> dict[int, frozenset[str]]:
    """The possible states, for the rows of the observations that give any."""
    if "known_state" not in roles.columns:
        return {}
    codes, cells = coded(*roles.columns["known_state"], blanks_of(roles.observations))
    states = [frozenset(filter(None, map(str.strip, cell.split("|")))) for cell in cells]
    return {row: states[codes[row]] for row in np.flatnonzero(codes >= 0).tolist()}


def read_flags(table: pd.DataFrame, column: str, meaning: str) -> Bools:
    """A column of true and false, 1 and 0, or yes and no. An empty cell is false."""
    codes, cells = coded(table, column, blanks_of(table))
    keys = [code_key(cell) for cell in cells]
    no, yes = ({*words} for words in zip(("0", "1"), *map(sorted, _NO_AND_YES), strict=True))
    strange = np.array([*(key not in no | yes for key in keys), False])[codes]
    refuse_any(table, strange, column, f"but it must be 1 or true if {meaning}, or else 0 or false")
    return np.array([*(key in yes for key in keys), False])[codes]


def read_outcomes(roles: Roles, options: ReadOptions) -> tuple[str | None, ...]:
    if "outcome" not in roles.columns:
        return (None,) * len(roles.ids)
    table, column = roles.columns["outcome"]
    outcome = one_spelling(table, outcome_by_row(table, column, options), code_key)
    return tuple(roles.per_episode(table, column, outcome))


def outcome_by_row(table: pd.DataFrame, column: str, options: ReadOptions) -> Labels:
    """What each cell of a column of outcomes means: an ending's name, or None for censored."""
    codes, cells = coded(table, column)
    blanks = blanks_of(table, ["censored", "none"] if is_from_file(table) else ["censored"])
    names = [None if cell.lower() in blanks else cell for cell in cells]
    if not (outcomes := options.get("outcomes")):
        return np.array([*_unexplained(table, column, names), None], object)[codes]
    listed = {code_key(code): outcome_name(name) for code, name in outcomes.items()}
    meanings = {code_key(name): name for name in outcomes.values() if name} | listed
    for k, cell in enumerate(cells):
        if names[k] and code_key(cell) not in meanings:
            problem = f"which {option('outcomes')} does not explain; it has {listing(listed)}"
            refuse_any(table, codes == k, column, problem)
    return np.array([*(meanings.get(code_key(cell)) for cell in cells), None], object)[codes]


def _unexplained(table: pd.DataFrame, column: str, names: list[str | None]) -> list[str | None]:
    """Codes that by convention mean censoring become None, and those that might are refused."""
    keys = {name: code_key(name) for name in names if name}
    censored = {name for name, key in keys.items() if re.fullmatch(_CENSORING, key)}
    if any({name.lower() for name in keys} <= pair for pair in _NO_AND_YES):
        censored = {name for name in keys if name[0] in "fFnN"}
    endings = {name: key for name, key in keys.items() if name not in censored}
    doubtful = [name for name, key in endings.items() if re.search(_PERHAPS_CENSORING, key)]
    if "0" in keys.values():  # Causes count from 1, while the likes of 9 and -1 are often missing.
        numeric = [name for name, key in endings.items() if as_number(key) is not None]
        doubtful += [name for name in numeric if not re.fullmatch("[1-8]", keys[name])]
    elif len(set(endings.values())) > 1:  # In R's survival, 1 beside 2 is censored.
        doubtful += [name for name, key in endings.items() if as_number(key) is not None]
        doubtful += [name for name, key in endings.items() if key == "a" and "d" in keys.values()]
    if doubtful:
        raise InputError(
            f"{name_of(table)}: in {column!r}, the outcome {listing(sorted(doubtful))} could be an "
            f"ending or could mean censored; say what each code means with {option('outcomes')}"
        )
    if censored:
        note(f"in {column!r}, {listing(sorted(censored))} is read as censored")
    return [None if name in censored else name for name in names]


def outcome_name(name: Any) -> str | None:
    return None if name is None or str(name).lower() in ("", "censored") else str(name)


def code_key(code: Any) -> str:
    """One spelling for 2, 2.0 and "2", and for "Died" and "died"."""
    number = as_number({"true": 1, "false": 0}.get(str(code).lower(), code))
    return loose(str(code)) if number is None else f"{number:.17g}"


def read_covariates(roles: Roles, options: ReadOptions) -> dict[str, Labels]:
    tables = [table for table in (roles.episodes, roles.observations) if table is not None]
    names = named = named_covariates(options)
    if options.get("covariates") is None and roles.episodes is not None:
        taken = set(map(loose, named))
        names = named + [n for n in roles.spare_columns(roles.episodes) if loose(n) not in taken]
    covariates = {}
    for name in names:
        table = next((table for table in tables if find(table, name)), tables[0])
        column = require(table, name, "it is needed as a covariate")
        values = _numeric_covariate(table, column, name, name in named, options)
        if values is None:
            values = labels(table, column, blanks_of(table, missing_codes(name, options)))
            values = one_spelling(table, values, caseless) if is_from_file(table) else values
        covariates[name] = roles.per_episode(table, column, values)
    return covariates


def read_categories(
    roles: Roles, covariates: dict[str, Labels], options: ReadOptions
) -> dict[str, tuple[str, ...]]:
    """The order of a covariate's levels, where `levels` or the column's own type gives one."""
    categories = {}
    for name, values in covariates.items():
        table = roles.episodes if find(roles.episodes, name) else roles.observations
        if order := _declared_levels(table, name, options):
            rank = {key: k for k, key in enumerate(map(code_key, order))}
            levels = sorted(set(filter(None, values)))
            levels.sort(key=lambda level: rank.get(code_key(level), len(order)))
            named = settings_for(name, options.get("levels"))
            if named and code_key(order[0]) not in map(code_key, levels):
                problem = f"{order[0]!r} first for {name!r}, which has only {listing(levels)}"
                raise InputError(f"{option('levels')} puts {problem}")
            categories[name] = tuple(levels)
    return categories


def _declared_levels(table: pd.DataFrame, name: str, options: ReadOptions) -> list[Any]:
    named = [level for levels in settings_for(name, options.get("levels")) for level in levels]
    kind = table.attrs.get("categories", {}).get(find(table, name))
    return named or ([] if kind is None else list(kind.categories))


def _numeric_covariate(
    table: pd.DataFrame, column: str, name: str, asked: bool, options: ReadOptions
) -> Labels | None:
    """A covariate's numbers, or None if it is categorical."""
    declared = _declared_levels(table, name, options)
    if declared or loose(name) in map(loose, options.get("categories") or ()):
        return None
    text, from_file = is_text(cells_of(table, column)), is_from_file(table)
    cells = coded(table, column, blanks_of(table, missing_codes(name, options)))[1] if text else []
    words = [cell for cell in cells if not re.fullmatch(_LIKE_A_NUMBER, cell)]
    bounds = [cell for cell in cells if cell[0] in "<>≤≥" and re.fullmatch(_LIKE_A_NUMBER, cell)]
    zero_padded = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    # Text in a frame is meant as text, unless it is there only because of a bound.
    meant = not from_file and not (bounds and any(as_number(cell) is not None for cell in cells))
    if text and (meant or zero_padded or 2 * len(words) > len(cells)):
        return None
    try:
        advice = f"; declare it with {option('missing')}, or set {option('categories')}"
        return measured_values(table, column, name, options, advice)
    except InputError:
        if asked and (from_file or not text):
            raise
    if text:
        example = [*words, *bounds, *(cell for cell in cells if as_number(cell) is None), *cells][0]
        remedy = ("inequalities", "limit", "missing") if example in bounds else ("missing",)
        note(
            f"{name_of(table)}: read {column!r} as categories, since it holds {example!r}; "
            f"for numbers, set {option(*remedy)}"
        )
    return None
