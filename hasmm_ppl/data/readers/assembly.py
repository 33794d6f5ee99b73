"""From two tables to a cohort: merging rows that share a time, and checking names and codes."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from hasmm_ppl._names import counted, listing, loose, option
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.data.cohort import Cohort
from hasmm_ppl.data.readers.cells import Frames, find, note, place
from hasmm_ppl.data.readers.roles import Roles
from hasmm_ppl.data.readers.streams import Measurements, read_streams
from hasmm_ppl.data.readers.timeline import Timeline, apply_zero_length, check_ambiguous_roles
from hasmm_ppl.data.validity import check_size, first
from hasmm_ppl.errors import InputError
from hasmm_ppl.options.reading import ReadOptions

_MOST_CODES = 12
_HIGHEST_GRADE = 20


def assemble(frames: Frames) -> Cohort:
    observations, episodes, options, endings, gaps = frames
    roles = Roles(observations, episodes, options)
    check_ambiguous_roles(roles)
    timeline = Timeline(roles, roles.columns, is_panel=endings is not None)
    streams, used = read_streams(roles, timeline.time)
    known, outcome = roles.known_states(), roles.outcomes()
    covariates, categories = roles.covariates()
    names = set(map(loose, ["*", *streams, *covariates]))
    unread = [("levels", name) for name in options.get("levels") or ()]
    for name in options.get("missing") or ():
        unread += [] if find(observations, name) or find(episodes, name) else [("missing", name)]
    for setting, name in unread:
        if loose(name) not in names:
            raise InputError(f"{setting} names {name!r}, which is not a stream or a covariate")

    measured, exact = np.zeros(len(observations), bool), timeline.read_exact(bool(known))
    for stream in streams.values():
        measured[stream.rows] = True
    has_data, untimed = measured | exact, ~timeline.kept
    has_data[list(known)] = True
    roles.columns["time"].refuse(untimed & has_data, "but the row needs a time")
    if (row := first(untimed)) is not None:
        empty = f"{timeline.describe(untimed)} with no time and no values"
        note(f"made no observation of {empty}, such as {place(observations, row)}")
    timeline.kept &= has_data | (used if endings is None else used & ~endings)
    timeline.apply_before_start()
    timeline.fill_in_ends(outcome)
    brief = timeline.settle_exact_rows(exact, known, endings, outcome)
    timeline.apply_after_end(measured)

    kept = timeline.kept
    observation, leaders = _group_rows(roles.episode, timeline.time, kept)
    if gaps is None and "exact" in roles.columns:  # A long table need mark only one row of a time.
        exact[leaders[observation[exact & kept]]] = True
    for name, (rows, values, levels) in streams.items():
        streams[name] = Measurements(rows[kept[rows]], values[kept[rows]], levels)
    cohort = Cohort(
        episodes=roles.ids,
        streams=tuple(streams),
        offsets=np.searchsorted(roles.episode[leaders], np.arange(len(roles.ids) + 1)),
        times=timeline.time[leaders],
        values=_values(timeline, streams, observation, len(leaders)),
        end_time=timeline.end_time,
        outcome=outcome,
        observed_until=np.fmin(timeline.observed_until, timeline.end_time),
        entry_time=np.nan_to_num(timeline.entry_time),
        ended_after=timeline.ended_after,
        levels={name: stream.levels for name, stream in streams.items() if stream.levels},
        known_states=_known_states(timeline, known, observation),
        exact=exact[leaders],
        covariates=covariates,
        categories=categories,
        time_unit=timeline.unit,
        start_given="start_time" in roles.columns or "entry_time" in roles.columns,
    )
    _check_labels(cohort, options)
    if gaps is not None and gaps.any():
        cohort = timeline.split_at_gaps(cohort, gaps)
    if brief.any():  # Gaps may have made several episodes of one.
        ids = [re.sub(r"#\d+$", "", str(name)) for name in cohort.episodes]
        cohort = cohort.take(~np.isin(ids, roles.ids[brief].astype(str)))
    return apply_zero_length(cohort, options.get("zero_length"))


def _group_rows(episode: Ints, time: Floats, kept: Bools) -> tuple[Ints, Ints]:
    """Each row's observation (-1 if it is left out), and each observation's first row."""
    rows = np.flatnonzero(kept)
    rows = rows[np.lexsort((time[rows], episode[rows]))]
    leads = np.ones(len(rows), bool)
    leads[1:] = (np.diff(episode[rows]) != 0) | (np.diff(time[rows]) != 0)
    observation = np.full(len(kept), -1)
    observation[rows] = np.cumsum(leads) - 1
    return observation, rows[leads]


def _values(
    timeline: Timeline, streams: dict[str, Measurements], observation: Ints, size: int
) -> Floats:
    """(n, D) the table of values, with `repeats` applied to measurements that share a time."""
    check_size(size, len(streams))
    chosen = timeline.options.get("repeats")
    rule, values = chosen or "mean", np.full((len(streams), size), np.nan)
    copies, conflicts = 0, {}
    for (name, stream), merged in zip(streams.items(), values, strict=True):
        target, order = observation[stream.rows], slice(None, None, 1 if rule == "last" else -1)
        merged[target[order]] = stream.values[order]  # The last assignment stands.
        counts, differs = np.bincount(target, minlength=size), merged[target] != stream.values
        disputed = np.unique(target[differs])
        copies += (counts > 1).sum() - len(disputed)
        if (k := first(differs)) is None:
            continue
        if not chosen and size == len(np.unique(timeline.episode[stream.rows])):
            raise InputError(
                f"{timeline.roles.columns['time'].name!r} is taken for the time of each "
                f"measurement, but never varies within an episode, though {name!r} does; name the "
                f"time with {option('columns')}, or merge the values with {option('repeats')}"
            )
        graded = not chosen and _are_grades(stream.values)
        if rule == "refuse" or graded or (rule == "mean" and stream.levels):
            one, other = stream.shown(merged[target[k]]), stream.shown(stream.values[k])
            rules = ["mean"] * (not stream.levels) + ["first", "last"]
            raise InputError(
                f"{timeline.place(stream.rows[k])}: {name!r} is both {one} and {other}"
                + ", which look like grades" * (graded and not stream.levels)
                + f"; set {option('repeats', *rules)}"
            )
        if rule == "mean":
            sums = np.bincount(target, stream.values, size)[disputed]
            merged[disputed] = np.where(np.isnan(sums), np.inf, sums) / counts[disputed]
        conflicts[name] = len(disputed)
    if copies:
        note(f"kept one of each of {counted(copies, 'measurement')} given more than once")
    if conflicts:
        counts_by_stream = listing(f"{name} {count:,}" for name, count in conflicts.items())
        note(f"took the {rule} of different measurements at one time: {counts_by_stream}")
    return values.T


def _are_grades(values: Floats) -> bool:
    """Whether these are small whole numbers or a few recurring values, which have no mean."""
    distinct = np.unique(values)
    small = (distinct == distinct.round()).all() and np.abs(distinct).max() <= _HIGHEST_GRADE
    return bool(small or len(distinct) <= min(_MOST_CODES, len(values) / 3))


def _known_states(
    timeline: Timeline, known: dict[int, frozenset[str]], observation: Ints
) -> dict[int, frozenset[str]]:
    merged: dict[int, frozenset[str]] = {}
    for row, states in known.items():
        if (k := int(observation[row])) >= 0:
            merged[k] = merged.get(k, states) & states
            if not merged[k]:
                raise InputError(f"{timeline.place(row)}: the known states contradict each other")
    return merged


def _check_labels(cohort: Cohort, options: ReadOptions) -> None:
    """Refuse outcomes that may be misspelled, and note other names and codes that look odd."""
    outcomes = set(filter(None, cohort.outcome))
    if not options.get("outcomes") and (alike := list(_nearly_alike(outcomes, typos=True))):
        raise InputError(
            f"the outcomes {alike[0]} nearly match; say whether they are one ending or two with "
            f"{option('outcomes')}"
        )
    groups = {"streams": set(cohort.streams)}
    groups["known states"] = set().union(*cohort.known_states.values())
    groups |= {f"levels of {name!r}": set(texts) for name, texts in cohort.levels.items()}
    for name, values in cohort.covariates.items():
        if values.dtype.kind != "f":
            groups[f"levels of {name!r}"] = set(filter(None, values.tolist()))
        elif codes := _as_codes(values[~np.isnan(values)]):
            note(
                f"the covariate {name!r} is read as a number; if {listing(codes)} are codes, "
                f"set {option('categories')}"
            )
    for kind, names in groups.items():
        if alike := list(_nearly_alike(names, typos=False)):
            note(f"kept apart {kind} whose names nearly match: {listing(alike)}")


def _as_codes(values: Floats) -> list[int]:
    """The values, if they are a few whole numbers. With only two, the coding does not matter."""
    distinct = np.unique(values)
    if not 3 <= len(distinct) <= _MOST_CODES or (distinct != distinct.round()).any():
        return []
    small, repeated = np.abs(distinct).max() <= _MOST_CODES, len(values) >= 3 * len(distinct)
    return list(map(int, distinct)) if np.isfinite(distinct).all() and (small or repeated) else []


def _nearly_alike(names: Iterable[str], typos: bool) -> Iterator[str]:
    """Names that differ only in punctuation or, with `typos`, by a letter before the last."""
    by_key = defaultdict(list)
    for name in sorted(names):
        key = re.sub(r"(?<!\d)\.|\.(?!\d)|[^\w.+<>=%-]", "", loose(name))
        places = [k for k, c in enumerate(key[:-1]) if c.isalpha() and typos and len(key) > 3]
        for variant in {key, *(key[:k] + key[k + 1 :] for k in places)}:
            by_key[variant].append(name)
    for group in sorted({tuple(group) for group in by_key.values() if len(group) > 1}):
        yield " and ".join(map(repr, group))
